"""The random parts of the simulated ring: what moves the orbit, and the BPMs' errors."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from sim_ioc.layout import LINE
from sim_ioc.settings import RingSettings
from symfb.arrays import Floats, rms
from symfb.checks import PLANES
from symfb.response import Response

DRAWN_FRAMES = 2048  # New random numbers would take longer than a frame, so these are reused.

_ROOM = (0.5, 3.0)  # times the rms static kick, between a corrector and each of its limits
_FILTERED_ABOVE = 0.4  # of the sample rate


class Vibration(NamedTuple):
    """One orbit that swings. With a `damping` ratio it is a resonance that is shaken at random."""

    hz: float
    share: float  # of the variance
    damping: float = 0.0


VIBRATIONS = (
    Vibration(1.7, 0.12, 0.5),  # the ground
    Vibration(3.5, 0.08, 0.3),  # traffic
    Vibration(5.0, 0.15),  # the booster's cycle
    Vibration(17.0, 0.12, 0.02),  # the girders' first mode
    Vibration(31.0, 0.06, 0.02),  # and their second
    Vibration(24.5, 0.18),  # the cooling water's pumps
    Vibration(70.0, 0.03, 0.15),  # and its turbulence
    Vibration(50.0, 0.24),  # the mains
    Vibration(150.0, 0.02),  # and their third harmonic
)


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
        line_shapes: Each vibration's orbit,
        lines: and its `layout.LINE`.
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

        parts = _vibrations(settings)
        whole = sum(one.share for one in parts)
        sizes = (settings.vibration_mm * math.sqrt(2 * one.share / whole) for one in parts)
        self.line_shapes = np.reshape([pattern(lines, size) for size in sizes], (len(parts), bpms))
        self.lines = np.array([_line(one, settings.sample_hz, lines) for one in parts], LINE)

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


def _vibrations(settings: RingSettings) -> list[Vibration]:
    if settings.vibration_hz is not None:
        return [Vibration(hz, 1.0) for hz in settings.vibration_hz]
    # BPMs filter away what is too quick for their rate. A slow loop's would else see nothing.
    seen = [one for one in VIBRATIONS if one.hz < _FILTERED_ABOVE * settings.sample_hz]
    return seen or [one for one in VIBRATIONS if not one.damping]


def _line(part: Vibration, sample_hz: float, random: np.random.Generator) -> tuple[float, ...]:
    """Return a `LINE` whose mean square is a half, as that of a sine is."""
    step = math.tau * part.hz / sample_hz
    kept = math.exp(-part.damping * step)
    drive = 0.0
    if part.damping:
        gain = 1 / (1 - kept**2) - (1 / (1 - cmath.rect(kept, step) ** 2)).real
        drive = 1 / math.sqrt(gain)
    return step, random.uniform(0, math.tau), 1 - kept, drive, 1.0, 0.0


def _optics_error(matrix: Floats, seed: int) -> Floats:
    """As large as R, from gradient errors: each kicks in proportion to the orbit at its place.

    One stands at each corrector, and sees the orbit of the BPM at the same share of the ring.
    """
    bpms, correctors = matrix.shape
    nearest = np.arange(correctors) * bpms // correctors
    error = (matrix * np.random.default_rng(seed).standard_normal(correctors)) @ matrix[nearest]
    return np.asarray(error * (np.linalg.norm(matrix) / (np.linalg.norm(error) or 1)))
