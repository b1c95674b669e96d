import ctypes
import gc
import mmap
import sys
import tracemalloc
import weakref
from itertools import repeat

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import oracles
from lengths import given_few_or_many, long_except
from rings import cases, exact_design, loops
from symfb import Controller, InputError, Loop, ReadingError, parse_symmetry
from symfb.kernel import layout
from symfb.kernel.choice import KERNELS
from symfb.kernel.llvm.step import _compile
from symfb.limits import nearest_within
from symfb.symmetry import permutation

DESIGN = exact_design(parse_symmetry("bc-cs:4", (20, 12)))
every_kernel = pytest.mark.parametrize("kernel", KERNELS)


def orbits(design, frames=25):
    return np.random.default_rng(1).standard_normal((frames, design.response.bpms))


def run(controller, record):
    return np.array([controller.step(orbit).copy() for orbit in record])


def assert_matches_oracle(design, kernel):
    expected = oracles.kicks(design.gain_matrix(), design.loop, orbits(design))
    found = run(Controller(design, kernel=kernel), orbits(design))
    assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@given_few_or_many(20, 60, cases(most_block=20), loops)
def test_fused_step_matches_the_dense_filter(case, loop):
    assert_matches_oracle(exact_design(case.symmetry, loop, case.seed), "fused")


@given_few_or_many(
    8, 60, st.integers(2, 40), st.integers(1, 10), st.integers(1, 10), st.booleans(), loops
)
def test_fftw_step_matches_the_dense_filter(cells, bpms, correctors, mirror, loop):
    name = f"bc-cs:{cells}" if mirror else f"bc:{cells}"
    symmetry = parse_symmetry(name, (cells * bpms, cells * correctors))
    assert_matches_oracle(exact_design(symmetry, loop), "fftw")


@pytest.mark.parametrize(
    ("name", "shape", "kernel"),
    [
        ("bc-cs:4", (88, 88), "fused"),
        ("bc-cs:3", (201, 99), "fused"),
        ("bc:67", (268, 335), "fused"),
        ("none", (173, 420), "dense"),
        *long_except(
            [
                ("bc-cs:4", (256, 260), "fused"),
                ("bc:40", (560, 560), "fused"),
                ("bc:256", (512, 256), "fused"),
                ("bc:251", (502, 753), "fftw"),
                ("cs", (301, 420), "fused"),
            ]
        ),
    ],
)
def test_large_rings_match_the_dense_filter(name, shape, kernel):
    assert_matches_oracle(exact_design(parse_symmetry(name, shape)), kernel)


@every_kernel
def test_cells_may_be_in_any_order(kernel):
    order = np.random.default_rng(0).permutation(48)
    images = np.empty(48, int)
    images[order] = np.roll(order, 8)
    assert_matches_oracle(exact_design(permutation(images, (48, 48))), kernel)


@every_kernel
@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        (np.zeros(19), "must have 20 values, not 19"),
        (np.zeros(21), "not 21"),
        (np.zeros((20, 1)), "shape"),
        (np.zeros(()), "shape"),
        (np.r_[np.zeros(19), np.nan], "entry 19 is nan"),
        (np.r_[-np.inf, np.zeros(19)], "entry 0 is -inf"),
        (np.full(20, 1e308), "too large"),
        (np.zeros(20, complex), "real numbers"),
        (np.ma.masked_less(np.arange(20.0), 1), "entry 0 is nan"),
        (["1"] * 20, "real numbers"),
        (None, "real numbers"),
    ],
)
def test_a_bad_reading_is_refused_with_the_state_untouched(kernel, reading, cause):
    controller, record = Controller(DESIGN, kernel=kernel), orbits(DESIGN)
    before = run(controller, record[:10])
    with pytest.raises(ReadingError, match=cause):
        controller.step(reading)
    assert_array_equal(controller.kicks, before[-1])
    undisturbed = run(Controller(DESIGN, kernel=kernel), record)
    assert_array_equal(run(controller, record[10:]), undisturbed[10:])


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda v: v.astype(np.float32),
        lambda v: v.astype(">f8"),
        lambda v: v.astype(int),
        lambda v: np.repeat(v, 2)[::2],
        lambda v: v[::-1].copy()[::-1],
        lambda v: np.frombuffer(b"." + v.tobytes(), offset=1),
    ],
)
def test_any_real_vector_is_read_as_its_values(convert):
    reading = np.arange(20.0)
    assert_array_equal(Controller(DESIGN).step(convert(reading)), Controller(DESIGN).step(reading))


@every_kernel
def test_the_step_reads_nothing_past_the_end_of_its_argument(kernel):
    pages = mmap.mmap(-1, 2 * mmap.PAGESIZE)
    reading = np.frombuffer(pages, count=20, offset=mmap.PAGESIZE - 160)
    reading[:] = 1
    guard = ctypes.c_void_p(reading.ctypes.data + 160)
    assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    expected = Controller(DESIGN, kernel=kernel).step(np.ones(20))
    assert_array_equal(Controller(DESIGN, kernel=kernel).step(reading), expected)


@every_kernel
def test_a_step_allocates_nothing_and_compiles_nothing(kernel):
    step, reading = Controller(DESIGN, kernel=kernel).step, np.ones(20)
    compiled, references = _compile.cache_info(), sys.getrefcount(reading)
    frames = repeat(None, 1000)
    tracemalloc.start()
    for _ in frames:
        step(reading)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == 0
    assert (_compile.cache_info(), sys.getrefcount(reading)) == (compiled, references)


@every_kernel
def test_a_controller_outlives_the_cache_of_compiled_code(kernel):
    controller = Controller(DESIGN, kernel=kernel)
    _compile.cache_clear()
    gc.collect()
    expected = oracles.kicks(DESIGN.gain_matrix(), DESIGN.loop, orbits(DESIGN))
    assert_allclose(run(controller, orbits(DESIGN)), expected, atol=1e-10)


def test_step_is_called_like_any_method():
    class Halved(Controller):
        def step(self, orbit_error):
            return super().step(orbit_error / 2)

    reading, controller = np.arange(20.0), Controller(DESIGN)
    for words, named in [((), {}), ((reading, reading), {}), ((reading,), {"other": 1})]:
        with pytest.raises(TypeError):
            controller.step(*words, **named)
    expected = oracles.kicks(DESIGN.gain_matrix(), DESIGN.loop, reading[None])[0]
    assert_allclose(controller.step(orbit_error=reading), expected, atol=1e-12)
    assert_allclose(Halved(DESIGN).step(reading), expected / 2, atol=1e-12)


@every_kernel
def test_a_step_keeps_its_memory_for_just_as_long_as_it_lives(kernel):
    step = Controller(DESIGN, kernel=kernel).step
    gc.collect()
    kicks = weakref.ref(step([1] * 20))
    references = sys.getrefcount(kicks())
    for reading in (np.ones(20), [1] * 20) * 5:
        step(reading)
    after = sys.getrefcount(kicks())
    del step
    assert (after, kicks()) == (references, None)


def test_a_kernel_that_computes_wrongly_never_runs(monkeypatch):
    honest = layout._fused
    monkeypatch.setattr(layout, "_fused", lambda gain, *rest: honest(1.001 * gain, *rest))
    with pytest.raises(RuntimeError, match="disagrees with its gain"):
        Controller(DESIGN, kernel="fused")


def test_a_caller_cannot_corrupt_the_kicks():
    with pytest.raises(ValueError, match="read-only"):
        Controller(DESIGN).step(np.ones(20))[0] = 0


@every_kernel
def test_starting_from_the_kicks_in_place_makes_no_bump(kernel):
    design = DESIGN.replacing(loop=Loop(delay=3, leak=1e-9))
    controller, in_place = Controller(design, kernel=kernel), np.linspace(-5, 5, 12)
    run(controller, orbits(design))
    controller.reset(in_place)
    expected = in_place + oracles.kicks(design.gain_matrix(), design.loop, orbits(design))
    assert_allclose(run(controller, orbits(design)), expected, atol=1e-7)


@pytest.mark.parametrize("frames", range(5))
def test_another_controller_takes_over_exactly(frames):
    record, first = orbits(DESIGN), Controller(DESIGN, kernel="fused")
    run(first, record[: 5 + frames])
    second = Controller(DESIGN, kernel="fftw")
    second.take_over(first)
    assert_array_equal(second.kicks, first.kicks)
    assert_allclose(run(second, record[10:]), run(first, record[10:]), atol=1e-12)
    with pytest.raises(InputError, match="same correctors and delay"):
        second.take_over(Controller(DESIGN.replacing(loop=Loop(delay=7))))


def disturbance_estimates(controller, skips):
    """With K R = I, K y - g u is K d exactly as long as the model follows the real actuators."""
    design = controller.design
    a, p = oracles.poles(design.loop)
    response, disturbance = design.response.matrix, np.ones(design.response.bpms)
    history, field = [np.zeros(len(controller.kicks))] * (design.loop.delay + 1), 0
    for frames_skipped in skips:
        for _ in range(frames_skipped + 1):
            field = p * field + (1 - p) * history[-design.loop.delay - 1]
            history.append(history[-1])
        controller.skip(frames_skipped)
        history[-1] = controller.step(response @ field + disturbance).copy()
        yield history[-1], (a * history[-2] - history[-1]) / (1 - a)


def invertible_design(delay):
    design = exact_design(parse_symmetry("bc:3", (9, 9)))
    gain = design.gain.from_matrix(np.linalg.inv(design.response.matrix), design.symmetry)
    return design.replacing(gain=gain, loop=Loop(delay=delay, leak=0))


@given_few_or_many(15, 60, st.integers(0, 5), st.lists(st.integers(0, 9), min_size=2, max_size=12))
def test_the_model_keeps_time_through_missed_frames(delay, skips):
    design = invertible_design(delay)
    _, *estimates = (e for _, e in disturbance_estimates(Controller(design), skips))
    assert_allclose(estimates - design.gain_matrix().sum(axis=1), 0, atol=1e-9)


def test_the_kick_limit_leaves_the_least_orbit_and_does_not_wind_up():
    design = invertible_design(delay=4)
    wanted = -design.gain_matrix().sum(axis=1)
    limit = np.abs(wanted).max() / 3
    controller = Controller(design, kick_limit=limit)
    steps = disturbance_estimates(controller, repeat(0))
    saturated = np.array([next(steps)[0] for _ in range(2000)])
    assert np.abs(saturated).max() <= limit
    assert_allclose(saturated[-1], nearest_within(design, wanted, -limit, limit), atol=1e-5)
    controller.kick_limit = np.inf
    released = np.array([next(steps)[0] for _ in range(200)])
    assert np.abs(released).max() <= np.abs(wanted).max() * (1 + 1e-9)
    assert_allclose(released[-1], wanted, atol=1e-8)


@pytest.mark.parametrize("size", [1e2, 1e6, 1e100])
@pytest.mark.parametrize("frames", [1, 50])
def test_leaving_the_limit_never_throws_a_kick_the_other_way(size, frames):
    design = invertible_design(delay=2)
    actuator, field = design.loop.actuator.simulation(9), np.zeros(9)
    controller, kicks = Controller(design, kick_limit=0.1), []
    for frame in range(frames + 150):
        spike = size * design.response.matrix[:, 0] * (frame < frames)
        field = actuator(controller.step(design.response.matrix @ field + spike))
        kicks.append(controller.kicks[0])
    assert min(kicks) == pytest.approx(-0.1)
    assert max(kicks) < 1e-6


@given_few_or_many(15, 60, st.floats(1e-9, 1e3), st.floats(1e-3, 1e100))
def test_no_kick_is_ever_past_the_limit(limit, size):
    assert np.abs(run(Controller(DESIGN, kick_limit=limit), size * orbits(DESIGN))).max() <= limit


@given(st.floats(1e-17, 1e3), st.floats(1e-3, 1e3), st.floats(1e-3, 1e100))
def test_no_kick_ever_changes_by_more_than_the_step_limit(step_limit, kick_limit, size):
    controller = Controller(DESIGN, kick_limit=kick_limit, step_limit=step_limit)
    start = np.linspace(-kick_limit, kick_limit, 12)
    controller.reset(start)
    kicks = np.vstack([start, run(controller, size * orbits(DESIGN))])
    assert np.abs(np.diff(kicks, axis=0)).max() <= step_limit
    assert np.abs(kicks).max() <= kick_limit


@every_kernel
def test_a_long_ramp_at_the_step_limit_ends_without_a_swing(kernel):
    design = invertible_design(delay=4)
    wanted = -design.gain_matrix().sum(axis=1)
    controller = Controller(design, step_limit=np.abs(wanted).max() / 500, kernel=kernel)
    steps = disturbance_estimates(controller, repeat(0))
    progress = np.array([next(steps)[0] for _ in range(800)]) / wanted
    assert_allclose(progress[249], 0.5, atol=1e-9)
    assert np.diff(progress, axis=0).min() > -1e-9
    assert_allclose(progress[-1], 1, atol=1e-9)


@pytest.mark.parametrize("name", ["kick_limit", "step_limit"])
@pytest.mark.parametrize("limit", [0, -1, np.nan, -np.inf, "1"])
def test_an_impossible_limit_is_refused(name, limit):
    with pytest.raises(InputError, match=name):
        Controller(DESIGN, **{name: limit})


def test_fftw_is_refused_without_cells():
    with pytest.raises(InputError, match="needs repeated cells"):
        Controller(exact_design(parse_symmetry("cs", (4, 4))), kernel="fftw")
