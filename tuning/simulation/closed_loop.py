"""The ring and the compiled controller, frame by frame."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from symfb.arrays import Floats, real_copy
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError
from symfb.loop import Loop
from tuning.analysis.whole import actuator_at


class Record(NamedTuple):
    """One row for each frame: the beam at the BPMs in use in µm, and the kicks in their unit."""

    orbit: Floats
    kicks: Floats


class Part(NamedTuple):
    """A stage's R and K for the devices in use, and its `columns` in a record's kicks."""

    response: Floats
    gain: Floats
    loop: Loop
    columns: slice


class ClosedLoop:
    """y = R g u + d with the true R, where the controller reads y plus the BPMs' noise.

    `response` and `gain` are R and K for the devices in use, which `bpms` and `correctors` list.
    With stages they are the first one's, and `parts` has those of all. `plant` is the ring's matrix
    for all actuators, if it is not the design's.
    """

    def __init__(self, design: Design, plant: Floats | None = None) -> None:
        self.design = design
        self.controller = Controller(design)
        self.micrometre = design.response.millimetre / 1000
        self.bpms = np.sort(design.gain.bpms.used)
        self.correctors = np.sort(design.gain.correctors.used)
        actuators = design.actuators
        self.parts = list[Part]()
        plant = actuators.response.matrix if plant is None else plant
        self.plant = np.where(np.outer(design.gain.bpms.factors, actuators.used), plant, 0)
        for stage, span in zip(design.stages, actuators.spans, strict=True):
            used = np.sort(stage.gain.correctors.used)
            start = actuators.used[: span.start].sum()
            response = self.plant[:, span][np.ix_(self.bpms, used)]
            gain = stage.gain.matrix()[np.ix_(used, self.bpms)]
            self.parts.append(Part(response, gain, stage.loop, slice(start, start + len(used))))
        self.response, self.gain = self.parts[0][:2]
        self.slowest_array = self.parts[-2 if design.rf else -1]
        self._come_to_rest()

    def run(
        self,
        disturbance: ArrayLike,
        noise: Floats | float = 0.0,
        *,
        kick_limit: float | None = None,
        warm_up: bool = False,
        go_on: bool = False,
    ) -> Record:
        """Play a disturbance from rest, or with `go_on` from where the last one ended.

        `warm_up` plays it twice, and keeps the second time.
        """
        design, controller = self.design, self.controller
        orbit = real_copy(disturbance, "the disturbance")
        if orbit.ndim != 2 or orbit.shape[1] != len(self.bpms):
            raise InputError(
                f"the disturbance must be frames x {len(self.bpms)} BPMs, not {orbit.shape}"
            )

        # The controller takes every device, in the file's own units.
        matrix = self.plant
        uncorrected = np.zeros((len(orbit), len(matrix)))
        uncorrected[:, self.bpms] = (orbit + noise) * self.micrometre
        corrections = np.zeros_like(uncorrected)
        kicks = np.zeros((len(orbit), design.actuators.count))

        if not go_on:
            self._come_to_rest()
        fields = self._fields
        controller.kick_limit = math.inf if kick_limit is None else kick_limit
        for _ in range(2 if warm_up else 1):
            for reading, correction, sent in zip(uncorrected, corrections, kicks, strict=True):
                np.dot(matrix, fields, out=correction)
                sent[:] = controller.step(reading + correction)
                for actuator, span in self._actuators:
                    fields[span] = actuator(sent[span])
        orbit += corrections[:, self.bpms] / self.micrometre
        return Record(orbit, kicks[:, design.actuators.used])

    def of_correctors(self, kicks: Floats) -> Floats:
        """A record's kicks without the RF, whose unit is the hertz."""
        return kicks[:, :-1] if self.design.rf else kicks

    def _come_to_rest(self) -> None:
        design = self.design
        frame_hz = self.design.loop.sample_hz
        self.controller.reset()
        self._fields = np.zeros(design.actuators.count)
        self._actuators = [
            (actuator_at(stage.loop, frame_hz).simulation(stage.response.correctors), span)
            for stage, span in zip(design.stages, design.actuators.spans, strict=True)
        ]
