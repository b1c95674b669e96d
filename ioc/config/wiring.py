"""The keys that name the ring's PVs and their units."""

import numpy as np

from ioc.config import datagrams, tables
from ioc.config.tables import Table
from ioc.core.wire import Format
from ioc.link.wiring import Drive, Signals, Source, Wiring
from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError, SettingError
from symfb.response import Response
from symfb.units import conversion

_BPMS = ("frame_pv", "orbit_pv", "bpm_pvs", "frame_udp")
_CORRECTORS = ("kick_pv", "corrector_pvs")
_READBACKS = ("readback_pv", "readback_pvs")
_GOLDEN = ("golden_pv", "golden_pvs")
_MASK = ("bpm_mask_pv", "bpm_mask_pvs")
_UNITS = ("orbit_unit", "orbit_scale"), ("kick_unit", "kick_scale")
_KICKS = (*_CORRECTORS, "kick_udp")
GROUPS = (_BPMS, _KICKS, _READBACKS, _GOLDEN, _MASK, *_UNITS)  # Each says one thing.
KEYS = (*(key for group in GROUPS for key in group), "setpoint_pv", *datagrams.KEYS)
DRIVE_KEYS = (*_CORRECTORS, "setpoint_pv", *_READBACKS, *_UNITS[1])


def read_wiring(table: Table, response: Response, shared: dict[Source, Signals]) -> Wiring:
    """`shared` are the PVs that both planes heed."""
    udp = datagrams.read_datagrams(table, response.bpms)
    if udp and udp.format is not Format.PLAIN:
        table = {"orbit_unit": "nm"} | table
        if conversion(tables.text(table, "orbit_unit", "a unit"), "nm") != 1:
            raise SettingError("orbit_unit", f"is nm in Libera frames, not {table['orbit_unit']!r}")
    orbits = _units(table, "orbit", response.orbit_unit, response.bpms)
    if not (bpms := _signals(table, _BPMS, *orbits)):
        raise InputError(f"{' or '.join(_BPMS)} is missing")
    tables.one_key(table, *_KICKS)
    own: dict[Source, Signals | None] = {
        "golden": _signals(table, _GOLDEN, *orbits),
        "mask": _signals(table, _MASK, np.ones(response.bpms), ""),
    }
    given = {source: signals for source, signals in own.items() if signals}
    drive = read_drive(table, response, may_ride="kick_udp" in table)
    return Wiring(bpms, "frame_pv" in table or bool(udp), (drive,), given | shared, udp)


def read_drive(table: Table, response: Response, *, may_ride: bool) -> Drive:
    """If it `may_ride` in the datagram, it does so unless it has PVs to write."""
    kicks = _units(table, "kick", response.kick_unit, response.correctors)
    return drive_of(
        table, _signals(table, _CORRECTORS, *kicks), kicks, _CORRECTORS, may_ride=may_ride
    )


def drive_of(
    table: Table,
    written: Signals | None,
    units: tuple[Floats, str],
    keys: tuple[str, ...],
    *,
    may_ride: bool,
) -> Drive:
    """`written` are the PVs that one of these `keys` has named."""
    readbacks, read = _signals(table, _READBACKS, *units), _signals(table, ("setpoint_pv",), *units)
    if written and read:
        raise SettingError("setpoint_pv", "is only for kicks that go by kick_udp")
    if not (written or may_ride):
        raise InputError(f"{' or '.join(keys)} is missing")
    return Drive(written or read or Signals((), False, *units), readbacks, not written)


def _signals(table: Table, keys: tuple[str, ...], scale: Floats, unit: str) -> Signals | None:
    key = tables.one_key(table, *keys)
    if key is None:
        return None
    if key == "frame_udp":
        return Signals((), False, scale, unit)
    separate = key.endswith("s")
    names = table[key] if separate else [table[key]]
    if separate and (not isinstance(names, list) or len(names) != len(scale)):
        found = len(names) if isinstance(names, list) else repr(names)
        raise SettingError(key, f"must list {len(scale)} PVs, in the matrix's order, not {found}")
    checked = tuple(checks.pv_name(key, name, field=True) for name in names)
    return Signals(checked, separate, scale, unit)


def _units(table: Table, kind: str, matrix_unit: str, count: int) -> tuple[Floats, str]:
    """What one unit of each PV is in the matrix's unit, and the unit that the PVs should have."""
    unit_key, scale_key = f"{kind}_unit", f"{kind}_scale"
    unit = tables.text(table, unit_key, "a unit") if unit_key in table else ""
    if scale_key in table:
        factors = tables.each(table, scale_key, count, 1)
        for scale in factors[(np.abs(factors) <= 1e-30) | (np.abs(factors) >= 1e30)]:
            raise SettingError(scale_key, f"cannot be {scale:g}")
        return factors, unit
    factor = conversion(unit, matrix_unit) if unit else 1.0
    if factor is None:
        theirs = repr(matrix_unit) if matrix_unit else "which is not known"
        raise SettingError(
            unit_key,
            f"{unit!r} cannot be converted to the matrix's unit, {theirs}: add {scale_key}",
        )
    return np.full(count, factor), unit or matrix_unit
