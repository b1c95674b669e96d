"""The slow guards against faulty BPMs: one that misses a motion of the beam, and one that creeps.

The core's own guard finds the faults that show within a second.
"""

import math

import numpy as np

from ioc.correctors import settling_frames
from ioc.devices import Mask, in_use
from ioc.faults import Code, Fault
from ioc.realtime.core import Core
from ioc.realtime.orbit_model import OrbitModel, orbit_model
from ioc.realtime.snapshot import Snapshot
from symfb.arrays import Floats, rms

_CLEAR_STEPS, _LEAST_CLEAR_MM = 3, 0.001
_SPARE_FRAMES = 2
_SETTLED = math.exp(-math.tau)  # of a step, after one period of the corner frequency
_ROUND_SECONDS = 0.5
_ROUNDS_AFTER_A_RAMP = 6
_ALARM, _HARM = 2.0, 10.0  # times the jump limit
_CALIBRATION = 0.5  # the share of a true motion by which a sound BPM may be off
_OVER_THE_NEXT = 2.0  # times the second largest misfit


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
            worst, others = self._model.odd_one_out(weighted - self._origins[index])
            suspected[index] = worst == index and others is not None
        self._suspected_since = np.where(suspected, np.minimum(self._suspected_since, now), np.inf)
        stuck: Mask = now - self._suspected_since >= self._patience
        return stuck


class CreepGuard:
    """It finds a BPM that creeps away, which a closed loop hides by taking the beam along.

    In rounds of half a second, it adds up the changes of the core's mean orbits since the loop was
    closed. It skips rounds in which the whole beam moved fast, or they would hide a creep for good.

    Attributes:
        fault: The warning that names such a BPM.
    """

    def __init__(self, core: Core) -> None:
        self.fault: Fault | None = None
        self._jump_limit = core.limits.jump_limit
        # The rows of these two are the orbit that the kicks do not explain, and the one they do.
        self._totals: Floats = np.zeros((2, core.design.response.bpms))
        self._last_means = self._totals.copy()
        self._last_guarded: Mask = np.ones(core.design.response.bpms, bool)
        self._last_model: OrbitModel | None = None
        self._last_time = -math.inf
        self._rounds_to_skip = 0

    @property
    def harmful(self) -> bool:
        return bool(self.fault and abs(self.fault.figures[0]) > _HARM * self._jump_limit)

    def watch(self, snapshot: Snapshot, model: OrbitModel, now: float) -> None:
        bpms = snapshot.bpms
        if snapshot.steering.ramp_steps:
            self._rounds_to_skip = _ROUNDS_AFTER_A_RAMP
        if now - self._last_time < _ROUND_SECONDS or not bpms["guarded"].any():
            return
        guarded = bpms["guarded"] & snapshot.trusted_bpms
        throughout = guarded & self._last_guarded
        means = np.array([bpms["mean_unexplained"], bpms["mean_explained"]])
        self._rounds_to_skip = max(0, self._rounds_to_skip - 1)
        if model is self._last_model and not self._rounds_to_skip:
            change = np.where(throughout, means - self._last_means, 0)
            if np.median(np.abs(change[0])) < self._jump_limit:
                self._totals += change
        self._last_means = means
        self._last_guarded = guarded
        self._last_model = model
        self._last_time = now
        self._fill_in(~throughout, model.weights)
        if (guarded == bpms["used"]).all():
            self.fault = self._find(model)

    def _fill_in(self, missing: Mask, weights: Floats) -> None:
        """Give the BPMs that missed this round the totals that the others imply."""
        if missing.any():
            others = weights[np.ix_(missing, ~missing)] @ self._totals[:, ~missing].T
            own = weights[np.ix_(missing, missing)]
            self._totals[:, missing] = -np.linalg.lstsq(own, others)[0].T

    def _find(self, model: OrbitModel) -> Fault | None:
        unexplained, explained = self._totals
        weighted = model.weights @ unexplained
        index, others = model.odd_one_out(weighted)
        if others is None or _OVER_THE_NEXT * others.max() > 1:
            return None
        offset = weighted[index] / model.weights[index, index]
        threshold = max(
            _ALARM * self._jump_limit,
            _CALIBRATION * abs(explained[index] + unexplained[index]),  # the motion that it read
            rms(np.delete(unexplained, index)),
        )
        if self.fault and self.fault.devices == (index,):
            threshold /= 2  # A BPM that has been named stays so until it is well back.
        if abs(offset) <= threshold:
            return None
        return Fault(Code.BPM_CREEPING, (float(offset),), (index,))
