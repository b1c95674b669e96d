"""Another matrix of the same ring, with its devices matched to those of a design."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.errors import InputError
from symfb.gain import Gain, Irregular
from symfb.placement import EMPTY, Placement
from symfb.readers.names import listing
from symfb.response import Coupling, Response
from symfb.stage import Stage
from tuning.selection import select

_MOST_ABSENT = 0.1  # of the devices in use, though one always may be
_MANY_MORE = 0.25
_UNLIKE = 0.5
_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_BASES = {"m": "m|met(?:er|re)", "rad": "rad(?:ian)?", "A": "a|amp(?:ere)?"}


@dataclass(frozen=True, eq=False)
class Plant:
    """`response` has the design's devices, order and units, with NaN for devices that it lacks.

    `difference` is ‖R − R_design‖_F / ‖R_design‖_F, over the devices that both use.
    """

    response: Response
    absent_bpms: list[int]
    absent_correctors: list[int]
    difference: float
    notes: tuple[str, ...]

    @classmethod
    def matched(cls, other: Response, own: Response, bpms: Indices, correctors: Indices) -> "Plant":
        """`bpms` and `correctors` are those of `own` that are in use."""
        name = other.source or "the other matrix"
        if None not in (own.plane, other.plane) and own.plane != other.plane:
            raise InputError(f"{name} is of the {other.plane} plane, not of {own.plane}")
        scale = _unit_ratio(other.orbit_unit, own.orbit_unit, name)
        scale /= _unit_ratio(other.kick_unit, own.kick_unit, name)
        sides = _Side("bpm", own, other, bpms), _Side("corrector", own, other, correctors)
        padded = np.pad(scale * other.matrix, (0, 1), constant_values=np.nan)
        matrix = padded[np.ix_(sides[0].places, sides[1].places)]
        _drop_unmeasured(matrix, bpms, correctors)
        absent = [
            np.sort(side.used[np.isnan(view[side.used]).all(axis=1)])
            for side, view in zip(sides, (matrix, matrix.T), strict=True)
        ]
        shared = np.ix_(np.setdiff1d(bpms, absent[0]), np.setdiff1d(correctors, absent[1]))
        size = np.linalg.norm(own.matrix[shared])
        difference = float(np.linalg.norm(matrix[shared] - own.matrix[shared]) / (size or math.inf))

        lacks = [side.listed(gone) for side, gone in zip(sides, absent, strict=True) if gone.size]
        extras = [side.listed_extras() for side in sides if side.extras]
        differences = [f"has no response for {text}" for text in lacks]
        differences += [f"also has {text}" for text in extras]
        if not size or any(
            len(gone) > max(1, _MOST_ABSENT * len(side.used))
            or (difference > _UNLIKE and len(side.extras) > _MANY_MORE * len(side.used))
            for side, gone in zip(sides, absent, strict=True)
        ):
            raise InputError(f"{name} does not fit the design: it {'; it '.join(differences)}")
        notes = [f"{name} has no response for {text}, taken as switched off" for text in lacks]
        notes += [f"{name} also has {text}, left out" for text in extras]
        if scale != 1:
            notes.append(f"{name} is in other units, and is multiplied by {scale:g}")
        response = replace(
            own,
            matrix=matrix,
            source=name,
            flagged_bpms=(),
            flagged_correctors=(),
            notes=other.notes,
            noise=scale * other.noise,
            rf=None,
            coupling=other.coupling and _placed(other.coupling, scale, *sides),
        )
        replace(response, matrix=matrix[shared], bpm_names=(), corrector_names=()).check_usable()
        return cls(response, absent[0].tolist(), absent[1].tolist(), difference, tuple(notes))

    @classmethod
    def of(cls, other: Response, stage: Stage) -> "Plant":
        gain = stage.gain
        return cls.matched(other, stage.response, gain.bpms.used, gain.correctors.used)

    def gain(self, whole: Gain) -> Gain:
        """What acts on this plant: a BPM that it lacks reads zero, and a corrector does nothing."""
        if not (self.absent_bpms or self.absent_correctors):
            return whole
        bpms, correctors, rest = whole.bpms, whole.correctors, whole.rest

        def kept(devices: Indices, absent: list[int]) -> Indices:
            return np.flatnonzero(~np.isin(devices, absent))

        def without(side: Placement, absent: list[int]) -> Placement:
            slots = np.where(np.isin(side.slots, absent), EMPTY, side.slots)
            return replace(side, slots=slots, border=side.border[kept(side.border, absent)])

        columns, edge = (kept(one, self.absent_bpms) for one in (bpms.regular, bpms.border))
        used, rows, border = (
            kept(one, self.absent_correctors)
            for one in (correctors.used, correctors.regular, correctors.border)
        )
        irregular = Irregular(
            rest.border_columns[np.ix_(used, edge)],
            rest.border_rows[np.ix_(border, columns)],
            rest.left[rows],
            rest.right[:, columns],
        )
        placements = without(bpms, self.absent_bpms), without(correctors, self.absent_correctors)
        return replace(whole, placements=placements, irregular=whole.irregular and irregular)


class _Side:
    """`places` gives each of the design's devices in the other matrix, or −1."""

    def __init__(self, kind: str, own: Response, other: Response, used: Indices) -> None:
        self.used = used
        self._label = "BPM" if kind == "bpm" else kind
        self._names, theirs = (getattr(one, f"{kind}_names") for one in (own, other))
        count, their_count = (getattr(one, f"{kind}s") for one in (own, other))
        name = other.source or "the other matrix"
        self.places: Indices = np.arange(count)
        self.extras: list[str] = []
        if self._names and theirs and self._names != theirs:
            ours, keys = ([_key(text) for text in names] for names in (self._names, theirs))
            if twice := [key for side in (ours, keys) for key, n in Counter(side).items() if n > 1]:
                raise InputError(
                    f"{name} cannot be matched by name: several {self._label}s are called "
                    f"{listing(dict.fromkeys(twice))}"
                )
            where = {key: place for place, key in enumerate(keys)}
            known = set(ours)
            self.places = np.array([where.get(key, -1) for key in ours])
            self.extras = [text for text in theirs if _key(text) not in known]
        elif count != their_count:
            raise InputError(
                f"{name} has {their_count} {self._label}s and the design has {count}; without "
                "names in both, they cannot be matched"
            )
        self.places[np.isin(self.places, getattr(other, f"flagged_{kind}s"))] = -1

    def listed(self, devices: Indices) -> str:
        names = self._names
        return self._counted([names[at] if names else f"{at} (from 0)" for at in devices])

    def listed_extras(self) -> str:
        return self._counted(self.extras)

    def _counted(self, names: list[str]) -> str:
        return f"{self._label}{'s' if names[1:] else ''} {listing(names)}"


def _placed(coupling: Coupling, scale: float, bpms: _Side, correctors: _Side) -> Coupling:
    """The other plane's devices stay in the file's order."""
    return Coupling(
        scale * coupling.other,
        scale * np.pad(coupling.to_other, ((0, 0), (0, 1)))[:, correctors.places],
        scale * np.pad(coupling.from_other, ((0, 1), (0, 0)))[bpms.places],
    )


def _key(name: str) -> str:
    return "".join(name.split())


def _drop_unmeasured(matrix: Floats, bpms: Indices, correctors: Indices) -> None:
    """Make all of a device NaN if it is dead, or is to blame for entries that are not finite."""
    rest = matrix[np.ix_(bpms, correctors)]
    selection = select(Response(rest))
    for side, view, used in zip(
        (selection.bpms, selection.correctors), (matrix, matrix.T), (bpms, correctors), strict=True
    ):
        view[used[[at for at, why in side.set_aside.items() if why != "nearly dead"]]] = np.nan


def _unit_ratio(unit: str, wanted: str, name: str) -> float:
    """One `unit` in those that are `wanted`. One that is not stated is taken to be the same."""
    if not (unit and wanted) or unit.lower() == wanted.lower():
        return 1.0
    (base, size), (wanted_base, wanted_size) = _parsed(unit), _parsed(wanted)
    if base != wanted_base:
        raise InputError(f"{name} is in {unit[:30]} where the design is in {wanted[:30]}")
    return size / wanted_size


def _parsed(unit: str) -> tuple[str, float]:
    text = unit.strip().lower().removesuffix("s").replace("micron", "um")
    for base, spellings in _BASES.items():
        if match := re.fullmatch(f"({'|'.join(_PREFIXES)})(?:{spellings})", text):
            return base, _PREFIXES[match[1]]
    return text, 1.0
