"""What `symfb bench` prints. No test here depends on a time."""

import shutil

import pytest

from lengths import long_except
from symfb import bench, parse_symmetry
from symfb.kernel.choice import KERNELS


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr(bench, "_ROUNDS", 1)
    monkeypatch.setattr(bench, "_SINGLE_STEPS", 100)
    monkeypatch.delenv("CC", raising=False)


@pytest.mark.parametrize("precision", long_except(["float64", "float32"], "float32"))
def test_the_json_holds_every_baseline(cli, precision):
    found = cli.json("bench", "--size", "6x8", "--mirror", "--precision", precision)
    (row,) = found["results"]
    assert (found["precision"], found["mirror"], row["cells"]) == (precision, True, 6)
    assert (row["block"], row["kernel"] in KERNELS) == (8, True)
    assert row["ratio"] == pytest.approx(row["dot_us"] / row["step_us"])
    assert row["dense_ratio"] == pytest.approx(row["dense_us"] / row["step_us"])
    assert row["unequal_ratio"] == pytest.approx(row["unequal_us"] / row["step_us"])
    assert 0 < row["p50_us"] <= row["p99_us"] <= row["p999_us"] <= row["worst_us"]
    assert min(row["peak_share"], row["dense_peak_share"]) > 0
    assert (row["c_us"] is None) == (shutil.which("cc") is None)
    assert row["c_ratio"] == (row["c_us"] and pytest.approx(row["c_us"] / row["step_us"]))
    assert (row["kick_error"] is None) == (precision == "float64")


def test_a_ring_that_is_too_large_is_refused(cli):
    assert "--size must" in cli.refusal("bench", "--size", "100x100")


@pytest.mark.parametrize("compiler", ["false", "./no-such-compiler"])
def test_without_a_compiler_the_c_column_is_empty(cli, monkeypatch, compiler):
    monkeypatch.setenv("CC", compiler)
    status, out, err = cli("bench", "--size", "2x3")
    heading, _, row = ([cell.strip() for cell in line.split("|")] for line in out.split("\n")[:3])
    assert (status, row[1], row[heading.index("C, us")]) == (0, "2 x 3", "-")
    assert "the exported C is not timed" in err


@pytest.mark.parametrize(
    ("name", "gain"),
    # With 4 cells: two real blocks, a complex one of four products, and 6 sums in each transform.
    [("none", 88 * 88), ("bc:4", 6 * 22 * 22 + 2 * 22 * 6)],
)
def test_the_count_of_operations_has_its_known_answers(name, gain):
    assert bench.operations("fused", parse_symmetry(name, (88, 88))) == gain + 12 * 88
