"""The whole step's speed beside its baselines, as ratios within one run."""

import ctypes
import math
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from time import perf_counter, perf_counter_ns
from timeit import Timer

import numpy as np
from llvmlite import ir
from threadpoolctl import threadpool_info, threadpool_limits

from symfb.arrays import Floats, rms
from symfb.c_export import export_c
from symfb.controller import Controller
from symfb.design import Design
from symfb.filters import Equaliser, Section
from symfb.gain import Gain
from symfb.kernel.choice import choose_kernel
from symfb.kernel.fourier import family_network
from symfb.kernel.llvm.emitter import Emitter, Value
from symfb.kernel.llvm.jit import compile_module
from symfb.kernel.processor import SINGLE, Processor, Reals, this_processor
from symfb.loop import Loop
from symfb.response import Response
from symfb.symmetry import Symmetry, block_circulant

Work = Callable[[int], object]
"""Does something so many times."""

_ROUNDS = 41
_SECONDS_A_TURN = 0.004
_SINGLE_STEPS = 50_000
_CLOSED_LOOP_FRAMES = 1000
_PEAK_SUMS = 12
_PEAK_ROUNDS = 50_000
_FILTER_OPERATIONS = 12  # for each corrector, its limit included

_C_FLAGS = ["-std=c99", "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]
if platform.machine() == "x86_64":
    _C_FLAGS.append("-mprefer-vector-width=512")

_C_LOOP = """\
#include "ring.h"

static ring_state state __attribute__((aligned(64)));

void start(void) { ring_init(&state); }

void steps(long count, const ring_real *orbit, ring_real *kicks)
{
    while (count--) ring_step(&state, orbit, kicks);
}
"""


class _BuildError(RuntimeError):
    """There is no C compiler that gives a working step."""


@dataclass(frozen=True)
class Figures:
    """One row of `symfb bench`. Times are for one call, in microseconds."""

    kernel: str
    dot_us: float
    dense_us: float
    step_us: float
    unequal_us: float  # with an equaliser of one section for each corrector
    c_us: float | None  # None without a compiler
    ratio: float  # np.dot ÷ step
    dense_ratio: float  # our dense step ÷ step
    c_ratio: float | None  # C ÷ step
    unequal_ratio: float  # the step with that equaliser ÷ step
    p50_us: float
    p99_us: float
    p999_us: float
    worst_us: float
    peak_gflops: float
    peak_share: float
    dense_peak_share: float
    kick_error: float | None  # None in float64
    orbit_error: float | None


def measure(design: Design, precision: str, warn: Callable[[str], None]) -> Figures:
    """Time a step in turns with its baselines.

    Args:
        design: That of a regular ring.
        precision: `float64` or `float32`, for the step and all baselines.
        warn: It is told why the exported C could not be timed.
    """
    processor = this_processor(precision)
    chosen = Controller(design, precision=precision)
    dense = Controller(design, kernel="dense", precision=precision)
    works = {
        "dot": multiplying(design.gain_matrix(), precision),
        "dense": stepping(dense),
        "step": stepping(chosen),
        "unequal": stepping(Controller(with_equaliser(design), precision=precision)),
        "peak": _multiplying_in_registers(processor),
    }
    try:
        works["c"] = _stepping_in_c(chosen)
    except _BuildError as error:
        warn(f"the exported C is not timed: {error}")
    us = in_turns(works)
    peak_per_us = _PEAK_ROUNDS * _PEAK_SUMS * processor.lanes / us["peak"]

    def share(controller: Controller, microseconds: float) -> float:
        needed = operations(*choose_kernel(design.gain, (controller.kernel,), processor))
        return needed / microseconds / peak_per_us

    p50, p99, p999, worst = np.percentile(_single_steps(chosen), [50, 99, 99.9, 100]).tolist()
    errors = single_precision_errors(design) if processor.precision is SINGLE else (None, None)
    return Figures(
        kernel=chosen.kernel,
        dot_us=us["dot"],
        dense_us=us["dense"],
        step_us=us["step"],
        unequal_us=us["unequal"],
        c_us=us.get("c"),
        ratio=us["dot"] / us["step"],
        dense_ratio=us["dense"] / us["step"],
        c_ratio=us["c"] / us["step"] if "c" in us else None,
        unequal_ratio=us["unequal"] / us["step"],
        p50_us=p50,
        p99_us=p99,
        p999_us=p999,
        worst_us=worst,
        peak_gflops=2 * peak_per_us / 1e3,
        peak_share=share(chosen, us["step"]),
        dense_peak_share=share(dense, us["dense"]),
        kick_error=errors[0],
        orbit_error=errors[1],
    )


def random_design(cells: int, block: int, *, mirror: bool = False) -> Design:
    """A random ring of cells with `block` devices each, and its exact inverse at a delay of 8."""
    devices = cells * block
    symmetry = block_circulant(cells, (devices, devices), mirror=mirror)
    values = np.random.default_rng(0).standard_normal(symmetry.coefficients)
    matrix = symmetry.expand(values) + 4 * math.sqrt(devices) * np.eye(devices)
    gain = Gain.from_matrix(np.linalg.inv(matrix), symmetry)
    return Design.of(Response(matrix), gain, Loop(delay=8))


def with_equaliser(design: Design) -> Design:
    """The same design for unequal correctors, each with one section of its own."""
    count = design.response.correctors
    stiffness = np.random.default_rng(0).uniform(0.01, 0.05, count)
    section = Section(stiffness, np.full(count, 0.6), np.full(count, -0.7), np.full(count, 0.1))
    equaliser = Equaliser((section,), np.zeros(count, np.intp))
    return Design((replace(design.stages[0], equaliser=equaliser),))


def in_turns(works: Mapping[str, Work]) -> dict[str, float]:
    """The median microseconds for one of each. They take turns, so that all meet the same noise."""
    with threadpool_limits(1):
        counts = {name: _count_for_a_turn(work) for name, work in works.items()}
        rounds = [
            [_seconds_each(work, counts[name]) for name, work in works.items()]
            for _ in range(_ROUNDS)
        ]
    return dict(zip(works, (1e6 * np.median(rounds, axis=0)).tolist(), strict=True))


def stepping(controller: Controller) -> Work:
    """A controller's step, called from Python."""
    orbit = _random_orbit(controller.design.response.bpms, controller.precision)
    return Timer("c.step(orbit)", globals={"c": controller, "orbit": orbit}).timeit


def multiplying(gain: Floats, precision: str) -> Work:
    """A bare `np.dot`, on arrays as well aligned as the step's own."""
    aligned = this_processor(precision).precision.aligned
    names = {
        "dot": np.dot,
        "gain": aligned(gain),
        "orbit": _random_orbit(gain.shape[1], precision),
        "out": aligned(np.zeros(len(gain))),
    }
    return Timer("dot(gain, orbit, out=out)", globals=names).timeit


def operations(kernel: str, symmetry: Symmetry) -> float:
    """The additions and multiply-adds in one step on a regular ring, without padding."""
    count: float = _FILTER_OPERATIONS * symmetry.shape[1]
    count += sum(block.coefficients * block.mode.parts for block in symmetry.blocks)
    for family in symmetry.bpms.families + symmetry.correctors.families:
        if kernel == "fftw":
            count += family.orbits * family.size * math.log2(family.size)
        elif network := family_network(family):
            count += family.orbits * len(network.sums)
        else:
            count += family.orbits * family.size**2
    return count


def single_precision_errors(design: Design) -> tuple[float, float]:
    """Close the loop on the same noisy orbit error in float32 and in float64.

    Returns:
        The largest difference of a kick, as a share of the largest kick, and that of the orbit,
        as a share of its rms with the loop open.
    """
    random = np.random.default_rng(0)
    response = design.stages[0].in_use(design.response.matrix)
    error = response @ random.standard_normal(response.shape[1])
    noise = 0.01 * random.standard_normal((_CLOSED_LOOP_FRAMES, len(error)))
    orbits = np.array([error / rms(error) + noise] * 2)
    kicks = np.zeros((2, _CLOSED_LOOP_FRAMES, response.shape[1]))
    for run, precision in enumerate(("float64", "float32")):
        controller = Controller(design, precision=precision)
        field = np.zeros(response.shape[1])
        actuator = design.stages[0].actuator.simulation(len(field))
        for orbit, kick in zip(orbits[run], kicks[run], strict=True):
            orbit += response @ field
            kick[:] = controller.step(orbit)
            field = actuator(kick)
    kick_error = np.abs(kicks[1] - kicks[0]).max() / np.abs(kicks[0]).max()
    return float(kick_error), float(np.abs(orbits[1] - orbits[0]).max())


def blas_name() -> str:
    """The library behind `np.dot`, with the kernel that it chose."""
    for library in threadpool_info():
        if library["user_api"] == "blas":
            words = (library.get(key) for key in ("internal_api", "version", "architecture"))
            return " ".join(filter(None, words))
    return "an unknown BLAS"


def markdown_table(rows: Sequence[Sequence[str]], *, text_columns: int) -> str:
    """The first row is the heading. The columns after the first `text_columns` are figures."""
    columns = []
    for index, (heading, *cells) in enumerate(zip(*rows, strict=True)):
        width = max(3, *map(len, (heading, *cells)))
        pad, end = (str.ljust, "-") if index < text_columns else (str.rjust, ":")
        columns.append([pad(cell, width) for cell in (heading, end.rjust(width, "-"), *cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))


def _random_orbit(bpms: int, precision: str) -> Reals:
    return this_processor(precision).precision.aligned(np.random.default_rng(0).normal(size=bpms))


def _seconds_each(work: Work, count: int) -> float:
    work(1)  # The turn before has filled the caches with its own numbers.
    start = perf_counter()
    work(count)
    return (perf_counter() - start) / count


def _count_for_a_turn(work: Work) -> int:
    count = 1
    while True:
        each = min(_seconds_each(work, count) for _ in range(3))
        if each * count >= _SECONDS_A_TURN / 8:
            return math.ceil(_SECONDS_A_TURN / each)
        count *= 4


def _single_steps(controller: Controller) -> Floats:
    """The microseconds of each of many steps, with one reading of the clock in each."""
    orbit = _random_orbit(controller.design.response.bpms, controller.precision)
    step = controller.step
    times = np.zeros(_SINGLE_STEPS)
    for index in range(_SINGLE_STEPS):
        start = perf_counter_ns()
        step(orbit)
        times[index] = perf_counter_ns() - start
    return times / 1e3


def _multiplying_in_registers(processor: Processor) -> Work:
    """Multiply-adds that wait for nothing, which show the processor's peak."""
    module = ir.Module("peak")
    code = Emitter(module, "peak", processor, ir.VoidType(), None)
    (memory,) = code.function.args
    factor, *starts = (code.load(memory, index * code.lanes) for index in range(_PEAK_SUMS + 1))

    def advance(_: Value, *sums: Value) -> list[Value]:
        return [code.multiply_add(total, factor, factor) for total in sums]

    code.store(reduce(code.builder.fadd, code.loop(_PEAK_ROUNDS, advance, *starts)), memory)
    code.builder.ret_void()
    addresses = compile_module(str(module), processor)
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(addresses("peak"))
    zeros = (ctypes.c_double * ((_PEAK_SUMS + 1) * processor.lanes))()

    def work(count: int, _owner: object = addresses) -> None:
        for _ in range(count):
            run(zeros)

    return work


def _stepping_in_c(controller: Controller) -> Work:
    """The exported step, called from C. The controller is reset, to check the first kicks."""
    processor = this_processor(controller.precision)
    c_type = "float" if processor.precision is SINGLE else "double"
    with tempfile.TemporaryDirectory(prefix="symfb-bench-") as folder:
        # The limits' matrix is slow to compile, and a step that meets no limit never reads it.
        source = Path(folder, "ring.c")
        export_c(controller.design, source, precision=c_type, lanes=processor.lanes, limits=False)
        Path(folder, "loop.c").write_text(_C_LOOP)
        library = _build(Path(folder))
    orbit = _random_orbit(controller.design.response.bpms, controller.precision)
    kicks = processor.precision.aligned(controller.kicks)

    def steps(count: int) -> None:
        library.steps(ctypes.c_long(count), orbit.ctypes, kicks.ctypes)

    library.start()
    steps(1)
    controller.reset()
    expected = controller.step(orbit)
    if not np.abs(kicks - expected).max() <= processor.precision.tolerance * np.abs(expected).max():
        raise _BuildError("the C compiler's step gives other kicks")
    return steps


def _build(folder: Path) -> ctypes.CDLL:
    compiler = os.environ.get("CC") or "cc"
    words = [*_C_FLAGS, "ring.c", "loop.c", "-o", "ring.so"]
    try:
        subprocess.run(shlex.split(compiler) + words, cwd=folder, capture_output=True, check=True)
        return ctypes.CDLL(str(folder / "ring.so"))
    except subprocess.CalledProcessError as error:
        said = error.stderr.decode(errors="replace").strip().partition("\n")[0]
        raise _BuildError(f"{compiler} failed: {said or f'status {error.returncode}'}") from None
    except (OSError, ValueError) as error:
        raise _BuildError(f"cannot build with {compiler}: {error}") from None
