"""`--reject-hz`, from the command to the figures."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import oracles
import tuning
from rings import Plant, mains, size_db, storage_ring
from symfb import Controller, Design, Gain, Loop, Response, UnstableDesignError, load_response

MATRIX = storage_ring(6, 5, 4, seed=1, error=0.02)[0]
LOOP = Loop(delay=8)
RINGS = "alba", "nsls2", "soleil", "cls", "australian", "diamond", "als", "bessy2", "siam", "spear3"


def figures_db(design, frequencies):
    """The peak of ‖S‖₂ over these, and the response to random kicks at the first."""
    matrix, gain = design.stages[0].weighted_pair()
    curve = [oracles.sensitivity(matrix, gain, design.loop, hz) for hz in frequencies]
    return 20 * np.log10(
        [np.linalg.norm(curve, 2, (1, 2)).max(), np.linalg.norm(curve[0] @ matrix)]
    )


def around(line):
    offsets = np.geomspace(0.02, 4, 10)
    return np.r_[line, line - offsets, line + offsets, np.linspace(260, 360, 6)]


def test_the_command_designs_for_the_lines_and_its_figures_are_true(cli, tmp_path):
    np.save(tmp_path / "r.npy", MATRIX)
    words = "tune", tmp_path / "r.npy", "--delay", 8, "-o", tmp_path / "d.npz"
    assert cli.json(*words)["lines"] == []
    words += "--reject-hz", 60, "--reject-hz", 50, "--reject-width-hz", 1.5
    result, design = cli.json(*words), Design.load(tmp_path / "d.npz")
    assert design.loop == replace(LOOP, reject_hz=(50, 60), reject_width_hz=1.5)
    assert [line["hz"] for line in result["lines"]] == result["reject_hz"] == [50, 60]
    own, plain = (figures_db(one, around(50)) for one in (design, design.replacing(loop=LOOP)))
    assert result["lines"][0]["added_db"] == pytest.approx(plain[1] - own[1])
    assert result["peak_db"] == pytest.approx(own[0], abs=0.02)
    assert "rejecting 50, 60 Hz" in cli(*words)[1]
    assert "--reject-hz must be below half" in cli.refusal(*words, "--reject-hz", 5000)
    cli.json("export", tmp_path / "d.npz", "-o", tmp_path / "d.mat")
    assert loadmat(tmp_path / "d.mat", simplify_cells=True)["loop"]["reject_hz"].tolist() == [
        50,
        60,
    ]


def test_retuning_from_a_designs_loop_keeps_its_lines():
    design = tuning.tune(MATRIX, loop=LOOP, reject_hz=50)
    slower = tuning.tune(MATRIX, loop=replace(design.loop, bandwidth_hz=100))
    assert slower.loop.reject_hz == (50,)
    assert tuning.tune(MATRIX, "dense", loop=design.loop, reject_hz=()).loop == LOOP
    orbits = Plant(slower).run(Controller(slower).step, mains(slower, 50, 6000))
    assert size_db(orbits[-1000:]) < -25


def test_lines_that_no_gain_can_bear_get_advice():
    loop = Loop(sample_hz=420, bandwidth_hz=65, delay=10, reject_hz=(7.4, 22.7, 59.7))
    with pytest.raises(UnstableDesignError, match="fewer or narrower lines"):
        tuning.tune(np.diag(np.geomspace(1, 1e-4, 30)), "dense", loop=loop)


def weak_pair(degrees):
    """One weak complex mode, as a fitted gain may have."""
    cosine, sine = 0.1 * np.cos(np.radians(degrees)), 0.1 * np.sin(np.radians(degrees))
    return Design.of(Response(np.eye(2)), Gain.from_matrix([[cosine, sine], [-sine, cosine]]), LOOP)


def test_a_weak_mode_that_only_a_line_upsets_is_refused_or_shows_in_the_peak():
    loop = replace(LOOP, reject_hz=10)
    with pytest.raises(UnstableDesignError):
        weak_pair(80).replacing(loop=loop)
    design = weak_pair(45).replacing(loop=loop)
    swept = figures_db(design, np.linspace(1, 20, 2000))[0]
    assert tuning.summarise(design).peak_db == pytest.approx(swept, abs=0.01)
    assert swept > tuning.summarise(weak_pair(45)).peak_db + 1


@pytest.mark.parametrize(("plane", "line"), [("x", 50), ("y", 60)])
@pytest.mark.parametrize("ring", RINGS)
@pytest.mark.long
def test_on_real_rings_a_line_falls_by_20_db_more_for_1_db_of_peak(orm, ring, plane, line):
    design = tuning.tune(load_response(orm / f"{ring}.mat", plane), loop=LOOP, reject_hz=line)
    own, plain = (figures_db(one, around(line)) for one in (design, design.replacing(loop=LOOP)))
    assert own[0] < plain[0] + 1
    assert own[1] < plain[1] - 20
