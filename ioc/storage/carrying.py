"""Saved settings, carried over to the devices and the units that the configuration has now."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from ioc.config import PlaneConfig
from ioc.devices import NOUNS, SIDES, Mask, Side, correctors_of, naming
from ioc.rearranging import NEW, columns_in, kick_factor, moved_response, orbit_factor
from ioc.storage.folder import new_path, stage_paths, write_response
from ioc.storage.identity import has_same_peak, identities, recognised
from ioc.storage.settings_file import Device, Flag, SettingsFile
from symfb.arrays import Floats, Indices
from symfb.errors import InputError


class Carried:
    """A file of settings, as the configuration's devices see it.

    Attributes:
        places: Each device's index in the file, or `NEW` if it was not in use then.
        removed: The saved devices that the configuration lacks, in today's units.
        former_names: For each device, the names that it had before.
        orbit: One saved unit of orbit, in today's.
        kick: The same for kicks, or None if they cannot be converted.
        is_changed: Whether the devices, their names, their order or their units have changed.
        has_same_matrix: Whether the configuration's matrix is the same, apart from that.
    """

    def __init__(self, stored: SettingsFile, config: PlaneConfig) -> None:
        self._config = config
        self._response = response = correctors_of(config.design)
        self.orbit = orbit_factor(stored.orbit_unit, response.orbit_unit)
        self.kick: float | None = None
        with suppress(InputError):
            self.kick = kick_factor(stored.kick_unit, response.kick_unit)
        self.places: dict[Side, Indices] = {}
        self.removed: dict[Side, list[Device]] = {}
        self.former_names: dict[Side, list[list[str]]] = {}
        self._devices: dict[Side, list[Device | None]] = {}
        self._changes: list[str] = []
        same_peaks = [self._recognise(stored, side) for side in SIDES]
        self.has_same_matrix = bool(np.concatenate(same_peaks).mean() > 0.5)
        if (stored.orbit_unit, stored.kick_unit) != (response.orbit_unit, response.kick_unit):
            self._changes.append("the units have changed")
        self.is_changed = bool(self._changes)

    @property
    def words(self) -> str:
        """What has changed."""
        return ", ".join(self._changes)

    def is_new(self, side: Side) -> Mask:
        return np.array([device is None for device in self._devices[side]])

    def flagged(self, side: Side, flag: Flag) -> Mask:
        return np.array([bool(one and flag in one.flags) for one in self._devices[side]])

    def at_bpms(self, key: str) -> Floats:
        """Return each BPM's "reference" or "bump", which is 0 for a new one."""
        return np.array([self.orbit * getattr(one, key, 0.0) for one in self._devices["bpms"]])

    @property
    def bump_names(self) -> tuple[str, ...]:
        return tuple(one.bump_name if one else "" for one in self._devices["bpms"])

    def measurement(self, first: Path, plane: str) -> str:
        """Write a measured response again for today's devices, and return the new file's name."""
        from symfb.readers import load_dispersion, load_response

        design = self._config.design
        targets = stage_paths(new_path(first.parent, f"{plane}-response", ".npz"), design)
        start = 0
        for source, target, stage, span in zip(
            stage_paths(first, design), targets, design.stages, design.actuators.spans, strict=True
        ):
            if not stage.is_rf:
                old = array = load_response(source, plane)
                columns = columns_in(self.places["correctors"][span], start, old.correctors)
                start += old.correctors
            elif source.exists():
                old = load_dispersion(source, array)
                columns = np.zeros(1, int)
            else:
                break
            like = replace(stage.response, matrix=stage.measured_matrix)
            new = moved_response(old, like, self.places["bpms"], columns)
            write_response(target, new)
        return targets[0].name

    def _recognise(self, stored: SettingsFile, side: Side) -> Mask:
        """Match one side's devices. Return whether each has the response that it had."""
        old: list[Device] = getattr(stored, side)
        known = [*old, *stored.removed.get(side, [])]
        now = identities(self._config, side)
        factor = self.orbit / (self.kick or np.inf)
        found = recognised(old, known[len(old) :], now, factor)
        devices = [None if place == NEW else known[place] for place in found.tolist()]
        self._devices[side] = devices
        self.places[side] = places = np.where(found < len(old), found, NEW)
        gone = np.setdiff1d(np.arange(len(known)), found).tolist()
        self.removed[side] = [
            _converted(known[at], self.orbit) for at in gone if known[at].name or known[at].address
        ]
        pairs = list(zip(devices, now, strict=True))
        is_renamed = np.array([bool(was and was.name != one.name) for was, one in pairs])
        self.former_names[side] = [
            [name for name in (*was.former_names, was.name) if name not in ("", one.name)]
            if was
            else []
            for was, one in pairs
        ]
        names = tuple(one.name for one in now)
        for what, which, its_names in (
            ("is new", found == NEW, names),
            ("is back", found >= len(old), names),
            ("is renamed", is_renamed, names),
            ("is gone", np.isin(np.arange(len(old)), gone), tuple(one.name for one in old)),
        ):
            if which.any():
                self._changes.append(f"{naming(NOUNS[side], its_names, which)} {what}")
        if (np.diff(places[places != NEW]) < 0).any():
            self._changes.append(f"the {NOUNS[side]}s have another order")
        return np.array([bool(was and has_same_peak(was, one, factor)) for was, one in pairs])


def _converted(device: Device, orbit: float) -> Device:
    return msgspec.structs.replace(
        device, reference=orbit * device.reference, bump=orbit * device.bump
    )
