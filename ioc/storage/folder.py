"""The state folder, which one IOC has to itself: its lock, its files' names, and their headers."""

import errno
import fcntl
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from ioc.devices import stage_names
from symfb import __version__
from symfb.design import Design
from symfb.errors import InputError, StorageError
from symfb.files import writing
from symfb.response import Response
from symfb.schema import checked


class Header(msgspec.Struct, kw_only=True):
    """The JSON of a stored file. A subclass's defaults name its format and its latest version."""

    format: str = ""
    version: int = 0
    written_by: str = f"symfb {__version__}"

    @classmethod
    def parse(cls, document: Any, if_foreign: str) -> Self:
        """Check a parsed header. `if_foreign` is the message for a file of another format."""
        own = {field.name: field.default for field in msgspec.structs.fields(cls)}
        if not isinstance(document, dict) or document.get("format") != own["format"]:
            raise InputError(if_foreign)
        if isinstance(document.get("version"), str):
            raise InputError("its version must be a number, without quotes")
        if document.get("version") != own["version"]:
            raise InputError(
                f"it has format version {document.get('version')}, and symfb {__version__} reads "
                f"up to version {own['version']}: upgrade symfb"
            )
        return checked(document, cls)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Lock the folder against other IOCs. The lock ends with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("a")
    except OSError as error:
        raise InputError(
            f"cannot use the folder {folder}: {error.strerror}; the key state names another"
        ) from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another IOC is running with the state folder {folder}") from None
        yield


def new_path(folder: Path, stem: str, suffix: str, when: float | None = None) -> Path:
    """Return a free name that has the local time in it: now, or at the Unix time `when`."""
    dated = f"{stem}-{time.strftime('%Y%m%d-%H%M%S', time.localtime(when))}"
    names = itertools.chain([dated], (f"{dated}-{number}" for number in itertools.count(2)))
    paths = (folder / (name + suffix) for name in names)
    return next(path for path in paths if not path.exists())


def beside(path: Path, ending: str) -> Path:
    """Return the path of a file that belongs with this one, and has this ending to its name."""
    return path.with_stem(f"{path.stem}-{ending}")


def stage_paths(first: Path, design: Design) -> list[Path]:
    """Return the path of each stage's measured response, from that of the first."""
    return [first, *(beside(first, name) for name in stage_names(design)[1:])]


def keep_dated(path: Path) -> Path:
    """Rename a file after the time when it was written, so that the next does not replace it."""
    return path.rename(new_path(path.parent, path.stem, path.suffix, path.stat().st_mtime))


def newest_first(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: -path.stat().st_mtime_ns)


def prune(paths: Iterable[Path], most_bytes: float) -> None:
    """Remove the oldest files until the rest fit. The newest always stays."""
    total = 0
    for index, path in enumerate(newest_first(paths)):
        total += path.stat().st_size
        if index and total > most_bytes:
            path.unlink()


def with_room(folder: Path, write: Callable[[], None]) -> None:
    """Call `write`. While the disk is too full for it, remove the oldest record of frames."""
    while True:
        try:
            return write()
        except StorageError as error:
            is_full = getattr(error.__cause__, "errno", 0) in (errno.ENOSPC, errno.EDQUOT)
            files = captures_in(folder) or post_mortems_in(folder)
            if not (is_full and files):
                raise
            with suppress(FileNotFoundError):  # The other plane may be making room too.
                min(files, key=lambda path: path.stat().st_mtime).unlink()


def post_mortems_in(folder: Path, plane: str = "[xy]") -> list[Path]:
    """Return the post-mortems in a state folder, of one plane or of both."""
    return [path for kind in ("trip", "hold") for path in folder.glob(f"{plane}-{kind}-*.npz")]


def captures_in(folder: Path, plane: str = "[xy]") -> list[Path]:
    return list(folder.glob(f"{plane}-capture-*.npz"))


def write_response(path: Path, response: Response) -> None:
    """Write a response matrix with its names and units, as `symfb tune` reads it."""
    keys = ("plane", "orbit_unit", "kick_unit", "bpm_names", "corrector_names", "noise")
    labels: dict[str, Any] = {key: getattr(response, key) for key in keys if getattr(response, key)}
    if response.rf is not None:
        labels["rf"] = response.rf
    if response.orbit_unit and response.kick_unit:
        labels["units"] = f"{response.orbit_unit}/{response.kick_unit}"
    with writing(path) as file:
        np.savez(file, response=response.matrix, **labels)
