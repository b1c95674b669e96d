"""Linear algebra for the analysis and the solvers, and the reuse of costly decompositions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats

Matrix = NDArray[Any]

_MOST_FINE = 300  # BPMs
_DOUBLINGS = 45
_DIVERGED = 1e30

Result = TypeVar("Result")

_kept: ContextVar[dict[object, tuple[list[Floats], Any]]] = ContextVar("kept")


def is_huge(response: Matrix) -> bool:
    """Whether a ring is so large that its figures are worked out only to about 0.01 dB."""
    return len(response) > _MOST_FINE


def gram(matrix: Matrix) -> Matrix:
    """MᴴM. Its eigenvalues give the larger singular values in a third of an SVD's time."""
    product: Matrix = matrix.conj().mT @ matrix
    return product


def norms_of(stack: Matrix) -> Floats:
    """The 2-norm of each matrix in a stack."""
    tall = stack if stack.shape[-2] >= stack.shape[-1] else stack.mT
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram(tall))[..., -1], 0))


def norm(matrix: Matrix) -> float:
    """The 2-norm: the largest singular value."""
    return float(norms_of(matrix))


def spectral_radius(matrix: Matrix) -> float:
    """ρ: the largest eigenvalue's magnitude."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def sensitivity_matrix(loop_gain: Floats, open_loop: complex) -> Matrix:
    """S = (I + l R K)⁻¹, from a disturbance to the orbit."""
    return np.linalg.inv(np.eye(len(loop_gain)) + open_loop * loop_gain)


def lyapunov_pair(matrix: Floats) -> tuple[Floats, Floats] | None:
    """P = AᵀPA + I and Q = AQAᵀ + I, or None unless ρ(A) < 1.

    Summing by repeated squaring gives both for the price of some products, and detects ρ ≥ 1.
    """
    power = matrix
    left = np.eye(len(matrix))
    right = np.eye(len(matrix))
    for _ in range(_DOUBLINGS):
        size = np.vdot(power, power)
        if size < 1e-14:
            return left, right
        if not size < _DIVERGED:
            break
        left = left + power.T @ left @ power
        right = right + power @ right @ power.T
        power = power @ power
    return None


@contextmanager
def sharing() -> Iterator[None]:
    """Within this, each `shared` function keeps its last result. The outermost one frees them."""
    token = _kept.set(_kept.get({}))
    try:
        yield
    finally:
        _kept.reset(token)


def shared(function: Callable[..., Result]) -> Callable[..., Result]:
    """For a function of arrays, whose result nobody changes."""

    @wraps(function)
    def reusing(*arrays: Floats) -> Result:
        kept = _kept.get(None)
        if kept is None:
            return function(*arrays)
        if function not in kept or not all(map(np.array_equal, arrays, kept[function][0])):
            kept.pop(function, None)  # First, so that two results never take memory together.
            kept[function] = [array.copy() for array in arrays], function(*arrays)
        result: Result = kept[function][1]
        return result

    return reusing
