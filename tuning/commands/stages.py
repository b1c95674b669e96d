"""The options of `symfb tune` that add stages."""

import argparse
from typing import Any

from symfb.request import WASHOUT_HZ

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
        kind = int if name == "rf_delay" else float
        add(f"--{name.replace('_', '-')}", type=kind, metavar="N", help=text)


def stage_files(arguments: argparse.Namespace) -> list[str]:
    return [path for path in (arguments.over, arguments.rf) if path not in (None, "column")]


def stage_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `tuning.tune`."""
    from symfb.design import Design

    over = None if arguments.over is None else Design.load(arguments.over)
    return {"over": over} | {name: getattr(arguments, name) for name in ("rf", *_NUMBERS)}
