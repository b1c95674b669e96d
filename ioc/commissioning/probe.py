"""What the ring's PVs say of themselves. Nothing is written."""

import time
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from epics import ca, dbr

from ioc.commissioning.seen import Seen
from ioc.config import Config

ca.AUTO_CLEANUP = False  # It would wait half a minute for a server that has frozen.

_POLL_SECONDS = 0.02
_WHOLE_TYPES = (dbr.INT, dbr.LONG, dbr.CHAR, dbr.ENUM)


def probe(config: Config, seconds: float) -> dict[str, Seen]:
    """A PV that does not connect within `seconds` is left out."""
    names = [name for plane in config.planes.values() for name in plane.wiring.names]
    names += [config.current_pv] if config.current_pv else []
    channels = {name: ca.create_channel(name) for name in names}
    setpoints = [name for plane in config.planes.values() for name in plane.wiring.correctors.names]
    # Not every record has these fields, so nothing waits for them.
    fields = {
        (name, field): ca.create_channel(f"{name.removesuffix('.VAL')}.{field}")
        for name in setpoints
        for field in ("MDEL", "DISP")
    }
    deadline = time.monotonic() + seconds
    while not all(map(ca.isConnected, channels.values())) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    seen, subscriptions = {}, []
    for name, channel in channels.items():
        if ca.isConnected(channel):
            kind = ca.field_type(channel)
            seen[name] = Seen(bool(ca.write_access(channel)), whole=kind in _WHOLE_TYPES)
            if kind != dbr.STRING:
                with suppress(ca.ChannelAccessException):
                    on_value = partial(_note, seen[name])
                    subscriptions.append(
                        ca.create_subscription(
                            channel, ftype=dbr.DOUBLE, use_ctrl=True, callback=on_value
                        )
                    )
    if seen:
        time.sleep(seconds)
    for (name, field), channel in fields.items():
        if name in seen and ca.isConnected(channel):
            seen[name].fields[field] = float(
                ca.get(channel, ftype=dbr.DOUBLE, timeout=seconds) or 0
            )
    for channel in (*channels.values(), *fields.values()):
        ca.clear_channel(channel)
    return seen


def _note(seen: Seen, value: Any, severity: int = 0, units: str = "", **fields: Any) -> None:
    if value is not None:
        seen.unit, seen.severity = units, severity
        seen.low, seen.high = fields.get("lower_ctrl_limit", 0), fields.get("upper_ctrl_limit", 0)
        seen.take(np.array(value, np.float64, ndmin=1), time.monotonic())
