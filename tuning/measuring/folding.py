"""Sum the frames of a measurement into one period as they come, so that no memory grows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Complexes, Floats, Indices
from tuning.measuring.sines import Sines, modelled_responses

_MEMORY = 32  # frames beyond the delay for which a kick's change is modelled, to fill a gap
_OVER_THE_SINES, _OVER_THE_BEAM = 4.0, 8.0  # A leap in one frame is so much larger.
_OVER_THE_LARGEST = 2.5  # change in the first frames
_FIRST_LEVEL = 0.9  # The ring may answer more strongly than its model.
_LEAST_RATIO = 0.25  # of the expected mean square motion. Less may be BPMs that miss it.


class Lines(NamedTuple):
    """What was recorded at each line of the sines.

    Attributes:
        sines: The excitation.
        orbits: Lines × BPMs: the spectrum of the readings, taken one frame earlier.
        kicks: Lines × all actuators: that of the kicks sent, feedback included. For a slower
            stage's lines, the first stage has its modelled fields instead, taken a frame earlier.
        drive: The excitation's own spectrum, over its amplitudes.
    """

    sines: Sines
    orbits: Complexes
    kicks: Complexes
    drive: float


class Fold:
    """It sums the changes from frame to frame, which leaves out the static orbit and the drift.

    Args:
        sines: The excitation.

    Attributes:
        start: The counter of the frame whose answer has the first row of the table.
        done: How many frames have passed since the start.
        missed: How many of them never came.
        level: The factor on the table. It follows the motion that the first periods really make.
    """

    def __init__(self, sines: Sines) -> None:
        design = sines.design
        self.sines = sines
        self.start = 0
        self.done = 0
        self.missed = 0
        self.level = _FIRST_LEVEL if sines.allowed else 1.0
        self._played = 0.0  # the sum of the periods' levels
        self._next_look = sines.hold * sines.period
        self._origin = 0 if sines.hold == 1 else None  # the first frame in which the stage steps
        self._orbits = np.zeros((sines.period, design.response.bpms), np.float32)
        self._kicks = np.zeros((sines.period, design.actuators.count), np.float32)
        self._last: tuple[Indices, Floats, Floats] | None = None
        first, taps = design.stages[0], design.loop.whole_delay + _MEMORY
        responses = modelled_responses(
            first, np.linspace(0, first.loop.sample_hz / 2, 4 * taps + 1)
        )
        self._impulses = np.fft.irfft(responses, axis=0)[:taps]
        self._matrix = first.in_use(first.response.matrix)
        self._recent_steps = np.zeros(self._impulses.shape)
        self._leap = max(_OVER_THE_SINES * sines.allowed, _OVER_THE_BEAM * sines.usual_change)

    @np.errstate(invalid="ignore", over="ignore")  # A wild reading spoils only its own BPM.
    def add(self, counters: Floats, orbits: Floats, kicks: Floats) -> None:
        """Take frames with rising counters, and the kicks that were in place after each."""
        times = counters.astype(np.intp) - self.start
        if self._last:
            times = np.concatenate([self._last[0], times])
            orbits = np.vstack([self._last[1], orbits])
            kicks = np.vstack([self._last[2], kicks])
        self._last = (times[-1:], orbits[-1:], kicks[-1:]) if len(times) else None
        if len(times) < 2:
            return
        every = np.arange(times[0], min(times[-1], self.sines.recorded_frames) + 1)
        if len(every) < 2:
            return
        latest = np.searchsorted(times, every, side="right") - 1
        changes = np.diff(orbits[latest], axis=0)
        steps = np.diff(kicks[latest], axis=0)
        first = self.sines.design.actuators.spans[0]
        history = np.vstack([self._recent_steps, steps[:, first]])
        self._recent_steps = history[-len(self._impulses) :].copy()
        self._fill_gaps(changes, history, np.diff(latest) > 0)
        if self.sines.allowed:
            self._leave_out_leaps(changes, history)
        if self.sines.hold > 1:  # Its lag must act before the means alias its kicks.
            steps[:, first] = self._fields(history, np.arange(len(steps)), ahead=1)
        frames = np.ptp(every.clip(0, self.sines.frames))
        self._played += self.level * float(frames) / (self.sines.hold * self.sines.period)
        self.done = max(0, int(every[-1]))
        frames = every[1:]
        if self._origin is None:
            span = self.sines.design.actuators.spans[self.sines.index]
            stepped = frames[steps[:, span].any(axis=1) & (frames >= 0)]
            if not stepped.size:
                return
            self._origin = int(stepped[0]) % self.sines.hold
        frames = frames - self._origin
        self._fold(self._orbits, frames - 1, changes)
        self._fold(self._kicks, frames, steps)
        if self.sines.allowed and self._next_look <= self.done < self.sines.frames:
            self._next_look *= 2
            self.level = float(np.fmin(self.sines.allowed / self._motion(), self.sines.most_level))

    def lines(self) -> Lines:
        orbits, kicks = map(self._spectrum, (self._orbits, self._kicks))
        return Lines(self.sines, orbits, kicks, self._played * self.sines.period / 2)

    def _motion(self) -> float:
        """Return the rms orbit that the sines really add at the level 1."""
        sines, drive = self.sines, self._played * self.sines.period / 2
        orbits = self._spectrum(self._orbits)[:, sines.design.gain.bpms.used]
        found = np.mean(np.abs(orbits / drive) ** 2, axis=1) / 2
        noise = sines.disturbance * (sines.gains / sines.open_gains) ** 2
        noise *= self.done / (sines.hold * drive) ** 2 / 2
        trust = (sines.motions / (sines.motions + noise)) ** 2
        ratio = trust @ (found - noise) / (trust @ sines.motions)
        return sines.motion * math.sqrt(max(ratio, _LEAST_RATIO))

    def _spectrum(self, sums: NDArray[np.float32]) -> Complexes:
        cycles = self.sines.cycles
        difference = -np.expm1(-1j * math.tau * cycles / self.sines.period)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.fft.rfft(sums, axis=0)[cycles] / difference[:, None])

    def _fill_gaps(self, changes: Floats, history: Floats, came: NDArray[np.bool_]) -> None:
        """Through missed frames the kicks stay, and the orbit is taken to follow the model."""
        missed = np.flatnonzero(~came)
        self.missed += len(missed)
        if missed.size:
            changes[missed] = self._fields(history, missed) @ self._matrix.T
            ends = np.r_[np.flatnonzero(came), len(came) - 1]
            np.subtract.at(changes, ends[np.searchsorted(ends[:-1], missed)], changes[missed])

    def _leave_out_leaps(self, changes: Floats, history: Floats) -> None:
        """A sudden step of the beam would leak into the lowest lines, so the model stands in."""
        bpms = self.sines.design.gain.bpms.used
        sizes = np.sqrt(np.mean(changes[:, bpms] ** 2, axis=1))
        # A ring may answer far more strongly than its model. The first frames show that.
        if self.done <= len(self._impulses) * self.sines.hold:
            self._leap = max(self._leap, _OVER_THE_LARGEST * sizes.max())
        elif (leaps := np.flatnonzero(sizes > self._leap)).size:
            modelled = self._fields(history, leaps) @ self._matrix.T
            misfits = np.sqrt(np.mean((changes[leaps] - modelled)[:, bpms] ** 2, axis=1))
            is_beam = 2 * misfits > sizes[leaps]  # Otherwise it is the loop's answer to one.
            changes[np.ix_(leaps[is_beam], bpms)] = modelled[np.ix_(is_beam, bpms)]

    def _fields(self, history: Floats, frames: Indices, ahead: int = 0) -> Floats:
        """Return the changes of the first stage's fields, from those of its kicks."""
        rows = frames + len(self._impulses)
        taps = enumerate(self._impulses[ahead:])
        return np.asarray(sum(shares * history[rows - age] for age, shares in taps))

    def _fold(self, sums: NDArray[np.float32], frames: Indices, changes: Floats) -> None:
        """A slower stage gets the changes of the means over its own frames."""
        slots, places = np.divmod(frames[frames >= 0], self.sines.hold)
        changes = changes[frames >= 0]
        if not slots.size:
            return
        if self.sines.hold > 1:
            starts = np.flatnonzero(np.diff(slots, prepend=-1))
            later = np.add.reduceat(changes * (places / self.sines.hold)[:, None], starts)
            own = np.add.reduceat(changes, starts) - later
            changes = np.pad(own, ((0, 1), (0, 0))) + np.pad(later, ((1, 0), (0, 0)))
        for first in range(0, len(changes), len(sums)):
            part = changes[first : first + len(sums)]
            sums[(slots[0] + first + np.arange(len(part))) % len(sums)] += part
