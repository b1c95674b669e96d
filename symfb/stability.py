"""The exact stability test. Nothing else decides whether a loop is stable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from symfb.arrays import Complexes, Floats
from symfb.interaction import Part, poles_pushed_out
from symfb.loop import Loop
from symfb.stage import Stage, loop_eigenvalues

# A pole on the unit circle is computed a few rounding errors to either side of it.
_ROUNDING = 1e-13
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Certificate:
    """How many closed-loop poles are not inside the unit circle.

    `pole_radius` is the largest magnitude of any stage's poles, with the others left open.
    """

    pole_radius: float
    unstable_poles: int

    @property
    def stable(self) -> bool:
        return self.unstable_poles == 0


def choices(stages: int) -> list[tuple[int, ...]]:
    """Every set of stages that can be closed, from single ones to the whole."""
    return [one for size in range(stages) for one in combinations(range(stages), size + 1)]


def certify(
    stages: Sequence[Stage], real_delays: Sequence[int] = (), plant: Floats | None = None
) -> Certificate:
    """With all these stages closed.

    `real_delays` are the ring's, one for each stage, if they are not those of the models. `plant`
    is its matrix, with the stages' actuators side by side, if it is not that of the models.
    """
    if plant is None and len(stages) == 1:
        return certify_modes(stages[0].eigenvalues, stages[0].loop, *real_delays)
    if plant is None:
        plant = np.hstack([stage.response.matrix for stage in stages])
    return certify_planes([stages], plant, real_delays)


def certify_planes(
    planes: Sequence[Sequence[Stage]], plant: Floats, real_delays: Sequence[int] = ()
) -> Certificate:
    """The same for several planes on one ring. `plant` has their BPMs and actuators in turn."""
    from scipy.linalg import block_diag  # Loading a design of one stage needs no SciPy.

    stages = [stage for plane in planes for stage in plane]
    gains = block_diag(*(np.vstack([one.gain.matrix() for one in plane]) for plane in planes))
    bpms = np.concatenate([plane[0].gain.bpms.factors > 0 for plane in planes])
    used = np.concatenate([stage.gain.correctors.factors > 0 for stage in stages])
    gains = gains[np.ix_(used, bpms)]
    plant = plant[np.ix_(bpms, used)]
    modelled = block_diag(*map(_cross_terms, planes))[np.ix_(used, used)]
    ends = np.cumsum([len(stage.gain.correctors.used) for stage in stages])
    delays = real_delays or [stage.loop.delay for stage in stages]
    parts, own = [], []
    for stage, delay, places in zip(
        stages, delays, np.split(np.arange(ends[-1]), ends[:-1]), strict=True
    ):
        eigenvalues = loop_eigenvalues(plant[:, places], gains[places])
        if not np.isfinite(eigenvalues).all():
            return Certificate(math.inf, len(eigenvalues))
        poles = _poles(eigenvalues, stage.loop, delay)
        parts.append(Part(stage.loop, delay, places, eigenvalues, poles.ravel()))
        own.append(_certificate(eigenvalues, poles))
    unstable = sum(one.unstable_poles for one in own)
    radius = max(one.pole_radius for one in own)
    if all((np.abs(np.abs(part.poles) - 1) > _ROUNDING).all() for part in parts):
        unstable += poles_pushed_out(parts, gains @ plant, modelled)
    return Certificate(radius, unstable)


def are_stable(eigenvalues: Complexes, loop: Loop) -> bool:
    """The verdict of `certify_modes` alone, and quickly, for searches through many gains.

    A target without sections never exceeds 1, so a λ within 1 of 1−leak needs no poles.
    """
    room = (1 - np.abs(eigenvalues - 1 + loop.leak)) * (1 - loop.target.pole) / (1 + loop.delay)
    if loop.target.order == loop.actuator.order == 1:
        eigenvalues = eigenvalues[~(room > 10 * _ROUNDING)]
    return not eigenvalues.size or certify_modes(eigenvalues, loop).stable


def certify_modes(eigenvalues: Complexes, loop: Loop, real_delay: int | None = None) -> Certificate:
    """The same for one stage, from the eigenvalues λ of K R."""
    if not np.isfinite(eigenvalues).all():
        return Certificate(math.inf, len(eigenvalues))
    delay = loop.delay if real_delay is None else real_delay
    return _certificate(eigenvalues, _poles(eigenvalues, loop, delay))


def _poles(eigenvalues: Complexes, loop: Loop, real_delay: int) -> Complexes:
    """A row for each λ that is not below the real axis. The others' are their conjugates.

    Each λ closes a scalar loop round T, whose input is (1−leak) times its output after the model's
    delay, less λ times its output after the real delay. The poles come from that loop's state
    matrix. The roots of its polynomial crowd round 1, and rounding would scatter them.
    """
    target = loop.target
    states = np.eye(target.order + max(loop.delay, real_delay))
    outputs = [states[0], *states[target.order :]]  # now, a frame ago, and so on

    def state_matrix(eigenvalue: float) -> Complexes:
        fed = (1 - loop.leak) * outputs[loop.delay] - eigenvalue * outputs[real_delay]
        return np.array(target.advanced(list(states[: target.order]), fed) + outputs[:-1], complex)

    alone = state_matrix(0)
    coupling = state_matrix(1) - state_matrix(0)
    upper = eigenvalues[eigenvalues.imag >= 0]
    batches = np.array_split(
        upper, min(len(upper), 1 + len(upper) * alone.size // _ENTRIES_AT_ONCE)
    )
    poles = np.vstack(
        [np.linalg.eigvals(alone + some[:, None, None] * coupling) for some in batches]
    )
    # The controller cancels the actuator's sections, so their poles and zeros stay in the loop.
    cancelled = loop.actuator.section_roots()
    return np.asarray(np.c_[poles, np.tile(cancelled, (len(poles), 1))])


def _certificate(eigenvalues: Complexes, poles: Complexes) -> Certificate:
    sizes = np.abs(poles)
    upper = eigenvalues[eigenvalues.imag >= 0]
    unstable = (sizes >= 1 - _ROUNDING).sum(axis=1) @ np.where(upper.imag > 0, 2, 1)
    return Certificate(float(sizes.max()), int(unstable))


def _cross_terms(stages: Sequence[Stage]) -> Floats:
    def term(row: int, column: int) -> Floats:
        if column < row:
            return stages[row].cross_term(stages[column])
        return np.zeros((stages[row].response.correctors, stages[column].response.correctors))

    every = range(len(stages))
    return np.block([[term(row, column) for column in every] for row in every])
