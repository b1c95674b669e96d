"""Recorded beam motion: open-loop orbits or an IOC's capture, and the `Spectrum` made of them.

docs/reference/files.md describes the files.
"""

import io
import json
import math
import os
import zipfile
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from symfb import __version__, npy
from symfb.arrays import Complexes, Floats, Indices
from symfb.beam import NOISE_ABOVE, Spectrum
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import PathLike, reading
from symfb.readers.names import listing
from symfb.response import Response
from tuning.plants import matched_bpms
from tuning.words import counted

Recording = PathLike | ArrayLike
"""Open-loop orbits as frames × BPMs, their .npy file, or the file of an IOC's capture."""

FORMAT = "symfb capture"
VERSION = 1
FEWEST_FRAMES = 512
MOST_VALUES = 2**27  # frames × BPMs

_LARGEST_MM = 1e6
_LONGEST_BRIDGED = 8  # frames
_LONGEST_STILL = 32  # frames for which a BPM that otherwise moves may read the same
_SPIKE = 30  # times a BPM's median step
_JUMP = 12  # times that step, which is 8 standard deviations of random motion
_MOST_JUMPS = 40  # frames
_WOUND_UP = 5  # times the median corrector's motion
_MOST_MISSING = 0.1  # of a BPM's frames, and of the BPMs
_FADE = 0.1  # of a record, half at each end
_BAND, _LINE_BAND = 0.025, 0.003  # of the frequency
_PROMINENT = 4  # times the power of the frequencies round a line
_SINES = 12  # in a band, at the most
_DAMPING = 0.02
_NOISE_BINS = 4000  # that are enough to tell noise from beam
_CHANCE = 1.15  # times the largest eigenvalue that independent noise is expected to show
_ROUNDS, _SETTLED = 30, 0.01


class Orbits(NamedTuple):
    """Open-loop readings with no gaps, as frames × BPMs, with zeros for BPMs not in use.

    The BPMs that are not `live` have no readings of their own.
    """

    frames: Floats
    source: str
    notes: list[str]
    live: Indices


def write_capture(
    file: BinaryIO,
    design: Design,
    counter: ArrayLike,
    orbit: ArrayLike,
    kicks: ArrayLike,
    steady: tuple[int, int] | None = None,
    sound: ArrayLike | None = None,
) -> None:
    """Write frames that were recorded with the loop open or closed.

    Args:
        file: Open for writing bytes.
        design: The one in force. Its model tells the beam's own motion from that of the kicks.
        counter: Each frame's number, which shows the gaps.
        orbit: Frames × BPMs, from any fixed origin, and NaN where a reading was not valid.
        kicks: Frames × actuators: those made from each frame, from any fixed origin.
        steady: The first and the end of the frames that tuning may use, if that is not all.
        sound: True for each BPM that it may use, if that is not all.
    """
    bare = Design(tuple(replace(stage, spectrum=None) for stage in design.stages))
    bare.write(model := io.BytesIO())
    header = {"format": FORMAT, "version": VERSION, "written_by": f"symfb {__version__}"}
    arrays: dict[str, Any] = {"counter": counter, "orbit": orbit, "kicks": kicks}
    arrays["steady"] = steady or (0, np.size(counter))
    arrays["sound"] = np.ones(design.response.bpms, bool) if sound is None else sound
    np.savez(
        file, header=json.dumps(header), design=np.frombuffer(model.getbuffer(), "u1"), **arrays
    )


def read_recording(recording: Recording, like: Response, used: Indices, sample_hz: float) -> Orbits:
    """Return the open-loop orbits of a recording, with its gaps and dead BPMs mended.

    Args:
        recording: What was given.
        like: The ring's matrix, for its BPMs' number, order and unit.
        used: The BPMs that count.
        sample_hz: The rate that a capture must have.
    """
    if not isinstance(recording, str | os.PathLike):
        return _mended(np.asarray(recording), like, used, "")
    source = os.fspath(recording)
    with reading(recording) as file:
        notes: list[str] = []
        if npy.recognises(file):
            frames = npy.read_array(file, _check_size)
        elif zipfile.is_zipfile(file):
            frames = _read_capture(file, like, sample_hz, notes)
        else:
            raise InputError("is neither a .npy of frames x BPMs, nor a capture of the IOC")
        orbits = _mended(frames, like, used, source)
    return orbits._replace(notes=notes + orbits.notes)


def spectrum_of(orbits: Orbits, sample_hz: float) -> Spectrum:
    """Return the spectrum, in bands that are narrower at lines."""
    from scipy.fft import rfft
    from scipy.signal.windows import tukey

    fade = tukey(len(orbits.frames), _FADE)
    centred = (orbits.frames - np.average(orbits.frames, 0, fade)).T * fade
    bins = rfft(centred, overwrite_x=True)[:, 1:] * math.sqrt(2 / (len(fade) * np.sum(fade**2)))
    hz = np.arange(1, bins.shape[1] + 1) * sample_hz / len(fade)
    powers = np.abs(bins) ** 2
    high = np.flatnonzero(hz > NOISE_ABOVE * hz[-1])
    # The median passes over any lines. That of a bin's power is ln 2 of its mean.
    noise = np.median(powers[:, high], axis=1) / math.log(2)
    some = high[:: max(len(high) // _NOISE_BINS, 1)]
    noise[orbits.live] = _unshared(bins[np.ix_(orbits.live, some)], noise[orbits.live])
    noise *= len(hz)
    power = powers.sum(axis=0) + 1e-300
    edges = _band_edges(power)
    random = np.random.default_rng(0)
    sines = []
    for band in np.split(bins, edges[1:-1], axis=1):
        if band.shape[1] > _SINES:  # Random sums of the bins have their covariance.
            sums = band @ random.choice([-1.0, 1.0], (band.shape[1], _SINES))
            band = sums * (np.linalg.norm(band) / (np.linalg.norm(sums) or 1))
        sines.append(band)
    centres = np.add.reduceat(power * hz, edges[:-1]) / np.add.reduceat(power, edges[:-1])
    band_of = np.repeat(np.arange(len(sines)), [one.shape[1] for one in sines])
    kept = np.hstack(sines).astype(np.complex64).astype(complex)  # as the design's file has them
    return Spectrum(centres, np.diff(edges) / len(hz), band_of, kept, noise, orbits.source)


def _unshared(bins: Complexes, levels: Floats) -> Floats:
    """Return each BPM's level less what it shares with others, which is beam: a factor analysis."""
    samples = np.hstack([bins.real, bins.imag])
    covariance = samples @ samples.T / bins.shape[1]
    by_chance = _CHANCE * (1 + math.sqrt(len(samples) / samples.shape[1])) ** 2
    whole = own = np.diag(covariance) + 1e-150
    for _ in range(_ROUNDS):
        powers, shapes = np.linalg.eigh(covariance / np.sqrt(np.outer(own, own)))
        change = shapes**2 @ np.where(powers > by_chance, 1, np.maximum(powers, 0))
        own = np.maximum(own * change, 1e-9 * whole)
        if np.abs(change - 1).mean() < _SETTLED:
            break
    return np.asarray(np.minimum(own, levels))


def _band_edges(power: Floats) -> Indices:
    """Return the first bin of each band, and the end."""
    edges = [0]
    while (start := edges[-1]) < len(power):
        end = start + max(1, round(_BAND * start))
        usual = np.median(power[int(start * (1 - 4 * _BAND)) : int(end * (1 + 4 * _BAND)) + 1])
        step = max(1, round(_LINE_BAND * start))
        narrow = range(start, min(end, len(power)), step)
        is_line = max(power[at : at + step].mean() for at in narrow) > _PROMINENT * usual
        edges += [*narrow[1:]] * bool(is_line) + [min(end, len(power))]
    return np.array(edges)


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise InputError(f"has the shape {shape}, past the limit of {MOST_VALUES} values")


def _mended(frames: NDArray[Any], like: Response, used: Indices, source: str) -> Orbits:
    if frames.dtype.kind not in "iuf" or frames.shape[1:] != (like.bpms,):
        hint = ": transpose it" if frames.shape[:1] == (like.bpms,) else ""
        raise InputError(
            f"the recording must be real numbers, as frames x {like.bpms} BPMs, and it is "
            f"{frames.dtype} of shape {frames.shape}{hint}"
        )
    _check_size(frames.shape)
    _check_length(len(frames), "it has")
    used = np.sort(used)
    own = frames[:, used].astype(float)
    own[~(np.abs(own) < _LARGEST_MM * like.millimetre)] = np.nan
    # A frame of zeros, or the same frame again, is how many recorders fill a gap.
    is_repeated = np.r_[False, (own[1:] == own[:-1]).all(axis=1)]
    own[(~own.any(axis=1) | is_repeated) & (len(used) > 2)] = np.nan
    spikes = sum(_drop_faults(column) for column in own.T)
    is_missing = np.isnan(own)
    is_frame = ~is_missing.all(axis=1)
    _check_length(int(is_frame.sum()), "without its gaps it has")
    is_dead = is_missing[is_frame].mean(axis=0) > _MOST_MISSING
    is_dead |= np.fmax.reduce(own) == np.fmin.reduce(own)
    dead = _listed(like.bpm_names, used[is_dead])
    if is_dead.sum() > max(_MOST_MISSING * len(used), len(used) > 2):
        raise InputError(f"the recording has no orbit, or always the same, at BPM {dead}")
    own, notes = _without_gaps(own[:, ~is_dead])
    if spikes:
        notes.append(f"the recording has {counted(spikes, 'spike')} of one frame, taken for gaps")
    whole = np.zeros((len(own), like.bpms))
    whole[:, used[~is_dead]] = own
    if dead:
        notes.append(f"the recording has no motion at BPM {dead}, so its neighbours stand in")
        matrix = np.nan_to_num(like.matrix)
        live = matrix[used[~is_dead]]
        gram = live @ live.T
        damped = gram + _DAMPING**2 * np.linalg.norm(gram, 2) * np.eye(len(live))
        whole[:, used[is_dead]] = own @ np.linalg.solve(damped, live @ matrix[used[is_dead]].T)
    return Orbits(whole, source, notes + _jump_notes(own), used[~is_dead])


def _listed(names: tuple[str, ...], devices: Indices) -> str:
    return listing(names[at] if names else f"{at} (from 0)" for at in devices)


def _jump_notes(frames: Floats) -> list[str]:
    """Warn of rare steps that are far larger than a BPM's usual ones: they spoil the spectrum.

    Those that keep coming, as a booster's kicks do, are motion for which the loop should be tuned.
    """
    is_jump = np.zeros(len(frames) - 1, bool)
    for readings in frames.T:
        steps = np.abs(np.diff(readings))
        if usual := np.median(steps):
            is_jump |= steps > _JUMP * usual
    if not 0 < is_jump.sum() <= _MOST_JUMPS:
        return []
    text = (
        f"warning: the recording jumps in {counted(int(is_jump.sum()), 'frame')}, first at frame "
        f"{is_jump.argmax() + 1} of those used. Tuning takes that for beam motion, so cut out any "
        "BPM's step, join or injection"
    )
    return [text]


def _drop_faults(readings: Floats) -> int:
    """Put NaN where one BPM sticks or spikes, and return the number of spikes."""
    steps = np.diff(readings)
    runs = np.diff(np.flatnonzero(np.r_[True, steps != 0, True]))
    is_stuck = np.repeat(runs > _LONGEST_STILL, runs)
    sizes = np.abs(steps[~is_stuck[1:] & ~np.isnan(steps)])
    # Coarse readings of a quiet beam mostly stand still, and then neither can be told.
    if not (sizes.size and (most := _SPIKE * np.median(sizes))):
        return 0
    is_spike = (steps[:-1] * np.sign(steps[1:]) < -most) & (np.abs(steps[1:]) > most)
    readings[is_stuck | np.r_[False, is_spike, False]] = np.nan
    return int(is_spike.sum())


def _check_length(frames: int, which: str) -> None:
    if frames < FEWEST_FRAMES:
        raise InputError(
            f"the recording is too short: {which} {frames} frames, and {FEWEST_FRAMES} are needed"
        )


def _without_gaps(frames: Floats) -> tuple[Floats, list[str]]:
    """Bridge short gaps, and keep the longest stretch between the others."""
    is_whole = ~np.isnan(frames).any(axis=1)
    if is_whole.all():
        return frames, []
    notes = [f"the recording has gaps in {np.sum(~is_whole)} of its {len(frames)} frames"]
    whole = np.flatnonzero(is_whole)
    stretch = max(
        np.split(whole, np.flatnonzero(np.diff(whole) > _LONGEST_BRIDGED + 1) + 1), key=len
    )
    _check_length(len(stretch), "between its gaps it has at most")
    frames = frames[stretch[0] : stretch[-1] + 1]
    if len(stretch) < len(whole):
        notes[0] += f", so only the {len(frames)} from frame {stretch[0]} on are used"
    times = np.arange(len(frames))
    for column in frames.T:
        is_known = ~np.isnan(column)
        column[~is_known] = np.interp(times[~is_known], times[is_known], column[is_known])
    return frames, notes


def _read_capture(file: BinaryIO, like: Response, sample_hz: float, notes: list[str]) -> Floats:
    """Return the orbits that there would have been with no kicks, y − R g u."""
    with zipfile.ZipFile(file) as archive:

        def member(name: str) -> NDArray[Any]:
            if f"{name}.npy" not in archive.namelist():
                raise InputError(f"is no capture of the IOC: it has no {name}")
            with archive.open(f"{name}.npy") as one:
                return npy.read_array(one, _check_size)

        header = json.loads(member("header").item())
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError("is no capture of the IOC")
        if header.get("version") != VERSION:
            raise InputError(f"is a capture of version {header.get('version')}: upgrade symfb")
        with about("its design"):
            design = Design.read(io.BytesIO(member("design").tobytes()))
        counter, orbit, kicks = map(member, ("counter", "orbit", "kicks"))
        steady, sound = member("steady"), member("sound")
    if not math.isclose(design.loop.sample_hz, sample_hz):
        raise InputError(f"was captured at {design.loop.sample_hz:g} Hz, not at {sample_hz:g}")
    shapes = (len(counter), design.response.bpms), (len(counter), design.actuators.count)
    if (orbit.shape, kicks.shape) != shapes or (np.diff(counter) <= 0).any():
        raise InputError("is damaged: its frames do not fit its design, or are out of order")
    if (steady.shape, sound.shape) != ((2,), orbit.shape[1:]):
        raise InputError("is damaged: it does not say which frames and BPMs are sound")
    _check_length(taken := len(counter), "it has")
    counter, orbit, kicks = (
        one[int(steady[0]) : int(steady[1])] for one in (counter, orbit, kicks)
    )
    _check_length(len(counter), "between moves of the beam it has at most")
    if len(counter) < taken:
        notes.append(f"the recording was disturbed, so only {len(counter)} of {taken} frames count")
    places = (counter - counter[0]).astype(np.intp)
    _check_size((int(places[-1]), max(kicks.shape[1], orbit.shape[1])))
    # A kick stays through a gap.
    held = np.nan_to_num(kicks - kicks[0])[
        np.searchsorted(places, np.arange(places[-1] + 1), "right") - 1
    ]
    frames = np.full((len(held), orbit.shape[1]), np.nan)
    frames[places] = np.where(sound, orbit, np.nan)
    frames -= _orbits_of_kicks(design, held)
    notes += _stuck_notes(design, held)
    rows, factor = matched_bpms(design.response, like)
    # The kicks from before the capture are not known.
    unsettled = min(len(frames) // 10, 4 * design.loop.whole_delay + 64)
    return np.asarray(
        factor * np.pad(frames, ((0, 0), (0, 1)), constant_values=np.nan)[unsettled:, rows]
    )


def _stuck_notes(design: Design, kicks: Floats) -> list[str]:
    """Warn of setpoints that wind up, as when a corrector is stuck. Its kicks pass for beam."""
    notes = []
    for stage, span in zip(design.stages, design.actuators.spans, strict=True):
        strengths = np.linalg.norm(stage.in_use(stage.response.matrix), axis=0)
        motions = kicks[:, span].std(axis=0) * strengths
        usual = np.median(motions[motions > 0]) if motions.any() else 0
        odd = np.flatnonzero(motions > _WOUND_UP * usual)
        if suspects := _listed(stage.response.corrector_names, odd):
            notes.append(
                f"warning: corrector {suspects} was driven far more than the others. Unless a "
                "source of motion is beside it, it was stuck: disable it, and capture again"
            )
    return notes


def _orbits_of_kicks(design: Design, kicks: Floats) -> Floats:
    from scipy.fft import irfft, next_fast_len, rfft

    frame_hz = design.loop.sample_hz
    length = next_fast_len(len(kicks) + len(kicks) // 4, real=True)
    hz = np.linspace(0, frame_hz / length * (length // 2), length // 2 + 1)[:, None]
    orbits = np.zeros((len(kicks), design.response.bpms))
    for stage, span in zip(design.stages, design.actuators.spans, strict=True):
        loop = stage.loop
        real = stage.real_dynamics(hz)
        real = real * (loop.lag_at(frame_hz)(hz) / loop.lag_at(loop.sample_hz)(hz))
        fields = irfft(rfft(kicks[:, span].astype(float), length, axis=0) * real, length, axis=0)
        orbits += fields[: len(kicks)] @ stage.in_use(stage.response.matrix).T
    return orbits
