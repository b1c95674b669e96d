"""The embedded ring: a made-up storage ring, for the demo and for trying things out.

It has four cells, each its own mirror image, with 22 BPMs and 22 correctors a cell. Seeded errors
in the optics and in the devices' calibration make that symmetry approximate, as on a real ring.
"""

import numpy as np

from symfb import checks
from symfb.arrays import Floats
from symfb.files import PathLike, writing
from symfb.response import Response

CELLS = 4
_CELL_METRES = 63.0
_TUNES = {"x": 15.23, "y": 9.31}
# Depth of the beta function's modulation at each harmonic of the cell.
_BETA_HARMONICS = {"x": {1: 0.15, 4: 0.55, 8: 0.30}, "y": {1: 0.10, 4: -0.45, 8: -0.25}}
# The first half of a cell. The second half is its reflection.
_BPM_METRES = np.array([1.9, 4.4, 7.1, 9.6, 12.9, 15.8, 18.9, 21.3, 24.2, 27.0, 30.0])
_CORRECTOR_METRES = np.array([2.2, 4.8, 6.8, 9.9, 13.2, 15.5, 18.5, 21.6, 24.5, 26.7, 29.6])

_BETA_BEAT = 0.007
_PHASE_ERROR = 0.0015
_CALIBRATION_ERROR = 0.003
_SEED = 2026


def embedded_response(plane: str, *, errors: float = 1.0) -> Response:
    """R_ij = √(β_i β_j) cos(|φ_i − φ_j| − πQ) / (2 sin πQ), in mm/mrad.

    `errors` scales every imperfection: 0 gives the exactly symmetric ring.
    """
    checks.one_of("plane", plane, checks.PLANES)
    checks.non_negative("errors", errors)
    random = np.random.default_rng([_SEED, checks.PLANES.index(plane)])
    tune = _TUNES[plane]
    beat_phase = random.uniform(0, 2 * np.pi)

    def devices(half_cell: Floats) -> tuple[Floats, Floats]:
        beta, phase = _optics(plane, half_cell)
        # A quadrupole error makes beta beat at twice the betatron phase.
        beta = beta * (1 + errors * _BETA_BEAT * np.cos(2 * phase + beat_phase))
        calibration = 1 + errors * _CALIBRATION_ERROR * random.standard_normal(len(beta))
        phase = phase + errors * _PHASE_ERROR * random.standard_normal(len(beta))
        return calibration * np.sqrt(beta), phase

    bpm_scale, bpm_phase = devices(_BPM_METRES)
    corrector_scale, corrector_phase = devices(_CORRECTOR_METRES)
    wave = np.cos(np.abs(np.subtract.outer(bpm_phase, corrector_phase)) - np.pi * tune)
    return Response(
        np.outer(bpm_scale, corrector_scale) * wave / (2 * np.sin(np.pi * tune)),
        plane=plane,
        source="the embedded ring",
        orbit_unit="mm",
        kick_unit="mrad",
    )


def write_embedded(path: PathLike) -> None:
    """Save both planes as an MML file. The planes are not coupled."""
    from scipy.io import savemat

    rmat = np.empty((2, 2), [(name, object) for name in ("Data", "Monitor", "Actuator")])
    for row, column in np.ndindex(rmat.shape):
        response = embedded_response(checks.PLANES[row])
        rmat[row, column] = (
            response.matrix * (row == column),
            {"FamilyName": f"BPM{checks.PLANES[row]}", "UnitsString": response.orbit_unit},
            {"FamilyName": f"{'HV'[column]}CM", "UnitsString": response.kick_unit},
        )
    with writing(path) as file:
        savemat(file, {"Rmat": rmat}, do_compression=True)


def _optics(plane: str, half_cell: Floats) -> tuple[Floats, Floats]:
    """β and φ = ∫ ds/β at each device of the perfect ring. 1/β is a cosine series."""
    cell = np.concatenate([half_cell, _CELL_METRES - half_cell[::-1]]) / _CELL_METRES
    angle = 2 * np.pi * np.add.outer(np.arange(CELLS), cell).ravel()
    rate, integral = np.ones_like(angle), angle.copy()
    for harmonic, depth in _BETA_HARMONICS[plane].items():
        rate -= depth * np.cos(harmonic * angle)
        integral -= depth * np.sin(harmonic * angle) / harmonic
    cell_tune = _TUNES[plane] / CELLS
    return _CELL_METRES / (2 * np.pi * cell_tune * rate), cell_tune * integral
