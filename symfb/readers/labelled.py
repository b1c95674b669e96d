"""What every reader returns: a matrix, with all that its file states about it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from symfb import units
from symfb.arrays import Floats, check_matrix_shape, real_copy
from symfb.checks import PLANES
from symfb.errors import InputError
from symfb.readers import names
from symfb.readers.options import Options
from symfb.response import Coupling, Response
from symfb.units import Ratio


@dataclass(frozen=True)
class Label:
    """What a file states about one row or column.

    Attributes:
        name: Empty if the file gives none.
        unit: That of this row's or column's numbers, as the file spells it.
        plane: "x", "y", "" for a device of neither plane, or None if the file does not say.
        flagged: Whether the file calls the device bad.
    """

    name: str = ""
    unit: str = ""
    plane: str | None = None
    flagged: bool = False


@dataclass(eq=False)
class Labelled:
    """A matrix as its file has it. Not every row or column need be a device.

    Attributes:
        values: The numbers.
        rows: A label for each row. They are blank unless given.
        columns: The same for the columns.
        title: The file's prose about the matrix, which may state its unit, kind or orientation.
        corner: The heading above the rows' names.
        unit: The unit that the file states for all entries, other than in the title.
        plane: The plane that the file states for the whole matrix.
        is_upright: Whether the rows are known to be the BPMs.
        rf: The response to the RF frequency, with a value for each BPM.
        rf_label: The name and the unit of `rf`.
        noise: As in `Response`, and so are `coupling` and `notes`.
    """

    values: Floats
    rows: Sequence[Label] = ()
    columns: Sequence[Label] = ()
    title: str = ""
    corner: str = ""
    unit: Ratio = Ratio()  # noqa: RUF009 - it is immutable
    plane: str | None = None
    is_upright: bool = False
    rf: Floats | None = None
    rf_label: Label = Label()
    noise: float = 0.0
    coupling: Coupling | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.values.dtype != np.float64:
            self.values = real_copy(self.values, "a response matrix")
        check_matrix_shape(self.values.shape)
        self.rows = self.rows or [Label()] * self.values.shape[0]
        self.columns = self.columns or [Label()] * self.values.shape[1]
        self.unit = Ratio(*self.unit)  # It comes from a child process as a list.

    def noted(self, *notes: str) -> Self:
        """Return a copy with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def transposed(self) -> Self:
        """Return a copy with rows and columns exchanged."""
        return replace(self, values=self.values.T, rows=self.columns, columns=self.rows)

    def part(self, rows: Iterable[int], columns: Iterable[int]) -> Self:
        """Return a copy with only these rows and columns."""
        kept_rows = list(rows)
        kept_columns = list(columns)
        if not kept_columns:
            raise InputError("has no column left that is a corrector")
        return replace(
            self,
            values=self.values[np.ix_(kept_rows, kept_columns)],
            rows=[self.rows[index] for index in kept_rows],
            columns=[self.columns[index] for index in kept_columns],
            rf=None if self.rf is None else self.rf[kept_rows],
        )

    def without(self, rows: Sequence[int] = (), columns: Sequence[int] = (), why: str = "") -> Self:
        """Return a copy that lacks these rows and columns. With `why`, a note names them."""
        if not rows and not columns:
            return self
        notes = [
            f"Left out {side} {listed(labels, indices)}: {why}."
            for side, labels, indices in (
                ("column", self.columns, columns),
                ("row", self.rows, rows),
            )
            if indices and why
        ]
        kept_rows = np.delete(range(len(self.rows)), list(rows))
        kept_columns = np.delete(range(len(self.columns)), list(columns))
        return self.part(kept_rows, kept_columns).noted(*notes)

    def response(self) -> Response:
        """Return the matrix as a `Response`, once its rows are BPMs and its columns correctors."""
        return Response(
            self.values,
            plane=self.plane,
            orbit_unit=self.unit.top,
            kick_unit=self.unit.bottom,
            bpm_names=names_of(self.rows),
            corrector_names=names_of(self.columns),
            flagged_bpms=tuple(i for i, label in enumerate(self.rows) if label.flagged),
            flagged_correctors=tuple(i for i, label in enumerate(self.columns) if label.flagged),
            notes=tuple(self.notes),
            noise=self.noise,
            rf=self.rf,
            coupling=self.coupling,
        )


# A lattice or a design gives a finished `Response`, which leaves nothing to interpret.
Found = Sequence[Labelled | Response]


def names_of(labels: Sequence[Label]) -> tuple[str, ...]:
    """Return the labels' names, or none at all if every one is blank."""
    found = tuple(label.name for label in labels)
    return found if any(found) else ()


def row_labels(columns: Sequence[Sequence[str]], naming: int) -> list[Label]:
    """Return a label for each row, from a table's columns of text.

    Args:
        columns: A column that holds only planes or only units states those.
        naming: How many of the first columns may make up the name. The others are remarks.
    """
    parts: list[Sequence[str]] = []
    planes: Sequence[str | None] = ()
    stated: Sequence[str] = ()
    for index, cells in enumerate(columns):
        kinds = {cell.lower() for cell in cells}
        if len(columns) > 1 and kinds <= {"x", "y", "h", "v", "horizontal", "vertical"}:
            planes = [names.plane_of(cell) for cell in cells]
        elif len(kinds) < len(cells) and all(map(units.is_unit, kinds)) and kinds != {"a"}:
            stated = cells
        elif index < naming or not parts:
            parts.append(cells)
    return [
        Label(
            " ".join(cells[row] for cells in parts).strip(),
            stated[row] if stated else "",
            planes[row] if planes else None,
        )
        for row in range(len(columns[0]) if columns else 0)
    ]


def chosen_tables(
    planes: Mapping[str, str | None], options: Options, what: str
) -> list[tuple[str, str | None]]:
    """Return the names and the planes of the pages or sheets that are to be read.

    Args:
        planes: The plane that each states, by its name.
        options: `variable` chooses one, or one for each plane.
        what: What a message calls them.
    """
    wanted = [name.strip() for name in (options.variable or "").split(",") if name]
    if not planes.keys() >= set(wanted):
        raise InputError(f"--variable must be one of its {what}: {names.listing(planes)}")
    if len(wanted) == len(PLANES):
        return list(zip(wanted, PLANES, strict=True))
    if not wanted and len(planes) != 1 and sorted(map(str, planes.values())) != list(PLANES):
        raise InputError(
            f"has {len(planes)} {what} with numbers ({names.listing(planes)}): choose with "
            "--variable NAME, or X,Y for both planes"
        )
    return [(name, planes[name]) for name in wanted or planes]


def listed(labels: Sequence[Label], indices: Iterable[int]) -> str:
    """Return some rows' or columns' names, for a message."""
    return names.listing(labels[index].name or f"{index} (from 0)" for index in indices)


def couplings(x: Floats, y: Floats, x_to_y: Floats, y_to_x: Floats) -> list[Coupling | None]:
    """Return the x and the y plane's `Coupling`, or None twice if the cross blocks are empty."""
    if not any(np.nan_to_num(block).any() for block in (x_to_y, y_to_x)):
        return [None, None]
    return [Coupling(y, x_to_y, y_to_x), Coupling(x, y_to_x, x_to_y)]
