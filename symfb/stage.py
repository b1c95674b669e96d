"""One array of actuators in the loop, with its gain, its filters and how it was tuned."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from symfb import checks
from symfb.arrays import Complexes, Floats, read_only, real_copy
from symfb.beam import SourcePoint, Spectrum
from symfb.errors import InputError
from symfb.filters import Dynamics, Equaliser, Filter
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.placement import Placement
from symfb.request import Request
from symfb.response import Response

LONGEST_PERIOD = 10**6


@dataclass(frozen=True, eq=False, repr=False)
class Stage:
    """An array of correctors, or the RF, with the controller that drives it.

    Args:
        response: R, as tuning used it. A measured matrix may have had its noise averaged away.
        gain: K.
        loop: The stage's rate and its filters.
        effect: For an array over another: a cheap model of R, as a gain from the correctors to the
            BPMs. The slower arrays read the orbit less this model's part in it.
        is_rf: Whether the one actuator is the RF frequency, in hertz.
        equaliser: How unequal correctors differ from the loop's common actuator.
        dynamics: How the correctors really respond, where that differs from `actuator`.
        spectrum: How the beam moves with the loop open, if that was recorded.
        sources: The beamlines' source points.
        method: The method that gave the gain, which is never `auto`.
        regularisation: That of the dense gain against which this gain is judged.
        modes: How many of the strongest modes are corrected, if the others were left out.
        request: What tuning was asked for.
        notes: What tuning had to say. A warning starts with "warning: ".
        report: The search's own figures, for people to read. No code depends on them.
        measured: The matrix as it was given, if `response` holds an average of it.
        also: By name, other matrices of the ring on which the loop must stay stable. They have this
            stage's devices and units, and NaN for devices that they lack.
        other_eigenvalues: Those of K R on these matrices, and on the rings that a noisy matrix may
            stand for. With them, another bandwidth can be tested without tuning.
    """

    response: Response
    gain: Gain
    loop: Loop
    effect: Gain | None = None
    is_rf: bool = False
    _: KW_ONLY
    equaliser: Equaliser | None = None
    dynamics: Dynamics | None = None
    spectrum: Spectrum | None = None
    sources: tuple[SourcePoint, ...] = ()
    method: str = "custom"
    regularisation: float = 0.0
    modes: int | None = None
    request: Request = field(default_factory=Request)
    notes: tuple[str, ...] = ()
    report: Mapping[str, Any] = field(default_factory=dict)
    measured: Floats | None = None
    also: Mapping[str, Floats] = field(default_factory=dict)
    other_eigenvalues: Complexes | None = None

    def __post_init__(self) -> None:
        self._freeze()
        if not all(isinstance(text, str) for text in (self.method, *self.notes)):
            raise InputError("the method and the notes must be text")
        shape = self.gain.bpms.devices, self.gain.correctors.devices
        for matrix in (self.response.matrix, self.measured_matrix, *self.also.values()):
            if shape != matrix.shape:
                raise InputError(
                    f"the gain is for a response matrix of shape {shape}, not {matrix.shape}"
                )
        if self.is_rf and self.response.correctors != 1:
            raise InputError(f"the RF is one actuator, not {self.response.correctors}")
        self._check_correctors()
        if self.spectrum and len(self.spectrum.noise) != shape[0]:
            raise InputError(f"the spectrum must be for {shape[0]} BPMs")
        if any(max(one.upstream, one.downstream) >= shape[0] for one in self.sources):
            raise InputError(f"a source point's BPMs must be among the {shape[0]}")
        if self.effect and not (
            _same_devices(self.effect.bpms, self.gain.correctors)
            and _same_devices(self.effect.correctors, self.gain.bpms)
        ):
            raise InputError("a stage's effect must be for the devices of its gain")
        if not self.is_unmeasured:
            replace(self.response, matrix=self._weighted_response()).check_usable()

    @property
    def is_unmeasured(self) -> bool:
        """Whether it has no response and no gain yet, and waits for the IOC to measure it."""
        return not (self.response.matrix.any() or self.gain.values.any())

    @property
    def measured_matrix(self) -> Floats:
        """The matrix as it was given, before any noise was averaged away."""
        return self.response.matrix if self.measured is None else self.measured

    @cached_property
    def actuator(self) -> Filter:
        """The controller's model of each corrector, from its kick to the field that BPMs see."""
        common = self.loop.actuator
        if not self.equaliser:
            return common
        delay = common.delay - self.equaliser.padding
        return replace(common, sections=self.equaliser.sections, delay=delay)

    @property
    def real_dynamics(self) -> Dynamics:
        """The correctors as they were measured, or else as the controller models them."""
        return self.dynamics or Dynamics(self.actuator)

    @cached_property
    def alone(self) -> "Stage":
        """The stage as it was tuned, with no slower array beneath it."""
        if not self.effect:
            return self
        return replace(self, loop=replace(self.loop, washout_hz=0.0), effect=None)

    def over(self, washout_hz: float, effect: Gain | None = None) -> "Stage":
        """The stage made ready to run over a slower array.

        Args:
            washout_hz: What is slower than this is handed down.
            effect: The model of R by which the slower array sees past this one, or else R itself.
        """
        return replace(
            self,
            loop=replace(self.loop, washout_hz=washout_hz),
            effect=effect or _exact_effect(self.response, self.gain),
        )

    def cross_term(self, faster: "Stage") -> Floats:
        """What is taken off this stage's K y, for each unit of a faster stage's fields."""
        if faster.effect and not self.is_rf:
            return self.gain.matrix() @ faster.effect.matrix()
        return self.gain.matrix() @ faster.in_use(faster.response.matrix)

    def in_use(self, matrix: Floats) -> Floats:
        """A matrix of the response's shape, with zeros for the devices that are set aside."""
        return np.where(np.outer(self.gain.bpms.factors, self.gain.correctors.factors), matrix, 0)

    @cached_property
    def eigenvalues(self) -> Complexes:
        """The eigenvalues of K R. Devices that are set aside are no part of the loop."""
        response, gain = self.weighted_pair()
        used = np.ix_(self.gain.bpms.used, self.gain.correctors.used)
        return read_only(loop_eigenvalues(response[used], gain.T[used].T))

    def weighted_pair(self) -> tuple[Floats, Floats]:
        """R and K as tuning sees them: with the weights in R, and zeros for devices set aside."""
        return self._weighted_response(), self.gain.matrix(weighted=False)

    def __repr__(self) -> str:
        loop = self.loop
        return (
            f"Stage({self.response.bpms} x {self.response.correctors}, {self.method}, symmetry "
            f"{self.gain.symmetry.name}, {loop.sample_hz:g} Hz, delay {loop.delay}, bandwidth "
            f"{loop.bandwidth_hz:g} Hz)"
        )

    def _freeze(self) -> None:
        also = {name: read_only(real_copy(matrix, name)) for name, matrix in self.also.items()}
        frozen = {
            "regularisation": checks.non_negative("regularisation", self.regularisation),
            "notes": tuple(self.notes),
            "report": MappingProxyType(dict(self.report)),
            "also": MappingProxyType(also),
        }
        if self.measured is not None:
            frozen["measured"] = read_only(real_copy(self.measured, "the measured matrix"))
        for name, value in frozen.items():
            object.__setattr__(self, name, value)

    def _check_correctors(self) -> None:
        count = self.response.correctors
        if self.equaliser:
            if len(self.equaliser.padding) != count:
                raise InputError(f"the equaliser must be for {count} correctors")
            if self.equaliser.padding.max() > self.loop.delay:
                raise InputError("the equaliser's padding must not exceed the loop's delay")
            if self.loop.actuator.sections:
                raise InputError("a loop with an equaliser must have a plain common actuator")
        if self.dynamics and self.dynamics.correctors not in (1, count):
            raise InputError(f"the dynamics must be for {count} correctors, or one for all")

    def _weighted_response(self) -> Floats:
        factors = np.outer(self.gain.bpms.factors, self.gain.correctors.factors)
        return self.in_use(self.response.matrix) * factors


def _exact_effect(response: Response, gain: Gain) -> Gain:
    """R itself, from the correctors that this gain uses to its BPMs."""
    correctors, bpms = (
        Placement(side.devices, np.sort(side.used)) for side in (gain.correctors, gain.bpms)
    )
    dense = Gain.from_matrix(response.matrix[np.ix_(bpms.slots, correctors.slots)])
    return replace(dense, placements=(correctors, bpms))


def period(slower: Loop, faster: Loop) -> int:
    """The frames of the faster loop in one of the slower's."""
    ratio = faster.sample_hz / slower.sample_hz
    if not (1 <= round(ratio) <= LONGEST_PERIOD and math.isclose(ratio, round(ratio))):
        raise InputError(
            f"a slower stage's sample rate must equal or divide the faster one's, by at most "
            f"{LONGEST_PERIOD:,}, but {faster.sample_hz:g} Hz is {ratio:.6g} times "
            f"{slower.sample_hz:g} Hz"
        )
    return round(ratio)


def check_same_bpms(one: Response, other: Response) -> None:
    """Stages read one orbit, so their matrices must mean the same by it."""
    first = one.source or "the faster stage"
    second = other.source or "the slower stage"
    if one.bpms != other.bpms:
        raise InputError(
            f"stages need the same BPMs, but {first} has {one.bpms} and {second} has {other.bpms}"
        )
    for index, names in enumerate(zip(one.bpm_names, other.bpm_names, strict=False)):
        if names[0] != names[1]:
            raise InputError(
                f"stages need the same BPMs in the same order, but BPM {index} (from 0) is "
                f"{names[0]} in {first} and {names[1]} in {second}"
            )
    if one.plane and other.plane and one.plane != other.plane:
        raise InputError(f"{first} is for the {one.plane} plane, and {second} for {other.plane}")
    if one.orbit_unit and other.orbit_unit and one.millimetre != other.millimetre:
        raise InputError(
            f"stages need one unit of orbit, but {first} has {one.orbit_unit} and {second} has "
            f"{other.orbit_unit}"
        )


def check_follows(slower: Stage, faster: Stage) -> None:
    if faster.is_rf:
        raise InputError("the RF must be the last stage")
    check_same_bpms(faster.response, slower.response)
    period(slower.loop, faster.loop)
    if not _same_devices(slower.gain.bpms, faster.gain.bpms):
        odd = np.setxor1d(slower.gain.bpms.used, faster.gain.bpms.used)[0]
        raise InputError(
            f"stages need the same BPMs in use, but only one of them sets BPM {odd} (from 0) aside"
        )


def _same_devices(one: Placement, other: Placement) -> bool:
    return np.array_equal(one.factors > 0, other.factors > 0)


def loop_eigenvalues(response: Floats, gain: Floats) -> Complexes:
    """The eigenvalues of K R. With more correctors than BPMs: those of R K, and exact zeros."""
    bpms, correctors = response.shape
    with np.errstate(over="ignore", invalid="ignore"):
        product = gain @ response if correctors <= bpms else response @ gain
    eigenvalues = np.zeros(correctors, complex)
    eigenvalues[: len(product)] = (
        np.linalg.eigvals(product) if np.isfinite(product).all() else np.inf
    )
    return eigenvalues
