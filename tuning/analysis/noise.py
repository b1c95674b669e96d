"""How much noise a measured matrix shows by itself.

Between an arc of BPMs and an arc of correctors elsewhere, every orbit is a free betatron wave and
some dispersion. So that block of R has rank 3, whatever the optics and the devices' calibrations.
What it has beyond that is the error of the measurement.
"""

import math

import numpy as np

from symfb.arrays import Floats
from tuning.analysis.gains import singular_system

NOISY = "the matrix seems to be measured with a noise of"

_UNDERSTATED = 1.5
_RANK = 3
_ARC = 0.35  # of the ring
_TURNS = 6
_FEWEST = 6  # devices in an arc
_NO_RING = 0.25  # of the entries' rms
_ROUNDING = 1e-9
_UNDAMPED = 0.25  # of the modes


def apparent_noise(matrix: Floats) -> float:
    """The rms error of an entry. NaN if the matrix is too small to tell, or is of no ring."""
    matrix = matrix[np.ix_(matrix.any(axis=1), matrix.any(axis=0))]
    if _ARC * min(matrix.shape) < _FEWEST:
        return math.nan
    size = float(np.sqrt(np.mean(matrix**2)))
    noise = _beyond_waves(matrix, *(np.arange(count) / count for count in matrix.shape))
    if noise > _ROUNDING * size:  # The devices may be out of order.
        left, sigma, right = singular_system(matrix)
        angles = np.concatenate(places_round_the_ring(left[:, : len(sigma)], sigma, right))
        places = np.split(np.argsort(np.argsort(angles)) / len(angles), [len(matrix)])
        noise = min(noise, _beyond_waves(matrix, *places))
    return math.nan if noise > _NO_RING * size else noise * (noise > _ROUNDING * size)


def noise_warning(apparent: float, bearable: float, stated: float) -> str:
    """Empty unless the matrix seems to have more noise than its design allows for."""
    if stated:
        if not apparent > _UNDERSTATED * stated:
            return ""
        found = f"and the design allows for {stated:.2g}"
    elif apparent > bearable:
        found = f"and the design bears only {bearable:.2g}"
    else:
        return ""
    return (
        f"{NOISY} {apparent:.2g} in each entry, {found}: it may be unstable on the real ring; "
        f"tune with --matrix-noise {apparent:.2g}"
    )


def _beyond_waves(matrix: Floats, bpms: Floats, correctors: Floats) -> float:
    """The devices' places run from 0 to 1."""
    found = []
    for turn in np.arange(_TURNS) / _TURNS:
        block = matrix[np.ix_((bpms - turn) % 1 < _ARC, (correctors - turn - 0.5) % 1 < _ARC)]
        if min(block.shape) > _RANK:
            rest = np.linalg.svdvals(block)[_RANK:]
            found.append(np.sum(rest**2) / math.prod(side - _RANK for side in block.shape))
    return math.sqrt(np.median(found)) if found else math.inf


def places_round_the_ring(left: Floats, sigma: Floats, right: Floats) -> tuple[Floats, Floats]:
    """The angles of the BPMs and of the correctors, from the singular system of their response.

    A damped inverse links near devices in a loop, whose smoothest modes are a cosine and a sine.
    """
    damping = max(sigma[int(_UNDAMPED * len(sigma))], 1e-6 * sigma[0])
    inverse = sigma / (sigma**2 + damping**2)
    links = (left * (inverse / inverse.max()) @ right) ** 2 + 1e-100
    links /= np.sqrt(np.outer(links.sum(axis=1), links.sum(axis=0)))
    bpms, _, correctors = np.linalg.svd(links, full_matrices=False)
    return np.arctan2(bpms[:, 1], bpms[:, 2]), np.arctan2(correctors[1], correctors[2])
