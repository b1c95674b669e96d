"""The demo from the first design to the last line: its processes, and what it prints."""

import argparse
import math
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

from ioc.config import load_config
from ioc.libca import load_libca
from ioc.panels import pydm_ui
from ioc.panels.layout import write_panels
from ioc.supervisor.status import State
from ioc.tools.demo import setup
from ioc.tools.demo.setup import prefix
from symfb.cli.output import one_line, print_result
from symfb.cli.reading import reading_options
from symfb.design import Design
from symfb.errors import InputError, RunError
from symfb.hosting import network
from symfb.hosting.network import free_ports, is_listening, private_repeater, require_free
from symfb.hosting.process import STOP_SIGNALS
from symfb.readers import load_ring

if TYPE_CHECKING:
    from ioc.tools.demo.acts import BpmFailure, Commissioning, PlaneView, Retuning, RingGrowth

_STOP_SECONDS = 3
_POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 180  # The first start compiles.
_OPEN_SAMPLES = 5
_CLOSED_SAMPLES = 10
_HINT_AFTER_SECONDS = 0.6
_BAR_WIDTH = 18
_BAR_DECADES = 3
_LINE_SECONDS = 2.0


@dataclass(frozen=True)
class Child:
    """One of the processes that the demo has started."""

    name: str
    port: int
    process: subprocess.Popen[bytes]

    def check_alive(self) -> None:
        if (status := self.process.poll()) is not None:
            how = f"by signal {-status}" if status < 0 else f"with status {status}"
            raise RunError(f"{self.name} has ended, {how}")


@contextmanager
def running(name: str, port: int, module: str, *arguments: str) -> Iterator[Child]:
    """Run `python -m module` for the length of the block.

    The child ends when its standard input closes, so even a killed demo leaves nothing behind.
    """
    with subprocess.Popen(
        # -P: a folder here that is called ioc or tuning must not hide the package.
        [sys.executable, "-P", "-m", module, *arguments, "--quiet", "--exit-on-eof"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"EPICS_CA_SERVER_PORT": str(port)},
        # Ctrl-C reaches only the demo, which stops the feedback before the ring.
        start_new_session=True,
    ) as process:
        try:
            yield Child(name, port, process)
        finally:
            process.terminate()
            try:
                process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()


class Reading(NamedTuple):
    """One plane's state and rms orbit, and its rms before the loop was closed."""

    state: State
    rms: float
    rms_open: float


class Console:
    """The demo's output. After the hint, a terminal gets one line that is kept up to date."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._next_line: float | None = None

    def introduce(self, designs: dict[str, Design]) -> None:
        for plane, design in designs.items():
            response = design.actuators.response
            self._print(
                one_line(
                    f"{plane}: {response.source}, {response.bpms} x {response.correctors}, "
                    f"symmetry {design.symmetry.name}, {design.coefficients} of "
                    f"{response.matrix.size} coefficients"
                )
            )
        first = next(iter(designs.values()))
        unit = one_line(first.response.orbit_unit)
        rate = first.loop.sample_hz
        self._print(
            f"Starting the ring and the feedback IOC on loopback, at {rate:g} frames a "
            f"second.\n\nRms orbit{f' in {unit}' if unit else ''}; the bars are logarithmic."
        )

    def show(self, elapsed: float | None, readings: dict[str, Reading]) -> None:
        when = "before" if elapsed is None else f"{elapsed:.1f} s"
        line = f"{when:>8}" + "".join(_column(*item) for item in readings.items())
        if self._next_line is None or elapsed is None:
            self._print(line.rstrip())
        elif self._stream.isatty():
            self._print(line, end="\r")
        elif elapsed >= self._next_line:
            self._next_line = elapsed + _LINE_SECONDS
            self._print(line.rstrip())

    def hint(self, addresses: str, *, forever: bool) -> None:
        x = prefix("x")
        self._next_line = 0.0
        self._print(
            f"""
Try these in another terminal{"; Ctrl-C here ends the demo" if forever else ""}:
  export EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST="{addresses}"
  caget {x}LoopState-Sts {x}OrbitRms-Mon {x}Rate-Mon {x}AnswerMedian-Mon
  caput {x}Bandwidth-SP 5
  caput {x}LoopState-Sel Open
  camonitor {x}OrbitRms-Mon
  caput RING:Y:DeadBpm-SP 7; caget -S {prefix("y")}Warning-Mon
Without EPICS base, caproto-get, caproto-put and caproto-monitor do the same.
"""
        )

    def say(self, news: str) -> None:
        self._print(("\x1b[K" if self._stream.isatty() else "") + one_line(news))

    def finish(self) -> None:
        self._print("\n" if self._stream.isatty() else "")

    def _print(self, text: str, end: str = "\n") -> None:
        print(text, end=end, file=self._stream, flush=True)


def conclusion(result: dict[str, dict[str, Any]]) -> str:
    """Return the demo's last lines."""
    return "\n".join(
        one_line(
            f"{plane}: rms {figures['rms_open']:.3g} -> {figures['rms_closed']:.3g} "
            f"{figures['unit']}".rstrip()
            + f", {figures['rms_open'] / figures['rms_closed']:.0f} times smaller; "
            f"{figures['kernel']} kernel, {figures['rate_hz']:.0f} frames/s, "
            f"{figures['missed']} missed, answered in {figures['answer_us']:.0f} us"
        )
        for plane, figures in result.items()
    )


def _column(plane: str, reading: Reading) -> str:
    ratio = reading.rms / reading.rms_open
    height = 1 + math.log10(ratio) / _BAR_DECADES if 0 < ratio < math.inf else 0
    bar = "#" * round(_BAR_WIDTH * min(height, 1))
    label = bar if reading.state is State.CLOSED else f"{reading.state} ".ljust(len(bar), "#")
    return f"   {plane} {reading.rms:<10.3g}{label:<{_BAR_WIDTH}}"


class Demo:
    """Drives the running IOCs through their PVs, and gathers the result."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._children: list[Child] = []
        self._views: dict[str, PlaneView] = {}
        self._open: dict[str, list[float]] = defaultdict(list)
        self._closed: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_CLOSED_SAMPLES))
        self._stopping = False
        self._panel: Child | None = None
        self._acts: list[tuple[str, BpmFailure | Commissioning | Retuning | RingGrowth]] = []

    def stop(self, *_: object) -> None:
        """Handle a signal. It only sets a flag, so that it cannot cut the clean-up short."""
        self._stopping = True

    def wait_until_serving(self, child: Child) -> None:
        self._children.append(child)
        self._wait_for(lambda: is_listening(child.port), f"{child.name} did not start")

    def end_with(self, panel: Child) -> None:
        """End the demo when this panel's window is closed."""
        self._panel = panel

    def connect(
        self, designs: dict[str, Design], *, failure: bool, commission: bool, retune: bool
    ) -> None:
        # Only now is the environment safe for pyepics.
        from ioc.tools.demo.acts import BpmFailure, Commissioning, PlaneView, Retuning, RingGrowth

        self._views = {plane: PlaneView(prefix(plane)) for plane in designs}
        if commission:
            self._acts.append((plane := max(designs), Commissioning(plane)))
        if failure:
            self._acts.append((plane := max(designs), BpmFailure(plane, designs[plane])))
        if retune:
            self._acts.append((plane := max(designs), Retuning(plane)))
        self._acts += [(plane, RingGrowth()) for plane, design in designs.items() if design.rf]
        self._wait_for(
            lambda: all(view.connected and view["Rate-Mon"] > 0 for view in self._views.values()),
            "no frames reached the feedback IOC",
        )

    def disconnect(self) -> None:
        for view in self._views.values():
            view.disconnect()
        for _, act in self._acts:
            act.disconnect()

    def close_loops(self) -> None:
        for _ in range(_OPEN_SAMPLES):
            self._pause(_POLL_SECONDS)
            for plane, view in self._views.items():
                self._open[plane].append(view["OrbitRms-Mon"])
        self._console.show(None, self._readings())
        for plane, view in self._views.items():
            self._wait_for(view.try_to_close, f"the {plane} loop would not close", _POLL_SECONDS)

    def follow(self, seconds: float, addresses: str, *, to_the_end: bool) -> None:
        """Show the orbit and play the acts, until the time is up, a signal comes or they end."""
        started = time.monotonic()
        elapsed = 0.0
        hinted = False
        plays = [(act.after_seconds, act.play(self._console.say)) for _, act in self._acts]
        while elapsed < seconds and not self._stopping:
            self._pause(min(_POLL_SECONDS, seconds - elapsed))
            elapsed = time.monotonic() - started
            for plane, view in self._views.items():
                if view.state is State.CLOSED:
                    self._closed[plane].append(view["OrbitRms-Mon"])
            if not hinted and elapsed >= min(seconds, _HINT_AFTER_SECONDS):
                self._console.hint(addresses, forever=seconds == math.inf)
                hinted = True
            for start, play in plays:
                if elapsed >= start:
                    next(play, None)
            self._console.show(elapsed, self._readings())
            if to_the_end and all(act.figures for _, act in self._acts):
                break
        self._console.finish()

    def result(self) -> dict[str, dict[str, Any]]:
        """Return each plane's figures. `rms_closed` is the median of its last closed second."""
        result: dict[str, dict[str, Any]] = {
            plane: {
                "rms_open": statistics.median(self._open[plane]),
                "rms_closed": statistics.median(self._closed[plane] or [math.nan]),
                "kernel": view["Kernel-Mon"],
                "rate_hz": view["Rate-Mon"],
                "missed": view["Missed-Mon"],
                "answer_us": view["AnswerMedian-Mon"],
            }
            for plane, view in self._views.items()
        }
        for plane, act in self._acts:
            result[plane][act.name] = act.figures
        return result

    def _readings(self) -> dict[str, Reading]:
        return {
            plane: Reading(view.state, view["OrbitRms-Mon"], self._open[plane][0])
            for plane, view in self._views.items()
        }

    def _wait_for(self, done: Callable[[], bool], failure: str, poll: float = 0.02) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not self._stopping and not done():
            if time.monotonic() > deadline:
                raise RunError(f"{failure} within {_PATIENCE_SECONDS} s")
            self._pause(poll)
        if self._stopping:
            raise KeyboardInterrupt  # There is no result yet.

    def _pause(self, seconds: float) -> None:
        time.sleep(seconds)
        self._stopping |= bool(self._panel and self._panel.process.poll() == 0)
        for child in filter(None, [*self._children, self._panel]):
            # A service manager signals the whole tree at once, and that is no failure.
            if not self._stopping:
                child.check_alive()


def run_demo(arguments: argparse.Namespace, seconds: float, ring_port: int) -> None:
    """Tune, start both IOCs, close the loops, and print the result after `seconds`."""
    port = arguments.port
    console = Console(sys.stderr if arguments.json else sys.stdout)
    reading = reading_options(arguments)
    if arguments.panel:
        pydm_ui.check_can_show()
    if arguments.fast and arguments.matrix:
        raise InputError("--fast is for the embedded ring, and excludes --matrix")
    if arguments.commission and (arguments.fast or arguments.rf or arguments.failure):
        raise InputError("--commission excludes --fast, --rf and --failure")
    is_plain = arguments.json or arguments.commission
    rf = not (is_plain or arguments.matrix) if arguments.rf is None else arguments.rf
    ring = load_ring(arguments.matrix, **reading)
    loop = setup.PAPERS_LOOP if arguments.ten_khz else setup.LOOP
    designs = setup.design_planes(ring, loop, rf=rf, fast=arguments.fast)
    if arguments.matrix is None:
        designs = {plane: setup.with_beamlines(one, plane) for plane, one in designs.items()}
    require_free(port, ring_port - port)  # Again, for a large ring takes a while to design.
    settings = network.loopback_settings(port, (port, ring_port))
    udp = free_ports(4, port) if arguments.ten_khz else None
    ring_options = setup.ring_options(loop, udp)
    if udp:
        ring_options.append("--stages=slow" + ",fast" * arguments.fast + ",rf" * rf)
    if arguments.matrix is not None:
        ring_options.append(f"--matrix={arguments.matrix}")
    for name, value in reading.items():
        ring_options.append(f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}"))
    ioc_options = ["--temporary"] if arguments.keep is None else []
    demo = Demo(console)

    with ExitStack() as stack:
        for number in STOP_SIGNALS:
            stack.callback(signal.signal, number, signal.signal(number, demo.stop))
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="symfb-demo-"))
        folder = _new_folder(arguments.keep) or Path(scratch)
        config = setup.write_config(designs, folder, udp, embedded=arguments.matrix is None)
        if arguments.commission:
            ring_options = setup.other_ring_options(designs, Path(scratch), udp)
        console.introduce(designs)
        network.overwrite_epics_settings(settings | stack.enter_context(private_repeater()))
        load_libca()
        for child in (
            ("the simulated ring", ring_port, "symfb", "sim", *ring_options),
            ("the feedback IOC", port, "symfb", "ioc", str(config.absolute()), *ioc_options),
        ):
            # One after the other, because a client that finds nothing searches ever less often.
            demo.wait_until_serving(stack.enter_context(running(*child)))
        if arguments.panel:
            screens = write_panels(load_config(config), config.parent, config.stem)
            panel = "the panel", port, pydm_ui.MODULE, str(screens["pydm"].absolute())
            demo.end_with(stack.enter_context(running(*panel)))
        else:
            shutil.rmtree(scratch)  # It has been read, so not even a kill need leave it behind.
        stack.callback(demo.disconnect)
        failure = not is_plain if arguments.failure is None else arguments.failure
        retune = not is_plain if arguments.retune is None else arguments.retune
        demo.connect(designs, failure=failure, commission=arguments.commission, retune=retune)
        demo.close_loops()
        to_the_end = arguments.commission and not arguments.panel
        demo.follow(seconds, settings["EPICS_CA_ADDR_LIST"], to_the_end=to_the_end)
        result = demo.result()
    for plane, design in designs.items():
        result[plane] |= {"symmetry": design.symmetry.name, "unit": design.response.orbit_unit}
    print_result(arguments, result, conclusion(result))


def _new_folder(name: str | None) -> Path | None:
    if name is None:
        return None
    try:
        Path(name).mkdir()
    except OSError as error:
        raise InputError(f"--keep {name}: cannot make a new folder: {error.strerror}") from error
    return Path(name)
