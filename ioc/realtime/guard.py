"""The guard against a BPM whose reading is not the beam's. It acts before the controller's step.

Beam motion is a wave round the ring, and the orbit that our own kicks make is known, feed-forward
included. So a change that the kicks do not explain, and that stands at a BPM alone, is that BPM's
fault. For each BPM:

    model         the orbit of the kicks, once the correctors have settled
    explained     that orbit as the BPM should see it now, after the correctors' lag
    unexplained   the reading less `explained`. `last` and `before_last` are its earlier values.
    slack         how much of a change may be due to kicks that come early or late

The unexplained orbit is compared with the last frame's, to find a jump, and with its mean over a
second, to find a BPM that does not follow the beam. Such a BPM becomes a suspect, and is bridged if
not too many are already.
"""

import math

from ioc.clock import Clock
from ioc.faults import Code
from ioc.limits import Limits
from ioc.realtime.growth import note_change
from ioc.realtime.layout import Values, bpm_at
from ioc.realtime.orbit_model import complete_model, restart_model
from symfb.design import Design
from symfb.native.language import Record, compiled, reals, summing
from symfb.native.memory import record

GUARD = record(
    reals="lag_share slack_memory mean_share  # how `explained`, `slack` and the means follow",
    words="""
    most_bridged  # suspects, not counting those that an operator has accepted
    patience waited  # frames for which an outlier may wait for the other BPMs, and has so far
    counter  # of the last frame that was guarded
    restarting  # The next exchange is to make the guard forget the past.
    """,
)

_MEAN_SECONDS, _LEAST_MEAN_FRAMES = 1.0, 50
_OVER_THE_NOISE = 10.0  # times a BPM's mean step, or eight standard deviations
_OVER_THE_RESOLUTION = 2.5
_OVER_THE_OTHERS = 6.0  # times their mean change. A kick's orbit peaks at some 4 times its mean.
_OVER_THE_NEXT = 3.0  # times the second largest change
_CALIBRATION = 0.5  # the share of a true motion by which a sound BPM may be off
_TIMING = 2.0  # times the explained motion of a frame
_PAST_LIMIT = Code.BPM_PAST_LIMIT.value


def guard_fields(design: Design, limits: Limits, clock: Clock, model_frames: float) -> Values:
    lag = clock.lag_frames(design)
    # A model that is spread over frames has some of the lag in it already.
    lag_left = max(lag - 1.5 * (model_frames - 1), 0)
    return {
        "lag_share": 1 / (1 + lag_left),
        "slack_memory": 1 - 1 / (2 * lag + 4),
        "mean_share": 1 / max(_MEAN_SECONDS * design.loop.sample_hz, _LEAST_MEAN_FRAMES),
        "most_bridged": limits.bpm_faults,
        "patience": math.ceil(clock.post_seconds(limits.answer_seconds) * design.loop.sample_hz),
        "restarting": True,
    }


@compiled
def guard_bpms(core: Record) -> bool:
    """Look for faulty BPMs in the latest frame. Return False if the step must wait for another."""
    guard = core.guard
    frames = core.frame.counter - guard.counter
    guard.counter = core.frame.counter
    if core.model.frames == 1 or frames > core.model.frames:
        complete_model(core)
    unreadable = _explain(core, frames)
    total, squares, guarded, jumps, strays = _survey(core)
    code = 0
    if jumps and _find_jumps(core, total, guarded):
        code = Code.BPM_JUMPED.value
    else:
        note_change(core.growth, math.sqrt(squares / max(guarded, 1)))
        if strays and _find_stray(core):
            code = Code.BPM_NOT_FOLLOWING.value
    # On the IOC's own clock, a BPM may only be the first to post what all will.
    guard.waited = guard.waited + 1 if code else 0
    if 0 < guard.waited <= guard.patience:
        return False
    if code or unreadable:
        _mark_suspects(core, code)
    bpms, share = core.bpms, guard.mean_share
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        bpm.before_last, bpm.last = bpm.last, bpm.unexplained
        bpm.mean_unexplained += share * (bpm.unexplained - bpm.mean_unexplained)
        bpm.mean_explained += share * (bpm.explained - bpm.mean_explained)
    return True


@compiled
def restart_guard(core: Record) -> None:
    restart_model(core)
    for index in range(core.bpm_count):
        bpm_at(core.bpms, index).guarded = False
    core.guard.restarting = False


@compiled
def _explain(core: Record, frames: int) -> int:
    """Split each reading into `explained` and `unexplained`, so many frames after the last.

    A BPM that was not guarded starts from its present values. Return how many BPMs cannot be read,
    of those that were believed so far.
    """
    bpms, memory = core.bpms, core.guard.slack_memory
    lagging = 1 - min(1.0, frames * core.guard.lag_share)
    most = 1e3 * core.readings.max_orbit
    unreadable = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        guarded, model, last, before_last = bpm.guarded, bpm.model, bpm.last, bpm.before_last
        mean_unexplained, mean_explained = bpm.mean_unexplained, bpm.mean_explained
        motion = model - bpm.explained
        motion = motion if guarded else 0.0
        slack = max(memory * bpm.slack, _TIMING * abs(motion))
        bpm.explained = explained = model - lagging * motion
        bpm.unexplained = unexplained = max(-most, min(bpm.reading, most)) - explained
        bpm.last = last if guarded else unexplained
        bpm.before_last = before_last if guarded else unexplained
        bpm.mean_unexplained = mean_unexplained if guarded else unexplained
        bpm.mean_explained = mean_explained if guarded else explained
        bpm.slack = slack if guarded else 0.0
        believed, faulty = _is_believed(bpm), _is_unreadable(bpm)
        bpm.guarded = believed & ~faulty
        bpm.outlier = False
        unreadable += believed & faulty
    return unreadable


@summing
def _survey(core: Record) -> tuple[float, float, int, int, int]:
    """Work out each BPM's unexplained `change` since the last frame.

    Return the sums of the changes' sizes and of their squares, and how many BPMs are guarded, have
    changed by more than their threshold, and are further than that from their mean.
    """
    bpms, least, coarsest = core.bpms, core.readings.jump_limit, core.readings.coarsest
    total = squares = 0.0
    count = jumps = strays = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        jump, guarded = bpm.unexplained - bpm.last, bpm.guarded != 0
        bpm.change = change = jump if guarded else 0.0
        total += abs(change)
        squares += change * change
        count += guarded
        threshold = _threshold(bpm, least, coarsest)
        jumps += abs(change) > threshold
        strays += guarded & (abs(bpm.unexplained - bpm.mean_unexplained) > threshold)
    return total, squares, count, jumps, strays


@compiled
def _find_jumps(core: Record, total: float, guarded: int) -> bool:
    """Mark the BPMs that have jumped as outliers. Several may, as those of one crate do."""
    found = False
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        size = abs(bpm.change)
        threshold = _threshold(bpm, core.readings.jump_limit, core.readings.coarsest)
        if size > threshold and size * (guarded - 1) > _OVER_THE_OTHERS * (total - size):
            bpm.outlier = not _is_catching_up(core, index, bpm.change)
            found |= bpm.outlier != 0
    return found and _outliers_are_no_beam(core)


@compiled
def _find_stray(core: Record) -> bool:
    """Mark the BPM that is farthest from its mean as an outlier, if it stands out.

    It marks only one, because a slow change at a few neighbours may be an insertion device's bump.
    """
    worst = 0
    size = next_size = 0.0
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        bpm.change = bpm.unexplained - bpm.mean_unexplained if bpm.guarded else 0.0
        if abs(bpm.change) > size:
            worst = index
            size, next_size = abs(bpm.change), size
        else:
            next_size = max(next_size, abs(bpm.change))
    bpm = bpm_at(core.bpms, worst)
    miscalibration = _CALIBRATION * abs(bpm.explained - bpm.mean_explained)
    threshold = _threshold(bpm, core.readings.jump_limit, core.readings.coarsest)
    bpm.outlier = size > max(threshold, miscalibration, _OVER_THE_NEXT * next_size)
    return bool(bpm.outlier and _outliers_are_no_beam(core))


@compiled
def _mark_suspects(core: Record, code: int) -> None:
    """The outliers become suspects. They and the unreadable BPMs are bridged, if all may be."""
    count = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        count += _is_believed(bpm) & ((bpm.outlier != 0) | _is_unreadable(bpm))
        count += (bpm.suspect != 0) & bpm.bridged & ~bpm.accepted
    bridging = count <= core.guard.most_bridged
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        if _is_believed(bpm) and (bpm.outlier or (_is_unreadable(bpm) and bridging)):
            has_own_fault = _is_unreadable(bpm) or (bpm.fault != 0 and bridging)
            bpm.suspect = bpm.fault if has_own_fault else code
            bpm.suspect_figure = bpm.reading if has_own_fault else bpm.change
            bpm.bridged = bridging


@compiled
def _threshold(bpm: Record, least: float, coarsest: float) -> float:
    """The smallest unexplained change that can be this BPM's fault."""
    coarse = _OVER_THE_RESOLUTION * min(bpm.least_step, coarsest)
    return float(max(least, _OVER_THE_NOISE * bpm.mean_step, coarse) + bpm.slack)


@compiled
def _is_catching_up(core: Record, index: int, jump: float) -> bool:
    """Whether this BPM has only posted a frame late, and jumps to where the others went before."""
    weights = reals(core.model.weights, (core.bpm_count, core.bpm_count))[index]
    misfit = 0.0
    for other in range(core.bpm_count):
        bpm = bpm_at(core.bpms, other)
        misfit += weights[other] * (bpm.last - bpm.before_last) if bpm.guarded else 0.0
    return bool(misfit / weights[index] / jump < -0.5)


@summing
def _outliers_are_no_beam(core: Record) -> bool:
    """Whether the change e looks far more like beam without the outliers: eᵀ W e at least halves.

    On a small ring, a real kick too can stand out at one BPM. In that case the marks are cleared.
    """
    bpms, count = core.bpms, core.bpm_count
    misfit = misfit_without = 0.0
    for row in range(count):
        weights = reals(core.model.weights + 8 * row * count, count)
        weighted = weighted_without = 0.0
        for column in range(count):
            other = bpm_at(bpms, column)
            term = weights[column] * other.change
            weighted += term
            weighted_without += 0.0 if other.outlier else term
        bpm = bpm_at(bpms, row)
        misfit += bpm.change * weighted
        misfit_without += 0.0 if bpm.outlier else bpm.change * weighted_without
    no_beam = 2 * misfit_without < misfit
    for index in range(count):
        bpm_at(bpms, index).outlier &= no_beam
    return no_beam


@compiled
def _is_believed(bpm: Record) -> bool:
    return bool((bpm.used != 0) & (bpm.bridged | bpm.suspect == 0))


@compiled
def _is_unreadable(bpm: Record) -> bool:
    """A reading past the orbit limit does not count, because it may be true."""
    return bool((bpm.fault != 0) & (bpm.fault != _PAST_LIMIT))
