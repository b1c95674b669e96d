"""The post-mortem file: how it is written, and how it is read back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ioc.devices import THE_RF, Mask, in_use, naming, stage_names
from ioc.storage.folder import new_path
from ioc.supervisor.states import State
from ioc.supervisor.status import Incident
from symfb import __version__, checks
from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.files import reading, writing
from symfb.units import millimetre_in

POST_MORTEM_FORMAT = "symfb post-mortem"
POST_MORTEM_VERSION = 1


def write_post_mortem(folder: Path, plane: str, incident: Incident, unix_time: float) -> Path:
    recording, frames = incident.recording, incident.recording.frames
    design, response = recording.design, recording.design.response
    header = {
        "format": POST_MORTEM_FORMAT,
        "version": POST_MORTEM_VERSION,
        "written_by": f"symfb {__version__}",
        "plane": plane,
        "fault": incident.text,
        "code": incident.fault.code,
        "devices": incident.fault.devices,
        "tripped": incident.tripped,
        "time": datetime.fromtimestamp(unix_time).astimezone().isoformat(timespec="milliseconds"),
        "sample_hz": design.loop.sample_hz,
        "orbit_unit": response.orbit_unit,
        "kick_unit": response.kick_unit,
        "bpm_names": response.bpm_names,
        "corrector_names": design.actuators.response.corrector_names,
        "stages": {
            name: {
                "first": span.start,
                "count": stage.response.correctors,
                "unit": stage.response.kick_unit,
            }
            for name, span, stage in zip(
                stage_names(design), design.actuators.spans, design.stages, strict=True
            )
        },
    }
    stem = f"{plane}-{'trip' if incident.tripped else 'hold'}"
    path = new_path(folder, stem, ".npz", unix_time)
    with writing(path) as file:
        np.savez(
            file,
            header=np.array(json.dumps(header)),
            counter=frames["counter"].astype(np.int64),
            seconds=frames["time"] - incident.time,
            state=np.array(list(State))[frames["state"].astype(int)],
            orbit=frames["orbit"],
            kicks=frames["kicks"],
            reference=recording.reference,
            bpms_in_use=in_use(design.gain.bpms),
            correctors_in_use=design.actuators.used,
        )
    return path


MOST_BYTES = 2**30

_NOT_ONE = "is not a post-mortem: those are named like x-trip-TIME.npz, in the IOC's state folder"
_NOUNS = {"bpms": "BPM", "fast": "fast corrector", "slow": "corrector", "rf": "RF"}
_ABSURD = 1e15


@dataclass(frozen=True, eq=False)
class Group:
    """The BPMs, or one stage's actuators, with a row of `values` for each frame.

    `first` is the number of its first device in the IOC's lists, and `names` is that whole list.
    """

    kind: str
    unit: str
    values: Floats
    in_use: Mask
    first: int = 0
    names: tuple[str, ...] = ()

    @property
    def noun(self) -> str:
        return _NOUNS[self.kind]

    def name(self, column: int) -> str:
        noun = "BPM" if self.kind == "bpms" else "corrector"
        return THE_RF if self.kind == "rf" else naming(noun, self.names, [self.first + column])


@dataclass(frozen=True, eq=False)
class Record:
    """`bpms` has the readings, in µm like the `reference`. What was not a number is NaN."""

    plane: str
    fault: str
    tripped: bool
    time: str
    sample_hz: float
    counter: Floats
    seconds: Floats
    state: NDArray[np.str_]
    reference: Floats
    bpms: Group
    stages: tuple[Group, ...]

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.bpms, *self.stages

    @property
    def headline(self) -> str:
        what = "tripped" if self.tripped else "met a fault"
        return f"The {self.plane} plane {what} ({self.time.replace('T', ' ')}): {self.fault}."


def newest(folder: Path) -> Path:
    found = [path for kind in ("trip", "hold") for path in folder.glob(f"?-{kind}-*.npz")]
    if not found:
        raise InputError(f"{folder}: there is no post-mortem in this folder")
    return max(found, key=lambda path: path.stat().st_mtime_ns)


def read_record(path: Path) -> Record:
    with reading(path) as file:
        return _parse(file)


def _parse(file: BinaryIO) -> Record:
    if file.read(2) != b"PK":
        raise InputError(_NOT_ONE)
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        if sum(member.file_size for member in archive.zip.infolist()) > MOST_BYTES:
            raise InputError(f"the file is past the limit of {MOST_BYTES >> 30} GiB")
        header = json.loads(archive["header"].item()) if "header" in archive else None
        if not isinstance(header, dict) or header.get("format") != POST_MORTEM_FORMAT:
            raise InputError(_NOT_ONE)
        if header["version"] != POST_MORTEM_VERSION:
            raise InputError(
                f"it has format version {header['version']}, and symfb {__version__} reads up to "
                f"version {POST_MORTEM_VERSION}: upgrade symfb"
            )
        return _record(header, archive)


def _record(header: dict[str, Any], archive: Mapping[str, NDArray[Any]]) -> Record:
    def numbers(name: str, *shape: int, scale: float = 1) -> Floats:
        values = np.asarray(archive[name], float)
        _require(values.shape == shape, name)
        values[~(np.abs(values) < _ABSURD)] = np.nan
        values *= scale
        return values

    def names(key: str, count: int) -> tuple[str, ...]:
        found = tuple(map(str, header.get(key, ())))
        _require(len(found) in (0, count), key)
        return found

    state, bpms, kicked = (archive[key] for key in ("state", "bpms_in_use", "correctors_in_use"))
    frames, microns = len(state), 1e3 / millimetre_in(str(header["orbit_unit"]))
    counter, seconds = numbers("counter", frames), numbers("seconds", frames)
    _require(state.ndim == 1 and {*state} <= {*State}, "state")
    _require(np.isfinite(counter + seconds).all(), "seconds")
    _require(all(one.ndim == 1 and one.any() for one in (bpms, kicked)), "list of devices in use")
    orbit = numbers("orbit", frames, len(bpms), scale=microns)
    kicks, stages = numbers("kicks", frames, len(kicked)), []
    lone = {"slow": {"first": 0, "count": len(kicked), "unit": header["kick_unit"]}}
    for kind, stage in header.get("stages", lone).items():
        own = slice(first := stage["first"], first + stage["count"])
        _require(
            kind in _NOUNS.keys() - {"bpms"} and 0 <= first < own.stop <= len(kicked), "stages"
        )
        known = names("corrector_names", len(kicked))
        stages.append(
            Group(kind, str(stage["unit"]), kicks[:, own], kicked[own] != 0, first, known)
        )
    return Record(
        *(str(header["plane"]), str(header["fault"]), bool(header["tripped"]), str(header["time"])),
        checks.positive("sample_hz", header["sample_hz"]),
        *(counter, seconds, state.astype(str), numbers("reference", len(bpms), scale=microns)),
        Group("bpms", "µm", orbit, bpms != 0, names=names("bpm_names", len(bpms))),
        tuple(stages),
    )


def _require(sound: object, what: str) -> None:
    if not sound:
        raise InputError(f"the file is damaged: its {what} does not fit the rest")
