"""What a write to each PV does. A refusal is an `InputError`."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import numpy as np

from ioc.pvs import SWITCH_STATES, Side
from ioc.pvs.retuning import SOURCES
from ioc.server.plane import Plane
from ioc.supervisor import State, Supervisor
from symfb.errors import InputError

Writer = Callable[[Any], Awaitable[object]]

_SETTINGS = {
    "RefOrbit-SP": "reference",
    "KickLimit-SP": "kick_limit",
    "StepLimit-SP": "step_limit",
    "StepFraction-SP": "step_fraction",
    "MeasureKick-SP": "measure_kick",
    "MeasureFrames-SP": "measure_frames",
}
_LIVE = {
    "Bandwidth-SP": "bandwidth_hz",
    "Regularisation-SP": "regularisation",
    "BpmEnable-SP": "bpms",
    "CorrEnable-SP": "correctors",
}


class Writes:
    """Stopping never waits, and overtakes a start that is still waiting."""

    def __init__(self, plane: Plane) -> None:
        self._plane, self._stops = plane, 0
        self._starting_to_measure = asyncio.Lock()
        retuner, archive = plane.retuner, plane.archive
        commands: dict[str, Callable[[], Awaitable[object]]] = {
            "Reset-Cmd": lambda: plane.ask(Supervisor.reset),
            "Preview-Cmd": lambda: plane.ask(Supervisor.preview),
            "Step-Cmd": lambda: self._move(Supervisor.apply_preview),
            "Measure-Cmd": self._measure,
            "MeasureAbort-Cmd": lambda: self._stop(Supervisor.stop_measuring),
            "Tune-Cmd": self._tune,
            "Apply-Cmd": lambda: retuner.apply(archive.matrix_to_tune),
            "Cancel-Cmd": retuner.cancel,
            "Undo-Cmd": retuner.undo,
        }
        self.by_name: dict[str, Writer] = {
            "LoopState-Sel": self._select_state,
            "Kick-SP": lambda kicks: self._move(lambda s, now: s.set_kicks(kicks, now)),
            "TuneMethod-Sel": self._select_method,
            "TuneSource-Sel": self._select_source,
            **{name: partial(self._set, field) for name, field in _SETTINGS.items()},
            **{name: partial(retuner.change, field) for name, field in _LIVE.items()},
            **{name: partial(_on_one, act) for name, act in commands.items()},
        }

    async def switch(self, side: Side, index: int, state: str) -> None:
        def with_this_one(wanted: tuple[bool, ...]) -> Any:
            return np.where(np.arange(len(wanted)) == index, SWITCH_STATES.index(state), wanted)

        await self._plane.retuner.change(side.field, with_this_one)

    async def _select_state(self, state: str) -> None:
        if state == State.OPEN:
            await self._stop(Supervisor.open)
            return
        stops = self._stops
        await self._plane.settled()
        self._check_not_stopped(stops)
        await self._plane.ask(Supervisor.close)

    async def _stop(self, action: Callable[[Supervisor, float], None]) -> None:
        self._stops += 1
        await self._plane.ask(action)

    def _check_not_stopped(self, stops: int) -> None:
        if stops != self._stops:
            raise InputError("a later write has stopped it")

    async def _move(self, action: Callable[[Supervisor, float], None]) -> None:
        await self._plane.ask(action)
        if failure := (await self._plane.settled()).move_failure:
            raise InputError(failure)

    async def _measure(self) -> None:
        plane, stops = self._plane, self._stops
        async with self._starting_to_measure:
            kicks = (await plane.ask(Supervisor.check_measure)).kicks
            await plane.store_measurement()
            await plane.archive.before_measuring(kicks)
            try:
                self._check_not_stopped(stops)
                await plane.ask(Supervisor.measure)
            except InputError:
                await plane.archive.no_longer_measuring()
                raise

    async def _set(self, field: str, value: Any) -> None:
        await self._plane.ask(lambda s, now: s.set(field, value, now))
        await self._plane.save()

    async def _tune(self) -> None:
        self._plane.retuner.tune(self._plane.archive.matrix_to_tune)

    async def _select_method(self, method: str) -> None:
        self._plane.retuner.method = method
        await self._plane.save()

    async def _select_source(self, source: str) -> None:
        archive, measured = self._plane.archive, bool(SOURCES.index(source))
        if measured and archive.measured is None:
            raise InputError("no response has been measured: write 1 to Measure-Cmd first")
        archive.tune_measured = measured


async def _on_one(act: Callable[[], Awaitable[object]], value: float) -> None:
    if value not in (0, 1):
        raise InputError(f"it acts on 1, not {value:g}")
    if value:
        await act()
