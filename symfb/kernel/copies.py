"""Moving values between the devices' own order and their slots: the plan, and its code."""

import numpy as np
from llvmlite import ir

from symfb.arrays import Indices
from symfb.kernel.emitter import DOUBLE, WORD, Emitter, Value
from symfb.kernel.program import Copy, IndexedCopy, Run, merged
from symfb.kernel.workspace import Workspace

_MOST_LOOPS = 12
_UNROLLED_VECTORS = 4


def plan_copies(
    devices: Indices, places: Indices, workspace: Workspace, lanes: int
) -> tuple[Run, ...]:
    """Whole rows where the devices are in order, and a table where they are not."""
    slots = dict(zip(devices.tolist(), places.tolist(), strict=True))
    rows: list[list[int]] = []
    for device in sorted(slots, key=slots.__getitem__):
        row = rows[-1] if rows else []
        adjacent = row and slots[device] == slots[row[-1]] + 1 and abs(device - row[-1]) == 1
        if adjacent:
            row.append(device)
        else:
            rows.append([device])
    runs = merged(Run(Copy(len(row), row[0] > row[-1]), (min(row), slots[row[0]])) for row in rows)
    # A row's last vector is written whole, so no other row may start inside it.
    if len(runs) <= _MOST_LOOPS and all(slots[row[0]] % lanes == 0 for row in rows):
        return runs
    return (
        Run(IndexedCopy(len(slots)), (workspace.store(np.array(sorted(slots.items()), np.int64)),)),
    )


def emit_copy(code: Emitter, copy: Copy, devices: Value, slots: Value, *, to_slots: bool) -> None:
    """The devices' array is never touched past the row's end, for it may be the caller's."""

    def piece(index: int | Value, length: int) -> None:
        slot = code.at(slots, index, code.lanes)
        order = list(range(length))
        if copy.backwards:
            device = code.at(code.at(devices, copy.length - length), index, -code.lanes)
            order.reverse()
        else:
            device = code.at(devices, index, code.lanes)
        if to_slots:
            values = code.load(device, kind=ir.VectorType(DOUBLE, length))
            code.store(code.shuffle(values, order + [length] * (code.lanes - length)), slot)
        else:
            code.store(code.shuffle(code.load(slot), order), device)

    vectors, rest = divmod(copy.length, code.lanes)
    if vectors > _UNROLLED_VECTORS:
        code.loop(vectors, lambda index: piece(index, code.lanes))
    else:
        for index in range(vectors):
            piece(index, code.lanes)
    if rest:
        piece(vectors, rest)


def emit_indexed_copy(
    code: Emitter, copy: IndexedCopy, table: Value, devices: Value, slots: Value, *, to_slots: bool
) -> None:
    def move(index: Value) -> None:
        device, slot = (code.load(code.at(table, index, 2), word, WORD) for word in (0, 1))
        if to_slots:
            code.store(code.load(devices, device, DOUBLE), slots, slot)
        else:
            code.store(code.load(slots, slot, DOUBLE), devices, device)

    code.loop(copy.devices, move)
