"""On the IOC's own clock: whether the orbit has answered the latest move of the correctors."""

import math
from collections import deque
from enum import Enum, auto

import numpy as np

from ioc.correctors import settling_frames
from ioc.devices import Mask
from ioc.realtime.core import Core
from ioc.realtime.orbit_model import OrbitModel
from ioc.realtime.snapshot import Snapshot
from ioc.supervisor.bpm_guards import clear_change, finest_resolution
from symfb.arrays import Floats, rms
from symfb.design import Design

_ABOVE_NOISE = 3.0
_MATCH = 0.25  # of the expected change may be left unexplained
_LEAST_ANSWER = 0.3  # of the expected change
_NEAR_THE_PEAK = 0.2  # of the largest expected change. Such a BPM has to show the move.
_STEADY = 0.02  # of the change so far. An orbit that moves by less has come to rest.
_SPANS = 3  # of time, in all of which a change must recur to count as noise
_CAUTION = 1.5
_DELAYS_KEPT = 8
_MOST_QUIET_FRAMES = 1000


class Answer(Enum):
    GIVEN = auto()
    AWAITED = auto()
    OVERDUE = auto()


class Answers:
    """It compares each frame with the baseline: the last frame that had answered, and its kicks.

    That a BPM has posted proves nothing, because the value may be from before the move. So the
    orbit must have changed about as the matrix says. A move that is too small to see is given as
    long as larger ones have taken. Until that is known, such moves come so seldom that no lag up to
    `answer_seconds` makes the loop unstable. Times are in frames.

    Attributes:
        state: That of the latest move's answer.
        missed: How many answers have been given up.
        noise: The orbit's rms change from one frame to the next, at rest.
    """

    def __init__(self, core: Core) -> None:
        design = core.design
        bpms, correctors = design.actuators.response.matrix.shape
        self.state = Answer.GIVEN
        self.missed = 0
        self._tolerance = core.limits.kick_tolerance
        self._patience = math.ceil(core.limits.answer_seconds * design.loop.sample_hz)
        self._delays: deque[int] = deque(maxlen=_DELAYS_KEPT)
        # The orbit's rms changes from frame to frame: all, and those while no answer was awaited
        self._steps: deque[float] = deque(maxlen=min(self._patience, _MOST_QUIET_FRAMES))
        self._quiet_steps: deque[float] = deque(maxlen=self._steps.maxlen)
        self.noise = 0.0
        self._baseline = self._latest = np.full(bpms, np.nan)
        self._baseline_kicks = self._latest_kicks = np.zeros(correctors)
        self._counter = 0
        self._small_moves: list[tuple[int, float]] = []  # lost in the noise: counter and size
        self._last_answer_size = 0.0
        self._move_counter = self._plateau_counter = 0
        self._plateau = self._baseline  # where the orbit stood after its last clear change
        self._largest_change = 0.0  # since the move
        self._changed: Mask = np.zeros(bpms, bool)  # since the move
        self.use(design)

    def use(self, design: Design) -> None:
        designed = math.floor(settling_frames(design, _MATCH)[0])
        share = min(1, _CAUTION * design.loop.target.first_output)
        self._blind_wait = max(designed, math.floor(share * self._patience) - 1)

    @property
    def delay(self) -> int | None:
        """The longest of the latest delays that could be measured."""
        return max(self._delays, default=None)

    @property
    def knows_the_noise(self) -> bool:
        return len(self._quiet_steps) == self._quiet_steps.maxlen

    def covers(self, kicks: Floats) -> bool:
        """Whether the latest frame is the answer to these kicks."""
        moved = (np.abs(kicks - self._latest_kicks) > self._tolerance).any()
        return self.state is Answer.GIVEN and not moved

    def frame(self, snapshot: Snapshot, kicks: Floats, model: OrbitModel | None) -> Mask:
        """Take the latest frame, and return the BPMs that have failed to answer with the others.

        Args:
            snapshot: The core's, with that frame.
            kicks: Those in place.
            model: It says which answer to expect. Without one, any change counts that is above the
                noise and has come to rest.
        """
        orbit = np.where(snapshot.trusted_bpms & ~snapshot.faulty_bpms, snapshot.orbit, np.nan)
        self._silent = np.zeros(len(orbit), bool)
        self._steps.append(_size(orbit - self._latest))
        awaited = self.state is not Answer.GIVEN
        # The echo of a move that is awaited may round it, and that is no new move.
        if (np.abs(kicks - self._latest_kicks) > self._tolerance * awaited).any():
            self._expect_an_answer()
            awaited = True
        self._latest, self._latest_kicks = orbit, kicks
        self._counter = snapshot.frame.counter
        comparable = np.isfinite(orbit - self._baseline)
        change = (orbit - self._baseline)[comparable]
        if not awaited:
            self._learn_noise(self._steps[-1])
        elif not change.size:  # There is nothing to compare, so only time can tell.
            self.state = Answer.GIVEN if self._usual_time_has_passed else Answer.AWAITED
        else:
            self._largest_change = max(self._largest_change, rms(change))
            self._changed |= orbit != self._baseline
            if _size(orbit - self._plateau) > _STEADY * rms(change) + 2 * self.noise:
                self._plateau = orbit
                self._plateau_counter = self._counter
            if model and model.known:
                self.state = self._as_expected(snapshot, model, change, comparable)
            else:
                self.state = self._any_change(change)
            if self._is_late:
                self._learn_noise(*self._steps)  # What never comes to rest is noise.
        # Moves that no BPM can show yet add up until one can.
        if self.state is Answer.GIVEN and (change.any() or not change.size):
            self._baseline, self._baseline_kicks = orbit, kicks
        return self._silent

    def give_up(self) -> None:
        """Stop waiting for an answer that is overdue."""
        self._baseline, self._baseline_kicks = self._latest, self._latest_kicks
        self.state = Answer.GIVEN
        self.missed += 1

    def _expect_an_answer(self) -> None:
        self._move_counter = self._plateau_counter = self._counter
        self._plateau = self._baseline
        self._largest_change = 0.0
        self._changed[:] = False

    def _learn_noise(self, *steps: float) -> None:
        """Noise shows in every span of time, and a disturbance does not."""
        self._quiet_steps.extend(steps)
        spans = np.array_split(np.array(self._quiet_steps), _SPANS)
        self.noise = min(float(span.max(initial=0)) for span in spans)

    @property
    def _waited(self) -> int:
        return self._counter - self._move_counter

    @property
    def _is_late(self) -> bool:
        return self._waited >= self._patience

    @property
    def _usual_time_has_passed(self) -> bool:
        return self._waited > (self._blind_wait if self.delay is None else self.delay)

    @property
    def _ample_time_has_passed(self) -> bool:
        """Then an answer is taken to be whole, however the delay varies."""
        return self._waited >= (self._patience if self.delay is None else 2 * (self.delay + 1))

    def _as_expected(
        self, snapshot: Snapshot, model: OrbitModel, change: Floats, comparable: Mask
    ) -> Answer:
        expected = model.matrix @ (self._latest_kicks - self._baseline_kicks)
        sizes = np.abs(expected) * comparable
        size = rms(expected[comparable])
        finest = finest_resolution(snapshot)
        must_show = sizes > clear_change(snapshot, model.millimetre)
        unchanged = (sizes > _NEAR_THE_PEAK * sizes.max()) & ~self._changed
        if not change.any() and sizes.max() <= finest:
            given = self._usual_time_has_passed
        elif self._largest_change < _LEAST_ANSWER * size:  # A drift may have taken the orbit back.
            if self._is_late and must_show.any():
                return Answer.OVERDUE
            given = self._is_late
        elif (silent := must_show & unchanged).any():
            if given := self._is_late:
                self._silent = silent
        elif size <= _ABOVE_NOISE * self.noise:
            if given := self._usual_time_has_passed:
                self._small_moves = [*self._recent_small_moves(), (self._move_counter, size)]
        elif size < 2 * sum(earlier for _, earlier in self._recent_small_moves()):
            given = self._is_late  # Their answers would pass for this one's.
        elif given := rms(change - expected[comparable]) <= _MATCH * size:
            self._delays.append(min(self._waited, self._patience) - 1)
        else:  # It is still arriving, or the matrix is wrong, or the beam has moved by itself.
            to_come = (unchanged & (sizes > 2 * finest)).any()
            given = self._ample_time_has_passed or (not to_come and self._has_come_to_rest())
        return Answer.GIVEN if given else Answer.AWAITED

    def _recent_small_moves(self) -> list[tuple[int, float]]:
        return [one for one in self._small_moves if self._move_counter - one[0] < self._patience]

    def _any_change(self, change: Floats) -> Answer:
        """With no matrix, nothing says when the answer is whole, so it gets ample time."""
        size = rms(change)
        like_the_last = size > _STEADY * self._last_answer_size and self._ample_time_has_passed
        ready = size > _ABOVE_NOISE * self.noise and (self._is_late or like_the_last)
        if ready and (self._has_come_to_rest() or self._is_late):
            self._last_answer_size = size
            return Answer.GIVEN
        return Answer.OVERDUE if self._is_late else Answer.AWAITED

    def _has_come_to_rest(self) -> bool:
        """BPMs that post one by one may pause, so the rest must last half as long as the answer."""
        took = self._plateau_counter - self._move_counter
        if not took or self._counter - self._plateau_counter < max(1, took // 2):
            return False
        self._delays.append(took - 1)
        return True


def _size(change: Floats) -> float:
    known = change[np.isfinite(change)]
    return rms(known) if known.size else 0.0
