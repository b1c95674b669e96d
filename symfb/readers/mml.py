"""The files of the Matlab Middle Layer (MML) and of LOCO.

MML's `Rmat` has a struct for each pair of a BPM family and a corrector family, and its dispersion
is such a struct with the RF for a corrector. LOCO's `M` is the orbit in mm for kicks of their own
sizes, with both planes stacked.
"""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from symfb import units
from symfb.arrays import Floats, real_copy
from symfb.checks import PLANES
from symfb.errors import InputError
from symfb.readers import containers, names
from symfb.readers.containers import Node, Struct, is_numbers, number, reals, text
from symfb.readers.labelled import Label, Labelled, couplings
from symfb.units import Ratio

VARIABLE = "Rmat"

_Entries = dict[tuple[int, ...], Any]  # The structs of an array, by their indices.

_NO_ORBIT = re.compile("tune|chro|disp(ersion|[xyzhv]?$)", re.IGNORECASE)
# LOCO adds an element to its struct arrays at each iteration.
_LOCO_PATH = re.compile(r"(?P<folder>.*?/)??(?P<struct>[^/]+)(?:/(?P<iteration>\d+))?/M")


def is_response(node: Node) -> bool:
    """Return whether a variable is like `Rmat`. It may be the response of the tunes or the RF."""
    entries = _entries(node).values()
    fields = {"Data"} if node.name == VARIABLE else {"Data", "Monitor", "Actuator"}
    return bool(entries) and all(isinstance(one, dict) and fields <= one.keys() for one in entries)


def orbit_entries(node: Node) -> _Entries:
    """Return the structs of a response that hold the orbit's response to correctors."""

    def is_orbit(entry: Struct) -> bool:
        kinds = text(entry.get("DataDescriptor")), _text(entry, "Monitor", "DataDescriptor")
        is_other = any(map(_NO_ORBIT.match, (_text(entry, "Monitor"), *kinds)))
        return is_numbers(entry["Data"]) and not (is_other or names.is_rf(_text(entry, "Actuator")))

    return {index: entry for index, entry in _entries(node).items() if is_orbit(entry)}


def record_kind(struct: object) -> str:
    """Return what a struct calls itself if it holds a family's readings, and otherwise ""."""
    if not isinstance(struct, dict) or "Data" not in struct or "Actuator" in struct:
        return ""
    kind = text(struct.get("DataDescriptor"))
    return "" if re.search(r"resp|matrix|\borm\b", kind, re.IGNORECASE) else kind


def refuse_record(node: Node) -> None:
    """Refuse a variable that is a record of readings, or that record's `Data`."""
    if kind := record_kind(node.siblings if node.name == "Data" else node.value):
        raise InputError(
            f"{node.path} is no response matrix, but a record that MML describes as {kind[:60]!r}"
        )


def responses(node: Node, energy_gev: float | None) -> list[Labelled]:
    """Return each plane's matrix in an `Rmat`, scaled to the given energy if there is one."""
    grid = np.shape(node.value)
    if len(grid) not in (0, 2):
        raise InputError(f"{node.path} is a struct array of shape {grid}: choose with --variable")
    entries = orbit_entries(node)
    if not entries:
        kinds = {text(one.get("DataDescriptor")) for one in _entries(node).values()} - {""}
        but = f", but {names.listing(sorted(kinds))}" if kinds else ""
        raise InputError(f"{node.path} has no response of the orbit to correctors in Data{but}")
    found = {index: _plane(entry, index, grid) for index, entry in entries.items()}
    direct = {index: plane for index, plane in found.items() if plane != "coupling"}
    if not direct:
        raise InputError(f"{node.path} holds only the coupling from one plane to the other")
    if len(direct) > 1 and sorted(map(str, direct.values())) != list(PLANES):
        choices = names.listing(
            "/".join([node.path, *(str(at + 1) for at in ([max(i)] if 1 in grid else i))])
            + f" ({_text(entries[i], 'Actuator')})"
            for i in direct
        )
        raise InputError(f"holds {choices}: choose with --variable NAME or X,Y")
    result = {
        index: _matrix(entries[index], plane, energy_gev, node)
        for index, plane in sorted(direct.items(), key=lambda item: item[1] or "")
    }
    if len(result) == 1:
        return list(result.values())
    (x_at, x), (y_at, y) = result.items()
    blocks = []
    for to, by in ((y_at, x_at), (x_at, y_at)):  # A row of the grid has one family of BPMs.
        shape = len(result[to].rows), len(result[by].columns)
        if found.get(at := (to[0], by[1])) != "coupling" or entries[at]["Data"].shape != shape:
            return [x, y]
        scale = number(entries[by].get("GeV")) / energy_gev if energy_gev else 1
        blocks.append(scale * real_copy(containers.matrix(entries[at]["Data"]), "the coupling"))
    of_x, of_y = couplings(x.values, y.values, *blocks)
    return [replace(x, coupling=of_x), replace(y, coupling=of_y)]


def _plane(entry: Struct, index: tuple[int, ...], grid: tuple[int, ...]) -> str | None:
    """Return an entry's plane, or "coupling". If the families' names are silent, x comes first."""
    monitor, actuator = (names.plane_of(_text(entry, side)) for side in ("Monitor", "Actuator"))
    if monitor and actuator:
        return monitor if monitor == actuator else "coupling"
    if grid == (2, 2) and index[0] != index[1]:
        return "coupling"
    return monitor or actuator or (PLANES[index[0]] if grid == (2, 2) else None)


def _matrix(entry: Struct, plane: str | None, energy_gev: float | None, node: Node) -> Labelled:
    values = containers.matrix(entry["Data"])
    where = f" in the {plane} plane" if plane else ""
    unit = units.ratio(text(entry.get("UnitsString")))
    if not (unit.top and unit.bottom):  # The entry's own unit outweighs its families'.
        top, bottom = (_text(entry, side, "UnitsString") for side in ("Monitor", "Actuator"))
        unit = Ratio(top or unit.top, bottom)
    matrix = Labelled(
        values,
        _labels(entry, "Monitor", len(values), f"rows{where}"),
        _labels(entry, "Actuator", values.shape[1], f"columns{where}"),
        unit=unit,
        plane=plane,
        is_upright=True,
    )
    for other in filter(is_dispersion, _entries(node).values()):  # The RF may be one more family.
        if _text(other, "Monitor") == _text(entry, "Monitor"):
            with suppress(InputError):  # The matrix is sound without it.
                rf, label = _per_hertz(other)
                if len(rf) == len(values):
                    matrix = replace(matrix, rf=rf, rf_label=label)
    # A current's kick falls with the beam's energy, and MML rescales a matrix when it loads it.
    energy = number(entry.get("GeV"))
    is_angle = units.kind(unit.bottom) == "angle" or text(entry.get("Units")) == "Physics"
    if is_angle or energy <= 0:
        if energy_gev is not None:
            why = "is per angle, at any energy" if is_angle else "does not state its own energy"
            raise InputError(f"--energy-gev does not apply: the matrix {why}")
        return matrix
    if energy_gev is None:
        return matrix.noted(
            f"The matrix is in hardware units at {energy:.4g} GeV: for another, give --energy-gev."
        )
    scale = energy / energy_gev
    note = f"Scaled by {scale:.4g}, from the file's {energy:.4g} GeV to {energy_gev:g} GeV."
    return replace(matrix, values=matrix.values * scale).noted(note)


def _labels(entry: Struct, side: str, count: int, what: str) -> list[Label]:
    """Return the names and the flags of the devices of `side`, which must number `count`."""
    family = _text(entry, side)
    numbers = _struct(entry.get(side)).get("DeviceList")
    found = [""] * count
    if isinstance(numbers, np.ndarray) and numbers.ndim == 2 and is_numbers(numbers):
        if len(numbers) != count:
            raise InputError(f"Data has {count} {what}, but {family} lists {len(numbers)} devices")
        found = [f"{family}({','.join(f'{one:g}' for one in row)})" for row in numbers]
    status = reals(_struct(entry.get(side)).get("Status"))
    if len(status) != count:
        # It may be the whole family's, of which Data has only the good devices.
        if not status.all() and np.count_nonzero(status) != count:
            raise InputError(f"Data has {count} {what}, but Status has {len(status)} flags")
        status = np.ones(count)
    return [Label(name, flagged=not good) for name, good in zip(found, status, strict=True)]


def is_dispersion(entry: object) -> bool:
    """Return whether a value is the struct of a dispersion."""
    if not isinstance(entry, dict) or not is_numbers(entry.get("Data")):
        return False
    kind = text(entry.get("DataDescriptor")).lower()
    if names.is_rf(_text(entry, "Actuator")):  # A chromaticity is measured with the RF too.
        return "tune" not in _text(entry, "Monitor").lower() and "chro" not in kind
    return kind == "dispersion" and not _text(entry, "Actuator")


def dispersions(nodes: list[Node]) -> list[Labelled]:
    """Return each of these dispersions as one column, per hertz."""
    planes = [names.plane_of(_text(n.value, "Monitor")) or names.plane_of(n.name) for n in nodes]
    if planes == [None, None]:
        planes = list(PLANES)
    if len(planes) > 1 and sorted(map(str, planes)) != list(PLANES):
        listed = names.listing(node.path for node in nodes)
        raise InputError(f"holds the dispersions {listed}: choose with --variable NAME")
    result = []
    for node, plane in zip(nodes, planes, strict=True):
        rf, label = _per_hertz(node.value)
        rows = _labels(node.value, "Monitor", len(rf), f"rows in {node.path}")
        result.append(Labelled(rf[:, None], rows, [label], plane=plane))
    return result


def _per_hertz(entry: Struct) -> tuple[Floats, Label]:
    """Return a dispersion as the orbit for each hertz, and a label with its unit."""
    data = containers.matrix(entry["Data"])
    if min(data.shape) > 1:
        raise InputError(f"its dispersion is no vector, but {data.shape[0]} x {data.shape[1]}")
    unit = units.ratio(text(entry.get("UnitsString")))
    top = unit.top or _text(entry, "Monitor", "UnitsString")
    rf_unit = _text(entry, "Actuator", "UnitsString")
    is_physics = text(entry.get("Units")).lower() == "physics"
    if units.kind(unit.bottom) == "frequency":
        hertz = units.size(unit.bottom)
    elif is_physics or units.kind(unit.bottom) == "momentum":
        frequency = number(_struct(entry.get("Actuator")).get("Data"))
        compaction = number(entry.get("MCF"))
        if not compaction or not frequency:
            what = "RF frequency, Actuator.Data" if compaction else "momentum compaction, MCF"
            raise InputError(f"its dispersion is per dp/p, but it lacks the {what}")
        if units.kind(rf_unit) != "frequency" and frequency < 1e6:
            raise InputError(f"its RF frequency, {frequency:g}, has no unit")
        hertz = -compaction * frequency * units.size(rf_unit)  # dp/p = -df / (α f)
        hertz *= 0.01 if unit.bottom == "%" else 1
        top = top or "m"
    elif units.kind(rf_unit) == "frequency" and not unit.bottom:
        hertz = units.size(rf_unit)
    else:
        raise InputError("its dispersion has no UnitsString such as mm/MHz or m/(dp/p)")
    return real_copy(data.ravel(), "a dispersion") * unit.factor / hertz, Label("RF", f"{top}/Hz")


def is_loco(node: Node) -> bool:
    """Return whether a variable is LOCO's `M`. A measurement may be saved under any name."""
    if not is_numbers(node.value) or not (place := _LOCO_PATH.fullmatch(node.path)):
        return False
    return place["struct"] in ("LocoMeasData", "LocoModel") or "BPMSTD" in node.siblings


def loco_response(node: Node, nodes: list[Node]) -> Labelled:
    """Return LOCO's `M` in mm/mrad. `nodes` are all of the file's variables."""
    place = _LOCO_PATH.fullmatch(node.path)
    assert place
    owner = (place["folder"] or "") + place["struct"]
    beside = next((one.siblings for one in nodes if one.path == owner), {})
    # The first iteration has the kicks that were asked of the magnets, and later ones LOCO's fit.
    iteration = int(place["iteration"] or 1)
    bpms, correctors, fit = (
        _struct(beside.get(name), iteration) for name in ("BPMData", "CMData", "FitParameters")
    )
    source = f"CMData({iteration})" if correctors else "HCMKicks or VCMKicks"
    correctors = correctors or beside  # As MML saves them when it has no lattice.
    values = containers.matrix(node.value)
    kicks = [_kicks(correctors, plane) for plane in "HV"]
    sizes = np.concatenate(kicks)
    if not len(sizes):
        note = "LOCO's columns are for kicks of their own sizes, but CMData is missing."
        return Labelled(values, notes=(note,))
    counts = [len(reals(bpms.get(f"{plane}BPMIndex"))) for plane in "HV"]
    rows = _loco_labels(bpms, "BPM", counts) or [Label()] * len(values)
    columns = _loco_labels(correctors, "CM", list(map(len, kicks)))
    if values.shape != (stated := (len(rows), len(columns))):  # A model has only the good devices.
        is_good = [not label.flagged for label in columns]
        rows = [label for label in rows if not label.flagged]
        columns = list(compress(columns, is_good))
        sizes = sizes[is_good]
    if values.shape != (len(rows), len(columns)):
        raise InputError(
            f"{node.path} is {len(values)} x {values.shape[1]}, but BPMData and CMData state "
            f"{stated[0]} x {stated[1]}"
        )
    # A model's dispersion is for the step of frequency that LOCO has fitted.
    step = number(node.siblings.get("DeltaRF", fit.get("DeltaRF")))
    eta = reals(node.siblings.get("Eta"))
    return Labelled(
        values / np.where(sizes == 0, np.nan, sizes),
        rows,
        columns,
        unit=Ratio("mm", "mrad"),
        is_upright=True,
        rf=eta / step if len(eta) == len(values) and step else None,
        rf_label=Label("Eta", "mm/Hz"),
    ).noted(
        f"Divided each column by its kick in {source}, {np.abs(sizes).min():.3g} to "
        f"{np.abs(sizes).max():.3g} mrad."
    )


def _kicks(correctors: Struct, plane: str) -> Floats:
    """Return each corrector's kick. The file may give one size for all."""
    kicks, places = (reals(correctors.get(f"{plane}CM{name}")) for name in ("Kicks", "Index"))
    return np.repeat(kicks, len(places)) if len(kicks) == 1 and len(places) else kicks


def _loco_labels(struct: Struct, device: str, counts: list[int]) -> list[Label]:
    labels = []
    for plane, letter, count in zip(PLANES, "HV", counts, strict=True):
        good = set(reals(struct.get(f"{letter}{device}GoodDataIndex")).tolist())
        labels += [
            Label(plane=plane, flagged=bool(good) and i + 1 not in good) for i in range(count)
        ]
    return labels


def _entries(node: Node) -> _Entries:
    is_array = containers.is_objects(node.value)
    return dict(np.ndenumerate(node.value)) if is_array else {(0, 0): node.value}


def _struct(value: Any, position: int = 1) -> Struct:
    """Return a struct, or one of a struct array, from 1. Any other value gives an empty one."""
    if containers.is_objects(value):
        value = value.ravel()[min(position, value.size) - 1]
    return value if isinstance(value, dict) else {}


def _text(entry: Struct, side: str, field: str = "FamilyName") -> str:
    return text(_struct(entry.get(side)).get(field))
