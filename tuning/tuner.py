"""From a response matrix and settings to a design."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from symfb import checks
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import NoDesignError, UnstableDesignError
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.response import Response
from symfb.symmetry import Symmetry, no_symmetry
from tuning import options as defaults
from tuning.gains import frobenius_gain
from tuning.methods import SEARCHES
from tuning.options import METHODS, SOLVED_METHODS, Options, Weights
from tuning.outcome import STABILITY_ADVICE, certify
from tuning.problem import Problem, as_regularisation, as_response, as_symmetry
from tuning.search import SymmetrySearch
from tuning.survey import asymmetry, candidate_symmetries
from tuning.tracker import Progress, Tracker

_FEW_DEVICES = 300  # Below this, BLAS threads cost more than they give.


def tune(
    response: Response | ArrayLike,
    method: str = "auto",
    symmetry: str | Symmetry = "auto",
    loop: Loop | None = None,
    *,
    regularisation: float | None = None,
    max_loss_db: float = defaults.MAX_LOSS_DB,
    solver: str = "native",
    weights: Weights | None = None,
    frequency_hz: float | Sequence[float] = defaults.FREQUENCY_HZ,
    max_rho: float = defaults.MAX_RHO,
    restarts: int = defaults.RESTARTS,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Design:
    """Design a controller for a response matrix, BPMs × correctors. See docs/tuning.md.

    `auto` takes the cheapest symmetry that is stable and within `max_loss_db` of dense, or else
    dense. `weights` shape the objective of `lmi`, `bmi` and `stabilise`. `bmi` evaluates NP1 at
    `frequency_hz`, and `stabilise` aims for ρ ≤ `max_rho`, with up to `restarts` further starts.
    After `time_limit` seconds or Ctrl-C, a solver returns its best stable design so far.
    `progress` is given a line of text each second.

    Raises `InputError` for bad input, and `NoDesignError` if there is no stable result.
    """
    response, loop = as_response(response), loop or Loop()
    checks.one_of("method", method, METHODS)
    if regularisation is None:
        regularisation = defaults.default_regularisation(method)
    regularisation = as_regularisation(regularisation)
    max_loss_db = checks.non_negative("max_loss_db", max_loss_db)
    frequencies = tuple(np.ravel(frequency_hz).tolist())
    options = Options(solver, weights or Weights(), frequencies, max_rho, restarts)
    tracker, matrix = Tracker(time_limit, progress), response.matrix
    named = None if symmetry == "auto" else as_symmetry(symmetry, matrix)
    asked = {"method": method, "symmetry": named.name if named else "auto"}
    record: dict[str, object] = asked | {"max_loss_db": max_loss_db}

    with threadpool_limits(1 if max(matrix.shape) < _FEW_DEVICES else None):
        search = SymmetrySearch(matrix, loop, regularisation, tracker)
        chosen, notes = _choose_symmetry(method, named, matrix, search, max_loss_db), search.notes
        if solver != "native" and method not in SOLVED_METHODS:
            notes.append(f"{method} needs no solver, so {solver} is ignored")
        if chosen is None or method not in SEARCHES:
            used = "frobenius" if chosen else "dense"
            gain = frobenius_gain(matrix, chosen or no_symmetry(matrix.shape), regularisation)
            try:
                return Design(response, gain, loop, used, regularisation, record, tuple(notes))
            except UnstableDesignError as error:
                raise UnstableDesignError(_why_unstable(gain, used, error)) from None
        problem = Problem(matrix, chosen, loop, regularisation)
        outcome = SEARCHES[method](problem, options, tracker)
        record |= asdict(options) | {"time_limit": time_limit and float(time_limit)}
        return certify(outcome, response, problem, method, record, notes)


def _choose_symmetry(
    method: str, named: Symmetry | None, matrix: Floats, search: SymmetrySearch, max_loss_db: float
) -> Symmetry | None:
    """None stands for the dense gain."""
    if method == "dense":
        if named and named.name != "none":
            search.notes.append(f"the dense method uses no symmetry, so {named.name} is ignored")
        return None
    if named and method != "auto":
        return named
    candidates = [named] if named else candidate_symmetries(matrix.shape)
    found = search.cheapest(candidates, max_loss_db)
    if found or method == "auto":
        return found
    if found := search.least_lossy():
        search.notes.append(f"no symmetry is within {max_loss_db:g} dB; {found.name} loses least")
    elif candidates and method != "frobenius":
        found = min(candidates, key=lambda candidate: asymmetry(matrix, candidate))
        search.notes.append(f"no Frobenius design is stable; {found.name} is the nearest symmetry")
    else:
        raise NoDesignError(
            "no symmetry gives a stable loop; try more regularisation, a lower bandwidth, the "
            "method stabilise, or the method auto, which falls back to dense"
        )
    return found


def _why_unstable(gain: Gain, method: str, error: UnstableDesignError) -> str:
    if method == "dense":
        return f"even with the dense gain, {error}; kicks that no BPM sees need a leak above 0"
    return (
        f"with frobenius on {gain.symmetry.name}, {error}; {STABILITY_ADVICE}the method stabilise"
    )
