"""The search for the cheapest symmetry whose Frobenius design is as good as dense."""

import math
from functools import cached_property

from symfb.arrays import Floats
from symfb.loop import Loop
from symfb.stability import is_stable, pole_radius
from symfb.symmetry import Symmetry
from tuning.gains import frobenius_gain
from tuning.performance import DenseBaseline, Sensitivity
from tuning.tracker import Tracker

_ROUNDING_DB = 1e-9


class SymmetrySearch:
    """`notes` says what was passed over, and why."""

    def __init__(
        self, response: Floats, loop: Loop, regularisation: float, tracker: Tracker
    ) -> None:
        self._response, self._loop, self._regularisation = response, loop, regularisation
        self._too_lossy: list[tuple[Symmetry, Sensitivity]] = []
        self._tracker = tracker
        self.notes: list[str] = []

    def cheapest(self, candidates: list[Symmetry], max_loss_db: float) -> Symmetry | None:
        """The first candidate that is stable and within the tolerance."""
        unstable: list[str] = []
        found = None
        with self._tracker.stoppable():
            found = next((s for s in candidates if self._is_good(s, max_loss_db, unstable)), None)
        self._tracker.stage = ""
        if self._tracker.stopped:
            self.notes.append(f"the {self._tracker.stopped} ended the search for a symmetry")
        lossy = [symmetry.name for symmetry, _ in self._too_lossy]
        reasons = {"unstable": unstable, f"more than {max_loss_db:g} dB worse than dense": lossy}
        for reason, names in reasons.items():
            if names:
                self.notes.append(f"passed over as {reason}: {', '.join(names)}")
        return found

    def least_lossy(self) -> Symmetry | None:
        """Of those that `cheapest` found stable but not good enough."""
        best, least = None, math.inf
        with self._tracker.stoppable():
            for symmetry, sensitivity in reversed(self._too_lossy):
                best = best or symmetry
                if (loss := self._baseline.loss_db(sensitivity, least)) <= least:
                    best, least = symmetry, loss
        return best

    def _is_good(self, symmetry: Symmetry, max_loss_db: float, unstable: list[str]) -> bool:
        self._tracker.stage = f"trying {symmetry.name}"
        self._tracker.check()
        gain = frobenius_gain(self._response, symmetry, self._regularisation).matrix()
        if not is_stable(pole_radius(self._response, gain, self._loop)):
            unstable.append(symmetry.name)
            return False
        sensitivity = Sensitivity(self._response, gain, self._loop, self._tracker.check)
        if self._baseline.loss_db(sensitivity, max_loss_db) <= max_loss_db + _ROUNDING_DB:
            return True
        self._too_lossy.append((symmetry, sensitivity))
        return False

    @cached_property
    def _baseline(self) -> DenseBaseline:
        return DenseBaseline(self._response, self._loop, self._regularisation)
