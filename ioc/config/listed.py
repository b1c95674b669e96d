"""The keys of a plane that a device list fills in."""

import sys

import numpy as np

from ioc.config import wiring
from ioc.config.device_list import Device, PlaneDevices
from ioc.config.limits import read_bounds
from ioc.config.tables import Table
from symfb.errors import InputError
from symfb.response import Response


def in_the_order_of(response: Response, devices: PlaneDevices) -> PlaneDevices:
    """A design and a list must have the same devices."""
    sides = []
    all_names = response.bpm_names, response.corrector_names
    found = devices.places_in(response, "the design")
    for side, places, names in zip(devices, found, all_names, strict=True):
        if missing := sorted(set(range(len(names))).difference(places)):
            raise InputError(f"has no row for the design's {side[0].kind} {names[missing[0]]}")
        sides.append([device for _, device in sorted(zip(places, side, strict=True))])
    return PlaneDevices(*sides)


def listed_keys(devices: PlaneDevices, response: Response) -> Table:
    bpms, correctors = devices
    kick_scale = [device.factor(response.kick_unit) for device in correctors]
    limits = np.sort(np.array([device.limits for device in correctors]).T * kick_scale, axis=0)
    keys = {
        "bpm_pvs": _column(bpms, "pv"),
        "golden_pvs": _column(bpms, "golden_pv"),
        "bpm_mask_pvs": _column(bpms, "enable_pv"),
        "corrector_pvs": _column(correctors, "pv"),
        "readback_pvs": _column(correctors, "readback_pv"),
        "bpm_positions": [bpm.position for bpm in bpms if bpm.position is not None],
        "orbit_scale": [device.factor(response.orbit_unit) for device in bpms],
        "kick_scale": kick_scale,
        "orbit_unit": _one_unit(bpms),
        "kick_unit": _one_unit(correctors),
        "min_kick": limits[0].tolist(),
        "max_kick": limits[1].tolist(),
    }
    return {key: value for key, value in keys.items() if value}


def overlaid(listed: Table, table: Table) -> Table:
    """The plane's own keys take the place of the list's, but can only tighten its limits."""
    bounds = read_bounds(listed, count := len(listed["max_kick"]))
    own = read_bounds({"max_kick": sys.float_info.max} | table, count)
    tighter = {
        "min_kick": np.maximum(bounds.low, own.low),
        "max_kick": np.minimum(bounds.high, own.high),
    }
    table = table | {key: values.tolist() for key, values in tighter.items()}
    replaced = {key for group in wiring.GROUPS if table.keys() & group for key in group}
    return {key: value for key, value in listed.items() if key not in replaced} | table


def _column(side: list[Device], name: str) -> list[str]:
    return list(filter(None, (device.row.text(name) for device in side)))


def _one_unit(side: list[Device]) -> str:
    return side[0].unit if len({device.unit for device in side}) == 1 else ""
