"""The loop over datagrams: symfb, a NumPy loop with a dense gain, and a bare echo in C.

    python benchmarks/udp_loop.py X [Y] [--slow X [Y]] [--rf FILE] [--hz 10000] [--seconds 20]

X and Y are the planes' matrices, whose correctors get unequal corner frequencies. With --slow they
are the fast array's, and all stages run. The compiled ring does the counting, and all feedbacks get
the same priority and core. With --cores, symfb and the echo also run without ever sleeping.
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
from psutil import Process
from rig import Rig, loopback, retimed, until

import tuning
from symfb import Design, Loop, load_response

FAST = {"bandwidth_hz": 200, "delay": 8}
CORNERS_HZ = (500, 700, 1000)  # of the correctors in turn
SLOW = Loop(actuator_hz=200, bandwidth_hz=20, delay=10)
RIVALS = ("echo", "numpy")
PRIORITY = 60
BUSY_WAIT_HZ = 12_000  # the ring's
SLEEPING = ("symfb", *RIVALS)
SPINNING = ("spinning-symfb", "spinning-echo")
HEADER = (
    "| Hz | Feedback | Never answered | Late | Median, µs | 99%, µs | 99.9%, µs "
    "| Processor time of a frame, µs | Other threads | The ring skips |\n" + "| --- " * 10 + "|"
)


def numpy_loop(folder: Path, port: int) -> None:
    """An integrator on the dense gain of all stages, with no checks."""
    planes = {}
    for index, path in enumerate(sorted(folder.glob("[xy].npz"))):
        design = Design.load(path)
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
    spins = name.startswith("spinning")
    options = [f"--cpu={core}" for core in cores[1:]]
    options += ["--stages"] * bool(first.stages[1:])
    # Beside a spinning feedback, the ring must leave room for the IOC's other threads.
    is_alone = len(set(cores)) > 1 and not spins
    options += ["--busy-wait"] * (is_alone and first.loop.sample_hz > BUSY_WAIT_HZ)
    if name.endswith(RIVALS):
        rig.start_ring(*options)
    if name.endswith("echo"):
        planes = len(rig.designs)
        feedback = rig.run(rig.compiled("udp_echo"), rig.udp, first.response.bpms, planes, +spins)
    elif name == "numpy":
        feedback = rig.run(sys.executable, __file__, "--rival", rig.folder, rig.udp)
    else:
        if spins:
            link = f"[link]\ncpu = {cores[0]}\nbusy_wait = true"
            rig.config.write_text(rig.config.read_text().replace("[link]", link))
        feedback = rig.start_symfb(lambda: rig.start_ring(*options))
    until(lambda: rig.answers()[:, 1].min() > 0)
    thread = answering_thread(feedback)
    if cores:  # Where the IOC sleeps, its key `cpu` would leave its other threads only one core.
        os.sched_setaffinity(thread, cores[:1])
    if not spins:
        os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(PRIORITY))
    return feedback


def thread_seconds(feedback: subprocess.Popen[bytes]) -> dict[int, float]:
    return {one.id: one.user_time + one.system_time for one in Process(feedback.pid).threads()}


def answering_thread(feedback: subprocess.Popen[bytes]) -> int:
    """The busiest one that is not the IOC's main thread."""
    before = thread_seconds(feedback)
    time.sleep(0.5)
    spent = {one: now - before.get(one, 0) for one, now in thread_seconds(feedback).items()}
    return max(spent.keys() - {feedback.pid}, key=spent.get, default=feedback.pid)


def keep_others_on(cores: set[int], but: int) -> None:
    """All threads of this program and of those that it has started, as `isolcpus` would."""
    for process in (Process(), *Process().children(recursive=True)):
        for thread in {one.id for one in process.threads()} - {but}:
            os.sched_setaffinity(thread, cores)


def measure(
    designs: dict[str, Design], name: str, arguments: argparse.Namespace
) -> tuple[float, float]:
    """Prints a row. Returns the share never answered, and the slower plane's median in µs."""
    spins = name.startswith("spinning")
    own_cores = os.sched_getaffinity(0)
    with closing(Rig(designs, udp=True)) as rig:
        feedback = start_feedback(rig, name, arguments.cores)
        thread = answering_thread(feedback)
        if spins:
            keep_others_on(own_cores - {arguments.cores[0]}, thread)
            rig.callback(keep_others_on, own_cores, thread)
        time.sleep(1)
        rig.clear_answers()
        began = time.monotonic()
        before = thread_seconds(feedback)
        time.sleep(arguments.seconds)
        answers = rig.answers()
        spent = {one: now - before.get(one, 0) for one, now in thread_seconds(feedback).items()}
        frames = spent.pop(thread)
        rest = sum(spent.values()) / (time.monotonic() - began)
        faults = "" if name.endswith(RIVALS) else rig.faults()
    sent, _, never, late, *_, skipped, _ = answers.sum(axis=0)
    times = " | ".join(f"{one:.1f}" for one in answers[:, 4:7].mean(axis=0))
    each_frame = "" if spins else f"{1e6 * frames * len(designs) / sent:.1f}"
    print(
        f"| {designs['x'].loop.sample_hz:g} | {name} | {never / sent:.3%} | {late / sent:.2%} "
        f"| {times} | {each_frame} | {rest:.1%} | {skipped / (sent + skipped):.2%} | {faults}",
        flush=True,
    )
    return never / sent, answers[:, 4].max()


def tuned(arguments: argparse.Namespace) -> dict[str, Design]:
    designs = {}
    for index, (plane, path) in enumerate(zip("xy", arguments.matrices, strict=False)):
        if Path(path).stem.endswith("design"):
            designs[plane] = Design.load(path)
            continue
        below = None
        if arguments.slow:
            rf = {"rf": arguments.rf} if arguments.rf and plane == "x" else {}
            below = tuning.tune(load_response(arguments.slow[index], plane=plane), loop=SLOW, **rf)
        response = load_response(path, plane=plane)
        corners = np.resize(CORNERS_HZ, response.correctors)
        designs[plane] = tuning.tune(response, actuator_hz=corners, over=below, **FAST)
    return designs


def add_ring_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrices", nargs="+", help="or designs, in files named *design.npz")
    parser.add_argument("--slow", nargs="+")
    parser.add_argument("--rf")
    parser.add_argument("--cores", nargs=2, type=int, default=(), help="the IOC's and the ring's")


def main() -> None:
    if sys.argv[1:2] == ["--rival"]:
        numpy_loop(Path(sys.argv[2]), int(sys.argv[3]))
    parser = argparse.ArgumentParser(description=__doc__)
    add_ring_arguments(parser)
    parser.add_argument("--hz", type=float, nargs="+", default=[10_000])
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--only", nargs="+", choices=SLEEPING + SPINNING)
    arguments = parser.parse_args()
    names = arguments.only or SLEEPING + SPINNING * bool(arguments.cores)
    if set(names) & set(SPINNING) and len(set(arguments.cores)) < 2:
        parser.error("spinning needs two --cores")
    print(HEADER)
    with loopback():
        designs = tuned(arguments)
        for hz in arguments.hz:
            for name in names:
                measure(retimed(designs, hz), name, arguments)


if __name__ == "__main__":
    main()
