"""The guard against a closed loop that makes the orbit grow.

A disturbance makes the rms orbit jump and then shrink, whereas an unstable loop keeps it large. So
a long window of frames counts as a strike if its rms is far above the usual level, and either
rises, or swings without falling. Three strikes are an alarm. A large orbit that stands still is
only what the correctors cannot remove.

A fast runaway cannot wait for strikes. It shows as a steep rise in each of several short windows.

The usual level follows the orbit slowly, so that drift is no growth. The supervisor raises it to
allow for closing or a ramp, and that allowance fades once the orbit is well below it.

An instability sets in smoothly. What comes suddenly, as an injection's kick does, is a transient,
and an orbit of that size does not count as large until some windows have passed.

An instability and a disturbance that sets in smoothly look alike, but only the instability stops
when the kicks do. So on an alarm the core *pauses*: it keeps the kicks for some frames, and then
asks the supervisor what those frames show. A short pause costs so little that it is made far
earlier too: when the orbit rises smoothly to a few times its usual size, and when it does not
answer the first kicks as it should.
"""

import math

from ioc.faults import Code
from ioc.realtime.layout import Values, stop
from symfb.loop import Loop
from symfb.native.language import Record, compiled
from symfb.native.memory import record

GROWTH = record(
    reals="""
    factor floor  # A large orbit is above `factor` times the usual level, and above `floor`.
    usual_level memory  # The usual level keeps the share `memory` in each long window.
    short_squares short_level  # the sum so far in this window, and the last window's rms
    long_squares long_level long_least long_most
    peak_level struck_level  # the highest of the large windows in a row, and of their strikes
    mean_change transient_level  # the usual unexplained change in a frame, and see above
    least_square  # of the level, which rises only slowly: what the correctors cannot remove
    usual_excess excess_share  # the level beyond that, and how both follow
    first_motion first_misfit  # the sums of the first frames' explained and unexplained changes
    """,
    words="""
    short_window long_window onset_window  # lengths in frames
    short_frames long_frames  # how many frames each window has so far
    onset_frames  # that are left of a transient's onset
    strikes rises  # long and short windows in a row
    first_frames  # that are left of those
    pause_frames short_pause long_pause  # frames left of a pause, and its two lengths or 0
    alarmed  # The pause is for an alarm.
    has_allowance  # The supervisor has raised the usual level.
    slow_array_open  # Then the fast array lets a static orbit come back, which is no growth.
    """,
)

_SHORTEST_WINDOW_SECONDS = 0.1
_MEMORY_SECONDS = 30.0
_ONSET_SECONDS = 0.01
_STRIKES = 3
_RISING = 1.1  # times the last strike's level
_SWINGING = 0.3  # the range of the rms within a window, over its level
_NOT_SHRINKING, _NEAR_PEAK = 0.95, 0.5  # of the window before, and of the peak
_WELL_BELOW, _ALLOWANCE_MEMORY = 3.0, 0.75
_STEEP_RISE, _RISES_IN_A_RUNAWAY, _RISES_TO_SUSPECT = 1.3, 5, 2
_SUDDEN = 4.0  # times the usual unexplained change
_OVER_A_TRANSIENT, _TRANSIENT_MEMORY = 1.5, 0.75
_EXCESS_SECONDS = 10.0
_EXCESS_FLOOR = 0.5  # of the jump limit
_OF_THE_LEVEL = 0.3  # A vibration on top of a large orbit makes an excess of less than this.
_CREST = 5.0  # times their rms is more than the sines of a measurement reach
_OVERSHOOT = 0.1  # of the orbit that the loop was closed on
_UNANSWERED, _DISTURBED = 0.4, 1.6  # unexplained changes, over the first kicks' orbit
_PROMPT_SECONDS = 0.5  # A supervisor that has been silent for longer would prolong a pause.
_LEAST_PAUSE, _LAGS_IN_A_PAUSE = 4, 2

MOST_LATE = 64
"""By how many frames the BPMs can be late, for a long pause to show it."""


def fresh_windows(fastest: Loop, frame_hz: float, *, pauses: bool) -> Values:
    """Fields that start the watch anew, with windows that suit the fastest closed stage's loop."""
    lag = frame_hz * (fastest.delay / fastest.sample_hz + 1 / (math.tau * fastest.actuator_hz))
    short_pause = _LEAST_PAUSE + math.ceil(_LAGS_IN_A_PAUSE * lag)
    settling = fastest.response_seconds
    seconds = max(_SHORTEST_WINDOW_SECONDS, 2 * settling)
    cleared = "peak_level struck_level strikes rises short_level long_level"
    cleared += " short_squares long_squares short_frames long_frames"
    cleared += " pause_frames alarmed first_motion first_misfit"
    return dict.fromkeys(cleared.split(), 0.0) | {
        "long_window": max(4, round(seconds * frame_hz)),
        "short_window": max(1, round(settling * frame_hz / 2)),
        "onset_window": max(2, round(_ONSET_SECONDS * frame_hz)),
        "short_pause": pauses * short_pause,
        "long_pause": pauses * 2 * (MOST_LATE + short_pause),
        "first_frames": short_pause // 2 + 1,
        "least_square": math.inf,
        "excess_share": 1 / (max(_EXCESS_SECONDS, 30 * seconds) * frame_hz),
        "memory": math.exp(-seconds / max(_MEMORY_SECONDS, 30 * seconds)),
    }


@compiled
def note_change(growth: Record, change: float, motion: float) -> None:
    """Take the size of the orbit's change in this frame: the unexplained, and the explained."""
    if growth.first_frames:
        growth.first_motion += motion
        growth.first_misfit += change
    if change > _SUDDEN * growth.mean_change:
        growth.onset_frames = growth.onset_window
    growth.mean_change += (change - growth.mean_change) / (2 * growth.short_window + 2)


@compiled
def watch_growth(core: Record, level: float, at_a_limit: bool) -> None:
    """Take one frame's rms orbit error. With a corrector at a limit, a mere rise is no strike."""
    growth = core.growth
    if growth.onset_frames:
        growth.transient_level = max(growth.transient_level, level)
        growth.onset_frames -= 1
    growth.short_squares += level**2
    growth.short_frames += 1
    if growth.short_frames >= growth.short_window:
        _end_short_window(growth)
    growth.long_least = min(growth.long_least, level) if growth.long_frames else level
    growth.long_most = max(growth.long_most, level) if growth.long_frames else level
    growth.long_squares += level**2
    growth.long_frames += 1
    if growth.long_frames >= growth.long_window:
        may_rise = at_a_limit or growth.slow_array_open != 0
        _end_long_window(growth, may_rise, core.steering.ramp_steps > 0)
    runs_away = growth.rises >= _RISES_IN_A_RUNAWAY and _is_large(growth, growth.short_level)
    looks_wrong = _answers_weakly(core, level) | _has_risen(core, level)
    if growth.strikes >= _STRIKES or runs_away:
        growth.alarmed = True
        growth.pause_frames = growth.long_pause
        if not growth.long_pause:
            reached = max(growth.short_level, growth.long_level)
            stop(core, Code.ORBIT_GROWING.value, growth.usual_level, reached)
    elif looks_wrong and core.frame.time - core.control.heartbeat < _PROMPT_SECONDS:
        growth.pause_frames = growth.short_pause


@compiled
def count_pause(core: Record) -> None:
    """Count a frame that is not steered on, and stop at the end of a pause."""
    growth = core.growth
    if growth.pause_frames == 1:
        stop(core, Code.PAUSE_ENDED.value)
    growth.pause_frames = max(0, growth.pause_frames - 1)


@compiled
def _has_risen(core: Record, level: float) -> bool:
    """Whether the orbit that can be corrected has grown smoothly past its usual size."""
    growth = core.growth
    if level**2 < growth.least_square or core.steering.ramp_steps or growth.first_frames:
        growth.least_square = level**2
    growth.least_square += growth.excess_share * (level**2 - growth.least_square)
    excess = math.sqrt(max(level**2 - growth.least_square, 0.0))
    bar = max(_EXCESS_FLOOR * core.readings.jump_limit, growth.factor * growth.usual_excess)
    bar = max(bar, _OF_THE_LEVEL * level, _OVERSHOOT * growth.usual_level)
    bar = max(bar, _CREST * core.excitation.motion * core.excitation.active)
    growth.usual_excess += growth.excess_share * (min(excess, bar) - growth.usual_excess)
    if excess <= bar or level <= _OVER_A_TRANSIENT * growth.transient_level:
        return False
    growth.usual_excess = _OVER_A_TRANSIENT * excess / growth.factor
    return True


@compiled
def _answers_weakly(core: Record, level: float) -> bool:
    """Whether the first frames have just ended, and the orbit moves, but less than it should."""
    growth = core.growth
    if not growth.first_frames:
        return False
    growth.first_frames -= 1
    is_clear = growth.first_motion > core.readings.jump_limit and level**2 != growth.least_square
    is_weak = _UNANSWERED < growth.first_misfit / max(growth.first_motion, 1e-300) < _DISTURBED
    return bool(is_clear and is_weak and not growth.first_frames)


@compiled
def seems_to_grow(growth: Record) -> bool:
    return bool(growth.rises >= _RISES_TO_SUSPECT and growth.short_level > growth.usual_level)


@compiled
def _end_short_window(growth: Record) -> None:
    level = math.sqrt(growth.short_squares / growth.short_frames)
    growth.rises = growth.rises + 1 if level > _STEEP_RISE * growth.short_level else 0
    growth.short_level = level
    growth.short_squares = growth.short_frames = 0


@compiled
def _end_long_window(growth: Record, may_rise: bool, ramping: bool) -> None:
    before = growth.long_level
    growth.long_level = level = math.sqrt(growth.long_squares / growth.long_frames)
    growth.long_squares = growth.long_frames = 0
    if _is_large(growth, level):
        growth.peak_level = max(growth.peak_level, level)
        rises = level > _RISING * growth.struck_level and not may_rise
        swings = growth.long_most - growth.long_least > _SWINGING * level
        stays_high = level >= max(_NOT_SHRINKING * before, _NEAR_PEAK * growth.peak_level)
        if rises or (swings and stays_high):
            growth.strikes += 1
            growth.struck_level = max(level, growth.struck_level)
    else:
        growth.peak_level = growth.struck_level = growth.strikes = 0
    well_below = _WELL_BELOW * level < growth.usual_level
    falls = not level >= before > 0
    growth.has_allowance &= ramping or well_below or falls
    if growth.has_allowance and well_below and not ramping:
        growth.usual_level *= _ALLOWANCE_MEMORY
    elif not growth.strikes:
        growth.usual_level += (1 - growth.memory) * (level - growth.usual_level)
    else:  # An orbit that stays large, but shrinks, becomes usual.
        growth.usual_level /= growth.memory
    growth.transient_level *= _TRANSIENT_MEMORY


@compiled
def _is_large(growth: Record, level: float) -> bool:
    over_the_usual = growth.factor * growth.usual_level
    over_a_transient = _OVER_A_TRANSIENT * growth.transient_level
    return bool(level > max(over_the_usual, over_a_transient, growth.floor))
