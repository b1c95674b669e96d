"""The rows of the report's tables. Each is a label, its meaning, and a design's cell."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from symfb.placement import Placement
from symfb.request import Request
from tuning.analysis.linalg import norm
from tuning.report.cost import parts
from tuning.report.study import Study
from tuning.words import (
    counted,
    duration,
    lines_text,
    loss_text,
    margin,
    noise_text,
    ring_text,
    rounded,
    where,
    with_unit,
)

_MOST_LISTED = 40
_ODDEST = 3
_ROUNDING = 1e-9


class Row(NamedTuple):
    """A row is left out if its cell is empty for every design."""

    label: str
    meaning: str
    cell: Callable[[Study], str]


def _figure(name: str) -> Callable[[Study], str]:
    """Of a dense design these are only rounding errors."""
    return lambda study: (
        "0" if study.summary.phi_norm < _ROUNDING else rounded(getattr(study.summary, name))
    )


def _in_units(study: Study, value: float, *, inverse: bool = False) -> str:
    units = study.design.response.orbit_unit, study.design.response.kick_unit
    if not math.isfinite(value):
        return "unlimited"
    text = with_unit(rounded(value), *(units[::-1] if inverse else units))
    return text.replace(", ", " ", 1)


def _robustness_share(study: Study) -> str:
    share = study.summary.robustness_margin / norm(study.pair[0])
    return f"{rounded(100 * share)}%" if math.isfinite(share) else "unlimited"


def _noise(study: Study, noise: float) -> str:
    return noise_text(study.design, noise) if noise > 0 else ""


def _delay_margin(study: Study) -> str:
    seconds = study.delay_margin_seconds
    if not math.isfinite(seconds):
        return "unlimited"
    return f"{duration(seconds)}, or {rounded(seconds * study.design.loop.sample_hz)} samples"


def _asymmetry(study: Study) -> str:
    error = study.summary.frobenius_error
    shares = (f"{rounded(100 * error[key])}%" for key in ("two_norm", "mean", "max_norm"))
    return ", ".join(shares) if study.has_symmetry else ""


def _blocks(study: Study) -> str:
    shapes = Counter(
        f"{block.correctors} × {block.bpms}{' complex' if block.mode.kind == 'complex' else ''}"
        for block in study.design.symmetry.blocks
    )
    return ", ".join(f"{count} of {shape}" for shape, count in shapes.items())


def _part(name: str) -> Callable[[Study], str]:
    return lambda study: f"{count:,}" if (count := parts(study.design.gain)[name]) else ""


def _devices(study: Study, axis: int, indices: Iterable[int], values: Iterable[str] = ()) -> str:
    response = study.design.response
    names = (response.bpm_names, response.corrector_names)[axis]
    extras = iter(values)
    items = [f"{i}{f' {names[i]}' if names else ''}{next(extras, '')}" for i in indices]
    more = f", and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more


def _device_rows(axis: int) -> list[Row]:
    def side(study: Study) -> Placement:
        return (study.design.gain.bpms, study.design.gain.correctors)[axis]

    def weighted(study: Study) -> str:
        factors = side(study).factors
        odd = np.flatnonzero((factors != 1) & (factors != 0))
        return _devices(study, axis, odd, (f" × {factor:g}" for factor in factors[odd]))

    def oddest(study: Study) -> str:
        shares = np.nan_to_num(study.device_asymmetry(axis))
        odd = [i for i in np.argsort(-shares)[:_ODDEST] if shares[i] > 100 * _ROUNDING]
        return _devices(study, axis, odd, (f" ({rounded(shares[i])}%)" for i in odd))

    def empty(study: Study) -> str:
        return str(len(side(study).slots) - len(side(study).filled) or "")

    return [
        Row("In use", "", lambda s: f"{len(side(s).used)} of {side(s).devices}"),
        Row("Set aside", "no part of the loop", lambda s: _devices(s, axis, side(s).set_aside)),
        Row("On the border", "with dense gains", lambda s: _devices(s, axis, side(s).border)),
        Row("Empty slots", "missing from the regular cells", empty),
        Row("Weighted", "", weighted),
        Row("Least like their images", "check those that stand out in the plot", oddest),
    ]


def _record(values: Mapping[str, object], *hidden: str) -> str:
    return ", ".join(
        f"{key} {f'{value:.5g}' if isinstance(value, float) else value}"
        for key, value in values.items()
        if value not in (None, "") and key not in hidden
    )


def _asked(study: Study) -> str:
    asked, usual = asdict(study.design.stages[0].request), asdict(Request())
    shown = ("method", "symmetry", "max_loss_db")
    return _record({key: one for key, one in asked.items() if key in shown or one != usual[key]})


FIGURES = {
    "Ring and loop": [
        Row("Response matrix", "", lambda s: ring_text(s.design)),
        Row("Method", "", lambda s: s.design.method),
        Row("Symmetry", "", lambda s: s.design.symmetry.name),
        Row("Sample rate", "", lambda s: f"{s.design.loop.sample_hz:g} Hz"),
        Row("Delay", "", lambda s: counted(s.design.loop.whole_delay, "sample")),
        Row("Actuator corner", "", lambda s: f"{s.design.loop.actuator_hz:g} Hz"),
        Row("Target bandwidth", "", lambda s: f"{s.design.loop.bandwidth_hz:g} Hz"),
        Row("Regularisation", "", lambda s: f"{s.design.regularisation:g}"),
        Row("Leak", "", lambda s: f"{s.design.loop.leak:g}"),
        Row("Modes corrected", "the strongest", lambda s: str(s.design.modes or "")),
        Row(
            "Noise allowed for",
            "rms in each entry of R",
            lambda s: _noise(s, s.summary.matrix_noise),
        ),
    ],
    "Performance": [
        Row(
            "Loss against dense",
            "in the peak, or for random kicks at any frequency",
            lambda s: loss_text(s.summary.loss_db, s.summary.loss_hz),
        ),
        Row(
            "Sensitivity peak", "of ‖S‖₂", lambda s: loss_text(s.summary.peak_db, s.summary.peak_hz)
        ),
        Row(
            "Static rejection",
            "of random kicks",
            lambda s: f"{s.summary.static_rejection_db:z.0f} dB",
        ),
        Row(
            "Worst bandwidth",
            "up to here, every correctable orbit falls by 3 dB",
            lambda s: (
                f"{rounded(s.summary.worst_bandwidth_hz)} Hz "
                f"(dense: {rounded(s.summary.dense_worst_bandwidth_hz)} Hz)"
            ),
        ),
        Row("Rejected lines", "for random kicks", lambda s: lines_text(s.summary.lines)),
        Row("Performance error", "the largest ‖S − S of dense‖₂", _figure("performance_error")),
    ],
    "Approximation": [
        Row("The ring's asymmetry", "by 2-norm, mean entry and largest entry", _asymmetry),
        Row("Spectral radius of Φ", "", _figure("rho")),
        Row("‖Φ‖₂", "", _figure("phi_norm")),
    ],
}

MARGINS = {
    "": [
        Row(
            "Gain margin",
            "how much stronger all correctors may be",
            lambda s: margin(s.summary.gain_margin_db, "dB"),
        ),
        Row("Phase margin", "", lambda s: margin(s.summary.phase_margin_deg, "degrees")),
        Row("Delay margin", "on top of the design's delay", _delay_margin),
        Row(
            "Robustness margin",
            "any error in R of smaller 2-norm is safe",
            lambda s: (
                f"{_in_units(s, s.summary.robustness_margin)}, {where(s.summary.robustness_hz)}"
            ),
        ),
        Row("The same, as a share of ‖R‖₂", "", _robustness_share),
        Row(
            "Noise that it bears",
            "rms of random errors in the entries of R",
            lambda s: _noise(s, s.summary.bearable_noise),
        ),
        Row(
            "Noise that R shows",
            "beyond what betatron waves explain",
            lambda s: _noise(s, s.summary.apparent_noise),
        ),
        Row(
            "Kicks from BPM noise",
            "rms, for white noise of rms 1",
            lambda s: (
                f"{_in_units(s, s.summary.noise_kicks, inverse=True)} "
                f"(dense: {rounded(s.summary.dense_noise_kicks)})"
            ),
        ),
        Row(
            "‖K‖₂",
            "the largest gain, which BPM noise meets too",
            lambda s: _in_units(s, s.summary.gain_norm, inverse=True),
        ),
        Row(
            "Slowest pole",
            "its magnitude is below 1, which proves stability",
            lambda s: f"1 − {rounded(1 - s.design.pole_radius)}",
        ),
    ]
}

COST = {
    "": [
        Row("Coefficients", "independent reals in K", lambda s: f"{s.summary.coefficients:,}"),
        Row("A dense gain's", "", lambda s: f"{s.summary.dense_coefficients:,}"),
        Row(
            "Saving",
            "",
            lambda s: f"{s.summary.dense_coefficients / s.summary.coefficients:.1f} times",
        ),
        Row("Blocks", "correctors × BPMs", _blocks),
        Row("In the blocks", "", _part("blocks")),
        Row("In the border", "", _part("border")),
        Row("In the low-rank rest", "", _part("low rank")),
        Row("Its rank", "", lambda s: str(s.summary.rank or "")),
        Row("In the weights", "", _part("weights")),
    ]
}

DEVICES = {
    "BPMs, from 0": _device_rows(0),
    "Correctors, from 0": _device_rows(1),
    "Tuning": [
        Row("Asked for", "", lambda s: _asked(s)),
        Row("Solver", "", lambda s: _record(s.design.report, "rings")),
        Row("Notes", "", lambda s: "; ".join(s.design.notes)),
    ],
}
