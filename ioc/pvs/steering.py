"""The PVs that steer the beam by hand: the reference orbit, its bumps, and single steps."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ioc.plane import Plane
from ioc.pvs.declaration import (
    BUTTON,
    BUTTONS,
    FIELD,
    TWO_LINES,
    Curve,
    Kind,
    Page,
    Pv,
    Row,
    Severity,
    Shown,
    Unit,
    command,
    labelled,
    setting,
)
from ioc.pvs.orbit import KICKS, ORBIT_UM, in_microns, kick_plot, orbit_plot
from symfb.arrays import Floats

_SOURCES = ("Operator", "Site")
_SHORT = 90


def _origin(plane: Plane) -> str:
    settings = plane.status.settings
    if settings.follow_golden:
        origin = plane.status.words(plane.status.golden_fault) or "the site's golden orbit"
    elif not settings.reference_chosen:
        origin = "none of its own: " + ("another mode's" if settings.reference.any() else "zero")
    elif settings.reference_name:
        origin = f"the golden orbit {settings.reference_name}"
    else:
        origin = "not saved under a name" if settings.reference.any() else "zero"
    return origin + (", with bumps" if settings.bumps.any() else "")


def _bump_row(name: str, text: str, kind: Kind, field: str, unit: Unit = "", **options: Any) -> Row:
    options["write"] = lambda controls, value: controls.plane.reference.set_bump(field, value)
    return labelled(
        Pv(name, text, kind, lambda p: getattr(p.reference.bump, field), unit, **options)
    )


_WANTED = setting(
    "RefOrbit-SP",
    "Reference orbit",
    "bpms",
    "reference",
    "orbit",
    most=lambda limits: limits.reference,
    moves=True,
    note="Without the bumps. A running loop ramps to it in `ramp_seconds`.",
)
_IN_FORCE = Pv(
    "RefOrbit-RB",
    "Reference orbit in force",
    "bpms",
    lambda p: p.status.reference,
    "orbit",
    note="With the bumps.",
)
_SOURCE = Pv(
    "RefSource-Sel",
    "Who sets the reference",
    "enum",
    lambda p: _SOURCES[p.status.settings.follow_golden],
    write=lambda controls, source: controls.set("follow_golden", source == _SOURCES[1]),
    states=_SOURCES,
    moves=True,
    note="With `Site` it follows the golden PVs, and cannot be written, taken or loaded.",
)
_ORIGIN = Pv(
    "RefOrigin-Mon",
    "Where the reference came from",
    "text",
    _origin,
    severity=lambda p: (
        Severity.MAJOR.when(p.status.golden_fault)
        or Severity.MINOR.when(
            p.status.settings.unreferenced or not p.status.settings.reference_chosen
        )
    ),
    note="MAJOR while the site's golden orbit cannot be followed. The last good one stays. MINOR "
    "while the plane, or one of its BPMs, has no reference of its own.",
)
_NAME = Pv(
    "RefName-SP",
    "Golden orbit to save or load",
    "string",
    lambda p: p.reference.name,
    write=lambda controls, name: controls.plane.reference.set_name(name),
)
_LOAD = command(
    "RefLoad-Cmd",
    "Load that golden orbit",
    "Load",
    lambda controls: controls.saving(controls.plane.reference.load_golden_orbit()),
    moves=True,
    question="Move the beam to this golden orbit?",
    note="It replaces the reference and the bumps.",
)
_SAVE = command(
    "RefSave-Cmd",
    "Save the reference under that name",
    "Save",
    lambda controls: controls.saving(controls.plane.reference.save_golden_orbit()),
    question="Save the reference under this name?",
    note="With its bumps. An older one of that name is kept, with its date added.",
)
_TAKE = command(
    "RefTake-Cmd",
    "Take the present orbit",
    "Take present orbit",
    lambda controls: controls.take_reference(),
    moves=True,
    question="Take the present orbit as the reference, and drop the bumps?",
    note="It replaces the reference and the bumps.",
)
_TAKE_NEW = command(
    "RefTakeNew-Cmd",
    "Take the present orbit at new BPMs",
    "Take at new BPMs",
    lambda controls: controls.take_missing_references(),
    moves=True,
    question="Hold the beam where it is now, at the BPMs that have no reference?",
    note="The other BPMs keep their reference, and the bumps stay.",
)
_LIST = Pv(
    "RefList-Mon",
    "Saved golden orbits, the newest first",
    "text",
    lambda p: " ".join(p.reference.golden_orbits),
)
_BUMP = command(
    "Bump-Cmd",
    "Make the bump",
    "Make the bump",
    lambda controls: controls.saving(controls.plane.reference.make_bump()),
    moves=True,
    question="Move the beam between these BPMs?",
    note="It replaces any bump at those BPMs. Refused if a corrector would pass the kick limit.",
)
_CLEAR = command(
    "BumpClear-Cmd",
    "Take all bumps out",
    "Clear all bumps",
    lambda controls: controls.saving(controls.plane.reference.clear_bumps()),
    moves=True,
    question="Take every bump out?",
)
_SPAN = Pv("BumpSpan-Mon", "Those BPMs, and how far apart", "text", lambda p: p.reference.bump_span)
_BUMPS = Pv("Bump-Mon", "All bumps", "bpms", lambda p: p.status.settings.bumps, "orbit")

REFERENCE_PAGE = Page(
    "Reference",
    "The reference orbit",
    Row(
        (_SHORT, "Set by"),
        (0, Shown(_SOURCE, "reading")),
        (
            BUTTON,
            Shown(_SOURCE, "button", "Set it here", 0, "Stop following the site's golden orbit?"),
        ),
        (
            BUTTON,
            Shown(
                _SOURCE, "button", "Follow the site", 1, "Move the beam to the site's golden orbit?"
            ),
        ),
        height=BUTTONS,
    ),
    Row((_SHORT, "In force"), (0, _ORIGIN), (BUTTON, _TAKE), (BUTTON, _TAKE_NEW), height=TWO_LINES),
    Row((_SHORT, "Golden orbit"), (0, _NAME), (BUTTON, _LOAD), (BUTTON, _SAVE), height=BUTTONS),
    Row((_SHORT, "Saved ones"), (0, _LIST), height=TWO_LINES),
    "A local bump",
    _bump_row("BumpFrom-SP", "BPM at which the bump starts", "int", "first"),
    _bump_row("BumpTo-SP", "BPM at which it ends", "int", "last"),
    _bump_row(
        "BumpPosition-SP",
        "Offset halfway between the two",
        "float",
        "position",
        "orbit",
        most=lambda limits: limits.reference,
    ),
    _bump_row(
        "BumpAngle-SP",
        "Angle between the two",
        "float",
        "angle",
        "angle",
        note="In the orbit's unit per metre: mrad for mm.",
    ),
    Row((BUTTON, _BUMP), (BUTTON, _CLEAR), (0, _SPAN), height=TWO_LINES),
    orbit_plot(
        "Orbit",
        270,
        Curve(in_microns(_IN_FORCE), "grey", False, "reference"),
        Curve(in_microns(_BUMPS), "orange", False, "bumps"),
        Curve(ORBIT_UM, "blue", name="orbit"),
        first_scale=2,
    ),
    for_scripts=(_WANTED, _IN_FORCE, _BUMPS),
)


def _first_kicks(plane: Plane) -> Floats:
    first = plane.status.first_kicks
    kicks = plane.status.kicks
    return kicks if first is None else np.where(np.isnan(first), kicks, first)


_FRACTION = setting(
    "StepFraction-SP",
    "Share of the correction to make",
    "float",
    "step_fraction",
    most=lambda limits: 1.0,
)
_PREVIEW = command(
    "Preview-Cmd",
    "Compute one correction",
    "Preview",
    lambda controls: controls.preview(),
    note="A read-only IOC does so all the time.",
)
_STEP = command(
    "Step-Cmd",
    "Make the previewed correction",
    "Make the step",
    lambda controls: controls.step(),
    moves=True,
    question="Move the correctors as previewed?",
    note="Refused after a minute, or if the orbit, the kicks or any setting have changed.",
)
_RMS = Pv(
    "StepRms-Mon",
    "Rms expected after the step",
    "float",
    lambda p: p.status.preview.orbit_rms if p.status.preview else math.nan,
    "orbit",
    unknown="no preview",
    note="NaN without a preview.",
)
_CHANGE = Pv(
    "StepKick-Mon",
    "Previewed change of the kicks",
    "correctors",
    lambda p: p.status.preview.change if p.status.preview else np.zeros(len(p.status.kicks)),
    "kick",
    note="Other correctors make up for those that reach a limit. 0 without a preview.",
)
_EXPECTED = Pv(
    "StepOrbit-Mon",
    "Orbit expected after the step",
    "bpms",
    lambda p: p.status.preview.orbit if p.status.preview else np.zeros(len(p.status.orbit)),
    "orbit",
)
_EXPECTED_UM = in_microns(
    replace(
        _EXPECTED,
        value=lambda p: p.status.preview.orbit if p.status.preview else p.status.orbit * np.nan,
    ),
    sound_only=True,
)
_GO_BACK = command(
    "GoBack-Cmd",
    "Return to the kicks from before closing",
    "Go back",
    lambda controls: controls.move(lambda supervisor, now: supervisor.go_back(now)),
    moves=True,
    question="Take the correctors back to where they stood when the loop was last closed?",
    note="With the loop open or tripped, in steps within `StepLimit`.",
)
_FIRST_KICKS = Pv(
    "KickBefore-Mon",
    "Kicks when the loop was last closed",
    "correctors",
    _first_kicks,
    "kick",
)

SINGLE_STEP_PAGE = Page(
    "Single step",
    "With the loop open: preview one correction, and then make it.",
    labelled(_FRACTION),
    Row(
        (BUTTON, _PREVIEW),
        (BUTTON, _STEP),
        (FIELD, "Rms expected after it"),
        (0, in_microns(_RMS)),
        height=BUTTONS,
    ),
    kick_plot("Change of the kicks{kick}", 124, Curve(_CHANGE, "orange")),
    orbit_plot(
        "Orbit",
        184,
        Curve(ORBIT_UM, "grey", name="now"),
        Curve(_EXPECTED_UM, "blue", False, "expected"),
        first_scale=2,
    ),
    "With the loop open: undo all that it did.",
    Row((BUTTON, _GO_BACK), height=BUTTONS),
    kick_plot(
        "Kicks{kick}",
        124,
        Curve(_FIRST_KICKS, "grey", name="before closing"),
        Curve(KICKS, "orange", name="now"),
    ),
    for_scripts=(_RMS, _EXPECTED),
)
