"""Whether the live PVs are as a configuration says. No I/O."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ioc.config import Config, PlaneConfig
from ioc.devices import Mask, in_use, naming
from ioc.limits import Bounds
from ioc.link.wiring import INVALID, Signals
from ioc.site import Site
from ioc.supervisor.frame_rate import RATE_TOLERANCE
from ioc.tools.commissioning.probe import Seen
from ioc.tools.commissioning.swaps import swapped_pvs
from symfb.arrays import Floats
from symfb.cli.output import one_line
from symfb.units import conversion

Level = Literal["ok", "warning", "PROBLEM"]

_NAMED = 3
_WHOSE = {"correctors": "", "rf": "RF "}


class Finding(NamedTuple):
    level: Level
    text: str


def findings(config: Config, seen: dict[str, Seen]) -> list[Finding]:
    found = [
        Finding(level, f"[{name}] {text}")
        for name, plane in config.planes.items()
        for level, text in _Check(plane, seen, config).findings()
    ]
    found += [Finding("warning", text) for text in swapped_pvs(config)]
    found += [_beam(config, seen), *_site(config, seen)]
    if config.read_only:
        found.append(Finding("warning", "read_only is true, so the loops cannot be closed"))
    return [Finding(level, one_line(text)) for level, text in found]


def _beam(config: Config, seen: dict[str, Seen]) -> Finding:
    name, least = config.current_pv, next(iter(config.planes.values())).limits.min_current
    if name is None or least is None:
        return Finding("warning", "there is no [beam], so a beam loss would go unnoticed")
    if trouble := _no_number(seen.get(name)):
        return Finding("PROBLEM", f"[beam] {name} {trouble}")
    pv = seen[name]
    text = f"[beam] {name} reads {pv.last[0]:.4g} {pv.unit}".rstrip()
    return (
        Finding("ok", text)
        if pv.last[0] >= least
        else Finding("warning", f"{text}, below min_current")
    )


def _site(config: Config, seen: dict[str, Seen]) -> Iterator[Finding]:
    plane = next(iter(config.planes.values()))
    for signal in plane.mode.site.signals:
        if trouble := _no_number(seen.get(signal.pv)):
            yield Finding("PROBLEM", f"[site] {signal.pv} {trouble}")
        elif objection := signal.objection(seen[signal.pv].last[0]):
            words = objection.words(plane.design.response)
            yield Finding("warning", f"[site] {words}, so the loops cannot be closed now")
        else:
            yield Finding("ok", f"[site] {signal.pv} lets the loops run")


def _no_number(pv: Seen | None) -> str:
    if not (pv and pv.readable):
        return "has no read access" if pv else "is not found"
    valid = len(pv.last) == 1 and pv.severity != INVALID and np.isfinite(pv.last[0])
    return "" if valid else "is no valid number"


class _Check:
    def __init__(self, plane: PlaneConfig, seen: dict[str, Seen], config: Config) -> None:
        self._plane, self._seen, self._config = plane, seen, config
        self._bpms, self._actuators = in_use(plane.design.gain.bpms), plane.design.actuators

    def findings(self) -> Iterator[Finding]:
        wiring, actuators = self._plane.wiring, self._actuators
        parts: list[tuple[str, Signals, Mask, int, Callable[[Signals], Iterator[Finding]]]] = [
            ("BPM", wiring.bpms, self._bpms, int(wiring.counted), self._orbit)
        ]
        for name, span, drive in zip(
            actuators.stage_names, actuators.spans, wiring.drives, strict=True
        ):
            whose, used = _WHOSE.get(name, f"{name} "), actuators.used[span]
            noun = "RF setpoint" if name == "rf" else f"{whose}corrector"
            parts.append(
                (noun, drive.setpoints, used, 0, partial(self._kicks, span, drive.by_datagram))
            )
            if drive.readbacks:
                follows = partial(self._readbacks, span, drive.setpoints)
                parts.append((f"{whose}readback", drive.readbacks, used, 0, follows))
        optional = {
            "golden": ("golden position", self._bpms, self._golden),
            "mask": ("mask flag", self._bpms, self._mask),
        }
        for source, signals in wiring.optional.items():
            if source in optional:
                noun, used, check = optional[source]
                parts.append((noun, signals, used, 0, check))
        if self._plane.design_path is None:
            yield Finding(
                "warning", "there is no design: measure the response with the IOC, and tune"
            )
        if self._plane.design.stages[-1].is_unmeasured:
            yield Finding("warning", "the design has no RF stage: measure with the IOC, and tune")
        if not all(drive.readbacks for drive in wiring.drives):
            yield Finding(
                "warning", "there are no readbacks, so a stuck corrector would go unnoticed"
            )
        if not self._plane.limits.stuck_frames:
            yield Finding(
                "warning", "stuck_frames is 0, so a frozen BPM would drive the kicks to their limit"
            )
        for kind, signals, used, skipped, further in parts:
            found = list(self._readable(kind, signals, used, skipped))
            yield from found
            if all(finding.level != "PROBLEM" for finding in found):
                yield from further(signals)

    def _readable(self, kind: str, signals: Signals, used: Mask, skipped: int) -> Iterator[Finding]:
        count = 1 if signals.separate else len(signals.scale) + skipped
        needed = set(self._in_use(signals, used))
        troubles: dict[tuple[Level, str], list[str]] = {}
        for name in signals.names:
            pv = self._seen.get(name)
            if not pv:
                trouble = "is not found"
            elif pv.trouble or not pv.readable:
                trouble = pv.trouble or "has no read access"
            elif len(pv.last) != count:
                trouble = f"has {len(pv.last)} numbers, not {count}"
            elif pv.severity == INVALID:
                trouble = "is in INVALID alarm"
            elif pv.unit and conversion(pv.unit, signals.unit) not in (1, None):
                trouble = f"is in {pv.unit}, but is taken to be in {signals.unit}"
            else:
                if pv.unit and signals.unit and conversion(pv.unit, signals.unit) is None:
                    doubt = f"is in {pv.unit}: check that this means {signals.unit}"
                    troubles.setdefault(("warning", doubt), []).append(name)
                continue
            troubles.setdefault(("PROBLEM" if name in needed else "warning", trouble), []).append(
                name
            )
        for (level, trouble), names in troubles.items():
            yield Finding(level, f"{_some(names)} {trouble}")
        if not troubles:
            where = "their own PVs" if signals.separate else signals.names[0]
            what = f"{len(signals.scale)} {kind}s are"
            if len(signals.scale) == 1:
                what, where = f"the {kind} is", signals.names[0]
            yield Finding("ok", f"{what} read from {where}")

    def _orbit(self, signals: Signals) -> Iterator[Finding]:
        plane, counted = self._plane, self._plane.wiring.counted
        orbit, names = self._values(signals), plane.design.response.bpm_names
        if (wrong := self._bpms & ~(np.abs(orbit) <= plane.limits.orbit)).any():
            text = f"{naming('BPM', names, wrong)} reads {orbit[wrong.argmax()]:.4g}"
            yield Finding("PROBLEM", f"{text}, and max_orbit is {plane.limits.orbit:g}")
        if self._config.lock_step:
            return
        pvs = [self._seen[name] for name in self._in_use(signals, self._bpms)]
        if pvs[0].doubt:
            yield Finding("warning", f"some datagrams were not used: {pvs[0].doubt}")
        rate, wanted = (
            statistics.median(pv.rate(counted=counted) for pv in pvs),
            plane.design.loop.sample_hz,
        )
        if plane.mode.own_clock:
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
        golden, most = self._values(signals), self._plane.limits.reference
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
        limits, used, count = self._plane.limits, self._actuators.used[span], self._actuators.count
        kicks, bounds = self._values(signals), Bounds(*np.array(limits.bounds(count))[:, span])
        tolerance = float(np.broadcast_to(limits.kick_tolerance, count)[span].max())
        if (past := (used | (not signals.separate)) & bounds.passed_by(kicks, tolerance)).any():
            first = past.argmax()
            text = f"{self._named(span, past)} stands at {kicks[first]:.10g}, and its limits are"
            yield Finding(
                "PROBLEM",
                f"{text} {bounds.low[first]:.10g} and {bounds.high[first]:.10g}",
            )
        reach = (
            bounds + np.outer([1e-6, -1e-6], bounds.high - bounds.low)
        ) / signals.scale  # in the PVs' units
        troubles: dict[Finding, list[str]] = {}
        for name in self._in_use(signals, used):
            pv = self._seen[name]
            own = signals.names.index(name) if signals.separate else slice(None)
            scale, low, high = np.abs(signals.scale[own]), reach[:, own].min(), reach[:, own].max()
            for trouble, there in (
                (
                    Finding(
                        "warning" if self._config.read_only else "PROBLEM", "has no write access"
                    ),
                    not (pv.writable or by_datagram),
                ),
                (
                    Finding("PROBLEM", "takes whole numbers: make kick_tolerance one count"),
                    pv.whole and tolerance < scale.max(),
                ),
                (
                    Finding("PROBLEM", "holds whole numbers that end before max_kick"),
                    pv.whole and not pv.whole[0] <= low < high <= pv.whole[1],
                ),
                (
                    Finding("PROBLEM", "has drive limits that would cut a kick of max_kick"),
                    pv.low < pv.high and not pv.low <= low < high <= pv.high,
                ),
                (
                    Finding("PROBLEM", "has a deadband, MDEL, so small writes go unconfirmed"),
                    pv.fields.get("MDEL", 0) * scale.max() > tolerance,
                ),
                (Finding("PROBLEM", "refuses writes: DISP is set"), pv.fields.get("DISP")),
                (Finding("warning", "is being written by another program"), pv.changed.any()),
            ):
                if there:
                    troubles.setdefault(trouble, []).append(name)
        for (level, text), culprits in troubles.items():
            yield Finding(level, f"{_some(culprits)} {text}")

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
        """In the matrix's unit, with NaN for what cannot be read."""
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


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if names[_NAMED:] else ""
    return ", ".join(names[:_NAMED]) + more + (": each" if names[1:] else "")
