"""Plots of the recorded beam's motion, open and closed. A string says why there is none."""

import numpy as np
from matplotlib.axes import Axes

from tuning.analysis.beam import BeamAnalysis
from tuning.report.charts import ALARM, DENSE, FREQUENCY, chart, legend, log_scale
from tuning.report.study import Study

_NO_RECORDING = "None: this design was tuned without a recording."
_NO_SOURCES = "None: no source points were given."


def spectrum(study: Study) -> Axes | str:
    if not (beam := study.analysis.motion):
        return _NO_RECORDING
    axes = chart(FREQUENCY, "Power density, µm²/Hz", log_x=True)
    widths = beam.spectrum.shares * study.stage.loop.sample_hz / 2
    noise = beam.noise_um**2 / widths.sum()
    for name, variance, colour in (
        ("open", beam.opened, DENSE),
        ("closed", beam.closed, study.colour),
    ):
        density = variance[: beam.bpms].mean(axis=0) / widths
        axes.plot(
            beam.spectrum.hz, np.maximum(density, noise / 100), color=colour, label=name, lw=1
        )
    axes.axhline(noise, color=ALARM, linestyle=":", label="BPM noise")
    log_scale(axes, "y")
    legend(axes)
    return axes


def integrated(study: Study) -> Axes | str:
    if not (beam := study.analysis.motion):
        return _NO_RECORDING
    axes = chart(FREQUENCY, "Motion below this frequency, µm rms", log_x=True)
    for name, variance, colour in (
        ("open", beam.opened, DENSE),
        ("closed", beam.closed, study.colour),
    ):
        below = np.maximum(variance[: beam.bpms].mean(axis=0).cumsum(), 0)
        axes.plot(beam.spectrum.hz, np.sqrt(below), color=colour, label=name)
    axes.axhline(beam.least_um, color=ALARM, linestyle=":", label="least possible")
    legend(axes)
    return axes


def positions(study: Study) -> Axes | str:
    beam = study.analysis.motion
    return _at_sources(study, beam, 0, "size") if beam and beam.points else _NO_SOURCES


def angles(study: Study) -> Axes | str:
    beam = study.analysis.motion
    return _at_sources(study, beam, 1, "divergence") if beam and beam.points else _NO_SOURCES


def _at_sources(study: Study, beam: BeamAnalysis, part: int, measure: str) -> Axes:
    axes = chart(FREQUENCY, f"Integrated, % of the {measure}", log_x=True)
    sizes = np.array([(one.size_um, one.divergence_urad)[part] for one in beam.points])
    for name, variance, colour in (
        ("open", beam.opened, DENSE),
        ("closed", beam.closed, study.colour),
    ):
        below = np.maximum(np.split(variance[beam.bpms :], 2)[part].cumsum(axis=1), 0)
        lines = axes.plot(beam.spectrum.hz, 100 * np.sqrt(below).T / sizes, color=colour, lw=0.8)
        lines[0].set_label(name)
    axes.axhline(100 * beam.specification, color=ALARM, linestyle=":", label="specification")
    legend(axes)
    return axes
