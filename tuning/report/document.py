"""From designs to the report's file."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from string import ascii_uppercase

from symfb.design import Design
from symfb.errors import InputError, about
from symfb.files import PathLike, check_output, writing
from tuning.analysis.linalg import sharing
from tuning.report import markup
from tuning.report.charts import COLOURS, drawing
from tuning.report.check import array_on, stable_ring
from tuning.report.coupling import coupled
from tuning.report.limits import MOST_DESIGNS, load_design
from tuning.report.sections import sections
from tuning.report.study import Study
from tuning.report.verdict import Verdict, compare, verdict_on
from tuning.report.whole_study import WholeStudy
from tuning.stages.ring import Matrices

Source = Design | PathLike


@dataclass(frozen=True)
class Report:
    """What the page says: a study and a verdict for each design, and how they compare."""

    studies: tuple[Study, ...]
    verdicts: tuple[Verdict, ...]
    comparison: tuple[str, ...]

    def figures(self) -> dict[str, object]:
        """What `symfb report --json` prints."""
        designs = [
            {
                "name": study.name,
                "letter": study.letter,
                "grade": verdict.grade,
                "verdict": verdict.headline,
                "findings": [finding._asdict() for finding in verdict.findings],
                "plane": study.design.response.plane,
                **asdict(study.summary),
                "least_robustness_margin": study.summary.robustness_margin,
                "delay_margin_seconds": study.delay_margin_seconds,
                "coupling": study.coupling and asdict(study.coupling),
                **_of_all_stages(study),
            }
            for study, verdict in zip(self.studies, self.verdicts, strict=True)
        ]
        return {"designs": designs, "comparison": self.comparison}


def write_report(
    designs: Source | Iterable[Source] | Mapping[str, Source],
    path: PathLike,
    *,
    plant: Matrices | Callable[[Design], Matrices] | None = None,
    other_plane: Source | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Report:
    """Write one HTML file for designs or their files. A mapping gives them names.

    With a `plant`, or a function that gives each design's, they are judged on that matrix. Where
    a matrix couples the planes, the other one has the design `other_plane`, or else a dense one.
    """
    if isinstance(designs, Design | str | os.PathLike):
        designs = [designs]
    named = list(designs.items() if isinstance(designs, Mapping) else map(_named, designs))
    if not 1 <= len(named) <= MOST_DESIGNS:
        raise InputError(f"a report takes 1 to {MOST_DESIGNS} designs, not {len(named)}")
    check_output(path, *(source for _, source in named if not isinstance(source, Design)))

    other = None if other_plane is None else load_design(other_plane)

    def study(name: str, design: Design, letter: str, colour: str) -> Study:
        with about(name):
            ring = stable_ring(design, plant(design) if callable(plant) else plant, progress)
            coupling, notes = coupled(ring, other)
        for text in notes:
            progress(f"{name}: {text}")
        slower = {
            stage: Study(f"{name}, {stage}", array_on(ring, at), progress=progress)
            for at, stage in enumerate(design.actuators.stage_names)
            if at and not design.stages[at].is_rf
        }
        sweeping = partial(progress, f"{name}: sweeping all stages")
        whole = WholeStudy(ring, sweeping) if design.stages[1:] else None
        return Study(name, array_on(ring), letter, colour, progress, whole, slower, coupling)

    loaded = [(name, load_design(source)) for name, source in named]
    studies = tuple(
        study(name, design, letter, colour)
        for (name, design), letter, colour in zip(loaded, ascii_uppercase, COLOURS, strict=False)
    )
    with sharing():
        verdicts = tuple(map(verdict_on, studies))
    report = Report(studies, verdicts, tuple(compare(studies, verdicts)))
    with drawing():
        page = markup.page(
            "Orbit feedback design report", sections(studies, verdicts, report.comparison)
        )
    with writing(path) as file:
        file.write(page)
    return report


def _of_all_stages(study: Study) -> dict[str, object]:
    if not study.whole:
        return {}
    return {
        "coefficients": study.whole.ring.design.coefficients,
        "dense_coefficients": sum(one.dense_coefficients for one in study.stages),
        "stages": list(map(asdict, study.stages)),
        "whole": study.whole.figures(),
    }


def _named(source: Source) -> tuple[str, Source]:
    return source.method if isinstance(source, Design) else os.fspath(source), source
