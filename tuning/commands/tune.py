"""Design a controller for a response matrix, and prove it stable.

The sample rate, the actuator and the delay must be those of the loop that will run the design.
"""

import argparse
import time
from dataclasses import asdict, fields
from typing import TYPE_CHECKING

from symfb.checks import PLANES
from symfb.cli.output import add_json_flag, note, print_result, table
from symfb.files import check_output
from symfb.loop import Loop
from tuning.options import MAX_LOSS_DB, METHODS, REGULARISATION

if TYPE_CHECKING:
    from symfb.design import Design
    from tuning.summary import Summary

EXAMPLE = "symfb tune ring.mat --plane y --delay 8 -o y.npz"

_LOOP_HELP = {
    "sample_hz": "frames per second",
    "actuator_hz": "the correctors' corner frequency",
    "bandwidth_hz": "the closed loop's target bandwidth",
    "delay": "whole samples of delay; 0 if a kick shows in the very next frame",
    "leak": "makes kicks that no BPM sees decay",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the response matrix: MML (.mat) or .npy, BPMs x correctors")
    add("--plane", choices=PLANES, help="needed where the file holds both")
    add("-o", "--output", metavar="DESIGN", required=True, help="the design file to write")
    add("--method", choices=METHODS, default="auto", help="default: auto")
    add("--symmetry", default="auto", help="auto (the default), bc:N, cs, bc-cs:N or perm:FILE")
    for field in fields(Loop):
        add(
            f"--{field.name.replace('_', '-')}",
            type=int if field.name == "delay" else float,
            default=field.default,
            metavar="N",
            help=f"{_LOOP_HELP[field.name]} (default: %(default)g)",
        )
    add(
        "--regularisation",
        type=float,
        metavar="R",
        help="relative to the largest singular value "
        f"(default: {REGULARISATION} for auto and dense, else 0)",
    )
    add(
        "--max-loss-db",
        type=float,
        default=MAX_LOSS_DB,
        metavar="DB",
        help="how much worse than dense an automatic choice may be (default: %(default)g)",
    )
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    loop = Loop(**{field.name: getattr(arguments, field.name) for field in fields(Loop)})
    check_output(arguments.output, arguments.file, arguments.symmetry.removeprefix("perm:"))

    from symfb.readers import load_response
    from tuning.summary import summarise
    from tuning.tuner import tune

    response = load_response(arguments.file, arguments.plane)
    started = time.perf_counter()
    design = tune(
        response,
        arguments.method,
        arguments.symmetry,
        loop,
        regularisation=arguments.regularisation,
        max_loss_db=arguments.max_loss_db,
    )
    seconds = time.perf_counter() - started
    for text in design.notes:
        note(text)
    summary = summarise(design)
    if summary.loss_db > arguments.max_loss_db + 1e-9:
        note(f"warning: this design is {summary.loss_db:.2f} dB worse than the dense one")
    design.save(arguments.output)
    settings = {"plane": response.plane, "regularisation": design.regularisation, **asdict(loop)}
    print_result(
        arguments,
        {**asdict(summary), "seconds": seconds, **settings, "notes": design.notes},
        _describe(design, summary, arguments.output),
    )


def _describe(design: "Design", summary: "Summary", output: str) -> str:
    response, loop = design.response, design.loop
    plane = f", plane {response.plane}" if response.plane else ""
    saving = summary.dense_coefficients / summary.coefficients
    rows = [
        ("Ring", f"{response.source}{plane}: {response.bpms} x {response.correctors}"),
        (
            "Loop",
            f"{loop.sample_hz:g} Hz, delay {loop.delay}, bandwidth {loop.bandwidth_hz:g} Hz, "
            f"actuator {loop.actuator_hz:g} Hz, regularisation {design.regularisation:g}",
        ),
        ("Method", f"{summary.method}, symmetry {summary.symmetry}"),
        (
            "Coefficients",
            f"{summary.coefficients} (dense has {summary.dense_coefficients}: {saving:.1f} times)",
        ),
        ("Stable", f"yes: the largest pole is {1 - summary.pole_radius:.2g} inside the circle"),
        ("Loss against dense", f"{summary.loss_db:z.2f} dB"),
        ("Sensitivity peak", f"{summary.peak_db:z.2f} dB"),
        ("Error matrix", f"spectral radius {summary.rho:.4f}, norm {summary.phi_norm:.4f}"),
        ("Gain norm", f"{summary.gain_norm:.5g}"),
        ("Wrote", output),
    ]
    return table(rows, "<<")
