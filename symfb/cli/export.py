"""Write a design's gain for another program.

The gain is the equivalent dense K, correctors x BPMs, in the order and units of the response
matrix's own file.
"""

import argparse
from pathlib import Path

from symfb.cli.output import add_json_flag, one_line, print_result
from symfb.errors import SettingError
from symfb.files import check_output

EXAMPLE = "symfb export y.npz --format csv -o gain-y.csv"

_FORMATS = ("npy", "csv", "mat")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help="a file from symfb tune")
    parser.add_argument("--format", choices=_FORMATS, help="default: the output's extension")
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help="the file to write")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    from symfb.design import Design
    from symfb.export import export_gain

    file_format = arguments.format or Path(arguments.output).suffix[1:].lower()
    if file_format not in _FORMATS:
        raise SettingError("format", f"is needed for this output: one of {', '.join(_FORMATS)}")
    check_output(arguments.output, arguments.design)
    design = Design.load(arguments.design)
    export_gain(design, arguments.output, file_format)
    bpms, correctors = design.response.matrix.shape
    print_result(
        arguments,
        {"output": arguments.output, "format": file_format, "correctors": correctors, "bpms": bpms},
        one_line(f"Wrote {arguments.output}: the gain K, {correctors} correctors x {bpms} BPMs."),
    )
