"""Faults that the real IOC rides through, judged by the simulated ring's true beam."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from harness import X, wait_for

MINOR, MAJOR = 1, 2


def out(client, side):
    return np.flatnonzero(client.get(f"{X}{side}Enable-RB") == 0).tolist()


@pytest.mark.long
def test_a_bpm_that_jumps_stays_out_until_an_operator_says_so(start_closed, programs, client):
    iocs = start_closed()
    wait_for(lambda: client.get("RING:X:BeamPeak-Mon") < 0.008)
    peaks = client.record("RING:X:BeamPeak-Mon")
    client.put("RING:X:JumpBpm-SP", 7)
    wait_for(lambda: out(client, "Bpm") == [7])
    client.wait_for_state(X, "Closed")
    assert max(peaks) < 0.02
    assert "BPM 7 jumped" in client.text(f"{X}Warning-Mon")
    assert client.severity(f"{X}Warning-Mon") == MINOR
    assert "BPM 7 is still" in client.refusal(X, "BpmEnable7-Sel", "Enabled")

    client.put("RING:X:JumpBpm-SP", -1)
    client.wait_for_text(f"{X}Saved-Mon", "saved")
    iocs.ioc.terminate()
    assert iocs.ioc.wait(20) == 0
    programs.ioc(iocs.config)
    client.wait_for_text(f"{X}Status-Mon", "ready")
    assert (out(client, "Bpm"), client.get(f"{X}BpmFault-Mon")[7]) == ([7], 1)
    client.close_loop(X)
    client.put(f"{X}BpmEnable7-Sel", "Enabled")
    assert (out(client, "Bpm"), client.get(f"{X}BpmFault-Mon").any()) == ([], False)


@pytest.mark.long
def test_a_corrector_that_stops_following_is_taken_out(start_closed, client):
    start_closed(follow_seconds=1)
    client.put("RING:X:StuckCorr-SP", 5)
    client.put("RING:X:OrbitStep-SP", 1.0)
    wait_for(lambda: out(client, "Corr") == [5])
    client.wait_for_state(X, "Closed")
    assert "corrector 5 does not follow" in client.text(f"{X}Warning-Mon")


@pytest.mark.long
def test_correctors_at_a_limit_are_named_and_made_up_for(start_closed, client):
    start_closed(ring=["--drift-mm=0"], saturation_seconds=1)
    kicks = np.abs(client.get(f"{X}Kick-Mon"))
    client.put(f"{X}KickLimit-SP", 0.8 * kicks.max())
    client.wait_for_text(f"{X}Warning-Mon", f"corrector {kicks.argmax()}")
    client.frames_pass(400)
    client.wait_for_state(X, "Closed")
    assert client.get(f"{X}CorrLimit-Mon")[kicks.argmax()]
    assert client.get("RING:X:Beam-Mon").std() < 0.01


@pytest.mark.long
def test_after_a_late_beam_loss_the_refill_finds_a_good_orbit(start_closed, client):
    start_closed()
    client.frames_pass(200)
    client.put("RING:CurrentDelay-SP", 0.7)
    client.put("RING:BeamLoss-Cmd", 1)
    wait_for(lambda: client.get("RING:Current-Mon") == 0)
    client.wait_for_state(X, "Tripped")
    client.put("RING:ClearFaults-Cmd", 1)
    client.frames_pass(60)
    wait_for(lambda: client.get("RING:X:Beam-Mon").std() < 0.02)  # The kicks may be on their way.

    client.put(f"{X}GoBack-Cmd", 1)
    wait_for(lambda: not client.get("RING:X:Kick-SP").any())
    assert_array_equal(client.get(f"{X}KickBefore-Mon"), 0)


@pytest.mark.long
def test_with_no_state_folder_a_bpm_can_still_be_disabled(start_closed, client):
    folder = start_closed().config.with_name("feedback-state")
    folder.rename(folder.with_name("gone"))  # In one step, since the IOC may be writing in it.
    folder.write_text("Nothing can be written below a file.")
    client.put(f"{X}BpmEnable3-Sel", "Disabled")
    client.put("RING:X:NanBpm-SP", 7)
    wait_for(lambda: out(client, "Bpm") == [3, 7])
    client.wait_for_state(X, "Closed")
    assert client.severity(f"{X}Saved-Mon") == MAJOR
    folder.unlink()
    folder.mkdir()
    wait_for(lambda: client.text(f"{X}Saved-Mon") == "saved")


@pytest.mark.long
def test_post_mortems_are_pruned_to_the_stated_size(configure, programs, client):
    config = configure()
    config.write_text(f"post_mortem_mb = 3\n{config.read_text()}")
    (folder := config.with_name("feedback-state")).mkdir()
    for day in range(1, 6):
        (folder / f"x-trip-2020010{day}T000000.npz").write_bytes(bytes(10**6))
    programs.ring()
    programs.ioc(config)
    client.wait_for_text(f"{X}Status-Mon", "ready")
    client.close_loop(X)
    client.put("RING:BeamLoss-Cmd", 1)
    client.wait_for_text(f"{X}PostMortem-Mon", "x-trip-")
    assert 2e6 < sum(path.stat().st_size for path in folder.glob("x-trip-*")) <= 3e6
