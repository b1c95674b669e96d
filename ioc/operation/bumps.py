"""Local bumps: a straight line between two BPMs, and what it asks of the correctors. No I/O."""

from dataclasses import dataclass

import numpy as np

from ioc.devices import Layout, in_use
from ioc.supervisor.closed_loop import FeedForward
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


def feed_forward(design: Design, change: Floats) -> tuple[FeedForward, Floats]:
    """Where the loop would at long last take the kicks for this change, and what it would miss."""
    layer = design.slowest_array
    response, gain = layer.in_use(layer.response.matrix), layer.gain.matrix()
    loop = gain @ response + max(layer.loop.leak, _SLOWEST_MODE) * np.eye(len(gain))
    kicks = np.linalg.lstsq(loop, gain @ change, rcond=None)[0]
    reading = np.linalg.lstsq(gain, kicks, rcond=None)[0]
    missed, whole = (
        (response @ kicks - change) * in_use(layer.gain.bpms),
        np.zeros(design.actuators.count),
    )
    whole[design.slowest_span] = gain @ reading
    return FeedForward(design, whole, np.asarray(reading, np.float64)), missed
