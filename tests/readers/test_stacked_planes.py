import argparse
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.linalg import block_diag

from symfb import InputError, embedded_response
from symfb.cli.reading import add_reading_arguments, reading_options
from symfb.readers import load_planes

X, Y = embedded_response("x").matrix[:, ::2], embedded_response("y").matrix[:, :70]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(matrix, *flags, **names):
        np.savez(path := tmp_path_factory.getbasetemp() / "stacked.npz", R=matrix, **names)
        add_reading_arguments(parser := argparse.ArgumentParser())
        return load_planes(path, **reading_options(parser.parse_args(flags)))

    return read


def coupled(x, y, coupling, seed=0):
    beside = 1 - block_diag(np.ones_like(x), np.ones_like(y))
    noise = np.random.default_rng(seed).normal(size=beside.shape)
    return block_diag(x, y) + coupling * min(x.std(), y.std()) * beside * noise


def assert_planes(found, x=X, y=Y):
    assert [response.plane for response in found] == ["x", "y"]
    assert_array_equal(found[0].matrix, x)
    assert_array_equal(found[1].matrix, y)
    assert "stacks both planes" in " ".join(found[0].notes)


@given(
    seed=st.integers(0, 999),
    sizes=st.tuples(st.integers(8, 30), st.integers(8, 20), st.integers(8, 20)),
    coupling=st.sampled_from([0, 1e-3, 0.05]),
    scale=st.sampled_from([1e-9, 1, 1e9]),
)
def test_blocks_are_split_in_any_unit(read, seed, sizes, coupling, scale):
    random = np.random.default_rng(seed)
    x, y = (scale * random.normal(size=(sizes[0], width)) for width in sizes[1:])
    assert_planes(read(coupled(x, y, coupling, seed)), x, y)


@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(4, 40), st.integers(4, 40)),
    below=st.integers(0, 40),
    above=st.integers(-1, 6),
)
def test_a_banded_or_triangular_matrix_stays_whole(read, seed, shape, below, above):
    matrix = np.random.default_rng(seed).uniform(1, 2, shape)
    band = np.triu(np.tril(matrix, above), -below)
    for one in (band, band.T):
        assert_array_equal(read(one)[0].matrix, one)


@given(seed=st.integers(0, 999), shape=st.tuples(st.integers(20, 60), st.integers(20, 60)))
def test_a_response_that_fades_with_distance_stays_whole(read, seed, shape):
    random = np.random.default_rng(seed)
    bpms, correctors = (np.sort(random.random(count)) for count in shape)
    with suppress(InputError):  # A wide gap between devices may raise the question.
        assert len(read(np.exp(-random.uniform(1, 80) * np.abs(bpms[:, None] - correctors)))) == 1


@pytest.mark.parametrize("ring", ["als", "bessy2", "cls", "siam", "spear3"])
def test_real_planes_stay_whole_alone_and_part_when_stacked(read, orm, ring):
    x, y = (response.matrix for response in load_planes(orm / f"{ring}.mat"))
    assert len(read(x)) == len(read(y)) == 1
    assert_planes(read(coupled(x, y, 0.02)), x, y)


def test_transfer_lines_and_alternating_rows_are_split(read):
    assert_planes(read(block_diag(np.tril(X), np.tril(Y))), np.tril(X), np.tril(Y))
    assert_planes(read(coupled(X, Y, 0.01)[np.arange(176).reshape(2, 88).T.ravel()]))


def test_doubt_needs_the_option(read):
    dead = X.copy()
    dead[:, -1] = 0
    for x, coupling in ((X, 0.2), (dead, 0)):
        matrix = coupled(x, Y, coupling)
        with pytest.raises(InputError, match=r"--split 88,4.*--split none"):
            read(matrix)
        assert_planes(read(matrix, "--split", "88,44"), x)
        assert_array_equal(read(matrix, "--split", "none")[0].matrix, matrix)


def test_names_split_what_blocks_cannot(read):
    order = np.argsort(np.arange(114) % 7, kind="stable")
    correctors = np.array([f"SR-{'HV'[i >= 44]}CM{i}" for i in range(114)] + ["RF"])
    matrix = np.column_stack([coupled(X, Y, 0.6)[:, order], np.ones(176)])
    bpms = [f"BPM{index}:{plane}" for plane in "XY" for index in range(88)]
    found = read(matrix, bpms=bpms, correctors=correctors[[*order, -1]])
    assert_planes(found, X[:, order[order < 44]], Y[:, order[order >= 44] - 44])
    assert found[1].bpm_names[0] == "BPM0:Y"
    assert "RF" in found[0].notes[0]


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_an_unnamed_rf_column_needs_the_option(read, size):
    matrix = np.column_stack([block_diag(X, Y), np.repeat([size, 0], 88)])
    with pytest.raises(InputError, match="--rf-column last"):
        read(matrix)
    assert_planes(read(matrix, "--rf-column", "last"))


@pytest.mark.parametrize("flags", ["--split=a", "--split=88,4", "--decimal=comma", "--variable=,"])
def test_an_option_that_cannot_be_obeyed_is_refused(read, flags):
    with pytest.raises(InputError, match=flags[2:].partition("=")[0]):
        read(X, flags)


def advised(path):
    """The options that a refusal names first."""
    with pytest.raises(InputError) as refusal:
        load_planes(path)
    split, column = re.search(r"--split (\S+) --rf-column (\w+)", str(refusal.value)).groups()
    return {"split": split, "rf_column": column}


@pytest.mark.parametrize("header", ["", "um/urad, and the last column is in um/Hz"])
def test_one_refusal_advises_both_the_split_and_the_rf_column(tmp_path, header):
    matrix = np.column_stack([coupled(X, Y, 0.2), np.repeat([0.5, 0.01], 88)])
    np.savetxt(path := tmp_path / "r.txt", matrix, header=header)
    assert_planes(load_planes(path, **advised(path)))
    assert load_planes(path, split="88,44", rf_column="none")[1].correctors == 71
    if header:
        assert_planes(load_planes(path, split="88,44"))
    else:
        with pytest.raises(InputError, match="--rf-column last"):
            load_planes(path, split="88,44")


@pytest.mark.parametrize(("name", "counts"), [("slow", [120, 160]), ("fast", [80, 80])])
def test_sirius_reads_with_no_option(orm, name, counts):
    whole = np.loadtxt(path := orm / f"sirius_{name}.txt")
    found = load_planes(path)
    assert [response.correctors for response in found] == counts
    assert_planes(found, whole[:160, : counts[0]], whole[160:, counts[0] : -1])
    x, y = found
    blocks = [[x.matrix, x.coupling.from_other, x.rf[:, None]]]
    blocks += [[x.coupling.to_other, x.coupling.other, y.rf[:, None]]]
    assert_array_equal(np.block(blocks), whole)
