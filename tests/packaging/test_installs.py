"""A wheel, an sdist and a git URL, each installed into an environment of its own.

An environment borrows the declared dependencies from this one, and nothing else. So it is quick
to make, the extras are really missing, and an undeclared import fails.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import venv
from configparser import ConfigParser
from functools import cache
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import loopback
from harness import wait_for
from symfb.hosting.network import is_listening

ROOT = Path(__file__).parents[2]
PACKAGES = ("symfb", "tuning", "ioc", "sim_ioc")
BUILDER = Requirement("setuptools>=70.1")  # Older ones need another package to make wheels.
PIP = sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"
OFFLINE = "--no-index", "--no-build-isolation", "--no-cache-dir"


def run(*words, cwd, status=0, **extra):
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "GIT_"))}
    done = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=kept | extra,
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def declared_dependencies():
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    waiting = [(text, "") for text in setup["options"]["install_requires"].strip().splitlines()]
    found = {}
    while waiting:
        text, extra = waiting.pop()
        wanted = Requirement(text)
        if wanted.marker is None or wanted.marker.evaluate({"extra": extra}):
            package = metadata.distribution(wanted.name)
            for extra in ("", *wanted.extras):
                if (package.name, extra) not in found:
                    found[package.name, extra] = package
                    waiting += [(text, extra) for text in package.requires or ()]
    return found.values()


def borrow(packages, folder):
    for package in packages:
        for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (folder / name).exists():
                (folder / name).symlink_to(package.locate_file(name))


def shipped_files(folder):
    files = (file for package in PACKAGES for file in (folder / package).rglob("*"))
    return {file.relative_to(folder) for file in files if file.is_file() and file.suffix != ".pyc"}


def site_packages(environment):
    (folder,) = environment.glob("lib/python*/site-packages")
    return folder


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy with nothing built, since an old egg-info would hide files that are not declared."""
    copy = tmp_path_factory.mktemp("source") / "symfb"
    unwanted = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "dist", "build")
    shutil.copytree(ROOT, copy, ignore=unwanted)
    shutil.copy(ROOT / ".gitignore", copy)
    return copy


@pytest.fixture(scope="module")
def builder(tmp_path_factory):
    """The variables that lend setuptools to a build. It is fetched only if none here will do."""
    folder = tmp_path_factory.mktemp("builder")
    here = [
        one for one in metadata.distributions(name=BUILDER.name) if one.version in BUILDER.specifier
    ]
    if here:
        borrow(here, folder)
    else:
        run(*PIP, "install", "--no-compile", "--target", folder, BUILDER, cwd=folder)
    return {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def installed(source, builder, tmp_path_factory):
    def package(kind, folder):
        tree = shutil.copytree(source, folder / "tree")
        if kind == "git":
            git = "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"
            for words in (["init"], ["add", "."], ["commit", "--message", "Everything"]):
                run(*git, *words, cwd=tree, GIT_CONFIG_GLOBAL=os.devnull)
            return f"git+{tree.as_uri()}"
        build = f"import setuptools.build_meta as backend; backend.build_{kind}('../dist')"
        run(sys.executable, "-c", build, cwd=tree, **builder)
        (file,) = (folder / "dist").iterdir()
        return file

    @cache
    def installed(kind):
        folder = tmp_path_factory.mktemp(kind)
        venv.create(environment := folder / "venv", symlinks=True)
        borrow(declared_dependencies(), site_packages(environment))
        install = "--python", environment / "bin/python", "install", *OFFLINE
        run(*PIP, *install, package(kind, folder), cwd=folder, **builder)
        shutil.rmtree(folder / "tree")
        return environment

    return installed


@pytest.mark.long
@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_it_installs_whole(installed, source, tmp_path, kind):
    environment = installed(kind)
    assert shipped_files(site_packages(environment)) == shipped_files(source)
    where = f"for name in {PACKAGES}: print(__import__(name).__file__)"
    files = run(environment / "bin/python", "-c", where, cwd=tmp_path).stdout.splitlines()
    assert [Path(file).is_relative_to(environment) for file in files] == [True] * len(PACKAGES)
    assert "post-mortem" in run(environment / "bin/symfb", "--help", cwd=tmp_path).stdout


@pytest.mark.long
def test_an_installed_wheel_runs_the_demo(installed, tmp_path):
    environment = installed("wheel")
    demo = "demo", "--seconds", 2, "--port", loopback.IOC_PORT, "--json"
    result = json.loads(run(environment / "bin/symfb", *demo, cwd=tmp_path).stdout)
    for plane in "xy":
        assert result[plane]["rms_closed"] < result[plane]["rms_open"] / 5


@pytest.mark.long
def test_the_manuals_service_runs_from_an_installed_wheel(installed, tmp_path):
    page = (ROOT / "docs/recipes/service.md").read_text()
    unit = dict(re.findall(r"^(\w+)=(.*)", page, re.MULTILINE))
    (environment,) = re.findall(r"venv (\S+)", page)
    command = unit["ExecStart"].replace(environment, str(installed("wheel"))).split()
    run(*command, cwd=tmp_path, status=int(unit["RestartPreventExitStatus"]))

    shutil.copy(ROOT / "tests/samples/config-v1.toml", tmp_path / command[-1])
    shutil.copy(ROOT / "tests/samples/design-v1.npz", tmp_path)
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with subprocess.Popen(command, cwd=tmp_path, env=variables) as service:
        try:
            wait_for(lambda: service.poll() is not None or is_listening(loopback.IOC_PORT), 120)
        finally:
            service.terminate()
    assert service.returncode == 0
    assert (tmp_path / "feedback-state/y-settings.json").exists()


@pytest.mark.parametrize(
    ("words", "package"),
    [
        ("tune ring.txt --method lmi --symmetry cs --solver mosek -o d.npz", "mosek"),
        ("inspect lattice.json", "accelerator-toolbox"),
        ("demo --panel --port {port}", "pydm"),
    ],
    ids=["mosek", "at", "panels"],
)
def test_a_missing_extra_gets_one_line_that_installs_it(installed, tmp_path, words, package):
    (tmp_path / "ring.txt").write_text("2 1\n1 2.1\n")
    (tmp_path / "lattice.json").write_text(json.dumps({"elements": [{"FamName": "D"}]}))
    words = words.format(port=loopback.IOC_PORT).split()
    done = run(installed("wheel") / "bin/symfb", *words, cwd=tmp_path, status=2)
    (line,) = done.stderr.splitlines()
    # Not symfb[extra]: an index does not have symfb.
    assert f"pip install {package}" in line
    assert not (tmp_path / "d.npz").exists()


def test_help_imports_only_the_standard_library(installed, tmp_path):
    script = (
        "import atexit, sys\n"
        "before = set(sys.modules)\n"
        "atexit.register(lambda: print(*set(sys.modules) - before, file=sys.stderr))\n"
        "from symfb.cli.main import main\n"
        "main(['--help'])"
    )
    done = run(installed("wheel") / "bin/python", "-c", script, cwd=tmp_path)
    assert "demo" in done.stdout
    imported = {name.partition(".")[0] for name in done.stderr.split()}
    assert imported - sys.stdlib_module_names == set(PACKAGES)
