"""One stage's matrix and dynamics from its recorded lines, each with its true error.

At each line, Y = R diag(g) U + D. The fit alternates between R, which is linear, and g. With the
loop closed, U answers D, and plain least squares would be biased. So the kicks that the sines alone
should have made serve as instruments.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from symfb.arrays import Complexes, Floats, Indices
from symfb.errors import RunError
from tuning.measuring.folding import Lines
from tuning.measuring.lags import GAIN, Lags, Points, first_lags
from tuning.measuring.sines import Sines, modelled_responses

_ALTERNATIONS = 3  # for each model of the dynamics
_MOVED = 0.05  # of the kicks that a corrector should have made
_NEIGHBOURS = 15  # lines on each side, over which the disturbance is averaged
_OUTLIER = 4.0  # times that average
_SIGNIFICANT = 1.5  # times the misfit that is left with shelves


@dataclass(frozen=True, eq=False)
class Estimate:
    """What one stage's measurement has found.

    Attributes:
        sines: The excitation.
        correctors: Those that were measured, which the dynamics are for.
        matrix: R, with NaN for what was not measured.
        covariance: That of a column's errors, over the BPMs in use, apart from its static gain.
        noise: The whole rms error of an entry.
        lags: The first-order lags and the delays that fit best.
        dynamics: The same, or with shelves if the correctors are no such lags.
    """

    sines: Sines
    correctors: Indices
    matrix: Floats
    covariance: Floats
    noise: float
    lags: Lags
    dynamics: Lags


def estimated(lines: Lines, others: Mapping[int, Estimate]) -> Estimate:
    """Fit one stage.

    Args:
        lines: What was recorded.
        others: The stages that have been fitted, by index. The rest count as they were designed.

    Raises:
        RunError: The record holds nothing to fit.
    """
    fit = _Fit(lines, others)
    lags = first_lags(fit.loop, fit.first_points())
    lags = dynamics = fit.alternated(lags)
    if len(fit.hz) > 2 and lags.misfit > _SIGNIFICANT * lags.freedom:
        points = fit.points(lags)
        richer = lags.with_shelves(points).fitted(points)
        if lags.misfit > _SIGNIFICANT * max(richer.misfit, richer.freedom):
            dynamics = fit.alternated(richer)
    fit.solve(dynamics)
    return fit.estimate(lags, dynamics)


def mode_groups(count: int) -> list[slice]:
    """Split modes, from the strongest, into groups that each have twice as many as the last."""
    edges = [0, *(2**power for power in range(1, math.ceil(math.log2(count / 1.5)))), count]
    return [slice(*pair) for pair in pairwise(edges)]


class _Fit:
    """The beam moves in the strong modes, so each group of modes weighs the lines for itself."""

    def __init__(self, lines: Lines, others: Mapping[int, Estimate]) -> None:
        self._sines = sines = lines.sines
        design, count = sines.design, len(sines.correctors)
        self.loop = sines.stage.loop
        kicks = lines.kicks[:, design.actuators.spans[sines.index]][:, sines.correctors]
        own = np.arange(len(kicks)), np.arange(len(kicks)) % count
        meant = lines.drive * sines.amplitudes[:, None] * sines.fields
        sizes = (np.linalg.norm(one[own].reshape(-1, count), axis=0) for one in (kicks, meant))
        has_moved = next(sizes) > _MOVED * next(sizes)  # One at its limit may not have.
        kept = np.resize(has_moved, len(kicks))
        self._correctors = sines.correctors[has_moved]
        self._bpms = np.sort(design.gain.bpms.used)
        if not has_moved.any():
            raise RunError("no corrector has moved")
        if not 0 < np.abs(lines.orbits[:, self._bpms]).max() < math.inf:
            raise RunError("the orbit does not answer: check the BPMs")

        hz = sines.hz[kept]
        self.hz = hz.reshape(-1, len(self._correctors))
        self._own = np.arange(len(hz)), np.arange(len(hz)) % len(self._correctors)
        seen = _as_folded(sines, hz)[:, None]
        self._kicks = seen * kicks[kept][:, has_moved]
        self._instruments = seen * meant[kept][:, has_moved]
        self._all_orbits = lines.orbits[kept]
        self._uncertain_fields = [np.zeros((len(hz), 0), complex)]
        for index, span in enumerate(design.actuators.spans):
            if index != sines.index:
                self._subtract(index, lines.kicks[kept][:, span], others.get(index))
        self._orbits = self._all_orbits[:, self._bpms]
        self._least_variance = 1e-14 * np.mean(np.abs(self._orbits) ** 2) + 1e-200
        self._modes = np.eye(len(self._bpms))
        self._groups = [slice(None)]
        self._weights = 1 / sines.disturbance[None, kept]

    def first_points(self) -> Points:
        """Return rough responses that need no dynamics: a corrector's orbits all have one shape."""
        stage = self._sines.stage
        matrix = stage.response.matrix[np.ix_(self._bpms, self._correctors)]
        fields = self._kicks * modelled_responses(stage, self.hz.ravel())[:, self._correctors]
        fields[self._own] = 0
        weights = (np.abs(self._instruments[self._own]) * np.sqrt(self._weights[0]))[:, None]
        orbits = (self._orbits - fields @ matrix.T) / self._kicks[self._own][:, None]
        weighted = (weights * orbits).reshape(*self.hz.shape, -1).swapaxes(0, 1)
        left = np.linalg.svd(np.hstack([weighted.real, weighted.imag]), full_matrices=False)[0]
        real, imaginary = np.split(left[..., 0].T, 2)
        weights = weights.reshape(self.hz.shape)
        weights /= np.linalg.norm(weights, axis=0)
        return Points(self.hz, (real + 1j * imaginary) / weights, 30 * weights)

    def alternated(self, lags: Lags) -> Lags:
        for _ in range(_ALTERNATIONS):
            self.solve(lags)
            lags = lags.fitted(self.points(lags))
        self.solve(lags)
        return lags

    def solve(self, lags: Lags) -> None:
        """Fit R for these dynamics, and then learn the disturbance from what is left."""
        responses = lags(self.hz.reshape(-1, 1))
        self._fields = self._kicks * responses
        fields = _stacked(self._fields)
        instruments = _stacked(self._instruments * responses[self._own][:, None])
        orbits = _stacked(self._orbits) @ self._modes
        rows = np.zeros((len(self._bpms), len(self._correctors)))
        self._solvers = []
        for group, weights in zip(self._groups, self._weights, strict=True):
            weighted = instruments.T * np.tile(weights, 2)
            self._solvers.append(np.linalg.inv(weighted @ fields) @ weighted)
            rows[group] = (self._solvers[-1] @ orbits[:, group]).T
        self._matrix = self._modes @ rows
        if len(self._groups) == 1:
            self._modes = np.linalg.svd(self._matrix)[0]
            self._groups = mode_groups(len(self._bpms))
            self._solvers *= len(self._groups)
        self._left = (self._orbits - self._fields @ self._matrix.T) @ self._modes
        self._variances = np.abs(self._left) ** 2  # of a real or an imaginary part, in the end
        for group, solver in zip(self._groups, self._solvers, strict=True):
            fitted = np.sum(solver.T * fields, axis=1).reshape(2, -1).sum(axis=0)
            self._variances[:, group] /= (2 - fitted.clip(0, 1.5))[:, None]
        self._variances += self._least_variance
        powers = [self._variances[:, group].mean(axis=1) for group in self._groups]
        self._weights = 1 / np.array([np.maximum(_smoothed(one), one / _OUTLIER) for one in powers])

    def points(self, lags: Lags) -> Points:
        """Return each line's own corrector's response, as the latest matrix implies it."""
        columns = (self._matrix.T @ self._modes)[self._own[1]]
        sizes = [len(self._modes[group]) for group in self._groups]
        weighted = columns * np.repeat(self._weights, sizes, axis=0).T
        information = np.sum(weighted * columns, axis=1) + 1e-200
        kicks = self._kicks[self._own]
        changes = np.sum(weighted * self._left, axis=1) / information / kicks
        weights = np.sqrt(information) * np.abs(kicks)
        shape = self.hz.shape
        return Points(self.hz, lags(self.hz) + changes.reshape(shape), weights.reshape(shape))

    def estimate(self, lags: Lags, dynamics: Lags) -> Estimate:
        variances = np.zeros(len(self._bpms))  # of each mode
        uncertain = _stacked(np.hstack(self._uncertain_fields))
        for group, solver in zip(self._groups, self._solvers, strict=True):
            influence = np.mean(solver**2, axis=0).reshape(2, -1).sum(axis=0)
            inherited = np.sum((solver @ uncertain) ** 2) / len(solver)
            variances[group] = influence @ self._variances[:, group] + inherited
        of_the_gains = np.mean((self._matrix * dynamics.error(GAIN).clip(max=1)) ** 2)
        matrix = np.full(self._sines.stage.response.matrix.shape, np.nan)
        with np.errstate(invalid="ignore"):  # The BPMs that are not in use may read anything.
            matrix[:, self._correctors] = (self._solvers[-1] @ _stacked(self._all_orbits)).T
        matrix[np.ix_(self._bpms, self._correctors)] = self._matrix
        covariance = self._modes * variances @ self._modes.T
        # A gain's error is in the variances too, but there only with the dynamics taken as known.
        noise = math.sqrt(variances.mean() * (1 - 1 / len(variances)) + of_the_gains)
        return Estimate(self._sines, self._correctors, matrix, covariance, noise, lags, dynamics)

    def _subtract(self, index: int, kicks: Complexes, found: Estimate | None) -> None:
        """Take another stage's part out of the orbits."""
        design, hz = self._sines.design, self.hz.ravel()
        stage, hold = design.stages[index], design.actuators.periods[index]
        matrix = stage.in_use(stage.response.matrix)
        if hold > 1:
            lag = replace(stage.loop.lag_at(design.loop.sample_hz), delay=hold * stage.loop.delay)
            responses = lag(hz[:, None])
        else:
            responses = modelled_responses(stage, hz).copy()
        if found:
            matrix = np.where(np.isfinite(found.matrix), found.matrix, matrix)
            if hold == 1:
                responses[:, found.correctors] = found.dynamics(hz[:, None])
        if index == 0 and self._sines.hold > 1:
            fields = kicks * responses / modelled_responses(stage, hz)
        else:
            fields = kicks * responses * np.exp(1j * math.tau * hz / design.loop.sample_hz)[:, None]
        self._all_orbits = self._all_orbits - fields @ matrix.T
        if found:
            self._uncertain_fields.append(found.noise * fields)


def _as_folded(sines: Sines, hz: Floats) -> Complexes:
    """Return the response that the fold shows, over the one at the stage's own frames.

    The orbits are taken a frame earlier. And for a slower stage they are means over its frame,
    which lag behind the orbit at that frame's end.
    """
    loop = sines.stage.loop
    lacking = loop.lag_at(loop.sample_hz * sines.hold).pole ** np.arange(1, sines.hold + 1)
    behind = (lacking.mean() - lacking[-1]) / (1 - lacking[-1])
    ahead = np.exp(1j * math.tau * hz / loop.sample_hz)
    return np.asarray((1 - behind) * ahead + behind)


def _stacked(values: Complexes) -> Floats:
    return np.vstack([values.real, values.imag])


def _smoothed(powers: Floats) -> Floats:
    """The mean over the neighbouring lines, in which a narrow peak counts little."""
    padded = np.pad(powers, _NEIGHBOURS, mode="symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1)
    most = _OUTLIER * np.median(windows, axis=1, keepdims=True)
    return np.asarray(np.minimum(windows, most).mean(axis=1))
