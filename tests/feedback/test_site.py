"""The site's permits, pauses, mask and golden orbit, and the reference, with no I/O."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from slow_ring import SLOW_LOOP, slow_bench
from wired import DESIGN, LOOP, Bench

import tuning
from ioc.devices import Layout
from ioc.limits import Mode
from ioc.operation.bumps import Bump, bump_kicks
from ioc.realtime.core import prepared
from ioc.site import Signal, SiteRules
from ioc.supervisor import Progress, State
from sim_ioc import Ring, RingSettings
from symfb import InputError, embedded_response

SIGNALS = (Signal("PERMIT", True), Signal("INJ", False), Signal("MODE", True, (2, 3)))
GO, PAUSE = np.array([1.0, 0, 2]), np.array([1.0, 1, 2])
REACHABLE = DESIGN.response.matrix @ np.full(6, 0.05)


def signalled(**rules):
    return Bench(mode=Mode(site=SiteRules(SIGNALS, **rules))).do("signals", GO)


def untroubled(bench):
    return (bench.status.state, bench.status.incident) == (State.CLOSED, None)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([0, 0, 2], "PERMIT gives no permit"),
        ([1, 7, 3], "INJ says to pause"),
        ([1, 0, 1], "MODE gives no permit"),
        ([1, np.nan, 2], "INJ cannot be read"),
    ],
)
def test_a_signal_holds_the_loop_for_as_long_as_it_says(values, words):
    bench = signalled().close(300).do("signals", np.array(values, float))
    bench.run(300, lambda frame: np.r_[frame[0], np.full(9, np.nan)])
    bench.run(900, lambda frame: None).run(5, lambda frame: frame + np.r_[0, np.ones(9)])
    assert (bench.status.state, len(bench.sent)) == (State.HELD, 300)
    assert words in bench.obstacle
    assert untroubled(bench.do("signals", GO).run(100))
    assert np.abs(np.diff(bench.sent[299:], axis=0)).max() < 0.01
    with pytest.raises(InputError, match=words):
        bench.do("open").do("signals", np.array(values, float)).close()


def test_what_the_site_moves_in_its_pause_is_where_the_loop_resumes():
    bench = signalled().close(300).do("signals", PAUSE).run(10)
    moved = bench.ring.setpoints + 0.3
    bench.set_ring(moved).fault(orbit_step_mm=0.5).run(1000)
    bench.do("signals", GO).run(400)
    assert untroubled(bench)
    assert np.abs(bench.sent[300] - moved).max() < 0.6 * np.abs(bench.sent[-1] - moved).max()
    assert bench.status.orbit_rms < 0.01


def test_a_corrector_left_past_the_limit_in_a_pause_trips_the_loop():
    bench = signalled().close().do("signals", PAUSE).set_ring(np.full(6, 6.0))
    bench.do("signals", GO).run(10)
    assert ("past the kick limit" in bench.status.incident.text, len(bench.sent)) == (True, 100)


def test_the_loop_corrects_between_injections_and_a_fault_still_trips_it():
    bench = signalled().close(0)
    for shot in range(100):
        bench.do("signals", GO).run(15)
        if shot == 30:
            assert untroubled(bench)
            assert bench.status.orbit_rms < 0.005
            bench.fault(nan_bpm=2)
        bench.do("signals", PAUSE).run(5, lambda f: f + np.r_[0, np.ones(9)])
    assert "BPM 2 is invalid" in bench.status.incident.text
    assert bench.status.state is State.TRIPPED


def test_a_beam_loss_in_a_pause_trips_the_loop():
    bench = signalled().close().do("signals", PAUSE).do("current", 0.0)
    assert bench.status.state is State.TRIPPED


def test_the_loop_waits_the_time_that_is_configured():
    bench = signalled(resume_seconds=0.5).close().do("signals", PAUSE)
    assert len(bench.do("signals", GO).run(99).sent) == 100
    assert len(bench.run(4).sent) > 100


def test_on_its_own_clock_the_loop_does_not_steer_on_what_it_read_in_a_pause():
    bench = slow_bench(site=SiteRules(SIGNALS), lag=3).do("signals", GO).close(400)
    bench.do("signals", PAUSE).ring.disturbance += 0.3
    bench.run(200).do("signals", GO).run(3).ring.disturbance -= 0.3
    assert untroubled(bench.run(100))
    assert np.abs(np.array(bench.sent[-30:]) - bench.sent[-1]).max() < 1e-4


def test_a_pause_ends_a_measurement_which_restores_only_after_it():
    bench = signalled().do("measure").run(37).do("signals", PAUSE)
    sent = len(bench.sent)
    assert len(bench.run(500).sent) == sent
    result = bench.do("signals", GO).run_until(lambda status: not status.moving).status.measuring
    assert (result.state, "pause" in result.message) == (Progress.FAILED, True)
    assert not bench.ring.setpoints.any()


def masking(*bpms, in_use=1):
    return np.where(np.isin(np.arange(9), bpms), 1.0 - in_use, in_use)


@pytest.mark.parametrize("in_use", [0, 1])
def test_a_masked_bpm_is_not_steered_on_from_that_frame(in_use):
    def lying(frame):
        return frame + 5 * (np.arange(10) == 5)

    bench = Bench(mode=Mode(site=SiteRules(mask_in_use=in_use)))
    with pytest.raises(InputError, match="mask cannot be read"):
        bench.close()
    bench.do("mask", masking(in_use=in_use)).close(300)
    bench.do("mask", masking(4, in_use=in_use)).fault(orbit_step_mm=0.1)
    assert untroubled(bench.run(300, lying))
    assert np.abs(bench.ring.orbit).max() < 0.02
    without = prepared(tuning.tune(DESIGN.response, loop=LOOP, exclude_bpms=[4]))
    bench.do("swap", without).do("mask", None)
    assert untroubled(bench.run(100, lying))
    with pytest.raises(InputError, match="the site has masked BPM 4"):
        bench.do("swap", prepared(DESIGN))


def test_many_masked_bpms_hold_the_loop():
    bench = Bench(mode=Mode(site=SiteRules(mask_in_use=1))).do("mask", masking())
    bench.close().do("mask", masking(1, 2, 3)).run(1000)
    assert (bench.status.state, len(bench.sent)) == (State.HELD, 100)
    assert untroubled(bench.do("mask", masking()).run(10))


def test_the_golden_orbit_is_followed_under_the_bumps_and_a_bad_one_is_not():
    bench = Bench(mode=Mode(site=SiteRules(golden=True)))
    with pytest.raises(InputError, match="golden orbit cannot be read"):
        bench.close()
    bench.do("golden", np.zeros(9)).close().do("set", "bumps", REACHABLE)
    bench.do("golden", REACHABLE).run(400)
    for bad in (None, np.full(9, 99.0), np.ones(3)):
        assert bench.do("golden", bad).run(50).status.golden_fault
        assert_allclose(bench.ring.orbit, 2 * REACHABLE, atol=0.01)
    for request in (["set", "reference", REACHABLE], ["take_reference"]):
        with pytest.raises(InputError, match="RefSource-Sel"):
            bench.do(*request)
    bench.do("set", "follow_golden", False).do("golden", np.zeros(9))
    assert_array_equal(bench.status.settings.reference, REACHABLE)


def test_with_the_present_orbit_for_its_reference_the_loop_moves_nothing():
    bench = Bench().do("set", "bumps", REACHABLE).do("take_reference").close()
    assert np.abs(bench.sent).max() < 0.02 * np.abs(Bench().close().sent).max()
    with pytest.raises(InputError, match="BPM 2 is invalid"):
        bench.fault(nan_bpm=2).run(1).do("take_reference")


RING = Layout((1.0, 4, 6, 10, 19), 20)


@pytest.mark.parametrize(
    ("bump", "offsets"),
    [
        (Bump(0, 1, 0.2, 0), [0.2, 0.2, 9, 9, 9]),
        (Bump(1, 3, 0.1, 0.01), [9, 0.07, 0.09, 0.13, 9]),
        (Bump(4, 0, 0, 0.5), [0.5, 9, 9, 9, -0.5]),
    ],
)
def test_a_bump_is_a_straight_line_through_its_middle(bump, offsets):
    assert_allclose(bump.laid_over(np.full(5, 9.0), RING), offsets)


@pytest.mark.parametrize(
    ("bump", "layout", "cause"),
    [
        (Bump(1, 1), RING, "two different"),
        (Bump(1, 0), RING, "swap them"),
        (Bump(4, 0), Layout(RING.positions), "give the circumference"),
        (Bump(0, 1), Layout(), "positions"),
    ],
)
def test_a_bump_that_cannot_be_laid_out_is_refused(bump, layout, cause):
    with pytest.raises(InputError, match=cause):
        bump.laid_over(np.zeros(5), layout)


@pytest.mark.parametrize("own_clock", [False, True])
def test_a_bump_in_weak_modes_is_local_once_its_ramp_has_ended(own_clock):
    response, bumps = embedded_response("y"), 0.05 * np.isin(range(88), (10, 11))
    loop = SLOW_LOOP if own_clock else LOOP
    design = tuning.tune(response, "dense", loop=loop, regularisation=0.1)
    kicks, missed = bump_kicks(design, bumps)
    assert np.abs(missed).max() < 0.001

    def orbit_after(kicks):
        still = RingSettings(static_mm=0, drift_mm=0, vibration_mm=0, noise_mm=0)
        step = 0.002
        if own_clock:
            bench = slow_bench(design, limits={"step": step}, error=0)
        else:
            bench = Bench(design=design, ring=Ring(response, still), step=step)
        bench.close(10).do("set_bumps", bumps, kicks)
        bench.run_until(lambda status: np.array_equal(status.reference, bumps)).run(20)
        assert np.abs(np.diff(bench.sent, axis=0)).max() <= step
        return bench.ring.orbit

    assert_allclose(orbit_after(kicks), bumps, atol=0.002)
    assert np.abs(orbit_after(None) - bumps).max() > 0.01
