"""The closed loop of several stages together, frequency by frequency."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from symfb.arrays import Complexes, Floats
from symfb.design import Actuators
from symfb.filters import Filter, Number
from symfb.loop import Loop
from symfb.stage import Stage, loop_eigenvalues
from tuning.analysis.linalg import norm
from tuning.analysis.sweep import Highest, Sweep

_A_DECADE = 4  # frequencies, at the least
_APART = 0.15  # of a frequency
_NEAR = 0.02  # of the gap round a summit
_LEVEL = 1e-3
_STATIC = 1e-2
_ROUNDING = 1e-14


class Whole:
    """For orbits with the first stage's weights, on the BPMs in use.

    `plant` has the stages' actuators side by side, if it is not that of their models. A slower
    stage holds its kicks between its frames. That also makes a little motion at other frequencies,
    which is left out.
    """

    def __init__(self, stages: Sequence[Stage], plant: Floats | None = None) -> None:
        actuators = Actuators(stages)
        bpms = stages[0].gain.bpms
        plant = actuators.response.matrix if plant is None else plant
        used = actuators.used
        rows = np.sort(bpms.used)
        self._rows = rows
        self._weights = (weights := bpms.factors[rows])
        self._slowest_array = sum(not stage.is_rf for stage in stages) - 1
        self._loops = [stage.loop for stage in stages]
        self._frame_hz = stages[0].loop.sample_hz
        self.stage_of = np.asarray(actuators.each(range(len(stages))))[used]
        self.plant: Floats = self.weighted(plant[:, used])
        self._gain = actuators.gain_matrix()[np.ix_(used, rows)] / weights
        modelled = np.zeros((actuators.count, actuators.count))
        for at, (slower, span) in enumerate(zip(stages, actuators.spans, strict=True)):
            for faster, columns in zip(stages[:at], actuators.spans, strict=False):
                modelled[span, columns] = slower.cross_term(faster)
        self._seen = self._gain @ self.plant - modelled[np.ix_(used, used)]

    def fields(self, hz: float) -> Complexes:
        """Of the actuators in use, for each BPM's disturbance."""
        loops = np.array([loop.open_loop(hz) for loop in self._loops])[self.stage_of, None]
        holds = np.array([hold(loop, self._frame_hz, hz) for loop in self._loops])[self.stage_of]
        # A stage's own model is exact at its own frames.
        seen = self._seen * np.where(self.stage_of[:, None] == self.stage_of, 1, holds)
        fields = np.linalg.solve(np.eye(len(seen)) + loops * seen, -loops * self._gain)
        return np.asarray(holds[:, None] * fields)

    def sensitivity(self, hz: float, fields: Complexes | None = None) -> Complexes:
        """From a disturbance to the orbit that is left. `fields` save work, if they are known."""
        fields = self.fields(hz) if fields is None else fields
        return np.asarray(np.eye(len(self.plant)) + self.plant @ fields)

    def weighted(self, matrix: Floats) -> Floats:
        """The rows of a matrix with one for each BPM, as this loop counts them."""
        return np.asarray(self._weights[:, None] * matrix[self._rows])

    @cached_property
    def hz(self) -> Floats:
        """From a frequency that stands for 0 Hz to half the rate, past each stage's resonances."""
        swept = [
            Sweep(loop, loop_eigenvalues(self.plant[:, own], self._gain[own])).hz
            for at, loop in enumerate(self._loops)
            for own in [self.stage_of == at]
        ]
        lowest = min(hz[0] for hz in swept)
        top = self._frame_hz / 2
        even = np.geomspace(lowest, top, round(_A_DECADE * math.log10(top / lowest)))
        return thinned(swept[0], even, *swept[1:])

    def peak(self, worst: Floats | None = None) -> Highest:
        """The largest ‖S‖₂. `worst` has it at each of `hz`, if that is known."""

        def size(hz: float) -> float:
            return norm(self.sensitivity(hz))

        return highest(size, self.hz, np.array([*map(size, self.hz)]) if worst is None else worst)

    def static_rejection_db(self) -> float:
        """How far the orbit of random kicks in the slowest array falls in the end."""
        kicks = self.plant[:, self.stage_of == self._slowest_array]
        left = np.linalg.norm(self.sensitivity(_STATIC * self.hz[0]) @ kicks)
        return -20 * math.log10(left / np.linalg.norm(kicks) + _ROUNDING)


def thinned(first: Floats, *others: Floats) -> Floats:
    """All of the first frequencies, and those of the others that stand apart."""
    kept = list(first)
    for hz in np.concatenate(others):
        if np.abs(np.log(hz / np.array(kept))).min() > _APART:
            kept.append(hz)
    return np.sort(kept)


def highest(curve: Callable[[float], float], hz: Floats, values: Floats) -> Highest:
    """The summit beside the highest of a curve's `values` at `hz`."""
    if values[0] >= (1 - _LEVEL) * values[at := int(values.argmax())]:
        return Highest(float(values[at]), 0.0)
    low, high = math.log(hz[at - 1]), math.log(hz[min(at + 1, len(hz) - 1)])
    top = minimize_scalar(
        lambda x: -curve(math.exp(x)), bounds=(low, high), options={"xatol": _NEAR * (high - low)}
    )
    return max(Highest(float(-top.fun), math.exp(top.x)), Highest(float(values[at]), float(hz[at])))


def actuator_at(loop: Loop, frame_hz: float) -> Filter:
    """A stage's actuator, as the frames of a faster stage show it."""
    if (frames := round(frame_hz / loop.sample_hz)) == 1:
        return loop.actuator
    pole = math.exp(-math.tau * loop.actuator_hz / frame_hz)
    return Filter(frame_hz, pole, delay=frames * loop.delay)


def hold(loop: Loop, frame_hz: float, hz: Number) -> Number:
    """A stage's field as all frames see it, over what its own frames see."""
    frames = round(frame_hz / loop.sample_hz)
    turns = np.asarray(hz) / frame_hz
    held = np.sinc(frames * turns) / np.sinc(turns) * np.exp(-1j * math.pi * (frames - 1) * turns)
    return held * actuator_at(loop, frame_hz)(hz) / loop.actuator(hz)
