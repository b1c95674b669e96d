"""The noise that a measurement records is the error that it really has."""

from dataclasses import replace

import numpy as np
import pytest
from wired import DESIGN, LOOP, Bench

import tuning
from ioc.clock import Clock, OwnClock
from ioc.identification import measurement_noise
from ioc.limits import Mode
from ioc.storage.folder import write_response
from ioc.storage.measured import result_from
from rings import storage_ring
from sim_ioc import Ring, RingSettings
from symfb import load_response
from symfb.arrays import rms

STILL = RingSettings(drift_mm=0, vibration_mm=0, noise_mm=0)


def noise_and_error(design, settings, clock, frames=2):
    mode = Mode(clock, readbacks=True)
    bench = Bench(
        design=design, mode=mode, ring=Ring(design.response, settings), answer_seconds=0.2
    )
    bench.poll_frames = 1 if clock.awaits_answers else 20
    bench.do("set", "measure_kick", 0.2).do("set", "measure_frames", frames).do("measure")
    record = bench.run_until(lambda status: not status.moving).status.measuring.record
    found = result_from(record, design).stages[0].measured
    return found.noise, rms(found.matrix - design.response.matrix)


@pytest.mark.parametrize("clock", [Clock(), OwnClock()], ids=["sines", "single kicks"])
@pytest.mark.parametrize(
    "motion",
    [{"noise_mm": 0.003}, {"vibration_mm": 0.01, "noise_mm": 5e-4}, {"drift_mm": 0.1}],
    ids=["noise", "vibration", "drift"],
)
def test_the_stated_error_is_the_true_one(motion, clock):
    design = tuning.tune(storage_ring(6, 4, 4, seed=0)[0], "dense", loop=LOOP, actuator_hz=1e3)
    noise, error = noise_and_error(design, replace(STILL, actuator_hz=1e3, **motion), clock)
    assert 1 / 1.5 < noise / error < 1.5


def test_what_was_not_measured_and_the_sextupoles_answer_do_not_count():
    random, matrix = np.random.default_rng(0), storage_ring(6, 5, 4, seed=0)[0]
    errors = 0.01 * random.standard_normal((2, *matrix.shape))
    strongest = np.linalg.svd(matrix)[0][:, :4]
    midway = errors[1] + 0.2 * strongest @ random.standard_normal((4, 24)) + np.arange(24)
    measured = matrix + errors[0]
    for part in (measured, midway):
        part[3], part[:, 5] = np.nan, np.nan
    assert measurement_noise(measured, midway, 0) == pytest.approx(0.01, rel=0.4)
    assert measurement_noise(matrix, np.ones_like(matrix), 0) == 0
    assert measurement_noise(np.ones((1, 1)), np.ones((1, 1)), 0) == 0
    assert measurement_noise(np.nan * matrix, np.nan * matrix, 0) == 0


def test_the_file_keeps_the_noise(tmp_path):
    write_response(tmp_path / "r.npz", replace(DESIGN.response, noise=0.02, plane="x"))
    assert load_response(tmp_path / "r.npz", "x").noise == 0.02
