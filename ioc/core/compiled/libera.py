"""Libera Grouping datagrams. Each BPM has four words: sum, x, y, and its counter and status."""

import math

import numpy as np

from ioc.core.wire import LIBERA_IDS, Format
from symfb.native.language import Array, Record, compiled, numbers, reals, words

BPM_BYTES = 16

_LOCK, _ID_SHIFT, _VALID, _OVERFLOW = 1, 2, 1 << 11, 1 << 14


@compiled
def common_counter(data: int, size: int, form: int) -> float:
    """The one that most valid BPMs have, by Boyer and Moore's vote."""
    halves, at = _halves(data, size), _counter_place(form)
    counter, lead = halves[0, at], 0
    for bpm in range(len(halves)):
        if halves[bpm, at ^ 1] & _VALID:
            counter = counter if lead else halves[bpm, at]
            lead += 1 if halves[bpm, at] == counter else -1
    return float(counter)


@compiled
def read_positions(
    taker: Record, bpms: int, data: int, size: int, form: int, counter: int
) -> Array:
    """NaN for a BPM that is absent, there twice, invalid, overflowing or out of step."""
    orbit, slots = reals(taker.orbit, bpms), words(taker.slots, LIBERA_IDS)
    halves, at = _halves(data, size), _counter_place(form)
    positions, locked = numbers(data, (len(halves), 4), np.int32), 0
    for bpm in range(len(halves)):
        locked += halves[bpm, at ^ 1] & _LOCK
    # Where the BPMs are not locked to a common clock, the flag says nothing.
    wanted = _VALID | (_LOCK if 2 * locked > len(halves) else 0)
    for slot in range(bpms):
        orbit[slot] = math.inf
    for bpm in range(len(halves)):
        status = halves[bpm, at ^ 1]
        slot = slots[(status >> _ID_SHIFT) % LIBERA_IDS]
        # An empty place in the datagram is all zeros, and so looks like id 0.
        if slot >= 0 and status & _VALID:
            sound = status & (wanted | _OVERFLOW) == wanted and halves[bpm, at] == counter
            first = orbit[slot] == math.inf
            orbit[slot] = positions[bpm, 1 + taker.axis] if sound and first else math.nan
    for slot in range(bpms):
        orbit[slot] = orbit[slot] if orbit[slot] < math.inf else math.nan
    return orbit


@compiled
def _halves(data: int, size: int) -> Array:
    return numbers(data, (size // BPM_BYTES, 8), np.uint16)


@compiled
def _counter_place(form: int) -> int:
    """The status has the other of the last two."""
    return 6 if form == Format.LIBERA else 7
