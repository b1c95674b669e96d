"""The IOC and the compiled ring, on datagrams and on the ring's clock."""

import json
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import stalls
from programs import PATIENT, on_both_servers

import loopback
import tuning
from harness import X, wait_for
from ioc.tools.demo.setup import PAPERS_LOOP, ring_options, write_config
from symfb import embedded_response, load_response
from symfb.hosting.network import free_ports

# The paper's loop in frames, at a rate that a busy machine holds without real-time priority.
LOOP = replace(PAPERS_LOOP, sample_hz=1000, actuator_hz=70, bandwidth_hz=20)


@pytest.fixture
def start_ring(programs, tmp_path):
    def start(*options, link="", keys=""):
        design, udp = (
            tuning.tune(embedded_response("x"), loop=LOOP),
            free_ports(4, loopback.IOC_PORT),
        )
        config = write_config({"x": design}, tmp_path, udp)
        keys += "".join(f"\n{key} = {value}" for key, value in PATIENT.items())
        text = config.read_text().replace("[link]", f"[link]\n{link}")
        config.write_text(text.replace("prefix =", f"{keys}\nprefix ="))
        programs.ring(*ring_options(LOOP, udp), *options)
        return config

    return start


def true_rms(client):
    return np.sqrt(np.mean(client.get("RING:X:Beam-Mon") ** 2))


@on_both_servers
def test_everything_works_over_datagrams(start_ring, programs, client):
    ioc = programs.ioc(start_ring(link="cpu = 60000"))
    client.wait_for_text(f"{X}Status-Mon", "ready")
    assert client.get("RING:X:Answers-Mon")[1] == 0
    assert "cannot keep to core 60000" in client.text(f"{X}RealTime-Mon")
    assert "cannot keep to core 60000" in ioc.log.read_text()
    listing = subprocess.check_output(["ps", "-Lo", "rtprio=", "-p", str(ioc.pid)], text=True)
    assert "60" in listing.split() or "priority" in client.text(f"{X}RealTime-Mon")

    client.close_loop(X)
    wait_for(lambda: true_rms(client) < 0.005)
    wait_for(lambda: 0 < client.get(f"{X}AnswerMedian-Mon") <= client.get(f"{X}AnswerMax-Mon"))
    client.put(f"{X}Bandwidth-SP", 15)
    client.put("RING:X:JumpBpm-SP", 7)
    client.wait_for_text(f"{X}Warning-Mon", "BPM 7 jumped")
    client.wait_for_text(f"{X}PostMortem-Mon", ".npz")
    client.wait_for_state(X, "Closed")
    assert true_rms(client) < 0.02

    lost, beats = client.get(f"{X}LostFrames-Mon"), client.get(f"{X}Heartbeat-Mon")
    client.put("RING:X:DropFrames-SP", 20)
    wait_for(lambda: client.get(f"{X}LostFrames-Mon") >= lost + 20)
    wait_for(lambda: client.get(f"{X}Heartbeat-Mon") > beats)


@pytest.mark.long
def test_an_ioc_that_was_stopped_blames_itself_and_steers_on_no_old_frame(
    start_ring, programs, client
):
    ioc = programs.ioc(start_ring())
    client.close_loop(X)
    wait_for(lambda: true_rms(client) < 0.005)
    stalls.reset(client)  # Only the first fault is latched.
    ioc.send_signal(signal.SIGSTOP)
    client.put("RING:X:OrbitStep-SP", 0.05)
    client.frames_pass(1000)
    worst = true_rms(client)
    ioc.send_signal(signal.SIGCONT)
    client.wait_for_text(f"{X}Fault-Mon", "the IOC itself stood still")
    wait_for(lambda: true_rms(client) < worst / 10)
    wait_for(lambda: client.get(f"{X}LateFrames-Mon") > 500)


@pytest.mark.long
def test_the_check_reads_datagrams_and_libera_frames_close_the_loop(
    start_ring, programs, client, cli
):
    config = start_ring("--frame-format=libera", keys='frame_format = "libera"')
    status, out, _ = cli("config", "check", config, "--seconds", 0.5)
    assert (status, "add setpoint_pv" in out, "88 BPMs are read from" in out) == (1, True, True)
    config.write_text(
        config.read_text().replace("prefix =", 'setpoint_pv = "RING:X:Kick-SP"\nprefix =')
    )
    programs.ioc(config)
    client.close_loop(X)
    wait_for(lambda: true_rms(client) < 0.005)


@pytest.mark.long
def test_the_response_is_measured_over_datagrams(start_ring, programs, client):
    programs.ioc(start_ring("--drift-mm=0"))
    client.wait_for_text(f"{X}Status-Mon", "ready")
    client.put(f"{X}MeasureFrames-SP", 20)
    stalls.measure(client, 120)
    measured, true = load_response(client.text(f"{X}MeasureFile-Mon")), embedded_response("x")
    assert np.linalg.norm(measured.matrix - true.matrix) < 0.05 * np.linalg.norm(true.matrix)
    assert not client.get(f"{X}Kick-Mon").any()


@pytest.mark.long
def test_the_demo_runs_the_papers_loop(start):
    demo = start("demo", "--10khz", "--seconds", 2, "--port", loopback.IOC_PORT, "--json")
    for plane in json.load(demo.stdout).values():
        assert plane["rms_closed"] < plane["rms_open"] / 20
