"""The loop on the IOC's own clock, and BPMs that repeat themselves."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from slow_ring import HZ, SLOW_LOOP, SlowRing, slow_bench, slow_design
from wired import Bench

from ioc.devices import blank_design
from ioc.limits import Mode
from ioc.realtime.core import prepared
from ioc.supervisor import Progress, State
from symfb import InputError, Response

LINKS = {
    "at once": {},
    "late": {"lag": 9},
    "one by one": {"lag": 2, "spread": 8},
    "coarse": {"lag": 4, "spread": 2, "step": 1e-3},
    "noisy and late": {"lag": 6, "noise": 2e-4},
    "noisy on a slower clock": {"lag": 3, "noise": 2e-4, "every": 5},
    "noisy and coarse": {"lag": 1, "spread": 3, "noise": 3e-4, "step": 1e-3},
}
links = pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
sizes = pytest.mark.parametrize("small", [False, True], ids=["88 BPMs", "7 BPMs"])


def on_the_rings_clock(small=False, **ring):
    design = slow_design(small)
    ring = SlowRing(design.response.matrix, lag=1, **ring)
    return Bench(1 / HZ, 30, design, Mode(), ring, bandwidth_hz=1, saturation_seconds=30)


def untroubled(bench):
    return (bench.status.state, bench.status.incident) == (State.CLOSED, None)


@links
@sizes
def test_no_move_is_made_before_the_last_has_shown(link, small):
    bench = slow_bench(slow_design(small), **link)
    before = bench.ring.beam.std()
    bench.close(600)
    assert untroubled(bench)
    assert bench.ring.beam.std() < before / 20
    moves = (np.diff([0 * bench.sent[0], *bench.sent], axis=0) @ bench.ring.matrix.T).std(axis=1)
    unseen = np.array(bench.ring.unseen_at_writes[1:])
    assert (unseen <= 0.3 * moves[:-1] + 1e-3).all()


@pytest.mark.long
@settings(max_examples=25)
@given(
    small=st.booleans(),
    lag=st.integers(0, 10),
    spread=st.integers(0, 8),
    step=st.sampled_from([0, 1e-6, 1e-3, 5e-3]),
    noise=st.sampled_from([0, 1e-4, 1e-3]),
    every=st.sampled_from([1, 1, 3]),
    seed=st.integers(0, 99),
)
def test_a_healthy_ring_of_any_habit_is_corrected_with_no_fault(small, seed, **link):
    design, random = slow_design(small), np.random.default_rng(seed)
    matrix = design.response.matrix * random.normal(1, 0.05, design.response.correctors)
    bench = slow_bench(design, matrix=matrix, seed=seed, **link)
    before = bench.ring.beam.std()
    bench.close(150)
    for _ in range(150):  # A drift that the loop hides from coarse BPMs
        bench.ring.disturbance += 2e-5 * matrix[:, seed % 4]
        bench.run(1)
    bench.ring.disturbance += 0.02 * matrix[:, 1]
    bench.run(500)
    assert untroubled(bench)
    assert bench.ring.beam.std() < before / 10 + link["step"] + link["noise"]


@pytest.mark.long
@pytest.mark.parametrize("lag", [10, 15, 22])
@pytest.mark.parametrize("bandwidth", [0.1, 0.5])
@sizes
def test_moves_lost_in_the_noise_do_not_swing_a_late_orbit(small, bandwidth, lag):
    design = slow_design(small, replace(SLOW_LOOP, bandwidth_hz=bandwidth))
    bench = slow_bench(design, lag=lag, noise=5e-3, error=0).close(0)
    worst = max(bench.run(1).ring.beam.std() for _ in range(900))
    assert untroubled(bench)
    assert worst < 2 * 5e-3


def test_each_move_corrects_the_designs_share_whatever_the_actuator():
    loop = replace(SLOW_LOOP, actuator_hz=0.5, delay=3)
    bench = slow_bench(slow_design(True, loop), lag=5)
    error = bench.ring.beam
    bench.close(0).run_until(lambda _: len(bench.sent) == 4)
    assert_allclose(bench.ring.beam, error * loop.target_pole**4, rtol=0.01)


@pytest.mark.parametrize(("link", "delay"), [("at once", 0), ("late", 9), ("noisy and late", 6)])
@pytest.mark.parametrize(
    "move", [["close"], ["set_kicks", np.full(88, 0.01)]], ids=["closing", "by hand"]
)
def test_the_delay_is_measured(link, delay, move):
    bench = slow_bench(**LINKS[link])
    assert bench.status.answer_delay is None
    assert bench.do(*move).run(60).status.answer_delay == delay


def test_closing_waits_for_the_answer_to_a_kick_by_hand():
    bench = slow_bench(lag=9, error=0).do("set_kicks", np.eye(88)[5] / 50).run(2)
    with pytest.raises(InputError, match="yet to answer"):
        bench.do("preview")
    assert len(bench.close(7).sent) == 1
    assert len(bench.run(3).sent) == 2


@pytest.mark.parametrize("noise", [0, 2e-4])
def test_an_orbit_that_does_not_answer_gets_one_move_and_trips_the_loop(noise):
    bench = slow_bench(lag=10**6, noise=noise).close(0)
    bench.run_until(lambda status: status.state is State.TRIPPED)
    assert len(bench.sent) == 1
    assert "the orbit does not answer the kicks" in bench.status.incident.text


@pytest.mark.long
@pytest.mark.parametrize("step", [0, 1e-3, 1e-2])
@sizes
def test_on_the_rings_clock_a_corrected_orbit_may_repeat_itself(step, small):
    bench = on_the_rings_clock(small, step=step).close(1500)
    assert untroubled(bench)
    assert not bench.status.faulty_bpms.any()
    assert (bench.status.orbit == 0).any() or not step


@pytest.mark.long
@pytest.mark.parametrize("step", [0, 1e-3])
@pytest.mark.parametrize("frames", [2, 4, 8, 15])
def test_a_disturbance_and_its_correction_are_not_taken_for_noise_that_has_stopped(step, frames):
    bench = on_the_rings_clock(step=step).close(200)
    bench.ring.disturbance += 0.02 * bench.ring.matrix[:, 1]
    bench.run(frames).do("open").run(200)
    assert not bench.status.faulty_bpms.any()
    assert untroubled(bench.close())


@pytest.mark.long
@pytest.mark.parametrize("clock", ["own", "ring"])
@pytest.mark.parametrize("link", [{}, {"step": 1e-3}, {"noise": 2e-4}], ids=str)
@sizes
def test_a_bpm_that_fails_to_answer_with_the_others_is_named(clock, link, small):
    design = slow_design(small)
    bench = slow_bench(design, **link) if clock == "own" else on_the_rings_clock(small, **link)
    bench.close(200)
    bench.ring.frozen = [3]
    bench.ring.disturbance += (
        0.02 * design.response.matrix[:, np.abs(design.response.matrix[3]).argmax()]
    )
    bench.run_until(lambda status: status.state is State.HELD, most=100)
    assert np.flatnonzero(bench.status.faulty_bpms).tolist() == [3]
    assert bench.obstacle.startswith("BPM 3")


@pytest.mark.parametrize("clock", ["own", "ring"])
def test_a_frozen_bpm_is_found_before_the_loop_has_built_a_large_bump_on_it(clock):
    bench = slow_bench(step=1e-3) if clock == "own" else on_the_rings_clock(step=1e-3)
    bench.close(300).ring.frozen = [40]
    bench.do("set", "reference", np.eye(88)[40] * 0.005)
    bench.run_until(lambda status: status.state is State.HELD)
    assert np.abs(bench.ring.beam).max() < 0.06


def test_on_the_rings_clock_frames_that_all_freeze_hold_the_loop():
    bench = on_the_rings_clock(step=1e-3).close(3)
    bench.ring.frozen = slice(None)
    bench.run_until(lambda status: status.state is State.HELD, most=15)
    assert "does not answer" in bench.obstacle


def blank_bench(link, matrix=None):
    truth = slow_design(True).response.matrix if matrix is None else matrix
    used = np.ones(7, bool), np.ones(4, bool)
    design = blank_design(Response(np.zeros((7, 4))), SLOW_LOOP, used)
    return slow_bench(design, matrix=truth, frames=3, **link).do("set", "measure_kick", 0.05)


def measured(bench):
    return bench.do("measure").run_until(lambda status: not status.moving).status.measuring


@links
def test_with_no_matrix_the_response_is_measured_and_then_steered_with(link):
    bench = blank_bench(link)
    for request in ("close", "preview"):
        with pytest.raises(InputError, match="no design yet"):
            bench.do(request)
    result = measured(bench)
    assert result.state is Progress.READY
    assert_allclose(result.record.matrix, bench.ring.matrix, atol=0.03)
    assert_array_equal(bench.ring.setpoints, 0)
    bench.do("swap", prepared(slow_design(True))).close(300)
    assert untroubled(bench)
    assert bench.ring.beam.std() < 0.002


def test_a_measurement_does_not_take_an_earlier_disturbance_for_noise():
    bench = blank_bench({}).run(30)
    for bpm in range(7):
        bench.ring.disturbance[bpm] += 1
        bench.run(1)
    assert_allclose(measured(bench.run(8)).record.matrix, bench.ring.matrix, atol=1e-9)


def test_a_measurement_in_several_steps_waits_for_the_last():
    bench = blank_bench({"lag": 6}).do("set", "step_limit", 0.012)
    assert_allclose(measured(bench).record.matrix, bench.ring.matrix, atol=1e-9)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_measurement_names_a_corrector_that_does_nothing(noise):
    result = measured(
        blank_bench({"noise": noise}, slow_design(True).response.matrix * [1, 0, 1, 1])
    )
    assert "the orbit did not answer corrector 1" in result.message
    assert result.record.matrix.any(axis=0).tolist() == [True, False, True, True]


def test_a_measurement_gives_up_on_an_orbit_that_never_answers():
    bench = blank_bench({"lag": 10**6})
    result = measured(bench)
    assert (result.state, "does not answer" in result.message) == (Progress.FAILED, True)
    assert_array_equal(bench.ring.setpoints, 0)
