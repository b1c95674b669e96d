"""Captures, loops that are shaped for them, and source points, judged by the true beam."""

import asyncio
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from true_beam import Watched, embedded_design
from wired import DESIGN, Bench

from ioc.config import load_config
from ioc.devices import Layout
from ioc.diagnostics.overview import Overview
from ioc.diagnostics.sources import SourceWatch
from ioc.operation import capture as capturing
from ioc.operation.capture import Capturer
from ioc.operation.tuning_process import figures_of
from ioc.realtime.core import prepared
from ioc.storage.settings import DesignSettings, Store
from ioc.supervisor import Progress, State
from ioc.tools.demo.setup import write_config
from symfb import InputError, embedded_response
from symfb.arrays import rms
from symfb.beam import SourcePoint, source_readout
from tuning import retuning
from tuning.recording import read_recording

SAMPLES = Path(__file__).parents[1] / "samples"
REAL_RING = embedded_response("y", errors=3)
POINTS = SourcePoint("I1", 21, 22, 1, 4, 8, 1), SourcePoint("I2", 43, 44, 2, 4, 80, 40)


def captured(bench, folder, seconds, events=()):
    """`events` has what happens after so many tenths of a second."""
    capturer = Capturer(bench.core, folder, "y", lambda text: None)

    async def ask():
        return bench.status

    async def run():
        await capturer.set_seconds(seconds)
        capturer.start(bench.status, bench.now)
        tenths = 0
        while capturer.state is Progress.RUNNING:
            dict(events).get(tenths := tenths + 1, lambda: None)()
            bench.run(20, getattr(bench, "change", lambda frame: frame))
            await capturer.go_on(ask, bench.now)

    asyncio.run(run())
    return capturer


def orbits_in(file, design):
    return read_recording(file, design.response, np.arange(design.response.bpms), 200)


def motion(orbits):
    return rms(orbits - np.mean(orbits, axis=0))


def true_motion(bench, seconds):
    return motion(np.array(bench.seconds(seconds)._beams[-200 * seconds :]))


def watched(design=None):
    return Watched(design, response=REAL_RING, drift_mm=0.002, vibration_mm=0.002).settle()


@pytest.fixture(scope="module")
def shaped(tmp_path_factory):
    """The design for a capture of the closed loop, within hard limits that bind."""
    design = embedded_design()
    file = captured(watched(), tmp_path_factory.mktemp("state"), 8).to_tune
    settings = vars(DesignSettings.of(design))
    bounds = {"max_bandwidth_hz": 20, "min_regularisation": 0.006}
    return retuning.retuned(design, None, ["auto"], None, **settings, recording=file, bounds=bounds)


def test_every_frame_is_kept_and_the_oldest_captures_go(tmp_path, monkeypatch):
    monkeypatch.setattr(capturing, "_KEPT_BYTES", 1)
    bench = Bench().close()
    seen = []
    bench.change = lambda frame: None if frame[0] % 50 == 7 else seen.append(frame) or frame
    captured(bench, tmp_path, 0.1)
    seen.clear()
    capturer = captured(bench, tmp_path, 1.03)
    assert [str(path) for path in tmp_path.iterdir()] == [capturer.file]
    with np.load(capturer.file) as file:
        frames = np.array([one for one in seen if one[0] < seen[0][0] + 206])
        assert_array_equal(file["counter"], frames[:, 0])
        assert_allclose(file["orbit"], frames[:, 1:], rtol=1e-6)
        assert_allclose(file["kicks"], bench.sent[-len(seen) :][: len(frames)], rtol=1e-6)
    assert "undisturbed frames" in capturer.message
    assert not capturer.to_tune
    with pytest.raises(InputError, match="400 MB"):
        asyncio.run(capturer.set_seconds(1e6))


def test_a_capture_with_no_frames_or_no_folder_fails_with_the_cause(tmp_path):
    bench = Bench()
    (tmp_path / "file").touch()
    assert captured(bench, tmp_path / "file", 0.1).state is Progress.FAILED
    bench.change = lambda frame: None
    assert "no frame came" in captured(bench, tmp_path, 1).message


def test_a_capture_of_version_1_gives_the_beam_without_the_loop():
    orbits = orbits_in(SAMPLES / "capture-v1.npz", DESIGN)
    assert motion(orbits.frames) == pytest.approx(0.001, rel=0.2)  # the ring's vibration


@pytest.mark.long
@pytest.mark.parametrize("event", ["reference", "bpm", "design", "opening"])
def test_what_operators_and_faults_do_is_not_taken_for_beam_motion(tmp_path, event):
    bench = watched()
    reference = 0.5 * REAL_RING.matrix[:, 3] / np.abs(REAL_RING.matrix[:, 3]).max()
    acts = {
        "reference": lambda: bench.do("set", "reference", reference),
        "bpm": lambda: bench.fault(jumped_bpm=40, jump_mm=0.5),
        "design": bench.redesign,
        "opening": lambda: bench.do("open"),
    }
    capturer = captured(bench, tmp_path, 8, {10: acts[event]})
    orbits = orbits_in(capturer.to_tune, embedded_design())
    assert motion(orbits.frames) == pytest.approx(0.0021, rel=0.2)
    assert np.std(orbits.frames, axis=0).max() < 0.005
    assert ("BPM" if event == "bpm" else "disturbed") in " ".join(orbits.notes)


@pytest.mark.long
def test_a_capture_of_the_closed_loop_leads_to_less_motion_as_predicted(shaped):
    bench = watched()
    before = true_motion(bench, 6)
    assert shaped.loop.bandwidth_hz <= 20
    assert shaped.regularisation >= 0.006
    usual_peak = bench.mark().seconds(1).worst
    assert bench.mark().do("swap", prepared(shaped)).seconds(1).worst < 1.5 * usual_peak
    after = true_motion(bench.seconds(2), 6)
    assert after < 0.6 * before
    figures = figures_of(shaped, embedded_design())
    assert figures.rival_motion_um == pytest.approx(1e3 * before, rel=0.15)
    assert figures.motion_um == pytest.approx(1e3 * after, rel=0.2)
    assert (bench.status.state, bench.status.incident, bench.warnings) == (State.CLOSED, None, "")


@pytest.mark.long
def test_no_guard_takes_a_shaped_loop_for_a_fault(shaped):
    bench = watched(shaped)
    for fault in ({"orbit_step_mm": 0.3}, {"injection_mm": 0.1}, {"injection_mm": 0}):
        bench.fault(**fault).seconds(2)
    bench.do("set", "reference", 0.02 * REAL_RING.matrix[:, 3]).seconds(3)
    assert (bench.status.state, bench.status.incident, bench.warnings) == (State.CLOSED, None, "")


@pytest.mark.long
def test_a_shapes_bandwidth_never_reaches_a_plain_loop_after_a_restart(tmp_path, shaped):
    config = load_config(write_config({"y": embedded_design()}, tmp_path)).planes["y"]
    store, design = Store(tmp_path, "y", config), shaped
    store.save(replace(store.load(), design=design, wanted=DesignSettings.of(design)))
    saved = Store(tmp_path, "y", config).load()
    assert (saved.design.loop, saved.wanted) == (design.loop, DesignSettings.of(design))

    names = tuple(f"new {at}" for at in range(88))
    other = replace(config.design.response, matrix=1.1 * REAL_RING.matrix, bpm_names=names)
    config = load_config(write_config({"y": config.design.replacing(response=other)}, tmp_path))
    saved = Store(tmp_path, "y", config.planes["y"]).load()
    assert (saved.design.loop.shape, saved.wanted.bandwidth_hz) == ((), 10)


@pytest.mark.parametrize("closed", [False, pytest.param(True, marks=pytest.mark.long)])
def test_source_points_show_the_true_beam_through_noisy_bpms(closed, request):
    design = request.getfixturevalue("shaped") if closed else embedded_design()
    bench = Watched(design, static_mm=0, drift_mm=0, vibration_mm=0.002, noise_mm=0.002)
    if closed:
        bench.settle()
    sources = SourceWatch(design, POINTS, 0.04)
    overview = Overview(bench.core, Layout(), sources)
    bench.seconds(2).mark()
    shown = []
    for _ in range(31):
        overview.refresh(bench.seconds(1) and overview.frames(), bench.status)
        shown.append(sources.shares.ravel() * [8, 80, 1, 40])
    true = 1e3 * np.std(np.array(bench._beams) @ source_readout(POINTS, 88).T, axis=0)
    # The noise is twice the beam, so one value scatters widely.
    assert_allclose(np.mean(shown[5:], axis=0), true, rtol=0.25, atol=0.25)
    assert "at I1 moves by" in sources.words

    bench.fault(nan_bpm=21).seconds(0.2)
    overview.refresh(overview.frames(), bench.status)
    assert np.isnan(sources.shares[:, 0]).all()
    assert not sources.words


def test_a_white_beam_is_not_taken_for_noise_at_the_source_points():
    random, bench = np.random.default_rng(0), Watched()
    matrix = embedded_design().response.matrix
    beam = random.normal(size=(4000, 88)) @ matrix.T
    beam *= 1e-3 / beam.std()
    sources = SourceWatch(embedded_design(), POINTS, 0.04)
    sources.take(beam + random.normal(0, 1e-4, beam.shape), np.ones(88, bool), bench.status)
    true = 1e3 * np.std(beam @ source_readout(POINTS, 88).T, axis=0)
    assert_allclose(sources.shares.ravel() * [8, 80, 1, 40], true, rtol=0.1)


def test_a_device_list_gives_source_points_also_across_the_rings_end(tmp_path, cli):
    lines = (SAMPLES / "devices-v1.csv").read_text().splitlines()
    lines = [lines[0] + ",size,divergence", *(line + ",," for line in lines[1:])]
    lines += ["I1,source,y,,,,,,,8,,5,2", "I2,Source,V,,,,,,,0.25,,6,3"]
    (tmp_path / "d.csv").write_text("\n".join(lines))
    path = tmp_path / "f.toml"
    cli.json("config", "new", "--devices", tmp_path / "d.csv", "--circumference", 12, "-o", path)
    assert load_config(path).planes["y"].sources == (
        SourcePoint("I1", 1, 2, 1.5, 4.5, 5, 2),
        SourcePoint("I2", 2, 0, 1.25, 2.25, 6, 3),
    )
