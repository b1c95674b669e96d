"""The report's section on designs with stages."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from matplotlib.axes import Axes

from tuning.report import markup
from tuning.report.charts import COLOURS, DENSE, FREQUENCY, chart, legend, svg
from tuning.report.markup import tag
from tuning.report.stage_words import stage_rows
from tuning.report.study import Study
from tuning.report.whole_study import WholeStudy
from tuning.words import loss_text

_BELOW_THE_SLOWEST = 1e-2  # of the lowest corner: where the plots begin


def stage_section(studies: Sequence[Study]) -> dict[str, list[Element]]:
    """It is empty if no design has stages."""
    parts = [part for study in studies if study.whole for part in _parts(study, study.whole)]
    about = tag(
        "p",
        "Each slower stage reads the orbit without the faster stages' modelled part in it, so the "
        "sensitivities multiply. This section is about the whole. All the others are about the "
        "first array, as it was tuned alone. Random kicks are those of the first array, and a "
        "stage's share is the orbit that it makes against them.",
    )
    return {"Stages": [about, *parts]} if parts else {}


def _parts(study: Study, whole: WholeStudy) -> Iterator[Element]:
    design = whole.ring.design
    yield tag("h3", f"{study.letter}  {study.name}")
    head, *rows = stage_rows(study.stages)
    dense = sum(one.dense_coefficients for one in study.stages)
    above = f", above {whole.cost_above_hz:.2g} Hz" if whole.cost_above_hz else ""
    figures = [
        ["Coefficients", f"{design.coefficients:,}, {dense / design.coefficients:.1f} times fewer"],
        ["Sensitivity peak", loss_text(whole.peak.db, whole.peak.hz)],
        [f"Against the dense first array alone{above}", loss_text(whole.cost.db, whole.cost.hz)],
        ["Static rejection", f"{whole.loop.static_rejection_db():z.0f} dB"],
        ["With these closed"],
        *(
            [" + ".join(names), "stable" if certificate.stable else "unstable"]
            for names, certificate in whole.ring.certificates.items()
        ),
    ]
    yield markup.grid([markup.table(head, rows), markup.table(["The whole", ""], figures)], 2)
    plots = {
        "Sensitivity of the whole": _sensitivity(whole),
        "Difference from the dense first array alone": _excess(whole),
        "Who takes what": _shares(whole),
    }
    yield markup.grid(markup.figure(svg(axes), title) for title, axes in plots.items())


def _chart(whole: WholeStudy, label: str, lowest: float = 0.0) -> tuple[Axes, slice]:
    design = whole.ring.design
    hz = whole.loop.hz
    corners = [one.loop.washout_hz or one.loop.bandwidth_hz for one in design.stages]
    lowest = lowest or min(_BELOW_THE_SLOWEST * min(corners), whole.peak.hz or hz[-1])
    return chart(FREQUENCY, label, log_x=True), slice(int(hz.searchsorted(lowest)), None)


def _sensitivity(whole: WholeStudy) -> Axes:
    axes, shown = _chart(whole, "Closed over open loop, dB")
    hz = whole.loop.hz[shown]
    for at, (label, width) in enumerate((("worst direction", 2.4), ("random kicks", 1.2))):
        axes.plot(hz, whole.curves[at][shown], color=COLOURS[0], linewidth=width, label=label)
        (line,) = axes.plot(hz, whole.dense_curves[at][shown], "--", color=DENSE, linewidth=0.9)
    line.set_label("dense first array alone")
    axes.legend(loc="lower right")
    return axes


def _excess(whole: WholeStudy) -> Axes:
    axes, shown = _chart(whole, "Worse than dense alone, dB", whole.cost_above_hz / 10)
    for at, (label, width) in enumerate((("worst direction", 2.4), ("random kicks", 1.2))):
        worse = (whole.curves[at] - whole.dense_curves[at])[shown]
        axes.plot(whole.loop.hz[shown], worse, color=COLOURS[0], linewidth=width, label=label)
    axes.axhline(0, color=DENSE, linestyle="--", linewidth=1)
    legend(axes)
    return axes


def _shares(whole: WholeStudy) -> Axes:
    axes, shown = _chart(whole, "Orbit made, over the disturbance")
    names = whole.ring.design.actuators.stage_names
    for name, share, colour in zip(names, whole.curves.shares, COLOURS, strict=False):
        axes.plot(whole.loop.hz[shown], share[shown], color=colour, label=name)
    if (rf := whole.rf_shares) is not None:
        label = "rf, for the circumference"
        axes.plot(whole.loop.hz[shown], rf[shown], ":", color=COLOURS[len(names) - 1], label=label)
    axes.set_ylim(top=1.35 * axes.get_ylim()[1])  # Room for the legend.
    axes.legend(loc="upper left", ncols=2)
    return axes
