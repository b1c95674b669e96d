"""From a match to cells: tables with a cell in each row, and a device's images in each column."""

from collections import Counter
from itertools import repeat

import numpy as np
from scipy.optimize import linear_sum_assignment

from symfb.arrays import Floats, Indices
from symfb.placement import EMPTY
from tuning.structure.matching import Match, distances

_FARTHEST = 6  # cells apart that devices are compared, and so the widest gap that is bridged
_ROUNDS = 2
_LEAST_VOTES = 0.6

Link = tuple[int, int, int]
"""A device, its image, and how many cells further on that is."""

SPARSE = 1 / 3  # An orbit this empty is a few devices that were moved alike.
_MOST_DISTANCE = 0.5


def cell_tables(matrix: Floats, match: Match, tolerance: float) -> tuple[Indices, Indices] | None:
    """The BPMs' table and the correctors'. Devices with no image are in neither.

    `tolerance` is how much more than is typical a device may differ from its images.
    """
    links = [(device, int(image), 1) for device, image in enumerate(match.correctors)]
    correctors = _join([link for link in links if link[1] != EMPTY], match.order)
    return retabulate(matrix, correctors, tolerance)


def retabulate(
    matrix: Floats, correctors: Indices, tolerance: float
) -> tuple[Indices, Indices] | None:
    """Each side's table shows how to turn the other side's responses by whole cells."""
    cells = len(correctors)
    for _ in range(_ROUNDS):
        if not correctors.size:
            return None
        bpms = _join(_links(matrix, correctors, tolerance), cells)
        if not bpms.size:
            return None
        guess, correctors = correctors, _join(_links(matrix.T, bpms, tolerance), cells)
        if np.array_equal(correctors, guess):  # Another round would only repeat this one.
            break
    return (bpms, correctors) if correctors.size else None


def _links(matrix: Floats, table: Indices, tolerance: float) -> list[Link]:
    """Rows that are each other's nearest once one is turned, from most to least alike."""
    present = table != EMPTY
    slots = matrix.T[table]  # Whole rows are far quicker to gather than columns.
    devices = np.arange(len(matrix))
    found = list[tuple[float, int, int, int]]()
    for shift in range(1, min(len(table) // 2, _FARTHEST) + 1):
        both = present & np.roll(present, -shift, axis=0)
        distance = distances(slots[both].T, np.roll(slots, -shift, axis=0)[both].T)
        images = distance.argmin(axis=1)
        mutual = (distance.argmin(axis=0)[images] == devices) & (images != devices)
        pairs = devices[mutual].tolist(), images[mutual].tolist()
        found += zip(distance[pairs].tolist(), *pairs, repeat(shift))
    found.sort()
    limit = 3 * np.median([link[0] for link in found] or [0]) + tolerance
    return [link[1:] for link in found if link[0] <= min(limit, 0.7)]


def _join(links: list[Link], cells: int) -> Indices:
    """Merge orbits link by link, unless that would put two devices in one slot."""
    home = {device: ({0: device}, 0) for device in {d for link in links for d in link[:2]}}
    for device, image, shift in links:
        (orbit, cell), (other, other_cell) = home[device], home[image]
        if orbit is other or len(orbit) + len(other) > cells:
            continue
        turn = cell + shift - other_cell
        if len(orbit) < len(other):
            orbit, other, turn = other, orbit, -turn
        moved = {(at + turn) % cells: member for at, member in other.items()}
        if orbit.keys().isdisjoint(moved):
            orbit |= moved
            home |= {member: (orbit, at) for at, member in moved.items()}
    joined = {id(orbit): orbit for orbit, _ in home.values() if len(orbit) > 1}
    orbits = {min(orbit.values()): orbit for orbit in joined.values()}
    table = np.full((cells, len(orbits)), EMPTY, np.intp)
    for column, first in enumerate(sorted(orbits)):
        # Each orbit starts at its first device, so a ring in order keeps its order.
        for at, member in orbits[first].items():
            table[(at - home[first][1]) % cells, column] = member
    return table


def mirror_of(table: Indices, images: Indices) -> tuple[Indices, Indices] | None:
    """The table, with empty orbits for those that have no mirror image, and each slot's image."""
    cells, count = table.shape
    where = {int(device): place for place, device in np.ndenumerate(table) if device != EMPTY}
    votes = Counter(
        (orbit, other[1], (cell + other[0]) % cells)
        for device, (cell, orbit) in where.items()
        if (other := where.get(int(images[device])))
    )
    partners: dict[int, tuple[int, int]] = {}
    agreed = 0
    for (orbit, other, axis), number in votes.most_common():
        if orbit not in partners and other not in partners:
            partners[orbit] = (other, axis)
            partners[other] = (orbit, axis)
        agreed += number * (partners.get(orbit) == (other, axis))
    if agreed < _LEAST_VOTES * len(where):
        return None
    for orbit in sorted(set(range(count)) - partners.keys()):
        partners[orbit] = (count, 0)
        partners[count] = (orbit, 0)
        count += 1
    others, axes = np.array([partners[orbit] for orbit in range(count)]).T
    mirror = (axes - np.arange(cells)[:, None]) % cells * count + others
    return np.pad(
        table, ((0, 0), (0, count - table.shape[1])), constant_values=EMPTY
    ), mirror.ravel()


def with_vacancies_filled(
    matrix: Floats, bpms: Indices, correctors: Indices
) -> tuple[Indices, Indices] | None:
    """The tables with stray devices in the empty slots that suit them, or None if none do.

    A device that was moved has no image, but costs less in the slot it left than on the border.
    """
    rows, columns = _fill(matrix, bpms, correctors), _fill(matrix.T, correctors, bpms)
    return None if rows is bpms and columns is correctors else (rows, columns)


def _fill(matrix: Floats, table: Indices, other: Indices) -> Indices:
    kept = table[:, np.mean(table != EMPTY, axis=0) > SPARSE]
    strays = np.setdiff1d(np.arange(len(matrix)), kept)
    gaps = np.argwhere(kept == EMPTY)
    if not (strays.size and gaps.size):
        return table
    present = other != EMPTY
    rows = matrix[:, other]
    between = np.empty((len(gaps), len(strays)))
    candidates = rows[strays]
    for index, (cell, orbit) in enumerate(gaps):
        # The nearest device of its orbit, turned, shows what belongs in the gap.
        shift = 1 + int(np.argmax(np.roll(kept[:, orbit], -cell)[::-1] != EMPTY))
        expected = np.roll(rows[kept[cell - shift, orbit]], shift, axis=0)
        both = present & np.roll(present, shift, axis=0)
        between[index] = distances(expected[None, both], candidates[:, both])[0]
    slots, devices = linear_sum_assignment(np.minimum(between, _MOST_DISTANCE))
    near = between[slots, devices] < _MOST_DISTANCE
    kept[tuple(gaps[slots[near]].T)] = strays[devices[near]]
    return kept if near.any() else table
