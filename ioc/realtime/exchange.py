"""How the supervisor and the core share memory, without ever making a frame wait for Python.

The supervisor edits a *shadow* of the core's memory, the controller's included. Between two frames,
an *exchange* puts in all the words that it has changed, and copies the core's state back. Only
compiled code holds the core's lock, so Python may stall anywhere.

At 10 kHz the cause of a stop is soon gone from the core's memory. So at each stop the core also
keeps a copy of that memory, until the supervisor takes it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ioc.realtime.history import keep_recent_frames
from ioc.realtime.layout import CORRECTOR, Words, corrector_at
from ioc.realtime.writes import adopt
from symfb.controller import Controller
from symfb.native.language import (
    Record,
    compiled,
    memcpy,
    pthread_mutex_lock,
    pthread_mutex_unlock,
    reals,
    records_at,
    words,
)
from symfb.native.memory import Memory, fill, record

MOST_STOPS = 12  # with different codes, before the supervisor has taken any

STOPS = record(
    words="""
    regions region_count  # the memory that is copied
    copies copy_words  # Each copy has the shadow's layout, and then the stop's code.
    count
    """
)

# `base` is what the shadow held after the last exchange, so that its edits can be found.
_REGION = record(words="live base shadow count")
_EXCHANGE = record(words="regions region_count edits transfers transfer_count pull")
# For a new controller: *target += factor × (*source − before). A factor of 0 copies an integer.
_TRANSFER = record(reals="factor before", words="target source")
_region_at = records_at(_REGION)
_exchange_at = records_at(_EXCHANGE)
_transfer_at = records_at(_TRANSFER)

# The correctors' shared columns end a copy, and this many are from `blamed` on.
_COLUMNS_FROM_BLAMED = CORRECTOR.shared - CORRECTOR.columns["blamed"]


class Region(NamedTuple):
    live: Words
    shadow: Words


class Mirror:
    """Regions of memory with their shadows, as a table for compiled code."""

    def __init__(self, regions: Sequence[Region]) -> None:
        self._regions = regions
        self.base = np.concatenate([one.shadow for one in regions])
        self.table = np.zeros(len(regions), _REGION)
        self.table["count"] = counts = [len(one.live) for one in regions]
        self.table["base"] = self.base.ctypes.data + 8 * (np.cumsum(counts) - counts)
        self.table["live"] = [one.live.ctypes.data for one in regions]
        self.table["shadow"] = [one.shadow.ctypes.data for one in regions]

    def discard_edits(self) -> None:
        """The edits so far never reach the core, and the next pull takes them off the shadow."""
        np.concatenate([one.shadow for one in self._regions], out=self.base)


class Exchange:
    """The argument of `exchange`: the mirrors that it goes through, and transfers to make once."""

    def __init__(self, *mirrors: Mirror, transfers: NDArray[np.void] | None = None) -> None:
        self.mirrors = mirrors
        self._regions = np.concatenate([one.table for one in mirrors])
        self._edits = np.zeros((self._regions["count"].sum(), 2), np.int64)
        self._transfers = np.zeros(0, _TRANSFER) if transfers is None else transfers
        self.record = np.zeros((), _EXCHANGE)
        self.address = self.record.ctypes.data
        fill(
            self.record,
            regions=self._regions.ctypes.data,
            region_count=len(self._regions),
            edits=self._edits.ctypes.data,
            transfers=self._transfers.ctypes.data,
            transfer_count=len(self._transfers),
        )


class LiveController:
    """The copy of a controller that the core steps. The original serves as its shadow.

    Attributes:
        shadow: The original, which the supervisor reads and edits.
        native: The addresses of the copy.
        mirror: The words that a step or the supervisor may change, in both.
    """

    def __init__(self, controller: Controller) -> None:
        self.shadow = controller
        native, constants = controller.native, controller.compiled.constants
        original = controller.compiled.memory.view(np.int64)
        copy = Memory().zeros(len(original), np.int64)
        copy[:] = original
        variables = slice(constants.start), slice(constants.stop, None)
        self.mirror = Mirror([Region(copy[part], original[part]) for part in variables])
        shift = copy.ctypes.data - native.memory
        self.native = replace(
            native,
            memory=native.memory + shift,
            kicks=native.kicks + shift,
            limited=native.limited + shift,
        )

    def transfers_from(self, old: "LiveController") -> NDArray[np.void]:
        """What an exchange must add, for the frames that pass after the take-over in the shadow.

        Taking over is linear in the old controller's state, so that makes the swap exact.
        """
        handover = self.shadow.compiled.handover_from(old.shadow.compiled)
        new_counters, old_counters = zip(*handover.counters, strict=True)
        sources = np.append(handover.sources, old_counters)
        transfers = np.zeros(len(sources), _TRANSFER)
        transfers["target"] = self.native.memory + 8 * np.append(handover.targets, new_counters)
        transfers["source"] = old.native.memory + 8 * sources
        transfers["before"] = old.shadow.compiled.memory[sources]
        transfers["factor"][: len(handover.factors)] = handover.factors
        return transfers


@compiled
def exchange(core: Record, address: int) -> None:
    """Put the shadow's edits into the core, and if asked to `pull`, bring the shadow up to date."""
    plan = _exchange_at(address, 0)
    edits = words(plan.edits, (_find_edits(plan), 2))
    pulled = plan.region_count if plan.pull else 0
    pthread_mutex_lock(core.mutex)
    for index in range(len(edits)):
        words(edits[index, 0], 1)[0] = edits[index, 1]
    _transfer(plan)
    if core.writes.adopting:
        adopt(core)
    for index in range(pulled):
        region = _region_at(plan.regions, index)
        memcpy(region.base, region.live, 8 * region.count)
    pthread_mutex_unlock(core.mutex)
    for index in range(pulled):
        region = _region_at(plan.regions, index)
        memcpy(region.shadow, region.base, 8 * region.count)


@compiled
def _find_edits(plan: Record) -> int:
    """List each changed word's address in the core, and its new value. Return their number."""
    count = 0
    for index in range(plan.region_count):
        region = _region_at(plan.regions, index)
        base, shadow = words(region.base, region.count), words(region.shadow, region.count)
        differ = 0  # Most regions have no edit, and this first pass is vector code.
        for at in range(region.count):
            differ |= base[at] ^ shadow[at]
        for at in range(region.count if differ else 0):
            if base[at] != shadow[at]:
                edit = words(plan.edits + 16 * count, 2)
                edit[0] = region.live + 8 * at
                edit[1] = base[at] = shadow[at]
                count += 1
    return count


@compiled
def _transfer(plan: Record) -> None:
    for index in range(plan.transfer_count):
        one = _transfer_at(plan.transfers, index)
        target, source = reals(one.target, 1), reals(one.source, 1)[0]
        if not one.factor:
            words(one.target, 1)[0] = words(one.source, 1)[0]
        elif source != one.before:  # In this order, a factor of 1 copies a value exactly.
            target[0] = (target[0] - one.factor * one.before) + one.factor * source
    plan.transfer_count = 0


@compiled
def keep_stop(core: Record) -> None:
    """If the core has just stopped, keep a copy of its memory for the supervisor."""
    if core.control.fault:
        _copy_memory(core)
        core.control.fault = 0


@compiled
def take_stop(stops: Record, place: int) -> None:
    """Move the oldest copy to this address."""
    size = 8 * stops.copy_words
    stops.count -= 1
    memcpy(place, stops.copies, size)
    for slot in range(stops.count):
        memcpy(stops.copies + slot * size, stops.copies + (slot + 1) * size, size)


@compiled
def _copy_memory(core: Record) -> None:
    """A code that has a copy already only adds its correctors to those that are blamed there."""
    stops, code = core.stops, core.control.fault
    copies = words(stops.copies, (MOST_STOPS, stops.copy_words))
    for slot in range(stops.count):
        if copies[slot, -1] == code:
            blamed = copies[slot, -1 - _COLUMNS_FROM_BLAMED * core.corrector_count :]
            for index in range(core.corrector_count):
                blamed[index] |= corrector_at(core.correctors, index).blamed
            return
    if stops.count < MOST_STOPS:
        copies[stops.count, -1] = code
        place = stops.copies + 8 * stops.count * stops.copy_words
        stops.count += 1
        core.control.pending += 1
        keep_recent_frames(core.history)
        for index in range(stops.region_count):
            region = _region_at(stops.regions, index)
            memcpy(place, region.live, 8 * region.count)
            place += 8 * region.count
