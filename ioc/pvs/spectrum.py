"""How the beam moves, by frequency."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ioc.insight.ranking import microns
from ioc.insight.spectrum import MOST_BANDS
from ioc.pvs.declaration import Pv, Severity, Unit, View
from ioc.pvs.page import LABEL, Curve, Page, Plot, Row, Scale, Span
from symfb.design import Design


def _severity(view: View) -> Severity:
    return Severity.INVALID.when(np.isnan(view.overview.spectrum.power[0]))


def _now_and_open(stem: str, what: str, figure: str, unit: Unit, note: str) -> tuple[Curve, Curve]:
    def pv(name: str, text: str, which: str, **options: Any) -> Pv:
        return Pv(
            name,
            text,
            "floats",
            lambda v: microns(v.status, getattr(getattr(v.overview, which), figure)),
            unit,
            length=lambda response: MOST_BANDS,
            **options,
        )

    now = pv(f"{stem}-Mon", what, "spectrum", severity=_severity, note=note)
    was = pv(f"{stem}Open-Mon", f"{what}, open", "open_spectrum", note=_LAST_OPEN)
    return Curve(was, "grey", False, "when last open"), Curve(now, "blue", False, "now")


def _total(which: str) -> Callable[[View], float]:
    return lambda v: float(microns(v.status, getattr(v.overview, which).integrated)[-1])


def _zooms(y: Span) -> Callable[[Design], list[Scale]]:
    def scales(design: Design) -> list[Scale]:
        nyquist = design.loop.sample_hz / 2
        decade = 10.0 ** math.floor(math.log10(nyquist / 2))
        ends = (*([decade / 10] if decade >= 1000 else []), decade, nyquist)
        return [Scale(y, (0, end), f"to {end:g} Hz") for end in ends]

    return scales


_LAST_OPEN = "As it last was with the loop open and the correctors at rest."
_HZ = Pv(
    "SpectrumFreq-Mon",
    "Middle of each band of the spectrum",
    "floats",
    lambda v: v.overview.spectrum.hz,
    "Hz",
    length=lambda response: MOST_BANDS,
)
_MOTION = Pv(
    "Motion-Mon",
    "Rms motion of the beam, in all bands",
    "float",
    _total("spectrum"),
    "um",
    severity=_severity,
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

PAGE = Page(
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
        scales=_zooms((1e-4, 1e2)),
        first_scale=1,
        log=True,
    ),
    Plot(
        "Rms motion in µm, up to each frequency",
        260,
        *_INTEGRATED,
        x=_HZ,
        scales=_zooms((1e-2, 1e2)),
        first_scale=1,
        log=True,
    ),
)
