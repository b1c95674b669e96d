"""Measuring with the loop open: what any method must do, and the method for the own clock."""

from dataclasses import replace

import numpy as np

from ioc.devices import largest_entry, naming
from ioc.faults import Code, Fault
from ioc.limits import Bounds, Limits
from ioc.supervisor.moves import Move
from ioc.supervisor.ring import RingView
from ioc.supervisor.status import Bipolar, Measuring, Progress, Settings
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError

_MOST_UNANSWERED = 6  # kicks in a row
_RESTORING_PATIENCE = 30  # times that of a move, because giving up leaves a corrector kicked


class Measurement(Move):
    """However it ends, its last move is back to the kicks that it found."""

    def __init__(self, ring: RingView, settings: Settings, now: float) -> None:
        self._start = ring.snapshot.reported.copy()
        super().__init__(ring, self._start, now)
        self.touched = ring.used_correctors
        self._response = ring.core.design.actuators.response
        self._bounds = ring.core.limits.bounds(len(self._start), settings.kick_limit)
        self._restoring = False
        self._disturbed = False
        self._all_restored = True

    def begin(self, now: float) -> None:
        self.proceed(now)

    def proceed(self, now: float) -> None:
        ring = self._ring
        if self._disturbed:
            self._recover(now)
        elif self._restoring:
            self.done = self._has_arrived
        else:
            self._measure(now)
        if not self._restoring and self._waited(now) > self._patience:
            self.stop(ring.orbit_fault(now) or ring.echo_fault(), now)
        elif self._waited(now) > _RESTORING_PATIENCE * self._patience:
            super().stop(self.failure or ring.echo_fault(), now)
            self._all_restored = False

    def stop(self, reason: Fault, now: float) -> None:
        if not self._restoring:
            self.failure = reason
            self._restoring = True
            self._aim(self._start, now)

    def disturb(self, reason: Fault, now: float) -> None:
        self._halt()
        if not self._restoring:
            self._progress_time = now
        self.failure = self.failure or reason
        self._restoring = self._disturbed = True

    def status(self) -> Measuring:
        own = self._status()
        failure = self.failure.words(self._response) if self.failure else ""
        if not self.done:
            doing = own.message
            if self._restoring:
                doing = "restoring the correctors" + (f": {failure}" if failure else "")
            elif objection := self._ring.objection:
                doing = f"waiting: {objection.words(self._response)}"
            return Measuring(Progress.RUNNING, own.percent, doing, restored=False)
        if failure:
            end = "the correctors are restored" if self._all_restored else "NOT ALL WERE RESTORED"
            return Measuring(Progress.FAILED, own.percent, f"{failure}; {end}", self._all_restored)
        return replace(
            own, message=f"{measured_devices(self._ring)}, and restored them{own.message}"
        )

    def _measure(self, now: float) -> None:
        """Go on measuring, and begin to restore once all is done."""
        raise NotImplementedError

    def _status(self) -> Measuring:
        """Return what it is doing, or once it is ready, its record and any remark."""
        raise NotImplementedError

    def _recover(self, now: float) -> None:
        """Once all is still, take back only our own kicks: a restarted ring gets no old ones."""
        ring, snapshot = self._ring, self._ring.snapshot
        if snapshot.setpoint_fault() or ring.echo_is_due(now):
            return
        ours = snapshot.correctors["ours"] & self.touched
        ours &= ~ring.denied | (snapshot.reported == self._start)
        self._all_restored &= bool(ours[self.touched].all())
        self._start = np.where(ours, self._start, snapshot.reported)
        self._disturbed = False
        ring.core.forget_writes(now)
        past_a_limit = self._bounds.passed_by(self._start, ring.core.limits.kick_tolerance)
        if (past_a_limit & ring.watched).any():
            self.done = True
            self._all_restored = False
        elif np.array_equal(self._start, snapshot.reported):
            self.done = True
        else:
            self._aim(self._start, now)


class BipolarMeasurement(Measurement):
    """It kicks one corrector at a time, both ways, and waits for the orbit to answer each kick."""

    def __init__(self, ring: RingView, settings: Settings, now: float) -> None:
        super().__init__(ring, settings, now)
        low, high = self._bounds
        self._sizes = sizes = kick_sizes(ring.core.design, settings, ring.core.limits, self._bounds)
        if (cramped := self.touched & (high - low < 2 * sizes)).any():
            who = naming("corrector", self._response.corrector_names, cramped)
            raise InputError(f"a kick of {sizes[cramped][0]:g} takes {who} past the limit")
        # A corrector near a limit is kicked about a point further in.
        self._middles = Bounds(low + sizes, high - sizes).clip(self._start)
        self._averaged = settings.measure_frames
        self._plan = [(int(at), sign) for at in np.flatnonzero(self.touched) for sign in (1, -1)]
        self._kicks_done = 0
        self._matrix = np.tile(np.where(self.touched, 0, np.nan), (len(ring.snapshot.orbit), 1))
        self._midway = np.where(ring.used_bpms[:, None], self._matrix, np.nan)
        self._missed_answers = ring.answers.missed
        self._unanswered_in_a_row = 0
        self._waiting = True  # for the site, or to learn the noise

    def _measure(self, now: float) -> None:
        ring = self._ring
        # An answer is told from the noise, so that must be known first.
        if ring.objection or not ring.answers.knows_the_noise:
            self._halt()
            self._waiting = True
            self._progress_time = now
        elif self._waiting:
            self._next_kick(now)
        elif not ring.orbit_fault(now):
            self._observe(now)

    def _status(self) -> Measuring:
        percent = 100 * self._kicks_done / len(self._plan)
        names = self._response.corrector_names
        if self._kicks_done < len(self._plan):
            doing = f"kicking {naming('corrector', names, self._plan[self._kicks_done][:1])}"
            doing = "watching the orbit at rest" if self._waiting else doing
            return Measuring(Progress.RUNNING, percent, doing)
        remark = ""
        if (idle := self.touched & ~np.nan_to_num(self._matrix).any(axis=0)).any():
            remark = f"; the orbit did not answer {naming('corrector', names, idle)}"
        jitter = self._ring.answers.noise / (2 * self._sizes)
        record = Bipolar(self._matrix, self._midway, jitter)
        return Measuring(Progress.READY, percent, remark, record=record)

    def _next_kick(self, now: float) -> None:
        target = self._start.copy()
        if self._kicks_done < len(self._plan):
            corrector, sign = self._plan[self._kicks_done]
            target[corrector] = self._middles[corrector] + sign * self._sizes[corrector]
            target[corrector] = self._bounds.clip(target)[corrector]  # for rounding only
        else:
            self._restoring = True
        self._aim(target, now)
        self._waiting = False
        self._cursor = self._ring.core.cursor()
        self._summed = 0
        self._sum: Floats | float = 0.0

    def _observe(self, now: float) -> None:
        ring = self._ring
        frames = self._cursor.read()
        orbits = frames["orbit"][frames["calm"] != 0]
        if len(orbits):
            self._progress_time = now
        if len(orbits) and not ring.awaiting_answer(now):
            believed = (np.abs(orbits[-1]) <= ring.core.limits.orbit) & ~ring.snapshot.faulty_bpms
            self._sum += np.where(believed, orbits[-1], np.nan)
            self._summed += 1
        if self._summed == self._averaged:
            self._end_kick(now)

    def _end_kick(self, now: float) -> None:
        corrector, sign = self._plan[self._kicks_done]
        self._kicks_done += 1
        size = self._sizes[corrector]
        half = self._sum / (2 * size * self._averaged)
        off_centre = (self._middles[corrector] - self._start[corrector]) / size
        self._matrix[:, corrector] += sign * half
        self._midway[:, corrector] += (1 - sign * off_centre) * half
        unanswered = self._ring.answers.missed > self._missed_answers
        self._missed_answers = self._ring.answers.missed
        self._unanswered_in_a_row = self._unanswered_in_a_row + 1 if unanswered else 0
        if unanswered and sign < 0:  # That move, from one side to the other, was its alone.
            self._matrix[:, corrector] *= 0
        if self._unanswered_in_a_row >= min(_MOST_UNANSWERED, len(self._plan)):
            self.stop(Fault(Code.KICKS_TOO_SMALL), now)
        else:
            self._next_kick(now)


def measured_devices(ring: RingView) -> str:
    rf = bool(ring.core.design.rf and ring.used_correctors[-1])
    return f"measured {ring.used_correctors.sum() - rf} correctors" + (" and the RF" if rf else "")


def kick_sizes(design: Design, settings: Settings, limits: Limits, bounds: Bounds) -> Floats:
    """The setting is for the slowest array. A faster one makes as much orbit, if it has room."""
    slowest = design.slowest_array
    sizes = []
    for stage, span in zip(design.stages, design.actuators.spans, strict=True):
        if stage.is_rf:
            sizes.append(limits.rf_measure_hz)
        elif stage is slowest:
            sizes.append(settings.measure_kick)
        else:
            room = (bounds.high - bounds.low)[span].min() / 4
            alike = settings.measure_kick * largest_entry(slowest) / largest_entry(stage)
            sizes.append(min(alike, room))
    return design.actuators.each(sizes)
