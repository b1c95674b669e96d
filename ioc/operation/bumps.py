"""Local bumps: a straight line between two BPMs, and what it asks of the correctors. No I/O."""

from dataclasses import dataclass

import numpy as np

from ioc.devices import Layout, in_use
from symfb.arrays import Floats
from symfb.design import Design

_SLOWEST_MODE = 1e-5  # of the bandwidth. Weaker modes would take huge kicks.


@dataclass(frozen=True)
class Bump:
    """A straight line of the orbit between two BPMs.

    Attributes:
        first: The upstream BPM.
        last: The downstream BPM.
        position: The offset halfway between them.
        angle: In the orbit's unit per metre.
    """

    first: int = 0
    last: int = 0
    position: float = 0.0
    angle: float = 0.0

    def laid_over(self, bumps: Floats, layout: Layout) -> Floats:
        """Return `bumps`, which has an offset for each BPM, with this bump's in their places."""
        distances = layout.distances(self.first, self.last)
        line = self.position + self.angle * (distances - distances[self.last] / 2)
        return np.where(np.isnan(distances), bumps, line)


def bump_kicks(design: Design, change: Floats) -> tuple[Floats, Floats]:
    """Find the slowest array's kicks to which the loop would, in the end, take a change of bumps.

    Returns:
        The kicks of all actuators, and by how much their orbit misses the change at each BPM.
    """
    stage = design.slowest_array
    response = stage.in_use(stage.response.matrix)
    gain = stage.gain.matrix()
    loop = gain @ response + max(stage.loop.leak, _SLOWEST_MODE) * np.eye(len(gain))
    own = np.linalg.lstsq(loop, gain @ change, rcond=None)[0]
    kicks = np.zeros(design.actuators.count)
    kicks[design.slowest_span] = own
    return kicks, (response @ own - change) * in_use(stage.gain.bpms)
