"""The symmetries that a response matrix may have, and the devices that break each."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.request import REGULARISATION
from symfb.symmetry import Symmetry, block_circulant, centrosymmetric
from symfb.symmetry.kinds import cell_counts
from tuning.analysis.gains import dense_gain
from tuning.analysis.linalg import is_huge
from tuning.structure.arrangement import Arrangement, distinct, find_arrangements
from tuning.structure.cells import SPARSE

_OUTLIER = 3.0  # times the median device's error
_NEGLIGIBLE = 0.01
_NEAR = 0.2
_CLEAN, _MANY_CELLS = 0.05, 8  # With a mirror too, a huge ring is not searched for more.
_FAR_OFF = 0.5


class FoundSymmetry(NamedTuple):
    """The odd devices have no slot or few images, or differ from those far more than most do."""

    symmetry: str
    error: float
    gain_error: float
    coefficients: int
    in_file_order: bool
    empty_slots: tuple[int, int]
    odd_bpms: list[int]
    odd_correctors: list[int]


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


def likely_arrangements(
    matrix: Floats, check: Callable[[], None], in_order: Iterable[Arrangement] = ()
) -> list[Arrangement]:
    """Those in the file's order that the matrix is near to, and those that it shows itself.

    `in_order` are those of `candidate_symmetries`, if their errors are known already.
    """
    in_order = in_order or (
        Arrangement.of(matrix, one) for one in candidate_symmetries(matrix.shape)
    )
    near = [arrangement for arrangement in in_order if arrangement.error < _NEAR]
    clean = max((_cells(one.symmetry) for one in near if one.error < _CLEAN), default=0)
    has_mirror = any(one.symmetry.mirrored and _cells(one.symmetry) == clean for one in near)
    if is_huge(matrix) and clean >= _MANY_CELLS and has_mirror:
        return distinct(near)
    return distinct([*near, *find_arrangements(matrix, check)])


def includes(symmetry: Symmetry, other: Symmetry) -> bool:
    """For two of those candidates: whether each matrix with the first symmetry has the other."""
    return _cells(symmetry) % _cells(other) == 0 and symmetry.mirrored >= other.mirrored


def _cells(symmetry: Symmetry) -> int:
    return symmetry.bpms.families[0].cycle


def survey(matrix: Floats) -> list[FoundSymmetry]:
    """The best arrangement of each symmetry, by rising error. Zero rows and columns are missing."""
    if not matrix.any():
        return []
    matrix = matrix / np.abs(matrix).max()
    gain = dense_gain(matrix, REGULARISATION).T
    in_order = [Arrangement.of(matrix, symmetry) for symmetry in candidate_symmetries(matrix.shape)]
    described = [
        _described(arrangement, gain, arrangement in in_order)
        for arrangement in distinct([*in_order, *find_arrangements(matrix)])
    ]
    plausible = [found for found in described if min(found.error, found.gain_error) < _FAR_OFF]
    plausible.sort(key=_demerit, reverse=True)
    return sorted({found.symmetry: found for found in plausible}.values(), key=lambda f: f.error)


def _demerit(found: FoundSymmetry) -> float:
    """A low error is easy to get by leaving devices out, so the cost counts too."""
    error = min(found.error, found.gain_error) + _NEGLIGIBLE
    return found.coefficients * error * (1 if found.in_file_order else 1.5)


def _described(arrangement: Arrangement, gain: Floats, in_file_order: bool) -> FoundSymmetry:
    sides = arrangement.bpms, arrangement.correctors
    rest, regular = arrangement.split(arrangement.matrix)
    gain_rest, gain_regular = arrangement.split(gain)
    odd = []
    for axis, side in zip((1, 0), sides, strict=True):
        errors = np.linalg.norm(rest, axis=axis) / (np.linalg.norm(regular, axis=axis) + 1e-300)
        lonely = _orbit_shares(arrangement.symmetry, side.filled, axis) <= SPARSE
        outliers = side.regular[lonely | (errors > _OUTLIER * np.median(errors) + _NEGLIGIBLE)]
        odd.append(np.union1d(side.border, outliers).tolist())
    bpm_gaps, corrector_gaps = (len(side.slots) - len(side.filled) for side in sides)
    return FoundSymmetry(
        arrangement.symmetry.name,
        arrangement.error,
        float(np.linalg.norm(gain_rest) / np.linalg.norm(gain_regular)),
        arrangement.coefficients(),
        in_file_order,
        (bpm_gaps, corrector_gaps),
        odd[0],
        odd[1],
    )


def _orbit_shares(symmetry: Symmetry, filled: Indices, axis: int) -> Floats:
    """For each filled slot, how much of its orbit is filled. `axis` runs over the other side."""
    marks = np.zeros(symmetry.shape)
    np.moveaxis(marks, axis, 1)[filled] = 1
    shares: Floats = symmetry.project(marks).mean(axis=axis)[filled]
    return shares
