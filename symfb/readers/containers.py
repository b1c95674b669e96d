"""The contents of a MAT, HDF5, .npz or JSON file as plain values, whichever format held them.

A struct or group is a dict, a cell or struct array is an array of objects, text is a str or an
array of them, and numbers are an array or `Deferred`. All else is None.
"""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from symfb import npy
from symfb.arrays import MAX_DEVICES, check_matrix_shape
from symfb.errors import InputError

Struct = dict[str, Any]

MOST_VALUES = 500_000

_SMALL_BYTES = 2**20
_MOST_DEPTH = 12
_UNREAD = ("MachineConfig",)  # MML saves every setpoint of the machine beside its response.


@dataclass(frozen=True)
class Deferred:
    """Numbers whose memory is taken only if they turn out to be the response."""

    shape: tuple[int, ...]
    read: Callable[[], NDArray[Any]]


class Node(NamedTuple):
    """A value, its path in the file, and the struct that holds it."""

    path: str
    value: Any
    siblings: Struct

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


def walk(struct: Struct, prefix: str = "") -> Iterator[Node]:
    """Yield every value at any depth. A cell's path ends in its indices, from 1 as in MATLAB."""
    for name, value in struct.items():
        yield Node(prefix + name, value, struct)
        if isinstance(value, dict):
            yield from walk(value, f"{prefix}{name}/")
        elif is_objects(value):
            cells = np.ndenumerate(value.ravel() if value.size in value.shape else value)
            children = {"/".join(str(at + 1) for at in index): cell for index, cell in cells}
            yield from walk(children, f"{prefix}{name}/")


def is_objects(value: object) -> bool:
    """Return whether the value is a cell array or a struct array."""
    return isinstance(value, np.ndarray) and value.dtype == object


def is_numbers(value: object) -> bool:
    """Return whether the value is an array of numbers, read or deferred."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiuc" and value.size > 0
    return isinstance(value, Deferred)


def matrix(value: NDArray[Any] | Deferred) -> NDArray[Any]:
    """Return a matrix's numbers, once its shape is known to be within the limits."""
    check_matrix_shape(value.shape)
    return value.read() if isinstance(value, Deferred) else value


def reals(value: object) -> NDArray[np.float64]:
    """Return a row or a column of real numbers as a vector. Any other value gives an empty one."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "bfiu" and value.squeeze().ndim < 2:
        return value.astype(float).ravel()
    return np.zeros(0)


def number(value: object) -> float:
    """Return the value if it is one finite number, and otherwise 0."""
    found = reals(value)
    return float(found[0]) if len(found) == 1 and np.isfinite(found[0]) else 0.0


def texts(value: object) -> tuple[str, ...]:
    """Return the lines of a text or of an array of texts. Any other value has none."""
    if is_numbers(value):
        return ()
    items = value.ravel().tolist() if isinstance(value, np.ndarray) else [value]
    items = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    if all(isinstance(item, str) for item in items):
        return tuple(str(item).strip("\0 \t\n") for item in items)
    return ()


def text(value: object) -> str:
    """Return the value if it is one text, and otherwise ""."""
    found = texts(value)
    return found[0] if len(found) == 1 else ""


def _objects(values: list[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    return np.fromiter(values, object, len(values)).reshape(shape, order="F")


def _refused(shape: tuple[int, ...], reason: str) -> Deferred:
    """Return numbers that cannot be used, which matters only if they are chosen."""

    def refuse() -> NoReturn:
        raise InputError(reason)

    return Deferred(shape, refuse)


class _Budget:
    """A small compressed file can declare any number of values, and of any size."""

    def __init__(self) -> None:
        self._values = MOST_VALUES
        self._bytes = 20 * MAX_DEVICES**2

    def count(self, values: int) -> None:
        self._values -= values
        if self._values < 0:
            raise InputError(f"declares more than {MOST_VALUES} values: save the response alone")

    def affords(self, size: int) -> bool:
        if size > self._bytes:
            return False
        self._bytes -= size
        return True


def from_json(value: Any, depth: int = 0) -> Any:
    """Return parsed JSON as plain values."""
    if depth > _MOST_DEPTH:
        return None
    if isinstance(value, dict):
        return {name: from_json(item, depth + 1) for name, item in value.items()}
    if not isinstance(value, list) or not value:
        return np.array(float(value)) if isinstance(value, int | float) else value or None
    if all(isinstance(item, str) for item in value):
        return np.array(value)
    with suppress(TypeError, ValueError):
        return np.array(value, float)  # A null becomes NaN.
    are_rows = all(isinstance(row, list) for row in value)
    if are_rows and not any(isinstance(cell, dict | list) for row in value for cell in row):
        shape = len(value), max(map(len, value))
        return _refused(shape, "the matrix has rows of unequal length, or text among its numbers")
    return _objects([from_json(item, depth + 1) for item in value], (len(value),))


@contextmanager
def opened_npz(file: BinaryIO) -> Iterator[Struct]:
    """Yield the arrays of a .npz file. Large ones can be read only within the block."""
    budget = _Budget()

    def value(name: str) -> object:
        def read() -> Any:
            with archive.open(name) as member:
                return npy.read_array(member)

        with archive.open(name) as member:
            shape, dtype = npy.read_header(member)
        if dtype.hasobject:
            return _refused(shape, npy.PICKLED)
        size = math.prod(shape) * dtype.itemsize
        most = 16 * _SMALL_BYTES if dtype.kind in "SU" else _SMALL_BYTES
        if dtype.itemsize and size <= most and budget.affords(size):
            return read()
        return Deferred(shape, read) if dtype.kind in "fiuc" else None

    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError("is a zip archive without arrays: unpack it")
        yield {name.removesuffix(".npy"): value(name) for name in members}


def read_mat(file: BinaryIO) -> Struct:
    """Return the variables of a MAT file before v7.3."""
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version

    # SciPy would take MATLAB's 16-bit letters for UTF-8, and lose the µ of µm.
    file.seek(126)
    letters = {"uint16_codec": "utf-16-le" if file.read(2) == b"IM" else "utf-16-be"}
    variables = loadmat(file, **(letters if matfile_version(file)[0] else {}))
    wanted = (name for name in variables if not name.startswith("__") and name not in _UNREAD)
    return {name: _from_mat(variables[name], 0) for name in wanted}


def _from_mat(value: Any, depth: int) -> object:
    if hasattr(value, "toarray"):
        return _refused(value.shape, "the matrix is sparse: save full(R)")
    # Objects and function handles come as subclasses.
    if type(value) is not np.ndarray or not value.size or depth > _MOST_DEPTH:
        return None
    cells = value.ravel(order="F")
    if fields := value.dtype.names:
        records = [{key: _from_mat(cell[key], depth + 1) for key in fields} for cell in cells]
        return records[0] if value.size == 1 else _objects(records, value.shape)
    if value.dtype == object:
        return _objects([_from_mat(cell, depth + 1) for cell in cells], value.shape)
    return str(cells[0]) if value.dtype.kind == "U" and value.size == 1 else value


def read_hdf5(file: BinaryIO, *, matlab: bool) -> Struct:
    """Return the groups of an HDF5 file. A dataset's attribute stands beside it as `name@key`.

    Args:
        file: It must stay open for as long as a deferred array refers to it.
        matlab: The file is a MAT v7.3, which stores every array transposed.
    """
    import h5py

    root = h5py.File(file, "r")
    budget = _Budget()

    def attributes(node: Any, prefix: str) -> Struct:
        plain = (key for key in node.attrs if node.attrs.get_id(key).dtype.kind in "bfiuSO")
        found = {} if matlab else {prefix + key: node.attrs[key] for key in plain}
        return {key: np.ravel(texts(value) or value) for key, value in found.items()}

    def value(node: Any, depth: int) -> Any:
        budget.count(5)  # Each node takes long to open.
        if depth > _MOST_DEPTH or not isinstance(node, h5py.Dataset | h5py.Group):
            return None
        if isinstance(node, h5py.Dataset):
            return dataset(node, depth)
        struct = attributes(node, "")
        for name in node:
            is_own = isinstance(node.get(name, getlink=True), h5py.HardLink)  # Not another file's.
            if is_own and not name.startswith("#") and name not in _UNREAD:
                struct[name] = value(child := node[name], depth + 1)
                if isinstance(child, h5py.Dataset):
                    struct |= attributes(child, f"{name}@")
        # Each field of a struct array is an array of references, and unlike a cell has no class.
        first = next(iter(struct), None)
        are_cells = matlab and depth and first and all(map(is_objects, struct.values()))
        if not are_cells or "MATLAB_class" in node[first].attrs:
            return struct
        rows = zip(*(field.ravel(order="F") for field in struct.values()), strict=True)
        records = [dict(zip(struct, row, strict=True)) for row in rows]
        return _objects(records, next(iter(struct.values())).shape)

    def dataset(node: Any, depth: int) -> object:
        # MATLAB stores an empty array as the list of its dimensions.
        if node.shape is None or 0 in node.shape or (matlab and "MATLAB_empty" in node.attrs):
            return None
        shape = node.shape[::-1] if matlab else node.shape
        if node.is_virtual or node.external:
            return _refused(shape, "the matrix is kept in another file: give that one")
        if node.dtype.names == ("real", "imag"):
            return _refused(shape, "the matrix must hold real numbers, not complex ones")

        def read() -> Any:
            return np.asarray(node[()]).T if matlab else np.asarray(node[()])

        size = math.prod(shape) * node.dtype.itemsize
        if size > _SMALL_BYTES or not budget.affords(size):
            return Deferred(shape, read) if node.dtype.kind in "fiuc" else None
        if matlab and h5py.check_ref_dtype(node.dtype):
            return _objects([value(root[cell], depth + 1) for cell in node[()].ravel()], shape)
        if matlab and text(node.attrs.get("MATLAB_class")) == "char":
            rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in read()]
            return rows[0] if len(rows) == 1 else np.array(rows)
        if h5py.check_string_dtype(node.dtype):
            return np.array(texts(read()))
        return read() if node.dtype.kind in "bfiuc" else None

    return dict(value(root, 0))
