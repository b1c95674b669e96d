"""The embedded ring: a made-up storage ring, for the demo and for trying things out.

It has four cells, each its own mirror image, with 22 BPMs and 22 slow and 10 fast correctors a
cell. Seeded errors in the optics and in the devices' calibration make that symmetry approximate,
as on a real ring.
"""

import numpy as np

from symfb import checks
from symfb.arrays import Floats
from symfb.files import PathLike, writing
from symfb.response import Response

CELLS = 4
ARRAYS = ("slow", "fast")
RF_HZ = 499_654_000.0  # 420 buckets
_CELL_METRES = 63.0
CIRCUMFERENCE = CELLS * _CELL_METRES
_TUNES = {"x": 15.23, "y": 9.31}
# Depth of the beta function's modulation at each harmonic of the cell.
_BETA_HARMONICS = {"x": {1: 0.15, 4: 0.55, 8: 0.30}, "y": {1: 0.10, 4: -0.45, 8: -0.25}}
# The first half of a cell. The second half is its reflection.
_BPM_METRES = np.array([1.9, 4.4, 7.1, 9.6, 12.9, 15.8, 18.9, 21.3, 24.2, 27.0, 30.0])
_CORRECTOR_METRES = np.array([2.2, 4.8, 6.8, 9.9, 13.2, 15.5, 18.5, 21.6, 24.5, 26.7, 29.6])
_FAST_METRES = np.array([2.9, 8.4, 13.8, 19.6, 28.4])
_BEND_METRES = np.array([3.6, 7.7, 11.3, 20.2, 25.6, 27.7])  # Thin, and of equal angle.

_BETA_BEAT = 0.007
_PHASE_ERROR = 0.0015
_CALIBRATION_ERROR = 0.003
_SEED = 2026


def embedded_response(plane: str, *, errors: float = 1.0, array: str = "slow") -> Response:
    """R_ij = √(β_i β_j) cos(|φ_i − φ_j| − πQ) / (2 sin πQ), in mm/mrad.

    Args:
        plane: `x` or `y`.
        errors: Scales every imperfection. 0 gives the exactly symmetric ring.
        array: `slow` or `fast`. Both have the same BPMs, and in x the same `rf`.
    """
    checks.one_of("plane", plane, checks.PLANES)
    checks.one_of("array", array, ARRAYS)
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

    def response(bpms: tuple[Floats, Floats], kicks: tuple[Floats, Floats]) -> Floats:
        wave = np.cos(np.abs(np.subtract.outer(bpms[1], kicks[1])) - np.pi * tune)
        return np.asarray(np.outer(bpms[0], kicks[0]) * wave / (2 * np.sin(np.pi * tune)))

    bpms, slow, fast, bends = map(
        devices, (_BPM_METRES, _CORRECTOR_METRES, _FAST_METRES, _BEND_METRES)
    )
    # A momentum error kicks at each bend, and the orbit there gives the change of length.
    angle = 2 * np.pi / len(bends[0])
    compaction = angle**2 * response(bends, bends).sum() / CIRCUMFERENCE
    dispersion_mm = 1e3 * angle * response(bpms, bends).sum(axis=1)
    return Response(
        response(bpms, slow if array == "slow" else fast),
        plane=plane,
        source="the embedded ring",
        orbit_unit="mm",
        kick_unit="mrad",
        rf=-dispersion_mm / (compaction * RF_HZ) if plane == "x" else None,
    )


def embedded_positions(devices: str) -> Floats:
    """The positions of the `bpms`, or the `slow` or `fast` correctors, in metres along the beam."""
    half_cell = {"bpms": _BPM_METRES, "slow": _CORRECTOR_METRES, "fast": _FAST_METRES}[devices]
    return np.ravel(_CELL_METRES * np.arange(CELLS)[:, None] + _mirrored(half_cell))


def write_embedded(path: PathLike, array: str = "slow") -> None:
    """Save one array's matrices as an MML file, or with `rf` the dispersion."""
    from scipy.io import savemat

    variables = {"BPMxDisp": _mml_dispersion()} if array == "rf" else {"Rmat": _mml_matrices(array)}
    with writing(path) as file:
        savemat(file, variables, do_compression=True)


def _mml_dispersion() -> dict[str, object]:
    rf = embedded_response("x").rf
    assert rf is not None
    return {
        "Data": 1e6 * rf[:, None],
        "Monitor": {"FamilyName": "BPMx", "UnitsString": "mm"},
        "Actuator": {"FamilyName": "RF", "UnitsString": "MHz", "Data": RF_HZ / 1e6},
        "Units": "Hardware",
        "UnitsString": "mm/MHz",
        "DataDescriptor": "Dispersion",
    }


def _mml_matrices(array: str) -> object:
    """The planes are not coupled."""
    family = "CM" if array == "slow" else "FCM"
    rmat = np.empty((2, 2), [(name, object) for name in ("Data", "Monitor", "Actuator")])
    for row, column in np.ndindex(rmat.shape):
        response = embedded_response(checks.PLANES[row], array=array)
        rmat[row, column] = (
            response.matrix * (row == column),
            {"FamilyName": f"BPM{checks.PLANES[row]}", "UnitsString": response.orbit_unit},
            {"FamilyName": f"{'HV'[column]}{family}", "UnitsString": response.kick_unit},
        )
    return rmat


def _mirrored(half_cell: Floats) -> Floats:
    return np.concatenate([half_cell, _CELL_METRES - half_cell[::-1]])


def _optics(plane: str, half_cell: Floats) -> tuple[Floats, Floats]:
    """β and φ = ∫ ds/β at each device of the perfect ring. 1/β is a cosine series."""
    cell = _mirrored(half_cell) / _CELL_METRES
    angle = 2 * np.pi * np.add.outer(np.arange(CELLS), cell).ravel()
    rate = np.ones_like(angle)
    integral = angle.copy()
    for harmonic, depth in _BETA_HARMONICS[plane].items():
        rate -= depth * np.cos(harmonic * angle)
        integral -= depth * np.sin(harmonic * angle) / harmonic
    cell_tune = _TUNES[plane] / CELLS
    return _CELL_METRES / (2 * np.pi * cell_tune * rate), cell_tune * integral
