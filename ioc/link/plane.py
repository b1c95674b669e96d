"""One plane's link: waveforms or scalar PVs on one side, and whole vectors on the other."""

import itertools
import threading
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from ioc.link import channel
from ioc.link.assembly import Assembler
from ioc.link.channel import Channel
from ioc.link.wiring import Deliver, Signals, Source, Update, Wiring
from ioc.supervisor import Write
from symfb.arrays import Floats
from symfb.errors import InputError


class PyepicsLink:
    """A scalar PV that is lost or invalid reads NaN, so that its device can be disabled."""

    def __init__(self, wiring: Wiring, sample_hz: float, *, read_only: bool = False) -> None:
        self._wiring, self._read_only = wiring, read_only
        self._assembler = Assembler(len(wiring.bpms.scale), sample_hz)
        self._frame_scale = np.concatenate([[1], wiring.bpms.scale])
        self._counter = itertools.count()
        self._lock = threading.Lock()  # libca has a thread for each server.
        self._correctors: list[Channel] = []
        self.channels: list[Channel] = []

    def start(self, deliver: Deliver) -> None:
        self._deliver, wiring = deliver, self._wiring
        self._correctors = self._monitor("kicks", wiring.correctors)
        if wiring.readbacks:
            self._monitor("readbacks", wiring.readbacks)
        for index, name in enumerate(wiring.bpms.names):
            listener = partial(self._on_bpm, index) if wiring.bpms.separate else self._on_orbit
            self.channels.append(Channel(name, listener))

    def attach_thread(self) -> None:
        channel.attach_thread()

    def send(self, write: Write) -> None:
        if self._read_only:
            raise InputError("the IOC is read-only")
        values = write.kicks / self._wiring.correctors.scale
        if self._wiring.correctors.separate:
            chosen = np.flatnonzero(write.which)
            # Half a correction is a bump, so all are checked before any is sent.
            for index in chosen:
                self._correctors[index].check_writable(1)
            for index in chosen:
                self._correctors[index].put(values[index : index + 1])
        else:
            self._correctors[0].put(values)
        channel.flush()

    def _monitor(self, source: Source, signals: Signals) -> list[Channel]:
        latest = np.full(len(signals.scale), np.nan)

        def on_scalar(index: int, values: Floats | None, valid: bool) -> None:
            with self._lock:
                latest[index] = _scalar(values, valid) * signals.scale[index]
                self._deliver(Update(source, signals.names[index], latest.copy()))

        def on_waveform(values: Floats | None, valid: bool) -> None:
            if values is not None and values.shape == latest.shape:
                values = values * (signals.scale if valid else np.nan)
            self._deliver(Update(source, signals.names[0], values))

        channels = [
            Channel(name, partial(on_scalar, index) if signals.separate else on_waveform)
            for index, name in enumerate(signals.names)
        ]
        self.channels += channels
        return channels

    def _on_bpm(self, index: int, values: Floats | None, valid: bool) -> None:
        with self._lock:
            if values is None:
                self._assembler.lose(index)
                return
            for orbit in self._assembler.post(index, _scalar(values, valid), time.monotonic()):
                self._on_orbit(orbit, True)

    def _on_orbit(self, values: Floats | None, valid: bool) -> None:
        if values is not None:
            if not self._wiring.counted:
                values = np.concatenate([[next(self._counter)], values])
            if values.shape == self._frame_scale.shape:
                values = values * self._frame_scale
        self._deliver(Update("frames", self._wiring.bpms.names[0], values, valid))


def beam_channel(name: str, receivers: Sequence[Deliver]) -> Channel:
    """One for all planes, because pyepics has one channel for each name."""

    def on_current(values: Floats | None, valid: bool) -> None:
        current = None if values is None else np.array([_scalar(values, valid)])
        for deliver in receivers:
            deliver(Update("beam", name, current))

    return Channel(name, on_current)


def _scalar(values: Floats | None, valid: bool) -> float:
    return float(values[0]) if values is not None and valid and len(values) == 1 else np.nan
