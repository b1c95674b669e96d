"""The closed loop of any stages on any plant, frequency by frequency.

sensitivity.py is far quicker, but only for one array whose correctors are as it models them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import minimize_scalar

from symfb.arrays import Complexes, Floats, Indices
from symfb.filters import Number
from symfb.loop import Loop
from symfb.plant import Interconnection, Plant
from symfb.stage import Stage, loop_eigenvalues
from tuning.analysis.linalg import Matrix, is_huge, norm
from tuning.analysis.performance import peak
from tuning.analysis.resolvent import lanczos_norms, shortened, times
from tuning.analysis.sensitivity import sensitivity_of
from tuning.analysis.sweep import Highest, Sweep

_A_DECADE = 4  # frequencies, at the least
_APART, _FAR_APART = 0.15, 0.4  # of a frequency
_NEAR = 0.02  # of the gap round a summit
_LEVEL = 1e-3
_STATIC = 1e-12  # of the sample rate
_ROUNDING = 1e-14
_MOST_DIRECT = 100  # BPMs for which the whole matrix S is quicker than Lanczos's method
_ROUGH_STEPS = 24


class FrequencyResponse:
    """Orbits are those of the true beam at the BPMs in use, with no weights.

    A slower stage holds its kicks between its frames. That also makes a little motion at other
    frequencies, which is left out. `frame_hz` is the rate at which the beam is seen, if no stage is
    that fast.
    """

    def __init__(self, joined: Interconnection, frame_hz: float = 0.0) -> None:
        self.joined = joined
        self._loops = [stage.loop for stage in joined.stages]
        self._frame_hz = max(frame_hz, *(loop.sample_hz for loop in self._loops))

    @classmethod
    def of(
        cls, stages: Sequence[Stage], plant: Plant | None = None, frame_hz: float = 0.0
    ) -> "FrequencyResponse":
        return cls(Interconnection.of(stages, plant or Plant.of(stages)), frame_hz)

    def fields(self, hz: float, disturbances: Matrix | None = None) -> Complexes:
        """Return the actuators' fields against each column of disturbances, or each BPM's own."""
        factors, forward, arrival = self._system(hz)
        gain = self.joined.gain
        inputs = gain if disturbances is None else times(gain, disturbances + 0j)
        return -arrival * lu_solve(factors, forward * inputs, check_finite=False)

    def orbits(self, hz: float, disturbances: Matrix) -> Complexes:
        """Return what is left of each column of disturbances."""
        return disturbances + times(self.joined.response, self.fields(hz, disturbances))

    def reject(self, hz: Floats, disturbances: Complexes) -> Complexes:
        """The same with a frequency for each column. Equal ones stand together."""
        joined = self.joined
        if (loop := joined.common_loop) and loop.sample_hz == self._frame_hz:
            return sensitivity_of(joined.response, joined.gain).orbits(
                loop.open_loop(hz), disturbances
            )
        distinct, starts = np.unique(hz, return_index=True)
        return np.hstack(list(map(self.orbits, distinct, np.hsplit(disturbances, starts[1:]))))

    def sensitivity(self, hz: float) -> Complexes:
        """Return S, from a disturbance to the orbit that is left."""
        response = self.joined.response
        return np.asarray(np.eye(len(response)) + times(response, self.fields(hz)), complex)

    def worst(self, hz: float, *, is_rough: bool = False, to_beat: float = 0.0) -> float:
        """Return ‖S‖₂. A rough value may be some tenths of a percent too low.

        One that is under `to_beat` may be far too low.
        """
        if len(self.joined.response) <= _MOST_DIRECT:
            return norm(self.sensitivity(hz))
        response, gain = self._short
        factors, forward, arrival = self._system(hz, may_shorten=True)

        def solved(columns: Matrix, trans: Literal[0, 2]) -> Matrix:
            columns = columns.astype(factors[0].dtype)
            return np.asarray(lu_solve(factors, columns, trans, check_finite=False))

        def gram(columns: Matrix, _: Indices) -> Matrix:
            orbits = columns - times(response, arrival * solved(forward * times(gain, columns), 0))
            back = solved(arrival.conj() * times(response.T, orbits), 2)
            return np.asarray(orbits - times(gain.T, forward.conj() * back))

        steps = _ROUGH_STEPS if is_rough else None
        size = len(response)
        return lanczos_norms(gram, size, 1, only_top=True, to_beat=to_beat, most_steps=steps).item()

    def tops(self, hz: Floats) -> Floats:
        """Return a rough ‖S‖₂ at each frequency, which is right only where it is the highest."""
        values = np.zeros(len(hz))
        # The peak is likely to be near the bandwidth, and once it is known the others are quick.
        for at in np.argsort(np.abs(np.log(hz / self._loops[0].bandwidth_hz))):
            values[at] = self.worst(hz[at], is_rough=True, to_beat=values.max())
        return values

    def frequencies(self, *eigenvalues: Complexes) -> Floats:
        """From a frequency that stands for 0 Hz to half the rate, past every resonance.

        It includes all frequencies at which the correctors' responses are known. `eigenvalues` are
        each stage's own on this ring.
        """
        swept = [Sweep(loop, own).hz for loop, own in zip(self._loops, eigenvalues, strict=True)]
        lowest = min(hz[0] for hz in swept)
        top = self._frame_hz / 2
        even = np.geomspace(lowest, top, round(_A_DECADE * math.log10(top / lowest)))
        measured = [one.hz for one in self.joined.dynamics if one]
        return np.unique(np.concatenate([thinned(swept[0], even, *swept[1:]), *measured]))

    @cached_property
    def hz(self) -> Floats:
        """The `frequencies`, where the eigenvalues are not known yet."""
        joined = self.joined
        stages = (joined.stage_of == index for index in range(len(self._loops)))
        return self.frequencies(
            *(loop_eigenvalues(joined.response[:, own], joined.gain[own]) for own in stages)
        )

    def peak(self, hz: Floats | None = None) -> Highest:
        """Return the largest ‖S‖₂, at any frequency, or more roughly at about these."""
        if loop := self.joined.common_loop:
            return peak(sensitivity_of(self.joined.response, self.joined.gain), loop)
        if hz is None:
            hz = self.hz
        elif is_huge(self.joined.response):
            hz = thinned(hz[-1:], hz, apart=_FAR_APART)
        return highest(self.worst, hz, self.tops(hz))

    def static_rejection_db(self, orbits: Floats) -> float:
        """Return how far these orbits, with a row for each BPM in use, fall in the end."""
        slowest_hz = min(loop.sample_hz for loop in self._loops)
        left = np.linalg.norm(self.orbits(_STATIC * slowest_hz, orbits))
        return -20 * math.log10(left / np.linalg.norm(orbits) + _ROUNDING)

    def _system(
        self, hz: float, *, may_shorten: bool = False
    ) -> tuple[tuple[Matrix, Matrix], Complexes, Complexes]:
        """Return the loop's LU factors, and a column each for the way to and from the kicks."""
        joined, loops = self.joined, self._loops
        stage_of = joined.stage_of
        forward = np.array([_controller(loop, hz) for loop in loops])[stage_of, None]
        holds = np.array([hold(loop, self._frame_hz, hz) for loop in loops])[stage_of]
        modelled = np.array([loop.target.delay_response(hz) for loop in loops])[stage_of]
        real = np.concatenate([joined.arrival(index, hz) for index in range(len(loops))])
        ring = shortened(self._ring, np.abs(forward).max()) if may_shorten else self._ring
        seen = ring * real.astype(np.result_type(ring, np.complex64))
        if len(loops) > 1:  # A stage's own model is exact at its own frames.
            seen -= joined.cross_terms * modelled
            seen *= np.where(stage_of[:, None] == stage_of, 1, holds)
        seen *= forward.astype(seen.dtype)
        seen[np.diag_indices_from(seen)] += 1
        factors = lu_factor(seen, overwrite_a=True, check_finite=False)
        return factors, forward, (holds * real)[:, None]

    @cached_property
    def _short(self) -> tuple[Floats, Floats]:
        return shortened(self.joined.response), shortened(self.joined.gain)

    @cached_property
    def _ring(self) -> Floats:
        """K R, in LAPACK's order."""
        return np.asfortranarray(self.joined.gain @ self.joined.response)


def _controller(loop: Loop, hz: float) -> complex:
    """The scalar open loop l without its delay."""
    return complex(replace(loop.target, delay=0)(hz) / (1 - (1 - loop.leak) * loop.target(hz)))


def hold(loop: Loop, frame_hz: float, hz: Number) -> Number:
    """Return a stage's field as all frames see it, over what its own frames see."""
    frames = round(frame_hz / loop.sample_hz)
    if frames == 1:
        return np.ones_like(hz, complex)
    turns = np.asarray(hz) / frame_hz
    held = np.sinc(frames * turns) / np.sinc(turns) * np.exp(-1j * math.pi * (frames - 1) * turns)
    return held * loop.lag_at(frame_hz)(hz) / loop.lag_at(loop.sample_hz)(hz)


def thinned(first: Floats, *others: Floats, apart: float = _APART) -> Floats:
    """Return all of the first frequencies, and those of the others that stand apart."""
    kept = list(first)
    for hz in np.concatenate(others):
        if np.abs(np.log(hz / np.array(kept))).min() > apart:
            kept.append(hz)
    return np.sort(kept)


def highest(curve: Callable[[float], float], hz: Floats, values: Floats) -> Highest:
    """Return the summit beside the highest of a curve's `values` at `hz`."""
    at = int(values.argmax())
    if values[0] >= (1 - _LEVEL) * values[at]:
        return Highest(float(values[at]), 0.0)
    low, high = math.log(hz[at - 1]), math.log(hz[min(at + 1, len(hz) - 1)])
    top = minimize_scalar(
        lambda x: -curve(math.exp(x)), bounds=(low, high), options={"xatol": _NEAR * (high - low)}
    )
    return max(Highest(float(-top.fun), math.exp(top.x)), Highest(float(values[at]), float(hz[at])))
