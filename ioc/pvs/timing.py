"""Whether frames come, and are answered, in time."""

from ioc.core.wire import Count
from ioc.insight.timing import WINDOW_SECONDS
from ioc.pvs.declaration import Pv, Severity
from ioc.pvs.page import TWO_LINES, Curve, Page, Plot, labelled

_INT_RANGE = 2**31


def _time(name: str, which: str, share: float, note: str = "") -> Pv:
    return Pv(
        f"Answer{name}-Mon",
        f"Time to answer a frame, {which}",
        "float",
        lambda v: v.timing.microseconds(share),
        "us",
        unknown="none answered",
        note=note,
    )


def _count(name: str, description: str, count: Count, note: str = "") -> Pv:
    return Pv(
        f"{name}-Mon",
        description,
        "int",
        lambda v: int(v.status.tally[count]) % _INT_RANGE,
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
    lambda v: v.timing.real_time.text,
    severity=lambda v: Severity.MINOR.when(v.timing.real_time.refusals),
    note="MINOR, with the cause, if it refuses [a setting](configuration.md#the-link).",
)
_HEARTBEAT = Pv(
    "Heartbeat-Mon",
    "Rises while the IOC runs the loop",
    "int",
    lambda v: v.status.heartbeat % _INT_RANGE,
    note="It counts the supervisor's looks at the core, with or without frames.",
)

PAGE = Page(
    "Timing",
    "Answers",
    *map(labelled, (_MEDIAN, _P99, _time("P999", "99.9%", 0.999), _time("Max", "longest", 1))),
    *map(labelled, (*_COUNTS, _HEARTBEAT)),
    labelled(_REAL_TIME, height=TWO_LINES),
    "Datagrams",
    *map(labelled, _DATAGRAMS),
    Plot(
        "Time to answer in µs",
        160,
        Curve(_P99, "orange", False, "99%"),
        Curve(_MEDIAN, "blue", False, "median"),
        seconds=120,
    ),
)
