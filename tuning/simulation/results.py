"""What a simulation found. Orbits are rms over the BPMs in use, in µm."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from symfb.arrays import Floats
from symfb.design import Design
from tuning.analysis.sweep import Highest
from tuning.simulation.hand_down import HandDown
from tuning.simulation.settings import Settings
from tuning.simulation.spectra import Bands

SETTLED = 0.1  # of a step
SHOWN = 3  # time constants, in which a mode shows

_STEP_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Attenuation:
    """Closed loop over open loop, so below 0 dB where the feedback helps."""

    hz: Floats
    measured_db: Floats
    predicted_db: Floats

    @property
    def disagreement_db(self) -> float:
        return float(np.abs(self.measured_db - self.predicted_db).max())

    def figures(self) -> dict[str, list[float]]:
        return {name: curve.tolist() for name, curve in asdict(self).items()}


@dataclass(frozen=True, eq=False)
class Step:
    """For each frame from the step on, the orbit and the largest kick's magnitude."""

    seconds: Floats
    orbit_um: Floats
    kick: Floats

    @property
    def settling_seconds(self) -> float:
        """From here on, under a tenth of the step is left. Infinite if the record ends first."""
        last = np.flatnonzero(self.orbit_um > SETTLED * self.orbit_um[0])[-1]
        return float(self.seconds[last + 1]) if last + 1 < len(self.seconds) else math.inf

    def thinned(self) -> "Step":
        """Late in a step, little happens from one frame to the next."""
        frames = np.geomspace(1, len(self.seconds), _STEP_POINTS).round().astype(np.intp)
        kept = np.unique(frames) - 1
        return Step(self.seconds[kept], self.orbit_um[kept], self.kick[kept])

    def figures(self) -> dict[str, float]:
        return {
            "settling_seconds": self.settling_seconds,
            "peak_um": float(self.orbit_um.max()),
            "final_um": float(self.orbit_um[-1]),
            "kick_peak": float(self.kick.max()),
        }


@dataclass(frozen=True, eq=False)
class Motion:
    """The beam's mean square in each band, in µm²."""

    bands: Bands
    power: Floats

    @property
    def density(self) -> Floats:
        """The power density, in µm²/Hz."""
        return self.power / self.bands.width_hz

    @property
    def integrated_um(self) -> Floats:
        """The rms up to the top of each band."""
        return np.sqrt(np.cumsum(self.power))

    @property
    def rms_um(self) -> float:
        return float(self.integrated_um[-1])


@dataclass(frozen=True, eq=False)
class LoopResults:
    """One controller's results. `limited_frames` counts those of the beam motion and the steps."""

    kernel: str
    coefficients: int
    motion: Motion
    predicted_motion: Motion
    kick_rms: float
    kick_peak: float
    step_peak: float
    limited_frames: int
    attenuation: dict[str, Attenuation]
    steps: dict[str, Step]

    @property
    def disagreement_db(self) -> float:
        return max(tones.disagreement_db for tones in self.attenuation.values())

    def figures(self) -> dict[str, object]:
        return {
            "kernel": self.kernel,
            "coefficients": self.coefficients,
            "rms_closed_um": self.motion.rms_um,
            "rms_predicted_um": self.predicted_motion.rms_um,
            "kick_rms": self.kick_rms,
            "kick_peak": self.kick_peak,
            "step_peak": self.step_peak,
            "limited_frames": self.limited_frames,
            "steps": {name: step.figures() for name, step in self.steps.items()},
            "attenuation": {name: tones.figures() for name, tones in self.attenuation.items()},
            "disagreement_db": self.disagreement_db,
        }


@dataclass(frozen=True, eq=False)
class Simulation:
    """`loops` has those of the `design`, and of the `dense` one unless it is that itself.

    `settings` name the vibration lines and the step's corrector as they were really used.
    `slowest_mode_seconds` is a time constant, and `peak` the design's over all frequencies.
    `hand_downs` is empty unless the design has stages.
    """

    design: Design
    settings: Settings
    frames: int
    recorded: bool
    open_motion: Motion
    loops: dict[str, LoopResults]
    notes: tuple[str, ...]
    slowest_mode_seconds: float
    peak: Highest
    hand_downs: dict[str, HandDown]

    @property
    def seconds(self) -> float:
        return self.frames / self.design.loop.sample_hz

    @property
    def slow_step_seconds(self) -> float:
        return len(self.loops["design"].steps["slowest_mode"].seconds) / self.design.loop.sample_hz

    def figures(self) -> dict[str, object]:
        """What `symfb simulate --json` prints."""
        return {
            "sample_hz": self.design.loop.sample_hz,
            "frames": self.frames,
            **asdict(self.settings),
            "seconds": self.seconds,
            "slow_step_seconds": self.slow_step_seconds,
            "slowest_mode_seconds": self.slowest_mode_seconds,
            "peak_db": self.peak.db,
            "peak_hz": self.peak.hz,
            "recorded": self.recorded,
            "kick_unit": self.design.response.kick_unit,
            "rms_open_um": self.open_motion.rms_um,
            **{name: results.figures() for name, results in self.loops.items()},
            "hand_downs": {name: one.figures() for name, one in self.hand_downs.items()},
            "notes": self.notes,
        }

    def curves(self) -> dict[str, dict[str, Floats]]:
        """Tables of columns. The first column of each is its frequency or time."""
        bands = self.open_motion.bands
        own = self.loops["design"]
        motions = {"open": self.open_motion}
        sines = {kind: {"hz": tones.hz} for kind, tones in own.attenuation.items()}
        steps = {kind: {"seconds": step.thinned().seconds} for kind, step in own.steps.items()}
        for name, results in self.loops.items():
            motions |= {name: results.motion, f"{name}_predicted": results.predicted_motion}
            for kind, tones in results.attenuation.items():
                sines[kind] |= {name: tones.measured_db, f"{name}_predicted": tones.predicted_db}
            for kind, step in results.steps.items():
                few = step.thinned()
                steps[kind] |= {name: few.orbit_um, f"{name}_kick": few.kick}
        return {
            "spectrum": {"hz": bands.hz} | {name: m.density for name, m in motions.items()},
            "integrated": {"hz": bands.top_hz}
            | {name: motion.integrated_um for name, motion in motions.items()},
            **{f"attenuation_{kind}": columns for kind, columns in sines.items()},
            **{f"step_{kind}": columns for kind, columns in steps.items()},
            **{
                f"hand_down_{kind}": {"seconds": one.seconds, "orbit": one.orbit_um, **one.kicks}
                for kind, one in self.hand_downs.items()
            },
        }
