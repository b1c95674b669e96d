"""One run of the tuning process, seen from the IOC. It needs no disk, for that may be full."""

import asyncio
import base64
import io
import json
import os
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import numpy as np

from ioc.core import prepared
from ioc.devices import Measured
from ioc.retuning.figures import Figures
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import NoDesignError, RunError
from symfb.hosting.memory import release_free_memory

_NICENESS = 15
_SPARE_SECONDS = 60.0
_SPARE_SECONDS_PER_DEVICE = 0.3
_LONGEST_LINE = 2**33


def as_text(design: Design) -> str:
    design.write(file := io.BytesIO())
    return base64.b64encode(file.getbuffer()).decode()


def from_text(text: str) -> Design:
    """This repeats the stability test, so nothing is taken on the other process's word."""
    return Design.read(io.BytesIO(base64.b64decode(text)))


class Job:
    """Its results come in order: the controller, if a design was asked for, and the figures."""

    def __init__(
        self, process: asyncio.subprocess.Process, patience: float, progress: Callable[[str], None]
    ) -> None:
        self._process, self._patience, self._progress = process, patience, progress

    async def controller(self) -> Controller:
        text = await self._wait_for("design")
        return await asyncio.to_thread(lambda: prepared(from_text(text)))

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


@asynccontextmanager
async def tuning_job(
    base: Design,
    request: dict[str, Any],
    measured: Measured | None = None,
    progress: Callable[[str], None] = lambda text: None,
) -> AsyncIterator[Job]:
    """An empty request asks only for the figures of `base`. The process ends with the block."""

    def order() -> bytes:
        numbers = np.hstack([one.matrix for one in measured]).tobytes() if measured else b""
        parts = {"base": as_text(base), "matrix": base64.b64encode(numbers).decode()}
        noise = [one.noise for one in measured or ()]
        return json.dumps(parts | {"noise": noise, "request": request}).encode() + b"\n"

    line = await asyncio.to_thread(order)
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "ioc.retuning.worker"),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        limit=_LONGEST_LINE,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        process_group=0,  # Ctrl-C is for the IOC.
    )
    try:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
        if process.stdin:
            process.stdin.write(line)
        spare = _SPARE_SECONDS + _SPARE_SECONDS_PER_DEVICE * max(base.response.matrix.shape)
        yield Job(process, 2 * request.get("time_limit", 0) + spare, progress)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
        asyncio.get_running_loop().run_in_executor(None, release_free_memory)
