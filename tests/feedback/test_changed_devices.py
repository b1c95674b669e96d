"""Settings and designs follow their devices when devices come, go, or change names or order."""

import errno
import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from staged_bench import RF_KEYS, configured, whole_design
from wired import LOOP, Bench

import tuning
from ioc.config import load_config
from ioc.devices import used
from ioc.faults import Code
from ioc.operation.modes import LatticeModes
from ioc.rearranging import NEW, rearranged
from ioc.storage.folder import write_response
from ioc.storage.golden import GoldenOrbits
from ioc.storage.identity import Identity, recognised
from ioc.storage.settings import Store
from symfb import Controller, Design, InputError, Response, load_response
from symfb.beam import SourcePoint, Spectrum
from symfb.filters import Dynamics
from tuning.retuning import rf_stage, unmeasured_rf
from unequal import equalised

RING = np.random.default_rng(1).normal(size=(12, 6))
BPMS, CORRECTORS = tuple(range(10)), tuple(range(5))


@cache
def design_for(bpms=BPMS, correctors=CORRECTORS, name="B", units=("mm", "mrad"), scale=1):
    names = tuple(f"{name}{one}" for one in bpms if name), tuple(f"C{one}" for one in correctors)
    response = Response(scale * RING[np.ix_(bpms, correctors)], "x", "", *units, *names)
    return tuning.tune(response, "dense", loop=LOOP)


def store(folder, design, **sections):
    return Store(folder, "x", configured(folder, design, **sections).planes["x"])


def operated(first, **changes):
    """BPM n gets a reference of n + 1 µm. BPM 3 and corrector 2 are disabled."""
    saved = first.load()
    settings = replace(
        saved.settings, reference=(np.array(BPMS) + 1) / 1e3, reference_chosen=True, kick_limit=0.5
    )
    settings = replace(settings, bump_names=tuple("ID" * (one in (4, 5)) for one in BPMS))
    bpms, correctors = (tuple(one != off for one in on) for on, off in ((BPMS, 3), (CORRECTORS, 2)))
    wanted = replace(saved.wanted, bandwidth_hz=7, bpms=bpms, correctors=correctors)
    first.save(replace(saved, settings=settings, wanted=wanted, taken_out={"bpms": [3]}, **changes))


@pytest.mark.parametrize(
    ("bpms", "correctors", "name"),
    [
        ((0, 1, 10, *BPMS[2:]), CORRECTORS, "B"),
        (BPMS[1:], CORRECTORS[1:], "B"),
        (BPMS[::-1], (5, 4, 2, 0, 1, 3), "B"),
        (BPMS, CORRECTORS, "RENAMED"),
        ((11, *BPMS[::-1]), CORRECTORS, "RENAMED"),
        ((11, *BPMS), CORRECTORS, ""),
    ],
)
def test_each_device_keeps_its_settings_and_a_new_bpm_waits(tmp_path, bpms, correctors, name):
    operated(store(tmp_path, design_for()))
    for _ in range(2):
        saved = store(tmp_path, design_for(bpms, correctors, name)).load()
        is_new = np.array(bpms) > 9
        assert_allclose(saved.settings.reference, np.where(is_new, 0, np.array(bpms) + 1) / 1e3)
        assert saved.settings.bump_names == tuple("ID" * (one in (4, 5)) for one in bpms)
        assert list(saved.settings.unreferenced) == np.flatnonzero(is_new).tolist()
        assert saved.wanted.bpms == tuple(one != 3 and one <= 9 for one in bpms)
        assert not used(saved.design, "bpms")[is_new].any()
        assert saved.wanted.correctors == tuple(one != 2 for one in correctors)
        assert [bpms[at] for at in saved.taken_out["bpms"]] == [3]
        assert (saved.wanted.bandwidth_hz, saved.settings.kick_limit) == (7, 0.5)


def test_a_bpm_that_is_renamed_in_a_new_matrix_is_known_by_its_pv(tmp_path):
    def by_pv(design):
        configured(tmp_path, design)
        path = tmp_path / "x.toml"
        pvs = f"bpm_pvs = {[f'PV{one}' for one in BPMS]}"
        path.write_text(path.read_text().replace("frame_pv = 'FRAME'", pvs))
        return Store(tmp_path, "x", load_config(path).planes["x"])

    operated(by_pv(design_for()))
    GoldenOrbits(tmp_path, "x", design_for().response).save("user", np.arange(10.0))
    renamed = by_pv(design := design_for(name="OTHER", scale=1.1))
    assert_allclose(renamed.load().settings.reference, (np.array(BPMS) + 1) / 1e3)
    orbits = GoldenOrbits(tmp_path, "x", design.response)
    orbits.former_names = renamed.former_names["bpms"]
    assert_array_equal(orbits.load("user"), np.arange(10))


def test_a_bpm_that_returns_has_its_reference_and_strangers_have_none(tmp_path):
    operated(store(tmp_path, design_for()))
    strangers = store(tmp_path, design_for(name="OTHER", scale=1.1)).load()
    assert strangers.settings.unreferenced == BPMS
    assert store(tmp_path, design_for()).load().settings.reference[4] == 0.005


def test_what_was_measured_in_the_ioc_follows_the_devices_into_other_units(tmp_path):
    first = store(tmp_path, design_for(), rf=RF_KEYS)
    measured = design_for(scale=1.05)
    blank = unmeasured_rf(measured)
    eta = RING[:, :5] @ np.arange(5) / 1e4
    rf = rf_stage(measured.stages[0], replace(blank.response, matrix=eta[:10, None]), blank.loop)
    write_response(tmp_path / "x-response-1.npz", measured.response)
    operated(first, design=measured.with_rf(rf), measured="x-response-1.npz")

    bpms, correctors = (10, *BPMS[::-1]), CORRECTORS[::-1]
    new = design_for(bpms, correctors, units=("um", "mrad"), scale=1000)
    saved = store(tmp_path, new, rf=RF_KEYS).load()
    assert_allclose(saved.settings.reference[1:], np.array(bpms[1:]) + 1)
    expected = 1000 * RING[np.ix_(bpms, correctors)] * np.r_[1, [1.05] * 10][:, None]
    assert_allclose(saved.design.response.matrix, expected)
    assert_allclose(load_response(tmp_path / saved.measured).matrix, expected)
    assert_allclose(saved.design.rf.response.matrix[:, 0], 1000 * eta[list(bpms)], rtol=0.05)

    saved = store(tmp_path, other := design_for((11, *BPMS), scale=0.9), rf=RF_KEYS).load()
    assert_array_equal(saved.design.response.matrix, other.response.matrix)
    assert_allclose(saved.design.rf.response.matrix[1:, 0], eta[:10])


def unequal_design():
    stage = design_for().stages[0]
    stage = equalised(replace(stage, loop=replace(stage.loop, delay=2)), most_padding=1)
    misfit = 1 + np.linspace(0, 0.01, 10).reshape(2, 5) * 1j
    sines = RING[:10, :2] * 1j
    spectrum = Spectrum(np.array([10.0]), np.ones(1), np.zeros(2, int), sines, np.ones(10))
    stage = replace(stage, spectrum=spectrum, sources=(SourcePoint("ID", 3, 4, 1, 2, 5, 5),))
    return Design([replace(stage, dynamics=Dynamics(stage.actuator, np.array([5.0, 20]), misfit))])


@pytest.mark.parametrize(
    "make", [unequal_design, pytest.param(whole_design, marks=pytest.mark.long)]
)
def test_a_rearranged_design_gives_each_corrector_the_same_kicks(make):
    design, random = make(), np.random.default_rng(0)
    bpms = np.insert(random.permutation(design.response.bpms), 2, NEW)
    spans = design.actuators.spans[: len(design.arrays)]
    parts = [np.r_[NEW, random.permutation(np.arange(one.start, one.stop))] for one in spans]
    arrays = [Response(np.zeros((len(bpms), len(one))), "x", "", "m", "urad") for one in parts]
    moved = rearranged(design, arrays, bpms, correctors := np.concatenate(parts))
    old, new = Controller(design), Controller(moved)
    for orbit in random.normal(size=(45, design.response.bpms)):
        kicks, found = old.step(orbit), new.step(orbit[bpms] / 1000)
        expected = np.where(correctors == NEW, 0, 1000 * kicks[correctors])
        assert_allclose(found, np.r_[expected, kicks[design.actuators.correctors :]], 1e-3, 1e-2)
    if dynamics := design.stages[0].dynamics:
        hz = np.array([[3.0], [12]])
        assert_allclose(moved.stages[0].dynamics(hz)[:, 1:], dynamics(hz)[:, correctors[1:]])
        known, stage = bpms != NEW, moved.stages[0]
        assert_allclose(stage.spectrum.sines[known], RING[bpms[known], :2] * 1e-3j)
        assert bpms[[stage.sources[0].upstream, stage.sources[0].downstream]].tolist() == [3, 4]


@given(st.lists(st.integers(0, 14), min_size=1, unique=True), st.sets(st.integers(0, 14)))
def test_no_device_is_ever_taken_for_another(devices, renamed):
    def identity(one, name="B"):  # The ring is symmetric, so responses repeat.
        return Identity(name=f"{name}{one}", address=f"PV{one}", peak=1 + one % 3)

    new = [identity(one, "R" if one in renamed else "B") for one in devices]
    places = recognised(list(map(identity, BPMS)), [], new, 1)
    assert places.tolist() == [one if one in BPMS else NEW for one in devices]


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ('"reference": 0.002', '"refrence": 0.002', "refrence"),
        ('"flags"', '"flag"', "flag"),
        ('"follow_golden"', '"follow_goldn"', "follow_goldn is no setting"),
        ('"open_stages": []', '"open_stages": null', "must be a list"),
    ],
)
def test_a_slip_in_edited_settings_is_named(tmp_path, right, wrong, cause):
    operated(store(tmp_path, design_for()))
    file = tmp_path / "x-settings.json"
    file.write_text(file.read_text().replace(right, wrong))
    with pytest.raises(InputError, match=cause):
        store(tmp_path, design_for()).load()


def test_a_bpm_with_no_reference_never_steers():
    bench = Bench()
    bench.supervisor.machine.put_settings(replace(bench.status.settings, unreferenced=(4,)))
    for request in ("close", "preview"):
        with pytest.raises(InputError, match="BPM 4 has no reference"):
            bench.do(request)
    bench.do("take_missing_references")
    reference = bench.close().status.settings.reference
    assert np.flatnonzero(reference).tolist() == [4]


def test_a_plane_with_no_reference_of_its_own_says_so_until_somebody_chooses_one(tmp_path):
    assert not store(tmp_path, design_for()).load().settings.reference_chosen
    for request in ("take_reference", "close"):
        bench = Bench().do("set", "reference_chosen", False)
        assert [fault.code for fault in bench.status.warnings] == [Code.NO_OWN_REFERENCE]
        assert not bench.do(request).status.warnings


def test_a_full_disk_loses_the_oldest_post_mortems_and_no_setting(tmp_path, monkeypatch):
    def fsync(file):
        if len(list(tmp_path.glob("*-trip-*"))) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    first = store(tmp_path, design_for())
    for age, name in enumerate(("x-trip-c.npz", "y-trip-b.npz", "x-trip-a.npz")):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (100 - age, 100 - age))
    monkeypatch.setattr(os, "fsync", fsync)
    operated(first)
    assert [path.name for path in tmp_path.glob("*-trip-*")] == ["x-trip-c.npz"]
    assert store(tmp_path, design_for()).load().settings.kick_limit == 0.5


def with_a_mode(folder, design, top=""):
    design.save(folder / "other.npz")
    configured(folder, design_for())
    path = folder / "x.toml"
    path.write_text(f"{top}\n{path.read_text()}[modes.other]\nx = 'other.npz'\n")
    return LatticeModes(folder, "x", load_config(path).planes["x"])


def test_each_mode_has_its_own_settings_but_a_faulty_device_is_out_in_all(tmp_path):
    other = design_for((10, *BPMS[::-1]), units=("um", "mrad"), scale=2000)
    modes = with_a_mode(tmp_path, other)
    operated(modes.store)
    first = modes.store.load()
    second = modes.starting_point("other", first, np.zeros(10, bool))
    assert_allclose(second.design.response.matrix, 2 * RING[:10, :5])
    assert (second.settings.reference_chosen, second.wanted.bandwidth_hz) == (False, 10)
    assert (second.wanted.bpms, second.wanted.correctors) == (
        first.wanted.bpms,
        first.wanted.correctors,
    )

    # BPM 3 has been mended in the second mode, and BPM 5 has failed.
    wanted = replace(second.wanted, bpms=tuple(one != 5 for one in BPMS))
    second = replace(second, wanted=wanted, failed={"bpms": [5]})
    again = modes.starting_point("default", second, np.zeros(10, bool))
    assert (again.wanted.bpms, again.wanted.bandwidth_hz) == (wanted.bpms, 7)

    named = with_a_mode(tmp_path, other, top="mode = 'user'")
    assert (named.name, named.store.load().wanted.bandwidth_hz) == ("user", 7)


def test_a_mode_for_another_link_or_ring_is_refused(tmp_path):
    late = design_for().replacing(loop=replace(LOOP, delay=3))
    for design, cause in ((late, "delay 3"), (design_for(name="OTHER"), "by their names")):
        with pytest.raises(InputError, match=rf"modes.other.*other.npz.*{cause}"):
            with_a_mode(tmp_path, design)


def test_a_bpm_that_the_design_lacks_returns_by_itself_once_it_is_ready(tmp_path):
    operated(store(tmp_path, design_for()))
    names = *design_for().response.bpm_names, "B10"
    blank = replace(design_for().response, matrix=np.zeros((11, 5)), bpm_names=names)
    longer = rearranged(design_for(), [blank], np.r_[BPMS, NEW], np.array(CORRECTORS))
    saved = store(tmp_path, longer).load()
    assert (saved.masked, saved.settings.unreferenced, saved.wanted.bpms[10]) == (
        (10,),
        (10,),
        False,
    )
