"""Options that several commands share: devices, and another ring for a design to run on."""

import argparse
import os
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from symfb.checks import PLANES
from symfb.cli.output import note
from symfb.cli.reading import add_reading_arguments, reading_options
from symfb.errors import InputError, SettingError
from symfb.loop import Loop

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
        options[f"{kind}_weights"] = _numbers(
            f"{kind}_weights", getattr(arguments, f"{kind}_weights")
        )
    return options


def _items(lists: list[str] | None) -> list[str]:
    """A comma within brackets is part of a name."""
    items = (item.strip() for text in lists or () for item in re.split(r",(?![^()]*\))", text))
    return [item for item in items if item]


def _numbers(setting: str, lists: list[str] | None) -> dict[str, float] | list[float] | None:
    pairs = [item.rpartition("=") for item in _items(lists)]
    try:
        weights = [float(weight) for _, _, weight in pairs]
    except ValueError as error:
        raise SettingError(setting, f"takes DEVICE=NUMBER or plain numbers: {error}") from None
    if not any(device for device, _, _ in pairs):
        return weights or None
    return {device: weight for (device, _, _), weight in zip(pairs, weights, strict=True)}


if TYPE_CHECKING:
    from symfb.design import Design
    from symfb.plant import Plant
    from symfb.response import Response


def add_actuator_arguments(
    parser: argparse.ArgumentParser, title: str, defaults: Loop | None
) -> None:
    """Without `defaults`, what is not given stays as it was designed."""
    add = parser.add_argument_group(title).add_argument
    add(
        "--actuators",
        metavar="FILE",
        help="their frequency responses, with all delay, in place of the next two: a CSV of name, "
        "hz, gain and phase_deg, or an .npz of hz and response",
    )
    add(
        "--actuator-hz",
        metavar="LIST",
        help="their corner frequency; or one for each, DEVICE=HZ for names and patterns, or a "
        "device list with the column actuator_hz"
        + (f" (default: {defaults.actuator_hz:g})" if defaults else ""),
    )
    add(
        "--delay",
        type=float,
        metavar="N",
        help="in frames, which may be fractional; 0 if a kick shows in the very next frame"
        + (f" (default: {defaults.delay:g})" if defaults else ""),
    )


def actuator_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `tuning.tune` and `tuning.plant_of`."""
    corners = arguments.actuator_hz
    if arguments.actuators is not None:
        if corners is not None or arguments.delay is not None:
            note("--actuators takes the place of --actuator-hz and --delay, which are ignored")
        return {"actuators": arguments.actuators}
    if corners is not None and not _is_table(corners):
        corners = _numbers("actuator_hz", [corners]) or []
    given = {"actuator_hz": corners, "delay": arguments.delay}
    return {name: value for name, value in given.items() if value is not None}


def actuator_files(arguments: argparse.Namespace) -> list[str]:
    tables = [arguments.actuator_hz] if _is_table(arguments.actuator_hz or "") else []
    return [*filter(None, [arguments.actuators]), *tables]


def _is_table(text: str) -> bool:
    return text.lower().endswith((".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods"))


def add_plant_arguments(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument(
        "--plant",
        metavar="FILE",
        help=f"{purpose} on this response matrix, with devices matched by name; "
        "join the files of several stages with +",
    )
    add_actuator_arguments(parser, "the real correctors", None)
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


def read_plant(joined: str | None, design: "Design", arguments: argparse.Namespace) -> "Plant":
    """Return the ring with these matrices, if any, and the correctors of the options."""
    from tuning.plants import plant_of

    given = [*reading_options(arguments), *(["plane"] if arguments.plane else [])]
    if joined is None and given:
        raise SettingError(given[0], "goes only with --plant")
    paths = plant_files(joined) if design.stages[1:] or joined is None else [joined]
    matrices = [replace(_read(path, design, arguments), source=path) for path in paths]
    return plant_of(design, matrices or None, **actuator_options(arguments))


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
