import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import loopback
import tuning
from harness import LOOP, Client, wait_for
from ioc.demo.setup import write_config
from symfb import embedded_response
from symfb.hosting.ports import is_free, is_listening


@pytest.fixture
def client():
    client = Client()
    yield client
    client.close()


@pytest.fixture
def start(tmp_path):
    """Starts `symfb ...` as a process, and ends whatever is left of it after the test."""
    processes = []

    def start(*words, listening=None, env=None, **options):
        log = tmp_path / f"{words[0]}-{len(processes)}.log"
        with log.open("w") as stderr:
            process = subprocess.Popen(
                [sys.executable, "-m", "symfb", *map(str, words)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                text=True,
                env=os.environ | (env or {}),
                **options,
            )
        process.log = log
        processes.append(process)
        if listening:
            wait_for(lambda: process.poll() is not None or is_listening(listening), seconds=60)
            assert process.poll() is None, log.read_text()
        return process

    yield start
    for process in reversed(processes):
        with process:
            process.kill()
    wait_for(lambda: is_free(loopback.IOC_PORT) and is_free(loopback.RING_PORT))
    for process in processes:
        assert "Traceback" not in process.log.read_text(), process.log.read_text()


@pytest.fixture(scope="session")
def designs():
    return {plane: tuning.tune(embedded_response(plane), loop=LOOP) for plane in "xy"}


@pytest.fixture
def config(tmp_path, designs):
    return write_config(designs, tmp_path)


@pytest.fixture
def start_ring(start):
    port = loopback.RING_PORT
    return lambda *words: start("sim", "--port", port, "--exit-on-eof", *words, listening=port)


@pytest.fixture
def start_ioc(start, config):
    return lambda: start("ioc", config, "--exit-on-eof", listening=loopback.IOC_PORT)


@pytest.fixture(scope="session")
def epics_base():
    """The folder of EPICS base's own programs."""
    found = shutil.which("caget")
    if not (found and Path(found).with_name("camonitor").exists()):
        reason = "EPICS base's caget, caput and camonitor are not on PATH"
        (pytest.fail if os.environ.get("SYMFB_REQUIRE_EPICS_BASE") else pytest.skip)(reason)
    return Path(found).parent
