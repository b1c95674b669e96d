"""Frames go on while the supervisor works, however slowly it does."""

import ctypes
import gc
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from staged_bench import Staged
from true_beam import MICRON, Watched, embedded_design
from wired import DESIGN, LOOP, Bench

from ioc.faults import Code
from ioc.limits import Mode
from ioc.realtime import orbit_model
from ioc.realtime.core import SIGNATURE, machine_code, prepared
from ioc.realtime.layout import Count
from ioc.supervisor import State
from symfb import Controller, Loop


def test_a_supervisor_that_stalls_in_an_edit_keeps_no_frame_waiting():
    bench = Bench().close(10)
    with bench.core.editing():
        bench.core.controller.step_limit = 1e-9
        frames = threading.Thread(target=bench.unsupervised, args=(20,))
        frames.start()
        frames.join(60)
        assert len(bench.sent) == 30
    steps = np.abs(np.diff(bench.run(5).sent, axis=0)).max(axis=1)
    assert steps[:29].min() > 1e-6 > 2e-9 > steps[29:].max()  # The edit went in at its end.


def test_an_edit_that_fails_halfway_leaves_the_core_as_it_was():
    bench, untouched = Bench().close(10), Bench().close(30)
    controller = bench.core.controller

    def edit():
        with bench.core.editing():
            bench.core.controller.step_limit = 1e-9
            bench.core.use(prepared(DESIGN))
            raise RuntimeError

    with pytest.raises(RuntimeError):
        edit()
    gc.collect()
    assert bench.core.controller is controller
    assert_array_equal(bench.run(20).sent, untouched.sent)


def test_a_bpm_that_is_bridged_during_an_edit_counts_against_the_number_allowed():
    def jumped(*bpms):
        return lambda frame: frame + np.r_[0, np.isin(range(88), bpms)]

    bench = Watched(keys={"max_bpm_faults": 1}).settle()
    with bench.core.editing():
        bench.unsupervised(2, jumped(7))
        bench.supervisor.outages.accept("correctors", np.zeros(88, bool))
    assert bench.run(10, jumped(7, 50)).status.state is State.HELD


def test_the_count_of_recorded_frames_is_read_under_the_cores_lock():
    """Only that makes their rows visible to another thread, on a processor such as ARM's."""
    core, libc = Bench().core, ctypes.CDLL(None)
    core._function = ctypes.CFUNCTYPE(*SIGNATURE)(machine_code()("symfb_call_core"))
    mutex = ctypes.c_void_p(int(core._live["mutex"]))
    with ThreadPoolExecutor(1) as thread:
        libc.pthread_mutex_lock(mutex)
        count = thread.submit(lambda: core.frames_taken)
        early = wait([count], timeout=0.1).done
        libc.pthread_mutex_unlock(mutex)
    assert (early, count.result()) == (set(), 100)


def with_a_line(_):
    design = DESIGN.replacing(loop=replace(LOOP, delay=3, bandwidth_hz=5, reject_hz=(20,)))
    return Watched(design).close(30)


@pytest.mark.parametrize(
    "start", [lambda _: Bench().close(3), with_a_line, lambda folder: Staged(folder).close(30)]
)
def test_a_swap_is_exact_whatever_frames_pass_while_it_is_made(start, tmp_path, monkeypatch):
    def swap(bench):
        design = bench.status.design
        faster = replace(design.loop, bandwidth_hz=1.3 * design.loop.bandwidth_hz)
        return bench.do("swap", prepared(design.replacing(loop=faster))).unsupervised(50)

    def slow_take_over(new, old):
        slow.unsupervised(23)
        take_over(new, old)

    quick, slow, take_over = start(tmp_path), start(tmp_path), Controller.take_over
    swap(quick.unsupervised(23))
    monkeypatch.setattr(Controller, "take_over", slow_take_over)
    assert swap(slow).status.state is State.CLOSED
    assert slow.ring.counter == quick.ring.counter
    assert_allclose(slow.setpoints, quick.setpoints, rtol=1e-15, atol=1e-12)


def test_a_fault_of_one_frame_is_named_long_after():
    bench = Bench().close(10)
    bench.unsupervised(1, lambda frame: np.where(np.arange(10) == 5, np.nan, frame))
    status = bench.unsupervised(30).do("poll").status
    assert (status.incident.text, len(bench.sent)) == ("BPM 4 is invalid: it reads nan", 10)


def test_many_stops_are_one_with_all_their_correctors():
    bench = Bench().close(10)
    for index in (1, 4) * 20:
        bench.ring.set_kicks(bench.setpoints + 0.01 * (np.arange(6) == index))
        bench.core.echo(bench.setpoints, bench.now)
    (fault,) = bench.core.take_stops()
    assert (fault.code, fault.devices) == (Code.FOREIGN_SETPOINT, (1, 4))


def test_a_gap_across_a_counters_wrap_is_only_a_gap():
    bench = Bench(frames=0).run(
        100, wrapped := lambda frame: np.r_[(frame[0] - 120) % 2**16, frame[1:]]
    )
    bench.close(0).run(10, wrapped).run(100, lambda frame: None).run(100, wrapped)
    assert (bench.status.state, bench.status.missed) == (State.CLOSED, 100)


def test_of_a_burst_after_a_stall_only_the_first_and_the_last_are_answered():
    bench, frames = Bench(mode=Mode(readbacks=True, queued_frames=True)).close(10), []
    bench.run(12, frames.append)
    for frame in frames:
        bench.now += 1e-5
        bench.do("frame", frame)
    assert (len(bench.run(5).sent), bench.status.tally[Count.OVERTAKEN]) == (17, 10)


@pytest.mark.parametrize(
    ("awake", "words"),
    [(True, "the frames have stopped"), (False, "the IOC itself stood still for 0.5 s")],
)
def test_a_stall_of_the_ioc_is_not_blamed_on_the_ring(awake, words):
    bench = Bench().close(10).do("awake")
    for _ in range(100):
        bench.now += bench.period
        if awake:
            bench.do("awake")
    assert bench.do("awake").do("poll").status.incident.text.startswith(words)


@pytest.mark.parametrize("frames", [1, 25, 200])
def test_a_loop_that_was_frozen_for_long_trips_however_late_the_supervisor_wakes(frames):
    bench = Bench().close(10)
    bench.now += 30
    bench.unsupervised(frames).do("awake").run(50)
    assert (bench.status.state, len(bench.sent)) == (State.TRIPPED, 10)


def test_an_ioc_that_cannot_keep_up_says_so():
    bench = Bench(mode=Mode(readbacks=True, queued_frames=True), hold_seconds=9).close(10)
    for _ in range(100):
        frames = []
        bench.run(8, frames.append).do("awake")
        for frame in frames:
            bench.do("frame", frame)
    status = bench.status
    assert status.incident.fault.code is Code.IOC_BEHIND
    assert [fault.code for fault in status.warnings] == [Code.IOC_LATE]


@pytest.mark.parametrize("delay", [3, 8])
def test_a_model_that_is_spread_over_frames_still_tells_a_bpm_from_the_beam(delay, monkeypatch):
    monkeypatch.setattr(orbit_model, "_ENTRIES_A_SECOND", 1)
    loop = Loop(sample_hz=1000, actuator_hz=70, bandwidth_hz=20, delay=delay)
    bench = Watched(embedded_design().replacing(loop=loop))
    assert bench.core.snapshot().model.frames == delay // 2 + 1
    bump = 0.5 * (np.arange(88) == 20)
    bench.close(300).do("set", "reference", bump).fault(orbit_step_mm=0.2).run(1500)
    assert (bench.status.warnings, bench.status.incident) == ((), None)
    bench.mark().fault(jumped_bpm=30, jump_mm=0.05).run(100)
    assert "BPM 30 jumped" in bench.warnings
    assert bench.worst < 20 * MICRON
