"""The cores and priorities of the IOC's threads, as `ps` lists them."""

import os
import subprocess

import pytest
from test_fast_link import start_ring, true_rms  # noqa: F401

from harness import X, wait_for

CORES = os.sched_getaffinity(0)
CORE = max(CORES)

pytestmark = [pytest.mark.long, pytest.mark.skipif(len(CORES) < 2, reason="it needs two cores")]


def on_the_core(ioc):
    """The state and the real-time priority of each thread that may run there."""
    listing = subprocess.check_output(["ps", "-Lo", "tid=,s=,rtprio=", "-p", str(ioc.pid)])
    threads = [line.split() for line in listing.decode().splitlines()]
    return [rest for thread, *rest in threads if CORE in cores_of(int(thread))]


def cores_of(thread):
    try:
        return os.sched_getaffinity(thread)
    except ProcessLookupError:
        return set()


def as_shown(priority):
    return f"{'ordinary priority' if priority == '-' else f'priority {priority}'} on core {CORE}"


def test_a_busy_waiting_thread_is_alone_and_ends(start_ring, programs, client):  # noqa: F811
    ioc = programs.ioc(start_ring(link=f"cpu = {CORE}\nbusy_wait = true"))
    client.close_loop(X)
    wait_for(lambda: true_rms(client) < 0.005)
    wait_for(lambda: on_the_core(ioc) == [["R", "-"]])
    assert f"{as_shown('-')}, busy-waiting" in client.text(f"{X}RealTime-Mon")
    client.put("RING:Current-SP", 0)
    client.wait_for_state(X, "Tripped")
    ioc.terminate()
    assert ioc.wait(60) == 0


@pytest.mark.parametrize("clock", ["ring", "own"])
def test_the_thread_that_answers_waveforms_is_shown_as_it_is(programs, configure, client, clock):
    config = configure()
    link = f'[link]\ncpu = {CORE}\npriority = 10\nclock = "{clock}"'
    config.write_text(config.read_text().replace("[link]", link))
    ioc = programs.ioc(config)
    programs.ring()
    client.wait_for_text(f"{X}RealTime-Mon", f"on core {CORE}")
    ((_, priority),) = on_the_core(ioc)
    shown = client.text(f"{X}RealTime-Mon")
    assert as_shown(priority) in shown
    assert (priority == "10" or "cannot have" in shown) == (clock == "ring")


@pytest.mark.parametrize(("keys", "cause"), [("", "name that as cpu"), ("cpu = 0", "frame_udp")])
def test_busy_waiting_needs_a_core_and_datagrams(start, configure, keys, cause):
    config = configure()
    config.write_text(config.read_text().replace("[link]", f"[link]\nbusy_wait = true\n{keys}"))
    ioc = start("ioc", config)
    assert ioc.wait(60) == 2
    assert cause in ioc.log.read_text()
