"""A real ring as a loop meets it: its response matrices, and each corrector's dynamics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Complexes, Floats
from symfb.filters import Dynamics, Number
from symfb.loop import Loop
from symfb.response import Response
from symfb.stage import Stage


@dataclass(frozen=True, eq=False)
class Plant:
    """What a design is proven on, judged on and simulated on. `Plant.of` gives its own.

    Args:
        responses: Each stage's matrix, with that stage's devices, order and units. A device that
            the ring lacks is NaN: such a BPM reads zero, and such a corrector does nothing.
        dynamics: How each stage's actuators respond, or None where that is as the controller
            assumes.
        source: The files that it comes from, or nothing for a design's own ring.
        notes: How its devices differ from those of the design.
    """

    responses: tuple[Response, ...]
    dynamics: tuple[Dynamics | None, ...]
    source: str = ""
    notes: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, stages: Sequence[Stage]) -> "Plant":
        """The ring that these stages were tuned for."""
        return cls(tuple(one.response for one in stages), tuple(one.dynamics for one in stages))

    def changed(self, stages: Sequence[Stage]) -> list[int]:
        """The indices of the stages for which this is not the ring that they were tuned for."""
        return [
            at
            for at, stage in enumerate(stages)
            if self.responses[at] is not stage.response or self.dynamics[at] is not stage.dynamics
        ]

    def for_stages(self, indices: Sequence[int]) -> "Plant":
        """The part of it that some of the stages drive."""
        return replace(
            self,
            responses=tuple(self.responses[at] for at in indices),
            dynamics=tuple(self.dynamics[at] for at in indices),
        )

    def with_matrix(self, matrix: Floats) -> "Plant":
        """The same dynamics with another matrix, which has all actuators side by side."""
        ends = np.cumsum([one.correctors for one in self.responses])[:-1]
        parts = zip(self.responses, np.hsplit(matrix, ends), strict=True)
        return replace(self, responses=tuple(replace(one, matrix=part) for one, part in parts))

    def delayed(self, stages: Sequence[Stage], frames: Sequence[float]) -> "Plant":
        """The same ring with each of these stages later by some of its own frames, or earlier."""
        dynamics = (
            (own or Dynamics(stage.actuator)).delayed(more) if more else own
            for own, stage, more in zip(self.dynamics, stages, frames, strict=True)
        )
        return replace(self, dynamics=tuple(dynamics))

    @cached_property
    def absent_bpms(self) -> NDArray[np.bool_]:
        """True for each BPM that any of the matrices lacks."""
        lacks = [np.isnan(one.matrix).all(axis=1) for one in self.responses]
        return np.asarray(np.any(lacks, axis=0))

    @cached_property
    def absent_correctors(self) -> NDArray[np.bool_]:
        """True for each actuator of all stages that its matrix lacks."""
        return np.concatenate([np.isnan(one.matrix).all(axis=0) for one in self.responses])

    @cached_property
    def matrix(self) -> Floats:
        """All stages side by side, with zeros for the devices that the ring lacks."""
        matrix = np.hstack([one.matrix for one in self.responses])
        return np.where(np.isfinite(matrix) & ~self.absent_bpms[:, None], matrix, 0)


class Interconnection:
    """Stages and a plant joined up as matrices, over the BPMs and the actuators in use.

    Args:
        planes: The stages of one plane, or of two planes that the ring couples.
        matrix: The ring's response, with the planes' BPMs and actuators in turn.
        dynamics: For all stages in turn, as in `Plant`.

    Attributes:
        bpms: True for each BPM that is in use, and that the ring has.
        actuators: True for each actuator in use.
        stage_of: The index of each of those actuators' stages.
        response: R.
        gain: K, with the stages' gains one below the other.
        cross_terms: What each stage's controller takes off K y for the faster stages' fields.
    """

    def __init__(
        self,
        planes: Sequence[Sequence[Stage]],
        matrix: Floats,
        dynamics: Sequence[Dynamics | None],
    ) -> None:
        self.stages = [stage for plane in planes for stage in plane]
        self.dynamics = dynamics
        self.bpms = np.concatenate([plane[0].gain.bpms.factors > 0 for plane in planes])
        self.bpms &= matrix.any(axis=1) | (not matrix.any())
        used = [stage.gain.correctors.factors > 0 for stage in self.stages]
        if len(used) == 1 and matrix.any():  # Nothing else feels a corrector that the ring lacks.
            used[0] &= matrix.any(axis=0)
        self._used = used
        self.actuators = np.concatenate(used)
        self.stage_of = np.repeat(np.arange(len(used)), [own.sum() for own in used])
        gains = _diagonal([np.vstack([one.gain.matrix() for one in plane]) for plane in planes])
        cross_terms = _diagonal([_cross_terms(plane) for plane in planes])
        self.response: Floats = matrix[np.ix_(self.bpms, self.actuators)]
        self.gain: Floats = gains[np.ix_(self.actuators, self.bpms)]
        self.cross_terms: Floats = cross_terms[np.ix_(self.actuators, self.actuators)]

    @classmethod
    def of(cls, stages: Sequence[Stage], plant: Plant) -> "Interconnection":
        return cls([stages], plant.matrix, plant.dynamics)

    @property
    def common_loop(self) -> Loop | None:
        """The loop l, if the whole is simply l R K. Its modes are then independent."""
        loops = {stage.loop for stage in self.stages}
        is_plain = len(loops) == 1 and not any(self.dynamics) and not self.cross_terms.any()
        return self.stages[0].loop if is_plain else None

    def arrival(self, index: int, hz: Number) -> Complexes:
        """What becomes of a stage's kicks on the way to their lag, with a last axis for actuators.

        The controller cancels its model's lag and sections. If the ring is as modelled, what is
        left is the loop's delay. Otherwise it is the real delay, times all that the model misses.
        """
        stage, real = self.stages[index], self.dynamics[index]
        hz = np.asarray(hz)[..., None]
        if real is None:
            left = stage.loop.actuator.delay_response(hz)
        else:
            padding = stage.loop.delay - stage.actuator.delay
            left = real(hz) / replace(stage.actuator, delay=0)(hz)
            left = left * np.exp(-1j * math.tau * padding * hz / stage.loop.sample_hz)
        used = self._used[index]
        return np.broadcast_to(left, (*hz.shape[:-1], len(used)))[..., used]


def _cross_terms(stages: Sequence[Stage]) -> Floats:
    def term(row: int, column: int) -> Floats:
        if column < row:
            return stages[row].cross_term(stages[column])
        return np.zeros((stages[row].response.correctors, stages[column].response.correctors))

    every = range(len(stages))
    return np.block([[term(row, column) for column in every] for row in every])


def _diagonal(blocks: Sequence[Floats]) -> Floats:
    """As SciPy's `block_diag`, which is slow to import for a program that only loads a design."""
    return np.block(
        [
            [
                one if at == row else np.zeros((len(own), one.shape[1]))
                for at, one in enumerate(blocks)
            ]
            for row, own in enumerate(blocks)
        ]
    )
