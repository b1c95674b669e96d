"""The embedded ring's fast and slow correctors and its RF, under a configuration's own limits."""

from dataclasses import asdict
from functools import cache

import numpy as np
from true_beam import Watched
from wired import Bench

import tuning
from ioc.config import load_config
from sim_ioc import Ring, RingSettings
from symfb import Loop, embedded_response

RF_HZ, FAST, SLOW = RingSettings.rf_hz, slice(0, 40), slice(40, 128)
RF_KEYS = {"pv": "RF", "readback_pv": "RF:RB", "max_step_hz": 20}
RF_KEYS |= {"min_hz": RF_HZ - 1000, "max_hz": RF_HZ + 1000}
SYMMETRIC = {"method": "frobenius", "symmetry": "bc-cs:4", "regularisation": 0.005}


@cache
def whole_design():
    """At 200, 50 and 10 Hz."""
    slow = tuning.tune(
        embedded_response("x"),
        loop=Loop(sample_hz=50, actuator_hz=10, bandwidth_hz=2, delay=1),
        rf="column",
        rf_sample_hz=10,
        rf_delay=1,
        rf_bandwidth_hz=0.1,
        **SYMMETRIC,
    )
    fast = embedded_response("x", array="fast")
    return tuning.tune(fast, loop=Loop(200, 80, 15, 1), over=slow, **SYMMETRIC)


def config_text(design, link="", **sections):
    arrays = {"kick_pv": "K", "readback_pv": "K:RB", "max_kick": 1, "max_step": 0.05}
    tables = {"x": {"prefix": "X:", "design": "x.npz", "frame_pv": "FRAME", **arrays}}
    if len(design.arrays) > 1:
        tables["x.slow"] = arrays | {"kick_pv": "SLOW", "readback_pv": "SLOW:RB"}
    if design.rf:
        tables["x.rf"] = RF_KEYS
    for name, keys in sections.items():
        name = "x" if name == "x" else f"x.{name}"
        tables[name] = None if keys is None else tables.get(name, {}) | keys
    text = f"[link]\nsample_hz = {design.loop.sample_hz}\ndelay = {design.loop.delay}\n{link}\n"
    text += '[beam]\ncurrent_pv = "I"\nmin_current = 10\n'
    for name, keys in tables.items():
        if keys is not None:
            text += f"[{name}]\n" + "".join(f"{key} = {one!r}\n" for key, one in keys.items())
    return text


def configured(folder, design, link="", **sections):
    design.save(folder / "x.npz")
    (folder / "x.toml").write_text(config_text(design, link, **sections))
    return load_config(folder / "x.toml")


class Staged(Watched):
    """`writes` has each stage's, with their times. While `rf_lost`, the RF cannot be read."""

    rf_lost = False

    def __init__(self, folder, design=None, link="", sections=None, **settings):
        plane = configured(folder, design or whole_design(), link, **sections or {}).planes["x"]
        design, hz = plane.design, plane.design.loop.sample_hz
        self.design, self._beams, self._usual, self.millimetre = design, [], None, 1.0
        self.has_fast, self.writes = len(design.arrays) > 1, [[] for _ in design.stages]
        timing = {"sample_hz": hz}
        for start, layer in (("fast_", design), ("", design.slowest_array), ("rf_", design.rf)):
            delay = round(layer.loop.delay * hz / layer.loop.sample_hz)
            timing |= {f"{start}actuator_hz": layer.loop.actuator_hz, f"{start}delay": delay}
        fast = design.response if self.has_fast else None
        ring = Ring(embedded_response("x"), RingSettings(**timing | settings), fast)
        limits = asdict(plane.limits)
        Bench.__init__(self, 1 / hz, round(0.5 * hz) + 12, design, plane.mode, ring, **limits)

    @property
    def setpoints(self):
        ring = self.ring
        rf = np.nan if self.rf_lost else ring.rf_setpoint_hz
        return np.r_[ring.fast_setpoints, ring.setpoints, rf]

    @property
    def readbacks(self):
        return np.r_[self.ring.fast_readbacks, self.ring.readbacks, self.ring.rf_hz]

    def send(self, write):
        ring, spans = self.ring, self.design.actuators.spans
        setters = [ring.set_fast_kicks] * self.has_fast
        setters += [ring.set_kicks, lambda hz: ring.set_rf(hz.item())]
        for span, setter, writes in zip(spans, setters, self.writes, strict=True):
            if write.which[span].any():
                setter(write.kicks[span].copy())
                writes.append((self.now, write.kicks[span].copy()))
        self._echo_due = True

    def set_rf_by_hand(self, hz):
        self.ring.set_rf(hz)
        return self.do("echo", self.setpoints)

    def retune(self, matrix=None, bpms=None):
        from ioc.realtime.core import prepared
        from tuning.retuning import retuned

        design = self.status.design
        bpms = np.ones(88, bool) if bpms is None else bpms
        settings = design.loop.bandwidth_hz, design.regularisation, bpms, design.actuators.used
        return self.do("swap", prepared(retuned(design, matrix, ["dense"], None, *settings)))
