"""A loop that was closed before a restart or a beam loss: its alarm, and its closing by itself."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable

import numpy as np
from msgspec.structs import replace

from ioc.config import PlaneConfig
from ioc.devices import naming_in
from ioc.faults import FIRST_TRIP, Code, Fault
from ioc.realtime.orbit_model import orbit_model
from ioc.storage.loop_state import ClosedLoop, ClosedLoopFile
from ioc.supervisor import State, Status, Supervisor
from ioc.supervisor.drift_guard import bpms_that_moved_alone
from ioc.supervisor.runner import Action, look
from symfb.arrays import Floats, rms
from symfb.errors import InputError

MOST_RESUMES = 3  # in an hour

_HOUR = 3600.0
_REFILL_SECONDS = 2.0  # for which the beam must have been back
_LATE_CURRENT_SECONDS = 10.0  # The BPMs may show a beam loss this long before the current does.
_ERROR_SECONDS = 2.0  # between two samples of the orbit error
_ERROR_SAMPLES = 5  # The usual error is their median, which no transient moves.


class Resumer:
    """It remembers that the loop is meant to be closed, until an operator says otherwise.

    Args:
        file: Where it does so.
        config: The plane's configuration.
        ask: It runs an action in the supervisor's thread.
        note: It takes an event.
        clock: The supervisor's.
    """

    def __init__(
        self,
        file: ClosedLoopFile,
        config: PlaneConfig,
        ask: Callable[[Action], Awaitable[Status]],
        note: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._file = file
        self._config = config
        self._ask = ask
        self._note = note
        self._clock = clock
        self._loop = self._on_disk = file.read()
        self._is_written = True
        self._since = "the restart" if self._loop else ""  # what has left the loop open
        self._excuse = ""  # why it stays open
        self._notice: Fault | None = None
        self._ready_time = math.inf
        self._error_time = math.inf
        self._errors: list[Floats] = []
        self._turn = asyncio.Lock()

    def stand_down(self, why: str) -> None:
        """Keep a loop that has been left open from closing by itself. Its alarm stays."""
        if self._loop and self._since:
            self._loop = replace(self._loop, may_resume=False)
            self._excuse = self._excuse or why

    def forget_error(self) -> None:
        """The orbit error that was noted is for other BPMs."""
        self._loop = self._loop and replace(self._loop, error=())

    def release(self) -> None:
        """An operator has taken charge of the loop. Await `watch` to have that on disk."""
        self._loop = None
        self._since = ""

    async def watch(self, mode: str, *, is_saved: bool = True, may_close: bool = False) -> None:
        """Follow the loop's state, and close the loop if it is time to.

        Args:
            mode: The lattice mode in force.
            is_saved: Whether a restart would find the settings in force.
            may_close: False while something else is under way, such as a change of devices.
        """
        async with self._turn:
            status = await self._ask(look)
            if status.state.running:
                self._note_running(status, mode)
            elif self._loop and status.incident and status.state is State.TRIPPED:
                self._note_trip(self._loop, status)
            elif not self._since:
                self._loop = None
            if self._loop and self._loop.mode not in (mode, ""):
                self.stand_down("the mode has changed")
            notice = self._notice_for(status)
            if notice != self._notice:
                self._notice = notice
                await self._ask(lambda s, now: setattr(s, "left_open", notice))
            await self._store(is_saved=is_saved)
            if notice and notice.code is Code.WILL_CLOSE and may_close:
                await self._resume(status)
            else:
                self._ready_time = math.inf

    def _note_running(self, status: Status, mode: str) -> None:
        now = self._clock()
        if self._since or not self._loop:
            self._loop = replace(self._loop or ClosedLoop(), mode=mode, may_resume=True)
            self._since = self._excuse = ""
            self._error_time = now
            self._errors.clear()
        is_steady = status.state is State.CLOSED and not status.ramping
        if is_steady and now - self._error_time > _ERROR_SECONDS:
            self._error_time = now
            self._errors.append(np.nan_to_num(_error(status)))
        if len(self._errors) == _ERROR_SAMPLES:
            error = np.median(self._errors, axis=0)
            self._errors.clear()
            change = np.abs(error - self._usual(self._loop, error)).max()
            if change > self._config.limits.jump_limit:
                self._loop = replace(self._loop, error=tuple(error.tolist()))

    def _note_trip(self, loop: ClosedLoop, status: Status) -> None:
        incident = status.incident
        if not incident or self._excuse or self._since == "the beam loss":
            return
        is_recent = self._clock() - incident.time < _LATE_CURRENT_SECONDS
        has_no_beam = not status.current_ok and math.isfinite(status.current)
        code = incident.fault.code
        is_beam_loss = code is Code.NO_BEAM or (code < FIRST_TRIP and is_recent and has_no_beam)
        self._since = "the beam loss" if is_beam_loss else "its trip"
        self._loop = replace(loop, may_resume=is_beam_loss)

    def _notice_for(self, status: Status) -> Fault | None:
        loop = self._loop
        if not (loop and self._since):
            return None
        if sum(time.time() - one < _HOUR for one in loop.resumes) >= MOST_RESUMES:
            self.stand_down(f"it has closed by itself {MOST_RESUMES} times in an hour")
        if not (status.settings.reference_chosen or status.settings.follow_golden):
            self.stand_down("it has no reference")
        if self._config.resume and self._loop and self._loop.may_resume:
            doubt = "" if status.obstacle else self._doubt(loop, status)
            return Fault(Code.WILL_CLOSE, detail=doubt and f", but {doubt}")
        excuse = self._excuse * self._config.resume
        if status.state is State.TRIPPED and not excuse:  # The trip has its own alarm.
            return None
        return Fault(Code.LEFT_OPEN, detail=self._since + f", and {excuse}" * bool(excuse))

    def _doubt(self, loop: ClosedLoop, status: Status) -> str:
        """Return what is suspect in the orbit, which no guard has watched meanwhile."""
        limits = self._config.limits
        error = _error(status)
        change = error - self._usual(loop, error)
        if np.isnan(change).all():
            return "no BPM can be read"
        alone = bpms_that_moved_alone(orbit_model(status.design), change, limits.jump_limit)
        if alone.size:
            return f"{naming_in(status.design, 'bpms', alone.tolist())} has moved alone"
        if rms(change[np.isfinite(change)]) > self._config.resume_orbit:
            return "the orbit is further off than max_resume_orbit"
        return ""

    @staticmethod
    def _usual(loop: ClosedLoop, error: Floats) -> Floats:
        return np.array(loop.error) if len(loop.error) == len(error) else np.zeros(len(error))

    async def _resume(self, status: Status) -> None:
        now = self._clock()
        if status.state is State.TRIPPED:
            is_ready = status.current_ok and not status.moving
        else:
            is_ready = not (status.obstacle or (self._notice and self._notice.detail))
        self._ready_time = min(self._ready_time, now) if is_ready else math.inf
        calm = _REFILL_SECONDS if status.state is State.TRIPPED else 0.0
        if now - self._ready_time < max(calm, self._config.mode.site.resume_seconds):
            return
        if status.state is State.TRIPPED:
            await self._ask(Supervisor.reset)
        elif loop := self._loop:
            # It is counted first, or an IOC that crashes as it closes would do so for ever.
            self._loop = replace(loop, resumes=(*loop.resumes[1 - MOST_RESUMES :], time.time()))
            if not await self._store():
                self.stand_down("the state folder cannot be written")
            await self._close()

    async def _close(self) -> None:
        loop, since = self._loop, self._since
        if not (loop and loop.may_resume):  # An operator may have written meanwhile.
            return
        try:
            status = await self._ask(Supervisor.close)
        except InputError:
            self._loop = self._loop and replace(self._loop, resumes=loop.resumes[:-1])
            return
        self._note(f"Closed by itself after {since}")
        if self._loop:
            self._note_running(status, loop.mode)

    async def _store(self, *, is_saved: bool = True) -> bool:
        loop = self._loop
        if loop and not is_saved:
            loop = replace(loop, may_resume=False)
        if loop != self._on_disk or not self._is_written:
            self._on_disk = loop
            self._is_written = await asyncio.to_thread(self._file.write, loop)
        return self._is_written


def _error(status: Status) -> Floats:
    """Return the orbit error, with NaN at the BPMs that do not steer."""
    steering = status.sound_bpms & np.isfinite(status.orbit)
    return np.where(steering, status.orbit - status.settings.target, np.nan)
