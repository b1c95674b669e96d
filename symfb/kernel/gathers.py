"""Code for the copies between the devices' own order and their slots."""

from symfb.kernel.emitter import LANE, WORD, Emitter, Value
from symfb.kernel.program import Gather, Table


def emit_gather(code: Emitter, gather: Gather, source: Value, target: Value) -> None:
    """Picks that lie close together share a load. The source may be the caller's array."""
    wanted = {lane: pick for lane, pick in enumerate(gather.picks) if pick is not None}
    vector = code.zero
    while wanted:
        first = min(wanted.values())
        start = first if gather.last_window is None else min(first, gather.last_window)
        near = [lane for lane, pick in wanted.items() if pick < start + code.lanes]
        if len(near) > 1 and gather.last_window is not None:
            mask = list(range(code.lanes))
            for lane in near:
                mask[lane] = code.lanes + wanted.pop(lane) - start
            vector = code.shuffle(vector, mask, code.load(source, start))
        else:
            number = code.load(source, wanted.pop(near[0]), code.real)
            vector = code.builder.insert_element(vector, number, LANE(near[0]))
    code.store(vector, target)


def emit_table(code: Emitter, table: Table, source: Value, target: Value) -> None:
    columns = [code.table(LANE, places) for places in (table.sources, table.targets)]

    def move(index: Value) -> None:
        start, end = (code.builder.zext(code.load(column, index, LANE), WORD) for column in columns)
        code.store(code.load(source, start, code.real), target, end)

    code.loop(len(table.sources), move)
