"""`symfb sim` with datagrams, and a plain NumPy loop round it."""

import socket

import numpy as np
import pytest

import loopback
from harness import wait_for
from sim_ioc.settings import address
from symfb import embedded_response
from symfb.errors import SettingError

FRAMES_TO = "127.0.0.1", loopback.IOC_PORT
KICKS_AT = "127.0.0.2", loopback.IOC_PORT
WIRE = "--frames-to", "{}:{}".format(*FRAMES_TO), "--kicks-at", "{}:{}".format(*KICKS_AT)


@pytest.mark.long
def test_a_loop_of_datagrams_corrects_the_true_beam(programs, client):
    ring = programs.ring(*WIRE, "--sample-hz", 1000, "--drift-mm", 0, "--cpu", 9999)
    gain = np.linalg.pinv(embedded_response("x").matrix)
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(FRAMES_TO)
        udp.settimeout(60)
        frame = np.frombuffer(udp.recv(2**16))
        assert frame[1:89].std() > 0.1
        kicks = -gain @ frame[1:89]
        udp.sendto(np.r_[frame[0], kicks].tobytes(), KICKS_AT)
        wait_for(lambda: client.get("RING:X:Beam-Mon").std() < 0.01)
    wait_for(lambda: np.array_equal(client.get("RING:X:Kick-SP"), kicks))
    wait_for(lambda: client.get("RING:X:Answers-Mon")[1] == 1)
    assert client.get("RING:Y:Answers-Mon")[1] == 0
    client.put("RING:X:ClearAnswers-Cmd", 1)
    assert client.get("RING:X:Answers-Mon")[1] == 0
    client.put("RING:X:DeadBpm-SP", 3)
    wait_for(lambda: client.get("RING:X:Frame-Mon")[4] == 0)
    client.put("RING:X:Kick-SP", np.zeros(88))
    wait_for(lambda: client.get("RING:X:Beam-Mon").std() > 0.1)
    ring.terminate()
    assert ring.wait() == 0
    assert "cannot keep to core 9999" in ring.log.read_text()


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (WIRE[:2], "needs --kicks-at"),
        (["--stages"], "needs --frames-to and --kicks-at"),
        ([*WIRE, "--lock-step"], "not in lock step"),
        ([*WIRE, "--stages", "quick"], "must list some of fast,slow,rf"),
        ([*WIRE, "--frames-to", "127.0.0.1"], "must be HOST:PORT"),
        ([*WIRE, "--kicks-at", f"127.0.0.1:{loopback.IOC_PORT + 1}"], "shares a port"),
        ([*WIRE, "--priority", 100], "--priority"),
    ],
)
def test_bad_options_are_refused(cli, monkeypatch, words, reason):
    monkeypatch.setattr("sim_ioc.command.set_up_process", lambda _: None)
    assert reason in cli.refusal("sim", *words)


def test_an_address_off_loopback_needs_the_site_network():
    with pytest.raises(SettingError, match="needs --site-network"):
        address("frames_to", "192.0.2.1:5070", site_network=False)
