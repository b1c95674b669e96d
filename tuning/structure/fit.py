"""The structured gain that is nearest to the dense one, for a given arrangement and rank.

It minimises ‖W (K − K_dense)‖_F with WᵀW = RᵀR + c²I, which weighs a kick by the orbit it makes.
The border is eliminated exactly. Conjugate gradients for the symmetric part then alternate with a
truncated SVD for the low-rank rest.
"""

import numpy as np
from scipy.linalg import eigh

from symfb.arrays import Floats
from symfb.gain import Gain, Irregular
from symfb.symmetry import Symmetry
from tuning.structure.arrangement import Arrangement

_ALTERNATIONS = 12
_CG_STEPS = 6
_SETTLED = 0.01
_LEAST_DAMPING = 1e-7


class Fit:
    def __init__(self, arrangement: Arrangement, dense: Floats, damping: float) -> None:
        """`damping` is c, and `dense` the gain to come near."""
        self._arrangement, symmetry = arrangement, arrangement.symmetry
        bpms, correctors = arrangement.bpms, arrangement.correctors
        self.name = symmetry.name
        self._gains = symmetry.transposed()
        self._filled = np.ix_(correctors.filled, bpms.filled)
        self._border_columns = dense[np.ix_(correctors.used, bpms.border)]
        self._dense_rows = dense[np.ix_(correctors.border, bpms.regular)]
        self._target = dense[np.ix_(correctors.regular, bpms.regular)]

        response, count = arrangement.matrix[:, correctors.used], len(correctors.regular)
        damping = max(damping, _LEAST_DAMPING * float(np.linalg.norm(response)))
        metric = response.T @ response + damping**2 * np.eye(len(correctors.used))
        # The border's correctors make up for what they can of the others' errors.
        self._make_up = np.linalg.solve(metric[count:, count:], metric[count:, :count])
        self._metric = metric[:count, :count] - metric[:count, count:] @ self._make_up
        self._root = np.linalg.cholesky(self._metric).T

        on_slots = damping**2 * np.eye(len(correctors.slots))
        on_slots[np.ix_(correctors.filled, correctors.filled)] = self._metric
        square = Symmetry(symmetry.name, symmetry.correctors, symmetry.correctors)
        # It keeps a gain symmetric, so one row for each orbit of correctors gives the product.
        labels = self._gains.labels
        self._first_rows = np.unique(labels.min(axis=1), return_index=True)[1]
        self._preconditioner = np.linalg.inv(square.project(on_slots))[self._first_rows]
        share = self._project(np.ones_like(self._target))
        self._start = self._project(self._target) / np.where(share > 0, share, 1)

    def gain(self, rank: int) -> Gain:
        symmetric, last = self._start, np.inf
        right = self._strongest(self._target - symmetric[self._filled], rank)[0]
        for _ in range(_ALTERNATIONS):
            symmetric = self._improve(symmetric, right)
            right, misfit = self._strongest(self._target - symmetric[self._filled], rank)
            if misfit >= (1 - _SETTLED) * last:
                break
            last = misfit
        rest = self._target - symmetric[self._filled]
        left = rest @ right.T
        rows = self._dense_rows + self._make_up @ (rest - left @ right)
        arrangement = self._arrangement
        return Gain(
            arrangement.symmetry,
            arrangement.symmetry.compress(symmetric.T),
            (arrangement.bpms, arrangement.correctors),
            Irregular(self._border_columns, rows, left, right),
        )

    def _strongest(self, rest: Floats, rank: int) -> tuple[Floats, float]:
        """The orbits for which the rest matters most, and what is left without them."""
        weighted = self._root @ rest
        if not rank:
            return weighted[:0], float(np.linalg.norm(weighted))
        # Only the strongest few are wanted, which takes a fraction of an SVD's time.
        count = len(weighted)
        kicks = eigh(weighted @ weighted.T, subset_by_index=(count - rank, count - 1))[1]
        right = np.linalg.qr(weighted.T @ kicks[:, ::-1])[0].T
        return right, float(np.linalg.norm(weighted - weighted @ right.T @ right))

    def _improve(self, symmetric: Floats, right: Floats) -> Floats:
        """The low-rank part will cancel any error for the orbits in `right`, so those are free."""

        def pull(error: Floats) -> Floats:
            return self._project(self._metric @ (error - error @ right.T @ right))

        residual = pull(self._target - symmetric[self._filled])
        direction, size = np.zeros_like(residual), np.inf
        for _ in range(_CG_STEPS):
            shaped, last = self._precondition(residual), size
            size = float(np.vdot(residual, shaped))
            direction = shaped + size / last * direction
            pushed = pull(direction[self._filled])
            curvature = float(np.vdot(direction, pushed))
            if not (size > 1e-24 and curvature > 0):
                break
            symmetric = symmetric + size / curvature * direction
            residual = residual - size / curvature * pushed
        return symmetric

    def _precondition(self, symmetric: Floats) -> Floats:
        coefficients = np.empty(self._gains.coefficients)
        coefficients[self._gains.labels[self._first_rows]] = self._preconditioner @ symmetric
        return self._gains.expand(coefficients)

    def _project(self, regular: Floats) -> Floats:
        slots = np.zeros(self._gains.shape)
        slots[self._filled] = regular
        return self._gains.project(slots)
