"""Which of a file's variables is the response, and what the variables beside it say about it."""

import math
import re
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from symfb import units
from symfb.arrays import Floats
from symfb.checks import PLANES
from symfb.errors import InputError
from symfb.readers import containers, lattice, mml, names, statements
from symfb.readers.containers import Deferred, Node, Struct, is_numbers, reals, text, texts
from symfb.readers.labelled import Found, Label, Labelled
from symfb.readers.options import Options
from symfb.units import Ratio

_Texts = dict[str, tuple[str, ...]]

_ABOUT_RESPONSE = re.compile(r"(?i)resp|(?<![a-z])o?rm|rmat|matrix|^r(_?[xyzhv]{1,2})?$")
_CALLED_RESPONSE = re.compile(r"(?i)r|o?rm|resp(onse)?_?(mat(rix)?)?|rmat")
# Groups whose members count as stored beside the matrix, under these keys. The first are aphla's.
_GROUPS = {"bpm": "bpm/{}", "trim": "trim/{}", "units": "{}_unit"}
_GROUPS |= dict.fromkeys(("metadata", "meta", "params", "parameters", "settings", "attrs"), "{}")
_RF_KEYS = ("rf_response", "rf")
# The keys of lists that label the devices, and of lists that label the axes as they are stored.
_DEVICE_KEYS = (
    r"bpm|monitor|(observable|output)s?_(name|plane)",
    r"^(?!.*bpm).*(cor|cm|kick|steer|actuator|\bc[hv]|\b[hv]c|^trim/|(variable|input)s?_(name|plane))",
)
_AXIS_KEYS = (r"rows?(?![a-z])|^index$|^axis1$", r"col(umn)?s?(?![a-z])|^block0_items$")
_USED = re.compile("(?i)unit|plane|field|dim|axes|put_weights|transposed")
_PLANE_MARK = re.compile("(?i)[xyzhv]|horizontal|vertical|s?q")  # pySC has Q and SQ.


def matrices(struct: Struct, options: Options) -> Found:
    """Return the response among a file's variables: one matrix, or one for each plane."""
    nodes = list(containers.walk(_spelled_out(struct)))
    chosen = _by_option(nodes, options.variable) if options.variable else []
    if options.dispersion and (dispersions := _dispersions(nodes, chosen, options)):
        return dispersions
    chosen = chosen or _by_content(nodes)
    if len(chosen) == 1:
        path = chosen[0].path  # Alone, a letter such as H is any matrix's name.
        return _read(chosen[0], nodes, names.plane_of(path) if len(path) > 1 else None, options)
    result = []
    for node, plane in zip(chosen, PLANES, strict=True):
        found = [one for one in _read(node, nodes, plane, options) if one.plane in (plane, None)]
        if not found:
            raise InputError(f"{node.path} holds no {plane} plane")
        result.append(replace(found[0], plane=plane))
    return result


def _read(node: Node, nodes: list[Node], plane: str | None, options: Options) -> Found:
    mml.refuse_record(node)
    if _is_lattice(node.value):
        return lattice.from_records(list(node.value.ravel()), options)
    if mml.is_response(node):
        options.allow_only("an MML response", "variable", "energy_gev")
        return mml.responses(node, options.energy_gev)
    if mml.is_loco(node):
        options.allow_only("a LOCO file", "variable")
        return [mml.loco_response(node, nodes)]
    if not is_numbers(node.value):
        raise InputError(f"{node.path} is not a matrix of numbers")
    options.allow_only("a stored matrix", "variable", "transpose")
    node = _with_outer(node, nodes)
    matrix = _with_rf(_labelled(node, plane, options.transpose), node)
    return [_with_rest_noted(matrix, node, options)]


def _with_outer(node: Node, nodes: list[Node]) -> Node:
    """A group's unit, plane and settings hold within its own groups too."""
    has_own_unit = any("unit" in key.lower() for key in _members(node, None))
    keys = ("plane",) if has_own_unit else ("plane", "unit", "units")
    outer = {
        one.name: one.value
        for one in sorted(nodes, key=lambda one: one.path.count("/"))
        if node.path.startswith(one.path.removesuffix(one.name))
        and (
            one.name.lower() in keys
            or (units.is_setting(f"{one.name} = 2") and not texts(one.value))
        )
    }
    return node._replace(siblings=outer | node.siblings)


def _by_option(nodes: list[Node], variable: str) -> list[Node]:
    chosen = []
    for wanted in (name.strip().strip("/") for name in variable.split(",")):
        found = [node for node in nodes if node.path == wanted] or [
            node for node in nodes if f"/{node.path}".endswith("/" + wanted.replace(".", "/"))
        ]
        if len(found) != 1:
            choices = _listing(found or _candidates(nodes) or nodes, wanted)
            raise InputError(f"--variable {wanted} must be one of {choices}")
        chosen += found
    return chosen


def _by_content(nodes: list[Node]) -> list[Node]:
    found = _candidates(nodes)
    if not found:
        for node in nodes:
            mml.refuse_record(node)
        held = _listing([node for node in nodes if "/" not in node.path])
        raise InputError(f"holds no matrix of BPMs x correctors, but {held or 'nothing'}")
    if len(found) == 1:
        return found
    if usual := [node for node in found if node.path == mml.VARIABLE and mml.is_response(node)]:
        return usual
    x, y = ([node for node in found if names.plane_of(node.path) == plane] for plane in PLANES)
    # `Rx` and `Ry` are a pair, and `R_x` and an SVD's `V` are not.
    stems = {re.sub("(?i)hor(iz(ontal)?)?|ver(t(ical)?)?|[xyzhv]", "", one.path) for one in x + y}
    # Beside a matrix called R, x and y may as well be recorded orbits.
    has_rival = any(_CALLED_RESPONSE.fullmatch(node.name) for node in found)
    if len(x) == len(y) == len(stems) == 1 and not (has_rival and len(found) > 2):
        return x + y
    raise InputError(
        f"holds {_listing(found)}: choose with --variable NAME, or X,Y for both planes"
    )


def _candidates(nodes: list[Node]) -> list[Node]:
    """Return MML's structs, or else LOCO's or any matrices, and lattices."""
    found: list[Node] = []
    within = "\0"
    for node in nodes:
        if node.path.startswith(within):
            continue
        if mml.is_response(node) or _is_lattice(node.value):
            within = node.path + "/"
            found.append(node)
        elif _is_matrix(node) and not mml.record_kind(node.siblings):
            found.append(node)
    if orbit := [node for node in found if mml.is_response(node) and mml.orbit_entries(node)]:
        return orbit
    if fitted := [node for node in found if mml.is_loco(node)]:
        return fitted + [node for node in found if _is_lattice(node.value)]
    return found


def _is_lattice(value: Any) -> bool:
    cells = value.ravel() if containers.is_objects(value) else []
    return len(cells) > 0 and all(isinstance(cell, dict) and "FamName" in cell for cell in cells)


def _is_matrix(node: Node) -> bool:
    """MATLAB's scalars and vectors have two dimensions too, and so have its lists of devices."""
    shape = _shape(node)
    if len(shape) != 2 or (shape[1] == 2 and re.search("(?i)list|devices", node.name)):
        return False
    is_alone = len(node.siblings) == 1 and "/" not in node.path
    return (max if is_alone else min)(shape) > 1


def _is_vector(node: Node) -> bool:
    shape = _shape(node)
    return len(shape) in (1, 2) and max(shape) == math.prod(shape) > 1


def _shape(node: Node) -> tuple[int, ...]:
    return tuple(node.value.shape) if is_numbers(node.value) else ()


def _listing(nodes: list[Node], wanted: str = "") -> str:
    """List the likeliest first, by name, depth and size, since only the start is shown."""
    near = get_close_matches(wanted, [node.path for node in nodes[:9999]])

    def rank(node: Node) -> tuple[bool, bool, int, int]:
        is_other = not _ABOUT_RESPONSE.search(node.name)
        return node.path not in near, is_other, node.path.count("/"), -math.prod(_shape(node))

    sizes = ((node.path, " x ".join(map(str, _shape(node)))) for node in sorted(nodes, key=rank))
    return names.listing(f"{path} ({size})" if size else path for path, size in sizes)


def _dispersions(nodes: list[Node], told: list[Node], options: Options) -> list[Labelled]:
    """Return MML's dispersions or plain vectors, or nothing if a matrix must give the answer."""
    starts = tuple(f"{node.path}/" for node in told) or ("",)
    within = [node for node in nodes if f"{node.path}/".startswith(starts)]
    if structs := [node for node in within if mml.is_dispersion(node.value)]:
        options.allow_only("an MML dispersion", "variable")
        return mml.dispersions(structs)
    others = [node for node in _candidates(nodes) if not _is_vector(node)]
    found = told
    if not told and all(is_numbers(node.value) and not mml.is_loco(node) for node in others):
        vectors = [node for node in nodes if _is_vector(node) and "@" not in node.name]
        found = [node for node in vectors if names.is_rf(node.name)]
        # These keys are read with their matrix, whose file may state the rows' planes.
        found = [one for one in found if one.name not in _RF_KEYS] if others else found or vectors
        found.sort(key=lambda node: names.plane_of_dispersion(node.name) or "")
        if found[1:] and [names.plane_of_dispersion(node.name) for node in found] != list(PLANES):
            listed = names.listing(node.path for node in found)
            raise InputError(f"holds the vectors {listed}: choose with --variable NAME")
    if not found or not all(map(_is_vector, found)):
        return []
    options.allow_only("a stored vector", "variable")
    found = [_with_outer(node, nodes) for node in found]
    return [
        _with_rest_noted(_vector(node, plane, is_alone=not others), node, options)
        for node, plane in zip(found, PLANES if found[1:] else [None], strict=True)
    ]


def _vector(node: Node, plane: str | None, *, is_alone: bool) -> Labelled:
    values = node.value.read() if isinstance(node.value, Deferred) else node.value
    vector = _labelled(node._replace(value=values.reshape(-1, 1)), plane, transpose=False)
    unit = _rf_unit(node, plane, is_alone=is_alone)
    if not unit and units.kind(vector.unit.bottom) == "frequency":
        unit = str(vector.unit)
    title = vector.title if is_alone else names.title_from(_numbers(node, plane))
    columns = [Label(node.name, unit)]
    return replace(vector, columns=columns, unit=Ratio(vector.unit.top), title=title, notes=())


def _rf_unit(node: Node, plane: str | None, *, is_alone: bool = False) -> str:
    """Return the unit that a file states for a vector. Plain `units` may be a matrix's."""
    beside = _beside(node, plane)
    own = text(node.siblings.get(f"{node.name}@units", node.siblings.get(f"{node.name}@unit")))
    shared = _one(beside, "^units?(string)?$")
    is_meant = is_alone and not _one(beside, "(orbit|bpm|monitor).*unit")
    is_meant |= units.kind(units.ratio(shared).bottom) in ("frequency", "momentum")
    return own or _one(beside, f"^(rf|disp|eta|{re.escape(node.name)}).*unit") or shared * is_meant


def _with_rf(matrix: Labelled, node: Node) -> Labelled:
    """Add the noise and the response to the RF, if they are stored beside the matrix."""
    noise = reals(node.siblings.get("noise"))
    if node.name == "response" and len(noise) == 1:  # As the IOC saves a measurement.
        matrix = replace(matrix, noise=float(noise[0]))
    for key in _RF_KEYS:
        rf = reals(_members(node, matrix.plane).get(key))
        if len(rf) == len(matrix.rows) and rf.any():
            label = Label(key, _rf_unit(node._replace(path=key), matrix.plane))
            matrix = replace(matrix, rf=rf, rf_label=label)
            return matrix.noted(f"{key} is the response to the RF frequency.")
    return matrix


def _with_rest_noted(matrix: Labelled, node: Node, options: Options) -> Labelled:
    """Name what stands unused beside an array. --variable has it taken without any factor."""
    for factor in units.settings_in(matrix.title, "factor") if options.variable else []:
        matrix = replace(matrix, title=matrix.title.replace(factor, ""))
        matrix = matrix.noted(f"warning: {node.name} is taken as it is, without {factor!r}.")
    known = {label.name for label in (*matrix.rows, *matrix.columns)}
    unused = []
    for key, value in _members(node, matrix.plane).items():
        lines = texts(value)
        are_names = len(lines) > 1 and "" in known and known.isdisjoint(lines)
        is_pickled = isinstance(value, Deferred) and len(value.shape) == 1
        is_used = key in (node.name, "noise", *_RF_KEYS) or f"{key} = " in matrix.title
        if (are_names or is_pickled or reals(value).size) and not (is_used or _USED.search(key)):
            unused.append(key)
    note = f"Ignored {names.listing(unused)} beside {node.name}."
    return matrix.noted(note) if unused else matrix


def _labelled(node: Node, plane: str | None, transpose: bool) -> Labelled:
    """Return a plain matrix with the names, planes, units and prose that are stored beside it."""
    plane = plane or names.plane_of(_one(_beside(node, None), "^plane$"))
    beside = _beside(node, plane)
    matrix = Labelled(
        containers.matrix(node.value),
        title=_title(node, plane),
        unit=_unit(beside, node.name),
        plane=plane,
    )
    keys = [f"{device}|{axis}" for device, axis in zip(_DEVICE_KEYS, _AXIS_KEYS, strict=True)]
    beside |= _names_under_other_keys(beside, "|".join(keys), matrix.values.shape)
    name_lists = [_lists(beside, key)[0] for key in keys]
    fits, fits_turned = (
        all(_fitting(one, count) for one, count in zip(name_lists, shape, strict=True) if one)
        for shape in (matrix.values.shape, matrix.values.shape[::-1])
    )
    lists_devices = any(_lists(beside, key)[0] for key in _DEVICE_KEYS)
    # Lists of devices, and the RF's vector, are for the upright matrix. Only lists of its axes
    # turn with it, which is left to `statements`.
    if not fits and fits_turned and not transpose:
        matrix = replace(matrix.transposed(), is_upright=True)
        matrix = matrix.noted("Transposed: by the lists of names, the rows are correctors.")
    elif lists_devices or not any(name_lists):
        if transpose or fits_turned:
            matrix = statements.upright(matrix, transpose)
        matrix = replace(matrix, is_upright=matrix.is_upright or lists_devices or transpose)
    rows, columns = (
        _labels(_lists(beside, key), reals(node.siblings.get(f"{side}_weights")), count)
        for key, side, count in zip(keys, ("output", "input"), matrix.values.shape, strict=True)
    )
    return replace(matrix, rows=rows, columns=columns)


def _names_under_other_keys(beside: _Texts, known: str, shape: tuple[int, ...]) -> _Texts:
    """Return lists whose names show their side. It takes both sides' lists to turn a matrix."""
    found = {}
    for key, lines in beside.items():
        is_list = 1 < len(set(lines)) == len(lines) in shape
        if is_list and not re.search(f"{known}|file|path", key, re.IGNORECASE):
            if names.are_correctors(lines):
                found["other correctors"] = lines
            elif names.are_bpms(lines) or shape[1] == 1:
                found["other BPMs"] = lines
    counts = {"other BPMs": shape[0], "other correctors": shape[1]}
    return {key: one for key, one in found.items() if len(found) == 2 or len(one) == counts[key]}


def _labels(lists: tuple[_Texts, _Texts, _Texts], weights: Floats, count: int) -> list[Label]:
    """Return one side's labels. pySC gives no weight to the devices that it does not use."""
    found, planes, own_units = (_fitting(one, count) for one in lists)
    return [
        Label(
            name=found[index] if found else "",
            unit=units.per_kick(own_units[index]) if own_units[1:] else "",
            plane=(names.plane_of(planes[index]) or "") if planes else None,
            flagged=bool(len(weights) == count and weights[index] == 0),
        )
        for index in range(count)
    ]


def _title(node: Node, plane: str | None) -> str:
    """Return as prose the variable's name, and the texts and numbers beside it other than units."""
    stated: dict[str, object] = {**_numbers(node, plane)}
    for key, lines in _beside(node, plane).items():
        if len(lines) == 1 and "unit" not in key.lower():
            stated[key] = lines[0]
        elif re.fullmatch("(?i)dims|dimensions?(_labels)?|axes", key) and len(lines) == 2:
            stated["layout"] = " x ".join(lines)
    return f"{' '.join(names.words(node.name))}\n{names.title_from(stated)}"


def _numbers(node: Node, plane: str | None) -> dict[str, float]:
    """Return the numbers beside an array. A vector gives its first that is neither 0 nor 1."""
    found = {key: reals(value) for key, value in _members(node, plane).items() if key != node.name}
    return {key: one[np.argmax((one != 0) & (one != 1))] for key, one in found.items() if one.size}


def _unit(beside: _Texts, name: str) -> Ratio:
    """Return the matrix's unit, from a key such as `units`, or `orbit_unit` and `kick_unit`."""
    pattern = f"(?i)(resp.*|matrix|o?rm|data|{re.escape(name)})?.?units?(string)?"
    wholes = ("/".join(dict.fromkeys(beside[key])) for key in beside if re.fullmatch(pattern, key))
    stated = next((unit for unit in map(units.ratio, wholes) if unit.top), Ratio())
    top = units.ratio(_one(beside, "(orbit|bpm|monitor).*unit"))
    bottom = units.ratio("/" + _one(beside, "(kick|cor|cm|actuator).*unit"))
    if stated.top and stated.bottom:  # The others may be the devices' own, and differ from it.
        return stated
    return Ratio(top.top or stated.top, bottom.bottom or top.bottom, top.factor * bottom.factor)


def _beside(node: Node, plane: str | None) -> _Texts:
    members = _members(node, plane).items()
    return {key: lines for key, value in members if (lines := texts(value))}


def _members(node: Node, plane: str | None) -> Struct:
    """Return the values beside a matrix: its own attributes first, and none of another plane."""
    groups = {
        _GROUPS[group.lower()].format(key): value
        for group, members in node.siblings.items()
        if group.lower() in _GROUPS and isinstance(members, dict)
        for key, value in members.items()
    }
    found: Struct = {}
    for key, value in sorted((groups | node.siblings).items(), key=lambda item: "@" not in item[0]):
        owner, _, name = key.rpartition("@")
        if owner in ("", node.name) and (not plane or names.plane_of(name) in (plane, None)):
            found.setdefault(name, value)
    return found


def _lists(beside: _Texts, pattern: str) -> tuple[_Texts, _Texts, _Texts]:
    """Return one side's lists of names, of planes and of units."""
    found: tuple[_Texts, _Texts, _Texts] = {}, {}, {}
    # PVs name the devices only if nothing else does.
    for key in sorted(beside, key=lambda key: "pv" in key.lower()):
        if re.search(pattern, key, re.IGNORECASE):
            lines = beside[key]
            are_planes = re.search("(?i)plane|field", key) and all(
                map(_PLANE_MARK.fullmatch, lines)
            )
            found[2 if "unit" in key.lower() else 1 if are_planes else 0][key] = lines
    return found


def _fitting(lists: _Texts, count: int) -> tuple[str, ...]:
    """Return the first list of this length, or the x and the y plane's lists joined."""
    by_plane = {names.plane_of(key): lines for key, lines in lists.items()}
    both = by_plane.get("x", ()) + by_plane.get("y", ())
    return next((lines for lines in (*lists.values(), both) if len(lines) == count), ())


def _one(beside: _Texts, pattern: str) -> str:
    found = (lines for key, lines in beside.items() if re.search(pattern, key, re.IGNORECASE))
    return next((lines[0] for lines in found if len(set(lines)) == 1), "")


def _spelled_out(struct: Struct) -> Struct:
    """Add what the keys of pyAML, pySC and Ocelot imply, as any other file would state it."""
    if any("tuning_tools.response_matrix_data" in text(struct.get(k)) for k in ("type", "class")):
        raise InputError("holds pyAML's response of the tunes or the chromaticity, not the orbit's")
    if {"matrix", "inputs_delta", "raw_up"} <= struct.keys():  # pySC's record of a measurement.
        kept = [key for key in ("matrix", "input_names", "output_names") if key in struct]
        struct = {key: struct[key] for key in kept if text(struct[key]) != "python-None"}
        return struct | {"units": "m/rad"}
    if any("unit" in key.lower() for key in struct):
        return struct
    if {"observable_planes", "output_planes", "outputs_plane"} & struct.keys():
        return struct | {"units": "m/rad"}
    return _ocelot(struct) if {"matrix", "bpm_names", "cor_names"} <= struct.keys() else struct


def _ocelot(struct: Struct) -> Struct:
    """Ocelot names each BPM once. The matrix has all rows for x, then those for y."""
    if "Disperse" in text(struct.get("method_name")):
        raise InputError("holds Ocelot's response of the dispersion, not the orbit's")
    bpms = texts(struct["bpm_names"])
    shape = 2 * len(bpms), len(texts(struct["cor_names"]))
    matrix = struct["matrix"]
    if not is_numbers(matrix) or (len(matrix.shape) != 1 and matrix.shape != shape):
        return struct
    is_flat = len(matrix.shape) == 1
    if is_flat and matrix.shape[0] != math.prod(shape):
        raise InputError(
            f"its matrix has {matrix.shape[0]} numbers, but {len(bpms)} BPMs in two planes and "
            f"{shape[1]} correctors need {math.prod(shape)}"
        )
    if is_flat:
        matrix = (matrix.read() if isinstance(matrix, Deferred) else matrix).reshape(shape)
    mode = text(struct.get("mode")).lower()
    return struct | {
        "matrix": matrix,
        "bpm_names": np.array(bpms * 2),
        "bpm_planes": np.repeat(PLANES, len(bpms)),
        "units": {"radian": "m/rad", "ampere": "m/A"}.get(mode, "m" if is_flat else None),
    }
