"""float32: its error against the dense filter, its limits, and the ends of its range."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import oracles
from irregular_rings import irregular_design
from lengths import given_few_or_many, long_except
from rings import Plant, cases, exact_design, loops
from symfb import (
    Controller,
    Design,
    Gain,
    InputError,
    Loop,
    ReadingError,
    embedded_response,
    parse_symmetry,
)
from symfb.bench import single_precision_errors
from symfb.kernel.choice import KERNELS

DESIGN = exact_design(parse_symmetry("bc-cs:4", (20, 12)))


def single(design=DESIGN, **options):
    return Controller(design, precision="float32", **options)


def orbits(design, frames=25):
    return np.random.default_rng(1).standard_normal((frames, design.response.bpms), np.float32)


def run(controller, record):
    return np.array([controller.step(orbit).copy() for orbit in record])


def assert_matches_oracle(design, kernel):
    expected = oracles.kicks(design.gain_matrix(), design.loop, orbits(design))
    found = run(single(design, kernel=kernel), orbits(design))
    assert found.dtype == np.float32
    assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


@given_few_or_many(6, 30, cases(most_block=20), loops)
def test_every_symmetry_matches_the_dense_filter(case, loop):
    assert_matches_oracle(exact_design(case.symmetry, loop, case.seed), "fused")


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("seed", long_except([0, 1, 3, 5], 1))
def test_every_kernel_runs_an_irregular_gain(kernel, seed):
    assert_matches_oracle(irregular_design(seed, Loop(delay=3), 6, (19, 7))[0], kernel)


@pytest.mark.long
def test_the_error_in_a_closed_loop_is_as_stated_and_does_not_grow():
    response = embedded_response("y")
    inverse = oracles.regularised_inverse(response.matrix, 0.005)
    gain = Gain.from_matrix(inverse, parse_symmetry("bc-cs:4", inverse.shape))
    design, records = Design.of(response, gain, Loop(delay=8)), []
    random = np.random.default_rng(0)
    disturbances = response.matrix @ random.normal(size=88) + random.normal(0, 0.05, (10_000, 88))
    for controller in (Controller(design), single(design)):
        records.append(Plant(design).run(controller.step, disturbances))
    assert np.abs(records[1] - records[0]).max() < 1e-5 * np.std(records[0][0])
    assert all(1e-8 < error < 1e-5 for error in single_precision_errors(design))


@given(st.floats(1e-9, 1e3), st.floats(1e-3, 1e3), st.floats(1e-3, 1e12))
def test_limits_that_float32_cannot_hold_are_still_never_passed(step_limit, kick_limit, size):
    controller = single(kick_limit=kick_limit, step_limit=step_limit)
    kicks = run(controller, size * orbits(DESIGN)).astype(float)
    assert np.abs(kicks).max() <= kick_limit
    assert np.abs(np.diff(kicks, axis=0, prepend=0)).max() <= step_limit * (1 + 2**-23)


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "is nan"), (1e30, "too large"), (1e300, "too large")]
)
def test_a_reading_that_could_overflow_is_refused_with_the_state_untouched(value, cause):
    controller, record = single(), orbits(DESIGN)
    run(controller, record[:10])
    with pytest.raises(ReadingError, match=cause):
        controller.step(np.r_[np.zeros(19), value])
    assert_array_equal(run(controller, record[10:]), run(single(), record)[10:])


def test_float64_readings_are_converted_and_the_precisions_take_over_from_each_other():
    record, first, second = orbits(DESIGN).astype(float), Controller(DESIGN), single()
    run(first, record[:10])
    second.take_over(first)
    assert (first.precision, second.precision) == ("float64", "float32")
    assert_allclose(run(second, record[10:]), run(first, record[10:]), atol=1e-5)


def test_what_float32_cannot_run_is_refused():
    response = replace(DESIGN.response, matrix=DESIGN.response.matrix * 1e-30)
    gain = Gain.from_matrix(DESIGN.gain_matrix() * 1e30)
    with pytest.raises(InputError, match="does not fit single precision"):
        single(DESIGN.replacing(response=response, gain=gain))
    with pytest.raises(InputError, match="precision must be one of float64, float32"):
        Controller(DESIGN, precision="half")
