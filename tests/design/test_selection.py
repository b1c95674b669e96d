"""Unusable devices, exclusions and weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oracles
import tuning
from lengths import long_except
from rings import noisy
from symfb import Controller, Design, InputError, Loop, Response, embedded_response
from tuning.selection import select

RING = embedded_response("y").matrix
NAMED = Response(
    RING,
    bpm_names=tuple(f"BPM({1 + i // 22},{1 + i % 22})" for i in range(88)),
    corrector_names=tuple(f"C{i}" for i in range(88)),
)


def sick_ring():
    matrix = RING.copy()
    matrix[3], matrix[10] = 0, 1e-4 * matrix[10]
    matrix[20], matrix[:, 7], matrix[40, 41] = np.nan, np.inf, np.nan
    matrix[:50, 60] = np.nan
    return matrix


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_sick_devices_are_found_in_any_unit(scale):
    selection = select(Response(scale * sick_ring(), flagged_correctors=(2,)))
    assert selection.bpms.set_aside == {
        3: "dead",
        10: "nearly dead",
        20: "not finite",
        40: "not finite",
    }
    assert selection.correctors.set_aside == {
        2: "flagged by the file",
        7: "not finite",
        60: "not finite",
    }


@pytest.mark.parametrize(
    "method",
    long_except(["auto", "dense", "frobenius", "norm-2", "lmi", "stabilise"], "frobenius"),
)
def test_a_design_never_uses_a_sick_device(tmp_path, method):
    matrix, loop = sick_ring(), Loop(delay=2)
    symmetry = "auto" if method in ("auto", "dense") else "bc-cs:4"
    tuning.tune(matrix, method, symmetry, loop, regularisation=0.02).save(tmp_path / "d")
    design = Design.load(tmp_path / "d")
    gain = design.gain_matrix()
    assert np.flatnonzero(~gain.any(axis=0)).tolist() == [3, 10, 20, 40]
    assert np.flatnonzero(~gain.any(axis=1)).tolist() == [7, 60]
    assert_array_equal(design.response.matrix, matrix)
    assert "BPMs set aside as not finite (from 0): 20, 40" in design.notes
    rows, columns = gain.any(axis=0), gain.any(axis=1)
    healthy = RING[np.ix_(rows, columns)], gain[np.ix_(columns, rows)]
    assert oracles.closed_loop_radius(*healthy, loop) < 1
    assert tuning.summarise(design).loss_db == pytest.approx(
        oracles.loss_db(*healthy, loop, 0.02), abs=2e-3
    )


def test_a_design_that_would_use_a_device_with_nan_cannot_be_made():
    design = tuning.tune(RING, "dense")
    with pytest.raises(InputError, match="must be finite"):
        design.replacing(response=Response(sick_ring()))


def test_devices_are_excluded_by_name_index_or_range():
    design = tuning.tune(
        NAMED, "dense", exclude_bpms=["BPM(2, 1)", 5, "80-82"], exclude_correctors="C9"
    )
    rows, columns = np.setdiff1d(range(88), [22, 5, 80, 81, 82]), np.setdiff1d(range(88), [9])
    expected = np.zeros((88, 88))
    expected[np.ix_(columns, rows)] = oracles.regularised_inverse(
        RING[np.ix_(rows, columns)], 0.005
    )
    assert_allclose(design.gain_matrix(), expected, atol=1e-10)
    assert design.coefficients == 83 * 87


def test_weights_give_the_weighted_least_squares_gain():
    matrix, weights = RING[:, ::4], np.linspace(0.5, 2, 88)
    design = tuning.tune(
        matrix, "dense", regularisation=0, bpm_weights=weights, corrector_weights={3: 5}
    )
    expected = np.linalg.lstsq(weights[:, None] * matrix, np.diag(weights))[0]
    assert_allclose(design.gain_matrix(), expected, atol=1e-10)


@pytest.mark.long
def test_weights_that_undo_calibration_errors_restore_the_symmetry():
    errors = np.random.default_rng(0).uniform(0.5, 2, (2, 88))
    matrix = np.outer(*errors) * RING
    design = tuning.tune(matrix, bpm_weights=1 / errors[0], corrector_weights=1 / errors[1])
    plain = tuning.tune(RING)
    assert design.coefficients - 2 * 88 == plain.coefficients <= 968
    assert_allclose(design.gain_matrix() * np.outer(*errors[::-1]), plain.gain_matrix(), atol=1e-5)


@pytest.mark.long
def test_the_command_line_names_devices_and_weights(tmp_path, cli):
    tuning.tune(NAMED, "dense").save(source := tmp_path / "source.npz")
    options = (
        "--exclude-bpms",
        "BPM(1,2),7",
        "--exclude-bpms",
        "10-11",
        "--exclude-correctors",
        "C3",
    )
    weights = "--bpm-weights", "BPM(4,22)=0,30=2"
    result = cli.json("tune", source, *options, *weights, "-o", tmp_path / "d.npz")
    assert (result["set_aside_bpms"], result["set_aside_correctors"]) == ([1, 7, 10, 11, 87], [3])
    assert result["loss_db"] <= 0.5 < 7744 / result["coefficients"] - 1
    assert Design.load(tmp_path / "d.npz").gain.bpms.weights[30] == 2


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--exclude-bpms", "88", "--exclude-bpms must be from 0 to 87"),
        ("--exclude-bpms", "9-3", "--exclude-bpms must be from 9"),
        ("--exclude-bpms", "BPM(1,23)", "names no device of this file: 'BPM(1,23)'; did you mean"),
        ("--exclude-correctors", "0-87", "no device is left"),
        ("--bpm-weights", "3=-1", "--bpm-weights must be 0, or from"),
        ("--bpm-weights", "3=heavy", "--bpm-weights takes"),
        ("--corrector-weights", "1,2", "must have 88 values"),
    ],
)
def test_a_wrong_device_or_weight_is_refused(tmp_path, cli, option, value, cause):
    tuning.tune(NAMED, "dense").save(source := tmp_path / "source.npz")
    assert cause in cli.refusal("tune", source, option, value, "-o", tmp_path / "d.npz")


def test_plain_numbers_are_indices_even_where_names_are_numbers():
    numbered = Response(RING, bpm_names=tuple(str(index + 1) for index in range(88)))
    for devices in (["3", "4", "5"], ["3-5"]):
        assert list(select(numbered, devices).bpms.set_aside) == [3, 4, 5]


@pytest.mark.parametrize("seed", long_except(range(12), 0, 1, 2))
def test_kicks_that_no_bpm_sees_stay_small_without_regularisation(seed):
    matrix = noisy("bc:4", (8, 24), 0.01, seed)
    matrix[seed % 8] = 0
    gain = tuning.tune(matrix, loop=Loop(delay=8), regularisation=0).gain_matrix()
    assert np.linalg.norm(gain) <= 2 * np.linalg.norm(np.linalg.pinv(matrix))


def test_auto_still_corrects_the_beam_at_an_excluded_bpm():
    response, random = embedded_response("x"), np.random.default_rng(0)
    orbits = response.matrix @ random.standard_normal((88, 10))

    def left_at_the_bpm(*method):
        design = tuning.tune(
            response, *method, loop=Loop(delay=0, actuator_hz=1e6), exclude_bpms=[20]
        )
        controller, left = Controller(design), []
        for orbit in orbits.T:
            controller.reset()
            for _ in range(300):
                controller.step(orbit + response.matrix @ controller.kicks)
            left.append((orbit + response.matrix @ controller.kicks)[20])
        return np.linalg.norm(left) / np.linalg.norm(orbits[20]), design.coefficients

    (auto, coefficients), (masked, _) = left_at_the_bpm(), left_at_the_bpm("frobenius", "bc-cs:4")
    assert auto < 0.15 < 0.4 < masked
    assert coefficients < 88**2 / 5
