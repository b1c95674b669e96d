"""What the files of LOCO, MML, pyAT, aphla, pyAML, pySC and Ocelot say of themselves."""

import json
import pickle
import re

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.linalg import block_diag

from symfb import InputError, load_response
from symfb.readers import load_planes

# So much coupling that only the file's own words can tell the planes apart.
WHOLE = np.random.default_rng(0).normal(size=(12, 9))
X, Y = WHOLE[:6, :5], WHOLE[6:, 5:]
BPMS, CORRECTORS = [f"BPMZ{index}" for index in range(6)], [f"k{index}" for index in range(9)]
ROWS, COLUMNS = list("H" * 6 + "V" * 6), list("H" * 5 + "V" * 4)
KICKS = np.linspace(0.05, 0.6, 9)


def assert_planes(found, units=None, *, named=True):
    assert [response.plane for response in found] == ["x", "y"]
    for response, matrix, own in zip(found, (X, Y), (CORRECTORS[:5], CORRECTORS[5:]), strict=True):
        assert_allclose(response.matrix, matrix)
        assert units in (None, (response.orbit_unit, response.kick_unit))
        if named:
            assert (response.bpm_names, response.corrector_names) == (tuple(BPMS), tuple(own))


def struct_array(*records):
    return np.array([tuple(one.values()) for one in records], [(key, object) for key in records[0]])


def test_locos_columns_are_divided_by_their_kicks(tmp_path):
    def correctors(kicks):
        return {"HCMKicks": kicks[:5], "VCMKicks": kicks[5:], "VCMGoodDataIndex": [1, 2, 4]}

    bpms = {"HBPMIndex": np.arange(6) + 1, "VBPMIndex": np.arange(6) + 1}
    model = np.delete(WHOLE * 2 * KICKS, 7, axis=1)
    variables = {
        "FitParameters": {f"junk{index}": np.ones((30, 30)) for index in range(9)},
        "LocoMeasData": {"M": WHOLE * KICKS, "Eta": np.arange(12.0), "DeltaRF": 500},
        "LocoModel": struct_array({"M": []}, {"M": model}),
        "BPMData": struct_array(bpms, bpms),
        "CMData": struct_array(correctors(KICKS), correctors(2 * KICKS)),
    }
    savemat(path := tmp_path / "loco.mat", variables)
    with pytest.raises(InputError, match=r"holds LocoMeasData/M \(12 x 9\), LocoModel/2/M [^,]*:"):
        load_planes(path)
    measured = load_planes(path, variable="LocoMeasData/M")
    assert_planes(measured, ("mm", "mrad"), named=False)
    assert measured[1].flagged_correctors == (2,)
    assert_allclose(measured[1].rf, np.arange(6, 12) / 500)
    assert_allclose(measured[1].coupling.to_other, WHOLE[:6, 5:])
    assert_allclose(load_response(path, "y", variable="LocoModel/2/M").matrix, Y[:, [0, 1, 3]])


def test_a_loco_file_that_lacks_or_contradicts_its_sizes_says_so(tmp_path):
    savemat(path := tmp_path / "loco.mat", variables := {"LocoMeasData": {"M": WHOLE}})
    assert "CMData is missing" in load_response(path).notes[0]
    variables |= {"BPMData": {"HBPMIndex": [1, 2]}, "CMData": {"HCMKicks": 1, "HCMIndex": [4, 7]}}
    savemat(path, variables)
    with pytest.raises(InputError, match="12 x 9, but BPMData and CMData state 2 x 2"):
        load_response(path)


@pytest.mark.parametrize("name", ["LocoMeasData", "Measured"])
def test_locos_kicks_are_heeded_without_a_lattice_and_under_any_name(tmp_path, name):
    measured = {"M": block_diag(X, Y) * -KICKS, "BPMSTD": np.ones(12)}
    variables = {name: measured, "HCMKicks": -KICKS[:5], "VCMKicks": -KICKS[5:]}
    for stored in (variables, {"runs": {"first": variables}}):
        savemat(tmp_path / "loco.mat", stored)
        assert_planes(load_planes(tmp_path / "loco.mat"), ("mm", "mrad"), named=False)


@pytest.mark.parametrize(
    "change",
    [
        {"DataDescriptor": "Dispersion Response Matrix"},
        {"Monitor": {"FamilyName": "BPMy", "DataDescriptor": "Dispersion"}},
        {"Monitor": {"FamilyName": "DISP"}},
    ],
)
def test_mmls_response_of_the_dispersion_is_refused(tmp_path, change):
    savemat(tmp_path / "r.mat", {"Rmat": {"Data": Y} | change})
    with pytest.raises(InputError, match="no response of the orbit"):
        load_response(tmp_path / "r.mat")


@pytest.mark.parametrize("variable", [None, "Orbit", "Orbit/Data"])
def test_an_mml_record_of_orbits_is_no_response(tmp_path, variable):
    record = {"Data": X, "FamilyName": "BPMx", "DataDescriptor": "Get by FamilyName"}
    savemat(path := tmp_path / "r.mat", {"Orbit": record})
    with pytest.raises(InputError, match=r"no response matrix.*Get by FamilyName"):
        load_response(path, variable=variable)
    savemat(path, {"Orbit": record, "R": Y})
    assert_array_equal(load_response(path).matrix, Y)


def test_mml_hardware_units_are_scaled_to_the_energy_that_is_asked_for(tmp_path, cli):
    rmat = {"Data": X, "GeV": 1.5, "Units": "Hardware", "UnitsString": "mm/A"}
    savemat(path := tmp_path / "r.mat", {"Rmat": rmat})
    as_saved = cli.json("inspect", path)
    assert re.search("1.5 GeV.*--energy-gev", as_saved["notes"][0])
    stiffer = cli.json("inspect", path, "--energy-gev", 2)
    assert stiffer["sigma_max"] == pytest.approx(0.75 * np.linalg.norm(X, 2))
    for change, cause in (({"UnitsString": "m/rad"}, "per angle"), ({"GeV": []}, "not state")):
        savemat(path, {"Rmat": rmat | change})
        assert not load_response(path).notes
        assert cause in cli.refusal("inspect", path, "--energy-gev", 2)


def test_pyats_sum_rows_and_rf_column_are_set_apart(at, tmp_path):
    bend = at.Dipole("B", 1.0, np.pi / 8)
    cell = [at.Monitor("BPM"), at.Corrector("C", 0, [0, 0]), at.Quadrupole("QF", 0.4, 0.9), bend]
    cell += [at.Quadrupole("QD", 0.4, -1.1), bend]
    ring = at.Lattice([one.deepcopy() for one in cell * 8], energy=1e9, periodicity=1)
    ring.append(at.RFCavity("RF", 0, 1e5, 60 * 299792458 / ring.circumference, 60, 1e9))
    ring.save(str(tmp_path / "ring.json"))
    x, y = load_planes(tmp_path / "ring.json")

    def matrix(plane, **extras):
        steps = {"steerdelta": 1e-6, "cavdelta": 10, "stsumweight": 1}
        return at.OrbitResponseMatrix(ring, plane, at.Monitor, at.Corrector, **steps, **extras)

    def saved(response, **options):
        response.build()
        response.save(tmp_path / "r.npy")
        return load_planes(tmp_path / "r.npy", **options)

    rf = {"cavrefs": at.RFCavity}
    assert_allclose(saved(matrix("v", steersum=True))[0].matrix, y.matrix, atol=1e-3)
    for options in ({}, {"rf_column": "last"}):
        (found,) = saved(matrix("h", steersum=True, **rf), **options)
        assert_allclose(found.matrix, x.matrix, atol=1e-3)
        assert_allclose(found.rf, x.rf, rtol=1e-3)
        assert len(found.notes) == 3
    assert "--rf-column last" in saved(matrix("h", **rf))[0].notes[0]
    both = saved(matrix("h", steersum=True, **rf) + matrix("v", steersum=True))
    assert_allclose([one.matrix for one in both], [x.matrix, y.matrix], atol=1e-3)
    assert_allclose(both[0].rf, x.rf, rtol=1e-3)
    assert saved(matrix("v", steersum=True), split="none")[0].bpms == 9


def test_a_matrix_of_whole_numbers_keeps_its_rows_of_ones(tmp_path):
    np.save(tmp_path / "r.npy", np.tril(np.ones((6, 5))))
    assert load_response(tmp_path / "r.npy").bpms == 6


@pytest.mark.parametrize("in_groups", [False, True])
def test_aphlas_devices_have_names_and_planes(guarded, tmp_path, in_groups):
    rows, columns = np.arange(12).reshape(2, 6)[::-1].T.ravel(), np.arange(9)
    sides = [
        (np.array(names, "S")[order], np.where(np.array(planes)[order] == "H", b"x", b"y"))
        for names, planes, order in ((BPMS * 2, ROWS, rows), (CORRECTORS, COLUMNS, columns))
    ]
    with h5py.File(tmp_path / "r.h5", "w") as root:
        root["orm/m"] = WHOLE[rows]
        for group, side, (names, planes) in zip(
            ("bpm", "trim"), ("bpm", "cor"), sides, strict=True
        ):
            if in_groups:
                root[f"orm/{group}/element"], root[f"orm/{group}/plane"] = names, planes
            else:
                labels = {f"{side}_field": planes, f"{side}_name": names}
                root["orm/m"].attrs.update(labels, **{f"{side}_pv": np.char.add(names, b":X")})
    assert_planes(load_planes(tmp_path / "r.h5"))


PYAML = {
    "type": "pyaml.tuning_tools.orbit_response_matrix_data",
    "matrix": WHOLE.tolist(),
    "variable_names": CORRECTORS,
    "observable_names": BPMS * 2,
    "variable_planes": COLUMNS,
    "observable_planes": ROWS,
    "rf_response": None,
}
PYSC = {
    "matrix": np.c_[WHOLE, np.ones(12)].tolist(),
    "input_names": [*CORRECTORS, "skew"],
    "output_names": BPMS * 2,
    "input_planes": [*COLUMNS, "SQ"],
    "output_planes": ROWS,
    "rf_response": [1e-6] * 12,
    "input_weights": [1.0] * 10,
    "rf_weight": 0,
}
OLD_PYSC = {
    "RM": WHOLE.tolist(),
    "input_names": CORRECTORS,
    "output_names": BPMS * 2,
    "inputs_plane": COLUMNS,
    "outputs_plane": ROWS,
}
OCELOT = {
    "cor_names": CORRECTORS,
    "bpm_names": BPMS,
    "matrix": block_diag(X, Y).ravel().tolist(),
    "mode": "radian",
}


@pytest.fixture
def load_json(tmp_path):
    def load(document, **options):
        (tmp_path / "r").write_text(json.dumps(document))
        return load_planes(tmp_path / "r", **options)

    return load


@pytest.mark.parametrize(
    "document", [PYAML, PYSC, OLD_PYSC, OCELOT], ids=["pyAML", "pySC", "old pySC", "Ocelot"]
)
def test_json_comes_with_planes_names_and_units(load_json, document):
    assert_planes(load_json(document), ("m", "rad"))


def test_pyscs_rf_and_coupling_follow_its_planes(load_json):
    x, y = load_json(PYSC | {"rf_response": list(range(12))})
    assert_array_equal([x.rf, y.rf], np.arange(12).reshape(2, 6))
    assert_array_equal(x.coupling.from_other, WHOLE[:6, 5:])
    assert load_json(OCELOT)[0].coupling is None


def test_pyamls_npz_reads_as_its_json(tmp_path):
    np.savez(tmp_path / "r.npz", **PYAML)
    assert_planes(found := load_planes(tmp_path / "r.npz"), ("m", "rad"))
    assert "rf_response" not in " ".join(found[0].notes)


def test_pyscs_measurement_is_in_metres_and_needs_no_choice(tmp_path):
    with h5py.File(tmp_path / "r.h5", "w") as root:
        root.update(matrix=block_diag(X, Y), matrix_err=WHOLE, raw_up=WHOLE, inputs_delta=KICKS)
        root.update(input_names=CORRECTORS, output_names="python-None")
    assert_planes(found := load_planes(tmp_path / "r.h5"), ("m", "rad"), named=False)
    assert (found[1].corrector_names, len(found[1].notes)) == (tuple(CORRECTORS[5:]), 1)


def test_pyscs_devices_without_weight_are_flagged(load_json):
    weights = {"input_weights": [1, 0, *[2] * 8], "output_weights": [*[1] * 11, 0]}
    x, y = load_json(PYSC | weights)
    assert (x.flagged_bpms, x.flagged_correctors) == ((), (1,))
    assert (y.flagged_bpms, y.flagged_correctors) == ((5,), ())


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"method_name": "LinacDisperseSimRM"}, "dispersion"), ({"bpm_names": BPMS[1:]}, "need 90")],
)
def test_ocelots_other_json_is_refused(load_json, change, cause):
    with pytest.raises(InputError, match=cause):
        load_json(OCELOT | change)


def test_stated_planes_may_be_one_or_stay_whole(load_json):
    (only,) = load_json(PYAML | {"variable_planes": ["V"] * 9})
    assert (only.plane, only.matrix.tolist()) == ("y", WHOLE[6:].tolist())
    assert_array_equal(load_json(PYAML, split="none")[0].matrix, WHOLE)


def test_any_json_of_named_matrices_is_read(load_json):
    assert_planes(load_json({"run": {"Rx": X.tolist(), "Ry": Y.tolist(), "n": 3}}), named=False)
    assert np.isnan(load_json({"R": [[1.5, None], [2, 3]]})[0].matrix[0, 1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"type": "pyaml.tuning_tools.response_matrix_data"}, "tunes or the chromaticity"),
        ({"class": "pyaml.tuning_tools.response_matrix_data.ResponseMatrixData"}, "tunes"),
        ({"matrix": [[1, 2], [3]]}, "unequal length"),
        ({"matrix": None}, "no matrix"),
        ({"variable_planes": ["H"] * 9, "observable_planes": ["V"] * 12}, "no plane with both"),
    ],
)
def test_other_json_is_refused(load_json, change, cause):
    with pytest.raises(InputError, match=cause):
        load_json(PYAML | change)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("matrix:\n- - 1.5\n  - 2.5\n- - 3.5\n  - 4.5\n", "YAML.*save it as JSON"),
        ("// measured today\n" + json.dumps(PYAML, indent=1), "JSON: .* line 1"),
        (json.dumps(PYAML)[:-9], "truncated JSON"),
    ],
    ids=["yaml", "comment", "cut"],
)
def test_what_is_nearly_json_gets_its_cause(tmp_path, text, cause):
    (tmp_path / "r").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_planes(tmp_path / "r")


def test_ocelots_table_is_read_as_text_and_never_as_a_pickle(tmp_path):
    rows = [f"{name}.{plane}" for plane in "XY" for name in BPMS]
    lines = [",".join(map(str, [n, *row])) for n, row in zip(rows, block_diag(X, Y), strict=True)]
    (path := tmp_path / "r").write_text("\n".join([",".join(["", *CORRECTORS]), *lines, ""]))
    found = load_planes(path)
    assert_planes(found, named=False)
    assert "BPMs' names" in found[0].notes[0]
    path.write_bytes(pickle.dumps(WHOLE))
    with pytest.raises(InputError, match="pickle, which is never loaded"):
        load_planes(path)


def test_a_list_of_choices_begins_with_the_likely_ones(tmp_path):
    others = {f"a{index}": np.ones((20, 20)) for index in range(12)}
    np.savez(path := tmp_path / "r.npz", **others, slow_orm=X, zebra=Y)
    with pytest.raises(InputError, match=r"holds slow_orm \(6 x 5\), a0"):
        load_response(path)
    with pytest.raises(InputError, match=r"must be one of zebra \(6 x 4\), slow_orm"):
        load_response(path, variable="zerba")
