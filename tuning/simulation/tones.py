"""Measure the sensitivity as on a real ring: shake the beam with sines, and see what is left."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.signal.windows import hann

from symfb.arrays import Floats
from symfb.loop import Loop
from tuning.analysis import linalg
from tuning.simulation.closed_loop import ClosedLoop
from tuning.simulation.results import Attenuation
from tuning.simulation.spectra import transform

_A_DECADE = (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8)
_LOWEST_BIN = 4
_NEARBY = 16
_APART = 2  # The window spreads a tone over one bin to each side.


def attenuations(
    ring: ClosedLoop, frames: int, orbit: Floats, peak_hz: float
) -> dict[str, Attenuation]:
    """For tones shaped like the `orbit` of random kicks, and for those that S rejects least."""
    loop = ring.design.loop
    bins = _bins(frames, loop, peak_hz, ring.design.actuators.periods)
    hz = np.array(bins) * loop.sample_hz / frames
    shapes = np.zeros((2, len(bins), len(orbit)), complex)
    shapes[0] = orbit / np.linalg.norm(orbit)
    gains = np.zeros((2, len(bins)))
    for tone, frequency in enumerate(hz.tolist()):
        sensitivity = ring.frequency_response.sensitivity(frequency)
        # The faster drivers can fail where many directions are equally bad.
        shapes[1, tone] = eigh(linalg.gram(sensitivity), driver="evd")[1][:, -1]
        gains[:, tone] = np.linalg.norm(shapes[:, tone] @ sensitivity.T, axis=1)
    return {
        kind: Attenuation(hz, _measured_db(ring, frames, bins, tones), 20 * np.log10(gain))
        for kind, tones, gain in zip(
            ("random_kicks", "worst_direction"), shapes, gains, strict=True
        )
    }


def _measured_db(ring: ClosedLoop, frames: int, bins: list[int], shapes: linalg.Matrix) -> Floats:
    """The loop is linear, so all tones play at once. The window keeps out slow modes' settling."""
    spectrum = np.zeros((frames // 2 + 1, shapes.shape[1]), complex)
    spectrum[bins] = shapes
    shaking = np.fft.irfft(spectrum, frames, axis=0)
    window = hann(frames, sym=False)[:, None]
    closed, opened = (
        np.linalg.norm(transform(window * record)[bins], axis=1)
        for record in (ring.run(shaking, warm_up=True).orbit, shaking)
    )
    measured: Floats = 20 * np.log10(closed / opened)
    return measured


def _bins(frames: int, loop: Loop, peak_hz: float, periods: Sequence[int]) -> list[int]:
    """Those nearest to the rejected lines, and where there is room, to round ones and the peak."""
    bin_hz = loop.sample_hz / frames
    bins = list[int]()
    decades = np.arange(np.floor(np.log10(bin_hz)), np.ceil(np.log10(loop.sample_hz)))
    for hz in (*loop.reject_hz, *np.outer(10**decades, _A_DECADE).flat, peak_hz):
        index = round(hz / bin_hz)
        if hz not in loop.reject_hz:
            nearby = range(index, index + min(_NEARBY, 1 + index // _NEARBY))
            index = min(nearby, key=lambda one: _clashes(one, bins, frames, periods))
        is_free = all(abs(index - taken) >= _APART for taken in bins)
        if is_free and _LOWEST_BIN <= index <= frames // 2 - _APART:
            bins.append(index)
    return sorted(bins)


def _clashes(index: int, bins: list[int], frames: int, periods: Sequence[int]) -> int:
    """How often a slower stage's sampling would turn this tone into another, or into itself."""
    others = np.r_[-index, bins, np.negative(bins)]
    count = 0
    for width in {frames / period for period in periods} - {frames}:
        gaps = (index - others + width / 2) % width - width / 2
        count += int(np.sum(np.abs(gaps) < _APART))
    return count
