"""One plane's files while the IOC runs. All writing is done in threads, so no loop waits for it."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ioc.config import Config
from ioc.devices import Measured, stage_names
from ioc.measurement_noise import measurement_noise
from ioc.storage.folder import keep_dated, new_path, prune, write_kicks, write_response
from ioc.storage.post_mortem import write_post_mortem
from ioc.storage.settings import Saved, Store
from ioc.supervisor import Progress
from ioc.supervisor.status import Incident, Measuring
from symfb.arrays import Floats, rms
from symfb.design import Design
from symfb.errors import InputError
from symfb.response import Response


class Archive:
    """`warn` gets what an operator should know. A file that cannot be written stops nothing."""

    def __init__(
        self, config: Config, plane: str, store: Store, saved: Saved, warn: Callable[[str], None]
    ) -> None:
        folder, self._most_bytes = config.state, 1e6 * config.post_mortem_mb / len(config.planes)
        self._folder, self._plane, self._store, self._warn = folder, plane, store, warn
        self._journals = [folder / f"{plane}-{of}-before-measuring.txt" for of in ("kicks", "rf")]
        self._saving, self._saves_asked, self._saves_served = asyncio.Lock(), 0, 0
        self._stored: Measuring | None = None
        self._change: tuple[Design, float] | None = None
        self.save_problem = self.post_mortem = self.fault_time = self.measured_file = ""
        self.measured: Measured | None = None
        self.measured_noise_percent = math.nan
        self.tune_measured = False
        if saved.measured:
            self._read_measured(folder / saved.measured, saved.design)
        if self._journals[0].exists():
            self._set_journal_aside("a measurement was cut off")

    @property
    def matrix_to_tune(self) -> Measured | None:
        return self.measured if self.tune_measured else None

    def still_to_store(self, measuring: Measuring) -> bool:
        ended = measuring.state in (Progress.READY, Progress.FAILED)
        return ended and measuring is not self._stored

    def measured_change(self, design: Design) -> float:
        if self.measured is None or design.is_unmeasured:
            return math.nan
        if not self._change or self._change[0] is not design:
            shares = []
            for layer, new in zip(design.stages, self.measured, strict=True):
                old = layer.in_use(layer.measured_matrix)
                change = layer.in_use(new.matrix) - old
                shares.append(np.linalg.norm(change) / np.linalg.norm(old) if old.any() else 0)
            self._change = design, 100 * float(max(shares))
        return self._change[1]

    async def save(self, latest: Callable[[], Saved]) -> None:
        """`latest` is called once it is this save's turn, so one save serves all that wait."""
        self._saves_asked = mine = self._saves_asked + 1
        async with self._saving:
            if mine <= self._saves_served:
                return
            saved = replace(latest(), measured=Path(self.measured_file).name)
            asked = self._saves_asked
            try:
                await asyncio.to_thread(self._store.save, saved)
                self.save_problem, self._saves_served = "", asked
            except (InputError, OSError) as error:
                if not self.save_problem:
                    self._warn(f"the settings are in force, but not saved: {error}")
                self.save_problem = f"NOT SAVED: {error}"

    def note_incident(self, incident: Incident | None) -> None:
        when = incident and time.localtime(_unix_time(incident))
        self.fault_time = time.strftime("%Y-%m-%d %H:%M:%S", when) if when else ""

    async def write_post_mortem(self, incident: Incident) -> None:
        def write() -> Path:
            patterns = (f"{self._plane}-{kind}-*.npz" for kind in ("trip", "hold"))
            try:
                return write_post_mortem(self._folder, self._plane, incident, _unix_time(incident))
            finally:
                prune(
                    (path for one in patterns for path in self._folder.glob(one)), self._most_bytes
                )

        try:
            self.post_mortem = str(await asyncio.to_thread(write))
        except (InputError, OSError) as error:
            self.post_mortem = f"not written: {error}"
            self._warn(f"the post-mortem was {self.post_mortem}")

    async def before_measuring(self, kicks: Floats, design: Design) -> None:
        """If the IOC is killed with a corrector or the RF moved, these say where it belongs."""
        parts = np.split(kicks, [design.actuators.correctors])
        for path, values in zip(self._journals, parts, strict=True):
            if values.size:
                await asyncio.to_thread(write_kicks, path, values)

    async def no_longer_measuring(self) -> None:
        for path in self._journals:
            await asyncio.to_thread(path.unlink, missing_ok=True)

    async def after_measuring(self, measuring: Measuring, design: Design) -> None:
        try:
            if not measuring.restored:
                await asyncio.to_thread(self._set_journal_aside, "not all correctors were restored")
                return
            await self.no_longer_measuring()
            if measuring.matrix is not None and measuring.midway is not None:
                await self._store_measured(measuring.matrix, measuring.midway, design)
        except (InputError, OSError) as error:
            self._warn(f"the measurement could not be stored: {error}")
        finally:
            self._stored = measuring

    async def _store_measured(self, matrix: Floats, midway: Floats, design: Design) -> None:
        """What could not be measured keeps its old response, so that it can be enabled again."""
        responses = []
        for layer, span in zip(design.stages, design.actuators.spans, strict=True):
            own, noise = matrix[:, span], layer.response.noise
            if np.isfinite(own).any() and not layer.is_rf:
                noise = await asyncio.to_thread(measurement_noise, own, midway[:, span])
            whole = np.where(np.isnan(own), layer.measured_matrix, own)
            known: dict[str, Any] = {"plane": self._plane, "rf": None, "coupling": None}
            responses.append(replace(layer.response, matrix=whole, noise=noise, **known))
        self._take_measured(tuple(responses), "", design)
        first = new_path(self._folder, f"{self._plane}-response", ".npz")
        for path, response in zip(_stage_paths(first, design), responses, strict=True):
            if path is first or response.matrix.any():
                await asyncio.to_thread(write_response, path, response)
        self.measured_file = str(first)

    def _read_measured(self, first: Path, design: Design) -> None:
        from symfb.readers import load_dispersion, load_response

        responses: list[Response] = []
        try:
            for path, layer in zip(_stage_paths(first, design), design.stages, strict=True):
                if not layer.is_rf:
                    response = load_response(path, self._plane)
                else:
                    response = (
                        load_dispersion(path, responses[-1]) if path.exists() else layer.response
                    )
                if response.matrix.shape != layer.response.matrix.shape:
                    raise InputError(f"{path} is for other devices")
                responses.append(response)
        except InputError as error:
            self._warn(f"the measured response is left out: {error}")
        else:
            self._take_measured(tuple(responses), str(first), design)

    def _take_measured(self, responses: Measured, file: str, design: Design) -> None:
        self.measured, self.measured_file, self._change = responses, file, None
        self.tune_measured |= design.is_unmeasured or design.stages[-1].is_unmeasured
        sizes = [(one.noise, rms(np.nan_to_num(one.matrix))) for one in responses]
        shares = [100 * noise / size for noise, size in sizes if size]
        self.measured_noise_percent = max(shares, default=math.nan)

    def _set_journal_aside(self, why: str) -> None:
        paths = " and ".join(str(keep_dated(one)) for one in self._journals if one.exists())
        self._warn(
            f"{why}, so a corrector may still be kicked; the kicks from before are in {paths}"
        )


def _stage_paths(first: Path, design: Design) -> list[Path]:
    return [first, *(first.with_stem(f"{first.stem}-{one}") for one in stage_names(design)[1:])]


def _unix_time(incident: Incident) -> float:
    return time.time() - (time.monotonic() - incident.time)
