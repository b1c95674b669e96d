"""Random faults and random true motion on real rings. It prints a table of docs/performance.md.

PYTHONPATH=tests python tests/feedback/campaign.py FOLDER_OF_RINGS
"""

import argparse
import json
import tempfile
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from staged_bench import Staged
from true_beam import Watched, embedded_design
from wired import LOOP

import tuning
from ioc.devices import in_use
from ioc.faults import Code
from ioc.limits import Mode
from ioc.realtime.core import prepared
from ioc.supervisor import State
from symfb import Design, Response, load_response
from unequal import equalised

MOMENTS = ("closed", "open", "closing", "ramping", "swapping", "measuring", "held")


class Outcome(NamedTuple):
    """Sizes are in mm. A false alarm blames a sound device, or comes with no fault at all."""

    moved: float
    stays: float
    stopped: bool
    missed: bool
    false_alarm: bool


class Trial:
    """A loop on a ring whose BPMs and correctors are 2% off the design's matrix.

    With no design, it is the embedded ring with two arrays and the RF. `sizes` replace the random
    ones, in turn.
    """

    def __init__(self, design, seed, moment=None, sizes=()):
        self.design, self._seed, self._sizes = design, seed, list(sizes)
        self.random = random = np.random.default_rng(seed)
        self.moment = moment or str(random.choice(MOMENTS, p=[0.4, *[0.1] * 6]))
        stage = (design or self.bench().design).slowest_array
        self.mm = stage.response.millimetre
        self.used = in_use(stage.gain.bpms)
        matrix = np.nan_to_num(stage.response.matrix) * self.used[:, None]
        matrix = matrix * random.normal(1, 0.02, (len(matrix), 1))
        self.matrix = matrix * random.normal(1, 0.02, matrix.shape[1])
        self.bpm = int(random.choice(np.flatnonzero(self.used)))
        self.corrector = int(random.choice(np.flatnonzero(in_use(stage.gain.correctors))))

    def bench(self, **options):
        if not self.design:
            with tempfile.TemporaryDirectory() as folder:
                options.pop("mode", None)
                return Staged(Path(folder), seed=self._seed, **options)
        given = self.design.response
        response = Response(self.matrix, orbit_unit=given.orbit_unit, kick_unit=given.kick_unit)
        return Watched(self.design, response=response, seed=self._seed, **options)

    def size(self, least, most):
        if self._sizes:
            return self._sizes.pop(0)
        return least * (most / least) ** self.random.random()

    def signed(self, least, most):
        return self.random.choice([-1, 1]) * self.size(least, most)

    def kick_orbit(self, peak_mm, second=0):
        """That of a kick, and of a `second` one at the next corrector."""
        column = self.matrix[:, self.corrector] + second * self.matrix[:, self.corrector - 1]
        return peak_mm * self.mm * column / np.abs(column).max()

    def neighbours(self, count):
        used = np.flatnonzero(self.used)
        return np.roll(used, -used.searchsorted(self.bpm))[:count].tolist()

    def at(self, bpms):
        return self.mm * np.isin(np.arange(len(self.used)), bpms)

    def outcome(self, bench, bpms=(), correctors=(), *, must_name=True):
        """Only these devices may be blamed."""
        status = bench.status
        named = set(np.flatnonzero(status.faulty_bpms & self.used).tolist())
        out = set(np.flatnonzero(status.taken_out["correctors"]).tolist())
        # A reference may really be out of the correctors' reach.
        true = Code.AT_A_LIMIT, Code.SLOW_SUPPLIES, Code.NO_OWN_REFERENCE
        alarmed = any(fault.code not in true for fault in status.warnings)
        return Outcome(
            bench.worst,
            bench.stays,
            status.state is not State.CLOSED,
            must_name and not (named >= set(bpms) and out >= set(correctors)),
            bool(named - set(bpms) or out - set(correctors)) if bpms or correctors else alarmed,
        )

    def befall(self, begin, seconds=2, reference=None):
        """Begin a fault at the trial's moment. Where the beam moves anyway, a twin is the judge."""

        def run(begin):
            bench, moment = self.bench(), self.moment
            if reference is not None:
                bench.do("set", "reference", reference)
            if moment in ("open", "closing", "measuring"):
                bench.mark()
            else:
                bench.settle(3)
            if moment == "closing":
                bench.close(self._seed % 5)
            elif moment == "ramping":
                bench.do("set", "reference", bench.status.reference + self.kick_orbit(0.3)).run(50)
            elif moment == "swapping":
                bench.do("swap", prepared(bench.status.design))
            elif moment == "measuring":
                bench.do("measure").run(50)
            elif moment == "held":
                bench.run(4, valid=False)
            begin(bench)
            if moment in ("open", "measuring"):
                bench.seconds(0.5).do("open").seconds(0.5).mark().close(0)
            return bench.seconds(seconds)

        return run(begin) if self.moment == "closed" else run(begin).against(run(lambda _: None))

    def lie(self, must_name=True, seconds=2, reference=None, **fault):
        bench = self.befall(lambda bench: bench.fault(**fault), seconds, reference)
        return self.outcome(bench, [self.bpm], must_name=must_name)

    def misread(self, readings, seconds=2, reference=None):
        """`readings` takes the time since the fault began, and the true ones."""

        def begin(bench):
            start = bench.now
            bench.misread = lambda now, orbit: readings(now - start, orbit)

        return self.befall(begin, seconds, reference)

    def shake(self, orbit, seconds=2):
        """`orbit` gives a true motion, from the time since it began."""
        bench = self.bench().settle(3)
        start = bench.now
        bench.motion = lambda now: orbit(now - start)
        return self.outcome(bench.seconds(seconds))


def jump(trial):
    """A BPM jumps by 0.05 to 5 mm"""
    return trial.lie(jumped_bpm=trial.bpm, jump_mm=trial.signed(0.05, 5))


def small_jump(trial):
    """It jumps by 5 to 50 µm"""
    return trial.lie(False, jumped_bpm=trial.bpm, jump_mm=trial.signed(0.005, 0.05))


def death(trial):
    """It dies to 0, on a reference orbit of 0.5 mm"""
    trial.moment = "closed"
    return trial.lie(reference=trial.kick_orbit(0.5), dead_bpm=trial.bpm)


def noisy_stuck(trial):
    """It sticks 0.05 to 1 mm away, with noise"""
    return trial.lie(noisy_stuck_bpm=trial.bpm, stuck_at_mm=trial.signed(0.05, 1))


def frozen(trial):
    """It freezes, or reads NaN"""
    trial.moment = "closed"  # A loop does not close on such a BPM.
    return trial.lie(**{str(trial.random.choice(["stuck_bpm", "nan_bpm"])): trial.bpm})


def creep(trial):
    """It creeps at 1 to 100 µm/s"""
    speed = trial.signed(0.001, 0.1)
    return trial.lie(True, 2 + 0.03 / abs(speed), creeping_bpm=trial.bpm, creep_mm_per_second=speed)


def noise(trial):
    """Its noise grows 100 to 1000 times"""
    spread = 0.0002 * trial.size(100, 1000) * trial.at([trial.bpm])
    bench = trial.misread(lambda _, orbit: orbit + spread * trial.random.standard_normal())
    return trial.outcome(bench, [trial.bpm])


def crate(trial):
    """2 to 7 neighbours go off by 0.1 to 0.3 mm in 1 to 5 s"""
    bpms = trial.neighbours(min(round(trial.size(2, 7)), trial.used.sum() // 10))
    offsets, seconds = trial.signed(0.1, 0.3) * trial.at(bpms), trial.size(1, 5)
    bench = trial.misread(lambda time, orbit: orbit + min(time / seconds, 1) * offsets, seconds + 1)
    return trial.outcome(bench, bpms)


def _for_a_frame(trial, readings, reference=None):
    bench = trial.misread(lambda time, y: readings(y) if time < 0.006 else y, 1, reference)
    if trial.moment == "closing":  # A frame that is skipped only puts the correction off.
        del bench._beams[:30]
    return trial.outcome(bench)


def empty_frame(trial):
    """One frame of zeros, on a reference orbit of 0.3 mm"""
    return _for_a_frame(trial, np.zeros_like, trial.kick_orbit(0.3))


def garbage_frame(trial):
    """One frame of garbage, of 0.03 to 1000 mm"""
    garbage = trial.size(0.03, 1000) * trial.mm * trial.random.standard_normal(len(trial.used))
    return _for_a_frame(trial, lambda _: garbage, trial.kick_orbit(0.3))


def top_up(trial):
    """A local bump of 0.05 to 5 mm at 1 to 4 BPMs, in one frame"""
    bump = trial.signed(0.05, 5) * trial.at(trial.neighbours(round(trial.size(1, 4))))
    return _for_a_frame(trial, lambda orbit: orbit + bump)


def glitches(trial):
    """A dozen glitches of 20 to 200 µm at different BPMs, 1 to 40 frames apart"""
    size, apart = trial.size(0.02, 0.2), round(trial.size(1, 40))
    bpms = trial.random.choice(np.flatnonzero(trial.used), 12, replace=False)
    due = {1 + apart * turn: size * trial.at([bpm]) for turn, bpm in enumerate(bpms)}
    bench = trial.misread(lambda time, y: y + due.get(round(200 * time), 0), 1 + 0.06 * apart)
    return trial.outcome(bench)


def heavy_tails(trial):
    """Noise with heavy tails, for 4 s"""
    spread, draw = 0.0002 * trial.mm, trial.random.standard_t
    return trial.outcome(trial.misread(lambda t, y: y + (t < 4) * spread * draw(2, len(y)), 5))


def stuck_corrector(trial):
    """A corrector sticks"""
    bench = trial.bench().settle(3).fault(stuck_corrector=trial.corrector).seconds(3)
    return trial.outcome(bench, correctors=[trial.corrector], must_name=False)


def reversal(trial):
    """A corrector acts in reverse, with no readback"""
    bench = trial.bench(mode=Mode(), static_mm=0, drift_mm=0.005).settle(1)
    index = trial.corrector + (0 if trial.design else bench.design.response.correctors)
    bench.fault(reversed_corrector=trial.corrector).seconds(4)
    return trial.outcome(bench, correctors=[index])


def lateness(trial):
    """All BPMs become 8 to 30 frames late"""
    bench = trial.bench().settle(3).fault(extra_delay=round(trial.size(8, 30))).seconds(4)
    named = bool(bench.status.incident) and bench.status.incident.fault.code is Code.WRONG_DELAY
    # With the loop stopped, the ring drifts. So what stays is judged from the kicks.
    stays = np.abs(trial.matrix @ (bench.sent[-1] - bench.sent[599])).max() / trial.mm
    return Outcome(bench.worst, stays, False, not named, bench.status.faulty_bpms.any())


def beam_loss(trial):
    """Beam loss, reported 0.1 to 1 s late"""
    bench = trial.bench().settle(3).fault(beam_lost=True).seconds(trial.size(0.1, 1))
    status = bench.do("current", 0.0).seconds(0.5).status
    blames = any(fault.cause for fault in status.warnings)
    bench.fault(beam_lost=False).seconds(0.2)
    return Outcome(bench.left, bench.left, False, status.state is not State.TRIPPED, blames)


def gap(trial):
    """No fault: two opposite kicks grow exponentially to 100 µm in 10 s"""
    orbit, rate = trial.kick_orbit(0.1, -1), trial.size(0.3, 1)
    return trial.shake(
        lambda time: orbit * np.expm1(rate * min(time, 10)) / np.expm1(rate * 10), 12
    )


def kick(trial):
    """No fault: a kick of 200 µm"""
    return trial.shake(lambda _: trial.kick_orbit(0.2))


def vibration(trial):
    """No fault: a vibration of 60 µm rms at 2 to 40 Hz sets in over 1 s"""
    shape, turn = trial.kick_orbit(1), 2 * np.pi * trial.size(2, 40)
    shape *= 0.06 * trial.mm * np.sqrt(2 / np.mean(shape**2))
    return trial.shake(lambda time: shape * min(time, 1) * np.sin(turn * time), 4)


def warm_up(trial):
    """No fault: all BPMs' offsets warm up by 30 µm rms, along an S-curve of 10 to 30 s"""
    offsets, seconds = trial.random.normal(0, 0.03 * trial.mm, len(trial.used)), trial.size(10, 30)
    trial.moment = "closed"
    bench = trial.misread(lambda t, y: y + offsets / (1 + np.exp(8 - 16 * t / seconds)), seconds)
    return trial.outcome(bench)


def bump(trial):
    """No fault: the reference moves by 0.3 mm at one or two BPMs"""
    bench = trial.bench().settle(3)
    bench.do("set", "reference", 0.3 * trial.at(trial.neighbours(trial.random.integers(1, 3))))
    return trial.outcome(bench.seconds(3))


def injections(trial):
    """No fault: injections of 250 µm at 10 Hz"""
    return trial.outcome(trial.bench().settle(3).fault(injection_mm=0.25).seconds(3))


def slow_supplies(trial):
    """No fault: the loop closes on supplies that slew at 3% to 30% of their range a second"""
    bench = trial.bench()
    most, first = trial.size(0.03, 0.3) * bench.room * bench.period, np.abs(bench.ring.beam).max()
    bench.through(lambda asked, now: now + np.clip(asked - now, -most, most)).close(0).seconds(4)
    overshoot = (np.abs(bench._beams).max() - first) / trial.mm
    return trial.outcome(bench.mark().seconds(0.2))._replace(moved=overshoot)


# With the true motion, in µm, that each may cause. What stays must be under 10 µm, if one is given.
KINDS = dict.fromkeys((jump, small_jump, death, noisy_stuck, frozen), 20) | {creep: 30, noise: 20}
KINDS |= {crate: 50} | dict.fromkeys((empty_frame, garbage_frame, top_up, glitches), 20)
KINDS |= {heavy_tails: 20, stuck_corrector: 20, reversal: 50, lateness: 50, beam_loss: 20, gap: 20}
KINDS |= dict.fromkeys((kick, vibration, warm_up, bump, injections), np.inf) | {slow_supplies: 50}
NOT_WITH_STAGES = (lateness, slow_supplies)


def went_badly(kind, outcome):
    return outcome.moved > KINDS[kind] / 1e3 or any(outcome[2:])


@cache
def unequal_design():
    stage = replace(embedded_design().stages[0], loop=replace(LOOP, delay=2.4))
    return Design((equalised(stage, 2, 2),))


def designs(folder, method):
    """Each plane of each real ring, and the embedded one with stages and unequal correctors."""
    yield "stages", lambda: None
    yield "unequal", unequal_design
    for name in json.loads((folder / "facts.json").read_text()):
        for plane in "xy" if name.endswith(".mat") else ():
            response = load_response(folder / name, plane=plane)
            yield f"{name} {plane}", lambda one=response: tuning.tune(one, method, loop=LOOP)


def run(folder, rounds, method, every=1):
    """Each kind so many times on each design: the outcomes, by kind and by design.

    With `every`, only one trial in so many is run.
    """
    outcomes, seed = defaultdict(list), 0
    for name, make in designs(folder, method):
        design = make()
        for kind in [*KINDS] * rounds:
            seed += 1
            if seed % every == 0 and (design or kind not in NOT_WITH_STAGES):
                trial = Trial(design, seed)
                outcome = kind(trial)
                outcomes[kind].append((f"{name} {seed} {trial.moment}", outcome))
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--cases", action="store_true", help="list those that went badly")
    arguments = parser.parse_args()
    print(
        "| Event | Trials | Median, µm | Worst | Most that stays | Stops | Missed | False alarms |"
    )
    print("| --- " * 8 + "|")
    outcomes = run(arguments.folder, arguments.rounds, arguments.method, arguments.every)
    for kind in KINDS:
        moved, stays, *counts = np.array([outcome for _, outcome in outcomes[kind]]).T
        sizes = [f"{1e3 * size:.0f}" for size in (np.median(moved), moved.max(), stays.max())]
        sizes = sizes if np.isfinite(KINDS[kind]) else [""] * 3
        cells = kind.__doc__, len(moved), *sizes, *(int(count.sum()) for count in counts)
        print("|", " | ".join(map(str, cells)), "|")
        for case, outcome in outcomes[kind] if arguments.cases else ():
            if went_badly(kind, outcome):
                print("   ", case, outcome)


if __name__ == "__main__":
    main()
