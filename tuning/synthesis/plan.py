"""What is settled before a gain is sought: the rings that it is meant for, the leak and the modes.

A weak mode can have the wrong sign on another ring. A leak, or leaving that mode out, makes it
harmless, and both cost static rejection.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symfb.arrays import Complexes, Floats
from symfb.beam import Spectrum
from symfb.design import Design
from symfb.errors import UnstableDesignError
from symfb.filters import Dynamics, Equaliser
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.plant import Plant
from symfb.request import Request
from symfb.stability import are_stable, certify
from symfb.stage import Stage, loop_eigenvalues
from tuning.analysis.gains import dense_gain, dense_modes, singular_system
from tuning.analysis.performance import GONE, peak, static_rejection_db
from tuning.analysis.sensitivity import Check, DenseSensitivity, sensitivity_of
from tuning.analysis.sweep import Highest
from tuning.selection import Selection
from tuning.structure.estimate import Estimate
from tuning.words import rounded_up

MOST_LEAK = 0.1  # This leaves 20 dB of static rejection.

_SAMPLES = 24
_DEVIATIONS = 3.5
_ROOM = 2.0  # With twice the leak that a ring needs, its static peak is about 6 dB.
_LADDER = 1.1
_ZERO = 1e-12

_UNSEEN = 10 ** (1 / 20)
_LITTLE_DB = 20.0  # of static rejection
_FREQUENCIES = 400

_ENOUGH_DB = 40.0  # of static rejection: a leak that keeps this much is all that is tried
_WORTH_DB = 3.0  # Fewer modes rule out a fitted gain, so they must gain this much.
_FEWER = 0.9
_NEARBY = 2
# On a given ring, the peak may be twice that of dense, and above what twice the needed leak gives.
_MORE_PEAK = 2.0
_LEAST_PEAK = 2.5
_MORE_LEAK = 1.4
_DAMPING = 0.3
_FOR_A_FIT = 1.1  # It needs a little more leak than the dense gain.


class UnstableOnRingError(UnstableDesignError):
    """The loop may be stable on the design's own matrix, but is not on one that it is meant for."""


class Correctors(NamedTuple):
    """An array's correctors as its stage holds them. `loop` has their common lag and delay."""

    loop: Loop
    equaliser: Equaliser | None = None
    dynamics: Dynamics | None = None


class Rings:
    """Stability is proven on those that are `given` by name, and sampled for a `measured` one.

    `factors` weigh each entry as tuning does. NaN marks a device that a given ring lacks.
    """

    def __init__(
        self,
        factors: Floats | None = None,
        given: Mapping[str, Floats] | None = None,
        estimate: Estimate | None = None,
        measured: Floats | None = None,
    ) -> None:
        self.given = given or {}
        self.estimate = estimate
        self.measured = measured if estimate and estimate.symmetry else None
        self.samples = _SAMPLES if estimate else 0
        self._factors = np.ones((1, 1)) if factors is None else factors
        self._used = np.ix_(self._factors.any(axis=1), self._factors.any(axis=0))

    def __bool__(self) -> bool:
        return bool(self.given or self.estimate)

    def spectra(
        self, gain: Floats, check: Check = lambda: None, kicks: Floats | None = None
    ) -> Iterator[Complexes]:
        """The eigenvalues of K R on each ring, the given ones first.

        `kicks` is an orthonormal basis of all that the gain makes, which saves time at a low rank.
        """
        for ring in self._matrices():
            check()
            if kicks is None:
                yield loop_eigenvalues(ring[self._used], gain.T[self._used].T)
            else:
                yield np.append(loop_eigenvalues(ring @ kicks, kicks.T @ gain), 0)

    def needed_leak(self, spectra: Iterable[Complexes], loop: Loop, most: float) -> float:
        """The leak of `loop` or more, with room to spare. It is infinite past `most`."""
        leak = loop.leak
        reaches = []
        seen = []
        for number, own in enumerate(spectra):
            seen.append(own)
            reach = -own.real.min(where=np.abs(own) > _ZERO, initial=1)
            if number >= len(self.given):
                reaches.append(reach)
            leak = _least_leak(own, loop, max(leak, reach * (1 if reaches else _ROOM)), most)
            if leak > most:
                return math.inf
        if reaches:  # The true ring may be worse than any that was drawn.
            leak = max(leak, float(np.mean(reaches) + _DEVIATIONS * np.std(reaches)))
        return leak if leak == loop.leak else _least_leak(np.concatenate(seen), loop, leak, most)

    def peaks(self, gain: Floats, loop: Loop, limit: float | None = None) -> Iterator[Highest]:
        """Of the sensitivity on each given ring, where it is stable. `limit` is that of `peak`."""
        for matrix, ring in zip(self.given.values(), self._matrices(), strict=False):
            yield peak(sensitivity_of(ring, gain * np.isfinite(matrix).T), loop, limit)

    def check_stable(self, spectra: Iterable[Complexes], loop: Loop) -> None:
        """The exact test on each, with no room to spare."""
        names = [*self.given, *["a ring that the noisy matrix may stand for"] * self.samples]
        for name, own in zip(names, spectra, strict=True):
            if not are_stable(own, loop):
                raise UnstableOnRingError(f"the closed loop is unstable on {name}")

    def _matrices(self) -> Iterator[Floats]:
        for matrix in self.given.values():
            yield np.where(np.isfinite(matrix), matrix, 0) * self._factors
        if self.estimate:
            for number in range(self.samples):
                yield self.estimate.ring(number) * self._factors


def _least_leak(eigenvalues: Complexes, loop: Loop, leak: float, most: float) -> float:
    while leak <= most:
        if are_stable(eigenvalues, replace(loop, leak=leak)):
            return leak
        leak = _LADDER * max(leak, Loop.leak)
    return math.inf


class Cost(NamedTuple):
    """For the dense gain. Above `unseen_above_hz`, random kicks are under 1 dB worse for it."""

    static_rejection_db: float
    plain_static_rejection_db: float
    unseen_above_hz: float

    @classmethod
    def of(cls, own: DenseSensitivity, loop: Loop, plain: DenseSensitivity, asked: Loop) -> "Cost":
        hz = np.geomspace(1e-6 * loop.bandwidth_hz, loop.sample_hz / 2, _FREQUENCIES)
        kicks, best = (
            own.tops(loop.open_loop(hz), "kicks"),
            plain.tops(asked.open_loop(hz), "kicks"),
        )
        worse = np.flatnonzero(kicks > _UNSEEN * np.maximum(best, GONE))
        reach = float(hz[min(worse[-1] + 1, len(hz) - 1)]) if worse.size else 0.0
        return cls(static_rejection_db(own, loop), static_rejection_db(plain, asked), reach)


class Robustness(NamedTuple):
    """How a design fares on the other rings that it is meant for, and what that has cost.

    `leak` and `modes` are None unless tuning chose them. `peaks` are on the given rings.
    """

    rings: Rings
    leak: float | None
    modes: int | None
    cost: Cost
    peaks: dict[str, Highest]
    most_peak: float

    def figures(self) -> dict[str, object]:
        """docs/reference/figures.md describes each."""
        estimate = self.rings.estimate
        return {
            "proven_on": list(self.rings.given),
            "peaks_db": [top.db for top in self.peaks.values()],
            "sampled": self.rings.samples,
            "averaged_over": estimate.symmetry or None if estimate else None,
            "noise_left": estimate.noise_left if estimate else 0.0,
            "chosen_leak": self.leak,
            "chosen_modes": self.modes,
            **self.cost._asdict(),
        }

    def notes(self) -> list[str]:
        estimate = self.rings.estimate
        notes = []
        own = "the matrix as it is"
        if estimate and estimate.symmetry:
            own = "that average"
            notes.append(
                f"the design is for the average over {estimate.symmetry}, with the ring's real "
                f"asymmetry kept, which leaves a noise of about {estimate.noise_left:.2g}"
            )
        given = [f"{name} (with a peak of {top.db:.1f} dB)" for name, top in self.peaks.items()]
        tested = f"stability is proven on {' and on '.join([own, *given])}"
        if estimate:
            tested += (
                f"; the noise is only sampled, by {self.rings.samples} rings that the matrix may "
                "stand for"
            )
        warnings = [
            f"warning: on {name} it amplifies some disturbances {top.value:.1f} times"
            for name, top in self.peaks.items()
            if top.value > self.most_peak
        ]
        return [*notes, tested, self._price(), *warnings]

    def _price(self) -> str:
        choices = [f"a leak of {self.leak:g}"] if self.leak else []
        choices += [f"only the {self.modes} strongest modes"] if self.modes else []
        if not choices:
            return "that took no more leak and no fewer modes"
        static_db, plain_db, reach_hz = self.cost
        where = f"above {reach_hz:.2g} Hz" if reach_hz else "wherever motion falls by under 50 dB"
        return (
            f"{'warning: stability' if static_db < _LITTLE_DB else 'that'} took "
            f"{' and '.join(choices)}: static rejection falls from {plain_db:.0f} to "
            f"{static_db:.0f} dB, and the cost is under 1 dB {where}"
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """`loop` and `modes` start as the request has them, and `made_safe` may change them."""

    selection: Selection
    loop: Loop
    request: Request
    rings: Rings = field(default_factory=Rings)
    modes: int | None = None
    equaliser: Equaliser | None = None
    dynamics: Dynamics | None = None
    spectrum: Spectrum | None = None

    @property
    def regularisation(self) -> float:
        return self.request.usual_regularisation

    def made_safe(self, check: Check) -> "Plan":
        """With the leak and the modes that keep the dense gain stable on all the rings meant.

        If they can, they also keep it from ringing on those that are given.
        """
        if not self.rings:
            return self
        calm = self._cheapest(check, self.most_peak) if self.rings.given else None
        return calm or self._cheapest(check, math.inf) or self

    @cached_property
    def most_peak(self) -> float:
        """Of the sensitivity on a given ring."""
        dense = DenseSensitivity(self.selection.matrix, self.regularisation)
        return max(_MORE_PEAK * peak(dense, self.loop).value, _LEAST_PEAK)

    def _cheapest(self, check: Check, most_peak: float) -> "Plan | None":
        best = None
        best_db = -math.inf
        for modes in self._mode_counts():
            if self._static_db(self.loop.leak, modes) <= best_db:
                break
            if (leak := self._needed_leak(modes, check, most_peak)) == math.inf:
                continue
            if (static_db := self._static_db(leak, modes)) > best_db:
                best = replace(self, loop=replace(self.loop, leak=leak), modes=modes)
                best_db = static_db + _WORTH_DB
            if self.request.leak is not None or (modes == self.modes and static_db >= _ENOUGH_DB):
                break
        return best

    def stage(
        self,
        method: str,
        notes: Sequence[str],
        gain: Gain,
        caveats: Sequence[str] = (),
        report: Mapping[str, object] | None = None,
    ) -> Stage:
        """The stage for a gain that suits the selection's matrix, tested on every ring meant."""
        rings, loop = self.rings, self.loop
        gain = self.selection.place(gain)
        report = dict(report or {})
        remarks = [*notes, *caveats]
        others = None
        if rings:
            matrix = gain.matrix(weighted=False)
            spectra = list(rings.spectra(matrix))
            leak = rings.needed_leak(spectra, loop, self._most_leak)
            if leak == math.inf:
                remarks.append("warning: it is stable on the rings meant, but with little to spare")
            elif leak > loop.leak:
                loop = replace(loop, leak=rounded_up(leak))
            rings.check_stable(spectra, loop)
            others = np.concatenate(spectra)
            robustness = self._robustness(matrix, loop)
            report["rings"] = robustness.figures()
            remarks += robustness.notes()
        design = Design.of(
            self.selection.response,
            gain,
            loop,
            equaliser=self.equaliser,
            dynamics=self.dynamics,
            spectrum=self.spectrum,
            method=method,
            regularisation=self.regularisation,
            modes=self.modes,
            request=self.request,
            notes=tuple(remarks),
            report=report,
            measured=rings.measured,
            also=rings.given,
            other_eigenvalues=None if others is None else others[others.imag >= 0],
        )
        for name, other in rings.given.items() if self.dynamics else ():
            plant = Plant.of(design.stages).with_matrix(other)
            if not certify(design.stages, plant).stable:
                raise UnstableOnRingError(f"the closed loop is unstable on {name}")
        return design.stages[0]

    def trial(self, gain: Floats) -> Stage:
        """An untested stage with this gain for the selection's matrix."""
        placed = self.selection.place(Gain.from_matrix(gain))
        return Stage(
            self.selection.response,
            placed,
            self.loop,
            equaliser=self.equaliser,
            dynamics=self.dynamics,
        )

    @property
    def _most_leak(self) -> float:
        return MOST_LEAK if self.request.leak is None else self.request.leak

    def _robustness(self, gain: Floats, loop: Loop) -> Robustness:
        asked = replace(loop, leak=Loop.leak if self.request.leak is None else self.request.leak)
        own, plain = (
            DenseSensitivity(self.selection.matrix, self.regularisation, modes)
            for modes in (self.modes, self.request.modes)
        )
        return Robustness(
            self.rings,
            None if loop.leak == asked.leak else loop.leak,
            None if self.modes == self.request.modes else self.modes,
            Cost.of(own, loop, plain, asked),
            dict(zip(self.rings.given, self.rings.peaks(gain, loop), strict=True)),
            self.most_peak,
        )

    def _mode_counts(self) -> Iterator[int | None]:
        yield self.modes
        sigma = dense_modes(self.selection.matrix)[0]
        count = len(sigma)
        while self.request.modes is None and (count := int(_FEWER * count)):
            # At the widest gap nearby, so as not to part a pair that a symmetry makes equal.
            near = np.arange(max(1, count - _NEARBY), count + 1)
            count = int(near[np.argmax(sigma[near - 1] / sigma[near])])
            yield count

    def _needed_leak(self, modes: int | None, check: Check, most_peak: float) -> float:
        matrix = self.selection.matrix
        loop = self.loop
        kicks = None if modes is None else singular_system(matrix)[2][:modes].T
        gain = dense_gain(matrix, self.regularisation, modes)
        leak = self.rings.needed_leak(self.rings.spectra(gain, check, kicks), loop, self._most_leak)
        while most_peak < math.inf and leak <= self._most_leak:
            check()
            leaky = replace(loop, leak=leak)
            top = max(self.rings.peaks(gain, leaky, most_peak))
            if top.value <= most_peak:
                break
            # A leak damps only what is slower than itself.
            slow = abs(1 / leaky.open_loop(np.array([top.hz]))[0]) if top.hz else 0
            leak = max(_MORE_LEAK * leak, _DAMPING * slow, Loop.leak)
        if leak > self._most_leak:
            return math.inf
        return rounded_up(_FOR_A_FIT * leak) if leak > loop.leak else leak

    def _static_db(self, leak: float, modes: int | None) -> float:
        dense = DenseSensitivity(self.selection.matrix, self.regularisation, modes)
        return static_rejection_db(dense, replace(self.loop, leak=leak))
