"""Which elements of a lattice are taken, and what is mended or refused on the way to pyAT."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from symfb import InputError
from symfb.readers import load_planes

CELLS = 6
KINDS = {
    "monitor": {"Class": "Monitor"},
    "marker": {"Class": "Marker"},
    "corrector": {"Class": "Corrector", "Length": 0, "KickAngle": [0, 0]},
    "coil": {"Class": "Sextupole", "Length": 0.1, "KickAngle": [0, 0]},
    "thin": {"Class": "ThinMultipole", "PolynomA": [0], "PolynomB": [0], "KickAngle": [0, 0]},
    "sextupole": {"Class": "Sextupole", "Length": 0.1},
}
CAVITY = {"FamName": "CAV", "Class": "RFCavity", "Length": 0, "Voltage": 1e5, "HarmNumber": 50}


@pytest.fixture
def load(at, tmp_path):
    """Each keyword lists the families of one kind. A # in a name becomes the cell's number."""

    def load(bpms=None, correctors=None, *, quad=(), extra=(), energy=1e9, gap=0.1, **kinds):
        kinds = {"monitor": "BPM", "corrector": "COR"} | kinds
        drift = {"FamName": "D", "Class": "Drift", "Length": gap}
        bend = {"FamName": "B", "Class": "Dipole", "Length": 1, "BendingAngle": np.pi / CELLS}
        magnet = {"Class": "Quadrupole", "Length": 0.4}
        focus = magnet | {"FamName": "QF", "PolynomB": [0, 0.9]} | dict(quad)
        defocus = magnet | {"FamName": "QD", "PolynomB": [0, -1.1]}
        elements = []
        for cell in range(1, CELLS + 1):
            for kind, families in kinds.items():
                for name in families.split():
                    elements += [KINDS[kind] | {"FamName": name.replace("#", str(cell))}, drift]
            elements += [focus, bend, defocus, bend]
        length = sum(element.get("Length", 0) for element in elements)
        elements += [{"Frequency": 50 * 299792458 / length} | one for one in extra]
        document = {"elements": elements, "properties": {"energy": energy}}
        (path := tmp_path / "ring.json").write_text(json.dumps(document))
        found = load_planes(path, lattice_bpms=bpms, lattice_correctors=correctors)
        return {response.plane: response for response in found}

    return load


def families(labels):
    return " ".join(sorted({label.partition("(")[0] for label in labels}))


@pytest.mark.parametrize("name", ["BPMZ#D1R", "BPMx", "VBPM", "PUH#"])
@pytest.mark.parametrize("named", [False, True])
def test_a_bpms_name_is_no_plane(load, name, named):
    found = load(name[:3] + "*" if named else None, monitor=name)
    for plane, plain in load().items():
        assert_allclose(found[plane].matrix, plain.matrix)


@pytest.mark.parametrize(
    ("kinds", "patterns", "x", "y"),
    [
        ({"corrector": "HTRIM VTRIM"}, None, "HTRIM", "VTRIM"),
        ({"corrector": "corx cory"}, None, "corx", "cory"),
        ({"corrector": "HCM COR"}, None, "COR HCM", "COR"),
        ({"corrector": "CORZ"}, None, "CORZ", "CORZ"),
        ({"corrector": "", "coil": "SH SV"}, None, "SH SV", "SH SV"),
        ({"corrector": "", "thin": "HCM VCM"}, None, "HCM", "VCM"),
        ({"corrector": "", "thin": "SH SV"}, None, "SH SV", "SH SV"),
        ({"sextupole": "SH SV"}, "SH,SV", "SH SV", "SH SV"),
        ({"corrector": "HCM VCM"}, "HCM", "HCM", "HCM"),
        ({"corrector": "CH_A CV_B K"}, "CH*, CV*", "CH_A", "CV_B"),
        ({"corrector": "HCM VCM", "coil": "S"}, "S,x=VCM,Y=HCM", "S VCM", "HCM S"),
    ],
)
def test_each_plane_gets_its_correctors(load, kinds, patterns, x, y):
    found = load(None, patterns, **kinds)
    assert [families(found[plane].corrector_names) for plane in "xy"] == [x, y]


def test_each_plane_may_have_bpms_of_its_own(load):
    found = load("x=P,y=Q", monitor="P Q")
    assert [families(found[plane].bpm_names) for plane in "xy"] == ["P", "Q"]
    assert list(load("y=Q", monitor="P Q")) == ["y"]


def test_the_notes_count_what_was_taken_and_left(load):
    notes = load(monitor="BPMZ# BLM", corrector="HCM VCM", coil="SF")["x"].notes
    assert notes[1:] == (
        "BPMs in x and y: BPMZ* (6).",
        "Left out 6 of the monitors: BLM (6). See --lattice-bpms.",
        "Correctors in x: HCM (6).",
        "Correctors in y: VCM (6).",
        "Left out 6 of the magnets with a KickAngle: SF (6). See --lattice-correctors.",
    )


def test_redundant_devices_get_a_note(load):
    crowded = load(monitor="BPMA BPMB BPMC", corrector="COR FCOR SCOR")
    assert crowded["y"].notes[-1].startswith("warning: the y matrix is singular, with rank 12 of")
    wide = load(corrector="COR FCOR", gap=0)["y"].notes[-1]  # More correctors than BPMs.
    assert wide.startswith("In y, some correctors share a place: COR(1) and FCOR(1)")
    assert "singular" not in load(corrector="COR FCOR")["y"].notes[-1]


@pytest.mark.parametrize(
    ("arguments", "question"),
    [
        ({"corrector": "COR KICK"}, r"--lattice-correctors.*COR \(6\), KICK \(6\)"),
        ({"corrector": "HTRIM VTRIM CHICANE", "sextupole": "S1"}, r"sextupoles: S1 \(6\)$"),
        ({"corrector": "HCOR VCOR SKEWCOR"}, "--lattice-correctors"),
        ({"corrector": "CORR_X CORR_Y FCORR_X"}, "--lattice-correctors"),
        ({"monitor": "PU LOSS"}, r"--lattice-bpms.*PU \(6\), LOSS"),
        ({"monitor": "BPM PU1 PU2"}, "--lattice-bpms"),
        ({"monitor": "", "marker": "PICKUP"}, r"markers: PICKUP \(6\)$"),
        ({"correctors": "COR,hcm", "corrector": "COR HCM"}, "hcm matches no family. Is it HCM"),
    ],
)
def test_a_guess_becomes_a_question_with_the_likely_answers(load, arguments, question):
    with pytest.raises(InputError, match=question):
        load(**arguments)


@pytest.mark.parametrize(
    ("quad", "note"),
    [
        ({"K": 0.85, "Class": "", "PassMethod": "StrMPoleSymplectic4Pass"}, "Took PolynomB"),
        ({"PassMethod": "QuadMPoleFringePass"}, "has no QuadMPoleFringePass"),
    ],
)
def test_what_older_versions_wrote_is_mended_with_a_note(load, quad, note):
    found = load(quad={"PolynomA": [0, 0]} | quad)["y"]
    assert_allclose(found.matrix, load()["y"].matrix, atol=1e-6)
    assert note in found.notes[-1]


def test_a_cavity_takes_the_rings_energy(load):
    whole = load(extra=[CAVITY | {"Energy": 1e9}])["x"].matrix
    assert_allclose(load(extra=[CAVITY])["x"].matrix, whole)
    assert np.abs(whole - load()["x"].matrix).max() > 0.1


def test_a_cavity_that_holds_no_beam_still_fixes_the_orbits_length(load):
    found = load(extra=[CAVITY | {"Voltage": 1e12}])["x"]
    assert_allclose(found.matrix, load(extra=[CAVITY])["x"].matrix, atol=0.01)
    assert "switched off" in found.notes[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"extra": [CAVITY], "energy": None}, "cavity CAV has no Energy"),
        ({"extra": [{"FamName": "C", "Class": "RFCavity"}]}, "cavity C has no Voltage"),
        ({"quad": {"NumIntSteps": "long"}}, "element QF: .*long"),
        ({"quad": {"PassMethod": "QuadLinPass"}}, "QuadLinPass: .*such as QuadLinearPass"),
        ({"quad": {"NumIntSteps": 10**9}}, "NumIntSteps"),
        ({"quad": {"PassMethod": "IdTablePass"}}, "pyAT cannot use the lattice"),
        (
            {"quad": {"Class": "Drift", "PassMethod": "ThinMPolePass", "MaxOrder": 99}},
            "impossible MaxOrder",
        ),
    ],
)
def test_what_pyat_cannot_use_gets_its_cause(load, arguments, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load(**arguments)
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize(
    "text",
    [
        "{ a comment, as Tracy has them }\nqf : quadrupole, l = 0.4, k = 1;",
        "QF: KQUAD, L=0.4, K1=0.9",
        '{"elements": {"qf": {"__class__": "Quadrupole"}}}',
    ],
)
def test_another_programs_lattice_gets_the_way_to_convert_it(tmp_path, text):
    (tmp_path / "ring").write_text(text)
    with pytest.raises(InputError, match=r"at\.load_lattice"):
        load_planes(tmp_path / "ring")
