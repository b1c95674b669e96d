"""The sections of a plane's slower stages, [x.slow] and [x.rf]."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ioc.config import limits, tables, wiring
from ioc.config.tables import Table, check_keys
from ioc.devices import largest_entry
from ioc.limits import BLIND_SHARE, MEASURED_ORBIT_MM, Limits
from ioc.link.wiring import Drive, Signals
from symfb import checks
from symfb.design import Design
from symfb.errors import InputError, SettingError
from symfb.loop import Loop
from symfb.stage import Stage

SECTIONS = ("slow", "rf")

_TIMING = ("sample_hz", "delay")
_RF_REQUIRED = ("min_hz", "max_hz", "max_step_hz")
_RF_PVS = ("pv", "setpoint_pv", "readback_pv")
_RF_OPTIONAL = (*_RF_PVS, "unit", "tolerance_hz", "follow_tolerance_hz", "measure_hz")
_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6}


class Section(NamedTuple):
    """What a slower stage adds to its plane."""

    drive: Drive
    limits: limits.Own


def read_sections(plane: Table, design: Design) -> tuple[list[Section], float]:
    """Also the change of frequency with which the RF's response is measured, or 0 with no RF.

    A stage with no PV to write rides in the datagram, if the one before it does.
    """
    sections, measure_hz, may_ride = [], 0.0, "kick_udp" in plane
    if len(design.arrays) > 1:
        with tables.section(plane, "slow") as table:
            sections.append(_read_slow(table, design.slowest_array, may_ride=may_ride))
            may_ride = sections[-1].drive.by_datagram
    if design.rf:
        with tables.section(plane, "rf") as table:
            rf, measure_hz = _read_rf(table, design.rf, may_ride=may_ride)
            sections.append(rf)
    return sections, measure_hz


def _read_slow(table: Table, stage: Stage, *, may_ride: bool) -> Section:
    check_keys(table, ("max_kick",), (*wiring.DRIVE_KEYS, *limits.OWN_KEYS, *_TIMING))
    _check_timing(table, stage.loop)
    response = stage.response
    drive = wiring.read_drive(table, response, may_ride=may_ride)
    return Section(drive, limits.read_own(table, response.correctors))


def _read_rf(table: Table, stage: Stage, *, may_ride: bool) -> tuple[Section, float]:
    check_keys(table, _RF_REQUIRED, (*_RF_OPTIONAL, *_TIMING))
    _check_timing(table, stage.loop)
    unit = checks.one_of("unit", table.get("unit", "Hz"), tuple(_HERTZ))

    def positive(key: str, default: float = 0.0) -> float:
        return checks.positive(key, table.get(key, default))

    low, high = (checks.finite(key, table[key]) for key in ("min_hz", "max_hz"))
    if low >= high:
        raise SettingError("min_hz", "must be below max_hz")
    reach, step = (high - low) / 2, positive("max_step_hz")
    tolerance = positive("tolerance_hz", 64 * math.ulp(max(high, -low)))
    if tolerance > min(reach, step) / 2:
        raise SettingError("tolerance_hz", "must be at most half of max_step_hz")
    size = BLIND_SHARE * reach
    if largest := largest_entry(stage):
        size = min(MEASURED_ORBIT_MM * stage.response.millimetre / largest, reach / 10)
    if (size := positive("measure_hz", size)) > reach:
        raise SettingError("measure_hz", "must be at most half the range")
    follow = positive("follow_tolerance_hz", max(step, reach / 100))
    units = np.array([_HERTZ[unit]]), unit
    pv = (checks.pv_name("pv", table["pv"], field=True),) if "pv" in table else ()
    drive = wiring.drive_of(
        table, Signals(pv, True, *units) if pv else None, units, ("pv",), may_ride=may_ride
    )
    return Section(drive, limits.Own(*np.array([[low, high, step, tolerance, follow]]).T)), size


def with_rf_to_measure(design: Design, plane: Table) -> Design:
    """A section for an RF that the design lacks adds a stage, which the IOC can then measure."""
    if design.rf or "rf" not in plane:
        return design
    from tuning.retuning import unmeasured_rf

    with tables.section(plane, "rf") as table:
        rate = checks.positive("sample_hz", table["sample_hz"]) if "sample_hz" in table else None
        return design.with_rf(unmeasured_rf(design, rate))


def check_sections(design: Design, plane: Table, name: str) -> None:
    names = design.actuators.stage_names[1:]
    if "middle" in names:
        raise InputError("the IOC runs at most two arrays of correctors, and the design has three")
    for stage in SECTIONS:
        if stage in names and stage not in plane:
            raise InputError(f"the design has a {stage} stage, so add the section [{name}.{stage}]")
        if stage in plane and stage not in names:
            raise InputError(f"[{name}.{stage}] needs a design that was tuned with --over")


def joined(first: Limits, below: Sequence[limits.Own], rf_measure_hz: float) -> Limits:
    """The first stage's limits, with the actuators of the others."""
    own = (first.low, first.high, first.steps, first.kick_tolerance, first.follow_tolerance)
    first_own = limits.Own(*np.broadcast_arrays(*own))
    whole = limits.Own(*map(np.concatenate, zip(first_own, *below, strict=True)))
    correctors = slice(-1 if rf_measure_hz else None)
    return replace(
        first,
        **whole._asdict(),
        kick=float(np.abs([whole.low, whole.high])[:, correctors].max()),
        step=float(whole.steps[correctors].max()),
        rf_measure_hz=rf_measure_hz,
    )


def _check_timing(table: Table, loop: Loop) -> None:
    for key in filter(table.__contains__, _TIMING):
        if not math.isclose(checks.non_negative(key, table[key]), getattr(loop, key)):
            raise SettingError(key, f"is {table[key]:g}, but the design has {getattr(loop, key):g}")
