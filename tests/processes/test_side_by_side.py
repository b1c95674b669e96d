"""The IOC beside EPICS base's own softIoc, which has the same records, written out by hand.

Each is asked the same, and must answer the same. One pair serves all the checks, to save time.
"""

# ruff: noqa: B023

import socket

import caproto
import epics
import numpy as np
import pytest
from caproto import ChannelType, SubscriptionType
from records import record

import loopback
from harness import X, wait_for

pytestmark = pytest.mark.long

IGNORED = "127.0.0.9"
PORTS = loopback.IOC_PORT, loopback.SPARE_PORT
REFERENCE = np.arange(88) / 16
ANALOGUE = "HOPR LOPR HIHI HIGH LOW LOLO HHSV HSV LSV LLSV HYST ADEL MDEL EGU"
ARRAY = "HOPR LOPR EGU PREC NELM NORD FTVL INP"
COMMON = "VAL NAME DESC RTYP STAT SEVR SCAN PINI DTYP PHAS DISA DISV DISP PACT PROC FLNK"

# Each record's type, the fields that it is given, and those that are compared beside the common.
RECORDS = {
    "Current-Mon": (
        "ai",
        {"DESC": "Beam current", "EGU": "mA", "PREC": 2, "ADEL": 0.1}
        | {"LOLO": 10, "LLSV": "MAJOR"},
        f"{ANALOGUE} PREC INP",
    ),
    "KickLimit-SP": (
        "ao",
        {"DESC": "Largest kick allowed", "EGU": "mrad", "PREC": 5, "HOPR": 5, "DRVH": 5},
        f"{ANALOGUE} PREC DRVH DRVL OUT DOL OMSL",
    ),
    "LoopState-Sel": (
        "mbbo",
        {"DESC": "Open or close the loop", "ZRST": "Open", "ONST": "Closed"},
        "ZRST ONST TWST ZRSV UNSV",
    ),
    "RefName-SP": ("stringout", {"DESC": "Golden orbit to save or load"}, "OUT"),
    "RefOrbit-SP": (
        "waveform",
        {"DESC": "Reference orbit", "FTVL": "DOUBLE", "NELM": 88, "EGU": "mm", "PREC": 5}
        | {"HOPR": 1000, "LOPR": -1000},
        ARRAY,
    ),
    "Saved-Mon": (
        "waveform",
        {"DESC": "Whether the settings are on disk", "FTVL": "CHAR", "NELM": 512},
        ARRAY,
    ),
    "MeasureFrames-SP": (
        "longout",
        {"DESC": "Frames averaged for each kick", "EGU": "frames"},
        ANALOGUE,
    ),
}


class Pair:
    def __init__(self, connect, run_tool, client):
        self._run_tool, self.client = run_tool, client
        self.ours, self.base = self.both = [connect(port) for port in PORTS]

    def write(self, name, value):
        for raw in self.both:
            assert raw.takes(raw.channel(X + name), value), name

    def set_current(self, value):
        self.client.put("RING:Current-SP", value)
        wait_for(lambda: read(self.ours, "Current-Mon", ChannelType.DOUBLE).data[0] == value)
        assert self.base.takes(self.base.channel(f"{X}Current-Mon"), value)

    def agree(self, ask, about=None):
        ours, base = map(ask, self.both)
        assert ours == base, about
        return ours

    def caget(self, *words):
        ours, base = (
            self._run_tool("caget", *words, env={"EPICS_CA_ADDR_LIST": f"127.0.0.1:{port}"})
            for port in PORTS
        )
        assert ours.splitlines() == base.splitlines()
        return ours


def read(raw, name, kind, count=0):
    request = raw.channel(X + name).read(kind, count, notify=True)
    return raw.ask(request, caproto.ReadNotifyResponse, caproto.ErrorResponse)


def content(message):
    """All but the time stamp and the padding."""
    metadata = message.metadata.to_dict() if message.metadata else {}
    metadata = {key: repr(value) for key, value in metadata.items() if "stamp" not in key}
    values = [bytes(one) if isinstance(one, bytes) else float(one) for one in message.data]
    return message.status.name, message.data_count, values, metadata


def updates(raw, monitor, at_least):
    def so_far():
        raw.ask(caproto.EchoRequest(), caproto.EchoResponse)
        found = [one for one in raw.updates if one.subscriptionid == monitor.subscriptionid]
        return len(found) >= at_least and list(map(content, found))

    return wait_for(so_far)


def subscribe(raw, name, kind, count=0, mask=SubscriptionType.DBE_VALUE):
    raw.send(monitor := raw.channel(X + name).subscribe(kind, count, mask=mask))
    updates(raw, monitor, 1)
    return monitor


def check_fields(pair):
    names = [
        f"{X}{name}.{field}"
        for name, (_, _, more) in RECORDS.items()
        for field in f"{COMMON} {more}".split()
    ]
    assert len(pair.caget(*names).splitlines()) == len(names)
    assert pair.caget("-tS", f"{X}RefOrbit-SP.NAME$") == f"{X}RefOrbit-SP"


def check_every_type(pair):
    for name in RECORDS:
        for kind in map(ChannelType, range(35)):
            if kind != ChannelType.CTRL_STRING:  # caproto's client misreads it.
                pair.agree(lambda raw: content(read(raw, name, kind)), (name, kind))
    pair.caget("-d", "DBR_CTRL_STRING", *(X + name for name in RECORDS))


def check_a_string_read_as_a_number(pair):
    """caget would wait out its time, so pyepics shows that libca lives through the answer."""
    with pytest.raises(epics.ca.ChannelAccessGetFailure):
        epics.ca.get(pair.client.pv(f"{X}RefName-SP").chid, ftype=epics.dbr.DOUBLE, timeout=20)
    monitors = {raw: subscribe(raw, "RefName-SP", ChannelType.TIME_DOUBLE) for raw in pair.both}
    for count, word in enumerate(("12", "golden"), 2):
        pair.write("RefName-SP", word)
        found = pair.agree(lambda raw: updates(raw, monitors[raw], count))
    assert [one[0] for one in found] == ["ECA_GETFAIL", "ECA_NORMAL", "ECA_GETFAIL"]


def check_slices_and_counts(pair):
    for part in ("[2:4]", "[5]", "[0:10:87]", "[-3:]", "[80:200]", '{"arr":{"s":1,"e":2}}'):
        name = f"RefOrbit-SP.{part}"
        size = pair.agree(lambda raw: raw.channel(X + name).native_data_count, part)
        for count in {0, 1, size}:
            pair.agree(lambda raw: content(read(raw, name, ChannelType.DOUBLE, count)), part)
    assert pair.caget("-t", f"{X}RefOrbit-SP.[32:32:64]").split() == ["2", "2", "4"]
    for name, count in (("Saved-Mon", 20), ("Saved-Mon.[2:11]", 10), ("RefOrbit-SP.[4:9]", 2)):
        kind = ChannelType.TIME_DOUBLE
        pair.agree(lambda raw: content(read(raw, name, kind, count)), name)
        pair.agree(lambda raw: updates(raw, subscribe(raw, name, kind, count), 1), name)


def check_masks_and_deadbands(pair):
    """The last current is news to every mask but the properties', so no update can be missed."""
    wanted = {
        ("Current-Mon", "VALUE"): [250, 249.95, 249.8, 5, 4, 200],
        ("Current-Mon", "LOG"): [250, 249.8, 5, 4, 200],
        ("Current-Mon", "ALARM"): [250, 5, 200],
        ("Current-Mon", "PROPERTY"): [250],
        ("Current-Mon.STAT", "VALUE"): [0, 5, 0],
        ("Current-Mon.SEVR", "VALUE"): [0, 2, 0],
    }
    kind = ChannelType.TIME_DOUBLE
    monitors = {
        (raw, name, mask): subscribe(raw, name, kind, mask=SubscriptionType[f"DBE_{mask}"])
        for raw in pair.both
        for name, mask in wanted
    }
    for count, current in enumerate(wanted["Current-Mon", "VALUE"][1:], 2):
        pair.set_current(current)
        for raw in pair.both:
            updates(raw, monitors[raw, "Current-Mon", "VALUE"], count)
    for key, values in wanted.items():
        found = pair.agree(lambda raw: updates(raw, monitors[raw, *key], len(values)), key)
        assert [one[2][0] for one in found] == values, key


def check_clearing_a_channel_with_a_monitor(pair):
    kept = {raw: subscribe(raw, "KickLimit-SP", ChannelType.DOUBLE) for raw in pair.both}
    for raw in pair.both:
        channel = raw.channel(f"{X}KickLimit-SP")
        raw.ask(channel.subscribe(), caproto.EventAddResponse)
        raw.ask(channel.clear(), caproto.ClearChannelResponse)
    for count, limit in enumerate((0.5, 0.75), 2):
        pair.write("KickLimit-SP", limit)
        found = pair.agree(lambda raw: updates(raw, kept[raw], count))
    assert found[-1][2] == [0.75]


def check_searches(server):
    """A later search is answered later, so its answer shows that the first one gets none."""
    broadcaster = caproto.Broadcaster(caproto.CLIENT)
    search = caproto.SearchRequest(f"{X}Current-Mon", 1, 13)
    datagram = broadcaster.send(caproto.VersionRequest(0, 13), search)

    def searching(source, address):
        udp = socket.socket(type=socket.SOCK_DGRAM)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.settimeout(20)
        udp.bind((source, 0))
        udp.sendto(datagram, address)
        return udp

    # Base hears the broadcasts of every interface but loopback, the only one that a test may use.
    broadcasts = [("127.255.255.255", loopback.IOC_PORT)] * (server == "caproto")
    for address in [("127.0.0.1", port) for port in PORTS] + broadcasts:
        with searching(IGNORED, address) as ignored, searching("127.0.0.1", address) as heard:
            assert broadcaster.recv(*heard.recvfrom(1024))[-1].port == address[1]
            ignored.setblocking(False)
            with pytest.raises(BlockingIOError):
                ignored.recv(1024)


def test_the_ioc_answers_as_epics_base_does(
    start_iocs, start_soft_ioc, connect, run_tool, client, monkeypatch, server
):
    monkeypatch.setenv("EPICS_CAS_IGNORE_ADDR_LIST", IGNORED)
    database = "".join(
        record(kind, X + name, **given) for name, (kind, given, _) in RECORDS.items()
    )
    start_soft_ioc(database, port=loopback.SPARE_PORT)
    start_iocs()
    pair = Pair(connect, run_tool, client)
    pair.set_current(250)
    assert pair.base.takes(pair.base.channel(f"{X}Saved-Mon"), list(b"saved\0"))
    given = {"KickLimit-SP": 0.875, "LoopState-Sel": 0, "RefName-SP": "winter"}
    for name, value in (given | {"RefOrbit-SP": REFERENCE, "MeasureFrames-SP": 7}).items():
        pair.write(name, value)
    check_fields(pair)
    check_every_type(pair)
    check_a_string_read_as_a_number(pair)
    check_slices_and_counts(pair)
    check_masks_and_deadbands(pair)
    check_clearing_a_channel_with_a_monitor(pair)
    check_searches(server)
