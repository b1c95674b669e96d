"""What moves the simulated orbit, apart from the correctors."""

import math

import numpy as np

from sim_ioc.settings import RingSettings
from symfb.arrays import Floats, rms
from symfb.checks import PLANES
from symfb.response import Response


class Disturbance:
    """Static error, drift and vibration lines, and the BPMs' own noise.

    The first three are the orbits of random kicks, as those of misaligned magnets are. Each of the
    four has its own random stream, so changing one's size leaves the others as they were.
    """

    def __init__(self, response: Response, settings: RingSettings) -> None:
        plane = PLANES.index(response.plane or PLANES[0])
        static, self._drift_random, lines, self._noise_random, step = np.random.default_rng(
            [settings.seed, plane]
        ).spawn(5)
        self._matrix, self._settings = response.matrix, settings
        millimetre = response.millimetre

        def pattern(random: np.random.Generator, size_mm: float) -> Floats:
            orbit = response.matrix @ random.standard_normal(response.correctors)
            return orbit * (size_mm * millimetre / rms(orbit))

        self._static = pattern(static, settings.static_mm)
        self.step = pattern(step, 1.0)

        count = len(settings.vibration_hz)
        amplitude = settings.vibration_mm * math.sqrt(2 / max(count, 1))
        self._line_shapes = np.reshape(
            [pattern(lines, amplitude) for _ in range(count)], (count, response.bpms)
        )
        self._line_phases = lines.uniform(0, math.tau, count)
        self._line_steps = math.tau * np.array(settings.vibration_hz) / settings.sample_hz

        # A random walk that is pulled back, so that it stays bounded over weeks.
        self._memory = math.exp(-1 / (settings.drift_seconds * settings.sample_hz))
        spread = settings.drift_mm * millimetre / rms(response.matrix)
        self._drift_step = spread * math.sqrt((1 - self._memory**2) / response.correctors)
        self._drift = np.zeros(response.correctors)
        self._noise, self._millimetre = settings.noise_mm * millimetre, millimetre

    def without_beam(self) -> Floats:
        """A BPM divides by its sum signal, so with no beam it reads noise of any size."""
        return self._millimetre * self._noise_random.standard_normal(len(self._static))

    def following(self, frame: int) -> Floats:
        """The disturbance in the next frame, whose number this is."""
        steps = self._drift_random.standard_normal(len(self._drift))
        self._drift = self._memory * self._drift + self._drift_step * steps
        vibration = np.sin(self._line_steps * frame + self._line_phases) @ self._line_shapes
        noise = self._noise * self._noise_random.standard_normal(len(self._static))
        total: Floats = self._static + self._matrix @ self._drift + vibration + noise
        return total
