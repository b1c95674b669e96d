"""What a real ring adds to a layout: its border, its low-rank rest, weights and empty slots."""

from dataclasses import dataclass

import numpy as np

from symfb.arrays import Floats, Indices
from symfb.gain import Gain
from symfb.kernel.fused import pieces
from symfb.kernel.processor import Processor
from symfb.kernel.program import Product, Run, Scale, Span, merged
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

    def product(
        matrix: Floats, rows: Indices, source: int, target: int, add: bool
    ) -> tuple[Run, ...]:
        """target[rows] = matrix @ source, or += if `add`."""
        if not matrix.size:
            return ()
        padded = np.zeros((matrix.shape[1], processor.padded(int(rows.max()) + 1)))
        padded[:, rows] = matrix.T
        runs, lanes = [], processor.lanes
        for first, vectors in pieces(padded.shape[1] // lanes, processor.registers * 3 // 4):
            panel = workspace.store(padded[:, first * lanes : (first + vectors) * lanes])
            operation = Product(1, vectors, len(padded), 0, vectors * lanes, 0, accumulate=add)
            runs.append(Run(operation, (source, panel, target + first * lanes)))
        return merged(runs)

    def from_slots(matrix: Floats, target: int) -> tuple[Run, ...]:
        spread = np.zeros((len(matrix), bpms.symmetric_length))
        spread[:, regular_bpms] = matrix
        return product(spread, np.arange(len(matrix)), readings, target, add=False)

    strengths = workspace.reserve(processor.padded(rank))
    border = corrections + correctors.symmetric_length
    runs = [bpms.scale(gain.bpms, workspace)] if gain.bpms.weights is not None else []
    runs += layout.runs + from_slots(rest.right, strengths) + from_slots(rest.border_rows, border)
    runs += product(rest.left, correctors.slots[: len(rest.left)], strengths, corrections, add=True)
    border_readings = readings + bpms.symmetric_length
    runs += product(rest.border_columns, correctors.slots, border_readings, corrections, add=True)
    # An empty slot must stay at zero, or it would integrate and reach the kick limit.
    if gain.correctors.weights is not None or len(gain.correctors.filled) < gain.symmetry.shape[1]:
        runs.append(correctors.scale(gain.correctors, workspace))
    return tuple(runs)
