"""The Matlab Middle Layer's `Rmat`: a 2×2 struct array with a plane at each end of its diagonal.

The two MAT readers hand over plain values (dict, str, array), and this module gives them meaning.
"""

from typing import Any

import numpy as np

from symfb.checks import PLANES
from symfb.errors import InputError
from symfb.response import Response

VARIABLE = "Rmat"
FIELDS = ("Data", "UnitsString", "Monitor", "Actuator", "FamilyName", "DeviceList")

Struct = dict[str, Any]


def no_rmat(variables: list[str]) -> InputError:
    found = ", ".join(variables[:8]) or "nothing"
    return InputError(f"is not an MML response file: it has no {VARIABLE}, but {found}")


def check_layout(is_struct: bool, shape: tuple[int, ...]) -> None:
    if not is_struct or shape != (2, 2):
        raise InputError(f"{VARIABLE} must be a 2 x 2 struct array, as MML saves it")


def responses(diagonal: list[Struct]) -> list[Response]:
    initials = [_text(_devices(entry, "Actuator"), "FamilyName")[:1].upper() for entry in diagonal]
    if initials == ["V", "H"]:  # Measured with the vertical families named first.
        diagonal = diagonal[::-1]
    return [_response(entry, plane) for entry, plane in zip(diagonal, PLANES, strict=True)]


def _response(entry: Struct, plane: str) -> Response:
    matrix = entry.get("Data")
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"{VARIABLE} has no matrix in Data for the {plane} plane")
    monitor, actuator = _devices(entry, "Monitor"), _devices(entry, "Actuator")
    orbit_unit, _, kick_unit = _text(entry, "UnitsString").partition("/")
    return Response(
        matrix,
        plane=plane,
        orbit_unit=_text(monitor, "UnitsString") or orbit_unit,
        kick_unit=_text(actuator, "UnitsString") or kick_unit,
        bpm_names=_names(monitor, matrix.shape[0], f"rows in the {plane} plane"),
        corrector_names=_names(actuator, matrix.shape[1], f"columns in the {plane} plane"),
    )


def _names(devices: Struct, count: int, what: str) -> tuple[str, ...]:
    numbers = devices.get("DeviceList")
    if not isinstance(numbers, np.ndarray) or numbers.ndim != 2 or numbers.size == 0:
        return ()
    family = _text(devices, "FamilyName")
    if len(numbers) != count:
        raise InputError(f"Data has {count} {what}, but {family} lists {len(numbers)} devices")
    return tuple(f"{family}({','.join(f'{number:g}' for number in row)})" for row in numbers)


def _devices(entry: Struct, field: str) -> Struct:
    devices = entry.get(field)
    return devices if isinstance(devices, dict) else {}


def _text(struct: Struct, field: str) -> str:
    text = struct.get(field)
    return text.strip() if isinstance(text, str) else ""
