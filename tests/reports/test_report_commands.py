"""`symfb report` and `symfb simulate` as a user types them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import oracles

SHORT = "--seconds", 0.1


def rewrite(change):
    with np.load("a.npz") as archive:
        members = dict(archive)
    header = json.loads(members.pop("header").item())
    change(header, members)
    np.savez("a.npz", header=json.dumps(header), **members)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    with np.load(path) as archive:
        data[data.index(archive["coefficients"].tobytes())] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "No such file": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "not a design file": lambda path: path.write_text("1 2\n3 4\n"),
    "damaged or truncated": lambda path: path.write_bytes(path.read_bytes()[:-200]),
    "CRC": flip_a_bit,
    "'response' is missing": lambda _: rewrite(lambda _, members: members.pop("response")),
    "format version 99": lambda _: rewrite(lambda header, _: header.update(version=99)),
    "unstable": lambda _: rewrite(lambda _, m: m.update(coefficients=-m["coefficients"])),
}


@pytest.mark.parametrize("cause", DAMAGE)
@pytest.mark.parametrize("command", ["report", "simulate"])
def test_a_bad_design_is_refused_with_its_cause(folder, cli, command, cause):
    DAMAGE[cause](folder / "a.npz")
    Path("out.html").write_text("kept")
    message = cli.refusal(command, "a.npz", "-o", "out.html")
    assert message.startswith(f"symfb {command}: a.npz: ")
    assert cause in message
    assert Path("out.html").read_text() == "kept"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("report a.npz -o a.npz", "is also the input"),
        ("report a.npz -o b.npz", "end its name in .html"),
        ("report a.npz -o nowhere/r.html", "not a writable folder"),
        ("report a.npz lost.npz -o r.html", "lost.npz"),
        (f"report {'a.npz ' * 9} -o r.html", "1 to 8 designs, not 9"),
        ("simulate a.npz -o a.npz", "is also the input"),
        ("simulate a.npz -o s.html -o s.pdf", "s.pdf: an output must end in"),
        ("simulate a.npz --seconds 0.01", "--seconds must be from 0.0512"),
        ("simulate a.npz --seconds 1e300", "--seconds must be from"),
        ("simulate a.npz --seconds nan", "--seconds"),
        ("simulate a.npz --seed -1", "--seed"),
        ("simulate a.npz --noise-um -1", "--noise-um"),
        ("simulate a.npz --ground-um 1e200", "--ground-um"),
        ("simulate a.npz --step-um 0", "--step-um"),
        ("simulate a.npz --kick-limit 0", "--kick-limit"),
        ("simulate a.npz --vibration-hz 6000", "--vibration-hz must be from 0.5 to 4999.5"),
        ("simulate a.npz --step-corrector 12", "--step-corrector names no corrector"),
    ],
)
def test_an_impossible_request_is_refused_and_writes_nothing(folder, cli, words, cause):
    before = Path("a.npz").read_bytes()
    assert cause in cli.refusal(*words.split())
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"a.npz": before}


@pytest.mark.parametrize(
    ("orbits", "cause"),
    [
        (np.zeros((600, 11)), "frames x 12 BPMs"),
        (np.zeros((100, 12)), "too short"),
        (np.full((600, 12), None), ""),
    ],
)
def test_a_bad_recording_is_refused(folder, cli, orbits, cause):
    np.save("orbits.npy", orbits)
    message = cli.refusal("simulate", "a.npz", "--recording", "orbits.npy")
    assert "orbits.npy: " in message
    assert cause in message


def test_the_reports_json_has_each_designs_figures_and_verdict(folder, cli, designs):
    result, design = cli.json("report", "a.npz", "-o", "r.html"), designs("square")
    (found,) = result["designs"]
    loss = oracles.loss_db(design.response.matrix, design.gain_matrix(), design.loop, 0.05)
    assert found["loss_db"] == pytest.approx(loss, abs=1e-4)
    expected = {"name": "a.npz", "symmetry": "bc-cs:3", "coefficients": 24, "stable": True}
    assert found.items() >= expected.items()
    assert f"{found['verdict']}." in Path(result["output"]).read_text(encoding="utf-8")


def test_a_simulation_prints_and_writes_the_same_figures(folder, cli):
    result = cli.json("simulate", "a.npz", *SHORT, "-o", "s.csv", "-o", "s.npz")
    assert (result["frames"], result["sample_hz"]) == (1000, 10_000)
    assert (result["design"]["coefficients"], result["dense"]["coefficients"]) == (24, 144)
    with np.load("s.npz") as curves, Path("s.csv").open() as file:
        assert curves["integrated_open"][-1] == result["rms_open_um"]
        assert curves["integrated_dense"][-1] == result["dense"]["rms_closed_um"]
        rows = [row[2:] for row in csv.reader(file) if row[:2] == ["spectrum", "design"]]
        assert_array_equal(np.float64(rows).T, [curves["spectrum_hz"], curves["spectrum_design"]])
    closed = result["design"]["rms_closed_um"]
    assert f"to {closed:.3g} um rms" in cli("simulate", "a.npz", *SHORT)[1]
    assert cli.json("simulate", "a.npz", *SHORT, "--seed", 1)["design"]["rms_closed_um"] != closed


def test_a_ring_at_rest_stays_at_rest(folder, cli):
    calm = "--ground-um", 0, "--vibration-um", 0, "--noise-um", 0
    result = cli.json("simulate", "a.npz", *SHORT, *calm, "-o", "s.html")
    assert result["design"]["rms_closed_um"] == result["design"]["kick_peak"] == 0
