"""One plane's supervisor: what operators may ask of the loop.

A request that cannot be granted raises `InputError`, and changes nothing.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ioc.faults import Code, Fault
from ioc.supervisor.closed_loop import FeedForward
from ioc.supervisor.preview import one_correction
from ioc.supervisor.reference import following, present_orbit, replaced
from ioc.supervisor.run import Run
from ioc.supervisor.settings import changed
from ioc.supervisor.states import Event, State
from ioc.supervisor.switching import Switching
from symfb.arrays import Floats, finite_vector
from symfb.errors import InputError

_FOLLOWING = "the reference follows the site's golden orbit: set RefSource-Sel to Operator"


class Supervisor(Switching):
    def close(self, now: float) -> None:
        if not self._run:
            self._refuse(self._why_not_close(now))
            run = Run(self._ring, self.outages, self._settings, self._limits, self._mode, now)
            self._run, self._first_kicks = run, run.loop.first_kicks
            if self._last_point is not None:
                run.loop.keep_rf_load(self._last_point)
            self._open_loop.preview = None
            self._recorder.expect_a_move()
            self._steer(run, Event.CLOSE, now)

    def open(self, now: float) -> None:
        """Stop whatever moves the correctors. A measurement first restores them."""
        if not self._go(Event.OPEN) and self._open_loop.move:
            self._open_loop.move.stop(Fault(Code.STOPPED), now)

    def stop_measuring(self, now: float) -> None:
        if self._open_loop.measurement:
            self.open(now)

    def reset(self, now: float) -> None:
        self._go(Event.RESET)
        if self.state is not State.HELD:
            self._incident = None

    def set(self, name: str, value: Any, now: float) -> None:
        """Change one field of `Settings`."""
        settings, ring = changed(self._settings, self._limits, name, value), self._ring
        if name == "reference" and settings.follow_golden:
            raise InputError(_FOLLOWING)
        if name == "follow_golden" and value:
            if not self._mode.site.golden:
                raise InputError("the configuration names no golden PVs")
            self._refuse(following(settings, self._limits, ring.site.golden)[1])
        if name == "kick_limit":
            self._refuse(self._open_loop.busy)
            if self._run:
                idle = ring.watched & ~ring.used_correctors
                bounds = self._open_loop.bounds(settings)
                frozen = ring.watched & self.outages.out("correctors")
                bounds.check(ring.kicks(now), idle | frozen, "the disabled corrector")
        self._put(settings)

    def set_bumps(self, bumps: Floats, forward: FeedForward | None, now: float) -> None:
        with self._core.between_frames():
            self.set("bumps", bumps, now)
            # Fast correctors would take the same reading for an orbit.
            alone = len(self._design.arrays) == 1 and self._steers_with("slow")
            if self._run and forward and forward.design is self._design and alone:
                self._run.loop.feed(forward)

    def load_reference(self, orbit: Floats, name: str, now: float) -> None:
        """It replaces the bumps too."""
        if self._settings.follow_golden:
            raise InputError(_FOLLOWING)
        self._put(replaced(self._settings, self._limits, orbit, name))

    def take_reference(self, now: float) -> None:
        ring = self._ring
        self._refuse(ring.orbit_fault(now) or ring.site.objection or self._open_loop.busy)
        self._refuse(None if self._run else self._awaited(now))
        orbit = present_orbit(ring.seen, self._recorder, self._settings, self._limits)
        self.load_reference(orbit, "", now)

    def set_kicks(self, values: ArrayLike, now: float) -> None:
        """The correctors of all arrays."""
        count = self._design.actuators.correctors
        self._move(
            np.r_[finite_vector(values, count, "the kicks"), self._ring.kicks(now)[count:]], now
        )

    def set_rf(self, hz: float, now: float) -> None:
        if not self._design.rf:
            raise InputError("the design has no rf stage")
        low, high = (side[-1] for side in self._open_loop.bounds(self._settings))
        if not low <= hz <= high:
            raise InputError(f"the RF must be from {low:.11g} to {high:.11g} Hz, not {hz:.11g}")
        self._move(np.r_[self._ring.kicks(now)[:-1], hz], now)

    def _move(self, kicks: Floats, now: float) -> None:
        self._refuse(self._read_only() or self._running())
        self._open_loop.set_kicks(kicks, self._settings, now)
        self._recorder.expect_a_move()

    def go_back(self, now: float) -> None:
        """To the kicks from before the loop was last closed."""
        self._refuse(self._read_only() or self._running())
        if self._first_kicks is None:
            raise InputError("the loop has not been closed since the IOC started")
        self._open_loop.go_back(self._first_kicks, self._ring.used_correctors, self._settings, now)

    def preview(self, now: float) -> None:
        ring = self._ring
        self._refuse(self._running() or self._open_loop.busy or ring.orbit_fault(now))
        self._refuse(ring.seen.setpoint_fault() or self._no_design())
        self._refuse(ring.mask_fault(ring.used_bpms) or self._awaited(now))
        self._refuse(
            None if self._steers_with("slow") else Fault(Code.STAGE_DISABLED, detail="slow")
        )
        self._open_loop.preview = one_correction(
            self._design,
            self._settings,
            self._open_loop.bounds(self._settings),
            ring.seen.orbit,
            ring.seen.reported,
            now,
        )

    def apply_preview(self, now: float) -> None:
        self._refuse(self._running() or self._why_not_steer(now) or self._golden_fault)
        self._open_loop.apply_preview(self._settings, now)
        self._recorder.expect_a_move()

    def check_measure(self, now: float) -> None:
        self._refuse(self._running() or self._why_not_steer(now))

    def measure(self, now: float) -> None:
        self.check_measure(now)
        self._open_loop.measure(self._settings, now)
        self._recorder.expect_a_move()
