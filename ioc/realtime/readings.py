"""Reading a frame: whether it is whole and new, and which of its BPMs can be read.

A noiseless or coarse BPM repeats its value when all is well. So here a BPM is found stuck only if
it had noise, and that has stopped. The supervisor finds those that miss a motion of the beam.
"""

import math

import numpy as np

from ioc.clock import stale_seconds
from ioc.faults import Code
from ioc.limits import Limits, Mode
from ioc.realtime.layout import Count, Values, bpm_at, stop, tally_of
from symfb.design import Design
from symfb.native.language import Array, Record, compiled
from symfb.native.memory import record

FRAME = record(
    reals="""
    period stale_seconds  # the usual and the longest gap between frames
    wrap_frames  # how many frames may be missed across a wrap of the counter
    delay_seconds  # the loop's
    ring_counter  # as the latest frame had it, or NaN
    time stamp  # when the latest frame came, and its own time in Unix seconds
    bad_time  # when a frame was last unfit to steer on
    arrival_time backlog  # when any frame last came, and how late the last one taken was
    figure second_figure  # those of the fault
    """,
    words="""
    counter  # the ring's, carried on across its wraps
    taken missed  # numbers of frames
    fault  # the code of what is wrong with the latest frame, or 0
    queued  # Frames can pile up in a queue, and then come in a burst.
    """,
)

READINGS = record(
    reals="""
    max_orbit jump_limit
    finest coarsest  # the range in which a BPM's resolution is looked for
    """,
    words="""
    stuck_frames  # the fewest repeats for which a BPM can be stuck, or 0 for never
    lively_frames  # frames in a row in which most BPMs have changed
    """,
)

_WRAPS = (2.0**16, 2.0**24, 2.0**31, 2.0**32)
_FINEST_MM, _COARSEST_MM = 1e-7, 0.0125
_NOISE_FRAMES, _HABIT_FRAMES, _STEP_FRAMES = 8, 32, 200  # the memories of the running means
_LEAST_REVERSALS = 0.25  # Noise reverses its direction at two steps in three.
_OUTLIER = 4.0  # times a running mean is the most that one step may add to it
_COARSER = 10.0
_LOG_BY_CHANCE = math.log(1e-12)
_INVALID, _PAST_LIMIT = Code.BPM_INVALID.value, Code.BPM_PAST_LIMIT.value
_STUCK, _DEAD = Code.BPM_STUCK.value, Code.BPM_DEAD.value


def frame_fields(design: Design, mode: Mode) -> Values:
    loop = design.loop
    return {
        "period": mode.clock.period(loop),
        "stale_seconds": mode.clock.longest_gap(loop),
        "wrap_frames": stale_seconds(loop) * loop.sample_hz,
        "delay_seconds": loop.delay / loop.sample_hz,
        "queued": mode.queued_frames and mode.clock.set_by_the_ring,
    }


def readings_fields(design: Design, limits: Limits) -> Values:
    millimetre = design.response.millimetre
    return {
        "max_orbit": limits.orbit,
        "jump_limit": limits.jump_limit,
        "finest": limits.orbit_resolution or _FINEST_MM * millimetre,
        "coarsest": limits.orbit_resolution or _COARSEST_MM * millimetre,
        "stuck_frames": limits.stuck_frames,
    }


@compiled
def read_counter(core: Record, counter: float, bpms: int, valid: bool, now: float) -> bool:
    """Return whether the frame is whole and new. If it is faulty, `frame.fault` says why."""
    frame = core.frame
    if bpms != core.bpm_count:
        frame.fault = (Code.FRAME_LENGTH if valid or bpms > 0 else Code.FRAME_UNREADABLE).value
        frame.figure, frame.second_figure = bpms, core.bpm_count
        return False
    if not is_whole(counter):
        frame.fault, frame.figure = Code.FRAME_COUNTER.value, counter
        return False
    before = frame.ring_counter
    if counter == before:
        tally_of(core)[Count.REPEATED.value] += 1
        return False
    periods = (now - frame.time) / frame.period
    advance = advance_from(before, counter, frame.wrap_frames + 2 * periods)
    if frame.queued and advance > 0 and _is_overtaken(frame, advance, now):
        tally_of(core)[Count.OVERTAKEN.value] += 1
        return False
    if advance < 0:
        stop(core, Code.COUNTER_WENT_BACK.value, before, counter)
    if advance < 0 or math.isnan(before):
        frame.counter = int(counter)
    else:
        frame.counter += int(advance)
        frame.missed += int(advance) - 1
    frame.ring_counter = counter
    frame.time = now
    frame.fault = 0 if valid else Code.FRAME_INVALID.value
    return True


@compiled
def is_whole(counter: float) -> bool:
    return bool(abs(counter) < 2.0**53 and counter == np.floor(counter))


@compiled
def advance_from(before: float, counter: float, most_across_a_wrap: float) -> float:
    """How far a counter has gone on, allowing for a wrap at one of the usual widths."""
    advance = counter - before
    for modulus in _WRAPS:
        if advance < 0 and before < modulus and 0 < advance + modulus <= most_across_a_wrap:
            advance += modulus
    return advance


@compiled
def _is_overtaken(frame: Record, advance: float, now: float) -> bool:
    """After a stall, frames come in a burst. Steering on each would correct one error many times.

    The stall's length says how many are to come, and only the last is answered. A stall within
    the loop's delay is made up for in full, because those frames could not yet show any answer.
    """
    in_a_burst = now - frame.arrival_time < frame.period / 2
    frame.arrival_time = now
    backlog = now - frame.time - advance * frame.period + (frame.backlog if in_a_burst else 0.0)
    if in_a_burst and backlog >= frame.period and frame.backlog > frame.delay_seconds:
        return True
    frame.backlog = max(backlog, 0.0)
    return False


@compiled
def read_bpms(core: Record, orbit: Array) -> None:
    """Store each BPM's reading, and the code of its fault if it is invalid, too large or stuck."""
    readings = core.readings
    changed, most_repeats = _learn_noise(core, orbit)
    readings.lively_frames = readings.lively_frames + 1 if 2 * changed > core.bpm_count else 0
    if 0 < readings.stuck_frames <= most_repeats:
        _find_stuck(core, changed)
    bpms, most = core.bpms, readings.max_orbit
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        size, stuck = abs(bpm.reading), bpm.stuck
        out_of_range = _PAST_LIMIT if size < math.inf else _INVALID
        bpm.fault = (_STUCK if size else _DEAD) * stuck if size <= most else out_of_range


@compiled
def _learn_noise(core: Record, orbit: Array) -> tuple[int, int]:
    """Update each BPM's statistics. Return how many readings changed, and the most repeats."""
    bpms, most = core.bpms, core.readings.max_orbit
    least_outlier = core.readings.jump_limit / _OUTLIER
    step_share = 1 / min(core.frame.taken + 1, _STEP_FRAMES)
    changed = most_repeats = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        # Values are read before any branch, here and elsewhere, or LLVM makes no vector code.
        reading, before, last_step = orbit[index] * bpm.scale, bpm.reading, bpm.last_step
        noise, least, repeats, mean_step = bpm.noise, bpm.least_step, bpm.repeats, bpm.mean_step
        possible = (abs(reading) <= most) & (abs(before) <= most)
        step = reading - before if possible else math.nan
        moved = abs(step) > 0
        # Noise keeps reversing its direction, and a move of the beam does so once.
        reverses = step * last_step < 0
        jitter = min(abs(step), abs(last_step), _OUTLIER * (noise + least)) if reverses else 0.0
        habit_share = 1 / _HABIT_FRAMES if moved else 0.0
        bpm.noise = noise + (jitter - noise) / _NOISE_FRAMES if moved else noise
        bpm.reversals += habit_share * ((1.0 if reverses else 0.0) - bpm.reversals)
        bpm.usual_repeats += habit_share * (min(repeats, _STEP_FRAMES) - bpm.usual_repeats)
        # Repeats show that the BPM may have become coarser.
        bpm.least_step = min(least * (_COARSER if repeats else 1.0), abs(step)) if moved else least
        # One large step must not raise the threshold that is to catch it.
        size = min(abs(step), _OUTLIER * mean_step + least_outlier)
        learns = possible & (bpm.suspect == 0)
        bpm.mean_step = mean_step + step_share * (size - mean_step) if learns else mean_step
        bpm.repeats = repeats = repeats + 1 if step == 0 else 0
        bpm.reading = reading
        bpm.last_step = step
        bpm.stuck &= step == 0
        changed += moved
        most_repeats = max(most_repeats, repeats)
    return changed, most_repeats


@compiled
def _find_stuck(core: Record, changed: int) -> None:
    """Mark the BPMs whose noise could not have given so many repeats by chance."""
    readings, on_request = core.readings, core.control.on_request
    # Where many repeat while some change, all BPMs have become coarse.
    common = math.log(max(1 - (changed + 1) / core.bpm_count, 1e-300)) if changed else -math.inf
    mean_log_chance = math.nan
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        # On the IOC's own clock, all BPMs repeat between two of their posts.
        repeats = min(bpm.repeats, readings.lively_frames) if on_request else bpm.repeats
        if repeats < readings.stuck_frames or bpm.stuck:
            continue
        log_chance = _log_chance_of_a_repeat(readings, bpm)
        if math.isinf(bpm.least_step) and not on_request:
            # This BPM has never changed, so take its noise to be like the others'.
            if math.isnan(mean_log_chance):
                mean_log_chance = _mean_log_chance(core)
            log_chance = mean_log_chance
        bpm.stuck = repeats * max(log_chance, common) < _LOG_BY_CHANCE


@compiled
def _mean_log_chance(core: Record) -> float:
    total = 0.0
    for index in range(core.bpm_count):
        total += _log_chance_of_a_repeat(core.readings, bpm_at(core.bpms, index))
    return float(total / core.bpm_count)


@compiled
def _log_chance_of_a_repeat(readings: Record, bpm: Record) -> float:
    resolution = min(max(bpm.least_step, readings.finest), readings.coarsest)
    noisy = bpm.noise > resolution and bpm.reversals > _LEAST_REVERSALS
    observed = bpm.usual_repeats / (1 + bpm.usual_repeats)
    return math.log(max(resolution / bpm.noise, observed)) if noisy else 0.0


@compiled
def first_bpm_fault(core: Record) -> int:
    """Return the fault code of the first BPM that is steered on and has one, or 0."""
    bpms, count = core.bpms, core.bpm_count
    first = count
    for index in range(count):
        bpm = bpm_at(bpms, index)
        faulty = (bpm.fault | bpm.suspect) * (bpm.used & ~bpm.bridged)
        first = min(first, index if faulty else count)
    return int(bpm_at(bpms, first).suspect or bpm_at(bpms, first).fault) if first < count else 0
