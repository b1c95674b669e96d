"""The numbers that the core takes from the design and the configuration."""

import math

import numpy as np

from ioc.core.columns import Columns
from ioc.limits import Limits, Mode
from symfb.design import Design
from symfb.loop import Loop

_LEAD_SECONDS, _LEAST_LEAD = 0.05, 8
_POSTED_LEAD_SECONDS = 0.3  # for setpoints that are posted ten times a second
_QUEUE_BYTES = 200_000
_SECONDS_BEFORE_A_FAULT, _LEAST_KEPT_SECONDS = 2.0, 1.5
_LEAST_ROWS, _USUAL_ROWS, _MOST_ROWS = 200, 20_000, 50_000
_FINEST_MM, _COARSEST_MM = 1e-7, 0.0125  # between which a BPM's resolution is looked for
_MEAN_SECONDS, _LEAST_MEAN_FRAMES = 1.0, 50
_SETTLING_FRAMES = 8
_MODEL_ENTRIES_A_SECOND = 2e8  # a few hundredths of a core


def stale_seconds(design: Design) -> float:
    return max(0.25, 10 / design.loop.sample_hz)


def history_rows(design: Design, limits: Limits) -> int:
    loop = design.loop
    seconds = _SECONDS_BEFORE_A_FAULT + max(limits.hold_seconds, limits.saturation_seconds)
    most = min(max(_USUAL_ROWS, round(_LEAST_KEPT_SECONDS * loop.sample_hz)), _MOST_ROWS)
    return min(max(_LEAST_ROWS, 8 * loop.whole_delay, round(seconds * loop.sample_hz)), most)


def fill_tables(
    bpms: Columns, correctors: Columns, design: Design, limits: Limits, mode: Mode
) -> None:
    actuators, periods = design.actuators, design.actuators.each(design.actuators.periods)
    bpms["reading"], bpms["least_step"], bpms["scale"] = math.nan, math.inf, 1
    correctors["watched"], correctors["scale"] = True, 1
    correctors["tolerance"] = limits.kick_tolerance
    correctors["separate"] = actuators.each(mode.separate_correctors)
    correctors["stage"] = actuators.each(range(len(actuators.spans)))
    correctors["move_time"] = -math.inf
    correctors["write_seconds"] = np.where(periods > 1, periods / design.loop.sample_hz, 0)
    correctors["low"], correctors["high"] = limits.bounds(actuators.count)
    correctors["step_limit"] = limits.step_limits(actuators.count)
    correctors["lowest"], correctors["highest"] = math.inf, -math.inf


def fixed(design: Design, limits: Limits, mode: Mode) -> dict[str, float]:
    """Fields of the head that no other design changes."""
    response, sample_hz, lead = (
        design.actuators.response,
        design.loop.sample_hz,
        _lead(design, mode),
    )
    return {
        "bpms": response.bpms,
        "correctors": response.correctors,
        "write_rows": 4 * lead,
        "max_orbit": limits.orbit,
        "finest": limits.orbit_resolution or _FINEST_MM * response.millimetre,
        "coarsest": limits.orbit_resolution or _COARSEST_MM * response.millimetre,
        "stuck_frames": limits.stuck_frames,
        "most_bridged": limits.bpm_faults,
        "jump_limit": limits.jump_limit,
        "guard_patience": math.ceil(limits.answer_seconds * sample_hz) * mode.own_clock,
        "growth_factor": limits.growth_factor,
        "growth_floor": limits.growth_floor,
        "saturation_seconds": limits.saturation_seconds,
        "most_saturated_steps": int(limits.saturation_seconds * sample_hz),
        "period": math.inf if mode.lock_step else 1 / sample_hz,
        "stale_seconds": math.inf if mode.lock_step else stale_seconds(design),
        "delay_seconds": design.loop.delay / sample_hz,
        "wrap_frames": stale_seconds(design) * sample_hz,
        "most_unconfirmed": 1 if mode.own_clock else lead,
        "read_only": mode.read_only,
        "own_clock": mode.own_clock,
        "queued": mode.queued_frames and mode.on_the_rings_clock,
        "lossy": mode.datagram_stages > 0,
        "modelled_up_to": response.correctors,
        "latency": math.nan,
        "step_time": -math.inf,
    }


def of_design(design: Design, mode: Mode) -> dict[str, float]:
    loop, periods = design.loop, design.actuators.periods
    arrays = (stage.loop for stage in design.stages if not stage.is_rf)
    lag = 0 if mode.own_clock else max(_lag_frames(one, loop.sample_hz) for one in arrays)
    # Whole turns of the slowest stage, so that each keeps its own.
    settling = periods[-1] * (_SETTLING_FRAMES + max(one.loop.delay for one in design.stages))
    # The guard's model waits up to twice its spread, and must have a kick before the BPMs show it.
    work = sum(one.response.matrix.size * one.loop.sample_hz for one in design.stages)
    work /= _MODEL_ENTRIES_A_SECOND
    spread = min(math.ceil(work), (loop.delay + 1) // 2) if mode.on_the_rings_clock else 1
    spread = max(spread, 1)
    return {
        "model_frames": spread,
        "lag_share": 1 / (1 + max(lag - 1.5 * (spread - 1), 0)),
        "slack_memory": 1 - 1 / (2 * lag + 4),
        "mean_share": 1 / max(_MEAN_SECONDS * loop.sample_hz, _LEAST_MEAN_FRAMES),
        # Where each move waits for the actuators, it needs no lead for their lag.
        "lead": loop.actuator.first_output if mode.own_clock else 1,
        "settling": settling if mode.own_clock and design.stages[1:] else 0,
    }


def _lead(design: Design, mode: Mode) -> int:
    """How many writes may be unconfirmed. Where frames report all setpoints, they do so soon."""
    if mode.setpoints_in_frames == len(design.stages):
        return design.loop.whole_delay + _LEAST_LEAD
    posted = mode.datagram_stages > mode.setpoints_in_frames
    seconds = _POSTED_LEAD_SECONDS if posted else _LEAD_SECONDS
    lead, actuators = seconds * design.loop.sample_hz, design.actuators
    if not mode.queued_frames and mode.datagram_stages < len(design.stages):
        # Outside its own callbacks, libca makes a put wait once its queue is full.
        sizes = np.where(actuators.each(mode.separate_correctors), 24, 8) / actuators.each(
            actuators.periods
        )
        lead = min(lead, _QUEUE_BYTES / sizes[actuators.spans[mode.datagram_stages].start :].sum())
    return round(max(_LEAST_LEAD, lead))


def _lag_frames(loop: Loop, frame_hz: float) -> float:
    """How long a kick takes to show, beyond the next frame."""
    return float((loop.delay + 1 / loop.actuator.first_output) * frame_hz / loop.sample_hz - 1)
