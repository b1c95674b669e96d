"""What the simulation measures, against the sensitivity of tests/oracles.py and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracles
import tuning
from lengths import long_except
from symfb import Design, Gain, Loop, Response
from symfb.errors import SettingError
from tuning.simulation import ClosedLoop, Settings, simulate

SHORT = Settings(seconds=0.2)
CALM = replace(SHORT, ground_um=0, vibration_um=0, noise_um=0)


def pairs(design):
    """R, then each loop's K, over the devices in use."""
    rows, columns = (np.sort(side.used) for side in (design.gain.bpms, design.gain.correctors))
    matrix, weights = design.response.matrix[np.ix_(rows, columns)], design.gain.bpms.factors[rows]
    dense = oracles.regularised_inverse(weights[:, None] * matrix, design.regularisation) * weights
    return matrix, {"design": design.gain_matrix()[np.ix_(columns, rows)], "dense": dense}


def scalar(gain=1.0, unit="mm", **loop):
    response = Response(np.array([[2.0]]), orbit_unit=unit)
    return Design.of(response, Gain.from_matrix(np.array([[gain / 2]])), Loop(**loop))


@pytest.mark.parametrize(
    "kind",
    long_except(["square", "tall", "wide", "irregular", "weighted"], "irregular", "weighted"),
)
def test_the_measured_attenuation_is_the_sensitivity(designs, kind):
    design = designs(kind)
    simulation, (matrix, gains) = simulate(design, SHORT), pairs(design)
    for name, gain in gains.items():
        loop = simulation.loops[name]
        tones = loop.attenuation["worst_direction"]
        assert (tones.hz[0], tones.hz[-1]) == (20, 4000)
        curve = [oracles.sensitivity(matrix, gain, design.loop, hz) for hz in tones.hz]
        assert_allclose(
            tones.measured_db, 20 * np.log10(np.linalg.norm(curve, 2, (1, 2))), atol=0.02
        )
        assert loop.disagreement_db < 0.02
        assert loop.attenuation["random_kicks"].measured_db[0] < -6
        assert_allclose(loop.motion.integrated_um, loop.predicted_motion.integrated_um, rtol=0.02)
    assert not simulation.notes


@pytest.mark.long
def test_a_real_ring_agrees_with_its_prediction(orm, cli, tmp_path):
    path, words = tmp_path / "y.npz", "--method frobenius --symmetry bc-cs:4 --delay 8"
    peak = cli.json("tune", orm / "alba_perturbed.npy", *words.split(), "-o", path)["peak_db"]
    result = cli.json("simulate", path, "--seconds", 0.2)
    own, dense = (
        max(result[name]["attenuation"]["worst_direction"]["measured_db"])
        for name in ("design", "dense")
    )
    assert own == pytest.approx(peak, abs=0.1)
    assert own > dense + 1
    assert result["design"]["disagreement_db"] < 0.01


@pytest.mark.parametrize("kind", ["square", "irregular"])
def test_the_loop_runs_on_the_true_matrix(designs, kind):
    """A sine of any shape comes out as S times it, in phase as well as in size."""
    design = designs(kind)
    matrix, gains = pairs(design)
    shape = np.random.default_rng(0).standard_normal(len(matrix))
    wave = np.exp(2j * np.pi * 250 / design.loop.sample_hz * np.arange(4000))
    orbit = ClosedLoop(design).run(np.outer(wave.real, shape), warm_up=True).orbit
    expected = oracles.sensitivity(matrix, gains["design"], design.loop, 250) @ shape
    assert_allclose(orbit, np.outer(wave, expected).real, atol=2e-3)


@pytest.mark.parametrize(("unit", "kick"), [("mm", 5e-3), ("m", 5e-6), ("um", 5)])
def test_an_exact_inverse_follows_the_target_after_a_step(unit, kick):
    simulation = simulate(scalar(unit=unit, sample_hz=5000, bandwidth_hz=100, delay=4), CALM)
    assert list(simulation.loops) == ["design"]
    step = simulation.loops["design"].steps["one_corrector"]
    late = np.maximum(np.arange(1000) - 4, 0) / 5000
    assert_allclose(step.orbit_um, 10 * np.exp(-2 * np.pi * 100 * late), atol=1e-4)
    frames = 4 + np.ceil(5000 * np.log(10) / (2 * np.pi * 100))
    assert step.settling_seconds == frames / 5000
    assert step.kick[-1] == pytest.approx(kick, rel=1e-4)


def test_a_vibration_line_is_a_stair_in_the_integrated_motion():
    design = scalar(delay=2)
    simulation = simulate(design, replace(CALM, vibration_um=3, vibration_hz=[41]))
    assert simulation.settings.vibration_hz == (40,)
    left = abs(oracles.sensitivity(np.eye(1), np.eye(1), design.loop, 40)[0, 0])
    for motion, size in (
        (simulation.open_motion, 3),
        (simulation.loops["design"].motion, 3 * left),
    ):
        assert_allclose(motion.integrated_um, size * (motion.bands.top_hz >= 40), atol=1e-6)


def test_a_designs_line_is_among_the_vibrations_and_the_sines():
    design = scalar(sample_hz=2000, bandwidth_hz=40, delay=8, reject_hz=[60])
    simulation = simulate(design, replace(CALM, seconds=1, vibration_um=1))
    assert simulation.settings.vibration_hz == (24, 50, 60)
    tones = simulation.loops["design"].attenuation["random_kicks"]
    plain = oracles.sensitivity(np.eye(1), np.eye(1), replace(design.loop, reject_hz=()), 60)
    assert tones.measured_db[tones.hz == 60] < 20 * np.log10(abs(plain.item())) - 20
    assert tones.disagreement_db < 0.01


@pytest.mark.long
def test_bpm_noise_moves_the_beam_only_through_the_loop():
    design = scalar()
    simulation = simulate(design, replace(CALM, seconds=2, noise_um=1))
    pole, _ = oracles.poles(design.loop)
    assert simulation.open_motion.rms_um == 0
    passed = np.sqrt((1 - pole) / (1 + pole))
    assert simulation.loops["design"].motion.rms_um == pytest.approx(passed, rel=0.05)


def test_a_kick_limit_holds_and_is_reported():
    simulation = simulate(scalar(), replace(CALM, kick_limit=2e-3))
    step = simulation.loops["design"].steps["one_corrector"]
    assert step.kick.max() == pytest.approx(2e-3)
    assert step.orbit_um[-1] == pytest.approx(10 - 2 * 2)
    assert step.settling_seconds == np.inf
    assert "at its kick limit" in simulation.notes[0]


def test_a_recording_takes_the_place_of_the_ground_motion():
    design, wave = scalar(), np.sin(2 * np.pi * 100 / 10_000 * np.arange(3000))
    orbits = 0.7 + 0.002 * np.sqrt(2) * wave[:, None]
    simulation = simulate(design, Settings(noise_um=0), recording=orbits)
    left = abs(oracles.sensitivity(np.eye(1), np.eye(1), design.loop, 100)[0, 0])
    assert simulation.open_motion.rms_um == pytest.approx(2, rel=0.02)
    assert simulation.loops["design"].motion.rms_um == pytest.approx(2 * left, rel=0.02)
    with pytest.raises(SettingError, match="cannot go with a recording"):
        simulate(design, SHORT, recording=orbits)


def test_a_loop_that_rings_past_the_record_gets_a_warning():
    simulation = simulate(scalar(3.14, delay=8), Settings(seconds=0.06))
    assert any("simulate more seconds" in text for text in simulation.notes)


def test_the_stepped_corrector_is_found_by_name_among_those_in_use():
    response = Response(np.diag([1.0, 2, 5]), corrector_names=("a", "b", "c"))
    design = tuning.tune(response, method="dense", exclude_correctors=["a"])
    simulation = simulate(design, replace(CALM, step_corrector="c"))
    kick = simulation.loops["design"].steps["one_corrector"].kick[-1]
    assert kick == pytest.approx(0.01 * np.sqrt(len(ClosedLoop(design).bpms)) / 5, rel=1e-4)
    with pytest.raises(SettingError, match="no corrector that the design uses"):
        simulate(design, replace(CALM, step_corrector="a"))
