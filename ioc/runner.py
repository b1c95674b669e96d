"""The thread that runs one plane's supervisor. No other touches it."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial

from ioc.core import Activity, Core
from ioc.faults import Code, Fault, RefusedError
from ioc.link.wiring import Link, Update
from ioc.supervisor import Status, Supervisor
from ioc.supervisor.machine import SITE_MAY_CAUSE
from symfb.errors import InputError

log = logging.getLogger(__name__)

Action = Callable[[Supervisor, float], None]

_POLL_SECONDS = 0.02
_BLOCKING = ("signals", "mask", "frames", "kicks")
_NOT_URGENT = ("readbacks", "golden")


def look(supervisor: Supervisor, now: float) -> None:
    """The request that only asks for the status."""


class Runner:
    def __init__(self, name: str, supervisor: Supervisor, core: Core, link: Link) -> None:
        self._supervisor, self._core, self._link = supervisor, core, link
        self._news: deque[Update] = deque()
        self._site: dict[str, bytes | None] = {}
        self._requests: deque[tuple[Action, Future[Status]]] = deque()
        self._status = supervisor.status(time.monotonic())
        self._death: Fault | None = None
        self._awake_time = -math.inf
        self._wake, self._stopping = threading.Event(), False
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
        """
        if action is Supervisor.open:
            self._core.expect_news()
        outcome: Future[Status] = Future()
        self._requests.append((action, outcome))
        self._wake.set()
        if self._death:
            self._refuse_all(self._death)
        return outcome

    def _deliver(self, update: Update | None) -> None:
        """The core stands still from news that may forbid a kick until the supervisor has it."""
        if self._death:
            return
        if update:
            if update.source in ("signals", "mask"):
                content = None if update.values is None else update.values.tobytes()
                if content == self._site.get(update.source, b""):
                    return
                self._site[update.source] = content
            if update.source in _BLOCKING:
                self._core.expect_news()
            if update.source == "frames":
                self._core.forget_frames()
            self._news.append(update)
        if not (update and update.source in _NOT_URGENT):
            self._wake.set()

    def _run(self) -> None:
        try:
            self._link.attach_thread()
            while not self._stopping:
                self._wake.wait(_POLL_SECONDS)
                self._wake.clear()
                waiting = len(self._requests)
                self._hear_all()
                self._guarded(Supervisor.poll)
                for _ in range(waiting):
                    self._answer(*self._requests[0])
                    self._requests.popleft()
        except BaseException as error:
            self._die(error)

    def _hear_all(self) -> None:
        """The link's news comes first, for it may be the cause of a stop, or excuse it."""
        stops = self._core.stops()
        if "signals" in self._site and any(stop.code in SITE_MAY_CAUSE for stop in stops):
            time.sleep(_POLL_SECONDS)  # The word to pause comes by a slower way.
        for _ in range(len(self._news)):
            update = self._news.popleft()
            self._guarded(partial(_hear, update))
            self._core.expect_news(-(update.source in _BLOCKING))
        for stop in stops:
            fault = self._link.explain(stop) if stop.code is Code.WRITE_FAILED else stop
            self._guarded(partial(_hear, fault))
            self._core.expect_news(-1)

    def _now(self) -> float:
        """A stall can come anywhere in a turn, and must be known before its effects are judged."""
        now = time.monotonic()
        if now - self._awake_time > _POLL_SECONDS / 2:
            self._supervisor.awake(time.process_time(), now)
            self._awake_time = now
        return now

    def _guarded(self, action: Action) -> None:
        try:
            action(self._supervisor, self._now())
        except Exception as error:
            self._trip_for(error)

    def _trip_for(self, error: Exception) -> None:
        log.error("the supervisor failed", exc_info=error)
        self._core.set(activity=Activity.IDLE)
        self._supervisor.disturb(Fault(Code.INTERNAL_ERROR, detail=repr(error)), time.monotonic())

    def _answer(self, action: Action, outcome: Future[Status]) -> None:
        # Even if its client has left, an Open is carried out.
        wanted = outcome.set_running_or_notify_cancel()
        failure: Exception | None = None
        try:
            if wanted or action is Supervisor.open:
                action(self._supervisor, self._now())
        except InputError as refusal:
            failure = refusal
        except Exception as error:
            self._trip_for(failure := error)
        self._core.expect_news(-(action is Supervisor.open))
        if wanted and failure:
            outcome.set_exception(failure)
        elif wanted:
            self._hear_all()
            self._status = self._supervisor.status(self._now())
            outcome.set_result(self._status)

    def _die(self, error: BaseException) -> None:
        """Stop the core for good, and leave a last status that says so."""
        self._core.expect_news()  # Nobody will ever take this back.
        log.critical("the supervisor has died, and the loop is stopped", exc_info=error)
        detail = f"the supervisor has died, so restart the IOC: {error!r}"
        fault, last = Fault(Code.INTERNAL_ERROR, detail=detail), self._status
        try:
            frames = self._core.history(0, self._core.recorded)
            self._status = last.after_death(fault, frames, time.monotonic())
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


def _hear(news: Update | Fault, supervisor: Supervisor, now: float) -> None:
    if isinstance(news, Fault):
        supervisor.core_stopped(news, now)
    elif news.source in ("signals", "mask", "golden"):
        supervisor.site_reported(news.source, news.values, now)
    elif news.values is None:
        supervisor.lost(news.source, news.pv, now)
    elif news.source == "readbacks":
        supervisor.readbacks_reported(news.values, now)
    elif news.source == "denials":
        supervisor.denials_reported(news.values > 0, now)
    else:
        current = news.values[0] if news.values.shape == (1,) else math.nan
        supervisor.current_reported(float(current), now)
