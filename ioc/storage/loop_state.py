"""What the loops were doing, kept over a restart: the mode, the closed loops, the feed-forward."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from ioc.rearranging import kick_factor
from ioc.storage.folder import Header, with_room
from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.files import decode_text, reading, writing
from symfb.response import Response
from symfb.schema import Finite

_File = TypeVar("_File", bound=Header)


class ChosenMode(Header, kw_only=True):
    format: str = "symfb mode"
    version: int = 1
    name: str


class ClosedLoop(Header, kw_only=True):
    """A loop that was closed, and that no operator has opened or reset since.

    Attributes:
        mode: The lattice mode.
        may_resume: False once it has tripped for anything but a beam loss.
        resumes: The Unix times at which it has closed by itself since an operator last did.
        error: The orbit error that it had left at each BPM, if that is known.
    """

    format: str = "symfb closed loop"
    version: int = 1
    mode: str = ""
    may_resume: bool = False
    resumes: tuple[Finite, ...] = ()
    error: tuple[Finite, ...] = ()


def read_mode(folder: Path) -> str:
    """Return the name of the mode that was last chosen, or nothing."""
    path = folder / "mode.json"
    return _read(path, ChosenMode).name if path.exists() else ""


def write_mode(folder: Path, name: str) -> None:
    _write(folder / "mode.json", ChosenMode(name=name))


class ClosedLoopFile:
    """The file exists while a plane's loop ought to be closed. Even a full disk can remove it."""

    def __init__(self, folder: Path, plane: str) -> None:
        self._path = folder / f"{plane}-closed.json"

    def read(self) -> ClosedLoop | None:
        try:
            return _read(self._path, ClosedLoop) if self._path.exists() else None
        except InputError:
            return ClosedLoop()

    def write(self, loop: ClosedLoop | None) -> bool:
        """Return whether it was written. If not, it is left empty, which lets no loop close."""
        try:
            if loop:
                _write(self._path, loop)
            else:
                self._path.unlink(missing_ok=True)
        except (InputError, OSError):
            with suppress(OSError):
                self._path.write_bytes(b"")
            return False
        return True


class FeedForward(Header, kw_only=True):
    """The kicks that the correctors contain for another program, by the correctors' names."""

    format: str = "symfb feed-forward"
    version: int = 1
    unit: str
    kicks: dict[str, Finite]


def read_feed_forward(
    folder: Path, plane: str, like: Response, former_names: Sequence[Sequence[str]]
) -> Floats:
    """Return the last feed-forward, so that the next write moves the correctors by its change."""
    path = folder / f"{plane}-feed-forward.json"
    stored = _read(path, FeedForward) if path.exists() else None
    if not (stored and any(stored.kicks.values())):
        return np.zeros(like.correctors)
    kicks = [
        next((stored.kicks[name] for name in (label, *former[::-1]) if name in stored.kicks), 0.0)
        for label, former in zip(_labels(like), former_names, strict=True)
    ]
    return np.multiply(kick_factor(stored.unit, like.kick_unit), kicks)


def write_feed_forward(folder: Path, plane: str, like: Response, kicks: Floats) -> None:
    named = dict(zip(_labels(like), kicks.tolist(), strict=True))
    _write(folder / f"{plane}-feed-forward.json", FeedForward(unit=like.kick_unit, kicks=named))


def _labels(like: Response) -> list[str]:
    """A corrector with no name of its own is known by its place."""
    names = like.corrector_names or ("",) * like.correctors
    return [name if name and names.count(name) == 1 else f"#{at}" for at, name in enumerate(names)]


def _read(path: Path, schema: type[_File]) -> _File:
    with reading(path) as file:
        return schema.parse(json.loads(decode_text(file)), "is not a file that symfb wrote")


def _write(path: Path, content: Header) -> None:
    def write() -> None:
        with writing(path) as file:
            file.write(msgspec.json.encode(content) + b"\n")

    with_room(path.parent, write)
