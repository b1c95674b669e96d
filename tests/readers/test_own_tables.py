"""The tables of actuators, source points, devices and golden orbits honour what they state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ioc.config.device_list import read_device_list
from ioc.storage.golden import GoldenOrbits
from symfb import InputError, Response
from tuning.actuators import _read_file, read_corners
from tuning.sources import read_sources

LIKE = Response(np.eye(2), "x", "", "mm", "A", ("P1", "P2"), ("C1", "C2"))
SOURCES = "name,upstream_bpm,downstream_bpm,position,length,size,divergence"


@pytest.fixture
def saved(tmp_path):
    def write(*lines):
        path = tmp_path / "x-golden-a.csv"
        path.write_text("\n".join([*lines, ""]))
        return path

    return write


@pytest.mark.parametrize(
    "header",
    [
        "name,Frequency (kHz),magnitude [dB],phase [rad]",
        "name,freq_khz,gain_db,phase_rad",
        "# frequencies in kHz, magnitude in dB, phase in rad\nname,hz,gain,phase_deg",
    ],
)
def test_a_sweep_in_other_units(saved, header):
    hz, responses, _ = _read_file(saved(header, "*,0.1,20,0", "*,2,0,-1"))
    assert_allclose(hz, [100, 2000])
    assert_allclose(responses[:, 0], [10, np.exp(-1j)])


@pytest.mark.parametrize(
    ("title", "cause"), [("# frequency in rad/s", "rad/s"), ("# units: Hz, dB, deg", "decibels")]
)
def test_a_sweep_in_doubtful_units_is_refused(saved, title, cause):
    with pytest.raises(InputError, match=cause):
        _read_file(saved(title, "name,hz,gain,phase_deg", "*,1,20,0", "*,2,10,-1"))


def test_a_quantity_in_a_note_or_a_title_is_no_unit(saved):
    title, header = "# Source points, vertical emittance 8 pm", f"{SOURCES},period"
    (point,) = read_sources(saved(title, header, "A,P1,P2,1,4,30,5,23 mm"), LIKE)
    assert point.position == 1
    path = saved("# Frequency response (A/A)", "name,hz,gain,phase_deg", "*,1,1,0", "*,2,1,-1")
    assert_allclose(_read_file(path)[0], [1, 2])


def test_a_column_of_units_is_not_passed_over(saved):
    with pytest.raises(InputError, match="mentions kHz"):
        read_corners(saved("name,actuator_hz,unit", "*,0.7,kHz"), LIKE, np.arange(2))


@pytest.mark.parametrize(
    ("title", "column", "cell", "cause"),
    [
        ("# in SI units", "note", "", "mentions m"),
        ("# vertical", "note", "", "the other plane"),
        ("", "plane", "both", "plane must be x or y"),
        ("", "kind", "undulator", "kind must be source"),
    ],
)
def test_no_source_point_is_misread_or_dropped(saved, title, column, cell, cause):
    path = saved(title, f"{SOURCES},{column}", "A,P1,P2,1,4,30,5,", f"B,P1,P2,2,4,30,5,{cell}")
    with pytest.raises(InputError, match=cause):
        read_sources(path, LIKE)


def test_micrometres_are_the_size_of_a_source(saved):
    (point,) = read_sources(saved("# sigma in um", SOURCES, "A,P1,P2,1,4,30,5"), LIKE)
    assert (point.position, point.size_um) == (1, 30)


def test_a_scale_per_ampere_is_converted(saved):
    rows = "name,kind,plane,pv,unit,max,scale", "P1,BPM,x,P,mm,,", "C1,corrector,x,C,A,5,0.2"
    devices = read_device_list(saved("# BPMs in mm, scale in mrad/A", *rows))
    assert devices["x"].correctors[0].scale == pytest.approx(2e-4)
    with pytest.raises(InputError, match=r"max \[mA\]"):
        read_device_list(saved("# limits in mA", *rows))


def test_a_golden_orbit_under_a_bare_unit_is_refused(saved):
    path = saved("microns", "name,orbit", "P1,250", "P2,-40")
    with pytest.raises(InputError, match=r"orbit \[microns\]"):
        GoldenOrbits(path.parent, "x", LIKE).load("a")
