"""Steps that a stall of the host can rightly undo. Each is repeated for that cause alone."""

import re

from harness import X, wait_for
from ioc.faults import Code

_CODES = Code.FRAMES_STOPPED, Code.FRAMES_MISSING, Code.IOC_STALLED, Code.IOC_BEHIND
_WORDS = re.compile(
    "frames have stopped|frames are missing|itself stood still|cannot keep up"
    "|has yet to confirm|rate is still being measured"
)


def is_latched(client):
    return client.get(f"{X}FaultCode-Mon") in _CODES


def reset(client):
    """A reset clears nothing while the loop is held."""

    def cleared():
        client.put(f"{X}Reset-Cmd", 1)
        return not client.get(f"{X}FaultCode-Mon")

    wait_for(cleared)


def refusal(client, name, value):
    """The IOC names a stall before any other cause."""
    return wait_for(lambda: not _WORDS.search(text := client.refusal(X, name, value)) and text)


def command(client, name):
    def accepted():
        client.put(X + name, 1)
        refused = f" {name} refused: " in (message := client.text(f"{X}Message-Mon"))
        assert not refused or _WORDS.search(message), message
        return not refused

    wait_for(accepted)


def measure(client, seconds=60):
    """Measure with the loop open, until the result is ready."""

    def ready():
        command(client, "Measure-Cmd")
        wait_for(lambda: client.text(f"{X}MeasureState-Sts") != "Running", seconds)
        state, message = (client.text(f"{X}Measure{one}") for one in ("State-Sts", "Message-Mon"))
        assert state == "Ready" or _WORDS.search(message), message
        return state == "Ready"

    wait_for(ready)


def stop_frames(client, stop=None, go_on=None):
    """Hold the loop. The IOC takes the blame if it was away for an eighth of a second meanwhile."""
    stop = stop or (lambda: client.put("RING:X:DropFrames-SP", 10_000))
    go_on = go_on or (lambda: client.put("RING:X:DropFrames-SP", 0))

    def blames_the_ring():
        client.wait_for_state(X, "Closed")
        if is_latched(client):
            reset(client)
        stop()
        blames_itself = wait_for(lambda: client.get(f"{X}StatusCode-Mon")) == Code.IOC_STALLED
        if blames_itself:
            go_on()
        return not blames_itself

    wait_for(blames_the_ring)
