"""The search for the cheapest symmetry and rank that are stable and as good as dense."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from operator import attrgetter

import numpy as np

from symfb.arrays import Floats
from symfb.errors import NoDesignError
from symfb.gain import Gain
from symfb.symmetry import Symmetry
from tuning.analysis.gains import dense_modes, frobenius_gain
from tuning.analysis.linalg import is_huge
from tuning.analysis.paper import in_slots
from tuning.selection import Selection
from tuning.structure.arrangement import Arrangement
from tuning.structure.fit import EMPHASES, Fit, Metrics, repaired
from tuning.structure.survey import candidate_symmetries, includes, likely_arrangements
from tuning.synthesis.specification import Specification
from tuning.synthesis.tracker import Tracker

_FAR_OFF = 0.5  # No Frobenius design is near dense with this much of the matrix asymmetric.
_WORTH_A_FIT = 0.8  # of a good Frobenius gain's cost: a fit is slower to apply, and loses more
_JUMP = 2.0  # Noise alone makes the errors of true symmetries differ by less.

_LOW = 16  # With no more ranks than this to spend, most arrangements fail even at the highest.


class Search:
    """It adds to `notes` what was passed over, and why. `named` limits it to one symmetry.

    `found` are the ring's arrangements, if they are known already.
    """

    def __init__(
        self,
        selection: Selection,
        named: Symmetry | None,
        specification: Specification,
        tracker: Tracker,
        notes: list[str],
        found: list[Arrangement] | None = None,
    ) -> None:
        self._found = found
        self._selection = selection
        self._named = named
        self._specification = specification
        self._tracker = tracker
        symmetries = [named] if named else candidate_symmetries(selection.matrix.shape)
        self._all_in_order = [Arrangement.of(selection.matrix, one) for one in symmetries]
        self._in_order = self._all_in_order  # less those that prove hopeless
        self._least_losses: dict[Symmetry, float] = {}  # of the Frobenius gains looked at
        self._gains: dict[Symmetry, Gain] = {}
        self.notes = notes

    def cheapest_gain(self) -> tuple[str, Gain | None]:
        """The method that won, and its gain. None stands for dense."""
        best: tuple[str, Gain | None] = "dense", None
        with self._tracker.stoppable():
            for winner in self._winners():
                best = winner
            self._explain(best[1], self._arrangements)
        self._note_stop()
        return best

    def _winners(self) -> Iterator[tuple[str, Gain]]:
        """Good gains with their methods, each cheaper than the one before."""
        matrix = self._selection.matrix
        tried = 0  # No fit with fewer coefficients is good.
        # A huge ring is spared the Frobenius gain's whole test if a fit beats it. But a time limit
        # may end the search at any moment, and then that gain must be ready.
        if is_huge(matrix) and self._tracker.seconds_left == math.inf:
            tried = self._to_beat(self._first_good_symmetry(by_a_quick_look=True))
            gain = None
            for gain in self._cheaper_gains(tried):
                yield "fitted", gain
            if gain:
                return
        if symmetry := self._first_good_symmetry():
            yield "frobenius", self.frobenius(symmetry)
        if self._to_beat(symmetry) > tried:
            yield from (("fitted", gain) for gain in self._cheaper_gains(self._to_beat(symmetry)))

    def _to_beat(self, symmetry: Symmetry | None) -> int:
        """The coefficients that a fit must stay below, given this Frobenius gain or else dense."""
        if symmetry:
            return math.ceil(_WORTH_A_FIT * self.frobenius(symmetry).coefficients)
        matrix = self._selection.matrix
        return int(matrix.any(axis=0).sum() * matrix.any(axis=1).sum())

    def symmetry(self, *, may_be_unstable: bool) -> Symmetry:
        """For a named method: one in the file's order, which is good if any is."""
        best = None
        least = math.inf
        with self._tracker.stoppable():
            if best := self._first_good_symmetry():
                self._tracker.stage = ""
                return best
            for symmetry, bound in sorted(self._least_losses.items(), key=lambda item: item[1]):
                if bound >= least:
                    break
                self._tracker.check()
                if self._specification.is_stable(gain := self.frobenius(symmetry).matrix()):
                    best = best or symmetry
                    if self._specification.is_costly:
                        break  # Candidates take too long each to split hairs between them.
                    if (loss := self._specification.loss.total(gain).db) < least:
                        best, least = symmetry, loss
        self._note_stop()
        if self._tracker.stopped and not best:
            raise NoDesignError(
                f"the {self._tracker.stopped} came before any stable design was found; "
                "allow more time, or name the symmetry"
            )
        if best:
            self.notes.append(
                f"no symmetry is within the tolerance; of those tried, {best.name} loses least"
            )
        elif self._in_order and may_be_unstable:
            best = min(self._in_order, key=attrgetter("error")).symmetry
            self.notes.append(f"no Frobenius design is stable; {best.name} is the nearest symmetry")
        else:
            raise NoDesignError(
                "no symmetry in the file's order gives a stable loop; try more regularisation, "
                "the method stabilise, or the method auto, which handles irregular rings"
            )
        return best

    def _first_good_symmetry(self, *, by_a_quick_look: bool = False) -> Symmetry | None:
        if costly := self._specification.is_costly:
            self._drop_hopeless()
        for arrangement in self._in_order:
            if self._is_promising(arrangement):
                if by_a_quick_look:
                    return arrangement.symmetry
                gain = self.frobenius(arrangement.symmetry).matrix()
                if not self._specification.is_stable(gain):
                    self._least_losses[arrangement.symmetry] = math.inf
                elif self._specification.is_met(gain):
                    return arrangement.symmetry
            elif costly and not self._is_promising(min(self._in_order, key=attrgetter("error"))):
                break  # Even the symmetry that the ring is nearest to loses too much.
        return None

    def _is_promising(self, arrangement: Arrangement) -> bool:
        """Whether a quick look leaves hope for its Frobenius gain."""
        symmetry = arrangement.symmetry
        specification = self._specification
        self._tracker.stage = f"trying {symmetry.name}"
        self._tracker.check()
        if arrangement.error > _FAR_OFF:
            return False
        if symmetry not in self._least_losses:
            gain = self.frobenius(symmetry).matrix()
            most = specification.max_loss_db
            self._least_losses[symmetry] = specification.loss.least_db(gain, most)
        return specification.tolerates(self._least_losses[symmetry])

    def _drop_hopeless(self) -> None:
        """What includes a symmetry that fails is no better, and is not worth seconds to try."""
        kept = []
        hopeless = list[Symmetry]()
        least = math.inf
        for arrangement in sorted(
            self._in_order, key=lambda one: (-one.coefficients(), one.symmetry.mirrored)
        ):
            if any(includes(arrangement.symmetry, other) for other in hopeless):
                continue
            kept.append(arrangement)
            least = min(least, arrangement.error)
            if arrangement.error > _JUMP * least and not self._is_promising(arrangement):
                hopeless.append(arrangement.symmetry)
        self._in_order = [one for one in self._in_order if one in kept]

    def frobenius(self, symmetry: Symmetry) -> Gain:
        if symmetry not in self._gains:
            gain = self._frobenius(self._selection.matrix, symmetry)
            self._gains[symmetry] = self._selection.mask(gain)
        return self._gains[symmetry]

    def _frobenius(self, matrix: Floats, symmetry: Symmetry) -> Gain:
        specification = self._specification
        return frobenius_gain(matrix, symmetry, specification.regularisation, specification.modes)

    def _cheaper_gains(self, to_beat: int) -> Iterator[Gain]:
        specification, arrangements = self._specification, self._arrangements
        if specification.modes is None:
            yield from cheaper_gains(arrangements, specification, to_beat, self._tracker)
            return
        # A fit has a little gain in every mode, and in time the integrator makes much of that.
        for one in sorted(arrangements, key=Arrangement.coefficients):
            self._tracker.check()
            if one.coefficients() < to_beat and not (
                one.bpms.border.size + one.correctors.border.size
            ):
                plain = self._frobenius(
                    in_slots(one.matrix, one.bpms, one.correctors), one.symmetry
                )
                gain = replace(plain, placements=(one.bpms, one.correctors))
                if specification.is_stable(gain.matrix()) and specification.is_met(gain.matrix()):
                    yield gain
                    return

    @cached_property
    def _arrangements(self) -> list[Arrangement]:
        if self._named:
            return self._in_order
        if self._found is not None:
            return [replace(one, matrix=self._selection.matrix) for one in self._found]
        self._tracker.stage = "looking for symmetry"
        return likely_arrangements(self._selection.matrix, self._tracker.check, self._all_in_order)

    def _explain(self, best: Gain | None, arrangements: list[Arrangement]) -> None:
        tolerance = f"stable, sound and within {self._specification.max_loss_db:.3g} dB of dense"
        tried = sorted(arrangements, key=lambda arrangement: arrangement.coefficients())
        if best:
            tried = [other for other in tried if other.coefficients() < best.coefficients]
        names = ", ".join(
            name
            for name in dict.fromkeys(arrangement.symmetry.name for arrangement in tried)
            if not best or name != best.symmetry.name
        )
        if best and names:
            self.notes.append(f"passed over {names}: at no lower cost were they {tolerance}")
        elif names:
            self.notes.append(f"dense is used: nothing cheaper on {names} was {tolerance}")
        elif not best:
            self.notes.append("dense is used: the matrix shows no symmetry")

    def _note_stop(self) -> None:
        self._tracker.stage = ""
        if self._tracker.stopped:
            self.notes.append(f"the {self._tracker.stopped} ended the search for a symmetry")


def cheaper_gains(
    arrangements: Iterable[Arrangement],
    specification: Specification,
    to_beat: int,
    tracker: Tracker,
) -> Iterator[Gain]:
    """Good gains, each with fewer coefficients than the last and than `to_beat`."""
    # Without regularisation, some damping must still hold down the kicks that no BPM sees.
    regularisation = specification.regularisation
    sigma, loop_gains = dense_modes(specification.response, regularisation, specification.modes)
    damping = max(regularisation * sigma[0], 0.1 / np.max(loop_gains / sigma))
    # The likely winners go first, for then most of the others need no fit at all.
    tried = sorted(arrangements, key=lambda a: a.coefficients() * (1 + 10 * a.error))
    metrics = cache(partial(Metrics.of, specification.response, damping))
    for arrangement in tried:
        base = arrangement.coefficients()
        devices = min(len(arrangement.bpms.regular), len(arrangement.correctors.regular))
        most = min((to_beat - 1 - base) // (arrangement.coefficients(1) - base), devices - 1)
        ladders: list[_Ladder] = []
        start = most + 1
        for emphasis in EMPHASES if most >= 0 else ():
            fit = Fit(arrangement, specification.dense, metrics(emphasis))
            ladders.append(_Ladder(fit, specification, tracker, start - 1))
            start = ladders[-1].rank
            if start > most and specification.is_costly and arrangement is not tried[0]:
                break
        # The lowest rank goes first, so that few gains take the whole test only to be beaten.
        while ladders and (lowest := min(ladders, key=attrgetter("rank"))).rank <= most:
            if gain := lowest.step(most):
                to_beat, most = gain.coefficients, gain.rank - 1
                yield gain


class _Ladder:
    """One fit's gains, upwards from the least `rank` with a low loss, or else from `most` + 1."""

    def __init__(self, fit: Fit, specification: Specification, tracker: Tracker, most: int) -> None:
        self._fit, self._specification, self._tracker = fit, specification, tracker
        self._fitted: dict[int, Gain] = {}
        self._misses = 0
        self.rank = self._least_likely(most) if most >= 0 else 0

    def step(self, most: int) -> Gain | None:
        """This rank's gain, if it is good. The next may need less repair, and so cost less."""
        gain = self._made_good(self._gain(self.rank), most)
        self._misses += gain is None
        self.rank += 1 + self._misses // 3
        return gain

    def _made_good(self, gain: Gain, most: int) -> Gain | None:
        specification = self._specification
        if specification.fails_as_before(gain.matrix()):
            return None
        if not specification.is_stable(gain.matrix()):
            gain = repaired(gain, specification.response, specification.dense)
            if gain.rank > most or not specification.is_stable(gain.matrix()):
                return None
        return gain if specification.is_met(gain.matrix()) else None

    def _least_likely(self, most: int) -> int:
        """By bisection with the quick test. Low ranks are the likely ones, so it is geometric."""
        if most <= _LOW and not self._may_be_met(most):
            return most + 1
        if self._may_be_met(0):
            return 0
        failed = 0
        passed = most
        while passed - failed > 1:
            rank = max(failed + 1, math.isqrt((failed + 1) * passed) - 1)
            if self._may_be_met(rank):
                passed = rank
            elif passed == most > _LOW and not failed and not self._may_be_met(most):
                return most + 1  # So high a rank takes long to fit, and is tried only now.
            else:
                failed = rank
        return passed

    def _may_be_met(self, rank: int) -> bool:
        return self._specification.may_be_met(self._gain(rank).matrix())

    def _gain(self, rank: int) -> Gain:
        if rank not in self._fitted:
            self._tracker.stage = f"fitting {self._fit.name} with rank {rank}"
            self._tracker.check()
            self._fitted[rank] = self._fit.gain(rank)
        return self._fitted[rank]
