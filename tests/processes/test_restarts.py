"""Either IOC ended, frozen and restarted, and what is kept over a restart."""

import signal
from dataclasses import replace

import numpy as np
import psutil
import pytest
import stalls
from numpy.testing import assert_array_equal
from programs import ended, on_both_servers

from harness import X, Y, wait_for


@pytest.mark.long
@on_both_servers
def test_a_frozen_ring_holds_the_loop_and_then_trips_it(start_closed, client):
    iocs = start_closed(hold_seconds=2)
    ring, ioc = iocs.ring, iocs.ioc
    states = client.record(f"{X}LoopState-Sts")
    stalls.stop_frames(
        client, lambda: ring.send_signal(signal.SIGSTOP), lambda: ring.send_signal(signal.SIGCONT)
    )
    wait_for(lambda: states[-1] == 3)
    assert states[-2] == 2
    assert "frames have stopped" in client.text(f"{X}Fault-Mon")
    assert (client.severity(f"{X}LoopState-Sts"), client.severity(f"{X}Orbit-Mon")) == (2, 3)
    assert client.text(f"{X}LoopState-Sts.SEVR") == "MAJOR"
    assert "does not confirm the kicks" in client.refusal(X, "Kick-SP", np.full(88, 0.001))
    ring.send_signal(signal.SIGCONT)
    client.put(f"{X}Reset-Cmd", 1)
    assert (client.text(f"{X}Fault-Mon"), client.severity(f"{X}LoopState-Sts")) == ("", 0)
    client.close_loop(X)

    ring.send_signal(signal.SIGSTOP)
    ioc.terminate()
    assert ioc.wait(10) == 0


@pytest.mark.long
def test_a_restarted_ring_gets_no_old_kicks(start_closed, programs, client):
    start_closed().ring.kill()
    client.wait_for_state(X, "Tripped")
    assert "is not connected" in client.text(f"{X}Fault-Mon")
    assert "RING:X:Kick-SP is not connected" in client.refusal(X, "Kick-SP", np.zeros(88))
    client.close()
    programs.ring()
    wait_for(lambda: client.get(f"{X}Rate-Mon") > 0)
    assert client.text(f"{X}LoopState-Sts") == "Tripped"
    assert not client.get("RING:X:Kick-SP").any()
    client.put(f"{X}Reset-Cmd", 1)
    client.close_loop(X)
    client.wait_until_corrected()


@pytest.mark.long
def test_a_feedback_that_was_frozen_for_long_does_not_steer_again(start_closed, client):
    ioc = start_closed(hold_seconds=2).ioc
    ioc.send_signal(signal.SIGSTOP)
    client.frames_pass(20)
    held = client.get("RING:X:Kick-SP")
    client.put("RING:X:OrbitStep-SP", 0.5)
    client.frames_pass(500)
    ioc.send_signal(signal.SIGCONT)
    client.wait_for_state(X, "Tripped")
    assert np.abs(client.get("RING:X:Kick-SP") - held).max() < np.abs(held).max() / 10


@pytest.mark.parametrize(
    ("server", "stop"),
    [("caproto", "SIGKILL"), pytest.param("softioc", "SIGTERM", marks=pytest.mark.long)],
)
def test_a_restarted_feedback_has_its_settings_and_moves_nothing(
    start_closed, programs, client, stop
):
    settings = {
        "RefOrbit-SP": 0.01 * np.sin(np.arange(88)),
        "KickLimit-SP": 1.5,
        "TuneMethod-Sel": 2,
        "Bandwidth-SP": 7,
        "BpmEnable-SP": (np.arange(88) != 9).astype(int),
    }
    iocs = start_closed()
    journal = iocs.config.with_name("feedback-state") / "x-journal.txt"
    wait_for(lambda: journal.exists() and "Closed: " in journal.read_text())  # It lags the events.
    with programs.tuning_held():
        for name, value in settings.items():
            client.send(X + name, value)
        client.put(f"{X}StepFraction-SP", client.get(f"{X}StepFraction-SP"))  # It waits for a save.
        assert client.text(f"{X}Change-Sts") == "Pending"
        workers = psutil.Process(iocs.ioc.pid).children()
        iocs.ioc.send_signal(signal.Signals[stop])
        assert iocs.ioc.wait(10) == (0 if stop == "SIGTERM" else -signal.SIGKILL)
    wait_for(lambda: all(map(ended, workers)))
    # The second time, the change is no longer pending but in a saved design.
    for _ in range(2 if stop == "SIGTERM" else 1):
        client.frames_pass(5)
        client.close()
        sent = client.record("RING:X:Kick-SP")
        ioc = programs.ioc(iocs.config)
        assert client.text(f"{X}LoopState-Sts") == "Open"
        assert "Closed: the beam moves by up to" in client.text(f"{X}Events-Mon")
        for name, value in settings.items():
            assert_array_equal(client.get(X + name), value)
        wait_for(lambda: np.array_equal(client.get(f"{X}BpmEnable-RB"), settings["BpmEnable-SP"]))
        client.wait_for_text(f"{X}Change-Sts", "In force")
        client.wait_for_text(f"{X}Status-Mon", "ready")  # It may serve before it has the ring.
        assert_array_equal(client.get(f"{X}Kick-Mon"), sent[0])
        ioc.terminate()
        assert ioc.wait(10) == 0
        assert sent[0].any()
        assert len(sent) == 1


@pytest.mark.long
def test_a_state_folder_serves_one_ioc_and_damage_to_it_is_named(programs, configure, client):
    def refusal():
        second = programs.start("ioc", config)
        assert second.wait(60) == 2
        return second.log.read_text()

    first = programs.ioc(config := configure())
    client.put(f"{X}KickLimit-SP", 1.5)
    assert "another IOC is running" in refusal()
    first.terminate()
    first.wait(10)
    saved = config.with_name("feedback-state") / "x-settings.json"
    saved.write_text(damaged := saved.read_text()[:200])
    assert "x-settings.json" in (line := refusal())
    assert "--fresh" in line
    client.close()
    programs.ioc(config, "--fresh")
    assert client.get(f"{X}KickLimit-RB") != 1.5
    assert [path.read_text() for path in saved.parent.glob("x-settings-until-*")] == [damaged]


@pytest.mark.long
def test_a_read_only_ioc_shows_a_correction_and_never_writes(programs, configure, client):
    programs.ring()
    sent = client.record("RING:X:Kick-SP")
    programs.ioc(configure(), "--read-only")
    wait_for(lambda: client.get(f"{X}StepRms-Mon") < client.get(f"{X}OrbitRms-Mon") / 5)
    client.wait_for_text(f"{X}Status-Mon", "read-only")
    writes = {"LoopState-Sel": 1, "Kick-SP": np.full(88, 0.01), "Step-Cmd": 1, "Measure-Cmd": 1}
    for name, value in writes.items():
        assert "read-only" in stalls.refusal(client, name, value)
    client.frames_pass(20)
    assert len(sent) == 1


@pytest.mark.long
@pytest.mark.parametrize("server", ["softioc"])  # The test of a whole shift runs on caproto.
def test_both_planes_change_mode_together_and_a_restart_raises_an_alarm(
    programs, configure, client, designs
):
    config = configure(designs)
    for plane, design in designs.items():
        slower = design.replacing(loop=replace(design.loop, bandwidth_hz=4))
        slower.save(config.with_name(f"{plane}4.npz"))
    config.write_text(config.read_text() + "[modes.slow]\nx = 'x4.npz'\ny = 'y4.npz'\n")
    programs.ring()
    ioc = programs.ioc(config)
    client.close_loop(Y)
    assert "SYMFB:Y: the loop is closed" in client.refusal(X, "Mode-Sel", "slow")
    assert client.get(f"{X}Bandwidth-RB") == 10
    client.put(f"{Y}LoopState-Sel", "Open")
    client.put(f"{X}Mode-Sel", "slow")
    client.close_loop(X)
    ioc.terminate()
    assert ioc.wait(10) == 0
    client.close()
    programs.ioc(config)
    for prefix, alarm in ((X, 2), (Y, 0)):
        assert (client.text(f"{prefix}Mode-Sts"), client.get(f"{prefix}Bandwidth-RB")) == (
            "slow",
            4,
        )
        assert client.text(f"{prefix}LoopState-Sts") == "Open"
        assert client.severity(f"{prefix}LoopState-Sts") == alarm
    client.put(f"{X}LoopState-Sel", "Open")
    assert client.severity(f"{X}LoopState-Sts") == 0
