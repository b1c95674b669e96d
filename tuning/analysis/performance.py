"""What one array's loop achieves over all frequencies, and what that costs its correctors.

The figures are the sensitivity's peak, the bandwidth, the loss against the dense gain, and the
effort M = (l/g) K S, which takes the BPMs' readings to the kicks.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from symfb.arrays import Complexes, Floats
from symfb.beam import Spectrum
from symfb.design import Design
from symfb.loop import Loop
from symfb.stage import Stage
from tuning.analysis.gains import dense_gain, singular_system
from tuning.analysis.linalg import sensitivity_matrix
from tuning.analysis.motion import motion, total
from tuning.analysis.resolvent import quick_norm
from tuning.analysis.sensitivity import (
    Check,
    DenseSensitivity,
    ReducedSensitivity,
    Sensitivity,
    for_few_frequencies,
    sensitivity_of,
)
from tuning.analysis.sweep import Highest, Sweep

GONE = 10 ** (-50 / 20)  # Random kicks that are reduced to this count as gone.
_SLOW = 5e-3  # of the bandwidth: about where the weak modes' errors show most
_EXACT = 1e-7
_MOST_DB = 1e3

_BETWEEN = 4  # frequencies in each of the sweep's gaps, for the integral
_DEVIATIONS = 2.0
_ROUGH = 1e-2

HALF_POWER = math.sqrt(0.5)
_AT_ONCE = 12
_FINE = 600  # frequencies
_NEAR_A_LINE = 4  # of its widths
_ROUNDING = 1e-9
_LEAST_MOTION = 1e-4  # of the readings: less is lost in the spectrum's own error


class LineRejection(NamedTuple):
    """How far random kicks at a line fall, and how much of that the line's own notch adds."""

    hz: float
    rejection_db: float
    added_db: float


class Loss:
    """How many times worse gains are than the dense one: in the peak, or for typical motion.

    That is the motion of a `spectrum`, weighted as the response is, or else that of random kicks at
    the frequency where they lose most.
    """

    def __init__(
        self,
        response: Floats,
        loop: Loop,
        regularisation: float,
        modes: int | None = None,
        check: Check = lambda: None,
        spectrum: Spectrum | None = None,
    ) -> None:
        self._response = response
        self._loop = loop
        self._check = check
        self._spectrum = spectrum
        if spectrum:
            gain = dense_gain(response, regularisation, modes)
            self._dense_motion = self._motion(ReducedSensitivity(response, gain))
        self.dense = DenseSensitivity(response, regularisation, modes)
        self.dense_peak = peak(self.dense, loop)
        slow = _SLOW * loop.bandwidth_hz
        self.likely_hz = self.dense_peak.hz or slow, slow  # to decide the peak, and the kicks

    def total(self, gain: Floats, limit_db: float | None = None) -> Highest:
        """Over all frequencies. With a limit, only well enough to tell if it is above that."""
        own = sensitivity_of(self._response, gain)
        loop = self._loop
        limit = None if limit_db is None else 10 ** (min(limit_db, _MOST_DB) / 20)
        if self._spectrum:
            kicks = Highest(10 ** (self.motion_db(gain) / 20), math.nan)
        else:
            sweep = Sweep(loop, own.eigenvalues, self.dense.eigenvalues)
            kicks = sweep.highest(partial(self.kicks, own), _EXACT, limit)
        if limit and kicks.value > limit:
            return kicks
        top = peak(own, loop, limit and limit * self.dense_peak.value, self._check)
        return max(kicks, Highest(top.value / self.dense_peak.value, top.hz))

    def motion_db(self, gain: Floats) -> float:
        """The loss in the spectrum's motion alone, or 0 if there is no spectrum."""
        if not self._spectrum:
            return 0.0
        return 20 * math.log10(
            self._motion(sensitivity_of(self._response, gain)) / self._dense_motion
        )

    def kicks(self, own: Sensitivity, hz: Floats) -> Floats:
        """The loss for random kicks alone, at each frequency."""
        return own.tops(self._loop.open_loop(hz), "kicks", self._check) / self._dense_kicks(hz)

    def at_db(self, gain: Floats, hz: float) -> float:
        """A lower bound, from one frequency."""
        own = for_few_frequencies(self._response, gain)
        only = np.array([hz])
        self._check()
        worst, kicks = own.norms(self._loop.open_loop(only), "worst", "kicks").ravel()
        return 20 * math.log10(
            max(worst / self.dense_peak.value, kicks / self._dense_kicks(only)[0])
        )

    def least_db(self, gain: Floats, give_up_above_db: float) -> float:
        """A lower bound, from the two frequencies that most often decide the loss."""
        first, second = self.likely_hz
        loss = self.at_db(gain, first)
        return loss if loss > give_up_above_db else max(loss, self.at_db(gain, second))

    def _motion(self, own: Sensitivity) -> float:
        assert self._spectrum
        self._check()
        left = motion(
            self._spectrum, lambda hz, orbits: own.orbits(self._loop.open_loop(hz), orbits)
        )
        return max(total(left), _LEAST_MOTION * float(np.linalg.norm(self._spectrum.sines)), 1e-300)

    def _dense_kicks(self, hz: Floats) -> Floats:
        if self._spectrum:  # Random kicks then count for nothing.
            return np.full(len(hz), 1 / _ROUNDING)
        return np.maximum(self.dense.tops(self._loop.open_loop(hz), "kicks"), GONE)


def peak(
    sensitivity: Sensitivity | DenseSensitivity,
    loop: Loop,
    limit: float | None = None,
    check: Check = lambda: None,
    real_delay: float | None = None,
) -> Highest:
    """The largest ‖S‖₂. `limit` is as in `Sweep.highest`, and `real_delay` as in `Sweep`."""
    return Sweep(loop, sensitivity.eigenvalues, real_delay=real_delay).highest(
        lambda hz: sensitivity.tops(loop.open_loop(hz, real_delay), "worst", check),
        sensitivity.tolerance,
        limit,
    )


def loss_of(stage: Stage) -> Highest:
    """Return a stage's loss against the dense gain with the same settings."""
    response, gain = stage.weighted_pair()
    spectrum = weighted_spectrum(stage.spectrum, stage.gain.bpms.factors)
    return Loss(response, stage.loop, stage.regularisation, stage.modes, spectrum=spectrum).total(
        gain
    )


def weighted_spectrum(spectrum: Spectrum | None, weights: Floats) -> Spectrum | None:
    return spectrum and spectrum.of_bpms(np.arange(len(weights)), weights)


def loss_db(design: Design) -> float:
    """How much worse a design is than the dense one with the same settings, at any frequency.

    Args:
        design: With stages, the figure is that of the first array alone.
    """
    return loss_of(design.stages[0].alone).db


def static_rejection_db(sensitivity: Sensitivity | DenseSensitivity, loop: Loop) -> float:
    """How far the orbit of random kicks falls in the end."""
    open_loop = np.array([1 / max(loop.leak, _EXACT**2)], complex)
    return -20 * math.log10(max(sensitivity.tops(open_loop, "kicks").item(), _EXACT**2))


def line_rejection(sensitivity: Sensitivity, loop: Loop) -> list[LineRejection]:
    """Return how far random kicks fall at each of the loop's lines."""
    hz = np.array(loop.reject_hz)
    if not hz.size:
        return []
    own, plain = (
        20 * np.log10(sensitivity.norms(one.open_loop(hz), "kicks")[0])
        for one in (loop, replace(loop, reject_hz=()))
    )
    return list(map(LineRejection._make, np.c_[hz, -own, plain - own].tolist()))


def line_cost(sensitivity: Sensitivity, loop: Loop) -> Highest:
    """The most by which the notches make random kicks worse, away from their lines."""
    hz = broad_frequencies(loop, sensitivity.eigenvalues)
    own, plain = (
        sensitivity.tops(one.open_loop(hz), "kicks") for one in (loop, replace(loop, reject_hz=()))
    )
    at = (own / plain).argmax()
    return Highest(float(own[at] / plain[at]), float(hz[at]))


def broad_frequencies(loop: Loop, eigenvalues: Complexes) -> Floats:
    """Fine steps from the static loop to half the rate, but for those near a rejected line."""
    hz = np.geomspace(Sweep(loop, eigenvalues).hz[0], loop.sample_hz / 2, _FINE)
    for line, width in loop.line_widths.items():
        hz = hz[np.abs(hz - line) > _NEAR_A_LINE * width]
    return hz


def peak_effort(
    sensitivity: Sensitivity | DenseSensitivity, loop: Loop, limit: float | None = None
) -> Highest:
    """The largest ‖M‖₂, which is 1 over the robustness margin. `limit` is `Sweep.highest`'s."""
    return Sweep(loop, sensitivity.eigenvalues).highest(
        lambda hz: sensitivity.tops(loop.open_loop(hz), "effort", scales=controller_size(loop, hz)),
        sensitivity.tolerance,
        limit,
    )


def noise_kicks(sensitivity: Sensitivity | DenseSensitivity, loop: Loop) -> float:
    """The rms length of the vector of kicks, for white noise of rms 1 on each BPM."""
    edges = np.log(Sweep(loop, sensitivity.eigenvalues).hz)
    nodes, weights = np.polynomial.legendre.leggauss(_BETWEEN)
    half = np.diff(edges)[:, None] / 2
    hz = np.exp(edges[:-1, None] + half * (1 + nodes)).ravel()
    power = sensitivity.tops(loop.open_loop(hz), "noise", scales=controller_size(loop, hz)) ** 2
    return math.sqrt(2 / loop.sample_hz * np.sum((half * weights).ravel() * hz * power))


def bearable_noise(sensitivity: Sensitivity, loop: Loop) -> float:
    """The rms of independent errors in R's entries that the loop is all but sure to bear.

    For errors N of rms 1, the eigenvalues of g M N lie within about ‖g M‖_F + 2 ‖g M‖₂ of 0. The
    first term is the circular law's, and the second makes it three deviations for a single mode.
    """

    def reach(hz: Floats) -> Floats:
        total, largest = (  # With the scales of `peak_effort`, whose sweep is then used again.
            sensitivity.tops(loop.open_loop(hz), figure, scales=controller_size(loop, hz))
            for figure in ("noise", "effort")
        )
        return np.asarray(np.abs(loop.actuator(hz)) * (total + _DEVIATIONS * largest))

    largest = Sweep(loop, sensitivity.eigenvalues).highest(reach, _ROUGH).value
    return 1 / largest if largest else math.inf


def controller_size(loop: Loop, hz: ArrayLike) -> Floats:
    """|l/g|: what multiplies K S in M."""
    sizes: Floats = np.abs(loop.open_loop(hz) / loop.actuator(hz))
    return sizes


class Gains(NamedTuple):
    largest: Floats
    smallest: Floats


class Curves(NamedTuple):
    """In dB: ‖S‖₂, the same over the orbits that kicks can make, and ‖S R‖_F / ‖R‖_F.

    `robustness` is 1/‖M‖.
    """

    worst_db: Floats
    correctable_db: Floats
    kicks_db: Floats
    robustness: Floats


def curves(sensitivity: Sensitivity | DenseSensitivity, loop: Loop, hz: Floats) -> Curves:
    *gains, effort = sensitivity.norms(
        loop.open_loop(hz), "worst", "correctable", "kicks", "effort"
    )
    return Curves._make([*20 * np.log10(gains), _robustness(effort, loop, hz)])


def sensitivity_gains(response: Floats, gain: Floats, loop: Loop, hz: ArrayLike) -> Gains:
    """The extreme singular values of S at each frequency.

    Args:
        response: R, as BPMs × correctors.
        gain: K, as correctors × BPMs.
        loop: The rate and the filters.
        hz: One frequency or many.
    """
    loop_gain = response @ gain
    matrices = (sensitivity_matrix(loop_gain, one) for one in _open_loops(loop, hz))
    sigma = np.array([np.linalg.svdvals(s) for s in matrices])
    return Gains(sigma[:, 0], sigma[:, -1])


def performance_error(
    response: Floats,
    gain: Floats,
    loop: Loop,
    hz: ArrayLike,
    regularisation: float = 0.0,
    *,
    modes: int | None = None,
) -> Floats:
    """‖E‖ = ‖S_dense − S‖ at each frequency.

    Args:
        response: R, as BPMs × correctors.
        gain: K, as correctors × BPMs.
        loop: The rate and the filters.
        hz: One frequency or many.
        regularisation: That of the dense gain, as a share of R's largest singular value.
        modes: How many of the strongest modes the dense gain corrects, or None for all.
    """
    return sensitivity_of(response, gain).errors(_open_loops(loop, hz), regularisation, modes)


def largest_error(own: Sensitivity, dense: DenseSensitivity, loop: Loop) -> Highest:
    """The same over all frequencies."""

    def errors(hz: Floats) -> Floats:
        found = own.errors(loop.open_loop(hz), dense.regularisation, dense.modes)
        return np.where(found > own.rounding, found, 0)  # or the search would chase rounding errors

    return Sweep(loop, own.eigenvalues, dense.eigenvalues).highest(errors, own.tolerance)


def performance_bound(
    response: Floats,
    gain: Floats,
    loop: Loop,
    hz: ArrayLike,
    regularisation: float = 0.0,
    *,
    remainder: bool = True,
    modes: int | None = None,
) -> Floats:
    """‖S_dense‖ (‖G − G²‖ + ‖G³‖ / (1 − ‖G‖)) ≥ ‖E‖, and infinite where ‖G‖ ≥ 1.

    G = l S_dense R (K − K_dense) is the paper's T Φ, and S_dense its 1 − T. Without `remainder`
    this is the paper's |T (1 − T)| ‖Φ − TΦ²‖, which is an estimate and no bound.

    Args:
        response: R, as BPMs × correctors.
        gain: K, as correctors × BPMs.
        loop: The rate and the filters.
        hz: One frequency or many.
        regularisation: That of the dense gain, as a share of R's largest singular value.
        remainder: Whether the terms past the second count.
        modes: How many of the strongest modes the dense gain corrects, or None for all.
    """
    # In the basis of R's orbits, S_dense is diagonal, and G has zeros past the rows of R's rank.
    left = singular_system(response)[0]
    dense = DenseSensitivity(response, regularisation, modes)
    rank = len(dense.eigenvalues)
    phi = left[:, :rank].T @ response @ gain @ left
    phi[np.diag_indices(rank)] -= dense.eigenvalues

    def series(open_loop: complex) -> float:
        term = (open_loop / (1 + open_loop * dense.eigenvalues))[:, None] * phi
        if remainder and (size := quick_norm(term)) >= 1:
            return math.inf
        square = term[:, :rank] @ term
        rest = quick_norm(square[:, :rank] @ term) / (1 - size) if remainder else 0
        return quick_norm(term - square) + rest

    open_loops = _open_loops(loop, hz)
    return np.asarray(dense.norms(open_loops, "worst")[0] * list(map(series, open_loops)))


def robustness_margin(response: Floats, gain: Floats, loop: Loop, hz: ArrayLike) -> Floats:
    """1/‖M‖: the loop bears any stable additive error in R g that is smaller at every frequency.

    Args:
        response: R, as BPMs × correctors.
        gain: K, as correctors × BPMs.
        loop: The rate and the filters.
        hz: One frequency or many.
    """
    (effort,) = sensitivity_of(response, gain).norms(_open_loops(loop, hz), "effort")
    return _robustness(effort, loop, hz)


def worst_bandwidth(response: Floats, gain: Floats, loop: Loop) -> float:
    """The frequency up to which every orbit that kicks can make is reduced by 3 dB or more.

    Args:
        response: R, as BPMs × correctors.
        gain: K, as correctors × BPMs.
        loop: The rate and the filters.
    """
    return bandwidth(sensitivity_of(response, gain), loop)


def bandwidth(sensitivity: Sensitivity | DenseSensitivity, loop: Loop) -> float:
    """Return the frequency up to which every correctable orbit falls by 3 dB, or 0."""

    def worst(hz: Floats) -> Floats:
        return sensitivity.norms(loop.open_loop(hz), "correctable").ravel()

    def excess(log_hz: float) -> float:
        return math.log(worst(np.exp([log_hz])).item() / HALF_POWER)

    sweep = Sweep(loop, sensitivity.eigenvalues)
    values = np.zeros(0)
    while len(values) < len(sweep.hz) and not (values > HALF_POWER).any():
        values = np.r_[values, worst(sweep.hz[len(values) : len(values) + _AT_ONCE])]
    hz = sweep.hz
    end = int(np.argmax(np.r_[values > HALF_POWER, True]))
    if end > 1:  # A resonance may reach −3 dB between two frequencies before that.
        found = sweep.refined(worst, hz[:end], values[:end], sensitivity.tolerance, HALF_POWER)
        hz, values = np.r_[found[0], hz[end:]], np.r_[found[1], values[end:]]
        end = int(np.argmax(np.r_[values > HALF_POWER, True]))
    if end in (0, len(hz)):
        return loop.sample_hz / 2 if end else 0.0
    low, high = np.log(hz[end - 1 : end + 1])
    if excess(low) >= 0 or excess(high) <= 0:  # by rounding
        return math.exp(low if excess(low) >= 0 else high)
    return math.exp(brentq(excess, low, high, xtol=sensitivity.tolerance))


def _robustness(effort: Floats, loop: Loop, hz: ArrayLike) -> Floats:
    with np.errstate(divide="ignore"):
        margins: Floats = 1 / (controller_size(loop, hz) * effort)
    return margins


def _open_loops(loop: Loop, hz: ArrayLike) -> Complexes:
    return np.atleast_1d(loop.open_loop(hz))
