"""A `Program`'s functions as static C functions. Passes become loops that compilers vectorise."""

from collections.abc import Iterator

from symfb.kernel.c import operations
from symfb.kernel.c.syntax import block, for_loop, number
from symfb.kernel.program import (
    Array,
    Block,
    Expression,
    Function,
    If,
    Let,
    Number,
    Operation,
    Pass,
    Program,
    Refuse,
    Row,
    Run,
    Scope,
    While,
)

_REGIONS = {"constants": "coefficients", "work": "state->work", "rows": "state->rows"}
_LARGEST_LONG = 2**31 - 1


class Source:
    """The C for a program. Its functions start with `do_`, and take a `state_type *state`.

    Args:
        program: The program.
        settings: The value of each of its fixed numbers.

    Attributes:
        definitions: The constants and the functions.
        variables: The numbers that they need as members of the state, apart from `limited`.
    """

    def __init__(self, program: Program, settings: dict[str, float]) -> None:
        self._program = program
        self._operations: dict[Operation, str] = {}
        self._used: set[Number] = set()  # Any other would draw a warning.
        self._places = dict(program.places)
        self._views: dict[str, str] = {}
        self._counts: tuple[str, ...] = ()
        self._slots = 0
        functions = [self._function(one) for one in (*program.called(), *program.functions)]

        constants = []
        self.variables: list[Number] = []
        for one in filter(self._used.__contains__, program.numbers):
            if one.fixed:
                value = self._literal(settings[one.name], whole=one.whole)
                constants.append(f"static const {_type(one)} {one.name} = {value};")
            elif one.name != "limited":
                self.variables.append(one)
        parts = [
            operations.define(name, one, program.processor)
            for one, name in self._operations.items()
        ]
        self.definitions = "\n\n".join(map("\n".join, [constants, *parts, *functions]))

    def _function(self, function: Function) -> list[str]:
        self._counts = function.counts
        self._views = {name: f"{name}_row" for name in function.arrays}
        parameters = ["state_type *state", *(f"long {name}" for name in function.counts)]
        parameters += [f"const real *{name}_row" for name in function.arrays]
        body = [f"real {name};" for name in function.variables(self._program.places)]
        body += [*self._block(function.body), "return 0;"]
        return list(block(f"static int do_{function.name}({', '.join(parameters)})\n", body))

    def _block(self, statements: Block) -> Iterator[str]:
        for statement in statements:
            match statement:
                case Run():
                    yield self._run(statement)
                case Pass():
                    yield from self._pass(statement)
                case Refuse(values, count, limit):
                    arguments = f"{self._start(values)}, {count}, {self._single(limit)}"
                    yield f"if (!within({arguments})) return -1;"
                case Let(place, value):
                    kind = _type(self._places.get(place.name))
                    target = self._text(place, whole=kind != "real")
                    yield f"{target} = {self._single(value, kind)};"
                case Row(name, matrix, index):
                    self._views[name] = f"{name}_row"
                    kind = "const real" if matrix == "inverse" else "real"
                    offset = f"({self._single(index, 'long')}) * {self._slots}"
                    yield f"{kind} *const {name}_row = {self._array(matrix)} + {offset};"
                case If(condition, body, otherwise):
                    yield from block(f"if ({self._single(condition)}) ", self._block(body))
                    if otherwise:
                        yield from block("else ", self._block(otherwise))
                case While(condition, body):
                    yield from block(f"while ({self._single(condition)}) ", self._block(body))
                case Scope(places, slots, body):
                    outer = self._places, self._slots, dict(self._views)
                    self._places = self._places | dict(places)
                    self._slots = slots
                    yield from block("", self._block(body))
                    self._places, self._slots, self._views = outer
                case Function(name, arrays=arrays):
                    yield f"do_{name}({', '.join(['state', *map(self._array, arrays)])});"

    def _run(self, run: Run) -> str:
        fresh = f"{type(run.operation).__name__.lower()}{len(self._operations)}"
        name = self._operations.setdefault(run.operation, fresh)
        regions = [run.source] + ["work"] * (len(run.offsets) - 1)
        arguments = [self._start(Array(*place)) for place in zip(regions, run.offsets, strict=True)]
        for index, step in enumerate(run.steps):
            if step:
                arguments[index] += f" {'-' if step < 0 else '+'} i * {abs(step)}"
        loop = f"for (long i = 0; i < {run.count}; ++i) " if run.count > 1 else ""
        return f"{loop}{name}({', '.join(arguments)});"

    def _pass(self, one: Pass) -> Iterator[str]:
        inputs = one.inputs()
        lines = [f"real {name} = {self._entry(name, 'i')};" for name in inputs if self._array(name)]
        if "slot" in inputs:
            lines.append("const real slot = (real)i;")
        declared = set(inputs)
        for name, expression in one.equations:
            lines.append(f"{'' if name in declared else 'real '}{name} = {self._text(expression)};")
            declared.add(name)
        lines += [
            f"{self._entry(name, 'i')} = {name};"
            for name in dict(one.equations)
            if self._array(name)
        ]
        if one.minimise:
            yield f"least = {self._text(Expression('no_limit'))};"
            lines.append(f"least = smaller({self._text(one.minimise)}, least);")
        if one.find:
            lines.append(f"any |= {self._text(one.find)};")
        loop = ["INDEPENDENT", *for_loop("i", self._slots, lines)]
        # Compilers vectorise a search only if its flag is a whole number.
        yield from block("", ["flag any = 0;", *loop, "found = (real)any;"]) if one.find else loop

    def _single(self, expression: Expression, kind: str = "") -> str:
        """A condition, or with a `kind` one number of that type."""
        numbers = [name for name, place in self._places.items() if _type(place) != "real"]
        whole = expression.is_whole([*self._counts, *numbers])
        if kind in ("", "long" if whole else "real"):
            return self._text(expression, whole=whole)
        return f"({kind}){self._text(expression, '({})', whole=whole)}"

    def _text(self, expression: Expression, brackets: str = "{}", *, whole: bool = False) -> str:
        """An expression in integers or in reals. `brackets` go round it if it is an operator's."""
        name = expression.name
        match expression:
            case Expression(float(value)):
                return self._literal(value, whole=whole)
            case Expression(_, ()):
                place = self._places.get(name)
                if not isinstance(place, Number):
                    return name
                self._used.add(place)
                cast = "(real)" if place.whole and not whole else ""
                return f"{cast}{'' if place.fixed else 'state->'}{place.name}"
            case Expression("at", (array, slot)):
                return self._entry(array.name, self._single(slot, "long"))
        if name in ("larger", "smaller", "magnitude"):
            return f"{name}({', '.join(map(self._text, expression.operands))})"
        operands = [self._text(one, "({})", whole=whole) for one in expression.operands]
        forms = {"negative": "-{}", "where": "{} ? {} : {}"}
        return brackets.format(forms.get(name, f"{{}} {name} {{}}").format(*operands))

    def _literal(self, value: float, *, whole: bool) -> str:
        # Only a filter's settling time can pass a 32-bit long, and C never skips for that long.
        if whole:
            return str(min(int(value), _LARGEST_LONG))
        return number(value, self._program.processor.precision)

    def _entry(self, array: str, index: str) -> str:
        start, _, offset = self._array(array).partition(" + ")
        return f"{start}[{offset} + {index}]" if offset else f"{start}[{index}]"

    def _array(self, name: str) -> str:
        """A pointer to the start of an array, or nothing if the name is not an array's."""
        place = self._places.get(name)
        return self._start(place) if isinstance(place, Array) else self._views.get(name, "")

    def _start(self, array: Array) -> str:
        region = self._views.get(array.region) or _REGIONS.get(array.region, array.region)
        return f"{region} + {array.offset}"


def _type(place: Array | Number | None) -> str:
    if isinstance(place, Number) and place.whole:
        return "int" if place.name == "limited" else "long"
    return "real"
