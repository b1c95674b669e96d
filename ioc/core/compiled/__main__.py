"""Print the core as a module of LLVM's IR."""

import platform
from collections.abc import Callable
from typing import Any

from ioc.core.build import CALL, LISTEN, ON_EVENT
from ioc.core.compiled.datagrams import listen
from ioc.core.compiled.entry import run
from ioc.core.compiled.monitors import on_event
from ioc.core.compiled.tools import head_at
from symfb.native.language import words


def call(head: int, operation: int, place: int, count: int, first: int, now: float) -> Any:
    return run(head_at(head, 0), operation, place, count, first, now)


def listen_at(listener: int) -> None:
    listen(listener)


# libca passes six words as a struct, by value: usr, chid, type, count, dbr and status.
def event_on_the_stack(
    _1: int, _2: int, _3: int, _4: int, _5: int, _6: int,  # the registers, which it leaves unused
    user: int, _channel: int, kind: int, count: int, data: int, status: int,
) -> None:  # fmt: skip
    on_event(user, kind, count, data, status)


def event_by_address(address: int) -> None:
    event = words(address, 6)
    on_event(event[0], event[2], event[3], event[4], event[5])


EVENTS: dict[str, tuple[Callable[..., None], str]] = {
    "x86_64": (event_on_the_stack, f"void({', '.join(['i8'] * 12)})"),
    "aarch64": (event_by_address, "void(i8)"),
}

if platform.machine() not in EVENTS:
    raise SystemExit(f"the IOC runs on Linux, on {' or '.join(EVENTS)}")
EXPORTS = {
    CALL: (call, "i8(i8, i8, i8, i8, i8, f8)"),
    LISTEN: (listen_at, "void(i8)"),
    ON_EVENT: EVENTS[platform.machine()],
}
