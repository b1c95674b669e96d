import json
import signal
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import oracles
import tuning
from lengths import given_few_or_many, long_except
from rings import SLOW_LOOP, cases, noisy, three_by_three
from symfb import Design, InputError, Loop, NoDesignError, embedded_response, parse_symmetry
from symfb.request import SOLVED_METHODS
from tuning import Weights
from tuning.synthesis import tracker

LOOP = Loop(delay=5)
RING = noisy("bc:3", (6, 6), 0.05, 1)
ORDERS = {"norm-1": 1, "norm-2": 2, "norm-inf": np.inf}


def paper_objective(matrix, design, weights=(1, 1, 1), frequencies=()):
    """Written out for a square ring without regularisation."""

    def terms(gain):
        phi = matrix @ gain - np.eye(len(matrix))
        second = [phi - design.loop.target(hz) * phi @ phi for hz in frequencies]
        return np.array([np.linalg.norm(term, 2) ** 2 for term in (phi, gain, *second)])

    frobenius = np.linalg.inv(design.symmetry.project(matrix))
    factors = [*weights[:2], *weights[2:] * len(frequencies)]
    return np.dot(factors, terms(design.gain_matrix()) / terms(frobenius))


@pytest.mark.parametrize("method", tuning.METHODS)
@pytest.mark.parametrize("regularisation", long_except([0, 0.05], 0.05))
@pytest.mark.parametrize("shape", long_except([[8, 8], [12, 8], [8, 12]], [12, 8]))
def test_every_method_works_with_delay_regularisation_and_any_shape(method, regularisation, shape):
    shape = tuple(shape)
    left, _, right = np.linalg.svd(noisy("bc-cs:2", shape, 0, 3), full_matrices=False)
    matrix = noisy("bc-cs:2", shape, 0.02, 3) + 2 * left @ right
    small, large = (
        tuning.tune(unit * matrix, method, "bc-cs:2", LOOP, regularisation=regularisation)
        for unit in (2.0**-30, 1)
    )
    gain = large.gain_matrix()
    assert oracles.closed_loop_radius(matrix, gain, LOOP) < 1
    assert oracles.loss_db(matrix, gain, LOOP, regularisation) < 1.5
    assert_allclose(2.0**-30 * small.gain_matrix(), gain, atol=0.02 * np.abs(gain).max())


@given_few_or_many(
    8,
    25,
    cases(4, 3),
    st.sampled_from(["lmi", *ORDERS]),
    st.sampled_from([0, 0.05]),
    st.sampled_from([1e-3, 0.01]),
)
def test_native_agrees_with_clarabel_and_its_gap_is_true(case, method, regularisation, error):
    noise = np.random.default_rng(case.seed + 1).standard_normal(case.symmetry.shape)
    exact = case.symmetry.project(case.matrix())
    matrix = exact + error * np.linalg.svdvals(exact)[np.linalg.matrix_rank(exact) - 1] * noise

    def report(solver):
        try:
            return tuning.tune(
                matrix, method, case.symmetry, LOOP, regularisation=regularisation, solver=solver
            ).report
        except NoDesignError:
            return None

    native, clarabel = report("native"), report("clarabel")
    if np.linalg.matrix_rank(exact) == min(exact.shape):
        assert native["objective"] == pytest.approx(clarabel["objective"], rel=3e-4, abs=1e-12)
    if native and clarabel and native["gap"] is not None:
        assert native["gap"] <= 2e-4
        assert native["objective"] * (1 - native["gap"]) <= clarabel["objective"] * (1 + 1e-6)


@pytest.mark.parametrize("seed", long_except(range(4), 2))
@pytest.mark.parametrize("method", ["bmi", "stabilise"])
def test_native_agrees_with_algorithm_1(method, seed):
    matrix = noisy("bc:3", (6, 6), 0.02, seed)
    native, clarabel = (
        tuning.tune(matrix, method, "bc:3", LOOP, solver=solver, frequency_hz=[30, 300])
        for solver in ("native", "clarabel")
    )
    assert native.report["objective"] == pytest.approx(clarabel.report["objective"], rel=2e-3)


@pytest.mark.parametrize("method", ORDERS)
@pytest.mark.parametrize("solver", ["native", "scs"])
def test_a_norm_method_inverts_the_nearest_matrix(method, solver):
    design = tuning.tune(RING, method, "bc:3", solver=solver)
    blocks = [cp.Variable((2, 2)) for _ in range(3)]
    circulant = cp.bmat([blocks[-row:] + blocks[:-row] for row in range(3)])
    least = cp.Problem(cp.Minimize(cp.norm(RING - circulant, ORDERS[method]))).solve("CLARABEL")
    distance = np.linalg.norm(RING - np.linalg.inv(design.gain_matrix()), ORDERS[method])
    assert (distance, design.report["objective"]) == pytest.approx((least, least), rel=3e-4)


def test_scaled_frobenius_finds_the_best_scale():
    matrix = noisy("bc:3", (6, 6), 0.15, 1)
    frobenius, scaled = (tuning.tune(matrix, m, "bc:3") for m in ("frobenius", "scaled-frobenius"))
    eigenvalues = np.linalg.eigvals(matrix @ frobenius.gain_matrix())
    radii = np.abs(np.outer(np.linspace(0.5, 1.5, 10_001), eigenvalues) - 1).max(axis=1)
    assert tuning.summarise(scaled).rho == pytest.approx(radii.min(), abs=1e-4)
    assert radii.min() < 0.99 * radii[5000]
    assert np.ptp(scaled.gain.values / frobenius.gain.values) < 1e-9


@pytest.mark.parametrize("solver", long_except(["native", "clarabel"], "native"))
def test_weights_and_frequencies_shape_the_objective(solver):
    weights, frequencies = (0.5, 30, 2), (20, 200, 1000)
    options = {"weights": Weights(*weights), "frequency_hz": frequencies, "solver": solver}
    design, plain = (tuning.tune(RING, "bmi", "bc:3", LOOP, **o) for o in (options, {}))
    value = paper_objective(RING, design, weights, frequencies)
    assert design.report["objective"] == pytest.approx(value)
    assert value < 0.99 * paper_objective(RING, plain, weights, frequencies)


@pytest.mark.parametrize("seed", long_except(range(6), 1))
@pytest.mark.parametrize("regularisation", [0, 0.05])
def test_stabilise_mends_unstable_frobenius_approximations(seed, regularisation):
    symmetry = parse_symmetry("bc:4", (12, 12))
    rings = (noisy("bc:4", (12, 12), 0.6, 100 * seed + attempt) for attempt in range(100))
    matrix = next(
        matrix
        for matrix in rings
        if oracles.closed_loop_radius(
            matrix, tuning.frobenius_gain(matrix, symmetry, regularisation).matrix(), LOOP
        )
        > 1
    )
    design = tuning.tune(matrix, "stabilise", symmetry, LOOP, regularisation=regularisation)
    assert oracles.closed_loop_radius(matrix, design.gain_matrix(), LOOP) < 1


def test_stabilise_gives_up_where_no_gain_can_work():
    """The symmetry gives two waves the same gain, but the ring gives them opposite signs."""
    cosine, sine = np.array([2, -1, -1]) / np.sqrt(6), np.array([0, 1, -1]) / np.sqrt(2)
    matrix = 1 + np.outer(cosine, cosine) - 0.5 * np.outer(sine, sine)
    with pytest.raises(NoDesignError, match="no start led to a stable gain"):
        tuning.tune(matrix, "stabilise", "bc-cs:3", restarts=5)


def test_restarts_succeed_where_the_initialiser_alone_fails():
    matrix = noisy("bc:4", (12, 12), 0.6, 0)
    with pytest.raises(NoDesignError, match="try more restarts"):
        tuning.tune(matrix, "stabilise", "bc:4", restarts=0)
    assert tuning.summarise(tuning.tune(matrix, "stabilise", "bc:4")).rho <= 0.8


@pytest.mark.parametrize("method", tuning.METHODS[2:])
def test_an_exactly_symmetric_ring_gets_its_inverse(method):
    matrix = noisy("bc:3", (6, 6), 0, 0)
    assert_allclose(
        tuning.tune(matrix, method, "bc:3").gain_matrix() @ matrix, np.eye(6), atol=1e-6
    )


@pytest.mark.parametrize("error", long_except([1e-8, 1e-6, 1e-4], 1e-6))
def test_the_gap_closes_for_a_nearly_exact_ring(error):
    matrix = embedded_response("y", errors=100 * error).matrix
    assert tuning.tune(matrix, "lmi", "bc-cs:4").report["gap"] <= 2e-4


def test_a_stable_but_useless_design_comes_with_a_warning():
    slow, good = (tuning.tune(m, "lmi", "bc:3", SLOW_LOOP) for m in (three_by_three(0.1), RING))
    assert "stable, but slow: the worst direction's bandwidth is" in slow.notes[-1]
    assert good.notes == ()


def test_a_solvers_word_does_not_pass_the_stability_test(monkeypatch):
    def lying(objective, tracker):
        tracker.offer(0.9 * objective.problem.frobenius, 1.0)
        tracker.offer(-objective.problem.frobenius, 0.5)

    monkeypatch.setattr("tuning.methods.NativeSolver.lmi", staticmethod(lying))
    design = tuning.tune(RING, "lmi", "bc:3")
    assert design.report["objective"] == 1
    assert "the optimum is unstable" in design.notes[0]


@pytest.mark.parametrize("solver", ["native", "scs"])
@pytest.mark.parametrize("method", ["scaled-frobenius", *SOLVED_METHODS])
def test_a_time_limit_keeps_a_stable_design(method, solver):
    design = tuning.tune(RING, method, "bc:3", solver=solver, time_limit=1e-9)
    assert design.report["stopped"] == "time limit"
    assert_allclose(design.gain_matrix(), tuning.tune(RING, "frobenius", "bc:3").gain_matrix())


def test_a_time_limit_gives_nothing_unstable():
    with pytest.raises(NoDesignError, match="time limit came before any stable design"):
        tuning.tune(three_by_three(1), "stabilise", "bc:3", time_limit=1e-9)
    with pytest.raises(NoDesignError, match="allow more time, or name the symmetry"):
        tuning.tune(RING, "frobenius", time_limit=1e-9)
    design = tuning.tune(RING, time_limit=1e-9)
    assert (design.method, design.notes) == (
        "dense",
        ("the time limit ended the search for a symmetry",),
    )


@pytest.mark.parametrize("solver", ["native", "clarabel"])
def test_an_interrupt_keeps_the_best_design_that_progress_showed(monkeypatch, solver):
    def progress(line):
        if "objective" in line and "lmi" not in line:
            shown.append(float(line.split("objective ")[1]))
            if len(set(shown)) == 2:
                raise KeyboardInterrupt

    shown = []
    monkeypatch.setattr(tracker, "_PROGRESS_SECONDS", 0)
    design = tuning.tune(RING, "bmi", "bc:3", solver=solver, progress=progress)
    assert design.report["stopped"] == "interrupt"
    assert paper_objective(RING, design, frequencies=[100]) == pytest.approx(shown[-1], rel=1e-5)
    assert shown[-1] < shown[0] < 3


@pytest.mark.parametrize(
    ("solver", "devices", "number"),
    [
        ("native", 88, signal.SIGINT),
        ("scs", 88, signal.SIGINT),
        ("clarabel", 40, signal.SIGTERM),
    ],
)
@pytest.mark.long
def test_ctrl_c_writes_the_best_design_so_far(tmp_path, solver, devices, number):
    ring = embedded_response("y").matrix if devices == 88 else noisy("bc:4", (40, 40), 1e-3, 0)
    np.save(tmp_path / "r.npy", ring)
    words = f"tune r.npy -o d.npz --json --symmetry bc:4 --method bmi --solver {solver}".split()
    words += [f"--frequency-hz={hz}" for hz in range(10, 300, 10)]
    command = [sys.executable, "-m", "symfb", *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
        try:
            assert any(line[0].isdigit() for line in process.stderr)  # A line of progress.
            process.send_signal(number)
            if " s, " in process.stderr.readline():  # It fell in the instant that SCS held it.
                process.send_signal(number)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 0, err
    assert (
        json.loads(out)["stopped"]
        == Design.load(tmp_path / "d.npz").report["stopped"]
        == "interrupt"
    )


def test_an_infeasible_problem_exits_1_and_writes_nothing(tmp_path, cli):
    np.save(tmp_path / "r.npy", three_by_three(1))
    words = "tune", tmp_path / "r.npy", "--symmetry", "bc:3", "-o", tmp_path / "d.npz", "--method"
    assert "try the method stabilise" in cli.refusal(*words, "lmi", status=1)
    assert not (tmp_path / "d.npz").exists()
    result = cli.json(*words, "stabilise", "--max-rho", 0.5, "--weight-gain", 2)
    assert (result["rho"] <= 0.5, result["solver"]) == (True, "native")
    assert Design.load(tmp_path / "d.npz").stages[0].request.weights.gain == 2


@pytest.mark.parametrize(
    "option",
    [
        {"solver": "cplex"},
        {"frequency_hz": 6000},
        {"frequency_hz": [100, -1]},
        {"frequency_hz": []},
        {"time_limit": 0},
        {"max_rho": 1},
        {"restarts": -1},
    ],
    ids=str,
)
def test_an_impossible_option_is_refused(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))} "):
        tuning.tune(RING, "bmi", "bc:3", **option)


def test_clarabel_refuses_what_would_not_fit_in_memory():
    with pytest.raises(InputError, match="up to 160 rows"):
        tuning.tune(embedded_response("y"), "lmi", "bc:4", solver="clarabel")
