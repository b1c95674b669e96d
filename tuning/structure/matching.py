"""Relabellings of the devices that leave a response matrix nearly unchanged.

Each starts as a guess, and pairing whole rows and whole columns in turns makes it exact. A guess
moves every device the same way round the ring, or reflects it. For a matrix that shows no ring, it
gives one BPM an image and pairs the rest by how they look from there. Neither the devices' order
nor their names are used.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from symfb.arrays import Floats, Indices
from symfb.placement import EMPTY
from tuning.analysis.gains import singular_system
from tuning.analysis.linalg import is_huge
from tuning.analysis.noise import places_round_the_ring

_ROUNDS = 15
_WORST_ERROR = 0.35
_HOPELESS_ERROR = 0.6
_CLEAN_ERROR = 0.1
CERTAIN_ERROR = 0.025
_SLACK_DEVICES = 3  # how far a device may be from where a guess puts it
_MOST_AXES = 48
_ANCHORS = 2
_TWINS = 16
_FEW_DEVICES = 48
_LIKELY_ERROR = 0.5  # at first sight
_SAMPLED_CORRECTORS = 48
_FIRST_TRIES, _MORE_TRIES = 8, 2  # for a mirror, and after a better match
_BETTER = 0.9  # of an earlier match's error


class Views:
    """Functions of a response matrix that have all its symmetries, and show them better.

    Each keeps the singular vectors and changes the singular values. No device may be dead.
    Single precision halves the work on them, and its error is far below any tolerance.
    """

    def __init__(self, matrix: Floats) -> None:
        left, sigma, self._right = singular_system(matrix)
        self._left = left[:, : len(sigma)]
        self._sigma = sigma / np.abs(matrix).max()
        self.plain: Floats = (matrix / np.abs(matrix).max()).astype(np.float32)

    @cached_property
    def levelled(self) -> Floats:
        """With the strongest orbits cut down, for they do not tell one wave from the next."""
        return self._with(np.minimum(self._sigma, self._sigma_at(0.05)))

    @cached_property
    def local(self) -> Floats:
        """A damped inverse. It links only near devices, so a phase error elsewhere spares it."""
        return self._with(self._inverse(0.12))

    @cached_property
    def places(self) -> Floats:
        """How far round the ring each BPM is, from 0 to 1."""
        angles = places_round_the_ring(self._left, self._sigma, self._right)[0]
        return np.argsort(np.argsort(angles)) / len(angles)

    @cached_property
    def characters(self) -> Floats:
        """Numbers that a BPM shares with its images: its part in the strong and the weak modes."""
        inverses = np.array([self._inverse(share) for share in (0.06, 0.12, 0.25, 0.5)])
        shares: Floats = self._left**2 @ np.vstack([inverses**2, inverses * self._sigma]).T
        return np.log(shares + 1e-300)

    def seen_from(self, anchor: int) -> Floats:
        """Numbers that a BPM shares with its image, as seen from an anchor and from its image."""
        weights = np.power.outer(self._sigma / self._sigma[0], (2, 1, 0.5, 0.1))
        weights /= np.linalg.norm(weights, axis=0)
        own = np.sqrt(self._left**2 @ weights**2)
        return np.hstack(
            [self._left @ (weights * self._left[anchor, :, None]), own - own.mean(axis=0)]
        )

    def _inverse(self, share: float) -> Floats:
        inverse: Floats = self._sigma / (self._sigma**2 + self._sigma_at(share) ** 2)
        return inverse

    def _sigma_at(self, share: float) -> float:
        return float(max(self._sigma[int(share * len(self._sigma))], 1e-6 * self._sigma[0]))

    def _with(self, sigma: Floats) -> Floats:
        view: Floats = (self._left * (sigma / sigma.max()) @ self._right).astype(np.float32)
        return view


def distances(these: Floats, those: Floats) -> Floats:
    """Between each pair of rows: ‖a − b‖ / √(‖a‖² + ‖b‖²)."""
    total = np.add.outer(*(np.einsum("ij,ij->i", rows, rows) for rows in (these, those)))
    total += 2 * np.finfo(total.dtype).tiny
    total *= -0.5  # In place, for new arrays of this size cost more than the product.
    between: Floats = these @ those.T
    between /= total
    between += 1
    np.sqrt(np.maximum(between, 0, out=between), out=between)
    return between


@dataclass(frozen=True, eq=False)
class Match:
    """Each device's image, or `EMPTY`, and the view in which `error` is the typical mismatch."""

    bpms: Indices
    correctors: Indices
    order: int
    reverses: bool
    view: Floats
    error: float


def find_matches(views: Views, check: Callable[[], None]) -> list[Match]:
    """The rotations and mirrors that the matrix nearly has, by rising error."""
    matcher = _Matcher(views, check)
    rotations = list(matcher.rotations())
    cells = max((match.order for match in rotations if match.error < _CLEAN_ERROR), default=1)
    matches = rotations + list(matcher.mirrors(cells))
    # A few devices show the ring's order poorly, so the guesses may have found only some cells.
    if cells == 1 or len(views.plain) <= _FEW_DEVICES:
        matches += matcher.from_anchors()
    return sorted(matches, key=lambda match: match.error)


class _Matcher:
    def __init__(self, views: Views, check: Callable[[], None]) -> None:
        self._views, self._check = views, check
        self._devices = len(views.plain)
        unlike = cdist(views.characters, views.characters)
        self._unlike = np.minimum(unlike / (np.median(unlike) or 1), 1).astype(np.float32)

    def rotations(self) -> Iterator[Match]:
        known = 1

        def shifts() -> Iterator[float]:
            last_step = np.inf
            for cells in range(2, min(self._views.plain.shape) + 1):
                # Guesses less than a device apart end in the same match, and the cell count is a
                # multiple of any that is beyond doubt.
                if cells % known == 0 and last_step - self._devices / cells >= 1:
                    last_step = self._devices / cells
                    yield 1 / cells

        for match in self._from_guesses(1, shifts()):
            known = max(known, match.order if match.error < CERTAIN_ERROR else 1)
            yield match

    def mirrors(self, cells: int) -> Iterator[Match]:
        """A ring with a mirror has one in every cell."""
        axes = min(_MOST_AXES, self._devices // cells // 2 + 1)
        for match in self._from_guesses(-1, np.arange(axes) / axes / cells):
            yield match
            if is_huge(self._views.plain) and match.error < CERTAIN_ERROR:
                return

    def from_anchors(self) -> Iterator[Match]:
        views = self._views
        profiles = np.quantile(views.plain, np.linspace(0.02, 0.98, 25), axis=1).T
        unlike = distances(profiles, profiles)
        np.fill_diagonal(unlike, np.inf)
        ranked = np.argsort(unlike.min(axis=1), kind="stable")
        for anchor in ranked[: len(ranked) // 2 : max(1, len(ranked) // (2 * _ANCHORS))][:_ANCHORS]:
            for twin in np.argsort(unlike[anchor], kind="stable")[:-1][:_TWINS]:
                guess = _pair(distances(views.seen_from(anchor), views.seen_from(twin)))[0]
                match = self._refine(views.plain, guess)
                if match and match.error < 2 * _CLEAN_ERROR:
                    yield match

    def _from_guesses(self, sense: int, shifts: Iterable[float]) -> Iterator[Match]:
        """On a huge ring, those that look poor go last, from the best, and only while they pay."""
        poor = []
        for shift in shifts:
            error = self._first_sight(sense, shift) if is_huge(self._views.plain) else 0
            if error > _LIKELY_ERROR:
                poor.append((error, shift))
            else:
                yield from self._from_places(sense, shift)
        tries = _FIRST_TRIES if sense == -1 else _MORE_TRIES
        least: dict[int, float] = {}  # the error for each order
        for _, shift in sorted(poor):
            tries -= 1
            for match in self._from_places(sense, shift):
                if match.error < _BETTER * least.get(match.order, np.inf):
                    least[match.order] = match.error
                    tries = _MORE_TRIES
                yield match
            if not tries:
                return

    def _first_sight(self, sense: int, shift: float) -> float:
        """How far some correctors are from the nearest image, if each BPM takes its likeliest."""
        self._check()
        view = self._views.levelled
        images = self._costs(sense, shift).argmin(axis=1)
        moved = np.zeros((len(view), _SAMPLED_CORRECTORS), view.dtype)
        moved[images] = view[:, np.linspace(0, view.shape[1] - 1, _SAMPLED_CORRECTORS, dtype=int)]
        return float(np.median(distances(moved.T, view.T).min(axis=1)))

    def _costs(self, sense: int, shift: float) -> Floats:
        """How unlikely each BPM is as each one's image, for a turn or a mirror round the ring."""
        places = self._views.places.astype(np.float32)
        costs: Floats = places - (sense * places[:, None] + np.float32(shift))
        costs -= np.rint(costs)
        costs *= len(places) / (2 * _SLACK_DEVICES)
        costs *= costs
        costs += self._unlike
        if sense == 1:
            np.fill_diagonal(costs, np.inf)
        return costs

    def _from_places(self, sense: int, shift: float) -> Iterator[Match]:
        guess = linear_sum_assignment(self._costs(sense, shift))[1]
        for view in (self._views.levelled, self._views.local):
            match = self._refine(view, guess)
            if match and (match.order == 2 if sense == -1 else self._turns_once(match)):
                yield replace(match, reverses=sense == -1)
                if match.error < CERTAIN_ERROR:
                    return

    def _turns_once(self, match: Match) -> bool:
        """A wrong match also makes cycles, but they wind round the ring many times."""
        places = self._views.places
        matched = match.bpms != EMPTY
        step = np.median((places[match.bpms] - places)[matched] % 1)
        return bool(abs(step * match.order - 1) < 0.3)

    def _refine(self, view: Floats, bpms: Indices) -> Match | None:
        error = np.inf
        correctors = bpms
        columns = np.ascontiguousarray(view.T)  # Whole rows are far quicker to gather.
        for round_number in range(_ROUNDS):
            self._check()
            last = error
            guess = bpms
            matched = np.flatnonzero(bpms != EMPTY)
            correctors, _ = _pair(distances(view[matched].T, view[bpms[matched]].T))
            matched = np.flatnonzero(correctors != EMPTY)
            bpms, error = _pair(distances(columns[matched].T, columns[correctors[matched]].T))
            if error >= 0.98 * last or (round_number and error > _HOPELESS_ERROR):
                break
            if np.array_equal(bpms, guess):  # Another round would only repeat this one.
                break
        lengths = Counter(len(cycle) for side in (bpms, correctors) for cycle in _cycles(side))
        order = max(lengths, key=lambda length: length * lengths[length], default=1)
        if error > _WORST_ERROR or order < 2:
            return None
        return Match(bpms, correctors, order, False, view, float(error))


def _cycles(images: Indices) -> Iterator[list[int]]:
    seen = {EMPTY}
    for first in range(len(images)):
        chain = []
        device = first
        while device not in seen:
            seen.add(device)
            chain.append(device)
            device = int(images[device])
        if chain and device == first:
            yield chain


def _pair(between: Floats) -> tuple[Indices, float]:
    """The best one-to-one pairing without its outliers, and the median distance in it."""
    # Capped, so that a device with no image cannot push good pairs apart.
    cap = 3 * np.median(between.min(axis=1)) + 0.02
    devices, images = linear_sum_assignment(np.minimum(between, cap))
    paired = between[devices, images]
    return np.where(paired < cap, images, EMPTY), float(np.median(paired))
