"""The report's curves, margins and verdicts, against dense oracles and known answers."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy.linalg import orth

import oracles
import tuning
from rings import noisy
from symfb import Design, Gain, Loop, Response
from symfb.stability import certify_modes
from tuning.analysis.nyquist import stability_boundary
from tuning.report.charts import thinned
from tuning.report.matrix_plots import cost_parts
from tuning.report.stability_plots import chosen_loci
from tuning.report.study import Study
from tuning.report.verdict import compare, verdict_on


def study_of(name, design, letter="A"):
    return Study(name, tuning.Analysis(design), letter)


def in_use(design):
    rows, columns = (np.sort(side.used) for side in (design.gain.bpms, design.gain.correctors))
    matrix, gain = design.response.matrix, design.gain_matrix()
    return matrix[np.ix_(rows, columns)], gain[np.ix_(columns, rows)]


def scalar(gain, **loop):
    return Design.of(Response(np.eye(1)), Gain.from_matrix(np.array([[gain]])), Loop(**loop))


def radius_with_more_delay(eigenvalue, loop, samples):
    """From 1 + λ C g z^-samples = 0, with the controller left as it was designed."""
    _, pole = oracles.poles(loop)
    numerator, denominator = oracles.controller_polynomials(loop)
    forward = np.r_[np.zeros(loop.delay + 1 + samples), eigenvalue * (1 - pole) * numerator]
    back = np.convolve(denominator, [1, -pole])
    return np.abs(np.roots(forward + np.pad(back, (0, len(forward) - len(back))))).max()


@pytest.mark.parametrize("kind", ["square", "tall", "wide", "irregular", "large"])
def test_the_curves_are_those_of_the_true_loop(designs, kind):
    design = designs(kind)
    study, (matrix, own), loop = study_of(kind, design), in_use(design), design.loop
    dense, basis = oracles.regularised_inverse(matrix, design.regularisation), orth(matrix)
    numerator, denominator = oracles.controller_polynomials(loop)
    for gain, curves in ((own, study.curves), (dense, study.dense_curves)):
        for index in range(0, len(study.hz), 17):
            s = oracles.sensitivity(matrix, gain, loop, study.hz[index])
            kicks = np.linalg.norm(s @ matrix) / np.linalg.norm(matrix)
            gains = np.linalg.norm(s, 2), np.linalg.norm(s @ basis, 2), kicks
            assert_allclose(np.array(curves)[:3, index], 20 * np.log10(gains), atol=0.01)
            back = np.exp(-2j * np.pi * study.hz[index] / loop.sample_hz)
            scale = np.polyval(numerator[::-1], back) / np.polyval(denominator[::-1], back)
            effort = np.linalg.norm(scale * gain @ s, 2)
            assert curves.robustness[index] * effort == pytest.approx(1, abs=1e-3)
    assert study.has_uncorrectable_orbits == (len(matrix) > len(own))


@pytest.mark.parametrize("kind", ["square", "tall", "wide"])
def test_the_delay_margin_is_where_more_delay_makes_the_loop_unstable(designs, kind):
    design = designs(kind)
    matrix, gain = in_use(design)
    samples = int(tuning.summarise(design).delay_margin_seconds * design.loop.sample_hz)
    inside, outside = (
        max(
            radius_with_more_delay(one, design.loop, more)
            for one in np.linalg.eigvals(gain @ matrix)
        )
        for more in (samples, samples + 1)
    )
    assert inside < 1 < outside


@pytest.mark.parametrize("delay", [0, 1, 8])
def test_the_drawn_edge_of_stability_puts_a_pole_on_the_unit_circle(delay):
    loop = Loop(delay=delay)
    for edge in stability_boundary(loop)[::9]:
        assert radius_with_more_delay(edge, loop, 0) == pytest.approx(1, abs=1e-6)


def test_the_white_region_leaves_out_what_a_line_makes_unstable(designs):
    loop = designs("lines").loop
    points = np.random.default_rng(0).uniform((0, 0), (3.5, 1.5), (300, 2))
    white, without_lines = (
        Path(np.c_[edge.real, edge.imag]).contains_points(points)
        for edge in map(stability_boundary, (loop, replace(loop, reject_hz=())))
    )
    stable = [certify_modes(np.array([complex(*point)]), loop).stable for point in points]
    assert np.sum(white != stable) <= 1 < np.sum(without_lines != stable)


def test_the_verdict_gives_each_lines_rejection_and_ranks_only_like_with_like(designs):
    design = designs("lines")
    studies = [study_of("", one) for one in (design, design.replacing(loop=Loop(delay=3)))]
    verdicts, (matrix, gain) = [verdict_on(one.analysis) for one in studies], in_use(design)
    left = np.linalg.norm(oracles.sensitivity(matrix, gain, design.loop, 60) @ matrix)
    text = f"The line at 60 Hz falls by {-20 * np.log10(left / np.linalg.norm(matrix)):.1f} dB"
    assert any(text in finding.text for finding in verdicts[0].findings)
    assert "not ranked" in compare(studies, verdicts)[0]


def test_the_locus_nearest_to_minus_one_is_drawn_however_many_there_are():
    eigenvalues = np.r_[np.linspace(0.1, 1, 300), 0.99 + 0.01j]
    chosen = chosen_loci(eigenvalues, np.array([-1 / (0.99 + 0.01j)]))
    assert 0.99 + 0.01j in chosen
    assert len(chosen) == 24


def test_the_asymmetry_is_the_matrix_less_its_average_and_points_at_the_odd_device():
    matrix = noisy("bc:5", (15, 10), 0, seed=0)
    matrix[7] *= 1.1
    study = study_of("", tuning.tune(matrix, method="frobenius", symmetry="bc:5"))
    turn = [tuple(np.roll(np.eye(5 * block, dtype=int), block, 0) for block in (3, 2))]
    assert_allclose(study.asymmetry, matrix - oracles.group_average(matrix, turn), atol=1e-12)
    assert study.device_asymmetry(0).argmax() == 7


@pytest.mark.parametrize("kind", ["square", "irregular", "weighted"])
def test_the_parts_of_the_cost_add_up(designs, kind):
    assert sum(cost_parts(designs(kind).gain).values()) == designs(kind).coefficients


def test_one_bad_entry_still_shows_in_a_thinned_picture():
    matrix = np.ones((700, 300))
    matrix[699, 17] = -9
    pixels, block = thinned(matrix)
    assert (pixels.shape, block) == ((234, 150), (3, 2))
    assert np.argwhere(pixels != 1).tolist() == [[233, 8]]
    assert pixels[233, 8] == -9


@pytest.mark.parametrize(
    ("design", "grade", "words"),
    [
        (scalar(1, delay=8), "good", "It is the dense design"),
        (scalar(0.85), "caution", "1.41 dB worse than dense, past the tolerance of 0.5 dB"),
        (scalar(2.5, delay=8), "poor", "Its margins are thin: 2.0 dB in gain"),
        (scalar(0.01), "poor", "Errors of that shape linger"),
        (scalar(1, leak=0.9), "caution", "by only 6.5 dB at best"),
        (scalar(1).replacing(notes=["warning: cut short"]), "caution", "Warning: cut short."),
    ],
)
def test_the_verdict_names_what_is_wrong(design, grade, words):
    verdict = verdict_on(tuning.Analysis(design))
    assert verdict.grade == verdict.findings[0].grade == grade
    assert any(words in finding.text for finding in verdict.findings), verdict


def test_the_papers_peak_is_blamed_on_the_approximation(designs):
    text = " ".join(
        finding.text for finding in verdict_on(tuning.Analysis(designs("paper"))).findings
    )
    assert "(12.3 dB)" in text
    assert "the approximation is the cause" in text


def test_the_cheapest_sound_design_is_chosen_among_those_for_one_ring(designs):
    matrix = noisy("bc:4", (12, 8), 1e-3, seed=0)
    dense, sound = (
        tuning.tune(matrix, method="dense"),
        tuning.tune(matrix, method="frobenius", symmetry="bc:4"),
    )
    weak = sound.replacing(gain=Gain.from_matrix(sound.gain_matrix() / 2, sound.symmetry))

    def comparison(*chosen):
        studies = [study_of("d", one, letter) for one, letter in zip(chosen, "ABC", strict=False)]
        return " ".join(compare(studies, [verdict_on(study.analysis) for study in studies]))

    assert "choose C" in comparison(dense, weak, sound)
    assert "choose A" in comparison(dense, weak)
    assert "none is sound" in comparison(weak, weak)
    assert "choose" not in (apart := comparison(sound, designs("tall")))
    assert "not ranked" in apart
