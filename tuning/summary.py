"""A design's figures, all in one place."""

from dataclasses import dataclass

import numpy as np

from symfb import stability
from symfb.design import Design
from tuning.analysis import approximation
from tuning.analysis.frequency import (
    performance_bound,
    performance_error,
    robustness_margin,
    worst_bandwidth,
)
from tuning.analysis.gershgorin import dominance_ratio, gershgorin_bound
from tuning.analysis.nyquist import nyquist
from tuning.gains import dense_gain, is_present, nearest_symmetric
from tuning.linalg import norm, spectral_radius
from tuning.performance import baseline_of, frequencies, sensitivity_of
from tuning.structure.arrangement import in_slots

_POWERS = (1, 2, 4, 8)
_SPARSER = 3  # Curves that are broad and smooth take every third frequency.


@dataclass(frozen=True)
class Summary:
    """docs/tuning.md defines each figure."""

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
    performance_error: float
    performance_bound: float
    robustness_margin: float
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
    symmetry_distance: float
    frobenius_error: dict[str, float]
    gershgorin_bound: float
    dominance_ratio: float


def summarise(design: Design) -> Summary:
    (response, gain), loop = design.weighted_pair(), design.loop
    bpms, correctors = design.gain.bpms, design.gain.correctors
    symmetry, regularisation = design.symmetry, design.regularisation
    phi = approximation.error_matrix(response, gain, regularisation)
    sensitivity, margins = sensitivity_of(design), nyquist(response, gain, loop)
    grid = [loop.bandwidth_hz * ratio for ratio in (0.01, 0.1, 0.5, 1)] + frequencies(loop)[
        ::-_SPARSER
    ]
    errors = performance_error(response, gain, loop, grid, regularisation)
    worst_hz = grid[errors.argmax()]
    delta = None if regularisation else approximation.approximation_error(response, gain)
    # The ring's own asymmetry is that of its slots, with each empty one filled from its images.
    slots = in_slots(response, bpms, correctors)
    slots = np.where(is_present(slots), slots, nearest_symmetric(slots, symmetry))
    measures = approximation.error_measures(slots, slots - symmetry.project(slots))
    return Summary(
        method=design.method,
        symmetry=symmetry.name,
        stable=stability.is_stable(design.pole_radius),
        pole_radius=design.pole_radius,
        gain_margin_db=margins.gain_margin_db,
        phase_margin_deg=margins.phase_margin_deg,
        loss_db=baseline_of(design).loss_db(sensitivity),
        peak_db=sensitivity.peak_db(),
        worst_bandwidth_hz=worst_bandwidth(response, gain, loop),
        dense_worst_bandwidth_hz=worst_bandwidth(
            response, dense_gain(response, regularisation), loop
        ),
        performance_error=float(errors.max()),
        performance_bound=float(
            performance_bound(response, gain, loop, worst_hz, regularisation)[0]
        ),
        robustness_margin=float(robustness_margin(response, gain, loop, grid).min()),
        coefficients=design.coefficients,
        dense_coefficients=response.size,
        rank=design.gain.rank,
        border_bpms=bpms.border.tolist(),
        border_correctors=correctors.border.tolist(),
        set_aside_bpms=bpms.set_aside.tolist(),
        set_aside_correctors=correctors.set_aside.tolist(),
        rho=spectral_radius(phi),
        phi_norm=norm(phi),
        power_bounds={power: approximation.power_bound(phi, power) for power in _POWERS},
        gain_norm=norm(gain),
        delta_norm=None if delta is None else norm(delta),
        symmetry_distance=approximation.symmetry_distance(slots, symmetry),
        frobenius_error=measures._asdict(),
        gershgorin_bound=gershgorin_bound(slots, symmetry),
        dominance_ratio=dominance_ratio(slots, symmetry),
    )
