"""What one plane's loop shows of itself, and what stands in the way of a request."""

import numpy as np

from ioc.devices import SIDES
from ioc.faults import Code, Fault, RefusedError
from ioc.supervisor.machine import Machine
from ioc.supervisor.states import State
from ioc.supervisor.status import Status
from symfb.arrays import rms


class Reporting(Machine):
    def status(self, now: float) -> Status:
        ring, open_loop, run = self._ring, self._open_loop, self._run
        ring.refresh()
        seen, own_clock = ring.seen, self._mode.own_clock
        bounds = run.loop.bounds if run else open_loop.bounds(self._settings)
        correctors = self._design.actuators.correctors
        out = {side: self.outages.out(side) for side in SIDES}
        late = filter(None, [ring.pace.warning(now)])
        with np.errstate(all="ignore"):
            orbit_rms = rms((seen.orbit - self._reference)[seen.trusted_bpms])
        return Status(
            state=self.state,
            incident=self._incident,
            obstacle=(self._pause or self._hold_cause) if run else self._why_not_close(now),
            design=self._design,
            kernel=self._core.controller.kernel,
            settings=self._settings,
            reference=self._reference,
            golden_fault=self._golden_fault,
            masked_bpms=ring.site.masked,
            mask_unread=ring.site.mask_unread,
            site_objection=ring.site.objection,
            warnings=(
                *self.outages.warnings(),
                *self._of_rf(),
                *(run.warnings if run else ()),
                *late,
            ),
            rf_fault=self._rf_fault,
            taken_out=out | {"correctors": out["correctors"][:correctors]},
            kick_limit=float(np.abs(bounds)[:, :correctors].max())
            if run and run.loop.lowering
            else self._settings.kick_limit,
            bounds=bounds,
            at_limit=run.at_limit if run else np.zeros(len(bounds.low), bool),
            first_kicks=self._first_kicks,
            orbit=seen.orbit,
            orbit_rms=orbit_rms,
            orbit_valid=not (ring.frame_fault(now) or seen.bpm_fault(seen.trusted_bpms)),
            faulty_bpms=seen.faulty_bpms,
            kicks=ring.kicks(now),
            kicks_valid=not seen.setpoint_fault(),
            known=seen.correctors["known"],
            faulty_correctors=ring.faulty_correctors() | out["correctors"],
            saturated=bool(run and seen.head.saturated_steps),
            moving=not run and bool(open_loop.move or ring.echo_is_due(now)),
            awaiting_answer=ring.awaiting_answer(now),
            move_failure=open_loop.failure,
            preview=open_loop.preview,
            measuring=open_loop.measuring,
            response_to_a_move=None if own_clock else self._recorder.response_to_a_move,
            answer_delay=ring.answers.delay,
            rate_hz=ring.rate.handled_hz(now),
            rate_as_designed=self._mode.lock_step or ring.rate.as_designed(now),
            missed=seen.head.missed,
            latency=seen.head.latency,
            current=ring.current,
            current_ok=not ring.beam_fault(),
            orbit_stamp=seen.head.stamp,
            heartbeat=ring.pace.turns,
            tally=self._core.tally.copy(),
        )

    def _of_rf(self) -> list[Fault]:
        waits = self._run and self._design.stages[-1].is_unmeasured and self._steers_with("rf")
        return [self._rf_fault] if self._rf_fault else [Fault(Code.RF_UNMEASURED)] * bool(waits)

    def _steers_with(self, stage: str) -> bool:
        return stage not in self._settings.open_stages

    def _refuse(self, fault: Fault | None) -> None:
        if fault:
            raise RefusedError(fault, self._design.actuators.response)

    def _running(self) -> Fault | None:
        return Fault(Code.RUNNING) if self._run else None

    def _read_only(self) -> Fault | None:
        return Fault(Code.READ_ONLY) if self._mode.read_only else None

    def _no_design(self) -> Fault | None:
        return Fault(Code.NO_DESIGN) if self._design.is_unmeasured else None

    def _awaited(self, now: float) -> Fault | None:
        return Fault(Code.ANSWER_AWAITED) if self._ring.awaiting_answer(now) else None

    def _why_not_steer(self, now: float) -> Fault | None:
        """What keeps any correction from being made: by the loop, a step or a measurement."""
        ring = self._ring
        if self.state is State.TRIPPED and self._incident:
            return Fault(Code.NOT_RESET, cause=self._incident.fault)
        return (
            self._open_loop.busy
            or ring.orbit_fault(now)
            or ring.seen.bpm_fault(ring.used_bpms & ring.seen.suspect_bpms)
            or ring.corrector_fault(ring.used_correctors)
            or (Fault(Code.ECHO_AWAITED) if ring.echo_is_due(now) else None)
            or ring.site_fault()
            or ring.limit_fault(self._open_loop.bounds(self._settings))
            or self._read_only()
        )

    def _why_not_close(self, now: float) -> Fault | None:
        fault = self._why_not_steer(now) or self._no_design() or self._golden_fault
        rate = self._ring.rate.rate_fault() if self._mode.on_the_rings_clock else None
        fault = fault or self._wrong_delay or rate
        return fault and self._ring.pace.own_fault(fault, now)
