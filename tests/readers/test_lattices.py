import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tuning
from symfb import InputError, load_dispersion, load_response
from symfb.errors import DeviceError
from symfb.readers import load_planes

CELLS = 8


def cell(at, focusing=0.9):
    drift, bend = at.Drift("D", 0.4), at.Dipole("B", 1.0, np.pi / CELLS)
    return [
        *(at.Quadrupole("QF", 0.4, focusing), at.Monitor("BPM"), drift),
        *(at.Corrector("HCM", 0.2, [0, 0]), bend, at.Corrector("COR", 0, [0, 0]), drift),
        *(
            at.Quadrupole("QD", 0.4, -1.1),
            at.Monitor("BPM"),
            at.Sextupole("S", 0.1, 1),
            bend,
            drift,
        ),
    ]


def tracked(at, ring, families, axis, seen=None):
    """Kick each corrector in turn, and let pyAT find the closed orbit."""
    columns = []
    for element in ring:
        if element.FamName in families:
            orbits = []
            for kick in (1e-6, -1e-6, 0):
                element.KickAngle[axis] = kick
                orbits.append(
                    ring.find_orbit(at.Monitor)[1][:, 2 * (axis if seen is None else seen)]
                )
            columns.append((orbits[0] - orbits[1]) / 2e-6)
    return np.transpose(columns)


@pytest.mark.parametrize("suffix", ["mat", "json"])
@pytest.mark.parametrize("form", ["whole", "period", "cavity"])
def test_the_response_is_that_of_tracking(at, tmp_path, suffix, form):
    ring = at.Lattice([one for _ in range(CELLS) for one in cell(at)], energy=1e9, periodicity=1)
    ring = at.Lattice([element.deepcopy() for element in ring], energy=1e9, periodicity=1)
    if form == "cavity":
        ring.append(at.RFCavity("RF", 0, 1e5, 60 * 299792458 / ring.circumference, 60, 1e9))
    saved = at.Lattice(cell(at), energy=1e9, periodicity=CELLS) if form == "period" else ring
    saved.save(str(tmp_path / f"ring.{suffix}"))
    x, y = load_planes(tmp_path / f"ring.{suffix}")
    assert_allclose(x.matrix, tracked(at, ring, ("HCM", "COR"), 0), atol=1e-4)
    assert_allclose(y.matrix, tracked(at, ring, ("COR",), 1), atol=1e-4)
    assert (y.corrector_names[1], y.orbit_unit, y.kick_unit) == ("COR(2)", "m", "rad")
    assert (x.coupling, x.rf is None) == (None, form != "cavity")


def with_cavity(at, elements):
    ring = at.Lattice([one.deepcopy() for one in elements], energy=1e9, periodicity=1)
    ring.append(at.RFCavity("RF", 0, 1e5, 60 * 299792458 / ring.circumference, 60, 1e9))
    return ring


def test_a_coupled_lattices_blocks_and_rf_are_those_of_tracking(at, tmp_path):
    ring = with_cavity(at, cell(at) * CELLS)
    at.tilt_elem(ring[12], 0.02)  # a quadrupole
    at.tilt_elem(ring[5], 0.3)  # a corrector
    ring.save(str(tmp_path / "ring.json"))
    x, y = load_planes(tmp_path / "ring.json")
    assert_allclose(x.matrix, tracked(at, ring, ("HCM", "COR"), 0), atol=1e-4)
    assert_allclose(x.coupling.to_other, tracked(at, ring, ("HCM", "COR"), 0, 1), atol=1e-4)
    assert_allclose(x.coupling.from_other, tracked(at, ring, ("COR",), 1, 0), atol=1e-4)
    assert np.abs(x.coupling.to_other).max() > 0.1
    orbits, frequency = [], ring[-1].Frequency
    for step in (10, -10):
        ring[-1].Frequency = frequency + step
        orbits.append(ring.find_orbit6(at.Monitor)[1])
    per_hertz = (orbits[0] - orbits[1]) / 20
    assert_allclose([x.rf, y.rf], per_hertz[:, [0, 2]].T, atol=1e-3 * np.abs(per_hertz).max())


def test_a_lattice_needs_a_cavity_but_no_correctors_for_its_dispersion(at, tmp_path):
    with_cavity(at, cell(at) * CELLS).save(str(path := tmp_path / "ring.json"))
    x = load_response(path, "x")
    in_mm = replace(x, orbit_unit="mm", bpm_names=tuple(f"other{i}" for i in range(16)))
    bare = [one for one in cell(at) if not isinstance(one, at.Corrector) or one.Length]
    bare = [at.Drift("D", 0.2) if one.FamName == "HCM" else one for one in bare]
    with_cavity(at, bare * CELLS).save(str(path))
    assert_allclose(load_dispersion(path, in_mm).matrix[:, 0], 1e3 * x.rf, rtol=1e-6)
    at.Lattice(bare, energy=1e9, periodicity=CELLS).save(str(path))
    with pytest.raises(InputError, match="no cavity"):
        load_dispersion(path, x)


def test_a_rolled_corrector_kicks_less_in_its_plane(at, tmp_path):
    ring = at.Lattice([one.deepcopy() for one in cell(at) * CELLS], energy=1e9, periodicity=1)
    at.tilt_elem(ring[5], 1.0)
    ring.save(str(tmp_path / "ring.json"))
    found = load_response(tmp_path / "ring.json", "y")
    assert_allclose(found.matrix, tracked(at, ring, ("COR",), 1), atol=1e-4)
    assert "roll, in y: COR(1)." in found.notes[-1]


def test_devices_can_be_named(at, tmp_path):
    elements = [element for element in cell(at) if not isinstance(element, at.Corrector)]
    at.Lattice(elements, energy=1e9, periodicity=CELLS).save(str(path := tmp_path / "ring.mat"))
    with pytest.raises(InputError, match=r"--lattice-correctors.*QF"):
        load_response(path, "x")
    assert load_response(path, "x", lattice_correctors="S,Q*").matrix.shape == (16, 24)


def test_an_unstable_or_foreign_lattice_is_refused(at, tmp_path):
    at.Lattice(cell(at, -2), energy=1e9).save(str(path := tmp_path / "ring.json"))
    with pytest.raises(InputError, match="no stable closed orbit"):
        load_response(path, "x")
    path.write_text(path.read_text().replace("DriftPass", "this"))
    with pytest.raises(InputError, match="unknown method this"):
        load_response(path, "x")


def test_without_the_extra_one_line_says_how_to_get_it(tmp_path, monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "at", None)
    (tmp_path / "ring.json").write_text(json.dumps({"elements": [{"FamName": "D"}]}))
    assert "pip install accelerator-toolbox" in cli.refusal("inspect", tmp_path / "ring.json")


def test_listed_devices_get_the_response_at_constant_rf_frequency(at, tmp_path):
    ring = at.Lattice([one.deepcopy() for one in cell(at) * CELLS], energy=1e9, periodicity=1)
    ring.save(str(tmp_path / "ring.mat"))
    elements = {"x": (["BPM(3)", "2"], ["4", "COR(2)"])}
    response = load_response(tmp_path / "ring.mat", elements=elements)
    assert (response.bpm_names, response.corrector_names) == (("BPM(3)", "2"), ("4", "COR(2)"))
    for column, element in zip(response.matrix.T, (ring[3], ring[17]), strict=True):
        orbits = []
        for kick in (1e-6, -1e-6, 0):
            element.KickAngle[0] = kick
            orbits.append(ring.find_sync_orbit(0.0, [1, 13])[1][::-1, 0])
        assert_allclose(column, (orbits[0] - orbits[1]) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize(
    ("bpm", "corrector", "cause"),
    [
        ("1", "4", "1 is the Quadrupole QF, and no BPM: a lattice's elements count from 1"),
        ("2", "3", "3 is the Drift D, and no corrector"),
        ("BPM", "4", r"BPM is a whole family: name one member, such as BPM\(1\)"),
        ("2", "97", "97 is not among the lattice's 96 elements"),
        ("2", "KOR(2)", r"is it COR\(2\)\?"),
    ],
)
def test_a_listed_device_must_be_one_of_the_lattices(at, tmp_path, bpm, corrector, cause):
    at.Lattice(cell(at) * CELLS, energy=1e9, periodicity=1).save(str(tmp_path / "ring.mat"))
    with pytest.raises(InputError, match=cause):
        load_response(tmp_path / "ring.mat", elements={"x": ([bpm], [corrector])})


@pytest.mark.long
def test_a_devices_label_comes_back_from_the_reading_process(guarded, at, tmp_path):
    at.Lattice(cell(at) * CELLS, energy=1e9, periodicity=1).save(str(tmp_path / "ring.mat"))
    with pytest.raises(InputError) as refusal:
        load_response(tmp_path / "ring.mat", elements={"x": (["2"], ["97"])})
    assert isinstance(refusal.value.__cause__, DeviceError)
    assert refusal.value.__cause__.label == "97"


@pytest.mark.parametrize("family", ["QF", "B"])
@pytest.mark.parametrize("form", ["4D", "6D", "listed"])
def test_a_coil_inside_a_magnet_agrees_with_tracking(at, family, form):
    ring = with_cavity(at, cell(at) * CELLS)
    if form != "6D":
        ring = at.Lattice(ring[:-1], energy=1e9, periodicity=1).disable_6d(copy=True)
    places = [index for index, element in enumerate(ring) if element.FamName == family][:3]
    for index in places:
        ring[index].FamName = "COIL"
        ring[index].KickAngle = np.zeros(2)
    if form == "listed":  # Then the orbit keeps its length.
        bpms = [f"BPM({number + 1})" for number in range(2 * CELLS)]
        found = load_response(ring, elements={"x": (bpms, ["COIL(2)"])})
        orbits = []
        for kick in (1e-6, -1e-6):
            ring[places[1]].KickAngle[0] = kick
            orbits.append(ring.find_sync_orbit(0.0, at.Monitor)[1][:, 0])
        assert_allclose(found.matrix[:, 0], (orbits[0] - orbits[1]) / 2e-6, atol=1e-4)
        return
    for axis, found in enumerate(load_planes(ring, lattice_correctors="COIL")):
        assert_allclose(found.matrix, tracked(at, ring, ("COIL",), axis), atol=1e-4)


def test_a_coil_acts_in_a_magnet_whose_pass_method_ignores_it(at):
    ring = at.Lattice(cell(at), energy=1e9, periodicity=CELLS)
    expected = load_response(ring, "y", lattice_correctors="QF").matrix
    ring[0].PassMethod = "QuadLinearPass"
    found = load_response(ring, "y", lattice_correctors="QF")
    assert_allclose(found.matrix, expected, atol=1e-4)
    assert (found.correctors, len(ring), hasattr(ring[0], "KickAngle")) == (CELLS, 12, False)


def test_an_array_is_no_lattice():
    with pytest.raises(InputError, match=r"a file or an at\.Lattice, not ndarray"):
        load_response(np.eye(3))


@pytest.mark.parametrize(("plane", "axis"), [("x", 0), ("y", 1)])
def test_moving_quadrupoles_are_rejected_as_far_as_tracking_says(at, plane, axis):
    elements = [one.deepcopy() for _ in range(CELLS) for one in cell(at)]
    ring = at.Lattice(elements, energy=1e9, periodicity=1)
    response = load_response(ring, plane)
    columns = []
    for quadrupole in ring[at.Quadrupole]:
        at.shift_elem(quadrupole, *1e-7 * np.eye(2)[axis])
        columns.append(ring.find_orbit(at.Monitor)[1][:, 2 * axis] / 1e-7)
        at.shift_elem(quadrupole, 0, 0)
    orbits = np.transpose(columns)
    assert_allclose(response.magnets, orbits, atol=1e-4)

    design = tuning.tune(response, "dense", exclude_correctors=[0, 1, 2])
    used = response.matrix[:, 3:]
    left = orbits - used @ np.linalg.lstsq(used, orbits)[0]
    figures = tuning.summarise(design)
    expected = 20 * np.log10(np.linalg.norm(orbits) / np.linalg.norm(left))
    assert figures.magnet_rejection_db == pytest.approx(expected, abs=0.01)
    assert figures.magnet_rejection_db < figures.static_rejection_db - 50


def test_a_lattices_straights_are_source_points_with_pyats_own_beam(at, tmp_path):
    straight = [at.Monitor("BPM"), at.Drift("ID", 2.5), at.Monitor("BPM")]
    first, *rest = cell(at, focusing=0.75)
    elements = [one.deepcopy() for _ in range(CELLS) for one in (first, *straight, *rest[1:])]
    ring = at.Lattice(elements, energy=1e9, periodicity=1)
    ring.save(str(tmp_path / "ring.mat"))
    sources = load_response(tmp_path / "ring.mat", "x").sources
    assert sources == load_response(ring, "x").sources
    assert [(one.upstream, one.downstream, one.position) for one in sources] == [
        (3 * at_cell, 3 * at_cell + 1, pytest.approx(1.25)) for at_cell in range(CELLS)
    ]
    split = ring.sbreak(0.4 + 1.25)
    middle = split.get_optics(at.Marker)[2][0]
    beam = split.radiation_parameters()
    size = np.hypot(
        np.sqrt(beam.emittances[0] * middle.beta[0]), beam.sigma_e * middle.dispersion[0]
    )
    assert sources[0].size_um == pytest.approx(1e6 * size, rel=1e-3)
