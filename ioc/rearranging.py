"""A design carried over to other devices, to another order of them, or to other units."""

from collections import defaultdict
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ioc.devices import SIDES, Mask, Side, correctors_of, is_shaped, names_in, used
from symfb.arrays import Floats, Indices
from symfb.beam import Spectrum, reordered_sources
from symfb.design import Design
from symfb.errors import InputError, NoDesignError, UnstableDesignError
from symfb.filters import Dynamics, Equaliser, Section
from symfb.gain import Gain, Irregular
from symfb.placement import EMPTY, Placement
from symfb.response import Response
from symfb.stage import Stage
from symfb.units import conversion, millimetre_in
from tuning.retuning import retuned, rf_stage, unmeasured_rf

NEW = -1
"""In a list of `places`, which has each device's former index: the device had none."""

SHAPING_SECONDS = 90.0  # for a shaped loop, which other devices may take past its peak

_TUNING_SECONDS = 10.0
_WEAKEST_MODE = 1e-3  # of the strongest


def rearranged(
    design: Design, arrays: Sequence[Response], bpms: Indices, correctors: Indices
) -> Design:
    """Return the same feedback for other devices. Those that it does not know are set aside.

    Args:
        design: It may have to be tuned again, if devices that it uses have gone.
        arrays: For each of its arrays: the names, the units, and the response of new devices.
        bpms: Each BPM's place in the design, or `NEW`.
        correctors: Each corrector's place among the design's, or `NEW`.
    """
    if len(arrays) != len(design.arrays):
        raise InputError(f"it has {len(design.arrays)} arrays of correctors, not {len(arrays)}")
    ends = np.cumsum([array.correctors for array in arrays])
    columns = [
        columns_in(own, span.start, span.stop - span.start)
        for own, span in zip(np.split(correctors, ends[:-1]), design.actuators.spans, strict=False)
    ]
    kept = [
        np.isin(np.arange(stage.response.correctors), own)
        for stage, own in zip(design.arrays, columns, strict=True)
    ]
    design = only_with(design, np.isin(np.arange(design.response.bpms), bpms), np.hstack(kept))
    moved = Design(
        tuple(
            _moved_stage(stage, array, bpms, own)
            for stage, array, own in zip(design.arrays, arrays, columns, strict=True)
        )
    )
    return with_rf_of(design, moved, bpms)


def with_rf_of(old: Design, new: Design, bpms: Indices) -> Design:
    """Return `new` with the RF stage of `old`. `bpms` has the places in `old` of its BPMs."""
    if not old.rf:
        return new
    blank = unmeasured_rf(new, old.rf.loop.sample_hz)
    dispersion = taken(old.rf.response.matrix[:, 0], bpms, np.nan)
    dispersion *= orbit_factor(old.response.orbit_unit, new.response.orbit_unit)
    dispersion = completed(dispersion, new.slowest_array.response.matrix)
    response = replace(blank.response, matrix=dispersion[:, None], source=old.rf.response.source)
    return new.with_rf(rf_stage(new.slowest_array, response, old.rf.loop))


def only_with(design: Design, bpms: Mask, correctors: Mask) -> Design:
    """Return the design with all other devices set aside. That may take a new tuning."""
    bpms = bpms & used(design, "bpms")
    correctors = correctors & used(design, "correctors")
    if (bpms == used(design, "bpms")).all() and (correctors == used(design, "correctors")).all():
        return design
    actuators = np.r_[correctors, [True] * bool(design.rf)].astype(bool)
    if not (bpms.any() and all(actuators[span].any() for span in design.actuators.spans)):
        raise InputError("none of the devices that it uses is left")
    # Without a BPM, the same gain leads to the right orbit. Without a corrector it does not, and
    # only tuning can prove a design again on the other rings that it is meant for.
    is_proven = all(stage.other_eigenvalues is None for stage in design.stages)
    if design.is_unmeasured or (is_proven and (actuators == design.actuators.used).all()):
        with suppress(UnstableDesignError):
            return _without(design, ~bpms, ~actuators)
    methods = [design.stages[0].request.method, "auto"]
    settings = design.loop.bandwidth_hz, design.regularisation, bpms.tolist(), actuators.tolist()
    seconds = SHAPING_SECONDS if is_shaped(design) else _TUNING_SECONDS
    try:
        return retuned(design, None, methods, seconds, *settings)
    except NoDesignError as error:
        raise InputError(f"it cannot do without the devices that are left out: {error}") from None


def _without(design: Design, bpms: Mask, actuators: Mask) -> Design:
    unread = np.flatnonzero(bpms)
    stages = []
    for stage, span in zip(design.stages, design.actuators.spans, strict=True):
        idle = np.flatnonzero(actuators[span])
        effect = stage.effect and stage.effect.without(idle, unread)
        stages.append(replace(stage, gain=stage.gain.without(unread, idle), effect=effect))
    return Design(tuple(stages))


def for_the_devices_of(like: Design, design: Design) -> Design:
    """Return `design` for the devices of `like`, which are matched by name, and in its units."""
    own, wanted = correctors_of(design), correctors_of(like)
    places = [_places(own, wanted, side) for side in SIDES]
    if own.plane and wanted.plane and own.plane != wanted.plane:
        raise InputError(f"the design is for the {own.plane} plane")
    arrays = [
        replace(stage.response, matrix=np.zeros_like(stage.response.matrix))
        for stage in like.arrays
    ]
    return rearranged(design, arrays, *places)


def _places(own: Response, wanted: Response, side: Side) -> Indices:
    names, wanted_names = names_in(own, side), names_in(wanted, side)
    count, wanted_count = getattr(own, side), getattr(wanted, side)
    if names and wanted_names and names != wanted_names:
        if len({*names}) < count or len({*wanted_names}) < wanted_count:
            raise InputError(f"its {side} cannot be matched, because some share a name")
        if 2 * len({*names} & {*wanted_names}) < wanted_count:
            raise InputError(f"most of the plane's {side} are not in it, by their names")
        return places_by_name(names, wanted_names)
    if count != wanted_count:
        raise InputError(f"it has {count} {side}, not {wanted_count}, and no names to match them")
    return np.arange(count)


def places_by_name(old: Sequence[str], new: Sequence[str]) -> Indices:
    """Return each new name's place among the old ones.

    In an unchanged order, a name that stands just where another has gone is that device's new one.
    """
    places = {name: index for index, name in enumerate(old) if name in new}
    if list(places) == [name for name in new if name in places]:
        gone, come = (_unknown_after_each(places, names) for names in (old, new))
        for known, names in come.items():
            if len(names) == len(gone[known]):
                places |= zip(names, map(old.index, gone[known]), strict=True)
    return np.array([places.get(name, NEW) for name in new])


def _unknown_after_each(known: Container[str], names: Sequence[str]) -> dict[str, list[str]]:
    runs = defaultdict(list)
    last = ""
    for name in names:
        if name in known:
            last = name
        else:
            runs[last].append(name)
    return runs


def columns_in(places: Indices, first: int, count: int) -> Indices:
    """Turn places among all correctors into those in the array that has `count` from `first` on."""
    return np.where((first <= places) & (places < first + count), places - first, NEW)


def taken(values: Any, places: Indices, new: Any) -> Any:
    """Return each device's value from its former place. `new` is for those that had none."""
    return np.where(places == NEW, new, np.asarray(values)[places])


def completed(orbit: NDArray[Any], matrix: Floats) -> NDArray[Any]:
    """Fill in an orbit's NaNs with what the beam does there, if correctors make the rest of it."""
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    known = np.isfinite(orbit).reshape(len(orbit), -1).all(axis=1)
    if known.all():
        return orbit
    kicks = np.linalg.lstsq(matrix[known], orbit[known], rcond=_WEAKEST_MODE)[0]
    return np.where(np.isfinite(orbit), orbit, matrix @ kicks)


def orbit_factor(old: str, new: str) -> float:
    """Return one `old` unit of orbit in the `new` one."""
    return millimetre_in(new) / millimetre_in(old)


def kick_factor(old: str, new: str) -> float:
    """Return one `old` unit of kick in the `new` one, or raise `InputError` if that is unknown."""
    factor = 1.0 if old == new else conversion(old, new)
    if factor is None:
        raise InputError(f"kicks in {old or 'no unit'} cannot be converted to {new or 'no unit'}")
    return factor


def moved_response(response: Response, like: Response, bpms: Indices, columns: Indices) -> Response:
    """Return a response with the devices and units of `like`, which fills in the new devices."""
    orbit = orbit_factor(response.orbit_unit, like.orbit_unit)
    factor = orbit / kick_factor(response.kick_unit, like.kick_unit)
    is_new = (bpms == NEW)[:, None] | (columns == NEW)
    rf = None if response.rf is None else orbit * taken(response.rf, bpms, np.nan)
    matrix = np.where(is_new, like.matrix, factor * response.matrix[np.ix_(bpms, columns)])
    return Response(
        matrix,
        response.plane or like.plane,
        response.source,
        like.orbit_unit,
        like.kick_unit,
        like.bpm_names,
        like.corrector_names,
        notes=response.notes,
        noise=factor * response.noise,
        rf=None if rf is None else completed(rf, matrix),
    )


def _moved_stage(stage: Stage, like: Response, bpms: Indices, columns: Indices) -> Stage:
    old = stage.response
    kick = kick_factor(old.kick_unit, like.kick_unit)
    factor = orbit_factor(old.orbit_unit, like.orbit_unit) / kick
    unknown = replace(like, matrix=np.full_like(like.matrix, np.nan))

    def moved(matrix: Floats, fill: Response) -> Floats:
        return moved_response(replace(old, matrix=matrix), fill, bpms, columns).matrix

    response = moved_response(old, like, bpms, columns)
    request = stage.request
    # A new corrector is set aside, so its neighbour's dynamics only keep its place.
    known = np.flatnonzero(columns != NEW)
    nearest = columns[known[np.abs(known - np.arange(len(columns))[:, None]).argmin(axis=1)]]
    return replace(
        stage,
        response=response,
        gain=_moved_gain(stage.gain, bpms, columns, 1 / factor),
        effect=stage.effect and _moved_gain(stage.effect, columns, bpms, factor),
        equaliser=stage.equaliser and _moved_equaliser(stage.equaliser, nearest),
        dynamics=stage.dynamics and _moved_dynamics(stage.dynamics, nearest),
        spectrum=stage.spectrum and _moved_spectrum(stage.spectrum, bpms, factor * kick, response),
        sources=reordered_sources(stage.sources, bpms),
        request=replace(
            request,
            step_limit=request.step_limit and kick * request.step_limit,
            slew_limit=request.slew_limit and kick * request.slew_limit,
        ),
        measured=None if stage.measured is None else moved(stage.measured, like),
        also={name: moved(matrix, unknown) for name, matrix in stage.also.items()},
    )


def _moved_gain(gain: Gain, inputs: Indices, outputs: Indices, factor: float) -> Gain:
    """The slots stay as they are, and so does the symmetry. Only their devices' numbers change."""
    sides = (gain.bpms, inputs), (gain.correctors, outputs)
    placements = gain.placements
    if not all(np.array_equal(places, np.arange(side.devices)) for side, places in sides):
        placements = _moved_placement(*sides[0]), _moved_placement(*sides[1])
    rest = gain.irregular
    irregular = rest and Irregular(
        factor * rest.border_columns, factor * rest.border_rows, factor * rest.left, rest.right
    )
    return Gain(gain.symmetry, factor * gain.values, placements, irregular)


def _moved_placement(side: Placement, places: Indices) -> Placement:
    known = np.flatnonzero(places != NEW)
    now = np.full(side.devices + 1, EMPTY)  # An empty slot indexes the last entry.
    now[places[known]] = known
    weights = None if side.weights is None else taken(side.weights, places, 1)
    return Placement(len(places), now[side.slots], now[side.border], weights)


def _moved_spectrum(
    spectrum: Spectrum, bpms: Indices, orbit: float, response: Response
) -> Spectrum:
    """A new BPM is taken to see the same beam as the others, and to have their usual noise."""
    sines = np.where((bpms == NEW)[:, None], np.nan, orbit * spectrum.sines[bpms])
    noise = orbit**2 * taken(spectrum.noise, bpms, np.median(spectrum.noise))
    return replace(spectrum, sines=completed(sines, response.matrix), noise=noise)


def _moved_equaliser(equaliser: Equaliser, places: Indices) -> Equaliser:
    return Equaliser(_moved_sections(equaliser.sections, places), equaliser.padding[places])


def _moved_dynamics(dynamics: Dynamics, places: Indices) -> Dynamics:
    fit = replace(
        dynamics.fit,
        pole=_of_each(dynamics.fit.pole, places),
        sections=_moved_sections(dynamics.fit.sections, places),
        delay=_of_each(dynamics.fit.delay, places),
    )
    return replace(dynamics, fit=fit, misfit=_of_each(dynamics.misfit, places))


def _moved_sections(sections: tuple[Section, ...], places: Indices) -> tuple[Section, ...]:
    return tuple(Section(*(_of_each(number, places) for number in one)) for one in sections)


def _of_each(numbers: Any, places: Indices) -> Any:
    """The last axis is the correctors'. One number stands for all of them."""
    return numbers if np.shape(numbers)[-1:] in ((), (1,)) else numbers[..., places]
