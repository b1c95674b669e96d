"""The filter from K y to the kicks. The compiled step and the exported C both come from here.

    u = −(T/g) (K y − (1−leak) g u − leak · operating_point)

If T and g are plain lags, that is u = coasting − filter_gain · K y. Three things may be added:

- The sections of T act on the estimate of the disturbance, K y − (1−leak) g u.
- A corrector that is quicker than the others gets that estimate later, by its padding.
- With sections in g, the lags work on the *equalised* kick: what those sections make of the kick.
  The equaliser then finds the kick that gives the wanted one. It comes last, and follows the kicks
  after their limits. So the lags see equal correctors, even while one of them is at a limit.

Each corrector has these states:

    kick                its latest kick, after the limits
    coasting            the equalised kick that a zero reading would have given
    model               g u: the field that its kicks have made
    operating_point     the kick towards which the leak pulls
    estimate            the disturbance, and `last_estimate` the one that T's sections last took in
    slow_part           the part of the disturbance that a washout leaves to the slower stages
    delayed1, ...       for the padding: the lags' input of so many steps ago
    last_own            the kick that g's sections last took in, which `previous` then refers to
    ..._gap, ..._slope  the state of each section

The equations also read `correction`, which is K y, and the delay line, as `turn_delay_line` names
it. They depend on the filters' structure, and on none of their numbers, which are `settings`.
"""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np

from symfb.filters import Number, Section
from symfb.kernel.program import (
    Block,
    Equations,
    Expression,
    Names,
    Pass,
    Row,
    equations,
    expression_of,
    let,
    repeat,
    where,
)
from symfb.stage import Stage

_SECTION_STATE = ("gap", "slope")
_TIME_CONSTANTS_TO_SETTLE = 40
_LIKE_POLES = 0.3  # the share by which a stiffness or a damping may differ
# Adding and subtracting this keeps a resting corrector's sections out of the subnormal numbers,
# which are slow.
_TINY = 1e-20

_x = Names()


def states(stage: Stage) -> tuple[str, ...]:
    """The names of the arrays that a stage's filter keeps."""
    lags = "kick", "coasting", "model", "operating_point"
    last_own = ["last_own"] if stage.actuator.sections else []
    return *lags, *last_own, *_estimates(stage), *_transients(stage)


def settings(stage: Stage) -> dict[str, Number]:
    """The coefficients that the equations name: numbers, or arrays over all its correctors."""
    loop = stage.loop
    target = loop.target
    actuator = stage.actuator
    values = {
        "target_rate": 1 - target.pole,
        "actuator_rate": 1 - actuator.pole,
        "actuator_pole": actuator.pole,
        "filter_gain": (1 - target.pole) / (1 - actuator.pole),
        "leak": loop.leak,
        "retained": 1 - loop.leak,
    }
    if target.washout:
        values["washout"] = target.washout
    if actuator.sections:
        values["boost"] = boost(stage)
    for name, section in _sections(stage, "actuator", "target").items():
        values |= {f"{name}_{part}": value for part, value in section._asdict().items()}
    if _delayed(stage):
        values["padding_frames"] = padding(stage)
    for tap in range(1, _taps(stage)):
        values[f"share{tap}"] = np.clip(loop.whole_delay - actuator.delay - (tap - 1), 0, 1)
    return values


def boost(stage: Stage) -> Number:
    """How far each corrector's kick must jump, for its equalised kick to jump by 1."""
    return 1 / (1 + sum(section.gap_gain for section in stage.actuator.sections))


def padding(stage: Stage) -> Number:
    """The frames for which each corrector's correction is held back."""
    return stage.equaliser.padding if stage.equaliser else 0


def turn_delay_line(stage: Stage) -> Block:
    """Name this frame's rows of the delay line, which are rows of the matrix that starts at `kick`.

    The oldest row reaches the magnets now, and the latest kicks then replace it. With a padding or
    a fraction of a frame, younger rows reach them too. `previous` is where the limits will find the
    latest kicks: in the oldest row, unless the line holds equalised kicks.
    """
    rows = [Row(_entering(stage), "kick", _x.first_row + _x.oldest)]
    if stage.actuator.sections:
        rows.append(Row("previous", "last_own", expression_of(0)))
    for tap, name in enumerate(_tap_names(stage)):
        row = _x.oldest
        if tap:
            row = where(row + tap < _x.delay, row + tap, row + tap - _x.delay)
        # The age of zero is `kick` itself, or else the equalised kick, which `_model` puts in.
        rows.append(Row(name, "kick", where(_x.delay > tap, _x.first_row + row, 0)))
    return *rows, *let(oldest=where(_x.oldest + 1 < _x.delay, _x.oldest + 1, 0))


def wanted_kick(stage: Stage) -> Equations:
    """One frame of the filter, up to the `kick` that it wants before any limit."""
    # `coasting` follows the kick after its limits, which is the anti-windup. It is that kick plus
    # terms that vanish at rest, so rounded poles cannot make the integrator grow.
    latest = _x.equalised if stage.actuator.sections else _x.kick
    pull = (_x.arrived - latest) - _x.leak * (_x.arrived - _x.operating_point)
    coasting = latest + (_x.target_rate * pull + _x.actuator_pole * (_x.coasting - latest))
    shaping = tuple(_shape(stage))
    step = _x.filter_gain * (_x.shaped if shaping else _x.correction)
    kick = _x.coasting - step
    if stage.actuator.sections:
        kick = _x.kick + _x.boost * ((_x.coasting - _x.unmoved) - step)
    return *_equalise(stage), *_model(stage), *shaping, *equations(coasting=coasting, kick=kick)


def advance_target(stage: Stage) -> Block:
    """T's sections take in the estimate and move on by a frame. This follows the limits."""
    if not stage.loop.target.sections:
        return ()
    assignments: list[tuple[str, Expression]] = []
    for section, gap, slope in _parts(_x, stage, "target"):
        next_gap, next_slope = section.advanced(_x.moved, slope)
        assignments.append(("moved", gap + (_x.estimate - _x.last_estimate)))
        assignments += [(gap.name, next_gap), (slope.name, next_slope)]
    return (Pass((*assignments, ("last_estimate", _x.estimate))),)


def coast(stage: Stage) -> Block:
    """A frame with no reading. The kick stays, and the model and the sections keep time."""
    latest, following = (_x.equalised, _x.unmoved) if stage.actuator.sections else [_x.kick] * 2
    before = equations(lag_input=_lag_input(_x, latest))
    after = equations(coasting=_coasting(_x, following, _x.lag_input))
    return Pass((*_equalise(stage), *before, *_model(stage), *after)), *advance_target(stage)


def rest(stage: Stage) -> Block:
    """Put the filter in the state that it would have if the kicks had never changed."""
    fill_delay_line = repeat(
        _x.turns < _x.delay,
        Row("waiting", "kick", _x.first_row + _x.turns),
        Pass(equations(waiting=_x.kick)),
        *let(turns=_x.turns + 1),
    )
    values: dict[str, Any] = dict.fromkeys(_transients(stage), 0)
    values |= dict.fromkeys(_estimates(stage), -(_x.retained * _x.kick))
    values |= {name: _x.kick for name in ("coasting", "model", "last_own") if name in states(stage)}
    return *let(turns=0), fill_delay_line, Pass(equations(**values))


def carry_over(new: Any, stage: Stage, old: Any, old_stage: Stage) -> None:
    """Give a filter the states with which it goes on from where another one is.

    The fields and the estimate of the disturbance mean the same to every filter, so those are what
    is kept. A section of T takes the state of an old one that resonates as it does.

    Args:
        new: Has the new filter's settings as attributes, and gets its states as more of them.
        stage: The new filter's stage.
        old: Has the old filter's settings and states as attributes.
        old_stage: The old filter's stage.
    """
    for name in ("kick", "model", "operating_point", "feed_forward", "fed"):
        setattr(new, name, getattr(old, name))
    own_kick = old.kick - old.fed
    equalised = _equalised(old, old_stage, own_kick)
    lag_input = _lag_input(old, equalised)

    # Unless a corrector's poles are much as they were, its sections start as if they had settled on
    # its equalised kick.
    pairs = _parts(new, stage, "actuator"), _parts(old, old_stage, "actuator")
    is_same: Any = len(pairs[0]) == len(pairs[1])
    for (one, *_), (other, *_) in zip(*pairs, strict=False):
        for value, old_value in ((one.stiffness, other.stiffness), (one.damping, other.damping)):
            is_same = is_same & np.isclose(value, old_value, rtol=_LIKE_POLES, atol=0)
    new.last_own = np.where(is_same, getattr(old, "last_own", 0), own_kick)
    for name in _sections(stage, "actuator"):
        for part, start in zip(_SECTION_STATE, (own_kick - equalised, 0 * own_kick), strict=True):
            state = f"{name}_{part}"
            setattr(new, state, np.where(is_same, getattr(old, state, 0), start))

    new.coasting = _coasting(new, _equalised(new, stage, own_kick), lag_input)
    new.estimate = new.last_estimate = getattr(old, "last_estimate", lag_input)
    new.slow_part = getattr(old, "slow_part", 0 * lag_input)
    for name in _delayed(stage):
        setattr(new, name, getattr(old, name, lag_input))
    sections = _sections(stage, "target").items(), _sections(old_stage, "target").items()
    for (name, one), (old_name, other) in product(*sections):
        if abs(one.pole - other.pole) < 1 - max(abs(one.pole), abs(other.pole)):
            for part in _SECTION_STATE:
                setattr(new, f"{name}_{part}", getattr(old, f"{old_name}_{part}"))


def settling_frames(stage: Stage) -> int:
    """After coasting for this many frames, further ones change nothing."""
    lines = (abs(section.pole) for section in stage.loop.target.sections)
    slowest = max([stage.actuator.pole_radius, *lines])
    return stage.loop.whole_delay + math.ceil(_TIME_CONSTANTS_TO_SETTLE / (1 - slowest))


def _equalise(stage: Stage) -> Iterator[tuple[str, Expression]]:
    """g's sections take in the latest kick, which gives `equalised`, and move on by a frame.

    `unmoved` is then the next equalised kick, should the kick stay as it is.
    """
    if not stage.actuator.sections:
        return
    yield "equalised", _x.kick
    yield "unmoved", _x.kick
    for section, gap, slope in _parts(_x, stage, "actuator"):
        next_gap, next_slope = section.advanced(_x.moved, slope)
        yield "moved", gap + (_x.kick - _x.previous)
        yield "equalised", _x.equalised + section.output(_x.moved, slope)
        yield gap.name, next_gap
        yield slope.name, next_slope + _TINY - _TINY
        yield "unmoved", _x.unmoved + section.output(gap, slope)
    yield "entering", _x.equalised


def _model(stage: Stage) -> Iterator[tuple[str, Expression]]:
    """The kicks that reach the magnets in this frame, `arrived`, move the model on."""
    taps = [Expression(name) for name in _tap_names(stage)]
    if stage.actuator.sections:
        taps[-1] = where(_x.delay > len(taps) - 1, taps[-1], _x.equalised)
    if _tap_names(stage) != ["arrived"]:
        arrived = taps[0]
        for tap, (older, younger) in enumerate(pairwise(taps), 1):
            arrived += Expression(f"share{tap}") * (younger - older)  # This is exact at rest.
        yield "arrived", arrived
    yield "previous", _x.kick
    yield "model", _x.model + _x.actuator_rate * (_x.arrived - _x.model)


def _shape(stage: Stage) -> Iterator[tuple[str, Expression]]:
    """From K y to `shaped`: through T's sections, its washout, and the padding."""
    target = stage.loop.target
    shaped = _x.correction
    if target.sections:
        yield "estimate", _x.correction - _x.retained * _x.model
        for section, gap, slope in _parts(_x, stage, "target"):
            shaped += section.output(gap + (_x.estimate - _x.last_estimate), slope)
    if target.washout:
        yield "shaped", shaped - _x.slow_part
        disturbance = _x.correction - _x.retained * (_x.model - _x.operating_point)
        yield "slow_part", _x.slow_part + _x.washout * (disturbance - _x.slow_part)
    elif target.sections or _delayed(stage):
        yield "shaped", shaped
    if _delayed(stage):
        inputs = [_x.undelayed, *map(Expression, _delayed(stage))]
        padded = inputs[0]
        for frames, delayed in enumerate(inputs[1:], 1):
            padded = where(_x.padding_frames >= frames, delayed, padded)
        yield "undelayed", _x.shaped - _x.retained * _x.model
        yield "shaped", _x.shaped + (padded - _x.undelayed)
        for older, younger in pairwise(reversed(inputs)):
            yield older.name, younger


# The next two serve the equations, with names, and `carry_over`, with numbers.
def _lag_input(state: Any, equalised: Number) -> Number:
    """The estimate, after T's sections and the padding, that would have given this kick."""
    return (state.coasting - equalised) / state.filter_gain - state.retained * state.model


def _coasting(state: Any, equalised: Number, lag_input: Number) -> Number:
    return equalised + state.filter_gain * (lag_input + state.retained * state.model)


def _equalised(state: Any, stage: Stage, kick: Number) -> Number:
    parts = _parts(state, stage, "actuator")
    return kick + sum(one.output(gap + kick - state.last_own, slope) for one, gap, slope in parts)


def _taps(stage: Stage) -> int:
    """How many rows of the delay line reach the magnets in one frame."""
    return 1 + stage.loop.whole_delay - int(np.min(stage.actuator.delay))


def _tap_names(stage: Stage) -> list[str]:
    if _taps(stage) == 1 and not stage.actuator.sections:
        return ["arrived"]
    return [f"tap{tap}" for tap in range(_taps(stage))]


def _entering(stage: Stage) -> str:
    return "entering" if stage.actuator.sections else "previous"


def _delayed(stage: Stage) -> list[str]:
    return [f"delayed{frames + 1}" for frames in range(int(np.max(padding(stage))))]


def _estimates(stage: Stage) -> list[str]:
    """The states that hold the estimate of the disturbance."""
    return ["estimate", "last_estimate"] * bool(stage.loop.target.sections) + _delayed(stage)


def _transients(stage: Stage) -> list[str]:
    """The states that are zero at rest."""
    sections = _sections(stage, "actuator", "target")
    names = [f"{name}_{part}" for name in sections for part in _SECTION_STATE]
    return names + ["slow_part"] * bool(stage.loop.target.washout)


def _sections(stage: Stage, *filters: str) -> dict[str, Section]:
    of = {"actuator": stage.actuator.sections, "target": stage.loop.target.sections}
    return {f"{name}{index}": one for name in filters for index, one in enumerate(of[name])}


def _parts(state: Any, stage: Stage, filter_name: str) -> list[tuple[Section, Any, Any]]:
    """Each of a filter's sections with its gap and its slope, as far as `state` has them."""
    parts = []
    for name in _sections(stage, filter_name):
        fields = *_SECTION_STATE, *Section._fields
        gap, slope, *numbers = (getattr(state, f"{name}_{field}", None) for field in fields)
        parts.append((Section(*numbers), gap, slope))
    return parts
