"""A whole shift, and the manual's recipes for one, on the real IOC. The true beam is the judge."""

import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import loopback
import tuning
from harness import LOOP, X, Y, wait_for
from ioc.tools.demo.setup import ring_options
from symfb import embedded_response
from symfb.embedded import embedded_positions
from symfb.hosting.network import free_ports

pytestmark = pytest.mark.long

ROOT = Path(__file__).parents[2]
NEW_BPM = 30
STILL = 0.008  # mm. The beam's own motion stays well below this.

CONFIG = """\
resume = true
mode = "user"
[link]
sample_hz = 200
delay = 1
[beam]
current_pv = "RING:Current-Mon"
min_current = 10
[site]
pause_pvs = ["RING:Y:InjectionKick-SP"]
[modes.low-beta]
x = "x-low-beta.npz"
[x]
prefix = "SYMFB:X:"
design = "x.npz"
frame_udp = "127.0.0.1:{udp}"
frame_format = "libera"
bpm_ids = {bpms}
bpm_positions = {positions}
kick_pv = "RING:X:Kick-SP"
readback_pv = "RING:X:Kick-RB"
max_kick = 1
follow_tolerance = 0.0005
hold_seconds = 60
"""


class Shift:
    """The embedded ring, whose BPMs send Libera frames. So the IOC can read any choice of them."""

    def __init__(self, programs, client, folder):
        self.programs, self.client, self.folder = programs, client, folder
        self.udp = free_ports(4, loopback.IOC_PORT)
        self.config = folder / "feedback.toml"
        self.ioc = None
        self.configure(np.delete(np.arange(88), NEW_BPM))
        self.design(self.bpms, 5).save(folder / "x-low-beta.npz")
        frames = f"--frames-to=127.0.0.1:{self.udp}", f"--kicks-at=127.0.0.1:{self.udp + 2}"
        calm = "--drift-mm=0", "--vibration-mm=0.0003"
        programs.ring(*ring_options(LOOP), *frames, *calm, "--frame-format=libera")
        self.restart()

    def design(self, bpms, bandwidth_hz):
        """Its matrix is 3% off the ring's."""
        ring = embedded_response("x")
        errors = 1 + 0.03 * np.random.default_rng(bandwidth_hz).normal(size=88)
        names = tuple(f"BPM{one}" for one in bpms)
        response = replace(ring, matrix=(ring.matrix * errors)[bpms], bpm_names=names)
        return tuning.tune(response, "dense", loop=replace(LOOP, bandwidth_hz=bandwidth_hz))

    def configure(self, bpms):
        self.bpms = bpms
        self.design(bpms, 10).save(self.folder / "x.npz")
        positions = embedded_positions("bpms")[bpms].tolist()
        self.config.write_text(CONFIG.format(udp=self.udp, bpms=bpms.tolist(), positions=positions))

    def restart(self):
        if self.ioc:
            self.ioc.kill()
            self.ioc.wait()
            self.client.close(X)
        self.ioc = self.programs.ioc(self.config)

    def put(self, name, value=1):
        self.client.put(X + name, value)
        assert f"{name} refused" not in (message := self.client.text(f"{X}Message-Mon")), message

    def close(self):
        self.client.close_loop(X)
        return self.settled()

    def settled(self):
        """The true beam, once the loop has had time to correct it."""
        # The ring's count of writes, because its frames go on while the IOC stalls.
        last = self.client.get("RING:X:Counts-Mon")[1] + 150
        wait_for(lambda: self.client.get("RING:X:Counts-Mon")[1] >= last)
        return self.beam()

    def beam(self):
        beams = []
        for _ in range(3):
            self.client.frames_pass(20)
            beams.append(self.client.get("RING:X:Beam-Mon"))
        return np.mean(beams, axis=0)

    def wait_for_beam(self, wanted):
        wait_for(lambda: np.abs(self.client.get("RING:X:Beam-Mon") - wanted).max() < STILL / 2)

    @contextmanager
    def beam_stays(self, wanted):
        """Through the block, and a little longer."""
        self.wait_for_beam(wanted)
        self.client.frames_pass(40)
        beams, peaks = (self.client.record(f"RING:X:{name}-Mon") for name in ("Beam", "BeamPeak"))
        yield
        self.client.frames_pass(60)
        assert np.abs(np.array(beams) - wanted).max() < STILL
        assert max(peaks) < np.abs(wanted).max() + STILL

    def in_use(self):
        return self.client.get(f"{X}BpmEnable-RB").astype(bool)


@pytest.fixture
def shift(programs, client, tmp_path):
    return Shift(programs, client, tmp_path)


@pytest.fixture
def recipe(epics_base, tmp_path):
    """For a page of the manual, a function that runs its next block of commands."""

    def recipe(page, first=0):
        text = (ROOT / f"docs/recipes/{page}.md").read_text()
        blocks = iter(re.findall(r"^```console\n(.*?)^```", text, re.M | re.S)[first:])

        def follow():
            commands = re.sub(r"^(caput|caget) ", r"\1 -w 60 ", next(blocks), flags=re.M)
            # The test starts and stops the IOC, and tests/packaging installs the wheel.
            commands = re.sub(r"^(systemctl|\S*pip) .*", "", commands, flags=re.M)
            env = os.environ | {"PATH": os.pathsep.join([str(epics_base), os.defpath])}
            done = subprocess.run(
                ["bash", "-e", "-c", commands],
                cwd=tmp_path,
                env=env,
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, done.stdout + done.stderr
            return done.stdout

        return follow

    return recipe


def test_a_whole_shift(shift, client, recipe):
    # Injection, and closing on a golden orbit
    client.put("RING:Current-SP", 0)
    client.wait_for_text(f"{X}Status-Mon", "below the minimum")
    client.put("RING:Current-SP", 250)
    client.wait_for_text(f"{X}Status-Mon", "ready")
    assert "no reference orbit of its own" in client.text(f"{X}Status-Mon")
    assert client.severity(f"{X}Health-Sts")
    golden = embedded_response("x").matrix[:, [5, 40]].sum(axis=1)
    golden *= 0.2 / np.abs(golden).max()
    shift.put("RefOrbit-SP", golden[shift.bpms])
    shift.put("RefName-SP", "golden")
    shift.put("RefSave-Cmd")
    shift.put("KickLimit-SP", 0.8)
    shift.put("CorrEnable70-Sel", "Disabled")
    user = shift.close()
    assert np.abs(user - golden).std() < 0.01

    # Top-ups
    for _ in range(2):
        for name in ("Y:InjectionKick-SP", "X:InjectionKick-SP"):
            client.put(f"RING:{name}", 0.1)
        client.wait_for_state(X, "Held")
        kicks = client.get("RING:X:Kick-SP")
        client.frames_pass(40)
        assert_array_equal(client.get("RING:X:Kick-SP"), kicks)
        for name in ("X:InjectionKick-SP", "Y:InjectionKick-SP"):
            client.put(f"RING:{name}", 0)
            client.frames_pass(20)
        client.wait_for_state(X, "Closed")

    # A failed BPM
    with shift.beam_stays(user):
        client.put("RING:X:JumpBpm-SP", 7)
        wait_for(lambda: client.get(f"{X}BpmFault-Mon")[7])
        shift.put("BpmEnable7-Sel", "Disabled")

    # A bump, and its undoing
    for name, value in {"Name": "ID4", "From": 10, "To": 11, "Position": 0.05}.items():
        shift.put(f"Bump{name}-SP", value)
    shift.put("Bump-Cmd")
    assert_allclose((shift.beam() - user)[10:12], 0.05, atol=STILL)
    shift.put("GoBack-Cmd")
    shift.wait_for_beam(user)

    # A beam loss, and the refill
    client.put("RING:BeamLoss-Cmd", 1)
    client.wait_for_state(X, "Tripped")
    client.put("RING:Current-SP", 250)
    client.wait_for_state(X, "Closed")
    shift.wait_for_beam(user)

    # Another mode, with a reference of its own, and back
    assert "open it first" in client.refusal(X, "Mode-Sel", "low-beta")
    follow = recipe("new-mode")
    with shift.beam_stays(user):
        follow()
        assert (client.text(f"{X}Mode-Sts"), client.get(f"{X}Bandwidth-RB")) == ("low-beta", 5)
        assert client.severity(f"{X}RefOrigin-Mon")
        client.wait_for_text(f"{X}Status-Mon", "ready")
        follow()
    shift.put("RefOrbit-SP", client.get(f"{X}RefOrbit-SP") + golden[shift.bpms] / 4)
    shift.put("KickLimit-SP", 0.6)
    shift.wait_for_beam(low_beta := user + golden / 4)

    # A kill
    with shift.beam_stays(low_beta):
        shift.restart()
        client.wait_for_state(X, "Closed")
    assert (client.text(f"{X}Mode-Sts"), client.get(f"{X}KickLimit-RB")) == ("low-beta", 0.6)
    shift.put("LoopState-Sel", "Open")
    shift.put("Mode-Sel", "user")
    shift.close()

    # A restart with one more BPM
    follow = recipe("new-bpm")
    with shift.beam_stays(user):
        shift.configure(np.arange(88))
        shift.restart()
        client.wait_for_state(X, "Closed")
        assert np.flatnonzero(~shift.in_use()).tolist() == [7, NEW_BPM]
        assert "has no reference" in client.refusal(X, f"BpmEnable{NEW_BPM}-Sel", "Enabled")
        shift.put("RefName-SP", "golden")
        shift.put("RefLoad-Cmd")
        follow()
        follow()
        wait_for(lambda: shift.in_use()[NEW_BPM])
    assert_array_equal(*np.delete([client.get(f"{X}RefOrbit-SP"), golden], NEW_BPM, axis=1))
    assert np.flatnonzero(client.get(f"{X}CorrEnable-RB") == 0).tolist() == [70]
    assert (client.get(f"{X}KickLimit-RB"), client.get(f"{X}Bandwidth-RB")) == (0.8, 10)


def test_a_tripped_supply_a_mended_bpm_and_a_design_from_a_file(shift, client, recipe):
    shift.put("CorrEnable70-Sel", "Disabled")
    client.put("RING:X:StuckCorr-SP", 20)
    shift.close()
    client.put("RING:X:OrbitStep-SP", 0.05)
    follow = recipe("tripped-supply")
    wait_for(lambda: not client.get(f"{X}CorrEnable-RB")[20])
    assert "corrector 20 does not follow" in follow()
    client.put("RING:X:DeadBpm-SP", 25)
    wait_for(lambda: client.get(f"{X}BpmFault-Mon")[25])
    shift.put("BpmEnable25-Sel", "Disabled")
    client.put("RING:X:StuckCorr-SP", -1)
    shift.settled()
    client.put(f"{X}EnableRecovered-Cmd", 1)
    assert client.get(f"{X}CorrEnable-RB")[20]
    assert "still faulty: BPM 25" in client.refusal(X, "EnableRecovered-Cmd", 1)
    client.put("RING:X:DeadBpm-SP", -1)
    shift.settled()
    follow()
    assert shift.in_use().all()
    assert np.flatnonzero(client.get(f"{X}CorrEnable-RB") == 0).tolist() == [70]

    follow = recipe("new-mode", first=2)
    with shift.beam_stays(shift.settled()):
        follow()
    client.wait_for_state(X, "Closed")
    assert client.get(f"{X}Bandwidth-RB") == 5
    assert not client.get(f"{X}CorrEnable-RB")[70]


def test_an_upgrade_keeps_the_settings_and_can_be_taken_back(programs, client, recipe, tmp_path):
    samples = ROOT / "tests/samples"
    config = shutil.copy(samples / "config-v1.toml", tmp_path / "feedback.toml")
    config.write_text(config.read_text().replace("FOFB:", "SYMFB:"))
    shutil.copy(samples / "design-v1.npz", tmp_path)
    state = shutil.copytree(samples / "state-v1", tmp_path / "feedback-state")
    follow = recipe("upgrade")
    follow()
    follow()
    ioc = programs.ioc(config)
    assert "all settings that still apply are kept" in follow()
    assert (client.get(f"{Y}KickLimit-RB"), client.get(f"{Y}Bandwidth-RB")) == (2, 150)
    ioc.terminate()
    assert ioc.wait(10) == 0
    follow()
    for old in (samples / "state-v1").iterdir():
        assert (state / old.name).read_bytes() == old.read_bytes()
