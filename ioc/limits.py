"""What the configuration fixes, and no client can change. Sizes are in the matrix's units."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ioc.clock import Clock
from ioc.devices import Mask
from ioc.site import SiteRules
from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError

MOST_BRIDGED = 16  # BPMs at a time
MEASURED_ORBIT_MM = 0.1  # that a measurement's kick makes at first
BLIND_SHARE = 0.005  # of the range: that kick, if there is no matrix yet

Each = Floats | float  # for each actuator, or for all


class Bounds(NamedTuple):
    """Each corrector's lowest and highest kick."""

    low: Floats
    high: Floats

    def clip(self, kicks: Floats) -> Floats:
        return np.minimum(np.maximum(kicks, self.low), self.high)

    def passed_by(self, kicks: Floats, tolerance: Each = 0.0) -> Mask:
        return ~(np.abs(kicks - self.clip(kicks)) <= tolerance)

    def check(self, kicks: Floats, among: Mask, what: str, tolerance: Each = 0.0) -> None:
        if (past := self.passed_by(kicks, tolerance) & among).any():
            first = past.argmax()
            limit = self.clip(kicks)[first]
            raise InputError(f"{what} {first} is {kicks[first]:g}, past the limit of {limit:g}")


@dataclass(frozen=True, eq=False)
class Limits:
    """docs/reference/configuration.md describes each, under its key.

    `kick` and `step` hold for all correctors, and `low`, `high` and `steps` tighten them for each.
    Only those three hold for the RF, which is the last actuator if `rf_measure_hz` is above 0.
    """

    kick: float
    step: float
    orbit: float
    reference: float
    bandwidth_hz: float
    min_regularisation: float = 0.0
    kick_tolerance: Each = 0.0
    follow_tolerance: Each = math.inf
    follow_seconds: float = 1.0
    saturation_seconds: float = 3.0
    hold_seconds: float = 2.0
    ramp_seconds: float = 1.0
    answer_seconds: float = 5.0
    stuck_frames: int = 5
    orbit_resolution: float = 0.0  # 0 if it is to be learnt
    orbit_tolerance: float | None = None  # None to follow the usual orbit
    jump_limit: float = 0.01
    bpm_jump_limits: Each = 0.0  # if they differ, and then `jump_limit` is their median
    bpm_faults: int = 1
    corrector_faults: int = 1
    go_back: bool = True
    growth_factor: float = 3.0
    growth_floor: float = math.inf
    min_current: float | None = None
    low: Each = -math.inf
    high: Each = math.inf
    steps: Each = math.inf
    rf_measure_hz: float = 0.0

    def bounds(self, actuators: int, kick_limit: float = math.inf) -> Bounds:
        """The hard limits of so many actuators, tightened by an operator's kick limit."""
        most = self._for_correctors(actuators, min(self.kick, kick_limit))
        return Bounds(np.maximum(self.low, -most), np.minimum(self.high, most))

    def step_limits(self, actuators: int, step_limit: float = math.inf) -> Floats:
        most = self._for_correctors(actuators, min(self.step, step_limit))
        return np.asarray(np.minimum(self.steps, most))

    def jump_limits(self, bpms: int) -> Floats:
        return np.where(self.bpm_jump_limits, self.bpm_jump_limits, np.full(bpms, self.jump_limit))

    def differ(self, kicks: Floats, others: Floats) -> Mask:
        """Which kicks differ by more than the ring's rounding."""
        return np.asarray(np.abs(kicks - others) > self.kick_tolerance)

    def _for_correctors(self, actuators: int, limit: float) -> Floats:
        return np.where(
            np.arange(actuators) < actuators - bool(self.rf_measure_hz), limit, math.inf
        )


@dataclass(frozen=True)
class Mode:
    """How a plane is linked to the ring.

    Attributes:
        clock: What sets the loop's pace.
        read_only: Nothing is ever written.
        separate_correctors: For all stages, or for each: each corrector has a PV of its own.
        readbacks: For all stages, or for each: the supplies have readbacks.
        site: What the site asks of the loop.
        queued_frames: Frames wait in Channel Access, which hands over each in turn.
        counted_frames: The ring numbers its frames, so a missed one is noticed.
        datagram_stages: The kicks of this many stages, from the first, share one datagram.
        setpoints_in_frames: The frames report the setpoints of this many stages.
    """

    clock: Clock = field(default_factory=Clock)
    read_only: bool = False
    separate_correctors: bool | tuple[bool, ...] = False
    readbacks: bool | tuple[bool, ...] = False
    site: SiteRules = field(default_factory=SiteRules)
    queued_frames: bool = False
    counted_frames: bool = True
    datagram_stages: int = 0
    setpoints_in_frames: int = 0


def positive_up_to(value: float, limit: float, what: str) -> float:
    if checks.positive(what, value) > limit:
        raise InputError(f"{what} must be at most {limit:g}, not {value:g}")
    return float(value)


def check_within(values: Floats, limit: float, what: str) -> None:
    worst = np.abs(values).argmax()
    if not abs(values[worst]) <= limit:
        raise InputError(f"{what} {worst} is {values[worst]:g}, past the limit of {limit:g}")
