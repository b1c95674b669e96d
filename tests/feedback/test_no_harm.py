"""Faults that the loop rides through, or takes back. Each is judged by the true beam."""

import os
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from true_beam import MICRON, Watched, embedded_design
from wired import DESIGN, LOOP

import tuning
from ioc.faults import Code
from ioc.realtime.core import prepared
from ioc.supervisor import State
from symfb import Design, Gain, InputError, Loop, Response, embedded_response

MATRIX = embedded_design().response.matrix


def only(index, count=88):
    return np.arange(count) == index


def closed(bench):
    return bench.status.state is State.CLOSED


def quiet(bench):
    return closed(bench) and not (bench.status.warnings or bench.status.incident)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"jumped_bpm": 7}, "BPM 7 jumped by 1"),
        ({"jumped_bpm": 7, "jump_mm": -0.04}, "BPM 7 jumped by -0.0"),
        ({"jumped_bpm": 7, "jump_mm": 900}, "BPM 7 reads 900"),
        ({"dead_bpm": 7}, "BPM 7 jumped by -0."),
        ({"noisy_stuck_bpm": 7}, "BPM 7 jumped by -0."),
        ({"stuck_bpm": 7}, "BPM 7 is stuck"),
        ({"nan_bpm": 7}, "BPM 7 is invalid"),
    ],
    ids=str,
)
def test_a_lying_bpm_is_named_and_the_beam_stays(fault, words):
    reference = 0.5 * MATRIX[:, 3] / MATRIX[7, 3]
    bench = Watched().do("set", "reference", reference).settle(4).fault(**fault).seconds(5.5)
    assert words in bench.warnings
    assert_array_equal(bench.status.faulty_bpms, only(7))
    bench.redesign().fault(**dict.fromkeys((key for key in fault if "bpm" in key), -1)).seconds(2)
    assert closed(bench)
    assert bench.worst < 20 * MICRON
    assert_array_equal(bench.status.faulty_bpms, only(7))


@pytest.mark.long
def test_a_jump_is_caught_at_10_khz_too():
    design = embedded_design().replacing(loop=Loop(delay=8))
    bench = Watched(design).settle(0.2).fault(jumped_bpm=30).seconds(0.2)
    assert closed(bench)
    assert bench.worst < 20 * MICRON


def test_neighbours_that_fail_together_are_bridged_up_to_the_configured_number():
    def offset(*bpms):
        return lambda frame: frame + np.r_[0, 0.3 * np.isin(range(88), bpms)]

    bench = Watched(keys={"max_bpm_faults": 3}).settle().seconds(1, offset(20, 21, 22))
    assert (closed(bench), np.flatnonzero(bench.status.faulty_bpms).tolist()) == (
        True,
        [20, 21, 22],
    )
    bench.seconds(1, offset(20, 21, 22, 60))
    assert (bench.status.state, "BPM 60 jumped" in bench.obstacle) == (State.HELD, True)
    assert bench.worst < 20 * MICRON


def test_after_a_lasting_fault_a_bpm_comes_back_only_when_an_operator_says_so_and_it_looks_sound():
    bench = Watched().settle().fault(jumped_bpm=7).seconds(5.5).redesign()
    with pytest.raises(InputError, match=r"BPM 7 is still 1(\.0*)?\d* off|BPM 7 is still 0.99"):
        bench.do("enable", "bpms", only(7))
    bench.fault(jumped_bpm=-1).seconds(1)
    with pytest.raises(InputError, match="BPM 7 jumped"):
        bench.do("swap", prepared(embedded_design()))
    bench.do("enable", "bpms", only(7)).do("swap", prepared(embedded_design())).do("reset")
    assert quiet(bench.seconds(1))
    assert not bench.status.faulty_bpms.any()


@pytest.mark.long
def test_a_bridge_does_not_last_for_ever():
    bench = Watched().settle().fault(jumped_bpm=7).seconds(66)
    assert bench.status.incident.fault.code is Code.BRIDGED_TOO_LONG


def test_a_bpm_that_was_out_while_the_ring_drifted_has_not_crept():
    bpm = int(np.abs(MATRIX[:, 3]).argmax())
    without = tuning.tune(Response(MATRIX), "dense", loop=LOOP, exclude_bpms=[bpm])
    bench, drift = Watched().settle().do("swap", prepared(without)), np.zeros(89)

    def drifted(frame):
        drift[1:] += 0.008 * bench.period * MATRIX[:, 3] / MATRIX[bpm, 3]
        return frame + drift

    bench.seconds(8, drifted).do("swap", prepared(embedded_design())).seconds(3, drifted)
    assert quiet(bench), bench.warnings


def rings():
    """Each loop's matrix, and the orbits of kicks anywhere on its ring."""
    yield "square", MATRIX, MATRIX
    yield "tall", MATRIX[:, ::3], MATRIX
    yield "small", MATRIX[::7, ::8], MATRIX[::7]
    yield "tiny", DESIGN.response.matrix, DESIGN.response.matrix


@pytest.mark.long
@pytest.mark.parametrize(("matrix", "kicks"), [pytest.param(*r[1:], id=r[0]) for r in rings()])
def test_real_beam_motion_is_no_bpms_fault(matrix, kicks):
    design = tuning.tune(Response(matrix), "dense", loop=LOOP)
    gains = np.random.default_rng(0).normal(1, 0.03, (len(matrix), 1))
    bench = Watched(design, response=Response(gains * matrix)).settle()
    dispersion = np.where(np.arange(len(matrix)) % 4 == 1, 0.2, 0.02)
    for orbit in (*(0.2 * kick / np.abs(kick).max() for kick in kicks.T), dispersion):
        bench.run(40, lambda frame: frame + np.r_[0, gains[:, 0] * orbit])  # noqa: B023
        bench.run(40)
    for bpm in range(0, len(matrix), 11):
        bench.do("set", "reference", 0.3 * only(bpm, len(matrix))).seconds(2)
    assert quiet(bench), bench.warnings or bench.status.incident.text


def test_closing_on_one_bpms_large_offset_is_no_fault_even_if_the_kicks_come_late():
    bench = Watched(static_mm=0, drift_mm=0).fault(extra_delay=1)
    assert quiet(bench.do("set", "reference", 0.4 * only(9)).settle(3))


def test_a_bpm_that_posts_a_frame_late_has_not_jumped():
    bench = Watched().settle()
    stale = bench.ring.orbit[5]
    bench.fault(orbit_step_mm=0.2).run(1, lambda frame: np.where(only(6, 89), stale, frame))
    assert quiet(bench.seconds(1))


def test_coarse_bpms_and_injections_raise_no_alarm():
    bench = Watched().fault(bpm_step_mm=0.001).settle().fault(injection_mm=0.25).seconds(20)
    assert quiet(bench)
    assert bench.fault(injection_mm=0).seconds(1).left < 5 * MICRON


def test_an_instability_among_injections_is_still_found():
    bench = Watched().settle().fault(injection_mm=0.25).seconds(2).fault(reversed_corrector=5)
    assert "corrector 5 acts in reverse" in bench.seconds(5).warnings


def test_others_make_up_for_three_correctors_at_their_limits():
    free = Watched(drift_mm=0).settle(5)
    needed, disturbance = free.sent[-1], free.ring.beam - MATRIX @ free.sent[-1]
    three = np.argsort(-np.abs(needed))[:3]
    low, high = np.full((2, 88), [[-free.room], [free.room]])
    low[three], high[three] = -np.abs(needed[three]) / 2, np.abs(needed[three]) / 2
    keys = {"min_kick": low.tolist(), "max_kick": high.tolist()}
    bench = Watched(keys=keys, drift_mm=0).settle(5).seconds(5)
    best = MATRIX @ lsq_linear(MATRIX, -disturbance, (low, high), "bvls").x + disturbance
    assert closed(bench)
    assert bench.ring.beam.std() < 1.5 * best.std()
    assert ((low <= bench.sent) & (bench.sent <= high)).all()
    assert all(f"corrector {index}" in bench.warnings for index in three)


def test_lowering_the_limit_takes_no_other_corrector_along():
    bench = Watched(drift_mm=0).settle(3)
    before = bench.sent[-1]
    limit = np.sort(np.abs(before))[-3]
    bench.do("set", "kick_limit", limit).seconds(2)
    assert np.abs(bench.sent[-1]).max() <= limit == bench.status.kick_limit
    assert np.median(np.abs(bench.sent[-1] - before)) < 0.02 * limit
    assert closed(bench)


def test_a_corrector_that_stops_following_is_frozen_and_taken_out():
    bench = Watched(keys={"follow_tolerance": 1e-3}).settle()
    bench.fault(stuck_corrector=12, orbit_step_mm=0.3).seconds(3)
    assert "corrector 12 does not follow" in bench.warnings
    frozen = bench.sent[-1][12]
    bench.seconds(1).redesign().seconds(1)
    assert (closed(bench), bench.sent[-1][12]) == (True, frozen)
    assert_array_equal(bench.status.faulty_correctors, only(12))
    assert bench.left < 20 * MICRON


@pytest.mark.parametrize("late", [0.1, 0.4, 1.0])
def test_a_late_beam_loss_leaves_the_last_good_kicks(late):
    bench = Watched().settle(0.6).fault(beam_lost=True).seconds(late)
    bench.do("current", 0.0).seconds(1)
    assert (bench.status.state, bench.status.incident.went_back) == (State.TRIPPED, True)
    assert bench.fault(beam_lost=False).seconds(0.2).left < 20 * MICRON
    assert np.abs(np.diff(bench.sent, axis=0)).max() <= bench.room / 20


def test_an_operator_can_return_to_the_kicks_from_before_closing():
    bench = Watched(static_kicks_mm=1)
    before = bench.ring.setpoints
    with pytest.raises(InputError, match="open it first"):
        bench.settle().do("go_back")
    assert_array_equal(bench.do("open").do("go_back").seconds(1).ring.setpoints, before)


def test_with_bpms_left_out_the_leak_does_not_move_the_beam():
    loop = replace(LOOP, leak=1e-2)
    design = tuning.tune(embedded_design().response, "dense", loop=loop, exclude_bpms=[4, 5, 6])
    settings = {"static_kicks_mm": 2, "static_mm": 0, "drift_mm": 0}
    assert Watched(design, **settings).mark().close(0).seconds(10).worst < 20 * MICRON


def test_a_matrix_that_is_wrong_in_a_weak_mode_alarms_and_then_trips():
    left, values, right = np.linalg.svd(MATRIX)
    design = tuning.tune(Response(MATRIX), "dense", loop=LOOP, regularisation=0.05)
    truth = Response((left * np.where(only(87), -values, values)) @ right)
    bench = Watched(design, response=truth).settle()
    bench.run_until(lambda status: status.warnings, most=40_000)
    assert "the kicks grow in a weak mode" in bench.warnings
    bench.run_until(lambda status: status.state is State.TRIPPED, most=40_000)
    assert "measure the response" in bench.status.incident.text
    assert np.abs(bench.sent).max() < bench.room / 4


def test_a_measurement_kicks_a_corrector_at_its_limit_inwards():
    bench = Watched(DESIGN, {"min_kick": 0, "max_kick": 1}, vibration_mm=0, drift_mm=0)
    assert_allclose(bench.do("measure").measured_matrix(), DESIGN.response.matrix, atol=0.05)
    assert np.min(bench.sent) == 0


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_beam_with_no_fault_raises_no_alarm():
    minutes = int(os.environ.get("SYMFB_QUIET_MINUTES", "6"))
    bench = Watched(static_kicks_mm=0.5, keys={"max_kick": 1e3})
    bench.ring.limits = -1e3, 1e3
    bench.settle()
    for minute in range(minutes):
        bench.fault(optics_drift_percent=5 * minute / minutes)
        for _ in range(12):
            assert quiet(bench.seconds(5).mark()), bench.warnings
            bench.sent.clear()


def test_a_stuck_corrector_that_makes_the_gain_unstable_is_held_before_it_is_judged():
    """Without corrector 0, the gain's first mode has the wrong sign."""
    response = embedded_response("y")
    turn = np.eye(88)
    turn[:2, :2] = [[1.2, 0.7], [-0.7, -0.2]]
    gain = Gain.from_matrix(turn @ np.linalg.inv(response.matrix))
    bench = Watched(Design.of(response, gain, LOOP), {"follow_tolerance": 0.001}).settle(3)
    assert quiet(bench)
    bench.fault(stuck_corrector=0).seconds(3)
    assert closed(bench)
    assert "corrector 0 does not follow" in bench.warnings
    assert bench.worst < 50 * MICRON
