"""From text to rows of cells: comments, a program's brackets, the separator, the decimal mark."""

import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symfb.arrays import MAX_DEVICES, Floats
from symfb.errors import InputError
from symfb.readers.options import Options
from symfb.tables import decimal_marks, number, plain_typography

SPACE = " "

_SEPARATORS = ("\t", ";", "|", ",", SPACE, ":", "&")  # The first wins a tie.
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|NUM!|VALUE!|DIV/0!)|%|!|//)+""")
_REMARK = re.compile(r"\s(?:#|%|!|//)(?:\s.*|(?<=#)[a-z].*)")
_RULE = re.compile(r"[\s,;|:+]*+[-=][-=\s,;|:+]*+")  # Dashes under a header are not missing values.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # Fixed-width fields leave no room before a minus.
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')
_MOST_CELLS = MAX_DEVICES + 64  # With room for labels.
_SAMPLE_LINES = 24
_SAMPLE_LETTERS = 2000

# A matrix as Python, NumPy, JSON or MATLAB spell it.
_ASSIGNMENT = r"[ \t]*+(?:[\w.]++[ \t]*+=\s*+)?"
_NUMBERS = r"(?:[-+\d\s.,eE]|nan|NaN|inf|Infinity|Inf|null)*+"
_ROW = rf'\[{_NUMBERS}(?:"[^"\]]*+"{_NUMBERS})*+\]'
_NESTED = re.compile(
    rf"\s*+{_ASSIGNMENT}(?:[\w.]++\()?\[((?:\s*+{_ROW},?)++)\s*+\](?:[^()]*+\))?[;\s]*+"
)
_ONE_LINE = re.compile(rf"\s*+{_ASSIGNMENT}\[((?:{_NUMBERS};)++{_NUMBERS})\][;\s]*+")
_OPENING = re.compile(rf"^{_ASSIGNMENT}\[(?=[ \t]*+[-+.\d]{_NUMBERS}[;\]])", re.MULTILINE)
_BRACKETED = re.compile(r"[\s\[]*+[-+\d\s.,eEnaNif]++[\],;\s]*+")


class Line(NamedTuple):
    """A line that is not empty. `is_cut_off` means that it ends the file, with no line break."""

    number: int
    text: str
    is_comment: bool
    is_cut_off: bool = False


@dataclass(frozen=True, eq=False)
class Row:
    """A line's cells, by their index. `values` is NaN where a cell is blank or a word."""

    line: Line
    values: Floats
    words: dict[int, str]
    blanks: frozenset[int]

    @property
    def numbers(self) -> int:
        return len(self.values) - len(self.words) - len(self.blanks)

    @property
    def end(self) -> int:
        """The number of cells up to the last that is not blank."""
        return next((i for i in range(len(self.values), 0, -1) if i - 1 not in self.blanks), 0)


@dataclass(frozen=True)
class Dialect:
    """How a file's lines are cut into cells. The first `label_columns` cells are never numbers."""

    separator: str
    mark: str = "."
    label_columns: int = 0

    def cells(self, text: str) -> list[str]:
        """Return the text of each of a line's cells."""
        if self.separator == SPACE:
            if '"' in text:
                return [quoted or word for quoted, word in _QUOTED_OR_WORD.findall(text)]
            return _TOUCHING.sub(" ", text).rstrip("; ").split(None, _MOST_CELLS)
        if self.separator == "|" and text.lstrip().startswith("|"):  # The last bar ends a frame.
            text = text.strip().removesuffix("|")
        if '"' in text:
            cells = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = text.split(self.separator, _MOST_CELLS)
        return [cell.strip(" \t'") for cell in cells]

    def row(self, line: Line) -> Row:
        """Return a line's numbers and words."""
        cells = self.cells(line.text)
        if len(cells) > _MOST_CELLS:
            raise InputError(
                f"line {line.number} is past the limit of {MAX_DEVICES} devices a side"
            )
        if _RULE.fullmatch(line.text):
            return Row(line, np.full(1, np.nan), {0: line.text}, frozenset())
        values = [number(cell, self.mark) for cell in cells[:4]]
        values += self._plain(cells[4:]) or [number(cell, self.mark) for cell in cells[4:]]
        if any(value is not None for value in values[self.label_columns :]):
            values[: self.label_columns] = [None] * len(values[: self.label_columns])
        others = [index for index, value in enumerate(values) if value is None]
        words = {i: cells[i] for i in others if cells[i] or i < self.label_columns}
        return Row(line, np.array(values, float), words, frozenset(others).difference(words))

    def _plain(self, cells: list[str]) -> list[float | None]:
        """Convert many cells quickly. Return none if one of them needs a closer look."""
        text = "\n".join(cells)
        if "_" in text or (self.mark == "," and "." in text):
            return []
        try:
            return list(map(float, text.replace(self.mark, ".").replace("D", "e").split("\n")))
        except ValueError:
            return []


def lines_of(text: str) -> list[Line]:
    """Return the lines that are not empty, without comment signs and a program's brackets."""
    text = _without_literal(
        text if text.isascii() and "\x1a" not in text else plain_typography(text)
    )
    last = text.count("\n") + 1
    if last > 8 * MAX_DEVICES:
        raise InputError(f"has too many lines for the limit of {MAX_DEVICES} devices a side")
    lines = []
    for index, line in enumerate(text.split("\n"), 1):
        if comment := _COMMENT.match(line):
            lines.append(Line(index, line[comment.end() :], True))
        elif line.strip():
            if line.lstrip().startswith("[") or line.rstrip(",; ").endswith("]"):
                line = line.strip("[],; ") if _BRACKETED.fullmatch(line) else line
            if any(mark in line for mark in "#%!/"):
                line = _REMARK.sub("", line)
            lines.append(Line(index, line, False, is_cut_off=index == last))
    return lines


def _without_literal(text: str) -> str:
    """Rewrite `[[1, 2], [3, 4]]` or `R = [1 2; 3 4]` with a row on each line."""
    if nested := _NESTED.fullmatch(text):
        rows = re.findall(r"\[([^]]*)\]", nested[1])
        return "".join(" ".join(row.split()) + "\n" for row in rows)
    if (matlab := _ONE_LINE.fullmatch(text)) and "\n" not in matlab[1]:
        return matlab[1].replace(";", "\n") + "\n"
    return _OPENING.sub("[", text, count=1) if "=" in text and "[" in text else text


def dialects(lines: list[Line], options: Options) -> list[Dialect]:
    """Return the dialect that fits best. Tabs may only align columns, so white space follows."""
    texts = [line.text for line in lines if not line.is_comment]
    sample = [text[:_SAMPLE_LETTERS] for text in texts[:: len(texts) // _SAMPLE_LINES + 1]]

    def fit(separator: str) -> int:
        if separator == "," and options.decimal == "comma" and '"' not in "".join(sample):
            return -1
        rows = (filter(None, Dialect(separator).cells(text)) for text in sample)
        scores = ([2 if decimal_marks(cell) else -1 for cell in row] for row in rows)
        # A title scores nothing, however it is cut.
        return sum(max(0, sum(row)) - (row == [2]) for row in scores)

    present = [one for one in _SEPARATORS if one == SPACE or any(one in text for text in sample)]
    best = max(present, key=fit)
    spaced = [cell for text in sample for cell in Dialect("\t").cells(text)[1:] if " " in cell]
    if best == SPACE and 2 * sum(bool(decimal_marks(cell)) for cell in spaced) > len(spaced):
        best = "\t"  # White space would cut a number such as 1 036,8 in two.
    if options.decimal:
        mark = "," if options.decimal == "comma" else "."
    else:
        middle = len(texts) // 2  # Titles, with their dates and versions, are asked last.
        marked = (text for text in texts[middle:] + texts[:middle][::-1] if re.search("[,.]", text))
        mark = _decimal_mark(cell for text in marked for cell in Dialect(best).cells(text))
    separators = [best, SPACE] if best == "\t" else [best]
    return [Dialect(one, mark, options.label_columns or 0) for one in separators]


def _decimal_mark(cells: Iterable[str]) -> str:
    """Return the mark of the first cell that can be read in only one way."""
    doubtful = None
    for cell in cells:
        marks = decimal_marks(cell) if "," in cell or "." in cell else []
        if len(marks) == 1:
            return marks[0]
        if marks and "," in cell:
            doubtful = cell
    if doubtful:
        raise InputError(
            f"the comma in {doubtful} may mark decimals or thousands: "
            "give --decimal comma or --decimal point"
        )
    return "."


def refuse_cut(cells: list[str], mark: str, least: int) -> None:
    """Refuse a file whose last number is shorter than all those before it.

    Args:
        cells: The last numbers of a file that has no final line break.
        mark: The decimal mark.
        least: How many numbers of one length it takes to show that the writer keeps to it.
    """
    *others, last = [len(cell.partition(mark)[2]) for cell in cells]
    if len(others) >= least and len(set(others)) == 1 and last < others[0] and cells[-1]:
        raise InputError(
            f"the file is truncated: it ends within the number {cells[-1][:30]}; if that is "
            "whole, end the file with a line break"
        )
