"""Time the step of each ring's `auto` design, at a delay of 8, beside our own dense step.

    python benchmarks/real_rings_step.py FILE...

A file is a response matrix, whose two planes are tuned first, or a design from `symfb tune`.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from threadpoolctl import threadpool_limits

import tuning
from symfb import Controller, Design, InputError, Loop, load_response
from symfb.bench import in_turns, markdown_table, single_precision_errors, stepping

HEADINGS = [
    "Ring", "Symmetry", "Kernel", "BPMs × correctors", "Rank", "Our dense, µs", "Step, µs",
    "Dense ÷ step", "float32, µs", "Its kick error", "Its orbit error",
]  # fmt: skip


def designs(file: Path) -> Iterator[tuple[str, Design]]:
    try:
        yield file.stem, Design.load(file)
    except InputError:
        for plane in "xy":
            response = load_response(file, plane=plane)
            yield f"{file.stem} {plane}", tuning.tune(response, loop=Loop(delay=8))


def row(name: str, design: Design) -> list[str]:
    chosen = Controller(design)
    controllers = {"step": chosen, "float32": Controller(design, precision="float32")}
    if chosen.kernel != "dense":  # Timing the same code twice would only show the noise.
        controllers["dense"] = Controller(design, kernel="dense")
    us = in_turns({key: stepping(controller) for key, controller in controllers.items()})
    dense = us.get("dense", us["step"])
    return [
        name,
        f"`{design.symmetry.name}`",
        chosen.kernel,
        f"{design.response.bpms} × {design.response.correctors}",
        str(design.gain.rank),
        *(f"{figure:.2f}" for figure in (dense, us["step"], dense / us["step"], us["float32"])),
        *(f"{error:.1e}" for error in single_precision_errors(design)),
    ]


def main() -> None:
    if not sys.argv[1:]:
        sys.exit(__doc__)
    with threadpool_limits(1):
        rows = [row(*named) for file in sys.argv[1:] for named in designs(Path(file))]
    print(markdown_table([HEADINGS, *rows], text_columns=3))


if __name__ == "__main__":
    main()
