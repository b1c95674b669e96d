"""Text around a table that changes what the table means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from symfb import InputError, load_response

X, Y = np.random.default_rng(0).normal(size=(2, 8, 6)).round(4)
HEADER = "name," + ",".join(f"C{index}" for index in range(6))


def table(matrix, named=False):
    starts = (f"BPM{index}," * named for index in range(len(matrix)))
    return "".join(
        s + ",".join(map(str, row)) + "\n" for s, row in zip(starts, matrix, strict=True)
    )


def octave(name, matrix, rows=8):
    return f"# name: {name}\n# type: matrix\n# rows: {rows}\n# columns: 6\n{table(matrix)}\n\n"


@pytest.fixture
def load(tmp_path):
    def load(text, plane=None, **options):
        (tmp_path / "r.txt").write_text(text)
        return load_response(tmp_path / "r.txt", plane, **options)

    return load


@pytest.mark.parametrize(
    "text",
    [
        octave("Rx", X) + octave("Ry", Y),
        f"# Ryy\n{table(Y)}# Rxx\n{table(X)}",
        f"# H\n{table(X)}# V\n{table(Y)}",
    ],
    ids=["octave", "names", "letters"],
)
def test_two_named_tables_are_the_two_planes(load, text):
    assert_array_equal(load(text, "x").matrix, X)
    assert_array_equal(load(text, "y").matrix, Y)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (octave("A", X) + octave("B", Y), "more than one matrix"),
        (octave("A", X[:5]), "truncated: it has 5 of 8 rows"),
        (
            f"{HEADER}\n{table(X, True)}{HEADER}\n{table(Y, True)}",
            "two matrices with the same rows",
        ),
        (table(np.c_[X, 300 + X[:, 0]]), "--rf-column last"),
    ],
    ids=["two", "cut", "repeated", "rf"],
)
def test_what_is_not_one_matrix_of_correctors_is_refused(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def test_untitled_halves_are_joined_with_a_note(load):
    response = load(f"{table(X)}\n{table(Y)}")
    assert_array_equal(response.matrix, np.vstack([X, Y]))
    assert "Joined the two halves at line 10" in response.notes[0]


def test_a_common_factor_is_applied(load):
    assert_allclose(load(f"R =\n\n   1.0e-03 *\n\n{table(X).replace(',', ' ')}").matrix, X / 1000)


@pytest.mark.parametrize("name", ["s", "Kick (urad)", "Mean", "rms"])
def test_rows_and_columns_that_are_no_devices_are_left_out(load, name):
    row = f"{name},{table(Y[:1])}"
    wider = table(np.c_[X, Y[:, 0]], True)
    for text in (f"\n{row}{table(X, True)}", f"\n{table(X, True)}{row}", f",{name}\n{wider}"):
        response = load(HEADER + text)
        assert_array_equal(response.matrix, X)
        assert response.notes
