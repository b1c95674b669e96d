"""The set S of matrices that have a given symmetry."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats, Indices, read_only
from symfb.errors import InputError
from symfb.symmetry.action import Action, Mode


class Block(NamedTuple):
    """The shape of one diagonal block in the symmetric domain."""

    mode: Mode
    bpms: int
    correctors: int

    @property
    def coefficients(self) -> int:
        return self.bpms * self.correctors * (2 if self.mode.kind == "complex" else 1)


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The matrices that stay the same when BPMs and correctors are moved together.

    Every matrix here is BPMs × correctors, so pass a gain transposed.
    """

    name: str
    bpms: Action
    correctors: Action

    def __post_init__(self) -> None:
        if (self.bpms.mirror is None) != (self.correctors.mirror is None):
            raise InputError("a mirror must move both the BPMs and the correctors")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bpms), len(self.correctors)

    @property
    def mirrored(self) -> bool:
        return self.bpms.mirror is not None

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(
            Block(mode, self.bpms.width(mode), self.correctors.width(mode))
            for mode in self.bpms.segments
            if mode in self.correctors.segments
        )

    @property
    def coefficients(self) -> int:
        """The number of independent reals in a matrix of S."""
        return sum(block.coefficients for block in self.blocks)

    def transposed(self) -> "Symmetry":
        """The same symmetry for matrices of the other orientation, such as a gain."""
        return Symmetry(self.name, self.correctors, self.bpms)

    def without_mirror(self) -> "Symmetry":
        """The symmetry of the rotation alone, which every matrix of S has too."""
        return Symmetry(
            f"{self.name} without its mirror",
            Action(self.bpms.rotation),
            Action(self.correctors.rotation),
        )

    @cached_property
    def labels(self) -> Indices:
        """For each entry, the coefficient that it equals, numbered in order of first use.

        Design files store coefficients in this order, so it must never change.
        """
        entries = np.arange(self.shape[0] * self.shape[1]).reshape(self.shape)
        first = entries
        rows = self.bpms.rotation
        columns = self.correctors.rotation
        # Each round doubles the number of images seen, so a group of huge order costs little.
        while ((moved := first[rows].take(columns, axis=1)) < first).any():
            first = np.minimum(first, moved)
            rows = rows[rows]
            columns = columns[columns]
        if self.bpms.mirror is not None and self.correctors.mirror is not None:
            first = np.minimum(first, first[np.ix_(self.bpms.mirror, self.correctors.mirror)])
        labels: Indices = (np.cumsum(first == entries) - 1)[first]
        return read_only(labels)

    @cached_property
    def multiplicities(self) -> Indices:
        """For each coefficient, how many entries equal it."""
        return read_only(np.bincount(self.labels.ravel()))

    def compress(self, matrix: Floats) -> Floats:
        """The independent reals of the matrix's projection."""
        self._check(matrix)
        means: Floats = np.bincount(self.labels.ravel(), np.ravel(matrix)) / self.multiplicities
        return means

    def expand(self, coefficients: Floats) -> Floats:
        return coefficients[self.labels]

    def project(self, matrix: Floats) -> Floats:
        """P_S: the average over the group, which is the nearest matrix in the Frobenius norm."""
        return self.expand(self.compress(matrix))

    def transform(self, matrix: Floats) -> Floats:
        """The matrix in the symmetric domain, where those of S are block diagonal."""
        self._check(matrix)
        if self.coefficients == matrix.size:
            return np.array(matrix, np.float64)
        return self.bpms.to_modes(self.correctors.to_modes(np.asarray(matrix).T).T)

    def to_blocks(self, matrix: Floats) -> list[NDArray[Any]]:
        """The diagonal blocks of the matrix's projection, in the order of `blocks`."""
        transformed = self.transform(matrix)

        def part(mode: Mode, row: int, column: int) -> Floats:
            return transformed[self.bpms.columns(mode, row), self.correctors.columns(mode, column)]

        blocks: list[NDArray[Any]] = []
        for mode, _, _ in self.blocks:
            real = sum(part(mode, index, index) for index in range(mode.parts)) / mode.parts
            if mode.kind == "complex":
                blocks.append(real + 0.5j * (part(mode, 0, 1) - part(mode, 1, 0)))
            else:
                blocks.append(np.asarray(real))
        return blocks

    def from_blocks(self, blocks: list[NDArray[Any]]) -> Floats:
        """The matrix of S that has these blocks."""
        transformed = np.zeros(self.shape)
        for (mode, _, _), block in zip(self.blocks, blocks, strict=True):
            rows = [self.bpms.columns(mode, part) for part in range(mode.parts)]
            columns = [self.correctors.columns(mode, part) for part in range(mode.parts)]
            for row, column in zip(rows, columns, strict=True):
                transformed[row, column] = block.real
            if mode.kind == "complex":
                transformed[rows[0], columns[1]] = block.imag
                transformed[rows[1], columns[0]] = -block.imag
        return self.bpms.from_modes(self.correctors.from_modes(transformed.T).T)

    def _check(self, matrix: Floats) -> None:
        if np.shape(matrix) != self.shape:
            raise InputError(
                f"{self.name} was made for a matrix of shape {self.shape}, not {np.shape(matrix)}"
            )
