"""What the figures mean, in plain words. docs/reference/figures.md lists the thresholds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symfb.loop import Loop
from tuning.analysis import performance
from tuning.analysis.array import PEAK_DB, ArrayAnalysis
from tuning.analysis.beam import BeamAnalysis
from tuning.analysis.design import Analysis
from tuning.analysis.figures import Grade, graded, worst
from tuning.analysis.noise import NOISY, noise_warning
from tuning.analysis.tolerances import FRAGILE
from tuning.report.study import Study
from tuning.synthesis.specification import MOST_EFFORT, SLOW
from tuning.words import counted, duration, lines_text, rounded, where

HEADLINES: dict[Grade, str] = {
    "good": "Stable and sound",
    "caution": "Stable, but use with care",
    "poor": "Stable, but poor",
}

# The limits of what is not one figure, but a comparison. The others stand with their figures.
_BANDWIDTH_SHARE = 0.5, SLOW
_LEAST_REJECTION_DB = 10.0, 3.0
_NOTCH_DB = 20.0, 3.0
_EFFORT = MOST_EFFORT, 10.0  # times that of dense
_POOR_LOSS_DB = 3.0

_UNSEEN_DB = 0.005


class Remark(NamedTuple):
    grade: Grade
    text: str


@dataclass(frozen=True)
class Verdict:
    """A design's findings, with the worst first. That one gives its grade."""

    findings: tuple[Remark, ...]
    is_stable: bool = True

    @property
    def grade(self) -> Grade:
        return worst(*(finding.grade for finding in self.findings))

    @property
    def headline(self) -> str:
        return (
            HEADLINES[self.grade]
            if self.is_stable
            else "Stable alone, but not with the other plane"
        )


def verdict_on(analysis: Analysis) -> Verdict:
    """Return the findings on a design that is stable alone, with the worst first."""
    order = list(HEADLINES)
    findings = sorted(_all_findings(analysis), key=lambda found: -order.index(found.grade))
    return Verdict(tuple(findings), analysis.stable)


def compare(studies: Sequence[Study], verdicts: Sequence[Verdict]) -> list[str]:
    """Only designs for the same matrix, devices, rate, actuator, delay and lines are rivals."""
    groups: list[list[tuple[Study, Verdict]]] = []
    for entry in zip(studies, verdicts, strict=True):
        rivals = next((group for group in groups if _are_rivals(group[0][0], entry[0])), None)
        if rivals is None:
            groups.append([entry])
        else:
            rivals.append(entry)
    lines = [_choice(group) for group in groups if len(group) > 1]
    if len(groups) > 1:
        lines.append(
            "Designs that differ in the matrix, the devices, the rate, the actuator, the delay, "
            "the lines or the slower stages are not ranked against each other. Each is judged "
            "beside its own dense design."
        )
    return lines


def _are_rivals(one: Study, other: Study) -> bool:
    first, second = (
        (loop.sample_hz, loop.actuator_hz, loop.delay, loop.reject_hz)
        for loop in (one.stage.loop, other.stage.loop)
    )
    below = (study.analysis.stages[1:] for study in (one, other))
    return (
        first == second
        and np.array_equal(one.array.pair[0], other.array.pair[0])
        and repr(next(below)) == repr(next(below))  # As text, since NaN differs from itself.
    )


def _choice(group: Sequence[tuple[Study, Verdict]]) -> str:
    grade = min((verdict.grade for _, verdict in group), key=list(HEADLINES).index)
    best = min(
        (study for study, verdict in group if verdict.grade == grade),
        key=lambda study: _price(study.array),
    )
    fastest = max((study for study, _ in group), key=lambda s: s.array.worst_bandwidth_hz)
    *others, last = (study.letter for study, _ in group)
    text = f"Of {', '.join(others)} and {last}, " + (
        f"choose {best.letter} ({best.name}): no sound design is cheaper."
        if grade == "good"
        else f"none is sound. The cheapest with the best verdict is {best.letter} ({best.name})."
    )
    own = best.array.worst_bandwidth_hz
    most = fastest.array.worst_bandwidth_hz
    if most > 1.1 * own:
        text += (
            f" {fastest.letter} is faster in the slowest direction: {rounded(most)} Hz against "
            f"{rounded(own)} Hz"
        )
        effort = fastest.array.gain_norm / best.array.gain_norm
        text += f", but has {effort:.1f} times the gain for noise." if effort > 1.1 else "."
    return text


def _price(figures: ArrayAnalysis) -> tuple[float, ...]:
    """A difference in loss that the page does not show must not decide."""
    return figures.coefficients, round(figures.loss_db, 2), figures.gain_norm


def _all_findings(analysis: Analysis) -> Iterator[Remark]:
    if beam := analysis.motion:
        yield from _of_the_beam(beam)
    if planes := analysis.both_planes:
        yield Remark(planes.overall_grade, _sentence(planes.text))
    if not analysis.has_stages:
        yield from _findings(analysis.arrays[0])
        return
    yield from _of_all_stages(analysis)
    for name, array in zip(analysis.design.actuators.stage_names, analysis.arrays, strict=False):
        for at, (grade, text) in enumerate(_findings(array)):
            if array is analysis.arrays[0] or not at or grade != "good":
                yield Remark(grade, f"{name.capitalize()} alone: {text[0].lower()}{text[1:]}")


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _of_the_beam(beam: BeamAnalysis) -> Iterator[Remark]:
    if beam.sources:
        grade = beam.overall_grade
        result = "meets" if grade == "good" else "misses"
        yield Remark(
            grade,
            f"The beam {result} its specification. The worst source point is {beam.worst_text}.",
        )
    causes = "".join(
        f" Of what is left, {one.share:.0%} is {one.text}." for one in beam.obstacles[:1]
    )
    yield Remark(
        "good",
        f"It takes the recorded motion from {rounded(beam.open_um)} to {rounded(beam.closed_um)} "
        f"um, where the least possible is {rounded(beam.least_um)}.{causes}",
    )


def _of_all_stages(analysis: Analysis) -> Iterator[Remark]:
    saving = analysis.dense_coefficients / analysis.coefficients
    yield Remark(
        "good",
        "Its stages are stable together, and in every choice of them. With the cross terms, they "
        f"store {counted(analysis.coefficients, 'coefficient')}, where dense gains have "
        f"{saving:.1f} times as many.",
    )
    top = analysis.peak
    grade = analysis.grade("peak_db")
    above = analysis.cost_above_hz
    start = f"Above {above:.2g} Hz, typical" if above else "Typical"
    advice = "" if grade == "good" else " The stages' peaks add up, so lower a bandwidth."
    yield Remark(
        grade,
        f"Together they amplify a disturbance at most {top.value:.2f} times ({top.db:.1f} dB), "
        f"{where(top.hz)}. {start} motion is at most {max(analysis.cost_db, 0):.2f} dB worse than "
        f"with the dense first array alone.{advice}",
    )
    if rf := analysis.design.rf:
        if rf.is_unmeasured:
            yield Remark("caution", "Its RF stage has not been measured, and does nothing.")
        for text in rf.notes:
            if text.lower().startswith("warning: "):
                yield Remark("caution", f"RF: {text.partition(' ')[2].rstrip('.')}.")


def _findings(array: ArrayAnalysis) -> Iterator[Remark]:
    yield _loss(array)
    yield from _rejection(array)
    for line in array.lines:
        grade = graded(line["added_db"], _NOTCH_DB)
        advice = "" if grade == "good" else " Much of it is in modes that the gain hardly corrects."
        yield Remark(grade, f"The line at {lines_text([line])}.{advice}")
    if array.lines:
        grade = array.grade("line_cost_db")
        advice = " Try narrower notches, or tune with a recording." * (grade != "good")
        cost = array.row("line_cost_db").cell
        yield Remark(grade, f"At other frequencies, the notches cost at most {cost}.{advice}")
    yield _peak(array)
    yield _margins(array)
    yield from tolerance_findings(array)
    yield _effort(array)
    yield _noise(array)
    yield from _compromises(array)
    for text in array.stage.notes:
        if text.startswith("warning: ") and NOISY not in text and FRAGILE not in text:
            yield Remark("caution", f"Warning: {text.removeprefix('warning: ')}.")


def _loss(array: ArrayAnalysis) -> Remark:
    tolerance = array.stage.request.max_loss_db
    loss = array.loss_db
    stored = counted(array.coefficients, "coefficient")
    if not array.has_symmetry and abs(loss) < _UNSEEN_DB:
        return Remark("good", f"It is the dense design, and stores {stored}.")
    saving = array.dense_coefficients / array.coefficients
    cost = f"{saving:.1f} times fewer than dense" if saving >= 1.05 else "about as many as dense"
    worse = "no worse than dense" if loss < _UNSEEN_DB else f"{loss:.2f} dB worse than dense"
    text = f"It stores {stored}, {cost}, and is {worse}"
    grade = graded(loss, (min(tolerance + _UNSEEN_DB, _POOR_LOSS_DB), _POOR_LOSS_DB))
    if grade == "good":
        return Remark(grade, f"{text}.")
    past = "" if loss <= tolerance else f", past the tolerance of {tolerance:g} dB"
    advice = "Tune it again, with --method auto." if past else "Try a lower --max-loss-db."
    return Remark(grade, f"{text}{past}, {where(array.loss_hz)}. {advice}")


def _rejection(array: ArrayAnalysis) -> Iterator[Remark]:
    loop = array.loop
    hz = performance.broad_frequencies(loop, array.stage.eigenvalues)
    kicks_db = 20 * np.log10(array.sensitivity.tops(loop.open_loop(hz), "kicks"))
    best = -float(kicks_db.min())
    grade = graded(best, _LEAST_REJECTION_DB)
    if grade == "good":
        start = int(kicks_db.argmin())
        rises = np.flatnonzero(kicks_db[start:] > -3)
        span = slice(start + rises[0] - 1, start + rises[0] + 1) if rises.size else slice(-1, None)
        reach = np.exp(np.interp(-3, kicks_db[span], np.log(hz[span])))
        text = f"It reduces typical beam motion by 3 dB or more up to {rounded(reach)} Hz."
    else:
        text = (
            f"It reduces typical beam motion by only {best:z.1f} dB at best: the gain is small, or "
            "the regularisation or the leak is large."
        )
    yield Remark(grade, text)

    own, dense = array.worst_bandwidth_hz, array.dense_worst_bandwidth_hz
    grade = graded(own / dense if dense else 1, _BANDWIDTH_SHARE)
    text = f"Its slowest direction is corrected up to {rounded(own)} Hz"
    if not own:
        text = "Its slowest direction is not reduced by 3 dB at any frequency"
    if not dense:
        text += "" if own else ", nor is that of dense"
    elif rounded(own) != rounded(dense):
        text += f", against {rounded(dense)} Hz for dense"
    # Where even dense has all but given a mode up, slowing it further costs little.
    if grade == "poor" and dense < array.loop.bandwidth_hz / 100:
        grade = "caution"
    advice = "" if grade == "good" else " Errors of that shape linger."
    yield Remark(grade, f"{text}.{advice}")


def _peak(array: ArrayAnalysis) -> Remark:
    peak = array.peak_db
    if peak < 10 * _UNSEEN_DB:
        return Remark("good", "It amplifies no disturbance noticeably.")
    text = (
        f"At worst it amplifies a disturbance {10 ** (peak / 20):.2f} times ({peak:.1f} dB), "
        f"{where(array.peak_hz)}."
    )
    grade = array.grade("peak_db")
    if grade != "good" and array.peak_db > array.plane_peak_db + 1:
        text += " That is of both planes together, so their coupling adds to it."
    elif grade != "good" and peak > performance.peak(array.sensitivity, array.loop).db + 1:
        text += " The correctors differ from their model: tune with --actuators."
        text += " If you have, lower the bandwidth." * bool(array.stage.equaliser)
    elif grade != "good":
        text += (
            " Dense peaks too, so lower the bandwidth or the delay."
            if performance.peak(array.dense, array.loop).db > max(PEAK_DB[0] - 1, peak - 3)
            else " Dense does not, so the approximation is the cause."
        )
    return Remark(grade, text)


def _effort(array: ArrayAnalysis) -> Remark:
    """Kicks that the orbit hardly shows still use up the correctors' range."""
    noise = array.noise_kicks / array.dense_noise_kicks
    top = array.dense_robustness_margin / array.robustness_margin
    grade = graded(max(noise, top), _EFFORT)
    if grade != "good":
        return Remark(
            grade,
            f"Its correctors work harder than those of dense: {noise:.1f} times for BPM noise, and "
            f"{top:.1f} times for the worst orbit, {where(array.robustness_hz)}.",
        )
    if (usual := array.noise_kicks / array.usual_noise_kicks) > _EFFORT[0]:
        return Remark(
            "caution",
            f"BPM noise moves its correctors {rounded(usual)} times as much as with the default "
            "regularisation. Try more regularisation.",
        )
    return Remark(
        grade,
        f"Its correctors work {max(noise, top):.1f} times as hard as those of dense, at most.",
    )


def _noise(array: ArrayAnalysis) -> Remark:
    if text := noise_warning(array.apparent_noise, array.bearable_noise, array.matrix_noise):
        return Remark("caution", _sentence(text))
    if array.matrix_noise and array.stage.other_eigenvalues is not None:
        return Remark(
            "good",
            f"It allows for a noise of {array.noise_text(array.matrix_noise)} in the measured "
            "matrix. That is sampled, and not proven.",
        )
    return Remark(
        "good", f"It bears a noise of {array.noise_text(array.bearable_noise)} in the matrix."
    )


def _compromises(array: ArrayAnalysis) -> Iterator[Remark]:
    stage = array.stage
    static = f"{array.static_rejection_db:z.0f} dB"
    if stage.also:
        yield Remark("good", f"It is also proven stable on {' and on '.join(stage.also)}.")
    if not math.isnan(array.magnet_rejection_db):
        yield Remark(
            "good",
            f"The static orbit of {array.magnet_name} falls by "
            f"{array.magnet_rejection_db:z.0f} dB.",
        )
    limits = [f"corrects only {counted(stage.modes, 'mode')}"] if stage.modes else []
    limits += [f"has a leak of {stage.loop.leak:g}"] if stage.loop.leak > Loop.leak else []
    if limits:
        yield Remark(
            "good",
            f"Like the dense design that it is compared with, it {' and '.join(limits)}, so a "
            f"static error at its correctors falls by {static}.",
        )


def _margins(array: ArrayAnalysis) -> Remark:
    grade = worst(array.grade("gain_margin_db"), array.grade("phase_margin_deg"))
    is_ample = grade == "good" == array.grade("delay_peak_db") == array.grade("scatter_peak_db")
    gain, phase = (array.row(key).cell for key in ("gain_margin_db", "phase_margin_deg"))
    size = "ample: " if is_ample else "" if grade == "good" else "thin: "
    text = f"Its margins are {size}{gain} in gain and {phase} in phase."
    if math.isfinite(spare := array.delay_margin_seconds) and math.isfinite(array.delay_peak_db):
        assumed = "more delay" if array.loop.delay else "of delay, where it assumes none"
        text += f" It bears {'at least ' * bool(array.stage.dynamics)}{duration(spare)} {assumed}."
    return Remark(grade, text)


def tolerance_findings(array: ArrayAnalysis) -> Iterator[Remark]:
    """Say what becomes of the loop with the errors that every real ring has."""
    scatter = f"the correctors' corner frequencies scatter by {array.scatter:.0%}"
    for key, error, advice in (
        ("delay_peak_db", "the real delay is a frame longer or shorter", "Lower the bandwidth."),
        ("scatter_peak_db", scatter, "Lower the bandwidth, or try more regularisation."),
    ):
        if not math.isnan(db := getattr(array, key)):
            result = f"its peak is {db:.1f} dB" if math.isfinite(db) else "it is unstable"
            grade = array.grade(key)
            start = "If" if grade == "good" else "It is fragile: if"
            yield Remark(grade, f"{start} {error}, {result}." + f" {advice}" * (grade != "good"))
    if not math.isnan(array.slew_noise_um):
        grade = array.grade("slew_noise_um")
        advice = " Lower the bandwidth, or try more regularisation." * (grade != "good")
        noise = rounded(array.slew_noise_um)
        yield Remark(grade, f"BPM noise of {noise} um takes a supply to its slew limit.{advice}")
