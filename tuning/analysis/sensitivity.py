"""The sensitivity S = (I + l R K)⁻¹ of one array, from a disturbance to the orbit.

l is the scalar open loop. `sensitivity_of` chooses how to work S out: a tiny ring inverts at each
frequency, and a larger one decomposes its loop once. The dense design's S has a closed form.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from scipy.linalg import lstsq

from symfb.arrays import Complexes, Floats, Indices
from symfb.stage import loop_eigenvalues
from tuning.analysis.gains import (
    ErrorMap,
    correctable_orbits,
    dense_gain,
    dense_modes,
    inverted,
    singular_system,
)
from tuning.analysis.linalg import Matrix, is_huge, norms_of, shared, spectral_radius
from tuning.analysis.resolvent import (
    SHORT_CONDITION,
    Inverted,
    Modal,
    lanczos_norms,
    shortened,
    times,
)

Figure = Literal["worst", "correctable", "kicks", "effort", "noise", "fields"]
"""‖S‖₂; the same over the orbits of kicks; ‖S R‖_F / ‖R‖_F; ‖K S‖₂; ‖K S‖_F; and ‖K S R‖₂."""

Check = Callable[[], None]
"""Called often during long work, which it may end by raising."""

_ENTRIES_AT_ONCE = 2**19

_Norm = Figure | Literal["error"]

_FEW_FREQUENCIES = 4  # Up to here, an inverse for each is quicker than the eigenvectors.
_NO_GAIN = 1e-10  # of the largest

_MOST_DIRECT, _MOST_SMALL = 40, 200  # BPMs


class Sensitivity:
    """Its methods take `open_loops`, the values of `Loop.open_loop` at some frequencies."""

    tolerance = 1e-6  # to which it is worth refining a figure, as a share of it
    rounding = 1e-9  # in a figure of about 1

    def __init__(self, response: Floats, gain: Floats) -> None:
        self._response, self._gain = response, gain

    @cached_property
    def eigenvalues(self) -> Complexes:
        """The eigenvalues of K R, with a zero for each corrector that the gain leaves idle."""
        return loop_eigenvalues(self._response, self._gain)

    def error_radius(self, regularisation: float, modes: int | None) -> float:
        """The spectral radius of the error matrix Φ."""
        return spectral_radius(ErrorMap.of(self._response, regularisation, modes)(self._gain))

    def norms(self, open_loops: Complexes, *figures: Figure) -> Floats:
        """A row for each figure, with a column for each frequency."""
        measures: dict[Figure, Callable[[Matrix], Any]] = {
            "worst": norms_of,
            "correctable": lambda s: norms_of(s @ self._correctable),
            "kicks": lambda s: np.linalg.norm(s @ self._kicks, axis=(1, 2)),
            "effort": lambda s: norms_of(self._gain @ s),
            "noise": lambda s: np.linalg.norm(self._gain @ s, axis=(1, 2)),
            "fields": lambda s: norms_of(self._gain @ s @ self._response),
        }
        stacks = (_sensitivities(self._loop_gain, some) for some in self._batches(open_loops))
        return np.hstack([[measures[figure](s) for figure in figures] for s in stacks])

    def tops(
        self,
        open_loops: Complexes,
        figure: Figure,
        check: Check = lambda: None,
        scales: Floats | float = 1.0,
    ) -> Floats:
        """One figure times `scales`, which need be exact only where that is near its highest."""
        check()
        return scales * self.norms(open_loops, figure).ravel()

    def errors(self, open_loops: Complexes, regularisation: float, modes: int | None) -> Floats:
        """The distance from the dense design's sensitivity, ‖S_dense − S‖₂."""
        dense = self._response @ dense_gain(self._response, regularisation, modes)
        return np.hstack(
            [
                norms_of(_sensitivities(dense, some) - _sensitivities(self._loop_gain, some))
                for some in self._batches(open_loops)
            ]
        )

    def orbits(self, open_loops: Complexes, disturbances: Complexes) -> Complexes:
        """S times each column of disturbances, which has an open loop of its own."""
        distinct, which = np.unique(open_loops, return_inverse=True)
        matrices = _sensitivities(self._loop_gain, distinct)[which]
        return np.asarray(np.einsum("cij,jc->ic", matrices, disturbances))

    def _batches(self, open_loops: Complexes) -> list[Complexes]:
        size = max(1, _ENTRIES_AT_ONCE // (len(self._response) * max(self._response.shape)))
        return np.split(open_loops, range(size, len(open_loops), size))

    @cached_property
    def _loop_gain(self) -> Floats:
        return self._response @ self._gain

    @cached_property
    def _correctable(self) -> Floats:
        return correctable_orbits(self._response)

    @cached_property
    def _kicks(self) -> Floats:
        return self._response / np.linalg.norm(self._response)


def _sensitivities(loop_gain: Floats, open_loops: Complexes) -> Matrix:
    return np.linalg.inv(np.eye(len(loop_gain)) + open_loops[:, None, None] * loop_gain)


class DenseSensitivity:
    """That of the dense gain, mode by mode, with those methods of `Sensitivity` that it needs."""

    tolerance = Sensitivity.tolerance

    def __init__(self, response: Floats, regularisation: float, modes: int | None = None) -> None:
        self._bpms = len(response)
        self.regularisation = regularisation
        self.modes = modes
        self._sigma, self.eigenvalues = dense_modes(response, regularisation, modes)

    def norms(self, open_loops: Complexes, *figures: Figure) -> Floats:
        """A row for each figure, as `Sensitivity.norms` gives."""
        gains = 1 / np.abs(1 + np.outer(open_loops, self.eigenvalues))
        sigma = self._sigma
        found = {
            # Orbits that no kick can make pass unchanged.
            "worst": gains.max(axis=1, initial=len(sigma) < self._bpms),
            "correctable": gains.max(axis=1),
            "kicks": np.linalg.norm(gains * sigma, axis=1) / np.linalg.norm(sigma),
            "effort": (gains * self.eigenvalues / sigma).max(axis=1),
            "noise": np.linalg.norm(gains * self.eigenvalues / sigma, axis=1),
        }
        return np.array([found[figure] for figure in figures])

    def tops(
        self,
        open_loops: Complexes,
        figure: Figure,
        check: Check = lambda: None,
        scales: Floats | float = 1.0,
    ) -> Floats:
        return scales * self.norms(open_loops, figure).ravel()


class ReducedSensitivity(Sensitivity):
    """Several frequencies at once cost it little more than one."""

    def __init__(self, response: Floats, gain: Floats) -> None:
        left, sigma, right = singular_system(response)
        super().__init__(response, gain @ left)
        self.tolerance, self.rounding = (5e-3, 1e-4) if is_huge(response) else (1e-4, 1e-9)
        self._basis = left
        self._shape = response.shape
        rank = np.count_nonzero(inverted(sigma, response.shape, 0))
        self._sigma = sigma[:rank]
        self._weights = sigma[:rank] / np.linalg.norm(sigma[:rank])
        loop = self._sigma[:, None] * (right[:rank] @ self._gain)
        self._reachable, self._beside = map(np.ascontiguousarray, np.hsplit(loop, [rank]))
        self._modal: Modal | None = None
        self._forms: dict[_Norm, Callable[[Matrix], Floats]] = {}
        self._tops: dict[tuple[Figure, bytes], Floats] = {}  # Many figures start with one sweep.

    @cached_property
    def eigenvalues(self) -> Complexes:
        return np.pad(self._modes().eigenvalues, (0, self._shape[1] - len(self._sigma)))

    def error_radius(self, regularisation: float, modes: int | None) -> float:
        if regularisation == 0 and modes is None:
            return float(np.abs(self._modes().eigenvalues - 1).max())
        return spectral_radius(self._reachable - np.diag(self._dense_modes(regularisation, modes)))

    def norms(self, open_loops: Complexes, *figures: Figure) -> Floats:
        return self._norms(open_loops, *figures)

    def tops(
        self,
        open_loops: Complexes,
        figure: Figure,
        check: Check = lambda: None,
        scales: Floats | float = 1.0,
    ) -> Floats:
        scales = np.broadcast_to(scales, open_loops.shape)
        if (key := (figure, open_loops.tobytes() + scales.tobytes())) not in self._tops:
            self._tops[key] = self._norms(open_loops, figure, top_scales=scales, check=check)
        return scales * self._tops[key].ravel()

    def errors(self, open_loops: Complexes, regularisation: float, modes: int | None) -> Floats:
        dense = self._dense_modes(regularisation, modes)
        return self._norms(open_loops, "error", dense_modes=dense).ravel()

    def orbits(self, open_loops: Complexes, disturbances: Complexes) -> Complexes:
        within, beyond = np.vsplit(times(self._basis.T, disturbances), [len(self._sigma)])
        within = within - open_loops * times(self._beside, beyond)
        if self._modes().is_sound:
            return times(self._basis, np.vstack([self._modes().solve(within, open_loops), beyond]))
        for one in np.unique(open_loops):
            own = open_loops == one
            within[:, own] = Inverted(self._reachable, one).solve(within[:, own], one)
        return times(self._basis, np.vstack([within, beyond]))

    def _norms(
        self,
        open_loops: Complexes,
        *figures: _Norm,
        dense_modes: Floats | None = None,
        top_scales: Floats | None = None,
        check: Check = lambda: None,
    ) -> Floats:
        def one(figure: _Norm, resolvent: Modal | Inverted, some: Complexes) -> Floats:
            check()
            if figure in ("kicks", "noise"):
                return self._form(figure, resolvent)(some)
            size = len(self._sigma) if figure in ("correctable", "fields") else self._shape[0]
            gram = partial(self._gram, figure, dense_modes, check, resolvent, some)
            if top_scales is None or len(some) == 1:
                return lanczos_norms(gram, size, len(some), only_top=False)
            return lanczos_norms(gram, size, len(some), only_top=True, scales=top_scales)

        parts = self._resolvents(open_loops)
        return np.hstack([[one(figure, *part) for figure in figures] for part in parts])

    def _form(self, figure: _Norm, resolvent: Modal | Inverted) -> Callable[[Matrix], Floats]:
        forms = self._forms if resolvent is self._modal else {}
        if figure not in forms:
            sides = (None, self._weights) if figure == "kicks" else self._noise_sides
            forms[figure] = resolvent.frobenius(*sides)
        return forms[figure]

    @cached_property
    def _noise_sides(self) -> tuple[Floats, Floats]:
        """With K = K₁ [I C] in this basis, K S = K₁ (I + l A)⁻¹ [I C]."""
        within, beyond = np.hsplit(self._gain, [len(self._sigma)])
        beside = self._beside
        if beyond.size:  # By a pivoted QR, in a third of an SVD's time.
            beside = lstsq(within, beyond, _NO_GAIN, lapack_driver="gelsy")[0]
        return within, np.hstack([np.eye(len(beside)), beside])

    @cached_property
    def _short(self) -> tuple[Floats, Floats]:
        return shortened(self._gain), shortened(self._beside)

    def _modes(self) -> Modal:
        self._modal = self._modal or Modal(self._reachable)
        return self._modal

    def _dense_modes(self, regularisation: float, modes: int | None) -> Floats:
        return self._sigma * inverted(self._sigma, self._shape, regularisation, modes)

    def _resolvents(self, open_loops: Complexes) -> Iterator[tuple[Modal | Inverted, Matrix]]:
        if (self._modal or len(open_loops) > _FEW_FREQUENCIES) and self._modes().is_sound:
            yield self._modes(), open_loops
        else:
            for one in open_loops:
                yield Inverted(self._reachable, one), np.array([one], complex)

    def _gram(
        self,
        figure: _Norm,
        dense_modes: Floats | None,
        check: Check,
        resolvent: Modal | Inverted,
        open_loops: Matrix,
        columns: Matrix,
        active: Indices,
    ) -> Matrix:
        check()
        some = open_loops[active]
        rank = len(self._sigma)
        sigma = self._sigma[:, None] if figure == "fields" else 1.0
        within, beyond = sigma * columns[:rank], columns[rank:]
        # For a large l, K S is a small difference of large terms.
        is_short = figure != "effort" or np.abs(some).max() < SHORT_CONDITION
        gain, beside = self._short if is_short else (self._gain, self._beside)
        gain, beside = gain[:, : len(columns)], beside[:, : len(beyond)]
        kind = np.result_type(gain, np.complex64)
        orbits = resolvent.solve((within - some * times(beside, beyond)).astype(kind), some)
        direct: Matrix | float = 0.0
        if figure in ("effort", "fields"):
            kicks = times(gain, np.vstack([orbits, beyond]))
            orbits, beyond = np.vsplit(times(gain.T, kicks), [rank])
        elif dense_modes is not None:
            dense = 1 / (1 + np.outer(dense_modes, some))
            orbits = orbits - dense * within
            beyond = np.zeros_like(beyond)
            direct = dense.conj() * orbits
        back = resolvent.solve(orbits.astype(kind), some, adjoint=True)
        return np.vstack([sigma * back - direct, beyond - some.conj() * times(beside.T, back)])


def is_large(response: Floats) -> bool:
    """Whether a search must be sparing with the gains that it tries."""
    return len(response) > _MOST_SMALL


@shared
def sensitivity_of(response: Floats, gain: Floats) -> Sensitivity:
    """Return the sensitivity in the form that is quickest for a sweep of this ring."""
    if is_large(response):  # A search has just had a quick look at the same gain.
        return for_few_frequencies(response, gain)
    return (Sensitivity if len(response) <= _MOST_DIRECT else ReducedSensitivity)(response, gain)


@shared
def for_few_frequencies(response: Floats, gain: Floats) -> Sensitivity:
    """The same for a look at one or two frequencies, where a decomposition would not pay."""
    return (ReducedSensitivity if is_large(response) else Sensitivity)(response, gain)
