"""The PVs of the design: its modes, measuring the response, and retuning."""

import math
from collections.abc import Callable

import numpy as np

from ioc.operation.retuning import CompiledDesign
from ioc.plane import Plane
from ioc.pvs.declaration import (
    BUTTON,
    BUTTONS,
    FIELD,
    LABEL,
    THREE_LINES,
    TWO_LINES,
    Curve,
    Kind,
    Page,
    Plot,
    Pv,
    Row,
    Severity,
    Unit,
    asking,
    command,
    fixed_scale,
    labelled,
    setting,
)
from ioc.pvs.modes import CANDIDATE_FILE, LOAD_CANDIDATE
from ioc.supervisor.status import Progress
from symfb.arrays import Floats
from symfb.request import METHODS
from tuning.measuring.result import AGREEMENT_DB, Correctors
from tuning.measuring.sensitivity import BANDS


def _mode_curves(stem: str, what: str, field: str, note: str) -> tuple[Curve, Curve]:
    def of(array: int, name: str, text: str, note: str) -> Pv:
        def value(plane: Plane) -> Floats:
            modes = plane.overview.modes[array : array + 1]
            values = getattr(modes[0], field) if modes else ()
            # PyDM cannot plot fewer than two values.
            return np.concatenate([values, np.full(max(0, 2 - len(values)), np.nan)])

        return Pv(name, text, "floats", value, length=lambda one: max(one.bpms, 2), note=note)

    first = of(0, f"{stem}-Mon", what, note)
    second = of(1, f"Slow{stem}-Mon", f"{what}, slow", "NaN with only one array.")
    return Curve(first, "blue", name="fast"), Curve(second, "orange", name="slow", stage="fast")


_VALUES = _mode_curves(
    "SingularValues",
    "Singular values of the matrix",
    "singular_values",
    "Of the first array's weighted matrix, over the devices in use, the largest first.",
)
_SHARES = _mode_curves(
    "ModeShare",
    "Share of the gain for each mode",
    "shares",
    "A mode with 1 is corrected at the full bandwidth. Regularisation slows the weak ones.",
)

MODES_PAGE = Page(
    "Singular values",
    Plot("Singular values, by mode from the strongest", 330, *_VALUES, log=True),
    Plot(
        "The share of the bandwidth that each mode gets",
        250,
        *_SHARES,
        scales=fixed_scale(-0.05, 1.1),
    ),
)


def _measure_state(plane: Plane) -> Progress:
    """A measurement is ready only once it has been stored."""
    measuring = plane.status.measuring
    if plane.measured.still_to_store(measuring):
        return Progress.RUNNING
    has_no_result = plane.measured.problem and measuring.state is Progress.READY
    return Progress.FAILED if has_no_result else measuring.state


def _measure_message(plane: Plane) -> str:
    measuring, measured = plane.status.measuring, plane.measured
    if measuring.state is not Progress.READY:
        return measuring.message
    if measured.still_to_store(measuring):
        return f"{measuring.message}; working out the result"
    findings = measured.result.findings_in_words() if measured.result else []
    return "; ".join([measuring.message, *([measured.problem] if measured.problem else findings)])


def _measuring_effect(plane: Plane) -> str:
    settings = plane.status.settings
    sines = f"it adds {settings.measure_motion:g} um rms, for {settings.measure_seconds:g} s"
    if plane.status.state.running:
        return sines
    kick = f"{settings.measure_kick:g} {plane.status.design.response.kick_unit}".strip()
    return f"it kicks by {kick}. Or, if the motion or the length was written last, {sines}"


def _measure_severity(plane: Plane) -> Severity:
    measuring = plane.status.measuring
    if _measure_state(plane) is not Progress.FAILED:
        return Severity.NONE
    return Severity.MINOR if measuring.restored else Severity.MAJOR


_KICK = setting(
    "MeasureKick-SP",
    "Size of each kick, either way",
    "float",
    "measure_kick",
    "kick",
    most=lambda limits: limits.kick,
    note="At first, about what moves the orbit by 0.1 mm, or with no matrix 0.5% of `max_kick`. "
    "With the loop open, all correctors' sines together are as large as this one kick.",
)
_FRAMES = setting(
    "MeasureFrames-SP", "Frames averaged for each kick", "int", "measure_frames", "frames"
)
_MOTION = setting(
    "MeasureMotion-SP",
    "Beam motion that it may add",
    "float",
    "measure_motion",
    "um",
    note="The rms over the BPMs. With the loop open, this and the length count only if one of them "
    "was written after the kick and the frames.",
)
_SECONDS = setting("MeasureSeconds-SP", "Its length", "float", "measure_seconds", "s")
_MEASURE = command(
    "Measure-Cmd",
    "Measure the response matrix",
    "Measure",
    lambda controls: controls.measure(),
    moves=True,
    question=asking("Measure", "Move the beam to measure the ring?", _measuring_effect),
    note="The loop stays closed, or open. Refused if the error would be over 10%.",
)
_ABORT = command(
    "MeasureAbort-Cmd",
    "Stop measuring",
    "Abort",
    lambda controls: controls.stop(lambda supervisor, now: supervisor.stop_measuring(now)),
    note="A closed loop runs on. With the loop open, the correctors are restored.",
)
_MEASURE_STATE = Pv(
    "MeasureState-Sts",
    "State of the measurement",
    "enum",
    _measure_state,
    states=tuple(Progress),
    severity=_measure_severity,
    note="A failure is MINOR, or MAJOR if a corrector could not be restored.",
)
_PROGRESS = Pv(
    "MeasureProgress-Mon",
    "Share that has been measured",
    "float",
    lambda p: p.status.measuring.percent,
    "%",
)
_MEASURE_MESSAGE = Pv(
    "MeasureMessage-Mon",
    "What it is doing, or has found",
    "text",
    _measure_message,
    severity=_measure_severity,
)
_FILE = Pv(
    "MeasureFile-Mon",
    "File of the latest measured matrix",
    "text",
    lambda p: p.measured.file,
)
_CHANGE = Pv(
    "MeasureChange-Mon",
    "Its distance from the matrix in force",
    "float",
    lambda p: p.measured.change_percent(p.status.design),
    "%",
    severity=lambda p: Severity.MINOR.when(p.measured.change_percent(p.status.design) > 25),
    unknown="none measured",
    note="In the Frobenius norm, over the devices in use. Doubt it above 25%, which is MINOR.",
    fields=lambda config: {"HIGH": 25.0},
)
_NOISE = Pv(
    "MeasureNoise-Mon",
    "Its error",
    "float",
    lambda p: p.measured.noise_percent,
    "%",
    unknown="none measured",
    note="The whole error of the entries, as a share of their rms. More motion or time lowers it.",
)

_PAGE = Pv("MeasurePage-Mon", "Page that shows all results", "text", lambda p: p.measured.page)


def _of_the_correctors(
    name: str, text: str, unit: Unit, pick: Callable[[Correctors], Floats]
) -> Pv:
    def value(plane: Plane) -> Floats:
        found = plane.measured.correctors
        return pick(found) if found and found.delays[1:].size else np.full(2, np.nan)

    note = "Of the first array. NaN where it was not measured."
    return Pv(
        name, text, "floats", value, unit, length=lambda one: max(one.correctors, 2), note=note
    )


_DYNAMICS = (
    _of_the_correctors("MeasureCorner-Mon", "Corner frequencies", "Hz", lambda c: c.corners_hz),
    _of_the_correctors(
        "MeasureCornerError-Mon", "Their errors", "%", lambda c: 100 * c.corner_errors
    ),
    _of_the_correctors("MeasureDelay-Mon", "Delay of each corrector", "frames", lambda c: c.delays),
    _of_the_correctors("MeasureDelayError-Mon", "Their errors", "frames", lambda c: c.delay_errors),
)


def _sensitivity(stem: str, text: str, field: str, unit: Unit = "dB") -> Pv:
    def value(plane: Plane) -> Floats:
        curves = plane.measured.result and plane.measured.result.sensitivity
        values = getattr(curves, field, ())
        return np.concatenate([values, np.full(max(0, 2 - len(values)), np.nan)])

    return Pv(f"Sens{stem}-Mon", text, "floats", value, unit, length=lambda one: BANDS)


def _peak(plane: Plane, field: str = "peak_db") -> float:
    return getattr(plane.measured.result, field, math.nan)


_PEAK = Pv(
    "MeasurePeak-Mon",
    "Peak sensitivity, as measured",
    "float",
    _peak,
    "dB",
    severity=lambda p: Severity.MINOR.when(_peak(p) > _peak(p, "predicted_peak_db") + AGREEMENT_DB),
    unknown="none measured",
    note="In the worst direction, on the ring that a measurement of the closed loop has found. "
    "MINOR if it is over 1 dB above the predicted one.",
)
_PREDICTED_PEAK = Pv(
    "MeasurePredictedPeak-Mon",
    "As that design predicted it",
    "float",
    lambda p: _peak(p, "predicted_peak_db"),
    "dB",
    unknown="none measured",
)
_SENSITIVITIES = (
    Curve(
        _sensitivity("Strong", "Sensitivity of the strongest modes", "strong"),
        "blue",
        name="strongest",
        mark="ring",
    ),
    Curve(
        _sensitivity("StrongPredicted", "The same, as predicted", "predicted_strong"),
        "blue",
        False,
        "predicted",
    ),
    Curve(
        _sensitivity("Weak", "Sensitivity of the weakest modes", "weak"),
        "orange",
        name="weakest",
        mark="triangle",
    ),
    Curve(
        _sensitivity("WeakPredicted", "The same, as predicted", "predicted_weak"),
        "orange",
        False,
        "predicted",
    ),
)

MEASUREMENT_PAGE = Page(
    "Measurement",
    "Excite all correctors at once, with the loop closed or open.",
    *map(labelled, (_MOTION, _SECONDS, _KICK, _FRAMES)),
    Row(
        (BUTTON, _MEASURE),
        (BUTTON, _ABORT),
        (FIELD, _MEASURE_STATE),
        (0, _PROGRESS),
        height=BUTTONS,
    ),
    Row((0, _MEASURE_MESSAGE), height=TWO_LINES),
    "The result. To use it, choose Measured under Retuning.",
    *(labelled(_FILE, height=TWO_LINES), labelled(_CHANGE), labelled(_NOISE)),
    *map(labelled, (_PEAK, _PREDICTED_PEAK)),
    Plot(
        "Sensitivity in dB, against Hz",
        180,
        *_SENSITIVITIES,
        x=_sensitivity("Freq", "Frequencies of the sensitivities", "hz", "Hz"),
    ),
    for_scripts=(_PAGE, *_DYNAMICS),
)


_SOURCES = ("In force", "Measured")


def _tune_message(plane: Plane) -> str:
    stale = plane.retuner.why_stale(plane.measured.to_tune)
    return f"the candidate is stale: {stale}" if stale else plane.retuner.message


def _tune_severity(plane: Plane) -> Severity:
    stale = plane.retuner.why_stale(plane.measured.to_tune)
    return Severity.MINOR.when(stale or plane.retuner.state is Progress.FAILED)


def _compared(
    stem: str,
    what: str,
    label: str,
    kind: Kind,
    pick: Callable[[CompiledDesign], object],
    unit: Unit = "",
) -> Row:
    """Return a row with a figure of the design in force beside that of the candidate."""

    def of(
        start: str, whose: str, design_of: Callable[[Plane], CompiledDesign | None], unknown: str
    ) -> Pv:
        absent = {"string": "", "int": 0}.get(kind, math.nan)
        return Pv(
            f"{start}{stem}-Mon",
            f"{whose}: {what}",
            kind,
            lambda plane: pick(found) if (found := design_of(plane)) else absent,
            unit,
            unknown=unknown * (kind == "float"),
        )

    in_force = of("Design", "In force", lambda p: p.retuner.in_force, "being computed")
    candidate = of("Cand", "Candidate", lambda p: p.retuner.candidate, "none")
    return Row((LABEL, label), (FIELD, in_force), (0, candidate))


def _figure(stem: str, what: str, better: str, field: str, unit: Unit = "dB") -> Row:
    label = f"{what.capitalize()} ({better} is better)"
    return _compared(
        stem, what, label, "float", lambda e: getattr(e.figures, field, math.nan), unit
    )


def _motion(start: str, whose: str, at: int, note: str) -> Pv:
    return Pv(
        f"{start}Motion-Mon",
        f"{whose}: predicted beam motion",
        "float",
        lambda p: p.retuner.motions_um[at],
        "um",
        unknown="none",
        note=note,
    )


_MOTIONS = Row(
    (LABEL, "Predicted motion (lower is better)"),
    (FIELD, _motion("Design", "In force", 0, "On the candidate's spectrum, or else on its own.")),
    (0, _motion("Cand", "Candidate", 1, "Of the true beam, rms. It takes a recorded spectrum.")),
)
_METHOD = Pv(
    "TuneMethod-Sel",
    "Method for Tune-Cmd",
    "enum",
    lambda p: p.retuner.method,
    write=lambda controls, method: controls.select_method(method),
    states=METHODS,
)
_CHOSEN = Pv("TuneMethod-Sts", "Method that is chosen", "enum", _METHOD.value, states=METHODS)
_SOURCE = Pv(
    "TuneSource-Sel",
    "Response matrix for Tune-Cmd",
    "enum",
    lambda p: _SOURCES[p.measured.is_chosen],
    write=lambda controls, source: controls.select_matrix(measured=source == _SOURCES[1]),
    states=_SOURCES,
)
_AIMS = ("Bandwidth", "Capture")
_AIM = Pv(
    "TuneFor-Sel",
    "What Tune-Cmd makes the loop for",
    "enum",
    lambda p: _AIMS[p.capturer.is_chosen],
    write=lambda controls, aim: controls.plane.capturer.choose(chosen=aim == _AIMS[1]),
    states=_AIMS,
    note="The loop keeps its bandwidth and shape, or is shaped for the latest capture. A new "
    "capture chooses that by itself.",
)
_TUNE = command(
    "Tune-Cmd",
    "Make a candidate design",
    "Tune",
    lambda controls: controls.plane.tune(),
    note="It runs in another process, for up to 10 minutes.",
)
_CANCEL = command(
    "Cancel-Cmd",
    "Drop the tuning or its candidate",
    "Cancel",
    lambda controls: controls.plane.retuner.cancel(),
    note="With neither, drop a pending change.",
)
_TUNE_STATE = Pv(
    "TuneState-Sts",
    "State of the tuning",
    "enum",
    lambda p: p.retuner.state,
    states=tuple(Progress),
    severity=_tune_severity,
    note="MINOR if it failed, or the candidate is stale.",
)
_TUNE_MESSAGE = Pv(
    "TuneMessage-Mon",
    "Progress, or why the tuning failed",
    "text",
    _tune_message,
    severity=_tune_severity,
)
_APPLY = command(
    "Apply-Cmd",
    "Put the candidate in force",
    "Apply candidate",
    lambda controls: controls.plane.retuner.apply(controls.plane.measured.to_tune),
    moves=True,
    question="Put the candidate in force?",
    note="There is no bump. Refused if the settings or the matrix have changed since it was made.",
)
_UNDO = command(
    "Undo-Cmd",
    "Go back to the design before",
    "Previous design",
    lambda controls: controls.undo(),
    moves=True,
    question="Go back to the design before?",
    note="Its bandwidth and devices come back too, but for those that the IOC has switched.",
)

RETUNING_PAGE = Page(
    "Retuning",
    "1. Make a candidate. The loop runs on meanwhile.",
    labelled(_METHOD),
    Row((LABEL, "The matrix, and what the loop is for"), (FIELD, _SOURCE), (FIELD, _AIM), (0, "")),
    Row((BUTTON, _TUNE), (BUTTON, _CANCEL), (FIELD, _TUNE_STATE), height=BUTTONS),
    Row((LABEL, "Or load one from a file"), (FIELD, CANDIDATE_FILE), (0, LOAD_CANDIDATE)),
    Row((0, _TUNE_MESSAGE), height=THREE_LINES),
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
    _MOTIONS,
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
