"""What a controls group asks of an IOC, tried on both servers with EPICS base's own clients."""

import getpass
import re
import signal
import socket
import sys
from dataclasses import replace
from pathlib import Path

import caproto
import numpy as np
import psutil
import pytest
from programs import on_both_servers

import loopback
import symfb
import tuning
from harness import LOOP, X, wait_for

pytestmark = pytest.mark.long

USER = getpass.getuser()
on_base = pytest.mark.parametrize("server", ["softioc"])


def logged(ioc, name):
    """That PV's writes, each without its time and name."""
    return re.findall(rf'^.* symfb ioc: write "{X}{name}" (.*)$', ioc.log.read_text(), re.MULTILINE)


def check_the_orbits_time(ioc, ring):
    """It is that of the frame with the same readings, however much later the IOC showed them."""
    kind = caproto.ChannelType.TIME_DOUBLE
    ring.ask(ring.channel("RING:X:Frame-Mon").subscribe(kind), caproto.EventAddResponse)
    orbit = ioc.channel(f"{X}Orbit-Mon")

    def lag():
        shown = ioc.ask(orbit.read(kind, notify=True), caproto.ReadNotifyResponse)
        ring.ask(caproto.EchoRequest(), caproto.EchoResponse)
        same = (one for one in ring.updates if np.array_equal(one.data[1:89], shown.data))
        return [shown.metadata.timestamp - one.metadata.timestamp for one in same]

    assert wait_for(lag) == [pytest.approx(0, abs=5e-5)]


@on_both_servers
def test_each_write_is_logged_and_each_pv_is_there(start_iocs, connect, run_tool, client, cli):
    names = ('$(P)"\\', *map(str, range(1, 88)))
    response = replace(symfb.embedded_response("x"), bpm_names=names)
    iocs = start_iocs({"x": tuning.tune(response, loop=LOOP)})
    assert client.text(f"{X}BpmEnable0-Sel.DESC") == f"Use BPM 0 {names[0]}"
    ioc, raw = iocs.ioc, connect(user='ann\n"x')
    who = r'user="ann\n\"x" host="127.0.0.1"'
    limit, reference = raw.channel(f"{X}KickLimit-SP"), np.zeros(88)
    reference[[3, 80]] = 0.25, -1
    taken = [raw.takes(limit, value) for value in (0.5, 7, "up\n\x1b[2J")]
    assert taken == [True, False, False]
    assert raw.takes(raw.channel(f"{X}RefOrbit-SP"), reference)
    run_tool("caput", "-c", f"{X}BpmEnable5-Sel", "Disabled")
    accepted, too_large, mistyped = logged(ioc, "KickLimit-SP")
    assert accepted == f"{who} old=5 new=0.5 accepted"
    assert re.fullmatch(rf"{re.escape(who)} old=0.5 new=7 refused: .*at most 5.*", too_large)
    assert mistyped == rf'{who} old=0.5 new="up\n\u001b[2J" refused: up  [2J is not a number'
    assert logged(ioc, "RefOrbit-SP") == [f"{who} at=[3,80] old=[0,0] new=[0.25,-1] accepted"]
    assert logged(ioc, "BpmEnable5-Sel") == [
        f'user="{USER}" host="127.0.0.1" old="Enabled" new="Disabled" accepted'
    ]
    assert "\x1b" not in ioc.log.read_text()

    # A client that does not wait gets no answer, but its write is logged all the same.
    raw.send(limit.write([b"much"], data_type=caproto.ChannelType.STRING, notify=False))
    wait_for(lambda: 'new="much" refused: much is not a number' in logged(ioc, "KickLimit-SP")[-1])

    listed = cli.json("config", "pvs", iocs.config)["pvs"]
    types = run_tool("caget", "-t", *(f"{one['name']}.RTYP" for one in listed))
    assert types.split() == [one["record"] for one in listed]
    assert client.text(f"{X}Version-Mon") == symfb.__version__
    uptime = client.get(f"{X}Uptime-Mon")
    assert 0 <= uptime < 180
    wait_for(lambda: client.get(f"{X}Uptime-Mon") > uptime)

    check_the_orbits_time(raw, connect(loopback.RING_PORT))

    ioc.send_signal(signal.SIGTERM)
    assert ioc.wait(60) == 0


@on_both_servers
def test_open_overtakes_a_close_that_waits_and_a_waiting_client_may_leave(
    programs, start_iocs, connect, client
):
    ioc, closer, leaver = start_iocs().ioc, connect(), connect()
    with programs.tuning_held():
        client.send(f"{X}BpmEnable5-Sel", 0)
        for raw in (closer, leaver):
            raw.send(raw.channel(f"{X}LoopState-Sel").write([1], notify=True))
        wait_for(lambda: ioc.log.read_text().count("closing waits for the change") == 2)
        assert client.text(f"{X}LoopState-Sel") == "Open"
        leaver.socket.close()
        client.put(f"{X}LoopState-Sel", "Open")
        answers = caproto.WriteNotifyResponse, caproto.ErrorResponse
        assert closer.ask(caproto.EchoRequest(), *answers).status.name == "ECA_PUTFAIL"
        wait_for(lambda: len(logged(ioc, "LoopState-Sel")) == 3)
    assert sum("a later write has stopped it" in one for one in logged(ioc, "LoopState-Sel")) == 2
    assert client.text(f"{X}LoopState-Sts") == "Open"


ACCESS = f"""
# Operators may write from here, but only while the ring has its full current.
UAG(operators) {{ ann, "{USER}" }}
UAG(experts) {{ bob }}
HAG(here) {{ localhost }}
HAG(elsewhere) {{ 127.0.0.2 }}
ASG(DEFAULT) {{ RULE(1, WRITE) }}
ASG(SYMFB) {{
    INPA("RING:Current-Mon")
    RULE(1, READ)
    RULE(1, WRITE) {{ UAG(operators) HAG(here) CALC("A>200") }}
    RULE(1, WRITE) {{ UAG(experts) HAG(elsewhere) }}
}}
"""


def protected(config, rules):
    config.with_name("site.acf").write_text(rules)
    config.write_text(f'access_file = "site.acf"\n{config.read_text()}')
    return config


@on_base
def test_pvaccess_iocstats_and_one_access_file_for_both_protocols(
    programs, configure, client, connect, run_tool
):
    programs.ring()
    ioc, limit = programs.ioc(protected(configure(), ACCESS)), f"{X}KickLimit-SP"

    def pvput(name, value, status=0):
        run_tool("pvput", "-r", "record[block=true]", name, value, status=status)

    def rights(name, user=USER):
        return connect(user=user).channel(name).access_rights

    wait_for(lambda: rights(limit) & caproto.AccessRights.WRITE)
    pvput(limit, 0.5)
    pvput(limit, 7, status=1)  # The record would clip this to its DRVH.
    pvput(f"{X}RefOrbit-SP", "[1, 2]", status=1)
    assert client.get(limit) == 0.5
    assert len(client.get(f"{X}RefOrbit-SP")) == 88
    who = f'user="{USER}" host="127.0.0.1"'
    assert logged(ioc, "KickLimit-SP")[0] == f"{who} old=5 new=0.5 accepted"
    assert logged(ioc, "KickLimit-SP")[1].startswith(f"{who} old=0.5 new=7 refused: ")
    assert "Open" in run_tool("pvget", f"{X}Status-Mon")
    assert "units mm" in run_tool("pvget", "-v", f"{X}Orbit-Mon")

    for user in ("bob", "eve"):
        assert rights(limit, user) == caproto.AccessRights.READ
    for name in ("KickLimit-SP.DRVH", "KickLimit-SP.OUT", "KickLimit-RB", "IOC:SYSRESET"):
        assert rights(X + name) == caproto.AccessRights.READ
        pvput(X + name, 1, status=1)
    wait_for(lambda: client.get(f"{X}IOC:HEARTBEAT") > 0)
    maps = Path(f"/proc/{ioc.pid}/maps").read_text()
    assert len(set(re.findall(r"/\S*/libca\.so\S*", maps))) == 1
    listening = {one.laddr for one in psutil.Process(ioc.pid).net_connections("tcp4")}
    assert {one.ip for one in listening} == {"127.0.0.1"}
    assert loopback.PVA_PORT in {one.port for one in listening}

    client.put("RING:Current-SP", 100)
    wait_for(lambda: rights(limit) == caproto.AccessRights.READ)
    run_tool("caput", "-c", limit, 0.25, status=1)
    pvput(limit, 0.25, status=1)
    wait_for(lambda: "refused: no write access" in logged(ioc, "KickLimit-SP")[-1])
    assert client.get(f"{X}KickLimit-RB") == 0.5


@on_base
def test_the_channel_access_lists_confine_pvaccess_too(programs, configure, run_tool):
    only_channel_access = {
        "EPICS_CAS_INTF_ADDR_LIST": f"127.0.0.1:{loopback.IOC_PORT}",
        "EPICS_CAS_IGNORE_ADDR_LIST": "127.0.0.2 localhost",
        "EPICS_PVAS_INTF_ADDR_LIST": "",
    }
    ioc = programs.ioc(configure(), env=only_channel_access)
    wait_for(lambda: "serving on" in ioc.log.read_text())
    sockets = psutil.Process(ioc.pid).net_connections("tcp")
    assert {tuple(one.laddr) for one in sockets if one.status == psutil.CONN_LISTEN} == {
        ("127.0.0.1", loopback.IOC_PORT),
        ("127.0.0.1", loopback.PVA_PORT),
    }
    # pvxs answers an ignored host all the same, if it searches by unicast.
    run_tool("pvput", "-r", "record[block=true]", f"{X}KickLimit-SP", 0.5, status=1)
    (line,) = logged(ioc, "KickLimit-SP")
    assert line.endswith("new=0.5 refused: its host is in the server's IGNORE_ADDR_LIST")


@on_base
def test_the_log_says_where_each_protocol_really_listens(programs, configure):
    """The site has given pvAccess an address of its own, and its port is taken."""
    with socket.create_server(("127.0.0.2", loopback.PVA_PORT)):
        ioc = programs.ioc(configure(), env={"EPICS_PVAS_INTF_ADDR_LIST": "127.0.0.2"})
        wait_for(lambda: "serving on" in ioc.log.read_text())
    said = f"serving on 127.0.0.1, port {loopback.IOC_PORT}, and over pvAccess on 127.0.0.2, port "
    (port,) = re.findall(re.escape(said) + r"(\d+)", ioc.log.read_text())
    socket.create_connection(("127.0.0.2", int(port))).close()


WITH_A_FAULTY_DISPLAY = """
import os, sys
from ioc.pvs import PVS
from symfb.cli.main import main

pv = PVS["Missed-Mon"]
object.__setattr__(pv, "value", lambda view: 1 // 0 if os.path.exists(sys.argv[1]) else 7)
sys.exit(main(["ioc", sys.argv[2], "--exit-on-eof"]))
"""


def test_a_pv_that_cannot_be_shown_is_invalid_and_the_loop_runs_on(
    programs, configure, client, tmp_path
):
    programs.ring()
    fault, missed = tmp_path / "fault", f"{X}Missed-Mon"
    command = sys.executable, "-c", WITH_A_FAULTY_DISPLAY, fault, configure()
    ioc = programs.run(command, "ioc", listening=loopback.IOC_PORT)
    client.close_loop(X)
    fault.touch()
    wait_for(lambda: ioc.poll() is not None or "ZeroDivisionError" in ioc.log.read_text())
    client.frames_pass(100)
    assert ioc.poll() is None
    client.wait_for_text(f"{X}Message-Mon", "Missed-Mon cannot be shown")
    client.wait_for_state(X, "Closed")
    assert client.severity(missed) == 3
    fault.unlink()
    wait_for(lambda: client.severity(missed) == 0)
    log = ioc.log.read_text()
    assert log.count("Traceback") == 1
    ioc.log.write_text(log.replace("Traceback", "Expected traceback"))


@on_base
def test_a_file_that_restricts_reading_turns_pvaccess_off(programs, configure, connect):
    ioc = programs.ioc(protected(configure(), ACCESS.replace("RULE(1, READ)", "")))
    assert not connect(user="eve").channel(f"{X}Orbit-Mon").access_rights
    wait_for(lambda: "serving on" in ioc.log.read_text())
    assert "pvAccess is off" in ioc.log.read_text()
    ports = {one.laddr.port for one in psutil.Process(ioc.pid).net_connections()}
    assert not ports & {loopback.PVA_PORT, loopback.PVA_SEARCH_PORT}


@on_base
def test_a_bad_access_file_ends_the_ioc_before_it_serves(start, configure):
    ioc = start("ioc", protected(configure(), "ASG(DEFAULT) {\n RULE(1, WRITE) { UAG(nobody) } }"))
    assert ioc.wait(60) == 2
    (line,) = ioc.log.read_text().splitlines()
    assert re.search("site.acf: (?=.*line 2)(?=.*nobody)", line)
