"""Code for the scalar internal model control of every corrector, and for the kick limit."""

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
    _emit_limit(code, program, memory, peak)


def _emit_limit(code: Emitter, program: Program, memory: Value, peak: Value) -> None:
    """Scale the whole vector, because clipping single kicks would distort the orbit."""
    builder, limit = code.builder, code.broadcast(memory, Header.KICK_LIMIT)
    with builder.if_then(code.any_lane(builder.fcmp_ordered(">", peak, limit)), likely=False):
        for bit in range(code.lanes.bit_length() - 1):
            partners = [lane ^ (1 << bit) for lane in range(code.lanes)]
            peak = code.larger(peak, code.shuffle(peak, partners))
        scale = builder.fdiv(limit, peak)
        filter_gain = code.broadcast(memory, Header.FILTER_GAIN)

        def shrink(index: Value) -> None:
            slots = code.at(memory, index, code.lanes)
            kick = builder.fmul(code.load(slots, program.kick), scale)
            # Rounding can leave the largest kick one bit past the limit.
            kick = code.larger(code.smaller(kick, limit), builder.fneg(limit))
            code.store(kick, slots, program.kick)
            # Remember the error that would have asked for this kick. With the true one, the next
            # step would take back a kick that was never applied, and swing to the other limit.
            asked = builder.fsub(code.load(slots, program.coasting), kick)
            code.store(builder.fdiv(asked, filter_gain), slots, program.error)

        code.loop(program.corrections.length // code.lanes, shrink)
