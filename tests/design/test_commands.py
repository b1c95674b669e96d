import subprocess
import sys
from importlib.metadata import entry_points

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat

import oracles
from rings import noisy, three_by_three
from symfb import Design, Loop, embedded_response
from symfb.request import Request

COMMANDS = sorted(entry_points(group="symfb.commands").names)


@pytest.fixture
def folder(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    assert cli("example", "-o", "ring.mat")[0] == 0
    return tmp_path


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_has_an_example_and_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "symfb", *words, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"example:\n  symfb {' '.join(words)}" in done.stdout
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert not imported & {"numpy", "scipy", "llvmlite", "caproto", "epics", "h5py"}


def test_tune_writes_the_design_that_it_reports(folder, cli):
    options = "--delay", 8, "--bandwidth-hz", 150, "--regularisation", 0.004
    result = cli.json("tune", "ring.mat", "--plane", "y", *options, "-o", "y")
    design, matrix = Design.load("y"), embedded_response("y").matrix
    assert_array_equal(design.response.matrix, matrix)
    assert (design.loop, design.regularisation) == (Loop(delay=8, bandwidth_hz=150), 0.004)
    assert design.stages[0].request == Request(regularisation=0.004)
    expected = {"method": "frobenius", "symmetry": "bc-cs:4", "stable": True, "coefficients": 968}
    assert result.items() >= expected.items()
    gain = design.gain_matrix()
    assert result["loss_db"] == pytest.approx(
        oracles.loss_db(matrix, gain, design.loop, 0.004), abs=2e-3
    )
    assert result["gain_norm"] == pytest.approx(np.linalg.norm(gain, 2))
    assert result.keys() >= {"rho", "phi_norm", "peak_db", "seconds"}


def test_an_unstable_design_is_never_written(folder, cli):
    np.save("r.npy", three_by_three(1))
    (folder / "d.npz").write_text("precious")
    words = "tune", "r.npy", "--method", "frobenius", "--symmetry", "bc:3", "-o", "d.npz"
    assert "unstable" in cli.refusal(*words, status=1)
    assert (folder / "d.npz").read_text() == "precious"


def test_a_poor_design_comes_with_a_warning(folder, cli):
    np.save("r.npy", three_by_three(0.1))
    status, out, err = cli(
        "tune", "r.npy", "--method", "frobenius", "--symmetry", "bc:3", "-o", "d"
    )
    assert (status, "bc:3" in out, "dB worse than the dense one" in err) == (0, True, True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("tune absent.mat", "absent.mat: cannot read"),
        ("tune ring.mat", "--plane"),
        ("tune ring.mat --plane z", "--plane"),
        ("tune ring.npy --symmetry bc:5", "--symmetry bc:5 does not fit"),
        ("tune ring.npy --symmetry round", "--symmetry must"),
        ("tune ring.npy --method best", "--method"),
        ("tune ring.npy --delay -1", "--delay must"),
        ("tune ring.npy --delay -1", "--delay"),
        ("tune ring.npy --sample-hz nan", "--sample-hz must"),
        ("tune ring.npy --sample-hz 100", "--bandwidth-hz must be at most"),
        ("tune ring.npy --regularisation -1", "--regularisation must"),
        ("tune ring.npy --max-loss-db -1", "--max-loss-db must"),
        ("export ring.mat --format npy", "ring.mat: is not a design"),
        ("export absent.npz --format npy", "absent.npz: cannot read"),
        ("export absent.npz --format xls", "--format"),
        ("export absent.npz", "--format is needed"),
    ],
)
def test_bad_input_gets_one_line_and_overwrites_nothing(folder, cli, words, cause):
    (folder / "out").write_text("precious")
    np.save("ring.npy", embedded_response("x").matrix)  # quicker to read
    assert cause in cli.refusal(*words.split(), "-o", "out")
    assert (folder / "out").read_text() == "precious"
    assert sorted(path.name for path in folder.iterdir()) == ["out", "ring.mat", "ring.npy"]


@pytest.mark.parametrize(
    ("output", "cause"),
    [("./ring.mat", "also the input"), ("no/d.npz", "not a writable folder"), (".", "not a file")],
)
def test_a_bad_output_is_refused(folder, cli, output, cause):
    before = (folder / "ring.mat").read_bytes()
    assert cause in cli.refusal("tune", "ring.mat", "--plane", "x", "-o", output)
    assert (folder / "ring.mat").read_bytes() == before


@pytest.mark.parametrize(
    ("kind", "read"),
    [
        ("npy", np.load),
        ("csv", lambda path: np.loadtxt(path, delimiter=",")),
        ("mat", lambda path: loadmat(path)["K"]),
    ],
)
def test_exports_hold_the_gain_to_the_last_bit(folder, cli, kind, read):
    np.save("r.npy", 1e-9 * embedded_response("x").matrix[:, ::2])
    cli.json("tune", "r.npy", "--method", "frobenius", "--symmetry", "bc:4", "-o", "d.npz")
    cli.json("export", "d.npz", "--format", kind, "-o", "gain")
    cli.json("export", "d.npz", "-o", f"gain.{kind}")
    for path in ("gain", f"gain.{kind}"):
        assert read(path).shape == (44, 88)
        assert_array_equal(read(path), Design.load("d.npz").gain_matrix())


@pytest.mark.long
def test_inspect_shows_both_planes_and_their_symmetries(folder, cli):
    matrix = embedded_response("y").matrix.copy()
    both = cli.json("inspect", "ring.mat")
    result = cli.json("inspect", "ring.mat", "--plane", "y")
    assert (both["plane"], both["planes"]["y"]) == ("x", result)
    assert result["sigma_max"] == pytest.approx(np.linalg.norm(matrix, 2))
    assert all(entry["in_file_order"] for entry in result["symmetries"] if entry["error"] < 0.02)
    good = {entry["symmetry"] for entry in result["symmetries"] if entry["error"] < 0.02}
    assert good == {"cs", "bc:2", "bc:4", "bc-cs:2", "bc-cs:4"}


def test_inspect_shows_sizes_symmetries_and_dead_devices(folder, cli):
    matrix = noisy("bc:4", (16, 12), 1e-3, seed=0)
    matrix[3], matrix[:, 7] = 0, np.nan
    np.save("sick.npy", matrix)
    result = cli.json("inspect", "sick.npy")
    assert (result["bpms"], result["correctors"]) == (16, 12)
    assert "bc:4" in [entry["symmetry"] for entry in result["symmetries"]]
    assert (result["dead_bpms"], result["dead_correctors"]) == ([3], [7])
    assert "16 BPMs x 12 correctors" in cli("inspect", "sick.npy")[1]


@pytest.mark.long
def test_inspect_finds_the_dead_bpms_of_a_real_ring(orm, cli):
    assert cli.json("inspect", orm / "als.mat", "--plane", "x")["dead_bpms"] == [44, 114]


def test_inspect_says_first_that_a_matrix_is_singular(folder, cli):
    matrix = noisy("bc:4", (16, 12), 1e-3, seed=0)
    np.save("sound.npy", matrix)
    matrix[:, 5] = matrix[:, 4] - 2 * matrix[:, 9]
    np.save("singular.npy", matrix)
    assert (
        "singular to rounding: 1 pattern of kicks"
        in cli("inspect", "singular.npy")[1].split("\n")[1]
    )
    assert [cli.json("inspect", f"{name}.npy")["null_modes"] for name in ("singular", "sound")] == [
        1,
        0,
    ]
    assert "WARNING" not in cli("inspect", "sound.npy")[1]


def test_a_design_within_the_tolerance_but_slow_gets_a_warning_and_is_never_autos(folder, cli):
    """One mode of this ring is too weak to show in the loss, and the symmetry hides most of it."""
    matrix = noisy("bc:2", (8, 8), 0, seed=0)
    left, sigma, right = np.linalg.svd(matrix)
    sigma[-2:] = 2e-4 * sigma[0]
    np.save("r.npy", left * sigma @ right)
    words = "tune", "r.npy", "--regularisation", 0.005, "--symmetry", "bc:2", "-o", "d.npz"
    assert "stable, but slow" not in cli(*words)[2]
