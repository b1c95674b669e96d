"""A measurement's result as one HTML page: the acceptance test of a commissioning."""

import threading
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from symfb.arrays import Floats, rms
from tuning.measuring.result import AGREEMENT_DB, Correctors, Result, StageResult
from tuning.report.charts import COLOURS, DENSE, FREQUENCY, chart, drawing, legend, svg
from tuning.report.markup import figure, grid, page, table, tag

_MOST_CURVES = 64
_drawing = threading.Lock()  # Matplotlib's settings are the whole process's.


def measurement_page(result: Result) -> bytes:
    """Return the page. Any thread may call this."""
    findings = [tag("li", text) for text in result.findings_in_words()]
    sections = {"Devices": [tag("ul", *findings) if findings else tag("p", "None stands out.")]}
    with _drawing, drawing():
        sections["Sensitivity"] = list(_sensitivity(result))
        for number, stage in enumerate(result.stages, 1):
            if stage.correctors:
                sections[f"Stage {number}"] = list(_stage(stage, stage.correctors))
    return page("Orbit feedback measurement", sections)


def _sensitivity(result: Result) -> Iterator[Element]:
    if not (curves := result.sensitivity):
        yield tag("p", "The loop was open. Measure with it closed to verify its design.")
        return
    agrees = abs(result.peak_db - result.predicted_peak_db) <= AGREEMENT_DB
    yield tag(
        "p",
        f"On the ring as measured, the peak in the worst direction is {result.peak_db:.1f} dB. The "
        f"design predicts {result.predicted_peak_db:.1f} dB. ",
        "The design is verified." if agrees else "Tune for this measurement, and measure again.",
        class_="lead",
    )
    figures = []
    for modes, measured, predicted in (
        ("strongest", curves.strong, curves.predicted_strong),
        ("weakest", curves.weak, curves.predicted_weak),
    ):
        axes = chart(FREQUENCY, "Sensitivity, dB", log_x=True)
        axes.plot(curves.hz, predicted, color=DENSE, label="predicted")
        axes.plot(curves.hz, measured, "o", color=COLOURS[0], label="measured")
        legend(axes)
        figures.append(figure(svg(axes), f"The {modes} tenth of the modes"))
    yield grid(figures, 2)


def _stage(stage: StageResult, correctors: Correctors) -> Iterator[Element]:
    size = rms(np.nan_to_num(stage.measured.matrix)) or 1
    model = "fit within the noise" if correctors.are_lags else "fit only roughly: see the curves"
    yield table(
        [],
        [
            ("Error of the measured matrix", f"{stage.measured.noise / size:.2%}"),
            ("Once combined with the old one", f"{stage.best.noise / size:.2%}"),
            ("Median corner frequency", f"{np.nanmedian(correctors.corners_hz):.4g} Hz"),
            ("Median delay", f"{correctors.delay:.2f} frames"),
            ("A lag and a delay", model),
        ],
    )
    some = correctors.responses[:, :: 1 + correctors.responses.shape[1] // _MOST_CURVES]
    figures = []
    for title, unit, values in (
        ("Gain", "dB", 20 * np.log10(np.abs(some))),
        ("Phase", "degrees", np.degrees(np.unwrap(np.angle(some), axis=0))),
    ):
        axes = chart(FREQUENCY, f"{title}, {unit}", log_x=True)
        axes.plot(correctors.hz, values, color=COLOURS[0], linewidth=0.6)
        figures.append(figure(svg(axes), f"{title} of the correctors"))
    corners = correctors.corners_hz
    figures.append(_each("Corner frequency", "Hz", corners, corners * correctors.corner_errors))
    figures.append(_each("Delay", "frames", correctors.delays, correctors.delay_errors))
    yield grid(figures, 2)


def _each(title: str, unit: str, values: Floats, errors: Floats) -> Element:
    axes = chart("Corrector, from 0", f"{title}, {unit}")
    axes.errorbar(np.arange(len(values)), values, errors, fmt="o", color=COLOURS[0], linewidth=0.6)
    return figure(svg(axes), f"{title}, with its error")
