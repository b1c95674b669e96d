"""The structured gain that is nearest to the dense one, for a given arrangement and rank.

It minimises ‖W (K − K_dense) V‖_F, where W weighs the kicks and V the readings. The border is
eliminated exactly. Conjugate gradients for the symmetric part then alternate with a truncated SVD
for the low-rank rest.
"""

from dataclasses import replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, orth, solve_triangular
from scipy.linalg.blas import dtrmm

from symfb.arrays import Floats, Indices
from symfb.gain import Gain, Irregular
from symfb.placement import Placement
from symfb.symmetry import Action, Symmetry
from tuning.analysis.gains import singular_system
from tuning.analysis.linalg import is_huge
from tuning.analysis.resolvent import shortened
from tuning.structure.arrangement import MOST_REPEATED, Arrangement

_ALTERNATIONS = 12
_CG_STEPS = 6
_SETTLED, _SETTLED_STEP = 0.01, 0.003
_LEAST_DAMPING = 1e-6
_LEAST_LOOP_GAIN = 1e-4

_ZERO = 1e-10
_FORBIDDEN = 100  # times the weight of the strongest mode


class Emphasis(NamedTuple):
    """How a fit weighs R's modes, as powers of each mode's s = √(σ² + c²) and λ = σ²/s².

    Kicks have the weight s λ^−`weak_kicks`: s is the orbit that they make, and λ the dense loop's
    gain. An error matters in proportion to λ, for a weak mode's pole is as near to instability as
    λ is to 0. Readings have the weight s^`strong_readings` λ^−`weak_readings`, since beam motion is
    mostly in the strong modes.
    """

    weak_kicks: float
    weak_readings: float
    strong_readings: float


# The first suits most rings. The second gains where stability is easy, and the loss decides.
EMPHASES = Emphasis(0.125, 0.25, 0.25), Emphasis(0.25, 0.25, 0.75)


class Metrics(NamedTuple):
    """WᵀW over all correctors, V Vᵀ over all BPMs, and the condition number of W."""

    kicks: Floats
    readings: Floats
    condition: float = 1.0

    @classmethod
    def of(cls, response: Floats, damping: float, emphasis: Emphasis = EMPHASES[0]) -> "Metrics":
        """`damping` is c. What lies beyond R's modes weighs as the weakest does."""
        left, sigma, right = singular_system(response)
        size = np.hypot(sigma, max(damping, _LEAST_DAMPING * sigma[0]))
        loop_gain = np.maximum((sigma / size) ** 2, _LEAST_LOOP_GAIN)
        kicks = size / loop_gain**emphasis.weak_kicks
        readings = (size / size[0]) ** emphasis.strong_readings / loop_gain**emphasis.weak_readings

        def metric(modes: Floats, weights: Floats) -> Floats:
            beyond = weights[-1] ** 2
            whole: Floats = modes * (weights**2 - beyond) @ modes.T + beyond * np.eye(len(modes))
            return whole

        # Two like correctors can kick against each other unseen, and the integrator would make any
        # error in that pattern huge. Many such patterns are likely to be part of the symmetry.
        unseen = right[sigma < _ZERO * sigma[0]] * response.any(axis=0)
        unseen = unseen if np.sum(unseen**2) < MOST_REPEATED + 0.5 else unseen[:0]
        forbidden = (_FORBIDDEN * kicks.max()) ** 2 * unseen.T @ unseen
        condition = kicks.max() / kicks.min() * (_FORBIDDEN if unseen.any() else 1)
        return cls(
            metric(right.T, kicks) + forbidden, metric(left[:, : len(sigma)], readings), condition
        )


class _Side:
    """One side's metric over its regular devices, once the border has made up for what it can."""

    def __init__(self, metric: Floats, placement: Placement, action: Action) -> None:
        metric = metric[np.ix_(placement.used, placement.used)]
        count = len(placement.regular)
        self.make_up = np.linalg.solve(metric[count:, count:], metric[count:, :count])
        self.metric = metric[:count, :count] - metric[:count, count:] @ self.make_up
        self.root = np.linalg.cholesky(self.metric)
        on_slots = self.metric.diagonal().min() * np.eye(len(placement.slots))
        on_slots[np.ix_(placement.filled, placement.filled)] = self.metric
        self.symmetric_inverse = np.linalg.inv(Symmetry("", action, action).project(on_slots))


class Fit:
    """Gives the nearest gain of any rank for one arrangement."""

    def __init__(self, arrangement: Arrangement, dense: Floats, metrics: Metrics) -> None:
        """`dense` is the gain to come near."""
        self._arrangement = arrangement
        symmetry = arrangement.symmetry
        bpms, correctors = arrangement.bpms, arrangement.correctors
        self.name = symmetry.name
        self._gains = symmetry.transposed()
        self._labels = self._gains.labels[np.ix_(correctors.filled, bpms.filled)]
        self._dense_columns = dense[np.ix_(correctors.used, bpms.border)]
        self._dense_rows = dense[np.ix_(correctors.border, bpms.regular)]
        self._target = dense[np.ix_(correctors.regular, bpms.regular)]
        self._condition = metrics.condition
        self._kicks = _Side(metrics.kicks, correctors, symmetry.correctors)
        self._readings = _Side(metrics.readings, bpms, symmetry.bpms)
        # The preconditioner keeps a gain symmetric, so one row for each orbit gives the product.
        self._first_rows = np.unique(self._gains.labels.min(axis=1), return_index=True)[1]
        self._start = self._sums(self._target) / np.maximum(
            self._sums(np.ones_like(self._target)), 1
        )

    def gain(self, rank: int) -> Gain:
        """The symmetric part is held as its coefficients, in the order of the gain's labels."""
        symmetric = self._start
        last = np.inf
        orbits, misfit = self._strongest(self._target - symmetric[self._labels], rank)
        for _ in range(_ALTERNATIONS):
            symmetric = self._improve(symmetric, orbits, misfit**2)
            orbits, misfit = self._strongest(self._target - symmetric[self._labels], rank)
            if misfit >= (1 - _SETTLED) * last:
                break
            last = misfit
        rest = self._target - symmetric[self._labels]
        root = self._readings.root
        left = rest @ (root @ orbits)
        right = solve_triangular(root, orbits, trans="T", lower=True).T
        missed = rest - left @ right
        rows = self._kicks.make_up @ missed
        columns = np.vstack([missed, -rows]) @ self._readings.make_up.T
        arrangement = self._arrangement
        return Gain(
            arrangement.symmetry,
            arrangement.symmetry.compress(self._gains.expand(symmetric).T),
            (arrangement.bpms, arrangement.correctors),
            Irregular(self._dense_columns + columns, self._dense_rows + rows, left, right),
        )

    def _strongest(self, rest: Floats, rank: int) -> tuple[Floats, float]:
        """The weighted orbits for which the rest matters most, and what is left without them."""
        # The roots are triangles, which halves the work. LAPACK's order is the transpose.
        half = dtrmm(1.0, self._readings.root.T, rest.T)
        weighted = dtrmm(1.0, self._kicks.root.T, half, side=1, trans_a=1, overwrite_b=1).T
        if not rank:
            return weighted[:0].T, float(np.linalg.norm(weighted))
        # Only the strongest few are wanted, which takes a fraction of an SVD's time.
        count = len(weighted)
        kicks = eigh(weighted @ weighted.T, subset_by_index=(count - rank, count - 1))[1]
        orbits = np.linalg.qr(weighted.T @ kicks[:, ::-1])[0]
        return orbits, float(np.linalg.norm(weighted - weighted @ orbits @ orbits.T))

    def _improve(self, symmetric: Floats, orbits: Floats, square: float) -> Floats:
        """Lower the misfit's `square`. The low-rank part will cancel any error for these orbits."""
        free = self._readings.root @ orbits
        # A step needs to be only roughly right, but single precision would lose very weak modes.
        metrics = self._kicks.metric, self._readings.metric - free @ free.T
        scales = [one.diagonal().max() or 1.0 for one in metrics]
        readings = shortened(metrics[1] / scales[1], self._condition)
        kicks = (metrics[0] / scales[0]).astype(readings.dtype)

        def pull(values: Floats, places: Indices | EllipsisType = ...) -> Floats:
            size = np.abs(values).max() or 1.0
            pulled = self._sums(kicks @ (values / size).astype(kicks.dtype)[places] @ readings)
            return np.asarray(size * np.prod(scales) * pulled)

        residual = pull(self._target - symmetric[self._labels])
        direction = np.zeros_like(residual)
        size = np.inf
        for _ in range(_CG_STEPS):
            shaped = self._precondition(residual / self._gains.multiplicities)
            last = size
            size = float(residual @ shaped)
            direction = shaped + size / last * direction
            pushed = pull(direction, self._labels)
            curvature = float(direction @ pushed)
            if not (size > 1e-24 and curvature > 0):
                break
            symmetric = symmetric + size / curvature * direction
            residual = residual - size / curvature * pushed
            square -= size**2 / curvature
            if is_huge(readings) and size**2 / curvature < _SETTLED_STEP * square:
                break
        return symmetric

    def _precondition(self, symmetric: Floats) -> Floats:
        rows = self._kicks.symmetric_inverse[self._first_rows] @ self._gains.expand(symmetric)
        coefficients = np.empty(self._gains.coefficients)
        coefficients[self._gains.labels[self._first_rows]] = rows @ self._readings.symmetric_inverse
        return coefficients

    def _sums(self, regular: Floats) -> Floats:
        """For each coefficient, the sum of the regular devices' entries that have it."""
        sums = np.bincount(self._labels.ravel(), regular.ravel(), self._gains.coefficients)
        return np.asarray(sums, float)


def repaired(gain: Gain, response: Floats, dense: Floats) -> Gain:
    """Give weak modes of the wrong sign the dense gain's eigenvalues, for one rank each.

    The change maps into their invariant subspace, so it moves no other eigenvalue of K R. Weak
    modes hardly show in the orbit, so it costs next to no performance.
    """
    bpms = gain.bpms
    correctors = gain.correctors
    rest = gain.rest
    matrix = gain.matrix()
    eigenvalues, vectors = np.linalg.eig(matrix @ response)
    wrong = vectors[:, (eigenvalues.real < 0) & (np.abs(eigenvalues) > _ZERO)]
    if not wrong.size:
        return gain
    kicks = orth(np.hstack([wrong.real, wrong.imag]), rcond=1e-8)
    orbits = response @ kicks
    readings = kicks.T @ (dense - matrix) @ orbits @ np.linalg.pinv(orbits)
    change = kicks @ readings
    irregular = Irregular(
        rest.border_columns + change[np.ix_(correctors.used, bpms.border)],
        rest.border_rows + change[np.ix_(correctors.border, bpms.regular)],
        np.hstack([rest.left, kicks[correctors.regular]]),
        np.vstack([rest.right, readings[:, bpms.regular]]),
    )
    return replace(gain, irregular=irregular)
