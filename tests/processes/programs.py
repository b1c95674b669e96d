"""Starts symfb's commands as real processes, and ends whatever is left of them."""

import fcntl
import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import loopback
from harness import PATIENCE, wait_for
from lengths import long_except
from symfb.hosting.network import is_free, is_listening

on_both_servers = pytest.mark.parametrize("server", long_except(["caproto", "softioc"], "caproto"))

# So a test has time to look at a hold, and a stall of the machine trips nothing.
PATIENT = dict.fromkeys(("hold_seconds", "saturation_seconds", "follow_seconds"), PATIENCE)


class Programs:
    def __init__(self, folder, ports=(loopback.IOC_PORT, loopback.RING_PORT), server="caproto"):
        self._server = server
        self._folder, self._ports, self._processes = folder, ports, []
        self._gate = folder / "tuning.gate"

    def run(self, command, name, listening=None, env=None, **options):
        log = self._folder / f"{name}-{len(self._processes)}.log"
        with log.open("w") as stderr:
            process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                text=True,
                env=os.environ | (env or {}),
                # Linux shares the processors between sessions. In ours, a busy test would make the
                # ring slip, and starve an IOC's tuning, which has a low priority.
                start_new_session=True,
                **options,
            )
        process.log = log
        self._processes.append(process)
        if listening:
            wait_until_serving(process, listening)
        return process

    def start(self, *words, **options):
        if words[0] == "ioc" and self._server != "caproto":
            _choose_server(Path(words[1]), self._server)
        return self.run([sys.executable, "-m", "symfb", *words], words[0], **options)

    def ring(self, *words, listening=loopback.RING_PORT):
        port = loopback.RING_PORT
        return self.start("sim", "--port", port, "--exit-on-eof", *words, listening=listening)

    def ioc(self, config, *words, env=None):
        paths = filter(None, [str(Path(__file__).with_name("gate")), os.environ.get("PYTHONPATH")])
        env = {"PYTHONPATH": os.pathsep.join(paths), "TUNING_GATE": str(self._gate), **(env or {})}
        words = "ioc", config, "--exit-on-eof", *words
        return self.start(*words, listening=loopback.IOC_PORT, env=env)

    @contextmanager
    def tuning_held(self):
        """The orders that an IOC gives its tuning processes meanwhile wait until the block ends."""
        with self._gate.open("a") as gate:
            fcntl.flock(gate, fcntl.LOCK_EX)
            yield

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):
            with process:
                _kill_with_descendants(process)
        wait_for(lambda: all(map(is_free, self._ports)))
        logs = "\n".join(f"{one.log.name}:\n{one.log.read_text()}" for one in self._processes)
        print(logs)  # pytest shows them if the test has failed.
        assert "Traceback" not in logs


def _choose_server(config, server):
    if config.exists() and "server =" not in (text := config.read_text()):
        config.write_text(f'server = "{server}"\n{text}')


def wait_until_serving(process, port):
    wait_for(lambda: process.poll() is not None or is_listening(port), seconds=120)
    assert process.poll() is None, process.log.read_text()


def _kill_with_descendants(process):
    """They would end by themselves, but only after taking processor time from the next test."""
    if process.poll() is None:
        descendants = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        process.wait()
        for one in descendants:
            with suppress(psutil.NoSuchProcess):
                one.kill()


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
