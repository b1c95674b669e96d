"""The core hears the beam current and the permits over Channel Access, with no supervisor."""

import threading
from contextlib import ExitStack

import pytest
from numpy.testing import assert_array_equal

from harness import PATIENCE, wait_for
from ioc.config import load_config
from ioc.faults import Code
from ioc.realtime.core import Core, prepared
from ioc.realtime.links.link import Links
from ioc.supervisor import State, Supervisor
from ioc.supervisor.runner import Runner

PERMIT = "RING:Y:JumpSize-SP"  # It is 1 at first, and does nothing to the x plane.


@pytest.fixture
def runner(programs, configure, client):
    """A closed loop whose core, link and supervisor are in this process."""
    path = configure()
    path.write_text(f'{path.read_text()}\n[site]\npermit_pvs = ["{PERMIT}"]\n')
    config = load_config(path)
    plane = config.planes["x"]
    programs.ring()
    links = Links({"x": plane.wiring}, config.real_time)
    supervisor = Supervisor(Core(prepared(plane.design), plane.limits, plane.mode))
    runner = Runner("x", supervisor, links.planes["x"])
    with ExitStack() as stack:
        runner.start()
        stack.enter_context(links.running())
        stack.callback(runner.stop)
        wait_for(lambda: not runner.request(Supervisor.close).exception())
        yield runner


@pytest.mark.parametrize(
    ("pv", "value", "state", "code"),
    [
        ("RING:Current-SP", 5, State.TRIPPED, Code.NOT_RESET),
        (PERMIT, 0, State.HELD, Code.NO_PERMIT),
    ],
)
def test_the_kicks_stop_while_the_supervisor_is_stuck(runner, client, pv, value, state, code):
    stuck, released = threading.Event(), threading.Event()

    def stick(supervisor, now):
        if supervisor.machine.state is State.CLOSED:  # A busy host may have held the loop.
            stuck.set()
            released.wait(PATIENCE)

    def kicks_after(frames):
        client.frames_pass(frames)
        return client.get("RING:X:Kick-SP")

    wait_for(lambda: runner.request(stick) and stuck.wait(0.1))
    try:
        assert (kicks_after(1) != kicks_after(20)).any()
        client.put(pv, value)
        assert_array_equal(kicks_after(40), kicks_after(40))
    finally:
        released.set()
    status = runner.request().result(PATIENCE)
    assert (status.state, status.obstacle.code) == (state, code)
