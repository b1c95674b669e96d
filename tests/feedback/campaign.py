"""Random faults and random true motion on real rings. It prints a table of docs/performance.md.

PYTHONPATH=tests python tests/feedback/campaign.py FOLDER_OF_RINGS
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from true_beam import Watched
from wired import LOOP

import tuning
from ioc.devices import in_use
from ioc.faults import Code
from ioc.supervisor import State
from symfb import Response, load_response


class Outcome(NamedTuple):
    """`moved` is in mm. A false alarm blames a sound device, or comes with no fault at all."""

    moved: float
    stopped: bool
    missed: bool
    false_alarm: bool


class Trial:
    """A closed loop on a ring whose BPMs and correctors are 2% off the design's matrix."""

    def __init__(self, design, seed):
        self.random = random = np.random.default_rng(seed)
        self.used = in_use(design.gain.bpms)
        matrix = np.nan_to_num(design.response.matrix) * self.used[:, None]
        matrix = matrix * random.normal(1, 0.02, (len(matrix), 1))
        self.matrix = matrix * random.normal(1, 0.02, matrix.shape[1])
        self.bpm = int(random.choice(np.flatnonzero(self.used)))
        self.corrector = int(random.choice(np.flatnonzero(in_use(design.gain.correctors))))
        units = {"orbit_unit": design.response.orbit_unit, "kick_unit": design.response.kick_unit}
        self.bench = Watched(design, response=Response(self.matrix, **units), seed=seed)

    def size(self, least, most):
        return self.random.choice([-1, 1]) * least * (most / least) ** self.random.random()

    def kick_orbit(self, peak_mm):
        column = self.matrix[:, self.corrector]
        return peak_mm * self.bench.millimetre * column / np.abs(column).max()

    def outcome(self, moved, liar=None, *, must_name=False):
        status = self.bench.status
        named = set(np.flatnonzero(status.taken_out["bpms"]).tolist())
        # A reference may really be out of the correctors' reach.
        untrue = [fault for fault in status.warnings if fault.code is not Code.AT_A_LIMIT]
        alarmed = bool(untrue or status.incident)
        return Outcome(
            moved,
            status.state is not State.CLOSED,
            must_name and liar not in named,
            alarmed if liar is None else bool(named - {liar}),
        )

    def lie(self, must_name=True, seconds=2, **fault):
        self.bench.settle(3).fault(**fault).seconds(seconds)
        return self.outcome(self.bench.worst, self.bpm, must_name=must_name)

    def shake(self, orbit):
        """What is left of a true motion, of the part that the correctors can reach."""
        self.bench.settle(3).seconds(2, lambda frame: frame + np.r_[0, orbit])
        return self.outcome(np.nan)


def jump(trial):
    """A BPM jumps by 0.05 to 5 mm"""
    return trial.lie(jumped_bpm=trial.bpm, jump_mm=trial.size(0.05, 5))


def small_jump(trial):
    """It jumps by 5 to 50 µm"""
    return trial.lie(False, jumped_bpm=trial.bpm, jump_mm=trial.size(0.005, 0.05))


def glitch(trial):
    """It jumps by 0.05 to 5 mm for one frame"""
    return trial.lie(glitching_bpm=trial.bpm, jump_mm=trial.size(0.05, 5))


def death(trial):
    """It dies to 0, on a reference orbit of 0.5 mm"""
    trial.bench.do("set", "reference", trial.kick_orbit(0.5))
    return trial.lie(dead_bpm=trial.bpm)


def noisy_stuck(trial):
    """It sticks 0.05 to 1 mm away, with noise"""
    return trial.lie(noisy_stuck_bpm=trial.bpm, stuck_at_mm=trial.size(0.05, 1))


def frozen(trial):
    """It freezes, or reads NaN"""
    return trial.lie(**{str(trial.random.choice(["stuck_bpm", "nan_bpm"])): trial.bpm})


def stuck_corrector(trial):
    """A corrector sticks"""
    bench = trial.bench.settle(3).fault(stuck_corrector=trial.corrector).seconds(3)
    return trial.outcome(bench.worst, liar=-1)


def beam_loss(trial):
    """Beam loss, reported 0.1 to 1 s late"""
    bench = trial.bench.settle(3).fault(beam_lost=True).seconds(trial.random.uniform(0.1, 1))
    bench.do("current", 0.0).seconds(0.5).fault(beam_lost=False).seconds(0.2)
    return Outcome(bench.left, False, bench.status.state is not State.TRIPPED, False)


def kick(trial):
    """No fault: a kick of 200 µm"""
    return trial.shake(trial.kick_orbit(0.2))


def bump(trial):
    """No fault: the reference moves by 0.3 mm at one or two BPMs"""
    width = trial.random.integers(1, 3)
    near = (np.arange(len(trial.used)) - trial.bpm) % len(trial.used) < width
    bench = trial.bench.settle(3)
    bench.do("set", "reference", 0.3 * bench.millimetre * (near & trial.used)).seconds(3)
    return trial.outcome(np.nan)


def injections(trial):
    """No fault: injections of 250 µm at 10 Hz"""
    trial.bench.settle(3).fault(injection_mm=0.25).seconds(3)
    return trial.outcome(np.nan)


FAULTS = (jump, small_jump, glitch, death, noisy_stuck, frozen, stuck_corrector, beam_loss)
NO_FAULTS = (kick, bump, injections)


def run(folder, rounds, method, every=1):
    """Each kind so many times on each plane of each ring: the outcomes, by kind and by ring.

    With `every`, only one trial in so many is run.
    """
    outcomes, seed = defaultdict(list), 0
    for name in json.loads((folder / "facts.json").read_text()):
        for plane in "xy" if name.endswith(".mat") else ():
            design = tuning.tune(load_response(folder / name, plane=plane), method, loop=LOOP)
            for kind in (*FAULTS, *NO_FAULTS) * rounds:
                seed += 1
                if seed % every == 0:
                    outcomes[kind].append((f"{name} {plane} {seed}", kind(Trial(design, seed))))
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--cases", action="store_true", help="list those that went badly")
    arguments = parser.parse_args()
    print(
        "| Event | Trials | Median, µm | Worst, µm | Over 20 µm | Stops | Missed | False alarms |"
    )
    print("| --- " * 8 + "|")
    for kind, cases in run(arguments.folder, arguments.rounds, arguments.method).items():
        moved, *counts = np.array([outcome for _, outcome in cases]).T
        sizes = [f"{1e3 * size:.0f}" for size in (np.median(moved), moved.max())]
        sizes = [*sizes, (moved > 0.02).sum()] if kind in FAULTS else [""] * 3
        cells = kind.__doc__, len(cases), *sizes, *(int(count.sum()) for count in counts)
        print("|", " | ".join(map(str, cells)), "|")
        for case, outcome in cases if arguments.cases else ():
            if outcome.moved > 0.02 or any(outcome[1:]):
                print("   ", case, outcome)


if __name__ == "__main__":
    main()
