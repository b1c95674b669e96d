"""Devices that are switched off and on, with no search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import oracles
import tuning
from rings import storage_ring
from symfb import Loop

LOOP = Loop(delay=3)


def switched(design, bpms=(), correctors=()):
    ring = design.response
    flags = ~np.isin(range(ring.bpms), bpms), ~np.isin(range(ring.correctors), correctors)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("tuning.array.tuned_again")
        return tuning.retuned(design, None, ["auto"], None, 200, 0.005, *flags)


@pytest.fixture(scope="module")
def exact():
    return tuning.tune(storage_ring(8, 6, 5, seed=1)[0], loop=LOOP, max_loss_db=1e-4)


@settings(max_examples=15)
@given(st.sets(st.integers(0, 47), min_size=1, max_size=2), st.sets(st.integers(0, 39), max_size=2))
def test_an_exact_symmetry_without_k_devices_is_dense_at_rank_k(exact, bpms, correctors):
    bpms, correctors = sorted(bpms), sorted(correctors)
    design = switched(exact, bpms, correctors)
    matrix = exact.response.matrix.copy()
    damping = 0.005 * np.linalg.norm(matrix, 2)
    matrix[bpms], matrix[:, correctors] = 0, 0
    dense = matrix.T @ np.linalg.inv(matrix @ matrix.T + damping**2 * np.eye(48))
    assert_allclose(design.gain_matrix(), dense, atol=1e-4 * np.abs(dense).max())
    assert design.gain.rank <= len(bpms) + len(correctors)
    assert switched(design).coefficients == exact.coefficients


def test_an_imperfect_ring_stays_good_and_cheap_through_many_changes():
    matrix = storage_ring(8, 6, 5, seed=2, error=0.01, extra=1)[0]
    design = first = tuning.tune(matrix, loop=LOOP)
    for device in range(0, 40, 4):
        design = switched(design, [device], [device + 1] * (device % 8 == 0))
        pair = design.stages[0].weighted_pair()
        assert oracles.loss_db(*pair, LOOP, 0.005) < 1
        design = switched(design)
    assert design.coefficients < 1.3 * first.coefficients < matrix.size / 2
