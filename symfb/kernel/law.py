"""The filter from K y to the kicks. The compiled step and the exported C both come from here.

    u = −(T/g) (K y − (1−leak) g u − leak · operating_point)

If T and g are plain lags, that is u = coasting − filter_gain · K y. Second-order sections in T or g
act on the estimate of the disturbance, K y − (1−leak) g u, before it reaches those lags.

Each corrector has these states:

    kick                its latest kick, after the limits
    coasting            the kick that a zero reading would have given
    model               g u: the field that its kicks have made, through the lag of g
    operating_point     the kick towards which the leak pulls
    estimate            the disturbance, and `last_estimate` the one that the sections last took in
    plain_correction    K y as it would be if g had no sections
    slow_part           the part of the disturbance that a washout leaves to the slower stages
    ..._gap, ..._slope  the state of each section

The equations also read `correction`, which is K y, and `arrived`, the kick that reaches the magnets
in this frame. What they give to `previous` enters the delay line. They depend on how many sections
the filters have, and on none of their numbers, which are `settings`.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

from symfb.filters import Number, Section
from symfb.kernel.program import Block, Equations, Expression, Names, Pass, equations, expression_of
from symfb.loop import Loop

_FILTERS = ("actuator", "target")
_SECTION_STATE = ("gap", "slope")
_TIME_CONSTANTS_TO_SETTLE = 40

_x = Names()

_MODEL = equations(previous=_x.kick, model=_x.model + _x.actuator_rate * (_x.arrived - _x.model))


def states(loop: Loop) -> tuple[str, ...]:
    """The names of the arrays that this loop's filter keeps."""
    return "kick", "coasting", "model", "operating_point", *_estimates(loop), *_transients(loop)


def settings(loop: Loop) -> dict[str, float]:
    """The values of the coefficients that the equations name."""
    target, actuator = loop.target, loop.actuator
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
        values["inverse_gain"] = (1 - actuator.pole) / actuator.first_output
    for name, section in _sections(loop).items():
        values |= {f"{name}_{part}": value for part, value in section._asdict().items()}
    return values


def wanted_kick(loop: Loop) -> Equations:
    """One frame of the filter, up to the `kick` that it wants before any limit."""
    # `coasting` follows the kick after its limits, which is the anti-windup. It is that kick plus
    # terms that vanish at rest, so rounded poles cannot make the integrator grow.
    pull = (_x.arrived - _x.kick) - _x.leak * (_x.arrived - _x.operating_point)
    lags = equations(
        coasting=_x.kick + (_x.target_rate * pull + _x.actuator_pole * (_x.coasting - _x.kick)),
        kick=_x.coasting - _x.filter_gain * (_x.shaped if _transients(loop) else _x.correction),
    )
    return *_MODEL, *_shape(loop), *lags


def advance_sections(loop: Loop) -> Block:
    """The sections take in the estimate and move on by a frame. This follows the limits."""
    if not _sections(loop):
        return ()
    changes = {
        "actuator": _plain_correction(_x) - _x.plain_correction,
        "target": _x.estimate - _x.last_estimate,
    }
    assignments: list[tuple[str, Expression]] = []
    for name, change in changes.items():
        for section, gap, slope in map(_named_section, _sections(loop, name)):
            next_gap, next_slope = section.advanced(_x.moved, slope)
            assignments += [("moved", gap + change), (gap.name, next_gap), (slope.name, next_slope)]
    if loop.actuator.sections:
        assignments.append(("plain_correction", _plain_correction(_x)))
    return (Pass((*assignments, ("last_estimate", _x.estimate))),)


def coast(loop: Loop) -> Block:
    """A frame with no reading. The kick stays, and the model and the sections keep time."""
    before = equations(lag_input=_lag_input(_x, _x.kick))
    after = equations(coasting=_coasting(_x, _x.kick, _x.lag_input))
    return Pass(before + _MODEL + after), *advance_sections(loop)


def rest(loop: Loop) -> Pass:
    """Put the filter in the state that it would have if the kicks had never changed."""
    return Pass(
        equations(
            coasting=_x.kick,
            model=_x.kick,
            **dict.fromkeys(_transients(loop), 0),
            **dict.fromkeys(_estimates(loop), -(_x.retained * _x.kick)),
        )
    )


def carry_over(new: Any, loop: Loop, old: Any, old_loop: Loop) -> None:
    """Give a filter the states with which it goes on from where another one is.

    The estimate of the disturbance means the same to every filter, so that is what is kept. A
    section takes the state of an old one that resonates as it does.

    Args:
        new: Has the new filter's settings as attributes, and gets its states as more of them.
        loop: The new filter's loop.
        old: Has the old filter's settings and states as attributes.
        old_loop: The old filter's loop.
    """
    for name in ("kick", "model", "operating_point", "feed_forward", "fed"):
        setattr(new, name, getattr(old, name))
    own_kick = old.kick - old.fed
    lag_input = _lag_input(old, own_kick)
    new.coasting = _coasting(new, own_kick, lag_input)
    new.estimate = new.last_estimate = getattr(old, "last_estimate", lag_input)
    new.plain_correction = _plain_correction(new)
    new.slow_part = getattr(old, "slow_part", 0 * lag_input)
    for filter_name in _FILTERS:
        sections, old_sections = _sections(loop, filter_name), _sections(old_loop, filter_name)
        for (name, one), (old_name, other) in product(sections.items(), old_sections.items()):
            if abs(one.pole - other.pole) < 1 - max(abs(one.pole), abs(other.pole)):
                for part in _SECTION_STATE:
                    setattr(new, f"{name}_{part}", getattr(old, f"{old_name}_{part}"))


def settling_frames(loop: Loop) -> int:
    """After coasting for this many frames, further ones change nothing."""
    poles = loop.actuator.pole, *(section.pole for section in _sections(loop).values())
    return loop.delay + math.ceil(_TIME_CONSTANTS_TO_SETTLE / (1 - max(map(abs, poles))))


def _shape(loop: Loop) -> Iterator[tuple[str, Expression]]:
    """From K y to `shaped`, through the inverse of the sections of g, and then those of T."""
    plain = _x.correction
    if loop.actuator.sections:
        expected = _plus_sections(_x.plain_correction, loop, "actuator", expression_of(0))
        plain = _x.plain_correction + _x.inverse_gain * (_x.correction - expected)
    shaped = _plus_sections(plain, loop, "target", _x.estimate - _x.last_estimate)
    if _sections(loop):
        yield "estimate", plain - _x.retained * _x.model
    if loop.target.washout:
        yield "shaped", shaped - _x.slow_part
        disturbance = plain - _x.retained * (_x.model - _x.operating_point)
        yield "slow_part", _x.slow_part + _x.washout * (disturbance - _x.slow_part)
    elif _sections(loop):
        yield "shaped", shaped


def _plus_sections(total: Expression, loop: Loop, name: str, change: Expression) -> Expression:
    """Add what a filter's sections give out once their input has changed by so much."""
    for section, gap, slope in map(_named_section, _sections(loop, name)):
        total += section.output(gap + change, slope)
    return total


# The next three serve the equations, with names, and `carry_over`, with numbers.
def _lag_input(state: Any, kick: Number) -> Number:
    """The estimate, after any sections, that would have given this kick."""
    return (state.coasting - kick) / state.filter_gain - state.retained * state.model


def _coasting(state: Any, kick: Number, lag_input: Number) -> Number:
    return kick + state.filter_gain * (lag_input + state.retained * state.model)


def _plain_correction(state: Any) -> Number:
    return state.estimate + state.retained * state.model


def _estimates(loop: Loop) -> tuple[str, ...]:
    return ("estimate", "last_estimate") if _sections(loop) else ()


def _transients(loop: Loop) -> list[str]:
    """The states that are zero at rest."""
    names = [f"{name}_{part}" for name in _sections(loop) for part in _SECTION_STATE]
    if loop.actuator.sections:
        names.append("plain_correction")
    if loop.target.washout:
        names.append("slow_part")
    return names


def _sections(loop: Loop, *filters: str) -> dict[str, Section]:
    return {
        f"{name}{index}": section
        for name in filters or _FILTERS
        for index, section in enumerate(getattr(loop, name).sections)
    }


def _named_section(name: str) -> tuple[Section, Expression, Expression]:
    """A section whose coefficients are names, and the names of its gap and its slope."""
    gap, slope, *coefficients = (
        Expression(f"{name}_{part}") for part in (*_SECTION_STATE, *Section._fields)
    )
    return Section(*coefficients), gap, slope
