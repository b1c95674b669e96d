"""Python's handle on the core: it lays out the memory, and calls the machine code."""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ioc.clock import stale_seconds
from ioc.devices import Mask, in_use
from ioc.faults import Fault
from ioc.limits import Limits, Mode
from ioc.realtime.exchange import MOST_STOPS, Exchange, LiveController, Mirror, Region
from ioc.realtime.fields import lay_out_fields
from ioc.realtime.frame import CORE, Operation
from ioc.realtime.guard import EQUATIONS, guard_fields
from ioc.realtime.history import Cursor, history_length, history_row
from ioc.realtime.interlocks import interlock_fields
from ioc.realtime.layout import (
    BPM,
    CORRECTOR,
    TALLY_WORDS,
    Table,
    TableLayout,
    Values,
    Words,
)
from ioc.realtime.orbit_model import model_fields, orbit_model, padded_rows
from ioc.realtime.readings import frame_fields, readings_fields
from ioc.realtime.snapshot import CoreState, Snapshot
from ioc.realtime.steering import steering_fields
from ioc.realtime.writes import write_fields
from symfb.arrays import Floats
from symfb.controller import Controller
from symfb.design import Design
from symfb.kernel.llvm.jit import Addresses
from symfb.native.build import build
from symfb.native.memory import Memory, fill

SIGNATURE = (*(ctypes.c_int64,) * 6, ctypes.c_double)


@cache
def machine_code() -> Addresses:
    """Gives the address of each function in `exports`. The first call may have to compile them."""
    return build("the core", "ioc.realtime.exports")


def prepared(design: Design) -> Controller:
    """A controller for the core. Making it is slow, so keep that off the loop's threads."""
    unlimited = (-math.inf, math.inf) if orbit_model(design).known else None
    return Controller(design, limits=unlimited)


class Write(NamedTuple):
    """Setpoints for all correctors, valid until the next call of the core.

    Where each corrector has its own PV, only those in `which` are sent.
    """

    kicks: Floats
    which: Mask


class Core:
    """One plane's core. Times are those of `time.monotonic`.

    Args:
        controller: From `prepared`.
        limits: The configured limits.
        mode: How the plane is linked to the ring.
        on_write: Told of each write that a call from Python makes, for a ring in this process.

    Attributes:
        address: That of its `frame.CORE` record, for the link's compiled code.
        tally: Its counts of frames and answer times: see `layout.Count`.
        stale_seconds: How long the ring may be silent before that is a fault.
        shadow: The supervisor's copy of its memory. Change the tables only while `editing`, and
            the records only through `set`.
    """

    def __init__(
        self,
        controller: Controller,
        limits: Limits,
        mode: Mode,
        on_write: Callable[[Write], None] = lambda write: None,
    ) -> None:
        self.limits = limits
        self.mode = mode
        self.stale_seconds = stale_seconds(controller.design.loop)
        self._on_write = on_write
        # The function needs no GIL, but keeping it saves the wait to get it back.
        self._function = ctypes.PYFUNCTYPE(*SIGNATURE)(machine_code()("symfb_call_core"))
        self._memory = Memory()
        self._live = self._memory.zeros((), CORE)
        self.address = self._live.ctypes.data
        self._lay_out_tables(controller.design)
        self._lay_out_parts(controller.design)
        self._lay_out_shadow()
        self._tables: tuple[object, ...] = (None,)  # These must live while the core plays them.
        self._depth = 0  # of nested `editing` blocks
        self._controller = LiveController(controller)
        self._exchange = Exchange(self._mirror, self._controller.mirror)
        self.forget_frames()
        self._point_at_controller()

    # Any thread may call these.

    def connect(self, outlets: Values, orbit_scale: Floats, kick_scale: Floats) -> None:
        """Say where writes go, and what the ring's units are in the matrix's. Do this first."""
        self._bpms["scale"] = orbit_scale
        self._correctors["scale"] = kick_scale
        fill(self._live["outlets"], **outlets)
        self._history.view(np.uint8)[:] = 0  # A page's first use takes longer than a frame.

    def frame(
        self, values: Floats, now: float, *, valid: bool = True, stamp: float = math.nan
    ) -> None:
        """Take a frame: its counter, and then the BPMs. `stamp` is its time in Unix seconds."""
        self._live["frame"]["stamp"] = stamp
        self._give(Operation.FRAME if valid else Operation.INVALID_FRAME, values, now=now)

    def echo(self, kicks: Floats, now: float, part: slice = slice(None)) -> None:
        """Take this part of the ring's setpoints, with NaN for any that cannot be read."""
        own = range(len(self._correctors))[part]
        readable = kicks if len(kicks) == len(own) else np.full(len(own), math.nan)
        self._give(Operation.ECHO, readable, own.start, now)

    def current(self, value: float | None) -> None:
        """Take the beam current. It is NaN if it cannot be read, and None if its PV is lost."""
        self._give(Operation.CURRENT, np.array([] if value is None else [value]))

    def signal(self, index: int, value: float) -> None:
        """Take the value of one of the site's signals, or NaN if it cannot be read."""
        self._give(Operation.SIGNAL, np.array([value]), range(len(self.mode.site.signals))[index])

    def add_pending(self, count: int) -> None:
        """Count news for the supervisor, or with −1 say that it has handled news or a stop.

        Nothing moves while any is pending. When this returns, a frame that was under way has ended.
        """
        self._call(Operation.ADD_PENDING, index=count)

    def forget_frames(self) -> None:
        """The frames' source is gone, and may count from anywhere when it comes back."""
        self._call(Operation.FORGET_FRAMES)

    def cursor(self, back: int = 0) -> Cursor:
        """A cursor that reads the frames from now on, after up to `back` of the latest."""
        return Cursor(self._history, self._counts, min(back, len(self._history)))

    @property
    def frames_taken(self) -> int:
        """How many frames have been whole and new."""
        return sum(self._counts())

    # The rest is for the supervisor's thread alone.

    @property
    def controller(self) -> Controller:
        """The shadow of the controller in force. Change it only while `editing`."""
        return self._controller.shadow

    @property
    def design(self) -> Design:
        return self.controller.design

    @contextmanager
    def editing(self) -> Iterator[CoreState]:
        """Bring the shadow up to date, and put what the block changes into the core all at once.

        Frames go on meanwhile. A word that both change ends as the block has it. Blocks may be
        nested, and if the outermost raises, none of the changes go in.
        """
        self._synchronise(pull=True)
        # This also keeps the controller in force alive for as long as the core may use it.
        before = self._controller, self._exchange
        self._depth += 1
        try:
            yield self.shadow
        except BaseException:
            self._depth -= 1
            if not self._depth:
                self._controller, self._exchange = before
                for mirror in self._exchange.mirrors:
                    mirror.discard_edits()
                self._synchronise(pull=True)
            raise
        self._depth -= 1
        self._synchronise(pull=False)

    def snapshot(self) -> Snapshot:
        """The core's state now, or while `editing`, the shadow's."""
        self._synchronise(pull=True)
        return Snapshot(self._shadow_words.copy(), self.mode.site)

    def set(self, part: str, **values: float) -> None:
        """Set fields of one part's record: at once, or while `editing`, at the block's end."""
        shadow, base = self._shadow_records[part], self._base_records[part]
        for name, value in values.items():
            shadow[name] = value
            # The shadow may have had this value while the core has not, so it must look changed.
            base[name].view(np.int64)[:] = ~shadow[name].view(np.int64)
        self._synchronise(pull=False)

    def step(self, now: float) -> None:
        """Make the next write from the latest frame, without waiting for another."""
        self._call(Operation.STEP, now=now)

    def take_stops(self) -> list[Fault]:
        """Why the core has stopped since the last call. Each counts as pending."""
        faults = []
        for _ in range(int(self._live["stops"]["count"])):
            copy = np.empty(len(self._shadow_words) + 1, np.int64)
            self._call(Operation.TAKE_STOP, copy.ctypes.data)
            faults.append(Snapshot(copy[:-1], self.mode.site).stop_fault())
        return faults

    def use(self, controller: Controller) -> None:
        """Put another controller in force. Let it take over in the same `editing` block.

        With another whole delay, the frames that pass meanwhile are lost to it: see `add_pending`.
        """
        with self.editing():
            old, new = self._controller, LiveController(controller)
            is_alike = controller.design.loop.whole_delay == self.design.loop.whole_delay
            transfers = new.transfers_from(old) if is_alike else None
            self._exchange = Exchange(self._mirror, new.mirror, transfers=transfers)
            self._controller = new
            self._point_at_controller()

    def excite(self, stage: int, table: NDArray[np.float32], frames: int, level: float) -> int:
        """Play a table at a stage's actuators. Return the counter of its first frame."""
        actuators = self.design.actuators
        with self.editing() as shadow:
            start: int = shadow.frame.counter + 1
            self.set("excitation", table=table.ctypes.data, rows=len(table), level=level)
            self.set("excitation", first=actuators.spans[stage].start, count=table.shape[1])
            self.set("excitation", hold=actuators.periods[stage], start=start, frames=frames)
            self.set("excitation", active=True)
        self._tables = self._tables[-1], table  # An outer block may yet have to put it in.
        return start

    def note_closed_stages(self) -> None:
        """Call this when one of the controller's stages has been opened or closed."""
        actuators = self.design.actuators
        used = actuators.used & actuators.each(self.controller.closed_stages)
        with self.editing() as shadow:
            shadow.correctors["used"] = used
            self.set("growth", slow_array_open=not used[self.design.slowest_span].any())

    def forget_writes(self, now: float) -> None:
        """Start the next writes from the setpoints that the ring reports."""
        with self.editing() as shadow:
            self.adopt(np.ones(len(shadow.correctors), bool))
            self.set("writes", kept=1, unconfirmed=0, echo_due_since=now)

    def adopt(self, correctors: Mask) -> None:
        """Take these correctors' setpoints for our own. Others may have set them meanwhile."""
        with self.editing() as shadow:
            table = shadow.correctors
            table["commanded"][correctors] = table["reported"][correctors]
            table["ours"][correctors] = table["known"][correctors]
            table["adopting"] |= correctors
            self.set("writes", adopting=True)

    def _lay_out_tables(self, design: Design) -> None:
        actuators, limits = design.actuators, self.limits
        self._bpms = bpms = self._table(BPM, design.response.bpms)
        bpms["reading"] = math.nan
        bpms["least_step"] = math.inf
        bpms["scale"] = 1
        bpms["jump_limit"] = bpms["threshold"] = limits.jump_limits(len(bpms))
        self._correctors = correctors = self._table(CORRECTOR, actuators.count)
        correctors["watched"] = True
        correctors["scale"] = 1
        correctors["separate"] = actuators.each(self.mode.separate_correctors)
        correctors["stage"] = actuators.each(range(len(design.stages)))
        correctors["tolerance"] = limits.kick_tolerance
        correctors["low"], correctors["high"] = limits.bounds(actuators.count)
        correctors["step_limit"] = limits.step_limits(actuators.count)
        correctors["lowest"], correctors["highest"] = math.inf, -math.inf
        correctors["move_time"] = -math.inf
        periods = actuators.each(actuators.periods)
        correctors["write_seconds"] = np.where(periods > 1, periods / design.loop.sample_hz, 0)
        self._write = Write(correctors["output"], correctors["to_write"])

    def _table(self, layout: TableLayout, devices: int) -> Table:
        words = self._memory.zeros((len(layout.columns), layout.pitch), np.int64)
        return Table(layout, words[:, :devices])

    def _lay_out_parts(self, design: Design) -> None:
        """Fill in what no other design changes."""
        live, memory, limits, mode = self._live, self._memory, self.limits, self.mode
        bpms, correctors = len(self._bpms), len(self._correctors)
        rows = history_length(design.loop, limits)
        self._history = memory.zeros(rows, history_row(bpms, correctors))
        self.tally: Words = memory.zeros(TALLY_WORDS, np.int64)
        fill(live, bpms=self._bpms.words.ctypes.data, bpm_count=bpms)
        fill(live, correctors=self._correctors.words.ctypes.data, corrector_count=correctors)
        fill(live, mutex=memory.mutex(), tally=self.tally.ctypes.data)
        fill(live, timespec=memory.zeros(2).ctypes.data)
        fill(live["control"], on_request=mode.clock.awaits_answers)
        fill(live["frame"], **frame_fields(design, mode))
        fill(live["readings"], **readings_fields(design, limits))
        fill(live["interlocks"], **interlock_fields(limits, mode, memory))
        fill(live["fields"], **lay_out_fields(design, mode.clock, memory))
        fill(live["guard"], change=self._bpms["change"].ctypes.data)
        fill(live["guard"], equations=memory.zeros(EQUATIONS).ctypes.data)
        fill(live["model"], partial=memory.zeros(padded_rows(bpms), np.float32).ctypes.data)
        fill(
            live["steering"],
            error=self._bpms["error"].ctypes.data,
            output=self._correctors["output"].ctypes.data,
        )
        fill(live["growth"], factor=limits.growth_factor, floor=limits.growth_floor)
        fill(live["excitation"], kicks=memory.zeros(correctors).ctypes.data)
        fill(live["writes"], **write_fields(design, mode, memory))
        fill(live["history"], rows=self._history.ctypes.data, row_count=rows)

    def _lay_out_shadow(self) -> None:
        live = [
            self._live.reshape(1).view(np.int64),
            *self._bpms.words[: BPM.shared],
            *self._correctors.words[: CORRECTOR.shared],
        ]
        self._shadow_words = np.concatenate(live)
        shadows = np.split(self._shadow_words, np.cumsum(list(map(len, live)))[:-1])
        self._mirror = Mirror(list(map(Region, live, shadows)))
        self.shadow = CoreState(self._shadow_words)
        self._shadow_records = self._shadow_words[: len(live[0])].view(CORE)
        self._base_records = self._mirror.base[: len(live[0])].view(CORE)
        copies = self._memory.zeros((MOST_STOPS, len(self._shadow_words) + 1), np.int64)
        fill(self._live["stops"], regions=self._mirror.table.ctypes.data, region_count=len(live))
        fill(self._live["stops"], copies=copies.ctypes.data, copy_words=copies.shape[1])

    def _point_at_controller(self) -> None:
        """Fill in what depends on the design in force."""
        design, native = self.design, self._controller.native
        limits, clock = self.limits, self.mode.clock
        with self.editing() as shadow:
            shadow.bpms["used"] = in_use(design.gain.bpms)
            model, fields = model_fields(design, clock, limits.jump_limit)
            self.set("model", **model)
            self.set("fields", **fields)
            self.set("guard", **guard_fields(design, limits, clock, shadow.model.frames))
            self.set("steering", **steering_fields(design, native, limits, clock))
            self.note_closed_stages()

    def _synchronise(self, *, pull: bool) -> None:
        if not self._depth:
            self._exchange.record["pull"] = pull
            self._call(Operation.EXCHANGE, self._exchange.address)

    def _counts(self) -> tuple[int, int]:
        counts = (ctypes.c_int64 * 2)()
        self._call(Operation.COUNTS, ctypes.addressof(counts))
        return counts[0], counts[1]

    def _give(self, operation: Operation, values: Floats, index: int = 0, now: float = 0) -> None:
        values = np.ascontiguousarray(values, np.float64)
        self._call(operation, values.ctypes.data, values.size, index, now)

    def _call(
        self, operation: Operation, place: int = 0, count: int = 0, index: int = 0, now: float = 0
    ) -> None:
        if self._function(self.address, operation, place, count, index, now):
            self._on_write(self._write)
