"""What symmetry buys at the wire: the highest rate that dense and `auto` hold at PETRA IV's size.

    python benchmarks/large_ring.py [--hz 2000 ...] [--seconds 10] [--keep FOLDER]

The ring is made up: 792 BPMs and 560 correctors in 8 cells, with calibration errors. Both planes
run. A rate is held if under 1% of the frames are never answered, and most are in time.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from any_ring import optics
from rig import loopback, retimed
from udp_loop import HEADER, measure

import tuning
from ioc.tools.demo.setup import PAPERS_LOOP
from symfb import Design, Response

CELLS = 8
BPMS = 99
CORRECTORS = 70
TUNE = 164.18
MOST_UNANSWERED = 0.01
RATES = (2000, 3000, 4000, 6000, 7000, 8000, 10_000, 12_000, 16_000, 20_000, 25_000)


def large_response() -> Response:
    random = np.random.default_rng(0)
    cells = (
        (np.arange(count) + random.uniform(0.3, 0.7, count)) / count for count in (BPMS, CORRECTORS)
    )
    places = (np.add.outer(np.arange(CELLS), cell).ravel() for cell in cells)
    return Response(optics(*places, CELLS, TUNE, random))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hz", type=float, nargs="+", default=RATES)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--cores", nargs=2, type=int, default=(), help="the IOC's and the ring's")
    parser.add_argument("--keep", type=Path, help="a folder for the designs, to save their tuning")
    arguments = parser.parse_args()
    print(HEADER)
    with loopback(), tempfile.TemporaryDirectory() as scratch:
        for method in ("dense", "auto"):
            if not (path := Path(arguments.keep or scratch, f"{method}.npz")).exists():
                tuning.tune(large_response(), method, loop=PAPERS_LOOP).save(path)
            designs = dict.fromkeys("xy", Design.load(path))
            held = 0
            for hz in arguments.hz:
                try:
                    never, median = measure(retimed(designs, hz), method, arguments)
                except TimeoutError:  # It is so far behind that it refuses to close.
                    break
                if never >= MOST_UNANSWERED or median >= 1e6 / hz:
                    break
                held = hz
            print(f"{method}, with {designs['x'].coefficients} coefficients, holds {held:g} Hz.")


if __name__ == "__main__":
    main()
