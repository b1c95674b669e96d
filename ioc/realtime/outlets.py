"""Sending a checked write: to PVs through libca, and as a datagram.

An outlet is one PV or address, for a run of correctors. The link fills the table of them.
"""

import socket
from enum import IntEnum

import numpy as np

from ioc.faults import Code
from ioc.realtime.layout import corrector_at, stop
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
from symfb.native.memory import ADDRESS_BYTES, record

OUTLETS = record(
    words="""
    table count  # With no outlets, nothing is sent.
    values  # the address of a frame counter, and then all kicks in the ring's units
    put flush  # the addresses of libca's ca_array_put and ca_flush_io
    """
)

OUTLET = record(
    reals="""
    least most  # the range of a PV that holds whole numbers. Otherwise they are equal.
    figure  # see `Failure`
    """,
    words="""
    start count  # its correctors
    always due  # It goes out with every write, and with this one.
    channel connected denied capacity  # of a PV
    socket destination  # of a datagram
    failure
    """,
)
_outlet_at = records_at(OUTLET)

_DBR_DOUBLE, _ECA_NORMAL = 6, 1
_DONT_WAIT = int(socket.MSG_DONTWAIT)


class Failure(IntEnum):
    """Why an outlet did not take a write. The core stops with the outlet's number as its figure."""

    DISCONNECTED = 1
    TOO_SHORT = 2
    DENIED = 3
    OUT_OF_RANGE = 4  # The outlet's `figure` is the whole number.
    REFUSED = 5  # It is libca's status.
    UNSENT = 6  # It is errno.


@compiled
def send(core: Record) -> bool:
    """Return whether `output` has gone. Half a write is a bump, so all PVs are checked first."""
    outlets = core.outlets
    if not outlets.count:
        return True
    _convert_units(core)
    for number in range(outlets.count):
        outlet = _outlet_at(outlets.table, number)
        outlet.due = outlet.always or _has_a_change(core, outlet)
        if outlet.due and not outlet.destination and _fails(core, number, _check_pv(core, outlet)):
            return False
    sent = True
    queued = False
    for number in range(outlets.count):
        outlet = _outlet_at(outlets.table, number)
        failure = 0
        if outlet.due and outlet.destination:
            failure = _send_datagram(core, outlet)
        elif outlet.due:
            values = outlets.values + 8 * (1 + outlet.start)
            outlet.figure = call(outlets.put, (_DBR_DOUBLE, outlet.count, outlet.channel, values))
            failure = Failure.REFUSED.value * (outlet.figure != _ECA_NORMAL)
            queued = True
        if _fails(core, number, failure):
            sent = False
            break
    if queued:  # A put that stayed queued would move its magnet at some later time.
        call(outlets.flush, (0,))
    return sent


@compiled
def send_again(core: Record) -> None:
    """Repeat the latest datagram, which the ring has not confirmed. Its outlet is the last."""
    if corrector_at(core.correctors, 0).watched:
        for index in range(core.corrector_count):
            corrector = corrector_at(core.correctors, index)
            corrector.output = corrector.commanded
        _convert_units(core)
        last = core.outlets.count - 1
        _fails(core, last, _send_datagram(core, _outlet_at(core.outlets.table, last)))


@compiled
def _convert_units(core: Record) -> None:
    correctors, values = core.correctors, reals(core.outlets.values + 8, core.corrector_count)
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        values[index] = corrector.output / corrector.scale


@compiled
def _has_a_change(core: Record, outlet: Record) -> bool:
    correctors = core.correctors + 8 * outlet.start
    to_write = 0
    for index in range(outlet.count):
        to_write |= corrector_at(correctors, index).to_write
    return to_write != 0


@compiled
def _check_pv(core: Record, outlet: Record) -> int:
    """Return what keeps a PV from taking its values, or 0. Round them if it holds whole numbers."""
    if not outlet.connected:
        return Failure.DISCONNECTED.value
    if outlet.capacity < outlet.count:
        return Failure.TOO_SHORT.value
    if outlet.denied:
        return Failure.DENIED.value
    if outlet.least < outlet.most:  # EPICS base would truncate a fraction, and wrap an overflow.
        values = reals(core.outlets.values + 8, core.corrector_count)
        for index in range(outlet.start, outlet.start + outlet.count):
            corrector = corrector_at(core.correctors, index)
            # Rounding must not pass a hard limit. A negative scale swaps the two.
            one, other = corrector.low / corrector.scale, corrector.high / corrector.scale
            whole = max(np.floor(values[index] + 0.5), -np.floor(-min(one, other)))
            values[index] = outlet.figure = min(whole, np.floor(max(one, other)))
            if not outlet.least <= values[index] <= outlet.most:
                return Failure.OUT_OF_RANGE.value
    return 0


@compiled
def _send_datagram(core: Record, outlet: Record) -> int:
    values, size = core.outlets.values, 8 * (1 + outlet.count)
    reals(values, 1)[0] = core.frame.ring_counter
    if sendto(outlet.socket, values, size, _DONT_WAIT, outlet.destination, ADDRESS_BYTES) == size:
        return 0
    outlet.figure = numbers(errno_address(), 1, np.int32)[0]
    return Failure.UNSENT.value


@compiled
def _fails(core: Record, number: int, failure: int) -> bool:
    """Stop the core if there is a failure, and return whether there is."""
    if failure:
        _outlet_at(core.outlets.table, number).failure = failure
        stop(core, Code.WRITE_FAILED.value, float(number))
    return failure != 0
