"""The Nyquist test of Π (1 + φ_i T), and the margins that it gives.

|T| falls and its lag grows all the way from 0 to half the sample rate. So each curve crosses the
unit circle at most once, at a known place, and no frequency grid is needed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats
from symfb.loop import Loop
from symfb.stability import loop_eigenvalues

_SCAN = 360
_HALVINGS = 40
_WIDEST_DB = 120.0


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


def nyquist(response: Floats, gain: Floats, loop: Loop) -> Nyquist:
    return nyquist_of(loop_eigenvalues(response, gain), loop)


def nyquist_of(eigenvalues: NDArray[np.complex128], loop: Loop) -> Nyquist:
    """The same, from the eigenvalues of K R."""
    if count := _encirclements(eigenvalues, loop):
        return Nyquist(count, 0.0, 0.0)
    # Eigenvalues come in conjugate pairs, so turning one way covers both.
    return Nyquist(
        0,
        _first(lambda db: _encirclements(10 ** (db / 20) * eigenvalues, loop), _WIDEST_DB),
        _first(lambda deg: _encirclements(np.exp(1j * np.radians(deg)) * eigenvalues, loop), 180),
    )


def _encirclements(eigenvalues: NDArray[np.complex128], loop: Loop) -> int:
    """Count the crossings of the real axis left of −1, which all lie where |φ T| > 1."""
    pole, phi = loop.target_pole, eigenvalues - 1 + loop.leak
    phi = phi[np.abs(phi) >= 1]
    # |e^(jθ) − a|² = (1 − a)² + 4a sin²(θ/2)
    sine = (1 - pole) * np.sqrt((np.abs(phi) ** 2 - 1) / (4 * pole))
    angle = 2 * np.arcsin(np.minimum(sine, 1))
    lag = (loop.delay * angle + np.angle(np.exp(1j * angle) - pole)) / math.tau
    start = np.angle(phi) / math.tau - 0.5
    crossings = np.floor(start + lag) - np.ceil(start - lag) + 1
    return int(np.where(sine >= 1, loop.delay + 1, crossings).sum())


def _first(unstable: Callable[[float], int], most: float) -> float:
    high = next((step for step in np.linspace(0, most, _SCAN + 1)[1:] if unstable(step)), None)
    if high is None:
        return math.inf
    low = high - most / _SCAN
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if unstable(middle) else (middle, high)
    return float(low)
