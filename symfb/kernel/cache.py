"""Compiled code and FFTW's wisdom on disk. A cache that fails only costs time."""

import hashlib
import os
import stat
from contextlib import suppress
from pathlib import Path

from symfb.errors import InputError
from symfb.files import writing

_MOST_ENTRIES = 256
_DIGEST_BYTES = hashlib.sha256().digest_size


def fetch(key: str) -> bytes | None:
    """The content that was kept under this key, or None if it is missing or damaged."""
    with suppress(OSError):
        path = _path(key)
        entry = path.read_bytes() if path.is_file() else b""
        if entry[:_DIGEST_BYTES] == _digest(key, entry[_DIGEST_BYTES:]):
            with suppress(OSError):
                os.utime(path)
            return entry[_DIGEST_BYTES:]
    return None


def keep(key: str, content: bytes) -> str:
    """Store content under a key, and return why that has failed, or nothing.

    The entries that were used longest ago make room.
    """
    try:
        path = _path(key)
        with writing(path) as file:
            file.write(_digest(key, content) + content)
    except (OSError, InputError) as error:
        return str(error)
    with suppress(OSError):
        entries = sorted(path.parent.glob("*.kernel"), key=lambda entry: entry.stat().st_mtime)
        for entry in entries[:-_MOST_ENTRIES]:
            entry.unlink()
    return ""


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + b"\0" + content).digest()


def _path(key: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    root = os.environ.get("SYMFB_CACHE_DIR") or (Path(home).is_absolute() and Path(home, "symfb"))
    if not root or root == "off":
        raise FileNotFoundError("it is off" if root else "this user has no home folder")
    folder = Path(root, "kernels")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    # Entries are run as machine code, so nobody else may be able to put one there.
    status = folder.stat()
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(f"others can write to {folder}")
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"
