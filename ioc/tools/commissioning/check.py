"""Whether the live PVs are as a configuration says."""

import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ioc.config import Config, PlaneConfig
from ioc.config.listed import LIST_DIFFERS
from ioc.devices import Mask, in_use, naming
from ioc.limits import Bounds
from ioc.realtime.links.wiring import INVALID, Signals
from ioc.server.access import read_rules
from ioc.site import Site
from ioc.supervisor.pace import RATE_TOLERANCE
from ioc.tools.commissioning.probe import Observation
from ioc.tools.commissioning.swaps import swapped_pvs
from symfb.arrays import Floats
from symfb.cli.output import one_line
from symfb.errors import InputError
from symfb.units import conversion

Level = Literal["ok", "warning", "PROBLEM"]

_NAMED = 3
_UDF = 17  # the alarm status of a record that has never had a value
_CLOSED_LOOP = 1  # as OMSL
_WHOSE = {"correctors": "", "rf": "RF "}


class Finding(NamedTuple):
    """One line of the check. A PROBLEM would keep the loop from running well."""

    level: Level
    text: str


def findings(config: Config, seen: dict[str, Observation]) -> list[Finding]:
    """Compare a configuration with what `probe` and `listen` have seen."""
    found = [
        Finding(level, f"[{name}] {text}")
        for name, plane in config.planes.items()
        for level, text in _PlaneCheck(plane, seen, config).findings()
    ]
    found += [Finding("warning", text) for text in swapped_pvs(config)]
    found += [_beam(config, seen), *_site(config, seen), *_access_file(config)]
    if config.read_only:
        found.append(Finding("warning", "read_only is true, so the loops cannot be closed"))
    return [Finding(level, one_line(text)) for level, text in found]


def _beam(config: Config, seen: dict[str, Observation]) -> Finding:
    name = config.current_pv
    least = next(iter(config.planes.values())).limits.min_current
    if name is None or least is None:
        return Finding("warning", "there is no [beam], so a beam loss would go unnoticed")
    if trouble := _no_number(seen.get(name)):
        return Finding("PROBLEM", f"[beam] {name} {trouble}")
    pv = seen[name]
    text = f"[beam] {name} reads {pv.last[0]:.4g} {pv.unit}".rstrip()
    if pv.last[0] < least:
        return Finding("warning", f"{text}, below min_current")
    return Finding("ok", text)


def _site(config: Config, seen: dict[str, Observation]) -> Iterator[Finding]:
    plane = next(iter(config.planes.values()))
    for signal in plane.mode.site.signals:
        if trouble := _no_number(seen.get(signal.pv)):
            yield Finding("PROBLEM", f"[site] {signal.pv} {trouble}")
        elif objection := signal.objection(seen[signal.pv].last[0]):
            words = objection.words(plane.design.response)
            yield Finding("warning", f"[site] {words}, so the loops cannot be closed now")
        else:
            yield Finding("ok", f"[site] {signal.pv} lets the loops run")


def _access_file(config: Config) -> Iterator[Finding]:
    if config.access_file:
        try:
            read_rules(config.access_file)
        except InputError as error:
            yield Finding("PROBLEM", str(error))
        else:
            yield Finding("ok", f"{config.access_file} is sound, and its hosts are known")


def _no_number(pv: Observation | None) -> str:
    """Return why a PV gives no single valid number, or nothing."""
    if not (pv and pv.readable):
        return "has no read access" if pv else "is not found"
    valid = len(pv.last) == 1 and pv.severity != INVALID and np.isfinite(pv.last[0])
    return "" if valid else "is no valid number"


class _PlaneCheck:
    def __init__(self, plane: PlaneConfig, seen: dict[str, Observation], config: Config) -> None:
        self._plane = plane
        self._seen = seen
        self._config = config
        self._bpms = in_use(plane.design.gain.bpms)
        self._actuators = plane.design.actuators

    def findings(self) -> Iterator[Finding]:
        wiring = self._plane.wiring
        actuators = self._actuators
        yield from (Finding("warning", text) for text in self._omissions())
        yield from self._group("BPM", wiring.bpms, self._bpms, self._orbit, counted=wiring.counted)
        for name, span, drive in zip(
            actuators.stage_names, actuators.spans, wiring.drives, strict=True
        ):
            whose = _WHOSE.get(name, f"{name} ")
            used = actuators.used[span]
            noun = "RF setpoint" if name == "rf" else f"{whose}corrector"
            check = partial(self._kicks, span, drive.by_datagram)
            yield from self._group(noun, drive.setpoints, used, check)
            if drive.readbacks:
                check = partial(self._readbacks, span, drive.setpoints)
                yield from self._group(f"{whose}readback", drive.readbacks, used, check)
        if golden := wiring.optional.get("golden"):
            yield from self._group("golden position", golden, self._bpms, self._golden)
        if mask := wiring.optional.get("mask"):
            yield from self._group("mask flag", mask, self._bpms, self._mask)

    def _omissions(self) -> Iterator[str]:
        plane = self._plane
        if plane.design_path is None:
            yield "there is no design: measure the response with the IOC, and tune"
        if plane.design.stages[-1].is_unmeasured:
            yield "the design has no RF stage: measure with the IOC, and tune"
        yield from (note for note in plane.design.notes if note.startswith(LIST_DIFFERS))
        if not all(drive.readbacks for drive in plane.wiring.drives):
            yield "there are no readbacks, so a stuck corrector would go unnoticed"
        if not plane.limits.stuck_frames:
            yield "stuck_frames is 0, so a frozen BPM would drive the kicks to their limit"

    def _group(
        self,
        noun: str,
        signals: Signals,
        used: Mask,
        check_values: Callable[[Signals], Iterator[Finding]],
        *,
        counted: bool = False,
    ) -> Iterator[Finding]:
        """Check that the PVs of one kind can be read, and if they can, check their values."""
        count = 1 if signals.separate else len(signals.scale) + counted
        needed = set(self._in_use(signals, used))
        troubles = defaultdict[Finding, list[str]](list)
        for name in signals.names:
            pv = self._seen.get(name)
            if trouble := _why_unusable(pv, count, signals.unit):
                troubles[Finding("PROBLEM" if name in needed else "warning", trouble)].append(name)
            elif pv and pv.unit and signals.unit and conversion(pv.unit, signals.unit) is None:
                doubt = f"is in {pv.unit}: check that this means {signals.unit}"
                troubles[Finding("warning", doubt)].append(name)
        yield from _gathered(troubles)
        if not troubles and len(signals.scale) == 1:
            yield Finding("ok", f"the {noun} is read from {signals.names[0]}")
        elif not troubles:
            where = "their own PVs" if signals.separate else signals.names[0]
            yield Finding("ok", f"{len(signals.scale)} {noun}s are read from {where}")
        if all(trouble.level != "PROBLEM" for trouble in troubles):
            yield from check_values(signals)

    def _orbit(self, signals: Signals) -> Iterator[Finding]:
        plane = self._plane
        counted = self._plane.wiring.counted
        orbit = self._values(signals)
        names = plane.design.response.bpm_names
        if (wrong := self._bpms & ~(np.abs(orbit) <= plane.limits.orbit)).any():
            text = f"{naming('BPM', names, wrong)} reads {orbit[wrong.argmax()]:.4g}"
            yield Finding("PROBLEM", f"{text}, and max_orbit is {plane.limits.orbit:g}")
        if self._plane.mode.clock.ring_waits:
            return
        pvs = [self._seen[name] for name in self._in_use(signals, self._bpms)]
        if pvs[0].oddities:
            yield Finding("warning", f"some datagrams were not used: {pvs[0].oddities}")
        rate = statistics.median(pv.rate(counted=counted) for pv in pvs)
        wanted = plane.design.loop.sample_hz
        if plane.mode.clock.awaits_answers:
            yield Finding("ok", f"the IOC reads the latest values at {wanted:g} Hz")
            if 0 < rate < wanted / RATE_TOLERANCE:
                yield Finding(
                    "warning",
                    f"the BPMs post at {rate:.4g} Hz, so the loop will be slower than designed",
                )
        elif not wanted / RATE_TOLERANCE <= rate <= wanted * RATE_TOLERANCE:
            advice = 'if the BPMs make no frames, set clock = "own"'
            yield Finding(
                "PROBLEM", f"frames come at {rate:.4g} Hz, but sample_hz is {wanted:g}; {advice}"
            )
            return
        else:
            yield Finding("ok", f"frames come at {rate:.4g} Hz")
        still = self._bpms.copy()
        changed = np.concatenate([pv.changed[int(counted) :] for pv in pvs])
        still[self._bpms if signals.separate else slice(None)] &= ~changed
        if 0 < 2 * still.sum() < self._bpms.sum():
            yield Finding(
                "warning", f"{naming('BPM', names, still)} never changes, though others do"
            )

    def _golden(self, signals: Signals) -> Iterator[Finding]:
        golden = self._values(signals)
        most = self._plane.limits.reference
        if (past := ~(np.abs(golden) <= most)).any():
            who = naming("BPM", self._plane.design.response.bpm_names, past)
            yield Finding(
                "PROBLEM",
                f"{who} has the golden position {golden[past.argmax()]:.4g}, "
                f"and max_reference is {most:g}",
            )

    def _mask(self, signals: Signals) -> Iterator[Finding]:
        site = Site(self._plane.mode.site, len(self._bpms))
        site.report("mask", self._values(signals))
        if 2 * site.masked.sum() > len(self._bpms):
            yield Finding(
                "PROBLEM", f"the mask leaves out {site.masked.sum()} BPMs: check bpm_mask_in_use"
            )
        elif site.masked.any():
            who = naming("BPM", self._plane.design.response.bpm_names, site.masked)
            yield Finding("ok", f"the mask leaves out {who}")

    def _kicks(self, span: slice, by_datagram: bool, signals: Signals) -> Iterator[Finding]:
        limits = self._plane.limits
        used = self._actuators.used[span]
        count = self._actuators.count
        kicks = self._values(signals)
        bounds = Bounds(*np.array(limits.bounds(count))[:, span])
        tolerance = float(np.broadcast_to(limits.kick_tolerance, count)[span].max())
        if (past := (used | (not signals.separate)) & bounds.passed_by(kicks, tolerance)).any():
            first = past.argmax()
            text = f"{self._named(span, past)} stands at {kicks[first]:.10g}, and its limits are"
            yield Finding(
                "PROBLEM",
                f"{text} {bounds.low[first]:.10g} and {bounds.high[first]:.10g}",
            )
        # The limits in the PVs' units, drawn in a little so that rounding raises no problem
        reach = (bounds + np.outer([1e-6, -1e-6], bounds.high - bounds.low)) / signals.scale
        troubles = defaultdict[Finding, list[str]](list)
        for name in self._in_use(signals, used):
            pv = self._seen[name]
            own = signals.names.index(name) if signals.separate else slice(None)
            if not (pv.writable or by_datagram):
                level: Level = "warning" if self._config.read_only else "PROBLEM"
                troubles[Finding(level, "has no write access")].append(name)
            own_tolerance = tolerance / np.abs(signals.scale[own]).max()
            problems = [*_range_problems(pv, reach[:, own], own_tolerance)]
            if not by_datagram:  # Otherwise the PV only reports the setpoints.
                problems += _why_writes_are_ignored(pv)
            for problem in problems:
                troubles[Finding("PROBLEM", problem)].append(name)
            if pv.changed.any():
                troubles[Finding("warning", "is being written by another program")].append(name)
        yield from _gathered(troubles)

    def _readbacks(self, span: slice, setpoints: Signals, signals: Signals) -> Iterator[Finding]:
        most = np.broadcast_to(self._plane.limits.follow_tolerance, self._actuators.count)[span]
        apart = np.abs(self._values(signals) - self._values(setpoints))
        if (astray := self._actuators.used[span] & (apart > most)).any():
            yield Finding(
                "PROBLEM",
                f"{self._named(span, astray)} reads {apart[astray.argmax()]:.4g} from its "
                f"setpoint, and follow_tolerance is {most[0]:g}",
            )

    def _named(self, span: slice, devices: Mask) -> str:
        names = self._actuators.response.corrector_names
        return naming("corrector", names, (span.start + np.flatnonzero(devices)).tolist())

    def _values(self, signals: Signals) -> Floats:
        """Return the latest values in the matrix's unit, with NaN for what cannot be read."""
        count = 1 if signals.separate else len(signals.scale)
        parts = [
            self._seen[name].last[-count:] if name in self._seen else () for name in signals.names
        ]
        values = np.concatenate([p if len(p) == count else np.full(count, np.nan) for p in parts])
        return np.asarray(values * signals.scale)

    @staticmethod
    def _in_use(signals: Signals, used: Mask) -> list[str]:
        return [
            name for index, name in enumerate(signals.names) if used[index] or not signals.separate
        ]


def _why_unusable(pv: Observation | None, count: int, unit: str) -> str:
    """Return why a PV does not give `count` valid numbers in this unit, or nothing."""
    if not pv:
        return "is not found"
    if pv.trouble or not pv.readable:
        return pv.trouble or "has no read access"
    if len(pv.last) != count:
        return f"has {len(pv.last)} numbers, not {count}"
    if pv.severity == INVALID and pv.status == _UDF:
        return (
            "has never been written (UDF), and so is INVALID: write its true value once, "
            "or have its IOC do that at each start"
        )
    if pv.severity == INVALID:
        return "is in INVALID alarm"
    if pv.unit and conversion(pv.unit, unit) not in (1, None):
        return f"is in {pv.unit}, but is taken to be in {unit}"
    return ""


def _range_problems(pv: Observation, limits: Floats, tolerance: float) -> Iterator[str]:
    """Yield why a setpoint cannot echo all kicks within `limits`. Both are in the PV's unit."""
    low, high = limits.min(), limits.max()
    if pv.whole and tolerance < 1:
        yield "takes whole numbers: make kick_tolerance one count"
    if pv.whole and not pv.whole[0] <= low < high <= pv.whole[1]:
        yield "holds whole numbers that end before max_kick"
    if pv.low < pv.high and not pv.low <= low < high <= pv.high:
        yield "has drive limits that would cut a kick of max_kick"
    if pv.fields.get("MDEL", 0) > tolerance:
        yield "has a deadband, MDEL, so small writes go unconfirmed"


def _why_writes_are_ignored(pv: Observation) -> Iterator[str]:
    fields = pv.fields
    if fields.get("DISP"):
        yield "refuses writes: DISP is set"
    # A link that is empty or a constant gives the record no value when it processes.
    has_link = not re.fullmatch(r"[-+.\deE ]*", str(fields.get("DOL", "")))
    if fields.get("OMSL") == _CLOSED_LOOP and has_link:
        yield "ignores writes, and takes its value from DOL: set OMSL to supervisory"
    if "DISA" in fields and fields["DISA"] == fields.get("DISV"):
        yield "ignores writes: the record is disabled, as DISA equals DISV"


def _gathered(troubles: dict[Finding, list[str]]) -> Iterator[Finding]:
    """Yield each trouble once, with the first few of the PVs that have it."""
    for (level, text), names in troubles.items():
        more = f" and {len(names) - _NAMED} more" if names[_NAMED:] else ""
        each = ": each" if names[1:] else ""
        yield Finding(level, f"{', '.join(names[:_NAMED])}{more}{each} {text}")
