"""Long work: its progress, its time limit, and the best gains so far."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field

from symfb import checks
from symfb.arrays import Floats

Progress = Callable[[str], None]

_PROGRESS_SECONDS = 1.0
_MOST_KEPT = 32


class _TimeIsUpError(Exception):
    pass


@dataclass(frozen=True, order=True)
class Candidate:
    """Those that meet the method's constraints come first, and then the lowest objective."""

    infeasible: bool
    objective: float
    gain: Floats = field(compare=False)


class Tracker:
    """Solvers offer it their iterates, and ask it often whether time is up."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        seconds = math.inf if time_limit is None else checks.positive("time_limit", time_limit)
        self._started = self._reported = time.monotonic()
        self._deadline = self._started + seconds
        self._progress = progress
        self._improvements: list[Candidate] = []
        self.stage = ""
        self.stopped: str | None = None
        self.lower_bound: float | None = None

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def best(self) -> Candidate:
        return self._improvements[-1]

    @property
    def candidates(self) -> list[Candidate]:
        """Best first. The worse ones matter when the best fails the stability test."""
        return self._improvements[::-1]

    def offer(self, gain: Floats, objective: float, *, feasible: bool = True) -> None:
        candidate = Candidate(not feasible, objective, gain)
        if not self._improvements or candidate < self.best:
            if len(self._improvements) == _MOST_KEPT:
                # Drop the one most like its successor, so that the rest span the whole way.
                values = [kept.objective for kept in self._improvements]
                closest = min(
                    range(1, _MOST_KEPT - 1), key=lambda i: abs(values[i] - values[i + 1])
                )
                del self._improvements[closest]
            self._improvements.append(candidate)

    def prove(self, lower_bound: float) -> None:
        """No feasible gain has a lower objective than this."""
        self.lower_bound = max(lower_bound, self.lower_bound or 0.0)

    def gap(self, objective: float) -> float | None:
        """The duality gap, relative to the objective, where the problem is convex."""
        if self.lower_bound is None:
            return None
        return max(0.0, 1 - self.lower_bound / objective) if objective > 0 else 0.0

    def expire(self) -> None:
        """A solver has used up its share of the time, so the next check ends the work."""
        self._deadline = -math.inf

    def check(self) -> None:
        """Solvers call this often. It reports progress, and ends the work at the time limit."""
        if time.monotonic() >= self._deadline:
            raise _TimeIsUpError
        self.report()

    def doing(self, stage: str) -> None:
        """Name the work in hand, which no time limit ends."""
        self.stage = stage
        self.report()

    def report(self) -> None:
        """The progress alone, for work that a design cannot do without."""
        now = time.monotonic()
        if self._progress and now - self._reported >= _PROGRESS_SECONDS:
            self._reported = now
            parts = [f"{now - self._started:.0f} s", self.stage]
            if self._improvements and not self.best.infeasible:
                parts.append(f"objective {self.best.objective:.6g}")
                if (gap := self.gap(self.best.objective)) is not None:
                    parts.append(f"gap {gap:.2%}")
            self._progress(", ".join(filter(None, parts)))

    @contextmanager
    def aside(self, stage: str) -> Iterator["Tracker"]:
        """A tracker for a preliminary problem: the same clock, but its own objective."""
        other = copy(self)
        other.stage = stage
        other.lower_bound = None
        other._improvements = []
        yield other
        self._reported, self._deadline = other._reported, other._deadline

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """The time limit or Ctrl-C ends the block quietly, and `stopped` says which."""
        try:
            yield
        except _TimeIsUpError:
            self.stopped = self.stopped or "time limit"
        except KeyboardInterrupt:
            self.stopped = "interrupt"
            self.expire()
