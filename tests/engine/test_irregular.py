"""Gains with empty slots, a border, a low-rank rest and weights: their matrix, file and kernels."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import oracles
from irregular_rings import irregular_design
from lengths import given_few_or_many
from rings import loops
from symfb import Controller, Design, InputError, Loop, ReadingError
from symfb.kernel.choice import KERNELS
from symfb.placement import EMPTY, Placement

counts = st.integers(0, 3) | st.just(11)


@given_few_or_many(
    15,
    60,
    st.sampled_from(KERNELS),
    st.integers(0, 999),
    loops,
    st.integers(2, 9),
    st.tuples(st.integers(1, 12), st.integers(1, 12)),
    st.tuples(counts, counts, counts, counts),
)
def test_every_kernel_runs_the_whole_gain(kernel, seed, loop, cells, blocks, sizes):
    design, expected = irregular_design(seed, loop, cells, blocks, *sizes)
    assert_allclose(design.gain_matrix(), expected, atol=1e-12)
    orbits = np.random.default_rng(0).standard_normal((15, design.response.bpms))
    kicks = oracles.kicks(expected, loop, orbits)
    # A limit just above the true kicks shows up anything that an empty slot integrates.
    controller = Controller(design, kernel=kernel, kick_limit=1.001 * np.abs(kicks).max())
    found = [controller.step(orbit).copy() for orbit in orbits]
    assert_allclose(found, kicks, rtol=0, atol=1e-11 * np.abs(kicks).max())


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("seed", [0, 3, 6])
def test_a_rest_on_devices_in_order_starts_afresh_in_every_step(kernel, seed):
    """Here the rest is added to the symmetric part's own output, with no copy between."""
    design, gain = irregular_design(seed, Loop(), 3, (8, 8), border=0, empty=0, aside=0)
    orbits = np.random.default_rng(0).standard_normal((4, 24))
    controller, kicks = Controller(design, kernel=kernel), oracles.kicks(gain, Loop(), orbits)
    assert_allclose([controller.step(orbit).copy() for orbit in orbits], kicks, atol=1e-10)


@pytest.mark.parametrize("kernel", KERNELS)
def test_devices_that_are_set_aside_are_not_read_and_keep_their_kicks(kernel):
    design, _ = irregular_design(1, Loop(delay=2))
    bpms, correctors = design.gain.bpms, design.gain.correctors
    controller, reading = Controller(design, kernel=kernel), np.ones(bpms.devices)
    controller.reset(np.full(correctors.devices, 0.25))
    reading[bpms.set_aside] = np.nan
    for form in (np.asarray, list):
        kicks = controller.step(form(reading))
    assert np.flatnonzero(kicks == 0.25).tolist() == correctors.set_aside.tolist()
    reading[bpms.border[0]] = np.nan
    with pytest.raises(ReadingError, match=f"entry {bpms.border[0]} is nan"):
        controller.step(reading)


def test_a_controller_takes_over_from_one_with_other_correctors_in_use():
    first, second = (Controller(irregular_design(seed, Loop(delay=2))[0]) for seed in (1, 2))
    for _ in range(5):
        first.step(np.ones(first.design.response.bpms))
    second.take_over(first)
    assert_array_equal(second.kicks, first.kicks)
    held = second.design.gain.correctors.set_aside
    assert_array_equal(second.step(np.ones(second.design.response.bpms))[held], first.kicks[held])


@pytest.mark.parametrize("seed", range(6))
def test_an_irregular_design_opens_whole(tmp_path, seed):
    design, _ = irregular_design(seed, Loop())
    design.save(tmp_path / "d.npz")
    loaded = Design.load(tmp_path / "d.npz")
    assert_array_equal(loaded.gain_matrix(), design.gain_matrix())
    assert loaded.coefficients == design.coefficients


def test_the_irregular_sample_of_format_1_opens():
    design = Design.load(Path(__file__).parents[1] / "samples" / "design-v1-irregular.npz")
    assert_allclose(
        design.gain_matrix(), np.linalg.pinv(design.response.matrix, rcond=1e-6), atol=1e-9
    )
    assert (design.gain.rank, design.coefficients) == (2, 181)


def test_parts_that_do_not_fit_each_other_are_refused():
    gain = irregular_design(1, Loop())[0].gain
    with pytest.raises(InputError, match="does not fit the devices"):
        replace(gain, irregular=replace(gain.rest, left=gain.rest.left[1:]))
    for slots in ([0, 0, 1], [0, 1, 3], [0, -2, 1], [EMPTY] * 3):
        with pytest.raises(InputError, match="distinct devices"):
            Placement(3, np.array(slots))
