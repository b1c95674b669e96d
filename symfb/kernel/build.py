"""From a gain to a step that is ready to run."""

import weakref
from collections.abc import Iterator
from ctypes import CFUNCTYPE, c_void_p
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from symfb import checks
from symfb.arrays import Floats, Indices, read_only
from symfb.gain import Gain
from symfb.kernel import feed_forward, python_abi
from symfb.kernel.choice import KERNELS
from symfb.kernel.jit import Addresses, compile_program, compile_projection
from symfb.kernel.law import carried_over, law_of, law_settings, settling_frames
from symfb.kernel.native import Native
from symfb.kernel.plan import plan_step
from symfb.kernel.precision import Precision
from symfb.kernel.processor import Processor, this_processor
from symfb.kernel.program import CACHE_LINE, Program, Word
from symfb.kernel.slow_path import SlowPath
from symfb.kernel.workspace import Reals
from symfb.loop import Loop

_NO_FACTOR = 1e-12


@dataclass(frozen=True, eq=False)
class Kernel:
    """A compiled step, and views of its memory.

    The law's `settings` are arrays of one number. Its `states`, and the delay line's rows, hold the
    `correctors` in use.
    """

    name: str
    step: python_abi.Step
    native: Native
    memory: Reals  # header, constants, variables
    kicks: Reals
    words: NDArray[np.uint64]
    settings: dict[str, Reals]
    states: dict[str, Reals]
    correctors: Indices
    delay_line: Reals
    program: Program
    processor: Processor
    kept: list[object]  # These live for as long as the step does.

    @property
    def can_project(self) -> bool:
        return bool(self.words[Word.PROJECT])

    def learn_to_project(self, inverse_metric: Floats) -> None:
        """This must come before any corrector has a finite `low` or `high`."""
        used, slots = len(inverse_metric), self.program.corrections.length
        matrices = aligned_zeros(2 * used * slots, self.program.precision)
        inverse, rows = matrices.reshape(2, used, slots)
        inverse[:, :used] = inverse_metric
        addresses = compile_projection(self.program, self.processor)
        self.kept.extend((matrices, addresses))
        self.words[Word.INVERSE], self.words[Word.ROWS] = inverse.ctypes.data, rows.ctypes.data
        self.words[Word.PROJECT] = addresses("project")

    def take_over(self, loop: Loop, other: "Kernel", other_loop: Loop) -> None:
        """From rest with the other's kicks."""
        _, here, there = np.intersect1d(self.correctors, other.correctors, return_indices=True)
        self.words[Word.OLDEST] = other.words[Word.OLDEST]
        self.delay_line[:, here] = other.delay_line[:, there]
        for flag in feed_forward.VARIABLES:
            self.settings[flag][:] = other.settings[flag]
        new, old = self._snapshot(here), other._snapshot(there)
        for name, values in carried_over(new, loop, old, other_loop).items():
            self.states[name][here] = values

    def carried_from(
        self, loop: Loop, other: "Kernel", other_loop: Loop
    ) -> Iterator[tuple[Indices, Indices, float]]:
        """`take_over` is linear: each of these addresses gets the other's times a factor."""
        _, here, there = np.intersect1d(self.correctors, other.correctors, return_indices=True)
        for mine, theirs in zip(self.delay_line, other.delay_line, strict=True):
            yield addresses_of(mine)[here], addresses_of(theirs)[there], 1.0
        if not np.shares_memory(self.kicks, self.states["kick"]):
            yield addresses_of(self.kicks), addresses_of(other.kicks), 1.0
        for flag in feed_forward.VARIABLES:
            yield addresses_of(self.settings[flag]), addresses_of(other.settings[flag]), 1.0
        for source, state in other.states.items():
            new, old = self._unit("kick" * (source == "kick")), other._unit(source)
            for name, factor in carried_over(new, loop, old, other_loop).items():
                if abs(factor) > _NO_FACTOR:
                    mine, theirs = addresses_of(self.states[name]), addresses_of(state)
                    yield mine[here], theirs[there], float(factor)

    def _unit(self, state: str) -> SimpleNamespace:
        settings = {name: setting.item() for name, setting in self.settings.items()}
        return SimpleNamespace(**settings, **{name: float(name == state) for name in self.states})

    def _snapshot(self, slots: Indices) -> SimpleNamespace:
        """The settings and some correctors' states, in float64."""
        named = self.settings | {name: state[slots] for name, state in self.states.items()}
        return SimpleNamespace(**{name: values.astype(float) for name, values in named.items()})


def build_kernel(gain: Gain, loop: Loop | None, name: str, precision: Precision) -> Kernel:
    """The memory is one array: header, constants, variables. There are no limits yet.

    With no loop, the step gives the plain product.
    """
    checks.one_of("kernel", name, ("auto", *KERNELS))
    processor, delay = this_processor().working_in(precision), loop.whole_delay if loop else 0
    numbers, law = law_settings(loop, gain.matrix(), precision), law_of(loop)
    plan = plan_step(gain, law, KERNELS if name == "auto" else (name,), processor, precision)
    program, used = plan.program, len(plan.correctors)

    ends = np.cumsum([program.header, program.constants, plan.variables(delay)])
    memory = aligned_zeros(ends[-1], precision)
    header, constants, variables = np.split(memory, ends[:-1])
    constants[:] = plan.constants
    states = {state: variables[program.arrays[state] :][:used] for state in program.law.states}
    settings = {setting: header[program.setting(setting) :][:1] for setting in program.law.settings}
    for setting in settings.keys() & numbers:
        settings[setting][:] = numbers[setting]
    kicks = read_only(variables[program.output.start :][: program.output.length])

    words = header.view(np.uint64)
    words[Word.DELAY], words[Word.SETTLING] = delay, settling_frames(loop) if loop else 1
    calls = {word: make(variables) for word, make in plan.layout.calls.items()}
    for word, call in calls.items():
        words[word:][: len(call.words)] = call.words

    addresses, kept = compile_program(program, processor), list[object]()
    CFUNCTYPE(None, c_void_p)(addresses("start"))(memory.ctypes.data)
    slow_path = SlowPath(gain.bpms, settings["reading_limit"])
    step, native = entry_points(addresses, memory, kicks, slow_path, calls, kept)
    rows = variables[program.delay_line :].reshape(-1, program.corrections.length)
    delay_line = rows[:delay, :used]
    return Kernel(
        plan.name,
        step,
        native,
        memory,
        kicks,
        words,
        settings,
        states,
        plan.correctors,
        delay_line,
        program,
        processor,
        kept,
    )


def entry_points(
    addresses: Addresses, memory: Reals, kicks: Reals, slow_path: SlowPath, *owners: object
) -> tuple[python_abi.Step, Native]:
    """For Python and for C. The memory opens with the `Word`s."""
    words = memory[: Word.END * 8 // memory.itemsize].view(np.uint64)
    objects = {Word.ARRAY_TYPE: np.ndarray, Word.DTYPE: memory.dtype}
    objects |= {Word.KICKS: kicks, Word.SLOW_PATH: slow_path}
    words[list(objects)] = list(map(id, objects.values()))
    step = python_abi.built_in(addresses("python_step"), memory, addresses, objects, *owners)
    slow_path.step = weakref.proxy(step)  # A cycle would keep a large gain until a collection.
    places = {"memory": memory, "kicks": kicks, "limited": words[Word.LIMITED :]}
    return step, Native(
        **{
            function: addresses(function) for function in ("step", "coast", "reset", "feed_forward")
        },
        **{place: array.ctypes.data for place, array in places.items()},
        owner=step,
    )


def aligned_zeros(count: int, precision: Precision) -> Reals:
    spare = np.zeros(count + CACHE_LINE, precision.dtype)
    return spare[-spare.ctypes.data % CACHE_LINE // spare.itemsize :][:count]


def addresses_of(vector: Reals) -> Indices:
    return vector.ctypes.data + vector.strides[0] * np.arange(len(vector))
