"""Where one side's devices stand in a gain."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from symfb.arrays import Floats, Indices, finite_vector, read_only
from symfb.errors import InputError

EMPTY = -1


def _none() -> Indices:
    return np.zeros(0, np.intp)


@dataclass(frozen=True, eq=False)
class Placement:
    """A device has a slot in the symmetric part, or is on the dense border, or is set aside.

    `slots` names the device in each slot, counted in the file's order. An `EMPTY` slot reads zero,
    or has its output dropped. `weights`, if any, multiply each device's readings or kicks.
    """

    devices: int
    slots: Indices
    border: Indices = field(default_factory=_none)
    weights: Floats | None = None

    def __post_init__(self) -> None:
        for name in ("slots", "border"):
            indices = np.asarray(getattr(self, name))
            if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
                raise InputError(f"{name} must be a list of whole numbers")
            object.__setattr__(self, name, read_only(indices.astype(np.intp)))
        used = self.used
        if not used.size or len(np.intersect1d(used, np.arange(self.devices))) != len(used):
            raise InputError(f"slots and border must name distinct devices, of {self.devices}")
        if self.weights is not None:
            weights = finite_vector(self.weights, self.devices, "the weights")
            if weights.min() <= 0:
                raise InputError("the weights must be above 0")
            object.__setattr__(self, "weights", read_only(weights))

    @classmethod
    def in_order(cls, devices: int) -> "Placement":
        return cls(devices, np.arange(devices))

    @cached_property
    def filled(self) -> Indices:
        """The slots that hold a device."""
        return read_only(np.flatnonzero(self.slots != EMPTY))

    @cached_property
    def regular(self) -> Indices:
        """The devices in those slots."""
        return read_only(self.slots[self.filled])

    @cached_property
    def used(self) -> Indices:
        """The regular devices, and then the border."""
        return read_only(np.concatenate([self.regular, self.border]))

    @property
    def set_aside(self) -> Indices:
        return np.setdiff1d(np.arange(self.devices), self.used)

    @property
    def factors(self) -> Floats:
        """Each device's weight, which is 0 if it is set aside."""
        factors = np.zeros(self.devices)
        factors[self.used] = 1 if self.weights is None else self.weights[self.used]
        return factors
