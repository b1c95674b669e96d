"""What the ring's PVs and datagrams say of themselves. Nothing is written or sent."""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from epics import ca, dbr

from ioc.config import Config, PlaneConfig
from ioc.devices import Mask
from ioc.libca import load_libca
from ioc.realtime.core import Core, prepared
from ioc.realtime.layout import Count
from ioc.realtime.links.channels import WHOLE_RANGES
from ioc.realtime.links.listener import Listener
from ioc.realtime.links.wiring import Signals
from symfb.arrays import Floats
from symfb.checks import PLANES
from symfb.errors import InputError

ca.AUTO_CLEANUP = False  # It would wait half a minute for a server that has frozen.

_POLL_SECONDS = 0.02
_PERIODS = 2.3  # Two frames show a rate.
_SETPOINT_FIELDS = ("MDEL", "DISP", "OMSL", "DOL", "DISA", "DISV")
_FRAMES = 3  # The first does not count for the rate.
_ODD = {
    Count.LOST: "lost",
    Count.REPEATED: "repeated",
    Count.DISORDERED: "out of order",
    Count.MISSHAPEN: "of the wrong size",
    Count.FOREIGN: "from another host",
}


@dataclass
class Observation:
    """What was seen of one PV, or of one part of the datagrams.

    Attributes:
        whole: Its range, if it holds whole numbers.
        trouble: Why it cannot be read, if that is known.
        oddities: The counts of the datagrams that were not used, in words.
        severity: Of its alarm, whose cause is `status`.
        low: Its lower drive limit, which equals `high` if it has none.
        first: The values from which the rate is counted.
        last: The latest values.
        changed: Whether each value has changed.
        fields: Those fields of a setpoint's record that decide whether a write works.
        times: Of its updates.
    """

    readable: bool
    writable: bool
    whole: tuple[int, int] | None = None
    trouble: str = ""
    oddities: str = ""
    unit: str = ""
    severity: int = 0
    status: int = 0
    low: float = 0.0
    high: float = 0.0
    first: Floats = field(default_factory=lambda: np.zeros(0))
    last: Floats = field(default_factory=lambda: np.zeros(0))
    changed: Mask = field(default_factory=lambda: np.zeros(0, bool))
    fields: dict[str, Any] = field(default_factory=dict)
    times: list[float] = field(default_factory=list)

    def take(self, values: Floats, now: float) -> None:
        """Take an update. The first is the value from before, so the rate counts from the next."""
        if values.shape != self.last.shape:
            self.last = values
            self.changed = np.zeros(len(values), bool)
            self.times = []
        self.changed |= values != self.last
        self.first = values if len(self.times) < 2 else self.first
        self.last = values
        self.times.append(now)

    def rate(self, *, counted: bool) -> float:
        """Return its updates a second, or if the first value is a frame counter, its frames."""
        if len(self.times) < 3:
            return 0.0
        frames = float(self.last[0] - self.first[0]) if counted else len(self.times) - 2
        return frames / (self.times[-1] - self.times[1])


def probe(config: Config, seconds: float) -> dict[str, Observation]:
    """Search for the PVs for `seconds`, watch them as long again, and return those found."""
    load_libca()
    names = [name for plane in config.planes.values() for name in plane.wiring.names]
    channels = {name: ca.create_channel(name) for name in names}
    drives = [drive for plane in config.planes.values() for drive in plane.wiring.drives]
    setpoints = [name for drive in drives for name in drive.setpoints.names]
    # Not every record has these fields, so nothing waits for them.
    fields = {
        (name, field): ca.create_channel(f"{name.removesuffix('.VAL')}.{field}")
        for name in setpoints
        for field in _SETPOINT_FIELDS
    }
    deadline = time.monotonic() + seconds
    while not all(map(ca.isConnected, channels.values())) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    seen = {}
    subscriptions = []  # libca calls into them, so they must live until the channels are cleared.
    for name, channel in channels.items():
        if ca.isConnected(channel):
            kind = ca.field_type(channel)
            seen[name] = Observation(
                bool(ca.read_access(channel)),
                bool(ca.write_access(channel)),
                WHOLE_RANGES.get(kind),
            )
            if kind != dbr.STRING and seen[name].readable:
                with suppress(ca.ChannelAccessException):
                    on_value = partial(_on_update, seen[name])
                    subscriptions.append(
                        ca.create_subscription(
                            channel, ftype=dbr.DOUBLE, use_ctrl=True, callback=on_value
                        )
                    )
    if seen:
        plane = next(iter(config.planes.values()))
        needs_rate = plane.mode.clock.set_by_the_ring
        time.sleep(max(seconds, _PERIODS / plane.design.loop.sample_hz if needs_rate else 0))
    for (name, key), channel in fields.items():
        if name in seen and ca.isConnected(channel) and ca.read_access(channel):
            seen[name].fields[key] = ca.get(channel, timeout=seconds) or 0
    for channel in (*channels.values(), *fields.values()):
        ca.clear_channel(channel)
    return seen


def _on_update(
    seen: Observation, value: Any, severity: int = 0, units: str = "", **fields: Any
) -> None:
    if value is not None:
        seen.unit = units
        seen.severity = severity
        seen.status = fields.get("status", 0)
        seen.low = fields.get("lower_ctrl_limit", 0)
        seen.high = fields.get("upper_ctrl_limit", 0)
        seen.take(np.array(value, np.float64, ndmin=1), time.monotonic())


def listen(config: Config, seconds: float) -> tuple[Config, dict[str, Observation]]:
    """Listen to the datagrams for `seconds`, and describe each of their parts as if it were a PV.

    Returns:
        A configuration whose wiring names those parts, and what was seen under those names.
    """
    cores = {}
    refusals = {}
    with Listener() as listener:
        for name, plane in config.planes.items():
            if plane.wiring.datagrams:
                core = Core(
                    prepared(plane.design), plane.limits, replace(plane.mode, read_only=True)
                )
                cores[name] = core
                seconds = max(seconds, (_FRAMES + 1) / plane.design.loop.sample_hz)
                try:
                    listener.add(core, PLANES.index(name), plane.wiring)
                except InputError as error:
                    refusals[name] = f"{error.__cause__}. If the IOC runs, stop it first"
        listener.start(lambda: False)
        time.sleep(seconds if cores else 0)
    planes = dict(config.planes)
    seen = dict[str, Observation]()
    for name, core in cores.items():
        planes[name] = _as_pvs(name, planes[name], core, refusals.get(name, ""), seen)
    return replace(config, planes=planes), seen


def _as_pvs(
    name: str, plane: PlaneConfig, core: Core, refusal: str, seen: dict[str, Observation]
) -> PlaneConfig:
    wiring = plane.wiring
    frames = core.cursor(back=core.frames_taken).read()
    actuators = plane.design.actuators
    fault = core.snapshot().frame_fault()
    trouble = refusal or (fault.words(actuators.response) if fault else "")
    where = f"{name}'s frame_udp ({wiring.datagrams and wiring.datagrams.frames_at})"

    def named(signals: Signals, label: str, rows: Floats, trouble: str) -> Signals:
        seen[label] = pv = Observation(readable=True, writable=True, trouble=trouble)
        for row, when in zip(rows, frames["time"], strict=True):
            pv.take(row, when)
        return replace(signals, names=(label,))

    orbits = np.column_stack([frames["counter"], frames["orbit"]])
    bpms = named(wiring.bpms, where, orbits, trouble and f"fails: {trouble}")
    drives = []
    odd = (f"{core.tally[count]} {text}" for count, text in _ODD.items() if core.tally[count])
    seen[where].oddities = "; ".join(odd)
    for index, (drive, stage) in enumerate(zip(wiring.drives, actuators.stage_names, strict=True)):
        if not drive.setpoints.names:
            lack = "" if len(frames) else "has not come"
            if index >= wiring.stages_in_frames:
                lack = "is not in Libera frames: add setpoint_pv"
            kicks = frames["kicks"][:, actuators.spans[index]]
            label = f"{name}'s report of the setpoints ({stage})"
            drive = drive._replace(setpoints=named(drive.setpoints, label, kicks, lack))
        drives.append(drive)
    return replace(plane, wiring=replace(wiring, bpms=bpms, drives=tuple(drives)))
