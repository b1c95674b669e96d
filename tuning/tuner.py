"""From a response matrix and settings to a design."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from numpy.typing import ArrayLike

from symfb import checks
from symfb.arrays import real_copy
from symfb.design import Design
from symfb.errors import NoDesignError, SettingError, UnstableDesignError
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.response import Response
from symfb.symmetry import Symmetry, parse_symmetry
from tuning.gains import dense_gain, frobenius_gain
from tuning.options import MAX_LOSS_DB, METHODS, default_regularisation
from tuning.performance import DenseBaseline, sensitivity_of
from tuning.survey import candidate_symmetries

_MAX_REGULARISATION = 1e3
_ROUNDING_DB = 1e-9


def tune(
    response: Response | ArrayLike,
    method: str = "auto",
    symmetry: str | Symmetry = "auto",
    loop: Loop | None = None,
    *,
    regularisation: float | None = None,
    max_loss_db: float = MAX_LOSS_DB,
) -> Design:
    """Design a controller for a response matrix, BPMs × correctors.

    `auto` takes the cheapest symmetry that is stable and within `max_loss_db` of dense, or else
    dense. Raises `InputError` for bad input, and `NoDesignError` if the result is not stable.
    """
    if not isinstance(response, Response):
        response = Response(real_copy(response, "a response matrix"))
    checks.one_of("method", method, METHODS)
    if regularisation is None:
        regularisation = default_regularisation(method)
    if checks.non_negative("regularisation", regularisation) > _MAX_REGULARISATION:
        raise SettingError("regularisation", f"must be at most {_MAX_REGULARISATION:g}")
    max_loss_db = checks.non_negative("max_loss_db", max_loss_db)
    response.check_usable()

    shape = response.matrix.shape
    if isinstance(symmetry, Symmetry):
        candidates, asked = [symmetry], symmetry.name
    elif symmetry == "auto":
        candidates, asked = candidate_symmetries(shape), symmetry
    else:
        candidates, asked = [parse_symmetry(symmetry, shape)], symmetry
    options = {"method": method, "symmetry": asked, "max_loss_db": max_loss_db}
    job = _Job(response, loop or Loop(), float(regularisation), options)

    if method == "dense":
        if asked not in ("auto", "none"):
            job.notes.append(f"the dense method uses no symmetry, so {asked} is ignored")
        return job.dense()
    if method == "auto":
        return job.cheapest(candidates, max_loss_db) or job.dense()
    if symmetry == "auto":
        return job.cheapest(candidates, max_loss_db) or job.closest(max_loss_db)
    return job.frobenius(candidates[0])


@dataclass
class _Job:
    """One request, with the notes and the near misses that pile up while it is worked on."""

    response: Response
    loop: Loop
    regularisation: float
    options: dict[str, object]
    notes: list[str] = field(default_factory=list)
    too_lossy: list[Symmetry] = field(default_factory=list)

    def dense(self) -> Design:
        gain = Gain.from_matrix(dense_gain(self.response.matrix, self.regularisation))
        try:
            return self._certify(gain, "dense")
        except UnstableDesignError as error:
            raise UnstableDesignError(
                f"even with the dense gain, {error}; kicks that no BPM sees need a leak above 0"
            ) from None

    def frobenius(self, symmetry: Symmetry) -> Design:
        gain = frobenius_gain(self.response.matrix, symmetry, self.regularisation)
        try:
            return self._certify(gain, "frobenius")
        except UnstableDesignError as error:
            raise UnstableDesignError(
                f"with frobenius on {symmetry.name}, {error}; try more regularisation, a lower "
                "bandwidth, another symmetry, or the method auto"
            ) from None

    def cheapest(self, candidates: list[Symmetry], max_loss_db: float) -> Design | None:
        unstable, found = [], None
        for symmetry in candidates:
            try:
                design = self.frobenius(symmetry)
            except UnstableDesignError:
                unstable.append(symmetry)
                continue
            if self._loss_db(design, give_up_above=max_loss_db) <= max_loss_db + _ROUNDING_DB:
                found = design
                break
            self.too_lossy.append(symmetry)
        lossy = f"more than {max_loss_db:g} dB worse than dense"
        for reason, rejected in (("unstable", unstable), (lossy, self.too_lossy)):
            if rejected:
                names = ", ".join(symmetry.name for symmetry in rejected)
                self.notes.append(f"passed over as {reason}: {names}")
        return found and replace(found, notes=tuple(self.notes))

    def closest(self, max_loss_db: float) -> Design:
        """A named method must use a symmetry, so take the stable one that loses least."""
        if not self.too_lossy:
            raise NoDesignError(
                "no symmetry gives a stable loop; try more regularisation, a lower bandwidth, "
                "or the method auto, which falls back to dense"
            )
        self.notes.append(
            f"no symmetry is within {max_loss_db:g} dB, so the one that loses least is used"
        )
        return min(map(self.frobenius, self.too_lossy), key=self._loss_db)

    @cached_property
    def _baseline(self) -> DenseBaseline:
        return DenseBaseline(self.response.matrix, self.loop, self.regularisation)

    def _loss_db(self, design: Design, give_up_above: float = math.inf) -> float:
        return self._baseline.loss_db(sensitivity_of(design), give_up_above)

    def _certify(self, gain: Gain, method: str) -> Design:
        return Design(
            self.response,
            gain,
            self.loop,
            method,
            self.regularisation,
            self.options,
            tuple(self.notes),
        )
