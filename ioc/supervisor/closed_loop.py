"""The edits by which the supervisor starts, ramps, limits and changes a closed loop in the core."""

import math

import numpy as np

from ioc.devices import Mask, in_use
from ioc.limits import Bounds
from ioc.realtime.core import Core
from ioc.realtime.growth import fresh_windows
from ioc.realtime.layout import Activity
from ioc.supervisor.status import Settings
from symfb.arrays import Floats, rms
from symfb.controller import Controller

_LIMIT_RAMP_SECONDS = 0.5
_UNDER_THE_PACE = 0.8  # that was found, or the setpoints might still run ahead
_OVER_A_RISE = 1.5
_LEAST_BUMP_STEPS = 10  # times the delay


class ClosedLoop:
    """One run of the loop. It starts from the kicks in place, and steers once it is resumed.

    Attributes:
        bounds: The kick limits in force.
        frozen: The correctors that keep their setpoints while the others make up for them.
        paces: The largest steps that the supplies have been found to follow.
        first_kicks: Each stage's kicks when it was first closed in this run, or NaN.
    """

    def __init__(self, core: Core, settings: Settings, now: float) -> None:
        count = core.design.actuators.count
        self._core = core
        self._settings = settings
        self.frozen: Mask = np.zeros(count, bool)
        self._parked: Mask = np.zeros(count, bool)
        self.paces: Floats = np.full(count, np.inf)
        self.bounds = self._wanted_bounds = core.limits.bounds(count, settings.kick_limit)
        self._closings: dict[int, tuple[int, Floats]] = {}  # each stage's last: counter and kicks
        with core.editing() as shadow:
            shadow.bpms["reference"] = shadow.bpms["target"] = settings.target
            shadow.bpms["steered_reading"] = shadow.bpms["reading"]
            counter = shadow.frame.counter
            core.set("steering", ramp_steps=0, site_steps=0, saturated_steps=0, counter=counter)
            core.forget_writes(now)
            self._start_afresh(core.controller, self._in_place())
            closed = core.design.actuators.each(core.controller.closed_stages)
            self.first_kicks = np.where(closed, core.controller.kicks, np.nan)
            self._restart_growth_watch(usual_level=0)
            self.follow(settings)

    @property
    def lowering(self) -> bool:
        """Whether `bounds` are still closing in on a lower kick limit."""
        low, high = self._wanted_bounds
        return bool((self.bounds.low != low).any() or (self.bounds.high != high).any())

    def hold(self) -> None:
        self._core.set("control", activity=Activity.IDLE)
        self._core.set("growth", pause_frames=0, alarmed=False)

    def end(self) -> None:
        with self._core.editing() as shadow:
            shadow.correctors["parked"] = False

    def go_on(self, pause_frames: int = 0, *, alarmed: bool = False) -> None:
        """Steer on after a pause, or let it last for so many more frames."""
        with self._core.editing() as shadow:
            alarmed |= bool(pause_frames and shadow.growth.alarmed)
            self._core.set("growth", pause_frames=pause_frames, alarmed=alarmed)
            self._core.set("control", activity=Activity.STEERING)

    def accept_rise(self) -> None:
        """What a disturbance has added during a pause is no reason for the next one."""
        with self._core.editing() as shadow:
            growth = shadow.growth
            level = self._rms(shadow.bpms["reading"] - shadow.bpms["reference"])
            excess = math.sqrt(max(level**2 - growth.least_square, 0))
            usual = max(growth.usual_excess, _OVER_A_RISE * excess / growth.factor)
            self._core.set("growth", usual_excess=usual)

    def forget_growth(self, usual_level: float = 0.0) -> None:
        """The orbit's growth has been explained. An rms orbit of this size is usual from now on."""
        with self._core.editing() as shadow:
            self._restart_growth_watch(max(usual_level, shadow.growth.usual_level))

    def keep_pace(self, paces: Floats, reached: Floats) -> None:
        """Go on from where the fastest array's supplies have got, at the pace that they follow."""
        core, controller = self._core, self._core.controller
        span = core.design.actuators.spans[0]
        with core.editing() as shadow:
            half_step = shadow.correctors["step_limit"][span] / 2
            self.paces[span] = np.minimum(_UNDER_THE_PACE * paces, half_step)
            # At this pace, the kicks may be limited for as long as their whole range takes.
            across = np.max((self.bounds.high - self.bounds.low)[span] / self.paces[span])
            most = max(shadow.steering.most_saturated_steps, int(across))
            core.set("steering", most_saturated_steps=most)
            kicks = controller.kicks.copy()
            kicks[span] += np.clip(reached - kicks[span], -half_step, half_step)
            self._carry_on_from(np.where(self.frozen, controller.kicks, kicks))

    def resume(self, now: float) -> None:
        """Steer from where the beam and the correctors are now: a site may have moved both."""
        core, controller = self._core, self._core.controller
        with core.editing() as shadow:
            watched = shadow.correctors["watched"]
            if (watched & ~shadow.correctors["ours"]).any() or not shadow.writes.unconfirmed:
                kicks = self._in_place()
                core.forget_writes(now)
                if (core.limits.differ(kicks, controller.kicks) & watched).any():
                    self._carry_on_from(kicks)
            self._allow(self._rms(shadow.bpms["reading"] - shadow.bpms["steered_reading"]))
            core.set("growth", least_square=math.inf)
            core.set("control", activity=Activity.STEERING)

    def follow(self, settings: Settings) -> None:
        """Put settings in force. A new reference is ramped in, as is a limit below the kicks."""
        core, limits = self._core, self._core.limits
        sample_hz = core.design.loop.sample_hz
        self._settings = settings
        with core.editing() as shadow:
            if not np.array_equal(settings.target, shadow.bpms["target"]):
                shadow.bpms["target"] = settings.target
                steps = round(limits.ramp_seconds * sample_hz)
                core.set("steering", ramp_steps=max(1, steps, shadow.steering.ramp_steps))
                way = self._rms(settings.target - shadow.bpms["reference"])
                self._allow(shadow.growth.usual_level + way)
            kicks = core.controller.kicks
            self._wanted_bounds = wanted = limits.bounds(len(kicks), settings.kick_limit)
            self.bounds = Bounds(np.minimum(wanted.low, kicks), np.maximum(wanted.high, kicks))
            ramp_frames = _LIMIT_RAMP_SECONDS * sample_hz
            self._bounds_per_frame = np.subtract(wanted, self.bounds) / ramp_frames
            self._bounds_counter = shadow.steering.counter
            largest = limits.step_limits(len(kicks), settings.step_limit)
            core.controller.step_limit = np.minimum(largest, self.paces)
            self._put_limits()

    def feed_forward(self, kicks: Floats) -> None:
        """Add these kicks to the feed-forward, in a ramp that the loop can follow.

        A short bump is a weak mode, which feedback alone takes thousands of frames to make local.
        """
        core = self._core
        least_steps = _LEAST_BUMP_STEPS * (core.mode.clock.delay(core.design.loop) + 1)
        with core.editing() as shadow:
            kicks = kicks * shadow.correctors["used"]
            shadow.correctors["feed_target"] += kicks
            steps = shadow.steering.ramp_steps + self._steps_for(kicks)
            core.set("steering", ramp_steps=max(steps, least_steps))

    def feed_site_kicks(self, kicks: Floats) -> None:
        """Add another program's kicks to the feed-forward, as fast as the step limit lets them."""
        with self._core.editing() as shadow:
            table = shadow.correctors
            table["site_target"] += kicks * table["used"]
            steps = self._steps_for(table["site_target"] - table["site_fed"])
            self._core.set("steering", site_steps=max(steps, 1))

    def _steps_for(self, kicks: Floats) -> int:
        """Half of each step is left to the feedback."""
        actuators = self._core.design.actuators
        step_limits = self._core.shadow.correctors["step_limit"]
        frames = np.abs(kicks) / step_limits * actuators.each(actuators.periods)
        return math.ceil(2 * float(frames.max()))

    def expect_motion(self, level: float) -> None:
        """A measurement is about to add this rms orbit, and that is no growth."""
        with self._core.editing() as shadow:
            self._allow(math.hypot(shadow.growth.usual_level, level))
            self._core.set("excitation", motion=level)

    def lower_limits(self) -> None:
        """Close in on a lower kick limit, as far as the steps since the last call allow."""
        wanted = self._wanted_bounds
        with self._core.editing() as shadow:
            frames = shadow.steering.counter - self._bounds_counter
            self._bounds_counter = shadow.steering.counter
            low, high = self.bounds + self._bounds_per_frame * frames
            self.bounds = Bounds(np.minimum(low, wanted.low), np.maximum(high, wanted.high))
            self._put_limits()
            self._core.set("growth", least_square=math.inf)
            self._allow(self._rms(shadow.bpms["reading"] - shadow.bpms["reference"]))

    def do_without(self, out: Mask, doubted: Mask | bool = False) -> None:
        """Freeze these correctors, and let all others go. Those that are `out` are parked too."""
        core = self._core
        if np.array_equal(out | doubted, self.frozen) and np.array_equal(out, self._parked):
            return
        with core.editing() as shadow:
            table = shadow.correctors
            new, back = out & ~self._parked, self._parked & ~out
            table["target"][new] = table["commanded"][new]
            table["parked"] = self._parked = out
            self.frozen = out | doubted
            if back.any():
                core.adopt(back)
                self._carry_on_from(np.where(back, self._in_place(), core.controller.kicks))
            self._put_limits()

    def move_parked(self, corrector: int, kick: float) -> None:
        """Take a corrector that is out to this kick, within the limits."""
        with self._core.editing() as shadow:
            low, high = (side[corrector] for side in self.bounds)
            shadow.correctors["target"][corrector] = min(max(kick, low), high)

    def switch(self, stage: int, *, closed: bool) -> None:
        """Open or close one stage. While it is open, others may move its actuators."""
        core, controller = self._core, self._core.controller
        span = core.design.actuators.spans[stage]
        with core.editing() as shadow:
            table = shadow.correctors
            own = table["stage"] == stage
            if closed:
                core.adopt(own & ~table["watched"])
                controller.close_stage(stage, self._in_place()[span])
                first = np.isnan(self.first_kicks) & own
                self.first_kicks[first] = controller.kicks[first]
                self._closings[stage] = shadow.frame.counter, controller.kicks[span].copy()
            else:
                controller.open_stage(stage)
                # The rest of a ramp would come all at once when the stage is closed again.
                table["feed_target"][own] = (table["feed_forward"] - table["site_fed"])[own]
                table["site_target"][own] = table["site_fed"][own]
            core.note_closed_stages()
            self._restart_growth_watch(shadow.growth.usual_level)
            self.follow(self._settings)

    def swap(self, new: Controller) -> None:
        """Let another controller take over, with no bump."""
        core = self._core
        with core.editing() as shadow:
            old, table = core.controller, shadow.correctors
            if new.design.loop.whole_delay == old.design.loop.whole_delay:
                new.take_over(old)
            else:  # It starts from rest, as if all kicks on their way had arrived.
                new.reset(old.kicks, old.applied_feed_forward)
                new.feed_forward = old.feed_forward
                new.operating_point = old.operating_point
            same_correctors = np.array_equal(old.design.actuators.used, new.design.actuators.used)
            same_bpms = np.array_equal(shadow.bpms["used"], in_use(new.design.gain.bpms))
            if not same_correctors:  # A disabled corrector may have been moved meanwhile.
                kicks = np.where(table["used"], old.kicks, self._in_place())
                core.adopt(~table["watched"])
                self._start_afresh(new, kicks)
            if not (same_correctors and same_bpms):  # What the BPMs no longer see must stay.
                _rest_here(new, resting_kicks(old))
            core.use(new)
            self._restart_growth_watch(shadow.growth.usual_level)
            self.follow(self._settings)

    def keep_rf_load(self, before: Floats) -> None:
        """Let the RF go on taking over the kicks beyond an earlier run's `resting_kicks`."""
        with self._core.editing():
            controller = self._core.controller
            controller.operating_point = controller.kicks - _rf_load(controller, before)

    def not_before_closing(self, counter: int, kicks: Floats) -> Floats:
        """A frame's kicks, but for each stage that was closed later, those of that closing."""
        kicks = kicks.copy()
        for stage, (closing_counter, closing_kicks) in self._closings.items():
            if counter <= closing_counter:
                kicks[self._core.design.actuators.spans[stage]] = closing_kicks
        return kicks

    def _carry_on_from(self, kicks: Floats) -> None:
        controller = self._core.controller
        before = resting_kicks(controller)
        controller.reset(kicks)
        _rest_here(controller, before)
        self.follow(self._settings)

    def _start_afresh(self, controller: Controller, kicks: Floats) -> None:
        """Any feed-forward that these kicks contain counts as the loop's own from now on."""
        table = self._core.shadow.correctors
        table["feed_forward"] = table["feed_target"] = table["site_fed"] = table["site_target"] = 0
        controller.reset(kicks, feed_forward=np.zeros(len(kicks)))

    def _put_limits(self) -> None:
        controller = self._core.controller
        low, high = (np.where(self.frozen, controller.kicks, side) for side in self.bounds)
        controller.limits = low, high

    def _in_place(self) -> Floats:
        """The reported setpoints. Only the ring's rounding can have left one past a limit."""
        return self.bounds.clip(self._core.shadow.correctors["reported"])

    def _restart_growth_watch(self, usual_level: float) -> None:
        core, bpms = self._core, self._core.shadow.bpms
        fastest = core.design.stages[core.controller.closed_stages.index(True)]
        pauses = not core.mode.clock.awaits_answers
        windows = fresh_windows(fastest.loop, core.design.loop.sample_hz, pauses=pauses)
        core.set("growth", **windows, usual_level=usual_level)
        self._allow(self._rms(bpms["reading"] - bpms["reference"]))

    def _allow(self, level: float) -> None:
        """Tell the core that an rms orbit error of this size is no growth."""
        if level > self._core.shadow.growth.usual_level:
            self._core.set("growth", usual_level=level, has_allowance=True)

    def _rms(self, error: Floats) -> float:
        bpms = self._core.shadow.bpms
        believed = bpms["used"] & ~bpms["bridged"] & (bpms["fault"] == 0) & np.isfinite(error)
        return rms(error[believed]) if believed.any() else 0.0


def resting_kicks(controller: Controller) -> Floats:
    """The kicks towards which the leak and the washout pull, with the feed-forward in them."""
    return controller.operating_point + controller.applied_feed_forward


def _rest_here(controller: Controller, before: Floats) -> None:
    """Make the kicks in place the resting ones, but for what a slower stage has yet to take."""
    design = controller.design
    washed_out = design.actuators.each([stage.loop.washout_hz > 0 for stage in design.stages])
    resting = np.where(washed_out, before, controller.kicks - _rf_load(controller, before))
    controller.operating_point = resting - controller.applied_feed_forward


def _rf_load(controller: Controller, resting: Floats) -> Floats:
    """The part of the slow kicks, beyond these resting ones, that stands in for the RF."""
    design = controller.design
    load = np.zeros(len(resting))
    if design.rf and not design.stages[-1].is_unmeasured:
        *_, slow, rf = design.stages
        span = design.slowest_span
        pattern = slow.gain.matrix() @ rf.in_use(rf.response.matrix)[:, 0]  # of the dispersion
        as_rf = rf.cross_term(slow)[0]
        load[span] = pattern * (as_rf @ (controller.kicks - resting)[span]) / (as_rf @ pattern)
    return load
