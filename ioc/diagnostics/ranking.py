"""What is wrong with each device, and tables of them with the worst first."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ioc.devices import NOUNS, SIDES, Layout, Mask, Side, names_in, naming_in, used
from ioc.diagnostics.spectrum import Segment
from ioc.faults import Code, Fault
from ioc.supervisor.status import Status
from symfb.arrays import Floats
from symfb.cli.output import table
from symfb.design import Design

ROWS = 36
SHORTLIST = 4

Conditions = dict[Side, NDArray[np.int_]]

_NAME_LENGTH = 24
_MOST_BLAMED, _MOST_LISTED = 2, 10
_SIZE_UNITS = {"bpms": "um rms", "correctors": "% of its range"}


class Condition(IntEnum):
    """The worst is the highest. A suspect is named by the latched fault, or by a warning."""

    DISABLED = 0
    SOUND = 1
    AT_A_LIMIT = 2
    SUSPECT = 3
    TAKEN_OUT = 4
    FAULTY = 5

    @property
    def words(self) -> str:
        return "" if self is Condition.SOUND else self.name.lower().replace("_", " ")


class Ranking(NamedTuple):
    """`lines` are a table under its heading, and `worst` is its first row in words.

    `shortlist` has the first few devices, each with its index and a few words.
    """

    lines: tuple[str, ...] = ()
    worst: str = ""
    shortlist: tuple[tuple[int, str], ...] = ()


def conditions(status: Status, side: Side) -> NDArray[np.int_]:
    """Each device's `Condition`. A disabled one is to blame for nothing, whatever it reads."""
    in_use = used(status.design, side)
    count = len(in_use)
    found = np.where(in_use, Condition.SOUND, Condition.DISABLED)

    def named(*faults: Fault | None) -> Mask:
        mask = np.zeros(count + 1, bool)  # The last is the RF.
        mask[[index for fault in faults for index in _devices(fault, side)]] = True
        return mask[:count]

    outages = [one for one in status.warnings if one.code in (Code.TAKEN_OUT, Code.BRIDGED)]
    others = [one for one in status.warnings if one.code not in (Code.TAKEN_OUT, Code.AT_A_LIMIT)]
    if side == "correctors":
        found[in_use & status.at_limit[:count]] = Condition.AT_A_LIMIT
    latched = status.incident.fault if status.incident else None
    found[in_use & named(latched, *others)] = Condition.SUSPECT
    faulty = status.faulty_bpms if side == "bpms" else status.faulty_correctors[:count]
    found[in_use & faulty] = Condition.FAULTY
    if side == "bpms":
        found[status.masked_bpms] = Condition.DISABLED
    found[named(*outages)] = Condition.TAKEN_OUT
    return found


def _devices(fault: Fault | None, side: Side) -> Iterator[int]:
    while fault:
        if "{" + NOUNS[side].lower() in fault.code.template:
            yield from fault.devices
        fault = fault.cause


def to_blame(status: Status, found: Conditions) -> str:
    for side in SIDES:
        faulty = np.count_nonzero(found[side] == Condition.FAULTY)
        if faulty > max(_MOST_BLAMED, len(found[side]) / 2):
            return f"{faulty} of {len(found[side])} {NOUNS[side]}s are faulty: look for one cause"
    troubled = [
        (Condition(found[side][index]), side, index)
        for side in SIDES
        for index in np.flatnonzero(found[side] > Condition.SOUND).tolist()
    ]
    troubled.sort(key=lambda one: -one[0])
    words = ", ".join(
        f"{who(status, side, index)} is {condition.words}"
        for condition, side, index in troubled[:_MOST_BLAMED]
    )
    return words + f", and {len(troubled) - _MOST_BLAMED} more" * (len(troubled) > _MOST_BLAMED)


def microns(status: Status, orbit: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return orbit * (1e3 / status.design.response.millimetre)


def percent_of_range(status: Status) -> Floats:
    """Each corrector's kick, from −100 at its lower limit to 100 at its upper one."""
    count = status.design.actuators.correctors
    low, high, kicks = (one[:count] for one in (*status.bounds, status.kicks))
    with np.errstate(all="ignore"):
        return 100 * (2 * kicks - low - high) / (high - low)


def rank_bpms(status: Status, layout: Layout, segment: Segment | None) -> Ranking:
    """Rank the BPMs by their rms about the reference, or else by the latest reading."""
    with np.errstate(all="ignore"):
        offset = microns(status, (segment.mean if segment else status.orbit) - status.reference)
        motion = microns(status, segment.motion) if segment else np.full(len(offset), np.nan)
        size = np.hypot(offset, np.nan_to_num(motion))
    columns = _places(layout, "bpms") | {
        "Offset um": (offset, "z.2f"),
        "Motion um": (motion, ".2f"),
    }
    return _ranking(status, "bpms", size, columns, "{:.2f} um rms off its reference")


def rank_correctors(status: Status, layout: Layout) -> Ranking:
    """Rank the correctors by how near each is to a limit."""
    share, unit = percent_of_range(status), status.design.response.kick_unit
    moved = status.kicks - (np.nan if status.first_kicks is None else status.first_kicks)
    columns = _places(layout, "correctors") | {f"Kick {unit}"[:9]: (status.kicks, "#.4g")}
    columns |= {f"Moved {unit}"[:10]: (moved, "#.3g"), "Range %": (share, "z.1f")}
    return _ranking(status, "correctors", np.abs(share), columns, "{:.1f}% of the way to a limit")


def _places(layout: Layout, side: Side) -> dict[str, tuple[Floats, str]]:
    return {"At m": (np.array(places), ".1f")} if (places := layout.places(side)) else {}


def _ranking(
    status: Status, side: Side, size: Floats, columns: dict[str, tuple[Floats, str]], words: str
) -> Ranking:
    found, names = conditions(status, side), names_of(status.design, side)
    order = np.lexsort((-np.nan_to_num(size), -found))[:ROWS].tolist()
    rows = [
        [
            str(index),
            *([_shortened(names[index])] if any(names) else []),
            *(_figure(values[index], style) for values, style in columns.values()),
            Condition(found[index]).words,
        ]
        for index in order
    ]
    # Padded, so that the columns stand still.
    head = ["  No", *(["Name"] if any(names) else []), *(f"{one:>9}" for one in columns), "State"]
    lines = table([head, *rows], ">" + "<" * any(names) + ">" * len(columns) + "<").split("\n")
    first = order[0]
    how = Condition(found[first]).words or words.format(size[first]) * int(np.isfinite(size[first]))
    shortlist = []
    for index in order[:SHORTLIST]:
        figure = f"{_figure(size[index], '.1f')} {_SIZE_UNITS[side]}"
        name = f"{index} {_shortened(names[index])}".strip()
        shortlist.append((index, f"No. {name}: {Condition(found[index]).words or figure}"))
    worst = how and f"{who(status, side, first)} is {how}"
    return Ranking((_census(side, found), "", *lines), worst, tuple(shortlist))


def _census(side: Side, found: NDArray[np.int_]) -> str:
    """A line that lists the disabled devices, which rank last and so are seldom in the table."""
    off = np.flatnonzero(found == Condition.DISABLED).tolist()
    listed = ", ".join(map(str, off[:_MOST_LISTED])) or "none"
    more = f" and {len(off) - _MOST_LISTED} more" * (len(off) > _MOST_LISTED)
    return f"{len(found)} {NOUNS[side]}s. Disabled: {listed}{more}"


def _figure(value: float, style: str) -> str:
    if not np.isfinite(value):
        return "-"
    return format(value, style if abs(value) < 1e6 else ".2g")


def _shortened(name: str) -> str:
    half = _NAME_LENGTH // 2
    return name if len(name) <= _NAME_LENGTH else f"{name[:half]}~{name[1 - half :]}"


def names_of(design: Design, side: Side) -> tuple[str, ...]:
    """A name for each device but the RF. They are empty if the matrix has none."""
    count = len(used(design, side))
    return names_in(design.actuators.response, side)[:count] or ("",) * count


def who(status: Status, side: Side, index: int) -> str:
    return naming_in(status.design, side, [index])
