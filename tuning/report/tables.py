"""The report's tables: the declared figures, and the lists of devices and settings."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict

import numpy as np

from symfb.request import Request
from tuning.analysis.beam import BeamAnalysis
from tuning.analysis.figures import Row
from tuning.report.matrix_plots import cost_parts
from tuning.report.study import Study
from tuning.words import rounded

Table = dict[str, list[Row]]
"""One design's rows, under their headings."""

_MOST_LISTED = 40
_ODDEST = 3
_ROUNDING = 1e-9


def figures(study: Study) -> Table:
    rows = study.array.rows
    return {
        "Ring and loop": rows("Ring and loop"),
        "Performance": rows("Performance"),
        "Approximation": rows("Approximation"),
    }


def margins(study: Study) -> Table:
    pole = f"1 − {rounded(1 - study.analysis.pole_radius)}"
    proof = Row("Slowest pole", "its magnitude is below 1, which proves stability", pole)
    return {"": [*study.array.rows("Margins"), proof]}


def cost(study: Study) -> Table:
    parts = cost_parts(study.stage.gain).items()
    return {
        "": [
            *study.array.rows("Cost"),
            Row("Blocks", "correctors × BPMs", _blocks(study)),
            *(Row(f"In the {name}", "", f"{count:,}" if count else "") for name, count in parts),
        ]
    }


def devices(study: Study) -> Table:
    return {
        "BPMs, from 0": list(_device_rows(study, 0)),
        "Correctors, from 0": list(_device_rows(study, 1)),
        "Tuning": [
            Row("Asked for", "", _asked(study)),
            Row("Solver", "", _record(study.stage.report, "rings")),
            Row("Notes", "", "; ".join(study.stage.notes)),
        ],
    }


def sources(beam: BeamAnalysis) -> tuple[list[str], list[list[str]]]:
    """Return the head and the rows of a table of the source points."""
    head = ["Source point", "Position open, µm", "Closed", "Of the size"]
    head += ["Angle open, µrad", "Closed", "Of the divergence"]

    def cells(opened: float, closed: float, share: float) -> list[str]:
        return [
            rounded(opened),
            rounded(closed),
            f"{share:.1%}" + ", too much" * (share > beam.specification),
        ]

    return head, [
        [
            one.name,
            *cells(one.open_um, one.closed_um, one.size_share),
            *cells(one.open_urad, one.closed_urad, one.divergence_share),
        ]
        for one in beam.sources
    ]


def _blocks(study: Study) -> str:
    shapes = Counter(
        f"{block.correctors} × {block.bpms}{' complex' if block.mode.kind == 'complex' else ''}"
        for block in study.stage.gain.symmetry.blocks
    )
    return ", ".join(f"{count} of {shape}" for shape, count in shapes.items())


def _devices(study: Study, axis: int, indices: Iterable[int], values: Iterable[str] = ()) -> str:
    response = study.stage.response
    names = (response.bpm_names, response.corrector_names)[axis]
    extras = iter(values)
    items = [f"{i}{f' {names[i]}' if names else ''}{next(extras, '')}" for i in indices]
    more = f", and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more


def _device_rows(study: Study, axis: int) -> Iterator[Row]:
    side = (study.stage.gain.bpms, study.stage.gain.correctors)[axis]
    yield Row("In use", "", f"{len(side.used)} of {side.devices}")
    yield Row("Set aside", "no part of the loop", _devices(study, axis, side.set_aside))
    yield Row("On the border", "with dense gains", _devices(study, axis, side.border))
    empty = len(side.slots) - len(side.filled)
    yield Row("Empty slots", "missing from the regular cells", str(empty or ""))
    weighted = np.flatnonzero((side.factors != 1) & (side.factors != 0))
    weights = (f" × {factor:g}" for factor in side.factors[weighted])
    yield Row("Weighted", "", _devices(study, axis, weighted, weights))
    shares = np.nan_to_num(study.device_asymmetry(axis))
    odd = [at for at in np.argsort(-shares)[:_ODDEST] if shares[at] > 100 * _ROUNDING]
    listed = _devices(study, axis, odd, (f" ({rounded(shares[at])}%)" for at in odd))
    yield Row("Least like their images", "check those that stand out in the plot", listed)


def _record(values: Mapping[str, object], *hidden: str) -> str:
    return ", ".join(
        f"{key} {f'{value:.5g}' if isinstance(value, float) else value}"
        for key, value in values.items()
        if value not in (None, "") and key not in hidden
    )


def _asked(study: Study) -> str:
    asked, usual = asdict(study.stage.request), asdict(Request())
    shown = ("method", "symmetry", "max_loss_db")
    return _record({key: one for key, one in asked.items() if key in shown or one != usual[key]})
