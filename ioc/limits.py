"""What the configuration fixes, and no client can change. Sizes are in the matrix's units."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ioc.devices import Mask
from ioc.site import SiteRules
from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError

MEASURED_ORBIT_MM = 0.1
BLIND_SHARE = 0.005  # of the range, for a measurement with no matrix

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
    The RF has only its own. With one, `rf_measure_hz` is above 0, and it is the last actuator.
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
    jump_limit: float = 0.01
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
        most = self._for_correctors(actuators, min(self.kick, kick_limit))
        return Bounds(np.maximum(self.low, -most), np.minimum(self.high, most))

    def step_limits(self, actuators: int, step_limit: float = math.inf) -> Floats:
        most = self._for_correctors(actuators, min(self.step, step_limit))
        return np.asarray(np.minimum(self.steps, most))

    def differ(self, kicks: Floats, others: Floats) -> Mask:
        """By more than the ring's rounding."""
        return np.asarray(np.abs(kicks - others) > self.kick_tolerance)

    def _for_correctors(self, actuators: int, limit: float) -> Floats:
        return np.where(
            np.arange(actuators) < actuators - bool(self.rf_measure_hz), limit, math.inf
        )


@dataclass(frozen=True)
class Mode:
    lock_step: bool = False  # The ring waits for each kick, so frames have no age and no rate.
    read_only: bool = False
    # These two are for all stages, or for each. A corrector with its own PV can be left alone.
    separate_correctors: bool | tuple[bool, ...] = False
    readbacks: bool | tuple[bool, ...] = False
    own_clock: bool = False  # Frames are the latest readings, however old those are.
    site: SiteRules = field(default_factory=SiteRules)
    queued_frames: bool = False  # They wait in Channel Access, which hands over each in turn.
    counted_frames: bool = True  # The ring numbers them, so one that is missed is seen.
    datagram_stages: int = 0  # The kicks of this many stages, from the first, share one datagram,
    setpoints_in_frames: int = 0  # and the frames report the setpoints of this many.

    @property
    def on_the_rings_clock(self) -> bool:
        return not (self.lock_step or self.own_clock)


def positive_up_to(value: float, limit: float, what: str) -> float:
    if checks.positive(what, value) > limit:
        raise InputError(f"{what} must be at most {limit:g}, not {value:g}")
    return float(value)


def check_within(values: Floats, limit: float, what: str) -> None:
    worst = np.abs(values).argmax()
    if not abs(values[worst]) <= limit:
        raise InputError(f"{what} {worst} is {values[worst]:g}, past the limit of {limit:g}")
