"""A checked write goes out: to PVs through libca, and as a datagram."""

import socket

import numpy as np

from ioc.core.compiled.tools import corrector_at, stop
from ioc.core.wire import OUTLET, OUTLETS, Trouble
from ioc.faults import Code
from symfb.native.language import (
    Record,
    call,
    compiled,
    errno_address,
    numbers,
    reals,
    records_at,
    sendto,
)
from symfb.native.memory import ADDRESS_BYTES

_outlet_at, _outlets_at = records_at(OUTLET), records_at(OUTLETS)

_DBR_DOUBLE, _ECA_NORMAL = 6, 1
_AT_ONCE = int(socket.MSG_DONTWAIT)


@compiled
def send(core: Record) -> bool:
    """Whether `output` has gone. Half a correction is a bump, so all are checked first."""
    if not core.outlets:
        return True
    outlets = _outlets_at(core.outlets, 0)
    _convert(core, outlets)
    for number in range(outlets.count):
        outlet = _outlet_at(outlets.table, number)
        outlet.due = outlet.always or _is_written(core, outlet)
        if outlet.due and not outlet.destination and _fails(core, number, _check(core, outlet)):
            return False
    sent, queued = True, False
    for number in range(outlets.count):
        outlet, trouble = _outlet_at(outlets.table, number), 0
        if outlet.due and outlet.destination:
            trouble = _send_datagram(core, outlet)
        elif outlet.due:
            values = outlets.values + 8 * (1 + outlet.start)
            outlet.figure = call(outlets.put, (_DBR_DOUBLE, outlet.count, outlet.channel, values))
            trouble, queued = Trouble.REFUSED.value * (outlet.figure != _ECA_NORMAL), True
        if _fails(core, number, trouble):
            sent = False
            break
    if queued:  # A put that stayed queued would move its magnet at some later time.
        call(outlets.flush, (0,))
    return sent


@compiled
def send_again(core: Record) -> None:
    """The latest datagram, for the ring has not confirmed it. It goes last, if there is one."""
    outlets, correctors = _outlets_at(core.outlets, 0), core.corrector_table
    if corrector_at(correctors, 0).watched:
        for index in range(core.correctors):
            corrector = corrector_at(correctors, index)
            corrector.output = corrector.commanded
        _convert(core, outlets)
        last = outlets.count - 1
        _fails(core, last, _send_datagram(core, _outlet_at(outlets.table, last)))


@compiled
def _convert(core: Record, outlets: Record) -> None:
    correctors, values = core.corrector_table, reals(outlets.values + 8, core.correctors)
    for index in range(core.correctors):
        corrector = corrector_at(correctors, index)
        values[index] = corrector.output / corrector.scale


@compiled
def _is_written(core: Record, outlet: Record) -> bool:
    correctors, written = core.corrector_table + 8 * outlet.start, 0
    for index in range(outlet.count):
        written |= corrector_at(correctors, index).to_write
    return written != 0


@compiled
def _check(core: Record, outlet: Record) -> int:
    """What keeps a PV from taking its values. A whole number is not rounded past a hard limit."""
    if not outlet.connected:
        return Trouble.DISCONNECTED.value
    if outlet.capacity < outlet.count or outlet.denied:
        return (Trouble.TOO_SHORT if outlet.capacity < outlet.count else Trouble.DENIED).value
    if outlet.least < outlet.most:  # EPICS base would truncate a fraction, and wrap what is more.
        values = reals(_outlets_at(core.outlets, 0).values + 8, core.correctors)
        for index in range(outlet.start, outlet.start + outlet.count):
            corrector = corrector_at(core.corrector_table, index)
            one, other = corrector.low / corrector.scale, corrector.high / corrector.scale
            whole = max(np.floor(values[index] + 0.5), -np.floor(-min(one, other)))
            values[index] = outlet.figure = min(whole, np.floor(max(one, other)))
            if not outlet.least <= values[index] <= outlet.most:
                return Trouble.OUT_OF_RANGE.value
    return 0


@compiled
def _send_datagram(core: Record, outlet: Record) -> int:
    values, size = _outlets_at(core.outlets, 0).values, 8 * (1 + outlet.count)
    reals(values, 1)[0] = core.ring_counter
    if sendto(outlet.socket, values, size, _AT_ONCE, outlet.destination, ADDRESS_BYTES) == size:
        return 0
    outlet.figure = numbers(errno_address(), 1, np.int32)[0]
    return Trouble.UNSENT.value


@compiled
def _fails(core: Record, number: int, trouble: int) -> bool:
    if trouble:
        outlet = _outlet_at(_outlets_at(core.outlets, 0).table, number)
        outlet.trouble = trouble
        stop(core, Code.WRITE_FAILED.value, float(number))
    return trouble != 0
