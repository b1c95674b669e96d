"""A ring's response matrix in one plane."""

from dataclasses import dataclass

import numpy as np

from symfb import checks
from symfb.arrays import Floats, check_matrix_shape, read_only, real_copy
from symfb.beam import SourcePoint
from symfb.errors import InputError
from symfb.units import millimetre_in


@dataclass(frozen=True, eq=False)
class Coupling:
    """The rest of the matrix of both planes, as one plane sees it, in the file's units.

    `other` is the other plane's own matrix. `to_other` is its BPMs × this plane's correctors, and
    `from_other` is this plane's BPMs × its correctors.
    """

    other: Floats
    to_other: Floats
    from_other: Floats

    def __post_init__(self) -> None:
        for field in ("other", "to_other", "from_other"):
            block = real_copy(getattr(self, field), f"the coupling's {field}")
            check_matrix_shape(block.shape)
            object.__setattr__(self, field, read_only(block))
        if (found := (len(self.to_other), self.from_other.shape[1])) != self.other.shape:
            raise InputError(
                f"the cross-plane blocks are for a plane of shape {found}, not {self.other.shape}"
            )

    @property
    def own_shape(self) -> tuple[int, int]:
        return len(self.from_other), self.to_other.shape[1]


@dataclass(frozen=True, eq=False)
class Response:
    """R, BPMs × correctors, in the order and units of its file. Unknown names are empty.

    `flagged_bpms` and `flagged_correctors` are those, from 0, that the file itself calls bad.
    `notes` says what the reader had to assume or leave out. `noise` is the rms error of each entry
    as it was measured, in the matrix's units, or 0 if that is not known.

    `rf` is the orbit for each hertz of RF frequency, and `coupling` has the cross-plane blocks.
    `magnets` has a column for each quadrupole: the orbit when it moves sideways by a unit. Each is
    None if it is not known, or does not fit the matrix's shape, as when `replace` has put a part
    of the matrix in its place. `sources` are a lattice's straights, which tuning takes as its
    source points unless it is given others.
    """

    matrix: Floats
    plane: str | None = None
    source: str = ""
    orbit_unit: str = ""
    kick_unit: str = ""
    bpm_names: tuple[str, ...] = ()
    corrector_names: tuple[str, ...] = ()
    flagged_bpms: tuple[int, ...] = ()
    flagged_correctors: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    noise: float = 0.0
    rf: Floats | None = None
    coupling: Coupling | None = None
    magnets: Floats | None = None
    sources: tuple[SourcePoint, ...] = ()

    def __post_init__(self) -> None:
        matrix = real_copy(self.matrix, "a response matrix")
        check_matrix_shape(matrix.shape)
        object.__setattr__(self, "matrix", read_only(matrix))
        object.__setattr__(self, "noise", checks.non_negative("noise", self.noise))
        if self.rf is not None:
            rf = read_only(real_copy(self.rf, "the response to the RF"))
            if rf.ndim != 1:
                raise InputError(f"the response to the RF must be a vector, not {rf.shape}")
            object.__setattr__(self, "rf", rf if len(rf) == self.bpms else None)
        if self.magnets is not None:
            magnets = read_only(real_copy(self.magnets, "the response to the magnets"))
            is_fit = magnets.ndim == 2 and len(magnets) == self.bpms and np.isfinite(magnets).all()
            object.__setattr__(self, "magnets", magnets if is_fit and magnets.any() else None)
        if self.coupling and self.coupling.own_shape != matrix.shape:
            object.__setattr__(self, "coupling", None)
        if self.plane is not None:
            checks.one_of("plane", self.plane, checks.PLANES)
        for field, count in (("bpm_names", self.bpms), ("corrector_names", self.correctors)):
            names = tuple(getattr(self, field))
            if len(names) not in (0, count):
                raise InputError(f"{field} has {len(names)} names for {count} devices")
            object.__setattr__(self, field, names)
        for field, count in (("flagged_bpms", self.bpms), ("flagged_correctors", self.correctors)):
            indices = (checks.whole(field, index, 0, count - 1) for index in getattr(self, field))
            object.__setattr__(self, field, tuple(indices))
        object.__setattr__(self, "notes", tuple(self.notes))
        object.__setattr__(self, "sources", tuple(self.sources))
        texts = (self.source, self.orbit_unit, self.kick_unit, *self.notes, *self.bpm_names)
        if not all(isinstance(text, str) for text in (*texts, *self.corrector_names)):
            raise InputError("the source, the units and the device names must be text")

    @property
    def bpms(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def correctors(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that doubt the numbers themselves. Each starts with "warning: "."""
        return tuple(note for note in self.notes if note.startswith("warning: "))

    @property
    def millimetre(self) -> float:
        """One millimetre in the orbit's unit."""
        return millimetre_in(self.orbit_unit)

    def check_usable(self) -> None:
        """A file may hold NaN or nothing at all. It can be inspected, but not controlled."""
        name = self.source or "the response matrix"
        bad = np.argwhere(~np.isfinite(self.matrix))
        if len(bad):
            row, column = bad[0]
            raise InputError(
                f"{name}: the entry of BPM {row} and corrector {column} (from 0) is "
                f"{self.matrix[row, column]}, and all must be finite"
            )
        largest = np.abs(self.matrix).max()
        if largest == 0:
            raise InputError(f"{name}: every entry is zero")
        if not 1e-60 < largest < 1e60:  # Products of four entries must stay in range.
            raise InputError(f"{name}: the largest entry, {largest:g}, is outside 1e-60 to 1e60")
