"""Local bumps: a straight line between two BPMs, and what it asks of the correctors. No I/O."""

import itertools
from dataclasses import dataclass

import numpy as np

from ioc.devices import Layout, Mask, in_use
from ioc.supervisor.status import Settings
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

    def span(self, layout: Layout) -> Mask:
        """Return which BPMs it covers."""
        return np.isfinite(layout.distances(self.first, self.last))


def names_by_bpm(settings: Settings) -> list[str]:
    """Return the name of each BPM's bump, or nothing. A run of unnamed offsets is named here."""
    names = list(settings.bump_names or [""] * len(settings.bumps))
    for bpm in np.flatnonzero(settings.bumps).tolist():
        if not names[bpm]:
            carries_on = bpm and names[bpm - 1] and names[bpm - 1] not in settings.bump_names
            names[bpm] = names[bpm - 1] if carries_on else free_name(names)
    return names


def free_name(taken: list[str]) -> str:
    return next(name for number in itertools.count(1) if (name := f"bump{number}") not in taken)


def bumps_in_force(settings: Settings, layout: Layout) -> dict[str, Bump]:
    """Return each bump by its name, from the offsets of the BPMs at its ends."""
    names = np.array(names_by_bpm(settings))
    places = np.array(layout.positions or range(len(names)), float)
    bumps = {}
    for name in filter(None, dict.fromkeys(names.tolist())):
        own = np.flatnonzero(names == name)
        own = own[np.argsort(places[own])]
        # It starts after the widest gap, which may be across the ring's start.
        around = layout.circumference or np.inf
        gaps = np.diff(places[own], prepend=places[own[-1]] - around)
        first, last = own[gaps.argmax()], own[gaps.argmax() - 1]
        length = (places[last] - places[first]) % around
        start, end = settings.bumps[[first, last]].tolist()
        angle = float((end - start) / length) if length else 0.0
        bumps[name] = Bump(int(first), int(last), (start + end) / 2, angle)
    return bumps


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
