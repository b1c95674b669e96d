"""From a gain to a step that is ready to run."""

import weakref
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from symfb import checks
from symfb.arrays import Indices, read_only
from symfb.gain import Gain
from symfb.kernel import python_abi
from symfb.kernel.choice import KERNELS
from symfb.kernel.jit import compile_program
from symfb.kernel.plan import plan_step
from symfb.kernel.precision import Precision
from symfb.kernel.processor import this_processor
from symfb.kernel.program import HEADER_BYTES, Word
from symfb.kernel.slow_path import SlowPath
from symfb.kernel.workspace import Reals

_CACHE_LINE = 64


@dataclass(frozen=True, eq=False)
class Kernel:
    """A compiled step, and views of its memory. The state is that of `correctors`."""

    name: str
    step: python_abi.Step
    kicks: Reals  # `output`, read-only
    settings: Reals
    words: NDArray[np.uint64]
    output: Reals
    correctors: Indices
    kick: Reals
    coasting: Reals
    model: Reals
    delay_line: Reals


def build_kernel(gain: Gain, delay: int, name: str, precision: Precision) -> Kernel:
    """The memory is one array: header, constants, variables. The caller fills `settings`."""
    checks.one_of("kernel", name, ("auto", *KERNELS))
    processor = this_processor().working_in(precision)
    plan = plan_step(gain, KERNELS if name == "auto" else (name,), processor, precision)
    program, length = plan.program, plan.program.corrections.length

    header = HEADER_BYTES // precision.dtype.itemsize
    memory = aligned_zeros(header + program.constants + plan.variables(delay), precision)
    settings, constants, variables = np.split(memory, [header, header + program.constants])
    constants[:] = plan.constants
    calls = {word: make(variables) for word, make in plan.layout.calls.items()}
    output = variables[program.output :][: gain.correctors.devices]
    kicks, slow_path = read_only(output.view()), SlowPath(gain.bpms, settings)
    addressed = {Word.ARRAY_TYPE: np.ndarray, Word.DTYPE: memory.dtype, **calls}
    addressed |= {Word.KICKS: kicks, Word.SLOW_PATH: slow_path}
    words = settings.view(np.uint64)
    words[Word.DELAY] = delay
    for word, value in addressed.items():
        words[word] = id(value)

    address, engine = compile_program(program, processor)
    step = python_abi.built_in(address, memory, engine, addressed)
    slow_path.step = weakref.proxy(step)  # A cycle would keep a large gain until a collection.
    used, rows = len(plan.correctors), variables[program.delay_line :][: delay * length]
    return Kernel(
        plan.name,
        step,
        kicks,
        settings,
        words,
        output,
        correctors=plan.correctors,
        kick=variables[program.kick :][:used],
        coasting=variables[program.coasting :][:used],
        model=variables[program.model :][:used],
        delay_line=rows.reshape(delay, length)[:, :used],
    )


def aligned_zeros(count: int, precision: Precision) -> Reals:
    spare = np.zeros(count + _CACHE_LINE, precision.dtype)
    return spare[-spare.ctypes.data % _CACHE_LINE // spare.itemsize :][:count]
