"""How far a ring is from a symmetry, and what an approximation does to the loop's DC gain."""

from typing import Literal, NamedTuple

import numpy as np

from symfb import checks
from symfb.arrays import Floats
from symfb.placement import Placement
from symfb.stage import Stage
from symfb.symmetry import Symmetry
from tuning.analysis.error_map import ErrorMap
from tuning.analysis.gains import dense_gain, is_present, nearest_symmetric
from tuning.analysis.linalg import norm


class ErrorMeasures(NamedTuple):
    """The sizes of Δ relative to R: by 2-norm, by mean magnitude, and by largest magnitude."""

    two_norm: float
    mean: float
    max_norm: float


def in_slots(matrix: Floats, bpms: Placement, correctors: Placement) -> Floats:
    slots = np.zeros((len(bpms.slots), len(correctors.slots)))
    slots[np.ix_(bpms.filled, correctors.filled)] = matrix[np.ix_(bpms.regular, correctors.regular)]
    return slots


def regular_ring(stage: Stage) -> Floats:
    """R in the order of the design's slots, with each empty one filled from its images."""
    slots = in_slots(stage.weighted_pair()[0], stage.gain.bpms, stage.gain.correctors)
    return np.where(is_present(slots), slots, nearest_symmetric(slots, stage.gain.symmetry))


def symmetry_distance(
    response: Floats, symmetry: Symmetry, order: float | Literal["fro"] = 2
) -> float:
    """ε = ‖R Π − Π R‖, the larger of its values for the rotation and the mirror."""
    bpms, correctors = symmetry.bpms, symmetry.correctors
    moves = [(bpms.rotation, correctors.rotation)]
    if bpms.mirror is not None and correctors.mirror is not None:
        moves.append((bpms.mirror, correctors.mirror))
    return max(
        float(np.linalg.norm(response[:, np.argsort(columns)] - response[rows], order))
        for rows, columns in moves
    )


def approximation_error(response: Floats, gain: Floats) -> Floats:
    """Δ = R − R_S, where R_S is the pseudoinverse of a gain made without regularisation."""
    return response - dense_gain(gain)


def error_measures(response: Floats, delta: Floats) -> ErrorMeasures:
    error, size = np.abs(delta), np.abs(response)
    return ErrorMeasures(
        norm(delta) / norm(response),
        float(error.sum() / size.sum()),
        float(error.max() / size.max()),
    )


def error_matrix(
    response: Floats, gain: Floats, regularisation: float = 0.0, modes: int | None = None
) -> Floats:
    """Φ: the paper's R X − I where that has meaning. `ErrorMap` gives the other cases."""
    phi: Floats = ErrorMap.of(response, regularisation, modes)(gain)
    return phi


def power_bound(phi: Floats, power: int = 1) -> float:
    """‖Φᵏ‖^(1/k), which is at least ρ(Φ) and tends to it. NS1 is k = 1, and NS2 is k = 2."""
    power = checks.whole("power", power, 1, 10**6)
    # Squaring with the size kept apart, since Φᵏ itself soon leaves the range of a float.
    product, log_size = np.eye(len(phi)), 0.0
    for bit in f"{power:b}":
        product = product @ product @ phi if bit == "1" else product @ product
        size = norm(product)
        if size == 0:
            return 0.0
        product, log_size = product / size, 2 * log_size + np.log(size)
    return float(np.exp(log_size / power))
