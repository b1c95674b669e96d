"""Text that is no plain table: a program's own spelling, a list, or a table with more in it."""

import json
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from symfb import InputError, load_response

MATRIX = np.random.default_rng(0).normal(size=(6, 10)).round(5)
LINES = [" ".join(map(str, row)) for row in MATRIX]
PAIRS = list(product(range(6), range(10)))


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "r.txt").write_text(text + "\n")
        return load_response(tmp_path / "r.txt", **options)

    return load


LITERALS = {
    "json": json.dumps(MATRIX.tolist()),
    "indented json": json.dumps(MATRIX.tolist(), indent=2),
    "numpy, wrapped": str(MATRIX),
    "numpy's repr": repr(MATRIX),
    "python": f"orm = np.array({MATRIX.tolist()}, dtype=float)",
    "mat2str": "[" + ";".join(LINES) + "]",
    "matlab, one line": "R = [" + "; ".join(LINES).replace(" ", ", ").replace(";,", ";") + "];",
    "matlab": "% measured today\nR = [" + ";\n".join(LINES) + "];",
}


@pytest.mark.parametrize("name", LITERALS)
def test_a_programs_literal_is_read_whole(load, name):
    assert_array_equal(load(LITERALS[name]).matrix, MATRIX)


REFUSALS = {
    "numbered pairs": ([f"{i} {j} {MATRIX[i, j]}" for i, j in PAIRS], "one value on each line"),
    "named pairs": ([f"P{i},K{j},{MATRIX[i, j]},0.5" for i, j in PAIRS], "one value on each line"),
    "one line": ([" ".join(LINES)], "flattened.*--split none"),
    "one column": (" ".join(LINES).split(), "flattened"),
    "words before a row": (["here it is: " + LINES[0], *LINES[1:]], "line 1 has 'here'"),
    "brackets": (["1.5,(2.5),3.5", "(1.5),2.5,3.5"], r"'\(2.5\)'.*minus sign"),
    "trailing minus": (["1.5,2.5-,3.5", "1.5-,2.5,3.5"], "'2.5-'.*minus sign"),
    "a cut literal": ([LITERALS["json"][:-40]], "r.txt"),
    "an abridged literal": ([np.array2string(MATRIX, threshold=1, edgeitems=2)], "r.txt"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_what_would_be_misread_is_refused(load, name):
    lines, message = REFUSALS[name]
    with pytest.raises(InputError, match=message):
        load("\n".join(lines))


def test_spaces_between_thousands_do_not_split_a_tabbed_cell(load):
    large = (np.abs(MATRIX) * 1e3 + 1e3).round(2)
    lines = ["\t".join(f"{value:,.2f}".replace(",", " ") for value in row) for row in large]
    assert_array_equal(load("\n".join(lines)).matrix, large)


def test_a_short_last_number_is_whole_where_trailing_zeros_are_dropped(tmp_path):
    matrix = np.full((12, 8), 1.125)
    matrix[0, 0] = matrix[-1, -1] = 1.12
    (tmp_path / "r.csv").write_text("\n".join(",".join(map(str, row)) for row in matrix))
    assert_array_equal(load_response(tmp_path / "r.csv").matrix, matrix)


def test_json_may_hold_infinities(load):
    matrix = np.where(MATRIX > 1, np.inf, MATRIX)
    assert_array_equal(load(json.dumps(matrix.tolist())).matrix, matrix)


def test_one_long_row_is_read_on_request(load):
    assert_array_equal(load(" ".join(LINES), split="none").matrix, MATRIX.reshape(1, -1))


def test_rows_labelled_by_sector_and_number_are_no_list_of_pairs(load):
    lines = [f"S{i // 2} P{i % 2} {line}" for i, line in enumerate(LINES)]
    assert_array_equal(load("\n".join(lines)).matrix, MATRIX)


def test_groups_of_lines_get_a_note(load):
    response = load("\n\n".join("\n".join(LINES[at : at + 2]) for at in (0, 2, 4)))
    assert_array_equal(response.matrix, MATRIX)
    assert "each group of 2 lines" in response.notes[0]
    assert "group" not in " ".join(load("\n\n".join(LINES)).notes)


def test_optics_and_status_columns_are_no_correctors(load):
    header = "BPM Status betx mux " + " ".join(f"HCM{index}" for index in range(10))
    response = load("\n".join([header, *(f"P{i} 1 7.5 0.{i}5 {LINES[i]}" for i in range(6))]))
    assert_array_equal(response.matrix, MATRIX)
    assert "Status, betx, mux" in response.notes[0]


def test_pickled_names_are_left_out_with_a_note(tmp_path):
    np.savez(tmp_path / "r.npz", orm=MATRIX, bpm_names=np.array(list("abcdef"), object))
    response = load_response(tmp_path / "r.npz")
    assert response.bpm_names == ()
    assert "Ignored bpm_names" in response.notes[0]


def test_an_array_of_three_dimensions_is_named_with_its_size(tmp_path):
    savemat(tmp_path / "r.mat", {"R": np.dstack([MATRIX, MATRIX])})
    with pytest.raises(InputError, match=r"R \(6 x 10 x 2\)"):
        load_response(tmp_path / "r.mat")
