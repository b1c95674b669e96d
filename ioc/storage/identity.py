"""How saved settings recognise their devices, after devices were added, renamed or reordered."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

import msgspec
import numpy as np

from ioc.config import PlaneConfig
from ioc.devices import Side, correctors_of, measured_matrix
from ioc.rearranging import NEW
from symfb.arrays import Indices
from symfb.schema import Finite

_SAME_PLACE_M = 0.1


class Identity(msgspec.Struct, kw_only=True, omit_defaults=True):
    """What is known of a device. Any of it may be missing.

    Attributes:
        name: In the design.
        former_names: Older golden orbits may have these.
        address: Its own PV, or its id in a Libera frame.
        position: In metres.
        peak: The largest magnitude in its row or column of the configuration's matrix.
    """

    name: str = ""
    former_names: list[str] = []
    address: str = ""
    position: Finite | None = None
    peak: Finite = 0.0


def identities(config: PlaneConfig, side: Side) -> list[Identity]:
    """Return those of a plane's BPMs or correctors, in their order."""
    wiring = config.wiring
    response = correctors_of(config.design)
    matrix = np.abs(measured_matrix(config.design)[:, : response.correctors])
    peaks = np.nan_to_num(matrix, posinf=0).max(axis=int(side == "bpms")).tolist()
    if side == "bpms":
        names = response.bpm_names
        ids = wiring.datagrams.bpm_ids if wiring.datagrams else ()
        addresses = wiring.bpms.names if wiring.bpms.separate else [f"id {one}" for one in ids]
    else:
        names = response.corrector_names
        addresses = [
            pv
            for drive, stage in zip(wiring.drives, config.design.arrays, strict=False)
            for pv in (
                drive.setpoints.names
                if drive.setpoints.separate
                else [""] * stage.response.correctors
            )
        ]
    positions = config.layout.places(side)
    return [
        Identity(
            name=names[index].strip() if names else "",
            address=addresses[index] if addresses else "",
            position=float(positions[index]) if positions else None,
            peak=peak,
        )
        for index, peak in enumerate(peaks)
    ]


def recognised(
    old: Sequence[Identity], removed: Sequence[Identity], new: Sequence[Identity], factor: float
) -> Indices:
    """Return each new device's place among the `old` and then the `removed` ones, or `NEW`.

    A device is known by its name, or else by its address, or else by its response, which `factor`
    converts to the new units. One that has no name is also known by its position or its index.
    """
    known = [*old, *removed]
    places = np.full(len(new), NEW)

    def pair(fits: Callable[[Identity, Identity], bool], pairs: Iterable[tuple[int, int]]) -> None:
        """Take each pair that fits, unless either of its devices has a second that does."""
        found = np.array([one for one in pairs if fits(known[one[0]], new[one[1]])], int)
        olds, news = found.reshape(-1, 2).T
        is_clear = (np.bincount(olds)[olds] == 1) & (np.bincount(news)[news] == 1)
        places[news[is_clear]] = olds[is_clear]

    def left(among: int, key: Callable[[Identity], Hashable]) -> list[tuple[int, int]]:
        """Return the pairs of devices that are still free, and that share a key."""
        free = defaultdict(list)
        for index in np.setdiff1d(np.arange(among), places).tolist():
            free[key(known[index])].append(index)
        waiting = np.flatnonzero(places == NEW).tolist()
        return [(was, index) for index in waiting for was in free[key(new[index])]]

    def is_alike(was: Identity, now: Identity) -> bool:
        """With another name and another address too, it must also be known to stand there."""
        is_near = _is_near(was, now)
        if is_near is None:
            is_near = not (was.address and now.address)
        return is_near and has_same_peak(was, now, factor)

    pair(lambda was, now: bool(now.name), left(len(known), lambda one: one.name))
    pair(
        lambda was, now: bool(now.address) and _is_near(was, now) is not False,
        left(len(known), lambda one: one.address),
    )
    pair(is_alike, left(len(old), lambda one: None))
    pair(
        lambda was, now: not (was.name and now.name) and bool(_is_near(was, now)),
        left(len(old), lambda one: None),
    )
    none_has_moved = ((places == NEW) | (places == np.arange(len(new)))).all()
    if len(old) == len(new) and none_has_moved:
        for index in np.flatnonzero(places == NEW).tolist():
            was, now = old[index], new[index]
            if was.name == now.name or not (was.name and now.name):
                places[index] = index
    return places


def has_same_peak(was: Identity, now: Identity, factor: float) -> bool:
    return bool(now.peak) and math.isclose(was.peak * factor, now.peak, rel_tol=1e-9)


def _is_near(was: Identity, now: Identity) -> bool | None:
    if was.position is None or now.position is None:
        return None
    return abs(was.position - now.position) < _SAME_PLACE_M
