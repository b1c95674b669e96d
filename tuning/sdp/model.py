"""The gain as a CVXPY expression that can only be symmetric, and the solvers that CVXPY drives."""

import math
import signal
import threading
import time
import warnings
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import Floats
from symfb.errors import NoDesignError, SettingError
from symfb.loop import Loop
from symfb.request import SOLVERS, checked_regularisation
from symfb.response import Response
from symfb.symmetry import Symmetry
from tuning.analysis.gains import ErrorMap
from tuning.analysis.linalg import norm
from tuning.selection import select
from tuning.synthesis.problem import Problem, as_response, as_symmetry
from tuning.synthesis.tracker import Tracker

Expression = Any

_SMALLEST_SCALE = 1e-9

# Clarabel's memory grows with the fourth power of this, and is 1.3 GB a block here.
CLARABEL_ORDER = 160

_SHARE_OF_TIME = 0.9  # A solver that stops by itself hands over what it has.
_SCS_INTERRUPTED = -5


def symmetric_variable(symmetry: Symmetry) -> tuple[Expression, Expression]:
    """One variable for each independent real, and the matrix that they fill."""
    values = cp.Variable(symmetry.coefficients)
    return values, cp.reshape(values[symmetry.labels.ravel()], symmetry.shape, order="C")


class Model:
    """A ring and a symmetry. `gain` is the unknown X, and `phi` is Φ, both as expressions.

    `frobenius_phi_norm` and `frobenius_gain_norm` are ‖Φ‖ and ‖X‖ at the Frobenius approximation.
    Scale bounds by their squares, and the solver sees numbers near 1 in any units.
    """

    def __init__(
        self,
        response: Response | ArrayLike,
        symmetry: str | Symmetry,
        loop: Loop | None = None,
        regularisation: float = 0.0,
    ) -> None:
        self.selection = select(as_response(response))
        self.selection.check_usable()
        matrix = self.selection.matrix
        self.problem = Problem(
            matrix,
            as_symmetry(symmetry, matrix),
            loop or Loop(),
            checked_regularisation(regularisation),
        )
        frobenius = self.problem.frobenius
        self.frobenius_gain_norm = norm(frobenius)
        self.frobenius_phi_norm = norm(self.problem.error(frobenius))
        self.phi_scale = min(max(self.frobenius_phi_norm, _SMALLEST_SCALE), 1.0)
        self._scale = self.frobenius_gain_norm * self.phi_scale
        self.variable, self._shift = symmetric_variable(self.problem.gains)
        self.gain: Expression = frobenius + self._scale * self._shift
        self.phi = self.error(self.problem.error)

    def error(self, error: ErrorMap) -> Expression:
        """Built about X_F, so that a small Φ is not the difference of two large terms."""
        return error(self.problem.frobenius) + self._scale * error.linear(self._shift)

    @property
    def value(self) -> Floats:
        """The gain at the current iterate."""
        gain: Floats = self.gain.value
        return gain

    @value.setter
    def value(self, gain: Floats) -> None:
        shift = (gain - self.problem.frobenius) / self._scale
        self.variable.value = self.problem.gains.compress(shift)


@dataclass(frozen=True)
class Backend:
    solver: str
    tracker: Tracker

    def __post_init__(self) -> None:
        checks.one_of("solver", self.solver, SOLVERS[1:])
        if self.solver.upper() not in cp.installed_solvers():
            raise SettingError(
                "solver", f"{self.solver} is not installed: pip install {self.solver}"
            )

    def minimise(self, objective: Any, constraints: list[Any]) -> bool:
        """Whether the variables now hold an answer. The solver's status proves nothing more."""
        self.tracker.check()
        self._check_size(constraints)
        problem = cp.Problem(cp.Minimize(objective), constraints)
        data, chain, inverse = problem.get_problem_data(self.solver.upper(), solver_opts={})
        self.tracker.check()
        seconds = _SHARE_OF_TIME * self.tracker.seconds_left
        started = time.monotonic()
        options = self._time_limit(seconds) if seconds < math.inf else {}
        raw = self._in_background(
            lambda: chain.solve_via_data(problem, data, False, False, options)
        )
        if self.solver == "scs" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        out_of_time = time.monotonic() - started >= seconds
        if out_of_time:
            self.tracker.expire()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            solved = False
        else:
            if problem.status == cp.UNBOUNDED:
                raise NoDesignError("the objective has no lower bound under these constraints")
            solved = problem.status in cp.settings.SOLUTION_PRESENT
        if not solved:
            self.tracker.check()
        return solved

    def _time_limit(self, seconds: float) -> dict[str, Any]:
        seconds = max(seconds, 1e-3)
        if self.solver == "mosek":
            return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
        return {"time_limit_secs" if self.solver == "scs" else "time_limit": seconds}

    def _check_size(self, constraints: list[Any]) -> None:
        order = max((c.shape[0] for c in constraints if isinstance(c, cp.PSD)), default=0)
        if self.solver == "clarabel" and order > CLARABEL_ORDER:
            raise SettingError(
                "solver",
                f"clarabel takes matrix inequalities of up to {CLARABEL_ORDER} rows, and this "
                f"problem has one of {order}: use native or scs",
            )

    def _in_background(self, work: Any) -> Any:
        """Compiled solvers ignore signals, so this thread waits where it can be stopped."""
        outcome: Future[Any] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=run, name=self.solver, daemon=True).start()
        while wait([outcome], timeout=0.01).not_done:
            _reclaim_ctrl_c()
            self.tracker.check()
        error = outcome.exception()
        if error and self.solver == "mosek" and "licens" in str(error).lower():
            raise SettingError(
                "solver",
                "mosek has no valid licence: put mosek.lic in ~/mosek or set MOSEKLM_LICENSE_FILE. "
                "The solvers native, scs and clarabel need none",
            ) from error
        return outcome.result()


def _reclaim_ctrl_c() -> None:
    """SCS takes the signal for itself, and forgets one that comes while it is setting up."""
    handler = signal.getsignal(signal.SIGINT)
    if callable(handler) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
