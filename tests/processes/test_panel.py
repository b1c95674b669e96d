"""Real PyDM, off screen, against the running IOCs."""

import json
import re
import sys
import time
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import pytest
from programs import ended

import loopback
import tuning
from harness import X, Y, wait_for
from symfb import Loop, embedded_response

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not find_spec("pydm"), reason="the panels extra is not installed"),
]

HOSTILE = ["<b>B1</b>", "${P} $(P)", "a&b \"c\" 'd'", "]]>"]
GREEN, YELLOW, RED = "#1ea046", "#ffd600", "#d62020"
# Slow, so that the screen cannot take the processor that the loops need.
SLOW = Loop(sample_hz=25, actuator_hz=10, bandwidth_hz=2, delay=1)


class Operator:
    """At the screen. A method that is not here is one of drive_pydm.py's."""

    def __init__(self, pydm):
        self._pydm, self._bpms = pydm, map(str, range(10, 40))

    def __getattr__(self, name):
        def call(*arguments):
            print(f"{name}(*{arguments!r})", file=self._pydm.stdin, flush=True)
            answer = json.loads(self._pydm.stdout.readline())
            assert not (isinstance(answer, dict) and "error" in answer), answer
            return answer

        return call

    def press(self, pv, text, reply=""):
        """Returns the question, if there is a reply."""
        wait_for(lambda: self.click(pv, text))
        if reply:
            question = wait_for(self.question)
            self.reply(reply)
            return question
        return None

    def declines(self, pv, text, pattern):
        """A question has a PV of its own, which may reach the screen after the others."""
        wait_for(lambda: re.search(pattern, self.press(pv, text, "No")))

    def agrees(self, pv, text, pattern):
        self.declines(pv, text, pattern)
        assert re.search(pattern, self.press(pv, text, "Yes"))

    def enter(self, pv, text):
        wait_for(lambda: self.type_in(pv, text))

    def sees(self, pv, part):
        wait_for(lambda: part in self.shown(pv)[0])

    def insists(self, condition, *press):
        """On a busy machine the IOC may rightly refuse at first, or latch a stall."""

        def done():
            self.press(*press)
            return any(condition() or time.sleep(0.02) for _ in range(25))

        wait_for(done)
        # A press may still be on its way. Once a later write shows, it has arrived.
        self.enter(f"{X}BumpTo-SP", bpm := next(self._bpms))
        self.sees(f"{X}BumpPreview-Mon", f"BPM {bpm} ")


@pytest.fixture
def operator(start_iocs, programs, cli, tmp_path):
    names = (*HOSTILE, *(f"B{index}" for index in range(len(HOSTILE), 88)))
    rings = {plane: replace(embedded_response(plane), bpm_names=names) for plane in "xy"}
    planes = {plane: tuning.tune(ring, "dense", loop=SLOW) for plane, ring in rings.items()}
    options = f"--sample-hz={SLOW.sample_hz}", f"--actuator-hz={SLOW.actuator_hz}", "--delay=1"
    with programs.tuning_held():
        config = start_iocs(planes, options, bpm_positions=list(range(0, 176, 2))).config
        screen = Path(cli.json("panels", config, "-o", tmp_path)["pydm"])
        driver = Path(__file__).with_name("drive_pydm.py")
        operator = Operator(pydm := programs.run([sys.executable, driver, screen], "pydm"))
        named = set(re.findall(r"ca://([\w:-]+)", screen.read_text()))
        wait_for(lambda: set(operator.connections()) == named)
        yield operator
    assert "RuntimeWarning" not in pydm.log.read_text()


def test_an_operator_sees_a_fault_and_recovers_from_it(operator, client):
    def states():
        return [operator.shown(f"{plane}LoopState-Sts")[0] for plane in (X, Y)]

    def close_both():
        operator.insists(
            lambda: states() == ["Closed"] * 2, f"{X}CloseBoth-Cmd", "Close both", "Yes"
        )

    def reset_until_well():
        operator.insists(lambda: operator.lamp(f"{X}Health-Sts") == GREEN, f"{X}Reset-Cmd", "Reset")

    labels = {label.replace("\N{WORD JOINER}", "") for label in operator.plain_labels()}
    assert {f"{index} {name}" for index, name in enumerate(HOSTILE)} <= labels

    # No means no, and a limit that is typed is not yet in force.
    limit = client.get(f"{X}KickLimit-RB")
    operator.declines(f"{X}CloseBoth-Cmd", "Close both", "beam moves by up to")
    operator.enter(f"{X}KickLimitDraft-SP", "0.001")
    operator.sees(f"{X}Draft-Mon", "to 0.001")
    assert client.text(f"{X}LoopState-Sts") == "Open"
    points, scale = wait_for(lambda: (one := operator.plotted(f"{X}OrbitErrorUm-Mon"))[0] and one)
    assert np.abs(points)[:, 1].max() > 100
    wait_for(lambda: operator.plotted(f"{X}OrbitErrorUm-Mon")[1][1][1] > 100)
    wait_for(lambda: np.greater(operator.resize(1900, 1100), operator.resize(1300, 720)).all())

    close_both()
    reset_until_well()
    wait_for(lambda: np.abs(operator.plotted(f"{X}OrbitErrorUm-Mon")[0])[:, 1].max() < 20)
    wait_for(lambda: operator.plotted(f"{X}OrbitErrorUm-Mon")[1][1][1] < 60)
    assert scale[0][0] < 0 < 174 < scale[0][1]
    operator.sees(f"{X}Draft-Mon", "THIS WILL MOVE")
    assert client.get(f"{X}KickLimit-RB") == limit
    operator.enter(f"{X}KickLimitDraft-SP", "0")
    refusal = "KickLimitDraft-SP refused"
    operator.sees(f"{X}Events-Mon", refusal)
    operator.enter(f"{X}KickLimitDraft-SP", str(limit / 2))
    operator.sees(f"{X}Draft-Mon", f"to {limit / 2:g}")
    assert refusal not in client.text(f"{X}Message-Mon")
    operator.press(f"{X}DraftApply-Cmd", "Apply", "Yes")
    wait_for(lambda: client.get(f"{X}KickLimit-RB") == limit / 2)

    # The dialogs have what the IOC has taken, and not what was typed.
    client.put(f"{X}BumpFrom-SP", 6)
    client.put(f"{X}BumpTo-SP", 7)
    operator.enter(f"{X}BumpPosition-SP", "0.02")
    operator.sees(f"{X}BumpPreview-Mon", "+20 um")
    question = r"\+20 um.*BPM 6 B6 to BPM 7 B7, over 2 BPMs.*by up to 20 um"
    operator.agrees(f"{X}Bump-Cmd", "Make the bump", question)
    operator.sees(f"{X}LastMove-Mon", "The bump")
    operator.agrees(f"{X}GoBack-Cmd", "Undo", r"The bump bump1, \d+ s ago.*by up to 20 um")
    wait_for(lambda: not client.get(f"{X}Bump-Mon").any())
    client.put(f"{X}BumpFrom-SP", 0)

    # A BPM dies, and is mended.
    client.put("RING:X:DeadBpm-SP", 1)
    operator.sees(f"{X}BpmRank0-Mon", f"1 {HOSTILE[1]}: taken out")
    operator.press(f"{X}BpmPick-Cmd", "0")
    operator.sees(f"{X}Picked-Mon", f"BPM 1 {HOSTILE[1]} is taken out")
    wait_for(lambda: operator.lamp(f"{X}Health-Sts") == YELLOW)
    wait_for(lambda: operator.lamp(f"{X}BpmEnable1-Sel") in (YELLOW, RED))
    wait_for(lambda: operator.plotted(f"{X}BpmMarkFaulty-Mon")[0] == [[2, 0]])
    wait_for(lambda: HOSTILE[1] in "".join(operator.shown(f"{X}BpmTable-Mon")[0].split("\n")[3:4]))
    operator.sees(f"{X}Summary-Mon", "it is left out")
    assert operator.shown(f"{X}Summary-Mon")[0].count("is dead") == 1
    client.put("RING:X:DeadBpm-SP", -1)
    switch = f"{X}BpmEnable1-Sel"
    operator.insists(
        lambda: operator.lamp(switch) == GREEN, f"{X}PickedEnable-Sel", "Steer with", "Yes"
    )
    reset_until_well()
    wait_for(lambda: operator.shown(f"{X}Notice-Mon")[0] == "")
    wait_for(lambda: operator.plotted(f"{X}BpmMarkFaulty-Mon")[0] == [])

    # The beam is lost. Both loops close again, or neither.
    client.put("RING:BeamLoss-Cmd", 1)
    wait_for(lambda: states() == ["Tripped"] * 2)
    wait_for(lambda: operator.shown(f"{X}LoopState-Sts")[1] == RED)
    operator.sees(f"{X}Summary-Mon", "the beam current is 0")
    client.put("RING:ClearFaults-Cmd", 1)
    operator.press(f"{X}Reset-Cmd", "Reset")
    operator.insists(
        lambda: f"{Y} the loop has tripped" in operator.shown(f"{X}Notice-Mon")[0],
        *(f"{X}CloseBoth-Cmd", "Close both", "Yes"),
    )
    assert client.text(f"{X}LoopState-Sts") == "Open"
    operator.press(f"{X}ResetBoth-Cmd", "Reset both")
    close_both()
    operator.lose_the_race(f"{X}OpenBoth-Cmd")
    operator.press(f"{X}OpenBoth-Cmd", "Open both")
    wait_for(lambda: states() == ["Open"] * 2)
    story = "(?s)Opened.*Closed.*Reset.*TRIPPED: the beam.*it is left out.*Kick limit.*has started"
    wait_for(lambda: re.search(story, operator.shown(f"{X}Events-Mon")[0]))


def test_the_demo_opens_the_panel_and_ends_with_it(start):
    demo = start(
        "demo", "--port", loopback.IOC_PORT, "--panel", env={"QT_QPA_PLATFORM": "offscreen"}
    )
    assert any("caget" in line for line in demo.stdout), demo.log.read_text()
    children = psutil.Process(demo.pid).children()
    (panel,) = (child for child in children if "ioc.panels.pydm_ui" in child.cmdline())
    feedback = "127.0.0.1", loopback.IOC_PORT
    wait_for(lambda: feedback in [link.raddr for link in panel.net_connections("tcp")])
    demo.terminate()
    assert demo.wait(20) == 0
    assert all(map(ended, children))
