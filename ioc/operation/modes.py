"""Lattice modes and designs from files: what a plane starts from, when it takes one up."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ioc.config import PlaneConfig
from ioc.config.keys import FIRST_MODE
from ioc.config.limits import check_design_limits
from ioc.devices import SIDES, Mask, Side
from ioc.rearranging import for_the_devices_of, only_with, with_rf_of
from ioc.storage.loop_state import read_mode
from ioc.storage.settings import DesignSettings, Saved, Store
from symfb.design import Design
from symfb.errors import InputError, about


class LatticeModes:
    """One plane's modes, each with a store of its own settings.

    Attributes:
        name: Of the mode in force.
        lost: The mode that was in force before the start, if the configuration no longer has it.
        is_changing: Whether another mode is being put in force.
        picked: The mode that a screen's menu shows, if it is another.
    """

    def __init__(self, folder: Path, plane: str, config: PlaneConfig) -> None:
        self.folder = folder
        self._stores = {
            name: Store(
                folder,
                plane,
                replace(config, design=design, design_path=path),
                name * (name != FIRST_MODE),
            )
            for name, (design, path) in config.lattice_modes.items()
        }
        first = next(iter(self._stores))
        chosen = read_mode(folder)
        self.name = chosen if chosen in self._stores else first
        self.lost = "" if chosen in ("", FIRST_MODE, *self._stores) else chosen
        self.is_changing = False
        self.picked = ""
        if FIRST_MODE not in self._stores:  # The plane's own design has been given a name.
            self._stores[first].adopt(folder / f"{plane}-settings.json")

    @property
    def store(self) -> Store:
        return self._stores[self.name]

    def starting_point(self, name: str, now: Saved, masked: Mask) -> Saved:
        """Return a mode's settings and design. This reads files, and may tune.

        A mode that has never been used starts from the settings in force. A fault is the device's
        own, whatever the optics, so it counts in every mode.

        Args:
            name: The mode.
            now: What is in force.
            masked: The BPMs that the site masks.
        """
        store = self._stores[name]
        is_new = store.is_empty
        try:
            saved = store.load()
        except InputError as error:  # Its advice, --fresh, is only for the mode in force.
            raise InputError(f"{error.__cause__}; mend that file, or remove it") from error
        flags = {side: np.array(getattr(saved.wanted, side)) for side in SIDES}
        for side in SIDES:
            in_use = np.array(getattr(now.wanted, side))
            if is_new:
                flags[side] &= in_use
            flags[side] |= _faulty(saved, side) & in_use
            flags[side] &= ~_faulty(now, side)
        if is_new:
            settings = replace(now.settings, reference_chosen=False, reference_name="")
            saved = replace(saved, settings=settings, masked=now.masked)
            store.former_names = self.store.former_names
            store.removed = self.store.removed
        returning = (*saved.masked, *np.flatnonzero(flags["bpms"] & masked).tolist())
        bpms, correctors = flags["bpms"] & ~masked, flags["correctors"]
        wanted = replace(
            saved.wanted, bpms=tuple(bpms.tolist()), correctors=tuple(correctors.tolist())
        )
        design = only_with(saved.design, bpms, correctors)
        if wanted.is_shape_of(saved.design):
            wanted = wanted.with_loop_of(design)
        return replace(saved, design=design, wanted=wanted, masked=returning)


def _faulty(saved: Saved, side: Side) -> Mask:
    """Return the devices that are disabled for a fault."""
    in_use = np.array(getattr(saved.wanted, side))
    listed = [*saved.taken_out.get(side, ()), *saved.failed.get(side, ())]
    return np.asarray(np.isin(np.arange(len(in_use)), listed) & ~in_use)


def candidate_from(
    path: Path,
    plane: str,
    config: PlaneConfig,
    in_force: Design,
    wanted: DesignSettings,
    measured_delay: float | None = None,
) -> Design:
    """Read a design that was tuned offline, and fit it to the devices that are in use."""
    design = Design.load(path)
    with about(path.name):
        design = for_the_devices_of(config.design, design)
        design = only_with(design, np.array(wanted.bpms), np.array(wanted.correctors))
        if not design.rf:
            design = with_rf_of(in_force, design, np.arange(design.response.bpms))
        design = config.fitted(
            design, plane, in_force.loop.delay if measured_delay is None else measured_delay
        )
        check_design_limits(design, config.limits)
    return design


def file_in(folder: Path, name: str) -> Path:
    """Return the file that a client has named. Clients may read no other folder."""
    if not name:
        raise InputError("write a file's name to CandFile-SP first")
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"the file must be named from the configuration's folder, {folder}")
    if not (folder / name).is_file():
        raise InputError(f"there is no file {name} in {folder}")
    return folder / name
