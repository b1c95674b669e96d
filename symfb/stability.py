"""The exact stability test, which has the last word on every design."""

import math

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats
from symfb.loop import Loop

# A pole on the unit circle is computed a few rounding errors to either side of it.
_ROUNDING = 1e-13
_ENTRIES_AT_ONCE = 2**20


def loop_eigenvalues(response: Floats, gain: Floats) -> NDArray[np.complex128]:
    """The eigenvalues of K R. With more correctors than BPMs: those of R K, and exact zeros."""
    bpms, correctors = response.shape
    with np.errstate(over="ignore", invalid="ignore"):
        product = gain @ response if correctors <= bpms else response @ gain
    eigenvalues = np.zeros(correctors, complex)
    eigenvalues[: len(product)] = (
        np.linalg.eigvals(product) if np.isfinite(product).all() else np.inf
    )
    return eigenvalues


def pole_radius(response: Floats, gain: Floats, loop: Loop) -> float:
    """The largest closed-loop pole's magnitude, for the true response R and the gain K.

    Each eigenvalue λ of K R contributes the roots of z^d (z-a) + (1-a)(λ-1+leak).
    """
    return radius_of(loop_eigenvalues(response, gain), loop)


def radius_of(eigenvalues: NDArray[np.complex128], loop: Loop) -> float:
    """The same, from the eigenvalues of K R."""
    if not np.isfinite(eigenvalues).all():
        return math.inf
    eigenvalues = eigenvalues[eigenvalues.imag >= 0]  # Conjugates give the same radius.

    degree = loop.delay + 1
    companion = np.eye(degree, k=-1, dtype=complex)
    companion[0, 0] = loop.target_pole
    constants = (1 - loop.target_pole) * (eigenvalues - 1 + loop.leak)
    batch = max(1, _ENTRIES_AT_ONCE // degree**2)
    radius = 0.0
    for start in range(0, len(constants), batch):
        some = constants[start : start + batch]
        companions = np.tile(companion, (len(some), 1, 1))
        companions[:, 0, -1] -= some
        radius = max(radius, float(np.abs(np.linalg.eigvals(companions)).max()))
    return radius


def is_stable(radius: float) -> bool:
    return radius < 1 - _ROUNDING
