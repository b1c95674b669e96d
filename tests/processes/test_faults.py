"""Each fault that the simulated ring can make, against the real feedback IOC."""

import json
import re
import signal
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
import stalls
from numpy.testing import assert_array_equal

from harness import X, Y, wait_for

MINOR, MAJOR, INVALID = 1, 2, 3
CLOSED, HELD = 1, 2
BPM_FAULTS = [
    ("Dead", "is dead", "BPM_DEAD"),
    ("Stuck", "is stuck", "BPM_STUCK"),
    ("Nan", "is invalid", "BPM_INVALID"),
]
NONE_OUT = {"max_bpm_faults": 0, "max_corrector_faults": 0, "go_back": "false"}
MANUAL = (Path(__file__).parents[2] / "docs/reference/pvs.md").read_text()
CODES = {name: int(code) for code, name in re.findall(r"^\| (\d+) \| `(\w+)`", MANUAL, re.M)}


def wait_for_codes(client, status, fault):
    """By their names in the manual. None stands for 0."""
    wanted = [CODES[name] if name else 0 for name in (status, fault)]
    wait_for(lambda: [client.get(f"{X}{pv}Code-Mon") for pv in ("Status", "Fault")] == wanted)


def assert_trips(client, cause, *codes):
    """The cause is latched with alarms, the magnets stay, and closing needs a reset."""
    client.wait_for_state(X, "Tripped")
    fault = client.text(f"{X}Fault-Mon")
    assert cause in fault
    assert client.get(f"{X}FaultCode-Mon") in [CODES[name] for name in codes]
    assert client.get(f"{X}StatusCode-Mon") == CODES["NOT_RESET"]
    assert client.severity(f"{X}Fault-Mon") == client.severity(f"{X}LoopState-Sts") == MAJOR
    assert client.text(f"{X}LoopState-Sel") == "Open"
    client.put("RING:ClearFaults-Cmd", 1)
    client.frames_pass(60)  # It may go back to the last good kicks first.
    assert "Reset-Cmd" in client.refusal(X, "LoopState-Sel", "Closed")  # This waits for a move.
    held = client.get("RING:X:Kick-SP")
    assert np.abs(held).max() <= client.get(f"{X}KickLimit-SP.DRVH")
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


def test_the_status_and_the_first_fault_have_the_manuals_codes(start_closed, client):
    start_closed(**NONE_OUT)
    stalls.reset(client)
    wait_for_codes(client, None, None)
    client.put("RING:X:NanBpm-SP", 7)
    wait_for_codes(client, "BPM_INVALID", "BPM_INVALID")
    client.put("RING:ClearFaults-Cmd", 1)
    wait_for_codes(client, None, "BPM_INVALID")
    stalls.stop_frames(client)
    wait_for_codes(client, "FRAMES_STOPPED", "BPM_INVALID")
    client.put("RING:BeamLoss-Cmd", 1)
    wait_for_codes(client, "NOT_RESET", "NO_BEAM")
    client.put("RING:X:DropFrames-SP", 0)
    client.put(f"{X}Reset-Cmd", 1)
    wait_for_codes(client, "NO_BEAM", None)
    client.put("RING:ClearFaults-Cmd", 1)
    wait_for_codes(client, None, None)


def test_a_faulty_bpm_holds_the_loop_until_it_is_mended(start_closed, client):
    start_closed(**NONE_OUT)
    for fault, cause, code in BPM_FAULTS:
        stalls.reset(client)
        client.put(f"RING:X:{fault}Bpm-SP", 7)
        client.wait_for_text(f"{X}Status-Mon", f"Held: BPM 7 {cause}")
        wait_for_codes(client, code, code)
        client.wait_for_state(X, "Held")
        assert client.severity(f"{X}LoopState-Sts") == MINOR
        assert np.flatnonzero(client.get(f"{X}BpmFault-Mon")).tolist() == [7]
        assert client.severity(f"{X}BpmEnable7-Sel") == MAJOR
        assert client.severity(f"{X}Orbit-Mon") == INVALID
        client.put("RING:ClearFaults-Cmd", 1)
        client.wait_for_state(X, "Closed")
        client.frames_pass(50)  # A BPM is only known to stick once it has shown its noise.


@pytest.mark.parametrize(
    ("fault", "cause", "code"),
    [BPM_FAULTS[0], *(pytest.param(*one, marks=pytest.mark.long) for one in BPM_FAULTS[1:])],
)
def test_a_bpm_that_stays_faulty_trips_the_loop(start_closed, client, fault, cause, code):
    start_closed(hold_seconds=1, **NONE_OUT)
    client.put(f"RING:X:{fault}Bpm-SP", 7)
    record = assert_trips(client, cause, code)
    # A frame can come between the trip and its recording.
    states = [state for state, _ in groupby(record["state"]) if state != "Tripped"]
    assert states[-2:] == ["Closed", "Held"]
    assert_array_equal(record["orbit"][-1, 7], record["orbit"][-2, 7])
    assert_array_equal(record["kicks"][-1], client.get("RING:X:Kick-SP"))


@pytest.mark.long
def test_the_loop_runs_on_without_a_dead_bpm_and_will_not_take_it_back(start_closed, client):
    start_closed(**NONE_OUT)
    client.put("RING:X:NanBpm-SP", 7)
    client.wait_for_state(X, "Held")
    client.put(f"{X}BpmEnable7-Sel", "Disabled")
    client.wait_for_state(X, "Closed")
    client.put("RING:X:OrbitStep-SP", 0.1)
    client.frames_pass(40)
    client.wait_until_corrected()
    assert "BPM 7" in client.refusal(X, "BpmEnable7-Sel", "Enabled")
    client.put("RING:ClearFaults-Cmd", 1)
    wait_for(lambda: not client.get(f"{X}BpmFault-Mon").any())
    client.put(f"{X}Undo-Cmd", 1)
    assert client.get(f"{X}BpmEnable-RB").all()


@pytest.mark.long
def test_dropped_frames_are_counted_and_a_gap_holds_the_loop(start_closed, client):
    start_closed()
    states = client.record(f"{X}LoopState-Sts")
    stalls.stop_frames(client)
    client.wait_for_state(X, "Held")
    missed = client.get(f"{X}Missed-Mon")
    client.put("RING:X:DropFrames-SP", 120)
    client.wait_for_state(X, "Closed")
    wait_for(lambda: HELD in states and states[-1] == CLOSED)
    assert client.get(f"{X}Missed-Mon") >= missed + 120
    assert client.severity(f"{X}Fault-Mon") == MINOR
    assert client.text(f"{X}Fault-Mon") == "the frames have stopped"


@pytest.mark.long
def test_a_long_gap_trips_only_its_own_plane(start_closed, designs, client):
    start_closed(designs, hold_seconds=2)
    client.close_loop(Y)
    stalls.stop_frames(client)
    assert_trips(client, "the frames have stopped", "FRAMES_STOPPED")
    client.wait_for_state(Y, "Closed")


@pytest.mark.long
def test_a_corrector_that_does_not_follow_trips_the_loop(start_closed, client):
    start_closed(follow_seconds=1, **NONE_OUT)
    client.put("RING:X:StuckCorr-SP", 5)
    client.put("RING:X:OrbitStep-SP", 1.0)
    assert_trips(client, "corrector 5", "NOT_FOLLOWING")


def test_a_beam_loss_trips_the_loop_before_it_steers_on_noise(start_closed, client):
    """The feedback is stopped, so that the lost current and the next frames reach it together."""
    iocs = start_closed()
    iocs.ioc.send_signal(signal.SIGSTOP)
    before = client.get("RING:X:Kick-SP")
    client.put("RING:BeamLoss-Cmd", 1)
    client.frames_pass(2)
    iocs.ioc.send_signal(signal.SIGCONT)
    assert_trips(client, "the beam current is 0", "NO_BEAM")
    assert np.abs(client.get("RING:X:Kick-SP") - before).max() < np.abs(before).max() / 10


@pytest.mark.long
@pytest.mark.parametrize(("name", "size"), [("OrbitStep-SP", 0.5), ("OpticsDrift-SP", 1.0)])
def test_a_disturbance_is_corrected_and_is_no_fault(start_closed, client, name, size):
    start_closed()
    before = client.get("RING:X:Kick-SP")
    client.put(f"RING:X:{name}", size)
    client.frames_pass(300)
    client.wait_until_corrected()
    client.wait_for_state(X, "Closed")
    assert np.abs(client.get("RING:X:Kick-SP") - before).max() > np.abs(before).max() / 1000


@pytest.mark.long
def test_a_reversed_corrector_is_named_and_the_loop_runs_on(start_closed, client):
    start_closed()
    client.put("RING:X:ReversedCorr-SP", 5)
    client.wait_for_text(f"{X}Warning-Mon", "corrector 5 acts in reverse")
    client.wait_for_state(X, "Closed")


@pytest.mark.long
def test_a_growing_orbit_trips_the_loop(start_closed, client):
    start_closed()
    client.put("RING:X:OpticsDrift-SP", 400.0)
    assert_trips(client, "the orbit is growing", "ORBIT_GROWING", "ORBIT_RAN_AWAY")


@pytest.mark.long
def test_lasting_saturation_trips_the_loop(start_closed, client):
    start_closed(saturation_seconds=3)
    limit = np.abs(client.get(f"{X}Kick-Mon")).max() / 100
    client.put(f"{X}KickLimit-SP", limit)
    record = assert_trips(client, "saturated at the kick limit", "KICK_SATURATION")
    assert np.abs(record["kicks"][-1]).max() == pytest.approx(limit)


@pytest.mark.long
def test_the_loop_does_not_fight_another_writer(start_closed, client):
    start_closed()
    client.put("RING:X:Kick-SP", np.full(88, 0.01))
    assert_trips(client, "did not send", "FOREIGN_SETPOINT")


@pytest.mark.long
def test_the_real_delay_is_measured_and_compared(start_iocs, client):
    def shows(delay, severity):
        """A late kick lengthens the delay, and what is shown may still be of the move before."""
        client.put(f"{X}Kick-SP", 0.05 * random.standard_normal(88))
        client.frames_pass(70)
        return (client.get(f"{X}Delay-Mon"), client.severity(f"{X}Delay-Mon")) == (delay, severity)

    start_iocs()
    random = np.random.default_rng(0)
    for extra, severity in ((3, MINOR), (12, MAJOR), (0, 0)):
        client.put("RING:X:ExtraDelay-SP", extra)
        wait_for(partial(shows, 1 + extra, severity))
        if severity == MAJOR:
            assert "unstable with it" in stalls.refusal(client, "LoopState-Sel", "Closed")
        if severity == MINOR:
            client.close_loop(X)
            client.put(f"{X}Bandwidth-SP", 50)
            assert "unstable with it" in client.text(f"{X}Message-Mon")
            assert client.get(f"{X}Bandwidth-RB") == 10
            client.put(f"{X}LoopState-Sel", "Open")
