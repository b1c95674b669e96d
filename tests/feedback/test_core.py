"""The compiled core by itself: what it needs, and what it refuses whatever the supervisor does."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from true_beam import Watched
from wired import DESIGN, Bench

from ioc.faults import Code
from ioc.limits import Mode
from ioc.realtime.core import SIGNATURE, machine_code
from ioc.realtime.frame import ALONE_SECONDS
from ioc.site import Signal, SiteRules
from ioc.supervisor import State
from symfb import Controller


def test_with_the_gil_released_it_makes_the_controllers_kicks():
    bench, controller, wanted = Bench(), Controller(DESIGN), []
    bench.core._function = ctypes.CFUNCTYPE(*SIGNATURE)(machine_code()("symfb_call_core"))

    def noted(frame):
        wanted.append(controller.step(frame[1:]).copy())
        return frame

    assert_allclose(bench.close(0).run(100, noted).sent, wanted, atol=1e-12)


def test_it_steers_on_while_the_supervisor_is_ten_seconds_late():
    late, punctual = (Watched().settle() for _ in range(2))
    late.unsupervised(2000).seconds(3)
    assert_array_equal(late.sent, punctual.seconds(13).sent)
    assert (late.status.state, late.status.incident, late.warnings) == (State.CLOSED, None, "")


def test_it_stops_when_the_supervisor_stays_away():
    bench = Bench().close(0).unsupervised(round(1.1 * ALONE_SECONDS * 200))
    assert len(bench.sent) == pytest.approx(ALONE_SECONDS * 200, abs=1)
    assert bench.do("poll").status.incident.fault.code is Code.SUPERVISOR_SILENT


def test_a_beam_loss_stops_it_with_no_supervisor_and_a_late_one_still_goes_back():
    bench = Watched().settle().unsupervised(600)
    good = bench.setpoints.copy()
    bench.fault(beam_lost=True).unsupervised(60).core.current(0.0)
    harm = np.abs(bench.setpoints - good).max()
    sent = len(bench.sent)
    assert len(bench.unsupervised(2000).sent) == sent
    status = bench.seconds(0.5).status
    assert (status.state, status.incident.fault.code) == (State.TRIPPED, Code.NO_BEAM)
    assert np.abs(bench.setpoints - good).max() < 0.01 * harm


def test_a_beam_loss_that_a_poll_sees_before_the_stop_is_one_trip_and_no_hold():
    bench = Bench().close(10)
    bench.core.current(0.0)
    assert bench.do("poll").status.incident.text == "the beam current is 0, below the minimum of 10"


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_lost_permit_stops_it_with_no_supervisor_and_is_no_fault(value):
    bench = Bench(mode=Mode(site=SiteRules((Signal("PERMIT", True),))))
    bench.do("signals", [1]).close(10).unsupervised(10).core.signal(0, value)
    assert len(bench.unsupervised(10).sent) == 20
    bench.core.signal(0, 1)
    status = bench.unsupervised(10).run(10).status
    assert (status.state, status.incident) == (State.CLOSED, None)
    assert len(bench.sent) > 20


def test_a_cursor_gives_each_frame_once_and_counts_those_that_it_came_too_late_for():
    bench, random = Bench(frames=0), np.random.default_rng(0)
    cursor, counters = bench.core.cursor(), []
    for count in random.integers(1, 600, 8):
        bench.unsupervised(count)
        counters += [*cursor.read(50)["counter"], *cursor.read()["counter"]]
    assert (counters, cursor.lost) == (list(range(1, bench.ring.counter + 1)), 0)
    frames = bench.unsupervised(1500).core.cursor(back=7).read()
    assert_array_equal(frames["orbit"][-1], bench.ring.orbit)
    kept = cursor.read()["counter"]
    assert (len(frames), len(kept) + cursor.lost, kept[-1]) == (7, 1500, bench.ring.counter)
    assert cursor.lost > 0


@pytest.mark.parametrize(
    ("limits", "broken"), [({"step": 1e-3}, "step_limit"), ({"kick": 1e-3}, "limits")], ids=str
)
def test_its_last_check_withholds_what_a_broken_controller_makes(limits, broken):
    bench = Bench(**limits).close(0)
    with bench.core.editing():
        setattr(bench.core.controller, broken, 1e3 if broken == "step_limit" else (-1e3, 1e3))
    bench.run(20)
    assert bench.status.incident.fault.code is Code.WRITE_WITHHELD
    assert np.abs(np.diff([np.zeros(6), *bench.sent], axis=0)).max(initial=0) <= 1e-3
