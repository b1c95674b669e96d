"""The core's records, its clock, and how it stops."""

from typing import Any

from ioc.core.memory import BPM, CORRECTOR, HEAD, Activity
from ioc.core.wire import BINS, Count
from symfb.native.language import Array, Record, compiled, reals, records_at, words

head_at = records_at(HEAD)
bpm_at = records_at(BPM.dtype, stride=8)
corrector_at = records_at(CORRECTOR.dtype, stride=8)

_TALLY_WORDS = Count.END + BINS


@compiled
def write_of(core: Record, age: int) -> Array:
    """Its kicks, and then its time."""
    row = (core.written - age) % core.write_rows
    return reals(core.writes + 8 * row * (core.correctors + 1), core.correctors + 1)


@compiled
def tally_of(core: Record) -> Array:
    return words(core.tally, _TALLY_WORDS)


@compiled
def stop(core: Record, code: Any, figure: float = 0.0, second_figure: float = 0.0) -> None:
    """No kick is made until the supervisor has heard of the fault, and starts the core again."""
    core.activity = Activity.IDLE.value
    core.fault, core.fault_figure, core.fault_second_figure = code, figure, second_figure
