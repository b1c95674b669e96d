"""A symmetry together with the devices that fill its slots."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.placement import EMPTY, Placement
from symfb.symmetry import Action, Symmetry
from symfb.symmetry.kinds import cell_counts
from tuning.analysis.gains import nearest_symmetric
from tuning.analysis.linalg import is_huge
from tuning.analysis.paper import in_slots
from tuning.structure.cells import cell_tables, mirror_of, retabulate, with_vacancies_filled
from tuning.structure.matching import CERTAIN_ERROR, Match, Views, find_matches

_TIGHT = 0.03
_LOOSE = 0.3
_LEAST_FILLED = 0.6
_FEWEST_DEVICES = 4
_SAME = 1e-9
MOST_REPEATED = 3
_MOST_IF_HUGE = 3  # matches
_AS_GOOD = 0.01  # No match is better than one with this error.


@dataclass(frozen=True, eq=False)
class Arrangement:
    """`matrix` has zeros for the devices that are set aside. Others with no slot are border."""

    matrix: Floats
    symmetry: Symmetry
    bpms: Placement
    correctors: Placement

    @classmethod
    def of(cls, matrix: Floats, symmetry: Symmetry, *slots: Indices) -> "Arrangement":
        """Without `slots`, the devices stand in the file's order."""
        sides = []
        for axis, devices in enumerate(matrix.shape):
            alive = np.flatnonzero(matrix.any(axis=1 - axis))
            given = slots[axis] if slots else np.arange(devices)
            filled = np.where(np.isin(given, alive), given, EMPTY)
            sides.append(Placement(devices, filled, np.setdiff1d(alive, filled)))
        return cls(matrix, symmetry, *sides)

    @cached_property
    def error(self) -> float:
        """‖R − P_S(R)‖_F / ‖R‖_F, over the devices in slots."""
        rest, regular = self.split(self.matrix)
        return float(np.linalg.norm(rest) / (np.linalg.norm(regular) or 1))

    def split(self, matrix: Floats) -> tuple[Floats, Floats]:
        """For the devices in slots: the matrix's asymmetric part, and all of it."""
        slots = in_slots(matrix, self.bpms, self.correctors)
        regular = np.ix_(self.bpms.filled, self.correctors.filled)
        return (slots - nearest_symmetric(slots, self.symmetry))[regular], slots[regular]

    def coefficients(self, rank: int = 0) -> int:
        bpms, correctors = len(self.bpms.regular), len(self.correctors.regular)
        border = len(self.bpms.used) * len(self.correctors.used) - bpms * correctors
        return self.symmetry.coefficients + border + rank * (bpms + correctors)


def distinct(arrangements: Iterable[Arrangement]) -> list[Arrangement]:
    """The first of those that have the same structure, however their slots are numbered."""
    firsts: dict[tuple[int, int, int, float], Arrangement] = {}
    for found in arrangements:
        sizes = found.coefficients(), len(found.bpms.regular), len(found.correctors.regular)
        firsts.setdefault((*sizes, round(found.error, 9)), found)
    return list(firsts.values())


def find_arrangements(
    matrix: Floats, check: Callable[[], None] = lambda: None
) -> Iterator[Arrangement]:
    """The symmetries that the matrix itself shows. The same one may come more than once."""
    rows, columns = _distinct_devices(matrix), _distinct_devices(matrix.T)
    if min(len(rows), len(columns)) < _FEWEST_DEVICES:
        return
    views = Views(matrix[np.ix_(rows, columns)])
    matches = find_matches(views, check)
    mirrors = [match for match in matches if match.order == 2]
    for name, tables in _cell_structures(matches, views):
        check()
        if min(np.mean(table != EMPTY) for table in tables) < _LEAST_FILLED:
            continue
        for symmetry, *placed in _symmetries(name, tables, mirrors):
            slots = (
                np.append(side, EMPTY)[t.ravel()]
                for side, t in zip((rows, columns), placed, strict=True)
            )
            yield Arrangement.of(matrix, symmetry, *slots)


def _distinct_devices(matrix: Floats) -> Indices:
    """The rows in use, less any few that repeat an earlier one: those would spoil the pairing."""
    rows = np.flatnonzero(matrix.any(axis=1))
    units = matrix[rows] / np.linalg.norm(matrix[rows], axis=1, keepdims=True)
    is_repeated = np.tril(np.abs(units @ units.T) > 1 - _SAME, -1).any(axis=1)
    # Many repeats are likely to be part of the pattern.
    return rows[~is_repeated] if is_repeated.sum() <= MOST_REPEATED else rows


def _unbeaten(matches: list[Match], most_cells: int) -> list[Match]:
    """The best few of those for which no other has both as many cells and as little error.

    A smooth ring nearly matches at dozens of cell counts, and a huge one takes seconds for each.
    """

    def error(match: Match) -> float:
        return max(match.error, _AS_GOOD)

    kept: list[Match] = []
    for match in sorted(matches, key=lambda match: (error(match), -match.order)):
        if (kept[-1].order if kept else 1) < match.order <= most_cells:
            kept.append(match)
    return sorted(kept, key=lambda match: error(match) ** 2 / match.order)[:_MOST_IF_HUGE]


def _cell_structures(
    matches: list[Match], views: Views
) -> Iterator[tuple[str, tuple[Indices, Indices]]]:
    least_cells = 2
    if is_huge(views.plain):
        matches = _unbeaten(matches, min(views.plain.shape))
        certain = (match.order for match in matches if match.error < CERTAIN_ERROR)
        least_cells = max(certain, default=least_cells)
    best = {(match.order, match.reverses, id(match.view)): match for match in reversed(matches)}
    done = {match.order for match in matches if not match.reverses} | set(range(least_cells))
    for match in sorted(best.values(), key=lambda match: (-match.order, match.error)):
        # Taking several cells as one may suit the ring better.
        fewer = set(cell_counts((match.order,))) - done - {match.order}
        done |= fewer
        # Only in the plain view does a missing device leave its neighbours as they were.
        for view, tolerance in ((match.view, _TIGHT), (match.view, _LOOSE), (views.plain, _LOOSE)):
            if not (tables := cell_tables(view, match, tolerance)):
                continue
            yield (name := "cs" if match.reverses else f"bc:{match.order}"), tables
            if tolerance == _TIGHT and (fuller := with_vacancies_filled(view, *tables)):
                yield name, fuller
            for cells in fewer:
                if wider := retabulate(view, tables[1].reshape(cells, -1), tolerance):
                    yield f"bc:{cells}", wider
            if (
                tuple(table.size for table in tables) == view.shape
                and min(map(np.min, tables)) >= 0
            ):
                break  # Every device has a slot, and every slot a device.


def _symmetries(
    name: str, tables: tuple[Indices, Indices], mirrors: list[Match]
) -> Iterator[tuple[Symmetry, Indices, Indices]]:
    def action(table: Indices, mirror: Indices | None = None) -> Action:
        return Action(np.roll(np.arange(table.size), -table.shape[1]), mirror)

    yield (plain := Symmetry(name, *map(action, tables))), *tables
    for match in mirrors if name != "cs" else ():
        bpms, correctors = map(mirror_of, tables, (match.bpms, match.correctors))
        if bpms and correctors:
            symmetry = Symmetry(name.replace("bc", "bc-cs"), action(*bpms), action(*correctors))
            if symmetry.coefficients < plain.coefficients:
                yield symmetry, bpms[0], correctors[0]
                return
