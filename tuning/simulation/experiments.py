"""Put a design and its dense twin through the same experiments."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from symfb.arrays import Floats, rms
from symfb.design import Design
from symfb.errors import SettingError, UnstableDesignError
from tuning.analysis.gains import dense_gain
from tuning.analysis.performance import peak
from tuning.analysis.sensitivity import sensitivity_of
from tuning.analysis.whole import Whole
from tuning.report.check import array_on, stable_ring
from tuning.report.limits import check_size
from tuning.simulation import disturbances, hand_down, spectra
from tuning.simulation.closed_loop import ClosedLoop
from tuning.simulation.results import SHOWN, LoopResults, Motion, Simulation, Step
from tuning.simulation.settings import Settings
from tuning.simulation.tones import attenuations
from tuning.stages.ring import Matrices, Ring
from tuning.words import duration

_AGREED_DB = 0.1
_SAME = 1e-9
_AT_THE_LIMIT = 1 - 1e-9


def simulate(
    design: Design,
    settings: Settings | None = None,
    *,
    recording: ArrayLike | None = None,
    plant: Matrices | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Simulation:
    """Run beam motion, sines and steps through the controller. See docs/reference/commands.md.

    `recording` takes the place of the ground motion and vibration. It is frames × BPMs, measured
    with the loop open, at the design's rate and in the response's orbit unit. `plant` is the
    ring's matrix, if it is not the design's.
    """
    check_size(design)
    settings = settings or Settings()
    sample_hz = design.loop.sample_hz
    if settings.hand_down_seconds and not design.stages[1:]:
        raise SettingError("hand_down_seconds", "is for a design with stages")
    real = stable_ring(design, plant, progress)
    if not design.stages[1:]:  # Only a lone array can move there, for cross terms stay as designed.
        design = array_on(real)
        real = Ring(design, {})
    rings = {"design": ClosedLoop(design, real.matrix)}
    notes = []
    ring = rings["design"]
    # A stream for each, so that changing one's size leaves the others as they were.
    ground, lines, hiss, kicks, errors = np.random.default_rng(settings.seed).spawn(5)
    slowest_seconds, slowest = disturbances.slowest_mode(ring)
    shapes = disturbances.step_shapes(ring, settings, slowest, kicks)
    stepped = ring.correctors[disturbances.step_column(ring, settings.step_corrector)]
    settings = replace(settings, step_corrector=int(stepped))
    if recording is None:
        frames = settings.frames(design.loop, max(ring.plant.shape))
        lines_hz = disturbances.vibration_lines(frames, design.loop, settings)
        settings = replace(settings, vibration_hz=lines_hz)
        motion = disturbances.vibration(ring.response, frames, sample_hz, settings, lines)
        motion += disturbances.ground_motion(ring.response, frames, sample_hz, settings, ground)
    elif settings.seconds is None:
        motion = disturbances.recorded(ring, recording)
    else:
        raise SettingError("seconds", "cannot go with a recording, which has its own length")
    noise = settings.noise_um * hiss.standard_normal(motion.shape)
    bands = spectra.Bands(len(motion), sample_hz)
    wanted = SHOWN * slowest_seconds * sample_hz
    slow_frames = settings.slow_frames(design.loop, max(ring.plant.shape), len(motion), wanted)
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
        long = settings.hand_down_frames(design.loop, max(ring.plant.shape), len(motion), wanted)
        notes += _stage_notes(real, settings, long, wanted)
        progress(f"running the hand-downs, {long} frames for each")
        handed = hand_down.hand_downs(ring, settings, long, errors)
        top = Whole(design.stages, real.matrix).peak()
    else:
        top = peak(sensitivity_of(*design.stages[0].weighted_pair()), design.loop)

    try:
        if twin := _dense_twin(design):
            if not all(one.stable for one in Ring(twin, real.plants).certificates.values()):
                raise UnstableDesignError
            rings["dense"] = ClosedLoop(twin, real.matrix)
    except UnstableDesignError:
        notes.append("the dense gain is not stable with these settings, so it is left out")
    loops = {}
    for name, ring in rings.items():
        progress(f"running the {name} loop, {len(motion)} frames for each experiment")
        loops[name] = _results(ring, motion, noise, steps, bands, settings.kick_limit, top.hz)
        notes += _warnings(name, loops[name])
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


def _stage_notes(ring: Ring, settings: Settings, frames: int, wanted: float) -> Iterator[str]:
    if ring.plants:
        yield f"the ring is that of {ring.source}"
    if frames < wanted:
        seconds = 1.01 * wanted / ring.design.loop.sample_hz
        yield f"warning: the hand-downs end too soon: give --hand-down-seconds {seconds:.3g}"
    if ring.design.rf and settings.kick_limit:
        yield "the kick limit also bounds the RF, in hertz"


def _dense_twin(design: Design) -> Design | None:
    """With the same devices, weights, loop and regularisation. None for a dense design."""
    stages = []
    for stage in design.arrays:
        response, own = stage.weighted_pair()
        dense = dense_gain(response, stage.regularisation, stage.modes)
        if stage.gain.symmetry.name != "none" or rms(own - dense) > _SAME * rms(dense):
            alone = replace(stage.alone, gain=stage.gain.as_dense(dense), method="dense")
            stage = alone.over(stage.loop.washout_hz) if stage.effect else alone
        stages.append(stage)
    if all(new is old for new, old in zip(stages, design.arrays, strict=True)):
        return None
    return Design((*stages, *design.stages[len(stages) :]))


def _results(
    ring: ClosedLoop,
    motion: Floats,
    noise: Floats,
    shapes: dict[str, tuple[Floats, int]],
    bands: spectra.Bands,
    limit: float | None,
    peak_hz: float,
) -> LoopResults:
    steps = {name: _step(ring, *shape, len(motion), limit) for name, shape in shapes.items()}
    orbit, kicks = ring.run(motion, noise, kick_limit=limit, warm_up=True)
    kicks = ring.of_correctors(kicks)
    measured = Motion(bands, bands.power(spectra.transform(orbit)))
    kick_rms = rms(kicks)
    largest = np.concatenate([np.abs(kicks).max(axis=1), *(step.kick for step in steps.values())])
    del orbit, kicks  # Long records are large.
    return LoopResults(
        kernel=ring.controller.kernel,
        coefficients=ring.design.coefficients,
        motion=measured,
        predicted_motion=Motion(bands, bands.power(spectra.predicted(ring, motion, noise))),
        kick_rms=kick_rms,
        kick_peak=float(largest[: len(motion)].max()),
        limited_frames=int(np.sum(largest >= _AT_THE_LIMIT * limit)) if limit else 0,
        attenuation=attenuations(ring, len(motion), shapes["random_kicks"][0], peak_hz),
        steps=steps,
    )


def _step(ring: ClosedLoop, shape: Floats, frames: int, at_once: int, limit: float | None) -> Step:
    orbits, largest = [], []
    for start in range(0, frames, at_once):
        held = np.broadcast_to(shape, (min(at_once, frames - start), len(shape)))
        orbit, kicks = ring.run(held, kick_limit=limit, go_on=start > 0)
        orbits.append(np.sqrt(np.mean(orbit**2, axis=1)))
        largest.append(np.abs(ring.of_correctors(kicks)).max(axis=1))
    seconds = np.arange(frames) / ring.design.loop.sample_hz
    return Step(seconds, np.concatenate(orbits), np.concatenate(largest))


def _warnings(name: str, results: LoopResults) -> Iterator[str]:
    if results.limited_frames:
        yield (
            f"the {name} loop was at its kick limit in {results.limited_frames} frames, which the "
            "predictions and the sines leave out"
        )
    if (gap := results.disagreement_db) > _AGREED_DB:
        yield (
            f"warning: the {name} loop is up to {gap:.2f} dB from its prediction, as when it "
            "rings for longer than the record: simulate more seconds"
        )
