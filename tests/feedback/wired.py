"""A core and its supervisor, wired straight to a simulated ring, on a made-up clock."""

from dataclasses import replace

import numpy as np

from ioc.limits import Limits, Mode
from ioc.realtime.core import Core, prepared
from ioc.realtime.links.wiring import Update
from ioc.supervisor import Supervisor
from ioc.supervisor.excitation import planned
from rings import exact_design
from sim_ioc import Ring, RingSettings
from symfb import Loop, parse_symmetry
from tuning.measuring.result import result_of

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
        self.supervisor = Supervisor(self.core)
        self.now, self.sent, self._echo_due = 0.0, [], False
        self.do("echo", self.setpoints)
        self.do("readbacks", self.readbacks)
        self.do("current", 100.0)
        self.run(frames)

    def do(self, action, *arguments, **options):
        """Give the core or the supervisor some news or a request, as the link and runner would."""
        core, supervisor = self.core, self.supervisor
        match action, arguments:
            case "frame" | "echo", _:
                getattr(core, action)(*arguments, self.now, **options)
            case "current", [value]:
                core.current(value)
            case "signals", [values]:
                for index, value in enumerate(values):
                    core.signal(index, value)
            case "readbacks" | "supplies" | "mask" | "golden", [values]:
                supervisor.hear(Update(action, "", values), self.now)
            case "lost", ["beam", _]:
                core.current(None)
            case "lost", [source, pv]:
                supervisor.hear(Update(source, pv, None), self.now)
                if source == "kicks":
                    core.echo(np.zeros(0), self.now)
                elif source == "frames":
                    core.forget_frames()
            case "measure", _:
                supervisor.poll(self.now)
                supervisor.check_measure(self.now)
                supervisor.measure(planned(core, self.status), self.now)
            case "awake", _:
                supervisor.ring.host.take(0, self.now)
            case _:
                if action != "poll":
                    supervisor.poll(self.now)
                parts = supervisor, supervisor.switching, supervisor.machine
                part = next(part for part in parts if hasattr(part, action))
                getattr(part, action)(*arguments, self.now, **options)
        for fault in core.take_stops():
            supervisor.machine.core_stopped(fault, self.now)
            core.add_pending(-1)
        if self._echo_due:
            self._echo_due = False
            self.do("echo", self.setpoints)
        return self

    def unsupervised(self, frames, change=lambda frame: frame):
        """Frames and their echoes, of which the supervisor hears nothing."""
        for _ in range(frames):
            self.now += self.period
            self.ring.advance()
            self.core.frame(change(np.r_[self.ring.counter, self.ring.orbit]), self.now)
            self.core.echo(self.setpoints, self.now)
        return self

    def run(self, frames, change=lambda frame: frame, **options):
        for _ in range(frames):
            self.now += self.period
            self.ring.advance()
            frame = change(np.r_[self.ring.counter, self.ring.orbit])
            if frame is not None:
                self.do("frame", frame, **options)
            if self.ring.counter % 20 == 0:
                self.do("readbacks", self.readbacks)
            if self.ring.counter % self.poll_frames == 0:
                self.do("poll")
        return self

    def run_until(self, condition, most=5000):
        for _ in range(most):
            if condition(self.status):
                return self
            self.run(1)
        raise AssertionError(f"the condition never came true: {self.obstacle}")

    def measured_matrix(self):
        """Run a measurement of the open loop to its end, and return all stages' matrix."""
        measuring = self.run_until(lambda status: not status.moving, 20_000).status.measuring
        assert measuring.record, measuring.message
        return np.hstack([one.measured.matrix for one in result_of(measuring.record.lines).stages])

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
