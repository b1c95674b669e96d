"""`symfb sim` with a fast array and RF."""

import numpy as np
from numpy.testing import assert_allclose

import loopback
from harness import wait_for
from rings import exact_design
from sim_ioc import Ring, RingSettings
from symfb import Design, Loop, embedded_response, parse_symmetry
from unequal import equalised, magnets


def test_the_served_ring_is_the_model_in_lock_step_with_its_fast_array(programs, client):
    programs.ring("--lock-step-on", "fast", "--sample-hz", 4, "--fast-delay", 0, "--rf", "column")
    slow, fast = (embedded_response("x", array=array) for array in ("slow", "fast"))
    ring = Ring(slow, RingSettings(sample_hz=4, fast_delay=0), fast)
    ring.faults = ring.faults.changed("circumference_um", 30, slow)
    client.put("RING:Circumference-SP", 30)
    for frame in range(1, 6):
        for pv, write, value in (
            ("RING:X:Kick-SP", ring.set_kicks, np.full(88, 1e-3 * frame)),
            ("RING:Rf-SP", ring.set_rf, ring.rf_hz - 0.125),
            ("RING:X:FastKick-SP", ring.set_fast_kicks, np.full(40, -1e-3 * frame)),
        ):
            client.put(pv, value)
            write(value)
        assert_allclose(client.get("RING:X:Frame-Mon"), [frame, *ring.advance()], atol=1e-12)
    wait_for(lambda: client.get("RING:Rf-RB") == ring.rf_hz)
    wait_for(lambda: client.get("RING:RfIdeal-Mon") == ring.rf_ideal_hz)
    wait_for(lambda: np.array_equal(client.get("RING:X:FastKick-RB"), ring.fast_readbacks))
    client.put("RING:ClearFaults-Cmd", 1)
    assert client.get("RING:X:Circumference-SP") == 0


def test_arrays_that_do_not_fit_are_refused(programs, tmp_path):
    np.save(path := tmp_path / "r.npy", embedded_response("x").matrix[1:])
    process = programs.start("sim", "--port", loopback.RING_PORT, "--fast", path)
    assert process.wait() == 2
    assert "the fast array has 87 BPMs" in process.log.read_text()


def test_a_designs_own_plant_is_served(programs, client, tmp_path):
    plain = exact_design(parse_symmetry("bc:4", (12, 8)), Loop(delay=1.5))
    stage = equalised(plain.stages[0], sections=2, most_padding=1)
    Design((stage,)).save(path := tmp_path / "x.npz")
    quiet = [f"--{name}-mm=0" for name in ("static", "drift", "vibration", "noise")]
    programs.ring("--lock-step", "--design", path, *quiet)
    fields = magnets(stage)
    for kicks in np.random.default_rng(0).standard_normal((5, 8)):
        client.put("RING:X:Kick-SP", kicks)
        orbit = client.get("RING:X:Frame-Mon")[1:]
        assert_allclose(orbit, stage.response.matrix @ fields(kicks), atol=1e-6)

    process = programs.start("sim", "--port", loopback.IOC_PORT, "--design", path, "--delay", 3)
    assert process.wait() == 2
    assert "--delay does not go with --design" in process.log.read_text()
