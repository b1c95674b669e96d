"""The PVs of the loop itself: its state, its events and its timing."""

import math
import re
import time
from dataclasses import replace

from ioc.config import PlaneConfig
from ioc.controls import Controls
from ioc.diagnostics.events import KEPT, MESSAGE_SECONDS
from ioc.diagnostics.overview import WINDOW_SECONDS
from ioc.diagnostics.ranking import Condition, to_blame
from ioc.faults import Code
from ioc.operation.effects import of_closing, sentence
from ioc.plane import Plane
from ioc.pvs.declaration import (
    BUTTONS,
    LIST_LINE,
    LONGEST_TEXT,
    SHORT_LINE,
    TWO_LINES,
    Curve,
    Only,
    OpensPostMortem,
    Page,
    PlaneName,
    Plot,
    Pv,
    Row,
    Severity,
    Shown,
    asking,
    command,
    labelled,
    list_rows,
)
from ioc.pvs.orbit import RMS_UM
from ioc.realtime.layout import Count
from ioc.storage.journal import TRIPPED
from ioc.supervisor.pace import RATE_TOLERANCE
from ioc.supervisor.status import State
from symfb import __version__
from symfb.errors import InputError

_STARTED = time.monotonic()

_ABOUT_THE_IOC = (
    Pv("Version-Mon", "Version of symfb", "string", lambda plane: __version__),
    Pv(
        "Uptime-Mon",
        "Seconds since the IOC started",
        "int",
        lambda plane: int(time.monotonic() - _STARTED),
        fields=lambda config: {"EGU": "s"},
    ),
)


def _rate_fields(config: PlaneConfig) -> dict[str, float]:
    hz = config.design.loop.sample_hz
    alarms = {"LOW": hz / RATE_TOLERANCE, "HIGH": hz * RATE_TOLERANCE}
    return {"HOPR": 1.25 * hz, "ADEL": 0.01 * hz} | ({} if config.mode.clock.ring_waits else alarms)


def _current_fields(config: PlaneConfig) -> dict[str, float]:
    least = config.limits.min_current
    return {} if least is None else {"LOLO": least, "ADEL": 0.01 * abs(least)}


_LARGEST_INT = 2**31 - 1
_IDLE, _WELL, _DOUBTFUL = "Not correcting", "All is well", "Needs a look"
_GRAVE = {Code.KICKS_GROWING, Code.LEFT_OPEN}


def _state_severity(plane: Plane) -> Severity:
    codes = {fault.code for fault in plane.status.warnings}
    left_open = Severity.MAJOR.when(codes & {Code.LEFT_OPEN, Code.WILL_CLOSE})
    alarms = {State.OPEN: left_open, State.HELD: Severity.MINOR, State.TRIPPED: Severity.MAJOR}
    return alarms.get(plane.status.state, Severity.NONE)


def _warnings(plane: Plane) -> str:
    """Return all warnings in words, the gravest first."""
    faults = sorted(plane.status.warnings, key=lambda fault: fault.code not in _GRAVE)
    words = *map(plane.status.words, faults), plane.orbit_watch.words(plane.status)
    return ". Also, ".join(filter(None, [*words, plane.source_warning]))


def _warning_severity(plane: Plane) -> Severity:
    codes = {fault.code for fault in plane.status.warnings}
    return (
        Severity.MAJOR
        if codes & _GRAVE
        else Severity.MINOR.when(codes or plane.orbit_watch.exceeded or plane.source_warning)
    )


def _status_text(plane: Plane) -> str:
    status = plane.status
    obstacle = plane.status.words(plane.status.obstacle)
    if status.state is State.TRIPPED:
        went_back = status.incident and status.incident.went_back
        kicks = "went back to the last good kicks" if went_back else "hold"
        if went_back and status.move_failure:
            kicks = f"DID NOT GET BACK to the last good kicks: {status.words(status.move_failure)}"
        advice = "Mend the fault, reset, and close again."
        if any(fault.code is Code.WILL_CLOSE for fault in status.warnings):
            advice = "It closes by itself after the refill: write Open to prevent that."
        return f"Tripped, and the correctors {kicks}. {advice}"
    if status.state is State.HELD:
        return f"Held: {obstacle}" if obstacle else "Held, and about to resume"
    if status.state is State.CLOSED:
        but = _warnings(plane) or "the kicks are at a limit" * status.saturated
        return f"Closed, but {but}" if but else "Closed"
    words = f"Open, and cannot close: {obstacle}" if obstacle else "Open, and ready"
    return f"{words}. Note that {_warnings(plane)}" if status.warnings else words


def _words_severity(plane: Plane) -> Severity:
    status = plane.status
    minor = Severity.MINOR.when(status.obstacle or status.saturated)
    return max(_state_severity(plane), _warning_severity(plane), minor)


def _fault_severity(plane: Plane) -> Severity:
    incident = plane.status.incident
    return Severity.MAJOR if incident and incident.tripped else Severity.MINOR.when(incident)


def _blame_severity(plane: Plane) -> Severity:
    worst = max(found.max() for found in plane.conditions.values())
    return (
        Severity.MAJOR
        if worst == Condition.FAULTY
        else Severity.MINOR.when(worst > Condition.SOUND)
    )


def _health_severity(plane: Plane) -> Severity:
    status = plane.status
    other = plane.archive.save_problem or status.golden_fault or not status.rate_as_designed
    alarms = _words_severity, _fault_severity, _blame_severity
    return max(Severity.MINOR.when(other), *(alarm(plane) for alarm in alarms))


def _health(plane: Plane) -> str | None:
    if plane.status.state is State.HELD and plane.top_up.under_way:
        return None
    if plane.status.state is not State.CLOSED:
        return _IDLE
    return _DOUBTFUL if _health_severity(plane) else _WELL


def _delay(plane: Plane) -> float:
    measured = plane.delay.frames, plane.status.answer_delay
    return next((frames for frames in measured if frames is not None), math.nan)


def _delay_severity(plane: Plane) -> Severity:
    delay = plane.delay
    designed = plane.status.design.loop.delay
    if delay.fault:
        return Severity.MAJOR
    slower = (plane.status.answer_delay or 0) > designed
    differs = delay.frames is not None and abs(delay.frames - designed) > 0.5
    return Severity.MINOR.when(slower or differs)


_SWITCH = Pv(
    "LoopState-Sel",
    "Open or close the loop",
    "enum",
    lambda p: State.CLOSED if p.status.state.running else State.OPEN,
    write=lambda controls, state: controls.close() if state == State.CLOSED else controls.open(),
    states=(State.OPEN, State.CLOSED),
    moves=True,
    question=asking("Close", "Close the loop?", lambda p: of_closing(p.status)),
    note="Closing starts from the kicks in place. `Open` holds them, and also stops a move or a "
    "measurement.",
)
_STATE = Pv(
    "LoopState-Sts",
    "State of the loop",
    "enum",
    lambda p: p.status.state,
    states=tuple(State),
    severity=_state_severity,
    note="MINOR when held, but not for a top-up. MAJOR when tripped, or left open by a restart.",
    guidance="The orbit is not corrected. Read Fault-Mon and Status-Mon as text. After a trip, "
    "mend the cause, reset, and close the loop.",
)
_HEALTH = Pv(
    "Health-Sts",
    "Whether the feedback is well",
    "enum",
    _health,
    states=(_IDLE, _WELL, _DOUBTFUL),
    severity=_health_severity,
    note="It has the worst alarm of `Status-Mon`, `Fault-Mon` and `Blame-Mon`. It is also MINOR "
    "while `Rate-Mon`, `Saved-Mon` or `RefOrigin-Mon` has an alarm.",
)
_BLAME = Pv(
    "Blame-Mon",
    "The devices to blame, the worst first",
    "text",
    lambda p: to_blame(p.status, p.conditions) or "No device is to blame",
    severity=_blame_severity,
    note="MAJOR for a faulty device in use. MINOR for one that is taken out, at a limit, or "
    "suspect: named by a warning or by the latched fault.",
)
_CLOSE_BOTH_QUESTION = replace(
    asking("CloseBoth", "Close both loops?", str),
    value=lambda p: (
        "Close both loops?",
        *(f"{plane.title}: {of_closing(plane.status)}" for plane in p.together),
    ),
)
_CLOSE_BOTH = command(
    "CloseBoth-Cmd",
    "Close the loops of both planes",
    "Close both",
    lambda controls: controls.close_both(),
    moves=True,
    question=_CLOSE_BOTH_QUESTION,
    note="If one cannot close, neither does.",
)
_OPEN_BOTH = command(
    "OpenBoth-Cmd",
    "Open the loops of both planes",
    "Open both",
    lambda controls: controls.open_both(),
)
_RESET_BOTH = command(
    "ResetBoth-Cmd",
    "Clear the faults of both planes",
    "Reset both",
    lambda controls: controls.reset_both(),
)
_RESET = command(
    "Reset-Cmd",
    "Clear the fault",
    "Reset",
    lambda controls: controls.reset(),
    note="A tripped loop becomes open.",
)
_WORDS = Pv(
    "Status-Mon",
    "The state in words",
    "text",
    _status_text,
    severity=_words_severity,
    note="It says what keeps an open loop from closing.",
)
_STATUS_CODE = Pv(
    "StatusCode-Mon",
    "Why the loop is held, or cannot close",
    "int",
    lambda p: p.status.obstacle.code if p.status.obstacle else 0,
    note="One of the [codes](#codes), or 0.",
)
_WARNING = Pv(
    "Warning-Mon",
    "What the loop is riding through",
    "text",
    _warnings,
    severity=_warning_severity,
    note="MINOR for devices that are taken out or at a limit, and for an orbit past its tolerance. "
    "MAJOR for kicks that grow, or a loop that was left open.",
    guidance="The loop runs, but not as it should. Read this PV and Blame-Mon as text.",
)
_FAULT = Pv(
    "Fault-Mon",
    "The first fault, latched until reset",
    "text",
    lambda p: p.status.incident.text if p.status.incident else "",
    severity=_fault_severity,
    note="MINOR for a hold or a device that was taken out, MAJOR for a trip, which replaces those.",
)
_FAULT_CODE = Pv(
    "FaultCode-Mon",
    "Code of that fault",
    "int",
    lambda p: p.status.incident.fault.code if p.status.incident else 0,
    severity=_fault_severity,
    note="One of the [codes](#codes), or 0. A hold that has lasted too long keeps its own.",
)
_FAULT_TIME = Pv("FaultTime-Mon", "When that fault came", "string", lambda p: p.archive.fault_time)
_MESSAGE = Pv(
    "Message-Mon",
    "The latest refusal or warning",
    "text",
    lambda p: p.events.message,
    note=f"It starts with the time. It clears after {MESSAGE_SECONDS:g} s, at a reset, at "
    "closing, and when a refused PV is written again. It stays in `Events-Mon`.",
)
_RATE = Pv(
    "Rate-Mon",
    "Frames handled per second",
    "float",
    lambda p: p.status.rate_hz,
    "Hz",
    severity=lambda p: Severity.MINOR.when(not p.status.rate_as_designed),
    note="MINOR from 10% off the design's rate.",
    guidance="Frames do not come at the design's rate. Check the BPMs, the network and the host.",
    fields=_rate_fields,
)
_MISSED = Pv(
    "Missed-Mon",
    "Frames missed since the start",
    "int",
    lambda p: min(p.status.missed, _LARGEST_INT),
    "frames",
    note="When frames pile up for longer than the loop's delay, only the newest is answered.",
)
_DELAY = Pv(
    "Delay-Mon",
    "Delay of the loop, as measured",
    "float",
    _delay,
    "frames",
    severity=_delay_severity,
    unknown="not yet seen",
    note="NaN until a move has shown it. MINOR if it is over half a frame from the design's, and "
    "MAJOR if the design is unstable with it, which keeps the loop from closing. On the "
    "IOC's own clock, it is the longest of the last 8 answers, and MINOR if longer than the "
    "design's.",
)
TOLERANCE = Pv(
    "OrbitTolerance-Mon",
    "Tolerance of the rms orbit",
    "float",
    lambda p: p.orbit_watch.tolerance,
    "orbit",
    unknown="not yet known",
    note="The configuration's `orbit_tolerance`, or [what the usual orbit gives]"
    "(alarms.md#the-orbits-tolerance).",
)


async def _accept_orbit(controls: Controls) -> None:
    if controls.plane.limits.orbit_tolerance:
        raise InputError("the configuration's orbit_tolerance is fixed")
    controls.plane.orbit_watch.accept()


ACCEPT = command(
    "OrbitAccept-Cmd",
    "Take the present rms as the usual one",
    "Accept as usual",
    _accept_orbit,
    question="Take the present rms orbit as the usual one? Its alarm ends.",
)
CURRENT = Pv(
    "Current-Mon",
    "Beam current",
    "float",
    lambda p: p.status.current,
    "beam",
    severity=lambda p: Severity.MAJOR.when(not p.status.current_ok),
    unknown="not known",
    note="MAJOR below `min_current`. NaN if the configuration has no `[beam]`.",
    fields=_current_fields,
)


def _summary(plane: Plane) -> str:
    """Say all that an operator must know of the plane, and each thing once."""
    status = plane.status
    incident = status.incident
    when = plane.archive.fault_time[-len("HH:MM:SS") :]
    sentences = [_WELL if _health(plane) == _WELL else _status_text(plane).rstrip(".")]
    if incident and status.state is State.TRIPPED:
        sentences.insert(0, f"At {when}, {incident.text}")
    elif incident:
        shown = [*(fault.cause or fault for fault in status.warnings), status.obstacle]
        latched = incident.fault
        if not any(
            one and (one.code, one.devices) == (latched.code, latched.devices) for one in shown
        ):
            sentences.append(f"At {when}, {incident.text}; Reset clears that")
    if status.is_measuring:
        sentences.append("A measurement is moving the beam")
    if status.state is State.CLOSED:
        sentences.append(sentence(status.words(status.golden_fault)))
        sentences.append(f"Frames come at {status.rate_hz:.4g} Hz" * (not status.rate_as_designed))
    return ". ".join(filter(None, [*sentences, plane.archive.save_problem]))


def _notice(plane: Plane) -> str:
    *_, when, text = ["", "", *plane.events.message.split(" ", 2)]
    return "" if text in _summary(plane) else f"{when} {text}"


_SUMMARY = Pv(
    "Summary-Mon",
    "The state and its trouble, said once",
    "text",
    _summary,
    severity=_health_severity,
)
_NOTICE = Pv(
    "Notice-Mon",
    "The message, unless the summary has it",
    "text",
    _notice,
    severity=lambda p: Severity.MINOR.when(" refused: " in p.events.message),
    note="MINOR for a refusal.",
)

BOTH = _CLOSE_BOTH, _OPEN_BOTH, _RESET_BOTH
HEAD = Page(
    "The loop",
    Row(
        (26, Shown(_HEALTH, "lamp")),
        (0, PlaneName()),
        (96, Shown(_STATE, "large")),
        (28, "rms"),
        (132, Shown(RMS_UM, "large")),
        (82, Shown(_SWITCH, "button", "Close loop", 1, _SWITCH.question)),
        (88, Shown(_SWITCH, "button", "Open loop", 0)),
        (50, _RESET),
        height=BUTTONS,
    ),
    Row((0, _SUMMARY), height=TWO_LINES),
    Row((0, _NOTICE), height=SHORT_LINE),
    for_scripts=(
        *(_BLAME, _WORDS, _FAULT, _FAULT_TIME, _MESSAGE),
        _STATUS_CODE,
        _FAULT_CODE,
        _WARNING,
        *BOTH,
        _CLOSE_BOTH_QUESTION,
        *_ABOUT_THE_IOC,
    ),
)


_EVENTS = Pv(
    "Events-Mon",
    "The recent events, the newest first",
    "text",
    lambda p: p.events.lines,
    length=lambda response: LONGEST_TEXT,
    note=f"The last {KEPT}, one a line: changes of state, settings and design, and messages. "
    "They outlast a restart, and the last trips outlast all others.",
)
_TRIPS = Pv(
    "Trips-Mon",
    "The trips among those events",
    "text",
    lambda p: tuple(line for line in p.events.lines if f"  {TRIPPED}" in line),
    length=_EVENTS.length,
)
_POST_MORTEM = Pv(
    "PostMortem-Mon", "The latest post-mortem file", "text", lambda p: p.archive.post_mortem
)


def _post_mortem_lines(plane: Plane) -> list[str]:
    named = (path.stem.partition("-")[2] for path in plane.archive.post_mortems)
    return [_DATED.sub(r"\2-\3-\4 \5:\6:\7, \1", name) for name in named]


_DATED = re.compile(r"(\w+)-(\d{4})(\d\d)(\d\d)-(\d\d)(\d\d)(\d\d)")
_POST_MORTEMS = list_rows("PostMortem", "post-mortem", 4, _post_mortem_lines)

EVENTS_PAGE = Page(
    "History",
    "Post-mortems: click one to open it in a browser",
    *(
        Row((0, OpensPostMortem(pv, back)), height=LIST_LINE)
        for back, pv in enumerate(_POST_MORTEMS)
    ),
    "The last trips",
    Row((0, Shown(_TRIPS, "lines")), height=96),
    "All events, the newest first",
    Row((0, Shown(_EVENTS, "lines")), height=424),
    for_scripts=(_POST_MORTEM,),
)


_INT_RANGE = 2**31


def _time(name: str, which: str, share: float, note: str = "") -> Pv:
    return Pv(
        f"Answer{name}-Mon",
        f"Time to answer a frame, {which}",
        "float",
        lambda p: p.timing.microseconds(share),
        "us",
        unknown="none answered",
        note=note,
    )


def _count(name: str, description: str, count: Count, note: str = "") -> Pv:
    return Pv(
        f"{name}-Mon",
        description,
        "int",
        lambda p: int(p.status.tally[count]) % _INT_RANGE,
        "frames",
        note=note,
    )


_MEDIAN = _time(
    "Median",
    "median",
    0.5,
    f"Over the last {WINDOW_SECONDS} s, to 5%. It runs from the kernel's stamp on a datagram, or "
    "from libca's callback, until the write is handed over.",
)
_P99 = _time("P99", "99%", 0.99)
_COUNTS = (
    _count("LateAnswers", "Answers that took over a frame", Count.SLOW),
    _count(
        "LateFrames",
        "Frames too old when their turn came",
        Count.OVERTAKEN,
        "The IOC was behind, or they came in a burst. They are not answered.",
    ),
    _count("RepeatedFrames", "Frames that repeated a counter", Count.REPEATED),
)
_DATAGRAMS = (
    _count("LostFrames", "Frames that did not come in their turn", Count.LOST),
    _count("StrayFrames", "Frames that came out of order", Count.DISORDERED),
    _count("ShortFrames", "Datagrams that were no whole frame", Count.MISSHAPEN, "Long ones too."),
    _count("ForeignFrames", "Datagrams from another host", Count.FOREIGN),
)
_REAL_TIME = Pv(
    "RealTime-Mon",
    "What the host grants the loop",
    "text",
    lambda p: p.timing.real_time.text,
    severity=lambda p: Severity.MINOR.when(p.timing.real_time.refusals),
    note="MINOR, with the cause, if it refuses [a setting](configuration.md#the-link).",
)
_HEARTBEAT = Pv(
    "Heartbeat-Mon",
    "Rises while the IOC runs the loop",
    "int",
    lambda p: p.status.heartbeat % _INT_RANGE,
    note="It counts the supervisor's looks at the core, with or without frames.",
)

TIMING_PAGE = Page(
    "Timing",
    "Frames",
    *map(labelled, (_RATE, _MISSED, _DELAY)),
    "Answers",
    *map(labelled, (_MEDIAN, _P99, _time("P999", "99.9%", 0.999), _time("Max", "longest", 1))),
    *map(labelled, (*_COUNTS, _HEARTBEAT)),
    labelled(_REAL_TIME, height=TWO_LINES),
    Only(lambda config: config.wiring.datagrams, "Datagrams", *map(labelled, _DATAGRAMS)),
    Plot(
        "Time to answer in µs",
        160,
        Curve(_P99, "orange", False, "99%"),
        Curve(_MEDIAN, "blue", False, "median"),
        seconds=120,
    ),
)
