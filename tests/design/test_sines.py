"""Measuring with sines, on a plant that is written here with nothing of the measurement's."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tuning
from rings import storage_ring
from symfb import Controller, Loop, load_response
from symfb.arrays import rms
from symfb.errors import RunError
from tuning.diagnosis import compared
from tuning.measuring.folding import Fold
from tuning.measuring.result import result_of, stage_result
from tuning.measuring.sines import disturbance_in, sines_for

FAST = Loop(sample_hz=10_000, actuator_hz=700, bandwidth_hz=200, delay=3)
MATRIX = storage_ring(6, 5, 4, seed=0)[0]
MICRON = 1e-3


def ground_and_girders(hz):
    """A density in µm²/Hz, of 1.3 µm rms."""
    peaks = [
        (3, 60, 0.35),
        (24, 15, 0.6),
        (38, 12, 0.6),
        (50, 200, 0.4),
        (86, 10, 0.4),
        (290, 6, 0.2),
    ]
    parts = [(0.7, 1 / (hz**2 + 0.1) / (1 + (hz / 100) ** 2))]
    parts += [(size, 1 / ((hz / at - at / (hz + 1e-9)) ** 2 + q**-2)) for at, q, size in peaks]
    return sum(size**2 * shape / (shape.sum() * hz[1]) for size, shape in parts)


class Plant:
    """Gain errors of 5%, corner frequencies that scatter by 20%, and a fractional delay."""

    def __init__(self, design, delay, spectrum=ground_and_girders, seed=0):
        self.random = random = np.random.default_rng(seed)
        self.design, self.delay, self.spectrum = design, delay, spectrum
        bpms, correctors = (1 + 0.05 * random.normal(size=n) for n in design.response.matrix.shape)
        self.matrix = design.response.matrix * np.outer(bpms, correctors)
        self.corners = design.loop.actuator_hz * np.exp(0.2 * random.normal(size=len(correctors)))
        self.micron = MICRON * design.response.millimetre

    def disturbances(self, frames):
        noise = 0.2 * self.random.normal(size=(frames, len(self.matrix)))
        if self.spectrum:
            rate, matrix = self.design.loop.sample_hz, self.design.response.matrix
            white = np.fft.rfft(self.random.normal(size=(matrix.shape[1], frames)))
            density = self.spectrum(np.fft.rfftfreq(frames, 1 / rate)) * rate / 2
            kicks = np.fft.irfft(white * np.sqrt(density), frames)
            noise += kicks.T @ matrix.T / (rms(matrix) * np.sqrt(matrix.shape[1]))
        return self.micron * noise

    def loop(self, closed):
        """Return a function from some frames' disturbances and added kicks to orbits and kicks."""
        poles = np.exp(-2 * np.pi * self.corners / self.design.loop.sample_hz)
        whole, part = divmod(self.delay, 1)
        controller, field = Controller(self.design), 0 * poles
        sent = [field] * (int(whole) + 2)

        def run(disturbances, added):
            nonlocal field, sent
            orbits, kicks = disturbances.copy(), added.astype(float)
            for orbit, kick in zip(orbits, kicks, strict=True):
                orbit += self.matrix @ field
                if closed:
                    kick += controller.step(orbit)
                sent = [*sent[1:], kick]
                field = poles * field + (1 - poles) * (part * sent[0] + (1 - part) * sent[1])
            return orbits, kicks

        return run

    def measure(self, microns, seconds, closed=True, missed=0.0):
        design, run = self.design, self.loop(closed)
        rate, count = design.loop.sample_hz, len(self.corners)
        before = max(200, round(rate))
        frames = round(seconds * rate)
        disturbances = self.disturbances(before + frames)
        orbits, kicks = run(disturbances[:before], np.zeros((before, count)))
        sines = sines_for(design, 0, [0] * closed, frames, disturbance_in(design, orbits, kicks))
        self.sines = sines = sines.moving(microns * self.micron, np.inf, np.inf)
        fold, table, alone = Fold(sines), sines.table, self.loop(closed)
        fold.start = before
        fold.add(np.array([before - 1]), orbits[-1:], kicks[-1:])
        squares = []
        for rows in np.array_split(np.arange(frames), 100):
            added = fold.level * table[rows % len(table)] * (rows < sines.frames)[:, None]
            orbits, kicks = run(disturbances[before + rows], added)
            came = self.random.random(len(rows)) >= missed
            fold.add(before + rows[came], orbits[came], kicks[came])
            some = slice(None if len(rows) < 1000 else 500)
            if added.any():
                squares.append(np.mean(alone(0 * orbits[some], added[some])[0][-300:] ** 2))
        self.motion = np.sqrt(np.mean(squares)) / self.micron
        return result_of([fold.lines()])

    def error(self, response):
        return rms(response.matrix - self.matrix) / rms(self.matrix)

    def check(self, result, microns, most_error):
        found = result.stages[0]
        stated = found.measured.noise / rms(self.matrix)
        assert self.error(found.best) <= self.error(found.measured) < most_error
        assert 1 / 1.5 < stated / self.error(found.measured) < 1.5
        assert self.motion == pytest.approx(microns, rel=0.15)
        return found


def real_design(name, loop):
    if "SYMFB_ORM_DIR" not in os.environ:
        pytest.skip("SYMFB_ORM_DIR is not set")
    path = Path(os.environ["SYMFB_ORM_DIR"]) / f"{name}.mat"
    return tuning.tune(load_response(path, "y"), "dense", loop=loop)


@pytest.mark.parametrize(("closed", "missed"), [(True, 0), (False, 0), (True, 0.03)])
def test_a_vibrating_ring_gives_its_matrix_and_dynamics_with_their_errors(closed, missed):
    plant = Plant(tuning.tune(MATRIX, "dense", loop=FAST), 3.4)
    found = plant.check(plant.measure(1, 3, closed, missed), 1, 0.025).correctors
    assert rms(found.corners_hz / plant.corners - 1) < 2 * rms(found.corner_errors) < 0.06
    assert found.delay == pytest.approx(3.4, abs=0.05)
    assert (found.are_lags, found.best is None) == (True, False)


@pytest.mark.long
def test_a_real_ring_at_10_khz():
    plant = Plant(real_design(os.environ.get("SYMFB_MEASURED_RING", "alba"), FAST), 3.4)
    found = plant.check(plant.measure(1, 30), 1, 0.015)
    assert rms(found.correctors.corners_hz / plant.corners - 1) < 0.03
    assert np.abs(found.correctors.delays - 3.4).max() < 0.1


@pytest.mark.long
@pytest.mark.parametrize("name", ["alba", "diamond"])
def test_real_rings_at_100_hz(name):
    loop = Loop(sample_hz=100, actuator_hz=30, bandwidth_hz=4, delay=1)
    plant = Plant(real_design(name, loop), 1.3, spectrum=None)
    plant.check(plant.measure(3, 60), 3, 0.02)


@pytest.mark.parametrize("seconds", [15, 120])
def test_a_slow_link_with_one_line_or_a_few_for_each_corrector(seconds):
    loop = Loop(sample_hz=10, actuator_hz=5, bandwidth_hz=0.4, delay=1)
    plant = Plant(tuning.tune(MATRIX, "dense", loop=loop), 1.3, spectrum=None)
    plant.check(plant.measure(3, seconds), 3, 0.08)


def test_a_delay_far_from_the_designs_is_found():
    plant = Plant(tuning.tune(MATRIX, "dense", loop=FAST), 11.6, spectrum=None)
    found = plant.check(plant.measure(3, 1, closed=False), 3, 0.01)
    assert found.correctors.delay == pytest.approx(11.6, abs=0.05)


def test_a_ring_that_does_not_answer_gives_no_result():
    plant = Plant(tuning.tune(MATRIX, "dense", loop=FAST), 3, spectrum=None)
    plant.matrix *= 0
    with pytest.raises(RunError, match="does not answer"):
        plant.measure(3, 0.3, closed=False)


def test_each_faulty_device_is_named():
    plant = Plant(tuning.tune(MATRIX, "dense", loop=FAST), 3)
    plant.matrix[:, [2, 7, 11]] *= [-1, 0, 0.5]
    plant.matrix[[4, 20]] *= np.array([[-1], [1.4]])
    plant.matrix[[8, 9]] = plant.matrix[[9, 8]]
    plant.matrix[:, [15, 21]] = plant.matrix[:, [21, 15]]
    plant.corners[18] = 150
    found = plant.measure(3, 2, closed=False).stages[0]
    assert {one[:3] for one in found.findings} == {
        ("reversed", "corrector", (2,)),
        ("dead", "corrector", (7,)),
        ("weak", "corrector", (11,)),
        ("slow", "corrector", (18,)),
        ("swapped", "corrector", (15, 21)),
        ("reversed", "BPM", (4,)),
        ("miscalibrated", "BPM", (20,)),
        ("swapped", "BPM", (8, 9)),
    }
    assert plant.error(found.best) < plant.error(found.measured) < 0.01
    assert not found.best.matrix[:, 7].any()


@pytest.mark.parametrize("seed", range(5))
def test_scatter_noise_and_other_optics_name_no_device(seed):
    random = np.random.default_rng(seed)
    other = storage_ring(6, 5, 4, seed=0, error=0.02)[0]
    other = other * np.outer(*(1 + 0.05 * random.normal(size=count) for count in other.shape))
    assert not compared(
        MATRIX, other + 0.03 * rms(other) * random.normal(size=other.shape)
    ).findings


@pytest.mark.parametrize("noise", [0.003, 0.05, 0.5])
@pytest.mark.parametrize("change", [0, 0.02])
def test_the_combined_matrix_is_no_worse_than_either(noise, change):
    stage = tuning.tune(MATRIX, "dense", loop=FAST).stages[0]
    truth, size = storage_ring(6, 5, 4, seed=0, error=change)[0], noise * rms(MATRIX)
    measured = truth + size * np.random.default_rng(1).normal(size=truth.shape)
    best = stage_result(stage, measured, size).best
    assert rms(best.matrix - truth) < min(size, rms(MATRIX - truth) + 0.2 * size)
    assert rms(best.matrix - truth) < 1.5 * best.noise


def test_the_sensitivity_shows_a_longer_delay_and_agrees_once_it_is_tuned_for():
    plant = Plant(tuning.tune(MATRIX, "dense", loop=FAST), 6.5)
    before = plant.measure(3, 2)
    assert before.peak_db > before.predicted_peak_db + 2
    assert before.sensitivity.strong.max() > before.sensitivity.predicted_strong.max() + 2
    found = before.stages[0]
    actuators = found.correctors.hz, found.correctors.responses
    plant.design = tuning.tune(
        found.best, "dense", loop=replace(FAST, delay=0), actuators=actuators
    )
    after = plant.measure(3, 2)
    assert after.peak_db == pytest.approx(after.predicted_peak_db, abs=0.5)
    curves = after.sensitivity
    assert curves.strong.max() == pytest.approx(curves.predicted_strong.max(), abs=0.5)
    assert curves.weak.max() == pytest.approx(curves.predicted_weak.max(), abs=0.5)


def test_check_names_the_devices_by_which_a_file_differs(cli, tmp_path):
    tuning.tune(MATRIX, "dense", loop=FAST).save(tmp_path / "design.npz")
    ring = MATRIX * np.where(np.arange(24) == 5, 0.6, 1)
    ring[7] *= 1.3
    np.save(tmp_path / "ring.npy", ring)
    (plant,) = cli.json("check", tmp_path / "design.npz", tmp_path / "ring.npy")["plants"]
    assert [one["text"] for one in plant["devices"]] == [
        "BPM 7 is miscalibrated, at 130%",
        "corrector 5 is weak, at 60%",
    ]


@pytest.mark.long
def test_correctors_that_are_no_lags_are_measured_and_equalised():
    class Chambers(Plant):
        """Every third corrector has eddy currents: two thirds of its field come late."""

        def loop(self, closed):
            run, late = super().loop(closed), 0 * self.corners

            def with_eddies(disturbances, added):
                nonlocal late
                eddies = np.zeros(added.shape)
                for row, kicks in zip(eddies, added, strict=True):
                    late = 0.9 * late + 0.1 * kicks
                    row += shares * (late - kicks)
                return run(disturbances, added + eddies)[0], added.astype(float)

            return with_eddies

    shares = 0.67 * (np.arange(24) % 3 == 0)
    plant = Chambers(tuning.tune(MATRIX, "dense", loop=FAST), 3.4)
    result = plant.measure(3, 5, closed=False).stages[0]
    found = result.correctors
    back = np.exp(-2e-4j * np.pi * found.hz[:, None])
    poles = np.exp(-2e-4 * np.pi * plant.corners)
    true = back**4 * (0.6 + 0.4 * back) * (1 - poles) / (1 - poles * back)
    true *= 1 + shares * (0.1 / (1 - 0.9 * back) - 1)
    assert not found.are_lags
    assert plant.error(result.measured) < min(0.02, 2 * result.measured.noise / rms(plant.matrix))
    assert rms(np.abs(found.responses - true)) < min(0.02, 2 * rms(found.errors))
