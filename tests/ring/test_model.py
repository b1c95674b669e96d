from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oracles
import tuning
from sim_ioc import Ring, RingSettings
from symfb import Controller, InputError, Loop, embedded_response

RESPONSE = embedded_response("y")
QUIET = RingSettings(static_mm=0, drift_mm=0, vibration_mm=0, noise_mm=0)


def record(settings, frames, response=RESPONSE):
    ring = Ring(response, settings)
    return np.array([ring.advance() for _ in range(frames)])


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_a_step_arrives_after_the_delay_through_the_actuator(delay):
    ring, kicks = Ring(RESPONSE, replace(QUIET, delay=delay)), np.linspace(-1, 1, 88)
    ring.set_kicks(kicks)
    for frame in range(1, 10):
        rise = 1 - np.exp(-2 * np.pi * 50 / 200 * max(0, frame - delay))
        assert_allclose(ring.advance(), rise * RESPONSE.matrix @ kicks, atol=1e-4)
        assert ring.counter == frame


@pytest.mark.parametrize("effect", ["static_mm", "drift_mm", "vibration_mm", "noise_mm"])
def test_each_disturbance_has_the_size_asked_for(effect):
    orbits = record(replace(QUIET, drift_seconds=0.05, **{effect: 0.3}), 4000)
    assert rms(orbits) == pytest.approx(0.3, rel=0.08)


def test_sizes_follow_the_matrixs_unit():
    in_metres = replace(RESPONSE, orbit_unit="m")
    assert_allclose(
        1000 * record(RingSettings(), 5, in_metres), record(RingSettings(), 5), atol=1e-7
    )


def test_vibration_lies_on_its_lines():
    orbits = record(replace(QUIET, vibration_mm=1, vibration_hz=(7, 31)), 200)
    power = (np.abs(np.fft.rfft(orbits, axis=0)) ** 2).sum(axis=1)
    assert np.flatnonzero(power > 1e-12 * power.max()).tolist() == [7, 31]


def test_the_usual_vibration_has_sharp_lines_broad_resonances_and_little_above():
    orbits = record(replace(QUIET, sample_hz=1000, vibration_mm=1), 20_000)
    power = (np.abs(np.fft.rfft(orbits, axis=0)) ** 2).sum(axis=1)
    hz = np.fft.rfftfreq(20_000, 1e-3)

    def share(low, high):
        return power[(low <= hz) & (hz <= high)].sum() / power.sum()

    assert rms(orbits) == pytest.approx(1, rel=0.08)
    assert share(49.99, 50.01) == pytest.approx(0.24, rel=0.15)
    assert 0.06 < share(16, 18) < 0.16
    assert share(16.99, 17.01) < 0.03
    assert share(200, 500) < 1e-3


def test_the_seed_decides_everything():
    assert_array_equal(record(RingSettings(seed=3), 20), record(RingSettings(seed=3), 20))
    assert rms(record(RingSettings(seed=3), 20) - record(RingSettings(seed=4), 20)) > 0.1


@pytest.mark.parametrize("kicks", [np.zeros(87), np.full(88, np.nan)])
def test_bad_kicks_move_nothing(kicks):
    ring = Ring(RESPONSE, QUIET)
    with pytest.raises(InputError, match="the kicks must"):
        ring.set_kicks(kicks)
    assert not ring.setpoints.any()


@pytest.mark.parametrize(("delay", "hz"), [(0, 2), (1, 20), (5, 10)])
def test_the_closed_loop_has_the_predicted_sensitivity(delay, hz):
    loop = Loop(sample_hz=200, actuator_hz=50, bandwidth_hz=10, delay=delay)
    design = tuning.tune(RESPONSE, "frobenius", "bc-cs:4", loop)
    settings = replace(QUIET, delay=delay, vibration_mm=1, vibration_hz=(hz,))
    ring, controller, closed = Ring(RESPONSE, settings), Controller(design), []
    for _ in range(800):
        ring.set_kicks(controller.step(ring.orbit))
        closed.append(ring.advance())
    before, after = (np.fft.fft(run[-200:], axis=0)[hz] for run in (record(settings, 800), closed))
    predicted = oracles.sensitivity(RESPONSE.matrix, design.gain_matrix(), loop, hz) @ before
    assert_allclose(after, predicted, atol=1e-3)


@pytest.mark.parametrize(
    ("fault", "reading"), [("dead_bpm", 0), ("nan_bpm", np.nan), ("stuck_bpm", None)]
)
def test_a_bpm_fault_changes_only_that_bpm(fault, reading):
    ring, sound = Ring(RESPONSE), record(RingSettings(), 5)
    sound[:, 3] = ring.orbit[3] if reading is None else reading
    ring.faults = ring.faults.changed(fault, 3, RESPONSE)
    assert_array_equal([ring.advance() for _ in range(5)], sound)


@pytest.mark.parametrize(("fault", "factor"), [("stuck_corrector", 0), ("reversed_corrector", -1)])
def test_a_corrector_fault_changes_only_its_own_kick(fault, factor):
    ring = Ring(RESPONSE, QUIET)
    ring.faults = ring.faults.changed(fault, 3, RESPONSE)
    ring.set_kicks(np.ones(88))
    orbits = [ring.advance() for _ in range(40)]
    assert_allclose(
        orbits[-1], RESPONSE.matrix @ np.where(np.arange(88) == 3, factor, 1), atol=1e-4
    )


@pytest.mark.parametrize("value", [88, -2, 0.5, np.nan])
def test_a_fault_names_a_device_that_exists(value):
    with pytest.raises(InputError, match="dead_bpm must"):
        Ring(RESPONSE).faults.changed("dead_bpm", value, RESPONSE)
