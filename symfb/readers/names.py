"""What the names of variables, families, devices and columns say about them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from symfb import units

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_STEM = (
    "(?:r|m|c|s|o?rm|resp(?:onse)?|mat(?:rix)?|bpm|cm|corr?(?:ector)?|kick(?:er)?|str?|plane|pos)"
)
_MARKS = {"x": "x|xx|h|hh|hor|horiz|horizontal", "y": "y|yy|z|zz|v|vv|ver|vert|vertical"}
_PLANE_WORDS = {
    plane: re.compile(f"f?{_STEM}{{0,2}}(?:{marks}){_STEM}{{0,2}}s?")
    for plane, marks in _MARKS.items()
}
# The last form in each is that of elegant's users, as in S1A:P2 and S1A:H3.
_BPM = re.compile(r"(?i)bpm|monitor|^s\d+[a-c]?:?p\d")
_CORRECTOR = re.compile(
    r"(?i)(?<!re)cor(?!e)|[hv]cm|kick|steer|actuator|(?<![a-z])f?(c[hvm]|[hv]c)(?![a-z])"
    r"|^s\d+[a-c]?:?[hv]\d"
)
_FREQUENCY_WORDS = {"rf", "frf", "drf", "rffreq", "rffrequency", "freq", "frequency"}
_RF_WORDS = _FREQUENCY_WORDS | {"disp", "dispersion", "eta", "etax", "etay"}
_PLACE = re.compile(
    r"(?i)(s|z|s.?pos|pos|position|index|idx|no\.?|nr\.?|number|id|row|sector|cell|dev|device|bpm|"
    r"element.?occurr?ence|unnamed: 0|count)([_/]m)?"
)
_REMARK = re.compile(
    r"(?i)((grand )?totals?|sum|mean|average|rms|std|min|max|kick|delta|err(or)?|sigma|status|"
    r"(std|err)[a-z]{1,4}|[a-z]+mdl|k[1-3]s?l|[xy]aperture|pcentral0?|"
    r"enabled?|valid|weight|gain|offset|(beta?|alfa?|alpha|gamma|mu|phi|psi|phase)[ _]?[xyzhv]?)"
    r"([_/]m|\s*[(\[].*[)\]])?"
)
_COORDINATE = re.compile(
    r"(?i)(d|eta|disp)?_?(p[xy]|[xy]p)|(closed_|co_?)?(orbit)?_?[xy](_?(co|rms|m?m))?|p?t|l|length"
)
_DESCRIBING = re.compile(
    r"(?i)title|(long_)?name|desc(ription)?|comments?|notes?|contents?|quantity|layout|orientation|"
    r"(correction)?(matrix)?_?(type|kind)|.*plane|((orbit|bpm|kick|corr?(ector)?|resp\w*)_?)?units?"
)
_MOST_FAMILIES = 16


def plane_of(name: str) -> str | None:
    """Return the plane in a name such as `HCM`, `BPMz` or `orm_x`. `matrix` and `Rxy` have none."""
    parts = [*words(name), *re.findall("[a-z]+", name.lower())]
    planes = [plane for plane, word in _PLANE_WORDS.items() if any(map(word.fullmatch, parts))]
    return planes[0] if len(planes) == 1 else None


def plane_of_dispersion(name: str) -> str | None:
    """Return the plane in a name such as `rf_x`, `etay` or `Dx`."""
    return plane_of(re.sub(r"(?i)^(eta|disp(ersion)?|rf|d)(?=[xyzhv]\b)", "", name))


def plane_in_title(title: str) -> str | None:
    """Return the plane that a title names. A letter is not enough, as `88 x 88` shows."""
    found = [
        plane
        for plane, word, mark in (("x", "horizontal", "[xh]"), ("y", "vertical", "[yv]"))
        if re.search(rf"(?i)\b({word}|{mark}[ -]plane|plane[ :=,;\t]+{mark})\b", title)
    ]
    return found[0] if len(found) == 1 else None


def are_bpms(names: Sequence[str]) -> bool:
    """Return whether most of the names are those of BPMs."""
    return 2 * sum(bool(_BPM.search(name)) for name in names) > len(names)


def are_correctors(names: Sequence[str]) -> bool:
    """Return whether most of the names are those of correctors."""
    return 2 * sum(bool(_CORRECTOR.search(name)) for name in names) > len(names)


def is_rf(name: str) -> bool:
    """Return whether the name is the RF's or the dispersion's. `RF_HCM1` is a corrector's."""
    if re.fullmatch("(?i)d_?[xy]([_/]m)?|η_?[xy]?", name):
        return True
    return not _RF_WORDS.isdisjoint(words(name)) and not _CORRECTOR.search(name)


def is_frequency(name: str) -> bool:
    """Return whether the name is the RF's, and cannot be the optical dispersion's."""
    return not _FREQUENCY_WORDS.isdisjoint(words(name))


def is_place(name: str) -> bool:
    """Return whether a row or column of this name holds positions or running numbers."""
    return bool(_PLACE.fullmatch(name))


def is_remark(name: str) -> bool:
    """Return whether a row or column of this name holds optics, the devices' state or a summary."""
    return bool(_REMARK.fullmatch(name))


def is_optics(name: str) -> bool:
    """Return whether a column of this name is a remark, or the orbit itself as `x` and `px` are."""
    return is_remark(name) or bool(_COORDINATE.fullmatch(name))


def is_quantity(name: str) -> bool:
    """Return whether the name is that of any known quantity, and so of no device."""
    return is_place(name) or is_optics(name) or is_rf(name)


def title_from(stated: Mapping[str, object]) -> str:
    """Return as prose those of a file's parameters whose keys show that they describe a matrix."""
    lines = []
    for key, value in stated.items():
        said = " ".join(words(key))
        if isinstance(value, str) and _DESCRIBING.fullmatch(key):
            lines.append(f"{said}: {value}")
        elif re.fullmatch("(is )?(transposed?|inver(se|ted))", said):
            lines += [said] * (str(value).lower() in ("true", "yes", "1", "1.0"))
        elif units.is_setting(line := f"{key} = {value}"):
            lines.append(line)
    return "\n".join(lines)


def pattern(name: str) -> str:
    """Return the name with * for each number, which members of a family have in common."""
    return re.sub(r"\d+", "*", name)


def listing(names: Iterable[str], most: int = 8) -> str:
    """Return the first few names, for a message."""
    shown = [name[:100] for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def counted(members: Iterable[str]) -> str:
    """Return families and their sizes, largest first. Many that differ in numbers count as one."""
    sizes = Counter(members)
    kin = Counter(map(pattern, sizes))
    fewest = 2 if len(sizes) > _MOST_FAMILIES else 5
    sizes = Counter(
        pattern(one) if kin[pattern(one)] >= fewest else one for one in sizes.elements()
    )
    return listing((f"{name[:50]} ({n})" for name, n in sizes.most_common()), _MOST_FAMILIES)


def words(name: str) -> list[str]:
    """Return the words of a name such as `RespMatX` or `orm_h`, in lower case."""
    # An acronym keeps its last capital. BPMx would otherwise be cut into BP and Mx.
    parted = re.sub(r"([A-Z]{2})([xyzhvs])\b", r"\1_\2", name)
    return [word.lower() for word in _WORD.findall(parted)]
