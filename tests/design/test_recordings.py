"""Tuning to recorded motion, judged by the true beam on frames that were not fitted."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import solve_toeplitz

import tuning
from rings import storage_ring
from symfb import Design, InputError, Loop, Response
from symfb.beam import SourcePoint
from symfb.errors import NoDesignError
from symfb.plant import Plant
from tuning.recording import read_recording, spectrum_of, write_capture
from tuning.simulation import ClosedLoop

MATRIX = storage_ring(6, 4, 3, seed=1, error=0.002)[0]
BPMS, COUNT = MATRIX.shape
NAMES = tuple(f"B{at}" for at in range(BPMS))
RING = Response(MATRIX, "y", orbit_unit="um", bpm_names=NAMES)
LOOP = Loop(sample_hz=2000, delay=2, bandwidth_hz=40)
NOISE = 0.1
POINT = SourcePoint("I09", 3, 4, 1.0, 5.0, 4.0, 1.0)


def coloured(white):
    """Ground motion, a girder and the mains, along the first axis."""
    parts = [signal.lfilter([0.1], [1, -0.995], white, axis=0)]
    for hz, quality, size in ((23, 10, 14), (50, 60, 16)):
        band = signal.lfilter(*signal.iirpeak(hz, quality, LOOP.sample_hz), white, axis=0)
        parts.append(signal.lfilter([0.2 * size], [1, -0.7], band, axis=0))
    return sum(parts)


def beam(seed, frames=16_000):
    """The true orbits, and the BPMs' noise."""
    random = np.random.default_rng(seed)
    kicks = coloured(random.standard_normal((frames + 2000, COUNT)))[2000:]
    noise = NOISE * random.standard_normal((frames, BPMS))
    return kicks @ MATRIX.T * np.sqrt(BPMS) / np.linalg.norm(MATRIX), noise


def closed(design):
    return ClosedLoop(design).run(*beam(1)).orbit[1000:]


def least_motion():
    """Wiener's predictor of each mode, as a long filter from the normal equations."""
    pulse = coloured(np.eye(20_000, 1)[:, 0])
    covariance = signal.correlate(pulse, pulse)[len(pulse) - 1 :]
    strengths, taps, left = np.linalg.svdvals(MATRIX) ** 2, 1500, 0.0
    for share in strengths / strengths.sum():
        own = BPMS * share * covariance
        ahead = own[LOOP.delay + 1 :][:taps]
        left += own[0] - ahead @ solve_toeplitz(
            own[:taps] + NOISE**2 * np.eye(taps, 1)[:, 0], ahead
        )
    return np.sqrt(left / BPMS)


@pytest.fixture(scope="module")
def shaped():
    return tuning.tune(RING, loop=LOOP, recording=sum(beam(0)), sources=[POINT])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("ring.npz", response=MATRIX, bpm_names=NAMES, orbit_unit="um", plane="y")


def test_the_motion_is_near_the_least_and_as_predicted(shaped):
    figures = tuning.summarise(shaped)
    orbits, least = closed(shaped), least_motion()
    assert least < orbits.std() < 1.15 * least < 0.7 * closed(tuning.tune(RING, loop=LOOP)).std()
    assert figures.beam.closed_um == pytest.approx(orbits.std(), rel=0.05)
    assert figures.beam.least_um == pytest.approx(least, rel=0.05)
    assert figures.beam.noise_um == pytest.approx(NOISE, rel=0.2)  # The beam has no silent band.
    assert shaped.coefficients < MATRIX.size / 3


def test_the_shaped_loop_keeps_its_limits(shaped):
    loop_gain = MATRIX @ shaped.gain_matrix()
    loops = shaped.loop.open_loop(np.geomspace(1e-3, 1000, 3000))[:, None, None]
    assert np.linalg.norm(np.linalg.inv(np.eye(BPMS) + loops * loop_gain), 2, (1, 2)).max() < 2
    for delay in (1, 3):
        ring = ClosedLoop(shaped, tuning.plant_of(shaped, delay=delay))
        assert ring.run(*beam(1, 4000)).orbit[-1000:].std() < 1
    assert max(tuning.summarise(shaped)[f"{key}_peak_db"] for key in ("delay", "scatter")) < 12


def test_a_source_point_moves_as_the_line_between_its_bpms(shaped):
    (found,) = tuning.summarise(shaped).beam.sources
    before, after = closed(shaped)[:, 3:5].T
    assert found.size_share == pytest.approx(np.std(0.8 * before + 0.2 * after) / 4, rel=0.08)
    assert found.closed_urad == pytest.approx(np.std(after - before) / 5, rel=0.15)


def test_the_loss_is_that_of_the_recorded_motion(shaped):
    dense = Design((tuning.Analysis(shaped).arrays[0].dense_stage,))
    true_db = 20 * np.log10(closed(shaped).std() / closed(dense).std())
    assert true_db - 0.02 < tuning.loss_db(shaped) <= 0.2


def test_a_capture_with_the_loop_closed_gives_the_open_loop_orbits(tmp_path):
    below = tuning.tune(RING, "dense", loop=Loop(sample_hz=500, actuator_hz=40, bandwidth_hz=5))
    corners = np.linspace(100, 600, COUNT // 2)
    fast = replace(RING, matrix=MATRIX[:, ::2])
    design = tuning.tune(fast, "dense", loop=LOOP, actuator_hz=corners, over=below)
    orbits, noise = beam(0, 3000)
    record = ClosedLoop(design).run(orbits, noise)
    with (tmp_path / "capture.npz").open("wb") as file:
        write_capture(file, design, 7 + np.arange(3000), record.orbit + noise, record.kicks + 5)
    backwards = Response(MATRIX[::-1], orbit_unit="mm", bpm_names=NAMES[::-1])
    found = read_recording(tmp_path / "capture.npz", backwards, np.arange(BPMS), 2000).frames
    error = 1e3 * found[:, ::-1] - (orbits + noise)[-len(found) :]
    assert error.std(axis=0).max() < 1e-3 * record.orbit.std()
    with pytest.raises(InputError, match="was captured at 2000 Hz, not at 1000"):
        read_recording(tmp_path / "capture.npz", RING, np.arange(BPMS), 1000)


@pytest.mark.parametrize("stuck", [None, 4, 11])
def test_a_corrector_that_was_stuck_in_a_capture_is_named(tmp_path, stuck):
    design = tuning.tune(RING, "dense", loop=LOOP)
    gains = np.where(np.arange(COUNT) == stuck, 1e-6, 1)
    plant = Plant.of(design.replacing(response=replace(RING, matrix=MATRIX * gains)).stages)
    orbits, noise = beam(0, 3000)
    record = ClosedLoop(design, plant).run(orbits, noise)
    with (tmp_path / "capture.npz").open("wb") as file:
        write_capture(file, design, np.arange(3000), record.orbit + noise, record.kicks)
    notes = read_recording(tmp_path / "capture.npz", RING, np.arange(BPMS), 2000).notes
    assert [f"corrector {stuck} (from 0) was" in one for one in notes] == [True] * bool(stuck)


def test_the_spectrum_keeps_the_variance_and_resolves_a_line():
    times = np.arange(20_000)[:, None] / 2000
    noise = np.random.default_rng(0).standard_normal((len(times), BPMS)) * np.linspace(1, 2, BPMS)
    frames = 9 + noise + 4 * np.sin(2 * np.pi * 433.3 * times)
    found = spectrum_of(read_recording(frames, RING, np.arange(BPMS), 2000), 2000)
    assert np.sum(np.abs(found.sines) ** 2) == pytest.approx(frames.var(axis=0).sum(), rel=0.01)
    assert found.noise == pytest.approx(noise.var(axis=0), rel=0.1)
    line = found.in_bands(np.abs(found.sines) ** 2).sum(axis=0).argmax()
    assert found.hz[line] == pytest.approx(433.3, abs=0.2)
    assert 1000 * found.shares[line] < 2


def test_quick_motion_is_not_taken_for_noise():
    random = np.random.default_rng(0)
    orbits = random.standard_normal((4000, 5)) @ MATRIX[:, :5].T
    frames = orbits / orbits.std() + NOISE * random.standard_normal(orbits.shape)
    found = spectrum_of(read_recording(frames, RING, np.arange(BPMS), 2000), 2000)
    assert np.sqrt(found.noise) == pytest.approx(NOISE, rel=0.2)


def test_a_spike_and_a_bpm_that_sticks_are_mended_with_a_note():
    sound = sum(beam(0, 3000))
    frames = sound.copy()
    frames[700, 2], frames[1500:, 5] = 5000, 0
    found = read_recording(frames, RING, np.arange(BPMS), 2000)
    assert "1 spike" in found.notes[1]
    assert "no motion at BPM B5" in found.notes[2]
    assert (found.frames - sound).std(axis=0).max() < 0.2 * sound.std()
    assert not read_recording((sound / 2).round() + 9, RING, np.arange(BPMS), 2000).notes[1:]


def test_gaps_and_dead_bpms_are_mended_with_a_note():
    sound = beam(0, 3000)[0]
    frames = sound.copy()
    frames[:, 5], frames[100:103], frames[900, 2], frames[2000:2100] = 0.7, 0, np.inf, np.nan
    found = read_recording(frames, RING, np.arange(BPMS), 2000)
    assert "only the 2000 from frame 0 on are used" in found.notes[0]
    assert "no motion at BPM B5" in found.notes[1]
    assert (found.frames - sound[:2000]).std(axis=0).max() < 0.2 * sound.std()


SOUND = sum(beam(0, 1000))


@pytest.mark.parametrize("where", [np.s_[600:, 3], np.s_[600:], np.s_[600:605]])
def test_a_jump_gets_a_warning_with_its_frame(where):
    frames = SOUND.copy()
    assert not read_recording(frames, RING, np.arange(BPMS), 2000).notes
    frames[where] += 10
    (note,) = read_recording(frames, RING, np.arange(BPMS), 2000).notes
    assert "first at frame 600" in note


def test_kicks_that_keep_coming_are_beam_motion():
    frames = SOUND.copy()
    frames += 10 * np.exp(-(np.arange(len(frames)) % 20) / 5)[:, None]
    assert not read_recording(frames, RING, np.arange(BPMS), 2000).notes


def weighted(spread, **settings):
    weights = spread ** np.random.default_rng(0).uniform(-0.5, 0.5, BPMS)
    recording = sum(beam(0, 4000))
    return tuning.tune(
        RING, "dense", loop=LOOP, recording=recording, bpm_weights=weights, **settings
    )


def test_a_loop_is_found_where_uneven_weights_leave_little_room():
    analysis = tuning.Analysis(weighted(7))
    assert analysis.peak_db <= 6
    assert analysis.beam.closed_um < analysis.beam.open_um / 3


@pytest.mark.long
def test_weights_that_peak_at_any_bandwidth_are_refused_with_a_peak_that_works():
    with pytest.raises(NoDesignError, match=r"6\.5 dB.*even BPM weights, or --max-peak-db 7"):
        weighted(10)
    assert tuning.Analysis(weighted(10, max_peak_db=7)).peak_db <= 7


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (SOUND[:300], "too short: it has 300 frames"),
        (SOUND.T, "transpose it"),
        (SOUND[:, 1:], f"frames x {BPMS} BPMs"),
        (SOUND * (np.arange(BPMS) > 5), "no orbit, or always the same, at BPM B0, B1"),
        (np.where(np.arange(1000)[:, None] % 300 < 20, np.nan, SOUND), "between its gaps"),
        (SOUND * 1j, "must be real numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_recording_that_cannot_be_used_is_refused_with_the_cause(folder, cli, frames, cause):
    np.save("bad.npy", frames)
    message = cli.refusal("tune", "ring.npz", "--recording", "bad.npy", "-o", "d.npz")
    assert "bad.npy: " in message
    assert cause in message


def test_source_points_come_from_a_table_or_a_device_list(folder, cli):
    head = "name,upstream_bpm,downstream_bpm,position,length,size [mm],divergence"
    Path("own.csv").write_text(f"{head}\nI09,B3,4,1,5,0.004,1\n")
    rows = [f"B{at},BPM,v,PV{at},{5 * at},," for at in reversed(range(BPMS))]
    rows += ["I09,source,y,,16,4,1", "I09,source,x,,16,40,10"]
    Path("list.csv").write_text("\n".join(["name,kind,plane,pv,position,size,divergence", *rows]))
    for path in ("own.csv", "list.csv"):
        cli.json("tune", "ring.npz", "--sources", path, "--source-weight", 3, "-o", "d.npz")
        stage = Design.load("d.npz").stages[0]
        assert stage.sources == (POINT,)
        assert np.flatnonzero(stage.gain.bpms.factors == 3).tolist() == [3, 4]
    for row, cause in (("I09,B3,B44,1,5,1,1", "is it B4?"), ("I09,B3,B4,7,5,1,1", "is 7 m after")):
        Path("own.csv").write_text(f"{head}\n{row}\n")
        assert cause in cli.refusal("tune", "ring.npz", "--sources", "own.csv", "-o", "d.npz")


def test_the_cost_of_a_notch_at_other_frequencies_is_printed_and_graded(folder, cli):
    words = "tune", "ring.npz", "--method", "dense", "--delay", 8, "-o", "d.npz", "--reject-hz"
    assert "notches cost" not in cli(*words, 50)[2]
    assert "warning: at other frequencies the notches cost" in cli(*words, 3)[2]
    design = Design.load("d.npz")
    own, plain = (1 - one.target(0.3) for one in (design.loop, Loop(delay=8)))
    expected = 20 * np.log10(abs(own / plain))
    assert tuning.summarise(design).line_cost_db == pytest.approx(expected, abs=1)


def test_retuning_keeps_a_shape_while_the_bandwidth_stays(shaped):
    settings = shaped.loop.bandwidth_hz, shaped.regularisation
    again = tuning.retuned(
        shaped, None, ["dense"], None, *settings, np.arange(BPMS) != 9, [True] * COUNT
    )
    assert (again.loop, again.stages[0].sources) == (shaped.loop, (POINT,))
    assert tuning.with_bandwidth(shaped, 40).loop == LOOP


@pytest.mark.long
def test_the_report_answers_first_whether_the_beam_is_good(shaped, folder, cli):
    shaped.replacing(request=replace(shaped.stages[0].request, specification=0.01)).save("d.npz")
    (found,) = cli.json("report", "d.npz", "-o", "r.html")["designs"]
    assert found["beam"] == tuning.summarise(Design.load("d.npz")).beam
    assert "misses its specification. The worst source point is I09" in found["findings"][0]["text"]
    page = Path("r.html").read_text()
    assert page.index("Position at each source") < page.index("Difference from dense")


@pytest.mark.long
def test_shaping_allows_for_unequal_correctors_a_line_and_the_supplies(shaped):
    corners = np.where(np.arange(COUNT) % 3, 500, 80)
    plain = tuning.tune(RING, "dense", loop=LOOP, actuator_hz=corners, reject_hz=150)
    free = np.diff(ClosedLoop(shaped).run(*beam(1)).kicks, axis=0).std(axis=0).max()
    limited = plain.replacing(request=replace(plain.stages[0].request, step_limit=8 * free))
    flags = [True] * BPMS, [True] * COUNT
    design = tuning.retuned(
        limited, None, ["dense"], None, 40, 0.005, *flags, recording=sum(beam(0))
    )
    record = ClosedLoop(design).run(*beam(1))
    assert np.diff(record.kicks, axis=0).std(axis=0).max() < 8 * free / 3
    assert record.orbit[1000:].std() < 0.8 * closed(plain).std()
    figures = tuning.summarise(design)
    assert figures.peak_db <= 6
    assert abs(1 - design.loop.target(150)) < 0.1


@pytest.mark.long
def test_a_shape_for_measured_correctors_bears_a_wrong_delay_and_is_checked_on_them():
    hz = np.geomspace(1, 700, 60)
    s = 1j * hz[:, None]
    eddy = np.where(np.arange(COUNT) % 3, 600, 30)
    sweeps = hz, np.exp(-2 * np.pi * s * 3.4 / 2000) / (1 + s / eddy) ** 0.5 / (1 + s / 400)
    design = tuning.tune(RING, "dense", loop=LOOP, actuators=sweeps, recording=sum(beam(0)))
    assert tuning.summarise(design).delay_peak_db < 12
    assert np.abs(design.loop.target(np.linspace(700, 1000))).max() < 0.5
    analysis = tuning.Analysis(design, tuning.plant_of(design, actuators=sweeps))
    assert analysis.stable
    assert "responses end at 700 Hz" in analysis.notes[0]


@pytest.mark.long
def test_a_fast_array_is_shaped_for_what_the_slow_one_leaves():
    below = tuning.tune(RING, "dense", loop=Loop(sample_hz=500, bandwidth_hz=4, delay=1))
    settings = {"loop": LOOP, "over": below}
    design = tuning.tune(RING, "dense", **settings, recording=sum(beam(0)), max_peak_db=5)
    analysis = tuning.Analysis(design)
    assert analysis.peak_db < 5.2
    assert analysis.beam.closed_um == pytest.approx(closed(design).std(), rel=0.08)
    assert closed(design).std() < 1.3 * least_motion()


@pytest.mark.long
def test_a_real_record_is_calmed_in_the_half_that_was_not_fitted(orm):
    matrix, record = (
        np.load(orm.parent / f"beam/uvx_{name}_y.npy") for name in ("response", "orbits")
    )
    first, second = np.split(record - record.mean(axis=0), 2)
    loop = Loop(sample_hz=3030, delay=1)
    designs = [tuning.tune(matrix, "dense", loop=loop, recording=first)]
    designs += [tuning.tune(matrix, "dense", loop=loop, bandwidth_hz=hz) for hz in (10, 100, 400)]
    own, *plain = (ClosedLoop(one).run(1e3 * second).orbit.std() for one in designs)
    assert own < 0.8 * min(plain)
