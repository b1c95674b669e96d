"""The PVs of what operators set: the loop's settings, and the devices and stages in use."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ioc.config import PlaneConfig
from ioc.devices import Mask, is_shaped, stage_names, used
from ioc.diagnostics.ranking import ROWS, names_of
from ioc.operation.effects import of_new_kicks
from ioc.plane import DRAFT_SECONDS, Plane
from ioc.pvs.declaration import (
    BUTTON,
    BUTTONS,
    FIELD,
    LABEL,
    THREE_LINES,
    TWO_LINES,
    Curve,
    Kind,
    Only,
    Page,
    Plot,
    Pv,
    Row,
    Severity,
    Shown,
    Switches,
    asking,
    command,
    design_setting,
    labelled,
    setting,
)
from ioc.pvs.modes import ENABLE_RECOVERED
from ioc.pvs.orbit import kick_plot
from ioc.supervisor.status import State
from symfb.arrays import Floats, rms
from symfb.response import Response

CHANGE = Pv(
    "Change-Sts",
    "Whether the settings are in force",
    "enum",
    lambda p: "Pending" if p.retuner.changing or not p.retuner.has_what_is_wanted else "In force",
    states=("In force", "Pending"),
    note="A change that fails is taken back, and `Message-Mon` says why.",
)
_BANDWIDTH = (
    design_setting(
        "Bandwidth-SP",
        "Closed-loop bandwidth",
        "float",
        "bandwidth_hz",
        "Hz",
        most=lambda limits: limits.bandwidth_hz,
        moves=True,
        note="A shaped loop shows the corner of its lag here. Another value makes it plain.",
    ),
    Pv(
        "Bandwidth-RB",
        "Bandwidth in force",
        "float",
        lambda p: p.status.design.loop.bandwidth_hz,
        "Hz",
    ),
)
_SHAPE = Pv(
    "DesignShape-Mon",
    "Shape of the loop in force",
    "string",
    lambda p: "shaped for a spectrum" if is_shaped(p.status.design) else "plain",
)
_REGULARISATION = (
    design_setting(
        "Regularisation-SP",
        "Regularisation",
        "float",
        "regularisation",
        most=lambda limits: 1.0,
        moves=True,
        fields=lambda config: {"PREC": 6},
        note="A larger value corrects the weak modes more slowly, with smaller kicks.",
    ),
    Pv(
        "Regularisation-RB",
        "Regularisation in force",
        "float",
        lambda p: p.status.design.regularisation,
        fields=lambda config: {"PREC": 6},
    ),
)
_KICK_LIMIT = (
    setting(
        "KickLimit-SP",
        "Largest kick allowed",
        "float",
        "kick_limit",
        "kick",
        most=lambda limits: limits.kick,
        moves=True,
        note="It caps each corrector's own limits. **A value below a running loop's kicks moves "
        "those magnets,** over half a second, and the others make up for them.",
    ),
    Pv("KickLimit-RB", "Kick limit in force", "float", lambda p: p.status.kick_limit, "kick"),
)
_STEP_LIMIT = (
    setting(
        "StepLimit-SP",
        "Largest change of a kick in a frame",
        "float",
        "step_limit",
        "kick",
        most=lambda limits: limits.step,
    ),
    Pv(
        "StepLimit-RB",
        "Step limit in force",
        "float",
        lambda p: p.status.settings.step_limit,
        "kick",
    ),
)
_SAVED = Pv(
    "Saved-Mon",
    "Whether the settings are on disk",
    "text",
    lambda p: p.archive.save_problem or "saved",
    severity=lambda p: Severity.MAJOR.when(p.archive.save_problem),
    note="MAJOR, with the cause, while they cannot be written.",
    guidance="A restart would lose settings. Make room on the IOC's disk, or mend its mount.",
)
_DESIGN_DELAY = Pv(
    "DesignDelay-Mon",
    "The delay that the design is for",
    "float",
    lambda p: p.status.design.loop.delay,
    "frames",
)
_KERNEL = Pv("Kernel-Mon", "Compiled kernel in use", "string", lambda p: p.status.kernel)
_LATENCY = Pv(
    "Latency-Mon",
    "From sending kicks to their echo",
    "float",
    lambda p: 1e3 * p.status.latency,
    "ms",
    unknown="none sent yet",
)
_SITE_HOLD = Pv(
    "SiteHold-Mon",
    "Why the site holds the loop",
    "text",
    lambda p: p.status.words(p.status.site_objection),
    severity=lambda p: Severity.MINOR.when(p.status.site_objection),
    note="Empty while every permit is given and nothing says to pause.",
)
_MASKED = Pv(
    "BpmMasked-Mon",
    "1 for each BPM that the site masks",
    "bpm flags",
    lambda p: p.status.masked_bpms,
    severity=lambda p: Severity.INVALID.when(p.status.mask_unread.any()),
    note="INVALID while the mask cannot be read. It then keeps what it last said.",
)

_DRAFTED = {
    "bandwidth_hz": _BANDWIDTH,
    "regularisation": _REGULARISATION,
    "kick_limit": _KICK_LIMIT,
    "step_limit": _STEP_LIMIT,
}


def _drafted(field: str) -> Row:
    """Return a setting's row, with a PV that takes its draft."""
    wanted, in_force = _DRAFTED[field]
    draft = replace(
        wanted,
        name=wanted.name.replace("-SP", "Draft-SP"),
        description=f"Draft of {wanted.name}",
        value=lambda p: p.draft.values.get(field, wanted.value(p)),
        write=lambda controls, value: controls.draft(field, value),
        moves=False,
        note="",
    )
    return Row((LABEL, wanted.description), (FIELD, draft), (0, in_force))


def _effect(plane: Plane) -> str:
    """Say what applying the draft would do."""
    status = plane.status
    typed = plane.draft.values
    words = ", ".join(
        f"{_DRAFTED[field][0].name[:-3]} from {_DRAFTED[field][0].value(plane):g} to {value:g}"
        for field, value in typed.items()
    )
    count, most = plane.draft.cuts(status)
    if count:
        how = "THIS WILL MOVE" if status.state.running else "The loop will not close with"
        by = f"{most:.3g} {status.design.response.kick_unit}".strip()
        words += f". {how} {count} corrector{'s' * (count > 1)} past that limit, by up to {by}"
        if status.state.running:
            within = plane.limits.bounds(len(status.kicks), typed["kick_limit"]).clip(status.kicks)
            words += f". Until the others make up for them, {of_new_kicks(status, within)}"
    return words and f"Not yet applied: {words}."


_EFFECT = Pv(
    "Draft-Mon",
    "What applying the draft would do",
    "text",
    _effect,
    severity=lambda p: (
        Severity.MAJOR.when(p.draft.cuts(p.status)[0]) or Severity.MINOR.when(p.draft.values)
    ),
    note="MINOR while there is a draft, and MAJOR if a corrector stands past its kick limit.",
)
_APPLY = command(
    "DraftApply-Cmd",
    "Put the draft in force",
    "Apply",
    lambda controls: controls.apply_draft(),
    moves=True,
    question=asking("DraftApply", "Apply what is typed?", lambda p: _effect(p) or "nothing is"),
    note=f"A draft changes nothing until then, and lapses after {DRAFT_SECONDS:g} s.",
)
_DROP = command(
    "DraftDrop-Cmd", "Drop the draft", "Discard", lambda controls: controls.drop_draft()
)
_FEED_FORWARD = Pv(
    "FeedForward-SP",
    "Kicks that another program adds",
    "correctors",
    lambda p: p.status.feed_forward,
    "kick",
    write=lambda controls, kicks: controls.feed_forward(kicks),
    moves=True,
    note="A running loop makes each change at once, within all limits. An open loop moves nothing, "
    "and takes the kicks in place to contain the value when it closes.",
)

SETTINGS_PAGE = Page(
    "Settings",
    "Type a value, press Enter, read what it would do, and then apply it.",
    Row((LABEL, ""), (FIELD, "New"), (0, "In force")),
    *map(_drafted, _DRAFTED),
    Row((0, _EFFECT), height=THREE_LINES),
    Row((BUTTON, _APPLY), (BUTTON, _DROP), height=BUTTONS),
    labelled(_SHAPE),
    *(labelled(CHANGE), labelled(_SAVED, height=TWO_LINES)),
    "The link to {prefix}",
    *map(labelled, (_DESIGN_DELAY, _KERNEL, _LATENCY)),
    Only(
        lambda config: config.mode.site.signals,
        "The site's signals",
        labelled(_SITE_HOLD, height=TWO_LINES),
    ),
    kick_plot("Another program's feed-forward{kick}", 100, Curve(_FEED_FORWARD, "orange")),
    for_scripts=(*(wanted for wanted, _ in _DRAFTED.values()), _MASKED),
)


_LONGEST_ROW = 100

SWITCH_STATES = ("Disabled", "Enabled")


class Side(NamedTuple):
    """The BPMs or the correctors.

    Attributes:
        stem: The start of their PVs' names.
        field: Their name in a `Response` and in `DesignSettings`.
        noun: One of them, in a message.
    """

    stem: str
    field: Literal["bpms", "correctors"]
    noun: str

    def switch(self, index: int | str) -> str:
        """Return the name of one device's switch."""
        return f"{self.stem}Enable{index}-Sel"

    def names(self, response: Response) -> tuple[str, ...]:
        """Return each device's name, which is empty if the matrix's file had none."""
        given = response.bpm_names if self.field == "bpms" else response.corrector_names
        return given or ("",) * int(getattr(response, self.field))

    def used(self, plane: Plane) -> Mask:
        return used(plane.status.design, self.field)

    def faulty(self, plane: Plane) -> Mask:
        status = plane.status
        correctors = plane.status.design.actuators.correctors
        return status.faulty_bpms if self.field == "bpms" else status.faulty_correctors[:correctors]


def _device_page(title: str, side: Side, kind: Kind, note: str = "") -> Page:
    each = f"1 for each {side.noun}"
    faults = Pv(
        f"{side.stem}Fault-Mon",
        f"1 for each faulty {side.noun}",
        kind,
        side.faulty,
        severity=lambda p: (
            Severity.MAJOR.when((side.faulty(p) & side.used(p)).any())
            or Severity.MINOR.when(p.status.taken_out[side.field].any())
        ),
        note="MAJOR if one of them is in use. One that the IOC has taken out stays 1, and MINOR, "
        "until it is enabled again.",
    )
    table = Pv(
        f"{side.stem}Table-Mon",
        f"The {side.noun}s, the worst first",
        "text",
        lambda p: p.overview.rankings[side.field].lines,
        length=lambda response: (ROWS + 3) * _LONGEST_ROW,
        note=f"A [table](panel.md#the-worst-devices) of {ROWS}, renewed each second.",
    )
    return Page(
        title,
        Row(
            (0, "Green in use, grey disabled, red faulty, yellow left out"),
            (130, ENABLE_RECOVERED),
            (80, CHANGE),
        ),
        Switches(side.field, table),
        for_scripts=(
            Pv(
                f"{side.stem}Names-Mon",
                f"Name of each {side.noun}",
                "strings",
                lambda p: names_of(p.status.design, side.field),
                length=lambda response: len(side.names(response)),
                note="Empty if the matrix has none.",
            ),
            Pv(
                f"{side.stem}Enable-SP",
                f"{each} to use",
                kind,
                lambda p: getattr(p.retuner.wanted, side.field),
                write=lambda controls, flags: controls.set_devices(side.field, flags),
                moves=True,
                note=note,
            ),
            Pv(f"{side.stem}Enable-RB", f"{each} in use", kind, side.used),
            faults,
        ),
    )


SIDES = (Side("Bpm", "bpms", "BPM"), Side("Corr", "correctors", "corrector"))
DEVICE_PAGES = (
    _device_page("BPMs", SIDES[0], "bpm flags"),
    _device_page(
        "Correctors", SIDES[1], "corrector flags", "A disabled corrector keeps its value."
    ),
)


_ABSENT, _STANDBY, _STEERING = "Absent", "Standby", "Steering"


def _span(plane: Plane, stage: str) -> slice | None:
    design = plane.status.design
    return dict(zip(stage_names(design), design.actuators.spans, strict=True)).get(stage)


def _is_enabled(plane: Plane, stage: str) -> bool:
    return _span(plane, stage) is not None and stage not in plane.status.settings.open_stages


def _stage_state(plane: Plane, stage: str) -> str:
    if not _is_enabled(plane, stage):
        return SWITCH_STATES[0] if _span(plane, stage) else _ABSENT
    return _STEERING if plane.status.state is State.CLOSED else _STANDBY


def _moved(plane: Plane, stage: str) -> Floats:
    """Return the change of a stage's kicks since the loop was closed."""
    status = plane.status
    span = _span(plane, stage)
    if span is None or status.first_kicks is None:
        return np.full(1, np.nan)
    return (status.kicks - status.first_kicks)[span]


def _stage_row(stem: str, stage: str, noun: str, load: Pv, note: str) -> Row:
    switch = Pv(
        f"{stem}Enable-Sel",
        f"Use {noun}",
        "enum",
        lambda p: SWITCH_STATES[_is_enabled(p, stage)],
        write=lambda controls, state: controls.enable_stage(stage, state == SWITCH_STATES[1]),
        states=SWITCH_STATES,
        moves=True,
        note=note,
    )
    state = Pv(
        f"{stem}State-Sts",
        f"State of {noun}",
        "enum",
        lambda p: _stage_state(p, stage),
        states=(SWITCH_STATES[0], _STANDBY, _STEERING, _ABSENT),
        severity=lambda p: Severity.MINOR.when(_stage_state(p, stage) == SWITCH_STATES[0]),
        note="MINOR while disabled.",
    )
    enable = Shown(switch, "button", "Enable", 1, f"Steer with {noun}?")
    disable = Shown(switch, "button", "Disable", 0, f"Stop steering with {noun}?")
    name = noun[0].upper() + noun[1:]
    return Row((FIELD, name), (72, enable), (72, disable), (120, state), (0, load), height=BUTTONS)


def _rms_kick(stem: str, stage: str) -> Pv:
    return Pv(
        f"{stem}KickRms-Mon",
        f"Rms change of the {stage} kicks",
        "float",
        lambda p: rms(_moved(p, stage)),
        "kick",
        unknown="none",
        note="Since the loop was last closed.",
    )


def _frequency(plane: Plane) -> float:
    status = plane.status
    return float(status.kicks[-1]) if status.design.rf and status.known[-1] else math.nan


def _rf_severity(plane: Plane) -> Severity:
    status = plane.status
    if not status.design.rf:
        return Severity.NONE
    troubled = status.at_limit[-1] or status.faulty_correctors[-1] or status.rf_fault
    return Severity.MINOR.when(troubled) if status.known[-1] else Severity.INVALID


_FAST = _rms_kick("Fast", "fast")
_SLOW = _rms_kick("Slow", "slow")
_SHIFT = Pv(
    "RfShift-Mon",
    "Change of the RF frequency",
    "float",
    lambda p: float(_moved(p, "rf")[0]),
    "Hz",
    unknown="none",
    note="Since the loop was last closed.",
)
_RF = Pv(
    "Rf-Mon",
    "Setpoint of the RF frequency",
    "float",
    _frequency,
    "Hz",
    severity=_rf_severity,
    unknown="none",
    note="MINOR at the end of its range, or after a fault.",
)
_BY_HAND = Pv(
    "Rf-SP",
    "RF by hand, with the loop open",
    "float",
    lambda p: None if p.status.state.running else _frequency(p),
    "Hz",
    write=lambda controls, hz: controls.move(lambda s, now: s.set_rf(hz, now)),
    moves=True,
    note="It is reached in steps within `max_step_hz`, at the RF stage's rate.",
)


def _has(stage: str) -> Callable[[PlaneConfig], bool]:
    return lambda config: stage in stage_names(config.design)


def _history(title: str, pv: Pv, colour: Literal["blue", "orange"]) -> Plot:
    return Plot(f"{title}, over a minute", 128, Curve(pv, colour, False), seconds=60)


STAGES_PAGE = Page(
    "Stages",
    Only(
        lambda config: len(config.design.stages) > 1,
        Row((FIELD, ""), (150, ""), (120, "State"), (0, "Moved since closing")),
        Only(
            _has("fast"),
            _stage_row(
                "Fast", "fast", "the fast correctors", _FAST, "A disabled stage keeps its kicks."
            ),
        ),
        _stage_row(
            "Slow", "slow", "the slow correctors", _SLOW, "A lone array counts as the slow one."
        ),
        Only(
            _has("rf"),
            _stage_row(
                "Rf", "rf", "the RF", _SHIFT, "While it is disabled, others may set the frequency."
            ),
            Row((FIELD + 2 * 78, _RF.description), (0, _RF)),
        ),
        Only(_has("fast"), _history("Rms change of the fast correctors{kick}", _FAST, "orange")),
        _history("Rms change of the slow correctors{kick}", _SLOW, "orange"),
        Only(_has("rf"), _history("Change of the RF frequency in Hz", _SHIFT, "blue")),
    ),
    for_scripts=(_BY_HAND,),
)
