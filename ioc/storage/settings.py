"""One plane's settings and design in force, kept over a restart.

The settings' file names the design's, which is written first. So replacing that one file commits
both, and a crash at any point leaves the old pair or the new.
"""

import hashlib
import json
import secrets
import threading
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ioc.config.limits import check_design_limits
from ioc.config.load import PlaneConfig
from ioc.config.timing import check_own_clock, check_timing
from ioc.devices import SIDES, Side, correctors_of, stage_names, timing_of
from ioc.operation.retuning import Recipe
from ioc.storage.folder import new_path
from ioc.supervisor import Settings
from ioc.supervisor.settings import changed, first_settings
from symfb import __version__, checks
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import decode_text, reading, writing
from symfb.request import METHODS
from symfb.response import Response
from tuning.retuning import unmeasured_rf

FORMAT = "symfb settings"
VERSION = 1

_OPTIONAL_SETTINGS = ("bumps", "reference_name", "follow_golden", "open_stages")


@dataclass(frozen=True)
class Saved:
    """`measured` names the latest measured response's file, if there is one.

    `wanted` differs from the design while a live change is pending. `masked` are the BPMs that it
    leaves out only because the site's mask does, and `taken_out` the devices that
    the IOC found faulty.
    """

    design: Design
    settings: Settings
    wanted: Recipe
    method: str | None = None
    measured: str = ""
    masked: tuple[int, ...] = ()
    taken_out: Mapping[Side, Sequence[int]] = field(default_factory=dict)


class Store:
    """`notes` says what `load` could not bring back as it was."""

    def __init__(self, folder: Path, plane: str, config: PlaneConfig) -> None:
        self._folder, self._plane, self._config = folder, plane, config
        self._path = folder / f"{plane}-settings.json"
        # Saved settings hold this hash, so a new field of `Loop` must not change it.
        names: tuple[str, ...] = ("sample_hz", "actuator_hz", "bandwidth_hz", "delay", "leak")
        names += ("reject_hz", "reject_width_hz")
        content = json.dumps({name: getattr(config.design.loop, name) for name in names}).encode()
        if config.design_path:
            with reading(config.design_path) as file:
                content = file.read()
        self._configured = hashlib.sha256(content).hexdigest()
        self._design, self._design_name = config.design, ""
        self._recipe = Recipe.of(config.design)
        self._first = Saved(
            config.design, first_settings(config.design, config.limits, config.mode), self._recipe
        )
        self._writing = threading.Lock()
        self.notes: list[str] = []

    def load(self, *, fresh: bool = False) -> Saved:
        if fresh and self._path.exists():
            self._set_aside("--fresh was given")
        if not self._path.exists():
            return self._first
        try:
            return self._read()
        except InputError as error:
            raise InputError(f"{error}; --fresh sets the saved settings aside") from error

    def save(self, saved: Saved) -> None:
        # A cancelled save's thread goes on, and may meet the next.
        with self._writing:
            self._write(saved)

    def _write(self, saved: Saved) -> None:
        name = self._design_name
        if saved.design is self._config.design or saved.design.is_unmeasured:
            name = ""
        elif saved.design is not self._design or not (self._folder / name).exists():
            name = f"{self._plane}-design-{secrets.token_hex(4)}.npz"
            saved.design.save(self._folder / name)
        document = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": f"symfb {__version__}",
            "configured_design": self._configured,
            "configured": _entry(self._recipe),
            "devices": _fingerprint(correctors_of(self._config.design)),
            "design": name,
            "wanted": _entry(saved.wanted),
            "method": saved.method,
            "measured": saved.measured,
            "masked": saved.masked,
            "taken_out": saved.taken_out,
            "settings": asdict(saved.settings),
        }
        with writing(self._path) as file:
            file.write(json.dumps(document, indent=1, default=np.ndarray.tolist).encode() + b"\n")
        if self._design_name not in ("", name):
            (self._folder / self._design_name).unlink(missing_ok=True)
        self._design, self._design_name = saved.design, name

    def _read(self) -> Saved:
        with reading(self._path) as file:
            document = json.loads(decode_text(file))
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise InputError("is not a file of saved settings")
            if document["version"] != VERSION:
                raise InputError(
                    f"has format version {document['version']}, and symfb {__version__} reads "
                    f"version {VERSION}"
                )
            if document["devices"] != _fingerprint(correctors_of(self._config.design)):
                return self._start_anew("the design has other devices or units", self._first)
            settings, method = self._settings(document["settings"]), document["method"]
            name, measured = Path(document["design"]).name, Path(document["measured"]).name
            if method is not None:
                checks.one_of("method", method, METHODS)
            wanted, configured = (
                self._parse(document["wanted"]),
                self._parse(document["configured"]),
            )
            masked = self._indices("bpms", document.get("masked", ()))
            out = {
                side: self._indices(side, document.get("taken_out", {}).get(side, ()))
                for side in SIDES
            }
            same_design = document["configured_design"] == self._configured
        less = self._less(configured, wanted)
        carried = Saved(self._design, settings, less, None, measured, masked, out)
        if not same_design:
            return self._start_anew("the configuration has a new design", carried)
        design = Design.load(self._folder / name) if name else self._design
        with about(self._folder / name):
            design = self._with_the_configured_rf(design)
            self._check(design)
        try:
            check_design_limits(design, self._config.limits)
            for key in ("bandwidth_hz", "regularisation"):
                wanted.changed(key, getattr(wanted, key), design, self._config.limits)
        except InputError as error:
            return self._start_anew(f"the saved design is past a hard limit ({error})", carried)
        self._design, self._design_name = design, name
        return Saved(design, settings, wanted, method, measured, masked, out)

    def _start_anew(self, why: str, saved: Saved) -> Saved:
        kept = "no setting is kept"
        if saved is not self._first:
            kept = "the reference, the limits and the devices that operators disabled are kept"
        self._set_aside(f"{why}: the configuration's design is in force, and {kept}")
        self.save(saved)
        return saved

    def _parse(self, entry: dict[str, Any]) -> Recipe:
        sides = {}
        for side in SIDES:
            off = self._indices(side, entry[f"disabled_{side}"])
            sides[str(side)] = tuple(
                at not in off for at in range(len(getattr(self._recipe, side)))
            )
        numbers = (checks.finite(name, entry[name]) for name in ("bandwidth_hz", "regularisation"))
        return Recipe(next(numbers), next(numbers), **sides)

    def _indices(self, side: Side, listed: Sequence[object]) -> tuple[int, ...]:
        last = len(getattr(self._recipe, side)) - 1
        return tuple(checks.whole(f"an index of the {side}", at, 0, last) for at in listed)

    def _less(self, configured: Recipe, wanted: Recipe) -> Recipe:
        """The configuration's recipe, less the devices that operators had disabled."""
        sides: dict[str, Any] = {}
        for side in SIDES:
            now, then, asked = (getattr(one, side) for one in (self._recipe, configured, wanted))
            sides[side] = tuple((np.array(now) & ~np.greater(then, asked)).tolist())
        return replace(self._recipe, **sides)

    def _settings(self, values: dict[str, Any]) -> Settings:
        """They pass the checks of any write. Limits give way to tighter hard limits."""
        limits, settings = self._config.limits, self._first.settings
        given = {name: getattr(settings, name) for name in _OPTIONAL_SETTINGS} | dict(values)
        hard = {"kick_limit": limits.kick, "step_limit": limits.step, "measure_kick": limits.kick}
        for name, most in hard.items():
            if checks.finite(name, given[name]) > most:
                given[name] = most
                self.notes.append(f"the saved {name.replace('_', ' ')} is lowered to {most:g}")
        for setting in fields(Settings):
            settings = changed(settings, limits, setting.name, given[setting.name])
        stages = set(stage_names(self._config.design))
        off = stages.intersection(settings.open_stages)
        settings = replace(settings, open_stages=() if off == stages else tuple(sorted(off)))
        return settings if self._config.mode.site.golden else replace(settings, follow_golden=False)

    def _with_the_configured_rf(self, design: Design) -> Design:
        """The section of the RF may have come, gone or changed since the design was saved."""
        configured = self._config.design
        rf = configured.rf
        if timing_of(design) == timing_of(configured):
            return design
        return design.with_rf(rf and unmeasured_rf(design, rf.loop.sample_hz))

    def _check(self, design: Design) -> None:
        configured = self._config.design
        check_timing(design, self._plane, configured.loop.sample_hz, configured.loop.delay)
        if timing_of(design) != timing_of(configured):
            raise InputError("the design is for other devices than the configuration's")
        if self._config.mode.own_clock:
            check_own_clock(design)

    def _set_aside(self, why: str) -> None:
        """Its design's file stays too."""
        path = new_path(self._folder, f"{self._plane}-settings-until", ".json")
        self._path.rename(path)
        self.notes.append(f"{why}; the old settings are in {path.name}")


def _entry(recipe: Recipe) -> dict[str, Any]:
    disabled = {
        f"disabled_{side}": [at for at, used in enumerate(getattr(recipe, side)) if not used]
        for side in SIDES
    }
    return {"bandwidth_hz": recipe.bandwidth_hz, "regularisation": recipe.regularisation} | disabled


def _fingerprint(response: Response) -> str:
    """Settings mean the same only for the same devices, in the same order and units."""
    labels = response.bpm_names, response.corrector_names, response.orbit_unit, response.kick_unit
    return hashlib.sha256(json.dumps([response.matrix.shape, *labels]).encode()).hexdigest()
