"""The latest measurement: what it comes to, and its files."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ioc.devices import Measured
from ioc.identification import measurement_noise
from ioc.storage.folder import beside, keep_dated, new_path, stage_paths, with_room, write_response
from ioc.storage.settings import Saved
from ioc.supervisor import Progress
from ioc.supervisor.status import Bipolar, Measuring, Swept
from symfb.arrays import Complexes, Floats, rms
from symfb.design import Design
from symfb.errors import InputError, RunError
from symfb.files import writing
from symfb.hosting.process import release_free_memory
from symfb.response import Response
from tuning.measuring.result import Correctors, Result, result_of, stage_result

log = logging.getLogger(__name__)

_COMBINED, _ACTUATORS = "combined", "actuators"  # the endings of files' names


class MeasuredResponse:
    """The latest measured response, its files, and the kicks from before a measurement.

    Attributes:
        best: The measurement combined with what was known, or None if nothing has been measured.
        result: All that it has found. A restart keeps only `best`.
        problem: Why the latest measurement has no result, if it ran to its end.
        page: The path of the page that shows the result, or nothing.
        file: The path of the first stage's response, or nothing.
        noise_percent: The noisiest stage's noise, in percent of its entries' rms.
        is_chosen: Whether `Tune-Cmd` takes this response, and not the one in force.
    """

    def __init__(self, folder: Path, plane: str, saved: Saved, warn: Callable[[str], None]) -> None:
        self._folder = folder
        self._plane = plane
        self._warn = warn
        self._kick_files = [folder / f"{plane}-{of}-before-measuring.txt" for of in ("kicks", "rf")]
        self._page_is_due = False
        self._stored: Measuring | None = None
        self._change: tuple[Design, float] | None = None
        self.best: Measured | None = None
        self.result: Result | None = None
        self.problem = ""
        self.page = ""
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
        return self.best if self.is_chosen else None

    @property
    def correctors(self) -> Correctors | None:
        """The first stage's measured dynamics."""
        return self.result.stages[0].correctors if self.result else None

    def change_percent(self, design: Design) -> float:
        """Return its distance from the design's matrices, for the stage that differs most."""
        if self.best is None or design.is_unmeasured:
            return math.nan
        if not self._change or self._change[0] is not design:
            shares = []
            for stage, new in zip(design.stages, self.best.responses, strict=True):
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
        self.problem = ""
        try:
            if not measuring.restored:
                await asyncio.to_thread(self._keep_kick_files, "not all correctors were restored")
                return
            await self.forget_kicks()
            if measuring.record:
                await self._write(
                    await asyncio.to_thread(result_from, measuring.record, design), design
                )
        except RunError as error:
            self.problem = f"no result: {error}"
        except (InputError, OSError) as error:
            self._warn(f"the measurement could not be stored: {error}")
        except Exception as error:  # No fit may ever end the loop.
            log.exception("the measurement could not be worked out")
            self.problem = f"no result: {error!r}"
        finally:
            self._stored = measuring
        await asyncio.to_thread(release_free_memory)

    async def write_page(self) -> None:
        """Write the page of a new result. Drawing is slow, so a measurement is ready before."""
        result, file = self.result, self.file
        if not (result and file and self._page_is_due):
            return
        self._page_is_due = False

        def write(path: Path) -> None:
            from tuning.measuring.page import measurement_page

            page = measurement_page(result)
            with writing(path) as stream:
                stream.write(page)
            release_free_memory()

        try:
            await asyncio.to_thread(write, path := Path(file).with_suffix(".html"))
        except Exception as error:  # No drawing may ever end the loop.
            self._warn(f"the measurement's page could not be written: {error}")
        else:
            self.page = str(path)

    async def _write(self, result: Result, design: Design) -> None:
        measured = [replace(one.measured, plane=self._plane) for one in result.stages]
        best = tuple(replace(one.best, plane=self._plane) for one in result.stages)
        self._take(measured, Measured(best), "", design)
        self.result = result
        self.page = ""
        first = new_path(self._folder, f"{self._plane}-response", ".npz")
        combined = beside(first, _COMBINED)
        found = self.correctors
        news = (found.hz, found.best) if found and found.best is not None else None

        def write() -> None:
            for start, responses in ((first, measured), (combined, best)):
                for path, response in zip(stage_paths(start, design), responses, strict=True):
                    if path is start or response.matrix.any():
                        write_response(path, response)
            for path, stage in zip(stage_paths(first, design), result.stages, strict=True):
                if stage.correctors:
                    _write_actuators(
                        beside(path, _ACTUATORS), stage.correctors.hz, stage.correctors.responses
                    )
            if news:
                _write_actuators(beside(combined, _ACTUATORS), *news)

        await asyncio.to_thread(with_room, self._folder, write)
        self.best = Measured(best, str(beside(combined, _ACTUATORS)) if news else "")
        self.file = str(first)
        self._page_is_due = any(one.correctors for one in result.stages)
        if findings := result.findings_in_words():
            self._warn(f"the measurement has found that {'; '.join(findings)}")

    def _read(self, first: Path, design: Design) -> None:
        combined = beside(first, _COMBINED)
        actuators = beside(combined, _ACTUATORS)
        try:
            measured = self._responses_in(first, design)
            best = self._responses_in(combined, design) if combined.exists() else measured
        except InputError as error:
            self._warn(f"the measured response is left out: {error}")
        else:
            best_known = Measured(best, str(actuators) if actuators.exists() else "")
            self._take(measured, best_known, str(first), design)

    def _responses_in(self, first: Path, design: Design) -> tuple[Response, ...]:
        from symfb.readers import load_dispersion, load_response

        responses: list[Response] = []
        for path, stage in zip(stage_paths(first, design), design.stages, strict=True):
            if not stage.is_rf:
                response = load_response(path, self._plane)
            elif path.exists():
                response = load_dispersion(path, responses[-1])
            else:
                response = stage.response
            if response.matrix.shape != stage.response.matrix.shape:
                raise InputError(f"{path} is for other devices")
            responses.append(response)
        return tuple(responses)

    def _take(
        self, measured: Sequence[Response], best: Measured, file: str, design: Design
    ) -> None:
        self.best = best
        self.file = file
        self._change = None
        self.is_chosen |= design.is_unmeasured or design.stages[-1].is_unmeasured
        sizes = [(response.noise, rms(np.nan_to_num(response.matrix))) for response in measured]
        shares = [100 * noise / size for noise, size in sizes if size]
        self.noise_percent = max(shares, default=math.nan)

    def _keep_kick_files(self, why: str) -> None:
        paths = " and ".join(str(keep_dated(path)) for path in self._kick_files if path.exists())
        self._warn(
            f"{why}, so a corrector may still be kicked; the kicks from before are in {paths}"
        )


def result_from(record: Bipolar | Swept, design: Design) -> Result:
    """Work out what a measurement has recorded. This is slow."""
    if isinstance(record, Swept):
        return result_of(record.lines, record.unread)
    stages = []
    for stage, span in zip(design.stages, design.actuators.spans, strict=True):
        matrix, noise = record.matrix[:, span], stage.response.noise
        if np.isfinite(matrix).any() and not stage.is_rf:
            noise = measurement_noise(matrix, record.midway[:, span], rms(record.jitter[span]))
        stages.append(stage_result(stage, matrix, noise))
    return Result(tuple(stages))


def _write_actuators(path: Path, hz: Floats, responses: Complexes) -> None:
    """Write frequency responses as `--actuators` reads them."""
    with writing(path) as file:
        np.savez(file, hz=hz, response=responses)
