"""The exact stability test. Nothing else decides whether a loop is stable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from symfb.arrays import Complexes
from symfb.loop import Loop
from symfb.plant import Interconnection, Plant
from symfb.stage import Stage, loop_eigenvalues
from symfb.winding import ModelLoop, added_unstable_poles

# A pole on the unit circle is computed a few rounding errors to either side of it.
_ROUNDING = 1e-13
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Certificate:
    """The verdict on a closed loop.

    Attributes:
        pole_radius: The largest magnitude of any stage's poles, with the other stages open and the
            actuators as modelled.
        unstable_poles: How many poles of the real, whole loop are not inside the unit circle.
    """

    pole_radius: float
    unstable_poles: int

    @property
    def stable(self) -> bool:
        return self.unstable_poles == 0


def choices(stages: int) -> list[tuple[int, ...]]:
    """Every set of stages that can be closed, from single ones to the whole."""
    return [one for size in range(stages) for one in combinations(range(stages), size + 1)]


def certify(stages: Sequence[Stage], plant: Plant | None = None) -> Certificate:
    """Test the loop with all these stages closed, on their own ring or on another."""
    plant = plant or Plant.of(stages)
    if len(stages) == 1 and plant.responses[0] is stages[0].response and not plant.dynamics[0]:
        return certify_modes(stages[0].eigenvalues, stages[0].loop)
    return certify_interconnection(Interconnection.of(stages, plant))


def certify_interconnection(joined: Interconnection) -> Certificate:
    """Test any stages on any ring.

    Each stage alone, with its actuators as modelled, has poles that follow from its eigenvalues.
    Nyquist's criterion then counts those that the other stages and the real actuators move out.
    """
    if loop := joined.common_loop:
        return certify_modes(loop_eigenvalues(joined.response, joined.gain), loop)
    models, certificates = [], []
    for index, stage in enumerate(joined.stages):
        own = joined.stage_of == index
        eigenvalues = loop_eigenvalues(joined.response[:, own], joined.gain[own])
        if not np.isfinite(eigenvalues).all():
            return Certificate(math.inf, len(eigenvalues))
        poles = _poles(eigenvalues, stage.loop, stage.loop.delay)
        models.append(ModelLoop(index, eigenvalues, poles.ravel()))
        certificates.append(_certificate(eigenvalues, poles))
    unstable = sum(one.unstable_poles for one in certificates)
    if all((np.abs(np.abs(model.poles) - 1) > _ROUNDING).all() for model in models):
        unstable += added_unstable_poles(joined, models)
    return Certificate(max(one.pole_radius for one in certificates), unstable)


def certify_modes(
    eigenvalues: Complexes, loop: Loop, real_delay: float | None = None
) -> Certificate:
    """Test one stage from the eigenvalues of K R, if only its delay may differ from its model."""
    if not np.isfinite(eigenvalues).all():
        return Certificate(math.inf, len(eigenvalues))
    delay = loop.delay if real_delay is None else real_delay
    return _certificate(eigenvalues, _poles(eigenvalues, loop, delay))


def are_stable(eigenvalues: Complexes, loop: Loop) -> bool:
    """The verdict of `certify_modes` alone, and quickly, for searches through many gains.

    A target without sections never exceeds 1, so a λ within 1 of 1−leak needs no poles.
    """
    room = (1 - np.abs(eigenvalues - 1 + loop.leak)) * (1 - loop.target.pole) / (1 + loop.delay)
    if loop.target.order == loop.actuator.order == 1:
        eigenvalues = eigenvalues[~(room > 10 * _ROUNDING)]
    return not eigenvalues.size or certify_modes(eigenvalues, loop).stable


def _poles(eigenvalues: Complexes, loop: Loop, real_delay: float) -> Complexes:
    """A row of poles for each λ that is not below the real axis. The others' are their conjugates.

    Each λ closes a scalar loop round T, whose input is (1−leak) times its output after the model's
    delay, less λ times its output after the real delay. The poles come from that loop's state
    matrix. The roots of its polynomial crowd round 1, and rounding would scatter them.
    """
    target = loop.target
    states = np.eye(target.order + math.ceil(max(loop.delay, real_delay)))
    outputs = [states[0], *states[target.order :]]  # now, a frame ago, and so on
    modelled, real = (
        sum(share * outputs[frames] for frames, share in replace(target, delay=delay).taps.items())
        for delay in (loop.delay, real_delay)
    )

    def state_matrix(eigenvalue: float) -> Complexes:
        fed = (1 - loop.leak) * modelled - eigenvalue * real
        return np.array(target.advanced(list(states[: target.order]), fed) + outputs[:-1], complex)

    alone = state_matrix(0)
    coupling = state_matrix(1) - alone
    upper = eigenvalues[eigenvalues.imag >= 0]
    batches = min(len(upper), 1 + len(upper) * alone.size // _ENTRIES_AT_ONCE)
    poles = np.vstack(
        [
            np.linalg.eigvals(alone + some[:, None, None] * coupling)
            for some in np.array_split(upper, batches)
        ]
    )
    # The controller cancels the actuator's sections, so their poles and zeros stay in the loop.
    cancelled = loop.actuator.section_roots()
    return np.asarray(np.c_[poles, np.tile(cancelled, (len(poles), 1))])


def _certificate(eigenvalues: Complexes, poles: Complexes) -> Certificate:
    sizes = np.abs(poles)
    upper = eigenvalues[eigenvalues.imag >= 0]
    unstable = (sizes >= 1 - _ROUNDING).sum(axis=1) @ np.where(upper.imag > 0, 2, 1)
    return Certificate(float(sizes.max()), int(unstable))
