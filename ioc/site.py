"""What the site asks of the loop: to hold, to leave BPMs out, and which orbit to keep."""

import math
from dataclasses import dataclass

import numpy as np

from ioc.devices import Mask
from ioc.faults import Code, Fault
from symfb.arrays import Floats


@dataclass(frozen=True)
class Signal:
    """A permit must be on for the loop to run, and a pause off. On is one of `values`, or not 0."""

    pv: str
    is_permit: bool
    values: tuple[float, ...] = ()

    def objection(self, value: float) -> Fault | None:
        if not math.isfinite(value):
            return Fault(Code.SIGNAL_UNREADABLE, detail=self.pv)
        if (value in self.values if self.values else value != 0) == self.is_permit:
            return None
        return Fault(Code.NO_PERMIT if self.is_permit else Code.PAUSED, detail=self.pv)


@dataclass(frozen=True)
class SiteRules:
    """docs/reference/configuration.md describes each. `mask_in_use` is None if there is no mask."""

    signals: tuple[Signal, ...] = ()
    resume_seconds: float = 0.0
    mask_in_use: int | None = None
    golden: bool = False


class Site:
    """A signal that cannot be read holds the loop. The mask keeps what it last said."""

    def __init__(self, rules: SiteRules, bpms: int) -> None:
        self._rules = rules
        self.masked: Mask = np.zeros(bpms, bool)
        self.mask_unread: Mask = np.full(bpms, rules.mask_in_use is not None)
        self.golden: Floats = np.full(bpms, np.nan)
        self.report("signals", None)

    def report(self, source: str, values: Floats | None) -> None:
        signals = self._rules.signals
        count = len(signals if source == "signals" else self.golden)
        if values is None or values.shape != (count,):
            values = np.full(count, np.nan)
        if source == "signals":
            objections = map(Signal.objection, signals, values.tolist())
            self.objection = next(filter(None, objections), None)
        elif source == "mask":
            self.mask_unread = ~np.isfinite(values)
            masked = (values != 0) != bool(self._rules.mask_in_use)
            self.masked = np.where(self.mask_unread, self.masked, masked)
        else:
            self.golden = values
