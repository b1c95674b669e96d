"""A pyepics client for the tests, and waiting for conditions."""

import time

import numpy as np

from ioc.tools.demo.setup import LOOP

__all__ = ["LOOP", "Client", "X", "Y", "wait_for"]

X, Y = "SYMFB:X:", "SYMFB:Y:"
PATIENCE = 60  # seconds, which only a test that fails waits out


def wait_for(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


class Client:
    """Reads always go to the server, and `close` forgets every channel."""

    def __init__(self):
        import epics

        self._epics, self._pvs, self._subscriptions = epics, {}, []

    def pv(self, name):
        if name not in self._pvs:
            self._pvs[name] = self._epics.PV(name, auto_monitor=False)
        assert self._pvs[name].wait_for_connection(PATIENCE), name
        return self._pvs[name]

    def get(self, name):
        return self.pv(name).get(use_monitor=False, timeout=10)

    def text(self, name):
        return self.pv(name).get(as_string=True, use_monitor=False, timeout=10)

    def severity(self, name):
        return self.pv(name).get_timevars(timeout=10)["severity"]

    def put(self, name, value):
        assert self.pv(name).put(value, wait=True, timeout=30) == 1

    def send(self, name, value):
        """Write, and wait only until the PV shows the value, not for its effect."""
        self.pv(name).put(value)
        wait_for(lambda: np.array_equal(self.get(name), value))

    def record(self, name):
        """A list that grows with each monitor update."""
        values = []

        def append(value, **_):
            values.append(np.copy(value))

        subscription = self._epics.ca.create_subscription(self.pv(name).chid, callback=append)
        self._subscriptions.append(subscription)
        wait_for(lambda: values)
        return values

    def wait_until_corrected(self):
        wait_for(lambda: self.get(f"{X}OrbitRms-Mon") < 0.005)

    def frames_pass(self, count, plane="X"):
        last = self.get(f"RING:{plane}:Frame-Mon")[0] + count
        wait_for(lambda: self.get(f"RING:{plane}:Frame-Mon")[0] >= last)

    def wait_for_text(self, name, part, seconds=PATIENCE):
        try:
            wait_for(lambda: part in self.text(name), seconds)
        except AssertionError:
            raise AssertionError(f"{name} is {self.text(name)!r}, not {part!r}") from None

    def wait_for_state(self, prefix, state):
        self.wait_for_text(f"{prefix}LoopState-Sts", state)

    def refusal(self, prefix, name, value):
        self.put(prefix + name, value)
        message = self.text(f"{prefix}Message-Mon")
        assert f" {name} refused: " in message
        return message

    def close_loop(self, prefix):
        """On a busy machine the ring can run slow, and the IOC then rightly refuses at first."""

        def closed():
            self.put(f"{prefix}LoopState-Sel", "Closed")
            return self.text(f"{prefix}LoopState-Sts") == "Closed"

        wait_for(closed)

    def close(self, prefix=""):
        for name in [name for name in self._pvs if name.startswith(prefix)]:
            pv = self._pvs.pop(name)
            channel = pv.chid
            pv.disconnect()
            self._epics.ca.clear_channel(channel)
