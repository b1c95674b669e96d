"""L-BFGS for functions that are infinite outside their domain, which SciPy's cannot take."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from symfb.arrays import Floats

Function = Callable[[Floats], tuple[float, Floats]]
"""The value and the gradient. Where the value is infinite, the gradient is not used."""

_MEMORY = 20
_PATIENCE = 10
_TRIALS = 30


def minimise(function: Function, start: Floats, iterations: int, tolerance: float) -> Floats:
    """Stop when ten iterations together gain less than `tolerance`."""
    point = start
    value, gradient = function(point)
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    values = deque([value], maxlen=_PATIENCE + 1)
    for _ in range(iterations):
        if not (math.isfinite(value) and gradient.any()):
            break
        if history:
            direction = _direction(gradient, history)
        else:
            direction = -0.01 * (np.linalg.norm(point) or 1) / np.linalg.norm(gradient) * gradient
        found = _search(function, point, value, float(np.vdot(gradient, direction)), direction)
        if found is None:
            break
        step = found[0] - point
        change = found[2] - gradient
        if np.vdot(step, change) > 0:
            history.append((step, change))
        point, value, gradient = found
        values.append(value)
        if len(values) > _PATIENCE and values[0] - value < tolerance:
            break
    return point


def _direction(gradient: Floats, history: deque[tuple[Floats, Floats]]) -> Floats:
    direction = -gradient
    shares = []
    for step, change in reversed(history):
        shares.append(np.vdot(step, direction) / np.vdot(step, change))
        direction = direction - shares[-1] * change
    step, change = history[-1]
    direction = direction * (np.vdot(step, change) / np.vdot(change, change))
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - np.vdot(change, direction) / np.vdot(step, change)) * step
    return direction


def _search(
    function: Function, point: Floats, value: float, slope: float, direction: Floats
) -> tuple[Floats, float, Floats] | None:
    """Bisect for the weak Wolfe conditions, which also suit functions that are nearly kinked."""
    low = 0.0
    high = math.inf
    length = 1.0
    found = None
    for _ in range(_TRIALS):
        trial = point + length * direction
        new_value, gradient = function(trial)
        if not new_value < value + 1e-4 * length * slope:
            high = length
        else:
            low = length
            found = (trial, new_value, gradient)
            if np.vdot(gradient, direction) >= 0.9 * slope:
                break
        length = (low + high) / 2 if high < math.inf else 2 * length
    return found
