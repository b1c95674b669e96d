"""A lattice or a matrix, as the response of a device list's PVs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ioc.config.device_list import ELEMENT_HINT, PlaneDevices
from symfb.errors import DeviceError, InputError, SettingError, about
from symfb.readers import load_planes
from symfb.response import Response
from symfb.units import conversion


def matched_responses(
    list_path: str,
    devices: dict[str, PlaneDevices],
    paths: Sequence[str],
    units: str | None,
    **reading: Any,
) -> dict[str, Response]:
    """Read matrices or lattices, and return each plane's response for the listed devices.

    Args:
        list_path: The device list's file, for messages.
        devices: Its devices, by plane. Their order and their PVs' units are the result's.
        paths: The files. A matrix that names no plane takes the first that is free.
        units: Such as "mm/A", for files that name none.
        **reading: Options of `load_planes`.
    """
    if units is not None and not all(units.partition("/")):
        raise SettingError("matrix_units", f"must be such as mm/A or m/rad, not {units!r}")
    found = [(path, one) for path in paths for one in _load(path, list_path, devices, reading)]
    taken = [response.plane for _, response in found if response.plane]
    free = [plane for plane in devices if plane not in taken]
    if len(set(taken)) < len(taken) or len(found) - len(taken) > len(free):
        raise InputError("give one matrix for each plane, and no more")
    matched = {}
    for path, response in found:
        if (plane := response.plane or free.pop(0)) in devices:
            response = _with_units(response, path, units)
            with about(list_path):
                matched[plane] = _in_the_pvs_units(response, plane, devices[plane], path)
    if not matched:
        raise InputError(f"{list_path} has no device in the {taken[0]} plane of {paths[0]}")
    return matched


def _load(
    path: str, list_path: str, devices: dict[str, PlaneDevices], reading: dict[str, Any]
) -> list[Response]:
    elements = {
        plane: tuple([device.element for device in side] for side in sides)
        for plane, sides in devices.items()
    }
    try:
        return load_planes(path, elements=elements, **reading)
    except InputError as error:
        if not isinstance(cause := error.__cause__, DeviceError):
            raise
        every = (device for sides in devices.values() for side in sides for device in side)
        row = next(device.row for device in every if device.element == cause.label)
        problem = row.error(f"in {path}, {cause}; {ELEMENT_HINT}")
        raise InputError(f"{list_path}: {problem}") from error


def _with_units(response: Response, path: str, units: str | None) -> Response:
    """Give a response its units. They are never guessed, as that could be wrong by thousands."""
    own = response.orbit_unit, response.kick_unit
    if units is None:
        if not all(own):
            raise InputError(f"{path}: names no units: give --matrix-units, such as mm/A or m/rad")
        return response
    orbit_unit, _, kick_unit = (word.strip() for word in units.partition("/"))
    for stated, given in zip(own, (orbit_unit, kick_unit), strict=True):
        if stated and conversion(stated, given) != 1:
            raise SettingError("matrix_units", f"says {given}, but {path} says {stated}")
    return replace(response, orbit_unit=orbit_unit, kick_unit=kick_unit)


def _in_the_pvs_units(response: Response, plane: str, devices: PlaneDevices, path: str) -> Response:
    blank = devices.blank_response(plane)
    rows, columns = devices.places_in(response, path)
    orbits = [d.factor(blank.orbit_unit) / d.factor(response.orbit_unit) for d in devices.bpms]
    kicks = [d.factor(response.kick_unit) / d.factor(blank.kick_unit) for d in devices.correctors]
    notes = list(response.notes)
    if not (response.bpm_names and response.corrector_names):
        notes.append("The matrix lacks device names, so it is taken to have the list's order.")
    for kind, kept, count in (
        ("BPM", rows, response.bpms),
        ("corrector", columns, response.correctors),
    ):
        if len(kept) < count:
            notes.append(
                f"Left out {count - len(kept)} of the matrix's {kind}s, which are not listed."
            )
    return replace(
        blank,
        matrix=response.matrix[np.ix_(rows, columns)] * np.outer(orbits, kicks),
        rf=None if response.rf is None else response.rf[rows] * orbits,
        magnets=None if response.magnets is None else response.magnets[rows],
        source=response.source,
        flagged_bpms=tuple(np.flatnonzero(np.isin(rows, response.flagged_bpms)).tolist()),
        flagged_correctors=tuple(
            np.flatnonzero(np.isin(columns, response.flagged_correctors)).tolist()
        ),
        notes=tuple(notes),
    )
