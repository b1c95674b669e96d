"""What every optimising method is given: the ring, the set S, and the paper's objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth

from symfb.arrays import Floats, real_copy
from symfb.errors import NoDesignError, SettingError
from symfb.loop import Loop
from symfb.request import Weights
from symfb.response import Response
from symfb.symmetry import Symmetry, parse_symmetry
from tuning.analysis.gains import ErrorMap, dense_modes, frobenius_gain
from tuning.analysis.linalg import norm
from tuning.synthesis.tracker import Tracker

# A zero gain has ‖Φ‖ = 1, so ‖Φ‖ < 1 needs a margin that no solver's rounding can supply.
NS1_MARGIN = 1e-4
_EXACT = 1e-9
_NO_GAIN = 1e-11  # of the largest


def as_response(response: Response | ArrayLike) -> Response:
    if not isinstance(response, Response):
        response = Response(real_copy(response, "a response matrix"))
    return response


def as_symmetry(symmetry: str | Symmetry, response: Floats) -> Symmetry:
    if isinstance(symmetry, Symmetry):
        return symmetry
    return parse_symmetry(str(symmetry), response.shape)


@dataclass(frozen=True, eq=False)
class Problem:
    response: Floats
    symmetry: Symmetry
    loop: Loop
    regularisation: float
    modes: int | None = None

    @cached_property
    def gains(self) -> Symmetry:
        """S, for matrices that are correctors × BPMs."""
        return self.symmetry.transposed()

    @cached_property
    def error(self) -> ErrorMap:
        return ErrorMap.of(self.response, self.regularisation, self.modes)

    @cached_property
    def stability_error(self) -> ErrorMap:
        """Φ without regularisation. Only for this one does ρ < 1 imply stability."""
        return ErrorMap.of(self.response, 0, self.modes) if self.regularisation else self.error

    @cached_property
    def frobenius(self) -> Floats:
        """The Frobenius gain X_F, from which every search starts."""
        gain = frobenius_gain(
            self.response, self.symmetry, self.regularisation, self.modes
        ).matrix()
        if not gain.any():
            raise NoDesignError(f"no part of the matrix has the symmetry {self.symmetry.name}")
        return gain

    @cached_property
    def is_exact(self) -> bool:
        """Whether the ring has the symmetry so well that there is nothing to optimise."""
        return norm(self.error(self.frobenius)) < _EXACT

    @cached_property
    def ns1_limit(self) -> float:
        """The largest ‖Φ‖ that counts as below that of a zero gain."""
        return (1 - NS1_MARGIN) * norm(self.error.dense_loop)

    def radius_bound(self, max_rho: float) -> float:
        """The bound on `stability_error` that `max_rho` stands for.

        It leaves the slowest mode 1 − `max_rho` of the gain that the dense design gives it.
        """
        gains = dense_modes(self.response, self.regularisation)[1][: self.modes]
        return 1 - (1 - max_rho) * float(gains.min())

    def within_modes(self, gain: Floats) -> Floats:
        """A gain of S that reads only the orbits which X_F reads, and so is in S too."""
        if self.modes is None:
            return gain
        orbits = orth(self.frobenius.T, _NO_GAIN)
        within: Floats = gain @ orbits @ orbits.T
        return within

    def targets(self, frequency_hz: Sequence[float]) -> tuple[complex, ...]:
        """The target response T at each frequency, none of which may be past half the rate."""
        if max(frequency_hz, default=0) > self.loop.sample_hz / 2:
            raise SettingError(
                "frequency_hz",
                f"must be at most half the sample rate, {self.loop.sample_hz / 2:g} Hz, "
                f"not {max(frequency_hz):g}",
            )
        return tuple(map(self.loop.target, frequency_hz))


def second_order(phi: Any, target: complex) -> Any:
    """Φ − T Φ², the start of the series that the performance error is proportional to."""
    return phi - target * (phi @ phi)


class Objective:
    """The sum of the squares of ‖Φ‖, ‖X‖ and each ‖Φ − TΦ²‖, each divided by its `unit`."""

    def __init__(
        self, problem: Problem, weights: Weights, frequency_hz: Sequence[float] = ()
    ) -> None:
        self.problem = problem
        self.frequency_hz = tuple(frequency_hz)
        self.targets = problem.targets(frequency_hz)
        factors = [weights.phi, weights.gain, *[weights.frequency] * len(self.targets)]
        floors = [_EXACT, 0, *[_EXACT] * len(self.targets)]
        self.units: Floats = np.maximum(self.norms(problem.frobenius), floors) / np.sqrt(factors)

    def norms(self, gain: Floats) -> list[float]:
        phi = self.problem.error(gain)
        return [norm(phi), norm(gain), *(norm(second_order(phi, t)) for t in self.targets)]

    def of_norms(self, norms: Sequence[float]) -> float:
        return float(np.sum(np.square(norms / self.units)))

    def __call__(self, gain: Floats) -> float:
        return self.of_norms(self.norms(gain))

    def offer(self, gain: Floats, tracker: Tracker, norms: Sequence[float] = ()) -> float:
        """Offer a gain under NS1, and return its objective. `norms` saves work if known."""
        norms = norms or self.norms(gain)
        value = self.of_norms(norms)
        tracker.offer(gain, value, feasible=norms[0] <= self.problem.ns1_limit)
        return value
