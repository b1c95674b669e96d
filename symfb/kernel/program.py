"""What a step does, as plain values. Offsets count float64 numbers from the workspace's start."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum


class Header(IntEnum):
    """The workspace's first words: what may change without compiling again."""

    TARGET_POLE = 0
    ACTUATOR_POLE = 1
    FILTER_GAIN = 2
    RETAINED = 3  # 1 - leak
    KICK_LIMIT = 4
    READING_LIMIT = 5
    # The rest are integers.
    NEWEST = 6  # the next row of the delay line to be written
    DELAY = 7
    ARRAY_TYPE = 8  # the addresses of np.ndarray and of its float64 dtype
    FLOAT_DTYPE = 9
    FORWARD_FFT = 10  # the addresses of two Python callables
    INVERSE_FFT = 11
    LIMITED = 12
    STEP_LIMIT = 13  # a float


class Status(IntEnum):
    """What a step returns. The state has changed only if it is DONE."""

    DONE = 0
    WRONG_FORM = 1  # not a contiguous float64 vector of the right length
    WRONG_VALUE = 2


@dataclass(frozen=True)
class Copy:
    """Adjacent devices to or from a row of slots. Offsets: device, slot."""

    length: int
    backwards: bool = False


@dataclass(frozen=True)
class IndexedCopy:
    """Devices in any order to or from their slots. Offset: a table of such pairs."""

    devices: int


@dataclass(frozen=True)
class Product:
    """target[rows × vectors] = scalars[rows × depth] · matrix[depth × vectors], in registers.

    Offsets: scalars, matrix, target. If `complex`, the two rows are a real and an imaginary part,
    and each row of the matrix holds its real vectors and then its imaginary ones.
    """

    rows: int
    vectors: int
    depth: int
    scalar_stride: int
    matrix_stride: int
    target_stride: int
    complex: bool = False
    accumulate: bool = False


@dataclass(frozen=True)
class SpectralProduct:
    """Complex block products, with a different frequency in each pair of lanes.

    Offsets: the input spectra, the coefficients [depth × rows], the output spectra.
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

    address: Header


Operation = Copy | IndexedCopy | Product | SpectralProduct | Scale | Call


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

    BPMs and correctors have *slots*: their places in the padded order that the gain works in.
    """

    bpms: int
    reads: tuple[Run, ...]
    readings: Span
    gain: tuple[Run, ...]
    corrections: Span  # K y
    writes: tuple[Run, ...]  # slots here count from `kick`
    output: int  # the kicks, in the correctors' own order
    # The filter's state, each as long as `corrections`.
    kick: int
    error: int
    model: int
    coasting: int  # scratch: the kick that a zero error would give
    delay_line: int  # delay + 1 rows, last so that the delay changes no other offset
