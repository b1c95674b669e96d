"""A core and its supervisor, wired straight to a simulated ring, on a made-up clock."""

from dataclasses import replace

import numpy as np

from ioc.core import Core, prepared
from ioc.supervisor import Limits, Mode, Supervisor
from rings import exact_design
from sim_ioc import Ring, RingSettings
from symfb import Loop, parse_symmetry

LOOP = Loop(sample_hz=200, actuator_hz=50, bandwidth_hz=10, delay=1)
DESIGN = exact_design(parse_symmetry("bc:3", (9, 6)), LOOP)
LIMITS = Limits(
    kick=5,
    step=10,
    orbit=50,
    reference=10,
    bandwidth_hz=90,
    follow_tolerance=0.01,
    growth_floor=0.05,
    min_current=10,
    bpm_faults=0,
    corrector_faults=0,
    go_back=False,
)


class Bench:
    """While `refusing`, the ring neither takes nor echoes a write."""

    refusing = False
    poll_frames = 1

    def __init__(self, period=1 / 200, frames=100, design=DESIGN, mode=None, ring=None, **limits):
        self.mode, self.limits = mode or Mode(readbacks=True), replace(LIMITS, **limits)
        self.ring, self.period = ring or Ring(design.response, RingSettings()), period
        self.core = Core(prepared(design), self.limits, self.mode, self.send)
        self.supervisor = Supervisor(self.core, self.limits, self.mode)
        self.now, self.sent, self._echo_due = 0.0, [], False
        self.do("echo", self.setpoints)
        self.do("readbacks_reported", self.readbacks)
        self.do("current_reported", 100.0)
        self.run(frames)

    def do(self, method, *arguments, **options):
        """Call the core or the supervisor, as the link and the runner would."""
        if method in ("frame", "echo"):
            getattr(self.core, method)(*arguments, self.now, **options)
        else:
            if method != "poll" and not method.endswith("_reported"):
                self.supervisor.poll(self.now)
            getattr(self.supervisor, method)(*arguments, self.now, **options)
        for fault in self.core.stops():
            self.supervisor.core_stopped(fault, self.now)
            self.core.expect_news(-1)
        if self._echo_due:
            self._echo_due = False
            self.do("echo", self.setpoints)
        elif method == "lost" and arguments[0] == "kicks":
            self.do("echo", np.zeros(0))
        elif method == "lost" and arguments[0] == "frames":
            self.core.forget_frames()
        return self

    def run(self, frames, change=lambda frame: frame, **options):
        for _ in range(frames):
            self.now += self.period
            self.ring.advance()
            frame = change(np.r_[self.ring.counter, self.ring.orbit])
            if frame is not None:
                self.do("frame", frame, **options)
            if self.ring.counter % 20 == 0:
                self.do("readbacks_reported", self.readbacks)
            if self.ring.counter % self.poll_frames == 0:
                self.do("poll")
        return self

    def run_until(self, condition, most=5000):
        for _ in range(most):
            if condition(self.status):
                return self
            self.run(1)
        raise AssertionError(f"the condition never came true: {self.obstacle}")

    def send(self, write):
        kicks = write.kicks.copy()
        if self.mode.separate_correctors:
            kicks = np.where(write.which, kicks, self.ring.setpoints)
        self.sent.append(kicks)
        if not self.refusing:
            self.ring.set_kicks(kicks)
            self._echo_due = True

    def set_ring(self, kicks):
        self.ring.set_kicks(kicks)
        return self.do("echo", self.setpoints)

    def fault(self, **faults):
        self.ring.faults = replace(self.ring.faults, **faults)
        return self

    def close(self, frames=100):
        return self.do("close").run(frames)

    @property
    def setpoints(self):
        return self.ring.setpoints

    @property
    def readbacks(self):
        return self.ring.readbacks

    @property
    def status(self):
        return self.supervisor.status(self.now)

    @property
    def obstacle(self):
        return (status := self.status).words(status.obstacle)
