"""One plane's settings and its design in force, kept over a restart.

The settings' file names the design's file, which is written first. So replacing the settings' file
commits both, and a crash at any point leaves the old pair or the new.
"""

import hashlib
import json
import secrets
import threading
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ioc.config.limits import check_design_limits
from ioc.config.load import PlaneConfig, check_timing
from ioc.devices import SIDES, Side, correctors_of, stage_names, timing_of, used
from ioc.limits import Limits, positive_up_to
from ioc.storage.folder import Header, new_path
from ioc.supervisor import Settings
from ioc.supervisor.settings import changed, first_settings
from symfb import checks
from symfb.arrays import finite_vector
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import decode_text, reading, writing
from symfb.request import METHODS
from symfb.schema import Count, Finite
from tuning.retuning import unmeasured_rf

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
        masked: The BPMs that are disabled only because the site's mask leaves them out.
        taken_out: The devices that the IOC found faulty.
    """

    design: Design
    settings: Settings
    wanted: DesignSettings
    method: str | None = None
    measured: str = ""
    masked: Sequence[int] = ()
    taken_out: Mapping[Side, Sequence[int]] = field(default_factory=dict)


class _StoredDesignSettings(msgspec.Struct):
    bandwidth_hz: Finite
    regularisation: Finite
    disabled_bpms: list[Count]
    disabled_correctors: list[Count]

    @classmethod
    def of(cls, settings: DesignSettings) -> "_StoredDesignSettings":
        bpms, correctors = (
            np.flatnonzero(np.logical_not(in_use)).tolist()
            for in_use in (settings.bpms, settings.correctors)
        )
        return cls(settings.bandwidth_hz, settings.regularisation, bpms, correctors)


class _SettingsFile(Header, kw_only=True):
    format: str = "symfb settings"
    version: int = 1
    configured_design: str  # a hash of the configuration's design
    configured: _StoredDesignSettings  # that design's own settings
    devices: str  # a hash of the devices' names, order and units
    design: str  # the file of the design in force, or "" for the configuration's
    wanted: _StoredDesignSettings
    method: str | None
    measured: str
    masked: list[Count] = msgspec.field(default_factory=list)
    taken_out: dict[Side, list[Count]] = msgspec.field(default_factory=dict)
    settings: dict[str, Any]  # the fields of `Settings`, which pass the checks of any write


class Store:
    """One plane's saved settings. `notes` says what `load` could not bring back as it was."""

    def __init__(self, folder: Path, plane: str, config: PlaneConfig) -> None:
        self._folder = folder
        self._plane = plane
        self._config = config
        self._path = folder / f"{plane}-settings.json"
        self._design_hash = _design_hash(config)
        self._devices_hash = _devices_hash(config.design)
        settings = first_settings(config.design, config.limits, config.mode)
        self._defaults = Saved(config.design, settings, DesignSettings.of(config.design))
        self._stored_design = config.design
        self._stored_design_name = ""
        # A cancelled save's thread goes on, and may meet the next.
        self._writing = threading.Lock()
        self.notes: list[str] = []

    def load(self, *, fresh: bool = False) -> Saved:
        """Return what was saved, or the defaults. With `fresh`, what was saved is set aside."""
        if fresh and self._path.exists():
            self._set_aside("--fresh was given")
        if not self._path.exists():
            return self._defaults
        try:
            return self._read()
        except InputError as error:
            raise InputError(f"{error}; --fresh sets the saved settings aside") from error

    def save(self, saved: Saved) -> None:
        """Write the settings, and the design too unless its file is there already."""
        with self._writing:
            name = self._stored_design_name
            if saved.design is self._config.design or saved.design.is_unmeasured:
                name = ""
            elif saved.design is not self._stored_design or not (self._folder / name).exists():
                name = f"{self._plane}-design-{secrets.token_hex(4)}.npz"
                saved.design.save(self._folder / name)
            stored = _SettingsFile(
                configured_design=self._design_hash,
                configured=_StoredDesignSettings.of(self._defaults.wanted),
                devices=self._devices_hash,
                design=name,
                wanted=_StoredDesignSettings.of(saved.wanted),
                method=saved.method,
                measured=saved.measured,
                masked=list(saved.masked),
                taken_out={side: list(devices) for side, devices in saved.taken_out.items()},
                settings=asdict(saved.settings),
            )
            document = msgspec.to_builtins(stored, enc_hook=lambda numbers: numbers.tolist())
            with writing(self._path) as file:
                file.write(json.dumps(document, indent=1).encode() + b"\n")
            if self._stored_design_name not in ("", name):
                (self._folder / self._stored_design_name).unlink(missing_ok=True)
            self._stored_design = saved.design
            self._stored_design_name = name

    def _read(self) -> Saved:
        with reading(self._path) as file:
            document = json.loads(decode_text(file))
            stored = _SettingsFile.parse(document, "is not a file of saved settings")
            if stored.devices != self._devices_hash:
                return self._start_anew("the design has other devices or units", self._defaults)
            wanted = self._checked(stored.wanted)
            if stored.method is not None:
                checks.one_of("method", stored.method, METHODS)
            # What stays even if the configuration's design must take the saved one's place
            kept = Saved(
                self._config.design,
                self._settings(stored.settings),
                self._without_disabled(self._checked(stored.configured), wanted),
                measured=Path(stored.measured).name,
                masked=self._indices("bpms", stored.masked),
                taken_out={
                    side: self._indices(side, stored.taken_out.get(side, [])) for side in SIDES
                },
            )
        if stored.configured_design != self._design_hash:
            return self._start_anew("the configuration has a new design", kept)
        name = Path(stored.design).name
        design = self._load_design(self._folder / name) if name else self._config.design
        try:
            check_design_limits(design, self._config.limits)
            for key in ("bandwidth_hz", "regularisation"):
                wanted.changed(key, getattr(wanted, key), design, self._config.limits)
        except InputError as error:
            return self._start_anew(f"the saved design is past a hard limit ({error})", kept)
        self._stored_design = design
        self._stored_design_name = name
        return replace(kept, design=design, wanted=wanted, method=stored.method)

    def _load_design(self, path: Path) -> Design:
        configured = self._config.design
        design = Design.load(path)
        with about(path):
            if timing_of(design) != timing_of(configured):
                # The section of the RF may have come, gone or changed since the design was saved.
                rf = configured.rf
                design = design.with_rf(rf and unmeasured_rf(design, rf.loop.sample_hz))
            check_timing(design, self._plane, configured.loop.sample_hz, configured.loop.delay)
            if timing_of(design) != timing_of(configured):
                raise InputError("the design is for other devices than the configuration's")
            self._config.mode.clock.check(design)
        return design

    def _start_anew(self, why: str, saved: Saved) -> Saved:
        kept = "no setting is kept"
        if saved is not self._defaults:
            kept = "the reference, the limits and the devices that operators disabled are kept"
        self._set_aside(f"{why}: the configuration's design is in force, and {kept}")
        self.save(saved)
        return saved

    def _set_aside(self, why: str) -> None:
        """Rename the settings' file. The design's file that it names stays too."""
        path = new_path(self._folder, f"{self._plane}-settings-until", ".json")
        self._path.rename(path)
        self.notes.append(f"{why}; the old settings are in {path.name}")

    def _checked(self, stored: _StoredDesignSettings) -> DesignSettings:
        def in_use(side: Side, disabled: list[int]) -> tuple[bool, ...]:
            devices = np.arange(len(getattr(self._defaults.wanted, side)))
            return tuple(np.isin(devices, self._indices(side, disabled), invert=True).tolist())

        bpms = in_use("bpms", stored.disabled_bpms)
        correctors = in_use("correctors", stored.disabled_correctors)
        return DesignSettings(stored.bandwidth_hz, stored.regularisation, bpms, correctors)

    def _indices(self, side: Side, indices: list[int]) -> tuple[int, ...]:
        last = len(getattr(self._defaults.wanted, side)) - 1
        return tuple(checks.whole(f"an index of the {side}", index, 0, last) for index in indices)

    def _without_disabled(
        self, configured_then: DesignSettings, wanted: DesignSettings
    ) -> DesignSettings:
        """Return the configuration's settings, without the devices that operators had disabled."""
        settings = self._defaults.wanted
        for side in SIDES:
            disabled = np.greater(getattr(configured_then, side), getattr(wanted, side))
            in_use: Any = tuple((np.array(getattr(settings, side)) & ~disabled).tolist())
            settings = replace(settings, **{side: in_use})
        return settings

    def _settings(self, stored: dict[str, Any]) -> Settings:
        """Check each saved setting as a write would be, but lower a limit to a tighter hard one."""
        limits = self._config.limits
        settings = self._defaults.settings
        hard = {"kick_limit": limits.kick, "step_limit": limits.step, "measure_kick": limits.kick}
        for setting in fields(Settings):
            name = setting.name
            if name not in stored:
                if setting.default is MISSING and name != "bumps":  # Early files have no bumps.
                    raise InputError(f"[settings]: {name} is missing")
                continue
            value = stored[name]
            if name in hard and checks.finite(name, value) > hard[name]:
                value = hard[name]
                self.notes.append(f"the saved {name.replace('_', ' ')} is lowered to {value:g}")
            settings = changed(settings, limits, name, value)
        stages = set(stage_names(self._config.design))
        disabled = stages.intersection(settings.open_stages)
        return replace(
            settings,
            open_stages=() if disabled == stages else tuple(sorted(disabled)),
            follow_golden=settings.follow_golden and self._config.mode.site.golden,
        )


def _design_hash(config: PlaneConfig) -> str:
    if config.design_path:
        with reading(config.design_path) as file:
            return hashlib.sha256(file.read()).hexdigest()
    loop = {name: getattr(config.design.loop, name) for name in _BLANK_DESIGN_FIELDS}
    return hashlib.sha256(json.dumps(loop).encode()).hexdigest()


def _devices_hash(design: Design) -> str:
    """Settings mean the same only for the same devices, in the same order and units."""
    response = correctors_of(design)
    labels = response.bpm_names, response.corrector_names, response.orbit_unit, response.kick_unit
    return hashlib.sha256(json.dumps([response.matrix.shape, *labels]).encode()).hexdigest()
