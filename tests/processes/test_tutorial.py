"""The tutorial, followed with its own commands. The simulated ring's true beam is the judge."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import loopback
from harness import Y, wait_for

pytestmark = pytest.mark.long

PAGE = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()
DESIGN = "".join(re.findall(r"^```sh\n(.*?)^```", PAGE, re.M | re.S))
(PRINTED,) = re.findall(r"^```text\n(.*?)^```", PAGE, re.M | re.S)
BLOCKS = re.findall(r"^```console\n(.*?)^```", PAGE, re.M | re.S)
# The first block holds the settings, for which this run has its own.
_, RING, CONFIGURE, IOC, CLOSE, BREAK, MEND, BANDWIDTH, OPEN = BLOCKS


def test_the_tutorial_ends_with_a_corrected_beam(programs, client, epics_base, tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), str(epics_base), os.defpath])

    def run(commands, ring_was_slow=lambda printed: False):
        """On a busy machine the ring can run slow, and symfb then rightly objects at first."""
        patient = commands.replace("caput ", "caput -w 30 ").replace("caget ", "caget -w 30 ")

        def attempt():
            done = subprocess.run(
                ["bash", "-e", "-c", patient],
                cwd=tmp_path,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0 or ring_was_slow(done.stdout), done.stdout + done.stderr
            return done.returncode == 0 and done

        return wait_for(attempt).stdout

    def start(command, port):
        env = {"PATH": path, "EPICS_CA_SERVER_PORT": str(port)}
        programs.run(["bash", "-c", f"exec {command}"], "run", port, env, cwd=tmp_path)

    def beam_mm():
        return np.abs(client.get("RING:Y:Beam-Mon")).max()

    printed = run(DESIGN)
    for line in [*PRINTED.splitlines(), "Stable and sound"]:
        assert line in printed

    start(RING, loopback.RING_PORT)
    for line in CONFIGURE.splitlines():
        run(line, lambda printed: "but sample_hz is" in printed)
    start(IOC, loopback.IOC_PORT)
    client.wait_for_text(f"{Y}Status-Mon", "ready")
    assert beam_mm() > 0.1
    run(
        CLOSE, lambda _: re.search("refused: .*(frame|stood still)", client.text(f"{Y}Message-Mon"))
    )
    wait_for(lambda: beam_mm() < 0.005)

    run(BREAK)
    client.wait_for_text(f"{Y}Warning-Mon", "BPM 7 jumped")
    client.frames_pass(100, "Y")
    assert beam_mm() < 0.02

    run(MEND)
    run(BANDWIDTH)
    wait_for(lambda: client.get(f"{Y}Bandwidth-RB") == 5 and client.get(f"{Y}BpmEnable-RB").all())
    client.wait_for_text(f"{Y}Health-Sts", "All is well")
    run(OPEN)
    client.wait_for_state(Y, "Open")
