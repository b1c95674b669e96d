"""The core as Python sees it: its memory, and the calls."""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ioc.core import figures, memory
from ioc.core.build import core_address
from ioc.core.columns import Columns, Fields, Words
from ioc.core.memory import Operation
from ioc.core.shadow import Mirror, Plan, Region
from ioc.core.snapshot import Snapshot, Table, parts_of, shared_words
from ioc.core.twin import Twin
from ioc.core.wire import BINS, Count
from ioc.devices import Mask, in_use
from ioc.faults import Fault
from ioc.limits import Limits, Mode
from ioc.orbit_model import orbit_model
from symfb.arrays import Floats
from symfb.controller import Controller
from symfb.design import Design
from symfb.native.memory import Memory, fill

SIGNATURE = (*(ctypes.c_int64,) * 6, ctypes.c_double)

_WORD_OF = {name: index for index, name in enumerate(memory.HEAD.names or ())}


class Write(NamedTuple):
    """Setpoints for all correctors, valid until the next call of the core.

    Where each has its own PV, only those in `which` are sent.
    """

    kicks: Floats
    which: Mask


def prepared(design: Design) -> Controller:
    """A controller for the core. Making it is slow, so keep that off the loop's threads."""
    unlimited = (-math.inf, math.inf) if orbit_model(design).known else None
    return Controller(design, limits=unlimited)


class Core:
    """Any thread may hand it frames, echoes and news, and read its history.

    The rest is for the supervisor's thread. `head`, `bpms`, `correctors` and `controller` are its
    shadow of the core's memory: see `between_frames`. `on_write` is for a ring in this process.
    """

    def __init__(
        self,
        controller: Controller,
        limits: Limits,
        mode: Mode,
        on_write: Callable[[Write], None] = lambda write: None,
    ) -> None:
        design, self._mode, self._on_write = controller.design, mode, on_write
        bpms, correctors = design.actuators.response.matrix.shape
        # The function needs no GIL. Keeping it saves the wait to get it back.
        self._function = ctypes.PYFUNCTYPE(*SIGNATURE)(core_address())
        self.stale_seconds, self._memory = figures.stale_seconds(design), (block := Memory())
        self._live = block.zeros((), memory.HEAD)
        self.address = self._live.ctypes.data
        self._bpms = self._table(memory.BPM, bpms)
        self._correctors = self._table(memory.CORRECTOR, correctors)
        figures.fill_tables(self._bpms, self._correctors, design, limits, mode)
        self._write = Write(self._correctors["output"], self._correctors["to_write"])
        rows = figures.history_rows(design, limits)
        self._history = block.zeros(rows, memory.history_row(bpms, correctors))
        self.tally: Words = block.zeros(Count.END + BINS, np.int64)
        fixed, size = figures.fixed(design, limits, mode), shared_words(bpms, correctors)
        arrays = {
            "bpm_table": self._bpms.words,
            "corrector_table": self._correctors.words,
            "error": self._bpms["error"],
            "output": self._write.kicks,
            "history": self._history,
            "tally": self.tally,
            "writes": block.zeros((int(fixed["write_rows"]), correctors + 1)),
            "partial": block.zeros(bpms, np.float32),
            "scratch": block.zeros((memory.MOST_BRIDGED, memory.MOST_BRIDGED + 2)),
            "stopped": block.zeros((memory.MOST_STOPS, size), np.int64),
        }
        fill(self._live, **fixed, **{name: array.ctypes.data for name, array in arrays.items()})
        fill(self._live, history_rows=rows, stopped_words=size, mutex=block.mutex())

        live = [self._live.reshape(1).view(np.int64), *self._bpms.words[: memory.BPM.shared]]
        live += list(self._correctors.words[: memory.CORRECTOR.shared])
        self._shadow = np.concatenate(live)
        shadows = np.split(self._shadow, np.cumsum(list(map(len, live)))[:-1])
        self._mirror = Mirror(list(map(Region, live, shadows)))
        self.head, self.bpms, self.correctors = parts_of(self._shadow)
        self._plan, self._depth = Plan(self._mirror), 0
        self._in_force: tuple[Twin, object] | None = None
        self.set(regions=self._mirror.table.ctypes.data, region_count=len(live))
        self.forget_frames()
        self.use(controller)

    # For the link

    def connect(self, outlets: int, orbit_scale: Floats, kick_scale: Floats) -> None:
        """Before any frame comes. The scales are one of the ring's units in the matrix's."""
        self._bpms["scale"], self._correctors["scale"] = orbit_scale, kick_scale
        self._live["outlets"] = outlets
        # A page's first use takes longer than a frame.
        self._history.view(np.uint8)[:] = 0

    def frame(
        self, values: Floats, now: float, *, valid: bool = True, stamp: float = math.nan
    ) -> None:
        """Take a frame: its counter, and then the BPMs."""
        self._live["stamp"] = stamp
        self._run(Operation.FRAME if valid else Operation.INVALID_FRAME, values, now)

    def echo(self, kicks: Floats, now: float, part: slice = slice(None)) -> None:
        """Setpoints as the ring has them, with NaN for any that cannot be read."""
        own = range(len(self.correctors))[part]
        readable = kicks if len(kicks) == len(own) else np.full(len(own), math.nan)
        self._run(Operation.ECHO, readable, now, own.start)

    def expect_news(self, count: int = 1) -> None:
        """Nothing moves while there is news that the supervisor has not heard."""
        self._call(Operation.NEWS, 0, count)

    def forget_frames(self) -> None:
        """Their source is gone, and may count from anywhere when it comes back."""
        self._call(Operation.FORGET_FRAMES)

    def wait_for_frame_to_end(self) -> None:
        self.expect_news(0)

    @property
    def recorded(self) -> int:
        return self._call(Operation.RECORDED)

    def history(self, start: int, end: int) -> Table:
        """The frames that `recorded` counted from `start` to `end`, as far as they are kept."""
        rows = len(self._history)
        numbers = np.arange(max(start, end - rows, 0), end)
        copy = self._history.view(np.float64).reshape(rows, -1)[numbers % rows]
        # The frame path has not waited, and may have written over the oldest.
        spoilt = np.searchsorted(numbers, self.recorded - rows, side="right")
        kept: Table = copy[spoilt:].view(self._history.dtype)
        return kept[:, 0]

    def latest(self, count: int) -> list[Table]:
        """The last frames in place, the oldest first. The frame path will write over them."""
        rows, end = len(self._history), self.recorded
        start = end % rows - min(count, end, rows)
        wrapped = self._history[rows + min(start, 0) :]
        return [wrapped, self._history[max(start, 0) : end % rows]]

    # For the supervisor

    @contextmanager
    def between_frames(self) -> Iterator[None]:
        """The shadow is brought up to date, and what the block changes in it goes in all at once.

        Frames go on meanwhile. A word that both change ends as the block has it. If the outermost
        block raises, none of its changes go in.
        """
        self._exchange(pull=True)
        # This also keeps the controller in force alive, for as long as the core may use it.
        before = self._plan, self._in_force
        self._depth += 1
        try:
            yield
        except BaseException:
            self._depth -= 1
            if not self._depth:
                self._plan, self._in_force = before
                self._plan.discard_edits()
                self._exchange(pull=True)
            raise
        self._depth -= 1
        self._exchange(pull=False)

    @property
    def controller(self) -> Controller:
        assert self._in_force
        return self._in_force[0].controller

    def set(self, **fields: float) -> None:
        """They go in even if the shadow has them already, for the core may not."""
        fill(self.head, **fields)
        for word in map(_WORD_OF.__getitem__, fields):
            self._mirror.base[word] = ~self._shadow[word]
        self._exchange(pull=False)

    def snapshot(self) -> Snapshot:
        self._exchange(pull=True)
        return Snapshot(self._shadow.copy())

    def act(self, now: float) -> None:
        """Make the next kick without waiting for a frame."""
        self._run(Operation.ACT, np.zeros(0), now)

    def stops(self) -> list[Fault]:
        """Why it has stopped since the last call. Each is news, until that is said to be heard."""
        faults = []
        for _ in range(int(self._live["stops"])):
            words = np.empty_like(self._shadow)
            self._call(Operation.TAKE_STOP, words.ctypes.data)
            faults.append(Snapshot(words).stop_fault())
        return faults

    def use(self, controller: Controller) -> None:
        """If it has taken over from the one in force, do that in the same `between_frames`."""
        design, model = controller.design, orbit_model(controller.design)
        with self.between_frames():
            twin = Twin(controller)
            links = twin.links_from(self._in_force[0]) if self._in_force else None
            self._plan = Plan(self._mirror, Mirror(twin.regions), links=links)
            self._in_force, native = (twin, model), twin.native
            self.bpms["used"] = in_use(design.gain.bpms)
            self.note_stages()
            self.set(
                **{name: getattr(native, name) for name in ("step", "coast", "reset", "kicks")},
                **figures.of_design(design, self._mode),
                controller=native.memory,
                limited=native.limited,
                weights=model.weights.ctypes.data,
                columns=model.columns.ctypes.data,
                unguarding=True,
            )

    def note_stages(self) -> None:
        """An open stage's actuators are not in use."""
        design = self.controller.design
        used = design.actuators.used & design.actuators.each(self.controller.closed_stages)
        self.correctors["used"] = used
        # Without the slow array, the fast one lets a static orbit come back.
        self.set(letting_go=not used[design.slowest_span].any())

    def forget_writes(self, now: float) -> None:
        """What the ring reports is where the next ones start from."""
        with self.between_frames():
            self.adopt(np.ones(len(self.correctors), bool))
            self.set(kept_writes=1, unconfirmed=0, write_time=now)

    def adopt(self, correctors: Mask) -> None:
        """Others may have set these while they were not watched. Take their values for our own."""
        with self.between_frames():
            table = self.correctors
            table["commanded"][correctors] = table["reported"][correctors]
            table["ours"][correctors] = table["known"][correctors]
            table["adopting"] |= correctors
            self.set(adopting=True)

    def _exchange(self, *, pull: bool) -> None:
        if not self._depth:
            self._plan.record["pull"] = pull
            self._call(Operation.EXCHANGE, self._plan.address)

    def _table(self, fields: Fields, devices: int) -> Columns:
        words = self._memory.zeros((len(fields.rows), fields.pitch), np.int64)
        return Columns(fields, words[:, :devices])

    def _run(self, operation: Operation, values: Floats, now: float, first: int = 0) -> None:
        values = np.ascontiguousarray(values, np.float64)
        if self._function(self.address, operation, values.ctypes.data, values.size, first, now):
            self._on_write(self._write)

    def _call(self, operation: Operation, place: int = 0, count: int = 0) -> int:
        return int(self._function(self.address, operation, place, count, 0, 0.0))
