"""How many poles the stages' effects on one another push out of the unit circle.

The stages are closed one by one, from the fastest. To the next, those before it are a plant that
does not vary in time, because their rates are multiples of its own. So its loop has a determinant
at each frequency. Over that of the same loop alone, whose poles are known, this winds once round 0
for each pole that has crossed the circle. Angles are frequencies, in radians for each frame.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Complexes, Floats, Indices
from symfb.filters import Filter
from symfb.loop import Loop
from symfb.stage import period

_ROUNDING = 1e-12
_SHORTEST_STEP = 1e-14
# Of the distance to the nearest pole. A longer step could pass over a pole and a zero beside it.
_STEP = 0.7
_SPLINE_STEP = 0.25
_STEPS_TO_A_POLE = 3
_MOST_CHANGE = 0.5  # of the determinant's logarithm, in one step
_NEAREST_ALIASES = 3  # The others weigh little, and come from a spline.


class Part(NamedTuple):
    """A stage on the ring, with its `places` among all actuators in use, and its poles alone."""

    loop: Loop
    real_delay: int
    places: Indices
    eigenvalues: Complexes
    poles: Complexes


def poles_pushed_out(parts: Sequence[Part], through_ring: Floats, modelled: Floats) -> int:
    """Less those that are pulled in. The matrices take the fields to the corrections.

    `through_ring` is K R, and `modelled` has the cross terms that the controller takes off.
    """
    parts = sorted(parts, key=lambda part: -part.loop.sample_hz)
    order = np.concatenate([part.places for part in parts])
    level = None
    count = 0
    matrices = through_ring[np.ix_(order, order)], modelled[np.ix_(order, order)]
    for index, part in enumerate(parts):
        level = _Level(parts[index:], *matrices, level)
        count -= level.winding()
        own = len(part.places)
        matrices = matrices[0][own:, own:], matrices[1][own:, own:]
    return count


class _Level:
    """The first of `parts` is closed here, round the `inner` ones. The others are still open."""

    def __init__(
        self, parts: Sequence[Part], through_ring: Floats, modelled: Floats, inner: "_Level | None"
    ) -> None:
        self._part = parts[0]
        self._inner = inner
        self._ring = through_ring
        self._modelled = modelled
        self._loop = parts[0].loop
        self._size = len(parts[0].places)
        self._lags = [_lag(part.loop, self._loop) for part in parts]
        self._counts = [len(part.places) for part in parts]
        self._period = period(self._loop, inner._loop) if inner else 1
        poles = np.r_[self._part.poles, [lag.pole for lag in self._lags]]
        self._poles: Complexes = np.r_[poles, inner._poles**self._period if inner else []]
        self._delay: float = max(self._part.real_delay, self._loop.delay)
        self._delay += inner._delay / self._period if inner else 0

    def winding(self) -> int:
        if self._inner is None or self._inner._hides_from(slice(0, self._size)):
            return 0
        known: dict[float, complex] = {}

        def changes(angles: Floats) -> Complexes:
            known.update({angle: self._log_ratio(angle) for angle in angles if angle not in known})
            steps = np.diff([known[angle] for angle in angles])
            return np.asarray(steps.real + 1j * np.angle(np.exp(1j * steps.imag)))

        angles = self._refined(_STEP, lambda angles: np.abs(changes(angles)) > _MOST_CHANGE)
        # The poles have moved to where the steps are short, and the next level must know.
        lengths = np.diff(angles)
        self._poles = np.r_[
            self._poles, np.exp(-_STEPS_TO_A_POLE * lengths + 1j * (angles[1:] - lengths / 2))
        ]
        return round(float(changes(angles).imag.sum()) / math.pi)

    def _hides_from(self, rows: slice) -> bool:
        """Whether the cross terms keep all stages so far from these of the open actuators."""
        rows, own = slice(rows.start + self._size, rows.stop + self._size), slice(self._size)
        seen = self._ring[rows, own]
        modelled = self._modelled[rows, own]
        exact = np.abs(seen - modelled).max() <= _ROUNDING * np.abs(seen).max()
        in_time = self._part.real_delay == self._loop.delay or not seen.any()
        return bool(exact and in_time and (not self._inner or self._inner._hides_from(rows)))

    def _log_ratio(self, angle: float) -> complex:
        own = slice(self._size)
        inside, forward = self._filters(angle)
        lag = self._lags[0](self._hz(angle))
        plant = self._ring[own, own] * lag + self._added(angle)[own, own]
        sign, size = np.linalg.slogdet(inside * np.eye(self._size) + forward * plant)
        alone = inside + forward * lag * self._part.eigenvalues
        return complex(size + 1j * np.angle(sign) - np.log(alone).sum())

    def _filters(self, angle: float) -> tuple[complex, complex]:
        """The controller and the real delay are the second over the first. Both stay finite."""
        loop = self._loop
        hz = self._hz(angle)
        target = loop.target(hz)
        late = np.exp(-1j * angle * self._part.real_delay)
        return 1 - (1 - loop.leak) * target, target / loop.actuator(hz) * late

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
        """The same for the stages that are still open, with this one closed too."""
        own, rest = slice(self._size), slice(self._size, None)
        lags = np.repeat([lag(self._hz(angle)) for lag in self._lags], self._counts)
        added = self._added(angle)
        inside, forward = self._filters(angle)
        plant = self._ring * lags + added
        loop = inside * np.eye(self._size) + forward * plant[own, own]
        kicks = np.linalg.solve(loop, -forward * plant[own, rest])
        early = np.exp(1j * angle * (self._part.real_delay - self._loop.delay))
        seen = plant[rest, own] - self._modelled[rest, own] * (lags[0] * early)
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

    def _hz(self, angle: float) -> float:
        return angle * self._loop.sample_hz / math.tau


def _lag(loop: Loop, faster: Loop) -> Filter:
    """A stage's actuator without its delay, as frames at the faster rate show it."""
    frames = period(loop, faster)
    lag = replace(loop.actuator, delay=0)
    if frames == 1:
        return lag
    return Filter(faster.sample_hz, math.exp(-math.tau * loop.actuator_hz / faster.sample_hz))
