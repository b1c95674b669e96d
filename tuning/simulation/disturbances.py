"""What moves the beam. Every array is in µm, with a column for each BPM in use."""

import numpy as np
from scipy.signal.windows import tukey

from symfb.arrays import Floats, rms
from symfb.errors import SettingError
from symfb.loop import Loop
from symfb.stability import certify_modes
from tuning.analysis.gains import correctable_orbits
from tuning.recording import Orbits
from tuning.simulation.closed_loop import ClosedLoop
from tuning.simulation.settings import MOST_VALUES, VIBRATION_HZ, Settings

_FADE = 0.02  # of a recording, half at each end
_UNSEEN = 0.1
_ROUNDING = 1e-12


def ground_motion(
    response: Floats, frames: int, sample_hz: float, settings: Settings, random: np.random.Generator
) -> Floats:
    """The orbits of random kicks, flat up to the corner and then falling as 1/f² in power."""
    hz = np.fft.rfftfreq(frames, 1 / sample_hz)
    kicks = np.fft.rfft(random.standard_normal((frames, response.shape[1])), axis=0)
    kicks *= ((hz > 0) / np.hypot(hz, settings.corner_hz))[:, None]
    return _scaled(np.fft.irfft(kicks, frames, axis=0) @ response.T, settings.ground_um)


def vibration_lines(frames: int, loop: Loop, settings: Settings) -> tuple[float, ...]:
    """Each moves to the nearest frequency that repeats with the record."""
    lowest = loop.sample_hz / frames
    highest = (frames - 1) // 2 * lowest
    asked = settings.vibration_hz
    for hz in asked or ():
        if not lowest <= hz <= highest:
            raise SettingError(
                "vibration_hz", f"must be from {lowest:g} to {highest:g} for this run, not {hz:g}"
            )
    lines = sorted({*VIBRATION_HZ, *loop.reject_hz}) if asked is None else asked
    return tuple(round(hz / lowest) * lowest for hz in lines if lowest <= hz <= highest)


def vibration(
    response: Floats, frames: int, sample_hz: float, settings: Settings, random: np.random.Generator
) -> Floats:
    """Lines of equal size, each with the shape of its own random kicks."""
    orbit = np.zeros((frames, len(response)))
    for hz in settings.vibration_hz or ():
        turns = hz / sample_hz * np.arange(frames) + random.uniform()
        shape = _scaled(response @ random.standard_normal(response.shape[1]), 1)
        orbit += np.outer(np.sin(2 * np.pi * turns), shape)
    return _scaled(orbit, settings.vibration_um)


def recorded(ring: ClosedLoop, orbits: Orbits) -> Floats:
    """Orbits measured with the loop open, less their mean, and faded so that the ends meet."""
    most = MOST_VALUES // max(ring.design.response.matrix.shape)
    record = orbits.frames[:most, ring.bpms] / ring.micrometre
    if len(orbits.frames) > most:
        orbits.notes.append(f"only the recording's first {most} frames are simulated")
    fade = tukey(len(record), _FADE)
    motion: Floats = (record - np.average(record, 0, fade)) * fade[:, None]
    return motion


def slowest_mode(ring: ClosedLoop) -> tuple[float, Floats]:
    """The time constant in seconds of the slowest closed-loop mode that shows, and its orbit.

    With stages, it is that of the slowest array.
    """
    response, gain, loop, _ = ring.slowest_array
    eigenvalues, kicks = np.linalg.eig(gain @ response)
    # A mode with much less gain than the leak leaves the orbit as it is.
    least = min(max(_UNSEEN * loop.leak, _ROUNDING), np.abs(eigenvalues).max())
    seen = np.flatnonzero((np.abs(eigenvalues) >= least) & (eigenvalues.imag >= 0))
    radii = [certify_modes(eigenvalues[[one]] + 0j, loop).pole_radius for one in seen]
    slowest = kicks[:, seen[np.argmax(radii)]]
    frames = -1 / np.log(np.clip(max(radii), _ROUNDING, 1 - _ROUNDING))
    return float(frames / loop.sample_hz), response @ slowest.real


def step_shapes(
    ring: ClosedLoop, settings: Settings, slowest: Floats, random: np.random.Generator
) -> dict[str, Floats]:
    response = ring.response
    shapes = {
        "random_kicks": response @ random.standard_normal(response.shape[1]),
        "one_corrector": response[:, step_column(ring, settings.step_corrector)],
        "weakest_mode": correctable_orbits(response)[:, -1],
        "slowest_mode": slowest,
    }
    return {name: _scaled(shape, settings.step_um) for name, shape in shapes.items()}


def step_column(ring: ClosedLoop, corrector: int | str | None) -> int:
    """By default the first in use. A plain number is an index from 0, as in `symfb tune`."""
    names = ring.design.response.corrector_names
    text = str(corrector)
    for column in np.flatnonzero(ring.response.any(axis=0)):
        device = ring.correctors[column]
        label = names[device] if names and not text.isdecimal() else str(device)
        if corrector is None or label == text:
            return int(column)
    raise SettingError("step_corrector", f"names no corrector that the design uses: {corrector!r}")


def _scaled(orbit: Floats, size: float) -> Floats:
    return orbit * (size / (rms(orbit) or 1))
