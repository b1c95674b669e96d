"""Making, comparing and applying another design."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from ioc.pvs.declaration import Kind, Pv, Severity, Unit, View, command
from ioc.pvs.page import BUTTON, BUTTONS, FIELD, LABEL, THREE_LINES, Page, Row, labelled
from ioc.supervisor.status import Progress
from symfb.request import METHODS

if TYPE_CHECKING:
    from ioc.retuning.retuner import Entry

_SOURCES = ("In force", "Measured")


def _message(view: View) -> str:
    stale = view.retuner.why_stale(view.archive.matrix_to_tune)
    return f"the candidate is stale: {stale}" if stale else view.retuner.message


def _severity(view: View) -> Severity:
    stale = view.retuner.why_stale(view.archive.matrix_to_tune)
    return Severity.MINOR.when(stale or view.retuner.state is Progress.FAILED)


def _compared(
    stem: str, what: str, label: str, kind: Kind, pick: Callable[["Entry"], object], unit: Unit = ""
) -> Row:
    def of(start: str, whose: str, entry: Callable[[View], "Entry | None"], unknown: str) -> Pv:
        absent = {"string": "", "int": 0}.get(kind, math.nan)
        return Pv(
            f"{start}{stem}-Mon",
            f"{whose}: {what}",
            kind,
            lambda view: pick(found) if (found := entry(view)) else absent,
            unit,
            unknown=unknown * (kind == "float"),
        )

    in_force = of("Design", "In force", lambda v: v.retuner.in_force, "being computed")
    candidate = of("Cand", "Candidate", lambda v: v.retuner.candidate, "none")
    return Row((LABEL, label), (FIELD, in_force), (0, candidate))


def _figure(stem: str, what: str, better: str, field: str, unit: Unit = "dB") -> Row:
    label = f"{what.capitalize()} ({better} is better)"
    return _compared(
        stem, what, label, "float", lambda e: getattr(e.figures, field, math.nan), unit
    )


_METHOD = Pv(
    "TuneMethod-Sel",
    "Method for Tune-Cmd",
    "enum",
    lambda v: v.retuner.method,
    write=lambda controls, method: controls.select_method(method),
    states=METHODS,
)
_CHOSEN = Pv("TuneMethod-Sts", "Method that is chosen", "enum", _METHOD.value, states=METHODS)
_SOURCE = Pv(
    "TuneSource-Sel",
    "Response matrix for Tune-Cmd",
    "enum",
    lambda v: _SOURCES[v.archive.tune_measured],
    write=lambda controls, source: controls.select_matrix(measured=source == _SOURCES[1]),
    states=_SOURCES,
)
_TUNE = command(
    "Tune-Cmd",
    "Make a candidate design",
    "Tune",
    lambda controls: controls.plane.retuner.tune(controls.plane.archive.matrix_to_tune),
    note="It runs in another process, for up to 10 minutes.",
)
_CANCEL = command(
    "Cancel-Cmd",
    "Drop the tuning or its candidate",
    "Cancel",
    lambda controls: controls.plane.retuner.cancel(),
    note="With neither, drop a pending change.",
)
_STATE = Pv(
    "TuneState-Sts",
    "State of the tuning",
    "enum",
    lambda v: v.retuner.state,
    states=tuple(Progress),
    severity=_severity,
    note="MINOR if it failed, or the candidate is stale.",
)
_MESSAGE = Pv(
    "TuneMessage-Mon", "Progress, or why the tuning failed", "text", _message, severity=_severity
)
_APPLY = command(
    "Apply-Cmd",
    "Put the candidate in force",
    "Apply candidate",
    lambda controls: controls.plane.retuner.apply(controls.plane.archive.matrix_to_tune),
    moves=True,
    question="Put the candidate in force?",
    note="There is no bump. Refused if the settings or the matrix have changed since it was made.",
)
_UNDO = command(
    "Undo-Cmd",
    "Go back to the design before",
    "Undo",
    lambda controls: controls.undo(),
    moves=True,
    question="Go back to the design before?",
    note="Its bandwidth and devices come back too.",
)

PAGE = Page(
    "Retuning",
    "1. Make a candidate. The loop runs on meanwhile.",
    *map(labelled, (_METHOD, _SOURCE)),
    Row((BUTTON, _TUNE), (BUTTON, _CANCEL), (FIELD, _STATE), height=BUTTONS),
    Row((0, _MESSAGE), height=THREE_LINES),
    "2. Compare",
    Row((LABEL, ""), (FIELD, "In force"), (0, "Candidate")),
    _compared("Method", "method", "Method", "string", lambda e: e.design.method),
    _compared("Symmetry", "symmetry", "Symmetry", "string", lambda e: e.design.symmetry.name),
    _compared(
        "Coefficients",
        "coefficients",
        "Coefficients stored",
        "int",
        lambda e: e.design.coefficients,
    ),
    _figure("Loss", "loss against dense", "lower", "loss_db"),
    _figure("Peak", "peak sensitivity", "lower", "peak_db"),
    _figure("Margin", "gain margin", "higher", "gain_margin_db"),
    _figure("Phase", "phase margin", "higher", "phase_margin_deg", "deg"),
    _figure("Bandwidth", "worst bandwidth", "higher", "worst_bandwidth_hz", "Hz"),
    _figure("Static", "static rejection", "higher", "static_rejection_db"),
    _figure("Noise", "matrix noise borne", "higher", "noise_percent", "%"),
    "3. Swap, with no bump",
    Row((BUTTON, _APPLY), (BUTTON, _UNDO), height=BUTTONS),
    for_scripts=(_CHOSEN,),
)
