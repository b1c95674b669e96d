"""What commands print: results on standard output, and all else on standard error."""

import argparse
import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def print_result(arguments: argparse.Namespace, result: Mapping[str, object], text: str) -> None:
    print(json.dumps(_strict(result), indent=2, allow_nan=False) if arguments.json else text)


def note(message: str) -> None:
    print(one_line(message), file=sys.stderr, flush=True)


def one_line(text: str) -> str:
    """Names from files may hold line breaks or terminal escapes. They stay text."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def table(rows: Iterable[Sequence[str]], align: str) -> str:
    """Columns two spaces apart. `align` has a `<` or a `>` for each."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        ).rstrip()
        for row in cells
    )


def _strict(value: object) -> object:
    """JSON has no NaN or infinity."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
