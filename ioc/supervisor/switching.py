"""Requests that change what the loop steers with: its stages, its devices and its design."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ioc.devices import Mask, Side, stage_names, timing_of, used
from ioc.faults import Code, Fault, blame, refuse
from ioc.realtime.orbit_model import orbit_model
from ioc.supervisor.machine import StateMachine
from ioc.supervisor.open_loop import OpenLoop
from ioc.supervisor.outages import Outages
from ioc.supervisor.ring import RingView
from ioc.supervisor.settings import SettingsInForce, changed, reference_fault
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError

_NEAR_ITS_REFERENCE = 10  # times the jump limit: as far off as a BPM may be when it is taken back
_AGREES = 2.5  # times the jump limit, or the doubt in the reading that the other BPMs imply


class Switching:
    """A running loop takes on only devices that work, and that stand within the kick limit."""

    def __init__(
        self,
        ring: RingView,
        settings: SettingsInForce,
        open_loop: OpenLoop,
        outages: Outages,
        machine: StateMachine,
    ) -> None:
        self._ring = ring
        self._core = ring.core
        self._settings = settings
        self._open_loop = open_loop
        self._outages = outages
        self._machine = machine

    def enable_stage(self, name: str, enabled: bool, now: float) -> None:
        """Open or close one stage. While it is open, its actuators are left to other programs."""
        design, run, settings = self._core.design, self._machine.run, self._settings.values
        names = stage_names(design)
        if name not in names:
            raise InputError(f"the design has no {name} stage")
        refuse(self._open_loop.busy, design)
        disabled = {one for one in names if one in settings.open_stages}
        if enabled and run and name in disabled:
            own = design.actuators.each([one == name for one in names])
            written = self._ring.written_with(own & design.actuators.used) & own
            refuse(self._ring.corrector_fault(own & design.actuators.used), design)
            refuse(self._ring.limit_fault(run.loop.bounds, written), design)
        disabled = disabled - {name} if enabled else disabled | {name}
        if disabled == set(names):
            raise InputError("one stage must stay enabled: open the loop instead")
        if name == "rf":
            self._machine.rf_fault = None
        settings = changed(settings, self._core.limits, "open_stages", sorted(disabled))
        self._machine.put_settings(settings)
        if run:
            run.expect_other_kicks(now)

    def check_devices(self, bpms: Mask, correctors: Mask, now: float) -> None:
        """Refuse if the loop could not take on a design that uses these devices."""
        ring, design = self._ring, self._core.design
        new_bpms = bpms & ~ring.used_bpms
        new_correctors = self._with_rf(correctors) & ~design.actuators.used
        refuse(ring.mask_fault(new_bpms), design)
        refuse(reference_fault(self._settings.values, new_bpms), design)
        if loop := self._machine.loop:
            new_correctors &= design.actuators.each(self._core.controller.closed_stages)
            refuse(ring.snapshot.bpm_fault(new_bpms), design)
            refuse(ring.corrector_fault(new_correctors), design)
            refuse(ring.limit_fault(loop.bounds, new_correctors), design)

    def enable(self, side: Side, devices: Mask, now: float) -> None:
        """Clear the faults of devices that were taken out, and that an operator has enabled."""
        ring, snapshot, design = self._ring, self._ring.snapshot, self._core.design
        loop = self._machine.loop
        if loop and side == "bpms":
            suspects = devices & snapshot.suspect_bpms
            error = snapshot.orbit - snapshot.bpms["reference"]
            far = np.abs(error) > _NEAR_ITS_REFERENCE * self._core.limits.jump_limit
            refuse(snapshot.bpm_fault(suspects & snapshot.unreadable_bpms), design)
            refuse(blame(Code.STILL_OFF, suspects & far, error), design)
        elif loop:
            refuse(ring.corrector_fault(self._with_rf(devices) & self._outages.out(side)), design)
        if side == "bpms":
            ring.drift_guard.forget(devices & snapshot.suspect_bpms)
        self._outages.take_back(side, devices, ring.site.masked)
        if loop:
            loop.do_without(self._outages.out("correctors"))

    def working(self, side: Side, now: float) -> Mask:
        """Return the devices that show no fault now, whether they are in use or not."""
        ring, snapshot = self._ring, self._ring.snapshot
        if side == "correctors":
            return ~ring.faulty_correctors()[: self._core.design.actuators.correctors]
        if ring.orbit_fault(now, bridging=True):
            return np.zeros(len(snapshot.orbit), bool)
        error = ring.recorder.mean_orbit() - self._machine.reference
        believed = snapshot.trusted_bpms & np.isfinite(error)
        implied, spread = orbit_model(self._core.design).implied(error, believed)
        allowed = _AGREES * np.maximum(snapshot.bpms["jump_limit"], spread)
        agrees = np.abs(error - implied) <= allowed
        return np.asarray(agrees & ~snapshot.unreadable_bpms & ~ring.site.masked)

    def swap(self, controller: Controller, now: float) -> None:
        """Put another controller in force, with no bump. It must come from `prepared`."""
        new, ring, loop = controller.design, self._ring, self._machine.loop
        if timing_of(new) != timing_of(self._core.design):
            raise InputError("the design is for other devices, or another rate")
        if loop and new.is_unmeasured:
            raise InputError("the loop is closed, and cannot run without a design")
        self.check_devices(used(new, "bpms"), used(new, "correctors"), now)
        self._open_loop.preview = None
        self._settings.switch_stages(controller, None)
        watched = ring.watched
        with self._standing_still_for(new, now), self._core.editing():
            (loop.swap if loop else self._core.use)(controller)
            ring.note_design()
            if self._open_loop.move:
                ring.watch(watched)
                self._machine.trip(Fault(Code.DESIGN_CHANGED), now)

    @contextmanager
    def _standing_still_for(self, new: Design, now: float) -> Iterator[None]:
        """A controller for another delay cannot catch up on frames, so it is made to miss them."""
        core = self._core
        count = int(new.loop.whole_delay != core.design.loop.whole_delay)
        core.add_pending(count)
        try:
            yield
        finally:
            core.add_pending(-count)
        if count and core.mode.clock.ring_waits:
            snapshot = core.snapshot()
            if snapshot.steering.counter != snapshot.frame.counter:
                core.step(now)

    def _with_rf(self, correctors: Mask) -> Mask:
        return np.pad(correctors, (0, self._core.design.actuators.count - len(correctors)))
