"""Write a report on designs, side by side, as one HTML file that needs no network.

It starts with a verdict in plain words. Then come the sensitivity against dense, the matrix and
its asymmetry, the block structure, singular values, eigenvalues, Nyquist loci, margins and cost.
"""

import argparse

from symfb.cli.output import add_json_flag, note, one_line, print_result
from symfb.errors import InputError
from symfb.files import check_output
from tuning.commands.options import (
    actuator_files,
    add_other_plane_argument,
    add_plant_arguments,
    plant_files,
    read_plant,
)

EXAMPLE = "symfb report x.npz y.npz -o report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("designs", metavar="DESIGN", nargs="+", help="files from symfb tune")
    add("-o", "--output", metavar="OUT.html", required=True, help="the file to write")
    add_other_plane_argument(parser)
    add_json_flag(parser)
    add_plant_arguments(parser, "judge the designs")


def run(arguments: argparse.Namespace) -> None:
    others = *plant_files(arguments.plant), *filter(None, [arguments.other_plane])
    check_output(arguments.output, *arguments.designs, *others, *actuator_files(arguments))
    # With the output's name forgotten, `-o *.npz` would otherwise overwrite a design.
    if arguments.output.lower().endswith((".npz", ".npy", ".mat")):
        raise InputError(f"{arguments.output}: a report is HTML, so end its name in .html")

    from tuning.report import write_report

    report = write_report(
        arguments.designs,
        arguments.output,
        plant=lambda design: read_plant(arguments.plant, design, arguments),
        other_plane=arguments.other_plane,
        progress=note,
    )
    lines = []
    for study, verdict in zip(report.studies, report.verdicts, strict=True):
        lines += [f"{study.letter}  {study.name}: {verdict.headline}."]
        lines += [*(f"   {finding.text}" for finding in verdict.findings), ""]
    lines += [*report.comparison, f"Wrote {arguments.output}."]
    result = {"output": arguments.output, **report.figures()}
    print_result(arguments, result, "\n".join(map(one_line, lines)))
