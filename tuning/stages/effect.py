"""The cheapest model of a faster array's response that the arrays beneath it can rely on.

They read the orbit less E f, where f = −Q z are the faster array's fields for the orbit z that it
meets. With Δ = R − E, their sensitivity S becomes (I − T Δ Q)⁻¹ S, where T = I − S. So the error
that counts is the size of T Δ Q. While that is below 1 the whole is stable, and no orbit changes
by more than about that share.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from symfb.arrays import Complexes, Floats
from symfb.design import Design
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.placement import Placement
from symfb.stage import Stage
from symfb.symmetry import Action, Symmetry
from tuning.analysis.linalg import norm
from tuning.structure.arrangement import Arrangement
from tuning.structure.fit import Fit, Metrics

MOST_ERROR = 0.25

_WORTH_A_REST = 0.8  # of the cost without one, for a rest is slower to apply and less exact
_FREQUENCIES = 10
_BEYOND = 3.0  # times the slower bandwidth
_FINE = 400


def cheap_effect(array: Stage, loop: Loop, below: Design) -> Gain | None:
    """It has the gain's border, all or part of its symmetry, and the least rank that will do.

    `loop` is the array's, with its washout. None stands for R itself.
    """
    gain = array.gain
    if gain.symmetry.name == "none":
        return None
    response, weighted = array.weighted_pair()
    fields = list(_fields(response, weighted, loop, below))
    readings = sum((one @ one.conj().T).real for one in fields) / len(fields)
    readings += np.eye(len(weighted)) / norm(response) ** 2  # Limits can make any kicks.
    bpms, correctors = (replace(side, weights=None) for side in (gain.bpms, gain.correctors))
    metrics = Metrics(np.eye(len(response)), readings)

    def good_effect(fit: Fit, rank: int) -> Gain | None:
        effect = fit.gain(rank)
        error = response - effect.matrix()
        return effect if all(_is_small(error @ one) for one in fields) else None

    options = [Arrangement(weighted, one, correctors, bpms) for one in _parts(gain.symmetry)]
    best = None
    to_beat = len(bpms.used) * len(correctors.used)
    fits = []
    for option in sorted(options, key=Arrangement.coefficients):
        if option.coefficients() < to_beat:
            fits.append((option, fit := Fit(option, response, metrics)))
            if effect := good_effect(fit, 0):
                best = effect
                to_beat = math.ceil(_WORTH_A_REST * effect.coefficients)
    for option, fit in reversed(fits):
        base = option.coefficients()
        most = (to_beat - 1 - base) // (option.coefficients(1) - base)
        if effect := _of_least_rank(partial(good_effect, fit), most):
            best = effect
            to_beat = effect.coefficients
    return best and replace(best, placements=(_undone(gain.correctors), _undone(gain.bpms)))


def _parts(symmetry: Symmetry) -> Iterator[Symmetry]:
    """Those that take several cells as one, or drop the mirror, transposed.

    A gain links mainly near devices, so it may have more symmetry than R, which links them all.
    """
    sides = symmetry.correctors, symmetry.bpms
    powers = [[side.rotation for side in sides]]
    while any((turn != np.arange(len(turn))).any() for turn in powers[-1]):
        if len(powers) > max(symmetry.shape):  # Cycles of mixed lengths can go on for very long.
            yield symmetry.transposed()
            return
        powers.append([side.rotation[turn] for side, turn in zip(sides, powers[-1], strict=True)])
    for step, turns in enumerate(powers, 1):
        cells, rest = divmod(len(powers), step)
        if not rest and symmetry.mirrored:
            mirrors = (side.mirror for side in sides)
            yield Symmetry(f"bc-cs:{cells}" if cells > 1 else "cs", *map(Action, turns, mirrors))
        if not rest and cells > 1:
            yield Symmetry(f"bc:{cells}", *map(Action, turns))


def _fields(response: Floats, gain: Floats, loop: Loop, below: Design) -> Iterator[Complexes]:
    """Q times the size of T, where that may be largest."""
    arrays = below.arrays
    top = max(min(_BEYOND * one.loop.bandwidth_hz, one.loop.sample_hz / 2) for one in arrays)
    lowest = min(loop.target.washout * loop.sample_hz / math.tau, top / _BEYOND)
    # At the loop's highest gain, even its weakest modes act.
    fine = np.geomspace(lowest, loop.bandwidth_hz, _FINE)
    highest = fine[np.abs(loop.open_loop(fine)).argmax()]
    through = gain @ response
    for hz in (highest, *np.geomspace(lowest, top, _FREQUENCIES), *loop.reject_hz):
        modes = np.concatenate([one.loop.open_loop(hz) * one.eigenvalues for one in arrays])
        fields = np.linalg.solve(through + np.eye(len(gain)) / loop.open_loop(hz), gain)
        yield np.abs(modes / (1 + modes)).max() * fields


def _is_small(error: Complexes) -> bool:
    return bool(np.linalg.norm(error) <= MOST_ERROR or norm(error) <= MOST_ERROR)


def _of_least_rank(good_effect: Callable[[int], Gain | None], most: int) -> Gain | None:
    """From 1 to `most`, by bisection."""
    failed = 0
    rank = most
    if not (best := most > 0 and good_effect(most)):
        return None
    while rank - failed > 1:
        if effect := good_effect(middle := (failed + rank) // 2):
            best, rank = effect, middle
        else:
            failed = middle
    return best


def _undone(side: Placement) -> Placement:
    """The effect was fitted to the weighted ring."""
    return side if side.weights is None else replace(side, weights=1 / side.weights)
