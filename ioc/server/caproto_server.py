"""The records, served by caproto. They convert and post their values as EPICS base's do."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Any

import caproto
import numpy as np
from caproto import AccessRights, ChannelType, SubscriptionType
from caproto.asyncio.server import Context

from ioc.server.channels import Channel, Write, log_write
from ioc.server.records import (
    DTYPES,
    FIELDS,
    MENUS,
    SEVERITIES,
    Element,
    Fields,
    Record,
    Values,
    words_of,
)
from symfb.errors import InputError
from symfb.hosting.serving import serve

_KEPT_UPDATES = 50  # for each monitor of a slow client
_CHANGED = SubscriptionType.DBE_VALUE | SubscriptionType.DBE_LOG
_ACKNOWLEDGEMENTS = ChannelType.PUT_ACKS, ChannelType.PUT_ACKT
_ON_EVERY_PV = "EGU", "PREC", "NELM", "DRVH", "DRVL"  # Served even if the record type lacks them.
_ALARM_LIMITS = {
    "upper_alarm_limit": "HIHI",
    "upper_warning_limit": "HIGH",
    "lower_warning_limit": "LOW",
    "lower_alarm_limit": "LOLO",
}


class CaprotoServer:
    """The `Server` that is written in Python alone."""

    def __init__(self) -> None:
        self._values: dict[str, _Value] = {}

    def add(self, record: Record) -> Channel:
        channel = _Channel(record)
        self._values[record.name] = channel.value
        return channel

    async def serve(self, port: int, work: Callable[[], Awaitable[object]]) -> None:
        await serve(Context, self._values, port, work)


class _Channel(Channel):
    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.value = _Value(self, "VAL", record.element, self.values, record.count)
        self._fields = {"VAL": self.value}
        self._alarm = self.severity, self.cause
        self._posted = self._archived = self.values

    def field(self, name: str) -> "_Value":
        """Return a field. It is made when first asked for, as a large ring has thousands of PVs."""
        if name not in self._fields:
            record = self.record
            fields = FIELDS[record.type] | record.own_fields | self._live_fields()
            fields |= {key: record.fields[key] for key in _ON_EVERY_PV if key in record.fields}
            fields |= {"NAME": record.name, "RTYP": record.type}
            self._fields[name] = _Value(self, name, *_field_value(name, fields[name]))
        return self._fields[name]

    async def post(self) -> None:
        values = self.values
        events = SubscriptionType(0)
        if self.record.is_array or _differ(values, self._posted, 0):
            self._posted = values
            events |= SubscriptionType.DBE_VALUE
        deadband = self.record.fields.get("ADEL", 0)
        if self.record.is_array or _differ(values, self._archived, deadband):
            self._archived = values
            events |= SubscriptionType.DBE_LOG
        if self._alarm != (self.severity, self.cause):
            self._alarm = (self.severity, self.cause)
            events |= SubscriptionType.DBE_ALARM
            await self.value.alarm.write(status=self.cause, severity=self.severity, publish=False)
        await self.value.post(values, events)
        for name, value in self._live_fields().items():
            if field := self._fields.get(name):
                now = _field_value(name, value)[1]
                changed = _CHANGED if _differ(now, field.values, 0) else 0
                await field.post(now, changed | events & SubscriptionType.DBE_ALARM)

    async def post_again(self) -> None:
        await self.value.post(self.values, SubscriptionType.DBE_VALUE)

    def _live_fields(self) -> Fields:
        fields: Fields = {"SEVR": SEVERITIES[self.severity], "STAT": self.cause.name}
        return fields | ({"NORD": len(self.values)} if self.record.is_array else {})


def _differ(new: Values, old: Values, deadband: float) -> bool:
    """Return whether two scalars are further apart than the deadband."""
    if new.dtype.kind != "f":
        return bool(new[0] != old[0])
    one, other = float(new[0]), float(old[0])
    return abs(one - other) > deadband or math.isnan(one) != math.isnan(other)


def _field_value(name: str, value: Any) -> tuple[Element, Values]:
    if name in MENUS:
        return "ENUM", np.array([MENUS[name].index(value)], DTYPES["ENUM"])
    if isinstance(value, str):  # It is cut only when it is read, because `NAME$` reads it whole.
        return "STRING", np.array([value.encode()])
    element: Element = "LONG" if isinstance(value, int) else "DOUBLE"
    return element, np.array([value], DTYPES[element])


class _Value(caproto.ChannelData):  # type: ignore[misc]
    """One field of a record, as caproto's server sees it."""

    long_string_max_length = 61

    def __init__(
        self, owner: _Channel, field: str, element: Element, values: Values, count: int = 1
    ) -> None:
        self.owner = owner
        self.field = field
        self.values = values
        record = owner.record
        self.data_type = ChannelType[element]
        self.states = record.pv.states if field == "VAL" else MENUS.get(field, ())
        self.writable = field == "VAL" and record.pv.writable
        super().__init__(
            value=values,
            max_length=count,
            reported_record_type=record.type,
            max_subscription_backlog=_KEPT_UPDATES,
        )

    @property
    def length(self) -> int:
        return len(self.values)

    def check_access(self, hostname: str, username: str) -> Any:
        return AccessRights.READ | AccessRights.WRITE if self.writable else AccessRights.READ

    def get_field(self, field: str | None) -> "_Value":
        return self.owner.field(field or "VAL")

    async def post(self, values: Values, events: int) -> None:
        self.values = values
        self._content.clear()
        if events:
            await self.publish(events)

    async def auth_write(
        self, hostname: str, username: str, data: Any, data_type: Any, metadata: Any, **options: Any
    ) -> None:
        if data_type in _ACKNOWLEDGEMENTS:
            await super().auth_write(hostname, username, data, data_type, metadata)
            return
        is_text = caproto.native_type(data_type) == ChannelType.STRING
        values = np.array(list(data), DTYPES["STRING"]) if is_text else np.array(data, ndmin=1)
        write = Write(username or "", options["user_address"][0], values)
        if not self.writable:
            name = f"{self.owner.record.name}.{self.field}".removesuffix(".VAL")
            log_write(name, write, self.values, self.states, "no write access")
            raise InputError("no write access")
        # A write that has begun is finished, whatever becomes of its client.
        await asyncio.shield(self.owner.handler(write))

    async def _read(self, data_type: Any) -> tuple[Any, Values | bytes | None]:
        """Return the metadata and the values, which are None if they cannot be had in that type."""
        if data_type == ChannelType.CLASS_NAME:
            return await super()._read(data_type)  # type: ignore[no-any-return]
        if data_type == ChannelType.STSACK_STRING:
            metadata = await self.alarm.read()
            metadata.value = self._as_strings()[0]
            return metadata, b""
        metadata = b"" if data_type in caproto.native_types else self._metadata(data_type)
        if "LONG_STRING" in data_type.name and self.data_type == ChannelType.STRING:
            return metadata, np.frombuffer(self.values[0] + b"\0", DTYPES["CHAR"])
        if caproto.native_type(ChannelType(data_type)) == ChannelType.STRING:
            return metadata, self._as_strings()
        return metadata, self._as_numbers()

    def _as_strings(self) -> Values:
        if self.data_type == ChannelType.STRING:
            return self.values.astype("S39")
        numbers = self.values.tolist()
        if self.states:
            return np.array([self.states[index] for index in numbers], "S39")
        digits = self.owner.record.fields["PREC"] if self.data_type == ChannelType.DOUBLE else 0
        return np.array([_printed(number, digits) for number in numbers], "S39")

    def _as_numbers(self) -> Values | None:
        if self.data_type != ChannelType.STRING:
            return self.values
        try:
            return np.array([float(word or 0) for word in words_of(self.values)])
        except ValueError:
            return None

    def _metadata(self, data_type: Any) -> Any:
        owner = self.owner
        native = caproto.native_type(ChannelType(data_type))
        if data_type == ChannelType.CTRL_STRING:  # caproto gives it a time stamp, which it lacks.
            data_type = ChannelType.STS_STRING
        metadata = caproto.DBR_TYPES[data_type]()
        if hasattr(metadata, "stamp"):  # Most monitors ask for this type, which has no limits.
            metadata.status = owner.cause
            metadata.severity = owner.severity
            metadata.stamp = caproto.TimeStamp(*owner.stamp)
            return metadata
        fields = owner.record.fields if self.field == "VAL" else {}
        limits = {name: fields.get(field, math.nan) for name, field in _ALARM_LIMITS.items()}
        for kind in ("disp", "ctrl"):  # The drive limits are the display's too.
            limits[f"upper_{kind}_limit"] = fields.get("HOPR", 0)
            limits[f"lower_{kind}_limit"] = fields.get("LOPR", 0)
        if native not in (ChannelType.FLOAT, ChannelType.DOUBLE):
            limits = {name: int(np.nan_to_num(limit)) for name, limit in limits.items()}
        if native == ChannelType.CHAR:
            limits = {name: bytes([limit % 256]) for name, limit in limits.items()}
        known = limits | {
            "status": owner.cause,
            "severity": owner.severity,
            "units": fields.get("EGU", "").encode(),
            "precision": fields.get("PREC", 0),
            "enum_strings": [state.encode() for state in self.states],
        }
        for name, value in known.items():
            if hasattr(metadata, name):
                setattr(metadata, name, value)
        return metadata


def _printed(number: float, digits: int) -> str:
    """Write a number as base does: a large one with few digits, and a huge one with an exponent."""
    if digits > 8 or abs(number) > 1e16:
        return f"{number:{digits + 7}.{digits}e}"
    return f"{number:.{min(digits, 3) if abs(number) > 1e7 else digits}f}"
