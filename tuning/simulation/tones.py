"""Measure the sensitivity as on a real ring: shake the beam with sines, and see what is left."""

import numpy as np
from scipy.linalg import eigh
from scipy.signal.windows import hann

from tuning import linalg
from tuning.simulation.closed_loop import ClosedLoop
from tuning.simulation.results import Attenuation
from tuning.simulation.spectra import transform

_A_DECADE = (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8)
_LOWEST_BIN = 4
_APART = 2  # The window spreads a tone over one bin to each side.


def worst_direction(ring: ClosedLoop, frames: int) -> Attenuation:
    """Each tone has the shape that S rejects least, so its gain should be ‖S‖₂.

    The loop is linear, so all tones play at once. The window keeps out slow modes' settling.
    """
    loop, size = ring.design.loop, len(ring.bpms)
    bins = _bins(frames, loop.sample_hz)
    hz = np.array(bins) * loop.sample_hz / frames
    loop_gain, squares = ring.response @ ring.gain, []
    spectrum = np.zeros((frames // 2 + 1, size), complex)
    for index, frequency in zip(bins, hz.tolist(), strict=True):
        gram = linalg.gram(linalg.sensitivity(loop_gain, loop.open_loop(frequency)))
        # The faster drivers can fail where many directions are equally bad.
        values, vectors = eigh(gram, driver="evd")
        spectrum[index] = vectors[:, -1]
        squares.append(values[-1])
    shaking = np.fft.irfft(spectrum, frames, axis=0)
    window = hann(frames, sym=False)[:, None]
    closed, opened = (
        np.linalg.norm(transform(window * record)[bins], axis=1)
        for record in (ring.run(shaking, warm_up=True).orbit, shaking)
    )
    return Attenuation(hz, 20 * np.log10(closed / opened), 10 * np.log10(squares))


def _bins(frames: int, sample_hz: float) -> list[int]:
    """Those nearest to round frequencies."""
    bin_hz, bins = sample_hz / frames, [_LOWEST_BIN - _APART]
    for decade in range(int(np.floor(np.log10(bin_hz))), int(np.ceil(np.log10(sample_hz)))):
        for factor in _A_DECADE:
            index = round(factor * 10.0**decade / bin_hz)
            if bins[-1] + _APART <= index <= frames // 2 - _APART:
                bins.append(index)
    return bins[1:]
