"""From a device list to a configuration, golden orbits in files, and PVs in each other's place."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ioc.config import load_config
from ioc.config.device_list import read_device_list
from ioc.storage.folder import write_response
from ioc.storage.golden import GoldenOrbits
from ioc.tools.commissioning.swaps import swapped_pvs
from symfb import Design, InputError, Response, load_response
from tuning import tune

SAMPLES = Path(__file__).parents[1] / "samples"
LIST = (SAMPLES / "devices-v1.csv").read_text()
IN_M_PER_RAD = np.array([[4.0, 1], [1, 5], [-2, 3]])
IN_UM_PER_A = IN_M_PER_RAD * 1e6 * [2e-4, -1.5e-4]


@pytest.fixture
def new(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def words(*more, text=LIST, encoding="utf-8"):
        Path("d.csv").write_bytes(text.encode(encoding))
        return "config", "new", "--devices", "d.csv", "-o", "f.toml", *more

    return words


def matrix_file(matrix=IN_M_PER_RAD, units=("m", "rad"), bpms=("BPM1", "BPM2", "BPM3")):
    write_response(Path("r.npz"), Response(matrix, "y", "", *units, bpms, ("COR(1)", "COR(2)")))
    return "--matrix", "r.npz"


SAVED_AS = {
    "plain": (LIST, "utf-8"),
    "excel": (
        "sep=;\r\n" + LIST.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "cp1252",
    ),
    "unicode text": (LIST.replace(",", "\t"), "utf-16"),
    "titled": ("Ring devices,,\n,,\n" + LIST.replace("\n", ",,\n,,,\n") + "# end\n", "utf-8-sig"),
    "typed": (
        LIST.replace("name,kind", "Name , KIND").replace("_pv", " PV").replace(",y,", ", V ,"),
        "utf-8",
    ),
}


@pytest.mark.parametrize(("text", "encoding"), SAVED_AS.values(), ids=SAVED_AS)
def test_a_list_alone_gives_a_configuration_however_it_was_saved(new, cli, text, encoding):
    assert cli.json(*new("--sample-hz", 2, text=text, encoding=encoding))["planes"] == ["y"]
    config = load_config("f.toml")
    plane, response = config.planes["y"], config.planes["y"].design.response
    assert (config.read_only, plane.mode.clock.awaits_answers, plane.design_path) == (
        True,
        True,
        None,
    )
    assert (response.bpm_names, response.corrector_names) == (
        ("BPM1", "BPM2", "BPM3"),
        ("V1", "V2"),
    )
    assert (response.orbit_unit, response.kick_unit) == ("um", "A")
    assert (plane.limits.low.tolist(), plane.limits.high.tolist()) == ([-5, -2.5], [5, 3])
    assert_array_equal(plane.wiring.bpms.scale, [1, 1, 1000])
    assert plane.wiring.drives[0].readbacks.names == ("SR:V1:RB", "SR:V2:RB")
    assert plane.layout.positions == (1.25, 6.5, 11)
    assert (plane.design.loop.sample_hz, plane.design.loop.bandwidth_hz) == (2, 0.08)


@pytest.mark.parametrize(
    ("old", "new_text", "cause"),
    [
        ("position", "postion", "row 1: unknown column 'postion': did you mean position?"),
        ("position", "position (A)", "row 2: position is stated in A"),
        ("kind", "comment", "row 1: the column kind is missing"),
        ("scale", "unit", "row 1: the column unit is there twice"),
        ("SR:BPM3:Y", "SR:BPM1:Y.VAL", "row 4: the PV SR:BPM1:Y is also in row 2"),
        ("SR:V2:RB", "SR:V1:SP", "row 6: the PV SR:V1:SP is also in row 5"),
        ("BPM2,", "BPM1,", "row 3: the name BPM1 is also in row 2"),
        ("COR(2)", "COR(1)", "row 6: the element COR(1) is also in row 5"),
        ("SR:BPM2:Y", "SR BPM2", "row 3: pv must be"),
        ("SR:BPM2:Y", "", "row 3: pv is blank"),
        ("SR:V2:RB", "", "row 6: the corrector V2 has no readback_pv"),
        ("V2,corrector", "V2,magnet", "row 6: kind must be BPM or corrector"),
        ("V2,corrector", "V2,BPM", "row 6: a BPM has no readback_pv"),
        ("V2,corrector,y", "V2,corrector,z", "row 6: plane must be x or y"),
        ("V2,corrector,y", "V2,corrector,x", "the x plane has no BPM"),
        ("-2.5,3", "3,3", "row 6: min must be below max"),
        ("-2.5,3", '-2.5,"2,500"', "row 6: the comma in max 2,500 may mark decimals or thousands"),
        ("V2,corr", "#REF!,corr", "row 6: column 1 holds the spreadsheet's error #REF!"),
        ("-2.5,3", ",", "row 6: a corrector needs its limit"),
        ("-2.5,3", "-2.5,3 A", "row 6: max must be a number, not '3 A'"),
        (",mm,,", ",mm,1,", "row 4: scale is one unit of the PV in m, so near 0.001"),
        (",mm,,", ",,,", "row 4: a BPM needs a unit"),
        ("COR(2)", "COR(2),7", "row 6: '7' stands in column 12, which has no name"),
        (LIST.partition("\n")[0], "", "has no header row"),
    ],
)
def test_a_wrong_list_names_the_row_and_the_cause(new, cli, old, new_text, cause):
    assert old in LIST
    assert f"d.csv: {cause}" in cli.refusal(*new(text=LIST.replace(old, new_text)))
    assert not Path("f.toml").exists()


@pytest.mark.parametrize(
    ("matrix", "units"),
    [
        (IN_M_PER_RAD, ("m", "rad")),
        (IN_M_PER_RAD, ("mm", "mrad")),
        (IN_UM_PER_A / 1e3, ("mm", "Amps")),
    ],
)
def test_a_matrix_is_matched_by_name_and_comes_out_in_the_pvs_units(new, cli, matrix, units):
    shuffled = np.vstack([matrix[[2, 0]], [9, 9], matrix[1]])
    cli.json(*new(*matrix_file(shuffled, units, ("BPM3", "BPM1", "SPARE", "BPM2"))))
    plane = load_config("f.toml").planes["y"]
    for response in (load_response("f-y-response.npz"), plane.design.response):
        assert_allclose(response.matrix, IN_UM_PER_A)
        assert (response.orbit_unit, response.kick_unit) == ("um", "A")
    assert_array_equal(plane.wiring.drives[0].setpoints.scale, 1)


def test_a_design_in_its_own_order_and_units_gets_the_lists_pvs(new, cli):
    matrix_file(IN_M_PER_RAD[::-1], ("mm", "mrad"), ("BPM3", "BPM2", "BPM1"))
    cli.json("tune", "r.npz", "-o", "y.npz")
    cli.json(*new("y.npz"))
    plane = load_config("f.toml").planes["y"]
    assert plane.wiring.bpms.names == ("SR:BPM3:Y", "SR:BPM2:Y", "SR:BPM1:Y")
    assert_allclose(plane.wiring.bpms.scale, [1, 1e-3, 1e-3])
    assert_allclose(plane.wiring.drives[0].setpoints.scale, [0.2, -0.15])
    assert_allclose([plane.limits.low, plane.limits.high], [[-1, -0.45], [1, 0.375]])
    Path("d.csv").write_text("".join(row for row in LIST.splitlines(True) if "BPM2" not in row))
    assert load_config("f.toml").planes["y"].wiring.bpms.names == ("SR:BPM3:Y", "SR:BPM1:Y")
    row = next(row for row in LIST.splitlines(True) if "BPM2" in row)
    Path("d.csv").write_text(LIST.replace(row, row + row.replace("BPM2", "BPM9")))
    design = load_config("f.toml").planes["y"].design
    assert design.response.bpm_names == ("BPM3", "BPM2", "BPM9", "BPM1")
    assert design.gain.bpms.set_aside.tolist() == [2]
    Path("d.csv").write_text(LIST.replace("BPM2", "BPM9").replace("BPM1", "BPM8"))
    with pytest.raises(InputError, match=r"BPM8 is not among.*the column element"):
        load_config("f.toml")


def test_a_device_that_is_renamed_in_the_list_keeps_its_response(new, cli):
    cli.json(*new(*matrix_file()))
    Path("d.csv").write_text(LIST.replace("\nBPM2,", "\nBPM9,"))
    design = load_config("f.toml").planes["y"].design
    assert design.response.bpm_names == ("BPM1", "BPM9", "BPM3")
    assert_array_equal(design.gain_matrix(), Design.load("f-y.npz").gain_matrix())


def test_what_cannot_be_matched_is_refused(new, cli):
    unknown = cli.refusal(*new(*matrix_file(bpms=("BPM1", "BPM02", "BPM3"))))
    assert "row 3: BPM2 is not among the BPMs of r.npz: is it BPM02?" in unknown
    assert "give --matrix-units" in cli.refusal(*new(*matrix_file(units=("", ""))))
    assert "row 5: the corrector V1 cannot be converted" in cli.refusal(
        *new(*matrix_file(), text=LIST.replace("2.0e-4", ""))
    )
    assert "does not apply" in cli.refusal(*new("--bpm-pv", "{name}"))
    assert sorted(path.name for path in Path().iterdir()) == ["d.csv", "r.npz"]


def test_a_workbook_with_positions_in_millimetres_gives_the_same_devices(tmp_path):
    frame = pd.read_csv(SAMPLES / "devices-v1.csv")
    frame["position [mm]"] = 1000 * frame.pop("position")
    frame.to_excel(tmp_path / "d.xlsx", index=False)

    def described(path):
        devices = [device for side in read_device_list(path)["y"] for device in side]
        return [(d.name, d.element, d.scale, d.limits, round(d.position or 0, 9)) for d in devices]

    assert described(tmp_path / "d.xlsx") == described(SAMPLES / "devices-v1.csv")


def test_a_correctors_blank_unit_is_not_guessed_below_another_unit(new, cli):
    text = "name,kind,plane,pv,unit,max\nBPM1,BPM,y,B,mm,\n"
    text += "COR(1),corrector,y,C1,mA,1\nCOR(2),corrector,y,C2,,1\n"
    refusal = cli.refusal(*new(*matrix_file(units=("mm", "A")), text=text))
    assert "row 4: the corrector COR(2) has no unit, and another has mA" in refusal


def test_a_planes_keys_replace_the_lists_but_widen_no_limit(new, cli):
    cli.json(*new())
    text = Path("f.toml").read_text()
    Path("f.toml").write_text(text + 'orbit_pv = "SR:ORBIT"\nmax_kick = 1')
    plane = load_config("f.toml").planes["y"]
    assert (plane.wiring.bpms.names, plane.limits.kick) == (("SR:ORBIT",), 1)
    Path("f.toml").write_text(text + "max_kick = 3")
    limits = load_config("f.toml").planes["y"].limits
    assert (limits.low.tolist(), limits.high.tolist()) == ([-3, -2.5], [3, 3])


@pytest.mark.parametrize(
    ("names", "pvs", "warning"),
    [
        (["B1", "B2", "B10"], ["R:B01:Y", "R:B02:Y", "R:B10:Y"], None),
        (["B1", "B2", "B10"], ["R:P3", "R:P1", "R:P2"], None),
        (["B1", "B1A", "B2"], ["R:B1:Y", "R:B1A:Y", "R:B2:Y"], None),
        (["B1", "B2", "B10"], ["R:B10:Y", "R:B2:Y", "R:B1:Y"], "B1 and B10 are in each other's"),
        (["B1", "B2", "B3"], ["R:B2:Y", "R:B3:Y", "R:B1:Y"], "B1 has the PV R:B2:Y, named like B2"),
        (
            [f"BPMy(1;{n})" for n in range(5)],
            [f"SR01:EBPM-0{n}" for n in (0, 1, 3, 2, 4)],
            "BPMy(1;2) and BPMy(1;3) are in each other's",
        ),
    ],
)
def test_names_show_pvs_that_are_in_each_others_place(new, cli, names, pvs, warning):
    rows = [f"{name},BPM,y,{pv},mm," for name, pv in zip(names, pvs, strict=True)]
    text = "\n".join(["name,kind,plane,pv,unit,max", *rows, "C,corrector,y,C:SP,A,1"])
    status, _, errors = cli(*new(text=text))
    found = list(swapped_pvs(load_config("f.toml")))
    assert (status, bool(found)) == (0, bool(warning))
    assert not warning or (warning in found[0] and warning in errors)


RESPONSE = Response(np.ones((3, 1)), orbit_unit="um", bpm_names=("BPM1", "=1+1", 'a,"b"'))


@given(orbit=st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3))
def test_a_golden_orbit_comes_back_to_the_bit_and_by_name(tmp_path_factory, orbit):
    folder = tmp_path_factory.mktemp("golden")
    GoldenOrbits(folder, "y", RESPONSE).save("user", np.array(orbit))
    turned = replace(RESPONSE, bpm_names=RESPONSE.bpm_names[::-1])
    assert GoldenOrbits(folder, "y", turned).load("user").tolist() == orbit[::-1]
    assert "\n=" not in (folder / "y-golden-user.csv").read_text()


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("name,orbit [mm]\n0,0.5\n1,-2\n", [500, -2000]),
        ("Golden orbit in metres\nname,orbit\n0,5e-4\n1,-2e-3\n", [500, -2000]),
        ("name,orbit,unit\n0,500,micron\n1,-2000,\n", [500, -2000]),
        ("name,orbit,unit\n0,0.5,mm\n1,-2,\n", "row 3: the unit is blank, and another row's is mm"),
        ("name,orbit [mm],unit\n0,1,um\n1,2,um\n", "row 2: the unit is um, but the header says mm"),
        ("name,orbit [counts]\n0,1\n1,2\n", "counts cannot be converted to um"),
        ("# unit: counts\nname,orbit\n0,1\n1,2\n", "counts cannot be converted to um"),
        ("name,orbit\n0,0.5\n1,-2\n# all values in mm\n", [500, -2000]),
        ("name,orbit\n0,0.5\n# old value in mm was 120\n1,-2\n", [0.5, -2]),
        ("# values: mm\nname,orbit\n0,0.5\n1,-2\n", [500, -2000]),
        ("# horizontal orbit\nname,orbit\n0,1\n1,2\n", "is for the x plane, by its title"),
        ("# symfb golden orbit, format version 2\nname,orbit\n0,1\n1,2\n", "a newer symfb"),
    ],
)
def test_a_golden_orbits_unit_is_honoured_or_refused(tmp_path, text, outcome):
    (tmp_path / "y-golden-a.csv").write_text(text)
    orbits = GoldenOrbits(tmp_path, "y", Response(np.ones((2, 1)), orbit_unit="um"))
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            orbits.load("a")
    else:
        assert_allclose(orbits.load("a"), outcome)


def test_the_golden_orbit_of_format_1_opens_and_is_kept_when_saved_over(tmp_path):
    shutil.copy(SAMPLES / "golden-v1.csv", tmp_path / "y-golden-old.csv")
    orbits = GoldenOrbits(tmp_path, "y", RESPONSE)
    assert_allclose(orbits.load("old"), [125, -50, 0])
    orbits.save("old", np.ones(3))
    newest, older = orbits.names()
    assert (newest, orbits.load(older)[0]) == ("old", 125)
    more = replace(RESPONSE, matrix=np.ones((4, 1)), bpm_names=(*RESPONSE.bpm_names, "B4"))
    assert_array_equal(GoldenOrbits(tmp_path, "y", more).load("old"), [1, 1, 1, np.nan])
    mistyped = replace(RESPONSE, bpm_names=("BPM01", *RESPONSE.bpm_names[1:]))
    with pytest.raises(InputError, match="BPM1 is not among the BPMs: is it BPM01"):
        GoldenOrbits(tmp_path, "y", mistyped).load("old")
    with pytest.raises(InputError, match="is it old"):
        orbits.load("olt")


def test_one_list_serves_two_arrays_and_the_matrixs_rf_comes_out_in_its_units(new, cli):
    bpms, rf = ("BPM1", "BPM2", "BPM3"), np.array([-1e-6, -2e-6, -1e-6])
    for name, column in (("fast", 1), ("slow", 0)):
        labels = "y", "", "m", "rad", bpms, (f"COR({column + 1})",)
        matrix = IN_M_PER_RAD[:, [column]]
        tune(Response(matrix, *labels), "dense").save(f"{name}.npz")
    fast, slow = (Design.load(f"{name}.npz").stages[0] for name in ("fast", "slow"))
    Design((fast.over(0.1), slow)).save("y.npz")
    cli.json(*new("y.npz", "--clock", "ring"))
    plane = load_config("f.toml").planes["y"]
    assert [drive.readbacks.names for drive in plane.wiring.drives] == [
        ("SR:V2:RB",),
        ("SR:V1:RB",),
    ]
    assert_allclose(plane.limits.high, [0.375e-3, 1e-3])

    Path("f.toml").unlink()
    labels = "y", "", "m", "rad", bpms, ("COR(1)", "COR(2)")
    write_response(Path("r.npz"), Response(IN_M_PER_RAD, *labels, rf=rf))
    cli.json(*new("--matrix", "r.npz", "--sample-hz", 2))
    assert_allclose(load_response("f-y-response.npz").rf, 1e6 * rf)


def test_a_new_configuration_has_the_sites_signals_rf_server_and_datagrams(new, cli):
    rows = LIST.splitlines(True)
    horizontal = [row.replace(",y,", ",x,").replace("SR:", "SRX:") for row in rows if ",y," in row]
    words = new(
        *("--permit-pv=OK1", "--permit-pv=OK2", "--pause-pv=TOPUP", "--resume", "--server=softioc"),
        *("--rf-pv=RF:SP", "--rf-unit=MHz", "--frame-udp=127.0.0.1:5070"),
        text="".join(rows + horizontal),
    )
    assert "needs --rf-hz" in cli.refusal(*words)
    assert "both 127.0.0.1:5071" in cli.refusal(*words, "--rf-hz=5e8", "--kick-udp=127.0.0.1:5071")
    cli.json(*words, "--rf-hz=5e8", "--kick-udp=127.0.0.1:5072")
    config = load_config("f.toml")
    x, y = config.planes.values()
    assert (config.server, x.resume, y.design.rf) == ("softioc", True, None)
    signals = [(one.pv, one.is_permit) for one in y.mode.site.signals]
    assert signals == [("OK1", True), ("OK2", True), ("TOPUP", False)]
    assert x.limits.low[-1] < 5e8 < x.limits.high[-1]
    assert (x.wiring.drives[-1].setpoints.names, x.wiring.drives[-1].setpoints.scale) == (
        ("RF:SP",),
        1e6,
    )
    assert (y.wiring.datagrams.frames_at.port, y.wiring.datagrams.kicks_to.port) == (5071, 5073)
