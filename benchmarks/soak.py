"""Both loops closed for a long time, with retunes, live changes and clients that come and go.

python benchmarks/soak.py [--matrix FILE] [--hz 500] [--minutes 20] [--pause 5]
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
from rig import Rig, loopback, until

from ioc.demo.setup import prefix

REPORTS = 5
VISITOR = "import epics, sys; assert epics.caget(sys.argv[1]) is not None"


def operate(rig: Rig, live_seconds: list[float]) -> Iterator[int]:
    """Yields the designs that each action has put in force."""
    random = np.random.default_rng(0)

    def live(name: str, value: float) -> int:
        rig.put(start + name, value)
        live_seconds.append(until(lambda: rig.get(f"{start}Change-Sts") == 0))
        assert rig.get(start + name) == value, rig.get(f"{start}Message-Mon", as_string=True)
        return 1

    methods = itertools.cycle(["dense", "lmi", "auto"])
    for plane, design in itertools.cycle(rig.designs.items()):
        start, bpms = prefix(plane), design.response.bpms
        switch = f"BpmEnable{random.integers(bpms)}-Sel"
        yield live(switch, 0)
        yield live("Bandwidth-SP", round(random.uniform(5, 15), 2))
        yield live(switch, 1)
        rig.put(f"{start}RefOrbit-SP", random.normal(0, 0.01 * design.response.millimetre, bpms))
        rig.run("-c", VISITOR, f"{start}Orbit-Mon").wait()
        yield 0
        rig.put(f"{start}TuneMethod-Sel", next(methods))
        rig.put(f"{start}Tune-Cmd", 1)
        until(lambda start=start: rig.get(f"{start}TuneState-Sts", as_string=True) == "Ready", 600)
        rig.put(f"{start}Apply-Cmd", 1)
        yield 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrix")
    parser.add_argument("--hz", type=float, default=500)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--pause", type=float, default=5, help="seconds between actions")
    arguments = parser.parse_args()
    os.environ["SYMFB_CACHE_DIR"] = "off"  # Else the compiler's 20 MB arrive with the first miss.
    with loopback(), closing(Rig(arguments.matrix, arguments.hz)) as rig:
        ioc, starts = psutil.Process(rig.start_symfb().pid), list(map(prefix, rig.designs))
        live_seconds: list[float] = []
        actions, swaps = operate(rig, live_seconds), 0
        before, began = rig.counts(), time.monotonic()
        print("| Minutes | Designs swapped | Frames missed | Memory, MB | Threads | Open files |")
        print("| --- " * 6 + "|")
        for minutes in np.linspace(0, arguments.minutes, REPORTS + 1)[1:]:
            while time.monotonic() - began < 60 * minutes:
                swaps += next(actions)
                time.sleep(arguments.pause)
            counts = rig.counts()
            (frames, writes, _), before = (counts - before).sum(axis=0), counts
            print(
                f"| {minutes:g} | {swaps} | {1 - writes / frames:.2%} "
                f"| {ioc.memory_info().rss / 1e6:.0f} | {ioc.num_threads()} | {ioc.num_fds()} |",
                flush=True,
            )
        print(f"\nThe slowest live change took {max(live_seconds):.1f} s.")
        faults = [rig.get(f"{start}Fault-Mon", as_string=True) for start in starts]
        print("Faults:", "; ".join(filter(None, faults)) or "none")
        sys.exit(any(faults))


if __name__ == "__main__":
    main()
