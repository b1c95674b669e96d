"""Everything that the report shows of one design, as numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from symfb.arrays import Complexes, Floats
from symfb.design import Design
from symfb.request import REGULARISATION
from tuning.analysis.nyquist import margins
from tuning.analysis.paper import error_matrix, regular_ring
from tuning.analysis.performance import Curves, curves, noise_kicks, peak
from tuning.analysis.sensitivity import DenseSensitivity, sensitivity_of
from tuning.analysis.stages import StageFigures, stage_figures
from tuning.analysis.summary import Summary, summarise
from tuning.analysis.sweep import Sweep
from tuning.report.coupling import Coupled
from tuning.report.whole_study import WholeStudy

_A_DECADE = 12  # frequencies, at the least
_MOST_FREQUENCIES = 600


@dataclass(frozen=True, eq=False)
class Study:
    """As in tuning, R and K hold the weights, and zeros for the devices that are set aside.

    Of a design with stages, `design` is the first array alone, `slower` has the other arrays by
    name, and `whole` is about all stages together.
    """

    name: str
    design: Design
    letter: str = "A"
    colour: str = "black"
    progress: Callable[[str], None] = field(default=lambda _: None, repr=False)
    whole: WholeStudy | None = None
    slower: dict[str, "Study"] = field(default_factory=dict)
    coupling: Coupled | None = None

    @cached_property
    def pair(self) -> tuple[Floats, Floats]:
        return self.design.stages[0].weighted_pair()

    @cached_property
    def summary(self) -> Summary:
        self.progress(f"{self.name}: working out its figures")
        return summarise(self.design, all_figures=True)

    @cached_property
    def stages(self) -> Sequence[StageFigures]:
        if not self.whole:
            return self.summary.stages
        arrays = (study.summary for study in (self, *self.slower.values()))
        known = [(s.gain_margin_db, s.phase_margin_deg, s.loss_db, s.peak_db) for s in arrays]
        return stage_figures(self.whole.ring.design, known)

    @property
    def has_symmetry(self) -> bool:
        symmetry = self.design.symmetry
        return symmetry.coefficients < math.prod(symmetry.shape)

    @cached_property
    def slots(self) -> Floats:
        return regular_ring(self.design.stages[0])

    @cached_property
    def asymmetry(self) -> Floats:
        """R − P_S(R) in the file's order. It is NaN for devices that have no slot."""
        bpms, correctors = self.design.gain.bpms, self.design.gain.correctors
        rest = self.slots - self.design.symmetry.project(self.slots)
        placed = np.full(self.pair[0].shape, np.nan)
        placed[np.ix_(bpms.regular, correctors.regular)] = rest[
            np.ix_(bpms.filled, correctors.filled)
        ]
        return placed

    def device_asymmetry(self, axis: int) -> Floats:
        """The rms of each row (`axis` 0) or column of the asymmetry, in percent of that of R."""
        regular = np.where(np.isnan(self.asymmetry), 0, self.pair[0])
        rest, whole = (
            np.linalg.norm(matrix, axis=1 - axis)
            for matrix in (np.nan_to_num(self.asymmetry), regular)
        )
        share: Floats = np.divide(100 * rest, whole, np.full(len(rest), np.nan), where=whole > 0)
        return share

    @cached_property
    def phi_eigenvalues(self) -> Complexes:
        phi = error_matrix(*self.pair, self.design.regularisation, self.design.modes)
        return np.linalg.eigvals(phi).astype(np.complex128)

    @cached_property
    def delay_margin_seconds(self) -> float:
        return margins(self.design.eigenvalues, self.design.loop).delay_seconds

    @cached_property
    def hz(self) -> Floats:
        """Down to the slowest mode, with every resonance, and where each figure is at its worst."""
        loop = self.design.loop
        figures = self.summary
        corner = min(loop.bandwidth_hz, loop.sample_hz / (loop.delay + 1))
        marks = [figures.peak_hz, figures.loss_hz, figures.robustness_hz]
        swept = Sweep(loop, self.design.eigenvalues).hz
        slow = [hz / 4 for hz in (*marks, figures.worst_bandwidth_hz) if hz]
        # A figure that is worst at 0 Hz has settled there a decade below the slowest pole.
        lowest = min([corner / 200, *slow, *([100 * swept[0]] if 0 in marks else [])])
        top = loop.sample_hz / 2
        even = np.geomspace(lowest, top, round(_A_DECADE * math.log10(top / lowest)))
        near_peak = np.geomspace(corner / 5, top, 4 * _A_DECADE)
        hz = np.unique(np.r_[even, near_peak, swept[:_MOST_FREQUENCIES], marks])
        return hz[hz >= lowest]

    @cached_property
    def curves(self) -> Curves:
        self.progress(f"{self.name}: sweeping its frequency response")
        return curves(sensitivity_of(*self._read_pair), self.design.loop, self.hz)

    @cached_property
    def dense_curves(self) -> Curves:
        dense = DenseSensitivity(self._read_pair[0], self.design.regularisation, self.design.modes)
        return curves(dense, self.design.loop, self.hz)

    @cached_property
    def dense_peak_db(self) -> float:
        dense = DenseSensitivity(self.pair[0], self.design.regularisation, self.design.modes)
        return peak(dense, self.design.loop).db

    @cached_property
    def usual_noise_kicks(self) -> float:
        """`noise_kicks` of the dense design with the default regularisation."""
        dense = DenseSensitivity(self.pair[0], REGULARISATION)
        return noise_kicks(dense, self.design.loop) / math.sqrt(
            len(self.design.gain.correctors.used)
        )

    @property
    def has_uncorrectable_orbits(self) -> bool:
        return not np.array_equal(self.dense_curves.worst_db, self.dense_curves.correctable_db)

    @property
    def _read_pair(self) -> tuple[Floats, Floats]:
        """A BPM that is set aside would show as an orbit that is never corrected."""
        bpms = np.sort(self.design.gain.bpms.used)
        return self.pair[0][bpms], self.pair[1][:, bpms]
