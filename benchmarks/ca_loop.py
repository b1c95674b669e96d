"""The loop over Channel Access: symfb, a naive pyepics and NumPy loop, and a bare echo in C.

    python benchmarks/ca_loop.py [--matrix FILE] [--hz 2000 4000] [--seconds 20]

The ring is a driver inside EPICS base's softIoc, which must be on PATH. It runs both planes on its
own clock, and does the counting, so all three are judged alike.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from rig import PLANES, PORT, Rig, cpu_seconds, loopback, retimed, until

import tuning
from ioc.tools.demo.setup import PAPERS_LOOP
from symfb import Design
from symfb.hosting.network import is_listening
from symfb.readers import load_ring

FRAMES, WRITES, LATE, SKIPPED, COUNTS = range(5)
BINS = 10_000
RECORDS = """
record(waveform, "RING:{plane}:Frame-Mon") {{ field(FTVL, DOUBLE) field(NELM, {values}) }}
record(waveform, "RING:{plane}:Tally-Mon") {{ field(FTVL, DOUBLE) field(NELM, {tally}) }}
record(waveform, "RING:{plane}:Kick-SP") {{
    field(FTVL, DOUBLE) field(NELM, {correctors}) field(FLNK, "RING:{plane}:Writes-Mon")
}}
record(calc, "RING:{plane}:Writes-Mon") {{ field(CALC, "VAL+1") }}
"""


def naive(plane: str, design: Design) -> object:
    """What one would write in an afternoon: an integrator on the dense gain, with no checks."""
    import epics

    gain = design.gain_matrix()
    kicks = np.zeros(design.response.correctors)
    gain = 0.01 * gain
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


def with_base(library: str) -> list[str]:
    """The compiler's options."""
    programs = Path(shutil.which("softIoc") or sys.exit("softIoc is not on PATH")).resolve().parent
    include = programs.parents[1] / "include"
    libraries = programs.parents[1] / "lib" / programs.name
    headers = [f"-I{include / part}" for part in ("", "os/Linux", "compiler/gcc")]
    return [
        "-DUSE_TYPED_RSET",
        *headers,
        f"-L{libraries}",
        f"-Wl,-rpath,{libraries}",
        f"-l{library}",
        "-lCom",
    ]


def start_ring(rig: Rig) -> subprocess.Popen[bytes]:
    first, folder = rig.designs["x"], rig.folder
    loop, (bpms, correctors) = first.loop, first.response.matrix.shape
    matrices = (np.nan_to_num(design.response.matrix).ravel() for design in rig.designs.values())
    numbers = loop.sample_hz, loop.actuator_pole, loop.delay, bpms, correctors
    np.concatenate([numbers, *matrices]).tofile(folder / "ring.bin")
    os.environ["SOFT_RING"] = str(folder / "ring.bin")
    sizes = {"values": 1 + bpms, "correctors": correctors, "tally": COUNTS + BINS}
    records = "".join(RECORDS.format(plane=plane, **sizes) for plane in PLANES)
    records += 'record(ai, "RING:Current-Mon") { field(VAL, 250) field(PINI, YES) }\n'
    (folder / "ring.db").write_text(records)
    driver = rig.compiled(
        "soft_ring", "-shared", "-fPIC", "-O3", "-ffast-math", *with_base("dbCore")
    )
    (folder / "st.cmd").write_text(f"dlload {driver}\ndbLoadRecords {folder}/ring.db\niocInit\n")
    rig.config.write_text(re.sub(r"readback_pv.*\n", "", rig.config.read_text()))
    ring = rig.run("softIoc", folder / "st.cmd", port=PORT + 2)
    until(lambda: is_listening(PORT + 2))
    return ring


def measure(designs: dict[str, Design], seconds: float, name: str) -> str:
    with closing(Rig(designs)) as rig:
        ring = start_ring(rig)
        hz = designs["x"].loop.sample_hz
        if name == "echo":
            program = rig.compiled("ca_echo", *with_base("ca"))
            feedback = rig.run("chrt", "--fifo", 60, program, designs["x"].response.correctors)
        elif name == "naive":
            feedback = rig.run(sys.executable, __file__, "--rival", rig.folder)
        else:
            feedback = rig.start_symfb()

        def reading() -> tuple[np.ndarray, np.ndarray]:
            tallies = [rig.get(f"RING:{plane}:Tally-Mon") for plane in PLANES]
            return np.sum(tallies, axis=0), cpu_seconds(feedback, ring)

        until(lambda: reading()[0][WRITES])
        time.sleep(2)
        first = reading()
        time.sleep(seconds)
        tally, used = (after - before for before, after in zip(first, reading(), strict=True))
        faults = rig.faults() if name == "symfb" else ""
    frames = tally[FRAMES]
    load = used / seconds
    median = np.searchsorted(tally[COUNTS:].cumsum(), tally[COUNTS:].sum() / 2)
    missed = max(0, 1 - tally[WRITES] / frames)
    return (
        f"| {hz:g} | {name} | {missed:.2%} | {tally[LATE] / frames:.2%} "
        f"| {median} | {load[0]:.0%} | {load[1]:.0%} | {tally[SKIPPED] / frames:.2%} | {faults}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrix")
    parser.add_argument("--hz", type=float, nargs="+", default=[2000, 4000])
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--only", nargs="+", default=["symfb", "echo", "naive"])
    parser.add_argument("--rival", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if folder := arguments.rival:
        _running = [naive(plane, Design.load(folder / f"{plane.lower()}.npz")) for plane in PLANES]
        sys.stdin.read()
        return
    ring = load_ring(arguments.matrix)
    designs = {plane: tuning.tune(response, loop=PAPERS_LOOP) for plane, response in ring.items()}
    print("| Hz | Feedback | Missed | Late | Median, µs | Its CPU | Ring's CPU | Ring skips |")
    print("| --- " * 8 + "|")
    with loopback():
        for hz in arguments.hz:
            for name in arguments.only:
                print(measure(retimed(designs, hz), arguments.seconds, name), flush=True)


if __name__ == "__main__":
    main()
