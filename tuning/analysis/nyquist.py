"""The Nyquist loci l λ of the eigenvalues λ of K R, and the margins that they give."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symfb.arrays import Complexes, Floats, Indices
from symfb.loop import Loop
from symfb.stability import certify_modes
from symfb.stage import loop_eigenvalues

_POINTS = 3000
_SLOWEST = 1e-15  # of the bandwidth
_NEAR_A_LINE = np.geomspace(1e-3, 4, 150)  # of its width
_HALVINGS = 40
_RAYS = 361
_WIDEST_GAIN = 1e6


class Nyquist(NamedTuple):
    """Each encirclement of the origin is an unstable pole.

    The margins say how far the gain of all correctors may rise, or their phase turn, together. They
    are 0 for an unstable loop.
    """

    encirclements: int
    gain_margin_db: float
    phase_margin_deg: float

    @property
    def stable(self) -> bool:
        return self.encirclements == 0


class Margins(NamedTuple):
    """The least gain, turn or delay of all correctors that puts a locus on −1."""

    gain_db: float
    phase_deg: float
    delay_seconds: float


def nyquist(response: Floats, gain: Floats, loop: Loop) -> Nyquist:
    """The generalised Nyquist test, and the margins of a stable loop.

    Args:
        response: R, as BPMs × correctors.
        gain: K, as correctors × BPMs.
        loop: The rate and the filters.
    """
    eigenvalues = loop_eigenvalues(response, gain)
    count = certify_modes(eigenvalues, loop).unstable_poles
    return Nyquist(count, 0.0, 0.0) if count else Nyquist(0, *margins(eigenvalues, loop)[:2])


def margins(eigenvalues: Complexes, loop: Loop) -> Margins:
    """For a stable loop. Eigenvalues come in conjugate pairs, so positive frequencies suffice."""
    eigenvalues = eigenvalues[np.abs(eigenvalues) > _SLOWEST]
    gains = _crossings(_leads, eigenvalues, loop)[2].real
    _, hz, turns = _crossings(_is_larger, eigenvalues, loop)
    return Margins(
        20 * math.log10(gains.min(initial=np.inf, where=(gains > 1) & (gains <= _WIDEST_GAIN))),
        math.degrees(np.abs(np.angle(turns)).min(initial=np.inf)),
        float((-np.angle(turns) % math.tau / (math.tau * hz)).min(initial=np.inf)),
    )


def stability_boundary(loop: Loop) -> Complexes:
    """Round the stable eigenvalues of K R: in each direction from 1, the nearest that is not."""
    rays = np.exp(1j * np.linspace(0, math.tau, _RAYS))
    reach = np.full(_RAYS, np.inf)
    owner, _, factors = _crossings(_leads, rays, loop, centre=1)
    np.minimum.at(reach, owner, np.where(factors.real > 0, factors.real, np.inf))
    # Negative frequencies give the mirror image.
    boundary: Complexes = 1 + np.minimum(reach, reach[::-1]) * rays
    return boundary


def locus_frequencies(loop: Loop) -> Floats:
    """Fine enough to follow the weakest mode, each line, and the ripple of the longest delay."""
    top = loop.sample_hz / 2
    grids = [np.geomspace(_SLOWEST * loop.bandwidth_hz, top, _POINTS)]
    grids += [np.linspace(0, top, _POINTS), around_resonances(loop, _NEAR_A_LINE)]
    return np.unique(np.concatenate(grids))[1:]


def around_resonances(loop: Loop, widths: Floats) -> Floats:
    """Each resonance's own frequency, and those that are so many of its widths to either side."""
    offsets = np.r_[-widths, 0, widths]
    return np.ravel([hz + width * offsets for hz, width in loop.resonances.items()])


def _leads(points: Complexes, rays: Complexes) -> Any:
    """Whether point ÷ ray is above the real axis. So many divisions would take long."""
    return points.imag * rays.real > points.real * rays.imag


def _is_larger(points: Complexes, rays: Complexes) -> Any:
    return np.abs(points) > np.abs(rays)


def _crossings(
    side: Callable[[Complexes, Complexes], Any], rays: Complexes, loop: Loop, centre: float = 0.0
) -> tuple[Indices, Floats, Complexes]:
    """At each frequency, one factor puts the locus of λ = centre + factor × ray on −1.

    Returns the ray's index, the frequency and that factor, wherever it changes its `side`, which is
    a function of factor × ray and of the ray.
    """

    def critical(hz: Floats) -> Any:
        """This is −1/l. Unlike l, it has no narrow peaks that a grid could miss."""
        return 1 - loop.leak - 1 / loop.target(hz) - centre

    hz = locus_frequencies(loop)
    hz = np.r_[-hz[0], hz, loop.sample_hz - hz[-2]]  # A locus may cross at either end.
    curve = critical(hz)
    sides = side(curve, rays[:, None])
    owner, index = np.divmod(np.flatnonzero(np.diff(sides)), len(hz) - 1)
    low = hz[index]
    high = hz[index + 1]
    start = sides[owner, index]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_before = side(critical(middle), rays[owner]) == start
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return owner, high, critical(high) / rays[owner]
