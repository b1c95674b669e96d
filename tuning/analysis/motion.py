"""The true beam's motion for a recorded spectrum: what a loop leaves, and the least that any could.

The readings m are the beam d plus the BPMs' white noise, of variance N. A loop leaves S d, and adds
the noise that it feeds back. In a band that is ‖S m‖² + N (1 − 2 Re S), with no need to know d.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import digamma

from symfb.arrays import Complexes, Floats
from symfb.beam import Spectrum
from tuning.analysis.gains import inverted, singular_system

Rejection = Callable[[Floats, Complexes], Complexes]
"""Applies a loop's sensitivity to some orbits, each at a frequency of its own."""

_PROBES = 4  # random orbits in each band, from which the noise's part is estimated
_GROUPS = 16
_FINE = 2**15  # frequencies for the spectral factor


def motion(spectrum: Spectrum, reject: Rejection | None, readout: Floats | None = None) -> Floats:
    """Return the true beam's variance in each band, with a row for each BPM.

    Args:
        spectrum: That of the BPMs in use.
        reject: The loop, or None if it is open.
        readout: With this matrix from the orbit to other quantities, there is a row for each.
    """

    def read(orbits: Complexes) -> Complexes:
        return orbits if readout is None else readout @ orbits

    noise = spectrum.noise if readout is None else readout**2 @ spectrum.noise
    left = reject(spectrum.hz[spectrum.band_of], spectrum.sines) if reject else spectrum.sines
    variance = spectrum.in_bands(np.abs(read(left)) ** 2) - np.outer(noise, spectrum.shares)
    if reject:
        signs = np.random.default_rng(0).choice(
            [-1, 1], (len(spectrum.noise), _PROBES * len(spectrum.hz))
        )
        probes = np.sqrt(spectrum.noise)[:, None] * signs + 0j
        followed = read(probes - reject(np.repeat(spectrum.hz, _PROBES), probes)) * read(probes)
        variance += (
            2 * spectrum.shares * followed.real.reshape(len(noise), -1, _PROBES).mean(axis=2)
        )
    return np.asarray(variance)


def total(variance: Floats) -> float:
    """Return the rms over the rows, for all bands together."""
    return math.sqrt(max(variance.sum(axis=1).mean(), 0))


class Modes:
    """A spectrum in R's modes, which a dense gain corrects one by one. Like modes form a group.

    Args:
        response: R, with zeros for devices that are not in use.
        spectrum: With the same rows, weights and zeros.

    Attributes:
        strengths: Each group's singular value over the largest. The last is 0: no kick makes it.
        counts: The modes in each group.
        power: Groups × bands: the readings' variance, as a mean over the BPMs in use.
        noise: The same for the BPMs' noise alone.
    """

    def __init__(self, response: Floats, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        orbits, sigma, _ = singular_system(response)
        sigma = sigma[inverted(sigma, response.shape, 0) > 0] / sigma[0]
        levels = np.log(np.maximum(sigma, 1e-4))
        groups = (levels * _GROUPS / min(levels[-1], -1)).astype(int)
        _, starts = np.unique(groups, return_index=True)
        bpms = np.count_nonzero(response.any(axis=1))

        def grouped(values: Floats) -> Floats:
            own = np.add.reduceat(values[: len(sigma)], starts)
            return np.asarray(np.r_[own, values[len(sigma) :].sum(axis=0, keepdims=True)] / bpms)

        self.counts = np.r_[np.diff(starts, append=len(sigma)), bpms - len(sigma)]
        self.strengths = np.r_[np.exp(np.add.reduceat(np.log(sigma), starts) / self.counts[:-1]), 0]
        self.power = grouped(spectrum.in_bands(np.abs(orbits.T @ spectrum.sines) ** 2))
        self.noise = np.outer(grouped(spectrum.noise @ orbits**2), spectrum.shares)

    def gains(self, regularisation: float) -> Floats:
        """Return each group's eigenvalue of R K, for the dense gain."""
        return np.asarray(self.strengths**2 / (self.strengths**2 + regularisation**2 + 1e-300))

    def least_motion(self, delay: float) -> float:
        """Return the least rms that any causal linear controller leaves: Wiener's predictor's.

        A kick acts a frame after the delay, so the readings' first innovations cannot be met.
        """
        innovations = self._innovations
        unmet = np.interp(delay, np.arange(len(innovations)), innovations)
        return math.sqrt(max(unmet + self.power[-1].sum() - self.noise.sum(), 0))

    @cached_property
    def _innovations(self) -> Floats:
        """For each delay, the variance of the correctable readings that cannot be predicted."""
        spectrum = self.spectrum
        middles = np.cumsum(spectrum.shares) - spectrum.shares / 2
        # The logarithm of a power from few samples is too low on average.
        samples = np.outer(self.counts[:-1], np.bincount(spectrum.band_of))
        levels = (
            np.log(self.power[:-1] / spectrum.shares + 1e-300) + np.log(samples) - digamma(samples)
        )
        fine = np.array([np.interp(np.linspace(0, 1, _FINE + 1), middles, one) for one in levels])
        cepstrum = np.fft.irfft(fine)
        cepstrum[:, 0] /= 2
        factor = np.fft.irfft(np.exp(np.fft.rfft(cepstrum[:, :_FINE], 2 * _FINE)))
        return np.asarray(np.cumsum(np.sum(factor[:, :_FINE] ** 2, axis=0)))
