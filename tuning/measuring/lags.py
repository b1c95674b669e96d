"""Fit each corrector's dynamics to its response at a few frequencies of its own.

A corrector is a gain, a lag and a delay, and if need be some shelves at fixed frequencies. The
correctors are taken to scatter about a common one, by as much as the data show. So few or noisy
points give the common response, and good ones give each corrector's own.
"""

import math
from dataclasses import dataclass

import numpy as np

from symfb.arrays import Complexes, Floats
from symfb.filters import Filter
from symfb.loop import Loop

GAIN, CORNER, DELAY, _SHELVES = range(4)  # A corner frequency is kept as its logarithm.

_FIRST_SPREADS = (10.0, 0.7, 1.0)  # among the correctors
_COMMON_SPREADS = (10.0, 1.5, 10.0)  # about the design's
_SHELF_SPREAD = 0.3
_LEAST_SPREAD = 1e-5
_MOST_SHELVES = 6
_INSTANT = 3.0  # times the sample rate: a lag with this corner frequency is over within a frame
_CORNERS = np.log(np.geomspace(1e-3, _INSTANT, 36))
_ROUGH = 0.1  # the least relative error of a point, while a start is sought
_ITERATIONS = 25
_LONGEST_STEP = 0.5
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Points:
    """Responses with all delay, as lines × correctors. `weights` is 1 over each part's error."""

    hz: Floats
    values: Complexes
    weights: Floats


@dataclass(frozen=True, eq=False)
class Lags:
    """A fit.

    Attributes:
        loop: The stage's, as designed.
        numbers: Correctors × parameters.
        shelves_hz: The shelves' frequencies.
        covariances: Those of each corrector's parameters.
        misfit: The sum of the squared errors of the points, in deviations.
        freedom: What that would be with a right model.
    """

    loop: Loop
    numbers: Floats
    shelves_hz: Floats
    covariances: Floats
    misfit: float = math.inf
    freedom: float = 1.0

    @property
    def filter(self) -> Filter:
        """The lags and the delays, without any shelves."""
        return _lag(self.loop, self.numbers[:, CORNER], self.numbers[:, DELAY].clip(0))

    def error(self, parameter: int) -> Floats:
        return np.sqrt(self.covariances[:, parameter, parameter])

    def __call__(self, hz: Floats) -> Complexes:
        """Return the responses with a static gain of 1. The last axis is for the correctors."""
        return self._shapes(self.numbers, hz)

    def errors_at(self, hz: Floats) -> Floats:
        """Return the rms error of those responses."""
        slopes = self._slopes(self.numbers, hz)
        squares = np.einsum("fjp,jpq,fjq->fj", slopes.conj(), self.covariances, slopes)
        return np.asarray(np.sqrt(np.abs(squares)))

    def _shapes(self, numbers: Floats, hz: Floats) -> Complexes:
        shelves = 1.0
        for corner, shares in zip(self.shelves_hz, numbers[:, _SHELVES:].T, strict=True):
            shelves = shelves + shares * (1 - _lag(self.loop, math.log(corner), -1)(hz))
        return np.asarray(_lag(self.loop, numbers[:, CORNER], numbers[:, DELAY])(hz) * shelves)

    def _slopes(self, numbers: Floats, hz: Floats) -> Complexes:
        shapes = self._shapes(numbers, hz)
        nudges = _NUDGE * np.eye(numbers.shape[1])
        return np.stack([(self._shapes(numbers + one, hz) - shapes) / _NUDGE for one in nudges], -1)

    def fitted(self, points: Points) -> "Lags":
        """Return the fit to these points that Gauss and Newton's method reaches from this one."""
        numbers = self.numbers.copy()
        shelves = [_SHELF_SPREAD] * len(self.shelves_hz)
        spreads = np.array([*_FIRST_SPREADS, *shelves])
        centre = np.r_[1, _designed_corner(self.loop), self.loop.delay, 0 * self.shelves_hz]
        common_prior = np.diag(np.array([*_COMMON_SPREADS, *shelves]) ** -2.0)
        scale = 1.0
        for iteration in range(_ITERATIONS):
            shapes = self._shapes(numbers, points.hz)
            numbers[:, GAIN] = _gains(points, shapes)
            slopes = self._slopes(numbers, points.hz) * numbers[:, GAIN, None]
            slopes[..., GAIN] = shapes
            slopes *= points.weights[..., None]
            left = points.weights * (points.values - numbers[:, GAIN] * shapes)
            misfit = float(np.sum(np.abs(left) ** 2))
            curvatures = np.einsum("ljp,ljq->jpq", slopes.conj(), slopes).real / scale
            pulls = np.einsum("ljp,lj->jp", slopes.conj(), left).real / scale
            pulls += np.einsum("jpq,jq->jp", curvatures, numbers - centre)

            # The common corrector comes first, with each one's own deviation integrated out.
            covariances = np.linalg.inv(curvatures + np.diag(spreads**-2))
            kept = covariances * spreads**-2  # the share of the common parameters that each keeps
            common_covariance = np.linalg.inv((curvatures @ kept).sum(axis=0) + common_prior)
            common = common_covariance @ np.einsum("jp,jpq->q", pulls, kept)
            deviations = np.einsum("jpq,jq->jp", covariances, pulls - curvatures @ common)
            known = (1 - kept.diagonal(0, 1, 2)).sum(axis=0)
            freedom = max(2 * left.size - known.sum(), 1.0)
            scale = max(1.0, misfit / freedom) if freedom > left.size / 2 else 1.0
            # MacKay's rule, with one more corrector, which deviates by as much as was last assumed
            found = np.sqrt((np.sum(deviations**2, axis=0) + spreads**2) / (known + 1))
            spreads[CORNER:] = found[CORNER:].clip(_LEAST_SPREAD)

            step = centre + common + deviations - numbers
            longest = np.abs(step[:, CORNER:]).max(axis=1, keepdims=True)
            # A delay's response has a corner at each whole frame, so the last steps are shorter.
            numbers += step / np.maximum(longest / _LONGEST_STEP, max(1, iteration / 10))
            numbers[:, CORNER] = numbers[:, CORNER].clip(
                max=math.log(_INSTANT * self.loop.sample_hz)
            )
        covariances = covariances + kept @ common_covariance @ kept.mT
        return Lags(self.loop, numbers, self.shelves_hz, covariances, misfit, freedom)

    def with_shelves(self, points: Points) -> "Lags":
        """Return the same responses, with shelves that do nothing yet."""
        count = min(len(points.hz) - 2, _MOST_SHELVES)
        shelves_hz = np.geomspace(points.hz[0].max(), points.hz.max() / 2, count)
        numbers = np.pad(self.numbers, ((0, 0), (0, count)))
        return Lags(self.loop, numbers, shelves_hz, self.covariances)


def first_lags(loop: Loop, points: Points) -> Lags:
    """Return a start for a fit: the best of a grid, first for all correctors and then for each."""
    sizes = np.sqrt(np.mean(np.abs(points.values) ** 2, axis=0))
    rough = Points(points.hz, points.values, 1 / np.hypot(1 / points.weights, _ROUGH * sizes))
    delays = np.arange(0, 2 * loop.whole_delay + 12.1, 0.25)
    corners = _CORNERS + math.log(loop.sample_hz)
    squares = rough.weights**2
    hz = points.hz[..., None]
    lags = _lag(loop, corners, 0)(hz)
    turns = Filter(loop.sample_hz, 0.0, delay=delays).delay_response(hz)
    along = np.einsum("ljc,ljd->jcd", (squares * points.values.conj())[..., None] * lags, turns)
    norms = np.einsum("ljc,ljd->jcd", squares[..., None] * np.abs(lags) ** 2, np.abs(turns) ** 2)
    scores = along.real**2 / norms

    def best(scores: Floats, corner: float, delay: float, spreads: tuple[float, ...]) -> Floats:
        costs = ((corners[:, None] - corner) / spreads[CORNER]) ** 2
        costs = costs + ((delays - delay) / spreads[DELAY]) ** 2
        places = (scores - costs).reshape(len(scores), -1).argmax(axis=1)
        rows, columns = np.divmod(places, len(delays))
        return np.asarray(np.c_[np.ones(len(scores)), corners[rows], delays[columns]])

    designed = _designed_corner(loop), loop.delay
    ((_, corner, delay),) = best(scores.sum(axis=0, keepdims=True), *designed, _COMMON_SPREADS)
    numbers = best(scores, corner, delay, _FIRST_SPREADS)
    return Lags(loop, numbers, np.zeros(0), np.zeros((len(numbers), _SHELVES, _SHELVES)))


def _designed_corner(loop: Loop) -> float:
    return math.log(min(loop.actuator_hz, _INSTANT * loop.sample_hz))


def _lag(loop: Loop, corners: Floats | float, delays: Floats | float) -> Filter:
    pole = np.exp(-math.tau * np.exp(corners) / loop.sample_hz)
    return Filter(loop.sample_hz, pole, delay=delays)


def _gains(points: Points, shapes: Complexes) -> Floats:
    squares = points.weights**2
    along = np.sum(squares * (points.values * shapes.conj()).real, axis=0)
    return np.asarray(along / np.sum(squares * np.abs(shapes) ** 2, axis=0))
