"""libca's callback for waveforms of frames, and for setpoints. It answers in libca's own thread."""

import math

import numpy as np

from ioc.core.compiled.entry import answer, echo, finish
from ioc.core.compiled.tools import head_at
from ioc.core.wire import INLET
from symfb.native.language import (
    compiled,
    numbers,
    pthread_mutex_lock,
    pthread_mutex_unlock,
    reals,
    records_at,
    seconds,
)

_inlet_at = records_at(INLET)

_DBR_TIME_DOUBLE, _ECA_NORMAL, _INVALID_ALARM = 20, 1, 3
_VALUES = 16  # They follow the status, the severity, the time and padding.
_EPICS_EPOCH = 631_152_000


@compiled
def on_event(user: int, kind: int, count: int, data: int, status: int) -> None:
    """Lost read access comes as an event with an error status, and no disconnection."""
    inlet, readable = (
        _inlet_at(user, 0),
        np.int32(status) == _ECA_NORMAL and kind == _DBR_TIME_DOUBLE,
    )
    core, count = head_at(inlet.core, 0), count if readable else 0
    valid = readable and numbers(data, 2, np.int16)[1] != _INVALID_ALARM
    pthread_mutex_lock(core.mutex)
    now = seconds(core.scratch)
    if not inlet.of_frames:
        echo(core, reals(data + _VALUES, count * valid), inlet.start, inlet.count, now)
    else:
        skipped = min(inlet.counted, count)
        counter = reals(data + _VALUES, 1)[0] if skipped else float(inlet.events)
        inlet.events += 1
        answer(core, counter, reals(data + _VALUES + 8 * skipped, count - skipped), valid, now)
        if core.to_record and readable:
            time = numbers(data, 3, np.uint32)
            core.stamp = _EPICS_EPOCH + time[1] + 1e-9 * time[2] if time[1] else math.nan
        finish(core, now)
    pthread_mutex_unlock(core.mutex)
