"""Which rings a design was tested on, and what being stable on them cost."""

from typing import NamedTuple

import numpy as np

from symfb.loop import Loop
from tuning.analysis.performance import GONE, static_rejection_db
from tuning.analysis.sensitivity import DenseSensitivity
from tuning.analysis.sweep import Highest
from tuning.synthesis.rings import Rings

_UNSEEN = 10 ** (1 / 20)
_LITTLE_DB = 20.0  # of static rejection
_FREQUENCIES = 400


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


class Promise(NamedTuple):
    """`leak` and `modes` are None unless tuning chose them. `peaks` are on the given rings."""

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
        estimate, notes, own = self.rings.estimate, [], "the matrix as it is"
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
