"""The loop in R's left singular vectors, which part the orbits that kicks can make from the rest.

    R K = [A B]        S = [(I + l A)⁻¹   −l (I + l A)⁻¹ B]
          [0 0]            [0             I               ]

The basis is orthogonal, so norms are the same in it. The dense design's A is diagonal, and B zero.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Literal

import numpy as np

from symfb.arrays import Floats, Indices
from tuning.gains import inverted, singular_system
from tuning.large import lanczos
from tuning.large.resolvent import Factored, Modal, times
from tuning.large.sharing import shared
from tuning.linalg import Matrix

Figure = Literal["sensitivity", "reachable", "error", "effort"]

FEW_FREQUENCIES = 4  # Up to here, a factorisation for each is quicker than the eigenvectors.

_MOST_SMALL = 200
_SAMPLES, _STANDARD_ERRORS = 96, 5


def is_large(response: Floats) -> bool:
    return len(response) > _MOST_SMALL


class ReducedLoop:
    """Its methods take the values of `Loop.open_loop` at some frequencies."""

    def __init__(self, response: Floats, gain: Floats) -> None:
        left, sigma, right = singular_system(response)
        self._shape, rank = response.shape, np.count_nonzero(inverted(sigma, response.shape, 0))
        self._sigma, self._gain = sigma[:rank], gain @ left
        loop = self._sigma[:, None] * (right[:rank] @ self._gain)
        self._reachable, self._beside = map(np.ascontiguousarray, np.hsplit(loop, [rank]))
        self._modal: Modal | None = None
        self._sweeps: dict[tuple[complex, ...], tuple[Floats, Floats]] = {}

    @cached_property
    def eigenvalues(self) -> Matrix:
        """Those of K R."""
        return np.pad(self._modes().eigenvalues, (0, self._shape[1] - len(self._sigma)))

    def error_radius(self, regularisation: float) -> float:
        """ρ(Φ)"""
        if regularisation == 0:
            return float(np.abs(self._modes().eigenvalues - 1).max())
        error = self._reachable - np.diag(self._dense_modes(regularisation))
        return float(np.abs(np.linalg.eigvals(error)).max())

    def sweep(
        self, open_loops: Sequence[complex], check: Callable[[], None]
    ) -> tuple[Floats, Floats]:
        """‖S‖₂, which is exact only where it is largest, and ‖S R‖_F / ‖R‖_F."""
        if (key := tuple(open_loops)) not in self._sweeps:
            worst, kicks = [], []
            weights = self._sigma / np.linalg.norm(self._sigma)
            for resolvent, some in self._resolvents(open_loops):
                gram = partial(self._gram, "sensitivity", 0.0, check, resolvent, some)
                worst += [lanczos.norms(gram, self._shape[0], len(some), only_top=True)]
                kicks += [resolvent.weighted_norms(some, weights)]
            self._sweeps[key] = np.concatenate(worst), np.concatenate(kicks)
        return self._sweeps[key]

    def least_kicks(self, open_loop: complex) -> float:
        """‖S R‖_F / ‖R‖_F from below: the strongest kicks exactly, and the rest by sampling."""
        weights = self._sigma / np.linalg.norm(self._sigma)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(weights), _SAMPLES))
        signs[:_SAMPLES] = 0
        kicks = weights[:, None] * np.hstack([np.eye(*signs.shape), signs])
        orbits = Factored(self._reachable, open_loop).solve(kicks, np.array([open_loop]))
        strongest, samples = np.split(np.linalg.norm(orbits, axis=0) ** 2, 2)
        doubt = _STANDARD_ERRORS * samples.std() / np.sqrt(_SAMPLES)
        return float(np.sqrt(strongest.sum() + max(samples.mean() - doubt, 0)))

    def norms(
        self,
        figure: Figure,
        open_loops: Sequence[complex],
        regularisation: float = 0.0,
        *,
        only_top: bool = False,
    ) -> Floats:
        """The 2-norm of S, of its `reachable` block, of S_dense − S, or of K S, the `effort`."""
        size = len(self._sigma) if figure == "reachable" else self._shape[0]
        found = []
        for resolvent, some in self._resolvents(open_loops):
            gram = partial(self._gram, figure, regularisation, lambda: None, resolvent, some)
            found.append(lanczos.norms(gram, size, len(some), only_top=only_top))
        return np.concatenate(found)

    def _modes(self) -> Modal:
        self._modal = self._modal or Modal(self._reachable)
        return self._modal

    def _dense_modes(self, regularisation: float) -> Floats:
        return self._sigma * inverted(self._sigma, self._shape, regularisation)

    def _resolvents(
        self, open_loops: Sequence[complex]
    ) -> Iterator[tuple[Modal | Factored, Matrix]]:
        if (self._modal or len(open_loops) > FEW_FREQUENCIES) and self._modes().is_sound:
            yield self._modes(), np.array(open_loops, complex)
        else:
            for one in open_loops:
                yield Factored(self._reachable, one), np.array([one], complex)

    def _gram(
        self,
        figure: Figure,
        regularisation: float,
        check: Callable[[], None],
        resolvent: Modal | Factored,
        open_loops: Matrix,
        columns: Matrix,
        active: Indices,
    ) -> Matrix:
        check()
        some, rank = open_loops[active], len(self._sigma)
        within, beyond = columns[:rank], columns[rank:]
        beside = self._beside[:, : len(beyond)]
        orbits = resolvent.solve(within - some * times(beside, beyond), some)
        direct: Matrix | float = 0.0
        if figure == "effort":
            kicks = times(self._gain, np.vstack([orbits, beyond]))
            orbits, beyond = np.vsplit(times(self._gain.T, kicks), [rank])
        elif figure == "error":
            dense = 1 / (1 + np.outer(self._dense_modes(regularisation), some))
            orbits, beyond = orbits - dense * within, np.zeros_like(beyond)
            direct = dense.conj() * orbits
        back = resolvent.solve(orbits, some, adjoint=True)
        return np.vstack([back - direct, beyond - some.conj() * times(beside.T, back)])


@shared
def reduced_loop(response: Floats, gain: Floats) -> ReducedLoop:
    return ReducedLoop(response, gain)
