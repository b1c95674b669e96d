"""The loop over Channel Access: symfb, a naive pyepics and NumPy loop, and a bare echo.

    python benchmarks/ca_loop.py [--matrix FILE] [--hz 500 1000] [--seconds 20]

The ring runs both planes on its own clock, and does the counting, so all three are judged alike.
"""

import argparse
import os
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from rig import PLANES, Rig, loopback, until

from symfb import Design


def naive(plane: str, design: Design) -> object:
    """What one would write in an afternoon: an integrator on the dense gain, with no checks."""
    import epics

    gain, kicks = design.gain_matrix(), np.zeros(design.response.correctors)
    gain = gain * 2 * np.pi * design.loop.bandwidth_hz / design.loop.sample_hz
    output = epics.get_pv(f"RING:{plane}:Kick-SP", connect=True, auto_monitor=False)

    arrived = threading.Event()
    frames = epics.PV(f"RING:{plane}:Frame-Mon", callback=lambda **_: arrived.set())

    def answer() -> None:
        while arrived.wait():
            arrived.clear()
            kicks[:] -= gain @ frames.get()[1:]
            output.put(kicks)

    epics.ca.CAThread(target=answer, daemon=True).start()
    return frames


def echo(plane: str, design: Design) -> object:
    """Zeros, sent straight from libca's callback."""
    from ctypes import c_ulong, c_void_p

    from epics import ca, dbr

    from ioc.link.channel import Channel

    output = ca.create_channel(f"RING:{plane}:Kick-SP", connect=True)
    zeros = np.zeros(design.response.correctors)
    write = dbr.DOUBLE, c_ulong(len(zeros)), output, c_void_p(zeros.ctypes.data)

    def answer(*_: object) -> None:
        ca.libca.ca_array_put(*write)
        ca.libca.ca_flush_io()

    return zeros, Channel(f"RING:{plane}:Frame-Mon", answer)


RIVALS = {"naive": naive, "echo": echo}
PINNED = "symfb on one core"


def measure(matrix: str | None, hz: float, seconds: float, name: str) -> str:
    with closing(Rig(matrix, hz)) as rig:
        feedback = (
            rig.run(__file__, "--rival", name, rig.folder) if name in RIVALS else rig.start_symfb()
        )
        if name == PINNED:
            for thread in psutil.Process(feedback.pid).threads():
                os.sched_setaffinity(thread.id, {min(os.sched_getaffinity(0))})
        until(lambda: rig.counts()[:, 1].min() > hz)
        processes = [psutil.Process(process.pid) for process in (feedback, rig.ring)]

        def reading() -> tuple[np.ndarray, np.ndarray, float]:
            used = np.array([sum(process.cpu_times()[:2]) for process in processes])
            return rig.counts(), used, time.monotonic()

        first = reading()
        time.sleep(seconds)
        counts, used, took = (
            after - before for before, after in zip(first, reading(), strict=True)
        )
    frames, writes, unanswered = counts.sum(axis=0)
    rate, load = frames / len(PLANES) / took, used / took
    return (
        f"| {hz:g} | {name} | {rate:.0f} | {max(0, 1 - writes / frames):.2%} "
        f"| {unanswered / frames:.2%} | {load[0]:.0%} | {load[1]:.0%} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrix")
    parser.add_argument("--hz", type=float, nargs="+", default=[500, 1000])
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--only", nargs="+", default=["symfb", PINNED, *RIVALS])
    parser.add_argument("--rival", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rival:
        name, folder = arguments.rival
        designs = {plane: Design.load(Path(folder, f"{plane.lower()}.npz")) for plane in PLANES}
        _running = [RIVALS[name](plane, design) for plane, design in designs.items()]
        sys.stdin.read()
        return
    print("| Hz | Feedback | Frames/s | Missed | Late | Its CPU | The ring's CPU |")
    print("| --- " * 7 + "|")
    with loopback():
        for hz in arguments.hz:
            for name in arguments.only:
                print(measure(arguments.matrix, hz, arguments.seconds, name), flush=True)


if __name__ == "__main__":
    main()
