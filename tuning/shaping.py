"""Choose the target's shape and the regularisation that leave the least motion of a spectrum.

The target is its lag times 1 plus some sections. They are added one at a time, each where it gains
most, and least squares then moves all of them. docs/explanations/beam.md gives the method.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from symfb.arrays import Complexes, Floats
from symfb.beam import Spectrum
from symfb.design import Design
from symfb.errors import NoDesignError
from symfb.filters import Filter, Section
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
_FIRST_SECTIONS = 2
_EVALUATIONS = 30  # of the slopes, for each section
_STIFFNESS = 1.5  # of the limits
_A_DECADE = 50  # frequencies at which the limits are watched
_ROUND_A_SECTION = np.linspace(-4, 4, 33)  # of its width
_ROUNDS = 6
_SPARE_DB = 0.05
_FRAGILE_DB = tolerances.FRAGILE_DB[0] - 1.5
_MOST_LOSS_DB = 0.5
_BUSIEST = 1.5  # times the rms step of all supplies
_UNSTABLE = 1e3
_EIGENVALUES = np.r_[0, np.geomspace(1e-5, 1, 16)] + 0j


class Shape(NamedTuple):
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
        NoDesignError: No loop is within the limits.
    """
    assert request.max_peak_db is not None
    # The symmetric gain may then lose this much in the peak.
    most_db = request.max_peak_db - min(request.max_loss_db, _MOST_LOSS_DB, request.max_peak_db / 4)
    trial = _Trial(selection, correctors, request.modes)
    if correctors.loop.shape:
        shape = Shape(correctors.loop, request.usual_regularisation)
        if max(trial.excess_db(shape, most_db)) <= _SPARE_DB:
            return shape
    problem = _Problem(trial, request, spectrum, below, most_db - _SPARE_DB)
    parameters = problem.solved(check)
    for _ in range(_ROUNDS):
        # The search knows only the dense loop's modes, at some frequencies.
        shape = problem.shape(parameters)
        peak_db, delay_db, scatter_db = trial.excess_db(shape, most_db)
        if max(peak_db, delay_db, scatter_db) <= 0:
            return shape
        check("bringing the loop within its limits")
        problem.tighten(parameters, peak_db, delay_db, scatter_db)
        is_lost = math.isinf(peak_db)
        parameters = problem.solved(check) if is_lost else problem.improved(parameters)
    raise NoDesignError(
        f"no loop was found with a peak under {request.max_peak_db:g} dB and sound margins; try a "
        "higher --max-peak-db, more regularisation, or fewer lines"
    )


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

    def excess_db(self, shape: Shape, most_db: float) -> tuple[float, float, float]:
        """Return how far the peak is too high: as it is, with a wrong delay, and with scatter."""
        stage = self.stage(shape)
        if not (certify_modes(_EIGENVALUES, shape.loop).stable and certify([stage]).stable):
            return math.inf, 0, 0
        array = ArrayAnalysis(stage)
        scatter = tolerances.likely_peak_on(stage, tolerances.scattered(stage))
        delay = tolerances.peak_with_wrong_delay(array.sensitivity, shape.loop)
        return (
            array.plane_peak_db - most_db,
            delay.db - _FRAGILE_DB - 1,
            scatter.db - _FRAGILE_DB,
        )


class _Problem:
    """The motion and the limits' excess, as residuals of the parameters."""

    def __init__(
        self,
        trial: _Trial,
        request: Request,
        spectrum: Spectrum,
        below: Design | None,
        most_db: float,
    ) -> None:
        selection = trial.selection
        self._loop = loop = replace(trial.correctors.loop, shape=())
        self._stage = trial.stage(Shape(loop, REGULARISATION))
        top = loop.sample_hz / 2
        lowest = min(spectrum.hz[0], loop.bandwidth_hz / 100) / 30
        slow = np.geomspace(lowest, top, round(_A_DECADE * math.log10(top / lowest)))
        ripple = np.linspace(0, top, 8 * (loop.whole_delay + 2))[1:]
        near_lines = [hz + width * _ROUND_A_SECTION for hz, width in loop.line_widths.items()]
        self._watched = np.unique(np.concatenate([slow, ripple, *near_lines]))
        self._slower_peaks = np.ones(len(self._watched))
        if below:  # The stages' sensitivities multiply.
            spectrum, self._slower_peaks = _behind(below, spectrum, self._watched)
        rows = np.arange(selection.response.bpms)
        self._modes = modes = Modes(
            selection.matrix, spectrum.of_bpms(rows, self._stage.gain.bpms.factors)
        )
        self._hz = spectrum.hz
        self._arrival = self._mean_arrival(self._watched)
        self._sizes = np.sqrt(modes.power[:-1] / modes.power.sum() + 1e-30)
        self._ideal = modes.noise[:-1] / (modes.power[:-1] + 1e-300)
        self._rest = (modes.power[-1].sum() - modes.noise[-1].sum()) / modes.power.sum()
        self._rest += np.sum(modes.noise[:-1] * (1 - self._ideal)) / modes.power.sum()
        self._scale = 1.0
        self._most_db = np.array([most_db, _FRAGILE_DB, _FRAGILE_DB])
        given = request.regularisation
        self._regularisations = (
            [_least_regularisation(selection), 1.0] if given is None else [given + 1e-12] * 2
        )
        self._steps = self._step_sizes(selection, request.most_step(loop.sample_hz))

    def shape(self, parameters: Floats) -> Shape:
        bandwidth_hz, regularisation = (
            float(f"{math.exp(one):.4g}") for one in parameters[:_SECTIONS]
        )
        if self._regularisations[0] == self._regularisations[1]:
            regularisation = round(self._regularisations[0] - 1e-12, 12)
        sections = self._sections(parameters)
        return Shape(replace(self._loop, bandwidth_hz=bandwidth_hz, shape=sections), regularisation)

    def solved(self, check: Callable[[str], None]) -> Floats:
        loop = self._loop
        # This is well within any limit on the peak, but for the lines.
        start = loop.sample_hz / (40 * (loop.delay + 1))
        bandwidths = np.minimum(start * 2.0 ** np.arange(4), loop.sample_hz / 8)
        starts = [np.log([hz, self._regularisations[0]]) for hz in bandwidths]
        best = min(starts, key=self._cost)
        self._scale = 1 / math.sqrt(self._variance(best))
        # Where lines rule, no plain loop helps, and it would be regularised away too soon.
        best = self.improved(best, is_regularised=False)
        for count in range(MAX_SHAPE):
            check(f"shaping the loop, with section {count + 1}")
            self._scale = 1 / math.sqrt(self._variance(best))
            more = self.improved(
                self._with_a_section(best), is_regularised=count >= _FIRST_SECTIONS
            )
            if self._cost(best) - self._cost(more) < 2 * _WORTH_A_SECTION:
                return self.improved(best)
            best = more
        return best

    def improved(self, parameters: Floats, *, is_regularised: bool = True) -> Floats:
        sections = (len(parameters) - _SECTIONS) // 4
        top = self._loop.sample_hz / 4
        least, most = self._regularisations
        most = most if is_regularised else least
        slowest = min(self._loop.sample_hz / (200 * (self._loop.delay + 1)), top / 2)
        low = np.r_[
            np.log([slowest, least]),
            [math.log(self._hz[0]), math.log(_LEAST_DAMPING), -np.inf, -np.inf] * sections,
        ]
        high = np.r_[
            np.log([top, most * (1 + 1e-9)]),
            [math.log(1.6 * top), math.log(_MOST_DAMPING), np.inf, np.inf] * sections,
        ]
        start = np.clip(parameters, low, high)
        found = least_squares(
            self._residuals, start, bounds=(low, high), ftol=1e-4, max_nfev=2 * _EVALUATIONS
        )
        return np.asarray(found.x)

    def tighten(
        self, parameters: Floats, peak_db: float, delay_db: float, scatter_db: float
    ) -> None:
        """Lower the limits by what the real loop is past them."""
        self._most_db -= np.clip([peak_db, delay_db, delay_db], 0, 1) + _SPARE_DB * (peak_db > 0)
        least, most = self._regularisations
        if (
            max(peak_db - 1, scatter_db) > 0
        ):  # Correctors that differ are amplified by the weak modes.
            if least < most:
                self._regularisations[0] = min(
                    1.5 * math.exp(parameters[_REGULARISATION]), most / 2
                )
            else:
                self._most_db[0] *= 0.7
        self._most_db = np.maximum(self._most_db, 0.1)

    def _sections(self, parameters: Floats) -> tuple[Section, ...]:
        """A section's gains are scaled so that 1 is about its output at resonance."""
        sections = []
        for log_hz, log_damping, gap_gain, slope_gain in (
            parameters[_SECTIONS:].reshape(-1, 4).tolist()
        ):
            turn, ratio = math.tau * math.exp(log_hz) / self._loop.sample_hz, math.exp(log_damping)
            poles = np.expm1(turn * (np.array([1, -1]) * np.sqrt(complex(ratio**2 - 1)) - ratio))
            stiffness, damping = float(poles.prod().real), float(-poles.sum().real)
            size = 2 * ratio / math.hypot(1, 2 * ratio)
            sections.append(
                Section(stiffness, damping, size * gap_gain, slope_gain * damping / stiffness)
            )
        return tuple(sections)

    def _target(self, parameters: Floats) -> Filter:
        loop = self._loop
        pole = math.exp(-math.tau * math.exp(parameters[_BANDWIDTH]) / loop.sample_hz)
        return loop.target_with(pole, self._sections(parameters))

    def _residuals(self, parameters: Floats) -> Floats:
        loop, modes = self._loop, self._modes
        sections = np.exp(parameters[_SECTIONS:].reshape(-1, 4)[:, :2])
        near = sections[:, :1] * np.exp(np.minimum(sections[:, 1:], 0.3) * _ROUND_A_SECTION)
        watched = np.sort(np.r_[self._watched, np.minimum(near.ravel(), self._watched[-1])])
        hz = np.r_[watched, self._hz]
        target = self._target(parameters)
        undelayed = replace(target, delay=0)(hz)
        inside = 1 - (1 - loop.leak) * undelayed * target.delay_response(hz)
        # The real delay is interpolated as a turn, and the rest as it is.
        turn = np.exp(-1j * math.tau * hz / loop.sample_hz)
        real = undelayed * np.interp(hz, self._watched, self._arrival) * turn**loop.delay
        open_loop = real / inside

        gains = modes.gains(math.exp(parameters[_REGULARISATION]))[:-1, None]
        left = 1 / (1 + gains * open_loop[len(watched) :])
        motion = (self._scale * self._sizes * (left - self._ideal)).ravel()
        steps = np.linalg.norm(self._steps * gains * left * (undelayed / inside)[len(watched) :])

        some = slice(len(watched))
        later = np.array([0, *(delay - loop.delay for delay in tolerances.wrong_delays(loop))])
        loops = open_loop[some] * turn[some] ** later[:, None]
        nearest = np.clip(
            -loops.real / (np.abs(loops) ** 2 + 1e-300), 0, gains[0]
        )  # over all modes
        most = np.tile(10 ** (self._most_db[: len(later), None] / 20), len(watched))
        most[0] = np.maximum(
            most[0] / np.interp(watched, self._watched, self._slower_peaks), min(1.1, most[0, 0])
        )
        excess = np.maximum(1 - most * np.abs(1 + nearest * loops), 0).ravel()
        # The characteristic function of a stable loop does not wind round 0.
        characteristic = inside[some] * (
            1 + np.r_[0 * loops[:1], 0.1 * loops[:1], gains[0] * loops]
        )
        turns = np.angle(characteristic[:, 1:] / characteristic[:, :-1]).sum(axis=1) + np.angle(
            characteristic[:, 0]
        )
        is_unstable = (np.abs(turns) > math.pi).any()
        return np.asarray(
            np.r_[
                motion.real,
                motion.imag,
                _STIFFNESS * excess,
                10 * _STIFFNESS * max(steps - 1, 0),
                _UNSTABLE * is_unstable,
            ]
        )

    def _cost(self, parameters: Floats) -> float:
        return float(np.sum(self._residuals(parameters) ** 2))

    def _variance(self, parameters: Floats) -> float:
        """The true beam's, as a share of the readings' with the loop open."""
        motion = self._residuals(parameters)[: 2 * self._sizes.size] / self._scale
        return max(float(motion @ motion + self._rest), 0.01 * float(motion @ motion), 1e-12)

    def _with_a_section(self, parameters: Floats) -> Floats:
        """Return the parameters with one more section, where it lowers the cost most."""
        best = parameters
        least = math.inf
        lowest = max(4 * self._hz[0], math.exp(parameters[_BANDWIDTH]) / 300)
        evenly = np.geomspace(lowest, self._loop.sample_hz / 3, _TRIED_FREQUENCIES)
        density = self._modes.power.sum(axis=0) / self._modes.spectrum.shares
        is_summit = (density > np.roll(density, 1)) & (density > np.roll(density, -1))
        strongest = np.argsort(-np.where(is_summit, density * self._hz**3, 0))[
            : _TRIED_FREQUENCIES // 3
        ]
        for damping in _TRIED_DAMPINGS:
            for hz in (
                self._hz[strongest]
                if damping == _TRIED_DAMPINGS[0]
                else evenly[:: round(1 + 4 * damping)]
            ):
                idle = np.r_[parameters, math.log(hz), math.log(damping), 0, 0]
                start = self._residuals(idle)
                nudges = 1e-6 * np.eye(len(idle))[-2:]
                slopes = np.array([self._residuals(idle + one) - start for one in nudges]).T
                step = np.linalg.lstsq(slopes, -start)[0] @ nudges
                for trial in (idle + step, idle + step / 4):
                    if (cost := self._cost(trial)) < least:
                        best = trial
                        least = cost
        return best

    def _mean_arrival(self, hz: Floats) -> Complexes:
        """What the correctors do on average behind their equaliser, over an exact delay."""
        loop = self._loop
        arrival = FrequencyResponse.of([self._stage]).joined.arrival(0, hz).mean(axis=1)
        return np.asarray(arrival * np.exp(1j * math.tau * loop.delay * hz / loop.sample_hz))

    def _step_sizes(self, selection: Selection, limit: float | None) -> Floats:
        """Return what turns each group's and band's loop into steps, in units of their limit."""
        modes, stage = self._modes, self._stage
        if limit is None:
            return np.zeros(1)
        weights, hz = stage.gain.correctors.factors, self._hz[:, None]
        supply = (weights / np.abs(replace(stage.actuator, delay=0)(hz))).max(axis=1)
        change = 2 * np.sin(math.pi * self._hz / stage.loop.sample_hz) * supply
        sigma = singular_system(selection.matrix)[1][0] * modes.strengths[:-1, None]
        each = np.sqrt(modes.power[:-1] * len(stage.gain.bpms.used) / np.count_nonzero(weights))
        return np.asarray(DEVIATIONS * _BUSIEST / limit * change * each / sigma)


def _least_regularisation(selection: Selection) -> float:
    """Modes that are weaker than the matrix's own errors must stay damped."""
    matrix = selection.matrix
    noise = selection.response.noise or apparent_noise(matrix)
    size = noise * sum(map(math.sqrt, matrix.shape)) / singular_system(matrix)[1][0]
    return (
        REGULARISATION
        if math.isnan(size)
        else min(max(size, _LEAST_REGULARISATION), REGULARISATION)
    )


def _behind(below: Design, spectrum: Spectrum, hz: Floats) -> tuple[Spectrum, Floats]:
    """Return what the slower stages leave of a spectrum, and their ‖S‖₂ at these frequencies."""
    response = FrequencyResponse.of(below.stages, frame_hz=2 * hz[-1])
    used = response.joined.bpms
    sines = spectrum.sines.copy()
    sines[used] = response.reject(spectrum.hz[spectrum.band_of], sines[used])
    known = response.hz[response.hz > hz[0]]
    peaks = [response.worst(one, is_rough=True) for one in known]
    return replace(spectrum, sines=sines), np.maximum(np.interp(hz, known, peaks), 1)
