"""The last check on what was read: could it be a ring's? Each doubt is a note, "warning: ...".

A ring's response is R_ij = √(β_i β_j) cos(|φ_i − φ_j| − πQ) / (2 sin πQ). Once each row and column
is scaled to the same rms, only the cosine is left. In any order of the devices, it then has three
marks that survive noise and dead devices:

- Its entries are of one size. Their mean magnitude is 0.9 of their rms. Noise has 0.8, and an
  inverse much less, because it joins each corrector only to the nearest BPMs.
- The four modes nearest the tune hold at least 80% of its power.
- Each column changes sign, as an orbit does. Beta functions and phases do not.

By reciprocity a transposed response has the same marks, so only its shape can give it away.
"""

import numpy as np

from symfb import units
from symfb.arrays import Floats
from symfb.checks import PLANES
from symfb.readers import names
from symfb.response import Response

_LEAST_EVENNESS = 0.79
_LEAST_EVENNESS_OF_ONE_SIDE = 0.75
_LEAST_POWER_IN_FOUR_MODES = 0.65
_MOST_CORRECTORS_PER_BPM = 1.25
_FEWEST_DEVICES = 6  # Fewer show these marks only by chance.
_FEWEST_BPMS_FOR_SIGNS = 12
_MOST_DEVICES = 512  # Any sample of a ring's devices has the same marks.
_METRES_PER_RADIAN = (0.1, 1000)  # The largest entry is about β / (2 sin πQ).
# The orbit moves by η / (α f), which is more than the ring's mean radius over f. The lower limit is
# a ring of 12 m at 500 MHz, and the upper has η = 0.5 m and α = 1e-5.
_MM_PER_HERTZ = (4e-6, 0.1)


def matrix_warnings(response: Response, *, is_upright: bool = False) -> list[str]:
    """Return a warning for each way in which a matrix is unlike a ring's response.

    Args:
        response: One plane's matrix. It may hold NaN, or be all zero.
        is_upright: The file has said that the rows are BPMs, so the shape raises no doubt.
    """
    warnings: list[str] = []
    if min(response.matrix.shape) <= len(PLANES):  # Such vectors may be a dispersion.
        return warnings
    if fault := _unlike_a_cosine(response.matrix):
        warnings.append(f"warning: this matrix does not look like a ring's response: {fault}.")
    if min(response.matrix.shape) < _FEWEST_DEVICES:
        return warnings
    if not is_upright and response.correctors > _MOST_CORRECTORS_PER_BPM * response.bpms:
        warnings.append(
            f"warning: few rings have {response.correctors} correctors and only {response.bpms} "
            "BPMs. If the matrix is transposed, give --transpose."
        )
    if (units.kind(response.orbit_unit), units.kind(response.kick_unit)) == ("length", "angle"):
        largest = np.abs(np.nan_to_num(response.matrix, posinf=0, neginf=0)).max()
        largest *= units.size(response.orbit_unit) / units.size(response.kick_unit)
        if largest and not _METRES_PER_RADIAN[0] < largest < _METRES_PER_RADIAN[1]:
            warnings.append(
                f"warning: the matrix's largest entry is {largest:.3g} m/rad, where a ring's is "
                f"about 10. Check its unit, {response.orbit_unit}/{response.kick_unit}."
            )
    return warnings


def plane_warnings(response: Response, plane: str | None) -> list[str]:
    """Return a warning if a matrix is taken for one plane, and its correctors are the other's."""
    named = {names.plane_of(name) for name in response.corrector_names}
    if plane is None or named != {"x", "y"} - {plane}:
        return []
    first = response.corrector_names[0][:50]
    return [f"warning: the matrix is taken as {plane}, but its correctors are named like {first}."]


def dispersion_warnings(rf: Floats, plane: str | None, orbit_unit: str) -> list[str]:
    """Return a warning if a response to the RF has an impossible sign or size.

    Args:
        rf: The orbit for each hertz, at the BPMs in use.
        plane: Only the x plane's has a known sign and a least size.
        orbit_unit: If it is unknown, any unit from the micrometre to the metre is allowed for.
    """
    warnings = []
    if plane != "y" and rf.sum() > np.abs(rf).sum() / 2:
        warnings.append(
            "warning: this orbit grows with the RF frequency, where an electron ring's falls. "
            "Check that the dispersion is per hertz, and not per dp/p."
        )
    is_known = units.kind(orbit_unit) == "length"
    slack = 1 if is_known else 1000
    least = 0 if plane == "y" else _MM_PER_HERTZ[0] / slack
    largest = np.abs(rf).max() / units.millimetre_in(orbit_unit)
    if not least <= largest <= _MM_PER_HERTZ[1] * slack:
        warnings.append(
            f"warning: one hertz of RF moves this orbit by {largest:.3g}{' mm' * is_known}, too "
            f"{'little' if largest < least else 'much'} for a ring, where it is about 0.001 mm. "
            "Check the dispersion's unit."
        )
    return warnings


def _unlike_a_cosine(matrix: Floats) -> str:
    """Return which mark of a ring's response the matrix lacks, or "" if it has them all."""
    random = np.random.default_rng(0)
    sample = matrix[np.ix_(*(random.permutation(count)[:_MOST_DEVICES] for count in matrix.shape))]
    live = np.nan_to_num(sample, posinf=0, neginf=0)
    if not live.any():
        return ""
    live /= np.abs(live).max()
    for _ in ("rows", "columns"):  # A dead device holds nothing but noise.
        sizes = _row_sizes(live)[:, 0]
        live = live[sizes > 0.1 * np.median(sizes[sizes > 0])].T
    if len(live) >= _FEWEST_BPMS_FOR_SIGNS:
        is_one_signed = np.abs(live.sum(axis=0)) > 0.99 * np.abs(live).sum(axis=0)
        if is_one_signed.mean() > 0.3:
            return "many columns keep one sign, as in a table of optics or of recorded orbits"
    if min(live.shape) < _FEWEST_DEVICES:
        return ""
    even = shrunk = live
    for _ in 2 * ("rows", "columns"):
        even = (even / np.maximum(_row_sizes(even), 1e-100)).T
        # To scale a weak device up would make its noise count as much as the others' signal.
        sizes = _row_sizes(shrunk)
        shrunk = (shrunk / np.maximum(sizes, np.median(sizes) + 1e-100)).T
    # One mode may rule an inverse, and scaling both sides would then make all its entries alike.
    half_even = max(np.abs(one / _row_sizes(one).clip(1e-100)).mean() for one in (live, live.T))
    if np.abs(even).mean() < _LEAST_EVENNESS or half_even < _LEAST_EVENNESS_OF_ONE_SIDE:
        return "a few entries outweigh the rest, as in an inverse, or in both planes together"
    power = np.linalg.svd(shrunk, compute_uv=False) ** 2
    if power[:4].sum() < _LEAST_POWER_IN_FOUR_MODES * power.sum():
        return "no betatron wave stands out, as in noise or an inverse"
    return ""


def _row_sizes(matrix: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(matrix**2, axis=1, keepdims=True)))
