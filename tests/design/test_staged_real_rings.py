"""Fast over slow over RF, on Diamond-II and on Sirius."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import oracles
import symfb
import tuning
from rings import pole_radius
from symfb import Loop
from two_arrays import settled

pytestmark = pytest.mark.long

FAST = Loop(actuator_hz=2000, bandwidth_hz=400, delay=3)
SLOW = Loop(actuator_hz=200, bandwidth_hz=20, delay=10)
RINGS = {
    "diamond2": ("diamond2/fast_x.npy", "diamond2/slow_x.npy", "diamond2/rf_x.npy", 6),
    "sirius": ("sirius_fast.txt", "sirius_slow.txt", None, 3),
}


def open_loop(loop, hz, washout_hz=0.0):
    z, (target, _) = np.exp(2j * np.pi * hz / loop.sample_hz), oracles.poles(loop)
    washed = (z - 1) / (z - np.exp(-2 * np.pi * washout_hz / loop.sample_hz))
    closed = washed * (1 - target) / (z - target) / z**loop.delay
    return closed / (1 - (1 - loop.leak) * closed)


def check_the_rejection(design):
    """The unknowns are each stage's fields, for each BPM's disturbance."""
    fast, plant = design.response.matrix, design.actuators.response.matrix
    gain, dense = design.actuators.gain_matrix(), oracles.regularised_inverse(fast, 0.005)
    seen, (first, second, rf) = gain @ plant, design.actuators.spans
    seen[second, first] -= gain[second] @ design.stages[0].effect.matrix()
    seen[rf, : rf.start] = 0
    for hz in np.geomspace(10, 700, 12):
        loops = [open_loop(one.loop, hz, one.loop.washout_hz) for one in design.stages]
        each = design.actuators.each(loops)[:, None]
        fields = np.linalg.solve(np.eye(len(seen)) + each * seen, -each * gain)
        left = np.eye(len(fast)) + plant @ fields
        alone = np.linalg.inv(np.eye(len(fast)) + open_loop(FAST, hz) * fast @ dense)
        kicks = np.linalg.norm(left @ fast) / np.linalg.norm(alone @ fast)
        worst = np.linalg.norm(left, 2) / np.linalg.norm(alone, 2)
        assert 20 * np.log10(max(kicks, worst)) < 1.5


@pytest.mark.parametrize("ring", RINGS)
def test_the_whole_is_cheap_rejects_well_and_hands_down(orm, ring):
    *files, rf, saving = RINGS[ring]
    fast, slow = (symfb.load_response(orm / name, "x") for name in files)
    below = tuning.tune(slow, loop=SLOW, rf=orm / rf if rf else "column")
    design = tuning.tune(fast, loop=FAST, over=below)
    assert saving * design.coefficients <= fast.matrix.size + slow.matrix.size
    check_the_rejection(design)

    random = np.random.default_rng(0)
    error = slow.matrix @ random.standard_normal(slow.correctors)
    error += 0.3 * error.std() * random.standard_normal(slow.bpms)
    held = settled(design, error, 30)[0]
    assert np.linalg.norm(held) < 0.01 * np.linalg.norm(design.gain_matrix() @ error)

    change = 100 * design.rf.response.matrix[:, 0]
    *arrays, hertz = settled(design, change, 15)
    assert hertz == pytest.approx(-100, rel=0.01)
    for kicks, stage in zip(arrays, design.stages, strict=False):
        assert np.linalg.norm(kicks) < 0.01 * np.linalg.norm(stage.gain.matrix() @ change)


def test_siriuss_planes_are_stable_together(orm):
    x, y = (symfb.load_response(orm / "sirius_slow.txt", plane) for plane in "xy")
    designs = [tuning.tune(one, "dense", loop=SLOW) for one in (x, y)]
    coupling = tuning.check(designs[0], x, designs[1]).coupling
    assert coupling.stable
    assert coupling.size == pytest.approx(0.1, abs=0.02)
    blocks = coupling.margin * x.coupling.from_other, coupling.margin * x.coupling.to_other
    plant = np.block([[x.matrix, 0.99 * blocks[0]], [0.99 * blocks[1], y.matrix]])
    assert coupling.margin > 2
    assert pole_radius(plant, block_diag(*(one.gain_matrix() for one in designs)), SLOW) < 1
