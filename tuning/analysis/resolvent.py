"""The numerics behind a large ring's sensitivity.

`Modal` and `Inverted` apply (I + l A)⁻¹, for a real A and complex numbers l. In their `solve`, each
column has an l of its own. `lanczos_norms` finds 2-norms from such products alone.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import inv
from scipy.linalg.lapack import dsterf

from symfb.arrays import Floats, Indices
from tuning.analysis.linalg import Matrix, is_huge, norm

# Rounding in `frobenius` grows with the square of the eigenvectors' condition number.
_WORST_CONDITION = 1e5
SHORT_CONDITION = 1e3  # Up to here, single precision is right to about 1e-4.

_ROUND = 4  # steps between looks at the result
_MOST_STEPS = 320
_SETTLED, _SETTLED_IF_HUGE = 2e-5, 1e-3  # a square's growth in two rounds
_CHANCE, _CHANCE_IF_HUGE = 1e-5, 1e-3  # that a norm which was left rough is the largest after all
# One round gives so rough a square that it must be this far down, lest a sweep miss a summit by it.
_FAR_DOWN = 0.67


def shortened(matrix: Matrix, condition: float = 1.0) -> Matrix:
    """A huge matrix in single precision, which halves its work, if its `condition` allows."""
    if not (is_huge(matrix) and condition < SHORT_CONDITION):
        return matrix
    return matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)


def times(real: Floats, columns: Matrix) -> Matrix:
    """In the real matrix's precision. NumPy would make it complex, and do twice the work."""
    kind = np.result_type(real, np.complex64)
    parts = np.ascontiguousarray(columns, kind).view(real.dtype)
    if parts.shape[1] == 2:  # BLAS is quicker with two vectors than with so narrow a matrix.
        return np.asarray(real @ parts[:, 0] + 1j * (real @ parts[:, 1]))[:, None]
    product: Matrix = real @ parts
    return product.view(kind)


class Inverted:
    """For one l, whatever A is."""

    def __init__(self, matrix: Floats, open_loop: complex) -> None:
        loop = shortened(np.eye(len(matrix)) + open_loop * matrix, abs(open_loop))
        self._inverse: Matrix = inv(loop, overwrite_a=True, check_finite=False)

    def solve(self, columns: Matrix, open_loops: Matrix, *, adjoint: bool = False) -> Matrix:
        columns = columns.astype(self._inverse.dtype)
        solved: Matrix = (
            (self._inverse.T @ columns.conj()).conj() if adjoint else self._inverse @ columns
        )
        return solved

    def frobenius(self, left: Floats | None, right: Floats) -> Callable[[Matrix], Floats]:
        """‖left (I + l A)⁻¹ right‖_F as a function of the l. A vector stands for a diagonal."""
        product = self._inverse * right if right.ndim == 1 else times(right.T, self._inverse.T).T
        size = np.linalg.norm(product if left is None else times(left, product))
        return lambda open_loops: np.array([size], float)


class Modal:
    """For every l, from A = X Λ X⁻¹, provided that `is_sound`.

    X is real: a pair of complex eigenvectors is kept as its real and its imaginary part. A function
    of Λ then takes a share of each coordinate, and a share of its partner.
    """

    def __init__(self, matrix: Floats) -> None:
        # A good loop is near I, and its eigenvectors are decided by the difference.
        shifted, vectors = np.linalg.eig(matrix - np.eye(len(matrix)))
        self.eigenvalues: Matrix = shifted + (1 + 0j)
        self._partners = np.arange(len(matrix)) + np.sign(shifted.imag).astype(np.intp)
        self._vectors = np.where(shifted.imag < 0, -vectors.imag, vectors.real)
        self._last: dict[bytes, tuple[Matrix, Matrix]] = {}

    @cached_property
    def is_sound(self) -> bool:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._condition < _WORST_CONDITION
        except np.linalg.LinAlgError:
            return False

    def solve(self, columns: Matrix, open_loops: Matrix, *, adjoint: bool = False) -> Matrix:
        """In single precision only if the columns are, too."""
        own, other = self._shares(open_loops)
        is_short = columns.dtype == np.complex64
        vectors, inverse = self._short if is_short else (self._vectors, self._inverse)
        if adjoint:
            modes = times(vectors.T, columns)
            return times(inverse.T, own.conj() * modes - other.conj() * modes[self._partners])
        modes = times(inverse, columns)
        return times(vectors, own * modes + other * modes[self._partners])

    def frobenius(self, left: Floats | None, right: Floats) -> Callable[[Matrix], Floats]:
        """As `Inverted.frobenius`. The square is a quadratic form in the shares."""
        before = self._vectors if left is None else left @ self._vectors
        after = self._inverse * right if right.ndim == 1 else self._inverse @ right
        outer = before.T @ before
        inner = after @ after.T
        partners = self._partners
        plain = outer * inner
        crossed = outer * inner[:, partners]
        swapped = outer * inner[np.ix_(partners, partners)]

        def norms(open_loops: Matrix) -> Floats:
            own, other = self._shares(open_loops)
            squares = own.conj() * (times(plain, own) + 2 * times(crossed, other))
            squares += other.conj() * times(swapped, other)
            sizes: Floats = np.sqrt(np.maximum(squares.real.sum(axis=0), 0))
            return sizes

        return norms

    @cached_property
    def _inverse(self) -> Matrix:
        return np.linalg.inv(self._vectors)

    @cached_property
    def _condition(self) -> float:
        return float(np.linalg.norm(self._inverse, axis=1).max())

    @cached_property
    def _short(self) -> tuple[Matrix, Matrix]:
        return shortened(self._vectors, self._condition), shortened(self._inverse, self._condition)

    def _shares(self, open_loops: Matrix) -> tuple[Matrix, Matrix]:
        if (key := open_loops.tobytes()) not in self._last:  # Lanczos asks for the same many times.
            values = 1 / (1 + np.outer(self.eigenvalues, open_loops))
            partners = values[self._partners]
            self._last = {key: ((values + partners) / 2, (values - partners) / 2j)}
        return self._last[key]


def quick_norm(matrix: Matrix) -> float:
    """‖M‖₂ for a printed figure. That of a huge matrix may be 0.01 dB too low."""
    if not is_huge(matrix):
        return norm(matrix)
    size = float(np.abs(matrix).max()) or 1.0
    short = (matrix / size).astype(np.complex64)

    def gram(columns: Matrix, _: Indices) -> Matrix:
        product: Matrix = short.T @ (short @ columns.astype(short.dtype)).conj()
        return product.conj()

    return size * lanczos_norms(gram, matrix.shape[1], 1, only_top=False).item()


def lanczos_norms(
    gram: Callable[[Matrix, Indices], Matrix],
    size: int,
    count: int,
    *,
    only_top: bool,
    scales: Floats | float = 1.0,
    to_beat: float = 0.0,
    most_steps: int | None = None,
) -> Floats:
    """Each ‖M‖₂, from below. `gram` applies MᴴM of the listed matrices, to a column each.

    Together the products are one matrix product, which is several times quicker than in turns.
    With `only_top`, a norm is left rough once it is clear that, multiplied by its scale, it is less
    than another or than `to_beat`.
    """
    random = np.random.default_rng(0)
    start = random.standard_normal((size, 1)) + 1j * random.standard_normal((size, 1))
    vectors = np.tile(start / np.linalg.norm(start), count)
    settled, chance = (_SETTLED_IF_HUGE, _CHANCE_IF_HUGE) if is_huge(start) else (_SETTLED, _CHANCE)
    weights = np.broadcast_to(np.square(scales), count)
    before = np.zeros_like(vectors)
    active = np.arange(count)
    squares, last = np.zeros((2, count))
    diagonal, beside = np.zeros((2, count, _MOST_STEPS + 1))
    for step in range(1, (most_steps or _MOST_STEPS) + 1):
        rest = gram(vectors, active) - beside[active, step - 1] * before
        diagonal[active, step] = np.einsum("ij,ij->j", vectors.conj(), rest).real
        rest -= diagonal[active, step] * vectors
        beside[active, step] = lengths = np.linalg.norm(rest, axis=0)
        before = vectors
        vectors = rest / np.where(lengths > 0, lengths, 1)
        if step % _ROUND:
            continue
        # Straight from LAPACK, for SciPy's checks take ten times as long as the work.
        ritz = np.array(
            [dsterf(diagonal[at, 1 : step + 1], beside[at, 1:step])[0] for at in active]
        )
        earlier, last = last, squares.copy()
        squares[active] = found = np.maximum(ritz[:, -1], 0)
        going = found - earlier[active] > settled * found
        if only_top:
            top = max(np.max(weights * squares), to_beat**2) * (_FAR_DOWN if step == _ROUND else 1)
            own = weights[active, None]
            going &= _may_exceed(top, own * ritz, own * beside[active, 1 : step + 1], chance / size)
        active = active[going]
        vectors = vectors[:, going]
        before = before[:, going]
        if not active.size:
            break
    return np.sqrt(squares)


def _may_exceed(level: float, ritz: Floats, lengths: Floats, least_share: float) -> Matrix:
    """For each row of Ritz values, whether its matrix may have an eigenvalue above the level.

    Lanczos's newest vector is p(MᴴM) times the start, with p(x) = Π (x − Ritz value) / Π length.
    Its length is 1, so the start's share of power in such an eigenvector is under 1/p(level)².
    And a random start is all but sure to have `least_share` in each direction.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.sum(np.log(np.abs(level - ritz)) - np.log(lengths), axis=1)
    return np.asarray((ritz[:, -1] >= level) | (2 * growth < -math.log(least_share)))
