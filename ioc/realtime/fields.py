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

# Rows of the numbers. A stage's delays lie between two whole ones. Each section takes four rows.
_DELAY, _SHORTEST, _LONGEST, _POLE, _SECTIONS = range(5)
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
        numbers[_DELAY, span] = delay = np.maximum(actuator.delay - lead / period, 0)
        numbers[_SHORTEST, span] = np.floor(np.min(delay))
        numbers[_LONGEST, span] = np.ceil(np.max(delay))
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
        latest = _row(core, stage, fields.line, stage.row)
        changes = 0
        for index in range(len(latest)):
            corrector = corrector_at(own, index)
            commanded, reported, origin = corrector.commanded, corrector.reported, corrector.origin
            kick = (commanded if corrector.watched & driving else reported) - origin
            corrector.in_place = kick = kick if corrector.ever_known else 0.0
            changes += kick != latest[index]
        stage.age += 1
        if changes or stage.age >= stage.period:
            _take_sample(core, stage)
            _pass_delay(core, stage)
            for section in range(fields.section_count):
                _pass_section(core, stage, section)
    poles = reals(fields.numbers, (_ROWS, count))[_POLE]
    for index in range(count):
        corrector = corrector_at(correctors, index)
        lagging = poles[index] * (corrector.field - corrector.drive)
        corrector.field = corrector.drive + ((lagging + _TINY) - _TINY)


@compiled
def _take_sample(core: Record, stage: Record) -> None:
    """Put one stage's kicks into its delay line."""
    line, rows = core.fields.line, core.fields.line_rows
    if stage.rows != rows:  # A design for another delay starts as if all kicks had arrived.
        stage.rows = rows
        last = _row(core, stage, line, stage.row)
        for number in range(rows):
            row = _row(core, stage, line, number)
            for index in range(len(row)):
                row[index] = last[index]
    stage.age = 0
    stage.row = (stage.row + 1) % rows
    own, latest = core.correctors + 8 * stage.first, _row(core, stage, line, stage.row)
    for index in range(len(latest)):
        corrector = corrector_at(own, index)
        latest[index] = corrector.in_place
        corrector.arrived_before = corrector.arrived
        corrector.arrived = 0.0


@compiled
def _pass_delay(core: Record, stage: Record) -> None:
    """Find the kicks that have `arrived`. A fractional delay is shared between two samples."""
    fields, own = core.fields, core.correctors + 8 * stage.first
    delays = _row(core, stage, fields.numbers, _DELAY)
    shortest = int(_row(core, stage, fields.numbers, _SHORTEST)[0])
    longest = int(_row(core, stage, fields.numbers, _LONGEST)[0])
    for age in range(shortest, longest + 1):
        kicks = _row(core, stage, fields.line, (stage.row - age) % stage.rows)
        for index in range(len(kicks)):
            corrector = corrector_at(own, index)
            share = max(1 - abs(delays[index] - age), 0.0)
            corrector.drive = corrector.arrived = corrector.arrived + share * kicks[index]


@compiled
def _pass_section(core: Record, stage: Record, section: int) -> None:
    """Add one section's output to the lag's `drive`."""
    fields, own = core.fields, core.correctors + 8 * stage.first
    gaps = _row(core, stage, fields.states, 2 * section)
    slopes = _row(core, stage, fields.states, 2 * section + 1)
    first = _SECTIONS + 4 * section
    stiffness = _row(core, stage, fields.numbers, first)
    damping = _row(core, stage, fields.numbers, first + 1)
    of_gap = _row(core, stage, fields.numbers, first + 2)
    of_slope = _row(core, stage, fields.numbers, first + 3)
    for index in range(len(gaps)):
        corrector = corrector_at(own, index)
        gap, slope = gaps[index] + (corrector.arrived - corrector.arrived_before), slopes[index]
        corrector.drive += of_gap[index] * gap + of_slope[index] * slope
        pull = stiffness[index] * gap - damping[index] * slope
        moves = stiffness[index] != 0  # Another stage may have more sections than this one.
        gaps[index] = (gap - slope + _TINY) - _TINY if moves else 0.0
        slopes[index] = (slope + pull + _TINY) - _TINY if moves else 0.0


@compiled
def _row(core: Record, stage: Record, table: int, number: int) -> Array:
    """The stage's part of one row, in a table that has a column for each corrector."""
    start = number * core.corrector_count + stage.first
    return reals(table + 8 * start, stage.end - stage.first)
