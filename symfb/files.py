"""Reading and writing files: clear errors in, all or nothing out."""

import errno
import io
import os
import re
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from symfb.errors import InputError, StorageError, about

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 2**24

# With more to choose from, a detector misreads short files that have a lone µ.
_ENCODINGS = [f"utf-{form}" for form in ("8", "8-sig", "16", "16-le", "16-be", "32", "32-le")]
_ENCODINGS += ["utf-32-be", "cp1252"]
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
# As the system, the loader of libraries, zlib and HDF5 say it.
_NO_MEMORY = re.compile("allocate memory|map segment|insufficient memory|memory allocation failed")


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
        with file, parsing():
            yield file


@contextmanager
def parsing() -> Iterator[None]:
    """Turn what a parser raises, which is nearly anything, into an error that names the cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        if isinstance(error, MemoryError) or _NO_MEMORY.search(cause):
            raise InputError("there is not enough memory to read it") from error
        if isinstance(error, ImportError):
            raise InputError(f"the library that reads it cannot be loaded: {cause}") from error
        raise InputError(f"the file is damaged or truncated ({cause})") from error


def decode_text(file: BinaryIO, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text, in Unicode or Windows-1252 and with any line ending.

    Args:
        file: It is read from its start.
        most_bytes: A larger file is refused.
    """
    import chardet

    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if size > most_bytes:
        raise InputError(f"the file is past the limit of {most_bytes >> 20} MiB for text")
    data = file.read(size)
    encoding = chardet.detect(data, max_bytes=size + 1, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError("is not a text file")
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace").read()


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
        kind = StorageError if error.errno in _DISK_ERRORS else InputError
        raise kind(f"{path}: cannot write it: {error.strerror}") from error


def write_files(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """Write files into a folder, which is made if need be. One bad path keeps all unwritten."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from error
    paths = [folder / name for name in contents]
    for path in paths:
        check_output(path)
    for path, content in zip(paths, contents.values(), strict=True):
        with writing(path) as file:
            file.write(content)
    return paths
