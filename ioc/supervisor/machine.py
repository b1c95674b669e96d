"""The states of one plane's loop: when the core steers, and what a fault does."""

import math
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ioc.devices import Mask
from ioc.faults import Code, Fault
from ioc.supervisor.closed_loop import ClosedLoop, resting_kicks
from ioc.supervisor.open_loop import OpenLoop
from ioc.supervisor.outages import Outages
from ioc.supervisor.recorder import last_good_frame
from ioc.supervisor.ring import RingView
from ioc.supervisor.run import Run
from ioc.supervisor.settings import SettingsInForce
from ioc.supervisor.status import Incident, Recording, Settings, State
from symfb.arrays import Floats
from symfb.errors import InputError


class Event(Enum):
    CLOSE = auto()  # These three are an operator's.
    OPEN = auto()
    RESET = auto()
    HOLD = auto()  # for a fault that may pass, or for the site's pause
    RESUME = auto()
    TRIP = auto()


# An event that is not listed for a state leaves it as it is.
TRANSITIONS = {
    State.OPEN: {Event.CLOSE: State.CLOSED},
    State.CLOSED: {Event.OPEN: State.OPEN, Event.HOLD: State.HELD, Event.TRIP: State.TRIPPED},
    State.HELD: {Event.OPEN: State.OPEN, Event.RESUME: State.CLOSED, Event.TRIP: State.TRIPPED},
    State.TRIPPED: {Event.RESET: State.OPEN},
}

# During a pause these are no faults, because the site may move the correctors itself.
SITE_MAY_CAUSE = (Code.FOREIGN_SETPOINT, Code.SETPOINT_UNREADABLE)

# The loop may have steered on nonsense before it found one of these.
_NOTICED_LATE = (
    *(Code.NO_BEAM, Code.BPM_PAST_LIMIT, Code.BPM_INVALID, Code.BPM_STUCK, Code.BPM_DEAD),
    *(Code.ORBIT_GROWING, Code.ORBIT_RAN_AWAY, Code.STEP_SATURATION),
    *(Code.BPM_JUMPED, Code.BPM_NOT_FOLLOWING, Code.NOT_FOLLOWING),
    *(Code.REVERSED, Code.SUPPLY_OFF, Code.WRONG_DELAY),
)


class StateMachine:
    """It starts and stops the core. Whoever closes it has checked that nothing stands in the way.

    Attributes:
        state: The present one.
        run: The loop, while it is closed or held.
        incident: The fault that is latched until a reset.
        hold_cause: The fault for which the loop is held.
        rf_fault: Why it has opened the RF stage by itself.
        first_kicks: The kicks from before the loop was last closed.
    """

    def __init__(
        self, ring: RingView, settings: SettingsInForce, open_loop: OpenLoop, outages: Outages
    ) -> None:
        self.state = State.OPEN
        self.run: Run | None = None
        self.incident: Incident | None = None
        self.hold_cause: Fault | None = None
        self.rf_fault: Fault | None = None
        self.first_kicks: Floats | None = None
        self._ring = ring
        self._core = ring.core
        self._settings = settings
        self._open_loop = open_loop
        self._outages = outages
        self._has_paused = False  # In lock step, a frame may then be waiting for its answer.
        self._last_resting_kicks: Floats | None = None  # of the run before

    @property
    def loop(self) -> ClosedLoop | None:
        return self.run.loop if self.run else None

    @property
    def pause(self) -> Fault | None:
        return self.run.holds.pause if self.run else None

    @property
    def reference(self) -> Floats:
        """The reference orbit in force, which may be on a ramp."""
        return self._ring.snapshot.bpms["reference"] if self.run else self._settings.values.target

    def close(self, now: float) -> None:
        self.run = run = Run(self._ring, self._outages, self._settings.values, now)
        self.first_kicks = run.loop.first_kicks
        if self._last_resting_kicks is not None:
            run.loop.keep_rf_load(self._last_resting_kicks)
        self._open_loop.preview = None
        self._ring.recorder.expect_a_move()
        self._steer(run, Event.CLOSE, now)

    def open(self, now: float) -> None:
        if not self._go(Event.OPEN) and self._open_loop.move:
            self._open_loop.move.stop(Fault(Code.STOPPED), now)

    def reset(self) -> None:
        self._go(Event.RESET)
        if self.state is not State.HELD:
            self.incident = None

    def put_settings(self, settings: Settings) -> None:
        self._open_loop.preview = None
        self._settings.put(settings, self.loop)

    def poll(self, now: float) -> None:
        """Look at the core, and run the slow guards or follow a move."""
        ring, open_loop = self._ring, self._open_loop
        self._core.set("control", heartbeat=now)
        steering = bool(self.run and not self.pause)
        new_frames = ring.update(now, steering=steering, measuring=bool(open_loop.measurement))
        ring.recorder.update(self.reference)
        ring.recorder.note_signals(ring.snapshot.interlocks.current, ring.readbacks.values, now)
        if self.run:
            self._watch(self.run, now, new_frames)
        elif open_loop.move:
            if open_loop.measurement and (fault := ring.corrector_fault(ring.used_correctors)):
                self.trip(fault, now)
            open_loop.proceed(now, new_frames)

    def core_stopped(self, fault: Fault, now: float) -> None:
        """Handle one of `Core.take_stops`."""
        if fault.code.pauses:
            self._ring.heard_pause = fault
            try:
                self.poll(now)
            finally:
                self._ring.heard_pause = None
        elif fault.code is Code.PAUSE_ENDED:
            self._after_pause(now)
        elif not fault.code.trips:
            if not self.pause:
                self._hold(fault, now)
        elif fault.code in (Code.NO_BEAM, Code.DISCONNECTED):  # Both are the beam current's.
            self.trip(fault, now)
        elif fault.code not in SITE_MAY_CAUSE:
            self.disturb(fault, now)
        elif not self.pause:
            if self._leave_rf_out(fault, now):
                self._go(Event.HOLD)  # The core has stopped, and the next poll starts it again.
            else:
                self.disturb(fault, now)
        if fault.code is Code.COUNTER_WENT_BACK:
            self._ring.forget_frames()

    def trip(self, fault: Fault, now: float, held_seconds: float = 0) -> None:
        """Stop a running loop until it is reset, or end a measurement."""
        run, held_by = self.run, None if held_seconds else self.hold_cause
        self._open_loop.preview = None
        if run and self._go(Event.TRIP):
            recording = self._ring.recorder.recording(self._ring.snapshot.bpms["reference"])
            went_back = self._go_back(run, fault, recording, now)
            self.incident = Incident(fault, now, True, recording, held_seconds, held_by, went_back)
        elif measurement := self._open_loop.measurement:
            measurement.stop(fault, now)

    def disturb(self, fault: Fault, now: float) -> None:
        """As `trip`, but the correctors may not be where they are believed to be: stop any move."""
        if move := self._open_loop.move:
            move.disturb(fault, now)
        self.trip(fault, now)

    def _go(self, event: Event) -> bool:
        """This alone changes the state. Return whether it did."""
        state = TRANSITIONS[self.state].get(event)
        if state is None:
            return False
        if self.run and state is not State.CLOSED:
            self.run.loop.hold()
            self._last_resting_kicks = resting_kicks(self._core.controller)
        if self.run and not state.running:
            self.run.end()
        self.state = state
        self.run = self.run if state.running else None
        self.hold_cause = None
        self._core.set("history", state=list(State).index(state))
        return True

    def _watch(self, run: Run, now: float, new_frames: int) -> None:
        ring, holds = self._ring, run.holds
        closed = self.state is State.CLOSED
        holds.update(now, closed=closed)
        if self._core.design.rf and (
            fault := ring.corrector_fault(ring.used_correctors & self._rf)
        ):
            self._leave_rf_out(fault, now)
        if holds.pause:
            self._go(Event.HOLD)
        elif closed and (fault := run.reversed_in_a_slow_stage(now)):
            if not self._leave_rf_out(fault, now):
                self.trip(fault, now)
        elif fault := run.watch(now, closed=closed):
            self.trip(ring.host.true_cause(fault, now), now)
        elif cause := holds.cause(closed=closed):
            self._go(Event.HOLD)  # Or the core would go on as soon as the RF is left out.
            if cause.code.trips:  # The beam was lost just now, and the core's stop is yet to come.
                self.trip(cause, now)
            elif cause.code is Code.SOME_UNCONFIRMED and self._leave_rf_out(cause, now):
                self._core.forget_writes(now)
            else:
                self._hold(cause, now)
        elif closed:
            if self._has_paused and not ring.snapshot.control.pending:
                self._has_paused = False
                if ring.snapshot.frame.time > ring.snapshot.writes.sent_time:
                    self._core.step(now)
            if (
                new_frames
                and self._core.mode.clock.awaits_answers
                and not ring.awaiting_answer(now)
            ):
                self._core.step(now)
        elif fault := ring.limit_fault(run.loop.bounds, ring.watched):
            self.trip(fault, now)
        elif holds.calm and not (ring.snapshot.control.pending or self._overdue_cause(run)):
            self._steer(run, Event.RESUME, now)
        while run.found:
            self._latch(run.found.pop(0), now)
        if cause := self._overdue_cause(run):
            self.trip(cause, now, holds.idle_seconds)

    def _overdue_cause(self, run: Run) -> Fault | None:
        """The cause of a hold that has lasted too long, even if it has gone by now."""
        return self.hold_cause if run.holds.too_long else None

    def _after_pause(self, now: float) -> None:
        if not (self.run and self.state is State.CLOSED):
            return
        self._has_paused = self._core.mode.clock.ring_waits
        fault = self.run.after_pause(now)
        while self.run.found:  # The recording is to end before the loop's remedy.
            self._latch(self.run.found.pop(0), now)
        if fault:
            if not self._leave_rf_out(fault, now):
                self.trip(fault, now)
                return
            self.run.loop.go_on()

    def _steer(self, run: Run, event: Event, now: float) -> None:
        self._ring.stuck_guard.start_over()
        self._go(event)
        run.loop.resume(now)
        # On a clock, an answer to the latest frame would be late. In lock step, the ring awaits it.
        if self._core.mode.clock.ring_waits:
            self._core.step(now)

    def _hold(self, cause: Fault, now: float) -> None:
        self._go(Event.HOLD)
        if self.run:
            cause = self._ring.host.true_cause(cause, now)
            self.run.holds.note_fault()
            self.hold_cause = self.hold_cause or cause
            self._latch(cause, now)

    def _latch(self, fault: Fault, now: float) -> None:
        """The first fault stays latched. Only a trip replaces it."""
        if not self.incident:
            recording = self._ring.recorder.recording(self.reference)
            self.incident = Incident(fault, now, False, recording)

    @property
    def _rf(self) -> Mask:
        count = self._core.design.actuators.count
        return np.asarray(np.arange(count) == count - 1)

    def _leave_rf_out(self, fault: Fault, now: float) -> bool:
        """Return whether the fault is the RF's alone, and the correctors go on without the RF."""
        design, move = self._core.design, self._open_loop.move
        if not (design.rf and fault.devices == (design.actuators.count - 1,)):
            return False
        if move and not self._open_loop.measurement:
            return move.go_on_without(self._rf, now)
        *arrays_closed, rf_closed = self._core.controller.closed_stages
        if not (self.run and any(arrays_closed)):
            return False
        if rf_closed:
            self.rf_fault = Fault(Code.RF_LEFT_OUT, cause=fault)
            settings = self._settings.values
            self.put_settings(replace(settings, open_stages=(*settings.open_stages, "rf")))
            self._latch(fault, now)
        return True

    def _go_back(self, run: Run, fault: Fault, recording: Recording, now: float) -> bool:
        """Undo what the loop did before it noticed the fault. Return whether anything moves."""
        ring, limits = self._ring, self._core.limits
        ring.refresh()
        kicks = None
        if fault.code is Code.KICKS_RAN_AWAY:
            kicks = run.kicks_before_the_runaway
        elif fault.code in _NOTICED_LATE:
            late = math.ceil(fault.figures[0]) if fault.code is Code.WRONG_DELAY else 0
            bpms = ring.snapshot.trusted_bpms
            good = last_good_frame(recording, bpms, 0 if late else limits.jump_limit / 2, late)
            kicks = run.loop.not_before_closing(*good) if good else None
        if kicks is not None and limits.go_back:
            among = ring.used_correctors & ~self._outages.out("correctors")
            among &= ring.snapshot.correctors["known"] & ~ring.denied
            with suppress(InputError):  # The trip stands, even if the correctors cannot be written.
                return self._open_loop.go_back(kicks, among, self._settings.values, now)
        return False
