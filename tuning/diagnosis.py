"""Name the devices that differ from a matrix: reversed, dead, off in gain, slow or swapped."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.response import Response

Side = Literal["BPM", "corrector"]

_ALTERNATIONS = 8
_DEVIATIONS = 4.5
_DEAD = 0.1
_LEAST_MISCALIBRATION = 0.1
_COMMON_MISCALIBRATION = 0.25
_ODD = 4.0  # times the median device's misfit
_BETTER_SWAPPED = 0.35  # of the misfit
_LEAST_LATENESS = 0.25  # frames
_MOST_NAMED = 12
_MAD = 1.4826  # a normal distribution's deviation, over its median absolute one


class Finding(NamedTuple):
    """What is wrong with one device, with a swapped pair, or with all if `devices` is empty.

    `figure` is the gain over the expected one, or for a slow corrector the frames that it is late.
    """

    kind: Literal["reversed", "dead", "weak", "strong", "miscalibrated", "swapped", "slow"]
    side: Side
    devices: tuple[int, ...]
    figure: float = math.nan

    def words(self, like: Response) -> str:
        """Return it as a clause, with the names that this matrix has."""
        names = like.bpm_names if self.side == "BPM" else like.corrector_names
        labels = [f"{at} {names[at]}".rstrip() if names else str(at) for at in self.devices]
        if not labels:
            return f"the whole matrix is {self.figure:.2g} times the expected one"
        if self.kind == "swapped":
            return f"{self.side}s {' and '.join(labels)} are swapped"
        text = f"{self.side} {labels[0]} is {self.kind}"
        if self.kind == "slow":
            return f"{text}, by {self.figure:.2g} frames"
        return text if self.kind in ("reversed", "dead") else f"{text}, at {self.figure:.0%}"


@dataclass(frozen=True, eq=False)
class Comparison:
    """`expected` is the old matrix, with the swaps and the gains that stand out of the noise."""

    expected: Floats
    findings: tuple[Finding, ...]


def compared(old: Floats, new: Floats, noise: float = 0.0) -> Comparison:
    """Fit a gain for each BPM and each corrector, and name those that stand out.

    Args:
        old: The matrix that is expected. Its rows and columns of zeros are left out.
        new: The ring's. Its rows and columns of NaN are left out.
        noise: The rms error of its entries, if that is known.
    """
    present = np.isfinite(new) & np.isfinite(old) & (old != 0)
    places = np.flatnonzero(present.any(axis=1)), np.flatnonzero(present.any(axis=0))
    shared = np.ix_(*places)
    expected = old.copy()
    old, new = np.nan_to_num(old[shared]), np.nan_to_num(new[shared])
    if not new.any():
        return Comparison(expected, ())
    bpms, correctors = _gains(old, new)
    orders = _order(old * correctors, new), _order(old.T * bpms, new.T)
    old = old[np.ix_(*orders)]
    bpms, correctors = _gains(old, new)
    common = float(np.median(correctors)) or 1.0
    left = new - np.outer(bpms, correctors) * old
    noise = max(noise, _MAD * float(np.median(np.abs(left))))
    sizes = np.linalg.norm(old * correctors, axis=1), np.linalg.norm(old.T * bpms, axis=1)

    findings = []
    if abs(common - 1) > max(_COMMON_MISCALIBRATION, _DEVIATIONS * noise / np.linalg.norm(old)):
        findings.append(Finding("miscalibrated", "corrector", (), common))
    factors = []
    sides: tuple[Side, Side] = "BPM", "corrector"
    all_gains = bpms, correctors / common
    sizes = sizes[0], sizes[1] * abs(common)
    for side, gains, size, order, own in zip(sides, all_gains, sizes, orders, places, strict=True):
        errors = noise / np.maximum(size, 1e-100)
        for at in np.flatnonzero(order > np.arange(len(order))):
            findings.append(Finding("swapped", side, (int(own[at]), int(own[order[at]]))))
        found = list(_odd_gains(side, gains, errors, own))
        findings += found
        scatter = max(np.mean((gains - 1) ** 2 - errors**2), 0) + 1e-100
        shrunk = 1 + (gains - 1) * scatter / (scatter + errors**2)
        odd = np.isin(own, [one.devices[0] for one in found])
        dead = np.isin(own, [one.devices[0] for one in found if one.kind == "dead"])
        factors.append(np.where(odd, gains, shrunk) * ~dead)
    expected[shared] = common * np.outer(*factors) * old
    return Comparison(expected, tuple(findings))


def slow_correctors(lateness: Floats, errors: Floats, lag: float, places: Indices) -> list[Finding]:
    """Name the correctors that are later than the others.

    Args:
        lateness: By how many frames each is later than it was designed to be.
        errors: The errors of that.
        lag: The time constant of a usual corrector, in frames.
        places: Their indices.
    """
    beyond = lateness - np.median(lateness)
    scatter = np.maximum(_MAD * np.median(np.abs(beyond)), errors)
    is_slow = beyond > np.maximum(_DEVIATIONS * scatter, max(lag / 2, _LEAST_LATENESS))
    return [
        Finding("slow", "corrector", (int(places[at]),), float(beyond[at]))
        for at in np.flatnonzero(is_slow)
    ]


def in_words(findings: Sequence[Finding], like: Response) -> list[str]:
    """Return a clause for each finding, and one for the rest if they are many."""
    clauses = [one.words(like) for one in findings[:_MOST_NAMED]]
    if rest := findings[_MOST_NAMED:]:
        clauses.append(f"{len(rest)} more devices are odd")
    return clauses


def _gains(old: Floats, new: Floats) -> tuple[Floats, Floats]:
    """Alternating least squares. What all devices share goes to the correctors."""
    products, squares = old * new, old**2
    bpms = np.ones(len(old))
    for _ in range(_ALTERNATIONS):
        correctors = bpms @ products / (bpms**2 @ squares + 1e-200)
        bpms = products @ correctors / (squares @ correctors**2 + 1e-200)
        usual = np.median(bpms) or 1.0
        bpms, correctors = bpms / usual, correctors * usual
    return bpms, correctors


def _order(old: Floats, new: Floats) -> Indices:
    """Return each new row's old one. Two are swapped if each is far more like the other's."""
    old, new = (one / (np.linalg.norm(one, axis=1, keepdims=True) + 1e-200) for one in (old, new))
    misfits = 1 - (new @ old.T) ** 2
    own, best = misfits.diagonal(), misfits.argmin(axis=1)
    order = np.arange(len(own))
    least = misfits[order, best]
    is_odd = own > _ODD * np.median(own) + 1e-9
    is_better = least + least[best] < _BETTER_SWAPPED * (own + own[best])
    return np.where((best[best] == order) & (is_odd | is_odd[best]) & is_better, best, order)


def _odd_gains(side: Side, gains: Floats, errors: Floats, places: Indices) -> Iterator[Finding]:
    off = np.abs(gains - 1)
    usual = off[off <= _DEVIATIONS * _MAD * np.median(off)]
    scatter = math.sqrt(np.sum(usual**2) / max(len(usual) - 3, 1))  # Few devices tell it poorly.
    for gain, error, place in zip(gains.tolist(), errors, places.tolist(), strict=True):
        if abs(gain - 1) < _DEVIATIONS * error:
            continue
        if abs(gain) < max(_DEAD, min(3 * error, 3 * _DEAD)):
            yield Finding("dead", side, (place,), gain)
        elif gain < 0:
            yield Finding("reversed", side, (place,), gain)
        elif abs(gain - 1) > max(_LEAST_MISCALIBRATION, _DEVIATIONS * scatter):
            if side == "BPM":
                yield Finding("miscalibrated", side, (place,), gain)
            else:
                yield Finding("weak" if gain < 1 else "strong", side, (place,), gain)
