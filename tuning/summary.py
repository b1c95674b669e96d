"""A design's figures."""

from dataclasses import dataclass

import numpy as np

from symfb import stability
from symfb.arrays import Floats
from symfb.design import Design
from tuning.gains import dense_gain
from tuning.performance import baseline_of, sensitivity_of


@dataclass(frozen=True)
class Summary:
    """`rho` is ρ(Φ), `phi_norm` ‖Φ‖₂ and `gain_norm` ‖K‖₂. docs/tuning.md defines them all."""

    method: str
    symmetry: str
    stable: bool
    pole_radius: float
    loss_db: float
    peak_db: float
    coefficients: int
    dense_coefficients: int
    rho: float
    phi_norm: float
    gain_norm: float


def summarise(design: Design) -> Summary:
    response, gain = design.response.matrix, design.gain_matrix()
    phi = error_matrix(response, gain, design.regularisation)
    sensitivity = sensitivity_of(design)
    return Summary(
        method=design.method,
        symmetry=design.symmetry.name,
        stable=stability.is_stable(design.pole_radius),
        pole_radius=design.pole_radius,
        loss_db=baseline_of(design).loss_db(sensitivity),
        peak_db=sensitivity.peak_db(),
        coefficients=design.coefficients,
        dense_coefficients=response.size,
        rho=float(np.abs(np.linalg.eigvals(phi)).max()),
        phi_norm=float(np.linalg.norm(phi, 2)),
        gain_norm=float(np.linalg.norm(gain, 2)),
    )


def error_matrix(response: Floats, gain: Floats, regularisation: float = 0.0) -> Floats:
    """Φ, measured against the dense loop.

    Without regularisation and at full rank this is the paper's R K − I, or K R − I when there are
    more BPMs than correctors. Otherwise those have eigenvalues near −1 by design, and say nothing.
    """
    difference = gain - dense_gain(response, regularisation)
    bpms, correctors = response.shape
    if bpms > correctors and regularisation == 0:
        return difference @ response
    return response @ difference
