"""The figures of one array of correctors, closed alone.

Figures of the beam and the kicks are physical. Those that compare the gain with the dense one, and
the paper's measures, count the devices with their weights, as tuning does.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.filters import Dynamics
from symfb.plant import Plant
from symfb.request import MOST_FOR_ALL_FIGURES, REGULARISATION
from symfb.stage import Stage
from tuning import words
from tuning.analysis import paper, performance, tolerances
from tuning.analysis.coupling import BothPlanes
from tuning.analysis.figures import Analysed, Figures, figure
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.analysis.gains import dense_gain
from tuning.analysis.linalg import norm
from tuning.analysis.noise import apparent_noise
from tuning.analysis.nyquist import Margins, margins
from tuning.analysis.resolvent import quick_norm
from tuning.analysis.sensitivity import DenseSensitivity, Sensitivity, sensitivity_of
from tuning.analysis.sweep import Highest, Sweep

PEAK_DB = 6.0, 12.0
DEVIATIONS = 4  # A supply should reach its limit only at this many times its rms step.

_POWERS = (1, 2, 4, 8)
_ROUNDING = 1e-9
_NO_BOOST = 1.05
_STEP_FREQUENCIES = 24


class ArrayAnalysis(Analysed):
    """Each figure is worked out when it is first asked for.

    Args:
        stage: It has no stage beneath it, and is stable on its own response and dynamics.
        magnets: The orbits of kicks that are not the array's own, by the name of what makes them.
        other_plane: The other plane's stages, where the matrix couples the planes.
        all_figures: Whether even a very large ring gets the costly figures.
    """

    def __init__(
        self,
        stage: Stage,
        magnets: tuple[str, Floats] | None = None,
        other_plane: Sequence[Stage] | None = None,
        *,
        all_figures: bool = False,
    ) -> None:
        self.stage = stage
        self.loop = stage.loop
        self.all_figures = all_figures or max(stage.response.matrix.shape) <= MOST_FOR_ALL_FIGURES
        self._magnets = magnets
        self._other_plane = other_plane

    @figure("Ring and loop", "Response matrix", lambda it: words.ring_text(it.stage))
    def source(self) -> str:
        return self.stage.response.source

    @figure("Ring and loop", "Loop", lambda it: words.loop_text(it.stage))
    def bandwidth_hz(self) -> float:
        return self.loop.bandwidth_hz

    @figure()
    def modes(self) -> int | None:
        return self.stage.modes

    @figure("Ring and loop", "Correctors", lambda it: words.correctors_text(it.stage))
    def equaliser_sections(self) -> int:
        return len(self.stage.equaliser.sections) if self.stage.equaliser else 0

    @figure(
        "Ring and loop",
        "Their worst misfit",
        lambda it: (
            f"{it.misfit:.1%}, at {it.corrector_name(it.misfits)}" if it.stage.dynamics else ""
        ),
        "the share of the target response by which a real corrector misses its model",
    )
    def misfit(self) -> float:
        return float(self.misfits.max())

    @figure("Ring and loop", "Method")
    def method(self) -> str:
        return self.stage.method

    @figure("Ring and loop", "Symmetry")
    def symmetry(self) -> str:
        return self.stage.gain.symmetry.name

    @figure("Ring and loop", "Noise allowed for", lambda it: it.noise_text(it.matrix_noise))
    def matrix_noise(self) -> float:
        return self.stage.response.noise

    @figure(
        "Performance",
        "Loss against dense",
        lambda it: words.level_text(it.loss_db, it.loss_hz),
        "in the peak, or for the recorded motion, or else for random kicks at any frequency",
    )
    def loss_db(self) -> float:
        return math.nan if self.stage.is_rf else self._loss.db

    @figure()
    def loss_hz(self) -> float:
        return self._loss.hz

    @figure(
        "Performance",
        "Sensitivity peak",
        lambda it: words.level_text(it.peak_db, it.peak_hz) + it.peak_scope,
        "of ‖S‖₂, for the true beam",
        limits=PEAK_DB,
    )
    def peak_db(self) -> float:
        return self.peak.db

    @figure()
    def peak_hz(self) -> float:
        return self.peak.hz

    @figure()
    def plane_peak_db(self) -> float:
        return self.plane_peak.db

    @figure(
        "Performance",
        "Static rejection",
        lambda it: f"{it.magnet_rejection_db:z.0f} dB for {it.magnet_name}",
        "of orbits that its own correctors do not make",
    )
    def magnet_rejection_db(self) -> float:
        if not self._magnets:
            return math.nan
        response = self.frequency_response
        return response.static_rejection_db(self._magnets[1][response.joined.bpms])

    @figure(
        "Performance",
        "Best static rejection",
        "{:z.0f} dB, for kicks at its own correctors",
        "other magnets' kicks fall far less",
    )
    def static_rejection_db(self) -> float:
        return performance.static_rejection_db(self.sensitivity, self.loop)

    @figure(
        "Performance",
        "Worst bandwidth",
        lambda it: it.beside_dense("worst_bandwidth_hz", "Hz"),
        "up to here, every correctable orbit falls by 3 dB",
    )
    def worst_bandwidth_hz(self) -> float:
        return performance.bandwidth(self.sensitivity, self.loop)

    @figure()
    def dense_worst_bandwidth_hz(self) -> float:
        return performance.bandwidth(self.dense, self.loop)

    @figure("Performance", "Rejected lines", lambda it: words.lines_text(it.lines))
    def lines(self) -> list[Figures]:
        rejections = performance.line_rejection(self.sensitivity, self.loop)
        return [Figures(line._asdict()) for line in rejections]

    @figure(
        "Performance",
        "Cost of the notches",
        lambda it: words.level_text(it.line_cost_db, it.line_cost_hz),
        "the most that random kicks lose at other frequencies",
        limits=(3.0, 10.0),
    )
    def line_cost_db(self) -> float:
        return self._line_cost.db if self.loop.reject_hz else math.nan

    @figure()
    def line_cost_hz(self) -> float:
        return self._line_cost.hz if self.loop.reject_hz else math.nan

    @figure(
        "Margins",
        "Gain margin",
        lambda it: it.margin_text(it.gain_margin_db, "dB"),
        "how much stronger all correctors may be",
        limits=(6.0, 3.0),
    )
    def gain_margin_db(self) -> float:
        return self.margins.gain_db

    @figure(
        "Margins",
        "Phase margin",
        lambda it: it.margin_text(it.phase_margin_deg, "degrees"),
        limits=(30.0, 15.0),
    )
    def phase_margin_deg(self) -> float:
        return self.margins.phase_deg

    @figure(
        "Margins",
        "Delay margin",
        lambda it: (
            "at least " * bool(it.stage.dynamics)
            + words.delay_text(it.delay_margin_seconds, it.loop)
        ),
        "on top of the design's delay",
    )
    def delay_margin_seconds(self) -> float:
        return self.margins.delay_seconds

    @figure(
        "Margins",
        "Peak with a wrong delay",
        lambda it: words.peak_text(it.delay_peak_db),
        "a frame longer or shorter",
        limits=tolerances.FRAGILE_DB,
    )
    def delay_peak_db(self) -> float:
        dynamics, loop = self.stage.dynamics, self.loop
        if not dynamics:
            return tolerances.peak_with_wrong_delay(self.sensitivity, loop).db
        later = (dynamics.delayed(delay - loop.delay) for delay in tolerances.wrong_delays(loop))
        return max(map(self._peak_on, later)).db

    @figure(
        "Margins",
        "Peak with scatter",
        lambda it: f"{words.peak_text(it.scatter_peak_db)}, for {it.scatter:.0%}",
        "rms, in the correctors' corner frequencies",
        limits=tolerances.FRAGILE_DB,
        is_costly=True,
    )
    def scatter_peak_db(self) -> float:
        return self._peak_on(tolerances.scattered(self.stage)).db

    @figure()
    def scatter(self) -> float:
        return tolerances.scatter_of(self.stage)

    @figure(
        "Margins",
        "Robustness margin",
        lambda it: it.robustness_text,
        "any error in R of smaller 2-norm is safe",
        is_costly=True,
    )
    def robustness_margin(self) -> float:
        return 1 / self._effort.value if self._effort.value else math.inf

    @figure(is_costly=True)
    def robustness_hz(self) -> float:
        return self._effort.hz

    @figure(is_costly=True)
    def dense_robustness_margin(self) -> float:
        return 1 / performance.peak_effort(self.dense, self.loop).value

    @figure(
        "Margins",
        "Noise that it bears",
        lambda it: it.noise_text(it.bearable_noise),
        "rms of random errors in the entries of R",
    )
    def bearable_noise(self) -> float:
        return performance.bearable_noise(self.sensitivity, self.loop)

    @figure(
        "Margins",
        "Noise that R shows",
        lambda it: it.noise_text(it.apparent_noise),
        "beyond what betatron waves explain",
    )
    def apparent_noise(self) -> float:
        return apparent_noise(self.stage.in_use(self.stage.measured_matrix))

    @figure(
        "Margins",
        "Kicks from BPM noise",
        lambda it: it.beside_dense("noise_kicks", it.gain_unit),
        "rms, for white noise of rms 1",
    )
    def noise_kicks(self) -> float:
        return self._noise_kicks(self.sensitivity)

    @figure()
    def dense_noise_kicks(self) -> float:
        return self._noise_kicks(self.dense)

    @figure(
        "Margins",
        "Largest boost",
        lambda it: it.boost_text,
        "a supply's swing for a fast orbit, over that for the same orbit when static",
    )
    def boost(self) -> float:
        return float(self.boosts.max())

    @figure(
        "Margins",
        "Noise at the slew limit",
        lambda it: f"{words.rounded(it.slew_noise_um)} um",
        "this much BPM noise, rms, takes the busiest supply to its limit",
        limits=(1.0, 0.2),
    )
    def slew_noise_um(self) -> float:
        limit = self.stage.request.most_step(self.loop.sample_hz)
        return math.nan if limit is None else limit / (DEVIATIONS * float(self.noise_steps.max()))

    @figure(
        "Margins",
        "Norm of the gain",
        lambda it: f"{it.gain_norm:.5g} {it.gain_unit}".strip(),
        "‖K‖₂",
    )
    def gain_norm(self) -> float:
        return norm(self.pair[1])

    @figure(
        "Approximation",
        "Performance error",
        lambda it: it.error_text(it.performance_error) + it.bound_text,
        "the largest ‖S − S of dense‖₂",
        is_costly=True,
    )
    def performance_error(self) -> float:
        return self._error.value

    @figure(is_costly=True)
    def performance_bound(self) -> float:
        stage = self.stage
        hz = self._error.hz or Sweep(self.loop, self._weighted.eigenvalues).hz[0]
        response, gain = self.pair
        return performance.performance_bound(
            response, gain, self.loop, hz, stage.regularisation, modes=stage.modes
        ).item()

    @figure("Approximation", "Spectral radius", lambda it: it.error_text(it.rho), "of Φ")
    def rho(self) -> float:
        return self._weighted.error_radius(self.stage.regularisation, self.stage.modes)

    @figure("Approximation", "Norm of the error", lambda it: it.error_text(it.phi_norm), "‖Φ‖₂")
    def phi_norm(self) -> float:
        return quick_norm(self.phi)

    @figure()
    def power_bounds(self) -> dict[int, float]:
        if not self.all_figures:
            return dict.fromkeys(_POWERS, math.nan) | {1: self.phi_norm}
        return {power: paper.power_bound(self.phi, power) for power in _POWERS}

    @figure(is_costly=True)
    def delta_norm(self) -> float | None:
        return None if self.stage.regularisation else norm(paper.approximation_error(*self.pair))

    @figure(
        "Approximation",
        "Ring's asymmetry",
        lambda it: it.asymmetry_text,
        "by 2-norm, mean entry and largest entry",
    )
    def frobenius_error(self) -> dict[str, float]:
        if not self.all_figures:
            return dict.fromkeys(paper.ErrorMeasures._fields, math.nan)
        rest = self.slots - self.stage.gain.symmetry.project(self.slots)
        return paper.error_measures(self.slots, rest)._asdict()

    @figure(is_costly=True)
    def symmetry_distance(self) -> float:
        return paper.symmetry_distance(self.slots, self.stage.gain.symmetry)

    @figure(is_costly=True)
    def gershgorin_bound(self) -> float:
        return paper.gershgorin_bound(self.slots, self.stage.gain.symmetry)

    @figure(is_costly=True)
    def dominance_ratio(self) -> float:
        return paper.dominance_ratio(self.slots, self.stage.gain.symmetry)

    @figure(
        "Cost",
        "Coefficients",
        lambda it: words.saving_text(it.coefficients, it.dense_coefficients),
        "independent reals in K",
    )
    def coefficients(self) -> int:
        return self.stage.gain.coefficients

    @figure()
    def dense_coefficients(self) -> int:
        return self.stage.response.matrix.size

    @figure("Cost", "Structure", lambda it: words.structure_text(it.stage.gain))
    def rank(self) -> int:
        return self.stage.gain.rank

    @figure()
    def border_bpms(self) -> list[int]:
        return list(map(int, self.stage.gain.bpms.border))

    @figure()
    def border_correctors(self) -> list[int]:
        return list(map(int, self.stage.gain.correctors.border))

    @figure()
    def set_aside_bpms(self) -> list[int]:
        return list(map(int, self.stage.gain.bpms.set_aside))

    @figure()
    def set_aside_correctors(self) -> list[int]:
        return list(map(int, self.stage.gain.correctors.set_aside))

    # What the figures are made from.

    @cached_property
    def pair(self) -> tuple[Floats, Floats]:
        """R and K as tuning sees them."""
        return self.stage.weighted_pair()

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """That of the true beam, with the correctors as they are modelled."""
        stage = self.stage
        if not stage.gain.is_weighted:
            return self._weighted
        return sensitivity_of(stage.in_use(stage.response.matrix), stage.gain.matrix())

    @cached_property
    def dense_stage(self) -> Stage:
        """The same stage with the dense gain for its matrix."""
        return self._with_dense_gain(self.stage.regularisation, self.stage.modes)

    @cached_property
    def dense(self) -> Sensitivity | DenseSensitivity:
        """The same as `sensitivity`, for the dense gain."""
        return self._dense_sensitivity(self.stage.regularisation, self.stage.modes)

    @cached_property
    def frequency_response(self) -> FrequencyResponse:
        """The closed loop with the correctors as they really are."""
        return FrequencyResponse.of([self.stage])

    @cached_property
    def both_planes(self) -> BothPlanes | None:
        """None if the matrix does not couple the planes, or if no loop fits the other one."""
        try:
            return BothPlanes.of([self.stage], Plant.of([self.stage]), self._other_plane)
        except InputError:
            if self._other_plane:
                raise
            return None

    @cached_property
    def plane_peak(self) -> Highest:
        """The sensitivity's peak, with the other plane's loop open."""
        stage = self.stage
        if stage.is_rf:  # It has only one mode.
            hz = Sweep(self.loop, stage.eigenvalues).hz
            sizes = 1 / np.abs(1 + self.loop.open_loop(hz) * stage.eigenvalues[0])
            return Highest(float(sizes.max()), float(hz[sizes.argmax()]))
        if stage.dynamics:
            return self.frequency_response.peak()
        return performance.peak(self.sensitivity, self.loop)

    @property
    def peak(self) -> Highest:
        """The sensitivity's peak, of both planes together where the matrix couples them."""
        return self.both_planes.peak if self.both_planes and self._is_coupled else self.plane_peak

    @cached_property
    def margins(self) -> Margins:
        """On measured correctors these are the least that the sensitivity's peak guarantees."""
        modelled = margins(self.stage.eigenvalues, self.loop)
        if not self.stage.dynamics:
            return modelled
        distance = min(1 / self.plane_peak.value, 1 - _ROUNDING)  # of every locus from −1
        phase_deg = min(math.degrees(2 * math.asin(distance / 2)), modelled.phase_deg)
        share = phase_deg / modelled.phase_deg if math.isfinite(modelled.phase_deg) else 1
        return Margins(-20 * math.log10(1 - distance), phase_deg, share * modelled.delay_seconds)

    @cached_property
    def phi(self) -> Floats:
        """The paper's error matrix Φ."""
        return paper.error_matrix(*self.pair, self.stage.regularisation, self.stage.modes)

    @cached_property
    def slots(self) -> Floats:
        """R in the order of the symmetry's slots."""
        return paper.regular_ring(self.stage)

    @cached_property
    def misfits(self) -> Floats:
        return tolerances.misfits(self.stage)

    @cached_property
    def boosts(self) -> Floats:
        """For each corrector, the largest |T/g|, or 0 if it is set aside."""
        hz = Sweep(self.loop).hz[:, None]
        sizes = replace(self.loop.target, delay=0)(hz) / replace(self.stage.actuator, delay=0)(hz)
        return np.asarray(np.abs(sizes).max(axis=0) * (self.stage.gain.correctors.factors > 0))

    @cached_property
    def noise_steps(self) -> Floats:
        """For each corrector, the rms change of its kick in a frame, for 1 µm of BPM noise."""
        loop, response = self.loop, self.frequency_response
        top = loop.sample_hz / 2
        slow = np.geomspace(loop.bandwidth_hz / 10, top, _STEP_FREQUENCIES)
        hz = np.union1d(slow, np.linspace(0, top, _STEP_FREQUENCIES)[1:])[:-1]
        dynamics = self.stage.real_dynamics
        steps = np.zeros((len(hz), self.stage.response.correctors))
        steps[:, response.joined.actuators] = [
            np.linalg.norm(response.fields(f), axis=1) for f in hz
        ]
        steps *= np.abs(2 * np.sin(math.pi * hz[:, None] / loop.sample_hz) / dynamics(hz[:, None]))
        power = np.trapezoid(np.vstack([steps, steps[-1]]) ** 2, np.r_[hz, top], axis=0) / top
        return np.asarray(np.sqrt(power) * self.stage.response.millimetre / 1000)

    @cached_property
    def usual_noise_kicks(self) -> float:
        """`noise_kicks` of the dense gain with the default regularisation."""
        return self._noise_kicks(self._dense_sensitivity(REGULARISATION, None))

    @cached_property
    def _weighted(self) -> Sensitivity:
        return sensitivity_of(*self.pair)

    @cached_property
    def _loss(self) -> Highest:
        return performance.loss_of(self.stage)

    @cached_property
    def _line_cost(self) -> Highest:
        return performance.line_cost(self.sensitivity, self.loop)

    @cached_property
    def _effort(self) -> Highest:
        return performance.peak_effort(self.sensitivity, self.loop)

    @cached_property
    def _error(self) -> Highest:
        dense = DenseSensitivity(self.pair[0], self.stage.regularisation, self.stage.modes)
        return performance.largest_error(self._weighted, dense, self.loop)

    @property
    def _is_coupled(self) -> bool:
        return bool(self.all_figures and self.both_planes and self.both_planes.stable)

    def _peak_on(self, dynamics: Dynamics) -> Highest:
        return max(tolerances.peak_on(self.stage, dynamics), self.plane_peak)

    def _with_dense_gain(self, regularisation: float, modes: int | None) -> Stage:
        gain = self.stage.gain.as_dense(dense_gain(self.pair[0], regularisation, modes))
        return replace(self.stage, gain=gain, method="dense")

    def _dense_sensitivity(
        self, regularisation: float, modes: int | None
    ) -> Sensitivity | DenseSensitivity:
        if not self.stage.gain.is_weighted:
            return DenseSensitivity(self.pair[0], regularisation, modes)
        return ArrayAnalysis(self._with_dense_gain(regularisation, modes)).sensitivity

    def _noise_kicks(self, sensitivity: Sensitivity | DenseSensitivity) -> float:
        correctors = len(self.stage.gain.correctors.used)
        return performance.noise_kicks(sensitivity, self.loop) / math.sqrt(correctors)

    # The longer of the figures' texts.

    @property
    def has_symmetry(self) -> bool:
        symmetry = self.stage.gain.symmetry
        return symmetry.coefficients < math.prod(symmetry.shape)

    @property
    def magnet_name(self) -> str:
        return self._magnets[0] if self._magnets else ""

    @property
    def boost_text(self) -> str:
        where = f", at {self.corrector_name(self.boosts)}" if self.stage.equaliser else ""
        return f"{words.rounded(self.boost)} times{where}" if self.boost > _NO_BOOST else ""

    @property
    def peak_scope(self) -> str:
        if self._is_coupled:
            return f", of both planes together ({self.plane_peak_db:.2f} dB in this one alone)"
        return ", in this plane alone" if self.both_planes else ""

    @property
    def gain_unit(self) -> str:
        return words.ratio_unit(self.stage.response.kick_unit, self.stage.response.orbit_unit)

    @property
    def robustness_text(self) -> str:
        size, response = self.robustness_margin, self.stage.response
        if not math.isfinite(size):
            return "unlimited"
        unit = words.ratio_unit(response.orbit_unit, response.kick_unit)
        share = words.rounded(100 * size / quick_norm(self.stage.in_use(response.matrix)))
        own = f"{words.rounded(size)} {unit}".strip()
        return f"{own} ({share}% of the norm of R), {words.where(self.robustness_hz)}"

    @property
    def bound_text(self) -> str:
        bound = self.performance_bound
        return f", bounded by {words.rounded(bound)}" if _ROUNDING < bound < math.inf else ""

    @property
    def asymmetry_text(self) -> str:
        shares = (f"{words.rounded(100 * share)}%" for share in self.frobenius_error.values())
        return ", ".join(shares) if self.has_symmetry and self.all_figures else ""

    def corrector_name(self, values: Floats) -> str:
        """Name the corrector that has the largest of these values."""
        names, index = self.stage.response.corrector_names, int(values.argmax())
        return names[index] if names else f"corrector {index} (from 0)"

    def error_text(self, value: float) -> str:
        """The errors of a dense gain are only rounding."""
        return "0" if self.phi_norm < _ROUNDING else words.rounded(value)

    def margin_text(self, value: float, unit: str) -> str:
        return ("at least " if self.stage.dynamics else "") + words.margin(value, unit)

    def noise_text(self, noise: float) -> str:
        return words.noise_text(self.stage, noise) if noise > 0 else ""

    def beside_dense(self, key: str, unit: str) -> str:
        own, dense = (words.rounded(getattr(self, name)) for name in (key, f"dense_{key}"))
        return f"{f'{own} {unit}'.strip()} (dense has {dense})"
