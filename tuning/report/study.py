"""One design's column in the report: its analysis, and the curves that only plots need."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import PathLike
from symfb.stage import Stage
from tuning.analysis.array import ArrayAnalysis
from tuning.analysis.design import Analysis
from tuning.analysis.performance import Curves, curves
from tuning.analysis.sensitivity import DenseSensitivity, sensitivity_of
from tuning.analysis.sweep import Sweep

MOST_DEVICES = 2048  # The work grows as the cube of the devices.

_A_DECADE = 12  # frequencies, at the least
_MOST_FREQUENCIES = 600


def load_design(source: Design | PathLike) -> Design:
    """Return the design, unless it is too large for a report or a simulation."""
    if not isinstance(source, Design):
        design = Design.load(source)
        with about(source):
            return load_design(design)
    bpms = source.response.bpms
    correctors = max(one.response.correctors for one in source.stages)
    if max(bpms, correctors) > MOST_DEVICES:
        raise InputError(
            f"the design is {bpms} x {correctors}, past the limit of {MOST_DEVICES} devices a side "
            "for reports and simulations"
        )
    return source


@dataclass(frozen=True, eq=False)
class Study:
    """All but the section on stages is about the first array, closed alone."""

    name: str
    analysis: Analysis
    letter: str = "A"
    colour: str = "black"

    @property
    def array(self) -> ArrayAnalysis:
        return self.analysis.arrays[0]

    @property
    def stage(self) -> Stage:
        return self.array.stage

    @cached_property
    def asymmetry(self) -> Floats:
        """R − P_S(R) in the file's order. It is NaN for devices that have no slot."""
        gain, slots = self.stage.gain, self.array.slots
        rest = slots - gain.symmetry.project(slots)
        placed = np.full(self.stage.response.matrix.shape, np.nan)
        filled = np.ix_(gain.bpms.filled, gain.correctors.filled)
        placed[np.ix_(gain.bpms.regular, gain.correctors.regular)] = rest[filled]
        return placed

    def device_asymmetry(self, axis: int) -> Floats:
        """The rms of each row (`axis` 0) or column of the asymmetry, in percent of that of R."""
        regular = np.where(np.isnan(self.asymmetry), 0, self.array.pair[0])
        rest = np.linalg.norm(np.nan_to_num(self.asymmetry), axis=1 - axis)
        whole = np.linalg.norm(regular, axis=1 - axis)
        share: Floats = np.divide(100 * rest, whole, np.full(len(rest), np.nan), where=whole > 0)
        return share

    @cached_property
    def hz(self) -> Floats:
        """Down to the slowest mode, with every resonance, and where each figure is at its worst."""
        array, loop = self.array, self.stage.loop
        corner = min(loop.bandwidth_hz, loop.sample_hz / (loop.delay + 1))
        marks = [array.plane_peak.hz, array.loss_hz, array.robustness_hz]
        swept = Sweep(loop, self.stage.eigenvalues).hz
        slow = [hz / 4 for hz in (*marks, array.worst_bandwidth_hz) if hz]
        # A figure that is worst at 0 Hz has settled there a decade below the slowest pole.
        lowest = min([corner / 200, *slow, *([100 * swept[0]] if 0 in marks else [])])
        top = loop.sample_hz / 2
        even = np.geomspace(lowest, top, round(_A_DECADE * math.log10(top / lowest)))
        near_peak = np.geomspace(corner / 5, top, 4 * _A_DECADE)
        hz = np.unique(np.r_[even, near_peak, swept[:_MOST_FREQUENCIES], marks])
        return hz[hz >= lowest]

    @cached_property
    def curves(self) -> Curves:
        return self._curves(self.stage)

    @cached_property
    def dense_curves(self) -> Curves:
        stage = self.stage
        if stage.gain.is_weighted:
            return self._curves(self.array.dense_stage)
        response = self.array.frequency_response.joined.response
        return curves(
            DenseSensitivity(response, stage.regularisation, stage.modes), stage.loop, self.hz
        )

    @property
    def has_uncorrectable_orbits(self) -> bool:
        return not np.allclose(
            self.dense_curves.worst_db, self.dense_curves.correctable_db, atol=0.1
        )

    def _curves(self, stage: Stage) -> Curves:
        """A BPM that is set aside would show as an orbit that is never corrected."""
        bpms = np.sort(stage.gain.bpms.used)
        pair = stage.in_use(stage.response.matrix)[bpms], stage.gain.matrix()[:, bpms]
        return curves(sensitivity_of(*pair), stage.loop, self.hz)
