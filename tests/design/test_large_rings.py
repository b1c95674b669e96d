"""Past some size the figures come from eigenvectors and Lanczos. Dense algebra checks them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import orth

import oracles
import tuning
from lengths import long_except
from rings import noisy
from symfb import Design, Gain, Loop, Response, embedded_response
from tuning.analysis import linalg, sensitivity, tolerances
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.analysis.linalg import shared, sharing
from tuning.analysis.resolvent import Modal, lanczos_norms, quick_norm

LOOP = Loop(delay=8)
HZ = [0.3, 20, 150, 400, 1100, 4000]


@pytest.fixture(autouse=True)
def _all_rings_are_large(monkeypatch):
    monkeypatch.setattr(sensitivity, "_MOST_SMALL", 0)


def ring(shape, error=0.01):
    return noisy("bc:4", shape, error, seed=1) + 6 * np.kron(
        np.eye(4), np.eye(*np.divide(shape, 4).astype(int))
    )


def defective():
    """K R is one Jordan block, so it has no basis of eigenvectors."""
    gain = Gain.from_matrix(np.eye(12) + 0.2 * np.eye(12, k=1))
    return Design.of(Response(np.eye(12)), gain, LOOP)


DESIGNS = {
    "square": lambda: tuning.tune(ring((40, 40)), "frobenius", "bc:4", LOOP),
    "exact": lambda: tuning.tune(ring((40, 40), 0), "frobenius", "bc:4", LOOP),
    "tall": lambda: tuning.tune(ring((48, 28), 0.1), "frobenius", "bc:4", LOOP),
    "wide": lambda: tuning.tune(ring((28, 48), 0.1), "frobenius", "bc:4", LOOP, regularisation=0.1),
    "dense": lambda: tuning.tune(1e-9 * ring((48, 28)), "dense", loop=LOOP, regularisation=0.2),
    "set aside": lambda: tuning.tune(
        ring((40, 32)), "frobenius", "bc:4", LOOP, exclude_bpms=[30], exclude_correctors=[5]
    ),
    "defective": defective,
}


@pytest.mark.parametrize("name", long_except(DESIGNS, "tall", "wide", "defective"))
def test_figures_agree_with_dense_algebra(name):
    design = DESIGNS[name]()
    (response, gain), summary = design.stages[0].weighted_pair(), tuning.summarise(design)
    dense = oracles.regularised_inverse(response, design.regularisation)

    def sensitivities(grid, gain=gain):
        return np.array([oracles.sensitivity(response, gain, LOOP, hz) for hz in grid])

    def norms(matrices):
        return np.linalg.norm(matrices, 2, axis=(1, 2))

    loss = oracles.loss_db(response, gain, LOOP, design.regularisation)
    assert summary.loss_db == pytest.approx(loss, abs=2e-3)
    peak = norms(sensitivities(np.geomspace(100, 800, 150))).max()
    assert summary.peak_db == pytest.approx(20 * np.log10(peak), abs=0.005)
    rho = np.abs(np.linalg.eigvals(response @ (gain - dense))).max()
    assert summary.rho == pytest.approx(rho, abs=1e-9)
    reachable = orth(response)
    edge = reachable.T @ sensitivities([summary.worst_bandwidth_hz]) @ reachable
    assert norms(edge) == pytest.approx(np.sqrt(0.5), rel=1e-3)

    own = sensitivities(HZ)
    errors = tuning.performance_error(response, gain, LOOP, HZ, design.regularisation)
    assert errors == pytest.approx(norms(sensitivities(HZ, dense) - own), rel=1e-4, abs=1e-9)
    filters = np.abs([LOOP.open_loop(hz) / LOOP.actuator(hz) for hz in HZ])
    margins = tuning.robustness_margin(response, gain, LOOP, HZ)
    assert margins * filters * norms(gain @ own) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("name", long_except(DESIGNS, "tall", "dense"))
def test_a_huge_rings_rough_figures_are_near_the_fine_ones(name, monkeypatch):
    design = DESIGNS[name]()
    monkeypatch.setattr("tuning.analysis.frequency_response._MOST_DIRECT", 0)
    fine = tuning.summarise(design)
    monkeypatch.setattr(linalg, "_MOST_FINE", 0)
    rough = tuning.summarise(design)
    for key in ("loss_db", "peak_db", "delay_peak_db", "scatter_peak_db"):
        assert rough[key] == pytest.approx(fine[key], abs=0.02), key
    for key in ("worst_bandwidth_hz", "robustness_margin", "performance_error", "noise_kicks"):
        assert rough[key] == pytest.approx(fine[key], rel=5e-3, abs=1e-4), key


@pytest.mark.parametrize(("late", "is_stable"), [(0.5, True), (12, True), (60, False)])
def test_a_small_gain_is_claimed_only_for_a_stable_loop(late, is_stable):
    (stage,) = DESIGNS["tall"]().stages
    dynamics = tolerances.scattered(stage).delayed(late)
    assert (tolerances.peak_on(stage, dynamics) is not tolerances.UNSTABLE) == is_stable
    assert tolerances._has_small_gain(stage, dynamics) == (late < 1)


@pytest.mark.long
@pytest.mark.parametrize("error", [0, 0.003])
def test_a_huge_rings_search_finds_as_cheap_a_gain(error, monkeypatch):
    random = np.random.default_rng(0)
    matrix = embedded_response("x").matrix * (1 + error * random.standard_normal(88))
    matrix = matrix[random.permutation(88)[2:]][:, random.permutation(88)[1:]]
    full = tuning.tune(matrix, loop=LOOP)
    monkeypatch.setattr(linalg, "_MOST_FINE", 0)
    short = tuning.tune(matrix, loop=LOOP)
    assert short.coefficients / 1.05 <= full.coefficients < matrix.size / 3
    assert oracles.loss_db(matrix, short.gain.matrix(), LOOP, short.regularisation) < 0.5


@pytest.mark.parametrize("most_fine", [0, 300])
def test_rounding_does_not_decide_the_fit_where_some_kicks_are_unseen(most_fine, monkeypatch):
    monkeypatch.setattr(linalg, "_MOST_FINE", most_fine)
    random = np.random.default_rng(1)
    matrix = embedded_response("x").matrix * (1 + 0.003 * random.standard_normal(88))
    matrix = matrix[random.permutation(88)[2:]][:, random.permutation(88)[1:]]
    assert tuning.tune(matrix, loop=LOOP).coefficients < matrix.size / 4


def test_only_ill_conditioned_eigenvectors_are_refused():
    assert Modal(np.random.default_rng(0).standard_normal((30, 30))).is_sound
    assert not Modal(np.diag(np.linspace(1, 1.1, 30)) + np.eye(30, k=1)).is_sound


@pytest.mark.parametrize("size", [200, 3000])
def test_lanczos_drops_low_spectra_at_once_but_not_one_with_a_lone_top(size):
    squares = np.outer(np.linspace(0.9, 1, size), [1, 1, 2])
    squares[size // 2, 1] = 2.1
    steps = np.zeros(3)

    def gram(columns, active):
        steps[active] += 1
        return squares[:, active] * columns

    found = lanczos_norms(gram, size, 3, only_top=True)
    assert found[1] ** 2 == pytest.approx(2.1, rel=1e-4)
    assert steps[0] == 4


@pytest.mark.parametrize("unit", [0, 1e-60, 1e60j])
def test_a_huge_matrixs_quick_norm_is_near_its_largest_singular_value(unit):
    random = np.random.default_rng(0)
    matrix = unit * random.standard_normal((400, 320)) * np.exp(1j * random.random(320))
    for one in (matrix, matrix.imag):
        assert quick_norm(one) == pytest.approx(np.linalg.norm(one, 2), rel=1e-3, abs=0)


def test_the_highest_of_some_frequencies_is_right_though_the_others_are_rough(monkeypatch):
    (stage,) = DESIGNS["tall"]().stages
    response = FrequencyResponse.of([replace(stage, dynamics=tolerances.scattered(stage))])
    exact = np.array([np.linalg.norm(response.sensitivity(hz), 2) for hz in HZ])
    monkeypatch.setattr("tuning.analysis.frequency_response._MOST_DIRECT", 0)
    monkeypatch.setattr(linalg, "_MOST_FINE", 0)
    tops = response.tops(np.array(HZ))
    assert tops[exact.argmax()] == pytest.approx(exact.max(), rel=1e-3)
    assert (tops < 1.001 * exact).all()


def test_lanczos_finds_the_top_of_a_crowded_spectrum():
    squares = np.outer(np.linspace(0.5, 1, 3000), [1, 4, 3.99, 0])

    def gram(columns, active):
        return squares[:, active] * columns

    assert lanczos_norms(gram, 3000, 4, only_top=False) ** 2 == pytest.approx(squares[-1], rel=2e-3)
    assert lanczos_norms(gram, 3000, 4, only_top=True).max() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "error"), [("bc:4", 0.002), ("bc-cs:8", 0.002), ("cs", 0.002), ("bc:16", 0.05)]
)
def test_the_short_search_chooses_as_the_full_one_does(name, error, monkeypatch):
    matrix = noisy(name, (32, 32), error, seed=2) + 12 * np.eye(32)
    short = tuning.tune(matrix, "frobenius", loop=LOOP, max_loss_db=0.02)
    monkeypatch.undo()
    full = tuning.tune(matrix, "frobenius", loop=LOOP, max_loss_db=0.02)
    assert (short.symmetry.name, short.notes) == (full.symmetry.name, full.notes)


def test_the_whole_command_decomposes_a_ring_only_a_few_times(cli, tmp_path, monkeypatch):
    calls = []

    def counting(function):
        def counted(matrix, *more, **options):
            calls.extend([function.__name__] * (np.shape(matrix) == (40, 40)))
            return function(matrix, *more, **options)

        return counted

    for name in ("svd", "eig", "eigvals", "inv"):
        monkeypatch.setattr(np.linalg, name, counting(getattr(np.linalg, name)))
    monkeypatch.setattr("tuning.analysis.array.MOST_FOR_ALL_FIGURES", 39)
    np.save(tmp_path / "ring.npy", noisy("bc:4", (40, 40), 1e-4, seed=1))
    words = "tune", tmp_path / "ring.npy", "--method", "frobenius", "-o", tmp_path / "design.npz"
    brief = cli.json(*words)
    assert sorted(calls) == [
        "eig",
        "eigvals",
        "inv",
        *["svd"] * 4,
    ]  # two for the noise, one to read

    whole = cli.json(*words, "--all-figures")
    for key in ("loss_db", "rho", "phi_norm", "gain_norm", "peak_db"):
        assert brief[key] == whole[key] > 0
    assert brief["gershgorin_bound"] is None
    assert whole["gershgorin_bound"] >= whole["rho"]
    text = cli(*words)[1]
    assert "--all-figures" in text
    assert "nan " not in text


def test_a_shared_result_is_not_reused_for_a_changed_array():
    doubled, array = shared(lambda array: 2 * array), np.ones(3)
    with sharing():
        assert doubled(array) is doubled(array.copy())
        array[0] = 5
        assert doubled(array)[0] == 10
    assert doubled(array) is not doubled(array)
