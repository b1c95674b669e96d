"""One step of the closed loop: the ramp, the orbit error, the controller and its saturation.

The step has two inputs. The orbit error is the readings less the reference. The feed-forward is
kicks that are added to the loop's own, within all limits. The reference and a bump's kicks ramp
together, in a straight line to the targets that the supervisor sets. Another program's kicks do not
wait for that ramp. A ramp counts steps, so it pauses while the loop holds.
"""

import math

from ioc.clock import Clock
from ioc.faults import Code
from ioc.limits import Limits
from ioc.realtime.excitation import excited_feed_forward
from ioc.realtime.growth import watch_growth
from ioc.realtime.layout import Values, bpm_at, corrector_at, stop
from symfb.design import Design
from symfb.kernel.llvm.step import Native
from symfb.native.language import Record, call, compiled, reals, summing, words
from symfb.native.memory import record

STEERING = record(
    reals="""
    error_share  # the share of the orbit error that the controller is given
    saturation_seconds
    """,
    words="""
    controller step coast reset feed kicks limited  # the addresses in the controller's `Native`
    error output  # the addresses of these columns
    counter  # of the last frame that was steered on
    ramp_steps site_steps  # that are left of the two ramps
    rest_frames  # If each step starts from rest: frames that bring stages to rest, or 0 to reset
    saturated_steps most_saturated_steps
    """,
)

_AT_THE_STEP_LIMIT, _AT_A_LIMIT = 2, 4  # bits of `Controller.limited`. The RF has others.


def steering_fields(design: Design, native: Native, limits: Limits, clock: Clock) -> Values:
    return {
        "controller": native.memory,
        "step": native.step,
        "coast": native.coast,
        "reset": native.reset,
        "feed": native.feed_forward,
        "kicks": native.kicks,
        "limited": native.limited,
        "error_share": clock.error_share(design),
        "rest_frames": clock.rest_frames(design),
        "saturation_seconds": limits.saturation_seconds,
        "most_saturated_steps": int(limits.saturation_seconds * design.loop.sample_hz),
    }


@compiled
def steer(core: Record) -> bool:
    """Step the controller on the latest frame. Return whether `output` holds kicks to send."""
    steering = core.steering
    _let_time_pass(core)
    ramps = steering.ramp_steps or steering.site_steps
    feeds = ramps or core.excitation.active or core.excitation.fed
    if steering.site_steps:
        _ramp_site_kicks(core)
    if steering.ramp_steps:
        _ramp(core)
    if feeds and call(steering.feed, (steering.controller, excited_feed_forward(core))):
        stop(core, Code.READING_REFUSED.value)
    level = _fill_error(core)
    if call(steering.step, (steering.controller, steering.error)):
        stop(core, Code.READING_REFUSED.value)
        return False
    correctors, kicks = core.correctors, reals(steering.kicks, core.corrector_count)
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        kick, commanded, parked = kicks[index], corrector.commanded, corrector.parked != 0
        steered = (corrector.used != 0) & (corrector.parked == 0)
        way = min(max(corrector.target - commanded, -corrector.step_limit), corrector.step_limit)
        # A corrector that is not in use stays. Only the ring's rounding can have left it too far.
        kept = min(max(commanded + (way if parked else 0.0), corrector.low), corrector.high)
        corrector.output = output = kick if steered else kept
        moves = (steered | parked) & (output != commanded)
        corrector.to_write = moves | (steered & (corrector.stage == 0))
    limited = words(steering.limited, 1)[0]
    watch_growth(core, level, limited & _AT_A_LIMIT != 0)
    # Limited steps count up and the others down, so that a flicker hides no saturation.
    more = 1 if limited & _AT_THE_STEP_LIMIT else -1
    steering.saturated_steps = max(0, steering.saturated_steps + more)
    if steering.saturated_steps > steering.most_saturated_steps:
        stop(core, Code.STEP_SATURATION.value, steering.saturation_seconds)
    return not core.control.fault


@compiled
def keep_kicks(core: Record) -> None:
    """Make `output` the latest write again, for a ring that expects an answer to each frame."""
    for index in range(core.corrector_count):
        corrector = corrector_at(core.correctors, index)
        corrector.output = corrector.commanded
        corrector.to_write = corrector.used & ~corrector.parked & (corrector.stage == 0)


@compiled
def _let_time_pass(core: Record) -> None:
    """Bring the controller's model of the correctors up to this frame."""
    steering = core.steering
    missed = core.frame.counter - steering.counter - 1
    steering.counter = core.frame.counter
    if not core.control.on_request:
        if missed > 0:
            call(steering.coast, (steering.controller, missed))
    elif steering.rest_frames:  # A reset would forget what the stages have yet to hand down.
        call(steering.coast, (steering.controller, steering.rest_frames))
    else:  # The supervisor has waited for the last step to settle.
        output = reals(steering.output, core.corrector_count)
        kicks = reals(steering.kicks, core.corrector_count)
        for index in range(core.corrector_count):
            output[index] = kicks[index]
        call(steering.reset, (steering.controller, steering.output))


@compiled
def _ramp(core: Record) -> None:
    """Take the reference and the feed-forward one step towards their targets."""
    steering, bpms, correctors = core.steering, core.bpms, core.correctors
    left = 1 - 1 / steering.ramp_steps
    steering.ramp_steps -= 1
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        bpm.reference = bpm.target + left * (bpm.reference - bpm.target)
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        target = corrector.feed_target + corrector.site_fed
        corrector.feed_forward = target + left * (corrector.feed_forward - target)


@compiled
def _ramp_site_kicks(core: Record) -> None:
    """Take another program's part of the feed-forward one step towards its target."""
    steering = core.steering
    for index in range(core.corrector_count):
        corrector = corrector_at(core.correctors, index)
        step = (corrector.site_target - corrector.site_fed) / steering.site_steps
        corrector.site_fed += step
        corrector.feed_forward += step
    steering.site_steps -= 1


@compiled
def _fill_error(core: Record) -> float:
    """Work out the controller's input. Return the rms orbit error."""
    bpms = core.bpms
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        reading, implied = bpm.reading, bpm.explained + bpm.sound
        error = (implied if bpm.bridged else reading) - bpm.reference
        bpm.error = error if bpm.used else 0.0
        bpm.steered_reading = reading
    level = _rms_error(core)
    share = core.steering.error_share
    if share != 1:
        for index in range(core.bpm_count):
            bpm_at(bpms, index).error *= share
    return level


@summing
def _rms_error(core: Record) -> float:
    bpms = core.bpms
    squares = 0.0
    count = 0
    for index in range(core.bpm_count):
        bpm = bpm_at(bpms, index)
        squares += bpm.error * bpm.error
        count += bpm.used
    return math.sqrt(squares / count)
