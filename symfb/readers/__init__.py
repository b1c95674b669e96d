"""Response matrices and dispersions from files. The content decides the format, not the name.

A file passes four steps:

1. `formats` hands it to its reader, which returns the numbers and what the file states about them.
2. `statements` honours those statements, or refuses the file.
3. `planes` splits a matrix that holds both planes.
4. `physics` warns if the result does not look like a ring's response.

Each warning is a note of the result. It is also logged, so that every command prints it at once.
"""

import logging
from dataclasses import replace
from typing import Any

from symfb import checks
from symfb.cli.output import one_line
from symfb.embedded import embedded_response
from symfb.errors import InputError, about
from symfb.files import PathLike
from symfb.readers.options import Options
from symfb.response import Response

__all__ = ["load_dispersion", "load_planes", "load_response", "load_ring", "own_dispersion"]

Source = PathLike | list[Any]  # An `at.Lattice` is a list of elements.


def load_response(path: Source, plane: str | None = None, **options: Any) -> Response:
    """Read one plane's response matrix.

    Args:
        path: A file in any format of docs/reference/response-files.md, or an `at.Lattice`.
        plane: "x" or "y". It is needed if the file has both, and labels a matrix that names none.
        **options: What settles an ambiguous file, such as `variable`, `transpose` or `split`.

    Returns:
        BPMs × correctors, in the file's order and units. Its `notes` say what was assumed or left
        out, and one that starts with "warning: " doubts the matrix itself.

    Raises:
        InputError: The file is damaged, ambiguous, or holds something else.
    """
    from symfb.readers import physics

    if plane is not None:
        checks.one_of("plane", plane, checks.PLANES)
    responses = _planes(path, options)
    for response in responses:
        if response.plane is None:
            notes = (*response.notes, *physics.plane_warnings(response, plane))
            return _announced(replace(response, plane=plane, notes=notes))[0]
        if response.plane == plane or (plane is None and len(responses) == 1):
            return _announced(response)[0]
    with about(responses[0].source):
        if plane is None:
            raise InputError("holds both planes: choose one with --plane x or --plane y")
        raise InputError(f"holds no {plane} plane, only {responses[0].plane}")


def load_planes(path: Source, **options: Any) -> list[Response]:
    """Read every plane that a file has, x first. The arguments are those of `load_response`."""
    return _announced(*_planes(path, options))


def _announced(*responses: Response) -> list[Response]:
    """Log the responses' warnings, each once, and return the responses."""
    notes = dict.fromkeys((one.source, note) for one in responses for note in one.warnings)
    for source, note in notes:
        text = note.replace("warning:", f"warning: {source}:", 1) if source else note
        logging.getLogger(__name__).warning(one_line(text))
    return list(responses)


def _planes(path: Source, options: dict[str, Any]) -> list[Response]:
    from symfb.readers import formats, planes  # They are slow to import, and seldom needed.

    settings = Options(**options)
    with formats.opened(path, settings) as (found, name):
        return [replace(response, source=name) for response in planes.responses(found, settings)]


def load_dispersion(path: Source, like: Response, **options: Any) -> Response:
    """Read the orbit's response to the RF frequency.

    Args:
        path: A vector, a matrix with an RF column, or a lattice with a cavity.
        like: The response matrix whose plane, BPMs and unit of orbit the result is to have.
        **options: As for `load_response`.

    Returns:
        One column: the orbit for each hertz.
    """
    from symfb.readers import dispersion, formats

    settings = Options(**options, dispersion=True)
    with formats.opened(path, settings) as (found, name):
        return _announced(replace(dispersion.chosen(found, like, settings), source=name))[0]


def own_dispersion(response: Response) -> Response:
    """Return `response.rf` in the form that `load_dispersion` gives, with the same checks."""
    from symfb.readers import dispersion

    with about(response.source or "the response matrix"):
        return _announced(dispersion.fitted(response, response))[0]


def load_ring(path: Source | None, **options: Any) -> dict[str, Response]:
    """Return the response of each plane, for a simulated ring.

    Args:
        path: A file, or None for the embedded ring. A matrix that names no plane serves as both.
        **options: As for `load_response`.
    """
    if path is None:
        if options:
            raise InputError(f"--{min(options).replace('_', '-')} needs a file: give --matrix")
        return {plane: embedded_response(plane) for plane in checks.PLANES}
    responses = load_planes(path, **options)
    return {
        plane: replace(response, plane=plane)
        for plane in checks.PLANES
        for response in responses
        if response.plane in (plane, None)
    }
