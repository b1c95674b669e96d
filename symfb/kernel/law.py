"""What happens to K y: the filter and the limits. Every step, in LLVM or C, is written from this.

    u = −(T/g) (K y − (1−leak) g u − leak · operating_point)

With only their lags, T and g make u = coasting − filter_gain · K y. Their sections shape the
estimate of the disturbance, K y − (1−leak) g u, on its way there. Each corrector has these states:

    kick        the latest, after its limits
    coasting    the kick that a zero reading would have given
    model       the field that the kicks have made, through the lag of g
    estimate    the disturbance, and `held` the one that the sections last took in
    operating_point  the kick towards which the leak pulls
    sensed      K y as it would be without the sections of g
    washed      the slow part of the disturbance, which a washout leaves to slower stages
    ..._gap and ..._slope for each section

A pass can also read `correction`, which is K y, and `arrived`, the kick that reaches the magnets in
this frame. What it gives to `previous` enters the delay line. `limiting` has the limits.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from symfb.arrays import Floats
from symfb.filters import Number, Section
from symfb.kernel import feed_forward, limiting
from symfb.kernel.expressions import Expression, Names, equations, expression_of
from symfb.kernel.precision import Precision
from symfb.kernel.statements import Block, Pass, let
from symfb.loop import Loop

_ROLES = ("actuator", "target")
_SECTION_STATE = ("gap", "slope")
_TIME_CONSTANTS_TO_SETTLE = 40

_x = Names()
_ZERO = expression_of(0)


@dataclass(frozen=True)
class Law:
    """It depends on how many sections the filters have, and on none of their numbers."""

    states: tuple[str, ...]
    settings: tuple[str, ...]
    variables: tuple[str, ...]  # the settings that a user or a step changes
    start: Block  # from memory that holds zero to no limits
    step: Block
    coast: Block  # a frame with no reading
    rest: Block  # the state in which the kicks have always been what they are
    feed: Block = ()  # after a new feed-forward has been copied in


def law_of(loop: Loop | None, *, bounds: bool = True, feeds: bool = True) -> Law:
    """Without `bounds`, it lacks the low and the high limit of each corrector.

    Without `feeds`, it has no feed-forward.

    With no loop it has no filter and no limits, and the kicks are K y.
    """
    if loop is None:
        product = (Pass(equations(kick=_x.correction)), *let(limited=0))
        return Law(("kick",), ("reading_limit", "largest_kick"), (), (), product, (), ())
    sections = _sections(loop)
    ringing = tuple(f"{name}_{part}" for name in sections for part in _SECTION_STATE)
    ringing += ("sensed",) if loop.actuator.sections else ()
    ringing += ("washed",) if loop.target.washout else ()
    estimates = ("estimate", "held") if sections else ()
    model = equations(previous=_x.kick, model=_x.model + _x.actuator_rate * (_x.arrived - _x.model))
    # `coasting` follows the kick after its limits, which is the anti-windup. It is that kick plus
    # terms that vanish at rest, so rounded poles cannot make the integrator grow.
    pull = (_x.arrived - _x.kick) - _x.leak * (_x.arrived - _x.operating_point)
    lags = equations(
        coasting=_x.kick + (_x.target_rate * pull + _x.actuator_pole * (_x.coasting - _x.kick)),
        kick=_x.coasting - _x.filter_gain * (_x.shaped if ringing else _x.correction),
    )
    step = limiting.limited_step(
        (*model, *_shape(loop), *lags), bounds=bounds, resonant=bool(sections), feeds=feeds
    )
    ring = (Pass(tuple(_ring(loop))),) if sections else ()
    coast = (
        ("lag_input", _lag_input(_x, _x.kick)),
        *model,
        ("coasting", _coasting_for(_x, _x.kick, _x.lag_input)),
    )
    alone = feed_forward.without if feeds else tuple
    rest = equations(
        **dict.fromkeys(("coasting", "model", "operating_point"), _x.kick),
        **dict.fromkeys(ringing, 0),
        **dict.fromkeys(estimates, -(_x.retained * _x.kick)),
    )
    filtering = ("kick", "coasting", "model", "operating_point", *estimates, *ringing)
    variables = limiting.variables(bounds=bounds) + (feed_forward.VARIABLES if feeds else ())
    constants = ("no_limit", "reading_limit", "largest_kick", "epsilon", *_filter_settings(loop))
    return Law(
        states=(
            *filtering,
            *limiting.states(bounds=bounds),
            *(feed_forward.STATES if feeds else ()),
        ),
        settings=(*variables, *constants),
        variables=variables,
        start=limiting.unlimited(bounds=bounds),
        step=(*step, *ring),
        coast=alone((Pass(coast), *ring)),
        rest=(
            *alone((Pass(rest),)),
            *(limiting.AT_REST if bounds else ()),
            *(feed_forward.NOTE_FED if feeds else ()),
        ),
        feed=feed_forward.NOTE_ASKED if feeds else (),
    )


def law_settings(loop: Loop | None, gain: Floats, precision: Precision) -> dict[str, float]:
    """The values of all settings but the law's `variables`."""
    precision.check_holds(gain)
    return (_filter_settings(loop) if loop else {}) | {
        "no_limit": precision.largest,
        # These two keep every sum far from overflow.
        "reading_limit": precision.reading_limit(gain),
        "largest_kick": precision.largest_kick,
        "epsilon": precision.epsilon,
    }


def carried_over(new: Any, loop: Loop, old: Any, old_loop: Loop) -> dict[str, Floats]:
    """The states with which a law, at rest with the same kicks, goes on from where another is.

    `new` and `old` have their states and settings as attributes. The estimate of the disturbance
    means the same to every filter. A section's state suits any other that resonates as it does.
    """
    for name in ("model", "operating_point", "feed_forward", "fed"):
        setattr(new, name, getattr(old, name))
    lagged = _lag_input(old, old.kick - old.fed)
    new.coasting = _coasting_for(new, new.kick - new.fed, lagged)
    new.estimate = new.held = getattr(old, "held", lagged)
    new.sensed, new.washed = _sensed(new), getattr(old, "washed", 0 * lagged)
    for role in _ROLES:
        pairs = product(_sections(loop, role).items(), _sections(old_loop, role).items())
        for (name, one), (old_name, other) in pairs:
            if abs(one.pole - other.pole) < 1 - max(abs(one.pole), abs(other.pole)):
                for part in _SECTION_STATE:
                    setattr(new, f"{name}_{part}", getattr(old, f"{old_name}_{part}"))
    return {name: getattr(new, name) for name in law_of(loop).states}


def settling_frames(loop: Loop) -> int:
    """After coasting for this long, further frames change nothing."""
    poles = loop.actuator.pole, *(section.pole for section in _sections(loop).values())
    return loop.whole_delay + math.ceil(_TIME_CONSTANTS_TO_SETTLE / (1 - max(map(abs, poles))))


def _filter_settings(loop: Loop) -> dict[str, float]:
    target, actuator = loop.target, loop.actuator
    settings = {
        "target_rate": 1 - target.pole,
        "actuator_rate": 1 - actuator.pole,
        "actuator_pole": actuator.pole,
        "filter_gain": (1 - target.pole) / (1 - actuator.pole),
        "leak": loop.leak,
        "retained": 1 - loop.leak,
    }
    if target.washout:
        settings["washout"] = target.washout
    if actuator.sections:
        settings["inverse_gain"] = (1 - actuator.pole) / actuator.first_output
    for name, section in _sections(loop).items():
        settings |= {f"{name}_{part}": value for part, value in section._asdict().items()}
    return settings


def _shape(loop: Loop) -> Iterator[tuple[str, Expression]]:
    """From K y to `shaped`, through the inverse of the sections of g, and then those of T."""
    sensed = _x.correction
    if loop.actuator.sections:
        unexplained = _x.correction - _plus_outputs(_x.sensed, loop, "actuator", _ZERO)
        sensed = _x.sensed + _x.inverse_gain * unexplained
    shaped = _plus_outputs(sensed, loop, "target", _x.estimate - _x.held)
    if _sections(loop):
        yield "estimate", sensed - _x.retained * _x.model
    if loop.target.washout:
        yield "shaped", shaped - _x.washed
        disturbance = sensed - _x.retained * (_x.model - _x.operating_point)
        yield "washed", _x.washed + _x.washout * (disturbance - _x.washed)
    elif _sections(loop):
        yield "shaped", shaped


def _ring(loop: Loop) -> Iterator[tuple[str, Expression]]:
    """The sections take in the estimate, and move on by a frame."""
    for role, change in (("actuator", _sensed(_x) - _x.sensed), ("target", _x.estimate - _x.held)):
        for section, gap, slope in map(_by_name, _sections(loop, role)):
            next_gap, next_slope = section.advanced(_x.moved, slope)
            yield from (("moved", gap + change), (gap.name, next_gap), (slope.name, next_slope))
    if loop.actuator.sections:
        yield "sensed", _sensed(_x)
    yield "held", _x.estimate


def _plus_outputs(total: Expression, loop: Loop, role: str, change: Expression) -> Expression:
    for section, gap, slope in map(_by_name, _sections(loop, role)):
        total += section.output(gap + change, slope)
    return total


# The next three take either arrays or their names.
def _lag_input(state: Any, own: Number) -> Number:
    """The estimate, after any sections, that would have given the kick in place."""
    return (state.coasting - own) / state.filter_gain - state.retained * state.model


def _coasting_for(state: Any, own: Number, lag_input: Number) -> Number:
    return own + state.filter_gain * (lag_input + state.retained * state.model)


def _sensed(state: Any) -> Number:
    return state.estimate + state.retained * state.model


def _sections(loop: Loop, *roles: str) -> dict[str, Section]:
    return {
        f"{role}{index}": section
        for role in roles or _ROLES
        for index, section in enumerate(getattr(loop, role).sections)
    }


def _by_name(section: str) -> tuple[Section, Expression, Expression]:
    """The names of a section's numbers, and of its state."""
    gap, slope, *numbers = (
        Expression(f"{section}_{part}") for part in (*_SECTION_STATE, *Section._fields)
    )
    return Section(*numbers), gap, slope
