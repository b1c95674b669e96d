"""Post-mortems of faults with a known cause, and files that are none."""

import io
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest
from bs4 import BeautifulSoup
from hypothesis import given, settings
from hypothesis import strategies as st
from staged_bench import Staged
from true_beam import Watched, embedded_design

from ioc.faults import Code, Fault
from ioc.storage.post_mortem import Group, PostMortem, read_post_mortem, write_post_mortem
from ioc.tools.post_mortem.story import story_of

SAMPLE = Path(__file__).parents[1] / "samples/post-mortem-v1.npz"


def post_mortem(bench, folder):
    for _ in range(300):
        if incident := bench.run(4).status.incident:
            return write_post_mortem(folder, "y", incident, 0)
    raise AssertionError("no fault was latched")


def altered(folder, header=(), **members):
    with np.load(SAMPLE) as sample:
        header = json.dumps(json.loads(sample["header"].item()) | dict(header))
        np.savez(folder / "altered.npz", **{**sample, "header": header, **members})
    return folder / "altered.npz"


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"dead_bpm": 7}, "BPM 7 began to read exactly 0"),
        ({"nan_bpm": 7}, "BPM 7 became invalid"),
        ({"jumped_bpm": 7}, "BPM 7 alone jumped by"),
        ({"reversed_corrector": 7}, "BPMs jumped together"),
        ({"orbit_step_mm": 30}, "88 BPMs jumped together"),
    ],
    ids=str,
)
def test_the_first_event_is_the_fault_that_was_made_and_at_its_frame(fault, words, tmp_path):
    bench = Watched().settle(2)
    last_sound = bench.ring.counter
    record = read_post_mortem(post_mortem(bench.fault(**fault), tmp_path))
    story = story_of(record)
    assert words in story.summary
    assert record.counter[story.first.frame] == last_sound + 1


def test_setpoints_that_move_first_and_frames_that_stop_are_told_apart(tmp_path):
    bench = Watched().settle(2)
    bench.do("set", "kick_limit", 0.001).run(60).do("trip", Fault(Code.KICK_SATURATION, (3,)))
    assert story_of(read_post_mortem(post_mortem(bench, tmp_path))).first.group.kind == "slow"
    bench = Watched().settle(2).run(100, lambda frame: None)
    assert (
        story_of(read_post_mortem(post_mortem(bench, tmp_path))).first.text == "the last frame came"
    )


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(100, 1500), st.sampled_from([1e-9, 0.5, 3]))
def test_wandering_coarse_and_missed_readings_are_no_event_but_a_jump_is(seed, frames, step):
    random = np.random.default_rng(seed)
    counter = np.flatnonzero(random.random(frames) > 0.05).astype(float)
    rows, line = counter.astype(int), np.sin(counter * random.random())[:, None]
    orbit = step * np.round((line + random.standard_normal((frames, 9))[rows]) / step)
    kicks = random.standard_normal((frames, 6)).cumsum(axis=0)[rows]

    def story():
        timing = counter, (counter - counter[-1]) / 100, np.full(len(rows), "Closed")
        bpms, slow = Group("bpms", "µm", orbit, np.ones(9, bool)), np.ones(6, bool)
        stages = (Group("slow", "A", kicks, slow),)
        header = msgspec.structs.replace(read_post_mortem(SAMPLE).header, sample_hz=100)
        return story_of(PostMortem(header, *timing, np.zeros(9), bpms, stages))

    assert story().events == []
    kicks[-20:, 4] += 300
    orbit[-19:] += 500
    first = story().first
    assert (first.frame, first.group.kind, first.columns) == (len(rows) - 20, "slow", (4,))


def test_the_newest_in_a_folder_becomes_a_page_with_names_as_text(tmp_path, cli, monkeypatch):
    names = ("<script>$x$</script>", *(f"B{index}" for index in range(1, 88)))
    design = embedded_design().replacing(
        response=replace(embedded_design().response, bpm_names=names)
    )
    path = post_mortem(Watched(design).settle(1).fault(jumped_bpm=0), tmp_path)
    os.utime(shutil.copy(SAMPLE, tmp_path / "y-trip-29990101-000000.npz"), (0, 0))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("webbrowser.open", lambda address: opened.append(address) or True)
    opened = []
    result = cli.json("post-mortem", tmp_path, "--open")
    assert (result["first"]["kind"], result["first"]["devices"]) == ("bpms", [0])
    assert opened == [path.with_suffix(".html").as_uri()]
    page = BeautifulSoup(Path(result["output"]).read_bytes(), "html.parser")
    assert f"BPM 0 {names[0]} alone jumped by 100" in page.strong.text
    assert (len(page("svg")), page("script")) == (8, [])


@pytest.mark.long
def test_each_stage_has_plots_of_its_own(tmp_path, cli):
    path = post_mortem(Staged(tmp_path).settle(1).fault(orbit_step_mm=20), tmp_path)
    cli.json("post-mortem", path, "-o", tmp_path / "page.html")
    page = BeautifulSoup((tmp_path / "page.html").read_bytes(), "html.parser")
    titles = [one.text for one in page("figcaption")]
    assert titles.count("RF setpoint") == titles.count("Fast correctors' setpoints") == 2


@pytest.mark.parametrize("frames", [3, 1, 0])
def test_a_released_file_opens_however_few_frames_it_has(frames, tmp_path, cli):
    with np.load(SAMPLE) as sample:
        cut = {
            key: sample[key][:frames] for key in ("counter", "seconds", "state", "orbit", "kicks")
        }
    path = SAMPLE if frames == 3 else altered(tmp_path, **cut | {"orbit": np.nan * cut["orbit"]})
    assert cli.json("post-mortem", path, "-o", tmp_path / "page.html")["fault"] == "a cause"
    assert (tmp_path / "page.html").read_text().count("<svg") == 6 * bool(frames)


def test_the_frames_after_the_fault_the_current_and_the_readbacks_are_there(tmp_path):
    bench = Watched().settle(1).fault(stuck_corrector=7, orbit_step_mm=0.3).seconds(0.5)
    last = bench.ring.counter
    incident = bench.do("current", 3.0).status.incident
    bench.seconds(1.5)
    record = read_post_mortem(write_post_mortem(tmp_path, "y", incident, 0))
    assert record.until_the_fault().counter[-1] == last == record.counter[-1] - 200
    assert record.state[-1] == "Tripped"
    summary = story_of(record).summary
    assert "the beam current fell from 100 to 3" in summary
    assert "the readback of corrector 7 left its setpoint" in summary


def test_the_sample_of_format_2_opens_whole(tmp_path, cli):
    sample = SAMPLE.with_stem("post-mortem-v2")
    record = read_post_mortem(sample)
    assert (len(record.seconds), record.frames_after) == (40, 10)
    assert record.signals.readbacks.shape == (len(record.signals.current), 6)
    events = cli.json("post-mortem", sample, "-o", tmp_path / "page.html")["events"]
    assert "the beam current fell from 100 to 0" in [one["text"] for one in events]


def test_what_is_no_sound_post_mortem_is_refused(tmp_path, cli):
    def refusal(path, output="page.html"):
        return cli.refusal("post-mortem", path, "-o", tmp_path / output)

    assert "no post-mortem in this folder" in refusal(tmp_path)
    shutil.copy(SAMPLE, tmp_path / "x-trip-20260101-000000.npz")
    assert "--back must be" in cli.refusal("post-mortem", tmp_path, "--back", 1)
    assert "no post-mortem" in cli.refusal("post-mortem", tmp_path, "--plane", "y")
    assert "is not a post-mortem" in refusal(SAMPLE.with_name("design-v1.npz"))
    assert "is not a post-mortem" in refusal(SAMPLE.with_name("config-v1.toml"))
    assert "upgrade symfb" in refusal(altered(tmp_path, {"version": 3}))
    assert "its orbit does not fit" in refusal(altered(tmp_path, orbit=np.zeros((2, 12))))
    assert "damaged" in refusal(altered(tmp_path, kicks=np.array([io.StringIO], object)))
    assert "end its name in .html" in refusal(SAMPLE, "other.npz")
    (tmp_path / "cut.npz").write_bytes(SAMPLE.read_bytes()[:900])
    assert "damaged" in refusal(tmp_path / "cut.npz")
    assert not (tmp_path / "page.html").exists()
