"""The state folder, which one IOC has to itself."""

import fcntl
import itertools
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.files import writing
from symfb.response import Response


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The lock ends with the process, however that ends."""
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
    """A name with the local time in it, that no file has yet."""
    stem = f"{stem}-{time.strftime('%Y%m%d-%H%M%S', time.localtime(when))}"
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := folder / (name + suffix)).exists())


def prune(paths: Iterable[Path], most_bytes: float) -> None:
    """Remove the oldest until the rest fit. The newest always stays."""
    total = 0
    for index, path in enumerate(sorted(paths, key=lambda path: -path.stat().st_mtime)):
        total += path.stat().st_size
        if index and total > most_bytes:
            path.unlink()


def write_response(path: Path, response: Response) -> None:
    """In a form that `symfb tune` reads."""
    keys = ("plane", "orbit_unit", "kick_unit", "bpm_names", "corrector_names", "noise")
    labels: dict[str, Any] = {key: label for key in keys if (label := getattr(response, key))}
    if response.rf is not None:
        labels["rf"] = response.rf
    if response.orbit_unit and response.kick_unit:
        labels["units"] = f"{response.orbit_unit}/{response.kick_unit}"
    with writing(path) as file:
        np.savez(file, response=response.matrix, **labels)


def write_kicks(path: Path, kicks: Floats) -> None:
    """One line, as `caput -a` takes it."""
    with writing(path) as file:
        file.write(" ".join(map(repr, [len(kicks), *kicks.tolist()])).encode() + b"\n")


def keep_dated(path: Path) -> Path:
    """Rename a file after the time when it was written, so that the next does not replace it."""
    return path.rename(new_path(path.parent, path.stem, path.suffix, path.stat().st_mtime))
