"""Reading and writing files: clear errors in, all or nothing out."""

import codecs
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from symfb.errors import InputError, about

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 2**24


@contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file for a parser. Whatever goes wrong inside becomes an error that names it."""
    with about(path):
        try:
            status = Path(path).stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError("is a folder" if stat.S_ISDIR(status.st_mode) else "is not a file")
            if status.st_size == 0:
                raise InputError("the file is empty")
            file = Path(path).open("rb")  # noqa: SIM115 - closed below, outside this handler
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}") from error
        with file:
            try:
                yield file
            except InputError:
                raise
            except Exception as error:  # Parsers raise nearly anything on damaged bytes.
                cause = str(error) or type(error).__name__
                raise InputError(f"the file is damaged or truncated ({cause})") from error


def decode_text(file: BinaryIO, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """Text as editors save it: UTF-8 or UTF-16, with any byte-order mark and line ending."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if size > most_bytes:
        raise InputError(f"the file is past the limit of {most_bytes >> 20} MiB for text")
    data = file.read(size)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif unmarked := re.match(rb"\0?(?:[\t-~]\0){4}", data):  # UTF-16 without its mark.
        text = data.decode("utf-16-le" if unmarked[0][0] else "utf-16-be")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_output(path: PathLike, *inputs: PathLike) -> None:
    """Refuse, before any long work, an output that cannot be written or is one of the inputs."""
    target = Path(os.path.realpath(path))
    with about(path):
        if not os.access(target.parent, os.W_OK) or not target.parent.is_dir():
            raise InputError(f"cannot write it: {Path(path).parent} is not a writable folder")
        if not os.path.lexists(target):
            return
        if not target.is_file():
            raise InputError("cannot write it: it exists and is not a file")
        if any(os.access(source, os.F_OK) and target.samefile(source) for source in inputs):
            raise InputError("is also the input: choose another output")


@contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """Write a file atomically: it appears whole when the block ends, or stays as it was."""
    check_output(path)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".symfb-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            try:
                yield file
                file.flush()
                os.fsync(file.fileno())
                if target.exists():
                    temporary.chmod(stat.S_IMODE(target.stat().st_mode))
                temporary.replace(target)
            finally:
                temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from error
