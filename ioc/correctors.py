"""How the correctors' fields follow their setpoints, as the guards and the measurements need it.

Times are in frames of the fastest stage. The core runs the same filters in `realtime.fields`.
"""

import math
from dataclasses import replace

import numpy as np

from symfb.arrays import Floats
from symfb.design import Design

_FASTEST_POLE = 1e-300
_NEARLY_STATIC = 1e-15  # of the sample rate


def mean_lag(design: Design) -> float:
    """The mean time from a kick to its field, in the array for which that is longest."""
    lags = []
    for stage, period in zip(design.arrays, design.actuators.periods, strict=False):
        phases = np.angle(stage.actuator(_NEARLY_STATIC * stage.loop.sample_hz))
        lags.append(-period * float(np.mean(phases)) / (math.tau * _NEARLY_STATIC))
    return max(lags)


def settling_frames(design: Design, share: float) -> list[float]:
    """For each stage, the time after which the slowest field lacks only this share of a step."""
    frames = []
    for stage, period in zip(design.stages, design.actuators.periods, strict=True):
        decay = math.log(share) / math.log(max(stage.actuator.pole_radius, _FASTEST_POLE))
        frames.append(period * (float(np.max(stage.actuator.delay)) + decay))
    return frames


def undelayed_polynomials(design: Design) -> tuple[Floats, Floats]:
    """The numerator and the denominator of the fastest stage's common lag, without its delay."""
    return replace(design.loop.actuator, delay=0).polynomials()


def fields(design: Design, stage: int, kicks: Floats) -> Floats:
    """One stage's fields in each frame, from rest, by its `actuator`.

    Args:
        design: The design.
        stage: The stage's index.
        kicks: The kicks that were made from each frame. The last axis is that stage's correctors.
    """
    actuator, period = design.stages[stage].actuator, design.actuators.periods[stage]
    # The delay and the sections go at the stage's rate, whichever frames it steps in.
    ahead = [replace(actuator, pole=0.0).simulation(kicks.shape[-1]) for _ in kicks[:period]]
    pole = actuator.pole ** (1 / period)
    made = np.zeros(kicks.shape)
    for frame, row in enumerate(kicks[:-1]):
        made[frame + 1] = pole * made[frame] + (1 - pole) * ahead[frame % period](row)
    return made
