"""The orbit that is left with correctors at their limits, over the best that the limits allow.

    python benchmarks/corrector_limits.py FILE...

Files are as for real_rings_step.py. Random kicks disturb the orbit, and the loop runs for 30,000
frames. Each ratio is the worst of five draws. A step's time is that of the last draw, once settled.
"""

import sys
from pathlib import Path
from timeit import Timer

import numpy as np
from real_rings_step import designs
from scipy.optimize import lsq_linear
from threadpoolctl import threadpool_limits

from symfb import Controller, Design
from symfb.arrays import Floats
from symfb.bench import in_turns, markdown_table, stepping

FRAMES = 30_000
DRAWS = 5
COUNTS = (1, 3, 10)  # of the correctors that need most, and may give only half of it
COMMON_SHARE = 0.15  # of the largest need, as one limit for all
HEADINGS = ["Ring", "1", "3", "10", "Common", "Held", "Free, µs", "3 held, µs", "Common, µs"]


def limits_for(needed: Floats, count: int | None) -> Floats:
    if count is None:
        return np.full(len(needed), COMMON_SHARE * np.abs(needed).max())
    high = np.full(len(needed), np.inf)
    largest = np.argsort(-np.abs(needed))[:count]
    high[largest] = np.abs(needed[largest]) / 2
    return high


def settle(controller: Controller, count: int | None, seed: int) -> tuple[float, Floats]:
    """The ratio to the best, and the orbit."""
    design = controller.design
    used = design.gain.correctors.used
    seen = design.gain.bpms.factors > 0
    matrix = np.nan_to_num(design.response.matrix) * seen[:, None]
    needed = np.zeros(matrix.shape[1])
    needed[used] = np.random.default_rng(seed).standard_normal(len(used))
    high = limits_for(needed, count)
    disturbance = -matrix @ needed
    controller.reset()
    controller.limits = -high, high
    fields = design.loop.actuator.simulation(len(needed))
    orbit = disturbance
    for _ in range(FRAMES):
        orbit = disturbance + matrix @ fields(controller.step(orbit))
    size = np.linalg.norm(disturbance)
    bounds = (-high[used], high[used])
    best = lsq_linear(matrix[:, used] / size, -disturbance / size, bounds, "bvls", 1e-13).fun
    return float(np.linalg.norm(orbit) / size / np.linalg.norm(best)), orbit


def row(name: str, design: Design) -> list[str]:
    ratios = []
    works = {"free": stepping(Controller(design, limits=(-1e15, 1e15)))}
    for count in (*COUNTS, None):
        controller = Controller(design)
        results = [settle(controller, count, seed) for seed in range(DRAWS)]
        ratios.append(max(ratio for ratio, _ in results))
        if count in (3, None):
            names = {"c": controller, "orbit": results[-1][1]}
            works[str(count)] = Timer("c.step(orbit)", globals=names).timeit
    held = np.count_nonzero(controller.at_limit)
    times = (f"{us:.1f}" for us in in_turns(works).values())
    return [
        name,
        *(f"{ratio:.2f}" for ratio in ratios),
        f"{held} of {len(controller.kicks)}",
        *times,
    ]


def main() -> None:
    if not sys.argv[1:]:
        sys.exit(__doc__)
    with threadpool_limits(1):
        rows = [row(*named) for file in sys.argv[1:] for named in designs(Path(file))]
    print(markdown_table([HEADINGS, *rows], text_columns=1))


if __name__ == "__main__":
    main()
