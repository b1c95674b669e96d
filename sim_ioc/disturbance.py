"""The random parts of the simulated ring: what moves the orbit, and the BPMs' errors."""

import math

import numpy as np

from sim_ioc.settings import RingSettings
from symfb.arrays import Floats, rms
from symfb.checks import PLANES
from symfb.response import Response

DRAWN_FRAMES = 2048  # New random numbers would take longer than a frame, so these are reused.

_ROOM = (0.5, 3.0)  # times the rms static kick, between a corrector and each of its limits


class Disturbance:
    """All that the seed decides, in the response's units.

    The orbits are those of random kicks, as misaligned magnets make them. Each part has its own
    random stream, so changing one's size leaves the others as they were.

    Attributes:
        static: The orbit at the start.
        static_kicks: The main array's setpoints at the start, which cancel a further error.
        limits: That array's lowest and highest setpoints.
        step: The orbit of the fault `orbit_step_mm`, for 1 mm rms.
        injection: Likewise, that of `injection_mm`.
        optics_error: The change of R for an `optics_drift_percent` of 100.
        line_shapes: Each vibration line's orbit,
        line_steps: its radians in a frame,
        line_phases: and its phase in frame 0.
        drift_steps: For each of `DRAWN_FRAMES`, an orbit that is added to the drift.
        drift_memory: The share of the drift that a frame leaves, so that it stays bounded.
        bpm_offsets: The static errors of the readings.
        noise: For each of `DRAWN_FRAMES`, white noise of size 1.
        picking_seed: Decides which steps and which noise the later frames get.
    """

    def __init__(self, response: Response, settings: RingSettings) -> None:
        plane = PLANES.index(response.plane or PLANES[0])
        streams = np.random.default_rng([settings.seed, plane]).spawn(8)
        static, drift, lines, noise, step, injection, kicks, offsets = streams
        matrix, millimetre = response.matrix, response.millimetre
        bpms, correctors = matrix.shape

        def pattern(random: np.random.Generator, size_mm: float) -> Floats:
            orbit = matrix @ random.standard_normal(correctors)
            return orbit * (size_mm * millimetre / rms(orbit))

        self.static = pattern(static, settings.static_mm)
        self.step = pattern(step, 1.0)
        self.injection = pattern(injection, 1.0)
        self.optics_error = _optics_error(matrix, settings.seed)

        shape = kicks.standard_normal(correctors)
        size = settings.static_kicks_mm * millimetre / rms(matrix @ shape)
        self.static_kicks = size * shape + 0.0  # Adding 0 turns -0 into 0.
        room = (size or math.inf) * kicks.uniform(*_ROOM, (2, correctors))
        self.limits = (
            np.minimum(self.static_kicks, 0) - room[0],
            np.maximum(self.static_kicks, 0) + room[1],
        )

        count = len(settings.vibration_hz)
        amplitude = settings.vibration_mm * math.sqrt(2 / max(count, 1))
        shapes = [pattern(lines, amplitude) for _ in range(count)]
        self.line_shapes = np.reshape(shapes, (count, bpms))
        self.line_phases = lines.uniform(0, math.tau, count)
        self.line_steps = math.tau * np.array(settings.vibration_hz) / settings.sample_hz

        self.drift_memory = math.exp(-1 / (settings.drift_seconds * settings.sample_hz))
        spread = settings.drift_mm * millimetre / rms(matrix)
        kick_step = spread * math.sqrt((1 - self.drift_memory**2) / correctors)
        self.drift_steps = kick_step * drift.standard_normal((DRAWN_FRAMES, correctors)) @ matrix.T

        errors = offsets.standard_normal((bpms,))
        self.bpm_offsets = errors * (settings.bpm_offsets_mm * millimetre / rms(errors))
        self.noise = noise.standard_normal((DRAWN_FRAMES, bpms))
        self.picking_seed = int(
            np.random.default_rng(self.noise[0].view(np.uint32)).integers(2**63)
        )


def _optics_error(matrix: Floats, seed: int) -> Floats:
    """As large as R, from gradient errors: each kicks in proportion to the orbit at its place.

    One stands at each corrector, and sees the orbit of the BPM at the same share of the ring.
    """
    bpms, correctors = matrix.shape
    nearest = np.arange(correctors) * bpms // correctors
    error = (matrix * np.random.default_rng(seed).standard_normal(correctors)) @ matrix[nearest]
    return np.asarray(error * (np.linalg.norm(matrix) / (np.linalg.norm(error) or 1)))
