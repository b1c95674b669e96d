"""The small language in which the step is written: expressions, statements and functions.

A statement refers to values by name, and the `Scope` around it says where each is stored. A name
that no scope has is a real number that lasts until the function ends. All offsets and lengths
count reals.
"""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace

from symfb.kernel.fourier import Network
from symfb.kernel.processor import Processor


@dataclass(frozen=True)
class Expression:
    """An operator or a function with its operands. Without operands, it is a name or a number."""

    symbol: str | float
    operands: tuple["Expression", ...] = ()

    def __add__(self, other: "Operand") -> "Expression":
        return call("+", self, other)

    def __sub__(self, other: "Operand") -> "Expression":
        return call("-", self, other)

    def __mul__(self, other: "Operand") -> "Expression":
        return call("*", self, other)

    def __truediv__(self, other: "Operand") -> "Expression":
        """Whole numbers are rounded down, as in C."""
        return call("/", self, other)

    def __mod__(self, other: "Operand") -> "Expression":
        return call("%", self, other)

    def __neg__(self) -> "Expression":
        return call("negative", self)

    def __gt__(self, other: "Operand") -> "Expression":
        return call(">", self, other)

    def __lt__(self, other: "Operand") -> "Expression":
        return call("<", self, other)

    def __ge__(self, other: "Operand") -> "Expression":
        return call(">=", self, other)

    def __le__(self, other: "Operand") -> "Expression":
        return call("<=", self, other)

    def __and__(self, other: "Expression") -> "Expression":
        return call("&", self, other)

    def __or__(self, other: "Expression") -> "Expression":
        return call("|", self, other)

    @property
    def name(self) -> str:
        return str(self.symbol)

    def at(self, slot: "Expression") -> "Expression":
        """One entry of the array that this expression names."""
        return call("at", self, slot)

    def names(self) -> Iterator[str]:
        if not self.operands and isinstance(self.symbol, str):
            yield self.symbol
        for operand in self.operands:
            yield from operand.names()

    def is_whole(self, whole_names: Container[str]) -> bool:
        """Whether it is computed with integers, which it is if it names nothing but integers."""
        names = list(self.names())
        return bool(names) and all(name in whole_names for name in names)


Operand = Expression | float
Equations = tuple[tuple[str, Expression], ...]


class Names:
    """Each attribute is the expression of that name, so equations can be written in Python."""

    def __getattr__(self, name: str) -> Expression:
        return Expression(name)


def expression_of(operand: Operand) -> Expression:
    return operand if isinstance(operand, Expression) else Expression(float(operand))


def call(symbol: str, *operands: Operand) -> Expression:
    return Expression(symbol, tuple(map(expression_of, operands)))


def where(condition: Expression, then: Operand, otherwise: Operand) -> Expression:
    return call("where", condition, then, otherwise)


def magnitude(value: Expression) -> Expression:
    return call("magnitude", value)


def larger(one: Operand, other: Operand) -> Expression:
    return call("larger", one, other)


def smaller(one: Operand, other: Operand) -> Expression:
    return call("smaller", one, other)


def clipped(value: Expression, low: Operand, high: Operand) -> Expression:
    return larger(smaller(value, high), low)


def equations(**values: Operand) -> Equations:
    """Assignments, which run in the order given."""
    return tuple((name, expression_of(value)) for name, value in values.items())


# The operations that K y is made of. A `Run` gives each its offsets.


@dataclass(frozen=True)
class Gather:
    """Fill one vector with picked numbers, and zero for a pick of None. Offsets: source, target.

    The source may be read a whole vector at a time, at offsets up to `last_window`.
    """

    picks: tuple[int | None, ...]
    last_window: int | None


@dataclass(frozen=True)
class Table:
    """Copy numbers one by one. Offsets: source, target."""

    sources: tuple[int, ...]
    targets: tuple[int, ...]


@dataclass(frozen=True)
class Transform:
    """Apply a network to each column of a matrix. Offsets: source, target."""

    network: Network
    vectors: int


@dataclass(frozen=True)
class Fftw:
    """Transform along the cells by FFTW, which only LLVM's code can call. Offsets: source, target.

    The real side is `cells` × `block`. The spectra are `block` rows, `stride` apart.
    """

    forward: bool
    cells: int
    block: int
    stride: int


@dataclass(frozen=True)
class Product:
    """target[rows × vectors] = scalars[rows × depth] · matrix[depth × vectors], in registers.

    Offsets: matrix, scalars, target; or with `constant_scalars`, the scalars first. If `complex`,
    the two rows are a real and an imaginary part, and each row of the matrix holds its real vectors
    and then its imaginary ones.
    """

    rows: int
    vectors: int
    depth: int
    scalar_stride: int
    matrix_stride: int
    target_stride: int
    complex: bool = False
    accumulate: bool = False
    constant_scalars: bool = False

    @property
    def partial_sums(self) -> int:
        """Into how many sums to split the depth. Two multiply-add units need 8 to stay busy."""
        return max(1, min(-(-8 // (self.rows * self.vectors)), self.depth // 4))


@dataclass(frozen=True)
class Dots:
    """A few long inner products. Offsets: coefficients [vectors × rows], source, target."""

    rows: int
    vectors: int


@dataclass(frozen=True)
class SpectralProduct:
    """Complex block products, with a different frequency in each pair of lanes.

    Offsets: the coefficients [depth × rows], the input spectra, the output spectra.
    """

    rows: int
    depth: int
    stride: int


@dataclass(frozen=True)
class Scale:
    """Multiply slot by slot. Offsets: the factors, the values."""

    length: int


Operation = Gather | Table | Transform | Fftw | Product | Dots | SpectralProduct | Scale


# The places where named values are stored.


@dataclass(frozen=True)
class Array:
    """An array that starts at an offset in a region of memory.

    The regions are `work`, `constants`, the projection's `inverse` and `rows`, and each array that
    a function takes.
    """

    region: str
    offset: int = 0


@dataclass(frozen=True)
class Number:
    """One number that lasts from call to call. If it is `fixed`, the design gives its value."""

    name: str
    whole: bool = False
    fixed: bool = False


Places = tuple[tuple[str, Array | Number], ...]


# The statements.


@dataclass(frozen=True)
class Run:
    """Do an operation `count` times, with its offsets moving on by `steps` each time.

    The first offset is in the region `source`, and all others are in `work`.
    """

    operation: Operation
    offsets: tuple[int, ...]
    source: str = "constants"
    count: int = 1
    steps: tuple[int, ...] = ()


@dataclass(frozen=True)
class Pass:
    """One loop over the scope's slots, in which an array's name stands for its entry at `slot`.

    It can search as it goes, to save another loop. The variable `found` then becomes 1 if the
    condition `find` holds in any slot, or else 0. The variable `least` becomes the least value of
    `minimise`.
    """

    equations: Equations = ()
    find: Expression | None = None
    minimise: Expression | None = None

    def inputs(self) -> list[str]:
        """The names that are read before any equation has given them a value."""
        read: list[str] = []
        given = set()
        searches = [("", search) for search in (self.find, self.minimise) if search]
        for name, expression in (*self.equations, *searches):
            read += [used for used in expression.names() if used not in given]
            given.add(name)
        return list(dict.fromkeys(read))


@dataclass(frozen=True)
class Let:
    """Give a value to one number, or to one entry of an array."""

    place: Expression
    value: Expression


@dataclass(frozen=True)
class Row:
    """To the end of the block, let `name` be a row of a matrix that is as wide as the slots."""

    name: str
    matrix: str
    index: Expression


@dataclass(frozen=True)
class Refuse:
    """Return -1 if any of the values is NaN, or is larger in magnitude than the limit."""

    values: Array
    count: int
    limit: Expression


@dataclass(frozen=True)
class If:
    condition: Expression
    body: "Block"
    otherwise: "Block" = ()


@dataclass(frozen=True)
class While:
    condition: Expression
    body: "Block"


@dataclass(frozen=True)
class Scope:
    """Give the body more names, and the number of slots in a pass. It fills whole vectors."""

    places: Places
    slots: int
    body: "Block"


@dataclass(frozen=True)
class Function:
    """`int name(state, counts..., arrays...)`, which returns 0 unless it refuses a value.

    As a statement it is a call, whose arguments are the arrays that have the same names there.
    """

    name: str
    body: "Block"
    counts: tuple[str, ...] = ()
    arrays: tuple[str, ...] = ()

    def variables(self, places: Places) -> list[str]:
        """The numbers that it assigns, and that neither these places nor a scope has."""
        stored = dict(places)
        assigned = []
        for statement in walk(self.body):
            match statement:
                case Scope(own):
                    stored.update(own)
                case Let(Expression(str(name), ())):
                    assigned.append(name)
                case Pass(_, find, minimise):
                    assigned += ["found"] * bool(find) + ["least"] * bool(minimise)
        return [name for name in dict.fromkeys(assigned) if name not in stored]


Statement = Run | Pass | Let | Row | Refuse | If | While | Scope | Function
Block = tuple[Statement, ...]


@dataclass(frozen=True)
class Program:
    """A controller's code. It depends on the design's structure, and on none of its numbers.

    Attributes:
        processor: What it is laid out for.
        bpms: The length of a reading.
        constants: The length of that region.
        numbers: All that any scope has.
        places: The names that all functions know.
        functions: Those that a user calls. The first is the step.
    """

    processor: Processor
    bpms: int
    constants: int
    numbers: tuple[Number, ...]
    places: Places
    functions: tuple[Function, ...]

    def called(self) -> list[Function]:
        """The functions that the step calls."""
        return [one for one in walk(self.functions[0].body) if isinstance(one, Function)]


def let(**values: Operand) -> Block:
    """Assignments to single numbers, which run in the order given."""
    return tuple(Let(Expression(name), expression_of(value)) for name, value in values.items())


def when(condition: Expression, *body: Statement) -> If:
    return If(condition, body)


def repeat(condition: Expression, *body: Statement) -> While:
    return While(condition, body)


def walk(block: Block) -> Iterator[Statement]:
    """All statements, with the nested ones, but without those of a function that is called."""
    for statement in block:
        yield statement
        if isinstance(statement, If | While | Scope):
            yield from walk(statement.body)
        if isinstance(statement, If):
            yield from walk(statement.otherwise)


def merged(runs: Iterable[Run]) -> tuple[Run, ...]:
    """Fold single operations that differ by a constant step into loops, to keep the code small."""
    loops: list[Run] = []
    for run in runs:
        last = loops[-1] if loops else None
        if last and last.operation == run.operation:
            moved = tuple(new - old for new, old in zip(run.offsets, last.offsets, strict=True))
            steps = last.steps or moved
            if moved == tuple(step * last.count for step in steps):
                loops[-1] = replace(last, count=last.count + 1, steps=steps)
                continue
        loops.append(run)
    return tuple(loops)
