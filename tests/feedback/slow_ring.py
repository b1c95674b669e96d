"""A ring with no clock: its BPMs show a move when they get round to it."""

from functools import cache

import numpy as np
from wired import Bench

import tuning
from ioc.clock import OwnClock
from ioc.limits import Mode
from ioc.site import SiteRules
from symfb import Loop, Response, embedded_response

HZ = 5
SLOW_LOOP = Loop(sample_hz=HZ, bandwidth_hz=0.3, delay=1)
SMALL = Response(np.random.default_rng(3).standard_normal((7, 4)) * 3)


@cache
def slow_design(small=False, loop=SLOW_LOOP):
    return tuning.tune(SMALL if small else embedded_response("y"), "dense", loop=loop)


class SlowRing:
    """Each BPM shows a write after `lag` frames, and up to `spread` more, drawn for each write.

    It reads in `step`s, with `noise`, and posts every `every` frames. `beam` is the truth.
    """

    def __init__(self, matrix, lag=0, spread=0, step=0.0, noise=0.0, every=1, error=0.02, seed=0):
        self.matrix, self._random = matrix, np.random.default_rng(seed)
        self._lag, self._spread, self._every = lag, spread, every
        self._step, self._noise = step, noise
        bpms, correctors = matrix.shape
        self.disturbance = matrix @ self._random.normal(0, error, correctors)
        self.setpoints, self.counter, self.frozen = np.zeros(correctors), 0, []
        self._shown, self._pending, self._due = np.zeros(bpms), [], np.zeros(bpms)
        self.orbit = self._read()
        self.unseen_at_writes = []

    @property
    def readbacks(self):
        return self.setpoints

    @property
    def beam(self):
        return self.matrix @ self.setpoints + self.disturbance

    def set_kicks(self, kicks):
        self.unseen_at_writes.append((self.matrix @ self.setpoints - self._shown).std())
        self.setpoints = np.array(kicks)
        waits = 1 + self._lag + self._random.integers(0, self._spread + 1, len(self._shown))
        self._due = np.maximum(self._due, self.counter + waits)
        self._pending.append((self._due, self.matrix @ self.setpoints))

    def advance(self):
        self.counter += 1
        if self.counter % self._every:
            return
        for due, orbit in self._pending:
            self._shown = np.where(due <= self.counter, orbit, self._shown)
        self._pending = [one for one in self._pending if one[0].max() > self.counter]
        before, self.orbit = self.orbit, self._read()
        self.orbit[self.frozen] = before[self.frozen]

    def _read(self):
        orbit = self._shown + self.disturbance
        orbit = orbit + self._noise * self._random.standard_normal(len(orbit))
        return np.round(orbit / self._step) * self._step if self._step else orbit


def slow_bench(design=None, site=None, frames=30, limits=None, matrix=None, **ring):
    design = design or slow_design()
    mode = Mode(OwnClock(), separate_correctors=True, site=site or SiteRules())
    ring = SlowRing(design.response.matrix if matrix is None else matrix, **ring)
    limits = {"bandwidth_hz": 1, "saturation_seconds": 30} | (limits or {})
    return Bench(1 / HZ, frames, design, mode, ring, **limits)
