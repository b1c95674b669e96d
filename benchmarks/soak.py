"""Both loops closed for a long time, while an operator measures, retunes and changes them.

python benchmarks/soak.py X Y [--hz 10000] [--minutes 60] [--pause 5]

The ring is that of udp_loop.py.
"""

import argparse
import itertools
import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import psutil
from rig import Rig, loopback, retimed, until
from udp_loop import add_ring_arguments, start_feedback, tuned

from ioc.tools.demo.setup import prefix

REPORTS = 5
PATIENCE = 600  # seconds. Tuning gets only what the ring and the IOC leave of the cores.
VISITOR = "import epics, sys; assert epics.caget(sys.argv[1]) is not None"


def operate(rig: Rig, live_seconds: list[float]) -> Iterator[int]:
    """Yields the designs that each action has put in force."""
    random = np.random.default_rng(0)

    def live(name: str, value: float) -> int:
        rig.put(start + name, value)
        live_seconds.append(until(lambda: rig.get(f"{start}Change-Sts") == 0, PATIENCE))
        assert rig.get(start + name) == value, rig.get(f"{start}Message-Mon", as_string=True)
        return 1

    def carry_out(job: str) -> None:
        rig.put(f"{start}{job}-Cmd", 1)
        state, message = (f"{start}{job}{name}" for name in ("State-Sts", "Message-Mon"))
        until(lambda: rig.get(state, as_string=True) != "Running", PATIENCE)
        assert rig.get(state, as_string=True) == "Ready", rig.get(message, as_string=True)

    methods = itertools.cycle(["dense", "frobenius", "auto"])
    for plane, design in itertools.cycle(rig.designs.items()):
        start = prefix(plane)
        bpms = design.response.bpms
        switch = f"BpmEnable{random.integers(bpms)}-Sel"
        yield live(switch, 0)
        yield live("Bandwidth-SP", round(random.uniform(0.5, 1) * design.loop.bandwidth_hz, 2))
        yield live(switch, 1)
        rig.put(f"{start}RefOrbit-SP", random.normal(0, 0.01 * design.response.millimetre, bpms))
        rig.run(sys.executable, "-c", VISITOR, f"{start}Orbit-Mon").wait()
        yield 0
        rig.put(f"{start}MeasureMotion-SP", 3)
        rig.put(f"{start}MeasureSeconds-SP", 10)
        carry_out("Measure")
        yield 0
        rig.put(f"{start}TuneSource-Sel", "Measured")
        rig.put(f"{start}TuneMethod-Sel", next(methods))
        carry_out("Tune")
        rig.put(f"{start}Apply-Cmd", 1)
        yield 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_ring_arguments(parser)
    parser.add_argument("--hz", type=float, default=10_000)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--pause", type=float, default=5, help="seconds between actions")
    arguments = parser.parse_args()
    os.environ["SYMFB_CACHE_DIR"] = "off"  # Else the compiler's 20 MB arrive with the first miss.
    designs = retimed(tuned(arguments), arguments.hz)
    with loopback(), closing(Rig(designs, udp=True)) as rig:
        ioc = psutil.Process(start_feedback(rig, "symfb", arguments.cores).pid)
        live_seconds = []
        actions = operate(rig, live_seconds)
        swaps = 0
        began = time.monotonic()
        print("| Minutes | Swaps | Never answered | Late | Memory, MB | Threads | Open files |")
        print("| --- " * 7 + "|")
        for minutes in np.linspace(0, arguments.minutes, REPORTS + 1)[1:]:
            rig.clear_answers()
            while time.monotonic() - began < 60 * minutes:
                swaps += next(actions)
                time.sleep(arguments.pause)
            sent, _, never, late, *_ = rig.answers().sum(axis=0)
            print(
                f"| {minutes:g} | {swaps} | {never / sent:.3%} | {late / sent:.2%} "
                f"| {ioc.memory_info().rss / 1e6:.0f} | {ioc.num_threads()} | {ioc.num_fds()} |",
                flush=True,
            )
        print(f"\nThe slowest live change took {max(live_seconds):.1f} s.")
        print("Faults:", (faults := rig.faults()) or "none")
        sys.exit(bool(faults))


if __name__ == "__main__":
    main()
