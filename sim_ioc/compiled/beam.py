"""One plane's beam and readings, with their faults."""

import math

import numpy as np

from sim_ioc.compiled.actuators import add_column, batch_of, deliver, multiply, rows_of, set_delay
from sim_ioc.compiled.records import arrays_of, faults_of, lines_of, singles
from sim_ioc.faults import NONE
from sim_ioc.layout import (
    BEAM,
    BPM_ROWS,
    COUNTER,
    DRIFT,
    FAST,
    INJECTION,
    OFFSETS,
    PEAKS,
    READING,
    RF,
    SLOW,
    START,
    STATIC,
    STEP,
)
from symfb.native.language import Array, Record, compiled, reals

_NO_OPTICS_DRIFT = 1e-12
_MULTIPLIER, _INCREMENT = 6364136223846793005, 1442695040888963407  # Knuth's, for 64 bits


@compiled
def bpm_rows_of(plane: Record) -> Array:
    return reals(plane.bpm_rows, (BPM_ROWS, plane.bpms))


@compiled
def take_up_setpoints(plane: Record) -> None:
    faults = faults_of(plane)
    arrays = arrays_of(plane)
    for index, stuck in enumerate((NONE, faults.stuck_corrector, 0 if faults.stuck_rf else NONE)):
        deliver(arrays[index], stuck)


@compiled
def take_up_faults(plane: Record) -> None:
    faults = faults_of(plane)
    for array in arrays_of(plane):
        set_delay(array, faults.extra_delay)
    if faults.circumference_um != plane.to_um:
        plane.from_um = _asked_um(plane)
        plane.to_um = faults.circumference_um
        plane.changed_since = plane.counter


@compiled
def measure(plane: Record, frames: int) -> None:
    """Make the beam and the readings, once the arrays have moved on by so many frames."""
    plane.counter += frames
    _disturb(plane, frames)
    _add_faults(plane, frames)
    _raise_peaks(plane)
    _read(plane, frames)
    bpm_rows_of(plane)[COUNTER, 0] = plane.counter


@compiled
def _raise_peaks(plane: Record) -> None:
    rows = bpm_rows_of(plane)
    beam, peaks = rows[BEAM], rows[PEAKS]
    for bpm in range(plane.bpms):
        peaks[bpm] = max(peaks[bpm], abs(beam[bpm]))


@compiled
def _disturb(plane: Record, frames: int) -> None:
    rows = bpm_rows_of(plane)
    arrays = arrays_of(plane)
    bpms = plane.bpms
    beam, drift, static = rows[BEAM], rows[DRIFT], rows[STATIC]
    steps, size = _draw(plane, plane.drift_steps, bpms)
    kept = plane.drift_memory ** float(frames)
    if frames > 1 and kept < 1:
        size *= math.sqrt((1 - kept**2) / (1 - plane.drift_memory**2))
    for bpm in range(bpms):
        drift[bpm] = kept * drift[bpm] + size * steps[bpm]
    fast = singles(arrays[FAST].orbit, bpms)
    slow = singles(arrays[SLOW].orbit, bpms)
    rf = singles(arrays[RF].orbit, bpms)
    for bpm in range(bpms):
        beam[bpm] = static[bpm] + drift[bpm] + fast[bpm] + slow[bpm] + rf[bpm]
    shapes = singles(plane.line_shapes, (plane.lines, bpms))
    lines = lines_of(plane)
    for index in range(plane.lines):
        _add(beam, _swing(plane, lines[index], frames), shapes[index])
    tide = math.sin(math.tau * plane.counter / plane.tide_frames)
    metres = 1e-6 * (_asked_um(plane) + plane.tide_um * tide)
    plane.fitting_offset_hz = -plane.rf_hz * metres / (plane.circumference_m + metres)
    if arrays[RF].count:
        _add(beam, -plane.fitting_offset_hz, singles(arrays[RF].matrix, bpms))


@compiled
def _swing(plane: Record, line: Record, frames: int) -> float:
    """A push changes a resonance's speed and not its place, so its spectrum falls as 1/f⁴."""
    angle = line.step * plane.counter + line.phase
    sine, cosine = math.sin(angle), math.cos(angle)
    plane.shaking = plane.shaking * _MULTIPLIER + _INCREMENT
    push = line.drive * math.sqrt(3 * frames) * plane.shaking / 2.0**63
    kept = 1 - line.decay if frames == 1 else (1 - line.decay) ** float(frames)
    line.sine = kept * line.sine + push * cosine
    line.cosine = kept * line.cosine - push * sine
    return float(line.sine * sine + line.cosine * cosine)


@compiled
def _add_faults(plane: Record, frames: int) -> None:
    faults = faults_of(plane)
    rows = bpm_rows_of(plane)
    slow = arrays_of(plane)[SLOW]
    beam = rows[BEAM]
    fields = singles(slow.fields, slow.count)
    wrong = faults.reversed_corrector
    reversal = 0.0
    if wrong != NONE:
        reversal = -2 * (rows_of(slow)[START, wrong] + fields[wrong])
        add_column(beam, reversal, slow.matrix, slow.count, wrong)
    wanted = faults.optics_drift_percent / 100
    plane.optics_drift = wanted + plane.optics_pole ** float(frames) * (plane.optics_drift - wanted)
    if abs(plane.optics_drift) > _NO_OPTICS_DRIFT:
        batch = batch_of(plane.optics_batch)
        felt = singles(batch[0, 0], slow.count)
        for index in range(slow.count):
            felt[index] = fields[index] + reversal * (index == wrong)
        multiply(slow, plane.optics_error, plane.optics_batch, 0, 1)
        _add(beam, plane.optics_drift, singles(batch[1, 0], plane.bpms))
    elif not wanted:
        plane.optics_drift = 0.0
    if faults.orbit_step_mm or faults.injection_mm:
        since = plane.counter % plane.injection_frames
        shot = faults.injection_mm * plane.injection_decay ** float(since)
        for bpm in range(plane.bpms):
            beam[bpm] += faults.orbit_step_mm * rows[STEP, bpm] + shot * rows[INJECTION, bpm]


@compiled
def _read(plane: Record, frames: int) -> None:
    faults = faults_of(plane)
    rows = bpm_rows_of(plane)
    millimetre = plane.millimetre
    orbit, beam, offsets = rows[READING], rows[BEAM], rows[OFFSETS]
    noise, sign = _draw(plane, plane.noise, 1)
    latest = orbit[faults.stuck_bpm]
    seen, size = (0.0, sign) if faults.beam_lost else (1.0, sign * plane.noise_mm)
    for bpm in range(plane.bpms):
        orbit[bpm] = seen * (beam[bpm] + offsets[bpm]) + millimetre * size * noise[bpm]
    plane.crept_mm += frames * faults.creep_mm_per_second / plane.sample_hz
    plane.crept_mm *= faults.creeping_bpm != NONE
    for bpm, offset_mm in (
        (faults.jumped_bpm, faults.jump_mm),
        (faults.glitching_bpm, faults.jump_mm),
        (faults.creeping_bpm, plane.crept_mm),
    ):
        if bpm != NONE:
            orbit[bpm] += offset_mm * millimetre
    faults.glitching_bpm = NONE
    bpm = faults.noisy_stuck_bpm
    if bpm != NONE:
        orbit[bpm] = (faults.stuck_at_mm + sign * plane.noise_mm * noise[bpm]) * millimetre
    step = faults.bpm_step_mm * millimetre
    if step:
        for bpm in range(plane.bpms):
            orbit[bpm] = step * np.rint(orbit[bpm] / step)
    for bpm, reading in (
        (faults.stuck_bpm, latest),
        (faults.dead_bpm, 0.0),
        (faults.nan_bpm, math.nan),
    ):
        if bpm != NONE:
            orbit[bpm] = reading


@compiled
def _draw(plane: Record, pool: int, stride: int) -> tuple[Array, float]:
    """A value for each BPM, and a sign. New random numbers would take longer than the frame.

    A pool is first read in order. Then each frame starts at a random multiple of `stride`.
    """
    start = plane.counter * plane.bpms
    sign = 1.0
    if plane.counter >= plane.drawn_frames:
        plane.random = plane.random * _MULTIPLIER + _INCREMENT
        starts = (plane.drawn_frames - 1) * plane.bpms // stride + 1
        start = (plane.random >> 24 & (2**39 - 1)) % starts * stride
        sign = -1.0 if plane.random < 0 else 1.0
    return singles(pool + 4 * start, plane.bpms), sign


@compiled
def _asked_um(plane: Record) -> float:
    """A change of the circumference comes in along half a cosine."""
    share = min((plane.counter - plane.changed_since) / plane.change_frames, 1.0)
    return float(plane.from_um + (plane.to_um - plane.from_um) * math.sin(share * math.pi / 2) ** 2)


@compiled
def _add(beam: Array, size: float, shape: Array) -> None:
    for bpm in range(len(beam)):
        beam[bpm] += size * shape[bpm]
