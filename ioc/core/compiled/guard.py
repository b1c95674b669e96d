"""Catching a BPM that lies, before the controller sees its reading.

Beam motion is a wave round the ring, and what our own kicks do is known. So a change that the kicks
do not explain, and that stands at a BPM alone, is that BPM's fault. The unexplained orbit is
compared with the last frame's, to find jumps, and with its recent mean, to find a BPM that does not
follow the beam.
"""

import math

from ioc.core.compiled.growth import note_shake
from ioc.core.compiled.model import complete_model
from ioc.core.compiled.tools import bpm_at
from ioc.faults import Code
from symfb.native.language import Record, compiled, reals, summing

_OVER_UNREST = 10.0  # times a BPM's mean step: eight standard deviations
_OVER_RESOLUTION = 2.5
_OVER_THE_MEAN = 6.0  # A kick's orbit peaks at some 4 times its mean size.
_OVER_THE_NEXT = 3.0
_CALIBRATION = 0.5  # the share of a true motion by which a sound BPM may be off
_TIMING = 2.0  # times the motion of a frame, for kicks that come early or late
_PAST_LIMIT = Code.BPM_PAST_LIMIT.value


@compiled
def guard(core: Record, frames: int) -> bool:
    """Whether to go on with this frame, which comes so many after the last that was guarded."""
    if core.model_frames == 1 or frames > core.model_frames:
        complete_model(core)
    unreadable, code = _explain(core, frames), 0
    total, squares, count, jumps, stragglers = _survey(core)
    if jumps and _find_jumps(core, total, count):
        code = Code.BPM_JUMPED.value
    else:
        note_shake(core, math.sqrt(squares / max(count, 1)))
        if stragglers and _find_straggler(core):
            code = Code.BPM_NOT_FOLLOWING.value
    # On the IOC's own clock, a BPM may only be the first to post what all will.
    core.doubted_frames = core.doubted_frames + 1 if code else 0
    if 0 < core.doubted_frames <= core.guard_patience:
        return False
    if code or unreadable:
        _condemn(core, code)
    bpms, share = core.bpm_table, core.mean_share
    for index in range(core.bpms):
        bpm = bpm_at(bpms, index)
        bpm.before_last, bpm.last = bpm.last, bpm.unexplained
        bpm.mean += share * (bpm.unexplained - bpm.mean)
        bpm.mean_explained += share * (bpm.explained - bpm.mean_explained)
    return True


@compiled
def _explain(core: Record, frames: int) -> int:
    """The kicks' orbit lags as the design has it. `slack` allows for the real timing.

    Returns how many BPMs that were believed cannot be read.
    """
    bpms, memory, unreadable = core.bpm_table, core.slack_memory, 0
    lagging, most = 1 - min(1.0, frames * core.lag_share), 1e3 * core.max_orbit
    for index in range(core.bpms):
        bpm = bpm_at(bpms, index)
        guarded, model, mean, mean_explained = bpm.guarded, bpm.model, bpm.mean, bpm.mean_explained
        motion, last, before_last = model - bpm.explained, bpm.last, bpm.before_last
        motion = motion if guarded else 0.0
        slack = max(memory * bpm.slack, _TIMING * abs(motion))
        bpm.explained = explained = model - lagging * motion
        bpm.unexplained = rest = max(-most, min(bpm.reading, most)) - explained
        bpm.last, bpm.before_last = last if guarded else rest, before_last if guarded else rest
        bpm.mean, bpm.slack = mean if guarded else rest, slack if guarded else 0.0
        bpm.mean_explained = mean_explained if guarded else explained
        believed, faulty = _is_believed(bpm), _is_unreadable(bpm)
        bpm.guarded, bpm.doubted = believed & ~faulty, False
        unreadable += believed & faulty
    return unreadable


@summing
def _survey(core: Record) -> tuple[float, float, int, int, int]:
    """The sum of the jumps and of their squares, and how many BPMs are guarded, jump and stray."""
    bpms, least, coarsest = core.bpm_table, core.jump_limit, core.coarsest
    total, squares, count, jumps, stragglers = 0.0, 0.0, 0, 0, 0
    for index in range(core.bpms):
        bpm = bpm_at(bpms, index)
        jump, guarded = bpm.unexplained - bpm.last, bpm.guarded != 0
        bpm.change = change = jump if guarded else 0.0
        total, squares, count = total + abs(change), squares + change * change, count + guarded
        threshold = _threshold(bpm, least, coarsest)
        jumps += abs(change) > threshold
        stragglers += guarded & (abs(bpm.unexplained - bpm.mean) > threshold)
    return total, squares, count, jumps, stragglers


@compiled
def _find_jumps(core: Record, total: float, count: int) -> bool:
    """Several may jump together, as those of one crate do."""
    found = False
    for index in range(core.bpms):
        bpm = bpm_at(core.bpm_table, index)
        size, threshold = abs(bpm.change), _threshold(bpm, core.jump_limit, core.coarsest)
        if size > threshold and size * (count - 1) > _OVER_THE_MEAN * (total - size):
            bpm.doubted = not _is_catching_up(core, index, bpm.change)
            found |= bpm.doubted != 0
    return found and _is_no_beam(core)


@compiled
def _find_straggler(core: Record) -> bool:
    """Only one, because a slow change at a few neighbours may be an insertion device's bump."""
    worst, size, next_size = 0, 0.0, 0.0
    for index in range(core.bpms):
        bpm = bpm_at(core.bpm_table, index)
        bpm.change = bpm.unexplained - bpm.mean if bpm.guarded else 0.0
        if abs(bpm.change) > size:
            worst, size, next_size = index, abs(bpm.change), size
        else:
            next_size = max(next_size, abs(bpm.change))
    bpm = bpm_at(core.bpm_table, worst)
    by_kicks = _CALIBRATION * abs(bpm.explained - bpm.mean_explained)
    threshold = _threshold(bpm, core.jump_limit, core.coarsest)
    bpm.doubted = size > max(threshold, by_kicks, _OVER_THE_NEXT * next_size)
    return bool(bpm.doubted and _is_no_beam(core))


@compiled
def _condemn(core: Record, code: int) -> None:
    """The doubted and the unreadable ones. They are bridged if there is room for all."""
    count = 0
    for index in range(core.bpms):
        bpm = bpm_at(core.bpm_table, index)
        count += _is_believed(bpm) & ((bpm.doubted != 0) | _is_unreadable(bpm))
        count += (bpm.suspect != 0) & bpm.bridged & ~bpm.accepted
    fits = count <= core.most_bridged
    for index in range(core.bpms):
        bpm = bpm_at(core.bpm_table, index)
        if _is_believed(bpm) and (bpm.doubted or (_is_unreadable(bpm) and fits)):
            unreadable = _is_unreadable(bpm) or (bpm.fault != 0 and fits)
            bpm.suspect = bpm.fault if unreadable else code
            bpm.suspect_figure, bpm.bridged = bpm.reading if unreadable else bpm.change, fits


@compiled
def _threshold(bpm: Record, least: float, coarsest: float) -> float:
    coarse = _OVER_RESOLUTION * min(bpm.least_step, coarsest)
    return float(max(least, _OVER_UNREST * bpm.unrest, coarse) + bpm.slack)


@compiled
def _is_catching_up(core: Record, index: int, jump: float) -> bool:
    """A BPM that posts a frame late jumps to where the others went before."""
    weights, misfit = reals(core.weights, (core.bpms, core.bpms))[index], 0.0
    for other in range(core.bpms):
        bpm = bpm_at(core.bpm_table, other)
        misfit += weights[other] * (bpm.last - bpm.before_last) if bpm.guarded else 0.0
    return bool(misfit / weights[index] / jump < -0.5)


@summing
def _is_no_beam(core: Record) -> bool:
    """Whether the change is far more like the orbit of kicks without the doubted BPMs' part.

    On a small ring, a kick too can stand out at one BPM. If it is that, all doubts are lifted.
    """
    bpms, count, whole, rest = core.bpm_table, core.bpms, 0.0, 0.0
    for row in range(count):
        weights, of_all, of_others = reals(core.weights + 8 * row * count, count), 0.0, 0.0
        for column in range(count):
            other = bpm_at(bpms, column)
            term = weights[column] * other.change
            of_all, of_others = of_all + term, of_others + (0.0 if other.doubted else term)
        bpm = bpm_at(bpms, row)
        whole += bpm.change * of_all
        rest += 0.0 if bpm.doubted else bpm.change * of_others
    for index in range(count):
        bpm = bpm_at(bpms, index)
        bpm.doubted &= 2 * rest < whole
    return 2 * rest < whole


@compiled
def _is_believed(bpm: Record) -> bool:
    return bool((bpm.used != 0) & (bpm.bridged | bpm.suspect == 0))


@compiled
def _is_unreadable(bpm: Record) -> bool:
    """A reading past the orbit limit is not, for it may be true."""
    return bool((bpm.fault != 0) & (bpm.fault != _PAST_LIMIT))
