from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuning
from ioc.status import State
from ioc.supervisor import Limits, Supervisor, controller_with_bandwidth
from rings import exact_design
from sim_ioc import Ring, RingSettings
from symfb import Controller, Gain, InputError, Loop, parse_symmetry

LOOP = Loop(sample_hz=200, actuator_hz=50, bandwidth_hz=10, delay=1)
DESIGN = exact_design(parse_symmetry("bc:3", (9, 6)), LOOP)
LIMITS = Limits(kick=5, reference=10, bandwidth_hz=90)


class Bench:
    """A supervisor wired straight to a ring, on a made-up clock."""

    refusing = False

    def __init__(self, period=1 / 200, frames=100):
        self.ring, self.period = Ring(DESIGN.response, RingSettings()), period
        self.supervisor, self.now, self.sent = Supervisor(DESIGN, LIMITS), 0.0, []
        self.supervisor.kicks_reported(self.ring.setpoints)
        self.run(frames)

    def run(self, frames, change=lambda frame: frame, **options):
        for _ in range(frames):
            self.now += self.period
            self.ring.advance()
            frame = change(np.r_[self.ring.counter, self.ring.orbit])
            if frame is not None:
                self.send(self.supervisor.frame(frame, self.now, **options))
            self.supervisor.tick(self.now)

    def send(self, kicks):
        if kicks is not None:
            self.sent.append(kicks)
            if not self.refusing:
                self.ring.set_kicks(kicks)
                self.supervisor.kicks_reported(kicks)

    def close(self, frames=100):
        self.send(self.supervisor.close(self.now))
        self.run(frames)
        return self

    @property
    def status(self):
        return self.supervisor.status(self.now)


def test_closing_corrects_and_opening_holds():
    bench = Bench()
    before = bench.status.orbit_rms
    assert bench.sent == []
    assert bench.close().status.orbit_rms < before / 20
    bench.supervisor.open()
    bench.run(200)
    assert (len(bench.sent), bench.status.state) == (100, State.OPEN)
    assert_array_equal(bench.status.kicks, bench.sent[-1])


def test_closing_starts_from_what_another_program_set():
    bench, theirs = Bench().close(), np.linspace(-2, 2, 6)
    bench.supervisor.open()
    bench.ring.set_kicks(theirs)
    bench.supervisor.kicks_reported(theirs)
    bench.run(50)
    bench.supervisor.set_reference(bench.status.orbit)
    assert_allclose(bench.close().sent[100:], np.tile(theirs, (100, 1)), atol=0.02)


def test_a_manual_write_that_the_ring_refused_is_not_applied_on_closing():
    bench = Bench()
    bench.supervisor.set_reference(bench.status.orbit)
    kicks = bench.supervisor.set_kicks(np.ones(6), bench.now)
    with pytest.raises(InputError, match="yet to confirm"):
        bench.close()
    bench.run(110)
    with pytest.raises(InputError, match="did not confirm"):
        bench.supervisor.check_taken(kicks)
    assert not bench.status.kicks.any()
    assert np.abs(bench.close().sent).max() < 0.02


def test_a_ring_that_refuses_kicks_never_gets_a_wound_up_one():
    bench = Bench()
    bench.refusing = True
    bench.close(200)
    assert (bench.status.state, bench.status.kicks.any()) == (State.HELD, False)
    bench.refusing = False
    bench.run(300)
    assert (bench.status.state, bench.ring.setpoints.any()) == (State.TRIPPED, False)
    assert "does not take the kicks" in bench.status.fault
    bench.supervisor.reset()
    assert bench.close().status.state is State.CLOSED


def test_echoes_may_be_late_sparse_and_rounded():
    bench = Bench()
    bench.supervisor = Supervisor(DESIGN, replace(LIMITS, kick_tolerance=5e-7))
    bench.supervisor.kicks_reported(np.zeros(6))
    bench.run(100)
    bench.refusing = True
    bench.close(3)
    for _ in range(50):
        bench.ring.set_kicks(bench.sent[-1])
        bench.supervisor.kicks_reported(bench.sent[-3].astype(np.float32).astype(float))
        bench.run(4)
    assert (bench.status.state, len(bench.sent)) == (State.CLOSED, 203)


def test_correctors_that_take_whole_counts_do_not_trip_the_loop():
    bench, count = Bench(), 1e-4
    bench.supervisor = Supervisor(DESIGN, replace(LIMITS, kick_tolerance=count))
    bench.supervisor.kicks_reported(np.zeros(6))
    bench.run(100)
    bench.refusing = True
    bench.close(3)
    for _ in range(1000):
        bench.ring.set_kicks(np.trunc(bench.sent[-1] / count) * count)
        bench.supervisor.kicks_reported(np.trunc(bench.sent[-3] / count) * count)
        bench.run(1)
    assert (bench.status.state, len(bench.sent)) == (State.CLOSED, 1003)


@pytest.mark.parametrize(
    ("shift", "valid", "cause"), [(0.5, True, "not send"), (0, False, "invalid")]
)
def test_correctors_that_are_not_where_the_loop_left_them_trip_it(shift, valid, cause):
    bench = Bench().close()
    bench.run(3, valid=False)
    bench.supervisor.kicks_reported(bench.sent[-1] + shift, valid=valid)
    bench.run(3)
    assert (bench.status.state, len(bench.sent)) == (State.TRIPPED, 100)
    assert cause in bench.status.fault
    bench.supervisor.reset()
    assert ("cannot be read" in bench.status.why_not_close) is not valid


def test_a_ring_that_changes_its_rate_trips_the_loop():
    bench = Bench().close()
    bench.period = 1 / 50
    bench.run(100)
    assert bench.status.state is State.CLOSED
    bench.run(150)
    assert "frames come at 50 Hz" in bench.status.fault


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
    bench.supervisor.kicks_reported(reported)
    with pytest.raises(InputError, match=cause):
        bench.close()


BAD_FRAMES = {
    "BPM 2 reads nan": lambda frame: np.where(np.arange(10) == 3, np.nan, frame),
    "has 9 values": lambda frame: frame[:-1],
    "counter is": lambda frame: frame + 0.5,
    "too large": lambda frame: np.r_[frame[0], np.full(9, 1e300)],
    "have stopped": lambda frame: None,
}


@pytest.mark.parametrize("cause", BAD_FRAMES)
def test_bad_frames_hold_the_loop_and_then_trip_it(cause):
    bench = Bench().close()
    bench.run(60, BAD_FRAMES[cause])
    assert (bench.status.state, len(bench.sent)) == (State.HELD, 100)
    assert not bench.status.orbit_valid
    bench.run(1)
    assert bench.status.state is State.CLOSED
    assert_allclose(bench.sent[-1], bench.sent[-2], atol=0.01)

    bench.run(450, BAD_FRAMES[cause])
    bench.run(100)
    assert (bench.status.state, len(bench.sent)) == (State.TRIPPED, 101)
    assert cause in bench.status.fault
    with pytest.raises(InputError, match="Reset-Cmd"):
        bench.close()
    bench.supervisor.reset()
    assert (bench.close().status.state, bench.status.fault) == (State.CLOSED, "")


def test_a_bpm_that_the_design_sets_aside_may_read_anything():
    bench = Bench()
    design = tuning.tune(DESIGN.response, loop=LOOP, exclude_bpms=[2], regularisation=0.02)
    bench.supervisor = Supervisor(design, LIMITS)
    bench.supervisor.kicks_reported(np.zeros(6))
    bench.run(100, BAD_FRAMES["BPM 2 reads nan"])
    before = bench.status.orbit_rms
    bench.close(0).run(200, BAD_FRAMES["BPM 2 reads nan"])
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
    assert "counter went back" in bench.status.fault


def test_missed_and_repeated_frames_are_counted_once():
    bench = Bench().close()
    bench.run(400, lambda frame: frame if frame[0] % 4 == 0 else None)
    assert (bench.status.missed, bench.status.rate_hz) == (300, pytest.approx(50))
    assert bench.supervisor.frame(np.r_[bench.ring.counter, bench.ring.orbit], bench.now) is None
    assert (bench.status.state, bench.status.missed) == (State.CLOSED, 300)


def test_a_lower_limit_is_ramped_in():
    bench = Bench().close()
    peak = np.abs(bench.sent[-1]).max()
    bench.supervisor.set_kick_limit(peak / 4)
    bench.run(110)
    assert bench.status.kick_limit_in_force == peak / 4
    assert np.abs(bench.sent[-1]).max() == pytest.approx(peak / 4)
    assert np.abs(np.diff(bench.sent[99:], axis=0)).max() < peak / 20


def test_a_new_bandwidth_makes_no_bump():
    bench = Bench().close()
    bench.supervisor.set_kick_limit(3)
    bench.supervisor.swap(controller_with_bandwidth(DESIGN, 20, LIMITS))
    bench.run(20)
    assert (bench.status.bandwidth_hz, bench.status.kick_limit_in_force) == (20, 3)
    assert np.abs(np.diff(bench.sent[99:], axis=0)).max() < 0.05 * np.abs(bench.sent[99]).max()


def test_a_bandwidth_that_would_be_unstable_is_refused():
    eager = replace(DESIGN, gain=Gain(DESIGN.symmetry, 2.5 * DESIGN.gain.values))
    assert isinstance(controller_with_bandwidth(eager, 15, LIMITS), Controller)
    with pytest.raises(InputError, match="at 80 Hz the closed loop is unstable"):
        controller_with_bandwidth(eager, 80, LIMITS)
    with pytest.raises(InputError, match="at most 90"):
        controller_with_bandwidth(DESIGN, 95, LIMITS)


numbers = st.floats() | st.floats(-6, 6)
ACTIONS = st.one_of(
    st.just(lambda bench: bench.close(3)),
    st.just(lambda bench: bench.supervisor.open()),
    st.just(lambda bench: bench.supervisor.reset()),
    st.just(lambda bench: bench.supervisor.correctors_lost("lost")),
    st.integers(1, 120).map(lambda n: lambda bench: bench.run(n)),
    numbers.map(lambda v: lambda bench: bench.run(2, lambda f: np.r_[f[:-1], v])),
    numbers.map(lambda v: lambda bench: bench.supervisor.set_kick_limit(v)),
    numbers.map(lambda v: lambda bench: bench.supervisor.set_reference(np.full(9, v))),
    numbers.map(lambda v: lambda b: b.send(b.supervisor.set_kicks(np.full(6, v), b.now))),
)


@given(st.lists(ACTIONS, max_size=25))
def test_no_sequence_of_events_sends_an_unchecked_kick(actions):
    bench = Bench().close(5)
    for action in actions:
        before, sent = bench.status, len(bench.sent)
        try:
            action(bench)
        except InputError:
            assert (bench.status.state, len(bench.sent)) == (before.state, sent)
        for kicks in bench.sent[sent:]:
            assert np.abs(kicks).max() <= before.kick_limit_in_force <= LIMITS.kick
