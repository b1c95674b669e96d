"""The planes' frames and kicks as datagrams, on a thread that runs no Python."""

import ctypes
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from sim_ioc import layout
from sim_ioc.layout import BINS_PER_E, Operation
from sim_ioc.ring import Ring
from sim_ioc.settings import ARRAYS, FORMATS, DatagramSettings
from symfb.checks import PLANES
from symfb.errors import InputError, SettingError
from symfb.hosting.process import ask_for_real_time
from symfb.native.memory import SO_TIMESTAMPNS, Memory, fill

log = logging.getLogger(__name__)

_PR_SET_TIMERSLACK = 29
_MOST_LIBERAS = 256
_MOST_VALUES = 65507 // 8


class Tally(NamedTuple):
    """How a plane's frames were answered, as `Answers-Mon`. The latencies start as NaN."""

    sent: int
    answered: int
    never_answered: int
    late: int
    median_us: float
    p99_us: float
    p999_us: float
    skipped: int
    refused: int

    @classmethod
    def of(cls, record: Any) -> "Tally":
        sent = int(record["sent"])
        answered = int(record["answered"])
        bins = np.searchsorted(record["bins"].cumsum(), answered * np.array([0.5, 0.99, 0.999]))
        median, p99, p999 = np.exp((bins + 0.5) / BINS_PER_E) / 1000 if answered else [np.nan] * 3
        never = sent - answered - int(record["awaited"])
        late, skipped, refused = (int(record[name]) for name in ("late", "skipped", "refused"))
        return cls(sent, answered, never, late, median, p99, p999, skipped, refused)


class Sender:
    """Makes the planes' frames from now on. Nothing is sent until it is `connected`.

    Args:
        rings: Each plane's ring, by `x` or `y`. They have the same rate.
        settings: Where the datagrams go, and what they carry.
    """

    def __init__(self, rings: dict[str, Ring], settings: DatagramSettings) -> None:
        self.rings = rings
        self._settings = settings
        self._memory = memory = Memory()
        self._record = memory.zeros(1, layout.SENDER)
        self._stopping = memory.zeros(1, np.int64)
        self._tallies = {name: memory.zeros(1, layout.TALLY) for name in rings}
        first = next(iter(rings.values()))
        for name, ring in rings.items():
            self._lay_out(name, ring)
            ring.share_lock(first)
        self._check()
        fill(
            self._record,
            period=1e9 / first.settings.sample_hz,
            planes=len(rings),
            plane_table=memory.holding(
                [one.record.ctypes.data for one in rings.values()], np.int64
            ),
            format=FORMATS.index(settings.frame_format),
            packet=memory.zeros((_MOST_LIBERAS, 4), np.int32).ctypes.data,
            mutex=first.record["mutex"][0],
            clock=memory.zeros(2, np.int64).ctypes.data,
            busy_wait=settings.busy_wait,
            stopping=self._stopping.ctypes.data,
        )

    def advance(self, frames: int = 1) -> None:
        """Send one frame, after skipping the others. It is for when the thread does not run."""
        layout.entry()(self._record.ctypes.data, Operation.SEND, frames, 0, 0, 0)

    def tally(self, plane: str) -> Tally:
        return Tally.of(self.rings[plane].exchange(self._tallies[plane])[0])

    def clear_tally(self, plane: str) -> None:
        self.rings[plane].exchange(self._tallies[plane], np.zeros(1, layout.TALLY))

    @contextmanager
    def connected(self) -> Iterator[None]:
        """A context in which each plane has its socket."""
        with ExitStack() as stack:
            for name, ring in self.rings.items():
                udp = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                stack.callback(fill, ring.record, socket=-1)
                self._connect(name, ring, udp)
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        """A context in which a thread sends the frames on time."""
        thread = threading.Thread(target=self._run, name="frames", daemon=True)
        self._stopping[0] = 0
        thread.start()
        try:
            yield
        finally:
            self._stopping[0] = 1
            thread.join()

    def _run(self) -> None:
        for warning in ask_for_real_time(self._settings.priority, self._settings.cpu):
            log.warning("%s", warning)
        # An ordinary thread's sleep is otherwise rounded up by 50 µs.
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1))
        layout.entry()(self._record.ctypes.data, Operation.RUN, 0, 0, 0, 0)

    def _lay_out(self, name: str, ring: Ring) -> None:
        memory = self._memory
        counts = ring.arrays["count"] * np.isin(ARRAYS, self._settings.stages or ARRAYS)
        ring.arrays["in_datagrams"] = counts > 0
        answer_values = 1 + counts.sum()
        frame = memory.zeros(answer_values + ring.response.bpms)
        fill(
            ring.record,
            axis=PLANES.index(name),
            messages=memory.messages(8 * (answer_values + 1)),  # A longer answer then shows.
            frame=frame.ctypes.data,
            frame_values=len(frame),
            tally=self._tallies[name].ctypes.data,
            sent_table=memory.zeros(layout.COUNTERS, layout.SENT).ctypes.data,
        )

    def _check(self) -> None:
        settings = self._settings
        records = np.concatenate([ring.record for ring in self.rings.values()])
        bpms = records["bpms"]
        for stage in settings.stages:
            if not any(one.arrays["count"][ARRAYS.index(stage)] for one in self.rings.values()):
                raise SettingError("stages", f"has {stage}, which the ring lacks: give --{stage}")
        if settings.frame_format != "plain":
            if bpms.max() > _MOST_LIBERAS:
                problem = f"holds at most {_MOST_LIBERAS} BPMs, not {bpms.max()}"
                raise SettingError("frame_format", f"{settings.frame_format} {problem}")
            if bpms.min() != bpms.max():
                problem = f"needs the same BPMs in both planes, not {bpms[0]} and {bpms[1]}"
                raise SettingError("frame_format", f"{settings.frame_format} {problem}")
        if (values := records["frame_values"].max()) > _MOST_VALUES:
            raise InputError(f"a datagram holds at most {_MOST_VALUES} values, not {values}")

    def _connect(self, name: str, ring: Ring, udp: socket.socket) -> None:
        settings = self._settings
        axis = PLANES.index(name)
        here = settings.kicks_at[0], settings.kicks_at[1] + axis
        host = settings.frames_to[0]
        port = settings.frames_to[1] + axis
        udp.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        try:
            udp.bind(here)
        except OSError as error:
            problem = f"cannot listen at {here[0]}:{here[1]} for {name}: {error.strerror}"
            raise SettingError("kicks_at", problem) from error
        try:
            udp.connect((host, port))  # The kernel then drops what comes from elsewhere.
        except OSError as error:
            problem = f"cannot reach {host} from {here[0]}: {error.strerror}"
            raise SettingError("frames_to", problem) from error
        fill(ring.record, socket=udp.fileno())
        arrays = zip(ARRAYS, ring.arrays, strict=True)
        carried = ", ".join(
            f"{one['count']} {stage}" for stage, one in arrays if one["in_datagrams"]
        )
        log.info("%s: frames to %s:%d, kicks (%s) at %s:%d", name, host, port, carried, *here)
