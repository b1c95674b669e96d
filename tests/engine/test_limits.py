"""Each corrector's own limits, beside SciPy's bounded least squares and a dense loop."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from limited_rings import IRREGULAR, LARGE, RING, WEIGHTED, dense_design, random_limits
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import oracles
import tuning
from ioc.devices import blank_design
from lengths import given_few_or_many, long_except
from rings import Plant, mains, size_db, storage_ring
from symfb import Controller, Gain, InputError, Loop, Response, load_response
from symfb.limits import nearest_within

OPEN = -np.inf, np.inf
STEP_LIMIT, AT_LIMIT, CUT_SHORT = 2, 4, 8
DESIGNS = {"tall": RING, "wide": dense_design(storage_ring(6, 2, 3, 0)[0]), "weighted": WEIGHTED}
LINES = RING.replacing(loop=Loop(delay=2, reject_hz=50, reject_width_hz=10))
ILL_CONDITIONED = dense_design(RING.response.matrix * np.geomspace(1, 1e-7, 18), 0)


@cache
def shared_controller(design, precision="float64"):
    return Controller(design, precision=precision)


def disturbed(design, seed=0):
    """An orbit, and the kicks that would remove it."""
    needed = np.random.default_rng(seed).standard_normal(design.response.correctors)
    needed[design.gain.correctors.set_aside] = 0
    return -design.response.matrix @ needed, needed


def half_of_their_need(needed, count):
    high, largest = np.full(len(needed), np.inf), np.argsort(-np.abs(needed))[:count]
    high[largest] = np.abs(needed[largest]) / 2
    return -high, high


def times_the_best(design, orbits, disturbance, low, high):
    """The size of each orbit over that of the least which these limits allow."""
    used, weights = design.gain.correctors.used, design.gain.bpms.factors
    size = np.linalg.norm(weights * disturbance)
    matrix = weights[:, None] * design.response.matrix[:, used] / size
    bounds = low[used], np.maximum(high, low + 1e-12)[used]
    best = lsq_linear(matrix, -weights * disturbance / size, bounds, "bvls", 1e-13).fun
    return np.linalg.norm(orbits * weights, axis=-1) / size / np.linalg.norm(best)


def settled(controller, disturbance, frames, plant=None):
    plant = plant or Plant(controller.design)
    return plant.run(controller.step, np.tile(disturbance, (frames, 1)))


@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_kicks_are_the_best_of_every_choice_of_limits(seed):
    random = np.random.default_rng(seed)
    matrix = 1e-9 * random.standard_normal((7, 5))
    metric = matrix.T @ matrix + (0.1 * np.linalg.norm(matrix, 2)) ** 2 * np.eye(5)
    wanted, (low, high), choices = 2 * random.standard_normal(5), random_limits(random, 5), []
    for sides in map(np.array, product((-1, 0, 1), repeat=5)):
        change, free = np.choose(sides + 1, [low, wanted, high]) - wanted, sides == 0
        if np.isfinite(change).all():
            change[free] = -np.linalg.solve(metric[np.ix_(free, free)], metric[free] @ change)
            if np.allclose(np.clip(wanted + change, low, high), wanted + change, 0, 1e-12):
                choices.append(change)
    best = min(choices, key=lambda change: change @ metric @ change)
    found = nearest_within(dense_design(matrix, 0.1), wanted, low, high)
    assert_allclose(found, wanted + best, atol=1e-9)
    assert_array_equal(found, np.clip(found, low, high))


def test_the_nearest_kicks_leave_alone_what_is_within_or_set_aside():
    kicks = np.linspace(-3, 3, 18)
    assert_array_equal(nearest_within(WEIGHTED, kicks, -3, np.inf), kicks)
    assert_array_equal(
        nearest_within(WEIGHTED, kicks, 1, 1), np.where(np.isin(range(18), [0, 7]), kicks, 1)
    )


@pytest.mark.parametrize("precision", long_except(["float64", "float32"], "float64"))
@pytest.mark.parametrize("kind", long_except(DESIGNS, "wide", "weighted"))
def test_steps_follow_a_dense_loop_that_is_fed_the_error_of_the_applied_kick(kind, precision):
    tolerance = 1e-8 if precision == "float64" else 2e-3
    design, random = DESIGNS[kind], np.random.default_rng(0)
    design = design.replacing(loop=Loop(delay=2, leak=0.01))
    (a, p), gain, used = (
        oracles.poles(design.loop),
        design.gain_matrix(),
        design.gain.correctors.used,
    )
    controller, start = Controller(design, precision=precision), random.uniform(-1, 1, len(gain))
    controller.reset(start)
    # All is counted from the operating point.
    kick = error = model = np.zeros(len(gain))
    in_flight, seen = [kick] * 2, set()
    for frame in range(30):
        if frame % 6 == 0:
            controller.limits = low, high = random_limits(random, len(gain))
        orbit = design.response.matrix @ random.standard_normal(len(gain))
        coasting, rate = a * kick + (1 - a) / (1 - p) * p * error, (1 - a) / (1 - p)
        wanted = coasting - rate * (gain @ orbit - 0.99 * model)
        kick = nearest_within(design, start + wanted, low, high) - start
        error, in_flight = (coasting - kick) / rate, [*in_flight, kick]
        model = p * model + (1 - p) * in_flight.pop(0)

        assert_allclose(controller.step(orbit), start + kick, rtol=0, atol=tolerance)
        sides = np.zeros(len(gain))
        sides[used] = np.select([start + kick > high - 1e-12, start + kick < low + 1e-12], [1, -1])[
            used
        ]
        assert_array_equal(controller.at_limit, sides)
        assert controller.limited == AT_LIMIT * sides.any()
        seen.add(np.count_nonzero(sides))
    assert len(seen) > 3


@pytest.mark.parametrize(
    ("design", "count", "precision"),
    long_except(
        list(product([RING, WEIGHTED, LINES], [1, 3, 10], ["float64", "float32"])),
        (RING, 3, "float64"),
        (WEIGHTED, 10, "float32"),
        (LINES, 1, "float64"),
    ),
)
def test_the_orbit_settles_at_the_best_that_the_limits_allow(design, count, precision):
    disturbance, needed = disturbed(design)
    low, high = half_of_their_need(needed, count)
    low[5] = high[5] = 0.25
    orbits = settled(Controller(design, limits=(low, high), precision=precision), disturbance, 1500)
    assert times_the_best(design, orbits[-1], disturbance, low, high) < 1.01


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "dense"])
@pytest.mark.parametrize(
    "ring", ["alba y", "als x", "cls x", "diamond y", "nsls2 y", "soleil x", "spear3 x"]
)
def test_real_rings_settle_near_the_best(orm, ring, method):
    name, plane = ring.split()
    design = tuning.tune(
        load_response(orm / f"{name}.mat", plane=plane), method, loop=Loop(delay=8)
    )
    controller, (disturbance, needed) = Controller(design), disturbed(design)
    for count in (1, 3, 10):
        controller.reset()
        controller.limits = limits = half_of_their_need(needed, count)
        orbit = settled(controller, disturbance, 20_000)[-1]
        assert times_the_best(design, orbit, disturbance, *limits) < 1.2


def test_a_gain_that_is_not_the_dense_one_settles_at_the_best_too():
    orbits, strengths, kicks = np.linalg.svd(RING.response.matrix, full_matrices=False)
    gain = kicks.T * np.resize([1, 0.05], len(strengths)) / strengths @ orbits.T
    design = RING.replacing(gain=Gain.from_matrix(gain))
    disturbance, needed = disturbed(design)
    limits = half_of_their_need(needed, 3)
    orbit = settled(Controller(design, limits=limits), disturbance, 2000)[-1]
    assert times_the_best(design, orbit, disturbance, *limits) < 1.01


@pytest.mark.parametrize("step_limit", long_except([np.inf, 0.005], 0.005))
def test_lowering_one_limit_below_most_kicks_ends_at_the_best_orbit(step_limit):
    controller, plant, (disturbance, needed) = Controller(LARGE), Plant(LARGE), disturbed(LARGE)
    settled(controller, disturbance, 500, plant)
    controller.limits, controller.step_limit = (-0.3, 0.3), step_limit
    settled(controller, disturbance, 2, plant)
    assert controller.limited & CUT_SHORT
    orbits = settled(controller, disturbance, 1500, plant)
    ratios = times_the_best(LARGE, orbits, disturbance, *controller.limits)
    assert (controller.limited, np.abs(controller.kicks).max()) == (AT_LIMIT, 0.3)
    assert np.count_nonzero(controller.at_limit) > 80
    assert ratios[-1] < 1.001
    clipped = disturbance + LARGE.response.matrix @ np.clip(needed, -0.3, 0.3)
    worst = times_the_best(LARGE, clipped, disturbance, *controller.limits)
    assert ratios.max() < (worst if step_limit == np.inf else 1.01)


def test_a_step_that_is_cut_short_still_lessens_the_orbit():
    disturbance, _ = disturbed(LARGE)
    controller = Controller(LARGE, limits=(-0.01, 0.01))
    kicks = controller.step(disturbance)
    assert controller.limited == AT_LIMIT + CUT_SHORT
    assert np.linalg.norm(disturbance + LARGE.response.matrix @ kicks) < np.linalg.norm(disturbance)


def test_nothing_winds_up_at_a_limit():
    design = dense_design(RING.response.matrix, 0)
    controller, plant, (disturbance, needed) = Controller(design), Plant(design), disturbed(design)
    controller.limits = half_of_their_need(needed, 3)
    first = np.linalg.norm(settled(controller, disturbance, 3000, plant)[-1])
    controller.limits = OPEN
    sizes = np.linalg.norm(settled(controller, disturbance, 80, plant), axis=1)
    assert np.diff(sizes).max() < 1e-5 * first
    assert sizes[-1] < 1e-3 * first
    assert (controller.limited, controller.at_limit.any()) == (0, False)


@pytest.mark.parametrize("size", long_except([1e2, 1e100], 1e100))
def test_a_line_far_past_the_limits_is_soon_forgotten(size):
    controller, plant = Controller(LINES, limits=(-0.01, 0.01)), Plant(LINES)
    plant.run(controller.step, size * mains(LINES, 50, 1000))
    after = np.abs(plant.run(controller.step, np.zeros((4000, 24))))
    assert after[-500:].max() < 0.03 * after.max()


@pytest.mark.long
def test_a_line_stays_rejected_while_a_corrector_is_pinned():
    design = DESIGNS["wide"].replacing(loop=Loop(delay=8, reject_hz=50, reject_width_hz=10))
    high, left = np.r_[0, np.full(17, 50)], []
    for one in (design, design.replacing(loop=Loop(delay=8))):
        controller = Controller(one, limits=(-high, high))
        left.append(size_db(Plant(one).run(controller.step, mains(one, 50, 2000))[-400:]))
    assert left[0] < left[1] - 20


@given_few_or_many(
    8,
    40,
    st.sampled_from([IRREGULAR, ILL_CONDITIONED]),
    st.sampled_from(["float64", "float32"]),
    st.integers(0, 2**16),
)
def test_no_kick_ever_passes_a_limit_or_moves_further_out(design, precision, seed):
    random, (bpms, count) = np.random.default_rng(seed), design.response.matrix.shape
    controller, used = shared_controller(design, precision), design.gain.correctors.used
    controller.reset(random.uniform(-3, 3, count))
    for frame in range(120):
        if frame % 20 == 0:
            controller.limits = random_limits(random, count)
            controller.kick_limit = random.choice([np.inf, np.inf, 0.3, 2])
            controller.step_limit = step = random.choice([np.inf, 1e-8, 0.05, 1]) * random.uniform(
                1, 9, count
            )
        (low, high), before = controller.limits, controller.kicks.copy()
        controller.skip(random.integers(0, 2))
        kicks = controller.step(10 ** random.uniform(-3, 6) * random.standard_normal(bpms))
        assert np.isfinite(kicks).all()
        assert (np.abs(kicks - before) <= step).all()
        assert ((np.minimum(low, before) <= kicks) & (kicks <= np.maximum(high, before))).all()
        assert_array_equal(np.delete(kicks, used), np.delete(before, used))
        low, high = (np.clip(side * controller.kick_limit, low, high) for side in (-1, 1))
        assert_array_equal(controller.at_limit[used] != 0, ((kicks <= low) | (kicks >= high))[used])
        assert bool(controller.limited & AT_LIMIT) == controller.at_limit.any()
        if not controller.limited & STEP_LIMIT:
            assert ((low <= kicks) & (kicks <= high))[used].all()


@given(st.integers(0, 2**16))
def test_the_whole_change_is_scaled_by_the_corrector_that_is_furthest_past_its_step_limit(seed):
    random, controller = np.random.default_rng(seed), shared_controller(RING)
    orbit = random.standard_normal(24)
    free = oracles.kicks(RING.gain_matrix(), RING.loop, orbit[None])[0]
    shares = np.where(random.random(18) < 0.3, np.inf, random.uniform(0.2, 9, 18))
    controller.reset()
    controller.step_limit = shares * np.abs(free)
    assert_allclose(controller.step(orbit), min(1, shares.min()) * free, atol=1e-12)
    assert controller.limited == STEP_LIMIT * (shares.min() < 1)


def test_a_corrector_outside_new_limits_walks_back_at_its_step_limit():
    controller = Controller(
        RING, limits=(np.r_[2, np.full(17, -50)], 50), step_limit=np.r_[0.25, np.full(17, 9)]
    )
    for frame in range(1, 12):
        assert controller.step(np.zeros(24))[0] == pytest.approx(min(2, frame / 4), abs=1e-3)
        assert controller.at_limit[0] == -1


def test_the_kick_limit_narrows_the_limits():
    disturbance, _ = disturbed(RING)
    free = oracles.kicks(RING.gain_matrix(), RING.loop, disturbance[None])[0]
    limits, most = half_of_their_need(free, 1), np.abs(free).max() / 2
    controller = Controller(RING, limits=limits, kick_limit=most)
    nearest = nearest_within(RING, free, *np.clip(limits, -most, most))
    assert_allclose(controller.step(disturbance), nearest, atol=1e-9)
    assert controller.limited == AT_LIMIT


def test_a_ring_that_is_yet_to_be_measured_has_its_kicks_clipped():
    design = blank_design(Response(np.zeros((3, 2))), Loop(), (np.ones(3, bool), np.ones(2, bool)))
    assert_array_equal(Controller(design, limits=([1, -2], 2)).step(np.ones(3)), [1, 0])
    assert_allclose(nearest_within(design, [3, 0.5], -1, 1), [1, 0.5])


def test_limits_read_back_and_float32_rounds_them_inwards():
    controller = Controller(RING, limits=(-0.1, np.full(18, 0.1)), precision="float32")
    low, high = controller.limits
    assert_array_equal([-low, high], np.full((2, 18), np.nextafter(np.float32(0.1), np.float32(0))))
    controller.step_limit = 0.5
    assert controller.step_limit == 0.5
    controller.step_limit = np.arange(1, 19)
    assert_array_equal(controller.step_limit, np.arange(1, 19))
    for array in (low, controller.step_limit, controller.at_limit, controller.operating_point):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("limits", 1, "must be a pair"),
        ("limits", (1, 2, 3), "must be a pair"),
        ("limits", (1, np.r_[2, 0, np.ones(16)]), r"corrector 1 \(from 0\) no kick: from 1 to 0"),
        ("limits", (np.nan, 1), "from nan to 1"),
        ("limits", (np.inf, np.inf), "no kick"),
        ("limits", (-1, np.ones(17)), "a number or 18 of them"),
        ("limits", ("-1", "1"), "real numbers"),
        ("step_limit", np.arange(18), "above 0, not 0"),
        ("step_limit", np.r_[np.ones(17), np.nan], "above 0, not nan"),
        ("step_limit", [1], "a number or 18 of them"),
        ("operating_point", np.full(18, np.nan), "must be finite"),
        ("operating_point", np.full(18, 1e200), "must be within"),
    ],
)
def test_an_impossible_setting_is_refused_and_changes_nothing(name, value, cause):
    controller = shared_controller(RING)
    before = getattr(controller, name)
    with pytest.raises(InputError, match=f"{name} .*{cause}"):
        setattr(controller, name, value)
    assert_array_equal(getattr(controller, name), before)


def test_the_metric_is_made_only_for_a_controller_with_limits():
    controller = Controller(RING, step_limit=1)
    controller.limits = OPEN
    assert not controller.compiled.can_project
    assert Controller(RING, limits=OPEN).compiled.can_project
