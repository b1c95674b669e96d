"""The thread that runs one plane's loop. Only it touches the supervisor, so there are no locks."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue

from ioc.link import Link, Update
from ioc.status import Status
from ioc.supervisor import Supervisor
from symfb.arrays import Floats
from symfb.errors import InputError

log = logging.getLogger(__name__)

Action = Callable[[Supervisor, float], Floats | None]

_TICK_SECONDS = 0.05


@dataclass(frozen=True)
class _Request:
    action: Action
    outcome: Future[Status]


class Runner:
    def __init__(self, name: str, supervisor: Supervisor, link: Link) -> None:
        self._supervisor, self._link = supervisor, link
        self._events: SimpleQueue[Update | _Request | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._link.start(self._events.put)
        self._thread.start()

    def stop(self) -> None:
        self._events.put(None)
        self._thread.join(timeout=2)
        self._link.stop()

    def request(self, action: Action = lambda supervisor, now: None) -> Future[Status]:
        """Run `action` between two frames and send the kicks that it returns, if any."""
        outcome: Future[Status] = Future()
        self._events.put(_Request(action, outcome))
        return outcome

    def _run(self) -> None:
        self._link.attach_thread()
        while True:
            events = self._waiting_events()
            # Answering an old frame is worse than missing it, so only the newest is answered.
            frames = [event for event in events if _is_frame(event)]
            for event in events:
                if event is None:
                    return
                if isinstance(event, _Request):
                    self._answer(event)
                elif not _is_frame(event) or event is frames[-1]:
                    self._take(event)
            self._supervisor.tick(time.monotonic())

    def _waiting_events(self) -> list[Update | _Request | None]:
        events = []
        with suppress(Empty):
            events.append(self._events.get(timeout=_TICK_SECONDS))
            while not self._events.empty():
                events.append(self._events.get_nowait())
        return events

    def _take(self, update: Update) -> None:
        supervisor = self._supervisor
        try:
            if update.values is None:
                frames = update.source == "frames"
                lost = supervisor.frames_lost if frames else supervisor.correctors_lost
                lost(f"{update.pv} is not connected")
            elif update.source == "kicks":
                supervisor.kicks_reported(update.values, valid=update.valid)
            else:
                self._send(supervisor.frame(update.values, time.monotonic(), valid=update.valid))
        except InputError:
            pass  # The send failed, and has tripped the loop with the reason.
        except Exception as error:
            log.exception("the loop failed")
            supervisor.trip(f"internal error: {error!r}")

    def _answer(self, request: _Request) -> None:
        if not request.outcome.set_running_or_notify_cancel():
            return
        try:
            self._send(request.action(self._supervisor, time.monotonic()))
            request.outcome.set_result(self._supervisor.status(time.monotonic()))
        except Exception as error:
            request.outcome.set_exception(error)

    def _send(self, kicks: Floats | None) -> None:
        if kicks is None:
            return
        try:
            self._link.send(kicks)
        except InputError as error:
            self._supervisor.send_failed(str(error))
            raise


def _is_frame(event: object) -> bool:
    return isinstance(event, Update) and event.source == "frames" and event.values is not None
