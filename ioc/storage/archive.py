"""One plane's files while the IOC runs. All writing is done in threads, so no loop waits for it."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ioc.config import Config
from ioc.devices import Measured, stage_names
from ioc.identification import measurement_noise
from ioc.storage.folder import (
    keep_dated,
    new_path,
    newest_first,
    post_mortems_in,
    prune,
    write_response,
)
from ioc.storage.post_mortem import write_post_mortem
from ioc.storage.settings import Saved, Store
from ioc.supervisor import Progress
from ioc.supervisor.status import Incident, Measuring
from symfb.arrays import Floats, rms
from symfb.design import Design
from symfb.errors import InputError
from symfb.files import writing
from symfb.response import Response


class Archive:
    """Saves the settings and writes post-mortems. A file that cannot be written stops nothing.

    Attributes:
        save_problem: Why the settings are not on disk, or nothing while they are.
        post_mortem: The latest post-mortem's path, or why it was not written.
        post_mortems: Those on disk, the newest first.
        fault_time: The local time of the latched fault, or nothing.
    """

    def __init__(self, config: Config, plane: str, warn: Callable[[str], None]) -> None:
        self._folder = config.state
        self._plane = plane
        self._warn = warn
        self._most_bytes = 1e6 * config.post_mortem_mb / len(config.planes)
        self._saving = asyncio.Lock()
        self._saves_asked = 0
        self._saves_done = 0
        self.save_problem = ""
        self._list_post_mortems()
        self.post_mortem = ""
        self.fault_time = ""

    async def save(self, latest: Callable[[], tuple[Store, Saved]]) -> None:
        """Save what `latest` returns once it is this call's turn. One save serves all that wait."""
        self._saves_asked += 1
        ticket = self._saves_asked
        async with self._saving:
            if ticket <= self._saves_done:
                return
            asked = self._saves_asked
            try:
                await asyncio.to_thread(Store.save, *latest())
            except (InputError, OSError) as error:
                if not self.save_problem:
                    self._warn(f"the settings are in force, but not saved: {error}")
                self.save_problem = f"NOT SAVED: {error}"
            else:
                self.save_problem = ""
                self._saves_done = asked

    def paused(self) -> AbstractAsyncContextManager[None]:
        """Return a context in which no settings are saved."""
        return self._saving

    def note_incident(self, incident: Incident | None) -> None:
        """Take the time of the fault that is now latched, or of none."""
        when = incident and time.localtime(_unix_time(incident))
        self.fault_time = time.strftime("%Y-%m-%d %H:%M:%S", when) if when else ""

    async def write_post_mortem(self, incident: Incident) -> None:
        """Write a fault's post-mortem, and remove the oldest ones that no longer fit."""

        def write() -> Path:
            try:
                return write_post_mortem(self._folder, self._plane, incident, _unix_time(incident))
            finally:
                prune(post_mortems_in(self._folder, self._plane), self._most_bytes)
                self._list_post_mortems()

        try:
            self.post_mortem = str((await asyncio.to_thread(write)).absolute())
        except (InputError, OSError) as error:
            self.post_mortem = f"not written: {error}"
            self._warn(f"the post-mortem was {self.post_mortem}")

    def _list_post_mortems(self) -> None:
        self.post_mortems: list[Path] = []
        with suppress(OSError):
            self.post_mortems = newest_first(post_mortems_in(self._folder.absolute(), self._plane))


def _unix_time(incident: Incident) -> float:
    return time.time() - (time.monotonic() - incident.time)


class MeasuredResponse:
    """The latest measured response, its files, and the kicks from before a measurement.

    Attributes:
        responses: One for each stage, or None if nothing has been measured.
        file: The path of the first stage's response, or nothing.
        noise_percent: The noisiest stage's noise, in percent of its entries' rms.
        is_chosen: Whether `Tune-Cmd` takes this response, and not the one in force.
    """

    def __init__(self, folder: Path, plane: str, saved: Saved, warn: Callable[[str], None]) -> None:
        self._folder = folder
        self._plane = plane
        self._warn = warn
        self._kick_files = [folder / f"{plane}-{of}-before-measuring.txt" for of in ("kicks", "rf")]
        self._stored: Measuring | None = None
        self._change: tuple[Design, float] | None = None
        self.responses: Measured | None = None
        self.file = ""
        self.noise_percent = math.nan
        self.is_chosen = False
        if saved.measured:
            self._read(folder / saved.measured, saved.design)
        if self._kick_files[0].exists():
            self._keep_kick_files("a measurement was cut off")

    @property
    def to_tune(self) -> Measured | None:
        """The responses for `Tune-Cmd`, or None for those in force."""
        return self.responses if self.is_chosen else None

    def change_percent(self, design: Design) -> float:
        """Return its distance from the design's matrices, for the stage that differs most."""
        if self.responses is None or design.is_unmeasured:
            return math.nan
        if not self._change or self._change[0] is not design:
            shares = []
            for stage, new in zip(design.stages, self.responses, strict=True):
                old = stage.in_use(stage.measured_matrix)
                change = stage.in_use(new.matrix) - old
                shares.append(np.linalg.norm(change) / np.linalg.norm(old) if old.any() else 0)
            self._change = design, 100 * float(max(shares))
        return self._change[1]

    async def note_kicks(self, kicks: Floats, design: Design) -> None:
        """Write down where the actuators belong, in case the IOC is killed while it measures."""

        def write(path: Path, values: Floats) -> None:
            with writing(path) as file:  # One line, as `caput -a` takes it
                file.write(" ".join(map(repr, [len(values), *values.tolist()])).encode() + b"\n")

        parts = np.split(kicks, [design.actuators.correctors])
        for path, values in zip(self._kick_files, parts, strict=True):
            if values.size:
                await asyncio.to_thread(write, path, values)

    async def forget_kicks(self) -> None:
        """Remove what `note_kicks` wrote."""
        for path in self._kick_files:
            await asyncio.to_thread(path.unlink, missing_ok=True)

    def pass_over(self, measuring: Measuring) -> None:
        """Never store this measurement, which is of another lattice mode."""
        self._stored = measuring

    def still_to_store(self, measuring: Measuring) -> bool:
        """Return whether this measurement has ended, and `store` has yet to deal with it."""
        ended = measuring.state in (Progress.READY, Progress.FAILED)
        return ended and measuring is not self._stored

    async def store(self, measuring: Measuring, design: Design) -> None:
        """Take the result of a measurement that has ended, and write it to files."""
        try:
            if not measuring.restored:
                await asyncio.to_thread(self._keep_kick_files, "not all correctors were restored")
                return
            await self.forget_kicks()
            if measuring.matrix is not None and measuring.midway is not None:
                await self._write(measuring.matrix, measuring.midway, design)
        except (InputError, OSError) as error:
            self._warn(f"the measurement could not be stored: {error}")
        finally:
            self._stored = measuring

    async def _write(self, matrix: Floats, midway: Floats, design: Design) -> None:
        responses = []
        for stage, span in zip(design.stages, design.actuators.spans, strict=True):
            own = matrix[:, span]
            noise = stage.response.noise
            if np.isfinite(own).any() and not stage.is_rf:
                noise = await asyncio.to_thread(measurement_noise, own, midway[:, span])
            # A device that was not measured keeps its old response, so it can be enabled again.
            whole = np.where(np.isnan(own), stage.measured_matrix, own)
            response = replace(stage.response, matrix=whole, noise=noise, rf=None, coupling=None)
            responses.append(replace(response, plane=self._plane))
        self._take(tuple(responses), "", design)
        first = new_path(self._folder, f"{self._plane}-response", ".npz")
        for path, response in zip(_stage_paths(first, design), responses, strict=True):
            if path is first or response.matrix.any():
                await asyncio.to_thread(write_response, path, response)
        self.file = str(first)

    def _read(self, first: Path, design: Design) -> None:
        from symfb.readers import load_dispersion, load_response

        responses: list[Response] = []
        try:
            for path, stage in zip(_stage_paths(first, design), design.stages, strict=True):
                if not stage.is_rf:
                    response = load_response(path, self._plane)
                elif path.exists():
                    response = load_dispersion(path, responses[-1])
                else:
                    response = stage.response
                if response.matrix.shape != stage.response.matrix.shape:
                    raise InputError(f"{path} is for other devices")
                responses.append(response)
        except InputError as error:
            self._warn(f"the measured response is left out: {error}")
        else:
            self._take(tuple(responses), str(first), design)

    def _take(self, responses: Measured, file: str, design: Design) -> None:
        self.responses = responses
        self.file = file
        self._change = None
        self.is_chosen |= design.is_unmeasured or design.stages[-1].is_unmeasured
        sizes = [(response.noise, rms(np.nan_to_num(response.matrix))) for response in responses]
        shares = [100 * noise / size for noise, size in sizes if size]
        self.noise_percent = max(shares, default=math.nan)

    def _keep_kick_files(self, why: str) -> None:
        paths = " and ".join(str(keep_dated(path)) for path in self._kick_files if path.exists())
        self._warn(
            f"{why}, so a corrector may still be kicked; the kicks from before are in {paths}"
        )


def _stage_paths(first: Path, design: Design) -> list[Path]:
    return [first, *(first.with_stem(f"{first.stem}-{name}") for name in stage_names(design)[1:])]
