"""The guard against readings that are not the beam's. It looks at each frame, in every state.

Beam motion is a wave round the ring, and the orbit that our own kicks make is known, feed-forward
included. So a change that the kicks do not explain, and that stands at a BPM alone, is that BPM's
fault. For each BPM:

    explained     the orbit of the correctors' fields
    unexplained   the reading less `explained`
    sound         the same, or for a BPM that is not believed, what the others imply
    baseline      the mean of `sound` over some hundredths of a second
    slack         how much of a change may be due to a model that is a little off

The unexplained orbit is compared with the last frame's, to find a jump, and with the baseline, to
find a BPM that runs off. The supervisor compares the baseline with older ones. A suspect is bridged
at once: the loop steers on `explained` + `sound`, which is where the beam truly is, and so undoes
what it has done for the false reading. The BPM returns once it has agreed for a while.

A frame in which the whole orbit leaps is not steered on until the next one has confirmed it.
"""

import math

from ioc.clock import Clock
from ioc.faults import Code
from ioc.limits import MOST_BRIDGED, Limits
from ioc.realtime.growth import note_change
from ioc.realtime.layout import Activity, Values, bpm_at
from ioc.realtime.orbit_model import catch_up
from symfb.design import Design
from symfb.native.language import Record, compiled, reals, summing
from symfb.native.memory import record

GUARD = record(
    reals="""
    lag_share slack_memory mean_share  # how `explained`, `slack` and the means follow
    motion recent_motion  # the mean change of `explained`: in this frame, and its fading peak
    typical_step  # the mean over the BPMs of their mean steps
    """,
    words="""
    most_bridged  # suspects that disagree, not counting those that an operator has accepted
    patience waited  # frames for which an outlier may wait for the other BPMs, and has so far
    most_doubted doubted  # the same, for a leap of the whole orbit
    agreeing_frames  # after which a suspect returns
    waiting  # The latest frame is not to be steered on.
    change equations  # the addresses of that column, and of room for `_imply`
    """,
)

EQUATIONS = (MOST_BRIDGED, MOST_BRIDGED + 2)

_MEAN_SECONDS, _LEAST_MEAN_FRAMES = 0.04, 8
_AGREEING_SECONDS, _LEAST_AGREEING_FRAMES = 0.25, 20
_AGREES = 0.6  # of its threshold
_ENDED = 0.25  # of its jump
_MOST_DOUBTED, _MOST_EMPTY = 4, 64  # frames in a row
_LEAP = 6.0  # times the usual unexplained change
_CONFIRMS = 0.7  # of a leap is the most by which the next frame may differ from it
_OVER_THE_NOISE = 10.0  # times a BPM's mean step, or eight standard deviations
_NOISIEST = 5.0  # times the typical step is the most that counts as a sound BPM's noise
_OVER_THE_RESOLUTION = 2.5
_OVER_THE_OTHERS = 6.0  # times their mean change
_WAVE_PEAK = 4.0  # times its mean is about the peak of a kick's orbit
_OVER_THE_NEXT = 3.0  # times the second largest change
_CALIBRATION = 0.3  # the share of a true motion by which a sound BPM may be off
_TIMING = 2.0  # times the explained motion of a frame
_PAST_LIMIT, _JUMPED = Code.BPM_PAST_LIMIT.value, Code.BPM_JUMPED.value


def guard_fields(design: Design, limits: Limits, clock: Clock, model_frames: float) -> Values:
    hz = design.loop.sample_hz
    return {
        "lag_share": 2 / (1 + model_frames),  # This smooths the steps of a model that is spread.
        "slack_memory": 1 - 1 / (2 * clock.lag_frames(design) + 4),
        "mean_share": 1 / max(_MEAN_SECONDS * hz, _LEAST_MEAN_FRAMES),
        "most_bridged": limits.bpm_faults,
        "patience": math.ceil(clock.post_seconds(limits.answer_seconds) * hz),
        "most_doubted": 0 if clock.awaits_answers else _MOST_DOUBTED,
        "agreeing_frames": max(round(_AGREEING_SECONDS * hz), _LEAST_AGREEING_FRAMES),
    }


@compiled
def guard_bpms(core: Record) -> None:
    """Look for false readings in the latest frame. `guard.waiting` says if a step must wait."""
    guard, interlocks = core.guard, core.interlocks
    catch_up(core)
    _follow_model(core)
    guard.waiting = False
    # With no beam, or while the site has it, the BPMs show nothing about themselves.
    if interlocks.beam_fault or interlocks.signal_fault or core.frame.fault:
        return
    unreadable, missing = _explain(core)
    total, squares, tested, jumps, strays = _survey(core)
    code = 0
    if jumps and _find_jumps(core, total, tested):
        code = Code.BPM_JUMPED.value
        squares = _squares_of_the_rest(core)
    elif strays and _find_stray(core):
        code = Code.BPM_NOT_FOLLOWING.value
    change = math.sqrt(squares / max(tested, 1))
    steering = core.control.activity == Activity.STEERING
    bridging = _can_bridge(core) if code or unreadable else True
    usual = _LEAP * core.growth.mean_change + _TIMING * guard.recent_motion
    leaps = change > max(core.readings.jump_limit, usual) or unreadable > tested
    # On the IOC's own clock, a BPM may only be the first to post what all will.
    guard.waited = guard.waited + 1 if code else 0
    if (leaps or (code and not bridging)) and _is_unconfirmed(core, change, tested):
        guard.waiting = True
        return
    guard.doubted = 0
    if 0 < guard.waited <= guard.patience:
        guard.waiting = True
        return
    note_change(core.growth, change, guard.motion)
    if code or (unreadable and steering):
        _mark_suspects(core, code, bridging, steering)
    if code or missing:
        _imply(core)
    _remember(core)


@summing
def _follow_model(core: Record) -> None:
    guard, bpms, count = core.guard, core.bpms, core.bpm_count
    share, memory = guard.lag_share, guard.slack_memory
    total = steps = 0.0
    for index in range(count):
        bpm = bpm_at(bpms, index)
        total += abs(bpm.model - bpm.explained)
        steps += bpm.mean_step
    guard.motion = share * total / count
    guard.recent_motion = max(guard.motion, memory * guard.recent_motion)
    guard.typical_step = steps / count
    # Kicks that come early or late single out a BPM only as far as they make a local bump.
    wave = _WAVE_PEAK * guard.motion
    for index in range(count):
        bpm = bpm_at(bpms, index)
        motion = share * (bpm.model - bpm.explained)
        bpm.explained += motion
        slack = max(_CALIBRATION * abs(motion), _TIMING * (abs(motion) - wave))
        bpm.slack = max(memory * bpm.slack, slack)


@compiled
def _explain(core: Record) -> tuple[int, int]:
    """Work out the unexplained orbit. A BPM with no past starts from its present values.

    Return how many of the believed BPMs cannot be read, and how many in use are not `tested`.
    """
    bpms, most = core.bpms, 1e3 * core.readings.max_orbit
    unreadable = missing = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        guarded, explained, reference = bpm.guarded, bpm.explained, bpm.reference
        sound, before = bpm.sound - bpm.shift, bpm.before
        baseline, mean_explained = bpm.baseline - bpm.shift, bpm.mean_explained
        believed, faulty = _is_believed(bpm), _is_unreadable(bpm)
        bpm.tested = tested = believed & ~faulty
        bpm.unexplained = unexplained = max(-most, min(bpm.reading, most)) - explained
        first = unexplained if tested else reference - explained
        bpm.sound = sound if guarded else first
        bpm.before = before if guarded else first
        bpm.baseline = baseline if guarded else first
        bpm.mean_explained = mean_explained if guarded else explained
        bpm.shift = 0.0
        bpm.guarded = bpm.used & (guarded | tested)
        bpm.outlier = False
        unreadable += believed & faulty
        missing += bpm.used & ~tested
    return unreadable, missing


@summing
def _survey(core: Record) -> tuple[float, float, int, int, int]:
    """Work out each BPM's unexplained `change` since the last frame.

    Return the sums of the changes' sizes and of their squares, and how many BPMs are tested, have
    changed by more than their threshold, and are further than that from their baseline.
    """
    bpms, coarsest = core.bpms, core.readings.coarsest
    noisiest = _NOISIEST * core.guard.typical_step
    total = squares = 0.0
    count = jumps = strays = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        jump, tested = bpm.unexplained - bpm.sound, bpm.tested != 0
        bpm.change = change = jump if tested else 0.0
        total += abs(change)
        squares += change * change
        count += tested
        noisy = _OVER_THE_NOISE * min(bpm.mean_step, noisiest)
        coarse = _OVER_THE_RESOLUTION * min(bpm.least_step, coarsest)
        bpm.threshold = threshold = max(bpm.jump_limit, noisy, coarse)
        jumps += abs(change) > threshold + bpm.slack
        strays += tested & (abs(bpm.unexplained - bpm.baseline) > threshold + bpm.slack)
    return total, squares, count, jumps, strays


@compiled
def _find_jumps(core: Record, total: float, tested: int) -> bool:
    """Mark the BPMs that have jumped as outliers. Several may, as those of one crate do."""
    found = False
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        size = abs(bpm.change)
        stands_out = size * (tested - 1) > _OVER_THE_OTHERS * (total - size)
        if stands_out and size > bpm.threshold + bpm.slack:
            bpm.outlier = not _is_catching_up(core, index, bpm.change)
            found |= bpm.outlier != 0
    return found and _outliers_are_no_beam(core)


@compiled
def _find_stray(core: Record) -> bool:
    """Mark the BPM that is farthest from its baseline as an outlier, if it stands out."""
    worst = 0
    size = next_size = 0.0
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        bpm.change = bpm.unexplained - bpm.baseline if bpm.tested else 0.0
        if abs(bpm.change) > size:
            worst = index
            size, next_size = abs(bpm.change), size
        else:
            next_size = max(next_size, abs(bpm.change))
    bpm = bpm_at(core.bpms, worst)
    miscalibration = _CALIBRATION * abs(bpm.explained - bpm.mean_explained)
    bpm.outlier = size > max(bpm.threshold + bpm.slack, miscalibration, _OVER_THE_NEXT * next_size)
    return bool(bpm.outlier and _outliers_are_no_beam(core))


@compiled
def _squares_of_the_rest(core: Record) -> float:
    squares = 0.0
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        squares += 0.0 if bpm.outlier else bpm.change**2
    return squares


@compiled
def _is_unconfirmed(core: Record, leap: float, tested: int) -> bool:
    """Whether this frame is the first of a leap, is unlike the one before, or is mostly zeros."""
    guard = core.guard
    squares = 0.0
    zeros = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        if bpm.tested:
            squares += 0.0 if bpm.outlier else (bpm.unexplained - bpm.doubted) ** 2
            zeros += bpm.reading == 0
        bpm.doubted = bpm.unexplained if bpm.tested else bpm.sound
    guard.doubted += 1
    if guard.most_doubted and 2 * zeros > tested:
        return bool(guard.doubted <= _MOST_EMPTY)
    differs = squares > tested * max(_CONFIRMS * leap, core.readings.jump_limit) ** 2
    return bool(guard.doubted <= guard.most_doubted and (guard.doubted == 1 or differs))


@compiled
def _can_bridge(core: Record) -> bool:
    """Whether the outliers and the unreadable BPMs may be bridged, beside those that are."""
    counted = bridged = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        new = _is_believed(bpm) & ((bpm.outlier != 0) | _is_unreadable(bpm))
        disagrees = (bpm.suspect != 0) & ((bpm.agreed == 0) | (bpm.taken_out != 0))
        counted += new | (disagrees & bpm.bridged & ~bpm.accepted)
        bridged += new | (bpm.used & bpm.bridged)
    return bool(counted <= core.guard.most_bridged and bridged <= MOST_BRIDGED)


@compiled
def _mark_suspects(core: Record, code: int, bridging: bool, steering: bool) -> None:
    """The outliers become suspects. So do the unreadable BPMs, if a closed loop bridges them."""
    for index in range(core.bpm_count):
        bpm = bpm_at(core.bpms, index)
        if _is_believed(bpm) and (bpm.outlier or (_is_unreadable(bpm) and bridging and steering)):
            has_own_fault = _is_unreadable(bpm) or (bpm.fault != 0 and bridging)
            bpm.suspect = bpm.fault if has_own_fault else code
            bpm.suspect_figure = bpm.reading if has_own_fault else bpm.change
            bpm.bridged = bridging
            bpm.tested = False
            bpm.agreed = 0


@summing
def _imply(core: Record) -> None:
    """Give the BPMs that are not tested the changes e that the others imply: (W e)[those] = 0."""
    bpms, count, guard = core.bpms, core.bpm_count, core.guard
    weights, change = reals(core.model.weights, (count, count)), reals(guard.change, count)
    # Each row has an equation's coefficients, then its right side, and then its BPM's index.
    system = reals(guard.equations, EQUATIONS)
    right, owner = MOST_BRIDGED, MOST_BRIDGED + 1
    size = 0
    for index in range(count):
        bpm = bpm_at(bpms, index)
        change[index] = bpm.unexplained - bpm.baseline if bpm.tested else 0.0
        if not bpm.tested and size < MOST_BRIDGED and weights[index, index] > 0:
            system[size, owner] = index
            size += 1
    for row in range(size):
        own = weights[int(system[row, owner])]
        total = 0.0
        for index in range(count):
            total += own[index] * change[index]
        system[row, right] = -total
        for column in range(size):
            system[row, column] = own[int(system[column, owner])]
    for pivot in range(size):  # W is positive definite, so no rows need swapping.
        for row in range(size):
            factor = system[row, pivot] / system[pivot, pivot] if row != pivot else 0.0
            system[row, right] -= factor * system[pivot, right]
            for column in range(size):
                system[row, column] -= factor * system[pivot, column]
    for row in range(size):
        change[int(system[row, owner])] = system[row, right] / system[row, row]
    for index in range(count):
        bpm = bpm_at(bpms, index)
        if bpm.suspect and bpm.used:
            _see_if_it_agrees(bpm, guard.agreeing_frames)


@compiled
def _see_if_it_agrees(bpm: Record, frames: int) -> None:
    offset = bpm.unexplained - bpm.baseline - bpm.change
    # The implied reading is a little off after a large move, so a glitch's end counts too.
    has_ended = abs(offset) < _ENDED * abs(bpm.suspect_figure) and bpm.suspect == _JUMPED
    agrees = not bpm.fault and abs(offset) < (1.0 if has_ended else _AGREES) * bpm.threshold
    bpm.agreed = bpm.agreed + 1 if agrees else 0
    if bpm.agreed >= frames and not bpm.taken_out:
        bpm.suspect = bpm.agreed = 0
        bpm.bridged = bpm.masked


@compiled
def _remember(core: Record) -> None:
    bpms, share = core.bpms, core.guard.mean_share
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        unexplained, implied = bpm.unexplained, bpm.baseline + bpm.change
        bpm.before = bpm.sound
        bpm.sound = sound = unexplained if bpm.tested else implied
        bpm.baseline += share * (sound - bpm.baseline)
        bpm.mean_explained += share * (bpm.explained - bpm.mean_explained)


@compiled
def _is_catching_up(core: Record, index: int, jump: float) -> bool:
    """Whether this BPM has only posted a frame late, and jumps to where the others went before."""
    weights = reals(core.model.weights, (core.bpm_count, core.bpm_count))[index]
    misfit = 0.0
    for other in range(core.bpm_count):
        bpm = bpm_at(core.bpms, other)
        misfit += weights[other] * (bpm.sound - bpm.before) if bpm.guarded else 0.0
    return bool(-1.5 < misfit / weights[index] / jump < -0.5)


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
