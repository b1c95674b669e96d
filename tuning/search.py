"""The search for the cheapest symmetry whose Frobenius design is as good as dense."""

import math
from functools import cached_property

from symfb.arrays import Floats
from symfb.loop import Loop
from symfb.stability import is_stable, pole_radius
from symfb.symmetry import Symmetry
from tuning.gains import frobenius_gain
from tuning.performance import DenseBaseline, Sensitivity

_ROUNDING_DB = 1e-9


class SymmetrySearch:
    """`notes` says what was passed over, and why."""

    def __init__(self, response: Floats, loop: Loop, regularisation: float) -> None:
        self._response, self._loop, self._regularisation = response, loop, regularisation
        self._too_lossy: list[tuple[Symmetry, Sensitivity]] = []
        self.notes: list[str] = []

    def cheapest(self, candidates: list[Symmetry], max_loss_db: float) -> Symmetry | None:
        """The first candidate that is stable and within the tolerance."""
        unstable, found = [], None
        for symmetry in candidates:
            gain = frobenius_gain(self._response, symmetry, self._regularisation).matrix()
            if not is_stable(pole_radius(self._response, gain, self._loop)):
                unstable.append(symmetry.name)
                continue
            sensitivity = Sensitivity(self._response, gain, self._loop)
            if self._baseline.loss_db(sensitivity, max_loss_db) <= max_loss_db + _ROUNDING_DB:
                found = symmetry
                break
            self._too_lossy.append((symmetry, sensitivity))
        lossy = [symmetry.name for symmetry, _ in self._too_lossy]
        reasons = {"unstable": unstable, f"more than {max_loss_db:g} dB worse than dense": lossy}
        for reason, names in reasons.items():
            if names:
                self.notes.append(f"passed over as {reason}: {', '.join(names)}")
        return found

    def least_lossy(self) -> Symmetry | None:
        """Of those that `cheapest` found stable but not good enough."""
        best, least = None, math.inf
        for symmetry, sensitivity in reversed(self._too_lossy):
            if (loss := self._baseline.loss_db(sensitivity, least)) <= least:
                best, least = symmetry, loss
        return best

    @cached_property
    def _baseline(self) -> DenseBaseline:
        return DenseBaseline(self._response, self._loop, self._regularisation)
