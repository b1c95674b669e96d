"""Spectra of records that repeat. They need no window, and add up to exactly the record's rms."""

import numpy as np

from symfb.arrays import Complexes, Floats
from tuning.simulation.closed_loop import ClosedLoop

_BANDS_A_DECADE = 40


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


def predicted(ring: ClosedLoop, disturbance: Floats, noise: Floats, bands: Bands) -> Complexes:
    """Return S d − (I − S) n at every bin, from the frequency response alone.

    S is worked out at each band and resonance, and is interpolated between them.
    """
    response = ring.frequency_response
    hz = np.fft.rfftfreq(len(disturbance), 1 / ring.design.loop.sample_hz)
    known = np.union1d(bands.top_hz, response.hz[(hz[1] < response.hz) & (response.hz < hz[-1])])
    spectrum = transform(disturbance + noise)
    left = -transform(noise)
    for at, frequency in enumerate(known):
        shares = np.interp(hz, known, np.arange(len(known)) == at)
        if (near := np.flatnonzero(shares)).size:
            left[near] += shares[near, None] * response.orbits(frequency, spectrum[near].T).T
    return left
