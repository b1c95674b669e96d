"""Both arrays and the RF over Channel Access, from the commands that a newcomer types."""

import numpy as np
import pytest
from programs import wait_until_serving

import loopback
import tuning
from harness import PATIENCE, X, wait_for
from symfb import Design, Loop, embedded_response, load_dispersion

RF_HZ = 499_654_000.0
SYMMETRIC = {"method": "frobenius", "symmetry": "bc-cs:4", "regularisation": 0.005}


@pytest.fixture
def commission(tmp_path, programs, client):
    def commission(design, more="", ring=()):
        design.save(tmp_path / "x.npz")
        path = tmp_path / "feedback.toml"
        sim = programs.ring(*ring, listening=None)
        assert programs.start("config", "new", tmp_path / "x.npz", "-o", path).wait() == 0
        patience = "".join(
            f"{key}_seconds = {PATIENCE}\n" for key in ("hold", "saturation", "follow")
        )
        text = (
            path.read_text()
            .replace("read_only = true", "")
            .replace("prefix =", f"{patience}prefix =")
        )
        path.write_text(text + more)
        wait_until_serving(sim, loopback.RING_PORT)
        ioc = programs.ioc(path)
        client.wait_for_text(f"{X}Status-Mon", "ready")
        return path, ioc

    return commission


def rf_error(client):
    return abs(client.get("RING:Rf-RB") - client.get("RING:RfIdeal-Mon"))


def test_three_stages_run_switch_lose_a_bpm_and_restart(commission, programs, client):
    slow = tuning.tune(
        embedded_response("x"),
        loop=Loop(50, 50, 2, 1),
        rf="column",
        rf_bandwidth_hz=0.3,
        **SYMMETRIC,
    )
    fast = embedded_response("x", array="fast")
    design = tuning.tune(fast, loop=Loop(100, 50, 6, 1), over=slow, **SYMMETRIC)
    ring = "--sample-hz", 100, "--delay", 2, "--fast-delay", 1, "--static-mm", 0.02, "--drift-mm", 0
    path, ioc = commission(design, ring=ring)
    client.close_loop(X)
    client.put("RING:Circumference-SP", 100)
    wait_for(lambda: client.get(f"{X}RfShift-Mon") < -100 and rf_error(client) < 10)
    assert len(client.get(f"{X}Kick-Mon")) == len(client.get(f"{X}CorrEnable-RB")) == 128
    assert client.get("RING:X:FastKick-SP").any()
    assert client.get("RING:X:Kick-SP").any()

    client.put(f"{X}FastEnable-Sel", "Disabled")
    client.put(f"{X}BpmEnable7-Sel", "Disabled")
    client.put(f"{X}CorrEnable50-Sel", "Disabled")
    assert np.flatnonzero(client.get(f"{X}CorrEnable-RB") == 0).tolist() == [50]
    client.frames_pass(5)
    frozen = client.get("RING:X:FastKick-SP")
    client.put("RING:Rf-SP", RF_HZ)
    client.wait_for_text(f"{X}Warning-Mon", "the RF stage is disabled")
    client.wait_for_state(X, "Closed")
    client.frames_pass(20)
    client.put("RING:Rf-SP", RF_HZ)  # Again, for a write that was on its way may have come later.
    client.frames_pass(20)
    assert client.get("RING:Rf-SP") == RF_HZ
    client.put(f"{X}RfEnable-Sel", "Enabled")
    wait_for(lambda: rf_error(client) < 10)
    assert np.array_equal(client.get("RING:X:FastKick-SP"), frozen)

    ioc.terminate()
    assert ioc.wait(20) == 0
    programs.ioc(path)
    client.wait_for_text(f"{X}Status-Mon", "ready")
    states = [client.get(f"{X}{stage}State-Sts") for stage in ("Fast", "Slow", "Rf")]
    assert states == [0, 1, 1]
    assert client.get(f"{X}BpmEnable-RB")[7] == 0


@pytest.mark.long
def test_the_ioc_measures_the_dispersion_and_tunes_the_rf(commission, programs, client):
    design = tuning.tune(embedded_response("x"), loop=Loop(100, 50, 10, 1), **SYMMETRIC)
    section = f'[x.rf]\npv = "RING:Rf-SP"\nmin_hz = {RF_HZ - 1e4}\nmax_hz = {RF_HZ + 1e4}\n'
    section += "max_step_hz = 10\nmeasure_hz = 200\n"
    path, ioc = commission(
        design, section, ("--sample-hz", 100, "--static-mm", 0.01, "--drift-mm", 0)
    )
    check = programs.start("config", "check", path)
    assert "the RF setpoint is read from RING:Rf-SP" in check.stdout.read()

    client.put(f"{X}SlowEnable-Sel", "Disabled")
    client.put(f"{X}Measure-Cmd", 1)
    client.wait_for_text(f"{X}MeasureFile-Mon", "response")
    file = client.text(f"{X}MeasureFile-Mon").replace(".npz", "-rf.npz")
    true = embedded_response("x").rf
    measured = load_dispersion(file, design.response).matrix[:, 0]
    assert np.linalg.norm(measured - true) < 0.05 * np.linalg.norm(true)
    assert client.get("RING:Rf-SP") == RF_HZ

    client.put(f"{X}SlowEnable-Sel", "Enabled")
    ioc.terminate()
    assert ioc.wait(20) == 0
    programs.ioc(path)
    client.wait_for_text(f"{X}Status-Mon", "ready")
    client.put(f"{X}Tune-Cmd", 1)
    client.wait_for_text(f"{X}TuneMessage-Mon", "shown stable")
    client.put(f"{X}Apply-Cmd", 1)
    client.close_loop(X)
    client.put("RING:Circumference-SP", 100)
    wait_for(lambda: client.get(f"{X}RfShift-Mon") < -100 and rf_error(client) < 10)
    (saved,) = path.with_name("feedback-state").glob("x-design-*.npz")
    assert not Design.load(saved).stages[-1].is_unmeasured
