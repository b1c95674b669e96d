"""What an automatic design must meet: it is stable, sound, and within a tolerance of dense."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from symfb.arrays import Floats
from symfb.filters import Dynamics
from symfb.stability import are_stable
from symfb.stage import loop_eigenvalues
from tuning.analysis import tolerances
from tuning.analysis.array import ArrayAnalysis
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.analysis.gains import dense_gain
from tuning.analysis.nyquist import margins
from tuning.analysis.performance import (
    HALF_POWER,
    Loss,
    bandwidth,
    controller_size,
    peak_effort,
    weighted_spectrum,
)
from tuning.analysis.sensitivity import (
    DenseSensitivity,
    for_few_frequencies,
    is_large,
    sensitivity_of,
)
from tuning.analysis.sweep import Highest
from tuning.synthesis.plan import Plan
from tuning.synthesis.tracker import Tracker

SLOW = 0.1  # of the dense design's worst bandwidth
MOST_EFFORT = 3.0  # times that of dense, for the worst orbit

_ROUNDING_DB = 1e-9
_SURE = 0.97  # of the tolerance, so that it holds on a coarser sweep too, which misses both peaks
_MOST_GAIN = 2.0  # times that of dense
_NEARLY = 0.95
_UNSEEN_OVER_DENSE, _UNSEEN_SHARE = 1.5, 0.05  # Either may be left at an excluded BPM.
_SETTLED = 1e-3  # Modes with less loop gain than this take too long to count.
_SUSPECTS = 2
_SPENT_DB = 1.0  # beyond the loss allowed, of the peak that dense has with an error in the plant
_HARMLESS_PEAK = 2.0
_MOST_DB = 1e3


class Specification:
    """Tests the gains of a search against the plan's dense gain, with the quick tests first."""

    def __init__(
        self, plan: Plan, max_loss_db: float, min_phase_margin_deg: float, tracker: Tracker
    ) -> None:
        self.response = plan.selection.matrix
        self.loop = plan.loop
        self.regularisation = plan.regularisation
        self.modes = plan.modes
        self._plan = plan
        # Losses count against a dense gain that may use the nearly dead devices too.
        self._whole = plan.selection.with_weak
        self.max_loss_db, self._tracker = max_loss_db, tracker
        self._asked_phase_deg = min_phase_margin_deg
        self.is_costly = is_large(self._whole)
        self._limit_db = _SURE * max_loss_db + _ROUNDING_DB
        self._unseen = plan.selection.unseen_rows
        self._suspects: list[float] = []  # the frequencies at which gains have failed, latest first
        self._passed: Floats = np.zeros(0)  # the last gain that looked good

    @cached_property
    def dense(self) -> Floats:
        return dense_gain(self.response, self.regularisation, self.modes)

    @cached_property
    def loss(self) -> Loss:
        spectrum = weighted_spectrum(self._plan.spectrum, self._plan.selection.bpm_factors)
        return Loss(
            self._whole, self.loop, self.regularisation, self.modes, self._tracker.check, spectrum
        )

    def is_stable(self, gain: Floats) -> bool:
        """On the design's own ring."""
        if are_stable(np.zeros(1, complex), self.loop):
            # The leak makes idle correctors harmless, and the loss may need the same decomposition.
            eigenvalues = sensitivity_of(self._whole, gain).eigenvalues
        else:
            used = np.ix_(self.response.any(axis=1), self.response.any(axis=0))
            eigenvalues = loop_eigenvalues(self.response[used], gain.T[used].T)
        return are_stable(eigenvalues, self.loop)

    def tolerates(self, loss_db: float) -> bool:
        return loss_db <= self._limit_db

    def fails_as_before(self, gain: Floats) -> bool:
        """Whether it loses too much where others did, if that is quicker to see than stability."""
        if not self.is_costly:
            return False
        return not all(self.tolerates(self.loss.at_db(gain, hz)) for hz in self._suspects)

    def may_be_met(self, gain: Floats) -> bool:
        """A look at only the frequencies that are most likely to decide."""
        if not np.array_equal(gain, self._passed):
            if not self._looks_good(gain):
                return False
            self._passed = gain
        return True

    def _looks_good(self, gain: Floats) -> bool:
        # Kicks that no BPM sees cost nothing in the loss, but are kicks all the same.
        if np.linalg.norm(gain) > _MOST_GAIN * np.linalg.norm(self.dense):
            return False
        if len(self._unseen) and (self._left_unseen(gain) > self._most_unseen).any():
            return False
        likely = dict.fromkeys([*self._suspects, *self.loss.likely_hz])
        if not all(self.tolerates(self.loss.at_db(gain, hz)) for hz in likely):
            return False
        if not self.tolerates(self.loss.motion_db(gain)):
            return False
        _, slowest_hz, most_effort = self._limits
        if not slowest_hz:
            return True
        own = for_few_frequencies(self.response, gain)
        hz = np.array([slowest_hz])
        slowest, kicks = own.norms(self.loop.open_loop(hz), "correctable", "effort").ravel()
        return bool(slowest <= HALF_POWER and kicks * controller_size(self.loop, hz) <= most_effort)

    def is_met(self, gain: Floats) -> bool:
        """For a gain that is known to be stable."""
        if not self.may_be_met(gain):
            return False
        loss = self.loss.total(gain, self._limit_db)
        if not self.tolerates(loss.db):
            self._suspects = (
                [loss.hz, *self._suspects][:_SUSPECTS] if loss.hz > 0 else self._suspects
            )
            return False
        return self._is_sound(gain) and self._is_tolerant(gain) and self._suits_the_rings(gain)

    def _left_unseen(self, gain: Floats) -> Floats:
        """The static orbit of random kicks at each excluded BPM.

        The loss does not see it. A symmetric gain with an empty slot would leave all of it.
        """
        loop_gain = _SETTLED * np.eye(len(self.response)) + self.response @ gain
        corrected = np.linalg.solve(loop_gain.T, (self._unseen @ gain).T).T @ self.response
        sizes: Floats = np.linalg.norm(self._unseen - corrected, axis=1)
        return sizes

    @cached_property
    def _most_unseen(self) -> Floats:
        share = _UNSEEN_SHARE * np.linalg.norm(self._unseen, axis=1)
        most: Floats = np.maximum(_UNSEEN_OVER_DENSE * self._left_unseen(self.dense), share)
        return most

    def _suits_the_rings(self, gain: Floats) -> bool:
        rings = self._plan.rings
        loop = self.loop
        if rings.needed_leak(rings.spectra(gain, self._tracker.check), loop, loop.leak) > loop.leak:
            return False
        return not rings.given or all(
            top.value <= self._plan.most_peak
            for top in rings.peaks(gain, loop, self._plan.most_peak)
        )

    def _is_sound(self, gain: Floats) -> bool:
        """The loss hardly sees the weakest modes, so a search would hide its errors there."""
        own = sensitivity_of(self._whole, gain)
        loop = self.loop
        phase_deg, slowest_hz, effort = self._limits
        return (
            margins(own.eigenvalues, loop).phase_deg >= phase_deg
            and peak_effort(own, loop, effort).value <= effort
            and bandwidth(sensitivity_of(self.response, gain), loop) >= slowest_hz
        )

    def _is_tolerant(self, gain: Floats) -> bool:
        """Whether it bears a wrong delay, scatter and the real correctors nearly as dense does."""
        stage = self._plan.trial(gain)
        most_db = self._plan.request.max_peak_db
        if most_db is not None and ArrayAnalysis(stage).plane_peak_db > most_db:
            return False
        own = sensitivity_of(self._whole, gain)
        limit = self._most_peak(self._dense_with_wrong_delay.value)
        if tolerances.peak_with_wrong_delay(own, self.loop, limit).value > limit:
            return False
        for dynamics, dense in self._dense_on_other_correctors:
            response = FrequencyResponse.of([replace(stage, dynamics=dynamics)])
            limit = self._most_peak(dense.value)
            if response.worst(dense.hz, is_rough=True, to_beat=limit) > limit:
                return False
        return True

    def _most_peak(self, of_dense: float) -> float:
        fragile = 10 ** (tolerances.FRAGILE_DB[0] / 20)
        most = max(
            10 ** (min(self.max_loss_db + _SPENT_DB, _MOST_DB) / 20) * of_dense, _HARMLESS_PEAK
        )
        return float(min(most, fragile) if of_dense < fragile else most)

    @cached_property
    def _dense_with_wrong_delay(self) -> Highest:
        dense = DenseSensitivity(self.response, self.regularisation, self.modes)
        return tolerances.peak_with_wrong_delay(dense, self.loop)

    @cached_property
    def _dense_on_other_correctors(self) -> list[tuple[Dynamics, Highest]]:
        """With scatter, and as they were measured."""
        stage = self._plan.trial(self.dense)
        plants = filter(None, (tolerances.scattered(stage), stage.dynamics))
        return [(one, tolerances.likely_peak_on(stage, one)) for one in plants]

    @cached_property
    def _limits(self) -> tuple[float, float, float]:
        dense = DenseSensitivity(self.response, self.regularisation, self.modes)
        loop = self.loop
        phase_deg = margins(dense.eigenvalues.astype(complex), loop).phase_deg
        return (
            self._asked_phase_deg if phase_deg >= self._asked_phase_deg else _NEARLY * phase_deg,
            SLOW * bandwidth(dense, loop),
            MOST_EFFORT * peak_effort(dense, loop).value,
        )
