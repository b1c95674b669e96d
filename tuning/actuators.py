"""What users say of their correctors, as frequency responses or corner frequencies in R's order.

docs/reference/files.md describes the files.
"""

import logging
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from symfb import checks, npy, units
from symfb.arrays import Complexes, Floats, Indices
from symfb.errors import InputError, SettingError, about
from symfb.files import PathLike, reading
from symfb.loop import Loop
from symfb.readers.names import listing
from symfb.response import Response
from symfb.tables import Row, read_table

Actuators = PathLike | tuple[ArrayLike, ArrayLike] | Mapping[str, Any] | Sequence[Any] | Any
"""A file; frequencies and their responses; or python-control systems: one, a list, or by name."""

Corners = float | Sequence[float] | Mapping[str, float] | PathLike
"""Corner frequencies: one for all, one for each corrector, by name, or a table's `actuator_hz`."""

MOST_VALUES = 2**20  # frequencies × distinct responses

_SYSTEM_FREQUENCIES = 200
_ARRAYS = ("hz", "response", "corrector_names")
_COLUMNS = ("name", "hz", "gain", "phase_deg")
_SYNONYMS = {"hz": "freq[a-z]*+(?![ _-]resp)", "gain": "magnitude", "phase_deg": "phase"}

Value = TypeVar("Value")

log = logging.getLogger(__name__)


class OtherCorrectorsError(InputError):
    """The names or the number are those of other correctors, such as another stage's."""


class Sweeps(NamedTuple):
    """Frequency responses with all delay, at rising frequencies. Their sizes do not count.

    Attributes:
        hz: The frequencies.
        responses: A column for each distinct response.
        column_of: Each corrector's column.
        source: The file that they come from.
    """

    hz: Floats
    responses: Complexes
    column_of: list[int]
    source: str = ""


def read_sweeps(actuators: Actuators, like: Response, used: Indices, loop: Loop) -> Sweeps:
    """Return the frequency responses of a matrix's correctors.

    Args:
        actuators: What was given.
        like: The matrix, for its correctors' number and names.
        used: The correctors that need a response.
        loop: It has the sample rate, and the delay that comes on top of python-control systems.
    """
    source = ""
    if isinstance(actuators, str | os.PathLike):
        source = os.fspath(actuators)
        hz, responses, names = _read_file(actuators)
    elif isinstance(actuators, tuple) and len(actuators) == 2 and not callable(actuators[0]):
        (hz, responses), names = actuators, None
    else:
        hz, responses, names = _of_systems(actuators, loop)
    with about(source or "the actuators"):
        hz, responses = _checked(hz, responses)
        count = responses.shape[1]
        if names is not None and len(names) != count:
            raise InputError(f"has {len(names)} names for {count} responses")
    if names is None and count not in (1, like.correctors):
        raise OtherCorrectorsError(
            f"{source or 'the actuators'}: has {count} responses, and the matrix has "
            f"{like.correctors} correctors: give one for each, one for all, or their names"
        )
    if names is None:
        columns = [at % count for at in range(like.correctors)]
    else:
        columns = _by_name(names, range(count), like, used, source or "the actuators")
    kept = sorted({columns[at] for at in used})
    column_of = [kept.index(one) if one in kept else 0 for one in columns]
    return Sweeps(hz, responses[:, kept], column_of, source)


def read_corners(corners: Corners, like: Response, used: Indices) -> Floats:
    """Return a corner frequency for each of a matrix's correctors. Those `used` must have one."""
    source = "actuator_hz"
    if isinstance(corners, str | os.PathLike):
        source = os.fspath(corners)
        corners = _read_corner_column(corners, like.plane)
    if isinstance(corners, Mapping):
        corners = _by_name(list(map(str, corners)), list(corners.values()), like, used, source)
    values = checks.frequencies("actuator_hz", corners)
    if len(values) not in (1, like.correctors):
        raise OtherCorrectorsError(
            f"there are {len(values)} corner frequencies: give one, or one for each of "
            f"{like.correctors} correctors"
        )
    return np.resize(values, like.correctors)


def _by_name(
    patterns: Sequence[str], values: Sequence[Value], like: Response, used: Indices, source: str
) -> list[Value]:
    """Return each corrector's value: that of its name, or of the pattern that fits closest."""
    found = []
    missing = []
    idle = dict.fromkeys(patterns)
    for index in range(like.correctors):
        name = like.corrector_names[index] if like.corrector_names else str(index)
        ranks = [_closeness("".join(one.split()), "".join(name.split()), index) for one in patterns]
        best = max(ranks)
        for pattern in compress(patterns, np.array(ranks) >= 0):
            idle.pop(pattern, None)
        if index in used and best < 0:
            missing.append(name)
        elif index in used and ranks.count(best) > 1:
            rivals = [one for one, rank in zip(patterns, ranks, strict=True) if rank == best]
            raise InputError(f"{source}: {listing(rivals)} all fit corrector {name} equally well")
        found.append(values[ranks.index(best)])
    if missing:
        hint = "" if like.corrector_names else "; the matrix has no names, so count from 0"
        error = OtherCorrectorsError if len(missing) == len(used) else InputError
        raise error(f"{source}: names nothing for corrector {listing(missing)}{hint}")
    if idle and any("*" in one for one in patterns):  # A pattern would hide a mistyped name.
        log.warning("warning: %s: no corrector is called %s", source, listing(idle))
    return found


def _closeness(pattern: str, name: str, index: int) -> float:
    """Return −1 if the pattern does not fit the corrector, and otherwise how specific it is."""
    if pattern == name:
        return np.inf
    if span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", pattern):
        first, last = int(span[1]), int(span[2] or span[1])
        return 1 / (2 + last - first) if first <= index <= last else -1
    return len(pattern.replace("*", "")) if fnmatchcase(name, pattern) else -1


def _checked(hz: Any, responses: Any) -> tuple[Floats, Complexes]:
    """Return both as arrays, in the order of the frequencies."""
    hz, responses = np.squeeze(hz), np.asarray(responses)
    if hz.dtype.kind not in "iuf" or hz.ndim != 1:
        raise InputError("hz must be a list of frequencies")
    if responses.dtype.kind != "c":
        raise InputError("the response must be complex, for its phase holds the delay")
    if responses.size == len(hz):
        responses = responses.reshape(-1, 1)
    if responses.ndim != 2 or len(responses) != len(hz):
        raise InputError(
            f"the response must be frequencies x correctors, with {len(hz)} rows, not of shape "
            f"{responses.shape}"
        )
    if responses.size > MOST_VALUES:
        raise InputError(f"is past the limit of {MOST_VALUES} values")
    if not (np.isfinite(hz) & (hz >= 0)).all():
        raise InputError("every frequency must be finite, and 0 or more")
    if len(bad := np.argwhere(~np.isfinite(responses))):
        raise InputError(f"response {bad[0, 1]} (from 0) is not finite at {hz[bad[0, 0]]:g} Hz")
    order = np.argsort(hz)
    if len(twice := hz[order][1:][np.diff(hz[order]) == 0]):
        raise InputError(f"has two responses of one corrector at {twice[0]:g} Hz")
    return hz[order].astype(float), responses[order].astype(complex)


def _read_file(path: PathLike) -> tuple[Any, Any, list[str] | None]:
    if not os.fspath(path).lower().endswith(".npz"):
        return _read_table(path)
    with reading(path) as file, zipfile.ZipFile(file) as archive:
        keys = [name.removesuffix(".npy") for name in archive.namelist()]
        if not {"hz", "response"} <= set(keys) <= set(_ARRAYS):
            raise InputError(
                f"must have the arrays hz and response, and may have corrector_names, but it has "
                f"{listing(keys) or 'none'}"
            )
        arrays = {}
        for key in keys:
            with archive.open(f"{key}.npy") as member, about(key):
                arrays[key] = npy.read_array(member)
    names = arrays.get("corrector_names")
    return arrays["hz"], arrays["response"], None if names is None else [*names.astype(str).flat]


def _read_table(path: PathLike) -> tuple[Floats, Complexes, list[str]]:
    """Responses that were measured at different frequencies are interpolated, where all overlap."""
    points: dict[str, list[tuple[float, complex]]] = defaultdict(list)
    table = read_table(
        path, _COLUMNS, numeric=_COLUMNS[1:], synonyms=_SYNONYMS, most_rows=MOST_VALUES
    )
    with about(path):
        for row in table.rows:
            points[row.text("name")].append(_point(row))
        sweeps = {}
        for name, own in points.items():
            with about(name):
                if len(own) < 2:
                    raise InputError("has only one row, and a response needs many frequencies")
                sweeps[name] = _checked(*map(np.array, zip(*own, strict=True)))
        grids = [hz for hz, _ in sweeps.values()]
        hz = np.unique(np.concatenate(grids))
        hz = hz[(hz >= max(one[0] for one in grids)) & (hz <= min(one[-1] for one in grids))]
        hz = hz[:: 1 + len(hz) // (2 * max(map(len, grids)))]
    columns = [
        np.interp(hz, own, np.abs(values[:, 0]))
        * np.exp(1j * np.interp(hz, own, np.unwrap(np.angle(values[:, 0]))))
        for own, values in sweeps.values()
    ]
    return hz, np.column_stack(columns), list(sweeps)


def _point(row: Row) -> tuple[float, complex]:
    # Only the shape counts, so any unit of the gain will do.
    gain = replace(row, column_units={}).real("gain")
    hz, phase_deg = row.real("hz", "Hz"), row.real("phase_deg", "deg")
    if not row.text("name") or hz is None or gain is None or phase_deg is None:
        raise row.error(f"needs all of {', '.join(_COLUMNS)}")
    if "gain" not in row.column_units and "level" in map(units.kind, row.loose_units):
        raise row.error("the file mentions decibels: call the column gain [dB], or else gain [A/A]")
    if row.column_units.get("gain", "").lower().startswith("db"):
        gain = 10 ** (min(gain, 1000) / 20)
    if gain < 0:
        raise row.error("the gain is below 0: if it is in decibels, call its column gain [dB]")
    return hz, complex(gain * np.exp(1j * np.radians(phase_deg)))


def _read_corner_column(path: PathLike, plane: str | None) -> dict[str, float]:
    """A device list will do. A corrector is known by its `element` too."""
    columns = ("name", "actuator_hz"), ("element", "plane")
    rows = read_table(path, *columns, numeric=["actuator_hz"], any_others=True).rows
    corners: dict[str, float] = {}
    with about(path):
        for row in rows:
            hz = row.real("actuator_hz", "Hz")
            if hz is not None and (not plane or row.plane() in (plane, None)):
                for name in filter(None, {row.text("name"), row.text("element")}):
                    if corners.setdefault(name, hz) != hz:
                        raise row.error(f"{name} has two corner frequencies: name the plane")
        if not corners:
            raise InputError("has no corner frequency in its column actuator_hz")
    return corners


def _of_systems(systems: Any, loop: Loop) -> tuple[Floats, Complexes, list[str] | None]:
    """A continuous system is driven by kicks that are held for a frame."""
    names = list(map(str, systems)) if isinstance(systems, Mapping) else None
    if isinstance(systems, Mapping):
        systems = list(systems.values())
    hz = np.geomspace(1e-3 * loop.bandwidth_hz, loop.sample_hz / 2, _SYSTEM_FREQUENCIES)
    columns = []
    for system in systems if isinstance(systems, Sequence) and systems else [systems]:
        if not hasattr(system, "issiso") or not system.issiso():
            raise SettingError(
                "actuators",
                "must be a file, frequencies with their responses, or python-control systems with "
                "one input and one output",
            )
        if not system.dt:
            system = system.sample(1 / loop.sample_hz)
        if system.dt is not True and not np.isclose(system.dt * loop.sample_hz, 1):
            raise SettingError("actuators", f"has a system at {1 / system.dt:g} Hz, not the loop's")
        if (np.abs(system.poles()) >= 1).any():
            raise SettingError("actuators", "has a system that is not stable")
        columns.append(system(np.exp(2j * np.pi * hz / loop.sample_hz)))
    return hz, np.column_stack(columns) * loop.actuator.delay_response(hz)[:, None], names
