"""Checking a parsed TOML or JSON document against its msgspec schema.

msgspec does the checking. This module words what it finds for the person who edits the file.
"""

import difflib
import re
import sys
from contextlib import nullcontext
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, inspect

from symfb import checks
from symfb.errors import InputError, SettingError, about

_LARGEST = sys.float_info.max  # As a bound, it refuses infinity and NaN.

Finite = Annotated[float, Meta(ge=-_LARGEST, le=_LARGEST)]
Positive = Annotated[float, Meta(gt=0, le=_LARGEST)]
NonNegative = Annotated[float, Meta(ge=0, le=_LARGEST)]
Count = Annotated[int, Meta(ge=0, le=2**31)]

_Schema = TypeVar("_Schema", bound=msgspec.Struct)

_WANTED = {
    inspect.BoolType: "true or false",
    inspect.StrType: "text in quotes",
    inspect.ListType: "a list",
    inspect.StructType: "a section",
    inspect.DictType: "a section",
}
_SHAPES: dict[type, type] = {list: inspect.ListType, dict: inspect.StructType}
_LONGEST_VALUE = 80


def checked(document: object, schema: type[_Schema]) -> _Schema:
    """Convert a parsed document to its schema's type.

    Args:
        document: Dictionaries, lists and plain values, as `tomllib` and `json` give them.
        schema: The struct that declares its keys. Text or a list whose `Meta` has a `description`
            is refused with "must be <description>".

    Raises:
        InputError: It names the section, the key and the cause of the first fault.
    """
    try:
        return msgspec.convert(document, schema)
    except msgspec.ValidationError as error:
        place = re.search(r" - at `\$([\w.\[\]]*)`$", str(error))
        path = re.findall(r"\w+", place[1]) if place else []
        _explain(document, inspect.type_info(schema), path, key="", section="")
        raise InputError(str(error)) from error


def _explain(value: Any, kind: inspect.Type, path: list[str], key: str, section: str) -> None:
    """Follow msgspec's path to the value that it refused, and raise the reason."""
    kind, description = _type_for(value, kind)
    if isinstance(kind, inspect.StructType) and isinstance(value, dict):
        with about(section) if section else nullcontext():
            for field in kind.fields:
                if [field.name] == path[:1]:
                    _explain(value[field.name], field.type, path[1:], field.name, f"[{field.name}]")
            _check_keys(value, kind)
    elif isinstance(kind, inspect.ListType) and path:
        _explain(value[int(path[0])], kind.item_type, path[1:], key, section=key)
    elif isinstance(kind, inspect.FloatType):
        _check_number(key, value, kind)
    elif isinstance(kind, inspect.IntType):
        checks.whole(key, value, kind.ge or 0, kind.le or sys.maxsize)
    elif isinstance(kind, inspect.LiteralType):
        checks.one_of(key, value, tuple(map(str, kind.values)))
    elif wanted := description or _WANTED.get(type(kind)):
        raise SettingError(key, f"must be {wanted}, not {repr(value)[:_LONGEST_VALUE]}")


def _type_for(value: Any, kind: inspect.Type) -> tuple[inspect.Type, str]:
    """Return the type that the value should have had, with its description if it has one."""
    if isinstance(kind, inspect.Metadata):
        return _type_for(value, kind.type)[0], (kind.extra_json_schema or {}).get("description", "")
    if not isinstance(kind, inspect.UnionType):
        return kind, ""
    choices = [_type_for(value, choice) for choice in kind.types]
    shape = _SHAPES.get(type(value))
    return next((choice for choice in choices if type(choice[0]) is shape), choices[0])


def _check_keys(table: dict[str, Any], kind: inspect.StructType) -> None:
    known = [field.name for field in kind.fields]
    for key in table:
        if kind.forbid_unknown_fields and key not in known:
            near = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(known)}"
            raise InputError(f"unknown key {key!r}: {hint}")
    for field in kind.fields:
        if field.required and field.name not in table:
            raise InputError(f"{field.name} is missing")


def _check_number(key: str, value: Any, kind: inspect.FloatType) -> None:
    number = checks.finite(key, value)
    if kind.gt is not None and number <= kind.gt:
        raise SettingError(key, f"must be above {kind.gt:g}, not {number:g}")
    if kind.ge is not None and number < kind.ge:
        raise SettingError(key, f"must be {kind.ge:g} or more, not {number:g}")
    if kind.le is not None and number > kind.le:
        raise SettingError(key, f"must be at most {kind.le:g}, not {number:g}")
