"""A design's figures, all in one place."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from symfb.arrays import Floats
from symfb.design import Design
from symfb.request import MOST_FOR_ALL_FIGURES
from tuning.analysis import paper
from tuning.analysis.linalg import norm, sharing
from tuning.analysis.noise import apparent_noise, measured_matrix
from tuning.analysis.nyquist import margins
from tuning.analysis.paper import dominance_ratio, gershgorin_bound
from tuning.analysis.performance import (
    bandwidth,
    bearable_noise,
    largest_error,
    line_rejection,
    loss_of,
    noise_kicks,
    peak,
    peak_effort,
    performance_bound,
    static_rejection_db,
)
from tuning.analysis.sensitivity import DenseSensitivity, sensitivity_of
from tuning.analysis.stages import StageFigures, stage_figures
from tuning.analysis.sweep import Sweep

_POWERS = (1, 2, 4, 8)


@dataclass(frozen=True)
class Summary:
    """docs/reference/figures.md defines each figure. One that was left out is NaN."""

    method: str
    symmetry: str
    stable: bool
    pole_radius: float
    gain_margin_db: float
    phase_margin_deg: float
    loss_db: float
    peak_db: float
    worst_bandwidth_hz: float
    dense_worst_bandwidth_hz: float
    lines: list[dict[str, float]]
    coefficients: int
    dense_coefficients: int
    rank: int
    border_bpms: list[int]
    border_correctors: list[int]
    set_aside_bpms: list[int]
    set_aside_correctors: list[int]
    rho: float
    phi_norm: float
    power_bounds: dict[int, float]
    gain_norm: float
    delta_norm: float | None
    frobenius_error: dict[str, float]
    symmetry_distance: float = math.nan
    gershgorin_bound: float = math.nan
    dominance_ratio: float = math.nan
    performance_error: float = math.nan
    performance_bound: float = math.nan
    robustness_margin: float = math.nan
    robustness_hz: float = math.nan
    dense_robustness_margin: float = math.nan
    loss_hz: float = math.nan
    peak_hz: float = math.nan
    static_rejection_db: float = math.nan
    noise_kicks: float = math.nan
    dense_noise_kicks: float = math.nan
    bearable_noise: float = math.nan
    apparent_noise: float = math.nan
    matrix_noise: float = 0.0
    modes: int | None = None
    stages: Sequence[StageFigures] = ()


def summarise(design: Design, *, all_figures: bool = False) -> Summary:
    """A very large ring gets the paper's bounds and measures only with `all_figures`."""
    with sharing():
        summary, phi = _main_figures(design)
        if all_figures or max(design.response.matrix.shape) <= MOST_FOR_ALL_FIGURES:
            return _with_asymmetry(_with_bounds(summary, design, phi), design)
        return summary


def _main_figures(design: Design) -> tuple[Summary, Floats]:
    response, gain = design.stages[0].weighted_pair()
    loop = design.stages[0].alone.loop
    bpms, correctors = design.gain.bpms, design.gain.correctors
    regularisation = design.regularisation
    phi = paper.error_matrix(response, gain, regularisation, design.modes)
    own = sensitivity_of(response, gain)
    dense = DenseSensitivity(response, regularisation, design.modes)
    loss = loss_of(design.stages[0].alone)
    top = peak(own, loop)
    per_corrector = math.sqrt(len(correctors.used))
    spare = margins(design.eigenvalues, loop)
    phi_norm = norm(phi)
    summary = Summary(
        method=design.method,
        symmetry=design.symmetry.name,
        stable=True,  # or it could not have been made
        pole_radius=design.pole_radius,
        gain_margin_db=spare.gain_db,
        phase_margin_deg=spare.phase_deg,
        loss_db=loss.db,
        loss_hz=loss.hz,
        peak_db=top.db,
        peak_hz=top.hz,
        static_rejection_db=static_rejection_db(own, loop),
        worst_bandwidth_hz=bandwidth(own, loop),
        dense_worst_bandwidth_hz=bandwidth(dense, loop),
        noise_kicks=noise_kicks(own, loop) / per_corrector,
        dense_noise_kicks=noise_kicks(dense, loop) / per_corrector,
        bearable_noise=bearable_noise(design.stages[0].alone),
        apparent_noise=apparent_noise(measured_matrix(design.stages[0].alone)),
        matrix_noise=design.response.noise,
        modes=design.modes,
        lines=[line._asdict() for line in line_rejection(design.stages[0].alone)],
        coefficients=design.coefficients,
        dense_coefficients=sum(stage.response.matrix.size for stage in design.stages),
        stages=stage_figures(design, [(spare.gain_db, spare.phase_deg, loss.db, top.db)]),
        rank=design.gain.rank,
        border_bpms=bpms.border.tolist(),
        border_correctors=correctors.border.tolist(),
        set_aside_bpms=bpms.set_aside.tolist(),
        set_aside_correctors=correctors.set_aside.tolist(),
        rho=own.error_radius(regularisation, design.modes),
        phi_norm=phi_norm,
        power_bounds=dict.fromkeys(_POWERS, math.nan) | {1: phi_norm},
        gain_norm=norm(gain),
        delta_norm=None if regularisation else math.nan,
        frobenius_error=dict.fromkeys(paper.ErrorMeasures._fields, math.nan),
    )
    return summary, phi


def _with_bounds(summary: Summary, design: Design, phi: Floats) -> Summary:
    response, gain = design.stages[0].weighted_pair()
    loop = design.stages[0].alone.loop
    regularisation = design.regularisation
    own = sensitivity_of(response, gain)
    dense = DenseSensitivity(response, regularisation, design.modes)
    error = largest_error(own, dense, loop)
    effort = peak_effort(own, loop)
    hz = error.hz or Sweep(loop, own.eigenvalues).hz[0]
    bound = performance_bound(response, gain, loop, hz, regularisation, modes=design.modes)
    delta = None if regularisation else paper.approximation_error(response, gain)
    return replace(
        summary,
        performance_error=error.value,
        performance_bound=float(bound[0]),
        robustness_margin=1 / effort.value if effort.value else math.inf,
        robustness_hz=effort.hz,
        dense_robustness_margin=1 / peak_effort(dense, loop).value,
        power_bounds={power: paper.power_bound(phi, power) for power in _POWERS},
        delta_norm=None if delta is None else norm(delta),
    )


def _with_asymmetry(summary: Summary, design: Design) -> Summary:
    symmetry = design.symmetry
    slots = paper.regular_ring(design.stages[0].alone)
    measures = paper.error_measures(slots, slots - symmetry.project(slots))
    return replace(
        summary,
        symmetry_distance=paper.symmetry_distance(slots, symmetry),
        frobenius_error=measures._asdict(),
        gershgorin_bound=gershgorin_bound(slots, symmetry),
        dominance_ratio=dominance_ratio(slots, symmetry),
    )
