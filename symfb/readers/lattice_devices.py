"""Which of a lattice's elements are the BPMs and the correctors of each plane."""

import re
from collections import Counter
from collections.abc import Iterable
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import at

from symfb.arrays import check_matrix_shape
from symfb.checks import PLANES
from symfb.errors import DeviceError, InputError
from symfb.readers import names
from symfb.readers.options import Options

_OPPOSITES = (("h", "v"), ("x", "y"), ("x", "z"), ("hor", "ver"), ("horizontal", "vertical"))
_ORBIT_CORRECTOR = re.compile(
    r"cor|steer|[hv]f?cm|(?<![a-z])f?(c[hvxy]|[hvxy]c|cm|[hv]?str[hv]?)(?![a-z])", re.IGNORECASE
)


class Devices(NamedTuple):
    """Some elements' places in the ring, from 0, and their names."""

    indices: list[int]
    labels: tuple[str, ...]


class Plane(NamedTuple):
    """One plane's devices, and notes on how they were chosen."""

    bpms: Devices
    correctors: Devices
    notes: tuple[str, ...] = ()


_Groups = dict[str, list[int]]  # Elements' indices, under the words for what they are.


def found(ring: Any, options: Options) -> dict[str, Plane]:
    """Return each plane's devices, by the user's patterns or else by the elements' classes."""
    bpms, bpm_notes = chosen(ring, options.lattice_bpms, "bpms")
    correctors, corrector_notes = chosen(ring, options.lattice_correctors, "correctors")
    planes = {}
    for plane in (plane for plane in bpms if plane in correctors):
        check_matrix_shape((len(bpms[plane].indices), len(correctors[plane].indices)))
        planes[plane] = Plane(bpms[plane], correctors[plane], (*bpm_notes, *corrector_notes))
    if not planes:
        raise InputError("the lattice has no plane with both BPMs and correctors")
    return planes


def listed(ring: Any, options: Options) -> dict[str, Plane]:
    """Return the devices of a device list, labelled as there: by name, or by a number from 1."""
    if options.lattice_bpms or options.lattice_correctors:
        raise InputError("the device list chooses the lattice's devices, so patterns do not apply")
    places = {label: index for index, label in enumerate(_labels(ring, list(range(len(ring)))))}

    def place(label: str, is_bpm: bool) -> int:
        if label in places:
            return places[label]
        if f"{label}(2)" in places:
            raise DeviceError(label, f"is a whole family: name one member, such as {label}(1)")
        if not (label.isascii() and label.isdigit() and 0 < int(label[:9]) <= len(ring)):
            raise DeviceError.unknown(label, f"the lattice's {len(ring)} elements", places)
        element = ring[int(label) - 1]
        kind = type(element).__name__
        # This catches a list that counts from 0.
        if element.Length if is_bpm else kind in ("Drift", "Monitor"):
            raise DeviceError(
                label,
                f"is the {kind} {element.FamName}, and no {'BPM' if is_bpm else 'corrector'}: "
                "a lattice's elements count from 1",
            )
        return int(label) - 1

    return {
        plane: Plane(
            Devices([place(label, True) for label in bpms], tuple(bpms)),
            Devices([place(label, False) for label in correctors], tuple(correctors)),
        )
        for plane, (bpms, correctors) in (options.elements or {}).items()
    }


def chosen(ring: Any, patterns: str | None, side: str) -> tuple[dict[str, Devices], list[str]]:
    """Return the "bpms" or "correctors" of each plane that has some, and notes on the choice."""
    candidates = _candidates(ring, side)
    if patterns is None:
        taken = (_usual_bpms if side == "bpms" else _usual_correctors)(ring, *candidates.values())
        if not taken:
            what = "BPMs" if side == "bpms" else "orbit correctors"
            raise InputError(
                f"does not say which elements are its {what}: name them with --lattice-{side}, as "
                f"in 'A*,B' or 'x=A*,y=B*'. {_choices(ring, side)}"
            )
        planes = _by_names(ring, taken, named=False)
    else:
        planes = _by_patterns(ring, patterns, side)
    what = "BPMs" if side == "bpms" else "Correctors"
    shown = {"x and y": planes["x"]} if planes["x"] == planes["y"] else planes
    notes = [f"{what} in {plane}: {_counted(ring, one) or 'none'}." for plane, one in shown.items()]
    used = {*planes["x"], *planes["y"]}
    for group, indices in candidates.items():
        if left := [index for index in indices if index not in used]:
            notes.append(
                f"Left out {len(left)} of the {group}: {_counted(ring, left)}. "
                f"See --lattice-{side}."
            )
    return {plane: Devices(own, _labels(ring, own)) for plane, own in planes.items() if own}, notes


def _candidates(ring: Any, side: str) -> _Groups:
    if side == "bpms":
        monitors = {
            index for index in _of_class(ring, at.Marker) if names.are_bpms([ring[index].FamName])
        }.union(_of_class(ring, at.Monitor))
        return {"monitors": sorted(monitors)}
    coils = [
        index
        for index, element in enumerate(ring)
        if "KickAngle" in vars(element) and not isinstance(element, at.Corrector)
    ]
    return {"Corrector elements": _of_class(ring, at.Corrector), "magnets with a KickAngle": coils}


def _usual_bpms(ring: Any, monitors: list[int]) -> list[int]:
    """Return no BPMs if that would be a guess: monitors of losses are of the same class."""
    called = [index for index in monitors if "bpm" in ring[index].FamName.lower()]
    if called:
        return called if 2 * len(called) >= len(monitors) else []
    stems = [re.split(r"[\W\d_]", family)[0] for family in _families(ring, monitors)]
    return monitors if _are_one_kind(stems) else []


def _usual_correctors(ring: Any, correctors: list[int], coils: list[int]) -> list[int]:
    """Return no correctors if that would be a guess."""
    if not correctors:
        return coils
    own = set(_families(ring, correctors))
    is_clear = _are_one_kind(own) or all(map(_is_orbit_corrector, own))
    planes = _planes(own)
    # Beside CORV, CORX may be for x alone or for both planes.
    are_planes_clear = not planes or not any(map(names.plane_of, own.difference(planes)))
    return correctors if is_clear and are_planes_clear else []


def _by_patterns(ring: Any, patterns: str, side: str) -> dict[str, list[int]]:
    wanted: dict[str, set[int]] = {"": set(), "x": set(), "y": set()}
    everything = _families(ring, range(len(ring)))
    for word in filter(None, map(str.strip, patterns.split(","))):
        stated = re.fullmatch(r"([xy])\s*=\s*(.*)", word, re.IGNORECASE)
        plane, pattern = (stated[1].lower(), stated[2]) if stated else ("", word)
        matching = {one for one in set(everything) if one == pattern or fnmatchcase(one, pattern)}
        if not matching:
            folded = {one.lower(): one for one in everything}
            near = [folded[one] for one in get_close_matches(pattern.lower(), folded)]
            hint = f" Is it {' or '.join(near)}?" if near else ""
            raise InputError(
                f"--lattice-{side} {pattern} matches no family.{hint} {_choices(ring, side)}"
            )
        wanted[plane] |= {index for index, one in enumerate(everything) if one in matching}
    if wanted["x"] or wanted["y"]:
        return {plane: sorted(wanted[""] | wanted[plane]) for plane in PLANES}
    return _by_names(ring, sorted(wanted[""]), named=True)


def _by_names(ring: Any, indices: list[int], *, named: bool) -> dict[str, list[int]]:
    own = _planes(ring[index].FamName for index in indices if not _is_magnet(ring[index]))
    if named and len(set(own.values())) < len(PLANES):
        own = {}
    return {
        plane: [index for index in indices if own.get(ring[index].FamName, plane) == plane]
        for plane in PLANES
    }


def _is_orbit_corrector(family: str) -> bool:
    """A kicker, a chicane or a trim coil is of pyAT's class Corrector too."""
    return bool(_ORBIT_CORRECTOR.search(family)) and "skew" not in family.lower()


def _planes(families: Iterable[str]) -> dict[str, str]:
    """Return the planes of twins, such as HTRIM and VTRIM, and of names such as HCM."""
    kinds = {family: _kind(family) for family in families}
    twins = _twins(set(kinds.values()))
    found = {}
    for family, kind in kinds.items():
        # Alone, an X or a Z may as well be a part of the ring.
        own = _is_orbit_corrector(family) and names.plane_of(re.sub("(?i)[xyz]", "q", family))
        if plane := twins.get(kind) or own:
            found[family] = plane
    return found


def _are_one_kind(families: Iterable[str]) -> bool:
    kinds = set(map(_kind, families))
    return len(kinds) == 1 or len(kinds) == len(_twins(kinds)) == 2


def _kind(family: str) -> str:
    return names.pattern(family).lower().rstrip("*_-.")


def _twins(kinds: set[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in sorted(kinds):
        for x_mark, y_mark in _OPPOSITES:
            for mark in re.finditer(x_mark, name):
                if (twin := name[: mark.start()] + y_mark + name[mark.end() :]) in kinds:
                    found |= {name: "x", twin: "y"}
    return found


def _is_magnet(element: Any) -> bool:
    """A magnet's name, such as SH, tells no plane. A bare multipole may be a corrector."""
    if type(element) in (at.Multipole, at.ThinMultipole):
        return not _is_orbit_corrector(element.FamName)
    return isinstance(element, at.ThinMultipole)


def _choices(ring: Any, side: str) -> str:
    """List the likely families. Coils are often in the sextupoles, and are not marked."""
    groups = _candidates(ring, side)
    is_marked = any(groups.values())
    if side == "bpms":
        groups["markers"] = _of_class(ring, at.Marker)
    else:
        groups["sextupoles"] = _of_class(ring, at.Sextupole)
        if not is_marked:
            groups["multipoles"] = [i for i, one in enumerate(ring) if type(one) is at.Multipole]
            groups["other magnets"] = _of_class(ring, at.ThinMultipole)
    if not any(groups.values()):
        groups["elements"] = list(range(len(ring)))
    parts = []
    seen = set[int]()
    for group, indices in groups.items():
        if fresh := [index for index in indices if index not in seen]:
            parts.append(f"{group}: {_counted(ring, fresh)}")
            seen.update(fresh)
    return f"It has {'; '.join(parts)}"


def _of_class(ring: Any, kind: type) -> list[int]:
    return [index for index, element in enumerate(ring) if isinstance(element, kind)]


def _families(ring: Any, indices: Iterable[int]) -> list[str]:
    return [ring[index].FamName for index in indices]


def _counted(ring: Any, indices: list[int]) -> str:
    return names.counted(_families(ring, indices))


def _labels(ring: Any, indices: list[int]) -> tuple[str, ...]:
    """Members of a family share its name, so they are numbered from 1."""
    members = _families(ring, indices)
    sizes = Counter(members)
    seen = Counter[str]()
    labels = []
    for family in members:
        seen[family] += 1
        labels.append(f"{family}({seen[family]})" if sizes[family] > 1 else family)
    return tuple(labels)
