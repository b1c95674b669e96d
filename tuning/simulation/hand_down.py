"""How a static error and a change of the circumference pass from stage to stage."""

import math
from dataclasses import dataclass

import numpy as np

from symfb.arrays import Floats, rms
from symfb.design import Design
from tuning.simulation.closed_loop import ClosedLoop, Limits
from tuning.simulation.settings import Settings

_TIME_CONSTANTS = 7
_OFFSETS = 0.1  # of the static error
_POINTS = 400
_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class HandDown:
    """`kicks` are rms over each stage's actuators, in their own unit.

    `shares` are the same over what that stage would hold in the end, if it were alone.
    """

    seconds: Floats
    orbit_um: Floats
    kicks: dict[str, Floats]
    shares: dict[str, Floats]

    def figures(self) -> dict[str, object]:
        return {
            "seconds": float(self.seconds[-1]),
            "final_um": float(self.orbit_um[-1]),
            "kicks": {name: float(one[-1]) for name, one in self.kicks.items()},
            "shares": {name: float(one[-1]) for name, one in self.shares.items()},
        }


def wanted_seconds(design: Design) -> float:
    corners = [one.loop.bandwidth_hz if one.is_rf else one.loop.washout_hz for one in design.stages]
    return _TIME_CONSTANTS / (
        math.tau * min(filter(None, corners), default=design.loop.bandwidth_hz)
    )


def hand_downs(
    ring: ClosedLoop, settings: Settings, frames: int, random: np.random.Generator
) -> dict[str, HandDown]:
    """The static error is that of random kicks in the slowest array, with BPM offsets."""
    parts = ring.parts
    slowest = ring.slowest_array.response
    moved = slowest @ random.standard_normal(slowest.shape[1])
    shapes = {"static_error": moved / rms(moved) + _OFFSETS * random.standard_normal(len(moved))}
    if ring.design.rf and parts[-1].response.any():
        shapes["circumference"] = parts[-1].response[:, 0]
    return {
        name: _hand_down(
            ring,
            shape * (settings.step_um / rms(shape)),
            frames,
            Limits(settings.kick_limit, settings.step_limit),
        )
        for name, shape in shapes.items()
    }


def _hand_down(ring: ClosedLoop, shape: Floats, frames: int, limits: Limits) -> HandDown:
    kept = np.unique(np.geomspace(1, frames, _POINTS).round().astype(np.intp))
    orbits, kicks = [], []
    for start in range(0, frames + 1, _AT_ONCE):
        held = np.broadcast_to(shape, (min(_AT_ONCE, frames + 1 - start), len(shape)))
        record = ring.run(held, limits=limits, go_on=start > 0)
        here = kept[(kept >= start) & (kept < start + _AT_ONCE)] - start
        orbits.append(record.orbit[here])
        kicks.append(record.kicks[here])
    sizes, shares = {}, {}
    for name, part in zip(ring.design.actuators.stage_names, ring.parts, strict=True):
        leaky = part.gain @ part.response + part.loop.leak * np.eye(len(part.gain))
        alone = rms(
            np.asarray(np.linalg.lstsq(leaky, part.gain @ shape * ring.micrometre)[0], float)
        )
        sizes[name] = _rms_of_rows(np.vstack(kicks)[:, part.columns])
        shares[name] = sizes[name] / (alone or math.nan)
    return HandDown(
        kept / ring.design.loop.sample_hz, _rms_of_rows(np.vstack(orbits)), sizes, shares
    )


def _rms_of_rows(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(rows**2, axis=1)))
