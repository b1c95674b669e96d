"""The unit of a response to the RF frequency, and its conversion to orbit per hertz."""

import re

from symfb.units import millimetre_in

_PER_HERTZ = re.compile(
    r"(?:(?<![a-z])([mnuµμ]?m|microns?|(?:milli)?met(?:er|re)s?))?[ _]?(?:/|per)[ _]?([kMG]?)Hz",
    re.IGNORECASE,
)
_PER_MOMENTUM = re.compile(r"[dΔδ][pE] ?/ ?[pE]|/ ?(delta|δ|%)|[(\[][cm]?m[)\]]", re.IGNORECASE)
_PLACES = re.compile(r"\b(s|z|s.?pos|pos|position) ?[(\[]m[)\]]", re.IGNORECASE)
_HERTZ = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}  # Nobody steps the RF in millihertz.


def stated_in(text: str) -> tuple[str, float] | None:
    """The orbit's unit, which may be empty, and the hertz, from text that mentions `mm/MHz`."""
    found = _PER_HERTZ.search(text)
    return (found[1] or "", _HERTZ[found[2].lower()]) if found else None


def is_per_momentum(text: str) -> bool:
    """The optical dispersion has the opposite sign, and is some 100,000 times larger."""
    return not stated_in(text) and bool(_PER_MOMENTUM.search(_PLACES.sub("", text)))


def orbit_factor(unit: str, wanted: str) -> float:
    """What turns an orbit in `unit` into one in `wanted`. With no `unit`, it is in that already."""
    return millimetre_in(wanted) / millimetre_in(unit) if unit else 1.0
