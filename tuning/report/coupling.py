"""Whether the two planes' loops are stable together, on a ring that couples them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError, NoDesignError, about
from symfb.plant import Interconnection
from symfb.response import Coupling, Response
from symfb.stability import certify_interconnection
from symfb.stage import period
from tuning.analysis.linalg import spectral_radius
from tuning.analysis.whole import Whole, highest, thinned
from tuning.report.grades import Grade
from tuning.stages.ring import Ring, certify_on
from tuning.tuner import tune

_AMPLE = 2.0
_PLENTY = 100.0


@dataclass(frozen=True)
class Coupled:
    """See docs/reference/figures.md. `assumed` is true if no other design was given."""

    stable: bool
    size: float
    margin: float
    assumed: bool
    other_stable: bool = True

    @property
    def grade(self) -> Grade:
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


def coupled(ring: Ring, other: Design | None = None) -> tuple[Coupled | None, list[str]]:
    """For a plane that is stable alone, with notes. It is None where it cannot be worked out."""
    design = ring.design
    blocks = [one.coupling for one in ring.responses[: -1 if design.rf else None]]
    if other:
        _check_pair(design, other)
    given = [one for at, one in enumerate(blocks) if one and (at in ring.plants or not ring.plants)]
    if not any(one.to_other.any() or one.from_other.any() for one in given):
        lack = f"{ring.source or 'the design'} has no cross-plane blocks, so coupling is not tested"
        return None, [lack] * bool(other)
    try:
        partner = other or _assumed(design, blocks)
    except (InputError, NoDesignError) as error:
        return None, [f"coupling is not tested, for no loop of the other plane fits: {error}"]
    theirs, from_other, notes = _other_plane(design, partner, blocks)
    to_other = _side_by_side(design, [*map(_to_other, blocks)], len(theirs))
    from_other[ring.absent_bpms], to_other[:, ring.absent_correctors] = 0, 0
    names = design.actuators.stage_names
    notes += [_unknown(name) for name, one in zip(names, blocks, strict=False) if not one]

    planes = design.stages, partner.stages
    loops = Whole(planes[0], ring.matrix), Whole(planes[1], theirs)
    crossing = (
        loops[0].weighted(from_other[:, partner.actuators.used]),
        loops[1].weighted(to_other[:, design.actuators.used]),
    )
    # This way round, the planes' units and weights cancel.
    shares = (
        np.linalg.norm(a) / np.linalg.norm(b.plant) for a, b in zip(crossing, loops, strict=True)
    )
    result = Coupled(False, math.sqrt(math.prod(shares)), math.nan, assumed=not other)
    if other and not certify_on(planes[1], theirs).stable:
        return replace(result, other_stable=False), notes
    if not result.size:
        return replace(result, stable=True, margin=math.inf), notes
    plant = np.block([[ring.matrix, from_other], [to_other, theirs]])
    dynamics = [stage.dynamics for plane in planes for stage in plane]
    if not certify_interconnection(Interconnection(planes, plant, dynamics)).stable:
        return result, notes
    return replace(result, stable=True, margin=_margin(loops, crossing)), notes


def _margin(loops: tuple[Whole, Whole], crossing: tuple[Floats, Floats]) -> float:
    """An orbit goes to the other plane and back. If each such trip shrinks it, all is stable."""

    def trip(hz: float) -> float:
        there = crossing[1] @ loops[0].fields(hz)
        back = crossing[0] @ loops[1].fields(hz)
        return spectral_radius(back @ there)

    hz = thinned(loops[0].hz, loops[1].hz)
    top = highest(trip, hz, np.array([*map(trip, hz)])).value
    return 1 / math.sqrt(top) if top else math.inf


def _check_pair(design: Design, other: Design) -> None:
    own = design.response
    theirs = other.response
    with about("the other plane's design"):
        if own.plane and own.plane == theirs.plane:
            raise InputError(f"is for the {own.plane} plane too")
        for ours, unit in ((own.orbit_unit, theirs.orbit_unit), (own.kick_unit, theirs.kick_unit)):
            if ours and unit and ours.lower() != unit.lower():
                raise InputError(f"is in {unit[:30]}, and this one in {ours[:30]}")
        stages = sorted((*design.stages, *other.stages), key=lambda stage: stage.loop.sample_hz)
        for slower, faster in pairwise(stages):
            period(slower.loop, faster.loop)


def _assumed(design: Design, blocks: Sequence[Coupling | None]) -> Design:
    """Each array whose blocks are known has a dense twin there."""
    below = None
    for layer, block in reversed(list(zip(design.stages, blocks, strict=False))):
        if block:
            below = tune(
                Response(block.other, source="the other plane"),
                "dense",
                loop=layer.alone.loop,
                regularisation=layer.regularisation,
                modes=layer.modes and min(layer.modes, *block.other.shape),
                over=below,
                washout_hz=(layer.loop.washout_hz or None) if below else None,
            )
    assert below
    return below


def _other_plane(
    design: Design, other: Design, blocks: Sequence[Coupling | None]
) -> tuple[Floats, Floats, list[str]]:
    """What its actuators do there and here. Each array takes the blocks that are nearest to it."""
    left = [one for one in blocks if one]
    there = []
    here = []
    notes = []
    for stage, name in zip(other.stages, other.actuators.stage_names, strict=True):
        own = stage.response
        alike = [one for one in left if one.other.shape == own.matrix.shape and not stage.is_rf]
        if alike:
            block = min(alike, key=lambda one: np.nansum((one.other - own.matrix) ** 2))
            left.remove(block)
        there.append(block.other if alike else own.matrix)
        here.append(block.from_other if alike else _to_other(own.coupling))
        if here[-1] is None and not stage.is_rf:
            notes.append(_unknown(f"{name} of the other plane"))
    if len(left) == sum(map(bool, blocks)):
        bpms, correctors = left[0].other.shape
        raise InputError(
            f"the other plane is {bpms} x {correctors} in the matrix, and "
            f"{other.response.bpms} x {other.response.correctors} in its design"
        )
    bpms = other.response.bpms, design.response.bpms
    return _side_by_side(other, there, bpms[0]), _side_by_side(other, here, bpms[1]), notes


def _side_by_side(design: Design, blocks: Sequence[Floats | None], bpms: int) -> Floats:
    """With zeros for what is not known."""
    joined = np.zeros((bpms, design.actuators.count))
    for block, span in zip(blocks, design.actuators.spans, strict=False):
        if block is not None and len(block) != bpms:
            raise InputError(f"a cross-plane block is for {len(block)} BPMs, and not {bpms}")
        joined[:, span] = 0 if block is None else np.where(np.isfinite(block), block, 0)
    return joined


def _to_other(blocks: Coupling | None) -> Floats | None:
    return blocks.to_other if blocks else None


def _unknown(name: str) -> str:
    return f"the stage {name} has no cross-plane blocks, which are taken to be zero"
