"""A loop that was closed, after a restart or a beam loss."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest
from true_beam import Watched
from wired import Bench

from ioc.faults import Code
from ioc.operation.resuming import MOST_RESUMES, Resumer
from ioc.storage.loop_state import ClosedLoopFile


class Ioc:
    """A bench with its resumer. Given the IOC `before`, it takes over that one's ring."""

    def __init__(self, folder, before=None, resume=True, bench=None):
        self.bench = bench = bench or Bench(ring=before and before.bench.ring, frames=60)
        self.folder = folder
        config = SimpleNamespace(
            resume=resume, resume_orbit=0.5, limits=bench.limits, mode=bench.mode
        )
        file = ClosedLoopFile(folder, "x")
        self.resumer = Resumer(file, config, self.ask, lambda text: None, lambda: bench.now)

    async def ask(self, action):
        action(self.bench.supervisor, self.bench.now)
        return self.bench.status

    def run(self, seconds, change=lambda frame: frame, mode="user", **options):
        async def run():
            for _ in range(round(10 * seconds)):
                self.bench.run(20, change)
                await self.resumer.watch(mode, may_close=True, **options)

        asyncio.run(run())
        return self

    def lose_the_beam(self):
        self.bench.do("current", 0.0)
        assert self.run(0.5).state == "Tripped"
        self.bench.do("current", 100.0)
        return self

    @property
    def state(self):
        return self.bench.status.state

    @property
    def warning(self):
        return " ".join(map(self.bench.status.words, self.bench.status.warnings))


@pytest.fixture
def closed(tmp_path):
    ioc = Ioc(tmp_path)
    ioc.bench.close()
    return ioc.run(0.5)


def test_without_resume_a_restart_raises_an_alarm_until_an_operator_answers(closed):
    ioc = closed
    for _ in range(2):
        ioc = Ioc(ioc.folder, ioc, resume=False).run(0.2)
        assert [fault.code for fault in ioc.bench.status.warnings] == [Code.LEFT_OPEN]
        assert not ioc.bench.sent
    ioc.resumer.release()
    assert not ioc.run(0.1).warning
    assert not Ioc(ioc.folder, ioc).run(0.2).warning


def test_it_closes_again_with_no_bump_but_only_so_often(closed):
    ioc = closed
    for _ in range(MOST_RESUMES):
        before = ioc.bench.ring.beam.copy()
        ioc = Ioc(ioc.folder, ioc).run(0.2)
        assert (ioc.state, ioc.warning) == ("Closed", "")
        assert np.abs(ioc.bench.ring.beam - before).max() < 0.01
    ioc = Ioc(ioc.folder, ioc).run(0.3)
    assert ioc.state == "Open"
    assert "3 times in an hour" in ioc.warning


def test_it_closes_after_a_refill_unless_an_operator_has_taken_over(closed):
    assert closed.lose_the_beam().run(1).state == "Tripped"
    assert closed.run(1.5).state == "Closed"
    closed.lose_the_beam().resumer.stand_down("of a move by hand")
    assert closed.run(2.5).state == "Tripped"


def test_another_trip_waits_for_an_operator_even_over_a_restart(closed):
    closed.bench.set_ring(closed.bench.setpoints + 0.001)
    assert closed.run(2.5).state == "Tripped"
    ioc = Ioc(closed.folder, closed).run(0.3)
    assert (ioc.state, "was closed until the restart" in ioc.warning) == ("Open", True)


@pytest.mark.parametrize(
    ("offsets", "words"),
    [(0.2 * (np.arange(9) == 4), "BPM 4 "), (np.ones(9), "max_resume_orbit")],
)
def test_it_does_not_close_on_an_orbit_that_went_wrong_meanwhile(closed, offsets, words):
    ioc = Ioc(closed.folder, closed).run(0.3, lambda frame: frame + np.r_[0, offsets])
    assert words in ioc.warning + ioc.bench.obstacle
    assert not ioc.bench.sent


def test_it_does_not_close_with_settings_or_a_mode_that_it_did_not_run_with(closed):
    closed.run(0.1, is_saved=False)
    assert Ioc(closed.folder, closed).run(0.2).state == "Open"
    closed.run(0.1)
    assert Ioc(closed.folder, closed).run(0.2, mode="other").state == "Open"


@pytest.mark.parametrize(
    ("bpms", "state"), [([], "Closed"), ([30], "Open"), ([7, 8, 9], "Open"), ([10, 40, 70], "Open")]
)
def test_a_bpm_that_failed_without_beam_is_told_from_the_orbit_of_the_refill(tmp_path, bpms, state):
    bench = Watched().settle()
    ioc = Ioc(tmp_path, bench=bench).run(0.5).lose_the_beam()
    bench.do("current", 0.0).fault(orbit_step_mm=0.1).run(20)
    bench.misread = lambda now, orbit: orbit + 0.2 * np.isin(range(88), bpms)
    bench.run(20).do("current", 100.0)
    assert ioc.run(4).state == state
    assert ("moved alone" in ioc.warning) == bool(bpms)


def test_an_opening_gets_to_the_disk_once_that_can_be_written_again(closed, monkeypatch):
    monkeypatch.setattr(ClosedLoopFile, "write", lambda file, loop: False)
    closed.resumer.release()
    closed.bench.do("open")
    closed.run(0.1)
    monkeypatch.undo()
    assert Ioc(closed.folder, closed.run(0.1)).run(0.3).state == "Open"


def test_a_ramp_is_not_taken_for_the_usual_orbit(tmp_path):
    ioc = Ioc(tmp_path, bench=Watched())
    ioc.bench.close()
    ioc.run(9.9).bench.do("set", "reference", 0.05 * np.isin(range(88), (10, 11)))
    assert ioc.run(4).lose_the_beam().run(6).state == "Closed"
