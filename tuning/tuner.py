"""From a response matrix and settings to a design."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import Floats
from symfb.beam import SourcePoint, reordered_sources
from symfb.design import Design
from symfb.errors import SettingError
from symfb.files import PathLike
from symfb.loop import Loop
from symfb.readers import load_response
from symfb.request import MAX_LOSS_OVER_DB, MAX_LOSS_SHAPED_DB, MAX_PEAK_DB, Request
from symfb.response import Response
from symfb.symmetry import Symmetry
from tuning.actuators import Actuators, Corners
from tuning.array import tuned_array
from tuning.equalising import correctors_of
from tuning.plants import matched
from tuning.recording import Recording, read_recording, spectrum_of
from tuning.selection import Device, Selection, select
from tuning.sources import Sources, read_sources
from tuning.stages.slower import Dispersion, SlowerStages
from tuning.synthesis.problem import as_response, as_symmetry
from tuning.synthesis.tracker import Progress

Matrix = Response | PathLike | ArrayLike

_RF_SETTINGS = ("sample_hz", "actuator_hz", "bandwidth_hz", "delay")


def tune(
    response: Response | ArrayLike,
    method: str = "auto",
    symmetry: str | Symmetry = "auto",
    loop: Loop | None = None,
    *,
    actuators: Actuators | None = None,
    actuator_hz: Corners | None = None,
    recording: Recording | None = None,
    sources: Sources | None = None,
    source_weight: float = 1.0,
    matrix_noise: float | None = None,
    also: Matrix | Iterable[Matrix] = (),
    exclude_bpms: Iterable[Device] = (),
    exclude_correctors: Iterable[Device] = (),
    bpm_weights: Mapping[Device, float] | ArrayLike | None = None,
    corrector_weights: Mapping[Device, float] | ArrayLike | None = None,
    over: Design | PathLike | None = None,
    rf: Dispersion | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Design:
    """Design a controller for a response matrix, and prove it stable.

    Each option of `symfb tune` is a keyword here, as in `tune(response, delay=8, reject_hz=50)`.

    Args:
        response: R, as BPMs × correctors. Dead devices are set aside by themselves.
        method: One of `METHODS`. `auto` takes the cheapest gain that is stable, sound and nearly
            as good as the dense one, or else the dense one.
        symmetry: `auto`, a name such as `bc-cs:4`, or a `Symmetry`.
        loop: The rate, the correctors' dynamics and the target response.
        actuators: The correctors' frequency responses with all delay, in place of the loop's corner
            frequency and delay: a file, or a tuple of frequencies and complex responses. Or
            python-control systems, on top of which the loop's delay comes: one for all, a list,
            or a mapping from names and patterns.
        actuator_hz: The correctors' corner frequency. For unequal ones, it is a list, a mapping
            from names and patterns, or a table with the columns `name` and `actuator_hz`.
        recording: Beam motion: open-loop orbits as frames × BPMs, their .npy file, or an IOC's
            capture. Tuning then chooses the loop's bandwidth and shape, and the regularisation
            unless that is given, for the least motion within `max_peak_db`.
        sources: The beamlines' source points, or their table or device list.
        source_weight: A factor on the weights of the BPMs beside those points.
        matrix_noise: The rms error of each entry, if not the response's own `noise`. The design is
            then also stable on the rings that the matrix may stand for.
        also: Other matrices of the ring, or their files, on which it must be stable too.
        exclude_bpms: BPMs to set aside, by index or name.
        exclude_correctors: The same for correctors.
        bpm_weights: A weight for every BPM, or a mapping with those that are not 1.
        corrector_weights: The same for correctors.
        over: A design, or its file, on top of which this faster array is to run.
        rf: Adds an RF stage beneath all arrays. It is the orbit per hertz as a file, a vector or a
            `Response`, or "column" for the matrix's own RF column.
        progress: Is given a line of text each second.
        settings: Any field of `symfb.request.Request`, such as `regularisation` or `time_limit`.
            Any field of `Loop`, which takes the place of that of `loop`. And for the RF stage,
            `rf_sample_hz`, `rf_actuator_hz`, `rf_bandwidth_hz` and `rf_delay`.

    Returns:
        The design, with all its stages.

    Raises:
        InputError: The matrix or a setting cannot be used.
        NoDesignError: There is no stable result.
    """
    given = _Given(settings)
    washout_hz = given.pop("washout_hz")
    rf_settings = {name: given.pop(f"rf_{name}") for name in _RF_SETTINGS}
    leak = given.get("leak")
    loop = replace(loop or Loop(), washout_hz=0.0, **given.fields_of(Loop))
    asked = given.fields_of(Request)
    given.check_all_used()
    if leak is not None or loop.leak != Loop.leak:
        asked["leak"] = loop.leak
    if over is not None:
        asked.setdefault("max_loss_db", MAX_LOSS_OVER_DB)
    if recording is not None:
        asked.setdefault("max_loss_db", MAX_LOSS_SHAPED_DB)
        asked.setdefault("max_peak_db", MAX_PEAK_DB)
        loop = replace(loop, shape=())
    elif "max_peak_db" in asked:
        raise SettingError("max_peak_db", "goes only with a recording")
    request = Request(method=method, **asked)

    response = as_response(response)
    if matrix_noise is not None:
        response = replace(response, noise=checks.non_negative("matrix_noise", matrix_noise))
    selection = select(response, exclude_bpms, exclude_correctors, bpm_weights, corrector_weights)
    points = response.sources if sources is None else read_sources(sources, response)
    if source_weight != 1:
        bpm_weights = _with_sources(
            selection, points, checks.positive("source_weight", source_weight)
        )
        selection = select(
            response, exclude_bpms, exclude_correctors, bpm_weights, corrector_weights
        )
    selection.check_usable()
    correctors = correctors_of(
        selection, loop, request.usual_regularisation, actuators, actuator_hz
    )
    slower = SlowerStages(selection, correctors.loop, over, washout_hz, rf, **rf_settings)
    selection = slower.selection
    notes = [*response.notes, *slower.notes, *selection.notes]
    named = None if symmetry == "auto" else as_symmetry(symmetry, selection.matrix)
    others = _other_rings(also, selection, notes)
    spectrum = None
    if recording is not None:
        used = slower.order[selection.matrix.any(axis=1)]
        orbits = read_recording(recording, response, used, loop.sample_hz)
        spectrum = spectrum_of(orbits, loop.sample_hz).of_bpms(slower.order)
        notes += orbits.notes
        del orbits  # It may be large.
    array = tuned_array(
        selection, correctors, request, named, others, notes, progress, spectrum, slower.design
    )
    if points:  # A copy of a stage has to find its eigenvalues again.
        array = replace(array, sources=reordered_sources(points, slower.order))
    return slower.under(array, progress)


def _with_sources(selection: Selection, points: Sequence[SourcePoint], weight: float) -> Floats:
    """Return the BPMs' weights, with those beside a source point multiplied."""
    if not points:
        raise SettingError("source_weight", "needs source points")
    given = selection.bpms.weights
    weights = np.ones(selection.response.bpms) if given is None else given.copy()
    weights[[bpm for one in points for bpm in (one.upstream, one.downstream)]] *= weight
    return weights


class _Given:
    """The keywords that are not None, from which each part of `tune` takes its own."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._left = dict(settings)

    def get(self, name: str) -> Any:
        return self._left.get(name)

    def pop(self, name: str) -> Any:
        return self._left.pop(name, None)

    def fields_of(self, record: Any) -> dict[str, Any]:
        values = {field.name: self.pop(field.name) for field in fields(record)}
        return {name: value for name, value in values.items() if value is not None}

    def check_all_used(self) -> None:
        for name in self._left:
            raise TypeError(f"tune() got an unexpected keyword argument {name!r}")


def _other_rings(also: Any, selection: Selection, notes: list[str]) -> dict[str, Floats]:
    """The matrices by name, in the selection's order. How their devices differ goes to `notes`."""
    if isinstance(also, Response | str | os.PathLike) or getattr(also, "ndim", 0) == 2:
        also = [also]
    own = selection.response
    used = selection.matrix != 0
    devices = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
    others: dict[str, Floats] = {}
    for number, one in enumerate(also, 1):
        other = load_response(one, own.plane) if isinstance(one, str | os.PathLike) else one
        other = as_response(other)
        name = other.source or f"other matrix {number}"
        name += f" ({number})" if name in others else ""
        match = matched(replace(other, source=name), own, *devices)
        others[name] = match.response.matrix
        notes += match.notes
    return others
