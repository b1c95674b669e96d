"""The scalar dynamics that all correctors share."""

import cmath
import math
from dataclasses import dataclass

from symfb import checks
from symfb.errors import SettingError

MAX_DELAY = 256

# A slower pole is so near 1 that rounding would decide the stability test.
_SLOWEST_POLE = 1e-10
_HIGHEST_HZ = 1e15


@dataclass(frozen=True)
class Loop:
    """The actuator g(z) = (1-p)/(z-p) z^-d and the target response T(z) = (1-a)/(z-a) z^-d.

    With `delay` d = 0, the kicks computed from one frame first show in the next.
    `leak` makes the kicks that no BPM sees decay.
    """

    sample_hz: float = 10_000.0
    actuator_hz: float = 700.0
    bandwidth_hz: float = 200.0
    delay: int = 0
    leak: float = 1e-6

    def __post_init__(self) -> None:
        for name in ("sample_hz", "actuator_hz", "bandwidth_hz"):
            hz = checks.positive(name, getattr(self, name))
            object.__setattr__(self, name, hz)
            if hz > _HIGHEST_HZ:
                raise SettingError(name, f"must be at most {_HIGHEST_HZ:g}, not {hz:g}")
            if hz < _SLOWEST_POLE * self.sample_hz:
                raise SettingError(name, f"must be at least {_SLOWEST_POLE:g} of the sample rate")
        object.__setattr__(self, "delay", checks.whole("delay", self.delay, 0, MAX_DELAY))
        object.__setattr__(self, "leak", checks.non_negative("leak", self.leak))
        if self.leak >= 1:
            raise SettingError("leak", f"must be below 1, not {self.leak:g}")
        if self.bandwidth_hz > self.sample_hz / 2:
            raise SettingError(
                "bandwidth_hz",
                f"must be at most half the sample rate, {self.sample_hz / 2:g} Hz, "
                f"not {self.bandwidth_hz:g}",
            )

    @property
    def actuator_pole(self) -> float:
        """p"""
        return math.exp(-math.tau * self.actuator_hz / self.sample_hz)

    @property
    def target_pole(self) -> float:
        """a"""
        return math.exp(-math.tau * self.bandwidth_hz / self.sample_hz)

    def target(self, hz: float) -> complex:
        """T at a frequency."""
        return self._lag(self.target_pole, hz)

    def actuator(self, hz: float) -> complex:
        """g at a frequency."""
        return self._lag(self.actuator_pole, hz)

    def open_loop(self, hz: float) -> complex:
        """The scalar l for which the loop's transfer matrix at this frequency is l R K."""
        target = self.target(hz)
        return target / (1 - (1 - self.leak) * target)

    def _lag(self, pole: float, hz: float) -> complex:
        z = cmath.exp(1j * math.tau * hz / self.sample_hz)
        return (1 - pole) / (z - pole) / z**self.delay
