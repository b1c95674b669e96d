"""From a response matrix and settings to a design."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from symfb import checks
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import SettingError, UnstableDesignError
from symfb.files import PathLike
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.readers import load_response
from symfb.response import Response
from symfb.symmetry import Symmetry
from tuning import options as defaults
from tuning.analysis.effort import bearable_noise
from tuning.analysis.gains import dense_gain
from tuning.analysis.noise import apparent_noise, measured_matrix, noise_warning
from tuning.analysis.nyquist import margins
from tuning.analysis.sharing import sharing
from tuning.methods import SEARCHES
from tuning.options import METHODS, SOLVED_METHODS, Options, Weights
from tuning.stages.beneath import Beneath, Dispersion
from tuning.structure.arrangement import Arrangement
from tuning.structure.estimate import estimate_ring
from tuning.structure.plants import Plant
from tuning.structure.selection import Device, Selection, select
from tuning.synthesis.outcome import STABILITY_ADVICE, best_stable_design
from tuning.synthesis.plan import Plan
from tuning.synthesis.problem import Problem, as_regularisation, as_response, as_symmetry
from tuning.synthesis.rings import Rings, UnstableOnRingError
from tuning.synthesis.search import Search
from tuning.synthesis.specification import Specification
from tuning.synthesis.tracker import Progress, Tracker

Matrix = Response | PathLike | ArrayLike

_FEW_DEVICES = 300  # Below this, BLAS threads cost more than they give.
_SAFE_SHARE = 0.98


def tune(
    response: Response | ArrayLike,
    method: str = "auto",
    symmetry: str | Symmetry = "auto",
    loop: Loop | None = None,
    *,
    regularisation: float | None = None,
    max_loss_db: float | None = None,
    min_phase_margin_deg: float = defaults.MIN_PHASE_MARGIN_DEG,
    matrix_noise: float | None = None,
    also: Matrix | Iterable[Matrix] = (),
    modes: int | None = None,
    leak: float | None = None,
    reject_hz: float | Sequence[float] | None = None,
    reject_width_hz: float | None = None,
    exclude_bpms: Iterable[Device] = (),
    exclude_correctors: Iterable[Device] = (),
    bpm_weights: Mapping[Device, float] | ArrayLike | None = None,
    corrector_weights: Mapping[Device, float] | ArrayLike | None = None,
    solver: str = "native",
    weights: Weights | None = None,
    frequency_hz: float | Sequence[float] = defaults.FREQUENCY_HZ,
    max_rho: float = defaults.MAX_RHO,
    restarts: int = defaults.RESTARTS,
    time_limit: float | None = None,
    progress: Progress | None = None,
    over: Design | PathLike | None = None,
    washout_hz: float | None = None,
    rf: Dispersion | None = None,
    rf_bandwidth_hz: float | None = None,
    rf_sample_hz: float | None = None,
    rf_actuator_hz: float | None = None,
    rf_delay: int | None = None,
) -> Design:
    """Design a controller for a response matrix, BPMs × correctors. See docs/reference/commands.md.

    `auto` takes the cheapest structure that is stable, within `max_loss_db` of dense, and keeps
    `min_phase_margin_deg`; or else dense. Dead devices are set aside by themselves, and others by
    index or name. Device weights are a list for all, or a mapping for some. `leak`, `reject_hz`
    and `reject_width_hz` take the place of those of `loop`. `modes` limits those corrected.

    The design is also stable on the rings that the matrix may stand for, if each entry has the rms
    error `matrix_noise` (by default the response's own `noise`), and on the matrices or files in
    `also`. For that it chooses the leak and the modes, unless they are given. The default leak in
    `loop` counts as not given.

    `weights` shape the objective of `lmi`, `bmi` and `stabilise`. `bmi` evaluates NP1 at
    `frequency_hz`, and `stabilise` aims for ρ ≤ `max_rho`, with up to `restarts` further starts.
    After `time_limit` seconds or Ctrl-C, a search returns its best stable design so far.
    `progress` is given a line of text each second.

    With `over`, this array runs on top of that design, and hands down what is slower than
    `washout_hz`; `max_loss_db` is then 0.1 by default, and not 0.5. `rf` puts an RF stage beneath
    all arrays: it is a file, a vector or a `Response` of orbit per hertz, or "column" for the
    matrix's own. See docs/explanations/stages.md.

    Raises `InputError` for bad input, and `NoDesignError` if there is no stable result.
    """
    settings: dict[str, Any] = {"reject_hz": reject_hz, "reject_width_hz": reject_width_hz}
    settings["leak"] = leak
    loop = replace(loop or Loop(), **{key: one for key, one in settings.items() if one is not None})
    checks.one_of("method", method, METHODS)
    if regularisation is None:
        regularisation = defaults.default_regularisation(method)
    regularisation = as_regularisation(regularisation)
    if max_loss_db is None:
        max_loss_db = defaults.MAX_LOSS_DB if over is None else defaults.MAX_LOSS_OVER_DB
    max_loss_db = checks.non_negative("max_loss_db", max_loss_db)
    phase_deg = checks.non_negative("min_phase_margin_deg", min_phase_margin_deg)
    if phase_deg >= 90:
        raise SettingError("min_phase_margin_deg", f"must be below 90, not {phase_deg:g}")
    frequencies = tuple(np.ravel(frequency_hz).tolist())
    options = Options(solver, weights or Weights(), frequencies, max_rho, restarts)
    tracker = Tracker(time_limit, progress)
    response = as_response(response)
    if matrix_noise is not None:
        response = replace(response, noise=checks.non_negative("matrix_noise", matrix_noise))
    selection = select(response, exclude_bpms, exclude_correctors, bpm_weights, corrector_weights)
    selection.check_usable()
    rf_loop = {"bandwidth_hz": rf_bandwidth_hz, "sample_hz": rf_sample_hz, "delay": rf_delay}
    beneath = Beneath(selection, loop, over, washout_hz, rf, **rf_loop, actuator_hz=rf_actuator_hz)
    selection = beneath.selection
    notes = [*response.notes, *beneath.notes, *selection.notes]
    named = None if symmetry == "auto" else as_symmetry(symmetry, selection.matrix)
    if modes is not None:
        modes = checks.whole("modes", modes, 1, min(response.matrix.shape))
    asked = {"method": method, "symmetry": named.name if named else "auto"}
    record: dict[str, object] = asked | {"max_loss_db": max_loss_db}
    record |= {"modes": modes} if modes else {}
    record |= {} if leak is None else {"leak": loop.leak}
    if phase_deg != defaults.MIN_PHASE_MARGIN_DEG:
        record["min_phase_margin_deg"] = phase_deg
    if solver != "native" and method not in SOLVED_METHODS:
        notes.append(f"{method} needs no solver, so {solver} is ignored")
    others = _other_rings(also, selection, notes)

    def search() -> Search:
        # The loss that is reported leaves nearly dead devices out, and may be a little higher.
        tolerance = max_loss_db * (_SAFE_SHARE if selection.notes else 1)
        specification = Specification(plan, tolerance, phase_deg, tracker)
        return Search(plan.selection, named, specification, tracker, notes, found)

    def finished(array: Design) -> Design:
        again = partial(tune, time_limit=time_limit, progress=progress)
        return beneath.under(_with_warnings(array, phase_deg), again)

    with sharing(), threadpool_limits(1 if max(response.matrix.shape) < _FEW_DEVICES else None):
        selection, rings, found = _rings_meant(selection, others, named, tracker)
        given_leak = None if leak is None and loop.leak == Loop.leak else loop.leak
        tracker.stage = "choosing the leak and the modes"
        plan = Plan(selection, loop, regularisation, rings, modes, modes, given_leak)
        plan, tracker.stage, gain = plan.made_safe(tracker.report), "", None
        if method == "auto":
            method, gain = search().cheapest_gain()
        elif method in SEARCHES:
            chosen = named or search().symmetry(may_be_unstable=True)
            problem = Problem(selection.matrix, chosen, plan.loop, regularisation, plan.modes)
            outcome = SEARCHES[method](problem, options, tracker)
            record |= asdict(options) | {"time_limit": time_limit and float(time_limit)}
            certify = partial(plan.design, method, record, notes)
            return finished(best_stable_design(outcome, problem, method, certify))
        elif method == "frobenius":
            searched = search()
            gain = searched.frobenius(named or searched.symmetry(may_be_unstable=False))
        elif named and named.name != "none" and not response.noise:
            notes.append(f"the dense method uses no symmetry, so {named.name} is ignored")
        gain = gain or Gain.from_matrix(dense_gain(selection.matrix, regularisation, plan.modes))
        try:
            array = plan.design(method, record, notes, gain)
        except UnstableDesignError as error:
            raise UnstableDesignError(_why_unstable(gain, plan, method, error)) from None
        return finished(array)


def _other_rings(also: Any, selection: Selection, notes: list[str]) -> dict[str, Floats]:
    """By name, in the selection's order. It adds to `notes` how their devices differ."""
    if isinstance(also, Response | str | os.PathLike) or getattr(also, "ndim", 0) == 2:
        also = [also]
    own, used = selection.response, selection.matrix != 0
    devices = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
    others: dict[str, Floats] = {}
    for number, one in enumerate(also, 1):
        other = load_response(one, own.plane) if isinstance(one, str | os.PathLike) else one
        other = as_response(other)
        name = other.source or f"other matrix {number}"
        name += f" ({number})" if name in others else ""
        plant = Plant.matched(replace(other, source=name), own, *devices)
        others[name] = plant.response.matrix
        notes += plant.notes
    return others


def _rings_meant(
    selection: Selection, others: dict[str, Floats], named: Symmetry | None, tracker: Tracker
) -> tuple[Selection, Rings, list[Arrangement] | None]:
    """The selection with the noise averaged away, and any arrangements that were found for that."""
    measured, factors = selection.response, selection.factors
    if not measured.noise:
        return selection, Rings(factors, others), None
    # Without the weights, for the noise is the same in each entry only there.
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


def _with_warnings(design: Design, phase_deg: float) -> Design:
    """Of too much noise in the matrix, and of a phase margin that even dense does not keep."""
    warnings, stated = [], design.response.noise
    if (apparent := apparent_noise(measured_matrix(design))) > 0:
        warnings.append(noise_warning(apparent, stated or bearable_noise(design), stated))
    is_auto = design.options["method"] == "auto"
    if is_auto and (kept := margins(design.eigenvalues, design.loop).phase_deg) < phase_deg:
        warnings.append(
            f"the phase margin is {kept:.0f} degrees, for not even dense keeps {phase_deg:g}; "
            "try a lower bandwidth"
        )
    if notes := [f"warning: {text}" for text in warnings if text]:
        return replace(design, notes=(*design.notes, *notes))
    return design


def _why_unstable(gain: Gain, plan: Plan, method: str, error: UnstableDesignError) -> str:
    loop = plan.loop
    if isinstance(error, UnstableOnRingError):
        is_free = plan.given_leak is None and plan.asked_modes is None
        advice = "check that the matrices are of one ring, and the noise is in their units"
        if not is_free:
            advice = "leave the leak and the modes to tuning"
        elif method != "dense":
            advice = "try more regularisation, or the method auto"
        return f"with {method}, {error}; {advice}"
    if method == "dense":
        advice = "kicks that no BPM sees need a leak above 0"
        if loop.reject_hz and loop.leak:
            advice = "try fewer or narrower lines, or a lower bandwidth"
        return f"even with the dense gain, {error}; {advice}"
    return (
        f"with frobenius on {gain.symmetry.name}, {error}; {STABILITY_ADVICE}the method stabilise"
    )
