"""The recipe for scripts, with real ophyd and Bluesky."""

import re
import sys
from pathlib import Path

import pytest
from programs import on_both_servers

RECIPE = Path(__file__).parents[2] / "docs/recipes/scripts.md"
# It follows the recipe's own code, in a process of its own: ophyd keeps its channels for good.
CHECKS = """
import logging
import time

import epics
import numpy as np
import pytest
from bluesky.utils import FailedStatus

from ioc.client import RefusedError

true_beam = epics.PV("RING:X:Beam-Mon")

def beam():  # The next one, since the ring shows it only ten times a second.
    old = true_beam.get(use_monitor=False)
    while np.array_equal(new := true_beam.get(use_monitor=False), old):
        time.sleep(0.005)
    return new

assert (feedback.get("Bandwidth-RB"), feedback.bumps) == (8, ["scan"])
run(mv(offset, 0.2))
assert np.abs(beam()[6:8] - 0.2).max() < 0.02
feedback.remove_bump("scan")
assert np.abs(beam()).max() < 0.02

feedback.use_bpm(5, False)
assert not feedback.get("BpmEnable-RB")[5]
with pytest.raises(RefusedError, match="^Bandwidth-SP refused: .* at most 50"):
    feedback.set_bandwidth(99)
with pytest.raises(RefusedError, match="^Bump-Cmd refused: BPM 5 is not in use$"):
    feedback.bump("other", 0.01, between=(4, 5))
with pytest.raises(ValueError, match="ID9 is not among"):
    feedback.bump("ID9", 0.01)

epics.caput("RING:BeamLoss-Cmd", 1, wait=True)
while feedback.state != "Tripped":
    time.sleep(0.01)
logging.disable()  # Bluesky logs a traceback.
with pytest.raises(FailedStatus) as failure:
    run(mv(loop, "Closed"))
assert "write 1 to Reset-Cmd first (the beam current" in str(failure.value.__cause__)
print("done")
"""


@pytest.mark.long
@on_both_servers
def test_a_plan_waits_for_each_effect_and_fails_with_the_iocs_words(start_closed, programs):
    start_closed(ramp_seconds=0.3, bpm_positions=list(range(88)))
    examples = re.findall(r"^```py\n(.*?)^```", RECIPE.read_text(), re.MULTILINE | re.DOTALL)
    code = "".join(["import ophyd\n", *examples])  # It must choose its libca first.
    script = programs.run([sys.executable, "-c", code + CHECKS], "script")
    assert script.stdout.read().endswith("done\n"), script.log.read_text()
