"""What a user can say about a file that does not explain itself."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from symfb import checks
from symfb.arrays import MAX_DEVICES
from symfb.errors import InputError, SettingError

_SPLIT = r"none|[1-9]\d{0,5}(, *[1-9]\d{0,5})?"
_ANY_FORMAT = ("split", "rf_column", "elements", "dispersion")


@dataclass(frozen=True)
class Options:
    """The keywords of the load functions. docs/reference/response-files.md describes each.

    `elements` comes from a device list: for each plane, the BPMs and the correctors that a lattice
    is asked for. A stored matrix has its devices already, and ignores it. `dispersion` comes from
    `load_dispersion`: the response to the RF is wanted, so a vector will do.
    """

    variable: str | None = None
    transpose: bool = False
    split: str | tuple[int, ...] | None = None
    rf_column: Literal["first", "last", "none"] | None = None
    decimal: Literal["point", "comma"] | None = None
    header_rows: int | None = None
    label_columns: int | None = None
    lattice_bpms: str | None = None
    lattice_correctors: str | None = None
    elements: Mapping[str, tuple[Sequence[str], Sequence[str]]] | None = None
    energy_gev: float | None = None
    dispersion: bool = False

    def __post_init__(self) -> None:
        if self.rf_column is not None:
            checks.one_of("rf_column", self.rf_column, ("first", "last", "none"))
        if self.decimal is not None:
            checks.one_of("decimal", self.decimal, ("point", "comma"))
        for name in ("header_rows", "label_columns"):
            if getattr(self, name) is not None:
                checks.whole(name, getattr(self, name), 0, MAX_DEVICES)
        if self.energy_gev is not None:
            object.__setattr__(self, "energy_gev", checks.positive("energy_gev", self.energy_gev))
        if self.variable is not None and not re.fullmatch("[^,]+(,[^,]+)?", self.variable):
            raise SettingError("variable", f"must be NAME or X_NAME,Y_NAME, not {self.variable!r}")
        if isinstance(self.split, tuple | list):
            object.__setattr__(self, "split", ",".join(map(str, self.split)))
        if self.split not in (None, "") and not re.fullmatch(_SPLIT, str(self.split)):
            raise SettingError("split", f"must be ROWS,COLUMNS, ROWS or none, not {self.split!r}")

    @property
    def x_block(self) -> tuple[int, ...]:
        """The x plane's rows and columns, as far as `split` gives them."""
        return tuple(map(int, re.findall(r"\d+", str(self.split))))

    def allow_only(self, kind: str, *names: str) -> None:
        """An option that would do nothing is refused, lest the user believe that it was obeyed."""
        for name, value in vars(self).items():
            if value is not None and value is not False and name not in (*names, *_ANY_FORMAT):
                raise InputError(f"--{name.replace('_', '-')} does not apply to {kind}")
