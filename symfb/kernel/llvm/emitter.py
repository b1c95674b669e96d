"""Short ways to write vector arithmetic, memory access and loops in LLVM's IR."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from symfb.kernel.processor import SINGLE, Processor

Value = Any

WORD = ir.IntType(64)
INT = ir.IntType(32)


class Emitter:
    """Adds a function to a module, and builds its body. Offsets count reals.

    Args:
        module: The module.
        name: The function's name.
        processor: What it is for.
        result: The type that it returns.
        arguments: Their types. None stands for a pointer to reals.
    """

    def __init__(
        self, module: Value, name: str, processor: Processor, result: Value, *arguments: Value
    ) -> None:
        single = processor.precision is SINGLE
        self.real = ir.FloatType() if single else ir.DoubleType()
        self.lanes = processor.lanes
        self.vector = ir.VectorType(self.real, self.lanes)
        self.zero = self.splat(0.0)
        # Flags as wide as the numbers need no packing in a loop.
        self.no_flags = ir.VectorType(INT if single else WORD, self.lanes)(None)
        types = [argument or self.real.as_pointer() for argument in arguments]
        self.function = ir.Function(module, ir.FunctionType(result, types), name)
        self.function.attributes.add("nounwind")  # llvmlite writes no alignment without one.
        self.builder = ir.IRBuilder(self.function.append_basic_block("entry"))

    def constant(self, values: Sequence[float]) -> Value:
        return ir.Constant(self.vector, list(map(float, values)))

    def splat(self, value: float) -> Value:
        return self.constant([value] * self.lanes)

    def slots(self, index: int | Value) -> Value:
        """The slots that an array's vector of this index covers, as reals."""
        index = WORD(index) if isinstance(index, int) else index
        first = self.builder.sitofp(self.builder.mul(index, WORD(self.lanes)), self.real)
        return self.builder.fadd(self.spread(first), self.constant(range(self.lanes)))

    def spread(self, number: Value) -> Value:
        """A vector with one real in every lane."""
        first = self.builder.insert_element(self.zero, number, INT(0))
        return self.shuffle(first, [0] * self.lanes)

    def table(self, kind: Value, values: Sequence[float]) -> Value:
        """A pointer to constants. LLVM cannot see through it, so it loads each where it is used."""
        module = self.builder.module
        array = ir.ArrayType(kind, len(values))
        entries = ir.GlobalVariable(module, array, module.get_unique_name("entries"))
        entries.initializer = array(list(values))
        pointer = ir.GlobalVariable(module, kind.as_pointer(), module.get_unique_name("table"))
        pointer.initializer = entries.bitcast(kind.as_pointer())
        entries.linkage = pointer.linkage = "private"
        return self.builder.load(pointer)

    def at(self, pointer: Value, offset: int | Value, times: int = 1) -> Value:
        if isinstance(offset, int):
            return self.builder.gep(pointer, [WORD(int(offset) * times)]) if offset else pointer
        return self.builder.gep(pointer, [self.builder.mul(offset, WORD(times))])

    def load(self, pointer: Value, offset: int | Value = 0, kind: Value = None) -> Value:
        """Load a vector, or a value of another type. The address need not be aligned."""
        kind = kind or self.vector
        address = self.builder.bitcast(self.at(pointer, offset), kind.as_pointer())
        return self.builder.load(address, align=1)

    def store(self, value: Value, pointer: Value, offset: int | Value = 0) -> None:
        address = self.builder.bitcast(self.at(pointer, offset), value.type.as_pointer())
        self.builder.store(value, address, align=1)

    def word(self, pointer: Value, index: int, kind: Value = WORD) -> Value:
        """Load a field, by its offset in 64-bit words."""
        return self.load(self.builder.bitcast(pointer, WORD.as_pointer()), index, kind)

    def broadcast(self, pointer: Value, offset: int | Value = 0) -> Value:
        number = self.load(pointer, offset, ir.VectorType(self.real, 1))
        return self.shuffle(number, [0] * self.lanes)

    def first_lane(self, vector: Value) -> Value:
        return self.builder.extract_element(vector, INT(0))

    def shuffle(self, vector: Value, lanes: Sequence[int], other: Value = None) -> Value:
        """Pick lanes. Those of `other` are counted after the vector's own."""
        picks = ir.Constant(ir.VectorType(INT, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(vector, other or vector, picks)

    def across_lanes(self, vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
        """All lanes combined, in every lane."""
        for bit in reversed(range(self.lanes.bit_length() - 1)):
            partners = [lane ^ (1 << bit) for lane in range(self.lanes)]
            vector = combine(vector, self.shuffle(vector, partners))
        return vector

    def multiply_add(self, left: Value, right: Value, addend: Value) -> Value:
        return self._intrinsic("fmuladd", left, right, addend)

    def magnitude(self, value: Value) -> Value:
        return self._intrinsic("fabs", value)

    def larger(self, left: Value, right: Value) -> Value:
        return self.builder.select(self.builder.fcmp_ordered(">", left, right), left, right)

    def smaller(self, left: Value, right: Value) -> Value:
        return self.builder.select(self.builder.fcmp_ordered("<", left, right), left, right)

    def flagged(self, flags: Value, condition: Value) -> Value:
        """Set the flags, which begin as `no_flags`, in the lanes where the condition holds."""
        return self.builder.or_(flags, self.builder.sext(condition, flags.type))

    def any_flag(self, flags: Value) -> Value:
        signs = self.builder.icmp_signed("<", flags, self.no_flags)
        bits = self.builder.bitcast(signs, ir.IntType(self.lanes))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def call(self, name: str, result: Value, *arguments: Value) -> Value:
        module = self.builder.module
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, arguments)

    def loop(
        self, count: int, body: Callable[..., Sequence[Value] | None], *carried: Value
    ) -> list[Value]:
        """Run `body(index, *carried)`, which returns the carried values, `count` times."""
        if count <= 1:
            return list(body(0, *carried) or ()) if count else list(carried)
        builder = self.builder
        before = builder.block
        head = builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        starts = [WORD(0), *carried]
        current = [builder.phi(start.type) for start in starts]
        results = list(body(*current) or ())
        following = builder.add(current[0], WORD(1))
        for phi, start, result in zip(current, starts, [following, *results], strict=True):
            phi.add_incoming(start, before)
            phi.add_incoming(result, builder.block)
        after = builder.append_basic_block()
        # With "!=", LLVM can drop the index and test an offset that it needs anyway.
        builder.cbranch(builder.icmp_unsigned("!=", following, WORD(count)), head, after)
        builder.position_at_end(after)
        return results

    @contextmanager
    def repeating(self, condition: Callable[[], Value]) -> Iterator[None]:
        """A context whose code runs for as long as the condition holds."""
        head = self.builder.append_basic_block()
        self.builder.branch(head)
        self.builder.position_at_end(head)
        with self.builder.if_then(condition()):
            yield
            self.builder.branch(head)

    def _intrinsic(self, name: str, *arguments: Value) -> Value:
        kind = arguments[0].type
        lanes = f"v{self.lanes}" if kind == self.vector else ""
        return self.call(f"llvm.{name}.{lanes}{self.real.intrinsic_name}", kind, *arguments)
