"""The ring that all of a design's stages act on: its own, or one with other matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.plant import Plant as RealPlant
from symfb.response import Response
from symfb.stability import Certificate, certify, choices
from symfb.stage import Stage
from tuning.structure.plants import Plant
from tuning.synthesis.problem import as_response

Matrices = Response | Sequence[Response] | ArrayLike
"""One ring's. With stages, each stands for the arrays that it fits, or for the RF."""


@dataclass(frozen=True, eq=False)
class Ring:
    """`plants` has the stages, by their numbers, whose matrices are not the design's own."""

    design: Design
    plants: dict[int, Plant]
    source: str = ""

    @classmethod
    def of(cls, design: Design, matrices: Matrices) -> "Ring":
        given = listed(matrices)
        source = " + ".join(one.source or "the other matrix" for one in given)
        plants: dict[int, Plant] = {}
        # A dispersion counts before a matrix's RF column.
        for one in sorted(given, key=lambda one: one.correctors > 1):
            for at, plant in _fitting(design, one).items():
                if at in plants and not (design.stages[at].is_rf and one.correctors > 1):
                    first = plants[at].response.source
                    name = design.actuators.stage_names[at]
                    raise InputError(f"{first} and {one.source} both fit the stage {name}")
                plants.setdefault(at, plant)
        return cls(design, dict(sorted(plants.items())), source)

    @property
    def responses(self) -> list[Response]:
        own = enumerate(self.design.stages)
        return [(self.plants.get(at) or stage).response for at, stage in own]

    @cached_property
    def absent_bpms(self) -> list[int]:
        return sorted({bpm for plant in self.plants.values() for bpm in plant.absent_bpms})

    @property
    def absent_correctors(self) -> list[int]:
        """By their places among all actuators."""
        spans = self.design.actuators.spans
        absent = ((spans[at].start, plant.absent_correctors) for at, plant in self.plants.items())
        return [start + one for start, own in absent for one in own]

    @cached_property
    def matrix(self) -> Floats:
        """All stages side by side. A BPM that one matrix lacks reads zero for all."""
        matrix = np.hstack([one.matrix for one in self.responses])
        matrix[self.absent_bpms] = 0
        return np.where(np.isfinite(matrix), matrix, 0)

    @property
    def notes(self) -> list[str]:
        notes = [text for plant in self.plants.values() for text in plant.notes]
        names = self.design.actuators.stage_names
        if self.plants and (kept := [one for at, one in enumerate(names) if at not in self.plants]):
            notes.append(
                f"beside {self.source}, the design's own matrix stands for {' and '.join(kept)}"
            )
        return notes

    @cached_property
    def certificates(self) -> dict[tuple[str, ...], Certificate]:
        """For each choice of stages, by their names. The whole comes last."""
        stages = self.design.stages
        actuators = self.design.actuators
        found = {}
        for choice in choices(len(stages)):
            plant = np.hstack([self.matrix[:, actuators.spans[at]] for at in choice])
            is_own = not self.absent_bpms and self.plants.keys().isdisjoint(choice)
            names = tuple(actuators.stage_names[at] for at in choice)
            radius = self.design.pole_radius
            found[names] = (
                Certificate(radius, 0)
                if is_own
                else certify_on([stages[at] for at in choice], plant)
            )
        return found


def certify_on(stages: Sequence[Stage], matrix: Floats) -> Certificate:
    return certify(stages, RealPlant.of(stages).with_matrix(matrix))


def listed(matrices: Matrices) -> list[Response]:
    if isinstance(matrices, Sequence) and matrices:
        responses = [one for one in matrices if isinstance(one, Response)]
        if len(responses) == len(matrices):
            return responses
    return [as_response(cast("Response | ArrayLike", matrices))]


def _fitting(design: Design, other: Response) -> dict[int, Plant]:
    if len(design.stages) == 1:
        return {0: Plant.of(other, design.stages[0])}
    last = len(design.stages) - 1
    arrays = design.arrays
    widths = [layer.response.correctors for layer in arrays]
    if design.rf and other.correctors == 1 and 1 not in widths:
        return {last: _rf_plant(design.rf, replace(other, rf=other.matrix[:, 0]))}
    is_joined = other.correctors in (sum(widths), design.actuators.count) and not (
        other.correctors in widths or (other.corrector_names and arrays[0].response.corrector_names)
    )
    if is_joined:
        spans = design.actuators.spans
        plants = {
            at: Plant.of(_columns(other, range(other.correctors)[spans[at]]), one)
            for at, one in enumerate(arrays)
        }
        other = replace(other, rf=other.matrix[:, -1]) if other.correctors > sum(widths) else other
    else:
        plants = _nearest(design, arrays, other)
    if design.rf and other.rf is not None:
        plants[last] = _rf_plant(design.rf, other)
    return plants


def _nearest(design: Design, arrays: Sequence[Stage], other: Response) -> dict[int, Plant]:
    """Where it has the named correctors of several arrays, it stands for each of them."""
    fits = {}
    failures = []
    for at, (layer, name) in enumerate(zip(arrays, design.actuators.stage_names, strict=False)):
        try:
            fits[at] = Plant.of(_without_the_others(other, layer, arrays), layer)
        except InputError as error:
            if not arrays[1:]:
                raise
            failures.append(f"as {name}, {error}")
    if not fits:
        raise InputError("; ".join(failures))
    plants = dict[int, Plant]()
    taken = set[str]()
    for at, plant in sorted(fits.items(), key=lambda item: item[1].difference):
        names = arrays[at].response.corrector_names
        if not plants or (other.corrector_names and names and taken and taken.isdisjoint(names)):
            plants[at] = plant
            taken = taken | {*names}
    return plants


def _without_the_others(other: Response, array: Stage, arrays: Sequence[Stage]) -> Response:
    """The correctors of other arrays are no sign of another ring."""
    names = other.corrector_names
    own = set(array.response.corrector_names)
    theirs = {name for one in arrays for name in one.response.corrector_names} - own
    if own.isdisjoint(names) or theirs.isdisjoint(names):
        return other
    return _columns(other, [at for at, name in enumerate(names) if name not in theirs])


def _columns(joined: Response, kept: Sequence[int]) -> Response:
    """Cross-plane blocks are dropped, for the other plane's arrays cannot be told apart."""
    names = joined.corrector_names
    return replace(
        joined,
        matrix=joined.matrix[:, kept],
        corrector_names=tuple(names[at] for at in kept) if names else (),
        flagged_correctors=(*np.flatnonzero(np.isin(kept, joined.flagged_correctors)),),
        coupling=None,
    )


def _rf_plant(rf: Stage, other: Response) -> Plant:
    from symfb.readers.dispersion import fitted

    own = rf.response
    used = rf.gain.bpms.used
    like = replace(own, matrix=np.ones((own.bpms, 1)), flagged_bpms=(*rf.gain.bpms.set_aside,))
    with about(other.source or "the other matrix"):
        found = fitted(other, like)
    size = np.linalg.norm(own.matrix[used])
    difference = np.linalg.norm((found.matrix - own.matrix)[used]) / size if size else 0
    return Plant(found, [], [], float(difference), ())
