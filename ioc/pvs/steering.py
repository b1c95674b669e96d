"""The PVs that steer the beam by hand: the reference orbit, its bumps, and single steps."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ioc.operation.effects import of_new_kicks, of_new_target, of_undoing, sentence
from ioc.plane import Plane
from ioc.pvs.declaration import (
    BUTTON,
    BUTTONS,
    FIELD,
    LIST_LINE,
    LONGEST_TEXT,
    THREE_LINES,
    TWO_LINES,
    Curve,
    Names,
    Only,
    Page,
    Pv,
    Row,
    Severity,
    Shown,
    Unit,
    asking,
    command,
    labelled,
    list_to_pick_from,
    setting,
)
from ioc.pvs.modes import APPLY_MODE, MODE, MODE_IN_FORCE, PICKED_MODE, has_modes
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


def _bump_lines(plane: Plane) -> dict[str, str]:
    editor = plane.reference
    bumps = editor.bumps(plane.status)
    return {name: editor.described(plane.status, name, bump) for name, bump in bumps.items()}


def _previewed_bumps(plane: Plane) -> Floats:
    plan = plane.reference.preview
    return plane.status.settings.bumps if isinstance(plan, str) else plan.bumps + plan.missed


def _following_effect(plane: Plane) -> str:
    return of_new_target(plane.status, plane.status.site_golden + plane.status.settings.bumps)


def _step_effect(plane: Plane) -> str:
    preview = plane.status.preview
    if not preview:
        return "there is no preview"
    return of_new_kicks(plane.status, preview.start + preview.change)


def _undoing_effect(plane: Plane) -> str:
    return sentence(of_undoing(plane.status, time.monotonic()))


def _bump_field(stem: str, text: str, field: str, unit: Unit = "", **options: Any) -> Pv:
    return Pv(
        f"Bump{stem}-SP",
        text,
        "float" if unit else "int",
        lambda p: getattr(p.reference.bump, field),
        unit,
        write=lambda controls, value: controls.plane.reference.set_bump(field, value),
        **options,
    )


_POSITION = _bump_field(
    "Position",
    "Offset halfway between the two",
    "position",
    "orbit",
    most=lambda hard: hard.reference,
)
_ANGLE = _bump_field(
    "Angle",
    "Angle between the two",
    "angle",
    "angle",
    note="In the orbit's unit per metre: mrad for mm.",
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
    guidance="The reference is in doubt. Read this PV as text, and mend or choose the reference.",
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
    lambda controls: controls.steering(controls.plane.reference.load_golden_orbit()),
    moves=True,
    question=asking(
        "RefLoad", "Load this golden orbit?", lambda p: p.reference.effect_of_loading(p.status)
    ),
    note="It replaces the reference and the bumps.",
)
_SAVE = command(
    "RefSave-Cmd",
    "Save the reference under that name",
    "Save",
    lambda controls: controls.saving(controls.plane.reference.save_golden_orbit()),
    question="Save the reference under this name?",
    note="Without the bumps. An older one of that name is kept, with its date added.",
)
_TAKE = command(
    "RefTake-Cmd",
    "Take the present orbit",
    "Take present orbit",
    lambda controls: controls.take_reference(),
    moves=True,
    question="Hold the beam where it is now, in the place of the reference?",
    note="The bumps stay, and the reference becomes the orbit less the bumps.",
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
    lambda controls: controls.steering(controls.plane.reference.make_bump()),
    moves=True,
    question=asking("Bump", "Make this bump?", lambda p: p.reference.effect_of_making(p.status)),
    note="It replaces any bump at those BPMs. Refused if a corrector would pass the kick limit, "
    "or while the last write to one of its fields was refused.",
)
_CLEAR = command(
    "BumpClear-Cmd",
    "Take all bumps out",
    "Clear all bumps",
    lambda controls: controls.steering(controls.plane.reference.clear_bumps()),
    moves=True,
    question=asking(
        "BumpClear",
        "Take every bump out?",
        lambda p: of_new_target(p.status, p.status.settings.reference),
    ),
)
_REMOVE = command(
    "BumpRemove-Cmd",
    "Take out the bump of that name",
    "Remove it",
    lambda controls: controls.steering(controls.plane.reference.remove_bump()),
    moves=True,
    question=asking(
        "BumpRemove", "Take this bump out?", lambda p: p.reference.effect_of_removing(p.status)
    ),
)
_BUMP_NAME = Pv(
    "BumpName-SP",
    "Name of the bump, or of its straight",
    "string",
    lambda p: p.reference.bump_name,
    write=lambda controls, name: controls.plane.reference.name_bump(name),
    note="The name of a straight, or of a bump in force, also chooses its BPMs. Without a name, a "
    "bump gets its straight's, or a number.",
)
_STRAIGHTS = Pv(
    "Straights-Mon",
    "Names of the straights",
    "text",
    lambda p: tuple(name for name, *_ in p.overview.layout.straights),
    length=lambda response: LONGEST_TEXT,
    note="One a line.",
)
_BUMP_PREVIEW = Pv(
    "BumpPreview-Mon",
    "What making the bump would do",
    "text",
    lambda p: sentence(p.reference.effect_of_making(p.status)),
)
_BUMP_ORBIT = Pv(
    "BumpPreviewOrbit-Mon",
    "All bumps, once it is made",
    "bpms",
    _previewed_bumps,
    "orbit",
    note="As far as the correctors can make it.",
)
_BUMP_LIST = Pv(
    "BumpList-Mon",
    "The bumps in force",
    "text",
    lambda p: tuple(_bump_lines(p).values()),
    length=lambda response: LONGEST_TEXT,
    note="One a line: its name, a colon, its offset, its angle and its BPMs.",
)
_SPAN = Pv("BumpSpan-Mon", "Those BPMs, and how far apart", "text", lambda p: p.reference.bump_span)
_BUMPS = Pv("Bump-Mon", "All bumps", "bpms", lambda p: p.status.settings.bumps, "orbit")

_SAVED_ORBITS = list_to_pick_from(
    "Ref",
    "golden orbit",
    8,
    lambda p: {name: name for name in p.reference.golden_orbits},
    lambda controls, name: controls.plane.reference.set_name(name),
)
_BUMPS_IN_FORCE = list_to_pick_from(
    "Bump", "bump", 6, _bump_lines, lambda controls, name: controls.plane.reference.pick_bump(name)
)
_FOLLOW = asking("RefSource", "Follow the site's golden orbit?", _following_effect)
_UNFOLLOW = "Stop following the site's golden orbit?"

REFERENCE_PAGE = Page(
    "Reference",
    Only(
        has_modes,
        "The lattice mode, with its design, reference and settings",
        Row((0, MODE_IN_FORCE), (0, PICKED_MODE), (BUTTON, APPLY_MODE), height=BUTTONS),
    ),
    "The reference in force",
    Row((0, _ORIGIN), (BUTTON, _TAKE), (BUTTON, _TAKE_NEW), height=TWO_LINES),
    Only(
        lambda config: config.mode.site.golden,
        Row(
            (_SHORT, "Set by"),
            (0, Shown(_SOURCE, "reading")),
            (BUTTON, Shown(_SOURCE, "button", "Set it here", 0, _UNFOLLOW)),
            (BUTTON, Shown(_SOURCE, "button", "Follow the site", 1, _FOLLOW)),
            height=BUTTONS,
        ),
    ),
    "Golden orbits, the newest first: click one, or type a name",
    *(
        Row((0, left), (0, right), height=LIST_LINE)
        for left, right in zip(_SAVED_ORBITS[:4], _SAVED_ORBITS[4:], strict=True)
    ),
    Row((_SHORT, "Name"), (0, _NAME), (BUTTON, _LOAD), (BUTTON, _SAVE), height=BUTTONS),
    orbit_plot(
        "Orbit",
        270,
        Curve(in_microns(_IN_FORCE), "grey", False, "reference with bumps"),
        Curve(ORBIT_UM, "blue", name="orbit"),
    ),
    for_scripts=(_WANTED, _IN_FORCE, _LIST, MODE),
)

BUMPS_PAGE = Page(
    "Bumps",
    "In force: click one to change or remove it",
    *(Row((0, bump), height=LIST_LINE) for bump in _BUMPS_IN_FORCE),
    "A bump: press Enter after each value",
    Names(_BUMP_NAME, lambda config: [name for name, *_ in config.layout.straights]),
    Row(
        *((_SHORT, "Name"), (0, _BUMP_NAME)),
        *(
            (_SHORT, "  From BPM"),
            (0, _bump_field("From", "BPM at which the bump starts", "first")),
        ),
        *((_SHORT, "  To BPM"), (0, _bump_field("To", "BPM at which it ends", "last"))),
    ),
    Row(
        (_SHORT, "Offset"), (0, _POSITION), (_SHORT, "  Angle"), (0, _ANGLE), (_SHORT, ""), (0, "")
    ),
    Row((0, _BUMP_PREVIEW), height=THREE_LINES),
    Row((BUTTON, _BUMP), (BUTTON, _REMOVE), (0, ""), (BUTTON, _CLEAR), height=BUTTONS),
    orbit_plot(
        "Bumps",
        200,
        Curve(in_microns(_BUMP_ORBIT), "orange", name="once it is made"),
        Curve(in_microns(_BUMPS), "blue", False, "in force"),
    ),
    for_scripts=(_BUMPS, _BUMP_ORBIT, _BUMP_LIST, _STRAIGHTS, _SPAN),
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
    question=asking("Step", "Make the previewed step?", _step_effect),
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
GO_BACK = command(
    "GoBack-Cmd",
    "Undo the last move of the beam",
    "Undo",
    lambda controls: controls.go_back(),
    moves=True,
    question=asking("GoBack", "Undo the last move?", _undoing_effect),
    note="[Whichever it was](../recipes/operate.md#undo-a-move): a bump, a new reference, a lower "
    "kick limit, a single step, a move by hand, or the closing.",
)
LAST_MOVE = Pv(
    "LastMove-Mon",
    "The move that GoBack-Cmd would undo",
    "text",
    _undoing_effect,
    length=lambda response: 256,
    note="With its age, and how far undoing it would move the beam.",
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
    ),
    "The last move",
    Row((BUTTON, GO_BACK), (0, LAST_MOVE), height=TWO_LINES),
    kick_plot(
        "Kicks{kick}",
        124,
        Curve(_FIRST_KICKS, "grey", name="before closing"),
        Curve(KICKS, "orange", name="now"),
    ),
    for_scripts=(_RMS, _EXPECTED),
)
