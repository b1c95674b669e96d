"""One plane's settings and its design in force, kept over a restart.

The settings' file names the design's file, which is written first. So replacing the settings' file
commits both, and a crash at any point leaves the old pair or the new.
"""

import hashlib
import json
import secrets
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ioc.config.limits import check_design_limits
from ioc.config.load import PlaneConfig
from ioc.devices import SIDES, Mask, Side, is_shaped, stage_names, used
from ioc.limits import Limits, positive_up_to
from ioc.rearranging import only_with, rearranged, with_rf_of
from ioc.storage.carrying import Carried
from ioc.storage.folder import new_path, with_room
from ioc.storage.identity import identities
from ioc.storage.settings_file import Device, Flag, SettingsFile, Tuning, read_settings_file
from ioc.supervisor import Settings
from ioc.supervisor.settings import changed, first_settings
from symfb import checks
from symfb.arrays import finite_vector
from symfb.design import Design
from symfb.errors import InputError, UnstableDesignError, about
from symfb.files import reading, writing
from symfb.request import METHODS

OF_THE_DESIGN = ("bandwidth_hz", "regularisation")

# Saved files hold a hash of these, so a new field of `Loop` must not join them.
_BLANK_DESIGN_FIELDS = (
    *("sample_hz", "actuator_hz", "bandwidth_hz", "delay", "leak"),
    *("reject_hz", "reject_width_hz"),
)


_MOST_REGULARISATION = 1.0


@dataclass(frozen=True)
class DesignSettings:
    """The settings whose change needs a new design.

    Attributes:
        bandwidth_hz: Of the first stage.
        regularisation: Of the first stage.
        bpms: Whether each BPM is enabled.
        correctors: Whether each corrector is enabled.
    """

    bandwidth_hz: float
    regularisation: float
    bpms: tuple[bool, ...]
    correctors: tuple[bool, ...]

    @classmethod
    def of(cls, design: Design) -> "DesignSettings":
        """Return the settings that a design was made with."""
        bpms, correctors = (tuple(used(design, side).tolist()) for side in SIDES)
        return cls(design.loop.bandwidth_hz, design.regularisation, bpms, correctors)

    def is_shape_of(self, design: Design) -> bool:
        """Return whether the bandwidth is the one that tuning chose for this design's shape."""
        return is_shaped(design) and self.bandwidth_hz == design.loop.bandwidth_hz

    def with_loop_of(self, design: Design) -> "DesignSettings":
        """Return a copy with the design's bandwidth and regularisation."""
        own = self.of(design)
        return replace(self, bandwidth_hz=own.bandwidth_hz, regularisation=own.regularisation)

    def changed(self, name: str, value: Any, design: Design, limits: Limits) -> "DesignSettings":
        """Return a copy with one field changed, or raise `InputError` if the value is refused."""
        if name == "bandwidth_hz":
            value = positive_up_to(value, limits.bandwidth_hz, "the bandwidth")
            replace(design.stages[0].alone.loop, bandwidth_hz=value)  # `Loop` checks it too.
        elif name == "regularisation":
            value = checks.finite("the regularisation", value)
            if not limits.min_regularisation <= value <= _MOST_REGULARISATION:
                raise InputError(
                    f"the regularisation must be from {limits.min_regularisation:g} to "
                    f"{_MOST_REGULARISATION:g}, not {value:g}"
                )
        else:
            value = enable_list(value, len(getattr(self, name)))
        return replace(self, **{name: value})


def enable_list(values: Any, count: int) -> tuple[bool, ...]:
    """Check that `values` has a 0 or a 1 for each of `count` devices, and return them as flags."""
    flags = finite_vector(np.ravel(values), count, "the list")
    if (wrong := np.flatnonzero((flags != 0) & (flags != 1))).size:
        raise InputError(f"entry {wrong[0]} must be 0 or 1, not {flags[wrong[0]]:g}")
    if not flags.any():
        raise InputError("at least one device must stay in use")
    return tuple((flags == 1).tolist())


@dataclass(frozen=True)
class Saved:
    """What a plane keeps over a restart.

    Attributes:
        design: The design in force.
        settings: The operators' settings.
        wanted: It differs from the design's own while a live change is pending.
        method: The method that is chosen for `Tune-Cmd`.
        measured: The name of the latest measured response's file, if there is one.
        masked: The BPMs that are disabled only while the site masks them, or they lack a reference.
        taken_out: The devices that the IOC found faulty.
        failed: The devices that were faulty when they were disabled, by whomever.
    """

    design: Design
    settings: Settings
    wanted: DesignSettings
    method: str | None = None
    measured: str = ""
    masked: Sequence[int] = ()
    taken_out: Mapping[Side, Sequence[int]] = field(default_factory=dict)
    failed: Mapping[Side, Sequence[int]] = field(default_factory=dict)


class Store:
    """One plane's saved settings, in one lattice mode.

    Args:
        folder: The state folder.
        plane: "x" or "y".
        config: The plane's configuration, with the mode's design.
        mode: The mode's name, or "" for that of the plane's own design.

    Attributes:
        notes: What `load` could not bring back as it was.
        has_new_devices: Whether it found other devices or units than were saved.
        former_names: For each device, the names that it had before.
        removed: The devices that the configuration no longer has.
    """

    def __init__(self, folder: Path, plane: str, config: PlaneConfig, mode: str = "") -> None:
        self._folder = folder
        self._plane = plane
        self._config = config
        self._path = folder / f"{plane}-{mode and f'mode-{mode}-'}settings.json"
        self._design_hash = _design_hash(config)
        self._identities = {side: identities(config, side) for side in SIDES}
        settings = first_settings(config.design, config.limits, config.mode)
        settings = replace(settings, reference_chosen=False)
        self._defaults = Saved(config.design, settings, DesignSettings.of(config.design))
        self._stored_design = config.design
        self._stored_design_name = ""
        self.removed: dict[Side, list[Device]] = {}
        self._to_set_aside: Path | None = None
        # A cancelled save's thread goes on, and may meet the next.
        self._writing = threading.Lock()
        self.notes: list[str] = []
        self.has_new_devices = False
        self.former_names: dict[Side, list[list[str]]] = {
            side: [[] for _ in devices] for side, devices in self._identities.items()
        }

    @property
    def is_empty(self) -> bool:
        return not self._path.exists()

    def adopt(self, path: Path) -> None:
        """Take over the settings in this file, if there are none of its own."""
        if self.is_empty and path.exists():
            path.rename(self._path)

    def load(self, *, fresh: bool = False) -> Saved:
        """Return what was saved, or the defaults. With `fresh`, what was saved is set aside."""
        self.notes = []
        if fresh and not self.is_empty:
            self._path.rename(self._set_aside("--fresh was given"))
        if self.is_empty:
            return self._defaults
        try:
            return self._read()
        except InputError as error:
            raise InputError(f"{error}; --fresh sets the saved settings aside") from error

    def save(self, saved: Saved) -> None:
        """Write the settings, and the design too unless its file is there already."""
        with self._writing:
            with_room(self._folder, lambda: self._write(saved))

    def _write(self, saved: Saved) -> None:
        if self._to_set_aside and not self.is_empty:
            with writing(self._to_set_aside) as file:
                file.write(self._path.read_bytes())
        self._to_set_aside = None
        name = self._stored_design_name
        if saved.design is self._config.design or saved.design.is_unmeasured:
            name = ""
        elif saved.design is not self._stored_design or not (self._folder / name).exists():
            name = f"{self._plane}-design-{secrets.token_hex(4)}.npz"
            saved.design.save(self._folder / name)
        document = msgspec.to_builtins(self._stored(saved, name))
        try:
            with writing(self._path) as file:
                file.write(json.dumps(document, indent=1).encode() + b"\n")
        except InputError:
            self._remove_design(name, keep=self._stored_design_name)
            raise
        self._remove_design(self._stored_design_name, keep=name)
        self._stored_design = saved.design
        self._stored_design_name = name

    def _remove_design(self, name: str, keep: str) -> None:
        """Settings that were set aside keep their design, so that they can be put back."""
        set_aside = self._folder.glob(f"{self._plane}-*settings-until-*.json")
        if name not in ("", keep) and not any(name.encode() in p.read_bytes() for p in set_aside):
            (self._folder / name).unlink(missing_ok=True)

    def _stored(self, saved: Saved, design_name: str) -> SettingsFile:
        settings = asdict(saved.settings)
        bpms = self._devices(saved, "bpms")
        for key, values in (("reference", "reference"), ("bump", "bumps")):
            for bpm, value in zip(bpms, settings.pop(values).tolist(), strict=True):
                setattr(bpm, key, value)
        for bpm, name in zip(bpms, settings.pop("bump_names"), strict=False):
            bpm.bump_name = name
        for index in settings.pop("unreferenced"):
            bpms[index].flags.append("no reference")
        configured = self._defaults.wanted
        return SettingsFile(
            configured_design=self._design_hash,
            design=design_name,
            method=saved.method,
            measured=saved.measured,
            settings=settings,
            configured=Tuning(configured.bandwidth_hz, configured.regularisation),
            wanted=Tuning(
                saved.wanted.bandwidth_hz,
                saved.wanted.regularisation,
                saved.wanted.is_shape_of(saved.design),
            ),
            orbit_unit=self._config.design.response.orbit_unit,
            kick_unit=self._config.design.response.kick_unit,
            bpms=bpms,
            correctors=self._devices(saved, "correctors"),
            removed=self.removed,
        )

    def _devices(self, saved: Saved, side: Side) -> list[Device]:
        devices = [Device(**msgspec.structs.asdict(one)) for one in self._identities[side]]
        for device, names in zip(devices, self.former_names[side], strict=True):
            device.former_names = names
        flagged: dict[Flag, Sequence[int]] = {
            "set aside": _indices(np.logical_not(getattr(self._defaults.wanted, side))),
            "disabled": _indices(np.logical_not(getattr(saved.wanted, side))),
            "masked": saved.masked if side == "bpms" else (),
            "taken out": saved.taken_out.get(side, ()),
            "failed": saved.failed.get(side, ()),
        }
        for flag, indices in flagged.items():
            for index in indices:
                devices[index].flags.append(flag)
        return devices

    def _read(self) -> Saved:
        stored, is_old = read_settings_file(self._path, self._config)
        carried = Carried(stored, self._config)
        self.has_new_devices = carried.is_changed
        self.former_names = carried.former_names
        self.removed = carried.removed
        with about(self._path):
            if stored.method is not None:
                checks.one_of("method", stored.method, METHODS)
            settings = self._settings(stored.settings, carried)
        changes = [carried.words] * carried.is_changed
        design, why_not = self._design(stored, carried)
        wanted = self._wanted(stored, carried, is_designed_anew=bool(why_not))
        if stored.wanted.shaped:
            wanted = wanted.with_loop_of(design)
        try:
            self._check_limits(design, wanted)
        except InputError as error:
            why_not = f"the saved design is past a hard limit ({error})"
            design = self._config.design
            wanted = replace(self._defaults.wanted, **self._in_use(carried, is_designed_anew=True))
        if why_not:
            changes.append(f"{why_not}, so the configuration's design is in force")
        has_response = np.nan_to_num(design.response.matrix).any(axis=1)
        unmeasured = carried.is_new("bpms") & ~has_response & ~np.array(wanted.bpms)
        saved = Saved(
            design,
            settings,
            wanted,
            None if why_not else stored.method,
            self._measured(Path(stored.measured).name, carried),
            _indices(carried.flagged("bpms", "masked") | unmeasured),
            {side: _indices(carried.flagged(side, "taken out")) for side in SIDES},
            {side: _indices(carried.flagged(side, "failed")) for side in SIDES},
        )
        saved = _waiting_for_references(saved)
        if changes or is_old:
            why = "; ".join(changes) or "the settings have a new format"
            self._to_set_aside = self._set_aside(f"{why}; all settings that still apply are kept")
            with suppress(InputError):  # The plane saves again, and then says what is wrong.
                self.save(saved)
        return saved

    def _design(self, stored: SettingsFile, carried: Carried) -> tuple[Design, str]:
        """Return the design to start with, and the reason if the saved one has to give way."""
        configured = self._config.design
        is_replaced = stored.configured_design != self._design_hash
        why_not = "the configuration has a new design" * is_replaced
        name = Path(stored.design).name
        if not name or (is_replaced and not (carried.is_changed or carried.has_same_matrix)):
            return configured, why_not
        path = self._folder / name
        if is_replaced and not path.exists():
            return configured, why_not
        design = saved = Design.load(path)
        has_no_other_matrix = carried.has_same_matrix or configured.is_unmeasured
        try:
            if is_replaced and not (carried.is_changed and has_no_other_matrix):
                design = configured
            elif carried.is_changed:
                arrays = [
                    replace(one.response, matrix=one.measured_matrix) for one in configured.arrays
                ]
                design = rearranged(saved, arrays, *carried.places.values())
                # A new file with the same matrix gives way only to a matrix that was measured here.
                if is_replaced and _have_the_same_arrays(design, configured):
                    design = configured
            if design is not configured:
                why_not = ""
            elif _has_measured_rf(saved) and configured.rf and not _has_measured_rf(configured):
                design = with_rf_of(saved, configured, carried.places["bpms"])
            design = self._config.fitted(design, self._plane, design.loop.delay)
        except (InputError, UnstableDesignError) as error:
            return configured, f"the saved design no longer fits ({error})"
        self._stored_design = saved
        self._stored_design_name = name
        return design, why_not

    def _wanted(
        self, stored: SettingsFile, carried: Carried, *, is_designed_anew: bool
    ) -> DesignSettings:
        """A design that is new only for its devices keeps what operators made of the old one."""
        changes = self._in_use(carried, is_designed_anew=is_designed_anew)
        for key in OF_THE_DESIGN:
            is_as_before = getattr(stored.configured, key) == getattr(self._defaults.wanted, key)
            if not is_designed_anew or (carried.is_changed and is_as_before):
                changes[key] = getattr(stored.wanted, key)
        return replace(self._defaults.wanted, **changes)

    def _in_use(self, carried: Carried, *, is_designed_anew: bool) -> dict[str, Any]:
        """Return the configuration's devices, with the changes that operators made to them."""
        in_use = dict[str, Any]()
        for side in SIDES:
            set_aside = carried.flagged(side, "set aside")
            disabled = carried.flagged(side, "disabled")
            flags = np.array(getattr(self._defaults.wanted, side)) & ~(disabled & ~set_aside)
            if not is_designed_anew:
                flags |= set_aside & ~disabled
            in_use[side] = tuple(flags.tolist())
        return in_use

    def _check_limits(self, design: Design, wanted: DesignSettings) -> None:
        check_design_limits(design, self._config.limits)
        for key in OF_THE_DESIGN:
            if getattr(wanted, key) != getattr(self._defaults.wanted, key):
                wanted.changed(key, getattr(wanted, key), design, self._config.limits)

    def _measured(self, name: str, carried: Carried) -> str:
        if not (name and carried.is_changed):
            return name
        try:
            return carried.measurement(self._folder / name, self._plane)
        except InputError as error:
            self.notes.append(f"the measured response is left out: {error}")
            return ""

    def _set_aside(self, why: str) -> Path:
        """Return a name for the old settings, and note it."""
        path = new_path(self._folder, f"{self._path.stem}-until", ".json")
        self.notes.insert(0, f"{why}; the old settings are in {path.name}")
        return path

    def _settings(self, stored: dict[str, Any], carried: Carried) -> Settings:
        """Check each saved setting as a write would be, but lower a limit to a tighter hard one."""
        limits = self._config.limits
        settings = self._defaults.settings
        hard = {"kick_limit": limits.kick, "step_limit": limits.step, "measure_kick": limits.kick}
        stored = stored | {
            "reference": carried.at_bpms("reference"),
            "bumps": carried.at_bpms("bump"),
            "bump_names": carried.bump_names,
        }
        known = [setting for setting in fields(Settings) if setting.name != "unreferenced"]
        for setting in known:
            name = setting.name
            if name not in stored:
                if setting.default is MISSING:
                    raise InputError(f"[settings]: {name} is missing")
                continue
            value = stored[name]
            if name in hard:
                words = f"the saved {name.replace('_', ' ')}"
                if carried.kick is None:
                    self.notes.append(f"{words} is in another unit, and is dropped")
                    continue
                value = carried.kick * checks.finite(name, value)
                if value > hard[name]:
                    value = hard[name]
                    self.notes.append(f"{words} is lowered to {value:g}")
            settings = changed(settings, limits, name, value)
        if unknown := sorted(stored.keys() - {setting.name for setting in known}):
            raise InputError(f"[settings]: {unknown[0]} is no setting")
        stages = set(stage_names(self._config.design))
        disabled = stages.intersection(settings.open_stages)
        unreferenced = carried.flagged("bpms", "no reference")
        if settings.reference_chosen or settings.reference.any():
            unreferenced |= carried.is_new("bpms")
        return replace(
            settings,
            open_stages=() if disabled == stages else tuple(sorted(disabled)),
            follow_golden=settings.follow_golden and self._config.mode.site.golden,
            unreferenced=_indices(unreferenced),
        )


def _waiting_for_references(saved: Saved) -> Saved:
    """Disable the BPMs that have no reference. If most lack one, the loop cannot close instead."""
    bpms = np.array(saved.wanted.bpms)
    waiting = bpms & np.isin(np.arange(len(bpms)), saved.settings.unreferenced)
    if not 0 < 2 * waiting.sum() < bpms.sum():
        return saved
    design = saved.design
    with suppress(InputError):  # The retuner tries again, and until then the loop cannot close.
        design = only_with(design, ~waiting, used(design, "correctors"))
    wanted = replace(saved.wanted, bpms=tuple((bpms & ~waiting).tolist()))
    if wanted.is_shape_of(saved.design):
        wanted = wanted.with_loop_of(design)
    return replace(saved, design=design, wanted=wanted, masked=(*saved.masked, *_indices(waiting)))


def _indices(devices: Mask) -> tuple[int, ...]:
    return tuple(np.flatnonzero(devices).tolist())


def _has_measured_rf(design: Design) -> bool:
    return bool(design.rf and not design.rf.is_unmeasured)


def _have_the_same_arrays(one: Design, other: Design) -> bool:
    return all(
        np.allclose(own.measured_matrix, theirs.measured_matrix, 1e-9, 0, equal_nan=True)
        for own, theirs in zip(one.arrays, other.arrays, strict=True)
    )


def _design_hash(config: PlaneConfig) -> str:
    if config.design_path:
        with reading(config.design_path) as file:
            return hashlib.sha256(file.read()).hexdigest()
    loop = {name: getattr(config.design.loop, name) for name in _BLANK_DESIGN_FIELDS}
    if equaliser := config.design.stages[0].equaliser:  # from the device list's corner frequencies
        loop["equaliser"] = np.round(equaliser.sections, 9).tolist()
    return hashlib.sha256(json.dumps(loop).encode()).hexdigest()
