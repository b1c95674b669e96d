"""How a symmetry moves one side's devices, and the real orthogonal basis that goes with it.

Devices that are images of each other form an orbit. Each orbit gets a real Fourier basis of its
own, so one description serves cells, mirrors and permutations with cycles of mixed length.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from symfb.arrays import Floats, Indices, read_only
from symfb.errors import InputError


class Mode(NamedTuple):
    """One block of the symmetric domain.

    `frequency` is in waves per step of the rotation. At 0 and 1/2 a mode is `real`, or with a
    mirror `even` or `odd`. Between them it has a cosine and a sine part, which a `complex` block
    mixes, and to which a mirror gives the same real block `twice`.
    """

    frequency: Fraction
    kind: Literal["real", "even", "odd", "complex", "twice"]

    @property
    def parts(self) -> int:
        return 2 if self.kind in ("complex", "twice") else 1


@dataclass(frozen=True, eq=False)
class Family:
    """Orbits that share a basis. Each column of `devices` is one orbit.

    An orbit is one cycle of the rotation, or two that the mirror exchanges. A cycle that the
    mirror maps onto itself has an `axis`: its place j goes to place `axis` - j.
    """

    devices: Indices
    cycle: int
    axis: int | None

    @property
    def size(self) -> int:
        return int(self.devices.shape[0])

    @property
    def orbits(self) -> int:
        return int(self.devices.shape[1])

    @cached_property
    def modes(self) -> tuple[tuple[Mode, int], ...]:
        """Each mode with its first row in `basis`. A mode may come twice."""
        found = []
        row = 0
        for mode, _ in self._waves():
            found.append((mode, row))
            row += mode.parts
        return tuple(found)

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal rows: `basis @ x[devices]` is x in the symmetric domain."""
        places = np.arange(self.cycle) - (self.axis or 0) / 2
        rows = []
        for mode, weights in self._waves():
            turns = mode.frequency.numerator * places % mode.frequency.denominator
            wave = np.kron(weights, np.exp(2j * np.pi * turns / mode.frequency.denominator))
            if mode.parts == 2:
                rows += [wave.real, wave.imag]
            else:
                rows.append(wave.imag if mode.kind == "odd" else wave.real)
        basis: Floats = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return read_only(basis)

    def _waves(self) -> Iterator[tuple[Mode, tuple[complex, ...]]]:
        """Each mode with its weight on each cycle. Real parts are even about the mirror."""
        for harmonic in range(self.cycle // 2 + 1):
            frequency = Fraction(harmonic, self.cycle)
            travelling = frequency.denominator > 2
            if self.size > self.cycle:
                yield Mode(frequency, "twice" if travelling else "even"), (1, 1)
                yield Mode(frequency, "twice" if travelling else "odd"), (1j, -1j)
            elif self.axis is None:
                yield Mode(frequency, "complex" if travelling else "real"), (1,)
            elif travelling:
                yield Mode(frequency, "twice"), (1,)
            else:
                yield Mode(frequency, "odd" if harmonic and self.axis % 2 else "even"), (1,)


@dataclass(frozen=True, eq=False)
class Action:
    """The image of each device under the rotation (the paper's Π), and under the mirror."""

    rotation: Indices
    mirror: Indices | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rotation", as_permutation(self.rotation))
        if self.mirror is None:
            return
        mirror = as_permutation(self.mirror)
        rotation = self.rotation
        object.__setattr__(self, "mirror", mirror)
        identity = np.arange(len(rotation))
        if not (
            np.array_equal(mirror[mirror], identity)
            and np.array_equal(mirror[rotation[mirror[rotation]]], identity)
        ):
            raise InputError("a mirror must be its own inverse and reverse the rotation")

    def __len__(self) -> int:
        return len(self.rotation)

    @cached_property
    def families(self) -> tuple[Family, ...]:
        orbits: dict[tuple[int, int | None], list[list[int]]] = defaultdict(list)
        seen: set[int] = set()
        for first in range(len(self)):
            if first in seen:
                continue
            orbit = self._cycle(first)
            cycle = len(orbit)
            axis = None
            if self.mirror is not None:
                image = int(self.mirror[first])
                if image in orbit:
                    axis = orbit.index(image)
                else:
                    orbit += self._cycle(image)
            seen.update(orbit)
            orbits[cycle, axis].append(orbit)
        return tuple(
            Family(read_only(np.array(alike, np.intp).T.copy()), cycle, axis)
            for (cycle, axis), alike in orbits.items()
        )

    @cached_property
    def segments(self) -> dict[Mode, list[tuple[Family, int]]]:
        """Where each mode lives: families, and the row of their basis."""
        found = defaultdict(list)
        for family in self.families:
            for mode, row in family.modes:
                found[mode].append((family, row))
        return dict(sorted(found.items()))

    def width(self, mode: Mode) -> int:
        return sum(family.orbits for family, _ in self.segments.get(mode, ()))

    def transform(self) -> Floats:
        """The paper's V ⊗ I, made real. Its columns run by mode, cosines before sines."""
        return self.from_modes(np.eye(len(self)))

    def to_modes(self, matrix: Floats) -> Floats:
        """`transform().T @ matrix`, an orbit at a time."""
        modes = np.empty(matrix.shape)
        for family, places in self._places.items():
            modes[places] = np.tensordot(family.basis, matrix[family.devices], 1)
        return modes

    def from_modes(self, modes: Floats) -> Floats:
        """The product `transform() @ modes`, without forming that matrix."""
        matrix = np.empty(modes.shape)
        for family, places in self._places.items():
            matrix[family.devices] = np.tensordot(family.basis.T, modes[places], 1)
        return matrix

    def columns(self, mode: Mode, part: int = 0) -> slice:
        """The columns of `transform()` that hold a mode's cosine (0) or sine (1) part."""
        start = self._first_columns.get(mode, 0) + part * self.width(mode)
        return slice(start, start + self.width(mode))

    @cached_property
    def _places(self) -> dict[Family, Indices]:
        """The column of `transform()` for each row of a family's basis and each of its orbits."""
        places = {family: np.empty_like(family.devices) for family in self.families}
        column = 0
        for mode, segments in self.segments.items():
            for part in range(mode.parts):
                for family, row in segments:
                    places[family][row + part] = column + np.arange(family.orbits)
                    column += family.orbits
        return places

    @cached_property
    def _first_columns(self) -> dict[Mode, int]:
        starts = {}
        column = 0
        for mode in self.segments:
            starts[mode] = column
            column += mode.parts * self.width(mode)
        return starts

    def _cycle(self, first: int) -> list[int]:
        cycle = [first]
        while (following := int(self.rotation[cycle[-1]])) != first:
            cycle.append(following)
        return cycle


def as_permutation(images: object) -> Indices:
    array = np.asarray(images)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iu":
        raise InputError("a permutation is a list of whole numbers")
    missing = np.setdiff1d(np.arange(array.size), array)
    if missing.size:
        raise InputError(f"not a permutation of 0 to {array.size - 1}: {missing[0]} is missing")
    return read_only(array.astype(np.intp))
