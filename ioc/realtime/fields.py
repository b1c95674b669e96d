"""The correctors' fields, frame by frame: each stage's `actuator` filter on the kicks in place.

It runs in every state, on what was really sent or set, feed-forward included. A stage's delay and
sections go at its own rate, and its lag at the frames'. Fields count from the first setpoint.
"""

import numpy as np

from ioc.clock import Clock
from ioc.realtime.layout import Values, corrector_at
from symfb.design import Design
from symfb.filters import MAX_SECTIONS
from symfb.loop import MAX_DELAY
from symfb.native.language import Array, Record, compiled, reals, records_at
from symfb.native.memory import Memory, record

FIELDS = record(
    words="""
    stages stage_count
    line line_rows  # the delay line: for each of a stage's latest samples, a row of kicks
    states  # the address of each section's gaps and slopes
    numbers section_count  # the address of the design's `filter_numbers`, and the most sections
    """
)

_STAGE = record(words="first end period age row rows  # `age`: frames since the sample in `row`")
_stage_at = records_at(_STAGE)

_DELAY, _POLE, _SECTIONS = range(3)  # rows of the numbers. Each section takes four.
_ROWS = _SECTIONS + 4 * MAX_SECTIONS
_TINY = 1e-20  # Adding and subtracting it keeps a state out of the slow, subnormal numbers.


def lay_out_fields(design: Design, clock: Clock, memory: Memory) -> Values:
    """The part of the record that no other design changes."""
    actuators = design.actuators
    stages = memory.zeros(len(design.stages), _STAGE)
    stages["first"] = [span.start for span in actuators.spans]
    stages["end"] = [span.stop for span in actuators.spans]
    stages["period"] = 1 if clock.awaits_answers else actuators.periods
    return {
        "stages": stages.ctypes.data,
        "stage_count": len(stages),
        "line": memory.zeros((MAX_DELAY + 2, actuators.count)).ctypes.data,
        "states": memory.zeros((2 * MAX_SECTIONS, actuators.count)).ctypes.data,
    }


def filter_numbers(design: Design, clock: Clock, lead: float) -> Array:
    """Each corrector's filter, made earlier by `lead` frames."""
    actuators = design.actuators
    numbers = np.zeros((_ROWS, actuators.count))
    if clock.awaits_answers:  # The fields have settled in each frame that is looked at.
        return numbers
    for stage, span, period in zip(design.stages, actuators.spans, actuators.periods, strict=True):
        actuator = stage.actuator
        numbers[_DELAY, span] = np.maximum(actuator.delay - lead / period, 0)
        numbers[_POLE, span] = actuator.pole ** (1 / period)
        for row, number in enumerate(one for section in actuator.sections for one in section):
            numbers[_SECTIONS + row, span] = number
    return numbers


@compiled
def advance_fields(core: Record) -> None:
    """Bring each corrector's `field` to the next frame."""
    fields, correctors, count = core.fields, core.correctors, core.corrector_count
    driving = (core.control.activity != 0) | (core.writes.unconfirmed != 0)
    for number in range(fields.stage_count):
        stage = _stage_at(fields.stages, number)
        own = correctors + 8 * stage.first
        latest = reals(fields.line + 8 * (stage.row * count + stage.first), count)
        changes = 0
        for index in range(stage.end - stage.first):
            corrector = corrector_at(own, index)
            commanded, reported, origin = corrector.commanded, corrector.reported, corrector.origin
            kick = (commanded if corrector.watched & driving else reported) - origin
            corrector.in_place = kick = kick if corrector.ever_known else 0.0
            changes += kick != latest[index]
        stage.age += 1
        if changes or stage.age >= stage.period:
            _sample(core, stage)
    poles = reals(fields.numbers, (_ROWS, count))[_POLE]
    for index in range(count):
        corrector = corrector_at(correctors, index)
        lagging = poles[index] * (corrector.field - corrector.drive)
        corrector.field = corrector.drive + ((lagging + _TINY) - _TINY)


@compiled
def _sample(core: Record, stage: Record) -> None:
    """Put one stage's kicks through its delay and its sections, into the lag's `drive`."""
    fields, correctors, count = core.fields, core.correctors, core.corrector_count
    rows = fields.line_rows
    line, numbers = reals(fields.line, (rows, count)), reals(fields.numbers, (_ROWS, count))
    states = reals(fields.states, (2 * MAX_SECTIONS, count))
    if stage.rows != rows:  # A design for another delay starts as if all kicks had arrived.
        stage.rows = rows
        for row in range(rows):
            for index in range(stage.first, stage.end):
                line[row, index] = line[stage.row, index]
    stage.age = 0
    stage.row = latest = (stage.row + 1) % rows
    for index in range(stage.first, stage.end):
        corrector = corrector_at(correctors, index)
        line[latest, index] = corrector.in_place
        delay = numbers[_DELAY, index]
        row = latest - int(delay)  # A negative row counts from the end.
        arrived = line[row, index] + (delay - int(delay)) * (
            line[row - 1, index] - line[row, index]
        )
        drive = arrived
        for section in range(fields.section_count):
            at = _SECTIONS + 4 * section
            gap = states[2 * section, index] + (arrived - corrector.arrived)
            slope = states[2 * section + 1, index]
            drive += numbers[at + 2, index] * gap + numbers[at + 3, index] * slope
            pull = numbers[at, index] * gap - numbers[at + 1, index] * slope
            moves = numbers[at, index] != 0  # Another stage may have more sections than this one.
            states[2 * section, index] = (gap - slope + _TINY) - _TINY if moves else 0.0
            states[2 * section + 1, index] = (slope + pull + _TINY) - _TINY if moves else 0.0
        corrector.arrived = arrived
        corrector.drive = drive
