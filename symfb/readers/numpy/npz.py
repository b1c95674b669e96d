"""NumPy's .npz, and with it the response that a symfb design keeps."""

import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, BinaryIO

from symfb.errors import InputError
from symfb.readers.matrix import editing
from symfb.readers.numpy import npy
from symfb.readers.variables import labels, tree
from symfb.response import Coupling, Response


@contextmanager
def opened(file: BinaryIO) -> Iterator[tree.Struct]:
    """Large arrays can be read only within the block."""
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError("is a zip archive without arrays: unpack it, or save a sheet as CSV")
        budget = tree.Budget()
        yield {name.removesuffix(".npy"): _value(archive, name, budget) for name in members}


def design_response(struct: tree.Struct) -> Response | None:
    header = tree.text(struct.get("header"))
    if '"symfb design"' not in header:
        return None
    matrix = tree.matrix(struct["tuning_measured" if "tuning_measured" in struct else "response"])
    entry = json.loads(header)
    entry = entry["stages"][0] if "stages" in entry else entry  # since version 4
    response = Response(matrix, **entry["response"], noise=labels.noise_in(struct))
    if "rf" in struct:
        response = replace(response, rf=tree.vector(struct["rf"], response.bpms))
    if "coupling_other" in struct:
        blocks = (tree.matrix(struct[f"coupling_{field.name}"]) for field in fields(Coupling))
        response = replace(response, coupling=Coupling(*blocks))
    whose = "its first stage" if "below_response" in struct else "it"
    note = f"This is a design file: read the response that {whose} was made for."
    return editing.noted(response, note)


def _value(archive: zipfile.ZipFile, name: str, budget: tree.Budget) -> object:
    def read() -> Any:
        with archive.open(name) as member:
            return npy.read_array(member)

    with archive.open(name) as member:
        shape, dtype = npy.read_header(member)
    if dtype.hasobject:
        return tree.refused(shape, npy.PICKLED)
    size = math.prod(shape) * dtype.itemsize
    most = 16 * tree.SMALL_BYTES if dtype.kind in "SU" else tree.SMALL_BYTES
    if dtype.itemsize and size <= most and budget.affords(size):
        return read()
    return tree.Deferred(shape, read) if dtype.kind in "fiuc" else None
