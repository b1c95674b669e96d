"""Tables with named columns, as people save them: CSV in any dialect, or a spreadsheet's own file.

`read_table` is the way in. The spelling of numbers is shared with the readers of matrices.
"""

import csv
import difflib
import io
import math
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

from symfb import npy, units
from symfb.arrays import MAX_DEVICES
from symfb.errors import InputError
from symfb.files import PathLike, decode_text, reading, writing

Cells = list[list[str]]

_SEPARATORS = ",;\t|"
_FORMS = "give a spreadsheet, or CSV with commas, semicolons or tabs"
_PLANES = {"x": "x|h|hor(iz(ontal)?)?", "y": "y|v|ver(t(ical)?)?"}
_LAST_HEADER_ROW = 50
_MOST_CELLS = 2**24
_REMARKS = ("comment", "note", "remark", "description", "unnamed:", "index")
# Below the header, only a comment that says nothing else gives a unit, as `# all values in mm`.
_UNIT_ALONE = re.compile(r"(?i)\W*(all )?\w{1,30}( are)? ?( in |[:=(\[]) ?\S{1,12}")
_FORMULA_ERROR = re.compile(r"#(N/[AD]|NV|[A-Z/0]+[!?])")
_MISSING = re.compile(r"#?n/?a|null|none|-{1,3}|\*{3,}|#(num|value|div/0)!|-?nan\(\w*\)", re.I)
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d++\.?\d*+|\.\d++))(?:[dD]([+-]?\d+)|(?<=\d{3})([+-]\d{3}))")
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+") for mark in ",."}
_TYPOGRAPHY = str.maketrans(
    "\N{MINUS SIGN}\N{EN DASH}\xa0\u202f", "--  ", "\N{ZERO WIDTH SPACE}\ufeff\x1a"
)


@dataclass(frozen=True)
class Row:
    """One row of a table.

    Attributes:
        number: The row's number, as a spreadsheet shows it.
        cells: The text of each column that the file has.
        column_units: The unit of each column of numbers for which the file states one.
        decimal_mark: The mark that the file's other numbers show, if they show one.
        loose_units: Those that the title or the row's other cells mention, for no known column.
    """

    number: int
    cells: dict[str, str] = field(default_factory=dict)
    column_units: dict[str, str] = field(default_factory=dict)
    decimal_mark: str | None = None
    loose_units: Sequence[str] = ()

    def text(self, column: str) -> str:
        """Return the cell's text. A column that the file lacks is blank."""
        return self.cells.get(column, "")

    def real(self, column: str, unit: str = "") -> float | None:
        """Return the cell's finite number, or None if the cell is blank.

        Args:
            column: The column's name.
            unit: The unit in which the number is wanted. A unit that the file states for the
                column is converted to it, or refused if that is impossible. So is a loose unit
                that may be the column's.
        """
        text = plain_typography(self.text(column))
        if not text:
            return None
        marks = decimal_marks(text)
        mark = marks[0] if len(marks) == 1 else self.decimal_mark or "."
        # A limit must never come out 1000 times too large, so thousands are not guessed.
        if len(marks) > 1 and {".": ",", ",": "."}[mark] in text:
            name = "comma" if "," in text else "point"
            raise self.error(f"the {name} in {column} {text} may mark decimals or thousands")
        value = number(text, mark)
        if value is None or not math.isfinite(value):
            raise self.error(f"{column} must be a number, not {text!r}")
        stated = self.column_units.get(column)
        for loose in () if stated else self.loose_units:
            if units.conversion(loose, unit) not in (None, 1):
                raise self.error(
                    f"the file mentions {loose}, which may be the unit of {column}: call that "
                    f"column {column} [{loose}], or else {column} [{unit}]"
                )
        factor = units.conversion(stated, unit) if stated else 1.0
        if factor is None:
            problem = f"cannot be converted to {unit}" if unit else "does not apply to it"
            raise self.error(f"{column} is stated in {stated}, which {problem}")
        return value * factor

    def plane(self) -> str | None:
        """Return "x" or "y" by the column `plane`, or None if the cell is blank."""
        text = self.text("plane")
        for plane, words in _PLANES.items():
            if re.fullmatch(words, text, re.IGNORECASE):
                return plane
        if text:
            raise self.error(f"plane must be x or y, with a row for each, not {text!r}")
        return None

    def error(self, cause: str) -> InputError:
        """Return an error that names this row."""
        return InputError(f"row {self.number}: {cause}")


class Table(NamedTuple):
    """The text above a table's header, and the rows below it."""

    title: str
    rows: list[Row]


def read_table(
    path: PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    numeric: Sequence[str] = (),
    synonyms: Mapping[str, str] | None = None,
    most_rows: int = 4 * MAX_DEVICES,
    any_others: bool = False,
) -> Table:
    """Read a table with named columns from CSV, .xlsx, .xls or .ods.

    The columns' order and case are free. Titles, empty rows, rows that start with # and columns of
    notes are passed over, and any other unknown column is refused. The unit of a column of numbers
    may stand in its heading, as in `position [mm]`, in a row below the header, or in the
    title or a comment.

    Args:
        path: The file.
        required: The columns that it must have, in lower case with _ between words.
        optional: The other columns that it may have.
        numeric: The columns that hold numbers. Together they show the file's decimal mark.
        synonyms: For some of those, a pattern of other words for the quantity. Beside a unit, they
            name the column in a title or a heading.
        most_rows: The limit on the file's length.
        any_others: Whether to pass over all other columns, as of a table that serves more ends.

    Raises:
        InputError: With the file, the row and the cause.
    """
    known = (*required, *optional)
    subjects = {column: (synonyms or {}).get(column, column) for column in numeric}
    with reading(path) as file:
        cells, start = _find_header(file, known, subjects, most_rows)
        columns, stated = _columns(Row(start + 1), cells[start], known, subjects, any_others)
        for column in required:
            if column not in columns:
                raise Row(start + 1).error(f"the column {column} is missing")
        body = {
            row_number: _named_cells(Row(row_number), columns, row)
            for row_number, row in enumerate(cells[start + 1 :], start + 2)
            if any(row) and not _is_comment(row) and row != cells[start]
        }
        if not body:
            raise InputError("has no rows below its header")
        title = "\n".join(" ".join(row).strip() for row in cells[:start])
        for words in units.settings_in(title, "factor"):
            raise InputError(f"says {words!r}, which may be done or still to do: give a unit")
    first = {column: cell for column, cell in body[min(body)].items() if cell.strip("-")}
    if len(body) > 1 and all(name in numeric and units.is_unit(first[name]) for name in first):
        stated |= first
        del body[min(body)]
    notes = (" ".join(row).strip() for row in cells[start + 1 :] if any(row) and _is_comment(row))
    comments = "\n".join(filter(_UNIT_ALONE.fullmatch, notes))
    in_prose = _units_in_prose(subjects, title, comments)
    stated = in_prose | stated
    explained = {*stated.values(), *in_prose.values(), *(row.get("unit") for row in body.values())}
    loose = [unit for unit in units.mentioned_in(title) if unit not in explained]
    others = [column for column in columns if column not in known]
    numbers = (row.get(column, "") for row in body.values() for column in numeric)
    marks = [decimal_marks(plain_typography(cell)) for cell in numbers]
    shown = {mark[0] for mark in marks if len(mark) == 1}
    mark = shown.pop() if len(shown) == 1 else None
    rows = []
    for row_number, row in body.items():
        in_other_cells = filter(_is_bare_unit, (row.get(column, "") for column in others))
        rows.append(Row(row_number, row, stated, mark, [*loose, *in_other_cells]))
    return Table(title, rows)


def _is_bare_unit(cell: str) -> bool:
    """A cell such as `23 mm` is a quantity of its own, and says nothing of other columns."""
    return bool(units.kind(cell)) and not cell[0].isdigit()


def _units_in_prose(subjects: Mapping[str, str], title: str, comments: str) -> dict[str, str]:
    """Return the unit that the title or a comment gives to each column, by its subject."""
    stated: dict[str, str] = {}
    for column, subject in subjects.items():
        found = units.stated_for(f"{column}|{subject}", f"{title}\n{comments}", ratios=True)
        if len(subjects) == 1:  # No other column can be meant.
            found += units.stated_for(r"\S", title) + units.stated_for("unit|value", comments)
        if found:
            stated[column] = found[0]
    return stated


def write_table(path: PathLike, title: str, rows: Iterable[Sequence[str | float]]) -> None:
    """Write a CSV file that `read_table` reads back.

    Args:
        path: The file, which is written atomically.
        title: One line, written as a comment.
        rows: The header, and then the rows.
    """
    text = io.StringIO()
    # An apostrophe keeps a spreadsheet from running a name as a formula.
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{c}" if isinstance(c, str) and re.match(r"[=+\-@#']", c) else c for c in row]
        for row in rows
    )
    with writing(path) as file:
        file.write(f"# {title}\n{text.getvalue()}".encode())


def number(cell: str, mark: str = ".") -> float | None:
    """Return the cell's number, NaN for a missing value such as N/A, or None for other text.

    Args:
        cell: The text.
        mark: The decimal mark. The other of point and comma may stand between thousands.
    """
    other = "." if mark == "," else ","
    whole, point, fraction = cell.partition(mark)
    if len(whole) > 4 and _THOUSANDS[other].fullmatch(whole):
        whole = re.sub(r"[,.' ]", "", whole)
    text = f"{whole}.{fraction}" if point else whole
    if other in whole + fraction or "_" in text:  # Python would take the name 1_2 for twelve.
        return None
    try:
        return float(text)
    except ValueError:
        if fortran := _FORTRAN.fullmatch(text):
            return float(f"{fortran[1]}e{fortran[2] or fortran[3]}")
        return math.nan if _MISSING.fullmatch(text) else None


def decimal_marks(cell: str) -> list[str]:
    """Return the decimal marks with which the cell is a number: none, one or both."""
    return [mark for mark in ".," if number(cell, mark) is not None]


def plain_typography(text: str) -> str:
    """Replace the minus signs and spaces of word processors, and drop invisible characters."""
    return text.translate(_TYPOGRAPHY)


def is_workbook(file: BinaryIO) -> bool:
    """Return whether the file is a spreadsheet's own: .xlsx, .xls or .ods."""
    start = file.read(4)
    found = start == b"\xd0\xcf\x11\xe0"
    if start == b"PK\x03\x04":
        with zipfile.ZipFile(file) as archive:
            found = any(name.startswith(("xl/", "content.xml")) for name in archive.namelist())
    file.seek(0)
    return found


def read_sheets(file: BinaryIO) -> dict[str, Cells]:
    """Return the cells of each visible sheet of a workbook, as text."""
    from python_calamine import (
        CalamineError,
        CalamineWorkbook,
        MergedCellsNotSupported,
        SheetVisibleEnum,
    )

    sheets = {}
    try:
        workbook = CalamineWorkbook.from_filelike(file)
        for entry in workbook.sheets_metadata:
            if entry.visible == SheetVisibleEnum.Visible:
                try:
                    sheet = workbook.get_sheet_by_name(entry.name, load_merged_cells=True)
                    merged = sheet.merged_cell_ranges
                except MergedCellsNotSupported:  # As in .ods.
                    sheet = workbook.get_sheet_by_name(entry.name, load_merged_cells=False)
                    merged = []
                if math.prod(sheet.end or ()) > _MOST_CELLS:
                    raise InputError(f"the sheet {entry.name} has over {_MOST_CELLS} cells")
                rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
                sheets[entry.name] = [[_cell_text(cell) for cell in row] for row in rows]
                _fill_down(sheets[entry.name], merged)
    except CalamineError as error:
        raise InputError(f"cannot be read as a spreadsheet: {error}") from error
    return sheets


def _fill_down(cells: Cells, merged: Iterable[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """A merged cell beside numbers holds for each of its rows, as pandas saves a MultiIndex."""
    for (top, left), (bottom, _) in merged:
        first, *others = cells[top : bottom + 1] or [[]]
        if others and left < len(first) and any(map(decimal_marks, first)):
            for row in filter(any, others):
                row[left] = first[left]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return str(getattr(cell, "value", cell)).strip()  # An error has a `value`.


def _find_header(
    file: BinaryIO, known: Sequence[str], subjects: Mapping[str, str], most_rows: int
) -> tuple[Cells, int]:
    """Return the cells and the header's index, for the sheet or separator that fits best."""
    is_text = not is_workbook(file)
    if is_text:
        if npy.recognises(file) or file.read(6) in (b"MATLAB", b"\x89HDF\r\n"):
            raise InputError(f"holds arrays, and must be a table: {_FORMS}")
        text = decode_text(file)
        length = text.count("\n")
    else:
        candidates = read_sheets(file)
        length = max(map(len, candidates.values()), default=0)
    if length > most_rows:
        raise InputError(f"is past the limit of {most_rows} rows")
    if is_text:
        candidates = {separator: _split(text, separator) for separator in _SEPARATORS}
    headers = [
        (len({_column(cell, subjects)[0] for cell in row}.intersection(known)), name, start)
        for name, cells in candidates.items()
        for start, row in enumerate(cells[:_LAST_HEADER_ROW])
    ]
    count, best, start = max(headers, key=lambda header: header[0], default=(0, "", 0))
    if count < 2:
        raise InputError(f"has no header row with the columns {', '.join(known)}: {_FORMS}")
    for other_count, name, _ in headers:
        if not is_text and name != best and other_count > max(1, count // 2):
            raise InputError(f"has such a table on the sheets {best} and {name}: keep one")
    return candidates[best], start


def _split(text: str, separator: str) -> Cells:
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows]


def _column(heading: str, subjects: Mapping[str, str]) -> tuple[str, str]:
    """Return the name and the unit in a heading such as `Position (mm)` or `position_mm`."""
    label = plain_typography(heading).lstrip("# ")
    name, unit = units.split_label(label)
    if not unit and (ending := re.fullmatch(r"(.{1,40}[^ _/])[ _/]+(\w{1,12})", label)):
        name, unit = ending.groups() if units.kind(ending[2]) else (name, unit)
    for column, subject in subjects.items() if unit else ():
        if re.fullmatch(f"{column}|{subject}", _key(name)) or _key(f"{name} {unit}") == column:
            return column, unit
    return _key(units.split_label(label)[0]), ""


def _key(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.lower())


def _columns(
    row: Row,
    headings: list[str],
    known: Sequence[str],
    subjects: Mapping[str, str],
    any_others: bool,
) -> tuple[list[str], dict[str, str]]:
    """Check the header, and return each column's name and the units that the headings state."""
    columns, stated = [], {}
    for heading in headings:
        column, unit = _column(heading, subjects)
        # The unit that ends a column's own name is only its default, which a title may change.
        if unit and _key(heading.lstrip("# ")) != column:
            stated[column] = unit
        if column and column not in known and not any_others and not column.startswith(_REMARKS):
            near = difflib.get_close_matches(column, known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"the columns are {', '.join(known)}"
            raise row.error(f"unknown column {heading!r}: {hint} (one named note is passed over)")
        if column in known and column in columns:
            raise row.error(f"the column {column} is there twice")
        columns.append(column)
    return columns, stated


def _named_cells(row: Row, columns: list[str], cells: list[str]) -> dict[str, str]:
    for index, cell in enumerate(cells):
        if _FORMULA_ERROR.fullmatch(cell):
            raise row.error(f"column {index + 1} holds the spreadsheet's error {cell}")
        is_named = index < len(columns) and columns[index]
        is_index = index == 0 and cell.isdigit()  # pandas numbers the rows.
        if cell and not is_named and not is_index:
            raise row.error(f"{cell!r} stands in column {index + 1}, which has no name")
    return {name: cell.removeprefix("'") for name, cell in zip(columns, cells, strict=False)}


def _is_comment(row: list[str]) -> bool:
    first = next(filter(None, row))
    return first.startswith("#") and not _FORMULA_ERROR.fullmatch(first)
