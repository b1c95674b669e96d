"""What is settled before a gain is sought: the ring, the leak and the modes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from symfb.arrays import Floats
from symfb.design import Design
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.request import Request
from symfb.stage import Stage
from tuning.analysis.gains import dense_gain, dense_modes, singular_system
from tuning.analysis.performance import peak, static_rejection_db
from tuning.analysis.sensitivity import DenseSensitivity
from tuning.analysis.sensitivity.direct import Check
from tuning.structure.selection import Selection
from tuning.synthesis.promise import Cost, Promise
from tuning.synthesis.rings import MOST_LEAK, Rings

_ENOUGH_DB = 40.0  # of static rejection: a leak that keeps this much is all that is tried
_WORTH_DB = 3.0  # Fewer modes rule out a fitted gain, so they must gain this much.
_FEWER, _NEARBY = 0.9, 2
# On a given ring, the peak may be twice that of dense, and above what twice the needed leak gives.
_MORE_PEAK, _LEAST_PEAK = 2.0, 2.5
_MORE_LEAK, _DAMPING = 1.4, 0.3
_FOR_A_FIT = 1.1  # It needs a little more leak than the dense gain.


@dataclass(frozen=True, eq=False)
class Plan:
    """`loop` and `modes` start as the request has them, and `made_safe` may change them."""

    selection: Selection
    loop: Loop
    request: Request
    rings: Rings = field(default_factory=Rings)
    modes: int | None = None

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
        best, best_db = None, -math.inf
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
        report, remarks = dict(report or {}), [*notes, *caveats]
        others = None
        if rings:
            matrix = gain.matrix(weighted=False)
            spectra = list(rings.spectra(matrix))
            leak = rings.needed_leak(spectra, loop, self._most_leak)
            if leak == math.inf:
                remarks.append("warning: it is stable on the rings meant, but with little to spare")
            elif leak > loop.leak:
                loop = replace(loop, leak=_rounded_up(leak))
            rings.check_stable(spectra, loop)
            others = np.concatenate(spectra)
            promise = self._promise(matrix, loop)
            report["rings"] = promise.figures()
            remarks += promise.notes()
        design = Design.of(
            self.selection.response,
            gain,
            loop,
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
        return design.stages[0]

    @property
    def _most_leak(self) -> float:
        return MOST_LEAK if self.request.leak is None else self.request.leak

    def _promise(self, gain: Floats, loop: Loop) -> Promise:
        asked = replace(loop, leak=Loop.leak if self.request.leak is None else self.request.leak)
        own, plain = (
            DenseSensitivity(self.selection.matrix, self.regularisation, modes)
            for modes in (self.modes, self.request.modes)
        )
        return Promise(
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
        matrix, loop = self.selection.matrix, self.loop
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
        return _rounded_up(_FOR_A_FIT * leak) if leak > loop.leak else leak

    def _static_db(self, leak: float, modes: int | None) -> float:
        dense = DenseSensitivity(self.selection.matrix, self.regularisation, modes)
        return static_rejection_db(dense, replace(self.loop, leak=leak))


def _rounded_up(leak: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(leak)) - 1)
    return float(f"{math.ceil(leak / unit) * unit:.2g}")
