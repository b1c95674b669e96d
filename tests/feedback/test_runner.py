import threading
import time

import numpy as np
import pytest

from harness import PATIENCE, wait_for
from ioc.clock import LockStep
from ioc.limits import Limits, Mode
from ioc.realtime.core import Core, prepared
from ioc.realtime.links.wiring import Update
from ioc.supervisor import State, Supervisor
from ioc.supervisor.machine import StateMachine
from ioc.supervisor.pace import HostLoad
from ioc.supervisor.runner import Runner
from rings import exact_design
from symfb import InputError, parse_symmetry


class FakeLink:
    def __init__(self):
        self.sent = []

    def attach_thread(self):
        pass

    def stop(self):
        pass

    def start(self, core, deliver):
        self.core, self.deliver = core, deliver
        core.echo(np.zeros(4), time.monotonic())
        self.frame(0)

    def frame(self, counter):
        self.core.frame(np.r_[counter, np.ones(4)], time.monotonic())


@pytest.fixture
def closed():
    design, link = exact_design(parse_symmetry("bc:2", (4, 4))), FakeLink()
    limits, mode = Limits(9, 9, 9, 9, 999), Mode(LockStep())
    core = Core(prepared(design), limits, mode, link.sent.append)
    runner = Runner("test", Supervisor(core), link)
    runner.start()
    runner.request(Supervisor.close).result()
    yield runner, link
    runner.stop()


def test_a_bug_in_the_supervisor_trips_the_loop(closed):
    runner, link = closed
    link.deliver(Update("readbacks", "THE:PV", "no array"))
    status = runner.request().result()
    assert (status.state, "internal error" in status.incident.text) == (State.TRIPPED, True)


@pytest.mark.parametrize("source", ["frames", "kicks"])
def test_a_lost_pv_trips_the_loop(closed, source):
    runner, link = closed
    link.deliver(Update(source, "THE:PV", None))
    link.frame(1)
    incident = runner.request().result().incident
    assert (incident.text, len(link.sent)) == ("THE:PV is not connected", 1)


def fail(*_):
    raise RuntimeError("a bug")


def test_a_supervisor_that_dies_stops_the_loop_and_says_so(closed, monkeypatch):
    runner, link = closed
    monkeypatch.setattr(StateMachine, "disturb", fail)
    monkeypatch.setattr(Supervisor, "poll", fail)
    wait_for(lambda: runner.request().result(PATIENCE).incident)
    status = runner.request().result(PATIENCE)
    assert (status.state, status.orbit_valid) == (State.TRIPPED, False)
    assert "restart the IOC" in status.incident.text
    link.frame(1)
    assert len(link.sent) == 1
    with pytest.raises(InputError, match="a bug"):
        runner.request(Supervisor.reset).result(PATIENCE)
    assert runner.request(Supervisor.open).result(PATIENCE) is status


def test_news_that_the_supervisor_fails_on_does_not_block_the_core_for_good(closed):
    runner, link = closed
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Supervisor, "hear", fail)
        link.deliver(Update("kicks", "THE:PV", None))
        assert runner.request().result().state is State.TRIPPED
    link.core.echo(link.sent[-1].kicks, time.monotonic())
    runner.request(Supervisor.reset)
    assert (runner.request(Supervisor.close).result().state, len(link.sent)) == (State.CLOSED, 2)


def test_a_bug_in_a_request_trips_the_loop_and_a_refusal_does_not(closed):
    runner, _ = closed
    with pytest.raises(InputError, match="open it first"):
        runner.request(Supervisor.go_back).result()
    assert runner.request().result().state is State.CLOSED
    with pytest.raises(RuntimeError, match="a bug"):
        runner.request(fail).result()
    assert "internal error" in runner.request().result().incident.text


def test_a_request_just_after_a_stall_knows_of_the_stall(closed, monkeypatch):
    runner, _ = closed
    calls, lag, monotonic = [], [0], time.monotonic

    def stall(supervisor, now):
        calls.append("stall")
        lag[0] += 0.5

    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + lag[0])
    monkeypatch.setattr(Supervisor, "poll", stall)
    monkeypatch.setattr(HostLoad, "take", lambda *_: calls.append("noted"))
    runner.request().result()
    runner.request(lambda supervisor, now: calls.append("request")).result()
    assert calls[: calls.index("request")][-2:] == ["stall", "noted"]


def test_open_stops_the_kicks_at_once_however_late_the_supervisor_is(closed):
    runner, link = closed
    link.core.echo(link.sent[-1].kicks, time.monotonic())
    stalled, go_on = threading.Event(), threading.Event()
    runner.request(lambda supervisor, now: stalled.set() or go_on.wait(PATIENCE))
    stalled.wait(PATIENCE)
    link.frame(1)
    opened = runner.request(Supervisor.open)
    link.frame(2)
    go_on.set()
    assert (opened.result().state, len(link.sent)) == (State.OPEN, 2)
