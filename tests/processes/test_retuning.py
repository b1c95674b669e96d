"""Retuning, live changes and single steps, on the real IOCs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import stalls
from numpy.testing import assert_allclose, assert_array_equal
from programs import ended, on_both_servers

from harness import X, wait_for
from ioc.client import Feedback, RefusedError


@pytest.fixture(autouse=True)
def ioc(start_closed):
    return start_closed().ioc


def tune(client, method):
    """Call it while tuning is held, or the tuning could be over too soon."""
    client.put(f"{X}TuneMethod-Sel", method)
    client.put(f"{X}Tune-Cmd", 1)
    assert client.text(f"{X}TuneState-Sts") == "Running"


def wait_until_ready(client):
    client.wait_for_text(f"{X}TuneState-Sts", "Ready", seconds=120)


@pytest.fixture
def tuning_process(ioc, client):
    """Finds the IOC's child that has worked out the first figures, once it holds another order."""
    wait_for(lambda: client.get(f"{X}DesignMargin-Mon") > 0)
    (child,) = psutil.Process(ioc.pid).children()

    def holding_an_order():
        wait_for(lambda: any(one.mode == "a" and one.fd > 2 for one in child.open_files()))
        return child

    return holding_an_order


@on_both_servers
def test_a_candidate_is_shown_applied_with_no_bump_and_undone(programs, client):
    with programs.tuning_held():
        tune(client, "dense")
        assert "a tuning is running" in client.refusal(X, "Tune-Cmd", 1)
    wait_until_ready(client)
    figures = [client.get(f"{X}{whose}Coefficients-Mon") for whose in ("Design", "Cand")]
    assert figures == [968, 88 * 88]
    assert client.get(f"{X}CandLoss-Mon") == pytest.approx(0, abs=1e-6)
    assert client.get(f"{X}CandMargin-Mon") > 3

    sent = client.record("RING:X:Kick-SP")
    wait_for(lambda: len(sent) > 100)
    usual = np.abs(np.diff(sent[:100], axis=0)).max()
    for command, coefficients in (("Apply-Cmd", 88 * 88), ("Undo-Cmd", 968)):
        client.put(X + command, 1)
        assert client.get(f"{X}DesignCoefficients-Mon") == coefficients
        wait_for(lambda later=len(sent) + 30: len(sent) > later)  # noqa: B008
    assert np.abs(np.diff(sent[100:], axis=0)).max() < 3 * usual < np.abs(sent[0]).max() / 3
    assert "there is no candidate" in client.refusal(X, "Apply-Cmd", 1)


@pytest.mark.long
def test_a_candidate_for_old_settings_is_refused(programs, client):
    with programs.tuning_held():
        tune(client, "frobenius")
    wait_until_ready(client)
    client.put(f"{X}Bandwidth-SP", 8)
    assert "the settings have changed" in client.refusal(X, "Apply-Cmd", 1)
    assert client.severity(f"{X}TuneState-Sts") == 1
    assert client.get(f"{X}Bandwidth-RB") == 8


@pytest.mark.long
def test_a_cancel_ends_the_tuning_process(tuning_process, programs, client):
    with programs.tuning_held():
        tune(client, "bmi")
        process = tuning_process()
        client.put(f"{X}Cancel-Cmd", 1)
        assert client.text(f"{X}TuneState-Sts") == "Idle"
        wait_for(lambda: ended(process))


@pytest.mark.long
def test_a_tuning_process_that_dies_changes_nothing(tuning_process, programs, client):
    method = client.text(f"{X}DesignMethod-Mon")
    with programs.tuning_held():
        tune(client, "bmi")
        tuning_process().kill()
    client.wait_for_text(f"{X}TuneState-Sts", "Failed")
    assert client.text(f"{X}TuneMessage-Mon") == "the tuning process died, by signal 9"
    assert client.text(f"{X}DesignMethod-Mon") == method
    client.wait_for_state(X, "Closed")


@pytest.mark.long
def test_a_live_change_whose_process_dies_is_taken_back(tuning_process, programs, client):
    before = client.get(f"{X}Regularisation-RB")
    feedback = Feedback(X)
    with programs.tuning_held(), ThreadPoolExecutor() as threads:
        write = threads.submit(feedback.put, "Regularisation-SP", 0.3)
        process = tuning_process()
        assert not write.done()
        process.kill()
        with pytest.raises(RefusedError, match="taken back: the tuning process died"):
            write.result()
    feedback.disconnect()
    client.wait_for_text(f"{X}Message-Mon", "the change is taken back")
    client.wait_for_text(f"{X}Change-Sts", "In force")
    assert client.get(f"{X}Regularisation-SP") == client.get(f"{X}Regularisation-RB") == before


def test_live_changes_come_into_force_and_a_disabled_corrector_stays(programs, client):
    enabled = np.arange(88) != 5
    with programs.tuning_held():
        client.send(f"{X}Regularisation-SP", 0.01)
        client.send(f"{X}CorrEnable-SP", enabled.astype(int))
        assert client.text(f"{X}Change-Sts") == "Pending"
        assert client.get(f"{X}CorrEnable-RB").all()
    client.wait_for_text(f"{X}Change-Sts", "In force")
    assert_array_equal(client.get(f"{X}CorrEnable-RB"), enabled)
    assert client.text(f"{X}CorrEnable5-Sel") == "Disabled"
    assert client.get(f"{X}Regularisation-RB") == 0.01

    client.frames_pass(2)  # The old design's last write may be on its way.
    before = client.get("RING:X:Kick-SP")
    client.put("RING:X:OrbitStep-SP", 0.1)
    wait_for(lambda: np.abs(client.get("RING:X:Kick-SP") - before).max() > 0.005)
    assert client.get("RING:X:Kick-SP")[5] == before[5] != 0
    client.put(f"{X}Undo-Cmd", 1)
    assert client.get(f"{X}CorrEnable-RB").all()


def test_one_correction_is_previewed_and_applied(client):
    assert "open it first" in client.refusal(X, "Preview-Cmd", 1)
    client.put(f"{X}LoopState-Sel", "Open")
    client.put(f"{X}Kick-SP", np.zeros(88))
    client.frames_pass(30)
    assert "no preview" in stalls.refusal(client, "Step-Cmd", 1)
    client.put(f"{X}StepFraction-SP", 0.5)
    stalls.command(client, "Preview-Cmd")
    before, change = client.get(f"{X}OrbitRms-Mon"), client.get(f"{X}StepKick-Mon")
    expected = client.get(f"{X}StepOrbit-Mon")
    assert client.get(f"{X}StepRms-Mon") == pytest.approx(before / 2, rel=0.1)
    assert not client.get("RING:X:Kick-SP").any()
    stalls.command(client, "Step-Cmd")
    assert_allclose(client.get("RING:X:Kick-SP"), change)
    client.frames_pass(30)
    assert np.std(client.get("RING:X:Frame-Mon")[1:] - expected) < before / 10


@pytest.mark.long
def test_closing_waits_for_a_corrector_that_is_being_disabled(programs, client):
    client.put(f"{X}LoopState-Sel", "Open")
    client.put(f"{X}Kick-SP", np.zeros(88))
    with programs.tuning_held():
        client.send(f"{X}CorrEnable7-Sel", 0)
        client.send(f"{X}Bandwidth-SP", 9)
        client.pv(f"{X}LoopState-Sel").put("Closed")
        client.wait_for_text(f"{X}Message-Mon", "closing waits for the change of devices")
        assert not client.get("RING:X:Kick-SP").any()
    client.close_loop(X)
    wait_for(lambda: client.get("RING:X:Kick-SP").any())
    client.frames_pass(20)
    assert np.flatnonzero(client.get("RING:X:Kick-SP") == 0).tolist() == [7]
    wait_for(lambda: client.get(f"{X}Bandwidth-RB") == 9)
