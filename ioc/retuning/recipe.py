"""The settings that a design is made for, and the checks of new ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ioc.devices import SIDES, used
from ioc.limits import positive_up_to
from ioc.supervisor import Limits
from symfb import checks
from symfb.arrays import finite_vector
from symfb.design import Design
from symfb.errors import InputError

_MOST_REGULARISATION = 1.0


@dataclass(frozen=True)
class Recipe:
    """The bandwidth and the regularisation are the first stage's."""

    bandwidth_hz: float
    regularisation: float
    bpms: tuple[bool, ...]
    correctors: tuple[bool, ...]

    @classmethod
    def of(cls, design: Design) -> "Recipe":
        bpms, correctors = (tuple(used(design, side).tolist()) for side in SIDES)
        return cls(design.loop.bandwidth_hz, design.regularisation, bpms, correctors)

    def changed(self, name: str, value: Any, design: Design, limits: Limits) -> "Recipe":
        if name == "bandwidth_hz":
            value = positive_up_to(value, limits.bandwidth_hz, "the bandwidth")
            replace(design.stages[0].alone.loop, bandwidth_hz=value)
        elif name == "regularisation":
            least, value = limits.min_regularisation, checks.finite("the regularisation", value)
            if not least <= value <= _MOST_REGULARISATION:
                raise InputError(
                    f"the regularisation must be from {least:g} to {_MOST_REGULARISATION:g}, "
                    f"not {value:g}"
                )
        else:
            value = enable_list(value, len(getattr(self, name)))
        return replace(self, **{name: value})


def enable_list(values: Any, count: int) -> tuple[bool, ...]:
    flags = finite_vector(np.ravel(values), count, "the list")
    if (wrong := np.flatnonzero((flags != 0) & (flags != 1))).size:
        raise InputError(f"entry {wrong[0]} must be 0 or 1, not {flags[wrong[0]]:g}")
    if not flags.any():
        raise InputError("at least one device must stay in use")
    return tuple((flags == 1).tolist())
