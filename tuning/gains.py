"""The gains that have a closed form."""

import numpy as np

from symfb.arrays import Floats
from symfb.gain import Gain
from symfb.symmetry import Symmetry


def dense_gain(response: Floats, regularisation: float = 0.0) -> Floats:
    """V diag(σ/(σ²+c²)) Uᵀ with c = `regularisation` × σ_max. At 0 it is the pseudoinverse."""
    left, sigma, right = np.linalg.svd(response, full_matrices=False)
    gain: Floats = (right.T * inverted(sigma, response.shape, regularisation)) @ left.T
    return gain


def inverted(sigma: Floats, shape: tuple[int, ...], regularisation: float) -> Floats:
    """The dense gain's singular values. Those of R that are only rounding error give 0."""
    real = sigma > sigma.max() * max(shape) * np.finfo(float).eps
    damped = np.square(np.hypot(sigma, regularisation * sigma.max()))
    result: Floats = np.divide(sigma, damped, out=np.zeros_like(sigma), where=real)
    return result


def frobenius_gain(response: Floats, symmetry: Symmetry, regularisation: float = 0.0) -> Gain:
    """The dense gain of the nearest symmetric matrix. It inherits the symmetry."""
    return Gain.from_matrix(dense_gain(symmetry.project(response), regularisation), symmetry)
