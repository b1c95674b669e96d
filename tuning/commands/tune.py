"""Design a controller for a response matrix, and prove it stable.

The sample rate, the actuator and the delay must be those of the loop that will run the design.
Ctrl-C stops a solver and keeps its best stable design so far.
"""

import argparse
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict

from symfb import request
from symfb.checks import PLANES
from symfb.cli.flags import add_number
from symfb.cli.output import add_json_flag, note, print_result
from symfb.cli.reading import add_reading_arguments, reading_options
from symfb.files import check_output
from symfb.loop import Loop
from symfb.request import Request, Weights
from tuning.commands.devices import add_device_arguments, device_options
from tuning.commands.stages import add_stage_arguments, stage_files, stage_options

EXAMPLE = "symfb tune ring.mat --plane y --delay 8 -o y.npz"

_MANY_BPMS = 300
_LOOP_HELP = {
    "sample_hz": "frames per second",
    "actuator_hz": "the correctors' corner frequency",
    "bandwidth_hz": "the closed loop's target bandwidth",
    "delay": "whole samples of delay; 0 if a kick shows in the very next frame",
    "reject_width_hz": "how far to each side of a line its notch reaches",
}
_WEIGHT_HELP = {
    "phi": "weight of the error matrix's norm, NP2",
    "gain": "weight of the gain's norm, RS",
    "frequency": "weight of NP1 at each frequency",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the response matrix, BPMs x correctors")
    add("--plane", choices=PLANES, help="needed where the file holds both")
    add("-o", "--output", metavar="DESIGN", required=True, help="the design file to write")
    add("--method", choices=request.METHODS, default="auto", help="default: auto")
    add("--symmetry", default="auto", help="auto (the default), bc:N, cs, bc-cs:N or perm:FILE")
    add(
        "--regularisation",
        type=float,
        metavar="R",
        help="relative to the largest singular value "
        f"(default: {request.REGULARISATION} for auto and dense, else 0)",
    )
    add(
        "--max-loss-db",
        type=float,
        metavar="N",
        help="how much worse than dense an automatic choice may be "
        f"(default: {Request.max_loss_db}, or {request.MAX_LOSS_OVER_DB} with --over)",
    )
    phase = "the least phase margin that an automatic choice keeps"
    add_number(add, "min_phase_margin_deg", Request.min_phase_margin_deg, phase)
    add("--modes", type=int, metavar="N", help="correct only the N strongest modes")
    add_json_flag(parser)
    add(
        "--all-figures",
        action="store_true",
        help=f"work out the paper's bounds also past {request.MOST_FOR_ALL_FIGURES} devices a side",
    )

    add = parser.add_argument_group(
        "a measured matrix",
        "For these, tuning chooses the leak and the modes unless you give them.",
    ).add_argument
    add(
        "--matrix-noise",
        type=float,
        metavar="E",
        help="the rms error of each entry, in the matrix's units: design for the rings that the "
        "file may stand for (default: what the file records)",
    )
    add(
        "--also",
        action="append",
        default=[],
        metavar="FILE",
        help="another matrix of the ring, on which the design must be stable too; may be repeated",
    )

    add_stage_arguments(parser)
    add_device_arguments(parser)
    add_reading_arguments(parser)

    add = parser.add_argument_group("the loop").add_argument
    for name, text in _LOOP_HELP.items():
        add_number(add, name, getattr(Loop, name), text)
    add(
        "--leak",
        type=float,
        metavar="N",
        help=f"makes kicks that no BPM sees decay (default: {Loop.leak:g}, or what the rings need)",
    )
    add(
        "--reject-hz",
        type=float,
        action="append",
        default=[],
        metavar="F",
        help="a line to reject, such as that of the mains; may be repeated",
    )

    add = parser.add_argument_group("methods that optimise").add_argument
    add("--solver", choices=request.SOLVERS, default="native", help="default: native")
    add("--time-limit", type=float, metavar="SECONDS", help="then keep the best stable design")
    add(
        "--frequency-hz",
        type=float,
        action="append",
        metavar="N",
        help=f"where bmi evaluates NP1; may be repeated (default: {Request.frequency_hz[0]:g})",
    )
    for name, text in _WEIGHT_HELP.items():
        add_number(add, f"weight_{name}", getattr(Weights, name), text)
    add_number(add, "max_rho", Request.max_rho, "the spectral radius that stabilise aims for")
    add_number(add, "restarts", Request.restarts, "further starts that stabilise may try")


def run(arguments: argparse.Namespace) -> None:
    settings = {name: getattr(arguments, name) for name in (*_LOOP_HELP, "leak", "reject_hz")}
    loop = Loop(**{name: value for name, value in settings.items() if value is not None})
    weights = Weights(**{name: getattr(arguments, f"weight_{name}") for name in _WEIGHT_HELP})
    inputs = arguments.file, *arguments.also, arguments.symmetry.removeprefix("perm:")
    check_output(arguments.output, *inputs, *stage_files(arguments))

    from tuning.analysis.linalg import sharing

    with sharing():
        _design_and_describe(arguments, loop, weights)


def _design_and_describe(arguments: argparse.Namespace, loop: Loop, weights: Weights) -> None:
    from symfb.readers import load_response
    from tuning.analysis.summary import summarise
    from tuning.commands.describe import describe, stage_notes
    from tuning.synthesis.outcome import warn_if_slow
    from tuning.tuner import tune

    stages = stage_options(arguments)
    plane = arguments.plane or (stages["over"] and stages["over"].response.plane)
    response = load_response(arguments.file, plane, **reading_options(arguments))
    also = [
        load_response(path, response.plane, **reading_options(arguments)) for path in arguments.also
    ]
    started = time.perf_counter()
    with _stoppable(), redirect_stdout(sys.stderr):  # Solvers print, and JSON must stand alone.
        design = tune(
            response,
            arguments.method,
            arguments.symmetry,
            loop,
            regularisation=arguments.regularisation,
            max_loss_db=arguments.max_loss_db,
            min_phase_margin_deg=arguments.min_phase_margin_deg,
            matrix_noise=arguments.matrix_noise,
            also=also,
            modes=arguments.modes,
            leak=arguments.leak,
            **device_options(arguments),
            solver=arguments.solver,
            weights=weights,
            frequency_hz=arguments.frequency_hz,
            max_rho=arguments.max_rho,
            restarts=arguments.restarts,
            time_limit=arguments.time_limit,
            progress=note,
            **stages,
        )
    seconds = time.perf_counter() - started
    design.save(arguments.output)  # Before the figures, which take long for a large ring.
    notes = stage_notes(design, stages["over"])
    for text in notes:
        note(text)
    if response.bpms > _MANY_BPMS:
        note(f"wrote {arguments.output}; working out its figures, which Ctrl-C skips")
    summary = summarise(design, all_figures=arguments.all_figures)
    if summary.loss_db > design.stages[0].request.max_loss_db + 1e-9:
        note(f"warning: this design is {summary.loss_db:.2f} dB worse than the dense one")
    if "solver" not in design.report:  # A solved design has this among its notes.
        bandwidths = summary.worst_bandwidth_hz, summary.dense_worst_bandwidth_hz
        for text in warn_if_slow(*bandwidths, "the method auto with a lower --max-loss-db"):
            note(text)
    settings = {"plane": response.plane, "regularisation": design.regularisation}
    settings |= asdict(design.loop)
    print_result(
        arguments,
        {
            **asdict(summary),
            "seconds": seconds,
            **design.report,
            "all_frequencies": True,
            **settings,
            "notes": notes,
        },
        describe(design, summary, arguments.output),
    )


@contextmanager
def _stoppable() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C does, and Ctrl-C works in a background job too."""
    numbers = signal.SIGINT, signal.SIGTERM
    before = [signal.signal(number, signal.default_int_handler) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
