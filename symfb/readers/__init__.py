"""Response matrices from files. The content decides the format, not the name."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from symfb import checks
from symfb.arrays import check_matrix_shape
from symfb.embedded import embedded_response
from symfb.errors import InputError
from symfb.files import PathLike, reading
from symfb.readers import mml, npy
from symfb.response import Response

__all__ = ["load_planes", "load_response", "load_ring"]


def load_response(path: PathLike, plane: str | None = None) -> Response:
    """One plane of a file. `plane` is needed where the file has two, and labels a plain matrix."""
    if plane is not None:
        checks.one_of("plane", plane, checks.PLANES)
    responses = load_planes(path)
    for response in responses:
        if response.plane is None:
            return replace(response, plane=plane)
        if response.plane == plane or (plane is None and len(responses) == 1):
            return response
    if plane is None:
        raise InputError(f"{path}: holds both planes: choose one with --plane x or --plane y")
    raise InputError(f"{path}: holds no {plane} plane, only {responses[0].plane}")


def load_planes(path: PathLike) -> list[Response]:
    """Every response matrix in a file. A plain matrix has no plane."""
    with reading(path) as file:
        return [replace(response, source=Path(path).name) for response in _read(file)]


def load_ring(path: PathLike | None) -> dict[str, Response]:
    """Both planes of a file, or of the embedded ring. A plain matrix stands for both."""
    if path is None:
        return {plane: embedded_response(plane) for plane in checks.PLANES}
    responses = load_planes(path)
    ring = {
        plane: replace(response, plane=plane)
        for plane in checks.PLANES
        for response in responses
        if response.plane in (plane, None)
    }
    for response in ring.values():
        response.check_usable()
    return ring


def _read(file: BinaryIO) -> list[Response]:
    if npy.recognises(file):
        return [Response(npy.read_array(file, check_matrix_shape))]
    header = file.read(128)
    file.seek(0)
    if header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        from symfb.readers import mat5

        return mml.responses(mat5.read_diagonal(file))
    if header[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        from symfb.readers import mat73

        return mml.responses(mat73.read_diagonal(file))
    if header.startswith(b"MATLAB"):
        raise InputError("the file is damaged or truncated (its MAT header is broken)")
    raise InputError("is not a response matrix in a known format: MML (MAT v5 or v7.3) or .npy")
