"""The device list: a machine's BPMs and correctors, with one in each row of a table."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symfb import checks, units
from symfb.arrays import check_matrix_shape
from symfb.errors import DeviceError, InputError, SettingError, about
from symfb.files import PathLike
from symfb.response import Response
from symfb.tables import Row, read_table

REQUIRED = ("name", "kind", "plane", "pv")
OPTIONAL = (
    *("readback_pv", "unit", "scale", "min", "max", "actuator_hz"),
    *("position", "element", "golden_pv", "enable_pv"),
    *("status_pv", "size", "divergence"),
)
ELEMENT_HINT = "if it has another name there, put that in the column element"

_NUMBERS = ("scale", "min", "max", "position", "actuator_hz", "size", "divergence")
_PVS = ("pv", "readback_pv", "status_pv", "golden_pv", "enable_pv")
_ALL_OR_NONE = {"BPM": (*_PVS, "position"), "corrector": (*_PVS, "actuator_hz")}
_BASE_UNITS = {"BPM": "m", "corrector": "rad"}
_NOT_FOR = {
    "BPM": ("readback_pv", "status_pv", "min", "max", "actuator_hz", "size", "divergence"),
    "corrector": ("golden_pv", "enable_pv", "size", "divergence"),
}
_LARGEST_CALIBRATION = 2.0


@dataclass(frozen=True)
class Device:
    """A BPM or a corrector in one plane.

    Attributes:
        row: Its row in the list.
        kind: "BPM" or "corrector".
        plane: "x" or "y".
        scale: One unit of its PV in metres or radians, if that is known.
        limits: A corrector's lowest and highest setpoint, in its PV's unit.
        position: Metres along the beam, if the list gives them.
        actuator_hz: A corrector's corner frequency, if the list gives it.
    """

    row: Row
    kind: str
    plane: str
    scale: float | None
    limits: tuple[float, ...]
    position: float | None
    actuator_hz: float | None

    @property
    def name(self) -> str:
        return self.row.text("name")

    @property
    def unit(self) -> str:
        return self.row.text("unit")

    @property
    def element(self) -> str:
        """What a lattice or a matrix calls it. A spreadsheet may show the number 8 as 8.0."""
        whole, _, fraction = self.row.text("element").replace(",", ".").partition(".")
        is_number = whole.isdigit() and not fraction.strip("0")
        return whole if is_number else self.row.text("element") or self.name

    def factor(self, unit: str) -> float:
        """Return one unit of the device's PV, in `unit`."""
        base = _BASE_UNITS[self.kind]
        size = units.conversion(unit, base)
        if self.scale is not None and size:
            return float(f"{self.scale / size:.15g}")
        factor = units.conversion(self.unit, unit) if self.unit and unit else 1.0
        if factor is None or (size and not self.unit):
            wanted = f"its scale, in {base}" if size else "a unit that fits"
            raise self.error(f"cannot be converted to the matrix's unit, {unit}: give {wanted}")
        return factor

    def error(self, problem: str) -> InputError:
        """Return an error that names the device and its row."""
        return self.row.error(f"the {self.kind} {self.name} {problem}")


class PlaneDevices(NamedTuple):
    """The devices of one plane, in the list's order."""

    bpms: list[Device]
    correctors: list[Device]

    @property
    def corners(self) -> list[float]:
        """Each corrector's corner frequency, or none if the list gives none."""
        return [device.actuator_hz for device in self.correctors if device.actuator_hz]

    def blank_response(self, plane: str) -> Response:
        """Return a response of zeros, with the devices' names and their PVs' usual units."""
        return Response(
            np.zeros((len(self.bpms), len(self.correctors))),
            plane=plane,
            orbit_unit=_common_unit(self.bpms),
            kick_unit=_common_unit(self.correctors),
            bpm_names=tuple(device.name for device in self.bpms),
            corrector_names=tuple(device.name for device in self.correctors),
        )

    def places_in(self, response: Response, where: str) -> tuple[list[int], list[int]]:
        """Return each BPM's row and each corrector's column in a response.

        Args:
            response: Devices are matched by name. Without names, it must have the list's order.
            where: What a message calls the response.
        """
        self._refuse_blank_units(response.kick_unit)
        return (
            _places(self.bpms, response.bpm_names, response.bpms, where),
            _places(self.correctors, response.corrector_names, response.correctors, where),
        )

    def _refuse_blank_units(self, kick_unit: str) -> None:
        """A blank unit may mean the one above it, or the matrix's. Both must be the same."""
        stated = {device.unit for device in self.correctors}
        foreign = [unit for unit in stated if units.conversion(unit, kick_unit) not in (1, None)]
        for device in self.correctors:
            if foreign and not device.unit and device.scale is None:
                raise device.error(f"has no unit, and another has {min(foreign)}: give its unit")


def read_device_list(path: PathLike) -> dict[str, PlaneDevices]:
    """Read and check a device list, in CSV or a spreadsheet's file. Return each plane's devices."""
    rows = read_table(path, REQUIRED, OPTIONAL, numeric=_NUMBERS).rows
    with about(path):
        devices = [_device(row) for row in rows if not _is_source(row)]
        _refuse_repeats(devices)
        planes = {}
        for plane in sorted({device.plane for device in devices}):
            bpms, correctors = (_side(devices, plane, kind) for kind in _BASE_UNITS)
            check_matrix_shape((len(bpms), len(correctors)))
            planes[plane] = PlaneDevices(bpms, correctors)
    return planes


def planes_with_sources(path: PathLike) -> set[str]:
    """Return the planes for which a device list has source points. Tuning's reader reads those."""
    rows = read_table(path, REQUIRED, OPTIONAL, numeric=_NUMBERS).rows
    with about(path):
        return {_plane(row) for row in rows if _is_source(row)}


def _is_source(row: Row) -> bool:
    return row.text("kind").lower() == "source"


def _plane(row: Row) -> str:
    plane = row.plane()
    if plane is None:
        raise row.error("plane is blank")
    return plane


def _device(row: Row) -> Device:
    for column in REQUIRED:
        if not row.text(column):
            raise row.error(f"{column} is blank")
    kind = {kind.lower(): kind for kind in _BASE_UNITS}.get(row.text("kind").lower())
    if kind is None:
        raise row.error(f"kind must be BPM or corrector, or source, not {row.text('kind')!r}")
    plane = _plane(row)
    for column in filter(row.text, _NOT_FOR[kind]):
        raise row.error(f"a {kind} has no {column}, but here it is {row.text(column)!r}")
    try:
        for column in filter(row.text, _PVS):
            checks.pv_name(column, row.text(column), field=True)
    except SettingError as error:
        raise row.error(str(error)) from None
    position = row.real("position", "m")
    scale = _scale(row, kind)
    limits = () if kind == "BPM" else _limits(row)
    actuator_hz = row.real("actuator_hz", "Hz")
    if actuator_hz is not None and actuator_hz <= 0:
        raise row.error(f"actuator_hz must be above 0, not {actuator_hz:g}")
    return Device(row, kind, plane, scale, limits, position, actuator_hz)


def _scale(row: Row, kind: str) -> float | None:
    base = _BASE_UNITS[kind]
    unit = row.text("unit")
    stated = row.column_units.get("scale", "")
    top, per, factor = units.ratio(stated)
    if per and factor == 1 and units.conversion(per, unit) in (1, None):  # As in mrad/A.
        stated = top
        row = replace(row, column_units={"scale": top})
    # A title may mention either kind's base.
    scale = row.real("scale", stated if stated in _BASE_UNITS.values() else base)
    by_unit = units.conversion(unit, base)
    if scale is None and by_unit is None and kind == "BPM":
        raise row.error("a BPM needs a unit of length, such as mm, or its scale, in m")
    if scale is None:
        return by_unit
    if not 1e-30 < abs(scale) < 1e30:
        raise row.error(f"scale cannot be {scale:g}")
    if by_unit and not 1 / _LARGEST_CALIBRATION < abs(scale) / by_unit < _LARGEST_CALIBRATION:
        raise row.error(
            f"scale is one unit of the PV in {base}, so near {by_unit:g} for {unit}, not {scale:g}"
        )
    return scale


def _limits(row: Row) -> tuple[float, float]:
    low, high = (row.real(column, row.text("unit")) for column in ("min", "max"))
    if high is None:
        raise row.error("a corrector needs its limit, max")
    low = -high if low is None else low
    if low >= high:
        raise row.error(f"min must be below max, not {low:g} and {high:g}")
    return low, high


def _refuse_repeats(devices: list[Device]) -> None:
    """A BPM has one name, and may have one enable PV, for both planes."""
    first_rows: dict[tuple[str, ...], int] = {}
    for device in devices:
        row = device.row
        side = (device.plane, device.kind)
        claims: list[tuple[str, ...]] = [
            ("name", device.name, *side),
            ("element", device.element, *side),
        ]
        claims += [
            (
                "PV",
                row.text(column).removesuffix(".VAL"),
                *side * (column in ("enable_pv", "status_pv")),
            )
            for column in filter(row.text, _PVS)
        ]
        for claim in claims:
            if claim in first_rows:
                raise row.error(f"the {claim[0]} {claim[1]} is also in row {first_rows[claim]}")
            first_rows[claim] = row.number


def _side(devices: list[Device], plane: str, kind: str) -> list[Device]:
    side = [device for device in devices if (device.plane, device.kind) == (plane, kind)]
    if not side:
        raise InputError(f"the {plane} plane has no {kind}")
    for column in _ALL_OR_NONE[kind]:
        blank = [device for device in side if not device.row.text(column)]
        if 0 < len(blank) < len(side):
            raise blank[0].error(f"has no {column}: give one for every {kind} of a plane, or none")
    return side


def _common_unit(side: list[Device]) -> str:
    """Return the unit that most PVs have, or "" for correctors whose units are of several kinds."""
    if side[0].kind == "BPM":
        size = Counter(abs(device.scale or 0) for device in side).most_common(1)[0][0]
        return min(("m", "mm", "um", "nm"), key=lambda unit: abs(np.log(units.size(unit) / size)))
    unit = Counter(device.unit for device in side).most_common(1)[0][0]
    return unit if all(units.conversion(device.unit, unit) for device in side) else ""


def _places(side: list[Device], names: tuple[str, ...], count: int, where: str) -> list[int]:
    kind = side[0].kind
    if not names:
        if count != len(side):
            raise InputError(f"has {len(side)} {kind}s, and {where} has {count}, with no names")
        return list(range(count))
    counts = Counter(names)
    places = {name: index for index, name in enumerate(names)}
    found: dict[int, Device] = {}
    for device in side:
        label = device.element if device.element in places else device.name
        if label not in places:
            cause = DeviceError.unknown(device.element, f"the {kind}s of {where}", names)
            raise device.row.error(f"{cause}; {ELEMENT_HINT}")
        if counts[label] > 1:
            raise device.error(f"cannot be told apart: {where} has {counts[label]} of {label}")
        if places[label] in found:
            raise device.error(
                f"is {label} in {where}, as row {found[places[label]].row.number} is"
            )
        found[places[label]] = device
    return list(found)
