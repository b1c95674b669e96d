"""One plane of a running feedback, for scripts. It needs only Channel Access to the IOC."""

import ctypes
import itertools
import re
import time
from collections.abc import Callable
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ioc.libca import load_libca
from symfb.errors import DeviceError, InputError, RunError

_CONNECT_SECONDS = 10.0
_POLL_SECONDS = 0.05
_ECA_PUTFAIL = 160


class RefusedError(RunError):
    """The IOC has refused a write, or could not carry it out. The message has its own words."""


class Feedback:
    """One plane. Each method returns when its effect is in force, or raises `RefusedError`.

    Orbits and kicks are in the matrix's units. An IOC that does not answer raises `TimeoutError`,
    and one that goes away during a write raises `ConnectionError`.

    Args:
        prefix: Of the plane's PVs, such as "SYMFB:X:".
        timeout: The most seconds that a write may take.

    Example:
        feedback = Feedback("SYMFB:Y:")
        feedback.close_loop()
        feedback.bump("ID2", position=0.05)
        feedback.undo()
    """

    def __init__(self, prefix: str, timeout: float = 120.0) -> None:
        load_libca()
        self.prefix = prefix
        self.timeout = timeout
        self._pvs: dict[str, Any] = {}

    # Any PV

    def get(self, name: str) -> Any:
        """Read a PV, named without the prefix. Text and states come as a `str`."""
        pv = self._pv(name)
        is_text = pv.type.endswith(("char", "enum"))
        value = pv.get(as_string=is_text, use_monitor=False, timeout=_CONNECT_SECONDS)
        if value is None:
            raise TimeoutError(f"{pv.pvname} does not answer")
        return value

    def put(self, name: str, value: ArrayLike | str) -> None:
        """Write a PV, named without the prefix. A state may be given by its label."""
        pv = self._pv(name)
        if not pv.write_access:
            raise RefusedError(f"{name} refused: no write access")
        if not _put(pv, value, self.timeout):
            found = re.search(rf" ({re.escape(name)} refused: .*)", self.get("Events-Mon"))
            words = found[1] if found else f"{name} refused: see the IOC's log"
            raise RefusedError(re.sub(r" \(\d+ times\)$", "", words))

    def disconnect(self) -> None:
        """Let go of the PVs. They connect again when they are next used."""
        while self._pvs:
            self._pvs.popitem()[1].disconnect()

    # The loop

    @property
    def state(self) -> str:
        """The label of `LoopState-Sts`: Open, Closed, Held or Tripped."""
        return str(self.get("LoopState-Sts"))

    def close_loop(self) -> None:
        """Close the loop. A tripped one must be `reset` first. One that is held is waited for."""
        self.put("LoopState-Sel", "Closed")
        self._wait_while(lambda: self.state == "Held", self.timeout, "the loop is still held")
        if self.state != "Closed":
            raise RefusedError(self.get("Fault-Mon") or self.get("Status-Mon"))

    def open_loop(self) -> None:
        self.put("LoopState-Sel", "Open")

    def reset(self) -> None:
        self.put("Reset-Cmd", 1)

    def set_bandwidth(self, hz: float) -> None:
        self.put("Bandwidth-SP", hz)

    def set_mode(self, name: str) -> None:
        """Change to this lattice mode."""
        self.put("Mode-Sel", name)

    def use_bpm(self, bpm: str | int, use: bool = True) -> None:
        """Enable a BPM, given by its name or number, or with `use` false leave it out."""
        self.put(f"BpmEnable{self._number('Bpm', bpm)}-Sel", int(use))

    def use_corrector(self, corrector: str | int, use: bool = True) -> None:
        """Enable a corrector, given by its name or number, or with `use` false leave it out."""
        self.put(f"CorrEnable{self._number('Corr', corrector)}-Sel", int(use))

    # Moving the beam

    def set_reference(self, orbit: ArrayLike) -> None:
        self.put("RefOrbit-SP", orbit)

    def save_reference(self, name: str) -> None:
        """Save the reference, without the bumps, as the golden orbit `name`."""
        self.put("RefName-SP", name)
        self.put("RefSave-Cmd", 1)

    def load_reference(self, name: str) -> None:
        """Replace the reference and the bumps with the golden orbit `name`."""
        self.put("RefName-SP", name)
        self.put("RefLoad-Cmd", 1)

    @property
    def bumps(self) -> list[str]:
        """The names of the bumps in force."""
        return [line.partition(":")[0] for line in self.get("BumpList-Mon").splitlines()]

    def bump(
        self,
        name: str,
        position: float = 0.0,
        angle: float = 0.0,
        between: tuple[str | int, str | int] | None = None,
    ) -> None:
        """Make a bump, or change one.

        Args:
            name: Of a straight in the configuration, of a bump in force, or a new one.
            position: The offset halfway between its BPMs.
            angle: In the orbit's unit per metre.
            between: For a new name, its first and last BPM.
        """
        if between:
            self.put("BumpFrom-SP", self._number("Bpm", between[0]))
            self.put("BumpTo-SP", self._number("Bpm", between[1]))
        elif name not in (known := [*self.get("Straights-Mon").split(), *self.bumps]):
            raise DeviceError.unknown(name, "the straights or the bumps", known)
        ends = self.get("BumpSpan-Mon")
        self.put("BumpName-SP", name)
        if between and self.get("BumpSpan-Mon") != ends:
            raise InputError(f"{name} stands for other BPMs: {self.get('BumpSpan-Mon')}")
        self.put("BumpPosition-SP", position)
        self.put("BumpAngle-SP", angle)
        self.put("Bump-Cmd", 1)

    def remove_bump(self, name: str) -> None:
        self.put("BumpName-SP", name)
        self.put("BumpRemove-Cmd", 1)

    def step(self, fraction: float = 1.0) -> None:
        """With the loop open, make this share of one correction."""
        self.put("StepFraction-SP", fraction)
        self.put("Preview-Cmd", 1)
        self.put("Step-Cmd", 1)

    def undo(self) -> None:
        """Take back the last move of the beam."""
        self.put("GoBack-Cmd", 1)

    # Designs

    def measure(self, timeout: float = 3600.0) -> str:
        """Measure the response within `timeout` seconds, and return the path of its file."""
        self._run("Measure", timeout)
        return str(self.get("MeasureFile-Mon"))

    def retune(self, *, measured: bool = False, timeout: float = 660.0) -> None:
        """Tune for the `measured` response or the one in force, and put the result in force."""
        self.put("TuneSource-Sel", int(measured))
        self._run("Tune", timeout)
        self.put("Apply-Cmd", 1)

    def _run(self, job: str, timeout: float) -> None:
        self.put(f"{job}-Cmd", 1)
        state = f"{job}State-Sts"
        self._wait_while(lambda: self.get(state) == "Running", timeout, f"{state} is still Running")
        if self.get(state) != "Ready":
            raise RefusedError(self.get(f"{job}Message-Mon"))

    def _wait_while(self, condition: Callable[[], bool], seconds: float, otherwise: str) -> None:
        deadline = time.monotonic() + seconds
        while condition():
            if time.monotonic() > deadline:
                raise TimeoutError(f"{self.prefix} {otherwise} after {seconds:g} s")
            time.sleep(_POLL_SECONDS)

    def _number(self, side: str, device: str | int) -> int:
        if not isinstance(device, str):
            return device
        names = list(self.get(f"{side}Names-Mon"))
        if device not in names:
            raise DeviceError.unknown(device, f"{side}Names-Mon", names)
        return names.index(device)

    def _pv(self, name: str) -> Any:
        import epics

        epics.ca.use_initial_context()
        if name not in self._pvs:
            self._pvs[name] = epics.PV(self.prefix + name, auto_monitor=False)
        if not self._pvs[name].wait_for_connection(_CONNECT_SECONDS):
            raise TimeoutError(f"{self.prefix}{name} is not connected")
        return self._pvs[name]


_tickets = itertools.count(1)
_answers: dict[int, SimpleQueue[int]] = {}  # for each write that waits, by its ticket


@cache
def _callback() -> object:
    """Return libca's callback for all writes. It may come long after one has timed out."""
    from epics import dbr

    def on_answer(arguments: Any) -> None:
        if answer := _answers.get(arguments.usr):
            answer.put(arguments.status)

    class Arguments(ctypes.Structure):  # pyepics's own takes `usr` for a Python object.
        _fields_ = (("usr", ctypes.c_void_p), *dbr.event_handler_args._fields_[1:])

    return dbr.make_callback(on_answer, Arguments)


def _put(pv: Any, value: Any, timeout: float) -> bool:
    """Write, wait, and return whether the IOC took it. pyepics's own `put` drops that answer."""
    from epics import ca, dbr

    if isinstance(value, str):
        if len(value.encode()) >= dbr.MAX_STRING_SIZE:
            raise InputError(f"{pv.pvname} takes at most {dbr.MAX_STRING_SIZE - 1} letters")
        kind, values = dbr.STRING, np.array([value.encode()], f"S{dbr.MAX_STRING_SIZE}")
    else:
        kind, values = dbr.DOUBLE, np.array(value, float).ravel()
    if not 0 < len(values) <= pv.nelm:
        raise InputError(f"{pv.pvname} holds {pv.nelm} values, not {len(values)}")
    ticket = next(_tickets)
    _answers[ticket] = SimpleQueue()
    try:
        data = values.ctypes.data_as(ctypes.c_void_p)
        status = ca.libca.ca_array_put_callback(
            kind, len(values), pv.chid, data, _callback(), ctypes.c_void_p(ticket)
        )
        ca.flush_io()
        if status == dbr.ECA_NORMAL:
            status = _answers[ticket].get(timeout=timeout)
    except Empty:
        raise TimeoutError(f"{pv.pvname} is still not in force after {timeout:g} s") from None
    finally:
        del _answers[ticket]
    if status not in (dbr.ECA_NORMAL, _ECA_PUTFAIL):
        raise ConnectionError(f"{pv.pvname}: {ca.message(status)}")
    return bool(status == dbr.ECA_NORMAL)
