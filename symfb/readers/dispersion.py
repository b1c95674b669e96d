"""The response to the RF frequency, on the BPMs and in the unit of a response matrix."""

from dataclasses import replace

import numpy as np

from symfb.arrays import Indices
from symfb.checks import PLANES
from symfb.errors import InputError
from symfb.readers import names, physics, planes, statements
from symfb.readers.labelled import Found, Label, Labelled, listed, names_of
from symfb.readers.options import Options
from symfb.response import Response
from symfb.units import Ratio

_ABSENT = -1


def chosen(found: Found, like: Response, options: Options) -> Response:
    """Return the dispersion of `like`'s plane, from vectors or from matrices with an RF column."""
    candidates = []
    for one in found:
        vectors = _as_vectors(one) if isinstance(one, Labelled) and one.rf is None else None
        if vectors is None:
            candidates += planes.responses([one], options)
        elif options.x_block or options.rf_column:
            raise InputError("--split and --rf-column do not apply to a vector")
        else:
            candidates += _per_hertz(vectors, like)
    plane = like.plane or PLANES[0]
    # A lattice names its BPMs by family, which need not be how the matrix names them.
    in_order = isinstance(found[0], Response) and found[0].kick_unit == "Hz"
    for candidate in candidates:
        if candidate.plane in (plane, None):
            return fitted(candidate, like, in_order=in_order)
    raise InputError(f"holds no {plane} plane, only {candidates[0].plane}")


def fitted(found: Response, like: Response, *, in_order: bool = False) -> Response:
    """Return `found.rf` as one column on `like`'s BPMs, in its unit, and check it.

    Args:
        found: Any response that has an `rf`.
        like: The response matrix. BPMs that it flags, or that are dead, need no value.
        in_order: If the two share no BPM's name, match them by their order and do not refuse.
    """
    if found.rf is None:
        reasons = [note for note in found.notes if note.startswith("Left out") and "RF" in note]
        raise InputError(
            "has no response to the RF frequency: give a dispersion file or a lattice with a "
            "cavity, or --rf-column if the matrix has one without a name"
            + "".join(f". {reason.rstrip('.')}" for reason in reasons[:1])
        )
    rows, notes = _matching_rows(found, like, in_order)
    rf = np.where(rows == _ABSENT, np.nan, found.rf[rows])
    used = np.asarray(np.nan_to_num(like.matrix).any(axis=1))
    used[list(like.flagged_bpms)] = False
    bpms = [Label(name) for name in like.bpm_names] or [Label()] * like.bpms
    if lacking := np.flatnonzero(used & (rows == _ABSENT)).tolist():
        raise InputError(f"lacks {len(lacking)} of the matrix's BPMs: {listed(bpms, lacking)}")
    if bad := np.flatnonzero(used & ~np.isfinite(rf)).tolist():
        raise InputError(f"the response to the RF is not finite at BPM {listed(bpms, bad)}")
    if not rf[used].any():
        where = f" of the {like.plane} plane" if like.plane else ""
        raise InputError(f"the response to the RF is zero at every BPM{where}")
    unit = like.orbit_unit or ("mm" if found.orbit_unit else "")
    rf = np.where(np.isfinite(rf), rf, 0) * statements.orbit_factor(found.orbit_unit, unit)
    if found.orbit_unit and not like.orbit_unit:
        notes.append("The matrix names no unit, so its orbits are taken to be in mm.")
    elif like.orbit_unit and not found.orbit_unit:
        notes.append(f"The dispersion names no unit of orbit, and is taken in {like.orbit_unit}.")
    if bad := np.flatnonzero(used & np.isin(rows, found.flagged_bpms)).tolist():
        notes.append(f"warning: the dispersion's file calls BPM {listed(bpms, bad)} bad.")
    own_notes = (note for note in found.notes if note not in like.notes or "RF" in note)
    return Response(
        rf[:, None],
        plane=like.plane,
        source=found.source,
        orbit_unit=like.orbit_unit,
        kick_unit="Hz",
        bpm_names=like.bpm_names,
        corrector_names=("RF",),
        flagged_bpms=like.flagged_bpms,
        notes=(*own_notes, *notes, *physics.dispersion_warnings(rf[used], like.plane, unit)),
    )


def _as_vectors(table: Labelled) -> Labelled | None:
    """Return a table of one or two vectors, as columns. Return None for a matrix."""
    statements.refuse_other_kinds(table.title)
    table = statements.with_units_apart(table)
    if len(table.rows) < len(table.columns):
        table = table.transposed()
    others = [
        index
        for index, label in enumerate(table.columns)
        if names.is_place(label.name) or names.is_remark(label.name)
    ]
    if not 0 < len(table.columns) - len(others) <= len(PLANES):
        return None
    return table.without(columns=others, why="it is no dispersion")


def _per_hertz(table: Labelled, like: Response) -> list[Response]:
    """Return a response for each plane. The planes stand side by side, or follow each other."""
    row_unit, factors = statements.common_unit(table.rows, Ratio())
    result = []
    for index, plane in enumerate(_planes_of_columns(table)):
        label = table.columns[index]
        label = replace(label, unit=label.unit or str(row_unit))
        unit = statements.rf_unit(label, table.title, is_alone=True)
        vector = replace(
            table,
            columns=[Label()] * len(table.columns),
            rf=unit.factor * factors * table.values[:, index],
            unit=Ratio(unit.top or table.unit.top),
            plane=plane,
        )
        if not unit.bottom:
            vector = vector.noted("The vector states no unit, and is taken to be per hertz.")
        result += [half.response() for half in _halves(vector, like)]
    return result


def _planes_of_columns(table: Labelled) -> list[str | None]:
    labels = names_of(table.columns)
    named = [names.plane_of_dispersion(label) for label in labels]
    if len(table.columns) == 1:
        # Alone, a letter such as v is any vector's name.
        own = named[0] if labels and labels[0].lower() not in "hvz" else None
        return [table.plane or names.plane_in_title(table.title) or own]
    if set(named) == set(PLANES):
        return named
    x, y = np.nan_to_num(table.values).T
    # Otherwise they may be positions and values, or the two parts of a number with a comma.
    if named or (np.diff(x) >= 0).all() or not np.abs(y).sum() < np.abs(x).sum() / 2:
        raise InputError("has two vectors, and which is which is unclear: name them x and y")
    return list(PLANES)


def _halves(vector: Labelled, like: Response) -> list[Labelled]:
    """Split a vector that holds both planes."""
    row_planes = [label.plane for label in vector.rows]
    labels = names_of(vector.rows)
    is_double = len(row_planes) == 2 * like.bpms
    if _are_names(labels) and like.bpm_names:
        is_double = planes.is_listed_twice(labels)
    if not any(row_planes):
        if vector.plane or not is_double:
            return [vector]
        row_planes = np.repeat(PLANES, len(row_planes) // 2).tolist()
        vector = vector.noted("The vector stacks both planes, and its first half is taken as x.")
    return [
        replace(vector.part(np.flatnonzero(np.array(row_planes) == plane), [0]), plane=plane)
        for plane in PLANES
        if plane in row_planes
    ]


def _matching_rows(found: Response, like: Response, in_order: bool) -> tuple[Indices, list[str]]:
    """Return the row in `found` of each of `like`'s BPMs, and notes."""
    own = found.bpm_names
    wanted = like.bpm_names
    are_comparable = own and wanted and own != wanted and _are_names(own) == _are_names(wanted)
    if are_comparable and not set(own).isdisjoint(wanted):
        if len(set(own)) < len(own) or len(set(wanted)) < len(wanted):
            raise InputError("its BPMs are not the matrix's, and some share a name")
        places = {name: index for index, name in enumerate(own)}
        return np.array([places.get(name, _ABSENT) for name in wanted]), []
    if are_comparable and not in_order:
        raise InputError(
            f"has none of the matrix's BPMs: it names {own[0][:50]} where the matrix names "
            f"{wanted[0][:50]}. If they are the same, give a vector without names"
        )
    if found.bpms != like.bpms:
        raise InputError(f"has {found.bpms} BPMs, but the matrix has {like.bpms}")
    notes = ["The dispersion's BPMs are taken to be the matrix's, in its order."]
    return np.arange(like.bpms), notes if own != wanted else []


def _are_names(labels: tuple[str, ...]) -> bool:
    """Return False for no labels, for running numbers, and for one remark on every line."""
    return len(set(labels)) > 1 and not all(map(str.isdigit, labels))
