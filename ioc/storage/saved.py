"""One plane's settings and design in force, kept over a restart.

The settings' file names the design's, which is written first. So replacing that one file commits
both, and a crash at any point leaves the old pair or the new.
"""

import hashlib
import json
import secrets
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from ioc.config.limits import check_design_limits
from ioc.config.load import PlaneConfig, check_timing
from ioc.storage.folder import new_path
from ioc.supervisor import Settings
from ioc.supervisor.settings import changed, first_settings
from symfb import __version__, checks
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import decode_text, reading, writing
from tuning.options import METHODS

FORMAT = "symfb settings"
VERSION = 1


@dataclass(frozen=True)
class Saved:
    """`measured` names the latest measured response's file, if there is one."""

    design: Design
    settings: Settings
    method: str | None = None
    measured: str = ""


class Store:
    """`notes` says what `load` could not bring back as it was. Use it from one thread at a time."""

    def __init__(self, folder: Path, plane: str, config: PlaneConfig) -> None:
        self._folder, self._plane, self._config = folder, plane, config
        self._path = folder / f"{plane}-settings.json"
        with reading(config.design_path) as file:
            self._configured = hashlib.sha256(file.read()).hexdigest()
        self._design, self._design_name = config.design, ""
        self.notes: list[str] = []

    def load(self, *, fresh: bool = False) -> Saved:
        config = self._config
        if fresh and self._path.exists():
            self._set_aside("--fresh was given")
        if not self._path.exists():
            return Saved(config.design, first_settings(config.design, config.limits))
        try:
            return self._read()
        except InputError as error:
            raise InputError(f"{error}; --fresh sets the saved settings aside") from error

    def save(self, saved: Saved) -> None:
        name = self._design_name
        if saved.design is self._config.design:
            name = ""
        elif saved.design is not self._design:
            name = f"{self._plane}-design-{secrets.token_hex(4)}.npz"
            saved.design.save(self._folder / name)
        document = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": f"symfb {__version__}",
            "configured_design": self._configured,
            "design": name,
            "method": saved.method,
            "measured": saved.measured,
            "settings": asdict(saved.settings) | {"reference": saved.settings.reference.tolist()},
        }
        with writing(self._path) as file:
            file.write(json.dumps(document, indent=1).encode() + b"\n")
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
            settings, method = self._settings(document["settings"]), document["method"]
            name, measured = Path(document["design"]).name, Path(document["measured"]).name
            same_design = document["configured_design"] == self._configured
            if method is not None:
                checks.one_of("method", method, METHODS)
        if not same_design:
            self._set_aside("the configuration has a new design, which is now in force")
            self.save(saved := Saved(self._config.design, settings))
            return saved
        if name:
            self._design, self._design_name = Design.load(self._folder / name), name
            with about(self._folder / name):
                self._check(self._design)
        return Saved(self._design, settings, method, measured)

    def _settings(self, values: dict[str, Any]) -> Settings:
        """They pass the checks of any write. Limits give way to tighter hard limits."""
        limits, given = self._config.limits, dict(values)
        settings = first_settings(self._config.design, limits)
        hard = {"kick_limit": limits.kick, "step_limit": limits.step, "measure_kick": limits.kick}
        for name, most in hard.items():
            if checks.finite(name, given[name]) > most:
                given[name] = most
                self.notes.append(f"the saved {name.replace('_', ' ')} is lowered to {most:g}")
        for field in fields(Settings):
            settings = changed(settings, limits, field.name, given[field.name])
        return settings

    def _check(self, design: Design) -> None:
        configured = self._config.design
        check_timing(design, self._plane, configured.loop.sample_hz, configured.loop.delay)
        check_design_limits(design, self._config.limits)
        if design.response.matrix.shape != configured.response.matrix.shape:
            raise InputError("the design is for other devices than the configuration's")

    def _set_aside(self, why: str) -> None:
        """Its design's file stays too."""
        path = new_path(self._folder, f"{self._plane}-settings-until", ".json")
        self._path.rename(path)
        self.notes.append(f"{why}; the old settings are in {path.name}")
