"""Tune one array of correctors, as its request asks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from symfb import checks
from symfb.arrays import Floats
from symfb.beam import Spectrum
from symfb.design import Design
from symfb.errors import UnstableDesignError
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.request import SOLVED_METHODS, Request
from symfb.stability import certify_modes
from symfb.stage import Stage
from symfb.symmetry import Symmetry
from tuning.analysis.array import ArrayAnalysis
from tuning.analysis.gains import dense_gain
from tuning.analysis.linalg import sharing
from tuning.analysis.noise import apparent_noise, noise_warning
from tuning.analysis.nyquist import margins
from tuning.analysis.tolerances import FRAGILE, wrong_delays
from tuning.methods import SEARCHES
from tuning.plants import unmeasured_warning
from tuning.selection import Selection, selected_again
from tuning.structure.arrangement import Arrangement
from tuning.structure.estimate import estimate_ring
from tuning.synthesis.outcome import STABILITY_ADVICE, best_stable_stage
from tuning.synthesis.plan import Correctors, Plan, Rings, UnstableOnRingError
from tuning.synthesis.problem import Problem
from tuning.synthesis.search import Search
from tuning.synthesis.specification import Specification
from tuning.synthesis.tracker import Progress, Tracker

_FEW_DEVICES = 300  # Below this, BLAS threads cost more than they give.
_SAFE_SHARE = 0.98


def tuned_array(
    selection: Selection,
    correctors: Correctors,
    request: Request,
    symmetry: Symmetry | None,
    also: Mapping[str, Floats],
    notes: Sequence[str],
    progress: Progress | None = None,
    spectrum: Spectrum | None = None,
    below: Design | None = None,
) -> Stage:
    """Find the gain of one array, and prove its loop stable.

    Args:
        selection: The response matrix, with the devices in use and their weights.
        correctors: With the loop. Tuning raises its leak if other rings need that.
        request: The method and its settings.
        symmetry: The one that the gain must have, or None to search for one.
        also: Other matrices of the ring by name, in the order of the selection's.
        notes: What was said about the input. The stage's notes start with these.
        progress: Is given a line of text each second.
        spectrum: The beam's motion. If the request has a highest peak, the loop is shaped for it.
        below: The slower stages, which shaping allows for.
    """
    if request.modes is not None:
        checks.whole("modes", request.modes, 1, min(selection.matrix.shape))
    request = replace(request, symmetry=symmetry.name if symmetry else "auto")
    notes = list(notes)
    if request.solver != "native" and request.method not in SOLVED_METHODS:
        notes.append(f"{request.method} needs no solver, so {request.solver} is ignored")
    tracker = Tracker(request.time_limit, progress)
    threads = 1 if max(selection.matrix.shape) < _FEW_DEVICES else None
    with sharing(), threadpool_limits(threads):
        selection, rings, found = _rings_meant(selection, also, symmetry, tracker)
        loop, equaliser, dynamics = correctors
        if spectrum and request.max_peak_db is not None:
            from tuning.shaping import shaped  # It imports much of SciPy.

            loop, regularisation = shaped(
                selection, correctors, request, spectrum, below, tracker.doing
            )
            request = replace(request, regularisation=regularisation)
        tracker.stage = "choosing the leak and the modes"
        plan = Plan(selection, loop, request, rings, request.modes, equaliser, dynamics, spectrum)
        plan = plan.made_safe(tracker.report)
        tracker.stage = ""
        # The loss that is reported leaves nearly dead devices out, and may be a little higher.
        tolerance = request.max_loss_db * (_SAFE_SHARE if selection.notes else 1)
        specification = Specification(plan, tolerance, request.min_phase_margin_deg, tracker)
        search = Search(selection, symmetry, specification, tracker, notes, found)
        return _with_warnings(_by_method(plan, symmetry, search, tracker))


def tuned_again(
    stage: Stage,
    exclude_bpms: Iterable[int],
    exclude_correctors: Iterable[int],
    progress: Progress | None = None,
    below: Design | None = None,
) -> Stage:
    """Tune an array from its measured matrix, its loop and its request, without these devices."""
    selection = selected_again(stage, exclude_bpms, exclude_correctors)
    selection.check_usable()
    request = stage.request
    symmetry = stage.gain.symmetry
    # A leak that tuning chose is chosen again.
    loop = replace(stage.alone.loop, leak=Loop.leak if request.leak is None else request.leak)
    named = symmetry if request.symmetry == symmetry.name != "none" else None
    notes = (*stage.response.notes, *selection.notes)
    correctors = Correctors(loop, stage.equaliser, stage.dynamics)
    again = tuned_array(
        selection, correctors, request, named, stage.also, notes, progress, stage.spectrum, below
    )
    return replace(again, sources=stage.sources) if stage.sources else again


def _by_method(plan: Plan, symmetry: Symmetry | None, search: Search, tracker: Tracker) -> Stage:
    method = plan.request.method
    matrix = plan.selection.matrix
    gain = None
    if method in SEARCHES:
        chosen = symmetry or search.symmetry(may_be_unstable=True)
        problem = Problem(matrix, chosen, plan.loop, plan.regularisation, plan.modes)
        outcome = SEARCHES[method](problem, plan.request, tracker)
        return best_stable_stage(
            outcome, problem, method, partial(plan.stage, method, search.notes)
        )
    if method == "auto":
        method, gain = search.cheapest_gain()
    elif method == "frobenius":
        gain = search.frobenius(symmetry or search.symmetry(may_be_unstable=False))
    elif symmetry and symmetry.name != "none" and not plan.selection.response.noise:
        search.notes.append(f"the dense method uses no symmetry, so {symmetry.name} is ignored")
    gain = gain or Gain.from_matrix(dense_gain(matrix, plan.regularisation, plan.modes))
    try:
        return plan.stage(method, search.notes, gain)
    except UnstableDesignError as error:
        raise UnstableDesignError(_why_unstable(gain, plan, method, error)) from None


def _rings_meant(
    selection: Selection, others: Mapping[str, Floats], named: Symmetry | None, tracker: Tracker
) -> tuple[Selection, Rings, list[Arrangement] | None]:
    """The selection with the noise averaged away, and any arrangements that were found for that."""
    measured, factors = selection.response, selection.factors
    if not measured.noise:
        return selection, Rings(factors, others), None
    # Without the weights, because only then is the noise the same in each entry.
    matrix = np.where(factors > 0, measured.matrix, 0)
    estimates = estimate_ring(matrix, measured.noise, named, tracker.check)
    best, found = next(estimates)
    with tracker.stoppable():
        tracker.stage = "averaging the noise away"
        for better in estimates:
            best, found = better
    is_weighted = any(side.weights is not None for side in (selection.bpms, selection.correctors))
    rings = Rings(factors, others, best, measured.matrix)
    return selection.with_matrix(best.matrix), rings, None if is_weighted else found


def _with_warnings(stage: Stage) -> Stage:
    """Warn of too much noise in the matrix, and of margins that are too thin."""
    warnings = [unmeasured_warning(stage.loop, stage.dynamics)]
    stated = stage.response.noise
    apparent = apparent_noise(stage.in_use(stage.measured_matrix))
    if apparent > 0:
        warnings.append(
            noise_warning(apparent, stated or ArrayAnalysis(stage).bearable_noise, stated)
        )
    if stage.request.method == "auto":
        kept = margins(stage.eigenvalues, stage.loop).phase_deg
        if kept < stage.request.min_phase_margin_deg:
            warnings.append(
                f"the phase margin is {kept:.0f} degrees, for not even dense keeps "
                f"{stage.request.min_phase_margin_deg:g}; try a lower bandwidth"
            )
    if (most_db := stage.request.max_peak_db) and stage.request.method != "auto":
        peak_db = ArrayAnalysis(stage).plane_peak_db
        if peak_db > most_db:
            warnings.append(f"the peak is {peak_db:.1f} dB, past {most_db:g}; try the method auto")
    for delay in wrong_delays(stage.loop):
        if not certify_modes(stage.eigenvalues, stage.loop, delay).stable:
            warnings.append(f"{FRAGILE} {delay:g}; try a lower bandwidth")
    notes = [f"warning: {text}" for text in warnings if text]
    return replace(stage, notes=(*stage.notes, *notes)) if notes else stage


def _why_unstable(gain: Gain, plan: Plan, method: str, error: UnstableDesignError) -> str:
    if isinstance(error, UnstableOnRingError):
        advice = "check that the matrices are of one ring, and the noise is in their units"
        if plan.request.leak is not None or plan.request.modes is not None:
            advice = "leave the leak and the modes to tuning"
        elif method != "dense":
            advice = "try more regularisation, or the method auto"
        return f"with {method}, {error}; {advice}"
    if method == "dense":
        advice = "kicks that no BPM sees need a leak above 0"
        if plan.dynamics and plan.loop.leak:
            advice = "try a lower bandwidth, or set the oddest correctors aside"
        elif plan.loop.reject_hz and plan.loop.leak:
            advice = "try fewer or narrower lines, or a lower bandwidth"
        return f"even with the dense gain, {error}; {advice}"
    return (
        f"with frobenius on {gain.symmetry.name}, {error}; {STABILITY_ADVICE}the method stabilise"
    )
