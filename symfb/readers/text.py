"""A table of numbers in text, as programs, people and spreadsheets write it."""

import re
from dataclasses import replace

import numpy as np

from symfb.arrays import check_matrix_shape
from symfb.errors import InputError
from symfb.readers import editing, names, text_labels
from symfb.readers.options import Options
from symfb.readers.text_body import body
from symfb.readers.text_rows import Dialect, Line, Row, dialects, lines_of
from symfb.response import Response

MOST_BYTES = 2**29

_NUMBERS = re.compile(r"\d[.,]\d.*\d[.,]\d|\d[\s,;]+-?\d+[\s,;]+-?\d")


def responses(text: str, options: Options) -> list[Response]:
    options.allow_only("text", "transpose", "decimal", "header_rows", "label_columns")
    lines = lines_of(text)
    open_end = None if text.endswith("\n") else text.count("\n") + 1
    sections = _sections(lines) if options.header_rows is None else [lines]
    return [editing.from_table(_table(one, options, open_end), options) for one in sections]


def _sections(lines: list[Line]) -> list[list[Line]]:
    """One matrix, or two under titles that name their planes."""
    planes = [names.plane_in_title(line.text[:200]) for line in lines]
    first = next((index for index, plane in enumerate(planes) if plane), len(lines))
    for index in range(first + 1, len(lines)):
        if planes[index] not in (None, planes[first]):
            halves = [lines[:index], lines[index:]]
            if all(
                any(map(_has_numbers, half[start:]))
                for half, start in zip(halves, (first + 1, 1), strict=True)
            ):
                return halves
            break
    return [lines]


def _has_numbers(line: Line) -> bool:
    return not line.is_comment and bool(_NUMBERS.search(line.text[:200]))


def _table(lines: list[Line], options: Options, open_end: int | None) -> Response:
    data = [line for line in lines if line.number > (options.header_rows or 0)]
    errors = []
    for dialect in dialects(data, options.decimal):
        parsed = [dialect.row(line) for line in data if not line.is_comment]
        try:
            rows, notes = body(parsed, headless=options.header_rows is not None)
        except InputError as error:
            errors.append(error)
            continue
        if rows[-1].line.number == open_end:
            _refuse_cut_number(rows, dialect)
        if options.decimal is None and dialect.separator == ",":
            _refuse_cut_decimals(rows)
        return editing.noted(_response(lines, rows, dialect, options), *notes)
    raise errors[0]


def _response(lines: list[Line], rows: list[Row], dialect: Dialect, options: Options) -> Response:
    width, labels = len(rows[0].values), list(rows[0].words)
    labels = sorted({*labels, *range(min(width, options.label_columns or 0))})
    columns = [index for index in range(width) if index not in labels]
    if not columns:
        raise InputError(f"--label-columns leaves none of its {width} columns")
    if len(columns) == 1 and len(labels) > 1:
        raise InputError("lists one value on each line: save it as a table of BPMs x correctors")
    blank = frozenset.intersection(*(row.blanks for row in rows))
    filled = [index for index in columns if index not in blank]
    values, notes = np.array([row.values for row in rows]), []
    above = [line for line in lines if line.number < rows[0].line.number]
    header = text_labels.header(above, dialect, width, filled)
    if options.header_rows is None and not header and len(rows) > 1:
        top = values[0, filled]
        if any(
            text_labels.is_numbering(top[corner:], values[1:])
            for corner in (0, 1)
            if len(top) > 2 * corner
        ):
            header = dict(enumerate(dialect.cells(rows[0].line.text)))
            notes.append(f"Took line {rows[0].line.number} for the columns' numbers.")
            rows, values = rows[1:], values[1:]
        else:
            option = (
                f"--header-rows {rows[0].line.number}, or {rows[0].line.number - 1} if it is data"
            )
            text_labels.refuse_hidden_labels(top, values[1:, filled], "row", option)
    columns = [index for index in columns if index not in blank or header.get(index)]
    if columns[-1] - columns[0] >= len(columns) + sum(columns[0] < i < columns[-1] for i in labels):
        notes.append("Left out columns that are empty and have no name.")
    if options.label_columns is None and len(columns) > 1:
        left, rest, title = values[:, columns[0]], values[:, columns[1:]], header.get(columns[0])
        is_device = bool(title) and names.are_correctors([title or ""])
        if not is_device and (text_labels.is_numbering(left, rest) or (header and not title)):
            labels = sorted([*labels, columns.pop(0)])
            notes.append("Took the first column of numbers for the rows' labels.")
        elif not is_device and not names.is_bookkeeping(title or ""):
            option = f"--label-columns {columns[0] + 1} or more, or {columns[0]} if it is data"
            text_labels.refuse_hidden_labels(left, rest.T, "column", option)
    check_matrix_shape((len(rows), len(columns)))
    titles = "\n".join(line.text for line in above)
    table = Response(values[:, columns], names.plane_in_title(titles), "", *names.units_in(titles))
    return replace(
        table,
        bpm_names=tuple(_name(row, labels, dialect) for row in rows) if labels else (),
        corrector_names=tuple(header[index] for index in columns) if header else (),
        notes=tuple(notes),
    )


def _name(row: Row, labels: list[int], dialect: Dialect) -> str:
    cells = row.words if row.words.keys() >= set(labels) else dialect.cells(row.line.text)
    return " ".join(cells[index] for index in labels).strip()


def _refuse_cut_number(rows: list[Row], dialect: Dialect) -> None:
    """Without a last line break, the only sign of a cut is a number shorter than all its kind."""
    cells = [cell for row in rows[-8:] for cell in dialect.cells(row.line.text)[-4:]]
    *others, last = [len(cell.partition(dialect.mark)[2]) for cell in cells]
    if len(others) > 6 and len(set(others)) == 1 and last < others[0] and cells[-1]:
        raise InputError(f"the file is truncated: it ends within the number {cells[-1]}")


def _refuse_cut_decimals(rows: list[Row]) -> None:
    """0,05 is not the two numbers 0 and 05."""
    if not any("." in row.line.text or '"' in row.line.text for row in rows):
        for row in rows:
            if found := re.search(r"(?:^|,)(-?\d+,0\d+|-0,\d+)(?:,|$)", row.line.text):
                raise InputError(
                    f"line {row.line.number} has {found[1]}, which may be one number or two: give "
                    "--decimal point, or separate the columns with semicolons"
                )
