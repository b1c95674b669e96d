"""The paper's constraints, composed as a user would, and MOSEK as far as it goes unlicensed."""

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import tuning
from lengths import long_except
from rings import SLOW_LOOP, noisy, three_by_three
from symfb import InputError, Loop, NoDesignError
from symfb.request import SOLVED_METHODS
from tuning import sdp
from tuning.sdp.algorithm import Algorithm
from tuning.sdp.model import Backend
from tuning.synthesis.tracker import Tracker

LOOP = Loop(delay=3)
RING = noisy("bc:3", (6, 6), 0.05, 1)


def phi_of(matrix, gain):
    return (gain @ matrix if len(matrix) > len(gain) else matrix @ gain) - np.eye(min(gain.shape))


def norm(matrix):
    return np.linalg.norm(matrix, 2)


def rho(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def np1_square(phi):
    return norm(phi - LOOP.target(100) * phi @ phi) ** 2


# Each part with a measure of Φ, and the limit that the part puts on it.
PARTS = {
    "ns1": (sdp.ns1, norm, 1),
    "ns2": (sdp.ns2, lambda phi: norm(phi @ phi), 1),
    "ns3": (lambda model: sdp.ns3(model, 0.6), rho, 0.6),
    "ns4": (lambda model: sdp.ns4(model, 0.6), rho, 0.6),
    "np1": (lambda model: sdp.np1(model, 0.5, hz=100), np1_square, 0.5),
    "np2": (lambda model: sdp.np2(model, 0.5), lambda phi: norm(phi) ** 2, 0.5),
}


@pytest.mark.parametrize("name", long_except(PARTS, "ns1", "ns2", "np2", "ns3"))
@pytest.mark.parametrize("shape", long_except([[6, 6], [9, 6], [6, 9]], [9, 6]))
def test_every_iterate_meets_the_true_constraint_and_the_last_is_on_it(name, shape):
    """Asking for the least gain drives the design against whichever constraint there is."""
    make, measure, limit = PARTS[name]
    matrix = 1e-9 * noisy("bc:3", tuple(shape), 0.02, 1)
    model, beta = sdp.Model(matrix, "bc:3", LOOP), cp.Variable()
    parts = [make(model), sdp.rs(model, beta * model.frobenius_gain_norm**2)]
    gains = list(Algorithm(model, beta, parts, Backend("clarabel", Tracker())).iterates(most=25))
    measures = [measure(phi_of(matrix, gain)) for gain in gains]
    assert 0.9 * limit < measures[-1] <= max(measures) < limit
    assert np.all(np.diff([norm(gain) for gain in gains]) < 1e-6 * norm(gains[0]))


def test_the_convexified_np1_alone_would_break_the_true_constraint():
    model, beta = sdp.Model(RING, "bc:3", LOOP), cp.Variable()
    model.value = model.problem.frobenius
    parts = sdp.np1(model, 0.5, hz=100), sdp.rs(model, beta)
    lmis = [constraint for part in parts for constraint in part.constraints()]
    assert Backend("clarabel", Tracker()).minimise(beta, lmis)
    assert np1_square(phi_of(RING, model.value)) > 0.55


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_the_composed_lmi_problem_is_the_lmi_method(solver):
    model, alpha, beta = sdp.Model(RING, "bc:3", LOOP), cp.Variable(), cp.Variable()
    parts = [
        sdp.np2(model, alpha * model.frobenius_phi_norm**2),
        sdp.rs(model, beta * model.frobenius_gain_norm**2),
        sdp.ns1(model),
    ]
    design = sdp.solve(model, alpha + beta, parts, solver=solver)
    expected = tuning.tune(RING, "lmi", "bc:3", LOOP).report["objective"]
    assert design.report["objective"] == pytest.approx(expected, rel=1e-3)
    assert (design.method, design.loop, design.coefficients) == ("composed", LOOP, 12)


@pytest.mark.long
def test_a_users_own_constraints_hold_through_algorithm_1():
    model, alpha, beta = sdp.Model(RING, "bc:3", LOOP), cp.Variable(), cp.Variable()
    parts = [
        sdp.np1(model, alpha, hz=100),
        sdp.rs(model, beta),
        alpha <= 0.3,
        model.gain[0, 0] == 0.1,
    ]
    start = tuning.tune(RING, "frobenius", "bc:3").gain_matrix()
    with pytest.raises(NoDesignError, match="feasible start"):
        sdp.solve(model, beta, parts, solver="clarabel", start=start)
    design = sdp.solve(model, beta, parts[:3], solver="clarabel", start=start)
    assert 0.25 < np1_square(phi_of(RING, design.gain_matrix())) <= 0.3 + 1e-5


def test_the_initialisers_variable_bounds_the_spectral_radius_itself():
    matrix, bound = three_by_three(1), cp.Variable()
    model = sdp.Model(matrix, "bc:3", SLOW_LOOP)
    initialiser = Algorithm(model, bound, [sdp.ns3(model, bound)], Backend("clarabel", Tracker()))
    pairs = np.array(
        [(rho(phi_of(matrix, gain)), bound.value) for gain in initialiser.iterates(most=15)]
    )
    assert pairs[0, 0] == pytest.approx(2.5298, abs=1e-4)
    assert np.all(pairs[:, 0] < pairs[:, 1])
    assert np.all(np.diff(pairs[:, 1]) < 0)


def test_ns3_and_ns4_find_a_start_of_their_own():
    model = sdp.Model(three_by_three(1), "bc:3", SLOW_LOOP)
    design = sdp.solve(model, 0, [sdp.ns3(model, 0.9)], solver="clarabel")
    assert rho(phi_of(three_by_three(1), design.gain_matrix())) < 0.9
    with pytest.raises(NoDesignError, match="no gain that meets NS1"):
        sdp.solve(model, 0, [sdp.ns1(model)], solver="clarabel")

    matrix = three_by_three(0.1)
    model = sdp.Model(matrix, "bc:3", SLOW_LOOP)
    (start,) = sdp.ns4(model, 0.8).starts(Backend("clarabel", Tracker()))
    assert rho(phi_of(matrix, start)) < 0.8 < norm(phi_of(matrix, start))
    assert np.allclose(model.problem.gains.project(start), start)


def test_a_problem_that_is_not_convex_is_refused():
    model, alpha = sdp.Model(RING, "bc:3"), cp.Variable()
    with pytest.raises(InputError, match="convex"):
        sdp.solve(model, -cp.square(alpha), [sdp.np2(model, alpha)])
    with pytest.raises(InputError, match="affine"):
        sdp.np2(model, cp.square(alpha))


@pytest.fixture
def compiled_for_mosek(monkeypatch):
    """Each convex problem is also put in MOSEK's form, which takes no licence."""
    pytest.importorskip("mosek", reason="the mosek extra is not installed")
    forms, minimise = [], Backend.minimise

    def compile_too(backend, objective, constraints):
        problem = cp.Problem(cp.Minimize(objective), constraints)
        forms.append(problem.get_problem_data("MOSEK")[1].solver.name())
        return minimise(backend, objective, constraints)

    monkeypatch.setattr(Backend, "minimise", compile_too)
    return forms


@pytest.mark.parametrize("method", long_except(SOLVED_METHODS, "norm-1", "norm-2", "lmi"))
def test_each_method_compiles_for_mosek(compiled_for_mosek, method):
    matrix = three_by_three(1) if method == "stabilise" else RING
    tuning.tune(matrix, method, "bc:3", solver="clarabel")
    assert set(compiled_for_mosek) == {"MOSEK"}


@pytest.mark.parametrize("name", PARTS)
def test_each_part_compiles_for_mosek(compiled_for_mosek, name):
    model = sdp.Model(RING, "bc:3", LOOP)
    sdp.solve(model, cp.sum_squares(model.phi), [PARTS[name][0](model)], solver="clarabel")
    assert set(compiled_for_mosek) == {"MOSEK"}


@pytest.mark.long
def test_a_missing_mosek_licence_gets_a_clear_message(tmp_path):
    pytest.importorskip("mosek", reason="the mosek extra is not installed")
    np.save(tmp_path / "r.npy", RING)
    words = "tune r.npy -o d.npz --symmetry bc:3 --method lmi --solver mosek --time-limit 99"
    done = subprocess.run(
        [sys.executable, "-m", "symfb", *words.split()],
        cwd=tmp_path,
        env=os.environ | {"HOME": str(tmp_path), "MOSEKLM_LICENSE_FILE": str(tmp_path / "none")},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, (tmp_path / "d.npz").exists()) == (2, False)
    assert "--solver mosek has no valid licence" in done.stderr.splitlines()[-1]


def test_a_missing_mosek_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(cp, "installed_solvers", lambda: ["SCS"])
    with pytest.raises(InputError, match="pip install mosek"):
        tuning.tune(RING, "lmi", "bc:3", solver="mosek")
