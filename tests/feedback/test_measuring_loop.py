"""Measuring with the loop closed, and the feed-forward, through the core and its supervisor."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from staged_bench import Staged
from true_beam import Watched, dense_without, embedded_design
from wired import DESIGN, Bench

from ioc.realtime.core import prepared
from ioc.storage.loop_state import read_feed_forward, write_feed_forward
from ioc.supervisor import Progress, State
from sim_ioc import Ring, RingSettings
from symfb import InputError
from symfb.arrays import rms
from symfb.errors import RunError
from symfb.filters import Filter
from tuning.measuring.page import measurement_page
from tuning.measuring.result import result_of, stage_result
from tuning.retuning import retuned

MATRIX = DESIGN.response.matrix
STILL = RingSettings(drift_mm=0, vibration_mm=0, noise_mm=1e-8)
TRUTH = MATRIX * np.linspace(0.95, 1.05, 6)
CORNERS = np.array([50.0, 35, 60, 42, 55, 30])


def closed_loop(settings=STILL, delay=1, **limits):
    lags = Filter(200, np.exp(-2 * np.pi * CORNERS / 200), delay=delay)
    ring = Ring(replace(DESIGN.response, matrix=TRUTH), settings, dynamics={"slow": lags})
    bench = Bench(ring=ring, **limits)
    bench.poll_frames = 4
    return bench.close(300).do("set", "measure_motion", 3).do("set", "measure_seconds", 5)


def finished(bench):
    while bench.run(40).status.measuring.state is Progress.RUNNING:
        pass
    measuring = bench.status.measuring
    assert measuring.state is Progress.READY, measuring.message
    return result_of(measuring.record.lines)


def beams(bench, frames):
    return np.array([bench.run(1).ring.beam for _ in range(frames)])


def test_a_closed_loop_is_measured_retuned_for_another_delay_and_verified():
    bench = closed_loop(replace(STILL, noise_mm=2e-4, vibration_mm=1e-3), delay=2.5)
    before = finished(bench.do("measure"))
    found = before.stages[0]
    assert 1 / 1.5 < found.measured.noise / rms(found.measured.matrix - TRUTH) < 1.5
    assert_allclose(found.correctors.corners_hz, CORNERS, rtol=0.1)
    assert before.peak_db > before.predicted_peak_db + 1
    assert b"Tune for this measurement" in measurement_page(before)

    actuators = found.correctors.hz, found.correctors.responses
    settings = ["dense"], None, 10, 0.005, [True] * 9, [True] * 6, found.best.noise
    design = retuned(DESIGN, found.best.matrix, *settings, actuators=actuators)
    assert design.loop.delay == pytest.approx(2.5, abs=0.1)
    usual = bench.ring.beam
    assert np.abs(beams(bench.do("swap", prepared(design)), 100) - usual).max() < 0.01
    after = finished(bench.do("measure"))
    assert after.peak_db == pytest.approx(after.predicted_peak_db, abs=0.5)
    assert (bench.status.state, bench.status.incident) == (State.CLOSED, None)


@pytest.mark.parametrize("microns", [3, 100])
def test_the_added_motion_is_what_was_allowed_and_ends_by_itself(microns):
    bench = closed_loop().run(400).do("set", "measure_motion", microns)
    usual, kicks = bench.ring.beam, bench.ring.setpoints
    assert 1e3 * rms(beams(bench.do("measure"), 980) - usual) == pytest.approx(microns, rel=0.15)
    assert_allclose(bench.unsupervised(400).ring.setpoints, kicks, atol=1e-5)
    assert bench.do("poll").status.state is State.CLOSED


@pytest.mark.parametrize(
    ("end", "cause"),
    [
        (lambda bench: bench.do("stop_measuring"), "operator"),
        (lambda bench: bench.do("open").run(20).do("close"), "operator"),
        (lambda bench: bench.run(1, lambda frame: frame * np.nan).run(60), "interrupted|counter"),
        (lambda bench: bench.do("swap", prepared(replace(DESIGN))), "design"),
    ],
)
def test_whatever_disturbs_the_loop_ends_the_sines(end, cause):
    bench = closed_loop().run(400).do("measure").run(100)
    with pytest.raises(InputError, match="being measured"):
        bench.do("measure")
    status = end(bench).run(300).status
    assert (status.state, status.measuring.state) == (State.CLOSED, Progress.FAILED)
    assert any(word in status.measuring.message for word in cause.split("|"))
    assert np.ptp(beams(bench, 50), axis=0).max() < 1e-5


def test_a_beam_loss_ends_the_sines_without_the_supervisor():
    bench = closed_loop().do("measure").run(100)
    bench.core.current(0.0)
    writes = len(bench.sent)
    assert len(bench.unsupervised(20).sent) == writes
    assert "beam current" in bench.do("poll").run(4).status.measuring.message


def test_too_little_is_refused_with_what_would_do():
    bench = closed_loop(replace(STILL, noise_mm=1e-3))
    with pytest.raises(InputError, match=r"too short.* to 0\.\d+ or more"):
        bench.do("set", "measure_seconds", 0.1).do("measure")
    with pytest.raises(InputError, match="MeasureMotion-SP to") as refusal:
        bench.do("set", "measure_seconds", 5).do("set", "measure_motion", 0.1).do("measure")
    enough = float(str(refusal.value).split("MeasureMotion-SP to ")[1].split(",")[0])
    found = finished(bench.do("set", "measure_motion", enough).do("measure")).stages[0]
    assert 0.025 < rms(found.measured.matrix - TRUTH) / rms(TRUTH) < 0.08


@pytest.mark.long
def test_each_stage_and_the_rf_are_measured_with_the_loop_closed(tmp_path):
    bench = Staged(tmp_path, drift_mm=0, vibration_mm=0).settle(3)
    result = finished(
        bench.do("set", "measure_motion", 10).do("set", "measure_seconds", 60).do("measure")
    )
    for stage, found in zip(bench.design.stages, result.stages, strict=True):
        error = rms(found.measured.matrix - stage.measured_matrix)
        assert error < min(0.05 * rms(stage.measured_matrix), 2 * found.measured.noise)
        assert found.correctors.delay == pytest.approx(stage.loop.delay, abs=0.15)
    assert (bench.status.state, bench.status.incident) == (State.CLOSED, None)


def test_a_step_of_the_beam_does_not_spoil_a_measurement_and_a_swing_ends_it():
    def started():
        bench = Watched().settle().do("set", "measure_motion", 10).do("set", "measure_seconds", 10)
        return bench.do("measure").seconds(4)

    result = finished(started().fault(orbit_step_mm=0.2))
    truth = embedded_design().response.matrix
    assert rms(result.stages[0].measured.matrix - truth) < 0.02 * rms(truth)
    assert not result.findings_in_words()

    bench = started()
    began, wave = bench.now, 0.3 * truth[:, 20] / rms(truth[:, 20])
    bench.motion = lambda now: wave * min(now - began, 1) * np.sin(3 * (now - began) ** 2)
    with pytest.raises((RunError, AssertionError), match=r"measure again|interrupted"):
        finished(bench)


def test_a_ring_that_answers_far_more_strongly_than_its_model_is_measured():
    bench = Bench(ring=Ring(replace(DESIGN.response, matrix=-5 * MATRIX), STILL))
    bench.do("set", "measure_motion", 10).do("set", "measure_seconds", 5)
    found = finished(bench.do("measure")).stages[0].measured.matrix
    assert rms(found + 5 * MATRIX) < 0.02 * rms(found)


def test_a_disabled_bpm_that_is_dead_keeps_its_old_response():
    stage = dense_without([30]).design.stages[0]
    measured = 1.05 * stage.measured_matrix * (np.arange(88) != 30)[:, None]
    assert_array_equal(
        stage_result(stage, measured, 1e-3).best.matrix[30], stage.measured_matrix[30]
    )


def test_the_feed_forward_cancels_a_gap_move_before_the_loop_could():
    table = np.linspace(-0.02, 0.03, 6)
    bench = Bench(ring=Ring(DESIGN.response, STILL)).close(600)
    before = bench.ring.setpoints
    assert_allclose(
        bench.do("set_feed_forward", table).run(1).ring.setpoints - before, table, atol=1e-6
    )
    # Nothing else has moved the beam here, so the loop takes it all back.
    assert_allclose(bench.run(600).ring.setpoints, before, atol=1e-4)
    assert_allclose(bench.do("set_feed_forward", table).run(5).ring.setpoints, before, atol=1e-4)
    assert bench.status.state is State.CLOSED


def test_the_feed_forward_waits_for_no_ramp_however_often_it_is_written():
    bench = Bench(ring=Ring(DESIGN.response, replace(STILL, static_mm=0))).close(10)
    bump = np.linspace(1e-3, 2e-3, 6)
    bench.do("set_bumps", DESIGN.response.matrix @ bump, bump)
    for kick in np.linspace(0, 0.01, 50):
        bench.do("set_feed_forward", np.full(6, kick))
    assert_allclose(bench.run(1).ring.setpoints, 0.01, atol=2e-4)
    assert not bench.run(600).status.ramping
    assert_allclose(bench.core.controller.applied_feed_forward, 0.01 + bump)


def test_the_feed_forward_keeps_within_the_limits():
    bench = Bench(ring=Ring(DESIGN.response, replace(STILL, static_mm=0)), kick=0.003, step=0.002)
    bench.close(10).do("set_feed_forward", [0.006, 0, 0, 0, 0, 0]).run(60)
    assert np.abs(bench.sent).max() == 0.003
    assert np.abs(np.diff(bench.sent, axis=0)).max() <= 0.002 + 1e-12
    for wrong in ([0.007, 0, 0, 0, 0, 0], [np.nan] * 6, [0.0] * 5):
        with pytest.raises(InputError, match="feed-forward"):
            bench.do("set_feed_forward", wrong)


def test_a_feed_forward_of_an_open_loop_or_from_before_a_restart_makes_no_bump(tmp_path):
    bench = Bench(ring=Ring(DESIGN.response, replace(STILL, static_mm=0)))
    assert rms(bench.do("set_feed_forward", np.ones(6)).run(10).close(10).ring.setpoints) < 1e-6
    named = replace(DESIGN.response, corrector_names=tuple("abcdef"), kick_unit="mrad")
    write_feed_forward(tmp_path, "x", named, np.arange(6.0))
    other = replace(named, corrector_names=tuple("fedcBz"), kick_unit="urad")
    former_names = [[], [], [], [], ["older", "b"], []]
    assert_array_equal(
        read_feed_forward(tmp_path, "x", other, former_names).round(), [5e3, 4e3, 3e3, 2e3, 1e3, 0]
    )
