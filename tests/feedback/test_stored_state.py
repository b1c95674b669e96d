"""The state folder's files, and a starting configuration."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ioc.config import load_config
from ioc.faults import Code, Fault
from ioc.realtime.history import history_row
from ioc.storage.loop_state import ClosedLoopFile, read_mode
from ioc.storage.post_mortem import write_post_mortem
from ioc.storage.settings import Store
from ioc.supervisor.status import Incident, Recording
from symfb import Design, InputError

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def folder(tmp_path):
    for name in ("config-v1.toml", "design-v1.npz"):
        shutil.copy(SAMPLES / name, tmp_path)
    shutil.copytree(SAMPLES / "state-v1", tmp_path, dirs_exist_ok=True)
    return tmp_path


def store(folder):
    return Store(folder, "y", load_config(folder / "config-v1.toml").planes["y"])


def rewrite(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_settings_of_format_1_open_whole(folder, encoding):
    path = folder / "y-settings.json"
    path.write_text(path.read_text(), encoding, newline="\r\n")
    saved = store(folder).load()
    settings = saved.settings
    assert (saved.design.loop.bandwidth_hz, saved.method) == (150, "lmi")
    assert np.flatnonzero(np.logical_not(saved.wanted.bpms)).tolist() == [4]
    assert (settings.kick_limit, settings.step_limit, settings.step_fraction) == (2, 0.5, 0.25)
    assert (settings.measure_kick, settings.measure_frames) == (0.01, 7)
    assert_array_equal(settings.reference, np.arange(len(settings.reference)) / 1000)


def test_the_state_folder_of_format_2_opens_whole(folder):
    shutil.copytree(SAMPLES / "state-v2", folder, dirs_exist_ok=True)
    saved = (first := store(folder)).load()
    settings = saved.settings
    assert (saved.design.loop.bandwidth_hz, settings.kick_limit, first.notes) == (150, 2, [])
    assert_allclose(settings.target, np.arange(12) / 1000 + 0.05 * np.isin(range(12), [6, 7]))
    assert (settings.bump_names[6], settings.unreferenced, saved.masked[0]) == ("ID4", (0,), 0)
    assert saved.taken_out["bpms"] == saved.failed["bpms"] == (4,)
    assert first.removed["bpms"][0].reference == 0.25
    closed = ClosedLoopFile(folder, "y").read()
    assert (read_mode(folder), closed.may_resume, closed.error[-1]) == ("default", True, 0.02)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 3', "format version 3"),
        ('"step_fraction": 0.25', '"step_fraction": NaN', "must be finite"),
        ('"kick_limit": 2.0', '"kick_limit": "2"', "must be a number"),
        ('"kick_limit"', '"limit"', "kick_limit"),
        ('"regularisation": 0.01', '"regularisation": "low"', "regularisation must be a number"),
        ('"measured"', '"measure"', "measured is missing"),
        ("0.001,", "99,", "past the limit"),
        ("y-design-", "y-absent-", "cannot read"),
    ],
)
def test_damaged_settings_are_refused_and_kept(folder, old, new, cause):
    rewrite(folder / "y-settings.json", old, new)
    with pytest.raises(InputError, match=f"{cause}.*--fresh"):
        store(folder).load()
    assert new in (folder / "y-settings.json").read_text()


def test_a_tighter_hard_limit_wins_over_a_saved_one(folder):
    rewrite(folder / "config-v1.toml", "max_kick = 2.5", "max_kick = 1.5")
    assert store(folder).load().settings.kick_limit == 1.5


def test_a_newly_configured_design_wins_and_the_old_state_is_kept(folder):
    design = Design.load(folder / "design-v1.npz")
    design.replacing(loop=replace(design.loop, bandwidth_hz=100)).save(folder / "design-v1.npz")
    for _ in range(2):
        saved = store(folder).load()
        assert (saved.design.loop.bandwidth_hz, saved.settings.kick_limit) == (100, 2)
        assert (saved.wanted.bandwidth_hz, saved.wanted.bpms[3:6]) == (100, (True, False, True))
    (old,) = folder.glob("y-settings-until-*")
    assert (folder / json.loads(old.read_text())["design"]).exists()


def test_a_saved_design_past_a_new_hard_limit_gives_way(folder):
    saved = (first := store(folder)).load()
    fast = saved.design.replacing(loop=replace(saved.design.loop, bandwidth_hz=300))
    first.save(replace(saved, design=fast))
    rewrite(folder / "config-v1.toml", "= 400", "= 250")
    saved = store(folder).load()
    assert (saved.design.loop.bandwidth_hz, saved.wanted.bpms[4]) == (200, False)


def test_settings_of_format_1_migrate_even_if_the_devices_change_with_the_upgrade(folder):
    old = (folder / "y-settings.json").read_bytes()
    design = Design.load(folder / "design-v1.npz")
    in_metres = replace(design.response, orbit_unit="m")
    design.replacing(response=in_metres).save(folder / "design-v1.npz")
    for _ in range(2):
        saved = store(folder).load()
        assert_allclose(saved.settings.reference, np.arange(12) / 1e6)
        assert saved.wanted.bpms[3:6] == (True, False, True)
    assert [path.read_bytes() for path in folder.glob("y-settings-until-*")] == [old]


def test_a_design_file_that_was_removed_is_written_again(folder):
    saved = (first := store(folder)).load()
    next(folder.glob("y-design-*")).unlink()
    first.save(saved)
    assert store(folder).load().design.loop.bandwidth_hz == 150


def test_a_post_mortem_has_all_that_the_sample_of_format_1_has(folder):
    design = Design.load(folder / "design-v1.npz")
    orbit, kicks = map(np.ones, design.response.matrix.shape)
    rows = [(n, n / 10, 1, 1, n * orbit, -n * kicks) for n in range(3)]
    frames = np.array(rows, history_row(len(orbit), len(kicks)))
    fault = Incident(Fault(Code.NO_FRAME), 0.2, True, Recording(frames, design, 0 * orbit))
    with (
        np.load(SAMPLES / "post-mortem-v1.npz") as old,
        np.load(write_post_mortem(folder, "y", fault, 0)) as new,
    ):
        assert json.loads(str(old["header"])).keys() <= json.loads(str(new["header"])).keys()
        for name in set(old) - {"header"}:
            assert_array_equal(new[name], old[name])


def test_a_starting_configuration_loads_is_read_only_and_replaces_nothing(folder, cli):
    words = "config", "new", folder / "design-v1.npz", "-o", folder / "new.toml"
    assert "same PV" in cli.refusal(*words, "--bpm-pv", "SR:BPM")
    cli.json(*words, "--bpm-pv", "SR:{BPM:{number:02}}{PLANE}")
    config = load_config(folder / "new.toml")
    assert config.read_only
    assert config.planes["y"].wiring.bpms.names[:2] == ("SR:{BPM:01}Y", "SR:{BPM:02}Y")
    assert "exists already" in cli.refusal(*words)
