"""PVs whose names show that they stand in another device's place."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from ioc.config import Config, PlaneConfig
from ioc.realtime.links.wiring import Signals, Source

Words = tuple[str, ...]


def swapped_pvs(config: Config) -> Iterator[str]:
    """Yield a warning for each PV that is named like another device than its own."""
    sources: list[Source] = ["frames", "golden", "mask", "kicks", "readbacks"]
    for source in sources:
        places = []
        pvs = list[str]()
        for plane, own in config.planes.items():
            for signals, names in _lists(own, source):
                if signals and signals.separate:
                    places += [(plane, name) for name in names or [""] * len(signals.names)]
                    pvs += signals.names
        yield from _misplaced(places, pvs)
        yield from _in_the_other_plane(places, pvs)


def _lists(plane: PlaneConfig, source: Source) -> list[tuple[Signals | None, Words]]:
    """Return each list of PVs of this kind, with its devices' names."""
    wiring = plane.wiring
    design = plane.design
    if source in ("kicks", "readbacks"):
        pairs = zip(wiring.drives, design.stages, strict=True)
        return [
            (
                drive.readbacks if source == "readbacks" else drive.setpoints,
                stage.response.corrector_names,
            )
            for drive, stage in pairs
            if not stage.is_rf
        ]
    signals = wiring.bpms if source == "frames" else wiring.optional.get(source)
    return [(signals, design.response.bpm_names)]


def _misplaced(places: list[tuple[str, str]], pvs: list[str]) -> Iterator[str]:
    owners = _owners(places, pvs, _words)
    if not any(owners):
        # Names such as BPMx(3,2) share only their numbers with the PVs. Most must then fit.
        owners = _owners(places, pvs, _numbers)
        if 2 * sum(index in found for index, found in enumerate(owners)) <= len(pvs):
            return
    astray = {index for index, found in enumerate(owners) if index not in found}
    for index in sorted(astray):
        # A device that has its own PV is not missing one.
        rightful = sorted(
            astray.intersection(owners[index]), key=lambda at: index not in owners[at]
        )
        if not rightful:
            continue
        (plane, name) = places[index]
        other = rightful[0]
        if index not in owners[other]:
            yield f"[{plane}] {name} has the PV {pvs[index]}, named like {places[other][1]}"
        elif index < other:
            yield (
                f"[{plane}] the PVs of {name} and {places[other][1]} are in each other's place: "
                f"{pvs[index]} and {pvs[other]}"
            )


def _in_the_other_plane(places: list[tuple[str, str]], pvs: list[str]) -> Iterator[str]:
    """Yield a warning for each BPM whose x and y PVs are swapped."""
    pv_of = dict(zip(places, pvs, strict=True))
    for (plane, name), pv in pv_of.items():
        if plane == "x" and name and (other := pv_of.get(("y", name))):
            here = set(_words(pv))
            there = set(_words(other))
            if (here - there) & {"y", "v"} and (there - here) & {"x", "h"}:
                yield f"[x] the x and y PVs of {name} are in each other's place: {pv} and {other}"


def _owners(
    places: Sequence[tuple[str, str]], pvs: Sequence[str], parts: Callable[[str], Words]
) -> list[set[int]]:
    """Return for each PV the devices whose whole name is in it."""
    devices = defaultdict[Words, set[int]](set)
    for index, (_, name) in enumerate(places):
        devices[parts(name)].add(index)
    owners = []
    for words in map(parts, pvs):
        runs = (words[start:end] for end in range(len(words) + 1) for start in range(end))
        owners.append({index for run in runs for index in devices.get(run, ())})
    return owners


def _words(name: str) -> Words:
    """Split a name into words and numbers, so that BPM1 is in SR:BPM01:X but not in SR:BPM10:X."""
    return tuple(word.lstrip("0") or "0" for word in re.findall(r"[a-z]+|\d+", name.lower()))


def _numbers(name: str) -> Words:
    return tuple(filter(str.isdigit, _words(name)))
