"""Write a design for another program: its gain as a matrix, or its whole step as C.

npy, csv and mat hold the equivalent dense K, correctors x BPMs, in the order and units of the
response matrix's own file. c is the structured step with its filter and limits, as C99: NAME.c,
NAME.h, and test vectors in NAME_test.c.
"""

import argparse
from pathlib import Path
from typing import Any

from symfb.cli.output import add_json_flag, one_line, print_result
from symfb.errors import SettingError
from symfb.files import check_output

EXAMPLE = "symfb export y.npz --format csv -o gain-y.csv"

_FORMATS = ("npy", "csv", "mat", "c")
_C_OPTIONS = ("precision", "name", "lanes", "limits")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help="a file from symfb tune")
    parser.add_argument("--format", choices=_FORMATS, help="default: the output's extension")
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help="the file to write")
    add_json_flag(parser)
    group = parser.add_argument_group("for --format c")
    group.add_argument("--precision", metavar="TYPE", help="double (the default) or float")
    group.add_argument("--name", help="the start of every public name (default: the file's)")
    group.add_argument(
        "--lanes",
        type=int,
        metavar="N",
        help="numbers in one of the target's vectors, or 1 (default: 4 doubles or 8 floats)",
    )
    group.add_argument(
        "--limits",
        action=argparse.BooleanOptionalAction,
        help="whether the others make up for a corrector at its limit (the default). It takes a "
        "matrix of correctors x correctors; without it, the kick limit clips",
    )


def run(arguments: argparse.Namespace) -> None:
    file_format = arguments.format or Path(arguments.output).suffix[1:].lower()
    if file_format not in _FORMATS:
        raise SettingError("format", f"is needed for this output: one of {', '.join(_FORMATS)}")
    given = {name: getattr(arguments, name) for name in _C_OPTIONS}
    options = {name: value for name, value in given.items() if value is not None}
    if file_format == "c":
        _export_step(arguments, options)
    elif options:
        raise SettingError(next(iter(options)), "goes only with --format c")
    else:
        _export_gain(arguments, file_format)


def _export_step(arguments: argparse.Namespace, options: dict[str, Any]) -> None:
    from symfb.c_export import c_paths, export_c
    from symfb.design import Design

    for path in c_paths(arguments.output):
        check_output(path, arguments.design)
    design = Design.load(arguments.design)
    source, header, test = map(str, export_c(design, arguments.output, **options))
    bpms, correctors = design.actuators.response.matrix.shape
    files = {"output": source, "header": header, "test": test}
    print_result(
        arguments,
        {**files, "format": "c", "correctors": correctors, "bpms": bpms},
        one_line(f"Wrote {source} and {header}. To check a build, link it with {test} and run it."),
    )


def _export_gain(arguments: argparse.Namespace, file_format: str) -> None:
    from symfb.design import Design
    from symfb.export import export_gain

    check_output(arguments.output, arguments.design)
    design = Design.load(arguments.design)
    export_gain(design, arguments.output, file_format)
    bpms, correctors = design.actuators.response.matrix.shape
    print_result(
        arguments,
        {"output": arguments.output, "format": file_format, "correctors": correctors, "bpms": bpms},
        one_line(f"Wrote {arguments.output}: the gain K, {correctors} correctors x {bpms} BPMs."),
    )
