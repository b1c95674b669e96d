"""The latest moves of the beam, and what it takes to undo each."""

from collections import deque
from dataclasses import replace

import numpy as np

from ioc.devices import used
from ioc.supervisor.status import PastMove, Settings
from symfb.arrays import Floats
from symfb.design import Design

_KEPT = 20
_STEERING = (
    *("reference", "reference_name", "unreferenced", "follow_golden"),
    *("bumps", "bump_names", "kick_limit"),
)


def beam_shift(design: Design, change: Floats) -> float:
    """Return the largest move that the matrix predicts at a BPM in use for this change."""
    if design.is_unmeasured:
        return np.nan
    orbit = np.nan_to_num(design.actuators.response.matrix) @ np.nan_to_num(change)
    return float(np.abs(orbit[used(design, "bpms")]).max())


class MoveHistory:
    """The last move of the correctors, and the changes of the reference that have followed it.

    Undoing never reaches past a move of the correctors, so a second try cannot go further back.
    """

    def __init__(self) -> None:
        self._moves = deque[PastMove](maxlen=_KEPT)

    @property
    def last(self) -> PastMove | None:
        return self._moves[-1] if self._moves else None

    def forget(self) -> None:
        """The moves so far no longer fit the ring."""
        self._moves.clear()

    def note_kicks(self, move: PastMove) -> None:
        self.forget()
        self._moves.append(move)

    def note_settings(self, move: PastMove, before: Settings, after: Settings) -> None:
        """Keep a change of the settings, with the earlier value of each field that it changed."""
        earlier = {
            name: getattr(before, name)
            for name in _STEERING
            if not np.array_equal(getattr(before, name), getattr(after, name))
        }
        if earlier:
            self._moves.append(replace(move, settings=earlier))

    def note_undone(self) -> None:
        if self._moves[-1].settings:
            self._moves.pop()
