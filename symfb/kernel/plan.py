"""From a gain to a `Program` and its constants. Nothing is compiled here."""

from dataclasses import dataclass

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.gain import Gain
from symfb.kernel.choice import choose_kernel
from symfb.kernel.copies import plan_copies
from symfb.kernel.fftw import fftw_layout
from symfb.kernel.fused import fused_layout
from symfb.kernel.irregular import row_layout, whole_gain
from symfb.kernel.law import Law
from symfb.kernel.precision import Precision
from symfb.kernel.processor import Processor
from symfb.kernel.program import Program, Run, Span, Table
from symfb.kernel.workspace import Layout, Workspace


@dataclass(frozen=True, eq=False)
class Plan:
    """`correctors` are those in use, in the order of the filter's state."""

    name: str
    program: Program
    constants: Floats
    layout: Layout
    correctors: Indices

    def variables(self, delay: int) -> int:
        # With no delay, one row still holds the kicks that the step limit starts from.
        return self.program.delay_line + max(delay, 1) * self.program.corrections.length


def plan_step(
    gain: Gain, law: Law, kernels: tuple[str, ...], processor: Processor, precision: Precision
) -> Plan:
    """The cheapest of `kernels`. The processor's lanes count numbers of this precision."""
    name, symmetry = choose_kernel(gain, kernels, processor, precision)
    if name == "dense":
        gain = gain.as_dense()

    lanes, workspace = processor.lanes, Workspace(processor.lanes)
    if name == "dense" and len(gain.correctors.used) == 1:
        layout = row_layout(gain.symmetric_part(), workspace, processor)
    else:
        lay_out = fftw_layout if name == "fftw" else fused_layout
        layout = lay_out(gain.symmetric_part(), symmetry, workspace, processor)
    whole = whole_gain(gain, layout, workspace, processor)

    kick = workspace.reserve(len(law.states) * whole.corrections.length)  # the first state
    correctors, output = np.sort(gain.correctors.used), kick
    writes: tuple[Run, ...] = ()
    resets = [Table(tuple(correctors.tolist()), tuple(range(kick, kick + len(correctors))))]
    if len(correctors) < gain.correctors.devices:
        output = workspace.reserve(gain.correctors.devices)
        outputs = output + np.arange(gain.correctors.devices)
        sources = outputs.copy()  # A corrector that is set aside keeps its kick.
        sources[correctors] = kick + np.arange(len(correctors))
        writes = plan_copies(sources, outputs, workspace.variables, lanes)
        resets.append(Table(tuple(range(len(outputs))), tuple(outputs.tolist())))
    feeds: tuple[Run, ...] = ()
    if "feed_forward" in law.states:
        start = kick + law.states.index("feed_forward") * whole.corrections.length
        slots = start + np.arange(len(correctors))
        feeds = plan_copies(correctors, slots, gain.correctors.devices, lanes)
    program = Program(
        precision,
        lanes,
        workspace.constants,
        bpms=gain.bpms.devices,
        reads=whole.reads,
        readings=whole.readings,
        gain=whole.runs,
        corrections=whole.corrections,
        law=law,
        states=kick,
        writes=writes,
        output=Span(output, gain.correctors.devices),
        resets=tuple(Run(table, (0, 0)) for table in resets),
        feeds=feeds,
        delay_line=workspace.variables,
    )
    constants = workspace.stored()
    precision.check_holds(constants)
    return Plan(name, program, constants, layout, correctors)
