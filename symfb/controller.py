"""The running controller: orbit errors in, kicks out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import Floats, finite_vector
from symfb.design import Design
from symfb.errors import InputError
from symfb.kernel import Setting, Word, build_kernel
from symfb.kernel.plan import filter_settings
from symfb.kernel.precision import named_precision
from symfb.kernel.workspace import Reals


class Controller:
    """Runs a design in compiled code. It is compiled and checked here, so no step is slow.

    `kick_limit` bounds every kick's magnitude, by scaling the whole vector. `step_limit` then
    bounds every kick's change in one step, by scaling the whole change. `kernel` overrides the
    choice of `dense`, `fused` or `fftw`. With a `precision` of `float32`, the readings, the sums
    and the kicks all have that type. Use a controller from one thread at a time.
    """

    def __init__(
        self,
        design: Design,
        *,
        kick_limit: float = math.inf,
        step_limit: float = math.inf,
        kernel: str = "auto",
        precision: str = "float64",
    ) -> None:
        self._design, self._precision = design, named_precision(precision)
        gain = design.gain_matrix()
        settings = filter_settings(design.loop, gain, self._precision)
        self._kernel = build_kernel(design.gain, design.loop.delay, kernel, self._precision)
        self._kicks = self._kernel.kicks
        if type(self).step is Controller.step:
            # A Python frame would add a fifth to a small ring's step.
            self.step = self._kernel.step  # type: ignore[method-assign, assignment]
        for setting, value in settings.items():
            self._kernel.settings[setting] = value
        self.kick_limit = self.step_limit = math.inf
        self._check_against(gain)
        self.kick_limit, self.step_limit = kick_limit, step_limit

    def step(self, orbit_error: ArrayLike) -> Reals:
        """The kicks for one frame: a read-only array, valid until the next step.

        Nothing is allocated for a contiguous array of the right type; all else is converted first.
        A wrong length or a value that is not finite raises `ReadingError` and changes nothing.
        BPMs that the design sets aside are not read, and such correctors keep their kicks.
        """
        return self._kernel.step(orbit_error)

    @property
    def design(self) -> Design:
        return self._design

    @property
    def kernel(self) -> str:
        return self._kernel.name

    @property
    def precision(self) -> str:
        return self._precision.name

    @property
    def kicks(self) -> Reals:
        """The latest kicks, as `step` returned them."""
        return self._kicks

    @property
    def kick_limit(self) -> float:
        return float(self._kernel.settings[Setting.KICK_LIMIT])

    @kick_limit.setter
    def kick_limit(self, limit: float) -> None:
        self._set_limit(Setting.KICK_LIMIT, limit)

    @property
    def step_limit(self) -> float:
        return float(self._kernel.settings[Setting.STEP_LIMIT])

    @step_limit.setter
    def step_limit(self, limit: float) -> None:
        self._set_limit(Setting.STEP_LIMIT, limit)

    @property
    def limited(self) -> int:
        """Which limit acted in the latest step: 0 none, 1 the kick's, 2 the step's, 3 both."""
        return int(self._kernel.words[Word.LIMITED])

    def reset(self, kicks: ArrayLike | None = None) -> None:
        """Start from rest with these kicks in place (zero by default), so with no bump."""
        kernel, correctors = self._kernel, len(self._kicks)
        values = finite_vector(
            np.zeros(correctors) if kicks is None else kicks, correctors, "kicks"
        )
        if np.abs(values).max() > self._precision.largest_kick:
            raise InputError(f"kicks must be within ±{self._precision.largest_kick:g}")
        kernel.output[:], kernel.kick[:] = values, values[kernel.correctors]
        kernel.words[Word.LIMITED] = 0
        kernel.coasting[:] = kernel.model[:] = kernel.delay_line[:] = kernel.kick

    def skip(self, frames: int = 1) -> None:
        """Let frames pass unread. The kicks stay, and the actuators' model keeps time."""
        kernel, pole = self._kernel, self._design.loop.actuator_pole
        frames = checks.whole("frames", frames, 0, 2**62)
        in_flight, model = self._in_flight(), kernel.model.copy()
        for kick in in_flight[:frames]:
            model += (1 - pole) * (kick - model)
        model += (1 - pole ** max(0, frames - len(in_flight))) * (kernel.kick - model)
        kernel.coasting[:] += self._filter_gain * self._retained * (model - kernel.model)
        kernel.model[:] = model
        in_flight[:frames] = kernel.kick
        self._set_in_flight(np.roll(in_flight, -min(frames, len(in_flight)), axis=0))

    def take_over(self, other: "Controller") -> None:
        """Carry on where another controller of the same correctors and delay stands."""
        mine, theirs = self._kernel, other._kernel
        if (len(mine.output), len(mine.delay_line)) != (len(theirs.output), len(theirs.delay_line)):
            raise InputError("a controller takes over only with the same correctors and delay")
        self.reset(theirs.output)  # This suits the correctors that the other had set aside.
        _, here, there = np.intersect1d(mine.correctors, theirs.correctors, return_indices=True)
        in_flight = self._in_flight()
        # The error K y - (1-leak) g u carries over, though the two filters may differ.
        correction = (theirs.coasting - theirs.kick)[there] / other._filter_gain
        correction += (self._retained - other._retained) * theirs.model[there]
        mine.coasting[here] += self._filter_gain * correction
        mine.model[here] = theirs.model[there]
        in_flight[:, here] = other._in_flight()[:, there]
        self._set_in_flight(in_flight)

    @property
    def _filter_gain(self) -> float:
        return float(self._kernel.settings[Setting.FILTER_GAIN])

    @property
    def _retained(self) -> float:
        return 1 - self._design.loop.leak

    def _set_limit(self, setting: Setting, limit: float) -> None:
        checked = limit if limit == math.inf else checks.positive(setting.name.lower(), limit)
        self._kernel.settings[setting] = self._precision.rounded_down(checked)

    def _in_flight(self) -> Reals:
        """The kicks before the latest that the model has yet to take in, oldest first."""
        return np.roll(self._kernel.delay_line, -int(self._kernel.words[Word.OLDEST]), axis=0)

    def _set_in_flight(self, kicks: Reals) -> None:
        self._kernel.words[Word.OLDEST] = 0
        self._kernel.delay_line[:] = kicks

    def _check_against(self, gain: Floats) -> None:
        """The code is made for this very processor, so try it before it moves a magnet."""
        # The second reading shows up anything that the first has left behind.
        for reading in np.random.default_rng(0).uniform(-1, 1, (2, gain.shape[1])):
            error = np.abs(self._kernel.step(reading) / self._filter_gain + gain @ reading).max()
            if not error <= self._precision.tolerance * np.linalg.norm(gain):
                raise RuntimeError(f"the {self.kernel} kernel disagrees with its gain by {error:g}")
            self.reset()
