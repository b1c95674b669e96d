"""The PVs of the beam: the orbit and the kicks along the ring, and the spectrum of its motion."""

import math
import time
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ioc.devices import MOST_SECTORS, Axis, Side, in_use
from ioc.diagnostics.overview import TREND_SECONDS
from ioc.diagnostics.ranking import Condition, microns, percent_of_range
from ioc.diagnostics.spectrum import MOST_BANDS
from ioc.plane import Plane
from ioc.pvs.declaration import (
    LABEL,
    Curve,
    Only,
    Page,
    Places,
    Plot,
    Pv,
    Row,
    Scale,
    Severity,
    Unit,
    fixed_scale,
)
from symfb.arrays import Floats
from symfb.design import Design


def _axis(plane: Plane, side: Side) -> Axis:
    return plane.overview.layout.axis(side, len(plane.conditions[side]))


def _positions(stem: str, side: Side, noun: str) -> Pv:
    return Pv(
        f"{stem}Position-Mon",
        f"Place of each {noun} along the ring",
        side,
        lambda p: np.array(
            p.overview.layout.places(side) or np.full(len(p.conditions[side]), np.nan)
        ),
        "m",
        note="NaN if the configuration does not say.",
    )


def _places(stem: str, side: Side, noun: str) -> Places:
    text = f"Place of each {noun} in a plot"
    note = "In sectors, in metres or by index, as far as the configuration allows."
    return Places(
        side, Pv(f"{stem}Axis-Mon", text, side, lambda p: _axis(p, side).places, note=note)
    )


def _sector_lines(stem: str, shown: Pv, side: Side) -> Curve:
    """Declare a line at each sector's edge. Their height sets the scale of a plot of `shown`."""

    def heights(plane: Plane) -> Floats:
        scale = plane.overview.scales[side]
        scale.follow(np.asarray(shown.value(plane)), time.monotonic())
        return np.tile([-scale.size, scale.size, np.nan], len(_axis(plane, side).edges))

    def pv(name: str, text: str, value: Callable[[Plane], Floats]) -> Pv:
        return Pv(name, text, "floats", value, length=lambda response: 3 * (MOST_SECTORS + 1))

    x = pv(f"{stem}GridAxis-Mon", "Places of those", lambda p: _axis(p, side).edges.repeat(3))
    return Curve(
        pv(f"{stem}Grid-Mon", "Lines between the sectors of a plot", heights), "faint", False, x=x
    )


def _at_the_source_points(plane: Plane, values: Floats, around: float = 0) -> Floats:
    """Interpolate between each straight's BPMs. Across the ring's start, values gain `around`."""
    found = [
        (1 - share) * values[first] + share * (values[last] + around * (last < first))
        for _, first, last, share in plane.overview.layout.straights
    ]
    return np.array([*found, *[np.nan] * (2 - len(found))])  # PyDM plots no fewer than two.


def _source_places(plane: Plane) -> Floats:
    places, edges, _ = _axis(plane, "bpms")
    around = edges[-1] - edges[0]
    found = np.nan_to_num(_at_the_source_points(plane, places, around) - edges[0])
    return np.asarray(edges[0] + found % around)


def _marks(
    name: str,
    side: Side,
    words: str,
    among: tuple[Condition, ...],
    colour: Literal["grey", "orange", "red"],
    mark: Literal["cross", "ring", "triangle"],
) -> Curve:
    """Declare the marks of the devices whose condition is `among` these."""
    heights = np.where(np.isin(list(Condition), among), 0, np.nan)

    def value(plane: Plane) -> Floats:
        marks: Floats = heights[plane.conditions[side]]
        if np.isnan(marks).all():  # With no range, PyDM prints a warning at each drawing.
            marks[0] = -np.inf
            marks[-1] = np.inf
        return marks

    note = "For marks in a plot. The others are not finite."
    pv = Pv(name, f"0 for each that is {words}", side, value, note=note)
    return Curve(pv, colour, name=words, mark=mark)


def _faulty_and_disabled(stem: str, side: Side) -> tuple[Curve, Curve]:
    faulty = Condition.SUSPECT, Condition.TAKEN_OUT, Condition.FAULTY
    return (
        _marks(f"{stem}MarkFaulty-Mon", side, "faulty", faulty, "red", "cross"),
        _marks(f"{stem}MarkOff-Mon", side, "disabled", (Condition.DISABLED,), "grey", "ring"),
    )


BPM_PLACES = _places("Bpm", "bpms", "BPM")
CORRECTOR_PLACES = _places("Corr", "correctors", "corrector")
BPM_MARKS = _faulty_and_disabled("Bpm", "bpms")
CORRECTOR_MARKS = (
    *_faulty_and_disabled("Corr", "correctors"),
    _marks(
        "CorrMarkLimit-Mon", "correctors", "at a limit", (Condition.AT_A_LIMIT,), "red", "triangle"
    ),
)


def in_microns(pv: Pv, *, sound_only: bool = False) -> Pv:
    """Declare a copy of a PV in µm. With `sound_only`, faulty and disabled BPMs are NaN."""

    def value(plane: Plane) -> Floats:
        values = microns(plane.status, np.asarray(pv.value(plane)))
        if not sound_only:
            return values
        found = plane.conditions["bpms"]
        return np.where((found == Condition.SOUND) | (found == Condition.SUSPECT), values, np.nan)

    return Pv(
        f"{pv.name.partition('-')[0]}Um-Mon",
        f"{pv.description}, in um",
        pv.kind,
        value,
        "um",
        severity=pv.severity,
        unknown=pv.unknown,
        fields=lambda config: {
            name: 1e3 * float(limit) / config.design.response.millimetre
            for name, limit in pv.fields(config).items()
        },
        note="NaN for a BPM that is faulty or disabled." * sound_only,
    )


def orbit_plot(title: str, height: int, *curves: Curve) -> Plot:
    return Plot(f"{title} in µm", height, *curves, x=BPM_PLACES)


def kick_plot(title: str, height: int, *curves: Curve) -> Plot:
    return Plot(title, height, *curves, x=CORRECTOR_PLACES)


_AT_THE_LIMIT = 0.999


def _orbit_severity(plane: Plane) -> Severity:
    return Severity.INVALID.when(not plane.status.orbit_valid)


def _kick_severity(plane: Plane) -> Severity:
    status = plane.status
    if not status.kicks_valid:
        return Severity.INVALID
    low, high = status.bounds
    near = np.abs(status.kicks - (low + high) / 2) >= _AT_THE_LIMIT * (high - low) / 2
    return Severity.MINOR.when(near[: status.design.actuators.correctors].any() or status.saturated)


def _limit(name: str, words: str, side: int) -> Pv:
    text = f"{words} limit of each corrector"
    return Pv(name, text, "correctors", lambda p: p.status.bounds[side], "kick")


def _worst(name: str, side: Side, text: str) -> Pv:
    note = "The first row of its table, in words."
    return Pv(name, text, "text", lambda p: p.overview.rankings[side].worst, note=note)


ORBIT = Pv(
    "Orbit-Mon",
    "BPM readings",
    "bpms",
    lambda p: p.status.orbit,
    "orbit",
    severity=_orbit_severity,
    note="INVALID while frames are stale or a BPM in use is faulty.",
)
_ERROR = Pv(
    "OrbitError-Mon",
    "Orbit less the reference",
    "bpms",
    lambda p: np.where(in_use(p.status.design.gain.bpms), p.status.orbit - p.status.reference, 0),
    "orbit",
    severity=_orbit_severity,
    note="0 for a disabled BPM.",
)
RMS = Pv(
    "OrbitRms-Mon",
    "Rms orbit about the reference",
    "float",
    lambda p: p.status.orbit_rms,
    "orbit",
    severity=_orbit_severity,
    unknown="not known",
    note="Over the BPMs in use. MAJOR from `max_orbit`.",
    fields=lambda config: {"HIHI": config.limits.orbit},
)
KICKS = Pv(
    "Kick-Mon",
    "Corrector setpoints",
    "correctors",
    lambda p: p.status.kicks,
    "kick",
    severity=_kick_severity,
    note="MINOR at a limit, INVALID if they cannot be read.",
)
_BY_HAND = Pv(
    "Kick-SP",
    "Setpoints by hand, with the loop open",
    "correctors",
    lambda p: None if p.status.state.running else p.status.kicks,
    "kick",
    write=lambda controls, kicks: controls.move(lambda s, now: s.set_kicks(kicks, now)),
    most=lambda limits: limits.kick,
    moves=True,
    note="They are reached in steps within `StepLimit`, and the write completes once the ring "
    "confirms them. It shows the kicks in place, so one can be edited.",
)
_AT_LIMIT = Pv(
    "CorrLimit-Mon",
    "1 for each corrector at a limit",
    "corrector flags",
    lambda p: p.status.at_limit,
    severity=lambda p: Severity.MINOR.when(p.status.at_limit.any()),
    note="While the loop runs. The others make up for them.",
)

ORBIT_UM = in_microns(ORBIT, sound_only=True)
RMS_UM = in_microns(RMS)
_SHARE = Pv(
    "KickShare-Mon",
    "Place of each kick between its limits",
    "correctors",
    lambda p: percent_of_range(p.status),
    "%",
    severity=_kick_severity,
    note="-100 at the lower limit, and 100 at the upper.",
)
_TREND = Pv(
    "OrbitTrend-Mon",
    "Highest rms orbit of each second",
    "floats",
    lambda p: microns(p.status, p.overview.trend),
    "um",
    length=lambda response: TREND_SECONDS,
    note="Over the last 10 minutes, the oldest first. NaN where no frame came.",
)
_MINUTES = np.arange(-TREND_SECONDS, 0) / 60
_TREND_TIMES = Pv(
    "OrbitTrendTime-Mon",
    "Minutes from now, for the trend",
    "floats",
    lambda p: _MINUTES,
    "min",
    length=lambda response: TREND_SECONDS,
)

_ERROR_UM = in_microns(_ERROR, sound_only=True)
_STRAIGHTS = Curve(
    Pv(
        "StraightErrorUm-Mon",
        "Orbit less reference, in each straight",
        "floats",
        lambda p: _at_the_source_points(p, np.asarray(_ERROR_UM.value(p))),
        "um",
        length=lambda response: max(response.bpms, 2),
        note="At its source point or its middle, in the order of `Straights-Mon`.",
    ),
    "green",
    name="source points",
    mark="diamond",
    x=Pv(
        "StraightAxis-Mon",
        "Place of each straight in a plot",
        "floats",
        _source_places,
        length=lambda response: max(response.bpms, 2),
    ),
)
_ERROR_CURVES = _sector_lines("Bpm", _ERROR_UM, "bpms"), Curve(_ERROR_UM, "blue"), *BPM_MARKS

ERROR_PLOTS = (
    Only(
        lambda config: config.layout.straights,
        orbit_plot("Orbit less the reference", 210, *_ERROR_CURVES, _STRAIGHTS),
    ),
    Only(
        lambda config: not config.layout.straights,
        orbit_plot("Orbit less the reference", 210, *_ERROR_CURVES),
    ),
)
KICK_PLOT = kick_plot(
    "Kicks in % of their range",
    110,
    _sector_lines("Corr", _SHARE, "correctors"),
    Curve(_SHARE, "orange"),
    *CORRECTOR_MARKS,
)
TREND_PLOT = Plot(
    "Rms orbit in µm, over the last 10 minutes",
    90,
    Curve(_TREND, "blue", False),
    x=_TREND_TIMES,
    scales=fixed_scale(0.05, 2000, x=(-10.1, 0.1)),
    log=True,
)
FOR_SCRIPTS = (
    *(ORBIT, _ERROR, RMS, KICKS, _BY_HAND, _AT_LIMIT),
    *(_limit("KickHigh-Mon", "Upper", 1), _limit("KickLow-Mon", "Lower", 0)),
    *(_positions("Bpm", "bpms", "BPM"), _positions("Corr", "correctors", "corrector")),
    _worst("BpmWorst-Mon", "bpms", "The worst BPM"),
    _worst("CorrWorst-Mon", "correctors", "The worst corrector"),
)


def _spectrum_severity(plane: Plane) -> Severity:
    return Severity.INVALID.when(np.isnan(plane.overview.spectrum.power[0]))


def _now_and_open(stem: str, what: str, figure: str, unit: Unit, note: str) -> tuple[Curve, Curve]:
    def pv(name: str, text: str, which: str, **options: Any) -> Pv:
        return Pv(
            name,
            text,
            "floats",
            lambda p: microns(p.status, getattr(getattr(p.overview, which), figure)),
            unit,
            length=lambda response: MOST_BANDS,
            **options,
        )

    now = pv(f"{stem}-Mon", what, "spectrum", severity=_spectrum_severity, note=note)
    was = pv(f"{stem}Open-Mon", f"{what}, open", "open_spectrum", note=_LAST_OPEN)
    return Curve(was, "grey", False, "when last open"), Curve(now, "blue", False, "now")


def _total(which: str) -> Callable[[Plane], float]:
    return lambda p: float(microns(p.status, getattr(p.overview, which).integrated)[-1])


def _zooms(design: Design) -> list[Scale]:
    nyquist = design.loop.sample_hz / 2
    decade = 10.0 ** math.floor(math.log10(nyquist / 2))
    ends = (*([decade / 10] if decade >= 1000 else []), decade, nyquist)
    return [Scale(None, (0, end), f"to {end:g} Hz") for end in ends]


_LAST_OPEN = "As it last was with the loop open and the correctors at rest."
_HZ = Pv(
    "SpectrumFreq-Mon",
    "Middle of each band of the spectrum",
    "floats",
    lambda p: p.overview.spectrum.hz,
    "Hz",
    length=lambda response: MOST_BANDS,
)
_MOTION = Pv(
    "Motion-Mon",
    "Rms motion of the beam, in all bands",
    "float",
    _total("spectrum"),
    "um",
    severity=_spectrum_severity,
    unknown="too few frames",
    note="It leaves out the static orbit.",
)
_MOTION_OPEN = Pv(
    "MotionOpen-Mon",
    "Rms motion in all bands, open",
    "float",
    _total("open_spectrum"),
    "um",
    unknown="not yet seen",
    note=_LAST_OPEN,
)
_DENSITY = _now_and_open(
    "Spectrum",
    "Spectrum of the beam motion",
    "density",
    "um/rtHz",
    "Rms over the sound BPMs, [renewed each second](panel.md#the-spectrum). INVALID and NaN "
    "while there are too few frames.",
)
_INTEGRATED = _now_and_open("MotionSum", "Rms motion up to each band", "integrated", "um", "")

SPECTRUM_PAGE = Page(
    "Spectrum",
    Row(
        (LABEL - 110, "Rms motion of the beam"),
        (140, _MOTION),
        (110, "when last open"),
        (0, _MOTION_OPEN),
    ),
    Plot(
        "Spectrum in µm/√Hz, by Hz",
        290,
        *_DENSITY,
        x=_HZ,
        scales=_zooms,
        first_scale=1,
        log=True,
    ),
    Plot(
        "Rms motion in µm, up to each frequency in Hz",
        260,
        *_INTEGRATED,
        x=_HZ,
        scales=_zooms,
        first_scale=1,
        log=True,
    ),
)
