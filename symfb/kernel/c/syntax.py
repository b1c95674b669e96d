"""Numbers, text and blocks as C writes them."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from symfb.kernel.processor import SINGLE, Precision

_LINE = 100


def number(value: float, precision: Precision) -> str:
    """The shortest digits that read back exactly. A subnormal number would draw a warning."""
    rounded = precision.dtype.type(value)
    if abs(rounded) < np.finfo(precision.dtype).tiny:
        return "0"
    return f"{rounded!s}f" if precision is SINGLE else str(rounded)


def numbers(values: ArrayLike, precision: Precision | None = None) -> str:
    """An array's initialiser, of whole numbers if there is no precision."""
    listed = np.ravel(values).tolist()
    return braced(number(value, precision) if precision else str(value) for value in listed)


def text(value: str) -> str:
    """A string literal, in UTF-8 with octal escapes. Question marks could form trigraphs."""
    letters = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?' else f"\\{byte:03o}"
        for byte in value.encode(errors="replace")
    )
    return f'"{"".join(letters)}"'


def braced(items: Iterable[str]) -> str:
    """An initialiser of these items, or of zeros if there are none."""
    lines: list[str] = []
    for item in items:
        if not lines or len(lines[-1]) + len(item) + 2 > _LINE:
            lines.append("   ")
        lines[-1] += f" {item},"
    return "\n".join(["{", *lines, "}"]) if lines else "{0}"


def block(head: str, body: Iterable[str]) -> Iterator[str]:
    yield f"{head}{{"
    yield from (f"    {line}" for line in body)
    yield "}"


def for_loop(index: str, stop: int, body: Iterable[str]) -> Iterator[str]:
    return block(f"for (long {index} = 0; {index} < {stop}; ++{index}) ", body)
