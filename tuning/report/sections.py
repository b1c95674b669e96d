"""The report's sections: their words, and which tables and plots stand in each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

from matplotlib.axes import Axes

from tuning.report import cost, frequency_plots, markup, matrix_plots, stability_plots, tables
from tuning.report.charts import MOST_PIXELS, svg
from tuning.report.markup import Content, tag
from tuning.report.stage_section import stage_section
from tuning.report.study import Study
from tuning.report.verdict import Verdict
from tuning.words import ring_text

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
        max(study.slots.shape + study.pair[0].shape) > MOST_PIXELS for study in studies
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
                "regularised inverse of that matrix, with the same settings and devices. Where "
                "devices have weights, the figures are those of the weighted ring.",
            ),
        ],
        **stage_section(studies),
        "Figures": [_table(studies, tables.FIGURES)],
        "Sensitivity against dense": [
            tag(
                "p",
                "The sensitivity S takes a disturbance to the orbit, and below 0 dB the feedback "
                "helps. Random kicks, as from moving magnets, make the typical beam motion. The "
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
            _table(studies, tables.MARGINS),
            _plots(studies, {"Robustness over frequency": frequency_plots.robustness}),
        ),
        "Cost": [
            tag("p", "These are counts. symfb bench times the step on your own processor."),
            *_beside(
                studies,
                _table(studies, tables.COST),
                markup.grid([markup.figure(svg(cost.bars(studies)), "Stored coefficients")]),
            ),
        ],
        "Devices and notes": [_table(studies, tables.DEVICES)],
    }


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
    design = study.design
    about = f"{design.method}, symmetry {design.symmetry.name}; {ring_text(design)}"
    if study.whole:
        about += f"; over {' and '.join(one.name for one in study.stages[1:])}"
    return tag(
        "article",
        tag("h3", _badge(study), study.name, tag("small", about)),
        tag("p", f"{verdict.headline}.", class_="grade lead"),
        tag("ul", *findings),
        class_=f"card {verdict.grade}",
    )


def _table(studies: Sequence[Study], groups: Mapping[str, Sequence[tables.Row]]) -> Element:
    body: list[list[Content]] = []
    for heading, rows in groups.items():
        filled: list[list[Content]] = [
            [tag("span", label, tag("small", meaning)), *(text or "—" for text in cells)]
            for label, meaning, cell in rows
            if any(cells := [cell(study) for study in studies])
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
