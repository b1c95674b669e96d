"""The excitation of one stage: a few sines for each corrector, interleaved over the band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Complexes, Floats, Indices
from symfb.design import Design
from symfb.stage import Stage

FAIR_ERROR = 0.05
"""The relative error of a matrix that is good enough to tune for."""

_HIGHEST = 0.42  # of the stage's rate
_OVER_THE_CORNER, _OVER_THE_BANDWIDTH = 3.0, 8.0
_MOST_LINES, _USUAL_LINES, _MOST_IN_ALL = 8, 3, 2048  # of a corrector, and of all
_SHORTEST_PERIOD, _LONGEST_PERIOD = 10, 2**14
_FEWEST_PERIODS, _USUAL_PERIODS = 2, (3, 5)
_LEAST_SHARE = 0.1  # of the quietest line's motion
_TIME_CONSTANTS = 5  # of the closed loop
_MOST_LEVEL = 2.0
_MOST_STRENGTH = 3.0  # times the median corrector's
_MODELLED_FREQUENCIES = 40
_SEGMENTS, _SHORTEST_SEGMENT = 8, 16
# The sines may make so much more motion without the loop. It shows briefly when they end.
_MOST_CANCELLED = 3.0


@dataclass(frozen=True, eq=False)
class Sines:
    """The lines rise in frequency, and belong to the correctors in turn.

    Attributes:
        design: The design in force.
        index: That of the stage.
        closed: The indices of the stages that steer meanwhile.
        period: In the stage's own frames. Each line has a whole number of cycles in it.
        periods: How many are played.
        cycles: Each line's cycles in a period.
        amplitudes: Each line's complex kick.
        fields: For each line, the field that it should make at each corrector in use, feedback
            included, over the field that it would make at its own corrector alone.
        gains: The rms orbit that each line should make for a unit kick.
        open_gains: The same without the loop.
        disturbance: At each line, the variance of white noise as dense as the BPMs' readings.
        usual_change: The rms change of those readings from frame to frame.
        allowed: The rms orbit that it is to add, or 0 if the size of its kicks is given instead.
        most_level: The most by which it may be raised for that.
    """

    design: Design
    index: int
    closed: tuple[int, ...]
    period: int
    periods: int
    cycles: Indices
    amplitudes: Complexes
    fields: Complexes
    gains: Floats
    open_gains: Floats
    disturbance: Floats
    usual_change: float
    allowed: float = 0.0
    most_level: float = 1.0

    @property
    def stage(self) -> Stage:
        return self.design.stages[self.index]

    @property
    def correctors(self) -> Indices:
        """The stage's correctors that are in use."""
        return np.sort(self.stage.gain.correctors.used)

    @property
    def hz(self) -> Floats:
        return self.cycles * self.stage.loop.sample_hz / self.period

    @property
    def hold(self) -> int:
        """The frames of the fastest stage in one of this stage's."""
        return self.design.actuators.periods[self.index]

    @property
    def frames(self) -> int:
        """For how many frames of the fastest stage it is played."""
        return self.hold * self.period * self.periods

    @property
    def recorded_frames(self) -> int:
        """The record goes on until the last kicks have shown."""
        return self.frames + self.hold * _tail(self.design, self.index)

    @property
    def motions(self) -> Floats:
        """Each line's mean square orbit."""
        return np.asarray(np.abs(self.amplitudes * self.gains) ** 2 / 2)

    @property
    def motion(self) -> float:
        """The rms orbit that it should add."""
        return math.sqrt(self.motions.sum())

    @property
    def peaks(self) -> Floats:
        """The largest kick that each corrector in use can get."""
        return self._by_corrector(np.abs(self.amplitudes))

    @property
    def expected_error(self) -> float:
        """The rms error that the measured entries should have, as a share of their own rms."""
        strengths = _strengths(self.stage)
        responses = own_responses(self.stage, self.hz)
        own = np.abs(self.amplitudes * responses) ** 2
        if self.index == min(self.closed, default=-1):  # A faster stage's kicks tell the rest.
            own *= (self.gains / self.open_gains) ** 2
        information = self.frames / 2 * self._by_corrector(own / self.disturbance)
        return math.sqrt(np.mean(1 / information) / np.mean(strengths**2))

    def moving(self, motion: float, most_kicks: Floats, most_steps: Floats) -> "Sines":
        """Return sines that add this rms orbit, as far as each corrector's two limits let them."""
        without_the_loop = np.linalg.norm(self.amplitudes * self.open_gains) / math.sqrt(2)
        turns = 2 * np.sin(math.pi * self.cycles / self.period)
        steps = self._by_corrector(turns * np.abs(self.amplitudes))
        room = min((most_kicks / self.peaks).min(), (most_steps / steps).min())
        most = min(room, _MOST_CANCELLED * motion / without_the_loop)
        factor = min(motion / self.motion, most)
        amplitudes = factor * self.amplitudes
        level = min(float(most / factor), _MOST_LEVEL)
        return replace(self, amplitudes=amplitudes, allowed=motion, most_level=level)

    def kicking(self, kick: float, most_kicks: Floats, most_steps: Floats) -> "Sines":
        """Return sines whose kicks are together as large as this one at a single corrector."""
        together = float(np.linalg.norm(self.amplitudes)) / math.sqrt(2)
        sizes = np.abs(self.amplitudes) * kick / together
        # Where the step limit is tight, most of it goes to the slowest lines.
        turns = 2 * np.sin(math.pi * self.cycles / self.period)
        shares = turns**-2 / np.resize(self._by_corrector(turns**-2), len(turns))
        is_tight = np.resize(self._by_corrector(turns * sizes) > most_steps, len(turns))
        sizes = np.where(is_tight, np.resize(most_steps, len(turns)) * shares / turns, sizes)
        most = np.minimum(most_kicks, kick)
        sizes /= np.resize(np.maximum(self._by_corrector(sizes) / most, 1), len(turns))
        # Those lines begin and end at zero, from where no ramp is needed.
        phases = np.where(is_tight, -1j, self.amplitudes / np.abs(self.amplitudes))
        return replace(self, amplitudes=np.asarray(sizes * phases, complex))

    @cached_property
    def table(self) -> NDArray[np.float32]:
        """One period, as frames × all of the stage's correctors."""
        spectrum = np.zeros((self.period // 2 + 1, self.stage.response.correctors), np.complex64)
        owners = np.resize(self.correctors, len(self.cycles))
        spectrum[self.cycles, owners] = self.amplitudes * self.period / 2
        return np.ascontiguousarray(np.fft.irfft(spectrum, self.period, axis=0), np.float32)

    def _by_corrector(self, values: Floats) -> Floats:
        return np.asarray(values.reshape(-1, len(self.correctors)).sum(axis=0))


def fewest_frames(design: Design, index: int) -> int:
    """Return the least frames of the fastest stage in which a stage can be measured."""
    period = _period_for(len(design.stages[index].gain.correctors.used))
    return design.actuators.periods[index] * (_FEWEST_PERIODS * period + _tail(design, index))


def sines_for(
    design: Design,
    index: int,
    closed: Sequence[int],
    frames: int,
    disturbance: Floats,
    *,
    once: bool = False,
) -> Sines:
    """Design a stage's excitation, but for its size.

    Args:
        design: The design in force.
        index: The stage's.
        closed: The indices of the stages that steer meanwhile.
        frames: How many frames of the fastest stage it may take: `fewest_frames` or more.
        disturbance: From `disturbance_in`.
        once: Make the period as long as can be. No level can then be learnt from the first.
    """
    stage = design.stages[index]
    count = len(stage.gain.correctors.used)
    own_frames = frames // design.actuators.periods[index] - _tail(design, index)
    # More periods find the level sooner, and longer ones give each corrector more lines.
    periods = np.clip(own_frames // _period_for(_USUAL_LINES * count), *_USUAL_PERIODS).item()
    periods = max(min(periods, own_frames // _period_for(count)), _FEWEST_PERIODS)
    longest = max(_LONGEST_PERIOD, _period_for(_USUAL_LINES * count))
    periods = max(1 if once else periods, math.ceil(own_frames / longest))
    period = own_frames // periods
    cycles = _cycles(stage, period, count)
    hz = cycles * stage.loop.sample_hz / period

    known_hz = np.linspace(0, design.loop.sample_hz / 2, len(disturbance))
    noise = np.interp(hz, known_hz, disturbance)
    strengths = _strengths(stage)
    responses = np.abs(own_responses(stage, hz)) + 1e-9
    fields, sensitivities = _closed_loop(design, index, closed, hz)
    # The quiet frequencies tell most of the matrix, and the others are there for the dynamics.
    shares = np.sqrt(noise.min() / noise).clip(_LEAST_SHARE)
    # Equal kicks give each entry the same error. The model's lag may be wrong, so it counts half.
    sizes = np.sqrt(shares / responses.clip(0.1)) / sensitivities.clip(1 / _MOST_CANCELLED)
    # But a weak corrector's orbit is cheap, and a far stronger one's would crowd out the others.
    ratios = strengths / np.median(strengths)
    weights = ratios.clip(1 / _MOST_STRENGTH, 1) * (ratios / _MOST_STRENGTH).clip(1)
    sizes /= np.resize(weights, len(hz))
    phases = np.exp(1j * math.tau * np.random.default_rng(0).random(len(hz)))
    open_gains = np.resize(strengths, len(hz)) * responses
    timing = period, periods, cycles
    gains = open_gains * sensitivities, open_gains
    turns = 2 * np.sin(math.pi * known_hz / design.loop.sample_hz)
    beam = noise, math.sqrt(np.mean(disturbance * turns**2))
    return Sines(design, index, tuple(closed), *timing, sizes * phases, fields, *gains, *beam)


def disturbance_in(design: Design, orbits: Floats, kicks: Floats) -> Floats:
    """Return how dense the orbit is that the kicks do not explain, from 0 Hz to half the rate.

    The density is the variance of white noise that is as dense, as a mean over the BPMs in use.

    Args:
        design: The design in force.
        orbits: Some frames × BPMs. With too few, the result is flat and all but zero.
        kicks: The same frames × all actuators.
    """
    least = (1e-9 * design.response.millimetre) ** 2
    length = max(_SHORTEST_SEGMENT, (len(orbits) - 1) // _SEGMENTS)
    if len(orbits) <= length:
        return np.full(2, least)
    bpms, stage = design.gain.bpms.used, design.stages[0]
    window = np.hanning(length + 2)[1:-1, None]
    turns = np.fft.rfftfreq(length)
    responses = modelled_responses(stage, turns * stage.loop.sample_hz)
    matrix = stage.in_use(stage.response.matrix)[bpms]
    densities = []
    for end in range(len(orbits), length, -length):
        # Differences keep the static orbit and the drift from leaking into all frequencies.
        parts = orbits[end - length - 1 : end, bpms], kicks[end - length - 1 : end]
        orbit, kick = (np.fft.rfft(window * np.diff(one, axis=0), axis=0) for one in parts)
        left = orbit - (kick[:, design.actuators.spans[0]] * responses) @ matrix.T
        densities.append(np.nan_to_num(np.abs(left) ** 2, posinf=0).mean(axis=1))
    # The median leaves out a transient, such as that of closing the loop.
    density = np.median(densities, axis=0) / np.sum(window**2)
    return np.asarray(
        np.maximum(density / (2 * np.sin(math.pi * turns.clip(turns[1]))) ** 2, least)
    )


def modelled_responses(stage: Stage, hz: Floats) -> Complexes:
    """Return what the design takes each corrector's response to be, as frequencies × correctors."""
    responses = (stage.dynamics or stage.actuator)(hz[:, None])
    return np.broadcast_to(responses, (len(hz), stage.response.correctors))


def own_responses(stage: Stage, hz: Floats) -> Complexes:
    """Return the modelled response of each line's own corrector."""
    owners = np.resize(np.sort(stage.gain.correctors.used), len(hz))
    return modelled_responses(stage, hz)[np.arange(len(hz)), owners]


def _period_for(lines: int) -> int:
    return max(_SHORTEST_PERIOD, math.ceil(lines / _HIGHEST) + 1)


def _tail(design: Design, index: int) -> int:
    """What still moves at the record's end leaks into the lowest lines of a long period."""
    stage = design.stages[index]
    lag = stage.loop.response_seconds * stage.loop.sample_hz - stage.loop.delay
    settling = _TIME_CONSTANTS * max(lag, 0)
    most = len(stage.gain.correctors.used) // 2
    return 2 * stage.loop.whole_delay + (3 if index else 12) + min(round(settling), most)


def _cycles(stage: Stage, period: int, count: int) -> Indices:
    """Rise geometrically, but by at least one from each line to the next."""
    loop, highest = stage.loop, math.floor(_HIGHEST * period)
    each = min(_MOST_LINES, max(_USUAL_LINES, _MOST_IN_ALL // count), highest // count)
    lines = np.arange(each * count)
    top_hz = max(_OVER_THE_CORNER * loop.actuator_hz, _OVER_THE_BANDWIDTH * loop.bandwidth_hz)
    top = min(max(top_hz * period / loop.sample_hz, len(lines)), highest)
    lowest = max(1.0, min(loop.bandwidth_hz * period / loop.sample_hz, top) / 20)
    if each == 1:  # Its only line must not be one that the loop cancels, or the drift hides.
        lowest = max(lowest, (top - count) / 2)
    spare = np.geomspace(lowest, top, len(lines)) - lines if lines[1:].size else np.array([top])
    spare = np.minimum(np.maximum.accumulate(spare), top - lines[-1])
    return np.asarray(lines + spare.astype(np.intp))


def _strengths(stage: Stage) -> Floats:
    """The rms orbit of each corrector's unit kick. Without a matrix, all count alike."""
    used = stage.gain.bpms.used, np.sort(stage.gain.correctors.used)
    strengths = np.sqrt(np.mean(stage.response.matrix[np.ix_(*used)] ** 2, axis=0))
    return np.where(strengths > 0, strengths, strengths.max() or 1)


def _closed_loop(
    design: Design, index: int, closed: Sequence[int], hz: Floats
) -> tuple[Complexes, Floats]:
    """Return `Sines.fields`, and the share of each line's orbit that the loop leaves."""
    count = len(design.stages[index].gain.correctors.used)
    owners = np.arange(len(hz)) % count
    fields = np.eye(count, dtype=complex)[owners]
    if index not in closed or design.stages[index].is_unmeasured:
        return fields, np.ones(len(hz))
    from tuning.analysis.frequency_response import FrequencyResponse  # It imports much of SciPy.

    loop = FrequencyResponse.of([design.stages[at] for at in closed])
    own = np.flatnonzero(loop.joined.stage_of == list(closed).index(index))
    matrix = loop.joined.response[:, own]
    places = np.linspace(0, 1, _MODELLED_FREQUENCIES) ** 2 * (len(hz) - 1)
    knots = hz[np.unique(places.round().astype(np.intp))]
    left = np.zeros(len(hz))
    for knot, unit in zip(knots, np.eye(len(knots)), strict=True):
        weights = np.interp(hz, knots, unit)
        near = np.flatnonzero(weights)
        feedback = loop.fields(knot, matrix)
        orbits = matrix + loop.joined.response @ feedback
        shares = np.linalg.norm(orbits, axis=0) / np.linalg.norm(matrix, axis=0)
        fields[near] += weights[near, None] * feedback[own].T[owners[near]]
        left[near] += weights[near] * shares[owners[near]]
    return fields, left
