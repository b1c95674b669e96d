"""Which devices a design uses, and with what weight."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import Floats, finite_vector
from symfb.errors import InputError, SettingError
from symfb.gain import Gain
from symfb.placement import EMPTY, Placement
from symfb.response import Response
from symfb.stage import Stage

Device = int | str
"""An index from 0, or a name from the file."""

NEARLY_DEAD = 5e-3  # of the median device's response

_WEIGHT_RANGE = 1e9
_NOISE_DEVIATIONS = 4
_LOST = "lost in the noise"
_EXCLUDED = "excluded"


@dataclass(frozen=True, eq=False)
class Side:
    """`set_aside` gives the reason for each device that is not used."""

    label: str
    names: tuple[str, ...]
    set_aside: dict[int, str]
    weights: Floats | None

    def describe(self, device: int) -> str:
        return f"{device} {self.names[device]}" if self.names else str(device)

    def mask(self, placement: Placement) -> Placement:
        slots = np.where(np.isin(placement.slots, list(self.set_aside)), EMPTY, placement.slots)
        return replace(placement, slots=slots)


@dataclass(frozen=True, eq=False)
class Selection:
    """`matrix` is what tuning works on: R with the weights, and zeros for devices set aside."""

    response: Response
    matrix: Floats
    with_weak: Floats  # the same, but with the nearly dead devices left in
    bpms: Side
    correctors: Side

    @property
    def notes(self) -> list[str]:
        lines = []
        for side in (self.bpms, self.correctors):
            for reason in dict.fromkeys(side.set_aside.values()):
                devices = sorted(device for device, why in side.set_aside.items() if why == reason)
                listed = ", ".join(map(side.describe, devices))
                lines.append(f"{side.label}s set aside as {reason} (from 0): {listed}")
        return lines

    @property
    def factors(self) -> Floats:
        """The weight of each entry of the response, which is 0 if a device is set aside."""
        bpms, correctors = (
            1 if side.weights is None else side.weights for side in (self.bpms, self.correctors)
        )
        return np.outer(
            bpms * self.matrix.any(axis=1), correctors * self.matrix.any(axis=0)
        ).astype(float)

    @property
    def bpm_factors(self) -> Floats:
        """Each BPM's weight, which is 0 if it is set aside."""
        weights = 1.0 if self.bpms.weights is None else self.bpms.weights
        return np.asarray(weights * self.matrix.any(axis=1), float)

    @property
    def unseen_rows(self) -> Floats:
        """What the correctors in use do at the BPMs that were excluded, where that is known."""
        weights = 1 if self.correctors.weights is None else self.correctors.weights
        excluded = [bpm for bpm, why in self.bpms.set_aside.items() if why == _EXCLUDED]
        rows = self.response.matrix[excluded] * weights
        rows = np.where(self.matrix.any(axis=0), rows, 0)
        known: Floats = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
        return known

    def with_matrix(self, matrix: Floats) -> "Selection":
        """With other entries for the devices in use."""
        used = self.factors > 0
        weighted = self.factors * matrix
        response = replace(self.response, matrix=np.where(used, matrix, self.response.matrix))
        with_weak = np.where(used, weighted, self.with_weak)
        return replace(self, response=response, matrix=weighted, with_weak=with_weak)

    def check_usable(self) -> None:
        if not self.matrix.any():
            name = self.response.source or "the response matrix"
            if _LOST in self.bpms.set_aside.values():
                raise InputError(
                    f"{name}: a noise of {self.response.noise:g} is as large as its entries: give "
                    "the rms error of an entry in the matrix's own units"
                )
            raise InputError(
                f"{name}: no device is left: every entry is zero, not finite or excluded"
            )
        replace(self.response, matrix=self.matrix).check_usable()

    def mask(self, gain: Gain) -> Gain:
        """The gain without the devices that are set aside."""
        if not (self.bpms.set_aside or self.correctors.set_aside):
            return gain
        placements = self.bpms.mask(gain.bpms), self.correctors.mask(gain.correctors)
        masked = replace(gain, placements=placements)
        return masked.as_dense() if gain.symmetry.name == "none" else masked

    def place(self, gain: Gain) -> Gain:
        """Turn a gain for `matrix` into one for the ring."""
        gain = self.mask(gain)
        sides = (self.bpms, self.correctors)
        if all(side.weights is None for side in sides):
            return gain
        bpms, correctors = (
            replace(placement, weights=side.weights)
            for placement, side in zip((gain.bpms, gain.correctors), sides, strict=True)
        )
        return replace(gain, placements=(bpms, correctors))


def select(
    response: Response,
    exclude_bpms: Iterable[Device] = (),
    exclude_correctors: Iterable[Device] = (),
    bpm_weights: Mapping[Device, float] | ArrayLike | None = None,
    corrector_weights: Mapping[Device, float] | ArrayLike | None = None,
) -> Selection:
    """Set aside the devices that are excluded, flagged by the file, not finite, or all but dead."""
    sides = (
        _side("bpm", response, exclude_bpms, bpm_weights),
        _side("corrector", response, exclude_correctors, corrector_weights),
    )
    matrix = response.matrix.copy()
    views = matrix, matrix.T
    for side, view in zip(sides, views, strict=True):
        view[list(side.set_aside)] = 0
        view *= 1 if side.weights is None else side.weights[:, None]

    # One bad device spoils an entry of every device on the other side, so the worst goes first.
    bad = ~np.isfinite(matrix)
    while bad.any():
        shares = bad.mean(axis=1), bad.mean(axis=0)
        axis = int(shares[1].max() > shares[0].max())
        device = int(shares[axis].argmax())
        sides[axis].set_aside[device] = "not finite"
        views[axis][device] = (bad, bad.T)[axis][device] = 0

    if response.noise:
        for side, view, plain in zip(
            sides, views, (response.matrix, response.matrix.T), strict=True
        ):
            for device in _lost_in_noise(np.where(view != 0, plain, 0), response.noise):
                side.set_aside[device] = _LOST
                view[device] = 0

    with_weak = matrix.copy()
    sizes = [np.abs(view).mean(axis=1) for view in views]
    for side, view, size in zip(sides, views, sizes, strict=True):
        typical = np.median(size[size > 0]) if size.any() else 0
        for device in np.flatnonzero(size <= NEARLY_DEAD * typical).tolist():
            side.set_aside.setdefault(device, "nearly dead" if size[device] else "dead")
            view[device] = 0
    for side, view in zip(sides, views, strict=True):
        for device in np.flatnonzero(~view.any(axis=1)).tolist():
            side.set_aside.setdefault(device, "dead")
    return Selection(response, matrix, with_weak, *sides)


def selected_again(stage: Stage, bpms: Iterable[int], correctors: Iterable[int]) -> Selection:
    """Select from a stage's measured matrix without these devices, whatever its file once said."""
    matrix = stage.measured_matrix
    response = replace(stage.response, matrix=matrix, flagged_bpms=(), flagged_correctors=())
    return select(
        response, bpms, correctors, stage.gain.bpms.weights, stage.gain.correctors.weights
    )


def _lost_in_noise(rows: Floats, noise: float) -> list[int]:
    """Those that noise alone could have made. Zeros are no measurements."""
    counts = np.count_nonzero(rows, axis=1)
    most = noise * (np.sqrt(counts) + _NOISE_DEVIATIONS / np.sqrt(2))
    lost: list[int] = np.flatnonzero((counts > 0) & (np.linalg.norm(rows, axis=1) < most)).tolist()
    return lost


def _side(
    kind: str,
    response: Response,
    excluded: Iterable[Device],
    weights: Mapping[Device, float] | ArrayLike | None,
) -> Side:
    count, names = getattr(response, f"{kind}s"), getattr(response, f"{kind}_names")
    setting = f"{kind}_weights"
    flagged = getattr(response, f"flagged_{kind}s")
    excluded = [excluded] if isinstance(excluded, str | int) else excluded
    set_aside = {
        index: _EXCLUDED
        for device in excluded
        for index in _find(f"exclude_{kind}s", device, count, names)
    }
    set_aside = dict.fromkeys(flagged, "flagged by the file") | set_aside
    factors = np.ones(count)
    if isinstance(weights, Mapping):
        for device, weight in weights.items():
            factors[_find(setting, device, count, names)] = checks.finite(setting, weight)
    elif weights is not None:
        try:
            factors = finite_vector(weights, count, "the list")
        except InputError as error:
            raise SettingError(setting, f"is wrong: {error}") from None
    for device in np.flatnonzero(factors == 0).tolist():
        set_aside[device] = "excluded"
        factors[device] = 1
    if not 1 / _WEIGHT_RANGE <= factors.min() <= factors.max() <= _WEIGHT_RANGE:
        raise SettingError(
            setting, f"must be 0, or from {1 / _WEIGHT_RANGE:g} to {_WEIGHT_RANGE:g}"
        )
    label = "BPM" if kind == "bpm" else kind
    return Side(label, names, set_aside, factors if (factors != 1).any() else None)


def _find(setting: str, device: Device, count: int, names: tuple[str, ...]) -> list[int]:
    """An index, a range such as 3-7, or a name. Plain numbers are never taken for names."""
    text = "".join(str(device).split())
    if not isinstance(device, str):
        return [checks.whole(setting, device, 0, count - 1)]
    if match := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", text):
        first = checks.whole(setting, int(match[1]), 0, count - 1)
        return list(
            range(first, checks.whole(setting, int(match[2] or first), first, count - 1) + 1)
        )
    if named := [index for index, name in enumerate(names) if "".join(name.split()) == text]:
        return named
    near = get_close_matches(text, names, n=1)
    hint = f"did you mean {near[0]}?" if near else f"give an index from 0 to {count - 1}"
    raise SettingError(setting, f"names no device of this file: {device!r}; {hint}")
