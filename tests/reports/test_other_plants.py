"""`symfb check`, and `report` and `simulate` on another matrix of the ring."""

import json
from pathlib import Path

import numpy as np
import pytest

import oracles
import tuning
from rings import storage_ring
from symfb import Design, Loop, Response, load_response
from tuning.report.verdict import verdict_on

LOOP = Loop(delay=3)
MATRIX = storage_ring(6, 4, 3, seed=1, error=0.01, extra=1)[0]
LATER = MATRIX * np.linspace(0.8, 1.3, MATRIX.shape[1])
BPMS, CORRECTORS = np.array([f"B{n}" for n in range(25)]), np.array([f"C{n}" for n in range(19)])


def save(path, matrix, bpms=slice(None), correctors=slice(None), **labels):
    labels = {"orbit_unit": "mm", "kick_unit": "A", "plane": "y"} | labels
    labels = {"bpm_names": BPMS[bpms], "corrector_names": CORRECTORS[correctors]} | labels
    np.savez(path, response=matrix[bpms][:, correctors], **labels)


@pytest.fixture(scope="module")
def design():
    names = {"bpm_names": tuple(BPMS.tolist()), "corrector_names": tuple(CORRECTORS.tolist())}
    response = Response(MATRIX, plane="y", orbit_unit="mm", kick_unit="A", **names)
    return tuning.tune(response, loop=LOOP)


@pytest.fixture(autouse=True)
def _in_a_folder(design, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design.save("d.npz")


def test_devices_are_matched_by_name_and_units_are_converted(design, cli):
    random = np.random.default_rng(0)
    save("later.npz", 1e3 * LATER, random.permutation(25), random.permutation(19), orbit_unit="um")
    (found,) = cli.json("check", "d.npz", "later.npz")["plants"]
    gain = design.gain_matrix()
    assert found["pole_radius"] == pytest.approx(oracles.pole_radius(LATER, gain, LOOP))
    assert found["peak_db"] == pytest.approx(oracles.peak_db(LATER, gain, LOOP), abs=0.01)
    assert found["loss_db"] == pytest.approx(oracles.loss_db(LATER, gain, LOOP, 0.005), abs=0.01)
    change = np.linalg.norm(LATER - MATRIX) / np.linalg.norm(MATRIX)
    assert found["difference"] == pytest.approx(change)


@pytest.mark.parametrize(("side", "device"), [("bpms", 7), ("bpms", 8), ("correctors", 7)])
def test_a_device_that_a_file_lacks_counts_as_switched_off(design, cli, side, device):
    axis = int(side == "correctors")
    save("less.npz", LATER, **{side: np.delete(np.arange(MATRIX.shape[axis]), device)})
    status, out, errors = cli("check", "d.npz", "less.npz", "--json")
    (found,) = json.loads(out)["plants"]
    assert found[f"absent_{side}"] == [device]
    assert f"{'BC'[axis]}{device}, taken as switched off" in errors
    pair = np.delete(LATER, device, axis), np.delete(design.gain_matrix(), device, 1 - axis)
    assert status == (oracles.pole_radius(*pair, LOOP) > 1) == (f"--exclude-{side}" in errors)
    if not status:
        assert found["peak_db"] == pytest.approx(oracles.peak_db(*pair, LOOP), abs=0.01)


def test_one_unstable_matrix_fails_the_check_and_also_mends_it(design, cli):
    left, sigma, right = np.linalg.svd(MATRIX, full_matrices=False)
    save("own.npz", MATRIX)
    save("bad.npz", bad := left * np.r_[sigma[:-1], -0.01 * sigma[-1]] @ right)
    status, out, errors = cli("check", "d.npz", "own.npz", "bad.npz", "--json")
    plants = json.loads(out)["plants"]
    assert (status, [one["stable"] for one in plants]) == (1, [True, False])
    assert "unstable on bad.npz" in errors
    frames = round(plants[1]["doubling_seconds"] * LOOP.sample_hz)
    assert oracles.pole_radius(bad, design.gain_matrix(), LOOP) ** frames == pytest.approx(2, 0.01)
    for words in (["report", "-o", "r.html"], ["simulate"]):
        assert "unstable on" in cli.refusal(*words, "d.npz", "--plant", "bad.npz", status=1)
    assert not Path("r.html").exists()

    tuned = cli.json("tune", "own.npz", "--also", "bad.npz", "--delay", 3, "-o", "both.npz")
    assert tuned["rings"]["proven_on"] == ["bad.npz"]
    assert cli.json("check", "both.npz", "own.npz", "bad.npz")["stable"]
    findings = verdict_on(tuning.Analysis(Design.load("both.npz"))).findings
    verdict = " ".join(finding.text for finding in findings)
    assert "also proven stable on bad.npz" in verdict
    assert (
        f"static error at its correctors falls by {tuned['static_rejection_db']:.0f} dB" in verdict
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bpms": slice(5, None)}, "no response for BPMs B0, B1, B2"),
        ({"corrector_names": np.char.add("X", CORRECTORS)}, "also has correctors XC0, XC1"),
        ({"bpm_names": np.r_[BPMS[:-1], BPMS[:1]]}, "several BPMs are called B0"),
        ({"kick_unit": "mrad"}, "is in mrad where the design is in A"),
        ({"plane": "x"}, "plane"),
    ],
)
@pytest.mark.parametrize(
    "words", ["check d.npz", "simulate d.npz --plant", "tune d.npz -o out.npz --also"]
)
def test_matrices_that_do_not_fit_are_refused_with_what_differs(cli, words, changes, cause):
    save("other.npz", MATRIX, **changes)
    assert cause in cli.refusal(*words.split(), "other.npz")
    assert not Path("out.npz").exists()


def test_every_command_gives_the_same_figures_for_a_plant(design, cli):
    save("later.npz", LATER)
    (checked,) = cli.json("check", "d.npz", "later.npz")["plants"]
    (reported,) = cli.json("report", "d.npz", "--plant", "later.npz", "-o", "r.html")["designs"]
    run = cli.json("simulate", "d.npz", "--plant", "later.npz", "--seconds", 0.2, "-o", "s.npz")
    for key in ("peak_db", "peak_hz", "loss_db", "phase_margin_deg", "static_rejection_db"):
        assert checked[key] == pytest.approx(reported[key]) == run.get(key, checked[key])
    assert checked["peak_db"] > tuning.summarise(design).peak_db + 0.3
    assert run["design"]["disagreement_db"] < 0.1


def test_a_simulation_runs_until_the_slowest_mode_has_shown(cli):
    design = tuning.tune(np.diag([1, 0.01]) @ [[1, 1], [1, -1]], "dense", regularisation=0.4)
    design.save("slow.npz")
    run = cli.json("simulate", "slow.npz")
    radius = oracles.pole_radius(*design.stages[0].weighted_pair(), design.loop)
    seconds = -1 / np.log(radius) / design.loop.sample_hz
    assert run["slowest_mode_seconds"] == pytest.approx(seconds, rel=1e-3)
    assert run["slow_step_seconds"] > 2.9 * seconds > run["seconds"]
    settling = run["design"]["steps"]["slowest_mode"]["settling_seconds"]
    assert settling == pytest.approx(np.log(10) * seconds, rel=0.02)


@pytest.mark.long
def test_two_measurements_of_a_real_ring_need_one_design_for_both(orm, cli):
    files = [orm / f"als_{year}.mat" for year in (2017, 2018)]
    words = "tune", files[0], "--plane", "x", "--delay", 8, "-o", "als.npz"
    cli.json(*words, "--method", "dense")
    assert cli("check", "als.npz", files[1])[0] == 1
    tuned = cli.json(*words, "--also", files[1])
    (checked,) = cli.json("check", "als.npz", files[1])["plants"]
    assert tuned["rings"]["peaks_db"] == pytest.approx([checked["plane_peak_db"]], abs=0.01)
    assert (checked["peak_db"] < 10, checked["static_rejection_db"] > 35) == (True, True)
    design = Design.load("als.npz")
    for ring in (load_response(file, "x") for file in files):
        rows = [design.response.bpm_names.index(name) for name in ring.bpm_names]
        assert oracles.pole_radius(ring.matrix, design.gain_matrix()[:, rows], design.loop) < 1
