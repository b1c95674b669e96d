"""From a capture to a shaped loop and back, on the real IOCs."""

from pathlib import Path

import numpy as np
import pytest
import stalls

from harness import X, wait_for


@pytest.mark.long
def test_a_shaped_loop_outlasts_a_lost_bpm_and_a_restart_but_not_a_new_bandwidth(
    start_closed, programs, client
):
    def captured():
        """A hold splits a capture, and may leave too few frames in a row."""
        client.put(f"{X}Capture-Cmd", 1)
        assert "a capture is running" in client.refusal(X, "Capture-Cmd", 1)
        wait_for(lambda: client.text(f"{X}CaptureState-Sts") != "Running")
        if "now shapes" in (message := client.text(f"{X}CaptureMessage-Mon")):
            return True
        assert stalls.is_latched(client), message
        stalls.reset(client)
        return False

    iocs = start_closed(ring=("--drift-mm=0.002",))
    assert "there is no capture" in client.refusal(X, "TuneFor-Sel", "Capture")
    client.put(f"{X}CaptureSeconds-SP", 5)
    wait_for(captured)
    assert Path(client.text(f"{X}CaptureFile-Mon")).is_file()

    client.put(f"{X}Tune-Cmd", 1)
    wait_for(lambda: client.text(f"{X}TuneState-Sts") != "Running", 180)
    assert client.text(f"{X}TuneState-Sts") == "Ready", client.text(f"{X}TuneMessage-Mon")
    predicted = client.get(f"{X}CandMotion-Mon")
    assert predicted < 0.8 * client.get(f"{X}DesignMotion-Mon")
    client.put(f"{X}Apply-Cmd", 1)
    assert client.get(f"{X}DesignMotion-Mon") == predicted

    client.send(f"{X}BpmEnable7-Sel", 0)
    wait_for(lambda: not client.get(f"{X}BpmEnable-RB")[7], 180)
    client.wait_for_text(f"{X}Change-Sts", "In force")
    assert "shaped" in client.text(f"{X}DesignShape-Mon")
    assert client.text(f"{X}Fault-Mon") == ""
    bandwidth = client.get(f"{X}Bandwidth-RB")

    client.close(X)
    iocs.ioc.terminate()
    iocs.ioc.wait()
    programs.ioc(iocs.config)
    assert client.get(f"{X}Bandwidth-SP") == client.get(f"{X}Bandwidth-RB") == bandwidth
    client.put(f"{X}Bandwidth-SP", bandwidth)
    assert "shaped" in client.text(f"{X}DesignShape-Mon")
    client.put(f"{X}Bandwidth-SP", 8)
    assert client.text(f"{X}DesignShape-Mon") == "plain"
    assert wait_for(lambda: np.nan_to_num(client.get(f"{X}DesignMotion-Mon"))) > predicted
