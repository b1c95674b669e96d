"""Named golden orbits: CSV files in the state folder, whose BPMs are matched by name."""

import math
import os
import re
from pathlib import Path

import numpy as np

from ioc.devices import check_name
from ioc.storage.folder import new_path, with_room
from symfb.arrays import Floats
from symfb.errors import DeviceError, InputError, about
from symfb.files import writing
from symfb.readers.names import plane_in_title
from symfb.response import Response
from symfb.tables import Row, read_table, write_table
from symfb.units import conversion, declared_in

_VERSION = 1
_TITLE = f"symfb golden orbit, format version {_VERSION}"
_MOST_MISSING = 0.25  # of the BPMs


class GoldenOrbits:
    """The golden orbits of one plane, in the order and the unit of a response's BPMs.

    Attributes:
        former_names: For each BPM, the names that older files may have for it.
        removed_names: Those of the BPMs that the plane once had.
    """

    def __init__(self, folder: Path, plane: str, response: Response) -> None:
        self._folder = folder
        self._plane = plane
        self._stem = f"{plane}-golden-"
        self._unit = response.orbit_unit
        names = [name.strip() for name in response.bpm_names]
        distinct = len(set(filter(None, names))) == response.bpms
        self._bpms = names if distinct else [str(index) for index in range(response.bpms)]
        self._has_names = distinct
        self.former_names: list[list[str]] = []
        self.removed_names: list[str] = []

    def names(self) -> list[str]:
        """Return the names of the saved orbits, the newest first."""
        paths = sorted(self._folder.glob(f"{self._stem}*.csv"), key=lambda p: -p.stat().st_mtime)
        return [path.stem.removeprefix(self._stem) for path in paths]

    def save(self, name: str, orbit: Floats) -> None:
        """Save an orbit. One that had this name is kept, with its date added to the name."""
        path = self._path(name)
        with_room(self._folder, lambda: self._keep_older(path))
        rows = [
            (bpm, at, self._unit)
            for bpm, at in zip(self._bpms, orbit.tolist(), strict=True)
            if not math.isnan(at)
        ]
        table = [("name", "orbit", "unit"), *rows]
        with_room(self._folder, lambda: write_table(path, _TITLE, table))

    def _keep_older(self, path: Path) -> None:
        if path.exists():
            saved = path.stat().st_mtime
            older = new_path(self._folder, path.stem, ".csv", saved)
            with writing(older) as copy:
                copy.write(path.read_bytes())
            os.utime(older, (saved, saved))

    def load(self, name: str) -> Floats:
        """Return a saved orbit, with NaN at the few BPMs that have come since it was saved."""
        path = self._path(name)
        if not path.exists():
            raise DeviceError.unknown(name, "the saved golden orbits", self.names())
        title, rows = read_table(path, ("name", "orbit"), ("unit",), numeric=("orbit",))
        orbit = dict.fromkeys(self._bpms, np.nan)
        with about(path.name):
            version = re.search(r"format version (\d{1,9})", title)
            if version and int(version[1]) > _VERSION:
                raise InputError(f"has format version {version[1]}, and needs a newer symfb")
            if (plane := plane_in_title(title)) not in (None, self._plane):
                raise InputError(f"is for the {plane} plane, by its title, and not {self._plane}")
            unit_in_title = declared_in(title)
            renamed = {
                old: bpm
                for bpm, names in zip(self._bpms, self.former_names, strict=False)
                for old in names
            }
            unknown = []
            for row in rows:
                bpm = row.text("name")
                bpm = bpm if bpm in orbit else renamed.get(bpm, bpm)
                if bpm not in orbit:
                    unknown += [row] * (bpm not in self.removed_names)
                    continue
                if not np.isnan(orbit[bpm]):
                    raise row.error(f"{bpm} must have only one row")
                orbit[bpm] = self._position(row, unit_in_title)
            self._refuse_blank_units(rows)
            missing = [bpm for bpm, value in orbit.items() if np.isnan(value)]
            # Beside a BPM with no row, an unknown name is most likely mistyped.
            if unknown and (missing or not self._has_names):
                cause = DeviceError.unknown(unknown[0].text("name"), "the BPMs", orbit)
                raise unknown[0].error(str(cause))
            if len(missing) > _MOST_MISSING * len(orbit) * self._has_names:
                raise InputError(f"has no row for the BPM {missing[0]}")
        return np.array(list(orbit.values()))

    def _refuse_blank_units(self, rows: list[Row]) -> None:
        """A blank unit may mean the one above it, or the response's. Both must be the same."""
        stated = [row.text("unit") for row in rows if row.text("unit")]
        foreign = [unit for unit in stated if conversion(unit, self._unit) != 1]
        for row in rows:
            if foreign and not row.text("unit") and not row.column_units:
                raise row.error(
                    f"the unit is blank, and another row's is {foreign[0]}: give one in every row"
                )

    def _position(self, row: Row, in_title: str) -> float:
        """Return a row's orbit in the response's unit."""
        in_header = row.column_units.get("orbit", "")
        unit = row.text("unit") or in_header or in_title
        if in_header and conversion(unit, in_header) != 1:
            raise row.error(f"the unit is {unit}, but the header says {in_header}")
        value = row.real("orbit", in_header or unit or self._unit or "mm")
        if value is None:
            raise row.error(f"{row.text('name')} must have an orbit")
        factor = conversion(unit, self._unit) if unit else 1
        if factor is None:
            raise row.error(f"{unit} cannot be converted to {self._unit or 'no unit'}")
        return value * factor

    def _path(self, name: str) -> Path:
        if not name:
            raise InputError("write a name to RefName-SP first")
        return self._folder / f"{self._stem}{check_name(name)}.csv"
