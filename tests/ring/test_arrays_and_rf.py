"""The simulated ring's fast array, RF and circumference, and the embedded ring's."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sim_ioc import Faults, Ring, RingSettings
from symfb import InputError, embedded_response

SLOW, FAST = (embedded_response("x", array=array) for array in ("slow", "fast"))
QUIET = RingSettings(static_mm=0, drift_mm=0, vibration_mm=0, noise_mm=0)
HZ = QUIET.rf_hz


def run(ring, frames):
    return np.array([ring.advance() for _ in range(frames)])


def test_the_perfect_rings_fast_array_and_dispersion_have_its_symmetry():
    perfect = embedded_response("x", errors=0, array="fast")
    assert_allclose(np.roll(perfect.matrix, (22, 10), (0, 1)), perfect.matrix, atol=1e-9)
    assert_allclose(perfect.matrix[::-1, ::-1], perfect.matrix, atol=1e-9)
    assert_allclose([np.roll(perfect.rf, 22), perfect.rf[::-1]], [perfect.rf] * 2)
    assert_array_equal(FAST.rf, SLOW.rf)


def test_the_embedded_orbit_shrinks_with_the_rf_about_as_a_circle_would():
    assert SLOW.rf.max() < 0
    assert 1 < SLOW.rf.mean() / (-252e3 / (2 * np.pi) / HZ) < 3


def test_each_actuator_has_its_own_lag_and_delay():
    own = {"fast_actuator_hz": 80, "fast_delay": 0, "rf_actuator_hz": 3, "rf_delay": 6}
    ring = Ring(SLOW, replace(QUIET, delay=2, **own), FAST)
    ring.set_kicks(slow := np.linspace(-1, 1, 88))
    ring.set_fast_kicks(fast := np.linspace(2, 0, 40))
    ring.set_rf(HZ + 700)
    steps = (SLOW.matrix @ slow, 50, 2), (FAST.matrix @ fast, 80, 0), (700 * SLOW.rf, 3, 6)
    for frame in range(1, 12):
        parts = (y * -np.expm1(-2 * np.pi * hz / 200 * max(0, frame - n)) for y, hz, n in steps)
        assert_allclose(ring.advance(), sum(parts), atol=1e-4)
    assert ring.rf_hz == HZ + 700
    assert_array_equal(ring.fast_readbacks, fast)


def test_resting_actuators_change_nothing():
    assert_array_equal(run(Ring(SLOW, fast=FAST), 9), run(Ring(replace(SLOW, rf=None)), 9))


def test_a_longer_ring_comes_in_smoothly_and_a_lower_frequency_makes_up_for_it():
    ring = Ring(SLOW, QUIET)
    ring.faults = ring.faults.changed("circumference_um", 50, SLOW)
    orbits, fall_hz = run(ring, 220), HZ * 50e-6 / 252
    assert_allclose(orbits[-1], fall_hz * SLOW.rf, rtol=1e-6)
    assert np.abs(np.diff(orbits, axis=0, prepend=0)).max() < 0.01 * np.abs(orbits).max()
    assert ring.rf_ideal_hz == pytest.approx(HZ - fall_hz, abs=1e-4)
    ring.set_rf(ring.rf_ideal_hz)
    assert np.abs(run(ring, 30)[-1]).max() < 1e-7


def test_the_tide_has_its_amplitude_and_period():
    orbits = run(Ring(SLOW, replace(QUIET, circumference_drift_um=20, tide_seconds=0.5)), 100)
    tide = 20e-6 * np.sin(2 * np.pi * np.arange(1, 101) / 100)
    assert_allclose(orbits, np.outer(HZ * tide / 252, SLOW.rf), atol=1e-7)


def test_a_stuck_rf_follows_again_when_it_is_mended():
    ring = Ring(SLOW, QUIET)
    ring.faults = ring.faults.changed("stuck_rf", 1, SLOW)
    ring.set_rf(HZ + 10)
    assert (ring.rf_hz, run(ring, 5).any()) == (HZ, False)
    ring.faults = Faults()
    assert_allclose(run(ring, 30)[-1], 10 * SLOW.rf, rtol=1e-6)


def test_bpm_offsets_are_in_the_readings_and_not_in_the_beam():
    ring, sound = Ring(SLOW, RingSettings(bpm_offsets_mm=0.1)), Ring(SLOW)
    offsets = run(ring, 3) - run(sound, 3)
    assert_allclose(offsets, [offsets[0]] * 3)
    assert np.sqrt(np.mean(offsets**2)) == pytest.approx(0.1)
    assert_array_equal(ring.beam, sound.beam)


def test_a_fast_array_is_put_in_the_main_ones_order_and_unit():
    names = tuple(f"B{index}" for index in range(88))
    fast = replace(FAST, matrix=FAST.matrix[::-1] / 1e3, orbit_unit="m", bpm_names=names[::-1])
    assert_allclose(Ring(replace(SLOW, bpm_names=names), fast=fast).fast.matrix, FAST.matrix)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda: Ring(SLOW).set_rf(100), "within 1% of 499654000 Hz"),
        (lambda: Ring(SLOW).set_rf(np.nan), "RF frequency"),
        (lambda: Ring(embedded_response("y")).set_rf(HZ), "no response to the RF"),
        (lambda: Ring(SLOW).set_fast_kicks([]), "no fast correctors"),
        (lambda: Ring(SLOW, fast=FAST).set_fast_kicks(np.zeros(88)), "must have 40 values"),
        (lambda: Ring(SLOW, fast=replace(FAST, matrix=FAST.matrix[1:])), "has 87 BPMs"),
        (lambda: RingSettings(rf_delay=-1), "rf_delay"),
    ],
)
def test_what_cannot_be_done_is_refused(act, cause):
    with pytest.raises(InputError, match=cause):
        act()
