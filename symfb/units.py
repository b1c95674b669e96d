"""Units, as files, PVs and people spell them. Every reader parses its units here.

A unit stays the text that its file gave, such as `mm` or `Ampere`. It may start with a number,
as `100 Hz` does.
"""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

Kind = Literal["length", "angle", "current", "frequency", "field", "momentum", "level", ""]

_MICRO = r"micro|[uµμ]|\\?mu ?|\$gm\$r"  # The last is SDDS's Greek letter.
_PREFIXES = {
    "": 1.0,
    "kilo|k": 1e3,
    "centi|c": 1e-2,
    "milli|m": 1e-3,
    _MICRO: 1e-6,
    "nano|n": 1e-9,
}
_BASES: dict[Kind, str] = {
    "length": "meters?|metres?|m",
    "angle": "radians?|rads?",
    "current": "amp[eè]res?|amps?|a",
    "field": r"t(?:[ *.·]?m)?|k0l",
}
_UNITS: list[tuple[str, Kind, float]] = [
    *(
        (f"(?:{prefix})-?(?:{base})" if prefix else base, kind, size)
        for kind, base in _BASES.items()
        for prefix, size in _PREFIXES.items()
    ),
    ("microns?", "length", 1e-6),
    ("mr", "angle", 1e-3),
    ("[uµμ]r", "angle", 1e-6),
    ("deg(?:rees?)?|°", "angle", 0.017453292519943295),
    ("h(?:ert)?z", "frequency", 1.0),
    ("k(?:ilo)?h(?:ert)?z", "frequency", 1e3),
    ("m(?:ega)?h(?:ert)?z", "frequency", 1e6),  # Nobody steps the RF in millihertz.
    ("g(?:iga)?h(?:ert)?z", "frequency", 1e9),
    ("db", "level", 1.0),
    ("(?:d|δ|delta[ _]?)[pe] ?/ ?[pe]0?|deltap?|dpp?|δ|%", "momentum", 1.0),
]
_NUMBER = r"10 ?(?:\^|\*\*) ?[-+]?\d{1,2}|\d{1,9}(?:\.\d{0,9})?(?:e[-+]?\d{1,2})?"
_KNOWN = "|".join(pattern for pattern, _, _ in reversed(_UNITS))
_PER = r" ?/ ?|[ _]per[ _]|^per[ _]"
_MINUS_ONE = r"\^?[{(]?[-−]1[})]?|⁻¹|\*\*-1"

# In prose, a known unit over any word is a ratio, and so is any word in brackets over a known unit.
_STARTS = r"(?<![^\W_])(?<![/.\\])"
_ENDS = r"(?![^\W_]|/|\.\w)"
_SCALE = r"(?:1(?:\.0*)?e[-+]?\d{1,2}|10 ?(?:\^|\*\*) ?[-+]?\d{1,2}|0\.0{0,9}1) ?\*? ?"
# Any number is a scale where a unit is announced. Elsewhere `100 um/A` may be a typical entry.
_SCALE += rf"|(?:(?<=unit: )|(?<=units: )|(?<=units of ))(?:{_NUMBER}) ?"
_DIVISOR = rf"[(\[]?(?:(?:{_NUMBER})[ _]?)?(?:{_KNOWN})[)\]]?{_ENDS}"
_RATIO_IN_PROSE = re.compile(
    rf"{_STARTS}(?P<top>(?:{_SCALE})?(?:{_KNOWN}))"
    rf"(?:[)\]]?(?:{_PER})(?P<bottom>{_DIVISOR})"
    rf"|/(?P<word>[a-z]{{1,20}}){_ENDS}"
    rf"|[ *.·](?P<power>{_KNOWN})(?:{_MINUS_ONE}))"
    rf"|(?:(?<=[(\[])|(?<=\bin )|(?<=unit: )|(?<=units: ))(?P<any>[a-z]{{2,20}})"
    rf"/(?P<under>{_DIVISOR})"
    rf"|(?:{_PER})(?P<alone>{_DIVISOR})",
    re.IGNORECASE | re.MULTILINE,
)
_AMOUNT_IN_PROSE = re.compile(rf"{_STARTS}(?:{_NUMBER}) ?(?:{_KNOWN}){_ENDS}", re.IGNORECASE)
_UNIT_IN_BRACKETS = re.compile(r"(.*?)[ _]*(?:\[(.{1,30})\]|\((.{1,30})\))")

# As in "values x 1000". Before a unit such a factor is part of it, and after a number a size.
_SCALED = (
    r"(?:\b(?<!not )(?:scaled?|multipl(?:y|ied)|divided?) by[ :=]+|(?<!\d )(?<!\w)[x×] ?)"
    r"(?:10{2,9}|0\.0*1|1(?:\.0*)?e[-+]?0?[1-9]|10\^[-+]?[1-9])(?= *(?:[,;)\]]|\.?$))"
)
# The keys of numbers that may have been applied to the values. Each _ is also a space, or nothing.
_OWNER = r"units?|data|values?|resp(?:onse)?|matrix|o?rm|orbit|bpm|disp(?:ersion)?|eta|[rxyhv]"
_FREQUENCY = r"(?:f|f?_rf|(?:rf_)?freq(?:uency)?|hz)"
_KEYS = {
    "factor": r"(?:kick_|rf_)?(?:scale|scaling|factor|multiplier|divisor|normali[sz]ation|"
    r"conversion|sign|polarity|exponent|add_offset|(?:calibration|units?)(?![ ]\d))(?:_factor)?",
    "rf": rf"(?:delta|d|δ)_(?:{_FREQUENCY}|pp?)|{_FREQUENCY}_(?:step|delta|shift|change|offset)"
    r"(?:_size)?|step(?:_size)?|delta",
    "kick": r"(?:delta_|d_|[hv]?cm_|corr?(?:ector)?_)?(?:kicks?|theta)"
    r"(?:_(?:size|step|amplitude|angle|strength))?|(?:delta|d)_(?:i|current)|"
    r"(?:corr?(?:ector)?_|current_)?delta|(?:corr?(?:ector)?|current)_step",
}
_SETTINGS = {
    what: re.compile(
        r"(?<![^\W\d])(?<![^\W\d][ _-])"  # "compaction factor" is another thing.
        + f"(?:(?:{_OWNER})_){{0,3}}(?:{keys})(?:_[xyhv])?".replace("_", "[ _]?")
        + rf"(?P<unit>[ _][(\[]?(?:{_KNOWN})[)\]]?)?(?:[ \t]*+[:=,;] *+|[ \t]++)"
        + r"(?P<value>[-+]?(?:\d++(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?)(?![\w:/^]|[-.]\d| ?[x×]\b)"
        + (rf"(?! ?\*? ?(?:{_KNOWN})\b)" if what == "factor" else ""),
        re.IGNORECASE,
    )
    for what, keys in _KEYS.items()
}


class Ratio(NamedTuple):
    """A unit such as mm/A. Values times `factor` are in `top` per `bottom`.

    So mm/100Hz is ("mm", "Hz", 0.01). A side that is not stated is empty.
    """

    top: str = ""
    bottom: str = ""
    factor: float = 1.0

    def __str__(self) -> str:
        count = f"{self.factor:g} " if self.factor != 1 and self.top else ""
        return f"{count}{self.top}/{self.bottom}".removesuffix("/")


def kind(unit: str) -> Kind:
    """Return what the unit measures, or "" if it is unknown."""
    return _parse(unit)[0]


def size(unit: str) -> float:
    """Return the unit in metres, radians, amperes or hertz, or 1 if it is unknown."""
    return _parse(unit)[1]


def conversion(source: str, target: str) -> float | None:
    """Return one `source` in `target`s, or None if they do not measure the same thing."""
    if source.strip().lower() == target.strip().lower() != "":
        return 1.0
    if kind(source) in ("", "field", "momentum") or kind(source) != kind(target):
        return None
    return float(f"{size(source) / size(target):.15g}")


def millimetre_in(unit: str) -> float:
    """Return one millimetre in an orbit's unit. An unknown unit is taken to be the millimetre."""
    return conversion("mm", unit) or 1.0


def ratio(text: str) -> Ratio:
    """Parse text that is nothing but a unit, such as `mm`, `m/rad`, `um per 100 Hz` or `m A^-1`."""
    text = _unbracketed(text)
    if text.lower() in ("hardware", "physics", "none"):  # The first two are MML's systems of units.
        return Ratio()
    if text == "1/T":  # elegant cancels the metres of m/(T m).
        return Ratio("m", "T m")
    power = re.fullmatch(rf"(.+?)[ *.·]({_KNOWN})(?:{_MINUS_ONE})", text, re.IGNORECASE)
    top, *rest = power.groups() if power else re.split(_PER, text, maxsplit=1)
    top_count, top = _counted(_unbracketed(top))
    bottom_count, bottom = _counted(_unbracketed("".join(rest)))
    return Ratio(top, bottom.replace("*", " "), top_count / bottom_count)


def per_kick(unit: str) -> str:
    """Return the unit of a column whose heading is like `HCM1 [A]`: that is the corrector's own."""
    return f"/{_unbracketed(unit)}" if kind(unit) in ("angle", "current") else unit


def is_unit(text: str) -> bool:
    """Return whether the text is a known unit, or a ratio with a known unit on either side."""
    found = ratio(text)
    if found.bottom and not found.top:
        return kind(found.bottom) != ""
    if found.bottom:
        is_word = bool(re.fullmatch("[a-zA-Z]*", found.top)) and "/" in text and text != "N/A"
        return len(text) <= 30 and bool(kind(found.top) or (kind(found.bottom) and is_word))
    return kind(found.top) != ""


def split_label(label: str) -> tuple[str, str]:
    """Return the name and the unit of a heading such as `DX [m]`. The unit may be empty."""
    found = _UNIT_IN_BRACKETS.fullmatch(label) if label.endswith(("]", ")")) else None
    if not found:
        return label, ""
    name, square, round_ = found.groups()
    # An unknown word is a unit in `Energy [GeV]`, but part of the name in `HCM(old)` or `BPM [H]`.
    is_word = re.fullmatch(r"(?i)(?!hor|ver)[a-z°][^\W\d_]+", square or "") and " [" in label
    is_variant = label.endswith("(A)") and " " not in label and name[-1:].isdigit()
    if (is_unit(square or round_) or is_word) and not is_variant:
        return name, square or round_
    return label, ""


def ratios_in(prose: str) -> list[Ratio]:
    """Return each different ratio that a title states as a unit, as in `measured in mm/A`."""
    found: dict[tuple[object, ...], Ratio] = {}
    for match in _RATIO_IN_PROSE.finditer(prose):
        top = match["top"] or match["any"] or ""
        bottom = next(filter(None, match.group("bottom", "word", "power", "under", "alone")))
        one = ratio(f"{top}/{bottom.strip('()[]')}")
        is_amount = re.search(r"\d ?$", prose[max(0, match.start() - 2) : match.start()])
        if match["alone"]:  # Most that follows a slash is no unit, as in N/A.
            is_meant = kind(one.bottom) in ("frequency", "momentum") or "per" in match[0].lower()
            is_meant &= one.bottom.lower() != "a" or one.bottom == "A"
        elif kind(one.top) == "length":
            is_meant = one.bottom != "s" and kind(one.bottom) != "length"
        else:  # `0.2 mrad/A` is a calibration, and no unit of the table.
            is_meant = not match["word"] and not is_amount
        if is_meant:
            sides = (_parse(side) if kind(side) else side for side in one[:2])
            found.setdefault((*sides, one.factor), one)
    return list(found.values())


def stated_for(subject: str, prose: str, *, ratios: bool = False) -> list[str]:
    """Return the plain units that a title gives to a subject, as in `orbit in um`.

    Args:
        subject: A regular expression for the words that name the quantity.
        prose: The title.
        ratios: Whether a unit such as `rad/s` counts too.
    """
    unit = rf"(?:{_KNOWN})(?:/[a-z]{{1,9}})?" if ratios else _KNOWN
    introduction = r"[(\[]|\bin |\bunits?(?: ?[:=] ?| )|\bvalues ?[:=] ?"
    pattern = (
        rf"(?<![a-z])(?=(?:{subject}))[^\n,;()\[\]/]{{0,40}}?(?:{introduction})"
        rf"(?!(?-i:a) )({unit}){_ENDS}(?![)\]]? ?[:=] ?[-\d]| ?/| per )"
    )
    return re.findall(pattern, prose, re.IGNORECASE)


def mentioned_in(prose: str) -> list[str]:
    """Return the plain units that a title gives to anything at all, or lists on their own."""
    found = stated_for(r"\S", prose)
    for line in prose.splitlines():
        listed = re.sub(r"(?i)^(.* / |\W*(units?\b)?)", "", line)
        words = re.findall(r"[^\s,;:=()\[\]]+", listed)
        found += words if all(map(kind, words)) else []
    return found + ["m", "rad"] * bool(re.search(r"\bSI units|(\bin|units?:?) SI\b", prose))


def declared_in(prose: str) -> str:
    """Return whatever a line such as `units: counts/DAC` calls the unit, known or not."""
    found = re.search(r"(?im)^\W*units? ?[:=,;\t] *([^\s,;]{1,30}) *$", prose)
    return found[1] if found else ""


def amounts_in(prose: str) -> list[str]:
    """Return the amounts that a title mentions, such as `100 Hz` and `0.1 mrad`."""
    return _AMOUNT_IN_PROSE.findall(prose)


def settings_in(prose: str, what: Literal["factor", "rf", "kick"]) -> list[str]:
    """Return statements such as `scale = 0.001`, which the values may or may not include.

    Args:
        prose: A title.
        what: A factor on all values, the step of the RF, or the kick of a measurement.
    """
    found = re.findall(_SCALED, prose, re.IGNORECASE | re.MULTILINE) if what == "factor" else []
    for match in _SETTINGS[what].finditer(prose):
        if float(match["value"]) not in ((0,) if match["unit"] else (0, 1)):
            found.append(match[0].strip())
    return found


def is_setting(text: str) -> bool:
    """Return whether the text starts with a statement of any kind that `settings_in` knows."""
    return any(pattern.match(text) for pattern in _SETTINGS.values())


@lru_cache(maxsize=256)
def _parse(unit: str) -> tuple[Kind, float]:
    count, name = _counted(_unbracketed(unit))
    for pattern, measures, amount in _UNITS:
        if re.fullmatch(pattern, name, re.IGNORECASE):
            return measures, count * amount
    return "", 1.0


def _counted(unit: str) -> tuple[float, str]:
    """Split `100 Hz` into 100 and `Hz`."""
    found = re.fullmatch(rf"({_NUMBER})[ _*]*([^\W\d_].*|%)", unit, re.IGNORECASE)
    if not found:
        return 1.0, unit
    count = float(re.sub(r"10 ?(\^|\*\*) ?", "1e", found[1]))
    return (count, found[2]) if count else (1.0, unit)


def _unbracketed(text: str) -> str:
    found = re.fullmatch(r"\(([^()]*)\)|\[([^\[\]]*)\]", text.strip())
    return (found[1] or found[2] or "").strip() if found else text.strip()
