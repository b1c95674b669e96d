"""What a file states of itself is honoured, or the file is refused, in every format."""

import json
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import tfs
from numpy.testing import assert_allclose

from symfb import InputError, Response, embedded_response, load_dispersion, load_response
from symfb.readers import load_planes
from symfb.tables import read_table

# It comes from the writer of tfs-pandas.
pytestmark = pytest.mark.filterwarnings("ignore:The convert_.* keyword")

R = embedded_response("x").matrix[:40:5, :35:5].round(6)
BPMS = tuple(f"p{index}" for index in range(8))  # No name says what kind of device it is.
KICKS = tuple(f"k{index}" for index in range(7))
FRAME = pd.DataFrame(R, BPMS, KICKS)
ETA = np.linspace(0.3, 0.1, 8).round(3)
RF = -ETA / 500


def write_csv(path, frame, units, title):
    row = f",{','.join(units.get(name, '') for name in frame)}\n" if units else ""
    header, body = frame.to_csv(index_label="name").split("\n", 1)
    path.write_text(f"{title}\n{header}\n{row}{body}")


def with_units(frame, units):
    return frame.rename(columns={name: f"{name} [{unit}]" for name, unit in units.items()})


def write_printout(path, frame, units, title):
    path.write_text(f"# {title}\n{with_units(frame, units).to_string(float_format='%.9e')}\n")


def write_workbook(path, frame, units, title):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        with_units(frame, units).to_excel(writer, startrow=2)
        writer.sheets["Sheet1"]["A1"] = title


def write_sdds(path, frame, units, title):
    lines = [f'SDDS1\n&description text="{title}" &end\n&column name=Name, type=string &end']
    lines += [f'&column name={n}, units="{units.get(n, "")}", type=double &end' for n in frame]
    lines += [f"&data mode=ascii &end\n{len(frame)}", frame.to_csv(sep=" ", header=False)]
    path.write_text("\n".join(lines))


def write_tfs(path, frame, units, title):
    tfs.write(path, frame, {"TITLE": title}, save_index="NAME")


def write_npz(path, frame, units, title):
    with path.open("wb") as file:
        np.savez(file, data=frame, index=[*frame.index], columns=[*frame], description=title)


WITH_UNITS = [write_csv, write_printout, write_workbook, write_sdds]
WRITERS = [*WITH_UNITS, write_tfs, write_npz]


def saver(request, tmp_path):
    def save(frame=FRAME, units=(), title=""):
        request.param(path := tmp_path / "r.xlsx", frame, dict(units), title)
        return path

    return save


save = pytest.fixture(saver, params=WRITERS, name="save")
save_units = pytest.fixture(saver, params=WITH_UNITS, name="save_units")


def assert_true_matrix(response, scale=1):
    assert_allclose(response.matrix, scale * R)
    assert (response.bpm_names, response.corrector_names) == (BPMS, KICKS)


@pytest.mark.parametrize(
    ("title", "unit", "scale"),
    [
        ("vertical response in meter/Radian", ("meter", "Radian"), 1),
        ("vertical, units: 10 um/A", ("um", "A"), 10),
        ("vertical, x 1e-3 mm/A, averaged 2 x 100", ("mm", "A"), 1e-3),
        ("vertical orbit, um per 0.5 A", ("um", "A"), 2),
        ("Reference orbit: golden; vertical x [m] per kick [rad]", ("m", "rad"), 1),
        ("dispersion response removed (Twiss method), vertical, in mm/A", ("mm", "A"), 1),
        ("vertical, mm/mrad, from twiss, for the inverse", ("mm", "mrad"), 1),
    ],
)
def test_a_title_gives_the_plane_and_the_unit(save, title, unit, scale):
    response = load_response(save(title=title))
    assert_true_matrix(response, scale)
    assert (response.plane, response.orbit_unit, response.kick_unit) == ("y", *unit)
    assert not response.warnings


@pytest.mark.parametrize("title", ["Transpose of the response", "rows: correctors"])
def test_a_stated_orientation_is_honoured(save, title):
    assert_true_matrix(load_response(save(FRAME.T, title=title)))
    assert_true_matrix(load_response(save(FRAME.T, title=title), transpose=True))


@pytest.mark.parametrize(
    ("title", "cause"),
    [
        ("Inverse response", "the inverse"),
        ("values x 1000, mm/A", "says 'x 1000'"),
        ("mm/A, scale factor: 0.001", "says 'scale factor: 0.001'"),
        ("in mrad/mm", "the inverse"),
        ("Twiss parameters", "table of optics"),
        ("tune response", "response of the optics"),
        ("in mm/A or m/rad", "states both"),
    ],
)
def test_another_kind_of_matrix_is_refused(save, title, cause):
    with pytest.raises(InputError, match=cause):
        load_response(save(title=title))


@pytest.mark.parametrize("columns", ["s betx bety alfx mux dx dy", "s x px y py count pt"])
def test_optics_and_orbits_are_refused_by_their_columns(save, columns):
    with pytest.raises(InputError, match="table of optics or orbits"):
        load_response(save(FRAME.set_axis(columns.split(), axis=1)))


def test_columns_are_converted_to_one_unit_and_other_quantities_left_out(save_units):
    frame = FRAME.assign(k3=FRAME.k3 * 1000, etax=ETA, gap=ETA)
    units = dict.fromkeys(KICKS, "mm/A") | {"k3": "um/A", "etax": "m", "gap": "m"}
    response = load_response(save_units(frame, units))
    assert_true_matrix(response)
    assert (response.orbit_unit, response.rf) == ("mm", None)
    assert {"etax:", "gap:"} <= set(" ".join(response.notes).split())


@pytest.mark.parametrize(
    ("units", "cause"),
    [
        (dict.fromkeys(KICKS, "rad/m"), "the inverse"),
        (dict.fromkeys(KICKS, "m"), "orbit per kick"),
        (dict.fromkeys(KICKS, "mm/A") | {"k1": "mm/mrad"}, "cannot be converted"),
    ],
)
def test_columns_in_no_unit_of_a_response_are_refused(save_units, units, cause):
    with pytest.raises(InputError, match=cause):
        load_response(save_units(units=units))


def test_an_unknown_unit_gets_a_warning(tmp_path):
    write_csv(tmp_path / "r", FRAME, {}, "# units: counts/DAC")
    assert "counts is unknown" in load_response(tmp_path / "r").warnings[0]


LIKE = Response(R, "x", "r", "mm", "A", BPMS)


@pytest.mark.parametrize(
    ("unit", "title", "factor"),
    [("mm/100Hz", "", 100), ("um", "per 50 Hz", 5e4), ("meter/Hertz", "", 1e-3)],
)
def test_a_dispersions_unit_is_converted(save_units, unit, title, factor):
    frame = pd.DataFrame({"dx": RF * factor}, BPMS)[::-1]
    found = load_dispersion(save_units(frame, {"dx": unit}, title), LIKE)
    assert_allclose(found.matrix[:, 0], RF)
    assert not found.notes


@pytest.mark.parametrize(
    ("units", "title", "cause"),
    [({"dx": "um"}, "", "unknown step"), ({}, "RF stepped by 200 Hz", "mentions 200 Hz")],
)
def test_a_dispersion_for_an_unclear_step_is_refused(save_units, units, title, cause):
    with pytest.raises(InputError, match=cause):
        load_dispersion(save_units(pd.DataFrame({"dx": RF}, BPMS), units, title), LIKE)


@pytest.mark.parametrize("row", [0, 3, 7])
def test_a_bad_number_in_a_dispersion_is_named(tmp_path, row):
    cells = [str(value) if index != row else "-0.0O4" for index, value in enumerate(RF)]
    (tmp_path / "d").write_text("\n".join(cells) + "\n")
    with pytest.raises(InputError, match=f"line {row + 1} has '-0.0O4' where a number belongs"):
        load_dispersion(tmp_path / "d", LIKE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("p0,oops\np1,-0.5\np2,-0.4\n", "line 1 has 'oops'"), ("dx\n(0.5)\n(0.4)\n", "line 2 has")],
)
def test_a_vector_with_words_for_numbers_is_named(tmp_path, text, cause):
    (tmp_path / "d").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_dispersion(tmp_path / "d", LIKE)


@pytest.mark.parametrize("orient", ["split", "columns", "table", "records"])
def test_pandas_json_keeps_its_names(tmp_path, orient):
    frame = FRAME.reset_index(names="BPM") if orient == "records" else FRAME
    frame.to_json(tmp_path / "r", orient=orient)
    assert_true_matrix(load_response(tmp_path / "r"))


def test_pandas_json_by_rows_is_turned_by_its_names(tmp_path):
    FRAME.add_prefix("HCM").to_json(tmp_path / "r", orient="index")
    assert_allclose(load_response(tmp_path / "r").matrix, R)


def test_text_among_the_numbers_of_json_is_named(tmp_path):
    document = FRAME.to_dict("split")
    document["data"][2][4] = str(R[2, 4])
    (tmp_path / "r").write_text(json.dumps(document))
    assert_true_matrix(load_response(tmp_path / "r"))
    document["data"][2][4] = "bad"
    (tmp_path / "r").write_text(json.dumps(document))
    with pytest.raises(InputError, match="column k4 has 'bad'"):
        load_response(tmp_path / "r")


@pytest.mark.parametrize("write", [pd.Series.to_csv, pd.Series.to_json])
def test_a_series_is_a_dispersion(tmp_path, write):
    write(pd.Series(RF, BPMS)[::-1], tmp_path / "d")
    assert_allclose(load_dispersion(tmp_path / "d", LIKE).matrix[:, 0], RF)


def test_what_pandas_adds_to_a_table_or_omits_is_noticed(tmp_path):
    FRAME.reset_index(names="BPM").to_csv(path := tmp_path / "r")
    assert_true_matrix(load_response(path))
    path.write_text(FRAME.to_string(max_cols=4))
    with pytest.raises(InputError, match="abridged"):
        load_response(path)


def test_tfs_needs_no_names_and_its_type_and_length_count(tmp_path):
    frame = FRAME.assign(S=np.arange(8) * 2.5, DX=ETA)
    tfs.write(path := tmp_path / "r", frame)
    response = load_response(path)
    assert_allclose(response.matrix, R)
    assert (response.corrector_names, response.rf) == (KICKS, None)
    path.write_text(path.read_text().rsplit(maxsplit=1)[0] + "\n")
    with pytest.raises(InputError, match="has 8 values for 9 columns"):
        load_response(path)
    tfs.write(path, frame, {"TYPE": "SURVEY"})
    with pytest.raises(InputError, match="TYPE is SURVEY"):
        load_response(path)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    tfs.write(tmp_path / "r", FRAME)
    monkeypatch.setitem(sys.modules, "tfs", None)
    with pytest.raises(InputError, match=r"library that reads it cannot be loaded.*tfs"):
        load_response(tmp_path / "r")


def test_sheets_are_planes_or_need_a_choice(tmp_path):
    def saved(*sheets):
        with pd.ExcelWriter(path := tmp_path / "r.xlsx") as writer:
            for scale, name in enumerate(sheets, 1):
                (scale * FRAME).to_excel(writer, sheet_name=name)
        return path

    x, y = load_planes(saved("Vertical", "Horizontal"))
    assert_true_matrix(x, 2)
    assert_true_matrix(y)
    with pytest.raises(InputError, match=r"2 sheets.*--variable"):
        load_response(path := saved("May", "June"))
    assert_true_matrix(load_response(path, variable="June"), 2)


@pytest.mark.parametrize("names", [{}, {"bpm_names": BPMS}])
def test_the_rfs_vector_stays_with_the_bpms_of_a_transposed_matrix(tmp_path, names):
    for title, options in (("transposed", {}), ("", {"transpose": True})):
        np.savez(tmp_path / "r.npz", orm=R.T, rf=RF, title=title, **names)
        response = load_response(tmp_path / "r.npz", **options)
        assert_allclose(np.c_[response.matrix, response.rf], np.c_[R, RF])


def test_hardware_units_may_be_per_cent(tmp_path):
    np.savez(tmp_path / "r.npz", R=R, Units="Hardware", UnitsString="mm/%")
    response = load_response(tmp_path / "r.npz")
    assert (response.orbit_unit, response.kick_unit) == ("mm", "%")


def test_hdf5_states_its_axes_and_its_unit_at_any_level(tmp_path):
    with h5py.File(tmp_path / "r", "w") as root:
        root.attrs["units"] = "um/A"
        root["run/orm"] = R.T
        root["run/orm"].dims[0].label = "corrector"
        root["run/orm"].dims[1].label = "bpm"
    response = load_response(tmp_path / "r")
    assert_allclose(response.matrix, R)
    assert response.orbit_unit == "um"


@pytest.mark.parametrize(
    ("write", "after", "sign"), [(write_sdds, "SDDS1\n", "!"), (write_tfs, "", "#")]
)
def test_a_comment_in_a_header_is_a_title(tmp_path, write, after, sign):
    write(path := tmp_path / "r", FRAME, {}, "measured")
    rest = path.read_text().removeprefix(after)
    path.write_text(f"{after}{sign} units: um/A\n{rest}")
    assert load_response(path).orbit_unit == "um"
    path.write_text(f"{after}{sign} inverse response\n{rest}")
    with pytest.raises(InputError, match="the inverse"):
        load_response(path)


@pytest.mark.parametrize("orient", ["split", "columns", "index"])
def test_a_level_of_units_in_pandas_json_is_honoured(tmp_path, orient):
    frame = FRAME.set_axis(pd.MultiIndex.from_product([KICKS, ["um/A"]]), axis=1)
    frame.to_json(path := tmp_path / "r.json", orient=orient)
    response = load_response(path, transpose=orient == "index")
    assert_true_matrix(response)
    assert (response.orbit_unit, response.kick_unit) == ("um", "A")


@pytest.mark.parametrize(
    "stated", [{"units": {"bpm": "um", "corrector": "A"}}, {"metadata": {"units": "um/A"}}]
)
def test_units_in_a_group_beside_the_matrix_are_honoured(tmp_path, stated):
    (path := tmp_path / "r.json").write_text(json.dumps({"matrix": R.tolist(), **stated}))
    response = load_response(path)
    assert (response.orbit_unit, response.kick_unit) == ("um", "A")


def test_a_dispersions_name_may_end_in_both_its_units(tmp_path):
    pd.Series(1e3 * RF, BPMS, name="dx_um_Hz").to_csv(path := tmp_path / "d.csv")
    like = Response(R, plane="x", orbit_unit="mm", bpm_names=BPMS)
    assert_allclose(load_dispersion(path, like).matrix[:, 0], RF)


@pytest.mark.parametrize("head", ["# gain in dB\nname,gain", "name,gain (dB)", "name,gain\n,dB"])
def test_decibels_are_a_unit_like_any_other(tmp_path, head):
    (path := tmp_path / "a.csv").write_text(f"{head}\nk0,20\n")
    (row,) = read_table(path, ("name", "gain"), numeric=["gain"]).rows
    assert row.column_units == {"gain": "dB"}
