"""How the steps of several stages make one, as plain values that LLVM's IR and C are written from.

In each frame, the stages whose turn it is step from the fastest on. Before one does, the *fields*
of the stage above it are worked out: how far its modelled magnets stand from their operating point,
or zero while it is open. An array then reads the orbit less the effect of those fields. The RF
reads the orbit and all fields, and its gain holds the cross terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symfb.design import Actuators
from symfb.gain import Gain
from symfb.kernel.copies import plan_copies
from symfb.kernel.precision import Precision
from symfb.kernel.program import Run, Span
from symfb.kernel.workspace import Workspace
from symfb.placement import EMPTY, Placement
from symfb.stage import Stage

ROOM_FOR_FIELDS = 1e3  # in the reading's limit, for slower stages read them too
RF_FLAGS = 16  # times the RF's own `limited`, for it is often at its step limit with good reason


@dataclass(frozen=True)
class Member:
    """A stage, with its places in the cascade's variables."""

    period: int
    reading: int
    fields: Span  # of the correctors in use, padded
    kicks: Span
    has_effect: bool
    is_rf: bool


@dataclass(frozen=True)
class Cascade:
    precision: Precision
    lanes: int
    bpms: int
    reads: tuple[Run, ...]
    orbit: Span  # as it was read, with zeros for the BPMs that are set aside
    members: tuple[Member, ...]
    output: Span
    variables: int


class Gains(NamedTuple):
    """A stage's gain on its `reading`, and its effect on its `fields`."""

    own: Gain
    effect: Gain | None


def plan_cascade(
    stages: Sequence[Stage], lanes: int, precision: Precision
) -> tuple[Cascade, list[Gains]]:
    workspace, actuators, bpms = Workspace(lanes), Actuators(stages), stages[0].gain.bpms
    orbit = workspace.span(bpms.devices)
    fields = [workspace.span(len(stage.gain.correctors.used)) for stage in stages]
    output = Span(workspace.reserve(actuators.count), actuators.count)
    members, gains = [], []
    for index, (stage, span) in enumerate(zip(stages, actuators.spans, strict=True)):
        reading = workspace.reserve(bpms.devices) if index and not stage.is_rf else orbit.start
        kicks = Span(output.start + span.start, stage.response.correctors)
        period, has_effect = actuators.periods[index], stage.effect is not None
        members.append(Member(period, reading, fields[index], kicks, has_effect, stage.is_rf))
        own = _with_cross_terms(stages, fields) if stage.is_rf else stage.gain
        gains.append(Gains(own, stage.effect and _on_packed(stage.effect)))
    reads = plan_copies(bpms.used, orbit.start + bpms.used, bpms.devices, lanes)
    cascade = Cascade(
        precision, lanes, bpms.devices, reads, orbit, tuple(members), output, workspace.variables
    )
    return cascade, gains


def _with_cross_terms(stages: Sequence[Stage], fields: Sequence[Span]) -> Gain:
    *arrays, rf = stages
    row = np.zeros((1, fields[-1].start))
    row[:, : rf.response.bpms] = rf.gain.matrix()
    for stage, span in zip(arrays, fields, strict=False):
        used = np.sort(stage.gain.correctors.used)
        row[:, span.start :][:, : len(used)] = -rf.cross_term(stage)[:, used]
    return Gain.from_matrix(row)


def _on_packed(effect: Gain) -> Gain:
    """It reads only the correctors in use, in their own order."""
    side = effect.bpms
    used = np.sort(side.used)
    slots = np.where(side.slots == EMPTY, EMPTY, np.searchsorted(used, side.slots))
    weights = None if side.weights is None else side.weights[used]
    packed = Placement(len(used), slots, np.searchsorted(used, side.border), weights)
    return replace(effect, placements=(packed, effect.correctors))
