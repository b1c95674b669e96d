"""Other matrices and correctors for a design, with their devices matched to its own: a `Plant`."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from symfb import units
from symfb.arrays import Floats, Indices
from symfb.design import Design
from symfb.errors import InputError, about
from symfb.filters import Dynamics
from symfb.loop import MAX_DELAY, Loop, checked_delay
from symfb.plant import Plant
from symfb.readers.names import listing
from symfb.response import Coupling, Response
from symfb.stage import Stage
from tuning.actuators import Actuators, Corners, OtherCorrectorsError, read_corners, read_sweeps
from tuning.selection import select

Matrices = Response | Sequence[Response] | ArrayLike
"""One ring's. With stages, each stands for the arrays that it fits, or for the RF."""

_MOST_ABSENT = 0.1  # of the devices in use, though one always may be
_MANY_MORE = 0.25
_UNLIKE = 0.5
_FULL_RANGE = 0.4  # of the sample rate
_IDLE = 0.25  # of the target response
_FREQUENCIES = 500


class Match(NamedTuple):
    """A matrix with the design's devices, order and units, and NaN for devices that it lacks."""

    response: Response
    notes: tuple[str, ...] = ()


def plant_of(
    design: Design,
    matrices: Matrices | Plant | None = None,
    *,
    actuators: Actuators | None = None,
    actuator_hz: Corners | None = None,
    delay: float | None = None,
) -> Plant:
    """Return another ring for a design to run on. What is not given stays as it was designed.

    Args:
        design: Any design.
        matrices: A response matrix, or with stages a list of them. Devices are matched by name.
        actuators: The real correctors' frequency responses, as `tune` takes them. With stages, they
            stand for each array whose correctors they name or count, or else for the first.
        actuator_hz: Their corner frequencies, likewise.
        delay: The first array's real delay, in frames.

    Raises:
        InputError: Something fits no stage, or two matrices fit the same.
    """
    plant = matrices if isinstance(matrices, Plant) else Plant.of(design.stages)
    if not (matrices is None or isinstance(matrices, Plant)):
        plant = _with_matrices(design, plant, _listed(matrices))
    if actuators is not None:
        return _with_dynamics(design, plant, partial(_measured, actuators, delay or 0))
    if actuator_hz is not None:
        plant = _with_dynamics(design, plant, partial(_lags, actuator_hz))
    if delay is not None:
        delay = checked_delay(delay, MAX_DELAY)
        later = [delay - design.loop.delay, *[0] * len(design.stages[1:])]
        plant = _renamed(plant.delayed(design.stages, later), f"a delay of {delay:g}")
    return plant


def difference(other: Response, stage: Stage) -> float:
    """Return ‖R − R_design‖_F / ‖R_design‖_F of a matched matrix, over the devices both use."""
    own = stage.in_use(stage.response.matrix) * np.isfinite(other.matrix)
    change = stage.in_use(np.nan_to_num(other.matrix)) - own
    return float(np.linalg.norm(change) / (np.linalg.norm(own) or math.inf))


def matched(other: Response, own: Response, bpms: Indices, correctors: Indices) -> Match:
    """Match a matrix to `own`, of which `bpms` and `correctors` are in use."""
    name = other.source or "the other matrix"
    if None not in (own.plane, other.plane) and own.plane != other.plane:
        raise InputError(f"{name} is of the {other.plane} plane, not of {own.plane}")
    scale = _unit_ratio(other.orbit_unit, own.orbit_unit, name)
    scale /= _unit_ratio(other.kick_unit, own.kick_unit, name)
    sides = _Side("bpm", own, other, bpms), _Side("corrector", own, other, correctors)
    padded = np.pad(scale * other.matrix, (0, 1), constant_values=np.nan)
    matrix = padded[np.ix_(sides[0].places, sides[1].places)]
    _drop_unmeasured(matrix, bpms, correctors)
    absent = [
        np.sort(side.used[np.isnan(view[side.used]).all(axis=1)])
        for side, view in zip(sides, (matrix, matrix.T), strict=True)
    ]
    shared = np.ix_(np.setdiff1d(bpms, absent[0]), np.setdiff1d(correctors, absent[1]))
    size = np.linalg.norm(own.matrix[shared])
    is_unlike = np.linalg.norm(matrix[shared] - own.matrix[shared]) > _UNLIKE * size

    lacks = [side.listed(gone) for side, gone in zip(sides, absent, strict=True) if gone.size]
    extras = [side.listed_extras() for side in sides if side.extras]
    differences = [f"has no response for {text}" for text in lacks]
    differences += [f"also has {text}" for text in extras]
    if not size or any(
        len(gone) > max(1, _MOST_ABSENT * len(side.used))
        or (is_unlike and len(side.extras) > _MANY_MORE * len(side.used))
        for side, gone in zip(sides, absent, strict=True)
    ):
        raise InputError(f"{name} does not fit the design: it {'; it '.join(differences)}")
    notes = [f"{name} has no response for {text}, taken as switched off" for text in lacks]
    notes += [f"{name} also has {text}, left out" for text in extras]
    if scale != 1:
        notes.append(f"{name} is in other units, and is multiplied by {scale:g}")
    response = replace(
        own,
        matrix=matrix,
        source=name,
        flagged_bpms=(),
        flagged_correctors=(),
        notes=other.notes,
        noise=scale * other.noise,
        rf=None,
        coupling=other.coupling and _placed(other.coupling, scale, *sides),
        magnets=own.magnets
        if other.magnets is None
        else np.pad(other.magnets, ((0, 1), (0, 0)))[sides[0].places],
    )
    replace(response, matrix=matrix[shared], bpm_names=(), corrector_names=()).check_usable()
    return Match(response, tuple(notes))


def matched_bpms(other: Response, own: Response) -> tuple[Indices, float]:
    """Return where `other` has each BPM of `own`, or −1, and one of its orbit's units in ours."""
    if None not in (own.plane, other.plane) and own.plane != other.plane:
        raise InputError(f"is of the {other.plane} plane, not of {own.plane}")
    places = _Side("bpm", own, replace(other, source="it"), np.arange(own.bpms)).places
    return places, _unit_ratio(other.orbit_unit, own.orbit_unit, "it")


def _with_dynamics(design: Design, plant: Plant, dynamics_of: Callable[[Stage], Dynamics]) -> Plant:
    dynamics = list(plant.dynamics)
    notes = list(plant.notes)
    misses = []
    for at, stage in enumerate(design.arrays):
        try:
            found = dynamics_of(stage)
        except OtherCorrectorsError as error:
            misses.append(error)
            continue
        dynamics[at] = found
        if warning := unmeasured_warning(stage.loop, found):
            notes.append(f"warning: {warning}")
        if not stage.response.corrector_names or (not at and _is_for_all(found)):
            break
    if len(misses) == len(design.arrays):
        raise misses[0]
    plant = replace(plant, dynamics=tuple(dynamics), notes=tuple(notes))
    return _renamed(plant, found.source or "other correctors")


def _is_for_all(dynamics: Dynamics) -> bool:
    """One response for all correctors says nothing of another array."""
    return bool(np.ptp(dynamics.fit.pole) == np.ptp(dynamics.fit.delay) == 0)


def _measured(actuators: Actuators, delay: float, stage: Stage) -> Dynamics:
    from tuning.identification import Fitter  # It imports much of SciPy.

    loop = replace(stage.loop, delay=delay)
    if loop.shape:  # Its bandwidth is only the corner of its lag.
        loop = replace(loop, bandwidth_hz=1 / (math.tau * stage.loop.response_seconds), shape=())
    fitter = Fitter(read_sweeps(actuators, stage.response, stage.gain.correctors.used, loop), loop)
    return fitter.dynamics(fitter.filter(fitter.best))


def _lags(corners: Corners, stage: Stage) -> Dynamics:
    hz = read_corners(corners, stage.response, stage.gain.correctors.used)
    poles = np.exp(-math.tau * hz / stage.loop.sample_hz)
    source = (
        f"correctors of {hz.min():g} to {hz.max():g} Hz"
        if np.ptp(hz)
        else f"correctors of {hz[0]:g} Hz"
    )
    return Dynamics(replace(stage.actuator, pole=poles, sections=()), source=source)


def _renamed(plant: Plant, more: str) -> Plant:
    return replace(plant, source=f"{plant.source} with {more}" if plant.source else more)


def _with_matrices(design: Design, own: Plant, given: list[Response]) -> Plant:
    source = " + ".join(one.source or "the other matrix" for one in given)
    names = design.actuators.stage_names
    matches: dict[int, Match] = {}
    # A dispersion counts before a matrix's RF column.
    for one in sorted(given, key=lambda one: one.correctors > 1):
        for at, match in _fitting(design, one).items():
            if at in matches and not (design.stages[at].is_rf and one.correctors > 1):
                first = matches[at].response.source
                raise InputError(f"{first} and {one.source} both fit the stage {names[at]}")
            matches.setdefault(at, match)
    notes = [text for _, match in sorted(matches.items()) for text in match.notes]
    if kept := [name for at, name in enumerate(names) if at not in matches]:
        notes.append(f"beside {source}, the design's own matrix stands for {' and '.join(kept)}")
    responses = [matches.get(at, Match(one)).response for at, one in enumerate(own.responses)]
    return replace(own, responses=tuple(responses), source=source, notes=tuple(notes))


def _listed(matrices: Matrices) -> list[Response]:
    if isinstance(matrices, Response):
        return [matrices]
    if isinstance(matrices, Sequence) and matrices and isinstance(matrices[0], Response):
        return list(cast("Sequence[Response]", matrices))
    return [Response(cast("Floats", matrices))]


def _matched_to(stage: Stage, other: Response) -> Match:
    return matched(other, stage.response, stage.gain.bpms.used, stage.gain.correctors.used)


def _fitting(design: Design, other: Response) -> dict[int, Match]:
    if len(design.stages) == 1:
        return {0: _matched_to(design.stages[0], other)}
    last = len(design.stages) - 1
    arrays = design.arrays
    widths = [array.response.correctors for array in arrays]
    if design.rf and other.correctors == 1 and 1 not in widths:
        return {last: _matched_dispersion(design.rf, replace(other, rf=other.matrix[:, 0]))}
    is_joined = other.correctors in (sum(widths), design.actuators.count) and not (
        other.correctors in widths or (other.corrector_names and arrays[0].response.corrector_names)
    )
    if is_joined:
        spans = design.actuators.spans
        matches = {
            at: _matched_to(one, _columns(other, range(other.correctors)[spans[at]]))
            for at, one in enumerate(arrays)
        }
        other = replace(other, rf=other.matrix[:, -1]) if other.correctors > sum(widths) else other
    else:
        matches = _nearest(design, arrays, other)
    if design.rf and other.rf is not None:
        matches[last] = _matched_dispersion(design.rf, other)
    return matches


def _nearest(design: Design, arrays: Sequence[Stage], other: Response) -> dict[int, Match]:
    """Where it has the named correctors of several arrays, it stands for each of them."""
    fits = {}
    failures = []
    for at, (array, name) in enumerate(zip(arrays, design.actuators.stage_names, strict=False)):
        try:
            fits[at] = _matched_to(array, _without_the_others(other, array, arrays))
        except InputError as error:
            if not arrays[1:]:
                raise
            failures.append(f"as {name}, {error}")
    if not fits:
        raise InputError("; ".join(failures))
    matches = dict[int, Match]()
    taken = set[str]()
    for at in sorted(fits, key=lambda at: difference(fits[at].response, arrays[at])):
        names = arrays[at].response.corrector_names
        if not matches or (other.corrector_names and names and taken and taken.isdisjoint(names)):
            matches[at] = fits[at]
            taken = taken | {*names}
    return matches


def _without_the_others(other: Response, array: Stage, arrays: Sequence[Stage]) -> Response:
    """The correctors of other arrays are no sign of another ring."""
    names = other.corrector_names
    own = set(array.response.corrector_names)
    theirs = {name for one in arrays for name in one.response.corrector_names} - own
    if own.isdisjoint(names) or theirs.isdisjoint(names):
        return other
    return _columns(other, [at for at, name in enumerate(names) if name not in theirs])


def _columns(joined: Response, kept: Sequence[int]) -> Response:
    """Cross-plane blocks are dropped, for the other plane's arrays cannot be told apart."""
    names = joined.corrector_names
    return replace(
        joined,
        matrix=joined.matrix[:, kept],
        corrector_names=tuple(names[at] for at in kept) if names else (),
        flagged_correctors=(*np.flatnonzero(np.isin(kept, joined.flagged_correctors)),),
        coupling=None,
    )


def _matched_dispersion(rf: Stage, other: Response) -> Match:
    from symfb.readers.dispersion import fitted

    own = rf.response
    like = replace(own, matrix=np.ones((own.bpms, 1)), flagged_bpms=(*rf.gain.bpms.set_aside,))
    with about(other.source or "the other matrix"):
        return Match(fitted(other, like))


class _Side:
    """`places` gives each of the design's devices in the other matrix, or −1."""

    def __init__(self, kind: str, own: Response, other: Response, used: Indices) -> None:
        self.used = used
        self._label = "BPM" if kind == "bpm" else kind
        self._names, theirs = (getattr(one, f"{kind}_names") for one in (own, other))
        count, their_count = (getattr(one, f"{kind}s") for one in (own, other))
        name = other.source or "the other matrix"
        self.places: Indices = np.arange(count)
        self.extras: list[str] = []
        if self._names and theirs and self._names != theirs:
            ours, keys = ([_key(text) for text in names] for names in (self._names, theirs))
            if twice := [key for side in (ours, keys) for key, n in Counter(side).items() if n > 1]:
                raise InputError(
                    f"{name} cannot be matched by name: several {self._label}s are called "
                    f"{listing(dict.fromkeys(twice))}"
                )
            where = {key: place for place, key in enumerate(keys)}
            known = set(ours)
            self.places = np.array([where.get(key, -1) for key in ours])
            self.extras = [text for text in theirs if _key(text) not in known]
        elif count != their_count:
            raise InputError(
                f"{name} has {their_count} {self._label}s and the design has {count}; without "
                "names in both, they cannot be matched"
            )
        self.places[np.isin(self.places, getattr(other, f"flagged_{kind}s"))] = -1

    def listed(self, devices: Indices) -> str:
        names = self._names
        return self._counted([names[at] if names else f"{at} (from 0)" for at in devices])

    def listed_extras(self) -> str:
        return self._counted(self.extras)

    def _counted(self, names: list[str]) -> str:
        return f"{self._label}{'s' if names[1:] else ''} {listing(names)}"


def _placed(coupling: Coupling, scale: float, bpms: _Side, correctors: _Side) -> Coupling:
    """The other plane's devices stay in the file's order."""
    return Coupling(
        scale * coupling.other,
        scale * np.pad(coupling.to_other, ((0, 0), (0, 1)))[:, correctors.places],
        scale * np.pad(coupling.from_other, ((0, 1), (0, 0)))[bpms.places],
    )


def _key(name: str) -> str:
    return "".join(name.split())


def _drop_unmeasured(matrix: Floats, bpms: Indices, correctors: Indices) -> None:
    """Make all of a device NaN if it is dead, or is to blame for entries that are not finite."""
    rest = matrix[np.ix_(bpms, correctors)]
    selection = select(Response(rest))
    for side, view, used in zip(
        (selection.bpms, selection.correctors), (matrix, matrix.T), (bpms, correctors), strict=True
    ):
        view[used[[at for at, why in side.set_aside.items() if why != "nearly dead"]]] = np.nan


def _unit_ratio(unit: str, wanted: str, name: str) -> float:
    """One `unit` in those that are `wanted`. One that is not stated is taken to be the same."""
    ratio = units.conversion(unit, wanted) if unit and wanted else 1.0
    if ratio is None:
        raise InputError(f"{name} is in {unit[:30]} where the design is in {wanted[:30]}")
    return ratio


def measured_up_to(dynamics: Dynamics | None) -> float:
    """Return the frequency at which measured responses end early, or else infinity."""
    if dynamics and dynamics.hz.size and dynamics.hz[-1] < _FULL_RANGE * dynamics.fit.sample_hz:
        return float(dynamics.hz[-1])
    return math.inf


def unmeasured_warning(loop: Loop, dynamics: Dynamics | None) -> str:
    """Say so if the loop still acts where the correctors' responses are only a guess."""
    if math.isinf(top := measured_up_to(dynamics)):
        return ""
    share = np.abs(loop.target(np.geomspace(top, loop.sample_hz / 2, _FREQUENCIES))).max()
    if share <= _IDLE:
        return ""
    return (
        f"the correctors' responses end at {top:.4g} Hz, and above that the loop has up to "
        f"{share:.0%} of its gain, so its peak and margins are a guess; measure further up"
    )
