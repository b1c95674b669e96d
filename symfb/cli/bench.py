"""Time the controller's step on this machine, beside dense.

The step is the whole Controller.step called from Python: checks, gain, filter and limit. It takes
turns on one thread with a bare np.dot with the dense gain, with our own dense step, and with the
exported C called from C, if cc (or $CC) can build it. Unequal is the step with an equaliser
of one section for each corrector. The tables are Markdown.
"""

import argparse
import os
import re
from dataclasses import asdict
from typing import Any

from symfb.cli.output import add_json_flag, note, print_result
from symfb.errors import SettingError

EXAMPLE = "symfb bench --size 4x22 --size 40x14"

_SIZES = ("4x22", "15x12", "40x14", "1024x1", "64x32")
_MOST_DEVICES = 4096

# Each column's heading, key and format.
_Columns = tuple[tuple[str, str, str], ...]
_SPEED: _Columns = (
    ("Kernel", "kernel", ""),
    ("np.dot, us", "dot_us", ".2f"),
    ("Our dense, us", "dense_us", ".2f"),
    ("Step, us", "step_us", ".2f"),
    ("C, us", "c_us", ".2f"),
    ("np.dot / step", "ratio", ".1f"),
    ("Dense / step", "dense_ratio", ".1f"),
    ("C / step", "c_ratio", ".2f"),
    ("Unequal / step", "unequal_ratio", ".2f"),
)
_TAIL: _Columns = (
    ("Median, us", "p50_us", ".2f"),
    ("99%, us", "p99_us", ".2f"),
    ("99.9%, us", "p999_us", ".2f"),
    ("Worst, us", "worst_us", ".0f"),
    ("Step / peak", "peak_share", ".0%"),
    ("Dense / peak", "dense_peak_share", ".0%"),
)
_ERRORS: _Columns = (("Kick error", "kick_error", ".1e"), ("Orbit error", "orbit_error", ".1e"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size",
        action="append",
        metavar="CELLSxBLOCK",
        help=f"a ring to time; may be repeated (default: {' '.join(_SIZES)})",
    )
    parser.add_argument("--mirror", action="store_true", help="give each ring a mirror too")
    parser.add_argument(
        "--precision",
        choices=("float64", "float32"),
        default="float64",
        help="of the step and all its baselines; float32 adds its error (default: float64)",
    )
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    sizes = [_parse_size(text) for text in arguments.size or _SIZES]
    # A forced kernel can only slow np.dot, and so flatter the step.
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)

    from symfb import bench
    from symfb.kernel.processor import this_processor

    # Asked first, because pyFFTW brings in SciPy's own BLAS beside NumPy's.
    blas = bench.blas_name()
    precision = arguments.precision
    processor = this_processor(precision)
    results: list[dict[str, Any]] = []
    for cells, block in sizes:
        note(f"timing {cells} x {block}")
        design = bench.random_design(cells, block, mirror=arguments.mirror)
        figures = bench.measure(design, precision, note)
        results.append({"cells": cells, "block": block, **asdict(figures)})
    peak = max(result["peak_gflops"] for result in results)
    parts = [
        bench.markdown_table(_rows(results, _SPEED), text_columns=2),
        f"Steps timed one by one, clock included, and their share of a peak of {peak:.0f} GFLOP/s:",
        bench.markdown_table(_rows(results, _TAIL), text_columns=1),
    ]
    if precision == "float32":
        parts += [
            "Against float64 with the loop closed, as shares of the largest kick and the open rms:",
            bench.markdown_table(_rows(results, _ERRORS), text_columns=1),
        ]
    parts.append(f"{processor.name}, {processor.lanes} lanes of {precision}; np.dot on {blas}")
    machine = {"processor": processor.name, "lanes": processor.lanes, "blas": blas}
    print_result(
        arguments,
        {**machine, "precision": precision, "mirror": arguments.mirror, "results": results},
        "\n\n".join(parts),
    )


def _rows(results: list[dict[str, Any]], columns: _Columns) -> list[list[str]]:
    rows = [["Cells x block", *(heading for heading, _, _ in columns)]]
    for result in results:
        cells = (
            "-" if result[key] is None else f"{result[key]:{form}}" for _, key, form in columns
        )
        rows.append([f"{result['cells']} x {result['block']}", *cells])
    return rows


def _parse_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9][0-9]{0,5})x([1-9][0-9]{0,5})", text)
    if not match or int(match[1]) * int(match[2]) > _MOST_DEVICES:
        raise SettingError(
            "size", f"must be like 4x22, with at most {_MOST_DEVICES} devices, not {text!r}"
        )
    return int(match[1]), int(match[2])
