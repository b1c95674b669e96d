"""What the IOC asks of a server, whichever library it is made with, and the log of writes.

A client's write never sets a channel. It goes to a handler, and the channel then shows what the
loop made of it. Fields are read-only, so no client can widen a limit through one.
"""

import json
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ioc.pvs import Severity
from ioc.server.records import Cause, Record, Values, words_of
from symfb.cli.output import one_line

log = logging.getLogger(__name__)

_EPICS_EPOCH = 631_152_000  # the start of 1990, in Unix time
_LAST_SECOND = _EPICS_EPOCH + 2**32 - 1
_NUDGE_SECONDS = 1e-5
_PLAIN = str, tuple, int  # Others are compared by their bytes, so that NaN equals NaN.
_MOST_LOGGED_VALUES = 8
_MOST_LOGGED_LETTERS = 200


class Write(NamedTuple):
    """A client's write. With an `objection` the server has refused it, and may lack its values."""

    user: str
    host: str
    values: Values | None
    objection: str = ""


class Channel(ABC):
    """A record's present value, alarm and time stamp. Its `handler` raises to refuse a write."""

    handler: Callable[[Write], Awaitable[None]]

    def __init__(self, record: Record) -> None:
        self.record = record
        self.values = record.blank
        self.severity = Severity.NONE
        self.cause = Cause.NO_ALARM
        self._time = time.time()
        self._source_time = math.nan
        self._latest: tuple[object, Severity] | None = None

    @property
    def stamp(self) -> tuple[int, int]:
        """The seconds since 1990, and the nanoseconds."""
        seconds, fraction = divmod(self._time, 1)
        return int(seconds) - _EPICS_EPOCH, int(1e9 * fraction)

    def update(
        self, value: Any, severity: Severity = Severity.NONE, source_time: float = math.nan
    ) -> bool:
        """Take a PV's value, and return whether it has changed and must be posted.

        Args:
            value: As the PV's declaration gives it.
            severity: The declared alarm. An alarm limit may raise it.
            source_time: The Unix time at which the BPMs took the value, or NaN for now.
        """
        latest = value if isinstance(value, _PLAIN) else np.asarray(value).tobytes(), severity
        if latest == self._latest:
            return False
        self.values = self.record.encode(value)
        self.severity, self.cause = self.record.alarm(self.values, severity)
        self._latest = latest
        if not _EPICS_EPOCH < source_time < _LAST_SECOND:
            self._time = time.time()
        elif source_time == self._source_time:  # An archiver drops an update that repeats a time.
            self._time += _NUDGE_SECONDS
        else:
            self._time = source_time
        self._source_time = source_time
        return True

    def invalidate(self) -> None:
        """Keep the last value, with an INVALID alarm until the next update."""
        self.severity = Severity.INVALID
        self.cause = Cause.STATE
        self._time = time.time()
        self._latest = None

    @abstractmethod
    async def post(self) -> None:
        """Tell monitors of what has changed, as far as their masks ask for it."""

    @abstractmethod
    async def post_again(self) -> None:
        """Repeat the value, so that a widget whose write was refused goes back to it."""


class Server(Protocol):
    """A way to serve records: caproto, or EPICS base."""

    def add(self, record: Record) -> Channel:
        """Add a record, before `serve` is called."""

    async def serve(self, port: int, work: Callable[[], Awaitable[object]]) -> None:
        """Serve until a signal comes or `work` fails. `work` starts once clients can connect."""


def log_write(
    name: str, write: Write, old: Values | None, states: tuple[str, ...] = (), refusal: str = ""
) -> None:
    """Log one line for a write. All that the client chose is quoted, so it can forge no line.

    Args:
        name: The PV's full name.
        write: What the client sent.
        old: The PV's values before the write, if they are known.
        states: An enum's labels.
        refusal: Why the write was refused, or nothing if it was accepted.
    """
    who = f"user={_quoted(write.user)} host={_quoted(write.host)}"
    outcome = f"refused: {one_line(refusal)}" if refusal else "accepted"
    level = logging.WARNING if refusal else logging.INFO
    change = _change(old, write.values, states)
    log.log(level, "write %s %s %s %s", _quoted(name), who, change, outcome)


def _change(old: Values | None, new: Values | None, states: tuple[str, ...]) -> str:
    """List every entry of an array that changes, so that the log suffices to undo the write."""
    is_text = old is not None and old.dtype.kind == "S"
    before = _entries(old, states, is_text=is_text)
    after = _entries(new, states, is_text=is_text)
    if len(before) == len(after) > 1:
        changed = [index for index, entry in enumerate(before) if entry != after[index]]
        olds = ",".join(before[index] for index in changed)
        news = ",".join(after[index] for index in changed)
        return f"at=[{','.join(map(str, changed))}] old=[{olds}] new=[{news}]"
    return f"old={_listed(before)} new={_listed(after)}"


def _entries(values: Values | None, states: tuple[str, ...], *, is_text: bool) -> list[str]:
    if values is None:
        return ["unknown"]
    if values.dtype.kind == "S":
        return list(map(_quoted if is_text else _number_or_quoted, words_of(values)))
    return [
        _quoted(states[int(value)]) if value in range(len(states)) else _number(value)
        for value in values.tolist()
    ]


def _number_or_quoted(word: str) -> str:
    """caput sends numbers as text."""
    try:
        return _number(float(word))
    except ValueError:
        return _quoted(word)


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _listed(entries: list[str]) -> str:
    if len(entries) == 1:
        return entries[0]
    shown = entries[:_MOST_LOGGED_VALUES]
    if len(entries) > len(shown):
        shown.append(f"...{len(entries) - len(shown)} more")
    return f"[{','.join(shown)}]"


def _quoted(text: str) -> str:
    return json.dumps(text[:_MOST_LOGGED_LETTERS])
