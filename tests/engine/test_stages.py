"""Fast over slow over RF, beside the law and the closed loop as `staged_rings` writes them out."""

import ctypes
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from test_c_export import Built, gcc

import oracles
from lengths import long_except
from staged_rings import Law, Plant, lifted_poles, random_stages
from symfb import (
    Controller,
    Design,
    Gain,
    InputError,
    Loop,
    ReadingError,
    Response,
    Stage,
    UnstableDesignError,
    parse_symmetry,
)
from symfb import plant as plants
from symfb.c_export import export_c
from symfb.export import export_gain
from symfb.placement import Placement
from symfb.plant import Interconnection
from symfb.stability import certify, certify_interconnection, choices

SAMPLE = Path(__file__).parents[1] / "samples" / "design-v3.npz"
BPMS, FAST, SLOW = 24, 8, 16
FIRST_SLOW, RF = FAST, FAST + SLOW


def cells(correctors, seed):
    symmetry = parse_symmetry("bc:4", (BPMS, correctors))
    noise = np.random.default_rng(seed).standard_normal((2, BPMS, correctors))
    exact = symmetry.project(noise[0])
    gain = Gain.from_matrix(oracles.regularised_inverse(exact, 0.05), symmetry)
    effect = Gain.from_matrix(exact, symmetry.transposed())
    return Response(exact + 0.005 * noise[1]), gain, effect


def whole_system():
    """More BPMs than slow correctors, so that those leave an orbit that tempts the fast ones."""
    response, gain, _ = cells(SLOW, 1)
    slow = Stage(response, gain, Loop(500, 100, 10, 2), regularisation=0.05)
    dispersion = response.matrix.sum(axis=1, keepdims=True)
    pattern = gain.matrix() @ dispersion
    row = Gain.from_matrix(pattern.T @ gain.matrix() / (pattern.T @ pattern))
    rf = Stage(Response(dispersion), row, Loop(100, 50, 0.5, 1), is_rf=True)
    response, gain, effect = cells(FAST, 2)
    fast = Stage(response, gain, Loop(1000, 400, 80, 1), regularisation=0.05)
    return Design((fast.over(0.5, effect), slow, rf))


DESIGN = whole_system()
DISPERSION = DESIGN.rf.response.matrix[:, 0]
ORBITS = np.random.default_rng(0).standard_normal((60, BPMS))


def run(controller, plant, disturbance, frames):
    orbits = []
    for _ in range(frames):
        orbits.append(plant.orbit + disturbance)
        plant.advance(controller.step(orbits[-1]))
    return np.array(orbits)


def rough(seed):
    """Stages, and a ring whose matrix and delays are not theirs."""
    random = np.random.default_rng(seed)
    stages = random_stages(seed, random.choice([0.05, 0.5, 2]))
    matrix = np.hstack([stage.response.matrix for stage in stages])
    matrix = matrix + random.choice([0, 0.3, 1]) * random.standard_normal(matrix.shape)
    delays = [max(0, one.loop.delay + int(random.choice([0, 0, 1, -1]))) for one in stages]
    return stages, matrix, delays


def real_plant(stages, matrix, delays):
    later = [delay - stage.loop.delay for stage, delay in zip(stages, delays, strict=True)]
    return plants.Plant.of(stages).with_matrix(matrix).delayed(stages, later)


@pytest.mark.parametrize("first", long_except(range(0, 200, 20), 120))
def test_the_count_of_unstable_poles_is_that_of_the_lifted_state_matrix(first):
    counts = []
    for seed in range(first, first + 20):
        stages, matrix, delays = rough(seed)
        counts.append((np.abs(lifted_poles(stages, matrix, delays)) > 1).sum())
        assert certify(stages, real_plant(stages, matrix, delays)).unstable_poles == counts[-1], (
            seed
        )
    assert min(counts) == 0 < max(counts)


@pytest.mark.long
def test_the_verdict_agrees_with_a_long_simulation():
    verdicts = set()
    for seed in range(24):
        stages, matrix, delays = rough(seed)
        law, plant = Law(stages), Plant(stages, matrix, delays)
        shock = np.random.default_rng(seed).standard_normal(len(matrix))
        run(law, plant, shock, 30)
        sizes = []
        while len(sizes) < 16 and 1e-10 < (sizes or [1])[-1] < 1e10:
            sizes.append(np.abs(run(law, plant, 0, 450)).max())
        verdicts.add(stable := certify(stages, real_plant(stages, matrix, delays)).stable)
        assert stable == (sizes[-1] < min(sizes[len(sizes) // 3], 1e10)), seed
    assert verdicts == {False, True}


@pytest.mark.parametrize("periods", [(1, 1), (1, 2), (1, 40)])
def test_the_verdict_turns_where_the_poles_cross_the_circle(periods):
    stages = random_stages(1, 0, periods)
    assert not stages[1].is_rf
    wrong = np.random.default_rng(0).standard_normal(stages[0].response.matrix.shape)

    def off_by(error):
        effect = Gain.from_matrix(stages[0].response.matrix + error * wrong)
        return [replace(stages[0], effect=effect), stages[1]]

    low, high = 0, 100
    for _ in range(22):
        middle = (low + high) / 2
        is_stable = np.abs(lifted_poles(off_by(middle))).max() < 1
        low, high = (middle, high) if is_stable else (low, middle)
    assert high < 100
    assert certify(off_by(0.998 * low)).stable
    with pytest.raises(UnstableDesignError, match="fast and slow are stable alone, but not"):
        Design(off_by(1.002 * high))


def test_a_design_is_stable_with_a_delay_only_if_every_choice_of_stages_is():
    for delays in ([1, 2, 1], [3], [9], [1, 40], [1, 2, 200]):
        padded = [*delays, *[1, 2, 1][len(delays) :]]
        radii = [
            np.abs(
                lifted_poles([DESIGN.stages[at] for at in one], None, [padded[at] for at in one])
            )
            for one in choices(3)
            if len(one) == 1 or max(delays) < 10
        ]
        assert DESIGN.is_stable_with(*delays) == (max(map(max, radii)) < 1), delays


def test_two_planes_that_are_stable_alone_can_be_unstable_together():
    x, y = (random_stages(seed, 0, (1,) * 2)[:1] for seed in (1, 2))
    y = [replace(y[0], loop=x[0].loop)]
    (a, b), (c, d) = shapes = [plane[0].response.matrix.shape for plane in (x, y)]
    coupling, verdicts = np.random.default_rng(0).standard_normal((a + c, b + d)), set()
    gain = np.zeros((b + d, a + c))
    gain[:b, :a], gain[b:, a:] = x[0].gain.matrix(), y[0].gain.matrix()
    for size in (0.05, 0.3, 1, 3):
        plant = size * coupling
        plant[:a, :b], plant[a:, b:] = x[0].response.matrix, y[0].response.matrix
        as_one = replace(x[0], response=Response(plant), gain=Gain.from_matrix(gain), effect=None)
        expected = (np.abs(lifted_poles([as_one])) > 1).sum()
        assert (
            certify_interconnection(Interconnection([x, y], plant, [None] * 2)).unstable_poles
            == expected
        ), shapes
        verdicts.add(expected == 0)
    assert verdicts == {False, True}


@pytest.mark.parametrize("seed", long_except(range(8), 0, 1))
def test_the_step_is_the_law(seed):
    stages = random_stages(seed, 0.05)
    controller, law = Controller(Design(stages)), Law(stages)
    for orbit in np.random.default_rng(0).standard_normal((100, stages[0].response.bpms)):
        assert_allclose(controller.step(orbit), law.step(orbit), rtol=0, atol=1e-11)


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-11), ("float32", 1e-3)])
def test_structure_static_kicks_and_precision_change_nothing(precision, error):
    controller, law = Controller(DESIGN, precision=precision), Law(DESIGN.stages)
    controller.reset(start := np.linspace(-3, 5, RF + 1))
    assert_allclose(controller.step(np.zeros(BPMS)), start, atol=error)
    controller.reset(start)
    for orbit in ORBITS:
        assert_allclose(controller.step(orbit) - start, law.step(orbit), rtol=0, atol=error)


def test_devices_that_are_set_aside_are_neither_read_nor_moved():
    def less(stage, corrector):
        bpms, correctors = stage.response.matrix.shape
        kept = np.arange(1, bpms), np.delete(np.arange(correctors), corrector)
        gain = Gain.from_matrix(
            oracles.regularised_inverse(stage.response.matrix[np.ix_(*kept)], 0.1)
        )
        placements = Placement(bpms, kept[0]), Placement(correctors, kept[1])
        return replace(stage, gain=replace(gain, placements=placements), effect=None)

    fast, *slower = map(less, DESIGN.stages, ([2], [5], []))
    stages = [fast.over(fast.loop.washout_hz), *slower]
    controller, law = Controller(Design(stages)), Law(stages)
    for orbit in ORBITS:
        kicks = controller.step(np.r_[np.nan, orbit[1:]])
        assert_allclose(kicks, law.step(orbit), rtol=0, atol=1e-11)
    assert np.flatnonzero(kicks == 0).tolist() == [2, FIRST_SLOW + 5]


def test_a_refused_reading_changes_no_stage():
    controller, other = Controller(DESIGN), Controller(DESIGN)
    for orbit in ORBITS:
        with pytest.raises(ReadingError):
            controller.step(np.where(np.arange(BPMS) == 3, np.inf, orbit))
        assert_array_equal(controller.step(orbit), other.step(orbit))


def test_the_fast_correctors_hand_down_a_static_error_and_offsets():
    error, sizes = np.random.default_rng(3).standard_normal(BPMS), []
    for design in (DESIGN, Design([DESIGN.stages[0].alone])):
        controller = Controller(design)
        run(controller, Plant(design.stages), error, 6000)
        sizes.append(np.linalg.norm(controller.kicks[:FAST]))
    assert sizes[0] < 1e-4 * sizes[1]


def test_the_rf_takes_a_circumference_change_off_the_correctors():
    controller, start = Controller(DESIGN), np.r_[np.ones(RF), 5e8]
    controller.reset(start)
    run(controller, Plant(DESIGN.stages, start=start), 2 * DISPERSION, 6000)
    assert_allclose(controller.kicks - start, np.r_[np.zeros(RF), -2], atol=1e-4)


def test_the_correctors_keep_what_lies_past_the_rfs_range():
    limit = np.r_[np.full(RF, 10), 0.5]
    controller = Controller(DESIGN, limits=(-limit, limit))
    orbits = run(controller, Plant(DESIGN.stages), 2 * DISPERSION, 6000)
    assert controller.kicks[RF] == -0.5
    assert (controller.limited, np.flatnonzero(controller.at_limit).tolist()) == (4 * 16, [RF])
    assert np.abs(orbits[-1]).max() < 1e-3 * np.abs(DISPERSION).max()


@pytest.mark.parametrize("stage", range(3))
def test_a_stage_opens_and_closes_with_no_bump(stage):
    """At a moment when the load is on its way down through all three."""
    controller, plant = Controller(DESIGN), Plant(DESIGN.stages)
    span, size = DESIGN.actuators.spans[stage], np.abs(DISPERSION).max()
    for frame in range(300):
        run(controller, plant, DISPERSION * frame / 300, 1)
    run(controller, plant, DISPERSION, 100)
    controller.open_stage(stage)
    frozen = controller.kicks[span].copy()
    orbits = run(controller, plant, DISPERSION, 30)
    assert_array_equal(controller.kicks[span], frozen)
    assert controller.closed_stages == tuple(at != stage for at in range(3))
    controller.close_stage(stage)
    assert_array_equal(controller.kicks[span], frozen)
    orbits = np.r_[orbits, run(controller, plant, DISPERSION, 6000)]
    assert np.abs(orbits).max() < 0.03 * size  # The slow stage alone lags the RF by that much.
    assert_allclose(controller.kicks, np.r_[np.zeros(RF), -1], atol=1e-3)


def test_skipped_frames_keep_each_stages_turn_and_a_successor_takes_over():
    one, other = Controller(DESIGN), Controller(DESIGN)
    for frame, orbit in enumerate(ORBITS):
        one.skip(frame % 13)
        for _ in range(frame % 13):
            other.skip()
        if frame == 31:
            other, old = Controller(DESIGN), other
            other.take_over(old)
        before = one.kicks.copy()
        assert_allclose(one.step(orbit), other.step(orbit), rtol=0, atol=1e-11)
        time = sum(at % 13 + 1 for at in range(frame + 1)) - 1
        moved = one.kicks != before
        assert (moved[0], moved[FIRST_SLOW], moved[RF]) == (True, time % 2 == 0, time % 10 == 0)
    with pytest.raises(InputError, match="same correctors"):
        one.take_over(Controller(Design([DESIGN.stages[0].alone])))


def test_stages_that_do_not_fit_together_are_refused():
    fast, slow, rf = DESIGN.stages
    named = [f"B{index}" for index in range(BPMS)]

    def labelled(stage, **labels):
        return replace(stage, response=replace(stage.response, **labels))

    fewer = Stage(Response(np.eye(3)), Gain.from_matrix(np.eye(3)), slow.loop)
    for message, top, below in [
        ("has 24 and .* has 3", fast, fewer),
        ("1000 Hz is 3.33333 times 300 Hz", fast, replace(slow, loop=Loop(300, 100, 10))),
        ("500 Hz is 0.5 times 1000 Hz", slow, fast),
        (
            "is B0 in .* and B23 in",
            labelled(fast, bpm_names=named),
            labelled(slow, bpm_names=named[::-1]),
        ),
        ("x plane", labelled(fast, plane="x"), labelled(slow, plane="y")),
        ("has mm and .* has um", labelled(fast, orbit_unit="mm"), labelled(slow, orbit_unit="um")),
    ]:
        with pytest.raises(InputError, match=message):
            Design((top.over(0.1), below.alone))
    with pytest.raises(InputError, match="RF must be the last"):
        Design((slow, rf, rf))


def test_the_coefficients_count_every_stage_and_cross_term():
    gains, effect = BPMS * (FAST + SLOW) // 4 + BPMS, BPMS * FAST // 4
    assert DESIGN.coefficients == gains + effect + FAST + SLOW


def test_a_saved_design_and_the_sample_run_as_the_one_in_memory(tmp_path):
    DESIGN.save(tmp_path / "all.npz")
    for path in (tmp_path / "all.npz", SAMPLE):
        loaded, law = Controller(Design.load(path)), Law(DESIGN.stages)
        assert loaded.design.coefficients == DESIGN.coefficients
        for orbit in ORBITS:
            assert_allclose(loaded.step(orbit), law.step(orbit), rtol=0, atol=1e-10)


def test_the_matlab_export_has_each_stages_rows(tmp_path):
    export_gain(DESIGN, tmp_path / "k.mat", "mat")
    saved = loadmat(tmp_path / "k.mat", simplify_cells=True)
    slow = saved["stages"]["slow"]
    assert_array_equal(saved["K"][slow["rows"].astype(int) - 1], DESIGN.stages[1].gain.matrix())
    assert saved["stages"]["fast"]["loop"]["washout_hz"] == 0.5


@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
class TestC:
    @pytest.mark.parametrize(("precision", "limits"), [("double", True), ("float", False)])
    def test_its_own_vectors_pass(self, tmp_path, precision, limits):
        design = DESIGN.replacing(loop=replace(DESIGN.loop, reject_hz=(50,)))
        source, _, test = export_c(design, tmp_path / "x.c", precision=precision, limits=limits)
        gcc(source, test, "-o", tmp_path / "check")
        assert subprocess.run([tmp_path / "check"], capture_output=True).returncode == 0

    def test_it_is_the_law_and_switches_stages_as_python_does(self, tmp_path):
        built, law, controller = Built(DESIGN, tmp_path), Law(DESIGN.stages), Controller(DESIGN)
        for orbit in ORBITS:
            built.step(orbit)
            controller.step(orbit)
            assert_allclose(built.kicks, law.step(orbit), rtol=0, atol=1e-11)
        for frame, orbit in enumerate(ORBITS):
            stage, moved = frame // 20, controller.kicks + 0.1
            if frame % 20 == 0:
                assert built.library.ring_open_stage(built.state, stage) == 0
                controller.open_stage(stage)
            if frame % 20 == 12:
                pointer = moved.ctypes.data_as(ctypes.c_void_p)
                assert built.library.ring_close_stage(built.state, stage, pointer) == 0
                controller.close_stage(stage, moved[DESIGN.actuators.spans[stage]])
            built.step(orbit)
            assert_allclose(built.kicks, controller.step(orbit), rtol=0, atol=1e-11)
        assert built.library.ring_open_stage(built.state, 3) == -1
