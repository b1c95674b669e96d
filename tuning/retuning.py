"""A design made again with some settings changed, and all else as it was asked."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symfb.arrays import Indices, real_copy
from symfb.design import Design
from symfb.errors import InputError, NoDesignError, UnstableDesignError
from symfb.request import MAX_LOSS_SHAPED_DB, MAX_PEAK_DB
from symfb.stage import Stage
from tuning.actuators import Actuators
from tuning.recording import Recording, read_recording, spectrum_of
from tuning.selection import selected_again
from tuning.stages.stacking import on_all_rings, restacked, rf_stage, unmeasured_rf
from tuning.synthesis.tracker import Progress

__all__ = ["retuned", "rf_stage", "unmeasured_rf", "with_bandwidth"]

_SAME_DELAY = 0.25  # frames


def retuned(
    base: Design,
    matrix: ArrayLike | None,
    methods: Sequence[str],
    time_limit: float | None,
    bandwidth_hz: float,
    regularisation: float,
    bpms: Sequence[bool],
    correctors: Sequence[bool],
    noise: float | Sequence[float] = 0.0,
    progress: Progress | None = None,
    recording: Recording | None = None,
    actuators: Actuators | None = None,
    bounds: Mapping[str, Any] | None = None,
) -> Design:
    """Tune a design again. An array is tuned only if something of its own has changed.

    If only a few devices are switched off or on, an automatic gain is updated with no search.
    A leak or modes that tuning chose are chosen again, and the RF's gain is always made anew.

    Args:
        base: The design to start from.
        matrix: A new measurement for all of `base.actuators`, or None.
        methods: The first array's method, and then those to fall back on for any array.
        time_limit: The seconds that each array's search may take.
        bandwidth_hz: The first array's bandwidth.
        regularisation: The first array's regularisation.
        bpms: True for each BPM to use.
        correctors: True for each of `base.actuators` to use.
        noise: The rms error of the new matrix's entries, or one for each stage. At 0, the matrix is
            taken to be as noisy as that of `base`.
        progress: Is given a line of text each second.
        recording: Beam motion, as `tune` takes it. The first array's loop is then shaped anew, and
            its bandwidth and regularisation are chosen. Without one, a shape stays while the
            bandwidth does, and is made again from its spectrum if it is past its limits.
        actuators: The first array's frequency responses, as `tune` takes them. Its corner
            frequency, its delay and its equaliser are then made anew.
        bounds: Fields of the first array's `Request` that limit the shaping.

    Raises:
        NoDesignError: The last method fails too.
    """
    if not methods:
        raise InputError("no method was given")
    for what, flags, count in (
        ("BPM", bpms, base.response.bpms),
        ("actuator", correctors, base.actuators.count),
    ):
        if len(flags) != count:
            raise InputError(f"there must be a flag for each {what}: {count}, not {len(flags)}")
    wanted = _remeasured(base, matrix, noise)
    first = _at_bandwidth(wanted[0].alone, bandwidth_hz)
    request = replace(
        first.request, method=methods[0], regularisation=regularisation, **bounds or {}
    )
    wanted[0] = replace(first, request=request)
    notes: list[str] = []
    if recording is not None:
        wanted[0], notes = _for_recording(wanted[0], recording, np.flatnonzero(bpms))
    idle = [_unmarked(correctors[span]) for span in base.actuators.spans]
    unread = set(_unmarked(bpms))
    if len(base.arrays) > 1:  # A BPM that is dead in one matrix is lost to all.
        for stage, own in zip(wanted[: len(base.arrays)], idle, strict=False):
            unread |= set(selected_again(stage, unread, own).bpms.set_aside)
    if actuators is not None:
        wanted[0] = _for_actuators(wanted[0], actuators, sorted(unread), idle[0])
    arrays = []
    for old, new, own in zip(base.arrays, wanted, idle, strict=False):
        is_as_asked = _is_as_asked(old.alone, new.alone)
        aside = old.gain.bpms.set_aside.tolist(), old.gain.correctors.set_aside.tolist()
        has_its_devices = aside == (sorted(unread), own)
        if is_as_asked and has_its_devices and len(base.stages) > 1:
            arrays.append(old.alone)
        elif is_as_asked and not has_its_devices and (quick := _updated(old.alone, unread, own)):
            arrays.append(quick)
        else:
            is_over = new.spectrum and not arrays and len(base.arrays) > 1
            below = Design(base.stages[1:]) if is_over else None
            arrays.append(
                _tuned(new, methods[1:], time_limit, sorted(unread), own, progress, below)
            )
    if notes:
        arrays[0] = replace(arrays[0], notes=(*arrays[0].notes, *notes))
    return restacked(base, arrays, (wanted[-1].response, wanted[-1].loop) if base.rf else None)


def with_bandwidth(design: Design, bandwidth_hz: float) -> Design:
    """The same gains and leaks, with the first stage at another bandwidth, and no search.

    A loop that was shaped for a spectrum becomes a plain one.

    Raises:
        UnstableDesignError: That is not stable on all the rings that the design is meant for.
    """
    first = _at_bandwidth(design.stages[0].alone, bandwidth_hz)
    loop = first.loop
    loop = replace(loop, washout_hz=min(design.loop.washout_hz, loop.most_washout_hz))
    try:
        return on_all_rings(design.replacing(loop=loop, request=first.request))
    except UnstableDesignError as error:
        raise UnstableDesignError(f"at {bandwidth_hz:g} Hz, {error}") from None


def _at_bandwidth(stage: Stage, bandwidth_hz: float) -> Stage:
    """A shape suits only the bandwidth that it was made with."""
    if bandwidth_hz == stage.loop.bandwidth_hz:
        return stage
    loop = replace(stage.loop, bandwidth_hz=bandwidth_hz, shape=())
    return replace(stage, loop=loop, request=replace(stage.request, max_peak_db=None))


def _for_recording(stage: Stage, recording: Recording, bpms: Indices) -> tuple[Stage, list[str]]:
    """Return the stage with this spectrum and a request to shape it, and notes on the recording."""
    orbits = read_recording(recording, stage.response, bpms, stage.loop.sample_hz)
    request = replace(
        stage.request,
        regularisation=None,
        max_peak_db=stage.request.max_peak_db or MAX_PEAK_DB,
        max_loss_db=min(stage.request.max_loss_db, MAX_LOSS_SHAPED_DB),
    )
    spectrum = spectrum_of(orbits, stage.loop.sample_hz)
    loop = replace(stage.loop, shape=())
    return replace(stage, loop=loop, request=request, spectrum=spectrum), orbits.notes


def _for_actuators(
    stage: Stage, actuators: Actuators, bpms: list[int], correctors: list[int]
) -> Stage:
    """Return the stage with the loop and the equaliser for these responses, less those devices."""
    from tuning.equalising import correctors_of

    selection = selected_again(stage, bpms, correctors)
    regularisation = stage.request.usual_regularisation
    plain = replace(stage.loop, shape=())
    loop, equaliser, dynamics = correctors_of(selection, plain, regularisation, actuators, None)
    # A shape suits only the delay that it was made for. Without one, the spectrum gives another.
    if stage.spectrum is None or abs(loop.delay - stage.loop.delay) < _SAME_DELAY:
        loop = replace(loop, shape=stage.loop.shape)
    return replace(stage, loop=loop, equaliser=equaliser, dynamics=dynamics)


def _remeasured(base: Design, matrix: ArrayLike | None, noise: ArrayLike) -> list[Stage]:
    """The stages with the new matrix. An unchanged one keeps its source and its noise."""
    stages = list(base.stages)
    if matrix is None:
        return stages
    new = real_copy(matrix, "a response matrix")
    shape = base.actuators.response.matrix.shape
    if new.shape != shape:
        raise InputError(f"the matrix must have the shape {shape}, not {new.shape}")
    if np.size(noise) not in (1, len(stages)):
        raise InputError(f"the noise must be a number, or one for each of {len(stages)} stages")
    noises = np.broadcast_to(noise, len(stages)).tolist()
    for at, (old, span) in enumerate(zip(base.stages, base.actuators.spans, strict=True)):
        known = (old.measured_matrix, old.response.matrix) if len(stages) > 1 else ()
        if any(np.array_equal(new[:, span], one, equal_nan=True) for one in known):
            continue
        labels = replace(
            old.response, source="measured", notes=(), noise=noises[at] or old.response.noise
        )
        if old.is_rf:
            stages[at] = replace(old, response=replace(labels, matrix=new[:, span]))
        else:
            stages[at] = replace(old, response=labels, measured=new[:, span])
    return stages


def _updated(stage: Stage, bpms: set[int], correctors: list[int]) -> Stage | None:
    from tuning.updating import updated  # The IOC imports this file, and needs no SciPy.

    selection = selected_again(stage, bpms, correctors)
    selection.check_usable()
    return updated(stage, selection) if stage.request.method == "auto" else None


def _is_as_asked(old: Stage, new: Stage) -> bool:
    """Whether nothing but the devices in use is to change."""
    return (
        np.array_equal(new.measured_matrix, old.measured_matrix, equal_nan=True)
        and new.request.method in (old.request.method, old.method)
        and new.request.regularisation in (old.request.regularisation, old.regularisation)
        and new.loop == old.loop
        and (new.equaliser, new.dynamics) == (old.equaliser, old.dynamics)
        and new.spectrum is old.spectrum
    )


def _tuned(
    stage: Stage,
    fallbacks: Sequence[str],
    time_limit: float | None,
    bpms: list[int],
    correctors: list[int],
    progress: Progress | None,
    below: Design | None,
) -> Stage:
    from tuning.array import tuned_again

    request = replace(stage.request, time_limit=time_limit)
    # Another method must not bring its own default.
    if request.regularisation is None and request.max_peak_db is None:
        request = replace(request, regularisation=stage.regularisation)
    if request.method == "bmi" and stage.method != "bmi":
        # The paper evaluates NP1 at half the bandwidth.
        request = replace(request, frequency_hz=(stage.loop.bandwidth_hz / 2,))

    def by(method: str) -> Stage:
        asked = replace(stage, request=replace(request, method=method))
        return tuned_again(asked, bpms, correctors, progress, below)

    *others, last = dict.fromkeys([request.method, *fallbacks])
    for method in others:
        with suppress(NoDesignError):
            return by(method)
    return by(last)


def _unmarked(flags: Sequence[bool]) -> list[int]:
    return [at for at, flag in enumerate(flags) if not flag]
