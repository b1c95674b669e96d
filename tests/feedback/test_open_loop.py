"""Kicks by hand, the single step, the response measurement and the delay, with no I/O."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from wired import DESIGN, Bench

from ioc.identification import DelayWatch
from ioc.limits import Mode
from ioc.realtime.links.made_frames import Assembler
from ioc.supervisor import Progress
from sim_ioc import Ring, RingSettings
from symfb import Controller, InputError

MATRIX = DESIGN.response.matrix
START = np.linspace(-1, 1, 6)
MODES = [Mode(readbacks=True), Mode(separate_correctors=True)]


def still(status):
    return not status.moving


def measuring(mode=None, **limits):
    return Bench(mode=mode, **limits).set_ring(START).run(50).do("measure")


@pytest.mark.parametrize("mode", MODES)
def test_kicks_by_hand_go_in_a_straight_line_within_the_step_limit(mode):
    bench = Bench(mode=mode, step=0.1).do("set_kicks", START).run_until(still)
    assert_array_equal(bench.ring.setpoints, START)
    assert np.abs(np.diff([np.zeros(6), *bench.sent], axis=0)).max() <= 0.1
    assert np.linalg.matrix_rank(bench.sent, tol=1e-12) == 1


@pytest.mark.parametrize("fraction", [1, 0.5])
def test_a_preview_moves_nothing_and_foretells_the_step(fraction):
    bench = Bench().do("set", "step_fraction", fraction).do("preview")
    preview = bench.status.preview
    assert_allclose(preview.change, -fraction * DESIGN.gain_matrix() @ bench.status.orbit)
    assert bench.run(10).sent == []
    bench.do("apply_preview").run(30)
    assert_allclose(bench.ring.setpoints, preview.change)
    assert_allclose(bench.status.orbit, preview.orbit, atol=0.01)
    with pytest.raises(InputError, match="no preview"):
        bench.do("apply_preview")


def test_a_preview_is_the_best_within_the_limits_and_expires():
    whole, matrix = Bench().do("preview").status.preview.change, DESIGN.response.matrix
    limit = np.abs(whole).max() / 2
    bench = Bench(kick=limit).do("preview")
    best = lsq_linear(matrix, matrix @ whole, (-limit, limit), "bvls").x
    assert_allclose(bench.status.preview.change, best, atol=limit / 100)
    with pytest.raises(InputError, match="no preview"):
        bench.set_ring(np.full(6, 1e-3)).do("apply_preview")


@pytest.mark.parametrize(
    "request_", [["close"], ["measure"], ["apply_preview"], ["set_kicks", START]]
)
def test_a_read_only_loop_previews_and_does_no_more(request_):
    bench = Bench(mode=Mode(read_only=True)).do("preview")
    with pytest.raises(InputError, match="read-only"):
        bench.do(*request_)
    assert (bench.run(10).sent, bench.status.preview.change.any()) == ([], True)


@pytest.mark.parametrize("mode", MODES)
def test_a_measurement_finds_the_true_matrix_and_restores_every_corrector(mode):
    bench = measuring(mode, step=0.05).run_until(still)
    result = bench.status.measuring
    assert (result.state, result.percent, result.restored) == (Progress.READY, 100, True)
    assert np.linalg.norm(bench.measured_matrix() - MATRIX) < 0.03 * np.linalg.norm(MATRIX)
    assert_array_equal(bench.ring.setpoints, START)
    size, moves = bench.status.settings.measure_kick, np.array(bench.sent) - START
    assert size / 10 < np.abs(moves).max() <= size
    assert np.abs(np.diff(moves, axis=0)).max() <= 0.05 + 1e-12


@pytest.mark.parametrize("frames", [1, 40, 111])
@pytest.mark.parametrize(
    "end",
    [["open"], ["stop_measuring"], ["current", 0.0], ["lost", "frames", "gone"]],
    ids=lambda end: end[0],
)
def test_a_measurement_that_is_ended_restores_every_corrector(end, frames):
    bench = measuring().run(frames)
    assert not np.array_equal(bench.ring.setpoints, START)
    result = bench.do(*end).run(20, lambda frame: None).run_until(still).status.measuring
    assert (result.state, result.restored, result.record) == (Progress.FAILED, True, None)
    assert_array_equal(bench.ring.setpoints, START)


def test_a_measurement_restores_also_when_no_frame_comes_any_more():
    bench = measuring().run(40).run(1000, lambda frame: None)
    assert "frames have stopped; the correctors are restored" in bench.status.measuring.message
    assert_array_equal(bench.ring.setpoints, START)


def test_a_ring_that_restarts_in_a_measurement_gets_no_old_kicks():
    bench = measuring().run(40).do("lost", "kicks", "gone").run(200)
    result = bench.set_ring(np.zeros(6)).run_until(still).status.measuring
    assert (result.restored, "NOT ALL" in result.message) == (False, True)
    assert not bench.ring.setpoints.any()


@pytest.mark.parametrize("request_", [["close"], ["measure"], ["preview"], ["set_kicks", START]])
def test_nothing_else_moves_correctors_during_a_measurement(request_):
    with pytest.raises(InputError, match="being measured"):
        measuring().run(5).do(*request_)


def test_a_measurement_needs_room_within_the_kick_limit():
    with pytest.raises(InputError, match="past the limit"):
        Bench(low=-0.01, high=0.01).do("set", "measure_kick", 0.02).do("measure")


@pytest.mark.parametrize("delay", [0, 1, 4, 13])
@pytest.mark.parametrize("request_", [["close"], ["set_kicks", START]], ids=["closing", "by hand"])
def test_the_real_delay_is_measured(delay, request_):
    bench, watch = Bench(ring=Ring(DESIGN.response, RingSettings(delay=delay))), DelayWatch()
    watch.take(bench.do(*request_).run(40).status)
    assert (watch.frames, bool(watch.fault)) == (delay, delay == 13)
    words = bench.status.words(watch.fault)
    assert ("delay is 13 frames, not the design's 1" in words) == (delay == 13)


def test_no_delay_is_made_up_from_noise():
    bench, watch = Bench(), DelayWatch()
    watch.take(bench.do("set_kicks", np.zeros(6)).run(40).status)
    assert watch.frames is None


@pytest.mark.parametrize("delay", [0, 3, 5, 7, 9, 20])
def test_the_verdict_on_a_wrong_delay_agrees_with_a_simulation(delay):
    ring, controller = Ring(DESIGN.response, RingSettings(delay=delay)), Controller(DESIGN)
    for _ in range(2000):
        ring.set_kicks(controller.step(ring.advance()))
    assert DESIGN.is_stable_with(delay) == (np.abs(ring.orbit).max() < 1)


def test_bpms_that_post_one_by_one_make_a_frame_for_each_burst():
    assembler, frames = Assembler(3, sample_hz=10), []
    for burst, order in enumerate([(0, 1, 2), (2, 0, 1), (0, 2), (2, 0), (0, 1, 2), (1, 2, 0)]):
        for bpm in order:
            frames += assembler.post(bpm, burst, now=burst / 10)
    assert_array_equal(frames, [[0, 0, 0], [1, 1, 1], [2, 1, 2], [3, 1, 3], [4, 4, 4], [5, 5, 5]])


def test_a_preview_of_an_orbit_that_has_since_moved_is_refused():
    bench = Bench().do("preview").fault(orbit_step_mm=0.3).run(5)
    with pytest.raises(InputError, match="out of date"):
        bench.do("apply_preview")


def test_a_measurement_needs_no_right_delay():
    bench = Bench().fault(extra_delay=9).do("measure")
    assert np.linalg.norm(bench.measured_matrix() - MATRIX) < 0.03 * np.linalg.norm(MATRIX)
