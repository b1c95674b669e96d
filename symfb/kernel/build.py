"""From a gain to a step that is ready to run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.gain import Gain
from symfb.kernel import python_abi
from symfb.kernel.choice import choose_kernel
from symfb.kernel.copies import plan_copies
from symfb.kernel.fftw import fftw_layout
from symfb.kernel.fused import fused_layout
from symfb.kernel.irregular import Places, complete_runs
from symfb.kernel.jit import compile_program
from symfb.kernel.processor import Processor, this_processor
from symfb.kernel.program import Header, Program
from symfb.kernel.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Kernel:
    """A compiled step, and views of its workspace. The state of `correctors` is at `slots`."""

    name: str
    run: Callable[[object], int]
    header: Floats
    output: Floats
    correctors: Indices
    slots: Indices
    kick: Floats
    error: Floats
    model: Floats
    delay_line: Floats


def build_kernel(
    gain: Gain, delay: int, name: str = "auto", processor: Processor | None = None
) -> Kernel:
    """The filter's words in the header are left for the caller to fill."""
    processor = processor or this_processor()
    name, symmetry = choose_kernel(gain, processor, name)
    if name == "dense":
        gain = gain.as_dense()

    workspace = Workspace()
    borders = processor.padded(len(gain.bpms.border)), processor.padded(len(gain.correctors.border))
    lay_out = fftw_layout if name == "fftw" else fused_layout
    layout = lay_out(gain.symmetric_part(), symmetry, borders, workspace, processor)
    bpms = Places.of(gain.bpms, layout.readings, layout.bpm_slots, borders[0])
    correctors = Places.of(gain.correctors, layout.corrections, layout.corrector_slots, borders[1])
    length = correctors.span.length
    program = Program(
        bpms=gain.bpms.devices,
        reads=plan_copies(bpms.devices, bpms.slots, workspace, processor.lanes),
        readings=bpms.span,
        gain=complete_runs(gain, layout, bpms, correctors, workspace, processor),
        corrections=correctors.span,
        writes=plan_copies(correctors.devices, correctors.slots, workspace, processor.lanes),
        output=workspace.reserve(gain.correctors.devices),
        kick=workspace.reserve(length),
        error=workspace.reserve(length),
        model=workspace.reserve(length),
        coasting=workspace.reserve(length),
        delay_line=workspace.reserve((delay + 1) * length),
    )

    memory = workspace.allocate()
    calls = {word: make(memory) for word, make in layout.calls.items()}
    addressed = {Header.ARRAY_TYPE: np.ndarray, Header.FLOAT_DTYPE: memory.dtype, **calls}
    integers = memory.view(np.uint64)
    integers[Header.DELAY] = delay
    for word, value in addressed.items():
        integers[word] = id(value)

    address, engine = compile_program(program, processor)
    return Kernel(
        name,
        python_abi.built_in(address, memory, engine, addressed),
        header=memory[: len(Header)],
        output=memory[program.output :][: gain.correctors.devices],
        correctors=correctors.devices,
        slots=correctors.slots,
        kick=memory[program.kick :][:length],
        error=memory[program.error :][:length],
        model=memory[program.model :][:length],
        delay_line=memory[program.delay_line :][: (delay + 1) * length].reshape(-1, length),
    )
