"""Frames and kicks as datagrams, through real sockets."""

import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import wired
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from staged_bench import RF_HZ, whole_design
from udp_site import DESIGN, LOCK, OVERFLOW, VALID, Site, libera, ring_socket, write_config

from harness import wait_for
from ioc.config import load_config
from ioc.faults import Code
from ioc.realtime.layout import Count
from ioc.supervisor import State, Supervisor
from lengths import given_few_or_many
from symfb import Controller, InputError

MATRIX = DESIGN.response.matrix
START, ORBIT = np.linspace(-0.3, 0.2, 6), MATRIX @ np.linspace(0.1, -0.1, 6)
GOOD = LOCK | VALID
ODD = {
    "repeated": Count.REPEATED,
    "old": Count.DISORDERED,
    "wild": Count.DISORDERED,
    **dict.fromkeys(("short", "long", "empty", "uncounted"), Count.MISSHAPEN),
    "foreign": Count.FOREIGN,
}


@pytest.fixture
def site(tmp_path):
    def start(*arguments, listens=True, **options):
        started.append(Site(tmp_path, *arguments, **options))
        return started[-1].start(listens=listens)

    started = []
    yield start
    for one in started:
        one.close()


def odd_frame(kind, counter, kicks):
    """Each has an orbit that would show in the kicks."""
    wrong = {"repeated": counter, "old": counter - 3, "wild": counter + 1e12, "uncounted": np.nan}
    frame = np.r_[wrong.get(kind, counter + 1), 5 * ORBIT, kicks].tobytes()
    return {"short": frame[:-8], "long": frame + bytes(8), "empty": b""}.get(kind, frame)


@given_few_or_many(
    4, 25, st.lists(st.lists(st.sampled_from([*ODD, "lost"]), max_size=3), max_size=12)
)
def test_only_sound_frames_are_steered_on_and_the_others_are_counted(troubles):
    with (
        tempfile.TemporaryDirectory() as folder,
        # These orbits do not answer the kicks, and the guards would pause the loop for that.
        Site(Path(folder), x={"jump_limit": 10}) as site,
        ring_socket("127.0.0.2") as stranger,
    ):
        oracle, counter, counts = Controller(DESIGN), 100, Counter()
        oracle.reset(START)
        site.start()
        site.take(counter - 1, ORBIT, START)
        site.take(counter, orbit := ORBIT, START)
        site.ask(Supervisor.close)
        for kinds in [*troubles, []]:
            # The first answer is to the frame that was there at closing, and so none went before.
            answered, kicks = site.answer()
            assert answered == counter
            assert_allclose(kicks, oracle.step(orbit), atol=1e-12)
            for kind in filter(ODD.__contains__, kinds):
                site.send(
                    odd_frame(kind, counter, kicks), source=stranger if kind == "foreign" else None
                )
            counts.update(ODD.get(kind, Count.LOST) for kind in kinds)
            oracle.skip(lost := kinds.count("lost"))
            site.take(counter := counter + 1 + lost, orbit := 0.9 * orbit, kicks)
        status = site.ask()
        assert status.tally[: Count.END].tolist() == [counts[one] for one in range(Count.END)]
        assert (status.state, status.incident, status.missed) == (
            State.CLOSED,
            None,
            counts[Count.LOST],
        )


def test_of_frames_that_piled_up_only_the_newest_is_taken(site):
    site = site(listens=False)
    for counter in range(5):
        site.send(counter, counter * ORBIT, START)
    core = site.listen().cores["x"]
    wait_for(lambda: core.frames_taken)
    assert_array_equal(site.ask().orbit, 4 * ORBIT)
    assert (core.frames_taken, core.tally[Count.OVERTAKEN]) == (1, 4)


def test_a_pile_within_the_loops_delay_is_taken_in_turn(site):
    site = site(DESIGN.replacing(loop=replace(DESIGN.loop, delay=4)), listens=False)
    for counter in range(5):
        site.send(counter, counter * ORBIT, START)
    core = site.listen().cores["x"]
    wait_for(lambda: core.frames_taken == 5)
    assert_array_equal(core.cursor(back=5).read()["orbit"], np.outer(range(5), ORBIT))


def test_on_a_clock_a_frame_that_has_waited_too_long_is_not_taken(site):
    site = site(wired.DESIGN, link="", listens=False)
    for counter in range(2):  # Linux takes a moment to begin stamping.
        site.send(counter, ORBIT, START)
        turns = site.ask().heartbeat + 8  # Each takes at least two frames' time.
        wait_for(lambda turns=turns: site.ask().heartbeat > turns)
    core = site.listen().cores["x"]
    wait_for(lambda: core.tally[Count.OVERTAKEN])
    assert core.frames_taken == 0


@pytest.mark.parametrize(
    ("host", "values", "words"),
    [
        ("127.0.0.2", 16, "datagrams come only from 127.0.0.2, which is not the frame_source"),
        ("127.0.0.1", 10, "the datagrams have 80 bytes, not 128"),
    ],
)
def test_if_only_wrong_datagrams_come_it_says_what_is_wrong(site, host, values, words):
    site = site()
    with ring_socket(host) as sender:
        site.send(np.zeros(values), source=sender)
    wait_for(lambda: (status := site.ask()).words(status.obstacle) == words)


def test_a_counter_that_leaps_ahead_of_the_clock_counts_only_once_it_is_borne_out(site):
    site = site(link="")
    site.take(100, ORBIT, START)
    site.send(115, 2 * ORBIT, START)
    site.take(101, ORBIT, START)
    site.send(116, 2 * ORBIT, START)
    site.take(117, ORBIT, START)
    frames = site.cores["x"].cursor(back=3).read()
    assert (frames["counter"].tolist(), site.ask().tally[Count.DISORDERED]) == ([100, 101, 117], 2)


def test_a_counter_that_stands_still_is_named(site):
    site = site(wired.DESIGN, link="")
    wait_for(lambda: site.send(7, ORBIT, START) or site.ask().obstacle.code is Code.COUNTER_STILL)


def test_a_ring_that_counts_anew_trips_the_loop(site):
    site = site(wired.DESIGN)
    site.take(9000, ORBIT, START)
    site.ask(Supervisor.close)
    kicks, counters = site.answer()[1], iter(range(9000))
    wait_for(lambda: site.send(next(counters), ORBIT, kicks) or site.ask().incident)
    assert site.ask().incident.fault.code is Code.COUNTER_WENT_BACK


def test_a_move_whose_last_answer_is_lost_is_sent_again(site):
    site = site(x={"max_step": 0.25, "kick_scale": 1e-3})
    site.take(0, ORBIT, in_place := 1000 * START)
    site.ask(lambda supervisor, now: supervisor.set_kicks(START + 0.4, now))
    lost = 0
    for counter in range(1, 100):
        kicks = site.answer()[1]
        assert np.abs(kicks - in_place).max() <= 250
        lost += (last := np.allclose(kicks, 1000 * (START + 0.4)))
        in_place = in_place if last and lost <= 3 else kicks
        site.take(counter, ORBIT, in_place)
        if lost > 3:
            break
    wait_for(lambda: not site.ask().moving)
    assert site.ask().move_failure is None
    assert_allclose(site.ask().kicks, START + 0.4)


def test_a_ring_that_takes_no_answer_is_not_run_ahead_of(site):
    site = site()
    site.take(0, ORBIT, START)
    site.ask(Supervisor.close)
    answers = [site.answer()[1]]
    for counter in range(1, 15):
        site.take(counter, ORBIT, START)
        answers.append(site.answer()[1])
    assert len(np.unique(answers, axis=0)) == DESIGN.loop.delay + 8
    assert_array_equal(answers[-1], answers[-2])


def test_all_stages_ride_in_one_datagram(site):
    design, rf = whole_design(), {"min_hz": RF_HZ - 1000, "max_hz": RF_HZ + 1000, "max_step_hz": 20}
    site = site(design, x_slow={"max_kick": 1}, x_rf=rf | {"unit": "MHz"})
    scale, oracle = np.r_[np.ones(128), 1e6], Controller(design)
    oracle.reset(kicks := np.r_[np.zeros(128), RF_HZ])
    orbit = 1e-4 * design.actuators.response.matrix[:, [3, 50]].sum(axis=1)
    site.take(0, orbit, kicks / scale)
    site.ask(Supervisor.close)
    for counter in range(1, 45):
        kicks = site.answer()[1]
        assert_allclose(kicks * scale, oracle.step(orbit), rtol=1e-15, atol=1e-12)
        site.take(counter, orbit, kicks)
    assert all(kicks[span].any() for span in design.actuators.spans)


@pytest.mark.parametrize("form", ["libera", "libera+"])
def test_libera_frames_serve_both_planes(site, form):
    ids, plus = [7, 200, 3, 255, 0, 9, 10, 11, 12], form == "libera+"
    keys = {"frame_format": form, "bpm_ids": ids, "orbit_scale": 1e-6}
    site = site(x=keys, y=keys | {"kick_udp": "127.0.0.1:9"})
    bpms = [(number, 1000 * number, -500 - number, GOOD) for number in [*sorted(ids), 77]]
    for counter in (65534, 65535, 0, 2):
        site.take(libera(counter, bpms, plus))
    assert_allclose(site.ask().orbit, 1e-3 * np.array(ids))
    assert_allclose(site.ask(plane="y").orbit, -1e-6 * (500 + np.array(ids)))
    assert (site.ask().missed, site.cores["y"].tally[Count.LOST]) == (1, 1)

    site.send(libera(3, bpms[:5], plus))
    # Not valid, overflowing, unlocked, ahead (no fault), there twice, and empty places (no id 0)
    bpms[1:6] = (
        (3, 0, 0, LOCK),
        (7, 0, 0, GOOD | OVERFLOW),
        (9, 0, 0, VALID),
        (10, 0, 0, GOOD, 9),
        bpms[6],
    )
    site.take(libera(3, bpms, plus) + bytes(16 * 20))
    assert sorted(np.compress(np.isnan(site.ask().orbit), ids)) == [3, 7, 9, 11, 12]
    assert site.cores["x"].tally[Count.MISSHAPEN] == 1


@pytest.mark.parametrize("form", ["libera", "libera+"])
def test_libera_counters_need_not_agree_whichever_bpms_come(site, form):
    site = site(x={"frame_format": form, "orbit_scale": 1e-6})
    starts = [65534, 5, 40000, 9, 2048, 100, 7, 65535, 300]
    rng = np.random.default_rng(0)
    for frame in (0, 1, 2, 3, 5, 6, 7):
        absent = frame or None
        bpms = [
            (bpm, 1000 * bpm, 0, 0 if bpm == absent else GOOD, (starts[bpm] + frame) % 2**16)
            for bpm in rng.permutation(9).tolist()
        ]
        site.take(libera(0, bpms, form == "libera+"))
        assert_allclose(site.ask().orbit, [np.nan if i == absent else i / 1e3 for i in range(9)])
    assert (site.ask().missed, site.cores["x"].tally[Count.DISORDERED]) == (1, 0)


@pytest.mark.parametrize("form", ["libera", "libera+"])
@pytest.mark.parametrize("spread", [0, 1234])
def test_the_wrong_libera_format_suggests_the_other(site, form, spread):
    site = site(wired.DESIGN, link="", x={"frame_format": form, "orbit_scale": 1e-6})
    frames = iter(range(2040, 50_000))

    def obstacle():
        frame = next(frames)
        bpms = [(bpm, 1000, 0, GOOD, frame + spread * bpm) for bpm in range(9)]
        site.send(libera(0, bpms, plus=form == "libera"))
        return (status := site.ask()).words(status.obstacle)

    wait_for(lambda: "try the other frame_format" in obstacle())


def test_a_port_that_is_taken_is_named(site):
    with ring_socket() as holder, pytest.raises(InputError, match=r"cannot listen at 127.* in use"):
        site(x={"frame_udp": "{}:{}".format(*holder.getsockname())})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"frame_udp": "127.0.0.1"}, "frame_udp must be HOST:PORT"),
        ({"frame_udp": 5}, "frame_udp must be HOST:PORT in quotes"),
        ({"kick_udp": "127.0.0.1:70000"}, "a port from 1 to 65535"),
        ({"kick_udp": "0.0.0.0:5"}, "must name one host"),
        ({"kick_udp": "127.0.0.1:7000"}, "kick_udp and frame_udp are both 127.0.0.1:7000"),
        ({"frame_pv": "F"}, "frame_pv and frame_udp exclude each other"),
        ({"kick_pv": "K"}, "kick_pv and kick_udp exclude each other"),
        ({"frame_udp": None, "frame_pv": "F"}, "kick_udp needs frame_udp"),
        (
            {"frame_udp": "0.0.0.0:7000", "kick_udp": None, "kick_pv": "K"},
            "frame_source is missing",
        ),
        ({"frame_format": "Libera Grouping"}, "frame_format must be"),
        ({"bpm_ids": list(range(9))}, "bpm_ids needs frame_format"),
        ({"frame_format": "libera", "bpm_ids": [1] * 9}, "bpm_ids has 1 twice"),
        ({"frame_format": "libera", "bpm_ids": [1, 2]}, "must list 9 ids"),
        ({"frame_format": "libera", "orbit_unit": "mm"}, "is nm in Libera frames"),
        ({"setpoint_pv": "S"}, "setpoint_pv is for Libera frames"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, keys, cause):
    usual = {"frame_udp": "127.0.0.1:7000", "kick_udp": "localhost:7002"}
    with pytest.raises(InputError, match=cause):
        load_config(write_config(tmp_path, x=usual | keys))


def test_planes_share_no_socket_for_plain_frames(tmp_path):
    x, y = ({"frame_udp": "127.0.0.1:7000", "kick_udp": f"127.0.0.1:{at}"} for at in (7002, 7003))
    with pytest.raises(InputError, match="only Libera frames allow"):
        load_config(write_config(tmp_path, x=x, y=y))
