"""No printed peak or margin is beaten, also by a resonance far below 1 Hz."""

import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import oracles
import tuning
from lengths import given_few_or_many
from rings import hidden_resonance, loops, ringing_design, storage_ring
from symfb import Loop, UnstableDesignError, load_response

# Past 40 BPMs, the figures are worked out in another way.
shapes = st.sampled_from([(2, 2), (5, 5), (9, 4), (4, 7), (42, 6)])
seeds = st.integers(0, 2**16)


def stable_design(shape, loop, seed):
    try:
        return ringing_design(shape, loop, seed)
    except UnstableDesignError:
        return assume(False)


def norms(matrices):
    return np.linalg.norm(matrices, 2, axis=(1, 2))


def sensitivities(response, gain, loop, hz):
    open_loops = oracles.open_loop(loop, hz)[:, None, None]
    return np.linalg.inv(np.eye(len(response)) + open_loops * (response @ gain))


@given_few_or_many(12, 120, shapes, loops, seeds)
def test_no_fine_sweep_beats_a_figure_and_each_is_reached(shape, loop, seed):
    design = stable_design(shape, loop, seed)
    figures, response, gain = tuning.summarise(design), *design.stages[0].weighted_pair()
    named = [figures.peak_hz, figures.loss_hz, figures.robustness_hz]
    hz = np.r_[np.maximum(named, 1e-9), oracles.sweep_hz(response, gain, loop, 300)]
    own = sensitivities(response, gain, loop, hz)
    dense = sensitivities(response, oracles.regularised_inverse(response, 0.005), loop, hz)

    peaks_db = 20 * np.log10(norms(own))
    assert peaks_db.max() < figures.peak_db + 0.01
    assert peaks_db[0] == pytest.approx(figures.peak_db, abs=0.02)
    margins = 1 / (np.abs(oracles.controller(loop, hz)) * norms(gain @ own))
    assert margins.min() > 0.999 * figures.robustness_margin
    assert margins[2] == pytest.approx(figures.robustness_margin, rel=3e-3)
    assert 0.999 < figures.performance_error / norms(own - dense).max() < 1.1
    assert figures.loss_db == pytest.approx(oracles.loss_db(response, gain, loop, 0.005), abs=0.02)


@given_few_or_many(8, 80, shapes, loops, seeds)
def test_no_error_within_a_margin_breaks_the_loop(shape, loop, seed):
    design = stable_design(shape, loop, seed)
    figures, response, gain = tuning.summarise(design), *design.stages[0].weighted_pair()
    worst = gain @ oracles.sensitivity(response, gain, loop, max(figures.robustness_hz, 1e-9))
    kicks, _, orbits = np.linalg.svd(worst)
    for turn in np.exp(2j * np.pi * np.arange(6) / 6):
        error = (turn * np.outer(orbits[0], kicks[:, 0])).real
        error *= 0.999 * figures.robustness_margin / np.linalg.norm(error, 2)
        assert oracles.pole_radius(response + error, gain, loop) < 1
    stronger = 10 ** (0.99 * min(figures.gain_margin_db, 60) / 20)
    lag = np.exp(-0.99j * np.radians(min(figures.phase_margin_deg, 180)))
    for factor in (stronger, lag):
        assert oracles.pole_radius(factor * response, gain, loop) < 1


def test_the_noise_that_a_design_bears_is_safe_and_not_far_from_the_edge():
    matrix, loop = storage_ring(6, 4, 4, seed=2)[0], Loop(delay=2)
    design = tuning.tune(matrix, "dense", loop=loop)
    errors = np.random.default_rng(0).standard_normal((20, *matrix.shape))
    errors *= tuning.summarise(design).bearable_noise

    def stable(ring):
        return oracles.pole_radius(ring, design.gain_matrix(), loop) < 1

    assert all(stable(matrix + error) for error in errors)
    assert sum(stable(matrix + 10 * error) for error in errors) < 15


def test_the_kicks_from_bpm_noise_are_those_of_the_impulse_response():
    design = tuning.tune(storage_ring(3, 3, 2, seed=0)[0], "dense", regularisation=0.1)
    response, gain = design.stages[0].weighted_pair()
    hz = (np.arange(4000) + 0.5) * design.loop.sample_hz / 8000
    kicks = gain @ sensitivities(response, gain, design.loop, hz)
    power = np.abs(oracles.controller(design.loop, hz)[:, None, None] * kicks) ** 2
    expected = np.sqrt(power.mean(axis=0).sum() / len(gain))
    assert tuning.summarise(design).noise_kicks == pytest.approx(expected, rel=0.01)


def test_auto_keeps_the_phase_margin_or_says_that_not_even_dense_does():
    matrix, loop = storage_ring(6, 4, 4, seed=2, error=0.03)[0], Loop(delay=8)
    loose, strict, hopeless = (
        tuning.tune(matrix, loop=loop, max_loss_db=6, min_phase_margin_deg=degrees)
        for degrees in (0, 67, 80)
    )
    margins = [tuning.summarise(design).phase_margin_deg for design in (loose, strict)]
    assert margins[0] < 67 <= margins[1]
    assert "not even dense keeps 80" in hopeless.notes[-1]


@pytest.mark.long
def test_a_real_dense_design_is_least_robust_far_below_one_hertz(orm):
    response = load_response(orm / "diamond.mat", "y")
    figures = tuning.summarise(design := tuning.tune(response, "dense", loop=Loop(delay=8)))
    # The dense loop is a scalar one for each singular value.
    sigma, hz = np.linalg.svdvals(response.matrix)[:, None], np.geomspace(1e-6, 5000, 4000)
    inverse = sigma / (sigma**2 + (0.005 * sigma[0]) ** 2)
    left = 1 / (1 + oracles.open_loop(design.loop, hz) * sigma * inverse)
    effort = np.abs(oracles.controller(design.loop, hz) * inverse * left).max(axis=0)
    assert figures.robustness_margin == pytest.approx(1 / effort.max(), rel=1e-3)
    assert figures.robustness_margin < 0.2 / effort[hz > 1].max()


def test_each_command_shows_a_resonance_far_below_the_bandwidth(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (design := hidden_resonance(Loop(delay=8))).save("d.npz")
    np.save("ring.npy", design.response.matrix)
    assert oracles.peak_db(*design.stages[0].weighted_pair(), design.loop) > 12
    assert "it is stable, but amplifies" in cli("check", "d.npz", "ring.npy")[2]
    assert "Stable, but poor" in cli("report", "d.npz", "-o", "r.html")[1]
    assert "too short to show the slowest mode" in cli("simulate", "d.npz", "--seconds", 0.1)[2]
