"""Both IOCs as real processes, driven by pyepics."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from harness import LOOP, X, Y, wait_for
from sim_ioc import Ring, RingSettings
from symfb import Controller


@pytest.fixture
def iocs(start_ring, start_ioc):
    return start_ring(), start_ioc()


def test_a_lock_step_run_equals_the_same_run_in_one_process(
    start_ring, start_ioc, config, designs, client
):
    config.write_text(config.read_text().replace("[link]", "[link]\nlock_step = true"))
    start_ring("--lock-step", "--seed", 7)
    start_ioc()
    seen = {plane: client.record(f"RING:{plane.upper()}:Frame-Mon") for plane in "xy"}
    for prefix in (X, Y):
        client.put(f"{prefix}LoopState-Sel", "Closed")
    wait_for(lambda: min(frames[-1][0] for frames in seen.values()) >= 500)
    for prefix in (X, Y):
        client.put(f"{prefix}LoopState-Sel", "Open")
        assert client.get(f"{prefix}Missed-Mon") == 0

    for plane, design in designs.items():
        ring, controller = Ring(design.response, RingSettings(seed=7)), Controller(design)
        for frame in list(seen[plane]):
            while ring.counter < frame[0]:
                ring.set_kicks(controller.step(ring.orbit))
                ring.advance()
            assert_allclose(frame[1:], ring.orbit, rtol=0, atol=1e-13)
        assert np.std(seen[plane][-1][1:]) < np.std(seen[plane][0][1:]) / 20


def test_the_demos_design_has_the_rings_delay_and_actuator(start_ring, designs, client):
    from ioc.demo.setup import RING_OPTIONS

    quiet = [f"--{name}-mm=0" for name in ("static", "drift", "vibration", "noise")]
    start_ring("--lock-step", *RING_OPTIONS, *quiet)
    orbits = []
    for _ in range(LOOP.delay + 1):
        client.put("RING:X:Kick-SP", np.eye(88)[5])
        orbits.append(client.get("RING:X:Frame-Mon")[1:])
    assert not np.any(orbits[:-1])
    assert_allclose(orbits[-1], (1 - LOOP.actuator_pole) * designs["x"].response.matrix[:, 5])


def test_the_demos_design_bears_a_kick_that_comes_late(designs):
    for design in designs.values():
        ring = Ring(design.response, RingSettings(delay=LOOP.delay + 2))
        controller, before = Controller(design), np.std(ring.orbit)
        for _ in range(1000):
            ring.set_kicks(controller.step(ring.advance()))
        assert np.std(ring.orbit) < before / 20


def test_each_plane_closes_follows_and_holds_on_its_own(iocs, designs, client):
    before = client.get(f"{X}OrbitRms-Mon")
    client.close_loop(X)
    wait_for(lambda: client.get(f"{X}OrbitRms-Mon") < before / 20)
    assert client.text(f"{Y}LoopState-Sts") == "Open"
    assert not client.get("RING:Y:Kick-SP").any()

    reference = 0.3 * np.sin(np.arange(88))
    client.put(f"{X}RefOrbit-SP", reference)
    assert np.abs(client.get(f"{X}RefOrbit-RB")).max() < 0.29, "it is ramped"
    wait_for(lambda: np.array_equal(client.get(f"{X}RefOrbit-RB"), reference))
    wait_for(lambda: np.abs(client.get(f"{X}Orbit-Mon") - reference).max() < 0.01)

    client.change(X, "Bandwidth-SP", 4)
    assert (client.get(f"{X}Bandwidth-RB"), client.get(f"{Y}Bandwidth-RB")) == (4, 10)

    limit = np.abs(client.get(f"{X}Kick-Mon")).max() / 2
    client.put(f"{X}KickLimit-SP", limit)
    wait_for(lambda: client.get(f"{X}KickLimit-RB") == limit)
    client.put(f"{X}LoopState-Sel", "Open")
    held = client.get(f"{X}Kick-Mon")
    assert np.abs(held).max() == pytest.approx(limit)
    assert client.severity(f"{X}Kick-Mon") == 1
    client.frames_pass(150)
    for name in (f"{X}Kick-Mon", f"{X}Kick-SP", "RING:X:Kick-SP"):
        assert_array_equal(client.get(name), held)


@pytest.mark.parametrize("through", [X, "RING:X:"])
def test_closing_makes_no_bump(iocs, client, through):
    kicks = 0.2 * np.cos(np.arange(88.0))
    client.put(f"{through}Kick-SP", kicks)
    wait_for(lambda: np.array_equal(client.get(f"{X}Kick-Mon"), kicks))
    client.frames_pass(20)
    client.put(f"{X}RefOrbit-SP", client.get("RING:X:Frame-Mon")[1:])
    sent = client.record("RING:X:Kick-SP")
    client.close_loop(X)
    wait_for(lambda: len(sent) > 100)
    assert np.abs(np.array(sent[:100]) - kicks).max() < 0.005


def test_the_loop_does_not_fight_another_writer(iocs, client):
    client.close_loop(X)
    client.put("RING:X:Kick-SP", np.full(88, 0.01))
    client.wait_for_state(X, "Tripped")
    assert "did not send" in client.text(f"{X}Fault-Mon")


def test_a_ring_at_another_rate_is_not_closed(start_ring, start_ioc, client):
    start_ring("--sample-hz", 50)
    start_ioc()
    client.put(f"{X}LoopState-Sel", "Closed")
    assert "the design is for 200 Hz" in client.text(f"{X}Message-Mon")
    assert (client.text(f"{X}LoopState-Sts"), client.severity(f"{X}Rate-Mon")) == ("Open", 1)


def test_a_bad_configuration_ends_the_ioc_with_one_line(start, config, designs):
    replace(designs["x"], loop=replace(LOOP, delay=0)).save(config.parent / "x.npz")
    ioc = start("ioc", config)
    assert ioc.wait(60) == 2
    (line,) = ioc.log.read_text().splitlines()
    assert "[x]: the design is for 200 Hz and delay 0" in line
