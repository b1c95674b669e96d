"""All planes in compiled code, and the thread that runs them."""

import ctypes
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sim_ioc.model import Ring
from sim_ioc.wire import memory as m
from sim_ioc.wire.build import ring_address
from sim_ioc.wire.memory import Operation
from sim_ioc.wire.plane import CompiledPlane
from sim_ioc.wire.settings import FORMATS, STAGES, WireSettings
from symfb.checks import PLANES
from symfb.errors import InputError, SettingError
from symfb.hosting.process import ask_for_real_time
from symfb.native.memory import SO_TIMESTAMPNS, Memory, fill

log = logging.getLogger(__name__)

_FUNCTION = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 7)
_PR_SET_TIMERSLACK = 29
_MOST_LIBERAS, _MOST_VALUES = 256, 65507 // 8


class CompiledRing:
    """Each plane starts at frame 0. Nothing is sent until it is `connected`."""

    def __init__(self, rings: dict[str, Ring], settings: WireSettings) -> None:
        self._settings, self._memory = settings, (memory := Memory())
        self._head, self._records = memory.zeros(1, m.HEAD), memory.zeros(len(rings), m.PLANE)
        self._stopping = memory.zeros(1, np.int64)
        self.planes = {
            name: CompiledPlane(ring, self._records[index : index + 1], self._exchange)
            for index, (name, ring) in enumerate(rings.items())
        }
        for index, name in enumerate(rings):
            self._lay_out_datagrams(name, self._records[index : index + 1])
        self._check()
        fill(
            self._head,
            period=1e9 / next(iter(rings.values())).settings.sample_hz,
            planes=len(rings),
            plane_table=self._records.ctypes.data,
            format=FORMATS.index(settings.frame_format),
            packet=memory.zeros((_MOST_LIBERAS, 4), np.int32).ctypes.data,
            mutex=memory.mutex(),
            clock=memory.zeros(2, np.int64).ctypes.data,
            spins=settings.busy_wait,
            stopping=self._stopping.ctypes.data,
        )
        self._function = _FUNCTION(ring_address())
        self.advance()
        self._records["unanswered_before"] = 0
        for plane in self.planes.values():
            plane.clear_tally()

    def advance(self, frames: int = 1) -> None:
        """Make one frame, after skipping the others. It is for when the thread does not run."""
        self._call(Operation.ADVANCE, frames)

    @contextmanager
    def connected(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(fill, self._records, socket=-1)
            for index, name in enumerate(self.planes):
                udp = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                self._connect(name, self._records[index : index + 1], udp)
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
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
        self._call(Operation.RUN)

    def _call(
        self, operation: int, size: int = 0, place: int = 0, old: int = 0, new: int = 0
    ) -> None:
        self._function(self._head.ctypes.data, operation, size, place, old, new)

    def _exchange(self, place: NDArray[Any], values: ArrayLike | None) -> NDArray[Any]:
        old = np.empty(place.shape, place.dtype)
        new = None if values is None else np.full(place.shape, values, place.dtype)
        addresses = place.ctypes.data, old.ctypes.data, 0 if new is None else new.ctypes.data
        self._call(Operation.EXCHANGE, old.nbytes, *addresses)
        return old

    def _lay_out_datagrams(self, name: str, record: NDArray[np.void]) -> None:
        memory, plane = self._memory, self.planes[name]
        counts = plane.arrays["count"] * [
            stage in (self._settings.stages or STAGES) for stage in STAGES
        ]
        plane.arrays["carried"] = counts > 0
        answer_values = 1 + counts.sum()
        messages = memory.messages(8 * (answer_values + 1))  # with room to see that one is too long
        frame = memory.zeros(answer_values + plane.response.bpms)
        fill(record, axis=PLANES.index(name), messages=messages)
        fill(record, frame=frame.ctypes.data, frame_values=len(frame))

    def _check(self) -> None:
        settings, bpms = self._settings, self._records["bpms"]
        for stage in settings.stages:
            if not any(one.arrays["count"][STAGES.index(stage)] for one in self.planes.values()):
                raise SettingError("stages", f"has {stage}, which the ring lacks: give --{stage}")
        if settings.frame_format != "plain":
            if bpms.max() > _MOST_LIBERAS:
                problem = f"holds at most {_MOST_LIBERAS} BPMs, not {bpms.max()}"
                raise SettingError("frame_format", f"{settings.frame_format} {problem}")
            if bpms.min() != bpms.max():
                problem = f"needs the same BPMs in both planes, not {bpms[0]} and {bpms[1]}"
                raise SettingError("frame_format", f"{settings.frame_format} {problem}")
        if (values := self._records["frame_values"].max()) > _MOST_VALUES:
            raise InputError(f"a datagram holds at most {_MOST_VALUES} values, not {values}")

    def _connect(self, name: str, record: NDArray[np.void], udp: socket.socket) -> None:
        settings, axis = self._settings, PLANES.index(name)
        here = settings.kicks_at[0], settings.kicks_at[1] + axis
        host, port = settings.frames_to[0], settings.frames_to[1] + axis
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
        fill(record, socket=udp.fileno())
        arrays = zip(STAGES, self.planes[name].arrays, strict=True)
        carried = ", ".join(f"{one['count']} {stage}" for stage, one in arrays if one["carried"])
        log.info("%s: frames to %s:%d, kicks (%s) at %s:%d", name, host, port, carried, *here)
