"""Rejecting lines in closed loop: through limits, missed frames, float32 and a change of design."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import oracles
from lengths import long_except
from rings import Plant, exact_design, mains, size_db
from symfb import Controller, InputError, Loop, parse_symmetry
from symfb.stability import certify_modes

PLAIN = exact_design(parse_symmetry("bc:4", (12, 12)), Loop(delay=8))


def rejecting(*lines, **settings):
    return PLAIN.replacing(loop=replace(PLAIN.loop, reject_hz=lines, **settings))


def left_db(design, hz, **options):
    orbits = Plant(design).run(Controller(design, **options).step, mains(design, hz, 6000))
    return size_db(orbits[-1000:])


@pytest.mark.parametrize("precision", long_except(["float64", "float32"], "float32"))
@pytest.mark.parametrize(("lines", "hz"), [((50,), 50), ((60,), 60.1), ((50, 100, 300), 300)])
def test_a_line_falls_by_20_db_more(lines, hz, precision):
    assert left_db(rejecting(*lines), hz, precision=precision) < left_db(PLAIN, hz) - 20


@given(
    st.floats(1e-3, 0.1),
    st.integers(0, 12),
    st.lists(st.integers(1, 40), min_size=1, max_size=4),
    st.sampled_from([1e-6, 1e-2]),
)
def test_modes_of_every_strength_stay_stable(bandwidth, delay, tens, leak):
    loop = Loop(10_000, 700, 10_000 * bandwidth, delay, leak, [10 * ten for ten in tens])
    hz = np.geomspace(1, 5000, 20)
    assert_allclose(loop.target(hz), oracles.target_with_lines(loop, hz), rtol=1e-7)
    assert certify_modes(np.r_[0j, np.geomspace(1e-7, 1, 30)], loop).stable


@pytest.mark.parametrize("line", [50, 60])
def test_the_peak_rises_by_under_1_db_for_modes_of_every_strength(line):
    hz = np.r_[np.geomspace(1, 5000, 300), line + np.linspace(-5, 5, 2001)]
    plain, own = (
        np.abs(1 + np.outer(np.geomspace(1e-4, 1, 100), design.loop.open_loop(hz))).min()
        for design in (PLAIN, rejecting(line))
    )
    assert 20 * np.log10(plain / own) < 1


def test_lines_are_a_sorted_set_of_limited_size():
    assert Loop(reject_hz=np.array([60, 50, 60])) == Loop(reject_hz=(50.0, 60.0))
    assert Loop(reject_hz=50).reject_hz == (50,)
    assert Loop(reject_hz=[50, 51, 100]).line_widths == {50: 0.2, 51: 0.2, 100: 2}
    with pytest.raises(InputError, match="at most 8 lines"):
        Loop(reject_hz=range(50, 500, 50))
    with pytest.raises(InputError, match="50 is too near another line"):
        Loop(reject_hz=[50, 50.001])


def test_a_line_stays_rejected_through_missed_frames():
    design, random = rejecting(50), np.random.default_rng(0)
    controller = Controller(design)

    def step(orbit):
        if random.random() < 0.02:
            controller.skip()
            return controller.kicks
        return controller.step(orbit)

    orbits = Plant(design).run(step, mains(design, 50, 6000))
    assert size_db(orbits[-1000:]) < left_db(PLAIN, 50) - 20


def test_an_endless_gap_ends_as_a_long_one_does():
    design, kicks = rejecting(50), []
    for frames in (20_000, 2**62):
        controller = Controller(design)
        Plant(design).run(controller.step, mains(design, 50, 500))
        controller.skip(frames)
        kicks.append(controller.step(np.zeros(12)))
    assert_allclose(*kicks, rtol=0, atol=1e-10)


@pytest.mark.parametrize("hz", [50, 300])
@pytest.mark.parametrize("size", [1e2, 1e100])
def test_a_line_far_past_the_kick_limit_is_soon_forgotten(hz, size):
    design = rejecting(hz)
    controller, plant = Controller(design, kick_limit=0.01), Plant(design)
    plant.run(controller.step, size * mains(design, hz, 2000))
    after = np.abs(plant.run(controller.step, np.zeros((8000, 12))))
    assert after[-500:].max() < 0.03 * after.max()


@pytest.mark.parametrize("limit", ["kick_limit", "step_limit"])
@pytest.mark.parametrize("hz", [50, 300])
@pytest.mark.parametrize("share", long_except([0.9, 0.5], 0.5))
def test_at_a_limit_the_notch_still_helps_and_unseen_kicks_do_not_grow(limit, hz, share):
    wide = exact_design(parse_symmetry("bc:4", (8, 12)), PLAIN.loop)
    design, line = wide.replacing(loop=rejecting(hz).loop), mains(wide, hz, 8000)
    needed = np.abs(line @ np.linalg.pinv(wide.response.matrix).T).max()
    most = share * needed * (1 if limit == "kick_limit" else 2 * np.pi * hz / 10_000)
    left = []
    for one in (wide, design):
        controller = Controller(one, **{limit: most})
        left.append(size_db(Plant(one).run(controller.step, line)[-1000:]))
    assert left[1] < left[0]
    assert np.abs(controller.kicks).max() < 1.5 * needed


def test_float32_rejects_a_small_line_on_top_of_large_kicks_at_a_high_rate():
    design = rejecting(50, sample_hz=100_000, reject_width_hz=5)
    static = design.response.matrix @ np.full(12, 10)
    controller, plant = Controller(design, precision="float32"), Plant(design)
    controller.reset(np.full(12, -10))
    plant.fields = [controller.kicks.astype(float)] * 9
    orbits = plant.run(controller.step, static + mains(design, 50, 20_000))[-2000:]
    assert size_db(orbits - orbits.mean(axis=0)) < -40


@pytest.mark.parametrize(
    ("old", "new", "worst_db"),
    [
        (rejecting(50), rejecting(50, bandwidth_hz=150), -15),
        (rejecting(50), rejecting(20, 50, 100), -15),
        (rejecting(20, 50), rejecting(50), -15),
        (rejecting(50), PLAIN, 0),
        (PLAIN, rejecting(50), 0),
        (rejecting(50, reject_width_hz=0.3), rejecting(50, reject_width_hz=8), 0),
    ],
)
def test_a_take_over_keeps_a_shared_line_and_never_makes_a_line_worse(old, new, worst_db):
    """At 50 Hz the plain loop leaves -6 dB rms, so -3 dB at the crests."""
    first, second, plant = Controller(old), Controller(new), Plant(old)
    line = mains(old, 50, 12_000)
    plant.run(first.step, line[:6030])
    second.take_over(first)
    assert_array_equal(second.kicks, first.kicks)
    orbits = plant.run(second.step, line[6030:])
    assert max(map(size_db, orbits)) < worst_db
    assert size_db(orbits[-1000:]) == pytest.approx(left_db(new, 50), abs=3)
