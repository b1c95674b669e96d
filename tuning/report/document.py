"""From designs to the report's file."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from string import ascii_uppercase

from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import PathLike, check_output, writing
from symfb.plant import Plant
from tuning.analysis.design import Analysis
from tuning.analysis.linalg import sharing
from tuning.plants import Matrices, plant_of
from tuning.report import markup
from tuning.report.charts import COLOURS, drawing
from tuning.report.sections import sections
from tuning.report.study import Study, load_design
from tuning.report.verdict import Verdict, compare, verdict_on

Source = Design | PathLike

MOST_DESIGNS = 8


@dataclass(frozen=True)
class Report:
    """What the page says: a study and a verdict for each design, and how they compare."""

    studies: tuple[Study, ...]
    verdicts: tuple[Verdict, ...]
    comparison: tuple[str, ...]

    def figures(self) -> dict[str, object]:
        """Return what `symfb report --json` prints."""
        designs = [
            {
                "name": study.name,
                "letter": study.letter,
                "grade": verdict.grade,
                "verdict": verdict.headline,
                "findings": [finding._asdict() for finding in verdict.findings],
                "plane": study.stage.response.plane,
                **study.analysis.summary(),
                "least_robustness_margin": study.array.robustness_margin,
                "coupling": study.analysis.coupling,
                **({"whole": study.analysis.whole()} if study.analysis.has_stages else {}),
            }
            for study, verdict in zip(self.studies, self.verdicts, strict=True)
        ]
        return {"designs": designs, "comparison": self.comparison}


def write_report(
    designs: Source | Iterable[Source] | Mapping[str, Source],
    path: PathLike,
    *,
    plant: Matrices | Plant | Callable[[Design], Matrices | Plant] | None = None,
    other_plane: Source | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Report:
    """Write one HTML file that judges designs side by side.

    Args:
        designs: Designs or their files. A mapping gives them names.
        path: The file to write.
        plant: The ring on which they are judged, if not their own, or a function that gives each
            design's.
        other_plane: The other plane's design, where a matrix couples the planes. Without it, a
            dense loop is assumed there.
        progress: Is given notes, and a line for each design.

    Raises:
        UnstableDesignError: A design is unstable on the plant.
    """
    if isinstance(designs, Design | str | os.PathLike):
        designs = [designs]
    named = list(designs.items() if isinstance(designs, Mapping) else map(_named, designs))
    if not 1 <= len(named) <= MOST_DESIGNS:
        raise InputError(f"a report takes 1 to {MOST_DESIGNS} designs, not {len(named)}")
    check_output(path, *(source for _, source in named if not isinstance(source, Design)))
    other = None if other_plane is None else load_design(other_plane)
    loaded = [(name, load_design(source)) for name, source in named]

    studies = []
    verdicts = []
    for (name, design), letter, colour in zip(loaded, ascii_uppercase, COLOURS, strict=False):
        with about(name), sharing():
            ring = plant_of(design, plant(design) if callable(plant) else plant)
            for text in ring.notes:
                progress(text)
            analysis = Analysis(design, ring, other, all_figures=True).require_stable()
            for text in (*analysis.coupling_notes, "working out its figures"):
                progress(f"{name}: {text}")
            verdicts.append(verdict_on(analysis))
        studies.append(Study(name, analysis, letter, colour))
    report = Report(tuple(studies), tuple(verdicts), tuple(compare(studies, verdicts)))
    with drawing(), sharing():
        parts = sections(studies, verdicts, report.comparison)
        page = markup.page("Orbit feedback design report", parts)
    with writing(path) as file:
        file.write(page)
    return report


def _named(source: Source) -> tuple[str, Source]:
    return source.method if isinstance(source, Design) else os.fspath(source), source
