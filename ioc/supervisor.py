"""One plane's loop, as a state machine with no I/O and no clock of its own.

A method that moves magnets returns the kicks to send, and they have been checked. A request that
cannot be granted raises `InputError`, and changes nothing.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ioc.correctors import Correctors
from ioc.frames import FrameClock
from ioc.status import State, Status
from symfb import checks
from symfb.arrays import Floats, Indices, finite_vector, rms
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError, ReadingError, UnstableDesignError

_HOLD_STALE_TIMES = 8  # A hold lasts this many times the age at which a frame is stale.
_LIMIT_RAMP_SECONDS = 0.5
_RATE_TOLERANCE = 1.1
_RATE_REFUSAL = 1.5
_WRONG_RATE_SECONDS = 3.0


@dataclass(frozen=True)
class Limits:
    """Hard limits from the configuration. No client can widen them."""

    kick: float
    reference: float
    bandwidth_hz: float
    kick_tolerance: float = 0.0


def controller_with_bandwidth(design: Design, hz: float, limits: Limits) -> Controller:
    """The same gain at another bandwidth, shown stable. This is slow, so not for the loop."""
    _at_most(checks.positive("the bandwidth", hz), limits.bandwidth_hz, "the bandwidth")
    try:
        return Controller(replace(design, loop=replace(design.loop, bandwidth_hz=hz)))
    except UnstableDesignError as error:
        raise InputError(f"at {hz:g} Hz {error}") from None


class Supervisor:
    """In lock step the ring waits for each kick, so the frames' age and rate mean nothing."""

    def __init__(self, design: Design, limits: Limits, *, lock_step: bool = False) -> None:
        self.state, self.fault = State.OPEN, ""
        self._limits, self._lock_step = limits, lock_step
        self._controller = Controller(design, kick_limit=limits.kick)
        self._sample_hz = design.loop.sample_hz
        self._frames = FrameClock(self._sample_hz)
        self._correctors = Correctors(
            design.response.correctors,
            limits.kick_tolerance,
            self._sample_hz,
            2 * self._frames.stale_seconds,
        )
        self._reference = np.zeros(design.response.bpms)
        self._orbit = np.full(design.response.bpms, np.nan)
        self._frame_problem = "no frame has arrived"
        self._kick_limit, self._limit_ramp = limits.kick, 0.0
        self._last_step_counter, self._last_step_time = 0, 0.0
        self._rate_right_time = 0.0

    # What the ring does

    def frame(self, values: Floats, now: float, *, valid: bool = True) -> Floats | None:
        """Take a frame: its counter, and then the BPMs."""
        self.tick(now)
        bpms, last = len(self._orbit), self._frames.counter
        if values.shape != (1 + bpms,):
            return self._bad_frame(f"a frame has {values.size} values, not 1 + {bpms}")
        if not (0 <= values[0] < 2**53 and float(values[0]).is_integer()):
            return self._bad_frame(f"the frame counter is {values[0]}, not a whole number")
        counter = int(values[0])
        if counter == last:
            return None
        if last is not None and counter < last:
            self.trip(f"the frame counter went back from {last} to {counter}")
        self._frames.record(counter, now)
        self._orbit = values[1:]
        if not valid:
            return self._bad_frame("the ring marks its frame invalid")
        if not (finite := np.isfinite(self._orbit[self._used_bpms])).all():
            bpm = self._used_bpms[finite.argmin()]
            return self._bad_frame(f"BPM {bpm} reads {self._orbit[bpm]}")
        self._frame_problem = ""
        return self._step(now) if self.state.running and not self._correctors.lagging else None

    def kicks_reported(self, kicks: Floats, *, valid: bool = True) -> None:
        if self._correctors.report(kicks if valid else None):
            return
        if self._correctors.reported is None:
            self.trip("the corrector setpoints read as invalid")
        else:
            self.trip("the correctors were set to values that this loop did not send")

    def frames_lost(self, reason: str) -> None:
        self._frames.forget()
        self._frame_problem = reason
        self.trip(reason)

    def correctors_lost(self, reason: str) -> None:
        self._correctors.report(None)
        self._correctors.forget_sent()
        self.trip(reason)

    def send_failed(self, reason: str) -> None:
        self._correctors.forget_sent()
        self.trip(reason)

    def tick(self, now: float) -> None:
        if self._lock_step or not self.state.running:
            return
        waited, stale = now - self._last_step_time, self._frames.stale_seconds
        if not (wrong_rate := self._wrong_rate()):
            self._rate_right_time = now
        if now - self._rate_right_time > _WRONG_RATE_SECONDS:
            self.trip(wrong_rate)
        elif waited > _HOLD_STALE_TIMES * stale:
            cause = self._orbit_problem(now) or "the ring does not take the kicks"
            self.trip(f"held for {waited:.1f} s: {cause}")
        elif waited > stale:
            self.state = State.HELD

    def trip(self, reason: str) -> None:
        """Stop a running loop until `reset`. The correctors stay as they are."""
        if self.state.running:
            self.open()
            self.state, self.fault = State.TRIPPED, reason

    # What operators ask

    def close(self, now: float) -> Floats | None:
        if self.state.running:
            return None
        if reason := self._why_not_close(now):
            raise InputError(reason)
        self._correctors.forget_sent()
        self._controller.reset(self._correctors.reported)
        self.state, self._rate_right_time = State.CLOSED, now
        self._last_step_counter, self._last_step_time = self._frames.counter or 0, now
        # On a clock, the latest frame's answer would be late. In lock step, the ring awaits it.
        return self._step(now) if self._lock_step else None

    def open(self) -> None:
        if self.state.running:
            self.state = State.OPEN
            self._controller.kick_limit = self._kick_limit

    def reset(self) -> None:
        if self.state is State.TRIPPED:
            self.state, self.fault = State.OPEN, ""

    def set_kicks(self, values: ArrayLike, now: float) -> Floats:
        if self.state.running:
            raise InputError("the loop is closed: open it first")
        kicks = finite_vector(values, len(self._controller.kicks), "the kicks")
        _within(kicks, self._kick_limit, "kick")
        self._correctors.sent(kicks, now)
        return kicks

    def check_taken(self, kicks: Floats) -> None:
        if not self._correctors.matches(kicks):
            raise InputError(
                "the ring did not confirm the kicks; a stalled ring may yet apply them"
            )

    def set_reference(self, values: ArrayLike) -> None:
        reference = finite_vector(values, len(self._reference), "the reference")
        _within(reference, self._limits.reference, "reference")
        self._reference = reference

    def set_kick_limit(self, limit: float) -> None:
        """A limit below a running loop's kicks comes down as a ramp, and takes them with it."""
        _at_most(checks.positive("the kick limit", limit), self._limits.kick, "the kick limit")
        held = np.abs(self._controller.kicks[self._controller.design.gain.correctors.set_aside])
        if self.state.running and held.max(initial=0) > limit:
            raise InputError(f"a corrector that is set aside stands at {held.max():g}, past it")
        self._kick_limit = limit
        peak = float(np.abs(self._controller.kicks).max()) if self.state.running else 0.0
        self._controller.kick_limit = max(limit, peak)
        self._limit_ramp = (peak - limit) / (_LIMIT_RAMP_SECONDS * self._sample_hz)

    def swap(self, controller: Controller) -> None:
        """Put another controller in force, with no bump."""
        controller.take_over(self._controller)
        controller.kick_limit = self._controller.kick_limit
        self._controller = controller

    def status(self, now: float) -> Status:
        on_the_way, rate = self._correctors.on_the_way(now), self._frames.handled_hz(now)
        kicks = self._correctors.reported if on_the_way is None else on_the_way
        with np.errstate(all="ignore"):
            orbit_rms = rms((self._orbit - self._reference)[self._used_bpms])
        return Status(
            state=self.state,
            fault=self.fault,
            orbit=self._orbit,
            orbit_rms=orbit_rms,
            orbit_valid=not self._orbit_problem(now),
            reference=self._reference,
            kicks=np.full(len(self._controller.kicks), np.nan) if kicks is None else kicks,
            kicks_valid=self._correctors.reported is not None,
            kicks_settling=on_the_way is not None and not self.state.running,
            kick_limit=self._kick_limit,
            kick_limit_in_force=self._controller.kick_limit,
            bandwidth_hz=self._controller.design.loop.bandwidth_hz,
            rate_hz=rate,
            rate_as_designed=self._lock_step or self._near_design(rate, _RATE_TOLERANCE),
            missed=self._frames.missed,
            kernel=self._controller.kernel,
            why_not_close="" if self.state.running else self._why_not_close(now),
        )

    @property
    def _used_bpms(self) -> Indices:
        return self._controller.design.gain.bpms.used

    def _step(self, now: float) -> Floats | None:
        controller, counter = self._controller, self._frames.counter or 0
        if counter > self._last_step_counter + 1:
            controller.skip(counter - self._last_step_counter - 1)
            self._last_step_counter = counter - 1
        limit = controller.kick_limit
        if limit > self._kick_limit:
            controller.kick_limit = max(self._kick_limit, limit - self._limit_ramp)
        try:
            kicks = controller.step(self._orbit - self._reference).copy()
        except ReadingError as error:
            controller.kick_limit = limit
            return self._bad_frame(str(error))
        self.state = State.CLOSED
        self._last_step_counter, self._last_step_time = counter, now
        self._correctors.sent(kicks, now)
        return kicks

    def _bad_frame(self, problem: str) -> Floats | None:
        self._frame_problem = problem
        if self.state.running:
            self.state = State.HELD
        return None

    def _orbit_problem(self, now: float) -> str:
        stale = not self._lock_step and self._frames.age(now) > self._frames.stale_seconds
        return self._frame_problem or ("the frames have stopped" if stale else "")

    def _why_not_close(self, now: float) -> str:
        if self.state is State.TRIPPED:
            return f"the loop has tripped ({self.fault}): write 1 to Reset-Cmd first"
        if problem := self._orbit_problem(now):
            return problem
        if self._correctors.on_the_way(now) is not None:
            return "the ring has yet to confirm the latest kicks"
        kicks = self._correctors.reported
        if kicks is None:
            return "the corrector setpoints cannot be read, so closing could make a bump"
        if (peak := np.abs(kicks).max()) > self._kick_limit:
            return f"a corrector stands at {peak:g}, past the kick limit of {self._kick_limit:g}"
        if self._lock_step:
            return ""
        if self._frames.source_hz() is None:
            return "the frame rate is still being measured"
        return self._wrong_rate()

    def _wrong_rate(self) -> str:
        rate = self._frames.source_hz()
        if rate is None or self._near_design(rate, _RATE_REFUSAL):
            return ""
        return f"frames come at {rate:.4g} Hz, but the design is for {self._sample_hz:g} Hz"

    def _near_design(self, rate: float, factor: float) -> bool:
        return rate > 0 and abs(math.log(rate / self._sample_hz)) <= math.log(factor)


def _at_most(value: float, limit: float, what: str) -> None:
    if value > limit:
        raise InputError(f"{what} must be at most {limit:g}, not {value:g}")


def _within(values: Floats, limit: float, what: str) -> None:
    worst = np.abs(values).argmax()
    if abs(values[worst]) > limit:
        raise InputError(f"{what} {worst} is {values[worst]:g}, past the limit of {limit:g}")
