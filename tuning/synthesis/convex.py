"""The paper's convex problems without CVXPY: the LMI, and the nearest symmetric matrix in a norm.

ADMM solves those in the 2-norm, and linear programs the others. Each proves a duality gap.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from symfb.arrays import Floats, Indices
from symfb.errors import NoDesignError
from symfb.symmetry import Symmetry
from tuning.analysis.gains import ErrorMap
from tuning.analysis.linalg import gram, norm
from tuning.synthesis.problem import Objective
from tuning.synthesis.tracker import Tracker

GAP = 2e-4
CHECK_EVERY = 10
MOST_CHECKS = 2000
BALANCED_CHECKS = 200  # ADMM is sure to converge only once its penalties stay put.

_RELAXATION = 1.7


class SquaredNorm:
    """A copy of M that the norm acts on, its scaled multiplier, and their penalty."""

    def __init__(self, start: Floats) -> None:
        self._copy = start
        self._multiplier = np.zeros_like(start)
        self.penalty = 0.3
        self._balanced_at: tuple[Floats, Floats] | None = None

    @property
    def pull(self) -> Floats:
        """The least-squares step draws M towards this."""
        return self._copy - self._multiplier

    def certificate(self, matrix: Floats) -> Floats:
        """This term's part of the dual point that the least-squares step has just made exact."""
        return self.penalty * (matrix - self.pull)

    def update(self, matrix: Floats) -> None:
        moved = _RELAXATION * matrix + (1 - _RELAXATION) * self._copy + self._multiplier
        copy = _clip_singular_values(moved, self.penalty)
        self._copy = copy
        self._multiplier = moved - copy

    def balance(self) -> None:
        """Move the penalty towards the ratio of how far the dual and the copy have travelled.

        Unlike balancing the residuals, this also works for a ring that is symmetric to 1e-6.
        """
        dual = self.penalty * self._multiplier
        last = self._balanced_at
        self._balanced_at = dual, self._copy
        if last and (travel := np.linalg.norm(self._copy - last[1])):
            ratio = np.linalg.norm(dual - last[0]) / travel / self.penalty
            self.penalty = float(np.clip(self.penalty * np.clip(ratio**0.3, 1 / 3, 3), 1e-7, 1e4))
            self._multiplier = dual / self.penalty


def nuclear_norm(matrix: Floats) -> float:
    return float(np.linalg.svdvals(matrix).sum())


def _clip_singular_values(matrix: Floats, penalty: float) -> Floats:
    """The prox of ‖·‖₂²: clip at the level τ where 2τ = penalty × Σ (σ − τ)₊."""
    if matrix.shape[0] < matrix.shape[1]:
        return _clip_singular_values(matrix.T, penalty).T
    squares, vectors = np.linalg.eigh(gram(matrix))
    sigma = np.sqrt(np.maximum(squares, 0))
    level = (np.cumsum(sigma[::-1]) / (2 / penalty + np.arange(1, len(sigma) + 1))).max()
    above = sigma > level
    top = vectors[:, above]
    clipped: Floats = matrix - (matrix @ top * (1 - level / sigma[above])) @ top.T
    return clipped


class Metric:
    """For X in S, ‖R X‖_F² = ⟨X, G X⟩ with G = P_S(RᵀR), and functions of G keep X in S."""

    def __init__(self, error: ErrorMap, symmetry: Symmetry) -> None:
        self._right = error.at_correctors
        response, side = (
            (error.response.T, symmetry.bpms)
            if self._right
            else (error.response, symmetry.correctors)
        )
        curvature = Symmetry(symmetry.name, side, side).project(response.T @ response)
        values, self._vectors = np.linalg.eigh(curvature)
        self.eigenvalues: Floats = np.maximum(values, 0)

    def scaling(self, values: Floats) -> Callable[[Floats], Floats]:
        """Multiplication by the function of G that has these eigenvalues."""
        matrix = (self._vectors * values) @ self._vectors.T
        return lambda gain: gain @ matrix if self._right else matrix @ gain


def solve_lmi(objective: Objective, tracker: Tracker) -> None:
    """Minimise the convex objective.

    NS1 needs no handling. A zero gain has ‖Φ‖ ≤ 1 and the least ‖X‖, so the free optimum meets NS1
    whenever any gain does.
    """
    problem = objective.problem
    error = problem.error
    project = problem.gains.project
    metric = Metric(error, problem.symmetry)
    phi_unit, gain_unit = objective.units
    phi_term = SquaredNorm(error(problem.frobenius) / phi_unit)
    gain_term = SquaredNorm(problem.frobenius / gain_unit)
    lowest = objective(np.zeros_like(problem.frobenius))

    for check in range(MOST_CHECKS):
        phi_weight = phi_term.penalty / phi_unit**2
        gain_weight = gain_term.penalty / gain_unit**2
        solve = metric.scaling(1 / (phi_weight * metric.eigenvalues + gain_weight))
        for _ in range(CHECK_EVERY):
            tracker.check()
            pull = phi_weight * error.adjoint(phi_unit * phi_term.pull + error.dense_loop)
            gain = project(solve(pull + gain_weight * gain_unit * gain_term.pull))
            phi = error(gain) / phi_unit
            dual = phi_term.certificate(phi)
            phi_term.update(phi)
            gain_term.update(gain / gain_unit)

        lowest = min(lowest, objective.offer(gain, tracker))
        # Weak duality, for the best multiple of this dual point.
        pushed = project(error.adjoint(dual)) * gain_unit / phi_unit
        cost = nuclear_norm(dual) ** 2 + nuclear_norm(pushed) ** 2
        bound = float(np.vdot(dual, error.dense_loop) / phi_unit) ** 2 / cost if cost else 0.0
        tracker.prove(bound)
        if (tracker.gap(lowest) or 0) <= GAP:
            return
        if check < BALANCED_CHECKS:
            phi_term.balance()
            gain_term.balance()


def solve_nearest(rest: Floats, symmetry: Symmetry, order: float, tracker: Tracker) -> None:
    """Offer the tracker shifts of R's projection, with their distances from R.

    `rest` is what is left of R after the projection.
    """
    if order == 2:
        _in_2_norm(rest, symmetry, tracker)
    else:
        _in_sum_norm(rest, symmetry, 0 if order == 1 else 1, tracker)


def _in_2_norm(rest: Floats, symmetry: Symmetry, tracker: Tracker) -> None:
    term = SquaredNorm(rest)
    for check in range(MOST_CHECKS):
        for _ in range(CHECK_EVERY):
            tracker.check()
            shift = -symmetry.project(term.pull)
            dual = term.certificate(rest - shift)
            term.update(rest - shift)
        tracker.offer(shift, norm(rest - shift))
        # The dual point is orthogonal to S, so it sees the same in every candidate's error.
        if size := nuclear_norm(dual):
            tracker.prove(abs(float(np.vdot(dual, rest))) / size)
        if (tracker.gap(tracker.best.objective) or 0) <= GAP:
            return
        if check < BALANCED_CHECKS:
            term.balance()


def _in_sum_norm(rest: Floats, symmetry: Symmetry, axis: int, tracker: Tracker) -> None:
    """The largest sum of magnitudes along an axis: 0 for the 1-norm, and 1 for the ∞-norm.

    Columns share coefficients only with their own images, so each such orbit is a small linear
    program of its own.
    """
    labels, lines = (symmetry.labels, rest) if axis else (symmetry.labels.T, rest.T)
    side = symmetry.bpms if axis else symmetry.correctors
    values = np.zeros(symmetry.coefficients)
    for family in side.families:
        for orbit in family.devices.T:
            tracker.check()
            used, local = np.unique(labels[orbit], return_inverse=True)
            values[used], bound = _least_largest_sum(lines[orbit], local.ravel(), tracker)
            tracker.prove(bound)
            shift = symmetry.expand(values)
            tracker.offer(shift, float(np.abs(rest - shift).sum(axis=axis).max()))


def _least_largest_sum(lines: Floats, labels: Indices, tracker: Tracker) -> tuple[Floats, float]:
    """min t such that values[labels] + over − under = lines, and each Σ (over + under) ≤ t."""
    count, length = lines.shape
    entries = lines.size
    unknowns = int(labels.max()) + 1
    spread = sparse.csr_array((np.ones(entries), (np.arange(entries), labels)))
    each = sparse.eye_array(entries)
    sums = sparse.kron(sparse.eye_array(count), np.ones((1, length)))
    level = sparse.csr_array(-np.ones((count, 1)))
    blocks: list[list[Any]] = [[spread, each, -each, None], [None, sums, sums, level]]
    both: Any = sparse.block_array(blocks).tocsr()
    result = linprog(
        np.r_[np.zeros(unknowns + 2 * entries), 1],
        A_ub=both[entries:],
        b_ub=np.zeros(count),
        A_eq=both[:entries],
        b_eq=lines.ravel(),
        bounds=[(None, None)] * unknowns + [(0, None)] * (2 * entries + 1),
        options={"time_limit": min(max(tracker.seconds_left, 1e-3), 1e9)},
    )
    if not result.success or result.x is None:
        tracker.check()
        raise NoDesignError(f"the linear program failed: {result.message}")
    return result.x[:unknowns], float(np.dot(result.eqlin.marginals, lines.ravel()))
