"""Units of orbits and kicks, as PVs and files spell them."""

import re

_PREFIXES = {
    "": 1.0,
    "m": 1e-3,
    "milli": 1e-3,
    "u": 1e-6,
    "micro": 1e-6,
    "n": 1e-9,
    "nano": 1e-9,
}
_BASES = {"length": "m|meters?|metres?", "angle": "rad|radians?", "current": "a|amps?|amperes?"}


def conversion(source: str, target: str) -> float | None:
    """One `source` in `target`s, or None unless both are known and of one kind."""
    have, want = _parse(source), _parse(target)
    if have and want and have[0] == want[0]:
        return float(f"{have[1] / want[1]:.0e}")
    return 1.0 if source.strip() == target.strip() != "" else None


def _parse(unit: str) -> tuple[str, float] | None:
    plain = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", unit.strip().lower())
    plain = re.sub("^microns?$", "um", plain)
    for kind, base in _BASES.items():
        if match := re.fullmatch(f"({'|'.join(_PREFIXES)})({base})", plain):
            return kind, _PREFIXES[match[1]]
    return None
