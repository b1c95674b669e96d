"""What a design knows of the beam: how it moves with the loop open, and where beamlines see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from symfb import checks
from symfb.arrays import MAX_DEVICES, Complexes, Floats, Indices
from symfb.errors import InputError, about

NOISE_ABOVE = 0.6
"""Above this share of half the sample rate, the BPMs' noise is read off."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Recorded readings as a few sines in each band of frequency, with the same second moments.

    Args:
        hz: Each band's centre of power, rising.
        shares: Each band's share of all frequencies, and so of white noise.
        band_of: Each sine's band, rising.
        sines: BPMs × sines, in the orbit's unit. Their squared magnitudes add up to the variance.
        noise: The variance of each BPM's white noise, which the sines include.
        source: The file that it comes from.
    """

    hz: Floats
    shares: Floats
    band_of: Indices
    sines: Complexes
    noise: Floats
    source: str = ""

    def __post_init__(self) -> None:
        is_shaped = self.sines.shape == (len(self.noise), len(self.band_of))
        is_banded = np.array_equal(np.unique(self.band_of), np.arange(len(self.hz)))
        arrays = self.hz, self.shares, self.sines, self.noise
        if not (is_shaped and is_banded and self.hz.shape == self.shares.shape):
            raise InputError("the spectrum's arrays do not fit together")
        if not all(np.isfinite(one).all() for one in arrays) or (np.diff(self.band_of) < 0).any():
            raise InputError("the spectrum must be finite, and its bands in order")

    def of_bpms(self, rows: Indices, factors: Floats | float = 1.0) -> "Spectrum":
        """The spectrum of these BPMs, each multiplied by its factor."""
        scale = np.broadcast_to(factors, len(rows))
        sines = scale[:, None] * self.sines[rows]
        return replace(self, sines=sines, noise=scale**2 * self.noise[rows])

    def in_bands(self, values: Floats) -> Floats:
        """Add up values whose last axis has one for each sine."""
        starts = np.searchsorted(self.band_of, np.arange(len(self.hz)))
        return np.asarray(np.add.reduceat(values, starts, axis=-1))


@dataclass(frozen=True)
class SourcePoint:
    """Where a beamline's light is made. The orbit is straight between the BPMs on either side.

    Args:
        name: The beamline's.
        upstream: The BPM before it, from 0.
        downstream: The BPM after it.
        position: Its distance from the upstream BPM, in metres.
        length: The distance between the BPMs, in metres.
        size_um: The beam's rms size there.
        divergence_urad: The beam's rms divergence there.
    """

    name: str
    upstream: int
    downstream: int
    position: float
    length: float
    size_um: float
    divergence_urad: float

    def __post_init__(self) -> None:
        with about(f"the source point {self.name}"):
            for side in ("upstream", "downstream"):
                object.__setattr__(
                    self, side, checks.whole(side, getattr(self, side), 0, MAX_DEVICES)
                )
            for name in ("length", "size_um", "divergence_urad"):
                object.__setattr__(self, name, checks.positive(name, getattr(self, name)))
            object.__setattr__(self, "position", checks.finite("position", self.position))
            if self.upstream == self.downstream:
                raise InputError("needs two different BPMs")
            if not 0 <= self.position <= self.length * (1 + math.ulp(1e3)):
                raise InputError(
                    f"is {self.position:g} m after one BPM, and the next is {self.length:g} m on"
                )


def source_readout(sources: Sequence[SourcePoint], bpms: int) -> Floats:
    """Return the matrix from an orbit in µm to each source's position in µm, then angle in µrad."""
    readout = np.zeros((2, len(sources), bpms))
    for at, one in enumerate(sources):
        share = one.position / one.length
        readout[0, at, [one.upstream, one.downstream]] = 1 - share, share
        readout[1, at, [one.upstream, one.downstream]] = -1 / one.length, 1 / one.length
    return readout.reshape(-1, bpms)


def reordered_sources(sources: Sequence[SourcePoint], rows: Indices) -> tuple[SourcePoint, ...]:
    """Return the source points for an orbit of these BPMs. Those that lose a BPM are left out."""
    places = {int(old): new for new, old in enumerate(rows)}
    return tuple(
        replace(one, upstream=places[one.upstream], downstream=places[one.downstream])
        for one in sources
        if one.upstream in places and one.downstream in places
    )
