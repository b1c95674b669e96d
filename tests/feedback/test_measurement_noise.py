"""The noise that a measurement records is the error that it really has."""

from dataclasses import replace

import numpy as np
import pytest
from wired import DESIGN, LOOP, Bench

import tuning
from ioc.identification import measurement_noise
from ioc.storage.folder import write_response
from rings import storage_ring
from sim_ioc import Ring, RingSettings
from symfb import load_response

STILL = RingSettings(drift_mm=0, vibration_mm=0, noise_mm=0)


def noise_and_error(design, settings, frames=2, start=0.0):
    ring = Ring(design.response, settings)
    bench = Bench(design=design, ring=ring).set_ring(start + 0 * ring.setpoints).run(50)
    bench.do("set", "measure_kick", 0.2).do("set", "measure_frames", frames).do("measure")
    result = bench.run_until(lambda status: not status.moving).status.measuring
    error = np.sqrt(np.nanmean((result.matrix - design.response.matrix) ** 2))
    return measurement_noise(result.matrix, result.midway), error


@pytest.mark.parametrize(("frames", "start"), [(1, 0), (8, 0), (8, [0, 4.95, -4.9, 0, 5, 0])])
def test_bpm_noise_is_found_with_any_averaging_and_at_a_limit(frames, start):
    noise, error = noise_and_error(DESIGN, replace(STILL, noise_mm=0.01), frames, np.array(start))
    assert 0.65 * error < noise < 1.6 * error


def test_beam_motion_counts_too():
    design = tuning.tune(storage_ring(6, 4, 4, seed=0)[0], "dense", loop=LOOP)
    noise, error = noise_and_error(design, replace(STILL, drift_mm=0.3))
    assert 0.2 * error < noise < 1.5 * error


def test_what_was_not_measured_and_the_sextupoles_answer_do_not_count():
    random, matrix = np.random.default_rng(0), storage_ring(6, 5, 4, seed=0)[0]
    errors = 0.01 * random.standard_normal((2, *matrix.shape))
    strongest = np.linalg.svd(matrix)[0][:, :4]
    midway = errors[1] + 0.2 * strongest @ random.standard_normal((4, 24)) + np.arange(24)
    measured = matrix + errors[0]
    for part in (measured, midway):
        part[3], part[:, 5] = np.nan, np.nan
    assert measurement_noise(measured, midway) == pytest.approx(0.01, rel=0.2)
    assert measurement_noise(matrix, np.ones_like(matrix)) == 0
    assert measurement_noise(np.ones((1, 1)), np.ones((1, 1))) == 0
    assert measurement_noise(np.nan * matrix, np.nan * matrix) == 0


def test_the_file_keeps_the_noise(tmp_path):
    write_response(tmp_path / "r.npz", replace(DESIGN.response, noise=0.02, plane="x"))
    assert load_response(tmp_path / "r.npz", "x").noise == 0.02
