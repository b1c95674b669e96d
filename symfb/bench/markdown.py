"""Tables that read well in a terminal, and paste into a Markdown page."""

from collections.abc import Sequence


def markdown_table(rows: Sequence[Sequence[str]], *, text_columns: int) -> str:
    """The first row is the heading. Columns after the first `text_columns` hold figures."""
    columns = []
    for index, (heading, *cells) in enumerate(zip(*rows, strict=True)):
        width = max(3, *map(len, (heading, *cells)))
        pad, end = (str.ljust, "-") if index < text_columns else (str.rjust, ":")
        columns.append([pad(cell, width) for cell in (heading, end.rjust(width, "-"), *cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
