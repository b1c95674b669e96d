"""Keeps every test on loopback and out of the user's cache, and makes property tests repeatable."""

import fcntl
import json
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import loopback
from symfb.cli.main import main
from symfb.hosting.network import private_repeater

settings.register_profile(
    "symfb",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("symfb")

FOLDERS_THAT_RUN_THE_CORE = ("feedback", "packaging", "processes")


def pytest_configure(config):
    stack = ExitStack()
    config.add_cleanup(stack.close)
    loopback.enter(stack.enter_context(private_repeater()))
    if not hasattr(config, "workerinput"):  # The workers inherit these.
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        cache = stack.enter_context(tempfile.TemporaryDirectory(prefix="symfb-cache-"))
        patch.setenv("SYMFB_CACHE_DIR", cache)
        patch.setenv("OPENBLAS_NUM_THREADS", "1")  # More would spin on the other worker's core.
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # It slows each start by a third.


def _cache_with(build, config):
    """One worker compiles for all, and for later runs, since the key covers the whole source."""
    folder = config.cache.mkdir("compiled")
    with (folder / "lock").open("w") as lock, pytest.MonkeyPatch.context() as patch:
        fcntl.flock(lock, fcntl.LOCK_EX)
        patch.setenv("SYMFB_CACHE_DIR", str(folder))
        build()
    return folder


@pytest.fixture(scope="session")
def cache_with_the_core(pytestconfig):
    from ioc.realtime.core import machine_code

    return _cache_with(machine_code, pytestconfig)


@pytest.fixture(scope="session")
def cache_with_the_ring(pytestconfig):
    from sim_ioc.layout import entry

    return _cache_with(entry, pytestconfig)


@pytest.fixture(autouse=True)
def _compiled_core(request):
    folder = request.path.parent.name
    with pytest.MonkeyPatch.context() as patch:
        if folder in FOLDERS_THAT_RUN_THE_CORE:
            request.getfixturevalue("cache_with_the_core")
        if folder in (*FOLDERS_THAT_RUN_THE_CORE, "ring") or request.path.stem == "test_docs":
            patch.setenv("SYMFB_CACHE_DIR", str(request.getfixturevalue("cache_with_the_ring")))
        yield


@pytest.fixture(scope="session")
def orm():
    """The folder of real rings' response matrices."""
    if not os.environ.get("SYMFB_ORM_DIR"):
        pytest.skip("SYMFB_ORM_DIR does not name the folder of real response matrices")
    return Path(os.environ["SYMFB_ORM_DIR"]).resolve()


@pytest.fixture
def cli(capsys):
    """Runs `symfb` in this process."""

    class Cli:
        def __call__(self, *words):
            try:
                status = main([str(word) for word in words])
            except SystemExit as stop:
                status = stop.code
            return (status, *capsys.readouterr())

        def json(self, *words):
            status, out, err = self(*words, "--json")
            assert status == 0, err
            return json.loads(out)

        def refusal(self, *words, status=2):
            found, out, err = self(*words)
            assert (found, out) == (status, "")
            assert err.count("\n") == 1, err
            return err

    return Cli()
