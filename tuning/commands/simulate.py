"""Run a design in closed loop on its own matrix or another, at its own sample rate.

The compiled controller meets beam motion, sines and steps, and so does the dense controller with
the same settings. Sizes are rms over the BPMs, in micrometres.
"""

import argparse
from dataclasses import fields

from symfb.cli.flags import add_number
from symfb.cli.output import add_json_flag, note, one_line, print_result
from symfb.files import check_output
from tuning.commands.options import actuator_files, add_plant_arguments, plant_files, read_plant
from tuning.simulation.settings import VIBRATION_HZ, Settings, output_format

EXAMPLE = "symfb simulate y.npz -o run.html -o curves.csv"

_MOTION_HELP = {
    "ground_um": "random ground motion",
    "corner_hz": "above this, its power falls as 1/f^2",
    "vibration_um": "all vibration lines together",
    "noise_um": "each BPM's noise in each frame",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("design", metavar="DESIGN", help="a file from symfb tune")
    add(
        "-o",
        "--output",
        action="append",
        metavar="OUT",
        help="plots as .html, or curves as .csv or .npz; may be repeated",
    )
    add("--seconds", type=float, metavar="S", help="each record's length (default: 20000 frames)")
    add_number(add, "seed", Settings.seed, "of the random disturbances")
    add("--kick-limit", type=float, metavar="N", help="in the kicks' own unit (default: none)")
    for name, span in (("step", "frame"), ("slew", "second")):
        text = f"the most that a kick changes in a {span} (default: the design's)"
        add(f"--{name}-limit", type=float, metavar="N", help=text)
    add_json_flag(parser)

    add = parser.add_argument_group("beam motion").add_argument
    for name, text in _MOTION_HELP.items():
        add_number(add, name, getattr(Settings, name), text)
    lines = " and ".join(f"{hz:g}" for hz in VIBRATION_HZ)
    add(
        "--vibration-hz",
        type=float,
        action="append",
        metavar="N",
        help=f"a vibration line; may be repeated (default: {lines}, and the design's own)",
    )
    add(
        "--recording",
        metavar="FILE",
        help="your own open-loop orbits in place of the ground motion and vibration: a .npy of "
        "frames x BPMs, at the design's rate and in its orbit unit, or a capture of the IOC",
    )

    add = parser.add_argument_group("steps").add_argument
    add_number(add, "step_um", Settings.step_um, "the size of each step")
    add(
        "--slow-step-seconds",
        type=float,
        metavar="S",
        help="of the slowest mode's step (default: as it needs, up to 500000 frames, or --seconds)",
    )
    add(
        "--hand-down-seconds",
        type=float,
        metavar="S",
        help="with stages: of a static error and a circumference change (default: as they need)",
    )
    add("--step-corrector", metavar="DEVICE", help="a name, or an index from 0 (default: first)")
    add_plant_arguments(parser, "run the design")


def run(arguments: argparse.Namespace) -> None:
    settings = Settings(**{item.name: getattr(arguments, item.name) for item in fields(Settings)})
    outputs = arguments.output or []
    for output in outputs:
        check_output(
            output,
            *filter(None, (arguments.design, arguments.recording)),
            *plant_files(arguments.plant),
            *actuator_files(arguments),
        )
        output_format(output)

    from tuning.report.study import load_design
    from tuning.simulation import save_simulation, simulate
    from tuning.simulation.tables import describe

    design = load_design(arguments.design)
    plant = read_plant(arguments.plant, design, arguments)
    simulation = simulate(
        design, settings, recording=arguments.recording, plant=plant, progress=note
    )
    for text in simulation.notes:
        note(text)
    for output in outputs:
        save_simulation(simulation, output, arguments.design)
    print_result(
        arguments,
        simulation.figures() | {"outputs": outputs},
        "\n".join([describe(simulation), *(one_line(f"Wrote {path}.") for path in outputs)]),
    )
