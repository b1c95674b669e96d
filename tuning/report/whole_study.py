"""What the report shows of a design's stages together, as numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symfb.arrays import Floats
from symfb.stage import Stage
from tuning.analysis.gains import dense_gain
from tuning.analysis.linalg import norm
from tuning.analysis.performance import GONE
from tuning.analysis.sweep import Highest
from tuning.analysis.whole import Whole, hold
from tuning.stages.ring import Ring

_ROUNDING = 1e-14


class WholeCurves(NamedTuple):
    """In dB, for random kicks in the first array. `shares` are each stage's part in the answer."""

    worst_db: Floats
    kicks_db: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class WholeStudy:
    ring: Ring
    progress: Callable[[], None] = field(default=lambda: None, repr=False)

    @cached_property
    def loop(self) -> Whole:
        return Whole(self.ring.design.stages, self.ring.matrix)

    @cached_property
    def curves(self) -> WholeCurves:
        self.progress()
        return whole_curves(self.loop, self.loop.hz)

    @cached_property
    def dense_curves(self) -> WholeCurves:
        """Of the first array alone, with the dense gain for this ring and no washout."""
        design = self.ring.design
        first = design.stages[0]
        plant = self.ring.matrix[:, design.actuators.spans[0]]
        weighted = plant * np.outer(first.gain.bpms.factors, first.gain.correctors.factors)
        gain = first.gain.as_dense(dense_gain(weighted, design.regularisation, design.modes))
        return whole_curves(
            Whole([Stage(first.response, gain, first.alone.loop)], plant), self.loop.hz
        )

    @property
    def rf_shares(self) -> Floats | None:
        """The RF's answer to a change of the circumference. It sees no other stage."""
        if not (rf := self.ring.design.rf) or rf.is_unmeasured:
            return None
        hz = self.loop.hz
        frame_hz = self.ring.design.loop.sample_hz
        gain = rf.loop.open_loop(hz) * (rf.gain.matrix() @ self.ring.matrix[:, -1]).item()
        return np.asarray(np.abs(hold(rf.loop, frame_hz, hz) * gain / (1 + gain)))

    @cached_property
    def peak(self) -> Highest:
        return self.loop.peak(10 ** (self.curves.worst_db / 20))

    @cached_property
    def cost(self) -> Highest:
        """The most that random kicks are worse than with dense alone, from `cost_above_hz` on."""
        own, dense = (10 ** (one.kicks_db / 20) for one in (self.curves, self.dense_curves))
        hz = self.loop.hz
        worse = own / np.maximum(dense, GONE)
        at = np.where(hz >= self.cost_above_hz, worse, 0).argmax()
        return Highest(float(worse[at]), float(hz[at]))

    @property
    def cost_above_hz(self) -> float:
        """The first array's gain is highest here. Below, it lets go on purpose."""
        design = self.ring.design
        return math.sqrt(design.loop.washout_hz * design.loop.bandwidth_hz)

    def figures(self) -> dict[str, object]:
        """docs/reference/figures.md defines them."""
        certificates = self.ring.certificates.items()
        return {
            "peak_db": self.peak.db,
            "peak_hz": self.peak.hz,
            "cost_db": self.cost.db,
            "cost_hz": self.cost.hz,
            "cost_above_hz": self.cost_above_hz,
            "static_rejection_db": self.loop.static_rejection_db(),
            "choices": [{"stages": list(one), "stable": it.stable} for one, it in certificates],
        }


def whole_curves(loop: Whole, hz: Floats) -> WholeCurves:
    kicks = loop.plant[:, loop.stage_of == 0]
    rows = []
    for frequency in hz:
        fields = loop.fields(frequency)
        sensitivity = loop.sensitivity(frequency, fields)
        answers = fields @ kicks
        # Which stage holds the answer shows in the orbit that its fields make.
        orbits = [
            loop.plant[:, loop.stage_of == at] @ answers[loop.stage_of == at]
            for at in range(loop.stage_of[-1] + 1)
        ]
        sizes = np.array([np.linalg.norm(one) for one in (sensitivity @ kicks, *orbits)])
        rows.append([norm(sensitivity), *sizes / np.linalg.norm(kicks)])
    table = np.array(rows).T
    worst_db, kicks_db = 20 * np.log10(table[:2] + _ROUNDING)
    return WholeCurves(worst_db, kicks_db, table[2:])
