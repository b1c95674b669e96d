"""The time from switching a device in a closed loop until a design for that is in force.

    python benchmarks/live_change.py X [Y] [--slow X [Y]] [--rf FILE] [--hz 1000]

The ring is that of udp_loop.py. The devices are those of the x plane.
"""

import argparse
import math
import time
from contextlib import closing

from rig import Rig, loopback, retimed, until
from udp_loop import add_ring_arguments, start_feedback, tuned

from ioc.pvs import SIDES
from ioc.tools.demo.setup import prefix

X = prefix("x")
DEVICE = 7
PATIENCE = 600  # seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_ring_arguments(parser)
    parser.add_argument("--hz", type=float, default=1000)
    arguments = parser.parse_args()
    designs = retimed(tuned(arguments), arguments.hz)
    with loopback(), closing(Rig(designs, udp=True)) as rig:
        start_feedback(rig, "symfb", arguments.cores)
        for switch in (X + side.switch(DEVICE) for side in SIDES):
            for state in (0, 1):
                # Once the figures are there, a tuning process is ready.
                until(lambda: rig.get(f"{X}DesignPeak-Mon") > -math.inf, PATIENCE)
                began = time.monotonic()
                rig.put(switch, state)
                until(lambda: rig.get(f"{X}Change-Sts") == 0, PATIENCE)
                print(f"{switch} = {state}: {time.monotonic() - began:.2f} s", flush=True)
                assert rig.get(switch) == state, rig.get(f"{X}Message-Mon", as_string=True)
        print("Faults:", rig.faults() or "none")


if __name__ == "__main__":
    main()
