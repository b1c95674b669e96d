"""The paper's Algorithm 1, with every iterate checked against the true constraints."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import Floats, real_copy
from symfb.design import Design
from symfb.errors import InputError
from symfb.loop import Loop
from symfb.request import Request
from tuning.sdp.constraints import Part
from tuning.sdp.model import Backend, Expression, Model
from tuning.synthesis.outcome import Outcome, best_stable_stage
from tuning.synthesis.plan import Plan
from tuning.synthesis.tracker import Progress, Tracker

TOLERANCE = 1e-3
ITERATIONS = 100

_SHORTENINGS = 12
_SLACK = 1e-6


@dataclass
class Algorithm:
    """Iterating yields each accepted gain. A problem with no bilinear part has only one."""

    model: Model
    objective: Expression
    constraints: Sequence[Part | Expression]
    backend: Backend

    def __post_init__(self) -> None:
        self._parts = [part for part in self.constraints if isinstance(part, Part)]
        self._plain = [plain for plain in self.constraints if not isinstance(plain, Part)]
        holders = (self.objective, self.model.gain, *self._plain, *(p.bound for p in self._parts))
        self._variables = list({id(v): v for item in holders for v in item.variables()}.values())

    def iterates(
        self, start: Floats | None = None, tolerance: float = TOLERANCE, most: int = ITERATIONS
    ) -> Iterator[Floats]:
        if not any(part.bilinear for part in self._parts):
            if self._solve(self._parts) and self._true_constraints_hold():
                yield self.model.value
            return
        if not any(map(self._begin, self._starts(start))):
            return
        yield self.model.value
        for _ in range(most):
            before = self.model.value
            if not self._step():
                return
            yield (gain := self.model.value)
            if np.linalg.norm(gain - before) < tolerance * self.model.phi_scale * np.linalg.norm(
                gain
            ):
                return

    def _starts(self, given: Floats | None) -> Iterator[Floats]:
        if given is not None:
            yield given
            return
        yield self.model.problem.frobenius
        convex = [part for part in self._parts if not part.bilinear]
        self.model.variable.value = None
        if convex and self._solve(convex) and self.model.variable.value is not None:
            yield self.model.value
        for part in self._parts:
            yield from part.starts(self.backend)

    def _begin(self, gain: Floats) -> bool:
        """With the gain fixed the convexified problem is exact, and gives the other variables."""
        self.model.value = gain
        fixed = self.model.variable == self.model.variable.value
        if not all(part.begin(self.backend) for part in self._parts):
            return False
        if not self._solve(self._parts, fixed):
            return False
        self.model.value = gain
        return self._true_constraints_hold() and self._accept(1.0)

    def _step(self) -> bool:
        """Solve about the current iterate, then shorten the step until it is a true gain."""
        before = self._values()
        cost = self.objective.value
        slack = self._violations()
        if self._solve(self._parts):
            after = self._values()
            slack = np.maximum(slack, self._violations()) + _SLACK
            for step in 0.5 ** np.arange(_SHORTENINGS):
                for variable, old, new in zip(self._variables, before, after, strict=True):
                    variable.save_value((1 - step) * old + step * new)
                if (
                    self._true_constraints_hold()
                    and self.objective.value < cost
                    and np.all(self._violations() <= slack)
                ):
                    return self._accept(step)
        for variable, old in zip(self._variables, before, strict=True):
            variable.save_value(old)
        return False

    def _solve(self, parts: list[Part], *extra: Expression) -> bool:
        lmis = [constraint for part in parts for constraint in part.constraints()]
        return self.backend.minimise(self.objective, [*lmis, *self._plain, *extra])

    def _true_constraints_hold(self) -> bool:
        for part in self._parts:
            part.settle()
        return all(part.holds() for part in self._parts)

    def _accept(self, step: float) -> bool:
        for part in self._parts:
            part.accept(step)
        return True

    def _values(self) -> list[Any]:
        return [np.copy(variable.value) for variable in self._variables]

    def _violations(self) -> Floats:
        return np.array([np.max(constraint.violation()) for constraint in self._plain])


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
