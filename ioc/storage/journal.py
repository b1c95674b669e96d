"""One plane's events on disk: a text file that people can read, with one older file behind it."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from ioc.storage.folder import new_path
from symfb.cli.output import one_line

TRIPPED = "TRIPPED: "
MOST_BYTES = 2_000_000  # of each of the two files

_TITLE = "# symfb journal, format version 1: time, times so far, event"
_KEPT = "The journal has lines that are not in its format: it is kept as {}"


class Event(NamedTuple):
    """`time` is the Unix time at which it last happened."""

    time: float
    text: str
    times: int = 1

    @property
    def is_trip(self) -> bool:
        return self.text.startswith(TRIPPED)

    def line(self, style: str) -> str:
        return f"{time.strftime(style, time.localtime(self.time))} {self.text}"


class Journal:
    """A repeated event is written again now and then, with its count. The later line holds."""

    def __init__(self, folder: Path, plane: str, most_bytes: int = MOST_BYTES) -> None:
        self.path = folder / f"{plane}-journal.txt"
        self._older = folder / f"{plane}-journal-older.txt"
        self._most_bytes = most_bytes

    def read(self) -> Iterator[Event]:
        """Yield the events, the oldest first. A line that a crash has damaged is left out.

        A file with more such lines, as a spreadsheet saves it, is kept under another name, where
        newer events cannot replace it. A last event says so.
        """
        notices = []
        for path in (self._older, self.path):
            with suppress(OSError):
                lines = path.read_text("utf-8", "replace").split("\n")
                found = [_event(line) for line in lines if line not in ("", _TITLE)]
                events = [event for event in found if event]
                yield from events
                if len(found) - len(events) > 1:
                    kept = path.replace(new_path(path.parent, f"{path.stem}-unread", ".txt"))
                    notices.append(Event(time.time(), _KEPT.format(kept.name)))
                    _append(path, events)
        if notices:
            with suppress(OSError):
                self.append(notices)
        yield from notices

    def append(self, events: Iterable[Event]) -> None:
        if self.path.exists() and self.path.stat().st_size >= self._most_bytes:
            self.path.replace(self._older)
        _append(self.path, events)


def _append(path: Path, events: Iterable[Event]) -> None:
    with path.open("a+b") as file:
        lines = [_line(event) for event in events]
        if not file.tell():
            lines.insert(0, _TITLE)
        elif os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":  # A write was cut off.
            lines.insert(0, "")
        file.write("".join(f"{line}\n" for line in lines).encode(errors="replace"))
        file.flush()
        os.fsync(file.fileno())


def _event(line: str) -> Event | None:
    try:
        when, times, text = line.split("\t", 2)
        return Event(datetime.fromisoformat(when).timestamp(), text, int(times))
    except (ValueError, OverflowError):
        return None


def _line(event: Event) -> str:
    when = datetime.fromtimestamp(event.time).astimezone().isoformat(timespec="milliseconds")
    return f"{when}\t{event.times}\t{one_line(event.text)}"
