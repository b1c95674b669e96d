"""The screens as files. tests/processes runs one in PyDM."""

import os
import re
import shlex
import shutil
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import tuning
from ioc.pvs import BOTH, PVS, SIDES
from ioc.tools.demo.setup import LOOP, write_config
from symfb import Response

SAMPLE = Path(__file__).parents[1] / "samples/post-mortem-v2.npz"
NAMES = ("<i>$(P)</i>", "a\x00b\nc", *(f"BPM {index}" for index in range(2, 95)))


@pytest.fixture
def screens(tmp_path, cli):
    response = Response(np.random.default_rng(0).standard_normal((95, 4)), plane="y")
    design = tuning.tune(replace(response, bpm_names=NAMES), "dense", loop=LOOP)
    made = cli.json("panels", write_config({"y": design}, tmp_path), "-o", tmp_path / "new")
    return {program: Path(path) for program, path in made.items()}


def test_both_screens_show_the_same_served_pvs_and_every_command(screens):
    pydm, phoebus = (
        set(re.findall(r"ca://SYMFB:Y:([\w-]+)", path.read_text())) for path in screens.values()
    )
    switches = {side.switch(at) for side, n in zip(SIDES, (95, 4), strict=True) for at in range(n)}
    assert switches < pydm == phoebus | {"Uptime-Mon"} <= switches | PVS.keys()
    commands = {name for name in PVS if name.endswith(("-Cmd", "-Sel"))}
    commands.remove("Mode-Sel")  # A menu cannot ask first, so the screen has a draft of it.
    # It has one plane, one mode and one stage, and the site has no golden orbit.
    absent = {"ModeDraft-Sel", "ModeApply-Cmd", "RefSource-Sel", *(pv.name for pv in BOTH)}
    assert commands - pydm == absent | {f"{stage}Enable-Sel" for stage in ("Fast", "Slow", "Rf")}
    assert not [name for name in pydm if name.startswith(("Rf", "Fast"))]


def test_whatever_moves_magnets_asks_first_and_stopping_never_does(screens):
    writes = []
    for widget in ElementTree.parse(screens["pydm"]).iter("widget"):
        own = {one.get("name"): one[0].text for one in widget.findall("property")}
        writers = "PyDMPushButton", "PyDMLineEdit", "PyDMEnumComboBox"
        if widget.get("class") in writers and "visible" not in own:
            writes.append((own["channel"], own.get("pressValue"), own.get("showConfirmDialog")))
    assert writes == [
        (one.findtext("pv_name"), one.findtext(".//value"), one.findtext("show_confirm_dialog"))
        for one in ElementTree.parse(screens["phoebus"]).iter("widget")
        if one.get("type") in ("action_button", "textentry", "combo") and one.findtext("pv_name")
    ]
    unasked = {(pv.rpartition(":")[2], value) for pv, value, asks in writes if asks != "true"}
    moving = {(name, value) for name, value in unasked if name not in PVS or PVS[name].moves}
    assert moving == {("LoopState-Sel", "0")}
    assert ("MeasureAbort-Cmd", "1") in unasked


def test_an_entry_of_the_history_opens_its_post_mortem(screens, cli, monkeypatch):
    commands = [one.text for one in ElementTree.parse(screens["phoebus"]).iter("command")]
    assert all(command in screens["pydm"].read_text() for command in commands)
    _, *words = shlex.split(commands[1])
    Path(words[1]).mkdir()
    for age, name in enumerate(("x-trip-3", "y-hold-2", "y-trip-1")):
        os.utime(shutil.copy(SAMPLE, Path(words[1], f"{name}.npz")), (9 - age, 9 - age))
    opened = []
    monkeypatch.setattr("webbrowser.open", lambda address: opened.append(address) or True)
    monkeypatch.setattr("tempfile.tempdir", str(screens["pydm"].parent))
    assert cli(*words)[0] == 0
    assert opened[0].endswith("/y-trip-1.html")


def test_phoebus_widgets_fit_do_not_overlap_and_keep_names_as_text(screens):
    display = ElementTree.parse(screens["phoebus"]).getroot()
    pages = [(tabs, one) for tabs in display.iter("widget") for one in tabs.findall("*/*/children")]
    for holder, page in [(display, display), *pages]:
        width, height = (int(holder.findtext(key)) for key in ("width", "height"))
        height -= int(holder.findtext("tab_height", "0"))
        boxes = {
            tuple(int(widget.findtext(key)) for key in ("x", "y", "width", "height"))
            for widget in page.findall("widget")
        }
        assert all(0 <= x < x + across <= width for x, _, across, _ in boxes)
        assert all(0 <= y < y + down <= height for _, y, _, down in boxes)
        for (x, y, across, down), (u, v, wide, high) in combinations(boxes, 2):
            assert x + across <= u or u + wide <= x or y + down <= v or v + high <= y
    texts = {widget.findtext("text") for widget in display.iter("widget")}
    assert {"0 <i>$\N{WORD JOINER}(P)</i>", "94 BPM 94"} <= texts
