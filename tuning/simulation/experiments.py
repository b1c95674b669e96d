"""Put a design and the dense one through the same experiments."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from symfb.arrays import Floats, rms
from symfb.design import Design
from symfb.errors import SettingError, UnstableDesignError
from symfb.plant import Plant
from tuning.analysis.design import Analysis
from tuning.plants import Matrices, plant_of
from tuning.recording import Recording, read_recording
from tuning.report.study import load_design
from tuning.simulation import disturbances, hand_down, spectra
from tuning.simulation.closed_loop import ClosedLoop, Limits
from tuning.simulation.results import SHOWN, LoopResults, Motion, Simulation, Step
from tuning.simulation.settings import Settings
from tuning.simulation.tones import attenuations
from tuning.words import duration

_AGREED_DB = 0.1
_AGREED_IF_MEASURED_DB = 0.5  # A measured response is not exactly that of any causal filter.
_SAME = 1e-9
_AT_THE_LIMIT = 1 - 1e-9


def simulate(
    design: Design,
    settings: Settings | None = None,
    *,
    recording: Recording | None = None,
    plant: Matrices | Plant | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Simulation:
    """Run beam motion, sines and steps through the controller, and through the dense one.

    Args:
        design: Any design.
        settings: The experiments' sizes and lengths.
        recording: Takes the place of the ground motion and vibration. It is as `tune` takes it.
        plant: The ring or its matrix, if it is not the design's own.
        progress: Is given notes, and a line for each long step.

    Raises:
        UnstableDesignError: The design is unstable on the plant.
    """
    load_design(design)
    settings = settings or Settings()
    sample_hz = design.loop.sample_hz
    if settings.hand_down_seconds and not design.stages[1:]:
        raise SettingError("hand_down_seconds", "is for a design with stages")
    real = plant_of(design, plant)
    for text in real.notes:
        progress(text)
    analysis = Analysis(design, real).require_stable()
    settings = settings.with_step_limit_of(design.stages[0].request, sample_hz)
    rings = {"design": ClosedLoop(design, real)}
    notes = [f"the ring is that of {real.source}"] if real.source else []
    ring = rings["design"]
    # A stream for each, so that changing one's size leaves the others as they were.
    ground, lines, hiss, kicks, errors = np.random.default_rng(settings.seed).spawn(5)
    slowest_seconds, slowest = disturbances.slowest_mode(ring)
    shapes = disturbances.step_shapes(ring, settings, slowest, kicks)
    stepped = ring.correctors[disturbances.step_column(ring, settings.step_corrector)]
    settings = replace(settings, step_corrector=int(stepped))
    if recording is None:
        frames = settings.frames(design.loop, max(real.matrix.shape))
        lines_hz = disturbances.vibration_lines(frames, design.loop, settings)
        settings = replace(settings, vibration_hz=lines_hz)
        motion = disturbances.vibration(ring.response, frames, sample_hz, settings, lines)
        motion += disturbances.ground_motion(ring.response, frames, sample_hz, settings, ground)
    elif settings.seconds is None:
        orbits = read_recording(recording, design.response, ring.bpms, sample_hz)
        motion = disturbances.recorded(ring, orbits)
        notes += orbits.notes
    else:
        raise SettingError("seconds", "cannot go with a recording, which has its own length")
    noise = settings.noise_um * hiss.standard_normal(motion.shape)
    bands = spectra.Bands(len(motion), sample_hz)
    wanted = SHOWN * slowest_seconds * sample_hz
    slow_frames = settings.slow_frames(design.loop, max(real.matrix.shape), len(motion), wanted)
    if slow_frames < wanted:
        notes.append(
            f"warning: the run is too short to show the slowest mode, whose time constant is "
            f"{duration(slowest_seconds)}: give --slow-step-seconds {1.01 * wanted / sample_hz:.3g}"
        )
    steps = {
        name: (shape, slow_frames if name == "slowest_mode" else len(motion))
        for name, shape in shapes.items()
    }
    handed = {}
    if design.stages[1:]:
        wanted = hand_down.wanted_seconds(design) * sample_hz
        long = settings.hand_down_frames(design.loop, max(real.matrix.shape), len(motion), wanted)
        if long < wanted:
            option = f"--hand-down-seconds {1.01 * wanted / sample_hz:.3g}"
            notes.append(f"warning: the hand-downs end too soon: give {option}")
        progress(f"running the hand-downs, {long} frames for each")
        handed = hand_down.hand_downs(ring, settings, long, errors)
    top = analysis.plane_peak

    try:
        if twin := _dense_design(analysis):
            Analysis(twin, real).require_stable()
            rings["dense"] = ClosedLoop(twin, real)
    except UnstableDesignError:
        notes.append("the dense gain is not stable with these settings, so it is left out")
    loops = {}
    limits = Limits(settings.kick_limit, settings.step_limit)
    for name, ring in rings.items():
        progress(f"running the {name} loop, {len(motion)} frames for each experiment")
        loops[name] = _results(ring, motion, noise, steps, bands, limits, top.hz)
        notes += _warnings(
            name, loops[name], _AGREED_IF_MEASURED_DB if any(real.dynamics) else _AGREED_DB
        )
    opened = Motion(bands, bands.power(spectra.transform(motion)))
    return Simulation(
        design,
        settings,
        len(motion),
        recording is not None,
        opened,
        loops,
        (*notes,),
        slowest_seconds,
        top,
        handed,
    )


def _dense_design(analysis: Analysis) -> Design | None:
    """Return the design with each array's dense gain for the plant, or None if it has those."""
    design = analysis.design
    pairs = ((one.stage.gain, one.dense_stage.gain.matrix()) for one in analysis.arrays)
    if all(
        own.symmetry.name == "none" and rms(own.matrix() - dense) <= _SAME * rms(dense)
        for own, dense in pairs
    ):
        return None
    stages = [
        array.dense_stage.over(stage.loop.washout_hz) if stage.effect else array.dense_stage
        for array, stage in zip(analysis.arrays, design.stages, strict=False)
    ]
    return Design((*stages, *(one.stage for one in analysis.alone[len(stages) :])))


def _results(
    ring: ClosedLoop,
    motion: Floats,
    noise: Floats,
    shapes: dict[str, tuple[Floats, int]],
    bands: spectra.Bands,
    limits: Limits,
    peak_hz: float,
) -> LoopResults:
    steps = {name: _step(ring, *shape, len(motion), limits) for name, shape in shapes.items()}
    orbit, kicks = ring.run(motion, noise, limits=limits, warm_up=True)
    kicks = ring.of_correctors(kicks)
    measured = Motion(bands, bands.power(spectra.transform(orbit)))
    kick_rms = rms(kicks)
    largest = np.concatenate([np.abs(kicks).max(axis=1), *(step.kick for step in steps.values())])
    changes = np.abs(np.diff(kicks, axis=0)).max(axis=1)
    del orbit, kicks  # Long records are large.
    limited = np.sum(largest >= _AT_THE_LIMIT * (limits.kick or np.inf))
    limited += np.sum(changes >= _AT_THE_LIMIT * (limits.step or np.inf))
    return LoopResults(
        kernel=ring.controller.kernel,
        coefficients=ring.design.coefficients,
        motion=measured,
        predicted_motion=Motion(bands, bands.power(spectra.predicted(ring, motion, noise, bands))),
        kick_rms=kick_rms,
        kick_peak=float(largest[: len(motion)].max()),
        limited_frames=int(limited),
        step_peak=float(changes.max()),
        attenuation=attenuations(ring, len(motion), shapes["random_kicks"][0], peak_hz),
        steps=steps,
    )


def _step(ring: ClosedLoop, shape: Floats, frames: int, at_once: int, limits: Limits) -> Step:
    orbits, largest = [], []
    for start in range(0, frames, at_once):
        held = np.broadcast_to(shape, (min(at_once, frames - start), len(shape)))
        orbit, kicks = ring.run(held, limits=limits, go_on=start > 0)
        orbits.append(np.sqrt(np.mean(orbit**2, axis=1)))
        largest.append(np.abs(ring.of_correctors(kicks)).max(axis=1))
    seconds = np.arange(frames) / ring.design.loop.sample_hz
    return Step(seconds, np.concatenate(orbits), np.concatenate(largest))


def _warnings(name: str, results: LoopResults, agreed_db: float) -> Iterator[str]:
    if results.limited_frames:
        yield (
            f"the {name} loop was at its kick limit or step limit in {results.limited_frames} "
            "frames, which the predictions and the sines leave out"
        )
    if (gap := results.disagreement_db) > agreed_db:
        yield (
            f"warning: the {name} loop is up to {gap:.2f} dB from its prediction, as when it "
            "rings for longer than the record: simulate more seconds"
        )
