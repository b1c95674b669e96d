"""Code for the scalar internal model control of every corrector, and for the limits."""

import math

from symfb.kernel.emitter import WORD, Emitter, Value
from symfb.kernel.program import Program, Setting, Word


def emit_filter(code: Emitter, program: Program, header: Value, variables: Value) -> None:
    """u = -(T/g) (K y - (1-leak) g u), as u = coasting - (1-a)/(1-p) K y.

    The next `coasting` is made from the kick after its limits, which is the anti-windup. It is that
    kick plus terms that vanish at rest, so rounded poles cannot make the integrator grow.
    """
    builder, length = code.builder, program.corrections.length
    target_rate, actuator_rate, actuator_pole, filter_gain, leak = (
        code.broadcast(header, Setting(index)) for index in range(Setting.LEAK + 1)
    )
    oldest, delay = code.word(header, Word.OLDEST), code.word(header, Word.DELAY)
    following = builder.add(oldest, WORD(1))
    wraps = builder.icmp_unsigned(">=", following, delay)
    code.set_word(header, Word.OLDEST, builder.select(wraps, WORD(0), following))
    kicks = code.at(variables, program.kick)
    row = code.at(code.at(variables, program.delay_line), oldest, length)
    arrivals = builder.select(builder.icmp_unsigned("==", delay, WORD(0)), kicks, row)

    def update(index: Value, peak: Value) -> list[Value]:
        slots = code.at(variables, index, code.lanes)
        before, coasting, model, correction = (
            code.load(slots, offset)
            for offset in (program.kick, program.coasting, program.model, program.corrections.start)
        )
        arrived = code.load(code.at(arrivals, index, code.lanes))
        pull = code.multiply_add(builder.fneg(leak), arrived, builder.fsub(arrived, before))
        drift = builder.fmul(actuator_pole, builder.fsub(coasting, before))
        coasting = builder.fadd(before, code.multiply_add(target_rate, pull, drift))
        kick = code.multiply_add(builder.fneg(filter_gain), correction, coasting)
        # Only `Controller.skip` and `take_over` need the model itself.
        model = code.multiply_add(actuator_rate, builder.fsub(arrived, model), model)
        code.store(before, code.at(row, index, code.lanes))
        code.store(model, slots, program.model)
        code.store(coasting, slots, program.coasting)
        code.store(kick, slots, program.kick)
        return [code.larger(code.magnitude(kick), peak)]

    (peak,) = code.loop(length // code.lanes, update, code.zero)
    code.set_word(header, Word.LIMITED, WORD(0))
    _emit_kick_limit(code, program, header, kicks, peak)
    _emit_step_limit(code, program, header, kicks, row)


def _emit_kick_limit(
    code: Emitter, program: Program, header: Value, kicks: Value, peak: Value
) -> None:
    """Scale the whole vector, because clipping single kicks would distort the orbit."""
    builder, limit = code.builder, code.broadcast(header, Setting.KICK_LIMIT)
    with builder.if_then(code.any_lane(builder.fcmp_ordered(">", peak, limit)), likely=False):
        scale = builder.fdiv(limit, code.across_lanes(peak, code.larger))
        code.set_word(header, Word.LIMITED, WORD(1))

        def shrink(index: Value) -> None:
            slots = code.at(kicks, index, code.lanes)
            kick = builder.fmul(code.load(slots), scale)
            # Rounding can leave the largest kick one bit past the limit.
            code.store(code.larger(code.smaller(kick, limit), builder.fneg(limit)), slots)

        code.loop(program.corrections.length // code.lanes, shrink)


def _emit_step_limit(
    code: Emitter, program: Program, header: Value, kicks: Value, previous: Value
) -> None:
    builder, limit = code.builder, code.broadcast(header, Setting.STEP_LIMIT)
    vectors = program.corrections.length // code.lanes

    def ends(index: Value) -> list[Value]:
        return [code.load(code.at(pointer, index, code.lanes)) for pointer in (previous, kicks)]

    def measure(index: Value, peak: Value) -> list[Value]:
        before, goal = ends(index)
        return [code.larger(code.magnitude(builder.fsub(goal, before)), peak)]

    with builder.if_then(code.any_lane(builder.fcmp_ordered("<", limit, code.splat(math.inf)))):
        (peak,) = code.loop(vectors, measure, code.zero)
        with builder.if_then(code.any_lane(builder.fcmp_ordered(">", peak, limit)), likely=False):
            scale = builder.fdiv(limit, code.across_lanes(peak, code.larger))
            flags = builder.or_(code.word(header, Word.LIMITED), WORD(2))
            code.set_word(header, Word.LIMITED, flags)

            def shorten(index: Value) -> None:
                before, goal = ends(index)
                change = builder.fmul(builder.fsub(goal, before), scale)
                change = code.larger(code.smaller(change, limit), builder.fneg(limit))
                kick = builder.fadd(before, change)
                # The sum may round past the limit. Then take its last bit back.
                bit = builder.fmul(code.magnitude(kick), code.splat(program.precision.epsilon))
                rising = builder.fcmp_ordered(">", change, code.zero)
                back = builder.fsub(kick, builder.select(rising, bit, builder.fneg(bit)))
                past = builder.fcmp_ordered(">", code.magnitude(builder.fsub(kick, before)), limit)
                kick = builder.select(past, back, kick)
                kick = code.smaller(kick, code.larger(before, goal))
                kick = code.larger(kick, code.smaller(before, goal))
                code.store(kick, code.at(kicks, index, code.lanes))

            code.loop(vectors, shorten)
