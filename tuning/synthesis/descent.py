"""The paper's BMI problems without CVXPY, by L-BFGS. Their answers are local optima.

Schatten norms of rising order stand in for the 2-norm, which has kinks. For NS3, the Lyapunov
matrix is eliminated. With A = Φ/σ, the least P with P ⪰ AᵀPA + I exists only if ρ(Φ) < σ, so
log trace P is a smooth barrier.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from symfb.arrays import Floats
from symfb.symmetry import Symmetry
from tuning.analysis.gains import ErrorMap
from tuning.analysis.linalg import Matrix, gram, lyapunov_pair, norm, spectral_radius
from tuning.synthesis import lbfgs
from tuning.synthesis.convex import Metric
from tuning.synthesis.problem import Objective, Problem, second_order
from tuning.synthesis.tracker import Tracker

ORDERS = (8, 32, 128, 512, 2048, 8192)

_ITERATIONS = 300
_TOLERANCE = 3e-6
_PENALTY_ROUNDS = 14

_LEVELS = 60
_BARRIER_WEIGHTS = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4)

_RESTART_ITERATIONS = 150
_TURN = 4  # the weight of an eigenvalue's angle, against that of its magnitude


class Smoothed(NamedTuple):
    """The true norms, their smooth sum, and its gradient with respect to the gain."""

    norms: list[float]
    value: float
    gradient: Floats


def schatten(matrix: Matrix, order: int) -> tuple[float, float, Matrix]:
    """‖M‖₂, the square of the Schatten norm, and that square's gradient."""
    if matrix.shape[0] < matrix.shape[1]:
        largest, square, gradient = schatten(matrix.T, order)
        return largest, square, gradient.T
    squares, vectors = np.linalg.eigh(gram(matrix))
    if squares[-1] <= 0:
        return 0.0, 0.0, matrix
    ratios = np.maximum(squares, 0) / squares[-1]
    active = ratios > 1e-12 ** (2 / (order - 2))
    ratios = ratios[active]
    vectors = vectors[:, active]
    total = float(np.sum(ratios ** (order / 2)))
    weights = 2 * total ** (2 / order - 1) * ratios ** (order / 2 - 1)
    gradient = (matrix @ vectors * weights) @ vectors.conj().T
    return math.sqrt(squares[-1]), squares[-1] * total ** (2 / order), gradient


def smoothed(objective: Objective, gain: Floats, order: int, ns1_penalty: float = 0) -> Smoothed:
    """`ns1_penalty` is an extra weight on ‖Φ‖²: the multiplier of NS1."""
    error = objective.problem.error
    weights = 1 / objective.units**2
    weights[0] += ns1_penalty
    phi = error(gain)
    matrices = [phi, gain, *(second_order(phi, target) for target in objective.targets)]
    norms, squares, gradients = zip(*(schatten(m, order) for m in matrices), strict=True)
    at_phi = weights[0] * gradients[0]
    for target, weight, slope in zip(objective.targets, weights[2:], gradients[2:], strict=True):
        turned = (target.conjugate() * slope).real
        at_phi = at_phi + weight * (slope.real - turned @ phi.T - phi.T @ turned)
    gradient = error.adjoint(at_phi) + weights[1] * gradients[1]
    return Smoothed(list(norms), float(np.dot(weights, squares)), gradient)


class Descent:
    """Minimises over S, in coordinates that undo the response's ill conditioning."""

    def __init__(
        self, error: ErrorMap, symmetry: Symmetry, phi_unit: float, gain_unit: float
    ) -> None:
        metric = Metric(error, symmetry)
        self._project = symmetry.transposed().project
        root = np.sqrt(metric.eigenvalues / phi_unit**2 + 1 / gain_unit**2)
        self._to_gain, self._from_gain = metric.scaling(1 / root), metric.scaling(root)

    def __call__(
        self,
        function: Callable[[Floats], tuple[float, Floats]],
        gain: Floats,
        iterations: int,
        tolerance: float,
    ) -> Floats:
        def scaled(point: Floats) -> tuple[float, Floats]:
            value, gradient = function(self._project(self._to_gain(point)))
            return value, self._to_gain(self._project(gradient))

        best = lbfgs.minimise(scaled, self._from_gain(gain), iterations, tolerance)
        return self._project(self._to_gain(best))


def solve_bmi(objective: Objective, start: Floats, tracker: Tracker) -> None:
    """Minimise the objective with its terms for NP1, from a gain that meets NS1."""
    problem = objective.problem
    descend = Descent(problem.error, problem.symmetry, *objective.units[:2])

    def evaluate(order: int, penalty: float, gain: Floats) -> tuple[float, Floats]:
        tracker.check()
        norms, value, gradient = smoothed(objective, gain, order, penalty)
        objective.offer(gain, tracker, norms)
        return math.log(value), gradient / value

    def meets_ns1(gain: Floats) -> bool:
        return norm(problem.error(gain)) <= problem.ns1_limit

    gain = start
    for order in ORDERS:
        gain = descend(partial(evaluate, order, 0), gain, _ITERATIONS, _TOLERANCE)
    if meets_ns1(gain):
        return

    # NS1 is active. Search for its multiplier: the least extra weight on ‖Φ‖² that restores it.
    low = 0.0
    high = math.inf
    penalty = objective(gain)
    for _ in range(_PENALTY_ROUNDS):
        for order in ORDERS[-3:]:
            gain = descend(partial(evaluate, order, penalty), gain, _ITERATIONS, _TOLERANCE)
        low, high = (low, penalty) if meets_ns1(gain) else (penalty, high)
        if high < 1.05 * low:
            break
        penalty = (low + high) / 2 if high < math.inf else 4 * penalty


def first_level(radius: float) -> float:
    """A bound with room above ρ, but below 1 where ρ is, so that a stable start stays stable."""
    return min(1.2 * radius + 1e-3, (1 + radius) / 2 if radius < 1 else math.inf)


def lower_radius(problem: Problem, gain: Floats, wanted: float, tracker: Tracker) -> None:
    """Centre the gain under a bound σ, move σ down towards ρ, and repeat while that gains."""
    error = problem.stability_error
    descend = Descent(error, problem.symmetry, 1.0, norm(problem.frobenius))

    def evaluate(level: float, gain: Floats) -> tuple[float, Floats]:
        tracker.check()
        return _barrier(error, gain, level)

    radius = spectral_radius(error(gain))
    tracker.offer(gain, radius, feasible=False)
    level = first_level(radius)
    for _ in range(_LEVELS):
        if radius < wanted or level - radius < 1e-3 * (radius - wanted):
            break
        gain = descend(partial(evaluate, level), gain, 60, 1e-2)
        radius = spectral_radius(error(gain))
        tracker.offer(gain, radius, feasible=False)
        level = radius + 0.3 * (level - radius)


def improve(objective: Objective, gain: Floats, bound: float, tracker: Tracker) -> None:
    """Minimise the objective under NS3, from a gain with ρ < `bound`."""
    problem = objective.problem
    descend = Descent(problem.error, problem.symmetry, norm(problem.error(gain)) + 1e-9, norm(gain))

    def evaluate(order: int, weight: float, gain: Floats) -> tuple[float, Floats]:
        tracker.check()
        barrier, push = _barrier(problem.stability_error, gain, bound)
        if barrier == math.inf:
            return barrier, push
        norms, value, gradient = smoothed(objective, gain, order)
        tracker.offer(gain, objective.of_norms(norms))
        return math.log(value) + weight * barrier, gradient / value + weight * push

    for order, weight in zip(ORDERS, _BARRIER_WEIGHTS, strict=True):
        gain = descend(partial(evaluate, order, weight), gain, 150, 2e-4)


def _barrier(error: ErrorMap, gain: Floats, level: float) -> tuple[float, Floats]:
    scaled = error(gain) / level
    pair = lyapunov_pair(scaled)
    if pair is None:
        return math.inf, gain
    left, right = pair
    trace = float(np.trace(left))
    return math.log(trace), error.adjoint(left @ scaled @ right) * (2 / (level * trace))


def restarts(problem: Problem, tracker: Tracker) -> Iterator[Floats]:
    """An endless series of starts for `lower_radius`. Those that came to nothing have ρ ≥ 1.

    From any start with ρ > 1, the initialiser tends to give a mode of the wrong sign no gain, and
    ends at ρ = 1. So each random start first has its loop's eigenvalues λ drawn to 1, by minimising
    Σ |log λ|². That keeps them away from 0, and lets pairs pass round it.
    """
    error = problem.stability_error
    random = np.random.default_rng(0)
    descend = Descent(error, problem.symmetry, 1.0, norm(problem.frobenius))
    correctable = orth(error.dense_loop, rcond=0.5)

    def loop_of(gain: Floats) -> Floats:
        loop: Floats = correctable.T @ error.linear(gain) @ correctable
        return loop

    def spread(gain: Floats) -> tuple[float, Floats]:
        tracker.check()
        eigenvalues, vectors = np.linalg.eig(loop_of(gain))
        if not eigenvalues.all() or np.linalg.cond(vectors) > 1e12:
            return math.inf, gain
        logarithms = np.log(eigenvalues.astype(complex))
        cost = logarithms.real**2 + _TURN * logarithms.imag**2
        pull = 2 * (logarithms.real - 1j * _TURN * logarithms.imag) / eigenvalues
        slope = np.linalg.solve(vectors.T, (vectors * pull).T).real
        return float(cost.sum()), error.adjoint(correctable @ slope @ correctable.T)

    for draw in cycle([_turned_frobenius, _random_gain]):
        gain = descend(spread, draw(problem, random), _RESTART_ITERATIONS, 1e-2)
        eigenvalues = np.linalg.eigvals(loop_of(gain))
        if eigenvalues.real.min() > 0:
            # Small enough, a gain with these eigenvalues has ρ < 1.
            gain = gain * min(1, (eigenvalues.real / np.abs(eigenvalues) ** 2).min())
        yield gain


def _turned_frobenius(problem: Problem, random: np.random.Generator) -> Floats:
    """Each block's largest gain acts on its weakest mode, whose sign is the least certain."""
    blocks = []
    for block in problem.gains.to_blocks(problem.frobenius):
        left, sigma, right = np.linalg.svd(block, full_matrices=False)
        turn = np.exp(2j * np.pi * random.random())
        factor = (turn if np.iscomplexobj(block) else np.sign(turn.real)) * random.lognormal(-1)
        blocks.append(block + (factor - 1) * sigma[0] * np.outer(left[:, 0], right[0]))
    return problem.gains.from_blocks(blocks)


def _random_gain(problem: Problem, random: np.random.Generator) -> Floats:
    gain = problem.gains.expand(random.standard_normal(problem.gains.coefficients))
    return 3 * gain / norm(problem.stability_error.linear(gain))
