"""Designs for the ring behind a noisy matrix, and for several matrices of one ring."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oracles
import tuning
from lengths import long_except
from rings import measured, storage_ring
from symfb import Design, InputError, Loop, NoDesignError, UnstableDesignError, load_response
from tuning.analysis.noise import apparent_noise

LOOP = Loop(delay=8)


def is_stable_on(ring, design):
    return oracles.pole_radius(ring, design.gain_matrix(), design.loop) < 1


def with_weak_modes(*weakest, size=12):
    """A matrix with no symmetry. The signs of its weakest modes may differ from call to call."""
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.standard_normal((size, size)))[0] for _ in range(2))
    return left * np.r_[np.geomspace(1, 0.1, size - len(weakest)), weakest] @ right


@pytest.mark.parametrize("seed", long_except(range(8), 0))
def test_a_design_for_the_noise_is_stable_on_the_true_ring_where_a_plain_one_is_not(seed):
    ring = with_weak_modes(*[1e-4] * 6, size=20)
    file = measured(ring, 0.01, seed)
    assert not is_stable_on(ring, tuning.tune(file.matrix, "dense", loop=LOOP))
    design = tuning.tune(file.matrix, loop=LOOP, matrix_noise=file.noise)
    assert is_stable_on(ring, design)
    static_db = -oracles.kicks_db(ring, design.gain_matrix(), design.loop, 1e-9)
    assert static_db + 3 > design.report["rings"]["static_rejection_db"] > 35
    assert any("only sampled" in note for note in design.notes)


def test_symmetry_averages_the_noise_away_and_keeps_what_is_really_odd():
    ring = storage_ring(8, 4, 4, seed=1)[0]
    ring[5] *= 1.3
    design = tuning.tune(file := measured(ring, 0.02), loop=LOOP)
    error, rings = design.response.matrix - ring, design.report["rings"]
    assert rings["averaged_over"] in ("bc:8", "bc-cs:8")
    assert np.std(error) < 0.55 * file.noise
    assert 0.8 < rings["noise_left"] / np.std(error) < 1.6
    assert np.abs(error[5]).max() < 4 * file.noise
    assert_array_equal(design.stages[0].measured_matrix, file.matrix)
    assert is_stable_on(ring, design)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("name", "share"), [("nsls2", 0.02), ("diamond", 0.01)])
def test_a_noisy_real_ring_keeps_its_rejection(orm, name, share, seed):
    ring = load_response(orm / f"{name}.mat", "y").matrix
    design = tuning.tune(measured(ring, share, seed), loop=LOOP)
    assert is_stable_on(ring, design)
    static, own = (oracles.kicks_db(ring, design.gain_matrix(), design.loop, f) for f in (1e-9, 10))
    assert static < -40
    assert own < 1 + oracles.kicks_db(ring, oracles.regularised_inverse(ring, 0.005), LOOP, 10)


@pytest.mark.parametrize("method", ["auto", "dense"])
@pytest.mark.parametrize(
    ("reversed_size", "chosen"), [(1e-5, "chosen_leak"), (5e-3, "chosen_modes")]
)
def test_a_mode_of_either_sign_takes_a_leak_or_is_left_out(method, reversed_size, chosen):
    ring, other = with_weak_modes(5e-3), with_weak_modes(-reversed_size)
    assert not is_stable_on(other, tuning.tune(ring, method, loop=LOOP))
    design = tuning.tune(ring, method, loop=LOOP, also=[other])
    assert is_stable_on(ring, design)
    assert is_stable_on(other, design)
    assert design.report["rings"][chosen]
    assert design.report["rings"]["proven_on"] == ["other matrix 1"]


def test_a_design_does_not_ring_on_another_matrix_or_says_that_it_does():
    ring = with_weak_modes(1e-3, 1e-3)
    kicks = np.linalg.svd(ring)[2][-2:]
    other = ring + ring @ kicks.T @ [[-0.98, -1], [1, -0.98]] @ kicks
    tamed, stuck = (
        tuning.tune(ring, loop=LOOP, also=other, **fixed)
        for fixed in ({}, {"leak": 1e-6, "modes": 12})
    )
    peaks = [oracles.peak_db(other, one.gain_matrix(), one.loop) for one in (tamed, stuck)]
    assert peaks[0] < 10 < 30 < peaks[1]
    for design, peak_db in zip((tamed, stuck), peaks, strict=True):
        assert design.report["rings"]["peaks_db"] == pytest.approx([peak_db], abs=0.02)
        assert ("amplifies some disturbances" in design.notes[-1]) == (design is stuck)


def test_a_leak_and_modes_that_are_given_stay_as_they_are():
    ring, other = with_weak_modes(5e-3), with_weak_modes(-1e-5)
    design = tuning.tune(ring, loop=LOOP, also=other, leak=1e-5)
    assert (design.loop.leak, design.modes < 12, is_stable_on(other, design)) == (1e-5, True, True)
    with pytest.raises(NoDesignError, match="leave the leak and the modes to tuning"):
        tuning.tune(ring, loop=LOOP, also=other, leak=1e-5, modes=12)


def test_no_design_is_stable_on_a_ring_and_on_its_opposite():
    with pytest.raises(NoDesignError, match="unstable on other matrix 1"):
        tuning.tune(with_weak_modes(), also=-with_weak_modes())


@pytest.mark.parametrize("method", ["auto", "dense"])
def test_only_the_strongest_modes_are_corrected(method):
    ring = storage_ring(6, 4, 3, seed=0)[0]
    left, sigma, right = np.linalg.svd(ring, full_matrices=False)
    modes = next(count for count in range(8, 18) if sigma[count] < 0.99 * sigma[count - 1])
    design = tuning.tune(ring, method, modes=modes, regularisation=0)
    expected = right[:modes].T / sigma[:modes] @ left[:, :modes].T
    assert_allclose(design.gain_matrix(), expected, atol=1e-8)
    assert (design.modes, tuning.loss_db(design)) == (modes, pytest.approx(0, abs=1e-3))
    assert (design.coefficients < ring.size) == (method == "auto")


@pytest.mark.parametrize("share", [0, 0.001, 0.03])
def test_a_matrix_shows_its_noise_in_any_order_of_devices(share):
    file = measured(storage_ring(10, 6, 5, seed=0, error=0.05)[0], share)
    assert apparent_noise(file.matrix) == pytest.approx(file.noise, rel=0.2)


def test_tuning_warns_of_more_noise_than_the_design_bears_or_was_told():
    file = measured(ring := storage_ring(10, 6, 6, seed=0)[0], 0.1)

    def is_warned(matrix, **options):
        notes = tuning.tune(matrix, "dense", "none", **options).notes
        return any("--matrix-noise" in note for note in notes)

    assert is_warned(file.matrix)
    assert is_warned(file, matrix_noise=file.noise / 3)
    assert not is_warned(file)
    assert not is_warned(measured(ring, 1e-4).matrix)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"matrix_noise": -1}, "matrix_noise"),
        ({"matrix_noise": np.nan}, "matrix_noise"),
        ({"matrix_noise": 5}, "in the matrix's own units"),
        ({"modes": 0}, "modes"),
        ({"modes": 13}, "modes"),
        ({"min_phase_margin_deg": 90}, "below 90"),
        ({"also": [np.eye(11)]}, "has 11 BPMs and the design has 12"),
    ],
)
def test_an_impossible_request_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        tuning.tune(with_weak_modes(), **options)


def retuned(design, matrix=None, without=(), **options):
    bpms, correctors = design.response.matrix.shape
    devices = ~np.isin(range(bpms), without), [True] * correctors
    return tuning.retuned(design, matrix, ["auto"], None, 200, 0.005, *devices, **options)


def test_a_stored_design_is_made_again_for_the_same_rings(tmp_path):
    ring = storage_ring(6, 4, 3, seed=1)[0]
    file, other = measured(ring, 0.02), ring * np.linspace(0.9, 1.1, 18)
    tuning.tune(file, loop=LOOP, also=other, modes=17).save(tmp_path / "d.npz")
    stored = Design.load(tmp_path / "d.npz")
    assert stored.report["rings"]["averaged_over"]
    assert_array_equal(load_response(tmp_path / "d.npz").matrix, file.matrix)

    again = retuned(stored, without=[3])
    direct = tuning.tune(file, loop=LOOP, also=other, modes=17, exclude_bpms=[3])
    assert_allclose(again.gain_matrix(), direct.gain_matrix(), atol=1e-9)
    assert (again.loop, again.report) == (direct.loop, direct.report)
    assert retuned(again, ring, without=[3]).response.noise == file.noise


def test_a_better_measurement_takes_back_the_leak_that_a_noisy_one_needed():
    ring = with_weak_modes(2e-3, 2e-3)
    noisy = tuning.tune(measured(ring, 0.03), loop=LOOP)
    assert noisy.loop != LOOP or noisy.modes
    better = retuned(noisy, ring, noise=1e-6)
    assert (better.loop, better.modes, better.response.noise) == (LOOP, None, 1e-6)


def test_another_bandwidth_is_tested_on_the_other_rings_too():
    ring = with_weak_modes()
    design = tuning.tune(ring, loop=replace(LOOP, bandwidth_hz=50), also=5 * ring)
    assert is_stable_on(5 * ring, tuning.with_bandwidth(design, 80))
    assert not is_stable_on(5 * ring, design.replacing(loop=LOOP))
    with pytest.raises(UnstableDesignError, match="a ring that it is meant for"):
        tuning.with_bandwidth(design, LOOP.bandwidth_hz)
