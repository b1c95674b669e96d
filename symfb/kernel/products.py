"""Code for the matrix products. Every sum stays in a register until it is complete."""

from functools import reduce

from symfb.kernel.emitter import Emitter, Value
from symfb.kernel.program import Product, Scale, SpectralProduct

# Two multiply-add units with a latency of four cycles are busy only with this many sums.
_SUMS_IN_FLIGHT = 8
_UNROLLED_ROUNDS = 4


def emit_product(
    code: Emitter, product: Product, scalars: Value, matrix: Value, target: Value
) -> None:
    columns = product.vectors * (2 if product.complex else 1)
    size = product.rows * columns
    # A small tile keeps several partial sums, each over its own share of the depth.
    partials = max(1, min(-(-_SUMS_IN_FLIGHT // size), product.depth // 4))

    def add_term(sums: list[Value], left: Value, right: Value, term: int) -> None:
        first = term % partials * size
        start = term * product.matrix_stride
        vectors = [code.load(right, start + column * code.lanes) for column in range(columns)]
        for row in range(product.rows):
            scalar = code.broadcast(left, row * product.scalar_stride + term)
            for index, vector in enumerate(vectors, start=first + row * columns):
                sums[index] = code.multiply_add(scalar, vector, sums[index])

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

    if product.complex:
        real_real, real_imaginary, imaginary_real, imaginary_imaginary = (
            totals[start : start + product.vectors] for start in range(0, size, product.vectors)
        )
        totals = [
            *map(code.builder.fsub, real_real, imaginary_imaginary),
            *map(code.builder.fadd, real_imaginary, imaginary_real),
        ]
    for index, total in enumerate(totals):
        row, column = divmod(index, product.vectors)
        offset = row * product.target_stride + column * code.lanes
        if product.accumulate:
            total = code.builder.fadd(total, code.load(target, offset))
        code.store(total, target, offset)


def emit_spectral_product(
    code: Emitter, product: SpectralProduct, spectra: Value, coefficients: Value, target: Value
) -> None:
    """Lanes alternate between real and imaginary parts, as FFTW stores them."""
    lanes, rows = range(code.lanes), product.rows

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


def emit_scale(code: Emitter, scale: Scale, factors: Value, values: Value) -> None:
    def multiply(index: Value) -> None:
        value, factor = (code.at(pointer, index, code.lanes) for pointer in (values, factors))
        code.store(code.builder.fmul(code.load(value), code.load(factor)), value)

    code.loop(scale.length // code.lanes, multiply)
