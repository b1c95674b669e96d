"""Captures: every frame's readings and kicks for some seconds, read through a cursor."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ioc.clock import OwnClock, stale_seconds
from ioc.faults import Code
from ioc.limits import positive_up_to
from ioc.realtime.core import Core
from ioc.storage.folder import captures_in, new_path, prune
from ioc.supervisor import Progress, State, Status
from symfb.design import Design
from symfb.errors import InputError
from symfb.files import writing
from tuning.recording import FEWEST_FRAMES, write_capture

MOST_BYTES = 400e6

_KEPT_BYTES = 800e6  # of all a plane's captures
_USUAL_SECONDS = 10.0
_ENOUGH_FRAMES = 1.25 * FEWEST_FRAMES  # Tuning drops the first.
_SETTLING_SECONDS = 0.3
_SETTLING_RESPONSES = 5
_PATIENCE_SECONDS = 5.0


def _row(design: Design) -> np.dtype[np.void]:
    """Single precision is too coarse for the RF frequency."""
    kicks = "kicks", "f8" if design.rf else "f4", (design.actuators.count,)
    return np.dtype([("counter", "f8"), ("orbit", "f4", (design.response.bpms,)), kicks])


class Capture:
    """The frames from now on, and the longest stretch of them that shows only the beam's motion.

    Tuning takes the orbit of the kicks off the readings, but the model's error in a large move
    would be left, and pass for beam motion. So whatever moves the beam on purpose ends a stretch.

    Attributes:
        count: How many frames it has.
        share: How much of its time has passed.
        steady: That stretch's first frame and its end.
        sound: The BPMs that have been in use, and shown no fault.
    """

    def __init__(self, core: Core, status: Status, seconds: float) -> None:
        self._design = design = status.design
        self._frames = np.empty(max(round(seconds * design.loop.sample_hz), 1), _row(design))
        self._cursor = core.cursor()
        self._setting = _setting(status)
        self._faulty_correctors = status.faulty_correctors
        self._steady_from = 0
        self.count = 0
        self.share = 0.0
        self.steady = 0, 0
        self.sound = np.ones(design.response.bpms, bool)

    def read(self) -> None:
        """Copy the new frames. `judge` must follow, with a status that is newer than they are."""
        frames, start = self._frames, self.count
        new = self._cursor.read(len(frames) - start, into=frames[start:])
        frames[start : start + len(new)] = new  # Frames that were lost leave room before it.
        if not len(new):
            return
        counter = frames["counter"][: start + len(new)]
        fits = new["counter"] - counter[0] < len(frames)
        rises = np.diff(counter[max(start - 1, 0) :]) > 0
        fits[len(fits) - len(rises) :] &= rises
        self.count += len(new) if fits.all() else int(fits.argmin())
        self.share = float(counter[-1] - counter[0] + 1) / len(frames) if fits.all() else 1.0

    def judge(self, status: Status) -> None:
        """Take what the supervisor knows of the frames that have been read."""
        faulty = ~status.sound_bpms | status.masked_bpms
        has_orbit = status.current_ok and 2 * faulty.sum() < len(faulty)
        if has_orbit:
            self.sound &= ~faulty
        if (status.faulty_correctors & ~self._faulty_correctors).any():
            self.steady = 0, 0  # Its kicks may have been false for long before that was found.
        self._faulty_correctors = status.faulty_correctors
        before = self._setting
        self._setting = _setting(status)
        if self._setting != before or _is_disturbed(status) or not has_orbit:
            loop = status.design.loop
            seconds = max(_SETTLING_SECONDS, _SETTLING_RESPONSES * loop.response_seconds)
            late = self._cursor.waiting
            self._steady_from = self.count + late + math.ceil(seconds * loop.sample_hz)
        elif self.count - self._steady_from > self.steady[1] - self.steady[0]:
            self.steady = self._steady_from, self.count
            self._design = status.design

    def write(self, file: BinaryIO) -> None:
        frames = self._frames[: self.count]
        columns = frames["counter"].astype(int), frames["orbit"], frames["kicks"]
        write_capture(file, self._design, *columns, steady=self.steady, sound=self.sound)


def _setting(status: Status) -> tuple[object, ...]:
    """A change in any of this moves the beam, or changes what the kicks do to it."""
    return (
        status.state,
        status.design,
        status.last_move,
        status.kick_limit,
        status.settings.open_stages,
        status.settings.target.tobytes(),
        status.faulty_correctors.tobytes(),
    )


def _is_disturbed(status: Status) -> bool:
    is_paused = bool(status.site_objection and status.site_objection.code is Code.PAUSED)
    is_moved = status.ramping or status.moving or status.is_measuring
    return is_moved or is_paused or status.state is State.HELD


class Capturer:
    """Makes one plane's captures. It lives in the server's thread, and copies in another.

    Attributes:
        seconds: The length of the next one.
        file: The path of the latest, or nothing.
        unfit: Why tuning cannot use that, or nothing.
        is_chosen: Whether `Tune-Cmd` shapes the loop for it.
    """

    def __init__(self, core: Core, folder: Path, plane: str, warn: Callable[[str], None]) -> None:
        self._core = core
        self._folder = folder.absolute()
        self._plane = plane
        self._warn = warn
        self._capture: Capture | None = None
        self._waited_from = 0.0
        rate = core.design.loop.sample_hz
        self.most_seconds = MOST_BYTES // _row(core.design).itemsize / rate
        self.seconds = min(max(_USUAL_SECONDS, 2 * FEWEST_FRAMES / rate), self.most_seconds)
        self.forget()

    @property
    def percent(self) -> float:
        return 100 * (self._capture.share if self._capture else self.state is Progress.READY)

    @property
    def to_tune(self) -> str:
        """The file for `Tune-Cmd`, or nothing."""
        return self.file * self.is_chosen

    def forget(self) -> None:
        """Start afresh, as after a change of the optics."""
        self._capture = None
        self.state = Progress.IDLE
        self.message = ""
        self.file = ""
        self.unfit = "there is no capture: write 1 to Capture-Cmd, and wait for Ready"
        self.is_chosen = False

    async def set_seconds(self, seconds: float) -> None:
        what = f"for at most {MOST_BYTES / 1e6:g} MB, the capture's length"
        self.seconds = positive_up_to(seconds, self.most_seconds, what)

    async def choose(self, *, chosen: bool) -> None:
        if chosen and self.unfit:
            raise InputError(self.unfit)
        self.is_chosen = chosen

    def start(self, status: Status, now: float) -> None:
        if self._capture:
            raise InputError("a capture is running: wait for it")
        try:
            self._capture = Capture(self._core, status, self.seconds)
        except MemoryError:
            raise InputError("there is not enough memory: lower CaptureSeconds-SP") from None
        self._waited_from = now
        self.state = Progress.RUNNING
        self.message = f"capturing {self.seconds:g} s"

    async def go_on(self, ask: Callable[[], Awaitable[Status]], now: float) -> None:
        """Take the latest frames, and write the file once they are all there, or have stopped."""
        if not (capture := self._capture):
            return
        before = capture.count
        await asyncio.to_thread(capture.read)
        status = await ask()
        capture.judge(status)
        if capture.count > before:
            self._waited_from = now
        patience = max(_PATIENCE_SECONDS, stale_seconds(status.design.loop))
        if capture.share < 1 and now - self._waited_from < patience:
            return
        try:
            path = await asyncio.to_thread(self._write, capture)
        except (InputError, OSError) as error:
            self._capture = None
            self.state = Progress.FAILED
            self.message = f"the capture has failed: {error}"
            self._warn(self.message)
        else:
            if capture is self._capture:
                self._finish(capture, path, status.design)

    def _write(self, capture: Capture) -> Path:
        if not capture.count:
            raise InputError("no frame came")
        path = new_path(self._folder, f"{self._plane}-capture", ".npz")
        with writing(path) as file:
            capture.write(file)
        prune(captures_in(self._folder, self._plane), _KEPT_BYTES)
        return path

    def _finish(self, capture: Capture, path: Path, design: Design) -> None:
        steady = capture.steady[1] - capture.steady[0]
        self.unfit = ""
        if design.is_unmeasured:
            self.unfit = "tuning needs a capture that was made with a design in force"
        elif isinstance(self._core.mode.clock, OwnClock):
            self.unfit = 'with clock = "own", the loop cannot be shaped'
        elif steady < _ENOUGH_FRAMES:
            self.unfit = f"tuning needs {_ENOUGH_FRAMES:g} undisturbed frames in a row"
        self._capture = None
        self.file = str(path)
        self.is_chosen = not self.unfit
        self.state = Progress.READY
        self.message = f"{capture.count} frames"
        if capture.share < 1:
            self.message += " before they stopped"
        if steady < capture.count:
            self.message += f", of which {steady} in a row were undisturbed"
        self.message += f"; {self.unfit or 'Tune-Cmd now shapes the loop for them'}"
