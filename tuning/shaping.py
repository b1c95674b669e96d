"""Choose the target's shape and the regularisation that leave the least motion of a spectrum.

The target is its lag times 1 plus some sections. They are added one at a time, each where it gains
most, and least squares then moves all of them. docs/explanations/beam.md gives the method.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from symfb.arrays import Complexes, Floats
from symfb.beam import Spectrum
from symfb.design import Design
from symfb.errors import NoDesignError
from symfb.filters import Section
from symfb.gain import Gain
from symfb.loop import MAX_SHAPE, Loop
from symfb.request import REGULARISATION, Request
from symfb.stability import certify, certify_modes
from symfb.stage import Stage
from tuning.analysis import tolerances
from tuning.analysis.array import DEVIATIONS, ArrayAnalysis
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.analysis.gains import dense_gain, singular_system
from tuning.analysis.motion import Modes
from tuning.analysis.noise import apparent_noise
from tuning.plants import measured_up_to
from tuning.selection import Selection
from tuning.synthesis.plan import Correctors

# The parameters are the logarithms of the bandwidth and the regularisation. Each section's follow:
# the logarithms of its frequency and its damping ratio, and its two gains.
_BANDWIDTH, _REGULARISATION, _SECTIONS = range(3)

_LEAST_DAMPING, _MOST_DAMPING = 0.01, 3.0
_TRIED_DAMPINGS = (0.02, 0.1, 0.5)
_TRIED_FREQUENCIES = 90
_WORTH_A_SECTION = 0.006  # of the motion
_LEAST_REGULARISATION = 1e-3
_REGULARISATION_STEP, _BANDWIDTH_STEP = 1.5, 1.08  # between those that are tried in turn
# Another regularisation must lower the excess by more than tighter limits would, at that cost.
_WORTH_A_STEP_DB, _WORTH_THE_COST_DB = 0.15, 15.0
_FIRST_SECTIONS = 2
_STEPS = 60  # of least squares, for each section
_STIFFNESS = 1.5  # of the limits
_A_DECADE = 50  # frequencies at which the limits are watched
_ROUND_A_SECTION = np.linspace(-4, 4, 33)  # of its width
_ROUNDS = 10  # of tightening the limits
_SPARE_DB = 0.05
_FRAGILE_DB = tolerances.FRAGILE_DB[0] - 1.5
_MOST_LOSS_DB = 0.5
_BUSIEST = 1.5  # times the rms step of all supplies
_MOST_UNMEASURED = 0.45  # of the target: a plain loop's at twice its bandwidth
_UNSTABLE = 1e3
_EIGENVALUES = np.r_[0, np.geomspace(1e-5, 1, 16)] + 0j


class Shape(NamedTuple):
    """What shaping chooses."""

    loop: Loop
    regularisation: float


def shaped(
    selection: Selection,
    correctors: Correctors,
    request: Request,
    spectrum: Spectrum,
    below: Design | None = None,
    check: Callable[[str], None] = lambda _: None,
) -> Shape:
    """Return the loop and the regularisation with which the dense gain leaves the least motion.

    A loop that has a shape already is kept if it is still within the limits.

    Args:
        selection: The matrix. The motion is counted with its BPMs' weights.
        correctors: The loop to start from, and the correctors that it drives.
        request: It has the highest peak, the supplies' limits, and any fixed regularisation.
        spectrum: The readings with the loop open.
        below: The slower stages, which run beside this array.
        check: Is told what is being done, and may end the work by raising.

    Raises:
        NoDesignError: Not even the slowest plain loop is within the limits.
    """
    assert request.max_peak_db is not None
    # The symmetric gain may then lose this much in the peak.
    most_db = request.max_peak_db - min(request.max_loss_db, _MOST_LOSS_DB, request.max_peak_db / 4)
    trial = _Trial(selection, correctors, request.modes)
    if correctors.loop.shape:
        shape = Shape(correctors.loop, request.usual_regularisation)
        if max(trial.excess_db(shape, most_db)) <= _SPARE_DB:
            return shape
    aim_db = max(most_db - _SPARE_DB, most_db / 2)
    search = _Search(trial, request, spectrum, below, aim_db)
    passed = search.within_limits(most_db, check)
    check("comparing with plain loops")
    best = search.best_with_plain_loops(passed, request.max_peak_db)
    if best is None:
        raise NoDesignError(search.obstacle(request.max_peak_db))
    return search.shape(best)


class _Excess(NamedTuple):
    """By how many dB a peak is too high: as the loop is, and with each error that it must bear."""

    peak: float
    wrong_delay: float
    scatter: float

    @property
    def unseen(self) -> float:
        """The part that depends on the regularisation, in ways that the modes do not show."""
        # Tighter limits do little against scatter, so even a small excess of it counts much.
        return max(self.peak, 0) + (1 + self.scatter if self.scatter > 0 else 0)


class _Trial(NamedTuple):
    """The dense loop as it really is, with its weights and its correctors."""

    selection: Selection
    correctors: Correctors
    modes: int | None

    def stage(self, shape: Shape) -> Stage:
        selection, (_, equaliser, dynamics) = self.selection, self.correctors
        dense = dense_gain(selection.matrix, shape.regularisation, self.modes)
        gain = selection.place(Gain.from_matrix(dense))
        return Stage(selection.response, gain, shape.loop, equaliser=equaliser, dynamics=dynamics)

    def excess_db(self, shape: Shape, most_db: float) -> _Excess:
        stage = self.stage(shape)
        if not (certify_modes(_EIGENVALUES, shape.loop).stable and certify([stage]).stable):
            return _Excess(math.inf, 0, 0)
        array = ArrayAnalysis(stage)
        delay_db = tolerances.peak_with_wrong_delay(array.sensitivity, shape.loop).db
        if stage.dynamics:
            delay_db = max(delay_db, array.delay_peak_db)
        scatter = tolerances.likely_peak_on(stage, tolerances.scattered(stage))
        # The search aims at the lower limit, and the scatter's peak is only a lower bound.
        delay_db -= _FRAGILE_DB + 1
        return _Excess(array.plane_peak_db - most_db, delay_db, scatter.db - _FRAGILE_DB)


class _Motion:
    """The true beam's variance as a sum of squares, over the correctable modes and the bands.

    For readings of power P with noise N, a sensitivity S leaves P |S − N/P|² + N (1 − N/P).
    """

    def __init__(self, modes: Modes, stage: Stage, step_limit: float | None) -> None:
        self.modes = modes
        self.hz = modes.spectrum.hz
        power, noise = (one / modes.power.sum() for one in (modes.power, modes.noise))
        self._sizes = np.sqrt(power[:-1] + 1e-30)
        self._ideal = noise[:-1] / (power[:-1] + 1e-300)
        self._fixed = np.sum(noise[:-1] * (1 - self._ideal)) + np.sum(power[-1] - noise[-1])
        self._steps = _step_sizes(modes, stage) / step_limit if step_limit else np.zeros(1)

    def errors(self, sensitivities: Complexes) -> Floats:
        errors = (self._sizes * (sensitivities - self._ideal)).ravel()
        return np.concatenate([errors.real, errors.imag])

    def variance(self, errors: Floats) -> float:
        """As a share of the readings'. Where noise rules, the fixed part is uncertain."""
        squares = float(errors @ errors)
        return max(squares + float(self._fixed), 0.01 * squares, 1e-12)

    def step_excess(self, outputs: Complexes) -> float:
        """How far the busiest supply is past its limit, for the controller's modal outputs."""
        return max(DEVIATIONS * _BUSIEST * float(np.linalg.norm(self._steps * outputs)) - 1, 0)

    def lines(self, count: int) -> Floats:
        """The summits of the spectrum that a loop would leave most of."""
        density = self.modes.power.sum(axis=0) / self.modes.spectrum.shares
        is_summit = (density > np.roll(density, 1)) & (density > np.roll(density, -1))
        return self.hz[np.argsort(-np.where(is_summit, density * self.hz**3, 0))[:count]]


class _Search:
    """Least squares on the motion, with penalties for what is past the limits."""

    def __init__(
        self,
        trial: _Trial,
        request: Request,
        spectrum: Spectrum,
        below: Design | None,
        most_db: float,
    ) -> None:
        self._trial, selection = trial, trial.selection
        self._loop = loop = replace(trial.correctors.loop, shape=())
        stage = trial.stage(Shape(loop, REGULARISATION))
        self._watched = hz = _watched_frequencies(loop, spectrum.hz[0])
        self._slower_peaks = np.ones(len(hz))
        if below:  # The stages' sensitivities multiply.
            spectrum, self._slower_peaks = _behind(below, spectrum, hz)
        weighted = spectrum.of_bpms(np.arange(len(spectrum.noise)), selection.bpm_factors)
        modes = Modes(selection.matrix, weighted)
        self._motion = _Motion(modes, stage, request.most_step(loop.sample_hz))
        # What the correctors do on average behind their equaliser, apart from the delay.
        arrival = FrequencyResponse.of([stage]).joined.arrival(0, hz).mean(axis=1)
        self._misfit = arrival * np.exp(1j * math.tau * loop.delay * hz / loop.sample_hz)
        self._is_measured = stage.dynamics is not None
        self._measured_hz = measured_up_to(stage.dynamics)
        self._most_db = most_db
        self._most_fragile_db = _FRAGILE_DB
        self._given = request.regularisation
        self._floor = request.min_regularisation
        self._least_regularisation = min(max(_least_regularisation(selection), self._floor), 0.5)
        self._most_regularisation = 1.0
        self._regularisations = _ladder(self._least_regularisation, 1, _REGULARISATION_STEP)
        if self._given is not None:
            self._regularisations = self._regularisations[:1]  # It is then not used.
        self._most_hz = min(loop.sample_hz / 4, request.max_bandwidth_hz or math.inf)
        # A plain loop that is this slow has a peak of about a quarter of the limit, or less.
        slow_hz = min(most_db, 1) * loop.sample_hz / (200 * (loop.delay + 1))
        self._slowest_hz = min(slow_hz, self._most_hz / 2)
        self._scale = 1.0  # It makes the motion's part of the cost about 1.

    def shape(self, parameters: Floats) -> Shape:
        bandwidth_hz, regularisation = (
            float(f"{one:.4g}") for one in np.exp(parameters[:_SECTIONS])
        )
        bandwidth_hz = min(bandwidth_hz, self._most_hz)
        regularisation = max(regularisation, self._floor)
        loop = replace(self._loop, bandwidth_hz=bandwidth_hz, shape=self._sections(parameters))
        return Shape(loop, regularisation if self._given is None else self._given)

    def within_limits(self, most_db: float, check: Callable[[str], None]) -> list[Floats]:
        """Return the parameters of the shaped loops that passed as they really are, if any did.

        Least squares knows only the dense loop's modes, at some frequencies. So its limits are
        tightened until what it finds passes.
        """
        passed: list[Floats] = []
        parameters = self._from_scratch(check)
        for _ in range(_ROUNDS):
            excess = self._excess(parameters, most_db)
            if max(excess) <= 0:
                return [*passed, parameters]
            check("bringing the loop within its limits")
            parameters, excess = self._regularised(parameters, excess, most_db)
            if max(excess) <= 0:
                passed.append(parameters)
            self._tighten(excess)
            is_unstable = math.isinf(excess.peak)
            parameters = self._from_scratch(check) if is_unstable else self._improved(parameters)
        return passed

    def best_with_plain_loops(self, passed: list[Floats], most_db: float) -> Floats | None:
        """Return the best of these loops and of all plain ones that pass, with no tightening."""
        self._most_db, self._most_fragile_db = most_db, _FRAGILE_DB + 1
        best = min(passed, key=self._cost, default=None)
        bandwidths = _ladder(self._slowest_hz, self._most_hz, _BANDWIDTH_STEP)

        @cache
        def fails(hz: float, regularisation: float) -> bool:
            return max(self._excess(np.log([hz, regularisation]), most_db)) > 0

        for regularisation in self._regularisations:
            to_beat = math.inf if best is None else self._cost(best)
            costs = {hz: self._cost(np.log([hz, regularisation])) for hz in bandwidths}
            better = [hz for hz in bandwidths if costs[hz] < to_beat]
            # The test is costly. A slower loop has more margin, so those that pass come first.
            count = bisect_left(better, True, key=partial(fails, regularisation=regularisation))
            for hz in sorted(better[:count], key=costs.__getitem__):
                if not fails(hz, regularisation=regularisation):
                    best = np.log([hz, regularisation])
                    break
        return best

    def obstacle(self, most_db: float) -> str:
        """Say why not even the slowest plain loop passes."""
        slowest = (np.log([self._slowest_hz, one]) for one in self._regularisations)
        excesses = [self._excess(one, most_db) for one in slowest]
        peaks = [most_db + one.peak for one in excesses if max(one.wrong_delay, one.scatter) <= 0]
        peak_db = min(peaks, default=math.inf)
        advice = "fewer lines" if self._loop.reject_hz else "setting odd correctors aside"
        if self._trial.selection.bpms.weights is not None:
            # What a weighted fit leaves of an orbit can be larger than that orbit, even at 0 Hz.
            advice = "more even BPM weights"
        if math.isinf(peak_db):
            return f"even the slowest loop cannot bear a wrong delay and scatter; try {advice}"
        return (
            f"even the slowest loop has a peak of {peak_db:.1f} dB, past {most_db:g}; "
            f"try {advice}, or --max-peak-db {math.ceil(peak_db + _MOST_LOSS_DB)}"
        )

    def _from_scratch(self, check: Callable[[str], None]) -> Floats:
        """Return the parameters of the best loop that is found."""
        loop = self._loop
        cautious_hz = loop.sample_hz / (40 * (loop.delay + 1))
        bandwidths = np.minimum(cautious_hz * 2.0 ** np.arange(4), self._most_hz / 2)
        starts = (np.log([hz, self._least_regularisation]) for hz in bandwidths)
        best = self._rescaled(min(starts, key=self._cost))
        # Where lines rule, no plain loop helps, and it would be regularised away too soon.
        best = self._improved(best, is_regularised=False)
        for count in range(MAX_SHAPE):
            check(f"shaping the loop, with section {count + 1}")
            more = self._with_a_section(self._rescaled(best))
            more = self._improved(more, is_regularised=count >= _FIRST_SECTIONS)
            if self._cost(best) - self._cost(more) < 2 * _WORTH_A_SECTION:
                return self._improved(best)
            best = more
        return best

    def _improved(self, parameters: Floats, *, is_regularised: bool = True) -> Floats:
        """Return the nearest minimum, with the least regularisation unless `is_regularised`."""
        loop, least = self._loop, self._least_regularisation
        sections = (len(parameters) - _SECTIONS) // 4
        low = [*np.log([self._slowest_hz, least])]
        most = self._most_regularisation if is_regularised else least
        high = [*np.log([self._most_hz, max(most, least * (1 + 1e-9))])]
        low += [*np.log([self._motion.hz[0], _LEAST_DAMPING]), -np.inf, -np.inf] * sections
        high += [*np.log([0.4 * loop.sample_hz, _MOST_DAMPING]), np.inf, np.inf] * sections
        start = np.clip(parameters, low, high)
        bounds = np.array(low), np.array(high)
        found = least_squares(self._residuals, start, bounds=bounds, ftol=1e-4, max_nfev=_STEPS)
        return np.asarray(found.x)

    def _excess(self, parameters: Floats, most_db: float) -> _Excess:
        return self._trial.excess_db(self.shape(parameters), most_db)

    def _regularised(
        self, parameters: Floats, excess: _Excess, most_db: float
    ) -> tuple[Floats, _Excess]:
        """Move to a regularisation nearby with less excess, and bound the search by it.

        Correctors that differ need more, for the weak modes amplify their errors. BPM weights may
        need less: the beam peaks wherever the loop corrects some modes and not the others.
        """
        if self._given is not None:
            return parameters, excess
        moves = np.log(self._regularisations) - parameters[_REGULARISATION]
        if self._trial.selection.bpms.weights is None:
            moves = moves[moves > 0]
        best, to_beat, cost = parameters, excess.unseen, self._cost(parameters)
        for move in sorted(moves, key=abs):
            moved = parameters.copy()
            moved[_REGULARISATION] += move
            price = _WORTH_A_STEP_DB * max(abs(move) / math.log(_REGULARISATION_STEP), 1)
            price += _WORTH_THE_COST_DB * max(self._cost(moved) - cost, 0)
            if price >= to_beat:
                continue
            found = self._excess(moved, most_db)
            if found.unseen + price < to_beat:
                best, excess, to_beat = moved, found, found.unseen + price
                chosen = math.exp(moved[_REGULARISATION])
                bounds = (chosen, 1.0) if move > 0 else (self._regularisations[0], chosen)
                self._least_regularisation, self._most_regularisation = bounds
        return best, excess

    def _tighten(self, excess: _Excess) -> None:
        """Lower the limits by what the real loop is past them."""
        if excess.peak > 1 or excess.scatter > 0:
            self._most_db *= 0.7
        elif excess.peak > 0:
            self._most_db = max(self._most_db - excess.peak - _SPARE_DB, self._most_db / 2)
        if excess.wrong_delay > 0:
            self._most_fragile_db -= min(excess.wrong_delay + _SPARE_DB, 2)

    def _sections(self, parameters: Floats) -> tuple[Section, ...]:
        """A section's gains are scaled so that 1 is about its output at resonance."""
        sections = []
        for log_hz, log_ratio, gap_gain, slope_gain in (
            parameters[_SECTIONS:].reshape(-1, 4).tolist()
        ):
            turn = math.tau * math.exp(log_hz) / self._loop.sample_hz
            ratio = math.exp(log_ratio)
            poles = np.expm1(turn * (np.array([1, -1]) * np.sqrt(complex(ratio**2 - 1)) - ratio))
            stiffness = float(poles.prod().real)
            damping = float(-poles.sum().real)
            gap_gain *= 2 * ratio / math.hypot(1, 2 * ratio)
            sections.append(Section(stiffness, damping, gap_gain, slope_gain * damping / stiffness))
        return tuple(sections)

    def _residuals(self, parameters: Floats) -> Floats:
        """Return the motion's errors, and then the penalties."""
        loop, motion = self._loop, self._motion
        centres, ratios = np.exp(parameters[_SECTIONS:].reshape(-1, 4)[:, :2]).T[..., None]
        near = centres * np.exp(np.minimum(ratios, 0.3) * _ROUND_A_SECTION)
        watched = np.sort(np.r_[self._watched, np.minimum(near.ravel(), self._watched[-1])])
        hz = np.r_[watched, motion.hz]
        pole = math.exp(-math.tau * math.exp(parameters[_BANDWIDTH]) / loop.sample_hz)
        target = loop.target_with(pole, self._sections(parameters))
        undelayed = replace(target, delay=0)(hz)
        inside = 1 - (1 - loop.leak) * undelayed * target.delay_response(hz)
        delay = np.exp(-1j * math.tau * loop.delay * hz / loop.sample_hz)
        open_loop = undelayed / inside * delay * np.interp(hz, self._watched, self._misfit)

        limited, bands = slice(len(watched)), slice(len(watched), None)
        own = math.exp(parameters[_REGULARISATION]) if self._given is None else self._given
        gains = motion.modes.gains(own)[:-1, None]
        sensitivities = 1 / (1 + gains * open_loop[bands])
        outputs = gains * sensitivities * (undelayed / inside)[bands]
        loops = self._limited_loops(watched, (undelayed / inside)[limited], open_loop[limited])
        peaks = self._peak_penalties(watched, inside[limited], loops, gains[0, 0])
        steps = 10 * _STIFFNESS * motion.step_excess(outputs)
        blind = np.abs(undelayed[limited][watched >= self._measured_hz]).max(initial=0)
        others = [steps, 10 * _STIFFNESS * max(blind - _MOST_UNMEASURED, 0)]
        return np.concatenate([self._scale * motion.errors(sensitivities), peaks, others])

    def _limited_loops(self, hz: Floats, undelayed: Complexes, real: Complexes) -> Complexes:
        """The real loop, and then those that need only not be fragile.

        The model is among them, so that no shape leans on the real correctors' roll-off.
        """
        loop = self._loop
        delays = tolerances.wrong_delays(loop)
        loops = [real]
        if self._is_measured:
            turn = -1j * math.tau * hz / loop.sample_hz
            loops += [real * np.exp(turn * (delay - loop.delay)) for delay in delays]
            delays.append(loop.delay)
        loops += [undelayed * replace(loop.actuator, delay=at).delay_response(hz) for at in delays]
        return np.array(loops)

    def _peak_penalties(
        self, hz: Floats, inside: Complexes, loops: Complexes, most_gain: float
    ) -> Floats:
        """How far any mode peaks too high, for each loop and frequency; then for instability."""
        worst_gains = np.clip(-loops.real / (np.abs(loops) ** 2 + 1e-300), 0, most_gain)
        whole = 10 ** (self._most_db / 20)
        most = np.full(loops.shape, 10 ** (self._most_fragile_db / 20))
        most[0] = np.maximum(
            whole / np.interp(hz, self._watched, self._slower_peaks), min(whole, 1.1)
        )
        excess = np.maximum(1 - most * np.abs(1 + worst_gains * loops), 0)
        # The characteristic function of a stable loop does not wind round 0.
        functions = inside * (1 + np.vstack([0 * loops[0], 0.1 * loops[0], most_gain * loops]))
        turns = np.angle(functions[:, 1:] / functions[:, :-1]).sum(axis=1)
        is_unstable = (np.abs(np.angle(functions[:, 0]) + turns) > math.pi).any()
        return np.append(_STIFFNESS * excess, _UNSTABLE * is_unstable)

    def _cost(self, parameters: Floats) -> float:
        return float(np.sum(self._residuals(parameters) ** 2))

    def _rescaled(self, parameters: Floats) -> Floats:
        """Make the cost relative to these parameters' motion, and return them."""
        count = 2 * self._motion.modes.power[:-1].size
        errors = self._residuals(parameters)[:count] / self._scale
        self._scale = 1 / math.sqrt(self._motion.variance(errors))
        return parameters

    def _with_a_section(self, parameters: Floats) -> Floats:
        """Return the parameters with one more section: narrow at a line, or broad anywhere."""
        lowest = max(4 * self._motion.hz[0], math.exp(parameters[_BANDWIDTH]) / 300)
        evenly = np.geomspace(lowest, self._loop.sample_hz / 3, _TRIED_FREQUENCIES)
        places = self._motion.lines(_TRIED_FREQUENCIES // 3), evenly, evenly[::3]
        trials = []
        for ratio, frequencies in zip(_TRIED_DAMPINGS, places, strict=True):
            for hz in frequencies:
                idle = np.r_[parameters, math.log(hz), math.log(ratio), 0, 0]
                start = self._residuals(idle)
                nudges = 1e-6 * np.eye(len(idle))[-2:]
                slopes = np.array([self._residuals(idle + one) - start for one in nudges]).T
                step = np.linalg.lstsq(slopes, -start)[0] @ nudges
                trials += [idle + step, idle + step / 4]
        return np.asarray(min(trials, key=self._cost))


def _ladder(lowest: float, highest: float, step: float) -> Floats:
    return np.geomspace(lowest, highest, math.ceil(math.log(highest / lowest, step)) + 1)


def _watched_frequencies(loop: Loop, lowest_band_hz: float) -> Floats:
    """Return where the limits are watched, apart from the frequencies round each section."""
    top = loop.sample_hz / 2
    lowest = min(lowest_band_hz, loop.bandwidth_hz / 100) / 30
    slow = np.geomspace(lowest, top, round(_A_DECADE * math.log10(top / lowest)))
    ripple = np.linspace(0, top, 8 * (loop.whole_delay + 2))[1:]
    near_lines = [hz + width * _ROUND_A_SECTION for hz, width in loop.line_widths.items()]
    return np.unique(np.concatenate([slow, ripple, *near_lines]))


def _step_sizes(modes: Modes, stage: Stage) -> Floats:
    """Return a supply's rms step for each group and band, if the controller's output is 1."""
    hz, weights = modes.spectrum.hz, stage.gain.correctors.factors
    slowest = (weights / np.abs(replace(stage.actuator, delay=0)(hz[:, None]))).max(axis=1)
    change = 2 * np.sin(math.pi * hz / stage.loop.sample_hz)
    strengths = singular_system(stage.weighted_pair()[0])[1][0] * modes.strengths[:-1, None]
    orbits = np.sqrt(modes.power[:-1] * len(stage.gain.bpms.used) / np.count_nonzero(weights))
    return np.asarray(change * slowest * orbits / strengths)


def _least_regularisation(selection: Selection) -> float:
    """Modes that are weaker than the matrix's own errors must stay damped."""
    matrix = selection.matrix
    noise = selection.response.noise or apparent_noise(matrix)
    size = noise * sum(map(math.sqrt, matrix.shape)) / singular_system(matrix)[1][0]
    if math.isnan(size):
        return REGULARISATION
    return min(max(float(size), _LEAST_REGULARISATION), REGULARISATION)


def _behind(below: Design, spectrum: Spectrum, hz: Floats) -> tuple[Spectrum, Floats]:
    """Return what the slower stages leave of a spectrum, and their ‖S‖₂ at these frequencies."""
    response = FrequencyResponse.of(below.stages, frame_hz=2 * hz[-1])
    used = response.joined.bpms
    sines = spectrum.sines.copy()
    sines[used] = response.reject(spectrum.hz[spectrum.band_of], sines[used])
    known = response.hz[response.hz > hz[0]]
    peaks = [response.worst(one, is_rough=True) for one in known]
    return replace(spectrum, sines=sines), np.maximum(np.interp(hz, known, peaks), 1)
