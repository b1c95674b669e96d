"""Designs and limits for the tests of each corrector's own limits."""

import numpy as np

import oracles
import tuning
from irregular_rings import irregular_design
from rings import storage_ring
from symfb import Design, Gain, Loop, Response


def dense_design(matrix, regularisation=0.01):
    gain = Gain.from_matrix(oracles.regularised_inverse(matrix, regularisation))
    return Design.of(Response(matrix), gain, Loop(delay=2), regularisation=regularisation)


RING = dense_design(storage_ring(6, 4, 3, 0)[0])
LARGE = dense_design(storage_ring(30, 4, 4, 0)[0])
WEIGHTED = tuning.tune(
    storage_ring(6, 4, 3, 1)[0],
    "dense",
    loop=Loop(delay=2),
    exclude_bpms=[3],
    exclude_correctors=[0, 7],
    bpm_weights=np.linspace(0.5, 2, 24),
    corrector_weights=np.linspace(3, 0.3, 18),
)
IRREGULAR = irregular_design(10, Loop(sample_hz=1000, bandwidth_hz=20, delay=3, reject_hz=50))[0]


def random_limits(random, count):
    """Unequal, some open, some that leave out zero, and some equal."""
    low, high = np.sort(random.normal([[-0.5], [0.5]], 0.5, (2, count)), axis=0)
    kind = random.integers(0, 8, count)
    low[kind == 0], high[kind == 1] = -np.inf, np.inf
    return np.where(kind == 2, high, low), high
