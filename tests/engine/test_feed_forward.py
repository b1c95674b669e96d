"""Kicks that are added to the loop's own, beside dense loops that know nothing of them."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest
from limited_rings import IRREGULAR, RING, random_limits
from numpy.testing import assert_allclose, assert_array_equal

import oracles
from rings import Plant
from staged_rings import Law, random_stages
from symfb import Controller, Design, InputError, Loop

BPMS, CORRECTORS = RING.response.matrix.shape
QUIET, NONE, PATTERN = np.zeros(BPMS), np.zeros(CORRECTORS), np.linspace(-1, 2, CORRECTORS)


def run(controller, frames, orbit=QUIET):
    return np.array([controller.step(orbit).copy() for _ in range(frames)])


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-11), ("float32", 1e-4)])
@pytest.mark.parametrize("delay", [0, 3])
def test_it_is_added_to_the_dense_filters_kicks_and_survives_a_take_over(delay, precision, error):
    design = IRREGULAR.replacing(loop=replace(IRREGULAR.loop, delay=delay, leak=0.05))
    random, (bpms, count) = np.random.default_rng(0), design.response.matrix.shape
    orbits = random.standard_normal((60, bpms))
    own = oracles.kicks(design.gain_matrix(), design.loop, orbits)
    controller = Controller(design, precision=precision)
    for frame, orbit in enumerate(orbits):
        if frame % 3 == 0:
            controller.feed_forward = added = random.standard_normal(count) * (frame % 4)
        if frame % 20 in (7, 12):
            old, controller = controller, Controller(design, precision=precision)
            controller.take_over(old)
        expected = own[frame] + added * design.actuators.used
        assert_allclose(controller.step(orbit), expected, rtol=0, atol=error * np.abs(own).max())


@pytest.mark.parametrize("seed", [0, 1])
def test_each_stage_takes_it_in_its_turn_from_compiled_code_and_no_washout_drains_it(seed):
    stages, random = random_stages(seed, 0.05), np.random.default_rng(0)
    controller, law = Controller(Design(stages)), Law(stages)
    native, actuators = controller.native, controller.design.actuators
    feed = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)(native.feed_forward)
    added = np.zeros(actuators.count)
    for frame in range(500):
        if frame < 50:
            asked = random.standard_normal(actuators.count)
            assert feed(native.memory, asked.ctypes) == 0
            assert feed(native.memory, np.r_[0 * asked[1:], np.nan].ctypes) == -1
        added = np.where(frame % actuators.each(actuators.periods), added, asked)
        orbit = random.standard_normal(stages[0].response.bpms)
        assert_allclose(controller.step(orbit), law.step(orbit) + added, rtol=0, atol=1e-10)


def test_a_known_disturbance_that_is_fed_forward_never_shows():
    controller, plant = Controller(RING), Plant(RING)
    needed = np.outer(np.sin(np.arange(200) / 5), PATTERN)
    requests = iter(needed)

    def step(orbit):
        controller.feed_forward = next(requests)
        return controller.step(orbit)

    requests_alone = iter(needed)
    disturbance = -Plant(RING).run(lambda _: next(requests_alone), np.zeros((200, BPMS)))
    assert np.abs(plant.run(step, disturbance)).max() < 1e-10 * np.abs(disturbance).max()


def test_what_the_step_limit_holds_back_comes_later():
    controller = Controller(RING, step_limit=0.1)
    controller.feed_forward = PATTERN
    ramp = np.outer(np.minimum(np.arange(1, 31) / 20, 1), PATTERN)
    assert_allclose(run(controller, 30), ramp, atol=1e-12)
    controller.feed_forward = NONE
    assert_allclose(run(controller, 30), PATTERN - ramp, atol=1e-12)
    assert not controller.applied_feed_forward.any()


@pytest.mark.parametrize("size", [1, 1e100])
def test_what_the_limits_hold_back_winds_nothing_up(size):
    controller = Controller(RING, limits=(-0.5, 0.7))
    controller.feed_forward = size * PATTERN
    assert_allclose(run(controller, 200)[-1], np.clip(size * PATTERN, -0.5, 0.7), atol=1e-12)
    assert_array_equal(controller.at_limit, (size * PATTERN > 0.7) * 1 - (size * PATTERN < -0.5))
    assert_allclose(controller.applied_feed_forward, controller.kicks, atol=1e-12)
    controller.feed_forward = NONE
    assert_allclose(run(controller, 20), 0, atol=1e-12)


def test_the_others_make_up_for_a_corrector_that_cannot_follow():
    high = np.r_[np.full(CORRECTORS - 1, 9), 1]
    disturbance, orbits = np.tile(-RING.response.matrix @ PATTERN, (3000, 1)), []
    for added in (NONE, PATTERN):
        controller = Controller(RING, limits=(-high, high))
        controller.feed_forward = added
        orbits.append(np.linalg.norm(Plant(RING).run(controller.step, disturbance)[-1]))
    assert orbits[1] == pytest.approx(orbits[0], rel=0.01)


def test_no_kick_passes_a_limit():
    random, controller = np.random.default_rng(0), Controller(RING)
    for frame in range(600):
        if frame % 20 == 0:
            controller.limits = low, high = random_limits(random, CORRECTORS)
            controller.step_limit = random.choice([np.inf, 0.05, 1])
        controller.feed_forward = 10 ** random.uniform(-3, 3) * random.standard_normal(CORRECTORS)
        before, kicks = controller.kicks.copy(), controller.step(random.standard_normal(BPMS))
        assert np.abs(kicks - before).max() <= controller.step_limit
        assert ((np.minimum(low, before) <= kicks) & (kicks <= np.maximum(high, before))).all()


@pytest.mark.parametrize("delay", [0, 2])
def test_gaps_and_resets_keep_it_apart_from_the_loops_own_kicks(delay):
    controller = Controller(RING.replacing(loop=Loop(delay=delay, leak=0.1)))
    controller.reset(PATTERN + 5, feed_forward=PATTERN)
    controller.skip(3)
    assert_allclose(run(controller, 10), [PATTERN + 5] * 10)
    controller.feed_forward = 3 * PATTERN
    controller.reset(controller.kicks)
    assert_allclose(run(controller, 10), [3 * PATTERN + 5] * 10)
    assert_allclose(controller.operating_point, 5)
    with pytest.raises(InputError, match="feed_forward must be finite"):
        controller.feed_forward = np.nan * PATTERN
    controller.reset()
    assert not run(controller, 3).any()
