"""The gain that a controller applies."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from symfb.arrays import Floats, finite_vector, read_only, real_copy
from symfb.symmetry import Symmetry, no_symmetry


@dataclass(frozen=True, eq=False)
class Gain:
    """K (the paper's X), exactly symmetric because only its independent reals are kept."""

    symmetry: Symmetry
    values: Floats

    def __post_init__(self) -> None:
        values = finite_vector(self.values, self.symmetry.coefficients, "the gain")
        object.__setattr__(self, "values", read_only(values))

    @classmethod
    def from_matrix(cls, matrix: ArrayLike, symmetry: Symmetry | None = None) -> "Gain":
        """The projection of a correctors × BPMs matrix onto a symmetry, or all of it."""
        transposed = real_copy(matrix, "the gain").T
        symmetry = symmetry or no_symmetry(transposed.shape)
        return cls(symmetry, symmetry.compress(transposed))

    @property
    def coefficients(self) -> int:
        return len(self.values)

    def matrix(self) -> Floats:
        """The equivalent dense K, correctors × BPMs."""
        return self.symmetry.expand(self.values).T.copy()
