"""What a measurement comes to: the matrices, what is wrong, and what to tune for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from symfb.arrays import Complexes, Floats, rms
from symfb.design import Design
from symfb.errors import RunError
from symfb.filters import Dynamics, Filter
from symfb.plant import Plant
from symfb.response import Response
from symfb.stage import Stage
from tuning.diagnosis import Finding, compared, in_words, slow_correctors
from tuning.measuring.combining import combined
from tuning.measuring.estimate import Estimate, estimated
from tuning.measuring.folding import Lines
from tuning.measuring.lags import CORNER, DELAY
from tuning.measuring.sensitivity import Sensitivity, measured_sensitivity
from tuning.measuring.sines import FAIR_ERROR, modelled_responses

AGREEMENT_DB = 1.0
"""A design is verified if its measured peak is within this of the predicted one."""

_FREQUENCIES = 60
_BELOW_THE_BANDWIDTH = 20
_MOST_ERROR = 0.5  # of the entries' rms
_SPOILT = 4.0  # times the expected error is more than noise explains
_LEAST_ALIVE = 0.5  # of a BPM's old response
_LEAST_REAL = 0.4  # of the difference from the design's responses
_WORTH_A_CHANGE = 0.01  # of the target response


@dataclass(frozen=True, eq=False)
class Correctors:
    """One stage's measured dynamics. A corrector that was not measured has NaN for each figure.

    Attributes:
        hz: Frequencies.
        responses: There, each corrector's response with all delay. One that was not measured, or is
            dead, has the median response.
        errors: The rms errors of those.
        corners_hz: Of the first-order lag that fits each best.
        corner_errors: Their relative errors.
        delays: The delay that goes with that lag, in the stage's frames.
        delay_errors: Their errors.
        are_lags: Whether such lags fit within the noise.
        best: `responses` combined with the design's own, or None if they hardly differ from those.
    """

    hz: Floats
    responses: Complexes
    errors: Floats
    corners_hz: Floats
    corner_errors: Floats
    delays: Floats
    delay_errors: Floats
    are_lags: bool
    best: Complexes | None

    @property
    def delay(self) -> float:
        """The median corrector's."""
        return float(np.nanmedian(self.delays))


@dataclass(frozen=True, eq=False)
class StageResult:
    """One stage's result. A device that was not measured keeps its old response in each matrix.

    Attributes:
        measured: The matrix as it was measured, with its whole error as its `noise`.
        best: That combined with the old matrix.
        findings: The devices that differ from the old matrix, or from the other devices.
        correctors: The dynamics, if they were measured.
    """

    measured: Response
    best: Response
    findings: tuple[Finding, ...] = ()
    correctors: Correctors | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """All stages' results. The rest is known only if the loop was closed.

    Attributes:
        stages: One for each of the design's.
        sensitivity: That of the fastest closed stage.
        peak_db: The largest sensitivity in any direction, on the ring as it was measured.
        predicted_peak_db: The same on the ring that the design is for.
    """

    stages: tuple[StageResult, ...]
    sensitivity: Sensitivity | None = None
    peak_db: float = math.nan
    predicted_peak_db: float = math.nan

    def findings_in_words(self) -> list[str]:
        """Return a clause for each finding. Those of a slower stage name it."""
        clauses = []
        for index, stage in enumerate(self.stages):
            where = f" (in stage {index + 1})" * (index > 0)
            clauses += [text + where for text in in_words(stage.findings, stage.measured)]
        return clauses


def result_of(records: Sequence[Lines], unread: Sequence[int] = ()) -> Result:
    """Work out a measurement with sines.

    Args:
        records: One for each stage that was excited, from the fastest.
        unread: BPMs that are not in use, and whose readings cannot be believed either.

    Raises:
        RunError: A record holds nothing to fit, all hold little but noise, or a move of the beam
            has spoilt them.
    """
    design, closed = records[0].sines.design, records[0].sines.closed
    estimates: dict[int, Estimate] = {}
    for lines in records:
        estimates[lines.sines.index] = estimated(lines, estimates)
    if not any(one.noise < _MOST_ERROR * _size(one) for one in estimates.values()):
        raise RunError("the orbit does not answer: check the BPMs, or allow more motion")
    first = estimates[records[0].sines.index]
    most_error = max(FAIR_ERROR, _SPOILT * first.sines.expected_error)
    if closed and first.noise > most_error * _size(first):
        raise RunError("the beam has moved far more than when the measurement began: measure again")
    stages = [stage_result(stage, np.nan * stage.response.matrix, 0) for stage in design.stages]
    for index, found in estimates.items():
        stage, matrix = design.stages[index], found.matrix.copy()
        matrix[list(unread)] = np.nan
        own = stage_result(stage, matrix, found.noise, found.covariance)
        correctors, slow = _correctors(found, own.findings)
        stages[index] = replace(own, findings=(*own.findings, *slow), correctors=correctors)
    if not closed:
        return Result(tuple(stages))
    return Result(tuple(stages), measured_sensitivity(records[0]), *_peaks(design, closed, stages))


def stage_result(
    stage: Stage, matrix: Floats, noise: float, covariance: Floats | None = None
) -> StageResult:
    """Compare a stage's measured matrix with its old one, and combine the two.

    Args:
        stage: The stage in force.
        matrix: The measured one, with NaN for what was not measured.
        noise: The rms error of its entries.
        covariance: That of a column's errors over the BPMs in use, if they are not white.
    """
    is_known = np.isfinite(matrix)
    # A BPM that is disabled because it is dead will need its old response once it is mended.
    new, old = (
        np.linalg.norm(np.nan_to_num(one), axis=1) for one in (matrix, stage.measured_matrix)
    )
    is_dead = new < _LEAST_ALIVE * old
    is_dead[stage.gain.bpms.used] = False
    is_known[is_dead] = False
    whole = np.where(is_known, matrix, stage.measured_matrix)
    noise = noise if is_known.any() else stage.response.noise
    measured = replace(stage.response, matrix=whole, noise=noise, rf=None, coupling=None)
    if stage.is_unmeasured or not is_known.any():
        return StageResult(measured, measured)
    comparison = compared(stage.in_use(stage.response.matrix), matrix, noise)
    # One column cannot tell the BPMs' gains from a change of the dispersion.
    findings = tuple(one for one in comparison.findings if not (stage.is_rf and one.devices))
    bpms = np.sort(stage.gain.bpms.used)
    if not noise or stage.is_rf or not is_known[bpms].any(axis=1).all():
        return StageResult(measured, measured, findings)
    shared = np.ix_(bpms, np.flatnonzero(is_known[bpms].all(axis=0)))
    covariance = noise**2 * np.eye(len(bpms)) if covariance is None else covariance
    best = whole.copy()
    best[shared], error = combined(comparison.expected[shared], matrix[shared], covariance)
    of_the_gains = max(noise**2 - covariance.trace() / len(bpms), 0)
    error = math.sqrt(error**2 + of_the_gains + noise**2 / shared[1].size)
    return StageResult(measured, replace(measured, matrix=best, noise=min(error, noise)), findings)


def _size(found: Estimate) -> float:
    return rms(found.matrix[np.ix_(found.sines.stage.gain.bpms.used, found.correctors)])


def _correctors(found: Estimate, findings: Sequence[Finding]) -> tuple[Correctors, list[Finding]]:
    stage, lags = found.sines.stage, found.lags
    loop = stage.loop
    dead = [one.devices[0] for one in findings if one[:2] == ("dead", "corrector")]
    is_alive = ~np.isin(found.correctors, dead)
    alive = found.correctors[is_alive]

    def each(values: Floats) -> Floats:
        spread = np.full((*values.shape[:-1], stage.response.correctors), np.nan, values.dtype)
        spread[..., alive] = values[..., is_alive]
        return spread

    top_hz = found.sines.hz[-1]
    hz = np.geomspace(min(loop.bandwidth_hz, top_hz) / _BELOW_THE_BANDWIDTH, top_hz, _FREQUENCIES)
    own = found.dynamics(hz[:, None])[:, is_alive]
    errors = found.dynamics.errors_at(hz[:, None])
    designed = modelled_responses(stage, hz)[:, alive]
    relevance = np.abs(Filter(loop.sample_hz, loop.target_pole)(hz[:, None]) / designed)
    differences = np.abs(own - designed) * relevance
    noise = np.mean((errors[:, is_alive] * relevance) ** 2)
    share = 1 - noise / (np.mean(differences**2) + 1e-100)  # of the difference, that is real
    are_news = share > _LEAST_REAL and share * differences.max() > _WORTH_A_CHANGE

    at = np.searchsorted(hz[:-1], loop.bandwidth_hz)
    per_frame = math.tau * hz[at] / loop.sample_hz
    lateness = np.unwrap(np.angle(designed / own), axis=0)[at] / per_frame
    lateness_errors = errors[at, is_alive] / np.abs(own[at]) / per_frame
    corners = np.exp(lags.numbers[:, CORNER])
    lag = loop.sample_hz / math.tau / float(np.median(corners))
    responses = np.tile(own[:, [np.argsort(lateness)[len(alive) // 2]]], stage.response.correctors)
    best = responses.copy()
    best[:, alive] = designed + share * (own - designed)
    responses[:, alive] = own
    correctors = Correctors(
        hz,
        responses,
        errors=each(errors),
        corners_hz=each(corners),
        corner_errors=each(lags.error(CORNER)),
        delays=each(lags.numbers[:, DELAY].clip(0)),
        delay_errors=each(lags.error(DELAY)),
        are_lags=found.dynamics is lags,
        best=best if are_news else None,
    )
    return correctors, slow_correctors(lateness, lateness_errors, lag, alive)


def _peaks(design: Design, closed: Sequence[int], stages: list[StageResult]) -> tuple[float, float]:
    from tuning.analysis.frequency_response import FrequencyResponse

    steering = [design.stages[at] for at in closed if not design.stages[at].is_unmeasured]
    results = [stages[at] for at in closed][: len(steering)]
    dynamics = []
    for stage, result in zip(steering, results, strict=True):
        dynamics.append(stage.dynamics)
        if (found := result.correctors) and found.best is not None:
            misfit = found.best / stage.actuator(found.hz[:, None])
            dynamics[-1] = Dynamics(stage.actuator, found.hz, misfit)
    plant = Plant(tuple(one.best for one in results), tuple(dynamics))
    peaks = (FrequencyResponse.of(steering, one).peak() for one in (plant, None))
    measured, predicted = (one.db for one in peaks)
    return measured, predicted
