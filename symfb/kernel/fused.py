"""The layout for few cells: transforms and block products in one piece of code."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats
from symfb.kernel.fourier import family_network
from symfb.kernel.processor import Processor
from symfb.kernel.program import Product, Run, Transform, merged
from symfb.kernel.workspace import Layout, Workspace
from symfb.symmetry import Action, Family, Mode, Symmetry


def fused_layout(
    gain: Floats,
    symmetry: Symmetry,
    workspace: Workspace,
    processor: Processor,
) -> Layout:
    """`gain` is dense, and has the symmetry."""
    bpms = _Side(symmetry.bpms, workspace, processor)
    correctors = _Side(symmetry.correctors, workspace, processor)
    forward = bpms.transform(forward=True)

    # Products of the same shape and role are put side by side, so that they merge into loops.
    alike: dict[tuple[int, int, int, Product], list[_Panel]] = defaultdict(list)
    for block, matrix in zip(symmetry.blocks, symmetry.to_blocks(gain.T), strict=True):
        for key, panel in _panels(block.mode, matrix, bpms, correctors, processor):
            alike[key].append(panel)
    blocks = merged(
        Run(key[-1], (workspace.store(coefficients), scalars, target))
        for key in sorted(alike, key=lambda key: key[0])  # Sums start before they are added to.
        for scalars, coefficients, target in alike[key]
    )
    runs = forward + blocks + correctors.transform(forward=False)
    return Layout(bpms.span, bpms.slots, runs, correctors.span, correctors.slots)


class _Side:
    """The BPMs or the correctors. Each family is a matrix with an orbit in each column."""

    def __init__(self, action: Action, workspace: Workspace, processor: Processor) -> None:
        self.action, self._workspace, self._processor = action, workspace, processor
        self.stride = {family: processor.padded(family.orbits) for family in action.families}
        sizes = [family.size * self.stride[family] for family in action.families]
        self.span = workspace.span(sum(sizes))
        self.slots = np.empty(len(action), np.intp)
        self._devices: dict[Family, int] = {}
        self._modes: dict[Family, int] = {}
        for family, size, end in zip(action.families, sizes, accumulate(sizes), strict=True):
            places = np.arange(end - size, end).reshape(family.size, -1)
            self.slots[family.devices] = places[:, : family.orbits]
            self._devices[family] = self.span.start + end - size
            # Devices that the symmetry leaves in place need no transform.
            fixed = family.size == 1
            self._modes[family] = self._devices[family] if fixed else workspace.reserve(size)

    def segments(self, mode: Mode) -> Iterator[tuple[Family, int, slice]]:
        """A mode's pieces: the family, the offset of its row, and its range within the block."""
        first = 0
        for family, row in self.action.segments[mode]:
            offset = self._modes[family] + row * self.stride[family]
            yield family, offset, slice(first, first + family.orbits)
            first += family.orbits

    def transform(self, *, forward: bool) -> tuple[Run, ...]:
        runs: list[Run] = []
        for family in self.action.families:
            if family.size == 1:
                continue
            source, target = self._devices[family], self._modes[family]
            if not forward:
                source, target = target, source
            if network := family_network(family):
                vectors = self._processor.vectors(family.orbits)
                transform = Transform(network if forward else network.transposed(), vectors)
                runs.append(Run(transform, (source, target)))
            else:
                basis = family.basis if forward else family.basis.T
                runs += self._multiply(basis, self.stride[family], source, target)
        return merged(runs)

    def _multiply(self, basis: Floats, stride: int, source: int, target: int) -> Iterator[Run]:
        size, lanes, registers = len(basis), self._processor.lanes, self._processor.registers
        stored = self._workspace.store(basis)
        for column, vectors in pieces(stride // lanes, registers // 8 + 1):
            for row, rows in pieces(size, (registers - 2) // vectors - 1):
                start = column * lanes
                yield Run(
                    Product(rows, vectors, size, size, stride, stride, constant_scalars=True),
                    (stored + row * size, source + start, target + row * stride + start),
                )


_Panel = tuple[int, NDArray[Any], int]


def _panels(
    mode: Mode, block: NDArray[Any], bpms: _Side, correctors: _Side, processor: Processor
) -> Iterator[tuple[tuple[int, int, int, Product], _Panel]]:
    """Cut a block into panels whose sums fit the registers, each stored in reading order."""
    lanes, is_complex = processor.lanes, mode.kind == "complex"
    most_vectors = processor.sums // mode.parts
    pairs = product(enumerate(bpms.segments(mode)), enumerate(correctors.segments(mode)))
    for (term, (inputs, scalars, rows)), (piece, (outputs, target, columns)) in pairs:
        stride = correctors.stride[outputs]
        padded = np.pad(block[rows, columns], ((0, 0), (0, stride - outputs.orbits)))
        for first, vectors in pieces(stride // lanes, most_vectors):
            panel = padded[:, first * lanes : (first + vectors) * lanes]
            if is_complex:
                panel = np.hstack([panel.real, panel.imag])
            operation = Product(
                mode.parts,
                vectors,
                inputs.orbits,
                bpms.stride[inputs],
                panel.shape[1],
                stride,
                complex=is_complex,
                accumulate=term > 0,
            )
            yield (term, piece, first, operation), (scalars, panel, target + first * lanes)


def pieces(total: int, most: int) -> Iterator[tuple[int, int]]:
    """Starts and lengths of the fewest pieces of at most `most`, as even as they can be."""
    count = -(-total // most)
    length, longer = divmod(total, count or 1)
    for index in range(count):
        yield index * length + min(index, longer), length + (index < longer)
