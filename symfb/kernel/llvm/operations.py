"""Code for the operations of K y. Every sum stays in a register until it is complete."""

from collections.abc import Callable
from functools import cache, reduce

from symfb.kernel.llvm.emitter import INT, WORD, Emitter, Value
from symfb.kernel.program import Dots, Gather, Product, Scale, SpectralProduct, Table, Transform

_UNROLLED_ROUNDS = 4


def _gather(code: Emitter, gather: Gather, source: Value, target: Value) -> None:
    """Picks that lie close together share a load."""
    wanted = {lane: pick for lane, pick in enumerate(gather.picks) if pick is not None}
    vector = code.zero
    while wanted:
        first = min(wanted.values())
        start = first if gather.last_window is None else min(first, gather.last_window)
        near = [lane for lane, pick in wanted.items() if pick < start + code.lanes]
        if len(near) > 1 and gather.last_window is not None:
            mask = list(range(code.lanes))
            for lane in near:
                mask[lane] = code.lanes + wanted.pop(lane) - start
            vector = code.shuffle(vector, mask, code.load(source, start))
        else:
            number = code.load(source, wanted.pop(near[0]), code.real)
            vector = code.builder.insert_element(vector, number, INT(near[0]))
    code.store(vector, target)


def _table(code: Emitter, table: Table, source: Value, target: Value) -> None:
    columns = [code.table(INT, places) for places in (table.sources, table.targets)]

    def move(index: Value) -> None:
        start, end = (code.builder.zext(code.load(column, index, INT), WORD) for column in columns)
        code.store(code.load(source, start, code.real), target, end)

    code.loop(len(table.sources), move)


def _product(
    code: Emitter, product: Product, constants: Value, source: Value, target: Value
) -> None:
    scalars, matrix = (constants, source) if product.constant_scalars else (source, constants)
    size = product.rows * product.vectors
    partials = product.partial_sums

    def add_term(sums: list[Value], left: Value, right: Value, term: int) -> None:
        # Each factor is loaded when first needed, to leave the registers to the sums.
        scalar = cache(lambda row: code.broadcast(left, row * product.scalar_stride + term))
        vector = cache(lambda at: code.load(right, term * product.matrix_stride + at * code.lanes))

        def add(row: int, column: int, factor: Value, value: Value) -> None:
            index = term % partials * size + row * product.vectors + column
            sums[index] = code.multiply_add(factor, value, sums[index])

        places = [divmod(index, product.vectors) for index in range(size)]
        if product.rows <= product.vectors:
            places.sort(key=lambda place: place[1])
        for row, column in places:
            add(row, column, scalar(row), vector(column))
        for row, column in places if product.complex else ():
            other = scalar(0) if row else code.builder.fneg(scalar(1))
            add(row, column, other, vector(product.vectors + column))

    def add_round(index: Value, *carried: Value) -> list[Value]:
        sums = list(carried)
        left = code.at(scalars, index, partials)
        right = code.at(matrix, index, partials * product.matrix_stride)
        for term in range(partials):
            add_term(sums, left, right, term)
        return sums

    rounds = product.depth // partials
    looped = rounds if rounds > _UNROLLED_ROUNDS else 0
    sums = code.loop(looped, add_round, *[code.zero] * (size * partials))
    for term in range(looped * partials, product.depth):
        add_term(sums, scalars, matrix, term)
    totals = [reduce(code.builder.fadd, sums[index::size]) for index in range(size)]

    for index, total in enumerate(totals):
        row, column = divmod(index, product.vectors)
        offset = row * product.target_stride + column * code.lanes
        if product.accumulate:
            total = code.builder.fadd(total, code.load(target, offset))
        code.store(total, target, offset)


def _dots(code: Emitter, dots: Dots, coefficients: Value, source: Value, target: Value) -> None:
    def add_term(index: Value, *sums: Value) -> list[Value]:
        values = code.load(code.at(source, index, code.lanes))
        panel = code.at(coefficients, index, dots.rows * code.lanes)
        return [
            code.multiply_add(code.load(panel, row * code.lanes), values, total)
            for row, total in enumerate(sums)
        ]

    for row, total in enumerate(code.loop(dots.vectors, add_term, *[code.zero] * dots.rows)):
        code.store(code.shuffle(code.across_lanes(total, code.builder.fadd), [0]), target, row)


def _transform(code: Emitter, transform: Transform, source: Value, target: Value) -> None:
    builder = code.builder
    stride = transform.vectors * code.lanes
    # LLVM would hoist literal factors out of the loop, and then spill them as whole vectors.
    factors = {factor: index for index, factor in enumerate(transform.network.factors)}
    table = code.table(code.real, list(factors))

    def add(left: Value, right: Value, factor: float) -> Value:
        if abs(factor) == 1:
            return (builder.fadd if factor > 0 else builder.fsub)(left, right)
        # LLVM folds the sign into the instruction, so that two sums share one constant.
        right = right if factor > 0 else builder.fneg(right)
        return code.multiply_add(code.broadcast(table, factors[abs(factor)]), right, left)

    def column(index: Value) -> None:
        inputs, outputs = (code.at(pointer, index, code.lanes) for pointer in (source, target))

        def store(row: int, value: Value, scale: float) -> None:
            if scale != 1:
                value = builder.fmul(value, code.broadcast(table, factors[scale]))
            code.store(value, outputs, row * stride)

        transform.network.run(lambda row: code.load(inputs, row * stride), add, store)

    code.loop(transform.vectors, column)


def _spectral_product(
    code: Emitter, product: SpectralProduct, coefficients: Value, spectra: Value, target: Value
) -> None:
    """Lanes alternate between real and imaginary parts, as FFTW stores them."""
    lanes = range(code.lanes)
    rows = product.rows

    def add_term(term: Value, *sums: Value) -> list[Value]:
        value = code.load(code.at(spectra, term, product.stride))
        real = code.shuffle(value, [lane & ~1 for lane in lanes])
        imaginary = code.shuffle(value, [lane | 1 for lane in lanes])
        panel = code.at(coefficients, term, rows * code.lanes)
        updated = []
        for row in range(rows):
            coefficient = code.load(panel, row * code.lanes)
            updated.append(code.multiply_add(coefficient, real, sums[2 * row]))
            updated.append(code.multiply_add(coefficient, imaginary, sums[2 * row + 1]))
        return updated

    sums = code.loop(product.depth, add_term, *[code.zero] * (2 * rows))
    signs = code.constant([1.0 if lane % 2 else -1.0 for lane in lanes])
    for row in range(rows):
        swapped = code.shuffle(sums[2 * row + 1], [lane ^ 1 for lane in lanes])
        code.store(code.multiply_add(swapped, signs, sums[2 * row]), target, row * product.stride)


def _scale(code: Emitter, scale: Scale, factors: Value, values: Value) -> None:
    def multiply(index: Value) -> None:
        value, factor = (code.at(pointer, index, code.lanes) for pointer in (values, factors))
        code.store(code.builder.fmul(code.load(value), code.load(factor)), value)

    code.loop(scale.length // code.lanes, multiply)


EMITTERS: dict[type, Callable[..., None]] = {
    Dots: _dots,
    Gather: _gather,
    Product: _product,
    Scale: _scale,
    SpectralProduct: _spectral_product,
    Table: _table,
    Transform: _transform,
}
"""Each takes the emitter, the operation, and a pointer for each of its offsets."""
