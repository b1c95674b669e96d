"""NumPy's .npy, checked before any memory is taken, and never unpickled."""

import math
import warnings
from collections.abc import Callable
from typing import IO, Any

from numpy.lib import format as npy_format
from numpy.typing import NDArray

from symfb.arrays import MAX_DEVICES
from symfb.errors import InputError

_MAX_BYTES = 16 * MAX_DEVICES**2


def recognises(file: IO[bytes]) -> bool:
    start = file.read(len(npy_format.MAGIC_PREFIX))
    file.seek(0)
    return start == npy_format.MAGIC_PREFIX


def read_array(
    file: IO[bytes], check_shape: Callable[[tuple[int, ...]], None] | None = None
) -> NDArray[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A header from Python 2 is sound, but draws a warning.
        if npy_format.read_magic(file) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise InputError("holds pickled objects, which are never loaded: save plain numbers")
        if check_shape:
            check_shape(shape)
        if math.prod(shape) * dtype.itemsize > _MAX_BYTES:
            raise InputError(f"declares an array of shape {shape}, which is past the size limit")
        file.seek(0)
        return npy_format.read_array(file, allow_pickle=False)
