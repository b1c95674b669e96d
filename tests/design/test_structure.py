"""Symmetry found from the matrix alone, on real rings and on generated ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

import oracles
import tuning
from lengths import given_few_or_many, long_except
from rings import noisy, storage_ring
from symfb import Controller, Loop, embedded_response, load_response
from tuning.structure.arrangement import find_arrangements
from tuning.structure.cells import with_vacancies_filled
from tuning.structure.fit import Fit, Metrics, repaired
from tuning.structure.survey import survey

LOOP = Loop(delay=8)
RATIOS = {
    "nsls2": (15, 16),
    "australian": (25, 12),
    "cls": (22, 22),
    "alba": (7.9, 7.9),
    "soleil": (7.9, 7.9),
    "diamond": (3.5, 3.4),
    "bessy2": (3.7, 1.9),
    "als": (1.4, 1.7),
    "spear3": (1.6, 1.4),
    "siam": (1, 1),
}


def assert_good(matrix, design, ratio):
    gain = design.gain_matrix()
    assert oracles.pole_radius(matrix, gain, LOOP) < 1
    assert oracles.loss_db(matrix, gain, LOOP, 0.005) <= 0.5
    assert matrix.size / design.coefficients >= ratio
    orbits = np.random.default_rng(0).standard_normal((12, len(matrix)))
    controller, expected = Controller(design), oracles.kicks(gain, LOOP, orbits)
    kicks = [controller.step(orbit).copy() for orbit in orbits]
    assert_allclose(kicks, expected, atol=1e-10 * np.abs(expected).max())


def shuffled(matrix):
    random = np.random.default_rng(0)
    return matrix[np.ix_(*map(random.permutation, matrix.shape))]


@pytest.mark.parametrize("ring", long_except(RATIOS, "australian"))
@pytest.mark.parametrize("plane", long_except("xy", "y"))
def test_auto_on_real_rings(orm, ring, plane):
    response = load_response(orm / f"{ring}.mat", plane)
    assert_good(response.matrix, tuning.tune(response, loop=LOOP), RATIOS[ring][plane == "y"])


@pytest.mark.parametrize("ring", long_except(["australian", "diamond", "bessy2"]))
def test_the_order_of_a_real_rings_devices_hardly_matters(orm, ring):
    matrix = shuffled(load_response(orm / f"{ring}.mat", "y").matrix)
    assert_good(matrix, tuning.tune(matrix, loop=LOOP), 0.9 * RATIOS[ring][1])


def test_a_costly_search_keeps_to_the_best_matches_or_to_the_files_clean_order(monkeypatch):
    monkeypatch.setattr("tuning.analysis.linalg._MOST_FINE", 0)
    assert tuning.tune(shuffled(embedded_response("x").matrix), loop=LOOP).coefficients == 968
    monkeypatch.delattr("tuning.structure.survey.find_arrangements")
    assert tuning.tune(noisy("bc-cs:8", (40, 32), 1e-4, 0), loop=LOOP).symmetry.name == "bc-cs:8"


def test_the_mirror_of_a_shuffled_ring_is_found():
    matrix = shuffled(embedded_response("x").matrix)
    design = tuning.tune(matrix, loop=LOOP)
    assert (design.method, design.symmetry.name, design.coefficients) == ("fitted", "bc-cs:4", 968)
    assert_good(matrix, design, 8)


@pytest.mark.parametrize("name", ["bc:5", "bc-cs:3"])
def test_a_shuffled_matrix_that_is_no_ring_is_found_too(name):
    matrix = shuffled(noisy(name, (45, 30), 1e-4, 0))
    assert tuning.tune(matrix, loop=LOOP).symmetry.name == name


@given_few_or_many(
    6,
    30,
    st.integers(5, 13),
    st.integers(4, 8),
    st.integers(4, 7),
    st.integers(0, 2),
    st.integers(0, 2),
    st.integers(0, 999),
)
def test_the_cells_of_a_generated_ring_are_found(cells, bpms, correctors, missing, extra, seed):
    matrix, *kinds = storage_ring(
        cells, bpms, correctors, seed, error=1e-3, missing=missing, extra=extra
    )
    found = [a for a in find_arrangements(1e-9 * matrix) if a.symmetry.name == f"bc:{cells}"]

    def misplaced(arrangement):
        """Regular devices that are not in the one orbit that holds most of their kind."""
        count = 0
        for side, kind in zip((arrangement.bpms, arrangement.correctors), kinds, strict=True):
            table = np.append(kind, -1)[side.slots].reshape(cells, -1)
            count += sum(
                (kind == k).sum() - (table == k).sum(axis=0).max() for k in set(kind) - {-1}
            )
        return count

    assert min(map(misplaced, found), default=np.inf) <= extra + missing


@pytest.mark.parametrize("seed", long_except(range(8), 1, 2))
def test_auto_on_generated_rings(seed):
    cells = (4, 6, 7, 12)[seed % 4]
    matrix, _, _ = storage_ring(cells, 7, 5, seed, error=2e-3, missing=seed % 3, extra=seed % 2)
    assert_good(matrix, tuning.tune(matrix, loop=LOOP), 1.4)


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (3, 2), (5, 5), (30, 24), (9, 20)])
def test_transfer_lines_and_tiny_rings_get_a_good_design(shape):
    phi, psi = np.linspace(1, 12, shape[0]), np.linspace(0, 11, shape[1])
    beta = 1 + np.random.default_rng(0).random(shape[0])
    line = beta[:, None] * np.sin(np.maximum(np.subtract.outer(phi, psi), 0))
    assert_good(line, tuning.tune(line, loop=LOOP), 1)


def test_a_matrix_without_symmetry_gets_the_dense_gain_and_the_reason():
    design = tuning.tune(np.random.default_rng(0).standard_normal((41, 30)))
    assert (design.method, design.coefficients) == ("dense", 41 * 30)
    assert design.notes == ("dense is used: the matrix shows no symmetry",)


def test_the_survey_names_the_devices_that_break_a_pattern():
    matrix, bpm_kinds, corrector_kinds = storage_ring(8, 6, 5, 3, error=1e-4, extra=1)
    miscalibrated = int(np.flatnonzero(bpm_kinds == 2)[0])
    matrix[miscalibrated] *= 1.15
    (found,) = (one for one in survey(matrix) if one.symmetry == "bc:8")
    assert {miscalibrated, int(bpm_kinds.argmin())} <= set(found.odd_bpms)
    assert found.odd_correctors == [corrector_kinds.argmin()]
    assert (found.in_file_order, found.error < 0.03) == (False, True)


def test_devices_that_have_only_each_other_as_images_are_odd():
    whole = noisy("bc:8", (40, 24), 1e-4, 0)
    matrix = np.vstack([np.delete(whole, np.s_[4::5], axis=0), whole[[4, 9]]])
    (found,) = (one for one in survey(matrix) if one.symmetry == "bc:8")
    assert (found.odd_bpms, found.odd_correctors) == ([32, 33], [])


def test_moved_devices_get_their_slots_back_and_a_stranger_gets_none():
    matrix = noisy("bc:8", (32, 24), 0, 0)
    random = np.random.default_rng(1)
    matrix[[1, 5]] += 0.3 * matrix.std() * random.standard_normal((2, 24))
    matrix[18] = matrix.std() * random.standard_normal(24)
    bpms, correctors = np.arange(32).reshape(8, 4), np.arange(24).reshape(8, 3)
    expected = np.where(bpms == 18, -1, bpms)
    apart = np.c_[np.where(np.isin(bpms, [1, 5]), -1, expected), [-1, -1, -1, 1, 5, -1, -1, -1]]
    assert with_vacancies_filled(matrix, apart, correctors)[0].tolist() == expected.tolist()
    assert with_vacancies_filled(matrix, expected, correctors) is None


@pytest.fixture(scope="module")
def arranged():
    matrix, _, _ = storage_ring(6, 6, 5, 1, error=0.01, missing=1, extra=1)
    found = (a for a in find_arrangements(matrix) if a.symmetry.name == "bc:6")
    return next(a for a in found if a.bpms.border.size and a.correctors.border.size)


def test_a_fit_of_rank_0_is_the_least_squares_answer(arranged):
    matrix = arranged.matrix
    dense, damping = oracles.regularised_inverse(matrix, 0.02), 0.02 * np.linalg.norm(matrix, 2)
    metrics = Metrics.of(matrix, damping)
    fit, (weight, readings) = Fit(arranged, dense, metrics), map(sqrtm, metrics[:2])
    gain = fit.gain(0)

    directions = [
        replace(gain, values=gain.values + unit).matrix() - gain.matrix()
        for unit in np.eye(len(gain.values))
    ]
    on_border = np.logical_or.outer(
        *(np.isin(range(s.devices), s.border) for s in (gain.correctors, gain.bpms))
    )
    directions += list(np.eye(dense.size)[on_border.ravel()].reshape(-1, *dense.shape))
    basis = np.array([(weight @ direction @ readings).ravel() for direction in directions]).T
    target = (weight @ dense @ readings).ravel()
    least = np.linalg.norm(target - basis @ np.linalg.lstsq(basis, target)[0])
    misfits = [
        np.linalg.norm(weight @ (fit.gain(r).matrix() - dense) @ readings) for r in (0, 1, 4, 16)
    ]
    assert misfits[0] == pytest.approx(least, rel=1e-3)
    assert np.all(np.diff(misfits) < 0)
    assert fit.gain(4).coefficients == arranged.coefficients(4)


def test_repair_moves_only_the_eigenvalues_of_the_wrong_sign(arranged):
    matrix = arranged.matrix
    dense = oracles.regularised_inverse(matrix, 0.02)
    weakest = np.linalg.svd(matrix)[2][-4]
    wrong = dense - 5 * np.outer(weakest, weakest @ dense)
    gain = Fit(arranged, wrong, Metrics.of(matrix, 0.1)).gain(20)
    mended = repaired(gain, matrix, dense)
    before, after = (np.linalg.eigvals(g.matrix() @ matrix) for g in (gain, mended))
    assert (np.sum(before.real < -1e-9), np.sum(after.real < -1e-9), mended.rank) == (1, 0, 21)
    assert np.abs(np.subtract.outer(before[before.real > 1e-9], after)).min(axis=1).max() < 1e-8


@pytest.mark.parametrize("seed", [4, 7])
def test_a_repeated_corrector_costs_a_border_and_a_rank_or_two(seed):
    matrix = storage_ring(*((12, 6, 5) if seed == 4 else (20, 4, 3)), seed=seed, missing=2)[0]
    plain = tuning.tune(matrix, loop=LOOP)
    design = tuning.tune(np.insert(matrix, 30, matrix[:, 30], axis=1), loop=LOOP)
    assert design.coefficients < plain.coefficients + 3 * sum(matrix.shape)
    gain = design.gain_matrix()
    assert np.linalg.norm(gain[30] - gain[31]) < 1e-6 * np.linalg.norm(gain[30])
