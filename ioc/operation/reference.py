"""One plane's golden orbits and bumps, as operators prepare and apply them."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ioc.config import PlaneConfig
from ioc.devices import in_use, naming
from ioc.operation.bumps import Bump, bump_kicks
from ioc.rearranging import completed
from ioc.storage.golden import GoldenOrbits, check_name
from ioc.supervisor import Status
from ioc.supervisor.runner import Action, look
from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError

_BUMP_TOLERANCE = 0.1  # A bump that misses by a larger share of its size gets a warning.


class ReferenceEditor:
    """Changes the reference orbit for operators. It lives in the server's thread.

    Args:
        folder: The state folder, which holds the golden orbits.
        plane: "x" or "y".
        config: That plane's configuration.
        ask: It runs an action in the supervisor's thread.
        warn: It takes what an operator should know.

    Attributes:
        name: Of the golden orbit to save or load.
        bump: The one that is being typed, and is not yet in force.
    """

    def __init__(
        self,
        folder: Path,
        plane: str,
        config: PlaneConfig,
        ask: Callable[[Action], Awaitable[Status]],
        warn: Callable[[str], None],
    ) -> None:
        self._config = config
        self._ask = ask
        self._warn = warn
        self._response = config.design.actuators.response
        self.files = GoldenOrbits(folder, plane, self._response)
        self._editing = asyncio.Lock()
        self.name = ""
        self.bump = Bump(last=min(1, self._response.bpms - 1))
        self.golden_orbits: list[str] = []

    @property
    def bump_span(self) -> str:
        """The typed bump's BPMs and their distance in words, or why they make no bump."""
        first = self.bump.first
        last = self.bump.last
        try:
            length = self._config.layout.distances(first, last)[last]
        except InputError as error:
            return str(error)
        return f"{self._bpm(first)} to {self._bpm(last)}: {length:.2f} m"

    async def set_name(self, name: str) -> None:
        self.name = name and check_name(name)

    async def list_golden_orbits(self) -> None:
        with suppress(OSError):
            self.golden_orbits = await asyncio.to_thread(self.files.names)

    async def save_golden_orbit(self) -> None:
        """Save the reference, with its bumps, under `name`."""
        async with self._editing:
            name = self.name
            settings = (await self._status()).settings
            orbit = settings.target
            orbit[list(settings.unreferenced)] = np.nan
            await asyncio.to_thread(self.files.save, name, orbit)
            if not settings.bumps.any():
                await self._ask(lambda s, now: s.set("reference_name", name, now))
        await self.list_golden_orbits()

    async def load_golden_orbit(self) -> None:
        """Replace the reference and the bumps with the golden orbit `name`."""
        async with self._editing:
            orbit = await asyncio.to_thread(self.files.load, name := self.name)
            if (lacking := np.isnan(orbit)).any():
                orbit = await asyncio.to_thread(_completed, orbit, await self._status())
            await self._ask(lambda s, now: s.load_reference(orbit, name, now))
        if lacking.any():
            who = naming("BPM", self._response.bpm_names, lacking)
            self._warn(f"{name} has no row for {who}: any reference there has moved with the beam")

    async def set_bump(self, field: str, value: float) -> None:
        """Change one field of the typed bump. Nothing moves."""
        most = self._config.limits.reference
        changes = dict[str, Any]()
        if field in ("first", "last"):
            changes[field] = checks.whole("the BPM", value, 0, self._response.bpms - 1)
        elif abs(checks.finite(f"the {field}", value)) > most:
            raise InputError(f"the {field} must be within {most:g} of 0, not {value:g}")
        else:
            changes[field] = value
        self.bump = replace(self.bump, **changes)

    async def make_bump(self) -> None:
        """Put the typed bump in force, in the place of any other at its BPMs."""
        async with self._editing:
            bump = self.bump
            status = await self._status()
            bumps = bump.laid_over(status.settings.bumps, self._config.layout)
            for end in (bump.first, bump.last):
                if not in_use(status.design.gain.bpms)[end] and (bump.position or bump.angle):
                    raise InputError(f"{self._bpm(end)} is not in use")
            await self._set_bumps(status, bumps, checked=True)

    async def clear_bumps(self) -> None:
        async with self._editing:
            await self._set_bumps(
                await self._status(), np.zeros(self._response.bpms), checked=False
            )

    async def _set_bumps(self, status: Status, bumps: Floats, *, checked: bool) -> None:
        change = bumps - status.settings.bumps
        kicks = None
        warning = ""
        if not status.design.is_unmeasured:
            kicks, missed = await asyncio.to_thread(bump_kicks, status.design, change)
            if checked:
                self._check_room(status, status.kicks + kicks)
                warning = self._warning_if_inexact(missed, change)
        await self._ask(lambda s, now: s.set_bumps(bumps, kicks, now))
        if warning:
            self._warn(warning)

    def _check_room(self, status: Status, needed: Floats) -> None:
        """Refuse kicks that would take a corrector past its limit, or further past it."""
        nearest = status.bounds.clip(needed)
        excess_now = np.abs(status.kicks - status.bounds.clip(status.kicks))
        past = np.abs(needed - nearest) > excess_now
        if past.any():
            who = naming("corrector", self._response.corrector_names, past)
            first = past.argmax()
            raise InputError(
                f"{who} would need {needed[first]:.4g}, past the kick limit of {nearest[first]:g}"
            )

    def _warning_if_inexact(self, missed: Floats, change: Floats) -> str:
        worst = int(np.abs(missed).argmax())
        if abs(missed[worst]) <= _BUMP_TOLERANCE * np.abs(change).max():
            return ""
        return (
            f"the correctors cannot make this bump exactly: {self._bpm(worst)} will be off by "
            f"{missed[worst]:.3g} {self._response.orbit_unit}"
        ).rstrip()

    async def _status(self) -> Status:
        return await self._ask(look)

    def _bpm(self, index: int) -> str:
        return naming("BPM", self._response.bpm_names, [index])


def _completed(orbit: Floats, status: Status) -> Floats:
    """A BPM that a golden orbit lacks must follow the others, or it would pin the beam there."""
    settings = status.settings
    steering = in_use(status.design.gain.bpms)
    change = np.where(steering, orbit - settings.target, np.nan)
    guess = settings.target + completed(change, status.design.slowest_array.response.matrix)
    guess[list(settings.unreferenced)] = np.nan
    return np.where(np.isnan(orbit), guess, orbit)
