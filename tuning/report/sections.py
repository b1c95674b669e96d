"""The report's sections: their words, and which tables and plots stand in each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

from matplotlib.axes import Axes

from tuning.report import (
    beam_plots,
    corrector_plots,
    frequency_plots,
    markup,
    matrix_plots,
    stability_plots,
    tables,
)
from tuning.report.charts import MOST_PIXELS, svg
from tuning.report.markup import Content, tag
from tuning.report.study import Study
from tuning.report.verdict import Verdict
from tuning.words import ring_text, stage_rows

Plots = Mapping[str, Callable[[Study], Axes | str]]

_MARKS = {"good": "", "caution": "Care: ", "poor": "Poor: "}
_MOST_COLUMNS = 4
_TOGETHER: dict[frequency_plots.Curve, str] = {
    "correctable_db": "worst correctable orbit",
    "kicks_db": "random kicks",
}


def sections(
    studies: Sequence[Study], verdicts: Sequence[Verdict], comparison: Sequence[str]
) -> dict[str, list[Element]]:
    is_thinned = any(
        max(study.array.slots.shape + study.array.pair[0].shape) > MOST_PIXELS for study in studies
    )
    thinning = f" Past {MOST_PIXELS} devices, a pixel shows the largest of several entries."
    return {
        "Verdict": [
            *(tag("p", line, class_="lead") for line in comparison),
            markup.grid(map(_card, studies, verdicts), _columns(len(studies))),
            tag(
                "p",
                "Stability is proven exactly, for the linear loop with the matrix, rate and delay "
                "named for each design, and its figures hold over all frequencies. Dense is the "
                "regularised inverse of that matrix, with the same settings and devices. Peaks "
                "are those of the true beam, whatever the devices' weights.",
            ),
        ],
        **_beam(studies),
        **_stages(studies),
        "Figures": [_table(studies, tables.figures)],
        "Sensitivity against dense": [
            tag(
                "p",
                "The sensitivity S takes a disturbance to the orbit, and below 0 dB the feedback "
                "helps. Random kicks are equal kicks at the loop's own correctors, which it can "
                "always correct: real magnets leave more at low frequencies. The "
                "worst direction is ‖S‖₂. With more BPMs than correctors it includes orbits that "
                "no kick can correct, and so stays at 0 dB or above; the worst correctable orbit "
                "is then drawn too. The loss against dense compares the worst direction by its "
                "peak alone, so the difference at one frequency can be larger.",
            ),
            *_together(studies),
            _plots(
                studies,
                {
                    "Sensitivity": frequency_plots.sensitivity,
                    "Difference from dense": frequency_plots.excess,
                },
            ),
        ],
        **_correctors(studies),
        "Matrix and asymmetry": [
            tag(
                "p",
                "Devices are in the file's order. The asymmetry is R less its average over the "
                "symmetry: a stripe is one device that differs from its images, and a pattern all "
                "over is an error of the optics. One odd cell can shift the phase all round the "
                "ring and still cost little, since K links mainly near devices. Grey marks devices "
                "that are set aside and, in the asymmetry, those on the border."
                f"{thinning if is_thinned else ''}",
            ),
            _plots(
                studies,
                {
                    "Response matrix R": matrix_plots.response,
                    "Asymmetry": matrix_plots.asymmetry,
                    "Asymmetry by device": matrix_plots.device_asymmetry,
                },
            ),
        ],
        "Block structure": [
            tag(
                "p",
                "In the symmetric domain, a symmetric matrix has only the outlined blocks. What R "
                "has outside them is the coupling that the symmetric gain ignores. What K has "
                "outside them is its low-rank rest. The border has no place in this domain.",
            ),
            _plots(
                studies,
                {
                    "R in the symmetric domain": matrix_plots.response_blocks,
                    "K in the symmetric domain": matrix_plots.gain_blocks,
                    "The whole gain K": matrix_plots.gain,
                },
            ),
        ],
        "Singular values": [
            tag(
                "p",
                "Weak modes need large kicks, and those below the regularisation are slowed on "
                "purpose. A mode's loop gain is uᵀ R K u, for its orbit u. Singular values that "
                "are zero to rounding are left out.",
            ),
            _plots(
                studies,
                {
                    "Singular values": matrix_plots.singular_values,
                    "Gain in each mode": matrix_plots.mode_gains,
                },
            ),
        ],
        "Eigenvalues and Nyquist": [
            tag(
                "p",
                "Φ is the error that the approximation makes in the loop's gain, against dense. "
                "Without regularisation it is R K − I, or K R − I for a tall R, and eigenvalues "
                "inside the unit circle suffice for stability. The exact test is "
                "that every eigenvalue of K R lies in the white region. Each of those has a "
                "Nyquist locus, which must not encircle −1. Up to "
                f"{stability_plots.MOST_LOCI} are drawn, for positive frequencies, among them the "
                "one that comes nearest.",
            ),
            _plots(
                studies,
                {
                    "Eigenvalues of Φ": stability_plots.phi_eigenvalues,
                    "Eigenvalues of K R": stability_plots.stable_region,
                    "Nyquist loci": stability_plots.nyquist,
                },
            ),
        ],
        "Margins": _beside(
            studies,
            _table(studies, tables.margins),
            _plots(studies, {"Robustness over frequency": frequency_plots.robustness}),
        ),
        "Cost": [
            tag("p", "These are counts. symfb bench times the step on your own processor."),
            *_beside(
                studies,
                _table(studies, tables.cost),
                markup.grid(
                    [markup.figure(svg(matrix_plots.cost_bars(studies)), "Stored coefficients")]
                ),
            ),
        ],
        "Devices and notes": [_table(studies, tables.devices)],
    }


def _beam(studies: Sequence[Study]) -> dict[str, list[Element]]:
    """It is empty if no design has a spectrum."""
    beams = [(study, study.analysis.motion) for study in studies]
    if not any(beam for _, beam in beams):
        return {}
    about = tag(
        "p",
        "This is the true beam of the recording, without the BPMs' noise but with what the loop "
        "makes of that noise. It covers the recording's frequencies, and so no slower drift.",
    )
    plots = {"Spectrum": beam_plots.spectrum, "Integrated motion": beam_plots.integrated}
    if any(beam and beam.points for _, beam in beams):
        plots |= {
            "Position at each source": beam_plots.positions,
            "Angle at each source": beam_plots.angles,
        }
    parts = [about]
    for study, beam in beams:
        if beam:
            rows = [[one.words, one.cell] for one in beam.rows("Beam") if one.cell]
            rows += [
                ["What stands in the way"],
                *([f"{one.share:.0%}", one.text] for one in beam.obstacles),
            ]
            parts.append(markup.table([tag("span", _badge(study), study.name), ""], rows))
            parts += [markup.table(*tables.sources(beam))] if beam.points else []
    return {"Is the beam good?": [*parts, _plots(studies, plots)]}


def _correctors(studies: Sequence[Study]) -> dict[str, list[Element]]:
    """It is empty if nothing more is known of the correctors than one corner frequency."""
    stages = (study.stage for study in studies)
    if not any(one.dynamics or one.equaliser or one.request.most_step(1) for one in stages):
        return {}
    about = tag(
        "p",
        "The controller undoes each corrector's model, so that all act alike. What the model "
        "misses stays in the loop, and the proof and the peak include it. A slow corrector's "
        "supply must swing further than its static kick, and BPM noise makes it step in every "
        "frame.",
    )
    plots = {
        "Each corrector's gain": corrector_plots.gains,
        "Each corrector's phase": corrector_plots.phases,
        "Each fit's error": corrector_plots.misfits,
        "Each supply's boost": corrector_plots.boosts,
        "Each supply's steps": corrector_plots.steps,
    }
    return {"Correctors": [about, _plots(studies, plots)]}


def _stages(studies: Sequence[Study]) -> dict[str, list[Element]]:
    """It is empty if no design has stages."""
    parts = [part for study in studies if study.analysis.has_stages for part in _all_stages(study)]
    about = tag(
        "p",
        "Each slower stage reads the orbit without the faster stages' modelled part in it, so the "
        "sensitivities multiply. This section is about the whole. All the others are about the "
        "first array, as it was tuned alone. Random kicks are those of the first array, and a "
        "stage's share is the orbit that it makes against them.",
    )
    return {"Stages": [about, *parts]} if parts else {}


def _all_stages(study: Study) -> Iterator[Element]:
    whole = study.analysis
    yield tag("h3", f"{study.letter}  {study.name}")
    head, *rows = stage_rows(whole.stages)
    figures = [
        *(
            [one.words, one.cell]
            for one in (*whole.rows("Cost"), *whole.rows("Performance"))
            if one.cell
        ),
        ["With these closed"],
        *(
            [" + ".join(one.stages), "stable" if one.stable else "unstable"]
            for one in whole.choices
        ),
    ]
    yield markup.grid([markup.table(head, rows), markup.table(["The whole", ""], figures)], 2)
    plots = {
        "Sensitivity of the whole": frequency_plots.stages_sensitivity,
        "Difference from the dense first array alone": frequency_plots.stages_excess,
        "Who takes what": frequency_plots.stage_shares,
    }
    yield markup.grid(markup.figure(svg(plot(whole)), title) for title, plot in plots.items())


def _columns(designs: int) -> int:
    return designs if designs <= _MOST_COLUMNS else (designs + 1) // 2


def _beside(studies: Sequence[Study], table: Element, plots: Element) -> list[Element]:
    """One design's table leaves room for its plot."""
    return [markup.grid([table, *plots], 2)] if len(studies) == 1 else [table, plots]


def _badge(study: Study) -> Element:
    return tag("span", study.letter, class_="badge", style=f"background: {study.colour}")


def _card(study: Study, verdict: Verdict) -> Element:
    findings = (
        tag("li", tag("span", _MARKS[grade], class_=f"grade {grade}"), text)
        for grade, text in verdict.findings
    )
    stage = study.stage
    about = f"{stage.method}, symmetry {stage.gain.symmetry.name}; {ring_text(stage)}"
    if study.analysis.has_stages:
        about += f"; over {' and '.join(study.analysis.design.actuators.stage_names[1:])}"
    return tag(
        "article",
        tag("h3", _badge(study), study.name, tag("small", about)),
        tag("p", f"{verdict.headline}.", class_="grade lead"),
        tag("ul", *findings),
        class_=f"card {verdict.grade}",
    )


def _table(studies: Sequence[Study], table_of: Callable[[Study], tables.Table]) -> Element:
    """A row is left out if it is empty for every design."""
    columns = list(map(table_of, studies))
    body: list[list[Content]] = []
    for heading in columns[0]:
        filled: list[list[Content]] = [
            [
                tag("span", row[0].words, tag("small", row[0].meaning)),
                *(one.cell or "—" for one in row),
            ]
            for row in zip(*(column[heading] for column in columns), strict=True)
            if any(one.cell for one in row)
        ]
        body += [[heading], *filled] if heading and filled else filled
    return markup.table(["", *(tag("span", _badge(s), s.name) for s in studies)], body)


def _plots(studies: Sequence[Study], plots: Plots) -> Element:
    """Designs stand in columns. A single design's plots share a row."""
    columns = _columns(len(studies))
    cells = []
    for title, plot in plots.items():
        for study in studies:
            drawn = plot(study)
            picture = tag("p", drawn, class_="absent") if isinstance(drawn, str) else svg(drawn)
            cells.append(markup.figure(picture, _badge(study), title))
        cells += [tag("div") for _ in range(-len(studies) % columns)]
    return markup.grid(cells, columns if len(studies) > 1 else 3)


def _together(studies: Sequence[Study]) -> Iterator[Element]:
    if len(studies) > 1:
        figures = [
            markup.figure(svg(frequency_plots.together(studies, curve)), f"All designs: {words}")
            for curve, words in _TOGETHER.items()
        ]
        yield markup.grid(figures, _columns(len(studies)))
