"""Tune from a matrix with noise added, and judge each design on the matrix without it.

    python benchmarks/noisy_rings.py FILE PLANE PERCENT [DRAWS]

PERCENT is the noise, as a share of the entries' rms.
"""

import sys

import numpy as np

import symfb
import tuning


def kicks_db(ring: np.ndarray, design: symfb.Design, hz: float) -> float:
    """What the loop leaves of the orbit of random kicks."""
    loop_gain = design.loop.open_loop(np.array([hz]))[0] * ring @ design.gain_matrix()
    left = np.linalg.solve(np.eye(len(ring)) + loop_gain, ring)
    return float(20 * np.log10(np.linalg.norm(left) / np.linalg.norm(ring)))


def main(file: str, plane: str, percent: str, draws: str = "20") -> None:
    ring = symfb.load_response(file, plane).matrix
    loop = symfb.Loop(delay=8)
    noise = float(percent) / 100 * np.sqrt(np.mean(ring**2))
    best_db = kicks_db(ring, tuning.tune(ring, "dense", loop=loop), 10)
    print("| Seed | Plain dense is stable | Stable | Leak | Modes | Static, dB | At 10 Hz, dB |")
    print("| --- " * 7 + "|")
    for seed in range(int(draws)):
        measured = ring + noise * np.random.default_rng(seed).normal(size=ring.shape)
        plain = tuning.tune(measured, "dense", loop=loop)
        design = tuning.tune(measured, loop=loop, matrix_noise=noise)
        static_db, own_db = (kicks_db(ring, design, hz) for hz in (1e-9, 10))
        print(
            f"| {seed} | {tuning.check(plain, ring).stable} | {tuning.check(design, ring).stable} "
            f"| {design.loop.leak:g} | {design.modes or 'all'} "
            f"| {-static_db:.1f} | {own_db - best_db:+.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
