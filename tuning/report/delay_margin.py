"""How much more delay than the design's the real loop may have."""

import math

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats
from symfb.loop import Loop

_POINTS = 6000
_SLOWEST = 1e-6  # of the bandwidth


def open_loop_curve(loop: Loop) -> tuple[Floats, NDArray[np.complex128]]:
    """Frequencies, and l at each, finely enough to follow the ripple of the longest delay."""
    top = loop.sample_hz / 2
    hz = np.union1d(
        np.geomspace(_SLOWEST * loop.bandwidth_hz, top, _POINTS // 2),
        np.linspace(0, top, _POINTS // 2)[1:],
    )
    return hz, np.array([loop.open_loop(frequency) for frequency in hz.tolist()])


def delay_margin(eigenvalues: NDArray[np.complex128], loop: Loop) -> float:
    """In seconds: the least delay that turns a point of some locus l λ onto −1.

    A delay keeps magnitudes, so only the points at which |l λ| passes 1 can get there.
    """
    hz, open_loop = open_loop_curve(loop)
    size, phase, least = np.log(np.abs(open_loop)), np.unwrap(np.angle(open_loop)), math.inf
    for eigenvalue in eigenvalues[eigenvalues != 0]:
        excess = size + math.log(abs(eigenvalue))
        before = np.flatnonzero((excess[:-1] > 0) != (excess[1:] > 0))
        place = before + excess[before] / (excess[before] - excess[before + 1])
        angle, at_hz = (np.interp(place, np.arange(len(hz)), curve) for curve in (phase, hz))
        turn = (angle + np.angle(eigenvalue) + math.pi) % math.tau
        least = float(np.min(turn / (math.tau * at_hz), initial=least))
    return least
