"""One plane's golden orbits and bumps, as operators prepare, preview and apply them."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ioc.config import PlaneConfig
from ioc.devices import check_name, in_use, naming
from ioc.operation.bumps import Bump, bump_kicks, bumps_in_force, free_name, names_by_bpm
from ioc.operation.effects import in_microns, of_new_target
from ioc.rearranging import completed
from ioc.storage.golden import GoldenOrbits
from ioc.supervisor import Settings, Status
from ioc.supervisor.runner import Action, look
from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError

_BUMP_TOLERANCE = 0.1  # A bump that misses by a larger share of its size gets a warning.


class BumpPlan(NamedTuple):
    """A change of the bumps.

    Attributes:
        name: Of the bump that is made or removed.
        bumps: Each BPM's offset afterwards.
        names: The name of each BPM's bump afterwards.
        kicks: Those that make the change, if the matrix is known.
        missed: By how much they miss it at each BPM.
    """

    name: str
    bumps: Floats
    names: tuple[str, ...]
    kicks: Floats | None
    missed: Floats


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
        bump_name: Its name. Without one, it takes its straight's, or a number.
        preview: What making it would change, or why it cannot be made.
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
        self.bump_name = ""
        self.preview: BumpPlan | str = ""
        self.golden_orbits: list[str] = []
        self._chosen_orbit: Floats | str = ""  # the golden orbit `name`, or why it cannot be loaded
        self._refused_fields: set[str] = set()
        self._previewed: tuple[object, ...] = ()
        self._in_force: tuple[Settings, dict[str, Bump]] | None = None

    # Golden orbits

    async def set_name(self, name: str) -> None:
        self.name = name and check_name(name)
        await self.list_golden_orbits()

    async def list_golden_orbits(self) -> None:
        """List the saved orbits, and read the chosen one for the dialog."""
        async with self._editing:
            with suppress(OSError):
                self.golden_orbits = await asyncio.to_thread(self.files.names)
            try:
                self._chosen_orbit = await asyncio.to_thread(self.files.load, self.name)
            except (InputError, OSError) as error:
                self._chosen_orbit = str(error)

    def effect_of_loading(self, status: Status) -> str:
        if isinstance(self._chosen_orbit, str):
            return self._chosen_orbit
        bumps = ", ".join(self.bumps(status))
        orbit = np.where(np.isnan(self._chosen_orbit), status.settings.target, self._chosen_orbit)
        effect = f"{self.name}: {of_new_target(status, orbit)}"
        return effect + f". These bumps are taken out: {bumps}" * bool(bumps)

    async def save_golden_orbit(self) -> None:
        """Save the reference, without its bumps, under `name`."""
        async with self._editing:
            name = self.name
            settings = (await self._status()).settings
            orbit = settings.reference.copy()
            orbit[list(settings.unreferenced)] = np.nan
            await asyncio.to_thread(self.files.save, name, orbit)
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

    # Bumps, as they are typed and shown

    def bumps(self, status: Status) -> dict[str, Bump]:
        """Return the bumps in force, by name."""
        if not self._in_force or self._in_force[0] is not status.settings:
            self._in_force = status.settings, bumps_in_force(status.settings, self._config.layout)
        return self._in_force[1]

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

    def described(self, status: Status, name: str, bump: Bump) -> str:
        angle = in_microns(status, bump.angle, "+").replace("um", "urad")
        where = f"{self._bpm(bump.first)} to {self._bpm(bump.last)}"
        return f"{name}: {in_microns(status, bump.position, '+')}, {angle}, {where}"

    def effect_of_making(self, status: Status) -> str:
        plan = self.preview
        if self._previewed[:2] != (self.bump, self.bump_name):
            return "the bump is being worked out"
        if isinstance(plan, str):
            return plan and f"no bump can be made: {plan}"
        span = self.bump.span(self._config.layout)
        others = {*np.array(names_by_bpm(status.settings))[span].tolist()} - {"", plan.name}
        sentences = (
            f"{self.described(status, plan.name, self.bump)}, over {span.sum()} BPMs",
            f"it overwrites {', '.join(sorted(others))} there" * bool(others),
            self._warning_if_inexact(status, plan),
            of_new_target(status, status.settings.reference + plan.bumps),
        )
        return "; ".join(filter(None, sentences))

    def effect_of_removing(self, status: Status) -> str:
        name = self.bump_name
        if name not in self.bumps(status):
            return "choose a bump that is in force"
        kept = np.array(names_by_bpm(status.settings)) != name
        effect = of_new_target(status, status.settings.reference + status.settings.bumps * kept)
        return f"{self.described(status, name, self.bumps(status)[name])}; {effect}"

    async def set_bump(self, field: str, value: float) -> None:
        """Change one field of the typed bump. Nothing moves."""
        most = self._config.limits.reference
        changes = dict[str, Any]()
        self._refused_fields.add(field)
        if field in ("first", "last"):
            changes[field] = checks.whole("the BPM", value, 0, self._response.bpms - 1)
        elif abs(checks.finite(f"the {field}", value)) > most:
            raise InputError(f"the {field} must be within {most:g} of 0, not {value:g}")
        else:
            changes[field] = value
        self._refused_fields.remove(field)
        self.bump = replace(self.bump, **changes)
        status = await self._status()
        if self._ends(status).get(self.bump_name) not in (None, (self.bump.first, self.bump.last)):
            self.bump_name = ""  # That name stands for other BPMs.
        await self.renew_preview(status)

    async def name_bump(self, name: str) -> None:
        """Name the typed bump. The name of a straight, or of a bump in force, chooses its BPMs."""
        self._refused_fields.add("name")
        self.bump_name = name and check_name(name)
        self._refused_fields.remove("name")
        status = await self._status()
        if ends := self._ends(status).get(name):
            self.bump = replace(self.bump, first=ends[0], last=ends[1])
            self._refused_fields -= {"first", "last"}
        await self.renew_preview(status)

    async def pick_bump(self, name: str) -> None:
        """Type all the values of a bump in force."""
        self.bump = self.bumps(await self._status()).get(name, self.bump)
        self._refused_fields.clear()
        await self.name_bump(name)

    async def renew_preview(self, status: Status) -> None:
        """Work out the typed bump, if it or what it rests on has changed."""
        typed = self.bump, self.bump_name, {*self._refused_fields}
        inputs = *typed, status.settings, id(status.design)
        async with self._editing:
            if inputs != self._previewed and typed[:2] == (self.bump, self.bump_name):
                try:
                    self.preview = await self._typed_plan(status)
                except InputError as error:
                    self.preview = str(error)
                self._previewed = inputs

    # Bumps, as they are made and removed

    async def make_bump(self) -> None:
        """Put the typed bump in force, in the place of any other at its BPMs."""
        async with self._editing:
            status = await self._status()
            plan = await self._typed_plan(status)
            await self._carry_out(plan, f"the bump {plan.name}")
            if warning := self._warning_if_inexact(status, plan):
                self._warn(warning)

    async def remove_bump(self) -> None:
        """Take out the bump that `bump_name` names."""
        async with self._editing:
            name = self.bump_name
            status = await self._status()
            if "name" in self._refused_fields or name not in self.bumps(status):
                listed = ", ".join(self.bumps(status)) or "none"
                raise InputError(f"BumpName-SP must name a bump in force: {listed}")
            names = np.array(names_by_bpm(status.settings))
            kept = names != name
            plan = await self._plan(status, name, status.settings.bumps * kept, names, kept)
            await self._carry_out(plan, f"the removal of the bump {name}")

    async def clear_bumps(self) -> None:
        async with self._editing:
            none = np.zeros(self._response.bpms)
            plan = await self._plan(await self._status(), "", none, "", none)
            await self._carry_out(plan, "the removal of all bumps")

    def _ends(self, status: Status) -> dict[str, tuple[int, int]]:
        """Return the first and the last BPM of each bump in force, and of each straight."""
        ends = {name: (bump.first, bump.last) for name, bump in self.bumps(status).items()}
        return ends | {one.name: (one.first, one.last) for one in self._config.layout.straights}

    async def _typed_plan(self, status: Status) -> BumpPlan:
        bump = self.bump
        layout = self._config.layout
        if self._refused_fields:
            field = min(self._refused_fields)
            field += " BPM" if field in ("first", "last") else ""
            raise InputError(f"its {field} was refused: write it again")
        is_flat = not (bump.position or bump.angle)
        for end in (bump.first, bump.last):
            if not in_use(status.design.gain.bpms)[end] and not is_flat:
                raise InputError(f"{self._bpm(end)} is not in use")
        before = names_by_bpm(status.settings)
        ends = self._ends(status)
        known = [name for name in ends if ends[name] == (bump.first, bump.last)]
        name = self.bump_name or (known[0] if known else free_name([*ends]))
        span = bump.span(layout)
        names = np.where(span, name, before)
        bumps = bump.laid_over(status.settings.bumps, layout)
        plan = await self._plan(status, name, bumps, names, ~(span & is_flat))
        if plan.kicks is not None:
            self._check_room(status, status.kicks + plan.kicks)
        return plan

    async def _plan(
        self, status: Status, name: str, bumps: Floats, names: ArrayLike, named: ArrayLike
    ) -> BumpPlan:
        """Plan the change to these bumps. Only the BPMs that are `named` keep their `names`."""
        change = bumps - status.settings.bumps
        kicks = None
        missed = np.zeros(len(bumps))
        if change.any() and not status.design.is_unmeasured:
            kicks, missed = await asyncio.to_thread(bump_kicks, status.design, change)
        return BumpPlan(name, bumps, tuple(np.where(named, names, "").tolist()), kicks, missed)

    async def _carry_out(self, plan: BumpPlan, what: str) -> None:
        await self._ask(lambda s, now: s.set_bumps(plan.bumps, plan.kicks, now, plan.names, what))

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

    def _warning_if_inexact(self, status: Status, plan: BumpPlan) -> str:
        missed = plan.missed
        change = plan.bumps - status.settings.bumps
        worst = int(np.abs(missed).argmax())
        if abs(missed[worst]) <= _BUMP_TOLERANCE * np.abs(change).max():
            return ""
        return (
            f"the correctors cannot make this bump exactly: {self._bpm(worst)} will be off by "
            f"{in_microns(status, missed[worst])}"
        )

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
