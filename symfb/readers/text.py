"""A matrix as a table in text or in a spreadsheet: its rows, its header and its title.

A row of numbers is never dropped unnoticed. Where the layout is in doubt, the user is asked.
"""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from symfb import units
from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.readers import names
from symfb.readers.cells import SPACE, Dialect, Line, Row, dialects, lines_of, refuse_cut
from symfb.readers.labelled import Label, Labelled, chosen_tables, names_of, row_labels
from symfb.readers.options import Options
from symfb.tables import Cells, decimal_marks

_OPTIONS = ("transpose", "decimal", "header_rows", "label_columns")
_NUMBERS = re.compile(r"\d[.,]\d.*\d[.,]\d|\d[\s,;]+-?\d+[\s,;]+-?\d")
_SHORT_TITLE = re.compile(r"\s*(?:name:\s*)?([A-Za-z_]{1,20})\s*[=:]?\s*")
_FACTOR = re.compile(r"(?m)^ *(\d\.\d+e[-+]\d+) *\* *$")  # As MATLAB displays a matrix.
_STATED_ROWS = re.compile(r"(?m)^ *rows: *(\d+) *$")  # As Octave saves one.
_NEARLY_A_NUMBER = re.compile(r"[(+-]?\d*[.,]\d")
_ODD_SIGN = re.compile(r"\(\d+[.,]\d+\)|\d+[.,]\d+-")  # As spreadsheets can show them.
_ONLY_DIGITS = re.compile(r"\s*(-|[+-]?[\d.][-+\d\s.,;|eEdD]*)")
_KEEP_ONE = "keep one in a file, or title them horizontal and vertical"
_AS_TABLE = "save it as a table of BPMs x correctors"
_LONGEST_SINGLE = 32  # The most devices that may face only one of the other kind.
_LONGEST_TITLE = 2000


class NoTableError(InputError):
    """The text has nothing like a table of numbers."""


def matrices(text: str, options: Options) -> list[Labelled]:
    """Return the table in a text, or two tables whose titles name their planes."""
    options.allow_only("text", *_OPTIONS)
    lines = lines_of(text)
    sections = _sections(lines) if options.header_rows is None else {None: lines}
    return [replace(_table(own, options), plane=plane) for plane, own in sections.items()]


def from_sheets(sheets: dict[str, Cells], options: Options) -> list[Labelled]:
    """Return the table of a workbook's only sheet, or those of a sheet for each plane."""
    options.allow_only("a spreadsheet", "variable", *_OPTIONS)
    texts = {
        name: "".join("\t".join(" ".join(c.split()) for c in row) + "\n" for row in rows)
        for name, rows in sheets.items()
        if sum(any(map(decimal_marks, row)) for row in rows) > 1 or len(sheets) == 1
    }
    planes = {name: names.plane_of(name) for name in texts}
    return [
        replace(table, plane=table.plane or plane, title=f"{name}\n{table.title}")
        for name, plane in chosen_tables(planes, options, "sheets")
        for table in matrices(texts[name], replace(options, variable=None))
    ]


def _sections(lines: list[Line]) -> dict[str | None, list[Line]]:
    """Return all lines as one section, or as two if titles name both planes."""

    def plane_of(text: str) -> str | None:
        short = _SHORT_TITLE.fullmatch(text)
        return names.plane_in_title(text) or (names.plane_of(short[1]) if short else None)

    def has_numbers(part: list[Line]) -> bool:
        return any(not line.is_comment and _NUMBERS.search(line.text[:200]) for line in part)

    titles = [(i, plane) for i, line in enumerate(lines) if (plane := plane_of(line.text[:200]))]
    for second, plane in titles:
        first, first_plane = titles[0]
        if plane != first_plane:
            if has_numbers(lines[first + 1 : second]) and has_numbers(lines[second + 1 :]):
                return {first_plane: lines[:second], plane: lines[second:]}
            break
    return {None: lines}


def _table(lines: list[Line], options: Options) -> Labelled:
    data = [line for line in lines if line.number > (options.header_rows or 0)]
    errors = []
    for dialect in dialects(data, options):
        try:
            rows, notes = _body([dialect.row(one) for one in data if not one.is_comment], options)
        except InputError as error:
            errors.append(error)
            continue
        if rows[-1].line.is_cut_off:
            # Among this many numbers, others are short too if the writer drops trailing zeros.
            ends = [dialect.cells(row.line.text)[-min(16, row.numbers) :] for row in rows[-16:]]
            refuse_cut([cell for cells in ends for cell in cells], dialect.mark, 7)
        if options.decimal is None and dialect.separator == ",":
            notes += _doubt_commas(rows)
        table = _in_context(_labelled(lines, rows, dialect, options), rows).noted(*notes)
        is_unnamed = not names_of(table.rows)[1:] and not names_of(table.columns)[1:]
        is_flat = min(table.values.shape) == 1 and table.values.size > _LONGEST_SINGLE
        if is_flat and is_unnamed and options.split is None and not options.dispersion:
            raise InputError(
                f"is one list of {table.values.size} numbers, like a flattened matrix: "
                f"{_AS_TABLE}, or give --split none if it has only one BPM or one corrector"
            )
        return table
    raise errors[0]


def _doubt_commas(rows: list[Row]) -> list[str]:
    """Commas between whole numbers may be decimal commas, and surely are in 0,05."""
    if any("." in row.line.text or '"' in row.line.text for row in rows):
        return []
    for row in rows:
        if found := re.search(r"(?:^|,)(-?\d+,0\d+|-0,\d+)(?:,|$)", row.line.text):
            raise InputError(
                f"line {row.line.number} has {found[1]}, which may be one number or two: give "
                "--decimal point or --decimal comma, and use semicolons between such columns"
            )
    return ["Took the commas between whole numbers for separators: see --decimal."]


def _in_context(table: Labelled, rows: list[Row]) -> Labelled:
    """Heed a stated size and a common factor, and never join two matrices unnoticed."""
    for stated in map(int, _STATED_ROWS.findall(table.title)):
        if stated < len(rows):
            raise InputError(f"holds more than one matrix: {_KEEP_ONE}")
        if stated > len(rows):
            raise InputError(f"the file is truncated: it has {len(rows)} of {stated} rows")
    for factor in map(float, _FACTOR.findall(table.title)):
        table = replace(table, values=factor * table.values)
        table = table.noted(f"Applied the common factor {factor:g}.")
    numbers = [row.line.number for row in rows]
    breaks = [index for index, (one, two) in enumerate(pairwise(numbers), 1) if two > one + 1]
    groups = set(np.diff([0, *breaks, len(rows)]).tolist())  # Sectors, or long rows that wrapped.
    if len(breaks) > 1 and len(groups) == 1 and groups != {1} and not rows[0].words:
        note = f"Took each line for a row. If each group of {min(groups)} lines is one, join them."
        return table.noted(note)
    if len(breaks) != 1 or 2 * breaks[0] != len(rows):
        return table
    if names_of(table.rows) and table.rows[: breaks[0]] == table.rows[breaks[0] :]:
        raise InputError(f"holds two matrices with the same rows: {_KEEP_ONE}")
    line = numbers[breaks[0]]
    return table.noted(f"Joined the two halves at line {line}. If they are two, {_KEEP_ONE}.")


def _body(rows: list[Row], options: Options) -> tuple[list[Row], list[str]]:
    """Return the rows of the matrix, which are laid out like most of the numbers, and notes."""
    empty = [row.line.number for row in rows if not row.end]
    rows = [row for row in rows if row.end]
    width = max((row.end for row in rows if row.numbers), default=0)

    def layout(row: Row) -> tuple[int, ...]:  # Some lines may end in a separator, and others not.
        return min(len(row.values), max(width, row.end)), *row.words

    weights = Counter[tuple[int, ...]]()
    for row in rows:
        weights[layout(row)] += row.numbers
    if not width:
        odd = [(row, word) for row in rows[1:] for word in row.words.values()]
        odd = [(row, word) for row, word in odd if _NEARLY_A_NUMBER.match(word)]
        for row, word in odd if 2 * len(odd) > len(rows) else []:
            raise InputError(f"line {row.line.number} has {word[:30]!r} where a number belongs")
        raise NoTableError("has no table of numbers")
    usual = weights.most_common(1)[0][0]
    fitting = [index for index, row in enumerate(rows) if layout(row) == usual and row.numbers]
    model = max((rows[index] for index in fitting), key=lambda row: row.numbers)
    # A spreadsheet pads a line such as "Energy, 3" to the table's width.
    fitting = [i for i in fitting if 2 * rows[i].numbers > model.numbers or _is_kin(rows[i], model)]
    if not options.label_columns:
        _refuse_odd_numbers(rows, [rows[index] for index in fitting])
    is_prose = len(model.words) > max(3, model.numbers) and not options.label_columns
    if is_prose or (len(fitting) == 1 and (len(rows) > 2 or model.numbers == 1)):
        raise NoTableError("has no table of numbers")

    def is_blank_device(row: Row) -> bool:
        return layout(row) == usual and not row.numbers and _is_kin(row, model)

    first = fitting[0] if options.header_rows is None else 0
    end = fitting[-1] + 1
    while first and is_blank_device(rows[first - 1]):
        first -= 1
    while end < len(rows) and is_blank_device(rows[end]):
        end += 1
    titles = {row.line.text for row in rows[:first]}  # A printout repeats them on each page.
    kept = [row for row in rows[first:end] if row.line.text not in titles]
    for row in kept:
        if layout(row) != usual or not (row.numbers or is_blank_device(row)):
            raise _misfit(row, model)
    inside = [line for line in empty if kept[0].line.number < line < kept[-1].line.number]
    notes = [f"Left out line {line}, whose cells are all empty." for line in inside]
    for row in rows[:first]:
        values = row.values[np.isfinite(row.values)]
        is_size = sorted(values) == sorted([len(kept), model.numbers]) and model.numbers != 2
        # pandas numbers the columns, and a vector's only one is 0.
        is_count = (len(values) > 2 and _counts(values)) or (0 in row.blanks and [*values] == [0])
        if _is_data(row, model) and not is_size and not is_count:
            raise _misfit(row, model, f"; if it is a title, give --header-rows {row.line.number}")
        if row.numbers and layout(row) == usual:
            notes.append(f"Took line {row.line.number} for a title.")
    for row in rows[end:]:
        if _is_data(row, model) or _is_cut(row, kept[-1]):
            raise _misfit(row, model, ": the file is damaged or truncated")
        notes.append(f"Ignored line {row.line.number}, below the matrix.")
    while len(kept) > 1 and any(map(names.is_remark, kept[-1].words.values())):
        notes.append(f"Ignored line {kept.pop().line.number}, a summary.")
    return kept, notes if len(notes) < 6 else [*notes[:4], f"Ignored {len(notes) - 4} more lines."]


def _refuse_odd_numbers(rows: list[Row], usual: list[Row]) -> None:
    """Refuse numbers in a spelling that would make them pass for names."""
    for row in rows:
        words = [word for index, word in row.words.items() if index]
        if words and all(map(_ODD_SIGN.fullmatch, words)) and row.numbers + len(words) > 2:
            raise InputError(
                f"line {row.line.number} has {words[0][:30]!r}: write a negative number with a "
                "minus sign in front"
            )
    for index, word in usual[0].words.items():
        if word in ("...", "…"):
            raise InputError(f"line {usual[0].line.number} is abridged with {word}: save all of it")
        if all(_NEARLY_A_NUMBER.match(row.words[index]) for row in usual):
            raise InputError(
                f"line {usual[0].line.number} has {word[:30]!r}, which is no number like the "
                "others: see --decimal, or give --label-columns if it is a name"
            )


def _is_kin(row: Row, other: Row) -> bool:
    """Return whether two rows' names differ only in their numbers."""
    return len({names.pattern(" ".join(one.words.values())) for one in (row, other)}) == 1


def _is_data(row: Row, model: Row) -> bool:
    """Return whether a line above or below the matrix may be one of its rows, spoiled."""
    if np.count_nonzero(np.modf(np.nan_to_num(row.values))[0]) >= max(3, model.numbers - 1):
        return True  # However many words stand before them, so many fractions are no title.
    if model.numbers == 1 and row.end == model.end:  # A vector's line has no other number.
        strays = [word for index, word in row.words.items() if index not in model.words]
        names_alike = {names.pattern(one.words.get(0, "")) for one in (row, model)}
        is_named_alike = 0 in model.words and len(names_alike) == 1 and "*" in min(names_alike)
        is_spoiled = is_named_alike or any(map(_NEARLY_A_NUMBER.match, strays))
        if strays and is_spoiled and not any(map(units.is_unit, strays)):
            return True
    has_numbers = row.numbers > 0 and (not row.words or 2 * row.numbers > max(model.numbers, 2))
    return has_numbers and len(row.words) <= len(model.words) + max(1, model.numbers // 4)


def _is_cut(row: Row, previous: Row) -> bool:
    """Return whether a line below the matrix is the start of one more row."""
    if not previous.words:
        return bool(_ONLY_DIGITS.fullmatch(row.line.text))
    starts_alike = previous.line.text.startswith(row.line.text[:3])
    return starts_alike and len(row.words) <= len(previous.words) + 1


def _misfit(row: Row, model: Row, advice: str = "") -> InputError:
    """Return an error that says how a row differs from the usual one."""
    where = f"line {row.line.number}"
    strays = [word for index, word in row.words.items() if index not in model.words]
    if not row.numbers and not advice and not (model.numbers == 1 and row.end == model.end):
        return InputError(
            f"{where} is text within the matrix: keep one matrix in a file, or give "
            f"--header-rows {row.line.number} if it begins below"
        )
    if strays:
        hint = " (see --decimal)" if re.fullmatch(r"[-+\d.,eE]*[.,][\d.,]+", strays[0]) else ""
        return InputError(f"{where} has {strays[0][:30]!r} where a number belongs{hint}{advice}")
    if len(row.values) == len(model.values):
        advice = advice or "; if some names are blank or numbers, give --label-columns"
        return InputError(f"{where} lacks the name that line {model.line.number} has{advice}")
    counts = f"{len(row.values)} cells, but line {model.line.number} has {len(model.values)}"
    return InputError(f"{where} has {counts}{advice}")


def _labelled(lines: list[Line], rows: list[Row], dialect: Dialect, options: Options) -> Labelled:
    """Return the rows as a matrix, with the names and units along its sides and its title."""
    width = min(len(row.values) for row in rows)
    values = np.array([row.values[:width] for row in rows])
    labels = list(rows[0].words)
    blank = frozenset.intersection(*(row.blanks for row in rows))
    filled = [index for index in range(width) if index not in blank and index not in labels]
    if options.label_columns is None and not options.dispersion:
        _refuse_pairs(rows, values[:, filled])
    own_lines = {row.line.number for row in rows}
    around = [line for line in lines if line.number not in own_lines]
    header, unit_row, title = _heading(around, rows, dialect, filled)
    notes = []
    is_open = options.header_rows is None and not header and len(rows) > 1
    if is_open and _starts_with_header(values[:, filled], rows[0]):
        header = dict(enumerate(dialect.cells(rows[0].line.text)))
        notes.append(f"Took line {rows[0].line.number} for the columns' numbers.")
        rows = rows[1:]
        values = values[1:]
    columns = sorted([*filled, *(index for index in blank if header.get(index) and index)])
    if blank.difference(columns, [0] if dialect.separator == "|" else []):
        notes.append("Left out columns that are empty and have no name.")
    is_open = options.label_columns is None and len(columns) > 1
    if is_open and _starts_with_labels(values[:, columns], header.get(columns[0]), columns[0]):
        numbers = columns.pop(0)
        if not labels or header.get(numbers) != "":  # Beside names, pandas's index is no name.
            labels = sorted([*labels, numbers])
        notes.append("Took the first column of numbers for the rows' labels.")
    cells = [
        row.words if row.words.keys() >= set(labels) else dialect.cells(row.line.text)
        for row in rows
    ]
    texts = [[row[index] for row in cells] for index in labels]
    corner = " ".join(header.get(index, "") for index in range(columns[0])).strip()
    return Labelled(
        values[:, columns],
        rows=row_labels(texts, max(1, sum(index < columns[0] for index in labels))),
        columns=[Label(header.get(index, ""), unit_row.get(index, "")) for index in columns],
        title="\n".join([title, corner]),
        corner=corner,
        notes=notes,
    )


def _refuse_pairs(rows: list[Row], values: Floats) -> None:
    """Refuse a list that has a line for each BPM and corrector, with their names or numbers."""
    pairs: list[tuple[object, ...]] = [tuple(row.words.values())[:2] for row in rows]
    is_named = len(pairs[0]) == 2
    if not is_named:
        pairs = list(map(tuple, values[:, :2]))
    counts = [len(set(side)) for side in zip(*pairs, strict=True)]
    is_grid = min(counts) > 1 and 6 <= len(pairs) == len(set(pairs)) == np.prod(counts)
    if is_named:
        is_list = values.shape[1] == 1 or (values.shape[1] == 2 and is_grid)
    else:
        is_list = values.shape[1] in (3, 4) and _is_whole(values[:, :2]) and is_grid
    if is_list:
        raise InputError(f"lists one value on each line: {_AS_TABLE}")


def _heading(
    around: list[Line], rows: list[Row], dialect: Dialect, columns: list[int]
) -> tuple[dict[int, str], dict[int, str], str]:
    """Return the columns' names, their units, and the title, which is every other line."""
    header: dict[int, str] = {}
    unit_row: dict[int, str] = {}
    title = {line.number: line.text[:_LONGEST_TITLE] for line in around}
    end = max(row.end for row in rows)
    for line in reversed([line for line in around if line.number < rows[0].line.number][-5:]):
        cells = _aligned(line, dialect, end, min(len(row.values) for row in rows), columns[0])
        found = [cells[index] for index in columns] if cells else []
        stated = [cell for cell in found if cell.strip("-[]() ")]
        is_called_units = bool(cells and re.fullmatch(r"(?i)units?:?", cells[0]) and columns[0])
        is_called_units &= dialect.separator != SPACE
        are_units = is_called_units or 2 * sum(map(units.is_unit, stated)) > len(stated)
        words = dialect.cells(line.text)  # A unit in prose holds for the whole table.
        is_prose = dialect.separator == SPACE and (len(words) > end or "per" in words)
        is_title = is_prose or len(words) == 1 < end
        if are_units and not unit_row and not is_title:
            unit_row = {i: units.per_kick(cells[i]) for i in columns if cells[i] in stated}
        elif found and not are_units and not header and _is_header(line, found, cells, dialect):
            header = dict(enumerate(cells))
        else:
            continue
        # A printout repeats its header on each page.
        title = {number: text for number, text in title.items() if text != title[line.number]}
    prose = (re.sub(r"[,;\t\" ]+$|^[,;\t\"]+", "", text) for text in title.values())
    return header, unit_row, "\n".join(prose)


def _aligned(line: Line, dialect: Dialect, end: int, width: int, labels: int) -> list[str]:
    """Return a line's cells as they stand above the columns, or none if they do not fit.

    The rows have `width` cells, of which those past `end` are blank, and `labels` come first.
    """
    cells: list[str] = []
    for cell in dialect.cells(line.text):
        is_unit = dialect.separator == SPACE and cell[:1] in "[(" and units.is_unit(cell)
        if is_unit and cells and not units.is_unit(cells[-1]):  # As in `DX [m]`.
            cell = f"{cells.pop()} {cell}"
        cells.append(cell)
    while len(cells) > end and not cells[-1]:
        cells.pop()
    if end < len(cells) <= width:  # The last correctors have names, but were not measured.
        return cells
    missing = end - len(cells)  # The corner may be left out, or be a few words.
    fits = (-2 if labels else 0) <= missing <= max(labels, 1)
    return ([""] * missing + cells)[-end:] if fits else []


def _is_header(line: Line, found: list[str], cells: list[str], dialect: Dialect) -> bool:
    """Return whether `found`, a line's cells above the numbers, are names and not prose."""
    named = found[1:] or found  # The corner above an index is blank.
    if not all(named) or (len(named) > 1 and len(set(named)) == 1):
        return False
    first = units.split_label(found[0])[0]
    if first.count(" ") > 1 and not names.are_correctors([first]):
        return False  # It is a title with commas.
    if not any(map(str.isalnum, "".join(found))):
        return False
    if line.is_comment or dialect.separator == SPACE:
        if "per" in found:
            return False
        numbered = [bool(re.match(r"(?=.*\d)(?=.*[a-zA-Z])|\d+$", cell)) for cell in found]
        known = [names.is_quantity(units.split_label(cell)[0]) for cell in found]
        if 2 * sum(map(max, numbered, known)) <= len(found) and not names.are_correctors(found):
            return False
    if not all(found) and not names.are_correctors(named) and cells != dialect.cells(line.text):
        return False
    return not (line.is_comment and all(map(decimal_marks, found)))


def _starts_with_header(values: Floats, first: Row) -> bool:
    """Return whether the first row of numbers only counts the columns."""
    top = values[0]
    rest = values[1:]
    is_cornered = bool(np.isnan(top[0]))
    if is_cornered and top[1:].tolist() == [0]:  # As pandas saves a vector.
        return True
    if (is_cornered or len(top) > 4) and _is_numbering(top[1:], rest[:, 1:], is_cornered):
        return True
    if _is_numbering(top, rest, " ".join(first.words.values()).lower() in ("name", "bpm")):
        return True
    option = f"--header-rows {first.line.number}, or {first.line.number - 1} if it is data"
    _refuse_hidden_labels(top[is_cornered:], rest[:, is_cornered:], "row", option)
    return False


def _starts_with_labels(values: Floats, heading: str | None, index: int) -> bool:
    """Return whether the first column of numbers names the rows. A blank heading says so."""
    left = values[:, 0]
    rest = values[:, 1:]
    option = f"--label-columns {index + 1} or more, or {index} if it is data"
    if heading and names.are_correctors([heading]):
        return False
    if (len(left) > 3 and _is_numbering(left, rest, False)) or (heading == "" and _is_whole(left)):
        return True
    if heading == "":
        raise InputError(f"the header has no name for the first column: give {option}")
    if not names.is_quantity(units.split_label(heading or "")[0]):
        _refuse_hidden_labels(left, rest.T, "column", option)
    return False


def _refuse_hidden_labels(line: Floats, rest: Floats, side: str, option: str) -> None:
    """Refuse a first row or column of positions or device numbers: it would pass for a device."""
    if len(line) < 4 or not rest.size or not np.isfinite(line).all():
        return
    steps = np.diff(line)
    are_numbers = _is_whole(line) and line.min() > 0 and steps.any()
    is_rising = len(line) >= 8 and line[0] >= 0 and steps.min() > 0  # Fewer rise by chance.
    neighbour_falls = (np.diff(rest[0][np.isfinite(rest[0])]) < 0).any()
    if (are_numbers and any(map(_are_fractions, rest[:4]))) or (is_rising and neighbour_falls):
        raise InputError(f"the first {side} looks like positions or device numbers: give {option}")


def _is_numbering(line: Floats, rest: Floats, is_cornered: bool) -> bool:
    """Return whether a line counts, beside fractions. A short one needs a corner to vouch."""
    return _counts(line) and (is_cornered or len(line) >= 3 + line[0]) and _are_fractions(rest)


def _counts(line: Floats) -> bool:
    return len(line) > 1 and line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def _are_fractions(values: Floats) -> bool:
    telling = values[np.isfinite(values) & (values != 0)]
    return bool(3 * np.count_nonzero(telling != telling.round()) > 2 * len(telling))


def _is_whole(values: Floats) -> bool:
    return not np.modf(np.nan_to_num(values))[0].any()
