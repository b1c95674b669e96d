"""MML files in MAT v5, which MATLAB's `-v6` and `-v7` write too."""

import warnings
from typing import Any, BinaryIO

import numpy as np
from scipy.io import loadmat, whosmat

from symfb.readers import mml


def read_diagonal(file: BinaryIO) -> list[mml.Struct]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variables = loadmat(file, variable_names=[mml.VARIABLE])
        if mml.VARIABLE not in variables:
            raise mml.no_rmat([name for name, _, _ in whosmat(file)])
    rmat = np.asarray(variables[mml.VARIABLE])
    mml.check_layout(rmat.dtype.names is not None, rmat.shape)
    return [_struct(rmat[index, index]) for index in range(2)]


def _struct(record: Any) -> mml.Struct:
    return {name: _value(record[name]) for name in record.dtype.names if name in mml.FIELDS}


def _value(value: Any) -> object:
    if not isinstance(value, np.ndarray) or value.size == 0:
        return None
    if value.dtype.names:
        return _struct(value.flat[0])
    if value.dtype.kind == "U":
        return str(value.flat[0])
    return None if value.dtype.hasobject else value
