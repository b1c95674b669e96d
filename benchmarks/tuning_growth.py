"""How the time and peak memory of `symfb tune --delay 8 --json` grow with the ring, on one thread.

    python benchmarks/tuning_growth.py [DEVICES...]

Each ring is square, with calibration errors of 0.05%. The methods that search stop at a time limit,
and are left out where one iteration takes many seconds.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from any_ring import optics, run_tune

CELLS = {88: 4, 176: 8, 440: 20, 880: 40, 2048: 64, 2500: 50}
TIME_LIMIT = 60
CASES = [  # the method, whether the symmetry is named, and the most devices
    ("dense", False, 2048),
    ("frobenius", True, 2048),
    ("frobenius", False, 2048),
    ("auto", False, 880),
    ("lmi", True, 880),
    ("bmi", True, 440),
]


def regular_ring(devices: int) -> np.ndarray:
    random = np.random.default_rng(0)
    cells = CELLS[devices]
    count = devices // cells
    cell = (np.arange(count) + random.uniform(0.3, 0.7, count)) / count
    places = np.add.outer(np.arange(cells), cell).ravel()
    return optics(places, places + 0.1 / count, cells, devices // 8 + 0.21, random)


def main(sizes: list[int]) -> None:
    print("| Devices | Method | Asked | Found | Design, s | In all, s | MB | Loss, dB |")
    print("| --- " * 8 + "|")
    with tempfile.TemporaryDirectory() as name:
        file = Path(name) / "ring.npy"
        for devices in sizes:
            np.save(file, regular_ring(devices))
            for method, named, _ in (case for case in CASES if devices <= case[2]):
                asked = f"bc:{CELLS[devices]}" if named else "auto"
                words = ["--method", method, "--symmetry", asked, "--time-limit", str(TIME_LIMIT)]
                result, seconds, megabytes = run_tune(file, Path(name), *words)
                stopped = " (stopped)" if result["seconds"] >= TIME_LIMIT else ""
                print(
                    f"| {devices} | `{method}` | `{asked}` | `{result['symmetry']}` "
                    f"| {result['seconds']:.2f}{stopped} | {seconds:.1f} | {megabytes:.0f} "
                    f"| {result['loss_db']:z.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(map(str, CELLS)):
        sys.exit(f"The sizes are {', '.join(map(str, CELLS))}.")
    main([int(word) for word in sys.argv[1:]] or list(CELLS))
