"""Fast correctors, slow correctors and the RF in the IOC's core, judged by the true beam."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from staged_bench import FAST, RF_HZ, RF_KEYS, SLOW, SYMMETRIC, Staged, configured, whole_design
from true_beam import MICRON, Watched

import tuning
from ioc.identification import measured_delay
from ioc.operation.bumps import bump_kicks
from ioc.storage.settings import Store
from ioc.supervisor import Progress, State
from symfb import Design, InputError, Loop, embedded_response
from symfb.arrays import rms

STILL = {"static_mm": 0, "drift_mm": 0, "vibration_mm": 0}
SLOWLY = {"loop": Loop(5, 50, 0.5, 1), **SYMMETRIC}


def quiet(bench):
    status = bench.status
    return status.state is State.CLOSED and not (status.warnings or status.incident)


def rf_error(bench):
    return bench.ring.rf_hz - bench.ring.rf_ideal_hz


def test_each_stage_is_written_at_its_own_rate_and_hands_down(tmp_path):
    bench = Staged(tmp_path, bpm_offsets_mm=0.05, drift_mm=0).close(200)
    before = [len(writes) for writes in bench.writes]
    assert np.subtract([*map(len, bench.run(200).writes)], before).tolist() == [200, 50, 10]
    most = max(rms(kicks) for _, kicks in bench.writes[0])
    assert quiet(bench.seconds(14)), bench.warnings
    assert rms(np.mean([kicks for _, kicks in bench.writes[0][-400:]], axis=0)) < 0.01 * most


def test_the_rf_takes_a_circumference_change(tmp_path):
    bench = Staged(tmp_path, **STILL).settle(0.5).fault(circumference_um=50).seconds(11)
    needed = abs(bench.ring.rf_ideal_hz - RF_HZ)
    assert quiet(bench), bench.warnings
    assert abs(rf_error(bench)) < 0.01 * needed
    most = max(rms(kicks) for _, kicks in bench.writes[1])
    assert rms(bench.ring.setpoints) < 0.05 * most


@pytest.mark.parametrize("stage", ["fast", "slow", "rf"])
def test_a_stage_is_switched_off_and_on_with_no_bump(tmp_path, stage):
    bench, index = Staged(tmp_path).settle(4), ["fast", "slow", "rf"].index(stage)
    usual = bench.seconds(1).worst
    written = len(bench.mark().do("enable_stage", stage, False).writes[index])
    assert len(bench.seconds(0.5).writes[index]) == written
    assert len(bench.do("enable_stage", stage, True).seconds(1).writes[index]) > written
    assert quiet(bench), bench.warnings
    assert bench.worst < usual + 10 * MICRON


@pytest.mark.long
@pytest.mark.parametrize("microns", [30, 100, 300])
def test_a_circumference_that_changes_smoothly_is_no_runaway(tmp_path, microns):
    bench = Staged(tmp_path, **STILL).do("enable_stage", "rf", False).settle(0.5)
    bench.fault(circumference_um=microns)
    for _ in range(20):
        assert quiet(bench.seconds(0.1)), bench.warnings


def test_one_stage_must_stay(tmp_path):
    bench = Staged(tmp_path).do("enable_stage", "fast", False).do("enable_stage", "slow", False)
    with pytest.raises(InputError, match="slow stage is disabled"):
        bench.do("preview")
    with pytest.raises(InputError, match="one stage must stay"):
        bench.do("enable_stage", "rf", False)
    assert [bool(writes) for writes in bench.close().writes] == [False, False, True]


@pytest.mark.long
def test_others_may_move_a_disabled_rf_and_it_starts_from_there(tmp_path):
    bench = Staged(tmp_path, **STILL).do("enable_stage", "rf", False).settle(0.5)
    assert quiet(bench.set_rf_by_hand(RF_HZ + 40).seconds(1)), bench.warnings
    bench.do("enable_stage", "rf", True).seconds(6)
    assert abs(bench.writes[2][0][1].item() - (RF_HZ + 40)) < 4
    assert quiet(bench)
    assert abs(rf_error(bench)) < 2
    bench.do("open").run(3).do("go_back").run_until(lambda status: not status.moving)
    assert bench.ring.rf_hz == RF_HZ + 40


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda b: b.set_rf_by_hand(RF_HZ + 30), "the RF was set to a value"),
        (lambda b: b.fault(stuck_rf=True, circumference_um=100), "the RF does not follow"),
        (lambda b: setattr(b, "rf_lost", True), "setpoint of the RF cannot be read"),
    ],
)
def test_a_fault_of_the_rf_leaves_the_correctors_running(tmp_path, harm, words):
    bench = Staged(tmp_path).settle(1)
    harm(bench)
    status = bench.seconds(4).status
    assert (status.state, status.settings.open_stages) == (State.CLOSED, ("rf",))
    assert words in bench.warnings
    assert "RF stage is disabled" in bench.warnings
    written = len(bench.writes[2])
    assert len(bench.seconds(1).writes[2]) == written
    assert bench.status.orbit_rms < 10 * MICRON
    if "cannot be read" in words:
        with pytest.raises(InputError, match=words):
            bench.do("enable_stage", "rf", True)


def test_the_rfs_range_and_step_limit_hold_and_trip_nothing(tmp_path):
    keys = {"min_hz": RF_HZ - 25, "max_step_hz": 0.5}
    bench = Staged(tmp_path, sections={"rf": keys}, **STILL).settle(0.5)
    bench.do("set", "kick_limit", 0.5).fault(circumference_um=100).seconds(7)
    sent = np.concatenate([hz for _, hz in bench.writes[2]])
    assert sent.min() == RF_HZ - 25
    assert np.abs(np.diff(sent)).max() <= 0.5
    assert bench.status.state is State.CLOSED
    assert bench.warnings == "the others make up for what is at a limit: the RF"
    assert bench.status.orbit_rms < 5 * MICRON


def test_the_rf_is_moved_by_hand_at_its_own_rate(tmp_path):
    bench = Staged(tmp_path).do("set_rf", RF_HZ + 90).run_until(lambda status: not status.moving)
    times, sent = zip(*bench.writes[2], strict=True)
    assert np.diff(times).min() >= 0.0999
    assert np.diff(np.r_[RF_HZ, *sent]).max() <= 20
    assert bench.ring.rf_hz == RF_HZ + 90
    assert bench.writes[:2] == [[], []]
    with pytest.raises(InputError, match="must be from 499653000 to 499655000 Hz"):
        bench.do("set_rf", 5e8)


def test_a_single_step_is_the_slow_correctors(tmp_path):
    bench = Staged(tmp_path).do("preview").do("apply_preview")
    bench.run_until(lambda status: not status.moving).seconds(0.3)
    assert bench.status.orbit_rms < 10 * MICRON
    assert [bool(writes) for writes in bench.writes] == [False, True, False]


def test_a_lying_bpm_is_bridged_and_then_left_out_of_every_stage(tmp_path):
    bench = Staged(tmp_path).settle(4).fault(jumped_bpm=30).seconds(1)
    assert "BPM 30 jumped" in bench.warnings
    bench.retune(bpms=np.arange(88) != 30).seconds(2)
    assert all(30 in stage.gain.bpms.set_aside for stage in bench.status.design.stages)
    assert bench.status.state is State.CLOSED
    assert bench.worst < 20 * MICRON


def test_a_late_beam_loss_takes_every_stage_back(tmp_path):
    bench = Staged(tmp_path).settle(4)
    before = bench.setpoints
    bench.fault(beam_lost=True).seconds(0.6).do("current", 0.0)
    bench.run_until(lambda status: not status.moving).fault(beam_lost=False).seconds(0.5)
    assert bench.status.state is State.TRIPPED
    assert bench.left < 20 * MICRON
    assert abs(bench.setpoints[-1] - before[-1]) < 5


def test_the_first_stages_delay_is_told_from_the_others_moves(tmp_path):
    for delay in (1, 3):
        status = Staged(tmp_path, fast_delay=delay).close(60).status
        assert measured_delay(status.response_to_a_move) == delay


@pytest.mark.long
def test_every_stage_is_measured(tmp_path):
    bench = Staged(tmp_path, noise_mm=0, **STILL).do("set", "measure_frames", 1).do("measure")
    matrix = bench.measured_matrix()
    assert bench.status.measuring.message == "measured 128 correctors and the RF, and restored them"
    true = bench.design.actuators.response.matrix
    for span in (FAST, SLOW, slice(128, None)):
        assert_allclose(matrix[:, span], true[:, span], atol=0.02 * rms(true[:, span]))
    assert_array_equal(bench.setpoints, np.r_[np.zeros(128), RF_HZ])


@pytest.mark.long
def test_an_rf_that_the_design_lacks_is_measured_tuned_and_used_on_the_own_clock(tmp_path):
    design = tuning.tune(embedded_response("x"), **SLOWLY)
    sections = {"rf": RF_KEYS | {"max_step_hz": 200}}
    bench = Staged(tmp_path, design, 'clock = "own"', sections, noise_mm=1e-5, **STILL)
    bench.poll_frames = 1
    assert "RF stage does nothing yet" in bench.run(30).close(5).warnings
    assert not bench.writes[1]
    bench.do("open").run(20).do("enable_stage", "slow", False).do("measure")
    measuring = bench.run_until(lambda status: not status.moving).status.measuring
    assert measuring.state is Progress.READY, measuring.message
    bench.retune(np.c_[design.response.matrix, measuring.record.matrix[:, -1]])
    bench.do("enable_stage", "slow", True).run(20).close(5).fault(circumference_um=50).run(3000)
    assert quiet(bench), bench.warnings
    assert abs(rf_error(bench)) < 0.02 * abs(bench.ring.rf_ideal_hz - RF_HZ)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"slow": None}, r"has a slow stage, so add the section \[x.slow\]"),
        ({"rf": None}, r"add the section \[x.rf\]"),
        ({"slow": {"delay": 3}}, r"\[slow\].*delay is 3, but the design has 1"),
        ({"slow": {"max_kick": [1, 2]}}, "one number or 88"),
        ({"rf": {"max_hz": 1}}, "min_hz must be below"),
        ({"rf": {"unit": "GHz"}}, "unit must be"),
        ({"rf": {"pv": "SLOW"}}, "same PV twice"),
        ({"rf": {"max_kick": 1}}, "unknown key"),
    ],
)
def test_a_section_that_does_not_fit_is_refused(tmp_path, sections, message):
    with pytest.raises(InputError, match=message):
        configured(tmp_path, whole_design(), **sections)


def test_saved_state_keeps_the_stages_and_outlives_a_change_of_the_rfs_section(tmp_path):
    design = Design([whole_design().slowest_array])

    def store(**sections):
        return Store(tmp_path, "x", configured(tmp_path, design, **sections).planes["x"])

    first = store(rf=RF_KEYS)
    saved = first.load()
    slower = saved.design.replacing(loop=replace(design.loop, bandwidth_hz=1))
    first.save(replace(saved, design=slower, settings=replace(saved.settings, open_stages=("rf",))))
    for sections, stages, off in (({"rf": RF_KEYS}, 2, ("rf",)), ({}, 1, ())):
        loaded = store(**sections).load()
        assert (len(loaded.design.stages), loaded.settings.open_stages) == (stages, off)
        assert loaded.design.loop.bandwidth_hz == 1


def lose_the_beam(bench):
    return bench.settle(3).fault(beam_lost=True).seconds(0.5)


def refill(bench):
    bench.run_until(lambda status: not status.moving).fault(beam_lost=False)
    return bench.seconds(0.5).left


@pytest.mark.long
@pytest.mark.parametrize("harm", ["lost", "set"])
def test_the_correctors_go_all_the_way_back_though_the_rf_fails_meanwhile(tmp_path, harm):
    sections = {"x": {"max_step": 0.002}, "slow": {"max_step": 0.002}}
    bench = lose_the_beam(Staged(tmp_path, sections=sections, static_mm=0.02))
    assert bench.do("current", 0.0).run(1).status.moving
    bench.rf_lost = harm == "lost"
    bench.set_rf_by_hand(bench.ring.rf_hz + 1)
    bench.run_until(lambda status: not status.moving)
    assert bench.status.move_failure is None
    assert rms(bench.ring.setpoints - bench.writes[1][140][1]) < 2e-4


@pytest.mark.long
def test_a_stage_that_was_just_enabled_does_not_keep_the_others_from_going_back(tmp_path):
    bench = lose_the_beam(Staged(tmp_path).do("enable_stage", "rf", False))
    bench.do("enable_stage", "rf", True).seconds(0.2).do("current", 0.0)
    assert refill(bench) < 20 * MICRON


def test_a_move_takes_each_stage_at_its_own_rate(tmp_path):
    bench = Staged(tmp_path, sections={"x": {"max_step": 0.001}, "rf": {"max_step_hz": 1}})
    bench.close(20).fault(circumference_um=50).seconds(2).do("open").run(5)
    written = [len(writes) for writes in bench.writes]
    bench.do("go_back").run_until(lambda status: not status.moving)
    for writes, first, period in zip(bench.writes, written, (0.005, 0.02, 0.1), strict=True):
        gaps = np.diff([time for time, _ in writes[first:]])
        assert ((gaps > 0.999 * period) & (gaps < period + 0.0051)).all()
    assert_array_equal(bench.setpoints, np.r_[np.zeros(128), RF_HZ])


@pytest.mark.long
def test_an_rf_that_ignores_writes_is_left_out(tmp_path):
    bench = Staged(tmp_path).settle(1)
    bench.ring.set_rf = lambda hz: None
    assert bench.seconds(3).status.state is State.CLOSED
    assert "does not confirm the kicks (the RF)" in bench.warnings
    assert bench.writes[0][-1][0] == bench.now


@pytest.mark.long
def test_an_rf_that_is_stuck_and_alone_trips_and_is_not_taken_out(tmp_path):
    bench = Staged(tmp_path, **STILL).do("enable_stage", "fast", False)
    bench.do("enable_stage", "slow", False).close(5).fault(stuck_rf=True, circumference_um=50)
    assert "the RF does not follow" in bench.seconds(4).status.incident.text
    assert (bench.status.state, bench.warnings) == (State.TRIPPED, "")


@pytest.mark.long
def test_an_rf_that_connects_late_does_not_blind_the_guard(tmp_path, monkeypatch):
    monkeypatch.setattr(Staged, "rf_lost", True)
    bench = Staged(tmp_path).do("enable_stage", "rf", False).settle(3)
    bench.rf_lost = False
    bench.seconds(0.2).fault(jumped_bpm=30).seconds(0.5)
    assert "BPM 30 jumped" in bench.warnings
    assert bench.worst < 20 * MICRON


@pytest.mark.long
@pytest.mark.parametrize("event", ["retune", "reopen"])
def test_the_rf_still_takes_what_the_correctors_took_while_it_was_disabled(tmp_path, event):
    bench = Staged(tmp_path, **STILL).do("enable_stage", "rf", False).settle(0.3)
    bench.fault(circumference_um=50).seconds(2)
    if event == "retune":
        bench.retune(bpms=np.arange(88) != 30)
    else:
        bench.do("open").run(5).close(5)
    bench.do("enable_stage", "rf", True).seconds(6)
    assert abs(rf_error(bench)) < 0.05 * abs(bench.ring.rf_ideal_hz - RF_HZ)


@pytest.mark.long
def test_fast_correctors_that_were_set_by_hand_stay_there(tmp_path):
    bench = Staged(tmp_path, **STILL).settle(0.5).do("enable_stage", "fast", False)
    bench.ring.set_fast_kicks(kicks := np.full(40, 1e-3))
    bench.seconds(2).mark().do("enable_stage", "fast", True).seconds(3)
    assert rms(bench.ring.fast_setpoints - kicks) < 1e-4
    assert bench.worst < 5 * MICRON


@pytest.mark.long
@pytest.mark.parametrize("corrector", [9, 30, 61])
def test_a_reversed_corrector_is_named_and_the_beam_stays(tmp_path, corrector):
    for bench in (Staged(tmp_path, static_mm=0.002), Watched(static_mm=0.002)):
        bench.settle(3).fault(reversed_corrector=corrector).seconds(8)
        index = corrector + bench.core.design.actuators.correctors - 88
        assert np.flatnonzero(bench.status.taken_out["correctors"]).tolist() == [index]
        assert "acts in reverse" in bench.warnings
        assert (bench.status.state, bench.worst < 50 * MICRON) == (State.CLOSED, True)


def test_a_reversed_slow_corrector_goes_back_with_no_bump(tmp_path):
    bench = Staged(tmp_path).settle(3).fault(reversed_corrector=9)
    found = bench.run_until(lambda status: status.taken_out["correctors"].any()).worst
    assert bench.seconds(8).worst < 1.3 * found
    assert bench.stays < found / 3


@pytest.mark.long
def test_a_bump_raises_no_alarm(tmp_path):
    bench = Staged(tmp_path).settle(2).do("set", "reference", 1.0 * np.isin(range(88), (9, 10)))
    for _ in range(60):
        assert quiet(bench.seconds(0.05)), bench.warnings


@pytest.mark.long
def test_the_orbit_that_the_fast_correctors_alone_let_go_is_no_growth(tmp_path):
    bench = Staged(tmp_path).do("enable_stage", "slow", False).do("enable_stage", "rf", False)
    assert bench.close(40).status.orbit_rms < 60 * MICRON
    assert quiet(bench.seconds(5)), bench.warnings
    assert bench.status.orbit_rms > 150 * MICRON


def test_a_bump_is_fed_forward_to_the_slow_array_and_stays_over_a_new_closing(tmp_path):
    bumps = 0.05 * np.isin(range(88), (10, 11))
    kicks, missed = bump_kicks(whole_design(), bumps)
    bench = Staged(tmp_path, noise_mm=0, **STILL).close(20).do("set_bumps", bumps, kicks)
    assert_allclose(bench.seconds(2).ring.beam, bumps + missed, atol=MICRON)
    assert_allclose(bench.setpoints[SLOW], kicks[SLOW], atol=0.05 * np.abs(kicks).max())
    bench.do("open").run(20).close(20).do("set_bumps", 0 * bumps, -kicks).seconds(2)
    assert quiet(bench)
    assert np.abs(bench.ring.beam).max() < MICRON
