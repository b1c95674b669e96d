"""The guard against a BPM that stands still, and misses a motion of the beam."""

import math

import numpy as np

from ioc.correctors import settling_frames
from ioc.devices import Mask, in_use
from ioc.realtime.core import Core
from ioc.realtime.orbit_model import orbit_model
from ioc.realtime.snapshot import Snapshot
from symfb.arrays import Floats

_CLEAR_STEPS, _LEAST_CLEAR_MM = 3, 0.001
_SPARE_FRAMES = 2
_SETTLED = math.exp(-math.tau)  # of a step, after one period of the corner frequency


def clear_change(snapshot: Snapshot, millimetre: float) -> Floats:
    """For each BPM, a change of the orbit that it cannot miss."""
    readings = snapshot.readings
    resolution = np.clip(snapshot.bpms["least_step"], readings.finest, readings.coarsest)
    return np.asarray(np.maximum(_CLEAR_STEPS * resolution, _LEAST_CLEAR_MM * millimetre))


def finest_resolution(snapshot: Snapshot) -> float:
    """The smallest change of the orbit that any BPM may show."""
    least, finest = float(snapshot.bpms["least_step"].min()), float(snapshot.readings.finest)
    return max(least, finest) if least < snapshot.readings.coarsest else finest


class StuckBpmGuard:
    """It finds BPMs that stand still while the kicks and the other BPMs say that the beam moved.

    The kicks alone prove nothing, because a closed loop's kicks cancel a disturbance that the BPMs
    never see. So a BPM is blamed only if, since it last changed, the orbit that the kicks do not
    explain has moved at that BPM alone, and has stayed there for longer than any lag.
    """

    def __init__(self, core: Core) -> None:
        design, limits = core.design, core.limits
        self._model = model = orbit_model(design)
        self._used = in_use(design.gain.bpms)
        frames = limits.stuck_frames + _SPARE_FRAMES + max(settling_frames(design, _SETTLED))
        posting = core.mode.clock.post_seconds(limits.answer_seconds)
        self._patience = posting or frames / design.loop.sample_hz
        self._own_weights = np.where(self._used & model.known, model.weights.diagonal(), 1)
        # The other BPMs' rounding adds up in the reading that they imply.
        self._spread = np.linalg.norm(model.weights, axis=1) / self._own_weights
        self.start_over()

    def start_over(self) -> None:
        self._readings = np.full(len(self._used), np.nan)
        # For each BPM: W times the unexplained orbit when it last changed, and its own entry there.
        self._origins: dict[int, Floats] = {}
        self._own_origins = np.zeros(len(self._used))
        self._suspected_since = np.full(len(self._used), np.inf)
        self._frozen_since = math.inf
        self._at_last_change: Floats | None = None  # the unexplained orbit when any BPM changed

    def all_frozen(self, now: float) -> bool:
        """Whether no BPM at all has answered the kicks."""
        return now - self._frozen_since >= self._patience

    def watch(self, snapshot: Snapshot, kicks: Floats, now: float) -> Mask:
        """Take the latest frame and the kicks in place. Return the BPMs that are stuck."""
        used, repeating = self._used, snapshot.bpms["repeats"] > 0
        if snapshot.faulty_bpms[used].any() or not (repeating[used].any() and self._model.known):
            if self._at_last_change is not None:
                self.start_over()
            return np.zeros(len(used), bool)
        unexplained = np.where(used, snapshot.orbit - self._model.matrix @ kicks, 0)
        weighted = self._model.weights @ unexplained
        still = used & (snapshot.orbit == self._readings) & repeating
        self._readings = snapshot.orbit
        self._origins |= dict.fromkeys(np.flatnonzero(~still).tolist(), weighted)
        self._own_origins[~still] = weighted[~still]

        clear = clear_change(snapshot, self._model.millimetre)
        if self._at_last_change is None or (used & ~still).any():
            self._at_last_change = unexplained
        frozen = (np.abs(unexplained - self._at_last_change) > clear).any()
        self._frozen_since = min(self._frozen_since, now) if frozen else math.inf

        missed = np.abs(weighted - self._own_origins) / self._own_weights
        suspected = still & (missed > clear * self._spread)
        for index in np.flatnonzero(suspected).tolist():
            suspected[index] = self._model.odd_one_out(weighted - self._origins[index]) == index
        self._suspected_since = np.where(suspected, np.minimum(self._suspected_since, now), np.inf)
        stuck: Mask = now - self._suspected_since >= self._patience
        return stuck
