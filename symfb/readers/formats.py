"""Tell a file's format from its content, and hand the file to its reader.

HDF5, MAT and SDDS are read in a child process. One damaged byte can make their libraries crash,
loop for ever or take gigabytes, and only the operating system can stop that.
"""

import io
import json
import os
import re
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from symfb import npy, tables
from symfb.arrays import MAX_DEVICES, check_matrix_shape
from symfb.beam import SourcePoint
from symfb.errors import DeviceError, InputError, about
from symfb.files import PathLike, decode_text, parsing, reading
from symfb.readers import columns, containers, lattice, text, variables
from symfb.readers.labelled import Found, Label, Labelled
from symfb.readers.options import Options
from symfb.response import Coupling, Response

Guarded = Literal["HDF5", "MAT v7.3", "MAT", "SDDS"]

# MAT v4 has no signature. It begins with five numbers: type, rows, columns, complex, name length.
_MAT_4 = re.compile(
    rb"[\0-\x34]\0{3}.{8}[\0\1]\0{3}[^\0]\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[^\0]", re.DOTALL
)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)  # A user's block may come first.
_UNKNOWN = (
    "is not in a known format: MML, .mat, .npy, .npz, HDF5, SDDS, TFS, JSON, a spreadsheet, a "
    "table of numbers, or a pyAT lattice saved as .mat or .json"
)
_UNREAD_BYTES = {
    rb"MATLAB [57]": "the file is damaged or truncated (its MAT header is broken)",
    rb"\x1f\x8b|\xfd7zXZ|BZh9": "is compressed: unpack it first",
    rb"\x80[\2-\5]": "is a pickle, which is never loaded: save Ocelot's or pandas' table as CSV",
    rb"PAR1|ARROW1": "is Parquet or Feather, which is not read: save the table as CSV",
    rb"(?s)\x80|.*\0\0\0\0": _UNKNOWN,
}
# JSON has no comments, but its parser says so more clearly than the reader of tables would.
_JSON = re.compile(r'(?:\s*+(?://|#|```).*+\n){0,9}\s*+(?:\[\s*+)?\{\s*+["}]')
_YAML_MATRIX = re.compile(r"matrix:\n *- [-\[]")
_LATTICE_SOURCE = re.compile(r"(?i)(?:drift|quadrupole) ?\(\s?'|:\s*k?quad\w*\s*,\s*\w+\s*=")
_MOST_TEXT_BYTES = 2**29

# The child's allowance for parsing a file, and what each of the file's bytes adds to it.
_SECONDS = 5
_SECONDS_PER_BYTE = 3e-6
_BYTES = 2**28
_BYTES_PER_BYTE = 32
_SENT_CLASSES = {kind.__name__: kind for kind in (Label, Labelled, Response, Coupling, SourcePoint)}


@contextmanager
def opened(source: PathLike | list[Any], options: Options) -> Iterator[tuple[Found, str]]:
    """Yield what a file or a lattice holds, and its name. Errors in the block name it too."""
    if isinstance(source, str | os.PathLike):
        with reading(source) as file:
            yield _read(file, options), Path(source).name
    else:
        name = str(getattr(source, "name", "") or "the lattice")
        with about(name):
            yield lattice.from_object(source, options), name


def _read(file: BinaryIO, options: Options) -> Found:
    if npy.recognises(file):
        options.allow_only("a .npy file", "transpose")
        values = npy.read_array(file, None if options.dispersion else check_matrix_shape)
        return [Labelled(values[:, None] if values.ndim == 1 else values)]
    start = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    file.seek(0)
    if kind := _guarded_format(start):
        return read_in_child(kind, file, options)
    if tables.is_workbook(file):
        return text.from_sheets(tables.read_sheets(file), options)
    if start.startswith(b"PK\x03\x04"):
        with containers.opened_npz(file) as struct:
            is_design = '"symfb design"' in containers.text(struct.get("header"))
            if options.variable or not is_design:
                return variables.matrices(struct, options)
        return [_design_response(file, options)]
    for signature, reason in _UNREAD_BYTES.items():
        if re.match(signature, start):
            raise InputError(reason)
    content = decode_text(file, _MOST_TEXT_BYTES)
    if _JSON.match(content):
        return _read_json(content, options)
    if columns.TFS_HEADER.match(content):
        return columns.from_tfs(content, options)
    if _YAML_MATRIX.search(content):
        raise InputError("is YAML, which is not read: save it as JSON")
    if _LATTICE_SOURCE.search(content, 0, 100_000):
        raise InputError(f"is a lattice as source code, which is never run: {lattice.CONVERT}")
    try:
        return text.matrices(content, options)
    except text.NoTableError:
        raise InputError(f"has no table of numbers, and {_UNKNOWN}") from None


def _design_response(file: BinaryIO, options: Options) -> Response:
    from symfb.design_file import read_stages

    options.allow_only("a design")
    file.seek(0)
    first, *others = read_stages(file)
    matrix = first.response.matrix if first.measured is None else first.measured
    whose = "its first stage" if others else "it"
    note = f"This is a design file: read the response that {whose} was made for."
    return replace(first.response, matrix=matrix, notes=(*first.response.notes, note))


def _read_json(content: str, options: Options) -> Found:
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":
            raise InputError(
                "has several JSON documents: save a table without lines=True"
            ) from error
        raise InputError(f"is broken or truncated JSON: {error}") from error
    if "elements" in document and not containers.texts(containers.from_json(document["elements"])):
        return lattice.from_json(document, options)
    frames = columns.from_pandas(document, options)
    return frames or variables.matrices(containers.from_json(document), options)


def _guarded_format(start: bytes) -> Guarded | None:
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or _MAT_4.match(start):
        return "MAT"
    if start[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        return "MAT v7.3"
    if any(start.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return "HDF5"
    return "SDDS" if re.match(rb"(\xef\xbb\xbf)?SDDS\d", start) else None


def parsed(kind: Guarded, file: BinaryIO) -> Any:
    """Return the contents of a file, by its format's library."""
    if kind == "SDDS":
        return columns.read_sdds(file)
    if kind == "MAT":
        return containers.read_mat(file)
    return containers.read_hdf5(file, matlab=kind != "HDF5")


def searched(kind: Guarded, contents: Any, options: Options) -> Found:
    """Return the matrices among the contents that `parsed` gave."""
    return (columns.from_pages if kind == "SDDS" else variables.matrices)(contents, options)


def read_in_child(kind: Guarded, file: BinaryIO, options: Options) -> Found:
    """Run `parsed` and `searched` in a child process, with limits on its time and memory."""
    elements = options.elements and dict(options.elements)
    request = json.dumps([kind, vars(options) | {"elements": elements}], default=int)
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__, str(file.fileno())],
        input=request.encode(),
        pass_fds=[file.fileno()],
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        check=False,
    )
    if child.returncode == -signal.SIGKILL:  # As the kernel ends a process when memory runs out.
        raise MemoryError
    if child.returncode < 0:
        raise ValueError(f"the {kind} library crashed or hung on it")
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"the process that reads {kind} failed: {cause}")
    output = io.BytesIO(child.stdout)

    def rebuilt(record: dict[str, Any]) -> Any:
        if "refusal" in record:
            raise (DeviceError if record["of_device"] else InputError)(*record["refusal"])
        if "array" in record:
            return np.load(output, allow_pickle=False)
        return _SENT_CLASSES[record.pop("class")](**record)

    found: Found = json.loads(output.readline(), object_hook=rebuilt)
    return found


def _answer(file: BinaryIO, kind: Guarded, options: dict[str, Any]) -> bytes:
    """In the child: return a line of JSON, followed by the arrays that it refers to."""
    try:
        with parsing():
            found = _read_within_limits(kind, file, Options(**options))
    except InputError as error:
        of_device = isinstance(error, DeviceError)
        words = error.args if of_device else [str(error)]
        return json.dumps({"refusal": words, "of_device": of_device}).encode()
    arrays = io.BytesIO()

    def recorded(value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray):
            np.save(arrays, value)
            return {"array": True}
        return {"class": type(value).__name__, **vars(value)}

    line = json.dumps(found, default=recorded)
    return f"{line}\n".encode() + arrays.getvalue()


def _read_within_limits(kind: Guarded, file: BinaryIO, options: Options) -> Found:
    __import__({"SDDS": "pysdds", "MAT": "scipy.io"}.get(kind, "h5py"))  # Before the limits.
    size = os.fstat(file.fileno()).st_size
    # Processor time, so that a busy machine does not make a sound file look damaged.
    seconds = _SECONDS + int(time.process_time() + size * _SECONDS_PER_BYTE)
    memory = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    memory += _BYTES + _BYTES_PER_BYTE * size
    if kind == "MAT":  # SciPy unpacks every variable, and the largest matrix must fit twice.
        memory += 16 * MAX_DEVICES**2
    with _limited(resource.RLIMIT_CORE, 0):
        with _limited(resource.RLIMIT_CPU, seconds), _limited(resource.RLIMIT_AS, memory):
            contents = parsed(kind, file)
        with _limited(resource.RLIMIT_CPU, 10 * seconds):
            return searched(kind, contents, options)


@contextmanager
def _limited(kind: int, most: int) -> Iterator[None]:
    soft, hard = resource.getrlimit(kind)
    resource.setrlimit(kind, (most if soft == resource.RLIM_INFINITY else min(most, soft), hard))
    try:
        yield
    finally:
        resource.setrlimit(kind, (soft, hard))


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # What a library prints must not enter the answer.
        pipe.write(_answer(os.fdopen(int(sys.argv[1]), "rb"), *json.load(sys.stdin)))
