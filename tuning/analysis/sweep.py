"""The highest value of a closed-loop figure over all frequencies, narrow resonances included.

With w = −1/l, the sensitivity is w (w − R K)⁻¹. So a figure can change quickly only where w comes
near an eigenvalue of K R, and steps that are small beside that distance pass over no resonance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from symfb.arrays import Complexes, Floats
from symfb.loop import Loop
from tuning.analysis.nyquist import around_resonances

Curve = Callable[[Floats], Floats]
"""A positive figure at each of some frequencies."""

_STEP = 0.7  # of the distance to the nearest eigenvalue
_STATIC = 1e-3  # of that distance: up to here, the loop is as it is at 0 Hz
_A_TURN = 10  # frequencies, at the least, for each turn that the delay gives w
_NEAR_A_LINE = np.geomspace(0.02, 2.56, 8)  # of its width
_NOTHING = 1e-13
_FAR = 1e9  # times the largest eigenvalue
_HALVINGS = 45
# Between two frequencies, a figure's logarithm rises by at most this times the step's square.
# One pole alone gives 1/8.
_BULGE = 0.4
_HIDDEN = 1e-3  # What could rise less than this above the highest is not looked for.
_ROUNDS = 16
_SPLIT_AT_ONCE = 32
_QUARTERS = np.array([0.25, 0.5, 0.75])


class Highest(NamedTuple):
    """A figure's highest value, and the frequency at which it has it."""

    value: float
    hz: float

    @property
    def db(self) -> float:
        return 20 * math.log10(self.value)


class Sweep:
    """For a stable loop. `hz` rises to half the sample rate, and its first stands for 0 Hz.

    `real_delay` is that of the ring, if it is not the loop's.
    """

    def __init__(
        self, loop: Loop, *eigenvalues: Complexes | Floats, real_delay: float | None = None
    ) -> None:
        poles = np.concatenate([*eigenvalues, [1]])
        poles = poles[np.abs(poles + loop.leak) > _NOTHING]  # Those of devices that are set aside.
        self._loop = loop
        self._real_delay = real_delay
        self._far = _FAR * np.abs(poles).max()
        self._poles = KDTree(np.c_[poles.real, poles.imag])
        top = loop.sample_hz / 2
        drift = _STATIC * np.abs(poles + loop.leak).min()
        lag = loop.delay + 1 / (1 - loop.target_pole)  # in frames
        lowest = min(drift, _STATIC) * loop.sample_hz / (math.tau * lag)
        slow = np.geomspace(lowest, top, 2 + round(math.log10(top / lowest)))
        ripple = np.linspace(0, top, 2 + _A_TURN * (loop.whole_delay + 1) // 2)[1:]
        hz = np.unique(np.r_[slow, ripple, around_resonances(loop, _NEAR_A_LINE)])
        for _ in range(_HALVINGS):
            if not (wide := self._steps(hz) > _STEP).any():
                break
            hz = np.union1d(hz, np.sqrt(hz[:-1] * hz[1:])[wide])
        self.hz: Floats = hz

    def highest(self, curve: Curve, tolerance: float, limit: float | None = None) -> Highest:
        """To `tolerance` of its value. With a `limit`, only well enough to tell if it is above."""
        hz, values = self.refined(curve, self.hz, curve(self.hz), tolerance, limit)
        at = values.argmax()
        is_static = values[0] >= (1 - tolerance) * values[at]
        return Highest(float(values[at]), 0.0 if is_static else float(hz[at]))

    def refined(
        self, curve: Curve, hz: Floats, values: Floats, tolerance: float, limit: float | None
    ) -> tuple[Floats, Floats]:
        """With more frequencies wherever the curve could be higher than it is at these."""
        for _ in range(_ROUNDS):
            if not (top := values.max()) or (limit is not None and top > limit):
                break
            ceilings = self._ceilings(hz, np.log(np.maximum(values / top, _NOTHING)), tolerance)
            split = np.argsort(-ceilings)[:_SPLIT_AT_ONCE]
            split = split[ceilings[split] > (0 if limit is None else math.log(limit / top))]
            if not split.size:
                break
            more = (hz[split, None] * (hz[split + 1] / hz[split])[:, None] ** _QUARTERS).ravel()
            hz, order = np.unique(np.r_[hz, more], return_index=True)
            values = np.r_[values, curve(more)][order]
        return hz, values

    def _ceilings(self, hz: Floats, level: Floats, tolerance: float) -> Floats:
        """How high the `level`, a logarithm with its top at 0, may be in each gap."""
        bulge = min(_BULGE, -4 * level.min()) * self._steps(hz) ** 2
        hidden = np.maximum(level[:-1], level[1:]) + bulge - _HIDDEN
        # A summit can rise by about as much as its neighbours are lower.
        beside = np.array([np.r_[level[1], level[:-1]], np.r_[level[1:], level[-2]]])
        summits = np.where(level >= beside.max(axis=0), 2 * level - beside.min(axis=0), -np.inf)
        ceilings: Floats = np.maximum(hidden, np.maximum(summits[:-1], summits[1:]) - tolerance)
        return ceilings

    def _steps(self, hz: Floats) -> Floats:
        """How far w moves in each gap, over its distance from the nearest eigenvalue."""
        w = -1 / self._loop.open_loop(hz, self._real_delay)
        distance = np.add(self._poles.query(np.c_[w.real, w.imag])[0], _NOTHING)
        steps: Floats = np.abs(np.diff(w)) / np.minimum(distance[:-1], distance[1:])
        # Half a frame of delay has a zero at half the sample rate, and there w has no bound.
        steps[np.minimum(distance[:-1], distance[1:]) > self._far] = 0
        return steps
