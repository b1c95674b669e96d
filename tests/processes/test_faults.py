"""Each fault that the simulated ring can make, against the real feedback IOC."""

import json
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from harness import X, Y, wait_for

MINOR, MAJOR, INVALID = 1, 2, 3


@pytest.fixture(autouse=True)
def closed_on_a_sound_ring(shared_iocs, client):
    client.put(f"{X}LoopState-Sel", "Open")
    client.put("RING:ClearFaults-Cmd", 1)
    client.put(f"{X}Reset-Cmd", 1)
    client.put(f"{X}KickLimit-SP", client.get(f"{X}KickLimit-SP.DRVH"))
    client.put(f"{X}Kick-SP", np.zeros(88))
    client.frames_pass(20)
    client.close_loop(X)
    wait_until_corrected(client)
    client.put(f"{X}Reset-Cmd", 1)


def wait_until_corrected(client):
    wait_for(lambda: client.get(f"{X}OrbitRms-Mon") < 0.005)


def assert_trips(client, cause):
    """The cause is latched with alarms, the magnets stay, and closing needs a reset."""
    client.wait_for_state(X, "Tripped")
    fault = client.text(f"{X}Fault-Mon")
    assert cause in fault
    assert client.severity(f"{X}Fault-Mon") == client.severity(f"{X}LoopState-Sts") == MAJOR
    assert client.text(f"{X}LoopState-Sel") == "Open"
    held = client.get("RING:X:Kick-SP")
    assert np.abs(held).max() <= client.get(f"{X}KickLimit-SP.DRVH")
    client.put("RING:ClearFaults-Cmd", 1)
    client.frames_pass(30)
    assert "Reset-Cmd" in client.refusal(X, "LoopState-Sel", "Closed")
    assert client.text(f"{X}Fault-Mon") == fault
    assert_array_equal(client.get("RING:X:Kick-SP"), held)
    return post_mortem(client, fault)


def post_mortem(client, fault):
    def written():
        path = Path(client.text(f"{X}PostMortem-Mon"))
        if path.is_file():
            with np.load(path) as file:
                return json.loads(str(file["header"]))["fault"] == fault and dict(file)
        return None

    return wait_for(written)


@pytest.mark.parametrize(
    ("fault", "cause"), [("Dead", "is dead"), ("Stuck", "is stuck"), ("Nan", "is invalid")]
)
def test_a_faulty_bpm_holds_the_loop_and_then_trips_it(client, fault, cause):
    client.put(f"RING:X:{fault}Bpm-SP", 7)
    client.wait_for_text(f"{X}Status-Mon", "Held: BPM 7")
    assert client.severity(f"{X}LoopState-Sts") == MINOR
    assert np.flatnonzero(client.get(f"{X}BpmFault-Mon")).tolist() == [7]
    assert client.severity(f"{X}BpmEnable7-Sel") == MAJOR
    assert client.severity(f"{X}Orbit-Mon") == INVALID
    record = assert_trips(client, cause)
    assert [state for state, _ in groupby(record["state"])][-2:] == ["Closed", "Held"]
    assert_array_equal(record["orbit"][-1, 7], record["orbit"][-2, 7])
    assert_array_equal(record["kicks"][-1], client.get("RING:X:Kick-SP"))


def test_the_loop_runs_on_without_a_dead_bpm_and_will_not_take_it_back(client):
    client.put("RING:X:NanBpm-SP", 7)
    client.change(X, "BpmEnable7-Sel", "Disabled")
    client.put(f"{X}Reset-Cmd", 1)
    client.close_loop(X)
    client.put("RING:X:OrbitStep-SP", 0.1)
    client.frames_pass(40)
    wait_until_corrected(client)
    assert "BPM 7" in client.refusal(X, "BpmEnable7-Sel", "Enabled")
    client.put("RING:ClearFaults-Cmd", 1)
    wait_for(lambda: not client.get(f"{X}BpmFault-Mon").any())
    client.put(f"{X}Undo-Cmd", 1)
    assert client.get(f"{X}BpmEnable-RB").all()


def test_a_few_dropped_frames_are_counted_and_a_gap_holds_the_loop(client):
    missed, states = client.get(f"{X}Missed-Mon"), client.record(f"{X}LoopState-Sts")
    client.put("RING:X:DropFrames-SP", 120)
    wait_for(lambda: 2 in states and states[-1] == 1)
    assert client.get(f"{X}Missed-Mon") >= missed + 120
    assert client.severity(f"{X}Fault-Mon") == MINOR
    assert client.text(f"{X}Fault-Mon") == "the frames have stopped"


def test_a_long_gap_trips_only_its_own_plane(client):
    client.close_loop(Y)
    client.put("RING:X:DropFrames-SP", 10_000)
    assert_trips(client, "the frames have stopped")
    client.wait_for_state(Y, "Closed")
    client.put(f"{Y}LoopState-Sel", "Open")


def test_a_corrector_that_does_not_follow_trips_the_loop(client):
    client.put("RING:X:StuckCorr-SP", 5)
    client.put("RING:X:OrbitStep-SP", 1.0)
    assert_trips(client, "corrector 5")


def test_a_beam_loss_trips_the_loop_before_it_steers_on_noise(client):
    before = client.get("RING:X:Kick-SP")
    client.put("RING:BeamLoss-Cmd", 1)
    assert_trips(client, "the beam current is 0")
    assert np.abs(client.get("RING:X:Kick-SP") - before).max() < np.abs(before).max() / 10


@pytest.mark.parametrize(("name", "size"), [("OrbitStep-SP", 0.5), ("OpticsDrift-SP", 1.0)])
def test_a_disturbance_is_corrected_and_is_no_fault(client, name, size):
    before = client.get("RING:X:Kick-SP")
    client.put(f"RING:X:{name}", size)
    client.frames_pass(300)
    wait_until_corrected(client)
    client.wait_for_state(X, "Closed")
    assert np.abs(client.get("RING:X:Kick-SP") - before).max() > np.abs(before).max() / 1000


@pytest.mark.parametrize(("name", "size"), [("ReversedCorr-SP", 5), ("OpticsDrift-SP", 100.0)])
def test_a_growing_orbit_trips_the_loop(client, name, size):
    client.put(f"RING:X:{name}", size)
    assert_trips(client, "the orbit is growing")


def test_lasting_saturation_trips_the_loop(client):
    limit = np.abs(client.get(f"{X}Kick-Mon")).max() / 2
    client.put(f"{X}KickLimit-SP", limit)
    record = assert_trips(client, "saturated at the kick limit")
    assert np.abs(record["kicks"][-1]).max() == pytest.approx(limit)


def test_another_writer_trips_the_loop(client):
    client.put("RING:X:Kick-SP", np.full(88, 0.01))
    assert_trips(client, "did not send")


def test_the_real_delay_is_measured_and_compared(client):
    def shows(delay):
        client.put(f"{X}Kick-SP", 0.05 * random.standard_normal(88))
        client.frames_pass(70)
        return client.get(f"{X}Delay-Mon") == delay

    random = np.random.default_rng(0)
    client.put(f"{X}LoopState-Sel", "Open")
    for extra, severity in ((3, MINOR), (12, MAJOR), (0, 0)):
        client.put("RING:X:ExtraDelay-SP", extra)
        wait_for(lambda extra=extra: shows(1 + extra))
        assert client.severity(f"{X}Delay-Mon") == severity
        if severity == MAJOR:
            assert "unstable with it" in client.refusal(X, "LoopState-Sel", "Closed")
        if severity == MINOR:
            client.close_loop(X)
            client.change(X, "Bandwidth-SP", 50)
            assert "unstable with it" in client.text(f"{X}Message-Mon")
            assert client.get(f"{X}Bandwidth-RB") == 10
            client.put(f"{X}LoopState-Sel", "Open")
