"""What the figures mean, in plain words. docs/reference/figures.md lists the thresholds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from symfb.loop import Loop
from tuning.analysis.noise import NOISY, noise_warning
from tuning.analysis.summary import Summary
from tuning.report.grades import (
    PEAK_DB,
    UNSEEN_DB,
    Grade,
    at_least,
    at_most,
    loss_grade,
    worst,
)
from tuning.report.study import Study
from tuning.report.whole_study import WholeStudy
from tuning.synthesis.specification import MOST_EFFORT, SLOW
from tuning.words import counted, duration, lines_text, margin, noise_text, rounded, where

HEADLINES: dict[Grade, str] = {
    "good": "Stable and sound",
    "caution": "Stable, but use with care",
    "poor": "Stable, but poor",
}

# Each pair is where a figure calls for care, and where it is poor.
_GAIN_MARGIN_DB = 6.0, 3.0
_PHASE_MARGIN_DEG = 30.0, 15.0
_BANDWIDTH_SHARE = 0.5, SLOW
_LEAST_REJECTION_DB = 10.0, 3.0
_NOTCH_DB = 20.0, 3.0
_EFFORT = MOST_EFFORT, 10.0  # times that of dense


class Remark(NamedTuple):
    grade: Grade
    text: str


@dataclass(frozen=True)
class Verdict:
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


def verdict_on(study: Study) -> Verdict:
    """The worst findings come first."""
    findings = sorted(_all_findings(study), key=lambda found: -list(HEADLINES).index(found.grade))
    return Verdict(tuple(findings), not study.coupling or study.coupling.stable)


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
        for loop in (one.design.loop, other.design.loop)
    )
    below = (study.stages[1:] if study.whole else [] for study in (one, other))
    return (
        first == second
        and np.array_equal(one.pair[0], other.pair[0])
        and repr(next(below)) == repr(next(below))  # As text, since NaN differs from itself.
    )


def _choice(group: Sequence[tuple[Study, Verdict]]) -> str:
    grade = min((verdict.grade for _, verdict in group), key=list(HEADLINES).index)
    best = min(
        (study for study, verdict in group if verdict.grade == grade),
        key=lambda study: _price(study.summary),
    )
    fastest = max((study for study, _ in group), key=lambda s: s.summary.worst_bandwidth_hz)
    *others, last = (study.letter for study, _ in group)
    text = f"Of {', '.join(others)} and {last}, " + (
        f"choose {best.letter} ({best.name}): no sound design is cheaper."
        if grade == "good"
        else f"none is sound. The cheapest with the best verdict is {best.letter} ({best.name})."
    )
    own = best.summary.worst_bandwidth_hz
    most = fastest.summary.worst_bandwidth_hz
    if most > 1.1 * own:
        text += (
            f" {fastest.letter} is faster in the slowest direction: {rounded(most)} Hz against "
            f"{rounded(own)} Hz"
        )
        effort = fastest.summary.gain_norm / best.summary.gain_norm
        text += f", but has {effort:.1f} times the gain for noise." if effort > 1.1 else "."
    return text


def _price(figures: Summary) -> tuple[float, ...]:
    """A difference in loss that the page does not show must not decide."""
    return figures.coefficients, round(figures.loss_db, 2), figures.gain_norm


def _all_findings(study: Study) -> Iterator[Remark]:
    if coupling := study.coupling:
        yield Remark(coupling.grade, f"{coupling.text[0].upper()}{coupling.text[1:]}.")
    if not study.whole:
        yield from _findings(study)
        return
    yield from _of_the_whole(study, study.whole)
    names = [one.name.capitalize() for one in study.stages]
    for name, array in zip(names, (study, *study.slower.values()), strict=False):
        for at, (grade, text) in enumerate(_findings(array)):
            if array is study or not at or grade != "good":
                yield Remark(grade, f"{name} alone: {text[0].lower()}{text[1:]}")


def _of_the_whole(study: Study, whole: WholeStudy) -> Iterator[Remark]:
    design = whole.ring.design
    top = whole.peak
    cost = whole.cost
    saving = sum(one.dense_coefficients for one in study.stages) / design.coefficients
    yield Remark(
        "good",
        f"Its stages are stable together, and in every choice of them. With the cross terms, they "
        f"store {counted(design.coefficients, 'coefficient')}, where dense gains have {saving:.1f} "
        "times as many.",
    )
    grade = at_most(top.db, PEAK_DB)
    above = whole.cost_above_hz
    start = f"Above {above:.2g} Hz, typical" if above else "Typical"
    advice = "" if grade == "good" else " The stages' peaks add up, so lower a bandwidth."
    yield Remark(
        grade,
        f"Together they amplify a disturbance at most {top.value:.2f} times ({top.db:.1f} dB), "
        f"{where(top.hz)}. {start} motion is at most {max(cost.db, 0):.2f} dB worse than with the "
        f"dense first array alone.{advice}",
    )
    if design.rf and design.stages[-1].is_unmeasured:
        yield Remark("caution", "Its RF stage has not been measured, and does nothing.")
    for text in design.rf.notes if design.rf else ():
        if text.lower().startswith("warning: "):
            yield Remark("caution", f"RF: {text.partition(' ')[2].rstrip('.')}.")


def _findings(study: Study) -> Iterator[Remark]:
    yield _loss(study)
    yield from _rejection(study)
    for line in study.summary.lines:
        grade = at_least(line["added_db"], _NOTCH_DB)
        advice = "" if grade == "good" else " Much of it is in modes that the gain hardly corrects."
        yield Remark(grade, f"The line at {lines_text([line])}.{advice}")
    yield _peak(study)
    yield _margins(study)
    yield _effort(study)
    yield _noise(study)
    yield from _compromises(study)
    for text in study.design.notes:
        if text.startswith("warning: ") and NOISY not in text:
            yield Remark("caution", f"Tuning warned: {text.removeprefix('warning: ')}.")


def _loss(study: Study) -> Remark:
    figures = study.summary
    tolerance = study.design.stages[0].request.max_loss_db
    loss = figures.loss_db
    stored = counted(figures.coefficients, "coefficient")
    if not study.has_symmetry and abs(loss) < UNSEEN_DB:
        return Remark("good", f"It is the dense design, and stores {stored}.")
    saving = figures.dense_coefficients / figures.coefficients
    cost = f"{saving:.1f} times fewer than dense" if saving >= 1.05 else "about as many as dense"
    worse = "no worse than dense" if loss < UNSEEN_DB else f"{loss:.2f} dB worse than dense"
    text = f"It stores {stored}, {cost}, and is {worse}"
    if (grade := loss_grade(tolerance, loss)) == "good":
        return Remark(grade, f"{text}.")
    past = "" if loss <= tolerance else f", past the tolerance of {tolerance:g} dB"
    advice = "Tune it again, with --method auto." if past else "Try a lower --max-loss-db."
    return Remark(grade, f"{text}{past}, {where(figures.loss_hz)}. {advice}")


def _rejection(study: Study) -> Iterator[Remark]:
    broad = np.ones(len(study.hz), bool)  # The lines have remarks of their own.
    for line, width in study.design.loop.line_widths.items():
        broad &= np.abs(study.hz - line) > 4 * width
    hz = study.hz[broad]
    kicks_db = study.curves.kicks_db[broad]
    figures = study.summary
    best = -float(kicks_db.min())
    grade = at_least(best, _LEAST_REJECTION_DB)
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

    own, dense = figures.worst_bandwidth_hz, figures.dense_worst_bandwidth_hz
    grade = at_least(own / dense if dense else 1, _BANDWIDTH_SHARE)
    text = f"Its slowest direction is corrected up to {rounded(own)} Hz"
    if not own:
        text = "Its slowest direction is not reduced by 3 dB at any frequency"
    if not dense:
        text += "" if own else ", nor is that of dense"
    elif rounded(own) != rounded(dense):
        text += f", against {rounded(dense)} Hz for dense"
    # Where even dense has all but given a mode up, slowing it further costs little.
    if grade == "poor" and dense < study.design.loop.bandwidth_hz / 100:
        grade = "caution"
    advice = "" if grade == "good" else " Errors of that shape linger."
    yield Remark(grade, f"{text}.{advice}")


def _peak(study: Study) -> Remark:
    peak = study.summary.peak_db
    if peak < 10 * UNSEEN_DB:
        return Remark("good", "It amplifies no disturbance noticeably.")
    text = (
        f"At worst it amplifies a disturbance {10 ** (peak / 20):.2f} times ({peak:.1f} dB), "
        f"{where(study.summary.peak_hz)}."
    )
    grade = at_most(peak, PEAK_DB)
    if grade != "good":
        text += (
            " Dense peaks too, so lower the bandwidth or the delay."
            if study.dense_peak_db > max(PEAK_DB[0] - 1, peak - 3)
            else " Dense does not, so the approximation is the cause."
        )
    return Remark(grade, text)


def _effort(study: Study) -> Remark:
    """Kicks that the orbit hardly shows still use up the correctors' range."""
    figures = study.summary
    noise = figures.noise_kicks / figures.dense_noise_kicks
    top = figures.dense_robustness_margin / figures.robustness_margin
    grade = at_most(max(noise, top), _EFFORT)
    if grade != "good":
        return Remark(
            grade,
            f"Its correctors work harder than those of dense: {noise:.1f} times for BPM noise, and "
            f"{top:.1f} times for the worst orbit, {where(figures.robustness_hz)}.",
        )
    if (usual := figures.noise_kicks / study.usual_noise_kicks) > _EFFORT[0]:
        return Remark(
            "caution",
            f"BPM noise moves its correctors {rounded(usual)} times as much as with the default "
            "regularisation. Try more regularisation.",
        )
    return Remark(
        grade,
        f"Its correctors work {max(noise, top):.1f} times as hard as those of dense, at most.",
    )


def _noise(study: Study) -> Remark:
    figures, design = study.summary, study.design
    if text := noise_warning(figures.apparent_noise, figures.bearable_noise, figures.matrix_noise):
        return Remark("caution", f"{text[0].upper()}{text[1:]}.")
    if figures.matrix_noise and "rings" in design.report:
        return Remark(
            "good",
            f"It allows for a noise of {noise_text(design, figures.matrix_noise)} in the measured "
            "matrix. That is sampled, and not proven.",
        )
    return Remark(
        "good", f"It bears a noise of {noise_text(design, figures.bearable_noise)} in the matrix."
    )


def _compromises(study: Study) -> Iterator[Remark]:
    design = study.design
    static = f"{study.summary.static_rejection_db:z.0f} dB"
    rings: Any = design.report.get("rings", {})
    if others := rings.get("proven_on"):
        yield Remark("good", f"It is also proven stable on {' and on '.join(map(str, others))}.")
    limits = [f"corrects only {counted(design.modes, 'mode')}"] if design.modes else []
    limits += [f"has a leak of {design.loop.leak:g}"] if design.loop.leak > Loop.leak else []
    if limits:
        yield Remark(
            "good",
            f"Like the dense design that it is compared with, it {' and '.join(limits)}, so a "
            f"static error falls by {static}.",
        )


def _margins(study: Study) -> Remark:
    gain, phase = study.summary.gain_margin_db, study.summary.phase_margin_deg
    grades = at_least(gain, _GAIN_MARGIN_DB), at_least(phase, _PHASE_MARGIN_DEG)
    grade = worst(*grades)
    spare = study.delay_margin_seconds
    text = (
        f"Its margins are {'ample' if grade == 'good' else 'thin'}: {margin(gain, 'dB')} in gain "
        f"and {margin(phase, 'degrees')} in phase."
    )
    if np.isfinite(spare):
        assumed = "more delay" if study.design.loop.delay else "of delay, where it assumes none"
        text += f" It bears {duration(spare)} {assumed}."
    return Remark(grade, text)
