"""Diamond's virtac, commissioned by the manual's own commands. It is judged by its own PVs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from programs import Programs

import loopback
from harness import Client, X, Y, wait_for

# virtac is slow to start and to commission, so one worker runs them all on the same one.
pytestmark = [pytest.mark.long, pytest.mark.xdist_group("virtac"), pytest.mark.timeout(600)]

ROOT = Path(__file__).parents[2]
BLOCKS = re.findall(
    r"^```console\n(.*?)^```", (ROOT / "docs/recipes/virtac.md").read_text(), re.M | re.S
)
# The first block holds the settings, for which this run has its own.
_, SERVE, COMMISSION, START, CLOSE, DISABLE, BUMP, MEASURE, PATTERNS = BLOCKS
CLOSED = 1


class Manual:
    def __init__(self, folder, epics_base):
        self.folder, home = folder, folder / "symfb"
        home.mkdir()
        (home / ".virtac").symlink_to(os.environ["SYMFB_VIRTAC"])
        (home / "examples").symlink_to(ROOT / "examples")
        path = os.pathsep.join([str(Path(sys.executable).parent), str(epics_base), os.defpath])
        self.env = {"SYMFB": str(home), "PATH": path}

    def run(self, commands):
        done = subprocess.run(
            ["bash", "-e", "-c", commands.replace("caput ", "caput -w 30 ")],  # It would allow 1 s.
            cwd=self.folder,
            env=os.environ | self.env,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self, programs, command, port):
        env = self.env | {"EPICS_CAS_SERVER_PORT": str(port)}
        return programs.run(["bash", "-c", f"exec {command}"], "run", port, env, cwd=self.folder)


@pytest.fixture(scope="module")
def manual(tmp_path_factory, epics_base):
    if not os.environ.get("SYMFB_VIRTAC"):
        pytest.skip("SYMFB_VIRTAC does not name the folder that make virtac makes")
    manual = Manual(tmp_path_factory.mktemp("virtac"), epics_base)
    with Programs(manual.folder) as programs:
        manual.start(programs, SERVE, loopback.RING_PORT)
        manual.run(COMMISSION)
        yield manual


@pytest.fixture
def start_ioc(manual):
    """virtac outlives each IOC, with its correctors back at 0."""
    client = Client()
    rows = (line.split(",") for line in (manual.folder / "devices.csv").read_text().splitlines())
    setpoints = [client.pv(row[3]) for row in rows if row[1] == "corrector"]
    for pv in setpoints:
        pv.put(0)
    wait_for(lambda: not orbit(client, "Y").any())
    client.close()
    with Programs(manual.folder, ports=[loopback.IOC_PORT]) as programs:
        yield lambda name: manual.start(
            programs, START.replace("feedback", name), loopback.IOC_PORT
        )


@pytest.fixture
def client(start_ioc):
    """It disconnects before the IOC ends, and does not wait for virtac's port."""
    client = Client()
    yield client
    client.close()


def orbit(client, plane):
    return client.get(f"SR-DI-EBPM-01:SA:{plane}")


def rms(client, plane):
    return np.sqrt(np.mean(orbit(client, plane) ** 2))


def frames_pass(client, count):
    """Each frame of a closed loop moves a corrector, so these are its moves."""
    moves = client.record("SR01A-PC-VSTR-03:SETI")
    wait_for(lambda: len(moves) > count, seconds=20 * count)


def correct_a_kick(manual, client, frames):
    """It must stay corrected for so many frames, of 2 s each. Returns each plane's states."""
    kicks, closing = CLOSE.splitlines()[:2], CLOSE.splitlines()[2:]
    manual.run("\n".join(kicks))
    wait_for(lambda: min(client.get(f"{p}OrbitRms-Mon") for p in (X, Y)) > 0.4)
    spoilt = {plane: rms(client, plane) for plane in "XY"}
    manual.run("\n".join(closing))
    states = [client.record(f"{prefix}LoopState-Sts") for prefix in (X, Y)]
    wait_for(lambda: all(rms(client, p) < spoilt[p] / 20 for p in "XY"), seconds=240)
    frames_pass(client, frames)
    assert all(rms(client, p) < spoilt[p] / 20 for p in "XY")
    return states


def check_runs_on_without_bpm_20(client, states):
    wait_for(lambda: not any(client.get(f"{p}BpmEnable-RB")[20] for p in (X, Y)), seconds=120)
    frames_pass(client, 3)
    assert states == [[CLOSED], [CLOSED]]
    for prefix in (X, Y):
        assert client.text(f"{prefix}Fault-Mon") == ""
        assert client.text(f"{prefix}Kernel-Mon") in ("dense", "fused", "fftw")
        assert client.get(f"{prefix}Delay-Mon") >= 0


def test_from_a_device_list_and_the_lattice(manual, start_ioc, client):
    start_ioc("feedback")
    states = correct_a_kick(manual, client, frames=15)
    manual.run(DISABLE)
    check_runs_on_without_bpm_20(client, states)
    before = orbit(client, "Y")
    manual.run(BUMP)
    frames_pass(client, 13)
    missed = orbit(client, "Y") - before - 0.05 * np.isin(range(173), (6, 7))
    # Round the kicked corrector, the last of its own orbit is still on its way out.
    assert np.abs(missed[:6]).max() < 0.025
    assert np.abs(missed[6:]).max() < 0.01


def test_from_a_matrix_and_patterns(manual, start_ioc, client):
    manual.run(PATTERNS)
    start_ioc("patterns")
    assert correct_a_kick(manual, client, frames=2) == [[CLOSED], [CLOSED]]


def test_from_a_device_list_alone(manual, start_ioc, client):
    """With four correctors, because all would take a quarter of an hour."""
    lines = (manual.folder / "devices.csv").read_text().splitlines()
    correctors = [line for line in lines if ",corrector,y," in line]
    few = [lines[0], *(line for line in lines if ",BPM,y," in line), *correctors[2:160:40]]
    (manual.folder / "few.csv").write_text("\n".join(few))
    manual.run(
        "symfb config new --devices few.csv --sample-hz 2 --bandwidth-hz 0.2 -o few.toml\n"
        + COMMISSION.splitlines()[-1].replace("feedback", "few")
    )
    with (manual.folder / "few.toml").open("a") as config:
        config.write('orbit_pv = "SR-DI-EBPM-01:SA:Y"  # It posts once for each BPM.\n')
    start_ioc("few")
    for line in MEASURE.splitlines():
        if "Closed" in line:
            manual.run(CLOSE.splitlines()[1])
            spoilt = wait_for(lambda: rms(client, "Y") > 0.4 and rms(client, "Y"))
        manual.run(line)
        if waiting := re.search(r"wait until (\S+) is Ready", line):
            client.wait_for_text(Y + waiting[1], "Ready", seconds=180)
    wait_for(lambda: rms(client, "Y") < spoilt / 20, seconds=120)
    with (
        np.load(manual.folder / client.text(f"{Y}MeasureFile-Mon")) as measured,
        np.load(manual.folder / "feedback-y-response.npz") as model,
    ):
        assert_allclose(measured["response"], model["response"][:, 2:160:40], atol=0.02)
