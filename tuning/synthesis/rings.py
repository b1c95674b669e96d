"""The rings that a design is meant for beside its own, and the leak that they need."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from symfb.arrays import Complexes, Floats
from symfb.errors import UnstableDesignError
from symfb.loop import Loop
from symfb.stability import are_stable
from symfb.stage import loop_eigenvalues
from tuning.analysis.performance import peak
from tuning.analysis.sensitivity import sensitivity_of
from tuning.analysis.sensitivity.direct import Check
from tuning.analysis.sweep import Highest
from tuning.structure.estimate import Estimate

MOST_LEAK = 0.1  # This leaves 20 dB of static rejection.

_SAMPLES = 24
_DEVIATIONS = 3.5
_ROOM = 2.0  # With twice the leak that a ring needs, its static peak is about 6 dB.
_LADDER = 1.1
_ZERO = 1e-12


class UnstableOnRingError(UnstableDesignError):
    """The loop may be stable on the design's own matrix, but is not on one that it is meant for."""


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
        self.given, self.estimate = given or {}, estimate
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
        leak, reaches, seen = loop.leak, [], []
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
