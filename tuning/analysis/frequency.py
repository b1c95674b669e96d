"""The closed loop over frequency: sensitivity, performance error, robustness and bandwidth."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from symfb.arrays import Floats
from symfb.loop import Loop
from tuning.gains import dense_gain, inverted, singular_system
from tuning.large.reduced import is_large, reduced_loop
from tuning.linalg import Matrix, norm, sensitivity

_SLOWEST = 1e-7  # of the target bandwidth
_SCAN_FACTOR = 3.0
_APPROACH = math.log(10)
_3_DB = math.log(2) / 2


class Gains(NamedTuple):
    largest: Floats
    smallest: Floats


def sensitivity_gains(response: Floats, gain: Floats, loop: Loop, hz: ArrayLike) -> Gains:
    """The extreme singular values of S at each frequency."""
    sigma = np.array([np.linalg.svdvals(s) for _, s in _sweep(response @ gain, loop, hz)])
    return Gains(sigma[:, 0], sigma[:, -1])


def performance_error(
    response: Floats, gain: Floats, loop: Loop, hz: ArrayLike, regularisation: float = 0.0
) -> Floats:
    """‖E‖ = ‖S_dense − S‖ at each frequency."""
    if is_large(response):
        return reduced_loop(response, gain).norms("error", _open_loops(loop, hz), regularisation)
    dense_loop = response @ dense_gain(response, regularisation)
    pairs = zip(_sweep(dense_loop, loop, hz), _sweep(response @ gain, loop, hz), strict=True)
    return np.array([norm(dense - own) for (_, dense), (_, own) in pairs])


def performance_bound(
    response: Floats,
    gain: Floats,
    loop: Loop,
    hz: ArrayLike,
    regularisation: float = 0.0,
    *,
    remainder: bool = True,
) -> Floats:
    """‖S_dense‖ (‖G − G²‖ + ‖G³‖ / (1 − ‖G‖)) ≥ ‖E‖, and infinite where ‖G‖ ≥ 1.

    G = l S_dense R (K − K_dense) is the paper's T Φ, and S_dense its 1 − T. Without `remainder`
    this is the paper's |T (1 − T)| ‖Φ − TΦ²‖, which is an estimate and no bound.
    """
    dense_loop = response @ dense_gain(response, regularisation)
    phi, bounds = response @ gain - dense_loop, []
    for frequency, dense in _sweep(dense_loop, loop, hz):
        term = loop.open_loop(frequency) * dense @ phi
        square, size = term @ term, norm(term)
        series = norm(term - square)
        if remainder:
            series += norm(square @ term) / (1 - size) if size < 1 else math.inf
        bounds.append(norm(dense) * series)
    return np.array(bounds)


def robustness_margin(response: Floats, gain: Floats, loop: Loop, hz: ArrayLike) -> Floats:
    """1/‖M‖: the loop bears any stable additive error in R g that is smaller at every frequency."""
    if is_large(response):
        efforts = reduced_loop(response, gain).norms("effort", _open_loops(loop, hz))
    else:
        efforts = np.array([norm(gain @ s) for _, s in _sweep(response @ gain, loop, hz)])
    filters = [abs(loop.open_loop(one) / loop.actuator(one)) for one in np.atleast_1d(hz).tolist()]
    with np.errstate(divide="ignore"):
        margins: Floats = 1 / (filters * efforts)
    return margins


def worst_bandwidth(response: Floats, gain: Floats, loop: Loop) -> float:
    """The frequency up to which every orbit that kicks can make is reduced by 3 dB or more."""
    if is_large(response):
        reduced = reduced_loop(response, gain)
        return _bandwidth(lambda open_loop: reduced.norms("reachable", [open_loop])[0], loop, 1e-4)
    left, sigma, _ = singular_system(response)
    reachable = left[:, : np.count_nonzero(inverted(sigma, response.shape, 0))]
    loop_gain = reachable.T @ response @ gain @ reachable
    return _bandwidth(lambda open_loop: norm(sensitivity(loop_gain, open_loop)), loop)


def dense_worst_bandwidth(response: Floats, loop: Loop, regularisation: float) -> float:
    """The same for the dense gain, whose loop R's singular vectors decouple."""
    sigma = singular_system(response)[1]
    modes = sigma * inverted(sigma, response.shape, regularisation)
    return _bandwidth(lambda open_loop: 1 / np.abs(1 + open_loop * modes[modes > 0]).min(), loop)


def _bandwidth(worst: Callable[[complex], float], loop: Loop, tolerance: float = 1e-6) -> float:
    @cache
    def excess(log_hz: float) -> float:
        return math.log(worst(loop.open_loop(math.exp(log_hz)))) + _3_DB

    low, top = math.log(_SLOWEST * loop.bandwidth_hz), math.log(loop.sample_hz / 2)
    if excess(low) > 0:
        return 0.0
    while low < top:
        # Far below −3 dB, the sensitivity rises no faster than the frequency.
        high = min(low + max(math.log(_SCAN_FACTOR), -excess(low) - _APPROACH), top)
        if excess(high) > 0:
            return math.exp(brentq(excess, low, high, xtol=tolerance))
        low = high
    return loop.sample_hz / 2


def _open_loops(loop: Loop, hz: ArrayLike) -> list[complex]:
    return [loop.open_loop(frequency) for frequency in np.atleast_1d(hz).tolist()]


def _sweep(loop_gain: Floats, loop: Loop, hz: ArrayLike) -> Iterator[tuple[float, Matrix]]:
    for frequency in np.atleast_1d(hz).tolist():
        yield frequency, sensitivity(loop_gain, loop.open_loop(frequency))
