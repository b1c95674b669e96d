"""Code for the scalar internal model control of every corrector, and for the limits."""

import math
import sys

from symfb.kernel.emitter import WORD, Emitter, Value
from symfb.kernel.program import Header, Program


def emit_filter(code: Emitter, program: Program, memory: Value) -> None:
    """u = -(T/g) (K y - (1-leak) g u).

    The model takes in the last step's kick only now, after the limit has acted on it. That is
    the anti-windup, and it lets one pass do all the work.
    """
    builder, length = code.builder, program.corrections.length
    target_pole, actuator_pole, filter_gain, retained = (
        code.broadcast(memory, word)
        for word in (Header.TARGET_POLE, Header.ACTUATOR_POLE, Header.FILTER_GAIN, Header.RETAINED)
    )
    actuator_gain = builder.fsub(code.constant([1.0] * code.lanes), actuator_pole)
    error_gain = builder.fmul(filter_gain, actuator_pole)

    newest = code.load(memory, Header.NEWEST, WORD)
    wraps = builder.icmp_unsigned(">=", newest, code.load(memory, Header.DELAY, WORD))
    oldest = builder.select(wraps, WORD(0), builder.add(newest, WORD(1)))
    code.store(oldest, memory, Header.NEWEST)

    def update(index: Value, peak: Value) -> list[Value]:
        slots = code.at(memory, index, code.lanes)
        kick = code.load(slots, program.kick)
        code.store(kick, code.at(slots, newest, length), program.delay_line)
        arrived = code.load(code.at(slots, oldest, length), program.delay_line)
        model = code.multiply_add(
            actuator_pole, code.load(slots, program.model), builder.fmul(actuator_gain, arrived)
        )
        correction = code.load(slots, program.corrections.start)
        error = code.multiply_add(builder.fneg(retained), model, correction)
        remembered = builder.fmul(error_gain, code.load(slots, program.error))
        coasting = code.multiply_add(target_pole, kick, remembered)
        kick = code.multiply_add(builder.fneg(filter_gain), error, coasting)
        code.store(coasting, slots, program.coasting)
        code.store(model, slots, program.model)
        code.store(error, slots, program.error)
        code.store(kick, slots, program.kick)
        return [code.larger(code.magnitude(kick), peak)]

    (peak,) = code.loop(length // code.lanes, update, code.zero)
    code.store(WORD(0), memory, Header.LIMITED)
    _emit_kick_limit(code, program, memory, peak)
    _emit_step_limit(code, program, memory, newest)


def _emit_kick_limit(code: Emitter, program: Program, memory: Value, peak: Value) -> None:
    """Scale the whole vector, because clipping single kicks would distort the orbit."""
    builder, limit = code.builder, code.broadcast(memory, Header.KICK_LIMIT)
    with builder.if_then(code.any_lane(builder.fcmp_ordered(">", peak, limit)), likely=False):
        scale = builder.fdiv(limit, _largest_lane(code, peak))
        code.store(WORD(1), memory, Header.LIMITED)

        def shrink(index: Value) -> None:
            slots = code.at(memory, index, code.lanes)
            kick = builder.fmul(code.load(slots, program.kick), scale)
            # Rounding can leave the largest kick one bit past the limit.
            kick = code.larger(code.smaller(kick, limit), builder.fneg(limit))
            _replace_kick(code, program, memory, slots, kick)

        code.loop(program.corrections.length // code.lanes, shrink)


def _emit_step_limit(code: Emitter, program: Program, memory: Value, newest: Value) -> None:
    builder, limit = code.builder, code.broadcast(memory, Header.STEP_LIMIT)
    length = program.corrections.length

    def ends(slots: Value) -> tuple[Value, Value]:
        before = code.load(code.at(slots, newest, length), program.delay_line)
        return before, code.load(slots, program.kick)

    def measure(index: Value, peak: Value) -> list[Value]:
        before, goal = ends(code.at(memory, index, code.lanes))
        return [code.larger(code.magnitude(builder.fsub(goal, before)), peak)]

    endless = code.constant([math.inf] * code.lanes)
    with builder.if_then(code.any_lane(builder.fcmp_ordered("<", limit, endless))):
        (peak,) = code.loop(length // code.lanes, measure, code.zero)
        with builder.if_then(code.any_lane(builder.fcmp_ordered(">", peak, limit)), likely=False):
            scale = builder.fdiv(limit, _largest_lane(code, peak))
            flags = builder.or_(code.load(memory, Header.LIMITED, WORD), WORD(2))
            code.store(flags, memory, Header.LIMITED)

            def shorten(index: Value) -> None:
                slots = code.at(memory, index, code.lanes)
                before, goal = ends(slots)
                change = builder.fmul(builder.fsub(goal, before), scale)
                change = code.larger(code.smaller(change, limit), builder.fneg(limit))
                kick = builder.fadd(before, change)
                # The sum may round past the limit. Then take its last bit back.
                epsilon = code.constant([sys.float_info.epsilon] * code.lanes)
                bit = builder.fmul(code.magnitude(kick), epsilon)
                rising = builder.fcmp_ordered(">", change, code.zero)
                back = builder.fsub(kick, builder.select(rising, bit, builder.fneg(bit)))
                past = builder.fcmp_ordered(">", code.magnitude(builder.fsub(kick, before)), limit)
                kick = builder.select(past, back, kick)
                kick = code.smaller(kick, code.larger(before, goal))
                kick = code.larger(kick, code.smaller(before, goal))
                _replace_kick(code, program, memory, slots, kick)

            code.loop(length // code.lanes, shorten)


def _largest_lane(code: Emitter, vector: Value) -> Value:
    for bit in range(code.lanes.bit_length() - 1):
        partners = [lane ^ (1 << bit) for lane in range(code.lanes)]
        vector = code.larger(vector, code.shuffle(vector, partners))
    return vector


def _replace_kick(
    code: Emitter, program: Program, memory: Value, slots: Value, kick: Value
) -> None:
    """Remember the error that would have asked for this kick.

    With the true one, the next step would take back a kick that was never applied, and swing to
    the other limit.
    """
    code.store(kick, slots, program.kick)
    asked = code.builder.fsub(code.load(slots, program.coasting), kick)
    filter_gain = code.broadcast(memory, Header.FILTER_GAIN)
    code.store(code.builder.fdiv(asked, filter_gain), slots, program.error)
