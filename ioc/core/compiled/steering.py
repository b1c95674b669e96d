"""One step of the closed loop: ramps, bridges, the controller, and the signs of harm."""

import math

from ioc.core.compiled.growth import watch_growth
from ioc.core.compiled.tools import bpm_at, corrector_at, stop
from ioc.core.memory import MOST_BRIDGED
from ioc.faults import Code
from symfb.native.language import Record, call, compiled, reals, summing, words

_AT_THE_STEP_LIMIT, _AT_A_LIMIT = 2, 4  # bits of `Controller.limited`, which are not the RF's


@compiled
def steer(core: Record) -> bool:
    """Whether `output` holds kicks. Ramps count steps, so they pause while the loop holds."""
    output, kicks = reals(core.output, core.correctors), reals(core.kicks, core.correctors)
    if core.settling:  # A reset would forget what the stages have yet to hand down.
        call(core.coast, (core.controller, core.settling))
    elif core.own_clock:  # Each move has settled before the next.
        for index in range(core.correctors):
            output[index] = kicks[index]
        call(core.reset, (core.controller, core.output))
    elif core.counter > core.stepped_counter + 1:
        call(core.coast, (core.controller, core.counter - core.stepped_counter - 1))
    core.stepped_counter = core.counter
    level = _fill_error(core)
    if call(core.step, (core.controller, core.error)):
        stop(core, Code.READING_REFUSED.value)
        return False
    correctors = core.corrector_table
    for index in range(core.correctors):
        corrector = corrector_at(correctors, index)
        kick, commanded, used = kicks[index], corrector.commanded, corrector.used != 0
        # Only the ring's rounding can have left one past a limit.
        kept = min(max(commanded, corrector.low), corrector.high)
        corrector.output = kick if used else kept
        corrector.to_write = used & ((corrector.stage == 0) | (kick != commanded))
    watch_growth(core, level, words(core.limited, 1)[0] & _AT_A_LIMIT != 0 or core.letting_go)
    _watch_saturation(core)
    return not core.fault


@compiled
def _fill_error(core: Record) -> float:
    """What the controller is to be given. Returns the rms error."""
    bpms, share = core.bpm_table, 1 / core.ramp_steps if core.ramp_steps else 0.0
    core.ramp_steps, bridged = max(0, core.ramp_steps - 1), 0
    if share:
        for index in range(core.bpms):
            bpm = bpm_at(bpms, index)
            bpm.reference = bpm.target + (1 - share) * (bpm.reference - bpm.target)
    for index in range(core.bpms):
        bpm = bpm_at(bpms, index)
        error = bpm.reading - bpm.reference
        bpm.error = error if bpm.used & ~bpm.bridged else 0.0
        bpm.stepped_reading, bridged = bpm.reading, bridged + (bpm.used & bpm.bridged)
    if bridged:
        _bridge(core)
    level, lead = _rms_error(core), core.lead
    if share or lead != 1:
        for index in range(core.bpms):
            bpm = bpm_at(bpms, index)
            fed, bpm.to_feed = share * bpm.to_feed, (1 - share) * bpm.to_feed
            bpm.error = lead * (bpm.error - fed)
    return level


@summing
def _rms_error(core: Record) -> float:
    bpms, squares, count = core.bpm_table, 0.0, 0
    for index in range(core.bpms):
        bpm = bpm_at(bpms, index)
        squares, count = squares + bpm.error * bpm.error, count + bpm.used
    return math.sqrt(squares / count)


@summing
def _bridge(core: Record) -> None:
    """Put in the readings y that the others imply, by solving (W y)[bridged] = 0.

    For a dense gain, that is exactly the controller without those BPMs.
    """
    weights, size = reals(core.weights, (core.bpms, core.bpms)), 0
    system = reals(core.scratch, (MOST_BRIDGED, MOST_BRIDGED + 2))
    right, owner = MOST_BRIDGED, MOST_BRIDGED + 1
    error = reals(core.error, core.bpms)
    for index in range(core.bpms):
        bpm = bpm_at(core.bpm_table, index)
        if bpm.used and bpm.bridged and size < MOST_BRIDGED:
            system[size, right], system[size, owner], size = 0.0, index, size + 1
    for row in range(size):
        own, total = weights[int(system[row, owner])], 0.0
        for index in range(core.bpms):
            total += own[index] * error[index]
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
        error[int(system[row, owner])] = system[row, right] / system[row, row]


@compiled
def _watch_saturation(core: Record) -> None:
    """Limited steps count up, and others down, so a flicker hides nothing."""
    limited = words(core.limited, 1)[0] & _AT_THE_STEP_LIMIT
    core.saturated_steps = max(0, core.saturated_steps + (1 if limited else -1))
    if core.saturated_steps > core.most_saturated_steps:
        stop(core, Code.STEP_SATURATION.value, core.saturation_seconds)
