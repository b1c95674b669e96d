"""Which BPMs can be believed."""

import numpy as np

from ioc.supervisor.devices import Mask, naming
from ioc.supervisor.limits import Limits
from symfb.arrays import Floats
from symfb.response import Response


class Bpms:
    """A BPM is faulty if it reads no number, an impossible one, or the same one to the last bit."""

    def __init__(self, response: Response, limits: Limits) -> None:
        self.orbit = np.full(response.bpms, np.nan)
        self.faulty: Mask = np.zeros(response.bpms, bool)
        self._names, self._limits = response.bpm_names, limits
        self._repeats = np.zeros(response.bpms, np.int64)
        self._repeating = False

    def read(self, orbit: Floats) -> None:
        same, self.orbit = orbit == self.orbit, orbit
        self.faulty = ~(np.abs(orbit) <= self._limits.orbit)
        if self._limits.stuck_frames and (self._repeating or np.count_nonzero(same)):
            self._repeats = (self._repeats + 1) * same
            self._repeating = bool(np.count_nonzero(same))
            self.faulty |= self._repeats >= self._limits.stuck_frames

    def past_the_limit(self, among: Mask) -> bool:
        return bool((np.abs(self.orbit[among]) > self._limits.orbit).any())

    def problem(self, among: Mask) -> str:
        if not (np.count_nonzero(self.faulty) and np.count_nonzero(faulty := self.faulty & among)):
            return ""
        who, value = naming("BPM", self._names, faulty), self.orbit[faulty.argmax()]
        if not np.isfinite(value):
            return f"{who} is invalid: it reads {value}"
        if abs(value) > self._limits.orbit:
            return f"{who} reads {value:.4g}, past the orbit limit of {self._limits.orbit:g}"
        return f"{who} is stuck at {value:.4g}" if value else f"{who} is dead: it reads exactly 0"
