"""What a real ring adds to a layout: its border, its low-rank rest, weights and empty slots."""

from dataclasses import dataclass

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.gain import Gain
from symfb.kernel.fused import pieces
from symfb.kernel.processor import Processor
from symfb.kernel.program import Dots, Product, Run, Scale, Span, merged
from symfb.kernel.workspace import Layout, Workspace
from symfb.placement import Placement


@dataclass(frozen=True, eq=False)
class Places:
    """One side's span, which ends with the border, and where each used device is in it."""

    span: Span
    symmetric_length: int
    devices: Indices
    slots: Indices

    @classmethod
    def of(cls, placement: Placement, span: Span, slots: Indices, border: int) -> "Places":
        """`span` and `slots` are the symmetric part's, and `border` numbers follow it."""
        places = np.concatenate(
            [slots[placement.filled], span.length + np.arange(len(placement.border))]
        )
        return cls(Span(span.start, span.length + border), span.length, placement.used, places)

    def scale(self, placement: Placement, workspace: Workspace) -> Run:
        factors = np.zeros(self.span.length)
        factors[self.slots] = placement.factors[self.devices]
        return Run(Scale(self.span.length), (workspace.store(factors), self.span.start))


def complete_runs(
    gain: Gain,
    layout: Layout,
    bpms: Places,
    correctors: Places,
    workspace: Workspace,
    processor: Processor,
) -> tuple[Run, ...]:
    """All that lies between the readings and K y."""
    rest, rank = gain.rest, gain.rank
    regular_bpms = bpms.slots[: len(gain.bpms.regular)]
    readings, corrections = bpms.span.start, correctors.span.start
    lanes, most_sums = processor.lanes, processor.registers * 3 // 4

    def add_columns(matrix: Floats, source: int) -> tuple[Run, ...]:
        """corrections += matrix @ source, for the first correctors in use."""
        if not matrix.size:
            return ()
        rows = correctors.slots[: len(matrix)]
        padded = np.zeros((matrix.shape[1], processor.padded(int(rows.max()) + 1)))
        padded[:, rows] = matrix.T
        runs = []
        for first, vectors in pieces(padded.shape[1] // lanes, most_sums):
            panel = workspace.store(padded[:, first * lanes : (first + vectors) * lanes])
            operation = Product(1, vectors, len(padded), 0, vectors * lanes, 0, accumulate=True)
            runs.append(Run(operation, (panel, source, corrections + first * lanes)))
        return merged(runs)

    def dots(matrix: Floats, target: int) -> tuple[Run, ...]:
        """target = matrix @ the regular readings"""
        if not matrix.size:
            return ()
        spread = np.zeros((len(matrix), bpms.symmetric_length))
        spread[:, regular_bpms] = matrix
        runs = []
        for first, rows in pieces(len(matrix), most_sums):
            panel = spread[first : first + rows].reshape(rows, -1, lanes).swapaxes(0, 1)
            offsets = workspace.store(panel), readings, target + first
            runs.append(Run(Dots(rows, len(panel)), offsets))
        return merged(runs)

    strengths = workspace.reserve(processor.padded(rank))
    border = corrections + correctors.symmetric_length
    runs = [bpms.scale(gain.bpms, workspace)] if gain.bpms.weights is not None else []
    runs += dots(rest.right, strengths) + dots(rest.border_rows, border) + layout.runs
    runs += add_columns(rest.left, strengths)
    runs += add_columns(rest.border_columns, readings + bpms.symmetric_length)
    # An empty slot must stay at zero, or it would integrate and reach the kick limit.
    if gain.correctors.weights is not None or len(gain.correctors.filled) < gain.symmetry.shape[1]:
        runs.append(correctors.scale(gain.correctors, workspace))
    return tuple(runs)
