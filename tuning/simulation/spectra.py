"""Spectra of records that repeat. They need no window, and add up to exactly the record's rms."""

import numpy as np
from scipy.linalg import schur

from symfb.arrays import Complexes, Floats
from tuning.analysis.whole import hold
from tuning.simulation.closed_loop import ClosedLoop, Part

_BANDS_A_DECADE = 40
_BINS_AT_ONCE = 512


class Bands:
    """The Fourier transform's bins above 0 Hz, gathered into bands of equal logarithmic width."""

    def __init__(self, frames: int, sample_hz: float) -> None:
        end = frames // 2 + 1
        self._frames = frames
        count = round(_BANDS_A_DECADE * np.log10(end))
        self._edges = np.unique(np.geomspace(1, end, count).round().astype(np.intp))
        bin_hz = sample_hz / frames
        edges = self._edges.astype(np.float64)
        self.width_hz: Floats = np.diff(edges) * bin_hz
        self.top_hz: Floats = (edges[1:] - 1) * bin_hz
        self.hz: Floats = (edges[:-1] * bin_hz + self.top_hz) / 2

    def power(self, spectrum: Complexes) -> Floats:
        """The mean square in each band, averaged over the BPMs."""
        power = 2 * np.mean(np.abs(spectrum) ** 2, axis=1) / self._frames**2
        if self._frames % 2 == 0:
            power[-1] /= 2  # Half the sample rate has no negative twin.
        bands: Floats = np.add.reduceat(power, self._edges[:-1])
        return bands


def transform(record: Floats) -> Complexes:
    return np.fft.rfft(record, axis=0)


def predicted(ring: ClosedLoop, disturbance: Floats, noise: Floats) -> Complexes:
    """S d − (I − S) n at every bin but 0 Hz, from the frequency response alone.

    The stages' sensitivities multiply, since their cross terms are taken to be exact.
    """
    spectrum = transform(disturbance + noise)
    for part in reversed(ring.parts):
        _reject(part, spectrum, len(disturbance), ring.design.loop.sample_hz)
    return spectrum - transform(noise)


def _reject(part: Part, spectrum: Complexes, frames: int, frame_hz: float) -> None:
    """With R K = Q U Qᴴ and U triangular, each bin costs a back substitution and no inverse."""
    upper, basis = schur(part.response @ part.gain, output="complex")
    hz = np.fft.rfftfreq(frames, 1 / frame_hz)
    for start in range(1, len(hz), _BINS_AT_ONCE):
        some = slice(start, start + _BINS_AT_ONCE)
        open_loop = part.loop.open_loop(hz[some])
        modes = basis.conj().T @ spectrum[some].T
        for row in reversed(range(len(upper))):
            modes[row] -= open_loop * (upper[row, row + 1 :] @ modes[row + 1 :])
            modes[row] /= 1 + open_loop * upper[row, row]
        removed = spectrum[some] - (basis @ modes).T
        spectrum[some] -= hold(part.loop, frame_hz, hz[some])[:, None] * removed
