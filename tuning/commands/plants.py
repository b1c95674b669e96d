"""The options that name another matrix for a design."""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from symfb.checks import PLANES
from symfb.cli.reading import add_reading_arguments, reading_options
from symfb.errors import InputError, SettingError

if TYPE_CHECKING:
    from symfb.design import Design
    from symfb.response import Response


def add_plant_arguments(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument(
        "--plant",
        metavar="FILE",
        help=f"{purpose} on this response matrix, with devices matched by name; "
        "join the files of several stages with +",
    )
    add_plane_arguments(parser)


def add_plane_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plane", choices=PLANES, help="of that file (default: the design's)")
    add_reading_arguments(parser)


def add_other_plane_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--with",
        dest="other_plane",
        metavar="DESIGN",
        help="the other plane's design, where the matrix couples the planes (default: dense)",
    )


def plant_files(joined: str | None) -> list[str]:
    """One ring's files are joined by +, unless a file has that very name."""
    if joined is None:
        return []
    return [joined] if os.path.lexists(joined) else joined.split("+")


def read_plant(joined: str, design: "Design", arguments: argparse.Namespace) -> list["Response"]:
    paths = plant_files(joined) if design.stages[1:] else [joined]
    return [replace(_read(path, design, arguments), source=path) for path in paths]


def _read(path: str, design: "Design", arguments: argparse.Namespace) -> "Response":
    """A matrix or, for a design with RF, a dispersion."""
    from symfb.readers import load_dispersion, load_response

    plane = arguments.plane or design.response.plane
    like = replace(design.response, flagged_bpms=(*design.gain.bpms.set_aside,))
    try:
        found = load_response(path, plane, **reading_options(arguments))
    except InputError as error:
        if not design.rf:
            raise
        try:
            return load_dispersion(path, like)
        except InputError as other:
            causes = dict.fromkeys(map(str, (error, other)))
            raise InputError("; as a dispersion, ".join(causes)) from None
    is_vector = min(found.matrix.shape) <= len(PLANES) < design.slowest_array.response.correctors
    return load_dispersion(path, like) if design.rf and is_vector else found


def plant_reader(arguments: argparse.Namespace) -> Callable[["Design"], list["Response"]] | None:
    """None without `--plant`."""
    if arguments.plant is not None:
        return lambda design: read_plant(arguments.plant, design, arguments)
    if given := [*reading_options(arguments), *(["plane"] if arguments.plane else [])]:
        raise SettingError(given[0], "goes only with --plant")
    return None
