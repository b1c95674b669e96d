"""The state folder, which one IOC has to itself."""

import fcntl
import itertools
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from symfb.errors import InputError

SCRATCH = ".symfb-tuning"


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
        _remove_scratch(folder)
        (folder / SCRATCH).mkdir(exist_ok=True)
        try:
            yield
        finally:
            _remove_scratch(folder)


def new_path(folder: Path, stem: str, suffix: str, when: float | None = None) -> Path:
    """A name with the local time in it, that no file has yet."""
    stem = f"{stem}-{time.strftime('%Y%m%d-%H%M%S', time.localtime(when))}"
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := folder / (name + suffix)).exists())


def _remove_scratch(folder: Path) -> None:
    shutil.rmtree(folder / SCRATCH, ignore_errors=True)
