"""The format of a plane's file of settings, and the migration of its older version."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from ioc.config import PlaneConfig
from ioc.devices import SIDES, Side, correctors_of
from ioc.storage.folder import Header
from ioc.storage.identity import Identity, identities
from symfb import checks
from symfb.arrays import finite_vector
from symfb.design import Design
from symfb.files import decode_text, reading
from symfb.response import Response
from symfb.schema import Count, Finite

Flag = Literal["set aside", "disabled", "masked", "taken out", "failed", "no reference"]

_FOREIGN = "is not a file of saved settings"


class Device(Identity, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    """A device with its settings. docs/reference/files.md describes the flags."""

    flags: list[Flag] = msgspec.field(default_factory=list)
    reference: Finite = 0.0
    bump: Finite = 0.0
    bump_name: str = ""


class Tuning(msgspec.Struct):
    bandwidth_hz: Finite
    regularisation: Finite
    shaped: bool = False  # Tuning chose both, and they mean nothing without that design.


class _Common(Header, kw_only=True):
    format: str = "symfb settings"
    configured_design: str  # a hash of the configuration's design
    design: str  # the file of the design in force, or "" for the configuration's
    method: str | None
    measured: str
    settings: dict[str, Any]  # fields of `Settings`, which pass the checks of any write


class SettingsFile(_Common, kw_only=True):
    version: int = 2
    configured: Tuning  # that of the configuration's design
    wanted: Tuning
    orbit_unit: str
    kick_unit: str
    bpms: list[Device]
    correctors: list[Device]
    # Devices that get their settings back if they return
    removed: dict[Side, list[Device]] = msgspec.field(default_factory=dict)


def read_settings_file(path: Path, config: PlaneConfig) -> tuple[SettingsFile, bool]:
    """Return a file's content in the latest format, and whether it had an older one."""
    with reading(path) as file:
        document = json.loads(decode_text(file))
        if isinstance(document, dict) and document.get("version") == 1:
            return _from_version_1(_Version1.parse(document, _FOREIGN), path.parent, config), True
        return SettingsFile.parse(document, _FOREIGN), False


class _DesignSettings1(Tuning, kw_only=True):
    disabled_bpms: list[Count]
    disabled_correctors: list[Count]


class _Version1(_Common, kw_only=True):
    """It has devices by their indices, and only a hash of their names, order and units."""

    version: int = 1
    configured: _DesignSettings1
    wanted: _DesignSettings1
    devices: str
    masked: list[Count] = msgspec.field(default_factory=list)
    taken_out: dict[Side, list[Count]] = msgspec.field(default_factory=dict)


def _from_version_1(old: _Version1, folder: Path, config: PlaneConfig) -> SettingsFile:
    settings = dict(old.settings)
    reference = settings.pop("reference", None)
    bumps = settings.pop("bumps", None)
    settings["reference_chosen"] = bool(np.any(reference) or settings.get("reference_name"))
    new = SettingsFile(
        configured_design=old.configured_design,
        design="",
        method=old.method,
        measured="",
        settings=settings,
        configured=old.configured,
        wanted=old.wanted,
        orbit_unit=config.design.response.orbit_unit,
        kick_unit="an unknown unit",
        bpms=[],
        correctors=[],
    )
    labels = next((one for one in _guesses(old, folder, config) if _hash(one) == old.devices), None)
    if labels is None:
        return new
    new.design = old.design
    new.measured = old.measured
    counts, *names, new.orbit_unit, new.kick_unit = labels
    is_unchanged = labels == _labels(correctors_of(config.design))
    for side, count, own_names in zip(SIDES, counts, names, strict=True):
        known = [Identity(name=name.strip()) for name in own_names or [""] * count]
        known = identities(config, side) if is_unchanged else known
        devices = [Device(**msgspec.structs.asdict(one)) for one in known]
        flagged: dict[Flag, list[int]] = {
            "set aside": getattr(old.configured, f"disabled_{side}"),
            "disabled": getattr(old.wanted, f"disabled_{side}"),
            "masked": old.masked if side == "bpms" else [],
            "taken out": old.taken_out.get(side, []),
        }
        for flag, indices in flagged.items():
            for index in indices:
                checks.whole(f"an index of the {side}", index, 0, count - 1)
                devices[index].flags.append(flag)
        setattr(new, side, devices)
    for key, values in (("reference", reference), ("bump", bumps or [0] * counts[0])):
        numbers = finite_vector(values, counts[0], f"the {key}").tolist()
        for bpm, number in zip(new.bpms, numbers, strict=True):
            setattr(bpm, key, number)
    return new


def _guesses(old: _Version1, folder: Path, config: PlaneConfig) -> Iterator[list[Any]]:
    """Yield what the hash may be of: today's devices, the saved design's, or one device fewer."""
    yield (labels := _labels(correctors_of(config.design)))
    if old.design:
        yield _labels(correctors_of(Design.load(folder / Path(old.design).name)))
    for axis, names in enumerate(labels[1:3]):
        for index in range(len(names)):
            fewer = [list(labels[0]), *labels[1:]]
            fewer[0][axis] -= 1
            fewer[1 + axis] = names[:index] + names[index + 1 :]
            yield fewer


def _labels(response: Response) -> list[Any]:
    names = response.bpm_names, response.corrector_names
    return [response.matrix.shape, *names, response.orbit_unit, response.kick_unit]


def _hash(labels: list[Any]) -> str:
    return hashlib.sha256(json.dumps(labels).encode()).hexdigest()
