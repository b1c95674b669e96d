"""The processor time of the whole `symfb tune --delay 8`, in SVDs of its matrix, on one thread.

    python benchmarks/tuning_speed.py [792x560] [800x520] [2500x2500]

The rings are those of large_ring.py, any_ring.py and tuning_growth.py. The SVD is timed before and
after each command, because a shared host's speed changes.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from any_ring import large_ring, run_tune
from large_ring import large_response
from threadpoolctl import threadpool_limits
from tuning_growth import regular_ring

RINGS = {
    "792x560": lambda: large_response().matrix,
    "800x520": large_ring,
    "2500x2500": lambda: regular_ring(2500),
}
TIMING_SECONDS = 1


def svd_seconds(matrix: np.ndarray) -> list[float]:
    times: list[float] = []
    while sum(times) < TIMING_SECONDS:
        began = time.process_time()
        np.linalg.svd(matrix, full_matrices=False)
        times.append(time.process_time() - began)
    return times


def main(names: list[str]) -> None:
    print(
        "| Ring | Symmetry | Rank | Dense ÷ stored | Seconds | SVDs | MB |\n" + "| --- " * 7 + "|"
    )
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in names:
            np.save(file := Path(folder, "ring.npy"), matrix := RINGS[name]())
            before = svd_seconds(matrix)
            result, seconds, megabytes = run_tune(file, Path(folder))
            svds = seconds / np.median(before + svd_seconds(matrix))
            print(
                f"| {name} | `{result['symmetry']}` | {result['rank']} "
                f"| {matrix.size / result['coefficients']:.1f} | {seconds:.1f} | {svds:.0f} "
                f"| {megabytes:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(RINGS):
        sys.exit(f"The rings are {', '.join(RINGS)}.")
    main(sys.argv[1:] or list(RINGS))
