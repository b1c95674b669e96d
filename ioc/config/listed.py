"""The keys of a plane that a device list fills in."""

import sys
from itertools import accumulate, compress
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from ioc.config.device_list import Device, PlaneDevices
from ioc.config.keys import ArrayKeys, PlaneKeys, SlowKeys
from ioc.config.limits import read_bounds
from ioc.config.wiring import ALTERNATIVES
from ioc.devices import correctors_of
from ioc.rearranging import NEW, places_by_name, rearranged
from symfb.arrays import Indices
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.response import Response

LIST_DIFFERS = "the device list and the design differ in"

_Keys = TypeVar("_Keys", bound=ArrayKeys)


def with_listed(
    keys: PlaneKeys, design: Design, devices: PlaneDevices, source: object
) -> PlaneKeys:
    """Return a plane's keys, with what the device list gives for those that the file leaves out.

    Args:
        keys: The plane's section. Its own limits can only tighten the list's.
        design: With two arrays, its correctors' names say which array each is in.
        devices: The plane's rows of the list.
        source: The list's name, for messages.
    """
    with about(source):
        if keys.design:
            devices = in_the_order_of(correctors_of(design), devices)
        bpms = _bpm_keys(devices.bpms, design.response)
        arrays = [
            corrector_keys(devices.correctors[span], stage.response)
            for stage, span in zip(design.arrays, design.actuators.spans, strict=False)
        ]
    positions = {"corrector_positions": _positions(devices.correctors)}
    keys = _overlaid(keys, bpms | arrays[0] | positions)
    if len(arrays) == 1:
        return keys
    with about("[slow]"):
        return replace(keys, slow=_overlaid(keys.slow or SlowKeys(), arrays[1]))


def for_the_list(design: Design, devices: PlaneDevices) -> Design:
    """Return the design with the devices that the list has gained, lost or renamed since."""
    whole = correctors_of(design)
    bpm_names, bpms = _as_listed(whole.bpm_names, whole.bpms, devices.bpms)
    names, correctors = _as_listed(whole.corrector_names, whole.correctors, devices.correctors)
    if (bpm_names, names) == (whole.bpm_names, whole.corrector_names):
        return design
    if len(design.arrays) > 1 and NEW in correctors:
        raise InputError(f"has two arrays, and neither has {names[correctors.argmin()]}")
    arrays = []
    for stage, span in zip(design.arrays, design.actuators.spans, strict=False):
        is_own = (correctors == NEW) | ((span.start <= correctors) & (correctors < span.stop))
        matrix = np.zeros((len(bpms), is_own.sum()))
        units = stage.response.orbit_unit, stage.response.kick_unit
        own_names = tuple(compress(names, is_own))
        arrays.append(Response(matrix, whole.plane, "", *units, bpm_names, own_names))
    design = rearranged(design, arrays, bpms, correctors)
    changed = {*bpm_names, *names} ^ {*whole.bpm_names, *whole.corrector_names}
    return design.replacing(notes=(*design.notes, f"{LIST_DIFFERS} {', '.join(sorted(changed))}"))


def _as_listed(
    names: tuple[str, ...], count: int, devices: list[Device]
) -> tuple[tuple[str, ...], Indices]:
    """Return the listed devices in the design's order: their names, and their places in it.

    A new device follows its neighbour in the list. If most names are unknown, nothing changes, and
    the list is refused later.
    """
    listed = [one.element if one.element in names else one.name for one in devices]
    if 2 * len({*listed} & {*names}) < len(listed) or len({*names}) < count:
        return names, np.arange(count)
    places = places_by_name(names, listed)
    neighbours: list[int] = list(accumulate(places, lambda last, own: last if own == NEW else own))
    order = np.argsort(neighbours, kind="stable")
    return tuple(listed[index] for index in order), places[order]


def in_the_order_of(response: Response, devices: PlaneDevices) -> PlaneDevices:
    """Sort the list's devices as a design has them. The two must have the same devices."""
    sides = []
    all_names = response.bpm_names, response.corrector_names
    all_places = devices.places_in(response, "the design")
    for side, places, names in zip(devices, all_places, all_names, strict=True):
        if missing := sorted(set(range(len(names))).difference(places)):
            raise InputError(f"has no row for the design's {side[0].kind} {names[missing[0]]}")
        sides.append([side[index] for index in np.argsort(places)])
    return PlaneDevices(*sides)


def corrector_keys(correctors: list[Device], response: Response) -> dict[str, Any]:
    """Return the keys of one array, with its limits in the matrix's unit."""
    scale = [device.factor(response.kick_unit) for device in correctors]
    # A negative scale swaps the two limits.
    low, high = np.sort(np.array([device.limits for device in correctors]).T * scale, axis=0)
    return {
        "corrector_pvs": _column(correctors, "pv"),
        "status_pvs": _column(correctors, "status_pv"),
        "readback_pvs": _column(correctors, "readback_pv"),
        "kick_scale": scale,
        "kick_unit": _common_unit(correctors),
        "min_kick": low.tolist(),
        "max_kick": high.tolist(),
    }


def _bpm_keys(bpms: list[Device], response: Response) -> dict[str, Any]:
    return {
        "bpm_pvs": _column(bpms, "pv"),
        "golden_pvs": _column(bpms, "golden_pv"),
        "bpm_mask_pvs": _column(bpms, "enable_pv"),
        "bpm_positions": _positions(bpms),
        "orbit_scale": [device.factor(response.orbit_unit) for device in bpms],
        "orbit_unit": _common_unit(bpms),
    }


def _overlaid(keys: _Keys, listed: dict[str, Any]) -> _Keys:
    given = set(keys.given(*listed))
    given.update(key for group in ALTERNATIVES if keys.given(*group) for key in group)
    added = {key: value for key, value in listed.items() if value and key not in given}
    own_limits = replace(keys, max_kick=sys.float_info.max) if keys.max_kick is None else keys
    own = read_bounds(own_limits, len(listed["max_kick"]))
    added["min_kick"] = np.maximum(listed["min_kick"], own.low).tolist()
    added["max_kick"] = np.minimum(listed["max_kick"], own.high).tolist()
    return replace(keys, **added)


def _column(devices: list[Device], name: str) -> list[str]:
    return [device.row.text(name) for device in devices if device.row.text(name)]


def _positions(devices: list[Device]) -> list[float | None]:
    """Return every device's position, or none if one is blank."""
    positions = [device.position for device in devices]
    return [] if None in positions else positions


def _common_unit(devices: list[Device]) -> str:
    return devices[0].unit if len({device.unit for device in devices}) == 1 else ""
