"""New designs while the loop runs: which is in force, which is wanted, and which is a candidate."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ioc.devices import SIDES, Mask, Measured, Side, blank_design, is_shaped, measured_matrix, used
from ioc.faults import Code, Fault, RefusedError
from ioc.limits import Limits
from ioc.operation.tuning_process import Figures, Spare, tuning_job
from ioc.realtime.core import prepared
from ioc.rearranging import SHAPING_SECONDS
from ioc.storage.settings import DesignSettings
from ioc.supervisor import Progress, Status
from ioc.supervisor.runner import Action
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError, NoDesignError, RunError, UnstableDesignError
from tuning.retuning import unmeasured_rf, with_bandwidth

log = logging.getLogger(__name__)

_LIVE_SECONDS = 10.0
_TUNE_SECONDS = 600.0
_GATHERING_SECONDS = 0.05  # Several clicks in a row make one change.
_RETRY_SECONDS = 10.0
_TAKEN_BACK = "the change is taken back: "
_EXPECTED = (InputError, NoDesignError, RunError, OSError)


@dataclass(eq=False)
class CompiledDesign:
    """A design with its controller. Its figures are worked out later, in another process."""

    controller: Controller
    figures: Figures | None = None

    @property
    def design(self) -> Design:
        return self.controller.design


class Retuner:
    """Makes new designs and swaps them in. It lives in the server's thread.

    A live change, such as a disabled BPM, goes in force by itself. A tuning makes a candidate,
    which waits for `apply`.

    Args:
        controller: The one that the loop starts with.
        limits: The hard limits of the bandwidth and the regularisation.
        ask: It runs an action in the supervisor's thread.
        vet: It may refuse a design just before the swap.
        save: It is awaited whenever `in_force` or `wanted` has changed.
        warn: It takes what an operator should know.

    Attributes:
        wanted: It differs from the settings of the design in force while a change is pending.
        previous: The design before an operator's last change, for `undo`.
        state: Of the tuning, which `message` describes.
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
        self._limits = limits
        self._ask = ask
        self._vet = vet
        self._save = save
        self._warn = warn
        self.in_force = CompiledDesign(controller)
        self.wanted = DesignSettings.of(controller.design)
        self.candidate: CompiledDesign | None = None
        self.previous: CompiledDesign | None = None
        self.state = Progress.IDLE
        self.message = ""
        self.method = _method_of(controller.design)
        self._made_for: tuple[DesignSettings, Design, Measured | None] | None = None
        self._taken_back: InputError | None = None  # why the last change that failed did
        self._switched_by_the_ioc = {
            side: np.zeros_like(used(controller.design, side)) for side in SIDES
        }
        self._operator_waits = False  # An operator has a part in the pending change.
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._spare = Spare()
        # This covers each check with its swap. It is never held while a tuning process works.
        self._deciding = asyncio.Lock()

    @property
    def changing(self) -> bool:
        """Whether a live change is pending."""
        return self._running("change")

    @property
    def has_what_is_wanted(self) -> bool:
        """Whether the design in force has the wanted settings. After a restart it may lack them."""
        return self.wanted == DesignSettings.of(self.in_force.design)

    @property
    def changing_devices(self) -> bool:
        """Whether a pending change enables or disables a device."""
        wanted = self.wanted
        in_force = DesignSettings.of(self.in_force.design)
        return (wanted.bpms, wanted.correctors) != (in_force.bpms, in_force.correctors)

    @property
    def motions_um(self) -> tuple[float, float]:
        """The predicted motion with the design in force and with the candidate, on one spectrum."""
        if self.candidate and (figures := self.candidate.figures):
            return figures.rival_motion_um, figures.motion_um
        return getattr(self.in_force.figures, "motion_um", math.nan), math.nan

    def why_stale(self, measured: Measured | None) -> str:
        """Return why the candidate no longer fits the settings and this response, or nothing."""
        if not self.candidate or not self._made_for:
            return ""
        settings, base, matrix = self._made_for
        if settings != self.wanted or self.changing:
            return "the settings have changed since it was made"
        if matrix is not measured or not _have_the_same_matrices(base, self.in_force.design):
            return "the response matrix has changed since it was made"
        return ""

    def start(self) -> None:
        """Work out the figures, and take up a change that a restart has interrupted."""
        self._launch("figures", self._find_figures(self.in_force))
        if not self.has_what_is_wanted:
            self._launch("change", self._change())

    async def stop(self) -> None:
        """Cancel all work, and wait for it to end."""
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        await self._spare.keep(None)

    async def change(self, name: str, value: Any, *, by_operator: bool = True) -> None:
        """Start a live change, and return once the wish is saved.

        Args:
            name: A field of `DesignSettings`.
            value: Its new value, or a function that makes it from the value now wanted.
            by_operator: False for the IOC's own change of devices, which `undo` leaves alone.
        """
        async with self._deciding:
            value = value(getattr(self.wanted, name)) if callable(value) else value
            wanted = self.wanted.changed(name, value, self.in_force.design, self._limits)
            masks = np.array(wanted.bpms), np.array(wanted.correctors)
            await self._ask(lambda s, now: s.switching.check_devices(*masks, now))
            if wanted != self.wanted:
                for side in SIDES:
                    flipped = np.not_equal(getattr(wanted, side), getattr(self.wanted, side))
                    self._switched_by_the_ioc[side][flipped] = not by_operator
                self._operator_waits |= by_operator
                self.wanted = wanted
                # A new bandwidth waits its turn, or a slider would keep restarting the change.
                if name != "bandwidth_hz" or not self.changing:
                    self._launch("change", self._change())
        await self._save()

    @asynccontextmanager
    async def until_in_force(self) -> AsyncIterator[None]:
        """Wait for the live changes of this block. Raise `InputError` if they are taken back."""
        before = self._taken_back
        yield
        while self.changing:
            await asyncio.wait([self._tasks["change"]])
        if self._taken_back is not before:
            raise InputError(str(self._taken_back))

    async def tune(
        self, measured: Measured | None, capture: str = "", step_limit: float = math.inf
    ) -> None:
        """Start to tune a candidate for the measured response, or else for the one in force.

        With the file of a `capture`, the loop is shaped for it, within the `step_limit`.
        """
        shaping = {"recording": capture, "bounds": self._bounds(step_limit)} if capture else {}
        async with self._deciding:
            if self._running("tune"):
                raise InputError("a tuning is running: wait, or write 1 to Cancel-Cmd")
            if measured is None and self.in_force.design.is_unmeasured:
                raise RefusedError(Fault(Code.NO_DESIGN), self.in_force.design.response)
            self._drop_candidate(Progress.RUNNING, f"tuning: {self.method}")
            self._launch("tune", self._tune(self.method, measured, shaping))

    async def load(self, read: Callable[[], Design], name: str, measured: Measured | None) -> None:
        """Make a candidate of the design that `read` returns, in a thread, from the file `name`."""
        if self._running("tune") or self.changing:
            raise InputError("a tuning or a change is under way: wait, or write 1 to Cancel-Cmd")
        self._drop_candidate(Progress.IDLE, "")
        made_for = self.wanted, self.in_force.design, measured
        compiled = CompiledDesign(await asyncio.to_thread(lambda: prepared(read())))
        self.candidate = compiled
        self._made_for = made_for
        self.state = Progress.READY
        self.message = f"loaded {name}, and shown stable on its own matrix"
        old, new = (one.stages[0] for one in (self.in_force.design, compiled.design))
        if size := np.linalg.norm(new.in_use(old.measured_matrix)):
            distance = np.linalg.norm(new.in_use(new.measured_matrix - old.measured_matrix))
            self.message += f", which is {distance / size:.0%} from the one in force"
        self._launch("candidate's figures", self._find_figures(compiled, self.in_force.design))

    async def apply(self, measured: Measured | None) -> None:
        """Put the candidate in force. `measured` is what `tune` would be given now."""
        async with self._deciding:
            if not self.candidate:
                raise InputError("there is no candidate: write 1 to Tune-Cmd, and wait for Ready")
            if stale := self.why_stale(measured):
                raise InputError(f"the candidate is stale: {stale}; tune again")
            await self._swap(self.candidate)
            self._drop_candidate(Progress.IDLE, "applied")

    def settings_to_restore(self) -> DesignSettings:
        """Return the previous design's, but each device that the IOC has switched stays so."""
        if not self.previous:
            raise InputError("there is no earlier design")
        if self.changing:
            raise InputError("a change is under way: wait, or write 1 to Cancel-Cmd")
        earlier = DesignSettings.of(self.previous.design)
        bpms, correctors = (
            tuple(np.where(own, getattr(self.wanted, side), getattr(earlier, side)).tolist())
            for side, own in self._switched_by_the_ioc.items()
        )
        return replace(earlier, bpms=bpms, correctors=correctors)

    async def undo(self) -> None:
        """Put the previous design in force."""
        wanted, in_force = self.settings_to_restore(), self.in_force
        compiled = self.previous or in_force
        if wanted != DesignSettings.of(compiled.design):
            compiled = CompiledDesign(await self._controller_for(wanted, compiled.design))
        async with self._deciding:
            if self.changing or self.in_force is not in_force:
                raise InputError("the design has changed meanwhile: write it again")
            await self._swap(compiled)

    async def cancel(self) -> None:
        """Drop the tuning or its candidate. With neither, drop the change that is pending."""
        async with self._deciding:
            if self._running("tune"):
                self._tasks["tune"].cancel()
            elif self.changing and not self.candidate:
                self._tasks["change"].cancel()
                await self._take_back("it was cancelled")
            self._drop_candidate(Progress.IDLE, "cancelled")

    def _bounds(self, step_limit: float) -> dict[str, float]:
        """Return the limits within which a loop is shaped, as fields of its request."""
        limits, stage = self._limits, self.in_force.design.stages[0]
        steps = np.ravel(limits.steps)[: stage.response.correctors]
        return {
            "step_limit": min(step_limit, limits.step, float(np.median(steps))),
            "max_bandwidth_hz": limits.bandwidth_hz,
            "min_regularisation": limits.min_regularisation,
        }

    def _drop_candidate(self, state: Progress, message: str) -> None:
        self.candidate = None
        self.state = state
        self.message = message

    async def _change(self) -> None:
        """Make designs until the one in force has the wanted settings."""
        await asyncio.sleep(_GATHERING_SECONDS)
        while not self.has_what_is_wanted:
            wanted = self.wanted
            try:
                compiled = CompiledDesign(await self._controller_for(wanted, self.in_force.design))
                async with self._deciding:
                    # A shaped loop may have come back with another bandwidth than was asked.
                    latest_hz = self.wanted.bandwidth_hz
                    next_hz = latest_hz * (latest_hz != wanted.bandwidth_hz)
                    before = self.in_force.design
                    await self._swap(compiled, next_hz, by_operator=self._operator_waits)
                    self._operator_waits = bool(next_hz)
            except Exception as error:
                await self._take_back(_explain(error))
            else:
                if idle := _without_response(wanted, self.wanted):
                    self._report_taken_back(f"{idle} no response in the matrix, and cannot be used")
                elif warnings := _new_warnings(compiled.design, before):
                    self._warn(f"the change is in force; {'; '.join(warnings)}")
        self._operator_waits = False

    async def _controller_for(self, wanted: DesignSettings, base: Design) -> Controller:
        if base.is_unmeasured:
            return await asyncio.to_thread(_blank_controller, base, wanted)
        if controller := await asyncio.to_thread(_with_the_same_gain, base, wanted):
            return controller
        seconds = SHAPING_SECONDS if is_shaped(base) else _LIVE_SECONDS
        request = _request(wanted, [_method_of(base), "auto"], seconds)
        async with tuning_job(self._spare, base, request) as job:
            return await job.controller()

    async def _take_back(self, reason: str) -> None:
        self.wanted = DesignSettings.of(self.in_force.design)
        self._operator_waits = False
        self._report_taken_back(reason)
        await asyncio.shield(self._save())

    def _report_taken_back(self, reason: str) -> None:
        self._taken_back = InputError(_TAKEN_BACK + reason)
        self._warn(_TAKEN_BACK + reason)

    async def _tune(self, method: str, measured: Measured | None, shaping: dict[str, Any]) -> None:
        def progress(text: str) -> None:
            self.message = f"tuning: {method}, {text}"

        while self.changing:
            await asyncio.wait([self._tasks["change"]])
        base = self.in_force.design
        settings = self.wanted
        request = _request(settings, [method], _TUNE_SECONDS) | shaping
        try:
            start = await asyncio.to_thread(_to_start_from, base, measured)
            async with tuning_job(self._spare, start, request, measured, progress) as job:
                compiled = CompiledDesign(await job.controller(), await job.figures())
        except Exception as error:
            self.state = Progress.FAILED
            self.message = _explain(error)
            return
        self.candidate = compiled
        self._made_for = (settings, base, measured)
        starts = "warning", "stopped", "the recording"
        warnings = [note for note in compiled.design.notes if note.startswith(starts)]
        if idle := _without_response(settings, DesignSettings.of(compiled.design)):
            warnings.insert(0, f"{idle} no response, and would be disabled")
        self.state = Progress.READY
        self.message = "; ".join(["shown stable", *warnings])

    async def _swap(
        self, compiled: CompiledDesign, next_bandwidth_hz: float = 0, *, by_operator: bool = True
    ) -> None:
        await self._vet(compiled.design)
        await self._ask(lambda s, now: s.switching.swap(compiled.controller, now))
        if by_operator:
            self.previous = self.in_force
        self.in_force = compiled
        self.wanted = DesignSettings.of(compiled.design)
        if next_bandwidth_hz:
            self.wanted = replace(self.wanted, bandwidth_hz=next_bandwidth_hz)
        if compiled.figures is None:
            self._launch("figures", self._find_figures(compiled))
        await self._save()

    async def _find_figures(self, compiled: CompiledDesign, rival: Design | None = None) -> None:
        if compiled.design.is_unmeasured:
            return
        try:
            rival = None if rival and rival.is_unmeasured else rival
            async with tuning_job(self._spare, compiled.design, {}, rival=rival) as job:
                compiled.figures = await job.figures()
        except Exception as error:
            log.warning("no figures for the design in force: %s", _explain(error))

    def _launch(self, name: str, work: Coroutine[None, None, None]) -> None:
        if task := self._tasks.get(name):
            task.cancel()
        self._tasks[name] = asyncio.create_task(work)

    def _running(self, name: str) -> bool:
        task = self._tasks.get(name)
        return task is not None and not task.done() and not task.cancelling()


def _with_the_same_gain(base: Design, wanted: DesignSettings) -> Controller | None:
    """Return a controller without tuning, if only the bandwidth differs and it is stable."""
    if replace(wanted, bandwidth_hz=base.loop.bandwidth_hz) != DesignSettings.of(base):
        return None
    try:
        return prepared(with_bandwidth(base, wanted.bandwidth_hz))
    except UnstableDesignError:
        return None


def _blank_controller(base: Design, wanted: DesignSettings) -> Controller:
    loop = replace(base.loop, bandwidth_hz=wanted.bandwidth_hz)
    masks = np.array(wanted.bpms), np.array(wanted.correctors)
    design = blank_design(
        base.response, loop, masks, wanted.regularisation, base.stages[0].equaliser
    )
    return prepared(design.with_rf(base.rf and unmeasured_rf(design, base.rf.loop.sample_hz)))


def _to_start_from(base: Design, measured: Measured | None) -> Design:
    """Return the design for the tuning process. A blank one cannot be loaded without a matrix."""
    if not base.is_unmeasured or measured is None:
        return base
    return base.replacing(response=replace(base.response, matrix=measured.responses[0].matrix))


def _request(settings: DesignSettings, methods: list[str], seconds: float) -> dict[str, Any]:
    return {"methods": list(dict.fromkeys(methods)), "time_limit": seconds, **asdict(settings)}


def _method_of(design: Design) -> str:
    return design.stages[0].request.method


def _new_warnings(design: Design, before: Design) -> list[str]:
    return [
        note for note in design.notes if note.startswith("warning") and note not in before.notes
    ]


def _without_response(asked: DesignSettings, got: DesignSettings) -> str:
    """Name the enabled devices that tuning has left out, as the subject of a sentence."""
    for kind, one, other in (
        ("BPM", asked.bpms, got.bpms),
        ("corrector", asked.correctors, got.correctors),
    ):
        if lost := np.flatnonzero(np.greater(one, other)).tolist():
            return f"{kind} {lost[0]} " + (f"and {len(lost) - 1} more have" if lost[1:] else "has")
    return ""


def _have_the_same_matrices(one: Design, other: Design) -> bool:
    """Return whether two designs were made from the same responses."""
    return one is other or np.array_equal(
        measured_matrix(one), measured_matrix(other), equal_nan=True
    )


def _explain(error: Exception) -> str:
    if not isinstance(error, _EXPECTED):
        log.error("retuning failed", exc_info=error)
    return str(error) or repr(error)


class DeviceFollower:
    """Disables the BPMs that the site masks, and the devices that the supervisor has taken out.

    Attributes:
        masked: The BPMs that are disabled only for the mask, or for want of a reference. They
            return by themselves.
    """

    def __init__(
        self, retuner: Retuner, masked: Iterable[int], warn: Callable[[str], None]
    ) -> None:
        self.masked = set(masked)
        self._retuner = retuner
        self._warn = warn
        self._asked: dict[Side, tuple[bytes, float]] = {}

    async def follow(self, status: Status) -> None:
        """Ask for the changes of devices that this status calls for."""
        back = np.isin(np.arange(len(status.orbit)), list(self.masked))
        back &= ~(status.masked_bpms | status.mask_unread | status.faulty_bpms)
        back[list(status.settings.unreferenced)] = False
        if back.any() and not status.design.is_unmeasured:  # A new one may await its measurement.
            back &= np.nan_to_num(status.design.stages[0].measured_matrix).any(axis=1)
        newly_masked = status.masked_bpms & self._retuner.wanted.bpms
        if await self._change("bpms", back, status.masked_bpms | status.taken_out["bpms"]):
            self.masked -= set(np.flatnonzero(back).tolist())
            self.masked |= set(np.flatnonzero(newly_masked).tolist())
        out = status.taken_out["correctors"]
        await self._change("correctors", np.zeros(len(out), bool), out)

    async def _change(self, side: Side, on: Mask, off: Mask) -> bool:
        """Ask to enable `on` and disable `off`. A request that failed is not repeated at once."""
        wanted = np.array(getattr(self._retuner.wanted, side))
        flips = ((wanted | on) & ~off) != wanted
        asked, when = self._asked.get(side, (b"", -math.inf))
        just_asked = asked == flips.tobytes() and time.monotonic() - when < _RETRY_SECONDS
        if just_asked or not flips.any():
            return False
        self._asked[side] = flips.tobytes(), time.monotonic()
        try:
            await self._retuner.change(
                side, lambda now: ((np.array(now) | on) & ~off).astype(int), by_operator=False
            )
        except InputError as error:
            self._warn(f"the devices in use cannot be changed: {error}")
            return False
        return True

    def forget_requests(self) -> None:
        """An operator has changed the devices, so the same change may be due again at once."""
        self._asked.clear()
