"""Kicks that are added to the loop's own, before the limits act.

The filter sees only the loop's own kick, which is `kick` − `fed`. So neither the leak nor a washout
drains the feed-forward, and the loop takes its orbit for a disturbance like any other.

    feed_forward    what is asked for
    fed             the part of it that `kick` contains, which is less while a limit holds it back
    to_feed         what `fed` is to become in this step
    last_kick       `kick` as it was before this step

What a limit holds back is never charged to the loop's own kick, so nothing winds up.
"""

from symfb.kernel.expressions import Expression, Names, call, clipped, equations, magnitude, where
from symfb.kernel.statements import Block, Pass, let, when

STATES = ("feed_forward", "fed", "to_feed", "last_kick")
VARIABLES = ("any_asked", "any_fed")  # While both are 0, a step skips all that is here.

_x = Names()

NOTE_ASKED: Block = (Pass(find=magnitude(_x.feed_forward) > 0), *let(any_asked=_x.found))
NOTE_FED: Block = (Pass(find=magnitude(_x.fed) > 0), *let(any_fed=_x.found))

TAKE_OFF: Block = (
    *let(feeding=_x.any_asked + _x.any_fed),
    when(_x.feeding > 0, Pass(equations(last_kick=_x.kick, kick=_x.kick - _x.fed))),
)

SHORTEN: Block = (
    when(_x.feeding > 0, Pass(equations(to_feed=_x.fed + _x.least * (_x.to_feed - _x.fed)))),
)

FINISH: Block = (
    when(
        _x.feeding > 0,
        Pass(equations(previous=_x.last_kick - _x.fed, fed=_x.to_feed), find=magnitude(_x.fed) > 0),
        *let(any_fed=_x.found),
    ),
)


def without(block: Block) -> Block:
    """Run statements that change no kick on the loop's own kicks."""
    take_off = Pass(equations(last_kick=_x.kick, kick=_x.kick - _x.fed))
    return take_off, *block, Pass(equations(kick=_x.last_kick))


def add(find: Expression) -> Block:
    """Add as much as each corrector's limits leave room for, and at least what it has already."""
    kept = clipped(_x.feed_forward, call("smaller", _x.fed, 0), call("larger", _x.fed, 0))
    adding = equations(
        own=_x.kick,
        wanted=_x.own + _x.feed_forward,
        kept=_x.own + kept,
        kick=clipped(_x.wanted, call("smaller", _x.low, _x.kept), call("larger", _x.high, _x.kept)),
        to_feed=where(magnitude(_x.kick - _x.wanted) > 0, _x.kick - _x.own, _x.feed_forward),
        previous=_x.last_kick,
    )
    return (when(_x.feeding > 0, Pass(adding, find=find)),)
