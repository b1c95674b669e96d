"""Combine a measured matrix with the old one, each by how well it is known."""

import math
from itertools import product

import numpy as np

from symfb.arrays import Floats
from tuning.measuring.estimate import mode_groups


def combined(expected: Floats, measured: Floats, covariance: Floats) -> tuple[Floats, float]:
    """Return the best estimate of the ring's matrix, and the rms error of its entries.

    A change of optics shows in the strong modes, and noise in all. So for each block of modes, the
    difference counts by the share of it that is not noise: this is Wiener's filter.

    Args:
        expected: The old matrix, with the devices' new gains.
        measured: The new one.
        covariance: That of the errors of its columns.
    """
    left, _, right = np.linalg.svd(expected)
    change = left.T @ (measured - expected) @ right.T
    variances = np.sum(left * (covariance @ left), axis=0)
    error = 0.0
    for rows, columns in product(*map(mode_groups, change.shape)):
        block, noise = change[rows, columns], variances[rows].mean()
        power = np.mean(block**2)
        share = 1 - noise / power if power > noise else 0.0
        block *= share
        # A real change that is too small to show in this block is lost with the noise.
        hidden = min(1.0, math.sqrt(2 / block.size))
        error += block.size * noise * (share + (1 - share) * hidden)
    matrix = expected + left @ change @ right
    is_alive = np.outer(expected.any(axis=1), expected.any(axis=0))
    return matrix * is_alive, math.sqrt(error / change.size)
