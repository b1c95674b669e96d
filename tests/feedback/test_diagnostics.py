"""The spectrum, the tables, the events and the draft: what the panel says of a known beam."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import periodogram
from staged_bench import Staged
from true_beam import Watched, embedded_design

from ioc.devices import SIDES, Layout
from ioc.diagnostics.events import KEPT, MESSAGE_SECONDS, Events, changes
from ioc.diagnostics.health import TOP_UP_SECONDS, OrbitWatch, TopUpWatch
from ioc.diagnostics.overview import Overview, modes_of
from ioc.diagnostics.ranking import conditions
from ioc.diagnostics.sources import SourceWatch
from ioc.diagnostics.spectrum import MOST_BANDS, Analyser
from ioc.faults import Code, Fault
from ioc.plane import DRAFT_SECONDS, Draft
from ioc.pvs import PVS, Severity
from ioc.realtime.history import history_row
from ioc.storage.settings import DesignSettings
from ioc.supervisor import Progress, State
from symfb import InputError


def record(orbits, counter=None):
    frames = np.zeros(len(orbits), history_row(orbits.shape[1], 1))
    frames["orbit"] = orbits
    frames["counter"] = np.arange(len(orbits)) if counter is None else counter
    return frames


def looked_at(bench, positions=(), **parts):
    """What the PVs show, by name: the value and the alarm."""
    status = bench.status
    overview = Overview(bench.core, Layout(positions), SourceWatch(status.design, (), None))
    overview.refresh(overview.frames(), status)
    view = SimpleNamespace(
        status=status,
        overview=overview,
        conditions={side: conditions(status, side) for side in SIDES},
        archive=SimpleNamespace(save_problem=""),
        top_up=TopUpWatch(),
        source_warning="",
        limits=bench.limits,
        **{"orbit_watch": OrbitWatch(status.design, None, 0.1)} | parts,
    )
    return lambda name: (PVS[name].value(view), PVS[name].severity(view))


@settings(max_examples=12)
@example(10_000, 17, 0)
@given(st.sampled_from([10, 200, 1234.5, 10_000]), st.integers(1, 20), st.integers(0, 99))
def test_the_spectrum_is_scipys_over_the_sound_bpms(hz, bpms, seed):
    analyser, random = Analyser(bpms, hz), np.random.default_rng(seed)
    orbits = 3 + random.standard_normal((analyser.frames, bpms)).cumsum(axis=0) / 100
    sound = np.r_[True, random.random(bpms - 1) < 0.7]
    spoilt = np.where(sound, orbits, np.nan)
    segment = analyser.take(record(spoilt), sound)
    bins, density = periodogram(orbits[:, sound], hz, "hann", axis=0)
    below = np.cumsum(density.mean(axis=1)[1:]) * bins[1]
    ends = np.searchsorted(bins[1:], segment.spectrum.high_hz) - 1
    assert_allclose(segment.spectrum.integrated, np.sqrt(below[ends]), rtol=1e-3)
    assert_allclose(segment.motion[sound], orbits.std(axis=0)[sound], rtol=1e-3)
    assert len(ends) <= MOST_BANDS


def test_a_line_keeps_its_frequency_and_size_when_frames_are_missed():
    analyser, random = Analyser(2, 10_000), np.random.default_rng(0)
    counter = np.flatnonzero(random.random(12_000) > 0.1)[-analyser.frames :]
    orbits = np.outer(np.sin(2 * np.pi * 50 * counter / 10_000), [2, 2])
    spectrum = analyser.take(record(orbits, counter), np.ones(2, bool)).spectrum
    assert spectrum.hz[spectrum.density.argmax()] == 50
    assert spectrum.integrated[-1] == pytest.approx(np.sqrt(2), rel=0.01)
    assert analyser.take(record(orbits, 2 * counter), np.ones(2, bool)) is None


def test_the_motion_is_the_true_beams_in_microns_and_has_no_closing_in_it():
    bench = Watched(noise_mm=0).close(100)
    motion, alarm = looked_at(bench)("Motion-Mon")
    assert np.isnan(motion)
    assert alarm is Severity.INVALID
    pvs = looked_at(bench.seconds(1).mark().seconds(2))
    true = 1e3 * np.sqrt(np.var(bench._beams, axis=0).mean())
    assert pvs("Motion-Mon") == (pytest.approx(true, rel=0.15), Severity.NONE)
    assert_allclose(pvs("OrbitUm-Mon")[0], 1e3 * bench.ring.orbit)
    assert pvs("Health-Sts") == ("All is well", Severity.NONE)


@pytest.mark.parametrize("fault", ["dead_bpm", "nan_bpm", "stuck_bpm"])
def test_a_failed_bpm_is_blamed_marked_and_first_with_the_loop_open_or_closed(fault):
    bench = Watched().fault(**{fault: 7}).run(100)
    is_bridged = fault == "dead_bpm"  # It has jumped, and the loop can be closed without it.
    blame = ("taken out", Severity.MINOR) if is_bridged else ("faulty", Severity.MAJOR)
    assert looked_at(bench)("Blame-Mon") == (f"BPM 7 is {blame[0]}", blame[1])
    bench.fault(**{fault: -1}).run(100).settle().fault(**{fault: 7}).seconds(1)
    pvs = looked_at(bench, tuple(2.0 * np.arange(88)))
    assert pvs("Blame-Mon") == ("BPM 7 is taken out", Severity.MINOR)
    assert pvs("Health-Sts") == ("Needs a look", Severity.MINOR)
    assert_array_equal(np.flatnonzero(pvs("BpmMarkFaulty-Mon")[0] == 0), [7])
    assert_array_equal(np.flatnonzero(np.isnan(pvs("OrbitErrorUm-Mon")[0])), [7])
    _, _, _, first, *others = map(str.split, pvs("BpmTable-Mon")[0])
    assert first[:2] + first[-2:] == ["7", "14.0", "taken", "out"]
    sizes = [np.hypot(float(row[2]), float(row[3])) for row in others]
    assert sizes == pytest.approx(sorted(sizes, reverse=True), abs=0.02)


def test_no_single_device_is_blamed_for_what_hits_them_all():
    bench = Watched().run(2, lambda frame: np.r_[frame[0], np.full(88, np.nan)])
    assert looked_at(bench)("Blame-Mon")[0].startswith("88 of 88 BPMs are faulty")


def test_with_stages_the_correctors_table_starts_nearest_a_limit_and_omits_the_rf(tmp_path):
    bench = Staged(tmp_path)
    bench.do("set_kicks", np.r_[np.zeros(50), -0.25, 0.1, np.zeros(76)]).seconds(1)
    pvs = looked_at(bench)
    census, _, _, first, second, *_ = pvs("CorrTable-Mon")[0]
    assert census == "128 correctors. Disabled: none"
    assert first.split() == ["50", "(slow", "10)", "-0.2500", "-", "-25.0"]
    assert second.split()[0] == "51"
    assert pvs("CorrNames-Mon")[0][127:] == ("(slow 87)",)
    assert [len(pvs(f"{one}SingularValues-Mon")[0]) for one in ("", "Slow")] == [40, 88]


def test_the_modes_shares_are_tikhonovs_for_a_dense_gain():
    design = Watched().redesign().status.design
    values, shares = modes_of(design.stages[0])
    assert_allclose(values, np.linalg.svd(embedded_design().response.matrix, compute_uv=False))
    damping = values**2 * (1 / shares - 1)
    assert_allclose(damping, damping[-1], rtol=1e-6)
    assert 0 < shares[-1] < 0.9


def test_a_draft_says_what_would_move_changes_nothing_and_lapses():
    bench, now = Watched().settle(), [0]
    status, draft = bench.status, Draft(bench.limits, lambda: now[0])
    recipe, limit = DesignSettings.of(status.design), np.sort(np.abs(status.kicks))[-4]
    with pytest.raises(InputError):
        draft.put("kick_limit", 2 * bench.limits.kick, status, recipe)
    draft.put("kick_limit", limit, status, recipe)
    words, alarm = looked_at(bench, draft=draft)("Draft-Mon")
    assert "THIS WILL MOVE 3 correctors" in words
    assert alarm is Severity.MAJOR
    assert bench.status.settings is status.settings
    now[0] += DRAFT_SECONDS + 1
    assert looked_at(bench, draft=draft)("Draft-Mon") == ("", Severity.NONE)


def test_events_tell_a_trip_and_its_recovery():
    bench, told = Watched(), []
    for step in (
        lambda: bench.close(),
        lambda: bench.do("set", "step_limit", bench.room / 40),
        lambda: bench.do("current", 0.0),
        lambda: bench.do("current", 100.0).do("reset"),
    ):
        before = bench.status
        told += changes(before, step().status)
    starts = "Closed", "Step limit changed", "TRIPPED: the beam current is 0", "Reset"
    assert all(text.startswith(start) for text, start in zip(told, starts, strict=True))


def test_a_message_clears_but_stays_among_the_events_which_a_repeat_does_not_flood():
    now = [0]
    events = Events(lambda: now[0])
    events.note("first")
    for _ in range(2 * KEPT):
        events.warn("again")
    assert events.message.endswith(" again")
    now[0] += MESSAGE_SECONDS
    assert events.message == ""
    assert [line.split("  ")[1] for line in events.lines] == [f"again ({2 * KEPT} times)", "first"]


@pytest.mark.parametrize(("tolerance", "alarm"), [(None, True), (0.02, True), (0.1, False)])
def test_an_orbit_far_worse_than_usual_is_not_well_but_an_injection_is(tolerance, alarm):
    bench = Watched().close()
    closed = bench.status
    watch = OrbitWatch(closed.design, tolerance, 0.1)

    def exceeded(microns, seconds, **changes):
        status = replace(closed, orbit_rms=microns / 1000, **changes)
        return [watch.take(status) or watch.exceeded for _ in range(round(10 * seconds))]

    exceeded(200, 0.5)  # as the loop closes
    assert not any(exceeded(1, 4) + exceeded(2, 60))
    assert not any(exceeded(300, 5, ramping=True) + exceeded(1, 2))
    measuring = replace(closed.measuring, state=Progress.RUNNING)
    assert not any(exceeded(300, 5, measuring=measuring))
    for _ in range(5):
        watch.take(replace(closed, orbit_rms=0.3))
    assert not any(exceeded(1, 3))
    assert exceeded(39, 3)[-1] == exceeded(39, 7200)[-1] == alarm
    health = ("Needs a look", Severity.MINOR) if alarm else ("All is well", Severity.NONE)
    assert looked_at(bench, orbit_watch=watch)("Health-Sts") == health
    watch.accept()
    assert exceeded(39, 1)[-1] == (tolerance == 0.02)


def test_a_pause_is_a_top_up_only_for_a_while():
    held = replace(Watched().status, state=State.HELD, obstacle=Fault(Code.PAUSED))
    watch = TopUpWatch()
    for status, now, expected in (
        (held, 0, True),
        (replace(held, obstacle=None), 1, True),
        (held, TOP_UP_SECONDS + 1, False),
        (replace(held, obstacle=Fault(Code.FRAMES_STOPPED)), 100, False),
        (held, 101, True),
        (replace(held, state=State.TRIPPED, site_objection=held.obstacle), 102, False),
    ):
        watch.take(status, now)
        assert watch.under_way == expected
