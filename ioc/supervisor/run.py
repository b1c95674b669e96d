"""One run of the loop, from its closing to its end: its slow guards, and its holds' timers."""

import math

import numpy as np

from ioc.devices import Mask
from ioc.faults import Code, Fault, blame
from ioc.limits import MOST_BRIDGED
from ioc.realtime.orbit_model import orbit_model
from ioc.supervisor.closed_loop import ClosedLoop
from ioc.supervisor.corrector_guards import (
    LaggingCorrectorGuard,
    Parking,
    Retreat,
    RunawayGuard,
    SlowReversalGuard,
)
from ioc.supervisor.experiments import Pause, Probe
from ioc.supervisor.outages import Outages
from ioc.supervisor.ring import RingView
from ioc.supervisor.status import Settings
from symfb.arrays import Floats

_AT_LIMIT_SECONDS = 0.5  # The alarm outlasts a flicker.
_WRONG_RATE_SECONDS = 3.0
_UNPROVEN_SECONDS = 60.0  # for which the loop may do without a device that its design has
_MOST_MASKED_SHARE = 0.25
_SPARE_FRAMES = 2
_TO_CONFIRM = 4  # short pauses. For one, a vibration at a corrector can pass for its reversal.
_RISES_TO_ALARM, _RISE_SECONDS = 3, 5.0
_MOST_EXCUSES, _EXCUSE_SECONDS = 2, 10.0  # An orbit that outgrows them trips the loop after all.


class Run:
    """The closed loop, with all that watches over it.

    Attributes:
        loop: Its edits of the core.
        holds: Its timers.
        at_limit: The correctors that have lately been at a kick limit.
        found: The faults of the devices that it has taken out, until they are reported.
    """

    def __init__(self, ring: RingView, outages: Outages, settings: Settings, now: float) -> None:
        core, design = ring.core, ring.core.design
        self.loop = ClosedLoop(core, settings, now)
        self.holds = Holds(ring, now)
        self.at_limit = np.zeros(design.actuators.count, bool)
        self.found: list[Fault] = []
        self._ring = ring
        self._outages = outages
        self._arrays = design.actuators.spans[: len(design.arrays)]
        self._runaway_guards = [RunawayGuard(core, one, now) for one in range(len(self._arrays))]
        self._reversal_guard = SlowReversalGuard(core)
        self._runaway: Fault | None = None  # that a probe has confirmed
        self._probed = self._runaway_guards[0]
        self._probe: Probe | None = None
        self._parkings: list[Parking | Retreat] = []
        self._paused = 0  # frames by which the latest pause has been prolonged
        self._rise_times: list[float] = []
        self._excuse_times: list[float] = []
        self._lagging_guard = LaggingCorrectorGuard(core)
        self._limit_times = np.full(design.actuators.count, -np.inf)
        self._unsaturated_time = now

    @property
    def warnings(self) -> list[Fault]:
        pace = self.loop.paces.min()
        slow = Fault(Code.SLOW_SUPPLIES, (pace,)) if pace < math.inf else None
        faults = self._runaway, slow, blame(Code.AT_A_LIMIT, self.at_limit)
        return [fault for fault in faults if fault]

    @property
    def kicks_before_the_runaway(self) -> Floats | None:
        own = self._probed.last_good
        return None if own is None else own + self._ring.core.controller.applied_feed_forward

    def end(self) -> None:
        self.loop.end()
        self._ring.drift_guard.matrix_is_wrong = False

    def expect_other_kicks(self, now: float) -> None:
        """The kicks are about to move for a good reason, and that is no runaway."""
        for guard in self._runaway_guards:
            guard.start_over(now)
        self._runaway = None
        self._ring.drift_guard.matrix_is_wrong = False

    def watch(self, now: float, *, closed: bool) -> Fault | None:
        """Take out the devices that have failed. Return a fault that must trip the loop."""
        outages = self._outages
        self.found += outages.watch_bpms(self._ring.snapshot, now, closed=closed)
        corrector_fault = self._watch_correctors(now)
        if closed:
            self._watch_steering(now)
        runaway = self._runaway
        lasting = self.holds.lasting_outage(outages.out("bpms"), outages.out("correctors"))
        return (
            self._saturation(now, closed=closed)
            or corrector_fault
            or (runaway if runaway and runaway.code.trips else None)
            or lasting
            or self.holds.lasting_wrong_rate()
        )

    def after_pause(self, now: float) -> Fault | None:
        """Act on what the core's pause has shown. Return a fault, or else let the core go on."""
        ring, loop, core = self._ring, self.loop, self._ring.core
        ring.refresh()
        growth = ring.snapshot.growth
        frames = self._paused + (growth.long_pause if growth.alarmed else growth.short_pause)
        pause = Pause(core, ring.snapshot, frames)
        low, high = core.limits.bounds(len(loop.frozen))
        more = 0
        indices = pause.reversed_correctors(ring.used_correctors & ~loop.frozen)
        if indices and frames < _TO_CONFIRM * growth.short_pause:
            more = _TO_CONFIRM * growth.short_pause - frames
        elif indices:
            if fault := self._take_out(Fault(Code.REVERSED, devices=indices)):
                return fault
            for index in indices:
                loop.move_parked(index, pause.kicks_before[index])
            loop.forget_growth()
        elif slew := pause.slew(high - low):
            loop.keep_pace(*slew)
            loop.forget_growth()
        else:
            late, delay = pause.lateness(), core.design.loop.delay
            if late:  # The pause must last until its start has shown.
                more = max(0, late + 2 * growth.short_pause - frames)
            if late and not (more or core.design.is_stable_with(delay + late)):
                return Fault(Code.WRONG_DELAY, (delay + late, delay))
            if not more:
                self._paused = 0
                return self._after_unexplained_pause(pause, now)
        self._paused = self._paused + more if more else 0
        loop.go_on(more)
        return None

    def _after_unexplained_pause(self, pause: Pause, now: float) -> Fault | None:
        loop, growth = self.loop, self._ring.snapshot.growth
        reached = max(growth.short_level, growth.long_level)
        self._excuse_times = [time for time in self._excuse_times if now - time < _EXCUSE_SECONDS]
        self._rise_times = [time for time in self._rise_times if now - time < _RISE_SECONDS]
        if not growth.alarmed and pause.has_stopped():  # It counts, however small the orbit is.
            self._rise_times += [now]
        elif not growth.alarmed:
            loop.accept_rise()
            self._rise_times += [now] * (reached > self._ring.core.limits.growth_floor)
        elif pause.goes_on() and len(self._excuse_times) < _MOST_EXCUSES:
            self._excuse_times.append(now)
            self._rise_times = []
            loop.forget_growth(reached)
        else:
            return Fault(Code.ORBIT_GROWING, (growth.usual_level, reached))
        # Pauses interrupt the core's windows, so growth from one to the next is an alarm too.
        alarmed = len(self._rise_times) >= _RISES_TO_ALARM
        loop.go_on(growth.long_pause * alarmed, alarmed=alarmed)
        return None

    def reversed_in_a_slow_stage(self, now: float) -> Fault | None:
        """Take such a corrector out. Return a fault that this cannot mend."""
        among = self._ring.used_correctors & ~self.loop.frozen
        fault = self._reversal_guard.watch(self._ring.snapshot, among, now)
        if fault and not self._take_out(fault):
            (index,) = fault.devices
            kick = self._reversal_guard.kicks_before[index]
            self._parkings.append(Retreat(self._ring.core, self.loop, index, kick))
            return None
        return fault

    def _take_out(self, fault: Fault) -> Fault | None:
        """Go on without a fault's correctors. Return it if they are too many, or have the RF."""
        has_the_rf = fault.devices[-1] >= self._arrays[-1].stop
        if has_the_rf or not self._outages.take_out_correctors(fault):
            return fault
        self.found.append(fault)
        self.loop.do_without(self._outages.out("correctors"), self._lagging_guard.frozen)
        return None

    def _watch_correctors(self, now: float) -> Fault | None:
        """Freeze those that do not follow. Return a fault that freezing cannot mend."""
        ring, outages = self._ring, self._outages
        fault = ring.corrector_fault(ring.used_correctors & ~outages.out("correctors"))
        if (
            fault
            and fault.code in (Code.NOT_FOLLOWING, Code.SUPPLY_OFF)
            and not self._take_out(fault)
        ):
            # A supply that reports nothing is taken to be off.
            readbacks = np.nan_to_num(ring.readbacks.values, nan=0, posinf=0, neginf=0)
            readbacks[ring.supplies_off] = 0
            self._parkings += [
                Parking(ring.core, self.loop, at, readbacks[at]) for at in fault.devices
            ]
            fault = None
        out = outages.out("correctors")
        self._parkings = [one for one in self._parkings if out[one.corrector]]
        gaps = ring.readbacks.gaps(ring.snapshot) * (ring.used_correctors & ~out)
        self._lagging_guard.watch(ring.snapshot.growth.short_level, gaps, now)
        self.loop.do_without(out, self._lagging_guard.frozen)
        return fault

    def _watch_steering(self, now: float) -> None:
        ring, controller = self._ring, self._ring.core.controller
        used = ring.used_correctors
        if self.loop.lowering:
            self.loop.lower_limits()
        low, high = self.loop.bounds
        at_limit = (controller.kicks <= low) | (controller.kicks >= high)
        self._limit_times[at_limit & used & ~self.loop.frozen] = now
        self.at_limit = (now - self._limit_times < _AT_LIMIT_SECONDS) & used
        if self._parkings and self._parkings[0].is_done(ring.snapshot, now):
            del self._parkings[0]
        if not self._probe:
            self._watch_kicks(now)
        elif (is_reversed := self._probe.is_reversed(ring.snapshot, now)) is not None:
            self._probe = None
            if is_reversed:
                self._runaway = self._probed.fault
                self._ring.drift_guard.matrix_is_wrong = True
            else:
                self.expect_other_kicks(now)

    def _watch_kicks(self, now: float) -> None:
        """Probe a pattern in which the kicks seem to run away, to warn and again to trip."""
        ring, core = self._ring, self._ring.core
        if ring.snapshot.steering.ramp_steps or self.loop.lowering:
            self.expect_other_kicks(now)
        steered = ring.used_correctors & ~self.loop.frozen
        own_kicks = (ring.kicks(now) - ring.snapshot.correctors["feed_forward"]) * steered
        for stage, guard in enumerate(self._runaway_guards):
            guard.watch(own_kicks, orbit_model(core.design), now)
            if guard.fault and (guard.fault.code.trips or not self._runaway):
                self._probed = guard
                self._probe = Probe(core, self.loop, stage, guard.pattern)
                return

    def _saturation(self, now: float, *, closed: bool) -> Fault | None:
        """With most of an array at a limit, too few correctors are left to make up for them."""
        used, seconds = self._ring.used_correctors, self._ring.core.limits.saturation_seconds
        saturated = any(2 * self.at_limit[one].sum() > used[one].sum() for one in self._arrays)
        if not (closed and saturated):
            self._unsaturated_time = now
        lasts = now - self._unsaturated_time > seconds
        return Fault(Code.KICK_SATURATION, (seconds,)) if lasts else None


class Holds:
    """When a running loop is held, when it may go on, and when a hold has lasted too long.

    BPMs that the site masks are bridged while a design without them is made. No proof covers that,
    so it becomes a pause if they are many, or if it lasts.

    Attributes:
        pause: Why the site holds the loop. That is no fault, so the other timers stand still.
    """

    def __init__(self, ring: RingView, now: float) -> None:
        self.pause: Fault | None = None
        self._ring = ring
        self._now = now
        self._progress_time = now  # when the loop last made a step, or rightly waited
        self._right_rate_time = now
        self._fault_time = -math.inf
        # Each of these is infinite unless the thing is so now.
        self._masked_since = self._out_since = self._permitted_since = math.inf
        self._permitted_frame = 0

    @property
    def idle_seconds(self) -> float:
        return self._now - self._progress_time

    @property
    def too_long(self) -> bool:
        longest_gap = self._ring.snapshot.frame.stale_seconds
        return self.idle_seconds > max(self._ring.core.limits.hold_seconds, 2 * longest_gap)

    @property
    def calm(self) -> bool:
        """Whether a hold's cause has been gone for long enough."""
        if math.isinf(self._fault_time):
            return True
        frame = self._ring.snapshot.frame
        sound_seconds = frame.time - max(self._fault_time, frame.bad_time)
        return bool(sound_seconds >= self._ring.core.mode.clock.calm_seconds)

    def update(self, now: float, *, closed: bool) -> None:
        ring = self._ring
        if self.pause:
            self._progress_time += now - self._now
            self._right_rate_time = now
        self._now = now
        if closed and ring.awaiting_answer(now) and not ring.frames_stale(now):
            self._progress_time = now
        else:
            self._progress_time = max(self._progress_time, ring.snapshot.writes.sent_time)
        if closed:
            self._fault_time = -math.inf
        if objection := ring.objection or self._mask_objection():
            self.pause = objection
            self._permitted_since = math.inf
        elif self.pause and self._pause_has_ended(self.pause):
            self.pause = None

    def note_fault(self) -> None:
        self._fault_time = self._now

    def cause(self, *, closed: bool) -> Fault | None:
        """A reason to hold the loop, other than a pause."""
        ring, snapshot = self._ring, self._ring.snapshot
        faulty = snapshot.faulty_bpms & snapshot.trusted_bpms
        may_be_beam = snapshot.suspect_bpms | (snapshot.bpms["fault"] == Code.BPM_PAST_LIMIT)
        can_bridge = faulty.sum() <= snapshot.bridges_left and not (faulty & may_be_beam).any()
        fault = ring.orbit_fault(self._now, bridging=closed or can_bridge)
        if fault := fault or ring.answer_fault(self._now):
            return fault
        lagging = snapshot.writes.unconfirmed >= snapshot.writes.most_unconfirmed
        overdue = lagging and self.idle_seconds > snapshot.frame.stale_seconds
        return ring.echo_fault() if overdue else None

    def lasting_outage(self, bpms: Mask, correctors: Mask) -> Fault | None:
        """Whether the design in force has kept any of these devices for too long."""
        fault = blame(Code.BRIDGED_TOO_LONG, bpms & self._ring.used_bpms)
        fault = fault or blame(Code.FROZEN_TOO_LONG, correctors & self._ring.used_correctors)
        self._out_since = min(self._out_since, self._now) if fault else math.inf
        return fault if self._now - self._out_since > _UNPROVEN_SECONDS else None

    def lasting_wrong_rate(self) -> Fault | None:
        fault = self._ring.rate.rate_fault()
        if not fault or fault.code is not Code.WRONG_RATE:
            self._right_rate_time = self._now
        return fault if self._now - self._right_rate_time > _WRONG_RATE_SECONDS else None

    def _pause_has_ended(self, pause: Fault) -> bool:
        """A pause outlasts its cause by the loop's delay, because the BPMs still show the past."""
        ring, snapshot = self._ring, self._ring.snapshot
        if math.isinf(self._permitted_since):
            self._permitted_since = self._now
            by_the_mask = pause.code is Code.BPM_MASKED
            since = snapshot.frame.taken if by_the_mask else snapshot.interlocks.permitted_since
            self._permitted_frame = since
        waited = self._now - self._permitted_since
        delay = max(ring.core.design.loop.whole_delay, ring.answers.delay or 0)
        frames_are_fresh = snapshot.frame.taken - self._permitted_frame >= delay + _SPARE_FRAMES
        none_will_come = ring.frames_stale(self._now) and waited > 1
        has_waited = waited >= ring.core.mode.site.resume_seconds
        return has_waited and (frames_are_fresh or none_will_come)

    def _mask_objection(self) -> Fault | None:
        used = self._ring.used_bpms
        if not (fault := self._ring.mask_fault(used)):
            self._masked_since = math.inf
            return None
        self._masked_since = min(self._masked_since, self._now)
        bridged = (used & ~self._ring.snapshot.trusted_bpms).sum()
        too_many = bridged > min(MOST_BRIDGED, _MOST_MASKED_SHARE * used.sum())
        return fault if too_many or self._now - self._masked_since > _UNPROVEN_SECONDS else None
