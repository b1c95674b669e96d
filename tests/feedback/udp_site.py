"""The IOC's links, cores and supervisors in this process, and a ring's sockets in lock step."""

import socket
import struct
from contextlib import ExitStack

import numpy as np
import wired

import loopback
from harness import PATIENCE, wait_for
from ioc.config import load_config
from ioc.realtime.core import Core, prepared
from ioc.realtime.links.link import Links
from ioc.supervisor import Supervisor
from ioc.supervisor.runner import Runner
from symfb import Loop
from symfb.hosting.network import free_ports

LOCK, VALID, OVERFLOW = 1, 1 << 11, 1 << 14
# So slow that no stall of the test's machine counts as a silence of the ring
DESIGN = wired.DESIGN.replacing(loop=Loop(0.1, 0.025, 0.005, delay=1))


def ring_socket(host="127.0.0.1"):
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind((host, 0))
    udp.settimeout(PATIENCE)
    return udp


def write_config(folder, design=DESIGN, link="lock_step = true", **sections):
    """A section's key with None is left out. `x_rf` is [x.rf]."""
    design.save(folder / "design.npz")
    text = f"[link]\nsample_hz = {design.loop.sample_hz}\ndelay = {design.loop.delay}\n{link}\n"
    for name, keys in sections.items():
        usual = {"prefix": f"{name}:", "design": "design.npz", "max_kick": 5, "max_orbit": 50}
        keys = (usual if name in ("x", "y") else {}) | keys
        text += f"[{name.replace('_', '.')}]\n"
        text += "".join(f"{key} = {one!r}\n" for key, one in keys.items() if one is not None)
    (folder / "udp.toml").write_text(text)
    return folder / "udp.toml"


def libera(counter, bpms, plus=False):
    """Each BPM is its id, x, y and flags, and perhaps a counter of its own."""
    packed = b""
    for number, x, y, flags, *own in bpms:
        halves = [*own, counter][0], flags | number << 2
        packed += struct.pack("<iiiHH", 10**8, x, y, *halves[:: -1 if plus else 1])
    return packed


class Site(ExitStack):
    """Nothing reads the IOC's sockets until it `listens`."""

    def __init__(self, folder, design=DESIGN, link="lock_step = true", **sections):
        super().__init__()
        self.socket = self.enter_context(ring_socket())
        self.address = "127.0.0.1", free_ports(1, loopback.IOC_PORT)
        keys = {"frame_udp": "{}:{}".format(*self.address)}
        sections["x"] = {"kick_udp": "{}:{}".format(*self.socket.getsockname())} | sections.get(
            "x", {}
        )
        sections |= {name: keys | sections[name] for name in "xy" if name in sections}
        self.config = load_config(write_config(folder, design, link, **sections))
        self.cores, self._runners = {}, {}

    def start(self, *, listens=True):
        self._links = Links(
            {name: plane.wiring for name, plane in self.config.planes.items()},
            self.config.real_time,
        )
        for name, plane in self.config.planes.items():
            core = self.cores[name] = Core(prepared(plane.design), plane.limits, plane.mode)
            supervisor = Supervisor(core)
            self._runners[name] = Runner(name, supervisor, self._links.planes[name])
            self._runners[name].start()
            self.callback(self._runners[name].stop)
        return self.listen() if listens else self

    def listen(self):
        self.enter_context(self._links.running())
        return self

    def ask(self, action=lambda supervisor, now: None, plane="x"):
        return self._runners[plane].request(action).result()

    def send(self, *values, source=None):
        data = (
            values[0] if isinstance(values[0], bytes) else np.hstack(values).astype("<f8").tobytes()
        )
        (source or self.socket).sendto(data, self.address)

    def take(self, *values):
        """Send a frame, and wait until each plane has it."""
        before = [core.frames_taken for core in self.cores.values()]
        self.send(*values)
        for core, recorded in zip(self.cores.values(), before, strict=True):
            wait_for(lambda core=core, recorded=recorded: core.frames_taken > recorded)

    def answer(self):
        data, sender = self.socket.recvfrom(65536)
        assert sender == self.address
        counter, *kicks = struct.unpack(f"<{len(data) // 8}d", data)
        return counter, np.array(kicks)
