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
        """What the core's interlocks would make of this value, for a check with no core."""
        if not math.isfinite(value):
            return Fault(Code.SIGNAL_UNREADABLE, detail=self.pv)
        if (value in self.values if self.values else value != 0) == self.is_permit:
            return None
        return Fault(Code.NO_PERMIT if self.is_permit else Code.PAUSED, detail=self.pv)


@dataclass(frozen=True)
class SiteRules:
    """docs/reference/configuration.md describes these under [site] and [beam].

    Attributes:
        signals: The permits and the pauses.
        resume_seconds: How long the loop waits after the last of them has stopped objecting.
        mask_in_use: The mask's value for a BPM in use, or None if there is no mask.
        golden: Whether the site has PVs for its golden orbit.
        current_pv: The name of the beam current's PV.
        current_unit: That PV's unit, for the panel.
    """

    signals: tuple[Signal, ...] = ()
    resume_seconds: float = 0.0
    mask_in_use: int | None = None
    golden: bool = False
    current_pv: str = ""
    current_unit: str = ""


class Site:
    """The site's mask of BPMs and its golden orbit, as last reported.

    Attributes:
        masked: The BPMs that the site leaves out. One whose flag cannot be read stays as it was.
        mask_unread: The BPMs whose flag cannot be read.
        golden: The golden orbit, with NaN where it cannot be read.
    """

    def __init__(self, rules: SiteRules, bpms: int) -> None:
        self._in_use = bool(rules.mask_in_use)
        self.masked: Mask = np.zeros(bpms, bool)
        self.mask_unread: Mask = np.full(bpms, rules.mask_in_use is not None)
        self.golden: Floats = np.full(bpms, np.nan)

    def report(self, source: str, values: Floats | None) -> None:
        """Take the `mask` or the `golden` orbit. No values mean that its PV is lost."""
        if values is None or values.shape != self.golden.shape:
            values = np.full(len(self.golden), np.nan)
        if source == "mask":
            self.mask_unread = ~np.isfinite(values)
            self.masked = np.where(self.mask_unread, self.masked, (values != 0) != self._in_use)
        else:
            self.golden = values
