"""One plane of the simulated ring, with no I/O."""

import math
from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sim_ioc.disturbance import Disturbance
from sim_ioc.faults import NONE, Faults
from sim_ioc.settings import RingSettings
from symfb.arrays import Floats, finite_vector, read_only
from symfb.response import Response

_OPTICS_SECONDS = 0.2


class Ring:
    """y = R g u + d, with the true, asymmetric R and g(z) = (1-p)/(z-p) z^-delay.

    `counter` and `orbit` are the latest frame. Setpoints made after frame k first show in frame
    k + 1 + delay. Assign to `faults` to break something.
    """

    def __init__(self, response: Response, settings: RingSettings | None = None) -> None:
        # A device whose response is not known neither sees nor moves the orbit.
        response = replace(
            response, matrix=np.nan_to_num(response.matrix, nan=0, posinf=0, neginf=0)
        )
        response.check_usable()
        self.response, self.settings = response, settings or RingSettings()
        self._pole = math.exp(-math.tau * self.settings.actuator_hz / self.settings.sample_hz)
        self._optics_pole = math.exp(-1 / (_OPTICS_SECONDS * self.settings.sample_hz))
        self._disturbance = Disturbance(response, self.settings)
        self._setpoints = self._taken = self._fields = read_only(np.zeros(response.correctors))
        self._in_flight = deque([self._setpoints] * self.settings.delay)
        self._faults, self._optics_drift = Faults(), 0.0
        self.counter = 0
        self.orbit = self._measure()

    @property
    def setpoints(self) -> Floats:
        return self._setpoints

    @property
    def readbacks(self) -> Floats:
        """What the power supplies deliver: the setpoints, but for a stuck one."""
        return self._taken

    @property
    def faults(self) -> Faults:
        return self._faults

    @faults.setter
    def faults(self, faults: Faults) -> None:
        self._faults = faults
        self.set_kicks(self._setpoints)
        while len(self._in_flight) < self.settings.delay + faults.extra_delay:
            self._in_flight.append(self._taken)
        while len(self._in_flight) > self.settings.delay + faults.extra_delay:
            self._in_flight.popleft()

    def set_kicks(self, kicks: ArrayLike) -> None:
        taken = self._setpoints = read_only(finite_vector(kicks, len(self._taken), "the kicks"))
        if (stuck := self._faults.stuck_corrector) != NONE:
            taken = taken.copy()
            taken[stuck] = self._taken[stuck]
        self._taken = read_only(taken)

    def advance(self) -> Floats:
        """Make the next frame, and return its orbit."""
        self._in_flight.append(self._taken)
        self._fields = self._pole * self._fields + (1 - self._pole) * self._in_flight.popleft()
        self.counter += 1
        self.orbit = self._measure()
        return self.orbit

    def _measure(self) -> Floats:
        faults, fields = self._faults, self._fields
        if faults.reversed_corrector != NONE:
            fields = fields.copy()
            fields[faults.reversed_corrector] *= -1
        orbit = self.response.matrix @ fields + self._disturbance.following(self.counter)
        wanted = faults.optics_drift_percent / 100
        self._optics_drift = wanted + self._optics_pole * (self._optics_drift - wanted)
        if self._optics_drift:
            orbit += self._optics_drift * (self._optics_error @ fields)
        if faults.orbit_step_mm:
            orbit += faults.orbit_step_mm * self._disturbance.step
        if faults.beam_lost:
            orbit = self._disturbance.without_beam()
        if faults.stuck_bpm != NONE:
            orbit[faults.stuck_bpm] = self.orbit[faults.stuck_bpm]
        for bpm, reading in ((faults.dead_bpm, 0.0), (faults.nan_bpm, math.nan)):
            if bpm != NONE:
                orbit[bpm] = reading
        return read_only(orbit)

    @cached_property
    def _optics_error(self) -> Floats:
        """As large as R. A device's response scales (beta), and leans to a neighbour's (phase)."""
        matrix, random = self.response.matrix, np.random.default_rng(self.settings.seed)
        error = np.zeros_like(matrix)
        for axis, shape in enumerate(((2, len(matrix), 1), (2, 1, matrix.shape[1]))):
            beta, phase = random.standard_normal(shape)
            slope = (np.roll(matrix, -1, axis) - np.roll(matrix, 1, axis)) / 2
            error += (beta * matrix + phase * slope) * (matrix != 0)
        return error * float(np.linalg.norm(matrix) / np.linalg.norm(error))
