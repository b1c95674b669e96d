"""ADMM's handling of one term ‖M‖₂² of an objective."""

import numpy as np

from symfb.arrays import Floats
from tuning.linalg import gram

GAP = 2e-4
CHECK_EVERY = 10
MOST_CHECKS = 2000
BALANCED_CHECKS = 200  # ADMM is sure to converge only once its penalties stay put.

_RELAXATION = 1.7


class SquaredNorm:
    """A copy of M that the norm acts on, its scaled multiplier, and their penalty."""

    def __init__(self, start: Floats) -> None:
        self._copy, self._multiplier = start, np.zeros_like(start)
        self.penalty = 0.3
        self._primal = self._dual = 0.0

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
        self._primal = float(np.linalg.norm(matrix - copy))
        self._dual = float(np.linalg.norm(copy - self._copy))
        self._copy, self._multiplier = copy, moved - copy

    def balance(self) -> None:
        """Move the penalty so that neither residual lags the other."""
        primal = self._primal * np.linalg.norm(self._multiplier)
        dual = self._dual * np.linalg.norm(self._copy)
        if primal > 0 and dual > 0:
            factor = float(np.clip((2 * primal / dual) ** 0.5, 1 / 2, 2))
            factor = float(np.clip(self.penalty * factor, 1e-4, 1e4)) / self.penalty
            self.penalty *= factor
            self._multiplier = self._multiplier / factor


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
