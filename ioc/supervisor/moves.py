"""Moving the correctors while the loop is open."""

import numpy as np

from ioc.supervisor.correctors import Write
from ioc.supervisor.devices import Mask
from ioc.supervisor.inputs import Inputs
from symfb.arrays import Floats


class Move:
    """A straight line to `target`, in steps within the step limit, until the ring confirms it."""

    def __init__(self, inputs: Inputs, target: Floats, now: float, patience: float) -> None:
        self._inputs, self._patience = inputs, patience
        self._at, self._target = inputs.correctors.in_place(now), target
        self._arrived, self._progress_time = False, now
        self.done, self.failure = False, ""
        self.touched: Mask = self._target != self._at

    def proceed(self, step_limit: float, now: float, *, new_frame: bool) -> Write | None:
        correctors = self._inputs.correctors
        if not self._arrived and not correctors.lagging:
            return self._step(step_limit, now)
        if self._arrived and not correctors.unconfirmed:
            self.done = True
        elif now - self._progress_time > self._patience:
            self.stop(f"{self._inputs.not_taken()}; a stalled ring may yet apply them", now)
        return None

    def stop(self, reason: str, now: float) -> None:
        self.done, self.failure = True, reason

    def disturb(self, reason: str, now: float) -> None:
        """The correctors are not where this move believes them to be."""
        self.stop(reason, now)

    def _aim(self, target: Floats, now: float) -> None:
        self._target, self._arrived, self._progress_time = target, False, now

    def _step(self, step_limit: float, now: float) -> Write:
        before, change = self._at, self._target - self._at
        largest = np.abs(change).max()
        self._arrived, self._progress_time = bool(largest <= step_limit), now
        # The factor keeps rounding from taking a step one bit past the limit.
        part = 1.0 if self._arrived else (1 - 1e-9) * step_limit / largest
        self._at = self._target if self._arrived else before + part * change
        return Write(self._at, self._at != before)
