"""The simulated ring, frame by frame beside a plain computation of y = R g u + d."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import staged_rings
from rings import exact_design
from sim_ioc import Faults, Ring, RingSettings
from sim_ioc.disturbance import DRAWN_FRAMES, Disturbance
from symfb import (
    Controller,
    Design,
    Filter,
    InputError,
    Loop,
    Plant,
    Response,
    embedded_response,
    parse_symmetry,
)
from unequal import equalised, magnets

QUIET = RingSettings(static_mm=0, drift_mm=0, vibration_mm=0, noise_mm=0)
BUSY = RingSettings(
    vibration_hz=(1.7, 11, 50),
    sample_hz=50,
    actuator_hz=5,
    delay=2,
    fast_delay=0,
    fast_actuator_hz=20,
    rf_delay=4,
    static_kicks_mm=0.1,
    bpm_offsets_mm=0.05,
    circumference_drift_um=3,
    tide_seconds=2,
    injection_hz=7,
    seed=5,
)
FAULTS = [
    {"dead_bpm": 3},
    {"stuck_bpm": 0},
    {"nan_bpm": 87},
    {"stuck_corrector": 7},
    {"reversed_corrector": 87},
    {"orbit_step_mm": 0.3},
    {"optics_drift_percent": 10.0, "reversed_corrector": 2},
    {"beam_lost": True},
    {"jumped_bpm": 4, "jump_mm": -0.5},
    {"glitching_bpm": 5},
    {"creeping_bpm": 6, "creep_mm_per_second": 0.1},
    {"noisy_stuck_bpm": 8, "stuck_at_mm": 0.7},
    {"bpm_step_mm": 0.25},
    {"injection_mm": 0.2},
    {"circumference_um": 40.0},
    {"stuck_rf": True},
]


class Oracle:
    """It takes only its random numbers from the product."""

    def __init__(self, slow, settings, fast=None):
        self.settings, self.random, self.mm = settings, Disturbance(slow, settings), slow.millimetre
        none = np.zeros((slow.bpms, 0))
        rf = none if slow.rf is None else slow.rf[:, None]
        self.matrices = {"fast": fast.matrix if fast else none, "slow": slow.matrix, "rf": rf}
        self.asked = {name: np.zeros(one.shape[1]) for name, one in self.matrices.items()}
        self.asked["slow"] = self.random.static_kicks
        self.sent, self.magnets = dict(self.asked), {}
        for name, start in self.asked.items():
            hz = getattr(settings, f"{name}_actuator_hz", None) or settings.actuator_hz
            delay = getattr(settings, f"{name}_delay", None)
            delay = int(settings.delay if delay is None else delay)
            self.magnets[name] = staged_rings.Magnets(hz, settings.sample_hz, delay, start)
        self.faults, self.counter, self.orbit = Faults(), -1, None
        self.drift = self.optics = self.crept = 0.0
        self.growth = 0, 0, 0  # from, to, and since which frame
        self.advance()

    def set_kicks(self, kicks):
        self.asked["slow"] = np.clip(kicks, *self.random.limits)

    def set_fast_kicks(self, kicks):
        self.asked["fast"] = kicks

    def set_rf(self, hz):
        self.asked["rf"] = np.array([hz - self.settings.rf_hz])

    def set_faults(self, faults):
        self.deliver()
        self.faults = faults
        if faults.circumference_um != self.growth[1]:
            self.growth = self.grown_um(), faults.circumference_um, self.counter

    def grown_um(self):
        start, end, since = self.growth
        share = min((self.counter - since) / self.settings.sample_hz, 1)
        return start + (end - start) * (1 - math.cos(math.pi * share)) / 2

    def deliver(self):
        stuck = {"slow": self.faults.stuck_corrector, "rf": self.faults.stuck_rf - 1, "fast": -1}
        for name, asked in self.asked.items():
            self.sent[name] = np.where(np.arange(len(asked)) == stuck[name], self.sent[name], asked)

    def advance(self):
        self.deliver()
        for name, one in self.magnets.items():
            one.advance(self.sent[name])
        self.counter += 1
        self.beam = self.true_beam()
        self.orbit = self.reading()
        self.faults = replace(self.faults, glitching_bpm=-1)

    def true_beam(self):
        settings, faults, random, frame = self.settings, self.faults, self.random, self.counter
        hz, fields = settings.sample_hz, {name: one.field for name, one in self.magnets.items()}
        sign = np.where(np.arange(len(fields["slow"])) == faults.reversed_corrector, -1, 1)
        fields["slow"] = sign * fields["slow"] - random.static_kicks
        tide = math.sin(math.tau * frame / hz / settings.tide_seconds)
        longer = 1e-6 * (self.grown_um() + settings.circumference_drift_um * tide)
        fields["rf"] = fields["rf"] + settings.rf_hz * longer / (settings.circumference_m + longer)
        self.drift = random.drift_memory * self.drift + random.drift_steps[frame]
        self.optics += (faults.optics_drift_percent / 100 - self.optics) * -math.expm1(-5 / hz)
        since_shot = frame % round(hz / settings.injection_hz) / hz
        return (
            sum(self.matrices[name] @ fields[name] for name in fields)
            + (random.static + self.drift + faults.orbit_step_mm * random.step)
            + np.sin(random.lines["step"] * frame + random.lines["phase"]) @ random.line_shapes
            + self.optics * random.optics_error @ fields["slow"]
            + faults.injection_mm * math.exp(-since_shot / 0.005) * random.injection
        )

    def reading(self):
        faults, mm, white = self.faults, self.mm, self.random.noise[self.counter]
        noise, bpms = mm * self.settings.noise_mm * white, np.arange(len(white))
        orbit = mm * white if faults.beam_lost else self.beam + self.random.bpm_offsets + noise
        self.crept += faults.creep_mm_per_second / self.settings.sample_hz
        self.crept *= faults.creeping_bpm >= 0
        orbit += mm * faults.jump_mm * np.isin(bpms, [faults.jumped_bpm, faults.glitching_bpm])
        orbit += mm * self.crept * (bpms == faults.creeping_bpm)
        orbit = np.where(bpms == faults.noisy_stuck_bpm, mm * faults.stuck_at_mm + noise, orbit)
        if step := mm * faults.bpm_step_mm:
            orbit = step * np.round(orbit / step)
        broken = [bpms == one for one in (faults.stuck_bpm, faults.dead_bpm, faults.nan_bpm)]
        return np.select(broken, [orbit if self.orbit is None else self.orbit, 0, np.nan], orbit)


def pair(settings=BUSY, slow=None, fast=None):
    if slow is None:
        slow, fast = (embedded_response("x", array=array) for array in ("slow", "fast"))
    return Ring(slow, settings, fast), Oracle(slow, settings, fast)


def steer(random, ring, oracle):
    """Each array rests in some frames."""
    for name, there, value in (
        ("set_kicks", True, random.normal(0, 0.01, len(ring.setpoints))),
        ("set_fast_kicks", ring.fast, random.normal(0, 0.01, len(ring.fast_setpoints))),
        ("set_rf", ring.has_rf, ring.settings.rf_hz + random.normal(0, 20)),
    ):
        if there and random.random() < 0.7:
            for one in (ring, oracle):
                getattr(one, name)(value)


def advance_alike(ring, oracle, frames=1):
    ring.advance(frames)
    for _ in range(frames):
        oracle.advance()
    within = 2e-6 * max(np.abs(oracle.beam).max(), ring.response.millimetre)
    assert_allclose(ring.frame, [oracle.counter, *oracle.orbit], rtol=0, atol=within)
    assert_allclose(ring.beam, oracle.beam, rtol=0, atol=within)
    assert_array_equal(ring.readbacks, oracle.sent["slow"])
    assert ring.faults == oracle.faults


def test_every_fault_is_compared():
    compared = {name for fault in FAULTS for name in fault}
    assert compared | {"extra_delay"} == {one.name for one in fields(Faults)}


@pytest.mark.parametrize("fault", FAULTS, ids="+".join)
def test_the_ring_is_right_before_during_and_after_a_fault(fault):
    (ring, oracle), random = pair(), np.random.default_rng(0)
    peak = np.abs(oracle.beam).max()
    for frame in range(36):
        steer(random, ring, oracle)
        if frame in (8, 24):
            ring.faults = Faults(**fault) if frame == 8 else Faults()
            oracle.set_faults(ring.faults)
        advance_alike(ring, oracle)
        peak = max(peak, np.abs(oracle.beam).max())
    assert ring.take_peak() == pytest.approx(peak, rel=1e-5)
    assert ring.take_peak() == 0


@pytest.mark.parametrize("delay", [0, 1, 3, 8, 11])
@pytest.mark.parametrize("shape", [(1, 1), (33, 5), (16, 50), (150, 9)])
def test_the_ring_is_right_at_any_size_and_delay_and_in_any_unit(shape, delay):
    random = np.random.default_rng(1)
    slow = Response(random.normal(0, 1e3, shape), orbit_unit="um")
    ring, oracle = pair(RingSettings(delay=delay, vibration_hz=()), slow)
    for frame in range(100):
        if frame < 12 or frame in (45, 46, 60):  # Between these the matrix is not read.
            steer(random, ring, oracle)
        advance_alike(ring, oracle)


@pytest.mark.parametrize(("delay", "extra"), [(0, 5), (9, 13), (2, 1000)])
def test_an_extra_delay_comes_and_goes(delay, extra):
    slow, random = embedded_response("y"), np.random.default_rng(3)
    ring = Ring(slow, replace(QUIET, delay=delay))
    for more in (extra, 0):
        ring.faults = Faults(extra_delay=more)
        start = ring.advance(2000)
        ring.set_kicks(kicks := random.normal(0, 0.01, 88))
        for _ in range(delay + more):
            assert_allclose(ring.advance(), start, atol=1e-6)
        rise = 1 - math.exp(-math.tau * 50 / 200)
        assert_allclose(ring.advance(), start + rise * (slow.matrix @ kicks - start), atol=1e-6)


def test_skipped_frames_pass_as_if_they_had_been_made():
    ring, oracle = pair(replace(BUSY, drift_mm=0, noise_mm=0))
    random = np.random.default_rng(2)
    ring.faults = Faults(creeping_bpm=1, circumference_um=20, optics_drift_percent=5)
    oracle.set_faults(ring.faults)
    for frames in (1, 2, 1, 3, 4, 1, 1, 5, 9, 10, 1, 40, 1, 300, 1):
        steer(random, ring, oracle)
        advance_alike(ring, oracle, frames)


@pytest.mark.parametrize(("delay", "sections", "padding"), [(0.4, 0, 0), (2, 1, 2), (9.7, 2, 3)])
def test_each_corrector_has_the_dynamics_of_the_designs_own_plant(delay, sections, padding):
    design = exact_design(parse_symmetry("bc:4", (40, 12)), Loop(delay=delay))
    stage = equalised(design.stages[0], sections, padding)
    ring, fields = Ring.of(Design((stage,)), QUIET), magnets(stage)
    for kicks in np.random.default_rng(0).standard_normal((40, 12)):
        ring.set_kicks(kicks)
        assert_allclose(ring.advance(), stage.response.matrix @ fields(kicks), atol=2e-6)


def test_a_plant_takes_the_place_of_the_designs_own():
    design = exact_design(parse_symmetry("bc:4", (12, 12)), Loop(delay=2))
    plant = Plant.of(design.stages).with_matrix(matrix := -design.response.matrix)
    ring = Ring.of(design, QUIET, plant.delayed(design.stages, [1.25]))
    ring.set_kicks(np.ones(12))
    assert not ring.advance(3).any()
    first = 0.75 * (1 - design.loop.actuator_pole) * matrix.sum(axis=1)
    assert_allclose(ring.advance(), first, atol=1e-6)


def test_a_slower_stage_has_its_dynamics_in_its_own_frames():
    stages = staged_rings.random_stages(0, 0, (1, 2, 6))
    stages = [replace(one, loop=replace(one.loop, delay=1.5)) for one in stages]
    design = Design(tuple(equalised(one, 2, 1) for one in stages))
    assert design.actuators.stage_names == ("fast", "slow", "rf")
    ring, fields = Ring.of(design, QUIET), magnets(slow := design.stages[1])
    for kicks in np.random.default_rng(0).standard_normal((20, slow.response.correctors)):
        ring.set_kicks(kicks)
        assert_allclose(ring.advance(2), slow.response.matrix @ fields(kicks), atol=2e-6)


def test_an_equalised_controller_corrects_its_ring_as_the_target_says():
    design = exact_design(parse_symmetry("bc:4", (12, 12)), Loop(delay=3.5))
    orbits = []
    for one in (design, Design((equalised(design.stages[0], 2, 2),))):
        ring, controller = Ring.of(one, replace(QUIET, static_mm=1)), Controller(one)
        orbits.append([])
        for _ in range(60):
            ring.set_kicks(controller.step(ring.orbit))
            orbits[-1].append(ring.advance())
    assert_allclose(*orbits, atol=1e-5)
    assert np.std(orbits[1][-1]) < 0.05


@pytest.mark.parametrize(
    ("dynamics", "cause"),
    [
        ({"slow": Filter(200, np.full(87, 0.5))}, "for 88 correctors"),
        ({"slow": Filter(300, 0.5)}, "do not divide"),
        ({"slow": Filter(200, 1.5)}, "must be stable"),
        ({"main": Filter(200, 0.5)}, "one of fast, slow, rf"),
    ],
)
def test_dynamics_that_do_not_suit_the_ring_are_refused(dynamics, cause):
    with pytest.raises(InputError, match=cause):
        Ring(embedded_response("y"), dynamics=dynamics)


@pytest.mark.parametrize(
    "fault", [{"dead_bpm": 88}, {"stuck_corrector": -2}, {"extra_delay": 1001}]
)
def test_a_fault_beyond_the_rings_memory_is_refused(fault):
    with pytest.raises(InputError, match=next(iter(fault))):
        Ring(embedded_response("y")).faults = Faults(**fault)


def test_past_its_drawn_numbers_the_noise_is_still_white():
    ring = Ring(embedded_response("x"), RingSettings(noise_mm=1))
    ring.advance(DRAWN_FRAMES)
    noise = np.array([ring.advance() - ring.beam for _ in range(2 * DRAWN_FRAMES)])
    chance = 5 / np.sqrt(len(noise))
    assert_allclose(noise.T @ noise / len(noise), np.eye(88), atol=1.5 * chance)
    power = np.abs(np.fft.fft(noise, axis=0)) ** 2 / len(noise)
    assert_allclose(power.mean(axis=1), 1, atol=0.7)


@pytest.mark.parametrize("frames", [1, 1000])
def test_the_drift_keeps_its_size_and_its_memory(frames):
    ring = Ring(embedded_response("x"), replace(QUIET, drift_mm=1, drift_seconds=frames / 100))
    ring.advance(100 * DRAWN_FRAMES)
    beams = np.array([ring.advance(frames) for _ in range(4000)])
    assert np.mean(beams**2) == pytest.approx(1, abs=0.1)
    assert np.mean(beams[1:] * beams[:-1]) == pytest.approx(np.exp(-0.5), abs=0.1)


def test_the_beam_comes_back_from_the_largest_kick():
    ring, oracle = pair(RingSettings(drift_mm=0, vibration_hz=(11,)))
    for kick in (1e308, 0):
        ring.set_fast_kicks(np.full(40, kick))
        ring.advance(100)
    for _ in range(200):
        oracle.advance()
    assert_allclose(ring.beam, oracle.beam, atol=1e-6)
