"""What has happened to one plane lately, and the message that is still worth showing. No I/O."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ioc.devices import SIDES, naming, used
from ioc.operation.effects import how_far, sentence
from ioc.supervisor.status import Progress, State, Status
from symfb.design import Design

KEPT = 60
LONGEST = 400
MESSAGE_SECONDS = 60.0


class _Event(NamedTuple):
    time: float
    text: str
    times: int = 1

    def line(self, style: str) -> str:
        return f"{time.strftime(style, time.localtime(self.time))} {self.text}"


class Events:
    """`lines` has the newest first. An event that is repeated at once is only counted."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self._events = deque[_Event](maxlen=KEPT)
        self._message: _Event | None = None
        self.lines: tuple[str, ...] = ()

    @property
    def message(self) -> str:
        fresh = self._message and self._clock() - self._message.time < MESSAGE_SECONDS
        return self._message.line("%Y-%m-%d %H:%M:%S") if self._message and fresh else ""

    def warn(self, text: str) -> None:
        self._message = _Event(self._clock(), text)
        self.note(text)

    def clear_message(self, start: str = "") -> None:
        """Clear the message, if it starts with this text."""
        if self._message and self._message.text.startswith(start):
            self._message = None

    def note(self, text: str) -> None:
        events = self._events
        before = events.popleft().times if events and events[0].text == text else 0
        events.appendleft(_Event(self._clock(), text, before + 1))
        self.lines = tuple(
            (one.line("%d %b %H:%M:%S ") + f" ({one.times} times)" * (one.times > 1))[:LONGEST]
            for one in events
        )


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
        else:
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


def _new_state(before: State, status: Status) -> str:
    if status.state is State.TRIPPED and status.incident:
        return f"TRIPPED: {status.incident.text}"
    if status.state is State.HELD:
        return f"Held: {status.words(status.obstacle)}" if status.obstacle else "Held"
    if status.state is State.CLOSED:
        return "Resumed" if before is State.HELD else "Closed"
    return "Reset" if before is State.TRIPPED else "Opened"


def _differences(old: Design, new: Design) -> str:
    response = new.actuators.response
    found = []
    for side, noun, names in zip(
        SIDES, ("BPM", "corrector"), (response.bpm_names, response.corrector_names), strict=True
    ):
        was, now = used(old, side), used(new, side)
        for word, devices in (("without", was & ~now), ("with", now & ~was)):
            found += [f"{word} {naming(noun, names, devices)}"] if devices.any() else []
    if old.loop.bandwidth_hz != new.loop.bandwidth_hz:
        found.append(f"bandwidth {old.loop.bandwidth_hz:g} to {new.loop.bandwidth_hz:g} Hz")
    if old.regularisation != new.regularisation:
        found.append(f"regularisation {old.regularisation:g} to {new.regularisation:g}")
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
