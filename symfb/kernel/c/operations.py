"""The operations of K y as C functions, in shapes that compilers turn into vector code.

They use the macros of `templates.SOURCE`, which mean vectors to one compiler and single numbers to
another. Left to themselves, compilers copy lane by lane and keep long sums in memory.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

from symfb.kernel.c.syntax import block, for_loop, number, numbers
from symfb.kernel.processor import Processor
from symfb.kernel.program import Dots, Gather, Operation, Product, Scale, Table, Transform

_COPY = "const real *in, real *out"
_MAP = "const real *restrict in, real *restrict out"
_PRODUCT = f"const real *restrict fixed, {_MAP}"


def define(name: str, operation: Operation, processor: Processor) -> Iterator[str]:
    """The lines of a function that does an operation, with a pointer for each of its offsets."""
    body: Iterable[str]
    match operation:
        case Gather():
            parameters = _COPY
            body = _gather(operation)
        case Table():
            parameters = _COPY
            body = _table(operation)
        case Transform():
            parameters = _MAP
            body = _transform(operation, processor)
        case Product():
            parameters = _PRODUCT
            body = _product(operation, processor.lanes)
        case Dots():
            parameters = _PRODUCT
            body = _dots(operation, processor.lanes)
        case Scale(length):
            parameters = _MAP
            body = for_loop("j", length, ["out[j] *= in[j];"])
        case _:
            raise TypeError(f"{operation} has no C form")
    return block(f"static void {name}({parameters})\n", body)


def _vector_loop(stop: int, body: Iterable[str], *, unrolled: bool = True) -> Iterator[str]:
    """`j` is the first number of each vector. Sums stay in registers only if it is `unrolled`."""
    return block(f"{'UNROLLED ' * unrolled}for (long j = 0; j < {stop}; j += WIDTH) ", body)


def _transform(transform: Transform, processor: Processor) -> Iterator[str]:
    stride = transform.vectors * processor.lanes
    lines: list[str] = []

    def assign(expression: str) -> str:
        name = f"t{len(lines)}"
        lines.append(f"const vector {name} = {expression};")
        return name

    def times(factor: float, value: str) -> str:
        return value if factor == 1 else f"{number(factor, processor.precision)} * {value}"

    transform.network.run(
        lambda row: assign(f"LOAD(in + j + {row * stride})"),
        lambda a, b, factor: assign(f"{a} {'-+'[factor > 0]} {times(abs(factor), b)}"),
        lambda row, a, scale: lines.append(f"STORE(out + j + {row * stride}, {times(scale, a)});"),
    )
    return _vector_loop(stride, lines, unrolled=False)


def _product(product: Product, lanes: int) -> Iterator[str]:
    scalars, matrix = ("fixed", "in") if product.constant_scalars else ("in", "fixed")
    width = product.vectors * lanes
    rows = range(product.rows)
    parts = range(product.partial_sums)

    def term(k: str, part: int) -> Iterator[str]:
        lines = [f"const real *row = {matrix} + {k} * {product.matrix_stride};"]
        lines += [f"const real a{i} = {scalars}[{k} + {i * product.scalar_stride}];" for i in rows]
        sums = [f"sum{i}[{part}][j / WIDTH] += a{i} * LOAD(row + j);" for i in rows]
        if product.complex:
            sums.append(f"sum0[{part}][j / WIDTH] -= a1 * LOAD(row + j + {width});")
            sums.append(f"sum1[{part}][j / WIDTH] += a0 * LOAD(row + j + {width});")
        return block("", [*lines, *_vector_loop(width, sums)])

    rounds, left = divmod(product.depth, len(parts))
    for i in rows:
        yield f"vector sum{i}[{len(parts)}][{width} / WIDTH] = {{{{ZERO}}}};"
    terms = (term(f"(k * {len(parts)} + {part})", part) for part in parts)
    yield from for_loop("k", rounds, chain(*terms))
    for part in range(left):
        yield from term(str(rounds * len(parts) + part), part)
    for i in rows:
        place = f"out + j + {i * product.target_stride}"
        total = [f"sum{i}[{part}][j / WIDTH]" for part in parts]
        total += [f"LOAD({place})"] * product.accumulate
        yield from _vector_loop(width, [f"STORE({place}, {' + '.join(total)});"])


def _dots(dots: Dots, lanes: int) -> Iterator[str]:
    rows = range(dots.rows)
    start = f"const real *row = fixed + k * {dots.rows * lanes}, *part = in + k * {lanes};"
    sums = [f"sum{i}[j / WIDTH] += LOAD(row + j + {i * lanes}) * LOAD(part + j);" for i in rows]
    yield from (f"vector sum{i}[{lanes} / WIDTH] = {{ZERO}};" for i in rows)
    yield from for_loop("k", dots.vectors, [start, *_vector_loop(lanes, sums)])
    for i in rows:
        terms = [f"LANE(sum{i}, {lane})" for lane in range(lanes)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [f"({a} + {b})" for a, b in zip(terms[:half], terms[half:], strict=True)]
        yield f"out[{i}] = {terms[0]};"


def _gather(gather: Gather) -> Iterable[str]:
    """All is read before anything is written, since `in` and `out` may overlap."""
    if gather.last_window is None:
        return _one_by_one(gather)
    return [
        "#if WIDTH > 1",
        *_shuffles(gather.picks, gather.last_window),
        "#else",
        *_one_by_one(gather),
        "#endif",
    ]


def _shuffles(picks: tuple[int | None, ...], last_window: int) -> Iterator[str]:
    """Picks that lie close together share a load."""
    lanes = len(picks)
    wanted = {lane: pick for lane, pick in enumerate(picks) if pick is not None}
    yield "vector picked = ZERO;"
    while wanted:
        start = min(*wanted.values(), last_window)
        order = list(range(lanes))
        for lane in [lane for lane, pick in wanted.items() if pick < start + lanes]:
            order[lane] = lanes + wanted.pop(lane) - start
        yield f"picked = SHUFFLE(picked, LOAD(in + {start}), {', '.join(map(str, order))});"
    yield "STORE(out, picked);"


def _one_by_one(gather: Gather) -> Iterator[str]:
    for lane, pick in enumerate(gather.picks):
        yield f"const real t{lane} = {0 if pick is None else f'in[{pick}]'};"
    yield from (f"out[{lane}] = t{lane};" for lane in range(len(gather.picks)))


def _table(table: Table) -> Iterator[str]:
    for name, places in (("from", table.sources), ("to", table.targets)):
        yield from f"static const long {name}[] = {numbers(places)};".splitlines()
    yield from for_loop("j", len(table.sources), ["out[to[j]] = in[from[j]];"])
