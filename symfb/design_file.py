"""The design file: a NumPy .npz archive with a JSON header. See docs/reference/files.md."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from itertools import product
from typing import Any, BinaryIO, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from symfb import __version__, npy
from symfb.arrays import MAX_DEVICES, real_copy
from symfb.beam import SourcePoint, Spectrum
from symfb.errors import InputError
from symfb.filters import Dynamics, Equaliser, Filter, Section
from symfb.gain import Gain, Irregular
from symfb.loop import Loop
from symfb.placement import Placement
from symfb.request import Request
from symfb.response import Coupling, Response
from symfb.stage import Stage
from symfb.symmetry import Action, Symmetry

FORMAT = "symfb design"
VERSION = 4

_NOT_A_DESIGN = "is not a design file: `symfb tune` writes one"


@dataclass
class _Labels:
    """The fields of a `Response` that are not numbers of the ring."""

    plane: str | None = None
    source: str = ""
    orbit_unit: str = ""
    kick_unit: str = ""
    bpm_names: tuple[str, ...] = ()
    corrector_names: tuple[str, ...] = ()
    flagged_bpms: tuple[int, ...] = ()
    flagged_correctors: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass
class _Entry:
    """A stage's part of the header."""

    method: str
    symmetry: str
    effect_symmetry: str | None
    is_rf: bool
    regularisation: float
    modes: int | None
    loop: Loop
    request: Request
    notes: tuple[str, ...]
    report: dict[str, Any]
    also: list[str]
    response: _Labels
    dynamics_source: str = ""
    spectrum_source: str = ""
    sources: tuple[SourcePoint, ...] = ()


@dataclass
class _Header:
    stages: list[_Entry]
    members: tuple[str, ...] = ()


def write_stages(stages: Sequence[Stage], file: BinaryIO) -> None:
    arrays: dict[str, Any] = {}
    for index, stage in enumerate(stages):
        arrays |= _prefixed(_stage_prefix(index), _stage_members(stage))
    header = {"format": FORMAT, "version": VERSION, "written_by": f"symfb {__version__}"}
    header |= asdict(_Header([_entry(stage) for stage in stages], tuple(sorted(arrays))))
    np.savez(file, header=np.array(json.dumps(header)), **arrays)


def read_stages(file: BinaryIO) -> tuple[Stage, ...]:
    """The stages in a file of any version. They have not been tested for stability yet."""
    if file.read(2) != b"PK":
        raise InputError(_NOT_A_DESIGN)
    with zipfile.ZipFile(file) as archive:
        try:
            entries = _read_header(_Members(archive)).stages
            return tuple(
                _read_stage(_Members(archive, _stage_prefix(index)), entry)
                for index, entry in enumerate(entries)
            )
        except KeyError as error:
            raise InputError(f"the file is damaged: {error} is missing") from error


def _stage_prefix(index: int) -> str:
    return "below_" * index


def _entry(stage: Stage) -> _Entry:
    labels = {field.name: getattr(stage.response, field.name) for field in fields(_Labels)}
    stored = Loop(**asdict(stage.loop))
    if (stored.actuator, stored.target) != (stage.loop.actuator, stage.loop.target):
        raise InputError("the format cannot hold this loop's own filters")
    return _Entry(
        method=stage.method,
        symmetry=stage.gain.symmetry.name,
        effect_symmetry=stage.effect.symmetry.name if stage.effect else None,
        is_rf=stage.is_rf,
        regularisation=stage.regularisation,
        modes=stage.modes,
        loop=stage.loop,
        request=stage.request,
        notes=stage.notes,
        report=dict(stage.report),
        also=list(stage.also),
        response=_Labels(**labels),
        dynamics_source=stage.dynamics.source if stage.dynamics else "",
        spectrum_source=stage.spectrum.source if stage.spectrum else "",
        sources=stage.sources,
    )


def _stage_members(stage: Stage) -> dict[str, Any]:
    response, others = stage.response, stage.other_eigenvalues
    optional = {
        "noise": response.noise or None,
        "rf": response.rf,
        "magnets": response.magnets,
        "tuning_measured": stage.measured,
        "tuning_eigenvalues": None if others is None else np.c_[others.real, others.imag],
    }
    return {
        "response": response.matrix,
        **_gain_members(stage.gain),
        **{name: array for name, array in optional.items() if array is not None},
        **{f"tuning_also_{number}": one for number, one in enumerate(stage.also.values())},
        **_prefixed("coupling_", vars(response.coupling) if response.coupling else {}),
        **_prefixed("effect_", _gain_members(stage.effect) if stage.effect else {}),
        **_prefixed("equaliser_", _equaliser_members(stage.equaliser) if stage.equaliser else {}),
        **_prefixed("dynamics_", _dynamics_members(stage.dynamics) if stage.dynamics else {}),
        **_prefixed("spectrum_", _spectrum_members(stage.spectrum) if stage.spectrum else {}),
    }


def _equaliser_members(equaliser: Equaliser) -> dict[str, Any]:
    return {"sections": np.array(equaliser.sections, float), "padding": equaliser.padding}


def _dynamics_members(dynamics: Dynamics) -> dict[str, Any]:
    fit = dynamics.fit
    return {
        "pole": np.array(fit.pole, float),
        "delay": np.array(fit.delay, float),
        "sections": np.array(fit.sections, float),
        "hz": dynamics.hz,
        "misfit": np.stack([dynamics.misfit.real, dynamics.misfit.imag], -1),
    }


def _spectrum_members(spectrum: Spectrum) -> dict[str, Any]:
    arrays = {name: getattr(spectrum, name) for name in ("hz", "shares", "band_of", "noise")}
    return arrays | {"sines": spectrum.sines.astype(np.complex64)}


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


class _Members(NamedTuple):
    """The arrays of an archive whose names start with a prefix."""

    archive: zipfile.ZipFile
    prefix: str = ""

    def under(self, prefix: str) -> "_Members":
        return _Members(self.archive, self.prefix + prefix)

    def has(self, name: str) -> bool:
        return f"{self.prefix}{name}.npy" in self.archive.namelist()

    def optional(self, name: str) -> Any:
        return self.array(name) if self.has(name) else None

    def array(self, name: str) -> NDArray[Any]:
        if not self.has(name):
            raise KeyError(self.prefix + name)
        with self.archive.open(f"{self.prefix}{name}.npy") as member:
            array = npy.read_array(member)
            # The archive checks its CRC only when a member has been read to its end.
            if member.read(1):
                raise InputError(f"the file is damaged: {name} is longer than it declares")
        return array


def _read_header(members: _Members) -> _Header:
    if not members.has("header"):
        raise InputError(_NOT_A_DESIGN)
    raw = json.loads(members.array("header").item())
    if not isinstance(raw, dict) or raw.get("format") != FORMAT:
        raise InputError(_NOT_A_DESIGN)
    if raw["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"the design has format version {raw['version']}, and symfb {__version__} reads "
            f"up to version {VERSION}: upgrade symfb"
        )
    if raw["version"] < VERSION:
        raw["stages"] = _entries_before_version_4(raw, raw["version"])
    for entry, field in product(raw["stages"], fields(Loop)):
        if field.name not in entry["loop"]:  # A default in its place would change the law.
            raise KeyError(field.name)
    try:
        header = msgspec.convert(raw, _Header)
    except msgspec.ValidationError as error:
        raise InputError(f"the file's header is damaged: {error}") from None
    if not header.stages:
        raise KeyError("stages")
    # The archive's index has no checksum, and a lost optional member would change the gain.
    for name in header.members:
        if not members.has(name):
            raise KeyError(name)
    return header


def _entries_before_version_4(old: dict[str, Any], version: int) -> list[dict[str, Any]]:
    """There, the header is the first stage's entry, and each entry holds the next as `below`."""
    report = dict(old.get("report", {}))
    report.pop("all_frequencies", None)
    rings = report.get("rings", {})
    request = {"regularisation": old["regularisation"], **old["options"]}
    if old["loop"]["leak"] != Loop.leak and not rings.get("chosen_leak"):
        request["leak"] = old["loop"]["leak"]
    loop = old["loop"] | {"washout_hz": old["washout_hz"] if version >= 3 else 0.0, "shape": []}
    if version == 1:
        loop |= {"reject_hz": [], "reject_width_hz": Loop.reject_width_hz}
    entry = old | {
        "effect_symmetry": old.get("effect_symmetry"),
        "is_rf": old.get("is_rf", False),
        "modes": report.pop("modes", None),
        "loop": loop,
        "request": request,
        "report": report,
        "also": rings.get("proven_on", []),
    }
    return [entry, *(_entries_before_version_4(old["below"], version) if "below" in old else [])]


def _read_stage(members: _Members, entry: _Entry) -> Stage:
    coupling = effect = None
    if members.has("coupling_other"):
        coupling = Coupling(*(members.array(f"coupling_{one.name}") for one in fields(Coupling)))
    response = Response(
        members.array("response"),
        **vars(entry.response),
        noise=members.array("noise").item() if members.has("noise") else 0.0,
        rf=members.optional("rf"),
        coupling=coupling,
        magnets=members.optional("magnets"),
    )
    shape = response.matrix.shape
    if entry.effect_symmetry is not None:
        effect = _read_gain(members.under("effect_"), entry.effect_symmetry, shape[::-1])
    others = members.optional("tuning_eigenvalues")
    if others is not None:
        others = real_copy(others, "the eigenvalues") @ np.array([1, 1j])
    return Stage(
        response,
        _read_gain(members, entry.symmetry, shape),
        entry.loop,
        effect,
        entry.is_rf,
        equaliser=_read_equaliser(members.under("equaliser_")),
        dynamics=_read_dynamics(members.under("dynamics_"), entry),
        spectrum=_read_spectrum(members.under("spectrum_"), entry.spectrum_source),
        sources=entry.sources,
        method=entry.method,
        regularisation=entry.regularisation,
        modes=entry.modes,
        request=entry.request,
        notes=entry.notes,
        report=entry.report,
        measured=members.optional("tuning_measured"),
        also={name: members.array(f"tuning_also_{at}") for at, name in enumerate(entry.also)},
        other_eigenvalues=others,
    )


def _read_sections(members: _Members) -> tuple[Section, ...]:
    return tuple(map(Section._make, real_copy(members.array("sections"), "the sections")))


def _read_equaliser(members: _Members) -> Equaliser | None:
    if not members.has("padding"):
        return None
    return Equaliser(_read_sections(members), members.array("padding"))


def _read_dynamics(members: _Members, entry: _Entry) -> Dynamics | None:
    if not members.has("hz"):
        return None
    pole, delay, hz, misfit = (
        real_copy(members.array(name), f"the dynamics' {name}")
        for name in ("pole", "delay", "hz", "misfit")
    )
    fit = Filter(entry.loop.sample_hz, pole, _read_sections(members), delay)
    return Dynamics(fit, hz, misfit @ np.array([1, 1j]), entry.dynamics_source)


def _read_spectrum(members: _Members, source: str) -> Spectrum | None:
    if not members.has("sines"):
        return None
    hz, shares, band_of, sines, noise = (members.array(one.name) for one in fields(Spectrum)[:-1])
    return Spectrum(hz, shares, band_of, sines.astype(complex), noise, source)


def _read_gain(members: _Members, symmetry_name: str, shape: tuple[int, ...]) -> Gain:
    def action(side: str) -> Action:
        rotation = members.array(f"{side}_rotation")
        if rotation.size > 4 * MAX_DEVICES:
            raise InputError(f"the file is damaged: {side}_rotation is past the size limit")
        return Action(rotation, members.optional(f"{side}_mirror"))

    def placement(side: str, devices: int) -> Placement:
        slots, border = (members.array(f"{side}_{part}") for part in ("slots", "border"))
        return Placement(devices, slots, border, members.optional(f"{side}_weights"))

    placements = irregular = None
    if members.has("bpm_slots"):
        placements = placement("bpm", shape[0]), placement("corrector", shape[1])
    if members.has("left"):
        irregular = Irregular(*(members.array(field.name) for field in fields(Irregular)))
    symmetry = Symmetry(symmetry_name, action("bpm"), action("corrector"))
    return Gain(symmetry, members.array("coefficients"), placements, irregular)
