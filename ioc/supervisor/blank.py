"""What stands in for the design of a ring whose response has yet to be measured."""

import numpy as np

from ioc.devices import Mask
from symfb.design import Design
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.placement import Placement
from symfb.request import REGULARISATION
from symfb.response import Response


def blank_design(
    response: Response, loop: Loop, used: tuple[Mask, Mask], regularisation: float = REGULARISATION
) -> Design:
    """Its matrix and its gain are zero. It names the devices, and nothing steers with it."""
    bpms, correctors = (Placement(len(side), np.flatnonzero(side)) for side in used)
    zero = Gain.from_matrix(np.zeros((len(correctors.slots), len(bpms.slots))))
    gain = Gain(zero.symmetry, zero.values, (bpms, correctors))
    return Design.of(response, gain, loop, method="none", regularisation=regularisation)
