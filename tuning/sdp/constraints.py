"""The paper's constraints as parts of a CVXPY problem.

NS1, NS2, NP1, NP2 and RS bound the square of a 2-norm, by a number or a CVXPY expression. NS3 and
NS4 bound ρ(Φ) through a Lyapunov matrix P.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np

from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.symmetry import Symmetry
from tuning.analysis.gains import ErrorMap
from tuning.analysis.linalg import Matrix, lyapunov_pair, norm, spectral_radius
from tuning.sdp.model import Backend, Expression, Model, symmetric_variable
from tuning.synthesis.descent import first_level, lower_radius
from tuning.synthesis.problem import second_order

# A solver is given fixed bounds this much tighter, so that its answer meets the true ones.
MARGIN = 1e-3

_LEAST_SHRINK = 0.05  # of P in one iteration, which keeps it invertible


class Part(ABC):
    """One of the paper's constraints. It reads the current iterate from CVXPY's variables."""

    def __init__(self, name: str, bound: Expression, *, bilinear: bool) -> None:
        self.name, self.bilinear = name, bilinear
        self.bound = bound if isinstance(bound, cp.Expression) else cp.Constant(bound)
        if self.bound.size != 1 or not self.bound.is_affine():
            raise InputError(f"the bound of {name} must be a number or an affine scalar")

    @abstractmethod
    def constraints(self) -> list[Expression]:
        """The LMI: the constraint itself, or its convexified form about the current iterate."""

    @abstractmethod
    def holds(self) -> bool:
        """Whether the true constraint holds."""

    def begin(self, backend: Backend) -> bool:
        """Prepare for a first iterate, and say whether the constraint can hold there."""
        return True

    def starts(self, backend: Backend) -> Iterator[Floats]:
        """Gains that meet this constraint, to try if the usual starts do not."""
        return iter(())

    def settle(self) -> None:  # noqa: B027
        """Raise a variable bound to what the current gain needs."""

    def accept(self, step: float) -> None:  # noqa: B027
        """The iterate has moved this share of the way to the solver's answer."""

    def _set_bound(self, value: float) -> None:
        """This is possible where the bound depends on one scalar variable."""
        variables = self.bound.variables()
        if len(variables) == 1 and variables[0].size == 1:
            (variable,) = variables
            variable.save_value(np.zeros(variable.shape))
            offset = self.bound.value.item()
            variable.save_value(np.ones(variable.shape))
            slope = self.bound.value.item() - offset
            variable.save_value(np.full(variable.shape, (value - offset) / slope))


def ns1(model: Model) -> Part:
    """‖Φ‖ < 1, which implies stability."""
    error = model.problem.stability_error
    return _NormBound("NS1", model, 1.0, 1.0, error, lambda: model.error(error), bilinear=False)


def ns2(model: Model) -> Part:
    """‖Φ²‖ < 1, which implies stability and is never stricter than NS1."""
    error = model.problem.stability_error
    return _NormBound(
        "NS2",
        model,
        1.0,
        1.0,
        lambda gain: error(gain) @ error(gain),
        lambda: _linearised_square(model, error),
        bilinear=True,
    )


def np1(model: Model, bound: Expression, hz: float) -> Part:
    """‖Φ − T Φ²‖² ≤ α_ω at one frequency."""
    error = model.problem.error
    (target,) = model.problem.targets([checks.positive("frequency_hz", hz)])

    def linearised() -> Expression:
        square = _linearised_square(model, error)
        real = model.phi - target.real * square
        imaginary = -target.imag * square
        return cp.bmat([[real, -imaginary], [imaginary, real]])

    return _NormBound(
        "NP1",
        model,
        bound,
        model.phi_scale,
        lambda gain: second_order(error(gain), target),
        linearised,
        bilinear=True,
    )


def np2(model: Model, bound: Expression) -> Part:
    """‖Φ‖² ≤ α∞, which bounds the performance error at all frequencies."""
    error = model.problem.error
    return _NormBound(
        "NP2", model, bound, model.phi_scale, error, lambda: model.phi, bilinear=False
    )


def rs(model: Model, bound: Expression) -> Part:
    """‖X‖² ≤ β, which buys robustness against errors in R."""
    scale = model.frobenius_gain_norm
    return _NormBound("RS", model, bound, scale, np.asarray, lambda: model.gain, bilinear=False)


def _linearised_square(model: Model, error: ErrorMap) -> Expression:
    """Φ² without (Φ − Φ_k)². That term is indefinite, so the LMI does not imply the BMI."""
    now = error(model.value)
    phi = model.error(error)
    return now @ phi + phi @ now - now @ now


class _NormBound(Part):
    def __init__(
        self,
        name: str,
        model: Model,
        bound: Expression,
        scale: float,
        exact: Callable[[Floats], Matrix],
        affine: Callable[[], Expression],
        *,
        bilinear: bool,
    ) -> None:
        super().__init__(name, bound, bilinear=bilinear)
        self._model = model
        self._scale = scale
        self._exact = exact
        self._affine = affine

    def constraints(self) -> list[Expression]:
        matrix = self._affine() / self._scale
        bound = self.bound * ((1 - MARGIN if self.bound.is_constant() else 1) / self._scale**2)
        rows, columns = matrix.shape
        return [cp.bmat([[np.eye(rows), matrix], [matrix.T, bound * np.eye(columns)]]) >> 0]

    def begin(self, backend: Backend) -> bool:
        return not self.bound.is_constant() or self.holds()

    def starts(self, backend: Backend) -> Iterator[Floats]:
        """The gain with the least ‖Φ‖ makes its powers small too."""
        least = cp.Variable()
        if self.bilinear and backend.minimise(least, np2(self._model, least).constraints()):
            yield self._model.value

    def holds(self) -> bool:
        return bool(self._square() <= self.bound.value.item())

    def settle(self) -> None:
        if not self.holds():
            self._set_bound(self._square() * (1 + 1e-12))

    def _square(self) -> float:
        return norm(self._exact(self._model.value)) ** 2


def ns3(model: Model, rho: Expression = 1.0) -> Part:
    """ρ(Φ) < `rho`, with any P. Minimising a variable `rho` is the paper's initialiser."""
    return _Lyapunov("NS3", model, rho)


def ns4(model: Model, rho: float = 1.0) -> Part:
    """ρ(Φ) < `rho`, with a symmetric P.

    Alone this is an LMI in Z = X P⁻¹ and P⁻¹, which finds a gain if there is one. Beside a bound on
    X it is bilinear, so that gain starts Algorithm 1.
    """
    return _SymmetricLyapunov("NS4", model, float(rho))


class _Lyapunov(Part):
    """ΨᵀPΨ ⪯ ρ²P, where Ψ is Φ or Φᵀ, whichever has the gain on its left."""

    def __init__(self, name: str, model: Model, rho: Expression) -> None:
        super().__init__(name, rho, bilinear=True)
        self._model = model
        self._error = model.problem.stability_error
        self._size = len(self._error.dense_loop)
        self._lyapunov: Floats = np.eye(self._size)
        self._change = self._new_lyapunov()

    def begin(self, backend: Backend) -> bool:
        if not self.bound.is_constant():
            self._set_bound(first_level(self._radius()))
        pair = lyapunov_pair(self._psi(self._error(self._model.value)) / self._rho().value.item())
        if pair:
            self._lyapunov = pair[0]
        return pair is not None

    def starts(self, backend: Backend) -> Iterator[Floats]:
        problem = self._model.problem
        wanted = self._rho().value.item()
        with backend.tracker.aside("looking for a start") as tracker:
            lower_radius(problem, problem.frobenius, wanted, tracker)
        yield tracker.best.gain

    def constraints(self) -> list[Expression]:
        """In coordinates where the current P is I, ρ²P⁻¹ is bounded below by its tangent."""
        root, inverse_root = self._roots()
        psi = root @ self._psi(self._model.error(self._error)) @ inverse_root
        rho = self._rho()
        identity = np.eye(self._size)
        now = rho.value.item()
        tangent = 2 * now * rho * identity - now**2 * self._change
        return [
            cp.bmat([[tangent, psi], [psi.T, self._change]]) >> 0,
            self._change >> _LEAST_SHRINK * identity,
        ]

    def holds(self) -> bool:
        return bool(self._radius() < self.bound.value.item())

    def settle(self) -> None:
        if not self.holds():
            self._set_bound(self._radius() * (1 + 1e-9))

    def accept(self, step: float) -> None:
        root, _ = self._roots()
        moved = root @ ((1 - step) * np.eye(self._size) + step * self._change.value) @ root
        self._lyapunov = moved / np.trace(moved)

    def _new_lyapunov(self) -> Expression:
        return cp.Variable((self._size, self._size), symmetric=True)

    def _rho(self) -> Expression:
        return self.bound * (1 - MARGIN) if self.bound.is_constant() else self.bound

    def _psi(self, matrix: Expression) -> Expression:
        return matrix if self._error.at_correctors else matrix.T

    def _radius(self) -> float:
        return spectral_radius(self._error(self._model.value))

    def _roots(self) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(self._lyapunov)
        roots = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
        return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


class _SymmetricLyapunov(_Lyapunov):
    def begin(self, backend: Backend) -> bool:
        lyapunov = self._new_lyapunov()
        product = lyapunov @ self._psi(self._error(self._model.value))
        return self.holds() and self._certify(lyapunov, product, backend)

    def starts(self, backend: Backend) -> Iterator[Floats]:
        model = self._model
        lyapunov = self._new_lyapunov()
        scaled = model.frobenius_gain_norm * symmetric_variable(model.problem.gains)[1]
        product = self._psi(self._error.linear(scaled)) - lyapunov @ self._error.dense_loop
        if self._certify(lyapunov, product, backend, tighter=MARGIN):
            yield self._psi(np.linalg.solve(lyapunov.value, self._psi(scaled.value)))

    def _certify(
        self, lyapunov: Expression, product: Expression, backend: Backend, tighter: float = 0.0
    ) -> bool:
        """Whether some P proves the bound on ρ, where `product` is P Ψ. It is then kept."""
        diagonal = (1 - tighter) * self._rho() * lyapunov
        blocks = cp.bmat([[diagonal, product], [product.T, diagonal]])
        found = backend.minimise(cp.trace(lyapunov), [blocks >> 0, lyapunov >> np.eye(self._size)])
        if found:
            self._lyapunov = lyapunov.value
        return found

    def _new_lyapunov(self) -> Expression:
        symmetry = self._model.problem.symmetry
        side = symmetry.correctors if self._error.at_correctors else symmetry.bpms
        _, matrix = symmetric_variable(Symmetry(symmetry.name, side, side))
        return (matrix + matrix.T) / 2
