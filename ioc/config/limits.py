"""From the keys for hard limits and for the thresholds of faults to a plane's `Limits`."""

import math
from typing import NamedTuple

import numpy as np

from ioc.clock import Clock
from ioc.config.keys import MOST_SECONDS, ArrayKeys, PlaneKeys, RfKeys
from ioc.devices import largest_entry
from ioc.limits import BLIND_SHARE, MEASURED_ORBIT_MM, MOST_BRIDGED, Bounds, Limits
from symfb import checks
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError, SettingError, about
from symfb.stage import Stage

_MAX_REFERENCE_MM = 10.0
_GROWTH_FLOOR_MM = 0.05
_JUMP_MM = 0.01
_DEVICES_PER_FAULT = 10
_USUAL_FAULTS = 8
_FLOAT32_ROUNDING = 1e-7
_SATURATED_FRAMES = 30
_SPARE_FRAMES = 4


class _PerActuator(NamedTuple):
    """The fields of `Limits` that have an entry for each actuator."""

    low: Floats
    high: Floats
    steps: Floats
    kick_tolerance: Floats
    follow_tolerance: Floats


def read_limits(keys: PlaneKeys, design: Design, min_current: float | None, clock: Clock) -> Limits:
    """Return one plane's limits, for all its stages. What is not given follows from the design."""
    stages = [_array_limits(keys, design.response.correctors)]
    rf_measure_hz = 0.0
    if keys.slow:
        with about("[slow]"):
            stages.append(_array_limits(keys.slow, design.slowest_array.response.correctors))
    if keys.rf and design.rf:
        with about("[rf]"):
            stages.append(_rf_limits(keys.rf))
            rf_measure_hz = _rf_measure_hz(keys.rf, design.rf)
    each = _PerActuator(*map(np.concatenate, zip(*stages, strict=True)))
    correctors = design.actuators.correctors

    loop = design.loop
    millimetre = design.response.millimetre
    reference = keys.max_reference or _MAX_REFERENCE_MM * millimetre
    jump_limits = keys.per_device("jump_limit", design.response.bpms, _JUMP_MM * millimetre)
    # A slow loop needs some frames for each of these, and a slow link lags in its readbacks too.
    saturation_seconds = max(Limits.saturation_seconds, _SATURATED_FRAMES / loop.sample_hz)
    answer_seconds = max(Limits.answer_seconds, (loop.delay + _SPARE_FRAMES) / loop.sample_hz)
    follow_seconds = max(Limits.follow_seconds, clock.post_seconds(Limits.answer_seconds))
    limits = Limits(
        kick=float(np.abs([each.low, each.high])[:, :correctors].max()),
        step=float(each.steps[:correctors].max()),
        **each._asdict(),
        rf_measure_hz=rf_measure_hz,
        orbit=keys.max_orbit or 2 * reference,
        reference=reference,
        bandwidth_hz=keys.max_bandwidth_hz or max(loop.sample_hz / 4, loop.bandwidth_hz),
        min_regularisation=keys.min_regularisation,
        stuck_frames=keys.stuck_frames,
        orbit_resolution=keys.orbit_resolution,
        orbit_tolerance=keys.orbit_tolerance,
        jump_limit=float(np.median(jump_limits)),
        bpm_jump_limits=jump_limits,
        bpm_faults=_most_faults("max_bpm_faults", keys.max_bpm_faults, design.response.bpms),
        corrector_faults=_most_faults(
            "max_corrector_faults", keys.max_corrector_faults, correctors
        ),
        go_back=keys.go_back,
        growth_factor=keys.growth_factor,
        growth_floor=keys.growth_floor or _GROWTH_FLOOR_MM * millimetre,
        min_current=min_current,
        hold_seconds=keys.hold_seconds,
        ramp_seconds=keys.ramp_seconds,
        follow_seconds=keys.follow_seconds or follow_seconds,
        saturation_seconds=keys.saturation_seconds or min(saturation_seconds, MOST_SECONDS),
        answer_seconds=keys.answer_seconds or min(answer_seconds, MOST_SECONDS),
    )
    check_design_limits(design, limits)
    return limits


def check_design_limits(design: Design, limits: Limits) -> None:
    """Refuse a design whose bandwidth or regularisation is past the hard limits."""
    if limits.bandwidth_hz < design.loop.bandwidth_hz:
        raise SettingError(
            "max_bandwidth_hz", f"is below the design's {design.loop.bandwidth_hz:g} Hz"
        )
    regularisation = design.stages[0].regularisation
    if limits.min_regularisation > regularisation:
        raise SettingError("min_regularisation", f"is above the design's {regularisation:g}")


def read_bounds(keys: ArrayKeys, correctors: int) -> Bounds:
    """Return each corrector's lowest and highest kick."""
    if keys.max_kick is None:
        raise InputError("max_kick is missing")
    high = keys.per_device("max_kick", correctors)
    if keys.min_kick is None:
        checks.positive("max_kick", high.min())
        return Bounds(-high, high)
    low = keys.per_device("min_kick", correctors)
    crossed = low >= high
    if crossed.any():
        raise SettingError(
            "min_kick", f"must be below max_kick, but is not for corrector {crossed.argmax()}"
        )
    return Bounds(low, high)


def _array_limits(keys: ArrayKeys, correctors: int) -> _PerActuator:
    low, high = read_bounds(keys, correctors)
    largest = float(max(high.max(), -low.min()))
    narrowest = float((high - low).min() / 2)
    steps = keys.per_device("max_step", correctors, 2 * largest)
    rounding = keys.per_device("kick_tolerance", correctors, _FLOAT32_ROUNDING * largest)
    if rounding.max() > min(narrowest, steps.min()) / 10:
        raise SettingError("kick_tolerance", "must be at most a tenth of max_kick and of max_step")
    lag = keys.per_device("follow_tolerance", correctors, narrowest / 100)
    return _PerActuator(low, high, steps, rounding, lag)


def _rf_limits(keys: RfKeys) -> _PerActuator:
    if keys.min_hz >= keys.max_hz:
        raise SettingError("min_hz", "must be below max_hz")
    reach = (keys.max_hz - keys.min_hz) / 2
    rounding = keys.tolerance_hz or 64 * math.ulp(max(keys.max_hz, -keys.min_hz))
    if rounding > min(reach, keys.max_step_hz) / 2:
        raise SettingError("tolerance_hz", "must be at most half of max_step_hz")
    lag = keys.follow_tolerance_hz or max(keys.max_step_hz, reach / 100)
    limits = keys.min_hz, keys.max_hz, keys.max_step_hz, rounding, lag
    return _PerActuator(*(np.array([limit]) for limit in limits))


def _rf_measure_hz(keys: RfKeys, stage: Stage) -> float:
    """Return the change of frequency with which the dispersion is measured."""
    reach = (keys.max_hz - keys.min_hz) / 2
    if keys.measure_hz:
        if keys.measure_hz > reach:
            raise SettingError("measure_hz", "must be at most half the range")
        return keys.measure_hz
    if dispersion := largest_entry(stage):
        return min(MEASURED_ORBIT_MM * stage.response.millimetre / dispersion, reach / 10)
    return BLIND_SHARE * reach


def _most_faults(key: str, given: int | None, devices: int) -> int:
    """Return how many of these devices the IOC may take out by itself."""
    if given is None:
        return min(max(1, devices // _DEVICES_PER_FAULT), _USUAL_FAULTS)
    return checks.whole(key, given, 0, min(devices - 1, MOST_BRIDGED) or 1)
