"""Units as files spell them, alone and within a title."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from symfb import units

LENGTHS = {"m": 1, "Meter": 1, "metres": 1, "cm": 1e-2, "MM": 1e-3, "millimeter": 1e-3}
LENGTHS |= dict.fromkeys(["um", "µm", "μm", "micron", "micrometres", "mum", "$gm$rm"], 1e-6)
DIVISORS = {"rad": 1, "Radian": 1, "mrad": 1e-3, "microradians": 1e-6, "A": 1, "Ampere": 1}
DIVISORS |= {"mA": 1e-3, "Hz": 1, "100Hz": 100, "(2.5 kHz)": 2500, "MHz": 1e6, "0.1 mrad": 1e-4}


@given(
    top=st.sampled_from(sorted(LENGTHS)),
    bottom=st.sampled_from(sorted(DIVISORS)),
    per=st.sampled_from(["/", " / ", " per ", "_per_"]),
    title=st.sampled_from(["{}", "Response [{}]", "88 x 72 in {}, run 7.", "a/b/c ({}) N/A"]),
)
def test_a_ratio_has_its_size_in_any_spelling_and_title(top, bottom, per, title):
    text = top + per + bottom
    for found in (units.ratio(text), *units.ratios_in(title.format(text))):
        size = found.factor * units.size(found.top) / units.size(found.bottom)
        assert size == pytest.approx(LENGTHS[top] / DIVISORS[bottom])
    assert len(units.ratios_in(title.format(text))) == 1


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("in m rad^-1", [("m", "rad", 1)]),
        ("mm·A⁻¹", [("mm", "A", 1)]),
        ("in 1e-3 m/rad", [("m", "rad", 1e-3)]),
        ("run 10 mm/A, or millimetre/Amp", [("mm", "A", 1)]),
        ("shift [um] per 100 Hz", [("um", "Hz", 0.01)]),
        ("shift per 100 Hz", [("", "Hz", 0.01)]),
        ("m/(dp/p)", [("m", "dp/p", 1)]),
        ("mm/count", [("mm", "count", 1)]),
        ("[counts/A]", [("counts", "A", 1)]),
        ("rad/m", [("rad", "m", 1)]),
        ("/data/m/run.txt of 1/2/25, N/A, I/A, 3e8 m/s, 0.2 mrad/A, as per a note", []),
    ],
)
def test_a_title_states_these_ratios(title, expected):
    assert units.ratios_in(title) == expected


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("nm", "mm", 1e-6),
        ("µrad", "mrad", 1e-3),
        ("Amps", "mA", 1e3),
        ("counts", "Counts", 1),
        ("A", "mrad", None),
        ("furlong", "mm", None),
        ("", "", None),
    ],
)
def test_units_convert_only_within_their_kind(source, target, factor):
    assert units.conversion(source, target) == factor


@pytest.mark.parametrize("name", ["HCM(1,2)", "COR(3)", "HCM1(A)", "BPM [H]", "K(old)", "P[12]"])
def test_brackets_in_a_name_are_no_unit(name):
    assert units.split_label(name) == (name, "")
