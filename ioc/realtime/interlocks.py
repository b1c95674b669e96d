"""The beam current, and the site's permits and pauses. They stop the loop with no Python's help.

Each new fault is kept as a stop, so the supervisor learns even of one that has passed before it
looks. They do not forbid a move of the open loop: the correctors must be able to go back after a
beam loss.
"""

import math

from ioc.faults import Code
from ioc.limits import Limits, Mode
from ioc.realtime.layout import Activity, Values
from symfb.native.language import Record, compiled, reals, records_at
from symfb.native.memory import Memory, fill, record

INTERLOCKS = record(
    reals="current least_current  # The second is NaN if no current is watched.",
    words="""
    beam_fault signal_fault  # codes, or 0
    signals signal_count
    objector  # the first signal that has a fault
    permitted_since  # the number of frames taken when the last signal stopped objecting
    """,
)

# A signal is on if it has one of its `values`, or with none of those, if it is not 0.
_SIGNAL = record(words="is_permit values value_count fault")
_signal_at = records_at(_SIGNAL)


def interlock_fields(limits: Limits, mode: Mode, memory: Memory) -> Values:
    """Until its first value comes, each interlock counts as unreadable."""
    signals, least = mode.site.signals, limits.min_current
    table = memory.zeros(len(signals), _SIGNAL)
    for index, signal in enumerate(signals):
        fill(
            table[index : index + 1],
            is_permit=signal.is_permit,
            values=memory.holding(signal.values),
            value_count=len(signal.values),
            fault=Code.SIGNAL_UNREADABLE,
        )
    return {
        "current": math.nan,
        "least_current": math.nan if least is None else least,
        "beam_fault": 0 if least is None else Code.CURRENT_UNREADABLE,
        "signal_fault": Code.SIGNAL_UNREADABLE if signals else 0,
        "signals": table.ctypes.data,
        "signal_count": len(signals),
    }


@compiled
def take_current(core: Record, current: float, connected: bool) -> None:
    """Take the beam current, which is NaN if it cannot be read."""
    interlocks = core.interlocks
    interlocks.current = current
    fault = 0
    if not connected:
        fault = Code.DISCONNECTED.value
    elif not math.isfinite(current):
        fault = Code.CURRENT_UNREADABLE.value
    elif current < interlocks.least_current:
        fault = Code.NO_BEAM.value
    if fault != interlocks.beam_fault and not math.isnan(interlocks.least_current):
        interlocks.beam_fault = fault
        if fault:
            _interrupt(core, fault)


@compiled
def take_signal(core: Record, index: int, value: float) -> None:
    """Take the value of one of the site's permits or pauses, which is NaN if it cannot be read."""
    interlocks = core.interlocks
    signal = _signal_at(interlocks.signals, index)
    signal.fault = _objection(signal, value)
    fault = objector = 0
    for other in range(interlocks.signal_count):
        fault = _signal_at(interlocks.signals, other).fault
        if fault:
            objector = other
            break
    if fault and not interlocks.signal_fault:
        _interrupt(core, fault)
    elif interlocks.signal_fault and not fault:
        interlocks.permitted_since = core.frame.taken
    interlocks.signal_fault, interlocks.objector = fault, objector


@compiled
def _objection(signal: Record, value: float) -> int:
    if not math.isfinite(value):
        return Code.SIGNAL_UNREADABLE.value
    is_on = value != 0 and not signal.value_count
    for wanted in reals(signal.values, signal.value_count):
        is_on |= value == wanted
    if signal.is_permit:
        return 0 if is_on else Code.NO_PERMIT.value
    return Code.PAUSED.value if is_on else 0


@compiled
def _interrupt(core: Record, fault: int) -> None:
    """As `stop`, but a move of the open loop goes on once the supervisor has handled the fault."""
    control = core.control
    control.fault = fault
    if control.activity == Activity.STEERING:
        control.activity = Activity.IDLE.value
