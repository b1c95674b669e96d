"""The gain as a CVXPY expression that can only be symmetric."""

from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from symfb.arrays import Floats
from symfb.loop import Loop
from symfb.request import checked_regularisation
from symfb.response import Response
from symfb.symmetry import Symmetry
from tuning.analysis.error_map import ErrorMap
from tuning.analysis.linalg import norm
from tuning.structure.selection import select
from tuning.synthesis.problem import Problem, as_response, as_symmetry

Expression = Any

_SMALLEST_SCALE = 1e-9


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
