"""The kicks within the limits that are nearest to the wanted ones, in the metric H.

This is a primal active-set method. With the *held* correctors on their limits, the nearest kicks
are `goal` = kick − H⁻¹[:, held] λ. The kicks `feasible` start from the latest ones, and move
towards the goal. A corrector that meets a limit on the way is held too. At the goal, any held one
whose multiplier λ pulls it inwards is released. So `feasible` is always within the limits and only
comes nearer to the wanted kicks, and a step that runs out of time can apply it as it stands.

The held correctors are kept from frame to frame, as the first `held_count` entries of `order`. Each
has a row in the matrix `rows`: its row of H⁻¹ (the matrix `inverse`), with the earlier ones
eliminated. That is a Cholesky factor without the square roots. Elimination would leave zero in a
held corrector's slot, so `goal` and the rows keep its multiplier there.
"""

from symfb.kernel.program import (
    Block,
    Expression,
    Let,
    Names,
    Operand,
    Pass,
    Row,
    Statement,
    clipped,
    equations,
    expression_of,
    larger,
    let,
    magnitude,
    repeat,
    when,
    where,
)

STATES = ("feasible", "goal", "is_held", "order", "shares", "leaving")
VARIABLES = ("held_count", "cut_short")

# A step starts no new work after this many passes over the correctors, besides one for each that
# was held. The number held has no cap, or the kicks that met a limit past it could not move at all.
_MOST_PASSES = 1024
_PASSES_TO_MOVE = 6
# A pivot is lost in rounding if it is under this many epsilons of its entry in H⁻¹.
_LEAST_PIVOT = 4

_x = Names()


def projection() -> Block:
    """Move `kick` within the limits. Set `cut_short` to 1 if time ran out, or else to 0."""
    in_time = _x.passes < _MOST_PASSES
    return (
        *_resume(),
        *let(passes=-_x.held_count, cut_short=1),
        repeat(
            (_x.cut_short > 0) & in_time,
            Pass(equations(goal=_x.kick)),
            *_eliminate_all(_x.goal, _x.feasible.at(_x.member)),
            *let(share=0),
            repeat((_x.share < 1) & in_time, *_move()),
            when(_x.share >= 1, *let(cut_short=0), *_release_all(in_time)),
        ),
        Pass(equations(kick=_x.feasible)),
    )


def _resume() -> Block:
    """Keep the held correctors, in their order, up to the first that has left its limit.

    The search starts from the latest kicks. If the step limit has kept those outside the limits,
    it starts from where the last search ended.
    """
    member = _x.member
    return (
        Pass(find=(_x.previous > _x.high) | (_x.previous < _x.low)),
        *let(
            were_held=_x.held_count * _x.any_at_limit, walking=_x.found * _x.were_held, held_count=0
        ),
        Pass(
            equations(feasible=_within(where(_x.walking > 0, _x.feasible, _x.previous)), is_held=0)
        ),
        repeat(
            _x.held_count < _x.were_held,
            *let(member=_x.order.at(_x.held_count), position=_x.feasible.at(member)),
            when(
                (_x.position > _x.low.at(member)) & (_x.position < _x.high.at(member)),
                *let(were_held=0),
            ),
            when(_x.were_held > 0, _put(_x.is_held, member, 1), *let(held_count=_x.held_count + 1)),
        ),
    )


def _move() -> Block:
    """Go towards the goal as far as the limits allow, and hold the corrector that meets one."""
    outside = (_x.is_held < 1) & ((_x.goal > _x.high) | (_x.goal < _x.low))
    shares = equations(
        way=_x.goal - _x.feasible,
        room=_within(_x.goal) - _x.feasible,
        # Of the correctors that are on a limit already, the hardest pushed is held first.
        shares=where(
            outside, where(magnitude(_x.room) > 0, _x.room / _x.way, -magnitude(_x.way)), 1
        ),
    )
    partway = _x.feasible + larger(_x.share, 0) * (_x.goal - _x.feasible)
    moved = where(_x.is_held > 0, _x.feasible, _within(where(_x.share < 1, partway, _x.goal)))
    return (
        Pass(shares, minimise=_x.shares),
        *let(share=_x.least, passes=_x.passes + _PASSES_TO_MOVE),
        Pass(equations(feasible=moved)),
        when(
            _x.share < 1,
            Pass(minimise=where(_x.shares > _x.share, _x.largest_kick, _x.slot)),
            *let(joining=_x.least, joined=0),
            *_hold(_x.joining),
            when(_x.joined < 1, *let(passes=_MOST_PASSES)),
        ),
    )


def _hold(slot: Expression) -> Block:
    """Add a corrector to the held ones, and set `joined`, unless its pivot is too small."""
    limit = clipped(_x.goal.at(slot), _x.low.at(slot), _x.high.at(slot))
    return (
        Row("new_row", "rows", _x.held_count),
        Row("inverse_row", "inverse", slot),
        Pass(equations(new_row=_x.inverse_row)),
        *_eliminate_all(_x.new_row, 0),
        when(
            _x.new_row.at(slot) > _x.inverse_row.at(slot) * _x.epsilon * _LEAST_PIVOT,
            _put(_x.feasible, slot, limit),
            _put(_x.is_held, slot, 1),
            _put(_x.order, _x.held_count, slot),
            *_eliminate(_x.goal, _x.new_row, slot, _x.feasible.at(slot)),
            *let(held_count=_x.held_count + 1, joined=1),
        ),
    )


def _release_all(in_time: Expression) -> Block:
    """Release the correctors that are pulled inwards, from the last, so that fewer rows change."""
    member = _x.member
    multiplier = _x.goal.at(_x.member)
    position = _x.feasible.at(_x.member)
    inwards = ((multiplier > 0) & (position < _x.high.at(member))) | (
        (multiplier < 0) & (position > _x.low.at(member))
    )
    return (
        *let(place=_x.held_count),
        repeat(
            _x.place > 0,
            *let(place=_x.place - 1, member=_x.order.at(_x.place)),
            when(inwards, *let(cut_short=1), when(in_time, *_release(member))),
        ),
    )


def _release(slot: Expression) -> Block:
    """Swap a corrector's row with each later one, by a rotation, until it falls off the end."""
    other = _x.following
    return (
        Row("released", "rows", _x.place),
        Pass(equations(leaving=_x.released)),
        _put(_x.is_held, slot, 0),
        *let(held_count=_x.held_count - 1, turn=_x.place),
        repeat(
            _x.turn < _x.held_count,
            Row("upper", "rows", _x.turn),
            Row("lower", "rows", _x.turn + 1),
            *let(following=_x.order.at(_x.turn + 1), coupling=_x.leaving.at(other)),
            *let(factor=_x.coupling / _x.leaving.at(slot)),
            *let(pivot=_x.lower.at(other) + _x.factor * _x.coupling),
            *let(kept=_x.lower.at(other) / _x.pivot, taken=_x.coupling / _x.pivot),
            _put(_x.lower, slot, 0),
            Pass(
                equations(
                    upper=_x.lower + _x.factor * _x.leaving,
                    leaving=_x.kept * _x.leaving - _x.taken * _x.lower,
                )
            ),
            _put(_x.leaving, other, _x.taken),
            _put(_x.order, _x.turn, other),
            *let(turn=_x.turn + 1, passes=_x.passes + 2),
        ),
    )


def _eliminate_all(array: Expression, wanted: Operand) -> Block:
    """Eliminate each held corrector in turn. `wanted` may name it as `member`."""
    return (
        *let(turn=0, passes=_x.passes + _x.held_count),
        repeat(
            _x.turn < _x.held_count,
            Row("held_row", "rows", _x.turn),
            *let(member=_x.order.at(_x.turn), turn=_x.turn + 1),
            *_eliminate(array, _x.held_row, _x.member, wanted),
        ),
    )


def _eliminate(array: Expression, row: Expression, slot: Expression, wanted: Operand) -> Block:
    """Subtract the multiple of a row that leaves `wanted` in a slot. Store the factor there."""
    return (
        *let(factor=(array.at(slot) - wanted) / row.at(slot)),
        Pass(((array.name, array - _x.factor * row),)),
        _put(array, slot, _x.factor),
    )


def _put(array: Expression, slot: Expression, value: Operand) -> Statement:
    return Let(array.at(slot), expression_of(value))


def _within(kick: Expression) -> Expression:
    return clipped(kick, _x.low, _x.high)
