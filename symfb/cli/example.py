"""Write the embedded ring's response matrices as an MML file, to try the other commands on."""

import argparse

from symfb.checks import PLANES
from symfb.cli.output import add_json_flag, one_line, print_result

EXAMPLE = "symfb example -o ring.mat"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help="the file to write")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    from symfb.embedded import write_embedded

    write_embedded(arguments.output)
    print_result(
        arguments,
        {"output": arguments.output, "planes": PLANES},
        one_line(f"Wrote {arguments.output}: both planes of the embedded ring."),
    )
