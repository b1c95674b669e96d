"""Named bumps and undoing, judged by the true beam."""

import asyncio
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from true_beam import MICRON, Watched, dense_without, embedded_design

from ioc.config import load_config
from ioc.operation.bumps import bumps_in_force
from ioc.operation.effects import of_undoing
from ioc.operation.reference import ReferenceEditor
from ioc.pvs import PVS
from ioc.tools.demo.setup import write_config
from symfb import InputError
from symfb.beam import SourcePoint


@pytest.fixture
def config(tmp_path):
    return write_config({"y": embedded_design()}, tmp_path, embedded=True)


@pytest.fixture
def desk(config, tmp_path):
    """A closed loop, and an operator who types and makes bumps."""
    bench = Watched(static_kicks_mm=1).settle()

    async def ask(action):
        action(bench.supervisor, bench.now)
        return bench.status

    editor = ReferenceEditor(tmp_path, "y", load_config(config).planes["y"], ask, print)
    with asyncio.Runner() as runner:

        def do(method, *arguments):
            runner.run(getattr(editor, method)(*arguments))

        def make(name, **fields):
            do("name_bump", name)
            for field, value in fields.items():
                do("set_bump", field, value)
            do("make_bump")

        yield SimpleNamespace(bench=bench, editor=editor, do=do, make=make)


def microns_in(words):
    return float(re.search(r"by up to (\S+) um", words)[1]) * MICRON


def test_undoing_a_small_step_does_not_go_back_to_before_the_closing():
    bench = Watched(static_kicks_mm=1).settle().do("open").fault(orbit_step_mm=0.02)
    before = bench.seconds(0.5).mark().ring.setpoints
    bench.do("preview").do("apply_preview").seconds(3)
    moved = bench.worst
    words = of_undoing(bench.status, bench.now)
    assert re.match("the single step, [23] s ago", words)
    assert microns_in(words) == pytest.approx(moved, abs=5 * MICRON)
    for _ in range(2):  # A second try goes no further.
        assert_array_equal(bench.do("go_back").seconds(0.3).ring.setpoints, before)
    assert of_undoing(bench.status, bench.now).endswith("it is undone")


def test_a_kick_limit_that_moved_the_beam_is_undone():
    bench = Watched(static_kicks_mm=1).settle()
    bench.do("set", "kick_limit", 0.7 * np.abs(bench.setpoints).max()).seconds(1.5)
    assert bench.status.last_move.what == "the lower kick limit"
    assert bench.status.at_limit.any()
    status = bench.do("go_back").seconds(1).status
    assert (status.kick_limit, status.at_limit.any()) == (bench.room, False)


def test_bumps_go_by_name_and_come_out_one_by_one(desk):
    bench = desk.bench
    desk.make("ID1", position=0.05, angle=0.01)  # across the ring's start
    desk.make("ID3", position=-0.03, angle=0)
    first, second = desk.editor.bumps(bench.status).values()
    assert (first.first, first.last, second.first, second.last) == (87, 0, 43, 44)
    assert_allclose([first.position, first.angle, second.position], [0.05, 0.01, -0.03])

    desk.do("name_bump", "ID1")
    desk.do("remove_bump")
    assert list(desk.editor.bumps(bench.status)) == ["ID3"]
    assert bench.seconds(2).worst < 35 * MICRON
    with pytest.raises(InputError, match="must name a bump in force: ID3"):
        desk.do("remove_bump")
    bench.do("go_back")
    assert list(desk.editor.bumps(bench.status)) == ["ID1", "ID3"]
    assert bench.do("go_back").do("go_back").seconds(2).left < 2 * MICRON
    with pytest.raises(InputError, match="open it first"):
        bench.do("go_back")


def test_a_bump_is_undone_after_the_loop_was_opened_on_it(desk):
    desk.make("ID2", position=0.2)
    bench = desk.bench.seconds(0.6).do("open").seconds(0.2)
    words = of_undoing(bench.status, bench.now)
    assert microns_in(words) == pytest.approx(bench.worst, rel=0.1)
    assert bench.do("go_back").seconds(0.3).left < 10 * MICRON
    assert not bench.status.settings.bumps.any()


def test_undoing_a_bump_keeps_what_the_loop_has_corrected_since(desk):
    desk.make("ID2", position=0.02)
    bench = desk.bench.seconds(1.5).fault(orbit_step_mm=0.3).seconds(1.5).do("open").seconds(0.3)
    said = microns_in(of_undoing(bench.status, bench.now))
    assert bench.mark().do("go_back").seconds(0.5).stays == pytest.approx(said, abs=5 * MICRON)
    assert 15 * MICRON < said < 40 * MICRON


def test_a_bump_that_another_has_cut_short_is_undone_whole(desk):
    desk.make("ID2", position=0.1)
    desk.bench.seconds(0.1)
    desk.make("ID2", position=0.11)
    bench = desk.bench.seconds(2.5).do("go_back").seconds(2.5).do("open").seconds(0.2)
    assert bench.do("go_back").seconds(0.5).stays < 20 * MICRON


def test_a_new_bpm_takes_no_bump_into_its_reference(desk):
    bench, new = desk.bench, [44, 70]
    bench.do("swap", dense_without(new)).seconds(1).mark()
    desk.make("ID", first=43, last=45, position=0.05)
    settings = bench.seconds(2).status.settings
    bumps = np.where(np.isin(range(88), new), 0, settings.bumps)
    bench.supervisor.machine.put_settings(replace(settings, bumps=bumps, unreferenced=tuple(new)))
    assert bench.seconds(1).do("take_missing_references").status.settings.unreferenced == (44,)
    with pytest.raises(InputError, match="would take in a bump at BPM 44"):
        bench.do("take_missing_references")
    desk.do("clear_bumps")
    bench.seconds(2).do("take_missing_references").do("swap", dense_without([]))
    assert bench.seconds(1).stays < 20 * MICRON


def test_the_preview_has_what_the_ioc_took_and_a_refused_field_stops_the_bump(desk):
    for field, value in (("last", 23), ("position", 0.2)):
        desk.do("set_bump", field, value)
    words = desk.editor.effect_of_making(desk.bench.status)
    assert re.search(r"\+200 um.*BPM 0 .*over 24 BPMs.*moves by up to 200 um", words)
    with pytest.raises(InputError):
        desk.do("set_bump", "first", 22.5)
    with pytest.raises(InputError, match="first BPM was refused"):
        desk.do("make_bump")
    assert not desk.bench.status.settings.bumps.any()


def test_no_golden_orbit_has_a_bump_baked_in(desk):
    bench = desk.bench
    desk.make("ID2", position=0.1)
    bench.seconds(2).do("take_reference")
    desk.do("set_name", "taken")
    desk.do("save_golden_orbit")
    assert list(desk.editor.bumps(bench.status)) == ["ID2"]
    words = desk.editor.effect_of_loading(bench.status)
    assert words.endswith("by up to 100 um. These bumps are taken out: ID2")
    desk.do("load_golden_orbit")
    assert np.abs(bench.status.settings.target).max() < 10 * MICRON
    assert list(desk.editor.bumps(bench.do("go_back").status)) == ["ID2"]


def test_bumps_that_were_saved_without_names_get_some(desk, config):
    desk.bench.do("set", "bumps", 0.01 * np.isin(range(88), (3, 4, 5, 30, 31)))
    bumps = bumps_in_force(desk.bench.status.settings, load_config(config).planes["y"].layout)
    ends = {name: (bump.first, bump.last) for name, bump in bumps.items()}
    assert ends == {"bump1": (3, 5), "bump2": (30, 31)}


def test_a_designs_source_points_are_straights_and_are_marked_where_they_are(tmp_path):
    source = SourcePoint("BL 13: XALOC", 10, 11, 0.75, 3.0, 100, 10)
    design = embedded_design().replacing(sources=(source,))
    layout = load_config(write_config({"y": design}, tmp_path, embedded=True)).planes["y"].layout
    assert layout.straights[0] == ("BL_13_XALOC", 10, 11, 0.25)
    plane = SimpleNamespace(overview=SimpleNamespace(layout=layout), conditions={"bpms": range(88)})
    metres = (PVS["StraightAxis-Mon"].value(plane) - 0.5) / layout.sectors * layout.circumference
    assert metres[0] == pytest.approx(np.dot([0.75, 0.25], layout.positions[10:12]))
    assert min(metres[1], layout.circumference - metres[1]) < 0.1  # across the ring's start


@pytest.mark.parametrize(
    ("straight", "cause"), [("[22, 21]", "swap them"), ('["B7", 22]', "B7"), ("[21, 88]", "88")]
)
def test_a_wrong_straight_is_named(config, straight, cause):
    config.write_text(config.read_text().replace("[21, 22]", straight))
    with pytest.raises(InputError, match=f"ID2.*{cause}"):
        load_config(config)
