"""What has happened to one plane lately, and the message that is still worth showing. No I/O."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ioc.devices import SIDES, naming, used
from ioc.supervisor.status import Progress, State, Status
from symfb.design import Design

KEPT, LONGEST = 60, 240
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
    if after.state is not before.state:
        yield _new_state(before.state, after)
    elif latched and not incident:
        yield "Reset"
    elif latched and incident and not after.warnings:  # A hold came and went in between.
        yield f"Fault: {incident.text}"
    if after.design is not before.design:
        yield f"New design in force: {_differences(before.design, after.design)}"
    if after.settings is not before.settings:
        yield from _new_settings(before, after)
    if (measuring := after.measuring).state is not before.measuring.state:
        running = measuring.state is Progress.RUNNING
        yield "Measuring the response" if running else f"Measurement: {measuring.message}"
    by_hand = after.state is before.state is State.OPEN and measuring.state is not Progress.RUNNING
    if by_hand and after.moving and not before.moving:
        yield "The correctors move, with the loop open"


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


def _new_settings(before: Status, after: Status) -> Iterator[str]:
    old, new, response = before.settings, after.settings, after.design.response
    for name in ("kick_limit", "step_limit"):
        if (was := getattr(old, name)) != (now := getattr(new, name)):
            what = name.replace("_", " ").capitalize()
            yield f"{what} changed from {was:g} to {now:g} {response.kick_unit}".strip()
    for name, what in (("reference", "reference has"), ("bumps", "bumps have")):
        if change := float(np.abs(getattr(new, name) - getattr(old, name)).max()):
            yield f"The {what} changed by up to {1e3 * change / response.millimetre:.4g} um"
    for stage in sorted({*old.open_stages} ^ {*new.open_stages}):
        state = "disabled" if stage in new.open_stages else "enabled"
        yield f"The {stage.replace('rf', 'RF')} stage is {state}"
