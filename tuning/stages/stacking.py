"""Put tuned arrays on top of one another, and the RF beneath them. It imports nothing heavy."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symfb import checks
from symfb.design import Design
from symfb.errors import InputError, SettingError, UnstableDesignError
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.placement import Placement
from symfb.plant import Plant
from symfb.request import WASHOUT_HZ
from symfb.response import Response
from symfb.stability import are_stable, certify, choices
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
    delay: float | None = None,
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
    bpms = array.gain.bpms
    notes = dispersion.notes
    used = np.sort(bpms.used)
    row = np.zeros((1, len(used)))
    if dispersion.matrix.any():
        eta = dispersion.matrix[used, 0]
        gain = array.gain.matrix(weighted=False) * bpms.factors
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


def default_washout_hz(loop: Loop, below: Loop) -> float:
    """The array hands down only what the one below rejects well."""
    return min(WASHOUT_HZ, below.most_washout_hz, loop.most_washout_hz)


def stacked(array: Stage, below: Design, washout_hz: float) -> Design:
    """The array over the design, with the cheapest effect that passes the exact test."""
    from tuning.stages.effect import cheap_effect  # The IOC needs only the tests here.

    effect = cheap_effect(array, replace(array.loop, washout_hz=washout_hz), below)
    if effect:
        with suppress(UnstableDesignError):
            return on_all_rings(Design((array.over(washout_hz, effect), *below.stages)))
    try:
        return on_all_rings(Design((array.over(washout_hz), *below.stages)))
    except UnstableDesignError as error:
        raise UnstableDesignError(
            f"over the design below, {error}; try a lower washout, more regularisation, or a lower "
            "bandwidth below"
        ) from None


def restacked(base: Design, arrays: Sequence[Stage], rf: tuple[Response, Loop] | None) -> Design:
    """`base` with these in the place of its arrays, and an RF stage for this dispersion and loop.

    An effect is kept if nothing that it depends on has changed.
    """
    slowest = arrays[-1]
    design = Design((slowest, rf_stage(slowest, *rf)) if rf else (slowest,))
    is_kept = slowest.gain is base.slowest_array.gain
    for array, old in reversed(list(zip(arrays[:-1], base.stages, strict=False))):
        washout_hz = min(old.loop.washout_hz, array.loop.most_washout_hz)
        is_kept = is_kept and array.gain is old.gain
        if is_kept:
            design = Design((array.over(washout_hz, old.effect), *design.stages))
        else:
            design = _with_fewer_devices(array, old, design, washout_hz) or stacked(
                array, design, washout_hz
            )
    return design


def _with_fewer_devices(
    array: Stage, old: Stage, below: Design, washout_hz: float
) -> Design | None:
    """Return the array over the design with its old effect, if it has only lost devices."""
    bpms, correctors = array.gain.bpms, array.gain.correctors
    is_less = all(
        np.isin(new.used, before.used).all()
        for new, before in ((bpms, old.gain.bpms), (correctors, old.gain.correctors))
    )
    is_same_ring = np.array_equal(array.response.matrix, old.response.matrix, equal_nan=True)
    if old.effect and is_less and is_same_ring and array.loop == old.alone.loop:
        effect = old.effect.without(correctors.set_aside, bpms.set_aside)
        with suppress(UnstableDesignError):
            return on_all_rings(Design((array.over(washout_hz, effect), *below.stages)))
    return None


def on_all_rings(design: Design) -> Design:
    """Raises `UnstableDesignError` unless it is stable on the other rings that it is meant for."""
    others = design.stages[0].other_eigenvalues
    if others is not None and not are_stable(others, design.loop):
        raise UnstableDesignError("the closed loop is unstable on a ring that it is meant for")
    own = Plant.of(design.stages)
    for changed, stage in enumerate(design.stages):
        for name, matrix in stage.also.items():
            responses = list(own.responses)
            responses[changed] = replace(stage.response, matrix=matrix)
            plant = replace(own, responses=tuple(responses))
            for choice in choices(len(responses)):
                stages = [design.stages[at] for at in choice]
                is_untested = changed in choice and len(choice) > 1
                if is_untested and not certify(stages, plant.for_stages(choice)).stable:
                    raise UnstableDesignError(f"the stages are not stable together on {name}")
    return design
