"""From the file to a checked `Config`."""

import tomllib
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ioc.config import (
    CLOCKS,
    FRAMES_PER_CYCLE,
    VERSION,
    datagrams,
    limits,
    listed,
    site,
    stages,
    tables,
    wiring,
)
from ioc.config.device_list import PlaneDevices, read_device_list
from ioc.config.tables import Table, check_keys, section
from ioc.config.timing import check_own_clock, check_timing
from ioc.devices import correctors_of
from ioc.link.real_time import Wishes
from ioc.link.wiring import Signals, Source, Wiring
from ioc.reference.bumps import Layout
from ioc.site import SiteRules
from ioc.supervisor import Limits, Mode
from ioc.supervisor.blank import blank_design
from symfb import checks
from symfb.design import Design
from symfb.errors import InputError, SettingError, about
from symfb.files import PathLike, decode_text, reading
from symfb.loop import MAX_DELAY, Loop

_POST_MORTEM_MB = 500.0

SERVERS = ("caproto", "softioc")
FIRST_DESIGN_KEYS = ("actuator_hz", "bandwidth_hz")
PLANE_KEYS = (
    *("design", "max_kick", "bpm_positions", "corrector_positions", "bpm_mask_in_use"),
    *(*FIRST_DESIGN_KEYS, *wiring.KEYS, *limits.KEYS, *stages.SECTIONS),
)


@dataclass(frozen=True)
class PlaneConfig:
    """Without a `design_path`, the design is blank."""

    prefix: str
    design: Design
    design_path: Path | None
    wiring: Wiring
    limits: Limits
    mode: Mode
    layout: Layout


@dataclass(frozen=True)
class Config:
    planes: dict[str, PlaneConfig]
    state: Path
    current_pv: str | None
    lock_step: bool
    read_only: bool
    real_time: Wishes
    post_mortem_mb: float = _POST_MORTEM_MB
    server: str = SERVERS[0]
    access_file: Path | None = None

    def mode(self, plane: str) -> Mode:
        return replace(self.planes[plane].mode, read_only=self.read_only)


@dataclass(frozen=True)
class _Common:
    """What the file says for both planes."""

    folder: Path
    sample_hz: float
    delay: int
    mode: Mode
    min_current: float | None
    signals: dict[Source, Signals]
    circumference: float | None
    device_list: Path | None
    real_time: Wishes


def load_config(path: PathLike) -> Config:
    with reading(path) as file:
        try:
            document = tomllib.loads(decode_text(file).replace("\N{NO-BREAK SPACE}", " "))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"is not valid TOML: {error}") from error
    with about(path):
        return _read(document, Path(path))


def _read(document: Table, path: Path) -> Config:
    if checks.whole("version", document.get("version", VERSION), 1, 2**31) > VERSION:
        raise InputError(f"has version {document['version']}, but this symfb reads {VERSION}")
    optional: tuple[str, ...] = (
        "version",
        "state",
        "read_only",
        "devices",
        "circumference",
        "post_mortem_mb",
    )
    optional += ("server", "access_file", "beam", "site")
    check_keys(document, ("link",), (*optional, *checks.PLANES))
    common = _read_common(document, path.parent)
    devices = read_device_list(common.device_list) if common.device_list else {}
    planes = {}
    for plane in filter(document.__contains__, checks.PLANES):
        with section(document, plane) as table:
            if devices and plane not in devices:
                raise InputError(f"{common.device_list} has no device in this plane")
            planes[plane] = _read_plane(table, plane, common, devices.get(plane))
    if not planes:
        raise InputError("has neither an [x] nor a [y] section")
    if len({plane.prefix for plane in planes.values()}) < len(planes):
        raise InputError("[x] and [y] have the same prefix")
    current_pv = common.signals["beam"].names[0] if "beam" in common.signals else None
    datagrams.check_planes({name: plane.wiring for name, plane in planes.items()})
    _refuse_repeated_pvs([plane.wiring for plane in planes.values()], current_pv)
    state = tables.text(document, "state", "a folder") if "state" in document else None
    folder = path.parent / (state or f"{path.stem}-state")
    lock_step, read_only = common.mode.lock_step, tables.flag(document, "read_only")
    size = checks.positive("post_mortem_mb", document.get("post_mortem_mb", _POST_MORTEM_MB))
    server = _server(document, path)
    return Config(planes, folder, current_pv, lock_step, read_only, common.real_time, size, *server)


def _server(document: Table, path: Path) -> tuple[str, Path | None]:
    server = checks.one_of("server", document.get("server", SERVERS[0]), SERVERS)
    if "access_file" not in document:
        return server, None
    if server != "softioc":
        raise SettingError("access_file", 'needs server = "softioc": caproto would ignore it')
    return server, path.parent / tables.text(document, "access_file", "a file name")


def _read_common(document: Table, folder: Path) -> _Common:
    with section(document, "link") as link:
        check_keys(link, ("sample_hz", "delay"), ("lock_step", "clock", *datagrams.REAL_TIME_KEYS))
        sample_hz = checks.positive("sample_hz", link["sample_hz"])
        delay = checks.whole("delay", link["delay"], 0, MAX_DELAY)
        lock_step, real_time = (
            tables.flag(link, "lock_step"),
            datagrams.read_real_time(link, sample_hz),
        )
        own_clock = checks.one_of("clock", link.get("clock", "ring"), CLOCKS) == "own"
        if lock_step and (own_clock or "site" in document):
            raise SettingError("lock_step", 'excludes clock = "own" and [site]')
    signals: dict[Source, Signals] = {}
    min_current = circumference = device_list = None
    if "beam" in document:
        with section(document, "beam") as beam:
            check_keys(beam, ("current_pv", "min_current"), ())
            name = checks.pv_name("current_pv", beam["current_pv"], field=True)
            signals["beam"] = Signals((name,), False, np.ones(1))
            min_current = checks.finite("min_current", beam["min_current"])
    rules = SiteRules()
    if "site" in document:
        with section(document, "site") as table:
            rules = site.read_site(table)
    if names := tuple(signal.pv for signal in rules.signals):
        signals["signals"] = Signals(names, True, np.ones(len(names)))
    if "circumference" in document:
        circumference = checks.positive("circumference", document["circumference"])
    if "devices" in document:
        device_list = folder / tables.text(document, "devices", "a file name")
    mode = Mode(lock_step=lock_step, own_clock=own_clock, site=rules)
    return _Common(
        folder, sample_hz, delay, mode, min_current, signals, circumference, device_list, real_time
    )


def _read_plane(
    table: Table, plane: str, common: _Common, devices: PlaneDevices | None
) -> PlaneConfig:
    check_keys(table, ("prefix",) if devices else ("prefix", "design", "max_kick"), PLANE_KEYS)
    prefix, path = checks.pv_name("prefix", table["prefix"]), None
    if devices and "design" not in table:
        design: Design = _blank(table, plane, common, devices)
    else:
        for key in filter(table.__contains__, FIRST_DESIGN_KEYS):
            raise SettingError(key, "is for a plane with no design: a design has its own")
        path = common.folder / tables.text(table, "design", "a file name")
        design = Design.load(path)
        check_timing(design, plane, common.sample_hz, common.delay)
    design = stages.with_rf_to_measure(design, table)
    if common.mode.own_clock:
        check_own_clock(design)
    if devices:
        table = _with_listed(table, design, devices, common, by_name=path is not None)
    stages.check_sections(design, table, plane)
    wired = wiring.read_wiring(table, design.response, common.signals)
    if wired.datagrams and common.mode.own_clock:
        raise SettingError("frame_udp", 'excludes clock = "own"')
    hard_limits = limits.read_limits(
        table, design, common.min_current, own_clock=common.mode.own_clock
    )
    if design.stages[1:]:
        below, rf_measure_hz = stages.read_sections(table, design)
        wired = replace(wired, drives=(*wired.drives, *(one.drive for one in below)))
        hard_limits = stages.joined(hard_limits, [one.limits for one in below], rf_measure_hz)
    for drive in wired.drives[: wired.stages_in_frames]:
        if drive.setpoints.names:
            raise SettingError("setpoint_pv", "is for Libera frames: plain ones have the setpoints")
    mask_in_use = checks.whole("bpm_mask_in_use", table.get("bpm_mask_in_use", 1), 0, 1)
    rules = replace(
        common.mode.site,
        mask_in_use=mask_in_use if "mask" in wired.optional else None,
        golden="golden" in wired.optional,
    )
    mode = replace(
        common.mode,
        separate_correctors=tuple(drive.setpoints.separate for drive in wired.drives),
        readbacks=tuple(drive.readbacks is not None for drive in wired.drives),
        site=rules,
        queued_frames=not wired.datagrams,
        counted_frames=wired.counted,
        datagram_stages=sum(drive.by_datagram for drive in wired.drives),
        setpoints_in_frames=wired.stages_in_frames,
    )
    counts = {"bpm": design.response.bpms, "corrector": design.actuators.correctors}
    bpms, correctors = (
        tuple(tables.each(table, key, count, 0)) if (key := f"{kind}_positions") in table else ()
        for kind, count in counts.items()
    )
    layout = Layout(bpms, common.circumference, correctors)
    return PlaneConfig(prefix, design, path, wired, hard_limits, mode, layout)


def _with_listed(
    table: Table, design: Design, devices: PlaneDevices, common: _Common, *, by_name: bool
) -> Table:
    """The list has the correctors of both arrays, and their names tell them apart."""

    def keys(stage: int) -> Table:
        own = ordered._replace(correctors=ordered.correctors[design.actuators.spans[stage]])
        with about(common.device_list):
            return listed.listed_keys(own, design.stages[stage].response)

    with about(common.device_list):
        ordered = listed.in_the_order_of(correctors_of(design), devices) if by_name else devices
    table = listed.overlaid(keys(0), table)
    if all(one.row.text("position") for one in ordered.correctors):
        places = [one.position for one in ordered.correctors]
        table.setdefault("corrector_positions", places)
    if len(design.arrays) > 1:
        known = (*wiring.DRIVE_KEYS, "min_kick", "max_kick")
        with section({"slow": {}} | table, "slow") as slow:
            table["slow"] = listed.overlaid({k: v for k, v in keys(1).items() if k in known}, slow)
    return table


def _blank(table: Table, plane: str, common: _Common, devices: PlaneDevices) -> Design:
    dynamics: Table = {"bandwidth_hz": common.sample_hz / FRAMES_PER_CYCLE}
    dynamics |= {key: table[key] for key in FIRST_DESIGN_KEYS if key in table}
    loop = Loop(sample_hz=common.sample_hz, delay=common.delay, **dynamics)
    bpms, correctors = (np.ones(len(side), bool) for side in devices)
    return blank_design(devices.blank_response(plane), loop, (bpms, correctors))


def _refuse_repeated_pvs(planes: list[Wiring], current_pv: str | None) -> None:
    """The site's signals and its mask may serve both planes."""
    names = [current_pv or ""]
    for wired in planes:
        own = wired.bpms, *wired.of_actuators, wired.optional.get("golden")
        names += [name for signals in own if signals for name in signals.names]
    name, uses = Counter(name.removesuffix(".VAL") for name in names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"names the same PV twice: {name}")
