import json
import os
import signal
import socket

import numpy as np
import psutil
import pytest
from programs import ended

import loopback
from harness import X, Y, wait_for
from ioc.config import load_config
from symfb.hosting.network import is_listening


@pytest.fixture
def demo(start, tmp_path):
    (tmp_path / "tmp").mkdir()

    def demo(*words, env=None):
        env = {"TMPDIR": str(tmp_path / "tmp"), **(env or {})}
        return start("demo", "--port", loopback.IOC_PORT, "--json", *words, env=env)

    return demo


def children_once_closed(process):
    wait_for(lambda: process.poll() is not None or "caget" in process.log.read_text())
    assert process.poll() is None, process.log.read_text()
    children = psutil.Process(process.pid).children()
    assert len(children) == 2
    return children


def assert_corrected(process):
    result = json.load(process.stdout)
    assert process.wait() == 0, process.log.read_text()
    for plane in "xy":
        assert result[plane]["rms_closed"] < result[plane]["rms_open"] / 5
    return result


def test_the_demo_corrects_the_embedded_ring(demo, tmp_path):
    result = assert_corrected(demo("--seconds", 2, "--keep", tmp_path / "kept"))
    assert [result[plane]["kernel"] for plane in "xy"] == ["fused", "fused"]
    assert load_config(tmp_path / "kept" / "feedback.toml").planes["y"].design.coefficients <= 968


@pytest.mark.long
def test_the_demo_shows_a_bpm_failing_and_the_beam_staying(demo, client):
    process = demo("--failure")
    children_once_closed(process)
    wait_for(lambda: "is mended" in process.log.read_text())
    assert "Warning-Mon: BPM 44 jumped by" in process.log.read_text()
    wait_for(lambda: client.get(f"{Y}BpmEnable-RB").all() and not client.get(f"{Y}FaultCode-Mon"))
    process.terminate()
    assert assert_corrected(process)["y"]["failure"]["beam_moved_mm"] < 0.02


@pytest.mark.long
def test_the_demo_shows_the_motion_falling_after_a_capture(demo):
    process = demo("--retune")
    wait_for(lambda: "worst beamline" in process.log.read_text() or process.poll(), 240)
    process.terminate()
    figures = assert_corrected(process)["y"]["retuning"]
    assert figures["after_um"] < 0.85 * figures["before_um"]


@pytest.mark.long
@pytest.mark.parametrize("file", ["bessy2.mat", "alba_perturbed.npy"])
def test_the_demo_corrects_real_rings(orm, demo, file):
    assert_corrected(demo("--seconds", 2, "--matrix", orm / file))


@pytest.mark.long
def test_the_demo_follows_a_reference_and_ignores_the_environment(demo, client):
    """Each wrong setting points at this test's own sockets, on loopback, and must stay unused."""
    with (
        socket.socket(type=socket.SOCK_DGRAM) as udp,
        socket.create_server(("127.0.0.1", 0)) as tcp,
    ):
        udp.bind(("127.0.0.1", 0))
        decoy = f"127.0.0.1:{udp.getsockname()[1]}"
        process = demo(
            env={
                "EPICS_CA_ADDR_LIST": decoy,
                "EPICS_CAS_BEACON_ADDR_LIST": decoy,
                "EPICS_CA_NAME_SERVERS": f"127.0.0.1:{tcp.getsockname()[1]}",
                "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.2",
                "EPICS_CAS_SERVER_PORT": "1",
            }
        )
        for child in children_once_closed(process):
            assert child.environ()["EPICS_CA_AUTO_ADDR_LIST"] == "NO"
            assert child.environ()["EPICS_CAS_AUTO_BEACON_ADDR_LIST"] == "NO"
            assert {link.laddr.ip for link in child.net_connections("tcp")} == {"127.0.0.1"}
        reference = np.random.default_rng(0).normal(0, 0.2, 88)
        for prefix in (X, Y):
            client.put(f"{prefix}RefOrbit-SP", reference)
        for prefix in (X, Y):
            wait_for(lambda p=prefix: np.std(client.get(f"{p}Orbit-Mon") - reference) < 0.01)
        for decoy_socket, receive in ((udp, lambda: udp.recv(1)), (tcp, tcp.accept)):
            decoy_socket.setblocking(False)
            with pytest.raises(BlockingIOError):
                receive()


@pytest.mark.long
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGKILL"])
def test_the_demo_leaves_nothing_behind(demo, tmp_path, name):
    process = demo()
    children_once_closed(process)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.Signals[name])
    if name != "SIGKILL":
        assert json.load(process.stdout).keys() == {"x", "y"}
        assert process.wait() == 0
        assert all(map(ended, children))
    wait_for(lambda: all(map(ended, children)))
    assert not os.listdir(tmp_path / "tmp")  # noqa: PTH208


@pytest.mark.long
def test_the_demo_can_be_stopped_while_it_starts(demo):
    process = demo(env={"SYMFB_CACHE_DIR": "off"})  # Compiling makes the start last.
    wait_for(lambda: is_listening(loopback.RING_PORT))
    children = psutil.Process(process.pid).children()
    process.send_signal(signal.SIGINT)
    assert process.wait(20) == 130
    assert all(map(ended, children))


@pytest.mark.long
def test_the_demo_ends_when_an_ioc_dies(demo):
    process = demo()
    children = children_once_closed(process)
    next(child for child in children if "sim" in child.cmdline()).kill()
    assert process.wait(20) == 1
    assert "the simulated ring has ended, by signal 9" in process.log.read_text()
    assert all(map(ended, children))


@pytest.mark.parametrize("port", [loopback.IOC_PORT, loopback.RING_PORT], ids=["feedback", "ring"])
@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
def test_a_taken_port_is_named(cli, port, kind):
    with socket.socket(type=kind) as taken:
        taken.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        taken.bind(("127.0.0.1", port))
        if kind == socket.SOCK_STREAM:
            taken.listen()
        assert f"port {port} is taken" in cli.refusal("demo", "--port", loopback.IOC_PORT)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--seconds -1", "--seconds must"),
        ("--port 65534", "--port must"),
        ("--matrix absent.mat", "absent.mat"),
        ("--keep .", "cannot make a new folder"),
    ],
)
def test_bad_demo_options_are_refused(cli, words, cause):
    assert cause in cli.refusal("demo", "--port", loopback.IOC_PORT, *words.split())


@pytest.mark.long
def test_the_demo_shows_the_rf_taking_over_beneath_both_arrays(demo):
    process = demo("--rf", "--fast")
    wait_for(lambda: "has taken over" in process.log.read_text() or process.poll() is not None)
    process.terminate()
    figures = assert_corrected(process)["x"]["rf"]
    assert 0.5 < figures["moved_hz"] / figures["needed_hz"] < 1.1


@pytest.mark.long
def test_the_demo_commissions_a_ring_that_differs_from_its_design(start):
    demo = start("demo", "--commission", "--port", loopback.IOC_PORT, "--json")
    figures = json.load(demo.stdout)["y"]["commissioning"]
    assert figures["peak_db"] == pytest.approx(figures["predicted_peak_db"], abs=1)
    assert figures["peak_db"] < figures["peak_before_db"] - 1
