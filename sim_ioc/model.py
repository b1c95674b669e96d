"""One plane of the simulated ring, with no I/O."""

import math
from collections import deque
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sim_ioc.disturbance import Disturbance
from sim_ioc.settings import RingSettings
from symfb.arrays import Floats, finite_vector, read_only
from symfb.response import Response


class Ring:
    """y = R g u + d, with the true, asymmetric R and g(z) = (1-p)/(z-p) z^-delay.

    `counter` and `orbit` are the latest frame. Setpoints made after frame k first show in frame
    k + 1 + delay.
    """

    def __init__(self, response: Response, settings: RingSettings | None = None) -> None:
        # A device whose response is not known neither sees nor moves the orbit.
        response = replace(
            response, matrix=np.nan_to_num(response.matrix, nan=0, posinf=0, neginf=0)
        )
        response.check_usable()
        self.response, self.settings = response, settings or RingSettings()
        self._pole = math.exp(-math.tau * self.settings.actuator_hz / self.settings.sample_hz)
        self._disturbance = Disturbance(response, self.settings)
        self._setpoints = self._fields = read_only(np.zeros(response.correctors))
        self._in_flight = deque([self._setpoints] * self.settings.delay)
        self.counter = 0
        self.orbit = self._measure()

    @property
    def setpoints(self) -> Floats:
        return self._setpoints

    def set_kicks(self, kicks: ArrayLike) -> None:
        self._setpoints = read_only(finite_vector(kicks, self.response.correctors, "the kicks"))

    def advance(self) -> Floats:
        """Make the next frame, and return its orbit."""
        self._in_flight.append(self._setpoints)
        self._fields = self._pole * self._fields + (1 - self._pole) * self._in_flight.popleft()
        self.counter += 1
        self.orbit = self._measure()
        return self.orbit

    def _measure(self) -> Floats:
        disturbance = self._disturbance.following(self.counter)
        return read_only(self.response.matrix @ self._fields + disturbance)
