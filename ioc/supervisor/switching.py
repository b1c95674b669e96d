"""Requests that change what the loop steers with: stages, devices and designs."""

import numpy as np

from ioc.devices import Mask, Side, stage_names, timing_of, used
from ioc.faults import Code, Fault, blame
from ioc.supervisor.reporting import Reporting
from ioc.supervisor.run import Run
from ioc.supervisor.settings import changed
from symfb.controller import Controller
from symfb.errors import InputError

_SOUND = 10  # times the jump limit is as far off as a BPM may read when it is taken back


class Switching(Reporting):
    def enable_stage(self, name: str, enabled: bool, now: float) -> None:
        """While it is disabled, its actuators are left to others."""
        ring, names, actuators = self._ring, stage_names(self._design), self._design.actuators
        if name not in names:
            raise InputError(f"the design has no {name} stage")
        self._refuse(self._open_loop.busy)
        off = {one for one in names if one in self._settings.open_stages}
        if enabled and self._run and name in off:
            own = actuators.each([one == name for one in names])
            self._refuse(ring.corrector_fault(own & actuators.used))
            self._check_within(self._run, ring.written_with(own & actuators.used) & own)
        off = off - {name} if enabled else off | {name}
        if off == set(names):
            raise InputError("one stage must stay enabled: open the loop instead")
        self._rf_fault = None if name == "rf" else self._rf_fault
        self._put(changed(self._settings, self._limits, "open_stages", sorted(off)))
        if self._run:
            self._run.expect_other_kicks(now)

    def check_devices(self, bpms: Mask, correctors: Mask, now: float) -> None:
        """A running loop takes on only devices that work, and stand within the limit."""
        ring, actuators = self._ring, self._design.actuators
        bpms, correctors = bpms & ~ring.used_bpms, self._with_rf(correctors) & ~actuators.used
        self._refuse(ring.mask_fault(bpms))
        if self._run:
            correctors &= actuators.each(self._core.controller.closed_stages)
            self._refuse(ring.seen.bpm_fault(bpms) or ring.corrector_fault(correctors))
            self._check_within(self._run, correctors)

    def enable(self, side: Side, devices: Mask, now: float) -> None:
        """An operator vouches for these. A running loop takes back only those that look sound."""
        ring, seen = self._ring, self._ring.seen
        if self._run and side == "bpms":
            error, out = seen.orbit - seen.bpms["reference"], devices & seen.suspect_bpms
            self._refuse(seen.bpm_fault(out & seen.unreadable_bpms))
            far = np.abs(error) > _SOUND * self._limits.jump_limit
            self._refuse(blame(Code.STILL_OFF, out & far, error))
        elif self._run:
            self._refuse(ring.corrector_fault(self._with_rf(devices) & self.outages.out(side)))
        self.outages.acquit(side, devices, ring.site.masked)
        if self._run:
            self._run.loop.freeze(self.outages.out("correctors"))

    def swap(self, controller: Controller, now: float) -> None:
        """Put another controller in force, with no bump."""
        new, old, ring = controller.design, self._design, self._ring
        if timing_of(new) != timing_of(old):
            raise InputError("the design is for other devices, or another rate or delay")
        if self._run and new.is_unmeasured:
            raise InputError("the loop is closed, and cannot run without a design")
        self.check_devices(used(new, "bpms"), used(new, "correctors"), now)
        watched, self._open_loop.preview = ring.watched, None
        self._switch_stages(controller)
        with self._core.between_frames():
            (self._run.loop.swap if self._run else self._core.use)(controller)
            ring.use(new)
            if self._open_loop.move:
                ring.watch(watched)
                self.trip(Fault(Code.DESIGN_CHANGED), now)

    def _check_within(self, run: Run, actuators: Mask) -> None:
        kicks, bounds = self._ring.seen.reported, run.loop.bounds
        past = bounds.passed_by(kicks, self._limits.kick_tolerance) & actuators
        self._refuse(blame(Code.PAST_KICK_LIMIT, past, bounds.clip(kicks)))

    def _with_rf(self, correctors: Mask) -> Mask:
        return np.pad(correctors, (0, self._design.actuators.count - len(correctors)))
