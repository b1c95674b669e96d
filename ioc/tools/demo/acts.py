"""The demo's view of the IOCs through their PVs, and the acts that it plays on the ring."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from epics import PV, ca

from ioc.client import Feedback
from ioc.devices import in_use
from ioc.supervisor.status import Progress, State
from ioc.tools.demo.setup import prefix
from symfb.design import Design
from symfb.errors import RunError
from tuning.measuring.result import AGREEMENT_DB

_JUMP_MM = 1.0
_WATCH_SECONDS = 2.0
_SETTLE_SECONDS = 0.5
_GROWTH_UM = 50.0
_GROWTH_SECONDS = 4.0
_MOTION_UM = 30.0
_MEASURE_SECONDS = 8.0
_MOST_RETUNINGS = 4
_PEAKS = "MeasurePeak-Mon", "MeasurePredictedPeak-Mon"
_CAPTURE_SECONDS = 6.0
_SPECTRUM_SECONDS = 7.0  # until the live spectrum has forgotten the old loop
_SHOWN = (
    "LoopState-Sts",
    "OrbitRms-Mon",
    "Rate-Mon",
    "Missed-Mon",
    "Kernel-Mon",
    "AnswerMedian-Mon",
)


class View:
    """Some PVs of one prefix. Values come by monitor, so a frozen IOC never blocks the demo."""

    def __init__(self, prefix: str, shown: Sequence[str], written: Sequence[str]) -> None:
        self._values: dict[str, Any] = {}
        self._written = {name: PV(prefix + name, auto_monitor=False) for name in written}
        self._monitors = [
            PV(prefix + name, auto_monitor=True, callback=partial(self._store, name))
            for name in shown
        ]

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def text(self, name: str) -> str:
        return np.asarray(self[name], np.uint8).tobytes().rstrip(b"\0").decode(errors="replace")

    def put(self, name: str, value: float) -> None:
        self._written[name].put(value, wait=True, timeout=1)

    @property
    def connected(self) -> bool:
        ca.flush_io()  # pyepics subscribes in a callback, where its own poll sends nothing.
        writable = all(pv.connected for pv in self._written.values())
        return writable and len(self._values) == len(self._monitors)

    def disconnect(self) -> None:
        """Disconnect. Do so before the IOC stops, or libca reports the lost connection."""
        for pv in (*self._written.values(), *self._monitors):
            channel = pv.chid
            pv.disconnect()
            ca.clear_channel(channel)

    def _store(self, name: str, value: Any, **_: object) -> None:
        self._values[name] = value


class PlaneView(View):
    """The PVs of one plane's loop."""

    def __init__(self, prefix: str) -> None:
        super().__init__(prefix, _SHOWN, ["LoopState-Sel"])

    @property
    def state(self) -> State:
        return list(State)[int(self["LoopState-Sts"])]

    def try_to_close(self) -> bool:
        if self.state is not State.CLOSED:
            self.put("LoopState-Sel", 1)
        return self.state is State.CLOSED


class BpmFailure:
    """An act in which a BPM jumps, and is mended. `play` yields whenever it has to wait."""

    name = "failure"
    after_seconds = 3.0

    def __init__(self, plane: str, design: Design) -> None:
        used = np.flatnonzero(in_use(design.gain.bpms))
        self._plane = plane
        self._bpm = int(used[len(used) // 2])
        self._millimetre = design.response.millimetre
        self._switch = f"BpmEnable{self._bpm}-Sel"
        self._ring = View(f"RING:{plane.upper()}:", ["Beam-Mon"], ["JumpBpm-SP", "JumpSize-SP"])
        self._loop = View(
            prefix(plane), ["Warning-Mon", "FaultCode-Mon"], [self._switch, "Reset-Cmd"]
        )
        self.figures: dict[str, float] | None = None

    def play(self, say: Callable[[str], None]) -> Iterator[None]:
        ring = self._ring
        loop = self._loop
        while not (ring.connected and loop.connected):
            yield
        if loop["FaultCode-Mon"]:  # The user is trying faults already.
            return
        say(f"BPM {self._bpm} of {self._plane} now fails: its reading jumps by {_JUMP_MM:g} mm.")
        before = ring["Beam-Mon"]
        moved = 0.0
        ring.put("JumpSize-SP", _JUMP_MM)
        ring.put("JumpBpm-SP", self._bpm)
        for _ in _for_seconds(_WATCH_SECONDS):
            yield
            moved = max(moved, np.abs(ring["Beam-Mon"] - before).max() / self._millimetre)
        self.figures = {"bpm": self._bpm, "jump_mm": _JUMP_MM, "beam_moved_mm": moved}
        say(f"Warning-Mon: {loop.text('Warning-Mon') or 'nothing'}")
        say(f"The true beam has moved by {1e3 * moved:.0f} um at most. The BPM is mended again.")
        ring.put("JumpBpm-SP", -1)
        yield from _for_seconds(_SETTLE_SECONDS)
        loop.put(self._switch, 1)
        loop.put("Reset-Cmd", 1)

    def disconnect(self) -> None:
        self._ring.disconnect()
        self._loop.disconnect()


def _for_seconds(seconds: float) -> Iterator[None]:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        yield


class RingGrowth:
    """An act in which the ring grows, and the RF follows. `play` yields when it has to wait."""

    name = "rf"
    after_seconds = 1.5

    def __init__(self) -> None:
        self._ring = View("RING:", ["RfIdeal-Mon"], ["Circumference-SP"])
        self._loop = View(prefix("x"), ["Rf-Mon"], [])
        self.figures: dict[str, float] | None = None

    def play(self, say: Callable[[str], None]) -> Iterator[None]:
        ring = self._ring
        loop = self._loop
        while not (ring.connected and loop.connected):
            yield
        say(f"The circumference now grows by {_GROWTH_UM:g} um. The correctors answer first.")
        ideal = ring["RfIdeal-Mon"]
        before = loop["Rf-Mon"]
        ring.put("Circumference-SP", _GROWTH_UM)
        yield from _for_seconds(_GROWTH_SECONDS)
        needed = ring["RfIdeal-Mon"] - ideal
        moved = loop["Rf-Mon"] - before
        self.figures = {"circumference_um": _GROWTH_UM, "needed_hz": needed, "moved_hz": moved}
        say(f"The RF has taken over: it has moved by {moved:.1f} Hz of the {needed:.1f} Hz needed.")

    def disconnect(self) -> None:
        self._ring.disconnect()
        self._loop.disconnect()


class Commissioning:
    """An act in which the ring is measured, and its design renewed and verified."""

    name = "commissioning"
    after_seconds = 1.0

    def __init__(self, plane: str) -> None:
        self._plane = plane
        self._loop = Feedback(prefix(plane))
        self.figures: dict[str, float] | None = None

    def play(self, say: Callable[[str], None]) -> Iterator[None]:
        loop = self._loop
        say(f"The {self._plane} plane is measured: {_MOTION_UM:g} um, {_MEASURE_SECONDS:g} s.")
        loop.put("MeasureMotion-SP", _MOTION_UM)
        loop.put("MeasureSeconds-SP", _MEASURE_SECONDS)
        yield from self._run("Measure")
        before = loop.get("MeasurePeak-Mon")
        say(f"MeasureMessage-Mon: {loop.get('MeasureMessage-Mon')}")
        say(
            f"The matrix is {loop.get('MeasureChange-Mon'):.0f}% off, measured to "
            f"{loop.get('MeasureNoise-Mon'):.1f}%, and the delay is "
            f"{loop.get('Delay-Mon'):.2f} frames."
        )
        loop.put("TuneSource-Sel", "Measured")
        for _ in range(_MOST_RETUNINGS):  # On a busy host, late kicks can spoil a measurement.
            say(f"{self._peaks()} A new design is tuned, applied and measured.")
            yield from self._run("Tune")
            loop.put("Apply-Cmd", 1)
            yield from self._run("Measure")
            peak, predicted = map(loop.get, _PEAKS)
            if abs(peak - predicted) <= AGREEMENT_DB:
                break
        say(self._peaks())
        self.figures = {"peak_before_db": before, "peak_db": peak, "predicted_peak_db": predicted}

    def disconnect(self) -> None:
        self._loop.disconnect()

    def _run(self, job: str) -> Iterator[None]:
        self._loop.put(f"{job}-Cmd", 1)
        while (state := self._loop.get(f"{job}State-Sts")) == "Running":
            yield
        if state != "Ready":
            raise RunError(f"{job}-Cmd has failed: {self._loop.get(f'{job}Message-Mon')}")

    def _peaks(self) -> str:
        measured, predicted = map(self._loop.get, _PEAKS)
        return f"The loop peaks at {measured:.1f} dB, and its design predicts {predicted:.1f} dB."


class Retuning:
    """An act in which the loop is shaped for a capture. `play` yields when it has to wait."""

    name = "retuning"
    after_seconds = 8.0  # The other acts are over.

    def __init__(self, plane: str) -> None:
        self._plane = plane
        shown = "CaptureState-Sts", "TuneState-Sts", "TuneFor-Sel"
        motions = "Motion-Mon", "SourceWorst-Mon", "DesignMotion-Mon", "CandMotion-Mon"
        messages = "CaptureMessage-Mon", "TuneMessage-Mon"
        written = "CaptureSeconds-SP", "Capture-Cmd", "Tune-Cmd", "Apply-Cmd"
        self._loop = View(prefix(plane), [*shown, *motions, *messages], written)
        self.figures: dict[str, float] | None = None

    def play(self, say: Callable[[str], None]) -> Iterator[None]:
        loop = self._loop
        while not loop.connected:
            yield
        say(f"The IOC now captures {_CAPTURE_SECONDS:g} s of {self._plane}, with the loop closed.")
        loop.put("CaptureSeconds-SP", _CAPTURE_SECONDS)
        yield from self._carry_out("Capture")
        if not loop["TuneFor-Sel"]:
            say(f"CaptureMessage-Mon: {loop.text('CaptureMessage-Mon')}")
            return
        say("It shapes the loop for that beam motion, while the old loop runs on.")
        yield from self._carry_out("Tune")
        old, new = loop["DesignMotion-Mon"], loop["CandMotion-Mon"]
        if not new < old:
            say(f"It has found no better loop. TuneMessage-Mon: {loop.text('TuneMessage-Mon')}")
            return
        say(f"It predicts {new:.2f} um of motion in the place of {old:.2f}, and swaps the loops.")
        before, share_before = loop["Motion-Mon"], loop["SourceWorst-Mon"]
        loop.put("Apply-Cmd", 1)
        yield from _for_seconds(_SPECTRUM_SECONDS)
        after, share = loop["Motion-Mon"], loop["SourceWorst-Mon"]
        self.figures = {"before_um": before, "predicted_um": new, "after_um": after}
        say(f"The motion at the BPMs has gone from {before:.2f} to {after:.2f} um.")
        if share > 0:
            say(f"At the worst beamline: from {share_before:.1f}% to {share:.1f}% of the beam.")

    def _carry_out(self, stem: str) -> Iterator[None]:
        self._loop.put(f"{stem}-Cmd", 1)
        yield from _for_seconds(_SETTLE_SECONDS)
        while list(Progress)[int(self._loop[f"{stem}State-Sts"])] is Progress.RUNNING:
            yield
        yield from _for_seconds(_SETTLE_SECONDS)

    def disconnect(self) -> None:
        self._loop.disconnect()
