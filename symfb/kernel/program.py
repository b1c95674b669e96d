"""What a step does, as plain values that LLVM's IR and C are both written from.

Offsets count numbers from the start of the constants, or from that of the variables.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum

from symfb.kernel.network import Network
from symfb.kernel.precision import Precision

HEADER_BYTES = 192


class Setting(IntEnum):
    """The numbers that open a compiled step's memory: they change without compiling again."""

    TARGET_RATE = 0  # 1 - a
    ACTUATOR_RATE = 1  # 1 - p
    ACTUATOR_POLE = 2
    FILTER_GAIN = 3
    LEAK = 4
    KICK_LIMIT = 5
    STEP_LIMIT = 6
    READING_LIMIT = 7


class Word(IntEnum):
    """The 64-bit integers that follow them."""

    OLDEST = 8  # the row of the delay line that is next to be replaced
    DELAY = 9
    LIMITED = 10
    ARRAY_TYPE = 11  # the addresses of np.ndarray and of the readings' dtype
    DTYPE = 12
    KICKS = 13  # the address of the array that a step returns
    SLOW_PATH = 14  # the addresses of three Python callables
    FORWARD_FFT = 15
    INVERSE_FFT = 16


@dataclass(frozen=True)
class Gather:
    """One vector whose lanes are picked from the source, or are zero. Offsets: source, target.

    Whole vectors may be read if they start no later than `last_window`.
    """

    picks: tuple[int | None, ...]
    last_window: int | None


@dataclass(frozen=True)
class Table:
    """Numbers copied one by one. Offsets: source, target."""

    sources: tuple[int, ...]
    targets: tuple[int, ...]


@dataclass(frozen=True)
class Transform:
    """A network applied to each column of a matrix. Offsets: source, target."""

    network: Network
    vectors: int


@dataclass(frozen=True)
class Product:
    """target[rows × vectors] = scalars[rows × depth] · matrix[depth × vectors], in registers.

    Offsets: matrix, scalars, target; or with `constant_scalars`, the scalars first. If `complex`,
    the two rows are a real and an imaginary part, and each row of the matrix holds its real vectors
    and then its imaginary ones.
    """

    rows: int
    vectors: int
    depth: int
    scalar_stride: int
    matrix_stride: int
    target_stride: int
    complex: bool = False
    accumulate: bool = False
    constant_scalars: bool = False


@dataclass(frozen=True)
class Dots:
    """A few long inner products. Offsets: coefficients [vectors × rows], source, target."""

    rows: int
    vectors: int


@dataclass(frozen=True)
class SpectralProduct:
    """Complex block products, with a different frequency in each pair of lanes.

    Offsets: the coefficients [depth × rows], the input spectra, the output spectra.
    """

    rows: int
    depth: int
    stride: int


@dataclass(frozen=True)
class Scale:
    """Multiply slot by slot. Offsets: the factors, the values."""

    length: int


@dataclass(frozen=True)
class Call:
    """Call the Python function whose address is in the header."""

    address: Word


# The first offset of these is into the constants. All others are into the variables.
WithConstants = Product | Dots | SpectralProduct | Scale
Operation = WithConstants | Gather | Table | Transform | Call


@dataclass(frozen=True)
class Run:
    """An operation done `count` times, its offsets moving on by `steps` each time."""

    operation: Operation
    offsets: tuple[int, ...] = ()
    count: int = 1
    steps: tuple[int, ...] = ()


def merged(runs: Iterable[Run]) -> tuple[Run, ...]:
    """Fold single operations that differ by a constant step into loops, to keep the code small."""
    loops: list[Run] = []
    for run in runs:
        last = loops[-1] if loops else None
        if last and last.operation == run.operation:
            moved = tuple(new - old for new, old in zip(run.offsets, last.offsets, strict=True))
            steps = last.steps or moved
            if moved == tuple(step * last.count for step in steps):
                loops[-1] = replace(last, count=last.count + 1, steps=steps)
                continue
        loops.append(run)
    return tuple(loops)


@dataclass(frozen=True)
class Span:
    start: int
    length: int


@dataclass(frozen=True)
class Program:
    """A whole step: read and check, apply the gain, filter and limit, write.

    The corrections and the filter's state hold the correctors in use, in their own order.
    """

    precision: Precision
    lanes: int
    constants: int  # how many
    bpms: int
    reads: tuple[Run, ...]  # their source is the caller's array
    readings: Span
    gain: tuple[Run, ...]
    corrections: Span  # K y
    writes: tuple[Run, ...]
    output: int  # every corrector's kick: the same as `kick` if none is set aside
    # The filter's state, each as long as `corrections`.
    kick: int
    coasting: int  # the kick that a zero reading would have given
    model: int
    delay_line: int  # last, so that the delay changes no other offset
