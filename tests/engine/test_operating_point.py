"""The leak pulls towards the kicks that the loop started from, and not towards zero."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oracles
from irregular_rings import irregular_design
from lengths import long_except
from symfb import Controller, Loop

PLAIN = irregular_design(10, Loop(sample_hz=1000, bandwidth_hz=50, delay=3, leak=0.05))[0]
LINES = PLAIN.replacing(loop=replace(PLAIN.loop, reject_hz=50, reject_width_hz=8))
BPMS, CORRECTORS = PLAIN.response.matrix.shape
STATIC, QUIET = np.linspace(-500, 300, CORRECTORS), np.zeros(BPMS)

pytestmark = pytest.mark.parametrize("design", [PLAIN, LINES], ids=["plain", "lines"])


def started(design, **options):
    controller = Controller(design, **options)
    controller.reset(STATIC)
    return controller


def test_static_kicks_only_add_to_those_of_a_loop_that_starts_from_zero(design):
    controller, orbits = started(design), np.random.default_rng(0).standard_normal((40, BPMS))
    expected = STATIC + oracles.kicks(design.gain_matrix(), design.loop, orbits)
    assert_allclose([controller.step(orbit).copy() for orbit in orbits], expected, atol=1e-9)


@pytest.mark.parametrize("precision", long_except(["float64", "float32"], "float64"))
def test_with_no_error_the_kicks_stay_through_gaps_and_a_take_over(design, precision):
    first, second = started(design, precision=precision), Controller(PLAIN, precision=precision)
    for controller in (first, second):
        second.take_over(first)
        for frame in range(200):
            controller.skip(frame % 2)
            controller.step(QUIET)
        assert_allclose(controller.kicks, STATIC, rtol=20 * np.finfo(precision).eps)


def test_a_new_operating_point_is_approached_slowly_also_after_a_take_over(design):
    first, second, used = started(design), Controller(design), design.gain.correctors.used
    first.operating_point = STATIC + 1
    assert_array_equal(first.kicks, STATIC)
    assert np.abs(first.step(QUIET) - STATIC).max() < design.loop.leak
    second.take_over(first)
    for _ in range(3000):
        second.step(QUIET)
    expected = STATIC + np.isin(range(CORRECTORS), used)
    assert_allclose([second.kicks, second.operating_point], [expected] * 2, atol=1e-3)
    second.reset()
    assert not second.operating_point.any()
