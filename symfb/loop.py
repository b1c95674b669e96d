"""The control law that all correctors of a stage share. Importing this loads no NumPy."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from symfb import checks
from symfb.errors import SettingError

if TYPE_CHECKING:
    from symfb.filters import Filter, Number

MAX_DELAY = 256
MAX_LINES = 8
MAX_SHAPE = 7  # sections

# A slower pole is so near 1 that rounding would decide the stability test.
_SLOWEST_POLE = 1e-10
_HIGHEST_HZ = 1e15
_WIDTHS_APART = 5
_OVER_THE_WASHOUT = 10
_STEP, _FAR_BELOW = 1.1, 1000  # for the search of the lowest frequency that is not rejected
# Rounding could undo the damping of a narrower notch.
_NARROWEST_OF_LINE = 1e-4
_NARROWEST_OF_RATE = 1e-8


def checked_delay(value: object, most: int) -> float:
    """A number of frames from 0 to `most`. A whole one becomes an `int`."""
    delay = checks.finite("delay", value)
    if not 0 <= delay <= most:
        raise SettingError("delay", f"must be from 0 to {most}, not {delay:g}")
    return int(delay) if delay.is_integer() else delay


@dataclass(frozen=True)
class Loop:
    """Internal model control, u = −(T/g) (K y − (1−leak) g u), from a few numbers.

    All that uses a loop reads its dynamics from the filters `actuator` and `target`.

    Args:
        sample_hz: Frames per second.
        actuator_hz: The corner frequency of the correctors.
        bandwidth_hz: The corner frequency of the target response.
        delay: In frames. At 0, the kicks computed from one frame first show in the next. A
            fraction is a linear interpolation between two whole delays.
        leak: Makes the kicks that no BPM sees decay.
        reject_hz: Lines to reject, such as that of the mains.
        reject_width_hz: How far to each side of a line its notch reaches.
        washout_hz: For an array over another: what is slower than this is left to the stages
            beneath it, so that its kicks return to the operating point.
        shape: Sections of the target response, as tuning to a spectrum chooses them. Each has the
            four numbers of a `Section`.
    """

    sample_hz: float = 10_000.0
    actuator_hz: float = 700.0
    bandwidth_hz: float = 200.0
    delay: float = 0
    leak: float = 1e-6
    reject_hz: Sequence[float] = ()
    reject_width_hz: float = 2.0
    washout_hz: float = 0.0
    shape: tuple[tuple[float, float, float, float], ...] = ()

    def __post_init__(self) -> None:
        for name in ("sample_hz", "actuator_hz", "bandwidth_hz", "reject_width_hz"):
            hz = checks.positive(name, getattr(self, name))
            object.__setattr__(self, name, hz)
            if hz > _HIGHEST_HZ:
                raise SettingError(name, f"must be at most {_HIGHEST_HZ:g}, not {hz:g}")
            if hz < _SLOWEST_POLE * self.sample_hz and name != "reject_width_hz":
                raise SettingError(name, f"must be at least {_SLOWEST_POLE:g} of the sample rate")
        object.__setattr__(self, "delay", checked_delay(self.delay, MAX_DELAY))
        object.__setattr__(self, "leak", checks.below("leak", self.leak, 1))
        if self.bandwidth_hz > self.sample_hz / 2:
            raise SettingError(
                "bandwidth_hz",
                f"must be at most half the sample rate, {self.sample_hz / 2:g} Hz, "
                f"not {self.bandwidth_hz:g}",
            )
        self._check_lines()
        self._check_washout()
        self._check_shape()

    @property
    def whole_delay(self) -> int:
        """The delay rounded up: the frames for which a kick is on its way."""
        return math.ceil(self.delay)

    @property
    def actuator_pole(self) -> float:
        """The pole p of the correctors' lag, in the z-plane."""
        return math.exp(-math.tau * self.actuator_hz / self.sample_hz)

    @property
    def target_pole(self) -> float:
        """The pole a of the target response's lag, in the z-plane."""
        return math.exp(-math.tau * self.bandwidth_hz / self.sample_hz)

    @cached_property
    def actuator(self) -> "Filter":
        """The filter g, from a corrector's setpoint to its field as the BPMs see it."""
        from symfb.filters import Filter

        return Filter(self.sample_hz, self.actuator_pole, delay=self.delay)

    @cached_property
    def target(self) -> "Filter":
        """The filter T: the share of a disturbance that an exact inverse of R would remove."""
        return self.target_with(self.target_pole, self.shape)

    def target_with(self, pole: float, shape: Sequence[Sequence[float]]) -> "Filter":
        """The target for another lag and shape. Each line is one more section, and a narrow one."""
        from symfb.filters import Section
        from symfb.lines import line_sections

        target = replace(self.actuator, pole=pole, sections=tuple(map(Section._make, shape)))
        lines = line_sections(target, self.line_widths, self.leak) if self.reject_hz else ()
        washout = -math.expm1(-math.tau * self.washout_hz / self.sample_hz)
        return replace(target, sections=(*target.sections, *lines), washout=washout)

    def lag_at(self, frame_hz: float) -> "Filter":
        """The correctors' lag without the delay, as frames at this rate or a faster one show it."""
        from symfb.filters import Filter

        return Filter(frame_hz, math.exp(-math.tau * self.actuator_hz / frame_hz))

    @cached_property
    def response_seconds(self) -> float:
        """How long the loop takes to answer a step. A shaped loop's bandwidth does not tell."""
        if not self.shape:
            return self.delay / self.sample_hz + 1 / (math.tau * self.bandwidth_hz)
        hz = self.sample_hz / (math.tau * (self.delay + 1))
        lowest_left = hz
        while (hz := hz / _STEP) > self.bandwidth_hz / _FAR_BELOW:
            if abs(1 - self.target(hz)) ** 2 > 0.5 and hz > _OVER_THE_WASHOUT * self.washout_hz:
                lowest_left = hz
        return 1 / (math.tau * lowest_left)

    @property
    def most_washout_hz(self) -> float:
        return self.bandwidth_hz / _OVER_THE_WASHOUT

    @property
    def line_widths(self) -> dict[float, float]:
        """Each line's half-width, which is less than was asked where lines stand close."""
        widths = {}
        for hz in self.reject_hz:
            others = {0, self.sample_hz - hz, *self.reject_hz} - {hz}
            room = min(abs(hz - other) for other in others)
            widths[hz] = min(self.reject_width_hz, room / _WIDTHS_APART)
        return widths

    @property
    def resonances(self) -> dict[float, float]:
        """The frequency and the half-width of each line, and of each section that rings."""
        turns = (cmath.log(one.pole or 1) for one in self.target.sections[: len(self.shape)])
        hz = self.sample_hz / math.tau
        ringing = {
            hz * one.imag: -hz * one.real for one in turns if one.imag > -_WIDTHS_APART * one.real
        }
        return ringing | self.line_widths

    def open_loop(self, hz: "Number", real_delay: float | None = None) -> "Number":
        """The scalar l for which the loop's transfer matrix is l R K, at one frequency or many.

        With `real_delay`, the ring has that delay, while the controller assumes its own.
        """
        target = self.target(hz)
        real = target if real_delay is None else replace(self.target, delay=real_delay)(hz)
        return real / (1 - (1 - self.leak) * target)

    def _check_lines(self) -> None:
        lines = tuple(sorted(set(checks.frequencies("reject_hz", self.reject_hz))))
        object.__setattr__(self, "reject_hz", lines)
        if len(lines) > MAX_LINES:
            raise SettingError("reject_hz", f"takes at most {MAX_LINES} lines, not {len(lines)}")
        if lines and lines[-1] >= self.sample_hz / 2:
            raise SettingError(
                "reject_hz",
                f"must be below half the sample rate, {self.sample_hz / 2:g} Hz, not {lines[-1]:g}",
            )
        for hz, width in self.line_widths.items():
            least = max(_NARROWEST_OF_LINE * hz, _NARROWEST_OF_RATE * self.sample_hz)
            if self.reject_width_hz < least:
                raise SettingError(
                    "reject_width_hz", f"must be at least {least:g} for the line at {hz:g} Hz"
                )
            if width < least:
                raise SettingError(
                    "reject_hz", f"{hz:g} is too near another line, 0 Hz or half the sample rate"
                )

    def _check_shape(self) -> None:
        shape = tuple(tuple(checks.finite("shape", number) for number in one) for one in self.shape)
        object.__setattr__(self, "shape", shape)
        if len(shape) > MAX_SHAPE or any(len(one) != 4 for one in shape):
            raise SettingError("shape", f"must be at most {MAX_SHAPE} sections of four numbers")
        # These are Jury's conditions on the poles.
        if not all(max(0, 2 * one[1] - 4) < one[0] < one[1] for one in shape):
            raise SettingError("shape", "must have stable sections")

    def _check_washout(self) -> None:
        hz = checks.non_negative("washout_hz", self.washout_hz)
        object.__setattr__(self, "washout_hz", hz)
        if hz and not _SLOWEST_POLE * self.sample_hz <= hz <= self.most_washout_hz:
            raise SettingError(
                "washout_hz",
                f"must be from {_SLOWEST_POLE:g} of the sample rate to a tenth of the bandwidth, "
                f"not {hz:g}",
            )
