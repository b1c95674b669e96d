"""Each plane's link to the ring, and what the planes' links share.

The core itself takes the frames, the setpoints, the beam current and the site's signals. All other
news goes to the supervisor.
"""

import itertools
import math
import os
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from epics import ca

from ioc.faults import Code, Fault
from ioc.realtime.core import Core, machine_code
from ioc.realtime.inlets import INLET, Inlet
from ioc.realtime.layout import Values
from ioc.realtime.links.channels import (
    Access,
    Channel,
    Compiled,
    Context,
    Event,
    function_address,
    kept_connected,
)
from ioc.realtime.links.listener import Listener
from ioc.realtime.links.made_frames import MadeFrames
from ioc.realtime.links.real_time import RealTime, Wishes
from ioc.realtime.links.wiring import Address, Deliver, Signals, Source, Update, Wiring
from ioc.realtime.outlets import OUTLET, Failure
from symfb.arrays import Floats
from symfb.checks import PLANES
from symfb.native.memory import Memory, fill


class Links:
    """All planes' links. Make it in the main thread, start each link, and then enter `running`.

    Args:
        wirings: Each plane's wiring, by its name.
        wishes: What the threads that answer frames ask of the host.

    Attributes:
        planes: Each plane's link.
        listener: The thread that takes all datagrams.
        common_context: libca's context for the monitors that Python takes.
    """

    def __init__(self, wirings: Mapping[str, Wiring], wishes: Wishes) -> None:
        self.real_time = RealTime(wishes)
        self.real_time.for_process()
        self.listener = Listener()
        self.common_context = Context.common()
        self._core_context: Context | None = None
        self.planes = {name: PlaneLink(self, name, wiring) for name, wiring in wirings.items()}

    def core_context(self) -> Context:
        """libca's context for the monitors that the cores take, in which none waits for the GIL."""
        if not self._core_context:
            self._core_context = Context.apart(self.real_time.for_libca)
        return self._core_context

    @contextmanager
    def running(self) -> Iterator[None]:
        def prepare_thread() -> bool:
            self.core_context().attach_thread()
            return self.real_time.for_datagrams()

        channels = [channel for link in self.planes.values() for channel in link.channels]
        with kept_connected(channels), self.listener:
            self.listener.start(prepare_thread, self.real_time.wishes.priority)
            yield


class PlaneLink:
    """One plane's `wiring.Link`. A scalar PV that is lost or invalid reads NaN."""

    def __init__(self, links: Links, plane: str, wiring: Wiring) -> None:
        self._links = links
        self._axis = PLANES.index(plane)
        self._wiring = wiring
        self._memory = Memory()
        self._lock = threading.Lock()  # libca has a thread for each server.
        self._made_frames: MadeFrames | None = None
        self.real_time = links.real_time
        self.channels: list[Channel] = []

    def start(self, core: Core, deliver: Deliver) -> None:
        self._core = core
        self._deliver = deliver
        links, wiring = self._links, self._wiring
        python_makes_frames = wiring.bpms.separate or core.mode.clock.awaits_answers
        # A flush sends only the puts of its thread's context, so the setpoints share the frames'.
        # Where Python makes the frames, one context keeps all of a server's events in their order.
        self._context = links.common_context if python_makes_frames else links.core_context()
        udp = links.listener.add(core, self._axis, wiring) if wiring.datagrams else None
        self._outlets = _Outlets(core, wiring, udp)
        scales = [drive.setpoints.scale for drive in wiring.drives]
        outlets = {} if core.mode.read_only else self._outlets.fields
        core.connect(outlets, wiring.bpms.scale, np.concatenate(scales))

        self._follow_setpoints()
        self._follow_interlocks()
        readbacks = [drive.readbacks for drive in wiring.drives]
        self._monitor("readbacks", readbacks, list(map(len, scales)))
        self._monitor("supplies", [one.statuses for one in wiring.drives], list(map(len, scales)))
        for source in ("mask", "golden"):
            if signals := wiring.optional.get(source):
                self._monitor(source, [signals], [len(signals.scale)])
        if python_makes_frames:
            prepare = partial(self.real_time.for_frames, in_python=True)
            self._made_frames = made = MadeFrames(core, wiring, deliver, prepare)
            on_connect = None if core.mode.clock.awaits_answers else prepare
            for index, name in enumerate(wiring.bpms.names):
                take = partial(made.take, index)
                self.channels.append(Channel(self._context, name, take, on_connect=on_connect))
            made.start()
        elif not wiring.datagrams:
            (name,) = wiring.bpms.names
            on_loss = partial(deliver, Update("frames", name, None))
            self._add_inlet(
                name,
                on_loss,
                on_connect=self.real_time.for_frames,
                kind=Inlet.FRAMES,
                counted=wiring.counted,
            )

    def stop(self) -> None:
        if self._made_frames:
            self._made_frames.stop()

    def attach_thread(self) -> None:
        self._context.attach_thread()

    def explain(self, failure: Fault) -> Fault:
        return self._outlets.explain(failure)

    def _add_inlet(
        self,
        name: str,
        on_loss: Callable[[], None],
        on_access: Callable[[Access], None] = lambda access: None,
        on_connect: Callable[[], None] | None = None,
        **fields: int,
    ) -> None:
        """Have the core take a PV's events. `fields` are those of its `INLET`."""
        inlet = self._memory.zeros((), INLET)
        fill(inlet, core=self._core.address, **fields)
        callback = Compiled(machine_code()("symfb_on_event"), inlet.ctypes.data)
        channel = Channel(self._context, name, lambda _: on_loss(), on_access, callback, on_connect)
        self.channels.append(channel)

    def _follow_interlocks(self) -> None:
        core, site = self._core, self._core.mode.site
        if site.current_pv:
            self._add_inlet(site.current_pv, partial(core.current, None), kind=Inlet.CURRENT)
        for index, signal in enumerate(site.signals):
            on_loss = partial(core.signal, index, math.nan)
            self._add_inlet(signal.pv, on_loss, kind=Inlet.SIGNAL, start=index)

    def _follow_setpoints(self) -> None:
        drives = self._wiring.drives
        denied = np.zeros(self._core.design.actuators.count)

        def on_loss(place: _Place) -> None:
            if len(drives) == 1 and not drives[0].setpoints.separate:
                self._deliver(Update("kicks", place.name, None))
            self._core.echo(np.zeros(0), time.monotonic(), place.part)

        def on_access(place: _Place, by_datagram: bool, access: Access) -> None:
            if by_datagram:  # The PV is only read.
                return
            self._outlets.note_access(place, access)
            with self._lock:
                if denied[place.start] != access.denied:
                    denied[place.part] = access.denied
                    self._deliver(Update("denials", place.name, denied.copy()))

        for drive, span in zip(drives, self._core.design.actuators.spans, strict=True):
            for place in _places(drive.setpoints, span.start):
                self._add_inlet(
                    place.name,
                    partial(on_loss, place),
                    partial(on_access, place, drive.by_datagram),
                    kind=Inlet.SETPOINTS,
                    start=place.start,
                    count=place.size,
                )

    def _monitor(
        self, source: Source, groups: Sequence[Signals | None], counts: Sequence[int]
    ) -> None:
        """Deliver groups of PVs to the supervisor as one vector. `counts` are their lengths."""
        latest = np.full(sum(counts), np.nan)

        def on_part(place: _Place, scale: Floats, event: Event) -> None:
            values = event.values
            with self._lock:
                if values is not None and event.valid and values.shape == scale.shape:
                    latest[place.part] = values * scale
                else:
                    latest[place.part] = np.nan
                self._deliver(Update(source, place.name, latest.copy()))

        def on_whole(place: _Place, scale: Floats, event: Event) -> None:
            values = event.values
            if values is not None and values.shape == scale.shape:
                values = values * (scale if event.valid else np.nan)
            self._deliver(Update(source, place.name, values))

        for signals, end in zip(groups, itertools.accumulate(counts), strict=True):
            if not signals:
                continue
            on_event = on_part if signals.separate or len(groups) > 1 else on_whole
            places = _places(signals, end - len(signals.scale))
            for place, scale in zip(places, np.split(signals.scale, len(places)), strict=True):
                listener = partial(on_event, place, scale)
                self.channels.append(Channel(self._links.common_context, place.name, listener))


class _Place(NamedTuple):
    """A PV or an address, and the run of devices whose values it has."""

    name: str
    start: int
    size: int

    @property
    def part(self) -> slice:
        return slice(self.start, self.start + self.size)


def _places(signals: Signals, start: int) -> list[_Place]:
    size = 1 if signals.separate else len(signals.scale)
    return [_Place(name, start + index, size) for index, name in enumerate(signals.names)]


class _Outlets:
    """The core's table of outlets. `fields` are those of its `OUTLETS` record.

    The first stage's outlets go last, because a ring in lock step answers that write with a frame.
    """

    def __init__(self, core: Core, wiring: Wiring, udp: socket.socket | None) -> None:
        self._core = core
        self._memory = Memory()
        self._places: list[_Place] = []
        actuators = core.design.actuators
        for drive, span in zip(wiring.drives, actuators.spans, strict=True):
            if not drive.by_datagram:
                self._places[:0] = _places(drive.setpoints, span.start)
        if target := wiring.datagrams and wiring.datagrams.kicks_to:
            self._places.append(_Place(str(target), 0, wiring.by_datagram))
        self._numbers = {place: number for number, place in enumerate(self._places)}
        self._table = table = self._memory.zeros(len(self._places), OUTLET)
        _, table["start"], table["count"] = zip(*self._places, strict=True)
        is_whole = bool(target) or not wiring.drives[0].setpoints.separate
        table["always"][-1] = is_whole and (core.mode.clock.ring_waits or len(wiring.drives) == 1)
        if target and udp:
            fill(table[-1:], socket=udp.fileno(), destination=self._socket_address(target))
        self.fields: Values = {
            "table": table.ctypes.data,
            "count": len(table),
            "values": self._memory.zeros(1 + actuators.count).ctypes.data,
            "put": function_address("ca_array_put"),
            "flush": function_address("ca_flush_io"),
        }

    def note_access(self, place: _Place, access: Access) -> None:
        """Once this returns for a lost channel, the core no longer uses that channel."""
        number = self._numbers[place]
        outlet = self._table[number : number + 1]
        if access.channel:
            least, most = access.whole or (0, 0)
            fill(outlet, channel=access.channel, capacity=access.capacity, least=least, most=most)
            fill(outlet, denied=access.denied)
        fill(outlet, connected=bool(access.channel))
        self._core.add_pending(0)  # This waits for a frame that is under way.

    def explain(self, failure: Fault) -> Fault:
        number = int(failure.figures[0])
        outlet, name = self._table[number], self._places[number].name
        match Failure(outlet["failure"]):
            case Failure.DISCONNECTED:
                return Fault(Code.DISCONNECTED, detail=name)
            case Failure.TOO_SHORT:
                text = f"{name} holds {outlet['capacity']} values, not {outlet['count']}"
            case Failure.DENIED:
                text = f"cannot write {name}: there is no write access"
            case Failure.OUT_OF_RANGE:
                text = (
                    f"cannot write {outlet['figure']:.0f} to {name}, which holds whole numbers "
                    f"from {outlet['least']:.0f} to {outlet['most']:.0f}"
                )
            case Failure.REFUSED:
                text = f"cannot write {name}: {ca.message(int(outlet['figure']))}"
            case Failure.UNSENT:
                text = f"cannot send kicks to {name}: {os.strerror(int(outlet['figure']))}"
        return Fault(Code.WRITE_FAILED, detail=text)

    def _socket_address(self, address: Address) -> int:
        packed = struct.pack("=H", socket.AF_INET)
        packed += struct.pack("!H4s8x", address.port, socket.inet_aton(address.host))
        return self._memory.holding(np.frombuffer(packed, np.uint8), np.uint8)
