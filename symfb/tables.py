"""Tables with named columns, as people save them: CSV in any dialect, or a spreadsheet's own file.

`read_table` is the way in. The spelling of numbers is shared with the readers of matrices.
"""

import csv
import difflib
import io
import math
import re
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

from symfb import units
from symfb.arrays import MAX_DEVICES
from symfb.errors import InputError
from symfb.files import PathLike, decode_text, reading, writing

Cells = list[list[str]]

_SEPARATORS = ",;\t|"
_LAST_HEADER_ROW = 50
_MOST_CELLS = 2**24
_REMARKS = ("comment", "note", "remark", "description")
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
    """

    number: int
    cells: dict[str, str] = field(default_factory=dict)
    column_units: dict[str, str] = field(default_factory=dict)
    decimal_mark: str | None = None

    def text(self, column: str) -> str:
        """Return the cell's text. A column that the file lacks is blank."""
        return self.cells.get(column, "")

    def real(self, column: str, unit: str = "") -> float | None:
        """Return the cell's finite number, or None if the cell is blank.

        Args:
            column: The column's name.
            unit: The unit in which the number is wanted. A unit that the file states for the
                column is converted to it, or refused if that is impossible.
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
        factor = units.conversion(stated, unit) if stated else 1.0
        if factor is None:
            problem = f"cannot be converted to {unit}" if unit else "does not apply to it"
            raise self.error(f"{column} is stated in {stated}, which {problem}")
        return value * factor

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
        most_rows: The limit on the file's length.
        any_others: Whether to pass over all other columns, as of a table that serves more ends.

    Raises:
        InputError: With the file, the row and the cause.
    """
    known = (*required, *optional)
    with reading(path) as file:
        cells, start = _find_header(file, known, most_rows)
        if any_others:
            known = tuple({*known, *(_column(heading)[0] for heading in cells[start])} - {""})
        columns, stated = _columns(Row(start + 1), cells[start], required, known, numeric)
        body = {
            row_number: _named_cells(Row(row_number), columns, row)
            for row_number, row in enumerate(cells[start + 1 :], start + 2)
            if any(row) and not _is_comment(row) and row != cells[start]
        }
        if not body:
            raise InputError("has no rows below its header")
    first = {column: cell for column, cell in body[min(body)].items() if cell.strip("-")}
    if len(body) > 1 and all(name in numeric and units.is_unit(first[name]) for name in first):
        stated |= first
        del body[min(body)]
    title = "\n".join(" ".join(row).strip() for row in cells[:start])
    notes = (" ".join(row).strip() for row in cells[start + 1 :] if any(row) and _is_comment(row))
    comments = "\n".join(filter(_UNIT_ALONE.fullmatch, notes))
    for column in numeric:
        subject = {"hz": "hz|freq", "phase_deg": "phase"}.get(column, column)
        in_title = in_comments = subject
        if len(numeric) == 1:  # No other column can be meant.
            in_title, in_comments = r"\S", f"{subject}|unit|value"
        for unit in units.stated_for(in_title, title) + units.stated_for(in_comments, comments):
            stated.setdefault(column, unit)
    numbers = (row.get(column, "") for row in body.values() for column in numeric)
    marks = [decimal_marks(plain_typography(cell)) for cell in numbers]
    shown = {mark[0] for mark in marks if len(mark) == 1}
    mark = shown.pop() if len(shown) == 1 else None
    return Table(title, [Row(row_number, row, stated, mark) for row_number, row in body.items()])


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
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    sheets = {}
    try:
        workbook = CalamineWorkbook.from_filelike(file)
        for entry in workbook.sheets_metadata:
            if entry.visible == SheetVisibleEnum.Visible:
                sheet = workbook.get_sheet_by_name(entry.name, load_merged_cells=False)
                if math.prod(sheet.end or ()) > _MOST_CELLS:
                    raise InputError(f"the sheet {entry.name} has over {_MOST_CELLS} cells")
                rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
                sheets[entry.name] = [[_cell_text(cell) for cell in row] for row in rows]
    except CalamineError as error:
        raise InputError(f"cannot be read as a spreadsheet: {error}") from error
    return sheets


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return str(getattr(cell, "value", cell)).strip()  # An error has a `value`.


def _find_header(file: BinaryIO, known: Sequence[str], most_rows: int) -> tuple[Cells, int]:
    """Return the cells and the header's index, for the sheet or separator that fits best."""
    is_text = not is_workbook(file)
    if is_text:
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
        (len({_column(heading)[0] for heading in row}.intersection(known)), name, start)
        for name, cells in candidates.items()
        for start, row in enumerate(cells[:_LAST_HEADER_ROW])
    ]
    count, best, start = max(headers, key=lambda header: header[0], default=(0, "", 0))
    if count < 2:
        raise InputError(f"has no header row with the names of columns: {', '.join(known)}")
    for other_count, name, _ in headers:
        if not is_text and name != best and other_count > max(1, count // 2):
            raise InputError(f"has such a table on the sheets {best} and {name}: keep one")
    return candidates[best], start


def _split(text: str, separator: str) -> Cells:
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows]


def _column(heading: str) -> tuple[str, str]:
    """Return the name and the unit in a heading such as `Position (mm)`."""
    name, unit = units.split_label(plain_typography(heading).lstrip("# "))
    return re.sub(r"[\s-]+", "_", name.lower()), unit


def _columns(
    row: Row,
    headings: list[str],
    required: Sequence[str],
    known: Sequence[str],
    numeric: Sequence[str],
) -> tuple[list[str], dict[str, str]]:
    """Check the header, and return each column's name and the units that the headings state."""
    columns, stated = [], {}
    for heading in headings:
        column, unit = _column(heading)
        if unit and f"{column}_{unit.lower()}" in known:  # `phase [deg]` is `phase_deg`.
            column = f"{column}_{unit.lower()}"
        elif unit and column in numeric:
            stated[column] = unit
        if column and column not in known and not column.startswith(_REMARKS):
            near = difflib.get_close_matches(column, known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"the columns are {', '.join(known)}"
            raise row.error(f"unknown column {heading!r}: {hint} (one named note is passed over)")
        if column in known and column in columns:
            raise row.error(f"the column {column} is there twice")
        columns.append(column)
    for column in required:
        if column not in columns:
            raise row.error(f"the column {column} is missing")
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
