"""A number that stands beside an array, or in a header, is honoured or the file is refused."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import tfs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from symfb import InputError, Response, embedded_response, load_dispersion, load_response

pytestmark = pytest.mark.filterwarnings("ignore:The convert_.* keyword")

R = embedded_response("x").matrix[:40:5, :40:5].round(6)
BPMS = tuple(f"BPM{index}" for index in range(8))
KICKS = tuple(f"HCM{index}" for index in range(8))
RF = -np.linspace(6e-4, 2e-4, 8)
LIKE = Response(R, "x", orbit_unit="mm", bpm_names=BPMS)


def write_npz(file, name, array, beside):
    np.savez(file, **{name: array}, **beside)


def write_mat(file, name, array, beside):
    savemat(file, {name: array, **beside})


def write_json(file, name, array, beside):
    file.write(json.dumps({name: array, **beside}, default=np.ndarray.tolist).encode())


def write_attributes(file, name, array, beside):
    with h5py.File(file, "w") as root:
        root.create_dataset(name, data=array).attrs.update(beside)


def write_groups(file, name, array, beside):
    with h5py.File(file, "w") as root:
        root[f"ring/{name}"] = array
        root["ring"].attrs.update(beside)


@pytest.fixture(params=[write_npz, write_mat, write_json, write_attributes, write_groups])
def stored(request, tmp_path):
    def write(name, array, **beside):
        with (tmp_path / "f").open("w+b") as file:
            request.param(file, name, array, beside)
        return tmp_path / "f"

    return write


@pytest.mark.parametrize(
    "factor", [{"scale": 1e-3}, {"ScaleFactor": 50}, {"unit": 1e-6}, {"bpm_sign": [1, -1] * 4}]
)
def test_a_factor_is_refused_until_the_array_is_chosen(stored, factor):
    path = stored("R", R, **factor)
    with pytest.raises(InputError, match=f"says '{min(factor)} = .*--variable"):
        load_response(path)
    response = load_response(path, variable="R")
    assert_array_equal(response.matrix, R)
    assert min(factor) in response.warnings[0]


def test_other_numbers_are_only_named(stored):
    response = load_response(stored("R", R, compaction_factor=2e-4, scale=1, inverse=False))
    assert_array_equal(response.matrix, R)
    assert "compaction_factor" in response.notes[0]
    assert not response.warnings


def test_flags_are_honoured(stored):
    assert_array_equal(load_response(stored("R", R.T, transposed=1, bpms=BPMS)).matrix, R)
    with pytest.raises(InputError, match="holds the inverse"):
        load_response(stored("R", R, is_inverse=True))


def test_a_kick_needs_a_unit_that_is_per_kick(stored):
    assert not load_response(stored("R", R, kick=0.2, units="mm/A")).warnings
    assert "kick = 0.2" in load_response(stored("R", R, kick=0.2)).warnings[0]
    with pytest.raises(InputError, match=r"mentions kick = 0\.2"):
        load_response(stored("R", R, kick=0.2, units="mm"))


@pytest.mark.parametrize("beside", [{"rf_step": 200}, {"DeltaRF": 200, "orbit_unit": "mm"}])
def test_a_step_of_the_rf_needs_a_unit_that_is_per_hertz(stored, beside):
    with pytest.raises(InputError, match=r"= 200\.0': give the vector a unit"):
        load_dispersion(stored("eta", 200 * RF, **beside), LIKE)
    found = load_dispersion(stored("eta", 200 * RF, units="mm/200Hz", **beside), LIKE)
    assert_allclose(found.matrix[:, 0], RF)


def test_a_step_in_the_kick_unit_is_honoured(stored):
    path = stored("eta", 200 * RF, orbit_unit="mm", kick_unit="200 Hz")
    assert_allclose(load_dispersion(path, LIKE).matrix[:, 0], RF)


def test_a_doubtful_rf_beside_a_matrix_is_left_out(stored):
    response = load_response(stored("R", R, rf=200 * RF, df=200))
    assert response.rf is None
    assert "df = 200" in response.notes[-1]


def test_names_count_under_any_key(stored):
    response = load_response(stored("R", R, elements=BPMS, magnets=KICKS))
    assert (response.bpm_names, response.corrector_names) == (BPMS, KICKS)
    found = load_dispersion(stored("eta", RF[::-1], names=BPMS[::-1]), LIKE)
    assert_array_equal(found.matrix[:, 0], RF)


@pytest.mark.parametrize(("key", "name"), [("runs", "record_{}"), ("files", "bpm_{}.dat")])
def test_a_list_of_other_things_does_not_turn_a_matrix(stored, key, name):
    for count in (8, 5):
        path = stored("R", R[:, :5], **{key: tuple(map(name.format, range(count)))})
        assert_array_equal(load_response(path).matrix, R[:, :5])


@pytest.mark.parametrize("own", [{"unit": "mm/A"}, {"orbit_unit": "mm", "kick_unit": "A"}])
def test_a_matrix_keeps_its_own_unit_within_a_group_that_has_another(tmp_path, own):
    (tmp_path / "f").write_text(json.dumps({"units": "m/rad", "orm": {"R": R.tolist(), **own}}))
    response = load_response(tmp_path / "f")
    assert (response.orbit_unit, response.kick_unit) == ("mm", "A")


def test_a_group_states_for_all_that_it_holds(tmp_path):
    with h5py.File(tmp_path / "f", "w") as root:
        root["ring/today/R"] = R
        root["ring"].attrs.update(units="um/A", rotation=np.eye(3), blank=h5py.Empty("f"))
    assert load_response(tmp_path / "f").orbit_unit == "um"


@pytest.mark.parametrize("header", ["scale = 0.02", "ORM, factor: 50", "to be divided by 1000"])
def test_a_factor_in_a_header_is_refused(tmp_path, header):
    np.savetxt(tmp_path / "f", R, header=header)
    with pytest.raises(InputError, match="may be done or still to do"):
        load_response(tmp_path / "f")


@pytest.mark.parametrize(
    "header",
    [
        *("compaction factor = 2e-4", "not scaled by 1000", "scale 1", "Q-factor 3000"),
        *("calibration: 2024-05-01", "calibration 2024", "ORM, unit 3 of the ring"),
    ],
)
def test_other_numbers_in_a_header_do_not_count(tmp_path, header):
    np.savetxt(tmp_path / "f", R, header=header)
    assert_array_equal(load_response(tmp_path / "f").matrix, R)


def test_a_parameter_of_tfs_counts(tmp_path):
    frame = tfs.TfsDataFrame({"NAME": BPMS, "RF": 50 * RF}, headers={"DELTA_F": 50.0})
    tfs.write(tmp_path / "f", frame)
    with pytest.raises(InputError, match="DELTA_F = 50"):
        load_dispersion(tmp_path / "f", LIKE)


def test_device_numbers_beside_a_blank_corner_are_no_entries(tmp_path):
    pd.DataFrame(R, range(101, 109), range(201, 209)).to_csv(tmp_path / "f")
    with pytest.raises(InputError, match="--header-rows 1"):
        load_response(tmp_path / "f")
    assert_array_equal(load_response(tmp_path / "f", header_rows=1).matrix, R)


@pytest.mark.parametrize("orient", ["index", "values"])
def test_pandas_may_keep_the_names_in_a_column(tmp_path, orient):
    pd.DataFrame(R, BPMS, KICKS).reset_index(names="bpm").to_json(tmp_path / "f", orient=orient)
    response = load_response(tmp_path / "f")
    assert_allclose(response.matrix, R)
    assert response.bpm_names == BPMS


def test_positions_beside_a_dispersion_are_no_rival(stored):
    found = load_dispersion(stored("eta", RF, s=np.linspace(2, 90, 8)), LIKE)
    assert_array_equal(found.matrix[:, 0], RF)
