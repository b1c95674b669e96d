"""The gains that have a closed form, and the error matrix Φ that compares any gain with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats
from symfb.gain import Gain
from symfb.symmetry import Symmetry
from tuning.analysis.linalg import shared


@shared
def singular_system(response: Floats) -> tuple[Floats, Floats, Floats]:
    """U, σ and Vᵀ. U is square, so it also spans the orbits that no kick can make."""
    return np.linalg.svd(response, full_matrices=len(response) > response.shape[1])


def dense_gain(response: Floats, regularisation: float = 0.0, modes: int | None = None) -> Floats:
    """V diag(σ/(σ²+c²)) Uᵀ with c = `regularisation` × σ_max. At 0 it is the pseudoinverse.

    With `modes`, only that many of the largest σ are inverted.

    Args:
        response: R, as BPMs × correctors.
        regularisation: That of the dense gain, as a share of R's largest singular value.
        modes: How many of the strongest modes the dense gain corrects, or None for all.
    """
    left, sigma, right = singular_system(response)
    inverse = inverted(sigma, response.shape, regularisation, modes)
    gain: Floats = (right.T * inverse) @ left[:, : len(sigma)].T
    return gain


def inverted(
    sigma: Floats, shape: tuple[int, ...], regularisation: float, modes: int | None = None
) -> Floats:
    """The dense gain's singular values. Those of R that are only rounding error give 0."""
    kept = sigma > sigma.max() * max(shape) * np.finfo(float).eps
    if modes is not None:
        kept[np.argsort(-sigma, kind="stable")[modes:]] = False
    damped = np.square(np.hypot(sigma, regularisation * sigma.max()))
    result: Floats = np.divide(sigma, damped, out=np.zeros_like(sigma), where=kept)
    return result


def dense_modes(
    response: Floats, regularisation: float = 0.0, modes: int | None = None
) -> tuple[Floats, Floats]:
    """R's singular values that are more than rounding, and the dense loop's gain in each."""
    sigma = singular_system(response)[1]
    sigma = sigma[inverted(sigma, response.shape, 0) > 0]
    return sigma, sigma * inverted(sigma, response.shape, regularisation, modes)


def correctable_orbits(response: Floats) -> Floats:
    """An orthonormal basis of the orbits that kicks can make, with the weakest mode last."""
    left, sigma, _ = singular_system(response)
    return left[:, : np.count_nonzero(inverted(sigma, response.shape, 0))]


def is_present(response: Floats) -> NDArray[np.bool_]:
    """For each entry, whether both its devices are there. A missing one has only zeros."""
    return np.outer(response.any(axis=1), response.any(axis=0))


def nearest_symmetric(response: Floats, symmetry: Symmetry) -> Floats:
    """P_S(R). The images of a missing device stand in for it."""
    present = is_present(response)
    if present.all():
        return symmetry.project(response)
    share = symmetry.compress(present.astype(np.float64))
    return symmetry.expand(symmetry.compress(response) / np.where(share > 0, share, 1))


def frobenius_gain(
    response: Floats, symmetry: Symmetry, regularisation: float = 0.0, modes: int | None = None
) -> Gain:
    """The dense gain of the nearest symmetric matrix, which is inverted a block at a time.

    A symmetric gain takes both of a pair of equal modes or neither, so it may keep one less.

    Args:
        response: R, as BPMs × correctors.
        symmetry: From `symfb.parse_symmetry`.
        regularisation: That of the dense gain, as a share of R's largest singular value.
        modes: How many of the strongest modes the dense gain corrects, or None for all.
    """
    blocks = symmetry.to_blocks(nearest_symmetric(response, symmetry))
    systems = [np.linalg.svd(block, full_matrices=False) for block in blocks]
    sigma = np.concatenate([system.S for system in systems])
    counts = [len(system.S) for system in systems]
    if modes is not None:
        sizes = np.repeat([block.mode.parts for block in symmetry.blocks], counts)
        modes = int(np.sum(np.cumsum(sizes[np.argsort(-sigma, kind="stable")]) <= modes))
    inverse = inverted(sigma, response.shape, regularisation, modes)
    inverses = np.split(inverse, np.cumsum(counts)[:-1])
    transposed = [one.U * inverse @ one.Vh for one, inverse in zip(systems, inverses, strict=True)]
    return Gain(symmetry, symmetry.compress(symmetry.from_blocks(transposed)))


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """Φ(X) = R X − R K_dense, or X R − K_dense R where `at_correctors`.

    Without regularisation and at full rank this is the paper's R X − I, or X R − I when there are
    more BPMs than correctors. Otherwise those have eigenvalues near −1 by design, and say nothing.
    """

    response: Floats
    dense_loop: Floats
    at_correctors: bool

    @classmethod
    def of(
        cls, response: Floats, regularisation: float = 0.0, modes: int | None = None
    ) -> "ErrorMap":
        dense = dense_gain(response, regularisation, modes)
        if len(response) > len(dense) and regularisation == 0:
            return cls(response, dense @ response, at_correctors=True)
        return cls(response, response @ dense, at_correctors=False)

    def __call__(self, gain: Any) -> Any:
        """The gain may be an array or a CVXPY expression."""
        return self.linear(gain) - self.dense_loop

    def linear(self, gain: Any) -> Any:
        return gain @ self.response if self.at_correctors else self.response @ gain

    def adjoint(self, matrix: Floats) -> Floats:
        """Turns a gradient with respect to Φ into one with respect to the gain."""
        return matrix @ self.response.T if self.at_correctors else self.response.T @ matrix
