"""Nyquist's criterion for what eigenvalues cannot decide: several stages, or unequal correctors.

The stages are closed one by one, from the fastest. To the next, those before it are a plant that
does not vary in time, because their rates are multiples of its own. So its loop has a determinant
at each frequency. Divided by that of its model loop, whose poles are known, the determinant winds
once round 0 for each pole that has crossed the unit circle. Angles are frequencies, in radians for
each frame.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Complexes, Floats
from symfb.filters import Number
from symfb.plant import Interconnection
from symfb.stage import period

_ROUNDING = 1e-12
_SHORTEST_STEP = 1e-14
# Of the distance to the nearest pole. A longer step could pass over a pole and a zero beside it.
_STEP = 0.7
_SPLINE_STEP = 0.25
_STEPS_TO_A_POLE = 3
_MOST_CHANGE = 0.5  # of the determinant's logarithm, in one step
_MOST_TURN = 2.0  # radians by which the real actuators may turn it in one step, to first order
_NEAREST_ALIASES = 3  # The others weigh little, and come from a spline.


class ModelLoop(NamedTuple):
    """One stage closed alone on the ring's matrix, with its actuators as modelled."""

    stage: int
    eigenvalues: Complexes
    poles: Complexes


def added_unstable_poles(joined: Interconnection, models: Sequence[ModelLoop]) -> int:
    """The unstable poles of the whole, real loop, minus those of all its stages' model loops."""
    models = sorted(models, key=lambda model: -joined.stages[model.stage].loop.sample_hz)
    level, count = None, 0
    for index in range(len(models)):
        level = _Level(joined, models[index:], level)
        count -= level.winding()
    return count


class _Level:
    """The first of `models` is closed here, round the `inner` levels. The others are still open."""

    def __init__(
        self, joined: Interconnection, models: Sequence[ModelLoop], inner: "_Level | None"
    ) -> None:
        self._joined, self._inner = joined, inner
        self._model = models[0]
        self._loop = joined.stages[self._model.stage].loop
        self._dynamics = joined.dynamics[self._model.stage]
        places = [np.flatnonzero(joined.stage_of == model.stage) for model in models]
        order = np.concatenate(places)
        self._counts = [len(own) for own in places]
        self._size = self._counts[0]
        # These two take the actuators' fields to the controllers' inputs.
        self._ring = joined.gain[order] @ joined.response[:, order]
        self._cross_terms = joined.cross_terms[np.ix_(order, order)]
        self._lags = [joined.stages[one.stage].loop.lag_at(self._loop.sample_hz) for one in models]
        self._period = period(self._loop, inner._loop) if inner else 1
        poles = np.r_[self._model.poles, [lag.pole for lag in self._lags]]
        self._delay: float = self._loop.delay
        if self._dynamics:
            self._delay = max(self._delay, float(np.max(self._dynamics.fit.delay)))
        if inner:
            poles = np.r_[poles, inner._poles**self._period]
            self._delay += inner._delay / self._period
        self._poles: Complexes = poles

    def winding(self) -> int:
        is_alone = not self._inner or self._inner._is_hidden_from(slice(0, self._size))
        if is_alone and not self._dynamics:
            return 0
        log_ratio = cache(self._log_ratio)

        def changes(angles: Floats) -> Complexes:
            steps = np.diff([log_ratio(angle) for angle in angles])
            return np.asarray(steps.real + 1j * np.angle(np.exp(1j * steps.imag)))

        def is_long(angles: Floats) -> NDArray[np.bool_]:
            # With hundreds of correctors, a step could hide whole turns.
            may_hide_a_turn = self._first_order_turns(angles) > _MOST_TURN
            if may_hide_a_turn.any():
                return may_hide_a_turn
            return np.abs(changes(angles)) > _MOST_CHANGE

        angles = self._refined(_STEP, is_long)
        # The poles have moved to where the steps are short, and the next level must know.
        lengths = np.diff(angles)
        self._poles = np.r_[
            self._poles, np.exp(-_STEPS_TO_A_POLE * lengths + 1j * (angles[1:] - lengths / 2))
        ]
        return round(float(changes(angles).imag.sum()) / math.pi)

    def _is_hidden_from(self, rows: slice) -> bool:
        """Whether the cross terms cancel all closed stages exactly, for these open actuators."""
        rows = slice(rows.start + self._size, rows.stop + self._size)
        seen = self._ring[rows, : self._size]
        taken_off = self._cross_terms[rows, : self._size]
        is_exact = np.abs(seen - taken_off).max() <= _ROUNDING * np.abs(seen).max()
        is_as_modelled = not self._dynamics or not seen.any()
        inner_too = not self._inner or self._inner._is_hidden_from(rows)
        return bool(is_exact and is_as_modelled and inner_too)

    def _log_ratio(self, angle: float) -> complex:
        own = slice(self._size)
        inside, forward, modelled, real = self._filters(angle)
        lag = self._lags[0](self._hz(angle))
        plant = self._ring[own, own] * lag + self._added(angle)[own, own]
        sign, size = np.linalg.slogdet(inside * np.eye(self._size) + plant * (forward * real))
        model = inside + forward * modelled * lag * self._model.eigenvalues
        return complex(size + 1j * np.angle(sign) - np.log(model).sum())

    def _filters(self, angle: float) -> tuple[complex, complex, complex, Complexes]:
        """The controller's denominator and numerator, and the kicks' modelled and real arrival."""
        loop, hz = self._loop, self._hz(angle)
        modelled = loop.target.delay_response(hz)
        target = replace(loop.target, delay=0)(hz)
        inside = 1 - (1 - loop.leak) * target * modelled
        real = self._joined.arrival(self._model.stage, hz)
        return inside, target / self._lags[0](hz), modelled, real

    def _first_order_turns(self, angles: Floats) -> Floats:
        """For each step, a bound on how far the actuators' mismatch turns the determinant."""
        target, hz = self._loop.target, self._hz(angles)[:, None]
        mismatch = self._joined.arrival(self._model.stage, hz[:, 0]) - target.delay_response(hz)
        turns: Floats = np.abs(np.diff(replace(target, delay=0)(hz) * mismatch, axis=0)).sum(axis=1)
        return turns

    def _added(self, angle: float) -> Complexes:
        """What the inner stages add to the way from kicks that have arrived to corrections.

        They run at their own rate, and these kicks are held between this level's frames.
        """
        inner, frames = self._inner, self._period
        total = np.zeros(self._ring.shape, complex)
        if inner is None:
            return total
        aliases = (angle + math.tau * np.arange(frames)) / frames
        aliases -= math.tau * (aliases > math.pi)
        aliases = aliases[np.argsort(np.abs(aliases))]
        holds = np.sinc(frames * aliases / math.tau) / np.sinc(aliases / math.tau)
        holds = holds * np.exp(-0.5j * (frames - 1) * aliases)
        for hold, alias in zip(holds, aliases[:_NEAREST_ALIASES], strict=False):
            total += hold * inner._closed(alias)
        if frames > _NEAREST_ALIASES:
            holds = holds[_NEAREST_ALIASES:]
            aliases = aliases[_NEAREST_ALIASES:]
            spline, values = self._far_aliases
            shares = spline(np.abs(aliases))
            total += np.tensordot((holds * (aliases > 0)) @ shares, values, 1)
            total += np.tensordot((holds * (aliases < 0)).conj() @ shares, values, 1).conj()
        return total

    def _closed(self, angle: float) -> Complexes:
        """As `_added`, for the stages that are still open once this one is closed too."""
        own, rest = slice(self._size), slice(self._size, None)
        lags = np.repeat([lag(self._hz(angle)) for lag in self._lags], self._counts)
        inside, forward, modelled, real = self._filters(angle)
        added = self._added(angle)
        plant = self._ring * lags + added
        loop = inside * np.eye(self._size) + plant[own, own] * (forward * real)
        kicks = np.linalg.solve(loop, -forward * plant[own, rest])
        seen = plant[rest, own] * real - self._cross_terms[rest, own] * (lags[0] * modelled)
        return np.asarray(added[rest, rest] + seen @ kicks)

    @cached_property
    def _far_aliases(self) -> tuple[Callable[[Floats], Floats], Complexes]:
        """Some values of the inner level, and their shares in its value at any angle."""
        from scipy.interpolate import CubicSpline

        inner = self._inner or self
        angles = inner._refined(_SPLINE_STEP)
        angles = angles[np.searchsorted(angles, math.tau / self._period, "right") - 1 :]
        return CubicSpline(angles, np.eye(len(angles))), np.array(list(map(inner._closed, angles)))

    def _refined(
        self, step: float, is_long: Callable[[Floats], NDArray[np.bool_]] | None = None
    ) -> Floats:
        """Angles that stand closer near poles, and wherever a step `is_long`."""
        logs = np.log(self._poles[np.abs(self._poles) > _ROUNDING].astype(complex))
        poles = logs.real + 1j * np.abs(logs.imag)
        angles = np.array([0, math.pi])
        if self._dynamics:  # The test covers each frequency that was measured.
            angles = np.union1d(angles, math.tau * self._dynamics.hz / self._loop.sample_hz)
        while True:
            lengths = np.diff(angles)
            middles = (angles[1:] + angles[:-1]) / 2
            room = np.abs(poles - 1j * middles[:, None]).min(axis=1, initial=2 / (self._delay + 1))
            split = lengths > step * room
            if not split.any() and is_long:
                # A double zero in the middle of a step shows only in the steps beside it.
                beside = np.minimum(np.r_[lengths[1:], math.pi], np.r_[math.pi, lengths[:-1]])
                split = is_long(angles) | (lengths > 3 * beside)
            if not (split := split & (lengths > _SHORTEST_STEP)).any():
                return angles
            angles = np.sort(np.r_[angles, middles[split]])

    def _hz(self, angle: Number) -> Number:
        return angle * self._loop.sample_hz / math.tau
