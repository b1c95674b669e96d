"""The memory as it was when the core stopped, for at 10 kHz the cause is soon gone from it."""

from ioc.core.compiled.tools import corrector_at, head_at
from ioc.core.memory import BPM, CORRECTOR, HEAD, MOST_STOPS, REGION
from symfb.native.language import Record, compiled, memcpy, records_at, words

region_at = records_at(REGION)

_HEAD_WORDS, _BPM_COLUMNS, _BLAMED = HEAD.itemsize // 8, BPM.shared, CORRECTOR.rows["blamed"]


@compiled
def keep_stop(core: Record) -> None:
    """If it has just stopped. A code that is kept already only adds the correctors to blame."""
    if core.fault:
        _keep(core)
        core.fault = 0


@compiled
def take_stop(core: Record, place: int) -> bool:
    if not core.stops:
        return False
    size, core.stops = 8 * core.stopped_words, core.stops - 1
    memcpy(place, core.stopped, size)
    for slot in range(core.stops):
        memcpy(core.stopped + slot * size, core.stopped + (slot + 1) * size, size)
    return True


@compiled
def _keep(core: Record) -> None:
    place = core.stopped
    for _ in range(core.stops):
        if head_at(place, 0).fault == core.fault:
            column = _HEAD_WORDS + _BPM_COLUMNS * core.bpms + _BLAMED * core.correctors
            blamed, correctors = words(place + 8 * column, core.correctors), core.corrector_table
            for index in range(core.correctors):
                blamed[index] |= corrector_at(correctors, index).blamed
            return
        place += 8 * core.stopped_words
    if core.stops < MOST_STOPS:
        core.stops, core.unheard = core.stops + 1, core.unheard + 1
        for index in range(core.region_count):
            region = region_at(core.regions, index)
            memcpy(place, region.live, 8 * region.count)
            place += 8 * region.count
