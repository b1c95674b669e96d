"""The ring's datagrams, as a plain socket sees them. The tests make each frame."""

import select
import socket
import struct
import time
from contextlib import ExitStack

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import loopback
from sim_ioc import Faults, Ring, RingSettings
from sim_ioc.datagrams import Sender
from sim_ioc.settings import DatagramSettings
from symfb import Response, embedded_response
from symfb.errors import InputError

FRAMES_TO, KICKS_AT = ("127.0.0.1", loopback.IOC_PORT), ("127.0.0.1", loopback.RING_PORT)
SETTINGS = RingSettings(delay=0)


def embedded():
    return {
        axis: Ring(embedded_response(axis), SETTINGS, embedded_response(axis, array="fast"))
        for axis in "xy"
    }


class Feedback:
    def __init__(self, stack, plane, offset):
        self.plane, self._ring = plane, (KICKS_AT[0], KICKS_AT[1] + offset)
        self._udp = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._udp.bind((FRAMES_TO[0], FRAMES_TO[1] + offset))
        self._udp.settimeout(60)

    def datagram(self):
        data, sender = self._udp.recvfrom(2**16)
        assert sender == self._ring
        return data

    def frame(self):
        return np.frombuffer(self.datagram(), "<f8")

    def answer(self, counter, kicks):
        """Returns once the ring's socket holds it."""
        self._udp.sendto(np.array([counter, *kicks], "<f8").tobytes(), self._ring)
        assert select.select([int(self.plane.record["socket"][0])], [], [], 60)[0]


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def connect(**options):
            ring = Sender(embedded(), DatagramSettings(FRAMES_TO, KICKS_AT, **options))
            stack.enter_context(ring.connected())
            return ring, *(Feedback(stack, one, at) for at, one in enumerate(ring.rings.values()))

        yield connect


def test_answers_with_all_stages_steer_both_planes_as_calls_do(connect):
    (ring, *feedbacks), random = connect(stages=()), np.random.default_rng(0)
    models = list(embedded().values())
    for counter in range(1, 8):
        ring.advance()
        for model, feedback in zip(models, feedbacks, strict=True):
            orbit, frame, rf = model.advance(), feedback.frame(), [model.rf_hz] * model.has_rf
            assert_allclose(frame[:89], [counter, *orbit], atol=1e-6)
            assert_array_equal(frame[89:], [*model.fast_setpoints, *model.setpoints, *rf])
            kicks = frame[89:] + random.normal(0, 0.01, len(frame) - 89)
            feedback.answer(counter, kicks)
            model.set_fast_kicks(kicks[:40])
            model.set_kicks(kicks[40:128])
            if rf:
                model.set_rf(kicks[128])
    assert [ring.tally(plane)[:4] for plane in "xy"] == [(7, 6, 0, 0)] * 2


def test_each_kind_of_answer_is_counted_and_only_the_newest_steers(connect):
    ring, x, _ = connect()

    def after(counter, kick):
        x.answer(counter, [kick] * 88)
        ring.advance()
        return x.frame()[-1]

    for _ in range(3):
        ring.advance()
        x.frame()
    assert after(2, 0.2) == 0.2  # late
    assert after(4, 0.4) == 0.4
    assert after(3, 0.3) == 0.4  # late, and overtaken
    assert after(3, 0.3) == 0.4  # repeated
    tally = ring.tally("x")
    assert (tally.sent, tally.answered, tally.never_answered, tally.late) == (7, 3, 3, 2)
    ring.clear_tally("x")
    assert after(7, 0.7) == 0.7  # to a frame from before the count began
    assert ring.tally("x")[:4] == (1, 0, 0, 0)


@pytest.mark.parametrize(
    ("counter", "kicks"),
    [
        (1, [0.1] * 88),
        (1, [0.1] * 88 + [SETTINGS.rf_hz] * 2),
        (1, [np.nan] * 88 + [SETTINGS.rf_hz]),
        (1, [0.1] * 88 + [0]),
        *((wrong, [0.1] * 88 + [SETTINGS.rf_hz]) for wrong in (0, 2, 1.5, -1, 2**16 + 1, 1e300)),
    ],
)
def test_a_bad_answer_is_refused(connect, counter, kicks):
    ring, x, _ = connect(stages=("slow", "rf"))
    ring.advance()
    x.answer(counter, kicks)
    ring.advance()
    assert not x.plane.setpoints.any()
    assert (ring.tally("x").answered, ring.tally("x").refused) == (0, 1)


def test_the_latency_ends_when_the_answer_arrives_and_not_when_it_is_read(connect):
    ring, x, _ = connect()
    # Linux turns its stamps on a moment after the first socket has asked for them.
    for counter in range(1, 100):
        ring.clear_tally("x")
        start = time.time()
        ring.advance()
        time.sleep(0.005)
        x.answer(2 * counter - 1, np.zeros(88))
        most_us = 1e6 * (time.time() - start)
        time.sleep(0.02)
        ring.advance()
        if 0.99 * 5000 < ring.tally("x").median_us < 1.01 * most_us < 20_000:
            return
    pytest.fail(f"{ring.tally('x')}, where at most {most_us} µs passed")


def test_dropped_and_skipped_frames_leave_gaps(connect):
    ring, x, y = connect()
    x.plane.to_drop = 1
    for frames in (1, 1, 5):
        ring.advance(frames)
    assert [x.frame()[0] for _ in range(2)] == [2, 7]
    assert [y.frame()[0] for _ in range(3)] == [1, 2, 7]
    assert (ring.tally("x").sent, ring.tally("x").skipped) == (2, 4)


@pytest.mark.parametrize("name", ["libera", "libera+"])
def test_a_libera_frame_has_both_planes_and_a_counter_that_wraps(connect, name):
    ring, x, y = connect(frame_format=name)
    y.plane.faults = Faults(nan_bpm=3, jumped_bpm=5, jump_mm=1e4)
    ring.advance(2**16 + 9)
    data = x.datagram()
    assert data == y.datagram()
    sums, xs, ys, *last = np.array(list(struct.iter_unpack("<iiiHH", data))).T
    counters, status = last if name == "libera" else reversed(last)
    assert (sums > 0).all()
    assert (counters == 9).all()
    assert_array_equal(status >> 2 & 255, range(88))
    flagged = [np.flatnonzero(bits & 1).tolist() for bits in (~status, ~status >> 11, status >> 14)]
    assert flagged == [[], [3], [5]]
    assert_allclose(xs, 1e6 * x.plane.orbit, atol=0.51)
    assert_allclose(np.delete(ys - 1e6 * y.plane.orbit, [3, 5]), 0, atol=0.51)
    y.answer(9, [0.5] * 88)
    ring.advance()
    assert (y.plane.setpoints == 0.5).all()
    assert ring.tally("y")[:4] == (2, 1, 0, 0)


@pytest.mark.parametrize("busy_wait", [False, True])
def test_its_thread_makes_frames_and_never_runs_ahead_of_the_clock(connect, busy_wait):
    ring, x, _ = connect(busy_wait=busy_wait)
    start = time.monotonic()
    with ring.running():
        for least in range(1, 6):
            assert least <= x.frame()[0] <= (time.monotonic() - start) * SETTINGS.sample_hz


def test_frames_go_on_while_nobody_listens():
    ring = Sender(embedded(), DatagramSettings(FRAMES_TO, KICKS_AT))
    with ring.connected(), ExitStack() as stack:
        for _ in range(3):
            ring.advance()
        x = Feedback(stack, ring.rings["x"], 0)
        for _ in range(2):
            ring.advance()
        assert x.frame()[0] <= 5


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((257, 2), {"frame_format": "libera"}, "at most 256 BPMs, not 257"),
        ((4, 2), {"stages": ("slow", "rf")}, "has rf, which the ring lacks"),
    ],
)
def test_a_ring_that_its_datagrams_cannot_carry_is_refused(shape, options, words):
    ring = Ring(Response(np.random.default_rng(0).normal(size=shape)))
    with pytest.raises(InputError, match=words):
        Sender({"x": ring}, DatagramSettings(FRAMES_TO, KICKS_AT, **options))
