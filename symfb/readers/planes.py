"""From what a reader found to one `Response` for each plane.

This is where the numbers themselves are asked what the file leaves unsaid: whether the matrix
stacks both planes, and whether a row or column with no name is no device. If the answer is in
doubt, the user is asked for an option.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats
from symfb.checks import PLANES
from symfb.errors import InputError
from symfb.readers import names, physics, statements
from symfb.readers.labelled import Found, Label, Labelled, couplings, names_of
from symfb.readers.options import Options
from symfb.response import Response

_IsX = NDArray[np.bool_]  # True for the devices of the x plane.

# Coupling is the rms beside two diagonal blocks, over the rms within them.
_SLIGHT_COUPLING = 0.01  # Any matrix is split up to this,
_CLEAR_COUPLING = 0.12  # and a large one with two equal halves of BPMs up to this,
_EVEN_COUPLING = 0.18  # or up to this if no single device is in doubt.
_DOUBTFUL_COUPLING = 0.3  # Up to this the user is asked.
_LARGE_SIDE = 8  # In a smaller matrix, weak corners are common by chance.
_FEWEST_TO_COMPARE = 4
_RF_ADVICE = "--rf-column last, or --rf-column none if it is a corrector"
_KEEP_ADVICE = "or --split none to keep it whole"


class _Blocks(NamedTuple):
    """Two blocks on a matrix's diagonal. `rows` and `columns` are the size of the first."""

    rows: int
    columns: int
    coupling: float
    is_sharp: bool  # No other cut fits as well.


def responses(found: Found, options: Options) -> list[Response]:
    """Return each plane's response, x first, with warnings if it is not like a ring's."""
    if options.x_block and (len(found) > 1 or isinstance(found[0], Response)):
        raise InputError("--split does not apply to a file that keeps its planes apart")
    result = []
    for matrix in found:
        if isinstance(matrix, Response):
            if options.rf_column in ("first", "last"):
                raise InputError("--rf-column does not apply to a lattice or a design")
            result.append(matrix)
            continue
        for part in _parts(matrix, options, may_stack=len(found) == 1):
            response = part.response()
            if options.split != "none":  # Two planes together are not like one.
                doubts = physics.matrix_warnings(response, is_upright=part.is_upright)
                response = replace(response, notes=(*response.notes, *doubts))
            result.append(response)
    return sorted(result, key=lambda response: response.plane or "")


def _parts(matrix: Labelled, options: Options, *, may_stack: bool) -> list[Labelled]:
    matrix = statements.honoured(matrix, options)
    is_rf_open = options.rf_column is None and matrix.rf is None and not names_of(matrix.columns)
    if options.x_block:
        matrix = _with_given_planes(matrix, options.x_block, is_rf_open)
    if options.split != "none":
        matrix = _without_sums(matrix, is_rf_open)
    is_rf_open &= matrix.rf is None
    if is_rf_open:
        _refuse_large_end(matrix)
    matrix = statements.with_rf_per_hertz(matrix)
    parts = [matrix]
    if may_stack and options.split != "none":
        parts = _by_plane(matrix, options, is_rf_open)
    return [_with_tiny_end_noted(part, len(parts)) for part in parts] if is_rf_open else parts


def _without_sums(matrix: Labelled, is_rf_open: bool) -> Labelled:
    """Leave out pyAT's sum of the kicks: a row of 1 for a plane's correctors, and 0 elsewhere."""
    if names_of(matrix.rows) or len(matrix.rows) <= _FEWEST_TO_COMPARE:
        return matrix
    ones = np.abs(matrix.values - 1) < 1e-6
    binary = np.flatnonzero((ones | (matrix.values == 0)).all(axis=1) & ones.any(axis=1))
    sums = [int(row) for row in binary if ones[row].sum() >= _FEWEST_TO_COMPARE]
    if not sums or len(binary) > len(PLANES):
        return matrix
    why = "its ones are the sum of the kicks, as pyAT saves it. --split none keeps it"
    matrix = matrix.without(rows=sums, why=why)
    skipped = np.flatnonzero(~ones[sums].any(axis=0)).tolist()  # pyAT's RF is in no sum.
    return statements.with_rf_apart(matrix, skipped) if is_rf_open and len(skipped) == 1 else matrix


def _refuse_large_end(matrix: Labelled) -> None:
    """An RF column in mm/MHz would pass for a corrector, and set the largest singular value."""
    sizes = np.sqrt(_squares(matrix.values).max(axis=0))
    for end, size, others in (("first", sizes[0], sizes[1:]), ("last", sizes[-1], sizes[:-1])):
        if len(others) >= _FEWEST_TO_COMPARE and size / 20 > others.max() > 0:
            raise InputError(
                f"its {end} column is far larger than the others, and looks like the RF's: "
                f"give --rf-column {end}, or --rf-column none if it is a corrector"
            )


def _with_tiny_end_noted(matrix: Labelled, planes: int) -> Labelled:
    """An RF column in m/Hz is tiny. So is a dead corrector's, so this is only a note."""
    *others, last = np.sqrt(_squares(matrix.values).max(axis=0))
    if len(others) < _FEWEST_TO_COMPARE or not 1e-13 < last / (np.median(others) or np.inf) < 1e-4:
        return matrix
    where = f" of the {matrix.plane} plane" if planes > 1 else ""
    advice = "exclude it" if planes > 1 else "give --rf-column last"
    return matrix.noted(
        f"The last column{where} is far smaller than the others. If it is the RF's, {advice}."
    )


def _with_given_planes(matrix: Labelled, size: tuple[int, ...], is_rf_open: bool) -> Labelled:
    """Label the devices by --split. With rows alone, each column serves both planes."""
    if any(first >= whole for first, whole in zip(size, matrix.values.shape, strict=False)):
        shape = f"{len(matrix.rows)} x {len(matrix.columns)}"
        raise InputError(f"--split leaves no y plane in a matrix of {shape}")
    if is_rf_open and len(size) == 2 and _moves_only_x(_squares(matrix.values), size[0]):
        raise InputError(
            f"its last column moves only x, and looks like the RF's: give {_RF_ADVICE}"
        )
    rows = [replace(label, plane=PLANES[i >= size[0]]) for i, label in enumerate(matrix.rows)]
    columns = [
        replace(label, plane=PLANES[i >= size[1]] if len(size) == 2 else None)
        for i, label in enumerate(matrix.columns)
    ]
    return replace(matrix, rows=rows, columns=columns)


def _by_plane(matrix: Labelled, options: Options, is_rf_open: bool) -> list[Labelled]:
    """Split by the option, the stated planes, the names or the blocks, in this order."""
    row_planes = [label.plane for label in matrix.rows]
    column_planes = [label.plane for label in matrix.columns]
    if options.x_block:
        return _split(matrix, row_planes, column_planes, "--split")
    if None not in row_planes + column_planes:
        return _split(matrix, row_planes, column_planes, "the planes that the file states")
    if matrix.plane is None and set(row_planes) in ({"x"}, {"y"}):
        matrix = replace(matrix, plane=row_planes[0])
    if matrix.plane is not None:
        return [matrix]
    rows = _named_x(matrix.rows)
    columns = _named_x(matrix.columns)
    if rows is None and columns is not None and is_listed_twice(names_of(matrix.rows)):
        rows = np.arange(len(matrix.rows)) < len(matrix.rows) // 2
    power = _squares(matrix.values)
    if rows is not None and columns is not None:
        how = "the device names"
    elif rows is not None:
        columns = _following(power, rows, "BPMs")
        how = "the BPMs' names"
    elif columns is not None:
        rows = _following(power.T, columns, "correctors")
        how = "the correctors' names"
    else:
        if options.rf_column is None and matrix.rf is None:
            _refuse_rf_among_y(power)
        found = _x_block(power, options, has_rf_last=matrix.rf is not None and not is_rf_open)
        if found is None:
            return [matrix]
        rows, columns = found
        how = "its blocks, taking the first BPM's to be x"
    return _split(
        matrix, np.where(rows, *PLANES).tolist(), np.where(columns, *PLANES).tolist(), how
    )


def _split(
    matrix: Labelled, rows: Sequence[str | None], columns: Sequence[str | None], how: str
) -> list[Labelled]:
    """Return a part for each plane. A column whose plane is None serves both."""
    if len({*rows, *columns} - {""}) > 1:
        matrix = matrix.noted(
            f"The {len(rows)} x {len(columns)} matrix stacks both planes, and was split by {how}. "
            "--split none keeps it whole."
        )
    if others := [*rows, *columns].count(""):
        matrix = matrix.noted(f"Left out {others} rows or columns that are of neither plane.")
    own_rows = {plane: [i for i, one in enumerate(rows) if one == plane] for plane in PLANES}
    own_columns = {
        plane: [i for i, one in enumerate(columns) if one in (plane, None)] for plane in PLANES
    }
    parts = [
        replace(matrix.part(own_rows[plane], own_columns[plane]), plane=plane)
        for plane in PLANES
        if own_rows[plane] and own_columns[plane]
    ]
    if not parts:
        raise InputError("has no plane with both BPMs and correctors, so it is no direct response")
    if len(parts) == 1 or None in columns:
        return parts
    x_to_y = matrix.values[np.ix_(own_rows["y"], own_columns["x"])]
    y_to_x = matrix.values[np.ix_(own_rows["x"], own_columns["y"])]
    blocks = couplings(parts[0].values, parts[1].values, x_to_y, y_to_x)
    return [replace(part, coupling=block) for part, block in zip(parts, blocks, strict=True)]


def is_listed_twice(labels: tuple[str, ...]) -> bool:
    """Return whether the names' second half repeats the first, as for BPMs in x and then in y."""
    half = len(labels) // 2
    return len(set(labels)) > 1 and labels[:half] == labels[half:]


def _named_x(labels: Sequence[Label]) -> _IsX | None:
    """Return which devices are in x, if each is known to be in one plane and both planes occur."""
    # An ending, as in Ocelot's BPMZ1.X, outweighs the rest of the name.
    found = [
        label.plane or names.plane_of(re.sub(r".*[.:](?=[XYxy]$)", "", label.name))
        for label in labels
    ]
    return np.array([plane == "x" for plane in found]) if set(found) == {"x", "y"} else None


def _following(power: Floats, rows: _IsX, named: str) -> _IsX:
    """Return which columns belong with the x rows, if each clearly belongs to one plane."""
    x = power[rows].mean(axis=0)
    y = power[~rows].mean(axis=0)
    is_clear = np.minimum(x, y) < _DOUBTFUL_COUPLING**2 * np.maximum(x, y)
    if not is_clear.all() or len(set(x > y)) == 1:
        raise InputError(
            f"names {named} of both planes, but where the planes part is unclear: "
            f"give the x plane's size with --split ROWS,COLUMNS, {_KEEP_ADVICE}"
        )
    return np.asarray(x > y)


def _refuse_rf_among_y(power: Floats) -> None:
    """A last column that moves only x lies among the y correctors, and would spoil both planes."""
    found = _find_blocks(power[:, :-1], full=True)
    if not found or found.coupling > _DOUBTFUL_COUPLING or min(power.shape) < _LARGE_SIDE:
        return
    if _moves_only_x(power, found.rows):
        split = "" if _is_clear(power[:, :-1], found) else f"--split {found.rows},{found.columns} "
        raise InputError(
            f"stacks both planes, and its last column looks like the RF's: give {split}{_RF_ADVICE}"
        )


def _moves_only_x(power: Floats, x_rows: int) -> bool:
    return bool(power[x_rows:, -1].mean() < _DOUBTFUL_COUPLING**2 * power[:x_rows, -1].mean())


def _x_block(power: Floats, options: Options, *, has_rf_last: bool) -> tuple[_IsX, _IsX] | None:
    """Return the x plane's rows and columns if the matrix has two blocks, or None if it has not."""
    rows, columns = (np.arange(count) for count in power.shape)
    is_large = min(power.shape) >= _LARGE_SIDE
    if found := _find_blocks(power, full=False):
        is_slight = found.is_sharp and found.coupling <= _SLIGHT_COUPLING
        # Unequal numbers of BPMs may as well be two clusters of devices along one line.
        is_halved = is_large and 2 * found.rows == len(rows)
        if is_slight or (is_halved and _is_clear(power, found)):
            return rows < found.rows, columns < found.columns
        if found.coupling <= (_DOUBTFUL_COUPLING if is_large else _SLIGHT_COUPLING):
            doubt = "that is too much to be sure"
            if not found.is_sharp:
                doubt = "a dead device lies between them"
            rf = options.rf_column or ("last" if has_rf_last else None)
            advice = f"--split {found.rows},{found.columns}" + (f" --rf-column {rf}" if rf else "")
            raise InputError(
                f"seems to stack both planes, with {found.coupling:.0%} coupling, but {doubt}: "
                f"give the x plane's size, as in {advice}, {_KEEP_ADVICE}"
            )
    # The y correctors may come first, or the two planes' devices may alternate.
    odd_rows_last, odd_columns_last = (np.argsort(i % 2, kind="stable") for i in (rows, columns))
    orders = [(rows, columns[::-1]), (odd_rows_last, columns), (odd_rows_last, odd_columns_last)]
    for row_order, column_order in orders if is_large else []:
        found = _find_blocks(power[np.ix_(row_order, column_order)], full=True)
        if found and found.is_sharp and found.coupling <= _CLEAR_COUPLING:
            x_rows = np.isin(rows, row_order[: found.rows])
            return x_rows, np.isin(columns, column_order[: found.columns])
    return None


def _is_clear(power: Floats, found: _Blocks) -> bool:
    """In one plane whose response fades with distance, the devices at the cut reach both sides."""
    if not found.is_sharp or found.coupling > _EVEN_COUPLING:
        return False
    sides = (power, found.rows, found.columns), (power.T, found.columns, found.rows)
    for side, cut, first_count in sides:
        first = side[:cut].mean(axis=0)
        second = side[cut:].mean(axis=0)
        own = np.where(np.arange(len(first)) < first_count, first, second)
        if (first + second - own > _DOUBTFUL_COUPLING**2 * own).any():
            return found.coupling <= _CLEAR_COUPLING
    return True


def _squares(values: Floats) -> Floats:
    """Return the entries' squares, scaled so that none overflows. What is not finite is 0."""
    finite = np.where(np.isfinite(values), values, 0.0)
    finite /= np.abs(finite).max() or 1.0
    return np.square(finite, out=finite)


def _find_blocks(power: Floats, *, full: bool) -> _Blocks | None:
    """Return the cut that leaves least power beside two blocks. `full` rules out triangles."""
    height, width = power.shape
    if min(height, width) < 4:
        return None
    rows, columns = (
        np.arange(max(2, int(margin * count)), count - max(2, int(margin * count)) + 1)
        for count, margin in ((height, 0.3), (width, 0.15))
    )
    sums = power.cumsum(axis=0)
    sums.cumsum(axis=1, out=sums)
    corner = sums[np.ix_(rows - 1, columns - 1)]
    beside = sums[rows - 1, -1][:, None] + sums[-1, columns - 1] - 2 * corner
    # A dead device at the cut fits either side. Then only equal halves are a safe guess.
    tied = beside <= abs(beside.min()) * (1 + 2 / max(height, width)) + 1e-13 * sums[-1, -1]
    for halves in ((2 * rows == height)[:, None], 2 * columns == width):
        if (tied & halves).any():
            tied &= halves
    best = np.unravel_index(np.where(tied, beside, np.inf).argmin(), beside.shape)
    row = int(rows[best[0]])
    column = int(columns[best[1]])
    within = min(_far_power(power[:row, :column], full), _far_power(power[row:, column:], full))
    outside = max(power[:row, column:].mean(), power[row:, :column].mean())
    if within <= outside:
        return None
    return _Blocks(row, column, float(np.sqrt(outside / within)), bool(tied.sum() == 1))


def _far_power(block: Floats, full: bool) -> float:
    """Return the power far from a block's diagonal, where a banded matrix has next to none."""
    row, column = (count // 2 for count in block.shape)
    corners = block[:row, column:], block[row:, :column]
    # A band's edge may cross a corner, and leave most of it empty.
    powers = [one.mean() * (np.median(one) > 0.02 * block.mean()) for one in corners]
    return float(min(powers) if full else max(powers))
