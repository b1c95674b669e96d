"""The post-mortem file: how it is written, and how it is read back."""

import copy
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from ioc.devices import THE_RF, Mask, in_use, naming, stage_names
from ioc.realtime.history import Rows
from ioc.storage.folder import Header, new_path
from ioc.supervisor.recorder import frames_after
from ioc.supervisor.status import Incident, State
from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.files import reading, writing
from symfb.schema import Count, Positive
from symfb.units import millimetre_in

MOST_BYTES = 2**30

_NOT_ONE = "is not a post-mortem: those are named like x-trip-TIME.npz, in the IOC's state folder"
_NOUNS = {"bpms": "BPM", "fast": "fast corrector", "slow": "corrector", "rf": "RF"}
_OF_EACH_FRAME = ("counter", "seconds", "state", "orbit", "kicks")
_ABSURD = 1e15


class _StageColumns(msgspec.Struct):
    """Where one stage is among the kicks."""

    first: Count
    count: Count
    unit: str


class PostMortemHeader(Header, kw_only=True):
    """What a post-mortem says of its fault, its time and its devices."""

    format: str = "symfb post-mortem"
    version: int = 2
    plane: str
    fault: str
    code: int = 0
    devices: tuple[int, ...] = ()
    tripped: bool
    time: str
    sample_hz: Positive
    orbit_unit: str
    kick_unit: str
    bpm_names: tuple[str, ...] = ()
    corrector_names: tuple[str, ...] = ()
    stages: dict[Literal["fast", "slow", "rf"], _StageColumns] | None = None  # None: one array


class _Version1(PostMortemHeader, kw_only=True):
    """Its file ends at the fault, and has neither the current nor the readbacks."""

    version: int = 1


@dataclass(frozen=True, eq=False)
class Group:
    """The BPMs, or one stage's actuators.

    Attributes:
        kind: "bpms", "fast", "slow" or "rf".
        unit: Of the values.
        values: Frames × devices, with NaN for what was not a number.
        in_use: For each device.
        first: The index of the group's first device in the IOC's list of its kind.
        names: That whole list, or nothing if the devices have no names.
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
        """Return the device of that column, as messages name it."""
        noun = "BPM" if self.kind == "bpms" else "corrector"
        return THE_RF if self.kind == "rf" else naming(noun, self.names, [self.first + column])


class Signals(NamedTuple):
    """The beam current and each actuator's readback, at `seconds` from the fault."""

    seconds: Floats
    current: Floats
    readbacks: Floats


@dataclass(frozen=True, eq=False)
class PostMortem:
    """A post-mortem as it is read. The readings and the reference are in µm.

    Attributes:
        frames_after: How many of the frames came after the fault.
        signals: A file of version 1 has none.
    """

    header: PostMortemHeader
    counter: Floats
    seconds: Floats  # of each frame, from the fault
    state: NDArray[np.str_]
    reference: Floats
    bpms: Group
    stages: tuple[Group, ...]
    frames_after: int = 0
    signals: Signals | None = None

    def until_the_fault(self) -> Self:
        own = slice(len(self.seconds) - self.frames_after)
        bpms, *stages = (replace(group, values=group.values[own]) for group in self.groups)
        return replace(
            self,
            counter=self.counter[own],
            seconds=self.seconds[own],
            state=self.state[own],
            bpms=bpms,
            stages=tuple(stages),
            frames_after=0,
        )

    def readback_errors(self, stage: Group) -> Floats:
        """Return each readback less its setpoint at each of the `signals`, or NaN if not in use."""
        if not self.signals or not len(self.seconds):
            return np.zeros((0, len(stage.in_use)))
        frames = np.searchsorted(self.seconds, self.signals.seconds, side="right") - 1
        readbacks = self.signals.readbacks[:, stage.first : stage.first + len(stage.in_use)]
        known = stage.in_use & (frames >= 0)[:, None]
        return np.where(known, readbacks - stage.values[frames], np.nan)

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.bpms, *self.stages

    @property
    def headline(self) -> str:
        header = self.header
        what = "tripped" if header.tripped else "met a fault"
        return f"The {header.plane} plane {what} ({header.time.replace('T', ' ')}): {header.fault}."


def write_post_mortem(folder: Path, plane: str, incident: Incident, unix_time: float) -> Path:
    """Write the frames around a fault that came at `unix_time`, and return the new file."""
    frames = incident.recording.frames
    design = incident.recording.design
    cursor = incident.recording.after
    after = copy.copy(cursor).read(frames_after(design.loop)) if cursor else frames[:0]
    signals = list(incident.recording.signals)
    times = np.array([one.time for one in signals])
    if len(frames):  # The last change before the first frame gives the values there.
        signals = signals[max(int(np.searchsorted(times, frames["time"][0])) - 1, 0) :]

    def members(rows: Rows, start: str) -> dict[str, Any]:
        return {
            f"{start}counter": rows["counter"].astype(np.int64),
            f"{start}seconds": rows["time"] - incident.time,
            f"{start}state": np.array(list(State))[rows["state"].astype(int)],
            f"{start}orbit": rows["orbit"],
            f"{start}kicks": rows["kicks"],
        }

    stages: dict[Any, _StageColumns] = {}
    for name, span, stage in zip(
        stage_names(design), design.actuators.spans, design.stages, strict=True
    ):
        stages[name] = _StageColumns(span.start, span.stop - span.start, stage.response.kick_unit)
    header = PostMortemHeader(
        plane=plane,
        fault=incident.text,
        code=incident.fault.code,
        devices=incident.fault.devices,
        tripped=incident.tripped,
        time=datetime.fromtimestamp(unix_time).astimezone().isoformat(timespec="milliseconds"),
        sample_hz=design.loop.sample_hz,
        orbit_unit=design.response.orbit_unit,
        kick_unit=design.response.kick_unit,
        bpm_names=design.response.bpm_names,
        corrector_names=design.actuators.response.corrector_names,
        stages=stages,
    )
    path = new_path(folder, f"{plane}-{'trip' if incident.tripped else 'hold'}", ".npz", unix_time)
    with writing(path) as file:
        np.savez(
            file,
            header=np.array(json.dumps(msgspec.to_builtins(header, enc_hook=np.generic.item))),
            **members(frames, ""),
            **members(after, "after_"),
            signal_seconds=np.array([one.time - incident.time for one in signals]),
            current=np.array([one.current for one in signals]),
            readbacks=np.reshape([one.readbacks for one in signals], (-1, design.actuators.count)),
            reference=incident.recording.reference,
            bpms_in_use=in_use(design.gain.bpms),
            correctors_in_use=design.actuators.used,
        )
    return path


def read_post_mortem(path: Path) -> PostMortem:
    """Read a post-mortem of any release, or raise `InputError` with the cause."""
    with reading(path) as file:
        if file.read(2) != b"PK":
            raise InputError(_NOT_ONE)
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            if sum(member.file_size for member in archive.zip.infolist()) > MOST_BYTES:
                raise InputError(f"the file is past the limit of {MOST_BYTES >> 30} GiB")
            document = json.loads(archive["header"].item()) if "header" in archive else None
            if isinstance(document, dict) and document.get("version") == 1:
                return _post_mortem(_Version1.parse(document, _NOT_ONE), archive)
            header = PostMortemHeader.parse(document, _NOT_ONE)
            members = dict(archive)
            for name in _OF_EACH_FRAME:
                before, after = members[name], members.pop(f"after_{name}")
                _require(before.ndim and before.shape[1:] == after.shape[1:], name)
                members[name] = np.concatenate([before, after])
            return replace(_post_mortem(header, members), frames_after=len(after))


def _post_mortem(header: PostMortemHeader, archive: Mapping[str, NDArray[Any]]) -> PostMortem:
    def numbers(name: str, *shape: int, scale: float = 1) -> Floats:
        values = np.asarray(archive[name], float)
        _require(values.shape == shape, name)
        values[~(np.abs(values) < _ABSURD)] = np.nan
        values *= scale
        return values

    state = archive["state"]
    _require(state.ndim == 1 and {*state} <= {*State}, "state")
    frames = len(state)
    counter = numbers("counter", frames)
    seconds = numbers("seconds", frames)
    _require(np.isfinite(counter + seconds).all(), "seconds")
    bpms = archive["bpms_in_use"] != 0
    actuators = archive["correctors_in_use"] != 0
    _require(
        all(used.ndim == 1 and used.any() for used in (bpms, actuators)), "list of devices in use"
    )
    _require(len(header.bpm_names) in (0, len(bpms)), "bpm_names")
    _require(len(header.corrector_names) in (0, len(actuators)), "corrector_names")

    microns = 1e3 / millimetre_in(header.orbit_unit)
    orbit = numbers("orbit", frames, len(bpms), scale=microns)
    reference = numbers("reference", len(bpms), scale=microns)
    readings = Group("bpms", "µm", orbit, bpms, names=header.bpm_names)
    kicks = numbers("kicks", frames, len(actuators))
    stages = []
    columns = header.stages or {"slow": _StageColumns(0, len(actuators), header.kick_unit)}
    for kind, stage in columns.items():
        own = slice(stage.first, stage.first + stage.count)
        _require(own.start < own.stop <= len(actuators), "stages")
        names = header.corrector_names
        stages.append(Group(kind, stage.unit, kicks[:, own], actuators[own], stage.first, names))
    signals = None
    if "current" in archive:
        count = archive["current"].size
        signals = Signals(
            numbers("signal_seconds", count),
            numbers("current", count),
            numbers("readbacks", count, len(actuators)),
        )
    timing = counter, seconds, state.astype(str)
    return PostMortem(header, *timing, reference, readings, tuple(stages), signals=signals)


def _require(fits: object, what: str) -> None:
    if not fits:
        raise InputError(f"the file is damaged: its {what} does not fit the rest")
