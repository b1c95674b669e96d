"""Every key of the configuration file, with its type, its range and its default.

A default of None means that the key is optional, or that its default depends on the design.
"""

import sys
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct, field

from ioc.devices import MOST_SECTORS
from ioc.limits import Limits
from ioc.realtime.datagrams import LIBERA_IDS
from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError, SettingError
from symfb.loop import MAX_DELAY
from symfb.schema import Count, Finite, NonNegative, Positive

VERSION = 1
MOST_SECONDS = 3600.0
FIRST_MODE = "default"

_TEXT = r"\A[^\x00]+\Z"

File = Annotated[str, Meta(pattern=_TEXT, description="a file name in quotes")]
Folder = Annotated[str, Meta(pattern=_TEXT, description="a folder in quotes")]
Unit = Annotated[str, Meta(pattern=_TEXT, description="a unit in quotes")]
Host = Annotated[str, Meta(pattern=_TEXT, description="a host in quotes")]
HostAndPort = Annotated[str, Meta(pattern=_TEXT, description="HOST:PORT in quotes")]
Prefix = Annotated[str, Meta(pattern=checks.RECORD_NAME, description=checks.NAME_RULE)]
Pv = Annotated[str, Meta(pattern=checks.PV_NAME, description=checks.NAME_RULE)]
Pvs = Annotated[list[Pv], Meta(description="a list of PVs, in the matrix's order")]
Seconds = Annotated[float, Meta(gt=0, le=MOST_SECONDS)]
LiberaId = Annotated[int, Meta(ge=0, le=LIBERA_IDS - 1)]
LiberaIds = Annotated[list[LiberaId], Meta(description="a list of ids, in the matrix's order")]
Bpm = Annotated[str, Meta(pattern=_TEXT)] | Count  # its name or its number
PerDevice = Finite | list[Finite]  # one number for all devices, or one for each


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the file. An unknown key is refused, because it is most likely mistyped."""

    def given(self, *keys: str) -> list[str]:
        """Return those of these keys that the file gives."""
        return [key for key in keys if getattr(self, key, None) is not None]

    def one_of(self, *keys: str) -> str | None:
        """Return which of these alternatives the file gives, and refuse a second."""
        given = self.given(*keys)
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} exclude each other")
        return given[0] if given else None

    def per_device(self, key: str, count: int, default: float = 0.0) -> Floats:
        """Return a `PerDevice` key's value for each of `count` devices."""
        value: Any = getattr(self, key)
        if not isinstance(value, list):
            return np.full(count, default if value is None else value)
        if len(value) != count:
            raise SettingError(key, f"must be one number or {count}, not {len(value)}")
        return np.array(value)


class LinkKeys(Section, frozen=True):
    """[link]: the timing of the frames, and what the loop asks of its host."""

    sample_hz: Positive
    delay: Annotated[float, Meta(ge=0, le=MAX_DELAY)]
    lock_step: bool = False
    clock: Literal["ring", "own"] = "ring"
    priority: Annotated[int, Meta(ge=0, le=99)] | None = None
    cpu: Annotated[int, Meta(ge=0, le=2**16)] | None = None
    lock_memory: bool | None = None
    busy_wait: bool = False


class BeamKeys(Section, frozen=True):
    """[beam]: the current below which the loop trips."""

    current_pv: Pv
    min_current: Finite
    unit: Unit = "mA"


class SignalKeys(Section, frozen=True):
    """A permit or a pause that is on only at certain values."""

    pv: Pv
    on: Finite | Annotated[list[Finite], Meta(min_length=1, description="at least one value")]


class SiteKeys(Section, frozen=True):
    """[site]: the signals by which the site holds both loops."""

    permit_pvs: Pv | SignalKeys | list[Pv | SignalKeys] = field(default_factory=list)
    pause_pvs: Pv | SignalKeys | list[Pv | SignalKeys] = field(default_factory=list)
    resume_seconds: NonNegative = 0.0


class ArrayKeys(Section, frozen=True, kw_only=True):
    """The PVs, units and limits of one array of correctors."""

    kick_pv: Pv | None = None
    corrector_pvs: Pvs | None = None
    setpoint_pv: Pv | None = None
    readback_pv: Pv | None = None
    readback_pvs: Pvs | None = None
    status_pvs: Pvs | None = None
    kick_unit: Unit | None = None
    kick_scale: PerDevice | None = None
    max_kick: PerDevice | None = None  # required, unless a device list gives it
    min_kick: PerDevice | None = None
    max_step: Positive | list[Positive] | None = None
    kick_tolerance: NonNegative | None = None
    follow_tolerance: Positive | None = None


class SlowKeys(ArrayKeys, frozen=True):
    """[x.slow]: the slow array of a design that has two."""

    sample_hz: NonNegative | None = None
    delay: NonNegative | None = None


class RfKeys(Section, frozen=True):
    """[x.rf]: the RF frequency."""

    min_hz: Finite
    max_hz: Finite
    max_step_hz: Positive
    pv: Pv | None = None
    setpoint_pv: Pv | None = None
    readback_pv: Pv | None = None
    unit: Literal["Hz", "kHz", "MHz"] = "Hz"
    tolerance_hz: Positive | None = None
    follow_tolerance_hz: Positive | None = None
    measure_hz: Positive | None = None
    sample_hz: Positive | None = None
    delay: NonNegative | None = None


class PlaneKeys(ArrayKeys, frozen=True):
    """[x] or [y]. The keys of an array are for the plane's fast correctors, or its only ones."""

    prefix: Prefix
    design: File | None = None
    # For a plane with a device list and no design yet
    actuator_hz: Finite | None = None
    bandwidth_hz: Finite | None = None
    # The BPMs
    frame_pv: Pv | None = None
    orbit_pv: Pv | None = None
    bpm_pvs: Pvs | None = None
    orbit_unit: Unit | None = None
    orbit_scale: PerDevice | None = None
    golden_pv: Pv | None = None
    golden_pvs: Pvs | None = None
    bpm_mask_pv: Pv | None = None
    bpm_mask_pvs: Pvs | None = None
    bpm_mask_in_use: Annotated[int, Meta(ge=0, le=1)] = 1
    # Datagrams
    frame_udp: HostAndPort | None = None
    kick_udp: HostAndPort | None = None
    frame_format: Literal["plain", "libera", "libera+"] | None = None
    frame_source: Host | None = None
    bpm_ids: LiberaIds | None = None
    # Positions along the ring
    bpm_positions: PerDevice | None = None
    corrector_positions: PerDevice | None = None
    straights: dict[str, tuple[Bpm, Bpm]] = field(default_factory=dict)
    # Hard limits
    max_reference: Positive | None = None
    max_bandwidth_hz: Positive | None = None
    min_regularisation: NonNegative = 0.0
    # Faults
    max_orbit: Positive | None = None
    orbit_tolerance: Positive | None = None
    specification: Positive | None = None
    jump_limit: Positive | list[Positive] | None = None
    max_bpm_faults: int | None = None  # Its range depends on the number of devices.
    max_corrector_faults: int | None = None
    go_back: bool = Limits.go_back
    stuck_frames: Count = Limits.stuck_frames
    orbit_resolution: NonNegative = 0.0
    growth_factor: Annotated[float, Meta(gt=1, le=sys.float_info.max)] = Limits.growth_factor
    growth_floor: Positive | None = None
    hold_seconds: Seconds = Limits.hold_seconds
    ramp_seconds: Seconds = Limits.ramp_seconds
    follow_seconds: Seconds | None = None
    saturation_seconds: Seconds | None = None
    answer_seconds: Seconds | None = None
    max_resume_orbit: Positive | None = None
    # Slower stages
    slow: SlowKeys | None = None
    rf: RfKeys | None = None


class ModeKeys(Section, frozen=True):
    """[modes.NAME]: each plane's design for other optics."""

    x: File | None = None
    y: File | None = None


class FileVersion(Struct):
    """Read before the rest, because a newer file may have keys that we do not know."""

    version: Annotated[int, Meta(ge=1, le=2**31)] = VERSION


class FileKeys(Section, frozen=True):
    """The top of the file."""

    link: LinkKeys
    version: int = VERSION
    state: Folder | None = None
    read_only: bool = False
    resume: bool = False
    mode: str = FIRST_MODE
    modes: dict[str, Any] = field(default_factory=dict)  # Each is checked as `ModeKeys`.
    devices: File | None = None
    circumference: Positive | None = None
    sectors: Annotated[int, Meta(ge=0, le=MOST_SECTORS)] = 0
    post_mortem_mb: Positive = 500.0
    server: Literal["caproto", "softioc"] = "caproto"
    access_file: File | None = None
    beam: BeamKeys | None = None
    site: SiteKeys | None = None
    x: PlaneKeys | None = None
    y: PlaneKeys | None = None
