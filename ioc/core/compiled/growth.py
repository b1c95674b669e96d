"""Whether a closed loop makes the orbit grow.

A disturbance makes the orbit jump and then shrink, and an unstable loop keeps it large. So a long
window of frames counts as a strike if its rms is far above the usual one, and either rises or
swings without falling. One that stands still is what the correctors cannot remove.
The usual level follows the orbit slowly, so that drift is no growth. What was allowed for at
closing or in a ramp is soon forgotten, once the orbit is well below it. A runaway cannot wait for
strikes: it shows as a steep rise in each of several short windows.

An instability sets in smoothly. What comes suddenly, as an injection's kick does, is a transient,
and an orbit of that size is not large until some windows have passed.
"""

import math

from ioc.core.compiled.tools import stop
from ioc.faults import Code
from symfb.native.language import Record, compiled

_STRIKES = 3
_NOT_SHRINKING, _RISING, _SWINGING = 0.95, 1.1, 0.3
_NEAR_PEAK = 0.5
_WELL_BELOW, _ALLOWANCE_MEMORY = 3.0, 0.75
_RISE, _RISES_IN_A_RUNAWAY, _RISES_TO_SUSPECT = 1.3, 5, 2
_SUDDEN, _OVER_A_TRANSIENT, _TRANSIENT_MEMORY = 4.0, 1.5, 0.75


@compiled
def note_shake(core: Record, shake: float) -> None:
    """Take the rms of the change since the last frame that the kicks do not explain."""
    if shake > _SUDDEN * core.shake:
        core.shaken_frames = core.onset_window
    core.shake += (shake - core.shake) / (2 * core.short_window + 2)


@compiled
def watch_growth(core: Record, level: float, may_rise: bool) -> None:
    """Take one frame's rms orbit error. It `may_rise` if the loop lacks the means to hold it."""
    if core.shaken_frames:
        core.transient, core.shaken_frames = max(core.transient, level), core.shaken_frames - 1
    core.short_squares, core.short_frames = core.short_squares + level**2, core.short_frames + 1
    if core.short_frames >= core.short_window:
        before, core.short_level = (
            core.short_level,
            math.sqrt(core.short_squares / core.short_frames),
        )
        core.short_squares, core.short_frames = 0.0, 0
        core.rises = core.rises + 1 if core.short_level > _RISE * before else 0
    core.long_least = min(core.long_least, level) if core.long_frames else level
    core.long_most = max(core.long_most, level) if core.long_frames else level
    core.long_squares, core.long_frames = core.long_squares + level**2, core.long_frames + 1
    if core.long_frames >= core.long_window:
        before, core.long_level = core.long_level, math.sqrt(core.long_squares / core.long_frames)
        core.long_squares, core.long_frames = 0.0, 0
        _judge(core, before, core.long_level, may_rise)
        core.transient *= _TRANSIENT_MEMORY
    runs_away = core.rises >= _RISES_IN_A_RUNAWAY and _is_large(core, core.short_level)
    if core.strikes >= _STRIKES or runs_away:
        reached = max(core.short_level, core.long_level)
        stop(core, Code.ORBIT_GROWING.value, core.usual_level, reached)


@compiled
def is_suspected(core: Record) -> bool:
    return bool(core.rises >= _RISES_TO_SUSPECT and core.short_level > core.usual_level)


@compiled
def _judge(core: Record, before: float, level: float, may_rise: bool) -> None:
    if _is_large(core, level):
        core.peak_level = max(core.peak_level, level)
        rises = level > _RISING * core.struck_level and not may_rise
        swings = core.long_most - core.long_least > _SWINGING * level
        if rises or (
            swings and level >= max(_NOT_SHRINKING * before, _NEAR_PEAK * core.peak_level)
        ):
            core.strikes, core.struck_level = core.strikes + 1, max(level, core.struck_level)
    else:
        core.peak_level, core.struck_level, core.strikes = 0.0, 0.0, 0
    well_below, falls = _WELL_BELOW * level < core.usual_level, not level >= before > 0
    core.allowing &= core.ramp_steps > 0 or well_below or falls
    if core.allowing and well_below and not core.ramp_steps:
        core.usual_level *= _ALLOWANCE_MEMORY
    elif not core.strikes:
        core.usual_level += (1 - core.growth_memory) * (level - core.usual_level)
    else:  # An orbit that stays large, but shrinks, becomes usual.
        core.usual_level /= core.growth_memory


@compiled
def _is_large(core: Record, level: float) -> bool:
    usual, transient = core.growth_factor * core.usual_level, _OVER_A_TRANSIENT * core.transient
    return bool(level > max(usual, transient, core.growth_floor))
