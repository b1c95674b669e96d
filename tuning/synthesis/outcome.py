"""From what a solver found to a design. The exact stability test has the last word."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from symfb.arrays import Floats
from symfb.errors import NoDesignError, UnstableDesignError
from symfb.gain import Gain
from symfb.stage import Stage
from tuning.analysis.performance import bandwidth, worst_bandwidth
from tuning.analysis.sensitivity import DenseSensitivity
from tuning.synthesis.problem import Problem
from tuning.synthesis.specification import SLOW
from tuning.synthesis.tracker import Candidate, Tracker

STABILITY_ADVICE = "try more regularisation, a lower bandwidth, another symmetry, or "

Certify = Callable[[Gain, Sequence[str], Mapping[str, object]], Stage]
"""Makes the design for a gain, with further notes and figures, or raises `UnstableDesignError`."""

_LOOSE_GAP = 1e-3


@dataclass(frozen=True)
class Outcome:
    """`gain_of` and `objective_of` read a candidate, where the solver's own terms differ."""

    tracker: Tracker
    solver: str
    infeasible: str
    gain_of: Callable[[Candidate], Floats] = lambda candidate: candidate.gain
    objective_of: Callable[[Candidate], float] = lambda candidate: candidate.objective
    only_the_best: bool = False


def best_stable_stage(outcome: Outcome, problem: Problem, method: str, certify: Certify) -> Stage:
    """The best candidate that is stable. A problem that proved infeasible gives none."""
    tracker = outcome.tracker
    candidates = tracker.candidates
    if not tracker.stopped:
        if not candidates or candidates[0].infeasible:
            raise NoDesignError(outcome.infeasible)
        candidates = candidates[:1] if outcome.only_the_best else candidates
    for candidate in candidates:
        gain = Gain.from_matrix(problem.within_modes(outcome.gain_of(candidate)), problem.symmetry)
        gap = None if candidate.infeasible else tracker.gap(candidate.objective)
        report = {
            "solver": outcome.solver,
            "objective": outcome.objective_of(candidate),
            "gap": gap,
            "stopped": tracker.stopped,
        }
        with suppress(UnstableDesignError):
            stage = certify(gain, _caveats(tracker, candidate, gap), report)
            slow = _slowness(stage)
            return replace(stage, notes=(*stage.notes, *slow)) if slow else stage
    if tracker.stopped:
        raise NoDesignError(f"the {tracker.stopped} came before any stable design was found")
    other = "the method auto" if method == "stabilise" else "the method stabilise"
    raise UnstableDesignError(
        f"with {method} on {problem.symmetry.name}, the closed loop is unstable; "
        f"{STABILITY_ADVICE}{other}"
    )


def _caveats(tracker: Tracker, candidate: Candidate, gap: float | None) -> list[str]:
    unmet = ", which does not meet the method's constraints" if candidate.infeasible else ""
    if tracker.stopped:
        return [f"stopped by the {tracker.stopped}: this is the best stable design so far{unmet}"]
    if candidate is not tracker.best:
        return [f"warning: the optimum is unstable, so this is the best stable iterate{unmet}"]
    if gap is not None and gap > _LOOSE_GAP:
        return [f"warning: the solver ended with a duality gap of {gap:.2%}"]
    return []


def _slowness(stage: Stage) -> list[str]:
    """Where ‖Φ_F‖ is far above 1, the paper's objectives favour a tiny gain."""
    response, gain = stage.weighted_pair()
    loop = stage.loop
    own = worst_bandwidth(response, gain, loop)
    dense = bandwidth(DenseSensitivity(response, stage.regularisation, stage.modes), loop)
    return warn_if_slow(own, dense, "regularisation, a smaller symmetry or the method auto")


def warn_if_slow(own: float, dense: float, remedy: str) -> list[str]:
    """For the worst direction's bandwidths. The loss hardly sees the weakest modes."""
    if own >= SLOW * dense:
        return []
    return [
        f"warning: stable, but slow: the worst direction's bandwidth is {own:.3g} Hz, against "
        f"{dense:.3g} Hz for dense; try {remedy}"
    ]
