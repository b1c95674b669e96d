"""What operators can do with the correctors while the loop is open: move, step and measure."""

import numpy as np
from numpy.typing import ArrayLike

from ioc.devices import Mask, naming
from ioc.faults import Code, Fault, RefusedError
from ioc.limits import Bounds
from ioc.realtime.layout import Activity
from ioc.supervisor.excitation import Plan, SineMeasurement
from ioc.supervisor.measurement import BipolarMeasurement, Measurement
from ioc.supervisor.moves import Move
from ioc.supervisor.ring import RingView
from ioc.supervisor.status import Measuring, Preview, Settings
from symfb.arrays import Floats, finite_vector, rms
from symfb.errors import InputError
from symfb.limits import nearest_within

_PREVIEW_SECONDS = 60.0


class OpenLoop:
    """At most one move is under way. The supervisor has checked that its state allows one.

    Attributes:
        move: The one under way.
        failure: Why the last one failed.
        preview: A single step that an operator may apply.
    """

    def __init__(self, ring: RingView) -> None:
        self.move: Move | None = None
        self.failure: Fault | None = None
        self.preview: Preview | None = None
        self._ring = ring
        self._limits = ring.core.limits
        self._response = ring.core.design.actuators.response
        self._last_measuring = Measuring()

    @property
    def measurement(self) -> Measurement | None:
        return self.move if isinstance(self.move, Measurement) else None

    @property
    def busy(self) -> Fault | None:
        return Fault(Code.MEASURING if self.measurement else Code.MOVING) if self.move else None

    @property
    def measuring(self) -> Measuring:
        return self.measurement.status() if self.measurement else self._last_measuring

    def bounds(self, settings: Settings) -> Bounds:
        return self._limits.bounds(self._response.correctors, settings.kick_limit)

    def set_kicks(self, values: ArrayLike, settings: Settings, now: float) -> None:
        """Start a move of all actuators to these kicks, in place of any move under way."""
        ring, reported = self._ring, self._ring.snapshot.reported
        kicks = finite_vector(values, len(reported), "the kicks")
        if self.measurement:
            raise RefusedError(Fault(Code.MEASURING), self._response)
        move = Move(ring, kicks, now)
        written = ring.written_with(move.touched)
        self.bounds(settings).check(kicks, written, "kick")
        no_frames = ring.frame_fault(now) if ring.core.mode.datagram_stages else None
        if fault := no_frames or ring.setpoint_fault(written):
            raise RefusedError(fault, self._response)
        beyond = np.abs(reported - self._limits.bounds(len(kicks)).clip(reported))
        if (far := written & (beyond > ring.snapshot.correctors["step_limit"])).any():
            raise InputError(
                f"{naming('corrector', self._response.corrector_names, far)} stands more than a "
                "step past the hard limit: bring it back through its own PV"
            )
        self._begin(move, now)

    def go_back(self, kicks: Floats, among: Mask, settings: Settings, now: float) -> bool:
        """Take these correctors back to earlier kicks. Return whether that moves any."""
        present = self._ring.kicks(now)
        target = np.where(among & np.isfinite(kicks), self.bounds(settings).clip(kicks), present)
        if moves := bool(self._limits.differ(target, present).any()):
            self.set_kicks(target, settings, now)
        return moves

    def make_preview(self, settings: Settings, now: float) -> None:
        """Work out one step of the slowest array: −K y times the step fraction, within limits."""
        design, snapshot = self._ring.core.design, self._ring.snapshot
        stage, span = design.slowest_array, design.slowest_span
        bpms, correctors = stage.gain.bpms.used, stage.gain.correctors.used
        orbit, kicks = snapshot.orbit, snapshot.reported
        low, high = self.bounds(settings)
        error = (orbit - settings.target)[bpms]
        wanted = kicks[span] - settings.step_fraction * (stage.gain.matrix()[:, bpms] @ error)
        change = np.zeros(len(kicks))
        change[span] = nearest_within(stage, wanted, low[span], high[span]) - kicks[span]
        expected = orbit.copy()
        expected[bpms] += stage.response.matrix[np.ix_(bpms, correctors)] @ change[span][correctors]
        expected_rms = rms((expected - settings.target)[bpms])
        self.preview = Preview(orbit, kicks, change, expected, expected_rms, now)

    def apply_preview(self, settings: Settings, now: float) -> None:
        preview, snapshot, used = self.preview, self._ring.snapshot, self._ring.used_bpms
        if preview is None:
            raise InputError("there is no preview that still holds: write 1 to Preview-Cmd first")
        drift = rms((snapshot.orbit - preview.start_orbit)[used])
        error = rms((preview.start_orbit - settings.target)[used])
        if (
            self._limits.differ(snapshot.reported, preview.start).any()
            or drift > max(error, self._limits.growth_floor) / 2
            or now - preview.time > _PREVIEW_SECONDS
        ):
            raise InputError("the preview is out of date: write 1 to Preview-Cmd again")
        target = self.bounds(settings).clip(preview.start + preview.change)  # for rounding only
        self.set_kicks(np.where(self._ring.watched, target, preview.start), settings, now)

    def measure(self, plan: Plan, settings: Settings, now: float) -> None:
        """Play these sines, or with none, kick one corrector at a time."""
        ring = self._ring
        if plan:
            self._begin(SineMeasurement(ring, plan, settings, now), now)
        else:
            self._begin(BipolarMeasurement(ring, settings, now), now)

    def proceed(self, now: float, new_frames: int) -> None:
        """Follow the move that is under way."""
        move, ring = self.move, self._ring
        if move and not move.done:
            move.proceed(now)
        if move and move.done:
            self._last_measuring = self.measuring
            self.failure = move.failure
            self.move = None
            ring.watch(ring.used_correctors)
        if (new_frames and ring.core.mode.clock.awaits_answers) or self._no_frame_will_do_it(now):
            ring.core.step(now)

    def _no_frame_will_do_it(self, now: float) -> bool:
        """Whether a write is due. As a rule they answer frames, so that they show the delay."""
        ring, core = self._ring, self._ring.core
        # A datagram carries a frame's counter, so none is sent without a frame.
        no_frames = ring.frames_stale(now) and not core.mode.datagram_stages
        due = now - ring.snapshot.writes.sent_time >= 1 / core.design.loop.sample_hz
        moving = ring.snapshot.control.activity == Activity.MOVING
        return bool(moving and due and (no_frames or core.mode.clock.ring_waits))

    def _begin(self, move: Move, now: float) -> None:
        ring, core = self._ring, self._ring.core
        with core.editing():
            if ring.echo_is_due(now):
                core.adopt(~ring.watched)
                ring.watch(move.touched | ring.watched)
            else:
                ring.watch(move.touched)
                core.forget_writes(now)
            self.move = move
            self.preview = self.failure = None
            move.begin(now)
