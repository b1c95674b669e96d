"""The core's callback for Channel Access. It runs in libca's own thread, with no Python.

An inlet is one monitored PV: of frames, of setpoints, of the beam current or of a site's signal.
"""

import math
import platform
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from ioc.realtime.frame import answer, core_at, finish
from ioc.realtime.interlocks import take_current, take_signal
from ioc.realtime.writes import take_echo
from symfb.native.language import (
    Array,
    Record,
    compiled,
    numbers,
    pthread_mutex_lock,
    pthread_mutex_unlock,
    reals,
    records_at,
    seconds,
    words,
)
from symfb.native.memory import record

INLET = record(
    words="""
    core kind
    counted events  # A frame starts with its counter. Otherwise the events are counted.
    start count  # the correctors whose setpoints it has. For a signal, `start` is its index.
    """
)
_inlet_at = records_at(INLET)

EPICS_EPOCH = 631_152_000  # in Unix seconds

_DBR_TIME_DOUBLE, _ECA_NORMAL, _INVALID_ALARM = 20, 1, 3
_HEADER_BYTES = 16  # the status, the severity, the time and padding


class Inlet(IntEnum):
    FRAMES = 0
    SETPOINTS = 1
    CURRENT = 2
    SIGNAL = 3


def libca_callback() -> tuple[Callable[..., None], str]:
    """The callback for this processor's calling convention, and its signature."""
    match platform.machine():
        case "x86_64":
            return _event_on_the_stack, f"void({', '.join(['i8'] * 12)})"
        case "aarch64":
            return _event_by_address, "void(i8)"
    raise SystemExit("the IOC runs on Linux, on x86_64 or aarch64")


# libca passes six words as a struct, by value: usr, chid, type, count, dbr and status.
def _event_on_the_stack(
    _1: int, _2: int, _3: int, _4: int, _5: int, _6: int,  # the registers, which it leaves unused
    user: int, _channel: int, kind: int, count: int, data: int, status: int,
) -> None:  # fmt: skip
    _on_event(_inlet_at(user, 0), kind, count, data, status)


def _event_by_address(address: int) -> None:
    event = words(address, 6)
    _on_event(_inlet_at(event[0], 0), event[2], event[3], event[4], event[5])


@compiled
def _on_event(inlet: Record, kind: int, count: int, data: int, status: int) -> None:
    # Lost read access comes as an event with an error status, and no disconnection.
    readable = np.int32(status) == _ECA_NORMAL and kind == _DBR_TIME_DOUBLE
    valid = readable and numbers(data, 2, np.int16)[1] != _INVALID_ALARM
    values = reals(data + _HEADER_BYTES, count if readable else 0)
    core = core_at(inlet.core, 0)
    pthread_mutex_lock(core.mutex)
    now = seconds(core.timespec)
    if inlet.kind == Inlet.FRAMES:
        _take_frame(core, inlet, values, valid, now)
        if core.history.to_record and readable:
            time = numbers(data, 3, np.uint32)
            core.frame.stamp = EPICS_EPOCH + time[1] + 1e-9 * time[2] if time[1] else math.nan
    elif inlet.kind == Inlet.SETPOINTS:
        take_echo(core, values[: len(values) * valid], inlet.start, inlet.count, now)
    else:
        value = values[0] if valid and len(values) == 1 else math.nan
        if inlet.kind == Inlet.CURRENT:
            take_current(core, value, True)
        else:
            take_signal(core, inlet.start, value)
    finish(core, now)
    pthread_mutex_unlock(core.mutex)


@compiled
def _take_frame(core: Record, inlet: Record, values: Array, valid: bool, now: float) -> None:
    first_bpm = min(inlet.counted, len(values))
    counter = values[0] if first_bpm else float(inlet.events)
    inlet.events += 1
    answer(core, counter, values[first_bpm:], valid, now)
