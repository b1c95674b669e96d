"""The paper's measures of an approximation, as functions of plain arrays.

docs/reference/python.md maps them to the paper's sections.
"""

import math
from collections import defaultdict
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from symfb import checks
from symfb.arrays import Floats, Indices
from symfb.placement import Placement
from symfb.stage import Stage
from symfb.symmetry import Action, Mode, Symmetry
from tuning.analysis.gains import (
    ErrorMap,
    dense_gain,
    frobenius_gain,
    inverted,
    is_present,
    nearest_symmetric,
)
from tuning.analysis.linalg import Matrix, norms_of
from tuning.analysis.resolvent import quick_norm, shortened


class ErrorMeasures(NamedTuple):
    """The sizes of Δ relative to R: by 2-norm, by mean magnitude, and by largest magnitude."""

    two_norm: float
    mean: float
    max_norm: float


def in_slots(matrix: Floats, bpms: Placement, correctors: Placement) -> Floats:
    """Return the regular devices' entries in the order of their slots, with zeros in empty ones."""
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
    """ε = ‖R Π − Π R‖, the larger of its values for the rotation and the mirror.

    Args:
        response: R, as BPMs × correctors.
        symmetry: From `symfb.parse_symmetry`.
        order: That of the norm: 2, 1, infinity or "fro".
    """
    bpms, correctors = symmetry.bpms, symmetry.correctors
    moves = [(bpms.rotation, correctors.rotation)]
    if bpms.mirror is not None and correctors.mirror is not None:
        moves.append((bpms.mirror, correctors.mirror))
    changes = (response[:, np.argsort(columns)] - response[rows] for rows, columns in moves)
    return float(
        max(quick_norm(one) if order == 2 else np.linalg.norm(one, order) for one in changes)
    )


def approximation_error(response: Floats, gain: Floats) -> Floats:
    """Δ = R − R_S, where R_S is the pseudoinverse of a gain made without regularisation.

    Args:
        response: R, as BPMs × correctors.
        gain: K, as correctors × BPMs.
    """
    return response - dense_gain(gain)


def error_measures(response: Floats, delta: Floats) -> ErrorMeasures:
    """The sizes of Δ relative to R.

    Args:
        response: R, as BPMs × correctors.
        delta: Δ, from `approximation_error`.
    """
    error, size = np.abs(delta), np.abs(response)
    return ErrorMeasures(
        quick_norm(delta) / quick_norm(response),
        float(error.sum() / size.sum()),
        float(error.max() / size.max()),
    )


def error_matrix(
    response: Floats, gain: Floats, regularisation: float = 0.0, modes: int | None = None
) -> Floats:
    """Φ: the paper's R X − I where that has meaning. `ErrorMap` gives the other cases.

    Args:
        response: R, as BPMs × correctors.
        gain: K, as correctors × BPMs.
        regularisation: That of the dense gain, as a share of R's largest singular value.
        modes: How many of the strongest modes the dense gain corrects, or None for all.
    """
    phi: Floats = ErrorMap.of(response, regularisation, modes)(gain)
    return phi


def power_bound(phi: Floats, power: int = 1) -> float:
    """‖Φᵏ‖^(1/k), which is at least ρ(Φ) and tends to it. NS1 is k = 1, and NS2 is k = 2.

    Args:
        phi: Φ, from `error_matrix`.
        power: k.
    """
    power = checks.whole("power", power, 1, 10**6)
    # Squaring with the size kept apart, since Φᵏ itself soon leaves the range of a float.
    product = phi
    log_size = 0.0
    for bit in f"{power:b}"[1:]:
        size = float(np.linalg.norm(product)) or 1.0
        unit = shortened(product / size)
        product = unit @ unit
        product = product @ phi if bit == "1" else product
        log_size = 2 * (log_size + math.log(size))
    size = float(np.linalg.norm(product))
    return size and math.exp((log_size + math.log(size * quick_norm(product / size))) / power)


def gershgorin_bound(response: Floats, symmetry: Symmetry) -> float:
    """U ≥ ρ(Φ): the lesser of the largest row sum and the largest column sum of Φ's block norms.

    It is for the Frobenius gain. The paper prints block (i, j) of Φ as δ_ij r_i†, and its bound can
    then fail where blocks are not scalars. The block is δ_ij r_j†.

    Args:
        response: R, as BPMs × correctors.
        symmetry: From `symfb.parse_symmetry`.
    """
    error = ErrorMap.of(response)
    side = symmetry.correctors if error.at_correctors else symmetry.bpms
    phi = error(frobenius_gain(response, symmetry).matrix())
    norms = _block_norms(phi, side, side, list(side.segments))
    return float(min(norms.sum(axis=0).max(), norms.sum(axis=1).max()))


def dominance_ratio(response: Floats, symmetry: Symmetry) -> float:
    """Below 1, R is block diagonally dominant, and so the Frobenius approximation is stable.

    The corrected bound gives the condition on columns, ‖r_j†‖ Σ_i ‖δ_ij‖ < 1. The one on rows comes
    from r_i† δ_ij, the blocks of a matrix with the same non-zero eigenvalues. Either suffices.
    Both need P_S(R) to have full rank, and the ratio is infinite without it.

    Args:
        response: R, as BPMs × correctors.
        symmetry: From `symfb.parse_symmetry`.
    """
    nearest = symmetry.project(response)
    sigma = np.concatenate(
        [
            np.tile(np.linalg.svdvals(block), shape.mode.parts)
            for block, shape in zip(symmetry.to_blocks(response), symmetry.blocks, strict=True)
        ]
    )
    if np.count_nonzero(inverted(sigma, response.shape, 0)) < min(response.shape):
        return math.inf
    bpms, correctors = symmetry.bpms, symmetry.correctors
    modes = sorted({*bpms.segments, *correctors.segments})
    inverse = frobenius_gain(response, symmetry).matrix()
    inverse_norms = _block_norms(inverse, correctors, bpms, modes).diagonal()
    norms = _block_norms(response - nearest, bpms, correctors, modes)
    return float(min((inverse_norms * norms.sum(axis=axis)).max() for axis in (0, 1)))


def _block_norms(matrix: Floats, rows: Action, columns: Action, modes: list[Mode]) -> Floats:
    in_modes = rows.to_modes(columns.to_modes(matrix.T).T)
    transformed = _to_waves(columns, _to_waves(rows, in_modes).conj().T).conj().T
    count = sum(mode.parts for mode in modes)
    norms = np.zeros((count, count))
    for (i, tall), (j, wide) in product(_by_width(rows, modes), _by_width(columns, modes)):
        blocks = transformed[tall[:, None, :, None], wide[None, :, None, :]]
        norms[np.ix_(i, j)] = norms_of(blocks)
    return norms


def _to_waves(side: Action, modes: Matrix) -> Matrix:
    """From rows of cosines and sines to those of the paper's complex V, which travel each way."""
    travelling = [mode for mode in side.segments if mode.kind == "complex"]
    waves = modes.astype(complex) if travelling else modes
    for mode in travelling:
        forward, backward = side.columns(mode), side.columns(mode, 1)
        waves[forward] = (modes[forward] - 1j * modes[backward]) / math.sqrt(2)
        waves[backward] = (modes[forward] + 1j * modes[backward]) / math.sqrt(2)
    return waves


def _by_width(side: Action, modes: list[Mode]) -> list[tuple[Indices, Indices]]:
    """For each width of block, the blocks' numbers and their columns of V."""
    by_width = defaultdict(list)
    parts = [(mode, part) for mode in modes for part in range(mode.parts)]
    for number, (mode, part) in enumerate(parts):
        columns = np.arange(len(side))[side.columns(mode, part)]
        if columns.size:
            by_width[columns.size].append((number, *columns))
    return [(table[:, 0], table[:, 1:]) for table in map(np.array, by_width.values())]
