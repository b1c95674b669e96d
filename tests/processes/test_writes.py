"""Bad writes to every writable PV, and clients that misbehave, while the loop is closed."""

import time

import caproto
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from programs import on_both_servers

import loopback
from harness import X, wait_for
from ioc.pvs import PVS

WRITABLE = [pv for pv in PVS.values() if pv.writable]
REASONS = [
    ("Kick-SP", np.zeros(88), "the loop is closed"),
    ("MeasureMotion-SP", 0, "above 0"),
    ("Step-Cmd", 1, "the loop is closed"),
    ("Undo-Cmd", 1, "no earlier design"),
    ("TuneSource-Sel", 1, "no response has been measured"),
    ("RefOrbit-SP", np.zeros(87), "must have 88 values"),
    ("RefOrbit-SP", np.full(88, 1e9), "past the limit"),
    ("Bandwidth-SP", 0, "above 0"),
    ("Bandwidth-SP", 99, "at most 50"),
    ("KickLimit-SP", 1e6, "at most"),
    ("LoopState-Sel", 2, "not the index"),
    ("Reset-Cmd", 7, "acts on 1"),
]


@pytest.fixture(autouse=True)
def iocs(start_closed, client):
    yield start_closed()
    assert client.text(f"{X}LoopState-Sel") == "Closed", client.text(f"{X}Fault-Mon")


def bad_values(pv):
    common = ["nonsense", np.ones(3)]
    if pv.kind == "string":
        return ["../up", "two words", 1, np.ones(3)]
    if pv.kind in ("float", "int", "enum"):
        negative = -1e12 if pv.unit in ("orbit", "angle") else -1
        fraction = [] if pv.kind == "float" else [1.5]
        return [*common, np.nan, np.inf, negative, 1e12, *fraction]
    one_bad = [np.where(np.arange(88) == 3, bad, 1) for bad in (np.nan, -np.inf, 1e12)]
    flags = [np.zeros(88), np.full(88, 0.5)] if pv.kind.endswith("flags") else []
    return [*common, 1, np.ones(87), np.ones(89), *one_bad, *flags]


@on_both_servers
def test_a_refused_write_changes_nothing_and_says_why(client, connect):
    raw = connect()
    for name in (*(pv.name for pv in WRITABLE), "BpmEnable3-Sel"):
        channel, before = raw.channel(X + name), client.get(X + name)
        for value in bad_values(PVS.get(name, PVS["LoopState-Sel"])):
            assert not raw.takes(channel, value), (name, value)
            assert f" {name} refused: " in client.text(f"{X}Message-Mon")
            assert_array_equal(client.get(X + name), before, err_msg=name)
        assert client.text(f"{X}Change-Sts") == "In force", name
    for name, value, cause in REASONS:
        assert cause in client.refusal(X, name, value)


@pytest.mark.long
@on_both_servers
def test_no_client_can_write_a_readback_or_widen_a_limit(client, connect):
    raw = connect()
    names = [pv.name for pv in PVS.values() if not pv.writable] + ["KickLimit-SP.DRVH"]
    for name in names:
        assert raw.channel(X + name).access_rights == caproto.AccessRights.READ
    most = client.get(f"{X}KickLimit-SP.DRVH")
    assert not raw.takes(raw.channel(f"{X}KickLimit-SP.DRVH"), 10 * most)
    assert "at most" in client.refusal(X, "KickLimit-SP", 2 * most)


@pytest.mark.long
def test_monitors_of_every_type_on_every_pv_disturb_nobody(client, connect):
    raw, kinds = connect(), caproto.ChannelType
    for name in PVS:
        channel = raw.channel(X + name)
        for kind in (kinds.STRING, kinds.TIME_ENUM, kinds.CHAR, kinds.CTRL_LONG, kinds.TIME_FLOAT):
            raw.send(channel.subscribe(data_type=kind))
    raw.channel(f"{X}Rate-Mon.EGU")
    for odd in ('Status-Mon.{"dbnd":{"abs":1}}', 'Kernel-Mon.{"dbnd":{"rel":1}}', "Kick-Mon.[5:2]"):
        other = connect()
        other.send(other.channel(X + odd).subscribe())
    client.put(f"{X}StepFraction-SP", 0.25)
    assert "acts on 1" in client.refusal(X, "Reset-Cmd", 7)
    orbits = client.record(f"{X}Orbit-Mon")
    wait_for(lambda: len(orbits) > 5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("program", "name", "monitors"),
    [("ioc", f"{X}Orbit-Mon", 300), ("ring", "RING:X:Frame-Mon", 15)],
)
def test_a_subscriber_that_stops_reading_is_dropped_unnoticed(
    iocs, client, connect, server, program, name, monitors
):
    if (program, server) == ("ioc", "softioc"):
        pytest.skip("EPICS base keeps such a client, with a queue of its own")
    raw = connect(loopback.IOC_PORT if program == "ioc" else loopback.RING_PORT)
    channel = raw.channel(name)
    raw.send(*(channel.subscribe() for _ in range(monitors)))
    updates, log = client.record(name), getattr(iocs, program).log
    wait_for(lambda: "has stopped reading" in log.read_text())
    seen = len(updates)
    wait_for(lambda: len(updates) > seen + 10)


@pytest.mark.long
def test_the_rings_frames_read_alike_by_every_way(client, connect):
    """Plain monitors get a short cut past caproto, and one of another type turns it off."""
    raw, kinds = connect(loopback.RING_PORT), caproto.ChannelType
    channel, frames = raw.channel("RING:X:Frame-Mon"), client.record("RING:X:Frame-Mon")
    for kind in (kinds.TIME_DOUBLE, kinds.DOUBLE, kinds.CTRL_DOUBLE):
        subscription = channel.subscribe(data_type=kind)
        raw.send(subscription)
        for _ in range(20):
            post = raw.ask(caproto.EchoRequest(), caproto.EventAddResponse)
            wait_for(lambda counter=post.data[0]: frames[-1][0] >= counter)
            assert any(np.array_equal(post.data, frame) for frame in frames)
            if post.data_type == kinds.TIME_DOUBLE:
                assert post.metadata.timestamp == pytest.approx(time.time(), abs=60)
    assert (np.diff([frame[0] for frame in frames]) == 1).all()


@pytest.mark.long
def test_the_ring_refuses_bad_kicks_from_a_client_that_does_not_wait(client, connect):
    for kicks in (np.full(88, np.nan), np.ones(3)):
        raw = connect(loopback.RING_PORT)
        raw.ask(raw.channel("RING:Y:Kick-SP").write(kicks, notify=False), caproto.ErrorResponse)
        assert not client.get("RING:Y:Kick-SP").any()
