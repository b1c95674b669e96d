"""One plane's loop as a state machine: it hears the ring, and starts and stops the core."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ioc.core import Core
from ioc.devices import Mask, stage_names
from ioc.faults import Code, Fault
from ioc.limits import Limits, Mode
from ioc.supervisor.going_back import NOTICED_LATE, last_good_frame
from ioc.supervisor.open_loop import OpenLoop
from ioc.supervisor.outages import Outages
from ioc.supervisor.recorder import Recorder
from ioc.supervisor.reference import following
from ioc.supervisor.ring_view import RingView
from ioc.supervisor.run import Run
from ioc.supervisor.settings import first_settings
from ioc.supervisor.states import TRANSITIONS, Event, State
from ioc.supervisor.status import Incident, Recording, Settings
from symfb.arrays import Floats
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError

SITE_MAY_CAUSE = (Code.FOREIGN_SETPOINT, Code.SETPOINT_UNREADABLE)


class Machine:
    """The core runs only a `Controller`, which exists only for a design that was shown stable."""

    def __init__(
        self, core: Core, limits: Limits, mode: Mode, settings: Settings | None = None
    ) -> None:
        self.state, self._core, self._limits, self._mode = State.OPEN, core, limits, mode
        self._ring, self._recorder = RingView(core, limits, mode), Recorder(core)
        self._open_loop = OpenLoop(self._ring, limits, mode)
        self.outages = Outages(core, limits)
        self._run: Run | None = None
        self._first_kicks: Floats | None = None
        self._last_point: Floats | None = None  # the operating point of the run before
        self._incident: Incident | None = None
        self._hold_cause: Fault | None = None
        self._wrong_delay: Fault | None = None
        self._rf_fault: Fault | None = None
        self._put(settings or first_settings(self._design, limits, mode))

    # What the ring and the core report

    def awake(self, cpu_seconds: float, now: float) -> None:
        """Call this whenever the thread runs, with the process's time on all cores."""
        self._ring.pace.take(cpu_seconds, now)

    def poll(self, now: float) -> None:
        """Call this at least 20 times a second, and before each request."""
        ring, open_loop = self._ring, self._open_loop
        self._core.set(heartbeat=now)
        steering = bool(self._run and not self._pause)
        frames = ring.update(now, steering=steering, measuring=bool(open_loop.measurement))
        self._recorder.update(self._reference)
        if self._run:
            self._watch(self._run, now, frames)
        elif open_loop.move:
            if open_loop.measurement and (fault := ring.corrector_fault(ring.used_correctors)):
                self.trip(fault, now)
            open_loop.proceed(now)
            if (frames and self._mode.own_clock) or open_loop.needs_a_push(now):
                self._core.act(now)

    def core_stopped(self, fault: Fault, now: float) -> None:
        if not fault.code.trips:
            if not self._pause:
                self._hold(fault, now)
        # In its pause, the site may move the correctors itself.
        elif not (self._pause and fault.code in SITE_MAY_CAUSE):
            if fault.code in SITE_MAY_CAUSE and self._leave_rf_out(fault, now):
                self._go(Event.HOLD)  # The core has stopped, and the next poll starts it again.
            else:
                self.disturb(fault, now)
        if fault.code is Code.COUNTER_WENT_BACK:
            self._forget_frames()

    def site_reported(self, source: str, values: Floats | None, now: float) -> None:
        """`source` is `signals`, `mask` or `golden`, and no values mean that its PV is lost."""
        site = self._ring.site
        site.report(source, values)
        if source == "golden":
            if self._settings.follow_golden:
                self._put(self._settings)
            return
        with self._core.between_frames():
            bpms = self._core.bpms
            bpms["bridged"] = site.masked | (bpms["bridged"] & (bpms["suspect"] != 0))
        self.poll(now)

    def readbacks_reported(self, values: Floats, now: float) -> None:
        readbacks = self._ring.readbacks
        self._ring.lost.pop("readbacks", None)
        fits = values.shape == readbacks.values.shape
        readbacks.values = values if fits else np.full(len(readbacks.values), np.nan)

    def denials_reported(self, denied: Mask, now: float) -> None:
        self._ring.denied = denied & (not self._mode.read_only)

    def current_reported(self, current: float, now: float) -> None:
        self._ring.lost.pop("beam", None)
        self._ring.current = current
        if fault := self._ring.beam_fault():
            if fault.code.trips:
                self.trip(fault, now)
            elif not self._pause:
                self._hold(fault, now)

    def lost(self, source: str, pv: str, now: float) -> None:
        """`source` is `frames`, `kicks`, `readbacks` or `beam`."""
        fault = Fault(Code.DISCONNECTED, detail=pv)
        (self.disturb if source == "kicks" else self.trip)(fault, now)
        if source == "frames":
            self._forget_frames()
        elif source == "beam":
            self._ring.current = math.nan
        elif source == "readbacks":
            self.readbacks_reported(np.zeros(0), now)
        self._ring.lost[source] = fault

    def delay_measured(self, frames: int, fault: Fault | None, now: float) -> None:
        """`fault` says that the design in force is unstable with this delay."""
        self._wrong_delay = fault
        self._open_loop.allow_for_delay(frames, now)
        if fault and self._run:
            self.trip(fault, now)

    def trip(self, fault: Fault, now: float, held_seconds: float = 0) -> None:
        """Stop a running loop until `reset`, and end a measurement. The correctors stay."""
        self._open_loop.preview, held_by, run = None, self._hold_cause, self._run
        if run and self._go(Event.TRIP):
            recording = self._recorder.recording(self._ring.seen.bpms["reference"])
            went_back = self._go_back(run, fault, recording, now)
            held_by = None if held_seconds else held_by
            self._incident = Incident(fault, now, True, recording, held_seconds, held_by, went_back)
        elif measurement := self._open_loop.measurement:
            measurement.stop(fault, now)

    def disturb(self, fault: Fault, now: float) -> None:
        """The correctors may not be where they are believed to be."""
        if move := self._open_loop.move:
            move.disturb(fault, now)
        self.trip(fault, now)

    # The states

    def _go(self, event: Event) -> bool:
        """The only place where the state changes. Returns whether it did."""
        if (state := TRANSITIONS[self.state].get(event)) is None:
            return False
        if self._run and state is not State.CLOSED:
            self._run.loop.hold()
            self._last_point = self._core.controller.operating_point
        self.state, self._run = state, self._run if state.running else None
        self._hold_cause = None
        self._core.set(state=list(State).index(state))
        return True

    def _watch(self, run: Run, now: float, frames: int) -> None:
        ring, holds, closed = self._ring, run.holds, self.state is State.CLOSED
        holds.update(now, frames, closed=closed)
        last = np.arange(len(ring.watched)) == len(ring.watched) - 1
        if self._design.rf and (fault := ring.corrector_fault(ring.used_correctors & last)):
            self._leave_rf_out(fault, now)
        if holds.pause:
            self._go(Event.HOLD)
        elif fault := run.watch(now, closed=closed):
            self.trip(ring.pace.own_fault(fault, now), now)
        elif cause := holds.cause(closed=closed):
            self._go(Event.HOLD)  # Or the core would go on as soon as the RF is left out.
            if cause.code is Code.SOME_UNCONFIRMED and self._leave_rf_out(cause, now):
                self._core.forget_writes(now)
            else:
                self._hold(cause, now)
        elif closed:
            if frames and self._mode.own_clock and not ring.awaiting_answer(now):
                self._core.act(now)
        elif fault := ring.limit_fault(run.loop.bounds):
            self.trip(fault, now)
        elif holds.calm and not ring.seen.head.unheard:
            self._steer(run, Event.RESUME, now)
        while run.found:
            self._latch(run.found.pop(0), now)
        if self._hold_cause and holds.too_long:
            self.trip(self._hold_cause, now, holds.idle_seconds)

    def _leave_rf_out(self, fault: Fault, now: float) -> bool:
        """If the fault is the RF's alone, and the correctors can go on without it."""
        *arrays, rf = self._core.controller.closed_stages
        last, move = np.arange(self._design.actuators.count), self._open_loop.move
        if not (self._design.rf and fault.devices == (last[-1],)):
            return False
        if move and not self._open_loop.measurement:
            return move.go_on_without(last == last[-1], now)
        if not (self._run and any(arrays)):
            return False
        if rf:
            self._rf_fault = Fault(Code.RF_LEFT_OUT, cause=fault)
            self._put(replace(self._settings, open_stages=(*self._settings.open_stages, "rf")))
            self._latch(fault, now)
        return True

    def _hold(self, cause: Fault, now: float) -> None:
        self._go(Event.HOLD)
        if self._run:
            cause = self._ring.pace.own_fault(cause, now)
            self._run.holds.note_fault()
            self._hold_cause = self._hold_cause or cause
            self._latch(cause, now)

    def _steer(self, run: Run, event: Event, now: float) -> None:
        self._ring.stillness.start_over()
        self._go(event)
        run.loop.resume(now)
        # On a clock, the latest frame's answer would be late. In lock step, the ring awaits it.
        if self._mode.lock_step:
            self._core.act(now)

    def _go_back(self, run: Run, fault: Fault, recording: Recording, now: float) -> bool:
        """Undo what the loop did before it noticed the fault."""
        self._ring.refresh()
        seen, kicks = self._ring.seen, None
        if fault.code is Code.KICKS_RAN_AWAY:
            kicks = run.runaway.last_good
        elif fault.code in NOTICED_LATE:
            good = last_good_frame(recording, seen.trusted_bpms, self._limits.jump_limit / 2)
            kicks = run.loop.not_before_closing(*good) if good else None
        if kicks is not None and self._limits.go_back:
            among = self._ring.used_correctors & ~self.outages.out("correctors")
            among &= seen.correctors["known"] & ~self._ring.denied
            with suppress(InputError):  # The trip stands, even if the correctors cannot be written.
                return self._open_loop.go_back(kicks, among, self._settings, now)
        return False

    def _latch(self, fault: Fault, now: float) -> None:
        """The first stays. Only a trip replaces it."""
        if not self._incident:
            self._incident = Incident(fault, now, False, self._recorder.recording(self._reference))

    def _put(self, settings: Settings) -> None:
        self._golden_fault: Fault | None = None
        if settings.follow_golden:
            settings, self._golden_fault = following(settings, self._limits, self._ring.site.golden)
        self._settings: Settings = settings
        self._open_loop.preview = None
        with self._core.between_frames():
            table = self._core.correctors
            table["step_limit"] = self._limits.step_limits(len(table), settings.step_limit)
            self._switch_stages(self._core.controller)
            if self._run:
                self._run.loop.follow(settings)

    def _switch_stages(self, controller: Controller) -> None:
        """As the settings have them."""
        wanted = [name not in self._settings.open_stages for name in stage_names(controller.design)]
        # Those that close come first, so that one is closed all the time.
        for stage in np.argsort(np.logical_not(wanted), kind="stable").tolist():
            if (closed := wanted[stage]) == controller.closed_stages[stage]:
                continue
            if self._run and controller is self._core.controller:
                self._run.loop.switch(stage, closed=closed)
            else:
                (controller.close_stage if closed else controller.open_stage)(stage)
            if controller is self._core.controller:
                self._core.note_stages()
                self._ring.watch(self._core.correctors["used"])

    def _forget_frames(self) -> None:
        self._recorder.forget()
        self._ring.rate.forget()

    @property
    def _pause(self) -> Fault | None:
        return self._run.holds.pause if self._run else None

    @property
    def _design(self) -> Design:
        return self._core.controller.design

    @property
    def _reference(self) -> Floats:
        return self._ring.seen.bpms["reference"] if self._run else self._settings.target
