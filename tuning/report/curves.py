"""A loop's figures over frequency. Every BPM of R must be in use."""

from typing import NamedTuple

import numpy as np

from symfb.arrays import Floats
from symfb.loop import Loop
from tuning import linalg
from tuning.analysis.frequency import robustness_margin
from tuning.gains import inverted, singular_system
from tuning.large.reduced import is_large, reduced_loop


class Curves(NamedTuple):
    """In dB: ‖S‖₂, the same over the orbits that kicks can make, and ‖S R‖_F / ‖R‖_F.

    `robustness` is 1/‖M‖.
    """

    worst_db: Floats
    correctable_db: Floats
    kicks_db: Floats
    robustness: Floats


def correctable_orbits(response: Floats) -> Floats:
    """An orthonormal basis, with the weakest mode last."""
    left, sigma, _ = singular_system(response)
    return left[:, : np.count_nonzero(inverted(sigma, response.shape, 0))]


def sweep(response: Floats, gain: Floats, loop: Loop, hz: Floats) -> Curves:
    open_loops = [loop.open_loop(frequency) for frequency in hz.tolist()]
    if is_large(response):
        reduced = reduced_loop(response, gain)
        gains = [reduced.norms(figure, open_loops) for figure in ("sensitivity", "reachable")]
        gains.append(reduced.sweep(open_loops, lambda: None)[1])
    else:
        basis, loop_gain = correctable_orbits(response), response @ gain
        kicks = response / np.linalg.norm(response)
        matrices = (linalg.sensitivity(loop_gain, open_loop) for open_loop in open_loops)
        rows = [
            (linalg.norm(s), linalg.norm(s @ basis), np.linalg.norm(s @ kicks)) for s in matrices
        ]
        gains = list(np.array(rows).T)
    worst, correctable, random_kicks = 20 * np.log10(gains)
    return Curves(worst, correctable, random_kicks, robustness_margin(response, gain, loop, hz))


def dense_sweep(response: Floats, regularisation: float, loop: Loop, hz: Floats) -> Curves:
    """R's singular vectors decouple the dense loop, so each mode is a scalar."""
    sigma = singular_system(response)[1]
    inverse = inverted(sigma, response.shape, regularisation)
    sigma, inverse = sigma[inverse > 0], inverse[inverse > 0]
    open_loop, actuator = np.transpose([(loop.open_loop(f), loop.actuator(f)) for f in hz.tolist()])
    modes = 1 / np.abs(1 + np.outer(open_loop, sigma * inverse))
    correctable = 20 * np.log10(modes.max(axis=1))
    return Curves(
        correctable if len(sigma) == len(response) else np.maximum(correctable, 0),
        correctable,
        20 * np.log10(np.linalg.norm(modes * sigma, axis=1) / np.linalg.norm(sigma)),
        np.abs(actuator / open_loop) / (modes * inverse).max(axis=1),
    )
