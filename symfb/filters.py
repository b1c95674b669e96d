"""Filters, each with its frequency response, its polynomials and its simulation."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from symfb.arrays import Complexes, Floats, Indices, finite_vector, read_only
from symfb.errors import InputError

MAX_SECTIONS = 2

_NOTHING = 1e-9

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

    Its static gain is 1, or 0 if it has a `washout` w. A fraction of a frame's delay is a linear
    interpolation between two frames. For unequal correctors, the pole, the delay and the sections'
    numbers may be arrays, with an entry for each corrector.
    """

    sample_hz: float
    pole: Number
    sections: tuple[Section, ...] = ()
    delay: Number = 0
    washout: float = 0.0

    def __call__(self, hz: Number) -> Number:
        """The complex response at any frequencies, which must broadcast with any arrays here."""
        numerator, denominator = self._fraction(np.expm1(self._turn(hz)))
        return numerator / denominator * self.delay_response(hz)

    def delay_response(self, hz: Number) -> Number:
        """The response of the delay alone."""
        turn, (whole, part) = self._turn(hz), np.divmod(self.delay, 1)
        return np.exp(-whole * turn) * (1 + part * np.expm1(-turn))

    @property
    def taps(self) -> dict[int, Number]:
        """The share of an input that arrives after each whole number of frames."""
        reach = range(math.floor(np.min(self.delay)), math.ceil(np.max(self.delay)) + 1)
        return {frames: np.maximum(1 - np.abs(self.delay - frames), 0) for frames in reach}

    @property
    def order(self) -> int:
        """The number of states in `advanced`."""
        return (2 + 2 * len(self.sections) if self.sections else 1) + bool(self.washout)

    @property
    def first_output(self) -> Number:
        """The first sample of the impulse response that the lag and the delay let through."""
        return (1 - self.pole) * (1 + sum(section.gap_gain for section in self.sections))

    @property
    def pole_radius(self) -> float:
        """That of the slowest pole of the lag and the sections, over all correctors."""
        radii = [np.max(np.abs(self.pole))]
        for stiffness, damping, gap_gain, slope_gain in self.sections:
            radius = np.abs(np.abs(1 - damping / 2) + np.sqrt(damping**2 / 4 - stiffness + 0j))
            radii.append(np.max(radius * ((gap_gain != 0) | (slope_gain != 0))))
        return float(max(radii))

    def polynomials(self) -> tuple[Floats, Floats]:
        """The numerator and the denominator in powers of 1/z, as `scipy.signal` takes them."""
        numerator, denominator = (part.coef[::-1] for part in self._fraction(Polynomial([-1, 1])))
        taps = [self.taps.get(frames, 0) for frames in range(max(self.taps) + 1)]
        numerator = np.pad(numerator, (len(denominator) - len(numerator), 0))
        return np.convolve(numerator, taps), np.pad(denominator, (0, len(taps) - 1))

    def section_roots(self) -> Complexes:
        """The sections' poles and zeros, with a row for each of unequal correctors."""
        if not self.sections:
            return np.zeros(0, complex)
        numbers = np.broadcast_arrays(*(number for one in self.sections for number in one))
        stiffness, damping, gap_gain, slope_gain = (np.stack(numbers[at::4], -1) for at in range(4))
        one = np.eye(len(self.sections))
        # The states are the masses' positions, and then their slopes.
        change = np.zeros((*stiffness.shape[:-1], 2 * len(one), 2 * len(one)))
        change[..., : len(one), len(one) :] = one
        change[..., len(one) :, :] = (
            np.tile(one, 2) * -np.r_["-1", stiffness, damping][..., None, :]
        )
        drive = np.r_["-1", 0 * stiffness, stiffness] / (1 + gap_gain.sum(-1, keepdims=True))
        inverse = change - drive[..., None] * np.r_["-1", -gap_gain, slope_gain][..., None, :]
        return np.asarray(
            np.r_["-1", np.linalg.eigvals(change), np.linalg.eigvals(inverse)] + 1 + 0j
        )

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
        taps = self.taps
        inputs = deque(state[:1] * (max(taps) + 1), max(taps) + 1)

        def advance(value: Floats) -> Floats:
            inputs.appendleft(np.array(value, np.float64))
            arrived = sum(share * inputs[frames] for frames, share in taps.items())
            state[:] = self.advanced(state, arrived)
            return state[0]

        return advance

    def _turn(self, hz: Number) -> Number:
        return 1j * math.tau * np.asarray(hz) / self.sample_hz

    def _fraction(self, delta: Number) -> tuple[Number, Number]:
        numerator, denominator = self._sum_of_sections(delta)
        if rate := self.washout:
            numerator = numerator * (delta + rate) - rate * denominator
            denominator = denominator * (delta + rate)
        return (1 - self.pole) * numerator, (delta + (1 - self.pole)) * denominator

    def _sum_of_sections(self, delta: Number) -> tuple[Number, Number]:
        """The numerator and the denominator of 1 plus the sum of the sections."""
        numerator = denominator = delta**0
        for top, bottom in (section.fraction(delta) for section in self.sections):
            numerator = numerator * bottom + top * denominator
            denominator = denominator * bottom
        return numerator, denominator


@dataclass(frozen=True, eq=False)
class Dynamics:
    """How real correctors respond: from a kick to the field that the BPMs see, with all delay.

    Args:
        fit: A filter with arrays for unequal correctors, and with numbers if all are alike.
        hz: The frequencies at which the response was measured, if it was.
        misfit: There, the measured response over that of the fit, with a column for each corrector
            or one for all.
        source: Where the response comes from.
    """

    fit: Filter
    hz: Floats = field(default_factory=lambda: np.zeros(0))
    misfit: Complexes = field(default_factory=lambda: np.zeros((0, 1), complex))
    source: str = ""

    def __post_init__(self) -> None:
        if self.hz.ndim != 1 or self.misfit.ndim != 2 or len(self.hz) != len(self.misfit):
            raise InputError("the dynamics need a row of their misfit for each frequency")
        if not (np.diff(self.hz, prepend=0) > 0).all() or not np.isfinite(self.misfit).all():
            raise InputError("the dynamics need rising frequencies, and a finite misfit")

    @property
    def correctors(self) -> int:
        """The number of responses, which is 1 if all correctors are alike."""
        return int(self(np.zeros(1)).size)

    def __call__(self, hz: Floats) -> Complexes:
        """The response as measured, at frequencies whose last axis has the length 1.

        Between the measured frequencies the misfit is interpolated. Towards 0 Hz it goes to 1, and
        towards half the sample rate to its real part, as a real system's must.
        """
        if not self.hz.size:
            return np.asarray(self.fit(hz))
        top = self.fit.sample_hz / 2
        is_below = self.hz < top
        known_hz = np.r_[0, self.hz[is_below], top]
        known = np.vstack(
            [np.ones_like(self.misfit[:1]), self.misfit[is_below], self.misfit[-1].real]
        )
        folded = (hz[..., 0] + top) % (2 * top) - top
        place = np.interp(np.abs(folded), known_hz, np.arange(len(known_hz)))
        left = np.minimum(place.astype(np.intp), len(known_hz) - 2)
        misfit = known[left] + (place - left)[..., None] * (known[left + 1] - known[left])
        return np.asarray(self.fit(hz) * np.where(folded[..., None] < 0, misfit.conj(), misfit))

    def delayed(self, frames: float) -> "Dynamics":
        """Later by this many frames, or earlier. No corrector's delay falls below 0."""
        return replace(self, fit=replace(self.fit, delay=np.maximum(self.fit.delay + frames, 0)))


@dataclass(frozen=True, eq=False)
class Equaliser:
    """How each corrector of an array differs from the loop's common actuator g.

    Corrector j is modelled as g · (1 + the sum of its sections) · z^padding_j. The controller
    undoes that for each entry of K y, so the loop is l R K again, and K keeps its symmetry.

    Args:
        sections: Their numbers are arrays, with an entry for each corrector.
        padding: The whole frames by which each corrector is quicker than g, and so is held back.
    """

    sections: tuple[Section, ...]
    padding: Indices

    def __post_init__(self) -> None:
        padding = np.array(self.padding)
        if padding.ndim != 1 or padding.dtype.kind not in "iu" or (padding < 0).any():
            raise InputError("an equaliser's padding must be whole frames, one for each corrector")
        if len(self.sections) > MAX_SECTIONS:
            raise InputError(f"an equaliser has at most {MAX_SECTIONS} sections for each corrector")
        sections = tuple(
            Section(*(read_only(finite_vector(one, len(padding), "a section")) for one in section))
            for section in self.sections
        )
        object.__setattr__(self, "padding", read_only(padding.astype(np.intp)))
        object.__setattr__(self, "sections", sections)
        # The controller runs both the model and its inverse.
        is_instant = np.abs(1 + sum(section.gap_gain for section in sections)) > _NOTHING
        if not np.all(is_instant) or (np.abs(Filter(1, 0, sections).section_roots()) >= 1).any():
            raise InputError("an equaliser's sections, and their inverses, must be stable")
