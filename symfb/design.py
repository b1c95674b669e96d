"""A certified controller design: the only thing that passes from tuning to the loop."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from symfb import checks, stability
from symfb.arrays import Floats, read_only
from symfb.errors import InputError, UnstableDesignError
from symfb.files import PathLike
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.response import Response
from symfb.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class Design:
    """A gain, with the matrix and the settings that made it.

    Making one runs the exact stability test, so an unstable design cannot exist, whether it comes
    from tuning, from a file or from `dataclasses.replace`. `options` records what was asked of
    the tuning, `notes` what it had to say, and `report` its solver's figures.
    """

    response: Response
    gain: Gain
    loop: Loop
    method: str = "custom"
    regularisation: float = 0.0
    options: Mapping[str, object] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    report: Mapping[str, object] = field(default_factory=dict)
    pole_radius: float = field(init=False)
    eigenvalues: NDArray[np.complex128] = field(init=False, repr=False)  # of K R

    def __post_init__(self) -> None:
        regularisation = checks.non_negative("regularisation", self.regularisation)
        object.__setattr__(self, "regularisation", regularisation)
        for name in ("options", "report"):
            object.__setattr__(self, name, MappingProxyType(dict(getattr(self, name))))
        object.__setattr__(self, "notes", tuple(self.notes))
        if not all(isinstance(text, str) for text in (self.method, *self.notes)):
            raise InputError("the method and the notes must be text")
        shape = self.gain.bpms.devices, self.gain.correctors.devices
        if shape != self.response.matrix.shape:
            raise InputError(
                f"the gain is for a response matrix of shape {shape}, "
                f"not {self.response.matrix.shape}"
            )
        response, gain = self.weighted_pair()
        replace(self.response, matrix=response).check_usable()
        # Devices that are set aside neither read nor kick, so they are no part of the loop.
        bpms, correctors = self.gain.bpms.used, self.gain.correctors.used
        eigenvalues = stability.loop_eigenvalues(
            response[np.ix_(bpms, correctors)], gain[np.ix_(correctors, bpms)]
        )
        radius = stability.radius_of(eigenvalues, self.loop)
        if not stability.is_stable(radius):
            raise UnstableDesignError(
                f"the closed loop is unstable: it has a pole of magnitude {radius:.6g}"
            )
        object.__setattr__(self, "pole_radius", radius)
        object.__setattr__(self, "eigenvalues", read_only(eigenvalues))

    @property
    def symmetry(self) -> Symmetry:
        return self.gain.symmetry

    @property
    def coefficients(self) -> int:
        """The number of independent reals stored for K."""
        return self.gain.coefficients

    def gain_matrix(self) -> Floats:
        """The equivalent dense K, correctors × BPMs, in the response's order and units."""
        return self.gain.matrix()

    def weighted_pair(self) -> tuple[Floats, Floats]:
        """R and K as tuning sees them: with the weights in R, and zeros for devices set aside."""
        factors = np.outer(self.gain.bpms.factors, self.gain.correctors.factors)
        return np.where(factors > 0, self.response.matrix, 0) * factors, self.gain.matrix(
            weighted=False
        )

    def save(self, path: PathLike) -> None:
        """Write the design atomically, under exactly this name."""
        from symfb.design_file import write_design

        write_design(self, path)

    @staticmethod
    def load(path: PathLike) -> "Design":
        """Read a design and test its stability again."""
        from symfb.design_file import read_design

        return read_design(path)
