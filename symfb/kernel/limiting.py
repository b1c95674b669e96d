"""The limits, in the order in which they act: `limits`, the kick limit, and the step limit.

A user sets the arrays `low`, `high` and `own_step_limit`, and with them three numbers:

    clearance   the least of any `high` and any −`low`, so no smaller kick is on a limit
    span        the largest `high` − `low`
    step_limit  the least `own_step_limit`, which tells whether there is any
"""

from enum import IntFlag

from symfb.kernel import feed_forward, projection
from symfb.kernel.expressions import (
    Equations,
    Expression,
    Names,
    call,
    clipped,
    equations,
    magnitude,
    where,
)
from symfb.kernel.statements import Block, Pass, Project, let, when

_HEADROOM = 4  # of the estimate, over what the kicks can do

_x = Names()

AT_REST: Block = (Pass(equations(at_limit=0)), *let(touching=0))


class Limited(IntFlag):
    """What acted in a step."""

    KICK_LIMIT = 1
    STEP_LIMIT = 2
    AT_LIMIT = 4
    CUT_SHORT = 8


def states(*, bounds: bool) -> tuple[str, ...]:
    return "own_step_limit", *(("low", "high", "at_limit", *projection.STATES) if bounds else ())


def variables(*, bounds: bool) -> tuple[str, ...]:
    of_bounds = "clearance", "span", "touching", *projection.VARIABLES
    return "kick_limit", "step_limit", *(of_bounds if bounds else ())


def unlimited(*, bounds: bool) -> Block:
    common = (
        Pass(equations(own_step_limit=_x.no_limit)),
        *let(kick_limit=_x.no_limit, step_limit=_x.no_limit),
    )
    of_bounds = (
        Pass(equations(low=-_x.no_limit, high=_x.no_limit)),
        *let(
            clearance=_x.no_limit,
            span=_x.no_limit,
            touching=0,
            **dict.fromkeys(projection.VARIABLES, 0),
        ),
    )
    return common + of_bounds if bounds else common


def limited_step(filtering: Equations, *, bounds: bool, resonant: bool, feeds: bool) -> Block:
    """From the equations of the wanted `kick` to the one that is applied, and the flags `limited`.

    The estimate does not depend on the kicks, so a `resonant` filter cannot wind up. But a wild
    reading would leave it ringing for long, so it takes in no more than kicks could ever answer.
    """
    safe = call("smaller", _x.kick_limit, _x.clearance) if bounds else _x.kick_limit
    return (
        *let(safe=safe, limited=0),
        *(feed_forward.TAKE_OFF if feeds else ()),
        Pass(filtering, find=magnitude(_x.kick) >= _x.safe),
        *(feed_forward.add(magnitude(_x.kick) >= _x.safe) if feeds else ()),
        *(let(projected=0) if bounds else ()),
        when(
            _x.found > 0,
            *(_project(resonant) if bounds else ()),
            when(_x.kick_limit < _x.no_limit, *_shrink(bounds, resonant)),
        ),
        when(
            _x.step_limit < _x.no_limit,
            Pass(find=magnitude(_x.kick - _x.previous) > _x.own_step_limit),
            when(_x.found > 0, *_shorten(), *(feed_forward.SHORTEN if feeds else ())),
        ),
        *(_mark() if bounds else ()),
        *(feed_forward.FINISH if feeds else ()),
    )


def _project(resonant: bool) -> Block:
    # Only the estimate's change is cut. It may itself rest far beyond a limit, with good reason.
    most = _x.span * _HEADROOM
    tame = Pass(equations(estimate=clipped(_x.estimate, _x.held - most, _x.held + most)))
    act = (
        Project(),
        *let(projected=1, limited=_x.cut_short * Limited.CUT_SHORT),
        *([tame] if resonant else []),
    )
    return Pass(find=(_x.kick >= _x.high) | (_x.kick <= _x.low)), when(_x.found > 0, *act)


def _shrink(bounds: bool, resonant: bool) -> Block:
    """The whole vector is scaled, because clipping single kicks would distort the orbit."""
    # Scaling can leave the largest value one bit past the limit.
    kick = _at_most(_x.kick * _x.least, _x.kick_limit)
    shrunk = equations(kick=clipped(kick, _x.low, _x.high) if bounds else kick)
    tamed = equations(estimate=_at_most(_x.estimate, _x.kick_limit * _HEADROOM))
    return (
        Pass(minimise=_share_within(_x.kick, _x.kick_limit)),
        when(
            _x.least < 1,
            Pass(shrunk + tamed if resonant else shrunk),
            *let(limited=_x.limited + Limited.KICK_LIMIT),
        ),
    )


def _shorten() -> Block:
    """The whole change is scaled, so each kick ends between where it was and where it was to go."""
    ends, limit = (_x.previous, _x.kick), _x.own_step_limit
    shortened = equations(
        change=_at_most((_x.kick - _x.previous) * _x.least, limit),
        moved=_x.previous + _x.change,
        # The sum may round past the limit. Then take its last bit back.
        last_bit=magnitude(_x.moved) * _x.epsilon,
        back=_x.moved - where(_x.change > 0, _x.last_bit, -_x.last_bit),
        allowed=where(magnitude(_x.moved - _x.previous) > limit, _x.back, _x.moved),
        kick=clipped(_x.allowed, call("smaller", *ends), call("larger", *ends)),
    )
    return (
        Pass(minimise=_share_within(_x.kick - _x.previous, limit)),
        Pass(shortened),
        *let(limited=_x.limited + Limited.STEP_LIMIT),
    )


def _mark() -> Block:
    """`touching` says whether any corrector ended the step on one of its limits, or beyond it."""
    side = where(_x.kick >= _x.high, 1, where(_x.kick <= _x.low, -1, 0))
    return (
        when(
            _x.touching + _x.projected + _x.limited > 0,
            Pass(equations(at_limit=side), find=magnitude(_x.at_limit) > 0),
            *let(holding=_x.holding * _x.projected),
            *let(touching=_x.found, limited=_x.limited + _x.found * Limited.AT_LIMIT),
        ),
    )


def _share_within(value: Expression, limit: Expression) -> Expression:
    return where(magnitude(value) > limit, limit / magnitude(value), 1)


def _at_most(value: Expression, limit: Expression) -> Expression:
    return clipped(value, -limit, limit)
