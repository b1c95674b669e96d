"""Unequal correctors and fractional delays, in the compiled step and in the exported C."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import loadmat
from test_c_export import Built, gcc

from irregular_rings import irregular_design
from lengths import given_few_or_many, long_except
from rings import exact_design, storage_ring
from staged_rings import random_stages
from symfb import Controller, Design, Gain, Loop, Response, parse_symmetry
from symfb.c_export import export_c
from symfb.export import export_gain
from symfb.limits import nearest_within
from unequal import Law, equalised, magnets


def unequal(design, *options):
    return Design(tuple(equalised(stage, *options) for stage in design.stages))


def exact_inverse(**loop):
    matrix = exact_design(parse_symmetry("bc:3", (9, 9))).response.matrix
    return Design.of(Response(matrix), Gain.from_matrix(np.linalg.inv(matrix)), Loop(**loop))


def cascade(seed):
    stages = random_stages(seed, 0.01, (1, 2, 6))
    stages = [replace(one, loop=replace(one.loop, delay=one.loop.delay + 1.3)) for one in stages]
    return unequal(Design(tuple(stages)), 2, 1, seed)


class Ring:
    """The design's own, with a static disturbance."""

    def __init__(self, design, disturbance):
        self.matrix, self.disturbance = design.response.matrix, disturbance
        self.magnets, self.orbit = magnets(design.stages[0]), disturbance

    def advance(self, kicks):
        self.orbit = self.disturbance + self.matrix @ self.magnets(kicks)

    def run(self, controller, frames):
        """Returns the kicks and the orbits."""
        record = []
        for _ in range(frames):
            self.advance(controller.step(self.orbit))
            record.append((controller.kicks.copy(), self.orbit))
        return tuple(map(np.array, zip(*record, strict=True)))


def assert_follows_the_law(design, step, tolerance=1e-8):
    law, orbits = (
        Law(design.stages),
        np.random.default_rng(0).normal(size=(40, design.response.bpms)),
    )
    expected = np.array([law.step(orbit) for orbit in orbits])
    found = [step(orbit).copy() for orbit in orbits]
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@given_few_or_many(
    12,
    60,
    st.sampled_from([0, 0.4, 1, 2, 2.75, 5]),
    st.integers(0, 2),
    st.integers(0, 3),
    st.sampled_from([(), (150,)]),
    st.integers(0, 9),
)
def test_the_kicks_are_those_of_the_dense_law(delay, sections, padding, lines, seed):
    loop = Loop(1000, 300, 20, delay, leak=1e-2, reject_hz=lines, reject_width_hz=20)
    design = irregular_design(seed, loop)[0]
    design = unequal(design, sections, min(padding, int(delay)), seed)
    assert_follows_the_law(design, Controller(design).step)


@pytest.mark.parametrize("seed", long_except(range(4), 0, 2))
def test_slower_stages_see_past_the_true_fields(seed):
    assert_follows_the_law(cascade(seed), Controller(cascade(seed)).step)


@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("float", 1e-4)])
def test_the_exported_c_follows_the_law_and_passes_its_own_test(tmp_path, precision, tolerance):
    built = Built(design := cascade(0), tmp_path, precision)
    assert_follows_the_law(design, lambda orbit: built.step(orbit) or built.kicks, tolerance)
    source, _, test = export_c(design, tmp_path / "own.c", precision=precision)
    gcc(source, test, "-o", tmp_path / "own")
    assert subprocess.check_output(tmp_path / "own").startswith(b"passed")


def test_the_beam_moves_as_with_equal_correctors_also_while_some_are_pinned():
    """The ring is ill-conditioned, so the others answer a pinned corrector with large kicks."""
    matrix = storage_ring(4, 6, 6, 0)[0]
    damping = (0.03 * np.linalg.norm(matrix, 2)) ** 2 * np.eye(24)
    gain = Gain.from_matrix(np.linalg.solve(matrix.T @ matrix + damping, matrix.T))
    equal = Design.of(Response(matrix), gain, Loop(bandwidth_hz=400, delay=3), regularisation=0.03)
    high = np.where(np.arange(24) % 5, 1e3, 0)
    disturbance = matrix @ np.random.default_rng(0).standard_normal(24)
    orbits = [
        Ring(one, disturbance).run(Controller(one, limits=(-high, high)), 150)[1]
        for one in (equal, unequal(equal, 2))
    ]
    assert_allclose(*orbits, rtol=0, atol=1e-9 * np.abs(disturbance).max())


@pytest.mark.parametrize("step_limit", [np.inf, 0.02])
def test_at_its_limits_it_settles_on_the_least_orbit_and_nothing_winds_up(step_limit):
    design = unequal(exact_inverse(delay=2.5, leak=0), 1, 2)
    wanted = np.linspace(-1, 1, 9)
    ring = Ring(design, -design.response.matrix @ wanted)
    controller = Controller(design, kick_limit=0.6, step_limit=step_limit)
    kicks, _ = ring.run(controller, 900)
    assert np.abs(kicks).max() <= 0.6
    assert np.abs(np.diff(kicks, axis=0)).max() <= step_limit
    assert_allclose(kicks[-1], nearest_within(design, wanted, -0.6, 0.6), atol=1e-4)
    held = np.linalg.norm(ring.orbit)
    controller.kick_limit = np.inf
    left = np.linalg.norm(ring.run(controller, 200)[1], axis=1)
    assert left.max() < 1.1 * held
    assert left[-1] < 1e-6 * held


def test_the_model_keeps_time_through_missed_frames():
    """With K R = I and a true model, the orbit only ever decays as the target's lag does."""
    design = unequal(exact_inverse(delay=1.5, leak=0), 2)
    ring, controller = Ring(design, np.ones(9)), Controller(design)
    for skips in (1, 3, 0, 7):
        ring.run(controller, 2)
        controller.skip(skips)
        for _ in range(skips):
            ring.advance(controller.kicks)
    orbits = ring.run(controller, 30)[1][3:]
    # The correctors' own lag is still catching up, so take that out.
    pole, target = design.loop.actuator_pole, design.loop.target_pole
    modes = orbits[2:] - (pole + target) * orbits[1:-1] + pole * target * orbits[:-2]
    assert_allclose(modes, 0, atol=1e-10)
    assert np.abs(orbits[0]).max() > 0.01


def test_feed_forward_is_added_as_it_is_and_reset_makes_no_bump():
    design = unequal(exact_inverse(delay=2.5, leak=0), 2, 2)
    fed, plain, start = Controller(design), Controller(design), np.linspace(1, 3, 9)
    fed.reset(start)
    random = np.random.default_rng(0)
    for frame, orbit in enumerate(random.standard_normal((30, 9))):
        if frame % 4 == 0:
            fed.feed_forward = random.standard_normal(9) * (frame < 20)
        assert_allclose(fed.step(orbit), start + plain.step(orbit) + fed.feed_forward, atol=1e-9)
        for one in (fed, plain):
            one.skip(frame % 3)


def test_a_twin_takes_over_exactly():
    first, second = Controller(cascade(0)), Controller(cascade(0), kernel="dense")
    first.feed_forward = np.ones(len(first.kicks))
    orbits = np.random.default_rng(0).standard_normal((40, first.design.response.bpms))
    for orbit in orbits[:17]:
        first.step(orbit)
    second.take_over(first)
    for orbit in orbits[17:]:
        assert_allclose(second.step(orbit), first.step(orbit), rtol=0, atol=1e-9)


def test_a_new_fit_takes_over_in_the_midst_of_a_transient_and_the_beam_hardly_notices():
    design = unequal(exact_inverse(delay=2.5, leak=0), 1, 1)
    stage, (section,) = design.stages[0], design.stages[0].equaliser.sections
    refit = replace(stage.equaliser, sections=(section._replace(damping=1.001 * section.damping),))
    orbits = []
    for following in (design, Design((replace(stage, equaliser=refit),))):
        ring, first, second = Ring(design, np.ones(9)), Controller(design), Controller(following)
        ring.run(first, 4)
        second.take_over(first)
        orbits.append(ring.run(second, 100)[1])
    assert_allclose(*orbits, atol=0.002)


@pytest.mark.parametrize("adding", [True, False])
def test_an_equaliser_comes_and_goes_at_rest_with_no_bump(adding):
    equal = exact_inverse(delay=2.5, leak=0)
    designs = (equal, unequal(equal, 2, 2))[:: 1 if adding else -1]
    first, second = map(Controller, designs)
    ring = Ring(designs[0], np.ones(9))
    ring.run(first, 1500)
    second.take_over(first)
    assert_allclose(ring.run(second, 6)[1], 0, atol=1e-6)


def test_float32_holds_the_beam_on_top_of_large_kicks():
    design = unequal(exact_inverse(delay=2.5), 2, 2)
    large = np.linspace(-100, 100, 9)
    controller = Controller(design, precision="float32")
    controller.reset(large)
    start = controller.kicks.copy()
    ring = Ring(design, np.full(9, 0.1))
    for _ in range(600):
        ring.advance(controller.step(ring.orbit) - start.astype(float))
    assert np.abs(ring.orbit).max() < 1e-3


def test_a_resting_corrector_leaves_no_subnormal_number():
    controller = Controller(unequal(exact_inverse(), 2), precision="float32")
    controller.step(np.ones(9))
    controller.skip(5000)
    sizes = np.abs(controller.compiled.work)
    assert sizes[sizes > 0].min() >= np.finfo(np.float32).tiny


def test_a_mat_file_has_the_equaliser(tmp_path):
    design = unequal(exact_inverse(delay=2), 2, 2)
    export_gain(design, tmp_path / "k.mat", "mat")
    found, wanted = loadmat(tmp_path / "k.mat", simplify_cells=True), design.stages[0].equaliser
    assert_allclose(found["equaliser"]["gap_gain"][1], wanted.sections[1].gap_gain)
    assert_allclose(found["equaliser"]["padding"], wanted.padding)
