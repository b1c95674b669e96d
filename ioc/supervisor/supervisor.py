"""One plane's supervisor: the link's news, the operators' requests, and the status.

Each method takes the time `now`, by `time.monotonic`. A request that cannot be granted raises
`InputError`, and changes nothing.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ioc.devices import SIDES, Mask, naming_in
from ioc.faults import Code, Fault, blame, refuse
from ioc.realtime.core import Core
from ioc.realtime.links.wiring import Update
from ioc.realtime.orbit_model import orbit_model
from ioc.supervisor.excitation import Excitation, Plan
from ioc.supervisor.machine import StateMachine
from ioc.supervisor.open_loop import OpenLoop
from ioc.supervisor.outages import Outages
from ioc.supervisor.ring import RingView
from ioc.supervisor.settings import (
    SettingsInForce,
    changed,
    first_settings,
    on_golden_orbit,
    reference_fault,
    referenced,
    with_reference,
)
from ioc.supervisor.status import PastMove, Settings, State, Status
from ioc.supervisor.switching import Switching
from ioc.supervisor.undo import MoveHistory, beam_shift
from symfb.arrays import Floats, finite_vector, rms
from symfb.controller import Controller
from symfb.errors import InputError

_FOLLOWING = "the reference follows the site's golden orbit: set RefSource-Sel to Operator"


class Supervisor:
    """It checks each request, and hands it to one of its parts.

    Args:
        core: The plane's core.
        settings: Those that were saved. By default, the first ones.

    Attributes:
        left_open: The warning for a loop that is open, though no operator has opened it.
    """

    def __init__(self, core: Core, settings: Settings | None = None) -> None:
        self.core = core
        self.ring = ring = RingView(core)
        self.outages = Outages(core)
        self._open_loop = OpenLoop(ring)
        first = settings or first_settings(core.design, core.limits, core.mode)
        self._settings = SettingsInForce(ring, first)
        self.machine = StateMachine(ring, self._settings, self._open_loop, self.outages)
        self.switching = Switching(
            ring, self._settings, self._open_loop, self.outages, self.machine
        )
        self.moves = MoveHistory()
        self.left_open: Fault | None = None
        self._wrong_delay: Fault | None = None
        self._excitation: Excitation | None = None  # the latest measurement, if the loop was closed
        self.feed_forward = np.zeros(core.design.actuators.correctors)

    # News

    def poll(self, now: float) -> None:
        """Call this 20 to 50 times a second, and before each request that changes something."""
        self.machine.poll(now)
        self._follow_excitation()
        if self.moves.is_under_way:
            is_steady = self.machine.state is State.CLOSED and not self._is_ramping()
            self.moves.follow(self.ring.kicks(now), self.core.design.loop, now, is_steady=is_steady)

    def hear(self, update: Update, now: float) -> None:
        """Take the link's news."""
        ring, (source, pv, values) = self.ring, update
        if source == "golden":
            ring.site.report(source, values)
            if self._settings.values.follow_golden:
                self.machine.put_settings(self._settings.values)
        elif source == "mask":
            ring.site.report(source, values)
            with self.core.editing() as shadow:
                bpms = shadow.bpms
                bpms["masked"] = ring.site.masked
                bpms["bridged"] = ring.site.masked | (bpms["bridged"] & (bpms["suspect"] != 0))
            self.poll(now)
        elif source == "supplies":
            ring.supplies_off = np.asarray(values) == 0  # A status that is unknown says nothing.
        elif values is None:
            fault = Fault(Code.DISCONNECTED, detail=pv)
            (self.machine.disturb if source == "kicks" else self.machine.trip)(fault, now)
            ring.lose(source, fault)
        elif source == "readbacks":
            ring.take_readbacks(values)
        else:
            ring.denied = (values > 0) & (not self.core.mode.read_only)

    def delay_measured(self, fault: Fault | None, now: float) -> None:
        """`fault` says that the design in force is unstable with the loop's real delay."""
        self._wrong_delay = fault
        if fault and self.machine.run:
            self.machine.trip(fault, now)

    # The loop

    def close(self, now: float) -> None:
        if not self.machine.run:
            self._refuse(self._why_not_close(now))
            if not self._settings.values.reference_chosen:  # Whoever closes has accepted it.
                self.set("reference_chosen", True, now)
            shift = self._largest(self.ring.snapshot.orbit - self._settings.values.target)
            self.machine.close(now)
            self.moves.note_kicks(
                PastMove("the closing", now, shift, self.machine.first_kicks, by_the_loop=True)
            )

    def open(self, now: float) -> None:
        """Stop whatever moves the correctors. A measurement first restores them."""
        self.machine.open(now)
        self._follow_excitation()

    def reset(self, now: float) -> None:
        """Clear the latched fault, and leave a tripped loop open."""
        self.machine.reset()

    # Settings

    def set(self, name: str, value: Any, now: float) -> None:
        """Change one field of `Settings`."""
        ring, limits = self.ring, self.core.limits
        settings = changed(self._settings.values, limits, name, value)
        if name == "reference" and settings.follow_golden:
            raise InputError(_FOLLOWING)
        if name == "reference":
            # A script that edits the waveform writes a new BPM's 0 back, and that sets nothing.
            is_set = settings.reference != self._settings.values.reference
            settings = referenced(settings, is_set | ring.used_bpms)
        if name == "follow_golden" and value:
            if not self.core.mode.site.golden:
                raise InputError("the configuration names no golden PVs")
            self._refuse(on_golden_orbit(settings, limits, ring.site.golden)[1])
        if name == "kick_limit":
            self._refuse(self._open_loop.busy)
            if self.machine.run:  # The loop cannot bring these within a lower limit.
                fixed = ring.watched & (~ring.used_correctors | self.outages.out("correctors"))
                bounds = self._open_loop.bounds(settings)
                bounds.check(ring.kicks(now), fixed, "the disabled corrector")
                shift = beam_shift(self.core.design, bounds.clip(ring.kicks(now)) - ring.kicks(now))
                if shift:
                    move = PastMove("the lower kick limit", now, shift, None)
                    self.moves.note_settings(move, self._settings.values, settings)
        if name in ("reference", "bumps", "follow_golden"):
            self._aim_at(settings, "the new reference", now)
        else:
            self.machine.put_settings(settings)

    def set_bumps(
        self,
        bumps: Floats,
        kicks: Floats | None,
        now: float,
        names: tuple[str, ...] = (),
        what: str = "the bump",
    ) -> None:
        """Set all bumps. A running loop feeds forward the `kicks` that make their change."""
        settings = changed(self._settings.values, self.core.limits, "bumps", bumps)
        self._aim_at(changed(settings, self.core.limits, "bump_names", names), what, now, kicks)

    def load_reference(self, orbit: Floats, name: str, now: float) -> None:
        """Replace the reference and the bumps with an orbit of this name."""
        settings = self._settings.values
        if settings.follow_golden:
            raise InputError(_FOLLOWING)
        loaded = with_reference(settings, self.core.limits, orbit, name)
        self._aim_at(replace(loaded, bump_names=()), f"the golden orbit {name}", now)

    def take_reference(self, now: float) -> None:
        """Aim for the present orbit, at each BPM that can be believed. The bumps stay apart."""
        self._take_reference(np.ones(len(self.ring.used_bpms), bool), now)

    def take_missing_references(self, now: float) -> None:
        """Take the present orbit only at the BPMs that have no reference. The beam stays."""
        settings = self._settings.values
        if not settings.unreferenced:
            raise InputError("every BPM has a reference")
        self._take_reference(np.isin(np.arange(len(settings.bumps)), settings.unreferenced), now)

    def _take_reference(self, among: Mask, now: float) -> None:
        settings = self._settings.values
        if settings.follow_golden:
            raise InputError(_FOLLOWING)
        orbit = self._believed_orbit(now) - settings.bumps
        in_a_bump = among & self._new_bpms_in_a_bump()
        taken = among & np.isfinite(orbit) & ~in_a_bump
        if not taken.any():
            if in_a_bump.any():
                who = naming_in(self.core.design, "bpms", in_a_bump)
                raise InputError(f"the reference would take in a bump at {who}: remove that first")
            self._refuse(self.ring.snapshot.bpm_fault(among))
            raise InputError("the reading is past max_reference")
        orbit = np.where(taken, orbit, settings.reference)
        settings = changed(settings, self.core.limits, "reference", orbit)
        self._aim_at(referenced(settings, taken), "taking the present orbit", now)

    def _new_bpms_in_a_bump(self) -> Mask:
        """The BPMs with no reference at which the beam may be off by a bump that they lack."""
        settings, model = self._settings.values, orbit_model(self.core.design)
        new = np.isin(np.arange(len(settings.bumps)), settings.unreferenced)
        if not (new.any() and settings.bumps.any()):
            return np.zeros(len(new), bool)
        implied, _ = model.implied(settings.bumps, model.used & ~new)
        is_off = np.abs(implied - settings.bumps) > self.core.limits.jump_limit
        return np.asarray(new & (is_off | ~model.matrix.any(axis=1)))

    def _believed_orbit(self, now: float) -> Floats:
        """The mean orbit, with NaN at each BPM whose reading cannot be believed."""
        ring, snapshot = self.ring, self.ring.snapshot
        self._refuse(ring.orbit_fault(now) or ring.objection or self._open_loop.busy)
        self._refuse(None if self.machine.run else self._answer_awaited(now))
        orbit = ring.recorder.mean_orbit()
        believed = ~snapshot.faulty_bpms & ~snapshot.bpms["bridged"] & np.isfinite(orbit)
        believed &= ring.used_bpms | (np.abs(orbit) <= self.core.limits.reference)
        return np.where(believed, orbit, np.nan)

    def _aim_at(
        self, settings: Settings, what: str, now: float, kicks: Floats | None = None
    ) -> None:
        """Put a new reference in force, with the `kicks` that make it, and keep it for undoing."""
        before = self._settings.values
        kicks_before = None
        if loop := self.machine.loop:
            kicks_before = np.where(np.isnan(loop.first_kicks), np.nan, self.ring.kicks(now))
        self._put_with_kicks(settings, kicks)
        after = self._settings.values
        shift = self._largest(after.target - before.target)
        move = PastMove(what, now, shift, kicks_before, by_the_loop=True, fed_forward=kicks)
        self.moves.note_settings(move, before, after)

    def _put_with_kicks(self, settings: Settings, kicks: Floats | None) -> None:
        with self.core.editing():
            self.machine.put_settings(settings)
            if self.machine.loop and kicks is not None:
                self.machine.loop.feed_forward(kicks)

    def _largest(self, orbit: Floats) -> float:
        return float(np.abs(orbit[self.ring.snapshot.trusted_bpms]).max(initial=0))

    def check_mode_change(self, now: float) -> None:
        self._refuse(self._running() or self._open_loop.busy)

    def change_mode(self, controller: Controller, settings: Settings, now: float) -> None:
        """Put another lattice mode's design and settings in force. Nothing moves."""
        self.check_mode_change(now)
        before = self._settings.values
        self.machine.put_settings(settings)
        try:
            self.switching.swap(controller, now)
        except InputError:
            self.machine.put_settings(before)
            raise
        self.moves.forget()

    # Moves of the open loop

    def set_kicks(self, values: ArrayLike, now: float) -> None:
        """Move the correctors of all arrays. The RF stays."""
        count = self.core.design.actuators.correctors
        kicks = finite_vector(values, count, "the kicks")
        self._move(np.r_[kicks, self.ring.kicks(now)[count:]], now)

    def set_rf(self, hz: float, now: float) -> None:
        if not self.core.design.rf:
            raise InputError("the design has no rf stage")
        low, high = (side[-1] for side in self._open_loop.bounds(self._settings.values))
        if not low <= hz <= high:
            raise InputError(f"the RF must be from {low:.11g} to {high:.11g} Hz, not {hz:.11g}")
        self._move(np.r_[self.ring.kicks(now)[:-1], hz], now)

    def go_back(self, now: float) -> None:
        """Undo the last move. A running loop can only take back a change of its settings."""
        move = self.moves.last
        if move is None:
            raise InputError("there is no move to undo")
        kicks = move.kicks_to_restore(self.core.design, self.ring.kicks(now))
        settings = replace(self._settings.values, **move.settings)
        # The limit may have been raised since, and undoing must not cut into the kicks.
        kick_limit = max(settings.kick_limit, self._settings.values.kick_limit)
        settings = replace(settings, kick_limit=kick_limit)
        if not move.settings or (kicks is not None and not self.machine.run):
            self._refuse(self._read_only() or self._running())
        self._refuse(reference_fault(settings, self.ring.used_bpms) if move.settings else None)
        # The site's golden orbit may have moved since, and taken the room that a bump needs.
        changed(settings, self.core.limits, "bumps", settings.bumps)
        if kicks is not None and not self.machine.run:
            among = self.ring.used_correctors | (not move.by_the_loop)
            self._open_loop.go_back(kicks, among, settings, now)
        self._put_with_kicks(settings, None if move.fed_forward is None else -move.fed_forward)
        self.moves.note_undone(by_the_loop=bool(self.machine.run))

    def preview(self, now: float) -> None:
        """Work out a single step, for an operator to look at before it is made."""
        ring, settings = self.ring, self._settings.values
        self._refuse(self._running() or self._open_loop.busy or ring.orbit_fault(now))
        self._refuse(ring.snapshot.setpoint_fault() or self._no_design())
        self._refuse(ring.mask_fault(ring.used_bpms) or self._answer_awaited(now))
        self._refuse(reference_fault(settings, ring.used_bpms))
        if "slow" in settings.open_stages:
            self._refuse(Fault(Code.STAGE_DISABLED, detail="slow"))
        self._open_loop.make_preview(settings, now)

    def apply_preview(self, now: float) -> None:
        self._refuse(self._running() or self._why_not_steer(now) or self._settings.golden_fault)
        self._refuse(self.ring.snapshot.bpm_fault(self.ring.used_bpms))  # A step has no bridges.
        before = self.ring.kicks(now)
        self._open_loop.apply_preview(self._settings.values, now)
        self._note_move("the single step", before, now)

    def check_measure(self, now: float) -> None:
        if not self.machine.run:
            self._refuse(self._why_not_steer(now))
        elif self.core.mode.clock.awaits_answers:
            raise InputError('with clock = "own", a measurement needs the loop open')
        elif self.machine.state is State.HELD:
            raise InputError("the loop is held: measure once it is closed again")
        elif self._excitation and self._excitation.running:
            self._refuse(Fault(Code.MEASURING))

    def measure(self, plan: Plan, now: float) -> None:
        """Measure the response with the sines from `planned`, and leave the loop as it is."""
        self.check_measure(now)
        loop = self.machine.loop
        if plan and (plan[0].design is not self.core.design or bool(plan[0].closed) != bool(loop)):
            raise InputError("the loop or its design has changed meanwhile: measure again")
        if loop:
            loop.expect_motion(plan[0].allowed)
            self._excitation = Excitation(self.ring, plan)
        else:
            self._open_loop.measure(plan, self._settings.values, now)
            self._excitation = None
            self.ring.recorder.expect_a_move()

    def stop_measuring(self, now: float) -> None:
        if self._excitation:
            self._excitation.stop(Fault(Code.STOPPED))
        if self._open_loop.measurement:
            self.open(now)

    def set_feed_forward(self, values: ArrayLike, now: float) -> None:
        """Take the kicks that another program adds. A running loop makes their change."""
        count = self.core.design.actuators.count
        kicks = finite_vector(values, len(self.feed_forward), "the feed-forward")
        self._refuse(self._read_only())
        low, high = self.core.limits.bounds(count)
        if (far := np.abs(kicks) > (high - low)[: len(kicks)]).any():
            who = naming_in(self.core.design, "correctors", far)
            raise InputError(f"the feed-forward of {who} is larger than its whole range")
        if self.machine.loop and (change := kicks - self.feed_forward).any():
            self.machine.loop.feed_site_kicks(np.pad(change, (0, count - len(kicks))))
        self.feed_forward = kicks.copy()

    def _follow_excitation(self) -> None:
        """Go on with a measurement of the closed loop, unless anything has disturbed the loop."""
        machine, excitation = self.machine, self._excitation
        if not (excitation and excitation.running):
            return
        frozen = self.outages.out("correctors") & self.ring.used_correctors
        fault = blame(Code.CORRECTOR_DOUBTED, frozen) or excitation.fault()
        if machine.state is State.TRIPPED and machine.incident:
            fault = machine.incident.fault
        elif machine.state is not State.CLOSED:
            opened = Fault(Code.INTERRUPTED if machine.run else Code.STOPPED)
            fault = machine.pause or machine.hold_cause or opened
        if fault:
            excitation.stop(fault)
        else:
            excitation.proceed()

    def _move(self, kicks: Floats, now: float) -> None:
        self._refuse(self._read_only() or self._running())
        before = self.ring.kicks(now)
        self._open_loop.set_kicks(kicks, self._settings.values, now)
        self._note_move("the move by hand", before, now)

    def _note_move(self, what: str, before: Floats, now: float) -> None:
        self.ring.recorder.expect_a_move()
        move = self._open_loop.move
        if move and move.touched.any():
            shift = beam_shift(self.core.design, move.target - before)
            kicks = np.where(move.touched, before, np.nan)
            self.moves.note_kicks(PastMove(what, now, shift, kicks))

    # What stands in the way

    def _refuse(self, fault: Fault | None) -> None:
        refuse(fault, self.core.design)

    def _running(self) -> Fault | None:
        return Fault(Code.RUNNING) if self.machine.run else None

    def _read_only(self) -> Fault | None:
        return Fault(Code.READ_ONLY) if self.core.mode.read_only else None

    def _no_design(self) -> Fault | None:
        return Fault(Code.NO_DESIGN) if self.core.design.is_unmeasured else None

    def _answer_awaited(self, now: float) -> Fault | None:
        return Fault(Code.ANSWER_AWAITED) if self.ring.awaiting_answer(now) else None

    def _why_not_steer(self, now: float) -> Fault | None:
        """What forbids any correction: by the loop, a single step or a measurement."""
        ring, machine = self.ring, self.machine
        if machine.state is State.TRIPPED and machine.incident:
            return Fault(Code.NOT_RESET, cause=machine.incident.fault)
        return (
            self._open_loop.busy
            or ring.orbit_fault(now)
            or ring.corrector_fault(ring.used_correctors)
            or (Fault(Code.ECHO_AWAITED) if ring.echo_is_due(now) else None)
            or ring.site_fault()
            or ring.limit_fault(self._open_loop.bounds(self._settings.values), ring.watched)
            or self._read_only()
        )

    def _why_not_close(self, now: float) -> Fault | None:
        fault = (
            self._why_not_steer(now)
            or self._no_design()
            or self._settings.golden_fault
            or reference_fault(self._settings.values, self.ring.used_bpms)
            or self._wrong_delay
            or self.ring.rate.rate_fault()
        )
        return fault and self.ring.host.true_cause(fault, now)

    # The status

    def status(self, now: float) -> Status:
        ring, open_loop, machine, run = self.ring, self._open_loop, self.machine, self.machine.run
        ring.refresh()
        snapshot, settings = ring.snapshot, self._settings.values
        correctors = self.core.design.actuators.correctors
        bounds = run.loop.bounds if run else open_loop.bounds(settings)
        kick_limit = settings.kick_limit
        if run and run.loop.lowering:
            kick_limit = float(np.abs(bounds)[:, :correctors].max())
        out = {side: self.outages.out(side) for side in SIDES}
        with np.errstate(all="ignore"):
            orbit_rms = rms((snapshot.orbit - machine.reference)[snapshot.trusted_bpms])
        return Status(
            state=machine.state,
            incident=machine.incident,
            obstacle=(machine.pause or machine.hold_cause) if run else self._why_not_close(now),
            design=self.core.design,
            kernel=self.core.controller.kernel,
            settings=settings,
            reference=machine.reference,
            golden_fault=self._settings.golden_fault,
            site_golden=ring.site.golden,
            masked_bpms=ring.site.masked,
            mask_unread=ring.site.mask_unread,
            site_objection=ring.objection,
            warnings=self._warnings(now),
            rf_fault=machine.rf_fault,
            taken_out=out | {"correctors": out["correctors"][:correctors]},
            kick_limit=kick_limit,
            bounds=bounds,
            at_limit=run.at_limit if run else np.zeros(len(bounds.low), bool),
            first_kicks=machine.first_kicks,
            last_move=self.moves.last,
            orbit=snapshot.orbit,
            orbit_rms=orbit_rms,
            orbit_valid=not (ring.frame_fault(now) or snapshot.bpm_fault(snapshot.trusted_bpms)),
            faulty_bpms=snapshot.faulty_bpms,
            kicks=ring.kicks(now),
            kicks_valid=not snapshot.setpoint_fault(),
            known=snapshot.correctors["known"],
            faulty_correctors=ring.faulty_correctors() | out["correctors"],
            saturated=bool(run and snapshot.steering.saturated_steps),
            ramping=self._is_ramping(),
            moving=not run and bool(open_loop.move or ring.echo_is_due(now)),
            awaiting_answer=ring.awaiting_answer(now),
            move_failure=open_loop.failure,
            preview=open_loop.preview,
            measuring=self._excitation.status if self._excitation else open_loop.measuring,
            feed_forward=self.feed_forward,
            response_to_a_move=ring.recorder.response_to_a_move,
            answer_delay=ring.answers.delay,
            rate_hz=ring.rate.taken_hz(now),
            rate_as_designed=ring.rate.as_designed(now),
            missed=snapshot.frame.missed,
            latency=snapshot.writes.latency,
            current=snapshot.interlocks.current,
            current_ok=not snapshot.beam_fault(),
            orbit_stamp=snapshot.frame.stamp,
            heartbeat=ring.host.turns,
            tally=self.core.tally.copy(),
        )

    def _is_ramping(self) -> bool:
        run = self.machine.run
        return bool(run and (self.ring.snapshot.steering.ramp_steps or run.loop.lowering))

    def _warnings(self, now: float) -> tuple[Fault, ...]:
        run, rf_fault = self.machine.run, self.machine.rf_fault
        rf_enabled = "rf" not in self._settings.values.open_stages
        if run and rf_enabled and self.core.design.stages[-1].is_unmeasured:
            rf_fault = rf_fault or Fault(Code.RF_UNMEASURED)
        of_the_run = run.warnings if run else []
        of_devices = self.outages.warnings(self.ring.snapshot)
        faults = *of_devices, rf_fault, *of_the_run, self.ring.host.warning(now)
        return tuple(
            filter(None, (None if run else self.left_open, *faults, self._reference_warning()))
        )

    def _reference_warning(self) -> Fault | None:
        settings = self._settings.values
        if not (settings.reference_chosen or settings.follow_golden):
            target = "another mode's" if settings.reference.any() else "zero"
            return Fault(Code.NO_OWN_REFERENCE, detail=target)
        fault = reference_fault(settings, ~self.ring.used_bpms)
        return fault and Fault(Code.AWAITS_REFERENCE, cause=fault)
