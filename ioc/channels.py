"""caproto channels for the declared PVs.

A client's write never sets a channel. It goes to a handler, and the channel then shows what the
loop made of it. Fields are read-only, so no client can widen a limit through one.
"""

from collections.abc import Awaitable, Callable
from typing import Any

import caproto
import numpy as np
from caproto import AccessRights, AlarmStatus, ChannelType

from ioc.pvs import Pv, Severity
from symfb.errors import InputError
from symfb.response import Response

Handler = Callable[[Callable[[], Any]], Awaitable[None]]
"""Takes the function that decodes the written value, since decoding can be refused too."""

_TEXT_LENGTH = 256
_UNIT_LENGTH = 7
_SEVERITIES = ("NO_ALARM", "MINOR", "MAJOR", "INVALID")


class Channel(caproto.ChannelData):  # type: ignore[misc]
    """Read-only until it is given a `handler`."""

    handler: Handler | None = None
    fields: dict[str, "Channel"] = {}  # noqa: RUF012 - replaced, never changed
    _shown: tuple[object, Severity] | None = None

    def check_access(self, hostname: str, username: str) -> Any:
        return AccessRights.READ | AccessRights.WRITE if self.handler else AccessRights.READ

    def get_field(self, field: str) -> "Channel":
        return self if field == "VAL" else self.fields[field]

    async def show(self, value: object, severity: Severity = Severity.NONE) -> None:
        """Post a value, unless monitors have it already."""
        if isinstance(value, str):
            value = _plain(value, _TEXT_LENGTH - 1)
        shown = np.asarray(value).tobytes(), severity
        if shown != self._shown:
            self._shown = shown
            status = AlarmStatus.STATE if severity else AlarmStatus.NO_ALARM
            await self.write(value, verify_value=False, status=status, severity=severity)
            if self.fields:
                await self.fields["SEVR"].show(_SEVERITIES[severity])

    async def write_from_dbr(self, data: Any, data_type: Any, metadata: Any, **_: Any) -> None:
        if data_type in (ChannelType.PUT_ACKS, ChannelType.PUT_ACKT):
            await super().write_from_dbr(data, data_type, metadata)
        elif self.handler:
            await self.handler(lambda: self._decode(data, caproto.native_type(data_type)))

    def _decode(self, data: Any, sent_as: Any) -> Any:
        """Numbers as float64 whatever the PV's type, so that 1.5 is not taken for 1."""
        states = getattr(self, "enum_strings", ())
        if sent_as == ChannelType.STRING:
            words = [word.decode("latin-1").strip() for word in data]
            try:
                data = [states.index(word) if word in states else float(word) for word in words]
            except ValueError:
                wanted = " or ".join(states) or "a number"
                raise InputError(f"{' '.join(words)[:40]} is not {wanted}") from None
        values = np.array(data, np.float64, ndmin=1)
        if self.max_length > 1:
            return values
        if values.size != 1:
            raise InputError(f"it takes one value, not {values.size}")
        if not states:
            return float(values[0])
        if values[0] not in range(len(states)):
            raise InputError(f"{values[0]:g} is not the index of {' or '.join(states)}")
        return states[int(values[0])]


class _Double(Channel, caproto.ChannelDouble):  # type: ignore[misc]
    pass


class _Integer(Channel, caproto.ChannelInteger):  # type: ignore[misc]
    pass


class _Enum(Channel, caproto.ChannelEnum):  # type: ignore[misc]
    pass


class _String(Channel, caproto.ChannelString):  # type: ignore[misc]
    pass


class _Text(Channel, caproto.ChannelChar):  # type: ignore[misc]
    pass


def make_channel(pv: Pv, response: Response) -> Channel:
    units = {"orbit": response.orbit_unit, "kick": response.kick_unit}
    unit = _plain(units.get(pv.unit, pv.unit), _UNIT_LENGTH)
    precision = {"Hz": 1, "orbit": 5 - round(np.log10(response.millimetre))}.get(pv.unit, 5)
    precision = max(precision, 0)
    channel: Channel
    match pv.kind:
        case "float":
            record, channel = "ai", _Double(value=np.nan, units=unit, precision=precision)
        case "bpms" | "correctors":
            unknown = np.full(getattr(response, pv.kind), np.nan)
            record, channel = "waveform", _Double(value=unknown, units=unit, precision=precision)
        case "int":
            record, channel = "longin", _Integer(value=0)
        case "enum":
            states = [str(state) for state in pv.states]
            record, channel = "mbbi", _Enum(value=states[0], enum_strings=states)
        case "string":
            record, channel = "stringin", _String(value="")
        case "text":
            record, channel = "waveform", _Text(value="", max_length=_TEXT_LENGTH)
    if pv.writable:
        record = {"ai": "ao", "longin": "longout", "mbbi": "mbbo"}.get(record, record)
    channel.reported_record_type = record
    channel.fields = {
        "DESC": _String(value=pv.description),
        "EGU": _String(value=unit),
        "PREC": _Integer(value=getattr(channel, "precision", 0)),
        "NELM": _Integer(value=channel.max_length),
        "RTYP": _String(value=record),
        "SEVR": _Enum(value=_SEVERITIES[0], enum_strings=_SEVERITIES),
    }
    return channel


def _plain(text: str, length: int) -> str:
    return str(text).replace("µ", "u").encode("ascii", "replace")[:length].decode()
