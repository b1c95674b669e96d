"""Measuring with sines, one stage after another, with the loop closed or open."""

import math
from dataclasses import replace

import numpy as np

from ioc.devices import naming, stage_names
from ioc.faults import Code, Fault, blame
from ioc.limits import Bounds
from ioc.realtime.core import Core
from ioc.supervisor.measurement import Measurement, kick_sizes, measured_devices
from ioc.supervisor.ring import RingView
from ioc.supervisor.status import Measuring, Progress, Settings, Status, Swept
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError
from tuning.measuring.folding import Fold, Lines
from tuning.measuring.sines import FAIR_ERROR, Sines, disturbance_in, fewest_frames, sines_for
from tuning.words import rounded_up

Plan = tuple[Sines, ...]  # for each stage in use, or none on the IOC's own clock

_LISTENED_FRAMES = 2**14
_USUAL_SECONDS, _USUAL_FRAMES = 30, 30  # in all, and for each actuator
_SETTLING_FRAMES = 8  # of a single kick
_SHARE_OF_THE_RANGE = 0.1
_SHARE_OF_THE_STEP, _OPEN_SHARE_OF_THE_STEP = 0.5, 0.9
_MOST_ERROR = 0.1
_LEAST_SHARE = 0.15  # of the time. The RF is one actuator, but may take only small steps.
_MOST_MISSED = 0.25  # of the frames


def usual_seconds(design: Design) -> float:
    """Return a length that suits a design's actuators and rates."""
    seconds = sum(one.response.correctors / one.loop.sample_hz for one in design.stages)
    least = sum(fewest_frames(design, at) for at in range(len(design.stages)))
    return math.ceil(
        max(_USUAL_SECONDS, _USUAL_FRAMES * seconds, 2 * least / design.loop.sample_hz)
    )


def planned(core: Core, status: Status) -> Plan:
    """Design the sines for the beam as it moves now. This is slow, and any thread may call it.

    Raises:
        InputError: The motion or the time is too small for a useful result.
    """
    design, settings, actuators = status.design, status.settings, status.design.actuators
    stages = [at for at, one in enumerate(stage_names(design)) if one not in settings.open_stages]
    closed = stages if status.state.running else []
    if core.mode.clock.awaits_answers:
        return ()
    by_kick = settings.measure_by_kick and not closed
    recent = core.cursor(back=_LISTENED_FRAMES).read(_LISTENED_FRAMES)
    disturbance = disturbance_in(design, recent["orbit"], recent["kicks"])
    bounds = core.limits.bounds(actuators.count, settings.kick_limit)
    kicks = kick_sizes(design, settings, core.limits, bounds)
    room = _SHARE_OF_THE_RANGE * (bounds.high - bounds.low)
    steps = core.limits.step_limits(actuators.count, settings.step_limit)
    steps = steps * (_SHARE_OF_THE_STEP if closed else _OPEN_SHARE_OF_THE_STEP)
    lengths = _lengths(design, stages, settings, kicks / steps if by_kick else None)
    micron = design.response.millimetre / 1000
    plan = []
    for index, frames in zip(stages, lengths, strict=True):
        sines = sines_for(design, index, closed, frames, disturbance, once=by_kick)
        own = actuators.spans[index].start + sines.correctors
        if not (by_kick or sines.stage.is_unmeasured):
            plan.append(sines.moving(settings.measure_motion * micron, room[own], steps[own]))
            _check_useful(plan[-1], settings)
        elif closed:  # Without a matrix, nothing says how far a kick would move the users' beam.
            continue
        elif (cramped := np.flatnonzero((bounds.high - bounds.low)[own] < 2 * kicks[own])).size:
            who = naming("corrector", actuators.response.corrector_names, own[cramped].tolist())
            raise InputError(f"a kick of {kicks[own[0]]:g} takes {who} past the limit")
        else:
            plan.append(sines.kicking(kicks[own[0]], kicks[own], steps[own]))
    if not plan:
        raise InputError("the RF has no response yet: measure it once with the loop open")
    for sines in plan:
        sines.table.flags.writeable = False  # That also makes it now, and not in the supervisor.
    return tuple(plan)


def _lengths(
    design: Design, stages: list[int], settings: Settings, ramps: Floats | None
) -> list[int]:
    """Each stage gets the frames that it needs, and a share of the rest for each actuator.

    `ramps` is given for a measurement by kick, and has the steps that each actuator's kick needs.
    A stage then gets as long as it would take to kick each of its actuators both ways.
    """
    least = np.array([fewest_frames(design, at) for at in stages])
    counts = np.array([len(design.stages[at].gain.correctors.used) for at in stages])
    if ramps is not None:
        steps = np.array([np.median(ramps[design.actuators.spans[at]]) for at in stages])
        holds = np.array(design.actuators.periods)[stages]
        frames = 2 * counts * (settings.measure_frames + (_SETTLING_FRAMES + 2 * steps) * holds)
        return [*map(int, np.maximum(frames, 2 * least))]
    rate = design.loop.sample_hz
    spare = round(settings.measure_seconds * rate) - least.sum()
    if spare < 0:
        raise InputError(
            f"{settings.measure_seconds:g} s is too short for {counts.sum()} actuators at their "
            f"rate: set MeasureSeconds-SP to {rounded_up(least.sum() / rate):g} or more"
        )
    shares = np.maximum(counts, _LEAST_SHARE * counts.sum())
    return [*map(int, least + spare * (shares / shares.sum()))]


def _check_useful(sines: Sines, settings: Settings) -> None:
    error = sines.expected_error
    if error <= _MOST_ERROR:
        return
    motion, seconds = settings.measure_motion, settings.measure_seconds
    ways = [f"MeasureSeconds-SP to {rounded_up(seconds * (error / FAIR_ERROR) ** 2):g}"]
    if sines.most_level > 1:
        ways.insert(0, f"MeasureMotion-SP to {rounded_up(motion * error / FAIR_ERROR):g}")
    raise InputError(
        f"{motion:g} um for {seconds:g} s would leave an error of {error:.0%} on this beam: for "
        f"{FAIR_ERROR:.0%}, set {', or '.join(ways)}"
    )


class Excitation:
    """It has the core play a plan, and sums the frames. Its owner sees that the core makes kicks.

    Attributes:
        status: What it is doing, or how it has ended.
    """

    def __init__(self, ring: RingView, plan: Plan) -> None:
        self._ring = ring
        self._plan = plan
        self._used = ring.used_correctors
        self._records: list[Lines] = []
        self._unread = ~ring.snapshot.trusted_bpms & ring.used_bpms
        self._play()

    @property
    def running(self) -> bool:
        return self.status.state is Progress.RUNNING

    def fault(self) -> Fault | None:
        """Return why the frames to come would not be of the loop that it has planned for."""
        ring, snapshot = self._ring, self._ring.snapshot
        if ring.core.design is not self._plan[0].design:
            return Fault(Code.DESIGN_CHANGED)
        if not np.array_equal(ring.used_correctors, self._used):
            return Fault(Code.STAGES_CHANGED)
        fold = self._fold
        if fold.missed > _MOST_MISSED * fold.sines.recorded_frames:
            return Fault(Code.IOC_BEHIND, (fold.missed / fold.done,))
        doubted = blame(Code.BPM_DOUBTED, ring.used_bpms & ~snapshot.trusted_bpms)
        interrupted = None if snapshot.excitation.active else Fault(Code.INTERRUPTED)
        return snapshot.bpm_fault(ring.used_bpms) or doubted or interrupted

    def proceed(self) -> bool:
        """Take the new frames, and return whether there were any."""
        core, fold, level = self._ring.core, self._fold, self._fold.level
        frames = self._cursor.read()
        believed = np.abs(frames["orbit"]) <= core.limits.orbit
        self._unread |= (
            ~believed.all(axis=0) | self._ring.snapshot.faulty_bpms
        ) & ~self._ring.used_bpms
        sound = frames[believed[:, self._ring.used_bpms].all(axis=1)]
        fold.add(sound["counter"], sound["orbit"], sound["kicks"])
        if fold.level != level:
            core.set("excitation", level=fold.level)
        if fold.done < fold.sines.recorded_frames:
            self._note_progress()
            return bool(len(frames))
        self._records.append(fold.lines())
        if self._plan[len(self._records) :]:
            self._play()
        else:
            record = Swept(tuple(self._records), tuple(np.flatnonzero(self._unread).tolist()))
            self._end(Measuring(Progress.READY, 100, measured_devices(self._ring), record=record))
        return True

    def stop(self, reason: Fault) -> None:
        if self.running:
            words = reason.words(self._ring.core.design.actuators.response)
            self._end(replace(self.status, state=Progress.FAILED, message=words))

    def _end(self, status: Measuring) -> None:
        self._ring.core.set("excitation", active=False)
        self.status: Measuring = status

    def _play(self) -> None:
        core, sines = self._ring.core, self._plan[len(self._records)]
        self._fold: Fold = Fold(sines)
        self._cursor = core.cursor(back=1)
        self._fold.start = core.excite(sines.index, sines.table, sines.frames, self._fold.level)
        self._ring.refresh()
        self._note_progress()

    def _note_progress(self) -> None:
        lengths = [sines.recorded_frames for sines in self._plan]
        done = sum(lengths[: len(self._records)]) + self._fold.done
        sines = self._fold.sines
        left = (sum(lengths) - done) / sines.design.loop.sample_hz
        whom = "the RF" if sines.stage.is_rf else f"{len(sines.correctors)} correctors"
        doing = f"exciting {whom}; {math.ceil(left)} s are left"
        self.status = Measuring(Progress.RUNNING, 100 * done / sum(lengths), doing)


class SineMeasurement(Measurement):
    """With the loop open, the correctors follow the sines about the kicks that they had."""

    def __init__(self, ring: RingView, plan: Plan, settings: Settings, now: float) -> None:
        super().__init__(ring, settings, now)
        self._plan = plan
        self._pause: Fault | None = None

    def begin(self, now: float) -> None:
        peaks = np.zeros(len(self._start))
        for sines in self._plan:
            own = sines.design.actuators.spans[sines.index].start + sines.correctors
            peaks[own] = 1.001 * sines.most_level * sines.peaks  # The table is in single precision.
        # A corrector near a limit swings about a point further in.
        middles = Bounds(self._bounds.low + peaks, self._bounds.high - peaks).clip(self._start)
        self._excitation = Excitation(self._ring, self._plan)
        self._aim(np.where(self.touched, middles, self._start), now)

    def stop(self, reason: Fault, now: float) -> None:
        with self._ring.core.editing():
            self._excitation.stop(reason)
            super().stop(reason, now)

    def disturb(self, reason: Fault, now: float) -> None:
        super().disturb(reason, now)
        self._excitation.stop(reason)

    def _measure(self, now: float) -> None:
        ring, excitation = self._ring, self._excitation
        if objection := ring.objection:  # Not even the way back is taken without the site's leave.
            self._halt()
            excitation.stop(objection)
            self._pause = self._pause or objection
            self._progress_time = now
        elif fault := self._pause or ring.orbit_fault(now) or excitation.fault():
            self.stop(fault, now)
        elif excitation.proceed():
            self._progress_time = now
            if not excitation.running:
                self._restoring = True
                self._aim(self._start, now)

    def _status(self) -> Measuring:
        status = self._excitation.status
        return status if self._excitation.running else replace(status, message="")
