"""A closed loop with a configuration's default thresholds, judged by the true beam."""

from dataclasses import asdict
from functools import cache

import numpy as np
from wired import LOOP, Bench

import tuning
from ioc.clock import Clock
from ioc.config.keys import PlaneKeys
from ioc.config.limits import read_limits
from ioc.realtime.core import prepared
from sim_ioc import Ring, RingSettings
from symfb import embedded_response

MICRON = 1e-3  # mm


@cache
def embedded_design():
    response = embedded_response("y")
    return tuning.tune(response, "frobenius", "bc-cs:4", LOOP, regularisation=0.005)


def dense_without(bpms, response=None):
    response = response or embedded_design().response
    options = {"loop": LOOP, "regularisation": 0.005, "exclude_bpms": list(bpms)}
    return prepared(tuning.tune(response, "dense", **options))


class Watched(Bench):
    """`worst` is the largest true motion at any BPM since `mark`, from the mean before, in mm.

    `motion` gives a further true orbit at each time, and `misread` takes the time and spoils the
    readings. `supplies` takes the setpoints and what was delivered, and gives what is now.
    """

    poll_frames = 8  # as in the IOC
    motion = misread = supplies = None

    def __init__(self, design=None, keys=None, response=None, mode=None, **settings):
        design = design or embedded_design()
        response, self._beams, self._usual = response or design.response, [], None
        loop = design.loop
        ring = Ring(
            response,
            RingSettings(loop.sample_hz, **settings),
            None,
            {"slow": design.stages[0].actuator},
        )
        self.millimetre = design.response.millimetre
        # Room for an orbit of 10 mm from each corrector, as `symfb config new` guesses.
        self.room = 10 * self.millimetre / np.abs(np.nan_to_num(response.matrix)).max()
        table = {"max_kick": self.room, "max_step": self.room / 20} | (keys or {})
        limits = asdict(read_limits(PlaneKeys(prefix="P:", **table), design, 10, Clock()))
        super().__init__(
            1 / loop.sample_hz, round(0.5 * loop.sample_hz), design, mode, ring, **limits
        )

    def run(self, frames, change=lambda frame: frame, **options):
        def noted(frame):
            moved = self.motion(self.now) if self.motion else 0
            self._beams.append(self.ring.beam + moved)
            frame[1:] += moved
            if self.misread:
                frame[1:] = self.misread(self.now, frame[1:])
            if self.supplies:
                self.ring.set_kicks(self.supplies(self._asked, self.ring.setpoints))
            return change(frame)

        return super().run(frames, noted, **options)

    def through(self, supplies):
        self._asked, self.supplies = self.ring.setpoints, supplies
        return self

    def send(self, write):
        if not self.supplies:
            return super().send(write)
        self._asked, self._echo_due = write.kicks.copy(), True
        return self.sent.append(self._asked)

    @property
    def setpoints(self):
        return self._asked if self.supplies else self.ring.setpoints

    def seconds(self, seconds, change=lambda frame: frame):
        return self.run(round(seconds / self.period), change)

    def settle(self, seconds=1.5):
        return self.close(0).seconds(seconds).mark()

    def mark(self):
        self._usual, self._beams = np.mean(self._beams[-40:], axis=0), []
        return self

    @property
    def worst(self):
        return np.abs(self._beams - self._usual).max() / self.millimetre

    @property
    def stays(self):
        """The largest of that motion's means over the latest frames."""
        return np.abs(np.mean(self._beams[-40:], axis=0) - self._usual).max() / self.millimetre

    def against(self, twin):
        """Judge by the difference from a bench that has had the same run with no fault."""
        self._beams, self._usual = list(np.subtract(self._beams, twin._beams)), np.zeros(1)
        return self

    @property
    def left(self):
        """The rms of that motion in the latest frames."""
        return np.sqrt(np.mean(np.square(self._beams[-20:] - self._usual))) / self.millimetre

    def redesign(self):
        """Leave out what has been taken out, as the IOC's retuner would."""
        status = self.status
        design, out = status.design, status.taken_out
        new = tuning.tune(
            design.response,
            "dense",
            loop=design.loop,
            exclude_bpms=[*design.gain.bpms.set_aside, *np.flatnonzero(out["bpms"])],
            exclude_correctors=np.flatnonzero(out["correctors"]).tolist(),
        )
        return self.do("swap", prepared(new))

    @property
    def warnings(self):
        status = self.status
        return " | ".join(map(status.words, status.warnings))
