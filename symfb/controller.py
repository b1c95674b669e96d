"""The running controller: orbit errors in, kicks out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import Floats, finite_vector, read_only, real_copy
from symfb.design import Design
from symfb.errors import InputError, ReadingError
from symfb.kernel import Header, build_kernel

# No reading may ask for a larger kick than this, which keeps every sum far from overflow.
_LARGEST_KICK = 1e150


def _checked_limit(name: str, limit: float) -> float:
    return limit if limit == math.inf else checks.positive(name, limit)


class Controller:
    """Runs a design in compiled code. It is compiled and checked here, so no step is slow.

    `kick_limit` bounds every kick's magnitude, by scaling the whole vector. `step_limit` then
    bounds every kick's change in one step, by scaling the whole change. `kernel` overrides the
    choice of `dense`, `fused` or `fftw`. Use a controller from one thread at a time.
    """

    def __init__(
        self,
        design: Design,
        *,
        kick_limit: float = math.inf,
        step_limit: float = math.inf,
        kernel: str = "auto",
    ) -> None:
        self._design, loop = design, design.loop
        self._kernel = build_kernel(design.gain, loop.delay, kernel)
        self._run = self._kernel.run
        self._kicks = read_only(self._kernel.output.view())
        gain, header = design.gain_matrix(), self._kernel.header
        header[Header.TARGET_POLE] = loop.target_pole
        header[Header.ACTUATOR_POLE] = loop.actuator_pole
        header[Header.FILTER_GAIN] = (1 - loop.target_pole) / (1 - loop.actuator_pole)
        header[Header.RETAINED] = 1 - loop.leak
        header[Header.READING_LIMIT] = _LARGEST_KICK / max(1.0, np.abs(gain).sum(axis=1).max())
        self.kick_limit = self.step_limit = math.inf
        self._check_against(gain)
        self.reset()
        self.kick_limit, self.step_limit = kick_limit, step_limit

    def step(self, orbit_error: ArrayLike) -> Floats:
        """The kicks for one frame: a read-only array, valid until the next step.

        Nothing is allocated for a contiguous float64 array; anything else is converted first.
        A wrong length or a value that is not finite raises `ReadingError` and changes nothing.
        BPMs that the design sets aside are not read, and such correctors keep their kicks.
        """
        if self._run(orbit_error):
            self._convert_and_step(orbit_error)
        return self._kicks

    @property
    def design(self) -> Design:
        return self._design

    @property
    def kernel(self) -> str:
        return self._kernel.name

    @property
    def kicks(self) -> Floats:
        """The latest kicks, as `step` returned them."""
        return self._kicks

    @property
    def kick_limit(self) -> float:
        return float(self._kernel.header[Header.KICK_LIMIT])

    @kick_limit.setter
    def kick_limit(self, limit: float) -> None:
        self._kernel.header[Header.KICK_LIMIT] = _checked_limit("kick_limit", limit)

    @property
    def step_limit(self) -> float:
        return float(self._kernel.header[Header.STEP_LIMIT])

    @step_limit.setter
    def step_limit(self, limit: float) -> None:
        self._kernel.header[Header.STEP_LIMIT] = _checked_limit("step_limit", limit)

    @property
    def limited(self) -> int:
        """Which limit acted in the latest step: 0 none, 1 the kick's, 2 the step's, 3 both."""
        return int(self._kernel.header.view(np.uint64)[Header.LIMITED])

    def reset(self, kicks: ArrayLike | None = None) -> None:
        """Start from rest with these kicks in place (zero by default), so with no bump."""
        kernel, correctors = self._kernel, len(self._kicks)
        values = finite_vector(
            np.zeros(correctors) if kicks is None else kicks, correctors, "kicks"
        )
        if np.abs(values).max() > _LARGEST_KICK:
            raise InputError(f"kicks must be within ±{_LARGEST_KICK:g}")
        kernel.output[:], kernel.kick[kernel.slots] = values, values[kernel.correctors]
        kernel.header[Header.LIMITED] = 0
        kernel.model[:] = kernel.delay_line[:] = kernel.kick
        kernel.error[:] = -kernel.header[Header.RETAINED] * kernel.kick

    def skip(self, frames: int = 1) -> None:
        """Let frames pass unread. The kicks stay, and the actuators' model keeps time."""
        kernel, pole = self._kernel, self._design.loop.actuator_pole
        frames = checks.whole("frames", frames, 0, 2**62)
        in_flight, model = list(self._in_flight()), kernel.model.copy()
        for kick in in_flight[:frames]:
            model = pole * model + (1 - pole) * kick
        settling = pole ** max(0, frames - len(in_flight))
        model = settling * model + (1 - settling) * kernel.kick
        kernel.model[:] = model
        self._set_in_flight((in_flight[frames:] + [kernel.kick] * len(in_flight))[: len(in_flight)])

    def take_over(self, other: "Controller") -> None:
        """Carry on where another controller of the same correctors and delay stands."""
        mine, theirs = self._kernel, other._kernel
        if (len(mine.output), len(mine.delay_line)) != (len(theirs.output), len(theirs.delay_line)):
            raise InputError("a controller takes over only with the same correctors and delay")
        self.reset(theirs.output)  # This suits the correctors that the other had set aside.
        _, here, there = np.intersect1d(mine.correctors, theirs.correctors, return_indices=True)
        here, there, in_flight = mine.slots[here], theirs.slots[there], self._in_flight()
        mine.error[here], mine.model[here] = theirs.error[there], theirs.model[there]
        in_flight[:, here] = other._in_flight()[:, there]
        self._set_in_flight(list(in_flight))

    def _in_flight(self) -> Floats:
        """The kicks before the latest that the model has yet to take in, oldest first."""
        newest = int(self._kernel.header.view(np.uint64)[Header.NEWEST])
        return np.roll(self._kernel.delay_line, -newest, axis=0)[1:]

    def _set_in_flight(self, kicks: list[Floats]) -> None:
        self._kernel.header.view(np.uint64)[Header.NEWEST] = 0
        for row, kick in enumerate(kicks, start=1):
            self._kernel.delay_line[row] = kick

    def _convert_and_step(self, orbit_error: ArrayLike) -> None:
        bpms = self._design.gain.bpms
        try:
            reading = real_copy(orbit_error, "a reading")
            if reading.shape == (bpms.devices,):
                reading[bpms.set_aside] = 0
            finite_vector(reading, bpms.devices, "a reading")
        except InputError as error:
            raise ReadingError(str(error)) from None
        if self._run(reading):
            worst = np.abs(reading).argmax()
            raise ReadingError(f"entry {worst} of a reading is too large: {reading[worst]:g}")

    def _check_against(self, gain: Floats) -> None:
        """The code is made for this very processor, so try it once before it moves a magnet."""
        reading = np.random.default_rng(0).uniform(-1, 1, gain.shape[1])
        filter_gain = self._kernel.header[Header.FILTER_GAIN]
        mismatch = np.abs(self.step(reading) / filter_gain + gain @ reading).max()
        if not mismatch <= 1e-10 * np.linalg.norm(gain):
            raise RuntimeError(f"the {self.kernel} kernel disagrees with its gain by {mismatch:g}")
