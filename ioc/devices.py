"""Sets of devices, their positions along the ring, and their names in messages."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError
from symfb.filters import Equaliser
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.placement import Placement
from symfb.request import REGULARISATION
from symfb.response import Response
from symfb.stage import Stage

Mask = NDArray[np.bool_]
Side = Literal["bpms", "correctors"]
SIDES: tuple[Side, Side] = ("bpms", "correctors")
NOUNS: dict[Side, str] = {"bpms": "BPM", "correctors": "corrector"}
THE_RF = "the RF"
MOST_SECTORS = 200
STAGES = ("fast", "slow", "rf")

_NAME = re.compile(r"[A-Za-z0-9][\w.+-]{0,38}", re.ASCII)


def check_name(name: str) -> str:
    """Return the name of a golden orbit or a bump, if it fits a PV and is safe in a file's name."""
    if not _NAME.fullmatch(name):
        raise InputError(f"a name has 1 to 39 letters, digits or _.+-, not {name!r}")
    return name


class Measured(NamedTuple):
    """What to tune for: each stage's response, and the file of the first one's dynamics, if any."""

    responses: tuple[Response, ...]
    actuators: str = ""


def stage_names(design: Design) -> tuple[str, ...]:
    """Each stage's name. A lone array holds the static kicks, so it counts as the slow one."""
    return tuple({"correctors": "slow"}.get(name, name) for name in design.actuators.stage_names)


def in_use(placement: Placement) -> Mask:
    return placement.factors > 0


def correctors_of(design: Design) -> Response:
    """The arrays of all stages, as the correctors' PVs list them. The RF has PVs of its own."""
    if len(design.arrays) == 1:
        return design.response
    whole, count = design.actuators.response, design.actuators.correctors
    return replace(
        whole, matrix=whole.matrix[:, :count], corrector_names=whole.corrector_names[:count]
    )


def used(design: Design, side: Side) -> Mask:
    if side == "bpms":
        return in_use(design.gain.bpms)
    return design.actuators.used[: design.actuators.correctors]


def is_shaped(design: Design) -> bool:
    """Whether tuning chose the loop's bandwidth, for a spectrum."""
    return design.stages[0].request.max_peak_db is not None


def measured_matrix(design: Design) -> Floats:
    """The matrix of all actuators, as it was given to tuning."""
    return np.hstack([stage.measured_matrix for stage in design.stages])


def timing_of(design: Design) -> list[tuple[object, ...]]:
    """What a design must share with another to take its place. Its first delay may differ."""
    return [
        (one.response.matrix.shape, one.loop.sample_hz, one.loop.delay if at else None)
        for at, one in enumerate(design.stages)
    ]


def largest_entry(stage: Stage) -> float:
    """The largest magnitude in the stage's matrix, over the devices in use."""
    return float(np.abs(stage.in_use(stage.response.matrix)).max())


def naming(kind: str, names: tuple[str, ...], devices: Mask | Sequence[int]) -> str:
    """Name the first of these devices, with its index from 0, and say how many more there are."""
    first, *others = np.flatnonzero(devices) if isinstance(devices, np.ndarray) else devices
    name = names[first] if names else ""
    text = THE_RF if (name, first) == ("RF", len(names) - 1) else f"{kind} {first} {name}".rstrip()
    return text + (f" (and {len(others)} more)" if others else "")


def names_in(response: Response, side: Side) -> tuple[str, ...]:
    return response.bpm_names if side == "bpms" else response.corrector_names


def naming_in(design: Design, side: Side, devices: Mask | Sequence[int]) -> str:
    """As `naming`, for some of a design's BPMs or actuators."""
    return naming(NOUNS[side], names_in(design.actuators.response, side), devices)


class Axis(NamedTuple):
    """The devices' `places` in a plot, and the `edges` of the sectors or of the ring."""

    places: Floats
    edges: Floats
    words: str


class Straight(NamedTuple):
    """A named place between two BPMs. Its source point is at `share` of the way."""

    name: str
    first: int
    last: int
    share: float = 0.5


class Layout(NamedTuple):
    """The devices' positions along the ring, in metres, as far as they are known."""

    positions: tuple[float, ...] = ()
    circumference: float | None = None
    corrector_positions: tuple[float, ...] = ()
    straights: tuple[Straight, ...] = ()
    sectors: int = 0

    def places(self, side: Side) -> tuple[float, ...]:
        return self.positions if side == "bpms" else self.corrector_positions

    def axis(self, side: Side, count: int) -> "Axis":
        """Return a plot's axis for `count` devices. Out of the beam's order, they go by index."""
        places = np.array(self.places(side))
        if len(set(places)) < 2 or (np.diff(places) < 0).any():
            edges = np.array([-0.5, count - 0.5])
            return Axis(np.arange(count, dtype=float), edges, f"by {NOUNS[side]}")
        if self.sectors and self.circumference:  # Each sector's number stands at its middle.
            edges = np.arange(self.sectors + 1, dtype=np.float64) + 0.5
            return Axis(0.5 + self.sectors * places / self.circumference, edges, "by sector")
        ends = min(0, places[0]), max(places[-1], self.circumference or 0)
        return Axis(places, np.array(ends, float), "along the ring in m")

    def distances(self, first: int, last: int) -> Floats:
        """Return the distance from BPM `first` of each BPM up to `last`, and NaN for the others."""
        if first == last:
            raise InputError("a bump needs two different BPMs")
        if not self.positions:
            raise InputError("a bump needs the BPMs' positions: give them in the configuration")
        ahead = np.array(self.positions) - self.positions[first]
        if self.circumference:
            ahead %= self.circumference
        if ahead[last] <= 0 or (self.circumference and 2 * ahead[last] > self.circumference):
            across = "" if self.circumference else ", or give the circumference"
            raise InputError(f"BPM {last} is not downstream of BPM {first}: swap them{across}")
        return np.where((ahead >= 0) & (ahead <= ahead[last]), ahead, np.nan)


def blank_design(
    response: Response,
    loop: Loop,
    used: tuple[Mask, Mask],
    regularisation: float = REGULARISATION,
    equaliser: Equaliser | None = None,
) -> Design:
    """A design with no gain, for a ring whose response has yet to be measured."""
    bpms, correctors = (Placement(len(side), np.flatnonzero(side)) for side in used)
    zero = Gain.from_matrix(np.zeros((len(correctors.slots), len(bpms.slots))))
    gain = Gain(zero.symmetry, zero.values, (bpms, correctors))
    return Design.of(
        response, gain, loop, method="none", regularisation=regularisation, equaliser=equaliser
    )
