"""The loop over datagrams: symfb, a NumPy loop with a dense gain, and a bare echo in C.

    python benchmarks/udp_loop.py X Y [--slow X Y] [--rf FILE] [--hz 10000] [--seconds 20]

X and Y are the planes' matrices. With --slow they are the fast array's, and all stages run. The
compiled ring does the counting, and all three get the same priority and core.
"""

import argparse
import os
import select
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from rig import PLANES, Rig, cpu_seconds, loopback, retimed, until

import tuning
from ioc.tools.demo.setup import PAPERS_LOOP
from symfb import Design, Loop, load_response

SLOW = Loop(actuator_hz=200, bandwidth_hz=20, delay=10)
RIVALS = ("echo", "numpy")
PRIORITY = 60
BUSY_WAIT_HZ = 12_000
HEADER = (
    "| Hz | Feedback | Never answered | Late | Median, µs | 99%, µs | 99.9%, µs | Its CPU "
    "| The ring skips |\n" + "| --- " * 9 + "|"
)


def numpy_loop(folder: Path, port: int) -> None:
    """An integrator on the dense gain of all stages, with no checks."""
    planes = {}
    for index, plane in enumerate(PLANES):
        design = Design.load(folder / f"{plane.lower()}.npz")
        udp = socket.socket(type=socket.SOCK_DGRAM)
        udp.bind(("127.0.0.1", port + index))
        planes[udp] = 0.01 * design.actuators.gain_matrix(), ("127.0.0.1", port + 2 + index)
    frame = np.zeros(8192)
    while True:
        for udp in select.select(planes, [], [])[0]:
            (gain, ring) = planes[udp]
            end = udp.recv_into(frame) // 8
            bpms = gain.shape[1]
            frame[1 + bpms : end] -= gain @ frame[1 : 1 + bpms]
            frame[bpms] = frame[0]
            udp.sendto(frame[bpms:end], ring)


def start_feedback(rig: Rig, name: str, cores: Sequence[int] = ()) -> subprocess.Popen[bytes]:
    """The ring, and then this feedback. `cores` are the feedback's and the ring's, if any."""
    first = rig.designs["x"]
    options = [f"--cpu={core}" for core in cores[1:]]
    options += ["--stages"] * bool(first.stages[1:])
    options += ["--busy-wait"] * (len(set(cores)) > 1 and first.loop.sample_hz > BUSY_WAIT_HZ)
    if name in RIVALS:
        rig.start_ring(*options)
    if name not in RIVALS:
        feedback = rig.start_symfb(lambda: rig.start_ring(*options))
    elif name == "echo":
        feedback = rig.run(rig.compiled("udp_echo"), rig.udp, first.response.bpms)
    else:
        feedback = rig.run(sys.executable, __file__, "--rival", rig.folder, rig.udp)
    until(lambda: rig.answers()[:, 1].min() > 0)
    if name in RIVALS:
        os.sched_setscheduler(feedback.pid, os.SCHED_FIFO, os.sched_param(PRIORITY))
    # The IOC's own key for a core would leave its other threads only the ring's.
    for thread in psutil.Process(feedback.pid).threads():
        if cores and os.sched_getparam(thread.id).sched_priority == PRIORITY:
            os.sched_setaffinity(thread.id, cores[:1])
    return feedback


def measure(
    designs: dict[str, Design], name: str, arguments: argparse.Namespace
) -> tuple[float, float]:
    """Prints a row. Returns the share never answered, and the slower plane's median in µs."""
    with closing(Rig(designs, udp=True)) as rig:
        feedback = start_feedback(rig, name, arguments.cores)
        seconds = arguments.seconds
        time.sleep(2)
        for plane in PLANES:
            rig.put(f"RING:{plane}:ClearAnswers-Cmd", 1)
        before = cpu_seconds(feedback)
        time.sleep(seconds)
        answers = rig.answers()
        (load,) = (cpu_seconds(feedback) - before) / seconds
        faults = "" if name in RIVALS else rig.faults()
    sent, _, never, late, *_, skipped, _ = answers.sum(axis=0)
    times = " | ".join(f"{one:.0f}" for one in answers[:, 4:7].mean(axis=0))
    print(
        f"| {designs['x'].loop.sample_hz:g} | {name} | {never / sent:.3%} | {late / sent:.2%} "
        f"| {times} | {load:.0%} | {skipped / (sent + skipped):.2%} | {faults}",
        flush=True,
    )
    return never / sent, answers[:, 4].max()


def tuned(arguments: argparse.Namespace) -> dict[str, Design]:
    designs = {}
    for index, plane in enumerate("xy"):
        if (path := Path(arguments.matrices[index])).stem.endswith("design"):
            designs[plane] = Design.load(path)
            continue
        below = None
        if arguments.slow:
            rf = {"rf": arguments.rf} if arguments.rf and plane == "x" else {}
            below = tuning.tune(load_response(arguments.slow[index], plane=plane), loop=SLOW, **rf)
        designs[plane] = tuning.tune(load_response(path, plane=plane), loop=PAPERS_LOOP, over=below)
    return designs


def add_ring_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrices", nargs=2, help="or designs, in files named *design.npz")
    parser.add_argument("--slow", nargs=2)
    parser.add_argument("--rf")
    parser.add_argument("--cores", nargs=2, type=int, default=(), help="the IOC's and the ring's")


def main() -> None:
    if sys.argv[1:2] == ["--rival"]:
        numpy_loop(Path(sys.argv[2]), int(sys.argv[3]))
    parser = argparse.ArgumentParser(description=__doc__)
    add_ring_arguments(parser)
    parser.add_argument("--hz", type=float, nargs="+", default=[10_000])
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--only", nargs="+", default=["symfb", *RIVALS])
    arguments = parser.parse_args()
    print(HEADER)
    with loopback():
        designs = tuned(arguments)
        for hz in arguments.hz:
            for name in arguments.only:
                measure(retimed(designs, hz), name, arguments)


if __name__ == "__main__":
    main()
