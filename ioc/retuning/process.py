"""One run of the tuning process, seen from the IOC."""

import asyncio
import json
import os
import shutil
import sys
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ioc.retuning.figures import Figures
from symfb.arrays import Floats
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import NoDesignError, RunError
from symfb.hosting.memory import release_free_memory

BASE, MATRIX, REQUEST, RESULT = "base.npz", "matrix.npy", "request.json", "result.npz"

_NICENESS = 15
_SPARE_SECONDS = 60.0
_SPARE_SECONDS_PER_DEVICE = 0.3


class Job:
    """Its results come in order: the controller, if a design was asked for, and the figures."""

    def __init__(
        self,
        process: asyncio.subprocess.Process,
        folder: Path,
        patience: float,
        progress: Callable[[str], None],
    ) -> None:
        self._process, self._folder = process, folder
        self._patience, self._progress = patience, progress

    async def controller(self) -> Controller:
        """Loading repeats the stability test, so nothing is taken on the other process's word."""
        await self._wait_for("designed")
        return await asyncio.to_thread(lambda: Controller(Design.load(self._folder / RESULT)))

    async def figures(self) -> Figures:
        return Figures(*await self._wait_for("figures"))

    async def _wait_for(self, key: str) -> Any:
        output = self._process.stdout
        try:
            async with asyncio.timeout(self._patience):
                while output and (line := await output.readline()):
                    # A solver's compiled code may print here too.
                    news = json.loads(line) if line.startswith(b'{"') else {}
                    if key in news:
                        return news[key]
                    if "error" in news:
                        raise NoDesignError(news["error"])
                    if "progress" in news:
                        self._progress(news["progress"])
                status = await self._process.wait()
        except TimeoutError:
            raise RunError(f"the tuning process gave no answer in {self._patience:.0f} s") from None
        how = f"by signal {-status}" if status < 0 else f"with status {status}"
        raise RunError(f"the tuning process died, {how}")


def _clean_up(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    release_free_memory()


@asynccontextmanager
async def tuning_job(
    scratch: Path,
    base: Design,
    request: dict[str, Any],
    matrix: Floats | None = None,
    progress: Callable[[str], None] = lambda text: None,
) -> AsyncIterator[Job]:
    """An empty request asks only for the figures of `base`. The process ends with the block."""

    def prepare() -> Path:
        scratch.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(dir=scratch))
        base.save(folder / BASE)
        (folder / REQUEST).write_text(json.dumps(request))
        if matrix is not None:
            np.save(folder / MATRIX, matrix)
        return folder

    def remove(prepared: asyncio.Future[Path]) -> None:
        if not prepared.cancelled() and not prepared.exception():
            asyncio.get_running_loop().run_in_executor(None, _clean_up, prepared.result())

    # A cancelled job's thread goes on, and its folder must be removed all the same.
    preparing = asyncio.ensure_future(asyncio.to_thread(prepare))
    process = None
    try:
        folder = await asyncio.shield(preparing)
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "ioc.retuning.worker", str(folder)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            process_group=0,  # Ctrl-C is for the IOC.
        )
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
        spare = _SPARE_SECONDS + _SPARE_SECONDS_PER_DEVICE * max(base.response.matrix.shape)
        yield Job(process, folder, 2 * request.get("time_limit", 0) + spare, progress)
    finally:
        preparing.add_done_callback(remove)
        if process:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()
