"""NumPy's .npy, checked before any memory is taken, and never unpickled."""

import math
import warnings
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from symfb.arrays import MAX_DEVICES
from symfb.errors import InputError

PICKLED = "holds pickled objects, which are never loaded: save plain numbers"

_MAX_BYTES = 16 * MAX_DEVICES**2


def recognises(file: IO[bytes]) -> bool:
    """Return whether the file starts as a .npy does."""
    start = file.read(len(npy_format.MAGIC_PREFIX))
    file.seek(0)
    return start == npy_format.MAGIC_PREFIX


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and the type that the file declares."""
    with warnings.catch_warnings(action="ignore"):  # A header from Python 2 is sound, but warns.
        if npy_format.read_magic(file) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(file)
    return shape, dtype


def read_array(
    file: IO[bytes], check_shape: Callable[[tuple[int, ...]], None] | None = None
) -> NDArray[Any]:
    """Return the file's array. `check_shape` may refuse it before its memory is taken."""
    shape, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(PICKLED)
    if check_shape:
        check_shape(shape)
    if math.prod(shape) * dtype.itemsize > _MAX_BYTES:
        raise InputError(f"declares an array of shape {shape}, which is past the size limit")
    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        return npy_format.read_array(file, allow_pickle=False)
