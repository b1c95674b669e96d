"""Fast over slow over RF on one ring: cost, hand-down, rejection, and a dense peer beside it.

    python benchmarks/stages.py FAST SLOW PLANE [RF]

RF is a dispersion file, or the word column. The loops are those of docs/recipes/fast-and-slow.md.
"""

import sys
import time

import numpy as np

import symfb
import tuning
from symfb import bench
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.analysis.gains import correctable_orbits, dense_gain
from tuning.simulation import ClosedLoop, Settings
from tuning.simulation.hand_down import hand_downs

FAST = symfb.Loop(actuator_hz=2000, bandwidth_hz=400, delay=3)
SLOW = symfb.Loop(actuator_hz=200, bandwidth_hz=20, delay=10)
SECONDS = 30
SHOWN_HZ = (0.1, 1, 10, 30, 100, 300, 700)


class MidRanging:
    """Dense internal model control, where the fast array makes up what the slow one lacks.

    Its target is T_slow P_slow + (T_fast − T_slow) P_fast, where each P projects onto the orbits
    of one array. The readings are regularised on both matrices together. It takes four dense
    products a sample: two gains and two models.
    """

    def __init__(self, fast: np.ndarray, slow: np.ndarray, regularisation: float) -> None:
        self._fast, self._slow = (one @ one.T for one in map(correctable_orbits, (fast, slow)))
        both = np.hstack([fast, slow])
        self._readings = both @ dense_gain(both, regularisation)

    def sensitivity(self, hz: float) -> np.ndarray:
        identity = np.eye(len(self._fast))
        target = SLOW.target(hz) * self._slow + (FAST.target(hz) - SLOW.target(hz)) * self._fast
        loop = np.linalg.solve(identity - (1 - FAST.leak) * target, target)
        return np.linalg.inv(identity + loop @ self._readings)


def curves_db(
    loop: FrequencyResponse | MidRanging, kicks: np.ndarray, hz: np.ndarray
) -> np.ndarray:
    """For random kicks, and for the worst direction."""
    sizes = [
        (np.linalg.norm(one @ kicks) / np.linalg.norm(kicks), np.linalg.norm(one, 2))
        for one in map(loop.sensitivity, hz)
    ]
    return 20 * np.log10(sizes).T


def compare(design: symfb.Design) -> None:
    used = np.sort(design.gain.bpms.used)
    fast, slow = (one.in_use(one.response.matrix)[used] for one in design.stages[:2])
    loops = {
        "ours": FrequencyResponse.of(design.stages),
        "dense fast alone": FrequencyResponse.of(
            tuning.tune(design.response, "dense", loop=FAST).stages
        ),
        "dense mid-ranging": MidRanging(fast, slow, design.regularisation),
    }
    hz = np.union1d(SHOWN_HZ, np.geomspace(10, 700, 25))
    curves = {name: curves_db(loop, fast, hz) for name, loop in loops.items()}
    band = hz >= 10
    ours = curves["ours"]
    alone = curves["dense fast alone"]
    kicks, worst = (ours - alone)[:, band].max(axis=1)
    peak = ours[1, band].max() - alone[1, band].max()
    print(
        f"From 10 to 700 Hz, worse than the dense fast loop alone: {kicks:.2f} dB for random "
        f"kicks, {peak:.2f} dB in the peak, {worst:.2f} dB in the worst direction at one frequency"
    )
    print(f"\n| Random kicks, dB | {' | '.join(f'{one:g} Hz' for one in SHOWN_HZ)} | Peak |")
    print("| --- " * (len(SHOWN_HZ) + 2) + "|")
    for name, (kicks, worst) in curves.items():
        cells = [*kicks[np.isin(hz, SHOWN_HZ)], worst.max()]
        print(f"| {name} | {' | '.join(f'{db:.1f}' for db in cells)} |")
    print()


def hand_down(design: symfb.Design) -> None:
    frames = round(SECONDS * FAST.sample_hz)
    random = np.random.default_rng(0)
    for kind, found in hand_downs(ClosedLoop(design), Settings(), frames, random).items():
        shares = ", ".join(f"{name} {100 * one[-1]:.3g}%" for name, one in found.shares.items())
        print(f"{SECONDS} s after the {kind.replace('_', ' ')}, of what each would alone: {shares}")


def time_the_step(design: symfb.Design) -> None:
    dots = [bench.multiplying(one.gain.matrix(), "float64") for one in design.stages[:2]]
    works = {"step": bench.stepping(symfb.Controller(design)), "fast": dots[0], "slow": dots[1]}
    step, fast, slow = bench.in_turns(works).values()
    print(
        f"The whole step takes {step:.2f} us, and the two bare products {fast + slow:.2f} us: "
        f"{(fast + slow) / step:.1f} times"
    )


def main(fast: str, slow: str, plane: str, rf: str | None = None) -> None:
    started = time.process_time()
    below = tuning.tune(symfb.load_response(slow, plane), loop=SLOW, rf=rf)
    design = tuning.tune(symfb.load_response(fast, plane), loop=FAST, over=below)
    print(f"Tuning all stages takes {time.process_time() - started:.0f} s of processor time")
    dense = design.response.matrix.size + below.response.matrix.size
    print(f"Coefficients: {design.coefficients}, {dense / design.coefficients:.1f} times fewer")
    time_the_step(design)
    compare(design)
    hand_down(design)


if __name__ == "__main__":
    main(*sys.argv[1:])
