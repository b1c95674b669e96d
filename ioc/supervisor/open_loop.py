"""What operators can do with the correctors while the loop is open."""

import numpy as np
from numpy.typing import ArrayLike

from ioc.core import Activity
from ioc.devices import Mask, naming
from ioc.faults import Code, Fault, RefusedError
from ioc.limits import Bounds, Limits, Mode
from ioc.supervisor.measurement import Measurement
from ioc.supervisor.moves import Move
from ioc.supervisor.ring_view import RingView
from ioc.supervisor.status import Measuring, Preview, Settings
from symfb.arrays import Floats, finite_vector, rms
from symfb.errors import InputError

_PREVIEW_SECONDS = 60.0


class OpenLoop:
    """At most one move is under way. The supervisor has checked that the state allows it."""

    def __init__(self, ring: RingView, limits: Limits, mode: Mode) -> None:
        design = ring.core.controller.design
        self._ring, self._limits, self._mode = ring, limits, mode
        self._response, self._loop, self._delay = (
            design.actuators.response,
            design.loop,
            design.loop.whole_delay,
        )
        between_writes = float(ring.core.correctors["write_seconds"].max())
        self._patience = max(limits.hold_seconds, 2 * ring.core.stale_seconds) + between_writes
        self.move: Move | None = None
        self.preview: Preview | None = None
        self.failure: Fault | None = None
        self._measured = Measuring()

    @property
    def measurement(self) -> Measurement | None:
        return self.move if isinstance(self.move, Measurement) else None

    @property
    def busy(self) -> Fault | None:
        return Fault(Code.MEASURING if self.measurement else Code.MOVING) if self.move else None

    @property
    def measuring(self) -> Measuring:
        return self.measurement.status() if self.measurement else self._measured

    def bounds(self, settings: Settings) -> Bounds:
        return self._limits.bounds(self._response.correctors, settings.kick_limit)

    def allow_for_delay(self, frames: int, now: float) -> None:
        self._delay = max(self._loop.whole_delay, frames)
        if self.measurement and frames > self.measurement.longest_delay:
            self.measurement.stop(Fault(Code.LONGER_DELAY, (frames,)), now)

    def set_kicks(self, values: ArrayLike, settings: Settings, now: float) -> None:
        ring, reported = self._ring, self._ring.seen.reported
        kicks = finite_vector(values, len(reported), "the kicks")
        if self.measurement:
            raise RefusedError(Fault(Code.MEASURING), self._response)
        move = Move(ring, kicks, now, self._patience)
        written = ring.written_with(move.touched)
        self.bounds(settings).check(kicks, written, "kick")
        unframed = ring.frame_fault(now) if self._mode.datagram_stages else None
        if fault := unframed or ring.setpoint_fault(written):
            raise RefusedError(fault, self._response)
        beyond = np.abs(reported - self._limits.bounds(len(kicks)).clip(reported))
        if (far := written & (beyond > ring.seen.correctors["step_limit"])).any():
            raise InputError(
                f"{naming('corrector', self._response.corrector_names, far)} stands more than a "
                "step past the hard limit: bring it back through its own PV"
            )
        self._begin(move, now)

    def go_back(self, kicks: Floats, among: Mask, settings: Settings, now: float) -> bool:
        """Take these correctors back to earlier kicks. Returns whether that moves any."""
        present = self._ring.kicks(now)
        target = np.where(among & np.isfinite(kicks), self.bounds(settings).clip(kicks), present)
        if moves := bool(self._limits.differ(target, present).any()):
            self.set_kicks(target, settings, now)
        return moves

    def apply_preview(self, settings: Settings, now: float) -> None:
        preview, seen, used = self.preview, self._ring.seen, self._ring.used_bpms
        if preview is None:
            raise InputError("there is no preview that still holds: write 1 to Preview-Cmd first")
        drift = rms((seen.orbit - preview.seen)[used])
        error = rms((preview.seen - settings.target)[used])
        if (
            self._limits.differ(seen.reported, preview.start).any()
            or drift > max(error, self._limits.growth_floor) / 2
            or now - preview.time > _PREVIEW_SECONDS
        ):
            raise InputError("the preview is out of date: write 1 to Preview-Cmd again")
        target = self.bounds(settings).clip(preview.start + preview.change)  # for rounding only
        self.set_kicks(np.where(self._ring.watched, target, preview.start), settings, now)

    def measure(self, settings: Settings, now: float) -> None:
        if self._mode.lock_step:
            raise InputError("a measurement needs a ring on its own clock")
        self._begin(
            Measurement(self._ring, self._delay, settings, self._limits, now, self._patience),
            now,
        )

    def proceed(self, now: float) -> None:
        move, ring = self.move, self._ring
        if move and not move.done:
            move.proceed(now)
        if move and move.done:
            self._measured, self.failure, self.move = self.measuring, move.failure, None
            ring.watch(ring.used_correctors)

    def needs_a_push(self, now: float) -> bool:
        """Writes follow frames where there are any, so that they show the loop's delay."""
        head = self._ring.seen.head
        # A datagram answers a frame, so none is sent without one.
        untimed = self._ring.frames_stale(now) and not self._mode.datagram_stages
        untimed |= self._mode.lock_step
        due = now - head.step_time >= 1 / self._loop.sample_hz
        return bool(head.activity == Activity.MOVING and untimed and due)

    def _begin(self, move: Move, now: float) -> None:
        ring, core = self._ring, self._ring.core
        with core.between_frames():
            if ring.echo_is_due(now):
                core.adopt(~ring.watched)
                ring.watch(move.touched | ring.watched)
            else:
                ring.watch(move.touched)
                core.forget_writes(now)
            self.move, self.preview, self.failure = move, None, None
            move.begin(now)
