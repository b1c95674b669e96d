"""Which BPMs can be believed.

A repeated value means nothing from a noiseless or a coarse BPM. So here one is found stuck only if
its noise has stopped. The supervisor finds those that miss a motion of the beam.
"""

import math

from ioc.core.compiled.tools import bpm_at
from ioc.faults import Code
from symfb.native.language import Array, Record, compiled

_NOISE_MEMORY, _HABIT_MEMORY, _UNREST_MEMORY = 8, 32, 200  # frames
_LEAST_TURNING = 0.25  # Noise turns back at two steps in three.
_OUTLIER, _COARSER = 4.0, 10.0
_LOG_BY_CHANCE = math.log(1e-12)
_INVALID, _PAST_LIMIT = Code.BPM_INVALID.value, Code.BPM_PAST_LIMIT.value
_STUCK, _DEAD = Code.BPM_STUCK.value, Code.BPM_DEAD.value


@compiled
def read_bpms(core: Record, orbit: Array) -> None:
    changed, most_repeats = _follow(core, orbit)
    core.lively_frames = core.lively_frames + 1 if 2 * changed > core.bpms else 0
    if 0 < core.stuck_frames <= most_repeats:
        _find_silent(core, changed)
    bpms, most = core.bpm_table, core.max_orbit
    for index in range(core.bpms):
        bpm = bpm_at(bpms, index)
        size, stuck = abs(bpm.reading), bpm.stuck
        wild = _PAST_LIMIT if size < math.inf else _INVALID
        bpm.fault = (_STUCK if size else _DEAD) * stuck if size <= most else wild


@compiled
def _follow(core: Record, orbit: Array) -> tuple[int, int]:
    """Learn their smallest steps and noise. Returns how many changed, and the most repeats."""
    bpms, most, least_outlier = core.bpm_table, core.max_orbit, core.jump_limit / _OUTLIER
    unrest_share, changed, most_repeats = 1 / min(core.recorded + 1, _UNREST_MEMORY), 0, 0
    for index in range(core.bpms):
        bpm = bpm_at(bpms, index)
        reading, before, last_step = orbit[index] * bpm.scale, bpm.reading, bpm.last_step
        noise, least, repeats, unrest = bpm.noise, bpm.least_step, bpm.repeats, bpm.unrest
        possible = (abs(reading) <= most) & (abs(before) <= most)
        step = reading - before if possible else math.nan
        moved = abs(step) > 0
        # Noise keeps turning back, and a move of the beam does so once.
        turned = step * last_step < 0
        jitter = min(abs(step), abs(last_step), _OUTLIER * (noise + least)) if turned else 0.0
        habit_share = 1 / _HABIT_MEMORY if moved else 0.0
        bpm.noise = noise + (jitter - noise) / _NOISE_MEMORY if moved else noise
        bpm.turning += habit_share * ((1.0 if turned else 0.0) - bpm.turning)
        bpm.usual_repeats += habit_share * (min(repeats, _UNREST_MEMORY) - bpm.usual_repeats)
        # Repeats show that it may have become coarser.
        bpm.least_step = min(least * (_COARSER if repeats else 1.0), abs(step)) if moved else least
        # One large step must not raise the threshold that is to catch it.
        size = min(abs(step), _OUTLIER * unrest + least_outlier)
        bpm.unrest = unrest + unrest_share * (size - unrest) if possible else unrest
        bpm.repeats = repeats = repeats + 1 if step == 0 else 0
        bpm.reading, bpm.last_step, bpm.stuck = reading, step, bpm.stuck & (step == 0)
        changed, most_repeats = changed + moved, max(most_repeats, repeats)
    return changed, most_repeats


@compiled
def _find_silent(core: Record, changed: int) -> None:
    """Those whose noise could not have given so many repeats by chance."""
    # Where many repeat and some change, the BPMs have become coarse.
    common = math.log(max(1 - (changed + 1) / core.bpms, 1e-300)) if changed else -math.inf
    usual = math.nan
    for index in range(core.bpms):
        bpm = bpm_at(core.bpm_table, index)
        # On the IOC's own clock, all repeat between two posts.
        repeats = min(bpm.repeats, core.lively_frames) if core.own_clock else bpm.repeats
        if repeats < core.stuck_frames or bpm.stuck:
            continue
        log_chance = _log_chance(core, bpm)
        if math.isinf(bpm.least_step) and not core.own_clock:
            # It has never changed: take it to be like the others.
            log_chance = usual = _usual_log_chance(core) if math.isnan(usual) else usual
        bpm.stuck = repeats * max(log_chance, common) < _LOG_BY_CHANCE


@compiled
def _usual_log_chance(core: Record) -> float:
    total = 0.0
    for index in range(core.bpms):
        total += _log_chance(core, bpm_at(core.bpm_table, index))
    return float(total / core.bpms)


@compiled
def _log_chance(core: Record, bpm: Record) -> float:
    """Of one repeat."""
    resolution = min(max(bpm.least_step, core.finest), core.coarsest)
    noisy = bpm.noise > resolution and bpm.turning > _LEAST_TURNING
    seen = bpm.usual_repeats / (1 + bpm.usual_repeats)
    return math.log(max(resolution / bpm.noise, seen)) if noisy else 0.0
