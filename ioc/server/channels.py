"""What the IOC asks of a server, whichever library it is made with.

A client's write never sets a channel. It goes to a handler, and the channel then shows what the
loop made of it. Fields are read-only, so no client can widen a limit through one.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ioc.pvs import Severity
from ioc.server.records import Cause, Record, Values

_EPICS_EPOCH = 631_152_000
_LAST_SECOND = _EPICS_EPOCH + 2**32 - 1
_NUDGE_SECONDS = 1e-5


class Write(NamedTuple):
    """With an `objection`, the server has refused it already. It may then not know the values."""

    user: str
    host: str
    values: Values | None
    objection: str = ""


class Channel(ABC):
    """What a record shows. Its `handler` raises if it refuses a write."""

    handler: Callable[[Write], Awaitable[None]]

    def __init__(self, record: Record) -> None:
        self.record, self.values = record, record.blank
        self.severity, self.cause, self._time = Severity.NONE, Cause.NO_ALARM, time.time()
        self._shown: tuple[object, Severity] = None, Severity.NONE
        self._source_time = math.nan

    @property
    def stamp(self) -> tuple[int, int]:
        """Seconds since 1990, and nanoseconds."""
        seconds, fraction = divmod(self._time, 1)
        return int(seconds) - _EPICS_EPOCH, int(1e9 * fraction)

    async def show(
        self, value: Any, severity: Severity = Severity.NONE, source_time: float = math.nan
    ) -> None:
        """Post a value, unless monitors have it already."""
        shown = value if isinstance(value, str | tuple) else np.asarray(value).tobytes(), severity
        if shown == self._shown:
            return
        self._shown, self.values = shown, self.record.encode(value)
        self.severity, self.cause = self.record.alarm(self.values, severity)
        if not _EPICS_EPOCH < source_time < _LAST_SECOND:
            self._time = time.time()
        elif source_time == self._source_time:  # An archiver drops an update with the last's time.
            self._time += _NUDGE_SECONDS
        else:
            self._time = source_time
        self._source_time = source_time
        await self.post()

    async def invalidate(self) -> None:
        """Keep the last value, with an INVALID alarm until the next is shown."""
        self.severity, self.cause = Severity.INVALID, Cause.STATE
        self._shown = None, Severity.INVALID
        self._time = time.time()
        await self.post()

    @abstractmethod
    async def post(self) -> None:
        """Tell monitors of what has changed, as far as their masks ask for it."""

    @abstractmethod
    async def post_again(self) -> None:
        """A check box that was clicked in vain goes back only when its monitor says so."""


class Server(Protocol):
    def add(self, record: Record) -> Channel: ...

    async def serve(self, port: int, work: Callable[[], Awaitable[object]]) -> None:
        """Until a signal comes. `work` starts once clients can connect, and its failure ends it."""
