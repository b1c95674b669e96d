"""A move of the correctors while the loop is open."""

import numpy as np

from ioc.devices import Mask
from ioc.faults import Code, Fault
from ioc.realtime.layout import Activity
from ioc.supervisor.ring import RingView
from symfb.arrays import Floats


class Move:
    """The core goes to a target in a straight line. The move ends when the ring confirms that.

    Attributes:
        target: The kicks at its end.
        touched: The correctors that it moves.
        done: Whether it has ended.
        failure: Why it has not reached its target.
    """

    def __init__(self, ring: RingView, target: Floats, now: float) -> None:
        core = ring.core
        self.touched: Mask = target != ring.kicks(now)
        self.done = False
        self.failure: Fault | None = None
        self._ring = ring
        self.target = target
        self._progress_time = now
        between_writes = float(ring.snapshot.correctors["write_seconds"].max())
        self._patience = max(core.limits.hold_seconds, 2 * core.stale_seconds) + between_writes

    def begin(self, now: float) -> None:
        self._aim(self.target, now)

    def proceed(self, now: float) -> None:
        if self._has_arrived:
            self.done = True
        elif self._waited(now) > self._patience:
            self.stop(Fault(Code.MOVE_UNCONFIRMED, cause=self._ring.echo_fault()), now)

    def stop(self, reason: Fault, now: float) -> None:
        self._halt()
        self.done = True
        self.failure = reason

    def disturb(self, reason: Fault, now: float) -> None:
        """The correctors may not be where this move believes them to be."""
        self.stop(reason, now)

    def go_on_without(self, actuators: Mask, now: float) -> bool:
        """Leave these actuators where they are. Return False if no others are moving."""
        ring, others = self._ring, self.touched & ~actuators
        if not others.any():
            return False
        with ring.core.editing() as shadow:
            self.touched = others
            ring.watch(others)
            ring.core.adopt(actuators)
            self._aim(np.where(actuators, shadow.correctors["commanded"], self.target), now)
        return True

    @property
    def _has_arrived(self) -> bool:
        control, writes = self._ring.snapshot.control, self._ring.snapshot.writes
        return not (control.activity or control.pending or writes.unconfirmed)

    def _waited(self, now: float) -> float:
        return now - max(self._progress_time, float(self._ring.snapshot.writes.sent_time))

    def _aim(self, target: Floats, now: float) -> None:
        self.target = target
        self._progress_time = now
        with self._ring.core.editing() as shadow:
            shadow.correctors["target"] = target
            self._ring.core.set("control", activity=Activity.MOVING)
        self._ring.refresh()

    def _halt(self) -> None:
        self._ring.core.set("control", activity=Activity.IDLE)
