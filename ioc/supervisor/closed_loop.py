"""One run of the closed loop: what the supervisor tells the core between two frames."""

import math
from typing import NamedTuple

import numpy as np

from ioc.core import Activity, Core
from ioc.devices import Mask, in_use
from ioc.limits import Bounds, Limits
from ioc.supervisor.status import Settings
from symfb.arrays import Floats, rms
from symfb.controller import Controller
from symfb.design import Design

_LIMIT_RAMP_SECONDS = 0.5
_LEAST_BUMP_STEPS = 10  # times the delay
_SHORTEST_WINDOW_SECONDS = 0.1
_MEMORY_SECONDS = 30.0
_ONSET_SECONDS = 0.01
_GROWTH_STATE = (
    "peak_level struck_level strikes rises short_level long_level short_squares long_squares"
)


class FeedForward(NamedTuple):
    """The `kicks` that make a bump, and the `reading` that this design's gain turns into them.

    A short bump is a weak mode, which feedback alone would take thousands of frames to make local.
    """

    design: Design
    kicks: Floats
    reading: Floats


class ClosedLoop:
    """It starts from the kicks in place, and steers once it is resumed."""

    def __init__(self, core: Core, settings: Settings, limits: Limits, now: float) -> None:
        self._core, self._limits, self._settings = core, limits, settings
        self.frozen: Mask = np.zeros(len(core.correctors), bool)
        self.bounds = self._wanted = limits.bounds(len(self.frozen), settings.kick_limit)
        self._closing_speed, self._counter = np.zeros((2, len(self.frozen))), 0
        self._closings: dict[int, tuple[int, Floats]] = {}  # a stage's counter and kicks
        with core.between_frames():
            bpms = core.bpms
            bpms["reference"] = bpms["target"] = settings.target
            bpms["stepped_reading"], bpms["to_feed"] = bpms["reading"], 0
            core.set(ramp_steps=0, saturated_steps=0, stepped_counter=int(core.head["counter"]))
            core.set(unguarding=True)
            core.forget_writes(now)
            core.controller.reset(self._in_place())
            closed = core.controller.design.actuators.each(core.controller.closed_stages)
            self.first_kicks = np.where(closed, core.controller.kicks, np.nan)
            self._watch_growth(0)
            self.follow(settings)

    @property
    def lowering(self) -> bool:
        """Whether `bounds` are still closing in on those that are wanted."""
        return not np.array_equal(self.bounds, self._wanted)

    def hold(self) -> None:
        self._core.set(activity=Activity.IDLE)

    def resume(self, now: float) -> None:
        """In a pause, the site may have moved the beam and the correctors."""
        core = self._core
        with core.between_frames():
            table, bpms = core.correctors, core.bpms
            if (table["watched"] & ~table["ours"]).any() or not core.head["unconfirmed"]:
                kicks, steered = self._in_place(), core.controller.kicks
                core.forget_writes(now)
                if (self._limits.differ(kicks, steered) & table["watched"]).any():
                    point = core.controller.operating_point
                    core.controller.reset(kicks)
                    _settle_in(core.controller, point)
                    self.follow(self._settings)
            self._allow(self._rms(bpms["reading"] - bpms["stepped_reading"]))
            core.set(activity=Activity.STEERING)

    def follow(self, settings: Settings) -> None:
        """A new reference comes in as a ramp, and so does a limit that is below the kicks."""
        core, self._settings = self._core, settings
        controller, sample_hz = core.controller, core.controller.design.loop.sample_hz
        with core.between_frames():
            if not np.array_equal(settings.target, core.bpms["target"]):
                core.bpms["target"] = settings.target
                steps = round(self._limits.ramp_seconds * sample_hz)
                core.set(ramp_steps=max(1, steps, int(core.head["ramp_steps"])))
                way = self._rms(settings.target - core.bpms["reference"])
                self._allow(float(core.head["usual_level"]) + way)
            count, kicks = len(self.frozen), controller.kicks
            self._wanted = wanted = self._limits.bounds(count, settings.kick_limit)
            self.bounds = Bounds(np.minimum(wanted.low, kicks), np.maximum(wanted.high, kicks))
            self._closing_speed = np.subtract(wanted, self.bounds) / (
                _LIMIT_RAMP_SECONDS * sample_hz
            )
            self._counter = int(core.head["stepped_counter"])
            controller.step_limit = self._limits.step_limits(count, settings.step_limit)
            self._limit()

    def lower_limits(self) -> None:
        """As far as the steps since the last call allow. The orbit that it makes is no growth."""
        core, wanted = self._core, self._wanted
        with core.between_frames():
            counter, self._counter = self._counter, int(core.head["stepped_counter"])
            low, high = self.bounds + self._closing_speed * (self._counter - counter)
            self.bounds = Bounds(np.minimum(low, wanted.low), np.maximum(high, wanted.high))
            self._limit()
            self._allow(self._rms(core.bpms["reading"] - core.bpms["reference"]))

    def freeze(self, correctors: Mask) -> None:
        """They keep their setpoints, and the others make up for them."""
        if not np.array_equal(correctors, self.frozen):
            with self._core.between_frames():
                self.frozen = correctors
                self._limit()

    def switch(self, stage: int, *, closed: bool) -> None:
        """While it was open, others may have moved its actuators."""
        core, controller = self._core, self._core.controller
        span, own = controller.design.actuators.spans[stage], core.correctors["stage"] == stage
        with core.between_frames():
            if closed:
                core.adopt(own & ~core.correctors["watched"])
                controller.close_stage(stage, self._in_place()[span])
                first = np.isnan(self.first_kicks) & own
                self.first_kicks[first] = controller.kicks[first]
                self._closings[stage] = int(core.head["counter"]), controller.kicks[span].copy()
            else:
                controller.open_stage(stage)
            core.note_stages()
            self._watch_growth(float(core.head["usual_level"]))
            self.follow(self._settings)

    def not_before_closing(self, counter: int, kicks: Floats) -> Floats:
        """A frame's kicks. A stage that was closed since then has those of its closing."""
        kicks, spans = kicks.copy(), self._core.controller.design.actuators.spans
        for stage, (closed_at, first) in self._closings.items():
            if counter <= closed_at:
                kicks[spans[stage]] = first
        return kicks

    def keep_rf_load(self, before: Floats) -> None:
        """What the RF had yet to take over from this earlier operating point, it still does."""
        with self._core.between_frames():
            controller = self._core.controller
            controller.operating_point = controller.kicks - _rf_load(controller, before)

    def feed(self, forward: FeedForward) -> None:
        """Along with the ramp. It goes in as a reading, so that the limits act on it too."""
        core, loop = self._core, forward.design.loop
        delay = 0 if core.head["own_clock"] else loop.delay
        limited = math.ceil(2 * np.abs(forward.kicks).max() / self._settings.step_limit)
        with core.between_frames():
            # A reading that lasts one frame moves the kicks by K y over this many frames.
            core.bpms["to_feed"] += forward.reading * (1 / (1 - loop.target_pole) + delay)
            steps = int(core.head["ramp_steps"]) + limited
            core.set(ramp_steps=max(steps, _LEAST_BUMP_STEPS * (delay + 1)))

    def swap(self, new: Controller) -> None:
        core = self._core
        with core.between_frames():
            old, used = core.controller, core.correctors["used"].copy()
            new.take_over(old)
            same = np.array_equal(old.design.actuators.used, new.design.actuators.used)
            if not same:  # A disabled corrector may have been moved meanwhile.
                kicks = np.where(used, old.kicks, self._in_place())
                core.adopt(~core.correctors["watched"])
                new.reset(kicks)
            if not (same and np.array_equal(core.bpms["used"], in_use(new.design.gain.bpms))):
                _settle_in(new, old.operating_point)  # What the BPMs no longer see must stay.
            core.use(new)
            core.bpms["to_feed"] = 0
            self._watch_growth(float(core.head["usual_level"]))
            self.follow(self._settings)

    def _limit(self) -> None:
        controller = self._core.controller
        low, high = (np.where(self.frozen, controller.kicks, side) for side in self.bounds)
        controller.limits = low, high

    def _in_place(self) -> Floats:
        """Only the ring's rounding can have left them past a limit."""
        return self.bounds.clip(self._core.correctors["reported"])

    def _watch_growth(self, usual: float) -> None:
        core, controller = self._core, self._core.controller
        loop, fastest = controller.design.loop, controller.closed_stages.index(True)
        own = controller.design.stages[fastest].loop
        settling = own.delay / own.sample_hz + 1 / (math.tau * own.bandwidth_hz)
        seconds = max(_SHORTEST_WINDOW_SECONDS, 2 * settling)
        core.set(
            **dict.fromkeys((*_GROWTH_STATE.split(), "short_frames", "long_frames"), 0),
            long_window=max(4, round(seconds * loop.sample_hz)),
            short_window=max(1, round(settling * loop.sample_hz / 2)),
            onset_window=max(2, round(_ONSET_SECONDS * loop.sample_hz)),
            growth_memory=math.exp(-seconds / max(_MEMORY_SECONDS, 30 * seconds)),
            usual_level=usual,
        )
        self._allow(self._rms(core.bpms["reading"] - core.bpms["reference"]))

    def _allow(self, level: float) -> None:
        """An orbit of this size is no growth."""
        if level > self._core.head["usual_level"]:
            self._core.set(usual_level=level, allowing=True)

    def _rms(self, error: Floats) -> float:
        bpms = self._core.bpms
        believed = bpms["used"] & ~bpms["bridged"] & (bpms["fault"] == 0) & np.isfinite(error)
        return rms(error[believed]) if believed.any() else 0.0


def _settle_in(controller: Controller, before: Floats) -> None:
    """The kicks in place become the operating point, but for what is yet to be handed down."""
    design = controller.design
    washed = design.actuators.each([layer.loop.washout_hz > 0 for layer in design.stages])
    controller.operating_point = np.where(
        washed, before, controller.kicks - _rf_load(controller, before)
    )


def _rf_load(controller: Controller, point: Floats) -> Floats:
    """The part of the slow kicks, since this operating point, that makes up for the RF."""
    design, load = controller.design, np.zeros(len(point))
    if design.rf and not design.stages[-1].is_unmeasured:
        *_, slow, rf = design.stages
        dispersion, span = rf.in_use(rf.response.matrix)[:, 0], design.slowest_span
        pattern, seen = slow.gain.matrix() @ dispersion, rf.cross_term(slow)[0]
        load[span] = pattern * (seen @ (controller.kicks - point)[span]) / (seen @ pattern)
    return load
