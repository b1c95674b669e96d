"""Telling a fault from the beam, and undoing its harm. Each case is judged by the true beam."""

import os
from dataclasses import replace

import campaign as kinds
import numpy as np
import pytest
import staged_bench
from campaign import Trial, unequal_design, went_badly
from true_beam import MICRON, Watched, embedded_design
from wired import LOOP

import tuning
from ioc.faults import Code
from ioc.limits import Mode
from ioc.realtime.core import prepared
from ioc.supervisor import State
from sim_ioc import Ring
from symfb import InputError, Response

MATRIX = embedded_design().response.matrix

# The kind of event, its moment and its sizes
EVENTS = [
    (kinds.jump, "open", [1]),
    (kinds.jump, "closing", [1]),
    (kinds.jump, "swapping", [1]),
    (kinds.jump, "held", [1]),
    (kinds.empty_frame, "closed", []),
    (kinds.garbage_frame, "closed", [1]),
    (kinds.garbage_frame, "closed", [1000]),
    (kinds.creep, "closed", [0.001]),
    (kinds.creep, "closed", [0.01]),
    (kinds.crate, "closed", [7, 0.2, 1]),
    (kinds.noise, "closed", [500]),
    (kinds.reversal, "closed", []),
    (kinds.lateness, "closed", [8]),
    (kinds.lateness, "closed", [20]),
    (kinds.glitches, "closed", [0.02, 1]),
    (kinds.heavy_tails, "closed", []),
    (kinds.top_up, "closed", [1, 3]),
    (kinds.gap, "closed", [0.5]),
    (kinds.warm_up, "closed", [20]),
    (kinds.vibration, "closed", [10]),
    (kinds.slow_supplies, "closed", [0.1]),
]


def quiet(bench):
    status = bench.status
    return status.state is State.CLOSED and not (status.warnings or status.incident)


@pytest.mark.parametrize(("kind", "moment", "sizes"), EVENTS)
def test_an_event_does_no_harm_and_only_a_faulty_device_is_blamed(kind, moment, sizes):
    outcome = kind(Trial(embedded_design(), 1, moment, sizes))
    assert not went_badly(kind, outcome), outcome
    assert outcome.stays < 10 * MICRON or kind is kinds.warm_up


def test_what_neighbours_drift_during_a_ramp_is_taken_back():
    outcome = kinds.crate(Trial(embedded_design(), 1, "ramping", [4, 0.2, 2]))
    assert (outcome.stays < 10 * MICRON, *outcome[2:]) == (True, False, False, False)


def test_unequal_correctors_with_a_fractional_delay_raise_no_alarm():
    bench = Watched(unequal_design()).settle(2)
    bench.supervisor.set_bumps(0.3 * MATRIX[:, 9] / MATRIX[9, 9], None, bench.now)
    assert quiet(bench.seconds(2).fault(orbit_step_mm=0.1).seconds(1).mark())
    assert bench.fault(jumped_bpm=7).seconds(1).worst < 20 * MICRON


def test_the_guards_model_of_the_fields_is_the_rings():
    still = {"drift_mm": 0, "vibration_mm": 0, "noise_mm": 0, "static_mm": 0.02}
    bench = Watched(unequal_design(), **still).close(0)
    unexplained = [bench.run(1).core.snapshot().bpms["sound"] for _ in range(30)]
    assert np.abs(bench.ring.beam).max() < 5 * MICRON
    assert np.ptp(unexplained, axis=0).max() < 0.2 * MICRON


def test_a_jump_while_the_beam_was_lost_is_found_at_the_refill():
    bench = Watched().settle().fault(beam_lost=True).do("current", 0.0).seconds(0.2)
    assert not bench.fault(jumped_bpm=7).seconds(0.2).status.faulty_bpms.any()
    bench.fault(beam_lost=False).run(1).do("current", 100.0).run(5).do("reset").mark()
    bench.settle(1)
    assert "BPM 7 jumped by" in bench.warnings
    assert np.abs(bench.ring.beam).max() < 20 * MICRON


def test_one_unreadable_echo_is_no_fault_but_two_are():
    bench = Watched().settle(0.5)
    echo = np.where(np.arange(88) == 3, np.nan, bench.setpoints)
    assert quiet(bench.do("echo", echo).do("poll").seconds(0.5))
    echo = np.where(np.arange(88) == 3, np.nan, bench.setpoints)
    bench.do("echo", echo).do("echo", echo)
    assert bench.status.incident.fault.code is Code.SETPOINT_UNREADABLE


def test_an_rf_that_acts_in_reverse_is_left_out(tmp_path, monkeypatch):
    def reversed_rf(response, *others):
        return Ring(replace(response, rf=-response.rf), *others)

    monkeypatch.setattr(staged_bench, "Ring", reversed_rf)
    bench = staged_bench.Staged(tmp_path, static_mm=0).settle(1)
    bench.fault(circumference_um=5).seconds(12)
    assert "acts in reverse; the RF stage is disabled" in bench.warnings
    assert (bench.status.state, bench.worst < 50 * MICRON) == (State.CLOSED, True)


def test_a_photon_bpm_with_a_threshold_of_its_own_is_steered_on():
    matrix = np.vstack([MATRIX, 10 * MATRIX[21] - 9 * MATRIX[20]])
    design = tuning.tune(Response(matrix), "dense", loop=LOOP)
    bench = Watched(design, {"jump_limit": [0.01] * 88 + [1]}).settle()
    bench.motion = lambda _: 0.1 * (np.arange(89) == 88)  # The beam tilts between two BPMs.
    assert quiet(bench.seconds(3))
    assert abs(bench._beams[-1][88]) < 20 * MICRON


@pytest.mark.parametrize("zeroed", [False, True])
def test_a_tripped_supply_comes_back_with_no_bump(zeroed):
    bench = Watched(static_kicks_mm=1, keys={"follow_tolerance": 1e-3}).settle()
    bench.ring.limits = -np.inf, np.inf
    off = np.arange(88) == np.abs(bench.setpoints).argmax()
    bench.through(lambda asked, _: np.where(off, 0, asked)).run(25)
    assert (bench.status.taken_out["correctors"] == off).all()
    if zeroed:
        bench._asked = np.where(off, 0, bench._asked)
        bench.do("echo", bench.setpoints)
    bench.seconds(2).redesign().seconds(2).mark()
    bench.supplies = lambda asked, _: asked
    assert bench.seconds(1).worst < 20 * MICRON
    bench.do("enable", "correctors", off).do("swap", prepared(embedded_design())).do("reset")
    assert quiet(bench.seconds(3))
    assert np.abs(bench.ring.beam).max() < 20 * MICRON


def test_a_status_pv_takes_a_supply_out_with_no_readback():
    bench = Watched(mode=Mode(), static_kicks_mm=1).settle()
    off = np.arange(88) == 5
    bench.through(lambda asked, _: np.where(off, 0, asked)).do("supplies", 1.0 - off).seconds(1)
    assert "the supply of corrector 5 is off" in bench.warnings
    assert (bench.status.state, bench.setpoints[5]) == (State.CLOSED, 0)
    with pytest.raises(InputError, match="is off"):
        bench.do("enable", "correctors", off)


def test_a_supply_whose_readback_alone_has_failed_keeps_its_field():
    class Blind(Watched):
        blind = False
        readbacks = property(lambda self: np.where(self.blind, 0, self.ring.readbacks))

    bench = Blind(static_kicks_mm=1, keys={"follow_tolerance": 1e-3}).settle()
    bench.blind = np.arange(88) == np.abs(bench.setpoints).argmax()
    assert bench.seconds(2).status.taken_out["correctors"].sum() == 1
    assert bench.worst < 20 * MICRON


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_a_week_of_a_healthy_ring_has_no_trip_and_loses_no_device():
    """Each hour has a top-up and a gap move, and is compressed into SYMFB_HOUR_SECONDS."""
    hour = float(os.environ.get("SYMFB_HOUR_SECONDS", "1.5"))
    trial = Trial(embedded_design(), 7, "closed")
    bench, random = trial.bench().settle(3), trial.random
    start, gaps = bench.now, np.diff(trial.matrix, axis=1)[:, 10::21]
    gaps *= 0.05 / np.abs(gaps).max(axis=0)
    openings = random.uniform(0, 1, (170, gaps.shape[1]))
    # The offsets follow the days' temperature, and wander.
    daily, walk = random.normal(0, 0.005, 88), random.normal(0, 0.0005, (170, 88)).cumsum(axis=0)

    def between(rows, now):
        whole, part = divmod((now - start) / hour, 1)
        return rows[int(whole)] + part * (rows[int(whole) + 1] - rows[int(whole)])

    def offsets(now):
        return between(walk, now) + daily * np.sin(2 * np.pi * (now - start) / hour / 24)

    bench.motion = lambda now: gaps @ (between(openings, now) - openings[0])
    bench.misread = lambda now, y: y + offsets(now) + 0.0002 * random.standard_t(3, 88)
    for hours in range(168):
        bump = random.uniform(0.1, 1) * trial.at([40, 41, 42])
        bench.fault(optics_drift_percent=3 * hours / 168, injection_mm=0.1)
        bench.run(1, lambda frame, bump=bump: frame + np.r_[0, bump]).run(19)
        status = bench.fault(injection_mm=0).seconds(hour - 0.1).mark().status
        assert (status.state, status.incident) == (State.CLOSED, None), bench.warnings
        bench.sent.clear()
    assert not bench.seconds(1).status.faulty_bpms.any()
