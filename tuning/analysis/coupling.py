"""The loops of both planes together, on a ring whose matrix has cross-plane blocks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from symfb.arrays import Floats
from symfb.design import Actuators
from symfb.errors import InputError, about
from symfb.gain import Gain
from symfb.plant import Interconnection, Plant
from symfb.response import Coupling, Response
from symfb.stability import certify, certify_interconnection
from symfb.stage import Stage, period
from tuning.analysis.figures import Analysed, Grade, figure
from tuning.analysis.frequency_response import FrequencyResponse, highest, thinned
from tuning.analysis.gains import dense_gain
from tuning.analysis.linalg import spectral_radius
from tuning.analysis.sweep import Highest
from tuning.selection import select

_AMPLE = 2.0
_PLENTY = 100.0


class BothPlanes(Analysed):
    """One plane's stages, which are stable alone on the plant, with those of the other plane.

    Args:
        stages: This plane's.
        plant: Its responses hold the cross-plane blocks.
        other: The other plane's stages. Without them, a dense loop with the same settings is
            assumed there.

    Attributes:
        notes: Which blocks are not known.
    """

    def __init__(
        self, stages: Sequence[Stage], plant: Plant, other: Sequence[Stage] | None = None
    ) -> None:
        blocks = _blocks(stages, plant)
        if other:
            _check_pair(stages, other)
        self._is_assumed = not other
        self._planes = stages, other or _assumed(stages, blocks)
        theirs, self._from_other, self.notes = _other_plane(*self._planes, blocks)
        self._to_other = _side_by_side(stages, [*map(_to_other, blocks)], len(theirs))
        self._from_other[plant.absent_bpms] = 0
        self._to_other[:, ~plant.matrix.any(axis=0)] = 0
        names = Actuators(stages).stage_names
        self.notes += [_unknown(name) for name, one in zip(names, blocks, strict=False) if not one]
        self._plants = plant, Plant.of(self._planes[1]).with_matrix(theirs)

    @classmethod
    def of(
        cls, stages: Sequence[Stage], plant: Plant, other: Sequence[Stage] | None = None
    ) -> "BothPlanes | None":
        """Return None if no matrix that the plant brings couples the planes."""
        blocks = _blocks(stages, plant)
        changed = plant.changed(stages)
        given = [one for at, one in enumerate(blocks) if one and (at in changed or not changed)]
        is_coupled = any(one.to_other.any() or one.from_other.any() for one in given)
        return cls(stages, plant, other) if is_coupled else None

    @figure()
    def stable(self) -> bool:
        if not self.other_stable:
            return False
        return not self.size or certify_interconnection(self._joined).stable

    @figure()
    def size(self) -> float:
        """A geometric mean, in which the planes' units cancel."""
        pairs = zip(self._crossing, self._alone, strict=True)
        shares = (np.linalg.norm(one) / np.linalg.norm(own.joined.response) for one, own in pairs)
        return math.sqrt(math.prod(shares))

    @figure()
    def margin(self) -> float:
        """An orbit goes to the other plane and back. If each trip shrinks it, all is stable."""
        if not self.stable:
            return math.nan
        ours, theirs = self._alone
        from_other, to_other = self._crossing

        def trip(hz: float) -> float:
            return spectral_radius(from_other @ theirs.fields(hz, to_other @ ours.fields(hz)))

        hz = thinned(ours.hz, theirs.hz)
        top = highest(trip, hz, np.array([*map(trip, hz)])).value if self.size else 0
        return 1 / math.sqrt(top) if top else math.inf

    @figure()
    def assumed(self) -> bool:
        return self._is_assumed

    @figure()
    def other_stable(self) -> bool:
        return certify(self._planes[1], self._plants[1]).stable

    @cached_property
    def peak(self) -> Highest:
        """The sensitivity's, if the planes are stable together."""
        return FrequencyResponse(self._joined).peak()

    @property
    def overall_grade(self) -> Grade:
        # The margin is only a lower bound, so a stable pair is never poor.
        return "good" if self.margin >= _AMPLE else "caution" if self.stable else "poor"

    @property
    def text(self) -> str:
        other = "an assumed dense loop with the same settings" if self.assumed else "its design"
        start = f"with the other plane closed by {other}, and {self.size:.1%} of coupling"
        if not self.other_stable:
            return f"{start}, that plane is unstable even alone"
        if not self.stable:
            return f"{start}, the two planes are unstable together"
        if self.margin <= 1:
            return f"{start}, the planes are stable together, but no margin can be shown"
        times = math.floor(10 * min(self.margin, _PLENTY)) / 10
        return f"{start}, the planes are stable together, and bear at least {times:g} times as much"

    @cached_property
    def _joined(self) -> Interconnection:
        ours, theirs = self._plants
        matrix = np.block([[ours.matrix, self._from_other], [self._to_other, theirs.matrix]])
        return Interconnection(self._planes, matrix, (*ours.dynamics, *theirs.dynamics))

    @cached_property
    def _alone(self) -> list[FrequencyResponse]:
        return list(map(FrequencyResponse.of, self._planes, self._plants))

    @property
    def _crossing(self) -> tuple[Floats, Floats]:
        """The blocks from the other plane and to it, over the devices in use."""
        ours, theirs = (one.joined for one in self._alone)
        return (
            self._from_other[np.ix_(ours.bpms, theirs.actuators)],
            self._to_other[np.ix_(theirs.bpms, ours.actuators)],
        )


def _blocks(stages: Sequence[Stage], plant: Plant) -> list[Coupling | None]:
    return [one.coupling for one, own in zip(plant.responses, stages, strict=True) if not own.is_rf]


def _check_pair(ours: Sequence[Stage], theirs: Sequence[Stage]) -> None:
    own, other = ours[0].response, theirs[0].response
    with about("the other plane's design"):
        if own.plane and own.plane == other.plane:
            raise InputError(f"is for the {own.plane} plane too")
        for here, there in ((own.orbit_unit, other.orbit_unit), (own.kick_unit, other.kick_unit)):
            if here and there and here.lower() != there.lower():
                raise InputError(f"is in {there[:30]}, and this one in {here[:30]}")
        stages = sorted((*ours, *theirs), key=lambda stage: stage.loop.sample_hz)
        for slower, faster in pairwise(stages):
            period(slower.loop, faster.loop)


def _assumed(stages: Sequence[Stage], blocks: Sequence[Coupling | None]) -> list[Stage]:
    """Return a dense array in the other plane for each of ours whose blocks are known."""
    known = [
        (stage, Response(one.other)) for stage, one in zip(stages, blocks, strict=False) if one
    ]
    dead = {bpm for _, response in known for bpm in select(response).bpms.set_aside}
    arrays = []
    for stage, response in known:
        selection = select(response, dead)
        with about("the other plane"):
            selection.check_usable()
        dense = dense_gain(selection.matrix, stage.regularisation, stage.modes)
        array = Stage(response, selection.place(Gain.from_matrix(dense)), stage.alone.loop)
        is_slowest = stage is known[-1][0]
        arrays.append(array if is_slowest else array.over(stage.loop.washout_hz))
    return arrays


def _other_plane(
    ours: Sequence[Stage], theirs: Sequence[Stage], blocks: Sequence[Coupling | None]
) -> tuple[Floats, Floats, list[str]]:
    """Return what its actuators do there and here. Each array takes the blocks nearest to it."""
    left = [one for one in blocks if one]
    there = []
    here = []
    notes = []
    for stage, name in zip(theirs, Actuators(theirs).stage_names, strict=True):
        own = stage.response
        alike = [one for one in left if one.other.shape == own.matrix.shape and not stage.is_rf]
        if alike:
            block = min(alike, key=lambda one: np.nansum((one.other - own.matrix) ** 2))
            left.remove(block)
            own = replace(own, matrix=block.other)
        there.append(own.matrix)
        here.append(block.from_other if alike else _to_other(own.coupling))
        if here[-1] is None and not stage.is_rf:
            notes.append(_unknown(f"{name} of the other plane"))
    first = theirs[0].response
    if len(left) == sum(map(bool, blocks)):
        bpms, correctors = left[0].other.shape
        raise InputError(
            f"the other plane is {bpms} x {correctors} in the matrix, and "
            f"{first.bpms} x {first.correctors} in its design"
        )
    in_its_plane = _side_by_side(theirs, there, first.bpms)
    return in_its_plane, _side_by_side(theirs, here, ours[0].response.bpms), notes


def _side_by_side(stages: Sequence[Stage], blocks: Sequence[Floats | None], bpms: int) -> Floats:
    """Join the stages' blocks, with zeros for what is not known."""
    actuators = Actuators(stages)
    joined = np.zeros((bpms, actuators.count))
    for block, span in zip(blocks, actuators.spans, strict=False):
        if block is not None and len(block) != bpms:
            raise InputError(f"a cross-plane block is for {len(block)} BPMs, and not {bpms}")
        joined[:, span] = 0 if block is None else np.where(np.isfinite(block), block, 0)
    return joined


def _to_other(blocks: Coupling | None) -> Floats | None:
    return blocks.to_other if blocks else None


def _unknown(name: str) -> str:
    return f"the stage {name} has no cross-plane blocks, which are taken to be zero"
