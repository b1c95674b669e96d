"""Local bumps: a straight line between two BPMs, and what it asks of the correctors. No I/O."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ioc.devices import Side, in_use
from ioc.supervisor.closed_loop import FeedForward
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError

_SLOWEST_MODE = 1e-5  # of the bandwidth. Weaker modes would take huge kicks.


class Layout(NamedTuple):
    """The devices' places round the ring, in metres, as far as they are known."""

    positions: tuple[float, ...] = ()
    circumference: float | None = None
    corrector_positions: tuple[float, ...] = ()

    def places(self, side: Side) -> tuple[float, ...]:
        return self.positions if side == "bpms" else self.corrector_positions

    def distances(self, first: int, last: int) -> Floats:
        """From `first` along the beam, for the BPMs up to `last`. NaN for the others."""
        if first == last:
            raise InputError("a bump needs two different BPMs")
        if not self.positions:
            raise InputError("a bump needs the BPMs' positions: give them in the configuration")
        ahead = np.array(self.positions) - self.positions[first]
        if self.circumference:
            ahead %= self.circumference
        if ahead[last] <= 0 or (self.circumference and 2 * ahead[last] > self.circumference):
            across = "" if self.circumference else ", or give the circumference"
            raise InputError(f"BPM {last} is not downstream of BPM {first}: swap them{across}")
        return np.where((ahead >= 0) & (ahead <= ahead[last]), ahead, np.nan)


@dataclass(frozen=True)
class Bump:
    """`position` is halfway between the two BPMs, and `angle` in the orbit's unit per metre."""

    first: int = 0
    last: int = 0
    position: float = 0.0
    angle: float = 0.0

    def laid_over(self, bumps: Floats, layout: Layout) -> Floats:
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
