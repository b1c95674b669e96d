"""The figures that are worked out once a second: the spectrum, tables, modes and answer times."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ioc.devices import Layout, Side
from ioc.diagnostics.ranking import Ranking, rank_bpms, rank_correctors
from ioc.diagnostics.sources import SourceWatch
from ioc.diagnostics.spectrum import Analyser, Segment
from ioc.realtime.core import Core
from ioc.realtime.history import Cursor
from ioc.realtime.layout import BINS, BINS_PER_E, Count, Words
from ioc.realtime.links.real_time import RealTime
from ioc.supervisor.status import State, Status
from symfb.arrays import Floats
from symfb.design import Design
from symfb.stage import Stage

TREND_SECONDS = 600
WINDOW_SECONDS = 10  # of the answer times

_SCALE_SECONDS = 5.0
_ZERO = 1e-12  # of the largest singular value
_MICROSECONDS: Floats = np.exp((np.arange(BINS) + 0.5) / BINS_PER_E) / 1000


class Modes(NamedTuple):
    """The strongest first. A mode with a `share` of 1 is corrected at the full bandwidth."""

    singular_values: Floats
    shares: Floats


def modes_of(stage: Stage) -> Modes:
    """The modes of the weighted matrix, over the devices in use. A matrix of zeros has none."""
    response, gain = stage.weighted_pair()
    orbits, values, kicks = np.linalg.svd(response, full_matrices=False)
    shares = values * np.einsum("ij,ji->i", kicks @ gain, orbits)
    real = values > _ZERO * values[0]
    return Modes(values[real], shares[real])


class PlotScale:
    """A plot's half height, in steps of 1, 2 and 5. It grows at once, and shrinks after a while."""

    def __init__(self, least: float) -> None:
        self.size = self._least = least
        self._needed = deque[tuple[float, float]]()  # lately, each with its time

    def follow(self, values: Floats, now: float) -> None:
        largest = float(np.abs(values[np.isfinite(values)]).max(initial=self._least))
        decade = 10.0 ** math.floor(math.log10(largest))
        self._needed.append((now, next(n * decade for n in (1, 2, 5, 10) if n * decade >= largest)))
        while self._needed[0][0] < now - _SCALE_SECONDS:
            self._needed.popleft()
        self.size = max(size for _, size in self._needed)


class Overview:
    """What the panel shows of one plane, beyond its status.

    Attributes:
        spectrum: The beam's.
        open_spectrum: The last one with the loop open and the correctors at rest.
        rankings: The tables of BPMs and of correctors.
        modes: Each array's.
        trend: The highest rms orbit of each second, the oldest first.
        scales: Of the plots of the orbit in µm, and of the kicks in percent.
        picked: The device that an operator has picked from a list.
    """

    def __init__(self, core: Core, layout: Layout, sources: SourceWatch) -> None:
        self.layout = layout
        self.sources = sources
        self._core = core
        self._analyser = Analyser(core.design.response.bpms, core.design.loop.sample_hz)
        self.spectrum = self.open_spectrum = self._analyser.nothing
        self.rankings: dict[Side, Ranking] = {"bpms": Ranking(), "correctors": Ranking()}
        self.modes: tuple[Modes, ...] = ()
        self.trend = np.full(TREND_SECONDS, np.nan)
        self.scales: dict[Side, PlotScale] = {"bpms": PlotScale(1), "correctors": PlotScale(0.1)}
        self.picked: tuple[Side, int] | None = None
        self._design: Design | None = None
        self._second = 0
        self._highest = math.nan

    def note_rms(self, rms: float, now: float) -> None:
        if passed := min(int(now) - self._second, TREND_SECONDS):
            self.trend = np.r_[self.trend[passed:], self._highest, np.full(passed - 1, np.nan)]
            self._second = int(now)
            self._highest = rms
        elif rms > self._highest or math.isnan(self._highest):
            self._highest = rms

    def frames(self) -> Cursor:
        """The latest frames. Take them before the status, so that it knows of all their faults."""
        return self._core.cursor(back=self._analyser.frames)

    def refresh(self, frames: Cursor, status: Status) -> None:
        """Call this in a thread of its own. NumPy lets go of the GIL for all that is slow."""
        design, segment = status.design, self._segment(frames, status)
        self.spectrum = segment.spectrum if segment else self._analyser.nothing
        if segment and segment.calm and status.state is State.OPEN:
            self.open_spectrum = segment.spectrum
        self.rankings = {
            "bpms": rank_bpms(status, self.layout, segment),
            "correctors": rank_correctors(status, self.layout),
        }
        if design is not self._design:
            self.modes = tuple(modes_of(stage) for stage in design.stages if not stage.is_rf)
            self._design = design

    def _segment(self, frames: Cursor, status: Status) -> Segment | None:
        sound = status.sound_bpms & ~status.masked_bpms
        analyser = self._analyser
        segment = None
        if status.rate_hz:  # Otherwise the record is old.
            segment = analyser.take(frames.read(analyser.frames, into=analyser.room), sound)
        self.sources.take(analyser.orbits if segment else None, sound, status)
        return segment


class Timing:
    """How fast the core has lately answered its frames, and what the host has granted it."""

    def __init__(self, real_time: RealTime) -> None:
        self.real_time = real_time
        self._totals = np.zeros(BINS, np.int64)
        self._earlier: deque[tuple[float, Words]] = deque([(-np.inf, self._totals)])

    def take(self, tally: Words, now: float) -> None:
        """Take the core's tally, once a second."""
        self._earlier.append((now, tally[Count.END :]))
        while self._earlier[1][0] <= now - WINDOW_SECONDS:
            self._earlier.popleft()
        self._totals = np.cumsum(self._earlier[-1][1] - self._earlier[0][1])

    def microseconds(self, share: float) -> float:
        """The time within which this share of the answers went out, or NaN if none did."""
        place = np.searchsorted(self._totals, share * self._totals[-1])
        return float(_MICROSECONDS[place]) if self._totals[-1] else np.nan
