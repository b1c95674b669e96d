"""Measuring the response matrix with bipolar kicks, one corrector at a time."""

import math

import numpy as np

from ioc.core import Activity
from ioc.devices import largest_entry, naming
from ioc.faults import Code, Fault
from ioc.limits import Bounds, Limits
from ioc.supervisor.moves import Move
from ioc.supervisor.ring_view import RingView
from ioc.supervisor.status import Measuring, Progress, Settings
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError
from symfb.loop import Loop

_SETTLED = 1e-3
_SPARE_FRAMES = 2
_MOST_UNANSWERED = 6  # kicks in a row
_RESTORING_PATIENCE = 30  # times that of a move, for a corrector is left kicked otherwise


class Measurement(Move):
    """However it ends, its last move is back to the kicks that it found."""

    def __init__(
        self,
        ring: RingView,
        delay: int,
        settings: Settings,
        limits: Limits,
        now: float,
        patience: float,
    ) -> None:
        design = ring.core.controller.design
        actuators = design.actuators
        bounds = limits.bounds(actuators.count, settings.kick_limit)
        self._start, self._sizes = (
            ring.seen.reported.copy(),
            _sizes(design, settings, limits, bounds),
        )
        super().__init__(ring, self._start, now, patience)
        self._response, self.touched = actuators.response, ring.used_correctors
        cramped = self.touched & (bounds.high - bounds.low < 2 * self._sizes)
        if cramped.any():
            who = naming("corrector", self._response.corrector_names, cramped)
            raise InputError(f"a kick of {self._sizes[cramped][0]:g} takes {who} past the limit")
        self.longest_delay, self._own_clock = delay + _SPARE_FRAMES, ring.seen.head.own_clock
        beyond = self.longest_delay - design.loop.delay
        settling = [
            beyond + _settling(stage.loop, design.loop.sample_hz) for stage in design.stages
        ]
        self._settling = actuators.each(0 if self._own_clock else settling)
        self._averaged, self._bounds = settings.measure_frames, bounds
        # A corrector near a limit is kicked about a point further in.
        self._middles = Bounds(bounds.low + self._sizes, bounds.high - self._sizes).clip(
            self._start
        )
        self._plan = [(int(at), sign) for at in np.flatnonzero(self.touched) for sign in (1, -1)]
        self._matrix = np.tile(np.where(self.touched, 0, np.nan), (len(ring.seen.orbit), 1))
        self._midway = np.where(ring.used_bpms[:, None], self._matrix, np.nan)
        self._missed, self._unanswered = ring.answers.missed, 0
        self._finished = self._frames = self._row = 0
        self._sum: Floats | float = 0.0
        self._restoring = self._disturbed = self._waiting = False
        self._restored = True

    def begin(self, now: float) -> None:
        self._waiting = True
        self.proceed(now)

    def proceed(self, now: float) -> None:
        ring = self._ring
        if self._disturbed:
            self._recover(now)
        elif self._restoring:
            self.done = self._arrived
        elif self._must_wait():
            ring.core.set(activity=Activity.IDLE)
            self._waiting, self._progress_time = True, now
        elif self._waiting:
            self._next(now)
        elif not ring.orbit_fault(now):
            self._observe(now)
        if not self._restoring and self._waited(now) > self._patience:
            self.stop(ring.orbit_fault(now) or ring.unconfirmed(), now)
        elif self._waited(now) > _RESTORING_PATIENCE * self._patience:
            super().stop(self.failure or ring.unconfirmed(), now)
            self._restored = False

    def stop(self, reason: Fault, now: float) -> None:
        if not self._restoring:
            self.failure, self._restoring = reason, True
            self._aim(self._start, now)

    def disturb(self, reason: Fault, now: float) -> None:
        self._ring.core.set(activity=Activity.IDLE)
        if not self._restoring:
            self._progress_time = now
        self.failure, self._restoring, self._disturbed = self.failure or reason, True, True

    def status(self) -> Measuring:
        percent, names = 100 * self._finished / len(self._plan), self._response.corrector_names
        failure = self.failure.words(self._response) if self.failure else ""
        if not self.done:
            if self._restoring:
                doing = "restoring the correctors" + (f": {failure}" if failure else "")
            elif objection := self._ring.site.objection:
                doing = f"waiting: {objection.words(self._response)}"
            elif self._waiting:
                doing = "watching the orbit at rest"
            else:
                doing = f"kicking {naming('corrector', names, self._plan[self._finished][:1])}"
            return Measuring(Progress.RUNNING, percent, doing, restored=False)
        if failure:
            end = "the correctors are restored" if self._restored else "NOT ALL WERE RESTORED"
            return Measuring(Progress.FAILED, percent, f"{failure}; {end}", self._restored)
        rf = bool(self._ring.core.controller.design.rf and self.touched[-1])
        message = (
            f"measured {self.touched.sum() - rf} correctors{' and the RF' * rf}, and restored them"
        )
        if (idle := self.touched & ~np.nan_to_num(self._matrix).any(axis=0)).any():
            message += f"; the orbit did not answer {naming('corrector', names, idle)}"
        return Measuring(Progress.READY, percent, message, matrix=self._matrix, midway=self._midway)

    def _must_wait(self) -> bool:
        """On the IOC's own clock, an answer is told from the noise, so that must be known."""
        learning = self._own_clock and not self._ring.answers.knows_the_noise
        return bool(self._ring.site.objection or learning)

    def _observe(self, now: float) -> None:
        ring, seen = self._ring, self._ring.seen
        frames, self._row = ring.core.history(self._row, seen.head.recorded), seen.head.recorded
        orbits = frames["orbit"][frames["calm"] != 0]
        if len(orbits):
            self._progress_time = now
        if self._own_clock:
            orbits = orbits[:0] if ring.awaiting_answer(now) else orbits[-1:]
        settling = int(self._settling[self._plan[self._finished][0]])
        first = settling - self._frames
        self._frames += len(orbits)
        orbits = orbits[max(0, first) : first + self._averaged]
        believed = (np.abs(orbits) <= seen.head.max_orbit) & ~seen.faulty_bpms
        self._sum += np.where(believed, orbits, np.nan).sum(axis=0)
        if self._frames >= settling + self._averaged:
            self._note_kick(now)

    def _note_kick(self, now: float) -> None:
        (corrector, sign), answers = self._plan[self._finished], self._ring.answers
        half = self._sum / (2 * self._sizes[corrector] * self._averaged)
        off_centre = (self._middles[corrector] - self._start[corrector]) / self._sizes[corrector]
        self._matrix[:, corrector] += sign * half
        self._midway[:, corrector] += (1 - sign * off_centre) * half
        missed, self._missed = answers.missed > self._missed, answers.missed
        self._finished, self._unanswered = self._finished + 1, (self._unanswered + 1) * missed
        if missed and sign < 0:  # Going from one way to the other is this corrector's alone.
            self._matrix[:, corrector] *= 0
        if self._unanswered >= min(_MOST_UNANSWERED, len(self._plan)):
            self.stop(Fault(Code.KICKS_TOO_SMALL), now)
        else:
            self._next(now)

    def _next(self, now: float) -> None:
        target = self._start.copy()
        if self._finished < len(self._plan):
            corrector, sign = self._plan[self._finished]
            target[corrector] = self._middles[corrector] + sign * self._sizes[corrector]
            target[corrector] = self._bounds.clip(target)[corrector]  # for rounding only
        else:
            self._restoring = True
        self._aim(target, now)
        self._row, self._frames, self._sum = self._ring.seen.head.recorded, 0, 0.0
        self._waiting = False

    def _recover(self, now: float) -> None:
        """Once all is still, take back only our own kicks: a restarted ring gets no old ones."""
        ring, reported = self._ring, self._ring.seen.reported
        if ring.seen.setpoint_fault() or ring.echo_is_due(now):
            return
        ours = ring.seen.correctors["ours"] & self.touched
        ours &= ~ring.denied | (reported == self._start)
        self._restored &= bool(ours[self.touched].all())
        self._start, self._disturbed = np.where(ours, self._start, reported), False
        ring.core.forget_writes(now)
        if self._bounds.passed_by(self._start, ring.seen.correctors["tolerance"])[
            ring.watched
        ].any():
            self.done, self._restored = True, False
        elif np.array_equal(self._start, reported):
            self.done = True
        else:
            self._aim(self._start, now)


def _settling(loop: Loop, frame_hz: float) -> int:
    """The frames after which a stage's kick shows in full."""
    lag = -math.log(_SETTLED) * frame_hz / (math.tau * loop.actuator_hz)
    return round(loop.delay * frame_hz / loop.sample_hz) + math.ceil(lag)


def _sizes(design: Design, settings: Settings, limits: Limits, bounds: Bounds) -> Floats:
    """The setting is for the slowest array. A faster one makes as much orbit, if it has room."""
    slowest, sizes = design.slowest_array, []
    for layer, span in zip(design.stages, design.actuators.spans, strict=True):
        if layer is slowest or layer.is_rf:
            sizes.append(limits.rf_measure_hz if layer.is_rf else settings.measure_kick)
        else:
            own, other = (largest_entry(one) for one in (layer, slowest))
            room = (bounds.high - bounds.low)[span].min() / 4
            sizes.append(min(settings.measure_kick * other / own, room))
    return design.actuators.each(sizes)
