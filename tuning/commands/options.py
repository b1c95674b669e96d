"""Options that several commands share: devices, and another ring for a design to run on."""

import argparse
import os
import re
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from symfb.checks import PLANES
from symfb.cli.reading import add_reading_arguments, reading_options
from symfb.errors import InputError, SettingError

_KINDS = ("bpm", "corrector")


def add_device_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "devices", "Lists are names, indices from 0 or ranges, as in 'BPMx(3,1),7,10-12'."
    )
    for kind in _KINDS:
        group.add_argument(f"--exclude-{kind}s", action="append", metavar="LIST", help="set aside")
    for kind in _KINDS:
        group.add_argument(
            f"--{kind}-weights",
            action="append",
            metavar="LIST",
            help="DEVICE=WEIGHT for each that is not 1, or a weight for every device",
        )


def device_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `tuning.tune`."""
    options: dict[str, Any] = {}
    for kind in _KINDS:
        options[f"exclude_{kind}s"] = _items(getattr(arguments, f"exclude_{kind}s"))
        options[f"{kind}_weights"] = _weights(
            f"{kind}_weights", getattr(arguments, f"{kind}_weights")
        )
    return options


def _items(lists: list[str] | None) -> list[str]:
    """A comma within brackets is part of a name."""
    items = (item.strip() for text in lists or () for item in re.split(r",(?![^()]*\))", text))
    return [item for item in items if item]


def _weights(setting: str, lists: list[str] | None) -> dict[str, float] | list[float] | None:
    pairs = [item.rpartition("=") for item in _items(lists)]
    try:
        weights = [float(weight) for _, _, weight in pairs]
    except ValueError as error:
        raise SettingError(setting, f"takes DEVICE=WEIGHT or plain numbers: {error}") from None
    if not any(device for device, _, _ in pairs):
        return weights or None
    return {device: weight for (device, _, _), weight in zip(pairs, weights, strict=True)}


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
