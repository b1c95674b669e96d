"""The ring's own clock."""

import asyncio
import select
import selectors
import time
from collections.abc import Awaitable, Callable


class _FineSelector(selectors.EpollSelector):
    """epoll rounds a timeout up to a whole millisecond, which is all of a fast ring's period."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is not None and timeout > 0:
            select.select([self.fileno()], [], [], timeout)
            timeout = 0
        return super().select(timeout)


def event_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_FineSelector())


async def keep_time(sample_hz: float, advance: Callable[[], Awaitable[None]]) -> None:
    period, due = 1 / sample_hz, time.monotonic()
    while True:
        due += period
        now = time.monotonic()
        if due < now:
            # Time slips after a stall. A burst to catch up would be a delay that the ring lacks.
            due = now + period
        await asyncio.sleep(due - now)
        await advance()
