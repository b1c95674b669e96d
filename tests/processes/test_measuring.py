"""Measuring the response matrix over Channel Access, on a ring that differs from its design."""

from dataclasses import replace

import numpy as np
import pytest
import stalls
from numpy.testing import assert_allclose, assert_array_equal
from programs import on_both_servers

import oracles
import tuning
from harness import LOOP, X, wait_for
from rings import hidden_resonance
from symfb import Design, Response, load_response

START = np.linspace(-0.02, 0.02, 6)


@pytest.fixture
def truth():
    return np.linalg.qr(np.random.default_rng(3).standard_normal((8, 6)))[0] * 5


@pytest.fixture
def iocs(tmp_path, truth, start_iocs, client):
    np.save(tmp_path / "truth.npy", truth)
    assumed = Response(truth * np.linspace(0.8, 1.2, 6), plane="x")
    ring = "--matrix", tmp_path / "truth.npy", "--drift-mm", 0
    iocs = start_iocs({"x": tuning.tune(assumed, loop=LOOP)}, ring)
    client.put(f"{X}Kick-SP", START)
    return iocs


def kick_and_stay(client):
    client.put(f"{X}MeasureFrames-SP", 1000)
    stalls.command(client, "Measure-Cmd")
    assert client.text(f"{X}MeasureState-Sts") == "Running", client.text(f"{X}Message-Mon")
    wait_for(lambda: not np.array_equal(client.get("RING:X:Kick-SP"), START))
    assert "being measured" in client.refusal(X, "LoopState-Sel", "Closed")


def test_the_measured_matrix_is_the_rings_and_can_be_tuned(iocs, truth, client, cli, tmp_path):
    progress = client.record(f"{X}MeasureProgress-Mon")
    client.put(f"{X}MeasureKick-SP", 0.2)
    client.put(f"{X}MeasureFrames-SP", 5)
    stalls.measure(client)
    assert_array_equal(client.get("RING:X:Kick-SP"), START)
    wait_for(lambda: any(0 < percent < 100 for percent in progress))
    assert 10 < client.get(f"{X}MeasureChange-Mon") < 17
    file = client.text(f"{X}MeasureFile-Mon")
    assert_allclose(load_response(file).matrix, truth, atol=0.03)
    noise = cli.json("tune", file, "-o", tmp_path / "again.npz")["matrix_noise"]
    assert 0 < noise < 0.03
    percent = 100 * noise / np.sqrt(np.mean(truth**2))
    assert client.get(f"{X}MeasureNoise-Mon") == pytest.approx(percent, rel=0.05)

    client.put(f"{X}TuneSource-Sel", "Measured")
    client.put(f"{X}Tune-Cmd", 1)
    client.wait_for_text(f"{X}TuneState-Sts", "Ready")
    assert 0 < client.get(f"{X}CandNoise-Mon") < 1.05 * percent
    client.put(f"{X}Apply-Cmd", 1)
    assert client.get(f"{X}MeasureChange-Mon") == 0
    (saved,) = tmp_path.glob("feedback-state/x-design-*.npz")
    assert_allclose(Design.load(saved).response.matrix, truth, atol=0.03)
    assert Design.load(saved).response.noise <= noise


@pytest.mark.long
def test_the_loop_stays_closed_from_measuring_to_verifying(iocs, truth, client):
    client.close_loop(X)
    client.wait_until_corrected()
    states = client.record(f"{X}LoopState-Sts")
    client.put(f"{X}MeasureMotion-SP", 5)
    client.put(f"{X}MeasureSeconds-SP", 2)

    def measured_peak():
        stalls.command(client, "Measure-Cmd")
        wait_for(lambda: client.text(f"{X}MeasureState-Sts") != "Running")
        assert client.text(f"{X}MeasureState-Sts") == "Ready", client.text(f"{X}MeasureMessage-Mon")
        return client.get(f"{X}MeasurePeak-Mon")

    measured_peak()
    assert_allclose(load_response(client.text(f"{X}MeasureFile-Mon")).matrix, truth, atol=0.3)
    client.put(f"{X}TuneSource-Sel", "Measured")
    client.put(f"{X}Tune-Cmd", 1)
    client.wait_for_text(f"{X}TuneState-Sts", "Ready")
    client.put(f"{X}Apply-Cmd", 1)
    assert measured_peak() == pytest.approx(client.get(f"{X}MeasurePredictedPeak-Mon"), abs=1)
    client.wait_for_text(f"{X}MeasurePage-Mon", ".html")
    client.put(f"{X}FeedForward-SP", START / 10)
    assert_allclose(client.get(f"{X}FeedForward-SP"), START / 10)
    assert len(states) == 1


@pytest.mark.long
def test_live_changes_keep_the_rings_that_a_design_is_meant_for(
    truth, start_iocs, client, tmp_path
):
    weak = truth * [1, 1, 1, 1, 1, 1e-2] @ np.linalg.qr(truth[:6])[0]
    reversed_mode = truth * [1, 1, 1, 1, 1, -1e-5] @ np.linalg.qr(truth[:6])[0]
    response = Response(weak, plane="x", noise=1e-4)
    np.save(tmp_path / "ring.npy", weak)
    design = tuning.tune(response, loop=LOOP, also=reversed_mode)
    start_iocs({"x": design}, ("--matrix", tmp_path / "ring.npy"))
    client.put(f"{X}BpmEnable3-Sel", "Disabled")
    client.put(f"{X}Bandwidth-SP", 8)
    wait_for(lambda: client.get(f"{X}DesignStatic-Mon") > 0)
    (saved,) = map(Design.load, tmp_path.glob("feedback-state/x-design-*.npz"))
    assert (saved.gain.bpms.set_aside.tolist(), saved.response.noise) == ([3], 1e-4)
    assert oracles.pole_radius(reversed_mode, saved.gain_matrix(), saved.loop) < 1
    assert oracles.pole_radius(reversed_mode, saved.gain_matrix(), LOOP) > 1


@pytest.mark.long
def test_a_stored_design_that_hides_a_resonance_shows_its_peak(programs, configure, client):
    design = hidden_resonance(LOOP)
    programs.ioc(configure({"x": design.replacing(response=replace(design.response, plane="x"))}))
    peak_db = oracles.peak_db(*design.stages[0].weighted_pair(), LOOP)
    wait_for(lambda: client.get(f"{X}DesignPeak-Mon") == pytest.approx(peak_db, abs=0.01))


@pytest.mark.long
@on_both_servers
def test_the_correctors_are_restored_however_it_ends(iocs, client):
    for name, cause in ((f"{X}MeasureAbort-Cmd", "operator"), ("RING:BeamLoss-Cmd", "beam")):
        kick_and_stay(client)
        client.put(name, 1)
        client.wait_for_text(f"{X}MeasureState-Sts", "Failed")
        assert cause in client.text(f"{X}MeasureMessage-Mon")
        assert_array_equal(client.get("RING:X:Kick-SP"), START)
    client.put("RING:ClearFaults-Cmd", 1)
    client.wait_for_text(f"{X}Status-Mon", "ready")
    kick_and_stay(client)
    iocs.ioc.terminate()
    assert iocs.ioc.wait(10) == 0
    assert_array_equal(client.get("RING:X:Kick-SP"), START)


@pytest.mark.long
def test_an_ioc_that_was_killed_says_where_the_correctors_belong(iocs, programs, client):
    kick_and_stay(client)
    iocs.ioc.kill()
    iocs.ioc.wait()
    client.close()
    programs.ioc(iocs.config)
    message = client.text(f"{X}Message-Mon")
    assert "a corrector may still be kicked" in message
    assert_array_equal(np.loadtxt(message.split()[-1]), [6, *START])
