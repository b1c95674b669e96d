"""Design a controller for a response matrix, and prove it stable.

The sample rate, the actuator and the delay must be those of the loop that will run the design.
Ctrl-C stops a solver and keeps its best stable design so far.
"""

import argparse
import ctypes
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from symfb import request
from symfb.checks import PLANES
from symfb.cli.flags import add_number
from symfb.cli.output import add_json_flag, note, print_result, table
from symfb.cli.reading import add_reading_arguments, reading_options
from symfb.files import check_output
from symfb.loop import Loop
from symfb.request import WASHOUT_HZ, Request, Weights
from tuning.commands.options import (
    actuator_files,
    actuator_options,
    add_actuator_arguments,
    add_device_arguments,
    device_options,
)

if TYPE_CHECKING:
    from symfb.design import Design
    from tuning.analysis.array import ArrayAnalysis
    from tuning.analysis.design import Analysis

EXAMPLE = "symfb tune ring.mat --plane y --delay 8 -o y.npz"

_BEAM = ("recording", "max_peak_db", "sources", "specification", "source_weight")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MANY_BPMS = 300
_LOOP_HELP = {
    "sample_hz": "frames per second",
    "bandwidth_hz": "the closed loop's target bandwidth",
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
        f"(default: {Request.max_loss_db}, or {request.MAX_LOSS_OVER_DB} with --over, or "
        f"{request.MAX_LOSS_SHAPED_DB} with --recording)",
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

    add = parser.add_argument_group("the beam").add_argument
    add(
        "--recording",
        metavar="FILE",
        help="choose the bandwidth, the loop's shape and the regularisation for this motion: a "
        ".npy of open-loop frames x BPMs, or a capture of the IOC",
    )
    peak = f"with it: the highest sensitivity peak (default: {request.MAX_PEAK_DB:g})"
    add("--max-peak-db", type=float, metavar="P", help=peak)
    add(
        "--sources",
        metavar="FILE",
        help="a table of the beamlines' source points, or a device list",
    )
    add_number(
        add, "specification", Request.specification, "the share of the beam that they may move"
    )
    add_number(add, "source_weight", 1.0, "a factor on the weights of their BPMs")

    add_stage_arguments(parser)
    add_device_arguments(parser)
    add_reading_arguments(parser)

    add_actuator_arguments(parser, "the correctors", Loop())
    add = parser.add_argument_group("the supplies").add_argument
    for name, span in (("step", "frame"), ("slew", "second")):
        text = f"the most that a kick can change in a {span}, in its own unit"
        add(f"--{name}-limit", type=float, metavar="N", help=text)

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
    inputs += (*filter(None, (arguments.recording, arguments.sources)),)
    check_output(arguments.output, *inputs, *stage_files(arguments), *actuator_files(arguments))

    from tuning.analysis.linalg import sharing

    # Otherwise the C library returns each large array to Linux, and a tenth of the time is spent
    # on getting it back.
    ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**28)
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)
    with sharing():
        _design_and_describe(arguments, loop, weights)


def _design_and_describe(arguments: argparse.Namespace, loop: Loop, weights: Weights) -> None:
    from symfb.readers import load_response
    from tuning.analysis.design import Analysis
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
            step_limit=arguments.step_limit,
            slew_limit=arguments.slew_limit,
            **{name: getattr(arguments, name) for name in _BEAM},
            progress=note,
            **actuator_options(arguments),
            **stages,
        )
    seconds = time.perf_counter() - started
    design.save(arguments.output)  # Before the figures, which take long for a large ring.
    notes = _new_notes(design, stages["over"])
    for text in notes:
        note(text)
    if response.bpms > _MANY_BPMS:
        note(f"wrote {arguments.output}; working out its figures, which Ctrl-C skips")
    analysis = Analysis(design, all_figures=arguments.all_figures)
    summary = analysis.summary()
    for text in _warnings(analysis.arrays[0]):
        note(text)
    settings = {"plane": response.plane, "regularisation": design.regularisation}
    settings |= asdict(design.loop)
    print_result(
        arguments,
        {
            **summary,
            "seconds": seconds,
            **design.report,
            "all_frequencies": True,
            **settings,
            "notes": notes,
        },
        _describe(analysis, arguments.output),
    )


def _new_notes(design: "Design", over: "Design | None") -> list[str]:
    """Those of the stages below come with their names, unless `over` had them already."""
    old = {text for stage in over.stages for text in stage.notes} if over else set()
    named = zip(design.actuators.stage_names[1:], design.stages[1:], strict=True)
    new = [f"{name}: {text}" for name, stage in named for text in stage.notes if text not in old]
    return [*design.notes, *new]


def _warnings(array: "ArrayAnalysis") -> Iterator[str]:
    from tuning.report.verdict import tolerance_findings
    from tuning.synthesis.outcome import warn_if_slow

    if array.loss_db > array.stage.request.max_loss_db + 1e-9:
        yield f"warning: this design is {array.loss_db:.2f} dB worse than the dense one"
    if "solver" not in array.stage.report:  # A solved design has this among its notes.
        bandwidths = array.worst_bandwidth_hz, array.dense_worst_bandwidth_hz
        yield from warn_if_slow(*bandwidths, "the method auto with a lower --max-loss-db")
    for grade, text in tolerance_findings(array):
        if grade != "good":
            yield f"warning: {text[0].lower()}{text[1:-1]}"
    if array.grade("line_cost_db") != "good":
        yield f"warning: at other frequencies the notches cost {array.row('line_cost_db').cell}"
    if array.all_figures and array.both_planes and not array.both_planes.stable:
        yield f"warning: {array.both_planes.text}"


def _describe(analysis: "Analysis", output: str) -> str:
    from tuning.analysis.figures import Topic
    from tuning.words import stage_rows

    array = analysis.arrays[0]
    topics: list[Topic] = ["Ring and loop", "Cost", "Performance", "Margins"]
    topics += [] if array.method == "dense" else ["Approximation"]
    rows = [(row.words, row.cell) for topic in topics for row in array.rows(topic) if row.cell]
    if beam := analysis.motion:
        rows += [(row.words, row.cell) for row in beam.rows("Beam") if row.cell]
        rows += [("What is left", f"{one.share:.0%} is {one.text}") for one in beam.obstacles]
    if "solver" in (report := array.stage.report):
        gap = "" if report["gap"] is None else f", duality gap {report['gap']:.3%}"
        rows.append(("Solver", f"{report['solver']}, objective {report['objective']:.5g}{gap}"))
    if not array.all_figures:
        rows.append(("Other figures", "left out at this size: --all-figures works them out"))
    if not analysis.has_stages:
        return table([*rows, ("Stable", "yes"), ("Wrote", output)], "<<")
    whole = [
        ("Coefficients", analysis.row("coefficients").cell),
        ("Stable", "yes, together and in every choice of stages"),
        ("Wrote", output),
    ]
    first = table([("First stage", "these figures are of that array alone"), *rows], "<<")
    stages = table(stage_rows(analysis.stages), "<" + ">" * len(analysis.stages))
    return "\n\n".join([first, stages, table(whole, "<<")])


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


_NUMBERS = {
    "washout_hz": f"with --over: hand down what is slower (default: {WASHOUT_HZ:g}, or less)",
    "rf_bandwidth_hz": "default: a hundredth of the slowest array's, from 0.1 to 1 Hz",
    "rf_sample_hz": "the RF's rate, which divides the slowest array's (default: the same)",
    "rf_actuator_hz": "the RF's corner frequency (default: the slowest array's)",
    "rf_delay": "in the RF's own frames (default: as long as the slowest array's)",
}


def add_stage_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("stages", "The output holds all of them.").add_argument
    add(
        "--over",
        metavar="DESIGN",
        help="this matrix is a faster array on the same BPMs, and runs on top of that design",
    )
    add(
        "--rf",
        metavar="FILE",
        help="add an RF stage, from a dispersion file, a vector of orbit per hertz or a lattice; "
        "the word column takes the matrix's own RF column",
    )
    for name, text in _NUMBERS.items():
        add(f"--{name.replace('_', '-')}", type=float, metavar="N", help=text)


def stage_files(arguments: argparse.Namespace) -> list[str]:
    return [path for path in (arguments.over, arguments.rf) if path not in (None, "column")]


def stage_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `tuning.tune`."""
    from symfb.design import Design

    over = None if arguments.over is None else Design.load(arguments.over)
    return {"over": over} | {name: getattr(arguments, name) for name in ("rf", *_NUMBERS)}
