"""Tune for unequal correctors from noisy responses, and find the true peak of the closed loop.

    python benchmarks/correctors.py FILE PLANE [TAPS.npy]

TAPS are the correctors' impulse responses at 10 kHz, frames x correctors. Without them, each has a
second-order supply and eddy currents, in copper for every third and in steel for the others.
"""

import sys
import time

import numpy as np
from scipy import signal

import symfb
import tuning

HZ = np.geomspace(5, 5000, 100)
NOISE = 0.01


def chambers(count: int) -> np.ndarray:
    scatter = np.exp(0.1 * np.random.default_rng(0).standard_normal(count))
    first = np.where(np.arange(count) % 3, 4000, 200) * scatter
    frames = np.arange(256)[:, None]
    poles = (np.exp(-2 * np.pi * first * order**2 / 1e4) for order in (1, 2, 4))
    eddy = sum(
        share * (1 - p) * p**frames for share, p in zip((0.6, 0.25, 0.15), poles, strict=True)
    )
    return signal.lfilter(*signal.butter(2, 0.5), np.pad(eddy, ((3, 0), (0, 0))), axis=0)


def response_of(taps: np.ndarray, hz: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(hz / 1e4, np.arange(len(taps)))) @ taps


def true_peak_db(design: symfb.Design, taps: np.ndarray) -> float:
    stage, hz = design.stages[0], np.geomspace(100, 4900, 40)
    matrix, gain = stage.in_use(stage.response.matrix), stage.gain.matrix()
    loops = response_of(taps, hz) / stage.actuator(hz[:, None]) * stage.loop.open_loop(hz)[:, None]
    least = min(np.linalg.svdvals(np.eye(len(matrix)) + matrix * one @ gain)[-1] for one in loops)
    return -20 * np.log10(least)


def main(path: str, plane: str, taps_path: str = "") -> None:
    response = symfb.load_response(path, plane)
    taps = np.load(taps_path) if taps_path else chambers(response.correctors)
    errors = NOISE * np.random.default_rng(0).standard_normal((2, len(HZ), response.correctors))
    measured = response_of(taps, HZ) * (1 + errors[0] + 1j * errors[1])
    print("| Design | Seconds | Coefficient ratio | Printed peak, dB | True peak, dB | Boost |")
    for name, settings in (
        ("one lag", {"actuator_hz": 1500, "delay": 3}),
        ("equalised", {"actuators": (HZ, measured)}),
    ):
        started = time.process_time()
        design = tuning.tune(response, bandwidth_hz=300, **settings)
        seconds = time.process_time() - started
        array = tuning.Analysis(design).arrays[0]
        print(
            f"| {name} | {seconds:.0f} | {response.matrix.size / design.coefficients:.1f} "
            f"| {array.plane_peak_db:.2f} | {true_peak_db(design, taps):.2f} | {array.boost:.1f} |"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
