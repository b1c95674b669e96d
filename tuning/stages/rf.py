"""The RF stage, which takes the circumference off the slowest array. It imports nothing heavy."""

import math
from dataclasses import replace

import numpy as np

from symfb import checks
from symfb.design import Design
from symfb.errors import InputError, SettingError
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.placement import Placement
from symfb.response import Response
from symfb.stage import Stage, period

_SHARE, _MOST_HZ = 0.01, 1.0  # of the array's bandwidth
_LARGER_SHARE, _ENOUGH_HZ = 0.1, 0.1  # Under a slow array, a hundredth would take many minutes.
_OF_THE_RATE = 0.05
_NOTHING = 1e-9


def rf_loop(
    array: Loop,
    sample_hz: float | None = None,
    actuator_hz: float | None = None,
    bandwidth_hz: float | None = None,
    delay: int | None = None,
) -> Loop:
    """What is not given follows from the loop of the slowest array."""
    try:
        hz = array.sample_hz if sample_hz is None else checks.positive("sample_hz", sample_hz)
        if bandwidth_hz is None:
            least = min(_LARGER_SHARE * array.bandwidth_hz, _ENOUGH_HZ)
            bandwidth_hz = min(max(_SHARE * array.bandwidth_hz, least), _MOST_HZ, _OF_THE_RATE * hz)
        loop = Loop(hz, array.actuator_hz if actuator_hz is None else actuator_hz, bandwidth_hz)
        frames = period(loop, array)
        return replace(loop, delay=math.ceil(array.delay / frames) if delay is None else delay)
    except SettingError as error:
        raise SettingError(f"rf_{error.setting}", error.problem) from None
    except InputError as error:
        raise SettingError("rf_sample_hz", f"does not fit: {error}") from None


def rf_stage(array: Stage, dispersion: Response, loop: Loop) -> Stage:
    """With k = K η, its gain is kᵀK/kᵀk: the hertz that leave the array the smallest kicks.

    Kicks count with their weights. A dispersion of zeros gives a stage that waits to be measured.
    """
    bpms, notes = array.gain.bpms, dispersion.notes
    used = np.sort(bpms.used)
    row = np.zeros((1, len(used)))
    if dispersion.matrix.any():
        eta, gain = dispersion.matrix[used, 0], array.gain.matrix(weighted=False) * bpms.factors
        if not np.isfinite(eta).all():
            raise InputError("the response to the RF is not finite at every BPM in use")
        kicks = gain[:, used] @ eta
        if not np.linalg.norm(kicks) > _NOTHING * np.linalg.norm(gain) * np.linalg.norm(eta):
            raise InputError("the correctors do not answer the RF's orbit, so it has none to spare")
        row[0] = kicks @ gain[:, used] / (kicks @ kicks)
    placements = Placement(bpms.devices, used), Placement.in_order(1)
    own = replace(Gain.from_matrix(row), placements=placements)
    return Stage(dispersion, own, loop, is_rf=True, method="rf", notes=notes)


def unmeasured_rf(design: Design, sample_hz: float | None = None) -> Stage:
    """An RF stage for `design.with_rf`, with the default loop, and no response or gain yet."""
    array = design.slowest_array
    like = array.response
    blank = Response(
        np.zeros((like.bpms, 1)), like.plane, "", like.orbit_unit, "Hz", like.bpm_names, ("RF",)
    )
    return rf_stage(array, blank, rf_loop(array.loop, sample_hz))
