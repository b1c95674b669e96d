import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import oracles
from rings import cases
from symfb import InputError, parse_symmetry
from symfb.symmetry import Action, Symmetry, permutation


@given(cases())
def test_projection_is_the_average_over_the_group(case):
    expected = oracles.group_average(case.matrix(), case.generators)
    assert_allclose(case.symmetry.project(case.matrix()), expected, atol=1e-12)


@given(cases())
def test_projection_commutes_exactly_with_the_papers_permutations(case):
    projected = case.symmetry.project(case.matrix())
    for rows, columns in case.generators:
        assert_array_equal(projected @ columns, rows @ projected)
    assert len(np.unique(projected)) == case.symmetry.coefficients


@given(cases())
def test_transform_is_orthogonal_and_leaves_only_the_blocks(case):
    symmetry = case.symmetry
    for side in (symmetry.bpms, symmetry.correctors):
        assert_allclose(side.transform().T @ side.transform(), np.eye(len(side)), atol=1e-12)
    projected = oracles.group_average(case.matrix(), case.generators)
    rest = symmetry.transform(projected)
    for mode, _, _ in symmetry.blocks:
        for row, column in np.ndindex(mode.parts, mode.parts):
            rest[symmetry.bpms.columns(mode, row), symmetry.correctors.columns(mode, column)] = 0
    assert np.abs(rest).max() < 1e-12
    assert_allclose(symmetry.from_blocks(symmetry.to_blocks(case.matrix())), projected, atol=1e-12)


def test_circulant_blocks_are_the_fourier_transform_of_the_first_block_column():
    symmetry = parse_symmetry("bc:7", (21, 14))
    matrix = symmetry.project(np.random.default_rng(1).standard_normal((21, 14)))
    expected = np.fft.rfft(matrix[:, :2].reshape(7, 3, 2), axis=0)
    assert_allclose(symmetry.to_blocks(matrix), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "shape", "coefficients"),
    [
        ("bc-cs:4", (88, 88), 968),
        ("bc:4", (88, 88), 1936),
        ("cs", (88, 88), 3872),
        ("none", (88, 88), 7744),
        ("cs", (3, 3), 5),
        ("bc:13", (39, 26), 78),
        ("bc-cs:5", (5, 5), 3),
    ],
)
def test_only_independent_reals_are_counted(name, shape, coefficients):
    symmetry = parse_symmetry(name, shape)
    assert symmetry.coefficients == len(symmetry.compress(np.ones(shape))) == coefficients


def test_a_permutation_of_huge_order_costs_no_more():
    lengths = [2, 3, 5, 7, 11, 13, 17, 19, 23]  # The order is 223,092,870.
    starts = np.cumsum([0, *lengths])
    images = np.concatenate([np.roll(np.arange(n), 1) + s for n, s in zip(lengths, starts)])  # noqa: B905
    symmetry = permutation(images, (100, 100))
    projected = symmetry.project(np.random.default_rng(0).standard_normal((100, 100)))
    assert_array_equal(projected[np.ix_(images, images)], projected)
    assert symmetry.coefficients == np.gcd.outer(lengths, lengths).sum()


def test_a_mirror_may_pass_through_devices():
    """Here the axis is on device 0, where the command line's mirror lies between two devices."""
    side = Action(np.roll(np.arange(6), -1), -np.arange(6) % 6)
    symmetry, matrix = Symmetry("own", side, side), np.random.default_rng(0).random((6, 6))
    generators = [(np.eye(6, dtype=int)[images],) * 2 for images in (side.rotation, side.mirror)]
    expected = oracles.group_average(matrix, generators)
    assert_allclose(symmetry.from_blocks(symmetry.to_blocks(matrix)), expected, atol=1e-12)
    with pytest.raises(InputError, match="reverse the rotation"):
        Action(side.rotation, np.arange(6))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("bc:5", "5 cells do not divide 12 BPMs and 8 correctors .these do: 2, 4"),
        ("bc-cs:3", "3 cells do not divide"),
        ("bc:0", "0 cells"),
        ("bc:-4", "must be auto"),
        ("bc", "must be auto"),
        ("perm:", "must be auto"),
        ("perm:absent.txt", "absent.txt: cannot read"),
    ],
)
def test_a_symmetry_that_does_not_fit_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        parse_symmetry(name, (12, 8))


@pytest.mark.parametrize(
    "content",
    [
        b"1 2 0 3\n",
        b"sep=,\nCell images,,,\n2,3,1,4",
        b"\xef\xbb\xbf# cells\r\n2\r\n3\r\n\r\n1\r\n4\r\n",
        "[1, 2, 0, 3]".encode("utf-16"),
        b"1.0e+00;2.0e+00;0.0e+00;3.0e+00;",
        b"0 1 0 0\n0 0 1 0\n1 0 0 0\n0 0 0 1\n",
        b"3 4 5 6 7 8 0 1 2 9 10 11\n2 3 4 5 0 1 6 7\n",
        np.array([1, 2, 0, 3]),
        np.eye(4)[[1, 2, 0, 3]],
    ],
)
def test_a_permutation_file_reads_the_same_however_it_was_saved(tmp_path, content):
    path = tmp_path / "cells.npy"
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        np.save(path, content)
    symmetry = parse_symmetry(f"perm:{path}", (12, 8))
    assert symmetry.bpms.rotation.tolist() == [3, 4, 5, 6, 7, 8, 0, 1, 2, 9, 10, 11]
    assert symmetry.correctors.rotation.tolist() == [2, 3, 4, 5, 0, 1, 6, 7]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0 1 1 3", "2 is missing"),
        ("0 1.5 2 3", "1 is missing"),
        ("1 2 0", "3 blocks does not divide 8 correctors"),
        ("0 1\n1 0\n1 2\n", "has 3 rows"),
        ("1 1\n0 0\n", "one 1 in each row"),
        ("# nothing", "no numbers"),
        ("0 one", "line 1"),
    ],
)
def test_a_bad_permutation_file_is_refused(tmp_path, content, cause):
    (tmp_path / "p.txt").write_text(content)
    with pytest.raises(InputError, match=f"p.txt: .*{cause}"):
        parse_symmetry(f"perm:{tmp_path / 'p.txt'}", (12, 8))
