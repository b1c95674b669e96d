"""The PVs of the beamlines' source points, and of captures."""

import math

from ioc.operation.capture import MOST_BYTES
from ioc.plane import Plane
from ioc.pvs.declaration import (
    BUTTON,
    BUTTONS,
    FIELD,
    LONGEST_TEXT,
    TWO_LINES,
    Page,
    Pv,
    Row,
    Severity,
    Shown,
    command,
    labelled,
)
from ioc.supervisor.status import Progress

_MOST_SOURCES = 256


def _severity(plane: Plane) -> Severity:
    sources = plane.overview.sources
    return Severity.MINOR.when(sources.worst > sources.specification)


def _table(plane: Plane) -> tuple[str, ...]:
    sources = plane.overview.sources

    def percent(share: float) -> str:
        return "?" if math.isnan(share) else f"{share:.1%}"

    rows = zip(sources.points, sources.shares.T.tolist(), strict=False)
    return tuple(
        f"{point.name[:39]}: {percent(size)} of the size, {percent(angle)} of the divergence"
        + ", TOO MUCH" * (size > sources.specification or angle > sources.specification)
        for point, (size, angle) in sorted(rows, key=lambda row: -max(0, *row[1]))
    ) or ("There are none in the design or in the device list.",)


def _shares(stem: str, what: str, row: int) -> Pv:
    return Pv(
        f"Source{stem}-Mon",
        what,
        "floats",
        lambda p: 100 * p.overview.sources.shares[row, :_MOST_SOURCES],
        "%",
        length=lambda response: _MOST_SOURCES,
        note="For each source point. NaN if one of its BPMs is not sound.",
    )


WORST = Pv(
    "SourceWorst-Mon",
    "Most motion at any source point",
    "float",
    lambda p: 100 * p.overview.sources.worst,
    "%",
    severity=_severity,
    unknown="not known",
    note="As a share of the beam's size or divergence. MINOR [past the specification]"
    "(alarms.md#source-points).",
)
SPECIFICATION = Pv(
    "SourceSpec-Mon",
    "The most that is specified",
    "float",
    lambda p: 100 * p.overview.sources.specification,
    "%",
)
_TABLE = Pv(
    "SourceTable-Mon",
    "The source points, the worst first",
    "text",
    lambda p: _table(p)[:_MOST_SOURCES],
    length=lambda response: LONGEST_TEXT,
)
_NAMES = Pv(
    "SourceNames-Mon",
    "Name of each source point",
    "strings",
    lambda p: tuple(one.name for one in p.overview.sources.points[:_MOST_SOURCES]),
    length=lambda response: _MOST_SOURCES,
)


def _capture_severity(plane: Plane) -> Severity:
    return Severity.MINOR.when(plane.capturer.state is Progress.FAILED)


_SECONDS = Pv(
    "CaptureSeconds-SP",
    "Length of a capture",
    "float",
    lambda p: p.capturer.seconds,
    "s",
    write=lambda controls, seconds: controls.plane.capturer.set_seconds(seconds),
    note=f"At a start it is 10, or 1024 frames if that is longer. Refused past "
    f"{MOST_BYTES / 1e6:g} MB, at 4 bytes a value, or 8 a kick with an RF stage.",
)
_CAPTURE = command(
    "Capture-Cmd",
    "Record every frame's readings and kicks",
    "Capture",
    lambda controls: controls.plane.start_capture(),
    note="With the loop open or closed. The write completes when the capture starts.",
)
_STATE = Pv(
    "CaptureState-Sts",
    "State of the capture",
    "enum",
    lambda p: p.capturer.state,
    states=tuple(Progress),
    severity=_capture_severity,
)
_PROGRESS = Pv(
    "CaptureProgress-Mon",
    "Share that has been captured",
    "float",
    lambda p: p.capturer.percent,
    "%",
)
_MESSAGE = Pv(
    "CaptureMessage-Mon",
    "What the capture holds",
    "text",
    lambda p: p.capturer.message,
    severity=_capture_severity,
)
_FILE = Pv(
    "CaptureFile-Mon",
    "File of the latest capture",
    "text",
    lambda p: p.capturer.file,
    note="An absolute path, which `symfb tune --recording` reads.",
)

BEAMLINES_PAGE = Page(
    "Beamlines",
    *map(labelled, (WORST, SPECIFICATION)),
    Row((0, Shown(_TABLE, "lines")), height=330),
    "To lower the motion, capture the beam, and then tune under Retuning.",
    labelled(_SECONDS),
    Row((BUTTON, _CAPTURE), (FIELD, _STATE), (0, _PROGRESS), height=BUTTONS),
    Row((0, _MESSAGE), height=TWO_LINES),
    labelled(_FILE, height=TWO_LINES),
    for_scripts=(
        _NAMES,
        _shares("Position", "Rms position over the beam's size", 0),
        _shares("Angle", "Rms angle over the beam's divergence", 1),
    ),
)
