"""What a response matrix is like: its candidate symmetries, and its dead devices."""

import numpy as np

from symfb.arrays import Floats
from symfb.symmetry import Symmetry, block_circulant, centrosymmetric
from symfb.symmetry.kinds import cell_counts


def candidate_symmetries(shape: tuple[int, ...]) -> list[Symmetry]:
    """The cells and mirrors that fit this shape in the file's own order, cheapest first."""
    candidates = [
        block_circulant(cells, shape, mirror=mirror)
        for cells in cell_counts(shape)
        for mirror in (False, True)
    ]
    candidates.append(centrosymmetric(shape))
    useful = (symmetry for symmetry in candidates if symmetry.coefficients < shape[0] * shape[1])
    return sorted(useful, key=lambda symmetry: symmetry.coefficients)


def asymmetry(response: Floats, symmetry: Symmetry) -> float:
    """‖R − P_S(R)‖_F / ‖R‖_F."""
    scaled = response / np.abs(response).max()
    return float(np.linalg.norm(scaled - symmetry.project(scaled)) / np.linalg.norm(scaled))


def dead_devices(response: Floats) -> tuple[list[int], list[int]]:
    """The BPMs and the correctors, from 0, with no entry that is finite and not zero."""
    alive = np.isfinite(response) & (response != 0)
    return np.flatnonzero(~alive.any(axis=1)).tolist(), np.flatnonzero(~alive.any(axis=0)).tolist()
