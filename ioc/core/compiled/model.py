"""The orbit that the kicks make, for the guard.

R u would cost as much as a dense gain. So only the kicks that have changed are multiplied, in
single precision, after the answer has gone. A large ring spreads that over some frames, fewer than
a kick takes to show. Only changes of the model matter, so it starts from any value.
"""

import numpy as np

from ioc.core.compiled.tools import bpm_at, corrector_at
from symfb.native.language import Record, compiled, numbers, reals, summing


@compiled
def advance_model(core: Record) -> None:
    """One frame's share."""
    if core.modelled_up_to == core.correctors:
        _take_kicks(core)
    _multiply(core, -(-core.correctors // core.model_frames))


@compiled
def complete_model(core: Record) -> None:
    _multiply(core, core.correctors)
    if _take_kicks(core):
        _multiply(core, core.correctors)


@compiled
def restart_model(core: Record) -> None:
    _take_kicks(core)
    core.modelled_up_to, partial = core.correctors, numbers(core.partial, core.bpms, np.float32)
    for index in range(core.bpms):
        partial[index] = 0


@compiled
def _take_kicks(core: Record) -> bool:
    """Whether any has changed."""
    correctors, kicks, changed = core.corrector_table, reals(core.kicks, core.correctors), 0
    for index in range(core.correctors):
        corrector = corrector_at(correctors, index)
        steered, reported = kicks[index], corrector.reported
        kick = steered if corrector.used else reported
        corrector.unmodelled, corrector.modelled = kick - corrector.modelled, kick
        changed += corrector.unmodelled != 0
    core.modelled_up_to = 0 if changed else core.correctors
    return changed > 0


@summing
def _multiply(core: Record, count: int) -> None:
    bpms, first = core.bpms, core.modelled_up_to
    if first == core.correctors:
        return
    partial = numbers(core.partial, bpms, np.float32)
    core.modelled_up_to = min(first + count, core.correctors)
    for index in range(first, core.modelled_up_to):
        change = np.float32(corrector_at(core.corrector_table, index).unmodelled)
        if change != 0:
            column = numbers(core.columns + 4 * index * bpms, bpms, np.float32)
            for row in range(bpms):
                partial[row] += change * column[row]
    if core.modelled_up_to == core.correctors:
        table = core.bpm_table
        for row in range(bpms):
            bpm = bpm_at(table, row)
            bpm.model, partial[row] = bpm.model + partial[row], 0
