"""The latest moves of the beam, and what it takes to undo each."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ioc.devices import used
from ioc.supervisor.status import PastMove, Settings
from symfb.arrays import Floats
from symfb.design import Design
from symfb.loop import Loop

SETTLING_RESPONSES = 3.0  # of the loop, after which the beam has followed a ramp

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
        self._steady_since = math.inf

    @property
    def last(self) -> PastMove | None:
        return self._moves[-1] if self._moves else None

    @property
    def is_under_way(self) -> bool:
        """Whether the loop has yet to complete the last change of the reference."""
        move = self.last
        return bool(move and move.settings and move.kicks is not None and move.kicks_after is None)

    def follow(self, kicks: Floats, loop: Loop, now: float, *, is_steady: bool) -> None:
        """Complete that change once the loop has been closed, with no ramp, for long enough."""
        self._steady_since = min(self._steady_since, now) if is_steady else math.inf
        if now - self._steady_since > SETTLING_RESPONSES * loop.response_seconds:
            self._complete(kicks)

    def _complete(self, kicks: Floats) -> None:
        self._moves[-1] = replace(self._moves[-1], kicks_after=kicks)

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
            if self.is_under_way and move.kicks is not None:
                self._complete(move.kicks)
            self._steady_since = math.inf
            self._moves.append(replace(move, settings=earlier))

    def note_undone(self, *, by_the_loop: bool) -> None:
        if self._moves[-1].settings:
            undone = self._moves.pop()
            # The loop now goes on to complete a change that this one had cut short.
            if by_the_loop and self.last and self.last.kicks_after is undone.kicks:
                self._moves[-1] = replace(self.last, kicks_after=None)
                self._steady_since = math.inf
