"""A `Program`'s functions in LLVM's IR.

Their first argument is one block of memory: a header, the region `constants`, and the region
`work`. It holds no address within itself, so a copy of it is a controller too.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial

from llvmlite import ir

from symfb.kernel.llvm.emitter import INT, WORD, Emitter, Value
from symfb.kernel.llvm.operations import EMITTERS
from symfb.kernel.processor import CACHE_LINE
from symfb.kernel.program import (
    Array,
    Block,
    Expression,
    Fftw,
    Function,
    If,
    Let,
    Number,
    Pass,
    Program,
    Refuse,
    Row,
    Run,
    Scope,
    Statement,
    While,
    walk,
)

POINTER = WORD.as_pointer()

_COMPARISONS = (">", "<", ">=", "<=", "==")
_LOGIC = {"&": "and_", "|": "or_", "where": "select"}
_ON_REALS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "negative": "fneg"} | _LOGIC
_ON_WORDS = {"+": "add", "-": "sub", "*": "mul", "/": "udiv", "%": "urem"} | _LOGIC


class Header:
    """The start of the memory: a 64-bit word for each `Number`, and for each address outside.

    Those are the addresses of the Python objects that the step needs, of the regions `inverse` and
    `rows`, of each function that the step calls, and of each FFTW plan and its function.

    Attributes:
        transforms: The runs that FFTW does.
        words: The index of each word, by its name.
        constants: The offset of that region in the memory, in reals.
        work: The offset of that one.
    """

    def __init__(self, program: Program) -> None:
        runs = [one for one in walk(program.functions[0].body) if isinstance(one, Run)]
        self.transforms = [run for run in runs if isinstance(run.operation, Fftw)]
        names = ["array_type", "dtype", "kicks", "slow_path", "inverse", "rows"]
        names += [number.name for number in program.numbers]
        names += [function.name for function in program.called()]
        names += [name for run in self.transforms for name in fftw_words(run)]
        self.words = {name: index for index, name in enumerate(names)}
        size = 8 * len(names)
        self.constants = (size + -size % CACHE_LINE) // program.processor.precision.dtype.itemsize
        self.work = self.constants + program.constants


def fftw_words(run: Run) -> tuple[str, str]:
    """The names of the words for the function that does a transform, and for its plan."""
    return f"execute{run.offsets}", f"plan{run.offsets}"


def generate(program: Program, functions: Iterable[Function]) -> Value:
    """A module with some of a program's functions."""
    module = ir.Module("symfb")
    header = Header(program)
    for function in functions:
        _Writer(module, program, header, function)
    return module


class _Writer:
    """Writes one function. It keeps a pointer, or a way to make one, for each name in scope."""

    def __init__(self, module: Value, program: Program, header: Header, function: Function) -> None:
        types = [None, *[WORD] * len(function.counts), *[None] * len(function.arrays)]
        self._code = code = Emitter(module, function.name, program.processor, INT, *types)
        code.function.attributes.alignstack = 64  # Or spilled vectors straddle two cache lines.
        self._header = header
        self._memory, *arguments = code.function.args
        self._arguments = dict(zip(function.counts + function.arrays, arguments, strict=True))
        self._counts = function.counts
        self._variables = {
            name: code.builder.alloca(code.real) for name in function.variables(program.places)
        }
        self._places = dict(program.places)
        self._views = {name: self._arguments[name] for name in function.arrays}
        self._slots = 0
        self._block(function.body)
        code.builder.ret(INT(0))

    def _block(self, block: Block) -> None:
        for statement in block:
            self._statement(statement)

    def _statement(self, statement: Statement) -> None:
        code = self._code
        match statement:
            case Run():
                self._run(statement)
            case Pass():
                self._pass(statement)
            case Refuse():
                self._refuse(statement)
            case Let(place, value):
                kind = WORD if place.is_whole(self._whole_names()) else code.real
                code.store(self._single(value, kind), self._address(place))
            case Row(name, matrix, index):
                row = self._single(index, WORD)
                self._views[name] = code.at(self._array(matrix), row, self._slots)
            case If(condition, body, ()):
                with code.builder.if_then(self._single(condition)):
                    self._block(body)
            case If(condition, body, otherwise):
                with code.builder.if_else(self._single(condition)) as branches:
                    for branch, block in zip(branches, (body, otherwise), strict=True):
                        with branch:
                            self._block(block)
            case While(condition, body):
                with code.repeating(lambda: self._single(condition)):
                    self._block(body)
            case Scope(places, slots, body):
                outer = self._places, self._slots, dict(self._views)
                self._places = self._places | dict(places)
                self._slots = slots
                self._block(body)
                self._places, self._slots, self._views = outer
            case Function(name, arrays=arrays):
                # It is compiled only once it is needed, and until then its address is zero.
                with code.builder.if_then(
                    code.builder.icmp_unsigned("!=", self._word(name), WORD(0))
                ):
                    self._call(name, self._memory, *map(self._array, arrays))

    def _run(self, run: Run) -> None:
        code = self._code
        regions = [run.source] + ["work"] * (len(run.offsets) - 1)
        starts = [self._start(Array(*place)) for place in zip(regions, run.offsets, strict=True)]
        if isinstance(run.operation, Fftw):
            execute, plan = fftw_words(run)
            self._call(execute, self._word(plan), *starts)
            return

        def once(index: Value) -> None:
            moves = zip(starts, run.steps or [0] * len(starts), strict=True)
            pointers = (code.at(start, index, step) for start, step in moves)
            EMITTERS[type(run.operation)](code, run.operation, *pointers)

        code.loop(run.count, once)

    def _pass(self, one: Pass) -> None:
        code = self._code
        inputs = one.inputs()
        arrays = {name: self._array(name) for name in (*inputs, *dict(one.equations))}
        singles = [name for name in inputs if not arrays[name] and name != "slot"]
        known = {name: code.spread(self._single(Expression(name), code.real)) for name in singles}

        def body(index: Value, found: Value, least: Value) -> list[Value]:
            places = {name: code.at(at, index, code.lanes) for name, at in arrays.items() if at}
            values = known | {name: code.load(places[name]) for name in inputs if name in places}
            if "slot" in inputs:
                values["slot"] = code.slots(index)
            value_of = partial(_evaluate, code, code.vector, lambda leaf: values[leaf.name])
            for name, expression in one.equations:
                values[name] = value_of(expression)
            for name in dict(one.equations):
                if name in places:
                    code.store(values[name], places[name])
            return [
                code.flagged(found, value_of(one.find)) if one.find else found,
                code.smaller(value_of(one.minimise), least) if one.minimise else least,
            ]

        vectors = self._slots // code.lanes
        found, least = code.loop(vectors, body, code.no_flags, code.splat(math.inf))
        if one.find:
            code.store(
                code.builder.uitofp(code.any_flag(found), code.real), self._variables["found"]
            )
        if one.minimise:
            least = code.first_lane(code.across_lanes(least, code.smaller))
            code.store(least, self._variables["least"])

    def _refuse(self, refuse: Refuse) -> None:
        """One comparison catches NaN, infinity, and numbers so large that a kick would overflow."""
        code = self._code
        start = self._start(refuse.values)
        limit = code.broadcast(self._address(refuse.limit))
        vectors, left = divmod(refuse.count, code.lanes)

        def check(values: Value, bad: Value) -> list[Value]:
            past = code.builder.fcmp_unordered(">", code.magnitude(values), limit)
            return [code.flagged(bad, past)]

        def check_vector(index: Value, bad: Value) -> list[Value]:
            return check(code.load(code.at(start, index, code.lanes)), bad)

        (bad,) = code.loop(vectors, check_vector, code.no_flags)
        for index in range(refuse.count - left, refuse.count):
            (bad,) = check(code.broadcast(start, index), bad)
        with code.builder.if_then(code.any_flag(bad), likely=False):
            code.builder.ret(INT(-1))

    def _call(self, word: str, *arguments: Value) -> None:
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        self._code.builder.call(self._word(word, kind.as_pointer()), arguments)

    def _single(self, expression: Expression, kind: Value = None) -> Value:
        """A condition, or with a `kind` one number of that type."""
        code = self._code
        whole_names = self._whole_names()
        computed_as = WORD if expression.is_whole(whole_names) else code.real

        def converted(value: Value, wanted: Value) -> Value:
            if wanted is None or value.type == wanted:
                return value
            return (code.builder.fptosi if wanted == WORD else code.builder.sitofp)(value, wanted)

        def load(leaf: Expression) -> Value:
            if leaf.name in self._counts:
                return converted(self._arguments[leaf.name], computed_as)
            stored_as = WORD if leaf.name in whole_names else code.real
            return converted(code.load(self._address(leaf), kind=stored_as), computed_as)

        return converted(_evaluate(code, computed_as, load, expression), kind)

    def _whole_names(self) -> list[str]:
        numbers = {name: one for name, one in self._places.items() if isinstance(one, Number)}
        return [*self._counts, *(name for name, number in numbers.items() if number.whole)]

    def _address(self, place: Expression) -> Value:
        """A pointer to one number, or to one entry of an array."""
        code = self._code
        if place.operands:
            array, slot = place.operands
            return code.at(self._array(array.name), self._single(slot, WORD))
        number = self._places.get(place.name)
        if isinstance(number, Number):
            word = code.at(
                code.builder.bitcast(self._memory, POINTER), self._header.words[number.name]
            )
            return code.builder.bitcast(word, self._memory.type)
        return self._variables[place.name]

    def _array(self, name: str) -> Value:
        """A pointer to the start of an array, or None if the name is not an array's."""
        place = self._places.get(name)
        return self._start(place) if isinstance(place, Array) else self._views.get(name)

    def _start(self, array: Array) -> Value:
        if array.region in ("constants", "work"):
            return self._code.at(self._memory, getattr(self._header, array.region) + array.offset)
        region = self._arguments.get(array.region) or self._word(array.region, self._memory.type)
        return self._code.at(region, array.offset)

    def _word(self, name: str, kind: Value = WORD) -> Value:
        return self._code.word(self._memory, self._header.words[name], kind)


def _evaluate(
    code: Emitter, kind: Value, load: Callable[[Expression], Value], expression: Expression
) -> Value:
    """Compute with words, reals or vectors. A product and its sum become one multiply-add."""
    match expression:
        case Expression(float(number)):
            return (
                code.splat(number)
                if kind == code.vector
                else kind(int(number) if kind == WORD else number)
            )
        case Expression(_, ()) | Expression("at"):
            return load(expression)
        case Expression("+", (Expression("*", (a, b)), c) | (c, Expression("*", (a, b)))) if (
            kind != WORD
        ):
            expression = Expression("multiply_add", (a, b, c))
        case Expression("-", (c, Expression("*", (a, b)))) if kind != WORD:
            expression = Expression("multiply_add", (-a, b, c))
    symbol = expression.name
    operands = [_evaluate(code, kind, load, operand) for operand in expression.operands]
    if symbol in _COMPARISONS:
        compare = code.builder.icmp_signed if kind == WORD else code.builder.fcmp_ordered
        return compare(symbol, *operands)
    instructions = _ON_WORDS if kind == WORD else _ON_REALS
    if symbol in instructions:
        return getattr(code.builder, instructions[symbol])(*operands)
    return getattr(code, symbol)(*operands)
