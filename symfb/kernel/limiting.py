"""From the kick that the filter wants to the one that is applied.

The feed-forward is added, then the low and high limits act, and then the step limit. Each part is
skipped unless it has work to do. A user sets the first four of these arrays:

    given_low, given_high   each corrector's limits
    step_limit              the most that its kick may change in one step
    feed_forward            the kick to add
    low, high               the given limits, narrowed by the number `kick_limit`
    at_limit                1 or −1 for a corrector at its high or low limit, or else 0
    fed                     the feed-forward that `kick` contains: less, while a limit holds it back
    to_feed, last_kick      within a step: what `fed` is to become, and what `kick` was

The filter sees only the loop's own kick, which is `kick` − `fed`. So neither the leak nor a washout
drains the feed-forward, and the part that a limit holds back winds nothing up.
"""

from enum import IntFlag

from symfb.kernel import law
from symfb.kernel.program import (
    Block,
    Names,
    Pass,
    Statement,
    clipped,
    equations,
    larger,
    let,
    magnitude,
    smaller,
    when,
    where,
)
from symfb.stage import Stage

STATES = ("given_low", "given_high", "step_limit", "low", "high", "at_limit", "last_kick")
FEED_FORWARD_STATES = ("feed_forward", "fed", "to_feed")
FEED_FORWARD_FLAGS = ("any_feed_forward", "any_fed")  # 1 unless that array is all zero
VARIABLES = ("clearance", "widest_range", "least_step_limit", "any_at_limit", *FEED_FORWARD_FLAGS)

_HEADROOM = 4  # The estimate may change by this many times the widest range in one frame.

_x = Names()


class Limited(IntFlag):
    """What acted in a step."""

    STEP_LIMIT = 2
    AT_LIMIT = 4
    CUT_SHORT = 8


# After a user has set any limit. No kick smaller than `clearance` can be on a limit.
APPLY_LIMITS: Block = (
    Pass(
        equations(
            padding=where(_x.slot < _x.correctors, 0, _x.no_limit),
            low=clipped(-_x.kick_limit, _x.given_low, _x.given_high) - _x.padding,
            high=clipped(_x.kick_limit, _x.given_low, _x.given_high) + _x.padding,
        ),
        minimise=smaller(_x.high, -_x.low),
    ),
    *let(clearance=_x.least),
    Pass(minimise=where(_x.slot < _x.correctors, _x.low - _x.high, 0)),
    *let(widest_range=smaller(-_x.least, _x.no_limit)),
    Pass(minimise=where(_x.slot < _x.correctors, _x.step_limit, _x.no_limit)),
    *let(least_step_limit=_x.least),
)
NOTE_FEED_FORWARD: Block = (
    Pass(find=magnitude(_x.feed_forward) > 0),
    *let(any_feed_forward=_x.found),
)
AT_REST: Block = (
    Pass(equations(at_limit=0), find=magnitude(_x.fed) > 0),
    *let(any_fed=_x.found, any_at_limit=0, limited=0),
)

# For the correctors' limits where the others need not make up for a held one.
CLIP: Block = (Pass(equations(kick=clipped(_x.kick, _x.low, _x.high))),)

_TAKE_OFF_FEED_FORWARD = Pass(equations(last_kick=_x.kick, kick=_x.kick - _x.fed))


def on_own_kicks(*body: Statement) -> Block:
    """Run statements of the filter that change no kick, with the feed-forward taken off."""
    return _TAKE_OFF_FEED_FORWARD, *body, Pass(equations(kick=_x.last_kick))


def limited_step(stage: Stage, hold: Block, *, feed_forward: bool) -> Block:
    """One frame of the filter and the limits, which also sets the flags `limited`.

    Args:
        stage: The stage whose filter it is.
        hold: Brings `kick` within `low` and `high`, and sets `cut_short` if it ran out of time.
        feed_forward: Whether the step has that input.
    """

    def if_feeding(*body: Statement) -> Block:
        return (when(_x.any_feed_forward + _x.any_fed > 0, *body),) if feed_forward else ()

    near_a_limit = magnitude(_x.kick) >= _x.clearance
    shorten_feed = Pass(equations(to_feed=_x.fed + _x.least * (_x.to_feed - _x.fed)))
    # `previous` is the filter's, so in the end it gets the loop's own kick.
    finish_feed = equations(previous=_x.last_kick - _x.fed, fed=_x.to_feed)
    return (
        *let(flags=0, projected=0),
        *if_feeding(_TAKE_OFF_FEED_FORWARD),
        Pass(law.wanted_kick(stage), find=near_a_limit),
        *if_feeding(Pass(_ADD_FEED_FORWARD, find=near_a_limit)),
        when(
            _x.found > 0,
            Pass(find=(_x.kick >= _x.high) | (_x.kick <= _x.low)),
            when(_x.found > 0, *hold, *_after_holding(stage)),
        ),
        when(
            _x.least_step_limit < _x.no_limit,
            Pass(find=magnitude(_x.kick - _x.previous) > _x.step_limit),
            when(_x.found > 0, *_shorten(), *if_feeding(shorten_feed)),
        ),
        when(_x.any_at_limit + _x.projected + _x.flags > 0, *_mark_limits()),
        *if_feeding(Pass(finish_feed, find=magnitude(_x.fed) > 0), *let(any_fed=_x.found)),
        *law.advance_target(stage),
        *let(limited=_x.flags),
    )


# A corrector gets as much as its limits leave room for, and keeps what it already has.
_ADD_FEED_FORWARD = equations(
    own=_x.kick,
    wanted=_x.own + _x.feed_forward,
    granted=_x.own + clipped(_x.feed_forward, smaller(_x.fed, 0), larger(_x.fed, 0)),
    kick=clipped(_x.wanted, smaller(_x.low, _x.granted), larger(_x.high, _x.granted)),
    to_feed=where(magnitude(_x.kick - _x.wanted) > 0, _x.kick - _x.own, _x.feed_forward),
    previous=_x.last_kick,
)


def _after_holding(stage: Stage) -> Block:
    noted = let(projected=1, flags=_x.cut_short * Limited.CUT_SHORT)
    if "estimate" not in law.states(stage):
        return noted
    # The estimate does not depend on the kicks, so a section cannot wind up. But a wild reading
    # would leave it ringing for long. Only the change is cut, because the estimate itself may
    # rightly rest far beyond a limit.
    most = _x.widest_range * _HEADROOM
    estimate = clipped(_x.estimate, _x.last_estimate - most, _x.last_estimate + most)
    return *noted, Pass(equations(estimate=estimate))


def _shorten() -> Block:
    """Scale the whole change by `least`, so that the worst corrector keeps to its step limit."""
    change = _x.kick - _x.previous
    limit = _x.step_limit
    shortened = equations(
        change=clipped(change * _x.least, -limit, limit),
        moved=_x.previous + _x.change,
        # The sum may round past the limit. Then take its last bit back.
        last_bit=magnitude(_x.moved) * _x.epsilon,
        back=_x.moved - where(_x.change > 0, _x.last_bit, -_x.last_bit),
        allowed=where(magnitude(_x.moved - _x.previous) > limit, _x.back, _x.moved),
        kick=clipped(_x.allowed, smaller(_x.previous, _x.kick), larger(_x.previous, _x.kick)),
    )
    return (
        Pass(minimise=where(magnitude(change) > limit, limit / magnitude(change), 1)),
        Pass(shortened),
        *let(flags=_x.flags + Limited.STEP_LIMIT),
    )


def _mark_limits() -> Block:
    side = where(_x.kick >= _x.high, 1, where(_x.kick <= _x.low, -1, 0))
    return (
        Pass(equations(at_limit=side), find=magnitude(_x.at_limit) > 0),
        *let(any_at_limit=_x.found, flags=_x.flags + _x.found * Limited.AT_LIMIT),
        *let(held_count=_x.held_count * _x.projected),
    )
