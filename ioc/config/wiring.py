"""From the keys that name the ring's PVs, sockets and units to a plane's `Wiring`."""

from collections import Counter
from collections.abc import Mapping
from ipaddress import IPv4Address
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ioc.config.keys import ArrayKeys, PlaneKeys, RfKeys, Section
from ioc.realtime.datagrams import LIBERA_IDS, Format
from ioc.realtime.links.wiring import Address, Datagrams, Drive, Signals, Source, Wiring
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError, SettingError, about
from symfb.hosting.network import EVERY_INTERFACE, LOOPBACK, host_and_port, ipv4_address
from symfb.response import Response
from symfb.units import conversion

_BPMS = ("frame_pv", "orbit_pv", "bpm_pvs", "frame_udp")
_CORRECTORS = ("kick_pv", "corrector_pvs")
_KICKS = (*_CORRECTORS, "kick_udp")
_READBACKS = ("readback_pv", "readback_pvs")
_GOLDEN = ("golden_pv", "golden_pvs")
_MASK = ("bpm_mask_pv", "bpm_mask_pvs")
_UNITS = ("orbit_unit", "orbit_scale"), ("kick_unit", "kick_scale")

ALTERNATIVES = (_BPMS, _KICKS, _READBACKS, _GOLDEN, _MASK, *_UNITS)
"""Groups of keys that say the same thing in different ways."""

_FORMATS = {"plain": Format.PLAIN, "libera": Format.LIBERA, "libera+": Format.LIBERA_PLUS}
_MOST_DATAGRAM_VALUES = 65507 // 8
_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6}


class _Units(NamedTuple):
    scale: Floats  # one unit of each device's PV, in the matrix's unit
    name: str  # the unit that the PVs should report


def read_wiring(keys: PlaneKeys, design: Design, shared: Mapping[Source, Signals]) -> Wiring:
    """Return the PVs and sockets of one plane, for all its stages.

    Args:
        keys: The plane's section, with a subsection for each of the design's slower stages.
        design: It gives the number of devices, and the matrix's units.
        shared: The PVs that both planes heed: the beam current and the site's signals.
    """
    response = design.response
    datagrams = _read_datagrams(keys, response.bpms)
    if datagrams and datagrams.format is not Format.PLAIN:
        if conversion(keys.orbit_unit or "nm", "nm") != 1:
            raise SettingError("orbit_unit", f"is nm in Libera frames, not {keys.orbit_unit!r}")
        keys = replace(keys, orbit_unit=keys.orbit_unit or "nm")
    units = _units(keys, "orbit", response.orbit_unit, response.bpms)
    bpms = _signals(keys, _BPMS, units)
    if not bpms:
        raise InputError(f"{' or '.join(_BPMS)} is missing")
    optional: dict[Source, Signals] = {}
    if golden := _signals(keys, _GOLDEN, units):
        optional["golden"] = golden
    if mask := _signals(keys, _MASK, _Units(np.ones(response.bpms), "")):
        optional["mask"] = mask
    counted = bool(keys.frame_pv or datagrams)
    wiring = Wiring(bpms, counted, _drives(keys, design), {**optional, **shared}, datagrams)
    if any(drive.setpoints.names for drive in wiring.drives[: wiring.stages_in_frames]):
        raise SettingError("setpoint_pv", "is for Libera frames: plain ones have the setpoints")
    return wiring


def _drives(keys: PlaneKeys, design: Design) -> tuple[Drive, ...]:
    """A stage with no PV to write joins the kicks' datagram, if the stage before it is there."""
    keys.one_of(*_KICKS)
    drives = [_array_drive(keys, design.response, bool(keys.kick_udp))]
    if keys.slow:
        with about("[slow]"):
            response = design.slowest_array.response
            drives.append(_array_drive(keys.slow, response, drives[-1].by_datagram))
    if keys.rf:
        with about("[rf]"):
            drives.append(_rf_drive(keys.rf, drives[-1].by_datagram))
    return tuple(drives)


def _array_drive(keys: ArrayKeys, response: Response, has_datagram: bool) -> Drive:
    units = _units(keys, "kick", response.kick_unit, response.correctors)
    written = _signals(keys, _CORRECTORS, units)
    if not (written or has_datagram):
        raise InputError(f"{' or '.join(_CORRECTORS)} is missing")
    statuses = _signals(keys, ("status_pvs",), _Units(np.ones(response.correctors), ""))
    return _drive(keys, written, units)._replace(statuses=statuses)


def _rf_drive(keys: RfKeys, has_datagram: bool) -> Drive:
    if not (keys.pv or has_datagram):
        raise InputError("pv is missing")
    units = _Units(np.array([_HERTZ[keys.unit]]), keys.unit)
    return _drive(keys, Signals((keys.pv,), True, *units) if keys.pv else None, units)


def _drive(keys: Section, written: Signals | None, units: _Units) -> Drive:
    """Without PVs that are `written`, the kicks go by datagram."""
    readbacks = _signals(keys, _READBACKS, units)
    reported = _signals(keys, ("setpoint_pv",), units)
    if written and reported:
        raise SettingError("setpoint_pv", "is only for kicks that go by kick_udp")
    setpoints = written or reported or Signals((), False, *units)
    return Drive(setpoints, readbacks, by_datagram=not written)


def _signals(keys: Section, alternatives: tuple[str, ...], units: _Units) -> Signals | None:
    """Return the PVs that one of these keys names, or None if none of the keys is given."""
    key = keys.one_of(*alternatives)
    if key is None:
        return None
    if key == "frame_udp":
        return Signals((), False, *units)
    names = getattr(keys, key)
    if isinstance(names, str):
        return Signals((names,), False, *units)
    count = len(units.scale)
    if len(names) != count:
        raise SettingError(key, f"must list {count} PVs, in the matrix's order, not {len(names)}")
    return Signals(tuple(names), True, *units)


def _units(keys: Section, kind: str, matrix_unit: str, count: int) -> _Units:
    """`kind` is "orbit" or "kick"."""
    unit_key, scale_key = f"{kind}_unit", f"{kind}_scale"
    unit = getattr(keys, unit_key) or ""
    if keys.given(scale_key):
        scale = keys.per_device(scale_key, count)
        absurd = (np.abs(scale) <= 1e-30) | (np.abs(scale) >= 1e30)
        if absurd.any():
            raise SettingError(scale_key, f"cannot be {scale[absurd][0]:g}")
        return _Units(scale, unit)
    factor = conversion(unit, matrix_unit) if unit else 1.0
    if factor is None:
        theirs = repr(matrix_unit) if matrix_unit else "which is not known"
        raise SettingError(
            unit_key,
            f"{unit!r} cannot be converted to the matrix's unit, {theirs}: add {scale_key}",
        )
    return _Units(np.full(count, factor), unit or matrix_unit)


def _read_datagrams(keys: PlaneKeys, bpms: int) -> Datagrams | None:
    if keys.frame_udp is None:
        if idle := keys.given("kick_udp", "frame_format", "frame_source", "bpm_ids"):
            raise SettingError(idle[0], "needs frame_udp")
        return None
    frames_at = _address("frame_udp", keys.frame_udp)
    kicks_to = _address("kick_udp", keys.kick_udp) if keys.kick_udp else None
    if keys.frame_source:
        source = _host("frame_source", keys.frame_source)
    elif kicks_to:
        source = kicks_to.host
    elif IPv4Address(frames_at.host).is_loopback:
        source = LOOPBACK
    else:
        raise InputError("frame_source is missing: frames are taken from that host alone")
    frame_format = _FORMATS[keys.frame_format or "plain"]
    if frame_format is Format.PLAIN and keys.bpm_ids is not None:
        raise SettingError("bpm_ids", 'needs frame_format = "libera"')
    ids = () if frame_format is Format.PLAIN else _libera_ids(keys.bpm_ids, bpms)
    return Datagrams(frames_at, source, frame_format, kicks_to, ids)


def _address(key: str, text: str) -> Address:
    host, port = host_and_port(key, text)
    listens_everywhere = key == "frame_udp" and host == EVERY_INTERFACE
    return Address(host if listens_everywhere else _host(key, host), port)


def _host(key: str, name: str) -> str:
    host = IPv4Address(ipv4_address(key, name))
    if host.is_multicast or host.is_unspecified or host.is_reserved:
        raise SettingError(key, f"must name one host, and {host} does not")
    return str(host)


def _libera_ids(given: list[int] | None, bpms: int) -> tuple[int, ...]:
    if bpms > LIBERA_IDS:
        raise SettingError("frame_format", f"libera holds {LIBERA_IDS} BPMs, not {bpms}")
    ids = tuple(range(bpms) if given is None else given)
    if len(ids) != bpms:
        raise SettingError("bpm_ids", f"must list {bpms} ids, in the matrix's order")
    for index, bpm_id in enumerate(ids):
        if bpm_id in ids[:index]:
            raise SettingError("bpm_ids", f"has {bpm_id} twice")
    return ids


def check_together(wirings: Mapping[str, Wiring], current_pv: str | None) -> None:
    """Refuse a PV or a socket that serves two purposes, within a plane or across the two."""
    _check_sockets(wirings)
    # The site's signals and its mask may serve both planes, so they are left out.
    names = [current_pv] if current_pv else []
    for wiring in wirings.values():
        for signals in filter(
            None, [wiring.bpms, *wiring.of_actuators, wiring.optional.get("golden")]
        ):
            names += signals.names
    for name, uses in Counter(name.removesuffix(".VAL") for name in names).items():
        if uses > 1:
            raise InputError(f"names the same PV twice: {name}")


def _check_sockets(wirings: Mapping[str, Wiring]) -> None:
    for plane, wiring in wirings.items():
        values = wiring.frame_values[0]
        is_plain = wiring.datagrams and wiring.datagrams.format is Format.PLAIN
        if is_plain and values > _MOST_DATAGRAM_VALUES:
            raise InputError(
                f"[{plane}] a datagram holds {_MOST_DATAGRAM_VALUES} values, not {values}"
            )
    used = [wiring.datagrams for wiring in wirings.values() if wiring.datagrams]
    targets = [datagrams.kicks_to for datagrams in used if datagrams.kicks_to]
    if len(set(targets)) < len(targets):
        raise InputError("[x] and [y] have the same kick_udp")
    for datagrams in used:
        if datagrams.frames_at in targets:
            raise InputError(f"kick_udp and frame_udp are both {datagrams.frames_at}")
    if len(used) == 2 and used[0].frames_at == used[1].frames_at:
        x, y = used
        if Format.PLAIN in (x.format, y.format):
            raise InputError("[x] and [y] have the same frame_udp, which only Libera frames allow")
        if (x.format, x.source) != (y.format, y.source):
            raise InputError("[x] and [y] share frame_udp, but not frame_format and frame_source")
