"""What an array is to run on top of. All that can be refused is, before the array is tuned."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import Floats, Indices, real_copy
from symfb.design import MAX_ARRAYS, Design
from symfb.errors import InputError, SettingError, about
from symfb.files import PathLike
from symfb.loop import Loop
from symfb.readers import load_dispersion, own_dispersion
from symfb.readers.names import listing
from symfb.response import Response
from symfb.stage import Stage, check_same_bpms, period
from tuning.array import tuned_again
from tuning.selection import Selection, select
from tuning.stages.stacking import default_washout_hz, restacked, rf_loop, rf_stage, stacked
from tuning.synthesis.tracker import Progress

Dispersion = Response | PathLike | ArrayLike

_BELOW = "in the design below"


class SlowerStages:
    """The design below an array, and the RF stage that is to go beneath all.

    `rf_settings` are the keywords of `rf_loop`.

    Attributes:
        design: The one below, if any.
        selection: The array's, on the BPMs that all stages will use and in their order.
        order: Where the array's own matrix has each of those BPMs.
        notes: What had to be changed.
    """

    def __init__(
        self,
        selection: Selection,
        loop: Loop,
        over: Design | PathLike | None,
        washout_hz: float | None,
        rf: Dispersion | None,
        **rf_settings: float | None,
    ) -> None:
        self.notes: list[str] = []
        self.order: Indices = np.arange(selection.response.bpms)
        self.design = below = (
            over if over is None or isinstance(over, Design) else Design.load(over)
        )
        if below:
            _check_room(below, loop)
            selection = self._on_the_bpms_of(below, selection)
            if washout_hz is None:
                washout_hz = default_washout_hz(loop, below.loop)
            washout_hz = replace(
                loop, washout_hz=checks.positive("washout_hz", washout_hz)
            ).washout_hz
            if below.loop.bandwidth_hz > loop.bandwidth_hz:
                self.notes.append(
                    "warning: the design below has a higher bandwidth than this array"
                )
        elif washout_hz is not None:
            raise SettingError("washout_hz", "is for an array over another")
        self.selection = selection
        self._washout_hz = washout_hz or 0.0
        self._rf = self._planned_rf(rf, below.slowest_array.loop if below else loop, rf_settings)

    def under(self, array: Stage, progress: Progress | None) -> Design:
        """The whole design. The arrays below are tuned again if they lose more BPMs."""
        if not self.design:
            return Design((array, rf_stage(array, *self._rf)) if self._rf else (array,))
        aside = array.gain.bpms.set_aside.tolist()
        below = self.design
        rf = self.design.rf
        if aside != below.gain.bpms.set_aside.tolist():
            arrays = [
                tuned_again(one, aside, one.gain.correctors.set_aside.tolist(), progress)
                for one in below.arrays
            ]
            below = restacked(below, arrays, self._rf or ((rf.response, rf.loop) if rf else None))
        elif self._rf:
            below = below.with_rf(rf_stage(below.slowest_array, *self._rf))
        return stacked(array, below, self._washout_hz)

    def _on_the_bpms_of(self, below: Design, selection: Selection) -> Selection:
        response, bpms = selection.response, selection.bpms
        self.order = order = _order(response, below.response)
        if (order != np.arange(len(order))).any():
            self.notes.append("the BPMs are put in the order of the design below")
            response = _reordered(response, order)
        response = replace(response, plane=response.plane or below.response.plane)
        check_same_bpms(response, below.response)
        own = {at: bpms.set_aside[old] for at, old in enumerate(order) if old in bpms.set_aside}
        theirs = below.gain.bpms.set_aside.tolist()
        correctors = selection.correctors
        # Nearly dead devices are found again, and stay known as such.
        excluded = [
            [device for device, why in side.items() if why != "nearly dead"]
            for side in (own, correctors.set_aside)
        ]
        weights = None if bpms.weights is None else bpms.weights[order]
        shared = select(response, excluded[0] + theirs, excluded[1], weights, correctors.weights)
        shared.check_usable()
        shared.bpms.set_aside.update(dict.fromkeys(theirs, _BELOW))
        for side, reasons in ((shared.bpms, own), (shared.correctors, correctors.set_aside)):
            side.set_aside.update({at: why for at, why in reasons.items() if at in side.set_aside})
        if more := sorted(set(shared.bpms.set_aside) - set(theirs)):
            listed = listing(map(shared.bpms.describe, more))
            self.notes.append(f"the design below is tuned again, without BPM {listed} (from 0)")
        return shared

    def _planned_rf(
        self, rf: Dispersion | None, array: Loop, settings: dict[str, Any]
    ) -> tuple[Response, Loop] | None:
        given = {name: value for name, value in settings.items() if value is not None}
        if rf is not None:
            dispersion = self._dispersion(rf)
            if dispersion.plane == "y":
                self.notes.append("warning: the RF belongs to the x plane, and this one is y")
            return dispersion, rf_loop(array, **given)
        if not given:
            return None
        if not (kept := self.design and self.design.rf):
            raise SettingError(f"rf_{min(given)}", "is for an RF stage, and there is none")
        # At another rate, the delay and the bandwidth that were right may not be.
        names = ["actuator_hz"] if "sample_hz" in given else settings
        settled = {name: getattr(kept.loop, name) for name in names}
        return kept.response, rf_loop(array, **settled | given)

    def _dispersion(self, rf: Dispersion) -> Response:
        from symfb.readers.dispersion import fitted

        like = replace(self.selection.response, flagged_bpms=tuple(self.selection.bpms.set_aside))
        if isinstance(rf, str) and rf == "column":
            if (
                like.rf is None
                and self.design
                and self.design.slowest_array.response.rf is not None
            ):
                like = replace(self.design.slowest_array.response, flagged_bpms=like.flagged_bpms)
            return own_dispersion(like)
        if isinstance(rf, str | os.PathLike):
            return load_dispersion(rf, like)
        if not isinstance(rf, Response):
            column: Floats = real_copy(rf, "the response to the RF")
            if column.ndim == 0 or column.size != max(column.shape):
                raise SettingError("rf", f"must be a vector, not of shape {column.shape}")
            names = like.bpm_names if column.size == like.bpms else ()
            rf = Response(column.reshape(-1, 1), orbit_unit=like.orbit_unit, bpm_names=names)
        if rf.correctors == 1:
            rf = replace(rf, rf=rf.matrix[:, 0])
        with about(rf.source or "the response to the RF"):
            found = fitted(rf, like)
        return replace(found, notes=tuple(dict.fromkeys(found.notes)))


def _check_room(below: Design, loop: Loop) -> None:
    if len(below.arrays) == MAX_ARRAYS:
        raise InputError(
            f"the design below has {MAX_ARRAYS} arrays of correctors, which is the most"
        )
    period(below.loop, loop)


def _order(own: Response, below: Response) -> Indices:
    """Where this matrix has each BPM of the design below."""
    ours = own.bpm_names
    theirs = below.bpm_names
    if not (ours and theirs) or ours == theirs:
        return np.arange(own.bpms)
    name = own.source or "this matrix"
    differences = [
        f"only {where} has {listing(odd)}"
        for where, names, others in ((name, ours, theirs), ("the design below", theirs, ours))
        if (odd := [one for one in names if one not in others])
    ]
    if differences:
        raise InputError(f"stages need the same BPMs, but {', and '.join(differences)}")
    if len({*ours}) < max(len(ours), len(theirs)):
        raise InputError(f"the BPMs of {name} are not those below, and some share a name")
    return np.array([ours.index(one) for one in theirs])


def _reordered(response: Response, order: Indices) -> Response:
    """The cross-plane blocks are lost, for the other plane's order is not known."""
    return replace(
        response,
        matrix=response.matrix[order],
        bpm_names=tuple(response.bpm_names[at] for at in order),
        flagged_bpms=tuple(np.flatnonzero(np.isin(order, response.flagged_bpms)).tolist()),
        rf=None if response.rf is None else response.rf[order],
        coupling=None,
        sources=(),
        magnets=None if response.magnets is None else response.magnets[order],
    )
