"""Between two frames, the supervisor's edits go in and the core's state comes out.

The lock is held only here, in compiled code, so a supervisor that stalls cannot hold it.
"""

from ioc.core.compiled.model import restart_model
from ioc.core.compiled.stops import region_at
from ioc.core.compiled.tools import bpm_at
from ioc.core.compiled.writes import adopt
from ioc.core.memory import EXCHANGE, LINK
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

_exchange_at, _link_at = records_at(EXCHANGE), records_at(LINK)


@compiled
def exchange(core: Record, address: int) -> None:
    plan = _exchange_at(address, 0)
    edits = words(plan.edits, (_find_edits(plan), 2))
    pthread_mutex_lock(core.mutex)
    for index in range(len(edits)):
        words(edits[index, 0], 1)[0] = edits[index, 1]
    _hand_over(plan)
    if core.adopting:
        adopt(core)
    if core.unguarding:
        restart_model(core)
        for index in range(core.bpms):
            bpm = bpm_at(core.bpm_table, index)
            bpm.guarded = False
    core.adopting = core.unguarding = False
    for index in range(plan.region_count * plan.pull):
        region = region_at(plan.regions, index)
        memcpy(region.base, region.live, 8 * region.count)
    pthread_mutex_unlock(core.mutex)
    for index in range(plan.region_count * plan.pull):
        region = region_at(plan.regions, index)
        memcpy(region.shadow, region.base, 8 * region.count)


@compiled
def _find_edits(plan: Record) -> int:
    """Each is an address and its new word. Returns their number."""
    count = 0
    for index in range(plan.region_count):
        region = region_at(plan.regions, index)
        base, shadow, differ = (
            words(region.base, region.count),
            words(region.shadow, region.count),
            0,
        )
        for at in range(region.count):
            differ |= base[at] ^ shadow[at]
        for at in range(region.count if differ else 0):
            if base[at] != shadow[at]:
                edit, count = words(plan.edits + 16 * count, 2), count + 1
                edit[0], edit[1], base[at] = region.live + 8 * at, shadow[at], shadow[at]
    return count


@compiled
def _hand_over(plan: Record) -> None:
    """A new controller has taken over from an older state. This adds the frames since then."""
    for index in range(plan.link_count):
        link = _link_at(plan.links, index)
        target, source = reals(link.target, 1), reals(link.source, 1)[0]
        if not link.factor:
            words(link.target, 1)[0] = words(link.source, 1)[0]
        elif source != link.before:  # In this order, a value that was copied is copied exactly.
            target[0] = (target[0] - link.factor * link.before) + link.factor * source
    plan.link_count = 0
