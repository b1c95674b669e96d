"""The screens as files. tests/processes runs one in PyDM."""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import tuning
from ioc.demo.setup import LOOP, write_config
from ioc.pvs import PVS, SIDES
from symfb import Response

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
    assert switches < pydm == phoebus <= switches | PVS.keys()
    assert {name for name in PVS if name.endswith(("-Cmd", "-Sel"))} <= pydm


def test_phoebus_widgets_fit_do_not_overlap_and_keep_names_as_text(screens):
    display = ElementTree.parse(screens["phoebus"]).getroot()
    width = int(display.findtext("width"))
    for page in (display, *display.iter("children")):
        boxes = {
            tuple(int(widget.findtext(key)) for key in ("x", "y", "width", "height"))
            for widget in page.findall("widget")
        }
        assert all(0 <= x < x + across <= width for x, _, across, _ in boxes)
        for (x, y, across, down), (u, v, wide, high) in combinations(boxes, 2):
            assert x + across <= u or u + wide <= x or y + down <= v or v + high <= y
    texts = {widget.findtext("text") for widget in display.iter("widget")}
    assert {"0 <i>$\N{WORD JOINER}(P)</i>", "94 BPM 94"} <= texts
