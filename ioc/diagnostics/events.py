"""What has happened to one plane lately, and the message that is still worth showing. No I/O."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ioc.devices import SIDES, measured_matrix, naming_in, used
from ioc.faults import Code
from ioc.operation.effects import how_far, sentence
from ioc.storage.journal import TRIPPED, Event
from ioc.supervisor.status import Progress, State, Status
from symfb.design import Design

KEPT = 60
LONGEST = 400
MESSAGE_SECONDS = 60.0

_KEPT_TRIPS = 15
_REPEAT_SECONDS = 3600.0  # between the journal's lines for an event that keeps repeating
_MOST_UNWRITTEN = 1000


class Events:
    """The latest events. A repeat is only counted, and other events never push out the last trips.

    Args:
        clock: It gives the Unix time.
        earlier: The journal's events, the oldest first.

    Attributes:
        unwritten: The events that the journal has yet to get, the oldest first.
    """

    def __init__(
        self, clock: Callable[[], float] = time.time, earlier: Iterable[Event] = ()
    ) -> None:
        self._clock = clock
        self._events: list[Event] = []
        self._message: Event | None = None
        self._lines: tuple[str, ...] | None = None
        for event in earlier:
            self._keep(event)
        self._last_written = self._events[-1] if self._events else None
        self.unwritten = deque[Event](maxlen=_MOST_UNWRITTEN)

    @property
    def lines(self) -> tuple[str, ...]:
        """The newest first."""
        if self._lines is None:
            self._lines = tuple(
                (one.line("%d %b %H:%M:%S ") + f" ({one.times} times)" * (one.times > 1))[:LONGEST]
                for one in reversed(self._events)
            )
        return self._lines

    @property
    def message(self) -> str:
        fresh = self._message and self._clock() - self._message.time < MESSAGE_SECONDS
        return self._message.line("%Y-%m-%d %H:%M:%S") if self._message and fresh else ""

    def warn(self, text: str) -> None:
        self._message = Event(self._clock(), text)
        self.note(text)

    def clear_message(self, start: str = "") -> None:
        """Clear the message, if it starts with this text."""
        if self._message and self._message.text.startswith(start):
            self._message = None

    def note(self, text: str) -> None:
        last = self._events[-1] if self._events else None
        if last and last.text == text:
            event = Event(self._clock(), text, last.times + 1)
        else:
            event = Event(self._clock(), text)
            if last and last is not self._last_written:  # Its final count
                self.unwritten.append(last)
        self._keep(event)
        written = self._last_written
        if event.times == 1 or not written or event.time - written.time > _REPEAT_SECONDS:
            self.unwritten.append(event)
            self._last_written = event

    def _keep(self, event: Event) -> None:
        events = self._events
        if event.times > 1 and events and events[-1].text == event.text:
            events.pop()
        events.append(event)
        if len(events) > KEPT:
            other = next(at for at, one in enumerate(events) if at > _KEPT_TRIPS or not one.is_trip)
            del events[0 if other > _KEPT_TRIPS else other]
        self._lines = None


def changes(before: Status, after: Status) -> Iterator[str]:
    """What is worth an event between two looks at the loop."""
    incident, latched = after.incident, after.incident is not before.incident
    move = after.last_move
    if move and before.last_move and move.time <= before.last_move.time:
        move = None
    if after.state is not before.state:
        closing = move and after.state is State.CLOSED and before.state is State.OPEN
        if move and closing and not move.settings:
            yield f"Closed: {how_far(after, move.shift)}"
            move = None
        elif not _ends_a_pause(before, after):  # So that top-ups in a row make one line.
            yield _new_state(before.state, after)
    elif latched and not incident:
        yield "Reset"
    elif latched and incident and not after.warnings:  # A hold came and went in between.
        yield f"Fault: {incident.text}"
    if after.design is not before.design:
        yield f"New design in force: {_differences(before.design, after.design)}"
    if after.settings is not before.settings:
        yield from _new_settings(before, after, with_the_orbit=not move)
    if move:
        later = "once the loop is closed, " * (bool(move.settings) and not after.state.running)
        yield f"{sentence(move.what)}: {later}{how_far(after, move.shift)}"
    if (measuring := after.measuring).state is not before.measuring.state:
        running = measuring.state is Progress.RUNNING
        yield "Measuring the response" if running else f"Measurement: {measuring.message}"


def _ends_a_pause(before: Status, after: Status) -> bool:
    was_paused = before.obstacle.code is Code.PAUSED if before.obstacle else not before.incident
    return before.state is State.HELD and after.state is State.CLOSED and was_paused


def _new_state(before: State, status: Status) -> str:
    if status.state is State.TRIPPED and status.incident:
        return TRIPPED + status.incident.text
    if status.state is State.HELD:
        return f"Held: {status.words(status.obstacle)}" if status.obstacle else "Held"
    if status.state is State.CLOSED:
        return "Resumed" if before is State.HELD else "Closed"
    return "Reset" if before is State.TRIPPED else "Opened"


def _differences(old: Design, new: Design) -> str:
    found = []
    for side in SIDES:
        was, now = used(old, side), used(new, side)
        for word, devices in (("without", was & ~now), ("with", now & ~was)):
            found += [f"{word} {naming_in(new, side, devices)}"] if devices.any() else []
    if old.loop.bandwidth_hz != new.loop.bandwidth_hz:
        found.append(f"bandwidth {old.loop.bandwidth_hz:g} to {new.loop.bandwidth_hz:g} Hz")
    if old.regularisation != new.regularisation:
        found.append(f"regularisation {old.regularisation:g} to {new.regularisation:g}")
    if not np.array_equal(measured_matrix(old), measured_matrix(new), equal_nan=True):
        found.append("a new response matrix")
    return ", ".join(found) or f"by the method {new.method}"


def _new_settings(before: Status, after: Status, *, with_the_orbit: bool) -> Iterator[str]:
    old, new, response = before.settings, after.settings, after.design.response
    for name in ("kick_limit", "step_limit"):
        if (was := getattr(old, name)) != (now := getattr(new, name)):
            what = name.replace("_", " ").capitalize()
            yield f"{what} changed from {was:g} to {now:g} {response.kick_unit}".strip()
    for name, what in (("reference", "reference has"), ("bumps", "bumps have")):
        change = float(np.abs(getattr(new, name) - getattr(old, name)).max())
        if change and with_the_orbit:
            yield f"The {what} changed by up to {1e3 * change / response.millimetre:.4g} um"
    for stage in sorted({*old.open_stages} ^ {*new.open_stages}):
        state = "disabled" if stage in new.open_stages else "enabled"
        yield f"The {stage.replace('rf', 'RF')} stage is {state}"
