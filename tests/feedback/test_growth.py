"""Telling a loop that makes the orbit grow from a disturbance, however violent."""

from dataclasses import replace

import numpy as np
import pytest
from wired import LOOP, Bench

from ioc.supervisor import State
from rings import exact_design
from sim_ioc import Ring, RingSettings
from symfb import parse_symmetry

LOOPS = [(10, 1), (1, 1), (30, 0), (5, 8)]


def closed(bandwidth_hz, delay, **limits):
    loop = replace(LOOP, bandwidth_hz=bandwidth_hz, delay=delay)
    design = exact_design(parse_symmetry("bc:3", (6, 6)), loop)
    ring = Ring(design.response, RingSettings(delay=delay, static_mm=0.01, drift_mm=0))
    return Bench(design=design, ring=ring, **limits).close(600)


@pytest.mark.parametrize(("bandwidth_hz", "delay"), LOOPS)
def test_a_runaway_is_stopped_while_the_orbit_is_small(bandwidth_hz, delay):
    bench = closed(bandwidth_hz, delay).fault(reversed_corrector=2)
    status = bench.run_until(lambda status: status.state is State.TRIPPED).status
    assert status.incident.text == "corrector 2 acts in reverse"
    assert status.orbit_rms < bench.limits.growth_floor


def test_an_instability_with_no_single_cause_trips_the_loop():
    bench = closed(10, 1)
    status = bench.run(400, lambda frame: np.r_[frame[0], -frame[1:]]).status
    assert "the orbit is growing" in status.incident.text


def test_a_runaway_that_passes_the_orbit_limit_is_not_blamed_on_a_bpm():
    bench = closed(10, 1).fault(orbit_step_mm=0.3).run(300)
    kick = np.abs(bench.ring.setpoints).argmax()
    bench = (
        closed(10, 1, orbit=1.5).fault(orbit_step_mm=0.3).run(300).fault(reversed_corrector=kick)
    )
    status = bench.run_until(lambda status: status.state is not State.CLOSED).status
    assert status.incident.text.startswith("the orbit is growing")


@pytest.mark.long
@pytest.mark.parametrize(("bandwidth_hz", "delay"), LOOPS)
@pytest.mark.parametrize("time_constants", [0.1, 1, 2])
@pytest.mark.parametrize("shape", [lambda t: t, lambda t: np.sin(np.pi * t / 2) ** 2])
def test_a_large_disturbance_is_no_runaway(bandwidth_hz, delay, time_constants, shape):
    bench = closed(bandwidth_hz, delay)
    frames = max(1, round(time_constants * (delay + 200 / (2 * np.pi * bandwidth_hz))))
    for frame in range(1, frames + 1):
        bench.fault(orbit_step_mm=shape(frame / frames)).run(1)
    assert bench.run(600).status.incident is None
