"""The beam's spectrum, by Welch's method, from the core's latest frames. No I/O."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ioc.devices import Mask
from ioc.realtime.history import Rows
from symfb.arrays import Floats

MOST_BANDS = 550  # for `_MOST_FRAMES`

_SECONDS, _LEAST_FRAMES, _MOST_FRAMES = 2.0, 128, 10_000
_AVERAGED = 4
_MOST_MISSING = 0.2
_BAND_WIDTH = 0.01  # of the frequency, where that is more than one bin
_BPMS_AT_ONCE = 16  # They stay in the processor's cache.


class Spectrum(NamedTuple):
    """`power` is the mean square orbit in each band, from `low_hz` to `high_hz`."""

    low_hz: Floats
    high_hz: Floats
    power: Floats

    @property
    def hz(self) -> Floats:
        return (self.low_hz + self.high_hz) / 2

    @property
    def density(self) -> Floats:
        """In the orbit's unit per √Hz."""
        return np.sqrt(self.power / (self.high_hz - self.low_hz))

    @property
    def integrated(self) -> Floats:
        """The rms motion up to each band."""
        return np.sqrt(np.cumsum(self.power))


class Segment(NamedTuple):
    """`mean` and `motion`, the rms about it, are each BPM's. `calm`: no kick was made in it."""

    spectrum: Spectrum
    mean: Floats
    motion: Floats
    calm: bool


class Analyser:
    """It keeps its large arrays, because fresh memory costs more than the transforms.

    Attributes:
        frames: The length of one segment.
        room: For a cursor to read that many frames into.
        orbits: The latest segment's readings, with no gaps.
        nothing: The spectrum that is shown while there is none.
    """

    def __init__(self, bpms: int, sample_hz: float) -> None:
        frames = min(max(round(_SECONDS * sample_hz), _LEAST_FRAMES), _MOST_FRAMES)
        self.frames = frames = frames - frames % 2
        scalars = [(name, "f8") for name in ("counter", "state", "calm")]
        self.room = np.zeros(frames, [*scalars, ("orbit", "f4", (bpms,))])
        self.orbits = np.zeros((frames, bpms), np.float32)
        self._block = np.zeros((_BPMS_AT_ONCE, frames), np.float32)
        self._bins: NDArray[Any] = np.zeros((_BPMS_AT_ONCE, frames // 2 + 1), np.complex64)
        self._window = np.hanning(frames + 1)[:-1].astype(np.float32)
        edges = [1]
        while edges[-1] <= frames // 2:
            edges.append(min(edges[-1] + max(1, int(_BAND_WIDTH * edges[-1])), frames // 2 + 1))
        self._starts = edges[:-1]
        hz = (np.array(edges) - 0.5) * sample_hz / frames
        self.nothing = Spectrum(hz[:-1], hz[1:], np.full(len(self._starts), np.nan))
        self._powers: deque[Floats] = deque(maxlen=_AVERAGED)
        self._state = np.nan

    def take(self, frames: Rows, sound: Mask) -> Segment | None:
        """Average in the latest frames, given oldest first, over the `sound` BPMs.

        The average starts anew with each state of the loop. There is none while too few of the
        frames are there.
        """
        with np.errstate(all="ignore"):
            placed = self._place(frames)
            if len(placed):
                power, mean, motion = self._transform(sound)
        if not len(placed) or not np.isfinite(power).all():
            self._powers.clear()
            return None
        state, calm = placed["state"][-1], bool(placed["calm"].all())
        if state != self._state:
            self._powers.clear()
        self._state = state
        self._powers.append(np.add.reduceat(power, self._starts))
        return Segment(self.nothing._replace(power=np.mean(self._powers, 0)), mean, motion, calm)

    def _place(self, frames: Rows) -> Rows:
        """Put each orbit where its counter says, and draw a straight line across each gap.

        Return the frames that were placed: the latest run in one state, or none if it is too short.
        """
        if not len(frames):
            return frames
        slots = (frames["counter"] - frames["counter"][-1]).astype(int) + self.frames - 1
        breaks = (np.diff(slots) <= 0) | (np.diff(frames["state"]) != 0) | (slots[:-1] < 0)
        first = int(np.flatnonzero(breaks).max(initial=-1)) + 1
        there = slots[first:]
        if len(there) < (1 - _MOST_MISSING) * self.frames or there[0] > self.frames // 50:
            return frames[:0]
        orbits = self.orbits
        orbits[there] = frames["orbit"][first:]
        missing = np.flatnonzero(np.bincount(there, minlength=self.frames) == 0)
        after = np.searchsorted(there, missing)
        left, right = there[np.maximum(after - 1, 0)], there[after]
        share = ((missing - left) / np.maximum(right - left, 1)).astype(np.float32)[:, None]
        orbits[missing] = orbits[left] + share * (orbits[right] - orbits[left])
        return frames[first:]

    def _transform(self, sound: Mask) -> tuple[Floats, Floats, Floats]:
        mean, squares = np.zeros((2, len(sound)))
        power = np.zeros(self._bins.shape[1])
        count = 0
        for start in range(0, len(sound), _BPMS_AT_ONCE):
            own = slice(start, start + _BPMS_AT_ONCE)
            block, bins = self._block[: len(sound[own])], self._bins[: len(sound[own])]
            block[:] = self.orbits[:, own].T
            block -= (offsets := block.mean(axis=1))[:, None]
            mean[own], squares[own] = offsets, np.einsum("ij,ij->i", block, block)
            counted = sound[own] & np.isfinite(squares[own])
            block[~counted] = 0
            block *= self._window
            # Without a norm, NumPy takes three times as long, in double precision.
            parts = np.fft.rfft(block, norm="forward", out=bins).view(np.float32)
            both = np.einsum("ij,ij->j", parts, parts)
            power += both[::2] + both[1::2]
            count += int(counted.sum())
        power[1:-1] *= 2  # for the negative frequencies
        return power / (count * np.mean(self._window**2)), mean, np.sqrt(squares / self.frames)
