"""The paper's approximations that take a search. Each works with every solver."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy.optimize import minimize_scalar

from symfb.arrays import Floats
from symfb.request import Request
from symfb.symmetry import Symmetry
from tuning.analysis.gains import dense_gain, is_present, nearest_symmetric
from tuning.analysis.linalg import spectral_radius
from tuning.synthesis import convex, descent
from tuning.synthesis.descent import restarts
from tuning.synthesis.outcome import Outcome
from tuning.synthesis.problem import Objective, Problem
from tuning.synthesis.tracker import Tracker

_SCALES = (1e-3, 2.0)
_RESTARTS_ONCE_STABLE = 4
_INSIDE = 0.02  # of the way from ρ to 1: the room that a start needs under its bound


class Solver(Protocol):
    """Each offers its iterates to the tracker, and calls its `check` often."""

    def nearest(self, rest: Floats, symmetry: Symmetry, order: float, tracker: Tracker) -> None:
        """Minimise ‖rest − Z‖ over Z in S, and offer Z."""

    def lmi(self, objective: Objective, tracker: Tracker) -> None:
        """Minimise the convex objective under NS1."""

    def bmi(self, objective: Objective, start: Floats, tracker: Tracker) -> None:
        """Minimise the objective with its terms for NP1, from a gain that meets NS1."""

    def lower_radius(self, problem: Problem, gain: Floats, wanted: float, tracker: Tracker) -> None:
        """The initialiser. It offers gains as infeasible, with their ρ, until one is `wanted`."""

    def improve(self, objective: Objective, start: Floats, bound: float, tracker: Tracker) -> None:
        """Minimise under NS3, from a gain with ρ < `bound`."""


class NativeSolver:
    nearest = staticmethod(convex.solve_nearest)
    lmi = staticmethod(convex.solve_lmi)
    bmi = staticmethod(descent.solve_bmi)
    lower_radius = staticmethod(descent.lower_radius)
    improve = staticmethod(descent.improve)


def solver_named(name: str) -> Solver:
    if name == "native":
        return NativeSolver()
    from tuning.sdp.methods import CvxpySolver  # CVXPY takes a second to import.

    return CvxpySolver(name)


def _scaled_frobenius(problem: Problem, request: Request, tracker: Tracker) -> Outcome:
    """X_F / (1 + α), with the α that makes ρ(Φ) least."""

    def radius(scale: float) -> float:
        rho = spectral_radius(problem.error(scale * problem.frobenius))
        # Past 1, only the leak could make the loop pass the stability test.
        tracker.offer(
            scale * problem.frobenius, rho, feasible=rho < 1 or bool(problem.regularisation)
        )
        tracker.check()
        return rho

    with tracker.stoppable():
        radius(1.0)
        minimize_scalar(radius, bounds=_SCALES, method="bounded", options={"xatol": 1e-7})
    return Outcome(tracker, "native", "no scale brings rho below 1; try the method stabilise")


def _nearest(order: float, problem: Problem, request: Request, tracker: Tracker) -> Outcome:
    """The dense gain of the matrix of S that is nearest to R in this norm."""
    projection = nearest_symmetric(problem.response, problem.symmetry)
    rest = (problem.response - projection) * is_present(problem.response)
    size = float(np.linalg.norm(rest, order))
    tracker.offer(np.zeros_like(rest), 1.0)
    if not problem.is_exact and size > 0:
        with tracker.stoppable():
            solver_named(request.solver).nearest(rest / size, problem.symmetry, order, tracker)
    return Outcome(
        tracker,
        request.solver,
        infeasible="",
        gain_of=lambda found: dense_gain(
            projection + size * found.gain, problem.regularisation, problem.modes
        ),
        objective_of=lambda found: size * found.objective,
        only_the_best=True,
    )


def _lmi(problem: Problem, request: Request, tracker: Tracker) -> Outcome:
    objective = Objective(problem, request.weights)
    objective.offer(problem.frobenius, tracker)
    if not problem.is_exact:
        with tracker.stoppable():
            solver_named(request.solver).lmi(objective, tracker)
    return Outcome(tracker, request.solver, _no_ns1(problem))


def _bmi(problem: Problem, request: Request, tracker: Tracker) -> Outcome:
    objective = Objective(problem, request.weights, request.frequency_hz)
    objective.offer(problem.frobenius, tracker)
    if not problem.is_exact:
        solver = solver_named(request.solver)
        with tracker.stoppable():
            # The convex problem's answer meets NS1 if any gain does.
            with tracker.aside("lmi, for a start") as convex:
                try:
                    solver.lmi(Objective(problem, request.weights), convex)
                finally:
                    for candidate in convex.candidates[:1]:
                        objective.offer(candidate.gain, tracker)
            if not tracker.best.infeasible:
                solver.bmi(objective, tracker.best.gain, tracker)
    return Outcome(tracker, request.solver, _no_ns1(problem))


def _stabilise(problem: Problem, request: Request, tracker: Tracker) -> Outcome:
    """Lower ρ from one start after another, then minimise the LMI's objective under NS3."""
    objective = Objective(problem, request.weights)
    wanted = problem.radius_bound(request.max_rho)
    solver = solver_named(request.solver)
    error = problem.stability_error
    room = _INSIDE * (1 - wanted)
    # Until the second stage, candidates are ranked by ρ.
    tracker.offer(problem.frobenius, spectral_radius(error(problem.frobenius)), feasible=False)
    with tracker.stoppable():
        tracker.stage = "lowering rho from the Frobenius approximation"
        if tracker.best.objective >= wanted - room:
            solver.lower_radius(problem, problem.frobenius, wanted - room, tracker)
        starts = restarts(problem, tracker)
        for number in range(request.restarts):
            lowest = tracker.best.objective
            if lowest < wanted - room or (lowest < 1 - room and number >= _RESTARTS_ONCE_STABLE):
                break
            tracker.stage = f"restart {number + 1} of {request.restarts}, lowest rho {lowest:.4g}"
            if spectral_radius(error(start := next(starts))) < 1:
                solver.lower_radius(problem, start, wanted - room, tracker)
        radius, gain = tracker.best.objective, tracker.best.gain
        if radius < 1 - room:
            tracker.stage = "stable, and improving"
            tracker.offer(gain, objective(gain))
            if not problem.is_exact:
                solver.improve(
                    objective, gain, max(wanted, radius + _INSIDE * (1 - radius)), tracker
                )
    return Outcome(
        tracker,
        request.solver,
        f"no start led to a stable gain on {problem.symmetry.name} (the lowest rho was "
        f"{tracker.best.objective:.4g}); try more restarts, another symmetry, or the method auto",
        objective_of=lambda found: objective(found.gain),
    )


def _no_ns1(problem: Problem) -> str:
    return (
        f"the problem is infeasible: no gain on {problem.symmetry.name} brings the norm of Phi "
        "below 1; try the method stabilise, more regularisation, or another symmetry"
    )


SEARCHES: dict[str, Callable[[Problem, Request, Tracker], Outcome]] = {
    "scaled-frobenius": _scaled_frobenius,
    "norm-1": partial(_nearest, 1),
    "norm-2": partial(_nearest, 2),
    "norm-inf": partial(_nearest, math.inf),
    "stabilise": _stabilise,
    "lmi": _lmi,
    "bmi": _bmi,
}
