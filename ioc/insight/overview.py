"""The figures that take too long for each update of the PVs."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ioc.core.snapshot import Table
from ioc.devices import Layout, Side, used
from ioc.insight.modes import Modes, modes_of
from ioc.insight.ranking import Ranking, rank_bpms, rank_correctors
from ioc.insight.spectrum import Analyser, Segment
from ioc.supervisor.states import State
from ioc.supervisor.status import Status
from symfb.design import Design

TREND_SECONDS = 600


class Overview:
    """`latest` gives that many of the core's frames.

    `open_spectrum` is the last that was seen with the loop open and the correctors at rest.
    `trend` has the highest rms orbit of each second, the oldest first.
    """

    def __init__(
        self, design: Design, layout: Layout, latest: Callable[[int], Sequence[Table]]
    ) -> None:
        self.layout, self._latest = layout, latest
        self._analyser = Analyser(design.response.bpms, design.loop.sample_hz)
        self.spectrum = self.open_spectrum = self._analyser.nothing
        self.rankings: dict[Side, Ranking] = {"bpms": Ranking(), "correctors": Ranking()}
        self.modes: tuple[Modes, ...] = ()
        self.trend = np.full(TREND_SECONDS, np.nan)
        self._design: Design | None = None
        self._second, self._highest = 0, math.nan

    def note_rms(self, rms: float, now: float) -> None:
        if passed := min(int(now) - self._second, TREND_SECONDS):
            self.trend = np.r_[self.trend[passed:], self._highest, np.full(passed - 1, np.nan)]
            self._second, self._highest = int(now), rms
        elif rms > self._highest or math.isnan(self._highest):
            self._highest = rms

    def frames(self) -> Sequence[Table]:
        """Take these before the status, so that it knows of every BPM that has failed in them."""
        return self._latest(self._analyser.frames)

    def refresh(self, frames: Sequence[Table], status: Status) -> None:
        """For a thread of its own. NumPy lets go of the interpreter for all that is slow."""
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

    def _segment(self, frames: Sequence[Table], status: Status) -> Segment | None:
        if not status.rate_hz:  # The record is old.
            return None
        sound = used(status.design, "bpms") & ~status.faulty_bpms & ~status.masked_bpms
        return self._analyser.take(frames, sound)
