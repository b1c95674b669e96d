"""The keys for frames and kicks that go as datagrams, and those for the threads that answer."""

from collections.abc import Mapping
from ipaddress import IPv4Address

from ioc.config import tables
from ioc.config.tables import Table
from ioc.core.wire import LIBERA_IDS, Format
from ioc.link.real_time import Wishes
from ioc.link.wiring import Address, Datagrams, Wiring
from symfb import checks
from symfb.errors import InputError, SettingError
from symfb.hosting.network import host_and_port, ipv4_address

KEYS = ("frame_format", "frame_source", "bpm_ids")
REAL_TIME_KEYS = ("priority", "cpu", "lock_memory")

_FORMATS = {"plain": Format.PLAIN, "libera": Format.LIBERA, "libera+": Format.LIBERA_PLUS}
_MOST_VALUES = 65507 // 8
_REAL_TIME_HZ, _PRIORITY = 1000, 60


def read_datagrams(table: Table, bpms: int) -> Datagrams | None:
    if "frame_udp" not in table:
        for key in filter(table.__contains__, ("kick_udp", *KEYS)):
            raise SettingError(key, "needs frame_udp")
        return None
    form = checks.one_of("frame_format", table.get("frame_format", "plain"), tuple(_FORMATS))
    here = _address(table, "frame_udp")
    kicks_to = _address(table, "kick_udp") if "kick_udp" in table else None
    if "frame_source" in table:
        source = _host("frame_source", tables.text(table, "frame_source", "a host"))
    elif kicks_to or IPv4Address(here.host).is_loopback:
        source = kicks_to.host if kicks_to else "127.0.0.1"
    else:
        raise InputError("frame_source is missing: frames are taken from that host alone")
    if form == "plain" and "bpm_ids" in table:
        raise SettingError("bpm_ids", 'needs frame_format = "libera"')
    ids = () if form == "plain" else _libera_ids(table, bpms)
    return Datagrams(here, source, _FORMATS[form], kicks_to, ids)


def check_planes(wirings: Mapping[str, Wiring]) -> None:
    """Only Libera frames hold both planes."""
    used = [wiring.datagrams for wiring in wirings.values() if wiring.datagrams]
    for plane, wiring in wirings.items():
        values = wiring.frame_values[0]
        if wiring.datagrams and wiring.datagrams.format is Format.PLAIN and values > _MOST_VALUES:
            raise InputError(f"[{plane}] a datagram holds {_MOST_VALUES} values, not {values}")
    targets = [one.kicks_to for one in used if one.kicks_to]
    if len(set(targets)) < len(targets):
        raise InputError("[x] and [y] have the same kick_udp")
    for target in set(targets) & {one.frames_at for one in used}:
        raise InputError(f"kick_udp and frame_udp are both {target}")
    if len(used) > 1 and (x := used[0]).frames_at == (y := used[1]).frames_at:
        if Format.PLAIN in (x.format, y.format):
            raise InputError("[x] and [y] have the same frame_udp, which only Libera frames allow")
        if (x.format, x.source) != (y.format, y.source):
            raise InputError("[x] and [y] share frame_udp, but not frame_format and frame_source")


def read_real_time(link: Table, sample_hz: float) -> Wishes:
    fast = sample_hz >= _REAL_TIME_HZ
    return Wishes(
        checks.whole("priority", link.get("priority", _PRIORITY * fast), 0, 99),
        checks.whole("cpu", link["cpu"], 0, 2**16) if "cpu" in link else None,
        tables.flag({"lock_memory": fast} | link, "lock_memory"),
    )


def _address(table: Table, key: str) -> Address:
    host, port = host_and_port(key, tables.text(table, key, "HOST:PORT"))
    return Address(host if (key, host) == ("frame_udp", "0.0.0.0") else _host(key, host), port)


def _host(key: str, name: str) -> str:
    host = IPv4Address(ipv4_address(key, name))
    if host.is_multicast or host.is_unspecified or host.is_reserved:
        raise SettingError(key, f"must name one host, and {host} does not")
    return str(host)


def _libera_ids(table: Table, bpms: int) -> tuple[int, ...]:
    if bpms > LIBERA_IDS:
        raise SettingError("frame_format", f"libera holds {LIBERA_IDS} BPMs, not {bpms}")
    given = table.get("bpm_ids", list(range(bpms)))
    if not isinstance(given, list) or len(given) != bpms:
        raise SettingError("bpm_ids", f"must list {bpms} ids, in the matrix's order")
    ids = tuple(checks.whole("bpm_ids", one, 0, LIBERA_IDS - 1) for one in given)
    for twice in (one for index, one in enumerate(ids) if one in ids[:index]):
        raise SettingError("bpm_ids", f"has {twice} twice")
    return ids
