"""Rings to time."""

import math

import numpy as np

from symfb.design import Design
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.response import Response
from symfb.symmetry import block_circulant


def random_design(cells: int, block: int, *, mirror: bool = False) -> Design:
    """A random block-circulant ring with its exact inverse, at a delay of 8."""
    devices = cells * block
    symmetry = block_circulant(cells, (devices, devices), mirror=mirror)
    values = np.random.default_rng(0).standard_normal(symmetry.coefficients)
    matrix = symmetry.expand(values) + 4 * math.sqrt(devices) * np.eye(devices)
    gain = Gain.from_matrix(np.linalg.inv(matrix), symmetry)
    return Design.of(Response(matrix), gain, Loop(delay=8))
