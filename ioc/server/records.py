"""Each declared PV as an EPICS record: its type, its fields and its values. Both servers use it."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ioc.config import PlaneConfig
from ioc.devices import correctors_of
from ioc.pvs import PVS, SIDES, SWITCH_STATES, Pv, Severity, Side
from symfb.arrays import Floats
from symfb.cli.output import one_line
from symfb.errors import InputError
from symfb.response import Response

Fields = dict[str, Any]

SEVERITIES = ("NO_ALARM", "MINOR", "MAJOR", "INVALID")
_STATES = (
    *("ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV"),
    *("EI", "NI", "TE", "EL", "TV", "TT", "FT", "FF"),
)
STATE_NAMES = tuple(f"{state}ST" for state in _STATES)

_ALARM_LIMITS = "HIHI", "HIGH", "LOW", "LOLO"
_ALARM_SEVERITIES = "HHSV", "HSV", "LSV", "LLSV"
_STATE_SEVERITIES = (*(f"{state}SV" for state in _STATES), "UNSV", "COSV")

# A menu is cut short after the last choice that occurs here. Clients know a choice by its index.
MENUS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("SEVR", *_ALARM_SEVERITIES, *_STATE_SEVERITIES), SEVERITIES),
    "STAT": ("NO_ALARM", "READ", "WRITE", "HIHI", "HIGH", "LOLO", "LOW", "STATE"),
    "SCAN": ("Passive",),
    "PINI": ("NO",),
    "DTYP": ("Soft Channel",),
    "OMSL": ("supervisory",),
    "FTVL": (
        *("STRING", "CHAR", "UCHAR", "SHORT", "USHORT", "LONG", "ULONG", "INT64", "UINT64"),
        *("FLOAT", "DOUBLE"),
    ),
}


def _menus(*names: str) -> Fields:
    return {name: MENUS[name][0] for name in names}


def _limits(zero: float, *more: str) -> Fields:
    numbers = "HOPR", "LOPR", *_ALARM_LIMITS, "HYST", "ADEL", "MDEL", *more
    return {"EGU": "", **dict.fromkeys(numbers, zero), **_menus(*_ALARM_SEVERITIES)}


_COMMON: Fields = {"DESC": "", "FLNK": "", "DISV": 1}
_COMMON |= dict.fromkeys(("PHAS", "DISA", "DISP", "PACT", "PROC"), 0)
_COMMON |= _menus("SCAN", "PINI", "DTYP", "STAT", "SEVR")
_INPUT = _COMMON | {"INP": ""}
_OUTPUT = _COMMON | {"OUT": "", "DOL": ""} | _menus("OMSL")
_ENUM = dict.fromkeys(STATE_NAMES, "") | _menus(*_STATE_SEVERITIES)
_ARRAY: Fields = {"EGU": "", "PREC": 0, "HOPR": 0.0, "LOPR": 0.0, "NELM": 1, "NORD": 0}

FIELDS: dict[str, Fields] = {
    "ai": _INPUT | _limits(0.0) | {"PREC": 0},
    "ao": _OUTPUT | _limits(0.0, "DRVH", "DRVL") | {"PREC": 0},
    "longin": _INPUT | _limits(0),
    "longout": _OUTPUT | _limits(0, "DRVH", "DRVL"),
    "mbbi": _INPUT | _ENUM,
    "mbbo": _OUTPUT | _ENUM,
    "stringin": _INPUT,
    "stringout": _OUTPUT,
    "waveform": _INPUT | _ARRAY | _menus("FTVL"),
}


Element = Literal["STRING", "ENUM", "CHAR", "SHORT", "LONG", "DOUBLE"]
Values = NDArray[Any]
"""A record's values. A scalar is an array of one."""

DTYPES: dict[Element, str] = {"STRING": "S40", "ENUM": "u2", "CHAR": "u1", "SHORT": "i2"}
DTYPES |= {"LONG": "i4", "DOUBLE": "f8"}

_TEXT_LENGTH = 512
_STRING_LENGTH = 39
_UNIT_LENGTH = 7
_SCALARS: dict[str, tuple[Element, str, str]] = {
    "float": ("DOUBLE", "ai", "ao"),
    "int": ("LONG", "longin", "longout"),
    "enum": ("ENUM", "mbbi", "mbbo"),
    "string": ("STRING", "stringin", "stringout"),
}
_ARRAYS: dict[str, Element] = {"text": "CHAR", "strings": "STRING"}
_ARRAYS |= {"bpm flags": "LONG", "corrector flags": "LONG"}
_PRECISIONS = {"deg": 0, "frames": 0, "us": 1, "um/rtHz": 4, "": 4}  # Other units have 2.
_ORBIT_DEADBAND_MM = 1e-4
_KICK_DEADBAND = 1e-4  # of the kick limit


class Cause(IntEnum):
    """The cause of an alarm: a record's field STAT."""

    NO_ALARM = 0
    HIHI = 3
    HIGH = 4
    LOLO = 5
    LOW = 6
    STATE = 7


# In the order in which EPICS base tries them: the severity's field, the severity, and the side.
_ALARMS = {
    Cause.HIHI: ("HHSV", Severity.MAJOR, 1),
    Cause.LOLO: ("LLSV", Severity.MAJOR, -1),
    Cause.HIGH: ("HSV", Severity.MINOR, 1),
    Cause.LOW: ("LSV", Severity.MINOR, -1),
}


@dataclass(frozen=True, eq=False)
class Record:
    """A declared PV of one plane, as a server needs it.

    Attributes:
        name: The full name, with the prefix.
        type: The record type, such as "ai".
        element: The type of each value.
        count: The most values that it holds.
        fields: It may have some that this record type lacks, such as a waveform's DRVH.
    """

    name: str
    pv: Pv
    type: str
    element: Element
    count: int
    fields: Fields

    @property
    def is_array(self) -> bool:
        return self.type == "waveform"

    @property
    def own_fields(self) -> Fields:
        """The fields that this record type has."""
        return {name: value for name, value in self.fields.items() if name in FIELDS[self.type]}

    @property
    def blank(self) -> Values:
        """The values before the first update."""
        blank = np.zeros(1 if self.element == "CHAR" else self.count, DTYPES[self.element])
        return blank + np.nan if self.element == "DOUBLE" else blank

    def encode(self, value: Any) -> Values:
        """Convert a PV's declared value to the record's values."""
        if self.element == "CHAR":
            lines = value if isinstance(value, tuple) else (value,)
            most = self.count - 1
            value = bytearray(b"\n".join(_ascii(line, most) for line in lines)[:most] + b"\0")
        elif self.element == "STRING":
            value = [_ascii(one, _STRING_LENGTH) for one in (value if self.is_array else [value])]
        elif self.element == "ENUM":
            value = self.pv.states.index(value)
        return np.array(value, DTYPES[self.element], ndmin=1)[: self.count]

    def decode(self, sent: Values) -> Floats | float | str:
        """Convert a client's write for the PV's handler. Numbers stay floats, so 1.5 is not 1."""
        states = [str(state) for state in self.pv.states]
        if self.element == "STRING":
            if sent.dtype.kind != "S" or len(sent) != 1:
                raise InputError("it takes one word")
            return words_of(sent)[0].strip()
        if sent.dtype.kind == "S":
            words = [word.strip() for word in words_of(sent)]
            try:
                sent = np.array([states.index(w) if w in states else float(w) for w in words])
            except ValueError:
                wanted = " or ".join(states) or "a number"
                raise InputError(f"{' '.join(words)[:40]} is not {wanted}") from None
        values = sent.astype(np.float64)
        if self.is_array:
            return values
        if values.size != 1:
            raise InputError(f"it takes one value, not {values.size}")
        if not states:
            return float(values[0])
        if values[0] not in range(len(states)):
            raise InputError(f"{values[0]:g} is not the index of {' or '.join(states)}")
        return states[int(values[0])]

    def alarm(self, values: Values, severity: Severity) -> tuple[Severity, Cause]:
        """Return the alarm: the declared severity, unless a limit gives one at least as high."""
        for cause, (_, limit_severity, side) in _ALARMS.items():
            limit = self.fields.get(cause.name)
            if limit is not None and limit_severity >= severity and side * (values[0] - limit) >= 0:
                return limit_severity, cause
        return severity, Cause.STATE if severity else Cause.NO_ALARM


def words_of(strings: Values) -> list[str]:
    """Decode EPICS strings."""
    return [one.partition(b"\0")[0].decode("latin-1") for one in strings.tolist()]


def records_of(plane: PlaneConfig) -> dict[str, Record]:
    """Return the declared PVs and a switch for each device, by their names without the prefix."""
    response = correctors_of(plane.design)
    pvs = list(PVS.values())
    for side in SIDES:
        pvs += (_switch(side, *device) for device in enumerate(side.names(response)))
    return {pv.name: _record(pv, plane, response) for pv in pvs}


def _switch(side: Side, index: int, name: str) -> Pv:
    return Pv(
        side.switch(index),
        f"Use {side.noun} {index} {name}".strip(),
        "enum",
        lambda plane: None,
        write=lambda controls, state: controls.switch(side.field, index, state == SWITCH_STATES[1]),
        states=SWITCH_STATES,
        moves=True,
    )


def _record(pv: Pv, plane: PlaneConfig, response: Response) -> Record:
    if pv.states_of:
        pv = replace(pv, states=pv.states_of(plane))
    if pv.kind in _SCALARS:
        element, input_type, output_type = _SCALARS[pv.kind]
        record_type = output_type if pv.writable else input_type
        count = 1
    else:
        record_type = "waveform"
        element = _ARRAYS.get(pv.kind, "DOUBLE")
        count = _length(pv, response)
    fields: Fields = {"DESC": _ascii(pv.description, _STRING_LENGTH).decode()}
    fields |= {"NELM": count, "FTVL": element, **_unit_fields(pv, plane, response)}
    fields |= dict(zip(STATE_NAMES, map(str, pv.states), strict=False))
    fields |= pv.fields(plane)
    for cause, (name, severity, _) in _ALARMS.items():
        if cause.name in fields:
            fields[name] = SEVERITIES[severity]
    if element != "DOUBLE":
        fields["PREC"] = 0
    return Record(plane.prefix + pv.name, pv, record_type, element, count, fields)


def _length(pv: Pv, response: Response) -> int:
    if pv.length:
        return pv.length(response)
    if pv.kind == "text":
        return _TEXT_LENGTH
    return response.bpms if pv.kind.startswith("bpm") else response.correctors


def _unit_fields(pv: Pv, plane: PlaneConfig, response: Response) -> Fields:
    """Return the fields that follow from a PV's unit: its precision, range and deadband."""
    limits = plane.limits
    millimetre = response.millimetre
    units = {"orbit": response.orbit_unit, "kick": response.kick_unit}
    units["beam"] = plane.mode.site.current_unit
    units["angle"] = f"{response.orbit_unit or 'mm'}/m"
    precisions = _PRECISIONS | {
        **dict.fromkeys(("orbit", "angle"), 5 - round(math.log10(millimetre))),
        "kick": 5 - math.floor(math.log10(limits.kick)),
        "Hz": max(2, 4 - math.floor(math.log10(plane.design.loop.sample_hz))),
    }
    fields: Fields = {
        "EGU": _ascii(units.get(pv.unit, pv.unit), _UNIT_LENGTH).decode(),
        "PREC": min(max(precisions.get(pv.unit, 2), 0), 17),
    }
    spans = {"orbit": limits.orbit, "um": 1e3 * limits.orbit / millimetre, "kick": limits.kick}
    signed = pv.kind != "float" or (pv.writable and pv.unit in ("orbit", "angle"))
    if pv.kind.endswith("flags") or pv.unit == "%":
        fields["HOPR"] = 100.0 if pv.unit == "%" else 1.0
    elif most := float(pv.most(limits) if pv.most else spans.get(pv.unit, 0)):
        fields |= {"HOPR": most, "LOPR": -most if signed else 0.0}
        if pv.most:
            fields |= {"DRVH": most, "DRVL": fields["LOPR"]}
    deadbands = {"orbit": _ORBIT_DEADBAND_MM * millimetre, "um": _ORBIT_DEADBAND_MM * 1e3}
    deadbands |= {"kick": _KICK_DEADBAND * limits.kick, "ms": 0.05}
    if pv.kind == "float" and pv.name.endswith("-Mon"):  # Every change of a setting is archived.
        fields["ADEL"] = deadbands.get(pv.unit, 0.0)
    return fields


def _ascii(text: str, length: int) -> bytes:
    """Return one line of ASCII, cut to this length."""
    plain = one_line(str(text)).translate({0xB5: "u", 0x3BC: "u", 0xD7: "x"})
    return plain.encode("ascii", "replace")[:length]
