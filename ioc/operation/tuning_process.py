"""Tuning in another process, so that no solver can stall the loop.

The process is `python -m ioc.operation.tuning_process`. Each line of its input is an order, with
the design in force and a request. Each line of its output is a JSON object with `progress`,
`design`, `figures` or `error`.
"""

import asyncio
import base64
import io
import json
import math
import os
import sys
import threading
import traceback
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, redirect_stdout, suppress
from importlib import import_module
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from ioc.devices import Measured
from ioc.realtime.core import prepared
from symfb.arrays import rms
from symfb.controller import Controller
from symfb.design import Design
from symfb.design_file import read_stages
from symfb.errors import InputError, NoDesignError, RunError
from symfb.hosting.process import release_free_memory
from symfb.plant import Plant
from tuning.retuning import retuned

_NICENESS = 15
_MARGIN_SECONDS = 60.0
_MARGIN_SECONDS_PER_DEVICE = 0.3
_LONGEST_LINE = 2**33
_STANDARD_OUTPUT = sys.stdout  # The process redirects it, because solvers print.


class Figures(NamedTuple):
    """The first stage's figures, as `symfb tune` prints them.

    `noise_percent` is the matrix's noise that it allows for, or else the most that it bears.
    The motions are those of the whole design and of its rival, on one spectrum, or NaN with none.
    """

    loss_db: float
    peak_db: float
    gain_margin_db: float
    worst_bandwidth_hz: float
    phase_margin_deg: float
    static_rejection_db: float
    noise_percent: float
    motion_um: float
    rival_motion_um: float


def figures_of(design: Design, rival: Design | None = None) -> Figures:
    """Return a design's figures. This is slow, so only the tuning process calls it."""
    from tuning.analysis.array import ArrayAnalysis
    from tuning.analysis.linalg import sharing

    array = ArrayAnalysis(design.stages[0].alone)
    size = rms(design.response.matrix[np.ix_(design.gain.bpms.used, design.gain.correctors.used)])
    with sharing():
        noise_percent = 100 * (array.matrix_noise or array.bearable_noise) / size
        own = array.figures(Figures._fields[: Figures._fields.index("noise_percent")])
        motion, rivals = _motions(design, rival)
        return Figures(**own, noise_percent=noise_percent, motion_um=motion, rival_motion_um=rivals)


def _motions(design: Design, rival: Design | None) -> tuple[float, float]:
    """Both run on the design's ring, which is the later. The RF is too slow."""
    from tuning.analysis.beam import BeamAnalysis
    from tuning.analysis.design import Analysis

    spectrum = design.stages[0].spectrum or (rival.stages[0].spectrum if rival else None)
    plant = Plant.of(design.arrays)

    def motion(one: Design | None) -> float:
        if not (one and spectrum and one.gain.values.any()):
            return math.nan
        analysis = Analysis(one.with_rf(None), plant)
        if not analysis.is_stable_alone:
            return math.inf
        return float(BeamAnalysis(one.stages[0], spectrum, analysis.frequency_response).closed_um)

    return motion(design), motion(rival)


def _as_text(design: Design) -> str:
    design.write(file := io.BytesIO())
    return base64.b64encode(file.getbuffer()).decode()


def _from_text(text: str) -> Design:
    """Read a design that the other process has proven. Each stage is tested again."""
    return Design(read_stages(io.BytesIO(base64.b64decode(text))), _stable_together=True)


class Spare:
    """A process that has finished its order, and waits for the next with all its imports done."""

    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None

    async def take(self) -> asyncio.subprocess.Process:
        """Return the process that waits, or else a new one."""
        process = self._process
        self._process = None
        if process and process.returncode is None:
            return process
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "ioc.operation.tuning_process"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            limit=_LONGEST_LINE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            process_group=0,  # Ctrl-C is for the IOC.
        )
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
        return process

    async def keep(self, process: asyncio.subprocess.Process | None) -> None:
        """Keep this process, or none, and end the one that waits."""
        old = self._process
        self._process = process
        if old:
            await _end(old)


async def _end(process: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
    await process.communicate()


class Job:
    """A running tuning process. Await its controller, if one was asked for, before its figures."""

    def __init__(
        self, process: asyncio.subprocess.Process, timeout: float, progress: Callable[[str], None]
    ) -> None:
        self._process = process
        self._timeout = timeout
        self._progress = progress
        self.is_done = False

    async def controller(self) -> Controller:
        text = await self._wait_for("design")
        return await asyncio.to_thread(lambda: prepared(_from_text(text)))

    async def figures(self) -> Figures:
        figures = Figures(*await self._wait_for("figures"))
        self.is_done = True
        return figures

    async def _wait_for(self, key: str) -> Any:
        output = self._process.stdout
        try:
            async with asyncio.timeout(self._timeout):
                while output and (line := await output.readline()):
                    # A solver's compiled code may print here too.
                    reply = json.loads(line) if line.startswith(b'{"') else {}
                    if key in reply:
                        return reply[key]
                    if "error" in reply:
                        raise NoDesignError(reply["error"])
                    if "progress" in reply:
                        self._progress(reply["progress"])
                status = await self._process.wait()
        except TimeoutError:
            raise RunError(f"the tuning process gave no answer in {self._timeout:.0f} s") from None
        how = f"by signal {-status}" if status < 0 else f"with status {status}"
        raise RunError(f"the tuning process died, {how}")


@asynccontextmanager
async def tuning_job(
    spare: Spare,
    base: Design,
    request: dict[str, Any],
    measured: Measured | None = None,
    progress: Callable[[str], None] = lambda text: None,
    rival: Design | None = None,
) -> AsyncIterator[Job]:
    """Give a tuning process an order. Unless it has done all of that, it ends with the block.

    Args:
        spare: It provides the process, and keeps one that is done.
        base: The design to start from.
        request: Keywords of `retuned`. If it is empty, only the figures of `base` are worked out.
        measured: Responses that take the place of those of `base`.
        progress: It takes each line of progress.
        rival: A design whose motion is to stand beside that of `base`. A new one's rival is `base`.
    """

    def order() -> bytes:
        responses, actuators = measured or ((), "")
        numbers = np.hstack([one.matrix for one in responses]).tobytes() if measured else b""
        parts = {"base": _as_text(base), "matrix": base64.b64encode(numbers).decode()}
        parts["rival"] = _as_text(rival) if rival else ""
        noise = [one.noise for one in responses]
        asked = request | {"actuators": actuators} if actuators else request
        return json.dumps(parts | {"noise": noise, "request": asked}).encode() + b"\n"

    line = await asyncio.to_thread(order)
    margin = _MARGIN_SECONDS + _MARGIN_SECONDS_PER_DEVICE * max(base.response.matrix.shape)
    process = await spare.take()
    job = Job(process, 2 * request.get("time_limit", 0) + margin, progress)
    try:
        if process.stdin:
            process.stdin.write(line)
        yield job
    finally:
        await (spare.keep(process) if job.is_done else _end(process))
        asyncio.get_running_loop().run_in_executor(None, release_free_memory)


def main(base: str, rival: str, matrix: str, noise: list[float], request: dict[str, Any]) -> None:
    """Carry out one order, in the tuning process."""
    design = _from_text(base)
    other = _from_text(rival) if rival else None
    if request:
        other = design
        numbers = np.frombuffer(base64.b64decode(matrix))
        measured = numbers.reshape(design.actuators.response.matrix.shape) if matrix else None
        request["correctors"] += [True] * bool(design.rf)
        design = retuned(
            design,
            measured,
            **request,
            noise=noise or 0.0,
            progress=lambda text: _reply(progress=text),
        )
        _reply(design=_as_text(design))
    _reply(figures=figures_of(design, other))


def _reply(**reply: object) -> None:
    print(json.dumps(reply), file=_STANDARD_OUTPUT, flush=True)


def _serve() -> None:
    """Carry out orders. The end of the input ends the process at once, even in a solver."""
    orders = SimpleQueue[str]()

    def read() -> None:
        while (line := sys.stdin.readline()).endswith("\n"):
            orders.put(line)
        os._exit(0)

    threading.Thread(target=read, name="orders", daemon=True).start()
    with redirect_stdout(sys.stderr):
        while True:
            try:
                main(**json.loads(orders.get()))
            except (InputError, NoDesignError, MemoryError, OSError) as error:
                _reply(error=str(error) or "the tuning ran out of memory")
            import_module("tuning.array")  # The next order may be urgent.
            release_free_memory()


if __name__ == "__main__":
    try:
        _serve()
    except Exception:
        traceback.print_exc()
        os._exit(1)  # Python's own exit would wait for the thread that reads.
