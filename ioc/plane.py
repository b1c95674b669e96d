"""One plane as the server sees it: its loop, its retuner and its files, kept in step."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ioc.config import Config
from ioc.config.limits import check_design_limits
from ioc.devices import SIDES, correctors_of
from ioc.diagnostics.events import Events, changes
from ioc.diagnostics.health import OrbitWatch, TopUpWatch
from ioc.diagnostics.overview import Overview, Timing
from ioc.diagnostics.ranking import Conditions, conditions
from ioc.diagnostics.repairs import FailedDevices
from ioc.diagnostics.sources import SourceWatch
from ioc.faults import Code, RefusedError
from ioc.identification import DelayWatch
from ioc.limits import Limits
from ioc.operation.capture import Capturer
from ioc.operation.effects import sentence
from ioc.operation.modes import LatticeModes, candidate_from, file_in
from ioc.operation.reference import ReferenceEditor
from ioc.operation.resuming import Resumer
from ioc.operation.retuning import DeviceFollower, Retuner
from ioc.realtime.core import Core, prepared
from ioc.realtime.links.wiring import Link
from ioc.storage.archive import Archive
from ioc.storage.journal import Journal
from ioc.storage.loop_state import ClosedLoopFile, read_feed_forward, write_feed_forward
from ioc.storage.measured import MeasuredResponse
from ioc.storage.settings import OF_THE_DESIGN, DesignSettings, Saved
from ioc.supervisor import State, Status, Supervisor
from ioc.supervisor.excitation import Plan, planned
from ioc.supervisor.recorder import frames_after
from ioc.supervisor.runner import Action, Runner, look
from ioc.supervisor.settings import changed
from ioc.supervisor.status import Incident
from symfb.cli.output import one_line
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError

log = logging.getLogger(__name__)

PLANE_TITLES = {"x": "Horizontal", "y": "Vertical"}
DRAFT_SECONDS = 120.0

_DISPLAY_SECONDS = 0.1
_OVERVIEW_SECONDS = 1.0
_FILES_SECONDS = 5.0
_POLL_SECONDS = 0.005
_WARM_UP_SECONDS = 2.0
_SLOW_FRAMES_SECONDS = 5.0
_RESTORE_SECONDS = 4.0


class Plane:
    """All that one plane's PVs show. It lives in the server's thread.

    Args:
        config: The IOC's configuration.
        name: "x" or "y".
        link: The plane's connection to the ring.
        show: It brings the PVs up to date with this plane.
        fresh: Whether to set the saved settings aside.

    Attributes:
        status: The supervisor's latest. `ask` renews it.
        together: All of the IOC's planes, for the commands that act on both.
        stops: How many writes have stopped something. A start that is waiting watches it.
    """

    def __init__(
        self,
        config: Config,
        name: str,
        link: Link,
        show: Callable[["Plane"], Awaitable[None]],
        *,
        fresh: bool = False,
    ) -> None:
        own = config.planes[name]
        self._name = name
        self._config = own
        self._config_folder = config.folder
        self._read_only = config.read_only
        self._show = show
        self.prefix = own.prefix
        self.limits = own.limits
        self.title = PLANE_TITLES[name]
        self.together: list[Plane] = [self]
        self.stops = 0
        self.journal = Journal(config.state, name)
        self.events = Events(earlier=self.journal.read())
        self.events.note("The IOC has started")

        self.modes = LatticeModes(config.state, name, own)
        saved = self.modes.store.load(fresh=fresh)
        self.archive = Archive(config, name, self.warn)

        controller = prepared(saved.design)
        self._core = core = Core(controller, own.limits, config.mode(name))
        supervisor = Supervisor(core, saved.settings)
        supervisor.outages.restore(saved.taken_out)
        self._state_folder = config.state
        try:
            like, former = correctors_of(saved.design), self.modes.store.former_names["correctors"]
            supervisor.feed_forward = read_feed_forward(config.state, name, like, former)
        except InputError as error:
            self.warn(f"the feed-forward starts from zero: {error}")
        self._saved_feed_forward = supervisor.feed_forward
        self.status = supervisor.status(time.monotonic())
        self.runner = Runner(own.prefix, supervisor, link)

        self.reference = ReferenceEditor(config.state, name, own, self.ask, self.warn)
        self._take_up(saved, controller)
        self.failed = FailedDevices(self.status, saved.failed)
        self.resumer = Resumer(ClosedLoopFile(config.state, name), own, self.ask, self.events.note)
        if self.modes.store.has_new_devices:
            self.resumer.forget_error()
        if fresh:
            self.resumer.stand_down("--fresh was given")
        if self.modes.lost:
            self.warn(f"the mode {self.modes.lost} is gone, so {self.modes.name} is in force")
        self.candidate_file = ""
        self.draft = Draft(own.limits)
        self.delay = DelayWatch()
        sources = SourceWatch(saved.design, own.sources, own.specification)
        self.overview = Overview(core, own.layout, sources)
        self.capturer = Capturer(core, config.state, name, self.warn)
        self.orbit_watch = OrbitWatch(saved.design, own.limits.orbit_tolerance, _DISPLAY_SECONDS)
        self.top_up = TopUpWatch()
        self.timing = Timing(link.real_time)

        self._conditions: tuple[Status, Conditions] | None = None
        self._unsaved = True  # The supervisor, or the start, has changed a setting by itself.
        self._incidents = deque[Incident]()  # whose post-mortems are still to be written
        self._journaling = asyncio.Lock()
        self._storing = asyncio.Lock()
        self._checking_delay = asyncio.Lock()

    def _take_up(self, saved: Saved, controller: Controller) -> None:
        """Make the parts that belong to the lattice mode in force."""
        store = self.modes.store
        if store.notes:
            self.warn("; ".join(store.notes))
        limits = self._config.limits
        self.measured = MeasuredResponse(self.modes.folder, self._name, saved, self.warn)
        self.retuner = Retuner(controller, limits, self.ask, self._vet, self.save, self.warn)
        self.retuner.method = saved.method or self.retuner.method
        self.retuner.wanted = saved.wanted
        self.follower = DeviceFollower(self.retuner, saved.masked, self.warn)
        self.reference.files.former_names = store.former_names["bpms"]
        self.reference.files.removed_names = [one.name for one in store.removed.get("bpms", [])]

    @property
    def conditions(self) -> Conditions:
        """Each device's condition. Many PVs need it, so it is worked out once for each status."""
        if not self._conditions or self._conditions[0] is not self.status:
            self._conditions = self.status, {side: conditions(self.status, side) for side in SIDES}
        return self._conditions[1]

    @property
    def source_warning(self) -> str:
        """Words for a closed loop that misses the source points' specification, or nothing."""
        return self.overview.sources.words * (self.status.state is State.CLOSED)

    async def ask(self, action: Action = look) -> Status:
        """Run an action in the supervisor's thread, in turn, and return the status after it."""
        status = await asyncio.wrap_future(self.runner.request(action))
        before = self.status
        self.status = status
        self.top_up.take(status, time.monotonic())
        self._report(before, status)
        return status

    async def show(self) -> None:
        """Bring the PVs up to date."""
        await self._show(self)

    def warn(self, text: str) -> None:
        """Tell the operators, in the log and in `Message-Mon`."""
        log.warning("%s %s", self.prefix, text)
        self.events.warn(text)

    async def save(self) -> None:
        """Write the settings and the design in force to the state folder."""
        await self.archive.save(lambda: (self.modes.store, self._saved()))

    def _saved(self) -> Saved:
        status = self.status
        return Saved(
            status.design,
            status.settings,
            self.retuner.wanted,
            self.retuner.method,
            measured=Path(self.measured.file).name,
            masked=sorted(self.follower.masked),
            taken_out={
                side: np.flatnonzero(out).tolist() for side, out in status.taken_out.items()
            },
            failed={side: np.flatnonzero(self.failed.mask(side)).tolist() for side in SIDES},
        )

    async def prepare_mode(self, name: str) -> tuple[Saved, Controller]:
        """Read and compile another lattice mode, once this one's settings are on disk."""
        await self.ask(Supervisor.check_mode_change)
        if self.retuner.changing:
            raise InputError("a change is under way: wait, or write 1 to Cancel-Cmd")
        await self.store_measurement()
        await self.save()
        if self.archive.save_problem:
            raise InputError(f"this mode's settings would be lost: {self.archive.save_problem}")
        arguments = name, self._saved(), self.status.masked_bpms
        saved = await asyncio.to_thread(self.modes.starting_point, *arguments)
        return saved, await asyncio.to_thread(prepared, saved.design)

    async def enter_mode(self, name: str, saved: Saved, controller: Controller) -> None:
        """Put a mode from `prepare_mode` in force."""
        old = self.retuner
        self.resumer.stand_down("the mode has changed")
        async with self.archive.paused():  # Or one mode's settings could go to the other's file.
            await self.ask(lambda s, now: s.change_mode(controller, saved.settings, now))
            self.modes.name = name
            self.modes.picked = ""
            self._take_up(saved, controller)
            self.capturer.forget()
            self.measured.pass_over(self.status.measuring)
            await old.stop()
        self.draft.values.clear()
        self.orbit_watch.accept()
        self.retuner.start()
        self.events.note(f"The mode {name} is in force")
        await self.save()

    async def start_capture(self) -> None:
        self.capturer.start(await self.ask(), time.monotonic())

    async def tune(self) -> None:
        """Start to tune a candidate, for the matrix and the capture that are chosen."""
        await self.retuner.tune(
            self.measured.to_tune, self.capturer.to_tune, self.status.settings.step_limit
        )

    async def name_candidate(self, name: str) -> None:
        """Choose the file that `load_candidate` reads, or none."""
        if name:
            await asyncio.to_thread(file_in, self._config_folder, name)
        self.candidate_file = name

    async def load_candidate(self) -> None:
        """Make a candidate of the design in `candidate_file`."""
        path = file_in(self._config_folder, self.candidate_file)
        arguments = path, self._name, self._config, self.status.design, self.retuner.wanted
        await self.retuner.load(
            lambda: candidate_from(*arguments, self.delay.frames), path.name, self.measured.to_tune
        )

    async def watch_resuming(self, *, may_close: bool = False) -> None:
        """Note on disk whether the loop is meant to be closed. With `may_close`, see to that."""
        may_close &= not (self.retuner.changing_devices or self.modes.is_changing)
        is_saved = not self.archive.save_problem
        with suppress(RefusedError):  # The supervisor has died.
            await self.resumer.watch(self.modes.name, is_saved=is_saved, may_close=may_close)

    async def wait_for_orbit(self) -> None:
        """Wait until the orbit of an open loop shows the latest move, or plainly never will."""
        await self._wait_while(
            lambda status: (
                status.awaiting_answer
                and status.orbit_valid
                and not (status.state.running or status.is_measuring)
            )
        )

    async def wait_for_kicks(self, seconds: float = math.inf) -> Status:
        """Wait at most so long for kicks that are on their way, but not for a measurement."""
        return await self._wait_while(
            lambda status: status.moving and not status.is_measuring, seconds
        )

    async def store_measurement(self) -> None:
        """Store a measurement that has ended, if that has not been done."""
        async with self._storing:
            status = self.status
            if self.measured.still_to_store(status.measuring):
                await self.measured.store(status.measuring, status.design)
                if status.measuring.record and (found := self.measured.correctors):
                    async with self._checking_delay:
                        self.delay.take_fitted(found.delay)
                await self.save()

    async def plan_measurement(self) -> Plan:
        """Design the sines for the beam as it moves now."""
        return await asyncio.to_thread(planned, self._core, self.status)

    async def check_delay(self) -> None:
        """Work out the loop's delay from a new move, if there was one, and tell the supervisor."""
        delay = self.delay
        async with self._checking_delay:
            if delay.has_news(self.status):
                await asyncio.to_thread(delay.take, self.status)
                if delay.fault:
                    self.warn(self.status.words(delay.fault))
                if delay.frames is not None:
                    await self.ask(lambda s, now: s.delay_measured(delay.fault, now))

    async def warm_up(self) -> None:
        """Give the link a moment, so that a client may close the loop as soon as it connects."""
        status = await self._wait_while(lambda status: status.obstacle, _WARM_UP_SECONDS)
        if not status.rate_hz:  # A slow loop's first frames take longer.
            seconds = min(2 / self._config.design.loop.sample_hz, _SLOW_FRAMES_SECONDS)
            status = await self._wait_while(
                lambda status: status.obstacle and not status.rate_hz, seconds
            )
        if status.obstacle:
            log.warning("%s cannot close yet: %s", self.prefix, status.words(status.obstacle))
        for refusal in self.timing.real_time.refusals:
            self.events.warn(refusal)
        await self.watch_resuming()
        await self.show()

    async def work(self) -> None:
        """Do the periodic jobs until cancelled. Each has a task, so a slow disk stops no other."""
        self.retuner.start()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_every(_DISPLAY_SECONDS, self._display))
            tasks.create_task(_every(_OVERVIEW_SECONDS, self._refresh_overview))
            tasks.create_task(_every(_DISPLAY_SECONDS, self.check_delay))
            tasks.create_task(_every(_DISPLAY_SECONDS, self.store_measurement))
            tasks.create_task(_every(_DISPLAY_SECONDS, lambda: self.measured.write_page()))
            tasks.create_task(_every(_OVERVIEW_SECONDS, self._save_feed_forward))
            tasks.create_task(_every(_DISPLAY_SECONDS, lambda: self.follower.follow(self.status)))
            tasks.create_task(_every(_DISPLAY_SECONDS, self._renew_preview))
            tasks.create_task(_every(_DISPLAY_SECONDS, self._capture))
            tasks.create_task(_every(_FILES_SECONDS, self.reference.list_golden_orbits))
            tasks.create_task(_every(_FILES_SECONDS, self._save_again))
            tasks.create_task(_every(_DISPLAY_SECONDS, self._write_journal))
            tasks.create_task(_every(_DISPLAY_SECONDS, self._write_post_mortems))
            tasks.create_task(_every(_DISPLAY_SECONDS, lambda: self.watch_resuming(may_close=True)))

    async def stop(self) -> None:
        """Open the loop and save. The correctors stay, but a measurement takes its kick back."""
        await self.watch_resuming()
        await self.ask(Supervisor.open)
        await self._wait_while(lambda status: status.is_measuring, _RESTORE_SECONDS)
        await self.retuner.stop()
        await self.store_measurement()
        await self._save_feed_forward()
        await self._write_post_mortems(at_once=True)
        await self.save()
        self.events.note("The IOC has stopped")
        await self._write_journal()

    async def _write_post_mortems(self, *, at_once: bool = False) -> None:
        """Write those for which the frames after the fault have had time to come."""
        loop = self.status.design.loop
        seconds = 0 if at_once else min(frames_after(loop) / loop.sample_hz, _SLOW_FRAMES_SECONDS)
        while self._incidents and time.monotonic() - self._incidents[0].time >= seconds:
            await self.archive.write_post_mortem(self._incidents.popleft())

    async def _write_journal(self) -> None:
        """Events that cannot be written wait for the next try. `Saved-Mon` tells of a bad disk."""
        unwritten = self.events.unwritten
        async with self._journaling:
            if events := list(unwritten):
                unwritten.clear()
                try:
                    await asyncio.to_thread(self.journal.append, events)
                except OSError:
                    unwritten.extendleft(reversed(events))

    async def _wait_while(
        self, condition: Callable[[Status], object], seconds: float = math.inf
    ) -> Status:
        deadline = time.monotonic() + seconds
        status = await self.ask()
        while condition(status) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
            status = await self.ask()
        return status

    def _report(self, before: Status, status: Status) -> None:
        """Turn what has changed into events, warnings, log lines and post-mortems."""
        if status.incident is not before.incident:
            self.archive.note_incident(status.incident)
            if status.incident:
                self._incidents.append(status.incident)
        for text in changes(before, status):
            log.info("%s %s", self.prefix, one_line(text))
            self.events.note(text)
        known = {(fault.code, fault.devices, fault.cause) for fault in before.warnings}
        for fault in status.warnings:
            # Correctors come to their limits and leave them all the time.
            flickers = fault.code is Code.AT_A_LIMIT and before.at_limit.any()
            if (fault.code, fault.devices, fault.cause) not in known and not flickers:
                self.warn(status.words(fault))
        self._unsaved |= status.settings is not before.settings
        if status.state is not before.state:
            alarming = status.state in (State.HELD, State.TRIPPED)
            cause = status.words(status.obstacle if alarming else None)
            if status.state is State.TRIPPED and status.incident:
                cause = status.incident.text
            level = logging.WARNING if alarming and not self.top_up.under_way else logging.INFO
            log.log(level, "%sLoopState-Sts %s %s", self.prefix, status.state, cause)

    async def _display(self) -> None:
        if self._read_only:  # It shows the correction that it would make.
            with suppress(InputError):
                await self.ask(Supervisor.preview)
        status = await self.ask()
        was_exceeded = self.orbit_watch.exceeded
        self.orbit_watch.take(status)
        if self.orbit_watch.exceeded != was_exceeded and status.state.running:
            self.events.note(sentence(self.orbit_watch.words(status) or "the orbit is well again"))
        self.failed.watch(status, self.conditions, self.retuner.wanted)
        self.overview.note_rms(status.orbit_rms if status.rate_hz else math.nan, time.monotonic())
        await self.show()

    async def _capture(self) -> None:
        await self.capturer.go_on(self.ask, time.monotonic())

    async def _renew_preview(self) -> None:
        await self.reference.renew_preview(self.status)

    async def _refresh_overview(self) -> None:
        frames = self.overview.frames()
        status = await self.ask()
        try:
            self.timing.take(status.tally, time.monotonic())
            await asyncio.to_thread(self.overview.refresh, frames, status)
        except Exception:  # A display must never end the loop.
            log.exception("%s the spectrum and the tables could not be made", self.prefix)

    async def _vet(self, design: Design) -> None:
        """Refuse a new design that is past a hard limit, or would be unstable on this link."""
        if self.modes.is_changing:
            raise InputError("the mode is being changed")
        check_design_limits(design, self.limits)
        await asyncio.to_thread(self._config.mode.clock.check, design)
        if self.status.state.running:
            fault = await asyncio.to_thread(self.delay.fault_with, design)
            if fault:
                raise RefusedError(fault, design.response)

    async def _save_feed_forward(self) -> None:
        kicks, like = self.status.feed_forward, correctors_of(self.status.design)
        if not np.array_equal(kicks, self._saved_feed_forward):
            with suppress(InputError, OSError):  # It is tried again in a second.
                await asyncio.to_thread(
                    write_feed_forward, self._state_folder, self._name, like, kicks
                )
                self._saved_feed_forward = kicks

    async def _save_again(self) -> None:
        if self.archive.save_problem or self._unsaved:
            self._unsaved = False
            await self.save()


async def _every(seconds: float, job: Callable[[], Awaitable[None]]) -> None:
    while True:
        await job()
        await asyncio.sleep(seconds)


class Draft:
    """Settings that are typed but not yet applied, because a screen's entry cannot ask first.

    A draft lapses after `DRAFT_SECONDS`, so that nobody applies what another operator has left.
    """

    def __init__(self, limits: Limits, clock: Callable[[], float] = time.monotonic) -> None:
        self._limits = limits
        self._clock = clock
        self._values: dict[str, float] = {}
        self._typed_at = clock()

    @property
    def values(self) -> dict[str, float]:
        """What is typed, by its field in the `DesignSettings` or the `Settings`."""
        if self._clock() - self._typed_at > DRAFT_SECONDS:
            self._values.clear()
        return self._values

    def put(self, field: str, value: float, status: Status, wanted: DesignSettings) -> None:
        """Type a value. It must pass the same checks as the setting itself."""
        if field in OF_THE_DESIGN:
            wanted.changed(field, value, status.design, self._limits)
        else:
            changed(status.settings, self._limits, field, value)
        self.values[field] = value
        self._typed_at = self._clock()

    def cuts(self, status: Status) -> tuple[int, float]:
        """Return how many correctors stand past the typed kick limit, and the largest excess."""
        limit = self.values.get("kick_limit")
        if limit is None:
            return 0, 0.0
        actuators = status.design.actuators
        bounds = self._limits.bounds(actuators.count, limit)
        excess = np.nan_to_num(np.abs(status.kicks - bounds.clip(status.kicks)))
        excess = (excess * actuators.used)[: actuators.correctors]
        return int(np.count_nonzero(excess)), float(excess.max())
