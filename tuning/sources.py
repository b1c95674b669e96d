"""Read the beamlines' source points, from their own table or from a device list.

docs/reference/files.md describes both.
"""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from symfb.beam import SourcePoint
from symfb.errors import DeviceError, InputError, about
from symfb.files import PathLike
from symfb.readers.names import plane_in_title
from symfb.response import Response
from symfb.tables import Row, read_table
from symfb.units import conversion

Sources = PathLike | Iterable[SourcePoint]

_NUMBERS = ("position", "size", "divergence", "length")


def read_sources(
    sources: Sources, like: Response, circumference: float | None = None
) -> tuple[SourcePoint, ...]:
    """Return the source points of a matrix's plane, with its BPMs' indices.

    With the ring's `circumference`, a device list may have one between its last and first BPM.
    """
    if not isinstance(sources, str | os.PathLike):
        return tuple(sources)
    optional = "upstream_bpm", "downstream_bpm", "length", "plane", "kind", "element"
    title, rows = read_table(
        sources, ("name", *_NUMBERS[:3]), optional, numeric=_NUMBERS, any_others=True
    )
    with about(sources):
        planes = {row.plane() for row in rows} - {None}
        title = re.sub(r"(?i)\w+ emittance", "", title)  # That is often quoted for both planes.
        if like.plane and not planes and plane_in_title(title) not in (like.plane, None):
            raise InputError(f"is for the other plane, by its title, and not for {like.plane}")
        if len(planes) > 1 and not like.plane:
            raise InputError(
                "has both planes, and the matrix does not say which it is: give --plane"
            )
        rows = [row for row in rows if not like.plane or row.plane() in (like.plane, None)]
        for row in rows:
            if (kind := row.text("kind")).lower() not in ("", "source", "bpm", "corrector"):
                raise row.error(f"kind must be source, BPM or corrector, not {kind!r}")
        # A BPM's unit is its PV's, and not that of its position.
        bpms = [replace(row, loose_units=()) for row in rows if row.text("kind").lower() == "bpm"]
        points = [
            _between_nearest(row, bpms, like, circumference) if bpms else _between_named(row, like)
            for row in rows
            if row.text("kind").lower() in ("", "source")
        ]
        if not points:
            raise InputError("has no source point for this plane")
    return tuple(points)


def _between_named(row: Row, like: Response) -> SourcePoint:
    sides = (_bpm(row, like, row.text(f"{side}_bpm")) for side in ("upstream", "downstream"))
    upstream, downstream = sides
    return _point(
        row, upstream, downstream, _number(row, "position", "m"), _number(row, "length", "m")
    )


def _between_nearest(
    row: Row, bpms: Sequence[Row], like: Response, turn: float | None
) -> SourcePoint:
    """In a device list, positions are along the ring."""
    place = _number(row, "position", "m")
    places = sorted((_number(one, "position", "m"), at) for at, one in enumerate(bpms))
    if turn:
        places = [
            (places[-1][0] - turn, places[-1][1]),
            *places,
            (places[0][0] + turn, places[0][1]),
        ]
    before = [one for one in places if one[0] <= place]
    if not before or len(before) == len(places):
        raise row.error("a source point needs a BPM on either side: let positions start elsewhere")
    (start, first), (end, last) = before[-1], places[len(before)]
    upstream, downstream = (
        _bpm(row, like, bpms[at].text("element"), bpms[at].text("name")) if like.bpm_names else at
        for at in (first, last)
    )
    return _point(row, upstream, downstream, place - start, end - start)


def _point(row: Row, upstream: int, downstream: int, position: float, length: float) -> SourcePoint:
    size, divergence = _number(row, "size", "um"), _number(row, "divergence", "urad")
    with about(f"row {row.number}"):
        return SourcePoint(
            row.text("name"), upstream, downstream, position, length, size, divergence
        )


def _number(row: Row, column: str, unit: str) -> float:
    # Only a size can be meant by micrometres.
    loose = [one for one in row.loose_units if conversion(one, "um") != 1]
    value = replace(row, loose_units=loose).real(column, unit)
    if value is None:
        raise row.error(f"needs a {column}, in {unit}")
    return value


def _bpm(row: Row, like: Response, *labels: str) -> int:
    """A plain number is an index from 0."""
    label = next(filter(None, labels), "")
    if not label:
        raise row.error("needs an upstream_bpm and a downstream_bpm")
    if label.isdecimal() and len(labels) == 1 and int(label) < like.bpms:
        return int(label)
    for name in labels:
        if name in like.bpm_names:
            return like.bpm_names.index(name)
    raise row.error(
        str(DeviceError.unknown(label, f"the matrix's {like.bpms} BPMs", like.bpm_names))
    )
