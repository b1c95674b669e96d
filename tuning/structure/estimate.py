"""The ring behind a noisy matrix, and how far from it the truth may be.

Devices that are images of each other measure the same response, so their mean has less noise. What
is left over is noise and the ring's real asymmetry, which shows as singular values that stand above
those of the noise. These are kept.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symfb.arrays import Floats
from symfb.symmetry import Symmetry
from tuning.analysis.gains import is_present
from tuning.structure.arrangement import Arrangement, distinct
from tuning.structure.survey import likely_arrangements

_ALTERNATIONS = 4
_WORTH_IT = 0.7  # of the noise: the most that an average may leave
_DEVIATIONS = 2.0
_BIAS_PAIRS = 4


@dataclass(frozen=True, eq=False)
class Estimate:
    """`noise_left` is the rms error of `matrix`, and `error` draws one such error.

    `symmetry` names what was averaged over. It is empty if `matrix` is just the measured one.
    """

    matrix: Floats
    noise_left: float
    error: Callable[[np.random.Generator], Floats]
    symmetry: str = ""

    def ring(self, number: int) -> Floats:
        """One of the rings that the matrix may stand for. Each number gives always the same."""
        return self._centre + (-1.0 if number % 2 else 1.0) * self._drawn(number // 2)

    def _drawn(self, number: int) -> Floats:
        # Not from a plain seed, which may be the one that made a simulated measurement's noise.
        return self.error(np.random.default_rng([number, *self.matrix.shape]))

    @cached_property
    def _centre(self) -> Floats:
        """Noise makes weak modes look stronger than they are, and each draw would do so again."""
        left, sigma, right = np.linalg.svd(self.matrix, full_matrices=False)
        errors = (sign * self._drawn(pair) for pair in range(_BIAS_PAIRS) for sign in (1, -1))
        bias = np.mean([np.linalg.svdvals(self.matrix + error) for error in errors], axis=0) - sigma
        centre: Floats = left * np.maximum(sigma - 2 * bias, 0) @ right
        return centre * is_present(self.matrix)


def estimate_ring(
    matrix: Floats, noise: float, named: Symmetry | None, check: Callable[[], None]
) -> Iterator[tuple[Estimate, list[Arrangement] | None]]:
    """Ever better estimates, each with the arrangements that are known by then.

    Noise hides some of a ring's symmetry, such as a mirror. So the first average is searched again.
    """
    yield estimate(matrix, noise, [], check), None
    found = [Arrangement.of(matrix, named)] if named else likely_arrangements(matrix, check)
    yield (first := estimate(matrix, noise, found, check)), found
    if first.symmetry and not named:
        again = (replace(one, matrix=matrix) for one in likely_arrangements(first.matrix, check))
        found = distinct([*again, *found])
        yield estimate(matrix, noise, found, check), found


def estimate(
    matrix: Floats,
    noise: float,
    arrangements: Iterable[Arrangement],
    check: Callable[[], None] = lambda: None,
) -> Estimate:
    """By the arrangement that leaves the least error. Zero rows and columns stay so."""
    present = is_present(matrix)
    best = Estimate(
        matrix, noise, lambda random: noise * present * random.normal(size=matrix.shape)
    )
    most = _WORTH_IT * noise
    for arrangement in sorted(arrangements, key=Arrangement.coefficients):
        check()
        if noise * math.sqrt(arrangement.coefficients() / present.sum()) >= most:
            break
        if found := _averaged(arrangement, noise, most):
            best = found
            most = found.noise_left
    return best


def _averaged(arrangement: Arrangement, noise: float, most: float) -> Estimate | None:
    """None unless it leaves less error than `most`."""
    matrix = arrangement.matrix
    present = is_present(arrangement.matrix)
    regular = np.ix_(arrangement.bpms.regular, arrangement.correctors.regular)
    entries = int(present.sum())
    rows, columns = matrix[regular].shape
    spare = 1 - arrangement.symmetry.coefficients / (rows * columns)
    if spare <= 0:
        return None
    edge = noise * math.sqrt(spare) * (math.sqrt(rows) + math.sqrt(columns))

    odd = np.zeros_like(matrix)
    for _ in range(_ALTERNATIONS):
        rest = arrangement.split(matrix - odd)[0] + odd[regular]
        left, sigma, right = np.linalg.svd(rest, full_matrices=False)
        rank = int(np.sum(sigma > edge))
        unknowns = arrangement.coefficients(rank) - rank**2
        if noise * math.sqrt(unknowns / entries) >= 1.2 * most or unknowns >= entries:
            return None
        left = left[:, :rank]
        right = right[:rank]
        odd[regular] = left * sigma[:rank] @ right
        if not rank:
            break
    average = matrix.copy()
    average[regular] -= rest - odd[regular]

    # What was taken away should be as large as noise. If it is larger, real asymmetry went with
    # it. If it is smaller, the matrix's errors are of a kind that no average removes.
    freedom = entries - unknowns
    misfit = abs(np.sum(sigma[rank:] ** 2) / freedom / noise**2 - 1)
    hidden = noise * math.sqrt(misfit + _DEVIATIONS * math.sqrt(2 / freedom))
    noise_left = math.sqrt((unknowns * noise**2 + freedom * hidden**2) / entries)

    def error(random: np.random.Generator) -> Floats:
        drawn = present * random.normal(size=matrix.shape)
        removed = arrangement.split(drawn)[0]
        removed -= left @ (left.T @ removed)
        removed -= removed @ right.T @ right
        drawn *= noise
        drawn[regular] -= (noise - hidden) * removed
        return drawn

    found = Estimate(average, noise_left, error, arrangement.symmetry.name)
    return found if noise_left < most else None
