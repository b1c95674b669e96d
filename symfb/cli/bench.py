"""Time the controller's step on this machine, beside a bare np.dot with the dense gain.

The step is the whole Controller.step called from Python: checks, gain, filter and limit. Both run
on one thread, in float64.
"""

import argparse
import os
import re
from dataclasses import asdict

from symfb.cli.output import add_json_flag, note, print_result, table
from symfb.errors import SettingError

EXAMPLE = "symfb bench --size 4x22 --size 40x14"

_SIZES = ("4x22", "15x12", "40x14", "1024x1", "64x32")
_MOST_DEVICES = 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size",
        action="append",
        metavar="CELLSxBLOCK",
        help=f"a ring to time; may be repeated (default: {' '.join(_SIZES)})",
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
    processor, blas = this_processor(), bench.blas_name()
    results, rows = [], [("cells x block", "kernel", "np.dot, us", "step, us", "np.dot / step")]
    for cells, block in sizes:
        note(f"timing {cells} x {block}")
        timing = bench.time_step(bench.random_design(cells, block))
        results.append({"cells": cells, "block": block, **asdict(timing), "ratio": timing.ratio})
        figures = f"{timing.dot_us:.2f}", f"{timing.step_us:.2f}", f"{timing.ratio:.1f}"
        rows.append((f"{cells} x {block}", timing.kernel, *figures))
    print_result(
        arguments,
        {"processor": processor.name, "lanes": processor.lanes, "blas": blas, "results": results},
        f"{table(rows, '<<>>>')}\n\n{processor.name}, {processor.lanes} lanes; np.dot on {blas}",
    )


def _parse_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9][0-9]{0,5})x([1-9][0-9]{0,5})", text)
    if not match or int(match[1]) * int(match[2]) > _MOST_DEVICES:
        raise SettingError(
            "size", f"must be like 4x22, with at most {_MOST_DEVICES} devices, not {text!r}"
        )
    return int(match[1]), int(match[2])
