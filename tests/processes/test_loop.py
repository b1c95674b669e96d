"""Both IOCs as real processes, driven by pyepics."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
import stalls
from numpy.testing import assert_allclose, assert_array_equal

import tuning
from harness import LOOP, X, Y, wait_for
from sim_ioc import Ring, RingSettings
from sim_ioc.disturbance import VIBRATIONS
from symfb import Controller


def test_a_lock_step_run_equals_the_same_run_in_one_process(start_iocs, designs, client):
    # The readbacks lag by hundreds of these frames, so the IOC might hold a corrector in doubt.
    start_iocs(designs, ring=("--lock-step", "--seed", 7), max_corrector_faults=0)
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


def line_amplitude(frames, hz):
    """Over all BPMs, from a fit of all the ring's lines and a slow trend."""
    frames, lines = np.array(frames), [one.hz for one in VIBRATIONS if one.hz < 80]
    seconds = (frames[:, 0] - frames[0, 0]) / LOOP.sample_hz
    phases = np.outer(seconds, 2 * np.pi * np.array(lines))
    basis = np.c_[np.cos(phases), np.sin(phases), np.vander(seconds, 3)]
    weights = np.linalg.lstsq(basis, frames[:, 1:])[0]
    return np.linalg.norm(weights[[lines.index(hz), len(lines) + lines.index(hz)]])


def test_a_line_is_rejected_and_stays_so_through_a_change_of_bandwidth(start_iocs, designs, client):
    def frames_pass(count):
        last = len(frames) + count
        wait_for(lambda: len(frames) >= last)
        return last

    design = tuning.tune(designs["x"].response, loop=replace(LOOP, reject_hz=[50]))
    start_iocs({"x": design}, ring=("--lock-step", "--vibration-mm", 0.01, "--drift-mm", 0))
    frames = client.record("RING:X:Frame-Mon")
    while len(frames) < 200:
        client.put("RING:X:Kick-SP", np.zeros(88))
    uncorrected = line_amplitude(frames[:200], 50)
    client.close_loop(X)
    settled = frames_pass(600)
    frames_pass(200)
    client.put(f"{X}Bandwidth-SP", 4)
    assert client.get(f"{X}Bandwidth-RB") == 4
    end = frames_pass(600)
    client.put(f"{X}LoopState-Sel", "Open")
    assert client.text(f"{X}Fault-Mon") == ""
    left = [line_amplitude(frames[at : at + 200], 50) for at in range(settled, end - 199, 50)]
    assert max(left) < uncorrected / 5  # The random vibrations put about a twentieth in each fit.
    assert line_amplitude(frames[end - 200 : end], 24.5) > line_amplitude(frames[:200], 24.5) / 2


def test_the_demos_design_has_the_rings_delay_and_actuator(programs, designs, client):
    from ioc.tools.demo.setup import ring_options

    quiet = [f"--{name}-mm=0" for name in ("static", "drift", "vibration", "noise")]
    programs.ring("--lock-step", *ring_options(LOOP), *quiet)
    orbits = []
    for _ in range(LOOP.delay + 1):
        client.put("RING:X:Kick-SP", np.eye(88)[5])
        orbits.append(client.get("RING:X:Frame-Mon")[1:])
    assert not np.any(orbits[:-1])
    assert_allclose(orbits[-1], (1 - LOOP.actuator_pole) * designs["x"].response.matrix[:, 5], 1e-6)


def test_the_demos_design_bears_a_kick_that_comes_late(designs):
    for design in designs.values():
        ring = Ring(design.response, RingSettings(delay=LOOP.delay + 2))
        controller, before = Controller(design), np.std(ring.orbit)
        for _ in range(1000):
            ring.set_kicks(controller.step(ring.advance()))
        assert np.std(ring.orbit) < before / 20


def test_each_plane_closes_follows_and_holds_on_its_own(start_iocs, designs, client):
    start_iocs(designs)
    before = client.get(f"{X}OrbitRms-Mon")
    client.close_loop(X)
    wait_for(lambda: client.get(f"{X}OrbitRms-Mon") < before / 20)
    assert client.text(f"{Y}LoopState-Sts") == "Open"
    assert not client.get("RING:Y:Kick-SP").any()

    reference = 0.3 * np.sin(np.arange(88))
    in_force = client.record(f"{X}RefOrbit-RB")
    client.put(f"{X}RefOrbit-SP", reference)
    wait_for(lambda: np.array_equal(in_force[-1], reference))
    assert any(0 < np.abs(one).max() < 0.29 for one in in_force), "it is ramped"
    wait_for(lambda: np.abs(client.get(f"{X}Orbit-Mon") - reference).max() < 0.01)

    client.put(f"{X}Bandwidth-SP", 4)
    assert (client.get(f"{X}Bandwidth-RB"), client.get(f"{Y}Bandwidth-RB")) == (4, 10)

    limit = np.abs(client.get(f"{X}Kick-Mon")).max() / 2
    client.put(f"{X}KickLimit-SP", limit)
    wait_for(lambda: client.get(f"{X}KickLimit-RB") == limit)
    # Kicks that stand outside a new limit are walked in, which takes some frames.
    wait_for(lambda: np.abs(client.get(f"{X}Kick-Mon")).max() <= limit)
    client.put(f"{X}LoopState-Sel", "Open")
    held = client.get(f"{X}Kick-Mon")
    assert np.abs(held).max() == pytest.approx(limit)
    assert client.severity(f"{X}Kick-Mon") == 1
    client.frames_pass(150)
    for name in (f"{X}Kick-Mon", f"{X}Kick-SP", "RING:X:Kick-SP"):
        assert_array_equal(client.get(name), held)


def test_the_sites_pause_holds_the_loop_and_a_removed_bump_comes_back(programs, configure, client):
    def wait_for_orbit(wanted):
        wait_for(lambda: np.abs(client.get("RING:X:Frame-Mon")[1:] - wanted).max() < 0.01)

    signal = "RING:Y:OrbitStep-SP"  # Any PV will do that the x plane does not feel.
    config = configure(ramp_seconds=0.1, bpm_positions=list(range(88)))
    config.write_text(f'{config.read_text()}[site]\npause_pvs = ["{signal}"]\n')
    programs.ring()
    programs.ioc(config)
    client.close_loop(X)
    client.wait_until_corrected()
    for name, value in (("From-SP", 6), ("To-SP", 7), ("Position-SP", 0.05), ("-Cmd", 1)):
        client.put(f"{X}Bump{name}", value)
    wait_for_orbit(bump := 0.05 * np.isin(range(88), (6, 7)))
    assert client.text(f"{X}BumpList-Mon") == "bump1: +50 um, +0 urad, BPM 6 to BPM 7"
    for name, value in (("BumpName-SP", "bump1"), ("BumpRemove-Cmd", 1)):
        client.put(X + name, value)
    wait_for_orbit(0)

    client.put(signal, 1)
    client.wait_for_text(f"{X}Status-Mon", f"Held: the site's {signal}")
    client.frames_pass(5)
    assert not any(client.severity(X + name) for name in ("LoopState-Sts", "SiteHold-Mon"))
    sent = client.record("RING:X:Kick-SP")
    client.pv(f"{X}GoBack-Cmd").put(1)
    client.wait_for_text(f"{X}BumpList-Mon", "bump1")
    client.frames_pass(30)
    assert len(sent) == 1
    client.put(signal, 0)
    wait_for_orbit(bump)


@pytest.mark.long
@pytest.mark.parametrize("through", [X, "RING:X:"])
def test_closing_makes_no_bump(start_iocs, client, through):
    start_iocs()
    kicks = 0.2 * np.cos(np.arange(88.0))
    client.put(f"{through}Kick-SP", kicks)
    wait_for(lambda: np.array_equal(client.get(f"{X}Kick-Mon"), kicks))
    client.frames_pass(20)
    client.put(f"{X}RefOrbit-SP", client.get("RING:X:Frame-Mon")[1:])
    sent = client.record("RING:X:Kick-SP")
    client.close_loop(X)
    wait_for(lambda: len(sent) > 100)
    assert np.abs(np.array(sent[:100]) - kicks).max() < 0.005


@pytest.mark.long
def test_a_ring_at_another_rate_is_not_closed(programs, configure, client):
    programs.ring("--sample-hz", 50)
    programs.ioc(configure())
    client.wait_for_text(f"{X}Status-Mon", "frames come at")
    assert "the design is for 200 Hz" in stalls.refusal(client, "LoopState-Sel", "Closed")
    assert (client.text(f"{X}LoopState-Sts"), client.severity(f"{X}Rate-Mon")) == ("Open", 1)


@pytest.mark.parametrize("cache", ["filled", pytest.param("empty", marks=pytest.mark.long)])
def test_a_running_ioc_has_not_imported_numba(start_closed, monkeypatch, tmp_path, cache):
    """Numba cannot be imported without its extension modules, which would stay mapped."""
    if cache == "empty":
        monkeypatch.setenv("SYMFB_CACHE_DIR", str(tmp_path / "cache"))
    ioc = start_closed().ioc
    assert ("compiling the core" in ioc.log.read_text()) == (cache == "empty")
    folders = {
        part for one in psutil.Process(ioc.pid).memory_maps() for part in Path(one.path).parts
    }
    assert folders & {"llvmlite", "numba"} == {"llvmlite"}


def test_a_bad_configuration_ends_the_ioc_with_one_line(start, configure, designs):
    config = configure()
    designs["x"].replacing(loop=replace(LOOP, delay=0)).save(config.parent / "x.npz")
    ioc = start("ioc", config)
    assert ioc.wait(60) == 2
    (line,) = ioc.log.read_text().splitlines()
    assert "[x]: the design is for 200 Hz and delay 0" in line
