"""Any two filters make a loop: in the certificate, the margins and the controller."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import freqz, lfilter

import oracles
from lengths import given_few_or_many
from rings import exact_design
from symfb import Controller, Filter, Gain, InputError, Loop, UnstableDesignError, parse_symmetry
from symfb.filters import Section
from symfb.stability import certify_modes
from tuning.analysis.nyquist import margins


class RingingMagnets(Loop):
    """Its actuator is of third order, and nothing else knows."""

    ringing = Section(0.5, 0.9, -0.1, 0.05)

    @cached_property
    def actuator(self):
        return Filter(self.sample_hz, self.actuator_pole, (self.ringing,), self.delay)


loops = st.builds(
    lambda kind, **settings: kind(sample_hz=1000, **settings),
    st.sampled_from([Loop, RingingMagnets]),
    actuator_hz=st.floats(50, 500),
    bandwidth_hz=st.floats(10, 100),
    delay=st.integers(0, 5),
    leak=st.sampled_from([1e-3, 0.1]),
    reject_hz=st.sampled_from([(), (50,), (60, 230)]),
)
eigenvalues = st.complex_numbers(min_magnitude=1e-2, max_magnitude=3)


def exact_inverse(loop):
    design = exact_design(parse_symmetry("bc:3", (9, 9)))
    gain = Gain.from_matrix(np.linalg.inv(design.response.matrix), design.symmetry)
    return design.replacing(gain=gain, loop=loop)


def radius(eigenvalue, loop, more_delay=0):
    """From the roots of 1 + λ C g."""
    (top, bottom), (g_top, g_bottom) = oracles.any_controller(loop), loop.actuator.polynomials()
    forward = np.r_[np.zeros(max(more_delay, 0)), np.convolve(top, g_top)[max(-more_delay, 0) :]]
    polynomial = np.polynomial.polynomial.polyadd(
        eigenvalue * forward, np.convolve(bottom, g_bottom)
    )
    return np.abs(np.roots(polynomial)).max()


@given(loops)
def test_a_filters_response_polynomials_and_simulation_agree_with_scipy(loop):
    hz, signal = np.linspace(0, 500, 23), np.random.default_rng(0).standard_normal((60, 2))
    for one in (loop.actuator, loop.target):
        assert one(0) == pytest.approx(1)
        assert_allclose(one(hz), freqz(*one.polynomials(), hz, fs=1000)[1], rtol=1e-8)
        simulated = list(map(one.simulation(2), signal))
        assert_allclose(simulated[:-1], lfilter(*one.polynomials(), signal, axis=0)[1:], atol=1e-9)


@given(loops, eigenvalues, st.integers(0, 9))
def test_the_certificate_holds_for_any_filters_and_any_real_delay(loop, eigenvalue, delay):
    expected = radius(eigenvalue, loop, delay - loop.delay)
    assume(expected > 0.9)  # Below that, poles that C cancels in g may be the largest.
    pair = np.array([eigenvalue, np.conj(eigenvalue)])
    assert certify_modes(pair, loop, delay).pole_radius == pytest.approx(expected, abs=1e-6)


def test_filters_that_the_file_cannot_hold_are_not_dropped_silently(tmp_path):
    with pytest.raises(InputError, match="cannot hold this loop's own filters"):
        exact_inverse(RingingMagnets()).save(tmp_path / "d.npz")


def test_an_actuator_that_cannot_be_inverted_makes_no_design():
    class Undershooting(RingingMagnets):
        ringing = Section(0.5, 0.9, -0.3, -1.5)

    assert np.abs(np.roots(Undershooting().actuator.polynomials()[0])).max() > 1
    with pytest.raises(UnstableDesignError):
        exact_inverse(Undershooting())


@given_few_or_many(10, 30, loops, st.floats(0.01, 1), st.floats(0, 0.5))
def test_the_margins_are_where_stability_ends(loop, size, angle):
    pair = size * np.exp([1j * angle, -1j * angle])
    assume(certify_modes(pair, loop).stable)
    gain_db, phase_deg, _ = margins(pair, loop)
    for margin, unit in ((gain_db, np.log(10) / 20), (phase_deg, 1j * np.pi / 180)):
        if np.isfinite(margin):
            on_the_way = [np.exp(share * margin * unit) for share in (0.25, 0.5, 0.75, 0.99, 1.01)]
            stable = [max(radius(factor * one, loop) for one in pair) < 1 for factor in on_the_way]
            assert stable == [True] * 4 + [False]


@given_few_or_many(10, 30, loops)
def test_the_step_is_the_controllers_transfer_function(loop):
    design, orbits = exact_inverse(loop), np.random.default_rng(1).standard_normal((80, 9))
    expected = -lfilter(*oracles.any_controller(loop), orbits @ design.gain_matrix().T, axis=0)
    controller = Controller(design)
    controller.step(orbits[0])
    controller.reset()
    found = [controller.step(orbit).copy() for orbit in orbits]
    assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@given_few_or_many(10, 30, loops)
def test_reset_makes_no_bump_and_take_over_loses_nothing(loop):
    design = exact_inverse(replace(loop, leak=0))
    first, second, in_place = Controller(design), Controller(design), np.linspace(-5, 5, 9)
    first.reset(in_place)
    for _ in range(20):
        assert_allclose(first.step(np.zeros(9)), in_place, rtol=0, atol=1e-12)
    orbits = np.random.default_rng(1).standard_normal((40, 9))
    for orbit in orbits[:17]:
        first.step(orbit)
    second.take_over(first)
    for orbit in orbits[17:]:
        assert_allclose(second.step(orbit), first.step(orbit), rtol=0, atol=1e-11)
