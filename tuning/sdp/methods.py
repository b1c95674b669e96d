"""The paper's problems, composed from the parts, for the solvers that CVXPY drives."""

import cvxpy as cp
import numpy as np

from symfb.arrays import Floats
from symfb.symmetry import Symmetry
from tuning.analysis.linalg import spectral_radius
from tuning.sdp.algorithm import Algorithm
from tuning.sdp.constraints import np1, np2, ns3, rs
from tuning.sdp.model import Backend, Expression, Model, symmetric_variable
from tuning.synthesis.problem import NS1_MARGIN, Objective, Problem
from tuning.synthesis.tracker import Tracker


class CvxpySolver:
    def __init__(self, name: str) -> None:
        self._name = name

    def nearest(self, rest: Floats, symmetry: Symmetry, order: float, tracker: Tracker) -> None:
        _, shift = symmetric_variable(symmetry)
        error = rest - shift
        constraints = []
        if order == 2:
            size = cp.Variable()
            rows, columns = rest.shape
            blocks = [[size * np.eye(rows), error], [error.T, size * np.eye(columns)]]
            constraints.append(cp.bmat(blocks) >> 0)
        else:
            size = cp.max(cp.sum(cp.abs(error), axis=0 if order == 1 else 1))
        if Backend(self._name, tracker).minimise(size, constraints):
            tracker.offer(shift.value, float(np.linalg.norm(rest - shift.value, order)))
        tracker.check()

    def lmi(self, objective: Objective, tracker: Tracker) -> None:
        self._minimise(objective, None, None, tracker)

    def bmi(self, objective: Objective, start: Floats, tracker: Tracker) -> None:
        self._minimise(objective, start, None, tracker)

    def improve(self, objective: Objective, start: Floats, bound: float, tracker: Tracker) -> None:
        self._minimise(objective, start, bound, tracker)

    def lower_radius(self, problem: Problem, gain: Floats, wanted: float, tracker: Tracker) -> None:
        model = _model(problem)
        rho = cp.Variable()
        initialiser = Algorithm(model, rho, [ns3(model, rho)], Backend(self._name, tracker))
        for iterate in initialiser.iterates(gain, tolerance=1e-5):
            radius = spectral_radius(problem.stability_error(iterate))
            tracker.offer(iterate, radius, feasible=False)
            if radius < wanted:
                break

    def _minimise(
        self, objective: Objective, start: Floats | None, rho: float | None, tracker: Tracker
    ) -> None:
        problem = objective.problem
        model = _model(problem)
        scales = [model.phi_scale, model.frobenius_gain_norm]
        scales += [model.phi_scale] * len(objective.targets)
        alpha, beta, *alphas = bounds = [scale**2 * cp.Variable() for scale in scales]
        constraints: list[Expression] = [np2(model, alpha), rs(model, beta)]
        constraints += [
            np1(model, *pair) for pair in zip(alphas, objective.frequency_hz, strict=True)
        ]
        if rho is not None:
            constraints.append(ns3(model, rho))
        elif alphas:
            now = objective.norms(problem.frobenius if start is None else start)[0]
            constraints.append(alpha <= max(now, problem.ns1_limit * (1 - NS1_MARGIN)) ** 2 + 1e-6)
        # Solvers' tolerances are partly absolute, so the optimum should be near 1.
        size = min(objective(problem.frobenius), objective(0 * problem.frobenius))
        cost = sum(b / (unit**2 * size) for b, unit in zip(bounds, objective.units, strict=True))
        for gain in Algorithm(model, cost, constraints, Backend(self._name, tracker)).iterates(
            start
        ):
            if rho is None:
                objective.offer(gain, tracker)
            else:
                tracker.offer(gain, objective(gain))
            tracker.check()


def _model(problem: Problem) -> Model:
    return Model(problem.response, problem.symmetry, problem.loop, problem.regularisation)
