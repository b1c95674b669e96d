"""The gain that a controller applies."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from symfb.arrays import Floats, Indices, finite_vector, read_only, real_copy
from symfb.errors import InputError
from symfb.placement import EMPTY, Placement
from symfb.symmetry import Symmetry, no_symmetry


@dataclass(frozen=True, eq=False)
class Irregular:
    """What a real ring needs beside the symmetric part. Devices are in `Placement`'s orders."""

    border_columns: Floats  # used correctors × border BPMs
    border_rows: Floats  # border correctors × regular BPMs
    left: Floats  # regular correctors × rank
    right: Floats  # rank × regular BPMs

    def __post_init__(self) -> None:
        for field in fields(self):
            array = real_copy(getattr(self, field.name), field.name)
            if array.ndim != 2 or not np.isfinite(array).all():
                raise InputError(f"{field.name} must be a matrix of finite numbers")
            object.__setattr__(self, field.name, read_only(array))

    @property
    def arrays(self) -> dict[str, Floats]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, eq=False)
class Gain:
    """K (the paper's X): a symmetric part, and for a real ring a border and a low-rank rest.

    Args:
        symmetry: That of the symmetric part, which acts on slots.
        values: That part's independent reals. Only these are kept, so the symmetry is exact.
        placements: The BPMs' slots, and the correctors'. By default, the devices in their order.
        irregular: The border and the rest.
    """

    symmetry: Symmetry
    values: Floats
    placements: tuple[Placement, Placement] | None = None
    irregular: Irregular | None = None

    def __post_init__(self) -> None:
        values = finite_vector(self.values, self.symmetry.coefficients, "the gain")
        object.__setattr__(self, "values", read_only(values))
        bpms, correctors = self.bpms, self.correctors
        if (len(bpms.slots), len(correctors.slots)) != self.symmetry.shape:
            raise InputError(f"the slots do not fit the symmetry {self.symmetry.name}")
        shapes = [array.shape for array in self.rest.arrays.values()]
        if shapes != _irregular_shapes(bpms, correctors, self.rank):
            raise InputError("the border or the low-rank part does not fit the devices")

    @classmethod
    def from_matrix(cls, matrix: ArrayLike, symmetry: Symmetry | None = None) -> "Gain":
        """The gain that is nearest to a matrix, among those with a symmetry.

        Args:
            matrix: K, correctors × BPMs.
            symmetry: By default none, which keeps the whole matrix.
        """
        transposed = real_copy(matrix, "the gain").T
        symmetry = symmetry or no_symmetry(transposed.shape)
        return cls(symmetry, symmetry.compress(transposed))

    @cached_property
    def bpms(self) -> Placement:
        return self.placements[0] if self.placements else Placement.in_order(self.symmetry.shape[0])

    @cached_property
    def correctors(self) -> Placement:
        return self.placements[1] if self.placements else Placement.in_order(self.symmetry.shape[1])

    @cached_property
    def rest(self) -> Irregular:
        """The border and the low-rank part, with empty matrices if there are none."""
        shapes = _irregular_shapes(self.bpms, self.correctors, 0)
        return self.irregular or Irregular(*map(np.zeros, shapes))

    @property
    def rank(self) -> int:
        return len(self.rest.right)

    @property
    def coefficients(self) -> int:
        weights = (side.weights for side in (self.bpms, self.correctors))
        arrays = (self.values, *self.rest.arrays.values(), *weights)
        return sum(array.size for array in arrays if array is not None)

    @property
    def is_weighted(self) -> bool:
        return self.bpms.weights is not None or self.correctors.weights is not None

    def symmetric_part(self) -> Floats:
        """Corrector slots × BPM slots."""
        return self.symmetry.expand(self.values).T

    def matrix(self, *, weighted: bool = True) -> Floats:
        """The equivalent dense K, correctors × BPMs. It is zero for devices that are set aside."""
        bpms, correctors, rest = self.bpms, self.correctors, self.rest
        gain = np.zeros((correctors.devices, bpms.devices))
        regular = self.symmetric_part()[np.ix_(correctors.filled, bpms.filled)]
        gain[np.ix_(correctors.regular, bpms.regular)] = regular + rest.left @ rest.right
        gain[np.ix_(correctors.border, bpms.regular)] = rest.border_rows
        gain[np.ix_(correctors.used, bpms.border)] = rest.border_columns
        return gain * np.outer(correctors.factors, bpms.factors) if weighted else gain

    def without(self, bpms: ArrayLike, correctors: ArrayLike) -> "Gain":
        """The same gain with these devices set aside too. No other entry changes."""

        def is_kept(devices: Indices, gone: ArrayLike) -> NDArray[np.bool_]:
            return ~np.isin(devices, gone)

        def placement(side: Placement, gone: ArrayLike) -> Placement:
            slots = np.where(is_kept(side.slots, gone), side.slots, EMPTY)
            return replace(side, slots=slots, border=side.border[is_kept(side.border, gone)])

        rows, columns, rest = self.correctors, self.bpms, self.rest
        regular_bpms = is_kept(columns.regular, bpms)
        irregular = Irregular(
            rest.border_columns[is_kept(rows.used, correctors)][:, is_kept(columns.border, bpms)],
            rest.border_rows[is_kept(rows.border, correctors)][:, regular_bpms],
            rest.left[is_kept(rows.regular, correctors)],
            rest.right[:, regular_bpms],
        )
        placements = placement(columns, bpms), placement(rows, correctors)
        return replace(self, placements=placements, irregular=self.irregular and irregular)

    def as_dense(self, weighted: Floats | None = None) -> "Gain":
        """The same K with no structure, on the same devices.

        Args:
            weighted: Another K to take its place, which is for the ring with this gain's weights.
        """
        kept = weighted is not None
        bpms, correctors = (
            Placement(side.devices, np.sort(side.used), weights=side.weights if kept else None)
            for side in (self.bpms, self.correctors)
        )
        matrix = self.matrix() if weighted is None else weighted
        dense = Gain.from_matrix(matrix[np.ix_(correctors.slots, bpms.slots)])
        return replace(dense, placements=(bpms, correctors))


def _irregular_shapes(bpms: Placement, correctors: Placement, rank: int) -> list[tuple[int, int]]:
    return [
        (len(correctors.used), len(bpms.border)),
        (len(correctors.border), len(bpms.regular)),
        (len(correctors.regular), rank),
        (rank, len(bpms.regular)),
    ]
