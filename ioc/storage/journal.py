"""One plane's events on disk: a text file that people can read, with one older file behind it."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from symfb.cli.output import one_line

TRIPPED = "TRIPPED: "
MOST_BYTES = 2_000_000  # of each of the two files

_TITLE = "# symfb journal, format version 1: time, times so far, event"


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
        """Yield the events, the oldest first. A line that a crash has damaged is left out."""
        for path in (self._older, self.path):
            with suppress(OSError), path.open(encoding="utf-8", errors="replace") as file:
                for line in file:
                    with suppress(ValueError, OverflowError):
                        when, times, text = line.rstrip("\n").split("\t", 2)
                        yield Event(datetime.fromisoformat(when).timestamp(), text, int(times))

    def append(self, events: Iterable[Event]) -> None:
        if self.path.exists() and self.path.stat().st_size >= self._most_bytes:
            self.path.replace(self._older)
        with self.path.open("a+b") as file:
            lines = [_line(event) for event in events]
            if not file.tell():
                lines.insert(0, _TITLE)
            elif os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":  # A write was cut off.
                lines.insert(0, "")
            file.write("".join(f"{line}\n" for line in lines).encode(errors="replace"))
            file.flush()
            os.fsync(file.fileno())


def _line(event: Event) -> str:
    when = datetime.fromtimestamp(event.time).astimezone().isoformat(timespec="milliseconds")
    return f"{when}\t{event.times}\t{one_line(event.text)}"
