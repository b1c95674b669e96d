"""Tuning for unequal correctors, judged on their true impulse responses."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import tuning
from rings import storage_ring
from symfb import Controller, Design, InputError, Loop, Response
from tuning.simulation import ClosedLoop, Settings, simulate

MATRIX = storage_ring(6, 4, 4, seed=1, error=0.002)[0]
COUNT = MATRIX.shape[1]
NAMES = tuple(f"{'CU' if at % 3 == 0 else 'ST'}{at}" for at in range(COUNT))
RING = Response(MATRIX, corrector_names=NAMES)
HZ = np.geomspace(5, 5000, 80)
TAPS = 512


def lags(corners, delay):
    """Impulse responses of first-order lags, in a column each."""
    poles = np.exp(-2 * np.pi * np.asarray(corners) / 1e4)
    taps = (1 - poles) * poles ** np.arange(TAPS)[:, None]
    return np.pad(taps, ((delay + 1, 0), (0, 0)))[:TAPS]


def chambers(seed=0):
    """A second-order supply, behind copper or steel. Eddy currents have several time constants."""
    scatter = np.exp(0.1 * np.random.default_rng(seed).standard_normal(COUNT))
    first = np.where(np.arange(COUNT) % 3, 4000, 200) * scatter
    eddy = sum(share * lags(first * n**2, 2) for n, share in ((1, 0.6), (2, 0.25), (4, 0.15)))
    return signal.lfilter(*signal.butter(2, 0.5), eddy, axis=0)


def response_of(taps, hz=HZ, noise=0.0):
    exact = np.exp(-2j * np.pi * np.outer(hz / 1e4, np.arange(len(taps)))) @ taps
    errors = np.random.default_rng(1).standard_normal((2, *exact.shape))
    return exact * (1 + noise * (errors[0] + 1j * errors[1]) / np.sqrt(2))


def true_peak_db(design, taps):
    """From the running controller's own impulse response, so that no filter of ours is trusted."""
    controller, frames = Controller(design), 2048
    pulses = np.zeros((frames, COUNT, len(MATRIX)))
    for bpm, pulse in enumerate(np.eye(len(MATRIX))):
        controller.reset()
        pulses[:, :, bpm] = [controller.step(pulse * (at == 0)).copy() for at in range(frames)]
    # The integrator's tail is taken out by differencing.
    hz = np.fft.rfftfreq(frames, 1e-4)[4::6]
    changes = np.fft.rfft(np.diff(pulses, axis=0, prepend=0), axis=0)[4::6]
    law = changes / (1 - np.exp(-2j * np.pi * hz / 1e4))[:, None, None]
    loops = np.eye(len(MATRIX)) - MATRIX * response_of(taps, hz)[:, None, :] @ law
    return 20 * np.log10(np.linalg.norm(np.linalg.inv(loops), 2, (1, 2)).max())


def growth(design, taps, frames=1500):
    """How far the orbit has grown at the end, in closed loop on these correctors."""
    controller, kicks = Controller(design), np.zeros((len(taps) - 1, COUNT))
    disturbance = MATRIX @ np.random.default_rng(0).standard_normal(COUNT)
    for _ in range(frames):
        orbit = disturbance + MATRIX @ np.einsum("ij,ij->j", taps[1:], kicks)
        kicks = np.vstack([controller.step(np.clip(orbit, -1e9, 1e9)), kicks[:-1]])
    return np.linalg.norm(orbit) / np.linalg.norm(disturbance)


@pytest.fixture(scope="module")
def plain():
    return tuning.tune(RING, delay=3, actuator_hz=1500, bandwidth_hz=300)


@pytest.fixture(scope="module")
def equalised():
    return tuning.tune(RING, actuators=(HZ, response_of(chambers(), noise=0.01)), bandwidth_hz=300)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("ring.npz", response=MATRIX, corrector_names=NAMES)
    np.savez("real.npz", hz=HZ, response=response_of(chambers(), noise=0.01))


def test_an_equalised_loop_peaks_little_and_as_printed(plain, equalised):
    true_db = true_peak_db(equalised, chambers())
    assert true_db < 5 < true_peak_db(plain, chambers()) - 3
    assert tuning.summarise(equalised).peak_db == pytest.approx(true_db, abs=0.3)
    assert equalised.coefficients <= plain.coefficients < MATRIX.size / 3
    assert growth(equalised, chambers()) < 1e-3


def test_check_exposes_a_design_that_takes_all_correctors_alike(plain, folder, cli):
    plain.save("plain.npz")
    (found,) = cli.json("check", "plain.npz", "--actuators", "real.npz")["plants"]
    assert found["source"] == "real.npz"
    assert found["peak_db"] == pytest.approx(true_peak_db(plain, chambers()), abs=0.3)


@pytest.mark.parametrize(("height", "is_stable"), [(0.4, True), (30.0, False)])
def test_a_resonance_that_no_fit_has_is_in_the_proof(plain, height, is_stable):
    taps = lags(np.full(COUNT, 1500), 3)
    for hz in (620, 810, 1000, 1300):  # more than the sections of any fit
        taps[:, 0] += height * signal.lfilter(*signal.iirpeak(hz, 12, 1e4), taps[:, 1])
    hz = np.linspace(10, 5000, 1000)
    found = tuning.check(plain, tuning.plant_of(plain, actuators=(hz, response_of(taps, hz, 0.01))))
    assert found.stable == is_stable == (growth(plain, taps) < 1)
    if is_stable:
        assert found.peak_db == pytest.approx(true_peak_db(plain, taps), abs=0.7)
        assert found.peak_db > tuning.summarise(plain).peak_db + 2


@settings(max_examples=8)
@given(st.floats(100, 4000), st.integers(0, 12), st.sampled_from([0, 0.3]), st.floats(-9, -0.1))
def test_correctors_that_are_all_one_lag_need_no_equaliser(corner, whole, part, scale):
    taps = (1 - part) * lags([corner], whole) + part * lags([corner], whole + 1)
    design = tuning.tune(MATRIX, "dense", actuators=(HZ, scale * response_of(taps)))
    assert (design.stages[0].equaliser, design.stages[0].dynamics) == (None, None)
    assert design.loop.delay == whole + part
    assert design.loop.actuator_hz == pytest.approx(corner, rel=0.01)


def test_quicker_correctors_are_held_back():
    is_late = np.arange(COUNT) % 3 == 0
    taps = np.where(is_late, lags([900], 6), lags([900], 2))
    design = tuning.tune(RING, "dense", actuators=(HZ, response_of(taps)))
    assert design.loop.delay == 6
    assert design.stages[0].equaliser.padding.tolist() == (4 * ~is_late).tolist()
    ideal = tuning.tune(RING, "dense", delay=6)
    assert true_peak_db(design, taps) == pytest.approx(tuning.summarise(ideal).peak_db, abs=0.05)


def test_corner_frequencies_come_as_a_list_by_name_or_from_a_device_list(folder, cli):
    corners = np.where(np.arange(COUNT) % 3, 1200, 150.5)
    rows = [f"{name};corrector;y;PV{name};{hz:g}" for name, hz in zip(NAMES, corners, strict=True)]
    text = "\n".join(["name;kind;plane;pv;actuator_hz", "B1;BPM;y;P;", *rows])
    Path("devices.csv").write_text(text.replace(".", ","))
    for given_as in (",".join(map(str, corners)), "*=1200,CU*=150.5", "devices.csv"):
        words = "--method", "dense", "--delay", 2, "--actuator-hz", given_as
        printed = cli.json("tune", "ring.npz", *words, "-o", "d.npz")["peak_db"]
        stage = Design.load("d.npz").stages[0]
        assert stage.actuator(HZ[:, None]) == pytest.approx(response_of(lags(corners, 2)), abs=1e-9)
    assert true_peak_db(Design.load("d.npz"), lags(corners, 2)) == pytest.approx(printed, abs=0.05)


def test_a_mistyped_name_is_not_hidden_by_a_pattern(caplog):
    tuning.tune(RING, "dense", actuator_hz={"*": 900, "CV*": 100})
    assert "no corrector is called CV*" in caplog.text


def test_a_table_gives_families_by_pattern_at_their_own_frequencies(folder, cli):
    lines = ["name,hz,gain [dB],phase_deg"]
    for name, corner, hz in (("CU*", 150, HZ), ("*", 1200, np.geomspace(2, 4500, 111))):
        values = response_of(lags([corner], 2), hz)[:, 0]
        columns = hz, 20 * np.log10(np.abs(values)), np.angle(values, deg=True)
        lines += [f"{name},{a},{b},{c}" for a, b, c in zip(*columns, strict=True)]
    Path("sweeps.csv").write_text("\n".join(lines))
    found = cli.json("tune", "ring.npz", "--actuators", "sweeps.csv", "-o", "d.npz")
    taps = lags(np.where(np.arange(COUNT) % 3, 1200, 150), 2)
    assert true_peak_db(Design.load("d.npz"), taps) == pytest.approx(found["peak_db"], abs=0.1)
    assert found["peak_db"] < 3


def test_python_control_systems_are_sampled_and_delayed():
    import control

    systems = {"CU*": control.tf(1, [1 / (2 * np.pi * 150), 1]), "ST*": control.tf(1, [1e-4, 1])}
    design = tuning.tune(RING, "dense", actuators=systems, delay=2)
    taps = lags(np.where(np.arange(COUNT) % 3, 1e4 / (2 * np.pi), 150), 2)
    assert true_peak_db(design, taps) == pytest.approx(tuning.summarise(design).peak_db, abs=0.1)
    assert design.loop.delay == pytest.approx(2, abs=0.1)


SOUND = response_of(lags([700], 2))
ENDS = (HZ < 30) | (HZ > 3000)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"hz": HZ[::15], "response": SOUND[::15]}, "too short: it has 6 frequencies"),
        ({"hz": HZ[:40], "response": SOUND[:40]}, "too short: it covers 5 to 151"),
        ({"response": response_of(lags([700], 2), noise=0.5)}, "too noisy"),
        ({"hz": HZ[ENDS], "response": SOUND[ENDS]}, "too short: it has nothing between"),
        ({"response": response_of(chambers(), noise=1)}, "too noisy"),
        ({"response": response_of(lags([700], 2), noise=1e3)}, "too noisy"),
        ({"response": SOUND.conj()}, "not causal"),
        ({"response": SOUND * np.exp(2j * np.pi * HZ * 3e-4)[:, None]}, "not causal"),
        ({"response": np.tile(SOUND, 5)}, "has 5 responses, and the matrix has 24"),
        ({"response": SOUND[1:]}, "with 80 rows"),
        ({"response": np.abs(SOUND)}, "must be complex"),
        ({"response": np.where(HZ[:, None] > 100, np.nan, SOUND)}, "not finite at"),
        ({"response": 0 * SOUND}, "is zero"),
        ({"corrector_names": ["CU*"]}, "names nothing for corrector ST1, ST2"),
        ({"unit": "kHz"}, "but it has hz, response, unit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_response_that_cannot_be_used_is_refused_with_the_cause(folder, cli, arrays, cause):
    np.savez("bad.npz", **{"hz": HZ, "response": SOUND} | arrays)
    message = cli.refusal("tune", "ring.npz", "--actuators", "bad.npz", "-o", "d.npz")
    assert "bad.npz: " in message
    assert cause in message
    assert not Path("d.npz").exists()


def test_a_loop_that_acts_above_the_responses_is_not_sound(folder, cli):
    for name, hz in (("short.npz", HZ[HZ < 500]), ("long.npz", HZ[HZ < 3000])):
        np.savez(name, hz=hz, response=response_of(chambers(), hz))
    words = "tune", "ring.npz", "--method", "dense", "-o", "d.npz", "--actuators"
    assert "responses end" not in cli(*words, "long.npz")[2]
    assert "warning: the correctors' responses end" in cli(*words, "short.npz")[2]
    assert "responses end" in cli("check", "d.npz", "--actuators", "short.npz")[2]
    assert cli.json("report", "d.npz", "-o", "r.html")["designs"][0]["grade"] != "good"


def test_a_fragile_design_is_not_sound(folder, cli):
    words = "--method", "dense", "--delay", 3, "--bandwidth-hz", 2000, "-o", "d.npz"
    assert "unstable if the real delay is 2" in cli("tune", "ring.npz", *words)[2]
    assert growth(Design.load("d.npz"), lags(np.full(COUNT, 700), 2), 400) > 1
    assert cli("check", "d.npz", "--delay", 4)[0] == 1
    (found,) = cli.json("report", "d.npz", "-o", "r.html")["designs"]
    assert (found["grade"], found["delay_peak_db"]) == ("poor", None)
    assert "ample" not in str(found["findings"])


def test_the_peaks_with_errors_are_those_of_the_true_loop(plain):
    figures = tuning.summarise(plain)
    late = (true_peak_db(plain, lags(np.full(COUNT, 1500), delay)) for delay in (2, 4))
    assert figures.delay_peak_db == pytest.approx(max(late), abs=0.05)
    draws = 1500 * np.exp(0.1 * np.random.default_rng(5).standard_normal((3, COUNT)))
    peaks = [true_peak_db(plain, lags(corners, 3)) for corners in draws]
    assert figures.scatter_peak_db == pytest.approx(np.mean(peaks), abs=0.5)
    assert figures.scatter_peak_db > figures.peak_db


def test_with_weights_the_peak_is_that_of_the_beam():
    weights = np.where(np.arange(len(MATRIX)) % 4, 1, 20)
    design = tuning.tune(RING, "dense", delay=8, bpm_weights=weights, regularisation=0.02)
    true_db = true_peak_db(design, lags(np.full(COUNT, 700), 8))
    assert tuning.summarise(design).peak_db == pytest.approx(true_db, abs=0.1)
    assert true_db > 4.5


def test_a_simulation_on_the_real_correctors_agrees_with_its_prediction(equalised):
    loop = simulate(equalised, Settings(seconds=0.2)).loops["design"]
    assert loop.disagreement_db < 0.2
    assert loop.motion.rms_um == pytest.approx(loop.predicted_motion.rms_um, rel=0.02)


def test_the_supplies_steps_are_predicted_and_limited(equalised):
    quiet = Settings(seconds=0.3, ground_um=0, vibration_um=0, noise_um=1)
    free = simulate(equalised, quiet).loops["design"]
    limited = equalised.replacing(
        request=replace(equalised.stages[0].request, slew_limit=1e4 * free.step_peak / 2)
    )
    noise = np.random.default_rng(0).standard_normal((4000, len(MATRIX)))
    busiest = np.diff(ClosedLoop(equalised).run(0 * noise, noise).kicks, axis=0).std(axis=0).max()
    expected = free.step_peak / 2 / (4 * busiest)
    assert tuning.summarise(limited).slew_noise_um == pytest.approx(expected, rel=0.05)
    held = simulate(limited, quiet).loops["design"]
    assert held.step_peak == pytest.approx(free.step_peak / 2)
    assert held.limited_frames > 0


def test_retuning_keeps_the_equaliser(equalised):
    bpms, correctors = np.arange(len(MATRIX)) != 3, np.arange(COUNT) != 5
    design = tuning.retuned(equalised, None, ["dense"], None, 250, 0.005, bpms, correctors)
    assert true_peak_db(design, chambers()) < 5


def test_a_slower_stage_keeps_its_own_correctors():
    corners = np.where(np.arange(COUNT) % 3, 200, 20)
    slow = Loop(sample_hz=2500, bandwidth_hz=40, delay=1.5)
    below = tuning.tune(RING, "dense", loop=slow, actuator_hz=corners)
    design = tuning.tune(MATRIX[:, ::2] * 1.1, "dense", delay=2, over=below, washout_hz=2)
    assert design.stages[1].equaliser
    run = simulate(design, Settings(seconds=0.4, hand_down_seconds=0.1)).loops["design"]
    assert run.disagreement_db < 0.2
    with pytest.raises(InputError, match="names nothing"):
        tuning.plant_of(design, actuator_hz={"X*": 100})


@pytest.mark.long
def test_the_report_shows_the_fits_and_what_the_supplies_must_do(folder, cli):
    words = "--actuators", "real.npz", "--slew-limit", 1, "-o", "d.npz"
    assert "equalised by 1 section each" in cli("tune", "ring.npz", *words)[1]
    (found,) = cli.json("report", "d.npz", "-o", "r.html")["designs"]
    assert "takes a supply to its slew limit" in found["findings"][0]["text"]
    page = Path("r.html").read_text()
    assert all(text in page for text in ("Each fit's error", "Each supply's steps"))


def test_a_real_sweep_is_fitted_once_it_holds_its_delay(orm):
    from scipy.io import loadmat

    sweep = loadmat(orm.parent / "beam" / "bessy2_corrector_to_bpm_tf.mat")
    hz, response = sweep["f"][0, 30:], sweep["h0"][0, 30:]
    loop = Loop(sample_hz=150, bandwidth_hz=8)
    with pytest.raises(InputError, match="not causal"):
        tuning.tune(MATRIX, "dense", loop=loop, actuators=(hz, response))
    late = response * np.exp(-2j * np.pi * hz * 2 / 150)
    stage = tuning.tune(MATRIX, "dense", loop=loop, actuators=(hz, late)).stages[0]
    ratios = late / stage.actuator(hz[:, None])[:, 0]
    assert np.median(np.abs(ratios / np.median(ratios[:60].real) - 1)[hz < 30]) < 0.08
