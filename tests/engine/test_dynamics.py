"""Unequal correctors in a design: their model, their file, and the proof on them."""

import io
from dataclasses import replace

import numpy as np
import pytest

from staged_rings import Law, random_stages
from symfb import Design, Filter, Gain, InputError, Loop, Plant, Response
from symfb.filters import Dynamics, Equaliser, Section


def lag_section(zero, pole):
    """1 + this section is (1−pole)/(1−zero) · (z − zero)/(z − pole), with an idle pole at 0."""
    gap_gain = (1 - pole) / (1 - zero) - 1
    stiffness, damping = 1 - pole, 2 - pole
    return Section(stiffness, damping, gap_gain, gap_gain * (1 - damping) / stiffness)


def design_with(**fields):
    matrix = np.eye(3) + 0.2 * np.random.default_rng(0).standard_normal((3, 3))
    return Design.of(
        Response(matrix), Gain.from_matrix(np.linalg.inv(matrix)), Loop(delay=2.5), **fields
    )


ZEROS, POLES = np.array([0.5, 0.7, -0.2]), np.array([0.9, 0.6, 0.1])


def test_a_sections_roots_are_those_that_it_was_made_from():
    roots = Filter(1e4, 0.0, (lag_section(ZEROS, POLES),)).section_roots()
    expected = np.c_[ZEROS, POLES, np.zeros((3, 2))]
    assert np.sort(roots.real) == pytest.approx(np.sort(expected), abs=1e-7)


def test_an_equaliser_whose_inverse_is_unstable_is_refused():
    with pytest.raises(InputError, match="must be stable"):
        Equaliser((lag_section(ZEROS + 0.4, POLES),), np.zeros(3, int))
    with pytest.raises(InputError, match="must not exceed"):
        design_with(equaliser=Equaliser((), np.array([0, 3, 0])))


def test_the_equaliser_and_the_measured_dynamics_survive_the_file():
    equaliser = Equaliser((lag_section(ZEROS, POLES),), np.array([0, 1, 2]))
    model = design_with(equaliser=equaliser).stages[0].actuator
    hz = np.array([10.0, 100, 1000])
    dynamics = Dynamics(model, hz, 1 + 0.01j * np.arange(9).reshape(3, 3), "sweep.csv")
    design_with(equaliser=equaliser, dynamics=dynamics).write(file := io.BytesIO())
    file.seek(0)
    stage = Design.read(file).stages[0]
    between = np.geomspace(1, 5000, 20)[:, None]
    assert np.array_equal(stage.actuator(between), model(between))
    assert np.array_equal(stage.dynamics(between), dynamics(between))
    assert stage.dynamics.source == "sweep.csv"


@pytest.mark.parametrize("seed", range(12))
def test_the_proof_on_unequal_correctors_agrees_with_the_dense_closed_loop(seed):
    random = np.random.default_rng(seed)
    design = design_with().replacing(loop=Loop(delay=2, bandwidth_hz=1500))
    real = Filter(1e4, random.uniform(0.1, 0.9, 3), delay=random.integers(0, 6, 3))
    plant = replace(Plant.of(design.stages), dynamics=(Dynamics(real),))
    loop, loop_gain = design.loop, design.gain_matrix() @ design.response.matrix

    # The state is the target's output and the kicks of the last frames, and the real fields.
    frames = 7
    states = np.eye(3 * (2 * frames + 1)).reshape(2 * frames + 1, 3, -1)
    outputs, kicks, fields = states[:frames], states[frames:-1], states[-1]
    fed = (1 - loop.leak) * outputs[2] - loop_gain @ fields
    output = loop.target_pole * outputs[0] + (1 - loop.target_pole) * fed
    kick = (output - loop.actuator_pole * outputs[0]) / (1 - loop.actuator_pole)
    kicks = [kick, *kicks[:-1]]
    arrived = np.array([kicks[delay][at] for at, delay in enumerate(real.delay)])
    fields = real.pole[:, None] * fields + (1 - real.pole[:, None]) * arrived
    poles = np.linalg.eigvals(np.vstack([output, *outputs[:-1], *kicks, fields]))
    assert design.certificates(plant)[("correctors",)].unstable_poles == np.sum(abs(poles) >= 1)


def test_the_python_control_system_closes_the_designed_loop():
    import control

    equaliser = Equaliser((lag_section(ZEROS, POLES),), np.array([0, 1, 2]))
    design = design_with(equaliser=equaliser).replacing(loop=Loop(delay=2.5, reject_hz=[50]))
    stage = design.stages[0]
    system = design.to_control()
    assert isinstance(system, control.StateSpace)
    for hz in (1, 49, 700):
        plant = design.response.matrix * stage.actuator(hz)
        loop = -plant @ system(np.exp(2j * np.pi * hz * system.dt))
        expected = design.loop.open_loop(hz) * design.response.matrix @ design.gain_matrix()
        assert loop == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_the_python_control_system_of_stages_makes_the_laws_kicks():
    import control

    stages = random_stages(1, 0.05, periods=[1, 1, 1])
    orbits = np.random.default_rng(0).standard_normal((40, stages[0].response.bpms))
    kicks = control.forced_response(Design(stages).to_control(), inputs=orbits.T).outputs.T
    assert kicks == pytest.approx(np.array(list(map(Law(stages).step, orbits))), abs=1e-9)
    with pytest.raises(InputError, match="has one rate"):
        Design(random_stages(1, 0.05, periods=[1, 2])).to_control()
