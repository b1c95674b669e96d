"""A design's step as machine code, with the memory that it runs on."""

import ctypes
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb import checks
from symfb.arrays import Floats, Indices, read_only
from symfb.design import Design
from symfb.gain import Gain
from symfb.kernel import cache, law, limiting
from symfb.kernel.cascade import Plan, StagePlan
from symfb.kernel.choice import KERNELS, choose_kernel
from symfb.kernel.llvm.codegen import Header, fftw_words, generate
from symfb.kernel.llvm.jit import Addresses, compile_module
from symfb.kernel.llvm.python_step import SlowPath, add_python_step, built_in
from symfb.kernel.processor import Processor, Reals
from symfb.kernel.program import Fftw, Program, Run
from symfb.symmetry import Symmetry

_NEGLIGIBLE_FACTOR = 1e-12
_PLANNING_SECONDS = 0.5
_PLANNING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Native:
    """The addresses by which compiled code runs a controller, valid while this object lives.

    The functions touch no Python object and need no GIL. They work on the controller's own memory,
    so calls from C and from Python may alternate, one at a time. Each returns 0, or -1 for a value
    that is not finite or could overflow a kick, and then changes no state. `real` is the
    controller's precision, and an array has a value for every BPM or every actuator.

    Attributes:
        step: `int step(void *memory, const real *orbit_error)`.
        coast: `int coast(void *memory, int64_t frames)`, which is `Controller.skip`.
        reset: `int reset(void *memory, const real *kicks)`, which is `Controller.reset(kicks)`.
        feed_forward: `int feed_forward(void *memory, const real *kicks)`, which sets
            `Controller.feed_forward`. It is cheap enough for every frame.
        memory: The first argument of each.
        kicks: `const real[]`, the latest kicks.
        limited: One `const uint64_t`, which is `Controller.limited`.
    """

    step: int
    coast: int
    reset: int
    feed_forward: int
    memory: int
    kicks: int
    limited: int
    owner: object = field(repr=False)


class Handover(NamedTuple):
    """How a new controller's state follows from an old one's. It is linear.

    Attributes:
        targets: Indices in the new memory. Each becomes the sum of its terms.
        sources: For each term, an index in the old memory,
        factors: and the factor on the number there.
        counters: Pairs of a new and an old 64-bit word's index. These are copied.
    """

    targets: Indices
    sources: Indices
    factors: Floats
    counters: list[tuple[int, int]]


class CompiledStep:
    """A design's program, compiled for this processor. Its limits are yet to be set.

    Args:
        design: The design.
        kernel: The arrays' kernel, or `auto`. The effects and the RF follow it only to `dense`.
        processor: The host, in the precision wanted.

    Attributes:
        plan: The program, and where its numbers are.
        memory: All state, in one array. A copy of it runs as the original does.
        constants: The part of `memory` that never changes.
        work: The part that is the region `work`.
        kicks: The latest kicks, as a read-only view.
        step: The step, as a built-in function of Python.
        native: The addresses for compiled code.
    """

    def __init__(self, design: Design, kernel: str, processor: Processor) -> None:
        checks.one_of("kernel", kernel, ("auto", *KERNELS))

        def choose(gain: Gain, is_array: bool) -> tuple[str, Symmetry]:
            forced = kernel == "dense" or (is_array and kernel != "auto")
            return choose_kernel(gain, (kernel,) if forced else KERNELS, processor)

        self.plan = plan = Plan(design, processor, choose)
        self._header = header = Header(plan.program)
        self.memory = processor.precision.aligned(np.zeros(header.work + plan.work))
        self.constants = slice(header.constants, header.work)
        self.memory[self.constants] = plan.constants
        self.work = self.memory[header.work :]
        self.kicks = read_only(self.work[plan.output.start :][: plan.output.length])
        self._words = self.memory[: header.constants].view(np.int64)
        self._whole = {number.name for number in plan.program.numbers if number.whole}
        for name, value in plan.settings.items():
            self.number(name)[:] = value

        self._kept: list[object] = []  # All that the header's addresses lead to.
        for run in header.transforms:
            self._plan_fftw(run)
        slow_path = SlowPath(design.gain.bpms, self.number("reading_limit"))
        objects = {"array_type": np.ndarray, "dtype": self.memory.dtype, "kicks": self.kicks}
        for name, one in (objects | {"slow_path": slow_path}).items():
            self._set_address(name, id(one), one)
        addresses = _compile(plan.program)
        self.step = built_in(addresses("python_step"), self.memory, addresses, self._kept)
        slow_path.step = weakref.proxy(self.step)  # A cycle would keep a large gain for long.
        self.native = Native(
            **{name: addresses(name) for name in ("step", "coast", "reset", "feed_forward")},
            memory=self.memory.ctypes.data,
            kicks=self.kicks.ctypes.data,
            limited=self.number("limited").ctypes.data,
            owner=self.step,
        )
        # These keep the GIL, because getting it back can take longer than they do.
        self._functions = {
            one.name: ctypes.PYFUNCTYPE(
                ctypes.c_int, *[ctypes.c_int64] * (1 + len(one.counts + one.arrays))
            )(addresses(one.name))
            for one in plan.program.functions
        }

    def call(self, function: str, *arguments: int | Reals) -> None:
        """Run one of the program's functions, with arguments that have been checked."""
        words = (one.ctypes.data if isinstance(one, np.ndarray) else one for one in arguments)
        self._functions[function](self.native.memory, *words)

    def number(self, name: str) -> NDArray[Any]:
        """One of the program's numbers, as a view of length 1."""
        word = self._words[self._header.words[name] :][:1]
        return word if name in self._whole else word.view(self.memory.dtype)[:1]

    def read(self, state: str, values: Reals) -> Reals:
        """Return `values`, one for each actuator, with a state filled in for those in use."""
        values[self.plan.used] = self.work[self.plan.states[state] + self.plan.slots]
        return read_only(values)

    def write(self, state: str, values: Reals) -> None:
        """Set a state from an array that has a value for every actuator."""
        self.work[self.plan.states[state] + self.plan.slots] = values[self.plan.used]

    @property
    def can_project(self) -> bool:
        return bool(self._words[self._header.words["inverse"]])

    def prepare_projection(self, inverse_metrics: Floats) -> None:
        """Compile the projection, which any finite limit needs. It takes `Plan.inverse_metrics`."""
        program = self.plan.program
        addresses = _compile_projection(program)
        for name, values in (("inverse", inverse_metrics), ("rows", 0 * inverse_metrics)):
            region = program.processor.precision.aligned(values)
            self._set_address(name, region.ctypes.data, region)
        for function in program.called():
            self._set_address(function.name, addresses(function.name), addresses)

    def handover_from(self, old: "CompiledStep") -> Handover:
        """How to go on from a controller with the same actuators, rates and delays."""
        outputs = [one._indices(one.plan.output.start, len(one.kicks)) for one in (self, old)]
        terms: list[tuple[Indices, Indices, Floats | float]] = []
        if self.plan.output.start != self.plan.states["kick"]:
            terms.append((outputs[0], outputs[1], 1.0))
        counters = [("frame", "frame")]
        for mine, theirs in zip(self.plan.stages, old.plan.stages, strict=True):
            terms += self._stage_handover(mine, old, theirs)
            counters.append((f"{mine.prefix}oldest", f"{theirs.prefix}oldest"))
        targets, sources, _ = zip(*terms, strict=True)
        return Handover(
            np.concatenate(targets),
            np.concatenate(sources),
            np.concatenate([np.full(len(some), factor, float) for some, _, factor in terms]),
            [(self._header.words[new], old._header.words[name]) for new, name in counters],
        )

    def take_over(self, old: "CompiledStep") -> None:
        """Go on from where another controller is. This one must be at rest with the same kicks."""
        handover = self.handover_from(old)
        terms = handover.factors * old.memory[handover.sources]
        self.memory[handover.targets] = np.bincount(handover.targets, terms)[handover.targets]
        for new_word, old_word in handover.counters:
            self._words[new_word] = old._words[old_word]

    def _stage_handover(
        self, mine: StagePlan, old: "CompiledStep", theirs: StagePlan
    ) -> Iterator[tuple[Indices, Indices, Floats | float]]:
        _, here, there = np.intersect1d(mine.used, theirs.used, return_indices=True)
        new_kicks = self._header.work + mine.offsets("kick")[here]
        old_kicks = old._header.work + theirs.offsets("kick")[there]
        for row in range(mine.stage.loop.whole_delay):
            yield new_kicks + self._delay_row(mine, row), old_kicks + old._delay_row(theirs, row), 1
        for flag in limiting.FEED_FORWARD_FLAGS:
            yield self._index_of(mine.prefix + flag), old._index_of(theirs.prefix + flag), 1

        # With a unit vector for each old state, each new state comes out as its factors: a row for
        # each old state, and a column for each corrector.
        names, old_names = (
            (*law.states(one.stage), "feed_forward", "fed") for one in (mine, theirs)
        )
        new_state = _settings(mine, here)
        old_state = _settings(theirs, there)
        vars(old_state).update(zip(old_names, np.eye(len(old_names))[..., None], strict=True))
        law.carry_over(new_state, mine.stage, old_state, theirs.stage)
        for name in names:
            targets = self._header.work + mine.offsets(name)[here]
            rows = np.broadcast_to(getattr(new_state, name, 0.0), (len(old_names), len(here)))
            for source, factors in zip(old_names, rows, strict=True):
                if (counts := np.abs(factors) > _NEGLIGIBLE_FACTOR).any():
                    sources = old._header.work + theirs.offsets(source)[there]
                    yield targets[counts], sources[counts], factors[counts]

    def _delay_row(self, stage: StagePlan, row: int) -> int:
        """The distance from a stage's kicks to a row of its delay line."""
        return (int(self.plan.settings[f"{stage.prefix}first_row"]) + row) * stage.slots.length

    def _indices(self, offset: int, count: int) -> Indices:
        return self._header.work + offset + np.arange(count)

    def _index_of(self, number: str) -> Indices:
        return np.array([self._header.words[number] * 8 // self.memory.itemsize])

    def _set_address(self, name: str, address: int, owner: object) -> None:
        self._words[self._header.words[name]] = address
        self._kept.append(owner)

    def _plan_fftw(self, run: Run) -> None:
        import pyfftw

        transform = run.operation
        assert isinstance(transform, Fftw)
        cells, block = transform.cells, transform.block
        real_start, spectra_start = run.offsets if transform.forward else reversed(run.offsets)
        real = self.work[real_start:][: cells * block].reshape(cells, block)
        spectra = self.work[spectra_start:][: block * transform.stride]
        spectra = spectra.view(np.result_type(spectra, np.complex64))
        spectra = spectra.reshape(block, -1)[:, : cells // 2 + 1].T
        source, target = (real, spectra) if transform.forward else (spectra, real)
        versions = pyfftw.__version__, pyfftw.fftw_version
        key = repr((versions, self.plan.program.processor, transform, _PLANNING_SECONDS))
        with _PLANNING:
            wisdom = cache.fetch(key)
            if wisdom:
                pyfftw.import_wisdom(wisdom.split(b"\0"))
            plan = pyfftw.FFTW(
                source,
                target,
                axes=(0,),
                direction="FFTW_FORWARD" if transform.forward else "FFTW_BACKWARD",
                # The readings' empty slots are never written again, so they must be left alone.
                flags=("FFTW_MEASURE", *["FFTW_DESTROY_INPUT"] * (not transform.forward)),
                planning_timelimit=_PLANNING_SECONDS,
            )
            if not wisdom:
                cache.keep(key, b"\0".join(pyfftw.export_wisdom()))
        real[:] = spectra[:] = 0  # Planning may write here.
        # What `plan.execute` calls. pyfftw.pxd declares these fields, after the table of methods.
        fields = (ctypes.c_uint64 * 9).from_address(id(plan) + object.__basicsize__ + 8)
        _, execute, _, _, fftw_plan, *arrays = fields
        if arrays != [id(source), source.ctypes.data, id(target), target.ctypes.data]:
            raise RuntimeError("the fftw kernel does not know this version of pyFFTW")
        for name, address in zip(fftw_words(run), (execute, fftw_plan), strict=True):
            self._set_address(name, address, plan)


def _settings(stage: StagePlan, slots: Indices) -> SimpleNamespace:
    """A stage's coefficients as attributes, with an entry for each of these slots."""
    values = law.settings(stage.stage)
    return SimpleNamespace(**{name: stage.in_use(value)[slots] for name, value in values.items()})


@lru_cache(maxsize=4)  # Each takes a megabyte, and an IOC meets a new one at most retunings.
def _compile(program: Program) -> Addresses:
    module = generate(program, program.functions)
    add_python_step(module, program)
    return compile_module(str(module), program.processor)


@lru_cache(maxsize=4)
def _compile_projection(program: Program) -> Addresses:
    return compile_module(str(generate(program, program.called())), program.processor)
