"""What a file states about its matrix is honoured here, or the file is refused.

The statements are the same in every format: the matrix's kind, its orientation, its rows' and
columns' names, and units.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symfb import units
from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.readers import names
from symfb.readers.labelled import Label, Labelled, listed, names_of
from symfb.readers.options import Options
from symfb.units import Ratio

_INVERSE = "the inverse of a response matrix"
_OTHER_KINDS = {
    r"\b(pseudo)?inver(se|ted)\b|\b[pr]?inv\b": _INVERSE,
    r"\b(v->h|h->v)\b": "only the coupling from one plane to the other",
    r"\b(tunes?|chromaticity|beta|phase)[ -]response": "the response of the optics",
}
# After such a word a title only mentions a thing, as in "measured for the inverse".
_ASIDE = re.compile(
    r"(?i)\b(not?|for|and|or|its|before|after|with|to|be|by|via|from|using|around|at|on)"
    r"( [\w-]+){0,3}[ -]$|[/\\.]$"
)
# These are often mentioned, so they count only as the subject of a line.
_SUBJECT = r"(?im)^\W*(?:(?:title|name|description|[\w ]*type): )?(?:horizontal |vertical )?"
_OPTICS_TABLE = _SUBJECT + r"(twiss|closed orbit|(?:golden|reference) orbit|orbit data)(?! ?[:=])"
_OF_DISPERSION = _SUBJECT + r"dispersion[ -]response(?: matrix| in | ?[,(\[]|$)"
_RESPONSE = re.compile(r"(?i)resp|\bo?rm\b|matrix|kick|\brf\b|hz")
_SIDE = r"(?:rows?|lines?|columns?)"
_DEVICE = r"(?:bpm|monitor|corrector|steerer|kick|actuator|[hv]cm)"
_LAYOUTS = (  # As in "rows: BPMs", "BPMs in rows", "BPM order (lines)" and "BPMs x correctors".
    rf"\b(?P<side>{_SIDE})(?: ?[:=(] ?| are | is | for | per )(?:the |each |a )?(?P<of>{_DEVICE})",
    rf"\b(?P<of>{_DEVICE})s?(?: order)?(?: \(| in | as | along )(?:the )?(?P<side>{_SIDE})\b",
    rf"\b(?P<of>{_DEVICE})s?(?P<side>) ?(?:[x×]|by) ?(?:\d+ )?{_DEVICE}",
)
_ORBIT = r"[xy]\b|orbit|bpm|reading|response|matrix|unit|value|(?<![^\n])[ \t]*(?:[\[(]|in )"
_KICK = r"kick|corr|steer|[hv]cm|unit"
_PLACES_IN_METRES = re.compile(
    r"(?i)\b(s|z|s.?pos|pos|positions?|locations?|length|circumference) ?(in |[(\[])m\b"
)
_PER_MOMENTUM = (
    "is a dispersion per dp/p: divide it by minus the momentum compaction times the RF frequency, "
    "which gives the orbit per hertz"
)


def honoured(matrix: Labelled, options: Options) -> Labelled:
    """Return the matrix as BPMs × correctors in one unit, with any named RF column set apart."""
    refuse_other_kinds(matrix.title)
    if re.search(_OF_DISPERSION, matrix.title) and not options.dispersion:
        raise InputError("holds the response of the dispersion, by its title, and not the orbit's")
    matrix = upright(with_units_apart(matrix), options.transpose)
    matrix = _without_other_columns(matrix, options)
    matrix = with_rf_apart(matrix, _rf_columns(matrix, options))
    matrix = _in_one_unit(matrix)
    return replace(matrix, plane=matrix.plane or names.plane_in_title(matrix.title))


def refuse_other_kinds(title: str) -> None:
    """Refuse a matrix whose title calls it something other than a response of the orbit."""
    for pattern, kind in _OTHER_KINDS.items():
        for word in _asserted(pattern, title):
            raise InputError(f"holds {kind}, as its word {word!r} says: give the response")
    for word in [] if _RESPONSE.search(title) else re.findall(_OPTICS_TABLE, title):
        raise InputError(f"is no response, but a table of optics or orbits: it says {word!r}")
    for words in units.settings_in(title, "factor"):
        raise InputError(
            f"says {words!r}, which may be done or still to do: give the numbers' own unit "
            "instead, such as um/A or 1e-3 mm/A. In .mat, .npz, HDF5 or JSON, --variable takes a "
            "matrix as it is"
        )


def _asserted(pattern: str, title: str) -> list[str]:
    """Return a pattern's matches in a title, except where the title only mentions the thing."""
    found = re.finditer(pattern, title, re.IGNORECASE)
    return [one[0] for one in found if not _ASIDE.search(title, one.start() - 60, one.start())]


def with_units_apart(matrix: Labelled) -> Labelled:
    """Move the unit in a name such as `HCM1 [mm/A]` to the label's `unit`."""

    def parted(label: Label) -> Label:
        name, unit = units.split_label(label.name)
        return replace(label, name=name, unit=label.unit or units.per_kick(unit)) if unit else label

    rows = [parted(label) for label in matrix.rows]
    return replace(matrix, rows=rows, columns=[parted(label) for label in matrix.columns])


def _is_sideways(title: str) -> bool | None:
    """Return whether a title says that the rows are correctors, or None if it does not say."""
    for layout in _LAYOUTS:
        if found := re.search(layout, title, re.IGNORECASE):
            return names.are_bpms([found["of"]]) == found["side"].lower().startswith("column")
    return None


def _is_transposed(title: str) -> bool | None:
    """Return whether a title calls the matrix transposed, or None if it does not use the word."""
    for line in title.splitlines():
        if count := len(_asserted(r"\btranspos(?!\w*[ :=]+(no|false|0)\b)", line)):
            return count % 2 == 1  # sddstranspose adds "Transpose of" each time.
    return None


def upright(matrix: Labelled, transpose: bool) -> Labelled:
    """Transpose a matrix whose rows are correctors, by `transpose` or the strongest evidence."""
    if matrix.is_upright:
        return matrix
    # A corner such as `BPM\corrector` names the rows first.
    corner = [re.split(r"[\\/]", matrix.corner)[0]]
    evidence = {
        "its names": _is_named_sideways(names_of(matrix.rows), names_of(matrix.columns)),
        "its title": _is_sideways(matrix.title),
        "its first heading": _is_named_sideways(corner, ()),
        "its description": _is_transposed(matrix.title),
        "sddstranspose's column": corner == ["OldColumnNames"] or None,
    }
    source = next((source for source, said in evidence.items() if said is not None), "")
    if transpose:
        matrix = matrix.transposed()
        if source and not evidence[source]:
            matrix = matrix.noted(f"warning: transposed, though by {source} the rows were BPMs.")
    elif source and evidence[source]:
        if evidence["its title"] is False:
            raise InputError(
                "its title says that the rows are BPMs, and its names that they are correctors: "
                "give --transpose, or correct the names"
            )
        matrix = matrix.transposed().noted(f"Transposed: by {source}, the rows are correctors.")
    return replace(matrix, is_upright=bool(source))


def _is_named_sideways(rows: Sequence[str], columns: Sequence[str]) -> bool | None:
    sideways = names.are_correctors(rows) or names.are_bpms(columns)
    upright = names.are_bpms(rows) or names.are_correctors(columns)
    return None if sideways == upright else sideways


def _without_other_columns(matrix: Labelled, options: Options) -> Labelled:
    """Leave out the rows and columns whose names show that they are no devices."""
    rows = [
        index
        for index, label in enumerate(matrix.rows)
        if names.is_remark(label.name) or names.is_place(label.name)
    ]
    if 2 * len(rows) < len(matrix.rows):  # If most have such a name, it is what they are called.
        matrix = matrix.without(rows=rows, why="it is no device")
    headings = names_of(matrix.columns)
    if len(headings) > 1 and len(set(headings)) == 1:
        return matrix
    optics = [i for i, name in enumerate(headings) if names.is_optics(name)]
    places = [i for i, name in enumerate(headings) if names.is_place(name)]
    rest = [label for i, label in enumerate(matrix.columns) if i not in optics + places]
    unknown = [label for label in rest if not _is_rf(label)]
    is_response = names.are_correctors(names_of(unknown)) or any("/" in one.unit for one in unknown)
    if optics and len(optics) >= len(unknown) and not is_response:
        shown = listed(matrix.columns, optics)
        raise InputError(f"is no response, but a table of optics or orbits: it has {shown}")
    # --label-columns has said which columns are positions.
    others = optics if options.label_columns is not None else optics + places
    return matrix.without(columns=sorted(others), why="it is no corrector")


def _is_rf(label: Label) -> bool:
    """Return whether a column's name or unit makes it the RF's or the dispersion's."""
    per = units.kind(_own_unit(label).bottom)
    return per in ("frequency", "momentum") or names.is_rf(label.name)


def _rf_columns(matrix: Labelled, options: Options) -> list[int]:
    """Return the columns that the option, their labels or the title give to the RF."""
    last = len(matrix.columns) - 1
    if options.rf_column is not None:
        return {"first": [0], "last": [last], "none": []}[options.rf_column]
    announcement = r"(?i)last column\b[^.;,\n]{0,40}(\b[kM]?Hz|\bis (the )?RF)\b"
    if re.search(announcement, matrix.title) and not names_of(matrix.columns):
        return [] if options.transpose else [last]
    return [index for index, label in enumerate(matrix.columns) if _is_rf(label)]


def with_rf_apart(matrix: Labelled, columns: list[int]) -> Labelled:
    """Take out columns that are no correctors. The one that is per hertz becomes `rf`."""
    usable = []
    for index in columns:
        with suppress(InputError):
            rf_unit(matrix.columns[index], matrix.title)
            usable.append(index)
    if len(usable) > 1:
        usable = [index for index in usable if names.is_frequency(matrix.columns[index].name)]
    if len(usable) != 1:
        why = "it is no corrector, and not clearly the response to the RF frequency"
        return matrix.without(columns=columns, why=why)
    note = f"Column {listed(matrix.columns, usable)} is the response to the RF frequency."
    if others := [index for index in columns if index not in usable]:
        note += f" Left out column {listed(matrix.columns, others)}."
    matrix = replace(matrix, rf=matrix.values[:, usable[0]], rf_label=matrix.columns[usable[0]])
    return matrix.without(columns=columns).noted(note)


def rf_unit(label: Label, title: str, *, is_alone: bool = False) -> Ratio:
    """Return the unit of a response to the RF, with a factor that makes it per hertz.

    Either side is empty if the file does not state it.

    Args:
        label: The vector's or the column's own name and unit.
        title: The file's prose.
        is_alone: The file holds no matrix, so every unit in the title is this vector's.

    Raises:
        InputError: The file states something other than an orbit per frequency.
    """
    unit = _own_unit(label)
    titled = units.ratios_in(title)
    per_rf = [one for one in titled if units.kind(one.bottom) in ("frequency", "momentum")]
    fitting = [
        one
        for one in per_rf or (titled if is_alone else [])
        if not (one.top and unit.top) or units.conversion(one.top, unit.top) == 1
    ]
    if not unit.bottom and fitting:
        unit = _completed(unit, _only(fitting))
    if not unit.top and is_alone:
        unit = _completed(unit, Ratio(_plain_unit(r"\S", title, "length")))
        unit = unit if any(unit[:2]) else units.ratio(units.declared_in(title))
    if units.kind(unit.bottom) == "frequency" and units.kind(unit.top) in ("length", ""):
        return Ratio(unit.top, "Hz", unit.factor / units.size(unit.bottom))
    if units.kind(unit.bottom) == "momentum" or re.search("[dΔδ][pE] ?/ ?[pE]", label.name + title):
        raise InputError(_PER_MOMENTUM)
    if unit.bottom:
        raise InputError(f"is in {unit.top[:30]} per {unit.bottom[:30]}, and not per hertz")
    # An RF of hundreds of megahertz is the ring's own, and no step.
    steps = [one for one in units.amounts_in(f"{label.name}\n{title}") if units.size(one) < 1e6]
    for step in (one for one in steps if units.kind(one) == "frequency"):
        raise InputError(f"mentions {step}: if that is the RF's step, give a unit like mm/{step}")
    for step in units.settings_in(title, "rf"):
        raise InputError(f"says {step!r}: give the vector a unit, such as mm/Hz or mm/100Hz")
    if unit.top:
        raise InputError(
            f"is in {unit.top[:30]}, so it is per dp/p or for an unknown step of the RF: give the "
            "orbit per hertz, or a unit such as mm/100Hz"
        )
    return Ratio()


def with_rf_per_hertz(matrix: Labelled) -> Labelled:
    """Convert `rf` to the matrix's unit of orbit for each hertz."""
    if matrix.rf is None:
        return matrix
    try:
        unit = rf_unit(matrix.rf_label, matrix.title)
        factor = unit.factor * orbit_factor(unit.top, matrix.unit.top or unit.top)
    except InputError as error:
        return replace(matrix, rf=None).noted(f"Left out the response to the RF, which {error}.")
    matrix = replace(matrix, rf=factor * matrix.rf)
    if not unit.bottom:
        matrix = matrix.noted("The response to the RF states no unit, and is taken per hertz.")
    if unit.top and not matrix.unit.top:
        matrix = replace(matrix, unit=matrix.unit._replace(top=unit.top))
        matrix = matrix.noted(f"The matrix's orbits are taken to be in {unit.top}, as the RF's.")
    return matrix


def orbit_factor(unit: str, wanted: str) -> float:
    """Return what turns an orbit in `unit` into one in `wanted`. No unit means `wanted` itself."""
    factor = units.conversion(unit, wanted) if unit else 1.0
    if factor is None:
        raise InputError(f"is in {unit[:30]}, and cannot be converted to {wanted[:30]}")
    return factor


def _own_unit(label: Label) -> Ratio:
    """Return a column's unit. It may also be spelled in the name, as in `dx_mm_per_Hz`."""
    if label.unit:
        return units.ratio(label.unit)
    *_, before, ending = "", *re.split("[ _/]", label.name)
    if (units.kind(before), units.kind(ending)) == ("length", "frequency"):
        return units.ratio(f"{before}/{ending}")
    plain = Ratio(ending) if units.kind(ending) == "length" else Ratio()
    return next(iter(units.ratios_in(label.name)), plain)


def _in_one_unit(matrix: Labelled) -> Labelled:
    """Leave out columns of other quantities, and convert the rest to their commonest unit."""
    matrix = matrix.without(columns=_other_quantities(matrix), why="its unit is no response's")
    unit = matrix.unit
    if not unit.top or not unit.bottom:
        is_complete = all(all(units.ratio(label.unit)[:2]) for label in matrix.columns)
        unit = unit if is_complete else _completed(unit, _unit_in_title(matrix.title))
    row_unit, row_factors = common_unit(matrix.rows, unit)
    unit, column_factors = common_unit(matrix.columns, row_unit)
    _refuse_other_units(unit, matrix)
    if (row_factors != 1).any() or (column_factors != 1).any():
        values = matrix.values * row_factors[:, None] * column_factors
        matrix = replace(matrix, values=values, noise=matrix.noise * column_factors.max())
        matrix = matrix.noted(f"Converted every entry to {unit}.")
    if unit.top and units.kind(unit.top) != "length":
        matrix = matrix.noted(
            f"warning: the orbit's unit {unit.top[:30]} is unknown, and the default limits take "
            "it for mm."
        )
    return replace(matrix if unit.bottom else _with_kick_doubted(matrix, unit.top), unit=unit)


def _with_kick_doubted(matrix: Labelled, top: str) -> Labelled:
    """With no unit that is per kick, the orbits may be those of the kick that the file mentions."""
    stated = units.settings_in(matrix.title, "kick")
    # Milliamperes are the beam's current, and degrees a temperature or a phase.
    amounts = [one for one in units.amounts_in(matrix.title) if not re.search("(?i)ma$|deg|°", one)]
    kicks = [one for one in amounts if units.kind(one) in ("angle", "current")] + stated
    advice = f"give the numbers' own unit, such as {top or 'mm'}/mrad or {top or 'mm'}/0.5A"
    if top and kicks:
        raise InputError(f"mentions {kicks[0]}, and its orbits may be for that kick: {advice}")
    doubt = "warning: the file says {!r}, and the matrix is taken as divided by that: {}."
    return matrix.noted(doubt.format(stated[0], advice)) if stated else matrix


def _other_quantities(matrix: Labelled) -> list[int]:
    """Return the columns whose unit, or lack of one, sets them apart from the correctors."""
    own = [units.ratio(label.unit) for label in matrix.columns]
    correctors = [
        label
        for label, unit in zip(matrix.columns, own, strict=True)
        if unit.bottom and units.kind(unit.top) in ("length", "")
    ]
    families = {names.pattern(label.name) for label in correctors}
    stated = [index for index, label in enumerate(matrix.columns) if label.unit]
    if 2 * len(correctors) > len(own):
        return [
            index
            for index, label in enumerate(matrix.columns)
            if names.pattern(label.name) not in families and not names.are_correctors([label.name])
        ]
    if 2 * len(stated) > len(own) and not correctors:
        return []  # Their unit is the whole table's.
    families = {names.pattern(label.name) for label in matrix.columns if not label.unit}
    return [
        index
        for index in stated
        if not (own[index].top and matrix.columns[index] in correctors)
        and names.pattern(matrix.columns[index].name) not in families
    ]


def common_unit(labels: Sequence[Label], default: Ratio) -> tuple[Ratio, Floats]:
    """Return the commonest unit of some rows or columns, and the factor that takes each to it.

    Args:
        labels: The rows or the columns.
        default: What counts where a label states no unit, or only one side of it.
    """
    stated = Counter(_completed(units.ratio(one.unit), default) for one in labels if one.unit)
    common = stated.most_common(1)[0][0] if stated else default
    factors = {}
    for text in {label.unit for label in labels}:
        unit = _completed(_completed(units.ratio(text), default), common)
        top, bottom = (
            units.conversion(own, wanted) if own or wanted else 1
            for own, wanted in zip(unit[:2], common[:2], strict=True)
        )
        if top is None or bottom is None:
            raise InputError(f"mixes {common} and {unit}, which cannot be converted to each other")
        factors[text] = unit.factor * top / bottom
    return common._replace(factor=1.0), np.array([factors[label.unit] for label in labels])


def _completed(unit: Ratio, default: Ratio) -> Ratio:
    """Return `unit`, with `default`'s side wherever its own is empty."""
    top = unit.top or default.top
    bottom = unit.bottom or default.bottom
    if (top, bottom) == unit[:2]:
        return unit
    return Ratio(top, bottom, unit.factor * default.factor)


def _unit_in_title(title: str) -> Ratio:
    ratios = [
        one
        for one in units.ratios_in(title)
        if units.kind(one.bottom) not in ("frequency", "momentum")
    ]
    if ratios and ratios[0].top:
        return _only(ratios)
    plain = Ratio(
        _plain_unit(_ORBIT, title, "length"), _plain_unit(_KICK, title, "angle", "current")
    )
    unit = _completed(_only(ratios), plain) if ratios else plain
    return unit if any(unit[:2]) else units.ratio(units.declared_in(title))


def _plain_unit(subject: str, title: str, *kinds: str) -> str:
    stated = units.stated_for(subject, _PLACES_IN_METRES.sub("", title))
    found = {units.size(one): Ratio(one) for one in stated if units.kind(one) in kinds}
    return _only(list(found.values())).top if found else ""


def _only(stated: list[Ratio]) -> Ratio:
    if len(stated) > 1:
        raise InputError(f"its title states both {stated[0]} and {stated[1]}: keep the true unit")
    return stated[0]


def _refuse_other_units(unit: Ratio, matrix: Labelled) -> None:
    top = units.kind(unit.top)
    bottom = "" if unit.bottom == "%" else units.kind(unit.bottom)  # Of a supply's range.
    if (bottom == "length" and top != "length") or (top == "field" and not unit.bottom):
        raise InputError(f"holds {_INVERSE}, as its unit {unit} shows: give the response")
    if top == "angle":
        raise InputError(f"holds the response of the orbit's slope ({unit}), not of its position")
    # Columns that are all in metres are orbits or optics, unless their names say otherwise.
    is_orbits = not unit.bottom and all(label.unit for label in matrix.columns)
    is_orbits &= not names.are_correctors(names_of(matrix.columns))
    if top not in ("length", "") or bottom in ("length", "momentum") or is_orbits:
        raise InputError(f"is in {unit}, and a response is in a unit of orbit per kick, like mm/A")
