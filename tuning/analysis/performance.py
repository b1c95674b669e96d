"""How well a gain rejects disturbances on the true ring, alone and beside the dense gain."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from symfb.arrays import Floats
from symfb.design import Design
from symfb.loop import Loop
from symfb.stage import Stage
from tuning.analysis.sensitivity import (
    DenseSensitivity,
    Sensitivity,
    for_few_frequencies,
    sensitivity_of,
)
from tuning.analysis.sensitivity.direct import Check
from tuning.analysis.sweep import Highest, Sweep

GONE = 10 ** (-50 / 20)  # Random kicks that are reduced to this count as gone.
_SLOW = 5e-3  # of the bandwidth: about where the weak modes' errors show most
_EXACT = 1e-7
_MOST_DB = 1e3


class LineRejection(NamedTuple):
    """How far random kicks at a line fall, and how much of that the line's own notch adds."""

    hz: float
    rejection_db: float
    added_db: float


class Loss:
    """How many times worse gains are than the dense one: in the peak, or for random kicks."""

    def __init__(
        self,
        response: Floats,
        loop: Loop,
        regularisation: float,
        modes: int | None = None,
        check: Check = lambda: None,
    ) -> None:
        self._response, self._loop, self._check = response, loop, check
        self.dense = DenseSensitivity(response, regularisation, modes)
        self.dense_peak = peak(self.dense, loop)
        slow = _SLOW * loop.bandwidth_hz
        self.likely_hz = self.dense_peak.hz or slow, slow  # to decide the peak, and the kicks

    def total(self, gain: Floats, limit_db: float | None = None) -> Highest:
        """Over all frequencies. With a limit, only well enough to tell if it is above that."""
        own, loop = sensitivity_of(self._response, gain), self._loop
        limit = None if limit_db is None else 10 ** (min(limit_db, _MOST_DB) / 20)
        sweep = Sweep(loop, own.eigenvalues, self.dense.eigenvalues)
        kicks = sweep.highest(partial(self.kicks, own), _EXACT, limit)
        if limit and kicks.value > limit:
            return kicks
        top = peak(own, loop, limit and limit * self.dense_peak.value, self._check)
        return max(kicks, Highest(top.value / self.dense_peak.value, top.hz))

    def kicks(self, own: Sensitivity, hz: Floats) -> Floats:
        """The loss for random kicks alone, at each frequency."""
        return own.tops(self._loop.open_loop(hz), "kicks", self._check) / self._dense_kicks(hz)

    def at_db(self, gain: Floats, hz: float) -> float:
        """A lower bound, from one frequency."""
        own, only = for_few_frequencies(self._response, gain), np.array([hz])
        self._check()
        worst, kicks = own.norms(self._loop.open_loop(only), "worst", "kicks").ravel()
        return 20 * math.log10(
            max(worst / self.dense_peak.value, kicks / self._dense_kicks(only)[0])
        )

    def least_db(self, gain: Floats, give_up_above_db: float) -> float:
        """A lower bound, from the two frequencies that most often decide the loss."""
        own, loop = sensitivity_of(self._response, gain), self._loop
        at_peak, slow = np.array(self.likely_hz)[:, None]
        worst = own.tops(loop.open_loop(at_peak), "worst", self._check).item()
        if (loss := 20 * math.log10(worst / self.dense_peak.value)) > give_up_above_db:
            return loss
        self._check()
        kicks = own.least_kicks(loop.open_loop(slow[0])) / self._dense_kicks(slow).item()
        return max(loss, 20 * math.log10(kicks))

    def _dense_kicks(self, hz: Floats) -> Floats:
        return np.maximum(self.dense.tops(self._loop.open_loop(hz), "kicks"), GONE)


def peak(
    sensitivity: Sensitivity | DenseSensitivity,
    loop: Loop,
    limit: float | None = None,
    check: Check = lambda: None,
) -> Highest:
    """The largest ‖S‖₂. `limit` is as in `Sweep.highest`."""
    return Sweep(loop, sensitivity.eigenvalues).highest(
        lambda hz: sensitivity.tops(loop.open_loop(hz), "worst", check),
        sensitivity.tolerance,
        limit,
    )


def loss_of(stage: Stage) -> Highest:
    response, gain = stage.weighted_pair()
    return Loss(response, stage.loop, stage.regularisation, stage.modes).total(gain)


def loss_db(design: Design) -> float:
    """How much worse a design is than the dense one with the same settings, at any frequency."""
    return loss_of(design.stages[0].alone).db


def peak_db(stage: Stage) -> float:
    """The worst direction's peak, over all frequencies."""
    return peak(sensitivity_of(*stage.weighted_pair()), stage.loop).db


def static_rejection_db(sensitivity: Sensitivity | DenseSensitivity, loop: Loop) -> float:
    """How far the orbit of random kicks falls in the end."""
    open_loop = np.array([1 / max(loop.leak, _EXACT**2)], complex)
    return -20 * math.log10(max(sensitivity.tops(open_loop, "kicks").item(), _EXACT**2))


def line_rejection(stage: Stage) -> list[LineRejection]:
    loop, hz = stage.loop, np.array(stage.loop.reject_hz)
    if not hz.size:
        return []
    sensitivity = sensitivity_of(*stage.weighted_pair())
    own, plain = (
        20 * np.log10(sensitivity.norms(one.open_loop(hz), "kicks")[0])
        for one in (loop, replace(loop, reject_hz=()))
    )
    return list(map(LineRejection._make, np.c_[hz, -own, plain - own].tolist()))
