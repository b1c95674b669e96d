"""Run the demo, and measure its link and its response from outside, on loopback.

    python benchmarks/demo_timing.py [--matrix FILE]

The ring stamps both the frames and the kicks, so their difference is the true round trip.
"""

import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np

from ioc.demo.setup import LOOP
from symfb.hosting import environment
from symfb.hosting.ports import private_repeater

PORT = 15064
SECONDS = 20


def seconds_until(condition: Callable[[], bool]) -> float:
    started = time.monotonic()
    while not condition():
        if time.monotonic() - started > 30:
            raise TimeoutError
        time.sleep(0.01)
    return time.monotonic() - started


def measure(plane: str) -> None:
    import epics

    def monitor(name: str) -> tuple[list[tuple[float, np.ndarray]], epics.PV]:
        seen = []
        pv = epics.PV(name, callback=lambda timestamp, value, **_: seen.append((timestamp, value)))
        seconds_until(lambda: bool(seen))
        return seen, pv

    ioc = f"SYMFB:{plane}:"
    frames, frame_pv = monitor(f"RING:{plane}:Frame-Mon")
    kicks, kick_pv = monitor(f"RING:{plane}:Kick-SP")
    missed = epics.caget(f"{ioc}Missed-Mon")
    seconds_until(lambda: len(frames) > SECONDS * LOOP.sample_hz)
    missed = epics.caget(f"{ioc}Missed-Mon") - missed
    frame_times, kick_times = (np.array([stamp for stamp, _ in seen]) for seen in (frames, kicks))
    following = np.searchsorted(kick_times, frame_times[1:-2])
    trip_ms = 1e3 * (kick_times[following] - frame_times[1:-2])
    late = np.mean(kick_times[following] > frame_times[2:-1])
    print(
        f"{plane}: {1 / np.diff(frame_times).mean():.1f} frames/s, {missed} of {len(frames)} "
        f"missed; round trip median {np.median(trip_ms):.2f} ms, 99th percentile "
        f"{np.percentile(trip_ms, 99):.2f} ms; {late:.2%} of kicks came after the next frame"
    )

    reference = np.random.default_rng(0).normal(0, 0.2, len(frames[-1][1]) - 1)
    epics.caput(f"{ioc}RefOrbit-SP", reference)
    took = seconds_until(lambda: np.std(frames[-1][1][1:] - reference) < 0.2 / 10)
    print(f"{plane}: a random reference was followed to a tenth in {took:.2f} s")
    frame_pv.disconnect()
    kick_pv.disconnect()


def main() -> None:
    with private_repeater() as repeater:
        settings = environment.loopback_settings(PORT, (PORT, PORT + 2))
        environment.overwrite_epics_settings(settings | repeater)
        command = [sys.executable, "-m", "symfb", "demo", f"--port={PORT}", *sys.argv[1:]]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
            try:
                next(line for line in demo.stdout if "caget" in line)
                for plane in "XY":
                    measure(plane)
            finally:
                demo.terminate()
                demo.communicate()


if __name__ == "__main__":
    main()
