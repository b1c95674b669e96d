"""MML files in MAT v7.3, which is HDF5 with every array stored transposed."""

from typing import Any, BinaryIO

import h5py

from symfb.arrays import check_matrix_shape
from symfb.readers import mml


def read_diagonal(file: BinaryIO) -> list[mml.Struct]:
    with h5py.File(file, "r") as root:
        if mml.VARIABLE not in root:
            raise mml.no_rmat([name for name in root if not name.startswith("#")])
        rmat = root[mml.VARIABLE]
        data = rmat.get("Data") if isinstance(rmat, h5py.Group) else None
        # Each field of a struct array is an array of references, of the struct's shape.
        is_struct = isinstance(data, h5py.Dataset) and h5py.check_ref_dtype(data.dtype) is not None
        mml.check_layout(is_struct, getattr(data, "shape", ()))
        fields = [name for name in mml.FIELDS if name in rmat]
        return [
            {name: _value(root[rmat[name][index, index]]) for name in fields} for index in range(2)
        ]


def _value(node: Any) -> object:
    if isinstance(node, h5py.Group):
        return {name: _value(node[name]) for name in mml.FIELDS if name in node}
    # An empty array is stored as the list of its dimensions.
    if node.attrs.get("MATLAB_empty") or node.dtype.hasobject:
        return None
    check_matrix_shape(node.shape[::-1])
    array = node[()].T
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return array.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
    return array
