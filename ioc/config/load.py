"""From the file to a `Config` whose designs, PVs and limits fit one another."""

import math
import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ioc.clock import Clock, LockStep, OwnClock
from ioc.config.device_list import PlaneDevices, planes_with_sources, read_device_list
from ioc.config.keys import VERSION, FileKeys, FileVersion, LinkKeys, ModeKeys, PlaneKeys, SiteKeys
from ioc.config.limits import check_design_limits, read_limits
from ioc.config.listed import for_the_list, with_listed
from ioc.config.wiring import check_together, read_wiring
from ioc.devices import Layout, Straight, blank_design, check_name, timing_of
from ioc.limits import Limits, Mode
from ioc.realtime.links.real_time import Wishes
from ioc.realtime.links.wiring import Signals, Source, Wiring
from ioc.rearranging import for_the_devices_of
from ioc.site import Signal, SiteRules
from symfb import checks
from symfb.beam import SourcePoint
from symfb.design import Design
from symfb.errors import DeviceError, InputError, SettingError, about
from symfb.files import PathLike, decode_text, reading
from symfb.loop import Loop
from symfb.schema import checked
from tuning.retuning import unmeasured_rf
from tuning.sources import read_sources

_REAL_TIME_HZ = 1000  # From this rate on, the loop asks for real-time priority by default.
_PRIORITY = 60
_RESUME_ORBIT_MM = 0.5
_MOST_MODES = 16
_MODE_NAME = re.compile(r"[A-Za-z0-9][\w.+-]{0,24}", re.ASCII)
_FRAMES_PER_CYCLE = 25


@dataclass(frozen=True)
class PlaneConfig:
    """One plane's configuration. Without a `design_path`, the design is a blank one."""

    prefix: str
    design: Design
    design_path: Path | None
    wiring: Wiring
    limits: Limits
    mode: Mode
    layout: Layout
    lattice_modes: dict[str, tuple[Design, Path | None]]  # The first is `design`.
    resume: bool
    resume_orbit: float
    sources: tuple[SourcePoint, ...]  # those of the device list
    specification: float | None

    def fitted(self, design: Design, plane: str, *known_delays: float) -> Design:
        """Return a design for the plane's devices, with the RF stage that it has, or refuse it."""
        own = self.design
        design = self.mode.clock.adapted(design)
        # It must suit the configured delay, or one that has been measured since.
        delay = next((one for one in known_delays if _fits_delay(design, one)), own.loop.delay)
        check_timing(design, plane, own.loop.sample_hz, delay)
        if timing_of(design) != timing_of(own):
            design = design.with_rf(own.rf and unmeasured_rf(design, own.rf.loop.sample_hz))
        if timing_of(design) != timing_of(own):
            raise InputError("the design has other stages than the configuration's")
        self.mode.clock.check(design)
        return design


@dataclass(frozen=True)
class Config:
    """The IOC's configuration. Its paths are ready to open, and `planes` has "x", "y" or both."""

    planes: dict[str, PlaneConfig]
    folder: Path
    state: Path
    current_pv: str | None
    read_only: bool
    real_time: Wishes
    post_mortem_mb: float
    server: str
    access_file: Path | None

    def mode(self, plane: str) -> Mode:
        return replace(self.planes[plane].mode, read_only=self.read_only)


def load_config(path: PathLike) -> Config:
    """Read a configuration file, with the designs and the device list that it names.

    Raises:
        InputError: It names the file, the section and the key that cannot be used.
    """
    with reading(path) as file:
        text = decode_text(file).replace("\N{NO-BREAK SPACE}", " ")
        try:
            document = tomllib.loads(text, parse_float=_number)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"is not valid TOML: {error}") from error
    with about(path):
        version = checked(document, FileVersion).version
        if version > VERSION:
            raise InputError(f"has version {version}, but this symfb reads {VERSION}")
        return _config(checked(document, FileKeys), Path(path))


def _number(text: str) -> float:
    """Let 3.0 or 1e3 stand where a whole number is wanted."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _config(keys: FileKeys, path: Path) -> Config:
    folder = path.parent
    if keys.link.lock_step and (keys.link.clock == "own" or keys.site):
        raise InputError('[link]: lock_step excludes clock = "own" and [site]')
    if keys.access_file and keys.server != "softioc":
        raise SettingError("access_file", 'needs server = "softioc": caproto would ignore it')
    devices = read_device_list(folder / keys.devices) if keys.devices else {}
    planes = {}
    for name in keys.given(*checks.PLANES):
        with about(f"[{name}]"):
            if keys.devices and name not in devices:
                raise InputError(f"{folder / keys.devices} has no device in this plane")
            planes[name] = _plane(name, keys, folder, devices.get(name))
    if not planes:
        raise InputError("has neither an [x] nor a [y] section")
    if len({plane.prefix for plane in planes.values()}) < len(planes):
        raise InputError("[x] and [y] have the same prefix")
    _add_modes(keys, planes, folder)
    current_pv = keys.beam.current_pv if keys.beam else None
    check_together({name: plane.wiring for name, plane in planes.items()}, current_pv)
    return Config(
        planes=planes,
        folder=folder,
        state=folder / (keys.state or f"{path.stem}-state"),
        current_pv=current_pv,
        read_only=keys.read_only,
        real_time=_real_time(keys.link, planes),
        post_mortem_mb=keys.post_mortem_mb,
        server=keys.server,
        access_file=folder / keys.access_file if keys.access_file else None,
    )


def _real_time(link: LinkKeys, planes: dict[str, PlaneConfig]) -> Wishes:
    if link.busy_wait and link.cpu is None:
        raise InputError("[link]: busy_wait takes a whole core, so name that as cpu")
    if link.busy_wait and not all(plane.wiring.datagrams for plane in planes.values()):
        raise InputError("[link]: busy_wait needs frame_udp in every plane")
    is_fast = link.sample_hz >= _REAL_TIME_HZ
    priority = _PRIORITY * is_fast if link.priority is None else link.priority
    lock_memory = is_fast if link.lock_memory is None else link.lock_memory
    return Wishes(priority, link.cpu, lock_memory, link.busy_wait)


def _plane(name: str, file: FileKeys, folder: Path, devices: PlaneDevices | None) -> PlaneConfig:
    keys: PlaneKeys = getattr(file, name)
    clock = (
        LockStep() if file.link.lock_step else OwnClock() if file.link.clock == "own" else Clock()
    )
    design = clock.adapted(_design(name, keys, file.link, folder, devices))
    clock.check(design)
    if devices and file.devices:
        keys = with_listed(keys, design, devices, folder / file.devices)
    _check_stage_sections(name, keys, design)
    if keys.frame_udp and file.link.clock == "own":
        raise SettingError("frame_udp", 'excludes clock = "own"')

    site = file.site or SiteKeys()
    signals = _site_signals(site)
    shared: dict[Source, Signals] = {}
    if file.beam:
        shared["beam"] = Signals((file.beam.current_pv,), False, np.ones(1))
    if signals:
        shared["signals"] = Signals(tuple(one.pv for one in signals), True, np.ones(len(signals)))
    wiring = read_wiring(keys, design, shared)
    min_current = file.beam.min_current if file.beam else None
    limits = read_limits(keys, design, min_current, clock)
    mask_in_use = keys.bpm_mask_in_use if "mask" in wiring.optional else None
    mode = Mode(
        clock=clock,
        site=SiteRules(
            signals,
            site.resume_seconds,
            mask_in_use,
            "golden" in wiring.optional,
            file.beam.current_pv if file.beam else "",
            file.beam.unit if file.beam else "",
        ),
        separate_correctors=tuple(drive.setpoints.separate for drive in wiring.drives),
        readbacks=tuple(drive.readbacks is not None for drive in wiring.drives),
        queued_frames=not wiring.datagrams,
        counted_frames=wiring.counted,
        datagram_stages=sum(drive.by_datagram for drive in wiring.drives),
        setpoints_in_frames=wiring.stages_in_frames,
    )

    def positions(key: str, count: int) -> tuple[float, ...]:
        return tuple(keys.per_device(key, count)) if keys.given(key) else ()

    layout = Layout(
        positions("bpm_positions", design.response.bpms),
        file.circumference,
        positions("corrector_positions", design.actuators.correctors),
        sectors=file.sectors,
    )
    layout = layout._replace(straights=_straights(keys, design, layout))
    design_path = folder / keys.design if keys.design else None
    modes = {file.mode: (design, design_path)}
    resume_orbit = keys.max_resume_orbit or _RESUME_ORBIT_MM * design.response.millimetre
    sources: tuple[SourcePoint, ...] = ()
    if file.devices and name in planes_with_sources(folder / file.devices):
        like = replace(design.response, plane=name)
        sources = read_sources(folder / file.devices, like, file.circumference)
    return PlaneConfig(
        keys.prefix,
        design,
        design_path,
        wiring,
        limits,
        mode,
        layout,
        modes,
        file.resume,
        resume_orbit,
        sources,
        keys.specification and checks.below("specification", keys.specification, 1),
    )


def _add_modes(keys: FileKeys, planes: dict[str, PlaneConfig], folder: Path) -> None:
    """Load each further mode's designs, for the devices and in the units of the planes' own."""
    if len(keys.modes) >= _MOST_MODES:
        raise InputError(f"has over {_MOST_MODES} modes, which is all that a PV can list")
    for name in (keys.mode, *keys.modes):
        if not _MODE_NAME.fullmatch(name):
            raise InputError(f"a mode's name has 1 to 25 letters, digits or _.+-, not {name!r}")
    for name, table in keys.modes.items():
        with about(f"[modes.{name}]"):
            if name == keys.mode:
                raise InputError("that is the name of the planes' own designs: see the key mode")
            files = checked(table, ModeKeys)
            if files.given(*checks.PLANES) != list(planes):
                raise InputError(f"must name a design for {' and '.join(planes)}, and no other")
            for plane, config in planes.items():
                path = folder / getattr(files, plane)
                design = Design.load(path)
                with about(path):
                    design = config.fitted(for_the_devices_of(config.design, design), plane)
                    check_design_limits(design, config.limits)
                config.lattice_modes[name] = design, path


def _straights(keys: PlaneKeys, design: Design, layout: Layout) -> tuple[Straight, ...]:
    """Return a straight for each of the design's source points, and those that the keys name."""
    names = design.response.bpm_names

    def number(bpm: str | int) -> int:
        if isinstance(bpm, int):
            return checks.whole("the BPM", bpm, 0, design.response.bpms - 1)
        if bpm not in names:
            raise DeviceError.unknown(bpm, "the BPMs", names)
        return names.index(bpm)

    straights = {}
    for source in (one for stage in design.stages for one in stage.sources):
        name = (
            re.sub(r"[^\w.+-]+", "_", source.name, flags=re.ASCII).lstrip("_.+-")[:39] or "source"
        )
        share = source.position / source.length
        straights[name] = Straight(name, source.upstream, source.downstream, share)
    for name, ends in keys.straights.items():
        with about(f"[straights]: {name}"):
            first, last = map(number, ends)
            layout.distances(first, last)
            straights[name] = Straight(check_name(name), first, last)
    return tuple(straights.values())


def _site_signals(keys: SiteKeys) -> tuple[Signal, ...]:
    signals = []
    for entries, is_permit in ((keys.permit_pvs, True), (keys.pause_pvs, False)):
        for entry in entries if isinstance(entries, list) else [entries]:
            if isinstance(entry, str):
                signals.append(Signal(entry, is_permit))
            else:
                signals.append(Signal(entry.pv, is_permit, tuple(np.ravel(entry.on).tolist())))
    return tuple(signals)


def _design(
    plane: str, keys: PlaneKeys, link: LinkKeys, folder: Path, devices: PlaneDevices | None
) -> Design:
    """Load the plane's design, or make a blank one for its device list."""
    dynamics = {key: getattr(keys, key) for key in keys.given("actuator_hz", "bandwidth_hz")}
    if keys.design:
        for key in dynamics:
            raise SettingError(key, "is for a plane with no design: a design has its own")
        design = Design.load(folder / keys.design)
        check_timing(design, plane, link.sample_hz, link.delay)
        if devices:
            with about(keys.design):
                design = for_the_list(design, devices)
    elif devices:
        loop = first_loop(link.sample_hz, link.delay, **dynamics)
        in_use = np.ones(len(devices.bpms), bool), np.ones(len(devices.correctors), bool)
        equaliser = None
        if devices.corners and keys.actuator_hz is None:
            from tuning.equalising import with_corners

            loop, equaliser, _ = with_corners(loop, np.array(devices.corners))
        design = blank_design(devices.blank_response(plane), loop, in_use, equaliser=equaliser)
    else:
        raise InputError("design is missing")
    if keys.rf and not design.rf:  # Add an idle RF stage, which the IOC can then measure.
        with about("[rf]"):
            return design.with_rf(unmeasured_rf(design, keys.rf.sample_hz))
    return design


def first_loop(sample_hz: float, delay: float, **dynamics: Any) -> Loop:
    """Return the loop of a ring's first design. Unless it is given, the bandwidth is cautious."""
    dynamics.setdefault("bandwidth_hz", checks.positive("sample_hz", sample_hz) / _FRAMES_PER_CYCLE)
    return Loop(sample_hz=sample_hz, delay=delay, **dynamics)


def _check_stage_sections(plane: str, keys: PlaneKeys, design: Design) -> None:
    """Each slower stage needs its section, and any timing given there must be the design's."""
    stages = dict(zip(design.actuators.stage_names[1:], design.stages[1:], strict=True))
    if "middle" in stages:
        raise InputError("the IOC runs at most two arrays of correctors, and the design has three")
    if keys.slow and "slow" not in stages:
        raise InputError(f"[{plane}.slow] needs a design that was tuned with --over")
    for name, stage in stages.items():
        section = getattr(keys, name)
        if section is None:
            raise InputError(f"the design has a {name} stage, so add the section [{plane}.{name}]")
        for key in section.given("sample_hz", "delay"):
            given, designed = getattr(section, key), getattr(stage.loop, key)
            if not math.isclose(given, designed):
                raise InputError(f"[{name}]: {key} is {given:g}, but the design has {designed:g}")


def check_timing(design: Design, plane: str, sample_hz: float, delay: float) -> None:
    """Refuse a design for another plane, rate or delay: its proof of stability would not hold."""
    if design.response.plane not in (plane, None):
        raise InputError(f"the design is for the {design.response.plane} plane")
    if not (math.isclose(design.loop.sample_hz, sample_hz) and _fits_delay(design, delay)):
        raise InputError(
            f"the design is for {design.loop.sample_hz:g} Hz and delay {design.loop.delay}, but "
            f"[link] has {sample_hz:g} Hz and delay {delay:g}: tune it again with "
            f"--sample-hz {sample_hz:g} --delay {delay:g}"
        )


def _fits_delay(design: Design, delay: float) -> bool:
    """A site may know only a whole delay near the design's, which must then be stable with it."""
    stage = design.stages[0]
    off = delay - float(np.clip(delay, np.min(stage.actuator.delay), stage.loop.delay))
    # A fit may count up to a frame of the supplies' lag as delay, or the other way round.
    is_near = abs(off) <= 1 if stage.equaliser or stage.dynamics else abs(off) < 1
    return not off or (is_near and design.is_stable_with(stage.loop.delay + off))
