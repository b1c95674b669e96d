"""The numerics behind a large ring's sensitivity.

`Modal` and `Factored` apply (I + l A)⁻¹, for a real A and complex numbers l. In their `solve`, each
column has an l of its own. `lanczos_norms` finds 2-norms from such products alone.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.linalg.lapack import dsterf

from symfb.arrays import Floats, Indices
from tuning.analysis.linalg import Matrix

# Rounding in `frobenius` grows with the square of the eigenvectors' condition number.
_WORST_CONDITION = 1e5

_ROUND = 8  # steps between looks at the result
_MOST_STEPS = 320
_SETTLED = 2e-5
# After k steps from a random start, a square is short by more than (this / 2k)² of itself with a
# chance of about 1e-5.
_DOUBT = 16.0


def times(real: Floats, columns: Matrix) -> Matrix:
    """NumPy would first make the real matrix complex, and then do twice the work."""
    product: Matrix = real @ np.ascontiguousarray(columns).view(np.float64)
    return product.view(np.complex128)


class Factored:
    """For one l, whatever A is."""

    def __init__(self, matrix: Floats, open_loop: complex) -> None:
        self._factors = lu_factor(np.eye(len(matrix)) + open_loop * matrix, check_finite=False)

    def solve(self, columns: Matrix, open_loops: Matrix, *, adjoint: bool = False) -> Matrix:
        return lu_solve(self._factors, columns, 2 if adjoint else 0, check_finite=False)

    def frobenius(self, left: Floats | None, right: Floats) -> Callable[[Matrix], Floats]:
        """‖left (I + l A)⁻¹ right‖_F as a function of the l. A vector stands for a diagonal."""

        def norms(open_loops: Matrix) -> Floats:
            product = self.solve(np.diag(right) if right.ndim == 1 else right, open_loops)
            return np.array([np.linalg.norm(product if left is None else times(left, product))])

        return norms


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
                return bool(np.linalg.norm(self._inverse, axis=1).max() < _WORST_CONDITION)
        except np.linalg.LinAlgError:
            return False

    def solve(self, columns: Matrix, open_loops: Matrix, *, adjoint: bool = False) -> Matrix:
        own, other = self._shares(open_loops)
        if adjoint:
            modes = times(self._vectors.T, columns)
            modes = own.conj() * modes - other.conj() * modes[self._partners]
            return times(self._inverse.T, modes)
        modes = times(self._inverse, columns)
        return times(self._vectors, own * modes + other * modes[self._partners])

    def frobenius(self, left: Floats | None, right: Floats) -> Callable[[Matrix], Floats]:
        """As `Factored.frobenius`. The square is a quadratic form in the shares."""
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

    def _shares(self, open_loops: Matrix) -> tuple[Matrix, Matrix]:
        if (key := open_loops.tobytes()) not in self._last:  # Lanczos asks for the same many times.
            values = 1 / (1 + np.outer(self.eigenvalues, open_loops))
            partners = values[self._partners]
            self._last = {key: ((values + partners) / 2, (values - partners) / 2j)}
        return self._last[key]


def lanczos_norms(
    gram: Callable[[Matrix, Indices], Matrix],
    size: int,
    count: int,
    *,
    only_top: bool,
    scales: Floats | None = None,
    most_steps: int | None = None,
) -> Floats:
    """Each ‖M‖₂, from below. `gram` applies MᴴM of the listed matrices, to a column each.

    Together the products are one matrix product, which is several times quicker than in turns.
    With `only_top`, those that cannot be the largest, once multiplied by `scales`, are left rough.
    """
    random = np.random.default_rng(0)
    start = random.standard_normal((size, 1)) + 1j * random.standard_normal((size, 1))
    vectors = np.tile(start / np.linalg.norm(start), count)
    before = np.zeros_like(vectors)
    active = np.arange(count)
    squares = np.zeros(count)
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
        last = squares[active]
        tops = [_top(diagonal[one, 1 : step + 1], beside[one, 1:step]) for one in active]
        squares[active] = found = np.array(tops)
        going = found - last > _SETTLED * found
        if only_top:
            scaled = squares if scales is None else squares * scales**2
            going &= scaled[active] >= scaled.max() * (1 - (_DOUBT / (2 * step)) ** 2)
        active = active[going]
        vectors = vectors[:, going]
        before = before[:, going]
        if not active.size:
            break
    return np.sqrt(squares)


def _top(diagonal: Floats, beside: Floats) -> float:
    """Straight from LAPACK, for SciPy's checks take ten times as long as the work."""
    return max(float(dsterf(diagonal, beside)[0][-1]), 0.0)
