"""The design file: a NumPy .npz archive with a JSON header. See docs/reference/files.md."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb import __version__
from symfb.arrays import MAX_DEVICES
from symfb.design import Design
from symfb.errors import InputError, UnstableDesignError
from symfb.files import PathLike, reading, writing
from symfb.gain import Gain, Irregular
from symfb.loop import Loop
from symfb.placement import Placement
from symfb.readers.numpy import npy
from symfb.response import Coupling, Response
from symfb.symmetry import Action, Symmetry

FORMAT = "symfb design"
VERSIONS = (1, 2, 3)

_NOT_A_DESIGN = "is not a design file: `symfb tune` writes one"
_NUMBERS = ("matrix", "noise", "rf", "coupling")
_LABELS = [field.name for field in fields(Response) if field.name not in _NUMBERS]
# What the names of members start with.
_TUNING, _BELOW, _EFFECT, _COUPLING = "tuning_", "below_", "effect_", "coupling_"
_SINCE_VERSION_2 = ("reject_hz", "reject_width_hz")  # settings of the loop


def write_design(design: Design, path: PathLike) -> None:
    with writing(path) as file:
        dump_design(design, file)


def dump_design(design: Design, file: BinaryIO) -> None:
    # The lowest version that holds the design, so that as many releases as possible can read it.
    version = 3 if design.below or design.is_rf else 2 if design.loop.reject_hz else 1
    entry, arrays = _stored(design, version)
    header = {"format": FORMAT, "version": version, "written_by": f"symfb {__version__}"}
    header |= {**entry, "members": sorted(arrays)}
    np.savez(file, header=np.array(json.dumps(header)), **arrays)


def _stored(design: Design, version: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its part of the header, and its members."""
    arrays: dict[str, Any] = {
        "response": design.response.matrix,
        **_gain_members(design.gain),
        # Members of their own, which the first release passes over.
        **({"noise": design.response.noise} if design.response.noise else {}),
        **_prefixed(_TUNING, design.arrays),
        **_prefixed(_COUPLING, vars(coupling) if (coupling := design.response.coupling) else {}),
        **({} if design.response.rf is None else {"rf": design.response.rf}),
    }
    settings = {name: getattr(design.loop, name) for name in _loop_settings(version)}
    stored = Loop(**settings)
    if (stored.actuator, stored.target) != (design.loop.actuator, design.loop.target):
        raise InputError("the format cannot hold this loop's own filters")
    entry: dict[str, Any] = {
        "method": design.method,
        "symmetry": design.symmetry.name,
        "regularisation": design.regularisation,
        "loop": settings,
        "options": dict(design.options),
        "notes": design.notes,
        "report": dict(design.report),
        "response": {name: getattr(design.response, name) for name in _LABELS},
    }
    if version >= 3:
        entry |= {"washout_hz": design.washout_hz, "is_rf": design.is_rf}
    if design.effect:
        entry["effect_symmetry"] = design.effect.symmetry.name
        arrays |= _prefixed(_EFFECT, _gain_members(design.effect))
    if design.below:
        entry["below"], members = _stored(design.below, version)
        arrays |= _prefixed(_BELOW, members)
    return entry, arrays


def _gain_members(gain: Gain) -> dict[str, Any]:
    arrays: dict[str, Any] = {"coefficients": gain.values}
    for side, action in (("bpm", gain.symmetry.bpms), ("corrector", gain.symmetry.correctors)):
        arrays[f"{side}_rotation"] = action.rotation
        if action.mirror is not None:
            arrays[f"{side}_mirror"] = action.mirror
    if gain.placements:
        for side, placement in zip(("bpm", "corrector"), gain.placements, strict=True):
            arrays |= {f"{side}_slots": placement.slots, f"{side}_border": placement.border}
            if placement.weights is not None:
                arrays[f"{side}_weights"] = placement.weights
    return arrays | (gain.irregular.arrays if gain.irregular else {})


def _prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: array for name, array in arrays.items()}


def read_design(path: PathLike) -> Design:
    with reading(path) as file:
        return parse_design(file)


def parse_design(file: BinaryIO) -> Design:
    if file.read(2) != b"PK":
        raise InputError(_NOT_A_DESIGN)
    with zipfile.ZipFile(file) as archive:
        try:
            header = _read_header(archive)
            return _read_design(_Members(archive), header, header["version"])
        except KeyError as error:
            raise InputError(f"the file is damaged: {error} is missing") from error
        except UnstableDesignError as error:
            raise InputError(f"the design cannot be used: {error}") from error


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if "header.npy" not in archive.namelist():
        raise InputError(_NOT_A_DESIGN)
    header = json.loads(_member(archive, "header").item())
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(_NOT_A_DESIGN)
    if header["version"] not in VERSIONS:
        raise InputError(
            f"the design has format version {header['version']}, and symfb {__version__} reads "
            f"up to version {VERSIONS[-1]}: upgrade symfb"
        )
    # The archive's index has no checksum, and a lost optional member would change the gain.
    for name in header.get("members", ()):
        if f"{name}.npy" not in archive.namelist():
            raise KeyError(name)
    return header


class _Members(NamedTuple):
    """Those of an archive whose names start with a prefix."""

    archive: zipfile.ZipFile
    prefix: str = ""

    def under(self, prefix: str) -> "_Members":
        return _Members(self.archive, self.prefix + prefix)

    def names(self) -> list[str]:
        own = (name for name in self.archive.namelist() if name.startswith(self.prefix))
        return [name.removeprefix(self.prefix).removesuffix(".npy") for name in own]

    def array(self, name: str) -> NDArray[Any]:
        return _member(self.archive, self.prefix + name)

    def optional(self, name: str) -> Any:
        return self.array(name) if name in self.names() else None


def _read_design(members: _Members, entry: dict[str, Any], version: int) -> Design:
    noise = 0.0 if (stored := members.optional("noise")) is None else stored.item()
    blocks, rf = members.under(_COUPLING), members.optional("rf")
    coupling = (
        Coupling(*(blocks.array(one.name) for one in fields(Coupling))) if blocks.names() else None
    )
    response = Response(
        members.array("response"), **entry["response"], noise=noise, rf=rf, coupling=coupling
    )
    shape, tuning = response.matrix.shape, members.under(_TUNING)
    stages: dict[str, Any] = {}
    if version >= 3:
        stages = {"washout_hz": entry["washout_hz"], "is_rf": entry["is_rf"] is True}
    if "effect_symmetry" in entry:
        stages["effect"] = _read_gain(members.under(_EFFECT), entry["effect_symmetry"], shape[::-1])
    if "below" in entry:
        stages["below"] = _read_design(members.under(_BELOW), entry["below"], version)
    return Design(
        response,
        _read_gain(members, entry["symmetry"], shape),
        Loop(**{name: entry["loop"][name] for name in _loop_settings(version)}),
        entry["method"],
        entry["regularisation"],
        entry["options"],
        entry["notes"],
        entry.get("report", {}),
        {name: tuning.array(name) for name in tuning.names()},
        **stages,
    )


def _read_gain(members: _Members, symmetry_name: object, shape: tuple[int, ...]) -> Gain:
    def action(side: str) -> Action:
        rotation = members.array(f"{side}_rotation")
        if rotation.size > 4 * MAX_DEVICES:
            raise InputError(f"the file is damaged: {side}_rotation is past the size limit")
        return Action(rotation, members.optional(f"{side}_mirror"))

    def placement(side: str, devices: int) -> Placement:
        slots, border = (members.array(f"{side}_{part}") for part in ("slots", "border"))
        return Placement(devices, slots, border, members.optional(f"{side}_weights"))

    placements = irregular = None
    if "bpm_slots" in members.names():
        placements = placement("bpm", shape[0]), placement("corrector", shape[1])
    if "left" in members.names():
        irregular = Irregular(*(members.array(field.name) for field in fields(Irregular)))
    symmetry = Symmetry(str(symmetry_name), action("bpm"), action("corrector"))
    return Gain(symmetry, members.array("coefficients"), placements, irregular)


def _loop_settings(version: int) -> list[str]:
    return [one.name for one in fields(Loop) if version >= 2 or one.name not in _SINCE_VERSION_2]


def _member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    if f"{name}.npy" not in archive.namelist():
        raise KeyError(name)
    with archive.open(f"{name}.npy") as member:
        array = npy.read_array(member)
        # The archive checks its CRC only when a member has been read to its end.
        if member.read(1):
            raise InputError(f"the file is damaged: {name} is longer than it declares")
    return array
