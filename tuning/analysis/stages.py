"""The figures of each of a design's stages, as it was tuned alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from symfb.design import Design
from symfb.stage import Stage
from tuning.analysis.nyquist import margins
from tuning.analysis.performance import loss_of, peak_db
from tuning.analysis.sweep import Sweep

Measures = tuple[float, float, float, float]
"""The gain margin, the phase margin, the loss and the peak."""


@dataclass(frozen=True)
class StageFigures:
    """See docs/reference/figures.md. `cross_coefficients` hide this stage from slower ones."""

    name: str
    source: str
    actuators: int
    sample_hz: float
    actuator_hz: float
    bandwidth_hz: float
    delay: float
    leak: float
    washout_hz: float
    method: str
    symmetry: str
    rank: int
    coefficients: int
    cross_coefficients: int
    dense_coefficients: int
    gain_margin_db: float
    phase_margin_deg: float
    loss_db: float
    peak_db: float


def stage_figures(design: Design, known: Sequence[Measures] = ()) -> list[StageFigures]:
    """The first stages' measures may be `known`."""
    figures = []
    for at, (name, layer) in enumerate(
        zip(design.actuators.stage_names, design.stages, strict=True)
    ):
        loop, gain = layer.loop, layer.gain
        gain_db, phase_deg, loss, peak = known[at] if at < len(known) else _measures(layer.alone)
        figures.append(
            StageFigures(
                name=name,
                source=layer.response.source,
                actuators=layer.response.correctors,
                sample_hz=loop.sample_hz,
                actuator_hz=loop.actuator_hz,
                bandwidth_hz=loop.bandwidth_hz,
                delay=loop.delay,
                leak=loop.leak,
                washout_hz=loop.washout_hz,
                method=layer.method,
                symmetry=gain.symmetry.name,
                rank=gain.rank,
                coefficients=gain.coefficients,
                cross_coefficients=design.cross_coefficients[at],
                dense_coefficients=layer.response.matrix.size,
                gain_margin_db=gain_db,
                phase_margin_deg=phase_deg,
                loss_db=loss,
                peak_db=peak,
            )
        )
    return figures


def _measures(layer: Stage) -> Measures:
    """The RF has no dense gain to lose against, and its peak is that of its one mode."""
    spare = margins(layer.eigenvalues, layer.loop)
    if not layer.is_rf:
        return spare.gain_db, spare.phase_deg, loss_of(layer).db, peak_db(layer)
    hz = Sweep(layer.loop, layer.eigenvalues).hz
    least = np.abs(1 + layer.loop.open_loop(hz) * layer.eigenvalues[0]).min()
    return spare.gain_db, spare.phase_deg, math.nan, -20 * math.log10(least)
