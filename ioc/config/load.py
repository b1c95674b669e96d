"""From the file to a checked `Config`."""

import math
import tomllib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ioc.config import VERSION, limits, tables, wiring
from ioc.config.tables import Table, check_keys, section
from ioc.link.wiring import Wiring
from ioc.supervisor import Limits, Mode
from symfb import checks
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import PathLike, decode_text, reading
from symfb.loop import MAX_DELAY


@dataclass(frozen=True)
class PlaneConfig:
    prefix: str
    design: Design
    design_path: Path
    wiring: Wiring
    limits: Limits


@dataclass(frozen=True)
class Config:
    planes: dict[str, PlaneConfig]
    state: Path
    current_pv: str | None
    lock_step: bool
    read_only: bool

    def mode(self, plane: str) -> Mode:
        wired = self.planes[plane].wiring
        return Mode(
            self.lock_step, self.read_only, wired.correctors.separate, bool(wired.readbacks)
        )


def load_config(path: PathLike) -> Config:
    with reading(path) as file:
        try:
            document = tomllib.loads(decode_text(file).replace("\N{NO-BREAK SPACE}", " "))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"is not valid TOML: {error}") from error
    with about(path):
        return _read(document, Path(path))


def check_timing(design: Design, plane: str, sample_hz: float, delay: int) -> None:
    """A design's proof of stability holds only for the loop that it was made for."""
    if design.response.plane not in (plane, None):
        raise InputError(f"the design is for the {design.response.plane} plane")
    if design.loop.delay != delay or not math.isclose(design.loop.sample_hz, sample_hz):
        raise InputError(
            f"the design is for {design.loop.sample_hz:g} Hz and delay {design.loop.delay}, but "
            f"[link] has {sample_hz:g} Hz and delay {delay}: tune it again with "
            f"--sample-hz {sample_hz:g} --delay {delay}"
        )


def _read(document: Table, path: Path) -> Config:
    if checks.whole("version", document.get("version", VERSION), 1, 2**31) > VERSION:
        raise InputError(f"has version {document['version']}, but this symfb reads {VERSION}")
    check_keys(document, ("link",), ("version", "state", "read_only", "beam", *checks.PLANES))
    with section(document, "link") as link:
        check_keys(link, ("sample_hz", "delay"), ("lock_step",))
        sample_hz = checks.positive("sample_hz", link["sample_hz"])
        delay = checks.whole("delay", link["delay"], 0, MAX_DELAY)
        lock_step = tables.flag(link, "lock_step")
    current_pv = min_current = None
    if "beam" in document:
        with section(document, "beam") as beam:
            check_keys(beam, ("current_pv", "min_current"), ())
            current_pv = checks.pv_name("current_pv", beam["current_pv"], field=True)
            min_current = checks.finite("min_current", beam["min_current"])
    planes = {}
    for plane in filter(document.__contains__, checks.PLANES):
        with section(document, plane) as table:
            planes[plane] = _read_plane(table, path.parent, min_current)
            check_timing(planes[plane].design, plane, sample_hz, delay)
    if not planes:
        raise InputError("has neither an [x] nor a [y] section")
    if len({plane.prefix for plane in planes.values()}) < len(planes):
        raise InputError("[x] and [y] have the same prefix")
    names = [name for plane in planes.values() for name in plane.wiring.names] + [current_pv or ""]
    name, uses = Counter(name.removesuffix(".VAL") for name in names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"names the same PV twice: {name}")
    state = tables.text(document, "state", "a folder") if "state" in document else None
    folder = path.parent / (state or f"{path.stem}-state")
    return Config(planes, folder, current_pv, lock_step, tables.flag(document, "read_only"))


def _read_plane(table: Table, folder: Path, min_current: float | None) -> PlaneConfig:
    check_keys(table, ("prefix", "design", "max_kick"), wiring.KEYS + limits.KEYS)
    prefix = checks.pv_name("prefix", table["prefix"])
    path = folder / tables.text(table, "design", "a file name")
    design = Design.load(path)
    return PlaneConfig(
        prefix,
        design,
        path,
        wiring.read_wiring(table, design.response),
        limits.read_limits(table, design, min_current),
    )
