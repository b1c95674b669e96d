"""What the loops were doing, kept over a restart: the lattice mode, and which loops were closed."""

import json
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec

from ioc.storage.folder import Header, with_room
from symfb.errors import InputError
from symfb.files import decode_text, reading, writing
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


def _read(path: Path, schema: type[_File]) -> _File:
    with reading(path) as file:
        return schema.parse(json.loads(decode_text(file)), "is not a file that symfb wrote")


def _write(path: Path, content: Header) -> None:
    def write() -> None:
        with writing(path) as file:
            file.write(msgspec.json.encode(content) + b"\n")

    with_room(path.parent, write)
