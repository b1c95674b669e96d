"""The simulated ring, a feedback and a panel's monitors on loopback, for the benchmarks."""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ioc.pvs import PVS, SIDES
from ioc.tools.demo.setup import prefix, write_config
from symfb import Design, Loop, Stage
from symfb.hosting import network
from symfb.hosting.network import free_ports, is_listening, private_repeater, require_free

PORT = 15064
PLANES = "XY"
_RATES = ("sample_hz", "actuator_hz", "bandwidth_hz")


def until(condition: Callable[[], object], seconds: float = 60) -> float:
    started = time.monotonic()
    while not condition():
        if time.monotonic() - started > seconds:
            raise TimeoutError
        time.sleep(0.02)
    return time.monotonic() - started


def retimed(designs: dict[str, Design], hz: float) -> dict[str, Design]:
    """The same loops in frames at another rate, so that one gain serves for all."""
    faster = hz / designs["x"].loop.sample_hz

    def scaled(design: Design) -> Design:
        def loop(stage: Stage) -> Loop:
            names = (*_RATES, "washout_hz")
            return replace(stage.loop, **{one: faster * getattr(stage.loop, one) for one in names})

        return Design(tuple(replace(stage, loop=loop(stage)) for stage in design.stages))

    return designs if faster == 1 else {plane: scaled(one) for plane, one in designs.items()}


def cpu_seconds(*processes: subprocess.Popen[bytes]) -> np.ndarray:
    return np.array([sum(psutil.Process(one.pid).cpu_times()[:2]) for one in processes])


@contextmanager
def loopback() -> Iterator[None]:
    require_free(PORT, 2)
    with private_repeater() as repeater:
        settings = network.loopback_settings(PORT, (PORT, PORT + 2))
        network.overwrite_epics_settings(settings | repeater)
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        yield


def monitor(pv: Any) -> None:
    """Take a PV's updates and drop them in C, because a real panel has a host of its own."""
    from epics import ca, dbr

    assert pv.wait_for_connection(60), pv.pvname
    mask, ignore = dbr.DBE_VALUE | dbr.DBE_ALARM, ctypes.CDLL(None).getpid
    ca.libca.ca_create_subscription(pv.ftype, 0, pv.chid, mask, ignore, None, None)


class Rig(ExitStack):
    """With `udp`, frames and kicks are datagrams. All that it starts ends with it."""

    def __init__(self, designs: dict[str, Design], *, udp: bool = False) -> None:
        super().__init__()
        self._pvs: dict[str, Any] = {}
        self.designs = designs
        self.udp = free_ports(4, PORT) if udp else None
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.config = write_config(designs, self.folder, self.udp)

    def start_ring(self, *options: object) -> subprocess.Popen[bytes]:
        """One that is as the designs have it."""
        words = [f"--design={self.folder / plane}.npz" for plane in self.designs]
        if self.udp:
            words += [f"--frames-to=127.0.0.1:{self.udp}", f"--kicks-at=127.0.0.1:{self.udp + 2}"]
        return self._serve(PORT + 2, "sim", *words, *options)

    def compiled(self, name: str, *options: object) -> Path:
        """One of the C programs beside this file."""
        source = Path(__file__).with_name(f"{name}.c")
        program = self.folder / name
        subprocess.run(["cc", "-O2", source, "-o", program, *map(str, options)], check=True)
        return program

    def run(self, *words: object, port: int = PORT) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            list(map(str, words)),
            stdin=subprocess.PIPE,
            env=os.environ | {"EPICS_CA_SERVER_PORT": str(port)},
            stdout=subprocess.DEVNULL,
        )
        self.enter_context(process)
        self.callback(process.terminate)
        return process

    def start_symfb(self, start_ring: Callable[[], object] = list) -> subprocess.Popen[bytes]:
        """With both loops closed, and a monitor on every PV. A ring can wait for its start-up."""
        ioc = self._serve(PORT, "ioc", self.config)
        pvs = []
        for plane, design in self.designs.items():
            counts = [(side, getattr(design.response, side.field)) for side in SIDES]
            switches = [side.switch(index) for side, count in counts for index in range(count)]
            pvs += [self.pv(prefix(plane) + name) for name in (*PVS, *switches)]
        for pv in pvs:
            monitor(pv)
        for start in map(prefix, self.designs):
            until(lambda start=start: (self.get(f"{start}DesignPeak-Mon") or 0) > 0, 300)
        start_ring()
        for start in map(prefix, self.designs):
            until(lambda start=start: self._closed(start))
        return ioc

    def pv(self, name: str) -> Any:
        import epics

        if name not in self._pvs:
            self._pvs[name] = epics.PV(name, auto_monitor=False)
        return self._pvs[name]

    def get(self, name: str, **options: object) -> Any:
        return self.pv(name).get(use_monitor=False, timeout=10, **options)

    def put(self, name: str, value: object) -> None:
        self.pv(name).put(value, wait=True, timeout=10)

    def answers(self) -> np.ndarray:
        """For each plane, the compiled ring's `Answers-Mon`."""
        return np.array([self.get(f"RING:{plane.upper()}:Answers-Mon") for plane in self.designs])

    def clear_answers(self) -> None:
        for plane in self.designs:
            self.put(f"RING:{plane.upper()}:ClearAnswers-Cmd", 1)

    def faults(self) -> str:
        texts = (self.get(f"{prefix(plane)}Fault-Mon", as_string=True) for plane in self.designs)
        return "; ".join(filter(None, texts))

    def close(self) -> None:
        import epics

        for pv in self._pvs.values():
            channel = pv.chid
            pv.disconnect()
            epics.ca.clear_channel(channel)
        super().close()

    def _closed(self, start: str) -> bool:
        self.put(f"{start}LoopState-Sel", 1)
        return bool(self.get(f"{start}LoopState-Sel"))

    def _serve(self, port: int, *words: object) -> subprocess.Popen[bytes]:
        process = self.run(
            sys.executable, "-m", "symfb", *words, "--quiet", "--exit-on-eof", port=port
        )
        until(lambda: is_listening(port), 300)  # It may have to compile.
        return process
