"""The operations that compute K y, and the places of their numbers in memory.

The symmetric part is a transform along the cells, one small product for each mode, and the inverse
transform. It works on *slots*, which include a ring's missing devices and each cell's padding. A
real ring's border and low-rank rest are thin dense products. They, and the filter, work on the
devices in use, *packed* in their own order.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats, Indices
from symfb.gain import Gain
from symfb.kernel.fourier import family_network
from symfb.kernel.processor import Processor
from symfb.kernel.program import (
    Array,
    Dots,
    Fftw,
    Gather,
    Product,
    Run,
    Scale,
    SpectralProduct,
    Table,
    Transform,
    merged,
)
from symfb.placement import Placement
from symfb.symmetry import Action, Family, Mode, Symmetry

# More picks than this would make a copy's code too long, so a table takes over.
_MOST_PICKS = 1024


class Span(NamedTuple):
    """A part of the region `work`."""

    start: int
    length: int


class Workspace:
    """Hands out room in the regions `work` and `constants`, in whole vectors."""

    def __init__(self, processor: Processor) -> None:
        self.processor = processor
        self.work = 0
        self.constants = 0
        self._stored: list[Floats] = []

    def reserve(self, length: int) -> Span:
        span = Span(self.work, self.processor.padded(length))
        self.work += span.length
        return span

    def store(self, values: NDArray[Any]) -> int:
        """Add constants, complex ones as pairs, and return their offset."""
        numbers = np.ascontiguousarray(values).reshape(-1).view(np.float64)
        start = self.constants
        self.constants += self.processor.padded(len(numbers))
        self._stored += [numbers, np.zeros(self.constants - start - len(numbers))]
        return start

    def stored(self) -> Floats:
        return np.concatenate([np.zeros(0), *self._stored])

    def copy(
        self, sources: Indices, targets: Indices, region: str = "work", readable: int = 0
    ) -> tuple[Run, ...]:
        """work[targets] = region[sources]. The other lanes of the targets' vectors may be zeroed.

        Args:
            sources: Offsets in the region.
            targets: Offsets in `work`.
            region: The one to read from.
            readable: Its length, past which nothing may be read. That of `work` is known.
        """
        lanes = self.processor.lanes
        readable = self.work if region == "work" else readable
        vectors: dict[int, list[int | None]] = defaultdict(lambda: [None] * lanes)
        for target, source in sorted(zip(targets.tolist(), sources.tolist(), strict=True)):
            vectors[target - target % lanes][target % lanes] = source
        alike = defaultdict(list)
        for target, picks in vectors.items():
            used = [pick for pick in picks if pick is not None]
            first = min(used)
            last_window = min(max(used), readable - lanes) - first if readable >= lanes else None
            relative = tuple(pick if pick is None else pick - first for pick in picks)
            gather = Gather(relative, last_window)
            alike[gather].append(Run(gather, (first, target), region))
        runs = merged(run for group in alike.values() for run in group)
        return runs if len(runs) * lanes <= _MOST_PICKS else (table(sources, targets, region),)


def table(sources: Indices, targets: Indices, region: str) -> Run:
    """work[targets] = region[sources], one by one: slower than `copy`, but quick to compile."""
    order = np.argsort(targets)
    return Run(
        Table(tuple(sources[order].tolist()), tuple(targets[order].tolist())), (0, 0), region
    )


class GainLayout(NamedTuple):
    """How one gain is applied.

    Attributes:
        reads: They copy its input to where the products need it.
        readings: After that, this holds every input that is in use.
        runs: They compute the output.
        corrections: The output, packed.
    """

    reads: tuple[Run, ...]
    readings: Span
    runs: tuple[Run, ...]
    corrections: Span


def lay_out_gain(
    gain: Gain, kernel: str, symmetry: Symmetry, source: Array, workspace: Workspace
) -> GainLayout:
    """Reserve a gain's memory, store its coefficients, and list its operations.

    Args:
        gain: The gain.
        kernel: One of `KERNELS`.
        symmetry: As much of the gain's own as the kernel is to use.
        source: Where its input is.
        workspace: Where the memory comes from.
    """
    if kernel == "dense":
        gain = gain.as_dense()
    bpms, correctors = gain.bpms, gain.correctors
    if kernel == "dense" and len(correctors.used) == 1:
        core = _single_row(gain.symmetric_part(), workspace)
    else:
        core = (_fftw if kernel == "fftw" else _fused)(gain.symmetric_part(), symmetry, workspace)
    rows, columns = _dense_parts(gain)
    # The border's readings, then the rest's strengths, then the border's corrections.
    extras = workspace.reserve(len(bpms.border) + len(rows)).start

    def read(devices: Indices, targets: Indices) -> tuple[Run, ...]:
        return workspace.copy(source.offset + devices, targets, source.region, bpms.devices)

    readings = core.readings
    slots = core.bpm_slots[bpms.filled]
    reads = read(bpms.regular, readings.start + slots)
    runs = _weigh(bpms, bpms.regular, slots, readings, workspace)
    if rows.size or columns.size:
        readings = workspace.reserve(len(bpms.used))
        reads += read(bpms.used, readings.start + _packed_places(bpms))
        reads += read(bpms.border, extras + np.arange(len(bpms.border)))
        runs += merged(_dots(rows, readings.start, extras + len(bpms.border), workspace))
    runs += core.runs

    places = _packed_places(correctors)
    sources = np.append(
        core.corrections.start + core.corrector_slots[correctors.filled],
        extras + columns.shape[1] + np.arange(len(correctors.border)),
    )
    # An empty slot must not reach the filter, where it would integrate up to a limit.
    all_filled = len(correctors.filled) == len(correctors.slots) == len(places)
    if all_filled and np.array_equal(sources, core.corrections.start + places):
        corrections = Span(core.corrections.start, workspace.processor.padded(len(places)))
    else:
        corrections = workspace.reserve(len(places))
        runs += workspace.copy(sources, corrections.start + places)
    runs += merged(_add_columns(columns, extras, corrections.start, workspace))
    runs += _weigh(correctors, correctors.used, places, corrections, workspace)
    return GainLayout(reads, readings, runs, corrections)


def _packed_places(placement: Placement) -> Indices:
    """Where each of `placement.used` stands when the devices are packed."""
    return np.argsort(np.argsort(placement.used))


def _dense_parts(gain: Gain) -> tuple[Floats, Floats]:
    """The rows that act on the packed readings, and the columns that add to the corrections."""
    bpms, correctors, rest = gain.bpms, gain.correctors, gain.rest
    rows = np.zeros((gain.rank + len(correctors.border), len(bpms.used)))
    rows[:, : len(bpms.regular)] = np.vstack([rest.right, rest.border_rows])
    left = np.pad(rest.left, ((0, len(correctors.border)), (0, 0)))
    columns = np.hstack([rest.border_columns * bpms.factors[bpms.border], left])
    rows *= bpms.factors[bpms.used]
    return rows[:, np.argsort(bpms.used)], columns[np.argsort(correctors.used)]


def _weigh(
    placement: Placement, devices: Indices, places: Indices, span: Span, workspace: Workspace
) -> tuple[Run, ...]:
    """Multiply the devices' values, at these places in the span, by their weights."""
    if placement.weights is None:
        return ()
    factors = np.zeros(span.length)
    factors[places] = placement.weights[devices]
    return (Run(Scale(span.length), (workspace.store(factors), span.start)),)


def _dots(matrix: Floats, source: int, target: int, workspace: Workspace) -> Iterator[Run]:
    """target = matrix @ source"""
    lanes = workspace.processor.lanes
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % lanes)))
    for first, rows in _pieces(len(matrix), workspace.processor.sums):
        panel = padded[first : first + rows].reshape(rows, -1, lanes).swapaxes(0, 1)
        yield Run(Dots(rows, len(panel)), (workspace.store(panel), source, target + first))


def _add_columns(matrix: Floats, source: int, target: int, workspace: Workspace) -> Iterator[Run]:
    """target += matrix @ source"""
    lanes = workspace.processor.lanes
    depth = matrix.shape[1]
    padded = np.pad(matrix.T, ((0, 0), (0, -len(matrix) % lanes)))
    total = padded.shape[1] // lanes if depth else 0
    for first, vectors in _pieces(total, workspace.processor.sums):
        panel = workspace.store(padded[:, first * lanes : (first + vectors) * lanes])
        operation = Product(1, vectors, depth, 0, vectors * lanes, 0, accumulate=True)
        yield Run(operation, (panel, source, target + first * lanes))


def _pieces(total: int, most: int) -> Iterator[tuple[int, int]]:
    """Starts and lengths of the fewest pieces of at most `most`, as even as they can be."""
    count = -(-total // most)
    length, longer = divmod(total, count or 1)
    for index in range(count):
        yield index * length + min(index, longer), length + (index < longer)


class _SymmetricPart(NamedTuple):
    """The `runs` go from `readings` to `corrections`. The slots are each device's place there."""

    readings: Span
    bpm_slots: Indices
    runs: tuple[Run, ...]
    corrections: Span
    corrector_slots: Indices


def _single_row(row: Floats, workspace: Workspace) -> _SymmetricPart:
    """For one actuator, such as the RF, where a product by columns would fill only one lane."""
    readings = workspace.reserve(row.shape[1])
    correction = workspace.reserve(1)
    runs = tuple(_dots(row, readings.start, correction.start, workspace))
    return _SymmetricPart(readings, np.arange(row.shape[1]), runs, correction, np.arange(1))


def _fftw(gain: Floats, symmetry: Symmetry, workspace: Workspace) -> _SymmetricPart:
    """For many cells and no mirror: FFTW's transforms, and products across the frequencies."""
    lanes = workspace.processor.lanes
    bpms = symmetry.bpms.families[0].devices
    correctors = symmetry.correctors.families[0].devices
    cells, inputs = bpms.shape
    outputs = correctors.shape[1]
    stride = workspace.processor.padded(2 * (cells // 2 + 1))
    readings = workspace.reserve(bpms.size)
    corrections = workspace.reserve(correctors.size)
    spectra_in = workspace.reserve(inputs * stride).start
    spectra_out = workspace.reserve(outputs * stride).start

    # K is a circular convolution with its first block column. FFTW leaves out the 1/cells.
    first_column = gain[correctors[:, :, None], bpms[0]]
    spectrum = np.zeros((inputs, outputs, stride // 2), complex)
    spectrum[..., : cells // 2 + 1] = np.fft.rfft(first_column, axis=0).T / cells
    products = []
    most_rows = workspace.processor.registers // 4
    for first, lane in product(range(0, outputs, most_rows), range(0, stride, lanes)):
        panel = spectrum[:, first : first + most_rows, lane // 2 : (lane + lanes) // 2]
        offsets = workspace.store(panel), spectra_in + lane, spectra_out + first * stride + lane
        products.append(Run(SpectralProduct(panel.shape[1], inputs, stride), offsets))
    runs = (
        Run(Fftw(True, cells, inputs, stride), (readings.start, spectra_in), "work"),
        *merged(products),
        Run(Fftw(False, cells, outputs, stride), (spectra_out, corrections.start), "work"),
    )
    bpm_slots = np.argsort(bpms, axis=None)
    corrector_slots = np.argsort(correctors, axis=None)
    return _SymmetricPart(readings, bpm_slots, runs, corrections, corrector_slots)


def _fused(gain: Floats, symmetry: Symmetry, workspace: Workspace) -> _SymmetricPart:
    """For few cells: transforms and block products in one piece of code."""
    bpms = _Side(symmetry.bpms, workspace)
    correctors = _Side(symmetry.correctors, workspace)
    forward = bpms.transform(forward=True)

    # Products of the same shape and role are put side by side, so that they merge into loops.
    alike = defaultdict(list)
    for block, matrix in zip(symmetry.blocks, symmetry.to_blocks(gain.T), strict=True):
        for panel in _panels(block.mode, matrix, bpms, correctors, workspace.processor):
            alike[panel.role, panel.operation].append(panel)
    blocks = merged(
        Run(panel.operation, (workspace.store(panel.coefficients), panel.source, panel.target))
        for key in sorted(alike, key=lambda key: key[0][0])  # A sum starts before it is added to.
        for panel in alike[key]
    )
    runs = forward + blocks + correctors.transform(forward=False)
    return _SymmetricPart(bpms.span, bpms.slots, runs, correctors.span, correctors.slots)


class _Side:
    """The BPMs or the correctors. Each family is a matrix with one group orbit in each column."""

    def __init__(self, action: Action, workspace: Workspace) -> None:
        self._action = action
        self._workspace = workspace
        self.stride = {one: workspace.processor.padded(one.orbits) for one in action.families}
        self.span = workspace.reserve(sum(one.size * self.stride[one] for one in action.families))
        self.slots = np.empty(len(action), np.intp)
        self._devices: dict[Family, int] = {}
        self._modes: dict[Family, int] = {}
        start = 0
        for family in action.families:
            size = family.size * self.stride[family]
            places = np.arange(start, start + size).reshape(family.size, -1)
            self.slots[family.devices] = places[:, : family.orbits]
            self._devices[family] = self._modes[family] = self.span.start + start
            if family.size > 1:  # Devices that the symmetry leaves in place need no transform.
                self._modes[family] = workspace.reserve(size).start
            start += size

    def segments(self, mode: Mode) -> Iterator[tuple[Family, int, slice]]:
        """A mode's pieces: the family, the offset of its row, and its range within the block."""
        first = 0
        for family, row in self._action.segments[mode]:
            offset = self._modes[family] + row * self.stride[family]
            yield family, offset, slice(first, first + family.orbits)
            first += family.orbits

    def transform(self, *, forward: bool) -> tuple[Run, ...]:
        """From the devices to the modes, or back."""
        runs: list[Run] = []
        for family in self._action.families:
            if family.size == 1:
                continue
            ends = self._devices[family], self._modes[family]
            source, target = ends if forward else reversed(ends)
            if network := family_network(family):
                vectors = self._workspace.processor.vectors(family.orbits)
                transform = Transform(network if forward else network.transposed(), vectors)
                runs.append(Run(transform, (source, target), "work"))
            else:
                basis = family.basis if forward else family.basis.T
                runs += self._multiply(basis, self.stride[family], source, target)
        return merged(runs)

    def _multiply(self, basis: Floats, stride: int, source: int, target: int) -> Iterator[Run]:
        lanes, registers = self._workspace.processor.lanes, self._workspace.processor.registers
        size = len(basis)
        stored = self._workspace.store(basis)
        for column, vectors in _pieces(stride // lanes, registers // 8 + 1):
            for row, rows in _pieces(size, (registers - 2) // vectors - 1):
                start = column * lanes
                yield Run(
                    Product(rows, vectors, size, size, stride, stride, constant_scalars=True),
                    (stored + row * size, source + start, target + row * stride + start),
                )


class _Panel(NamedTuple):
    """A part of a block whose sums fit the registers."""

    role: tuple[int, int, int]  # which family of inputs, which of outputs, and its first vector
    operation: Product
    coefficients: Floats
    source: int
    target: int


def _panels(
    mode: Mode, block: NDArray[Any], bpms: _Side, correctors: _Side, processor: Processor
) -> Iterator[_Panel]:
    lanes = processor.lanes
    is_complex = mode.kind == "complex"
    pairs = product(enumerate(bpms.segments(mode)), enumerate(correctors.segments(mode)))
    for (term, (inputs, source, rows)), (piece, (outputs, target, columns)) in pairs:
        stride = correctors.stride[outputs]
        padded = np.pad(block[rows, columns], ((0, 0), (0, stride - outputs.orbits)))
        for first, vectors in _pieces(stride // lanes, processor.sums // mode.parts):
            panel = padded[:, first * lanes : (first + vectors) * lanes]
            if is_complex:
                panel = np.hstack([panel.real, panel.imag])
            shape = mode.parts, vectors, inputs.orbits
            strides = bpms.stride[inputs], panel.shape[1], stride
            operation = Product(*shape, *strides, complex=is_complex, accumulate=term > 0)
            yield _Panel((term, piece, first), operation, panel, source, target + first * lanes)
