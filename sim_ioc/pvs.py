"""The simulated ring's PVs: a plane's, the RF's, and those that the planes have in common."""

import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any

import caproto
import numpy as np
from caproto import AccessRights

from sim_ioc.datagrams import Sender
from sim_ioc.faults import Faults
from sim_ioc.ring import Ring
from sim_ioc.shortcuts import post_directly
from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError

log = logging.getLogger(__name__)

_KEPT_UPDATES = 200  # for each monitor of a slow client
_UNIT_LENGTH = 7
_EPICS_EPOCH_NS = 631_152_000 * 10**9
_FULL_CURRENT_MA = 250.0

_FAULTS = {
    "DeadBpm-SP": "dead_bpm",
    "StuckBpm-SP": "stuck_bpm",
    "NanBpm-SP": "nan_bpm",
    "StuckCorr-SP": "stuck_corrector",
    "ReversedCorr-SP": "reversed_corrector",
    "ExtraDelay-SP": "extra_delay",
    "OrbitStep-SP": "orbit_step_mm",
    "OpticsDrift-SP": "optics_drift_percent",
    "JumpBpm-SP": "jumped_bpm",
    "GlitchBpm-SP": "glitching_bpm",
    "JumpSize-SP": "jump_mm",
    "CreepBpm-SP": "creeping_bpm",
    "CreepRate-SP": "creep_mm_per_second",
    "NoisyStuckBpm-SP": "noisy_stuck_bpm",
    "StuckAt-SP": "stuck_at_mm",
    "BpmStep-SP": "bpm_step_mm",
    "InjectionKick-SP": "injection_mm",
}
_RF_FAULTS = {"Circumference-SP": "circumference_um", "StuckRf-SP": "stuck_rf"}


class Signal(caproto.ChannelDouble):  # type: ignore[misc]
    """One PV. A client's write goes to `act`, which shows the result. Else it is read-only."""

    def __init__(
        self, value: Any, unit: str = "", act: Callable[[Any], Awaitable[None]] | None = None
    ) -> None:
        unit = unit.replace("\N{MICRO SIGN}", "u").encode("ascii", "replace").decode()
        super().__init__(
            value=value,
            units=unit[:_UNIT_LENGTH],
            precision=6,
            max_subscription_backlog=_KEPT_UPDATES,
        )
        self.act = act
        self._context: Any = None
        self._specs: set[Any] = set()

    def check_access(self, hostname: str, username: str) -> Any:
        return AccessRights.READ | AccessRights.WRITE if self.act else AccessRights.READ

    async def subscribe(self, queue: Any, sub_spec: Any, sub: Any) -> None:
        self._context = sub.circuit.context
        self._specs.add(sub_spec)
        await super().subscribe(queue, sub_spec, sub)

    async def unsubscribe(self, queue: Any, sub_spec: Any) -> None:
        self._specs.discard(sub_spec)
        await super().unsubscribe(queue, sub_spec)

    async def show(self, value: Any) -> None:
        if isinstance(value, np.ndarray) and len(value) > 1:
            stamp = divmod(time.time_ns() - _EPICS_EPOCH_NS, 10**9)
            if not self._specs or post_directly(self._context, self._specs, value, stamp):
                self._data["value"] = value
                self._data["timestamp"] = caproto.TimeStamp(*stamp)
                self._content.clear()
                return
        await super().write(value, verify_value=False)

    async def show_if_new(self, value: Any) -> None:
        if np.any(self.value != value):
            await self.show(value)

    async def write(self, value: Any, **_: Any) -> None:
        if self.act:
            try:
                await self.act(np.ravel(value))
            except InputError as error:
                log.warning("refused a write: %s", error)
                raise


async def _on_one(act: Callable[[], Awaitable[None]], values: Any) -> None:
    if (number := _one_number(values)) not in (0, 1):
        raise InputError(f"a command acts on 1, not {number:g}")
    if number:
        await act()


def _one_number(values: Any) -> float:
    if len(values) != 1:
        raise InputError(f"it takes one value, not {len(values)}")
    return float(values[0])


class Plane:
    """The PVs that a plane has, whatever carries its frames."""

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self._faults = _FAULTS | (_RF_FAULTS if ring.has_rf else {})
        self._writes = 0
        response = ring.response
        self._frames = Signal(ring.frame, response.orbit_unit)
        self._kicks = Signal(ring.setpoints, response.kick_unit, self._set_kicks)
        self.signals = {
            "Frame-Mon": self._frames,
            "Kick-SP": self._kicks,
            "Kick-RB": Signal(ring.readbacks, response.kick_unit),
            "KickLow-Mon": Signal(ring.limits[0], response.kick_unit),
            "KickHigh-Mon": Signal(ring.limits[1], response.kick_unit),
            "Beam-Mon": Signal(ring.beam, response.orbit_unit),
            "BeamPeak-Mon": Signal(0.0, response.orbit_unit),
            "Counts-Mon": Signal(self._counts()),
            "DropFrames-SP": Signal(0, act=self._drop),
            **{
                name: Signal(self._fault(name), act=partial(self._set_fault, name))
                for name in self._faults
            },
        }
        if fast := ring.fast:
            self.signals |= {
                "FastKick-SP": Signal(ring.fast_setpoints, fast.kick_unit, self._set_fast_kicks),
                "FastKick-RB": Signal(ring.fast_readbacks, fast.kick_unit),
            }

    async def show_slow_signals(self) -> None:
        await self.signals["Kick-RB"].show(self.ring.readbacks)
        if self.ring.fast:
            await self.signals["FastKick-RB"].show(self.ring.fast_readbacks)
        await self.signals["Counts-Mon"].show(self._counts())
        await self.signals["Beam-Mon"].show(self.ring.beam)
        if peak := self.ring.take_peak():
            await self.signals["BeamPeak-Mon"].show(peak)
        await self.signals["GlitchBpm-SP"].show_if_new(self.ring.faults.glitching_bpm)
        await self.signals["DropFrames-SP"].show_if_new(self.ring.to_drop)

    async def mend(self) -> None:
        self.ring.faults = Faults()
        self.ring.to_drop = 0
        for name in self._faults:
            await self.signals[name].show(self._fault(name))

    def _fault(self, name: str) -> float:
        return float(getattr(self.ring.faults, self._faults[name]))

    def _counts(self) -> Floats:
        """The frames made, the writes taken, and the frames before which no write came."""
        answers, unanswered = self.ring.record[["writes", "unanswered_before"]][0].item()
        return np.array([self.ring.counter, self._writes + answers, unanswered], np.float64)

    async def _set_kicks(self, kicks: Floats) -> None:
        self.ring.set_kicks(kicks)
        await self._kicks.show(self.ring.setpoints)
        await self._written("slow")

    async def _set_fast_kicks(self, kicks: Floats) -> None:
        self.ring.set_fast_kicks(kicks)
        await self.signals["FastKick-SP"].show(self.ring.fast_setpoints)
        await self._written("fast")

    async def _written(self, array: str) -> None:
        self._writes += 1

    async def _set_fault(self, name: str, values: Any) -> None:
        ring = self.ring
        number = _one_number(values)
        ring.faults = ring.faults.changed(self._faults[name], number, ring.response)
        await self.signals[name].show(number)

    async def _drop(self, values: Any) -> None:
        self.ring.to_drop = checks.whole("the frames to drop", _one_number(values), 0, 10**5)
        await self.signals["DropFrames-SP"].show(self.ring.to_drop)


class ChannelPlane(Plane):
    """A plane whose frames are those of `Frame-Mon`.

    Args:
        ring: Its ring.
        lock_step: The array whose writes make the frames, if the clock does not.
    """

    def __init__(self, ring: Ring, lock_step: str | None) -> None:
        super().__init__(ring)
        self._lock_step = "slow" if lock_step and not ring.fast else lock_step
        self._answered = False

    async def advance(self) -> None:
        """Make a frame, and post it unless it is to be dropped."""
        self.ring.advance()
        self.ring.record["unanswered_before"] += not self._answered
        self._answered = False
        if self.ring.to_drop:
            self.ring.to_drop -= 1
        else:
            await self._frames.show(self.ring.frame)

    async def _written(self, array: str) -> None:
        await super()._written(array)
        self._answered = True
        # A dropped frame gets no answer, so the next follows by itself.
        while self._lock_step == array:
            dropping = self.ring.to_drop
            await self.advance()
            if not dropping:
                break


class DatagramPlane(Plane):
    """A plane whose frames a `Sender` makes. The PVs follow, slowly."""

    def __init__(self, sender: Sender, name: str) -> None:
        super().__init__(sender.rings[name])
        self._sender = sender
        self._name = name
        self.signals |= {
            "Answers-Mon": Signal(self._answers()),
            "ClearAnswers-Cmd": Signal(0, act=partial(_on_one, self._clear_answers)),
        }

    async def show_setpoints(self) -> None:
        await self._kicks.show_if_new(self.ring.setpoints)
        if self.ring.fast:
            await self.signals["FastKick-SP"].show_if_new(self.ring.fast_setpoints)

    async def show_slow_signals(self) -> None:
        await super().show_slow_signals()
        await self._frames.show(self.ring.frame)
        await self.signals["Answers-Mon"].show(self._answers())

    def _answers(self) -> Floats:
        return np.array(self._sender.tally(self._name), np.float64)

    async def _clear_answers(self) -> None:
        self._sender.clear_tally(self._name)
        await self.signals["Answers-Mon"].show(self._answers())


class Rf:
    """The PVs of the ring's one RF, which acts in one plane."""

    def __init__(self, plane: Plane) -> None:
        self._ring = ring = plane.ring
        self.signals = {
            "Rf-SP": Signal(ring.rf_setpoint_hz, "Hz", self._set),
            "Rf-RB": Signal(ring.rf_hz, "Hz"),
            "RfIdeal-Mon": Signal(ring.rf_ideal_hz, "Hz"),
            **{name: plane.signals[name] for name in _RF_FAULTS},
        }

    async def show_setpoints(self) -> None:
        await self.signals["Rf-SP"].show_if_new(self._ring.rf_setpoint_hz)

    async def show_slow_signals(self) -> None:
        await self.signals["Rf-RB"].show(self._ring.rf_hz)
        await self.signals["RfIdeal-Mon"].show(self._ring.rf_ideal_hz)

    async def _set(self, values: Any) -> None:
        self._ring.set_rf(_one_number(values))
        await self.signals["Rf-SP"].show(self._ring.rf_setpoint_hz)


class Beam:
    """The beam current, and the commands that act on all planes."""

    def __init__(self, planes: list[Plane]) -> None:
        self._planes = planes
        self._delay = 0.0
        self._unshown: deque[tuple[float, float]] = deque()  # when each current is due
        self.signals = {
            "Current-Mon": Signal(_FULL_CURRENT_MA, "mA"),
            "Current-SP": Signal(_FULL_CURRENT_MA, "mA", lambda ma: self._fill(_one_number(ma))),
            "CurrentDelay-SP": Signal(0.0, "s", self._set_delay),
            "BeamLoss-Cmd": Signal(0, act=partial(_on_one, lambda: self._fill(0))),
            "ClearFaults-Cmd": Signal(0, act=partial(_on_one, self._mend)),
        }

    async def _fill(self, current: float) -> None:
        current = checks.non_negative("the current", current)
        for plane in self._planes:
            plane.ring.faults = replace(plane.ring.faults, beam_lost=not current)
        await self.signals["Current-SP"].show(current)
        self._unshown.append((time.monotonic() + self._delay, current))
        await self.show_slow_signals()

    async def show_slow_signals(self) -> None:
        while self._unshown and self._unshown[0][0] <= time.monotonic():
            await self.signals["Current-Mon"].show(self._unshown.popleft()[1])

    async def _set_delay(self, values: Any) -> None:
        self._delay = checks.non_negative("the delay", _one_number(values))
        await self.signals["CurrentDelay-SP"].show(self._delay)

    async def _mend(self) -> None:
        for plane in self._planes:
            await plane.mend()
        self._unshown.clear()
        await self._set_delay([0.0])
        await self._fill(_FULL_CURRENT_MA)
