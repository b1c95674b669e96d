"""How well a gain rejects disturbances on the true ring, alone and beside the dense gain."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from symfb.arrays import Floats
from symfb.design import Design
from symfb.loop import Loop
from tuning import linalg
from tuning.gains import inverted, singular_system
from tuning.large.reduced import FEW_FREQUENCIES, ReducedLoop, is_large, reduced_loop

_FREQUENCIES = 60
_LOWEST = 1e-4  # of the sample rate
_ZOOMS, _ZOOM_POINTS = 6, 9
_FLAT_DB = 0.02


class Sensitivity:
    """S = (I + l R K)⁻¹, from a disturbance to the orbit.

    At each frequency it has two figures in dB: its gain in the worst direction, and its gain for
    the orbits that random kicks make, ‖S R‖_F / ‖R‖_F. `check` is called before each, and may raise
    to end long work.
    """

    def __init__(
        self, response: Floats, gain: Floats, loop: Loop, check: Callable[[], None] = lambda: None
    ) -> None:
        self._response, self._gain, self.loop, self._check = response, gain, loop, check
        self._known: dict[float, tuple[float, float]] = {}

    def figures_db(self, hz: float) -> tuple[float, float]:
        if hz not in self._known:
            self._check()
            worst, kicks = self._figures(self.loop.open_loop(hz))
            self._known[hz] = 20 * math.log10(worst), 20 * math.log10(kicks)
        return self._known[hz]

    def worst_db(self, hz: float) -> float:
        """The first figure alone, which costs a large ring much less."""
        if not is_large(self._response):
            return self.figures_db(hz)[0]
        self._check()
        return 20 * math.log10(self._reduced.norms("sensitivity", [self.loop.open_loop(hz)])[0])

    def least_kicks_db(self, hz: float) -> float:
        """The second figure, or for a large ring a cheap lower bound on it."""
        if not is_large(self._response):
            return self.figures_db(hz)[1]
        self._check()
        return 20 * math.log10(self._reduced.least_kicks(self.loop.open_loop(hz)))

    def sweep_db(self, grid: list[float]) -> Iterator[tuple[float, float]]:
        """Both figures along a grid. For a large ring, the first is exact only at its peak."""
        if not is_large(self._response) or len(grid) <= FEW_FREQUENCIES:
            return map(self.figures_db, grid)
        figures = self._reduced.sweep([self.loop.open_loop(hz) for hz in grid], self._check)
        return zip(*(20 * np.log10(figures)).tolist(), strict=True)

    def peak_db(self) -> float:
        """The worst direction's peak: found on a grid, then refined between its neighbours."""
        grid = frequencies(self.loop)
        slowest = self.loop.bandwidth_hz / 100
        if slowest < grid[0]:
            grid = [*np.geomspace(slowest, grid[0], _FREQUENCIES // 2, endpoint=False), *grid]
        gains = [worst for worst, _ in self.sweep_db(grid)]
        top = int(np.argmax(gains))
        low, high = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
        if is_large(self._response):
            return max(gains[top], self._zoomed_db(low, high))
        refined = minimize_scalar(
            lambda hz: -self.figures_db(float(hz))[0],
            bounds=(low, high),
            method="bounded",
            options={"xatol": 1e-3 * (high - low)},
        )
        return max(gains[top], -float(refined.fun))

    def _zoomed_db(self, low: float, high: float) -> float:
        """Several frequencies at once cost a large ring little more than one."""
        for _ in range(_ZOOMS):
            grid = np.linspace(low, high, _ZOOM_POINTS).tolist()
            open_loops = [self.loop.open_loop(hz) for hz in grid]
            gains = 20 * np.log10(self._reduced.norms("sensitivity", open_loops, only_top=True))
            near = slice(max(gains.argmax() - 1, 0), gains.argmax() + 2)
            low, high = grid[near][0], grid[near][-1]
            if np.ptp(gains[near]) < _FLAT_DB:
                break
        return float(gains.max())

    @cached_property
    def _reduced(self) -> ReducedLoop:
        return reduced_loop(self._response, self._gain)

    @cached_property
    def _loop_gain(self) -> Floats:
        return self._response @ self._gain

    def _figures(self, open_loop: complex) -> tuple[float, float]:
        if is_large(self._response):
            worst, random_kicks = self._reduced.sweep([open_loop], self._check)
            return worst[0], random_kicks[0]
        matrix = linalg.sensitivity(self._loop_gain, open_loop)
        kicks = np.linalg.norm(matrix @ self._response) / np.linalg.norm(self._response)
        return linalg.norm(matrix), float(kicks)


class DenseBaseline:
    """The dense design with given settings. R's singular vectors decouple its loop."""

    def __init__(self, response: Floats, loop: Loop, regularisation: float) -> None:
        self._sigma = singular_system(response)[1]
        self._modes = self._sigma * inverted(self._sigma, response.shape, regularisation)
        self._has_unreachable_orbits = len(self._sigma) < len(response)
        self._curves = {hz: self._figures_db(loop.open_loop(hz)) for hz in frequencies(loop)}
        self.peak_hz = max(self._curves, key=lambda hz: self._curves[hz][0])

    def loss_db(self, sensitivity: Sensitivity, give_up_above: float = math.inf) -> float:
        """How much worse a loop is than this one: in its peak, or for random kicks anywhere.

        Past `give_up_above` the result is only a lower bound, found at much less cost.
        """
        loss = -math.inf
        for here in self.losses(sensitivity, list(self._curves)):
            loss = max(loss, here)
            if loss > give_up_above:
                break
        return loss

    def losses(self, sensitivity: Sensitivity, grid: list[float]) -> Iterator[float]:
        for hz, (worst, kicks) in zip(grid, sensitivity.sweep_db(grid), strict=True):
            yield max(worst - self._curves[self.peak_hz][0], kicks - self._curves[hz][1])

    def least_loss_db(self, sensitivity: Sensitivity, give_up_above: float) -> float:
        """A lower bound on the loss, from the two frequencies that most often decide it."""
        loss = sensitivity.worst_db(self.peak_hz) - self._curves[self.peak_hz][0]
        if loss > give_up_above:
            return loss
        lowest = min(self._curves)
        return max(loss, sensitivity.least_kicks_db(lowest) - self._curves[lowest][1])

    def _figures_db(self, open_loop: complex) -> tuple[float, float]:
        gains = 1 / np.abs(1 + open_loop * self._modes)
        worst = max(gains.max(), float(self._has_unreachable_orbits))
        kicks = np.linalg.norm(gains * self._sigma) / np.linalg.norm(self._sigma)
        return 20 * math.log10(worst), 20 * math.log10(kicks)


def frequencies(loop: Loop) -> list[float]:
    """The frequencies that `loss_db` is defined on."""
    grid = np.geomspace(_LOWEST * loop.sample_hz, loop.sample_hz / 2, _FREQUENCIES)
    return [float(hz) for hz in grid]


def sensitivity_of(design: Design) -> Sensitivity:
    return Sensitivity(*design.weighted_pair(), design.loop)


def baseline_of(design: Design) -> DenseBaseline:
    return DenseBaseline(design.weighted_pair()[0], design.loop, design.regularisation)


def loss_db(design: Design) -> float:
    """How much worse a design is than the dense one with the same settings."""
    return baseline_of(design).loss_db(sensitivity_of(design))
