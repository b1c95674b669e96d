"""Limits for each corrector, and the metric in which the others make up for one at its limit."""

import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from symfb.arrays import Floats, Indices, finite_vector, read_only, real_copy
from symfb.design import Design
from symfb.errors import SettingError
from symfb.stage import Stage

Limits = tuple[ArrayLike, ArrayLike]

# A metric needs an inverse, also in float32, and also for a design that has no regularisation.
_LEAST_REGULARISATION = 1e-3
_EIGENVALUES_OF_INVERSE = 1e-2, _LEAST_REGULARISATION**-2
# A mode with a smaller singular value, or a smaller gain round the loop, is taken to have none.
_NEGLIGIBLE = 1e-8


def nearest_within(
    design: Design | Stage, kicks: ArrayLike, low: ArrayLike, high: ArrayLike
) -> Floats:
    """The kicks from `low` to `high` that come nearest to making the orbit that `kicks` make.

    Distance is measured by H = RᵀR + c²I, with the design's weights and regularisation.

    Args:
        design: A design, of which the first stage counts, or one stage.
        kicks: The wanted kicks. Correctors that the design sets aside keep theirs.
        low: The low limit, as a number or as one for each corrector.
        high: Likewise, the high limit.
    """
    from scipy.optimize import lsq_linear

    count = design.response.correctors
    nearest = finite_vector(kicks, count, "kicks")
    ring = _Weighted.of(design if isinstance(design, Stage) else design.stages[0])
    used = ring.correctors
    wanted = nearest[used]
    lowest, highest = (side[used] for side in checked_limits((low, high), count))
    change = np.clip(wanted, lowest, highest) - wanted
    if (free := lowest < highest).any() and (size := np.abs(change).max()):
        root = ring.root_of_metric / ring.weights
        # SciPy's tolerances suit numbers of order 1, and it takes no bounds that are equal.
        bounds = (lowest - wanted)[free] / size, (highest - wanted)[free] / size
        pinned = root[:, ~free] @ change[~free] / size
        found = lsq_linear(root[:, free], -pinned, bounds, "bvls", 1e-15, max_iter=10 * count)
        sides = [found.active_mask < 0, found.active_mask > 0]
        change[free] = np.select(sides, [-np.inf, np.inf], size * found.x)  # exactly on the limit
    nearest[used] = np.clip(wanted + change, lowest, highest)
    return nearest


def inverse_metric(stage: Stage) -> Floats:
    """G, the inverse of the running loop's metric, over the correctors in use. Its peak is 1.

    The loop settles where G⁻¹ K y vanishes for the free correctors, and the best orbit is where
    Rᵀ y does. So G = H⁻¹ suits the dense gain. With a fitted gain it leaves more orbit, and can
    make a weak mode unstable. G = K |R K|⁻¹ Kᵀ instead makes G⁻¹ K equal to Rᵀ Q, where Q is the
    rotation in the polar form of R K. For the dense gain, Q is the identity and G is H⁻¹.
    """
    ring = _Weighted.of(stage)
    orbits, strengths, _ = np.linalg.svd(ring.response, full_matrices=False)
    answers = ring.gain @ orbits[:, strengths > _NEGLIGIBLE]
    made, gains, seen = np.linalg.svd(ring.response @ answers, full_matrices=False)
    modes = np.count_nonzero(gains > _NEGLIGIBLE)
    corrected = answers @ seen[:modes].T / np.sqrt(gains[:modes])
    # Kicks that move none of the corrected modes are measured by H.
    others = np.linalg.qr(ring.response.T @ made[:, :modes], "complete").Q[:, modes:]
    root = ring.root_of_metric @ others
    inverse = corrected @ corrected.T + others @ np.linalg.solve(root.T @ root, others.T)
    values, vectors = np.linalg.eigh(inverse)
    half = ring.weights[:, None] * vectors * np.sqrt(np.clip(values, *_EIGENVALUES_OF_INVERSE))
    inverse = half @ half.T
    return np.asarray(inverse / inverse.max())


def checked_limits(
    limits: Limits, count: int, largest: float = sys.float_info.max
) -> tuple[Floats, Floats]:
    """Read-only arrays, which leave every corrector a kick within ±`largest`."""
    try:
        low, high = limits
    except (TypeError, ValueError):
        raise SettingError("limits", "must be a pair, (low, high)") from None
    low, high = (for_each_corrector("limits", side, count) for side in (low, high))
    possible = np.maximum(low, -largest) <= np.minimum(high, largest)
    if not possible[bad := possible.argmin()]:
        raise SettingError(
            "limits", f"leave corrector {bad} (from 0) no kick: from {low[bad]:g} to {high[bad]:g}"
        )
    return low, high


def for_each_corrector(setting: str, values: ArrayLike, count: int) -> Floats:
    """A read-only array, from a number or from one for each."""
    array = real_copy(values, setting)
    if array.shape not in ((), (count,)):
        raise SettingError(
            setting, f"must be a number or {count} of them, not an array of shape {array.shape}"
        )
    return read_only(array if array.ndim else np.full(count, array))


class _Weighted(NamedTuple):
    """A design as tuning saw it, with the `correctors` in use, and in units where ‖R‖ is 1."""

    correctors: Indices
    weights: Floats  # theirs, of which the least is 1
    response: Floats
    gain: Floats
    root_of_metric: Floats  # A, where H = AᵀA

    @classmethod
    def of(cls, stage: Stage) -> "_Weighted":
        used = np.sort(stage.gain.correctors.used)
        weights = stage.gain.correctors.factors[used]
        response, gain = stage.weighted_pair()
        strongest = np.linalg.norm(response, 2) or 1.0  # It is 0 until a ring has been measured.
        response = response[:, used] / strongest
        gain = gain[used] * strongest
        damping = max(stage.regularisation, _LEAST_REGULARISATION) * np.eye(len(used))
        return cls(used, weights / weights.min(), response, gain, np.vstack([response, damping]))
