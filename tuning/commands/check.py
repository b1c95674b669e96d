"""Test a design on other matrices or other correctors, and exit 1 if it is unstable on any.

The matrices may be later measurements, models, or the ring with a BPM less. Devices are matched
by name, or by place where there are no names. One that a file lacks counts as switched off.
Devices that are reversed, dead, off in gain or swapped are named.

For a design with stages, join one ring's files with +, as in fast.npy+slow.npy+dispersion.mat. A
stage with no file stays as it was designed. Where a matrix couples the planes, the two planes'
loops are tested together too.
"""

import argparse
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from symfb.cli.output import add_json_flag, note, one_line, print_result, table
from symfb.errors import InputError, UnstableDesignError
from tuning.commands.options import (
    actuator_options,
    add_actuator_arguments,
    add_other_plane_argument,
    add_plane_arguments,
    read_plant,
)

if TYPE_CHECKING:
    from symfb.design import Design
    from symfb.plant import Plant
    from tuning.analysis.design import Analysis

EXAMPLE = "symfb check y.npz measured-in-may.mat model.mat"

_HEAD = (
    "Ring",
    "Differs by",
    "Stable",
    "Peak",
    "Loss against dense",
    "Gain margin",
    "Phase margin",
    "Best static rejection",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help="a file from symfb tune")
    parser.add_argument("files", metavar="FILE", nargs="*", help="response matrices of its ring")
    add_actuator_arguments(parser, "the real correctors", None)
    add_other_plane_argument(parser)
    add_json_flag(parser)
    add_plane_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from symfb.design import Design
    from tuning.analysis.design import Analysis
    from tuning.analysis.linalg import sharing

    design = Design.load(arguments.design)
    other = None if arguments.other_plane is None else Design.load(arguments.other_plane)
    if not arguments.files and not actuator_options(arguments):
        raise InputError("give a response matrix, or --actuators, --actuator-hz or --delay")
    rings = [read_plant(path, design, arguments) for path in arguments.files or [None]]
    results = [Analysis(design, plant, other) for plant in rings]
    with sharing():
        plants = [one.checked() for one in results]
    for ring, plant in zip(rings, plants, strict=True):
        plant["devices"] = _odd_devices(design, ring)
    odd = [
        one_line(f"{ring.source}: {one['text']}.")
        for ring, plant in zip(rings, plants, strict=True)
        for one in plant["devices"]
    ]
    for text in (text for checked in results for text in checked.notes):
        note(text)
    unstable = [checked for checked in results if not checked.stable]
    print_result(
        arguments,
        {"design": arguments.design, "stable": not unstable, "plants": plants},
        "\n\n".join(
            [
                table([_HEAD, *map(_row, results)], "<><<>>>>"),
                *_more(results),
                *["\n".join(odd)] * bool(odd),
            ]
        ),
    )
    if unstable:
        raise UnstableDesignError(
            "; ".join([*(one.instability for one in unstable), _advice(unstable)])
        )


def _odd_devices(design: "Design", ring: "Plant") -> list[dict[str, Any]]:
    from tuning.diagnosis import compared

    return [
        {"stage": name, **one._asdict(), "text": one.words(stage.response)}
        for name, stage, other in zip(
            design.actuators.stage_names, design.stages, ring.responses, strict=True
        )
        if not stage.is_rf
        for one in compared(stage.in_use(stage.response.matrix), other.matrix, other.noise).findings
    ]


def _more(results: list["Analysis"]) -> Iterator[str]:
    if results[0].choices:
        rows = [["Stable with", *(one.source for one in results)]]
        for alike in zip(*(one.choices for one in results), strict=True):
            verdicts = ("yes" if choice["stable"] else "NO" for choice in alike)
            rows.append([" + ".join(alike[0]["stages"]), *verdicts])
        yield table(rows, "<" * len(rows[0]))
    coupled = [(one.source, one.both_planes) for one in results if one.is_stable_alone]
    if lines := [f"{source}: {planes.text}." for source, planes in coupled if planes]:
        yield "\n".join(map(one_line, lines))


def _advice(unstable: list["Analysis"]) -> str:
    if all(one.is_stable_alone for one in unstable):
        assumed = any(one.coupling and one.coupling.assumed for one in unstable)
        return (
            "try more regularisation" + ", or name the other plane's design with --with" * assumed
        )
    if not any(one.difference for one in unstable) and all(
        any(one.plant.dynamics) for one in unstable
    ):
        return "tune for these correctors, or for a lower bandwidth"
    text = "tune on the matrix that you trust, or on both with --also"
    for side in ("bpms",) if unstable[0].choices else ("bpms", "correctors"):
        if absent := sorted({at for one in unstable for at in getattr(one, f"absent_{side}")}):
            text += f", or with --exclude-{side} {','.join(map(str, absent))}"
    return text


def _row(checked: "Analysis") -> list[str]:
    from tuning.words import level_text, margin

    start = [checked.source, f"{checked.difference:.1%}"]
    if not checked.stable:
        return [*start, "NO", *["-"] * 5]
    rejection = checked.static_rejection_db
    of_arrays = [
        f"{checked.loss_db:z.2f} dB",
        margin(checked.gain_margin_db, "dB"),
        margin(checked.phase_margin_deg, "degrees"),
    ]
    return [
        *start,
        "yes",
        level_text(checked.peak_db, checked.peak_hz),
        *(["-"] * 3 if math.isnan(checked.loss_db) else of_arrays),
        f"{rejection:z.0f} dB",
    ]
