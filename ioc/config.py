"""The IOC's TOML configuration. docs/ioc.md lists its keys."""

import difflib
import math
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ioc.supervisor import Limits
from symfb import checks
from symfb.design import Design
from symfb.errors import InputError, SettingError, about
from symfb.files import PathLike, decode_text, reading
from symfb.loop import MAX_DELAY

VERSION = 1

_MAX_REFERENCE_MM = 10.0
_FLOAT32_ROUNDING = 1e-7

Table = dict[str, Any]


@dataclass(frozen=True)
class PlaneConfig:
    prefix: str
    design: Design
    frame_pv: str
    kick_pv: str
    limits: Limits


@dataclass(frozen=True)
class Config:
    planes: dict[str, PlaneConfig]
    lock_step: bool


def load_config(path: PathLike) -> Config:
    with reading(path) as file:
        try:
            document = tomllib.loads(decode_text(file).replace("\N{NO-BREAK SPACE}", " "))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"is not valid TOML: {error}") from error
    with about(path):
        if checks.whole("version", document.get("version", VERSION), 1, 2**31) > VERSION:
            raise InputError(f"has version {document['version']}, but this symfb reads {VERSION}")
        _check_keys(document, ("link",), ("version", *checks.PLANES))
        with _section(document, "link") as link:
            _check_keys(link, ("sample_hz", "delay"), ("lock_step",))
            sample_hz = checks.positive("sample_hz", link["sample_hz"])
            delay = checks.whole("delay", link["delay"], 0, MAX_DELAY)
            lock_step = link.get("lock_step", False)
            if not isinstance(lock_step, bool):
                raise SettingError("lock_step", f"must be true or false, not {lock_step!r}")
        planes = {}
        for plane in filter(document.__contains__, checks.PLANES):
            with _section(document, plane) as table:
                planes[plane] = _read_plane(table, Path(path).parent)
                _check_design(planes[plane].design, plane, sample_hz, delay)
        if not planes:
            raise InputError("has neither an [x] nor a [y] section")
        for key in ("prefix", "frame_pv", "kick_pv"):
            if len({getattr(plane, key) for plane in planes.values()}) < len(planes):
                raise InputError(f"[x] and [y] have the same {key}")
    return Config(planes, lock_step)


@contextmanager
def _section(document: Table, name: str) -> Iterator[Table]:
    with about(f"[{name}]"):
        if not isinstance(document[name], dict):
            raise InputError("must be a section, not a value")
        yield document[name]


def _check_keys(table: Table, required: tuple[str, ...], optional: tuple[str, ...]) -> None:
    known = required + optional
    for key in table:
        if key not in known:
            near = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(known)}"
            raise InputError(f"unknown key {key!r}: {hint}")
    for key in required:
        if key not in table:
            raise InputError(f"{key} is missing")


def _read_plane(table: Table, folder: Path) -> PlaneConfig:
    _check_keys(
        table,
        ("prefix", "design", "frame_pv", "kick_pv", "max_kick"),
        ("max_reference", "max_bandwidth_hz", "kick_tolerance"),
    )
    prefix, frame_pv, kick_pv = (
        checks.pv_name(key, table[key], field=key != "prefix")
        for key in ("prefix", "frame_pv", "kick_pv")
    )
    if frame_pv == kick_pv:
        raise InputError("frame_pv and kick_pv are the same PV")
    max_kick = checks.positive("max_kick", table["max_kick"])
    if not isinstance(table["design"], str):
        raise SettingError("design", f"must be a file name in quotes, not {table['design']!r}")
    design = Design.load(folder / table["design"])

    loop = design.loop
    max_reference = checks.positive(
        "max_reference", table.get("max_reference", _MAX_REFERENCE_MM * design.response.millimetre)
    )
    tolerance = checks.non_negative(
        "kick_tolerance", table.get("kick_tolerance", _FLOAT32_ROUNDING * max_kick)
    )
    max_bandwidth_hz = checks.positive(
        "max_bandwidth_hz",
        table.get("max_bandwidth_hz", max(loop.sample_hz / 4, loop.bandwidth_hz)),
    )
    if max_bandwidth_hz < loop.bandwidth_hz:
        raise SettingError("max_bandwidth_hz", f"is below the design's {loop.bandwidth_hz:g} Hz")
    limits = Limits(max_kick, max_reference, max_bandwidth_hz, tolerance)
    return PlaneConfig(prefix, design, frame_pv, kick_pv, limits)


def _check_design(design: Design, plane: str, sample_hz: float, delay: int) -> None:
    """A design's proof of stability holds only for the loop that it was made for."""
    if design.response.plane not in (plane, None):
        raise InputError(f"the design is for the {design.response.plane} plane")
    if design.loop.delay != delay or not math.isclose(design.loop.sample_hz, sample_hz):
        raise InputError(
            f"the design is for {design.loop.sample_hz:g} Hz and delay {design.loop.delay}, but "
            f"[link] has {sample_hz:g} Hz and delay {delay}: tune it again with "
            f"--sample-hz {sample_hz:g} --delay {delay}"
        )
