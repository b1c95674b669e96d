"""Fit filters to the correctors' frequency responses, and keep what the fit misses.

Each corrector is a lag, a delay and some biquads that have a stable inverse. A biquad is N(s)/D(s)
with the bilinear s = 2 (z − 1)/(z + 1), where N and D are 1 + t₁ s (1 + t₂ s). With positive
times t, every root is inside the unit circle. docs/explanations/correctors.md gives the reasons.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.signal import savgol_filter

from symfb.arrays import Complexes, Floats
from symfb.errors import InputError, about
from symfb.filters import MAX_SECTIONS, Dynamics, Filter, Section
from symfb.loop import MAX_DELAY, Loop
from tuning.actuators import Sweeps

# A corrector's parameters. The biquads' follow: the logarithms of t₁ and t₂ of N, and then of D.
_GAIN, DELAY, CORNER, _BIQUADS = range(4)

# What a response must be.
_FEWEST_FREQUENCIES = 8
_LOWEST, _HIGHEST = 0.5, 2.0  # of the bandwidth: the range that it must cover
_WIDEST_GAP = 5.0  # the ratio of two neighbouring frequencies in that range
_MOST_LEAD = 0.35  # frames
_MOST_NOISE, _MOST_AVERAGED_NOISE = 0.25, 0.04

# What a fit minimises. A difference between the correctors costs 1.
_COMMON_COST, _LEAST_COMMON_COST = 0.3, 0.01  # in the loop's band, and beyond it
_ROLL_OFF = 6.0  # times the bandwidth: above this, the correctors had better do nothing
_BOOST_COST, _UNKNOWN_COST = 0.003, 0.5
_ALIKE = 0.6  # of a point's noise
_FAIR_NOISE = 0.05  # A noisier point counts less.
_PRIOR = 3e-4  # It settles parameters that the response does not.

_FITTED_FREQUENCIES = 320
_BEYOND = 16  # frequencies at which the boost is counted
_SHORTEST_TIME = 0.06  # frames. A shorter one puts a root near z = −1.
_MOST_QUALITY = 10
_ITERATIONS = 60
_SETTLED = 1e-4

# What is kept of the misfit.
_NEIGHBOURS = 15  # frequencies from which the noise is estimated
_WIDTHS = (5, 9, 19, 39, 79, 159)  # frequencies over which a point may be averaged
_QUIETER = 0.7  # the noise of each such average, over that of the one before
_OUTLIER = 3.5  # deviations
_FAINT = 0.1
_TOLERANCE = 0.008
_MOST_STORED = 200


class _Goal(NamedTuple):
    """A fit makes `values` over the model `wanted`, but for a share of the common error."""

    hz: Floats
    values: Complexes
    weights: Floats
    wanted: Floats
    common_shares: Floats | float


class Fitter:
    """Fits models to sweeps, where they matter to a loop. A model has a row for each sweep.

    Args:
        sweeps: The responses.
        loop: It has the sample rate and the bandwidth.

    Raises:
        InputError: The responses are too short, too noisy or not causal.

    Attributes:
        best: The closest model of each response, with no parameter shared.
    """

    def __init__(self, sweeps: Sweeps, loop: Loop) -> None:
        self._sweeps = sweeps
        self._loop = loop
        top = loop.sample_hz / 2
        in_range = (sweeps.hz > 0) & (sweeps.hz <= top * (1 + 1e-9))
        self._all_hz = np.minimum(sweeps.hz[in_range], top)
        with about(sweeps.source or "the actuators"):
            self._check_range()
            rough_gains = _rough_gains(sweeps.responses[in_range], self._all_hz, loop)
            self._all = sweeps.responses[in_range] / rough_gains
            some = slice(None, None, math.ceil(len(self._all_hz) / _FITTED_FREQUENCIES))
            self._hz = self._all_hz[some]
            self._responses = self._all[some].T
            self._weights = self._relevance(self._hz) * np.gradient(np.log(self._hz)) ** 0.25
            self._weights /= np.linalg.norm(self._weights)
            # Where the response is lost in the noise, it says nothing of the corrector.
            sizes = np.abs(self._responses)
            noise = _noise_in(sizes.T).T / (median_filter(sizes, (1, 5), mode="nearest") + 1e-30)
            self._trust = 1 / np.hypot(1, noise / _FAIR_NOISE)
            self._free = [self._improved(self._scanned())]
            self.best = self.free(MAX_SECTIONS)
            self._check_fit()
        # The matrix has the static gain, so no other model may make one of its own.
        gains = np.exp(self.best[:, _GAIN])
        stated = np.abs(rough_gains) * gains
        if np.std(np.log(stated)) < _ALIKE * np.median(_noise_in(self._all)[:_NEIGHBOURS]):
            gains *= np.median(stated) / stated  # The file is normalised, and only noise differs.
        self._all = self._all / gains
        self._responses = self._responses / gains[:, None]
        for model in self._free:
            model[:, _GAIN] = 0

    def free(self, sections: int) -> Floats:
        """Return a model with this many biquads, in which each sweep has its own lag and delay."""
        while len(self._free) <= sections:
            self._free.append(self._improved(self.extended(self._free[-1])))
        return self._free[sections]

    def extended(self, model: Floats) -> Floats:
        """Return the same model with one more biquad, which starts as 1."""
        before = model[0, _BIQUADS:].size // 4
        frames = self._loop.sample_hz / (math.tau * self._loop.bandwidth_hz)
        times = np.log([frames / 6**before, 0.3 / 2**before])
        return np.asarray(np.c_[model, np.tile(times, (len(model), 2))])

    def sharing(self, model: Floats, corner_hz: float, delays: Floats | float) -> Floats:
        """Return the model fitted again, with one corner frequency and these delays."""
        model = model.copy()
        model[:, CORNER] = math.log(corner_hz)
        model[:, DELAY] = delays
        return self._improved(model, is_shared=True)

    def filter(self, model: Floats) -> Filter:
        """Return a model as a filter, with an entry for each corrector."""
        distinct = _sections_of(model[:, _BIQUADS:])
        sections = tuple(Section(*np.array(one)[:, self._sweeps.column_of]) for one in distinct)
        own = model[self._sweeps.column_of]
        pole = np.exp(-math.tau * np.exp(own[:, CORNER]) / self._loop.sample_hz)
        return Filter(self._loop.sample_hz, pole, sections, np.maximum(own[:, DELAY], 0))

    def dynamics(self, fit: Filter) -> Dynamics:
        """Return the responses as this fit and its misfit, without the measurement's noise."""
        hz = self._all_hz
        first = [self._sweeps.column_of.index(at) for at in range(len(self.best))]
        best = self.filter(self.best)(hz[:, None])[:, first]
        own = np.broadcast_to(fit(hz[:, None]), (len(hz), len(self._sweeps.column_of)))[:, first]
        # Half a frame of delay is 0 at half the sample rate, and no ratio to it has a meaning.
        is_known = (np.abs(fit.delay_response(hz[:, None])) > _FAINT).all(axis=1)
        measured = best * (1 + _without_noise(self._all / best - 1))
        misfit = measured[is_known] / own[is_known]
        hz = hz[is_known]
        sizes = self._relevance(hz)[:, None] * np.minimum(1 / np.abs(misfit), 1)
        kept = _knots(hz, misfit, sizes)
        return Dynamics(fit, hz[kept], misfit[kept][:, self._sweeps.column_of], self._sweeps.source)

    def _relevance(self, hz: Floats) -> Floats:
        """An error of a corrector costs in proportion to the target response."""
        return np.asarray(np.abs(Filter(self._loop.sample_hz, self._loop.target_pole)(hz)))

    def _check_range(self) -> None:
        loop, hz = self._loop, self._all_hz
        top = loop.sample_hz / 2
        if len(hz) < _FEWEST_FREQUENCIES:
            raise InputError(
                f"is too short: it has {len(hz)} frequencies between 0 and {top:g} Hz, and a fit "
                f"needs {_FEWEST_FREQUENCIES}"
            )
        low = _LOWEST * loop.bandwidth_hz
        high = min(_HIGHEST * loop.bandwidth_hz, 0.8 * top)
        if hz[0] > low or hz[-1] < high:
            raise InputError(
                f"is too short: it covers {hz[0]:.3g} to {hz[-1]:.4g} Hz, and a bandwidth of "
                f"{loop.bandwidth_hz:g} Hz needs {low:.3g} to {high:.4g} Hz"
            )
        is_gap = (hz[1:] > _WIDEST_GAP * hz[:-1]) & (hz[1:] > low) & (hz[:-1] < high)
        if is_gap.any():
            start, end = hz[is_gap.argmax() :][:2]
            raise InputError(
                f"is too short: it has nothing between {start:.3g} and {end:.4g} Hz, where a "
                f"bandwidth of {loop.bandwidth_hz:g} Hz needs it"
            )

    def _check_fit(self) -> None:
        left = self._responses / np.exp(self._logarithm(self.best, self._hz)[0])
        left = left[:, self._hz <= max(_HIGHEST * self._loop.bandwidth_hz, self._hz[4])]
        # The model that is closest to mere noise is a huge one, beside which nothing scatters.
        left /= np.median(np.abs(left), axis=1, keepdims=True) + 1e-300
        noise = np.median(np.abs(np.diff(left, 2)), axis=1) / math.sqrt(6 * math.log(2))
        points = left.shape[1] * len(self._all_hz) / len(self._hz)
        most = min(_MOST_NOISE, _MOST_AVERAGED_NOISE * math.sqrt(points))
        if noise.max() > most:
            raise InputError(
                f"is too noisy: {self._name(noise.argmax())} scatters by {noise.max():.0%} in the "
                f"loop's band, and a fit needs under {most:.0%}; average for longer"
            )
        delays = self.best[:, DELAY]
        if delays.min() < -_MOST_LEAD:
            raise InputError(
                f"is not causal: {self._name(delays.argmin())} comes {-delays.min():.1f} frames "
                "sooner than the next frame; it must hold all delay, and a lag's phase is negative"
            )
        if delays.max() > MAX_DELAY:
            raise InputError(f"has a delay of {delays.max():.0f} frames, past {MAX_DELAY}")

    def _name(self, column: np.intp) -> str:
        index = self._sweeps.column_of.index(int(column))
        return f"the response of corrector {index} (from 0)" if self.best[1:].size else "it"

    def _scanned(self) -> Floats:
        """Return a lag for each response's half-power point, and the delay that then fits best."""
        hz, sample_hz = self._hz, self._loop.sample_hz
        is_down = median_filter(np.abs(self._responses), (1, 5), mode="nearest") < math.sqrt(0.5)
        corners = np.where(is_down.any(axis=1), hz[is_down.argmax(axis=1)], sample_hz)
        model = np.c_[np.zeros((len(corners), 2)), np.log(corners)]
        rest = self._responses / np.exp(self._logarithm(model, hz)[0])
        delays = np.arange(-MAX_DELAY / 4, MAX_DELAY + 1, 0.25)
        turns = np.exp(2j * math.pi * np.outer(hz, delays) / sample_hz)
        scores = ((self._weights * self._trust) ** 2 * np.exp(1j * np.angle(rest))) @ turns
        model[:, DELAY] = delays[(scores.real - 1e-9 * np.abs(delays)).argmax(axis=1)]
        return np.asarray(model)

    def _logarithm(self, model: Floats, hz: Floats) -> tuple[Complexes, Complexes]:
        """Return the logarithm of each sweep's modelled response, and its parameters' slopes."""
        back = np.exp(-2j * math.pi * hz / self._loop.sample_hz)
        whole, part = np.divmod(model[:, DELAY, None], 1)
        between = 1 + part * (back - 1) + 1e-9
        rate = math.tau * np.exp(model[:, CORNER, None]) / self._loop.sample_hz
        pole = np.exp(-rate)
        response = np.exp(model[:, _GAIN, None]) * between * (1 - pole) / (1 - pole * back)
        lag_slope = rate * pole * (1 / (1 - pole) - back / (1 - pole * back))
        slopes = [np.ones_like(response), (back - 1) / between, lag_slope]
        s = 2 * (1 - back) / (1 + back + 1e-12)
        times = np.exp(model[:, _BIQUADS:]).T.reshape(-1, 2, len(model), 1)
        for at, (first, second) in enumerate(times):  # A numerator, then a denominator.
            factor = 1 + first * s * (1 + second * s)
            sign = -1 if at % 2 else 1
            response = response / factor if at % 2 else response * factor
            slopes += [sign * (factor - 1) / factor, sign * first * second * s**2 / factor]
        turn = -2j * math.pi * (whole + 1) * hz / self._loop.sample_hz
        return np.log(response) + turn, np.stack(slopes, -1)

    def _improved(self, start: Floats, *, is_shared: bool = False) -> Floats:
        """Levenberg and Marquardt's method, for all sweeps at once.

        The error is the response over its model, less 1: what the loop meets behind an equaliser.
        A shared model is such an equaliser, and only its biquads are free.
        """
        is_free = np.arange(start.shape[1]) >= (_BIQUADS if is_shared else 0)
        if not is_free.any():
            return start
        hz, values, weights, wanted, common_shares = self._goal(start, is_shared=is_shared)

        def evaluated(model: Floats) -> tuple[Complexes, Complexes]:
            own, slopes = self._logarithm(model, hz)
            return values * np.exp(-own), slopes

        def cost(model: Floats, ratios: Complexes, target: Complexes) -> Floats:
            errors = np.c_[weights * np.abs(ratios - target), _PRIOR * (start - model)]
            return np.asarray(np.sum(errors**2, axis=1))

        model = self._within_bounds(start)
        ratios, slopes = evaluated(model)
        damping = np.full(len(model), 1e-3)
        for _ in range(_ITERATIONS):
            target = wanted + common_shares * (ratios.mean(axis=0) - wanted)
            jacobian = (weights * ratios)[..., None] * slopes * is_free
            adjoint = jacobian.conj().mT
            gradient = (adjoint @ (weights * (ratios - target))[..., None]).real
            gradient += _PRIOR**2 * (start - model)[..., None]
            curvature = (adjoint @ jacobian).real
            rounding = 1e-12 * np.trace(curvature, axis1=1, axis2=2)
            curvature += (damping + _PRIOR**2 + rounding)[:, None, None] * np.eye(len(is_free))
            step = np.clip(np.linalg.solve(curvature, gradient)[..., 0], -1, 1)
            trial = self._within_bounds(model + step * is_free)
            found = evaluated(trial)
            before = cost(model, ratios, target)
            gained = before - cost(trial, found[0], target)
            is_better = gained > 0
            for kept, new in zip((model, ratios, slopes), (trial, *found), strict=True):
                kept[is_better] = new[is_better]
            damping = np.minimum(damping * np.where(is_better, 0.2, 8), 10)
            if np.where(is_better, gained < _SETTLED * before, damping > 1).all():
                break
        return model

    def _goal(self, model: Floats, *, is_shared: bool) -> _Goal:
        hz, loop = self._hz, self._loop
        if not is_shared:
            return _Goal(hz, self._responses, self._weights * self._trust, np.ones(len(hz)), 0.0)
        wanted, common_shares = np.ones(len(hz)), np.zeros(len(hz))
        if len(model) > 1:
            # R is ill-conditioned, so an error that all share costs far less than a difference.
            wanted /= 1 + (hz / (_ROLL_OFF * loop.bandwidth_hz)) ** 4
            common_shares = 1 - np.maximum(
                _COMMON_COST * self._relevance(hz) ** 2, _LEAST_COMMON_COST
            )

        # An equaliser's gain always costs a little, which bounds the boost. It costs more above the
        # highest frequency that was measured, where all that it lets through may be error.
        beyond = np.geomspace(loop.bandwidth_hz, loop.sample_hz / 2, _BEYOND)
        sizes = np.abs(self._responses) + 1e-30
        in_band = hz <= _HIGHEST * loop.bandwidth_hz
        needed = np.median((self._relevance(hz) / sizes)[:, in_band][:, -3:], axis=1, keepdims=True)
        unknown = (
            np.median(sizes[:, -3:], axis=1, keepdims=True) * (beyond > hz[-1]) * hz[-1] / beyond
        )
        costs = np.hypot(_BOOST_COST / np.maximum(needed, 1), _UNKNOWN_COST * unknown)
        delays = Filter(loop.sample_hz, 0.0, delay=model[:, DELAY, None])(beyond)
        return _Goal(
            np.r_[hz, beyond],
            np.c_[self._responses, delays],
            np.c_[
                np.tile(self._weights, (len(model), 1)), costs * self._relevance(beyond) / _BEYOND
            ],
            np.pad(wanted, (0, _BEYOND)),
            np.pad(common_shares, (0, _BEYOND)),
        )

    def _within_bounds(self, model: Floats) -> Floats:
        """A root far below the lowest frequency could not be told from the static gain."""
        model = model.copy()
        sample_hz = self._loop.sample_hz
        model[:, CORNER] = np.clip(
            model[:, CORNER], math.log(self._hz[0] / 10), math.log(3 * sample_hz)
        )
        longest = math.log(
            sample_hz / (math.tau * min(4 * self._hz[0], self._loop.bandwidth_hz / 2))
        )
        times = np.clip(model[:, _BIQUADS:], math.log(_SHORTEST_TIME), longest)
        times[:, 1::2] = np.minimum(times[:, 1::2], times[:, ::2] + 2 * math.log(_MOST_QUALITY))
        model[:, _BIQUADS:] = times
        return model


def _rough_gains(responses: Complexes, hz: Floats, loop: Loop) -> Floats:
    """Return each response's static gain with its sign, from its lowest frequencies."""
    lowest = responses[hz <= max(hz[0], loop.bandwidth_hz / 10)]
    sizes = np.median(np.abs(lowest), axis=0)
    if not sizes.all():
        raise InputError(f"response {sizes.argmin()} (from 0) is zero at its lowest frequencies")
    return np.asarray(sizes * np.where(np.median(lowest.real, axis=0) < 0, -1, 1))


def _sections_of(logarithms: Floats) -> list[Section]:
    """Return the sections whose sum, with 1, is the product of the biquads."""
    if not logarithms.size:
        return []
    first, second = np.exp(logarithms[:, ::2]), np.exp(logarithms[:, 1::2])
    lead = 1 + 2 * first + 4 * first * second
    stiffness, damping = 4 / lead, 4 * (1 + first) / lead  # of each polynomial in z − 1
    slowest = min(float((stiffness / damping).min()), 0.1)
    delta = np.expm1(1j * np.geomspace(slowest / 4, 3, 24))[:, None, None]
    factors = (delta * (delta + damping) + stiffness) / stiffness
    wanted = (np.prod(factors[..., ::2] / factors[..., 1::2], axis=-1) - 1).T
    poles = stiffness[:, 1::2], damping[:, 1::2]
    units = [np.divide(*Section(*poles, *gains).fraction(delta)) for gains in ((1, 0), (0, 1))]
    basis = np.concatenate(units, -1).swapaxes(0, 1)
    sizes = np.linalg.norm(basis, axis=1)
    solver = np.linalg.pinv(np.hstack([basis.real, basis.imag]) / sizes[:, None], rtol=1e-9)
    gains = (solver @ np.c_[wanted.real, wanted.imag][..., None])[..., 0] / sizes
    return list(map(Section, poles[0].T, poles[1].T, *np.split(gains.T, 2)))


def _noise_in(values: Floats | Complexes) -> Floats:
    """Return the rms noise of each entry, from its scatter over the neighbouring frequencies."""
    curvature = np.pad(np.abs(np.diff(values, 4, axis=0)), ((2, 2), (0, 0)), "edge")
    noise = median_filter(curvature, (_NEIGHBOURS, 1), mode="reflect") / math.sqrt(70 * math.log(2))
    # The correctors were measured alike, unless one is clearly noisier.
    usual = np.median(noise, axis=1, keepdims=True) + 1e-12
    usual = usual * np.where((factors := np.median(noise / usual, axis=0)) > 2, factors, 1)
    return np.asarray(np.exp(gaussian_filter1d(np.log(usual), _NEIGHBOURS / 3, axis=0)))


def _without_noise(residuals: Complexes) -> Complexes:
    """Average each point with as many neighbours as agree with it within the noise.

    R is ill-conditioned, so noise that differs between the correctors would pass for a peak.
    """
    noise = _noise_in(residuals)
    smooth = residuals
    agrees = np.ones(residuals.shape, bool)
    for width in _WIDTHS:
        if 4 * width <= len(residuals):
            parts = savgol_filter(np.array([residuals.real, residuals.imag]), width, 2, axis=1)
            wider = parts[0] + 1j * parts[1]
            agrees &= np.abs(wider - smooth) < _OUTLIER * noise
            smooth = np.where(agrees, wider, smooth)
            noise = noise * _QUIETER
    return smooth


def _knots(hz: Floats, misfit: Complexes, sizes: Floats) -> list[int]:
    """Return the few frequencies between which the misfit is all but straight."""
    kept = [0, len(hz) - 1]
    while len(kept) < _MOST_STORED:
        place = np.interp(hz, hz[kept], np.arange(len(kept)))
        left = np.minimum(place.astype(np.intp), len(kept) - 2)
        straight = (
            misfit[kept][left] + (place - left)[:, None] * np.diff(misfit[kept], axis=0)[left]
        )
        errors = (sizes * np.abs(misfit - straight)).max(axis=1)
        if errors.max() <= _TOLERANCE:
            break
        kept = sorted([*kept, int(errors.argmax())])
    return kept
