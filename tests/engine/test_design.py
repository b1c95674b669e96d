import json
import os
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import oracles
import tuning
from rings import cases, exact_design, loops, pole_radius
from symfb import (
    Controller,
    Design,
    Gain,
    InputError,
    Loop,
    Response,
    UnstableDesignError,
    parse_symmetry,
)
from symfb.errors import StorageError
from symfb.request import Request, Weights

DESIGN = exact_design(parse_symmetry("bc-cs:3", (9, 6)))


@given(st.integers(1, 5), st.integers(1, 5), st.floats(0, 3), loops, st.integers(0, 999))
def test_stability_is_that_of_the_whole_state_matrix(bpms, correctors, error, loop, seed):
    random = np.random.default_rng(seed)
    response = random.standard_normal((bpms, correctors))
    gain = np.linalg.pinv(response) + error * random.standard_normal((correctors, bpms))
    expected = oracles.closed_loop_radius(response, gain, loop)
    assume(abs(expected - 1) > 1e-10)
    assert pole_radius(response, gain, loop) == pytest.approx(
        expected, abs=0.02 * (error < 0.01) + 1e-7
    )
    if expected < 1:
        assert Design.of(Response(response), Gain.from_matrix(gain), loop).pole_radius < 1
    else:
        with pytest.raises(UnstableDesignError):
            Design.of(Response(response), Gain.from_matrix(gain), loop)


def test_a_pole_on_the_unit_circle_is_not_stable():
    wide = np.random.default_rng(0).standard_normal((3, 5))
    for response in (wide, np.vstack([wide, wide])):
        with pytest.raises(UnstableDesignError):
            Design.of(Response(response), Gain.from_matrix(np.linalg.pinv(response)), Loop(leak=0))


def test_a_design_cannot_be_made_unstable_afterwards():
    with pytest.raises(FrozenInstanceError):
        DESIGN.loop = Loop()
    for array in (DESIGN.gain.values, DESIGN.response.matrix, DESIGN.symmetry.labels):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(UnstableDesignError):
        DESIGN.replacing(gain=Gain(DESIGN.symmetry, -DESIGN.gain.values))


@pytest.mark.parametrize(
    "setting",
    [
        {"sample_hz": 0},
        {"sample_hz": 1e308},
        {"actuator_hz": float("nan")},
        {"actuator_hz": 1e-300},
        {"bandwidth_hz": 5001},
        {"bandwidth_hz": "200"},
        {"delay": -1},
        {"delay": True},
        {"delay": 10**6},
        {"leak": 1},
        {"leak": -1e-9},
        {"reject_hz": [50, 0]},
        {"reject_hz": 5000},
        {"reject_hz": "50"},
        {"reject_hz": None},
        {"reject_hz": [float("nan")]},
        {"reject_width_hz": 1e-3, "reject_hz": 50},
    ],
    ids=str,
)
def test_an_impossible_loop_is_refused(setting):
    with pytest.raises(InputError, match=f"^{next(iter(setting))} must"):
        Loop(**setting)


@given(cases(most_cells=5, most_block=4), loops)
def test_a_saved_design_opens_whole(tmp_path_factory, case, loop):
    path, plain = tmp_path_factory.getbasetemp() / "design", exact_design(case.symmetry, loop)
    names = tuple(f'<b>"µ{index}\n' for index in range(plain.response.bpms))
    response = replace(plain.response, plane="y", orbit_unit="µm", bpm_names=names)
    request = Request(method="lmi", modes=3, weights=Weights(gain=2))
    design = plain.replacing(response=response, regularisation=0.02, request=request, notes=("n",))
    design.save(path)
    loaded = Design.load(path)
    assert_array_equal(loaded.gain_matrix(), design.gain_matrix())
    assert_array_equal(loaded.response.matrix, response.matrix)
    assert (loaded.response.bpm_names, loaded.response.orbit_unit) == (names, "µm")
    assert (loaded.loop, loaded.regularisation, loaded.notes) == (loop, 0.02, ("n",))
    assert (loaded.symmetry.name, loaded.stages[0].request) == (case.symmetry.name, request)
    with np.load(path, allow_pickle=False) as archive:
        assert archive["coefficients"].size == case.symmetry.coefficients


def test_the_sample_of_format_1_opens():
    design = Design.load(Path(__file__).parents[1] / "samples" / "design-v1.npz")
    matrix = design.response.matrix
    assert_allclose(matrix, 4 * np.eye(12)[:, ::2] + np.cos(np.arange(72)).reshape(12, 6) / 10)
    nearest = parse_symmetry("bc-cs:3", (12, 6)).project(matrix)
    assert_allclose(design.gain_matrix(), oracles.regularised_inverse(nearest, 0.01), atol=1e-12)
    assert (design.method, design.loop, design.regularisation) == ("frobenius", Loop(delay=3), 0.01)
    assert (design.response.plane, design.response.kick_unit) == ("y", "A")


def test_the_sample_of_format_2_opens_with_the_same_law():
    design = Design.load(Path(__file__).parents[1] / "samples" / "design-v2.npz")
    assert design.loop == Loop(delay=8, reject_hz=(50, 150), reject_width_hz=1.5)
    hz = [1, 49, 50, 151, 300]
    assert_allclose(design.loop.target(hz), oracles.target_with_lines(design.loop, hz))
    assert_allclose(design.gain_matrix(), np.linalg.pinv(design.response.matrix), atol=1e-12)


def test_the_sample_of_format_4_opens_with_its_correctors_and_its_beam():
    design = Design.load(Path(__file__).parents[1] / "samples" / "design-v4.npz")
    controller = Controller(design)
    for _ in range(6):
        kicks = controller.step(np.arange(8.0))
    assert_allclose(kicks[:2], [-0.16418213201791199, -0.8340800630320712])
    stage = design.stages[0]
    assert (stage.sources[0].name, stage.request.slew_limit) == ("I04", 1e5)
    figures = tuning.summarise(design)
    assert (figures.peak_db, figures.beam.closed_um) == pytest.approx((4.292, 5.682), abs=0.02)


def test_a_design_is_described_in_a_few_lines():
    assert repr(DESIGN).splitlines() == [
        "Design, with 9 coefficients",
        "  correctors: Stage(9 x 6, custom, symmetry bc-cs:3, 10000 Hz, delay 2, bandwidth 200 Hz)",
    ]


@pytest.mark.parametrize(
    ("tamper", "cause"),
    [
        (lambda header, arrays: header.update(version=99), "version 99.*upgrade"),
        (lambda header, arrays: header.update(version=2), "is missing"),
        (lambda header, arrays: header.update(format="other"), "not a design"),
        (lambda header, arrays: header["stages"][0].pop("loop"), "'loop' is missing"),
        (lambda header, arrays: header["stages"][0]["loop"].pop("delay"), "'delay' is missing"),
        (lambda header, arrays: header["stages"][0]["loop"].update(delay=-1), "delay must"),
        (lambda header, arrays: header["stages"][0].update(modes="all"), r"int.*stages.0..modes"),
        (lambda header, arrays: arrays.pop("response"), "'response' is missing"),
        (lambda header, arrays: arrays.update(response=-arrays["response"]), "unstable"),
        (lambda header, arrays: arrays.update(coefficients=np.ones(2)), "must have 9 values"),
        (lambda header, arrays: arrays["coefficients"].fill(np.nan), "finite"),
        (lambda header, arrays: arrays["bpm_rotation"].fill(0), "not a permutation"),
        (lambda header, arrays: arrays.update(response=np.array([None])), "pickled"),
    ],
)
def test_a_tampered_design_is_never_run(tmp_path, tamper, cause):
    DESIGN.save(tmp_path / "d.npz")
    with np.load(tmp_path / "d.npz") as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").item())
    tamper(header, arrays)
    np.savez(tmp_path / "d.npz", header=json.dumps(header), **arrays)
    with pytest.raises(InputError, match=f"d.npz: .*{cause}"):
        Design.load(tmp_path / "d.npz")


def test_no_damaged_byte_changes_a_design_silently(tmp_path):
    DESIGN.save(path := tmp_path / "d.npz")
    whole, refused = path.read_bytes(), 0
    for index in range(0, len(whole), 7):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0x10]) + whole[index + 1 :])
        try:
            assert_array_equal(Design.load(path).gain_matrix(), DESIGN.gain_matrix())
        except InputError:
            refused += 1
    assert refused > len(whole) / 7 / 2


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "d.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(StorageError, match="cannot write it: No space left"):
        DESIGN.save(tmp_path / "d.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
