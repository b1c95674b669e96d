"""Time `symfb tune` with a delay of 8, as a process, on response files or on a large made-up ring.

    python benchmarks/any_ring.py [FILE...]

The made-up ring has 40 cells of 20 BPMs and 13 correctors, with three of each removed, three
added, all shuffled, and calibration errors of 0.05%.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def large_ring() -> np.ndarray:
    random, cells, tune = np.random.default_rng(0), 40, 76.21

    def devices(count: int) -> tuple[np.ndarray, np.ndarray]:
        cell = (np.arange(count) + random.uniform(0.2, 0.8, count)) / count
        places = random.permutation(np.add.outer(np.arange(cells), cell).ravel())
        places[:3] = random.uniform(0, cells, 3)
        angle = 2 * np.pi * random.permutation(places)
        calibration = 1 + 5e-4 * random.standard_normal(len(angle))
        rate, phase = 1 + 0.5 * np.cos(2 * angle), (angle + 0.25 * np.sin(2 * angle)) * tune / cells
        return calibration / np.sqrt(rate), phase

    (left, phi), (right, psi) = devices(20), devices(13)
    return np.outer(left, right) * np.cos(np.abs(np.subtract.outer(phi, psi)) - np.pi * tune)


def measure(file: Path, plane: str, folder: Path) -> None:
    words = ["tune", file, "--plane", plane, "--delay", "8", "--json", "-o", folder / "design.npz"]
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "symfb", *words], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        result = json.load(process.stdout)
        kilobytes = os.wait4(process.pid, 0)[2].ru_maxrss
    print(
        f"{file.stem:12}{plane}  {result['symmetry']:9} rank {result['rank']:<3}"
        f"{result['dense_coefficients'] / result['coefficients']:6.1f} times fewer, "
        f"{result['loss_db']:z.2f} dB; design {result['seconds']:.1f} s, "
        f"in all {time.perf_counter() - started:.1f} s, {kilobytes / 1024:.0f} MB",
        flush=True,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file in sys.argv[1:]:
            for plane in "xy":
                measure(Path(file), plane, folder)
        if not sys.argv[1:]:
            np.save(folder / "800x520.npy", large_ring())
            measure(folder / "800x520.npy", "x", folder)


if __name__ == "__main__":
    main()
