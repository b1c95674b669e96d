"""The thread that runs one plane's supervisor. No other thread touches the supervisor."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial

from ioc.faults import Code, Fault, RefusedError
from ioc.realtime.layout import Activity
from ioc.realtime.links.wiring import Link, Update
from ioc.supervisor.machine import SITE_MAY_CAUSE
from ioc.supervisor.status import State, Status
from ioc.supervisor.supervisor import Supervisor
from symfb.errors import InputError

log = logging.getLogger(__name__)

Action = Callable[[Supervisor, float], None]

_POLL_SECONDS = 0.02
_CALM_POLL_SECONDS = 0.035  # at least, while the loop is closed and nothing happens
_FORBIDDING = ("mask", "frames", "kicks")  # The core waits until the supervisor has such news.
_NOT_URGENT = ("readbacks", "golden")


def look(supervisor: Supervisor, now: float) -> None:
    """The request that only asks for the status."""


class Runner:
    """In each turn it hands over the news and the core's stops, polls, and runs the requests.

    An error in the supervisor trips the loop. If even that fails, the core is stopped for good.
    """

    def __init__(self, name: str, supervisor: Supervisor, link: Link) -> None:
        self._supervisor = supervisor
        self._core = supervisor.core
        self._link = link
        self._news: deque[Update] = deque()
        self._last_mask: bytes | None = b""
        self._requests: deque[tuple[Action, Future[Status]]] = deque()
        self._status = supervisor.status(time.monotonic())
        self._death: Fault | None = None
        self._stopping = False
        self._wake = threading.Event()
        self._has_urgent_news = False
        self._thread = threading.Thread(target=self._run, name=f"{name}supervisor", daemon=True)

    def start(self) -> None:
        self._link.start(self._core, self._deliver)
        self._thread.start()

    def stop(self) -> None:
        self._link.stop()
        self._stopping = True
        self._wake.set()
        self._thread.join(timeout=2)

    def request(self, action: Action = look) -> Future[Status]:
        """Run `action` once the supervisor has heard all that the ring has said so far.

        `Supervisor.open` stops the kicks at once, however late the supervisor is.

        Returns:
            The status after the action, or the error that it has raised.
        """
        if action is Supervisor.open:
            self._core.add_pending(1)
        outcome: Future[Status] = Future()
        self._requests.append((action, outcome))
        self._wake.set()
        if self._death:
            self._refuse_all(self._death)
        return outcome

    def _deliver(self, update: Update | None) -> None:
        """The link's `Deliver`."""
        if self._death:
            return
        if update:
            if update.source == "mask":
                content = None if update.values is None else update.values.tobytes()
                if content == self._last_mask:
                    return
                self._last_mask = content
            if update.source in _FORBIDDING:
                self._core.add_pending(1)
            if update.source == "frames":
                self._core.forget_frames()
            self._news.append(update)
        if not (update and update.source in _NOT_URGENT):
            self._has_urgent_news = True
            self._wake.set()

    def _run(self) -> None:
        try:
            self._link.attach_thread()
            poll_time = -math.inf
            while not self._stopping:
                self._wake.wait(_POLL_SECONDS)
                self._wake.clear()
                if has_news := self._has_urgent_news:
                    self._has_urgent_news = False
                actions = [action for action, _ in self._requests.copy()]
                has_stopped = self._hear_all()
                is_closed = self._supervisor.machine.state is State.CLOSED
                is_calm = is_closed and not (has_news or has_stopped) and set(actions) <= {look}
                if not is_calm or time.monotonic() - poll_time > _CALM_POLL_SECONDS:
                    poll_time = time.monotonic()
                    self._guarded(Supervisor.poll)
                for _ in actions:
                    self._answer(*self._requests[0])
                    self._requests.popleft()
        except BaseException as error:
            self._die(error)

    def _hear_all(self) -> bool:
        """Return whether the core has stopped. News and pauses come first, as they may explain."""
        core = self._core
        stops = core.take_stops()
        if core.mode.site.signals and any(stop.code in SITE_MAY_CAUSE for stop in stops):
            time.sleep(_POLL_SECONDS)  # The site's pause may come from another server.
            stops += core.take_stops()
        for _ in range(len(self._news)):
            update = self._news.popleft()
            self._guarded(partial(self._hear_news, update))
            if update.source in _FORBIDDING:
                core.add_pending(-1)
        for stop in sorted(stops, key=lambda stop: not stop.code.pauses):
            self._guarded(partial(self._hear_stop, stop))
            core.add_pending(-1)
        return bool(stops)

    def _hear_news(self, update: Update, supervisor: Supervisor, now: float) -> None:
        supervisor.hear(update, now)

    def _hear_stop(self, stop: Fault, supervisor: Supervisor, now: float) -> None:
        if stop.code is Code.WRITE_FAILED:
            supervisor.machine.disturb(self._link.explain(stop), now)
        else:
            supervisor.machine.core_stopped(stop, now)

    def _answer(self, action: Action, outcome: Future[Status]) -> None:
        wanted = outcome.set_running_or_notify_cancel()
        is_open = action is Supervisor.open  # That is carried out even if its client has left.
        failure = self._guarded(action, may_refuse=True) if wanted or is_open else None
        if is_open:
            self._core.add_pending(-1)
        if wanted and failure:
            outcome.set_exception(failure)
        elif wanted:
            self._hear_all()
            if self._guarded(self._take_status):  # If it fails again, the supervisor has died.
                self._take_status(self._supervisor, time.monotonic())
            outcome.set_result(self._status)

    def _take_status(self, supervisor: Supervisor, now: float) -> None:
        self._status = supervisor.status(now)

    def _guarded(self, action: Action, *, may_refuse: bool = False) -> Exception | None:
        """Run an action, and return its error. Any but a request's refusal trips the loop."""
        supervisor = self._supervisor
        try:
            # A stall can come anywhere in a turn, and must be known before its effects are judged.
            now = time.monotonic()
            supervisor.ring.host.take(time.process_time(), now)
            action(supervisor, now)
        except Exception as error:
            if not (may_refuse and isinstance(error, InputError)):
                log.error("the supervisor failed", exc_info=error)
                self._core.set("control", activity=Activity.IDLE)
                fault = Fault(Code.INTERNAL_ERROR, detail=repr(error))
                supervisor.machine.disturb(fault, time.monotonic())
            return error
        return None

    def _die(self, error: BaseException) -> None:
        """Stop the core for good, and leave a last status that says so."""
        self._core.add_pending(1)  # Nobody will ever take this back.
        log.critical("the supervisor has died, and the loop is stopped", exc_info=error)
        detail = f"the supervisor has died, so restart the IOC: {error!r}"
        fault = Fault(Code.INTERNAL_ERROR, detail=detail)
        try:
            frames = self._core.cursor(back=self._core.frames_taken).read()
            self._status = self._status.after_death(fault, frames, time.monotonic())
        finally:
            self._death = fault
            self._refuse_all(fault)

    def _refuse_all(self, death: Fault) -> None:
        """Any thread may call this. The loop is stopped, so an Open has nothing left to do."""
        with suppress(IndexError):
            while True:
                action, outcome = self._requests.popleft()
                with suppress(InvalidStateError):  # Its client has cancelled it.
                    if action in (Supervisor.open, look):
                        outcome.set_result(self._status)
                    else:
                        outcome.set_exception(RefusedError(death, self._status.design.response))
