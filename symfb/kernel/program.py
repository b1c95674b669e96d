"""What a step does, as plain values that LLVM's IR and C are both written from.

Offsets count numbers from the start of the constants, or from that of the variables.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import count

from symfb.kernel.law import Law
from symfb.kernel.network import Network
from symfb.kernel.precision import Precision

CACHE_LINE = 64


class Word(IntEnum):
    """The 64-bit integers that open a compiled step's memory. The law's settings follow them."""

    OLDEST = 0  # the row of the delay line that is next to be replaced
    DELAY = 1
    LIMITED = 2
    SETTLING = 3  # the most frames that it is worth coasting for
    ARRAY_TYPE = 4  # the addresses of np.ndarray and of the readings' dtype
    DTYPE = 5
    KICKS = 6  # the address of the array that Python's step returns
    SLOW_PATH = 7  # the address of a Python callable
    FORWARD_FFT = 8  # for each, the address of a C function and then its three arguments
    INVERSE_FFT = 12
    PROJECT = 16  # the addresses of the projection's code and its two matrices, once it has any
    INVERSE = 17
    ROWS = 18
    END = 19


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
    """Call the C function that the header names from this word on."""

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

    The corrections and the law's states hold the correctors in use, in their own order.
    """

    precision: Precision
    lanes: int
    constants: int  # how many
    bpms: int
    reads: tuple[Run, ...]  # their source is the caller's array
    readings: Span
    gain: tuple[Run, ...]
    corrections: Span  # K y
    law: Law
    states: int  # the law's, in its order, each as long as `corrections`
    writes: tuple[Run, ...]
    output: Span  # every corrector's kick: the same as the state `kick` if none is set aside
    resets: tuple[Run, ...]  # from the caller's kicks to those two
    feeds: tuple[Run, ...]  # from the caller's feed-forward to its state
    delay_line: int  # last, so that the delay changes no other offset

    @property
    def arrays(self) -> dict[str, int]:
        """Where each of the law's states starts, and `correction`."""
        starts = count(self.states, self.corrections.length)
        states = dict(zip(self.law.states, starts, strict=False))
        return {"correction": self.corrections.start, **states}

    @property
    def header(self) -> int:
        """The room for the words and the settings, which change without compiling again."""
        end = self.setting(self.law.settings[-1]) + 1
        return end + -end % (CACHE_LINE // self.precision.dtype.itemsize)

    def setting(self, name: str) -> int:
        """Its place from the start of the header."""
        return Word.END * 8 // self.precision.dtype.itemsize + self.law.settings.index(name)
