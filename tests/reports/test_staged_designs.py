"""`check`, `report` and `simulate` for designs with stages, and for coupled planes."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import tuning
from lengths import long_except
from rings import pole_radius
from staged_rings import Law, Plant, lifted_poles, random_stages
from symfb import Design, InputError, Loop, Response
from symfb.response import Coupling
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.report import write_report
from tuning.retuning import unmeasured_rf
from tuning.simulation import ClosedLoop, Settings, simulate
from two_arrays import BPMS, FAST, SLOW, dispersion, matrix, named, slow_design, whole_design


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole_design().save("all.npz")
    files = {"fast": matrix("fast", 0.05), "slow": matrix("slow", 0.1), "rf": 1.2 * dispersion()}
    files |= {"flipped": -dispersion(), "joined": np.column_stack([*files.values()])}
    for name, values in (files | {"odd": matrix("fast")[:, 3:]}).items():
        np.save(name, values)
    return files


@pytest.mark.parametrize("seed", range(4))
def test_the_wholes_sensitivity_is_what_a_sine_meets(seed):
    stages = random_stages(seed, 0.05, periods=[1, 1 + seed % 2, 2 + 2 * (seed % 2)])
    law, plant, frames = Law(stages), Plant(stages), 400
    shape = np.random.default_rng(0).standard_normal(stages[0].response.bpms)
    waves, orbits = np.exp(2j * np.pi * 12 * np.arange(frames) / frames), []
    for wave in np.tile(waves, 8):
        orbits.append(wave.real * shape + plant.orbit)
        plant.advance(law.step(orbits[-1]))
    measured = 2 * waves.conj() @ orbits[-frames:] / frames
    assert_allclose(FrequencyResponse.of(stages).sensitivity(36) @ shape, measured, atol=3e-3)


def test_each_file_stands_for_the_stage_that_it_fits(folder, cli):
    rings = "slow.npy", "rf.npy+slow.npy+fast.npy", "joined.npy", "rf.npy"
    lone, each, joined, rf = cli.json("check", "all.npz", *rings)["plants"]
    assert lone["notes"] == ["beside slow.npy, the design's own matrix stands for fast and rf"]
    assert lone["difference"] == pytest.approx(0.1, abs=0.03)
    assert rf["difference"] == pytest.approx(0.2)
    assert each["peak_db"] == pytest.approx(joined["peak_db"])
    whole = FrequencyResponse.of(
        whole_design().stages, tuning.plant_of(whole_design(), folder["joined"])
    )
    sizes = [np.linalg.norm(whole.sensitivity(hz), 2) for hz in np.geomspace(0.01, 500, 600)]
    assert each["peak_db"] == pytest.approx(20 * np.log10(max(sizes)), abs=0.01)


def test_one_matrix_with_the_names_of_both_arrays_stands_for_both():
    slow, fast = named("slow"), named("fast")
    names = slow.corrector_names + fast.corrector_names
    both = replace(slow, matrix=np.c_[slow.matrix, -fast.matrix], corrector_names=names)
    checked = tuning.check(whole_design(), both)
    assert [one["stable"] for one in checked.choices[:3]] == [False, True, True]
    assert checked.notes == ("beside slow, the design's own matrix stands for rf",)


def test_the_verdict_names_each_choice_that_is_unstable(folder, cli):
    status, out, err = cli("check", "all.npz", "flipped.npy", "--json")
    choices = json.loads(out)["plants"][0]["choices"]
    assert (status, len(choices)) == (1, 7)
    assert all(one["stable"] == ("rf" not in one["stages"]) for one in choices)
    assert "with these stages closed: rf; or fast and rf;" in err
    assert "unstable on flipped.npy" in cli("simulate", "all.npz", "--plant", "flipped.npy")[2]


def test_arrays_that_are_stable_alone_can_fail_together_on_another_ring():
    below = tuning.tune(matrix("slow"), "dense", loop=replace(FAST, bandwidth_hz=200, delay=4))
    design = tuning.tune(matrix("fast"), "dense", loop=replace(FAST, bandwidth_hz=200), over=below)
    for scale, together in ((0.9, True), (0.2, False)):
        plant = np.c_[scale * matrix("fast"), matrix("slow")]
        assert (np.abs(lifted_poles(design.stages, plant)).max() < 1) == together
        verdicts = [one["stable"] for one in tuning.check(design, plant).choices]
        assert verdicts == [True, True, together]


def test_files_that_fit_no_stage_or_one_twice_are_refused(folder, cli):
    assert "as fast, odd.npy has 9 correctors" in cli.refusal("check", "all.npz", "odd.npy")
    assert "both fit the stage slow" in cli.refusal("check", "all.npz", "slow.npy+slow.npy")
    assert "gone.npy" in cli.refusal("check", "all.npz", "slow.npy+gone.npy")


@pytest.mark.long
def test_the_report_covers_the_whole(folder, cli, tmp_path):
    (found,) = cli.json("report", "all.npz", "--plant", "slow.npy", "-o", "all.html")["designs"]
    assert found["coefficients"] == whole_design().coefficients
    assert [one["name"] for one in found["stages"]] == ["fast", "slow", "rf"]
    checked = tuning.check(whole_design(), folder["slow"])
    assert found["whole"]["peak_db"] == pytest.approx(checked.peak_db)
    assert found["stages"][1]["loss_db"] == pytest.approx(checked.loss_db)
    assert 0 < found["whole"]["cost_db"] < 1.5
    page = (tmp_path / "all.html").read_text()
    assert all(text in page for text in ("Who takes what", "fast + slow + rf", "Slow alone: "))


@pytest.mark.long
def test_an_rf_stage_that_is_not_measured_calls_for_care(tmp_path):
    array = slow_design().with_rf(None)
    design = array.with_rf(unmeasured_rf(array))
    (verdict,) = write_report(design, tmp_path / "a.html").verdicts
    assert verdict.findings[0] == (
        "caution",
        "Its RF stage has not been measured, and does nothing.",
    )
    assert list(simulate(design, Settings(seconds=3)).hand_downs) == ["static_error"]


def test_the_simulated_stages_run_as_the_law_says(folder):
    design, plant = whole_design(), folder["joined"]
    disturbance = np.random.default_rng(0).standard_normal((100, BPMS))
    record = ClosedLoop(design, tuning.plant_of(design, plant)).run(1e3 * disturbance)
    law, ring = Law(design.stages), Plant(design.stages, plant)
    for orbit, kicks in zip(disturbance, record.kicks, strict=True):
        ring.advance(expected := law.step(orbit + ring.orbit))
        assert_allclose(kicks, expected, atol=1e-9)


@pytest.mark.long
def test_the_simulation_shows_the_hand_downs(folder, cli, tmp_path):
    options = "--seconds", 4, "--hand-down-seconds", 4, "-o", "run.html", "-o", "run.npz"
    result = cli.json("simulate", "all.npz", *options)
    static, rf = (one["shares"] for one in result["hand_downs"].values())
    assert static["fast"] < 1e-3
    assert rf == pytest.approx({"fast": 0, "slow": 0, "rf": 1}, abs=1e-3)
    for loop in (result["design"], result["dense"]):
        assert loop["disagreement_db"] < 0.1
        assert loop["rms_closed_um"] == pytest.approx(loop["rms_predicted_um"], rel=0.01)
    assert "After a circumference change" in (tmp_path / "run.html").read_text()
    assert np.load("run.npz")["hand_down_circumference_rf"][-1] > 0


def test_a_run_that_is_too_short_for_the_hand_down_says_so():
    notes = simulate(whole_design(), Settings(seconds=0.6)).notes
    assert "warning: the hand-downs end too soon: give --hand-down-seconds 2.81" in notes


def coupled(ring, size, plane="x"):
    """The other plane is the same, and each one's correctors act there `size` times as much."""
    return Response(ring, plane, coupling=Coupling(ring, size * ring, size * ring))


@pytest.mark.parametrize("size", [0.1, 0.7, 0.99, 1.01, 3])
def test_the_verdict_on_two_planes_is_that_of_their_poles(size):
    ring, loop = matrix("slow"), Loop(delay=3)
    design = tuning.tune(ring, "dense", loop=loop)
    checked = tuning.check(design, coupled(ring, size))
    gain = block_diag(*[design.gain_matrix()] * 2)
    assert checked.stable == (pole_radius(np.kron([[1, size], [size, 1]], ring), gain, loop) < 1)
    assert checked.stable == checked.coupling.stable == (size < 1)
    assert checked.coupling.size == pytest.approx(size)
    if checked.stable:
        assert checked.coupling.margin == pytest.approx(1 / size, rel=0.01)


def test_the_blocks_follow_the_devices_that_are_matched_by_name():
    ring, random = named("slow"), np.random.default_rng(0)
    to_other, from_other = 0.03 * random.standard_normal((2, *ring.matrix.shape))
    design = tuning.tune(ring, "dense")
    plain = replace(ring, coupling=Coupling(ring.matrix, to_other, from_other))
    mixed = replace(
        named("slow", slice(None, None, -1)),
        coupling=Coupling(ring.matrix, to_other, from_other[::-1]),
    )
    assert tuning.check(design, mixed).coupling == tuning.check(design, plain).coupling


@pytest.mark.long
def test_the_commands_take_the_other_planes_design(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    ring = matrix("slow")
    for name, size in (("weak", 0.1), ("strong", 1.2)):
        np.save(name, np.kron([[1, size], [size, 1]], ring))
    split, dense = ("--split", "30,24"), ("--method", "dense")
    for plane in "xy":
        cli.json("tune", "weak.npy", *split, *dense, "--plane", plane, "-o", f"{plane}.npz")
    cli.json("tune", "weak.npy", *split, *dense, "--plane", "y", "--leak", 0.9, "-o", "shy.npz")

    status, out, err = cli("check", "x.npz", "weak.npy", "strong.npy", *split)
    assert status == 1
    assert "assumed dense loop with the same settings, and 10.0% of coupling" in out
    assert "on strong.npy, " in err
    assert "unstable together" in err
    shy = cli.json("check", "x.npz", "strong.npy", *split, "--with", "shy.npz")["plants"][0]
    assert (shy["coupling"]["stable"], shy["coupling"]["assumed"]) == (True, False)
    words = "check", "x.npz", "weak.npy", *split, "--with", "x.npz"
    assert "is for the x plane too" in cli.refusal(*words)

    report = write_report("x.npz", "x.html", plant=coupled(ring, 1.2), other_plane="y.npz")
    assert report.verdicts[0].headline == "Stable alone, but not with the other plane"
    with pytest.raises(InputError, match="30 x 24 in the matrix, and 30 x 12 in its design"):
        tuning.check(Design.load("x.npz"), coupled(ring, 0.1), tuning.tune(matrix("fast"), "dense"))


@pytest.mark.parametrize("size", long_except([0.3, 1.2], 0.3))
def test_two_planes_with_stages_are_tested_whole(size):
    fast, slow = (coupled(matrix(array), size) for array in ("fast", "slow"))
    design = tuning.tune(fast, "dense", loop=FAST, over=tuning.tune(slow, "dense", loop=SLOW))
    checked = tuning.check(design, [fast, slow])
    # The planes' sum and difference are loops of their own, on rings that are scaled by 1 ± size.
    plant = design.actuators.response.matrix
    radii = [np.abs(lifted_poles(design.stages, s * plant)).max() for s in (1 + size, 1 - size)]
    assert checked.stable == (max(radii) < 1) == (size < 1)
    assert all(one["stable"] for one in checked.choices)
