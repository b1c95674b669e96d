"""A plant and the compiled controller, frame by frame."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from symfb.arrays import Floats, real_copy
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError
from symfb.filters import Dynamics
from symfb.loop import Loop
from symfb.plant import Plant
from tuning.analysis.frequency_response import FrequencyResponse

_MISFIT_FRAMES = 256


class Limits(NamedTuple):
    """On each kick and on its change in a frame, in the kicks' unit. The RF has none."""

    kick: float | None = None
    step: float | None = None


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
    """y = R g u + d on a plant, where the controller reads y plus the BPMs' noise.

    Args:
        design: The controller's.
        plant: The ring, if it is not the design's own.

    Attributes:
        bpms: The indices of the BPMs in use.
        parts: The stages, from the fastest.
        frequency_response: What the analysis predicts of this loop.
    """

    def __init__(self, design: Design, plant: Plant | None = None) -> None:
        self.design = design
        self.controller = Controller(design)
        self.micrometre = design.response.millimetre / 1000
        self._plant = plant = plant or Plant.of(design.stages)
        self.frequency_response = FrequencyResponse.of(design.stages, plant)
        joined = self.frequency_response.joined
        self.bpms = np.flatnonzero(joined.bpms)
        self.correctors = np.flatnonzero(joined.actuators[design.actuators.spans[0]])
        self._matrix = np.where(np.outer(joined.bpms, joined.actuators), plant.matrix, 0)
        self.parts = list[Part]()
        for index, stage in enumerate(design.stages):
            own = slice(*joined.stage_of.searchsorted([index, index + 1]))
            self.parts.append(Part(joined.response[:, own], joined.gain[own], stage.loop, own))
        self.response = self.parts[0].response
        self.slowest_array = self.parts[len(design.arrays) - 1]
        self._come_to_rest()

    def run(
        self,
        disturbance: ArrayLike,
        noise: Floats | float = 0.0,
        *,
        limits: Limits | None = None,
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
        matrix = self._matrix
        uncorrected = np.zeros((len(orbit), len(matrix)))
        uncorrected[:, self.bpms] = (orbit + noise) * self.micrometre
        corrections = np.zeros_like(uncorrected)
        kicks = np.zeros((len(orbit), design.actuators.count))

        if not go_on:
            self._come_to_rest()
        fields = self._fields
        self._set(limits or Limits())
        for _ in range(2 if warm_up else 1):
            for reading, correction, sent in zip(uncorrected, corrections, kicks, strict=True):
                np.dot(matrix, fields, out=correction)
                sent[:] = controller.step(reading + correction)
                for actuator, span in self._actuators:
                    fields[span] = actuator(sent[span])
        orbit += corrections[:, self.bpms] / self.micrometre
        return Record(orbit, kicks[:, self.frequency_response.joined.actuators])

    def of_correctors(self, kicks: Floats) -> Floats:
        """A record's kicks without the RF, whose unit is the hertz."""
        return kicks[:, :-1] if self.design.rf else kicks

    def _set(self, limits: Limits) -> None:
        design = self.design
        is_rf = design.actuators.each([stage.is_rf for stage in design.stages])
        kick, step = (np.where(is_rf, np.inf, limit or np.inf) for limit in limits)
        self.controller.limits = -kick, kick
        self.controller.step_limit = step

    def _come_to_rest(self) -> None:
        design, actuators = self.design, self.design.actuators
        self.controller.reset()
        self._fields = np.zeros(actuators.count)
        self._actuators = [
            (_simulation(real or Dynamics(stage.actuator), span.stop - span.start, period), span)
            for stage, real, span, period in zip(
                design.stages, self._plant.dynamics, actuators.spans, actuators.periods, strict=True
            )
        ]


def _simulation(dynamics: Dynamics, correctors: int, period: int) -> Callable[[Floats], Floats]:
    """Return a function from each frame's kicks to the next frame's fields.

    A slower stage's kicks arrive at its own rate, and its lag then shows in every frame.
    """
    fit = dynamics.fit
    if period == 1 and not dynamics.hz.size:
        return fit.simulation(correctors)
    arriving = replace(fit, pole=0.0).simulation(correctors)
    pole = fit.pole ** (1 / period)
    taps = _misfit_taps(dynamics)
    past = np.zeros((len(taps), correctors))
    arrived, fields = np.zeros((2, correctors))
    frames = count()

    def advance(kicks: Floats) -> Floats:
        if next(frames) % period == 0:
            past[1:] = past[:-1]
            past[0] = kicks
            arrived[:] = arriving(kicks) + np.einsum(
                "ij,ij->j", np.broadcast_to(taps, past.shape), past
            )
        fields[:] = pole * fields + (1 - pole) * arrived
        return fields

    return advance


def _misfit_taps(dynamics: Dynamics) -> Floats:
    """Return the impulse response of what the fit misses, on the way to its lag."""
    if not dynamics.hz.size:
        return np.zeros((1, 1))
    fit = dynamics.fit
    hz = np.linspace(0, fit.sample_hz / 2, 4 * _MISFIT_FRAMES + 1)[:, None]
    missed = (dynamics(hz) - fit(hz)) / replace(fit, sections=(), delay=0)(hz)
    taps = np.fft.irfft(missed, axis=0)[:_MISFIT_FRAMES]
    return np.asarray(taps - taps.mean(axis=0))  # The static gain is that of the matrix.
