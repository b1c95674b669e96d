"""Each test gets processes of its own, which end with it."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest
from programs import PATIENT, Programs, wait_until_serving
from raw_client import RawClient

import loopback
import tuning
from harness import LOOP, Client, X
from ioc.tools.demo.setup import write_config
from symfb import embedded_response


@pytest.fixture
def server():
    """A test that is marked `on_both_servers` runs on EPICS base too."""
    return "caproto"


@pytest.fixture
def programs(tmp_path, server):
    if server == "softioc" and not find_spec("softioc"):
        _lacks("the extra softioc is not installed")
    with Programs(tmp_path, server=server) as programs:
        yield programs


@pytest.fixture
def connect(programs):
    with ExitStack() as stack:

        def connect(port=loopback.IOC_PORT, **options):
            client = RawClient(port, **options)
            stack.enter_context(client.socket)
            return client

        yield connect


@pytest.fixture
def client(programs):
    """It needs `programs` only so as to disconnect before they end."""
    client = Client()
    yield client
    client.close()


@pytest.fixture
def start(programs):
    return programs.start


@pytest.fixture(scope="session")
def designs():
    return {plane: tuning.tune(embedded_response(plane), loop=LOOP) for plane in "xy"}


@pytest.fixture
def configure(tmp_path, designs):
    """The demo's configuration with more keys for each plane. By default, of the x plane alone."""

    def configure(planes=None, *, lock_step=False, **keys):
        path = write_config(planes or {"x": designs["x"]}, tmp_path)
        added = "".join(f"{key} = {value}\n" for key, value in (PATIENT | keys).items())
        text = path.read_text().replace("prefix =", f"{added}prefix =")
        path.write_text(text.replace("[link]", "[link]\nlock_step = true") if lock_step else text)
        return path

    return configure


@pytest.fixture
def start_iocs(programs, configure, client):
    """The ring with these options, and a feedback that is ready to close."""

    def start_iocs(planes=None, ring=(), **keys):
        config = configure(planes, lock_step="--lock-step" in ring, **keys)
        iocs = SimpleNamespace(config=config, ring=programs.ring(*ring, listening=None))
        iocs.ioc = programs.ioc(config)
        wait_until_serving(iocs.ring, loopback.RING_PORT)
        for plane in planes or "x":
            client.wait_for_text(f"SYMFB:{plane.upper()}:Status-Mon", "ready")
        return iocs

    return start_iocs


@pytest.fixture
def start_closed(start_iocs, client):
    """As `start_iocs`, and then the x plane is closed and corrected."""

    def start_closed(*arguments, **keys):
        iocs = start_iocs(*arguments, **keys)
        client.close_loop(X)
        client.wait_until_corrected()
        return iocs

    return start_closed


@pytest.fixture(scope="session")
def epics_base():
    """The folder of EPICS base's own programs."""
    found = shutil.which("caget")
    if not (found and Path(found).with_name("camonitor").exists()):
        _lacks("EPICS base's caget, caput and camonitor are not on PATH")
    return Path(found).parent


def _lacks(reason):
    (pytest.fail if os.environ.get("SYMFB_REQUIRE_EPICS_BASE") else pytest.skip)(reason)


@pytest.fixture
def run_tool(epics_base):
    """What one of EPICS base's clients prints. With a `status` of None, it may fail."""

    def run(name, *words, status=0, env=None):
        command = [epics_base / name, "-w", "10", *map(str, words)]
        env = os.environ | (env or {})
        done = subprocess.run(command, capture_output=True, text=True, check=False, env=env)
        assert status in (None, done.returncode), done.stderr
        return done.stdout.strip()

    return run


@pytest.fixture
def start_soft_ioc(programs, epics_base, tmp_path):
    def start(database, *options, port=loopback.RING_PORT):
        (tmp_path / "ring.db").write_text(database)
        return programs.run(
            [epics_base / "softIoc", *options, "-d", tmp_path / "ring.db"],
            "softIoc",
            listening=port,
            env={"EPICS_CA_SERVER_PORT": str(port), "EPICS_CAS_SERVER_PORT": str(port)},
        )

    return start
