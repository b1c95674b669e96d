from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from wired import DESIGN, LOOP, Bench

import tuning
from ioc.faults import Code
from ioc.realtime.core import prepared
from ioc.supervisor import State
from sim_ioc import Ring
from symfb import InputError


def test_closing_corrects_and_opening_holds():
    bench = Bench()
    before = bench.status.orbit_rms
    assert bench.sent == []
    assert bench.close().status.orbit_rms < before / 20
    bench.do("open")
    bench.run(200)
    assert (len(bench.sent), bench.status.state) == (100, State.OPEN)
    assert_array_equal(bench.status.kicks, bench.sent[-1])


def test_closing_starts_from_what_another_program_set():
    bench, theirs = Bench().close(), np.linspace(-2, 2, 6)
    bench.do("open")
    bench.set_ring(theirs)
    bench.run(50)
    bench.do("set", "reference", bench.status.orbit)
    assert_allclose(bench.close().sent[100:], np.tile(theirs, (100, 1)), atol=0.02)


def test_a_manual_write_that_the_ring_refused_is_not_applied_on_closing():
    bench = Bench()
    bench.do("set", "reference", bench.status.orbit)
    bench.refusing = True
    bench.do("set_kicks", np.ones(6)).run(1)
    with pytest.raises(InputError, match="still moving"):
        bench.close()
    bench.run_until(lambda status: not status.moving)
    assert bench.status.move_failure.cause.code is Code.UNCONFIRMED
    assert not bench.status.kicks.any()
    bench.refusing = False
    assert np.abs(bench.close().sent[1:]).max() < 0.02


def test_a_ring_that_refuses_kicks_never_gets_a_wound_up_one():
    bench = Bench()
    bench.refusing = True
    bench.close(200)
    assert (bench.status.state, bench.status.kicks.any()) == (State.HELD, False)
    bench.refusing = False
    bench.run(300)
    assert (bench.status.state, bench.ring.setpoints.any()) == (State.TRIPPED, False)
    assert "does not confirm the kicks" in bench.status.incident.text
    bench.do("reset")
    assert bench.close().status.state is State.CLOSED


def test_echoes_may_be_late_sparse_and_rounded():
    bench = Bench(kick_tolerance=5e-7)
    bench.refusing = True
    bench.close(3)
    for _ in range(50):
        bench.ring.set_kicks(bench.sent[-1])
        bench.do("echo", bench.sent[-3].astype(np.float32).astype(float))
        bench.run(4)
    assert (bench.status.state, len(bench.sent)) == (State.CLOSED, 203)


def test_correctors_that_take_whole_counts_do_not_trip_the_loop():
    bench, count = Bench(kick_tolerance=1e-4), 1e-4
    bench.refusing = True
    bench.close(3)
    for _ in range(1000):
        bench.ring.set_kicks(np.trunc(bench.sent[-1] / count) * count)
        bench.do("echo", np.trunc(bench.sent[-3] / count) * count)
        bench.run(1)
    assert (bench.status.state, len(bench.sent)) == (State.CLOSED, 1003)


@pytest.mark.parametrize(("shift", "cause"), [(0.5, "not send"), (np.nan, "cannot be read")])
def test_correctors_that_are_not_where_the_loop_left_them_trip_it(shift, cause):
    bench = Bench().close()
    bench.run(3, valid=False)
    bench.do("echo", bench.sent[-1] + shift)
    bench.run(3)
    assert (bench.status.state, len(bench.sent)) == (State.TRIPPED, 100)
    assert cause in bench.status.incident.text
    bench.do("reset")
    assert ("cannot be read" in bench.obstacle) == np.isnan(shift)


def test_a_ring_that_changes_its_rate_trips_the_loop():
    bench = Bench().close()
    bench.period = 1 / 50
    bench.run(100)
    assert bench.status.state is State.CLOSED
    bench.run(150)
    assert "frames come at 50 Hz" in bench.status.incident.text


@pytest.mark.parametrize(
    ("prepare", "cause"),
    [
        (lambda: Bench(frames=0), "no frame has arrived"),
        (lambda: Bench(frames=5), "still being measured"),
        (lambda: Bench(period=1 / 100), "frames come at 100 Hz, but the design is for 200 Hz"),
        (lambda: Bench(period=1 / 1000, frames=400), "frames come at 1000 Hz"),
    ],
)
def test_a_link_unlike_the_design_is_not_closed(prepare, cause):
    bench = prepare()
    with pytest.raises(InputError, match=cause):
        bench.close()
    assert (bench.status.state, bench.sent) == (State.OPEN, [])


@pytest.mark.parametrize(
    ("reported", "cause"),
    [(np.full(6, 6.0), "past the kick limit"), (np.zeros(5), "read"), (np.full(6, np.nan), "read")],
)
def test_correctors_in_an_unknown_or_forbidden_place_are_not_closed(reported, cause):
    bench = Bench()
    bench.do("echo", reported)
    with pytest.raises(InputError, match=cause):
        bench.close()


BAD_FRAMES = {
    "BPM 2 is invalid": lambda frame: np.where(np.arange(10) == 3, np.nan, frame),
    "has 8 BPMs": lambda frame: frame[:-1],
    "counter is": lambda frame: frame + 0.5,
    "past the orbit limit": lambda frame: np.r_[frame[0], np.full(9, 1e300)],
    "have stopped": lambda frame: None,
}


@pytest.mark.parametrize("cause", BAD_FRAMES)
def test_bad_frames_hold_the_loop_and_then_trip_it(cause):
    bench = Bench().close()
    bench.run(60, BAD_FRAMES[cause])
    assert (bench.status.state, len(np.unique(bench.sent, axis=0))) == (State.HELD, 100)
    assert not bench.status.orbit_valid
    bench.run_until(lambda status: status.state is State.CLOSED, most=30).run(1)
    assert_allclose(bench.sent[-1], bench.sent[-2], atol=0.01)
    assert (cause in bench.status.incident.text, bench.status.incident.tripped) == (True, False)

    bench.run(450, BAD_FRAMES[cause])
    bench.run(100)
    assert (bench.status.state, len(np.unique(bench.sent, axis=0))) == (State.TRIPPED, 101)
    assert cause in bench.status.incident.text
    with pytest.raises(InputError, match="Reset-Cmd"):
        bench.close()
    bench.do("reset")
    assert (bench.close().status.state, bench.status.incident) == (State.CLOSED, None)


def test_a_bpm_that_the_design_sets_aside_may_read_anything():
    design = tuning.tune(DESIGN.response, loop=LOOP, exclude_bpms=[2], regularisation=0.02)
    bench = Bench(design=design, frames=0)
    bench.run(100, BAD_FRAMES["BPM 2 is invalid"])
    before = bench.status.orbit_rms
    bench.close(0).run(200, BAD_FRAMES["BPM 2 is invalid"])
    assert (bench.status.state, bench.status.orbit_rms < before / 10) == (State.CLOSED, True)


def test_an_invalid_frame_is_not_answered():
    bench = Bench().close()
    bench.run(3, valid=False)
    assert (bench.status.state, len(bench.sent)) == (State.HELD, 100)


def test_a_restarted_ring_trips_the_loop():
    bench = Bench().close()
    bench.ring = Ring(DESIGN.response)
    bench.run(5)
    assert (bench.status.state, len(bench.sent)) == (State.TRIPPED, 100)
    assert "counter went back" in bench.status.incident.text


def test_missed_and_repeated_frames_are_counted_once():
    bench = Bench().close()
    bench.run(400, lambda frame: None if frame[0] % 4 == 1 else frame)
    assert (bench.status.missed, bench.status.rate_hz) == (100, pytest.approx(150, abs=1))
    sent = len(bench.sent)
    assert len(bench.do("frame", np.r_[bench.ring.counter, bench.ring.orbit]).sent) == sent
    assert (bench.status.state, bench.status.missed) == (State.CLOSED, 100)


def test_a_loop_that_misses_most_frames_is_held():
    bench = Bench().close().run(300, lambda frame: None if frame[0] % 4 else frame)
    assert (bench.status.state, "frames are missing" in bench.obstacle) == (State.HELD, True)


@pytest.mark.parametrize("modulus", [2**16, 2**32])
def test_a_counter_may_wrap(modulus):
    def wrapping(frame):
        return np.r_[(frame[0] - 150) % modulus, frame[1:]]

    bench = Bench(frames=0).run(100, wrapping).close(0).run(100, wrapping)
    assert (bench.status.state, bench.status.missed, len(bench.sent)) == (State.CLOSED, 0, 100)


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ({"dead_bpm": 4}, "BPM 4 is dead"),
        ({"stuck_bpm": 0}, "BPM 0 is stuck"),
        ({"nan_bpm": 8}, "BPM 8 is invalid"),
        ({"stuck_corrector": 2, "orbit_step_mm": 0.3}, "corrector 2 does not follow"),
        ({"reversed_corrector": 1}, "corrector 1 acts in reverse"),
        ({"extra_delay": 30}, "the loop's delay is 3"),
        ({"orbit_step_mm": 3}, "saturated at the kick limit"),
    ],
)
def test_each_fault_of_the_ring_trips_the_loop_in_words(faults, cause):
    limits = {"kick": 1, "growth_floor": 40} if "saturated" in cause else {"orbit": 1e3}
    bench = Bench(**limits).close(400).fault(**faults)
    bench.run_until(lambda status: status.state is State.TRIPPED)
    fault, sent = bench.status.incident, len(bench.sent)
    assert cause in fault.text
    assert_array_equal(fault.recording.frames["kicks"][-1], bench.ring.setpoints)
    bench.do("lost", "frames", "a later fault").run(100)
    assert (bench.status.incident, len(bench.sent)) == (fault, sent)


@pytest.mark.parametrize("faults", [{"orbit_step_mm": 1}, {"optics_drift_percent": 2}])
def test_what_the_loop_can_correct_is_no_fault(faults):
    bench = Bench().close(400).fault(**faults).run(1000)
    assert (bench.status.state, bench.status.incident) == (State.CLOSED, None)
    assert bench.status.orbit_rms < 0.02


def test_a_low_current_trips_at_once_and_an_unknown_one_holds():
    bench = Bench().close().do("current", np.nan).run(5)
    assert (bench.status.state, len(bench.sent)) == (State.HELD, 100)
    bench.do("current", 9.0)
    assert bench.status.state is State.TRIPPED
    with pytest.raises(InputError, match="current is 9, below the minimum of 10"):
        bench.do("reset").close()


def test_a_lower_limit_is_ramped_in():
    bench = Bench().close()
    peak = np.abs(bench.sent[-1]).max()
    bench.do("set", "kick_limit", peak / 4).run(110)
    assert bench.status.kick_limit == pytest.approx(peak / 4)
    assert np.abs(bench.sent[-1]).max() == pytest.approx(peak / 4)
    assert np.abs(np.diff(bench.sent[99:], axis=0)).max() < peak / 20


def test_a_limited_step_keeps_its_direction_and_winds_nothing_up():
    free = Bench().close(400)
    step = np.abs(free.sent[0]).max() / 20
    bench = Bench(step=step).close(400)
    assert_allclose(bench.sent[0], free.sent[0] / 20, rtol=1e-6)
    assert np.abs(np.diff(bench.sent, axis=0)).max() <= step
    assert_allclose(bench.sent[-1], free.sent[-1], atol=1e-3)
    assert np.abs(bench.sent).max() < 1.05 * np.abs(free.sent[-1]).max()


def test_a_new_reference_is_a_straight_ramp():
    bench, target = Bench().close(), DESIGN.response.matrix @ np.full(6, 0.1)
    bench.do("set", "reference", target).run(50)
    assert_allclose(bench.status.reference, target / 4)
    bench.run(200)
    assert_array_equal(bench.status.reference, target)
    assert_allclose(bench.status.orbit, target, atol=0.01)
    assert bench.status.incident is None


@pytest.mark.parametrize("left_out", [{}, {"exclude_bpms": [3]}, {"exclude_correctors": [2]}])
def test_a_new_design_makes_no_bump_and_a_disabled_corrector_stays(left_out):
    bench = Bench().close(300)
    design = tuning.tune(DESIGN.response, loop=replace(LOOP, bandwidth_hz=20), **left_out)
    bench.do("set", "kick_limit", 3).do("swap", prepared(design)).run(50)
    assert (bench.status.design, bench.status.kick_limit) == (design, 3)
    assert np.abs(np.diff(bench.sent[299:], axis=0)).max() < 0.05 * np.abs(bench.sent[299]).max()
    moved = np.ptp(bench.sent[299:], axis=0) > 0
    assert np.flatnonzero(~moved).tolist() == left_out.get("exclude_correctors", [])


def test_a_faulty_bpm_cannot_be_enabled_in_a_running_loop():
    without = tuning.tune(DESIGN.response, loop=LOOP, exclude_bpms=[3])
    bench = Bench(design=without).fault(dead_bpm=3).close()
    with pytest.raises(InputError, match="BPM 3 is dead"):
        bench.do("swap", prepared(DESIGN))
    assert (bench.status.design, bench.status.state) == (without, State.CLOSED)


def test_a_readback_may_show_a_write_before_its_echo_does():
    bench = Bench(follow_tolerance=1e-4).close(0)
    for _ in range(3):
        bench.ring.advance()
        bench.core.frame(np.r_[bench.ring.counter, bench.ring.orbit], bench.now)
    bench._echo_due = False
    assert np.abs(bench.setpoints - bench.core.snapshot().reported).max() > 1e-3
    bench.do("readbacks", bench.setpoints).do("poll")
    assert bench.status.state is State.CLOSED
