"""Checks of single settings. They need no NumPy, so the command line can use them early."""

import math
import re
from collections.abc import Iterable
from numbers import Integral, Real

from symfb.errors import SettingError

PLANES = ("x", "y")

NAME_RULE = "1 to 60 letters, digits or _-+:;<>[]{}"
_NAME = r"(?a)\A[\w:;<>{}\[\]+-]{1,60}"
RECORD_NAME = _NAME + r"\Z"
PV_NAME = _NAME + r"(\.[A-Z0-9]{1,4})?\Z"


def finite(setting: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise SettingError(setting, f"must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise SettingError(setting, f"must be finite, not {number}")
    return number


def positive(setting: str, value: object) -> float:
    number = finite(setting, value)
    if number <= 0:
        raise SettingError(setting, f"must be above 0, not {number:g}")
    return number


def non_negative(setting: str, value: object) -> float:
    number = finite(setting, value)
    if number < 0:
        raise SettingError(setting, f"must be 0 or more, not {number:g}")
    return number


def below(setting: str, value: object, limit: float) -> float:
    """A number from 0 up to, but not including, the limit."""
    number = non_negative(setting, value)
    if number >= limit:
        raise SettingError(setting, f"must be below {limit:g}, not {number:g}")
    return number


def frequencies(setting: str, value: object) -> tuple[float, ...]:
    """One positive number or several."""
    listed = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(positive(setting, hz) for hz in listed)


def whole(setting: str, value: object, lowest: int, highest: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise SettingError(setting, f"must be a whole number, not {value!r}")
    if not lowest <= int(value) <= highest:
        raise SettingError(setting, f"must be from {lowest} to {highest}, not {value}")
    return int(value)


def one_of(setting: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SettingError(setting, f"must be one of {', '.join(choices)}, not {value!r}")
    return value


def pv_name(setting: str, value: object, *, field: bool = False) -> str:
    """A record's name or the start of one. With `field`, one such as .VAL may follow."""
    if not isinstance(value, str) or not re.match(PV_NAME if field else RECORD_NAME, value):
        raise SettingError(setting, f"must be {NAME_RULE}, not {value!r}")
    return value
