"""One plane's files while the IOC runs. All writing is done in threads, so no loop waits for it."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path

from ioc.config import Config
from ioc.storage.folder import newest_first, post_mortems_in, prune
from ioc.storage.post_mortem import write_post_mortem
from ioc.storage.settings import Saved, Store
from ioc.supervisor.status import Incident
from symfb.errors import InputError


class Archive:
    """Saves the settings and writes post-mortems. A file that cannot be written stops nothing.

    Attributes:
        save_problem: Why the settings are not on disk, or nothing while they are.
        post_mortem: The latest post-mortem's path, or why it was not written.
        post_mortems: Those on disk, the newest first.
        fault_time: The local time of the latched fault, or nothing.
    """

    def __init__(self, config: Config, plane: str, warn: Callable[[str], None]) -> None:
        self._folder = config.state
        self._plane = plane
        self._warn = warn
        self._most_bytes = 1e6 * config.post_mortem_mb / len(config.planes)
        self._saving = asyncio.Lock()
        self._saves_asked = 0
        self._saves_done = 0
        self.save_problem = ""
        self._list_post_mortems()
        self.post_mortem = ""
        self.fault_time = ""

    async def save(self, latest: Callable[[], tuple[Store, Saved]]) -> None:
        """Save what `latest` returns once it is this call's turn. One save serves all that wait."""
        self._saves_asked += 1
        ticket = self._saves_asked
        async with self._saving:
            if ticket <= self._saves_done:
                return
            asked = self._saves_asked
            try:
                await asyncio.to_thread(Store.save, *latest())
            except (InputError, OSError) as error:
                if not self.save_problem:
                    self._warn(f"the settings are in force, but not saved: {error}")
                self.save_problem = f"NOT SAVED: {error}"
            else:
                self.save_problem = ""
                self._saves_done = asked

    def paused(self) -> AbstractAsyncContextManager[None]:
        """Return a context in which no settings are saved."""
        return self._saving

    def note_incident(self, incident: Incident | None) -> None:
        """Take the time of the fault that is now latched, or of none."""
        when = incident and time.localtime(_unix_time(incident))
        self.fault_time = time.strftime("%Y-%m-%d %H:%M:%S", when) if when else ""

    async def write_post_mortem(self, incident: Incident) -> None:
        """Write a fault's post-mortem, and remove the oldest ones that no longer fit."""

        def write() -> Path:
            try:
                return write_post_mortem(self._folder, self._plane, incident, _unix_time(incident))
            finally:
                prune(post_mortems_in(self._folder, self._plane), self._most_bytes)
                self._list_post_mortems()

        try:
            self.post_mortem = str((await asyncio.to_thread(write)).absolute())
        except (InputError, OSError) as error:
            self.post_mortem = f"not written: {error}"
            self._warn(f"the post-mortem was {self.post_mortem}")

    def _list_post_mortems(self) -> None:
        self.post_mortems: list[Path] = []
        with suppress(OSError):
            self.post_mortems = newest_first(post_mortems_in(self._folder.absolute(), self._plane))


def _unix_time(incident: Incident) -> float:
    return time.time() - (time.monotonic() - incident.time)
