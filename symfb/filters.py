"""Scalar filters, each with its frequency response, its polynomials and its simulation."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from symfb.arrays import Floats

Number = Any
"""Anything with arithmetic: a number, an array, a polynomial, or an expression of the kernel."""


class Section(NamedTuple):
    """A second-order resonator, which gives nothing for a constant input.

    It is a mass on a spring that follows the input. Its state is the `gap` between the two and the
    mass's `slope`. Both vanish at rest, so a slow resonance stays accurate even in float32.
    """

    stiffness: Number
    damping: Number
    gap_gain: Number
    slope_gain: Number

    @property
    def pole(self) -> complex:
        """The upper one of the pair, or the slower of two real ones."""
        half = self.damping / 2
        return complex(1 - half + np.sqrt(complex(half**2 - self.stiffness)))

    def output(self, gap: Number, slope: Number) -> Number:
        return self.gap_gain * gap + self.slope_gain * slope

    def advanced(self, gap: Number, slope: Number) -> tuple[Number, Number]:
        """The state one frame later. The input's next change is then added to the gap."""
        return gap - slope, slope + self.stiffness * gap - self.damping * slope

    def fraction(self, delta: Number) -> tuple[Number, Number]:
        """The transfer function's numerator and denominator, where `delta` is z − 1."""
        gap = delta * (delta + self.damping)
        return self.output(gap, self.stiffness * delta), gap + self.stiffness


@dataclass(frozen=True)
class Filter:
    """(1 − pole)/(z − pole) · (1 + the sum of the sections − w/(z − 1 + w)) · z^−delay.

    Its static gain is 1, or 0 if it has a `washout` w.
    """

    sample_hz: float
    pole: float
    sections: tuple[Section, ...] = ()
    delay: int = 0
    washout: float = 0.0

    def __call__(self, hz: Number) -> Number:
        """The complex response at a frequency, or at each of an array of them."""
        delta = np.expm1(1j * math.tau * np.asarray(hz) / self.sample_hz)
        numerator, denominator = self._fraction(delta)
        return numerator / denominator / (delta + 1) ** self.delay

    @property
    def order(self) -> int:
        """The number of states in `advanced`."""
        return (2 + 2 * len(self.sections) if self.sections else 1) + bool(self.washout)

    @property
    def first_output(self) -> float:
        """The first sample of the impulse response that the lag and the delay let through."""
        return (1 - self.pole) * (1 + math.fsum(section.gap_gain for section in self.sections))

    def polynomials(self) -> tuple[Floats, Floats]:
        """The numerator and the denominator in powers of 1/z, as `scipy.signal` takes them."""
        numerator, denominator = (part.coef[::-1] for part in self._fraction(Polynomial([-1, 1])))
        lag = len(denominator) - len(numerator) + self.delay
        return np.pad(numerator, (lag, 0)), np.pad(denominator, (0, self.delay))

    def section_roots(self) -> list[complex]:
        """The zeros and the poles that the sections bring."""
        return [
            root for part in self._sum_of_sections(Polynomial([-1, 1])) for root in part.roots()
        ]

    def advanced(self, state: list[Number], value: Number) -> list[Number]:
        """The state one frame after this input, with no delay. Its first entry is the output."""
        following = [value] if self.sections else []
        total = value
        for section, gap, slope in zip(self.sections, state[2::2], state[3::2], strict=False):
            gap = gap + (value - state[1])
            total = total + section.output(gap, slope)
            following += section.advanced(gap, slope)
        if self.washout:
            total = total - state[-1]
            following.append(state[-1] + self.washout * (value - state[-1]))
        return [self.pole * state[0] + (1 - self.pole) * total, *following]

    def simulation(self, channels: int) -> Callable[[Floats], Floats]:
        """A function, at rest to begin with, from each frame's input to the next frame's output."""
        state: list[Floats] = [np.zeros(channels)] * self.order
        in_flight = deque(state[:1] * self.delay)

        def advance(value: Floats) -> Floats:
            in_flight.append(np.array(value, np.float64))
            state[:] = self.advanced(state, in_flight.popleft())
            return state[0]

        return advance

    def _fraction(self, delta: Number) -> tuple[Number, Number]:
        numerator, denominator = self._sum_of_sections(delta)
        if rate := self.washout:
            numerator = numerator * (delta + rate) - rate * denominator
            denominator = denominator * (delta + rate)
        return (1 - self.pole) * numerator, (delta + (1 - self.pole)) * denominator

    def _sum_of_sections(self, delta: Number) -> tuple[Number, Number]:
        """With the 1 beside them."""
        numerator = denominator = delta**0
        for top, bottom in (section.fraction(delta) for section in self.sections):
            numerator = numerator * bottom + top * denominator
            denominator = denominator * bottom
        return numerator, denominator
