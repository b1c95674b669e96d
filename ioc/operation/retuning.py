"""New designs while the loop runs: which is in force, which is wanted, and which is a candidate."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ioc.core import prepared
from ioc.devices import SIDES, Mask, Measured, Side, measured_matrix, used
from ioc.faults import Code, Fault, RefusedError
from ioc.limits import positive_up_to
from ioc.operation.tuning_process import Figures, tuning_job
from ioc.runner import Action
from ioc.supervisor import Limits, Progress, Status
from ioc.supervisor.blank import blank_design
from symfb import checks
from symfb.arrays import finite_vector
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError, NoDesignError, RunError, UnstableDesignError
from tuning.retuning import unmeasured_rf, with_bandwidth

_MOST_REGULARISATION = 1.0


@dataclass(frozen=True)
class Recipe:
    """The bandwidth and the regularisation are the first stage's."""

    bandwidth_hz: float
    regularisation: float
    bpms: tuple[bool, ...]
    correctors: tuple[bool, ...]

    @classmethod
    def of(cls, design: Design) -> "Recipe":
        bpms, correctors = (tuple(used(design, side).tolist()) for side in SIDES)
        return cls(design.loop.bandwidth_hz, design.regularisation, bpms, correctors)

    def changed(self, name: str, value: Any, design: Design, limits: Limits) -> "Recipe":
        if name == "bandwidth_hz":
            value = positive_up_to(value, limits.bandwidth_hz, "the bandwidth")
            replace(design.stages[0].alone.loop, bandwidth_hz=value)
        elif name == "regularisation":
            least, value = limits.min_regularisation, checks.finite("the regularisation", value)
            if not least <= value <= _MOST_REGULARISATION:
                raise InputError(
                    f"the regularisation must be from {least:g} to {_MOST_REGULARISATION:g}, "
                    f"not {value:g}"
                )
        else:
            value = enable_list(value, len(getattr(self, name)))
        return replace(self, **{name: value})


def enable_list(values: Any, count: int) -> tuple[bool, ...]:
    flags = finite_vector(np.ravel(values), count, "the list")
    if (wrong := np.flatnonzero((flags != 0) & (flags != 1))).size:
        raise InputError(f"entry {wrong[0]} must be 0 or 1, not {flags[wrong[0]]:g}")
    if not flags.any():
        raise InputError("at least one device must stay in use")
    return tuple((flags == 1).tolist())


log = logging.getLogger(__name__)

_LIVE_SECONDS = 10.0
_TUNE_SECONDS = 600.0
_GATHERING_SECONDS = 0.05  # Several clicks in a row make one change.
_TAKEN_BACK = "the change is taken back: "
_EXPECTED = (InputError, NoDesignError, RunError, OSError)


@dataclass(eq=False)
class Entry:
    """A design with its compiled controller. The figures come later."""

    controller: Controller
    figures: Figures | None = None

    @property
    def design(self) -> Design:
        return self.controller.design


class Retuner:
    """It lives in the server's thread. `ask` runs an action in the loop's.

    `vet` may refuse a design before it is swapped in. `save` is awaited whenever what is in force
    or wanted has changed, and `warn` gets what an operator should know.
    """

    def __init__(
        self,
        controller: Controller,
        limits: Limits,
        ask: Callable[[Action], Awaitable[object]],
        vet: Callable[[Design], Awaitable[None]],
        save: Callable[[], Awaitable[None]],
        warn: Callable[[str], None],
    ) -> None:
        self._limits, self._ask = limits, ask
        self._vet, self._save, self._warn = vet, save, warn
        self.in_force = Entry(controller)
        self.wanted = Recipe.of(controller.design)
        self.candidate: Entry | None = None
        self.previous: Entry | None = None
        self.state, self.message, self.method = Progress.IDLE, "", _method_of(controller.design)
        self._made_for: tuple[Recipe, Design, Measured | None] | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}
        # Held over each check and its swap, and never while a process is awaited.
        self._deciding = asyncio.Lock()

    @property
    def changing(self) -> bool:
        return self._running("change")

    @property
    def changing_devices(self) -> bool:
        wanted, in_force = self.wanted, Recipe.of(self.in_force.design)
        return (wanted.bpms, wanted.correctors) != (in_force.bpms, in_force.correctors)

    def why_stale(self, measured: Measured | None) -> str:
        if not self.candidate or not self._made_for:
            return ""
        recipe, base, matrix = self._made_for
        if recipe != self.wanted or self.changing:
            return "the settings have changed since it was made"
        if matrix is not measured or not _same(base, self.in_force.design):
            return "the response matrix has changed since it was made"
        return ""

    def start(self) -> None:
        self._launch("figures", self._review_stored(self.in_force))
        if self.wanted != Recipe.of(self.in_force.design):
            self._launch("change", self._change())

    async def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def change(self, name: str, value: Any) -> None:
        """Ask for one field of the `Recipe`. `value` may be a function of the one now wanted."""
        async with self._deciding:
            value = value(getattr(self.wanted, name)) if callable(value) else value
            wanted = self.wanted.changed(name, value, self.in_force.design, self._limits)
            masks = np.array(wanted.bpms), np.array(wanted.correctors)
            await self._ask(lambda s, now: s.check_devices(*masks, now))
            if wanted != self.wanted:
                self.wanted = wanted
                # A bandwidth follows the change under way, so that a slider cannot starve that.
                if name != "bandwidth_hz" or not self.changing:
                    self._launch("change", self._change())
        await self._save()

    async def tune(self, measured: Measured | None) -> None:
        async with self._deciding:
            if self._running("tune"):
                raise InputError("a tuning is running: wait, or write 1 to Cancel-Cmd")
            if measured is None and self.in_force.design.is_unmeasured:
                raise RefusedError(Fault(Code.NO_DESIGN), self.in_force.design.response)
            self.candidate, self.state = None, Progress.RUNNING
            self.message = f"tuning: {self.method}"
            self._launch("tune", self._tune(self.method, measured))

    async def apply(self, measured: Measured | None) -> None:
        async with self._deciding:
            if not self.candidate:
                raise InputError("there is no candidate: write 1 to Tune-Cmd, and wait for Ready")
            if stale := self.why_stale(measured):
                raise InputError(f"the candidate is stale: {stale}; tune again")
            await self._swap(self.candidate)
            self.candidate, self.state, self.message = None, Progress.IDLE, "applied"

    async def undo(self) -> None:
        async with self._deciding:
            if not self.previous:
                raise InputError("there is no earlier design")
            if self.changing:
                raise InputError("a change is under way: wait, or write 1 to Cancel-Cmd")
            await self._swap(self.previous)

    async def cancel(self) -> None:
        """Drop the tuning or its candidate. With neither, drop the change that is pending."""
        async with self._deciding:
            if self._running("tune"):
                self._tasks["tune"].cancel()
            elif self.changing and not self.candidate:
                self._tasks["change"].cancel()
                await self._take_back("it was cancelled")
            self.candidate, self.state, self.message = None, Progress.IDLE, "cancelled"

    async def _change(self) -> None:
        await asyncio.sleep(_GATHERING_SECONDS)
        while (wanted := self.wanted) != Recipe.of(self.in_force.design):
            try:
                entry = Entry(await self._controller_for(wanted))
                async with self._deciding:
                    await self._swap(entry, self.wanted.bandwidth_hz)
            except Exception as error:
                await self._take_back(_explain(error))
            else:
                if idle := _left_out(wanted, self.wanted):
                    self._warn(f"{_TAKEN_BACK}{idle} no response in the matrix, and cannot be used")
                elif warnings := _new_warnings(entry.design, self.previous):
                    self._warn(f"the change is in force; {'; '.join(warnings)}")

    async def _controller_for(self, wanted: Recipe) -> Controller:
        base = self.in_force.design
        if base.is_unmeasured:
            return await asyncio.to_thread(_blank_controller, base, wanted)
        if controller := await asyncio.to_thread(_with_the_same_gain, base, wanted):
            return controller
        request = _request(wanted, [_method_of(base), "auto"], _LIVE_SECONDS)
        async with tuning_job(base, request) as job:
            return await job.controller()

    async def _take_back(self, reason: str) -> None:
        self.wanted = Recipe.of(self.in_force.design)
        self._warn(_TAKEN_BACK + reason)
        await asyncio.shield(self._save())

    async def _tune(self, method: str, measured: Measured | None) -> None:
        def progress(text: str) -> None:
            self.message = f"tuning: {method}, {text}"

        while self.changing:
            await asyncio.wait([self._tasks["change"]])
        base, recipe = self.in_force.design, self.wanted
        request = _request(recipe, [method], _TUNE_SECONDS)
        try:
            start = await asyncio.to_thread(_to_start_from, base, measured)
            async with tuning_job(start, request, measured, progress) as job:
                entry = Entry(await job.controller(), await job.figures())
        except Exception as error:
            self.state, self.message = Progress.FAILED, _explain(error)
            return
        self.candidate, self._made_for = entry, (recipe, base, measured)
        warnings = [note for note in entry.design.notes if note.startswith(("warning", "stopped"))]
        if idle := _left_out(recipe, Recipe.of(entry.design)):
            warnings.insert(0, f"{idle} no response, and would be disabled")
        self.state, self.message = Progress.READY, "; ".join(["shown stable", *warnings])

    async def _swap(self, entry: Entry, next_bandwidth_hz: float | None = None) -> None:
        await self._vet(entry.design)
        await self._ask(lambda s, now: s.swap(entry.controller, now))
        self.previous, self.in_force = self.in_force, entry
        self.wanted = Recipe.of(entry.design)
        if next_bandwidth_hz:
            self.wanted = replace(self.wanted, bandwidth_hz=next_bandwidth_hz)
        if entry.figures is None:
            self._launch("figures", self._find_figures(entry))
        await self._save()

    async def _review_stored(self, entry: Entry) -> None:
        await self._find_figures(entry)

    async def _find_figures(self, entry: Entry) -> None:
        if entry.design.is_unmeasured:
            return
        try:
            async with tuning_job(entry.design, {}) as job:
                entry.figures = await job.figures()
        except Exception as error:
            log.warning("no figures for the design in force: %s", _explain(error))

    def _launch(self, name: str, work: Coroutine[None, None, None]) -> None:
        if task := self._tasks.get(name):
            task.cancel()
        self._tasks[name] = asyncio.create_task(work)

    def _running(self, name: str) -> bool:
        task = self._tasks.get(name)
        return task is not None and not task.done() and not task.cancelling()


def _with_the_same_gain(base: Design, wanted: Recipe) -> Controller | None:
    """The gain does not depend on the bandwidth, so that needs only the stability test."""
    if replace(wanted, bandwidth_hz=base.loop.bandwidth_hz) != Recipe.of(base):
        return None
    try:
        return prepared(with_bandwidth(base, wanted.bandwidth_hz))
    except UnstableDesignError:
        return None


def _blank_controller(base: Design, wanted: Recipe) -> Controller:
    loop = replace(base.loop, bandwidth_hz=wanted.bandwidth_hz)
    used = np.array(wanted.bpms), np.array(wanted.correctors)
    design = blank_design(base.response, loop, used, wanted.regularisation)
    return prepared(design.with_rf(base.rf and unmeasured_rf(design, base.rf.loop.sample_hz)))


def _to_start_from(base: Design, measured: Measured | None) -> Design:
    """The tuning process loads a design, and a blank one is none until it has a matrix."""
    if not base.is_unmeasured or measured is None:
        return base
    return base.replacing(response=replace(base.response, matrix=measured[0].matrix))


def _request(recipe: Recipe, methods: list[str], seconds: float) -> dict[str, Any]:
    return {"methods": list(dict.fromkeys(methods)), "time_limit": seconds, **asdict(recipe)}


def _method_of(design: Design) -> str:
    return design.stages[0].request.method


def _new_warnings(design: Design, before: Entry | None) -> list[str]:
    old = before.design.notes if before else ()
    return [note for note in design.notes if note.startswith("warning") and note not in old]


def _left_out(asked: Recipe, got: Recipe) -> str:
    for kind, one, other in (
        ("BPM", asked.bpms, got.bpms),
        ("corrector", asked.correctors, got.correctors),
    ):
        if lost := np.flatnonzero(np.greater(one, other)).tolist():
            return f"{kind} {lost[0]} " + (f"and {len(lost) - 1} more have" if lost[1:] else "has")
    return ""


def _same(one: Design, other: Design) -> bool:
    """Whether they were made from the same matrices."""
    return one is other or np.array_equal(
        measured_matrix(one), measured_matrix(other), equal_nan=True
    )


def _explain(error: Exception) -> str:
    if not isinstance(error, _EXPECTED):
        log.error("retuning failed", exc_info=error)
    return str(error) or repr(error)


_AGAIN_SECONDS = 10.0


class Follower:
    """It enables again only the BPMs that it has disabled for the site's mask: `masked`."""

    def __init__(
        self, retuner: Retuner, masked: Iterable[int], warn: Callable[[str], None]
    ) -> None:
        self.masked = set(masked)
        self._retuner, self._warn = retuner, warn
        self._asked: dict[Side, tuple[bytes, float]] = {}

    async def follow(self, status: Status) -> None:
        back = np.isin(np.arange(len(status.orbit)), list(self.masked))
        back &= ~(status.masked_bpms | status.mask_unread | status.faulty_bpms)
        newly_masked = status.masked_bpms & self._retuner.wanted.bpms
        if await self._change("bpms", back, status.masked_bpms | status.taken_out["bpms"]):
            self.masked -= set(np.flatnonzero(back).tolist())
            self.masked |= set(np.flatnonzero(newly_masked).tolist())
        out = status.taken_out["correctors"]
        await self._change("correctors", np.zeros(len(out), bool), out)

    async def _change(self, side: Side, on: Mask, off: Mask) -> bool:
        """A change that was refused or taken back is not asked for again at once."""
        wanted = np.array(getattr(self._retuner.wanted, side))
        flips = ((wanted | on) & ~off) != wanted
        asked, when = self._asked.get(side, (b"", -math.inf))
        if not flips.any() or (
            asked == flips.tobytes() and time.monotonic() - when < _AGAIN_SECONDS
        ):
            return False
        self._asked[side] = flips.tobytes(), time.monotonic()
        try:
            await self._retuner.change(side, lambda now: ((np.array(now) | on) & ~off).astype(int))
        except InputError as error:
            self._warn(f"the devices in use cannot be changed: {error}")
            return False
        return True

    def forget_requests(self) -> None:
        """An operator has changed the devices, so the same change may be due again at once."""
        self._asked.clear()
