"""The file behind `perm:FILE`: text or .npy, counted from 0 or from 1.

It holds one list (a row or a column), two rows (the BPMs, then the correctors), or Π itself.
"""

import re

import numpy as np

from symfb import npy
from symfb.arrays import MAX_DEVICES, Floats, Indices, real_copy
from symfb.errors import InputError
from symfb.files import PathLike, decode_text, reading


def read_permutations(path: PathLike) -> list[Indices]:
    """One permutation or two, counted from 0."""
    with reading(path) as file:
        if npy.recognises(file):
            rows = list(np.atleast_2d(real_copy(npy.read_array(file), "a permutation")))
        else:
            rows = _text_rows(decode_text(file))
        if not rows:
            raise InputError("holds no numbers")
        if all(len(row) == 1 for row in rows):
            rows = [np.concatenate(rows)]
        elif all(len(row) == len(rows) and np.isin(row, (0, 1)).all() for row in rows):
            if any(row.sum() != 1 for row in rows):
                raise InputError("a permutation matrix has one 1 in each row")
            rows = [np.argmax(rows, axis=1).astype(np.float64)]
        if len(rows) > 2:
            raise InputError(
                f"has {len(rows)} rows: write one list, two rows (the BPMs, then the correctors) "
                "or a permutation matrix"
            )
        return [_from_zero(row) for row in rows]


def _text_rows(text: str) -> list[Floats]:
    rows: list[Floats] = []
    for number, line in enumerate(text.splitlines(), start=1):
        words = re.findall(r"""[^\s,;\[\]"']+""", re.split("[#%]", line)[0])
        if not rows and not re.search("[0-9]", line):
            continue  # a title
        try:
            row = np.array([float(word) for word in words])
        except ValueError:
            raise InputError(
                f"line {number} is not a list of numbers: {line.strip()[:40]!r} "
                "(start a title with #)"
            ) from None
        if row.size:
            rows.append(row)
    return rows


def _from_zero(row: Floats) -> Indices:
    if row.ndim != 1 or not 0 < len(row) <= MAX_DEVICES:
        raise InputError(f"a permutation is a list of 1 to {MAX_DEVICES} numbers")
    first = 0 if (row == 0).any() else 1
    missing = np.setdiff1d(np.arange(first, first + len(row)), row)
    if missing.size:
        raise InputError(
            f"not a permutation of {first} to {first + len(row) - 1}: {missing[0]} is missing"
        )
    return row.astype(np.intp) - first
