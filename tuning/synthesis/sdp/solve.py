"""From composed parts to a certified design."""

from collections.abc import Sequence
from functools import partial

import cvxpy as cp
from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import real_copy
from symfb.design import Design
from symfb.errors import InputError
from symfb.loop import Loop
from symfb.request import Request
from tuning.synthesis.outcome import Outcome, best_stable_stage
from tuning.synthesis.plan import Plan
from tuning.synthesis.sdp.algorithm import ITERATIONS, TOLERANCE, Algorithm
from tuning.synthesis.sdp.backend import Backend
from tuning.synthesis.sdp.model import Expression, Model
from tuning.synthesis.sdp.part import Part
from tuning.synthesis.tracker import Progress, Tracker


def solve(
    model: Model,
    objective: Expression,
    constraints: Sequence[Part | Expression],
    *,
    solver: str = "scs",
    start: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    iterations: int = ITERATIONS,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Design:
    """Minimise a convex CVXPY expression under the paper's parts and any CVXPY constraints.

    Bilinear parts go through Algorithm 1, which stops when the gain's relative change is below
    `tolerance`. It needs a feasible gain to begin from. Without `start` it tries the Frobenius
    approximation, the answer to the convex parts alone, and then what each part can find.
    """
    tracker = Tracker(time_limit, progress)
    objective = objective if isinstance(objective, cp.Expression) else cp.Constant(objective)
    if objective.size != 1 or not objective.is_convex():
        raise InputError("the objective must be a convex scalar")
    algorithm = Algorithm(model, objective, constraints, Backend(solver, tracker))
    first = None if start is None else real_copy(start, "start")
    limits = (
        checks.positive("tolerance", tolerance),
        checks.whole("iterations", iterations, 0, 10**6),
    )
    with tracker.stoppable():
        for gain in algorithm.iterates(first, *limits):
            tracker.offer(gain, objective.value.item())
            tracker.check()
    names = ", ".join(part.name for part in constraints if isinstance(part, Part))
    outcome = Outcome(
        tracker,
        solver,
        infeasible=f"found no gain that meets {names or 'the constraints'}; loosen a bound, or for "
        "bilinear constraints give a feasible start",
    )
    problem = model.problem
    leak = None if problem.loop.leak == Loop.leak else problem.loop.leak
    request = Request(solver=solver, regularisation=problem.regularisation, leak=leak)
    plan = Plan(model.selection, problem.loop, request)
    notes = [*model.selection.notes, *([f"its constraints are {names}"] if names else [])]
    stage = best_stable_stage(outcome, problem, "composed", partial(plan.stage, "composed", notes))
    return Design((stage,))
