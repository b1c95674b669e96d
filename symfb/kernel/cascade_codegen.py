"""A `Cascade` as the LLVM functions of a `Native`. They call each stage's own by its address.

Its memory has the `Word`s, of which `OLDEST` counts the frames, then a `Link` table for each
stage, then the `LIMITS`, and then the variables.
"""

from collections.abc import Callable
from enum import IntEnum

from llvmlite import ir

from symfb.kernel.cascade import RF_FLAGS, Cascade, Member
from symfb.kernel.codegen import (
    begin_function,
    emit_python_step,
    emit_run,
    refuse_kicks,
    refuse_readings,
)
from symfb.kernel.emitter import LANE, WORD, Value, real_type
from symfb.kernel.program import CACHE_LINE, Word

LIMITS = ("reading_limit", "largest_kick")


class Link(IntEnum):
    """The first is a flag, and the others are addresses."""

    CLOSED = 0
    MEMORY = 1
    STEP = 2
    COAST = 3
    RESET = 4
    KICKS = 5
    MODEL = 6
    OPERATING_POINT = 7
    EFFECT_MEMORY = 8
    EFFECT_STEP = 9
    EFFECT_ORBIT = 10
    FEED_FORWARD = 11


def link_word(stage: int, link: Link = Link.CLOSED) -> int:
    return Word.END + stage * len(Link) + link


def header_size(cascade: Cascade) -> int:
    """In numbers. The limits are its last two."""
    size = link_word(len(cascade.members)) * 8 + len(LIMITS) * cascade.precision.dtype.itemsize
    return (size + -size % CACHE_LINE) // cascade.precision.dtype.itemsize


def generate_cascade(cascade: Cascade) -> str:
    module, reals = ir.Module("symfb"), real_type(cascade.precision).as_pointer()
    _Function(module, cascade, "step", reals).step()
    _Function(module, cascade, "coast", WORD).coast()
    _Function(module, cascade, "reset", reals).reset()
    _Function(module, cascade, "feed_forward", reals).feed_forward()
    emit_python_step(module, cascade)
    return str(module)


class _Function:
    def __init__(self, module: Value, cascade: Cascade, name: str, argument: Value) -> None:
        self._cascade, self._reals = cascade, real_type(cascade.precision).as_pointer()
        self._code = code = begin_function(module, cascade, name, LANE, self._reals, argument)
        self._builder, (self._header, self._argument) = code.builder, code.builder.function.args
        self._work = code.at(self._header, header_size(cascade))
        self._frame = code.word(self._header, Word.OLDEST)

    def step(self) -> None:
        code, builder, cascade = self._code, self._builder, self._cascade
        for run in cascade.reads:
            emit_run(code, run, self._argument, self._work)
        refuse_readings(code, self._limit("reading_limit"), self._work, cascade.orbit)
        limited = WORD(0)
        for index, member in enumerate(cascade.members):
            phase = builder.urem(self._frame, WORD(member.period))
            with builder.if_then(builder.icmp_unsigned("==", phase, WORD(0))):
                if index:
                    self._hand_down(index - 1, member)
                with builder.if_else(self._is_closed(index)) as (closed, open_):
                    with closed:
                        self._call(index, Link.STEP, code.at(self._work, member.reading))
                    with open_:
                        self._call(index, Link.COAST, WORD(1))
                self._collect(index)
            flags = code.word(self._link(index, Link.MEMORY), Word.LIMITED)
            flags = builder.mul(flags, WORD(RF_FLAGS if member.is_rf else 1))
            limited = builder.or_(limited, builder.select(self._is_closed(index), flags, WORD(0)))
        code.set_word(self._header, Word.LIMITED, limited)
        self._end(builder.add(self._frame, WORD(1)))

    def coast(self) -> None:
        builder, frames = self._builder, self._argument
        frames = builder.select(builder.icmp_signed(">", frames, WORD(0)), frames, WORD(0))
        end = builder.add(self._frame, frames)
        for index, member in enumerate(self._cascade.members):
            before, after = (
                builder.udiv(builder.add(frame, WORD(member.period - 1)), WORD(member.period))
                for frame in (self._frame, end)
            )
            self._call(index, Link.COAST, builder.sub(after, before))
            self._collect(index)
        self._end(end)

    def reset(self) -> None:
        code, kicks, output = self._code, self._argument, self._cascade.output
        refuse_kicks(code, self._limit("largest_kick"), kicks, output.length)
        for index, member in enumerate(self._cascade.members):
            self._call(index, Link.RESET, code.at(kicks, member.kicks.start - output.start))
            self._collect(index)
        code.set_word(self._header, Word.LIMITED, WORD(0))
        self._end(WORD(0))

    def feed_forward(self) -> None:
        code, kicks, output = self._code, self._argument, self._cascade.output
        refuse_kicks(code, self._limit("largest_kick"), kicks, output.length)
        for index, member in enumerate(self._cascade.members):
            self._call(index, Link.FEED_FORWARD, code.at(kicks, member.kicks.start - output.start))
        self._builder.ret(LANE(0))

    def _hand_down(self, index: int, following: Member) -> None:
        code, builder, member = self._code, self._builder, self._cascade.members[index]
        fields, closed = code.at(self._work, member.fields.start), self._is_closed(index)
        self._map(
            lambda field, point: builder.select(closed, builder.fsub(field, point), code.zero),
            member.fields.length,
            fields,
            self._link(index, Link.MODEL),
            self._link(index, Link.OPERATING_POINT),
        )
        if member.has_effect:
            self._call(index, Link.EFFECT_STEP, fields, Link.EFFECT_MEMORY)
            self._map(
                builder.fsub,
                self._cascade.orbit.length,
                code.at(self._work, following.reading),
                code.at(self._work, member.reading),
                self._link(index, Link.EFFECT_ORBIT),
            )

    def _collect(self, index: int) -> None:
        kicks = self._cascade.members[index].kicks
        target = self._code.at(self._work, kicks.start)
        self._map(lambda kick: kick, kicks.length, target, self._link(index, Link.KICKS))

    def _map(self, of: Callable[..., Value], length: int, target: Value, *sources: Value) -> None:
        code, (vectors, left) = self._code, divmod(length, self._code.lanes)

        def once(index: Value, kind: Value = None) -> None:
            values = (code.load(code.at(one, index, code.lanes), kind=kind) for one in sources)
            code.store(of(*values), code.at(target, index, code.lanes))

        code.loop(vectors, once)
        if left:
            once(vectors, ir.VectorType(code.real, left))

    def _call(self, index: int, what: Link, argument: Value, memory: Link = Link.MEMORY) -> None:
        kind = ir.FunctionType(LANE, [self._reals, argument.type]).as_pointer()
        function = self._code.word(self._header, link_word(index, what), kind)
        self._builder.call(function, [self._link(index, memory), argument])

    def _link(self, index: int, link: Link) -> Value:
        return self._code.word(self._header, link_word(index, link), self._reals)

    def _is_closed(self, index: int) -> Value:
        flag = self._code.word(self._header, link_word(index, Link.CLOSED))
        return self._builder.icmp_unsigned("!=", flag, WORD(0))

    def _limit(self, name: str) -> Value:
        return self._code.broadcast(self._work, LIMITS.index(name) - len(LIMITS))

    def _end(self, frame: Value) -> None:
        longest = WORD(self._cascade.members[-1].period)
        self._code.set_word(self._header, Word.OLDEST, self._builder.urem(frame, longest))
        self._builder.ret(LANE(0))
