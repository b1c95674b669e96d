"""Time `symfb tune` with a delay of 8, on one thread, on response files or on a large made-up ring.

    python benchmarks/any_ring.py [FILE...]

The made-up ring has 40 cells of 20 BPMs and 13 correctors, with three of each removed, three
added, all shuffled, and calibration errors of 0.05%.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np


def optics(
    bpms: np.ndarray, correctors: np.ndarray, cells: int, tune: float, random: np.random.Generator
) -> np.ndarray:
    """The response between devices at these places, counted in cells."""

    def devices(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angle = 2 * np.pi * places
        calibration = 1 + 5e-4 * random.standard_normal(len(angle))
        rate = 1 + 0.5 * np.cos(2 * angle)
        phase = (angle + 0.25 * np.sin(2 * angle)) * tune / cells
        return calibration / np.sqrt(rate), phase

    (left, phi) = devices(bpms)
    (right, psi) = devices(correctors)
    return np.outer(left, right) * np.cos(np.abs(np.subtract.outer(phi, psi)) - np.pi * tune)


def large_ring() -> np.ndarray:
    random = np.random.default_rng(0)
    cells = 40

    def scattered(count: int) -> np.ndarray:
        cell = (np.arange(count) + random.uniform(0.2, 0.8, count)) / count
        places = random.permutation(np.add.outer(np.arange(cells), cell).ravel())
        places[:3] = random.uniform(0, cells, 3)
        return random.permutation(places)

    return optics(scattered(20), scattered(13), cells, 76.21, random)


def run_tune(file: Path, folder: Path, *options: str) -> tuple[dict, float, float]:
    """The whole command's JSON, its seconds of processor time, and its peak memory in MB."""
    words = ["tune", file, *options, "--delay", "8", "--json", "-o", folder / "design.npz"]
    with subprocess.Popen(
        [sys.executable, "-m", "symfb", *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        text=True,
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(output)
    result = json.loads(output[output.index("{\n") :])
    return result, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(file: Path, plane: str, folder: Path) -> None:
    result, seconds, megabytes = run_tune(file, folder, "--plane", plane)
    print(
        f"| {file.stem} | {plane} | `{result['symmetry']}` | {result['rank']} "
        f"| {result['dense_coefficients'] / result['coefficients']:.1f} | {result['loss_db']:z.2f} "
        f"| {result['seconds']:.1f} | {seconds:.1f} | {megabytes:.0f} |",
        flush=True,
    )


def main(files: list[str]) -> None:
    print(
        "| Ring | Plane | Symmetry | Rank | Dense ÷ stored | Loss, dB | Design, s | In all, s "
        "| MB |\n" + "| --- " * 9 + "|"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file in files:
            for plane in "xy":
                measure(Path(file), plane, folder)
        if not files:
            np.save(folder / "800x520.npy", large_ring())
            measure(folder / "800x520.npy", "x", folder)


if __name__ == "__main__":
    main(sys.argv[1:])
