"""The simulated ring, a feedback and a panel's monitors on loopback, for the benchmarks."""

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

import tuning
from ioc.demo.setup import LOOP, prefix, write_config
from ioc.pvs import PVS, SIDES
from symfb.hosting import environment
from symfb.hosting.ports import is_listening, private_repeater, require_free
from symfb.readers import load_ring

PORT = 15064
PLANES = "XY"


def until(condition: Callable[[], object], seconds: float = 60) -> float:
    started = time.monotonic()
    while not condition():
        if time.monotonic() - started > seconds:
            raise TimeoutError
        time.sleep(0.02)
    return time.monotonic() - started


@contextmanager
def loopback() -> Iterator[None]:
    require_free(PORT, 2)
    with private_repeater() as repeater:
        settings = environment.loopback_settings(PORT, (PORT, PORT + 2))
        environment.overwrite_epics_settings(settings | repeater)
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        yield


class Rig(ExitStack):
    """The ring runs from the start. All that it starts ends with it."""

    def __init__(self, matrix: str | None, sample_hz: float) -> None:
        super().__init__()
        self._pvs: dict[str, Any] = {}
        loop = replace(LOOP, sample_hz=sample_hz)
        self.designs = {p: tuning.tune(r, loop=loop) for p, r in load_ring(matrix).items()}
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.config = write_config(self.designs, self.folder)
        options = [f"--matrix={matrix}"] if matrix else []
        self.ring = self._serve(PORT + 2, "sim", f"--sample-hz={sample_hz}", *options)

    def run(self, *words: object, port: int = PORT) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            [sys.executable, *map(str, words)],
            stdin=subprocess.PIPE,
            env=os.environ | {"EPICS_CA_SERVER_PORT": str(port)},
        )
        self.enter_context(process)
        self.callback(process.terminate)
        return process

    def start_symfb(self) -> subprocess.Popen[bytes]:
        """With both loops closed, and a monitor on every PV that the panel shows."""
        ioc = self._serve(PORT, "ioc", self.config)
        for plane, design in self.designs.items():
            counts = [(side, getattr(design.response, side.field)) for side in SIDES]
            switches = [side.switch(index) for side, count in counts for index in range(count)]
            for name in (*PVS, *switches):
                self.pv(prefix(plane) + name)
        for start in map(prefix, self.designs):
            until(lambda start=start: self.get(f"{start}DesignPeak-Mon") > -np.inf)
        for start in map(prefix, self.designs):
            until(lambda start=start: self._closed(start))
        return ioc

    def pv(self, name: str) -> Any:
        import epics

        if name not in self._pvs:
            self._pvs[name] = epics.PV(name, auto_monitor=True)
        return self._pvs[name]

    def get(self, name: str, **options: object) -> Any:
        return self.pv(name).get(use_monitor=False, timeout=10, **options)

    def put(self, name: str, value: object) -> None:
        self.pv(name).put(value, wait=True, timeout=10)

    def counts(self) -> np.ndarray:
        """For each plane: the ring's frames, the writes it got, and the frames that got none."""
        return np.array([self.get(f"RING:{plane}:Counts-Mon") for plane in PLANES])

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
        process = self.run("-m", "symfb", *words, "--quiet", "--exit-on-eof", port=port)
        until(lambda: is_listening(port))
        return process
